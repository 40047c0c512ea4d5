"""Device specifications: physical constants, hardware limits and the built-in profiles."""

import math
from pathlib import Path
from typing import Annotated, Any, Literal, Self

import numpy as np
from numpy.typing import ArrayLike
from pydantic import BeforeValidator, Field, PositiveFloat, PositiveInt, model_validator

from rydctl.common.arrays import Floats
from rydctl.common.display import SummaryReprMixin, format_count
from rydctl.common.errors import InputError
from rydctl.common.files import PathLike
from rydctl.common.hashing import define_versioned_field
from rydctl.common.model import Document, Model, document_directory
from rydctl.sequences.imperfections import Imperfections
from rydctl.sequences.response import Response
from rydctl.sequences.traps import (
    TRAP_TOLERANCE_UM,
    check_traps,
    find_nearest_traps,
    resolve_trap_positions,
)


class ChannelLimits(Model):
    """The limits of one light-shift channel.

    Attributes:
        sign: -1, the default, lowers the detuning, and +1 raises it.
        max_shift_mhz: the maximum magnitude of the envelope, in MHz.
        max_total_shift_mhz: the maximum shift summed over all atoms, in MHz. Default: no limit.
        max_slew_mhz_per_us: the maximum slew rate of the envelope, in MHz/µs. Default: no limit.
        min_spacing_um: the minimum distance from a shifted atom to any other atom, in µm. Default:
            no limit.
        zero_at_ends: whether the envelope must start and end at 0. The default is False.
    """

    sign: Literal[-1, 1] = Field(-1, description="-1 lowers the detuning, +1 raises it")
    max_shift_mhz: PositiveFloat = Field(description="Maximum magnitude of the envelope")
    max_total_shift_mhz: PositiveFloat | None = Field(
        None, description="Maximum shift summed over all atoms"
    )
    max_slew_mhz_per_us: PositiveFloat | None = None
    min_spacing_um: PositiveFloat | None = Field(
        None, description="Minimum distance from a shifted atom to any other atom"
    )
    zero_at_ends: bool = Field(False, description="The envelope must start and end at 0")


