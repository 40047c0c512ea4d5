"""The drive phase, checked against the Ramsey formula and the Pulser and Braket simulators."""

import json

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from matplotlib.figure import Figure
from scipy.linalg import expm

import rydctl
from rydctl import LimitError, SequenceBuilder
from rydctl.interop.braket.reading import read_program

DETUNING_MHZ = 0.8
WAIT_US = 0.3
PHASE_JUMP_RAD = 1.1


def build_ramsey_sequence(
    device="cs60", jump_rad=PHASE_JUMP_RAD, rabi_mhz=2.0, initial_phase_rad=0.0
):
    builder = SequenceBuilder(device).pulse(
        0.25 / rabi_mhz, rabi_mhz, detuning_mhz=DETUNING_MHZ, phase_rad=initial_phase_rad
    )
    return (
        builder.wait(WAIT_US)
        .pulse(0.25 / rabi_mhz, rabi_mhz, phase_rad=initial_phase_rad + jump_rad)
        .build()
    )


def compute_reference_excitations(sequence, substep_count=40):
    """Return ⟨n⟩ under H = Ω/2 (e^{iφ}|r><g| + h.c.) − Δn + V nn, by matrix exponentials."""
    atom_count, times_us = sequence.size, sequence.times_us
    raising_operators = [
        np.kron(np.kron(np.eye(2**j), [[0, 0], [1, 0]]), np.eye(2 ** (atom_count - 1 - j)))
        for j in range(atom_count)
    ]
    occupations = np.array([np.diag(operator @ operator.T) for operator in raising_operators])
    interaction_energies = (
        np.einsum("js,jk,ks->s", occupations, sequence.interactions_mhz(), occupations) / 2
    )
    state = np.eye(2**atom_count)[0]
    for start_us, step_us, phase in zip(
        times_us, np.diff(times_us) / substep_count, sequence.phase_rad, strict=False
    ):
        for time_us in start_us + step_us * (np.arange(substep_count) + 0.5):
            drive = (
                np.interp(time_us, times_us, sequence.rabi_mhz)
                / 2
                * np.exp(1j * phase)
                * sum(raising_operators)
            )
            detuning = np.interp(time_us, times_us, sequence.detuning_mhz)
            hamiltonian = (
                drive
                + drive.conj().T
                + np.diag(interaction_energies - detuning * occupations.sum(axis=0))
            )
            state = expm(-2j * np.pi * step_us * hamiltonian) @ state
    return occupations @ abs(state) ** 2


def compute_ramsey_probability(rabi_mhz, pulse_us, dark_us, jump_rad):
    """Return the excitation probability after two square pulses, exact for any detuning."""
    generalized_rabi_mhz = np.hypot(rabi_mhz, DETUNING_MHZ)
    pulse_angle = np.pi * generalized_rabi_mhz * pulse_us
    free_angle = np.pi * DETUNING_MHZ * dark_us - jump_rad / 2
    cosine_term = np.cos(free_angle) * np.cos(pulse_angle)
    sine_term = DETUNING_MHZ / generalized_rabi_mhz * np.sin(free_angle) * np.sin(pulse_angle)
    interference = cosine_term - sine_term
    return (2 * rabi_mhz / generalized_rabi_mhz * np.sin(pulse_angle) * interference) ** 2


@pytest.mark.parametrize("engine", ["fast", "qutip", "mps"])
@pytest.mark.parametrize("jump_rad", [PHASE_JUMP_RAD, -PHASE_JUMP_RAD, 7.0])
def test_ramsey_fringes_match_analytic_formula(engine, jump_rad):
    excitation = rydctl.simulate(
        build_ramsey_sequence(jump_rad=jump_rad), engine=engine
    ).excitations[0]
    # Each pulse edge lasts 1 ns, half of which counts as free evolution.
    assert excitation == pytest.approx(
        compute_ramsey_probability(2.0, 0.125, WAIT_US + 0.001, jump_rad), abs=5e-4
    )


@settings(max_examples=6)
@given(st.lists(st.floats(-4, 4), min_size=3, max_size=3, unique=True))
def test_phase_jumps_during_drive_match_reference_in_every_engine(phases):
    builder = SequenceBuilder("cs60", [(0, 0), (6, 0), (0, 7.5)]).ramp(0.1, 2, detuning_mhz=1)
    for phase in (*phases, 5.0):
        builder.ramp(0.11, phase_rad=phase)
    sequence = builder.build()
    expected = compute_reference_excitations(sequence)
    for engine in ("fast", "qutip", "mps"):
        excitations = rydctl.simulate(sequence, engine=engine).excitations
        assert excitations == pytest.approx(expected, abs=3e-3 if engine == "mps" else 5e-4)
    # Some of these observation times coincide with a phase jump.
    observables = rydctl.observe(sequence.replace(times_us=np.arange(7) / 10), points=7)
    expected_final = compute_reference_excitations(sequence.replace(times_us=np.arange(7) / 10))
    assert observables.excitations[-1] == pytest.approx(expected_final, abs=1e-3)


def test_simulator_distinguishes_sequences_differing_only_in_phase():
    simulator = rydctl.Simulator(seed=1)
    for jump_rad in (2.0, 2.0 - np.pi):
        excited_fraction = simulator.run(build_ramsey_sequence(jump_rad=jump_rad), 2000).bits.mean()
        assert excited_fraction == pytest.approx(
            compute_reference_excitations(build_ramsey_sequence(jump_rad=jump_rad))[0], abs=0.03
        )


