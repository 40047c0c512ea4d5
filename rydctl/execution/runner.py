"""The runner, which connects to a backend and quotes, executes, records and resumes plans."""

import math
import time
from collections import Counter, defaultdict
from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress
from functools import partial
from pathlib import Path

from rydctl.common.arguments import check_count
from rydctl.common.display import format_count
from rydctl.common.errors import BackendError, InputError, JobLostError, LimitError, emit_warning
from rydctl.common.files import PathLike
from rydctl.common.hashing import compute_hash
from rydctl.common.model import Model
from rydctl.common.progress import (
    ProgressCallback,
    add_duration_estimate,
    discard_progress,
    print_long_duration_estimate,
)
from rydctl.common.terminal import print_notice, request_confirmation
from rydctl.execution.backends import BackendLike, Setup, connect_backend, make_setup
from rydctl.execution.locking import defer_keyboard_interrupt
from rydctl.execution.plan import Apparatus, Job, Plan, PrefetchRequest, Quote
from rydctl.execution.records import BatchResult, Record, ShotsRecord
from rydctl.execution.tiling import split_tiled_shots
from rydctl.interop.cloud.task_queue import TaskQueue, compute_sequence_digest
from rydctl.sequences.backend import Backend
from rydctl.sequences.device import Device, load_device
from rydctl.sequences.sequence import Sequence
from rydctl.sequences.shots import Shots, concatenate_shots

_PROGRESS_STAGE = "Acquiring shots"
# Maximum submissions of one batch; bounds the retries if the server loses every job.
_MAX_JOB_ATTEMPTS = 100
# Smallest experiment that gets an initial duration estimate: about an hour at the nominal rate.
_MIN_SHOTS_FOR_DURATION_NOTICE = 10_000
# Shot rate assumed for that estimate, before the device's own rate has been measured.
_NOMINAL_SHOT_RATE_HZ = 3


class CostLimitError(InputError):
    """The quoted cost exceeds the cost limit."""


