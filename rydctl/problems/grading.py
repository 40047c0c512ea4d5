"""The metrics R and F, which score samples against the exact optimum.

Modules that choose layouts, pulses or parts must not import this one.
"""

from dataclasses import dataclass

import numpy as np

from rydctl.common.arrays import Bits, Flags, Floats
from rydctl.problems.problem import QUADRATIC_KINDS, Problem


@dataclass(frozen=True)
class Grade:
    """The approximation ratio R, and the probability F of an optimal bitstring."""

    ratio: float
    fidelity: float


def compute_tie_tolerance(problem: Problem) -> float:
    """Return the absolute tolerance within which two costs differ only by rounding error."""
    form = problem.energy_form()
    return 1e-13 * float(
        np.abs(form.linear).sum() + np.abs(form.couplings).sum() + abs(form.constant)
    )


def is_optimal_cost(problem: Problem, costs: Floats, optimum: float) -> Flags:
    return np.abs(costs - optimum) <= compute_tie_tolerance(problem)


def compute_optimal_state_mask(problem: Problem) -> Flags:
    """Return a mask of shape (2^N,), by basis-state index, that is True for each optimum."""
    energies = problem.energy_form().tabulate_values()
    return np.asarray(energies <= energies.min() + compute_tie_tolerance(problem))


def compute_reference_cost(problem: Problem) -> float:
    """Return the cost at which R = 0: the mean over all bitstrings for QUBO and Ising, else 0."""
    is_quadratic = problem.kind in QUADRATIC_KINDS
    return float(problem.cost(np.full(problem.size, 0.5))) if is_quadratic else 0.0


def compute_approximation_ratio(problem: Problem, mean_cost: float, optimum: float) -> float:
    """Return R for `mean_cost`: 1 at `optimum`, and 0 at `compute_reference_cost`.

    If those two costs are equal, return 1 − |`mean_cost` − `optimum`| / Σ|w|.
    """
    tolerance = compute_tie_tolerance(problem)
    if abs(mean_cost - optimum) <= tolerance:
        return 1.0
    reference_cost = compute_reference_cost(problem)
    if abs(optimum - reference_cost) <= tolerance:
        # The ratio is undefined, so normalise the distance from the optimum by Σ|w|.
        total_weight = sum(abs(w) for *_, w in problem.edges) + sum(
            map(abs, problem.vertex_weights)
        )
        return 1.0 - abs(mean_cost - optimum) / (total_weight or 1.0)
    return (mean_cost - reference_cost) / (optimum - reference_cost)


def is_optimal_solution(problem: Problem, bits: Bits, optimum: float) -> Flags:
    """Return a mask, shaped (samples,), of the valid rows of `bits` whose cost is `optimum`.

    `bits` has shape (samples, vertices).
    """
    costs = problem.cost(bits)
    is_optimal = is_optimal_cost(problem, costs, optimum)
    if problem.kind == "mis":
        is_optimal &= problem.energy(bits) <= compute_tie_tolerance(problem) - costs
    return is_optimal


def grade_samples(problem: Problem, bits: Bits, optimum: float) -> Grade:
    """Compute R and F from `bits` of shape (samples, vertices), without post-processing."""
    costs = problem.cost(bits)
    is_optimal = is_optimal_solution(problem, bits, optimum)
    return Grade(
        compute_approximation_ratio(problem, float(costs.mean()), optimum), float(is_optimal.mean())
    )
