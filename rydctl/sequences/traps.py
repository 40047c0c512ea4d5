"""Fixed trap arrays, specified in a device file as a list, a table file or a lattice."""

import math
from pathlib import Path
from typing import Literal

import numpy as np
import scipy
from pydantic import Field, PositiveFloat

from rydctl.common.arrays import Floats, Ints
from rydctl.common.errors import InputError
from rydctl.common.messages import format_excerpt
from rydctl.common.model import Model, document_directory
from rydctl.common.sheets import read_points

TRAP_TOLERANCE_UM = 0.01
"""Maximum distance between an atom and its trap, so coordinates need only two decimals."""
MAX_TRAP_COUNT = 10_000  # Bounds the size of a device, which every sequence file embeds.


class TrapLattice(Model):
    """A lattice of traps centred on the origin, indexed in row-major order from the lowest y."""

    lattice: Literal["square", "triangular"]
    spacing_um: PositiveFloat
    rows: int = Field(ge=1, le=MAX_TRAP_COUNT)
    columns: int = Field(ge=1, le=MAX_TRAP_COUNT)

    def compute_positions_um(self) -> Floats:
        """Return the trap coordinates, of shape (rows × columns, 2)."""
        if self.rows * self.columns > MAX_TRAP_COUNT:
            raise InputError(
                f"The lattice has {self.rows * self.columns:,} traps; the limit is "
                f"{MAX_TRAP_COUNT:,}. Reduce rows or columns (now {self.rows} and {self.columns})."
            )
        y, x = np.indices((self.rows, self.columns), float).reshape(2, -1)
        if self.lattice == "triangular":
            x, y = x + y % 2 / 2, y * math.sqrt(0.75)
        points = self.spacing_um * np.column_stack([x, y])
        return np.asarray((points - points.max(axis=0) / 2).round(9) + 0.0)


def resolve_trap_positions(trap_spec: object, dimension_count: object) -> object:
    """Expand a lattice or a file path to coordinates. Return any other `trap_spec` unchanged."""
    if isinstance(trap_spec, dict):
        return TrapLattice.from_data(trap_spec).compute_positions_um().tolist()
    if isinstance(trap_spec, str | Path):
        return read_points(
            document_directory.get() / trap_spec, 3 if dimension_count == 3 else 2
        ).tolist()
    return trap_spec


def find_nearest_traps(traps_um: Floats, positions_um: Floats) -> tuple[Ints, Floats]:
    """Return the index of each position's nearest trap, and the distance to it in µm.

    Both arrays are shaped (positions,). Two-dimensional coordinates are padded with z = 0.
    """
    traps, positions = (
        np.pad(points, ((0, 0), (0, 3 - points.shape[1]))) for points in (traps_um, positions_um)
    )
    distances_um, indices = scipy.spatial.KDTree(traps).query(positions)
    return indices, distances_um


def check_traps(traps_um: tuple[tuple[float, ...], ...], dimension_count: int) -> None:
    """Raise `InputError` for an invalid trap count, coordinate count or duplicate position."""
    if not 0 < len(traps_um) <= MAX_TRAP_COUNT:
        raise InputError(f"traps_um has {len(traps_um):,} traps; expected 1 to {MAX_TRAP_COUNT:,}.")
    if (row_lengths := set(map(len, traps_um))) not in ({2}, {dimension_count}):
        raise InputError(
            "Every trap in traps_um must have "
            f"{' or '.join(sorted({'2', str(dimension_count)}))} coordinates, but its row lengths "
            f"are {format_excerpt(sorted(row_lengths))}. "
            "If the file has additional columns, name x_um and y_um in a header."
        )
    if duplicate_pairs := scipy.spatial.KDTree(traps_um).query_pairs(2 * TRAP_TOLERANCE_UM):
        first_index, second_index = min(duplicate_pairs)
        raise InputError(
            f"Traps {first_index} and {second_index} of traps_um have the same position, "
            f"{traps_um[first_index]}, within {2 * TRAP_TOLERANCE_UM:g} µm. "
            "List each trap once, in µm."
        )


def select_spaced_traps(traps_um: Floats, min_spacing_um: float, max_trap_count: int) -> Floats:
    """Return the positions of up to `max_trap_count` traps, at least `min_spacing_um` apart.

    The selection is greedy, starting with the trap farthest from the centroid.
    """
    order = np.argsort(-np.linalg.norm(traps_um - traps_um.mean(axis=0), axis=1), kind="stable")
    selected_traps = traps_um[:0]
    for trap in traps_um[order]:
        if (
            len(selected_traps) < max_trap_count
            and (np.linalg.norm(selected_traps - trap, axis=1) >= min_spacing_um).all()
        ):
            selected_traps = np.vstack([selected_traps, trap])
    return selected_traps


def find_trap_at_distance(
    traps_um: Floats, trap_um: Floats, target_distance_um: float, min_distance_um: float
) -> Floats:
    """Return the trap position whose distance from `trap_um` is closest to `target_distance_um`.

    Traps closer than `min_distance_um` are excluded. If that excludes all, return the first trap.
    """
    distances_um = np.linalg.norm(traps_um - trap_um, axis=1)
    deviations_um = np.where(
        distances_um >= min_distance_um - 2 * TRAP_TOLERANCE_UM,
        np.abs(distances_um - target_distance_um),
        np.inf,
    )
    return np.asarray(traps_um[deviations_um.argmin()])
