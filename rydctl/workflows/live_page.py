"""A read-only HTTP server on the loopback interface that shows a run or scan in progress."""

import sys
import threading
import time
from collections import deque
from dataclasses import replace
from datetime import datetime
from http import HTTPStatus
from http.server import BaseHTTPRequestHandler
from pathlib import Path
from socketserver import ThreadingTCPServer
from typing import Any, Self

from rydctl.common.display import SummaryReprMixin
from rydctl.common.errors import InputError, RydctlError
from rydctl.common.files import PathLike
from rydctl.report.description import Description, Quantity, build_metric, format_duration
from rydctl.report.rendering import PanelsByHeading, render_page

_LOOPBACK_ADDRESS = "127.0.0.1"
_ALLOWED_HOSTS = (_LOOPBACK_ADDRESS, "localhost", "[::1]")
# The idle time after a render, as a multiple of its duration, which leaves CPU time to the run.
_RENDER_COOLDOWN_FACTOR = 4.0
# Number of recent jobs from which a scan's remaining time is estimated; trades noise against lag.
_RATE_WINDOW_JOB_COUNT = 30
# The script that polls /view and updates the page.
_SCRIPT_PATH = Path(__file__).parents[1] / "report" / "templates" / "live.js"
_HEADLINES_BY_PHASE = {
    "search": "Searching",
    "compare": "Comparing the candidate with the initial sequence",
    "final": "Acquiring the final shots",
    "done": "Finished",
}


class LivePage(SummaryReprMixin):
    """A live view of a run or a scan, served at `url` from a thread until `close` is called.

    It can be used as a context manager.

    Args:
        folder: The directory of the run or scan, which need not have started.
        port: The TCP port on 127.0.0.1. Default: any free port.

    Raises:
        InputError: If `folder` is a file, or `port` is unavailable.
    """

    def __init__(self, folder: PathLike, *, port: int = 0) -> None:
        self._directory = Path(folder).absolute()
        if self._directory.is_file():
            raise InputError(f"{folder} is a file. Pass the directory of a run or a scan.")
        try:
            self._server = _Server((_LOOPBACK_ADDRESS, port), _RequestHandler)
        except (OSError, OverflowError, TypeError) as error:
            raise InputError(
                f"Cannot serve on port {port}: {error}. Choose another port, or 0 for any free one."
            ) from None
        self._server.renderer = _PageRenderer(self._directory)
        self.url = f"http://{_LOOPBACK_ADDRESS}:{self._server.server_address[1]}/"
        threading.Thread(target=self._server.serve_forever, args=(0.1,), daemon=True).start()

    def close(self) -> None:
        """Stop the server. The run is not affected."""
        self._server.shutdown()
        self._server.server_close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _get_summary_fields(self) -> dict[str, object]:
        return {"url": self.url, "folder": self._directory.name}


class _PageRenderer:
    """A cache shared by all clients, which rebuilds the view only when the journal changes."""

    def __init__(self, directory: Path) -> None:
        self._directory = directory
        self._lock = threading.Lock()
        self._journal_size_and_mtime: tuple[int, int] | None = None
        self._description = Description(
            str(directory), "Waiting for a run to start in this directory"
        )
        self._panels: PanelsByHeading = {}
        self._next_render_time_s = 0.0

    def render_page(self, template_name: str) -> str:
        with self._lock:
            return render_page(
                self._refresh_description(), self._panels, template_name, is_live=True
            )

    def _refresh_description(self) -> Description:
        """Return the current description, rebuilding the cached view if the journal has changed.

        While the run is active, a rebuild is skipped during the cooldown after the previous one. An
        unreadable journal gives a description of the error.
        """
        from rydctl.execution.activity import read_activity
        from rydctl.execution.directories import SCAN_FILE
        from rydctl.execution.entries import JOURNAL_FILE

        # Read before the journal, so that a run that finishes in between is not shown as stopped.
        activity = read_activity(self._directory)
        for file_name, build_view in (
            (JOURNAL_FILE, _build_run_view),
            (SCAN_FILE, _build_scan_view),
        ):
            try:
                file_stat = (self._directory / file_name).stat()
            except OSError:
                continue
            size_and_mtime = (file_stat.st_size, file_stat.st_mtime_ns)
            start_time_s = time.monotonic()
            if self._journal_size_and_mtime != size_and_mtime and (
                start_time_s >= self._next_render_time_s or not activity
            ):
                try:
                    self._description, self._panels = build_view(self._directory)
                except RydctlError as error:
                    return Description(
                        self._directory.name, "Cannot read the journal", warnings=[str(error)]
                    )
                # Render now, so that the cooldown includes this time. The panels cache their SVG.
                render_page(self._description, self._panels)
                self._journal_size_and_mtime = size_and_mtime
                self._next_render_time_s = time.monotonic() + _RENDER_COOLDOWN_FACTOR * (
                    time.monotonic() - start_time_s
                )
            subject = f"{self._directory.name}: {self._description.subject}"
            return _add_activity_status(replace(self._description, subject=subject), activity)
        return self._description


