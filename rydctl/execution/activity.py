"""The activity file, which names the active component and the process of a running experiment."""

import socket
import time
from pathlib import Path
from typing import Literal

import psutil

ActiveComponent = Literal["apparatus", "computer"]
ACTIVITY_FILE = ".activity"


def read_activity(directory: Path) -> tuple[str, float] | None:
    """Return the active component and the Unix time at which it became active.

    This does not take the writer lock of `directory`. Return None if there is no activity file, or
    if the file names a process on this host that has exited. Return ("computer", now) if the file
    is malformed or the process is inaccessible.
    """
    try:
        activity_path = directory / ACTIVITY_FILE
        text, start_timestamp = activity_path.read_text("utf-8"), activity_path.stat().st_mtime
        component, process_id, host = text.split(" ", 2)
        is_local_host = host == socket.gethostname()
        has_exited = (
            is_local_host and psutil.Process(int(process_id)).status() == psutil.STATUS_ZOMBIE
        )
    except OSError, psutil.NoSuchProcess:
        return None
    except ValueError, psutil.AccessDenied:  # Malformed file, or another user's process.
        return "computer", time.time()
    return None if has_exited else (component, start_timestamp)
