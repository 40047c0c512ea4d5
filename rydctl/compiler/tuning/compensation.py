"""Compensation of long-range van der Waals interactions ("tails") by the final detunings.

Detunings cannot cancel a pair interaction in every state. They are therefore fitted on the
competing low-energy states found in the shots. Only the energy of the unwanted interactions is
fitted, so without such interactions the shots do not affect the detunings.
"""

from typing import NamedTuple

import numpy as np
import scipy

from rydctl.common.arrays import Bits, Floats
from rydctl.compiler.encoding.detunings import (
    compute_blockade_detuning_limits,
    compute_residual_interactions,
)
from rydctl.compiler.encoding.energy_scale import fit_energy_unit_mhz
from rydctl.compiler.encoding.target import (
    TargetHamiltonian,
    build_target_hamiltonian,
    compare_encoding,
)
from rydctl.corrections.precompensation import get_intended_detunings_mhz
from rydctl.problems.postprocessing import find_independence_violations, repair_samples
from rydctl.sequences.bounds import compute_final_scaling_limits, project_protocol
from rydctl.sequences.device import compute_pair_distances
from rydctl.sequences.encoding import Encoding
from rydctl.sequences.realization import compute_sweep_duration_us, realize_sequence
from rydctl.sequences.sequence import Sequence

# Values stored in `CompiledWith.compensated_on`.
SIMULATED_SHOTS_SOURCE = "simulated shots"
MEASURED_SHOTS_SOURCE = "the loop's shots"
# Distinct shots that are used; bounds the cost of the classical post-processing.
_MAX_DISTINCT_SHOTS = 1000
# Crossover states to generate; the count grows beyond this for large arrays.
_MIN_CROSSOVER_COUNT = 1500
# Exclusive upper bound on the atoms in a crossover region, so that each change is local.
_CROSSOVER_ATOM_LIMIT = 24
# States kept for the fit in a small array; more states cover more cases but slow the fit.
_MIN_COMPETING_STATE_COUNT = 600
# States kept per atom in a large array, because the fit has one parameter per atom.
_COMPETING_STATES_PER_ATOM = 8
# Added to each energy gap, in target units, so that a degenerate state has a finite weight.
_GAP_FLOOR = 0.015
# The gap with weight 1, in target units. Weights fall with the gap that an error must close.
_REFERENCE_GAP = 0.15
# Added to each gap, in target units, in the state weights of the mean-field average.
_MEAN_FIELD_GAP_FLOOR = 0.1
# Regularises the fit towards the mean fields where the states leave it undetermined.
_RIDGE_WEIGHT = 0.5
# Added to each residual's weight, so that states with a large gap still constrain the fit.
_MIN_RESIDUAL_WEIGHT = 0.1
# Least-squares solves per fit; each increases the weights of the largest relative errors.
_REWEIGHTING_ITERATION_COUNT = 6
# A state's weight increases if its error exceeds this fraction of its gap.
_RELATIVE_GAP_ERROR_TOLERANCE = 0.4
# Minimum ratio of an edge's interaction to its smaller detuning, which preserves the blockade.
_EDGE_MARGIN = 1.005


class CompetingStates(NamedTuple):
    """Low-energy states that compete with the best known state, which is the first row.

    Attributes:
        states: the atom bits of each valid state, with shape (states, atoms).
        gaps: the target energy of each state minus that of the first, with shape (states,).
    """

    states: Floats
    gaps: Floats

    def has_suboptimal_lowest_state(self, sequence: Sequence) -> bool:
        """Return whether `sequence` gives the lowest physical energy to a suboptimal state.

        A state is suboptimal if another of `states` has a lower target energy.
        """
        physical_energies_mhz = _compute_pair_energies(self.states, sequence.interactions_mhz())
        physical_energies_mhz -= self.states @ get_intended_detunings_mhz(sequence)
        return bool(self.gaps[physical_energies_mhz.argmin()] > self.gaps.min() + 1e-9)


