"""Ordering of the atoms along the MPS chain to minimise the coupling across its cuts."""

import math
from typing import Any

import numpy as np
import scipy

from rydctl.common.arrays import Floats, Ints
from rydctl.sim.fast.jit import compile_kernel

# These three trade the quality of the order against the search time.
_DIRECTION_COUNT = 24  # The projection directions, evenly spaced over 180°.
_ANNEALED_ORDER_COUNT = 3  # The lowest-cost projections that are annealed.
_ANNEALING_SWEEP_COUNT = 4000  # The passes over the chain in each annealing run.
# A cut costs exp(exponent·coupling), so a larger value gives more weight to the widest cuts.
_CUT_COST_EXPONENT = 0.4


def optimize_chain_order(interactions_mhz: Floats, rabi_mhz: float) -> Ints:
    """Return the atom indices in a chain order that has weak coupling across its cuts.

    A pair's coupling is V / (V + `rabi_mhz`). The atoms are embedded in a plane by multidimensional
    scaling and sorted along several directions. The lowest-cost orders are then improved by
    simulated annealing with a fixed seed.
    """
    atom_count = len(interactions_mhz)
    if atom_count < 3:
        return np.arange(atom_count)
    # The coupling saturates, because all interactions far above Ω cause the same blockade.
    couplings = interactions_mhz / (interactions_mhz + (rabi_mhz or 1.0))
    squared_distances = (
        scipy.sparse.csgraph.shortest_path(np.maximum(interactions_mhz, 1e-12) ** (-1 / 6)) ** 2
    )
    centered = squared_distances - squared_distances.mean(axis=0)
    eigenvalues, eigenvectors = np.linalg.eigh(-(centered - centered.mean(axis=1)[:, None]))
    coordinates = eigenvectors[:, -2:] * np.sqrt(np.abs(eigenvalues[-2:]))
    angles = np.arange(_DIRECTION_COUNT) * np.pi / _DIRECTION_COUNT
    orders = [
        np.argsort(coordinates @ (np.cos(angle), np.sin(angle)), kind="stable") for angle in angles
    ]
    orders = sorted(orders, key=lambda order: _compute_order_cost(couplings, order))[
        :_ANNEALED_ORDER_COUNT
    ]
    rng = np.random.default_rng(0)
    for order in orders[:_ANNEALED_ORDER_COUNT]:
        ordered_couplings = couplings[np.ix_(order, order)]
        annealed_order = order.copy()
        coupling_imbalances = np.zeros(atom_count)
        coupling_imbalances[order] = np.triu(ordered_couplings).sum(axis=1) - np.tril(
            ordered_couplings
        ).sum(axis=1)
        _anneal_order(
            couplings,
            annealed_order,
            coupling_imbalances,
            rng.exponential(size=_ANNEALING_SWEEP_COUNT * 16),
        )
        orders.append(annealed_order)
    return min(orders, key=lambda order: _compute_order_cost(couplings, order))


def _compute_order_cost(couplings: Floats, order: Ints) -> float:
    """Return the sum over cuts of exp(`_CUT_COST_EXPONENT`·total coupling across the cut)."""
    ordered_couplings = couplings[np.ix_(order, order)]
    cut_couplings = np.cumsum(
        np.triu(ordered_couplings).sum(axis=1) - np.tril(ordered_couplings).sum(axis=1)
    )
    return float(np.exp(_CUT_COST_EXPONENT * cut_couplings).sum())


@compile_kernel("void(float64[:, ::1], int64[::1], float64[::1], float64[::1])")
def _anneal_order(
    couplings: Any, order: Any, coupling_imbalances: Any, exponential_variates: Any
) -> None:
    """Anneal `order` in place by swapping adjacent atoms; each swap changes only one cut.

    `coupling_imbalances` holds each atom's coupling to later atoms minus that to earlier atoms, and
    is updated in place. `exponential_variates` is read cyclically for the acceptance tests.
    """
    atom_count = len(order)
    variate_index = 0
    for sweep in range(_ANNEALING_SWEEP_COUNT):
        temperature = 1.5 * (1 - sweep / _ANNEALING_SWEEP_COUNT)
        for position in range(atom_count - 1):
            left_atom, right_atom = order[position], order[position + 1]
            imbalance_change = 2 * couplings[left_atom, right_atom]
            variate_index = (variate_index + 1) % len(exponential_variates)
            cost_ratio = math.exp(
                _CUT_COST_EXPONENT
                * (
                    coupling_imbalances[right_atom]
                    + imbalance_change
                    - coupling_imbalances[left_atom]
                )
            )
            if (
                cost_ratio - 1
                < _CUT_COST_EXPONENT * temperature * exponential_variates[variate_index]
                - 0.02 * temperature
            ):
                order[position], order[position + 1] = right_atom, left_atom
                coupling_imbalances[left_atom] -= imbalance_change
                coupling_imbalances[right_atom] += imbalance_change
