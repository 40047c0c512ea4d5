"""`write_report`: a self-contained HTML report of a run, scan, sequence or calibration.

Slow imports are deferred until the arguments have been validated.
"""

import re
from pathlib import Path
from typing import Literal

from rydctl.common.errors import InputError
from rydctl.common.files import PathLike, check_writable, write_text
from rydctl.common.progress import ProgressCallback, discard_progress
from rydctl.common.text import prefix_errors_with_path, read_text
from rydctl.report.description import Description
from rydctl.report.rendering import PanelsByHeading, render_page

# page.html writes this tag, which identifies a file as a report that may be overwritten.
_GENERATOR_META_TAG = b'<meta name="generator" content="rydctl '


def write_report(
    source: PathLike,
    *,
    out: PathLike | None = None,
    figures: Literal["png", "pdf"] | None = None,
    overwrite: bool = False,
    dry_run: bool = False,
    progress: ProgressCallback = discard_progress,
) -> Path:
    """Write a run, scan, sequence or calibration as one self-contained HTML page.

    Args:
        source: the directory of a finished or unfinished run or scan, or a sequence or calibration
            file.
        out: the path of the page. By default, report.html in that directory, or the file's path
            with the suffix .html.
        figures: "png" or "pdf" also saves each figure in the directory PAGE-figures next to the
            page. By default no figures are saved.
        overwrite: whether to replace a file that is not a report. The default is False. An existing
            report is always replaced.
        dry_run: whether to simulate an array of any size, with noise, which may take minutes. By
            default only simulations that take seconds are run.
        progress: called with the stage name, the completed work and the total work. By default
            progress is not reported.

    Returns:
        The path of the page.

    Raises:
        InputError: if `source` is none of these types, or `out` exists and may not be replaced.
    """
    if figures not in (None, "png", "pdf"):
        raise InputError(f"figures is {figures!r}. Use 'png' or 'pdf'.")
    source = Path(source)
    default_path = source / "report.html" if source.is_dir() else source.with_name("report.html")
    page_path = Path(
        out or (default_path if is_record_path(source) else source.with_suffix(".html"))
    )
    overwrite = overwrite or _is_report_file(page_path)
    check_writable(page_path, overwrite=overwrite)
    description, panels = (
        _build_directory_report if is_record_path(source) else _build_file_report
    )(source, dry_run, progress)
    from rydctl.report.style import save_figure

    write_text(page_path, render_page(description, panels), overwrite=overwrite)
    for panel in (panel for section_panels in panels.values() for panel in section_panels):
        if figures and panel.plot is not None:
            save_figure(panel.figure, get_figures_directory(page_path) / f"{panel.name}.{figures}")
    return page_path


def is_record_path(source: Path) -> bool:
    """Return whether `source` is a directory, an .h5 file, or a missing path without a suffix."""
    return source.is_dir() or source.suffix == ".h5" or not (source.suffix or source.exists())


def get_figures_directory(page_path: Path) -> Path:
    """Return the directory in which the figures of the page at `page_path` are saved."""
    return page_path.with_name(f"{page_path.stem}-figures")


def _is_report_file(page_path: Path) -> bool:
    """Return whether `page_path` is readable and has rydctl's generator tag near its start."""
    try:
        with page_path.open("rb") as stream:
            return _GENERATOR_META_TAG in stream.read(400)
    except OSError:
        return False


def _build_directory_report(
    source: Path, dry_run: bool, progress: ProgressCallback
) -> tuple[Description, PanelsByHeading]:
    """Load the run or scan at `source`, and return its description and panels."""
    from rydctl.execution.directories import detect_experiment_type
    from rydctl.execution.run import load_run

    if detect_experiment_type(source) == "scan":
        from rydctl.experiments.scan.result import load_scan
        from rydctl.report.scan_plot import build_scan_report

        return build_scan_report(load_scan(source))
    run = load_run(source)
    from rydctl.report.run_panels import build_run_report

    return build_run_report(run, dry_run, progress)


def _build_file_report(
    source: Path, dry_run: bool, progress: ProgressCallback
) -> tuple[Description, PanelsByHeading]:
    """Load the sequence or calibration file `source`, and return its description and panels."""
    with prefix_errors_with_path(source):
        text = read_text(source).text
    is_calibration = re.search(r"format[\"']?\s*[:=]\s*[\"']rydctl-calibration[\"']", text)
    if not is_calibration and "times_us" not in text:
        raise InputError(
            f"{source} is neither a sequence nor a calibration file. Pass one, or a run directory."
        )
    from rydctl.corrections.calibration import Calibration
    from rydctl.report.calibration_description import describe_calibration
    from rydctl.report.calibration_plot import build_calibration_panels
    from rydctl.report.dry_run import DryRun, build_dynamics_panels
    from rydctl.report.panels import build_layout_panels, build_mask_panel
    from rydctl.report.sequence_description import describe_sequence
    from rydctl.sequences.sequence import Sequence

    if is_calibration:
        calibration = Calibration.load(source)
        return describe_calibration(calibration), {
            "Fits": list(build_calibration_panels(calibration))
        }
    sequence = Sequence.load(source)
    simulation = DryRun(sequence, is_requested=dry_run, progress=progress)
    return describe_sequence(sequence), {
        "Graph and atoms": list(build_layout_panels(sequence)),
        "Pulses and dynamics": list(build_dynamics_panels(sequence, simulation)),
        "Holograms": [build_mask_panel(sequence, None)],
    }
