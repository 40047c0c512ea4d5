"""File names in an experiment's output directory, and checks of the directory's contents."""

from pathlib import Path
from typing import Literal

from rydctl.common.errors import InputError
from rydctl.common.files import PathLike, check_writable
from rydctl.execution.entries import JOURNAL_FILE, RUN_FILE, SEQUENCE_FILE

ExperimentType = Literal["run", "scan"]
SCAN_FILE = "scan.jsonl"
TABLE_FILE = "scan.csv"
PLOT_FILE = "scan.png"
TASKS_FILE = "tasks.jsonl"
SHOTS_FILE = "shots.jsonl"
_OUTPUT_FILES_BY_TYPE = {"run": (SEQUENCE_FILE, "report.html"), "scan": (TABLE_FILE, PLOT_FILE)}


def detect_experiment_type(directory: PathLike) -> ExperimentType | None:
    """Return the type of the experiment in `directory`, or None if there is none.

    A directory with both journals, which an earlier release could create, counts as a run.
    """
    if (Path(directory) / JOURNAL_FILE).is_file():
        return "run"
    return "scan" if (Path(directory) / SCAN_FILE).is_file() else None


def check_directory_unused(directory: PathLike, experiment_type: ExperimentType) -> None:
    """Raise `InputError` if `directory` is not writable or holds an experiment or its outputs."""
    for file_name in (
        JOURNAL_FILE,
        SCAN_FILE,
        RUN_FILE,
        TASKS_FILE,
        *_OUTPUT_FILES_BY_TYPE[experiment_type],
    ):
        if (Path(directory) / file_name).exists():
            raise InputError(
                f"{directory} already contains {file_name}, and a {experiment_type} never "
                "overwrites files. Choose another directory, or resume the existing "
                f"{detect_experiment_type(directory) or 'run'} with `rydctl resume {directory}`."
            )
    check_writable(Path(directory) / JOURNAL_FILE)
