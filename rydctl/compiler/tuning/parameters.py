"""The mapping from an optimiser's parameter vector to a sequence, and its chain rule."""

import math
from dataclasses import dataclass
from enum import Enum, auto

import numpy as np
from numpy.typing import ArrayLike

from rydctl.common.arrays import Floats
from rydctl.compiler.encoding.detunings import supports_start_pattern
from rydctl.compiler.encoding.geometry import GeometryLimits, get_movable_axes, project_onto_limits
from rydctl.compiler.encoding.gradient_descent import compute_squared_distances
from rydctl.sequences.bounds import (
    LIMIT_SAFETY_FACTOR,
    MAX_INITIAL_SWEEP,
    compute_final_scaling_limits,
    compute_sweep_bounds,
    project_protocol,
)
from rydctl.sequences.protocol import build_spline_basis, compute_greville_abscissae
from rydctl.sequences.realization import (
    compute_sample_times,
    realize_sequence,
    require_consistent_protocol,
)
from rydctl.sequences.sequence import Sequence

# Bound on the change of a detuning, as a fraction of the largest detuning.
_MAX_RELATIVE_DETUNING_CHANGE = 0.35
# Bound on an atom's displacement along each axis, as a fraction of the smallest spacing.
_MAX_RELATIVE_DISPLACEMENT = 0.3
# Weak L2 penalty, so that the encoding deviates from the weights only where that lowers E.
_REGULARIZATION_WEIGHT = 2e-4
# Loss per µm² of squared violation of the geometry limits.
_GEOMETRY_WEIGHT = 10.0
# Loss per squared excess slew rate, with the rate as a fraction of its limit.
_SLEW_PENALTY_WEIGHT = 2.0
# The penalty is soft, so it starts at this fraction of the slew-rate limit.
_SLEW_PENALTY_THRESHOLD = 0.98


class FreeParameters(Enum):
    """The parameters that are optimised in addition to the pulses."""

    PULSES_ONLY = auto()
    OFFSET = auto()
    DETUNINGS = auto()
    POSITIONS_AND_DETUNINGS = auto()


@dataclass(frozen=True, eq=False)
class Controls:
    """The inputs of the Hamiltonian, or the gradient of E with respect to them.

    `rabi_mhz` and `sweep` have one value per sample time, the detunings one per atom, and
    `positions_um` has shape (atoms, axes).
    """

    rabi_mhz: Floats
    sweep: Floats
    offset_mhz: float
    final_detunings_mhz: Floats
    start_detunings_mhz: Floats
    positions_um: Floats


