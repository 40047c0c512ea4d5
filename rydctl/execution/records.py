"""Experiment storage: a journal, a ledger of paid tasks, and the lock that guards both."""

import glob
import json
import os
import socket
import uuid
from collections.abc import Iterator
from contextlib import ExitStack, suppress
from datetime import UTC, datetime
from pathlib import Path
from typing import Any, Literal, NamedTuple, Self

from pydantic import AwareDatetime, TypeAdapter

from rydctl.common.bits import parse_bit_rows
from rydctl.common.errors import InputError, RydctlError, emit_warning
from rydctl.common.files import PathLike
from rydctl.common.messages import format_differences
from rydctl.common.model import Document, Model
from rydctl.execution.activity import ACTIVITY_FILE, ActiveComponent
from rydctl.execution.backends import check_same_shot_source
from rydctl.execution.directories import SHOTS_FILE, TASKS_FILE
from rydctl.execution.entries import PackedShots
from rydctl.execution.journal import Journal
from rydctl.execution.ledger_file import lock_record, open_ledger
from rydctl.execution.plan import Job
from rydctl.execution.settings import Settings
from rydctl.interop.cloud.ledger import Ledger
from rydctl.interop.cloud.task_queue import compute_sequence_digest
from rydctl.sequences.backend import Backend
from rydctl.sequences.device import Device, is_same_device, migrate_aquila_grid
from rydctl.sequences.sequence import Sequence
from rydctl.sequences.shots import Shots


class BatchResult(NamedTuple):
    """The job ID, seed, duration and shots of one acquired batch.

    `raw_shots` is the backend's output. `shots` is that output reclassified with the calibration's
    photon-count thresholds, if there are any.
    """

    job_id: str
    seed: int | None
    duration_s: float
    shots: Shots
    raw_shots: Shots


class Record:
    """The storage interface of the runner. This base class keeps its batches in memory only.

    Attributes:
        job_id_prefix: The prefix of each job ID.
        replays_jobs: Whether a resumed plan restarts and receives the recorded shots for the jobs
            that it repeats. If False, the plan restores its state from the journal's entries.
        device: The profile for which the recorded jobs were planned, if it must not change.
    """

    replays_jobs = True
    device: Device | None = None

    def __init__(self) -> None:
        self.job_id_prefix = uuid.uuid4().hex
        self._jobs: list[tuple[Sequence, Shots]] = []

    def attach_backend(self, backend: Backend, backend_name: str) -> None:
        """Bind the record to `backend`, or raise `InputError` if its shots cannot be added.

        The base class accepts every backend.
        """

    def open_ledger(self) -> Ledger:
        return Ledger()

    def iter_batches(self) -> Iterator[tuple[str, PackedShots]]:
        """Yield the sequence digest and the shots of each recorded batch."""
        return iter(())

    def list_jobs(self) -> list[tuple[Sequence, Shots]]:
        return self._jobs

    def append_batch(self, job: Job, batch_result: BatchResult, settings: Settings) -> None:
        self._jobs.append((job.sequence, batch_result.shots))

    def append_decision(self, decision: Any) -> None:
        """Record a decision that the plan yielded."""

    def set_activity(self, component: ActiveComponent | None) -> None:
        """Publish the active component for the live page. None clears it."""


