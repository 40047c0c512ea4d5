"""Assignment of vertices to fixed traps, by subgraph search or by simulated annealing."""

from collections.abc import Iterator

import numpy as np
import scipy

from rydctl.common.arrays import Flags, Floats, Ints
from rydctl.compiler.encoding.target import TargetHamiltonian
from rydctl.compiler.encoding.traps import TrapArray

# Backtracking steps per vertex before a restart, which abandons an unproductive subtree.
_STEPS_PER_VERTEX = 8
# Restarts of the subgraph search; bounds the time spent on a graph with no embedding.
_MAX_RESTART_COUNT = 150
# Random rotations tried when a continuous layout is matched to the traps.
_ROTATION_COUNT = 12
# Annealing sweeps over all atoms; the last three are at zero temperature.
_ANNEALING_SWEEP_COUNT = 40
# The highest initial temperature, in squared logarithmic interaction errors.
_MAX_TEMPERATURE = 0.3
# The lowest initial temperature, and the end of every cooling schedule, in the same unit.
_MIN_TEMPERATURE = 0.002
# Added to interactions before the logarithm, in target units, so that weak pairs count little.
_LOG_OFFSET = 0.3
# Weight of an edge below its blockade bound, relative to an unwanted interaction.
_BLOCKADE_VIOLATION_WEIGHT = 4.0


def iter_subgraph_embeddings(
    edges: Flags,
    near_mask: Flags,
    far_mask: Flags,
    rng: np.random.Generator,
    max_restarts: int = _MAX_RESTART_COUNT,
) -> Iterator[Ints]:
    """Yield embeddings of the graph `edges` in the traps, as one trap index per vertex.

    Every edge maps to a pair of traps in `near_mask`, and every non-edge to a pair in `far_mask`.
    `edges` has shape (vertices, vertices), and both masks have shape (traps, traps).

    The search is backtracking with forward checking. Vertices that caused earlier failures are
    assigned first (dom/wdeg). Each of the `max_restarts` restarts yields at most one embedding,
    which may repeat an earlier one. The search is bounded, so it can miss an embedding of a graph
    that fills the array.
    """
    vertex_count = len(edges)
    graph_distances, trap_graph_distances = (
        scipy.sparse.csgraph.shortest_path(adjacency, unweighted=True)
        for adjacency in (edges, near_mask)
    )
    initial_domains = near_mask.sum(axis=1) >= edges.sum(axis=1)[:, None]
    failure_weights = 1.0 + edges.sum(axis=1)
    if not initial_domains.any(axis=1).all():
        return
    for restart in range(max_restarts):
        assignment = np.full(vertex_count, -1)
        random_factors = 1 + 0.3 * rng.random(vertex_count)
        # Prefer central traps, with more randomness at each restart.
        trap_ranks = np.arange(len(near_mask)) + len(near_mask) * min(restart / 10, 2) * rng.random(
            len(near_mask)
        )
        stack: list[tuple[int, list[int], Flags]] = []
        domains = initial_domains
        for _ in range(_STEPS_PER_VERTEX * vertex_count):
            if not (is_unassigned := assignment < 0).any():
                yield assignment
                break
            domain_sizes = domains.sum(axis=1)
            vertex = int(
                np.where(
                    is_unassigned, domain_sizes / (failure_weights * random_factors), np.inf
                ).argmin()
            )
            if not domain_sizes[vertex]:
                failure_weights[vertex] += 1
            candidate_traps = np.flatnonzero(domains[vertex])
            stack.append(
                (
                    vertex,
                    candidate_traps[np.argsort(-trap_ranks[candidate_traps])].tolist(),
                    domains,
                )
            )
            while stack and not stack[-1][1]:
                assignment[stack.pop()[0]] = -1
            if not stack:
                return  # The search tree is exhausted.
            vertex, untried_traps, previous_domains = stack[-1]
            assignment[vertex] = trap = untried_traps.pop()
            allowed = np.where(edges[vertex, :, None], near_mask[trap], far_mask[trap])
            domains = (
                previous_domains
                & allowed
                & (trap_graph_distances[trap] <= graph_distances[vertex, :, None])
            )


