"""A `Backend` that runs sequences on a server through the ZeroMQ wire protocol."""

import math
import os
import time
import uuid
from collections.abc import Callable
from typing import Any, Self

import numpy as np
from pydantic import ConfigDict, NonNegativeInt, PositiveInt

from rydctl.common.arguments import check_count
from rydctl.common.display import format_count
from rydctl.common.errors import BackendError, InputError, JobLostError, emit_warning
from rydctl.common.files import PathLike
from rydctl.common.messages import format_differences
from rydctl.common.model import Model
from rydctl.common.progress import ProgressCallback, discard_progress
from rydctl.remote import wire
from rydctl.remote.link import ServerLink
from rydctl.remote.wire import RequestRejectedError
from rydctl.sequences.backend import Backend, check_job
from rydctl.sequences.device import Device
from rydctl.sequences.sequence import Sequence
from rydctl.sequences.shots import Shots, concatenate_shots

# The time that an unresponsive server is given to recover, for example from a restart.
_DEFAULT_RECONNECT_TIMEOUT_S = 60.0
# The long-poll duration, which sets the interval between progress updates.
_POLL_WAIT_S = 0.25
# Short, so that Ctrl-C exits promptly even if the server is unreachable.
_ABORT_TIMEOUT_S = 2.0
# In characters. Below `wire.MAX_ID_LENGTH`, to allow for the "#N" suffix of a split job.
_MAX_JOB_ID_LENGTH = 200
# Ends the reconnection loop if a faulty server changes its id in every reply.
_MAX_CONSECUTIVE_RESTARTS = 5
# The error codes with which a server rejects a key or an operation that it does not know.
_UNSUPPORTED_REQUEST_CODES = ("malformed", "unknown_op")
_UPGRADE_CLIENT_HINT = "Upgrade rydctl on the client's computer."


class _Reply(Model):
    """The fields common to all replies."""

    # Newer servers may send additional keys.
    model_config = ConfigDict(extra="ignore")

    server: str
    clock_s: float


class _Error(Model):
    """The `error` object of an error reply."""

    model_config = ConfigDict(extra="ignore")

    code: str
    message: str


class _ErrorReply(_Reply):
    """The reply to a rejected request."""

    error: _Error


class _Description(_Reply):
    """The reply to `describe`: the device limits and the server's capabilities."""

    device: Device
    max_readings: PositiveInt = wire.MAX_READINGS
    simulated: bool = False
    phase: bool = False


class _Status(_Reply):
    """The reply to `submit` and `poll`: the state and progress of a job."""

    state: wire.JobState
    shots_done: NonNegativeInt
    shots_ahead: NonNegativeInt = 0
    message: str = ""


class _Result(_Reply):
    """The reply to `fetch`: the name, dtype and shape of the array in each following frame."""

    arrays: list[dict[str, Any]]


