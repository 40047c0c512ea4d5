"""Applying a calibration to sequences and shots, and validating its values."""

from datetime import timedelta

import h5py
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from loop_fakes import SpyBackend

import rydctl
from rydctl.corrections.measured_errors import MeasuredErrors, correct_sequence
from rydctl.sequences.bounds import replace_control_points

CS60 = rydctl.load_device("cs60")


def compute_total_variation_distance(first, second):
    return np.abs(first.probabilities - second.probabilities).sum() / 2


@pytest.fixture(scope="module")
def weak_drive_sequence(untuned_sequence):
    """A sequence far enough inside the device limits to be corrected without clipping."""
    return replace_control_points(
        untuned_sequence,
        0.6 * np.array(untuned_sequence.protocol.rabi_mhz),
        untuned_sequence.protocol.sweep,
        0.0,
    )


def move_off_calibrated_sites(sequence):
    positions_um = (np.array(sequence.positions_um) + 50).tolist()
    return sequence.replace(positions_um=positions_um, encoding=None, protocol=None)


def test_corrected_sequence_matches_ideal_evolution_on_measured_lab(
    measured_calibration, weak_drive_sequence
):
    target_sequence = weak_drive_sequence.replace(
        device=CS60.replace(c6_ghz_um6=measured_calibration.derate(CS60).c6_ghz_um6)
    )
    lab = measured_calibration.measured_lab().replace(readout={})
    lab = lab.replace(
        sites=[site.replace(false_rydberg=None, false_ground=None) for site in lab.sites]
    )
    ideal = rydctl.simulate(target_sequence)
    assert (
        compute_total_variation_distance(
            rydctl.simulate(target_sequence, lab=lab, calibration=measured_calibration), ideal
        )
        < 2e-4
    )
    assert compute_total_variation_distance(rydctl.simulate(target_sequence, lab=lab), ideal) > 0.1


def test_calibration_improves_fidelity_on_miscalibrated_lab(
    measured_calibration, miscalibrated_lab, weak_drive_sequence
):
    lab, ideal = miscalibrated_lab.replace(readout={}), rydctl.simulate(weak_drive_sequence)
    raw, corrected = (
        rydctl.simulate(weak_drive_sequence, lab=lab, calibration=calibration)
        for calibration in (None, measured_calibration)
    )
    assert (
        compute_total_variation_distance(corrected, ideal)
        < compute_total_variation_distance(raw, ideal) / 3
    )
    assert corrected.fidelity > raw.fidelity + 0.03


def test_unbias_removes_detection_error_bias_from_mean_energy(
    measured_calibration, weak_drive_sequence
):
    sites = [
        site.replace(light_shift_gains=None) for site in measured_calibration.measured_lab().sites
    ]
    simulator = rydctl.Simulator(lab=rydctl.Lab(device="cs60", sites=sites))
    bits = simulator.run(weak_drive_sequence, 40_000, seed=1).bits
    true_energy = rydctl.simulate(weak_drive_sequence).energy
    energies = weak_drive_sequence.problem.energy(
        measured_calibration.unbias(bits, weak_drive_sequence)
    )
    error = energies.std() / np.sqrt(len(bits))
    assert abs(energies.mean() - true_energy) < 4 * error
    assert abs(weak_drive_sequence.problem.energy(bits).mean() - true_energy) > 20 * error


@given(
    rabi=st.lists(st.floats(0, 9), min_size=8, max_size=8),
    sweep=st.lists(st.floats(-30, 30), min_size=8, max_size=8),
    offset=st.floats(-9, 9),
    is_moved=st.booleans(),
)
def test_calibration_corrects_rabi_scale_without_clipping_within_derated_limits(
    measured_calibration, untuned_sequence, rabi, sweep, offset, is_moved
):
    device = measured_calibration.derate(CS60)
    assert measured_calibration.derate(device) == device
    base_sequence = replace_control_points(
        untuned_sequence, np.zeros(8), np.linspace(-0.1, 1, 8), 0.0
    ).replace(device=device)
    sequence = replace_control_points(base_sequence, rabi, sweep, offset)
    corrected = measured_calibration.correct(
        move_off_calibrated_sites(sequence) if is_moved else sequence
    )
    assert corrected.device == CS60
    assert measured_calibration.rabi_scale.value * np.array(corrected.rabi_mhz) == pytest.approx(
        sequence.rabi_mhz
    )


