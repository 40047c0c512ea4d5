"""Descriptions of runs (closed-loop or pinned, finished or unfinished) and of scans."""

import math
from dataclasses import replace

import numpy as np

from rydctl.common.arrays import Flags
from rydctl.common.bits import format_bitstring
from rydctl.common.display import format_count
from rydctl.execution.entries import INITIAL_SEQUENCE_ROLES
from rydctl.execution.run import Run
from rydctl.execution.run_result import ControlRepeats, PinningResult, RunResult
from rydctl.experiments.grades import Grades, grade_shots
from rydctl.experiments.loop.estimates import (
    EnergyEstimator,
    compute_binomial_error,
    decode_usable_shots,
)
from rydctl.experiments.loop.options import Status
from rydctl.experiments.scan.result import ScanResult
from rydctl.problems.grading import compute_tie_tolerance
from rydctl.problems.postprocessing import find_best_row
from rydctl.report.calibration_description import build_measurement_metrics, summarize_fitted_errors
from rydctl.report.description import (
    INTERIM_SOLUTION_LABEL,
    POST_PROCESSED_SOLUTION_LABEL,
    PROCESSING_LABELS,
    RAW_SOLUTION_LABEL,
    Description,
    Quantity,
    TableRows,
    build_fidelity_metric,
    build_metric,
    describe_ratio_sample,
    drop_null_quantities,
    extract_metric,
    is_feasible_solution,
)
from rydctl.report.sequence_description import format_subject
from rydctl.sequences.sequence import Sequence

_BEST_COST_LABELS = {"maxcut": "Best cut", "mis": "Best set weight"}
# Batches of an unfinished pinned run that are searched for its best solution; bounds decoding time.
_LOWEST_ENERGY_BATCH_COUNT = 100
# Window of the live filling fraction, in shots. A larger one is less noisy but responds later.
_RECENT_SHOT_COUNT = 500
# In standard errors. Smaller differences are reported as not significant.
_MIN_SIGNIFICANT_Z_SCORE = 2.0
# About 30 years. A longer estimate means that the run has no effective limit, and is omitted.
_MAX_DISPLAYED_REMAINING_TIME_S = 1e9
_DRIFT_WARNING = "The device drifted during the run. Calibrate it before reusing the sequence."


def describe_run(
    run: Run, *, status: Status | None = None, optimum: float | None = None
) -> Description:
    """Return the description of `run`. It runs no solver or simulation, so listing runs is fast.

    Args:
        run: a finished or unfinished run.
        status: the status of a live run. It adds the filling fraction, drift and remaining time.
        optimum: the optimal cost, for an unfinished run, which has not stored it yet.
    """
    has_no_shots = run.finished and not len(run.shots)
    subject = format_subject(
        run.sequence, run.problem if run.pinning else None, was_executed=not has_no_shots
    )
    description = Description(
        subject, "No solution yet", run.problem, settings=_build_run_setting_metrics(run)
    )
    if run.result is not None:
        _add_result(description, run, run.result)
    else:
        current_status = status or infer_status(run)
        if current_status.best is not None:
            description.solutions[INTERIM_SOLUTION_LABEL] = current_status.best
        description.metrics = build_status_metrics(current_status)
        description.metrics += drop_null_quantities(build_metric("optimum", optimum))
        description.warnings += collect_warnings(current_status)
        description.sections["Interim fit"] = build_measurement_metrics(
            current_status.fitted_errors or {}
        )
        if status is None:
            description.warnings.append(
                "This run is unfinished, so its initial sequence is shown. "
                "Use rydctl resume to continue it."
            )
    if status is not None:
        description.metrics += _build_filling_and_drift_metrics(run, status)
    _set_headline(description, "" if run.finished else " so far")
    description.warnings += run.notes()
    if not has_no_shots:
        description.comments.append(
            _describe_shot_source("run", run.simulated, run.settings.backend)
        )
    return description


def _describe_shot_source(record_type: str, is_simulated: bool, backend_name: str) -> str:
    """Return a sentence that states whether the shots were simulated or acquired on a backend."""
    if is_simulated:
        return f"All shots of this {record_type} were simulated; no device was used."
    return (
        f"The shots were acquired on {backend_name}; they are measurements if it is a real device."
    )


