"""Plots of calibration data and of a device fit against the measured shots."""

from collections.abc import Iterator
from functools import partial
from typing import Any, Literal, get_args

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from rydctl.common.arguments import validate_argument_types
from rydctl.common.errors import InputError
from rydctl.corrections.calibration import Calibration
from rydctl.corrections.results import Measured, Scan
from rydctl.fitting.fit import DeviceFit
from rydctl.report.calibration_description import FALSE_GROUND_LABEL, FALSE_RYDBERG_LABEL
from rydctl.report.panels import Panel
from rydctl.report.site_panels import SiteMapBuilder, estimate_binomial_proportion, plot_agreement
from rydctl.report.style import (
    BLUE,
    GRAY,
    RED,
    SERIES_COLORS,
    get_literal_text_properties,
    get_or_create_axes,
    set_category_ticks,
    set_labels_and_legend,
)
from rydctl.sim.positions import to_3d_positions

CalibrationPart = Literal["resonance", "rabi", "c6", "light_shift", "gains", "readout", "photons"]
_PANEL_TITLES_AND_CAPTIONS: dict[CalibrationPart, tuple[str, str]] = {
    "resonance": ("Resonance", "The line centre determines the detuning offset."),
    "rabi": ("Rabi oscillation", "The oscillation frequency determines the Rabi scale."),
    "c6": ("Pair interaction", "The interaction of atom pairs determines the C6 scale."),
    "light_shift": ("Light shift, channel {}", "One colour per site; sites are fitted separately."),
    "photons": ("Photon counts", "Counts above the threshold indicate a recaptured atom."),
}


@validate_argument_types
def plot_calibration(
    calibration: Calibration,
    part: CalibrationPart = "rabi",
    *,
    channel: int = 0,
    ax: Axes | None = None,
) -> Axes:
    """Plot one part of a calibration, with standard errors.

    Args:
        calibration: the `Calibration` to plot.
        part: "resonance", "rabi" (the default), "c6" or "light_shift" plots scans with their fits.
            "gains" and "readout" plot per-site values, and "photons" each site's histogram and
            threshold.
        channel: the index of the light-shift channel. The default is 0.
        ax: the Matplotlib axes to draw on. By default, those of a new pyplot figure.

    Returns:
        The axes.

    Raises:
        InputError: if `calibration` has no data for `part` and `channel`.
    """
    if (part, channel) not in (available_parts := _list_plottable_parts(calibration)):
        available_text = ", ".join(dict.fromkeys(name for name, _ in available_parts)) or "none"
        channels_text = ", ".join(str(index) for name, index in available_parts if name == part)
        channel_hint = f" Available channels of {part!r}: {channels_text}." if channels_text else ""
        raise InputError(
            f"The calibration has no part {part!r} for channel {channel}. "
            f"Available parts: {available_text}.{channel_hint}"
        )
    ax = get_or_create_axes(ax)
    sites = calibration.sites
    if part == "photons":
        _draw_photon_histograms(ax, calibration)
    elif part == "gains":
        gains = zip(*(site.light_shift_gains for site in sites), strict=True)
        series = {
            f"channel {index}": list(channel_gains) for index, channel_gains in enumerate(gains)
        }
        _draw_site_values(ax, calibration, series, "light shift, actual / requested")
        ax.axhline(1, color=GRAY, lw=0.8, zorder=0)
    elif part == "readout":
        series = {
            FALSE_RYDBERG_LABEL: [site.false_rydberg for site in sites],
            FALSE_GROUND_LABEL: [site.false_ground for site in sites],
        }
        _draw_site_values(ax, calibration, series, "probability")
        ax.set_ylim(bottom=0)
    else:
        _draw_scans(
            ax,
            [
                scan
                for scan in calibration.scans
                if (scan.kind, scan.channel or 0) == (part, channel)
            ],
        )
    return ax


def _list_plottable_parts(calibration: Calibration) -> list[tuple[CalibrationPart, int]]:
    """Return the (part, channel) pairs that have data, in the order of `CalibrationPart`."""
    parts: set[tuple[CalibrationPart, int]] = {
        (scan.kind, scan.channel or 0) for scan in calibration.scans
    }
    for site in calibration.sites:
        parts.add(("readout", 0))
        if site.light_shift_gains:
            parts.add(("gains", 0))
        if site.histogram is not None:
            parts.add(("photons", 0))
    return sorted(parts, key=lambda pair: (get_args(CalibrationPart).index(pair[0]), pair[1]))


