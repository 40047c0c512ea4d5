"""The server's thread-safe job queue, its retained results, and its record of used job IDs."""

import hashlib
import threading
from collections import deque
from dataclasses import dataclass, field

from rydctl.remote import wire
from rydctl.remote.wire import RequestRejectedError
from rydctl.sequences.sequence import Sequence
from rydctl.sequences.shots import Shots

# The number of finished jobs that remain available to `fetch`. The oldest is evicted first.
MAX_RETAINED_JOBS = 1000
# Bounds the memory used by the results of finished jobs.
MAX_RETAINED_BYTES = 256 << 20
# Bounds the queue, including the running job. Further submissions are rejected as "busy".
MAX_UNFINISHED_JOBS = 64


@dataclass(eq=False, slots=True)
class QueuedJob:
    """The state of a submitted job.

    `digest` is a hash of the request, so that a finished job can release its `sequence`.
    """

    job_id: str
    digest: bytes
    sequence: Sequence | None
    shot_count: int
    seed: int | None
    state: wire.JobState = "queued"
    completed_shot_count: int = 0
    is_abort_requested: bool = False
    message: str = ""
    array_headers: list[wire.Header] = field(default_factory=list)
    frames: list[bytes] = field(default_factory=list)


class UsedIdFilter:
    """A fixed-size Bloom filter (8 MiB) of used job IDs.

    It has no false negatives. A false positive only makes the client retry with another id, and
    loses no shots. After a million jobs the false-positive rate is one in ten million.
    """

    _INDEX_BITS = 26  # The filter has 2²⁶ bits, or 8 MiB.
    _HASH_COUNT = 7  # Bits set per id. All 7 × 26 index bits come from one SHA-256 digest.

    def __init__(self) -> None:
        self._bit_array = bytearray(1 << (self._INDEX_BITS - 3))

    def _compute_bit_indices(self, job_id: str) -> list[tuple[int, int]]:
        """Return the (byte index, bit index) of each filter bit of `job_id`."""
        hash_value = int.from_bytes(hashlib.sha256(job_id.encode()).digest())
        mask = (1 << self._INDEX_BITS) - 1
        return [
            divmod(hash_value >> (self._INDEX_BITS * k) & mask, 8) for k in range(self._HASH_COUNT)
        ]

    def add(self, job_id: str) -> None:
        for byte, bit in self._compute_bit_indices(job_id):
            self._bit_array[byte] |= 1 << bit

    def __contains__(self, job_id: str) -> bool:
        return all(
            self._bit_array[byte] >> bit & 1 for byte, bit in self._compute_bit_indices(job_id)
        )


class JobRegistry:
    """Tracks jobs from queued through running to done, aborted or failed.

    The oldest finished jobs are evicted when the retention limits are exceeded.
    """

    def __init__(self) -> None:
        self._condition = threading.Condition()
        self._has_late_abort = False
        self._jobs: dict[str, QueuedJob] = {}
        self._unfinished_jobs: deque[QueuedJob] = deque()
        self._finished_jobs: deque[QueuedJob] = deque()
        self._retained_byte_count = 0
        self._used_ids = UsedIdFilter()

    def find_job(self, job_id: str) -> QueuedJob | None:
        """Return the job with `job_id`, or None if the ID is new.

        Raise `RequestRejectedError` if the ID was already used but its job is not retained.
        """
        with self._condition:
            if job_id not in self._jobs and job_id in self._used_ids:
                raise RequestRejectedError(
                    "forgotten",
                    f"Job ID {job_id!r} was already used, and the server has no result for it. "
                    "Submit the job with a new ID.",
                )
            return self._jobs.get(job_id)

    def add_job(self, job: QueuedJob) -> None:
        """Enqueue `job`, or raise `RequestRejectedError` if the queue is full."""
        with self._condition:
            if len(self._unfinished_jobs) >= MAX_UNFINISHED_JOBS:
                raise RequestRejectedError(
                    "busy", f"The queue is full ({MAX_UNFINISHED_JOBS} jobs). Resubmit later."
                )
            self._jobs[job.job_id] = job
            self._unfinished_jobs.append(job)
            self._condition.notify()

    def get_status(self, job: QueuedJob) -> wire.Header:
        """Return the status fields of `job` for a reply."""
        with self._condition:
            queue = list(self._unfinished_jobs)
            preceding_jobs = queue[: queue.index(job)] if job.state == "queued" else []
            return {
                "state": job.state,
                "shots_done": job.completed_shot_count,
                "shots_ahead": sum(
                    preceding_job.shot_count - preceding_job.completed_shot_count
                    for preceding_job in preceding_jobs
                ),
                "message": job.message,
            }

    def abort_job(self, job_id: str) -> wire.Header:
        """Abort a queued job or flag a running one for abort, and return its status.

        An unknown `job_id` is marked as used, in case its submission is still in transit. A job
        that is already done sets the flag of `pop_late_abort`.
        """
        with self._condition:
            job = self._jobs.get(job_id)
            if job is None:
                self._used_ids.add(job_id)
                return {"state": "aborted", "shots_done": 0, "shots_ahead": 0, "message": ""}
            if job.state == "done":
                self._has_late_abort = True
            job.is_abort_requested = True
            if job.state == "queued":
                self.finish_job(job, "aborted", "A client requested the abort.")
            return self.get_status(job)

    def pop_late_abort(self) -> bool:
        """Return and clear the flag for an abort that arrived after its job was done.

        Such an abort still requires the apparatus to enter its safe state.
        """
        with self._condition:
            has_late_abort, self._has_late_abort = self._has_late_abort, False
            return has_late_abort

    def start_next_job(self, timeout_s: float) -> QueuedJob | None:
        """Mark the oldest queued job as running and return it, or None after `timeout_s`."""
        with self._condition:
            if not self._condition.wait_for(lambda: self._unfinished_jobs, timeout_s):
                return None
            job = self._unfinished_jobs[0]
            job.state = "running"
            return job

    def finish_job(
        self, job: QueuedJob, state: wire.JobState, message: str = "", shots: Shots | None = None
    ) -> None:
        """Store the job's final state and shots, and evict jobs beyond the retention limits."""
        if shots is not None:
            job.array_headers, job.frames = wire.pack_shots(shots)
        # A driver's error message may contain lone surrogates, which UTF-8 JSON cannot encode.
        message = message.encode("utf-8", "backslashreplace").decode("utf-8")
        with self._condition:
            job.state = state
            job.message = message
            job.sequence = None
            self._unfinished_jobs.remove(job)
            self._finished_jobs.append(job)
            self._retained_byte_count += sum(map(len, job.frames))
            while (
                len(self._finished_jobs) > MAX_RETAINED_JOBS
                or self._retained_byte_count > MAX_RETAINED_BYTES
            ):
                oldest_job = self._finished_jobs.popleft()
                self._retained_byte_count -= sum(map(len, oldest_job.frames))
                self._used_ids.add(oldest_job.job_id)
                del self._jobs[oldest_job.job_id]
