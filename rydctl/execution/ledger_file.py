"""File storage for the ledger of paid tasks, and the lock that it shares with the journal."""

from contextlib import AbstractContextManager
from pathlib import Path
from typing import Literal

from pydantic import TypeAdapter

from rydctl.common.errors import InputError
from rydctl.common.model import Document
from rydctl.execution.directories import SHOTS_FILE, TASKS_FILE
from rydctl.execution.journal import Journal
from rydctl.execution.locking import acquire_writer_lock
from rydctl.interop.cloud.ledger import Ledger, LedgerEntry, TaskIdEntry

_LEDGER_ENTRY_ADAPTER: TypeAdapter[LedgerEntry] = TypeAdapter(LedgerEntry)


def lock_record(ledger_path: Path) -> AbstractContextManager[None]:
    """Return the writer lock shared by the ledger at `ledger_path` and its journal."""
    prefix = ledger_path.name.removesuffix(TASKS_FILE)
    lock_name = f".{prefix}{SHOTS_FILE}.lock" if prefix else ".lock"
    return acquire_writer_lock(ledger_path.with_name(lock_name), f"in {ledger_path.parent}")


class TasksHeader(Document):
    """The first line of a ledger file."""

    format: Literal["rydctl-tasks"] = "rydctl-tasks"
    version: Literal[1, 2] = 2


def open_ledger(path: Path, *, load_existing: bool = True) -> Ledger:
    """Return a `Ledger` that is stored at `path`.

    The file is created or modified only when an entry is added. The first such write also removes
    an incomplete last line and upgrades the format version. If `load_existing` is False, the
    `Ledger` starts empty, but existing entries stay in the file.
    """
    journal = Journal(path, TasksHeader, _LEDGER_ENTRY_ADAPTER, f"rydctl tasks {path}")
    should_load = load_existing and path.is_file()
    if should_load:
        journal.read_header()
    is_file_normalized = False

    def write_entry(entry: LedgerEntry) -> None:
        nonlocal is_file_normalized
        if not (is_file_normalized and path.is_file()):
            existing_entries = list(journal.iter_entries()) if path.is_file() else []
            journal.create_file(TasksHeader(), *existing_entries, overwrite=True)
        is_file_normalized = False
        journal.append(entry)
        is_file_normalized = True

    return Ledger(journal.iter_entries() if should_load else (), write_entry, str(path))


def load_task_ledger(source_path: Path, recovered_task_id: str | None = None) -> Ledger:
    """Load the ledger from `source_path`, a run directory or a ledger file.

    `recovered_task_id`, if passed, resolves the first submission that received no response, and is
    written to the ledger. It is the ID of the task that was created, or "none" if no task was
    created. Raise `InputError` if there is no ledger, or if the ID cannot be recorded.
    """
    path = source_path / TASKS_FILE if source_path.is_dir() else source_path
    if not path.is_file():
        raise InputError(
            f"{path} does not exist. Only a run that has submitted a paid task has a ledger. "
            "Check the path."
        )
    if recovered_task_id is None:
        return open_ledger(path)
    with lock_record(path):
        ledger = open_ledger(path)
        if not (unanswered_tasks := ledger.filter_by_state("unanswered")):
            raise InputError(f"{path} has no unanswered submission. Omit --found.")
        if not recovered_task_id.strip():
            raise InputError(
                f"Task ID {recovered_task_id!r} is empty. Pass the task's ID to --found, or none "
                "if no task was created."
            )
        if any(task.id == recovered_task_id for task in ledger.tasks):
            raise InputError(
                f"Task ID {recovered_task_id!r} is already recorded. Pass an ID that is not in "
                f"{path}."
            )
        ledger.add_entry(
            TaskIdEntry(
                number=unanswered_tasks[0].index,
                id=None if recovered_task_id == "none" else recovered_task_id,
            )
        )
    return ledger
