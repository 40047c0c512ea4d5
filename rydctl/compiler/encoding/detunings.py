"""The start and final detunings of a layout, with compensation of unwanted interactions."""

import numpy as np

from rydctl.common.arrays import Floats
from rydctl.compiler.encoding.target import TargetHamiltonian
from rydctl.sequences.device import Device

# Random maximal independent sets in the compensation fit; trades its noise against run time.
_RANDOM_SET_COUNT = 400
# Regularises that fit towards half of each atom's total unwanted interaction.
_RIDGE_WEIGHT = 0.01
# Minimum ratio of an edge's interaction to its smaller detuning, which preserves the blockade.
_EDGE_MARGIN = 1.05
# Candidate scale factors for the weights, in descending order so that a tie selects the largest.
_DETUNING_FACTORS = (1.0, 0.9, 0.8, 0.7, 0.6, 0.5)
# Minimum start detuning as a fraction of the largest, so that every atom starts off resonance.
_MIN_START_DETUNING_FRACTION = 0.25


def compute_final_detunings(
    target: TargetHamiltonian,
    interactions: Floats,
    *,
    use_paper_encoding: bool,
    rng: np.random.Generator,
) -> Floats:
    """Return the final detunings Δ_j(T), compensating the residual interactions.

    `interactions` has shape (atoms, atoms) and the result (atoms,); both are in target units. For a
    blockade, the weights are scaled by one of `_DETUNING_FACTORS`, and `use_paper_encoding` omits
    the compensation.
    """
    if not target.is_blockade:
        # In the spin representation, each atom then has exactly the problem's local field.
        return np.asarray(target.detunings + (interactions - target.couplings).sum(axis=1) / 2)
    weights = target.detunings * _select_detuning_factor(target, interactions)
    if use_paper_encoding:
        return weights
    compensated_detunings = weights + _fit_blockade_compensation(target, interactions, rng)
    max_detunings = compute_blockade_detuning_limits(
        target, interactions / _EDGE_MARGIN, compensated_detunings
    )
    return np.asarray(np.maximum(np.minimum(compensated_detunings, max_detunings), weights))


def compute_blockade_detuning_limits(
    target: TargetHamiltonian, interactions: Floats, detunings: Floats
) -> Floats:
    """Return the largest detuning of each atom that keeps its edges blockaded.

    An edge is blockaded while its interaction exceeds the smaller detuning of its two atoms. Only
    the atom with that detuning is limited, and an atom that no edge limits gets infinity.
    `interactions` has shape (atoms, atoms). `detunings` and the result have shape (atoms,). All
    three have the same unit.
    """
    is_smaller_endpoint = target.edge_mask & (detunings[:, None] <= detunings[None])
    return np.asarray(np.where(is_smaller_endpoint, interactions, np.inf).min(axis=1))


def compute_residual_interactions(target: TargetHamiltonian, interactions: Floats) -> Floats:
    """Return the matrix of unwanted interactions that the detunings should compensate."""
    if not target.is_blockade:
        return interactions - target.couplings
    # Exclude atoms with a non-positive weight, so that compensation never favours exciting them.
    has_positive_weight = target.detunings > 0
    return np.asarray(
        np.where(target.edge_mask, 0.0, interactions)
        * np.outer(has_positive_weight, has_positive_weight)
    )


def _select_detuning_factor(target: TargetHamiltonian, interactions: Floats) -> float:
    """Return the entry of `_DETUNING_FACTORS` that minimises the weighted mismatched pairs.

    The factor scales the detunings, and lower detunings increase the blockade radius.
    """
    min_pair_detunings = np.minimum.outer(target.detunings, target.detunings)

    def count_weighted_mismatches(factor: float) -> int:
        broken_edges = target.edge_mask & (
            interactions < _EDGE_MARGIN * factor * min_pair_detunings
        )
        false_edges = (
            ~target.edge_mask
            & (min_pair_detunings > 0)
            & (interactions > factor * min_pair_detunings)
        )
        # An unblockaded edge invalidates a shot, whereas a blockaded non-edge loses one vertex.
        return int(2 * broken_edges.sum() + false_edges.sum())

    return min(_DETUNING_FACTORS, key=count_weighted_mismatches)


