"""Exact optima and hardness, used only for metrics.

Modules that choose layouts, pulses or parts must not import this one. SciPy is imported lazily,
because the import takes longer than solving a small problem.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from rydctl.common.arguments import check_count, validate_argument_types
from rydctl.common.arrays import Bits, Flags, Floats, Ints
from rydctl.common.bits import convert_indices_to_bits, format_bitstring, tabulate_quadratic_form
from rydctl.common.errors import InputError, emit_warning
from rydctl.problems.grading import compute_reference_cost, compute_tie_tolerance
from rydctl.problems.problem import Problem, QuadraticForm

# Enumeration time doubles with each vertex; larger problems use the MILP solver.
_MAX_ENUMERATED_VERTICES = 26
# Enumeration holds 2^17 energies (1 MiB) in memory at a time.
_BLOCK_BITS = 17
# Branch-and-bound node limit of `find_optimum_within_budget`, which is independent of CPU load.
_QUICK_MAX_NODES = 200
# Fallback timeout for a search that is slow to reach that node limit.
_QUICK_TIMEOUT_S = 30.0
# Vertices plus edges. On larger programs HiGHS exceeds its time limit during setup.
_MAX_MILP_TERMS = 50_000
# The MILP objective is scaled so that its largest coefficient is at least this value.
_TARGET_MAX_COEFFICIENT = 1e3
# Upper bound on that coefficient, before the scale is rounded up; limits the rounding error.
_MAX_SCALED_COEFFICIENT = 1e8
# Keeps every scaled weight well above the absolute tolerances of HiGHS (1e-6 and less).
_MIN_SCALED_COEFFICIENT = 1e-2
# Largest gap to the dual bound, in scaled units, that is accepted as proof of optimality.
_MAX_OPTIMALITY_GAP = 1e-5
# `hardness` with a cutoff sorts all energies in memory: 128 MiB at this limit.
_MAX_SORTED_STATES = 1 << 24


def _iter_energy_blocks(problem: Problem) -> Iterator[tuple[int, Floats]]:
    """Yield (start index, energies) for consecutive blocks of up to 2^`_BLOCK_BITS` bitstrings.

    The energies omit the constant term. For MIS, a set that is not independent has infinite energy,
    and a block that contains no independent set is skipped.
    """
    form = problem.energy_form()
    if problem.kind == "mis":
        form = form._replace(couplings=np.full(len(form.couplings), np.inf))
    couplings = form.to_dense_matrix()
    prefix_length = max(0, problem.size - _BLOCK_BITS)
    for prefix in range(1 << prefix_length):
        set_indices = np.flatnonzero(convert_indices_to_bits(prefix, prefix_length))
        constant = (
            form.linear[set_indices].sum() + couplings[np.ix_(set_indices, set_indices)].sum() / 2
        )
        if np.isfinite(constant):
            linear = form.linear[prefix_length:] + couplings[set_indices, prefix_length:].sum(
                axis=0
            )
            yield (
                prefix << _BLOCK_BITS,
                tabulate_quadratic_form(
                    linear, couplings[prefix_length:, prefix_length:], constant
                ),
            )


def search_optimum(
    problem: Problem, time_limit_s: float, max_nodes: int | None = None
) -> tuple[Bits, bool]:
    """Return the best bits found, shaped (vertices,), and whether they are proven optimal.

    The MILP solver runs first, and local search improves an unproven result. `max_nodes` limits the
    branch-and-bound nodes. The MILP is skipped if `time_limit_s` is 0, or the vertices and edges
    together exceed `_MAX_MILP_TERMS`.
    """
    form = problem.energy_form()
    if not form.linear.any() and not form.couplings.any():
        return np.zeros(problem.size, dtype=np.uint8), True
    candidates = [np.zeros(problem.size, dtype=np.uint8)]
    if time_limit_s > 0 and problem.size + len(problem.edges) <= _MAX_MILP_TERMS:
        bits, is_proven = _solve_milp(problem, form, time_limit_s, max_nodes)
        if is_proven:
            return bits, True
        candidates.append(bits)
    local_minima = [_run_local_search(form, bits) for bits in candidates]
    return min(local_minima, key=lambda bits: float(form.evaluate_bits(bits))), False


def _solve_milp(
    problem: Problem, form: QuadraticForm, time_limit_s: float, max_nodes: int | None
) -> tuple[Bits, bool]:
    """Solve the linearised problem with HiGHS; return the bits and whether they are proven optimal.

    The bits are all 0 if no solution is found within the limits.
    """
    from scipy import sparse
    from scipy.optimize import Bounds, LinearConstraint, milp

    vertex_count = problem.size
    objective = form.linear
    if problem.kind == "mis":
        identity = sparse.eye_array(vertex_count, format="csr")
        constraint = LinearConstraint(
            identity[form.first_indices] + identity[form.second_indices], ub=1
        )
    else:
        # A product variable needs a lower bound if its coupling is positive, else an upper bound.
        objective = np.append(objective, form.couplings)
        is_positive = form.couplings > 0
        constraint = build_product_constraints(
            vertex_count, form.first_indices, form.second_indices, is_positive, ~is_positive
        )
    scale, is_resolved = _compute_objective_scale(objective, form)
    upper_bounds = np.ones(len(objective))
    if problem.kind == "maxcut":
        upper_bounds[0] = 0  # Break the symmetry between a cut and its complement.
    result = milp(
        objective * scale,
        constraints=constraint,
        integrality=np.arange(len(objective)) < vertex_count,
        bounds=Bounds(0, upper_bounds),
        # The default relative gap of 0.01% does not prove optimality.
        options={"time_limit": time_limit_s, "node_limit": max_nodes, "mip_rel_gap": 0.0},
    )
    if result.x is None:
        return np.zeros(vertex_count, dtype=np.uint8), False
    bits = np.round(result.x[:vertex_count]).astype(np.uint8)
    if result.status != 0 or not is_resolved:
        return bits, False
    # Evaluate the rounded bits, because the solver's values are integers only within a tolerance.
    objective_value = float(form._replace(constant=0.0).evaluate_bits(bits)) * scale
    return bits, objective_value - result.mip_dual_bound <= _MAX_OPTIMALITY_GAP + 1e-13 * abs(
        objective_value
    )


def _compute_objective_scale(objective: Floats, form: QuadraticForm) -> tuple[float, bool]:
    """Return the factor by which to scale `objective`, and whether that factor is large enough.

    It is large enough if it raises the smallest weight above the solver's tolerances. The factor is
    a power of ten, so that decimal weights can scale to integers.
    """
    weights = objective[len(form.linear) :] if len(objective) > len(form.linear) else objective
    max_magnitude = np.abs(objective).max() or 1.0
    # Ignore the rounding residue of linear terms that should cancel exactly.
    linear = form.linear[np.abs(form.linear) > 1e-14 * max_magnitude]
    magnitudes = np.abs(np.concatenate([weights, linear]))
    min_magnitude = magnitudes[magnitudes > 0].min(initial=max_magnitude)
    required_scale = max(
        _TARGET_MAX_COEFFICIENT / max_magnitude, _MIN_SCALED_COEFFICIENT / min_magnitude
    )
    max_scale = min(_MAX_SCALED_COEFFICIENT / max_magnitude, 1e300)
    scale = 10.0 ** math.ceil(math.log10(min(required_scale, max_scale)))
    # Only the cap can leave a weight unresolved: `scale` may be below `required_scale` by rounding.
    return scale, bool(required_scale <= max(scale, max_scale))


def build_product_constraints(
    bit_count: int,
    first_indices: Ints,
    second_indices: Ints,
    has_lower_bound: Flags,
    has_upper_bound: Flags,
) -> Any:
    """Return the `LinearConstraint` that linearises y = x_first·x_second for each pair.

    The variables are the `bit_count` bits x, followed by one y per pair. All four arrays have shape
    (pairs,). The mask `has_lower_bound` selects the pairs with y ≥ x_first + x_second − 1, and
    `has_upper_bound` selects those with y ≤ x_first and y ≤ x_second.
    """
    from scipy import sparse
    from scipy.optimize import LinearConstraint

    bit_identity = sparse.eye_array(bit_count, format="csr")
    product_identity = sparse.eye_array(len(first_indices))
    lower_bound_rows = sparse.hstack(
        [bit_identity[first_indices] + bit_identity[second_indices], -product_identity],
        format="csr",
    )[has_lower_bound]
    upper_bound_rows = [
        sparse.hstack([-bit_identity[endpoint_indices], product_identity], format="csr")[
            has_upper_bound
        ]
        for endpoint_indices in (first_indices, second_indices)
    ]
    constraint_matrix = sparse.vstack([lower_bound_rows, *upper_bound_rows])
    return LinearConstraint(
        constraint_matrix,
        ub=np.where(np.arange(constraint_matrix.shape[0]) < lower_bound_rows.shape[0], 1.0, 0.0),
    )


def _run_local_search(form: QuadraticForm, initial_bits: Bits) -> Bits:
    """Flip single bits from `initial_bits` until no flip lowers the energy; return the result."""
    couplings = form.to_sparse_matrix()
    flip_signs = 1.0 - 2.0 * initial_bits
    local_fields = form.linear + couplings @ initial_bits
    tolerance = 1e-12 * np.abs(form.linear).max(initial=np.abs(form.couplings).max(initial=0))
    while (improving_vertices := np.flatnonzero(flip_signs * local_fields < -tolerance)).size:
        for vertex in improving_vertices[
            np.argsort((flip_signs * local_fields)[improving_vertices], kind="stable")
        ].tolist():
            if flip_signs[vertex] * local_fields[vertex] < -tolerance:
                row_slice = slice(couplings.indptr[vertex], couplings.indptr[vertex + 1])
                local_fields[couplings.indices[row_slice]] += (
                    flip_signs[vertex] * couplings.data[row_slice]
                )
                flip_signs[vertex] *= -1
    return (flip_signs < 0).astype(np.uint8)


@dataclass(frozen=True)
class ExactSolution:
    """The result of `solve_exactly`: the best solutions found, and the optimum if it is proven.

    Attributes:
        optimum: the optimal cost, in the unit of the weights, or None if it was not proven within
            the time limit.
        best_cost: the cost of `solutions`.
        solutions: between 1 and `max_solutions` bitstrings of that cost, in ascending order.
        degeneracy: the number of optimal bitstrings, or None if the problem is too large to
            enumerate.
    """

    optimum: float | None
    best_cost: float
    solutions: tuple[str, ...]
    degeneracy: int | None


@validate_argument_types
def solve_exactly(
    problem: Problem, *, time_limit_s: float = 10.0, max_solutions: int = 64
) -> ExactSolution:
    """Solve a problem by enumeration up to 26 vertices, and with SciPy's `milp` above that.

    Args:
        problem: the `Problem` to solve.
        time_limit_s: the time limit of `milp` in seconds, by default 10. With 0, `milp` is skipped.
        max_solutions: the maximum number of optimal bitstrings to return, by default 64.

    Returns:
        An `ExactSolution`, whose `optimum` is None if it is unproven.

    Raises:
        InputError: if `time_limit_s` is negative, or `max_solutions` is below 1.

    Example:
        >>> import rydctl
        >>> exact = rydctl.solve_exactly(rydctl.problem_from_matrix([[-1, 2], [0, -3]]))
        >>> exact.optimum, exact.solutions
        (-3.0, ('01',))
    """
    if not time_limit_s >= 0:
        raise InputError(
            f"The time limit is {time_limit_s} s. Pass a value of at least 0 for time_limit_s."
        )
    check_count("max_solutions", max_solutions)
    if problem.size <= _MAX_ENUMERATED_VERTICES:
        return _solve_by_enumeration(problem, max_solutions)

    bits, is_proven = search_optimum(problem, time_limit_s)
    cost = float(problem.cost(bits))
    return ExactSolution(cost if is_proven else None, cost, (format_bitstring(bits),), None)


def find_optimum_within_budget(problem: Problem, time_limit_s: float = math.inf) -> float | None:
    """Return the optimal cost if it is proven within `_QUICK_MAX_NODES` nodes, otherwise None.

    The node limit makes the result independent of CPU load, unless the search reaches
    `_QUICK_TIMEOUT_S` or `time_limit_s`. Pass `time_limit_s` only if it derives from a time limit
    that the user set. Up to `_MAX_ENUMERATED_VERTICES` vertices, the problem is enumerated without
    limits.
    """
    if problem.size <= _MAX_ENUMERATED_VERTICES:
        return _solve_by_enumeration(problem, 1).optimum
    bits, is_proven = search_optimum(problem, min(time_limit_s, _QUICK_TIMEOUT_S), _QUICK_MAX_NODES)
    return float(problem.cost(bits)) if is_proven else None


def _compute_level_tolerance(problem: Problem) -> float:
    """Return the largest difference at which two `_iter_energy_blocks` energies count as equal."""
    return compute_tie_tolerance(problem.replace(offset=0.0))


def _solve_by_enumeration(problem: Problem, max_solutions: int) -> ExactSolution:
    """Enumerate all bitstrings, and return up to `max_solutions` optima and their degeneracy.

    Warn if a weight is too small to resolve.
    """
    tolerance = _compute_level_tolerance(problem)
    _warn_if_weight_below_tolerance(problem, tolerance)
    min_energy = min(block.min() for _, block in _iter_energy_blocks(problem))
    indices: list[int] = []
    degeneracy = 0
    for start_index, block in _iter_energy_blocks(problem):
        optimal_indices = np.flatnonzero(block <= min_energy + tolerance)
        degeneracy += len(optimal_indices)
        indices += (start_index + optimal_indices[: max_solutions - len(indices)]).tolist()
    bits = convert_indices_to_bits(indices, problem.size)
    costs = problem.cost(bits)
    # Adding 0.0 turns -0.0 into 0.0.
    cost = float(costs.max() if problem.maximises else costs.min()) + 0.0
    return ExactSolution(cost, cost, tuple(map(format_bitstring, bits)), degeneracy)


def _warn_if_weight_below_tolerance(problem: Problem, tolerance: float) -> None:
    """Warn if the smallest non-zero weight is within the rounding `tolerance`."""
    weights = [] if problem.kind == "maxcut" else list(problem.vertex_weights)
    weights += [] if problem.kind == "mis" else [weight for *_, weight in problem.edges]
    min_weight = min((abs(weight) for weight in weights if weight), default=math.inf)
    if min_weight <= tolerance:
        emit_warning(
            f"A weight of {min_weight:g} is below the rounding error of the largest weights: costs "
            f"within {tolerance:.1g} are treated as equal, so the degeneracy may be overestimated. "
            "Reduce the range of the weights, or set negligible ones to 0."
        )


@validate_argument_types
def hardness(problem: Problem, *, cutoff: int = 0) -> float | None:
    """Compute the hardness HP = Σ D / (C_opt·D_opt), over suboptimal cost levels of degeneracy D.

    For MIS, the levels contain only independent sets. For QUBO and Ising, C_opt is measured from
    the mean cost of all bitstrings.

    Args:
        problem: the `Problem`, which is enumerated.
        cutoff: only levels with D > `cutoff` are summed. The default of 0 includes every level,
            which is the limit of HP as the cutoff decreases.

    Returns:
        HP, in the inverse unit of the weights. It is None if C_opt is 0, if the problem has more
        than 26 vertices, or if `cutoff` is positive and there are more than 2²⁴ states.

    Raises:
        InputError: if `cutoff` is negative.

    Example:
        >>> import rydctl
        >>> rydctl.hardness(rydctl.read_problem("sequences/problems/house.csv", "mis"))
        0.75
    """
    if not cutoff >= 0:
        raise InputError(f"cutoff is {cutoff}. Pass a degeneracy of at least 0.")
    if problem.size > _MAX_ENUMERATED_VERTICES:
        return None
    solution = solve_exactly(problem, max_solutions=1)
    tolerance = _compute_level_tolerance(problem)
    optimal_cost = abs(solution.best_cost - compute_reference_cost(problem))
    if optimal_cost <= tolerance or solution.degeneracy is None:
        return None
    state_count = 1 << problem.size
    if problem.kind == "mis":
        state_count = sum(
            int(np.isfinite(block).sum()) for _, block in _iter_energy_blocks(problem)
        )
    if cutoff < 1:
        return (state_count - solution.degeneracy) / (optimal_cost * solution.degeneracy)
    if state_count > _MAX_SORTED_STATES:
        return None
    energies = np.concatenate(
        [block[np.isfinite(block)] for _, block in _iter_energy_blocks(problem)]
    )
    energies.sort()
    suboptimal_energies = energies[solution.degeneracy :]
    level_starts = np.flatnonzero(np.diff(suboptimal_energies, prepend=-np.inf) > tolerance)
    degeneracies = np.diff(level_starts, append=len(suboptimal_energies))
    return int(degeneracies[degeneracies > cutoff].sum()) / (optimal_cost * solution.degeneracy)