def test_pulser_export_matches_reference_and_round_trips_phase():
    import pulser

    from rydctl.interop.pulser.reading import read_sequence

    sequence = build_ramsey_sequence(initial_phase_rad=0.4)
    pulser_sequence = rydctl.to_pulser(sequence)
    state = (
        pulser.backends.QutipBackendV2(pulser_sequence).run().final_state.to_qobj().full().ravel()
    )
    expected = compute_reference_excitations(sequence)[0]
    assert abs(state[0]) ** 2 == pytest.approx(expected, abs=2e-3)
    imported_sequence = read_sequence(
        json.loads(pulser_sequence.to_abstract_repr(skip_validation=True))
    )
    assert rydctl.simulate(imported_sequence).excitations[0] == pytest.approx(expected, abs=2e-3)


def test_to_pulser_warns_if_phase_jump_time_is_below_device_minimum():
    sequence = SequenceBuilder("AnalogDevice").pulse(0.1, 2).pulse(0.1, 2, phase_rad=1).build()
    with pytest.warns(rydctl.RydctlWarning, match="phase.* 104 ns.*AnalogDevice.* 170 ns"):
        rydctl.to_pulser(sequence)
    assert rydctl.to_pulser(build_ramsey_sequence("AnalogDevice")).get_duration() == 564


def test_braket_export_matches_reference_and_round_trips_phase():
    devices = pytest.importorskip("braket.devices")
    sequence = build_ramsey_sequence("aquila", initial_phase_rad=0.4)
    program, expected = rydctl.to_braket(sequence), compute_reference_excitations(sequence)[0]
    counts = (
        devices.LocalSimulator("braket_ahs")
        .run(program, shots=4000, steps=1000)
        .result()
        .get_counts()
    )
    assert counts["r"] / 4000 == pytest.approx(expected, abs=0.04)
    assert (
        abs(
            compute_reference_excitations(build_ramsey_sequence("aquila", -PHASE_JUMP_RAD))[0]
            - expected
        )
        > 0.4
    )
    document = json.loads(program.to_ir().json())
    phase_series = document["hamiltonian"]["drivingFields"][0]["phase"]["time_series"]
    assert list(map(float, phase_series["values"])) == pytest.approx(
        [0, PHASE_JUMP_RAD, PHASE_JUMP_RAD]
    )
    imported_sequence = read_program(document, sequence.device)
    assert rydctl.simulate(imported_sequence).excitations[0] == pytest.approx(expected, abs=1e-3)


def test_import_run_rejects_program_with_different_phase(tmp_path):
    pytest.importorskip("braket")
    rydctl.export_sequence(build_ramsey_sequence("aquila"), "braket", tmp_path / "program.json")
    with pytest.raises(rydctl.InputError, match=r"phases differ by up to 2\.2"):
        rydctl.import_run(
            tmp_path / "program.json",
            out=tmp_path / "run",
            sequence=build_ramsey_sequence("aquila", -PHASE_JUMP_RAD),
        )


def test_waveform_table_and_pulse_plot_include_phase(tmp_path):
    rydctl.export_sequence(build_ramsey_sequence(), "waveforms", tmp_path / "table.csv")
    table = np.genfromtxt(tmp_path / "table.csv", delimiter=",", names=True)
    assert table["phase_rad"].tolist() == [0] * 426 + [PHASE_JUMP_RAD] * 127
    phase_axes = rydctl.plot_pulses(build_ramsey_sequence(), ax=Figure().subplots()).figure.axes[1]
    assert (phase_axes.get_ylabel(), phase_axes.lines[0].get_ydata()[-1]) == (
        "phase (rad)",
        PHASE_JUMP_RAD,
    )


def test_device_without_phase_control_rejects_phase_jump():
    with pytest.raises(LimitError, match=r"no phase control.*phase_rad"):
        build_ramsey_sequence(rydctl.load_device("cs60").replace(has_phase=False))


def test_remote_backend_transmits_phase(start_server):
    address = start_server("--driver", "drivers.stub:StubDriver").address
    with rydctl.RemoteBackend(address, timeout_s=60) as backend:
        for jump_rad in (PHASE_JUMP_RAD, -PHASE_JUMP_RAD, 0.0):
            excited_fraction = backend.run(
                build_ramsey_sequence(backend.device, jump_rad), 1000
            ).bits.mean()
            assert excited_fraction == pytest.approx(
                compute_ramsey_probability(2.0, 0.125, WAIT_US, jump_rad), abs=0.08
            )


def test_client_and_server_reject_phase_jump_if_driver_lacks_load_phase(start_server, tmp_path):
    (tmp_path / "no_phase.py").write_text(
        "import rydctl\nfrom drivers.stub import StubDriver\n"
        "class NoPhaseDriver(StubDriver):\n    load_phase = rydctl.Driver.load_phase\n"
    )
    address = start_server("--driver", f"{tmp_path / 'no_phase.py'}:NoPhaseDriver").address
    with rydctl.RemoteBackend(address, timeout_s=60) as backend:
        with pytest.raises(LimitError, match="load_phase"):
            rydctl.run_sequence(
                build_ramsey_sequence(backend.device), backend, shots=5, out=tmp_path / "run"
            )
        assert not (tmp_path / "run").exists()
        constant_phase_sequence = build_ramsey_sequence(backend.device, 0.0)
        assert (
            len(
                backend.run(
                    constant_phase_sequence.replace(
                        phase_rad=[1.0] * len(constant_phase_sequence.times_us)
                    ),
                    5,
                )
            )
            == 5
        )
        # Disable the client-side check, which a third-party client may lack.
        backend.check_sequence = lambda sequence: None
        with pytest.raises(rydctl.RydctlError, match=r"\(limits\).*load_phase"):
            backend.run(build_ramsey_sequence(backend.device), 5)
