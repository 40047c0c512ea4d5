"""The thread count, and a thread-pool map for independent evolutions."""

import os
import threading
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor

from rydctl.common.errors import InputError

_thread_state = threading.local()


def get_thread_count() -> int:
    """Return the number of threads to use: `RYDCTL_THREADS` if it is set, or else the CPU count.

    Return 1 within a `map_parallel` worker. Raises `InputError` if `RYDCTL_THREADS` is set and is
    not a positive integer.
    """
    if getattr(_thread_state, "is_worker", False):
        return 1
    setting = os.environ.get("RYDCTL_THREADS", "").strip()
    if not setting:
        return os.process_cpu_count() or 1
    if not setting.isdecimal() or int(setting) < 1:
        raise InputError(
            f"RYDCTL_THREADS is {setting!r}. Set it to an integer of at least 1, "
            "or unset it to use every core."
        )
    return int(setting)


def map_parallel[Item, Result](
    function: Callable[[Item], Result], items: Iterable[Item]
) -> list[Result]:
    """Return `[function(item) for item in items]`, computed on a thread pool.

    Calls run in parallel only while `function` releases the GIL, as the compiled kernels do.
    """
    item_list = list(items)
    worker_count = min(get_thread_count(), len(item_list))
    if worker_count <= 1:
        return [function(item) for item in item_list]
    with ThreadPoolExecutor(worker_count, initializer=_mark_worker_thread) as pool:
        return list(pool.map(function, item_list))


def _mark_worker_thread() -> None:
    _thread_state.is_worker = True
