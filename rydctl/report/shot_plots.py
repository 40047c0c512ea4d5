"""Plots of a run's shots: convergence, bitstring and cost histograms, and batch histories."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.patches import Patch
from matplotlib.ticker import MaxNLocator, StrMethodFormatter

from rydctl.common.arguments import check_count, validate_argument_types
from rydctl.common.arrays import Bits, Flags, Floats, Ints
from rydctl.common.bits import count_bitstrings, parse_bit_rows
from rydctl.common.display import format_count
from rydctl.common.errors import InputError
from rydctl.corrections.results import Measured
from rydctl.execution.pinning import Pinning
from rydctl.execution.run import Run
from rydctl.execution.run_result import PinningResult
from rydctl.experiments.loop.estimates import (
    MIN_FILLING_FRACTION,
    decode_usable_shots,
    find_usable_shots,
)
from rydctl.problems.grading import is_optimal_cost
from rydctl.problems.postprocessing import find_independence_violations
from rydctl.problems.problem import Problem
from rydctl.report.calibration_description import get_ideal_value, rank_errors_by_z_score
from rydctl.report.description import PROCESSING_LABELS
from rydctl.report.panels import FULL_WIDTH_SIZE_INCHES, HALF_WIDTH_SIZE_INCHES, Panel
from rydctl.report.run_description import find_reference_batches
from rydctl.report.site_panels import describe_data_source, select_displayed_shots
from rydctl.report.style import (
    AMBER,
    BLUE,
    FOREGROUND_COLOR,
    GRAY,
    GREEN,
    RED,
    get_or_create_axes,
    set_labels_and_legend,
    set_log_scale,
    truncate_label,
)
from rydctl.sequences.sequence import Sequence
from rydctl.sequences.shots import Shots

# In characters. Longer bitstrings are truncated, and a report omits their histogram if it can
# plot costs instead.
_MAX_BITSTRING_LABEL_LENGTH = 32
# A series with more points is rasterised, to limit the size of the SVG.
_MAX_VECTOR_POINT_COUNT = 300
# Trials above this multiple of the typical range of E are clipped from the convergence plot.
_OUTLIER_RANGE_FACTOR = 2.5
# Fit parameters on the live page, which plots them side by side in one row.
_MAX_DRAWN_FIT_PARAMETER_COUNT = 3
# (cumulative shot count, estimates by parameter name) for each fit.
FitHistory = list[tuple[int, dict[str, Measured]]]
_SOLUTION_CATEGORY_COLORS = {"optimal": GREEN, "other": BLUE, "not independent": GRAY}
# Legend label -> (batch roles, colour, marker).
_BATCH_ROLE_STYLES = {
    "trials": (("search",), BLUE, "."),
    "initial sequence": (("reference", "compare_start"), AMBER, "s"),
    "candidate": (("compare_candidate",), GREEN, "D"),
    "final shots": (("final",), RED, "o"),
}


@validate_argument_types
def plot_convergence(run: Run, *, ax: Axes | None = None) -> Axes:
    """Plot each batch's E and its standard error against the cumulative shot count.

    Batches flagged for low filling are omitted. A dashed line marks the best single shot, unless
    the run is pinned. Probes are marked on the bottom border, and trials above the plotted range on
    the top border.

    Args:
        run: the result of `load_run`.
        ax: the Matplotlib axes to draw on. By default, those of a new pyplot figure.

    Returns:
        The axes.

    Raises:
        InputError: if `run` has no problem.
    """
    problem = run.start.require_problem()
    batches = run.batches
    ax = get_or_create_axes(ax)
    legend_entries: dict[str, object] = {}
    for name, (roles, color, marker) in _BATCH_ROLE_STYLES.items():
        is_plotted = np.isin(batches.role, roles) & ~batches.flagged & np.isfinite(batches.energy)
        if is_plotted.any():
            is_dense = name == "trials" and is_plotted.sum() > 40
            legend_entries[name] = ax.errorbar(
                *(
                    compute_cumulative_shot_counts(run)[is_plotted],
                    batches.energy[is_plotted],
                    batches.energy_error[is_plotted],
                ),
                fmt=marker,
                color=color,
                markersize=4,
                elinewidth=0.6 if is_dense else 1.2,
                alpha=0.45 if is_dense else 1,
                rasterized=bool(is_plotted.sum() > _MAX_VECTOR_POINT_COUNT),
            )
    if run.pinning is None and len(solutions := decode_usable_shots(run.start, run.shots)):
        min_energy = problem.energy(solutions).min()
        legend_entries["best single shot"] = ax.axhline(
            min_energy, color=FOREGROUND_COLOR, lw=0.9, ls="--"
        )
    if (is_probe := batches.role == "probe").any():
        legend_entries["probes (no E)"] = _draw_border_markers(
            ax, compute_cumulative_shot_counts(run)[is_probe], 0.02, "|", GRAY
        )
    if (is_outlier := _clip_outliers(ax, run)).any():
        legend_entries["off-scale trials"] = _draw_border_markers(
            ax, compute_cumulative_shot_counts(run)[is_outlier], 0.98, "^", BLUE
        )
    processing_label = PROCESSING_LABELS[run.energy_kind]
    is_pinned = run.energy_kind == "rest pinned"
    energy_label = f"E {processing_label}" if is_pinned else f"{processing_label} E"
    y_label = f"{energy_label} (units of the weights)"
    return configure_shot_axes(ax, len(run.shots), y_label, legend_entries)


def compute_cumulative_shot_counts(run: Run) -> Ints:
    """Return the total number of shots acquired at the end of each batch, shaped (batches,)."""
    return run.batches.first_shot + run.batches.shots


def configure_shot_axes(
    ax: Axes, shot_count: int, y_label: str, legend_entries: dict[str, Any] | None = None
) -> Axes:
    """Set the x range to cover 0 to `shot_count` shots, add the labels and legend, return `ax`."""
    ax.set_xlim(0, 1.03 * max(shot_count, 10))
    ax.xaxis.set(
        major_locator=MaxNLocator(5, integer=True), major_formatter=StrMethodFormatter("{x:,.0f}")
    )
    return set_labels_and_legend(ax, "cumulative shots", y_label, legend_entries)


def _draw_border_markers(ax: Axes, x: Ints, y_fraction: float, marker: str, color: str) -> object:
    """Draw markers at `y_fraction` of the axes height, without affecting the y limits."""
    transform = ax.get_xaxis_transform()
    y_fractions = np.full(len(x), y_fraction)
    return ax.plot(x, y_fractions, marker, color=color, ms=5, transform=transform, scaley=False)[0]


def _clip_outliers(ax: Axes, run: Run) -> Flags:
    """Limit the y range of `ax` to exclude search batches whose E is an outlier.

    Return a mask of the excluded batches, shaped (batches,).
    """
    batches = run.batches
    is_plotted = ~batches.flagged & np.isfinite(batches.energy)
    is_trial: Flags = is_plotted & (batches.role == "search")
    upper_bounds = batches.energy + batches.energy_error
    if not is_trial.any():
        return is_trial
    y_min = np.nanmin([*(batches.energy - batches.energy_error)[is_plotted], ax.dataLim.y0])
    typical_max = max(
        np.quantile(upper_bounds[is_trial], 0.75),
        upper_bounds[is_plotted & ~is_trial].max(initial=-np.inf),
    )
    y_max = y_min + _OUTLIER_RANGE_FACTOR * (typical_max - y_min)
    is_outlier: Flags = is_trial & (batches.energy > y_max) & (y_max > y_min)
    if is_outlier.any():
        ax.set_ylim(y_min - 0.05 * (y_max - y_min), y_max)
    return is_outlier


@validate_argument_types
def plot_histogram(
    shots: Shots,
    sequence: Sequence,
    *,
    optimum: float | None = None,
    top: int = 10,
    ax: Axes | None = None,
) -> Axes:
    """Plot the most frequent bitstrings of the post-selected shots, in the problem's bits.

    If most shots have a vacancy, all shots with at least 80% of the sites filled are counted, and
    an empty site is read as the ground state.

    Args:
        shots: the `Shots` to count.
        sequence: the `Sequence` that produced them.
        optimum: the optimal cost, used to highlight optimal bitstrings. By default, none.
        top: the number of bitstrings to plot, by default 10.
        ax: the Matplotlib axes to draw on. By default, those of a new pyplot figure.

    Returns:
        The axes.

    Raises:
        InputError: if `shots` and `sequence` differ in atom count, or no shot is at least 80%
            filled.
    """
    check_count("top", top)
    solutions = _decode_solutions(shots, sequence)
    problem = sequence.problem
    counts = dict(list(count_bitstrings(solutions).items())[:top])
    bits = parse_bit_rows(list(counts), solutions.shape[1])
    fractions = np.array(list(counts.values())) / len(solutions)
    bar_positions = np.arange(len(counts))
    categories = (
        _classify_solutions(problem, bits, optimum) if problem else np.full(len(bits), "other")
    )
    ax = get_or_create_axes(ax)
    bars = ax.barh(
        bar_positions,
        fractions,
        height=0.72,
        color=[_SOLUTION_CATEGORY_COLORS[category] for category in categories],
    )
    bar_labels = [f"{count:,}" for count in counts.values()]
    if problem is not None:
        bar_labels = [
            f"{count_text} × cost {cost:.6g}"
            for count_text, cost in zip(bar_labels, problem.cost(bits), strict=True)
        ]
    legend_categories = set(categories) - (
        {"other"} if optimum is None or problem is None else set()
    )
    legend_entries = {
        category: Patch(color=color)
        for category, color in _SOLUTION_CATEGORY_COLORS.items()
        if category in legend_categories
    }
    ax.bar_label(bars, bar_labels, padding=3, fontsize="small")
    tick_labels = [truncate_label(solution, _MAX_BITSTRING_LABEL_LENGTH) for solution in counts]
    ax.set_yticks(bar_positions, tick_labels, family="monospace", fontsize="small")
    ax.set(
        ylim=(max(len(bar_positions), 4) - 0.4, -0.6),
        xlim=(0, fractions[0] * (1.5 + sequence.size / 45)),
    )
    ax.set_xticks([x for x in MaxNLocator(4).tick_values(0, fractions[0]) if x <= 1])
    ax.tick_params(axis="y", length=0)
    return set_labels_and_legend(
        ax, f"fraction of {format_count(len(solutions), 'shot')}", "", legend_entries
    )


@validate_argument_types
def plot_costs(
    shots: Shots, sequence: Sequence, *, optimum: float | None = None, ax: Axes | None = None
) -> Axes:
    """Plot the cost distribution of the post-selected shots, with its mean.

    If most shots have a vacancy, all shots with at least 80% of the sites filled are counted, and
    an empty site is read as the ground state.

    Args:
        shots: the `Shots` to count.
        sequence: the `Sequence` that produced them.
        optimum: the optimal cost, to mark in the plot. By default nothing is marked.
        ax: the Matplotlib axes to draw on. By default, those of a new pyplot figure.

    Returns:
        The axes.

    Raises:
        InputError: if `sequence` has no problem or differs from `shots` in atom count, or no shot
            is at least 80% filled.
    """
    costs = sequence.require_problem().cost(_decode_solutions(shots, sequence))
    return _draw_costs(costs, optimum, ax=get_or_create_axes(ax))


def _draw_costs(costs: Floats, optimum: float | None, *, ax: Axes) -> Axes:
    """Draw a normalised histogram of `costs`, and mark their mean and any `optimum`."""
    low, high = costs.min(), costs.max()
    bin_width = (high - low if high - low > 1e-9 * abs(high) else abs(high) or 1.0) / 40
    if np.allclose(costs, costs.round(), rtol=0, atol=1e-9):
        bin_width = np.ceil(bin_width)  # Every bin must contain equally many integers.
    bin_edges = low + bin_width * (np.arange((high - low) // bin_width + 3) - 0.5)
    ax.stairs(np.histogram(costs, bin_edges)[0] / len(costs), bin_edges, fill=True, color=BLUE)
    legend_entries = {f"mean {costs.mean():.6g}": ax.axvline(costs.mean(), color=AMBER, lw=1.2)}
    if optimum is not None:
        # Near-optimal costs can fall into the same bin, so the optimal ones are drawn separately.
        optimal_costs = costs[np.isclose(costs, optimum, rtol=1e-10, atol=0)]
        ax.stairs(
            np.histogram(optimal_costs, bin_edges)[0] / len(costs),
            bin_edges,
            fill=True,
            color=GREEN,
        )
        legend_entries[f"optimum {optimum:.6g}"] = ax.axvline(optimum, color=GREEN, lw=1.2, ls="--")
    y_label = f"fraction of {format_count(len(costs), 'shot')}"
    return set_labels_and_legend(ax, "cost (units of the weights)", y_label, legend_entries)


def _decode_solutions(shots: Shots, sequence: Sequence) -> Bits:
    """Decode the post-selected shots into solutions, shaped (selected shots, vertices).

    If under half of `shots` pass post-selection, decode every shot whose filling fraction is at
    least `MIN_FILLING_FRACTION` instead.

    Raises:
        InputError: if `shots` and `sequence` differ in atom count, or no shot reaches that filling
            fraction.
    """
    if shots.bits.shape[1] != sequence.size:
        raise InputError(
            f"shots has {format_count(shots.bits.shape[1], 'atom')}, but sequence has "
            f"{sequence.size}. Pass the sequence that produced these shots."
        )
    if len(post_selected_bits := shots.kept()) >= len(shots) / 2 > 0:
        return sequence.decode(post_selected_bits)
    if not find_usable_shots(shots).any():
        raise InputError(
            f"None of the {format_count(len(shots), 'shot')} has at least "
            f"{MIN_FILLING_FRACTION:.0%} of its sites filled. Acquire more shots."
        )
    return decode_usable_shots(sequence, shots)


def _classify_solutions(problem: Problem, bits: Bits, optimum: float | None) -> np.ndarray:
    """Return "not independent", "optimal" or "other" for each row of `bits`."""
    costs = problem.cost(bits)
    is_optimal = is_optimal_cost(problem, costs, np.nan if optimum is None else optimum)
    return np.select(
        [find_independence_violations(problem, bits), is_optimal],
        ["not independent", "optimal"],
        "other",
    )


def _build_convergence_panel(
    run: Run, size_inches: tuple[float, float] = FULL_WIDTH_SIZE_INCHES
) -> Panel:
    """Return the panel of `plot_convergence`."""
    caption = "Mean energy of each batch, ± 1 standard error. Lower is better."
    if "probe" in run.batches.role:
        caption += " Probe batches do not measure E."
    plot = partial(plot_convergence, run)
    return Panel(
        "convergence", "Convergence", caption, describe_data_source(run), plot, size_inches
    )


def _build_costs_panel(run: Run, caption: str, plot: partial[Axes]) -> Panel:
    """Return a panel for the cost histogram that `plot` draws.

    For an MIS, append to `caption` that non-independent sets score 0.
    """
    if run.problem is not None and run.problem.kind == "mis":
        caption += " Non-independent sets score 0."
    return Panel("costs", "Costs", caption, describe_data_source(run), plot)


def build_shot_panels(run: Run, optimum: float | None) -> Iterator[Panel]:
    """Yield the convergence plot and the bitstring and cost histograms of a run without pinning.

    The convergence plot and the cost histogram require a problem. If no displayed shot reaches
    `MIN_FILLING_FRACTION`, yield only one panel without a plot.
    """
    sequence = run.sequence
    shots, selection_text = select_displayed_shots(run)
    has_short_bitstrings = sequence.size <= _MAX_BITSTRING_LABEL_LENGTH
    if not find_usable_shots(shots).any():
        reason = f"Not plotted: every shot has a filling fraction below {MIN_FILLING_FRACTION:.0%}."
        yield Panel("histogram", "Convergence and bitstrings", reason)
        return
    if sequence.problem is not None:
        yield _build_convergence_panel(
            run, FULL_WIDTH_SIZE_INCHES if has_short_bitstrings else HALF_WIDTH_SIZE_INCHES
        )
    is_post_selected = 2 * len(shots.kept()) >= len(shots)
    filling_text = (
        "post-selected (all sites filled)" if is_post_selected else "including shots with vacancies"
    )
    caption = f"The {selection_text}, {filling_text}, without classical post-processing."
    if has_short_bitstrings or (sequence.problem is None and len(shots.kept())):
        plot = partial(plot_histogram, shots, sequence, optimum=optimum)
        yield Panel(
            "histogram", "Most frequent bitstrings", caption, describe_data_source(run), plot
        )
    if sequence.problem is not None:
        yield _build_costs_panel(
            run, caption, partial(plot_costs, shots, sequence, optimum=optimum)
        )


def build_control_panels(run: Run, pinning: Pinning) -> Iterator[Panel]:
    """Yield the best-cost history and the final cost histogram of a finished pinned run.

    Yield nothing if `run` is unfinished or has no shots.
    """
    if (result := run.result) is None or result.pinning is None or not len(run.shots):
        return
    caption = (
        "Best cost so far. The control runs the same search with random bits instead of shots."
    )
    plot = partial(_plot_best_cost_history, result.pinning, result.shots_used, result.optimum)
    yield Panel(
        "convergence", "Atoms and random-bit control", caption, describe_data_source(run), plot
    )
    if len(bits := run.final_shots().kept()):
        costs = pinning.problem.cost(
            pinning.decode_solutions(result.sequence, str(run.batches.held[-1]), bits)
        )
        caption = (
            "Final shots with the pinned vertices, so the classical search dominates these costs."
        )
        yield _build_costs_panel(run, caption, partial(_draw_costs, costs, result.optimum))


def _plot_best_cost_history(
    pinning_result: PinningResult, shot_count: int, optimum: float | None, *, ax: Axes
) -> None:
    """Plot the best cost against the shot count, for the atoms and for each control repeat."""
    curves = [("random bits", pinning_result.control_progress, pinning_result.control_shots)]
    if pinning_result.repeats is not None:
        curves = [
            ("random bits", improvements, pinning_result.repeats.shots)
            for improvements in pinning_result.repeats.progress
        ]
    legend_entries = {}
    for name, improvements, total_shot_count in (
        *curves,
        ("atoms", pinning_result.progress, shot_count),
    ):
        if improvements:
            shot_counts, costs = np.array(
                [*improvements, (total_shot_count, improvements[-1][1])]
            ).T
            color, line_width_pt = (BLUE, 2.2) if name == "atoms" else (GRAY, 0.6)
            (legend_entries[name],) = ax.step(
                shot_counts, costs, where="post", color=color, lw=line_width_pt
            )
    if optimum is not None:
        legend_entries["optimum"] = ax.axhline(optimum, color=GREEN, ls="--", lw=1)
    set_log_scale(ax, "x")
    set_labels_and_legend(ax, "shots", "best cost", legend_entries)


def build_batch_history_panels(run: Run, fit_history: FitHistory) -> Iterator[Panel]:
    """Yield the live page's histories of the fit parameters, E, filling fraction and drift."""
    data_source = describe_data_source(run)
    if (
        parameter_names := list(rank_errors_by_z_score(fit_history[-1][1]))[
            :_MAX_DRAWN_FIT_PARAMETER_COUNT
        ]
        if fit_history
        else []
    ):
        caption = "Parameters with the largest z-scores, ± 1 standard error. Dashed: ideal value."
        plot = partial(_plot_fit_history, fit_history, parameter_names, len(run.shots))
        yield Panel(
            "fit",
            "Fit parameters",
            caption,
            data_source,
            plot,
            FULL_WIDTH_SIZE_INCHES,
            (1, len(parameter_names)),
        )
    if run.start.problem is not None:
        yield _build_convergence_panel(run)
    caption = "From the first image of each shot."
    yield Panel("filling", "Filling", caption, data_source, partial(_plot_filling, run))
    if find_reference_batches(run).sum() > 1:
        caption = "Repeated measurements of the initial sequence. Without drift, E is constant."
        yield Panel("drift", "Drift", caption, data_source, partial(_plot_drift, run))