def test_calibration_correction_clips_pulses_to_device_limits_with_warning(
    measured_calibration, untuned_sequence
):
    extreme_sequence = replace_control_points(
        untuned_sequence, np.full(8, 9.0), [-30, -30, -30, -30, 30, 30, 30, 1], 0.0
    )
    with pytest.warns(rydctl.RydctlWarning, match="--calibration") as caught:
        corrected = measured_calibration.correct(extreme_sequence)
    assert ["Ω" in str(warning.message) for warning in caught] == [True, False]
    assert max(corrected.rabi_mhz) == CS60.max_rabi_mhz
    corrected_undriven = measured_calibration.correct(
        untuned_sequence.replace(rabi_mhz=[0.0] * len(untuned_sequence.times_us))
    )
    assert corrected.atom_detunings_mhz()[-1] == pytest.approx(
        corrected_undriven.atom_detunings_mhz()[-1]
    )
    sequence_without_protocol = extreme_sequence.replace(
        protocol=None, rabi_mhz=[0.0] * len(extreme_sequence.times_us)
    )
    with pytest.raises(rydctl.LimitError, match="--calibration"):
        measured_calibration.correct(sequence_without_protocol)


def test_calibration_correction_rejects_edited_sequence_beyond_limits(
    measured_calibration, untuned_sequence
):
    extreme_sequence = replace_control_points(
        untuned_sequence, np.full(8, 1.0), [-30, -30, -30, -30, 30, 30, 30, 1], 0.0
    )
    with pytest.raises(rydctl.LimitError, match="--calibration"):
        measured_calibration.correct(
            extreme_sequence.replace(rabi_mhz=[0.0] * len(extreme_sequence.times_us))
        )


def test_correct_sequence_skips_infeasible_time_advance_with_warning(untuned_sequence):
    gains = np.ones((len(CS60.channels), untuned_sequence.size))
    errors = MeasuredErrors(
        1.0, 0.0, CS60.c6_ghz_um6, gains, np.zeros((*gains.shape, untuned_sequence.size))
    )
    errors_with_lag = errors._replace(
        time_advances_us=(0.5 * untuned_sequence.duration_us,) * len(gains)
    )
    with pytest.warns(rydctl.RydctlWarning, match=r"cs60.*lags are not corrected"):
        corrected = correct_sequence(untuned_sequence, CS60, errors_with_lag)
    assert corrected.atom_detunings_mhz() == pytest.approx(untuned_sequence.atom_detunings_mhz())


def test_derate_preserves_min_mean_rabi_for_rabi_scale_above_one(
    measured_calibration, untuned_sequence
):
    device = CS60.replace(min_mean_rabi_mhz=0.5)
    calibration = measured_calibration.replace(
        device=device, rabi_scale={"value": 1.3, "error": 0.001}
    )
    derated = calibration.derate(device)
    assert calibration.derate(derated) == derated
    base_sequence = replace_control_points(
        untuned_sequence, np.full(8, 2.0), np.linspace(-0.1, 1, 8), 0.0
    ).replace(device=derated)
    corrected = calibration.correct(
        replace_control_points(base_sequence, np.zeros(8), base_sequence.protocol.sweep, 0.0)
    )
    assert 0.5 <= np.trapezoid(corrected.rabi_mhz, corrected.times_us) / corrected.duration_us < 0.6


def test_calibration_warns_about_uncalibrated_sites_and_skips_per_site_correction(
    measured_calibration, weak_drive_sequence
):
    measured_calibration.check(CS60, weak_drive_sequence)
    with pytest.warns(rydctl.RydctlWarning, match="5 of the 5 atoms"):
        measured_calibration.check(CS60, move_off_calibrated_sites(weak_drive_sequence))
    target_pattern = weak_drive_sequence.light_shifts[0].pattern
    assert measured_calibration.correct(
        move_off_calibrated_sites(weak_drive_sequence)
    ).light_shifts[0].pattern == pytest.approx(target_pattern)
    assert measured_calibration.correct(weak_drive_sequence).light_shifts[
        0
    ].pattern != pytest.approx(target_pattern, abs=0.01)


def test_calibration_check_rejects_other_device_and_warns_about_age(
    measured_calibration, untuned_sequence
):
    with pytest.raises(rydctl.InputError, match="measured on cs60, not on cs60-3d"):
        measured_calibration.check(rydctl.load_device("cs60-3d"), untuned_sequence)
    with pytest.raises(rydctl.InputError, match=r"c6_ghz_um6 is 863 instead of 139\b"):
        measured_calibration.check(CS60.replace(c6_ghz_um6=863), untuned_sequence)
    with pytest.warns(rydctl.RydctlWarning, match="30 days old"):
        measured_calibration.replace(
            created=measured_calibration.created - timedelta(days=30)
        ).check(CS60, untuned_sequence)


