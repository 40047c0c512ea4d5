"""Converts a sequence to a Pulser sequence with the same Hamiltonian."""

from functools import lru_cache
from itertools import pairwise
from typing import Any

import numpy as np
import pulser

from rydctl.common.arguments import validate_argument_types
from rydctl.common.arrays import Floats
from rydctl.common.display import format_count
from rydctl.common.errors import LimitError, emit_warning
from rydctl.common.units import RAD_PER_US_PER_MHZ
from rydctl.interop.conversion import is_compiled_for_device, warn_if_flipped
from rydctl.interop.pulser.device import (
    BUILT_IN_DEVICES,
    PulserDevice,
    build_virtual_device,
    find_global_channel_id,
    get_c6_ghz_um6,
    load_pulser_device,
    select_dmm_ids,
)
from rydctl.sequences.phase import find_phase_jumps
from rydctl.sequences.sequence import Sequence
from rydctl.sequences.traps import TRAP_TOLERANCE_UM, find_nearest_traps

# Pulser rounds coordinates, weights and detunings to this many decimals.
_PULSER_DECIMAL_COUNT = 6


@validate_argument_types
def to_pulser(sequence: Sequence, device: PulserDevice | None = None) -> pulser.Sequence:
    """Convert a sequence to a Pulser sequence.

    Args:
        sequence: the `Sequence` to convert.
        device: a Pulser device, its name or its JSON file. The default is the Pulser device that
            the sequence was compiled for, or else a virtual device. On any device other than the
            sequence's, coordinates are scaled to preserve the interactions.

    Returns:
        A `pulser.Sequence`, with the labels as qubit ids and the atoms in its `register`.

    Raises:
        LimitError: if the sequence violates a limit of that device.
    """
    pulser_sequence = build_pulser_sequence(sequence, device)
    warn_if_flipped(sequence)
    return pulser_sequence


def build_pulser_sequence(sequence: Sequence, device: PulserDevice | None) -> pulser.Sequence:
    """Convert `sequence` as `to_pulser` does, without the warning about flipped atoms."""
    if device is None:
        device = BUILT_IN_DEVICES.get(sequence.device.name) or build_virtual_device(sequence)
    device = load_pulser_device(device)
    try:
        pulser_sequence = pulser.Sequence(_build_register(sequence, device), device)
        _add_pulses(pulser_sequence, sequence)
    except (ValueError, RuntimeError) as error:
        invalid_labels = set(np.array(getattr(error, "invalid", []), dtype=object).ravel())
        atom_labels = tuple(label for label in sequence.labels if label in invalid_labels)
        raise _build_limit_error(sequence, device, str(error), atom_labels) from None
    # Pulser may silently delay a pulse or round its duration.
    if (pulser_duration_ns := pulser_sequence.get_duration()) != _compute_duration_ns(sequence):
        raise _build_limit_error(
            sequence,
            device,
            f"Pulser would change its duration to {pulser_duration_ns} ns "
            f"from {_compute_duration_ns(sequence)} ns.",
        )
    pulser_sequence.measure("ground-rydberg")
    return pulser_sequence


def compute_coordinate_scale(sequence: Sequence, device: PulserDevice) -> float:
    """Return the factor on positions that preserves the interactions with the C6 of `device`.

    It is 1 on the device that the sequence was compiled for, even if calibration has changed C6.
    """
    c6 = get_c6_ghz_um6(device)
    if is_compiled_for_device(sequence, device.name, c6):
        return 1.0
    return float((c6 / sequence.device.c6_ghz_um6) ** (1 / 6))


def _build_limit_error(
    sequence: Sequence, device: PulserDevice, cause: str, atom_labels: tuple[str, ...] = ()
) -> LimitError:
    """Return a `LimitError` that reports `cause` with a hint on recompiling."""
    hint = (
        "Recompile with another duration or energy scale, or change the pulses."
        if sequence.device.name == device.name
        else f"It was compiled for {sequence.device.name}: compile it for {device.name}."
    )
    cause = cause.rstrip(".")
    return LimitError(f"{device.name} cannot run this sequence: {cause}. {hint}", atom_labels)


def _build_register(sequence: Sequence, device: PulserDevice) -> Any:
    """Return the Pulser register at the scaled positions, in 2D if every z is 0."""
    positions_um = np.array(sequence.positions_um) * compute_coordinate_scale(sequence, device)
    if positions_um.shape[1] == 3 and not positions_um[:, 2].any():
        positions_um = positions_um[:, :2]
    return _build_cached_register(
        sequence.labels,
        tuple(map(tuple, positions_um.round(_PULSER_DECIMAL_COUNT).tolist())),
        device,
    )


