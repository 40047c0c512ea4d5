"""The schema of a run's journal: a header, then one entry per batch and per decision."""

import base64
import platform
import uuid
from datetime import UTC, datetime
from importlib.metadata import version
from pathlib import Path
from typing import Annotated, Literal, Self

import numpy as np
from pydantic import (
    Field,
    PositiveFloat,
    PositiveInt,
    TypeAdapter,
)

from rydctl import __version__
from rydctl.common.arrays import Bits
from rydctl.common.model import Document, Model
from rydctl.corrections.results import Measured
from rydctl.execution.journal import Journal
from rydctl.execution.pinning import Pinning
from rydctl.execution.run_result import RunResult
from rydctl.execution.settings import Settings
from rydctl.sequences.pulses import Pulses
from rydctl.sequences.sequence import Sequence
from rydctl.sequences.shots import Shots
from rydctl.sim.lab import Lab

BatchRole = Literal["reference", "search", "compare_start", "compare_candidate", "final", "probe"]
StopCause = Literal["shots", "time", "cost", "stalled", "converged"]

INITIAL_SEQUENCE_ROLES: tuple[BatchRole, ...] = ("reference", "compare_start")
"""The roles of the batches that execute the initial sequence before the final shots."""
JOURNAL_FILE = "journal.jsonl"
RUN_FILE = "run.h5"
SEQUENCE_FILE = "sequence.json"
_RECORDED_LIBRARIES = ("numpy", "scipy", "numba", "cmaes", "h5py", "qutip")


def get_library_versions() -> dict[str, str]:
    """Return the versions of Python, rydctl and the numerical libraries, by name."""
    return {"python": platform.python_version(), "rydctl": __version__} | {
        name: version(name) for name in _RECORDED_LIBRARIES
    }


def format_current_time() -> str:
    """Return the current UTC time in ISO 8601 format, to the second."""
    return datetime.now(UTC).isoformat(timespec="seconds")


class Header(Document):
    """The first line of a run's journal. `start` is the initial sequence."""

    format: Literal["rydctl-journal"] = "rydctl-journal"
    version: Literal[1, 2, 3] = 3
    run_id: str = Field(default_factory=lambda: uuid.uuid4().hex)
    started_at: str
    versions: dict[str, str]
    settings: Settings
    start: Sequence
    pinning: Pinning | None = Field(
        None, description="The complete problem, if each sequence encodes only a part of it"
    )


class PackedShots(Model):
    """Shots as Base64 arrays: eight bits per byte, and photon counts as little-endian float64."""

    count: PositiveInt
    atoms: PositiveInt
    bits: str
    filled: str
    photons: str | None = None
    draws: tuple[int, ...] | None = None

    @classmethod
    def from_shots(cls, shots: Shots) -> Self:
        bits, filled = (
            _encode_base64(np.packbits(image).tobytes()) for image in (shots.bits, shots.filled)
        )
        photons = (
            None if shots.photons is None else _encode_base64(shots.photons.astype("<f8").tobytes())
        )
        shot_count, atom_count = shots.bits.shape
        return cls(
            count=shot_count,
            atoms=atom_count,
            bits=bits,
            filled=filled,
            photons=photons,
            draws=None if shots.draws is None else shots.draws.tolist(),
        )

    def to_shots(self) -> Shots:
        photons = None
        if self.photons is not None:
            flat_photons = np.frombuffer(base64.b64decode(self.photons), "<f8")
            photons = flat_photons.reshape(self.count, 2, self.atoms)
        return Shots(
            self._decode_bit_array(self.bits),
            self._decode_bit_array(self.filled).astype(np.bool_),
            photons,
            None if self.draws is None else np.array(self.draws),
        )

    def _decode_bit_array(self, base64_text: str) -> Bits:
        """Decode `base64_text` into bits of shape (shots, atoms)."""
        packed_bytes = np.frombuffer(base64.b64decode(base64_text), np.uint8)
        return np.unpackbits(packed_bytes, count=self.count * self.atoms).reshape(
            self.count, self.atoms
        )


def _encode_base64(data: bytes) -> str:
    return base64.b64encode(data).decode("ascii")


class Batch(Model):
    """The journal entry of one batch of shots.

    `as_sent` holds the backend's original bits if a calibration reclassified the photon counts.
    """

    kind: Literal["batch"] = "batch"
    role: BatchRole
    job_id: str
    seed: int
    elapsed_s: float
    duration_s: float
    pulses: Pulses | None
    shots: PackedShots
    as_sent: PackedShots | None = None
    kept: int
    flagged: bool
    energy: tuple[float, float] | None
    objective: tuple[float, float] | None
    backend: str | None = None
    simulated: bool | None = None
    sequence: Sequence | None = Field(
        None, description="The sequence, unless it is the initial sequence with `pulses` applied"
    )
    held: str | None = Field(
        None, description="In a pinned run, the fixed bits of the vertices that have no atom"
    )


class ResumeEntry(Model):
    """A resume of the run. `reopens` cancels a termination that a smaller budget caused."""

    kind: Literal["resumed"] = "resumed"
    at: str
    versions: dict[str, str]
    settings: Settings
    reopens: bool


class RestartEntry(Model):
    """A restart from `pulses`, because the optimiser could not reproduce its recorded steps."""

    kind: Literal["restarted"] = "restarted"
    pulses: Pulses


class FieldRestrictionEntry(Model):
    """A restriction of later pinned layouts to the fraction `share` of the field's width."""

    kind: Literal["narrowed"] = "narrowed"
    share: PositiveFloat


class Recommendation(Model):
    """The sequence that a model-based optimiser recommends, and the errors that it fitted.

    Attributes:
        gain: The predicted decrease in E, and its standard error.
    """

    sequence: Sequence
    gain: tuple[float, float] | None = None
    errors: dict[str, Measured]
    remarks: tuple[str, ...] = ()
    lab: Lab | None = None


class ErrorsFitted(Model):
    """The device errors fitted to the shots recorded so far."""

    kind: Literal["fitted"] = "fitted"
    errors: dict[str, Measured]


class SearchEnded(Model):
    """The end of the search, with its cause and the candidate pulses."""

    kind: Literal["search_ended"] = "search_ended"
    cause: StopCause
    candidate: Pulses
    advice: Recommendation | None = None

    def build_candidate_sequence(self, initial_sequence: Sequence) -> Sequence:
        """Return the recommended sequence, or else `initial_sequence` with `candidate` applied."""
        return (
            self.advice.sequence
            if self.advice
            else self.candidate.apply_to_sequence(initial_sequence)
        )


class SequenceSelected(Model):
    """The selection of the final sequence: the candidate if `improved`, else the initial one."""

    kind: Literal["chosen"] = "chosen"
    improved: bool


class ResultEntry(Model):
    """The completion of the run, with its result."""

    kind: Literal["finished"] = "finished"
    result: RunResult


Entry = Annotated[
    Batch
    | ResumeEntry
    | RestartEntry
    | FieldRestrictionEntry
    | ErrorsFitted
    | SearchEnded
    | SequenceSelected
    | ResultEntry,
    Field(discriminator="kind"),
]
_ENTRY_ADAPTER: TypeAdapter[Entry] = TypeAdapter(Entry)


def make_run_journal(directory: Path) -> Journal[Header, Entry]:
    """Return the `Journal` of the run in `directory`, without accessing the file."""
    return Journal(directory / JOURNAL_FILE, Header, _ENTRY_ADAPTER, f"rydctl resume {directory}")
