"""Scan journal: a header with all planned jobs, followed by one entry per completed job."""

from collections import deque
from collections.abc import Iterator
from pathlib import Path
from typing import Literal

from pydantic import Field, NonNegativeInt, PositiveInt, TypeAdapter

from rydctl.common.files import PathLike
from rydctl.common.model import Document, Model
from rydctl.execution.backends import check_same_shot_source
from rydctl.execution.directories import SCAN_FILE, TASKS_FILE, check_directory_unused
from rydctl.execution.entries import PackedShots, format_current_time
from rydctl.execution.journal import Journal
from rydctl.execution.plan import Job
from rydctl.execution.records import BatchResult, JournalRecord
from rydctl.execution.settings import Settings
from rydctl.experiments.scan.plan import Grid
from rydctl.interop.cloud.task_queue import compute_sequence_digest
from rydctl.sequences.backend import Backend
from rydctl.sequences.sequence import Sequence


class ScanHeader(Document):
    """Header of a scan journal, with the settings, the grid and all planned jobs."""

    format: Literal["rydctl-scan-journal"] = "rydctl-scan-journal"
    version: Literal[1, 2] = 2
    run_id: str
    started_at: str
    versions: dict[str, str]
    settings: Settings
    grid: Grid
    sequences: tuple[Sequence, ...] = Field(description="One sequence per grid point")
    jobs: tuple[tuple[NonNegativeInt, PositiveInt], ...] = Field(
        description="Point index and shot count of each job, in execution order"
    )


class ScanEntry(Model):
    """The shots of one job, with the backend and the cost limit that applied to it."""

    point: NonNegativeInt
    job_id: str
    at: str
    shots: PackedShots
    backend: str
    keys: str | None
    max_cost: float | None


def create_scan_journal(directory: PathLike) -> Journal[ScanHeader, ScanEntry]:
    path = Path(directory) / SCAN_FILE
    return Journal(path, ScanHeader, TypeAdapter(ScanEntry), f"rydctl scan {directory}")


class ScanRecord(JournalRecord[ScanHeader, ScanEntry]):
    """Record of a scan. `stored_header` is the header of an existing journal, or None."""

    def __init__(self, directory: Path) -> None:
        super().__init__(create_scan_journal(directory), directory / TASKS_FILE)
        self.stored_header: ScanHeader | None = None

    def _prepare_journal(self) -> None:
        super()._prepare_journal()
        if self.is_new:
            check_directory_unused(self.directory, "scan")
        else:
            self.stored_header = self.journal.read_header()

    def read_latest_settings(self) -> Settings:
        """Return the stored settings with `backend`, `keys` and `max_cost` of the last job."""
        assert self.stored_header is not None
        settings = self.stored_header.settings
        for last_entry in deque(self.iter_entries(), 1):
            return settings.replace(
                backend=last_entry.backend, keys=last_entry.keys, max_cost=last_entry.max_cost
            )
        return settings

    def attach_backend(self, backend: Backend, backend_name: str) -> None:
        """On resume, restore the job ID prefix and reject a mix of simulated and hardware shots."""
        if self.stored_header is not None:
            self.job_id_prefix = self.stored_header.run_id
            settings = self.stored_header.settings
            check_same_shot_source(settings.backend, settings.simulated, backend, backend_name)

    def iter_batches(self) -> Iterator[tuple[str, PackedShots]]:
        """Iterate over the sequence digest and the shots of each recorded job."""
        sequences = self.stored_header.sequences if self.stored_header else ()
        return (
            (compute_sequence_digest(sequences[entry.point]), entry.shots)
            for entry in self.iter_entries()
        )

    def append_batch(self, job: Job, batch_result: BatchResult, settings: Settings) -> None:
        entry = ScanEntry(
            point=job.label,
            job_id=batch_result.job_id,
            at=format_current_time(),
            shots=PackedShots.from_shots(batch_result.shots),
            backend=settings.backend,
            keys=settings.keys,
            max_cost=settings.max_cost,
        )
        self.journal.append(entry)
