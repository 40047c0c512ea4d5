"""Validates each client request as untrusted input, and builds the server's reply."""

import hashlib
import logging
import time
import uuid
from dataclasses import dataclass, field

from rydctl.common.display import format_count
from rydctl.common.errors import InputError, LimitError
from rydctl.common.messages import format_excerpt
from rydctl.remote import wire
from rydctl.remote.job_registry import JobRegistry, QueuedJob
from rydctl.remote.wire import RequestRejectedError
from rydctl.sequences.device import Device

# In characters. Error messages may quote client input, so they are truncated.
_MAX_ERROR_MESSAGE_LENGTH = 4000
_logger = logging.getLogger("rydctl.server")


@dataclass
class PendingReply:
    """An unsent reply, which is deferred until `deadline_s` while its `job` is unfinished."""

    body: wire.Header = field(default_factory=dict)
    frames: list[bytes] = field(default_factory=list)
    job: QueuedJob | None = None
    deadline_s: float = 0.0
    request_id: str | None = None

    def is_due(self) -> bool:
        """Return whether the reply must be sent now."""
        is_job_unfinished = self.job is not None and self.job.state in wire.UNFINISHED_STATES
        return not is_job_unfinished or time.monotonic() >= self.deadline_s


class RequestHandler:
    """Implements the operations of the wire protocol on a `JobRegistry`."""

    def __init__(
        self,
        device: Device,
        registry: JobRegistry,
        is_simulated: bool = False,
        supports_phase: bool = False,
    ) -> None:
        self._device = device
        self._registry = registry
        self._capabilities = {"simulated": is_simulated, "phase": supports_phase}
        self._server_id = uuid.uuid4().hex
        self._start_time_s = time.monotonic()
        self._handlers_by_operation = {
            "describe": self._handle_describe,
            "submit": self._handle_submit,
            "poll": self._handle_poll,
            "fetch": self._handle_fetch,
            "abort": self._handle_abort,
        }

    def handle_request(self, frames: list[bytes]) -> PendingReply:
        """Process the frames of one request. Any exception is converted to an error reply."""
        request_id = None
        try:
            fields = _parse_request_header(frames)
            unvalidated_id = fields.pop("id", None)
            if not isinstance(unvalidated_id, str) or len(unvalidated_id) > wire.MAX_ID_LENGTH:
                raise InputError(
                    f"id must be a string of up to {wire.MAX_ID_LENGTH} characters, "
                    f"got {format_excerpt(unvalidated_id)}."
                )
            request_id = unvalidated_id
            reply = self._dispatch_request(fields)
        except RequestRejectedError as rejection:
            reply = _build_error_reply(rejection.code, rejection.message)
        except InputError as error:
            reply = _build_error_reply(
                "limits" if isinstance(error, LimitError) else "malformed", str(error)
            )
        except Exception as error:
            _logger.exception("Unexpected error while handling a request.")
            reply = _build_error_reply(
                "internal", f"{error!r}. The server's log has the traceback."
            )
        reply.request_id = request_id
        return reply

    def encode_reply(self, reply: PendingReply) -> list[bytes]:
        """Return the frames of `reply`, including the current status of its job."""
        header = {
            "id": reply.request_id,
            "server": self._server_id,
            "clock_s": self._get_uptime_s(),
        }
        status = {} if reply.job is None else self._registry.get_status(reply.job)
        return [wire.encode_header(header | reply.body | status), *reply.frames]

    def _get_uptime_s(self) -> float:
        return time.monotonic() - self._start_time_s

    def _dispatch_request(self, fields: wire.Header) -> PendingReply:
        """Check the protocol version, and call the handler for the request's `op`."""
        version = fields.pop("rydctl", None)
        operation = fields.pop("op", None)
        if version != wire.VERSION:
            is_client_newer = isinstance(version, int) and version > wire.VERSION
            raise RequestRejectedError(
                "version",
                f'This server needs "rydctl": {wire.VERSION} in each request, not {version!r}. '
                f"Upgrade the {'server' if is_client_newer else 'client'}.",
            )
        if not isinstance(operation, str) or operation not in self._handlers_by_operation:
            supported_operations = ", ".join(self._handlers_by_operation)
            raise RequestRejectedError(
                "unknown_op", f"op must be one of {supported_operations}, not {operation!r}."
            )
        return self._handlers_by_operation[operation](fields)

    def _handle_describe(self, _: wire.Header) -> PendingReply:
        device = self._device.model_dump(mode="json", exclude_none=True)
        return PendingReply(
            {"device": device, "max_readings": wire.MAX_READINGS, **self._capabilities}
        )

    def _handle_submit(self, fields: wire.Header) -> PendingReply:
        """Enqueue a new job, or return the status of an identical job with the same id."""
        request = wire.SubmitRequest.from_data(fields)
        if request.server != self._server_id:
            raise RequestRejectedError(
                "restarted",
                "The request was addressed to an earlier instance of this server, which may have "
                "run it. Send `describe` again, and use a new job ID. The request has server = "
                f"{format_excerpt(request.server)}; this instance is {self._server_id!r}.",
            )
        content = request.model_dump_json(exclude={"server", "expires_s"})
        digest = hashlib.sha256(content.encode()).digest()
        job = self._registry.find_job(request.job)
        if job is None:
            job = self._validate_and_enqueue_job(request, digest)
        elif job.digest != digest:
            raise RequestRejectedError(
                "conflict",
                f"Job ID {request.job!r} is in use with a different sequence, shot count "
                "or seed. Use a unique ID for each job.",
            )
        return PendingReply(job=job)

    def _validate_and_enqueue_job(self, request: wire.SubmitRequest, digest: bytes) -> QueuedJob:
        """Check the request's expiry and the device limits, then enqueue and return its job."""
        if (overdue_s := self._get_uptime_s() - request.expires_s) > 0:
            raise RequestRejectedError(
                "expired",
                f"The request expired {overdue_s:.3g} s ago and was not run. "
                "Submit it again with a later expires_s.",
            )
        sequence = request.sequence.to_sequence(self._device)
        if not self._capabilities["phase"]:
            wire.reject_phase_changes(sequence)
        max_shot_count = wire.compute_max_shots_per_job(
            self._device, sequence.size, wire.MAX_READINGS
        )
        if request.shots > max_shot_count:
            raise LimitError(
                f"The job has {request.shots} shots; the limit for "
                f"{format_count(sequence.size, 'atom')} is {max_shot_count}. "
                "Split it into smaller jobs."
            )
        job = QueuedJob(request.job, digest, sequence, request.shots, request.seed)
        self._registry.add_job(job)
        return job

    def _handle_poll(self, fields: wire.Header) -> PendingReply:
        request = wire.PollRequest.from_data(fields)
        return PendingReply(
            job=self._require_job(request.job), deadline_s=time.monotonic() + request.wait_s
        )

    def _handle_fetch(self, fields: wire.Header) -> PendingReply:
        job = self._require_job(wire.JobRequest.from_data(fields).job)
        if job.state != "done":
            raise RequestRejectedError(
                "not_done",
                f"Job {job.job_id!r} has no result: its state is {job.state}. "
                "Fetch only a job whose state is done.",
            )
        return PendingReply({"arrays": job.array_headers}, job.frames)

    def _handle_abort(self, fields: wire.Header) -> PendingReply:
        return PendingReply(self._registry.abort_job(wire.JobRequest.from_data(fields).job))

    def _require_job(self, job_id: str) -> QueuedJob:
        """Return the job with `job_id`, or reject the request as "unknown_job" or "forgotten"."""
        job = self._registry.find_job(job_id)
        if job is None:
            raise RequestRejectedError(
                "unknown_job",
                f"No job {job_id!r} was submitted since the server started. "
                "Check the job ID, or submit the job.",
            )
        return job


def _parse_request_header(frames: list[bytes]) -> wire.Header:
    """Check a request's size and frame count, and return its decoded JSON object."""
    if (byte_count := sum(map(len, frames))) > wire.MAX_REQUEST_BYTES:
        raise RequestRejectedError(
            "too_large",
            f"The request size is {byte_count} bytes (limit {wire.MAX_REQUEST_BYTES}). "
            "Use fewer time points.",
        )
    if len(frames) != 1:
        raise InputError(
            f"A request must have exactly one frame, got {len(frames)}. "
            "Send the JSON object as a single frame."
        )
    try:
        return wire.decode_header(frames[0])
    except ValueError as error:
        raise InputError(f"The request is not a UTF-8 JSON object: {error}.") from None


def _build_error_reply(code: str, message: str) -> PendingReply:
    return PendingReply({"error": {"code": code, "message": message[:_MAX_ERROR_MESSAGE_LENGTH]}})
