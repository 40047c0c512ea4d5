"""Reliable request-reply over a connection that may drop, duplicate or delay messages.

A REQ socket is unusable after a timeout, and delivers its stale request to a server that starts
later. This module uses a DEALER socket, which queues nothing while disconnected, and matches
replies by request ID.
"""

import threading
import time
import uuid
import weakref
from collections.abc import Callable
from contextlib import suppress

import zmq
from zmq.utils.monitor import recv_monitor_message

from rydctl.common.errors import BackendError, InputError
from rydctl.common.files import PathLike
from rydctl.remote import wire
from rydctl.remote.address import parse_address
from rydctl.remote.keys import read_client_keys

_Socket = zmq.Socket[bytes]
# The delay before the first resend of a request. It doubles with each resend.
_INITIAL_RESEND_INTERVAL_S = 0.5
# Caps the backoff, which bounds the delay after a lost message.
_MAX_RESEND_INTERVAL_S = 8.0
# Short, because Windows delivers Ctrl-C only between calls into libzmq.
_POLL_TIMEOUT_MS = 100
# One handshake may fail while a server starts or stops. Repeated failures indicate a wrong key.
_MAX_HANDSHAKE_FAILURES = 3
_HANDSHAKE_FAILURE_EVENTS = (
    zmq.EVENT_HANDSHAKE_FAILED_AUTH
    | zmq.EVENT_HANDSHAKE_FAILED_PROTOCOL
    | zmq.EVENT_HANDSHAKE_FAILED_NO_DETAIL
)


class _Connection:
    """A DEALER socket with a monitor, which distinguishes a handshake failure from a timeout."""

    def __init__(self, address: str, options: dict[int, int | bytes]) -> None:
        self._context = zmq.Context()
        self.socket = self._context.socket(zmq.DEALER)
        for option, value in options.items():
            self.socket.set(option, value)
        events = _HANDSHAKE_FAILURE_EVENTS | zmq.EVENT_HANDSHAKE_SUCCEEDED | zmq.EVENT_DISCONNECTED
        self.socket.monitor("inproc://monitor", events)
        self.monitor = self._context.socket(zmq.PAIR)
        self.monitor.rcvhwm = 0  # No limit, because a full monitor queue would block libzmq.
        self.monitor.connect("inproc://monitor")
        self.close = weakref.finalize(
            self, _close_sockets, self._context, self.socket, self.monitor
        )
        self.socket.connect(address)


def _close_sockets(context: zmq.Context[_Socket], socket: _Socket, monitor: _Socket) -> None:
    socket.monitor(None, 0)
    socket.close(linger=0)
    monitor.close(linger=0)
    context.term()


