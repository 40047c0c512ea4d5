"""A device's limits on atom positions, their penalty function, and projection onto them.

A batch of layouts has shape (layouts, atoms, axes).
"""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from rydctl.common.arrays import Floats
from rydctl.compiler.encoding.gradient_descent import (
    compute_pair_gradient,
    compute_squared_distances,
    minimize_adam,
)
from rydctl.sequences.device import Device, compute_pair_distances

# Margin on each limit, because exports rescale coordinates slightly to match another tool's C6.
_SAFETY_FACTOR = 1.004
# The penalties are soft, so they start this factor inside the limits.
_PENALTY_MARGIN_FACTOR = 1.02


@dataclass(frozen=True)
class GeometryLimits:
    """A device's limits on atom positions, with a margin for rounding to its position grid.

    Lengths are in units of the `unit_um` passed to `from_device`.
    """

    min_spacing: float
    half_sizes: tuple[float, ...]
    max_radius: float

    @classmethod
    def from_device(cls, device: Device, unit_um: float = 1.0) -> GeometryLimits:
        """Return the limits of `device` in units of `unit_um`."""
        grid_um = device.grid_um or 0.0
        rounding_margin_um = grid_um * math.sqrt(device.dimensions)
        spacings_um = [
            device.min_spacing_um,
            *(channel.min_spacing_um or 0.0 for channel in device.channels),
        ]
        field_sizes_um = device.field_of_view_um or (math.inf,) * device.dimensions
        return cls(
            (max(spacings_um) * _SAFETY_FACTOR + rounding_margin_um) / unit_um,
            tuple((size_um / 2 / _SAFETY_FACTOR - grid_um) / unit_um for size_um in field_sizes_um),
            ((device.max_radius_um or math.inf) / _SAFETY_FACTOR - rounding_margin_um) / unit_um,
        )

    def is_satisfied_by(self, positions: Floats) -> bool:
        return bool(
            compute_pair_distances(positions).min() >= self.min_spacing
            and (np.abs(positions) <= self.half_sizes).all()
            and np.linalg.norm(positions, axis=1).max() <= self.max_radius
        )

    def compute_penalty(self, batch: Floats, squared_distances: Floats) -> tuple[Floats, Floats]:
        """Return the sum of squared limit violations of each layout, and its gradient.

        The sums have shape (layouts,), and the gradient has the shape of `batch`. The limits are
        tightened by `_PENALTY_MARGIN_FACTOR`. `squared_distances` must be
        `compute_squared_distances(batch)`.
        """
        loss = np.zeros(len(batch))
        gradient = np.zeros_like(batch)
        spacing = self.min_spacing * _PENALTY_MARGIN_FACTOR
        if squared_distances.min() < spacing**2:
            distances = np.sqrt(squared_distances)
            overlap = np.maximum(spacing - distances, 0.0)
            loss += (overlap**2).sum(axis=(1, 2)) / 2
            gradient += compute_pair_gradient(batch, -overlap / distances)
        axis_count = len(self.half_sizes)
        coordinates = batch[..., :axis_count]
        box_excess = np.maximum(
            np.abs(coordinates) - np.array(self.half_sizes) / _PENALTY_MARGIN_FACTOR, 0.0
        )
        radii = np.sqrt((coordinates**2).sum(axis=2, keepdims=True)) + 1e-12
        radial_excess = np.maximum(radii - self.max_radius / _PENALTY_MARGIN_FACTOR, 0.0)
        loss += (box_excess**2).sum(axis=(1, 2)) + (radial_excess**2).sum(axis=(1, 2))
        gradient[..., :axis_count] += 2 * (
            box_excess * np.sign(coordinates) + radial_excess * coordinates / radii
        )
        return loss, gradient


def get_movable_axes(device: Device) -> Floats:
    """Return 1 for each axis along which atoms move freely, and 0 for y on a device with rows."""
    movable_axes = np.ones(device.dimensions)
    if device.min_row_spacing_um is not None:
        movable_axes[1] = 0
    return movable_axes


def project_onto_limits(positions_um: Floats, device: Device) -> Floats | None:
    """Return `positions_um` moved within the limits and onto the grid, or None if that fails."""
    geometry = GeometryLimits.from_device(device)
    movable_axes = get_movable_axes(device)

    def compute_gradient(batch: Floats, _: float) -> Floats:
        return geometry.compute_penalty(batch, compute_squared_distances(batch))[1] * movable_axes

    for relative_step in (0.002, 0.02, 0.1, None):
        if geometry.is_satisfied_by(positions_um):
            grid_um = device.grid_um or 1e-6
            return np.round(np.round(positions_um / grid_um) * grid_um, 9) + 0.0
        if relative_step is not None:
            step_um = relative_step * geometry.min_spacing
            positions_um = minimize_adam(
                positions_um[None], compute_gradient, 200, step_um, step_um / 10
            )[0]
    return None


def compute_interaction_mhz(distance_um: float, device: Device) -> float:
    """Return the van der Waals interaction C6/r⁶ at `distance_um`."""
    return float(1e3 * device.c6_ghz_um6 / distance_um**6)


ComplexPoints = NDArray[np.complex128]