def _set_headline(description: Description, interim_suffix: str) -> None:
    """Set the headline of `description` to the best cost and its comparison with the optimum.

    Do nothing if there is no solution. If the solution is infeasible, the headline states no cost.
    `interim_suffix` is " so far" for an unfinished run, and otherwise "".
    """
    problem = description.problem
    best_solution = description.best_solution
    quantities = description.quantities_by_key
    if problem is None or best_solution is None:
        return
    if not is_feasible_solution(problem, best_solution):
        description.headline = f"No independent set was found{interim_suffix}"
        return
    cost = (
        quantities.get("repaired_cost") or quantities.get("best_cost") or quantities["best_so_far"]
    )
    if (optimum := quantities.get("optimum")) is None:
        optimum_text = "; the optimum is unknown"
    elif abs(cost.value - optimum.value) <= compute_tie_tolerance(problem):
        optimum_text = ", the proven optimum"
    else:
        optimum_text = f"; the optimum is {optimum}"
    cost_label = (
        "Highest cost" if problem.maximise else _BEST_COST_LABELS.get(problem.kind, "Lowest cost")
    )
    qualifier = " after post-processing" if cost.processing == "repaired" else interim_suffix
    description.headline = f"{cost_label}{qualifier}: {cost}{optimum_text}"
    description.headline_keys = (cost.key, "optimum")


def _build_common_setting_metrics(
    record_type: str, record: Run | ScanResult, sequence: Sequence
) -> list[Quantity]:
    """Return the settings that runs and scans have in common."""
    problem = record.problem if isinstance(record, Run) else sequence.problem
    return [
        build_metric("kind", record_type),
        build_metric("state", "finished" if record.finished else "unfinished"),
        build_metric("started_at", record.started_at),
        build_metric("problem", problem and problem.kind),
        build_metric("atoms", 0 if record.finished and not len(record.shots) else sequence.size),
        build_metric("device", sequence.device.name),
        build_metric("backend", record.settings.backend),
        build_metric("simulated", record.simulated),
        Quantity("Lab file used", record.settings.lab is not None),
        build_metric("calibrated", record.settings.calibration is not None),
        Quantity("Seed", record.settings.seed),
    ]


def _build_run_setting_metrics(run: Run) -> list[Quantity]:
    """Return the settings of `run` and, if it is finished, its elapsed time and outcome."""
    run_settings = run.settings
    objective = (
        "E" if run_settings.objective == "energy" else f"CVaR of {run_settings.cvar_fraction:g}"
    )
    quantities = _build_common_setting_metrics("run", run, run.sequence) + drop_null_quantities(
        extract_metric(run.sequence, "duration_us"),
        extract_metric(run_settings, "optimizer"),
        Quantity("Objective", objective),
        Quantity("Shot budget", run_settings.budget_shots, value_format="{:,}"),
        Quantity("Time budget", run_settings.budget_s, value_format="{:g} s"),
    )
    if run.result is not None:
        quantities += [
            extract_metric(run.result, key) for key in ("embedding", "elapsed_s", "improved")
        ]
        quantities.append(_build_drift_metric(run, run.result.drifted))
    return quantities


def build_status_metrics(status: Status) -> list[Quantity]:
    """Return the best cost, latest E, shot count and remaining time of `status`, where known."""
    budget_comment = f"of at most {status.budget_shots:,}" if status.budget_shots else "so far"
    energy_comment = "measured before the probes, which do not measure E" if status.probing else ""
    metrics = drop_null_quantities(
        build_metric("best_so_far", status.best_cost),
        build_metric(
            "latest_energy", status.energy, energy_comment, status.energy_error, status.energy_kind
        ),
        extract_metric(status, "shots_used", budget_comment),
    )
    if status.seconds_left is not None and status.seconds_left < _MAX_DISPLAYED_REMAINING_TIME_S:
        metrics.append(extract_metric(status, "seconds_left", "at most, at the average shot rate"))
    return metrics


def collect_warnings(status_or_result: Status | RunResult) -> list[str]:
    """Return the warnings about drift and about batches repeated because of low filling."""
    warnings = [_DRIFT_WARNING] if status_or_result.drifted else []
    if status_or_result.retaken_batches:
        batch_count_text = format_count(status_or_result.retaken_batches, "batch", "batches")
        warnings.append(f"Excluded and repeated because of low filling: {batch_count_text}.")
    return warnings