class ServerLink:
    """Resends each request until it gets a reply. This is safe: every operation is idempotent."""

    def __init__(self, address: str, key_directory: PathLike | None) -> None:
        parsed_address = parse_address(address)
        if parsed_address.host == "*" or not parsed_address.port:
            raise InputError(
                f"Cannot connect to the wildcard address {address}. "
                "Use the address that the server printed at startup."
            )
        self.address = str(parsed_address)
        self._socket_options: dict[int, int | bytes] = {
            zmq.LINGER: 0,
            zmq.IMMEDIATE: 1,
            zmq.IPV6: int(parsed_address.is_ipv6),
            zmq.MAXMSGSIZE: wire.MAX_FRAME_BYTES,
            zmq.TCP_KEEPALIVE: 1,
        }
        if key_directory is not None:
            client_keys, server_public_key = read_client_keys(key_directory)
            self._socket_options[zmq.CURVE_PUBLICKEY] = client_keys.public
            self._socket_options[zmq.CURVE_SECRETKEY] = client_keys.secret
            self._socket_options[zmq.CURVE_SERVERKEY] = server_public_key
        self._connection: _Connection | None = None
        self._lock = threading.RLock()
        self._has_received_reply = False

    def close(self) -> None:
        """Close the connection. The next request reconnects."""
        with self._lock:
            if self._connection is not None:
                self._connection.close()
                self._connection = None

    def send_request(
        self,
        header: wire.Header,
        timeout_s: float,
        on_wait: Callable[[float], None] | None = None,
    ) -> tuple[wire.Header, list[bytes]]:
        """Send a request, and return the header and the binary frames of its reply.

        While the reply is overdue, `on_wait` is called with the delay in seconds. Raise
        `BackendError` if the handshake is rejected, or no reply arrives within `timeout_s` plus the
        header's `wait_s`. An error reply is returned, not raised.
        """
        request_id = uuid.uuid4().hex
        frame = wire.encode_header({"id": request_id, **header})
        if len(frame) > wire.MAX_REQUEST_BYTES:
            raise InputError(
                f"The request size is {len(frame)} bytes (limit {wire.MAX_REQUEST_BYTES}). "
                "Use fewer time points."
            )
        with self._lock:
            try:
                return self._send_until_reply(
                    frame, request_id, header.get("wait_s", 0), timeout_s, on_wait
                )
            except BaseException:
                # An interrupt may occur between the frames of a message, so discard the socket.
                self.close()
                raise

    def _send_until_reply(
        self,
        frame: bytes,
        request_id: str,
        long_poll_s: float,
        timeout_s: float,
        on_wait: Callable[[float], None] | None,
    ) -> tuple[wire.Header, list[bytes]]:
        """Send `frame` with exponential backoff until the reply to `request_id` arrives.

        Raise `BackendError` with the likely cause after `long_poll_s + timeout_s` seconds.
        """
        reply_due_s = time.monotonic() + long_poll_s
        next_send_s = 0.0
        resend_interval_s = _INITIAL_RESEND_INTERVAL_S
        handshake_failure_count = 0
        cause = "No server accepts the connection. Check the address, and that `rydctl serve` runs."
        while (now := time.monotonic()) < reply_due_s + timeout_s:
            if on_wait is not None and now > reply_due_s + 2 * _INITIAL_RESEND_INTERVAL_S:
                on_wait(now - reply_due_s)
            connection = self._connection or _Connection(self.address, self._socket_options)
            self._connection = connection
            socket = connection.socket
            event_mask = zmq.POLLIN | (zmq.POLLOUT if now >= next_send_s else 0)
            poll_items = [(socket, event_mask), (connection.monitor, zmq.POLLIN)]
            ready_events = dict(zmq.zmq_poll(poll_items, _POLL_TIMEOUT_MS))
            if ready_events.get(socket, 0) & zmq.POLLIN:
                frames = socket.recv_multipart()
                reply = wire.Header()
                with suppress(ValueError, IndexError):  # A malformed reply leaves `reply` empty.
                    reply = wire.decode_header(frames[1])  # Frame 0 is the empty delimiter.
                # The error reply to a request that the server could not parse has no id.
                if reply.get("id") == request_id or (reply.get("id") is None and "error" in reply):
                    self._has_received_reply = True
                    return reply, frames[2:]
                if not reply:
                    cause = "The replies do not follow rydctl's wire protocol. Check the port."
            elif connection.monitor in ready_events:
                event = recv_monitor_message(connection.monitor)["event"]
                if event == zmq.EVENT_DISCONNECTED and next_send_s:
                    next_send_s = 0.0
                    resend_interval_s = _INITIAL_RESEND_INTERVAL_S
                    cause = "The server closed the connection and is still unreachable. Restart it."
                elif event & _HANDSHAKE_FAILURE_EVENTS:
                    handshake_failure_count += 1
                    cause = self._describe_handshake_failure(event, handshake_failure_count)
                    # Recreate the socket: libzmq does not reconnect after some handshake failures.
                    self.close()
                    time.sleep(_POLL_TIMEOUT_MS / 1e3)
            elif socket in ready_events:
                try:
                    socket.send_multipart([b"", frame], zmq.NOBLOCK)
                except zmq.Again:
                    continue
                if not next_send_s:
                    cause = "The server is connected but does not respond. Check its log."
                next_send_s = now + long_poll_s + resend_interval_s
                resend_interval_s = min(2 * resend_interval_s, _MAX_RESEND_INTERVAL_S)
        raise BackendError(f"No reply from {self.address} within {timeout_s:g} s. {cause}")

    def _describe_handshake_failure(self, event: int, failure_count: int) -> str:
        """Return a message with the likely cause of the handshake failure `event`.

        Raise `BackendError` instead if the client's key is rejected, or if `failure_count` reaches
        `_MAX_HANDSHAKE_FAILURES` before the server has ever replied.
        """
        if event == zmq.EVENT_HANDSHAKE_FAILED_AUTH:
            raise BackendError(
                f"{self.address} rejected this client's key. Copy the public key to the "
                "server's `clients` directory and restart the server."
            )
        cause = (
            "The server's key differs from server.key in the --keys directory, or the server "
            "runs without keys."
            if zmq.CURVE_SERVERKEY in self._socket_options
            else "The server requires keys (pass --keys with a client key directory), or is not "
            "a rydctl server."
        )
        if failure_count >= _MAX_HANDSHAKE_FAILURES and not self._has_received_reply:
            raise BackendError(f"The handshake with {self.address} failed. {cause}")
        return f"The handshake failed. {cause}"
