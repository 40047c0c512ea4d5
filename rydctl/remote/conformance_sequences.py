"""Builds the probe sequences of the conformance checks within the limits of a device."""

import math

import numpy as np
from numpy.typing import ArrayLike

from rydctl.common.arrays import Floats
from rydctl.common.errors import InputError
from rydctl.sequences.builder import SequenceBuilder
from rydctl.sequences.device import Device
from rydctl.sequences.sequence import Sequence
from rydctl.sequences.traps import find_trap_at_distance, select_spaced_traps

# Two light-shift patterns identify each of four atoms uniquely.
PROBE_ATOM_COUNT = 4
# The atoms that the pair sweep places close enough for blockade.
BLOCKADE_PAIR_INDICES = (0, 2)
# The largest light shift in a probe is four times the √3·Ω at which a π pulse has no effect.
_MAX_SHIFT_TO_RABI_RATIO = 4 * math.sqrt(3)
# The Rabi frequency of the probes, unless a device limit requires a lower one.
_MAX_PROBE_RABI_MHZ = 2.0
# The interaction V in the pair sweep, unless a device limit requires a lower one.
_TARGET_PAIR_INTERACTION_MHZ = 6.0
# The duration of the pair sweep in units of 1/V. A longer sweep is more adiabatic.
_SWEEP_CYCLE_COUNT = 18
# The rise and fall time of a pulse: short, so that the square-pulse Rabi formula applies.
_PULSE_EDGE_US = 0.01


