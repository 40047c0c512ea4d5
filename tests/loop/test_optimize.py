"""`rydctl.optimize`: optimisers, budgets, device failures and option validation."""

import ast
import threading
import time

import numpy as np
import pytest
from loop_fakes import WEAK_DRIVE_ERRORS, RandomOptimizer, SpyBackend, build_lab

import rydctl
from rydctl.common.bits import format_bitstring
from rydctl.experiments.loop.result import STOP_REASONS
from rydctl.fitting.fit import DeviceFit
from rydctl.sequences.limits import check_limits


@pytest.fixture(scope="module")
def suboptimal_sequence(asymmetric_graph):
    options = {"duration_us": 1.0, "optimizer": "none", "encoding": "paper", "seed": 1}
    return rydctl.compile_problem(asymmetric_graph, "maxcut", **options)


def compute_true_ratio_deficit(sequence, errors=WEAK_DRIVE_ERRORS):
    """Return 1 − R of `sequence`, simulated on a lab with `errors`."""
    return 1 - rydctl.simulate(sequence, lab=build_lab(errors=errors)).ratio


def test_default_optimizer_reduces_ratio_deficit_eightfold_over_zeromq_in_3000_shots(
    suboptimal_sequence, start_server, repository_root, tmp_path
):
    lab_path = repository_root / "sim/labs/miscalibrated.toml"
    address = start_server("--lab", lab_path).address
    result = rydctl.optimize(suboptimal_sequence, address, out=tmp_path, budget_shots=3000, seed=1)
    errors = rydctl.Lab.load(lab_path).errors
    assert (result.optimizer, result.improved) == ("model", True)
    assert result.shots_used <= 3000
    assert (
        compute_true_ratio_deficit(result.sequence, errors)
        < compute_true_ratio_deficit(suboptimal_sequence, errors) / 8
    )
    assert 1 - result.ratio == pytest.approx(
        compute_true_ratio_deficit(result.sequence, errors), abs=4 * result.ratio_error
    )
    assert rydctl.Sequence.load(tmp_path / "sequence.json") == result.sequence


@pytest.mark.parametrize(
    ("optimizer", "objective"),
    [("cmaes", "energy"), ("spsa", "energy"), ("paper", "energy"), (None, "cvar")],
)
def test_model_free_optimizers_improve_ratio_under_shot_noise(
    suboptimal_sequence, tmp_path, optimizer, objective
):
    options = {"optimizer": optimizer, "objective": objective, "cvar_fraction": 0.9}
    result = rydctl.optimize(
        suboptimal_sequence, SpyBackend(), out=tmp_path, budget_shots=3600, seed=1, **options
    )
    assert result.improved
    assert result.shots_used <= 3600
    assert compute_true_ratio_deficit(result.sequence) < 0.7 * compute_true_ratio_deficit(
        suboptimal_sequence
    )


def test_model_optimizer_falls_back_to_cmaes_on_model_mismatch(suboptimal_sequence, tmp_path):
    def rotate_bits(job_number, shots):
        return rydctl.Shots(np.roll(shots.bits, 1, axis=1), shots.filled)

    rydctl.optimize(
        suboptimal_sequence, SpyBackend(rotate_bits), out=tmp_path, budget_shots=9000, seed=1
    )
    batches = rydctl.load_run(tmp_path).batches
    assert len(np.unique(batches.sweep[batches.role == "search"], axis=0)) > 20


def test_optimize_returns_tuned_sequence_unchanged_and_stops_early(asymmetric_graph, tmp_path):
    tuned_sequence = rydctl.compile_problem(asymmetric_graph, "mis", seed=1)
    result = rydctl.optimize(tuned_sequence, out=tmp_path, seed=1)
    assert (result.sequence, result.improved) == (tuned_sequence, False)
    assert "stopped early" in result.stop_reason
    assert result.shots_used - result.final_shots <= 1500
    assert result.energy_error > 0


def test_optimize_stops_early_when_search_stalls(untuned_sequence, tmp_path):
    result = rydctl.optimize(
        untuned_sequence, SpyBackend(), out=tmp_path, optimizer=RandomOptimizer(0.0), seed=1
    )
    assert result.stop_reason == STOP_REASONS["stalled"]
    assert result.shots_used < 20_000


