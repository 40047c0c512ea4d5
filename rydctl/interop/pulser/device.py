"""Converts between Pulser devices and rydctl's `Device`."""

import json
import math
import os
from collections import Counter
from typing import Any

import numpy as np
import pulser
from pulser.channels import DMM, Rydberg
from pulser.devices import VirtualDevice
from pulser.json.abstract_repr.deserializer import deserialize_device

from rydctl.common.arguments import check_count
from rydctl.common.display import format_count
from rydctl.common.errors import InputError, emit_warning
from rydctl.common.files import PathLike
from rydctl.common.syntax import parse_json
from rydctl.common.text import prefix_errors_with_path, read_text
from rydctl.common.units import RAD_PER_US_PER_MHZ
from rydctl.sequences.device import ChannelLimits, Device, compute_pair_distances, load_device
from rydctl.sequences.imperfections import Imperfections, Noise, Readout
from rydctl.sequences.sequence import Sequence

# σ of the Doppler shift at 1 µK, from Pulser's wave number of 8.7 rad/µm and rubidium's mass.
_DOPPLER_SIGMA_RAD_PER_US = 8.7 * math.sqrt(1.38e-23 * 1e-6 / 1.45e-25)
_UNSUPPORTED_NOISE_FIELDS = (
    "laser_waist detuning_hf_psd detuning_map_spot_waist depolarizing_rate eff_noise_rates"
)
PulserDevice = Any
BUILT_IN_DEVICES = {
    device.name: device
    for device in (
        pulser.AnalogDevice,
        pulser.DigitalAnalogDevice,
        pulser.WeightedAnalogDevice,
        pulser.MockDevice,
    )
}
# The principal quantum numbers for which Pulser tabulates C6.
_RYDBERG_LEVELS = range(50, 101)
# Some channels allow 67 ms, but the Rydberg lifetime makes sweeps beyond 100 µs unusable.
_MAX_DURATION_NS = 100_000
# A DMM (detuning map modulator) with a minimum mean shift requires an offset on its weak sites,
# which the global detuning compensates. The offset is that minimum times the envelope's
# peak-to-mean ratio (about 2 for a ramp). This multiple of the minimum is reserved for it.
_DMM_OFFSET_MARGIN_FACTOR = 5.0


def _convert_noise_model(noise_model: Any) -> Imperfections | None:
    """Approximate a Pulser noise model by `Imperfections`, or return None if it has no noise.

    Warn about `_UNSUPPORTED_NOISE_FIELDS` and `dmm_sigma` if they are set.
    """
    if noise_model is None or not noise_model.noise_types:
        return None
    if unsupported_fields := [
        name for name in _UNSUPPORTED_NOISE_FIELDS.split() if getattr(noise_model, name)
    ]:
        emit_warning(
            f"A lab file does not support the noise model fields {', '.join(unsupported_fields)}, "
            "so dry runs omit them."
        )
    if noise_model.dmm_sigma:
        emit_warning(
            "Pulser samples dmm_sigma once for all atoms, but dry runs sample it "
            "independently for each site."
        )
    doppler_sigma = position_sigma_um = 0.0
    if "doppler" in noise_model.noise_types:
        doppler_sigma = _DOPPLER_SIGMA_RAD_PER_US * math.sqrt(noise_model.temperature)
    if "register" in noise_model.noise_types:
        position_sigma_um = noise_model.trap_waist * math.sqrt(
            noise_model.temperature / (4 * noise_model.trap_depth)
        )
    return Imperfections(
        noise=Noise(
            # The half-width of a uniform distribution with the same variance.
            rabi_fraction=min(math.sqrt(3) * noise_model.amp_sigma, 0.99),
            detuning_jitter_mhz=math.hypot(noise_model.detuning_sigma, doppler_sigma)
            / RAD_PER_US_PER_MHZ,
            position_jitter_um=position_sigma_um,
            light_shift_jitter=min(noise_model.dmm_sigma, 0.99),
            lifetime_us=1 / noise_model.relaxation_rate if noise_model.relaxation_rate else None,
            dephasing_per_us=noise_model.dephasing_rate,
        ),
        readout=Readout(
            false_rydberg=min(noise_model.p_false_pos, 0.999),
            # An atom with a state preparation error is never excited, so it is measured as 0.
            false_ground=min(
                1 - (1 - noise_model.p_false_neg) * (1 - noise_model.state_prep_error), 0.999
            ),
        ),
    )


