import numpy as np
import pulser
import pytest
from pulser.backend import Results
from pulser.backend.remote import BatchStatus, RemoteConnection, RemoteResults

import rydctl
from rydctl import BackendError, InputError, PulserBackend, RydctlWarning


class StubConnection(RemoteConnection):
    """A connection that returns `bitstring` for every shot, with the atom order reversed."""

    def __init__(
        self, statuses=(BatchStatus.PENDING, BatchStatus.DONE), dropped_shot_count=0, bitstring="01"
    ):
        self.statuses = list(statuses)
        self.dropped_shot_count = dropped_shot_count
        self.bitstring = bitstring
        self.run_counts = []

    def fetch_available_devices(self):
        return {"weighted": pulser.WeightedAnalogDevice}

    def submit(self, sequence, wait=False, open=False, batch_id=None, **options):
        self.atom_order = sequence.register.qubit_ids[::-1]
        self.run_counts = [job["runs"] for job in options["job_params"]]
        return RemoteResults("batch-7", self)

    def _get_batch_status(self, batch_id):
        status = self.statuses.pop(0) if len(self.statuses) > 1 else self.statuses[0]
        if isinstance(status, BaseException):
            raise status
        return status

    def _fetch_result(self, batch_id, job_ids):
        job_counts = [
            {self.bitstring: run_count - self.dropped_shot_count} for run_count in self.run_counts
        ]
        return [
            Results.from_final_bitstrings(self.atom_order, 400, counts) for counts in job_counts
        ]

    def _query_job_progress(self, batch_id):
        return {}

    def supports_open_batch(self):
        return False


TWO_ATOM_SEQUENCE = rydctl.Sequence(
    device=rydctl.load_device("WeightedAnalogDevice"),
    labels=["x", "y"],
    positions_um=[[0, 0], [20, 0]],
    times_us=[0, 0.2, 0.4],
    rabi_mhz=[0, 2, 0],
    detuning_mhz=[0, 0, 0],
    light_shifts=[{"pattern": [0, 1], "envelope_mhz": [-2, -2, -2]}],
)


def create_qpu_backend(connection, **options):
    device = pulser.WeightedAnalogDevice
    return PulserBackend(pulser.QPUBackend, device=device, connection=connection, **options)


def test_pulser_emulator_matches_simulated_distribution_and_bit_order(untuned_sequence):
    backend = PulserBackend()
    assert isinstance(backend, rydctl.Backend)
    shots = backend.run(untuned_sequence, 20_000, seed=1)
    frequencies = np.bincount(shots.bits @ (1 << np.arange(5)[::-1]), minlength=32) / 20_000
    assert np.abs(frequencies - rydctl.simulate(untuned_sequence).probabilities).sum() / 2 < 0.02


def test_seed_reproduces_shuffled_shots_and_preserves_global_rng():
    backend = PulserBackend(device="WeightedAnalogDevice", mimic_qpu=True)
    initial_state = np.random.get_bit_generator().state["state"]
    first_bits, second_bits = (
        backend.run(TWO_ATOM_SEQUENCE, 400, seed=2**40).bits for _ in range(2)
    )
    np.testing.assert_array_equal(first_bits, second_bits)
    assert np.diff(first_bits[:, 1].astype(int)).astype(bool).sum() > 50
    np.testing.assert_equal(np.random.get_bit_generator().state["state"], initial_state)


def test_emulator_applies_noise_model_from_config():
    noise = pulser.NoiseModel(p_false_pos=0.0, p_false_neg=1.0)
    config = pulser.backends.QutipBackendV2.default_config.with_changes(noise_model=noise)
    shots = PulserBackend(device=TWO_ATOM_SEQUENCE.device, config=config).run(
        TWO_ATOM_SEQUENCE, 50, seed=0
    )
    assert shots.counts() == {"00": 50}


def test_emulator_draws_independent_noise_for_each_shot():
    pi_pulse = TWO_ATOM_SEQUENCE.replace(
        labels=["x"],
        positions_um=[[0, 0]],
        times_us=[0, 0.26, 0.52],
        rabi_mhz=[0, 1 / 0.52, 0],
        light_shifts=[],
    )
    noise = pulser.NoiseModel(state_prep_error=0.3)
    config = pulser.backends.QutipBackendV2.default_config.with_changes(noise_model=noise)
    shots = PulserBackend(device=TWO_ATOM_SEQUENCE.device, config=config).run(pi_pulse, 400, seed=0)
    assert shots.bits.mean() == pytest.approx(0.7, abs=0.07)


