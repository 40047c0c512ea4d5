"""`rydctl.calibrate`: recovery of device errors, device limits, failures and resumption."""

import runpy
from dataclasses import dataclass, field

import numpy as np
import pytest
from scipy.sparse.csgraph import connected_components

import rydctl
from rydctl.fitting.probes import ProbeLayout, build_idle_probe, select_isolated_groups

CS60 = rydctl.load_device("cs60")
QUICK_PLAN = rydctl.CalibrationPlan(
    skip=["light_shifts", "c6"], rabi_precision=0.005, offset_precision_mhz=0.025, readout_shots=60
)
# Limits typical of a cloud device, with every optional limit set.
STRICT_DEVICE = CS60.replace(
    name="strict",
    c6_ghz_um6=863.0,
    min_spacing_um=4.0,
    min_row_spacing_um=4.0,
    field_of_view_um=(75.0, 76.0),
    grid_um=0.1,
    max_rabi_mhz=2.5,
    max_rabi_slew_mhz_per_us=39.0,
    max_detuning_mhz=19.8,
    min_duration_us=0.4,
    max_duration_us=4.0,
    clock_ns=4,
    min_step_ns=50,
    max_shots_per_job=25,
    channels=[
        {
            "sign": 1,
            "max_shift_mhz": 19.8,
            "max_total_shift_mhz": 70.0,
            "max_slew_mhz_per_us": 30.0,
            "min_spacing_um": 5.0,
            "zero_at_ends": True,
        }
    ],
)
TWO_ATOM_DEVICE = CS60.replace(
    name="tiny", max_atoms=2, max_radius_um=4.0, max_rabi_mhz=1.5, max_detuning_mhz=8.0, channels=()
)


@dataclass
class RecordingBackend:
    """A minimal backend that records the shot count of each job.

    `job_hook(sequence, job_index)` may return a replacement sequence or raise.
    """

    simulator: rydctl.Simulator
    job_hook: object = None
    shot_counts: list = field(default_factory=list)

    @property
    def device(self):
        return self.simulator.device

    def run(self, sequence, shots, **options):
        if self.job_hook:
            sequence = self.job_hook(sequence, len(self.shot_counts)) or sequence
        self.shot_counts.append(shots)
        return self.simulator.run(sequence, shots, **options)


def get_light_shift_gains(calibration):
    return np.array(
        [[gain.value for gain in site.light_shift_gains] for site in calibration.sites]
    ).T


def assert_errors_recovered(calibration, lab):
    assert calibration.rabi_scale.value == pytest.approx(lab.errors.rabi_scale, rel=0.01)
    assert calibration.detuning_offset_mhz.value == pytest.approx(
        lab.errors.detuning_offset_mhz, abs=0.05
    )
    assert calibration.c6_scale.value == pytest.approx(
        lab.errors.c6_scale, abs=3.5 * calibration.c6_scale.error
    )
    if lab.device.channels:
        true_gains = lab.light_shift_gains(
            np.array([site.position_um for site in calibration.sites])
        )
        assert np.sqrt(np.mean((true_gains - 1) ** 2)) > 0.05
        assert np.sqrt(np.mean((true_gains / get_light_shift_gains(calibration) - 1) ** 2)) < 0.015


def test_calibrate_recovers_device_errors_in_under_5500_shots(
    measured_calibration, miscalibrated_lab, untuned_sequence
):
    assert_errors_recovered(measured_calibration, miscalibrated_lab)
    assert measured_calibration.false_rydberg.value == pytest.approx(
        0.02, abs=3 * measured_calibration.false_rydberg.error
    )
    assert measured_calibration.false_ground.value == pytest.approx(
        0.08, abs=3 * measured_calibration.false_ground.error
    )
    assert tuple(site.label for site in measured_calibration.sites) == untuned_sequence.labels
    assert measured_calibration.shots < 5500


def test_stored_scan_curves_match_points_within_5_sigma(measured_calibration):
    assert {scan.kind for scan in measured_calibration.scans} == {
        "resonance",
        "rabi",
        "c6",
        "light_shift",
    }
    for scan in measured_calibration.scans:
        z_scores = (np.interp(scan.x, scan.curve_x, scan.curve_y) - scan.y) / scan.y_error
        assert np.abs(z_scores).max() < 5, scan.title


