"""Position types, and matching of atoms to sites by distance."""

from collections.abc import Iterable
from typing import Annotated

import numpy as np
from pydantic import Field

from rydctl.common.arrays import Floats, Ints

Position = Annotated[tuple[float, ...], Field(min_length=2, max_length=3)]
Positions = Iterable[Iterable[float]]

SITE_MATCH_TOLERANCE_UM = 0.05
"""The maximum distance at which an atom matches a site."""


def to_3d_positions(positions_um: Positions) -> Floats:
    """Return the positions shaped (positions, 3), with z = 0 for two-dimensional ones."""
    return np.array([(*position, 0.0)[:3] for position in positions_um]).reshape(-1, 3)


def match_sites(positions_um: Positions, sites_um: Positions) -> Ints:
    """Return, for each of `positions_um`, the index of the nearest of `sites_um`.

    The index is -1 if no site is within `SITE_MATCH_TOLERANCE_UM`.
    """
    atoms, sites = to_3d_positions(positions_um), to_3d_positions(sites_um)
    if not len(sites):
        return np.full(len(atoms), -1)
    distances_um = np.linalg.norm(atoms[:, None] - sites[None], axis=-1)
    return np.where(
        distances_um.min(axis=1) <= SITE_MATCH_TOLERANCE_UM, distances_um.argmin(axis=1), -1
    )