def infer_status(run: Run) -> Status:
    """Reconstruct a `Status` from the recorded shots of `run`.

    The fields `phase`, `seconds_left` and `drifted` hold placeholder values, because only the
    closed loop tracks them.
    """
    if run.pinning is None:
        solutions = decode_usable_shots(run.start, run.shots)
    else:
        lowest_energy_batches = np.argsort(run.batches.energy)[:_LOWEST_ENERGY_BATCH_COUNT].tolist()
        solutions = np.vstack(
            [run.answers_of(batch_index) for batch_index in lowest_energy_batches]
            or [np.empty((0, 0), np.uint8)]
        )
    best_bitstring = best_cost = None
    if run.problem is not None and len(solutions):
        solution = solutions[find_best_row(run.problem, solutions)]
        best_bitstring, best_cost = format_bitstring(solution), float(run.problem.cost(solution))
    valid_batches = np.flatnonzero(~run.batches.flagged & np.isfinite(run.batches.energy))
    return Status(
        phase="search",
        energy=run.batches.energy[valid_batches[-1]] if len(valid_batches) else None,
        energy_error=run.batches.energy_error[valid_batches[-1]] if len(valid_batches) else None,
        best=best_bitstring,
        best_cost=best_cost,
        shots_used=len(run.shots),
        budget_shots=run.settings.budget_shots,
        seconds_left=None,
        retaken_batches=int(run.batches.flagged.sum()),
        drifted=False,
        energy_kind=run.energy_kind,
        probing=run.batches.role[-1:].tolist() == ["probe"],
    )


def _build_filling_and_drift_metrics(run: Run, status: Status) -> list[Quantity]:
    """Return the filling fraction of the most recent shots, if any, and the drift status."""
    metrics = []
    recent_batches = np.flatnonzero(
        run.batches.first_shot + run.batches.shots > len(run.shots) - _RECENT_SHOT_COUNT
    )
    if filled_masks := [
        run.shots_of(batch_index).filled for batch_index in recent_batches.tolist()
    ]:
        post_selected_fraction = run.batches.kept[recent_batches].sum() / sum(
            map(len, filled_masks)
        )
        post_selection_comment = f"{post_selected_fraction:.0%} of recent shots pass post-selection"
        metrics.append(
            build_metric(
                "filling",
                np.hstack([filled.ravel() for filled in filled_masks]).mean(),
                post_selection_comment,
            )
        )
    return [*metrics, _build_drift_metric(run, status.drifted)]


def find_reference_batches(run: Run) -> Flags:
    """Return a mask, shaped (batches,), of the batches that ran the initial sequence.

    Batches that are flagged for low filling or have no finite E are excluded.
    """
    batches = run.batches
    is_initial_sequence = np.isin(batches.role, INITIAL_SEQUENCE_ROLES)
    return np.asarray(is_initial_sequence & ~batches.flagged & np.isfinite(batches.energy))


def _build_drift_metric(run: Run, has_drifted: bool) -> Quantity:
    """Return the drift status: "detected", "not detected" or "unknown".

    It is "unknown" if `has_drifted` is False and there are fewer than two reference batches.
    """
    reference_count = int(find_reference_batches(run).sum())
    drift_text = "detected" if has_drifted else "not detected" if reference_count > 1 else "unknown"
    comment = (
        f"in {reference_count} batches of the initial sequence"
        if reference_count > 1
        else "the initial sequence was not repeated"
    )
    return Quantity("Drift", has_drifted, comment, value_format=drift_text, key="drifted")


