"""Assembly of the panels for a run's report, the live page and comparisons of runs."""

from collections.abc import Iterator
from functools import partial

import numpy as np
from matplotlib.axes import Axes

from rydctl.common.arrays import Floats, Ints
from rydctl.common.progress import ProgressCallback
from rydctl.execution.run import Run
from rydctl.experiments.loop.estimates import EnergyEstimator
from rydctl.experiments.loop.run_state import RunState
from rydctl.problems.exact import find_optimum_within_budget
from rydctl.problems.problem import Problem
from rydctl.report.calibration_description import describe_calibration
from rydctl.report.calibration_plot import build_calibration_panels
from rydctl.report.description import POST_PROCESSED_SOLUTION_LABEL, Description, Quantity
from rydctl.report.dry_run import (
    COMPARISON_TITLE,
    build_dry_run_comparison_panels,
    build_dynamics_panels,
    build_fitted_error_panels,
    create_dry_run,
    get_executed_sequence,
)
from rydctl.report.layout_plots import MAX_DRAWN_VERTEX_COUNT, plot_graph
from rydctl.report.panels import (
    HALF_WIDTH_SIZE_INCHES,
    Panel,
    build_atom_groups_panel,
    build_layout_panels,
    build_mask_panel,
    build_pulses_panel,
)
from rydctl.report.rendering import PanelsByHeading
from rydctl.report.run_description import describe_run
from rydctl.report.sequence_description import add_layout_assessment, add_sequence_details
from rydctl.report.shot_plots import (
    build_batch_history_panels,
    build_control_panels,
    build_shot_panels,
    compute_cumulative_shot_counts,
    configure_shot_axes,
)
from rydctl.report.site_panels import (
    build_site_panels,
    describe_data_source,
    estimate_column_proportions,
    plot_agreement,
    select_loaded_bits,
)
from rydctl.report.style import FOREGROUND_COLOR, SERIES_COLORS, truncate_label
from rydctl.report.time_plots import configure_time_axes

# Graphs with more vertices use `_LARGE_GRAPH_SIZE_INCHES`, so that their labels stay legible.
_MAX_HALF_WIDTH_VERTEX_COUNT = 20
# (width, height) of a graph that spans both columns of the page.
_LARGE_GRAPH_SIZE_INCHES = (10.8, 7.0)
# Points per convergence curve in a comparison. Fewer bins give a smoother but coarser curve.
_CONVERGENCE_BIN_COUNT = 12


def build_run_report(
    run: Run, dry_run: bool, progress: ProgressCallback
) -> tuple[Description, PanelsByHeading]:
    """Return the description and panels of `run`. `dry_run` enables the slow simulations.

    For an unfinished run, this also runs a bounded search for the optimum.
    """
    executed_sequence = get_executed_sequence(run)
    lab = run.settings.lab
    calibration = run.settings.calibration
    optimum = run.result.optimum if run.result else None
    if not run.finished and run.problem is not None:
        optimum = find_optimum_within_budget(run.problem)
    description = describe_run(run, optimum=optimum)
    data_source = describe_data_source(run)
    if calibration is not None:
        calibration_description = describe_calibration(calibration)
        description.sections["Calibration"] = (
            calibration_description.metrics + calibration_description.sections["Calibration"]
        )
    versions = ", ".join(f"{name} {version}" for name, version in run.versions.items())
    description.settings.append(Quantity("Versions", versions))
    simulation = create_dry_run(run, dry_run, progress)
    if run.pinning is not None:
        graph_panel = _build_pinned_graph_panel(run, run.pinning.problem, description.best_solution)
        panels = {
            "Full problem": [graph_panel, *build_control_panels(run, run.pinning)],
            "Vertices": list(build_site_panels(run)),
        }
        if len(run.shots):
            add_sequence_details(description, executed_sequence)
            sequence_heading = "Final sequence" if run.finished else "First sequence"
            panels[sequence_heading] = [
                build_atom_groups_panel(executed_sequence),
                build_pulses_panel(executed_sequence),
                build_mask_panel(executed_sequence, lab),
            ]
            placeholder_panel = Panel(
                "comparison", COMPARISON_TITLE, "Not plotted. Use `rydctl report --dry-run`."
            )
            panels[sequence_heading] += (
                build_dry_run_comparison_panels(run, simulation, description)
                if dry_run
                else [placeholder_panel]
            )
        return description, panels
    add_layout_assessment(description, run.start)
    add_sequence_details(description, executed_sequence, description.best_solution)
    if POST_PROCESSED_SOLUTION_LABEL in description.solutions:
        data_source += ", with classical post-processing"
    return description, {
        "Graph and atoms": list(
            build_layout_panels(executed_sequence, description.best_solution, data_source)
        ),
        "Sites": list(build_site_panels(run)),
        COMPARISON_TITLE: list(build_dry_run_comparison_panels(run, simulation, description)),
        "Fitted errors": build_fitted_error_panels(run),
        "Shots": list(build_shot_panels(run, optimum)),
        "Pulses and dynamics": list(build_dynamics_panels(executed_sequence, simulation)),
        "Holograms": [build_mask_panel(executed_sequence, lab)],
        "Calibration": list(build_calibration_panels(calibration)) if calibration else [],
    }


