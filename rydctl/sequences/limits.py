"""Validation of a sequence against all limits of a device."""

from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np
import scipy
from numpy.typing import ArrayLike

from rydctl.common.arrays import Floats
from rydctl.common.display import format_count
from rydctl.common.errors import LimitError
from rydctl.sequences.breakpoints import find_breakpoint_indices
from rydctl.sequences.device import Device, compute_pair_distances
from rydctl.sequences.phase import find_phase_jumps
from rydctl.sequences.traps import TRAP_TOLERANCE_UM, find_nearest_traps

if TYPE_CHECKING:
    from rydctl.sequences.sequence import Sequence

# Floating-point round-off must not reject a value that was set exactly to its limit.
_RELATIVE_TOLERANCE = 1e-9
# Other tools round coordinates to six decimals.
_POSITION_TOLERANCE_UM = 1e-6
_MAX_ATOMS_LISTED = 6  # Bounds the length of each violation's message.

_MAX_ATOMS_FOR_DISTANCE_MATRIX = 300
"""A dense distance matrix avoids importing the k-d tree, but needs O(N²) memory."""
_Violation = tuple[str, list[int]]
"""A message and the indices of the offending atoms."""


def check_limits(sequence: Sequence, device: Device) -> None:
    """Raise `LimitError`, listing every limit of `device` that `sequence` violates."""
    violations = [
        *_find_array_violations(sequence, device),
        *_find_timing_violations(sequence, device),
        *_find_waveform_violations(sequence, device),
        *_find_channel_violations(sequence, device),
    ]
    if not violations:
        return
    lines = [f"The sequence is outside the limits of {device.name}:"]
    for message, atom_indices in violations:
        listed_labels = ", ".join(
            repr(sequence.labels[atom]) for atom in atom_indices[:_MAX_ATOMS_LISTED]
        )
        overflow_text = (
            f" and {len(atom_indices) - _MAX_ATOMS_LISTED} more"
            if len(atom_indices) > _MAX_ATOMS_LISTED
            else ""
        )
        lines.append(
            f"- {message}" + (f" (Atoms {listed_labels}{overflow_text}.)" if atom_indices else "")
        )
    if sequence.device.name != device.name:
        lines.append(
            f"It was compiled for {sequence.device.name}. Compile it for {device.name} with "
            "--device, which enforces all of these limits."
        )
    offending_indices = sorted({atom for _, atom_indices in violations for atom in atom_indices})
    raise LimitError("\n".join(lines), (sequence.labels[atom] for atom in offending_indices))


def _find_upper_limit_violations(
    quantity_name: str,
    values: ArrayLike,
    limit: float | None,
    unit: str,
    hint: str,
    *,
    is_per_atom: bool = False,
) -> Iterator[_Violation]:
    """Yield one violation if any of `values` is NaN or exceeds `limit` in magnitude.

    Nothing is checked if `limit` is None. If `is_per_atom` is set, the last axis of `values`
    indexes the atoms, and the violation lists the offending atoms.
    """
    magnitudes = np.atleast_2d(np.abs(values))
    if (
        limit is not None
        and (exceeds_limit := ~(magnitudes <= limit * (1 + _RELATIVE_TOLERANCE))).any()
    ):
        offending_indices = (
            np.flatnonzero(exceeds_limit.any(axis=0)).tolist() if is_per_atom else []
        )
        yield (
            f"{quantity_name} reaches {magnitudes.max():.6g} {unit}; "
            f"the limit is {limit:g}. {hint}",
            offending_indices,
        )


def _compute_nearest_atom_distances(positions_um: Floats) -> Floats:
    """Return each atom's distance to its nearest neighbour, in µm."""
    if len(positions_um) <= _MAX_ATOMS_FOR_DISTANCE_MATRIX:
        return np.asarray(compute_pair_distances(positions_um).min(axis=1))
    return np.asarray(scipy.spatial.KDTree(positions_um).query(positions_um, k=2)[0][:, 1])


def _compute_nearest_row_distances(y_coordinates_um: Floats) -> Floats:
    """Return each atom's distance to the nearest other row in µm, or infinity for a single row."""
    row_y_um = np.sort(y_coordinates_um)
    row_y_um = row_y_um[np.diff(row_y_um, prepend=-np.inf) >= 1e-9]
    row_spacings_um = np.diff(row_y_um, prepend=-np.inf, append=np.inf)
    return np.asarray(
        np.minimum(row_spacings_um[:-1], row_spacings_um[1:])[
            row_y_um.searchsorted(y_coordinates_um, "right") - 1
        ]
    )


