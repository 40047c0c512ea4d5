"""Bounds on control points that keep a protocol within the device limits by construction.

A B-spline stays within the range of its control points, and its slope never exceeds that of its
control polygon.
"""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from rydctl.common.arrays import Floats
from rydctl.common.errors import LimitError
from rydctl.sequences.device import ChannelLimits, Device
from rydctl.sequences.encoding import Encoding
from rydctl.sequences.protocol import Protocol, build_spline_basis, compute_greville_abscissae
from rydctl.sequences.realization import compute_baseline_detuning, replace_protocol
from rydctl.sequences.sequence import Sequence

# Fraction of each limit that is used, so waveforms stay valid after other tools resample and round.
LIMIT_SAFETY_FACTOR = 0.998
# Upper bound on the dimensionless Δ_G(0), which a protocol requires to be strictly negative.
MAX_INITIAL_SWEEP = -0.02
# Factor on the minimum mean Ω, to allow for the final ramp-down, during which Ω is 0.
_MEAN_RABI_MARGIN = 1.1


@dataclass(frozen=True)
class ScalingLimits:
    """The maximum scale factor on a set of detunings, and its maximum rate of change per µs."""

    max_factor: float
    max_slope_per_us: float


def _compute_scaling_limits(
    detunings_mhz: Floats, channel: ChannelLimits | None, device: Device, offset_mhz: float = 0.0
) -> ScalingLimits:
    """Return the maximum scale factor on `detunings_mhz`, and its maximum rate of change.

    The limits of `device` apply, and those of `channel` unless it is None. |`offset_mhz`| of the
    detuning range is reserved, and both results are multiplied by `LIMIT_SAFETY_FACTOR`.
    """
    max_detuning_mhz = float(np.abs(detunings_mhz).max())
    max_factors = [_compute_max_factor(device.max_detuning_mhz - abs(offset_mhz), max_detuning_mhz)]
    max_slopes_per_us = [_compute_max_factor(device.max_slew_mhz_per_us, max_detuning_mhz)]
    if channel is not None:
        shifts_mhz = np.abs(detunings_mhz - compute_baseline_detuning(detunings_mhz, channel))
        max_factors.append(_compute_max_factor(channel.max_shift_mhz, shifts_mhz.max()))
        max_factors.append(_compute_max_factor(channel.max_total_shift_mhz, shifts_mhz.sum()))
        max_slopes_per_us.append(_compute_max_factor(channel.max_slew_mhz_per_us, shifts_mhz.max()))
    return ScalingLimits(
        LIMIT_SAFETY_FACTOR * min(max_factors), LIMIT_SAFETY_FACTOR * min(max_slopes_per_us)
    )


def compute_final_scaling_limits(final_detunings_mhz: Floats, device: Device) -> ScalingLimits:
    """Return the scaling limits of the final detunings, which use the first channel."""
    return _compute_scaling_limits(
        final_detunings_mhz, device.channels[0] if device.channels else None, device
    )


def _compute_max_factor(limit: float | None, magnitude: float) -> float:
    return limit / magnitude if limit is not None and magnitude > 0 else math.inf


def compute_sweep_bounds(
    encoding: Encoding, device: Device, offset_mhz: float = 0.0
) -> tuple[float, float, float]:
    """Return the minimum and maximum of the sweep Δ_G, and its maximum slope per µs.

    |`offset_mhz`| of the detuning range is reserved for the detuning offset. A bound is infinite if
    no limit applies.
    """
    channels = iter(device.channels)
    final_limits, initial_limits = (
        _compute_scaling_limits(
            detunings_mhz,
            next(channels, None) if np.ptp(detunings_mhz) else None,
            device,
            offset_mhz,
        )
        for detunings_mhz in (
            np.array(encoding.final_detunings_mhz),
            -np.array(encoding.start_detunings_mhz),
        )
    )
    return (
        -initial_limits.max_factor,
        final_limits.max_factor,
        min(final_limits.max_slope_per_us, initial_limits.max_slope_per_us),
    )