def can_compensate_tails(sequence: Sequence) -> bool:
    """Return whether the final detunings of `sequence` may be refitted.

    This requires a light-shift pattern and the "fixed" encoding, with no wires, negative couplings
    or mismatched pairs. A mismatched pair is excluded because compensating it would bias the
    detunings towards a particular solution.
    """
    problem, encoding, _ = sequence.require_origin()
    compiled_with = sequence.compiled_with
    target = build_target_hamiltonian(problem)
    if encoding.wires or not np.ptp(encoding.final_detunings_mhz) or (target.couplings < 0).any():
        return False
    if compiled_with is not None and compiled_with.encoding != "fixed":
        return False
    intended_encoding = encoding.replace(
        final_detunings_mhz=get_intended_detunings_mhz(sequence).tolist()
    )
    return not compare_encoding(target, intended_encoding, sequence.device).mismatch_count


def compensate_tails(
    sequence: Sequence, bits: Bits, source: str = MEASURED_SHOTS_SOURCE
) -> Sequence:
    """Return `sequence` with its final detunings refitted on the shots in `bits`.

    `bits` has shape (shots, atoms). The largest detuning does not increase, and `source` is added
    to `compiled_with.compensated_on`. The sequence is returned unchanged if there are no shots,
    `can_compensate_tails` is False, or the result exceeds the device's limits.
    """
    if not len(bits) or not can_compensate_tails(sequence):
        return sequence
    problem, encoding, _ = sequence.require_origin()
    competing_states = find_competing_states(sequence, bits)
    old_detunings_mhz = get_intended_detunings_mhz(sequence)
    unit_mhz = estimate_energy_unit_mhz(sequence, competing_states)
    new_detunings_mhz = fit_final_detunings_mhz(
        build_target_hamiltonian(problem),
        sequence.interactions_mhz(),
        unit_mhz,
        competing_states,
        old_detunings_mhz.max(),
    )
    requested_detunings_mhz = (
        encoding.final_detunings_mhz + new_detunings_mhz - old_detunings_mhz
    ).round(9)
    if compute_final_scaling_limits(requested_detunings_mhz, sequence.device).max_factor < 1:
        return sequence
    intended_detunings_mhz = encoding.intended_detunings_mhz and new_detunings_mhz.tolist()
    refitted_encoding = encoding.replace(
        final_detunings_mhz=requested_detunings_mhz.tolist(),
        intended_detunings_mhz=intended_detunings_mhz,
    )
    return record_compensation_source(replace_encoding(sequence, refitted_encoding), source)


def replace_encoding(sequence: Sequence, encoding: Encoding) -> Sequence:
    """Return `sequence` on `encoding`, with its pulses projected onto the device's limits.

    The duration does not increase.
    """
    problem, _, old_protocol = sequence.require_origin()
    device = sequence.device
    sweep_us = min(
        old_protocol.duration_us, compute_sweep_duration_us(sequence.duration_us, encoding, device)
    )
    template_protocol = old_protocol.replace(
        duration_us=sweep_us, energy_scale_mhz=max(map(abs, encoding.final_detunings_mhz)) or None
    )
    offset_mhz = old_protocol.detuning_offset_mhz
    protocol = project_protocol(
        old_protocol.rabi_mhz, old_protocol.sweep, offset_mhz, template_protocol, encoding, device
    )
    return realize_sequence(problem, encoding, protocol, device, sequence.compiled_with)


def record_compensation_source(sequence: Sequence, source: str) -> Sequence:
    """Return `sequence` with `source` appended to `compiled_with.compensated_on`.

    It is returned unchanged if `compiled_with` is None or already lists `source`.
    """
    if (compiled_with := sequence.compiled_with) is None or source in compiled_with.compensated_on:
        return sequence
    compiled_with = compiled_with.replace(compensated_on=(*compiled_with.compensated_on, source))
    return sequence.replace(compiled_with=compiled_with)


