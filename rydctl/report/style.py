"""The shared plot style, independent of the user's rcParams, and literal rendering of labels."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

import matplotlib.style
from matplotlib import font_manager
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, NullFormatter

from rydctl.common.display import escape_control_characters
from rydctl.common.files import PathLike, write_atomically

RED = "#c9374c"
BLUE = "#2f6690"
GREEN = "#1b8a6b"
AMBER = "#d98a1a"
FOREGROUND_COLOR = "#1f2933"
GRAY = "#8793a0"
LIGHT_GRAY = "#dde2e8"
SERIES_COLORS = (
    BLUE,
    RED,
    GREEN,
    AMBER,
    "#7b5ea7",
    "#3aa6c4",
    "#8c564b",
    "#d670ad",
    "#7d8a1e",
    GRAY,
)

# Category ticks per axis. More categories are subsampled, so that the labels do not overlap.
_MAX_TICK_COUNT = 20
# Matplotlib's placeholder font. Listing it explicitly avoids one warning per missing glyph.
_FALLBACK_FONT_FAMILY = "Last Resort High-Efficiency"


def get_or_create_axes(ax: Axes | None) -> Axes:
    """Return `ax`, or the axes of a new pyplot figure if it is None."""
    if ax is not None:
        return ax
    import matplotlib.pyplot as plt

    return plt.subplots(layout="constrained")[1]


def set_category_ticks(ax: Axes, names: list[str], max_label_length: int) -> None:
    """Label x = 0, 1, ... with `names`, subsampled, truncated and rotated as needed."""
    tick_positions = range(0, len(names), math.ceil(len(names) / _MAX_TICK_COUNT))
    tick_labels = [truncate_label(names[position], max_label_length) for position in tick_positions]
    should_rotate = len(tick_labels) * (max(map(len, tick_labels)) + 1) > 45
    rotation_options: dict[str, Any] = {"rotation": 50, "ha": "right", "rotation_mode": "anchor"}
    ax.set_xticks(
        tick_positions,
        tick_labels,
        **(rotation_options if should_rotate else {}),
        **get_literal_text_properties("".join(tick_labels)),
    )
    ax.set_xlim(-0.5, len(names) - 0.5)


def set_log_scale(ax: Axes, axis: str) -> None:
    """Make `axis` ("x" or "y") logarithmic, with plain-text tick labels.

    Mathtext powers of ten are slow to render and are split into fragments in SVG.
    """
    ax.set(**{f"{axis}scale": "log"})
    axis_object = getattr(ax, f"{axis}axis")
    axis_object.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
    axis_object.set_minor_formatter(NullFormatter())


def set_labels_and_legend(
    ax: Axes,
    x_label: str,
    y_label: str,
    legend_entries: dict[str, Any] | None = None,
    column_count: int = 3,
) -> Axes:
    """Set the axis labels, hide the top and right spines, and return `ax`.

    `legend_entries` maps labels to handles. The legend is above the axes, where it covers no data.
    """
    ax.set_xlabel(x_label, **get_literal_text_properties(x_label))
    ax.set_ylabel(y_label, **get_literal_text_properties(y_label))
    ax.spines[["top", "right"]].set_visible(False)
    if not legend_entries:
        return ax
    legend = ax.legend(
        legend_entries.values(),
        ["-"] * len(legend_entries),
        loc="lower left",
        bbox_to_anchor=(0, 1),
        ncols=column_count,
        frameon=False,
        fontsize="small",
        borderaxespad=0.2,
        borderpad=0.1,
        columnspacing=1.2,
        handlelength=1.6,
    )
    for text, label in zip(legend.get_texts(), legend_entries, strict=True):
        text.set(text=label, **get_literal_text_properties(label))
    return ax


def truncate_label(text: str, max_length: int) -> str:
    """Return `text` as one line of at most `max_length` characters.

    The middle is elided, because names often differ only in their suffix.
    """
    text = escape_control_characters(text).replace("\n", "\\n")
    suffix_length = (max_length - 1) // 3
    return (
        text
        if len(text) <= max_length
        else f"{text[: max_length - 1 - suffix_length]}…{text[-suffix_length:]}"
    )


def get_literal_text_properties(text: str) -> dict[str, Any]:
    """Return text properties that disable mathtext and select fonts with the glyphs of `text`."""
    properties: dict[str, Any] = {"parse_math": False, "usetex": False}
    if not text.isascii():
        families = (_find_font_family(character) for character in sorted(set(text) - {"\n"}))
        properties["family"] = list(dict.fromkeys(["DejaVu Sans", *filter(None, families)]))
        properties["family"].sort(key=lambda family: family == _FALLBACK_FONT_FAMILY)
    return properties


@cache
def _find_font_family(character: str) -> str | None:
    """Return the name of a regular-style font that contains `character`, or None."""
    fonts = [font for font in font_manager.fontManager.ttflist if font.style == "normal"]
    fonts.sort(
        key=lambda font: (font.name != "DejaVu Sans", font.name == _FALLBACK_FONT_FAMILY, font.name)
    )
    for font in fonts:
        if font.weight not in (400, "normal"):
            continue
        try:
            if font_manager.get_font(font.fname).get_char_index(ord(character)):
                return font.name
        except OSError, RuntimeError:
            continue  # Matplotlib's font cache may list a font that has been uninstalled.
    return None


_RC_PARAMS: dict[Any, Any] = {
    "font.size": 9.5,
    "text.color": FOREGROUND_COLOR,
    "axes.labelcolor": FOREGROUND_COLOR,
    "axes.edgecolor": GRAY,
    "axes.titlesize": "medium",
    "xtick.color": GRAY,
    "ytick.color": GRAY,
    "xtick.labelcolor": FOREGROUND_COLOR,
    "ytick.labelcolor": FOREGROUND_COLOR,
    "figure.constrained_layout.use": True,
    "savefig.dpi": 150,
    "pdf.fonttype": 42,
    # Keep text as text in SVG: the browser has fonts for scripts that Matplotlib lacks.
    "svg.fonttype": "none",
    "svg.hashsalt": "rydctl",
}


@contextmanager
def apply_report_style() -> Iterator[None]:
    """Apply Matplotlib's defaults and `_RC_PARAMS` for the duration of the context."""
    with matplotlib.style.context(["default", _RC_PARAMS]):
        yield


def save_figure(figure: Figure, path: PathLike) -> None:
    """Save `figure` atomically, in the format given by the suffix of `path`.

    An existing file is overwritten, because figures can be regenerated.
    """
    with apply_report_style(), write_atomically(path, overwrite=True) as temporary_path:
        figure.savefig(temporary_path)