class Device(SummaryReprMixin, Document):
    """The physical constants and limits of an apparatus. `load_device` loads a profile or a file.

    Frequencies are ordinary frequencies, without a factor of 2π.

    Attributes:
        format: the file type identifier. Leave it at its default.
        version: the file format version. The default is the newest.
        name: the device name in messages and records.
        c6_ghz_um6: the van der Waals coefficient C6, in GHz·µm⁶.
        lifetime_us: the Rydberg state lifetime, in µs. It limits the duration that the compiler
            selects, and is not simulated. Default: unknown.
        dimensions: the number of spatial dimensions, 2 (the default) or 3.
        max_atoms: the maximum number of atoms in one array.
        min_spacing_um: the minimum distance between two atoms, in µm.
        min_row_spacing_um: the minimum non-zero difference between y coordinates, in µm. Default:
            no limit.
        field_of_view_um: the full width along each axis of a box centred on the origin, in µm.
            Default: no limit.
        max_radius_um: the maximum distance from the origin, in µm. Default: no limit.
        grid_um: the position resolution in µm; coordinates must be multiples of it. Default: no
            grid.
        max_rabi_mhz: the maximum Rabi frequency Ω, in MHz.
        min_mean_rabi_mhz: the minimum time average of Ω in MHz, unless Ω is 0 throughout. Default:
            no limit.
        max_rabi_slew_mhz_per_us: the maximum slew rate of Ω, in MHz/µs. Default: no limit.
        max_detuning_mhz: the maximum magnitude of δ and of each atom's Δ_j, in MHz.
        max_slew_mhz_per_us: the maximum slew rate of δ and of each Δ_j, in MHz/µs. Default: no
            limit.
        min_duration_us: the minimum sequence duration, in µs. Default: no limit.
        max_duration_us: the maximum sequence duration, in µs.
        clock_ns: the clock period; all times must be multiples of it. Default: 1 ns.
        min_step_ns: the minimum time between two waveform points, in ns. Default: one clock period.
        max_shots_per_job: the shot limit of one job; larger jobs are split. Default: no limit.
        channels: the `ChannelLimits` of each light-shift channel; empty if there is none.
        separate_waveforms: whether each waveform has its own time grid, and no limit applies to the
            sum Δ_j. The default is False.
        typical: the typical errors of the real machine, as the `errors`, `noise` and `readout`
            tables of a lab file. Default: none.
        response: known rise times, delays and crosstalk, for which the compiler compensates.
            Default: none.
        traps_um: fixed trap positions in µm: a list, the path of a CSV file, or a lattice such as
            {"lattice": "square", "spacing_um": 5, "rows": 10, "columns": 10}. By default positions
            are unconstrained.
        has_phase: whether the drive phase can be set. The default is True.

    Raises:
        InputError: for an unknown key or an invalid value.
    """

    format: Literal["rydctl-device"] = "rydctl-device"
    version: Literal[1, 2, 3] = 3
    name: str
    c6_ghz_um6: PositiveFloat
    lifetime_us: PositiveFloat | None = None
    dimensions: Literal[2, 3] = 2
    max_atoms: PositiveInt
    min_spacing_um: PositiveFloat
    min_row_spacing_um: PositiveFloat | None = Field(
        None, description="Minimum non-zero difference between y coordinates"
    )
    field_of_view_um: tuple[PositiveFloat, ...] | None = Field(
        None, description="Full width along each axis of a box centred on the origin"
    )
    max_radius_um: PositiveFloat | None = Field(
        None, description="Maximum distance from the origin"
    )
    grid_um: PositiveFloat | None = Field(
        None, description="Position resolution; coordinates are multiples of it"
    )
    max_rabi_mhz: PositiveFloat
    min_mean_rabi_mhz: PositiveFloat | None = Field(
        None, description="Minimum time average of Ω, unless Ω is 0 throughout"
    )
    max_rabi_slew_mhz_per_us: PositiveFloat | None = None
    max_detuning_mhz: PositiveFloat = Field(description="Maximum of |δ| and of each atom's |Δ_j|")
    max_slew_mhz_per_us: PositiveFloat | None = Field(
        None, description="Maximum of |dδ/dt| and of each atom's |dΔ_j/dt|"
    )
    min_duration_us: PositiveFloat | None = None
    max_duration_us: PositiveFloat
    clock_ns: PositiveInt = Field(1, description="Clock period; all times are multiples of it")
    min_step_ns: PositiveInt | None = Field(
        None, description="Minimum time between two waveform points"
    )
    max_shots_per_job: PositiveInt | None = None
    channels: tuple[ChannelLimits, ...] = Field(description="The light-shift channels, if any")
    separate_waveforms: bool = define_versioned_field(
        2, False, "Each waveform has its own time grid, and no limit applies to the sum Δ_j"
    )
    typical: Imperfections | None = define_versioned_field(
        2, None, "Typical errors of the real machine"
    )
    response: Response | None = define_versioned_field(
        2, None, "Known lags and crosstalk, for which the compiler compensates"
    )
    traps_um: tuple[tuple[float, ...], ...] | None = define_versioned_field(
        2, None, "Fixed trap positions; every atom must occupy one"
    )
    has_phase: bool = define_versioned_field(2, True, "False if the drive phase cannot be set")

    @classmethod
    def _preprocess_data(cls, data: dict[str, Any]) -> dict[str, Any]:
        """Expand a lattice or a file path in `traps_um` to coordinates."""
        data = super()._preprocess_data(data)
        return data | {
            "traps_um": resolve_trap_positions(data.get("traps_um"), data.get("dimensions"))
        }

    def _get_summary_fields(self) -> dict[str, object]:
        names = ("name", "max_atoms", "max_rabi_mhz", "max_detuning_mhz", "max_duration_us")
        counts = {"channels": len(self.channels), "traps": self.traps_um and len(self.traps_um)}
        return {name: getattr(self, name) for name in names} | counts

    @model_validator(mode="after")
    def _validate_fields(self) -> Self:
        if self.response is not None:
            self.response.validate_channel_count(len(self.channels))
        if self.traps_um is not None:
            check_traps(self.traps_um, self.dimensions)
        if self.field_of_view_um is not None and len(self.field_of_view_um) != self.dimensions:
            widths_text = format_count(len(self.field_of_view_um), "entry", "entries")
            raise InputError(
                f"field_of_view_um has {widths_text}, but the device has "
                f"{self.dimensions} dimensions. Set one width for each axis."
            )
        return self

    def trap_indices(self, positions_um: ArrayLike) -> list[int]:
        """Return the index of the fixed trap at each position.

        Args:
            positions_um: one row per atom in µm, as passed to a driver's `load_tweezers`.

        Returns:
            Each atom's zero-based index in `traps_um`.

        Raises:
            InputError: if the device has no fixed traps, or a position matches no trap.
        """
        if self.traps_um is None:
            raise InputError(f"{self.name} has no fixed traps. Set traps_um in its device file.")
        indices, distances_um = find_nearest_traps(
            np.array(self.traps_um), np.array(positions_um, float)
        )
        if distances_um.max() > TRAP_TOLERANCE_UM:
            raise InputError(
                f"Atom {distances_um.argmax()} is {distances_um.max():.3g} µm from the nearest "
                f"trap of {self.name}; the tolerance is {TRAP_TOLERANCE_UM:g} µm. "
                "Use positions from its traps_um."
            )
        return [int(index) for index in indices]

    def step_us(self, at_least_us: float = 0.0) -> float:
        """Round a time step up to satisfy the clock period and the minimum step.

        Args:
            at_least_us: the requested step in µs, by default 0.

        Returns:
            The shortest valid step of at least `at_least_us`, in µs.
        """
        min_duration_ns = max(1e3 * at_least_us, self.min_step_ns or 1)
        return math.ceil(min_duration_ns / self.clock_ns - 1e-9) * self.clock_ns / 1e3

    def interactions_mhz(self, positions_um: Floats) -> Floats:
        """Compute the pairwise van der Waals interactions.

        Args:
            positions_um: one row per atom, with x, y and optionally z in µm.

        Returns:
            The symmetric matrix C6 / r_jk⁶ in MHz, shaped (atoms, atoms), with a zero diagonal.
        """
        return 1e3 * self.c6_ghz_um6 / compute_pair_distances(positions_um) ** 6

    def on_clock_us(self, time_us: float) -> float:
        """Round a time down to a multiple of the clock period.

        Args:
            time_us: the time, in µs.

        Returns:
            The largest multiple that does not exceed `time_us`, in µs.
        """
        return int(time_us * 1e3 / self.clock_ns + 1e-6) * self.clock_ns / 1e3

    def distance_um(self, interaction_mhz: float) -> float:
        """Compute the distance at which two atoms have a given interaction.

        Args:
            interaction_mhz: the interaction C6 / r⁶, in MHz.

        Returns:
            The distance r, in µm.
        """
        return float((1e3 * self.c6_ghz_um6 / interaction_mhz) ** (1 / 6))