def _plot_filling(run: Run, ax: Axes) -> None:
    """Plot each batch's filling fraction and its fraction of post-selected shots.

    Batches that were flagged for low filling are marked with a cross.
    """
    batches = run.batches
    legend_entries = {}
    filling_fractions = [
        run.shots_of(batch_index).filled.mean() for batch_index in range(len(batches))
    ]
    curves = (
        ("post-selected shots", batches.kept / batches.shots, GRAY),
        ("filled sites", filling_fractions, BLUE),
    )
    for name, values, color in curves:
        (legend_entries[name],) = ax.plot(
            compute_cumulative_shot_counts(run), values, ".", color=color, ms=3, rasterized=True
        )
    if batches.flagged.any():
        flagged_points = (
            compute_cumulative_shot_counts(run)[batches.flagged],
            (batches.kept / batches.shots)[batches.flagged],
        )
        (legend_entries["repeated"],) = ax.plot(*flagged_points, "x", color=RED)
    configure_shot_axes(ax, len(run.shots), "fraction", legend_entries).set_ylim(-0.03, 1.03)


def _plot_drift(run: Run, ax: Axes) -> None:
    """Plot E of the reference batches, with their shot-weighted mean as a dashed line."""
    batches = run.batches
    is_reference = find_reference_batches(run)
    ax.errorbar(
        compute_cumulative_shot_counts(run)[is_reference],
        batches.energy[is_reference],
        batches.energy_error[is_reference],
        fmt="s",
        color=AMBER,
    )
    ax.axhline(
        np.average(batches.energy[is_reference], weights=batches.shots[is_reference]),
        color=GRAY,
        ls="--",
    )
    configure_shot_axes(ax, len(run.shots), "E of the initial sequence")


def _plot_fit_history(
    fit_history: FitHistory, parameter_names: list[str], shot_count: int, *, ax: Any
) -> None:
    """Plot each of `parameter_names` against the shot count, on its own element of `ax`."""
    for parameter_ax, name in zip(np.atleast_1d(ax), parameter_names, strict=True):
        rows = [
            (shots_used, estimates[name].value, estimates[name].error)
            for shots_used, estimates in fit_history
            if name in estimates
        ]
        parameter_ax.errorbar(*np.array(rows).T, fmt="o-", color=BLUE, ms=4, lw=1)
        parameter_ax.axhline(get_ideal_value(name), color=GRAY, lw=0.9, ls="--")
        configure_shot_axes(parameter_ax, shot_count, name)