def test_optimize_passes_pulser_qpu_validation_and_finds_optimum(asymmetric_graph, tmp_path):
    backend = PulserBackend(device="WeightedAnalogDevice", mimic_qpu=True)
    sequence = rydctl.compile_problem(
        asymmetric_graph.subgraph("cde"), "mis", device=backend.device, duration_us=1.0, seed=1
    )
    result = rydctl.optimize(sequence, backend, out=tmp_path / "run", budget_shots=600, seed=1)
    assert result.best_cost == pytest.approx(2.4)


def test_remote_job_is_split_at_max_runs_and_bits_are_reordered():
    connection = StubConnection()
    assert create_qpu_backend(connection).run(TWO_ATOM_SEQUENCE, 1001).counts() == {"10": 1001}
    assert connection.run_counts == [334, 334, 333]


def test_dropped_remote_shots_are_excluded_from_counts_with_warning():
    with pytest.warns(RydctlWarning, match="returned 7 of 10"):
        shots = create_qpu_backend(StubConnection(dropped_shot_count=3)).run(TWO_ATOM_SEQUENCE, 10)
    assert (len(shots), shots.counts()) == (10, {"10": 7})


@pytest.mark.parametrize(
    ("connection", "message"),
    [
        (StubConnection([BatchStatus.ERROR]), "ended as ERROR.*batch-7"),
        (StubConnection([BatchStatus.PENDING]), r"after 0\.05 s.*batch-7"),
        (StubConnection([ConnectionError("reset")]), "status of batch-7: reset"),
        (StubConnection([BatchStatus.DONE], bitstring="011"), "bitstrings.* 2 atoms"),
    ],
)
def test_run_raises_backend_error_describing_remote_failure(connection, message, monkeypatch):
    monkeypatch.setattr("time.sleep", lambda seconds: None)
    with pytest.raises(BackendError, match=message):
        create_qpu_backend(connection, timeout_s=0.05).run(TWO_ATOM_SEQUENCE, 10)


def test_run_warns_with_open_batch_id_on_keyboard_interrupt():
    with pytest.warns(RydctlWarning, match="batch-7"), pytest.raises(KeyboardInterrupt):
        create_qpu_backend(StubConnection([KeyboardInterrupt()])).run(TWO_ATOM_SEQUENCE, 10)


def test_run_rejects_sequence_for_other_device_before_submission(untuned_sequence):
    connection = StubConnection()
    with pytest.raises(InputError):
        create_qpu_backend(connection).run(untuned_sequence, 10)
    assert not connection.run_counts


def test_check_sequence_detects_violation_of_pulser_only_limit():
    # The mean of this short light shift is below the DMM's minimum, and no offset can raise it.
    short_shift_sequence = TWO_ATOM_SEQUENCE.replace(
        times_us=[0, 0.02, 0.04, 2],
        rabi_mhz=[0, 2, 2, 0],
        detuning_mhz=[0] * 4,
        light_shifts=[{"pattern": [0, 1], "envelope_mhz": [0, -9, 0, 0]}],
    )
    create_qpu_backend(StubConnection()).check_sequence(TWO_ATOM_SEQUENCE)
    with pytest.raises(rydctl.LimitError, match="WeightedAnalogDevice cannot run"):
        create_qpu_backend(StubConnection()).check_sequence(short_shift_sequence)


def test_run_rejects_negative_seed_before_submission():
    connection = StubConnection()
    with pytest.raises(InputError, match=r"seed.* -1"):
        create_qpu_backend(connection).run(TWO_ATOM_SEQUENCE, 10, seed=-1)
    assert not connection.run_counts


def test_pulser_backend_rejects_invalid_constructor_arguments():
    with pytest.raises(InputError, match=r"QPUBackend.*`connection`"):
        PulserBackend(pulser.QPUBackend)
    with pytest.raises(InputError, match=r"backend_class.*got 'QutipBackendV2'"):
        PulserBackend("QutipBackendV2")
    with pytest.raises(InputError, match="mimic_gpu"):
        PulserBackend(device=TWO_ATOM_SEQUENCE.device, mimic_gpu=True).run(TWO_ATOM_SEQUENCE, 1)
