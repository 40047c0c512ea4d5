"""The likelihood kernel against QuTiP, and `DeviceFit` against labs with known errors."""

import numpy as np
import pytest
import qutip

import rydctl
from rydctl.fitting.fit import DeviceFit
from rydctl.fitting.likelihood import Probe
from rydctl.fitting.parameters import PRIORS, ParameterSpace, Prior
from rydctl.fitting.probes import ProbeLayout, generate_candidate_probes

CS60 = rydctl.load_device("cs60")
POSITIONS_UM = np.array([[0.0, 0.0], [60.0, 0.0], [5.0, 1.0], [2.0, 6.0]])
TIMES_US = [0, 0.1, 0.303, 0.5, 0.7, 0.8]
SEQUENCE = rydctl.Sequence(
    device=CS60,
    labels=list("abcd"),
    positions_um=POSITIONS_UM.tolist(),
    times_us=TIMES_US,
    rabi_mhz=[0, 3, 2, 2.5, 1, 0],
    detuning_mhz=[-3, -2, 1, 4, 5, 5],
    phase_rad=[0, 0, 1.1, -0.7, -0.7, -0.7],
    light_shifts=[{"pattern": [1, 0.5, 0, 0.3], "envelope_mhz": [0, 0, -2, -4, -1, 0]}],
)
FIXED_SITE_PRIORS = {name: Prior(0.0) for name in PRIORS if name.startswith("site")}


def compute_kernel_probabilities(sequence=SEQUENCE, **values):
    fixed_values = {"false_rydberg": 0.0, "false_ground": 0.0} | values
    parameter_space = ParameterSpace(
        CS60, POSITIONS_UM, 1, {name: Prior(value) for name, value in fixed_values.items()}
    )
    return Probe(sequence, parameter_space).compute_probabilities(
        np.zeros((1, parameter_space.size))
    )[0]


def compute_qutip_probabilities(
    atoms, rabi_scale, offset_mhz, light_shift_gain, c6_scale, dephasing_per_us
):
    def embed_operator(operator, atom):
        return qutip.tensor([operator if k == atom else qutip.qeye(2) for k in atoms])

    def compute_drive(t):
        phase = SEQUENCE.phase_rad[np.searchsorted(TIMES_US, t, side="right") - 1]
        return np.pi * rabi_scale * np.interp(t, TIMES_US, SEQUENCE.rabi_mhz) * np.exp(1j * phase)

    number_operators = {j: embed_operator(qutip.num(2), j) for j in atoms}
    shift = SEQUENCE.light_shifts[0]
    raising_operator = sum(embed_operator(qutip.create(2), j) for j in atoms)
    terms = [
        [raising_operator, compute_drive],
        [raising_operator.dag(), lambda t: np.conj(compute_drive(t))],
    ]
    for j in atoms:
        detunings_mhz = offset_mhz + np.array(SEQUENCE.detuning_mhz)
        detunings_mhz += light_shift_gain * shift.pattern[j] * np.array(shift.envelope_mhz)
        terms.append(
            [
                -2 * np.pi * number_operators[j],
                qutip.coefficient(detunings_mhz, tlist=np.array(TIMES_US), order=1),
            ]
        )
        for k in atoms[: atoms.index(j)]:
            terms.append(
                2e3
                * np.pi
                * c6_scale
                * 139
                / np.linalg.norm(POSITIONS_UM[j] - POSITIONS_UM[k]) ** 6
                * number_operators[j]
                * number_operators[k]
            )
    jump_operators = [
        np.sqrt(dephasing_per_us / 2) * embed_operator(qutip.sigmaz(), j) for j in atoms
    ]
    initial_state = qutip.ket2dm(qutip.basis([2] * len(atoms), [0] * len(atoms)))
    return qutip.mesolve(
        terms, initial_state, TIMES_US, jump_operators, options={"max_step": 0.005}
    ).final_state.diag()