class ProbeFactory:
    """Builds probe sequences on four non-interacting atoms, arranged in an asymmetric L shape.

    The atom order is neither row-major nor column-major from any corner, so that a driver that
    sorts the sites is detected. A device with `traps_um` uses four well-separated traps instead.
    """

    def __init__(self, device: Device) -> None:
        self.device = device
        channels = device.channels
        detuning_limited_distance_um = device.distance_um(0.49 * device.max_detuning_mhz)
        self._min_pair_distance_um = max(device.min_spacing_um, detuning_limited_distance_um)
        shift_limits_mhz = [
            device.max_detuning_mhz,
            *(channel.max_shift_mhz for channel in channels),
        ]
        shift_limits_mhz += [
            channel.max_total_shift_mhz / 1.5 for channel in channels if channel.max_total_shift_mhz
        ]
        # The slew-rate and time-step terms keep the edges within a quarter of a Rabi cycle.
        self.rabi_mhz = min(
            _MAX_PROBE_RABI_MHZ,
            0.9 * device.max_rabi_mhz,
            0.9 * min(shift_limits_mhz) / _MAX_SHIFT_TO_RABI_RATIO,
            math.sqrt((device.max_rabi_slew_mhz_per_us or math.inf) / 8),
            1 / (8 * device.step_us()),
        )
        min_spacings_um = [
            device.min_row_spacing_um,
            *(channel.min_spacing_um for channel in channels),
        ]
        isolation_distance_um = max(device.min_spacing_um, device.distance_um(self.rabi_mhz / 30))
        half_spacing_um = (
            max(isolation_distance_um, *(spacing or 0 for spacing in min_spacings_um)) / 2
        )
        if device.grid_um:
            half_spacing_um = math.ceil(half_spacing_um / device.grid_um) * device.grid_um
        self._positions_um = half_spacing_um * np.array([[0.0, -1], [-2, 1], [-2, -1], [2, -1]])
        if device.traps_um is not None:
            self._positions_um = select_spaced_traps(
                np.array(device.traps_um), 2 * half_spacing_um, PROBE_ATOM_COUNT
            )
            if len(self._positions_um) < PROBE_ATOM_COUNT:
                raise InputError(
                    f"The conformance checks require {PROBE_ATOM_COUNT} traps at least "
                    f"{2 * half_spacing_um:.3g} µm apart, but {device.name} has too few "
                    f"({len(self._positions_um)} found). Add more traps to traps_um."
                )

    def build_pulse(
        self,
        rabi_cycles: float,
        detuning_mhz: float = 0.0,
        *,
        channel_index: int | None = None,
        pattern: tuple[float, ...] = (),
        shift_mhz: float = 0.0,
    ) -> Sequence:
        """Build a near-square pulse of `rabi_cycles` cycles at a fixed detuning.

        If `channel_index` is set, that channel shifts atom j by `pattern[j] * shift_mhz`.
        """
        patterns, shifts = [], []
        if channel_index is not None:
            patterns = [(0.0,) * PROBE_ATOM_COUNT] * channel_index + [pattern]
            shifts = [0.0] * channel_index + [shift_mhz]
        builder = self._create_builder(self._positions_um, patterns)
        duration_us = rabi_cycles / self.rabi_mhz
        builder.pulse(
            duration_us, self.rabi_mhz, detuning_mhz=detuning_mhz, light_shifts_mhz=shifts
        )
        return builder.build()

    def build_pair_sweep(self, start_detuning_ratio: float, end_detuning_ratio: float) -> Sequence:
        """Build an adiabatic detuning sweep with the atoms `BLOCKADE_PAIR_INDICES` close together.

        The start and end detunings are multiples of the pair's interaction V.
        """
        device = self.device
        # The double excitation is a second-order transition, adiabatic only with Ω near V/2.
        target_mhz = min(
            _TARGET_PAIR_INTERACTION_MHZ, 0.45 * device.max_detuning_mhz, 1.8 * device.max_rabi_mhz
        )
        duration_us = min(_SWEEP_CYCLE_COUNT / target_mhz, 0.9 * device.max_duration_us)
        target_mhz = min(target_mhz, 0.2 * duration_us * (device.max_slew_mhz_per_us or math.inf))
        positions_um = self._positions_um.copy()
        positions_um[BLOCKADE_PAIR_INDICES[1], :2] = positions_um[
            BLOCKADE_PAIR_INDICES[0], :2
        ] - self._compute_pair_offset_um(target_mhz)
        if device.traps_um is not None:
            distances_um = device.distance_um(target_mhz), self._min_pair_distance_um
            positions_um[BLOCKADE_PAIR_INDICES[1]] = find_trap_at_distance(
                np.array(device.traps_um), positions_um[BLOCKADE_PAIR_INDICES[0]], *distances_um
            )
        interaction_mhz = float(device.interactions_mhz(positions_um)[BLOCKADE_PAIR_INDICES])
        duration_us = min(
            max(duration_us, _SWEEP_CYCLE_COUNT / interaction_mhz), 0.9 * device.max_duration_us
        )
        rabi_mhz = min(interaction_mhz / 2, 0.9 * device.max_rabi_mhz)
        edge_us = device.step_us(
            max(duration_us / 5, rabi_mhz / (device.max_rabi_slew_mhz_per_us or math.inf))
        )
        builder = self._create_builder(positions_um).wait(
            0, detuning_mhz=interaction_mhz * start_detuning_ratio
        )
        segments = [(0.6, end_detuning_ratio)]
        if device.traps_um is not None and rabi_mhz < interaction_mhz / 3:
            # The fixed traps force V > 3Ω, so sweep more slowly near the resonance at δ = V/2.
            start_detuning_ratio, segments = (
                3 * start_detuning_ratio / 8,
                [(0.42, start_detuning_ratio / 8), (0.18, end_detuning_ratio)],
            )
        builder.ramp(edge_us, rabi_mhz, detuning_mhz=interaction_mhz * start_detuning_ratio)
        for duration_fraction, detuning_ratio in segments:
            builder.ramp(
                device.step_us(duration_fraction * duration_us),
                detuning_mhz=interaction_mhz * detuning_ratio,
            )
        return builder.ramp(edge_us, 0).build()

    def build_phase_jump(
        self, rabi_cycles: float, detuning_mhz: float, phase_rad: float
    ) -> Sequence:
        """Build two pulses of `rabi_cycles` cycles each, the second with the phase `phase_rad`."""
        builder = self._create_builder(self._positions_um)
        builder.pulse(rabi_cycles / self.rabi_mhz, self.rabi_mhz, detuning_mhz=detuning_mhz)
        return builder.pulse(
            rabi_cycles / self.rabi_mhz, self.rabi_mhz, phase_rad=phase_rad
        ).build()

    def _compute_pair_offset_um(self, target_interaction_mhz: float) -> Floats:
        """Return the (x, y) displacement of an atom pair that best gives the target interaction.

        The displacement respects the device's grid and minimum spacing. On a coarse grid it may be
        diagonal.
        """
        device = self.device
        target_distance_um = max(device.distance_um(target_interaction_mhz), device.min_spacing_um)
        if (grid_um := device.grid_um) is None:
            return np.array([target_distance_um, 0.0])
        grid_indices = np.arange(math.ceil(target_distance_um / grid_um) + 2)
        row_indices = (
            grid_indices[:1] if device.min_row_spacing_um or len(grid_indices) > 6 else grid_indices
        )
        offsets_um = grid_um * np.array(
            [(x, y) for y in row_indices for x in grid_indices if x >= y], np.float64
        )
        distances_um = np.linalg.norm(offsets_um, axis=1)
        distance_errors_um = np.where(
            distances_um >= self._min_pair_distance_um,
            np.abs(distances_um - target_distance_um),
            np.inf,
        )
        return np.asarray(offsets_um[distance_errors_um.argmin()])

    def _create_builder(self, positions_um: Floats, patterns: ArrayLike = ()) -> SequenceBuilder:
        """Return a `SequenceBuilder` with `positions_um` padded to the device's dimensions."""
        positions_um = np.pad(
            positions_um, ((0, 0), (0, self.device.dimensions - positions_um.shape[1]))
        )
        return SequenceBuilder(self.device, positions_um, patterns=patterns, edge_us=_PULSE_EDGE_US)


def compute_isolated_atom_excitation(
    pulse: Sequence, rabi_scale: ArrayLike, detuning_mhz: ArrayLike
) -> Floats:
    """Compute the Rydberg probability after a square pulse with the peak Ω and area of `pulse`.

    This is Rabi's formula, broadcast over `rabi_scale` and `detuning_mhz`.
    """
    duration_us = np.trapezoid(pulse.rabi_mhz, pulse.times_us) / max(pulse.rabi_mhz)
    rabi_mhz = np.multiply(rabi_scale, max(pulse.rabi_mhz))
    generalized_rabi_mhz = np.hypot(rabi_mhz, detuning_mhz)
    return np.asarray(
        (rabi_mhz / generalized_rabi_mhz * np.sin(np.pi * generalized_rabi_mhz * duration_us)) ** 2
    )