def device_from_pulser(
    device: PulserDevice, *, layout: str | None = None, atoms: int | None = None
) -> Device:
    """Convert a Pulser device to a `Device` with the same limits.

    If a virtual device omits a limit that rydctl requires, the limit of cs60 applies. Durations are
    capped at 100 µs. The device's noise model is converted to its `typical` errors.

    Args:
        device: a Pulser device object, the name of a built-in Pulser device, or the path of a
            device's abstract JSON.
        layout: the name of a calibrated layout, whose traps become `traps_um`. By default, a device
            that accepts no new layouts uses its largest layout that supports `atoms`, and any other
            device has no fixed traps.
        atoms: the atom count that the default layout must support, on a device with a
            `min_layout_filling`. The default is the smallest count that any layout supports.

    Returns:
        The `Device`.

    Raises:
        InputError: if the device or layout is unknown, or no layout supports `atoms`.
    """
    check_count("atoms", atoms)
    device = load_pulser_device(device)
    fallback_device = load_device("cs60")
    drive = device.channels[find_global_channel_id(device)]
    dmms = [
        device.dmm_channels[name] for name in select_dmm_ids(device, len(fallback_device.channels))
    ]
    detuning_margin_mhz = _DMM_OFFSET_MARGIN_FACTOR * sum(
        _convert_to_mhz(dmm.min_avg_abs_detuning) or 0.0 for dmm in dmms
    )
    max_detuning_mhz = _convert_to_mhz(drive.max_abs_detuning) or fallback_device.max_detuning_mhz
    used_channels = [drive, *dmms]
    duration_limits_ns = [
        device.max_sequence_duration,
        *(channel.max_duration for channel in used_channels),
    ]
    atom_limits = [device.max_atom_num]
    if device.requires_layout and device.max_layout_traps:
        atom_limits.append(int(device.max_layout_traps * device.max_layout_filling))
    if (traps := _select_fixed_traps(device, layout, atoms)) is not None:
        atom_limits.append(int(len(traps) * device.max_layout_filling))
    return Device(
        name=device.name,
        c6_ghz_um6=get_c6_ghz_um6(device),
        dimensions=device.dimensions,
        max_atoms=min(filter(None, atom_limits), default=fallback_device.max_atoms),
        min_spacing_um=device.min_atom_distance or fallback_device.min_spacing_um,
        max_radius_um=device.max_radial_distance,
        max_rabi_mhz=_convert_to_mhz(drive.max_amp) or fallback_device.max_rabi_mhz,
        min_mean_rabi_mhz=_convert_to_mhz(drive.min_avg_amp),
        max_detuning_mhz=max_detuning_mhz - detuning_margin_mhz,
        min_duration_us=max(channel.min_duration for channel in used_channels) / 1e3,
        max_duration_us=min(filter(None, (*duration_limits_ns, _MAX_DURATION_NS))) / 1e3,
        clock_ns=math.lcm(*(channel.clock_period for channel in used_channels)),
        max_shots_per_job=device.max_runs,
        channels=tuple(_convert_dmm_limits(dmm, device, 2 * max_detuning_mhz) for dmm in dmms),
        typical=_convert_noise_model(device.noise_model),
        traps_um=traps,
    )


def _select_fixed_traps(
    device: PulserDevice, layout_name: str | None, atom_count: int | None
) -> list[list[float]] | None:
    """Return the trap coordinates in µm of the layout `layout_name`, indexed by Pulser trap ID.

    If `layout_name` is None and the device accepts only calibrated layouts, use the largest layout
    that supports `atom_count`. If it is None on any other device, return None.
    """
    layouts = getattr(device, "calibrated_register_layouts", {})
    if layout_name is None:
        if not device.requires_layout or getattr(device, "accepts_new_layouts", True):
            return None
        layout_name = _select_largest_layout(device, atom_count) if layouts else None
    if layout_name not in layouts:
        layout_description = f"layout {layout_name!r}" if layout_name else "layout"
        raise InputError(
            f"{device.name} has no calibrated {layout_description}. "
            + (f"Choose one of {', '.join(layouts)}." if layouts else "Use another device.")
        )
    return list(layouts[layout_name].coords.tolist())