class RemoteBackend(Backend):
    """A `Backend` for the device of `rydctl serve`, or of any server of the wire protocol.

    The constructor connects to the server. Use it in a `with` block, or call `close`.

    Args:
        address: the server address, such as "tcp://127.0.0.1:5555".
        keys: a client key directory from `make_keys`, if the server requires keys. The default is
            None.
        timeout_s: the timeout for the first reply, in seconds. The default is 10.
        reconnect_s: the timeout in seconds for later replies, such as during a server restart. The
            default is the environment variable RYDCTL_RECONNECT_S, or 60.
        stall_s: the number of seconds after which a job is aborted if the server responds but
            acquires no shots. The default is 600.

    Raises:
        BackendError: if the server does not respond or rejects the keys.
        InputError: if the address is malformed.
    """

    def __init__(
        self,
        address: str,
        *,
        keys: PathLike | None = None,
        timeout_s: float = 10.0,
        reconnect_s: float | None = None,
        stall_s: float = 600.0,
    ) -> None:
        timeout_s = _parse_timeout_s("timeout_s", timeout_s)
        self._stall_timeout_s = _parse_timeout_s("stall_s", stall_s)
        if reconnect_s is None:
            configured_timeout = (
                os.environ.get("RYDCTL_RECONNECT_S") or _DEFAULT_RECONNECT_TIMEOUT_S
            )
            reconnect_s = _parse_timeout_s("RYDCTL_RECONNECT_S", configured_timeout)
        self._reconnect_timeout_s = _parse_timeout_s("reconnect_s", reconnect_s)
        self._link = ServerLink(address, keys)
        reply, _ = self._link.send_request({"op": "describe"}, timeout_s)
        self._description = self._parse_reply(_Description, reply)
        self.simulated = self._description.simulated

    @property
    def address(self) -> str:
        """The server address, as tcp://HOST:PORT."""
        return self._link.address

    @property
    def device(self) -> Device:
        """The `Device` whose limits the server reported."""
        return self._description.device

    def check_sequence(self, sequence: Sequence) -> None:
        """Check that the server supports the sequence's phase changes, if it has any.

        Args:
            sequence: the `Sequence` to check.

        Raises:
            LimitError: if the phase changes and the server does not report phase support.
        """
        if not self._description.phase:
            wire.reject_phase_changes(sequence)

    def close(self) -> None:
        """Close the connection to the server."""
        self._link.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def run(
        self,
        sequence: Sequence,
        shots: int,
        *,
        job_id: str | None = None,
        seed: int | None = None,
        progress: ProgressCallback = discard_progress,
    ) -> Shots:
        """Run a sequence, split into several jobs if `shots` exceeds the limit of one job.

        Ctrl-C aborts the running job.

        Args:
            sequence: the `Sequence` to run.
            shots: the number of shots.
            job_id: the idempotency key. If the server has a job with this id, its shots are
                returned without running it again. By default a new id is generated.
            seed: the random seed of a virtual lab. By default its shots differ between calls.
            progress: a callback that receives the stage name, the completed count and the total
                count. By default no progress is reported.

        Returns:
            The `Shots`.

        Raises:
            InputError: if the sequence violates a device limit or `job_id` is malformed.
            BackendError: if the device or the connection fails. After a `JobLostError` the id
                cannot be reused; retry with a new one.
        """
        check_job(sequence, shots, self.device)
        self.check_sequence(sequence)
        base_job_id = uuid.uuid4().hex if job_id is None else job_id
        if not (
            isinstance(base_job_id, str)
            and 0 < len(base_job_id) <= _MAX_JOB_ID_LENGTH
            and base_job_id.isprintable()
        ):
            raise InputError(
                f"job_id must be a string of 1 to {_MAX_JOB_ID_LENGTH} printable characters, "
                f"got {base_job_id!r}."
            )
        check_count("seed", seed, minimum=0)
        # Cap the server's limit, so that the photon counts fit in `wire.MAX_FRAME_BYTES`.
        max_readings = min(self._description.max_readings, wire.MAX_READINGS)
        max_shots_per_job = wire.compute_max_shots_per_job(self.device, sequence.size, max_readings)
        total_shot_count = int(shots)
        program = wire.Program.serialize_sequence(sequence)
        job_shots: list[Shots] = []

        def report_progress(completed_shot_count: int) -> None:
            previous_shot_count = len(job_shots) * max_shots_per_job
            progress(
                "Acquiring shots", previous_shot_count + completed_shot_count, total_shot_count
            )

        def report_wait(elapsed_s: float) -> None:
            progress("Waiting for the server", elapsed_s, self._reconnect_timeout_s)

        for job_index, first_shot_index in enumerate(range(0, total_shot_count, max_shots_per_job)):
            submit_fields = {
                "sequence": program,
                "shots": min(max_shots_per_job, total_shot_count - first_shot_index),
            }
            if seed is not None:
                # Each job needs a distinct seed. Every JSON parser preserves 53-bit integers.
                submit_fields["seed"] = int(
                    np.random.default_rng([seed, job_index]).integers(1 << 53)
                )
            if total_shot_count > max_shots_per_job:
                submit_fields["note"] = f"from shot {first_shot_index} of {total_shot_count}"
            split_job_id = f"{base_job_id}#{job_index}" if job_index else base_job_id
            job_shots.append(
                self._run_job(split_job_id, submit_fields, report_progress, report_wait)
            )
        return concatenate_shots(job_shots)

    def _run_job(
        self,
        job_id: str,
        submit_fields: wire.Header,
        on_progress: Callable[[int], None],
        on_wait: Callable[[float], None],
    ) -> Shots:
        """Submit one job, poll it until it finishes, and fetch its shots.

        An interrupt aborts the job. Raise `JobLostError` if the server restarts or has evicted the
        job, or if an earlier submission of `job_id` failed or was aborted.
        """
        initial_state = self._fetch_initial_state(job_id, on_wait)

        def send_job_request[Reply: _Reply](
            reply_type: type[Reply], operation: str, **fields: object
        ) -> tuple[Reply, list[bytes]]:
            header = {"op": operation, "job": job_id, **fields}
            reply, frames = self._link.send_request(header, self._reconnect_timeout_s, on_wait)
            if reply.get("server", initial_state.server) != initial_state.server:
                raise JobLostError(
                    f"The server at {self.address} was restarted during job {job_id!r}, "
                    "so its shots are lost. Run it again with a new job ID."
                )
            return self._parse_reply(reply_type, reply), frames

        # The expiry is on the server's clock, and is no later than the client's timeout.
        expires_s = initial_state.clock_s + self._reconnect_timeout_s
        try:
            status, _ = send_job_request(
                _Status, "submit", server=initial_state.server, expires_s=expires_s, **submit_fields
            )
            status = self._poll_until_finished(
                job_id,
                status,
                lambda: send_job_request(_Status, "poll", wait_s=_POLL_WAIT_S)[0],
                on_progress,
            )
        except BaseException as error:
            # After a connection failure the job keeps running, and can be fetched by its id.
            if not isinstance(error, BackendError | InputError):
                self._abort_job(job_id)
            raise
        if status.state != "done":
            # `JobLostError` lets a resumed run retry a job aborted or failed in an earlier process.
            is_previous_failure = isinstance(initial_state, _Status) and status.state in (
                "aborted",
                initial_state.state,
            )
            raise (JobLostError if is_previous_failure else BackendError)(
                f"Job {job_id!r} {'failed' if status.state == 'failed' else 'was aborted'} at "
                f"{self.address} after {format_count(status.shots_done, 'shot')}. "
                f"{status.message}{' ' if status.message else ''}"
                "Check the apparatus and the server's log, then resume the run, or submit the "
                "sequence with a new job ID."
            )
        result, frames = send_job_request(_Result, "fetch")
        atom_count = len(submit_fields["sequence"]["positions_um"])
        shots = wire.unpack_shots(result.arrays, frames, submit_fields["shots"], atom_count)
        on_progress(len(shots))
        return shots

    def _fetch_initial_state(self, job_id: str, on_wait: Callable[[float], None]) -> _Reply:
        """Return the job's `_Status`, or a plain `_Reply` (server ID and clock) if the job is new.

        If the server has restarted, its description is reloaded first.
        """
        for _ in range(_MAX_CONSECUTIVE_RESTARTS):
            reply = self._link.send_request(
                {"op": "poll", "job": job_id}, self._reconnect_timeout_s, on_wait
            )[0]
            if reply.get("server", self._description.server) == self._description.server:
                break
            self._refresh_description(on_wait)
        else:
            raise BackendError(
                f"{self.address} sends a different `server` id in every reply "
                f"({_MAX_CONSECUTIVE_RESTARTS} in a row). The id must stay "
                "constant until the server restarts; see docs/wire-protocol.md."
            )
        try:
            return self._parse_reply(_Status, reply)
        except RequestRejectedError as error:
            if error.code != "unknown_job":
                raise
        return _Reply.from_data(reply)

    def _refresh_description(self, on_wait: Callable[[float], None]) -> None:
        """Request the server's description again after it has restarted.

        Raise `BackendError` if its device or its `simulated` flag has changed.
        """
        reply, _ = self._link.send_request({"op": "describe"}, self._reconnect_timeout_s, on_wait)
        description = self._parse_reply(_Description, reply)
        if differences := format_differences(
            dict(self.device, simulated=self.simulated),
            dict(description.device, simulated=description.simulated),
        ):
            raise BackendError(
                f"The server at {self.address} was restarted with a different device. Before and "
                f"after, {differences}. Restore the device, or reconnect."
            )
        self._description = description

    def _poll_until_finished(
        self,
        job_id: str,
        status: _Status,
        poll_status: Callable[[], _Status],
        on_progress: Callable[[int], None],
    ) -> _Status:
        """Poll until the job finishes and return its status.

        After `stall_s` without progress, abort the job and raise `BackendError`.
        """
        previous_progress = None
        last_progress_time_s = 0.0
        while status.state in wire.UNFINISHED_STATES:
            if (
                current_progress := (status.state, status.shots_done, status.shots_ahead)
            ) != previous_progress:
                previous_progress = current_progress
                last_progress_time_s = time.monotonic()
            elif time.monotonic() - last_progress_time_s > self._stall_timeout_s:
                self._abort_job(job_id)
                raise BackendError(
                    f"Job {job_id!r} was aborted: {self.address} responds, but acquired no shots "
                    f"for {self._stall_timeout_s:g} s. Check the apparatus, or increase stall_s."
                )
            on_progress(status.shots_done)
            poll_time_s = time.monotonic()
            status = poll_status()
            if status.state in wire.UNFINISHED_STATES:
                # Limit the poll rate, because a simple server may ignore `wait_s`.
                time.sleep(max(poll_time_s + _POLL_WAIT_S / 10 - time.monotonic(), 0))
        return status

    def _abort_job(self, job_id: str) -> None:
        """Request that the job be aborted, and warn if the server does not confirm it."""
        try:
            self._link.send_request(
                {"op": "abort", "job": job_id}, min(_ABORT_TIMEOUT_S, self._reconnect_timeout_s)
            )
        except BackendError:
            emit_warning(
                f"{self.address} did not confirm the abort. Job {job_id!r} may still be running. "
                "Check the apparatus."
            )

    def _parse_reply[Reply: _Reply](self, reply_type: type[Reply], reply: wire.Header) -> Reply:
        """Validate `reply` as `reply_type`, or raise the error that it reports."""
        _check_versions(self.address, reply)
        try:
            if "error" not in reply:
                return reply_type.from_data(reply)
            error = _ErrorReply.from_data(reply).error
        except InputError as validation_error:
            raise BackendError(
                f"{self.address} sent a malformed reply ({str(validation_error).lstrip('_')}). "
                "Check the server against docs/wire-protocol.md."
            ) from None
        if error.code == "forgotten":
            raise JobLostError(error.message)
        if error.code in _UNSUPPORTED_REQUEST_CODES:
            hint = "If the server is older than this client, upgrade the server."
            raise RequestRejectedError(error.code, f"{error.message} {hint}")
        raise RequestRejectedError(error.code, error.message)