def _build_pinned_graph_panel(run: Run, problem: Problem, best_solution: str | None) -> Panel:
    """Return a panel of the graph of the full `problem`, coloured by `best_solution`.

    Vertices without an atom in `run.sequence` are outlined. Above `MAX_DRAWN_VERTEX_COUNT`
    vertices, the panel has no plot.
    """
    title = "Problem graph and solution"
    mapped_labels = set(run.sequence.labels if len(run.shots) else ())
    if problem.size > MAX_DRAWN_VERTEX_COUNT:
        reason = (
            f"Not plotted: {problem.size:,} vertices exceed the limit of {MAX_DRAWN_VERTEX_COUNT}."
        )
        return Panel("graph", title, reason)

    def plot_pinned_graph(ax: Axes) -> None:
        markers = plot_graph(problem, best_solution, ax=ax).collections[-1]
        markers.set_edgecolor(
            ["white" if label in mapped_labels else FOREGROUND_COLOR for label in problem.labels]
        )
        markers.set_linewidth([0.8 if label in mapped_labels else 2.0 for label in problem.labels])

    caption = "Colours show the best solution. Outlined vertices are pinned or removed by reduction"
    caption += " in the sequence below." if mapped_labels else "; here, all of them are."
    size_inches = (
        _LARGE_GRAPH_SIZE_INCHES
        if problem.size > _MAX_HALF_WIDTH_VERTEX_COUNT
        else HALF_WIDTH_SIZE_INCHES
    )
    return Panel(
        "graph",
        title,
        caption,
        describe_data_source(run) if mapped_labels else None,
        plot_pinned_graph,
        size_inches,
    )


def build_live_panels(run: Run, state: RunState) -> PanelsByHeading:
    """Return the panels of the live page, or {} before the first batch."""
    if not len(run.batches):
        return {}
    recommendation = state.search_end_entry.advice if state.search_end_entry else None
    return {
        "Batch history": list(build_batch_history_panels(run, state.fit_history)),
        "Sites": list(build_site_panels(run)),
        "Fitted errors": build_fitted_error_panels(
            run, recommendation.lab if recommendation else None
        ),
    }


