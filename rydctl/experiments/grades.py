"""The approximation ratio R and the fidelity F of measured shots, with standard errors."""

import math
from dataclasses import asdict, dataclass

from rydctl.common.arguments import validate_argument_types
from rydctl.common.arrays import Bits, Floats, Ints
from rydctl.common.display import SummaryReprMixin
from rydctl.experiments.loop.estimates import (
    compute_binomial_error,
    compute_clustered_variance,
    compute_typical_flip_change,
    estimate_mean,
)
from rydctl.problems.exact import find_optimum_within_budget
from rydctl.problems.grading import compute_approximation_ratio, grade_samples, is_optimal_solution
from rydctl.problems.problem import Problem
from rydctl.sequences.sequence import Sequence
from rydctl.sequences.shots import Shots


@dataclass(frozen=True, repr=False)
class Grades(SummaryReprMixin):
    """R and F of the post-selected shots (all sites filled), not corrected for detection errors.

    Attributes:
        ratio, ratio_error: the approximation ratio R, and its standard error.
        fidelity, fidelity_error: the fraction F of optimal shots, and its standard error.
        optimum: the optimal cost, in the unit of the weights.
        shot_count: the number of post-selected shots.
    """

    ratio: float
    ratio_error: float
    fidelity: float
    fidelity_error: float
    optimum: float
    shot_count: int

    def _get_summary_fields(self) -> dict[str, object]:
        return asdict(self)


@validate_argument_types
def grade_shots(shots: Shots, sequence: Sequence, *, optimum: float | None = None) -> Grades | None:
    """Compute R and F of shots for the problem that a sequence was compiled from.

    Args:
        shots: the `Shots`, with a column for each atom of `sequence`.
        sequence: the compiled `Sequence` that produced the shots.
        optimum: the optimal cost. By default it is computed with a bounded exact search.

    Returns:
        The `Grades`, or None if no shot has all sites filled or the search proves no optimum.

    Raises:
        InputError: if `sequence` has no problem, or its atom count differs from that of `shots`.

    Example:
        >>> import networkx as nx, rydctl
        >>> sequence = rydctl.compile_problem(nx.path_graph(3), "mis", optimizer="none")
        >>> shots = rydctl.Shots(bits=[[1, 0, 1], [0, 1, 0]], filled=[[1, 1, 1], [1, 1, 1]])
        >>> grades = rydctl.grade_shots(shots, sequence)
        >>> grades.ratio, grades.fidelity
        (0.75, 0.5)
    """
    problem = sequence.require_problem()
    solutions = sequence.decode(shots.kept())
    if not len(solutions):
        return None
    if optimum is None and (optimum := find_optimum_within_budget(problem)) is None:
        return None
    draw_indices = get_postselected_draw_indices(shots)
    metrics = compute_raw_grades(problem, solutions, optimum, draw_indices)
    fidelity_error = compute_binomial_error(metrics["fidelity"], len(solutions))
    if draw_indices is not None:
        is_optimal = is_optimal_solution(problem, solutions, optimum).astype(float)
        fidelity_error = max(fidelity_error, _compute_clustered_error(is_optimal, draw_indices))
    return Grades(
        **metrics, fidelity_error=fidelity_error, optimum=optimum, shot_count=len(solutions)
    )


def get_postselected_draw_indices(shots: Shots) -> Ints | None:
    """Return the noise draw index of each post-selected shot, or None for independent shots."""
    return None if shots.draws is None else shots.draws[shots.filled.all(axis=1)]


def compute_raw_grades(
    problem: Problem, solutions: Bits, optimum: float, draw_indices: Ints | None = None
) -> dict[str, float]:
    """Return `ratio`, `ratio_error` and `fidelity` of `solutions`, shaped (shots, variables).

    `draw_indices` gives each shot's noise realisation if shots share them, as in `Shots.draws`.
    """
    sample_metrics = grade_samples(problem, solutions, optimum)
    costs = problem.cost(solutions)
    best_solution = solutions[problem.energy(solutions).argmin()]
    mean_cost, cost_error = estimate_mean(
        costs, compute_typical_flip_change(problem.cost, best_solution)
    )
    if draw_indices is not None:
        cost_error = max(cost_error, _compute_clustered_error(costs, draw_indices))
    return {
        "ratio": sample_metrics.ratio,
        "ratio_error": abs(
            compute_approximation_ratio(problem, mean_cost + cost_error, optimum)
            - sample_metrics.ratio
        ),
        "fidelity": sample_metrics.fidelity,
    }


def _compute_clustered_error(values: Floats, draw_indices: Ints) -> float:
    """Return the cluster-robust standard error of the mean of `values`, one cluster per draw.

    `values` and `draw_indices` are shaped (shots,).
    """
    return math.sqrt(
        compute_clustered_variance((values - values.mean()) / len(values), draw_indices)
    )
