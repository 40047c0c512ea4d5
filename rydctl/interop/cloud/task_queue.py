"""Submits each job's cloud tasks once, retries through outages, and records them in a ledger.

It never cancels a task.
"""

import time
import uuid
from collections.abc import Callable
from datetime import UTC, datetime
from pathlib import Path

from rydctl.common.display import format_count
from rydctl.common.errors import BackendError, InputError, RydctlError, emit_warning
from rydctl.common.files import write_text
from rydctl.common.hashing import compute_hash
from rydctl.common.progress import ProgressCallback
from rydctl.common.terminal import print_notice
from rydctl.interop.cloud.ledger import (
    DuplicateTaskEntry,
    Ledger,
    OrderEntry,
    Task,
    TaskEndEntry,
    TaskIdEntry,
)
from rydctl.interop.cloud.provider import (
    Provider,
    is_first_attempt_rejection,
    is_transient_error,
    translate_pasqal_errors,
)
from rydctl.sequences.sequence import Sequence
from rydctl.sequences.shots import Shots, concatenate_shots

SECONDS_PER_DAY = 86_400.0  # Default task timeouts are specified in days.
# The backoff before each retry of a failed SDK call: two minutes in total.
_RETRY_DELAYS_S = (1.0, 2.0, 4.0, 8.0, 15.0, 30.0, 60.0)
# A task that is still unlisted this long after its order is assumed not to exist.
_LISTING_TIMEOUT_S = 900.0
# With idempotent submission a wrong assumption creates no duplicate, so the timeout is shorter.
_IDEMPOTENT_LISTING_TIMEOUT_S = 120.0
# The cap on the backoff between status polls. It trades result latency against request count.
_MAX_POLL_INTERVAL_S = 5.0
# The cap on the backoff between searches of the provider's task list.
_MAX_SEARCH_INTERVAL_S = 120.0
# Absorbs floating-point rounding in the comparison with `max_cost`, in the provider's currency.
_COST_TOLERANCE = 1e-9


