"""The interface between `TaskQueue` and a cloud SDK, and the classification of SDK errors."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import NamedTuple, Protocol

from rydctl.common.errors import BackendError, RydctlError
from rydctl.interop.cloud.ledger import OrderEntry, Price
from rydctl.sequences.sequence import Sequence
from rydctl.sequences.shots import Shots

# Request Timeout, Too Early and Too Many Requests: client errors that a retry can resolve.
_RETRYABLE_HTTP_STATUSES = (408, 425, 429)
# The AWS error codes that are retried even with a 4xx status.
_RETRYABLE_ERROR_CODES = (
    "Throttling",
    "ThrottlingException",
    "RequestTimeout",
    "SlowDown",
    "NoSuchKey",
)


class TaskResult(NamedTuple):
    """The outcome of a task that has ended.

    Attributes:
        failure_message: the cause to report if `shots` has fewer shots than were requested.
        should_resubmit: whether to resubmit the missing shots automatically. False after a
            cancellation.
    """

    shots: Shots
    failure_message: str = ""
    should_resubmit: bool = False


class Provider(Protocol):
    """An adapter for a cloud SDK. Each method makes one attempt and may raise any SDK exception.

    Attributes:
        machine: the target device's identifier. Tasks of other devices are never used.
        can_search: whether `find_task_ids` is supported.
        has_idempotent_submit: whether two submissions with the same tag create a single task.
        max_shots_per_task: the shot limit of one task, or None if there is none.
        pre_send_error_types: the exception types that can only occur before a request is sent.
    """

    name: str
    machine: str
    can_search: bool = False
    has_idempotent_submit: bool = False
    max_shots_per_task: int | None = None
    pre_send_error_types: tuple[type[Exception], ...] = ()

    def get_price(self) -> Price | None:
        """Return the price of a task and of a shot, or None if it is unknown."""

    def prepare_submission(self, sequence: Sequence, shot_count: int) -> Callable[[str], str]:
        """Build and validate a task without cost, and return a function that submits it.

        That function takes the order's tag and returns the task ID.
        """
        ...

    def find_task_ids(self, order: OrderEntry) -> list[str]:
        """Return the ids of the listed tasks created by `order`. Called only if `can_search`."""
        return []

    def has_ended(self, task_id: str) -> bool:
        """Return whether the task is in a terminal state."""

    def download_result(self, task_id: str, order: OrderEntry, sequence: Sequence) -> TaskResult:
        """Download the shots of an ended task that `order` created for `sequence`."""

    def download_result_files(self, task_id: str) -> tuple[int, dict[str, str]]:
        """Return an ended task's shot count, and its files for `rydctl import` as {name: text}.

        The default implementation raises `BackendError`.
        """
        raise BackendError("This connection does not support downloading a task's sequence.")


@contextmanager
def translate_pasqal_errors() -> Iterator[None]:
    """Re-raise Pasqal's errors as `OSError`.

    They derive directly from `BaseException`, so `except Exception` would not catch them.
    """
    try:
        yield
    except BaseException as error:
        if isinstance(error, Exception) or not type(error).__module__.startswith("pasqal_cloud"):
            raise
        raise OSError(str(error).partition("\nDetails:")[0]) from error


def _is_permanent_client_error(error: BaseException | None) -> bool:
    """Return whether `error`, or an exception in its `__cause__` chain, is a permanent HTTP 4xx.

    The HTTP status is read from exceptions of boto3 and requests.
    """
    while error is not None:
        response = getattr(error, "response", None)
        status, code = getattr(response, "status_code", None), None
        if isinstance(response, dict):
            status = response.get("ResponseMetadata", {}).get("HTTPStatusCode")
            code = response.get("Error", {}).get("Code")
        if isinstance(status, int):
            return (
                400 <= status < 500
                and status not in _RETRYABLE_HTTP_STATUSES
                and code not in _RETRYABLE_ERROR_CODES
            )
        error = error.__cause__
    return False


def is_transient_error(error: Exception) -> bool:
    """Return whether to retry after `error`.

    Every error is retried except `RydctlError`, `TypeError`, a plain `ValueError` and a permanent
    HTTP 4xx.
    """
    is_local_error = isinstance(error, RydctlError | TypeError) or type(error) is ValueError
    return not (is_local_error or _is_permanent_client_error(error))


def is_first_attempt_rejection(error: Exception) -> bool:
    """Return whether `error` is a permanent rejection of a request that was sent only once.

    If boto3 retried internally, an earlier attempt may have created the task.
    """
    response = getattr(error, "response", None)
    metadata = response.get("ResponseMetadata", {}) if isinstance(response, dict) else {}
    return _is_permanent_client_error(error) and not metadata.get("RetryAttempts")
