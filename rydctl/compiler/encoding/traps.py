"""The usable fixed traps of a device, and their pair distances grouped into shells."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from rydctl.common.arrays import Floats
from rydctl.common.display import format_count
from rydctl.common.errors import InputError
from rydctl.sequences.device import Device, compute_pair_distances
from rydctl.sequences.traps import TRAP_TOLERANCE_UM

# Consecutive distances within this ratio form one shell, as measured traps deviate from a lattice.
_MAX_SHELL_DISTANCE_RATIO = 1.03
# A shell can define the edges only if it interacts this many times more strongly than the next.
_MIN_SHELL_INTERACTION_RATIO = 3.0
# Central traps considered per atom; bounds the size of the pair matrices on a large array.
_TRAPS_PER_ATOM = 12
# Central traps considered for a small problem, if the device has that many.
_MIN_TRAP_COUNT = 400


class Shell(NamedTuple):
    """A range of nearly equal trap distances, and the next larger distance."""

    min_distance_um: float
    max_distance_um: float
    next_distance_um: float

    @property
    def is_distinct(self) -> bool:
        """Whether this shell's pairs can be edges while the next shell's pairs are non-edges."""
        return (self.next_distance_um / self.max_distance_um) ** 6 >= _MIN_SHELL_INTERACTION_RATIO


@dataclass(frozen=True, eq=False)
class TrapArray:
    """Traps within the field of view, most central first, and the minimum spacing of atoms."""

    points_um: Floats
    min_spacing_um: float

    @classmethod
    def from_device(cls, device: Device, atom_count: int) -> Self:
        """Return the central traps of `device` to consider for `atom_count` atoms.

        Raise `InputError` if fewer than `atom_count` traps are within the field of view.
        """
        points = np.array(device.traps_um)
        field_sizes_um = np.array(device.field_of_view_um or (np.inf,) * 3)[: points.shape[1]]
        is_within_radius = np.linalg.norm(points, axis=1) <= (device.max_radius_um or np.inf)
        points = points[is_within_radius & (np.abs(points) <= field_sizes_um / 2).all(axis=1)]
        if len(points) < atom_count:
            raise InputError(
                f"The problem needs {format_count(atom_count, 'atom')}, but {device.name} has "
                f"{format_count(len(points), 'trap')} in its field of view, which is centred on "
                "the origin. Use a smaller problem, or correct traps_um."
            )
        order = np.argsort(np.linalg.norm(points - points.mean(axis=0), axis=1), kind="stable")
        spacings_um = [
            device.min_spacing_um,
            *(channel.min_spacing_um or 0.0 for channel in device.channels),
        ]
        selected_indices = order[: max(_TRAPS_PER_ATOM * atom_count, _MIN_TRAP_COUNT)]
        return cls(points[selected_indices], max(spacings_um) - 2 * TRAP_TOLERANCE_UM)

    @cached_property
    def pair_distances_um(self) -> Floats:
        """The matrix of pair distances, with 0 for two traps that cannot both be filled."""
        distances_um = compute_pair_distances(self.points_um)
        return np.where(
            (distances_um >= self.min_spacing_um) & np.isfinite(distances_um), distances_um, 0.0
        )

    @cached_property
    def distinct_distances_um(self) -> Floats:
        """The distinct usable pair distances in ascending order, followed by infinity."""
        return np.unique(np.append(self.pair_distances_um[self.pair_distances_um > 0], np.inf))

    @cached_property
    def shells(self) -> list[Shell]:
        """The distance shells in ascending order."""
        distances_um = self.distinct_distances_um
        last_indices = np.flatnonzero(
            distances_um[1:] > _MAX_SHELL_DISTANCE_RATIO * distances_um[:-1]
        )
        first_indices = np.r_[0, last_indices + 1]
        return [
            Shell(*distances_um[[j, k, k + 1]])
            for j, k in zip(first_indices, last_indices, strict=False)
        ]

    def compute_required_edge_length_um(self, neighbor_count: int, clique_size: int) -> float:
        """Return the shortest edge length in µm that allows a given vertex degree and clique.

        Some trap must have `neighbor_count` other traps within this length. A cluster of
        `clique_size` traps, found greedily, must also have at most this diameter. Return
        `min_spacing_um` if there are too few traps.
        """
        distances_um = np.where(self.pair_distances_um > 0, self.pair_distances_um, np.inf)
        neighbor_radii_um = np.sort(distances_um, axis=1)[
            :, max(min(neighbor_count, len(distances_um) - 1) - 1, 0)
        ]
        added_traps = np.arange(len(distances_um))
        max_distances_um = np.zeros_like(distances_um)
        diameters_um = np.zeros(len(distances_um))
        # Grow a cluster from every trap, adding the trap that increases its diameter least.
        for _ in range(clique_size - 1):
            max_distances_um = np.maximum(max_distances_um, distances_um[added_traps])
            added_traps = max_distances_um.argmin(axis=1)
            diameters_um = np.maximum(diameters_um, max_distances_um.min(axis=1))
        edge_length_um = max(neighbor_radii_um.min(), diameters_um.min())
        return float(edge_length_um if np.isfinite(edge_length_um) else self.min_spacing_um)