@pytest.mark.parametrize("dephasing", [0.0, 0.8])
def test_kernel_probabilities_match_qutip(dephasing):
    names = "rabi_scale", "detuning_offset_mhz", "light_shift_scale", "c6_scale", "dephasing_per_us"
    values = 0.9, 0.4, 1.2, 1.1, dephasing
    three_atom_probabilities, isolated_atom_probabilities = compute_kernel_probabilities(
        **dict(zip(names, values, strict=True))
    )
    assert three_atom_probabilities == pytest.approx(
        compute_qutip_probabilities([0, 2, 3], *values), abs=2.5e-3
    )
    assert isolated_atom_probabilities[[0, 4]] == pytest.approx(
        compute_qutip_probabilities([1], *values), abs=1e-3
    )


def test_kernel_does_not_overflow_at_extreme_detuning():
    assert compute_kernel_probabilities(detuning_offset_mhz=-250.0)[:, 0] == pytest.approx(
        1, abs=1e-3
    )


@pytest.mark.parametrize(
    ("values", "lab", "tolerance"),
    [
        (
            {"lag_us": 0.05, "rise_us2": 0.03**2},
            {
                "errors": {
                    "response": {
                        f"{name}_{key}_ns": value
                        for name in ("rabi", "light_shift")
                        for key, value in (("rise", 30 * np.log(9)), ("delay", 20))
                    }
                }
            },
            3e-3,
        ),
        (
            {"false_rydberg": 0.05, "false_ground": 0.2},
            {"readout": {"false_rydberg": 0.05, "false_ground": 0.2}},
            0.012,
        ),
        ({"detuning_variance_mhz2": 1.2**2}, {"noise": {"detuning_jitter_mhz": 1.2}}, 0.02),
    ],
)
def test_kernel_with_lags_detection_errors_and_noise_matches_simulator(values, lab, tolerance):
    constant_phase_sequence, lab = SEQUENCE.replace(phase_rad=None), rydctl.Lab(device=CS60, **lab)
    shot_count = 4000 if lab.noise.has_hamiltonian_noise else 400_000
    bits = (
        rydctl.Simulator(lab=lab, tolerance=1e-3)
        .run(constant_phase_sequence, shot_count, seed=1)
        .bits
    )
    frequencies = np.bincount(bits[:, [0, 2, 3]] @ [4, 2, 1]) / shot_count
    assert compute_kernel_probabilities(constant_phase_sequence, **values)[0] == pytest.approx(
        frequencies, abs=tolerance
    )
    assert compute_kernel_probabilities(constant_phase_sequence)[0] != pytest.approx(
        frequencies, abs=1.5 * tolerance
    )


def fit_single_atom_scan(times_us, detunings_mhz, **errors):
    simulator = rydctl.Simulator(lab=rydctl.Lab(device=CS60, errors=errors), seed=1)
    fit = DeviceFit(
        CS60,
        np.zeros((1, 2)),
        1,
        FIXED_SITE_PRIORS | {"lag_us": Prior(0.0), "rise_us2": Prior(0.0)},
    )
    for time_us in times_us:
        for detuning_mhz in detunings_mhz:
            pulse = rydctl.SequenceBuilder(CS60).pulse(
                time_us, rabi_mhz=2, detuning_mhz=detuning_mhz
            )
            fit.add_shots(pulse.build(), simulator.run(pulse.build(), 200))
    fit.update_posterior()
    return fit


def test_device_fit_recovers_large_detuning_offset_and_omits_unprobed_parameters():
    fit = fit_single_atom_scan(
        [0.25, 0.6], [-3, -2, -1, 0, 1, 2, 3], rabi_scale=0.6, detuning_offset_mhz=2.4
    )
    values = fit.estimate_device_errors()
    assert values.keys() == {"rabi_scale", "detuning_offset_mhz", "false_rydberg", "false_ground"}
    for name, true_value in {"rabi_scale": 0.6, "detuning_offset_mhz": 2.4}.items():
        assert values[name].value == pytest.approx(true_value, abs=3 * values[name].error)
    assert fit.list_fit_warnings() == []


