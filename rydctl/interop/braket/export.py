"""Builds a Braket analog Hamiltonian simulation (AHS) program, in SI units."""

import importlib
import math
from collections.abc import Iterable
from decimal import Decimal
from typing import Any

import numpy as np

from rydctl.common.arguments import validate_argument_types
from rydctl.common.display import format_count
from rydctl.common.errors import InputError, RydctlError, emit_warning
from rydctl.common.files import PathLike
from rydctl.common.units import RAD_PER_US_PER_MHZ
from rydctl.interop.conversion import is_compiled_for_device, warn_if_flipped
from rydctl.sequences.breakpoints import find_breakpoint_indices
from rydctl.sequences.device import Device, load_device
from rydctl.sequences.limits import check_limits
from rydctl.sequences.phase import find_phase_jumps, wrap_phase
from rydctl.sequences.realization import convert_light_shift_signs
from rydctl.sequences.sequence import LightShift, Sequence

# Aquila accepts only exact decimal multiples of these resolutions.
_RABI_STEP_RAD_PER_S = Decimal(400)
_DETUNING_STEP_RAD_PER_S = Decimal("0.2")
_PHASE_STEP_RAD = Decimal("5e-7")
_TIME_STEP_S = Decimal("1e-9")
# Braket's frequencies are angular and in SI units.
_RAD_PER_S_PER_MHZ = 1e6 * RAD_PER_US_PER_MHZ

PHASE_SIGN_WARNING = (
    "The phase uses the sign convention of Braket's simulator, but Braket's Aquila documentation "
    "specifies the opposite sign. Verify it on the QPU with a Ramsey scan."
)


@validate_argument_types
def to_braket(sequence: Sequence, device: Device | PathLike = "aquila") -> Any:
    """Convert a sequence to a Braket program.

    The device limits are checked here, because Braket's simulator accepts programs that the
    hardware rejects. A positive light shift is converted to a negative one, preserving the total
    detuning of every atom.

    Args:
        sequence: a `Sequence` that was compiled for `device`.
        device: the profile name, device file or `Device` whose limits apply. The default is
            "aquila".

    Returns:
        A `braket.ahs.AnalogHamiltonianSimulation`, with its sites in the order of the labels.

    Raises:
        LimitError: if the sequence violates a device limit.
        InputError: if the sequence has a different C6, or `rydctl[braket]` is not installed.
    """
    device = load_braket_device(device)
    sequence_device = sequence.device
    has_same_c6 = math.isclose(sequence_device.c6_ghz_um6, device.c6_ghz_um6, rel_tol=1e-4)
    if not has_same_c6 and not is_compiled_for_device(sequence, device.name, device.c6_ghz_um6):
        raise InputError(
            f"C6 mismatch: the sequence was compiled for {sequence_device.name} with "
            f"C6 = {sequence_device.c6_ghz_um6:g} GHz·µm⁶, but {device.name} has "
            f"{device.c6_ghz_um6:g}. Compile it with --device {device.name}."
        )
    sequence = convert_light_shift_signs(sequence, device)
    check_limits(sequence, device)
    program = build_program(sequence, device)
    warn_if_flipped(sequence)
    return program


def load_braket_device(device: Device | PathLike) -> Device:
    """Load `device`, and raise `InputError` unless `is_braket_compatible` holds.

    A positive light-shift channel is made negative, with a warning.
    """
    device = load_device(device)
    if not is_braket_compatible(device):
        raise InputError(
            f"Device {device.name} is incompatible with Braket, which requires a 2D array and at "
            f"most one light-shift channel (it is {device.dimensions}D with "
            f"{format_count(len(device.channels), 'channel')}). "
            "Use aquila, or a copy of its profile."
        )
    if device.channels and device.channels[0].sign > 0:
        emit_warning(
            f"The light-shift channel of {device.name} has sign = 1, but Aquila's local detuning "
            "is negative. Using sign = -1; correct the device file."
        )
        return device.replace(channels=[device.channels[0].replace(sign=-1)])
    return device