class Runner(Apparatus):
    """An executor of plans on one backend, created by `open_runner`.

    `confirm_quote` stores the cost limit that the user approves in `settings.max_cost`.
    """

    def __init__(self, backend: Backend, setup: Setup, record: Record) -> None:
        self.settings = setup.settings.replace(simulated=backend.simulated)
        record.attach_backend(backend, self.settings.backend)
        super().__init__(backend, self.settings.calibration, record.open_ledger())
        self.device = record.device or self.device
        self._record = record
        self._batch_seed_function = setup.batch_seed_function
        self._progress = add_duration_estimate(setup.progress)
        self._batch_count = self._shot_count = 0
        self._replay_batches_by_digest: dict[str, list[Shots]] = defaultdict(list)
        for digest, packed_shots in record.iter_batches():
            self._batch_counts_by_digest[digest] += 1
            if record.replays_jobs:
                self._replay_batches_by_digest[digest].append(packed_shots.to_shots())
            else:
                self._batch_count += 1
                self._shot_count += packed_shots.count
        if self._task_queue is not None:
            self._task_queue.ledger = self._ledger
            self._task_queue.max_cost = self.settings.max_cost
        elif pending_tasks := self._ledger.filter_by_state("open", "unanswered"):
            emit_warning(
                f"This backend cannot fetch the {format_count(len(pending_tasks), 'task')} that "
                f"{'was' if len(pending_tasks) == 1 else 'were'} already submitted. "
                f"List them with `rydctl tasks {self._ledger.path}`."
            )

    def list_submitted_shot_counts(self) -> list[int]:
        """Return the shot count of each task in the ledger."""
        return [task.shot_count for task in self._ledger.tasks]

    def compute_quote(self, jobs: list[Job]) -> Quote:
        """Return the exact quote for `jobs`, excluding shots already recorded or submitted.

        It is empty unless `is_paid`.
        """
        task_sizes = []
        for _, job_id, shot_count in self._list_missing_paid_batches(jobs):
            if missing_shot_count := shot_count - sum(
                task.shot_count for task in self._ledger.get_job_tasks(job_id)
            ):
                task_sizes.append(missing_shot_count)
        return Quote(
            len(task_sizes), sum(task_sizes), is_exact=True, required_task_sizes=tuple(task_sizes)
        )

    def confirm_quote(self, quote: Quote) -> None:
        """On a paid backend, print `quote` and set the cost limit, prompting if necessary.

        Raises:
            CostLimitError: If the limit does not cover `quote.required_task_sizes`.
            InputError: If the cost is not approved, or a limit is set and the price is unknown.
        """
        if (queue := self._task_queue) is None:
            return
        price = queue.provider.get_price()
        billed_cost = self._ledger.cost
        cost_limit = self.settings.max_cost
        estimate_prefix = "" if quote.is_exact else "about "
        message = f"To submit to {self._backend.location}: "
        message += f"{estimate_prefix}{format_count(quote.task_count, 'task')} and "
        message += format_count(quote.shot_count, "shot")
        if self.copy_count > 1:
            message += f", each with {self.copy_count} copies of the array"
        if price is None:
            total_cost = None
            message = f"{message}. The price is unknown."
            if cost_limit is not None:
                raise InputError(
                    f"{message} A cost limit requires a price: append ,shot_price=PRICE to "
                    "the backend name, or pass shot_price to PulserBackend."
                )
        else:
            cost = price.compute_cost(quote.task_count, quote.shot_count)
            total_cost = math.ceil(100 * (billed_cost + cost) - 1e-6) / 100
            message += f". At {price.task:.2f} per task and {price.shot:g} per shot, the cost is "
            message += f"{estimate_prefix}{cost:,.2f}." + (
                f" Already billed: {billed_cost:,.2f}." if billed_cost else ""
            )
        print_notice(
            message if cost_limit is None else f"{message} The cost limit is {cost_limit:,.2f}."
        )
        if cost_limit is None and quote.task_count and (price is None or price.compute_cost(1, 1)):
            cost_limit = _request_cost_limit(queue, total_cost)
        queue.max_cost = cost_limit
        self.settings = self.settings.replace(max_cost=cost_limit)
        if quote.required_task_sizes and not queue.is_within_budget(
            list(quote.required_task_sizes)
        ):
            rejection_message = quote.rejection_template.format(
                cost=queue.estimate_cost(list(quote.required_task_sizes)), limit=cost_limit
            )
            raise CostLimitError(
                f"{rejection_message} Increase --max-cost (max_cost in Python), or request fewer "
                "shots."
            )

    def execute_plan[Result](self, plan: Plan[Result], *, is_quoted: bool = True) -> Result:
        """Execute `plan` and return its result.

        If `is_quoted` is False, each list of jobs is quoted separately. Billed shots that the plan
        never requested are saved afterwards in directories next to the ledger.
        """
        with closing(plan):
            result = self._run_plan_steps(plan, is_quoted)
        if self._task_queue is not None and (ledger_path := self._ledger.path):
            report_progress = partial(self._progress, "Waiting for earlier tasks", 0, 1)
            for task in list(self._iter_unrecorded_tasks()):
                output_directory = Path(ledger_path).with_suffix(f".unused-{task.index}")
                self._task_queue.recover_unused_task(task, output_directory, report_progress)
        return result

    def _run_plan_steps[Result](self, plan: Plan[Result], is_quoted: bool) -> Result:
        """Run `plan` to completion, and return its result.

        The shots of each step are sent to the generator. If a step raises `LimitError`, that error
        is raised inside the generator. `is_quoted` is as in `execute_plan`.
        """
        shots: list[Shots] | None = None
        limit_error = None
        initial_cost_limit = self.settings.max_cost
        while True:
            try:
                if limit_error is not None:
                    step = plan.throw(limit_error)
                else:
                    step = next(plan) if shots is None else plan.send(shots)
            except StopIteration as stop:
                result: Result = stop.value
                return result
            shots = []
            limit_error = None
            try:
                if isinstance(step, PrefetchRequest):
                    self._submit_batches(self._list_missing_paid_batches([step.job]))
                elif isinstance(step, Model):
                    self._record.append_decision(step)
                elif isinstance(step, list) and all(isinstance(job, Job) for job in step):
                    if not is_quoted and (quote := self.compute_quote(step)).task_count:
                        self.settings = self.settings.replace(max_cost=initial_cost_limit)
                        self.confirm_quote(quote)
                    shots = self._execute_jobs(step)
                else:
                    raise InputError(
                        f"The plan yielded a {type(step).__name__}. Yield a list of Job."
                    )
            except LimitError as error:
                limit_error = error

    def _match_recorded_batches(
        self, jobs: list[Job]
    ) -> Iterator[tuple[Job, list[Shots], list[int]]]:
        """Yield each job with its recorded batches and the sizes of its missing batches.

        A recorded batch matches at most one job, and remains available for replay.
        """
        unmatched_by_digest = {
            digest: list(batches)
            for digest, batches in self._replay_batches_by_digest.items()
            if batches
        }
        for job in jobs:
            check_count("shots", job.shots)
            recorded_batches = (
                unmatched_by_digest.get(compute_sequence_digest(job.sequence), [])
                if unmatched_by_digest
                else []
            )
            replayed_batches = []
            missing_shot_count = job.shots
            for batch in list(recorded_batches):
                if len(batch) <= missing_shot_count:
                    recorded_batches.remove(batch)
                    replayed_batches.append(batch)
                    missing_shot_count -= len(batch)
            yield job, replayed_batches, self.split_into_batches(missing_shot_count)

    def _list_missing_paid_batches(self, jobs: list[Job]) -> list[tuple[Sequence, str, int]]:
        """Return (sequence, job ID, machine shot count) for each unrecorded batch of `jobs`.

        The list is empty unless `is_paid`.
        """
        batches = []
        repeat_offsets = Counter[str]()
        for job, _, batch_sizes in self._match_recorded_batches(jobs) if self.is_paid else ():
            digest = compute_sequence_digest(job.sequence)
            for batch_size in batch_sizes:
                job_id = self._format_paid_job_id(digest, repeat_offsets[digest])
                batches.append((job.sequence, job_id, self.count_machine_shots(batch_size)))
                repeat_offsets[digest] += 1
        return batches

    def _submit_batches(self, batches: list[tuple[Sequence, str, int]]) -> None:
        """Submit those of `batches` that have no task in the ledger to the task queue."""
        for sequence, job_id, shot_count in batches:
            if self._task_queue is not None and not self._ledger.get_job_tasks(job_id):
                self._task_queue.submit_missing_shots(
                    job_id, self.prepare_sequence(sequence), shot_count
                )

    def _execute_jobs(self, jobs: list[Job]) -> list[Shots]:
        """Return the shots of each job, replaying recorded batches and acquiring the others."""
        if len(batches := self._list_missing_paid_batches(jobs)) > 1:
            self._submit_batches(batches)
        total_shot_count = self.settings.budget_shots or self._shot_count + sum(
            job.shots for job in jobs
        )
        is_first_device_batch = not (
            self._batch_count or self.simulated or self.is_paid or self.settings.budget_s
        )
        # No shot rate has been measured yet, so the estimate uses the nominal rate.
        if is_first_device_batch and total_shot_count >= _MIN_SHOTS_FOR_DURATION_NOTICE:
            print_long_duration_estimate(
                f"{total_shot_count:,} shots at {_NOMINAL_SHOT_RATE_HZ} shots per second",
                total_shot_count / _NOMINAL_SHOT_RATE_HZ,
            )
        shots_by_job = []
        for job, replayed_batches, batch_sizes in list(self._match_recorded_batches(jobs)):
            for batch in replayed_batches:
                self._replay_batches_by_digest[compute_sequence_digest(job.sequence)].remove(batch)
                self._batch_count += 1
                self._shot_count += len(batch)
            new_batches = [
                self._execute_batch(job._replace(shots=batch_size), total_shot_count)
                for batch_size in batch_sizes
            ]
            shots_by_job.append(concatenate_shots(replayed_batches + new_batches))
        return shots_by_job

    def _execute_batch(self, job: Job, total_shot_count: int) -> Shots:
        """Acquire and record one batch, and return its shots.

        A calibration, if any, first reclassifies the shots with its photon-count thresholds.
        `total_shot_count` is the total for the progress display.
        """

        def report_progress(stage: str, completed: float, total: float) -> None:
            if stage.startswith("Waiting"):  # Waiting does not count towards the shot total.
                self._progress(stage, completed, total)
            else:
                self._progress(
                    _PROGRESS_STAGE,
                    self._shot_count + job.shots * completed / (total or 1),
                    total_shot_count,
                )

        seed = self._batch_seed_function(self.settings.seed, self._batch_count)
        start_time_s = time.monotonic()
        self._record.set_activity("apparatus")
        job_id, raw_shots = self._acquire_shots(job, seed, report_progress)
        self._record.set_activity("computer")
        if not isinstance(raw_shots, Shots) or raw_shots.bits.shape != (
            job.shots,
            job.sequence.size,
        ):
            shape_or_type = (
                raw_shots.bits.shape if isinstance(raw_shots, Shots) else type(raw_shots).__name__
            )
            raise BackendError(
                f"The backend returned {shape_or_type} for {format_count(job.shots, 'shot')} of "
                f"{format_count(job.sequence.size, 'atom')}. It must return Shots with one row per "
                "shot and one column per atom."
            )
        with defer_keyboard_interrupt():
            duration_s = time.monotonic() - start_time_s
            shots = raw_shots
            if self._calibration is not None:
                shots = self._calibration.reread(raw_shots, job.sequence)
            self._record.append_batch(
                job, BatchResult(job_id, seed, duration_s, shots, raw_shots), self.settings
            )
        self._batch_count += 1
        self._shot_count += job.shots
        self._progress(_PROGRESS_STAGE, self._shot_count, total_shot_count)
        return shots

    def _acquire_shots(
        self, job: Job, seed: int | None, progress: ProgressCallback
    ) -> tuple[str, Shots]:
        """Run `job` on the backend, and return the job ID and the raw shots, with tiling undone.

        The ID is deterministic, so after a crash the job is fetched instead of executed again. If
        the server loses an unbilled job, it is retried with a new ID. Raise `BackendError` after
        `_MAX_JOB_ATTEMPTS` lost jobs.
        """
        prepared_sequence = self.prepare_sequence(job.sequence)
        run_on_backend = self._backend.run
        if self.is_paid:
            job_id = self._format_paid_job_id(digest := compute_sequence_digest(job.sequence))
            machine_shot_count = self.count_machine_shots(job.shots)
            tiled_shots = run_on_backend(
                prepared_sequence, machine_shot_count, job_id=job_id, seed=seed, progress=progress
            )
            self._batch_counts_by_digest[digest] += 1
            split_shots = split_tiled_shots(tiled_shots, job.sequence.size)
            return job_id, Shots(split_shots.bits[: job.shots], split_shots.filled[: job.shots])
        digest = compute_hash(prepared_sequence, prefix=f"{job.shots} ")[:8]
        for attempt in range(_MAX_JOB_ATTEMPTS):
            job_id = f"{self._record.job_id_prefix}-{self._batch_count}-{digest}-{attempt}"
            with suppress(JobLostError):
                return job_id, run_on_backend(
                    prepared_sequence, job.shots, job_id=job_id, seed=seed, progress=progress
                )
        raise BackendError(
            f"The server lost the same batch {_MAX_JOB_ATTEMPTS} times. Check the server log, "
            f"then resume. The last job ID was {job_id!r}."
        )


