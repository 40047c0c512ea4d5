"""The figure of `Sequence.draw`: atom positions and waveforms, side by side."""

from pathlib import Path

import matplotlib.pyplot as plt
from matplotlib.backend_bases import FigureCanvasBase
from matplotlib.figure import Figure

from rydctl.common.errors import InputError
from rydctl.common.files import PathLike, check_writable
from rydctl.report.layout_plots import plot_atoms
from rydctl.report.style import save_figure
from rydctl.report.time_plots import plot_pulses
from rydctl.sequences.sequence import Sequence

_PANEL_WIDTH_INCHES = 5.5  # Per subplot, so the figure widens when the register is drawn.
_PANEL_HEIGHT_INCHES = 4.0  # The subplots form one row, so this is also the figure height.


def draw_sequence(
    sequence: Sequence, *, draw_register: bool, fig_name: PathLike | None, show: bool
) -> Figure | None:
    """Draw `sequence` in a new pyplot figure. `Sequence.draw` describes the parameters."""
    if fig_name is not None:
        _check_image_path(Path(fig_name))
    plots = (plot_atoms, plot_pulses) if draw_register else (plot_pulses,)
    size_inches = (_PANEL_WIDTH_INCHES * len(plots), _PANEL_HEIGHT_INCHES)
    figure = plt.figure(figsize=size_inches, layout="constrained")
    for index, plot in enumerate(plots, 1):
        plot(sequence, ax=figure.add_subplot(1, len(plots), index))
    if fig_name is not None:
        save_figure(figure, fig_name)
    if not show:
        return figure
    plt.show()
    return None


def _check_image_path(path: Path) -> None:
    """Raise `InputError` unless `path` is writable and has a suffix that Matplotlib supports."""
    suffixes = [f".{name}" for name in FigureCanvasBase.get_supported_filetypes()]
    if path.suffix.lower() not in suffixes:
        raise InputError(
            f"fig_name is {str(path)!r}, which has no image suffix. "
            f"Use one of {', '.join(suffixes)}."
        )
    check_writable(path, overwrite=True)
