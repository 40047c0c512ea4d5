"""Plots of the result table of a parameter sweep."""

import math
from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from rydctl.common.errors import InputError
from rydctl.report.style import (
    SERIES_COLORS,
    get_literal_text_properties,
    get_or_create_axes,
    set_category_ticks,
    set_labels_and_legend,
    set_log_scale,
    truncate_label,
)

SweepRows = Sequence[Mapping[str, Any]]

# Column -> (axis label, legend format), in order of preference for the x axis.
_AXIS_LABELS_AND_FORMATS = {
    "duration_us": ("duration (µs)", "{:g} µs"),
    "noise_level": ("laser noise (fraction)", "noise {:g}"),
    "problem": ("", "{}"),
    "loop_optimizer": ("closed-loop optimiser", "loop {}"),
    "optimizer": ("optimiser", "{}"),
    "encoding": ("encoding", "encoding {}"),
    "robust": ("robust", "robust {}"),
}
_METRIC_LABELS = {
    "energy": "E (units of the weights)",
    "fidelity": "F",
    "ratio": "R",
    "error": "1 − R",
}
# Lower clip of 1 − R, so that R = 1 can be plotted on a logarithmic axis.
_MIN_PLOTTED_ERROR = 1e-6
# With more problems, a single panel with the problem on the x axis replaces the grid.
_MAX_PANEL_COUNT = 12
# With more series, the legend is omitted because it would displace the plot.
_MAX_LEGEND_ENTRY_COUNT = 12


def plot_sweep(
    rows: SweepRows, x: str | None = None, y: str = "error", *, ax: Axes | None = None
) -> Axes:
    """Plot one column of a sweep against another, with one series per combination of settings.

    Individual seeds are plotted as translucent points around their mean.

    Args:
        rows: the `rows` of a `SweepResult`.
        x: a column name. By default, the first of duration, noise, problem, optimiser, encoding and
            robust that varies, or else "problem".
        y: a column name, or the default "error", which is 1 − R on a log scale, clipped at 1e-6.
        ax: the Matplotlib axes to draw on. By default, those of a new pyplot figure.

    Returns:
        The axes.

    Raises:
        InputError: if `x` or `y` is not a column of `rows`.
    """
    y_column = "ratio" if y == "error" else y
    varying_columns = _find_varying_columns(rows)
    x = x or next(iter(varying_columns), "problem")
    for parameter_name, name in (("x", x), ("y", y_column)):
        if not rows or name not in rows[0]:
            available_columns = ", ".join(rows[0]) if rows else "none (rows is empty)"
            raise InputError(
                f"The table has no column {name!r} for `{parameter_name}`. "
                f"Available columns: {available_columns}."
            )
    ax = get_or_create_axes(ax)
    is_numeric = all(type(row[x]) in (int, float) for row in rows if row[y_column] is not None)
    categories = list(dict.fromkeys(str(row[x]) for row in rows))
    # Columns such as the size or kind depend on the problem, so as x they replace "problem".
    series_columns = [
        name
        for name in varying_columns
        if name != (x if x in _AXIS_LABELS_AND_FORMATS or x == "seed" else "problem")
    ]
    series: dict[str, dict[float, list[float]]] = {}
    for row in rows:
        label = ", ".join(
            truncate_label(_AXIS_LABELS_AND_FORMATS[name][1].format(row[name]), 30)
            for name in series_columns
        )
        points = series.setdefault(label, defaultdict(list))
        if (value := row[y_column]) is not None:
            x_value = row[x] if is_numeric else categories.index(str(row[x]))
            points[x_value].append(max(1 - value, _MIN_PLOTTED_ERROR) if y == "error" else value)
    legend_entries = {}
    for index, (label, points) in enumerate(series.items()):
        color = SERIES_COLORS[index % len(SERIES_COLORS)]
        x_values = sorted(points)
        x_offset = 0 if is_numeric else 0.5 * ((index + 0.5) / len(series) - 0.5)
        samples = np.array(
            [(x_value + x_offset, y_value) for x_value in x_values for y_value in points[x_value]]
        ).reshape(-1, 2)
        ax.plot(*samples.T, ".", color=color, alpha=0.35)
        (legend_entries[label],) = ax.plot(
            np.add(x_values, x_offset),
            [np.mean(points[x_value]) for x_value in x_values],
            marker="os^D"[index // len(SERIES_COLORS) % 4],
            markersize=4.5,
            linestyle="-" if is_numeric else "",
            color=color,
        )
    if not any(series.values()):
        ax.text(0.5, 0.5, "no completed cells", ha="center", transform=ax.transAxes)
    elif y == "error":
        set_log_scale(ax, "y")
        low, high = np.log10(ax.dataLim.intervaly)
        ax.set_ylim(0.8 * 10 ** np.floor(low), 1.25 * 10 ** np.ceil(high))
    if not is_numeric:
        set_category_ticks(ax, categories, 28)
    visible_entries = legend_entries if 1 < len(legend_entries) <= _MAX_LEGEND_ENTRY_COUNT else None
    legend_column_count = 1 if max(map(len, legend_entries)) > 26 else 2
    return set_labels_and_legend(
        ax,
        _AXIS_LABELS_AND_FORMATS[x][0] if x in _AXIS_LABELS_AND_FORMATS else x,
        _METRIC_LABELS.get(y, y),
        visible_entries,
        legend_column_count,
    )


def build_sweep_figure(rows: SweepRows) -> Figure:
    """Return a figure of 1 − R, with one panel per problem or a single panel for all problems.

    The single panel is used if "problem" is the default x column or there are more than
    `_MAX_PANEL_COUNT` problems.
    """
    rows_by_problem: dict[str, list[Mapping[str, Any]]] = defaultdict(list)
    for row in rows:
        rows_by_problem[row["problem"]].append(row)
    x = next(iter(_find_varying_columns(rows)), "problem")
    if x == "problem" or len(rows_by_problem) > _MAX_PANEL_COUNT:
        x = "problem"
        rows_by_problem = {"": list(rows)}
    column_count = min(len(rows_by_problem), 2 if len(rows_by_problem) == 4 else 3)
    row_count = math.ceil(len(rows_by_problem) / column_count)
    figure = Figure(figsize=(max(7.0, 4.6 * column_count), 4.2 * row_count))
    panels = figure.subfigures(row_count, column_count, squeeze=False).ravel()
    for panel, (name, problem_rows) in zip(panels, rows_by_problem.items(), strict=False):
        plot_sweep(problem_rows, x, ax=panel.subplots())
        panel.suptitle(truncate_label(name, 44), **get_literal_text_properties(name))
    return figure


def _find_varying_columns(rows: SweepRows) -> list[str]:
    """Return the names of the swept columns, in order of preference for the x axis.

    A column does not count as swept if it has only one value per problem, as a default duration
    does.
    """
    problem_count = len({row.get("problem") for row in rows})
    distinct_counts = {
        name: len({(row.get("problem"), row.get(name)) for row in rows})
        for name in _AXIS_LABELS_AND_FORMATS
    }
    return [
        name
        for name in _AXIS_LABELS_AND_FORMATS
        if distinct_counts[name] > (1 if name == "problem" else problem_count)
    ]
