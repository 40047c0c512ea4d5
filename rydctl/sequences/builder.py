"""Manual construction of a sequence from pulses, ramps and waits, within the device limits."""

import math
from collections.abc import Iterable
from typing import Self

import numpy as np
from numpy.typing import ArrayLike
from pydantic import NonNegativeFloat

from rydctl.common.arrays import Floats
from rydctl.common.display import SummaryReprMixin, format_count
from rydctl.common.errors import InputError, LimitError
from rydctl.common.files import PathLike
from rydctl.common.model import Model
from rydctl.sequences.device import Device, load_device
from rydctl.sequences.phase import find_phase_jumps
from rydctl.sequences.sequence import Sequence

# A level vector holds Ω, δ and each light-shift envelope, in MHz.
_RABI_INDEX = 0  # Ω
_DETUNING_INDEX = 1  # δ
_LIGHT_SHIFT_SLICE = slice(2, None)  # One envelope per pattern.


class StepArguments(Model):
    """Validated arguments of one step, so an invalid value fails in the call that passed it."""

    duration_us: NonNegativeFloat | None = None
    rabi_mhz: NonNegativeFloat | None = None
    detuning_mhz: float | None = None
    light_shifts_mhz: tuple[float, ...] | None = None
    phase_rad: float | None = None


class BuilderArguments(Model):
    """Validated constructor arguments of `SequenceBuilder`."""

    positions_um: tuple[tuple[float, ...], ...] | None
    traps: tuple[int, ...] | None
    patterns: tuple[tuple[float, ...], ...]
    edge_us: NonNegativeFloat


