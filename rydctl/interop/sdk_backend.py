"""The base class of the Pulser and Braket backends."""

from abc import abstractmethod
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
from numpy.random import mtrand

from rydctl.common.arguments import check_count
from rydctl.common.progress import ProgressCallback, discard_progress
from rydctl.interop.cloud.task_queue import TaskQueue
from rydctl.sequences.backend import Backend, check_job
from rydctl.sequences.device import Device
from rydctl.sequences.sequence import Sequence
from rydctl.sequences.shots import Shots


@contextmanager
def _set_temporary_numpy_seed(seed: int | None) -> Iterator[None]:
    """Temporarily seed NumPy's global generator, which the Pulser and Braket simulators use."""
    if seed is None:
        yield
        return
    previous_generator = mtrand.get_bit_generator()
    mtrand.set_bit_generator(np.random.MT19937(seed))
    try:
        yield
    finally:
        mtrand.set_bit_generator(previous_generator)


class SdkBackend(Backend):
    """A backend that runs jobs on a local emulator, or submits them through `task_queue`."""

    _device: Device
    address: str
    task_queue: TaskQueue | None = None

    @property
    def device(self) -> Device:
        """The `Device` whose limits every sequence must satisfy."""
        return self._device

    def run(
        self,
        sequence: Sequence,
        shots: int,
        *,
        job_id: str | None = None,
        seed: int | None = None,
        progress: ProgressCallback = discard_progress,
    ) -> Shots:
        """Run a sequence on the QPU or the emulator.

        Args:
            sequence: the `Sequence` to run.
            shots: the number of shots.
            job_id: the idempotency key. Cloud tasks are submitted and billed once per id. By
                default every call submits new tasks.
            seed: the random seed of a local emulator. By default its shots differ between calls.
            progress: a callback that receives the stage name, the completed count and the total
                count. By default no progress is reported.

        Returns:
            The `Shots`.

        Raises:
            LimitError: if the sequence violates a device limit.
            BackendError: if the SDK or its cloud service fails.
        """
        sequence = self._convert_for_device(sequence)
        check_job(sequence, shots, self._device)
        check_count("seed", seed, minimum=0)
        if self.task_queue is not None:
            return self.task_queue.run_job(sequence, int(shots), job_id, progress)
        progress("Shots", 0, shots)
        with _set_temporary_numpy_seed(seed):
            acquired_shots = self._run_emulator(sequence, int(shots), seed)
        progress("Shots", shots, shots)
        return acquired_shots

    def _convert_for_device(self, sequence: Sequence) -> Sequence:
        """Return `sequence` in the form that the device requires; unchanged by default."""
        return sequence

    @abstractmethod
    def _run_emulator(self, sequence: Sequence, shot_count: int, seed: int | None) -> Shots:
        """Run `sequence` on the local emulator and return `shot_count` shots."""