class JournalRecord[HeaderT: Document, EntryT: Model](Record):
    """A record backed by a journal file, and locked while used as a context manager.

    If an `InputError` occurs before any entry or task is recorded, the newly created files and
    directories are removed.
    """

    def __init__(self, journal: Journal[HeaderT, EntryT], ledger_path: Path) -> None:
        super().__init__()
        self.journal = journal
        self.ledger_path = ledger_path
        self.directory = ledger_path.parent
        self._is_journal_created = False

    def __enter__(self) -> Self:
        with ExitStack() as stack:
            for directory in (*reversed(self.directory.parents), self.directory):
                if not directory.exists():
                    stack.callback(_remove_directory_if_empty, directory)
            stack.enter_context(lock_record(self.ledger_path))
            self.set_activity("computer")
            stack.callback(self.set_activity, None)
            self.is_new = not self.journal.path.exists()
            self._prepare_journal()
            self._exit_stack = stack.pop_all()
        return self

    def __exit__(self, error_type: object, error: BaseException | None, traceback: object) -> None:
        with self._exit_stack:
            if self._is_journal_created and isinstance(error, InputError):
                self.discard_if_empty()

    def set_activity(self, component: ActiveComponent | None) -> None:
        if self.ledger_path.name != TASKS_FILE:  # The directory is shared with other files.
            return
        with suppress(OSError):  # The activity file is optional and must not fail an experiment.
            if component is None:
                (self.directory / ACTIVITY_FILE).unlink()
            else:
                # Replace atomically, so that a kill cannot leave a file without a process id.
                temporary_path = self.directory / f"{ACTIVITY_FILE}.new"
                temporary_path.write_text(
                    f"{component} {os.getpid()} {socket.gethostname()}", "utf-8"
                )
                temporary_path.replace(self.directory / ACTIVITY_FILE)

    def _prepare_journal(self) -> None:
        """Remove the partial files and the incomplete entry that a killed process may leave.

        Raise `InputError` if an existing journal has no valid header.
        """
        remove_partial_files(self.journal.path)
        if not self.is_new:
            self.journal.read_header()
            self.journal.truncate_partial_entry()

    def open_ledger(self) -> Ledger:
        return open_ledger(self.ledger_path, load_existing=not self.is_new)

    def iter_entries(self) -> Iterator[EntryT]:
        return (
            self.journal.iter_entries() if self._is_journal_created or not self.is_new else iter(())
        )

    def create_journal(self, header: HeaderT) -> None:
        """Create the journal, replacing any existing one. Call it after the quote is approved."""
        self.journal.create_file(header, overwrite=True)
        self._is_journal_created = True

    def discard_if_empty(self) -> bool:
        """Delete the journal and the ledger if they hold no entry and no submitted task.

        Return whether they were deleted.
        """
        has_submitted_tasks = any(
            task.state != "not created" for task in open_ledger(self.ledger_path).tasks
        )
        if has_submitted_tasks or next(self.iter_entries(), None) is not None:
            return False
        self._is_journal_created = False
        self.journal.path.unlink(missing_ok=True)
        self.ledger_path.unlink(missing_ok=True)
        return True


def remove_partial_files(path: Path) -> None:
    """Delete the temporary files left by interrupted atomic writes of `path`."""
    for partial_path in path.parent.glob(
        f".{glob.escape(path.stem)}.????????.partial{path.suffix}"
    ):
        partial_path.unlink()


def _remove_directory_if_empty(directory: Path) -> None:
    with suppress(OSError):
        directory.rmdir()


class ShotsHeader(Document):
    """The first line of a NAME.shots.jsonl journal."""

    format: Literal["rydctl-calibration-shots"] = "rydctl-calibration-shots"
    version: Literal[1, 2] = 2
    created: AwareDatetime
    device: Device
    run_id: str | None = None
    backend: str | None = None
    simulated: bool | None = None


class RecordedJob(Model):
    """A journal entry with one sequence and its shots."""

    sequence: Sequence
    shots: PackedShots