def compute_pair_distances(positions: Floats) -> Floats:
    """Return the (atoms, atoms) distance matrix, with an infinite diagonal to skip self-pairs."""
    distances: Floats = np.linalg.norm(positions[:, None] - positions[None], axis=-1)
    np.fill_diagonal(distances, np.inf)
    return distances


_PROFILE_DIRECTORY = Path(__file__).parent / "profiles"


def list_profile_names() -> list[str]:
    return [path.stem for path in sorted(_PROFILE_DIRECTORY.glob("*.toml"))]


def load_device(device: Device | PathLike) -> Device:
    """Load a built-in profile or a device file.

    Args:
        device: a profile name such as "cs60" or "aquila", the path of a TOML or JSON file, or a
            `Device`, which is returned unchanged.

    Returns:
        The `Device`.

    Raises:
        InputError: for an invalid file, or for an unknown name. The message then lists the
            profiles.

    Example:
        >>> import rydctl
        >>> rydctl.load_device("cs60").max_rabi_mhz
        5.0
    """
    if isinstance(device, Device):
        return device
    profile_names = list_profile_names()
    if isinstance(device, str) and device in profile_names:
        return Device.load(_PROFILE_DIRECTORY / f"{device}.toml")
    if not Path(device).exists() and not Path(device).suffix:
        raise InputError(
            f"Unknown device {str(device)!r}. Use one of {', '.join(profile_names)}, "
            "or the path of a device file."
        )
    return Device.load(device)


def migrate_aquila_grid(device: Device) -> Device:
    """Return `device`, with `grid_um` changed to 0.01 if it is an Aquila profile with 0.1.

    Stored files can contain the 0.1 µm grid, which would reject layouts on the 0.01 µm grid.
    """
    has_coarse_grid = device.name in ("aquila", "aquila-global") and device.grid_um == 0.1
    return device.replace(grid_um=0.01) if has_coarse_grid else device


def is_same_device(first_device: Device, second_device: Device) -> bool:
    """Return whether two devices are equal after `migrate_aquila_grid`, ignoring `typical`."""
    return migrate_aquila_grid(first_device).replace(
        typical=second_device.typical
    ) == migrate_aquila_grid(second_device)


def load_device_relative_to(base_directory: Path, device: PathLike) -> Device:
    """Load a profile by name, or a device file by a path relative to `base_directory`."""
    is_file = Path(device).suffix or (base_directory / device).is_file()
    return load_device(base_directory / device if is_file else device)


def _resolve_device_reference(value: object) -> object:
    if isinstance(value, str | Path):
        return load_device_relative_to(document_directory.get(), str(value))
    return value


DeviceOrName = Annotated[Device, BeforeValidator(_resolve_device_reference)]
"""Field type that accepts a `Device`, a profile name, or a path relative to the loaded file."""
