"""Serves a driver over ZeroMQ: runs one job at a time, and enforces the safe state."""

import logging
import threading
import time
from collections.abc import Callable
from contextlib import ExitStack, suppress
from typing import Self

import zmq
from zmq.utils import z85

from rydctl.common.errors import BackendError, InputError, RydctlError
from rydctl.common.files import PathLike
from rydctl.hardware.driver import Driver, describe_exception, supports_phase
from rydctl.hardware.executor import DriverExecutor, handle_termination_signals
from rydctl.remote import DEFAULT_BIND, wire
from rydctl.remote.address import parse_address
from rydctl.remote.job_registry import JobRegistry, QueuedJob
from rydctl.remote.keys import KeyPair, read_server_keys
from rydctl.remote.request_handler import PendingReply, RequestHandler
from rydctl.sequences.shots import Shots, concatenate_shots

# Bounds the number of deferred long-poll replies. Further polls are answered immediately.
_MAX_PENDING_POLLS = 256
# The socket's high-water mark, which bounds the memory used per client.
_MAX_QUEUED_MESSAGES = 64
# Short, because Windows delivers Ctrl-C only between waits.
_JOB_WAIT_TIMEOUT_S = 0.1
_logger = logging.getLogger("rydctl.server")


class _Listener:
    """Binds the server socket on construction, and handles requests in a thread after `open`."""

    def __init__(self, bind_address: str, key_directory: PathLike | None) -> None:
        address = parse_address(bind_address)
        if key_directory is None and not address.is_loopback:
            raise InputError(
                f"Binding to {bind_address} without keys would let anyone on the network control "
                "the apparatus. Run `rydctl keygen keys` and pass --keys keys/server, or bind to "
                "127.0.0.1."
            )
        with ExitStack() as cleanup:
            self._context = zmq.Context()
            cleanup.callback(self._context.term)
            self._context.linger = 0
            self._socket, self._wakeup_receiver, self._wakeup_sender = (
                cleanup.enter_context(self._context.socket(socket_type))
                for socket_type in (zmq.ROUTER, zmq.PULL, zmq.PUSH)
            )
            self._wakeup_receiver.bind("inproc://wakeup")
            self._wakeup_sender.connect("inproc://wakeup")
            self._socket.maxmsgsize = wire.MAX_FRAME_BYTES
            self._socket.sndhwm = self._socket.rcvhwm = _MAX_QUEUED_MESSAGES
            self._socket.ipv6 = address.is_ipv6
            self._socket.tcp_keepalive = 1
            self._zap_socket: zmq.Socket[bytes] | None = None
            if key_directory is not None:
                self._enable_curve_security(*read_server_keys(key_directory), cleanup)
            try:
                self._socket.bind(str(address))
            except zmq.ZMQError as error:
                raise InputError(
                    f"Cannot bind to {bind_address}: {zmq.strerror(error.errno or 0)}. Stop the "
                    "server that uses the port, or choose another port on a local IP address."
                ) from None
            self.address = self._socket.getsockopt_string(zmq.LAST_ENDPOINT)
            self._cleanup = cleanup.pop_all()
        self._is_closing = False
        self._thread: threading.Thread | None = None

    def _enable_curve_security(
        self, server_keys: KeyPair, allowed_client_keys: frozenset[bytes], cleanup: ExitStack
    ) -> None:
        """Enable CURVE encryption, and accept only the clients in `allowed_client_keys`."""
        # Without a ZAP handler, CURVE encrypts the connection but accepts every client.
        self._allowed_client_keys = allowed_client_keys
        self._zap_socket = cleanup.enter_context(self._context.socket(zmq.REP))
        self._zap_socket.bind("inproc://zeromq.zap.01")
        # Close the server socket before the ZAP socket, so that no handshake is unauthenticated.
        cleanup.callback(self._socket.close)
        self._socket.curve_secretkey = server_keys.secret
        self._socket.curve_publickey = server_keys.public
        self._socket.curve_server = True

    def _handle_zap_request(self, zap_socket: zmq.Socket[bytes]) -> None:
        """Accept or reject a client's key in reply to a ZAP request (ZeroMQ RFC 27).

        pyzmq's authenticator requires an event loop that Windows lacks by default, and a thread
        that can fail undetected. This runs in the listener thread, whose exit stops the server.
        """
        version, request_id, _, _, _, mechanism, *keys = zap_socket.recv_multipart()
        is_allowed = mechanism == b"CURVE" and z85.encode(keys[0]) in self._allowed_client_keys
        status = (b"200", b"OK") if is_allowed else (b"400", b"Unknown key")
        zap_socket.send_multipart([version, request_id, *status, b"", b""])

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._is_closing = True
        if self.is_open and self._thread is not None:
            self.send_wakeup()
            self._thread.join()
        self._cleanup.close()

    def open(self, handler: RequestHandler) -> None:
        """Start the thread that passes requests to `handler`."""
        self._thread = threading.Thread(target=self._serve_requests, args=(handler,), daemon=True)
        self._thread.start()

    @property
    def is_open(self) -> bool:
        return self._thread is not None and self._thread.is_alive()

    def send_wakeup(self) -> None:
        """Wake the listener thread, so that it re-evaluates the deferred replies."""
        self._wakeup_sender.send(b"")

    def _serve_requests(self, handler: RequestHandler) -> None:
        """Receive requests and send each reply when it is due, until the listener closes."""
        pending_replies: list[tuple[list[bytes], PendingReply]] = []
        poll_items = [
            (socket, zmq.POLLIN)
            for socket in (self._socket, self._wakeup_receiver, self._zap_socket)
            if socket
        ]
        while not self._is_closing:
            timeout_s = min(
                (reply.deadline_s - time.monotonic() for _, reply in pending_replies), default=1
            )
            ready_events = dict(zmq.zmq_poll(poll_items, max(int(1e3 * timeout_s) + 1, 0)))
            if self._wakeup_receiver in ready_events:
                self._wakeup_receiver.recv()
            if self._zap_socket is not None and self._zap_socket in ready_events:
                self._handle_zap_request(self._zap_socket)
            if self._socket in ready_events:
                frames = self._socket.recv_multipart()
                # The routing envelope ends with an empty frame, which a DEALER client may omit.
                body_index = frames.index(b"") + 1 if b"" in frames else 1
                pending_replies.append(
                    (frames[:body_index], handler.handle_request(frames[body_index:]))
                )
            candidate_replies, pending_replies = pending_replies, []
            for envelope, reply in candidate_replies:
                if reply.is_due() or len(pending_replies) >= _MAX_PENDING_POLLS:
                    self._socket.send_multipart(
                        [*envelope, *handler.encode_reply(reply)], copy=False
                    )
                else:
                    pending_replies.append((envelope, reply))