def test_optimize_rejects_worse_candidate_and_uses_independent_shots(untuned_sequence, tmp_path):
    optimizer = RandomOptimizer(recommended_value=-2.0, max_trial_count=2)
    result = rydctl.optimize(
        untuned_sequence, SpyBackend(), out=tmp_path, optimizer=optimizer, seed=1
    )
    run = rydctl.load_run(tmp_path)
    assert (result.sequence, result.improved) == (untuned_sequence, False)
    assert {"compare_start", "compare_candidate"} < set(run.batches.role)
    assert len(set(run.batches.seed)) == len(set(run.batches.job_id)) == len(run.batches)
    energies = untuned_sequence.problem.energy(
        run.final_shots().kept() ^ untuned_sequence.flip_mask()
    )
    assert (len(energies), energies.mean()) == (2000, pytest.approx(result.energy))
    costs = untuned_sequence.problem.cost(
        problem_bits := run.shots.bits ^ untuned_sequence.flip_mask()
    )
    assert result.best_cost == pytest.approx(costs.max())
    assert result.best in map(format_bitstring, problem_bits[np.isclose(costs, costs.max())])


def test_optimize_clips_out_of_range_trials_to_backend_limits(untuned_sequence, tmp_path):
    limits = {"max_rabi_mhz": max(untuned_sequence.rabi_mhz) * 1.01, "max_shots_per_job": 60}
    spy = SpyBackend(device=untuned_sequence.device.replace(**limits))
    rydctl.optimize(
        untuned_sequence,
        spy,
        out=tmp_path,
        optimizer=RandomOptimizer(50.0),
        budget_shots=900,
        seed=1,
    )
    for _, sequence, shot_count in spy.jobs:
        check_limits(sequence, spy.device)
        assert shot_count <= 60
        assert sequence.encoding == untuned_sequence.encoding
    assert sum(shot_count for *_, shot_count in spy.jobs) <= 900


def test_optimize_submits_only_trials_that_pass_backend_check_sequence(untuned_sequence, tmp_path):
    def check_sequence(sequence):
        if sequence.protocol.detuning_offset_mhz > 0.1:
            raise rydctl.LimitError("detuning_offset_mhz exceeds the limit of 0.1.")

    spy, optimizer = SpyBackend(), RandomOptimizer(1.0, max_trial_count=8, shots_per_trial=10)
    spy.check_sequence = check_sequence
    rydctl.optimize(
        untuned_sequence, spy, out=tmp_path, optimizer=optimizer, budget_shots=600, seed=1
    )
    assert 0 < rydctl.load_run(tmp_path).batches.detuning_offset_mhz.max() <= 0.1


@pytest.fixture
def clock(monkeypatch):
    """A fake `time.monotonic` that returns `clock[0]`, which only the test advances."""
    now_s = [0.0]
    monkeypatch.setattr(time, "monotonic", lambda: now_s[0])
    return now_s


def create_slow_backend(clock, compute_delay_s=lambda job_number, nominal_s: nominal_s):
    """Return a backend that nominally takes 0.5 s per job and acquires 3 shots per second."""

    def advance_clock(job_number, shots):
        clock[0] += compute_delay_s(job_number, 0.5 + len(shots) / 3)
        return shots

    return SpyBackend(advance_clock)


@pytest.mark.parametrize("optimizer", ["cmaes", "model", "none"])
def test_optimize_does_not_exceed_time_budget_at_low_shot_rate(
    untuned_sequence, tmp_path, clock, optimizer
):
    spy, statuses = create_slow_backend(clock), []
    result = rydctl.optimize(
        untuned_sequence,
        spy,
        out=tmp_path,
        optimizer=optimizer,
        budget_s=300,
        seed=1,
        watch=statuses.append,
    )
    assert 240 < clock[0] == result.elapsed_s <= 300
    assert result.final_shots > 100
    assert statuses[-1].shots_used == result.shots_used
    assert statuses[-1].seconds_left < statuses[1].seconds_left < 300


def test_shot_rate_estimate_ignores_zero_duration_batch(untuned_sequence, tmp_path, clock):
    spy = create_slow_backend(
        clock, lambda job_number, nominal_s: 0.0 if job_number == 2 else nominal_s
    )
    rydctl.optimize(untuned_sequence, spy, out=tmp_path, optimizer="none", budget_s=100)
    assert 80 < clock[0] <= 100


def test_optimize_continues_search_after_single_backend_outage(untuned_sequence, tmp_path, clock):
    spy = create_slow_backend(
        clock, lambda job_number, nominal_s: nominal_s + 500 * (job_number == 19)
    )
    options = {
        "optimizer": RandomOptimizer(shots_per_trial=500),
        "budget_s": 5000,
        "final_shots": 10,
    }
    result = rydctl.optimize(
        untuned_sequence, spy, out=tmp_path, early_stop=False, seed=1, **options
    )
    assert 3800 < result.elapsed_s <= 5000