def build_run_comparison_panels(runs: dict[str, Run]) -> Iterator[Panel]:
    """Yield panels that compare the convergence, site excitations and waveforms of `runs`.

    Runs without shots are skipped. The convergence panel is yielded only if all runs solve the same
    problem. The excitation panel requires at least two unpinned runs with final shots and the same
    atom labels.
    """
    if not (runs := {name: run for name, run in runs.items() if len(run.shots)}):
        return
    if len(problems := {run.problem for run in runs.values()}) == 1 and None not in problems:
        caption = (
            "Lines: median E of consecutive trials. Diamonds: final shots, ± 1 standard error. "
        )
        caption += "All energies are raw, even if a calibration is available."
        if any(run.pinning for run in runs.values()):
            caption += " With pinning, E is mostly determined by the classical search."
        yield Panel(
            "convergence", "Convergence", caption, None, partial(_plot_convergence_curves, runs)
        )
    final_shots = {name: run.final_shots() for name, run in runs.items() if run.pinning is None}
    excitations = {
        name: estimate_column_proportions(select_loaded_bits(shots)[0])
        for name, shots in final_shots.items()
        if len(shots)
    }
    if len(excitations) > 1 and len({runs[name].start.labels for name in excitations}) == 1:
        reference_name = next(iter(excitations))
        caption = "One point per site, from the raw final shots, ± 1 standard error."
        plot = partial(
            plot_agreement,
            excitations.pop(reference_name),
            excitations,
            "excitation",
            SERIES_COLORS[1:],
            reference_name=reference_name,
        )
        yield Panel("sites", "Site excitation", caption, None, plot)
    caption = "Each run's final sequence (initial if unfinished), with any calibration corrections."
    for name, title in (("drive", "Drive"), ("detuning", "Detuning, averaged over the atoms")):
        plot = partial(_plot_waveforms, runs, name == "drive")
        yield Panel(name, f"{title}, as executed", caption, None, plot)


def _compute_raw_energies(run: Run, batch_indices: Ints) -> Floats:
    """Return the raw E of each batch in `batch_indices`, as an array of the same shape.

    If the stored E is SPAM-corrected, the raw value is recomputed from the shots.
    """
    if run.energy_kind != "readout-corrected":
        return np.asarray(run.batches.energy[batch_indices])
    raw_estimator = EnergyEstimator(run.start)
    return np.array(
        [
            raw_estimator.estimate_energy(run.shots_of(batch_index)).value
            for batch_index in batch_indices
        ]
    )


def _plot_convergence_curves(runs: dict[str, Run], ax: Axes) -> None:
    """Plot each run's binned median raw E, and its final E, against the cumulative shot count."""
    legend_entries = {}
    for (name, run), color in zip(runs.items(), SERIES_COLORS, strict=False):
        batches = run.batches
        is_valid = ~batches.flagged & np.isfinite(batches.energy)
        trial_indices = np.flatnonzero(is_valid & (batches.role == "search"))
        bins = [
            bin_indices
            for bin_indices in np.array_split(trial_indices, _CONVERGENCE_BIN_COUNT)
            if len(bin_indices)
        ]
        x = [np.median(compute_cumulative_shot_counts(run)[bin_indices]) for bin_indices in bins]
        y = [np.median(_compute_raw_energies(run, bin_indices)) for bin_indices in bins]
        label = truncate_label(name, 18) + (", with pinning" if run.pinning else "")
        (legend_entries[label],) = ax.plot(x, y, ".-", color=color, ms=4)
        quantities = describe_run(run).quantities_by_key
        if (final_energy := quantities.get("raw_energy") or quantities.get("energy")) is not None:
            ax.errorbar(
                len(run.shots), final_energy.value, final_energy.error, fmt="D", color=color
            )
    max_shot_count = max(len(run.shots) for run in runs.values())
    configure_shot_axes(ax, max_shot_count, "raw E (units of the weights)", legend_entries)


def _plot_waveforms(runs: dict[str, Run], is_drive: bool, ax: Axes) -> None:
    """Plot each run's Ω(t) if `is_drive`, and otherwise its detuning averaged over the atoms."""
    legend_entries = {}
    for (name, run), color in zip(runs.items(), SERIES_COLORS, strict=False):
        sequence = get_executed_sequence(run)
        values_mhz = sequence.rabi_mhz if is_drive else sequence.atom_detunings_mhz().mean(axis=1)
        (legend_entries[truncate_label(name, 18)],) = ax.plot(
            sequence.times_us, values_mhz, color=color, alpha=0.85
        )
    configure_time_axes(ax, "Ω (MHz)" if is_drive else "Δ (MHz)", legend_entries)
