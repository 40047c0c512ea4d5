"""Execution of a sweep plan, locally or on a cluster, and storage of its results."""

import json
from collections.abc import Mapping
from contextlib import closing
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal

from rydctl.common.arguments import check_count
from rydctl.common.errors import InputError, emit_warning
from rydctl.common.files import PathLike, check_writable, write_csv
from rydctl.common.model import Document, Model
from rydctl.common.progress import ProgressCallback, add_duration_estimate, discard_progress
from rydctl.sequences.sequence import Sequence
from rydctl.sim.parallel import get_thread_count
from rydctl.workflows.sweep.plan import LEGACY_ARRAY_TUNER_NAME, Cell, SweepPlan, expand_plan
from rydctl.workflows.sweep.workers import run_cells_locally, run_cells_on_cluster

TABLE_FILE = "results.csv"
PLOT_FILE = "results.png"
_CELLS_DIRECTORY = "cells"


class CellMetrics(Model):
    """The metric columns of one cell. Errors are standard errors, and 0 for exact values."""

    played_us: float
    faithful: bool | None
    energy: float
    energy_error: float
    ratio: float | None
    ratio_error: float | None
    fidelity: float | None
    fidelity_error: float | None
    shots_used: int


class CellRecord(Document):
    """The stored outcome of one cell: its metrics (`figures`) or its error message."""

    format: Literal["rydctl-sweep-cell"] = "rydctl-sweep-cell"
    version: Literal[1, 2] = 2
    figures: CellMetrics | None = None
    error: str | None = None
    warnings: tuple[str, ...] = ()
    cpu_seconds: float | None = None
    engine: str | None = None
    bond: int | None = None


class SweepDirectory:
    """A sweep's output directory. Cells are keyed by content hash, so no stale result is reused."""

    def __init__(self, path: Path) -> None:
        if path.is_dir() and any(path.iterdir()) and not (path / _CELLS_DIRECTORY).is_dir():
            raise InputError(
                f"{path} is not empty and is not a sweep directory. Choose another directory."
            )
        for name in (TABLE_FILE, PLOT_FILE):
            check_writable(path / name, overwrite=True)
        (path / _CELLS_DIRECTORY).mkdir(parents=True, exist_ok=True)
        self.path = path

    def migrate_cell(self, cell: Cell) -> None:
        """Copy a result stored under `LEGACY_ARRAY_TUNER_NAME` to the current key of `cell`."""
        if cell.optimizer != "array":
            return
        legacy_key = cell.model_copy(update={"optimizer": LEGACY_ARRAY_TUNER_NAME}).compute_key()
        if (record := self.load_finished_record(legacy_key)) and not self.load_finished_record(
            cell.compute_key()
        ):
            sequence = Sequence.load(self.path / _format_sequence_path(legacy_key))
            self.save_reply(cell.compute_key(), dict(record) | {"sequence": dict(sequence)})

    def load_finished_record(self, key: str) -> CellRecord | None:
        """Return the record of cell `key` if it has metrics and a sequence, otherwise None.

        An unreadable record also gives None, with a warning.
        """
        path = self.path / _CELLS_DIRECTORY / f"{key}.json"
        if not path.exists():
            return None
        try:
            record = CellRecord.load(path)
        except InputError as error:
            emit_warning(f"A cell's result file is unreadable, so the cell is rerun. {error}")
            return None
        return (
            record if record.figures and (self.path / _format_sequence_path(key)).exists() else None
        )

    def save_reply(self, key: str, reply: dict[str, Any]) -> CellRecord:
        """Save a worker's `reply` as the `CellRecord` of cell `key`, and return that record.

        If `reply` has a "sequence" entry, remove it from `reply` and save it in a separate file.
        """
        if sequence := reply.pop("sequence", None):
            Sequence.from_data(sequence).save(
                self.path / _format_sequence_path(key), overwrite=True
            )
        record = CellRecord.from_data(reply)
        record.save(self.path / _CELLS_DIRECTORY / f"{key}.json", overwrite=True)
        return record

    def write_plot(self, rows: list[dict[str, Any]]) -> None:
        """Plot the table `rows` to results.png."""
        # Imported lazily, so that an invalid plan is rejected before Matplotlib's slow import.
        from rydctl.report.style import apply_report_style, save_figure
        from rydctl.report.sweep_plot import build_sweep_figure

        with apply_report_style():
            save_figure(build_sweep_figure(rows), self.path / PLOT_FILE)