@pytest.mark.parametrize(
    "device", [STRICT_DEVICE, TWO_ATOM_DEVICE, rydctl.load_device("cs60-single")]
)
def test_calibrate_recovers_errors_respects_max_shots_per_job_and_counts_all_shots(device):
    errors = {"rabi_scale": 1.1, "detuning_offset_mhz": -0.9, "light_shift_spread": 0.1}
    lab = rydctl.Lab(device=device, errors=errors | {"c6_scale": 0.9}, readout={"empty": 0.1})
    backend = RecordingBackend(rydctl.Simulator(lab=lab, tolerance=1e-3))
    calibration = rydctl.calibrate(backend, seed=1)
    assert_errors_recovered(calibration, lab)
    assert sum(backend.shot_counts) == calibration.shots
    assert max(backend.shot_counts) <= (device.max_shots_per_job or np.inf)


@pytest.mark.parametrize(
    "device",
    [rydctl.load_device("WeightedAnalogDevice"), STRICT_DEVICE.replace(min_mean_rabi_mhz=0.25)],
)
def test_calibrate_recovers_errors_on_device_with_min_mean_rabi(device):
    lab = rydctl.Lab(device=device, errors={"rabi_scale": 1.25, "light_shift_spread": 0.1})
    assert_errors_recovered(
        rydctl.calibrate(rydctl.Simulator(lab=lab, tolerance=1e-3), seed=1), lab
    )


def test_calibrate_rejects_infeasible_min_mean_rabi_before_first_shot():
    backend = RecordingBackend(rydctl.Simulator(STRICT_DEVICE.replace(min_mean_rabi_mhz=1.0)))
    with pytest.raises(rydctl.InputError, match="min_mean_rabi_mhz"):
        rydctl.calibrate(backend)
    assert not backend.shot_counts


def test_calibrate_uses_sites_of_sequence_compiled_for_measured_c6(untuned_sequence):
    sequence = untuned_sequence.replace(device=CS60.replace(c6_ghz_um6=0.8 * CS60.c6_ghz_um6))
    calibration = rydctl.calibrate(rydctl.Simulator(), sequence=sequence, plan=QUICK_PLAN, seed=1)
    assert tuple(site.position_um for site in calibration.sites) == untuned_sequence.positions_um


def test_calibration_standard_errors_match_empirical_deviation_under_laser_noise():
    errors = {"rabi_scale": 0.9, "detuning_offset_mhz": 0.3}
    lab = rydctl.Lab(device="cs60", errors=errors, noise={"rabi_fraction": 0.05})
    plan = QUICK_PLAN.replace(rabi_precision=0.01, offset_precision_mhz=0.05)
    z_scores = []
    for seed in range(6):
        calibration = rydctl.calibrate(
            rydctl.Simulator(lab=lab, tolerance=1e-2), plan=plan, seed=seed
        )
        for name, true_value in errors.items():
            z_scores.append(
                (getattr(calibration, name).value - true_value) / getattr(calibration, name).error
            )
    assert 0.4 < np.sqrt(np.mean(np.square(z_scores))) < 1.7


def test_calibrate_corrects_camera_threshold_and_recovers_per_site_false_ground(untuned_sequence):
    sites = [{"position_um": untuned_sequence.positions_um[3], "false_ground": 0.3}]
    lab = rydctl.Lab(device="cs60", camera={"threshold_photons": 90}, sites=sites)
    simulator = rydctl.Simulator(lab=lab)
    plan = QUICK_PLAN.replace(readout_shots=200)
    calibration = rydctl.calibrate(simulator, sequence=untuned_sequence, plan=plan, seed=1)
    rates = [site.false_ground.value for site in calibration.sites]
    assert rates == pytest.approx([0, 0, 0, 0.3, 0], abs=0.08)
    assert calibration.false_rydberg.value > 0.1
    assert all(sum(site.histogram.counts) == 400 for site in calibration.sites)
    idle_probe = build_idle_probe(
        ProbeLayout.from_positions(CS60, np.array(untuned_sequence.positions_um[::-1]))
    )
    raw_shots = simulator.run(idle_probe, 200, seed=1)
    assert raw_shots.bits.mean() > 0.1
    assert calibration.reread(raw_shots, idle_probe).counts() == {"00000": 200}


def test_select_isolated_groups_limits_group_size_in_dense_array():
    sites = np.array([(5.0 * x, 5.0 * y) for x in range(16) for y in range(16)])
    rng, layout = np.random.default_rng(1), ProbeLayout.from_positions(CS60, sites)
    atoms = select_isolated_groups(layout, rng.permutation(256), 4, 256, rng)
    adjacency = CS60.interactions_mhz(sites[atoms]) > 0.02
    assert len(atoms) > 32
    assert np.bincount(connected_components(adjacency)[1]).max() == 4


