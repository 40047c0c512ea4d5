"""Execution of sweep cells in child processes, locally or on a Dask cluster.

Requests and replies are exchanged as JSON lines. `multiprocessing` is not used, because it would
import the caller's script again, and one crash would break its entire pool. The loky library avoids
both problems, but cannot start children inside a Dask worker, which is a daemon process.
"""

import json
import os
import subprocess
import sys
import threading
import uuid
from collections.abc import Generator, Mapping
from concurrent.futures import ThreadPoolExecutor, as_completed
from contextlib import suppress
from typing import Any

from rydctl.common.errors import InputError, RydctlError, emit_warning

Replies = Generator[tuple[str, str]]
"""Pairs of request key and JSON reply, in completion order."""

_WORKER_COMMAND = (sys.executable, "-P", "-m", "rydctl.workflows.sweep.cell")
_THREAD_LIMIT_VARIABLES = (
    "RYDCTL_THREADS",
    "OMP_NUM_THREADS",
    "OPENBLAS_NUM_THREADS",
    "MKL_NUM_THREADS",
)
# One retry, because a worker process may die for a reason unrelated to its cell.
_MAX_CELL_ATTEMPTS = 2


def format_error_reply(reason: str) -> str:
    """Return the JSON error reply for a cell whose worker returned no reply."""
    return json.dumps({"error": reason})


