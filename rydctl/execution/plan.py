"""The plan interface: an experiment is a generator that yields jobs and receives their shots."""

import warnings
from collections import Counter
from collections.abc import Generator, Iterator
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from rydctl.common.arrays import Floats
from rydctl.common.errors import LimitError, RydctlWarning, emit_warning
from rydctl.common.model import Model
from rydctl.corrections.calibration import Calibration
from rydctl.execution.tiling import iter_tiling_offsets, tile_sequence
from rydctl.interop.cloud.ledger import Ledger, Task
from rydctl.interop.cloud.task_queue import TaskQueue, compute_sequence_digest
from rydctl.sequences.backend import Backend, check_job
from rydctl.sequences.realization import convert_light_shift_signs
from rydctl.sequences.sequence import Sequence
from rydctl.sequences.shots import Shots


class Job(NamedTuple):
    """A request for `shots` shots of `sequence`. `label` tells the record their purpose."""

    sequence: Sequence
    shots: int
    label: Any = None


class PrefetchRequest(NamedTuple):
    """A job that the plan will yield later, which a backend with a task queue submits now."""

    job: Job


type Plan[Result] = Generator[list[Job] | PrefetchRequest | Model, list[Shots], Result]
"""A generator that yields jobs and receives the shots of each, or yields a decision to record.

If the backend rejects a job, the `LimitError` is raised inside the generator.
"""


class Quote(NamedTuple):
    """The tasks and shots that an experiment has yet to submit.

    Attributes:
        shot_count: The number of machine shots, regardless of the number of tiled copies.
        is_exact: Whether the counts are exact rather than estimated.
        required_task_sizes: The shot counts of the tasks that the cost limit must cover for the
            experiment to start.
        rejection_template: The error message if it does not, with the fields `cost` and `limit`.
    """

    task_count: int
    shot_count: int
    is_exact: bool = False
    required_task_sizes: tuple[int, ...] = ()
    rejection_template: str = (
        "This run costs at least {cost:,.2f}, which exceeds the cost limit of {limit:,.2f}."
    )


def make_static_plan(jobs: list[Job]) -> Plan[list[Shots]]:
    """Return a plan that yields all `jobs` at once and returns their shots."""
    return (yield jobs)