def test_calibrate_measures_all_traps_when_trap_count_exceeds_max_atoms():
    traps = {"lattice": "square", "spacing_um": 15, "rows": 4, "columns": 4}
    device = rydctl.load_device("cs60-single").replace(traps_um=traps, max_atoms=6)
    lab = rydctl.Lab(device=device, errors={"light_shift_spread": 0.1})
    plan = QUICK_PLAN.replace(skip=["c6"], light_shift_precision=0.015)
    calibration = rydctl.calibrate(rydctl.Simulator(lab=lab, tolerance=1e-2), plan=plan, seed=1)
    assert tuple(site.position_um for site in calibration.sites) == device.traps_um
    assert get_light_shift_gains(calibration) == pytest.approx(
        lab.light_shift_gains(np.array(device.traps_um)), abs=0.045
    )


def disable_drive(sequence, job_index):
    return sequence.replace(rabi_mhz=[0.0] * len(sequence.times_us))


def inject_detuning_jumps(sequence, job_index):
    jump_mhz = 2.5 * (job_index > 10 and job_index % 2)
    return sequence.replace(detuning_mhz=[value + jump_mhz for value in sequence.detuning_mhz])


def disable_second_channel(sequence, job_index):
    return sequence.replace(light_shifts=sequence.light_shifts[:1])


@pytest.mark.parametrize(
    ("job_hook", "message"),
    [
        (disable_drive, r"contrast is -?\d+% \(minimum 40%\)"),
        (inject_detuning_jumps, "Fit rejected"),
        (disable_second_channel, "Fit rejected"),
    ],
)
def test_calibrate_rejects_invalid_fit_and_keeps_journal(job_hook, message, tmp_path):
    backend = RecordingBackend(rydctl.Simulator(), job_hook)
    with pytest.raises(rydctl.RydctlError, match=message) as exception_info:
        rydctl.calibrate(backend, out=tmp_path / "cal.json", seed=1)
    assert [len(shots) for _, shots in exception_info.value.jobs] == backend.shot_counts
    assert [path.name for path in tmp_path.iterdir()] == ["cal.shots.jsonl"]
    assert (tmp_path / "cal.shots.jsonl").read_bytes().count(b"\n") == 1 + len(backend.shot_counts)


def test_resumed_calibration_repeats_no_job_and_equals_uninterrupted_result(
    miscalibrated_lab, tmp_path
):
    def raise_interrupt_at_job_20(sequence, job_index):
        if job_index == 20:
            raise KeyboardInterrupt

    simulator = rydctl.Simulator(lab=miscalibrated_lab.replace(camera={}))
    output_path, options = tmp_path / "cal.json", {"plan": QUICK_PLAN, "seed": 1}
    interrupted_backend = RecordingBackend(simulator, raise_interrupt_at_job_20)
    resumed_backend = RecordingBackend(simulator)
    with pytest.raises(KeyboardInterrupt):
        rydctl.calibrate(interrupted_backend, out=output_path, **options)
    with (tmp_path / "cal.shots.jsonl").open("ab") as journal:
        journal.write(b'{"sequence": {"form')
    with pytest.raises(rydctl.InputError, match="--resume"):
        rydctl.calibrate(resumed_backend, out=output_path, **options)
    resumed = rydctl.calibrate(resumed_backend, out=output_path, resume=True, **options)
    uninterrupted = rydctl.calibrate(simulator, **options)
    assert resumed.replace(created=uninterrupted.created, simulated=True) == uninterrupted
    assert sum(interrupted_backend.shot_counts + resumed_backend.shot_counts) == uninterrupted.shots
    assert rydctl.Calibration.load(output_path) == resumed
    assert list(tmp_path.iterdir()) == [output_path]


def test_calibrate_retries_lost_job_and_raises_error_before_exceeding_max_shots():
    pending_errors = [rydctl.JobLostError("The server restarted.")]

    def raise_job_lost_once(sequence, job_index):
        if job_index == 3 and pending_errors:
            raise pending_errors.pop()

    backend = RecordingBackend(rydctl.Simulator(), raise_job_lost_once)
    with pytest.raises(rydctl.RydctlError, match=r"max_shots \(200\)"):
        rydctl.calibrate(backend, plan=QUICK_PLAN.replace(max_shots=200))
    # A scan that would exceed max_shots is not started.
    assert 100 < sum(backend.shot_counts) <= 200


