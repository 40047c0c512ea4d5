"""Selection of the energy scale: the conversion factor from target units to MHz."""

import math

import numpy as np

from rydctl.common.arrays import Flags, Floats
from rydctl.common.errors import InputError
from rydctl.compiler.encoding.geometry import GeometryLimits, compute_interaction_mhz
from rydctl.compiler.encoding.target import (
    TargetHamiltonian,
    compute_greedy_clique_size,
)
from rydctl.compiler.encoding.traps import TrapArray
from rydctl.sequences.bounds import compute_final_scaling_limits
from rydctl.sequences.device import Device

# The preferred largest final detuning of a blockade encoding, in units of the maximum Ω. A larger
# value widens the final gap, but leaves the drive too weak for an adiabatic transition.
_BLOCKADE_DETUNING_PER_RABI = 2.5
# The same for an encoding with couplings.
_COUPLED_DETUNING_PER_RABI = 5.0
# Headroom below the limits, because compensation and tuning raise detunings and sweeps overshoot.
DETUNING_HEADROOM_FACTOR = 1.3
# The fraction of the duration that the fastest possible sweep from -1 to 1 may take.
_MAX_SWEEP_DURATION_FRACTION = 0.4
# With fewer periods of the largest detuning than this, an anneal is a sudden quench.
MIN_DETUNING_CYCLES = 2.0


def fit_energy_unit_mhz(target: TargetHamiltonian, interactions_mhz: Floats) -> float:
    """Return the MHz per target unit at which `target` best matches `interactions_mhz`.

    `target` must have an edge, and `interactions_mhz` has shape (atoms, atoms). For a target with
    couplings, this is a least-squares fit. For a blockade, the unit is chosen so that, where
    possible, only the edges are blockaded.
    """
    edge_interactions_mhz = interactions_mhz[target.edge_mask]
    target_couplings = target.couplings[target.edge_mask]
    if not target.is_blockade:
        return float(
            edge_interactions_mhz @ target_couplings / (target_couplings @ target_couplings)
        )
    min_pair_detunings = np.minimum.outer(target.detunings, target.detunings)
    # The energy unit above which each pair is no longer blockaded.
    blockade_thresholds_mhz = interactions_mhz / np.where(
        min_pair_detunings > 0, min_pair_detunings, np.nan
    )
    max_unit_mhz = np.nanmin(blockade_thresholds_mhz, where=target.edge_mask, initial=math.inf)
    min_unit_mhz = np.nanmax(blockade_thresholds_mhz, where=~target.edge_mask, initial=0.0)
    geometric_mean_mhz = (
        math.sqrt(max_unit_mhz * min_unit_mhz) if min_unit_mhz < max_unit_mhz < math.inf else 0.0
    )
    return max(float((edge_interactions_mhz / target_couplings).min()), geometric_mean_mhz)


def compute_preferred_detuning_mhz(target: TargetHamiltonian, device: Device) -> float:
    """Return the preferred largest final detuning for the device's maximum Ω.

    For a blockade, it is also low enough that the largest clique fits within one blockade radius.
    """
    if not target.is_blockade:
        return _COUPLED_DETUNING_PER_RABI * device.max_rabi_mhz
    # The diameter of a close-packed cluster of atoms, in units of the minimum spacing.
    clique_size = _estimate_max_clique_size(target.edge_mask)
    clique_diameter = (
        1.1 * clique_size**0.5 - 0.8
        if device.dimensions == 2
        else 1.15 * clique_size ** (1 / 3) - 0.65
    )
    min_interaction_mhz = compute_interaction_mhz(
        max(clique_diameter, 1.0) * GeometryLimits.from_device(device).min_spacing, device
    )
    return min(_BLOCKADE_DETUNING_PER_RABI * device.max_rabi_mhz, min_interaction_mhz / 2)


def compute_min_edge_length_um(target: TargetHamiltonian, trap_array: TrapArray) -> float:
    """Return the shortest edge length at which `target` could fit on `trap_array`.

    For a blockade, this length must accommodate the highest vertex degree and the largest clique.
    For any other target, it is the shortest usable trap distance.
    """
    degree_and_clique_size = (
        int(target.edge_mask.sum(axis=1).max()),
        _estimate_max_clique_size(target.edge_mask),
    )
    return trap_array.compute_required_edge_length_um(
        *degree_and_clique_size if target.is_blockade else (1, 2)
    )


