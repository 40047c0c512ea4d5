"""Apply the parameter values of a scan point to an existing sequence."""

import re

import numpy as np

from rydctl.common.errors import InputError
from rydctl.sequences.realization import (
    compute_sweep_duration_us,
    replace_protocol,
    require_consistent_protocol,
)
from rydctl.sequences.sequence import Sequence

_GENERIC_PARAMETER_NAMES = ("duration_us", "rabi_scale", "detuning_offset_mhz", "light_shift_scale")
_CONTROL_POINT_PATTERN = re.compile(r"(rabi|sweep)_(\d+)")


def apply_scan_point(initial_sequence: Sequence, point: dict[str, float]) -> Sequence:
    """Return `initial_sequence` with the parameter values of `point` applied.

    `duration_us` is rounded to the device's clock, and the result has no `protocol` if `point` sets
    a scale or an offset. A point outside the device limits raises `LimitError`; it is never clipped
    to them. An unknown name or a non-positive duration raises `InputError`.
    """
    if point.get("duration_us", 1.0) <= 0:
        raise InputError(
            f"duration_us must be greater than 0, got {point['duration_us']:g}. "
            "Start the scan at a positive duration."
        )
    device = initial_sequence.device
    control_points = {
        name: value for name, value in point.items() if name not in _GENERIC_PARAMETER_NAMES
    }
    duration_us = point.get("duration_us", initial_sequence.duration_us) + device.clock_ns / 2e3
    duration_us = device.on_clock_us(duration_us)
    if control_points or (initial_sequence.protocol and "duration_us" in point):
        initial_sequence = _apply_protocol_parameters(
            initial_sequence, control_points, duration_us if "duration_us" in point else None
        )
    elif "duration_us" in point:
        clock_cycles = (
            np.array(initial_sequence.times_us)
            * duration_us
            / initial_sequence.duration_us
            * 1e3
            / device.clock_ns
        )
        initial_sequence = initial_sequence.replace(
            times_us=(clock_cycles.round() * device.clock_ns / 1e3).tolist()
        )
    if not point.keys() & set(_GENERIC_PARAMETER_NAMES[1:]):
        return initial_sequence
    light_shift_scale = point.get("light_shift_scale", 1.0)
    return initial_sequence.replace(
        rabi_mhz=[point.get("rabi_scale", 1.0) * value for value in initial_sequence.rabi_mhz],
        detuning_mhz=[
            point.get("detuning_offset_mhz", 0.0) + detuning_mhz
            for detuning_mhz in initial_sequence.detuning_mhz
        ],
        light_shifts=[
            light_shift.replace(
                envelope_mhz=[light_shift_scale * value for value in light_shift.envelope_mhz]
            )
            for light_shift in initial_sequence.light_shifts
        ],
        protocol=None,
    )


def _apply_protocol_parameters(
    initial_sequence: Sequence, control_points: dict[str, float], duration_us: float | None
) -> Sequence:
    """Return `initial_sequence` rebuilt with `control_points` and, unless None, `duration_us`."""
    splines = (
        {"rabi": [], "sweep": []}
        if initial_sequence.protocol is None
        else {
            "rabi": list(initial_sequence.protocol.rabi_mhz),
            "sweep": list(initial_sequence.protocol.sweep),
        }
    )
    for name, value in control_points.items():
        match = _CONTROL_POINT_PATTERN.fullmatch(name)
        if not match or int(match[2]) >= len(splines[match[1]]):
            name_ranges = [
                f"{prefix}_0 to {prefix}_{len(spline) - 1}"
                for prefix, spline in splines.items()
                if spline
            ]
            raise InputError(
                f"Unknown scan parameter {name!r}. "
                f"Choose from {', '.join((*_GENERIC_PARAMETER_NAMES, *name_ranges))}."
            )
        splines[match[1]][int(match[2])] = value
    _, encoding, protocol = require_consistent_protocol(initial_sequence)
    if duration_us is not None:
        protocol = protocol.replace(
            duration_us=compute_sweep_duration_us(duration_us, encoding, initial_sequence.device)
        )
    return replace_protocol(
        initial_sequence, protocol.replace(rabi_mhz=splines["rabi"], sweep=splines["sweep"])
    )
