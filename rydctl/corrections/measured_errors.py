"""Correction of a sequence for measured errors, and the device derating that it requires."""

from itertools import repeat
from typing import NamedTuple

import numpy as np

from rydctl.common.arrays import Floats
from rydctl.common.errors import InputError, LimitError, emit_warning
from rydctl.common.model import Model
from rydctl.corrections.precompensation import compute_time_advances_us, invert_pattern_transfer
from rydctl.sequences.bounds import project_protocol
from rydctl.sequences.device import Device
from rydctl.sequences.realization import (
    realize_sequence,
    require_consistent_protocol,
)
from rydctl.sequences.sequence import LightShift, Sequence
from rydctl.sim.distortion import build_device_distortion

_DERATING_FACTOR = 0.985
"""Factor on the measured gains, which leaves a margin for variation between calibrations."""
# Fractions of the detuning limits, tried in order until the corrected sweep is within the limits.
_BACKTRACKING_FACTORS = (0.99, 0.97, 0.94, 0.9, 0.8, 0.7, 0.6, 0.5)
_CALIBRATION_HINT = "Compile with --calibration (calibration= in Python) to stay within the limits."


class MeasuredErrors(NamedTuple):
    """The device errors to correct.

    `gains` has shape (channels, atoms) and `crosstalk_matrices` (channels, atoms, atoms). Without
    `crosstalk_matrices`, the detuning corrections and the time advances are ignored.
    """

    rabi_scale: float
    offset_mhz: float
    c6_ghz_um6: float
    gains: Floats
    crosstalk_matrices: Floats | None = None
    detuning_corrections_mhz: Floats | float = 0.0
    """The correction to add to each atom's final detuning."""
    time_advances_us: tuple[float, ...] | None = None
    """The time advance of each light-shift channel, or None to leave the timing unchanged."""


def derate_device(device: Device, nominal_device: Device, errors: MeasuredErrors) -> Device:
    """Return `device` with reduced limits that leave headroom to correct `errors`.

    The limits are capped at what `nominal_device` delivers under `errors`, and C6 is set to
    `errors.c6_ghz_um6`. Only the minimum of `errors.gains` is used, so it may have any shape. The
    function is idempotent.
    """
    rabi_fraction = min(_DERATING_FACTOR * errors.rabi_scale, 1.0)
    min_gain = _DERATING_FACTOR * float(errors.gains.min(initial=1.0))
    # To obtain Δ_j at a site with gain g < 1, the requested detuning is Δ_j/g − δ·(1/g − 1).
    detuning_amplification = 2 / min_gain - 1
    detuning_fraction = (
        1 - abs(errors.offset_mhz) / nominal_device.max_detuning_mhz
    ) / detuning_amplification
    channels = tuple(
        _scale_limits(
            channel,
            nominal_channel,
            max_shift_mhz=min_gain,
            max_total_shift_mhz=min_gain,
            max_slew_mhz_per_us=min_gain,
        )
        for channel, nominal_channel in zip(device.channels, nominal_device.channels, strict=True)
    )
    # If rabi_scale > 1, the corrected Ω is lower, and must still reach the device's minimum.
    min_mean_rabi_mhz = (nominal_device.min_mean_rabi_mhz or 0.0) * max(
        errors.rabi_scale / _DERATING_FACTOR, 1.0
    )
    min_mean_rabi_mhz = max(min_mean_rabi_mhz, device.min_mean_rabi_mhz or 0.0)
    return _scale_limits(
        device,
        nominal_device,
        max_rabi_mhz=rabi_fraction,
        max_rabi_slew_mhz_per_us=rabi_fraction,
        max_detuning_mhz=detuning_fraction,
        max_slew_mhz_per_us=1 / detuning_amplification,
    ).replace(
        c6_ghz_um6=errors.c6_ghz_um6, channels=channels, min_mean_rabi_mhz=min_mean_rabi_mhz or None
    )


def _scale_limits[Limits: Model](
    current_limits: Limits, nominal_limits: Limits, **limit_fractions: float
) -> Limits:
    """Return `current_limits` with each named limit capped at a fraction of its nominal value.

    A limit that is None in `nominal_limits` is unchanged.
    """
    limits = {
        name: min(fraction * limit, getattr(current_limits, name) or np.inf)
        for name, fraction in limit_fractions.items()
        if (limit := getattr(nominal_limits, name)) is not None
    }
    return current_limits.replace(**limits)