def find_competing_states(sequence: Sequence, bits: Bits) -> CompetingStates:
    """Return the best state found from the shots, and the valid states closest to it in energy.

    `bits` has shape (shots, atoms); at most `_MAX_DISTINCT_SHOTS` distinct rows are used. The
    candidates are the raw shots, the repaired shots, and the best shot with one atom or one region
    changed. Regions are changed separately because two shots of a large array differ in many
    regions, whose energy errors could cancel.
    """
    problem = sequence.require_problem()
    rng = np.random.default_rng(0)
    target = build_target_hamiltonian(problem)
    flip_mask = sequence.flip_mask()
    atom_count = sequence.size
    shots = rng.permutation(np.unique(np.asarray(bits, np.uint8), axis=0))[:_MAX_DISTINCT_SHOTS]
    shots = np.vstack([shots, repair_samples(problem, shots ^ flip_mask, rng) ^ flip_mask])
    best_shot = shots[problem.energy(shots ^ flip_mask).argmin()]
    if _has_spin_flip_symmetry(target):
        shots = np.where(
            shots[:, [_find_pivot_atom(target)]] == best_shot[_find_pivot_atom(target)],
            shots,
            1 - shots,
        )
    distance_ranks = (
        compute_pair_distances(np.array(sequence.positions_um)).argsort(axis=1).argsort(axis=1)
    )
    np.fill_diagonal(distance_ranks, 0)
    crossover_count = max(_MIN_CROSSOVER_COUNT, 4 * _COMPETING_STATES_PER_ATOM * atom_count)
    region_masks = distance_ranks[rng.integers(atom_count, size=crossover_count)] < rng.integers(
        2, _CROSSOVER_ATOM_LIMIT, (crossover_count, 1)
    )
    crossover_states = np.where(
        region_masks, shots[rng.integers(len(shots), size=crossover_count)], best_shot
    )
    single_flip_states = best_shot ^ np.eye(atom_count, dtype=np.uint8)
    if target.is_blockade:
        single_flip_states[target.edge_mask] = 0
    states = np.unique(np.vstack([shots, crossover_states, single_flip_states]), axis=0)
    states = states[
        ~find_independence_violations(problem, states) & (states != best_shot).any(axis=1)
    ]
    states = np.vstack([best_shot, states]).astype(np.float64)
    energies = _compute_pair_energies(states, target.couplings) - states @ target.detunings
    gaps = energies - energies[0]
    order = np.argsort(np.abs(gaps), kind="stable")
    # Single-atom moves are kept regardless of their gap, so every atom is excited in some state.
    is_single_move = (states[order] > best_shot).sum(axis=1) <= 1
    selected_indices = order[
        is_single_move
        | (
            np.arange(len(order))
            < max(_MIN_COMPETING_STATE_COUNT, _COMPETING_STATES_PER_ATOM * atom_count)
        )
    ]
    return CompetingStates(states[selected_indices], gaps[selected_indices])


def estimate_energy_unit_mhz(sequence: Sequence, competing_states: CompetingStates) -> float:
    """Estimate the conversion factor from target units to MHz, by least squares.

    The fit normally uses the interactions of the edges. For a blockade or a graph without edges, it
    uses the detunings minus their mean-field compensation.
    """
    target = build_target_hamiltonian(sequence.require_problem())
    interactions_mhz = sequence.interactions_mhz()
    if not target.is_blockade and target.edge_mask.any():
        return fit_energy_unit_mhz(target, interactions_mhz)
    net_detunings_mhz = get_intended_detunings_mhz(sequence) - _compute_mean_fields(
        target, interactions_mhz, competing_states
    )
    return float(
        net_detunings_mhz @ target.detunings / (target.detunings @ target.detunings or 1.0)
    )