def assign_nearest_traps(
    layout_um: Floats, trap_array: TrapArray, rng: np.random.Generator
) -> Ints:
    """Match the atoms of `layout_um` to distinct traps, and return each atom's trap index.

    `layout_um` has shape (atoms, axes). It is rotated randomly and shifted near the centre of the
    traps, `_ROTATION_COUNT` times. The match with the lowest sum of squared atom-trap distances is
    returned.
    """
    traps = trap_array.points_um
    best_match = (np.inf, np.arange(len(layout_um)))
    centered_layout = (layout_um - layout_um.mean(axis=0))[:, : traps.shape[1]]
    for _ in range(_ROTATION_COUNT):
        rotation = np.linalg.qr(rng.normal(size=(traps.shape[1],) * 2))[0]
        shift = traps.mean(axis=0) + trap_array.min_spacing_um * rng.normal(size=traps.shape[1]) / 2
        squared_distances = (((centered_layout @ rotation + shift)[:, None] - traps) ** 2).sum(
            axis=2
        )
        assignment = scipy.optimize.linear_sum_assignment(squared_distances)
        best_match = min(
            best_match,
            (squared_distances[assignment].sum(), assignment[1]),
            key=lambda match: match[0],
        )
    return best_match[1]


def anneal_trap_assignments(
    initial_assignments: Ints,
    target: TargetHamiltonian,
    trap_array: TrapArray,
    unit_um: float,
    rng: np.random.Generator,
) -> Ints:
    """Minimise the interaction errors of `initial_assignments` by simulated annealing.

    `initial_assignments` holds trap indices, with shape (starts, atoms). Only the annealed rows
    that satisfy the minimum spacing are returned. `unit_um` is the distance at which an interaction
    is one target unit.

    Each update resamples one atom's trap from all free traps (heat bath). The initial temperature
    increases with the row index, so the first rows are refined and the last are randomised.
    """
    target_couplings = np.maximum(target.couplings, 0.0)
    rows = np.arange(len(initial_assignments))
    is_conflicting = trap_array.pair_distances_um == 0
    interactions = (unit_um / np.where(is_conflicting, np.inf, trap_array.pair_distances_um)) ** 6
    log_interactions = np.log(interactions + _LOG_OFFSET).astype(np.float32)
    log_targets = np.log(target_couplings + _LOG_OFFSET).astype(np.float32)
    assignments = initial_assignments.copy()
    initial_temperatures = np.geomspace(
        _MIN_TEMPERATURE, _MAX_TEMPERATURE, len(initial_assignments)
    )[:, None]
    for sweep in range(_ANNEALING_SWEEP_COUNT):
        cooling_fraction = sweep / (_ANNEALING_SWEEP_COUNT - 4)
        temperature = (
            initial_temperatures * (_MIN_TEMPERATURE / initial_temperatures) ** cooling_fraction
            if cooling_fraction <= 1
            else 0.0
        )
        for vertex in rng.permutation(target.atom_count):
            other_vertices = np.arange(target.atom_count) != vertex
            errors = (
                log_interactions[assignments[:, other_vertices]]
                - log_targets[vertex, other_vertices, None]
            )
            if target.is_blockade:
                is_neighbor = target.edge_mask[vertex, other_vertices]
                errors[:, is_neighbor] = (
                    np.minimum(errors[:, is_neighbor], 0) * _BLOCKADE_VIOLATION_WEIGHT**0.5
                )
            gumbel_noise = rng.gumbel(size=(len(rows), len(log_interactions)))
            costs = np.einsum("bkt,bkt->bt", errors, errors) - temperature * gumbel_noise
            costs += 1e6 * is_conflicting[assignments[:, other_vertices]].sum(axis=1)
            assignments[rows, vertex] = costs.argmin(axis=1)
    conflict_counts = is_conflicting[assignments[:, :, None], assignments[:, None]].sum(axis=(1, 2))
    return np.asarray(assignments[conflict_counts == target.atom_count])