def serve(
    driver: Driver,
    *,
    bind: str = DEFAULT_BIND,
    keys: PathLike | None = None,
    ready: Callable[[str], object] | None = None,
    stop: threading.Event | None = None,
) -> None:
    """Serve a driver over ZeroMQ until Ctrl-C, a termination signal, or `stop` is set.

    The driver is used only from the calling thread. Its `go_safe` is called at startup, after an
    abort or an error, and at shutdown.

    Args:
        driver: a `Driver` or a `VirtualLab`.
        bind: the address to listen on, by default "tcp://127.0.0.1:5555". Port 0 selects a free
            port.
        keys: the server key directory from `make_keys`, required for any non-loopback address. The
            default is None.
        ready: a callback that receives the bound address once the server accepts requests. The
            default is None.
        stop: a `threading.Event` that stops the server when it is set. The default is None.

    Raises:
        InputError: if the address cannot be bound or requires keys.
        BackendError: if `go_safe` fails.

    Example:
        >>> import threading, rydctl
        >>> lab, stop = rydctl.VirtualLab("sim/labs/ideal.toml"), threading.Event()
        >>> rydctl.serve(lab, bind="tcp://127.0.0.1:0", ready=lambda address: stop.set(), stop=stop)
    """
    executor = DriverExecutor(driver)
    registry = JobRegistry()
    worker = _Worker(executor, registry, stop or threading.Event())
    # Bind first, so that a second server fails before it accesses an apparatus that is in use.
    with handle_termination_signals(worker.handle_signal), _Listener(bind, keys) as listener:
        executor.enter_safe_state()
        try:
            listener.open(
                RequestHandler(
                    driver.device, registry, bool(driver.simulated), supports_phase(driver)
                )
            )
            if ready is not None:
                ready(listener.address)
            with suppress(KeyboardInterrupt):
                worker.process_jobs(listener)
        finally:
            executor.enter_safe_state()