def fit_final_detunings_mhz(
    target: TargetHamiltonian,
    interactions_mhz: Floats,
    unit_mhz: float,
    competing_states: CompetingStates,
    max_detuning_mhz: float,
) -> Floats:
    """Return the final detunings in MHz, with shape (atoms,), that compensate the tails.

    They are the target detunings plus fields that restore the energy gaps of `competing_states`.
    The fields minimise the relative gap errors by iteratively reweighted least squares. They are
    bounded by `max_detuning_mhz` and the blockade. With spin-flip symmetry, one atom then gets an
    additional pinning field.

    `interactions_mhz` has shape (atoms, atoms), and `unit_mhz` is the MHz per target unit.
    """
    interactions = interactions_mhz / unit_mhz
    states, gaps = competing_states
    residual_interactions = compute_residual_interactions(target, interactions)
    fields = mean_fields = _compute_mean_fields(target, interactions, competing_states)
    state_differences = states[1:] - states[0]
    gap_errors = _compute_pair_energies(states[1:], residual_interactions) - _compute_pair_energies(
        states[:1], residual_interactions
    )
    floored_gaps = np.abs(gaps[1:]) + _GAP_FLOOR
    weights = (_REFERENCE_GAP / floored_gaps) ** 3 + _MIN_RESIDUAL_WEIGHT
    min_field = 0.0 if target.is_blockade else -np.inf
    for _ in range(_REWEIGHTING_ITERATION_COUNT):
        max_detunings = np.full(target.atom_count, max_detuning_mhz / unit_mhz)
        if target.is_blockade:
            compensated_detunings = target.detunings + fields
            max_detunings = np.minimum(
                max_detunings,
                compute_blockade_detuning_limits(
                    target, interactions / _EDGE_MARGIN, compensated_detunings
                ),
            )
        bounds = min_field, np.maximum(max_detunings - target.detunings, min_field + 1e-12)
        cholesky_factor = np.linalg.cholesky(
            (state_differences.T * weights) @ state_differences
            + _RIDGE_WEIGHT * np.eye(target.atom_count)
        )
        right_hand_side = np.linalg.solve(
            cholesky_factor,
            (state_differences.T * weights) @ gap_errors + _RIDGE_WEIGHT * mean_fields,
        )
        fields = scipy.optimize.lsq_linear(
            cholesky_factor.T, right_hand_side, bounds, method="bvls"
        ).x
        weights *= (
            np.clip(
                np.abs(state_differences @ fields - gap_errors)
                / floored_gaps
                / _RELATIVE_GAP_ERROR_TOLERANCE,
                1,
                3,
            )
            ** 2
        )
    if _has_spin_flip_symmetry(target):
        fields[_find_pivot_atom(target)] += _compute_pinning_field(
            target, fields - mean_fields, competing_states
        )
    return np.round(unit_mhz * (target.detunings + fields), 9)


def _compute_mean_fields(
    target: TargetHamiltonian, interactions: Floats, competing_states: CompetingStates
) -> Floats:
    """Return the mean field of the unwanted interactions on each atom, with shape (atoms,).

    The result has the unit of the matrix `interactions`. For a target with couplings, the field is
    half the sum of the atom's unwanted interactions. For a blockade, it is averaged over the
    `competing_states` in which the atom is excited, with more weight on small gaps. An atom that is
    never excited gets 0.
    """
    residual_interactions = compute_residual_interactions(target, interactions)
    if not target.is_blockade:
        return np.asarray(residual_interactions.sum(axis=1) / 2)
    occupation_weights = (
        competing_states.states
        / (np.abs(competing_states.gaps)[:, None] + _MEAN_FIELD_GAP_FLOOR) ** 3
    )
    weighted_fields = (occupation_weights * (competing_states.states @ residual_interactions)).sum(
        axis=0
    )
    return np.asarray(weighted_fields / np.maximum(occupation_weights.sum(axis=0), 1e-300))


def _has_spin_flip_symmetry(target: TargetHamiltonian) -> bool:
    """Return whether every state has the same energy as its complement, as in Max-Cut."""
    half_coupling_sums = target.couplings.sum(axis=1) / 2
    return not target.is_blockade and np.allclose(target.detunings, half_coupling_sums)


def _find_pivot_atom(target: TargetHamiltonian) -> int:
    """Return the index of the atom with the largest total coupling."""
    return int(target.couplings.sum(axis=1).argmax())


def _compute_pinning_field(
    target: TargetHamiltonian, fields: Floats, competing_states: CompetingStates
) -> float:
    """Return the field on the pivot atom that penalises the complements of the competing states.

    `fields` has shape (atoms,); it and the result are in target units. With spin-flip symmetry,
    fields that correct the energy of a state also shift that of its complement. Pinning one atom
    suppresses the complements. No cut is lost, because a state and its complement describe the same
    cut.
    """
    gap_deficits = -(2 * competing_states.states - 1) @ fields - np.abs(competing_states.gaps) / 2
    return float(
        (2 * competing_states.states[0, _find_pivot_atom(target)] - 1)
        * max(gap_deficits.max(), 0.0)
    )


def _compute_pair_energies(states: Floats, pair_matrix: Floats) -> Floats:
    """Return Σ_{j<k} M_jk n_j n_k for each row n of `states`, for the symmetric `pair_matrix` M."""
    return np.asarray(((states @ pair_matrix) * states).sum(axis=1) / 2)