def is_braket_compatible(device: Device) -> bool:
    """Return whether `device` is 2D with at most one light-shift channel, as AHS requires."""
    return device.dimensions == 2 and len(device.channels) <= 1


def import_braket(module_name: str) -> Any:
    """Import `braket.<module_name>`, or raise `RydctlError` with an installation hint."""
    try:
        return importlib.import_module(f"braket.{module_name}")
    except ImportError as error:
        raise RydctlError(
            f"The Braket SDK cannot be loaded ({error}). "
            'Install it with: pip install "rydctl[braket]"'
        ) from None


def build_program(sequence: Sequence, device: Device) -> Any:
    """Build the AHS program for `sequence`, which must already satisfy the limits of `device`."""
    ahs = import_braket("ahs")
    positions_m = 1e-6 * np.array(sequence.positions_um)
    grid_m = Decimal(str(device.grid_um or 1e-6)) * Decimal("1e-6")
    register = ahs.AtomArrangement()
    # Aquila's field of view has a corner at the origin, whereas rydctl's is centred on it. A
    # fixed offset gives a calibrated site the same coordinates in every program.
    field_um = device.field_of_view_um
    corner_m = -0.5e-6 * np.array(field_um) if field_um else positions_m.min(axis=0)
    corner_m = np.array(_round_to_multiples(corner_m, 1.0, grid_m), dtype=np.float64)
    for position in positions_m - corner_m:
        register.add(tuple(_round_to_multiples(position, 1.0, grid_m)))

    times_s = _round_to_multiples(sequence.times_us, 1e-6, _TIME_STEP_S)
    has_short_steps = 1e3 * np.diff(sequence.times_us).min() < (device.min_step_ns or 0) - 1e-6

    time_series_class = import_braket("timings.time_series").TimeSeries

    def build_time_series(values_mhz: tuple[float, ...], step: Decimal) -> Any:
        values = _round_to_multiples(values_mhz, _RAD_PER_S_PER_MHZ, step)
        point_indices = (
            find_breakpoint_indices(sequence.times_us, values_mhz)
            if has_short_steps
            else range(len(times_s))
        )
        return time_series_class.from_lists(
            [times_s[j] for j in point_indices], [values[j] for j in point_indices]
        )

    phase = build_time_series((0.0,) * len(times_s), Decimal(1))
    if sequence.phase_rad and (jump_indices := find_phase_jumps(sequence.phase_rad).tolist()):
        # Aquila's phase must start at 0. Only phase differences affect the dynamics.
        phases_rad = wrap_phase(
            np.array(sequence.phase_rad)[[0, *jump_indices, -2]] - sequence.phase_rad[0]
        )
        phase = time_series_class.from_lists(
            [times_s[index] for index in (0, *jump_indices, -1)],
            _round_to_multiples(phases_rad, 1.0, _PHASE_STEP_RAD),
        )
    terms = [
        ahs.DrivingField(
            amplitude=build_time_series(sequence.rabi_mhz, _RABI_STEP_RAD_PER_S),
            phase=phase,
            detuning=build_time_series(sequence.detuning_mhz, _DETUNING_STEP_RAD_PER_S),
        )
    ]
    # Omit zero shifts: an account without local detuning access rejects even those.
    for shift in filter(is_nonzero_shift, sequence.light_shifts):
        envelope = build_time_series(shift.envelope_mhz, _DETUNING_STEP_RAD_PER_S)
        pattern = ahs.Pattern(_round_to_multiples(shift.pattern, 1.0, Decimal("1e-9")))
        terms.append(ahs.LocalDetuning(ahs.Field(envelope, pattern)))
    return ahs.AnalogHamiltonianSimulation(register, ahs.Hamiltonian(terms))


def is_nonzero_shift(shift: LightShift) -> bool:
    """Return whether `shift` changes the detuning of any atom at any time."""
    return any(shift.pattern) and any(shift.envelope_mhz)


def _round_to_multiples(values: Iterable[float], si_scale: float, step: Decimal) -> list[Decimal]:
    """Multiply `values` by `si_scale` and round them to exact decimal multiples of `step`."""
    return [round(float(value) * si_scale / float(step)) * step for value in values]