def _select_largest_layout(device: PulserDevice, atom_count: int | None) -> str:
    """Return the name of the largest calibrated layout whose filling limits admit `atom_count`.

    If `atom_count` is None, use the smallest count that any layout supports. In that case, warn if
    any layout requires more than one atom.
    """
    atom_ranges = {}
    for name, layout in device.calibrated_register_layouts.items():
        trap_count = layout.number_of_traps
        min_atom_count = (
            trap_count * device.min_layout_filling if trap_count > device.min_layout_traps else 1
        )
        atom_ranges[str(name)] = (
            max(math.ceil(min_atom_count), 1),
            int(trap_count * device.max_layout_filling),
        )
    range_summary = "; ".join(
        f"{name} supports {low} to {high} atoms" for name, (low, high) in atom_ranges.items()
    )
    required_atom_count = atom_count or min(low for low, _ in atom_ranges.values())
    if not (
        eligible_names := [
            name for name, (low, high) in atom_ranges.items() if low <= required_atom_count <= high
        ]
    ):
        raise InputError(
            f"No layout of {device.name} supports {format_count(required_atom_count, 'atom')}: "
            f"{range_summary}. Use an atom count in one of these ranges, or another device."
        )
    selected_name = max(eligible_names, key=lambda name: atom_ranges[name][1])
    if atom_count is None and any(low > 1 for low, _ in atom_ranges.values()):
        emit_warning(
            f"On {device.name}, {range_summary}. Using {selected_name}; pass `atoms` to "
            "device_from_pulser to select by atom count."
        )
    return selected_name


def find_matching_layout(rydctl_device: Device, pulser_device: PulserDevice) -> str | None:
    """Return the name of the calibrated layout with the traps of `rydctl_device`, or None."""
    layouts = pulser_device.calibrated_register_layouts.items()
    matching_names = (
        name
        for name, layout in layouts
        if np.array_equal(layout.coords, rydctl_device.traps_um or ())
    )
    return next(matching_names, None)


def _convert_dmm_limits(dmm: Any, device: PulserDevice, fallback_mhz: float) -> ChannelLimits:
    """Convert a DMM's limits to `ChannelLimits`.

    The shift limits are reduced by a margin, which is reserved for meeting the DMM's
    `min_avg_abs_detuning`. `fallback_mhz` is the maximum shift if the DMM has no `bottom_detuning`.
    """
    margin_mhz = _DMM_OFFSET_MARGIN_FACTOR * (_convert_to_mhz(dmm.min_avg_abs_detuning) or 0.0)
    max_total_shift_mhz = _convert_to_mhz(dmm.total_bottom_detuning)
    return ChannelLimits(
        sign=-1,
        max_shift_mhz=(_convert_to_mhz(dmm.bottom_detuning) or fallback_mhz) - margin_mhz,
        max_total_shift_mhz=max_total_shift_mhz
        and max(
            max_total_shift_mhz - margin_mhz * (device.max_atom_num or 0), max_total_shift_mhz / 2
        ),
    )


def _convert_to_mhz(rad_per_us: float | None) -> float | None:
    """Return the magnitude of `rad_per_us` in MHz, or None if it is None or 0."""
    return round(abs(rad_per_us) / RAD_PER_US_PER_MHZ, 10) if rad_per_us else None


def get_c6_ghz_um6(device: PulserDevice) -> float:
    """Return the tabulated C6 of the device's Rydberg level, since Pulser's JSON omits C6.

    Raise `InputError` if the device overrides that value.
    """
    tabulated_c6 = VirtualDevice("level", 2, device.rydberg_level).interaction_coeff
    if not math.isclose(device.interaction_coeff, tabulated_c6):
        raise InputError(
            f"{device.name} overrides interaction_coeff ({device.interaction_coeff:g} instead of "
            f"{tabulated_c6:g} rad/µs·µm⁶), which Pulser's JSON does not store. Use a device that "
            "sets only rydberg_level; coordinates are scaled to match the sequence's C6."
        )
    return round(float(tabulated_c6) / RAD_PER_US_PER_MHZ / 1e3, 8)