def _add_result(description: Description, run: Run, result: RunResult) -> None:
    """Add the solutions, metrics, warnings and comments of a finished run to `description`.

    Also set the headline to the shot count. `_set_headline` replaces it if the run has a solution.
    """
    description.headline = format_count(result.shots_used, "shot")
    if result.best is not None:
        description.solutions[RAW_SOLUTION_LABEL] = result.best
    if result.repaired_best is not None and result.repaired_cost != result.best_cost:
        description.solutions[POST_PROCESSED_SOLUTION_LABEL] = result.repaired_best
        description.metrics += drop_null_quantities(
            extract_metric(result, "repaired_cost", "by classical repair and local search"),
            extract_metric(
                result, "control_cost", "from random bits with the same post-processing"
            ),
        )
    best_cost_comment = "best single shot" if result.pinning is None else "assembled classically"
    description.metrics += drop_null_quantities(
        extract_metric(result, "best_cost", best_cost_comment), extract_metric(result, "optimum")
    )
    if result.pinning is None:
        description.metrics += _build_final_shot_metrics(run, result)
    else:
        _add_pinning_result(description, run, result, result.pinning)
    post_selected_count = run.batches.kept.sum()
    shots_comment = (
        f"of which {post_selected_count:,} post-selected (all sites filled)"
        if post_selected_count < len(run.shots)
        else ""
    )
    description.metrics.append(extract_metric(result, "shots_used", shots_comment))
    if result.broken_wires is not None:
        wires_comment = f"on average; {result.unbroken_share:.1%} of the shots have none"
        broken_wires = Quantity(
            "Broken wires per shot", result.broken_wires, wires_comment, value_format="{:.3g}"
        )
        description.metrics.append(broken_wires)
    _add_post_processing_comparison(description, result)
    description.warnings += collect_warnings(result)
    if result.fitted_errors:
        description.sections["Fitted device errors"] = build_measurement_metrics(
            result.fitted_errors
        )
        description.comments.append(summarize_fitted_errors(result.fitted_errors))
    description.comments.append(result.stop_reason)
    if result.optimizer != "none":
        description.comments.append(
            _describe_sequence_change(description.quantities_by_key.get("gain"), result.improved)
        )


def _build_final_shot_metrics(run: Run, result: RunResult) -> list[Quantity]:
    """Return the known metrics R, F and E of the final shots.

    Each raw value precedes its SPAM-corrected value. If the run replaced the initial sequence, also
    return the initial F and the decrease in E.
    """
    energy_kind = run.energy_kind
    usable_count = result.usable_shots or result.final_shots
    sample_comment = f"from {format_count(usable_count, 'final shot')}"
    if (vacancy_shot_count := usable_count - result.final_shots) and result.empty_bias is not None:
        sample_comment += f" ({vacancy_shot_count:,} with vacancies, bias-corrected)"
    metrics = drop_null_quantities(
        extract_metric(result, "ratio", describe_ratio_sample(run.problem, result.final_shots)),
        extract_metric(result, "corrected_ratio", "an estimate, which may exceed 1"),
        _build_final_fidelity_metric(run, result),
        extract_metric(result, "corrected_fidelity"),
    )
    if result.improved and (start_grades := grade_initial_sequence_shots(run)) is not None:
        fidelity = start_grades.fidelity
        error = start_grades.fidelity_error
        metrics.append(
            build_fidelity_metric("start_fidelity", fidelity, error, start_grades.shot_count)
        )
    if result.energy is None or result.energy_error is None:
        return metrics
    if is_corrected := energy_kind == "readout-corrected":
        raw_energy, error = EnergyEstimator(run.start).estimate_energy(
            run.final_shots(), skip_pooling=True
        )
        # Before version 4, run.h5 does not store which noise realisation each shot belongs to.
        if run.batches.approximate.any():
            error = max(error, result.energy_error)
        metrics.append(build_metric("raw_energy", raw_energy, sample_comment, error))
    metrics.append(
        extract_metric(result, "energy", "" if is_corrected else sample_comment, energy_kind)
    )
    if result.improved and result.start_energy is not None:
        error = math.hypot(result.energy_error, result.start_energy_error or 0.0)
        initial_energy_comment = f"from an initial E of {extract_metric(result, 'start_energy')}"
        metrics.append(
            build_metric(
                "gain",
                result.start_energy - result.energy,
                initial_energy_comment,
                error,
                energy_kind,
            )
        )
    return metrics


def _describe_sequence_change(gain: Quantity | None, is_changed: bool) -> str:
    """Return a comment on whether the sequence was replaced and whether `gain` is significant.

    `gain` is the decrease in E, or None if it was not measured. A model prediction may have
    selected the new sequence, so `is_changed` alone does not imply a measured improvement.
    """
    if not is_changed:
        return "No candidate was significantly better, so the initial sequence is kept."
    prefix = "The optimised sequence replaces the initial one."
    if gain is None:
        return f"{prefix} The change in E was not measured."
    z_score_text = f" ({abs(gain.value) / gain.error:.1f}σ)" if gain.error else ""
    if abs(gain.value) > _MIN_SIGNIFICANT_Z_SCORE * (gain.error or 0.0):
        direction = "decrease" if gain.value > 0 else "increase"
        return f"{prefix} The {direction} in E is significant{z_score_text}."
    return f"{prefix} The change in E is not significant{z_score_text}."