@pytest.mark.parametrize(
    ("initial_budget", "resumed_budget", "message"),
    [
        ({"budget_s": 200}, {"budget_s": 201}, r"budget_s is 201\b"),
        ({"budget_s": 250, "budget_shots": 600}, {"budget_shots": 2000}, r"budget_s is 250\b"),
        ({"budget_s": 200, "budget_shots": 600}, {"budget_s": 2000}, r"budget_shots is 600\b"),
    ],
)
def test_resume_rejects_insufficient_budget_and_preserves_stored_result(
    untuned_sequence, tmp_path, clock, initial_budget, resumed_budget, message
):
    spy = create_slow_backend(clock)
    result = rydctl.optimize(
        untuned_sequence, spy, out=tmp_path, optimizer=RandomOptimizer(), seed=1, **initial_budget
    )
    with pytest.raises(rydctl.InputError, match=message):
        rydctl.resume(tmp_path, spy, optimizer=RandomOptimizer(), **resumed_budget)
    assert rydctl.load_run(tmp_path).result == result
    sufficient_budget = {"budget_s": 600, "budget_shots": 2000}
    assert (
        rydctl.resume(tmp_path, spy, optimizer=RandomOptimizer(), **sufficient_budget).final_shots
        > 100
    )


def test_optimize_interrupts_computation_when_time_budget_expires(
    untuned_sequence, tmp_path, clock
):
    def advance_clock_during_computation(stage, completed_count, total_count):
        clock[0] += stage != "Acquiring shots"

    result = rydctl.optimize(
        untuned_sequence,
        SpyBackend(),
        out=tmp_path,
        budget_s=5,
        seed=1,
        progress=advance_clock_during_computation,
    )
    assert result.stop_reason == STOP_REASONS["time"]
    assert clock[0] <= 5


def create_backend_with_empty_jobs(empty_job_numbers):
    def clear_filled_mask(job_number, shots):
        return rydctl.Shots(shots.bits, shots.filled & (job_number not in empty_job_numbers))

    return SpyBackend(clear_filled_mask)


def test_low_filling_batch_is_recorded_flagged_and_repeated(untuned_sequence, tmp_path):
    spy, optimizer = create_backend_with_empty_jobs({3}), RandomOptimizer(max_trial_count=3)
    result = rydctl.optimize(untuned_sequence, spy, out=tmp_path, optimizer=optimizer, seed=1)
    assert result.retaken_batches == 1
    assert np.flatnonzero(rydctl.load_run(tmp_path).batches.flagged).tolist() == [2]
    assert spy.jobs[2][1] == spy.jobs[3][1]
    assert [len(evaluation.bits) for evaluation in optimizer.evaluations] == [100] * 3


def test_optimize_raises_backend_error_on_persistent_loading_failure_and_is_resumable(
    untuned_sequence, tmp_path
):
    with pytest.raises(rydctl.BackendError, match=r"^8 consecutive batches.* 0 of \d+ shots"):
        rydctl.optimize(
            untuned_sequence,
            create_backend_with_empty_jobs(range(2, 99)),
            out=tmp_path,
            optimizer=RandomOptimizer(max_trial_count=2),
        )
    assert (
        rydctl.resume(
            tmp_path, SpyBackend(), optimizer=RandomOptimizer(max_trial_count=2)
        ).retaken_batches
        == 8
    )


def test_optimize_warns_about_drift_in_reference_shots(untuned_sequence, tmp_path):
    def inject_atom_loss(job_number, shots):
        shots.bits[::2, 0] |= job_number > 4
        shots.bits[::2, 1] |= job_number > 4
        return shots

    optimizer = RandomOptimizer(max_trial_count=12, shots_per_trial=500)
    with pytest.warns(rydctl.RydctlWarning, match=r"Drift .* \d+ shots"):
        result = rydctl.optimize(
            untuned_sequence,
            SpyBackend(inject_atom_loss),
            out=tmp_path,
            optimizer=optimizer,
            seed=1,
        )
    assert result.drifted


def test_run_sequence_selects_feasible_bitstring_as_best_mis_solution(asymmetric_graph, tmp_path):
    def set_all_bits_in_first_job_only(job_number, shots):
        return rydctl.Shots(np.full_like(shots.bits, job_number == 1), shots.filled)

    sequence = rydctl.compile_problem(asymmetric_graph, "mis", duration_us=1, optimizer="none")
    rydctl.run_sequence(
        sequence, SpyBackend(set_all_bits_in_first_job_only), shots=600, out=tmp_path
    )
    assert rydctl.load_run(tmp_path).result.best == "00000"


