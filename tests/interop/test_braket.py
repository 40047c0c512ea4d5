import json
import sys
from decimal import Decimal
from types import SimpleNamespace

import numpy as np
import pytest

import rydctl
from rydctl import BackendError, BraketBackend, InputError, LimitError, RydctlError, to_braket
from rydctl.interop.braket.reading import read_program

pytest.importorskip("braket")

AQUILA = rydctl.load_device("aquila")
THREE_ATOM_SEQUENCE = rydctl.Sequence(
    device=AQUILA,
    labels=["b", "a", "c"],
    positions_um=[[-4.1, 0], [4.7, 0], [6.0, -9.3]],
    times_us=[0, 0.1, 0.7, 0.9],
    rabi_mhz=[0, 2.0, 1.5, 0],
    detuning_mhz=[-3.0, -1.0, 1.0, 4.0],
    light_shifts=[{"pattern": [1, 0, 0.4], "envelope_mhz": [0, -1, -3, 0]}],
)


def assert_within_aquila_limits(program):
    """Check the JSON of `program` against Aquila's published limits, in Aquila's units."""
    data = json.loads(program.to_ir().json())
    sites = np.vectorize(Decimal)(data["setup"]["ahs_register"]["sites"]) * 10**6
    assert not (sites % Decimal("0.01")).any()
    assert ((sites >= 0) & (sites <= [75, 76])).all()
    assert (np.diff(np.unique(sites[:, 1])) >= 4).all()
    squared_distances = ((sites[:, None] - sites) ** 2).sum(axis=-1) + 10**6 * np.eye(
        len(sites), dtype=int
    )
    (drive,), (local_detuning,) = (
        data["hamiltonian"]["drivingFields"],
        data["hamiltonian"]["localDetuning"],
    )
    pattern = np.array(local_detuning["magnitude"]["pattern"], dtype=float)
    assert ((pattern >= 0) & (pattern <= 1)).all()
    assert squared_distances.min() >= 4**2
    for field, minimum, maximum, max_slew_rate, resolution in (
        (drive["amplitude"], 0, 15.8e6, 400e12, 400),
        (drive["detuning"], -125e6, 125e6, 6000e12, Decimal("0.2")),
        (local_detuning["magnitude"], -125e6, 0, 2500e12, Decimal("0.2")),
    ):
        times, values = (
            np.vectorize(Decimal)(field["time_series"][key]) for key in ("times", "values")
        )
        assert not (times % Decimal("1e-9")).any()
        assert not (values % resolution).any()
        assert 0 == times[0] < times[-1] <= Decimal("4e-6")
        assert np.diff(times).min() >= Decimal("50e-9")
        assert minimum <= values.min() <= values.max() <= maximum
        assert np.abs(np.diff(values) / np.diff(times)).max() <= max_slew_rate
        assert field is drive["detuning"] or values[0] == values[-1] == 0


@pytest.mark.parametrize("kind", ["maxcut", "mis"])
def test_to_braket_output_for_compiled_graph_meets_aquila_limits(asymmetric_graph, kind):
    sequence = rydctl.compile_problem(
        asymmetric_graph, kind, device="aquila", optimizer="none", seed=1
    )
    assert_within_aquila_limits(to_braket(sequence))


def test_to_braket_output_at_profile_limits_meets_aquila_limits():
    boundary_sequence = THREE_ATOM_SEQUENCE.replace(
        positions_um=[[-37.5, -38], [-33.5, -38], [37.5, 38]],
        times_us=[0, 0.05, 0.1, 3.9, 4.0],
        rabi_mhz=np.array([0, 1, 1, 1, 0]) * AQUILA.max_rabi_mhz,
        detuning_mhz=np.array([1, -1, -1, 1, -1]) * AQUILA.max_detuning_mhz,
        light_shifts=[{"pattern": [1, 0, 0.4], "envelope_mhz": [0, *[-125 / 2 / np.pi] * 3, 0]}],
    )
    assert_within_aquila_limits(to_braket(boundary_sequence))


def test_to_braket_preserves_atom_detunings_for_positive_light_shift():
    positive_sign_device = AQUILA.replace(
        channels=[AQUILA.channels[0].replace(sign=1)], typical=None
    )
    shift = {"pattern": [0.9, 0.1, 0.4], "envelope_mhz": [0, 1, 3, 0]}
    sequence = THREE_ATOM_SEQUENCE.replace(device=positive_sign_device, light_shifts=[shift])
    program = to_braket(sequence)
    assert_within_aquila_limits(program)
    exported_sequence = read_program(json.loads(program.to_ir().json()), AQUILA)
    assert exported_sequence.atom_detunings_mhz() == pytest.approx(
        sequence.atom_detunings_mhz(), abs=1e-6
    )
    assert len(rydctl.run_sequence(sequence, "braket:local,steps=20", shots=5)) == 5
    with pytest.warns(rydctl.RydctlWarning, match=r"sign = 1.*sign = -1"):
        assert_within_aquila_limits(to_braket(sequence, positive_sign_device))


