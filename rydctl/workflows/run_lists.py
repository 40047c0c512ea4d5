"""Listing and comparison of the runs and scans in a directory."""

import math
import os
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any

from rydctl.common.errors import InputError, RydctlError, emit_warning
from rydctl.common.files import PathLike, check_writable, write_text
from rydctl.report.description import (
    RAW_ENERGY_LABEL,
    RAW_SOLUTION_LABEL,
    Description,
    Quantity,
    TableRows,
    build_comparison_table,
)
from rydctl.report.rendering import render_page

if TYPE_CHECKING:
    from rydctl.execution.run import Run
    from rydctl.experiments.scan.result import ScanResult

Row = dict[str, Any]

# Subdirectory levels that `list_runs` searches, which bounds its time in a large tree.
_MAX_SEARCH_DEPTH = 3
# Maximum number of runs in one comparison; each adds a table column and a curve per plot.
_MAX_COMPARED_RUNS = 10
_ROW_KEYS = (
    "path",
    "kind",
    "state",
    "started_at",
    "problem",
    "atoms",
    "device",
    "duration_us",
    "backend",
    "simulated",
    "calibrated",
    "optimizer",
    "shots_used",
    "improved",
    "energy",
    "energy_error",
    "ratio",
    "ratio_error",
    "fidelity",
    "best",
    "best_cost",
    "optimum",
    "drifted",
    "elapsed_s",
    "message",
    "fidelity_error",
    "embedding",
    "energy_kind",
    "raw_energy",
    "raw_energy_error",
)


def list_runs(folder: PathLike = ".") -> list[Row]:
    """List the runs and scans in a directory and up to three levels below it, oldest first.

    Args:
        folder: The directory to search, without its hidden subdirectories. Default: the current
            directory.

    Returns:
        One dictionary per run or scan, as accepted by `pandas.DataFrame`, with `path`, `kind`,
        `state`, `started_at`, the settings, and the main metrics of `RunResult` (None while
        unknown). `energy_kind` states whether `energy` is corrected; `raw_energy` never is. An
        unreadable experiment has the state "unreadable" and a `message`.

    Raises:
        InputError: If `folder` is not a directory.
    """
    if not Path(folder).is_dir():
        raise InputError(f"{folder} is not a directory. Pass a directory that contains runs.")
    rows = []
    for path in _find_experiment_directories(Path(folder)):
        try:
            rows.append(_build_summary_row(path, _load_and_describe_experiment(path, fit=False)[1]))
        except RydctlError as error:
            error_fields = {"path": str(path), "state": "unreadable", "message": str(error)}
            rows.append(dict.fromkeys(_ROW_KEYS) | error_fields)
    return sorted(rows, key=lambda row: (row["started_at"] or "", row["path"]))


def compare_runs(
    runs: Iterable[PathLike], *, out: PathLike | None = None, overwrite: bool = False
) -> list[Row]:
    """Compare finished or unfinished runs or scans. Warn if their problems differ.

    Args:
        runs: Two to ten directories or run.h5 files.
        out: An HTML page to write, with their metrics, convergence and pulses. Default: none.
        overwrite: Whether to replace `out` if it exists. Default: False.

    Returns:
        The rows of `list_runs`, in the order of `runs`.

    Raises:
        InputError: If there are fewer than two or more than ten runs, one is unreadable, or `out`
            exists and may not be replaced.
    """
    return build_comparison(runs, out, overwrite)[0]