class WorkerPool:
    """A thread-safe pool of child processes, which are started on demand and reused."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._idle_processes: list[subprocess.Popen[bytes]] = []
        self._busy_processes: set[subprocess.Popen[bytes]] = set()
        self._is_closed = False

    def execute_request(self, request: str) -> str:
        """Return a child process's reply to `request`, blocking until it arrives.

        Return an error reply if the pool is closed, or `_MAX_CELL_ATTEMPTS` processes die.
        """
        exit_code = None
        for _ in range(_MAX_CELL_ATTEMPTS):
            with self._lock:
                if self._is_closed:
                    return format_error_reply("The sweep was stopped.")
                child = (
                    self._idle_processes.pop() if self._idle_processes else _start_worker_process()
                )
                self._busy_processes.add(child)
            reply = _send_request(child, request)
            with self._lock:
                self._busy_processes.discard(child)
                if reply is not None and not self._is_closed:
                    self._idle_processes.append(child)
                    return reply
            exit_code = _stop_worker_process(child)
        return format_error_reply(
            f"The worker process died {_MAX_CELL_ATTEMPTS} times, last with exit code {exit_code}. "
            "If it ran out of memory, use fewer workers."
        )

    def close(self) -> None:
        """Kill all child processes, and reject further requests."""
        with self._lock:
            self._is_closed = True
            for child in self._busy_processes:
                child.kill()
            while self._idle_processes:
                _stop_worker_process(self._idle_processes.pop())


def run_cells_locally(requests: Mapping[str, str], worker_count: int) -> Replies:
    """Yield (key, reply) for each of `requests`, using up to `worker_count` child processes."""
    pool = WorkerPool()
    executor = ThreadPoolExecutor(worker_count)
    try:
        keys_by_future = {
            executor.submit(pool.execute_request, request): key for key, request in requests.items()
        }
        for future in as_completed(keys_by_future):
            yield keys_by_future.pop(future), future.result()
    finally:
        pool.close()
        executor.shutdown(cancel_futures=True)


def _start_worker_process() -> subprocess.Popen[bytes]:
    """Start a worker process whose numerical libraries are limited to one thread."""
    environment = os.environ | dict.fromkeys(_THREAD_LIMIT_VARIABLES, "1")
    environment["PYTHONPATH"] = os.pathsep.join(filter(None, sys.path))
    # A separate process group, so that only the parent receives Ctrl-C and stops its children.
    return subprocess.Popen(
        _WORKER_COMMAND,
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        env=environment,
        start_new_session=True,
        creationflags=getattr(subprocess, "CREATE_NEW_PROCESS_GROUP", 0),
    )


def _send_request(child: subprocess.Popen[bytes], request: str) -> str | None:
    """Send `request` to `child` and return its reply line, or None if the process died."""
    assert child.stdin is not None
    assert child.stdout is not None
    try:
        child.stdin.write(request.encode() + b"\n")
        child.stdin.flush()
        line = child.stdout.readline()
    except OSError:
        return None
    return line.decode() if line.endswith(b"\n") else None


def _stop_worker_process(child: subprocess.Popen[bytes]) -> int:
    """Kill `child`, close its pipes, and return its exit code."""
    with suppress(OSError), child:
        child.kill()
    return child.wait()


# Time to wait for a Dask scheduler before reporting it as unreachable.
_CONNECT_TIMEOUT_S = 10
# State of a Dask worker: one pool of child processes per active sweep.
_pools_by_sweep_id: dict[str, WorkerPool] = {}


def run_cells_on_cluster(requests: Mapping[str, str], scheduler: Any) -> Replies:
    """Yield (key, reply) for each of `requests`, executed on a Dask cluster.

    `scheduler` is an address, a scheduler file, or a Dask cluster or client. A failed task yields
    an error reply. If the cluster has no workers, warn and wait for them.
    """
    try:
        import distributed
    except ImportError:
        raise InputError(
            "A cluster requires Dask. Install it with: pip install 'rydctl[cluster]'"
        ) from None
    is_external_client = isinstance(scheduler, distributed.Client)
    client = (
        scheduler if is_external_client else _connect_to_scheduler(distributed.Client, scheduler)
    )
    sweep_id = uuid.uuid4().hex
    keys_by_future: dict[Any, str] = {}
    try:
        if not client.nthreads():
            emit_warning(
                "The cluster has no workers yet. The sweep waits for them. "
                "Start a Dask worker, or omit `scheduler` to use the local cores."
            )
        for key, request in requests.items():
            keys_by_future[
                client.submit(
                    _execute_cluster_request, sweep_id, request, key=f"cell-{key}-{sweep_id}"
                )
            ] = key
        for future in distributed.as_completed(keys_by_future, loop=client.loop):
            try:
                reply = future.result()
            except (Exception, distributed.CancelledError) as error:
                error_text = f"{type(error).__name__}: {error}".rstrip(".: \n")
                reply = format_error_reply(
                    f"The cluster task failed: {error_text}. "
                    "Run the sweep again to retry this cell."
                )
            yield keys_by_future.pop(future), reply
    finally:
        if client.status == "running":
            with suppress(OSError):
                client.cancel(list(keys_by_future))
                client.run(_close_worker_pool, sweep_id, on_error="ignore")
        if not is_external_client:
            client.close()


def _connect_to_scheduler(client_type: Any, scheduler: Any) -> Any:
    """Return a Dask client for `scheduler`: an address, a .json scheduler file or a cluster."""
    client_options = {"address": scheduler}
    if isinstance(scheduler, str | os.PathLike) and os.fspath(scheduler).endswith(".json"):
        # Dask would wait indefinitely for a missing scheduler file.
        if not os.access(scheduler, os.R_OK):
            raise InputError(
                f"Cannot read {scheduler}. Start the scheduler, or check the path in `scheduler`."
            )
        client_options = {"scheduler_file": os.fspath(scheduler)}
    try:
        return client_type(**client_options, timeout=_CONNECT_TIMEOUT_S, set_as_default=False)
    except (OSError, ValueError, TypeError, KeyError) as error:
        raise RydctlError(
            f"Cannot connect to a Dask scheduler at {scheduler}: "
            f"{str(error).rstrip('.') or type(error).__name__}. Pass its address as "
            "tcp://host:port, or omit `scheduler` to use the local cores."
        ) from None


def _execute_cluster_request(sweep_id: str, request: str) -> str:
    return _pools_by_sweep_id.setdefault(sweep_id, WorkerPool()).execute_request(request)


def _close_worker_pool(sweep_id: str) -> None:
    _pools_by_sweep_id.pop(sweep_id, WorkerPool()).close()
