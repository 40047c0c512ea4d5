"""Plots against time: waveforms, energy and fidelity, populations and the spectrum."""

from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.colors import Normalize
from matplotlib.lines import Line2D

from rydctl.common.arguments import validate_argument_types
from rydctl.common.arrays import Floats
from rydctl.common.errors import InputError
from rydctl.report.layout_plots import LIGHT_SHIFT_COLORMAP, compute_final_light_shifts_mhz
from rydctl.report.style import (
    BLUE,
    FOREGROUND_COLOR,
    GRAY,
    GREEN,
    LIGHT_GRAY,
    RED,
    SERIES_COLORS,
    get_or_create_axes,
    set_labels_and_legend,
)
from rydctl.sequences.phase import find_phase_jumps
from rydctl.sequences.sequence import Sequence
from rydctl.sim.observables import Observables

# Above this count, per-atom curves are thinner and rasterised, to limit the size of the SVG.
_MAX_VECTOR_CURVE_COUNT = 30


@validate_argument_types
def plot_pulses(sequence: Sequence, *, ax: Axes | None = None) -> Axes:
    """Plot Ω(t), the global detuning δ(t), and each Δ_j(t) in its colour from `plot_atoms`.

    A time-dependent phase is plotted on a second y axis.

    Args:
        sequence: the `Sequence` to plot.
        ax: the Matplotlib axes to draw on. By default, those of a new pyplot figure.

    Returns:
        The axes.
    """
    ax = get_or_create_axes(ax)
    times_us = np.array(sequence.times_us)
    light_shifts_mhz = compute_final_light_shifts_mhz(sequence)
    colormap = colormaps[LIGHT_SHIFT_COLORMAP]
    curves = [
        np.column_stack([times_us, detuning_mhz])
        for detuning_mhz in sequence.atom_detunings_mhz().T
    ]
    should_rasterize = sequence.size > _MAX_VECTOR_CURVE_COUNT
    ax.axhline(0, color=LIGHT_GRAY, lw=0.8, zorder=0)
    ax.add_collection(
        LineCollection(
            curves,
            colors=colormap(Normalize()(light_shifts_mhz)),
            lw=0.5 if should_rasterize else 1.1,
            rasterized=should_rasterize,
        )
    )
    ax.fill_between(times_us, sequence.rabi_mhz, color=RED, alpha=0.12, lw=0)
    (detuning_line,) = ax.plot(
        times_us, sequence.detuning_mhz, color=FOREGROUND_COLOR, lw=1, ls=":"
    )
    (rabi_line,) = ax.plot(times_us, sequence.rabi_mhz, color=RED, lw=2.2)
    atom_handle = Line2D([], [], color=colormap(0.5))
    legend_entries = {"Ω": rabi_line, "Δⱼ of each atom": atom_handle, "global δ": detuning_line}
    if sequence.phase_rad and len(find_phase_jumps(sequence.phase_rad)):
        phase_ax = ax.twinx()
        step_phases_rad = (*sequence.phase_rad[:-1], sequence.phase_rad[-2])
        (legend_entries["phase φ"],) = phase_ax.step(
            times_us, step_phases_rad, where="post", color=GREEN, ls="--"
        )
        phase_limit_rad = 1.1 * max(np.pi, *map(abs, step_phases_rad))
        phase_ax.set(ylabel="phase (rad)", ylim=(-phase_limit_rad, phase_limit_rad))
        phase_ax.spines["top"].set_visible(False)
    return configure_time_axes(ax, "frequency (MHz)", legend_entries, len(legend_entries))


@validate_argument_types
def plot_evolution(observables: Observables, *, ax: Axes | None = None) -> Axes:
    """Plot E(t), with F(t) and R(t) on a second y axis. Bands are ±1σ over noise realisations.

    Args:
        observables: the result of `observe`.
        ax: the Matplotlib axes to draw on. By default, those of a new pyplot figure.

    Returns:
        The axes of E.

    Raises:
        InputError: if the observed sequence has no problem.
    """
    times_us = observables.times_us
    if observables.energy is None:
        raise InputError(
            "E and F require a sequence with a problem, but the sequence of `observables` has "
            "none. Use plot_populations instead."
        )
    ax = get_or_create_axes(ax)
    legend_entries = {
        "E": _plot_mean_with_band(
            ax, times_us, observables.energy, observables.energy_spread, BLUE, "-"
        )
    }
    if observables.fidelity is not None and observables.ratio is not None:
        twin_ax = ax.twinx()
        fidelity_line = _plot_mean_with_band(
            twin_ax, times_us, observables.fidelity, observables.fidelity_spread, GREEN, "--"
        )
        legend_entries[f"F (final {observables.fidelity[-1]:.3f})"] = fidelity_line
        legend_entries[f"R (final {observables.ratio[-1]:.4f})"] = _plot_mean_with_band(
            twin_ax, times_us, observables.ratio, None, GRAY, ":"
        )
        twin_ax.set(ylim=(min(0, observables.ratio.min()) - 0.03, 1.03), ylabel="F and R")
        twin_ax.spines["top"].set_visible(False)
    return configure_time_axes(ax, "E (units of the weights)", legend_entries)