class SequenceBuilder(SummaryReprMixin):
    """Builds a sequence step by step, adding the edges and clock rounding that a device requires.

    Each step returns the builder, so calls can be chained. A detuning, light shift or phase that a
    step omits keeps its previous value, initially 0. A pulse or wait that changes a detuning first
    ramps it at the maximum slew rate with the drive off, which adds to the duration. Passing more
    patterns than the device has channels raises `LimitError`.

    Args:
        device: a profile name, a device file or a `Device`. Default: cs60.
        positions_um: one row of coordinates per atom, in µm. Default: one atom, at the origin or on
            the trap nearest to it.
        traps: indices into the device's fixed traps, instead of `positions_um`. Default: none.
        labels: the atom labels. Default: "0", "1", ...
        patterns: for each light-shift channel in use, each atom's intensity from 0 to 1. Default:
            no light shift.
        edge_us: the minimum rise and fall time of a waveform, in µs. Default: the device minimum.

    Example:
        >>> import rydctl
        >>> pi_pulse = rydctl.SequenceBuilder("cs60").pulse(0.25, rabi_mhz=2).build()
        >>> round(float(rydctl.simulate(pi_pulse).excitations[0]), 3)
        1.0
    """

    def __init__(
        self,
        device: Device | PathLike = "cs60",
        positions_um: ArrayLike | None = None,
        *,
        traps: Iterable[int] | None = None,
        labels: Iterable[str] | None = None,
        patterns: ArrayLike = (),
        edge_us: float = 0.0,
    ) -> None:
        arguments = BuilderArguments(
            positions_um=positions_um, traps=traps, patterns=patterns, edge_us=edge_us
        )
        self._device = load_device(device)
        self._edge_us = arguments.edge_us
        self._positions_um = _resolve_positions(self._device, arguments)
        self._patterns = arguments.patterns
        self._labels = list(map(str, range(len(self._positions_um)) if labels is None else labels))
        if len(self._patterns) > len(self._device.channels):
            raise LimitError(
                f"patterns has {format_count(len(self._patterns), 'entry', 'entries')}, but "
                f"{self._device.name} has "
                f"{format_count(len(self._device.channels), 'light-shift channel')}. "
                "Pass fewer patterns."
            )
        self._channels = self._device.channels[: len(self._patterns)]
        self._zero_at_ends_mask = np.array(
            [False, False, *(channel.zero_at_ends for channel in self._channels)]
        )
        self._breakpoint_levels_mhz: list[Floats] = [np.zeros(len(self._zero_at_ends_mask))]
        self._segment_durations_us: list[float] = []
        self._segment_phases_rad: list[float] = []
        self._current_phase_rad = 0.0

    def pulse(
        self,
        duration_us: float,
        rabi_mhz: float,
        *,
        detuning_mhz: float | None = None,
        phase_rad: float | None = None,
        light_shifts_mhz: ArrayLike | None = None,
    ) -> Self:
        """Append a square pulse of exactly `duration_us` × `rabi_mhz` cycles (0.5 is a π pulse).

        Args:
            duration_us: the time between the midpoints of the edges, in µs. It is rounded to the
                clock, and Ω is adjusted to preserve the area. A pulse shorter than its edges
                becomes a triangle of lower amplitude.
            rabi_mhz: the plateau value of Ω, in MHz. With 0, the step is a `wait`.
            detuning_mhz: δ, in MHz. Default: unchanged.
            phase_rad: the drive phase, in rad. Default: unchanged.
            light_shifts_mhz: for each pattern, the signed shift of an atom at intensity 1, in MHz.
                Default: unchanged.

        Returns:
            The builder.

        Raises:
            LimitError: if `rabi_mhz` exceeds the device's `max_rabi_mhz`.
        """
        step = StepArguments(
            duration_us=duration_us,
            rabi_mhz=rabi_mhz,
            detuning_mhz=detuning_mhz,
            light_shifts_mhz=light_shifts_mhz,
            phase_rad=phase_rad,
        )
        device = self._device
        if rabi_mhz > device.max_rabi_mhz:
            raise LimitError(
                f"rabi_mhz is {rabi_mhz:g}; the limit of {device.name} is "
                f"{device.max_rabi_mhz:g}. Lower it."
            )
        if not rabi_mhz or not duration_us:
            return self._append_idle_step(step)
        self._append_idle_step(step.replace(duration_us=None))
        area_cycles = duration_us * rabi_mhz
        plateau_levels = self._breakpoint_levels_mhz[-1].copy()
        max_slew = device.max_rabi_slew_mhz_per_us or math.inf
        edge_us = device.step_us(
            max(self._edge_us, min(rabi_mhz / max_slew, math.sqrt(area_cycles / max_slew)))
        )
        min_width_us = area_cycles / min(device.max_rabi_mhz, max_slew * edge_us)
        plateau_us = max(self._round_to_clock_us(duration_us) - edge_us, min_width_us - edge_us)
        plateau_us = device.step_us(plateau_us) if plateau_us > 1e-9 else 0.0
        plateau_levels[_RABI_INDEX] = area_cycles / (edge_us + plateau_us)
        idle_levels = self._breakpoint_levels_mhz[-1]
        for segment_us, levels in (
            (edge_us, plateau_levels),
            (plateau_us, plateau_levels),
            (edge_us, idle_levels),
        ):
            self._append_segment(segment_us, levels)
        return self

    def ramp(
        self,
        duration_us: float,
        rabi_mhz: float | None = None,
        *,
        detuning_mhz: float | None = None,
        phase_rad: float | None = None,
        light_shifts_mhz: ArrayLike | None = None,
    ) -> Self:
        """Append a linear ramp to new values. Omitted values, including Ω, are held constant.

        Args:
            duration_us: the ramp duration in µs, rounded to the clock.
            rabi_mhz: the final Ω, in MHz. Default: unchanged.
            detuning_mhz: the final δ, in MHz. Default: unchanged.
            phase_rad: the drive phase throughout the ramp, in rad. Default: unchanged.
            light_shifts_mhz: the final envelope values, in MHz. Default: unchanged.

        Returns:
            The builder.

        Raises:
            LimitError: if the ramp is too fast. The message states the minimum duration.
        """
        step = StepArguments(
            duration_us=duration_us,
            rabi_mhz=rabi_mhz,
            detuning_mhz=detuning_mhz,
            light_shifts_mhz=light_shifts_mhz,
            phase_rad=phase_rad,
        )
        target_levels = self._compute_target_levels(step)
        min_duration_us = self._device.step_us(self._compute_slew_time_us(target_levels))
        if (rounded_us := self._round_to_clock_us(duration_us)) < min_duration_us - 1e-9:
            raise LimitError(
                f"duration_us is {duration_us:g}, but this ramp requires at least "
                f"{min_duration_us:g} µs on {self._device.name}. Increase it."
            )
        self._set_phase(step)
        self._append_segment(rounded_us, target_levels)
        return self

    def wait(
        self,
        duration_us: float,
        *,
        detuning_mhz: float | None = None,
        light_shifts_mhz: ArrayLike | None = None,
    ) -> Self:
        """Append an interval with the drive off. A duration of 0 only sets the detunings.

        Use a duration of 0 to set the initial detunings before the first ramp.

        Args:
            duration_us: the duration in µs, rounded to the clock.
            detuning_mhz: δ during the interval, in MHz. Default: unchanged.
            light_shifts_mhz: the envelope values during the interval, in MHz. Default: unchanged.

        Returns:
            The builder.

        Raises:
            LimitError: if the duration is non-zero and below the device's minimum time step.
        """
        return self._append_idle_step(
            StepArguments(
                duration_us=duration_us,
                detuning_mhz=detuning_mhz,
                light_shifts_mhz=light_shifts_mhz,
            )
        )

    def build(self) -> Sequence:
        """Build a sequence from the steps so far. More steps can be appended afterwards.

        Waveforms that must end at 0 are ramped down. A sequence below the device's minimum duration
        is padded with an initial wait.

        Returns:
            The `Sequence`.

        Raises:
            LimitError: if a device limit, such as the maximum duration, is violated.
        """
        device = self._device
        levels = list(self._breakpoint_levels_mhz)
        durations_us = list(self._segment_durations_us)
        phases_rad = list(self._segment_phases_rad)
        final_levels = np.where(self._zero_at_ends_mask, 0.0, self._breakpoint_levels_mhz[-1])
        final_levels[_RABI_INDEX] = 0.0
        if not durations_us or (final_levels != levels[-1]).any():
            levels = [*levels, final_levels]
            durations_us = [*durations_us, self._compute_switching_time_us(final_levels)]
            phases_rad.append(self._current_phase_rad)
        if (padding_us := (device.min_duration_us or 0.0) - sum(durations_us)) > 1e-9:
            levels = [levels[0], *levels]
            durations_us = [device.step_us(padding_us), *durations_us]
            phases_rad.insert(0, phases_rad[0])
        rabi_mhz, detuning_mhz, *envelopes = (np.array(levels).T + 0.0).tolist()
        phases_rad.append(phases_rad[-1])
        return Sequence(
            device=device,
            labels=self._labels,
            positions_um=self._positions_um,
            times_us=np.cumsum([0.0, *durations_us]).round(9).tolist(),
            rabi_mhz=rabi_mhz,
            detuning_mhz=detuning_mhz,
            light_shifts=[
                {"pattern": pattern, "envelope_mhz": envelope}
                for pattern, envelope in zip(self._patterns, envelopes, strict=True)
            ],
            phase_rad=phases_rad if len(find_phase_jumps(phases_rad)) else None,
        )

    def _get_summary_fields(self) -> dict[str, object]:
        atom_count = len(self._positions_um)
        duration_us = float(sum(self._segment_durations_us))
        return {"atoms": atom_count, "duration_us": duration_us, "device": self._device.name}

    def _append_idle_step(self, step: StepArguments) -> Self:
        """Ramp Ω to 0, ramp to the detunings of `step`, set its phase, and wait for its duration.

        Before the first segment, the detunings are set without a ramp unless they must start at 0.
        Raises `LimitError` for a non-zero duration below the minimum time step.
        """
        rounded_us = self._round_to_clock_us(step.duration_us or 0.0)
        min_step_us = self._device.step_us()
        if 0 < rounded_us < min_step_us - 1e-9:
            raise LimitError(
                f"A wait of {step.duration_us:g} µs is below the minimum time step of "
                f"{self._device.name}. Use 0, or at least {min_step_us:g} µs, for duration_us."
            )
        target_levels = self._compute_target_levels(step.replace(rabi_mhz=0.0))
        if not self._segment_durations_us:
            self._breakpoint_levels_mhz[0] = np.where(self._zero_at_ends_mask, 0.0, target_levels)
        for levels in (np.r_[0.0, self._breakpoint_levels_mhz[-1][1:]], target_levels):
            if (levels != self._breakpoint_levels_mhz[-1]).any():
                self._append_segment(self._compute_switching_time_us(levels), levels)
        self._set_phase(step)
        self._append_segment(rounded_us, target_levels)
        return self

    def _set_phase(self, step: StepArguments) -> None:
        """Set the drive phase of subsequent segments from `step`, if it specifies one."""
        self._current_phase_rad = (
            self._current_phase_rad if step.phase_rad is None else step.phase_rad
        )
        # Before the first non-zero Ω the phase has no effect, so backfill it to avoid a jump.
        if not any(levels[_RABI_INDEX] for levels in self._breakpoint_levels_mhz):
            self._segment_phases_rad = [self._current_phase_rad] * len(self._segment_phases_rad)

    def _compute_target_levels(self, step: StepArguments) -> Floats:
        """Return the current [Ω, δ, *envelopes] in MHz, updated with the values in `step`."""
        levels = self._breakpoint_levels_mhz[-1].copy()
        shifts_mhz = step.light_shifts_mhz
        if shifts_mhz is not None and len(shifts_mhz) != len(self._patterns):
            raise InputError(
                f"light_shifts_mhz has {format_count(len(shifts_mhz), 'value')} for "
                f"{format_count(len(self._patterns), 'pattern')}. "
                "Pass one value for each of the builder's `patterns`."
            )
        for index, value in ((_RABI_INDEX, step.rabi_mhz), (_DETUNING_INDEX, step.detuning_mhz)):
            levels[index] = levels[index] if value is None else value
        levels[_LIGHT_SHIFT_SLICE] = (
            levels[_LIGHT_SHIFT_SLICE] if shifts_mhz is None else shifts_mhz
        )
        return levels

    def _compute_slew_time_us(self, target_levels_mhz: Floats) -> float:
        """Return the minimum time to reach `target_levels_mhz` within all slew-rate limits."""
        device = self._device
        changes_mhz = target_levels_mhz - self._breakpoint_levels_mhz[-1]
        atom_changes_mhz = changes_mhz[_DETUNING_INDEX]
        if self._patterns and not device.separate_waveforms:
            channel_changes = zip(changes_mhz[_LIGHT_SHIFT_SLICE], self._patterns, strict=True)
            # np.resize tolerates a pattern of the wrong length, which `build` reports.
            atom_changes_mhz = atom_changes_mhz + sum(
                change_mhz * np.resize(pattern, len(self._positions_um))
                for change_mhz, pattern in channel_changes
            )
        slew_limits = (
            device.max_rabi_slew_mhz_per_us,
            device.max_slew_mhz_per_us,
            *(channel.max_slew_mhz_per_us for channel in self._channels),
            device.max_slew_mhz_per_us,
        )
        magnitudes_mhz = np.abs([*changes_mhz, np.abs(atom_changes_mhz).max()])
        return float((magnitudes_mhz / [limit or math.inf for limit in slew_limits]).max())

    def _compute_switching_time_us(self, target_levels_mhz: Floats) -> float:
        """Return the duration of the shortest valid ramp to `target_levels_mhz`, in µs.

        It satisfies the slew-rate limits, `edge_us`, the minimum time step and the clock period.
        """
        return self._device.step_us(
            max(self._compute_slew_time_us(target_levels_mhz), self._edge_us)
        )

    def _round_to_clock_us(self, duration_us: float) -> float:
        """Round `duration_us` to the nearest multiple of the clock period."""
        return self._device.on_clock_us(duration_us + self._device.clock_ns / 2e3)

    def _append_segment(self, duration_us: float, target_levels_mhz: Floats) -> None:
        """Append a linear segment that ends at `target_levels_mhz`, unless its duration is 0."""
        if duration_us:
            self._segment_durations_us.append(duration_us)
            self._breakpoint_levels_mhz.append(target_levels_mhz)
            self._segment_phases_rad.append(self._current_phase_rad)


def _resolve_positions(
    device: Device, arguments: BuilderArguments
) -> tuple[tuple[float, ...], ...]:
    """Return the atom positions from `positions_um`, from `traps`, or the single-atom default."""
    if arguments.traps is None and arguments.positions_um is not None:
        return arguments.positions_um
    if arguments.traps is None:
        return (min(device.traps_um or [(0.0, 0.0)], key=lambda trap: math.hypot(*trap)),)
    traps = device.traps_um or ()
    if not traps:
        raise InputError(
            f"traps requires a device with traps_um, but {device.name} has none. "
            "Pass positions_um instead."
        )
    if arguments.positions_um is not None:
        raise InputError("traps cannot be combined with positions_um. Pass only one of them.")
    if invalid_indices := [index for index in arguments.traps if not 0 <= index < len(traps)]:
        raise InputError(
            f"Trap index {invalid_indices[0]} is out of range. "
            f"Use 0 to {len(traps) - 1} in `traps`."
        )
    return tuple(traps[index] for index in arguments.traps)