def build_comparison(
    runs: Iterable[PathLike], out: PathLike | None, overwrite: bool
) -> tuple[list[Row], Description]:
    """Return the rows of `compare_runs` and the description of its page.

    Write the page to `out` unless it is None. Warn if the runs solve different problems.
    """
    paths = [Path(runs)] if isinstance(runs, str | os.PathLike) else list(map(Path, runs))
    if not 2 <= len(paths) <= _MAX_COMPARED_RUNS:
        raise InputError(f"Pass 2 to {_MAX_COMPARED_RUNS} runs to compare, not {len(paths)}.")
    if out is not None:
        check_writable(out, overwrite=overwrite)
    from rydctl.execution.run import Run

    names = [path.absolute().name for path in paths]
    if len(set(names)) < len(names):
        names = [f"{number}: {path}" for number, path in enumerate(paths, 1)]
    experiments_by_name = {
        name: _load_and_describe_experiment(path, fit=True)
        for name, path in zip(names, paths, strict=True)
    }
    descriptions_by_name = {
        name: description for name, (_, description) in experiments_by_name.items()
    }
    runs_by_name = {
        name: experiment
        for name, (experiment, _) in experiments_by_name.items()
        if isinstance(experiment, Run)
    }
    scans_by_name = {
        name: experiment
        for name, (experiment, _) in experiments_by_name.items()
        if not isinstance(experiment, Run)
    }
    table = build_comparison_table(descriptions_by_name)
    page = Description("Comparison", ", ".join(names), tables={"Settings and metrics": table})
    if len({run.problem for run in runs_by_name.values()}) > 1:
        page.warnings.append(
            "These runs solve different problems, so their E and costs are not comparable."
        )
        emit_warning(page.warnings[0])
    else:
        table += _tabulate_energy_differences(descriptions_by_name)
    page.warnings += [
        f"{name}: {warning}"
        for name, description in descriptions_by_name.items()
        for warning in description.warnings
    ]
    if out is not None:
        from rydctl.report.run_panels import build_run_comparison_panels
        from rydctl.report.scan_plot import build_scan_comparison_panels

        panels = {
            "Runs": list(build_run_comparison_panels(runs_by_name)),
            "Scans": list(build_scan_comparison_panels(scans_by_name)),
        }
        write_text(out, render_page(page, panels), overwrite=overwrite)
    return list(map(_build_summary_row, paths, descriptions_by_name.values(), strict=True)), page


def _tabulate_energy_differences(descriptions_by_name: dict[str, Description]) -> TableRows:
    """Return a table row of each run's raw E minus the first run's, with its standard error.

    Raw values are comparable whether or not the runs were calibrated. Return [] if the first run
    has no raw E, or no other run has one.
    """
    first_energy, *other_energies = map(_find_raw_energy, descriptions_by_name.values())
    if first_energy is None or not any(other_energies):
        return []
    cells: list[str | Quantity] = ["Raw E minus first run", ""]
    for energy in other_energies:
        if energy is None:
            cells.append("-")
        else:
            standard_error = math.hypot(energy.error or 0.0, first_energy.error or 0.0)
            cells.append(Quantity("", energy.value - first_energy.value, error=standard_error))
    return [cells]


def _find_raw_energy(description: Description) -> Quantity | None:
    """Return the metric of `description` that holds the uncorrected E, or None."""
    return next(
        (metric for metric in description.metrics if metric.label == RAW_ENERGY_LABEL), None
    )


def _load_and_describe_experiment(path: Path, *, fit: bool) -> tuple[Run | ScanResult, Description]:
    """Return the run or scan at `path` and its description. `fit` includes a scan's fit."""
    from rydctl.execution.directories import detect_experiment_type
    from rydctl.execution.run import load_run
    from rydctl.experiments.scan.result import load_scan
    from rydctl.report.run_description import describe_run, describe_scan

    if detect_experiment_type(path) == "scan":
        return (scan := load_scan(path)), describe_scan(scan, include_fit=fit)
    return (run := load_run(path)), describe_run(run)


def _find_experiment_directories(root_directory: Path) -> Iterator[Path]:
    """Yield the run and scan directories within `_MAX_SEARCH_DEPTH`, skipping hidden ones."""
    from rydctl.execution.directories import SCAN_FILE
    from rydctl.execution.entries import JOURNAL_FILE, RUN_FILE

    for directory, subdirectories, file_names in os.walk(root_directory):
        should_descend = len(Path(directory).relative_to(root_directory).parts) < _MAX_SEARCH_DEPTH
        subdirectories[:] = [
            name for name in subdirectories if should_descend and not name.startswith(".")
        ]
        if {JOURNAL_FILE, RUN_FILE, SCAN_FILE}.intersection(file_names):
            yield Path(directory)


def _build_summary_row(path: Path, description: Description) -> Row:
    """Return the `list_runs` row of the experiment at `path`, with None for missing values."""
    values: Row = {"path": str(path), "best": description.solutions.get(RAW_SOLUTION_LABEL)}
    for key, quantity in description.quantities_by_key.items():
        values |= {key: quantity.value, f"{key}_error": quantity.error}
    if (energy := description.quantities_by_key.get("energy")) is not None:
        values["energy_kind"] = energy.processing
    if (raw_energy := _find_raw_energy(description)) is not None:
        values |= {"raw_energy": raw_energy.value, "raw_energy_error": raw_energy.error}
    return {key: values.get(key) for key in _ROW_KEYS}