def test_to_braket_rejects_excess_rabi_frequency_other_c6_and_multiple_channels(untuned_sequence):
    relaxed_device = AQUILA.replace(name="lenient", max_rabi_mhz=3.0)
    with pytest.raises(LimitError, match="Ω reaches 3 MHz"):
        to_braket(THREE_ATOM_SEQUENCE.replace(device=relaxed_device, rabi_mhz=[0, 3, 3, 0]))
    with pytest.raises(InputError, match=r"C6.*cs60.*--device aquila"):
        to_braket(untuned_sequence)
    with pytest.raises(InputError, match=r"cs60.*at most one light-shift channel"):
        to_braket(untuned_sequence, "cs60")


@pytest.mark.parametrize("c6", [AQUILA.c6_ghz_um6, 200.0])
def test_braket_local_simulator_matches_simulated_distribution_and_bit_order(c6):
    sequence = THREE_ATOM_SEQUENCE.replace(device=AQUILA.replace(c6_ghz_um6=c6))
    backend = BraketBackend(device=sequence.device, steps=300)
    assert isinstance(backend, rydctl.Backend)
    shots = backend.run(sequence, 3000, seed=3)
    for half in np.split(shots.kept(), 2):
        frequencies = np.bincount(half @ [4, 2, 1], minlength=8) / len(half)
        assert np.abs(frequencies - rydctl.simulate(sequence).probabilities).sum() / 2 < 0.05


def test_braket_local_simulator_returns_identical_bits_for_same_seed():
    first_bits, second_bits = (
        BraketBackend(steps=100).run(THREE_ATOM_SEQUENCE, 50, seed=4).bits for _ in range(2)
    )
    np.testing.assert_array_equal(first_bits, second_bits)


class StubAwsDevice:
    """An `AwsDevice` stub. The result of task `failing_index` raises `error`, or is None."""

    def __init__(self, failing_index=None, error=None):
        self.failing_index = failing_index
        self.error = error
        self.shot_counts = []
        self.canceled_indices = []

    def run(self, program, shots, **options):
        from braket.tasks.analog_hamiltonian_simulation_quantum_task_result import (
            AnalogHamiltonianSimulationShotStatus as Status,
        )
        from braket.tasks.analog_hamiltonian_simulation_quantum_task_result import ShotResult

        task_index, self.options = len(self.shot_counts), options
        self.shot_counts.append(shots)
        vacancy_shot = ShotResult(Status.SUCCESS, np.array([1, 0, 1]), np.array([1, 0, 1]))
        first_atom_excited = ShotResult(Status.SUCCESS, np.array([1, 1, 1]), np.array([0, 1, 1]))
        measurements = [
            vacancy_shot,
            ShotResult(Status.FAILURE),
            *[first_atom_excited] * (shots - 2),
        ]

        def get_result():
            if task_index == self.failing_index and self.error:
                raise self.error
            return (
                None
                if task_index == self.failing_index
                else SimpleNamespace(measurements=measurements)
            )

        return SimpleNamespace(
            id=f"task-{task_index}",
            state=lambda: "COMPLETED",
            result=get_result,
            cancel=lambda: self.canceled_indices.append(task_index),
        )


@pytest.mark.filterwarnings("ignore:Braket marked 1 of")
def test_run_splits_job_and_excludes_vacancies_and_failed_shots():
    device = StubAwsDevice()
    shots = BraketBackend(device, poll_timeout_seconds=9).run(THREE_ATOM_SEQUENCE, 1500)
    assert (device.shot_counts, device.options) == ([750, 750], {"poll_timeout_seconds": 9})
    assert (len(shots), shots.counts(), device.canceled_indices) == (1500, {"100": 1496}, [])


@pytest.mark.filterwarnings("ignore:Braket marked 1 of")
def test_failed_run_cancels_no_tasks_and_retry_reuses_them(monkeypatch):
    monkeypatch.setattr("time.sleep", lambda seconds: None)
    device = StubAwsDevice(failing_index=1, error=OSError())
    backend = BraketBackend(device)
    with pytest.raises(BackendError, match=r"shots of task-0 .*Open tasks.*: task-1, task-2"):
        backend.run(THREE_ATOM_SEQUENCE, 3000)
    device.failing_index = None
    assert len(backend.run(THREE_ATOM_SEQUENCE, 3000)) == 3000
    assert (device.shot_counts, device.canceled_indices) == ([1000] * 3, [])


def test_missing_braket_extra_error_contains_install_command(monkeypatch):
    for module in ("braket.ahs", "braket.devices"):
        monkeypatch.setitem(sys.modules, module, None)
    for entry_point in (lambda: to_braket(THREE_ATOM_SEQUENCE), BraketBackend):
        with pytest.raises(RydctlError, match=r'pip install "rydctl\[braket\]"'):
            entry_point()