def correct_sequence(sequence: Sequence, device: Device, errors: MeasuredErrors) -> Sequence:
    """Return the sequence for `device` that reproduces `sequence` when distorted by `errors`.

    If the full correction exceeds the device limits, emit a warning and apply a partial one. It
    limits Ω, reduces the sweep or omits the time advances. Raise `LimitError` if the limits are
    still exceeded. The result has no `protocol`.
    """
    # If C6 differs from the compiled value, scaling the entire Hamiltonian keeps its eigenstates.
    energy_factor = errors.c6_ghz_um6 / sequence.device.c6_ghz_um6
    rabi_mhz = _scale_rabi_within_limits(sequence, device, energy_factor / errors.rabi_scale)
    try:
        return _correct_with_backtracking(sequence, device, errors, energy_factor, rabi_mhz)
    except LimitError:
        if errors.time_advances_us is None:
            raise
    corrected_sequence = _correct_with_backtracking(
        sequence, device, errors._replace(time_advances_us=None), energy_factor, rabi_mhz
    )
    max_advance_us = max(map(abs, errors.time_advances_us), default=0.0)
    emit_warning(
        "Advanced by their measured lags, the light shifts exceed the limits of "
        f"{device.name}, so the lags are not corrected (up to {max_advance_us:g} µs relative to "
        "the global detuning). Use a longer sequence to correct them."
    )
    return corrected_sequence


def _correct_with_backtracking(
    sequence: Sequence,
    device: Device,
    errors: MeasuredErrors,
    energy_factor: float,
    rabi_mhz: Floats,
) -> Sequence:
    """Return the corrected sequence. If it exceeds the device limits, reduce the sweep and warn.

    The sweep is restricted to each of `_BACKTRACKING_FACTORS` in turn. Raise `LimitError` if none
    suffices, or if the sweep must be reduced but `sequence` has no protocol.
    """
    try:
        return _apply_corrections(sequence, device, errors, energy_factor, rabi_mhz)
    except LimitError as error:
        limit_error = LimitError(
            f"{error}\nThese values include the calibration's corrections. {_CALIBRATION_HINT}",
            error.atoms,
        )
    if sequence.protocol is None:
        raise limit_error
    for limit_fraction in _BACKTRACKING_FACTORS:
        try:
            limited_sequence = _limit_sweep(sequence, limit_fraction)
            corrected_sequence = _apply_corrections(
                limited_sequence, device, errors, energy_factor, rabi_mhz
            )
        except InputError:  # Still exceeds the limits, or was edited and has no sweep to reduce.
            continue
        emit_warning(
            f"The corrected sweep exceeds the detuning limits of {device.name}, so it is "
            f"restricted to {limit_fraction:.0%} of them. {_CALIBRATION_HINT}"
        )
        return corrected_sequence
    raise limit_error


def _scale_rabi_within_limits(sequence: Sequence, device: Device, factor: float) -> Floats:
    """Return `sequence.rabi_mhz` times `factor`, limited to the maximum Ω and slew of `device`.

    Warn if a limit applies. Even then, the result is closer to the target at every time than the
    uncorrected Ω.
    """
    target_mhz = factor * np.array(sequence.rabi_mhz)
    max_slew_mhz_per_us = np.abs(np.diff(target_mhz) / np.diff(sequence.times_us)).max()
    slew_ratio = max(max_slew_mhz_per_us / (device.max_rabi_slew_mhz_per_us or np.inf), 1.0)
    rabi_mhz: Floats = np.minimum(target_mhz / slew_ratio, device.max_rabi_mhz)
    if not np.allclose(rabi_mhz, target_mhz):
        slew_detail = (
            f"; slew {max_slew_mhz_per_us:.4g} MHz/µs, max_rabi_slew_mhz_per_us "
            f"{device.max_rabi_slew_mhz_per_us}"
            if slew_ratio > 1
            else ""
        )
        emit_warning(
            f"The corrected Ω exceeds the limits of {device.name}, so it is up to "
            f"{1 - (rabi_mhz[target_mhz > 0] / target_mhz[target_mhz > 0]).min():.1%} below its "
            f"target (peak {target_mhz.max():.4g} MHz, max_rabi_mhz {device.max_rabi_mhz:g}"
            f"{slew_detail}). {_CALIBRATION_HINT}"
        )
    return rabi_mhz