def project_protocol(
    rabi_mhz: ArrayLike,
    sweep: ArrayLike,
    offset_mhz: float,
    template_protocol: Protocol,
    encoding: Encoding,
    device: Device,
) -> Protocol:
    """Return `template_protocol` with the given control points projected onto the device limits.

    `offset_mhz` is clipped too, and the endpoints are set to the values that `Protocol` requires.
    Raises `LimitError` if the duration is too short for any sweep. Use it only for optimiser
    proposals: a user's values must be rejected, not silently changed.
    """
    max_final_detuning_mhz = max(map(abs, encoding.final_detunings_mhz))
    max_offset_mhz = min(
        device.max_detuning_mhz * LIMIT_SAFETY_FACTOR - max_final_detuning_mhz,
        device.max_detuning_mhz / 2,
    )
    clipped_offset_mhz = float(
        np.clip(offset_mhz, -max(max_offset_mhz, 0.0), max(max_offset_mhz, 0.0))
    )

    rabi_points_mhz = np.clip(
        np.array(rabi_mhz, dtype=np.float64), 0.0, LIMIT_SAFETY_FACTOR * device.max_rabi_mhz
    )
    max_rabi_slew = LIMIT_SAFETY_FACTOR * (device.max_rabi_slew_mhz_per_us or math.inf)
    rabi_points_mhz[[0, -1]] = 0.0
    if device.min_mean_rabi_mhz:
        rabi_points_mhz = _enforce_min_mean_rabi(
            rabi_points_mhz, _MEAN_RABI_MARGIN * device.min_mean_rabi_mhz, device.max_rabi_mhz
        )
    rabi_points_mhz = _limit_slope(rabi_points_mhz, max_rabi_slew * template_protocol.duration_us)

    min_sweep, max_sweep, max_sweep_slope = compute_sweep_bounds(
        encoding, device, clipped_offset_mhz
    )
    sweep_points = np.clip(np.array(sweep, dtype=np.float64), min_sweep, max(max_sweep, 1.0))
    sweep_points[0], sweep_points[-1] = min(sweep_points[0], MAX_INITIAL_SWEEP), 1.0
    sweep_points[0] = max(sweep_points[0], 1.0 - max_sweep_slope * template_protocol.duration_us)
    if sweep_points[0] >= 0:
        raise LimitError(
            f"{device.name} cannot sweep the detunings from below 0 to "
            f"{max_final_detuning_mhz:.3g} MHz in {template_protocol.duration_us:g} µs. "
            f"Its slew-rate limits require more than {1 / max_sweep_slope:.3g} µs. "
            "Increase duration_us, or decrease energy_scale_mhz."
        )
    sweep_points = _limit_slope(sweep_points, max_sweep_slope * template_protocol.duration_us)
    return template_protocol.replace(
        rabi_mhz=rabi_points_mhz.tolist(),
        sweep=sweep_points.tolist(),
        detuning_offset_mhz=clipped_offset_mhz,
    )


def _enforce_min_mean_rabi(rabi_mhz: Floats, min_mean_mhz: float, max_rabi_mhz: float) -> Floats:
    """Return the control points `rabi_mhz`, increased so that Ω averages at least `min_mean_mhz`.

    The endpoints are unchanged. No point is increased beyond `LIMIT_SAFETY_FACTOR`·`max_rabi_mhz`,
    so the mean can remain below the target.
    """
    basis_weights = build_spline_basis(len(rabi_mhz), np.linspace(0.0, 1.0, 201)).mean(axis=0)
    headroom_mhz = np.pad(LIMIT_SAFETY_FACTOR * max_rabi_mhz - rabi_mhz[1:-1], 1)
    deficit_mhz = min_mean_mhz - basis_weights @ rabi_mhz
    return (
        rabi_mhz + min(float(deficit_mhz / (basis_weights @ headroom_mhz)), 1.0) * headroom_mhz
        if deficit_mhz > 0
        else rabi_mhz
    )


def _limit_slope(control_points: Floats, max_slope: float) -> Floats:
    """Return `control_points`, clipped so that their polygon's slope is at most `max_slope`.

    The slope is per unit of normalised time. The endpoints are unchanged.
    """
    if math.isinf(max_slope):
        return control_points
    abscissae = compute_greville_abscissae(len(control_points))
    clipped_points = np.clip(
        control_points,
        control_points[0] - max_slope * abscissae,
        control_points[0] + max_slope * abscissae,
    )
    clipped_points[-1] = control_points[-1]
    for i in range(len(control_points) - 2, 0, -1):
        max_change = max_slope * (abscissae[i + 1] - abscissae[i])
        clipped_points[i] = min(
            max(clipped_points[i], clipped_points[i + 1] - max_change),
            clipped_points[i + 1] + max_change,
        )
    return clipped_points


def replace_control_points(
    sequence: Sequence, rabi_mhz: ArrayLike, sweep: ArrayLike, offset_mhz: float
) -> Sequence:
    """Return `sequence` with new control points and offset, projected onto the device limits.

    The encoding and the sweep duration are unchanged.
    """
    _, encoding, template_protocol = sequence.require_origin()
    protocol = project_protocol(
        rabi_mhz, sweep, offset_mhz, template_protocol, encoding, sequence.device
    )
    return replace_protocol(sequence, protocol)


def rescale_duration(sequence: Sequence, duration_us: float) -> Sequence:
    """Return `sequence` with its pulses rescaled to `duration_us` and projected onto the limits."""
    _, encoding, original_protocol = sequence.require_origin()
    template_protocol = original_protocol.replace(duration_us=duration_us)
    device = sequence.device
    offset_mhz = original_protocol.detuning_offset_mhz
    protocol = project_protocol(
        original_protocol.rabi_mhz,
        original_protocol.sweep,
        offset_mhz,
        template_protocol,
        encoding,
        device,
    )
    return replace_protocol(sequence, protocol)
