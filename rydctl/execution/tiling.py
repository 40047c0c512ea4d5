"""Tiling: well-separated copies of a small array, so that one machine shot measures all copies."""

import itertools
import math
from collections.abc import Iterator

import numpy as np

from rydctl.common.arrays import Floats
from rydctl.sequences.device import Device
from rydctl.sequences.sequence import Sequence
from rydctl.sequences.shots import Shots

MAX_CROSSTALK_MHZ = 0.02
"""Maximum shift of an atom by the other copies, with all their atoms in the Rydberg state."""
# Bounds the search over grid shapes, whose size is the square of this number.
_MAX_COPIES_PER_AXIS = 8


def iter_tiling_offsets(positions_um: Floats, device: Device) -> Iterator[Floats]:
    """Yield the offsets in µm, of shape (copies, axes), of each valid grid that spans the field.

    A valid grid has at least two copies and a crosstalk of at most `MAX_CROSSTALK_MHZ`. Grids are
    sorted by decreasing copy count, then by increasing crosstalk. An unbounded field yields none.
    """
    field_size_um = list((device.field_of_view_um or (math.inf, math.inf))[:2])
    if device.max_radius_um:
        field_size_um = [
            min(side_um, math.sqrt(2) * device.max_radius_um) for side_um in field_size_um
        ]
    if math.inf in field_size_um:
        return
    atom_count = len(positions_um)
    max_copy_count = device.max_atoms // atom_count
    for channel in device.channels:
        if channel.max_total_shift_mhz:
            max_copy_count = min(
                max_copy_count,
                int(channel.max_total_shift_mhz / channel.max_shift_mhz / atom_count),
            )
    step_um = device.grid_um or 0.01
    candidates = []
    min_offset_steps = np.ceil(
        (-np.array(field_size_um) / 2 - positions_um[:, :2].min(axis=0)) / step_um - 1e-6
    )
    max_offset_steps = np.floor(
        (np.array(field_size_um) / 2 - positions_um[:, :2].max(axis=0)) / step_um + 1e-6
    )
    for grid_shape in itertools.product(range(1, _MAX_COPIES_PER_AXIS + 1), repeat=2):
        if not 1 < math.prod(grid_shape) <= max_copy_count:
            continue
        axis_offsets_um = [
            step_um * np.linspace(low, high, count).round() if count > 1 else [0.0]
            for low, high, count in zip(min_offset_steps, max_offset_steps, grid_shape, strict=True)
        ]
        offsets_um = np.zeros((math.prod(grid_shape), positions_um.shape[1]))
        offsets_um[:, :2] = list(itertools.product(*axis_offsets_um))
        row_spacings_um = np.diff(np.unique(_tile_positions(positions_um, offsets_um)[:, 1]))
        if (row_spacings_um < (device.min_row_spacing_um or 0.0) - 1e-9).any():
            continue
        if (
            crosstalk_mhz := _compute_crosstalk_mhz(positions_um, offsets_um, device)
        ) <= MAX_CROSSTALK_MHZ:
            candidates.append((-len(offsets_um), crosstalk_mhz, offsets_um.round(9)))
    for *_, offsets_um in sorted(candidates, key=lambda candidate: candidate[:2]):
        yield offsets_um


def _compute_crosstalk_mhz(positions_um: Floats, offsets_um: Floats, device: Device) -> float:
    """Return the maximum over atoms of the total interaction with all other copies."""
    copy_indices = np.repeat(np.arange(len(offsets_um)), len(positions_um))
    with np.errstate(divide="ignore", over="ignore"):
        interactions_mhz = device.interactions_mhz(_tile_positions(positions_um, offsets_um))
    return float(interactions_mhz.sum(axis=1, where=copy_indices[:, None] != copy_indices).max())


def _tile_positions(positions_um: Floats, offsets_um: Floats) -> Floats:
    """Return the positions of all copies, of shape (copies × atoms, axes)."""
    return (offsets_um[:, None] + positions_um).reshape(-1, positions_um.shape[1]).round(9)


def tile_sequence(sequence: Sequence, offsets_um: Floats) -> Sequence:
    """Return `sequence` repeated at each offset, with identical pulses and patterns.

    The atoms are ordered by copy and labelled "COPY/LABEL". The problem, encoding and protocol are
    dropped.
    """
    copy_count = len(offsets_um)
    return sequence.replace(
        labels=[
            f"{copy_index}/{label}" for copy_index in range(copy_count) for label in sequence.labels
        ],
        positions_um=_tile_positions(np.array(sequence.positions_um), offsets_um).tolist(),
        light_shifts=[
            light_shift.replace(pattern=light_shift.pattern * copy_count)
            for light_shift in sequence.light_shifts
        ],
        problem=None,
        encoding=None,
        protocol=None,
    )


def split_tiled_shots(shots: Shots, atom_count: int) -> Shots:
    """Split tiled `shots` into shots of one copy, shaped (shots × copies, `atom_count`).

    A vacancy then invalidates only its own copy. Photon counts and `draws` are dropped.
    """
    return Shots(shots.bits.reshape(-1, atom_count), shots.filled.reshape(-1, atom_count))