class Parameterization:
    """A sequence's free parameters as a vector of offsets from their initial values.

    Each offset is scaled according to its effect on E. The zero vector is the initial sequence.
    """

    def __init__(self, sequence: Sequence, free_parameters: FreeParameters) -> None:
        self._problem, self._encoding, self._protocol = require_consistent_protocol(sequence)
        self.device = device = sequence.device
        self._compiled_with = sequence.compiled_with
        self.times_us = compute_sample_times(self._protocol, device)
        self.leads_us = self._protocol.light_shift_leads_us
        time_fractions = self.times_us / self.times_us[-1]
        self._rabi_basis = build_spline_basis(len(self._protocol.rabi_mhz), time_fractions)
        self._sweep_basis = build_spline_basis(len(self._protocol.sweep), time_fractions)
        self._geometry = GeometryLimits.from_device(device)
        can_move_atoms = sequence.size > 1 and device.traps_um is None
        self._moves_atoms = (
            free_parameters is FreeParameters.POSITIONS_AND_DETUNINGS and can_move_atoms
        )
        self._initial_values, step_scales, min_values, max_values = (
            np.concatenate(column)
            for column in zip(*self._build_parameter_blocks(free_parameters), strict=True)
        )
        self._free_mask = max_values > min_values
        self._step_scales = step_scales[self._free_mask]
        self.lower_bounds = np.minimum(
            (min_values - self._initial_values)[self._free_mask] / self._step_scales, 0.0
        )
        self.upper_bounds = np.maximum(
            (max_values - self._initial_values)[self._free_mask] / self._step_scales, 0.0
        )
        block_sizes = [
            len(self._protocol.rabi_mhz),
            len(self._protocol.sweep),
            1,
            *[sequence.size] * 2,
        ]
        self._block_offsets = np.cumsum(block_sizes)
        self._regularized_mask = (np.arange(len(self._initial_values)) >= self._block_offsets[2])[
            self._free_mask
        ]

    def _build_parameter_blocks(self, free_parameters: FreeParameters) -> list[tuple[Floats, ...]]:
        """Return (values, step scales, lower bounds, upper bounds) for each parameter block.

        The blocks are Ω, the sweep, the detuning offset, the final detunings, the start detunings
        and the positions.
        """
        device = self.device
        protocol = self._protocol
        encoding = self._encoding
        final_mhz = np.array(encoding.final_detunings_mhz)
        start_mhz = np.array(encoding.start_detunings_mhz)
        max_detuning_mhz = max(np.abs(final_mhz).max(), start_mhz.max())
        offset_mhz = protocol.detuning_offset_mhz
        headroom_mhz = max(
            LIMIT_SAFETY_FACTOR * device.max_detuning_mhz - np.abs(final_mhz).max(), 0.0
        )
        offset_range_mhz = (
            min(headroom_mhz / 2, 0.15 * max_detuning_mhz)
            if free_parameters is FreeParameters.OFFSET
            else 0.0
        )
        min_sweep, max_sweep, self._max_sweep_slope_per_us = compute_sweep_bounds(
            encoding, device, abs(offset_mhz) + offset_range_mhz / 3
        )

        # Uniform detunings stay uniform: a new pattern would need a channel and a ramp-down time.
        max_change_mhz = 0.0
        if free_parameters in (
            FreeParameters.DETUNINGS,
            FreeParameters.POSITIONS_AND_DETUNINGS,
        ) and np.ptp(final_mhz):
            max_change_mhz = _MAX_RELATIVE_DETUNING_CHANGE * max_detuning_mhz
        has_start_pattern = supports_start_pattern(device) and np.ptp(final_mhz) > 0
        # Detunings stay within their initial range, so that the sweep bounds remain valid.
        min_detuning_mhz = 0.0 if final_mhz.min() >= 0 else -max_detuning_mhz
        final_bounds = (
            np.maximum(final_mhz - max_change_mhz, min_detuning_mhz),
            np.minimum(final_mhz + max_change_mhz, max_detuning_mhz),
        )
        start_bounds = (
            np.maximum(start_mhz - max_change_mhz, 0.1 * max_detuning_mhz),
            np.minimum(start_mhz + max_change_mhz, max_detuning_mhz),
        )

        rabi, sweep = np.array(protocol.rabi_mhz), np.array(protocol.sweep)
        # A drive far above the detunings only mixes states, and needs finer steps than planned.
        max_rabi_mhz = min(
            LIMIT_SAFETY_FACTOR * device.max_rabi_mhz, max(1.5 * max_detuning_mhz, rabi.max())
        )
        rabi_upper_bounds = np.pad(np.full(len(rabi) - 2, max_rabi_mhz), 1)
        sweep_lower_bounds, sweep_upper_bounds = (
            np.full(len(sweep), min_sweep),
            np.full(len(sweep), max_sweep),
        )
        sweep_upper_bounds[0] = MAX_INITIAL_SWEEP
        sweep_lower_bounds[-1] = 1.0
        sweep_upper_bounds[-1] = 1.0

        positions = np.array(encoding.positions_um)
        spacing_um = math.sqrt(compute_squared_distances(positions[None]).min())
        max_displacements_um = np.full_like(
            positions, _MAX_RELATIVE_DISPLACEMENT * spacing_um if self._moves_atoms else 0.0
        )
        max_displacements_um = (
            max_displacements_um * get_movable_axes(device)[: positions.shape[1]]
        ).ravel()
        positions = positions.ravel()
        blocks: list[tuple[ArrayLike, ...]] = [
            (rabi, 0.4 * rabi.max() or 1.0, 0.0, rabi_upper_bounds),
            (sweep, 0.25, sweep_lower_bounds, sweep_upper_bounds),
            (
                [offset_mhz],
                0.05 * max_detuning_mhz,
                offset_mhz - offset_range_mhz,
                offset_mhz + offset_range_mhz,
            ),
            (final_mhz, 0.1 * max_detuning_mhz, *final_bounds),
            (
                start_mhz,
                0.4 * max_detuning_mhz,
                *(start_bounds if has_start_pattern else (start_mhz, start_mhz)),
            ),
            (
                positions,
                0.05 * spacing_um,
                positions - max_displacements_um,
                positions + max_displacements_um,
            ),
        ]
        return [tuple(np.broadcast_arrays(*block)) for block in blocks]

    def _unpack_vector(self, vector: Floats) -> list[Floats]:
        """Return the physical values at `vector`, as one flat array per parameter block."""
        values = self._initial_values.copy()
        values[self._free_mask] += vector * self._step_scales
        return np.split(values, self._block_offsets)

    def compute_controls(self, vector: Floats) -> Controls:
        """Return the controls at `vector`, with the splines evaluated at `times_us`."""
        rabi, sweep, offset, final_mhz, start_mhz, positions = self._unpack_vector(vector)
        rabi, sweep = self._rabi_basis @ rabi, self._sweep_basis @ sweep
        return Controls(
            rabi, sweep, offset[0], final_mhz, start_mhz, positions.reshape(len(final_mhz), -1)
        )

    def backpropagate_gradient(self, control_gradient: Controls) -> Floats:
        """Return the gradient with respect to the parameter vector, from `control_gradient`.

        The result has one entry per free parameter.
        """
        rabi_gradient = control_gradient.rabi_mhz @ self._rabi_basis
        sweep_gradient = control_gradient.sweep @ self._sweep_basis
        block_gradients = [
            rabi_gradient,
            sweep_gradient,
            control_gradient.offset_mhz,
            control_gradient.final_detunings_mhz,
            control_gradient.start_detunings_mhz,
            control_gradient.positions_um.ravel(),
        ]
        return np.asarray(np.r_[*block_gradients][self._free_mask] * self._step_scales)

    def compute_penalty(self, vector: Floats) -> tuple[float, Floats]:
        """Return the sum of the slew, geometry and regularisation penalties, and its gradient."""
        rabi, sweep, _, final_mhz, _, positions = self._unpack_vector(vector)
        gradient = np.zeros_like(self._initial_values)
        rabi_gradient, sweep_gradient, *_, position_gradient = np.split(
            gradient, self._block_offsets
        )
        max_rabi_slew = self.device.max_rabi_slew_mhz_per_us or math.inf
        penalty = self._accumulate_slew_penalty(rabi, max_rabi_slew, rabi_gradient)
        penalty += self._accumulate_slew_penalty(
            sweep, self._max_sweep_slope_per_us, sweep_gradient
        )
        if self._moves_atoms:
            batch = positions.reshape(1, len(final_mhz), -1)
            geometry_penalty, geometry_gradient = self._geometry.compute_penalty(
                batch, compute_squared_distances(batch)
            )
            penalty += _GEOMETRY_WEIGHT * float(geometry_penalty[0])
            position_gradient += _GEOMETRY_WEIGHT * geometry_gradient.ravel()
        regularized_offsets = np.where(self._regularized_mask, vector, 0.0)
        regularization_weight = _REGULARIZATION_WEIGHT / len(final_mhz)
        penalty += regularization_weight * (regularized_offsets @ regularized_offsets) / 2
        return penalty, gradient[
            self._free_mask
        ] * self._step_scales + regularization_weight * regularized_offsets

    def _accumulate_slew_penalty(
        self, control_points: Floats, max_slope_per_us: float, gradient: Floats
    ) -> float:
        """Return the slew penalty of `control_points`, and add its gradient to `gradient`."""
        if math.isinf(max_slope_per_us):
            return 0.0
        max_steps = (
            max_slope_per_us
            * self.times_us[-1]
            * np.diff(compute_greville_abscissae(len(control_points)))
        )
        relative_steps = np.diff(control_points) / max_steps
        excess = np.sign(relative_steps) * np.maximum(
            np.abs(relative_steps) - _SLEW_PENALTY_THRESHOLD, 0.0
        )
        gradient[1:] += 2 * _SLEW_PENALTY_WEIGHT * excess / max_steps
        gradient[:-1] -= 2 * _SLEW_PENALTY_WEIGHT * excess / max_steps
        return _SLEW_PENALTY_WEIGHT * float(excess @ excess)

    def build_sequence(self, vector: Floats) -> Sequence:
        """Return the sequence at `vector`, projected onto the device's limits."""
        rabi, sweep, offset, final_mhz, start_mhz, positions = self._unpack_vector(vector)
        encoding = self._encoding
        device = self.device
        if self._regularized_mask.any():
            positions_um = positions.reshape(len(final_mhz), -1)
            projected_positions_um = (
                project_onto_limits(positions_um, device) if self._moves_atoms else None
            )
            scaling_limits = compute_final_scaling_limits(final_mhz, device)
            encoding = encoding.replace(
                positions_um=encoding.positions_um
                if projected_positions_um is None
                else projected_positions_um.tolist(),
                final_detunings_mhz=(final_mhz * min(scaling_limits.max_factor, 1.0)).tolist(),
                start_detunings_mhz=start_mhz.tolist(),
            )
        protocol = project_protocol(rabi, sweep, offset[0], self._protocol, encoding, device)
        return realize_sequence(self._problem, encoding, protocol, device, self._compiled_with)
