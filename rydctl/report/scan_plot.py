"""Plots of scans and their fits: `plot_scan`, the report's panels, and comparisons of scans."""

import math
import re
from collections.abc import Iterator
from contextlib import suppress
from functools import partial
from itertools import cycle, pairwise
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator

from rydctl.common.arguments import validate_argument_types
from rydctl.common.arrays import Floats, Ints
from rydctl.common.errors import InputError
from rydctl.common.model import Model
from rydctl.experiments.loop.estimates import compute_binomial_error
from rydctl.experiments.scan.result import ScanResult
from rydctl.report.description import PROCESSING_LABELS, Description
from rydctl.report.panels import FULL_WIDTH_SIZE_INCHES, HALF_WIDTH_SIZE_INCHES, Panel
from rydctl.report.rendering import PanelsByHeading
from rydctl.report.run_description import describe_scan
from rydctl.report.site_panels import ColorScale, SiteMapBuilder, describe_data_source
from rydctl.report.style import (
    GRAY,
    SERIES_COLORS,
    get_or_create_axes,
    set_labels_and_legend,
    truncate_label,
)
from rydctl.sequences.sequence import Sequence
from rydctl.sequences.shots import concatenate_shots

# More values of a second parameter are plotted as a colour map. Also limits the per-atom panels.
_MAX_CURVE_COUNT = 6
# Approximate samples per fit curve. Each costs one model evaluation; more give a smoother curve.
_FIT_CURVE_POINT_COUNT = 200
# Minimum half-range of a colour scale in standard errors, so that noise has low contrast.
_MIN_COLOR_RANGE_SIGMAS = 6
_COLUMN_TITLES = {
    "energy": "Energy",
    "fidelity": "Fidelity",
    "excitation": "Mean excitation of the atoms",
}
_EXCITATION_COLUMN_PATTERN = r"excitation(?:_(\d+))?"


def _get_default_column(scan: ScanResult) -> str:
    """Return "energy" if the scan's rows have that column, and otherwise "excitation"."""
    return "energy" if "energy" in scan.rows[0] else "excitation"


@validate_argument_types
def plot_scan(scan: ScanResult, figure: str | None = None, *, ax: Axes | None = None) -> Axes:
    """Plot one column of a scan with its standard errors, and any fit as a smooth curve.

    Args:
        scan: the result of `run_scan` or `load_scan`.
        figure: the column name. By default "energy" if there is a problem, else "excitation".
        ax: the Matplotlib axes to draw on. By default, those of a new pyplot figure.

    Returns:
        The axes. A second scan parameter gives one curve per value for up to six values, and a
        colour map for more.

    Raises:
        InputError: if `figure` is not a column of the scan.
    """
    rows = scan.rows
    x_parameter, *other_parameters = scan.parameters
    figure = figure or _get_default_column(scan)
    if figure not in rows[0]:
        raise InputError(
            f"The scan has no column {figure!r}. Use one of {', '.join(rows[0])} as `figure`."
        )
    ax = get_or_create_axes(ax)
    if len(index_grid := _group_point_indices(scan)) <= _MAX_CURVE_COUNT:
        return set_labels_and_legend(
            ax,
            x_parameter,
            _get_column_label(scan, figure),
            _draw_curves(ax, scan, figure, SERIES_COLORS),
        )
    x = [rows[point_index][x_parameter] for point_index in index_grid[0]]
    y = [rows[point_index][other_parameters[0]] for point_index in index_grid[:, 0]]
    values = _get_column_with_errors(scan, figure)[0][index_grid]
    mesh = ax.pcolormesh(x, y, values, shading="nearest", rasterized=True)
    ax.figure.colorbar(mesh, ax=ax, label=_get_column_label(scan, figure))
    return set_labels_and_legend(ax, x_parameter, other_parameters[0])