def build_table_row(
    axis_values: Mapping[str, Any], cell: Cell, record: CellRecord | None
) -> dict[str, Any]:
    """Return the table row of one cell. It omits timings, so it is the same on every machine."""
    metrics = record.figures if record else None
    problem = cell.problem
    return {
        "problem": axis_values["problem"],
        "kind": problem.kind,
        "vertices": problem.size,
        "edges": len(problem.edges),
        **axis_values,
        "status": "done" if metrics else "failed" if record else "pending",
        **(metrics.model_dump() if metrics else dict.fromkeys(CellMetrics.model_fields)),
        "sequence": _format_sequence_path(cell.compute_key()) if metrics else None,
        "message": (record.error or " ".join(record.warnings) or None) if record else None,
        "engine": record.engine if record else None,
        "bond": record.bond if record else None,
    }


def _format_sequence_path(key: str) -> str:
    return f"{_CELLS_DIRECTORY}/{key}.sequence.json"


@dataclass(frozen=True)
class SweepResult:
    """The results of `run_sweep`, and the paths of its output files.

    Attributes:
        rows: One dictionary per cell, in plan order, as accepted by `pandas.DataFrame`.
        table: The path of the CSV file with the same rows.
        plot: The path of the plot of 1 − R.
        ran: The number of cells that this call ran.
        reused: The number of cells whose stored results were reused.
        failed: The number of rows without metrics. Their `message` gives the reason.
    """

    rows: list[dict[str, Any]]
    table: Path
    plot: Path
    ran: int
    reused: int
    failed: int


def run_sweep(
    plan: SweepPlan | PathLike,
    *,
    out: PathLike | None = None,
    scheduler: Any = None,
    workers: int | None = None,
    progress: ProgressCallback = discard_progress,
) -> SweepResult:
    """Simulate the cells of a plan that have no stored result, then write the table and plot.

    Args:
        plan: A `SweepPlan` or its file. Paths in a file are relative to the file's directory.
        out: The output directory. For a plan file, the default is `PLAN-results` next to it.
        scheduler: The address or file of a Dask scheduler, or a Dask cluster or client. By default
            the cells run on the local machine.
        workers: The number of local worker processes. Default: one per core.
        progress: Called with the stage name, the completed cell count and the total cell count.
            Default: no progress output.

    Returns:
        A `SweepResult`. A failed cell is reported in its row and does not stop the other cells.

    Raises:
        InputError: Before any cell runs, if the plan or one of its files is invalid.
        RydctlError: If the Dask scheduler is unreachable.

    Example:
        >>> import rydctl
        >>> plan = rydctl.SweepPlan(problems={"kind": "mis", "vertices": 3}, optimizers="none")
        >>> rydctl.run_sweep(plan, out="first-sweep", workers=1).failed
        0
    """
    if workers is not None and scheduler is not None:
        raise InputError(
            f"A cluster has its own workers, but `workers` is {workers}. "
            "Pass `scheduler` or `workers`, not both."
        )
    check_count("workers", workers)
    base_directory = Path()
    if not isinstance(plan, SweepPlan):
        base_directory = Path(plan).parent
        out = out or base_directory / f"{Path(plan).stem}-results"
        plan = SweepPlan.load(plan)
    if out is None:
        raise InputError("A plan that is not a file requires an output directory. Pass `out`.")
    expanded_cells = expand_plan(plan, base_directory)
    sweep_directory = SweepDirectory(Path(out))
    # Schedule the largest problems first, so that workers do not idle behind one at the end.
    cells = {
        cell.compute_key(): cell
        for _, cell in sorted(expanded_cells, key=lambda pair: -pair[1].problem.size)
    }
    for cell in cells.values():
        sweep_directory.migrate_cell(cell)
    records = {key: sweep_directory.load_finished_record(key) for key in cells}
    requests = {key: cell.model_dump_json() for key, cell in cells.items() if not records[key]}
    try:
        if requests:
            progress = add_duration_estimate(progress)
            progress("Running cells", 0, len(requests))
            with closing(
                run_cells_locally(requests, workers or get_thread_count())
                if scheduler is None
                else run_cells_on_cluster(requests, scheduler)
            ) as replies:
                for completed_count, (key, reply) in enumerate(replies, 1):
                    records[key] = sweep_directory.save_reply(key, json.loads(reply))
                    progress("Running cells", completed_count, len(requests))
    finally:
        rows = [
            build_table_row(axis_values, cell, records[cell.compute_key()])
            for axis_values, cell in expanded_cells
        ]
        write_csv(sweep_directory.path / TABLE_FILE, rows, for_excel=True)
        sweep_directory.write_plot(rows)
    return SweepResult(
        rows=rows,
        table=sweep_directory.path / TABLE_FILE,
        plot=sweep_directory.path / PLOT_FILE,
        ran=len(requests),
        reused=len(cells) - len(requests),
        failed=sum(row["status"] == "failed" for row in rows),
    )
