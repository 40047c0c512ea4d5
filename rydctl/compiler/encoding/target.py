"""The target Hamiltonian of a problem, and pairwise comparison of a layout with it.

The target depends only on the weights.
"""

from dataclasses import dataclass
from typing import NamedTuple

import networkx as nx
import numpy as np

from rydctl.common.arrays import Flags, Floats
from rydctl.problems.problem import Problem
from rydctl.sequences.device import Device
from rydctl.sequences.encoding import Encoding

# Rounding gives weights that differ by a common factor an identical layout.
_ROUNDING_DECIMALS = 11
# An independent-set edge must exceed the smaller weight of its endpoints by this, in target units.
_BLOCKADE_MARGIN = 0.5


@dataclass(frozen=True, eq=False)
class TargetHamiltonian:
    """The target energy Σ couplings_jk n_j n_k − Σ detunings_j n_j of the atom bits n.

    Energies are in "target units". One unit is the largest coupling; for a blockade or a graph
    without edges, it is the largest vertex weight.

    Attributes:
        couplings: a symmetric matrix with shape (atoms, atoms). A layout omits any negative entry,
            because the interaction is repulsive.
        detunings: the target detuning of each atom.
        flip_mask: which spins are flipped to remove negative couplings.
        is_blockade: whether each coupling is only a lower bound, as for an independent set.
    """

    couplings: Floats
    detunings: Floats
    flip_mask: Flags
    is_blockade: bool

    @property
    def atom_count(self) -> int:
        return len(self.detunings)

    @property
    def edge_mask(self) -> Flags:
        """The mask of the pairs with a positive coupling."""
        return self.couplings > 0


def build_target_hamiltonian(problem: Problem, flip_mask: Flags | None = None) -> TargetHamiltonian:
    """Return the normalised target Hamiltonian of `problem`.

    `flip_mask` marks the spins to flip. By default they are chosen to remove negative couplings.
    For an independent set it is ignored, and no spin is flipped.
    """
    form = problem.energy_form()
    couplings = form.to_dense_matrix()
    if problem.kind == "mis":
        weights = _normalize_values(-form.linear, np.abs(form.linear).max() or 1.0)
        min_pair_weights = np.maximum(np.minimum.outer(weights, weights), 0.0)
        min_couplings = np.where(couplings > 0, min_pair_weights + _BLOCKADE_MARGIN, 0.0)
        return TargetHamiltonian(
            min_couplings, weights, np.zeros(problem.size, dtype=np.bool_), is_blockade=True
        )
    unit = np.abs(couplings).max() or np.abs(form.linear).max() or 1.0
    couplings, linear = _normalize_values(couplings, unit), _normalize_values(form.linear, unit)
    if flip_mask is None:
        flip_mask = _select_spin_flips(couplings)
    signs = np.where(flip_mask, -1.0, 1.0)
    detunings = -signs * (linear + couplings @ flip_mask)
    return TargetHamiltonian(
        couplings * np.outer(signs, signs), detunings, flip_mask, is_blockade=False
    )


def _normalize_values(values: Floats, unit: float) -> Floats:
    return (values / unit).round(_ROUNDING_DECIMALS)


def _select_spin_flips(couplings: Floats) -> Flags:
    """Return a mask of the spins to flip so that no entry of `couplings` is negative.

    If no such mask exists, return a locally optimal one that favours the strongest couplings.
    """
    positive_signs = np.ones(len(couplings))
    if (couplings >= 0).all():
        return positive_signs < 0
    forest = nx.maximum_spanning_tree(nx.from_numpy_array(np.abs(couplings)))
    forest_signs = positive_signs.copy()
    for parent, child in nx.dfs_edges(forest):
        forest_signs[child] = forest_signs[parent] * np.sign(couplings[parent, child])
    candidate_signs = [_refine_signs(signs, couplings) for signs in (positive_signs, forest_signs)]
    signs = max(candidate_signs, key=lambda signs: float(signs @ couplings @ signs))
    for component in map(list, nx.connected_components(forest)):
        if signs[component].sum() < 0:
            signs[component] *= -1
    return signs < 0


def _refine_signs(signs: Floats, couplings: Floats) -> Floats:
    """Flip `signs` greedily, in place, until no flip increases the sum of the signed couplings."""
    while (agreement := signs * (couplings @ signs)).min() < -1e-12:
        signs[agreement.argmin()] *= -1
    return signs


class PairComparison(NamedTuple):
    """The relative error of each edge, and upper-triangular masks of the mismatched pairs.

    `broken_edges` are edges that are not realised, and `false_edges` are non-edges that interact
    like edges.
    """

    relative_edge_errors: Floats
    broken_edges: Flags
    false_edges: Flags

    @property
    def mismatch_count(self) -> int:
        return int(self.broken_edges.sum() + self.false_edges.sum())


def compare_pairs(
    target: TargetHamiltonian, interactions: Floats, detunings: Floats
) -> PairComparison:
    """Return the edge errors and the mismatched pairs of `interactions` relative to `target`.

    For a blockade, a pair acts as an edge if its interaction exceeds the smaller detuning of its
    atoms. Otherwise the couplings are first scaled to fit the interactions. An edge must then be
    within a factor of 2 of its coupling, and a non-edge below half the median edge.

    `interactions` has shape (atoms, atoms) and `detunings` (atoms,), in the same unit.
    """
    edges, non_edges = np.triu(target.edge_mask, 1), np.triu(target.couplings == 0, 1)
    if target.is_blockade:
        min_pair_detunings = np.maximum(np.minimum.outer(detunings, detunings), 1e-12)
        is_blockaded = interactions > min_pair_detunings
        relative_deficits = np.maximum(1 - interactions[edges] / min_pair_detunings[edges], 0.0)
        return PairComparison(
            relative_deficits,
            edges & ~is_blockaded,
            non_edges & is_blockaded & (min_pair_detunings > 1e-12),
        )
    if not edges.any():
        return PairComparison(np.zeros(0), edges, edges)
    target_couplings = target.couplings[edges]
    scaled_couplings = (
        target.couplings
        * (interactions[edges] @ target_couplings)
        / (target_couplings @ target_couplings)
    )
    is_within_tolerance = (interactions >= scaled_couplings / 2) & (
        interactions <= 2 * scaled_couplings
    )
    is_strong = interactions >= np.median(scaled_couplings[edges]) / 2
    return PairComparison(
        interactions[edges] / scaled_couplings[edges] - 1,
        edges & ~is_within_tolerance,
        non_edges & is_strong,
    )


def compute_greedy_clique_size(edges: Flags, candidates: Flags) -> int:
    """Return the size of a clique found greedily among the vertices in the mask `candidates`."""
    clique_size = 0
    remaining_vertices = np.flatnonzero(candidates)
    while len(remaining_vertices):
        subgraph_edges = edges[np.ix_(remaining_vertices, remaining_vertices)]
        clique_size += 1
        remaining_vertices = remaining_vertices[subgraph_edges[subgraph_edges.sum(axis=1).argmax()]]
    return clique_size


def compare_encoding(
    target: TargetHamiltonian, encoding: Encoding, device: Device
) -> PairComparison:
    """Compare the interactions of `encoding` on `device` with `target`."""
    interactions = device.interactions_mhz(np.array(encoding.positions_um))
    return compare_pairs(target, interactions, np.array(encoding.final_detunings_mhz))
