"""Position- and time-dependent device errors, compared with an independent ODE solution."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import rydctl

CS60 = rydctl.load_device("cs60")
DISTANT_POSITIONS_UM = [(0.0, 0.0), (60.0, 0.0), (0.0, -90.0)]
TIMES_US = [0, 0.1, 0.25, 0.35]


def build_pulse(positions_um, pattern=None):
    light_shifts = (
        [rydctl.LightShift(pattern=pattern, envelope_mhz=[0, -3, -3, 0])] if pattern else []
    )
    return rydctl.Sequence(
        device=CS60,
        labels=list("abc")[: len(positions_um)],
        positions_um=positions_um,
        times_us=TIMES_US,
        rabi_mhz=[0, 3, 3, 0],
        detuning_mhz=[1, 2, -1, 1],
        light_shifts=light_shifts,
    )


def compute_isolated_excitation(gain=1.0, offset=0.0, shift=0.0, rise_us=1e-4, delay_us=0.0):
    """Return the final excitation of an isolated atom; `y[2]` is the modulator's output."""

    def compute_derivative(time, y):
        light_shift = shift * np.interp(time - delay_us, TIMES_US, [0, -3, -3, 0])
        detuning = np.interp(time, TIMES_US, [1, 2, -1, 1]) + offset + light_shift
        drive_terms = -2j * np.pi * np.array([gain * y[2] / 2 * y[1], gain * y[2] / 2 * y[0]])
        rabi_derivative = (np.interp(time, TIMES_US, [0, 3, 3, 0]) - y[2]) * np.log(9) / rise_us
        return [drive_terms[0], drive_terms[1] + 2j * np.pi * detuning * y[1], rabi_derivative]

    return (
        abs(solve_ivp(compute_derivative, (0, 0.6), [1 + 0j, 0, 0], rtol=1e-6, atol=1e-8).y[1, -1])
        ** 2
    )


def simulate_excitations(sequence, engine, **errors):
    lab = rydctl.Lab(device="cs60", errors=errors)
    return rydctl.simulate(sequence, lab=lab, engine=engine).excitations


@pytest.mark.parametrize("engine", ["fast", "qutip", "mps"])
def test_beam_waist_and_detuning_gradient_apply_per_atom(engine):
    errors = {"rabi_waist_um": 150.0, "rabi_centre_um": (10.0, 0.0)}
    excitations = simulate_excitations(
        build_pulse(DISTANT_POSITIONS_UM),
        engine,
        detuning_gradient_mhz_per_um=(0.02, 0.01),
        **errors,
    )
    expected = [
        compute_isolated_excitation(np.exp(-((x - 10) ** 2 + y**2) / 150**2), 0.02 * x + 0.01 * y)
        for x, y in DISTANT_POSITIONS_UM
    ]
    assert np.ptp(expected) > 0.2
    assert excitations == pytest.approx(expected, abs=3e-3)


@pytest.mark.parametrize("engine", ["fast", "qutip", "mps"])
def test_rise_time_light_shift_delay_and_crosstalk_match_ode(engine):
    response = {"rabi_rise_ns": 80, "light_shift_delay_ns": 50}
    response |= {"crosstalk": 0.1, "crosstalk_um": 60.0}
    excitations = simulate_excitations(
        build_pulse(DISTANT_POSITIONS_UM[:2], [1.0, 0.0]), engine, response=response
    )
    expected = [
        compute_isolated_excitation(shift=fraction, rise_us=0.08, delay_us=0.05)
        for fraction in (1.0, 0.1)
    ]
    assert abs(expected[0] - compute_isolated_excitation(shift=1.0)) > 0.02
    assert excitations == pytest.approx(expected, abs=4e-3)


def test_compile_precompensates_declared_device_response(asymmetric_graph):
    response = {"light_shift_delay_ns": 80, "crosstalk": 0.15, "crosstalk_um": 5.0}
    ideal_device = rydctl.load_device("cs60-single")
    uncompensated, compensated = (
        rydctl.compile_problem(
            asymmetric_graph, "maxcut", device=device, duration_us=1.5, optimizer="none"
        )
        for device in (ideal_device, ideal_device.replace(response=response))
    )
    lab = rydctl.Lab(device=ideal_device, errors={"response": response})
    ideal_probabilities = rydctl.simulate(uncompensated).probabilities
    distances = [
        np.abs(result.probabilities - ideal_probabilities).sum() / 2
        for result in (rydctl.simulate(uncompensated, lab=lab), rydctl.simulate(compensated))
    ]
    assert distances[1] < 0.01 < 0.1 < distances[0]


def test_compile_command_reports_lower_fidelity_for_typical_lab_than_ideal_device(
    run_cli, repository_root, tmp_path
):
    problem_path = repository_root / "sequences/problems/maxcut-05.json"
    result = run_cli(
        "compile", problem_path, "--problem", "maxcut", "-o", tmp_path / "s.json", "--json"
    ).json
    ideal, typical = result["ideal"], result["typical_lab"]
    assert typical["fidelity"] + 3 * typical["fidelity_error"] < 0.99 < ideal["fidelity"]
