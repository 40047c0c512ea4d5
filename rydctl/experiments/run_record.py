"""Persistent record of a run: its journal, its replayed state and its HDF5 file."""

import time
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

from rydctl.common.errors import BackendError, RydctlError, emit_warning
from rydctl.common.files import PathLike
from rydctl.execution import hdf5
from rydctl.execution.backends import check_same_shot_source
from rydctl.execution.directories import TASKS_FILE, check_directory_unused
from rydctl.execution.entries import (
    JOURNAL_FILE,
    RUN_FILE,
    SEQUENCE_FILE,
    Batch,
    Entry,
    Header,
    PackedShots,
    make_run_journal,
)
from rydctl.execution.plan import Job
from rydctl.execution.records import BatchResult, JournalRecord, remove_partial_files
from rydctl.execution.settings import Settings
from rydctl.experiments.loop.run_state import RunState
from rydctl.experiments.pinned.state import PinnedState
from rydctl.sequences.backend import Backend
from rydctl.sequences.pulses import Pulses
from rydctl.sequences.shots import Shots

# Persistently low filling indicates a loading failure, so the run aborts after this many batches.
_MAX_CONSECUTIVE_RETAKES = 8
# Interval between HDF5 rewrites, in units of the last rewrite's duration. It bounds the fraction
# of the run time that rewrites take.
_REWRITE_INTERVAL_FACTOR = 20.0


class RunRecord(JournalRecord[Header, Entry]):
    """Record that applies each replayed or new entry to `state`, from which the plan continues.

    With `must_be_new`, entering the record rejects a `directory` that is already in use.
    """

    replays_jobs = False

    def __init__(self, directory: PathLike, *, must_be_new: bool = True) -> None:
        super().__init__(make_run_journal(Path(directory)), Path(directory) / TASKS_FILE)
        self._must_be_new = must_be_new
        self._next_rewrite_time_s = 0.0

    def _prepare_journal(self) -> None:
        if self._must_be_new:  # Another process may have used the directory since the first check.
            check_directory_unused(self.directory, "run")
        for name in (RUN_FILE, SEQUENCE_FILE):
            remove_partial_files(self.directory / name)
        super()._prepare_journal()

    def replay_journal(self, header: Header) -> RunState:
        """Build `state` from `header` and the recorded entries, and return it."""
        self.job_id_prefix = header.run_id
        self.state: RunState = PinnedState(header) if header.pinning else RunState(header)
        for entry in self.iter_entries():
            self.state.apply_entry(entry)
        return self.state

    def attach_backend(self, backend: Backend, backend_name: str) -> None:
        """Reject a backend that would mix simulated and hardware shots in a resumed run."""
        if not self.is_new:
            stored_settings = self.state.settings
            check_same_shot_source(
                stored_settings.backend, stored_settings.simulated, backend, backend_name
            )

    def iter_batches(self) -> Iterator[tuple[str, PackedShots]]:
        """Iterate over the job ID prefix and the shots of each recorded batch."""
        batches = (entry for entry in self.iter_entries() if isinstance(entry, Batch))
        return ((batch.job_id.partition("-")[0], batch.shots) for batch in batches)

    def append_decision(self, decision: Entry) -> None:
        """Append `decision` to the journal and apply it to `state`."""
        self.journal.append(decision)
        self.state.apply_entry(decision)

    def append_batch(self, job: Job, batch_result: BatchResult, settings: Settings) -> None:
        """Assess and record a batch, and refresh run.h5.

        Raise `BackendError`, after recording, at every `_MAX_CONSECUTIVE_RETAKES` consecutive
        batches that are flagged for low filling.
        """
        state = self.state
        raw_shots = Shots(batch_result.raw_shots.bits, batch_result.raw_shots.filled)
        is_flagged, energy, objective = state.assess_batch(
            job.label, job.sequence, batch_result.shots
        )
        sequence, fixed_bitstring = state.get_batch_sequence_fields(job.sequence)
        batch = Batch(
            role=job.label,
            job_id=batch_result.job_id,
            seed=batch_result.seed,
            elapsed_s=state.budget.elapsed_s,
            duration_s=batch_result.duration_s,
            pulses=Pulses.from_sequence(job.sequence) if job.sequence.protocol else None,
            shots=PackedShots.from_shots(batch_result.shots),
            as_sent=None if settings.calibration is None else PackedShots.from_shots(raw_shots),
            kept=len(batch_result.shots.kept()),
            flagged=is_flagged,
            energy=energy,
            objective=objective,
            backend=settings.backend,
            simulated=settings.simulated,
            sequence=sequence,
            held=fixed_bitstring,
        )
        self.append_decision(batch)
        self.refresh_hdf5_file()
        if (
            is_flagged
            and state.filling_monitor.consecutive_flagged_count % _MAX_CONSECUTIVE_RETAKES == 0
        ):
            raise BackendError(
                f"{_MAX_CONSECUTIVE_RETAKES} consecutive batches had too few filled sites; in the "
                f"last, {batch.kept} of {job.shots} shots had all sites filled. Fix the atom "
                f"loading, then run `rydctl resume {self.directory}`."
            )

    def discard_if_empty(self) -> bool:
        """Delete the journal, ledger and run.h5 if the record is empty; return whether it was."""
        if is_empty := super().discard_if_empty():
            (self.directory / RUN_FILE).unlink(missing_ok=True)
        return is_empty

    def refresh_hdf5_file(self, *, force: bool = False) -> None:
        """Rewrite run.h5 if the rewrite interval has elapsed or `force` is set.

        A write error is ignored, because the journal holds all the data.
        """
        if (start_time_s := time.monotonic()) >= self._next_rewrite_time_s or force:
            # Windows cannot replace a file while a notebook holds it open.
            with suppress(RydctlError):
                hdf5.write_run_file(self.directory / RUN_FILE, self.journal)
            self._next_rewrite_time_s = time.monotonic() + _REWRITE_INTERVAL_FACTOR * (
                time.monotonic() - start_time_s
            )

    def write_hdf5_file(self) -> None:
        """Rewrite run.h5, and emit a warning if that fails."""
        try:
            hdf5.write_run_file(self.directory / RUN_FILE, self.journal)
        except RydctlError as error:
            emit_warning(
                f"{RUN_FILE} is out of date, but {JOURNAL_FILE} contains every shot. Close any "
                f"program that has it open and run `rydctl resume {self.directory}`. ({error})"
            )
