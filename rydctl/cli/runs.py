"""Commands that display results: `report`, `watch`, `runs` and `compare`."""

import sys
import time
from contextlib import suppress
from pathlib import Path
from typing import Annotated, Literal

import typer

import rydctl
from rydctl.cli import options
from rydctl.cli.output import print_result, show_progress
from rydctl.common.progress import discard_progress
from rydctl.report.description import TableRows, build_metric
from rydctl.report.terminal import format_table

commands = typer.Typer()
_SETTING_COLUMNS = (
    "path",
    "kind",
    "state",
    "started_at",
    "problem",
    "atoms",
    "backend",
    "simulated",
)
_RUN_TABLE_COLUMNS = (*_SETTING_COLUMNS, "embedding", "shots_used", "ratio", "best_cost")


@commands.command("report")
def write_report(
    source: Annotated[
        Path,
        typer.Argument(metavar="DIR", help="A run, a scan, a sequence or a calibration."),
    ],
    output: Annotated[
        Path | None, typer.Option("--out", "-o", help="Output HTML file. Default: DIR/report.html.")
    ] = None,
    figures: Annotated[
        Literal["png", "pdf"] | None, typer.Option(help="Also save each figure as a file.")
    ] = None,
    overwrite: options.Overwrite = False,
    as_json: options.JsonFlag = False,
    dry_run: Annotated[
        bool, typer.Option("--dry-run", help="Also simulate a large array, which may take minutes.")
    ] = False,
) -> None:
    """Write an HTML report of a finished or unfinished run or scan."""
    from rydctl.execution.directories import detect_experiment_type
    from rydctl.report.page import get_figures_directory, is_record_path

    with show_progress() as progress:
        report_path = rydctl.write_report(
            source,
            out=output,
            figures=figures,
            overwrite=overwrite,
            dry_run=dry_run,
            progress=progress if dry_run else discard_progress,
        )
    data: dict[str, object] = {"report": str(report_path), "figures": None}
    lines = [f"Report    {report_path}"]
    if figures:
        data["figures"] = str(get_figures_directory(report_path))
        lines.append(f"Figures   {get_figures_directory(report_path)}")
    if as_json and detect_experiment_type(source) == "scan":
        scan = rydctl.load_scan(source)
        data |= {"finished": scan.finished, "shots_used": scan.shots_used}
    elif as_json and is_record_path(source):
        run = rydctl.load_run(source)
        partial_summary = {"energy": None, "energy_error": None, "shots_used": len(run.shots)}
        data |= {
            "finished": run.finished,
            **(run.result.summary() if run.result else partial_summary),
        }
    print_result(as_json, data, lines)


@commands.command("watch")
def watch_run(
    directory: Annotated[Path, typer.Argument(metavar="DIR", help="Run or scan directory.")],
    port: Annotated[
        int, typer.Option(min=0, max=65535, help="TCP port. Default: any free port.")
    ] = 0,
    as_json: options.JsonFlag = False,
) -> None:
    """Serve a live, read-only page of a run on localhost, until Ctrl-C."""
    if not directory.exists():
        print(f"{directory.absolute()} does not exist yet. Waiting for it.", file=sys.stderr)
    with rydctl.LivePage(directory, port=port) as page, suppress(KeyboardInterrupt):
        print_result(
            as_json,
            {"url": page.url},
            [f"Open {page.url}", "Ctrl-C stops the page server, not the run."],
        )
        sys.stdout.flush()
        while True:
            time.sleep(3600)


@commands.command("runs")
def list_runs(
    directory: Annotated[Path, typer.Argument(metavar="DIR", help="Directory to search.")] = Path(),
    as_json: options.JsonFlag = False,
) -> None:
    """List the runs and scans in a directory."""
    rows = rydctl.list_runs(directory)
    table: TableRows = [[build_metric(key, None).label for key in _RUN_TABLE_COLUMNS]]
    for row in rows:
        displayed_row = row | {"ratio": None} if row["energy_kind"] == "rest pinned" else row
        table.append(
            [
                build_metric(key, displayed_row[key], error=displayed_row.get(f"{key}_error"))
                for key in _RUN_TABLE_COLUMNS
            ]
        )
    lines = format_table(table) if rows else [f"No runs found in {directory.absolute()}."]
    print_result(
        as_json, {"runs": rows}, lines + [row["message"] for row in rows if row["message"]]
    )


@commands.command("compare")
def compare_runs(
    directories: Annotated[
        list[Path], typer.Argument(metavar="DIR...", help="Two to ten runs or scans.")
    ],
    out: Annotated[
        Path | None,
        typer.Option("--out", "-o", metavar="PAGE.html", help="Also write an HTML comparison."),
    ] = None,
    overwrite: options.Overwrite = False,
    as_json: options.JsonFlag = False,
) -> None:
    """Compare several runs or scans."""
    from rydctl.workflows.run_lists import build_comparison

    rows, page = build_comparison(directories, out, overwrite)
    lines = [line for table in page.tables.values() for line in format_table(table)] + page.warnings
    if out is not None:
        lines.append(f"Wrote {out}")
    print_result(as_json, {"runs": rows, "page": out and str(out)}, lines)