class Apparatus:
    """The capabilities and limits of a backend, as exposed to a plan.

    Attributes:
        is_paid: Whether each job is billed and queued, which favours a few large jobs.
        can_tile: Whether the backend allows several copies of an array in one shot.
    """

    def __init__(self, backend: Backend, calibration: Calibration | None, ledger: Ledger) -> None:
        self._backend = backend
        self._calibration = calibration
        self._ledger = ledger
        self._task_queue: TaskQueue | None = backend.task_queue
        self.device = backend.device
        self.simulated = backend.simulated
        self.is_paid = self._task_queue is not None
        self.can_tile = self._task_queue is not None and self._task_queue.allows_tiling
        self._tile_offsets_um: Floats | None = None
        self._batch_counts_by_digest = Counter[str]()

    @property
    def copy_count(self) -> int:
        """The number of array shots that one machine shot yields through tiling."""
        return 1 if self._tile_offsets_um is None else len(self._tile_offsets_um)

    @property
    def max_batch_shot_count(self) -> int:
        """The maximum number of shots per batch. A larger job is split into several batches."""
        backend_limit = self._backend.largest_batch
        return min(backend_limit, self.device.max_shots_per_job or backend_limit) * self.copy_count

    def split_into_batches(self, shot_count: float) -> list[int]:
        """Return batch sizes that sum to `shot_count`, each at most `max_batch_shot_count`."""
        return [
            min(self.max_batch_shot_count, int(shot_count) - shot_offset)
            for shot_offset in range(0, int(shot_count), self.max_batch_shot_count)
        ]

    def check_initial_sequence(self, initial_sequence: Sequence) -> None:
        """Check that the backend can execute `initial_sequence` with the calibration applied.

        Warn if a correction is clipped at a device limit, or if a calibration from a simulator is
        applied to a real device.
        """
        if self._calibration is not None:
            self._calibration.check(self.device, initial_sequence)
            self._calibration.correct(initial_sequence)
            if self._calibration.simulated and not self.simulated:
                emit_warning(
                    "The calibration was measured on a simulator, not on "
                    f"{self._backend.location}. Calibrate again with that --backend."
                )
        self.prepare_sequence(initial_sequence)

    def prepare_sequence(self, sequence: Sequence) -> Sequence:
        """Return `sequence` as it is sent to the backend: corrected, sign-converted and tiled.

        Raises:
            LimitError: If the backend cannot execute the result.
        """
        prepared_sequence = sequence
        if self._calibration is not None:
            # `check_initial_sequence` warns about clipped corrections; do not repeat it per job.
            with warnings.catch_warnings(action="ignore", category=RydctlWarning):
                prepared_sequence = self._calibration.correct(sequence)
        # The backend's profile may be a corrected version of the sequence's.
        if prepared_sequence.device.name == self.device.name:
            prepared_sequence = convert_light_shift_signs(prepared_sequence, self.device)
        if self._tile_offsets_um is not None:
            prepared_sequence = tile_sequence(prepared_sequence, self._tile_offsets_um)
        check_job(prepared_sequence, 1, self.device)
        self._backend.check_sequence(prepared_sequence)
        return prepared_sequence

    def configure_tiling(self, sequence: Sequence | None) -> None:
        """Tile later jobs with as many copies of the array of `sequence` as fit.

        The tiling also applies to any subset of that array. Tiling is disabled if `sequence` is
        None, `can_tile` is False, or no tiling satisfies the device limits.
        """
        if sequence is not None and self.can_tile:
            # A stored sequence may be bound to a coarser grid than the machine's.
            grid_um = max(sequence.device.grid_um or 0.0, self.device.grid_um or 0.0) or None
            device = self.device.replace(grid_um=grid_um)
            for offsets_um in iter_tiling_offsets(np.array(sequence.positions_um), device):
                self._tile_offsets_um = offsets_um
                with suppress(LimitError):
                    self.prepare_sequence(sequence)
                    return
        self._tile_offsets_um = None

    def is_within_cost_limit(self, batch_sizes: list[int]) -> bool:
        """Return whether new batches with `batch_sizes` shots keep the total cost within the limit.

        The total includes the cost already billed. Always True without a task queue or a limit.
        """
        return self._task_queue is None or self._task_queue.is_within_budget(
            list(map(self.count_machine_shots, batch_sizes))
        )

    def count_machine_shots(self, shot_count: int) -> int:
        """Return the number of machine shots that yields `shot_count` shots with tiling."""
        return -(-shot_count // self.copy_count)

    def count_prepaid_batch_shots(self, sequence: Sequence) -> int:
        """Return the shot count of the next batch of `sequence`, or 0 if not yet submitted."""
        tasks = (
            self._ledger.get_job_tasks(self._format_paid_job_id(compute_sequence_digest(sequence)))
            if self.is_paid
            else []
        )
        return tasks[0].order.job_shots * self.copy_count if tasks else 0

    def count_pending_shots(self) -> int:
        """Return the number of billed shots that are not yet recorded, downloaded or not."""
        return self.copy_count * sum(task.shot_count for task in self._iter_unrecorded_tasks())

    def _iter_unrecorded_tasks(self) -> Iterator[Task]:
        """Yield the billed tasks in the ledger whose shots are not yet in the journal."""
        for task in self._ledger.tasks if self.is_paid else ():
            digest, _, repeat_index = task.order.job.partition("-")
            if (
                task.state != "repeated"
                and task.shot_count
                and int(repeat_index) >= self._batch_counts_by_digest[digest]
            ):
                yield task

    def _format_paid_job_id(self, digest: str, repeat_offset: int = 0) -> str:
        """Return the job ID "DIGEST-N" for the sequence with the hash `digest`.

        N is the number of batches of that sequence so far, plus `repeat_offset`. The ID is
        independent of batches of other sequences, so a job can be submitted in advance.
        """
        return f"{digest}-{self._batch_counts_by_digest[digest] + repeat_offset}"