@validate_argument_types
def plot_populations(observables: Observables, *, ax: Axes | None = None) -> Axes:
    """Plot the probability of each tracked bitstring, and the total of all other bitstrings.

    If no bitstring is tracked, as in a large array, each atom's Rydberg population is plotted.

    Args:
        observables: the result of `observe`.
        ax: the Matplotlib axes to draw on. By default, those of a new pyplot figure.

    Returns:
        The axes.
    """
    ax = get_or_create_axes(ax)
    times_us = observables.times_us
    ax.set_ylim(0, 1.03)
    if not observables.populations:
        atom_lines = ax.plot(times_us, observables.excitations, color=BLUE, lw=0.6, alpha=0.4)
        (mean_line,) = ax.plot(times_us, observables.excitations.mean(axis=1), color=RED, lw=2)
        return configure_time_axes(
            ax, "Rydberg population", {"each atom": atom_lines[0], "mean": mean_line}
        )
    legend_entries: dict[str, object] = {}
    for index, (bitstring, probabilities) in enumerate(observables.populations.items()):
        color = SERIES_COLORS[index % len(SERIES_COLORS)]
        line_style = "--" if index % 2 else "-"
        (legend_entries[bitstring],) = ax.plot(times_us, probabilities, color=color, ls=line_style)
    remaining_probability = np.ones_like(times_us) - sum(observables.populations.values())
    legend_entries["all others"] = ax.fill_between(
        times_us, remaining_probability, color=LIGHT_GRAY, alpha=0.7, lw=0, zorder=0
    )
    return configure_time_axes(
        ax, "population", legend_entries, 2 if observables.excitations.shape[1] > 10 else 3
    )


@validate_argument_types
def plot_spectrum(observables: Observables, *, ax: Axes | None = None) -> Axes:
    """Plot the eigenvalues of H(t) relative to the ground state, with their populations.

    Args:
        observables: the result of `observe` with `levels` set.
        ax: the Matplotlib axes to draw on. By default, those of a new pyplot figure.

    Returns:
        The axes.

    Raises:
        InputError: if `observables` contains no spectrum.
    """
    spectrum_mhz = observables.spectrum_mhz
    populations = observables.level_populations
    if spectrum_mhz is None or populations is None:
        raise InputError("observables contains no spectrum. Pass levels to observe, e.g. levels=8.")
    ax = get_or_create_axes(ax)
    times_us = observables.times_us
    gaps_mhz = spectrum_mhz - spectrum_mhz[:, :1]
    ax.plot(times_us, gaps_mhz, color=GRAY, lw=0.7)
    time_indices, level_indices = np.nonzero(populations > 0.005)
    visible_populations = populations[time_indices, level_indices]
    markers = ax.scatter(
        times_us[time_indices],
        gaps_mhz[time_indices, level_indices],
        s=46 * visible_populations,
        color=GREEN,
        alpha=0.75,
        lw=0,
        zorder=3,
    )
    legend_entries = {"levels": Line2D([], [], color=GRAY), "population (marker area)": markers}
    return configure_time_axes(ax, "energy above the ground state (MHz)", legend_entries)


def configure_time_axes(
    ax: Axes, y_label: str, legend_entries: dict[str, Any], column_count: int = 3
) -> Axes:
    """Limit x to the plotted time range in µs, and set the axis labels and the legend."""
    ax.set_xlim(0, ax.dataLim.x1)
    return set_labels_and_legend(ax, "time (µs)", y_label, legend_entries, column_count)


def _plot_mean_with_band(
    ax: Axes,
    times_us: Floats,
    mean: Floats,
    standard_deviation: Floats | None,
    color: str,
    line_style: str,
) -> Line2D:
    """Plot `mean` with a band of ± `standard_deviation`, if non-zero, and return the line."""
    if standard_deviation is not None and standard_deviation.any():
        ax.fill_between(
            times_us,
            mean - standard_deviation,
            mean + standard_deviation,
            color=color,
            alpha=0.2,
            lw=0,
        )
    return ax.plot(times_us, mean, color=color, ls=line_style, lw=1.8)[0]
