"""Result of a pinned run, compared with a control that uses random bits instead of shots."""

from typing import Any

import numpy as np

from rydctl.common.bits import format_bitstring, parse_bit_rows
from rydctl.common.progress import ProgressCallback
from rydctl.execution.run_result import PinningResult, RunResult
from rydctl.experiments.grades import compute_raw_grades
from rydctl.experiments.loop.estimates import (
    compute_typical_flip_change,
    estimate_mean,
    find_usable_shots,
)
from rydctl.experiments.loop.result import (
    STOP_REASONS,
    compute_grading_timeout_s,
    compute_wire_metrics,
)
from rydctl.experiments.pinned.baselines import (
    compute_greedy_metrics,
    compute_mean_cost_metrics,
    run_random_controls,
    sample_random_solutions,
)
from rydctl.experiments.pinned.state import PinnedState
from rydctl.problems.exact import find_optimum_within_budget
from rydctl.problems.grading import compute_approximation_ratio, is_optimal_cost
from rydctl.sequences.shots import concatenate_shots

_STALL_REASONS_BY_METHOD = {
    "values": "The search enumerated all assignments of the pinned vertices.",
    "turns": "The search stopped early: repeated restarts gave no improvement.",
}


def build_pinned_result(
    state: PinnedState, progress: ProgressCallback, *, is_paid: bool
) -> RunResult:
    """Build the `RunResult` of a pinned run, including its greedy and random baselines."""
    if state.is_solved_by_reduction:
        return _build_reduction_only_result(state)
    assert state.subproblem is not None
    assert state.incumbent.bits is not None
    pinning = state.pinning
    settings = state.settings
    sequence, fixed_bitstring = state.subproblem
    problem = pinning.problem
    shots = concatenate_shots(state.get_closing_batches("final"))
    free_indices = pinning.get_free_vertex_indices(sequence)
    postselected_bits = shots.kept()
    usable_bits = (shots.bits * shots.filled)[find_usable_shots(shots)]
    solutions = pinning.decode_solutions(
        sequence, fixed_bitstring, postselected_bits if len(postselected_bits) else usable_bits
    )
    optimum = find_optimum_within_budget(problem, compute_grading_timeout_s(settings))
    best_cost = state.incumbent.cost or 0.0
    rng = np.random.default_rng(0)
    is_proven_optimal = optimum is not None and bool(
        is_optimal_cost(problem, np.array(best_cost), optimum)
    )
    control_fields, control_solutions, control_cost = run_random_controls(
        state, is_proven_optimal, progress, is_paid=is_paid
    )
    # Among solutions of equal cost, such as a cut and its complement, report the pinned one.
    best_bits = pinning.expand_kernel_bits(parse_bit_rows(fixed_bitstring, len(fixed_bitstring)))
    if not (pinning.by_parts and is_optimal_cost(problem, problem.cost(best_bits), best_cost)):
        best_bits = state.incumbent.bits
    energy = estimate_mean(
        problem.energy(solutions), compute_typical_flip_change(problem.energy, state.incumbent.bits)
    )
    metrics: dict[str, Any] = compute_greedy_metrics(problem, optimum) | compute_wire_metrics(
        sequence, postselected_bits
    )
    metrics |= compute_mean_cost_metrics("control", problem, control_solutions, optimum)
    random_bits_ratio = None
    if optimum is not None and len(postselected_bits):
        metrics |= compute_raw_grades(problem, solutions, optimum)
        random_solutions = pinning.expand_kernel_bits(
            sample_random_solutions(
                parse_bit_rows(fixed_bitstring, len(fixed_bitstring)), free_indices, len(shots), rng
            )
        )
        random_bits_ratio = compute_approximation_ratio(
            problem, float(problem.cost(random_solutions).mean()), optimum
        )
    assignment_count = len(state.search.pin_assignments) if pinning.by_parts else 0
    cause = state.search_end_entry.cause if state.search_end_entry else None
    method = "values" if assignment_count else "turns" if pinning.by_parts else "whole"
    pinned_indices = np.setdiff1d(np.arange(pinning.kernel.size), free_indices)
    pinning_result = PinningResult(
        method=method,
        vertices=problem.size,
        free_vertices=len(free_indices),
        pinned={
            pinning.kernel.labels[vertex_index]: int(fixed_bitstring[vertex_index])
            for vertex_index in pinned_indices
        },
        ever_free=int(state.was_ever_free.sum()),
        turns=state.search.iteration_count,
        values=min(assignment_count, state.search.iteration_count),
        removed=pinning.reduction and pinning.reduction.count_removals_by_rule(),
        components=pinning.reduction and pinning.reduction.components,
        shots_to_best=state.incumbent.find_shot_count_to_reach(best_cost) or state.shots_used,
        guess_ratio=random_bits_ratio,
        progress=state.incumbent.improvement_history,
        **control_fields,
    )
    return RunResult(
        sequence=sequence,
        optimizer="none",
        improved=False,
        stop_reason=_STALL_REASONS_BY_METHOD[method] if cause == "stalled" else STOP_REASONS[cause],
        shots_used=state.shots_used,
        final_shots=len(postselected_bits),
        elapsed_s=state.budget.elapsed_s,
        drifted=False,
        retaken_batches=state.retaken_batch_count,
        energy=energy.value,
        energy_error=energy.error,
        best=format_bitstring(best_bits),
        best_cost=best_cost,
        optimum=optimum,
        usable_shots=len(solutions),
        empty_bias=0.0 if len(postselected_bits) else None,
        control_cost=control_cost,
        pinning=pinning_result,
        **metrics,
    )


def _build_reduction_only_result(state: PinnedState) -> RunResult:
    """Build the `RunResult` of a problem that exact reductions solved without any shots."""
    pinning = state.pinning
    problem = state.pinning.problem
    assert pinning.reduction is not None
    best_bits = pinning.expand_kernel_bits(
        (pinning.kernel.energy_form().linear < 0).astype(np.uint8)
    )
    cost = float(problem.cost(best_bits))
    removal_counts = pinning.reduction.count_removals_by_rule()
    removal_counts["isolated"] += 1
    zero_count_fields = (
        "free_vertices",
        "ever_free",
        "turns",
        "values",
        "components",
        "control_shots",
    )
    pinning_result = PinningResult(
        method="whole",
        vertices=problem.size,
        pinned={},
        removed=removal_counts,
        shots_to_best=0,
        control_shots_to_best=0,
        guess_ratio=None,
        progress=[(0, cost)],
        control_progress=[(0, cost)],
        **dict.fromkeys(zero_count_fields, 0),
    )
    return RunResult(
        sequence=state.initial_sequence,
        optimizer="none",
        improved=False,
        stop_reason="No shots were needed: exact reductions fixed every vertex.",
        elapsed_s=state.budget.elapsed_s,
        drifted=False,
        energy=float(problem.energy(best_bits)),
        energy_error=0.0,
        best=format_bitstring(best_bits),
        pinning=pinning_result,
        **dict.fromkeys(("shots_used", "final_shots", "usable_shots", "retaken_batches"), 0),
        **dict.fromkeys(("best_cost", "optimum", "control_cost"), cost),
        **compute_greedy_metrics(problem, cost),
    )