# Pulser takes a second to generate a trap layout, and a closed loop needs the same one every job.
@lru_cache(maxsize=4)
def _build_cached_register(
    labels: tuple[str, ...], coordinates_um: tuple[tuple[float, ...], ...], device: PulserDevice
) -> Any:
    """Build and validate a register. If a layout is required, prefer a calibrated one."""
    positions = np.array(coordinates_um)
    register_class = pulser.Register if positions.shape[1] == 2 else pulser.Register3D
    register = register_class(dict(zip(labels, positions, strict=True)))
    needs_layout = device.requires_layout and isinstance(device, pulser.devices.Device)
    layout_error = None
    for layout in device.pre_calibrated_layouts if needs_layout else ():
        trap_indices, distances_um = find_nearest_traps(layout.coords, positions)
        if distances_um.max() <= TRAP_TOLERANCE_UM:
            try:
                layout_register = layout.define_register(*trap_indices.tolist(), qubit_ids=labels)
                device.validate_register(layout_register)
                return layout_register
            except ValueError as error:
                layout_error = error
    device.validate_register(register)
    if not needs_layout:
        return register
    if not device.accepts_new_layouts or register_class is pulser.Register3D:
        raise layout_error or LimitError(
            f"{device.name} cannot run this sequence: the atoms must lie on the traps of one of "
            "its calibrated layouts. Compile it for the result of rydctl.device_from_pulser on "
            "this device, which lists those traps."
        )
    return register.with_automatic_layout(device)


def _compute_duration_ns(sequence: Sequence) -> int:
    return round(1e3 * sequence.duration_us)


def _sample_waveform(sequence: Sequence, values_mhz: Any) -> Floats:
    """Sample `values_mhz` at the start of each nanosecond, in rad/µs.

    Pulser's emulator interpolates between these samples, which reproduces the waveform. Hardware
    holds each sample, which only adds a delay of 0.5 ns. Midpoint samples would truncate the start
    of a fast pulse in the emulator.
    """
    knots_ns = np.rint(1e3 * np.array(sequence.times_us))
    values = np.interp(np.arange(_compute_duration_ns(sequence)), knots_ns, values_mhz)
    return np.asarray(RAD_PER_US_PER_MHZ * values)


def _build_waveform(samples: Floats, limit: float | None = None) -> Any:
    """Return a `CustomWaveform`, clipped so that rounding cannot push a sample beyond `limit`.

    Samples that really exceed `limit` are left unchanged, so that Pulser rejects them.
    """
    if limit and np.abs(samples).max() <= abs(limit) * (1 + 1e-8):
        clip_bound = abs(limit) - 10.0**-_PULSER_DECIMAL_COUNT
        samples = samples.clip(-clip_bound, clip_bound)
    return pulser.CustomWaveform(samples + 0.0)


def _add_pulses(pulser_sequence: Any, sequence: Sequence) -> None:
    """Add the global pulses and the light shifts of `sequence` to `pulser_sequence`."""
    device = pulser_sequence.device
    detuning = _sample_waveform(sequence, sequence.detuning_mhz)
    shifts = []
    for shift in sequence.light_shifts:
        pattern, envelope = np.array(shift.pattern), _sample_waveform(sequence, shift.envelope_mhz)
        if envelope.max() > 0 or not np.ptp(pattern):
            # DMM shifts are negative: add the maximum shift globally, and subtract the complement.
            detuning = detuning + envelope * pattern.max()
            pattern, envelope = pattern.max() - pattern, -envelope
        if (pattern := pattern.round(_PULSER_DECIMAL_COUNT)).any() and envelope.any():
            shifts.append((pattern, envelope))

    drive_id = find_global_channel_id(device)
    drive = device.channels[drive_id]
    _validate_clock_alignment(drive, len(detuning))
    pulser_sequence.declare_channel("global", drive_id)
    if pulser_sequence.register.dimensionality == 3:
        _add_local_shifts(pulser_sequence, shifts)
    else:
        detuning = detuning + _add_dmm_shifts(pulser_sequence, shifts)
    rabi = _sample_waveform(sequence, sequence.rabi_mhz).clip(min=0.0)
    start_indices = [0, *find_phase_jumps(sequence.phase_rad)]
    edges_ns = [round(1e3 * sequence.times_us[index]) for index in (*start_indices, -1)]
    for index, (start_ns, end_ns) in zip(start_indices, pairwise(edges_ns), strict=True):
        _validate_clock_alignment(drive, end_ns - start_ns)
        pulse = pulser.Pulse(
            _build_waveform(rabi[start_ns:end_ns], drive.max_amp),
            _build_waveform(detuning[start_ns:end_ns], drive.max_abs_detuning),
            sequence.phase_rad[index] if sequence.phase_rad else 0.0,
        )
        pulser_sequence.add(pulse, "global", protocol="no-delay")
    _warn_on_short_phase_gaps(rabi, edges_ns[1:-1], drive.phase_jump_time, device.name)


