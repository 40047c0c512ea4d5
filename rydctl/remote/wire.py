"""The message types, limits and encoding of the protocol in docs/wire-protocol.md."""

import math
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import Field
from pydantic_core import from_json, to_json

from rydctl.common.display import format_count
from rydctl.common.errors import BackendError, LimitError
from rydctl.common.model import Model
from rydctl.sequences.device import Device
from rydctl.sequences.phase import find_phase_jumps
from rydctl.sequences.sequence import LightShift, Sequence
from rydctl.sequences.shots import Shots

# The protocol version, sent as the key `rydctl` of every message.
VERSION = 1
# Bounds the memory and time that the server spends on parsing one request.
MAX_REQUEST_BYTES = 4 << 20
# libzmq disconnects on a larger frame, which a client sees as a timeout. Between the two limits,
# the server can still reply with a "too_large" error.
MAX_FRAME_BYTES = 32 << 20
# Shots × atoms per job. The photon counts take 16 bytes per reading, and must fit in one frame.
MAX_READINGS = 1_000_000
# In characters. Bounds the request IDs, job IDs and notes that a client can send.
MAX_ID_LENGTH = 256
# The longest time for which a client may ask the server to defer the reply to `poll`.
_MAX_WAIT_S = 5.0
Header = dict[str, Any]
JobState = Literal["queued", "running", "done", "aborted", "failed"]
UNFINISHED_STATES = ("queued", "running")
_DTYPES_BY_ARRAY_NAME: dict[str, np.dtype[Any]] = {
    "bits": np.dtype("uint8"),
    "filled": np.dtype("uint8"),
    "photons": np.dtype("<f8"),
}


class RequestRejectedError(BackendError):
    """An error reply from the server. `code` is the error code of the wire protocol."""

    def __init__(self, code: str, message: str) -> None:
        super().__init__(code, message)
        self.code = code
        self.message = message

    def __str__(self) -> str:
        return f"The server rejected the request ({self.code}): {self.message}"


class Program(Model):
    """The fields of a sequence that are sent to a server, without the problem and the labels."""

    positions_um: tuple[tuple[float, ...], ...]
    times_us: tuple[float, ...]
    rabi_mhz: tuple[float, ...]
    detuning_mhz: tuple[float, ...]
    light_shifts: tuple[LightShift, ...] = ()
    phase_rad: tuple[float, ...] | None = None

    @classmethod
    def serialize_sequence(cls, sequence: Sequence) -> Header:
        """Return the fields of `sequence` for a `submit` request.

        A constant `phase_rad` is omitted: it has no effect, and a server without phase support
        would reject the key.
        """
        excluded_fields = set() if len(find_phase_jumps(sequence.phase_rad)) else {"phase_rad"}
        return sequence.model_dump(include=cls.model_fields.keys() - excluded_fields)

    def to_sequence(self, device: Device) -> Sequence:
        """Build and validate the `Sequence` on `device`, with the atom indices as labels."""
        # Full validation allocates atoms × atoms and atoms × times arrays, so bound both first.
        max_time_point_count = round(device.max_duration_us * 1e3 / device.clock_ns) + 1
        for quantity_name, count, limit in (
            ("atoms", len(self.positions_um), device.max_atoms),
            ("time points", len(self.times_us), max_time_point_count),
        ):
            if count > limit:
                raise LimitError(
                    f"The sequence has {count} {quantity_name}; the limit of {device.name} is "
                    f"{limit}. Use fewer."
                )
        labels = [str(atom_index) for atom_index in range(len(self.positions_um))]
        with np.errstate(all="ignore"):
            return Sequence.from_data({**dict(self), "device": device, "labels": labels})


class JobRequest(Model):
    """The fields of a `fetch` or `abort` request."""

    job: Annotated[str, Field(min_length=1, max_length=MAX_ID_LENGTH)]


class PollRequest(JobRequest):
    """The fields of a `poll` request."""

    wait_s: Annotated[float, Field(ge=0, le=_MAX_WAIT_S)] = 0.0