class ShotsRecord(JournalRecord[ShotsHeader, RecordedJob]):
    """A record of sequences and their shots only, in NAME.shots.jsonl next to `out`."""

    def __init__(self, out: PathLike, resume_command: str = "the same call again") -> None:
        shots_path, ledger_path = (
            Path(out).with_name(f"{Path(out).stem}.{file_name}")
            for file_name in (SHOTS_FILE, TASKS_FILE)
        )
        super().__init__(
            Journal(shots_path, ShotsHeader, TypeAdapter(RecordedJob), resume_command), ledger_path
        )

    def _prepare_journal(self) -> None:
        if not self.is_new and b'"crc32"' not in (data := self.journal.path.read_bytes())[:20]:
            _migrate_v1_journal(self.journal, data)
        super()._prepare_journal()

    def attach_backend(self, backend: Backend, backend_name: str) -> None:
        new_header = ShotsHeader(
            created=datetime.now(UTC),
            device=backend.device,
            run_id=self.job_id_prefix,
            backend=backend_name,
            simulated=backend.simulated,
        )
        self._header = header = new_header if self.is_new else self.journal.read_header()
        self.device = header.device
        if not is_same_device(header.device, backend.device):
            differences = format_differences(
                dict(migrate_aquila_grid(header.device)),
                dict(migrate_aquila_grid(backend.device)),
                ("typical",),
            )
            raise InputError(
                f"The shots in {self.journal.path} were acquired on {header.device.name}, whose "
                f"profile differs from the current profile of {backend.device.name}: "
                f"{differences}. Discard them with --overwrite, or keep them: resume with the "
                "recorded profile, or pass another --out."
            )
        check_same_shot_source(
            header.backend or backend_name, header.simulated, backend, backend_name
        )
        self.job_id_prefix = f"calibration-{header.run_id}"

    def initialize_journal(self) -> ShotsHeader:
        """Return the header. For a new record, archive any old ledger and create the journal."""
        if self.is_new and (ledger_path := self.ledger_path).exists():
            archive_name = ledger_path.name.replace(
                TASKS_FILE, f"{uuid.uuid4().hex[:6]}.{TASKS_FILE}"
            )
            archive_path = ledger_path.rename(ledger_path.with_name(archive_name))
            emit_warning(f"The task ledger of an earlier experiment was moved to {archive_path}.")
        if self.is_new:
            self.create_journal(self._header)
        return self._header

    def iter_batches(self) -> Iterator[tuple[str, PackedShots]]:
        return (
            (compute_sequence_digest(entry.sequence), entry.shots) for entry in self.iter_entries()
        )

    def list_jobs(self) -> list[tuple[Sequence, Shots]]:
        return [(entry.sequence, entry.shots.to_shots()) for entry in self.iter_entries()]

    def append_batch(self, job: Job, batch_result: BatchResult, settings: Settings) -> None:
        self.journal.append(
            RecordedJob(sequence=job.sequence, shots=PackedShots.from_shots(batch_result.shots))
        )


def _migrate_v1_journal(journal: Journal[ShotsHeader, RecordedJob], data: bytes) -> None:
    """Rewrite a version 1 journal (plain JSON lines, one bitstring per shot) with checksums."""
    parsed_lines: list[Any] = []
    *complete_lines, last_line = data.split(b"\n")
    try:
        for line in filter(bytes.strip, complete_lines):
            parsed_lines.append(
                _parse_v1_job(json.loads(line))
                if parsed_lines
                else ShotsHeader.from_data(json.loads(line))
            )
        with suppress(ValueError):  # A crash may have truncated the last line.
            parsed_lines.append(_parse_v1_job(json.loads(last_line)))
        header = parsed_lines[0].replace(run_id=uuid.uuid4().hex)
    except (ValueError, LookupError, TypeError, RydctlError) as error:
        raise InputError(
            f"Line {len(parsed_lines) + 1} of {journal.path} is invalid: "
            f"{str(error).rstrip('.')}. Restore the file from a backup, or restart with "
            "--overwrite."
        ) from None
    journal.create_file(header, *parsed_lines[1:], overwrite=True)


def _parse_v1_job(job_data: dict[str, Any]) -> RecordedJob:
    sequence = Sequence.from_data(job_data["sequence"])
    bits, filled = (parse_bit_rows(job_data[name], sequence.size) for name in ("bits", "filled"))
    return RecordedJob(
        sequence=sequence, shots=PackedShots.from_shots(Shots(bits, filled, job_data["photons"]))
    )