class _Worker:
    """Runs the registry's jobs. A job interrupted by shutdown is never reported as finished."""

    def __init__(
        self, executor: DriverExecutor, registry: JobRegistry, stop_event: threading.Event
    ) -> None:
        self._executor = executor
        self._registry = registry
        self._stop_event = stop_event
        self._has_received_signal = self._is_interruptible = False

    @property
    def _is_stopping(self) -> bool:
        return self._has_received_signal or self._stop_event.is_set()

    def handle_signal(self, *_: object) -> None:
        """Request shutdown, interrupting a running acquisition but never `go_safe`."""
        self._has_received_signal = True
        if self._is_interruptible:
            self._is_interruptible = False
            raise KeyboardInterrupt

    def process_jobs(self, listener: _Listener) -> None:
        """Run queued jobs in order until shutdown is requested.

        Enter the safe state if an abort arrives after its job is done. Raise `BackendError` if the
        listener thread stops.
        """
        while not self._is_stopping:
            if not listener.is_open:
                raise BackendError(
                    "The listener thread stopped after a socket or authentication error. "
                    "Restart the server."
                )
            job = self._registry.start_next_job(_JOB_WAIT_TIMEOUT_S)
            if self._registry.pop_late_abort():
                self._try_enter_safe_state()
            if job is not None:
                self._run_job(job)
                listener.send_wakeup()

    def _try_enter_safe_state(self) -> BackendError | None:
        """Enter the safe state. Return the `BackendError` if that fails, and otherwise None.

        If the previous attempt failed, make no new attempt: the next job retries it.
        """
        try:
            if not self._executor.needs_safe_state:
                self._executor.enter_safe_state()
        except BackendError as error:
            _logger.exception("%s", error)
            return error
        return None

    def _run_job(self, job: QueuedJob) -> None:
        """Run `job` and record its outcome, entering the safe state after an abort or an error.

        A job that a shutdown interrupts is left unfinished.
        """
        state: wire.JobState = "done"
        shots = None
        message = ""
        try:
            shots = self._acquire_shots(job)
        except Exception as error:
            is_rydctl_error = isinstance(error, RydctlError)
            state = "failed"
            message = (
                str(error) if is_rydctl_error else f"The driver raised {describe_exception(error)}."
            )
            _logger.error("Job %r failed. %s", job.job_id, message, exc_info=not is_rydctl_error)
        else:
            if shots is not None:
                _logger.info("Job %r acquired %d shots.", job.job_id, job.shot_count)
            elif self._is_stopping:
                return
            else:
                state = "aborted"
                message = "A client requested the abort."
                _logger.warning(
                    "Job %r was aborted after %d shots.", job.job_id, job.completed_shot_count
                )
        # Enter the safe state before reporting the outcome, because clients rely on that order.
        if (state != "done" or job.is_abort_requested) and (
            safety_error := self._try_enter_safe_state()
        ):
            state = "failed"
            message = f"{message} {safety_error}"
        self._registry.finish_job(job, state, message, shots)

    def _acquire_shots(self, job: QueuedJob) -> Shots | None:
        """Return all shots of `job`, or None if an abort or a shutdown interrupts it.

        If the last `go_safe` failed, it is retried first. `job.completed_shot_count` is updated
        after each batch of shots.
        """
        assert job.sequence is not None
        if self._executor.needs_safe_state:
            self._executor.enter_safe_state()
        shot_batches = []
        self._is_interruptible = True
        try:
            for shots in self._executor.run_sequence(job.sequence, job.shot_count, job.seed):
                if shots is not None:
                    shot_batches.append(shots)
                    job.completed_shot_count += len(shots)
                if job.completed_shot_count < job.shot_count and (
                    job.is_abort_requested or self._is_stopping
                ):
                    return None
        finally:
            self._is_interruptible = False
        return concatenate_shots(shot_batches)