def test_optimize_applies_calibration_to_pulses_and_readout(
    untuned_sequence, repository_root, tmp_path
):
    calibration = rydctl.Calibration.load(
        repository_root / "tests/samples/formats/calibration-v1.json"
    )
    device_errors = {"false_rydberg": 0.03, "false_ground": 0.1, "rabi_scale": 1.2}
    measured_fields = {
        name: {"value": value, "error": 1e-4} for name, value in device_errors.items()
    }
    measured_fields["detuning_offset_mhz"] = {"value": 0.0, "error": 1e-4}
    cleared_fields = {
        "c6_scale": None,
        "light_shift_scales": (),
        "light_shift_spreads": (),
        "sites": (),
    }
    calibration = calibration.replace(
        device=untuned_sequence.device, **measured_fields, **cleared_fields
    )
    options = {"lab": calibration.measured_lab(), "optimizer": "none", "budget_shots": 20_000}
    # The sample calibration has no sites here, and also triggers the age warning once it is old.
    with pytest.warns(rydctl.RydctlWarning, match=r"5 of the 5 atoms|\d+ days old"):
        corrected_result = rydctl.optimize(
            untuned_sequence, out=tmp_path / "a", calibration=calibration, seed=1, **options
        )
    raw_result = rydctl.optimize(untuned_sequence, out=tmp_path / "b", seed=1, **options)
    ideal_energy = rydctl.simulate(untuned_sequence).probabilities @ untuned_sequence.in_atom_order(
        untuned_sequence.problem.energy_form().tabulate_values()
    )
    assert corrected_result.energy == pytest.approx(
        ideal_energy, abs=3 * corrected_result.energy_error
    )
    assert raw_result.energy > ideal_energy + 20 * raw_result.energy_error
    assert corrected_result.sequence == untuned_sequence
    assert rydctl.load_run(tmp_path / "a").settings.calibration == calibration


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"optimizer": "adam"}, "'adam'.*model, cmaes, spsa, paper, none"),
        ({"optimizer": RandomOptimizer}, "RandomOptimizer.*start, ask, tell and recommend"),
        ({"budget_shots": 100}, r"\b100 shots.* 68 .*\b200\b"),
        ({"budget_shots": 2500.5}, r"budget_shots is 2500\.5.*integer"),
        ({"budget_s": float("nan")}, "budget_s is nan.*finite"),
        ({"budget_s": "10"}, "budget_s .*'10'.*number"),
        ({"final_shots": 40_000}, r"final_shots \(40000\).*budget_shots \(30000\)"),
        ({"objective": "mean"}, "objective is 'mean'.*'energy' or 'cvar'"),
        ({"objective": "cvar", "optimizer": "model"}, 'optimizer "model".*objective "cvar"'),
        ({"cvar_fraction": 0}, r"cvar_fraction is 0\b.*above 0"),
        ({"seed": -1}, r"seed is -1\b.*at least 0"),
        ({"backend": "pasqal"}, "'pasqal'.*sim, qutip or tcp"),
        ({"backend": SpyBackend(), "lab": build_lab()}, "SpyBackend.*`lab`"),
        ({"keys": "keys"}, "`keys`.*tcp://"),
    ],
)
def test_optimize_rejects_invalid_options_before_writing_files(
    untuned_sequence, tmp_path, options, message
):
    with pytest.raises(rydctl.InputError, match=message):
        rydctl.optimize(untuned_sequence, out=tmp_path / "run", **options)
    assert not (tmp_path / "run").exists()


@pytest.mark.parametrize(
    ("optimizer", "message"),
    [
        (RandomOptimizer(np.nan), r"optimiser .*\[nan"),
        (RandomOptimizer(shots_per_trial=0), r"(?s)optimiser's `ask` .*shots=0\b"),
    ],
)
def test_optimize_rejects_invalid_trial_from_optimizer(
    untuned_sequence, tmp_path, optimizer, message
):
    with pytest.raises(rydctl.InputError, match=message):
        rydctl.optimize(untuned_sequence, out=tmp_path, optimizer=optimizer)


def test_optimize_raises_backend_error_on_shot_count_mismatch(untuned_sequence, tmp_path):
    spy = SpyBackend(lambda job_number, shots: rydctl.Shots(shots.bits[1:], shots.filled[1:]))
    with pytest.raises(rydctl.BackendError, match="for 100 shots of 5 atoms"):
        rydctl.optimize(untuned_sequence, spy, out=tmp_path)