def _find_spacing_violations(
    subject: str, distances_um: Floats, min_spacing_um: float | None, device: Device
) -> Iterator[_Violation]:
    """Yield a violation if any of `distances_um`, shape (atoms,), is below `min_spacing_um`.

    A limit of None does not apply.
    """
    tolerance_um = _POSITION_TOLERANCE_UM if device.traps_um is None else 2 * TRAP_TOLERANCE_UM
    if (
        min_spacing_um is not None
        and (is_too_close := distances_um < min_spacing_um - tolerance_um).any()
    ):
        yield (
            f"{subject} are {distances_um.min():.6g} µm apart; the minimum is "
            f"{min_spacing_um:g}. Increase the spacing.",
            np.flatnonzero(is_too_close).tolist(),
        )


def _is_off_grid(values: Floats, grid_spacing: float) -> Floats:
    return np.asarray(np.abs(values / grid_spacing - np.round(values / grid_spacing)) > 1e-6)


def _find_array_violations(sequence: Sequence, device: Device) -> Iterator[_Violation]:
    """Yield violations of the atom count, spacing, field-of-view, grid and trap constraints."""
    positions_um = np.array(sequence.positions_um)
    yield from _find_upper_limit_violations(
        "The array", sequence.size, device.max_atoms, "atoms", "Use a smaller problem."
    )
    if positions_um.shape[1] > device.dimensions:
        yield "The positions are 3D, but the device is 2D. Recompile for this device.", []
    yield from _find_spacing_violations(
        "Atoms", _compute_nearest_atom_distances(positions_um), device.min_spacing_um, device
    )
    yield from _find_spacing_violations(
        "Rows",
        _compute_nearest_row_distances(positions_um[:, 1]),
        device.min_row_spacing_um,
        device,
    )
    position_hint = "Move the atoms towards the origin."
    for axis, coordinates_um, width_um in zip(
        "xyz", positions_um.T, device.field_of_view_um or (), strict=False
    ):
        yield from _find_upper_limit_violations(
            f"|{axis}|", coordinates_um, width_um / 2, "µm", position_hint, is_per_atom=True
        )
    radii_um = np.linalg.norm(positions_um, axis=1)
    yield from _find_upper_limit_violations(
        "The radius", radii_um, device.max_radius_um, "µm", position_hint, is_per_atom=True
    )
    if (
        device.grid_um
        and (is_off_grid := _is_off_grid(positions_um, device.grid_um).any(axis=1)).any()
    ):
        message = f"Coordinates are off the {device.grid_um:g} µm grid. Round them to it."
        yield message, np.flatnonzero(is_off_grid).tolist()
    if device.traps_um is not None:
        trap_distances_um = find_nearest_traps(np.array(device.traps_um), positions_um)[1]
        if trap_distances_um.max() > TRAP_TOLERANCE_UM:
            yield (
                f"Atoms are up to {trap_distances_um.max():.3g} µm from the nearest fixed trap. "
                "Use positions from the device's traps_um, or let the compiler select the traps.",
                np.flatnonzero(trap_distances_um > TRAP_TOLERANCE_UM).tolist(),
            )


def _find_timing_violations(sequence: Sequence, device: Device) -> Iterator[_Violation]:
    """Yield violations of the duration, clock and minimum-step constraints."""
    times_ns = 1e3 * np.array(sequence.times_us)
    duration_us = sequence.duration_us
    yield from _find_upper_limit_violations(
        "The duration", duration_us, device.max_duration_us, "µs", "Shorten it."
    )
    if device.min_duration_us and duration_us < device.min_duration_us * (1 - _RELATIVE_TOLERANCE):
        min_us = device.min_duration_us
        yield f"The duration is {duration_us:g} µs; the minimum is {min_us:g}. Lengthen it.", []
    if (is_off_clock := _is_off_grid(times_ns, device.clock_ns)).any():
        time_ns = times_ns[np.argmax(is_off_clock)]
        message = (
            f"Time {time_ns:.9g} ns is not a multiple of the {device.clock_ns} ns clock period."
        )
        yield f"{message} Round times_us.", []
    step_ns = np.diff(times_ns).min()
    if device.separate_waveforms and step_ns < (device.min_step_ns or 0) - 1e-6:
        envelopes = (shift.envelope_mhz for shift in sequence.light_shifts)
        step_ns = min(
            np.diff(times_ns[find_breakpoint_indices(sequence.times_us, values)]).min()
            for values in (sequence.rabi_mhz, sequence.detuning_mhz, *envelopes)
        )
        step_ns = min(
            step_ns, np.diff(times_ns[[0, *find_phase_jumps(sequence.phase_rad), -1]]).min()
        )
    if device.min_step_ns and step_ns < device.min_step_ns - 1e-6:
        message = f"A time step is {step_ns:g} ns; the minimum is {device.min_step_ns}."
        yield f"{message} Use fewer points.", []


def _compute_slew_rates(sequence: Sequence, values: ArrayLike) -> Floats:
    """Return the slope per µs of `values`, from shape (times, ...) to (times − 1, ...)."""
    return np.asarray((np.diff(np.asarray(values).T) / np.diff(sequence.times_us)).T)


