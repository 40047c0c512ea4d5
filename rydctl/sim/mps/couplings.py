"""Low-rank compression of the interactions across each cut of the chain.

A block couples to the other atoms only through a few coupling operators Σ u_j n_j. Their number is
the rank of the interactions across the cut, which is about the width of the array.
"""

import numpy as np
from numpy.typing import NDArray

from rydctl.common.arrays import Floats, Ints
from rydctl.sim.mps.sweeps import (
    BOND_AHEAD_TABLE,
    BOND_BEHIND_TABLE,
    CARRY_TABLE,
    SITE_AHEAD_TABLE,
    SITE_BEHIND_TABLE,
)

_MIN_SINGULAR_VALUE_MHZ = 1e-5  # The rank threshold for interactions that are already truncated.


def truncate_interactions(interactions_mhz: Floats, cutoff_mhz: float) -> Floats:
    """Return a low-rank approximation of `interactions_mhz`, shaped (atoms, atoms).

    The atoms are in chain order. At each cut of the chain, singular values below `cutoff_mhz` are
    dropped from the interactions across the cut.
    """
    truncated = np.zeros_like(interactions_mhz)
    for site, (basis, _) in enumerate(_compute_nested_bases(interactions_mhz, cutoff_mhz)[:-1]):
        truncated[site, :site] = truncated[:site, site] = basis @ (
            interactions_mhz[site, :site] @ basis
        )
    return truncated


def build_coupling_tables(truncated_interactions_mhz: Floats) -> tuple[NDArray[np.float32], Ints]:
    """Build the `weights` and `counts` arguments of `run_sweeps`.

    `weights` is indexed [direction][site][table][row][column]. `counts` is shaped (2, sites, 5).
    Its first three entries are the numbers of coupling operators of three blocks: behind the site,
    ahead of it, and behind it with the site included. The last two are the numbers of coupling
    terms in the site update and in the bond update.

    The interactions must already be truncated, so that all sites use the same Hamiltonian.
    Inconsistent local Hamiltonians would heat the state.
    """
    site_count = len(truncated_interactions_mhz)
    directed_interactions = (truncated_interactions_mhz[::-1, ::-1], truncated_interactions_mhz)
    bases = [
        _compute_nested_bases(interactions, _MIN_SINGULAR_VALUE_MHZ)
        for interactions in directed_interactions
    ]
    table_size = (
        max(basis.shape[1] for direction_bases in bases for basis, _ in direction_bases) + 1
    )
    weights = np.zeros((2, site_count, 5, table_size, table_size), np.float32)
    counts = np.zeros((2, site_count, 5), np.int64)
    for direction, interactions in enumerate(directed_interactions):
        for position in range(site_count):
            site = position if direction else site_count - 1 - position
            ahead_sites = slice(position + 1, None)
            behind = bases[direction][position][0]
            extended, carry = bases[direction][position + 1]
            ahead = bases[1 - direction][site_count - 1 - position][0][::-1]
            site_factors = _factorize_low_rank(
                behind.T @ interactions[:position, ahead_sites] @ ahead, _MIN_SINGULAR_VALUE_MHZ
            )
            bond_factors = _factorize_low_rank(
                extended.T @ interactions[: position + 1, ahead_sites] @ ahead,
                _MIN_SINGULAR_VALUE_MHZ,
            )
            for table, values in (
                (
                    SITE_BEHIND_TABLE,
                    np.vstack([site_factors[0], interactions[position, :position] @ behind]),
                ),
                (
                    SITE_AHEAD_TABLE,
                    np.vstack([site_factors[1], interactions[position, ahead_sites] @ ahead]),
                ),
                (BOND_BEHIND_TABLE, bond_factors[0]),
                (BOND_AHEAD_TABLE, bond_factors[1]),
                (CARRY_TABLE, carry.T),
            ):
                weights[direction, site, table, : len(values), : values.shape[1]] = values
            ranks = (basis.shape[1] for basis in (behind, ahead, extended))
            counts[direction, site] = (*ranks, len(site_factors[0]), len(bond_factors[0]))
    return weights, counts


def _compute_nested_bases(
    interactions_mhz: Floats, cutoff_mhz: float
) -> list[tuple[Floats, Floats]]:
    """Return (basis, carry) for the block of the first k atoms, for each k from 0 to N.

    `basis` expresses the block's coupling operators in terms of its atoms. `carry` expresses them
    in terms of the previous block's operators and the added atom.
    """
    bases = [(np.zeros((0, 0)), np.zeros((0, 0)))]
    for block_size in range(1, len(interactions_mhz) + 1):
        previous_basis = bases[-1][0]
        extended_basis = np.zeros((block_size, previous_basis.shape[1] + 1))
        extended_basis[:-1, :-1] = previous_basis
        extended_basis[-1, -1] = 1.0
        left_vectors, singular_values, _ = np.linalg.svd(
            extended_basis.T @ interactions_mhz[:block_size, block_size:], full_matrices=False
        )
        carry = left_vectors[:, singular_values > cutoff_mhz]
        bases.append((extended_basis @ carry, carry))
    return bases


def _factorize_low_rank(matrix: Floats, cutoff_mhz: float) -> tuple[Floats, Floats]:
    """Return (L, R) with `matrix` ≈ Lᵀ·R, keeping the singular values above `cutoff_mhz`."""
    left, singular_values, right = np.linalg.svd(matrix, full_matrices=False)
    return (left * singular_values).T[singular_values > cutoff_mhz], right[
        singular_values > cutoff_mhz
    ]