def load_pulser_device(device: PulserDevice | PathLike) -> PulserDevice:
    """Return the Pulser device for a device object, a built-in name or a JSON path."""
    if isinstance(device, pulser.devices.Device | VirtualDevice):
        return device
    if isinstance(device, str) and device in BUILT_IN_DEVICES:
        return BUILT_IN_DEVICES[device]
    hint = f"Pass one of {', '.join(BUILT_IN_DEVICES)}, a Pulser device, or its JSON file."
    # Unlike Path.is_file, os.path.isfile tolerates an overlong name, such as the JSON text itself.
    if not isinstance(device, str | os.PathLike) or not os.path.isfile(device):  # noqa: PTH113
        raise InputError(f"Unknown Pulser device {str(device)[:200]!r}. {hint}")
    with prefix_errors_with_path(device):
        file_content = read_text(device)
    try:
        data = parse_json(file_content.text)
        # NaN would pass Pulser's validation and disable a limit.
        loaded_device = deserialize_device(json.dumps(data, allow_nan=False))
    # Pulser propagates the exceptions of jsonschema and of its own constructors.
    except Exception as error:
        cause = _describe_root_cause(error).partition("\n")[0][:200].rstrip(".")
        raise InputError(f"{device} is not a Pulser device: {cause}. {hint}") from None
    file_content.warn_on_fallback_encoding(device, data)
    return loaded_device


def _describe_root_cause(error: Any) -> str:
    """Return the most specific message in the cause chain of `error`.

    For a schema with alternatives, jsonschema's message only quotes the entire document, so this
    descends into the alternative with the fewest errors.
    """
    while error.__cause__ is not None and not hasattr(error, "json_path"):
        error = error.__cause__
    while schema_errors := getattr(error, "context", None):
        error_counts_by_branch = Counter(
            schema_error.relative_schema_path[0] for schema_error in schema_errors
        )
        error = min(
            schema_errors,
            key=lambda schema_error: error_counts_by_branch[schema_error.relative_schema_path[0]],
        )
    if not hasattr(error, "json_path"):
        return str(error)
    return f"{error.json_path}: {error.message}".removeprefix("$: ").removeprefix("$.")


def find_global_channel_id(device: PulserDevice) -> str:
    """Return the id of the global Rydberg channel, which carries Ω and δ."""
    for name, channel in device.channels.items():
        if channel.basis == "ground-rydberg" and channel.addressing == "Global":
            return str(name)
    raise InputError(f"{device.name} has no global Rydberg channel. Choose a device with one.")


def select_dmm_ids(device: PulserDevice, pattern_count: int) -> list[str]:
    """Return DMM ids for up to `pattern_count` patterns, repeating them if they are reusable."""
    names = list(device.dmm_channels)
    return (names * pattern_count if device.reusable_channels else names)[:pattern_count]


def build_virtual_device(sequence: Sequence) -> PulserDevice:
    """Build a Pulser `VirtualDevice` without limits for `sequence`, which is already validated.

    The Rydberg level is the one whose C6 is nearest to that of the sequence's device. A level is
    avoided if scaling the positions to its C6 would violate `min_spacing_um`.
    """
    sequence_device = sequence.device
    min_distance_um = compute_pair_distances(np.array(sequence.positions_um)).min()

    def rank_level(level: int) -> tuple[bool, float]:
        c6_ratio = get_c6_ghz_um6(VirtualDevice("level", 2, level)) / sequence_device.c6_ghz_um6
        violates_spacing = (
            c6_ratio < 1
            and min_distance_um * c6_ratio ** (1 / 6) < sequence_device.min_spacing_um + 1e-5
        )
        return violates_spacing, abs(math.log(c6_ratio))

    return VirtualDevice(
        name=f"rydctl {sequence_device.name}",
        dimensions=sequence_device.dimensions,
        rydberg_level=min(_RYDBERG_LEVELS, key=rank_level),
        channel_objects=(
            Rydberg.Global(None, None, max_duration=None),
            Rydberg.Local(None, None, max_duration=None),
        ),
        dmm_objects=(DMM(), DMM()),
    )