class SubmitRequest(JobRequest):
    """The fields of a `submit` request."""

    server: str
    expires_s: float
    sequence: Program
    shots: Annotated[int, Field(strict=True, ge=1)]
    seed: Annotated[int, Field(strict=True, ge=0)] | None = None
    note: Annotated[str, Field(max_length=MAX_ID_LENGTH)] = ""


def reject_phase_changes(sequence: Sequence) -> None:
    """Raise `LimitError` if `sequence` has phase jumps, for a server without phase support."""
    if len(find_phase_jumps(sequence.phase_rad)):
        raise LimitError(
            "The sequence changes the drive phase, which this server does not support. Omit "
            "phase_rad, or add a load_phase method to the server's driver. "
            f"phase_rad ranges from {min(sequence.phase_rad or (0.0,)):g} to "
            f"{max(sequence.phase_rad or (0.0,)):g} rad, and must be constant."
        )


def encode_header(header: Header) -> bytes:
    """Encode `header` and the protocol version as UTF-8 JSON."""
    # pydantic_core serialises waveforms six times as fast as the standard library.
    return to_json({"rydctl": VERSION, **header})


def decode_header(frame: bytes) -> Header:
    """Decode the JSON object in `frame`. Raise `ValueError` for any other content."""
    header = from_json(frame, cache_strings="keys")
    if not isinstance(header, dict):
        raise ValueError(f"got a value of type {type(header).__name__}")
    return header


def compute_max_shots_per_job(device: Device, atom_count: int, max_readings: int) -> int:
    """Return the shot limit of one job, from `max_readings` and `device.max_shots_per_job`."""
    max_shot_count = max(max_readings // atom_count, 1)
    return min(max_shot_count, device.max_shots_per_job or max_shot_count)


def pack_shots(shots: Shots) -> tuple[list[Header], list[bytes]]:
    """Return a header (name, dtype, shape) and a binary frame for each array of `shots`."""
    arrays = {
        name: values
        for name in _DTYPES_BY_ARRAY_NAME
        if (values := getattr(shots, name)) is not None
    }
    return (
        [
            {"name": name, "dtype": _DTYPES_BY_ARRAY_NAME[name].name, "shape": values.shape}
            for name, values in arrays.items()
        ],
        [values.astype(_DTYPES_BY_ARRAY_NAME[name]).tobytes() for name, values in arrays.items()],
    )


def unpack_shots(
    array_headers: list[Header], frames: list[bytes], shot_count: int, atom_count: int
) -> Shots:
    """Decode the arrays of a `fetch` reply, checking them against the requested shape."""
    if len(array_headers) != len(frames):
        raise BackendError(
            f"The reply has {format_count(len(array_headers), 'array header')} but "
            f"{format_count(len(frames), 'data frame')}. "
            "Check the server against docs/wire-protocol.md."
        )
    arrays = {}
    for array_header, frame in zip(array_headers, frames, strict=True):
        name = str(array_header.get("name"))
        if name not in _DTYPES_BY_ARRAY_NAME:
            continue
        dtype = _DTYPES_BY_ARRAY_NAME[name]
        shape = [shot_count, 2, atom_count] if name == "photons" else [shot_count, atom_count]
        expected = (dtype.name, shape, math.prod(shape) * dtype.itemsize)
        if (
            actual := (array_header.get("dtype"), array_header.get("shape"), len(frame))
        ) != expected:
            raise BackendError(
                f"The server sent the array {name} with (dtype, shape, bytes) = {actual}; "
                f"expected {expected}. Check the server against docs/wire-protocol.md."
            )
        arrays[name] = np.frombuffer(frame, dtype).reshape(shape).copy()
    if missing_names := {"bits", "filled"} - set(arrays):
        raise BackendError(
            f"Required arrays are missing from the reply: {', '.join(sorted(missing_names))}. "
            "Check the server against docs/wire-protocol.md."
        )
    return Shots(arrays["bits"], arrays["filled"], arrays.get("photons"))