def test_loop_package_imports_exact_solver_and_grading_only_in_result_module(repository_root):
    importing_files = {
        path.name
        for path in (repository_root / "rydctl/experiments/loop").rglob("*.py")
        for node in ast.walk(ast.parse(path.read_text("utf-8")))
        if isinstance(node, ast.ImportFrom) and node.module.endswith((".exact", ".grading"))
    }
    assert importing_files == {"result.py"}


def test_optimize_does_not_repeat_final_single_shot_batch_with_vacancy(untuned_sequence, tmp_path):
    def clear_filling_of_single_shot_jobs(job_number, shots):
        return rydctl.Shots(shots.bits, shots.filled & (len(shots) > 1))

    spy = SpyBackend(
        clear_filling_of_single_shot_jobs,
        device=untuned_sequence.device.replace(max_shots_per_job=50),
    )
    options = {"optimizer": "none", "budget_shots": 500, "final_shots": 101, "seed": 1}
    rydctl.optimize(untuned_sequence, spy, out=tmp_path, **options)
    assert [shot_count for *_, shot_count in spy.jobs] == [50, 50, 1]
    assert len(rydctl.load_run(tmp_path).final_shots().kept()) == 100


def test_every_comparison_round_has_over_70_shots(untuned_sequence, tmp_path):
    optimizer = RandomOptimizer(recommended_value=1e-3, max_trial_count=2)
    rydctl.optimize(
        untuned_sequence, SpyBackend(), out=tmp_path, optimizer=optimizer, budget_shots=2000, seed=1
    )
    batches = rydctl.load_run(tmp_path).batches
    assert batches.shots[batches.role == "compare_start"].min() > 70


def test_optimize_fits_nominal_parameters_on_ideal_device_and_stores_them_in_result(
    asymmetric_graph, tmp_path
):
    tuned_sequence, statuses = rydctl.compile_problem(asymmetric_graph, "mis", seed=1), []
    result = rydctl.optimize(
        tuned_sequence, out=tmp_path, seed=2, final_shots=200, watch=statuses.append
    )
    assert result.shots_used - 200 <= 1500
    assert result.remarks == ()
    assert statuses[0].fitted_errors is None
    assert statuses[-1].fitted_errors == result.fitted_errors
    for name, estimate in result.fitted_errors.items():
        assert estimate.value == pytest.approx(float("scale" in name), abs=3.5 * estimate.error), (
            name
        )
    assert len(result.fitted_lab.sites) == tuned_sequence.size


def test_optimize_updates_posterior_concurrently_with_shot_acquisition(
    untuned_sequence, tmp_path, monkeypatch
):
    fit_started = threading.Event()
    batch_acquired = threading.Event()
    original_update = DeviceFit.update_posterior

    def wait_for_batch(fit):
        if fit.probes:
            fit_started.set()
            assert batch_acquired.wait(20), "No batch was acquired within 20 s of the fit's start."
            raise KeyboardInterrupt
        original_update(fit)

    def notify_batch_acquired(job_number, shots):
        # Job 1 is the reference batch, so job 11 is the last of ten probes.
        if job_number == 11 and fit_started.wait(20):
            batch_acquired.set()
        return shots

    monkeypatch.setattr(DeviceFit, "update_posterior", wait_for_batch)
    with pytest.raises(KeyboardInterrupt):
        rydctl.optimize(untuned_sequence, SpyBackend(notify_batch_acquired), out=tmp_path, seed=1)


def test_resume_reuses_recorded_probes_when_probe_design_changes(
    untuned_sequence, tmp_path, monkeypatch
):
    def raise_interrupt_at_job_20(job_number, shots):
        if job_number == 20:
            raise KeyboardInterrupt
        return shots

    with pytest.raises(KeyboardInterrupt):
        rydctl.optimize(
            untuned_sequence, SpyBackend(raise_interrupt_at_job_20), out=tmp_path, seed=1
        )
    # Change the probe design, as a different release might.
    monkeypatch.setattr("rydctl.fitting.design._CANDIDATE_PROBE_COUNT", 3)
    with (
        pytest.warns(rydctl.RydctlWarning, match="did not reproduce its recorded trials"),
        pytest.raises(KeyboardInterrupt),
    ):
        rydctl.resume(
            tmp_path,
            SpyBackend(lambda job_number, shots: raise_interrupt_at_job_20(job_number + 18, shots)),
        )
    run = rydctl.load_run(tmp_path)
    # These are the first batches of three probe rounds.
    assert list(run.batches.shots[[1, 11, 19]]) == [17, 21, 30]
