"""Time evolution of a matrix product state: prepares the buffers and runs the TDVP sweeps."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np
import scipy

from rydctl.common.arrays import Floats, Ints, allocate_aligned_zeros
from rydctl.common.units import RAD_PER_US_PER_MHZ
from rydctl.sim.hamiltonian import Hamiltonian
from rydctl.sim.mps.state import MatrixProductState
from rydctl.sim.quantum_jumps import Jump

_MAX_STEPS_PER_CALL = 16  # Bounds the latency of Ctrl-C, which is handled between kernel calls.
_REBUILD_STEP_US = 1e-7
"""A step of this negligible length follows each phase jump, only to rebuild the blocks."""
_MEAN_FIELD_EXCITATION = 0.35
"""The excitation probability assumed for the mean field of the truncated interactions."""


class Resolution(NamedTuple):
    """The accuracy parameters of an evolution: maximum bond dimension, step and thresholds."""

    bond_dimension: int
    step_us: float
    cutoff_mhz: float
    krylov_tolerance: float
    schmidt_floor: float


def evolve_mps(
    hamiltonian: Hamiltonian,
    atom_order: Ints,
    resolution: Resolution,
    jumps: Iterable[Jump] = (),
    snapshot_count: int = 1,
) -> Iterator[tuple[float, MatrixProductState]]:
    """Evolve the all-ground state, and yield (time in µs, state) up to `snapshot_count` times.

    The snapshots are evenly spaced in steps; they exclude the start and include the end.
    `atom_order` lists the atom indices along the chain. Each quantum jump is applied in the sweep
    that contains its time.
    """
    from rydctl.sim.mps.algebra import DIMENSION_ALIGNMENT
    from rydctl.sim.mps.couplings import build_coupling_tables, truncate_interactions
    from rydctl.sim.mps.sweeps import DEPHASING_SENTINEL, run_sweeps
    from rydctl.sim.mps.tensor_updates import MAX_KRYLOV_DIMENSION

    atom_count = hamiltonian.atom_count
    bond_dimension, step_us, cutoff_mhz, tolerance, schmidt_floor = resolution
    max_dimensions = [
        min(bond_dimension, 1 << min(cut, atom_count - cut, 20)) for cut in range(atom_count + 1)
    ]
    bond_dimensions = np.array([[1] * (atom_count + 1), max_dimensions])
    interactions = hamiltonian.interactions_mhz[np.ix_(atom_order, atom_order)]
    truncated = truncate_interactions(interactions, cutoff_mhz)
    weights, counts = build_coupling_tables(truncated)
    edges_us = _compute_sweep_edges_us(hamiltonian, step_us)
    drives = np.outer(
        _average_over_sweeps(hamiltonian.times_us, hamiltonian.rabi_mhz, edges_us),
        hamiltonian.effective_rabi_gains[atom_order] / 2,
    )
    detunings = np.ascontiguousarray(
        _average_over_sweeps(
            hamiltonian.times_us, hamiltonian.detunings_mhz[:, atom_order], edges_us
        )
    )
    detunings -= _MEAN_FIELD_EXCITATION * (interactions - truncated).sum(axis=1)
    # Sweep 0 has zero duration and only builds the blocks.
    angles = RAD_PER_US_PER_MHZ * np.diff(edges_us, prepend=edges_us[0])
    site_indices = np.argsort(atom_order)
    jump_rows = [
        (
            max(np.searchsorted(edges_us, time), 1),
            site_indices[atom],
            DEPHASING_SENTINEL if decay_threshold is None else decay_threshold,
        )
        for time, atom, decay_threshold in jumps
    ]
    matrix_floats = 2 * (-(-max(max_dimensions) // DIMENSION_ALIGNMENT) * DIMENSION_ALIGNMENT) ** 2
    table_size = weights.shape[3]
    tensors = allocate_aligned_zeros(atom_count, 2 * matrix_floats)
    center_tensor = allocate_aligned_zeros(2 * matrix_floats)
    tensors[:, 0] = center_tensor[0] = 1
    buffers = (
        tensors,
        center_tensor,
        allocate_aligned_zeros(2, atom_count + 1, (table_size + 1) * matrix_floats),
    )
    workspace = allocate_aligned_zeros(
        6 + 3 * (table_size // 2 + 1) + MAX_KRYLOV_DIMENSION + 1, 2 * matrix_floats
    )
    sweep_arguments = (
        *buffers,
        workspace,
        bond_dimensions,
        weights,
        counts,
        drives,
        detunings,
        angles,
    )
    dissipation_arguments = (
        np.array(jump_rows, np.float64).reshape(-1, 3),
        hamiltonian.decay_per_us / 2 / RAD_PER_US_PER_MHZ,
    )
    step_count = len(angles) // 2
    next_sweep = 0
    multiply_add_count = 0
    snapshot_steps = {
        round(step_count * (snapshot + 1) / snapshot_count) for snapshot in range(snapshot_count)
    }
    phase_jumps_by_step = {
        int(np.abs(edges_us[::2] - time).argmin()): angle for time, angle in hamiltonian.phase_jumps
    }
    for step in sorted(
        snapshot_steps | phase_jumps_by_step.keys() | set(range(0, step_count, _MAX_STEPS_PER_CALL))
    ):
        multiply_add_count += run_sweeps(
            *sweep_arguments,
            *dissipation_arguments,
            tolerance,
            schmidt_floor,
            next_sweep,
            next_sweep := 2 * step + 1,
        )
        ranks = bond_dimensions[0]
        padded_ranks = -(-bond_dimensions[0] // DIMENSION_ALIGNMENT) * DIMENSION_ALIGNMENT
        if step in phase_jumps_by_step:
            for tensor, spin_size in zip(
                (center_tensor, *tensors[1:]), padded_ranks[:-1] * padded_ranks[1:], strict=True
            ):
                tensor.view(np.complex64)[spin_size : 2 * spin_size] *= np.exp(
                    -1j * phase_jumps_by_step[step]
                )
        if step in snapshot_steps:
            tensors[0] = center_tensor
            padded_tensors = (
                tensor.view(np.complex64)[: 2 * left * right].reshape(2, left, right)
                for tensor, left, right in zip(
                    tensors, padded_ranks, padded_ranks[1:], strict=False
                )
            )
            trimmed = [
                padded[:, : ranks[k], : ranks[k + 1]].copy()
                for k, padded in enumerate(padded_tensors)
            ]
            yield (
                float(edges_us[2 * step]),
                MatrixProductState(trimmed, atom_order, multiply_add_count),
            )


def _compute_sweep_edges_us(hamiltonian: Hamiltonian, step_us: float) -> Floats:
    """Return the boundary times of the sweeps in µs, for time steps of at most `step_us`.

    Each step is a rightward sweep followed by a leftward sweep. A step ends at each phase jump.
    """
    jump_times_us = (
        time + delay_us
        for time, _ in hamiltonian.phase_jumps
        for delay_us in (0.0, _REBUILD_STEP_US)
    )
    breakpoints_us = [
        float(hamiltonian.times_us[0]),
        *jump_times_us,
        float(hamiltonian.times_us[-1]),
    ]
    sweep_indices = np.cumsum([0, *2 * np.ceil(np.diff(breakpoints_us) / step_us)])
    return np.interp(np.arange(sweep_indices[-1] + 1), sweep_indices, breakpoints_us)


def _average_over_sweeps(times_us: Floats, values: Floats, edges_us: Floats) -> Floats:
    """Return the mean of piecewise-linear `values` between consecutive `edges_us`, by sweep.

    The first axis of `values` indexes `times_us`. The result has `len(edges_us) + 1` rows: the
    first mean is repeated for sweep 0, which has zero duration, and the last mean is repeated
    because each sweep also reads the row of the next.
    """
    areas = scipy.interpolate.make_interp_spline(times_us, values, k=1).antiderivative()(edges_us)
    means = (np.diff(areas, axis=0).T / np.diff(edges_us)).T
    return np.concatenate([means[:1], means, means[-1:]])