def _fit_blockade_compensation(
    target: TargetHamiltonian, interactions: Floats, rng: np.random.Generator
) -> Floats:
    """Return a non-negative detuning correction per atom that offsets the unwanted interactions.

    It is fitted on random maximal independent sets, because no shots exist at this stage.
    """
    residual_interactions = compute_residual_interactions(target, interactions)
    mean_fields = residual_interactions.sum(axis=1) / 2
    independent_sets = _sample_maximal_independent_sets(target, rng) * (target.detunings > 0)
    residual_energies = ((independent_sets @ residual_interactions) * independent_sets).sum(
        axis=1
    ) / 2 - independent_sets @ mean_fields
    centered_sets = independent_sets - independent_sets.mean(axis=0)
    normal_matrix = centered_sets.T @ centered_sets / len(
        independent_sets
    ) + _RIDGE_WEIGHT * np.eye(target.atom_count)
    fields: Floats = mean_fields + np.linalg.solve(
        normal_matrix, centered_sets.T @ residual_energies / len(independent_sets)
    )
    return np.maximum(fields, 0.0)


def _sample_maximal_independent_sets(target: TargetHamiltonian, rng: np.random.Generator) -> Floats:
    """Return random maximal independent sets as bits, with shape (`_RANDOM_SET_COUNT`, atoms).

    Vertices are added greedily in a random order that favours high weight and low degree.
    """
    edges = target.edge_mask
    log_priorities = np.log(np.maximum(target.detunings, 1e-12) / (1 + edges.sum(axis=1)))
    orders = np.argsort(
        -log_priorities - rng.gumbel(size=(_RANDOM_SET_COUNT, target.atom_count)), axis=1
    )
    members = np.zeros((_RANDOM_SET_COUNT, target.atom_count), dtype=np.bool_)
    for vertices in orders.T:
        members[np.arange(_RANDOM_SET_COUNT), vertices] = ~(members & edges[vertices]).any(axis=1)
    return members.astype(np.float64)


def supports_start_pattern(device: Device) -> bool:
    """Return whether a second channel can apply per-atom detunings before the sweep crosses 0."""
    return len(device.channels) > 1 and not any(
        channel.zero_at_ends for channel in device.channels[:2]
    )


def compute_start_detunings(
    final_detunings_mhz: Floats, scale_mhz: float, device: Device, *, use_paper_encoding: bool
) -> Floats:
    """Return how far below resonance each atom starts, in MHz, with shape (atoms,).

    Each value is the magnitude of the atom's final detuning, but at least
    `_MIN_START_DETUNING_FRACTION` of the largest magnitude. `use_paper_encoding` omits this lower
    bound if every final detuning exceeds 0.001 of the largest.

    If `supports_start_pattern(device)` is False, every atom gets the largest magnitude. If that
    magnitude is below 0.001 of `scale_mhz`, every atom gets `scale_mhz`.
    """
    max_detuning_mhz = float(np.abs(final_detunings_mhz).max())
    if max_detuning_mhz < 1e-3 * scale_mhz:
        return np.full(len(final_detunings_mhz), scale_mhz)
    if not supports_start_pattern(device) or np.ptp(final_detunings_mhz) == 0:
        return np.full(len(final_detunings_mhz), max_detuning_mhz)
    if use_paper_encoding and final_detunings_mhz.min() > 1e-3 * max_detuning_mhz:
        return final_detunings_mhz
    return np.maximum(np.abs(final_detunings_mhz), _MIN_START_DETUNING_FRACTION * max_detuning_mhz)
