"""Atom positions for a wired circuit, and compensation of its long-range interactions.

"Tails" are the van der Waals interactions of unbonded pairs. Interactions are in target units, and
a pair at distance 1 has interaction 1.
"""

from itertools import pairwise
from typing import NamedTuple

import numpy as np
import scipy

from rydctl.common.arrays import Floats
from rydctl.compiler.embedding.circuit import Circuit
from rydctl.compiler.encoding.geometry import ComplexPoints
from rydctl.compiler.encoding.gradient_descent import (
    compute_pair_gradient,
    compute_squared_distances,
    minimize_adam,
)

# Loss per squared relative length error of a bond.
_BOND_STIFFNESS = 80.0
# Higher for a coupling bond, whose length sets the edge's coupling.
_COUPLING_BOND_STIFFNESS = 240.0
# Loss per squared distance from the origin; keeps disconnected components from drifting apart.
_CENTERING_WEIGHT = 1e-6
# Loss weight of a tail between atoms of one vertex or one edge, which can be compensated.
_RELATED_TAIL_WEIGHT = 1.0
# Loss weight of any other tail, which cannot be compensated.
_UNRELATED_TAIL_WEIGHT = 3.0
# Random vertex assignments per atom in the compensation fit, so that it is overdetermined.
_SAMPLES_PER_ATOM = 10
# Regularises that fit, in which atoms that copy one vertex give collinear columns.
_RIDGE_WEIGHT = 1e-4
# A bond below this fraction of its target strength counts as a violation.
_MIN_BOND_FRACTION = 0.85
# A tail above this fraction of the adjacent bonds' strength counts as a violation.
_MAX_TAIL_FRACTION = 0.13


class _Compensation(NamedTuple):
    """The result of `Placement.fit_compensation`.

    Attributes:
        detunings: the fitted detuning of each atom, in target units.
        coupling_bond_changes: the fitted change in the strength of each coupling bond.
        relative_rms_error: the RMS residual energy divided by the median coupling.
    """

    detunings: Floats
    coupling_bond_changes: Floats
    relative_rms_error: float


def compute_pair_interactions(points: ComplexPoints) -> Floats:
    """Return the matrix of r⁻⁶ for all pairs of `points`, with a zero diagonal."""
    distances = np.abs(points[:, None] - points)
    np.fill_diagonal(distances, np.inf)
    return np.asarray(distances**-6.0)