def test_device_fit_warns_about_alternative_solution_and_parameter_at_bound():
    symmetric_fit = fit_single_atom_scan(
        [0.1, 0.2, 0.3, 0.45, 0.6, 0.8], [0], detuning_offset_mhz=1.0
    )
    warning, *_ = symmetric_fit.list_fit_warnings()
    assert "alternative solution" in warning
    alternative_offset_mhz = float(warning.rpartition("detuning_offset_mhz = ")[2].rstrip("."))
    assert alternative_offset_mhz == pytest.approx(
        -symmetric_fit.estimate_device_errors()["detuning_offset_mhz"].value, abs=0.03
    )
    out_of_range_fit = fit_single_atom_scan([0.25], [-5, -4, -3, -2, -1], detuning_offset_mhz=3.3)
    assert any(
        "detuning_offset_mhz is at a bound" in warning
        for warning in out_of_range_fit.list_fit_warnings()
    )


def test_add_shots_post_selects_each_group_separately():
    fit = DeviceFit(CS60, POSITIONS_UM, 1)
    fit.add_shots(
        SEQUENCE, rydctl.Shots([[1, 1, 0, 1], [0, 1, 1, 0]], [[1, 0, 1, 1], [1, 1, 0, 1]])
    )
    assert np.argwhere(fit.probes[SEQUENCE].counts).tolist() == [[0, 0b101], [1, 0b100]]


def fit_ramsey_probes():
    """Fit Ramsey probes of four sites, up to two at a time, with increasing light-shift times."""
    positions_um, rng = np.array([[6.0 * k, 0.0] for k in range(4)]), np.random.default_rng(1)
    layout = ProbeLayout(
        CS60, tuple("abcd"), positions_um, np.array([[1, 0.7, 0.9, 0.8]]), np.array([-7.0])
    )
    simulator = rydctl.Simulator(lab=rydctl.Lab(device=CS60), seed=1)
    fit = DeviceFit(CS60, positions_um, 1)
    for max_duration_us in (0.1, 0.4, 1.5):
        for atoms in ([0], [1], [2], [3], [0, 1], [1, 2], [2, 3]):
            for probe in generate_candidate_probes(
                layout.select_atoms(atoms), 3, max_duration_us, 0.0, rng
            ):
                fit.add_shots(probe, simulator.run(probe, 100))
        fit.update_posterior()
    return fit


def test_device_fit_warns_about_local_mode_of_adjacent_sites_and_converges_on_restart(monkeypatch):
    fit = fit_ramsey_probes()
    gain_indices, crosstalk_indices = (
        fit.parameter_space.index[f"site {name}"][0, 1:3]
        for name in ("light_shift_scale", "crosstalk")
    )
    fit.parameter_vector[gain_indices], fit.parameter_vector[crosstalk_indices] = (2, -2), (10, -10)
    # The heavy-tailed prior would assign these low precisions to such outliers.
    fit._precisions[[*gain_indices, *crosstalk_indices]] = 0.05
    with monkeypatch.context() as patch:
        patch.setattr(fit, "_restart_sites", lambda: None)
        fit.update_posterior()
    assert np.abs(fit.parameter_vector[gain_indices]).max() > 1
    [warning] = fit.list_fit_warnings()
    assert "mismatch at sites [1]" in warning
    fit.update_posterior()
    assert fit.parameter_vector[gain_indices] == pytest.approx(0, abs=0.3)
    assert fit.list_fit_warnings() == []


def test_jacobian_is_reused_only_while_linearization_is_accurate():
    parameter_space = ParameterSpace(CS60, POSITIONS_UM, 1, {})
    probe, parameter_vector = Probe(SEQUENCE, parameter_space), np.zeros(parameter_space.size)
    probe.add(rydctl.Simulator().run(SEQUENCE, 200, seed=1))
    initial_linearization = probe.relinearised(parameter_vector, parameter_space.free)
    for step, is_reused in ((0.002, True), (1.0, False)):
        parameter_vector[parameter_space.index["rabi_scale"]] = step
        linearization = probe.relinearised(parameter_vector, parameter_space.free)
        assert (linearization.slopes is initial_linearization.slopes) == is_reused
        assert linearization.chances == pytest.approx(
            probe.compute_probabilities(parameter_vector[None])[0], abs=1e-5
        )
