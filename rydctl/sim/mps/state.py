"""The matrix product state type, with sampling and expectation values."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from rydctl.common.arrays import Bits, Floats, Ints
from rydctl.sequences.sequence import Sequence

Tensor = NDArray[np.complex64]


@dataclass(frozen=True, eq=False)
class MatrixProductState:
    """A right-canonical matrix product state.

    `tensors[k]` belongs to atom `atom_order[k]`, and is indexed [spin][left bond][right bond].
    """

    tensors: list[Tensor]
    atom_order: Ints
    multiply_add_count: int = 0
    """The number of multiply-adds in the evolution that produced this state."""

    def sample_bitstrings(self, uniform_variates: Floats) -> Bits:
        """Sample one bitstring per variate, shaped (variates, atoms) and in atom order.

        Only the first four variates are read: they seed the generator for all samples.
        """
        rng = np.random.default_rng((uniform_variates[:4] * 2**53).astype(np.uint64))
        bits = np.empty((len(uniform_variates), len(self.atom_order)), np.uint8)
        bond_vectors = np.ones((len(uniform_variates), 1), np.complex64)
        for atom, tensor in zip(self.atom_order, self.tensors, strict=True):
            branches = bond_vectors @ tensor
            weights = np.square(branches.view(np.float32)).sum(axis=2)
            bits[:, atom] = is_excited = rng.random(len(bits)) * weights.sum(axis=0) < weights[1]
            bond_vectors = np.where(is_excited[:, None], branches[1], branches[0])
            bond_vectors /= np.sqrt(np.where(is_excited, weights[1], weights[0]))[:, None]
        return bits

    def compute_probabilities(self) -> Floats:
        """Return all 2^N probabilities, with bits in atom order rather than chain order."""
        amplitudes = np.ones((1, 1), np.complex64)
        for tensor in self.tensors:
            amplitudes = (amplitudes @ tensor).swapaxes(0, 1).reshape(-1, tensor.shape[2])
        weights = np.square(np.abs(amplitudes), dtype=np.float64).reshape(
            (2,) * len(self.atom_order)
        )
        return np.asarray(weights.transpose(np.argsort(self.atom_order)).ravel() / weights.sum())

    @cached_property
    def excitations(self) -> Floats:
        return self.compute_moments(np.zeros((len(self.atom_order),) * 2))[0]

    def compute_moments(self, pair_weights: Floats) -> tuple[Floats, float]:
        """Return each ⟨n_j⟩, and Σ_{j<k} w_jk ⟨n_j n_k⟩ for the symmetric `pair_weights` w."""
        atom_count = len(self.atom_order)
        pair_sum = 0.0
        ordered_weights = np.triu(pair_weights[np.ix_(self.atom_order, self.atom_order)])
        excitations = np.zeros(atom_count)
        # The bond's density matrix, then the partial sum Σ_j w_jk n_j for each pending site k.
        environments = np.ones((1, 1, 1), np.complex64)
        pending_sites = np.zeros(0, np.int64)
        for site, tensor in enumerate(self.tensors):
            ground, rydberg = (matrix.conj().T @ environments @ matrix for matrix in tensor)
            traces = np.trace(rydberg, axis1=1, axis2=2).real
            norm = float(np.trace(ground[0]).real + traces[0])
            excitations[self.atom_order[site]] = traces[0] / norm
            pair_sum += float(traces[1:][pending_sites == site].sum()) / norm
            coupled_sites = (
                np.flatnonzero(ordered_weights[: site + 1, site + 1 :].any(axis=0)) + site + 1
            )
            partial_sums = (ordered_weights[site, coupled_sites, None, None] * rydberg[0]).astype(
                np.complex64
            )
            spin_sum = ground + rydberg
            partial_sums[np.isin(coupled_sites, pending_sites)] += spin_sum[1:][
                pending_sites > site
            ]
            environments = np.concatenate([spin_sum[:1], partial_sums]) / np.float32(norm)
            pending_sites = coupled_sites
        return excitations, pair_sum


def compute_excitations_and_energy(
    sequence: Sequence,
    state: MatrixProductState,
    atom_indices: Ints,
    detection_errors: Floats | None = None,
) -> Floats:
    """Return each atom's probability of being measured as 1, followed by E.

    `state` covers the atoms in `atom_indices`, and all others read as 1. `detection_errors` holds
    `false_rydberg` and `false_ground`, shaped (2, all atoms). E is NaN if `sequence` has no
    problem.
    """
    atom_count = sequence.size
    false_rydberg, false_ground = (
        np.zeros((2, atom_count)) if detection_errors is None else detection_errors
    )
    # An atom's mean measured bit is affine in n, and so is the mean of its problem variable.
    intercept = np.ones(atom_count)
    slope = np.zeros(atom_count)
    measured = np.ones(atom_count)
    intercept[atom_indices] = false_rydberg[atom_indices]
    slope[atom_indices] = (1 - false_rydberg - false_ground)[atom_indices]
    if sequence.problem is None:
        measured[atom_indices] = intercept[atom_indices] + slope[atom_indices] * state.excitations
        return np.append(measured, np.nan)
    form = sequence.problem.energy_form()
    variable_intercept = sequence.decode(intercept)
    variable_slope = sequence.decode(intercept + slope) - variable_intercept
    padding = (0, atom_count - len(variable_intercept))
    linear = np.pad(
        (form.linear + form.to_dense_matrix() @ variable_intercept) * variable_slope, padding
    )
    pair_weights = np.pad(
        form.to_dense_matrix() * np.outer(variable_slope, variable_slope), padding
    )
    excitations, pair_energy = state.compute_moments(
        pair_weights[np.ix_(atom_indices, atom_indices)]
    )
    measured[atom_indices] = intercept[atom_indices] + slope[atom_indices] * excitations
    return np.append(
        measured,
        form.evaluate_bits(variable_intercept) + linear[atom_indices] @ excitations + pair_energy,
    )