def _add_activity_status(
    description: Description, activity: tuple[str, float] | None
) -> Description:
    """Return a copy of `description` that states which component is active, and for how long.

    `activity` is (component name, Unix start time). If it is None, the headline becomes "Stopped".
    The description of a finished experiment is returned unchanged.
    """
    if description.headline == _HEADLINES_BY_PHASE["done"]:
        return description
    if activity is None:
        stopped_message = (
            "No process is running. All finished batches are saved; continue with rydctl resume."
        )
        metrics = [metric for metric in description.metrics if metric.key != "seconds_left"]
        warnings = [stopped_message, *description.warnings]
        return replace(description, headline="Stopped", metrics=metrics, warnings=warnings)
    component, start_timestamp = activity
    if component == "apparatus" and description.quantities_by_key["simulated"].value:
        component = "simulated apparatus"
    activity_metric = Quantity(
        "Active",
        f"the {component}",
        f"for {format_duration(max(time.time() - start_timestamp, 0))}",
    )
    return replace(description, metrics=[activity_metric, *description.metrics])


def _build_run_view(directory: Path) -> tuple[Description, PanelsByHeading]:
    """Return the description and the plot panels of the run in `directory`."""
    from rydctl.execution.entries import make_run_journal
    from rydctl.execution.run import load_run
    from rydctl.experiments.loop.run_state import RunState
    from rydctl.experiments.pinned.state import PinnedState
    from rydctl.report.run_description import describe_run
    from rydctl.report.run_panels import build_live_panels

    journal = make_run_journal(directory)
    header = journal.read_header()
    state = PinnedState(header) if header.pinning else RunState(header)
    for entry in journal.iter_entries():
        state.apply_entry(entry)
    run = load_run(directory)
    status = state.get_status()
    is_probing = status.probing and status.phase == "search"
    headline = "Probing the device" if is_probing else _HEADLINES_BY_PHASE[status.phase]
    return replace(describe_run(run, status=status), headline=headline), build_live_panels(
        run, state
    )


def _build_scan_view(directory: Path) -> tuple[Description, PanelsByHeading]:
    """Return the description and the plot panels of the scan in `directory`."""
    from rydctl.experiments.scan.record import create_scan_journal
    from rydctl.experiments.scan.result import load_scan
    from rydctl.report.scan_plot import build_scan_report

    description, panels = build_scan_report(scan := load_scan(directory))
    description.headline = _HEADLINES_BY_PHASE["done"] if scan.finished else "Scanning"
    if (
        not scan.finished
        and len(
            recent_entries := deque(
                create_scan_journal(directory).iter_entries(), _RATE_WINDOW_JOB_COUNT
            )
        )
        > 1
    ):
        window_start = datetime.fromisoformat(recent_entries.popleft().at)
        window_duration_s = (
            datetime.fromisoformat(recent_entries[-1].at) - window_start
        ).total_seconds()
        remaining_window_count = (scan.shots_planned - scan.shots_used) / sum(
            entry.shots.count for entry in recent_entries
        )
        description.metrics.append(
            build_metric(
                "seconds_left",
                window_duration_s * remaining_window_count,
                "at the recent shot rate",
            )
        )
    return description, panels


class _Server(ThreadingTCPServer):
    """A threaded server that holds the renderer and ignores client disconnections."""

    daemon_threads = True
    # On Windows this option would let two servers share one port.
    allow_reuse_address = sys.platform != "win32"
    renderer: _PageRenderer

    def handle_error(self, request: Any, client_address: Any) -> None:
        if not isinstance(sys.exception(), ConnectionError):  # Expected when a browser tab closes.
            super().handle_error(request, client_address)


class _RequestHandler(BaseHTTPRequestHandler):
    """The handler of GET requests for the page, its refreshed view and its script."""

    server: _Server
    timeout = 30  # Seconds until an idle connection is closed, which frees its thread.

    def do_GET(self) -> None:
        host = self.headers.get("Host", "").lower()
        # Check the Host header against DNS rebinding, by which a web site could read the page.
        if host not in _ALLOWED_HOSTS and host.rpartition(":")[0] not in _ALLOWED_HOSTS:
            self.send_error(HTTPStatus.FORBIDDEN, "Host must be 127.0.0.1 or localhost")
        elif (path := self.path.partition("?")[0]) == "/live.js":
            self._send_text("text/javascript", _SCRIPT_PATH.read_text("utf-8"))
        elif path in ("/", "/view"):
            template = "page.html" if path == "/" else "view.html"
            self._send_text("text/html", self.server.renderer.render_page(template))
        else:
            self.send_error(HTTPStatus.NOT_FOUND)

    def _send_text(self, content_type: str, text: str) -> None:
        body = text.encode("utf-8", "replace")
        self.send_response(HTTPStatus.OK)
        self.send_header("Content-Type", f"{content_type}; charset=utf-8")
        self.send_header("Content-Length", str(len(body)))
        self.send_header("Cache-Control", "no-store")
        self.send_header("X-Content-Type-Options", "nosniff")
        self.end_headers()
        self.wfile.write(body)

    def log_message(self, format: str, *args: Any) -> None:
        """Suppress the access log, because the page polls every second."""
