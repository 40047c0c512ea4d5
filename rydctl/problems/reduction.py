"""Exact reduction rules that shrink a problem to a smaller one, its kernel.

Every optimum of the kernel expands to an optimum of the original problem.
"""

from collections import Counter, deque
from typing import Literal, get_args

import numpy as np
import scipy

from rydctl.common.arrays import Bits
from rydctl.common.model import Model
from rydctl.problems.pinning import EnergyTerms
from rydctl.problems.problem import Problem

_ReductionRule = Literal["isolated", "leaves", "dominated"]


class Removal(Model):
    """A vertex removed by a reduction rule.

    Its bit is 1 if `field` + `coupling` × (the bit of `neighbour`) is negative.
    """

    rule: _ReductionRule
    vertex: int
    field: float
    neighbour: int = 0
    coupling: float = 0.0


class Reduction(Model):
    """A reduced problem: every optimum of `kernel` expands to an optimum of the original problem.

    Attributes:
        kept: the index in the original problem of each kernel vertex.
        components: the number of connected components of the kernel.
    """

    kernel: Problem
    kept: tuple[int, ...]
    removals: tuple[Removal, ...]
    components: int

    def count_removals_by_rule(self) -> dict[str, int]:
        """Return the number of vertices that each rule removed."""
        removal_counts = Counter[str](removal.rule for removal in self.removals)
        return {rule: removal_counts[rule] for rule in get_args(_ReductionRule)}

    def expand_kernel_bits(self, bits: Bits) -> Bits:
        """Expand `bits`, shaped (..., kernel vertices), to solutions shaped (..., all vertices)."""
        expanded_bits = np.zeros((*bits.shape[:-1], len(self.kept) + len(self.removals)), np.uint8)
        expanded_bits[..., list(self.kept)] = bits
        for removal in reversed(self.removals):
            expanded_bits[..., removal.vertex] = (
                removal.field + removal.coupling * expanded_bits[..., removal.neighbour] < 0
            )
        return expanded_bits


def reduce_problem(problem: Problem) -> Reduction:
    """Apply the reduction rules to `problem` until none matches, and return the `Reduction`.

    At least one vertex is kept, because a run needs an atom. The kernel is an MIS problem if
    `problem` is one. Otherwise it is a QUBO whose cost is the energy of `problem`, up to a
    constant.
    """
    terms = EnergyTerms(problem)
    adjacency = dict(enumerate(map(dict, terms.neighbors)))
    linear = terms.linear.tolist()
    removals = []
    queue = deque(adjacency)
    queued_vertices = set(adjacency)
    while queue and len(adjacency) > 1:
        queued_vertices.discard(vertex := queue.popleft())
        if (removal := _find_removal(vertex, adjacency, linear, terms.is_independent_set)) is None:
            continue
        removals.append(removal)
        neighbor_couplings = adjacency.pop(vertex)
        for neighbor, coupling in neighbor_couplings.items():
            del adjacency[neighbor][vertex]
            if removal.rule == "leaves":
                linear[neighbor] += min(removal.field + removal.coupling, 0.0) - min(
                    removal.field, 0.0
                )
            elif removal.field < 0:
                linear[neighbor] += coupling
        # A vertex that lost a neighbour may now dominate any of its remaining neighbours.
        affected_vertices = (
            set(neighbor_couplings).union(*(adjacency[neighbor] for neighbor in neighbor_couplings))
            - queued_vertices
        )
        queue += sorted(affected_vertices)
        queued_vertices |= affected_vertices
    kernel_indices = {vertex: index for index, vertex in enumerate(adjacency)}
    sign = -1.0 if terms.is_independent_set else 1.0
    kernel = Problem(
        kind="mis" if terms.is_independent_set else "qubo",
        labels=[problem.labels[vertex] for vertex in adjacency],
        vertex_weights=[sign * linear[vertex] for vertex in adjacency],
        edges=[
            (kernel_indices[j], kernel_indices[k], coupling)
            for j in adjacency
            for k, coupling in adjacency[j].items()
            if j < k
        ],
        coordinates=problem.coordinates and [problem.coordinates[vertex] for vertex in adjacency],
    )
    component_count = int(
        scipy.sparse.csgraph.connected_components(
            EnergyTerms(kernel).coupling_matrix, directed=False
        )[0]
    )
    return Reduction(
        kernel=kernel, kept=tuple(adjacency), removals=removals, components=component_count
    )


def _find_removal(
    vertex_index: int,
    remaining_adjacency: dict[int, dict[int, float]],
    linear: list[float],
    is_independent_set: bool,
) -> Removal | None:
    """Return the removal by the first rule that matches the vertex, or None."""
    neighbor_couplings = remaining_adjacency[vertex_index]
    field = linear[vertex_index]
    if not neighbor_couplings:
        return Removal(rule="isolated", vertex=vertex_index, field=field)
    if len(neighbor_couplings) == 1:
        (neighbor,) = neighbor_couplings
        coupling = 2 * abs(field) if is_independent_set else neighbor_couplings[neighbor]
        return Removal(
            rule="leaves", vertex=vertex_index, field=field, neighbour=neighbor, coupling=coupling
        )
    if is_independent_set:
        # A neighbour dominates this vertex if it has at least the same weight and its own
        # neighbours all lie in this vertex's closed neighbourhood.
        closed_neighborhood = {vertex_index, *neighbor_couplings}
        if field >= 0 or any(
            linear[k] <= field and remaining_adjacency[k].keys() <= closed_neighborhood
            for k in neighbor_couplings
        ):
            return Removal(rule="dominated", vertex=vertex_index, field=1.0)
    elif field + sum(min(coupling, 0.0) for coupling in neighbor_couplings.values()) >= 0:
        return Removal(rule="dominated", vertex=vertex_index, field=1.0)
    elif field + sum(max(coupling, 0.0) for coupling in neighbor_couplings.values()) <= 0:
        return Removal(rule="dominated", vertex=vertex_index, field=-1.0)
    return None