class Placement:
    """A spring model of a circuit, in which bonds have rest lengths and unbonded atoms repel."""

    def __init__(self, circuit: Circuit) -> None:
        self.circuit = circuit
        target = circuit.target
        self._first_atom_indices, self._second_atom_indices = (
            np.array(list(circuit.bonds), dtype=np.int64).reshape(-1, 2).T
        )
        self._target_bond_strengths = np.array(list(circuit.bonds.values()))
        self._coupling_bond_mask = np.array(
            [bond in circuit.coupling_bonds for bond in circuit.bonds], np.bool_
        )
        self._stiffness = np.where(
            self._coupling_bond_mask, _COUPLING_BOND_STIFFNESS, _BOND_STIFFNESS
        )
        self._median_coupling = (
            float(np.median(self._target_bond_strengths[self._coupling_bond_mask]))
            if circuit.coupling_bonds
            else 1.0
        )
        vertices = np.array([condition[0][0] for condition in circuit.excitation_conditions])
        is_related = (target.couplings != 0) | np.eye(target.atom_count, dtype=np.bool_)
        self._unbonded_mask = 1 - np.eye(circuit.atom_count)
        self._unbonded_mask[
            self._first_atom_indices, self._second_atom_indices
        ] = self._unbonded_mask[self._second_atom_indices, self._first_atom_indices] = 0
        weights = np.where(
            is_related[np.ix_(vertices, vertices)], _RELATED_TAIL_WEIGHT, _UNRELATED_TAIL_WEIGHT
        )
        self._tail_weights = self._unbonded_mask * weights / self._median_coupling

    def _compute_loss_and_gradient(self, xy_coordinates: Floats) -> tuple[float, Floats]:
        """Return the sum of the spring, tail and centring losses, and its gradient.

        `xy_coordinates` and the gradient have shape (atoms, 2).
        """
        squared_distances = compute_squared_distances(xy_coordinates[None])[0] + 0.01
        tail_losses = self._tail_weights / (
            squared_distances * squared_distances * squared_distances
        )
        pair_derivatives = -3 * tail_losses / squared_distances
        lengths = np.sqrt(
            squared_distances[self._first_atom_indices, self._second_atom_indices] - 0.01
        )
        rest_lengths = self._target_bond_strengths ** (-1 / 6)
        strains = lengths / rest_lengths - 1
        bond_derivatives = self._stiffness * strains / (rest_lengths * lengths)
        pair_derivatives[self._first_atom_indices, self._second_atom_indices] = pair_derivatives[
            self._second_atom_indices, self._first_atom_indices
        ] = bond_derivatives
        loss = (
            tail_losses.sum() / 2
            + self._stiffness @ strains**2
            + _CENTERING_WEIGHT * (xy_coordinates**2).sum()
        )
        return float(loss), compute_pair_gradient(xy_coordinates[None], pair_derivatives[None])[
            0
        ] + 2 * _CENTERING_WEIGHT * xy_coordinates

    def relax_points(self, points: ComplexPoints, *, is_cold_start: bool = False) -> ComplexPoints:
        """Return `points` moved to a local minimum of the loss.

        Bounded Adam steps precede L-BFGS, so that no chain jumps across another. `is_cold_start`
        increases the iteration counts.
        """
        xy_coordinates = np.column_stack([points.real, points.imag])
        step_count = 400 if is_cold_start else 30
        batch = minimize_adam(
            xy_coordinates[None],
            lambda layouts, _: self._compute_loss_and_gradient(layouts[0])[1][None],
            step_count,
            0.06,
            0.02,
        )

        def compute_flat_loss_and_gradient(vector: Floats) -> tuple[float, Floats]:
            loss, gradient = self._compute_loss_and_gradient(vector.reshape(-1, 2))
            return loss, gradient.ravel()

        options = {"maxiter": 300 if is_cold_start else 120}
        solution = scipy.optimize.minimize(
            compute_flat_loss_and_gradient,
            batch.ravel(),
            jac=True,
            method="L-BFGS-B",
            options=options,
        ).x
        return np.asarray(solution[::2] + 1j * solution[1::2])

    def correct_edge_couplings(self, points: ComplexPoints) -> ComplexPoints:
        """Return `points` with the coupling bonds resized to compensate the tails.

        The bond and the tails of each edge then add up to approximately its target coupling. This
        also updates the placement's target bond strengths.
        """
        for iteration in range(8):
            interactions = compute_pair_interactions(points)
            changes = self.fit_compensation(
                interactions, adjust_coupling_bonds=True
            ).coupling_bond_changes
            current_strengths = interactions[self._first_atom_indices, self._second_atom_indices][
                self._coupling_bond_mask
            ]
            target_strengths = current_strengths * np.clip(
                1 + changes / current_strengths, 0.7, 1.3
            )
            rest_strengths = self._target_bond_strengths[self._coupling_bond_mask]
            self._target_bond_strengths[self._coupling_bond_mask] = (
                rest_strengths * target_strengths / current_strengths
            )
            points = (
                self.relax_points(points)
                if iteration < 2
                else self._adjust_coupling_bond_lengths(points, target_strengths)
            )
        return points

    def _adjust_coupling_bond_lengths(
        self, points: ComplexPoints, target_strengths: Floats
    ) -> ComplexPoints:
        """Return `points` with each coupling bond resized symmetrically to its target strength."""
        first = self._first_atom_indices[self._coupling_bond_mask]
        second = self._second_atom_indices[self._coupling_bond_mask]
        bond_vectors = points[second] - points[first]
        displacements = bond_vectors * (target_strengths ** (-1 / 6) / np.abs(bond_vectors) - 1) / 2
        points = points.copy()
        np.add.at(points, second, displacements)
        np.add.at(points, first, -displacements)
        return points

    def compute_link_strains(self, points: ComplexPoints) -> Floats:
        """Return the mean relative elongation of the bonds of each link."""
        rest_lengths = {bond: strength ** (-1 / 6) for bond, strength in self.circuit.bonds.items()}
        return np.array(
            [
                np.mean([abs(points[j] - points[k]) / rest_lengths[j, k] - 1 for j, k in bonds])
                for segments in self.circuit.link_segments
                if (bonds := [bond for atoms in segments for bond in pairwise(atoms)])
            ]
        )

    def compute_violation_score(self, points: ComplexPoints) -> float:
        """Return the weighted violations of the bond and tail limits, or 0 if there are none."""
        interactions = compute_pair_interactions(points)
        max_bond_strengths = np.full(len(points), self._median_coupling)
        for atom_indices in (self._first_atom_indices, self._second_atom_indices):
            np.maximum.at(max_bond_strengths, atom_indices, self._target_bond_strengths)
        reference_strengths = np.minimum.outer(max_bond_strengths, max_bond_strengths).clip(
            max=2 * self._median_coupling
        )
        bond_fractions = (
            interactions[self._first_atom_indices, self._second_atom_indices]
            / self._target_bond_strengths
        )
        tail_fractions = self._unbonded_mask * interactions / reference_strengths
        bond_deficits = 1 - bond_fractions / _MIN_BOND_FRACTION
        tail_excesses = np.triu(tail_fractions) / _MAX_TAIL_FRACTION - 1
        return float(
            10 * bond_deficits[bond_deficits > 0].sum() + tail_excesses[tail_excesses > 0].sum()
        )

    def fit_compensation(
        self, interactions: Floats, *, adjust_coupling_bonds: bool
    ) -> _Compensation:
        """Fit detunings so that states with no violated bond have the problem's energies.

        This is a ridge regression on random vertex assignments. `interactions` has shape (atoms,
        atoms), in target units. With `adjust_coupling_bonds`, a change in the strength of each
        coupling bond is also fitted; otherwise `coupling_bond_changes` in the result is empty.
        """
        circuit = self.circuit
        target = self.circuit.target
        shape = (_SAMPLES_PER_ATOM * max(circuit.atom_count, 50), target.atom_count)
        vertex_bits = np.random.default_rng(0).integers(2, size=shape, dtype=np.uint8)
        states = circuit.compute_atom_states(vertex_bits)
        detunings = circuit.compute_mean_field_detunings(interactions)
        energy_errors = (states * (states @ interactions / 2 - detunings)).sum(axis=1)
        energy_errors -= (
            vertex_bits * (vertex_bits @ target.couplings / 2 - target.detunings)
        ).sum(axis=1)
        free_bond_indices = (
            np.flatnonzero(self._coupling_bond_mask) if adjust_coupling_bonds else np.arange(0)
        )
        first, second = (
            self._first_atom_indices[free_bond_indices],
            self._second_atom_indices[free_bond_indices],
        )
        bond_features = (states[:, first] - 0.5) * (states[:, second] - 0.5)
        design_matrix = np.hstack([-states, bond_features])
        design_matrix = design_matrix - design_matrix.mean(axis=0)
        energy_errors = energy_errors - energy_errors.mean()
        normal_matrix = design_matrix.T @ design_matrix / len(
            design_matrix
        ) + _RIDGE_WEIGHT * np.eye(design_matrix.shape[1])
        changes = np.linalg.solve(
            normal_matrix, -design_matrix.T @ energy_errors / len(design_matrix)
        )
        relative_rms_error = (
            float((energy_errors + design_matrix @ changes).std()) / self._median_coupling
        )
        return _Compensation(
            detunings + changes[: circuit.atom_count],
            changes[circuit.atom_count :],
            relative_rms_error,
        )
