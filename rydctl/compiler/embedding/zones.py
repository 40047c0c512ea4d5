"""Division of the field of view into zones whose atom groups interact negligibly."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from rydctl.common.arrays import Floats
from rydctl.common.units import RAD_PER_US_PER_MHZ
from rydctl.compiler.encoding.geometry import ComplexPoints, GeometryLimits
from rydctl.compiler.encoding.traps import TrapArray
from rydctl.sequences.device import Device, compute_pair_distances

# On hardware, the largest total shift that the other groups may cause on one atom.
_MAX_CROSSTALK_MHZ = 0.02
# The simulator evolves groups independently if their mutual phase is below this value.
_MAX_CROSSTALK_PHASE_RAD = 5e-5
# Interaction of a nominal edge in units of the maximum Ω; defines the nominal edge length.
_EDGE_INTERACTION_PER_RABI = 3.0
# Half-width of a zone per atom, in nominal edge lengths, so that a straight chain fits.
_HALF_WIDTH_PER_ATOM = 0.55
# Width of the usable field in nominal edge lengths; also bounds a device with no field limit.
_MAX_FIELD_WIDTH_IN_EDGES = 90.0
# Resolution of the square grid of candidate zone centres.
_GRID_POINTS_PER_AXIS = 13
# On fixed traps, the largest interaction of a blockade edge, in units of the maximum Ω.
_TRAP_BLOCKADE_PER_RABI = 10.0
# The same for a coupling, which is lower because the detunings must scale with it.
_TRAP_COUPLING_PER_RABI = 2.5


@dataclass(frozen=True, eq=False)
class ZoneTraps:
    """The coplanar fixed traps of a zone, most central first.

    `unit_length_um` is the length unit of `points` and of the zone's group.
    """

    positions_um: Floats
    unit_length_um: float
    min_spacing_um: float

    @cached_property
    def points(self) -> ComplexPoints:
        return np.asarray(self.positions_um[:, :2] @ (1, 1j) / self.unit_length_um)

    def find_nearest_positions_um(self, points: list[complex]) -> Floats:
        """Return the position in µm of the trap nearest to each of `points`, one per row.

        `points` are x + iy in units of `unit_length_um`.
        """
        trap_indices = np.abs(np.array(points)[:, None] - self.points).argmin(axis=1)
        return np.asarray(self.positions_um[trap_indices])


@dataclass(frozen=True, eq=False)
class Zones:
    """Square regions around `centers_um`, each for a group of at most `max_group_size` atoms.

    On a device with fixed traps, `traps` holds the traps of each zone.
    """

    centers_um: Floats
    half_width_um: float
    max_group_size: int
    traps: tuple[ZoneTraps, ...] = ()


def plan_zones(
    device: Device,
    max_group_size: int,
    duration_us: float,
    *,
    is_blockade: bool,
    is_simulated: bool,
    width_fraction: float = 1.0,
) -> Zones:
    """Return as many zones as fit in `width_fraction` of the field, by farthest-point selection.

    There is at least one zone. The device's limits on the atom count and the total light shift cap
    both `max_group_size` and the number of zones.

    The interaction between zones is at most `_MAX_CROSSTALK_MHZ`. With `is_simulated`, the limit is
    instead a phase of `_MAX_CROSSTALK_PHASE_RAD` over `duration_us`. On fixed traps, `is_blockade`
    allows shorter edges.
    """
    geometry = GeometryLimits.from_device(device)
    edge_um = max(
        device.distance_um(_EDGE_INTERACTION_PER_RABI * device.max_rabi_mhz), geometry.min_spacing
    )
    field_half_width_um = min(*geometry.half_sizes[:2], geometry.max_radius / math.sqrt(2))
    field_half_width_um = min(field_half_width_um, _MAX_FIELD_WIDTH_IN_EDGES * edge_um / 2)
    trap_array = None if device.traps_um is None else TrapArray.from_device(device, 1)
    if trap_array is not None:
        field_half_width_um = float(np.ptp(trap_array.points_um[:, :2], axis=0).min()) / 2
    max_atom_count = device.max_atoms
    for channel in device.channels:
        if channel.max_total_shift_mhz:
            max_atom_count = min(
                max_atom_count, max(int(channel.max_total_shift_mhz / channel.max_shift_mhz), 1)
            )
    max_group_size = min(max_group_size, max_atom_count)
    zone_half_width_um = min(
        _HALF_WIDTH_PER_ATOM * max(max_group_size, 4) * edge_um, field_half_width_um
    )
    # Aligning the rows of different groups may shift a group by half a row.
    max_center_offset_um = max(
        width_fraction * field_half_width_um
        - zone_half_width_um
        - (device.min_row_spacing_um or 0.0) * 2,
        0.0,
    )
    axis_coordinates = np.linspace(
        -max_center_offset_um, max_center_offset_um, _GRID_POINTS_PER_AXIS
    )
    candidate_centers = np.stack(np.meshgrid(axis_coordinates, axis_coordinates), axis=-1).reshape(
        -1, 2
    )

    def is_crosstalk_acceptable(centers: Floats) -> bool:
        center_distances_um = compute_pair_distances(centers)
        if center_distances_um.min() <= 2 * math.sqrt(2) * zone_half_width_um:
            return False
        # Shorten the centre distance: slightly for a group's total, to the worst case for one atom.
        distance_margin_um = zone_half_width_um / 2 if is_simulated else 2 * zone_half_width_um
        crosstalk_mhz = (
            max_group_size
            * 1e3
            * device.c6_ghz_um6
            * ((center_distances_um - distance_margin_um) ** -6.0).sum(axis=1).max()
        )
        if is_simulated:
            return bool(
                RAD_PER_US_PER_MHZ / 2 * duration_us * max_group_size * crosstalk_mhz
                <= _MAX_CROSSTALK_PHASE_RAD
            )
        return bool(crosstalk_mhz <= _MAX_CROSSTALK_MHZ)

    centers = candidate_centers[:1]
    while len(centers) < max_atom_count // max_group_size:
        farthest_index = (
            np.linalg.norm(candidate_centers[:, None] - centers, axis=-1).min(axis=1).argmax()
        )
        if not is_crosstalk_acceptable(
            extended_centers := np.vstack([centers, candidate_centers[farthest_index]])
        ):
            break
        centers = extended_centers
    centers = centers if len(centers) > 1 else np.zeros((1, 2))
    if trap_array is None:
        return Zones(centers, zone_half_width_um, max_group_size)
    points = trap_array.points_um[
        np.all(trap_array.points_um[:, 2:] == trap_array.points_um[0, 2:], axis=1)
    ]
    array_center = (points.min(axis=0) + points.max(axis=0))[:2] / 2
    distances_per_zone = [
        np.abs(points[:, :2] - array_center - center).max(axis=1) for center in centers
    ]
    traps_per_zone = [
        points[np.argsort(distances_um)[: (distances_um <= zone_half_width_um).sum()]]
        for distances_um in distances_per_zone
    ]
    traps_per_zone = (
        [positions_um for positions_um in traps_per_zone if len(positions_um)]
        if len(centers) > 1
        else []
    )
    # An edge uses the shortest trap distance whose interaction is not too strong for the drive.
    trap_distances_um = trap_array.distinct_distances_um[
        np.isfinite(trap_array.distinct_distances_um)
    ]
    max_interaction_per_rabi = _TRAP_BLOCKADE_PER_RABI if is_blockade else _TRAP_COUPLING_PER_RABI
    min_length_um = device.distance_um(max_interaction_per_rabi * device.max_rabi_mhz)
    unit_length_um = float(
        trap_distances_um[trap_distances_um >= min_length_um].min(
            initial=max(trap_distances_um.max(initial=0), min_length_um)
        )
    )
    traps = tuple(
        ZoneTraps(positions_um, unit_length_um, trap_array.min_spacing_um)
        for positions_um in traps_per_zone or [points]
    )
    return Zones(centers[: len(traps)], math.inf, max_group_size, traps)