@pytest.mark.parametrize(
    ("invalid_fields", "message"),
    [
        ({"rabi_scale": {"value": 0, "error": 0}}, r"positive.*rabi_scale is 0\b"),
        (
            {"false_ground": {"value": 1, "error": 0}},
            r"false_ground.*less than 1, but are [\d.]+ and 1\b",
        ),
        ({"light_shift_spreads": [0.1]}, "light_shift_spreads has 1 value.*cs60 has 2 channels"),
    ],
)
def test_calibration_rejects_invalid_values(measured_calibration, invalid_fields, message):
    with pytest.raises(rydctl.InputError, match=message):
        measured_calibration.replace(**invalid_fields)


def test_calibration_rejects_mismatched_scan_and_histogram_lengths(measured_calibration):
    with pytest.raises(rydctl.InputError, match=r"differ in length.*\by has 1,"):
        measured_calibration.scans[0].replace(y=[0.5])
    with pytest.raises(rydctl.InputError, match="2 edges and 2 counts"):
        measured_calibration.sites[0].replace(histogram={"edges_photons": [0, 1], "counts": [3, 4]})


def test_simulate_command_applies_calibration(
    run_cli, measured_calibration, miscalibrated_lab, weak_drive_sequence, tmp_path
):
    paths = [tmp_path / name for name in ("seq.json", "lab.json", "cal.json")]
    for document, path in zip(
        (weak_drive_sequence, miscalibrated_lab, measured_calibration), paths, strict=True
    ):
        document.save(path)
    arguments = ("simulate", paths[0], "--calibration", paths[2], "--json")
    true_lab_result = run_cli(*arguments, "--lab", paths[1]).json
    measured_lab_result = run_cli(*arguments).json
    assert (
        true_lab_result["ratio"]
        == rydctl.simulate(
            weak_drive_sequence, lab=miscalibrated_lab, calibration=measured_calibration
        ).ratio
    )
    assert measured_lab_result["ratio"] == pytest.approx(true_lab_result["ratio"], abs=0.03)


def test_export_command_applies_calibration(
    run_cli, weak_drive_sequence, measured_calibration, tmp_path
):
    weak_drive_sequence.save(tmp_path / "seq.json")
    measured_calibration.save(tmp_path / "cal.json")
    max_rabi_values_mhz = []
    for name, flags in (("plain", ()), ("corrected", ("--calibration", tmp_path / "cal.json"))):
        table_path = tmp_path / f"{name}.csv"
        cli_result = run_cli(
            "export", tmp_path / "seq.json", "--to", "waveforms", "-o", table_path, *flags
        )
        assert cli_result.exit_code == 0, cli_result.stderr
        max_rabi_values_mhz.append(
            np.genfromtxt(table_path, delimiter=",", names=True)["rabi_mhz"].max()
        )
    expected = measured_calibration.c6_scale.value / measured_calibration.rabi_scale.value
    assert max_rabi_values_mhz[1] / max_rabi_values_mhz[0] == pytest.approx(expected, rel=1e-4)


def test_optimize_command_without_lab_simulates_and_corrects_calibrated_errors(
    run_cli, weak_drive_sequence, measured_calibration, tmp_path
):
    weak_drive_sequence.save(tmp_path / "seq.json")
    measured_calibration.save(tmp_path / "cal.json")
    flags = "--calibration", tmp_path / "cal.json", "--optimizer", "none", "--seed", 1
    cli_result = run_cli("optimize", tmp_path / "seq.json", *flags, "-o", tmp_path / "run")
    assert "All shots of this run were simulated" in cli_result.stdout
    assert "SPAM-corrected" in cli_result.stdout
    result = rydctl.load_run(tmp_path / "run").result
    assert (
        abs(result.energy - rydctl.simulate(weak_drive_sequence).energy) < 4 * result.energy_error
    )
    with h5py.File(tmp_path / "run/run.h5") as file:
        false_rydberg = file["inputs/false_rydberg"][:]
        false_ground = file["inputs/false_ground"][:]
        corrected_bits = (file["shots/bits"][:] - false_rydberg) / (
            1 - false_rydberg - false_ground
        )
    assert weak_drive_sequence.problem.energy(corrected_bits).mean() == pytest.approx(result.energy)


def test_run_sequence_warns_about_simulated_calibration_on_other_backend(
    weak_drive_sequence, measured_calibration
):
    assert measured_calibration.simulated
    with pytest.raises(rydctl.RydctlWarning, match=r"simulator, not on .*SpyBackend"):
        rydctl.run_sequence(
            weak_drive_sequence, SpyBackend(), shots=1, calibration=measured_calibration
        )