def grade_initial_sequence_shots(run: Run) -> Grades | None:
    """Return R and F of the initial sequence, computed from its shots in the closed-loop `run`.

    Return None if `run` is unfinished or pinned, or has no proven optimum. Also return None if no
    shot of the initial sequence passes post-selection.
    """
    if run.result is None or run.result.optimum is None or run.pinning is not None:
        return None
    return grade_shots(run.get_start_shots(), run.start, optimum=run.result.optimum)


def _build_final_fidelity_metric(run: Run, result: RunResult) -> Quantity:
    """Return F of the final shots, with a standard error that accounts for correlated shots."""
    fidelity = build_raw_fidelity_metric(result.fidelity, result.final_shots)
    if run.shots.draws is None or run.pinning is not None or result.optimum is None:
        return fidelity
    grades = grade_shots(run.final_shots(), run.start, optimum=result.optimum)
    return replace(fidelity, error=grades.fidelity_error) if grades else fidelity


def build_raw_fidelity_metric(fidelity: float | None, shot_count: int) -> Quantity:
    """Return the raw F metric, with the binomial standard error of `shot_count` shots."""
    return build_fidelity_metric(
        "fidelity", fidelity, compute_binomial_error(fidelity or 0, shot_count), shot_count
    )


def _add_post_processing_comparison(description: Description, result: RunResult) -> None:
    """Add a warning and a table that compare the post-processed shots with two baselines.

    The baselines are post-processed random bits and a greedy heuristic. Do nothing if `result`
    lacks the z-score of either one.
    """
    if result.lead_over_control is None or result.lead_over_greedy is None:
        return
    description.warnings.append(
        f"The post-processed mean cost is {_describe_z_score(result.lead_over_control)} "
        f"post-processed random bits, and {_describe_z_score(result.lead_over_greedy)} "
        "a greedy heuristic."
    )
    rows: TableRows = [["", "Best cost", "Mean cost", "Ratio R"]]
    row_names = {
        "repaired": "Shots",
        "control": "Post-processed random bits",
        "greedy": "Greedy heuristic",
    }
    for key, name in row_names.items():
        cells = [
            extract_metric(result, f"{key}_{suffix}") for suffix in ("cost", "mean_cost", "ratio")
        ]
        assert cells[0].processing is not None
        rows.append([f"{name}, {PROCESSING_LABELS[cells[0].processing]}", *cells])
    description.tables["Classical post-processing and baselines"] = rows


def _describe_z_score(z_score: float) -> str:
    """Return a phrase such as "3.1σ better than" for `z_score`, which is positive if better."""
    if abs(z_score) <= _MIN_SIGNIFICANT_Z_SCORE:
        return "not significantly better than"
    return f"{abs(z_score):.1f}σ {'better' if z_score > 0 else 'worse'} than"


def _add_pinning_result(
    description: Description, run: Run, result: RunResult, pinning_result: PinningResult
) -> None:
    """Add the metrics, sections, warnings and comments of a pinned run to `description`.

    The primary metrics measure the atoms' contribution. R, F and E include the pinned vertices, so
    they go into a separate section. The warnings compare the run with the random-bit control and
    the greedy heuristic. A run without shots gets only its vertex counts.
    """
    pinning_details = description.sections["Reduction and pinning"] = []
    if pinning_result.removed is not None:
        rule_counts_text = ", ".join(
            f"{rule} {count}" for rule, count in pinning_result.removed.items()
        )
        removed_count = sum(pinning_result.removed.values())
        removed_text = (
            f"{removed_count:,} of {pinning_result.vertices:,} vertices ({rule_counts_text})"
        )
        components_text = format_count(pinning_result.components or 0, "connected component")
        pinning_details.append(
            Quantity("Removed by reduction", removed_text, f"leaving {components_text}")
        )
    vertex_count_text = format_count(pinning_result.vertices, "vertex", "vertices")
    assigned_text = f"{pinning_result.ever_free:,} of {vertex_count_text}"
    if not result.shots_used:
        description.metrics.append(Quantity("Mapped to atoms", assigned_text))
        return
    if pinning_result.method != "whole":
        pinned_text = format_count(len(pinning_result.pinned), "vertex", "vertices")
        pinning_details.append(
            Quantity("Pinned", pinned_text, "in the final shots, as in the best solution")
        )
        enumeration_text = (
            f"{format_count(pinning_result.values, 'assignment')} of the pinned vertices, then "
            if pinning_result.values
            else ""
        )
        pinning_details.append(
            Quantity(
                "Search",
                enumeration_text
                + format_count(pinning_result.turns - pinning_result.values, "iteration"),
            )
        )
        description.comments.append(
            "A classical search selected the parts and kept the best shot of each."
        )
    description.metrics += drop_null_quantities(
        Quantity(
            "Mapped to atoms",
            assigned_text,
            f"{pinning_result.free_vertices:,} of them in the final shots",
        ),
        extract_metric(pinning_result, "shots_to_best", "with the backend's shots"),
        *([_build_control_shots_metric(pinning_result.repeats)] if pinning_result.repeats else []),
        extract_metric(result, "greedy_cost", "without shots"),
    )
    final_metrics = [
        replace(metric, processing="rest pinned")
        for metric in _build_final_shot_metrics(run, result)
    ]
    final_metrics += drop_null_quantities(
        extract_metric(pinning_result, "guess_ratio", "with the same pinned values")
    )
    description.sections["Final shots, including the classically assigned vertices"] = final_metrics
    description.warnings.append(_describe_control_comparison(pinning_result.repeats))
    if (problem := run.problem) and result.greedy_cost is not None and result.best_cost is not None:
        greedy_advantage = (result.greedy_cost - result.best_cost) * (
            1 if problem.maximises else -1
        )
        if greedy_advantage >= -compute_tie_tolerance(problem):
            comparison_text = (
                "a better"
                if greedy_advantage > compute_tie_tolerance(problem)
                else "an equally good"
            )
            description.warnings.append(
                f"A classical greedy heuristic found {comparison_text} solution without shots."
            )


