"""Conversion of an encoding and a protocol to device waveforms."""

import math

import numpy as np

from rydctl.common.arrays import Floats
from rydctl.common.errors import InputError
from rydctl.problems.problem import Problem
from rydctl.sequences.device import ChannelLimits, Device
from rydctl.sequences.encoding import Encoding
from rydctl.sequences.protocol import Protocol, build_spline_basis
from rydctl.sequences.sequence import CompiledWith, LightShift, Sequence

# Time steps that sample a spline. More steps reduce the interpolation error but enlarge the file.
_MIN_TIME_STEP_COUNT = 200
# Keeps the resolution per spline segment when there are many control points.
_TIME_STEPS_PER_CONTROL_POINT = 12


def realize_sequence(
    problem: Problem,
    encoding: Encoding,
    protocol: Protocol,
    device: Device,
    compiled_with: CompiledWith | None = None,
) -> Sequence:
    """Build the sequence for `protocol` and `encoding` on `device`.

    If the light shifts must end at 0, a ramp-down follows the sweep and adds to the duration.
    Raises `LimitError` if a limit is violated, and `InputError` if `device` has too few channels or
    `compute_sample_times` rejects the duration.
    """
    times_us = compute_sample_times(protocol, device)
    rabi_mhz, sweep = sample_protocol(protocol, times_us)
    detuning_mhz = np.full(len(times_us), protocol.detuning_offset_mhz)
    channels = iter(device.channels)
    patterns, envelopes = [], []
    time_advances_us = iter(protocol.light_shift_leads_us)
    for sweep_factor, detunings_mhz in (
        (np.maximum(sweep, 0), np.array(encoding.final_detunings_mhz)),
        (np.maximum(-sweep, 0), -np.array(encoding.start_detunings_mhz)),
    ):
        baseline_mhz = float(detunings_mhz[0])
        if range_mhz := float(np.ptp(detunings_mhz)):
            channel = next(channels, None)
            if channel is None:
                raise InputError(
                    "The encoding requires more light-shift channels than the "
                    f"{len(device.channels)} of {device.name}: one each for final_detunings_mhz "
                    "and start_detunings_mhz, if they vary between atoms. "
                    "Compile the problem for this device."
                )
            baseline_mhz = compute_baseline_detuning(detunings_mhz, channel)
            patterns.append(np.abs(detunings_mhz - baseline_mhz) / range_mhz)
            advanced_factor = np.interp(
                times_us + next(time_advances_us, 0.0), times_us, sweep_factor
            )
            advanced_factor[0] = sweep_factor[0] if channel.zero_at_ends else advanced_factor[0]
            envelopes.append(channel.sign * range_mhz * advanced_factor)
        detuning_mhz += baseline_mhz * sweep_factor
    if envelopes and device.channels[0].zero_at_ends:
        # At Ω = 0 the Hamiltonian is diagonal, so this ramp does not change the probabilities.
        times_us = np.append(
            times_us,
            round(times_us[-1] + compute_ramp_down_time_us(abs(envelopes[0][-1]), device), 9),
        )
        rabi_mhz = np.append(rabi_mhz, 0.0)
        detuning_mhz = np.append(detuning_mhz, detuning_mhz[-1])
        envelopes = [np.append(envelope, 0.0) for envelope in envelopes]
    return Sequence(
        device=device,
        labels=problem.labels + encoding.ancillas,
        positions_um=encoding.positions_um,
        times_us=tuple(times_us.tolist()),
        rabi_mhz=tuple(rabi_mhz.tolist()),
        detuning_mhz=tuple(detuning_mhz.tolist()),
        light_shifts=tuple(
            LightShift(pattern=pattern.tolist(), envelope_mhz=(envelope + 0.0).tolist())
            for pattern, envelope in zip(patterns, envelopes, strict=True)
        ),
        problem=problem,
        encoding=encoding,
        protocol=protocol,
        compiled_with=compiled_with,
    )


def replace_protocol(sequence: Sequence, protocol: Protocol) -> Sequence:
    """Rebuild a compiled `sequence` with another `protocol`."""
    problem, encoding, _ = sequence.require_origin()
    return realize_sequence(problem, encoding, protocol, sequence.device, sequence.compiled_with)


def require_consistent_protocol(sequence: Sequence) -> tuple[Problem, Encoding, Protocol]:
    """Return the problem, encoding and protocol of a compiled `sequence`.

    Raises `InputError` if any is missing, if `phase_rad` is set, or if the waveforms differ from
    those of the protocol.
    """
    problem, encoding, protocol = sequence.require_origin()
    rebuilt = realize_sequence(problem, encoding, protocol, sequence.device)
    is_edited = rebuilt.times_us != sequence.times_us or sequence.phase_rad is not None
    if is_edited or not (
        np.allclose(rebuilt.rabi_mhz, sequence.rabi_mhz)
        and np.allclose(rebuilt.atom_detunings_mhz(), sequence.atom_detunings_mhz())
    ):
        if rebuilt.times_us != sequence.times_us:
            field_name = "times_us"
        elif sequence.phase_rad is not None:
            field_name = "phase_rad"
        elif not np.allclose(rebuilt.rabi_mhz, sequence.rabi_mhz):
            field_name = "rabi_mhz"
        else:
            field_name = "detuning_mhz or light_shifts"
        raise InputError(
            f"The waveforms of this sequence differ from its protocol in {field_name}, and tuning "
            "would discard them. Make the change in a protocol file and compile with --protocol."
        )
    return problem, encoding, protocol