def _estimate_max_clique_size(edges: Flags) -> int:
    """Return a greedy lower bound on the size of the largest clique."""
    return 1 + max(compute_greedy_clique_size(edges, neighbor_mask) for neighbor_mask in edges)


def compute_max_detuning_factor(detunings: Floats, device: Device, duration_us: float) -> float:
    """Return the largest factor that scales `detunings` to MHz values within the device's limits.

    The factor is also low enough that the fastest sweep takes at most
    `_MAX_SWEEP_DURATION_FRACTION` of `duration_us`.
    """
    scaling_limits = compute_final_scaling_limits(detunings, device)
    return min(
        scaling_limits.max_factor,
        scaling_limits.max_slope_per_us * duration_us * _MAX_SWEEP_DURATION_FRACTION / 2,
    )


def compute_feasible_detuning_fraction(
    final_detunings_mhz: Floats, device: Device, duration_us: float, max_detuning_mhz: float
) -> float:
    """Return the factor, at most 1, that scales the Hamiltonian to within the detuning limits.

    Compensation can raise `final_detunings_mhz` above the device's limits or `max_detuning_mhz`.
    """
    largest_detuning_mhz = float(np.abs(final_detunings_mhz).max()) or 1e-9
    max_factor_in_duration = DETUNING_HEADROOM_FACTOR * compute_max_detuning_factor(
        final_detunings_mhz, device, duration_us
    )
    return min(
        1.0,
        max_factor_in_duration,
        compute_final_scaling_limits(final_detunings_mhz, device).max_factor,
        max_detuning_mhz / largest_detuning_mhz,
    )


def compute_min_atom_distance_um(target: TargetHamiltonian, device: Device) -> float:
    """Return the preferred minimum distance between atoms: the device's limit plus a margin."""
    return GeometryLimits.from_device(device).min_spacing * (1.25 if target.is_blockade else 1.08)


def select_energy_unit_mhz(
    target: TargetHamiltonian, device: Device, duration_us: float, requested_scale_mhz: float | None
) -> float:
    """Return the MHz per target unit.

    `requested_scale_mhz` is the largest final detuning, or None to derive it from the device.
    `InputError` is raised if it exceeds the device's limits.
    """
    detuning_magnitudes = np.abs(target.detunings)
    max_detuning = max(detuning_magnitudes.max(), target.couplings.max() / 2) or 1.0
    max_unit_mhz = (
        compute_max_detuning_factor(target.detunings, device, duration_us)
        / DETUNING_HEADROOM_FACTOR
    )
    max_unit_mhz = min(
        max_unit_mhz,
        compute_max_detuning_factor(np.array([max_detuning]), device, duration_us)
        / DETUNING_HEADROOM_FACTOR,
    )
    max_interaction_mhz = compute_interaction_mhz(
        compute_min_atom_distance_um(target, device), device
    )
    if target.edge_mask.any():
        max_unit_mhz = min(max_unit_mhz, max_interaction_mhz / target.couplings.max())
    if requested_scale_mhz is None:
        preferred_detuning_mhz = max(
            compute_preferred_detuning_mhz(target, device), MIN_DETUNING_CYCLES / duration_us
        )
        return float(min(max_unit_mhz, preferred_detuning_mhz / max_detuning))
    if requested_scale_mhz > max_unit_mhz * max_detuning * DETUNING_HEADROOM_FACTOR:
        limit_mhz = math.floor(100 * max_unit_mhz * max_detuning * DETUNING_HEADROOM_FACTOR) / 100
        raise InputError(
            f"An energy scale of {requested_scale_mhz:g} MHz exceeds the limit of {limit_mhz:g} "
            f"MHz for this problem on {device.name} in {duration_us:g} µs. Set a lower "
            "--energy-scale-mhz, which also overrides the scale of a protocol."
        )
    return float(requested_scale_mhz / max_detuning)