def _build_control_shots_metric(repeats: ControlRepeats) -> Quantity:
    """Return a metric of the shots that the random-bit control needed to reach the best cost.

    Its value is the median over `repeats`, and its comment states the range.
    """
    shot_counts = sorted(shot_count or math.inf for shot_count in repeats.shots_to_best)
    low, median, high = (
        f"{shot_count:,}" if shot_count < math.inf else f"over {repeats.shots:,}"
        for shot_count in (shot_counts[0], shot_counts[len(shot_counts) // 2], shot_counts[-1])
    )
    range_text = f"range {low} to {high}" if low != high else "all equal"
    comment = f"median of {format_count(len(shot_counts), 'repeat')} with random bits, {range_text}"
    return build_metric("control_shots_to_best", median, comment)


def _describe_control_comparison(repeats: ControlRepeats | None) -> str:
    """Return a sentence on whether the atoms outperformed the random-bit control."""
    if repeats is None:
        return "The random-bit control ran only once, which cannot establish an advantage."
    repeats_text = f"{format_count(len(repeats.progress), 'repeat')} of the random-bit control"
    if repeats.atoms_lead:
        return f"The atoms outperformed all {repeats_text} (p ≤ 1/40)."
    if not repeats.as_good:
        return (
            f"Inconclusive: the atoms outperformed {repeats_text}, "
            "but the time limit allowed too few repeats."
        )
    return (
        f"No significant advantage: {repeats.as_good} of {repeats_text} "
        "matched or outperformed the atoms."
    )


def describe_scan(scan: ScanResult, *, include_fit: bool = True) -> Description:
    """Return the description of `scan`. `include_fit=False` skips the slow fit."""
    description = Description(
        f"a scan of {' and '.join(scan.parameters)} · {format_count(len(scan.shots), 'point')}",
        "Finished" if scan.finished else "Unfinished",
        metrics=[extract_metric(scan, "shots_used", f"of {scan.shots_planned:,}")],
        comments=[_describe_shot_source("scan", scan.simulated, scan.settings.backend)],
        settings=_build_common_setting_metrics("scan", scan, scan.sequences[0]),
    )
    if site_count := sum(shots.filled.size for shots in scan.shots):
        filled_count = sum(int(shots.filled.sum()) for shots in scan.shots)
        description.metrics.append(
            build_metric("filling", filled_count / site_count, "over all sites")
        )
    if include_fit:
        site_estimates = {name: estimate for name, estimate in scan.fit.items() if "[" in name}
        description.metrics += build_measurement_metrics(
            {name: estimate for name, estimate in scan.fit.items() if name not in site_estimates}
        )
        description.metrics += drop_null_quantities(
            extract_metric(scan, "chi_square", "about 1 for a good fit")
        )
        description.sections["Per-site fit"] = build_measurement_metrics(site_estimates)
        description.warnings += scan.remarks
    return description