def _draw_curves(
    ax: Axes, scan: ScanResult, column_name: str, colors: tuple[str, ...]
) -> dict[str, object]:
    """Draw `column_name` with one curve per value of a second parameter; return legend entries.

    An excitation column also gets its fit curve, if the scan has a fit.
    """
    x_parameter, *other_parameters = scan.parameters
    y, errors = _get_column_with_errors(scan, column_name)
    x = np.array([point[x_parameter] for point in scan.points])
    legend_entries = dict[str, object]()
    excitation_match = re.fullmatch(_EXCITATION_COLUMN_PATTERN, column_name) if scan.fit else None
    for point_indices, color in zip(_group_point_indices(scan), cycle(colors)):
        if not len(valid_indices := point_indices[np.isfinite(y[point_indices])]):
            continue
        name = (
            f"{other_parameters[0]} = {scan.rows[valid_indices[0]][other_parameters[0]]:.4g}"
            if other_parameters
            else "measured"
        )
        legend_entries[name] = ax.errorbar(
            x[valid_indices],
            y[valid_indices],
            errors[valid_indices],
            fmt="o",
            color=color,
            ms=3.5,
            elinewidth=0.9,
        )
        if excitation_match is None:  # Without a fit, the line is only a guide to the eye.
            ax.plot(x[valid_indices], y[valid_indices], color=color, lw=1.2, alpha=0.25)
            continue
        curve_x, sequences = zip(
            *_interpolate_sequences(
                x[valid_indices], [scan.sequences[index] for index in valid_indices]
            ),
            strict=True,
        )
        atom_indices = slice(None) if excitation_match[1] is None else [int(excitation_match[1])]
        curve_y = [
            np.asarray(scan.fitted_curve([sequence]))[0, atom_indices].mean()
            for sequence in sequences
        ]
        ax.plot(curve_x, curve_y, color=color, lw=1.2)
    if excitation_match is not None and scan.chi_square is not None and len(colors) > 1:
        legend_entries[f"fit, χ²/dof {scan.chi_square:.2f}"] = Line2D([], [], color=GRAY)
    if x.dtype.kind == "i":
        ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    return legend_entries


def _interpolate_sequences(
    x: Floats, sequences: list[Sequence]
) -> Iterator[tuple[float, Sequence]]:
    """Yield (x, sequence) at the scan points and at linear interpolations between them.

    An interval whose two sequences differ in structure is not interpolated.
    """
    step_count = math.ceil(_FIT_CURVE_POINT_COUNT / len(x))
    for (left_x, left_sequence), (right_x, right_sequence) in pairwise(
        zip(x, sequences, strict=True)
    ):
        yield left_x, left_sequence
        with suppress(ValueError):
            for fraction in (np.arange(1, step_count) / step_count).tolist():
                yield (
                    left_x + fraction * (right_x - left_x),
                    _interpolate_values(left_sequence, right_sequence, fraction),
                )
    yield x[-1], sequences[-1]


def _interpolate_values(start_value: Any, end_value: Any, fraction: float) -> Any:
    """Interpolate linearly between two floats, or recursively between two models or tuples.

    Raises:
        ValueError: if the values differ in anything other than floats.
    """
    if start_value == end_value:
        return start_value
    if isinstance(start_value, float) and isinstance(end_value, float):
        return start_value + fraction * (end_value - start_value)
    if isinstance(start_value, Model) and type(end_value) is type(start_value):
        return start_value.model_construct(
            **{
                field_name: _interpolate_values(
                    field_value, getattr(end_value, field_name), fraction
                )
                for field_name, field_value in start_value
            }
        )
    if isinstance(nonempty_value := start_value or end_value, tuple):
        zeros = (0.0,) * len(nonempty_value)  # A sequence omits a phase that is always 0.
        pairs = zip(start_value or zeros, end_value or zeros, strict=True)
        return tuple(
            _interpolate_values(start_item, end_item, fraction) for start_item, end_item in pairs
        )
    raise ValueError


def _group_point_indices(scan: ScanResult) -> Ints:
    """Return the scan's point indices as a grid, sorted by parameter value.

    The shape is (values of the second parameter, values of the first parameter). A scan of one
    parameter has one row.
    """
    values = np.array([list(point.values()) for point in scan.points]).T
    return np.lexsort(values).reshape(-1, len(set(values[0])))


def _get_column_with_errors(scan: ScanResult, column_name: str) -> tuple[Floats, Floats]:
    """Return the values and standard errors of `column_name`, each shaped (scan points,).

    A missing value is NaN and a missing error is 0. For the excitation column of a single atom, the
    binomial standard error is computed from the shots.
    """
    values, errors = (
        np.array([row.get(name) for row in scan.rows], float)
        for name in (column_name, f"{column_name}_error")
    )
    if (atom_suffix := column_name.removeprefix("excitation_")).isdecimal():
        for point_index in np.flatnonzero(np.isfinite(values)):
            filled_count = int(scan.shots[point_index].filled[:, int(atom_suffix)].sum())
            errors[point_index] = compute_binomial_error(values[point_index], filled_count)
    return values, np.nan_to_num(errors)


def _get_column_label(scan: ScanResult, column_name: str) -> str:
    """Return the axis label for `column_name`."""
    processing_label = PROCESSING_LABELS[
        "raw" if scan.settings.calibration is None else "readout-corrected"
    ]
    labels = {
        "energy": f"{processing_label} E (units of the weights)",
        "ratio": "raw R",
        "fidelity": "raw F",
    }
    return (
        "P(1)"
        if re.fullmatch(_EXCITATION_COLUMN_PATTERN, column_name)
        else labels.get(column_name, column_name)
    )