def split_shot_count(shot_count: int, max_shots_per_job: int | None) -> list[int]:
    """Split `shot_count` into the fewest near-equal counts of at most `max_shots_per_job`.

    None means no limit. `shot_count` must be positive.
    """
    job_count = -(-shot_count // (max_shots_per_job or shot_count))
    return [len(range(job_index, shot_count, job_count)) for job_index in range(job_count)]


def compute_sequence_digest(sequence: Sequence) -> str:
    """Return the first 16 characters of the sequence's hash, which identify it in the ledger."""
    return compute_hash(sequence)[:16]


class TaskQueue:
    """Submits a backend's tasks to one provider and downloads their results.

    Attributes:
        allows_tiling: whether a run may execute several non-interacting copies of its array.
        max_cost: the limit on the ledger's total cost. No task that would exceed it is submitted.
        requires_cost_approval: whether billed submissions are rejected while `max_cost` is None.
    """

    def __init__(self, provider: Provider, timeout_s: float, *, allows_tiling: bool) -> None:
        if not timeout_s > 0:
            raise InputError(f"timeout_s must be a positive number of seconds, got {timeout_s}.")
        self.provider = provider
        self.allows_tiling = allows_tiling
        self._timeout_s = timeout_s
        self.ledger = Ledger()
        self.requires_cost_approval = False
        self.max_cost: float | None = None
        self._anonymous_job_count = 0
        self._last_open_tasks_message = ""

    def estimate_cost(self, shot_counts: list[int]) -> float:
        """Return the cost of one job per entry of `shot_counts`, or 0 if the price is unknown."""
        task_count = sum(
            len(split_shot_count(shot_count, self.provider.max_shots_per_task))
            for shot_count in shot_counts
            if shot_count
        )
        return (
            price.compute_cost(task_count, sum(shot_counts))
            if (price := self.provider.get_price())
            else 0.0
        )

    def is_within_budget(self, shot_counts: list[int]) -> bool:
        """Return whether jobs with these `shot_counts` keep the total cost within `max_cost`.

        The total includes the tasks in the ledger. Always True if `max_cost` is None.
        """
        total_cost = self.ledger.cost + self.estimate_cost(shot_counts)
        return self.max_cost is None or total_cost <= self.max_cost + _COST_TOLERANCE

    def run_job(
        self, sequence: Sequence, shot_count: int, job_id: str | None, progress: ProgressCallback
    ) -> Shots:
        """Submit a job's tasks, wait for them, and return `shot_count` shots.

        Repeating the call after a failure downloads the tasks that were already submitted. If
        `job_id` is None, the call after a successful one starts a new job.
        """
        ledger_job_id = (
            job_id
            or f"{compute_sequence_digest(sequence)}-{shot_count}-{self._anonymous_job_count}"
        )
        shots_by_task_index: dict[int, Shots] = {}
        try:
            while (
                completed_shot_count := sum(map(len, shots_by_task_index.values()))
            ) < shot_count:
                self.submit_missing_shots(ledger_job_id, sequence, shot_count)
                task = next(
                    task
                    for task in self.ledger.get_job_tasks(ledger_job_id)
                    if task.index not in shots_by_task_index
                )
                self._wait_for_task(
                    task, lambda: progress("Shots", completed_shot_count, shot_count)
                )
                shots_by_task_index[task.index] = self._download_shots(task, sequence)
        except KeyboardInterrupt:
            self.warn_about_open_tasks()
            raise
        except BackendError as error:
            self._last_open_tasks_message = self._describe_open_tasks()
            completed_task_ids = ", ".join(
                str(self.ledger.tasks[index].id) for index in shots_by_task_index
            )
            completed_tasks_message = (
                f"The shots of {completed_task_ids} remain available from {self.provider.name}."
                if completed_task_ids
                else ""
            )
            message_parts = (str(error), completed_tasks_message, self._last_open_tasks_message)
            raise BackendError(" ".join(filter(None, message_parts))) from error
        if job_id is None:
            self._anonymous_job_count += 1
        progress("Shots", shot_count, shot_count)
        return concatenate_shots(list(shots_by_task_index.values()))

    def submit_missing_shots(self, job_id: str, sequence: Sequence, shot_count: int) -> None:
        """Submit tasks for those of the job's `shot_count` shots that no task covers yet.

        This does not wait for results, but blocks during retries, and for up to
        `_LISTING_TIMEOUT_S` for each unconfirmed order in the ledger.

        Raises:
            InputError: if the job or an open task is on another machine, or `job_id` was submitted
                with another sequence or shot count.
            RydctlError: if the cost exceeds `max_cost`, or a required cost limit is not set.
            BackendError: if a submission fails or its outcome is unknown.
        """
        for task in (
            *self.ledger.filter_by_state("open", "unanswered"),
            *self.ledger.get_job_tasks(job_id),
        ):
            if task.order.machine not in (None, self.provider.machine):
                raise InputError(
                    f"The ledger has tasks on {task.order.machine}, but this backend uses "
                    f"{self.provider.machine}. Resume on {task.order.machine} to download them."
                )
        for task in self.ledger.filter_by_state("unanswered"):
            self._resolve_unanswered_order(task, None)
        submitted_tasks = self.ledger.get_job_tasks(job_id)
        digest = compute_sequence_digest(sequence)
        if any(
            (task.order.job_shots, task.order.digest) != (shot_count, digest)
            for task in submitted_tasks
        ):
            raise InputError(
                f"Job {job_id} was submitted with a different sequence, tiling or shot count "
                f"(submitted: {format_count(submitted_tasks[0].order.job_shots, 'shot')} of "
                f"sequence {submitted_tasks[0].order.digest}; requested: {shot_count:,} of "
                f"{digest}). Resume with the original backend options, or use a new job ID."
            )
        if not (
            missing_shot_count := shot_count - sum(task.shot_count for task in submitted_tasks)
        ):
            return
        if (
            (cost := self.estimate_cost([missing_shot_count]))
            and self.requires_cost_approval
            and self.max_cost is None
        ):
            raise RydctlError(
                f"{format_count(missing_shot_count, 'more shot costs', 'more shots cost')} "
                f"{cost:.2f}, and no cost limit is set. "
                "Resume with --max-cost (max_cost in Python)."
            )
        if not self.is_within_budget([missing_shot_count]):
            raise RydctlError(
                "Cost limit reached: "
                f"{format_count(missing_shot_count, 'more shot costs', 'more shots cost')} "
                f"{cost:.2f}, and "
                f"{self.ledger.cost:.2f} of the limit of {self.max_cost:.2f} is already spent. "
                "Resume with a larger --max-cost (max_cost in Python)."
            )
        for task_shot_count in split_shot_count(
            missing_shot_count, self.provider.max_shots_per_task
        ):
            self._submit_task(sequence, job_id, shot_count, task_shot_count)

    def recover_unused_task(
        self, task: Task, output_directory: Path, on_poll: Callable[[], None]
    ) -> None:
        """Wait for a task that no current job requests, and save its result in `output_directory`.

        Such a task is left, for example, by a run that another rydctl version started. Its end is
        recorded in the ledger. A warning reports the saved files, or a failed download.
        """
        try:
            if task.state == "unanswered":
                self._resolve_unanswered_order(task, None)
            if (task_id := task.id) is None:
                return
            self._wait_for_task(task, on_poll)
            shot_count, files = self._call_with_retries(
                f"download {task_id}", lambda: self.provider.download_result_files(task_id)
            )
        except BackendError as error:
            emit_warning(
                f"Unused task {task.id or task.order.tag} was submitted but not downloaded. "
                f"{error} Download it from {self.provider.name}, and load it with `rydctl import`."
            )
            return
        if shot_count:
            for filename, text in files.items():
                write_text(output_directory / filename, text, overwrite=True)
            sequence_option = (
                f" --sequence {output_directory / 'sequence.json'}" if len(files) > 1 else ""
            )
            emit_warning(
                f"Task {task_id} was submitted for an earlier plan, so its "
                f"{format_count(shot_count, 'shot is', 'shots are')} excluded from the result. "
                f"`rydctl import {output_directory / 'results.json'}{sequence_option} --out RUN` "
                "converts them to a run for `rydctl fit`."
            )
        if (task.state, task.shot_count) != ("ended", shot_count):
            self.ledger.add_entry(TaskEndEntry(number=task.index, shots=shot_count))

    def _describe_open_tasks(self) -> str:
        """Return a message that lists the open and unconfirmed tasks, or "" if there are none."""
        task_names = [
            task.id or f"a task of unknown id submitted at {task.order.at:%Y-%m-%d %H:%M:%S} UTC"
            for task in self.ledger.filter_by_state("open", "unanswered")
        ]
        if not task_names:
            return ""
        resume_hint = "Resuming downloads them at no additional cost. " if self.ledger.path else ""
        return (
            f"Open tasks at {self.provider.name}: {', '.join(task_names)}. {resume_hint}"
            "Cancel them with the provider if they are not needed."
        )

    def warn_about_open_tasks(self) -> None:
        """Warn about the open tasks, unless the same list was already reported."""
        if (message := self._describe_open_tasks()) and message != self._last_open_tasks_message:
            self._last_open_tasks_message = message
            emit_warning(message)

    def _submit_task(
        self, sequence: Sequence, job_id: str, job_shot_count: int, task_shot_count: int
    ) -> None:
        """Submit one task, retrying after transient errors without creating a duplicate."""
        provider = self.provider
        task = None
        submit_order = self._call_with_retries(
            "prepare the task", lambda: provider.prepare_submission(sequence, task_shot_count)
        )
        for retry_delay_s in (*_RETRY_DELAYS_S, None):
            is_resubmission = task is not None and task.state == "unanswered"
            if task is None or not is_resubmission:
                task = self._record_order(
                    compute_sequence_digest(sequence), job_id, job_shot_count, task_shot_count
                )
            try:
                with translate_pasqal_errors():
                    task_id = submit_order(task.order.tag)
            # The SDKs share no exception base class, and may raise after creating the task.
            except Exception as error:
                should_retry = retry_delay_s is not None and is_transient_error(error)
                if not is_resubmission and (
                    type(error) in provider.pre_send_error_types
                    or is_first_attempt_rejection(error)
                ):
                    self.ledger.add_entry(TaskIdEntry(number=task.index, id=None))
                elif not (should_retry and provider.has_idempotent_submit):
                    self._resolve_unanswered_order(task, error)
                if task.id is not None:
                    return
                if retry_delay_s is None or not should_retry:
                    raise BackendError(
                        f"Submission to {provider.name} failed, and no task was created: "
                        f"{_format_error_message(error)}"
                    ) from error
                time.sleep(retry_delay_s)
            else:
                self.ledger.add_entry(TaskIdEntry(number=task.index, id=task_id))
                return

    def _record_order(
        self, digest: str, job_id: str, job_shot_count: int, task_shot_count: int
    ) -> Task:
        """Append an `OrderEntry` to the ledger and return its `Task`.

        If the job's previous order is identical and marked "not created", its tag is reused.
        Otherwise a new tag is generated.
        """
        order = OrderEntry(
            job=job_id,
            job_shots=job_shot_count,
            digest=digest,
            shots=task_shot_count,
            tag=uuid.uuid4().hex,
            at=datetime.now(UTC),
            price=self.provider.get_price(),
            machine=self.provider.machine,
        )
        # Reuse the tag of an identical order marked "not created", in case its task appears later.
        previous_task = next(
            (task for task in reversed(self.ledger.tasks) if task.order.job == job_id), None
        )
        if previous_task is not None and previous_task.state == "not created":
            retagged_order = order.replace(tag=previous_task.order.tag)
            order = (
                retagged_order
                if previous_task.order.replace(at=order.at) == retagged_order
                else order
            )
        self.ledger.add_entry(order)
        return self.ledger.tasks[-1]

    def _resolve_unanswered_order(self, task: Task, error: Exception | None) -> None:
        """Search for the task of an unconfirmed order, and record the outcome and any duplicates.

        `error` is the exception of the submission, or None if the order is from an earlier call.
        Raise `BackendError` if the provider's tasks cannot be listed.
        """
        age_s = 0.0 if error else (datetime.now(UTC) - task.order.at).total_seconds()
        try:
            task_ids = self._wait_for_task_listing(task, age_s)
        except BackendError as listing_error:
            cause = f" {_format_error_message(error)}" if error else ""
            action = "Resume later, or check" if self.provider.can_search else "Check"
            hint = (
                f"{action} the provider's task list and run "
                f"`rydctl tasks {self.ledger.path} --found ID`, or `--found none`."
                if self.ledger.path
                else "Check the provider's task list before resubmitting on a new backend."
            )
            raise BackendError(
                f"Cannot determine whether {self.provider.name} created the task with tag "
                f"{task.order.tag}.{cause} {listing_error} {hint}"
            ) from error
        self.ledger.add_entry(TaskIdEntry(number=task.index, id=task_ids[0] if task_ids else None))
        self._record_duplicate_tasks(task, task_ids[1:])

    def _wait_for_task_listing(self, task: Task, age_s: float) -> list[str]:
        """Search with backoff for the tasks of an order that is `age_s` seconds old.

        Return their IDs, or [] if none is listed when the order's age reaches the timeout. The
        timeout is `_IDEMPOTENT_LISTING_TIMEOUT_S` with idempotent submission, and otherwise
        `_LISTING_TIMEOUT_S`. Raise `BackendError` if the search is unsupported or fails.
        """
        if not self.provider.can_search:
            raise BackendError("This connection does not support listing tasks.")
        timeout_s = (
            _IDEMPOTENT_LISTING_TIMEOUT_S
            if self.provider.has_idempotent_submit
            else _LISTING_TIMEOUT_S
        )
        interval_s = 0.0
        while not (task_ids := self._find_unrecorded_task_ids(task)) and age_s < timeout_s:
            if not interval_s:
                print_notice(
                    "A task submission received no response. Searching the task list for up to "
                    f"{timeout_s - age_s:.0f} s."
                )
            interval_s = min(3 * interval_s or 3.0, _MAX_SEARCH_INTERVAL_S, timeout_s - age_s)
            time.sleep(interval_s)
            age_s += interval_s
        return task_ids

    def _find_unrecorded_task_ids(self, task: Task) -> list[str]:
        """Return the listed task IDs that match `task.order` and are not in the ledger.

        Raise `BackendError` if several tasks match an untagged order.
        """
        listed_ids = self._call_with_retries(
            "list the tasks", lambda: self.provider.find_task_ids(task.order)
        )
        recorded_ids = {recorded_task.id for recorded_task in self.ledger.tasks}
        unrecorded_ids = [
            task_id for task_id in dict.fromkeys(listed_ids) if task_id not in recorded_ids
        ]
        if len(unrecorded_ids) > 1 and task.order.machine is None:
            raise BackendError(f"Several tasks match the order: {', '.join(unrecorded_ids)}.")
        return unrecorded_ids

    def _record_duplicate_tasks(self, task: Task, duplicate_ids: list[str]) -> None:
        """Record `duplicate_ids` in the ledger as duplicates of `task`, and warn about them."""
        for duplicate_id in duplicate_ids:
            self.ledger.add_entry(DuplicateTaskEntry(number=task.index, id=duplicate_id))
        if duplicate_ids:
            emit_warning(
                f"Duplicates of task {task.id} were created: {', '.join(duplicate_ids)}. Their "
                "cost is counted, even above the cost limit, and their shots are not used. "
                f"Cancel any that are still queued at {self.provider.name}."
            )

    def _wait_for_task(self, task: Task, on_poll: Callable[[], None]) -> None:
        """Poll with exponential backoff until `task` ends. Raise `BackendError` on timeout."""
        deadline = time.monotonic() + self._timeout_s
        interval_s = 0.01
        task_id = str(task.id)
        on_poll()
        while not self._call_with_retries(
            f"query the status of {task_id}", lambda: self.provider.has_ended(task_id)
        ):
            if time.monotonic() > deadline:
                raise BackendError(
                    f"Timed out after {self._timeout_s:g} s waiting for the result of task "
                    f"{task_id}. Increase timeout_s to wait longer."
                )
            on_poll()
            time.sleep(interval_s := min(2 * interval_s, _MAX_POLL_INTERVAL_S))

    def _download_shots(self, task: Task, sequence: Sequence) -> Shots:
        """Download the shots of an ended task, and record its end and any duplicates.

        Raise `BackendError` if the first download has fewer shots than were requested. If it has
        some shots and the rest can be resubmitted automatically, warn instead.
        """
        task_id = str(task.id)
        requested_shot_count = task.order.shots
        is_first_download = task.state != "ended"
        provider = self.provider
        shots, failure_message, should_resubmit = self._call_with_retries(
            f"download {task_id}", lambda: provider.download_result(task_id, task.order, sequence)
        )
        # Duplicates arise if a proxy resent the request, or a task was listed after the timeout.
        if (
            is_first_download
            and task.order.machine
            and provider.can_search
            and not provider.has_idempotent_submit
        ):
            try:
                self._record_duplicate_tasks(task, self._find_unrecorded_task_ids(task))
            except BackendError as error:
                emit_warning(f"Could not check task {task_id} for billed duplicates. {error}")
        if is_first_download or len(shots) != task.shot_count:
            self.ledger.add_entry(TaskEndEntry(number=task.index, shots=len(shots)))
        if is_first_download and len(shots) < requested_shot_count:
            message = (
                f"{failure_message} It returned {len(shots):,} of "
                f"{format_count(requested_shot_count, 'shot')}"
            )
            if not (should_resubmit and len(shots)):
                raise BackendError(f"{message}; resuming submits only the missing shots.")
            emit_warning(f"{message}, which are kept. The missing shots are resubmitted.")
        return shots

    def _call_with_retries[Result](
        self, operation_name: str, operation: Callable[[], Result]
    ) -> Result:
        """Return `operation()`, retrying after transient errors with `_RETRY_DELAYS_S`.

        A permanent or final SDK error is raised as a `BackendError` that names `operation_name`.
        """
        retry_delays_s = iter(_RETRY_DELAYS_S)
        while True:
            try:
                with translate_pasqal_errors():
                    return operation()
            except RydctlError:
                raise
            except Exception as error:
                if not is_transient_error(error) or (delay_s := next(retry_delays_s, None)) is None:
                    raise BackendError(
                        f"Could not {operation_name}: {_format_error_message(error)}"
                    ) from error
                time.sleep(delay_s)


def _format_error_message(error: Exception) -> str:
    """Return the message of `error`, or its type name if that is empty, ending in a full stop."""
    return f"{str(error).rstrip('.') or type(error).__name__}."