def test_calibrate_rejects_invalid_options_before_first_shot(untuned_sequence, tmp_path):
    (tmp_path / "old.json").write_text("existing content", encoding="utf-8")
    backend = RecordingBackend(rydctl.Simulator())
    for message, options in {
        r"old\.json exists": {"out": tmp_path / "old.json"},
        r"resume.*new\.shots\.jsonl": {"out": tmp_path / "new.json", "resume": True},
        "`sequence`.*sites_um": {
            "sequence": untuned_sequence,
            "plan": QUICK_PLAN.replace(sites_um=[(0, 0)]),
        },
        r" 1 µm apart.*minimum is 3\b": {"plan": QUICK_PLAN.replace(sites_um=[(0, 0), (1, 0)])},
        r"reference_sites_um.* 0\.53 MHz.* 0\.03 MHz": {
            "plan": QUICK_PLAN.replace(reference_sites_um=[(0, 0), (8, 0)])
        },
        "5 sites.* 100 shots.*max_shots": {
            "sequence": untuned_sequence,
            "plan": QUICK_PLAN.replace(max_shots=100),
        },
        r"seed is -1\b": {"seed": -1},
        "for twin.*cs60": {"sequence": untuned_sequence.replace(device=CS60.replace(name="twin"))},
    }.items():
        with pytest.raises(rydctl.InputError, match=message):
            rydctl.calibrate(backend, **options)
    assert not backend.shot_counts


@pytest.mark.parametrize(("name", "site_count"), [("quick", 9), ("array", 6)])
def test_calibrate_with_example_plans_recovers_rabi_scale(
    repository_root, name, site_count, miscalibrated_lab
):
    simulator = rydctl.Simulator(lab=miscalibrated_lab, tolerance=1e-3)
    calibration = rydctl.calibrate(
        simulator, plan=repository_root / f"calibration/{name}.toml", seed=1
    )
    assert len(calibration.sites) == site_count
    assert calibration.rabi_scale.value == pytest.approx(0.85, abs=0.015)


def test_standard_plan_file_equals_default_plan(repository_root):
    assert (
        rydctl.CalibrationPlan.load(repository_root / "calibration/standard.toml")
        == rydctl.CalibrationPlan()
    )


def test_calibrate_command_recovers_errors_of_remote_lab(
    run_cli, start_server, repository_root, tmp_path
):
    address = start_server("--lab", repository_root / "sim/labs/miscalibrated.toml").address
    arguments = ("calibrate", "--backend", address, "-o", tmp_path / "cal.json", "--seed", 1)
    data = run_cli(*arguments, "--json").json
    assert data["rabi_scale"] == pytest.approx(0.85, rel=0.01)
    assert data["detuning_offset_mhz"] == pytest.approx(0.4, abs=0.05)
    assert rydctl.Calibration.load(tmp_path / "cal.json").shots == data["shots_used"]
    assert run_cli(*arguments).exit_code == 2
    assert (
        "not measured"
        in run_cli(
            *arguments, "--overwrite", "--plan", repository_root / "calibration/quick.toml"
        ).stdout
    )


@pytest.mark.slow
def test_calibration_benchmark_reports_lower_ratio_deficit_after_correction(
    repository_root, capsys
):
    runpy.run_path(str(repository_root / "sim/benchmarks/calibration.py"))["main"](["--quick"])
    rows = [line.split("|") for line in capsys.readouterr().out.splitlines() if "1−R with" in line]
    assert float(rows[1][2]) < float(rows[0][2])


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::rydctl.RydctlWarning")
def test_calibrate_accepts_energy_increase_that_model_predicts(asymmetric_graph, monkeypatch):
    """This short, untuned sequence reaches a lower E with a weaker Ω, so correction raises E."""
    monkeypatch.setattr("rydctl.experiments.calibration.measure._MAX_ENERGY_INCREASE_Z_SCORE", 1.0)
    nonadiabatic_sequence = rydctl.compile_problem(
        asymmetric_graph, "maxcut", duration_us=1, optimizer="none"
    )
    lab = rydctl.Lab(device="cs60", errors={"rabi_scale": 0.85})
    calibration = rydctl.calibrate(
        rydctl.Simulator(lab=lab), sequence=nonadiabatic_sequence, seed=1
    )
    uncorrected, corrected = calibration.in_place.energies
    assert corrected.value - uncorrected.value > np.hypot(uncorrected.error, corrected.error)
    assert calibration.rabi_scale.value == pytest.approx(0.85, abs=0.01)