def _find_waveform_violations(sequence: Sequence, device: Device) -> Iterator[_Violation]:
    """Yield violations of the phase, amplitude and slew-rate limits on Ω, δ and Δ_j."""
    rabi_mhz = sequence.rabi_mhz
    amplitude_hint = "Lower it."
    slew_hint = "Use a slower ramp."
    if not device.has_phase and len(jump_indices := find_phase_jumps(sequence.phase_rad)):
        yield (
            f"The drive phase changes at {sequence.times_us[jump_indices[0]]:g} µs, but the device "
            "has no phase control. Omit phase_rad.",
            [],
        )
    if min(rabi_mhz) < 0:
        yield f"Ω falls to {min(rabi_mhz):g} MHz; it cannot be negative. Raise it to 0.", []
    if rabi_mhz[0] or rabi_mhz[-1]:
        yield (
            f"Ω runs from {rabi_mhz[0]:g} to {rabi_mhz[-1]:g} MHz. Ramp it from 0 and back to 0.",
            [],
        )
    yield from _find_upper_limit_violations(
        "Ω", rabi_mhz, device.max_rabi_mhz, "MHz", amplitude_hint
    )
    mean_mhz = np.trapezoid(rabi_mhz, sequence.times_us) / sequence.duration_us
    if 0 < mean_mhz < (min_mean_mhz := device.min_mean_rabi_mhz or 0.0):
        yield f"Ω averages {mean_mhz:.6g} MHz; the minimum is {min_mean_mhz:g}. Raise it.", []
    max_rabi_slew = device.max_rabi_slew_mhz_per_us
    max_detuning_slew = device.max_slew_mhz_per_us
    yield from _find_upper_limit_violations(
        "|dΩ/dt|", _compute_slew_rates(sequence, rabi_mhz), max_rabi_slew, "MHz/µs", slew_hint
    )
    detunings: list[tuple[str, ArrayLike, bool]] = [("δ", sequence.detuning_mhz, False)]
    if sequence.light_shifts and not device.separate_waveforms:
        detunings.append(("Δ_j", sequence.atom_detunings_mhz(), True))
    for name, values, is_per_atom in detunings:
        yield from _find_upper_limit_violations(
            f"|{name}|",
            values,
            device.max_detuning_mhz,
            "MHz",
            amplitude_hint,
            is_per_atom=is_per_atom,
        )
        slew_rates = _compute_slew_rates(sequence, values)
        yield from _find_upper_limit_violations(
            f"|d{name}/dt|",
            slew_rates,
            max_detuning_slew,
            "MHz/µs",
            slew_hint,
            is_per_atom=is_per_atom,
        )


def _find_channel_violations(sequence: Sequence, device: Device) -> Iterator[_Violation]:
    """Yield violations of the channel count and of each light-shift channel's limits."""
    if len(sequence.light_shifts) > len(device.channels):
        used_count, available_count = len(sequence.light_shifts), len(device.channels)
        yield (
            f"The sequence uses {format_count(used_count, 'light-shift channel')}; the device has "
            f"{available_count}. Recompile for this device.",
            [],
        )
    for index, (shift, limits) in enumerate(
        zip(sequence.light_shifts, device.channels, strict=False)
    ):
        name = f"Light shift {index}"
        envelope = np.array(shift.envelope_mhz)
        if (limits.sign * envelope < 0).any():
            direction = "raise" if limits.sign > 0 else "lower"
            yield (
                f"{name} has the wrong sign: it can only {direction} the detuning, but reaches "
                f"{envelope[(limits.sign * envelope).argmin()]:+g} MHz. Recompile.",
                [],
            )
        if limits.zero_at_ends and (envelope[0] or envelope[-1]):
            yield (
                f"{name} must start and end at 0, but runs from {envelope[0]:g} to "
                f"{envelope[-1]:g} MHz. Add a ramp.",
                [],
            )
        yield from _find_upper_limit_violations(
            name, envelope, limits.max_shift_mhz, "MHz", "Lower it."
        )
        total_shift_mhz = envelope * sum(shift.pattern)
        slew_rates = _compute_slew_rates(sequence, envelope)
        total_name = f"{name}, summed over the atoms,"
        yield from _find_upper_limit_violations(
            total_name, total_shift_mhz, limits.max_total_shift_mhz, "MHz", "Lower it."
        )
        yield from _find_upper_limit_violations(
            name, slew_rates, limits.max_slew_mhz_per_us, "MHz/µs", "Use a slower ramp."
        )
        if limits.min_spacing_um:
            distances_um = _compute_nearest_atom_distances(np.array(sequence.positions_um))
            distances_um[np.array(shift.pattern) == 0] = np.inf
            yield from _find_spacing_violations(
                "A shifted atom and its neighbour", distances_um, limits.min_spacing_um, device
            )
