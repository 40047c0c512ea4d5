"""CLI output: results on standard output, and progress and warnings on standard error."""

import json
import sys
import time
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager, nullcontext
from pathlib import Path
from typing import TYPE_CHECKING

import typer

from rydctl.common.display import escape_control_characters
from rydctl.common.errors import BackendError
from rydctl.common.progress import ProgressCallback
from rydctl.common.terminal import progress_display_suspender

if TYPE_CHECKING:
    from rich.console import RenderableType

    from rydctl import Status

_LOG_INTERVAL_S = 30.0  # Minimum time between status lines, which limits the size of a log file.
_MAX_BITS_SHOWN = 48  # Keeps the best bitstring on one line of an 80-column terminal.
_INTERRUPTED_EXIT_CODE = 130  # 128 + SIGINT, the shell convention.


def print_result(as_json: bool, data: Mapping[str, object], lines: Iterable[str]) -> None:
    """Print `data` as one JSON object if `as_json` is set, and otherwise print `lines`."""
    print(
        json.dumps(data, allow_nan=False)
        if as_json
        else "\n".join(map(escape_control_characters, lines))
    )


@contextmanager
def show_progress(footer: RenderableType = "") -> Iterator[ProgressCallback]:
    """Yield a progress callback that draws a bar, or logs each new stage if not on a terminal.

    Both go to standard error. `footer` is displayed below the bar.
    """
    from rich import console, live, progress

    stderr_console = console.Console(stderr=True)
    seen_stages = set()
    stage_column = progress.TextColumn("{task.description}", markup=False)
    columns = (
        stage_column,
        progress.BarColumn(),
        progress.TaskProgressColumn(),
        progress.TimeElapsedColumn(),
    )
    progress_bar = progress.Progress(*columns, console=stderr_console)
    task = progress_bar.add_task("Starting", total=None)

    def update_progress(stage: str, done: float, total: float) -> None:
        if stage not in seen_stages and not stderr_console.is_terminal:
            print(f"{stage} ...", file=sys.stderr)
        seen_stages.add(stage)
        progress_bar.update(task, description=stage, completed=done, total=total)

    live_display = live.Live(
        console.Group(progress_bar, footer), console=stderr_console, transient=True
    )

    @contextmanager
    def suspend_display() -> Iterator[None]:
        live_display.stop()
        yield
        live_display.start()

    token = progress_display_suspender.set(
        suspend_display if stderr_console.is_terminal else nullcontext
    )
    try:
        with live_display if stderr_console.is_terminal else nullcontext():
            yield update_progress
    finally:
        progress_display_suspender.reset(token)


def describe_status(status: Status) -> list[str]:
    """Return the lines of the live status: phase, metrics, best bitstring and warnings."""
    from rydctl.report.run_description import build_status_metrics, collect_warnings

    lines = [f"Phase: {status.phase}"]
    lines += [
        f"{metric.label}: {metric.text_with_comment}" for metric in build_status_metrics(status)
    ]
    if status.best is not None:
        ellipsis = "…" if len(status.best) > _MAX_BITS_SHOWN else ""
        lines.append(f"Best bitstring: {status.best[:_MAX_BITS_SHOWN]}{ellipsis}")
    return lines + collect_warnings(status)


@contextmanager
def show_live_status(
    run_directory: Path | None,
) -> Iterator[tuple[ProgressCallback, Callable[[Status], None]]]:
    """Yield a progress callback and a status callback that display a run's state.

    A terminal shows a bar and the latest metrics. Otherwise the status is logged at most every
    `_LOG_INTERVAL_S` seconds. Ctrl-C exits with `_INTERRUPTED_EXIT_CODE`. If `run_directory` has a
    journal, the resume command is printed on Ctrl-C and is appended to a `BackendError`.
    """
    from rich import console, text

    stderr_console = console.Console(stderr=True)
    status_text = text.Text()
    last_log_time = time.monotonic()

    def update_status(status: Status) -> None:
        nonlocal last_log_time
        status_text.plain = "\n".join(describe_status(status))
        if not stderr_console.is_terminal and time.monotonic() - last_log_time > _LOG_INTERVAL_S:
            print("; ".join(describe_status(status)), file=sys.stderr)
            last_log_time = time.monotonic()

    try:
        with show_progress(status_text) as update_progress:
            yield update_progress, update_status
    except KeyboardInterrupt:
        print(f"Stopped.{_format_resume_hint(run_directory)}", file=sys.stderr)
        raise typer.Exit(_INTERRUPTED_EXIT_CODE) from None
    except BackendError as error:
        hint = "" if "rydctl resume" in str(error) else _format_resume_hint(run_directory)
        raise BackendError(f"{error}{hint}") from error


def _format_resume_hint(run_directory: Path | None) -> str:
    """Return a sentence with the resume command, or "" if `run_directory` has no journal."""
    from rydctl.execution.entries import JOURNAL_FILE

    if run_directory is None or not (run_directory / JOURNAL_FILE).exists():
        return ""
    return escape_control_characters(
        f" All completed batches are saved; resume with `rydctl resume {run_directory}`."
    )