def build_scan_report(scan: ScanResult) -> tuple[Description, PanelsByHeading]:
    """Return the description and panels of `scan`. A scan without shots has no panels."""
    if not scan.shots_used:
        return describe_scan(scan), {}
    order_text = "shuffled" if scan.shuffled else "sequential"
    caption = f"Error bars are ± 1 standard error. Points were acquired in {order_text} order."
    titles = {
        name: title
        for name, title in _COLUMN_TITLES.items()
        if any(row.get(name) is not None for row in scan.rows)
    }
    size_inches = FULL_WIDTH_SIZE_INCHES if len(titles) == 1 else HALF_WIDTH_SIZE_INCHES
    column_panels = [
        Panel(
            name,
            title,
            caption,
            describe_data_source(scan),
            partial(plot_scan, scan, name),
            size_inches,
        )
        for name, title in titles.items()
    ]
    return describe_scan(scan), {
        "Scan": column_panels,
        "Sites": list(_build_scan_site_panels(scan)),
    }


def _build_scan_site_panels(scan: ScanResult) -> Iterator[Panel]:
    """Yield the per-atom curves and the site maps of `scan`.

    Yield nothing if there is only one atom, or the atom labels differ between scan points. The
    curves require at most `_MAX_CURVE_COUNT` atoms and a sequence without a problem. The maps
    require the same positions at every point.
    """
    first_sequence = scan.sequences[0]
    data_source = describe_data_source(scan)
    if first_sequence.size == 1 or len({sequence.labels for sequence in scan.sequences}) > 1:
        return
    if first_sequence.size <= _MAX_CURVE_COUNT and first_sequence.problem is None:
        for atom, label in enumerate(first_sequence.labels):
            plot = partial(plot_scan, scan, f"excitation_{atom}")
            yield Panel(
                f"site-{atom}",
                f"Atom {label}",
                "Error bars are ± 1 standard error.",
                data_source,
                plot,
            )
    if len({sequence.positions_um for sequence in scan.sequences}) > 1:
        return
    map_builder = SiteMapBuilder.from_sequence(first_sequence, data_source)
    shots = concatenate_shots(list(scan.shots))
    yield map_builder.build_excitation_panel(
        np.where(shots.filled, shots.bits, np.nan), "Averaged over all scan points."
    )
    yield map_builder.build_filling_panel(shots.filled)
    for name in dict.fromkeys(key.partition("[")[0] for key in scan.fit if "[" in key):
        estimates = [scan.fit.get(f"{name}[{label}]") for label in first_sequence.labels]
        values, errors = np.array(
            [
                (estimate.value, estimate.error) if estimate else (np.nan,) * 2
                for estimate in estimates
            ]
        ).T
        mean = np.nanmean(values)
        half_range = _MIN_COLOR_RANGE_SIGMAS * np.nanmedian(errors)
        scale = ColorScale(name, mean - half_range, mean + half_range, is_diverging=True)
        yield map_builder.build_map_panel(
            f"Fitted {name}", "The table below lists the standard errors.", values, scale
        )


def build_scan_comparison_panels(scans: dict[str, ScanResult]) -> Iterator[Panel]:
    """Yield one panel for each group of `scans` that have the same parameters."""
    for index, parameters in enumerate(dict.fromkeys(scan.parameters for scan in scans.values())):
        matching_scans = {
            name: scan for name, scan in scans.items() if scan.parameters == parameters
        }
        title = f"Scans of {' and '.join(parameters)}"
        plot = partial(_plot_scans, matching_scans)
        caption = "One colour per scan. Error bars are ± 1 standard error."
        yield Panel(f"scans-{index}", title, caption, None, plot, FULL_WIDTH_SIZE_INCHES)


def _plot_scans(scans: dict[str, ScanResult], ax: Axes) -> None:
    """Plot `scans` on `ax`, with one colour per scan.

    Plot E if every scan has a problem, and either all or none of them are calibrated. Otherwise
    plot the mean excitation.
    """
    column_types = {
        (_get_default_column(scan), scan.settings.calibration is None) for scan in scans.values()
    }
    # Raw and SPAM-corrected energies must not share an axis.
    column_name = column_types.pop()[0] if len(column_types) == 1 else "excitation"
    legend_entries = {}
    for (name, scan), color in zip(scans.items(), SERIES_COLORS, strict=False):
        for handle in _draw_curves(ax, scan, column_name, (color,)).values():
            legend_entries[truncate_label(name, 28)] = handle
    set_labels_and_legend(
        ax, scan.parameters[0], _get_column_label(scan, column_name), legend_entries, 5
    )