def compute_baseline_detuning(detunings_mhz: Floats, channel: ChannelLimits) -> float:
    """Return the global detuning δ in MHz to which `channel` adds its shifts.

    A channel shifts in one direction only. δ is therefore the minimum of `detunings_mhz` if the
    channel raises the detuning, and the maximum if it lowers it.
    """
    return float(detunings_mhz.min() if channel.sign > 0 else detunings_mhz.max())


def compute_sample_times(protocol: Protocol, device: Device) -> Floats:
    """Return near-uniform times in µs on the device clock, dense enough to resolve the splines.

    The device's `min_step_ns` limits the density. Raises `InputError` if the duration is not a
    multiple of the clock period, or is shorter than two minimum steps.
    """
    clock_cycles = protocol.duration_us * 1e3 / device.clock_ns
    if abs(clock_cycles - round(clock_cycles)) > 1e-6:
        nearest_valid_us = max(round(clock_cycles), 1) * device.clock_ns / 1e3
        raise InputError(
            f"A duration of {protocol.duration_us:.9g} µs is not a multiple of the "
            f"{device.clock_ns} ns clock period of {device.name}. "
            f"Use {nearest_valid_us:g} µs for duration_us."
        )
    target_step_count = max(
        _MIN_TIME_STEP_COUNT,
        _TIME_STEPS_PER_CONTROL_POINT * max(len(protocol.sweep), len(protocol.rabi_mhz)),
    )
    step_count = min(
        target_step_count,
        round(clock_cycles) // _count_clock_cycles(device.min_step_ns or 1, device),
    )
    if step_count < 2:
        raise InputError(
            f"A duration of {protocol.duration_us:g} µs is too short for a pulse on "
            f"{device.name}, which requires at least {2 * device.step_us():g} µs for duration_us. "
            "Lengthen it; the unit is microseconds."
        )
    return np.asarray(
        (np.arange(step_count + 1) * round(clock_cycles) // step_count) * device.clock_ns / 1e3
    )


def sample_protocol(protocol: Protocol, times_us: Floats) -> tuple[Floats, Floats]:
    """Return Ω in MHz and Δ_G at `times_us`, whose last entry is the end of the sweep."""
    normalized_times = times_us / times_us[-1]
    rabi_mhz = build_spline_basis(len(protocol.rabi_mhz), normalized_times) @ protocol.rabi_mhz
    sweep = build_spline_basis(len(protocol.sweep), normalized_times) @ protocol.sweep
    rabi_mhz[[0, -1]] = 0.0
    sweep[-1] = 1.0
    return np.maximum(rabi_mhz, 0.0), sweep


def compute_ramp_down_time_us(shift_mhz: float, device: Device) -> float:
    """Return the time in µs to ramp the envelope of channel 0 from `shift_mhz` to 0.

    Return 0 if `device` has no channel, or if channel 0 does not set `zero_at_ends`.
    """
    if not device.channels or not device.channels[0].zero_at_ends:
        return 0.0
    slew_limits = (device.max_slew_mhz_per_us, device.channels[0].max_slew_mhz_per_us)
    slew_time_ns = max((1e3 * shift_mhz / limit for limit in slew_limits if limit), default=0.0)
    return (
        _count_clock_cycles(max(slew_time_ns, device.min_step_ns or 1), device)
        * device.clock_ns
        / 1e3
    )


def _count_clock_cycles(duration_ns: float, device: Device) -> int:
    return math.ceil(duration_ns / device.clock_ns)


def compute_sweep_duration_us(duration_us: float, encoding: Encoding, device: Device) -> float:
    """Return `duration_us` minus the time reserved for the final light-shift ramp-down.

    No time is reserved if the final detunings are uniform, or if channel 0 need not end at 0.
    """
    final_detunings_mhz = encoding.final_detunings_mhz
    max_shift_mhz = max(map(abs, final_detunings_mhz)) * (2 if min(final_detunings_mhz) < 0 else 1)
    return (
        round(duration_us - compute_ramp_down_time_us(max_shift_mhz, device), 9)
        if np.ptp(final_detunings_mhz)
        else duration_us
    )


def convert_light_shift_signs(sequence: Sequence, device: Device) -> Sequence:
    """Return a sequence with the same Δ_j(t) whose light shifts have the signs of `device`.

    A light shift a·h with the wrong sign is replaced by −a·(max h − h), and a·max h is added to δ.
    The result has no `protocol`, and its device is `device` with the sequence's C6.

    Return `sequence` itself if all signs match. Raise `LimitError` if the result violates the
    limits of `device`.
    """
    detuning_mhz = np.array(sequence.detuning_mhz)
    shifts = list(sequence.light_shifts)
    for index, (shift, channel) in enumerate(zip(shifts, device.channels, strict=False)):
        pattern, envelope = np.array(shift.pattern), np.array(shift.envelope_mhz)
        if (channel.sign * envelope < 0).any():
            detuning_mhz += pattern.max() * envelope
            shifts[index] = LightShift(
                pattern=(pattern.max() - pattern).tolist(), envelope_mhz=(0.0 - envelope).tolist()
            )
    if tuple(shifts) == sequence.light_shifts:
        return sequence
    return sequence.replace(
        device=device.replace(c6_ghz_um6=sequence.device.c6_ghz_um6),
        detuning_mhz=detuning_mhz.tolist(),
        light_shifts=shifts,
        protocol=None,
    )