def _warn_on_short_phase_gaps(
    rabi_samples: Floats, jump_times_ns: list[int], min_gap_ns: int, device_name: str
) -> None:
    """Warn if Ω is zero for less than `min_gap_ns` around a phase jump. Warn at most once.

    `rabi_samples` has one value per nanosecond. Pulser would normally insert a settling delay at
    such a jump, which would change the dynamics.
    """
    nonzero_indices = np.flatnonzero(rabi_samples)
    for jump_time_ns, next_index in zip(
        jump_times_ns, np.searchsorted(nonzero_indices, jump_times_ns), strict=True
    ):
        if (
            0 < next_index < len(nonzero_indices)
            and (gap_ns := nonzero_indices[next_index] - nonzero_indices[next_index - 1] - 1)
            < min_gap_ns
        ):
            emit_warning(
                f"The drive is off for {gap_ns} ns at the phase jump at {jump_time_ns} ns, but "
                f"{device_name} requires {min_gap_ns} ns to change the phase. The timing is "
                "unchanged; add a longer delay there."
            )
            return


def _validate_clock_alignment(channel: Any, duration_ns: int) -> None:
    if duration_ns % channel.clock_period:
        raise ValueError(
            f"{duration_ns} ns is not a multiple of the {channel.clock_period} ns clock period"
        )


def _add_dmm_shifts(pulser_sequence: Any, shifts: list[tuple[Floats, Floats]]) -> Floats | float:
    """Add each (pattern, envelope) of `shifts` to `pulser_sequence` on a DMM channel.

    A pattern has one weight per atom, and an envelope one sample per ns in rad/µs. A uniform offset
    is added to the weights if the DMM's `min_avg_abs_detuning` requires it. Return the global
    detuning samples that cancel these offsets, or 0.0 if there are none.
    """
    dmm_ids = select_dmm_ids(pulser_sequence.device, len(shifts))
    if len(dmm_ids) < len(shifts):
        raise ValueError(
            f"it requires {format_count(len(shifts), 'DMM')}, but the device has {len(dmm_ids)}"
        )
    compensation: Floats | float = 0.0
    for dmm_id, (pattern, envelope) in zip(dmm_ids, shifts, strict=True):
        dmm = pulser_sequence.device.dmm_channels[dmm_id]
        _validate_clock_alignment(dmm, len(envelope))
        delay_ns = min(int(np.flatnonzero(envelope)[0]), len(envelope) - dmm.min_duration)
        delay_ns -= delay_ns % dmm.clock_period
        delay_ns = delay_ns if delay_ns >= dmm.min_duration else 0
        # Hardware rejects a non-zero mean shift below `min_avg_abs_detuning`. A uniform weight
        # offset, compensated by the global detuning, avoids that and preserves every detuning.
        min_weight = 1.001 * dmm.min_avg_abs_detuning / np.abs(envelope[delay_ns:]).mean()
        if pattern[pattern > 0].min() < min_weight:
            weight_offset = min_weight - pattern.min()
            compensation = compensation - weight_offset * envelope
            pattern, envelope = (
                (pattern + weight_offset) / (1 + weight_offset),
                envelope * (1 + weight_offset),
            )
        weights = dict(zip(pulser_sequence.register.qubit_ids, pattern.tolist(), strict=True))
        pulser_sequence.config_detuning_map(
            pulser_sequence.register.define_detuning_map(weights), dmm_id
        )
        channel = list(pulser_sequence.declared_channels)[-1]
        if delay_ns:
            pulser_sequence.delay(delay_ns, channel)
        pulser_sequence.add_dmm_detuning(
            _build_waveform(envelope[delay_ns:], dmm.bottom_detuning), channel
        )
    return compensation


def _add_local_shifts(pulser_sequence: Any, shifts: list[tuple[Floats, Floats]]) -> None:
    """Add `shifts` on one local channel per atom, because Pulser's JSON has no 3D detuning maps."""
    local_channel_ids = [
        name
        for name, channel in pulser_sequence.device.channels.items()
        if channel.basis == "ground-rydberg" and channel.addressing == "Local"
    ]
    if shifts and not (local_channel_ids and pulser_sequence.device.reusable_channels):
        raise ValueError("light shifts in 3D need a virtual device with a local Rydberg channel")
    for atom_index, label in enumerate(pulser_sequence.register.qubit_ids):
        if atom_shifts := [
            pattern[atom_index] * envelope for pattern, envelope in shifts if pattern[atom_index]
        ]:
            pulser_sequence.declare_channel(
                f"atom_{atom_index}", local_channel_ids[0], initial_target=[label]
            )
            pulse = pulser.Pulse.ConstantAmplitude(
                0.0, _build_waveform(np.sum(atom_shifts, axis=0)), 0.0
            )
            pulser_sequence.add(pulse, f"atom_{atom_index}", protocol="no-delay")
