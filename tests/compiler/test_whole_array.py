"""The tuner for large arrays (`optimizer="array"`): improvement, constraints and provenance."""

import runpy

import networkx as nx
import numpy as np
import pytest
from scipy.spatial.distance import pdist

import rydctl
from rydctl.compiler.tuning import whole_array
from rydctl.sequences.bounds import replace_control_points

pytestmark = pytest.mark.filterwarnings("ignore:The layout")


@pytest.fixture(scope="module")
def benchmark(repository_root):
    return runpy.run_path(str(repository_root / "sim/benchmarks/tuner.py"))


@pytest.fixture(autouse=True)
def reduced_evolution_budget(monkeypatch):
    monkeypatch.setattr(whole_array, "_MAX_EVOLUTION_COUNT", 16)


def compile_untuned_and_tuned(problem, kind=None, optimizer="array", **options):
    lab = options.pop("lab", None)
    untuned = rydctl.compile_problem(problem, kind, optimizer="none", **options)
    return untuned, rydctl.compile_problem(problem, kind, optimizer=optimizer, lab=lab, **options)


def compute_ratio_error(sequence, **options):
    """Return 1 − R from the state-vector engine, which the tuner does not use."""
    return 1 - rydctl.simulate(sequence, engine="fast", **options).ratio


def test_array_tuner_halves_ratio_error_on_kings_graph_and_scales_layout_uniformly(benchmark):
    untuned, tuned = compile_untuned_and_tuned(
        benchmark["build_kings_problem"](4, 1), device="aquila"
    )
    assert compute_ratio_error(tuned) < 0.5 * compute_ratio_error(untuned)
    scales = pdist(tuned.positions_um) / pdist(untuned.positions_um)
    assert scales == pytest.approx(np.full_like(scales, scales[0]), rel=0.01)
    assert scales[0] < 0.97
    assert tuned.duration_us <= untuned.duration_us
    assert tuned.compiled_with.compensated_on == ("simulated shots",)


def test_array_tuner_is_default_above_18_atoms_and_reports_progress():
    progress_calls = []
    tuned = rydctl.compile_problem(
        nx.path_graph(19),
        "maxcut",
        duration_us=1,
        progress=lambda *call: progress_calls.append(call),
    )
    fractions = [
        completed / total for stage, completed, total in progress_calls if "whole array" in stage
    ]
    assert tuned.compiled_with.tuner == "array"
    assert (len(fractions) > 10, fractions[-1], max(fractions)) == (True, 1, 1)


def test_array_tuner_is_independent_of_thread_count(benchmark, monkeypatch):
    sequences = []
    problem = benchmark["build_kings_problem"](3, 0)
    for thread_count in ("1", "2"):
        monkeypatch.setenv("RYDCTL_THREADS", thread_count)
        sequences.append(rydctl.compile_problem(problem, device="aquila", optimizer="array"))
    assert sequences[0] == sequences[1]


def test_array_tuner_returns_initial_sequence_if_tuning_degrades_objective(benchmark, monkeypatch):
    def replace_with_weak_drive(sequence, rabi, sweep, offset):
        return replace_control_points(sequence, 0.05 * rabi, sweep, offset)

    monkeypatch.setattr(whole_array, "replace_control_points", replace_with_weak_drive)
    untuned, tuned = compile_untuned_and_tuned(
        benchmark["build_kings_problem"](3, 0), device="aquila"
    )
    assert tuned == untuned
    assert tuned.compiled_with.compensated_on == ()


@pytest.mark.slow
def test_array_tuner_preserves_fixed_energy_scale_and_positions(benchmark):
    problem = benchmark["build_kings_problem"](3, 2)
    _, scaled = compile_untuned_and_tuned(problem, device="aquila", energy_scale_mhz=3)
    assert max(scaled.encoding.final_detunings_mhz) <= 3 + 1e-6
    positioned_problem = problem.replace(coordinates=(5.5 * np.array(problem.coordinates)).tolist())
    lattice = {"lattice": "square", "spacing_um": 5.5, "rows": 4, "columns": 4}
    for options in (
        {"device": "aquila", "keep_positions": True},
        {"device": rydctl.load_device("aquila").replace(traps_um=lattice, grid_um=None)},
    ):
        untuned, tuned = compile_untuned_and_tuned(positioned_problem, **options)
        assert tuned.positions_um == untuned.positions_um
        assert compute_ratio_error(tuned) < compute_ratio_error(untuned)


@pytest.mark.parametrize("device", ["aquila-global", "FRESNEL"])
def test_array_tuner_improves_ratio_without_light_shifts(benchmark, device):
    problem = benchmark["build_kings_problem"](4, 3).replace(vertex_weights=[1] * 13)
    untuned, tuned = compile_untuned_and_tuned(problem, device=device, duration_us=4)
    assert (tuned.light_shifts, tuned.compiled_with.compensated_on) == ((), ())
    assert compute_ratio_error(tuned) < 0.8 * compute_ratio_error(untuned)


def test_array_tuner_with_lab_reduces_ratio_error_in_that_lab(benchmark):
    lab = rydctl.Lab(device="aquila", errors={"rabi_scale": 0.9, "detuning_offset_mhz": 2})
    problem = benchmark["build_kings_problem"](3, 4)
    nominal, robust = (
        compile_untuned_and_tuned(problem, device="aquila", lab=tuning_lab)[1]
        for tuning_lab in (None, lab)
    )
    assert compute_ratio_error(robust, lab=lab) < 0.5 * compute_ratio_error(nominal, lab=lab)


def test_tuner_benchmark_reports_ratios_of_linear_sweep_and_no_tails_baselines(benchmark, capsys):
    benchmark["main"](["kings", "--side", "3", "--graphs", "1", "--bond", "8"])
    header, _, row, *_ = capsys.readouterr().out.splitlines()
    value_by_column = dict(zip(header.split(" | "), row.split(" | "), strict=True))
    assert all(
        0.9 < float(value_by_column[f"{name}: R"]) <= 1 for name in ("linear sweep", "no tails")
    )


def test_array_tuner_improves_best_cost_rate_with_high_rabi_to_detuning_ratio(benchmark):
    """FRESNEL's minimum spacing limits final detunings to 1 MHz, while its Ω reaches 2 MHz."""
    problem = benchmark["build_kings_problem"](6, 101).replace(vertex_weights=[1] * 29)
    untuned, tuned = compile_untuned_and_tuned(problem, device="FRESNEL", duration_us=4)
    scales = pdist(tuned.positions_um) / pdist(untuned.positions_um)
    assert scales == pytest.approx(np.full_like(scales, 0.963), abs=0.003)
    untuned_costs, tuned_costs = (
        problem.cost(benchmark["sample_shots"](benchmark["build_ideal_hamiltonian"](sequence), 16))
        for sequence in (untuned, tuned)
    )
    best_cost = tuned_costs.max()
    assert (tuned_costs == best_cost).mean() > max(0.75, (untuned_costs == best_cost).mean() + 0.15)
    assert max(tuned.rabi_mhz) > 0.6 * tuned.detuning_mhz[-1]
