"""The loss function that compares a layout's interactions with the target couplings."""

import numpy as np
import scipy

from rydctl.common.arrays import Floats
from rydctl.compiler.encoding.geometry import GeometryLimits
from rydctl.compiler.encoding.gradient_descent import (
    compute_pair_gradient,
    compute_squared_distances,
)
from rydctl.compiler.encoding.target import TargetHamiltonian

# Lower bound on an edge's coupling, in target units; limits the length of a weak edge.
_MIN_COUPLING = 1e-5
# Weight of the geometry penalty; large, so that the limits take priority over the couplings.
_GEOMETRY_WEIGHT = 100.0
# Weight of an edge below its blockade bound, relative to an unwanted interaction.
_BLOCKADE_WEIGHT = 1.5
# Interactions above this multiple of the blockade bound have no benefit and slow a simulation.
_MAX_BLOCKADE_FACTOR = 3.0
# Weight of such an excess interaction; small, because it does not change the ground state.
_EXCESS_INTERACTION_WEIGHT = 0.01
# An edge counts as a violation if its interaction is below this multiple of its smaller detuning.
_THRESHOLD_MARGIN = 1.3
# The squared logarithmic violation above which its loss grows only logarithmically.
_VIOLATION_SATURATION_SCALE = 0.25
# Weight of the violations of the blockade threshold, with low-energy weighting.
_BLOCKADE_VIOLATION_WEIGHT = 0.5
# Keeps isolated atoms and disconnected components from drifting apart.
_CENTERING_WEIGHT = 1e-7
# The temperature of the Gaussian spin model, relative to the magnitude of its lowest eigenvalue.
_SPIN_TEMPERATURE = 0.4


class LayoutLoss:
    """Σ over pairs of log²((V + c) / (V_target + c)), plus a penalty for geometry violations.

    The offset c is proportional to `log_offset`. A small c weights relative errors, which resolves
    the coarse structure; c near 1 weights the absolute errors that determine the ground state.

    With `use_low_energy_weighting`, errors are weighted by their effect on low-energy states.
    Coupling errors that cancel on those states have a small loss, and a pair on the wrong side of
    the blockade threshold has a large one.
    """

    def __init__(
        self,
        target: TargetHamiltonian,
        geometry: GeometryLimits,
        *,
        use_low_energy_weighting: bool = False,
    ) -> None:
        self._use_low_energy_weighting = use_low_energy_weighting
        self._correlations = (
            None
            if target.is_blockade or not use_low_energy_weighting
            else _estimate_spin_correlations(target)
        )
        min_pair_detunings = np.maximum(np.minimum.outer(target.detunings, target.detunings), 1e-3)
        self._violation_signs = np.where(target.edge_mask, -1.0, 1.0)
        self._log_blockade_thresholds = np.log(
            min_pair_detunings * np.where(target.edge_mask, _THRESHOLD_MARGIN, 1.0)
        )
        self._negative_couplings = np.minimum(target.couplings, 0.0)
        self.geometry = geometry
        self._is_blockade = target.is_blockade
        self._edges = target.edge_mask
        self.target_couplings = np.where(
            self._edges, np.maximum(target.couplings, _MIN_COUPLING), 0.0
        )
        atom_scales = (
            np.abs(target.detunings) if target.is_blockade else self.target_couplings.max(axis=1)
        )
        atom_scales = np.where(atom_scales > 0, np.maximum(atom_scales, 1e-3), 1.0)
        # An atom with weak terms is sensitive to errors that are negligible for a strong one.
        self._pair_scales = np.sqrt(np.minimum.outer(atom_scales, atom_scales))

    def __call__(self, batch: Floats, log_offset: float) -> tuple[Floats, Floats]:
        """Return the loss of each layout in `batch`, and the gradient.

        `batch` and the gradient have shape (layouts, atoms, axes). A pair at distance 1 has an
        interaction of one target unit. The gradient includes a weak centring term that the loss
        omits.
        """
        squared_distances = compute_squared_distances(batch)
        interactions = 1.0 / (squared_distances * squared_distances * squared_distances)
        offsets = log_offset * self._pair_scales
        offset_interactions = interactions + offsets
        log_errors = np.log(offset_interactions / (self.target_couplings + offsets))
        weighted_errors = log_errors
        if self._is_blockade:
            allowed_excess = np.log(
                (_MAX_BLOCKADE_FACTOR * self.target_couplings + offsets)
                / (self.target_couplings + offsets)
            )
            weights = np.where(
                log_errors < 0,
                _BLOCKADE_WEIGHT,
                np.where(self._edges, _EXCESS_INTERACTION_WEIGHT, 1),
            )
            log_errors -= np.clip(log_errors, 0.0, allowed_excess)
            weighted_errors = weights * log_errors
        elif self._correlations is not None:
            log_errors -= self._negative_couplings
            weighted_errors = self._correlations @ log_errors @ self._correlations
        geometry_penalty, geometry_gradient = self.geometry.compute_penalty(
            batch, squared_distances
        )
        loss = (
            np.einsum("bjk,bjk->b", weighted_errors, log_errors) / 2
            + _GEOMETRY_WEIGHT * geometry_penalty
        )
        pair_derivatives = weighted_errors * interactions / offset_interactions
        if self._is_blockade and self._use_low_energy_weighting:
            violations = np.clip(
                self._violation_signs * (np.log(interactions) - self._log_blockade_thresholds),
                0.0,
                None,
            )
            # The loss saturates, so that an unsatisfiable pair does not cause other violations.
            loss += (
                _BLOCKADE_VIOLATION_WEIGHT
                * np.log1p(violations**2 / _VIOLATION_SATURATION_SCALE).sum(axis=(1, 2))
                / 2
            )
            pair_derivatives += (
                _BLOCKADE_VIOLATION_WEIGHT
                * self._violation_signs
                * violations
                / (_VIOLATION_SATURATION_SCALE + violations**2)
            )
        gradient = compute_pair_gradient(batch, -6.0 * pair_derivatives / squared_distances)
        return (
            loss,
            gradient
            + _GEOMETRY_WEIGHT * geometry_gradient
            + _CENTERING_WEIGHT / batch.shape[1] * batch,
        )


def _estimate_spin_correlations(target: TargetHamiltonian) -> Floats:
    """Estimate ⟨s_j s_k⟩, with shape (atoms, atoms), in a Gaussian approximation.

    The estimate uses an eigendecomposition of the weights and does not solve the problem.
    """
    fields = target.couplings.sum(axis=1) - 2 * target.detunings
    # Represent the local fields as couplings to one auxiliary spin.
    couplings = np.pad(target.couplings, (0, 1))
    couplings[-1, :-1] = couplings[:-1, -1] = np.where(np.abs(fields) > 1e-9, fields, 0.0)
    covariance = np.eye(len(couplings))
    component_count, component_labels = scipy.sparse.csgraph.connected_components(couplings != 0)
    for members in (np.flatnonzero(component_labels == index) for index in range(component_count)):
        if len(members) > 1:
            block = np.ix_(members, members)
            eigenvalues, eigenvectors = np.linalg.eigh(couplings[block])
            covariance[block] = (
                eigenvectors
                / (1 + _SPIN_TEMPERATURE - eigenvalues / eigenvalues[0])
                @ eigenvectors.T
            )
    standard_deviations = np.sqrt(np.diag(covariance))
    return np.asarray(covariance / np.outer(standard_deviations, standard_deviations))[:-1, :-1]
