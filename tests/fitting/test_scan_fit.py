"""Scan fits recover the true device errors, or report alternative solutions."""

import re

import numpy as np
import pytest

import rydctl
from rydctl import SequenceBuilder


def run_fitted_scan(output_directory, build_sequence, axes, seed=1, shots=100, **lab_tables):
    lab = rydctl.Lab(device="cs60", **lab_tables)
    return rydctl.run_scan(
        build_sequence, over=axes, lab=lab, fit=True, out=output_directory, seed=seed, shots=shots
    )


def assert_estimate_matches(estimate, expected, max_standard_error):
    assert abs(estimate.value - expected) < 3.5 * estimate.error < 3.5 * max_standard_error


def build_spectroscopy_pulse(detuning):
    return SequenceBuilder().pulse(0.5, 1.0, detuning_mhz=detuning)


def build_ramsey_sequence(wait):
    return SequenceBuilder().pulse(0.125, 2.0, detuning_mhz=0.3).wait(wait).pulse(0.125, 2.0)


@pytest.mark.parametrize("offset", [4.15, -6.0])
def test_scan_fit_recovers_large_detuning_offset(tmp_path, offset):
    axes = {"detuning": np.linspace(-8, 8, 41)}
    scan = run_fitted_scan(
        tmp_path, build_spectroscopy_pulse, axes, errors={"detuning_offset_mhz": offset}
    )
    assert_estimate_matches(scan.fit["detuning_offset_mhz"], offset, 0.05)
    assert scan.chi_square < 1.7


@pytest.mark.parametrize(
    ("offset", "expected_offset", "mirror_offset"), [(0.03, 0.03, -0.63), (-0.9, 0.3, -0.9)]
)
def test_ramsey_fit_reports_alternative_detuning_offset(
    tmp_path, offset, expected_offset, mirror_offset
):
    axes = {"wait": np.linspace(0.1, 9.7, 41).round(3)}
    scan = run_fitted_scan(
        tmp_path, build_ramsey_sequence, axes, errors={"detuning_offset_mhz": offset}
    )
    estimate = scan.fit["detuning_offset_mhz"]
    assert (estimate.value, estimate.error) == pytest.approx(
        (expected_offset, expected_offset - mirror_offset), abs=0.005
    )
    offset_match = re.search(r"detuning_offset_mhz = (-?\d\.\d+)", scan.remarks[0])
    assert float(offset_match[1]) == pytest.approx(mirror_offset, abs=0.005)


def test_rabi_fit_reports_alias_when_sampled_at_pi_pulse_steps(tmp_path):
    axes = {"t": 0.25 * np.arange(1, 21)}
    build_rabi_pulse = lambda t: SequenceBuilder().pulse(t, 2.0)  # noqa: E731
    scan = run_fitted_scan(tmp_path, build_rabi_pulse, axes, errors={"rabi_scale": 0.85})
    estimate = scan.fit["rabi_scale"]
    assert (abs(estimate.value - 1), estimate.error) == pytest.approx((0.15, 0.3), abs=0.01)
    assert re.search(r"alternative solution[^:]*: rabi_scale = ", " ".join(scan.remarks))


def test_scan_fit_recovers_rabi_scale_and_offset_per_site(tmp_path):
    positions_um = [(-28, 0), (0, 0), (28, 0)]
    sites = [{"position_um": positions_um[2], "rabi_gain": 0.9, "detuning_offset_mhz": 0.3}]

    def build_rabi_pulse(t, detuning):
        return SequenceBuilder("cs60", positions_um).pulse(t, 2.0, detuning_mhz=detuning)

    axes = {"t": np.linspace(0.1, 1, 10).round(3), "detuning": [-1.0, 1.0]}
    scan = run_fitted_scan(tmp_path, build_rabi_pulse, axes, sites=sites, readout={"empty": 0.3})
    for label, gain, offset in zip(scan.sequences[0].labels, (1, 1, 0.9), (0, 0, 0.3), strict=True):
        assert_estimate_matches(scan.fit[f"rabi_scale[{label}]"], gain, 0.01)
        assert_estimate_matches(scan.fit[f"detuning_offset_mhz[{label}]"], offset, 0.05)
    unscanned_sequence = build_rabi_pulse(0.55, 0.4).build()
    expected = rydctl.simulate(
        unscanned_sequence, lab=rydctl.Lab(device="cs60", sites=sites)
    ).excitations
    assert scan.fitted_curve([unscanned_sequence])[0] == pytest.approx(expected, abs=0.05)


def test_scan_fit_recovers_c6_scale_from_pair_distance_scan(tmp_path):
    def build_pair_pulse(distance_um):
        return SequenceBuilder("cs60", [(0, 0), (distance_um, 0)]).pulse(0.5, 1.0)

    axes = {"distance_um": np.linspace(5, 10, 16).round(2)}
    scan = run_fitted_scan(tmp_path, build_pair_pulse, axes, shots=300, errors={"c6_scale": 0.7})
    assert_estimate_matches(scan.fit["c6_scale"], 0.7, 0.08)
    unscanned_sequence = build_pair_pulse(7.15).build()
    expected = rydctl.simulate(
        unscanned_sequence, lab=rydctl.Lab(device="cs60", errors={"c6_scale": 0.7})
    )
    assert scan.fitted_curve([unscanned_sequence])[0] == pytest.approx(
        expected.excitations, abs=0.03
    )