def _draw_scans(ax: Axes, scans: list[Scan]) -> None:
    """Draw the data and fit curve of each scan. The legend states the largest reduced χ²."""
    has_multiple_scans = len(scans) > 1
    style: dict[str, Any] = {
        "alpha": 0.7 if has_multiple_scans else 1.0,
        "rasterized": len(scans) > 20,
    }
    for index, scan in enumerate(scans):
        colors = (
            (SERIES_COLORS[(index if scan.site is None else scan.site) % len(SERIES_COLORS)],) * 2
            if has_multiple_scans
            else (BLUE, RED)
        )
        data_handle = ax.errorbar(
            scan.x, scan.y, scan.y_error, fmt="o", ms=3, lw=0.9, color=colors[0], **style
        )
        (fit_line,) = ax.plot(scan.curve_x, scan.curve_y, color=colors[1], lw=1.1, **style)
    max_chi_square = max(scan.chi_square for scan in scans)
    chi_square_text = f"{'up to ' if has_multiple_scans else ''}{max_chi_square:.2f}"
    legend_entries = {"shots": data_handle, f"fit, reduced χ² {chi_square_text}": fit_line}
    set_labels_and_legend(ax, scans[0].x_label, scans[0].y_label, legend_entries)


def _draw_site_values(
    ax: Axes, calibration: Calibration, series: dict[str, list[Measured]], y_label: str
) -> None:
    """Draw each of `series`, which has one estimate per site, with error bars."""
    legend_entries = {}
    for index, (name, estimates) in enumerate(series.items()):
        x_positions = np.arange(len(estimates)) + 0.25 * (index - (len(series) - 1) / 2)
        values, errors = (
            [estimate.value for estimate in estimates],
            [estimate.error for estimate in estimates],
        )
        color = SERIES_COLORS[index % len(SERIES_COLORS)]
        legend_entries[name] = ax.errorbar(
            x_positions, values, errors, fmt="o", ms=3.5, lw=1, color=color
        )
    set_category_ticks(ax, [site.label for site in calibration.sites], 14)
    set_labels_and_legend(ax, "site", y_label, legend_entries)


def _draw_photon_histograms(ax: Axes, calibration: Calibration) -> None:
    """Draw each site's photon-count histogram and detection threshold."""
    legend_entries: dict[str, object] = {}
    for site in calibration.sites:
        if site.histogram is not None:
            counts, bin_edges = site.histogram.counts, site.histogram.edges_photons
            legend_entries["per-site histogram"] = ax.stairs(
                counts, bin_edges, color=BLUE, alpha=0.5
            )
        if site.threshold_photons is not None:
            legend_entries["threshold"] = ax.axvline(
                site.threshold_photons, c=RED, lw=0.7, alpha=0.6
            )
    set_labels_and_legend(ax, "signal in the second image (photons)", "shots", legend_entries)


def build_calibration_panels(calibration: Calibration) -> Iterator[Panel]:
    """Yield the panels of the calibration's scans, photon counts and per-site errors."""
    data_source = "calibration shots"
    sites = calibration.sites
    for part, channel in _list_plottable_parts(calibration):
        if part in _PANEL_TITLES_AND_CAPTIONS:  # "gains" and "readout" appear as site maps.
            title, caption = _PANEL_TITLES_AND_CAPTIONS[part]
            name = f"calibration-{part}" + (f"-{channel}" if part == "light_shift" else "")
            plot = partial(plot_calibration, calibration, part, channel=channel)
            yield Panel(name, title.format(channel), caption, data_source, plot)
    if sites:
        points = to_3d_positions(site.position_um for site in sites)
        labels = tuple(site.label for site in sites)
        yield from SiteMapBuilder(points, labels, data_source).build_error_panels(
            calibration.measured_lab()
        )


def build_fit_figure(fit: DeviceFit, caption: str) -> Figure:
    """Return a plot of predicted against measured probabilities, for the fit and an ideal device.

    Each point is one fitted outcome: an atom that reads 1, or a bit pattern of several atoms.
    `caption` is printed below the plot.
    """
    probe_columns = []
    for probe in fit.probes.values():
        probabilities = probe.compute_probabilities(
            np.array([fit.parameter_vector, 0 * fit.parameter_vector])
        )[..., 1:]
        counts = probe.counts.sum(axis=1, keepdims=True), probe.counts[:, 1:]
        outcomes = np.array(np.broadcast_arrays(*counts, *probabilities))
        probe_columns.append(outcomes[:, (outcomes[0] > 0) & (outcomes[2] > 0)])
    shot_counts, outcome_counts, fitted_probabilities, ideal_probabilities = np.hstack(
        probe_columns
    )
    predictions = {
        "ideal device": (ideal_probabilities, None),
        "fitted model": (fitted_probabilities, None),
    }
    figure = Figure(figsize=(5.6, 5.6))
    axis_label = "outcome probability"
    plot_agreement(
        estimate_binomial_proportion(outcome_counts, shot_counts),
        predictions,
        axis_label,
        (GRAY, BLUE),
        ax=figure.subplots(),
    )
    figure.supxlabel(caption, fontsize="small", **get_literal_text_properties(caption))
    return figure
