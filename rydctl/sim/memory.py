"""Memory requirements of state-vector simulation, and detection of the available memory."""

from pathlib import Path

import psutil

from rydctl.common.display import format_count
from rydctl.common.errors import InputError

SIMULATION_BYTES_PER_STATE = 56
"""Per basis state: a complex128 state with its tables, two distributions and two metric tables."""

GRADIENT_BYTES_PER_STATE = 64
"""Per basis state: a state, its costate, the gradient by basis state, and two metric tables."""

_MAX_UNCHECKED_BYTES = 1 << 26  # Up to 64 MiB, skip the cost of querying the operating system.
_CGROUP_ROOT_DIRECTORY = Path("/sys/fs/cgroup")  # Mount point of the Linux control groups.
_PROCESS_CGROUP_PATH = Path("/proc/self/cgroup")  # Lists the control groups of this process.


def check_state_vector_memory(
    atom_count: int, *, bytes_per_state: int = SIMULATION_BYTES_PER_STATE, copy_count: int = 1
) -> None:
    """Raise `InputError` unless `copy_count`·`bytes_per_state`·2^`atom_count` bytes are free.

    A requirement of up to `_MAX_UNCHECKED_BYTES` is always accepted.
    """
    required_bytes = copy_count * bytes_per_state << int(atom_count)
    if required_bytes <= _MAX_UNCHECKED_BYTES or required_bytes <= (
        available_bytes := get_available_bytes()
    ):
        return
    max_atom_count = (available_bytes // (copy_count * bytes_per_state)).bit_length() - 1
    thread_hint = " Set RYDCTL_THREADS=1 to run one evolution at a time." if copy_count > 1 else ""
    raise InputError(
        f"Simulating {atom_count} atoms needs {_format_byte_count(required_bytes)} of memory and "
        f"{_format_byte_count(available_bytes)} is available, enough for "
        f"{format_count(max(max_atom_count, 0), 'atom')}.{thread_hint} Use a smaller problem, "
        "more memory, or the default engine and optimizer, which need no state vector."
    )


def get_available_bytes() -> int:
    """Return the free memory, capped by any cgroup limit minus this process's resident size."""
    free_bytes: int = psutil.virtual_memory().available
    resident_bytes: int = psutil.Process().memory_info().rss
    return min(
        [free_bytes, *(max(limit - resident_bytes, 0) for limit in _read_cgroup_memory_limits())]
    )


def _read_cgroup_memory_limits() -> list[int]:
    """Return the Linux cgroup limits in bytes, as set by containers and cluster schedulers.

    The system's free memory does not reflect these limits.
    """
    try:
        cgroup_path = _PROCESS_CGROUP_PATH.read_text(encoding="utf-8").rpartition("::/")[2].strip()
        directories = (
            [Path(cgroup_path), *Path(cgroup_path).parents] if "\n" not in cgroup_path else [Path()]
        )
        limit_paths = [
            _CGROUP_ROOT_DIRECTORY / directory / "memory.max" for directory in directories
        ]
        limit_paths.append(_CGROUP_ROOT_DIRECTORY / "memory" / "memory.limit_in_bytes")
        limits = [path.read_text(encoding="ascii").strip() for path in limit_paths if path.exists()]
    except OSError:
        return []
    return [int(limit) for limit in limits if limit.isdecimal()]


def _format_byte_count(byte_count: int) -> str:
    """Format `byte_count` in GiB, as a power of two if it is 2^60 or more."""
    if byte_count.bit_length() > 60:
        return f"about 2^{byte_count.bit_length() - 31} GiB"
    return f"{byte_count / 2**30:,.1f} GiB"
