"""Types and functions shared by the Pulser and Braket converters and backends."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from rydctl.common.errors import LimitError, emit_warning
from rydctl.sequences.device import ChannelLimits, Device, compute_pair_distances
from rydctl.sequences.realization import convert_light_shift_signs
from rydctl.sequences.sequence import Sequence
from rydctl.sequences.shots import Shots

# The `Device` limits that are disabled by setting them to None.
_OPTIONAL_LIMIT_FIELDS = (
    "min_row_spacing_um field_of_view_um max_radius_um grid_um traps_um min_mean_rabi_mhz "
    "max_rabi_slew_mhz_per_us max_slew_mhz_per_us min_duration_us min_step_ns response"
)


@dataclass(frozen=True)
class Recording:
    """An imported sequence, its shots, or both.

    Attributes:
        source: the name of the QPU or simulator.
        atom_order: the atom label of each shot column, if the file has labels but no sequence.
        filling: 1 for each occupied site of the program and 0 for each vacant one, if known.
    """

    sequence: Sequence | None
    shots: Shots | None
    source: str
    is_simulated: bool = False
    atom_order: tuple[str, ...] | None = None
    filling: tuple[int, ...] = ()


def build_imported_sequence(device: Device, **sequence_fields: Any) -> Sequence:
    """Build a sequence from `sequence_fields`, with light shifts in the signs of `device`.

    If it violates the limits of `device`, warn and return it unconverted, on a copy of `device`
    with relaxed limits.
    """
    peak_shifts_mhz = [
        max(shift.envelope_mhz, key=abs) for shift in sequence_fields["light_shifts"]
    ]
    relaxed_device = device.replace(
        **dict.fromkeys(_OPTIONAL_LIMIT_FIELDS.split()),
        max_atoms=max(device.max_atoms, len(sequence_fields["labels"])),
        min_spacing_um=min(
            device.min_spacing_um,
            compute_pair_distances(np.array(sequence_fields["positions_um"])).min(),
        ),
        max_duration_us=max(device.max_duration_us, sequence_fields["times_us"][-1]),
        max_rabi_mhz=max(device.max_rabi_mhz, *sequence_fields["rabi_mhz"]),
        max_detuning_mhz=max(device.max_detuning_mhz, *map(abs, sequence_fields["detuning_mhz"])),
        channels=[
            ChannelLimits(sign=int(np.sign(peak_mhz)), max_shift_mhz=abs(peak_mhz))
            for peak_mhz in peak_shifts_mhz
        ],
        clock_ns=1,
        separate_waveforms=True,
        has_phase=True,
    )
    sequence = Sequence(device=relaxed_device, **sequence_fields)
    try:
        # Braket's simulator also accepts a positive local detuning, which rydctl 0.1 exported.
        return convert_light_shift_signs(sequence, device).replace(device=device)
    except LimitError as error:
        emit_warning(f"The program is imported unchanged, with relaxed device limits. {error}")
        return sequence


def warn_if_flipped(sequence: Sequence) -> None:
    """Warn if any atom of `sequence` is flipped, so that its Rydberg state encodes bit 0.

    Other tools return the measured bits without inverting those of flipped atoms.
    """
    if flipped_labels := [
        repr(sequence.labels[atom_index]) for atom_index in np.flatnonzero(sequence.flip_mask())
    ]:
        emit_warning(
            f"Atoms {', '.join(flipped_labels)} are flipped: their Rydberg state encodes bit 0 of "
            "the problem. Invert their measured bits with sequence.decode(bits) to get a solution."
        )


def is_compiled_for_device(sequence: Sequence, device_name: str, c6_ghz_um6: float) -> bool:
    """Return whether the sequence's device has this name, and a C6 within 10% of `c6_ghz_um6`.

    The tolerance admits a calibrated C6, but not that of an adjacent Rydberg level.
    """
    sequence_device = sequence.device
    return sequence_device.name == device_name and math.isclose(
        sequence_device.c6_ghz_um6, c6_ghz_um6, rel_tol=0.1
    )
