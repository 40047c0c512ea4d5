"""Rigid layouts, which are only scaled: given coordinates, or a subset of a lattice."""

import math
from collections.abc import Iterator
from itertools import islice

import numpy as np

from rydctl.common.arrays import Flags, Floats
from rydctl.compiler.encoding.energy_scale import compute_min_atom_distance_um, fit_energy_unit_mhz
from rydctl.compiler.encoding.geometry import GeometryLimits, project_onto_limits
from rydctl.compiler.encoding.target import TargetHamiltonian
from rydctl.compiler.encoding.trap_assignment import iter_subgraph_embeddings
from rydctl.sequences.device import Device, compute_pair_distances
from rydctl.sequences.traps import TrapLattice

# A layout with couplings is rejected if its energy unit exceeds the requested one by this factor.
_MAX_ENERGY_SCALE_RATIO = 1.05
# Restarts of the subgraph search per lattice; bounds the time spent on a graph that does not fit.
_MAX_RESTART_COUNT = 20
# Embeddings found per lattice, of which the most compact is used.
_MAX_EMBEDDING_COUNT = 4
# The lattice is wide enough for a straight chain of up to this many atoms.
_MAX_STRIP_LENGTH = 24
# (lattice, maximum edge length in spacings, neighbours per site, triangles per edge).
_LATTICES = (("square", 1.1, 4, 0), ("triangular", 1.1, 6, 2), ("square", 1.5, 8, 4))


def iter_lattice_layouts(edges: Flags, rng: np.random.Generator) -> Iterator[Floats]:
    """Yield embeddings of `edges` as an induced subgraph of a square, triangular or King's lattice.

    `edges` is an adjacency matrix. Each lattice yields at most one layout, of shape (atoms, 2) in
    lattice spacings. The search is bounded, so it can miss an embedding of a large, sparse graph.
    """
    side_length = 3 + max(2 * math.isqrt(len(edges)), min(len(edges), _MAX_STRIP_LENGTH))
    triangle_count = (edges * (edges.astype(np.float64) @ edges)).max()
    for lattice_name, max_edge_length, max_degree, max_triangle_count in _LATTICES:
        if edges.sum(axis=1).max() > max_degree or triangle_count > max_triangle_count:
            continue
        sites = TrapLattice(
            lattice=lattice_name, spacing_um=1, rows=side_length, columns=side_length
        ).compute_positions_um()
        sites = sites[np.argsort(np.abs(sites).max(axis=1), kind="stable")]
        distances = compute_pair_distances(sites)
        near_mask, far_mask = (
            distances < max_edge_length,
            (distances > max_edge_length) & np.isfinite(distances),
        )
        embeddings = iter_subgraph_embeddings(edges, near_mask, far_mask, rng, _MAX_RESTART_COUNT)
        layouts = [sites[site_indices] for site_indices in islice(embeddings, _MAX_EMBEDDING_COUNT)]
        if layouts:
            yield min(layouts, key=lambda layout: sorted(np.ptp(layout, axis=0), reverse=True))


def scale_layout(
    points: Floats, target: TargetHamiltonian, device: Device, requested_unit_mhz: float
) -> tuple[Floats, float] | None:
    """Scale `points`, with shape (atoms, axes), to positions in µm that realise `target`.

    Return the positions and their MHz per target unit, which is at most `requested_unit_mhz`.
    Return None if `target` has no edges, two points coincide, or no scaling satisfies the device's
    limits. Unless `target` is a blockade, also return None if the unit would exceed
    `requested_unit_mhz` by more than a factor of `_MAX_ENERGY_SCALE_RATIO`.
    """
    points = np.pad(points - (points.min(axis=0) + points.max(axis=0)) / 2, ((0, 0), (0, 1)))
    if points[:, device.dimensions :].any() or not target.edge_mask.any():
        return None
    points = points[:, : device.dimensions]
    if not (min_distance := compute_pair_distances(points).min()):
        return None
    points = points / min_distance
    min_spacing_um, max_spacing_um = _compute_spacing_bounds_um(points, device)
    if max_spacing_um < min_spacing_um:
        return None
    unit_at_1_um_mhz = fit_energy_unit_mhz(target, device.interactions_mhz(points))
    # Keep a margin above the minimum spacing, unless the detunings would be far below the drive.
    preferred_min_spacing_um = min(
        compute_min_atom_distance_um(target, device),
        (2 * unit_at_1_um_mhz / device.max_rabi_mhz) ** (1 / 6),
    )
    target_spacing_um = max(
        (unit_at_1_um_mhz / requested_unit_mhz) ** (1 / 6), preferred_min_spacing_um
    )
    spacing_um = min(max(target_spacing_um, min_spacing_um), max_spacing_um * (1 - 1e-9))
    positions = project_onto_limits(points * spacing_um * (1 + 1e-12), device)
    unit_mhz = unit_at_1_um_mhz / spacing_um**6
    if positions is None or (
        unit_mhz > _MAX_ENERGY_SCALE_RATIO * requested_unit_mhz and not target.is_blockade
    ):
        return None
    return positions, min(unit_mhz, requested_unit_mhz)


def _compute_spacing_bounds_um(points: Floats, device: Device) -> tuple[float, float]:
    """Return the minimum and maximum spacing for `points`, whose nearest pair is at distance 1."""
    geometry = GeometryLimits.from_device(device)
    min_spacing_um = geometry.min_spacing
    row_gaps = np.diff(np.unique(points[:, 1].round(9)))
    if device.min_row_spacing_um and len(row_gaps):
        min_spacing_um = max(
            min_spacing_um, (device.min_row_spacing_um + (device.grid_um or 1e-5)) / row_gaps.min()
        )
    extents = np.append(np.abs(points).max(axis=0), np.linalg.norm(points, axis=1).max())
    return min_spacing_um, float(
        (np.append(geometry.half_sizes, geometry.max_radius) / (extents + 1e-12)).min()
    )


def rescale_spacing(
    positions_um: Floats, interaction_factor: float, device: Device
) -> tuple[Floats, float]:
    """Return the uniformly scaled positions, and the factor by which the interactions changed.

    The factor is as close to `interaction_factor` as the device allows. A lattice on the device's
    grid stays exactly regular. For one atom, or if no scaling fits, return `positions_um` and 1.
    """
    if len(positions_um) < 2:
        return positions_um, 1.0
    old_spacing_um = float(compute_pair_distances(positions_um).min())
    grid_um = device.grid_um or 1e-6
    points = positions_um / old_spacing_um
    min_spacing_um, max_spacing_um = _compute_spacing_bounds_um(points, device)
    # Exactly at a limit, rounding could violate it, and projection would then deform the lattice.
    min_grid_steps, max_grid_steps = (
        math.ceil(min_spacing_um / grid_um + 1e-3),
        math.floor(max_spacing_um / grid_um - 1e-3),
    )
    new_spacing_um = grid_um * min(
        max(round(old_spacing_um * interaction_factor ** (-1 / 6) / grid_um), min_grid_steps),
        max_grid_steps,
    )
    scaled_positions_um = new_spacing_um * points
    scaled_positions_um += (
        np.round(scaled_positions_um[0] / grid_um) * grid_um - scaled_positions_um[0]
    )
    projected_positions_um = (
        project_onto_limits(scaled_positions_um, device)
        if min_grid_steps <= max_grid_steps
        else None
    )
    return (
        (positions_um, 1.0)
        if projected_positions_um is None
        else (projected_positions_um, (old_spacing_um / new_spacing_um) ** 6)
    )