def _apply_corrections(
    sequence: Sequence,
    device: Device,
    errors: MeasuredErrors,
    energy_factor: float,
    rabi_mhz: Floats,
) -> Sequence:
    """Return `sequence` on `device` with `rabi_mhz` and corrected detuning and light shifts.

    `energy_factor` scales the detuning and the envelopes. Raise `LimitError` if the result exceeds
    the device limits.
    """
    light_shifts = []
    times_us = np.array(sequence.times_us)
    detuning_mhz = energy_factor * np.array(sequence.detuning_mhz) - errors.offset_mhz
    # The compiler has precompensated the nominal distortion, which in-place measurements include.
    nominal_distortion = build_device_distortion(
        sequence.device, np.array(sequence.positions_um), len(errors.gains)
    )
    time_advance_pairs = zip(
        errors.time_advances_us or repeat(0.0),
        compute_time_advances_us(nominal_distortion.lags) or repeat(0.0),
        strict=False,
    )
    channels = zip(sequence.light_shifts, errors.gains, strict=False)
    for channel, (shift, gains) in enumerate(channels):
        envelope_mhz = energy_factor * np.array(shift.envelope_mhz)
        target_pattern = np.array(shift.pattern)
        weights = target_pattern / gains
        if errors.crosstalk_matrices is not None and envelope_mhz.any():
            target_pattern = (
                nominal_distortion.compute_transfer_matrices(len(errors.gains), sequence.size)[
                    channel
                ]
                @ target_pattern
            )
            final_envelope_mhz = envelope_mhz[np.flatnonzero(sequence.rabi_mhz).max(initial=0)]
            if channel == 0 and final_envelope_mhz:
                target_pattern = (
                    target_pattern + errors.detuning_corrections_mhz / final_envelope_mhz
                )
            requested_pattern = invert_pattern_transfer(
                target_pattern, np.diag(gains) + errors.crosstalk_matrices[channel], 1
            )
            weights = requested_pattern - requested_pattern.min()
            detuning_mhz = detuning_mhz + requested_pattern.min() * envelope_mhz
            if errors.time_advances_us is not None:
                measured_advance_us, compiled_advance_us = next(time_advance_pairs, (0.0, 0.0))
                advanced_envelope_mhz = np.interp(
                    times_us + measured_advance_us - compiled_advance_us, times_us, envelope_mhz
                )
                envelope_mhz = np.r_[envelope_mhz[0], advanced_envelope_mhz[1:-1], envelope_mhz[-1]]
        max_weight = weights.max() or 1.0
        light_shifts.append(
            LightShift(
                pattern=(weights / max_weight).tolist(),
                envelope_mhz=(max_weight * envelope_mhz).tolist(),
            )
        )
    return sequence.replace(
        device=device,
        rabi_mhz=rabi_mhz.tolist(),
        detuning_mhz=detuning_mhz.tolist(),
        light_shifts=light_shifts,
        protocol=None,
    )


def _limit_sweep(sequence: Sequence, limit_fraction: float) -> Sequence:
    """Return `sequence` with its sweep projected onto `limit_fraction` of the detuning limits.

    The final detunings are kept. Raise `InputError` if the waveforms do not match the protocol.
    """
    problem, encoding, protocol = require_consistent_protocol(sequence)
    device = sequence.device
    channels = tuple(
        _scale_limits(
            channel,
            channel,
            max_shift_mhz=limit_fraction,
            max_total_shift_mhz=limit_fraction,
            max_slew_mhz_per_us=limit_fraction,
        )
        for channel in device.channels
    )
    limited_device = _scale_limits(
        device, device, max_detuning_mhz=limit_fraction, max_slew_mhz_per_us=limit_fraction
    )
    offset_mhz = protocol.detuning_offset_mhz
    projected_protocol = project_protocol(
        protocol.rabi_mhz,
        protocol.sweep,
        offset_mhz,
        protocol,
        encoding,
        limited_device.replace(channels=channels),
    )
    return realize_sequence(
        problem, encoding, protocol.replace(sweep=projected_protocol.sweep), device
    )
