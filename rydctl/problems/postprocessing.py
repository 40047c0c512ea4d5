"""Classical post-processing of samples: ranking, repair and local search.

No function here uses the exact optimum.
"""

from typing import Any

import numpy as np

from rydctl.common.arrays import Bits, Flags, Floats
from rydctl.problems.problem import Problem

# Samples are repaired in chunks of about this many bits, to bound the float64 temporaries.
_MAX_BITS_PER_CHUNK = 1 << 18


def find_independence_violations(problem: Problem, bits: Bits) -> Flags:
    """Return a mask, shaped (samples,), of the rows that select both endpoints of an edge.

    `bits` has shape (samples, vertices). The mask is all False unless `problem` is an MIS problem.
    """
    form = problem.energy_form()
    is_edge_violated = bits[:, form.first_indices] & bits[:, form.second_indices]
    return np.asarray(is_edge_violated.any(axis=1) & (problem.kind == "mis"))


def find_best_row(problem: Problem, bits: Bits) -> int:
    """Return the index of the row with the best cost in `bits`, shaped (samples, vertices).

    For MIS, only independent sets are considered. If there is none, the lowest-energy row is
    chosen.
    """
    losses = problem.cost(bits) * (-1 if problem.maximises else 1)
    is_invalid = find_independence_violations(problem, bits)
    return int(np.lexsort((np.where(is_invalid, problem.energy(bits), losses), is_invalid))[0])


def repair_samples(problem: Problem, bits: Bits, rng: np.random.Generator) -> Bits:
    """Return a copy of `bits` with each row made feasible, then improved to a local optimum.

    `bits` has shape (samples, vertices). Each step applies the best single move, and `rng` breaks
    ties. A move flips one bit. For MIS, it adds a vertex and removes its neighbours.
    """
    repair_chunk = _repair_independent_sets if problem.kind == "mis" else _apply_steepest_descent
    chunks = np.array_split(bits, 1 + bits.size // _MAX_BITS_PER_CHUNK)
    return np.concatenate(
        [repair_chunk(problem, chunk.astype(np.float64), rng) for chunk in chunks]
    )


def generate_greedy_solutions(
    problem: Problem, solution_count: int, rng: np.random.Generator
) -> Bits:
    """Return greedy solutions, shaped (`solution_count`, vertices), after `repair_samples`.

    No shots are used. For MIS, each step selects the free vertex with the largest
    weight / (1 + free neighbours). For other kinds, each step fixes the free variable with the
    strongest local field, given the variables already fixed. Ties are broken at random.
    """
    coupling_matrix = _build_coupling_matrix(problem)
    linear = problem.energy_form().linear
    row_indices = np.arange(solution_count)
    tie_breakers = 1 + 1e-6 * rng.random((solution_count, problem.size))
    bits = np.zeros(tie_breakers.shape)
    is_free = np.ones(tie_breakers.shape)
    while is_free.any():
        if problem.kind == "mis":
            scores = np.where(
                is_free, -linear * tie_breakers / (1 + is_free @ coupling_matrix), -np.inf
            )
            vertex_indices = scores.argmax(axis=1)
            bits[row_indices, vertex_indices] += np.where(
                linear[vertex_indices] < 0, is_free[row_indices, vertex_indices], 0
            )
            is_free *= 1 - coupling_matrix[vertex_indices].toarray()
        else:
            local_fields = linear + (bits + is_free / 2) @ coupling_matrix
            local_fields += (
                1e-9
                * np.abs(coupling_matrix.data).max(initial=1.0)
                * rng.normal(size=local_fields.shape)
            )
            vertex_indices = np.where(is_free, np.abs(local_fields) * tie_breakers, -1.0).argmax(
                axis=1
            )
            bits[row_indices, vertex_indices] = local_fields[row_indices, vertex_indices] < 0
        is_free[row_indices, vertex_indices] = 0
    return repair_samples(problem, bits.astype(np.uint8), rng)


def _build_coupling_matrix(problem: Problem) -> Any:
    """Return the sparse coupling matrix, or for MIS the 0/1 adjacency matrix."""
    form = problem.energy_form()
    if problem.kind == "mis":
        form = form._replace(couplings=np.ones(len(form.first_indices)))
    return form.to_sparse_matrix()


def _apply_steepest_descent(problem: Problem, bits: Floats, rng: np.random.Generator) -> Bits:
    """Flip the bit that lowers the energy most until each row is a local minimum.

    `bits` has shape (samples, vertices). It is modified in place, and returned as a uint8 copy.
    """
    coupling_matrix = _build_coupling_matrix(problem)
    linear = problem.energy_form().linear
    tolerance = 1e-12 * (np.abs(linear).max() + np.abs(coupling_matrix.data).max(initial=0))
    active_rows = np.arange(len(bits))
    tie_breakers = 1 + 1e-9 * rng.random(bits.shape)
    while len(active_rows):
        gains = (
            (2 * bits[active_rows] - 1)
            * (linear + bits[active_rows] @ coupling_matrix)
            * tie_breakers[active_rows]
        )
        can_improve = gains.max(axis=1) > tolerance
        active_rows, vertex_indices = active_rows[can_improve], gains.argmax(axis=1)[can_improve]
        bits[active_rows, vertex_indices] = 1 - bits[active_rows, vertex_indices]
    return bits.astype(np.uint8)


def _repair_independent_sets(problem: Problem, bits: Floats, rng: np.random.Generator) -> Bits:
    """Remove vertices until each row is an independent set, then increase its weight greedily.

    Each greedy step adds a vertex and removes its neighbours. `bits` has shape (samples, vertices).
    It is modified in place, and returned as a uint8 copy.
    """
    adjacency = _build_coupling_matrix(problem)
    weights = np.array(problem.vertex_weights)
    tie_breakers = 1 + 1e-9 * rng.random(bits.shape)
    bits[:, weights <= 0] = 0
    active_rows = np.arange(len(bits))
    while len(active_rows):
        conflict_scores = (
            bits[active_rows]
            * ((bits[active_rows] * weights) @ adjacency)
            / np.maximum(weights, 1e-300)
        )
        needs_update = conflict_scores.any(axis=1)
        active_rows, vertex_indices = (
            active_rows[needs_update],
            (conflict_scores * tie_breakers[active_rows]).argmax(axis=1)[needs_update],
        )
        bits[active_rows, vertex_indices] = 0
    active_rows = np.arange(len(bits))
    while len(active_rows):
        gains = (
            (1 - bits[active_rows])
            * (weights - (bits[active_rows] * weights) @ adjacency)
            * tie_breakers[active_rows]
        )
        needs_update = gains.max(axis=1) > 1e-12 * np.abs(weights).max()
        active_rows, vertex_indices = active_rows[needs_update], gains.argmax(axis=1)[needs_update]
        bits[active_rows] *= 1 - adjacency[vertex_indices].toarray()
        bits[active_rows, vertex_indices] = 1
    return bits.astype(np.uint8)