def _check_versions(address: str, reply: wire.Header) -> None:
    """Raise `BackendError` if the protocol or device format version of `reply` is unsupported."""
    if (version := reply.get("rydctl")) != wire.VERSION:
        is_server_newer = isinstance(version, int) and version > wire.VERSION
        hint = _UPGRADE_CLIENT_HINT if is_server_newer else "Upgrade the server."
        raise BackendError(
            f"The server at {address} uses version {version!r} of the wire protocol, and this "
            f"client version {wire.VERSION}. {hint}"
        )
    device = reply.get("device")
    version = device.get("version") if isinstance(device, dict) else None
    max_version = Device.model_fields["version"].default
    if isinstance(version, int) and version > max_version:
        raise BackendError(
            f"The server at {address} describes its device in format version {version}, and this "
            f"client reads up to version {max_version}. {_UPGRADE_CLIENT_HINT}"
        )


def _parse_timeout_s(parameter_name: str, value: float | str) -> float:
    """Return `value` as a positive, finite number of seconds, or raise `InputError`."""
    try:
        seconds = float(value)
    except TypeError, ValueError:
        seconds = math.nan
    if not 0 < seconds < math.inf:
        raise InputError(
            f"{parameter_name} must be a positive, finite number of seconds, got {value!r}."
        )
    return seconds
