"""Protection of writes against concurrent processes and against Ctrl-C."""

import contextlib
import signal
import threading
from collections.abc import Iterator
from pathlib import Path

import filelock

from rydctl.common.errors import InputError


@contextlib.contextmanager
def acquire_writer_lock(lock_path: Path, resource_description: str) -> Iterator[None]:
    """Hold an exclusive file lock, or raise `InputError` if another process holds it.

    The directory of `lock_path` is created if necessary. `resource_description` completes the
    message "Another process is writing ...". The operating system releases the lock when the
    process exits, even if it is killed.
    """
    lock = filelock.FileLock(lock_path)
    try:
        lock_path.parent.mkdir(parents=True, exist_ok=True)
        lock.acquire(blocking=False)
    except filelock.Timeout:
        raise InputError(
            f"Another process is writing {resource_description}. Wait for it to finish, or stop it."
        ) from None
    except OSError as error:
        raise InputError(
            f"Cannot write in {lock_path.parent}: {error.strerror or error}. "
            "Check the free space and the permissions."
        ) from error
    try:
        yield
    finally:
        with contextlib.suppress(OSError):  # Fails on Windows, where filelock removes the file.
            lock_path.unlink()
        lock.release()


@contextlib.contextmanager
def defer_keyboard_interrupt() -> Iterator[None]:
    """Defer SIGINT (Ctrl-C) until the block exits. Has no effect outside the main thread."""
    if threading.current_thread() is not threading.main_thread() or not callable(
        previous_handler := signal.getsignal(signal.SIGINT)
    ):
        yield
        return
    interrupted_frames = []
    signal.signal(signal.SIGINT, lambda signal_number, frame: interrupted_frames.append(frame))
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, previous_handler)
    if interrupted_frames:
        previous_handler(signal.SIGINT, interrupted_frames[0])