def _request_cost_limit(task_queue: TaskQueue, total_cost: float | None) -> float | None:
    """Prompt for approval of `total_cost` (None if unknown), and return it as the cost limit.

    Raise `InputError` if the user declines. If no prompt is possible, warn and return None (no
    limit), unless `task_queue.requires_cost_approval` is set, which also raises `InputError`.
    """
    is_confirmed = request_confirmation(
        "Continue?" if total_cost is None else f"Spend up to {total_cost:,.2f}?"
    )
    if is_confirmed:
        return total_cost
    if is_confirmed is None and not task_queue.requires_cost_approval:
        emit_warning("This run has no cost limit. Pass max_cost to set one.")
        return None
    price_hint = ", and append ,shot_price=PRICE to the backend name" if total_cost is None else ""
    raise InputError(
        "No task was submitted. To submit without a prompt, set a cost limit with --max-cost "
        f"(max_cost in Python){price_hint}."
    )


@contextmanager
def open_runner(setup: Setup, device: Device, record: Record) -> Iterator[Runner]:
    """Connect to the backend and yield a `Runner`. On any exit, warn about tasks left open.

    A simulator without a lab simulates `device`, or the calibration's device if there is one.
    """
    settings = setup.settings
    if settings.calibration is not None:
        device = settings.calibration.device
    with connect_backend(setup.backend, device, settings.lab, settings.keys) as backend:
        queue: TaskQueue | None = backend.task_queue
        if queue is None:
            yield Runner(backend, setup, record)
            return
        previous_ledger = queue.ledger
        previous_max_cost = queue.max_cost
        try:
            yield Runner(backend, setup, record)
        finally:
            try:
                queue.warn_about_open_tasks()
            finally:
                queue.ledger = previous_ledger
                queue.max_cost = previous_max_cost


def run_plan[Result](
    plan: Plan[Result],
    backend: BackendLike = "sim",
    *,
    out: PathLike,
    device: Device | PathLike = "cs60",
    seed: int | None = None,
    max_cost: float | None = None,
    progress: ProgressCallback = discard_progress,
) -> Result:
    """Execute `plan` and return its result. After an interruption, the same call resumes it.

    The shots are recorded in NAME.shots.jsonl next to `out`, where NAME is its stem. `device` is
    the profile that a simulator or emulator uses. `max_cost` limits the total over all calls.
    """
    setup = make_setup(backend, seed=seed, max_cost=max_cost, progress=progress)
    with ShotsRecord(out) as record, open_runner(setup, load_device(device), record) as runner:
        record.initialize_journal()
        return runner.execute_plan(plan, is_quoted=False)
