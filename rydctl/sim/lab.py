"""The lab file: a device and the error model of the simulated apparatus.

Site-dependent errors are functions of position, so they do not depend on which atoms a job loads or
on their order.
"""

from contextlib import suppress
from pathlib import Path
from typing import Annotated, Literal, Self

import numpy as np
from pydantic import AfterValidator, Field, NonNegativeInt, PositiveFloat, model_validator

from rydctl.common.arrays import Floats
from rydctl.common.display import format_count
from rydctl.common.errors import InputError
from rydctl.common.files import PathLike
from rydctl.common.hashing import define_versioned_field
from rydctl.common.model import Document, Model
from rydctl.hardware.slm.optics import Optics
from rydctl.sequences.device import (
    Device,
    DeviceOrName,
    list_profile_names,
    load_device,
    migrate_aquila_grid,
)
from rydctl.sequences.imperfections import Fraction as Fraction
from rydctl.sequences.imperfections import Noise, Readout, StaticErrors
from rydctl.sim.camera import Camera
from rydctl.sim.positions import (
    SITE_MATCH_TOLERANCE_UM,
    Position,
    Positions,
    match_sites,
    to_3d_positions,
)

_PLANE_WAVE_COUNT = 256  # Terms in the random field; enough for a nearly normal sum.
_CORRELATION_LENGTH_UM = 1.0  # Below the site spacing, and far above coordinate rounding.


def sample_gaussian_field(positions_um: Positions, seed: int, stream_index: int) -> Floats:
    """Return a standard normal value at each position, uncorrelated beyond a few µm.

    The field is a smooth sum of random plane waves, so it is insensitive to coordinate rounding.
    Each `stream_index` selects an independent field for the same `seed`.
    """
    # RandomState's output is frozen, so a lab file has the same errors in every NumPy version.
    rng = np.random.RandomState(np.random.PCG64([seed, stream_index]))
    wave_vectors = rng.standard_normal((3, _PLANE_WAVE_COUNT)) / _CORRELATION_LENGTH_UM
    phases = to_3d_positions(positions_um) @ wave_vectors + rng.uniform(
        0, 2 * np.pi, _PLANE_WAVE_COUNT
    )
    return np.asarray(np.sqrt(2 / _PLANE_WAVE_COUNT) * np.cos(phases).sum(axis=1))


# Streams 0 and 1 are for the detection errors, and streams from 2 for the light-shift channels.
_FIRST_DISPLACEMENT_STREAM_INDEX = 100


class Site(Model):
    """Error values for the site at one position. Each overrides the seeded variation there."""

    position_um: Position
    light_shift_gains: tuple[PositiveFloat, ...] | None = Field(
        None, description="One gain per channel, multiplied by light_shift_scale"
    )
    false_rydberg: Fraction | None = None
    false_ground: Fraction | None = None
    rabi_gain: PositiveFloat = define_versioned_field(
        2, 1.0, "Multiplies rabi_scale and the beam profile"
    )
    detuning_offset_mhz: float = define_versioned_field(
        2, 0.0, "Added to the lab's detuning offset and gradient"
    )


class Lab(Document):
    """The error model of a simulated apparatus. Omitted errors are zero.

    Site-dependent errors are functions of position, so they are identical in every job. The
    manual's page on dry runs documents each key of the tables.

    Attributes:
        format: the file type identifier. Keep the default.
        version: the file format version. The default is the latest.
        device: a `Device`, a profile name, or a path. In a lab file, a path is relative to that
            file's directory.
        seed: the seed of the site-to-site variations, by default 0.
        errors: the static errors, identical in every shot: `rabi_scale`, `detuning_offset_mhz`,
            `light_shift_scale`, `light_shift_spread`, `c6_scale`, `rabi_waist_um`,
            `rabi_centre_um`, `detuning_gradient_mhz_per_um`, `position_error_um` and `response`. By
            default, none.
        noise: the shot-to-shot noise: `rabi_fraction`, `detuning_fraction`, `detuning_jitter_mhz`,
            `position_jitter_um`, `light_shift_jitter`, `lifetime_us` and `dephasing_per_us`. By
            default, none.
        readout: the SPAM error probabilities `empty`, `loss`, `false_rydberg` and `false_ground`,
            and the site-to-site `spread` of the last two. By default all are 0.
        sites: per-site errors, each identified by its `position_um`. By default, none.
        optics: an `Optics`, used to simulate the SLM masks that produce the patterns. By default
            patterns are exact.
        camera: a `Camera`, used to read the bits from simulated noisy images. By default, none.

    Raises:
        InputError: for an unknown key or a value out of range.

    Example:
        >>> import rydctl
        >>> rydctl.Lab(device="cs60", errors={"rabi_scale": 0.9}).errors.rabi_scale
        0.9
    """

    format: Literal["rydctl-lab"] = "rydctl-lab"
    version: Literal[1, 2, 3] = 3
    device: Annotated[DeviceOrName, AfterValidator(migrate_aquila_grid)]
    seed: NonNegativeInt = Field(0, description="Seed of the site-to-site variations")
    errors: StaticErrors = StaticErrors()
    noise: Noise = Noise()
    readout: Readout = Readout()
    sites: tuple[Site, ...] = ()
    optics: Optics | None = Field(None, description="Patterns are produced by simulated SLM masks")
    camera: Camera | None = Field(None, description="Bits are read from simulated noisy images")

    @classmethod
    def load(cls, path: PathLike) -> Self:
        """Load a lab from a file or a device profile.

        Args:
            path: a TOML or JSON lab file. A profile name or a device file loads that device's
                `typical` errors.

        Returns:
            The `Lab`.

        Raises:
            InputError: if the file is missing or invalid.
        """
        if str(path) in list_profile_names() and not Path(path).is_file():
            return cls.typical_of(load_device(str(path)))
        with suppress(InputError):  # A file that is not a device file is parsed as a lab below.
            return cls.typical_of(Device.load(path))
        return super().load(path)

    @classmethod
    def typical_of(cls, device: Device) -> Self:
        """Create a lab from the typical errors of a real device.

        Args:
            device: a `Device` that defines `typical` errors.

        Returns:
            The `Lab` with those errors.

        Raises:
            InputError: if `device.typical` is None.
        """
        if (typical := device.typical) is None:
            raise InputError(
                f"Device {device.name} defines no typical errors. Pass a lab file, or set "
                "`typical` in the device file."
            )
        return cls(
            device=device, errors=typical.errors, noise=typical.noise, readout=typical.readout
        )

    @model_validator(mode="after")
    def _validate_sites(self) -> Self:
        """Reject duplicate sites, and per-channel values that do not match the channel count."""
        positions_um = to_3d_positions([site.position_um for site in self.sites])
        channel_count = len(self.device.channels)
        if self.errors.response is not None:
            self.errors.response.validate_channel_count(channel_count)
        for index, site in enumerate(self.sites):
            distances_um = np.linalg.norm(positions_um[:index] - positions_um[index], axis=1)
            if (distances_um <= 2 * SITE_MATCH_TOLERANCE_UM).any():
                raise InputError(
                    f"Two sites are at {site.position_um} µm: sites[{distances_um.argmin()}] and "
                    f"sites[{index}] are {distances_um.min():.3g} µm apart, and must be more than "
                    f"{2 * SITE_MATCH_TOLERANCE_UM:g} µm apart. List each site once."
                )
            if site.light_shift_gains is not None and len(site.light_shift_gains) != channel_count:
                raise InputError(
                    f"The site at {site.position_um} µm has {len(site.light_shift_gains)} "
                    f"light_shift_gains, but {self.device.name} has "
                    f"{format_count(channel_count, 'channel')}. "
                    "Set one gain per channel."
                )
        return self

    def light_shift_gains(self, positions_um: Floats) -> Floats:
        """Compute the light-shift gain of each channel at each atom.

        Args:
            positions_um: one row per atom, with x, y and optionally z in µm.

        Returns:
            The ratio of the applied to the requested light shift, shaped (channels, atoms).
        """
        gains = np.empty((len(self.device.channels), len(positions_um)))
        for channel, row in enumerate(gains):
            row[:] = self._sample_lognormal_factors(
                positions_um, self.errors.light_shift_spread, 2 + channel
            )
        for atom, site in self.listed_sites(positions_um).items():
            if site.light_shift_gains is not None:
                gains[:, atom] = site.light_shift_gains
        return self.errors.light_shift_scale * gains

    def rabi_gains(self, positions_um: Floats) -> Floats | None:
        """Compute the spatial inhomogeneity of the Rabi frequency.

        Args:
            positions_um: one row per atom, with x, y and optionally z in µm.

        Returns:
            Each atom's gain on Ω, excluding `rabi_scale`, or None if all gains are 1.
        """
        squared_radii_um2 = ((positions_um[:, :2] - self.errors.rabi_centre_um) ** 2).sum(axis=1)
        gains: Floats = np.exp(-squared_radii_um2 / (self.errors.rabi_waist_um or np.inf) ** 2)
        for atom, site in self.listed_sites(positions_um).items():
            gains[atom] *= site.rabi_gain
        return gains if (gains != 1).any() else None

    def site_offsets_mhz(self, positions_um: Floats) -> Floats:
        """Compute the site-dependent detuning offsets.

        Args:
            positions_um: one row per atom, with x, y and optionally z in µm.

        Returns:
            Each atom's detuning offset in MHz, excluding the global `detuning_offset_mhz`.
        """
        offsets: Floats = positions_um[:, :2] @ self.errors.detuning_gradient_mhz_per_um
        for atom, site in self.listed_sites(positions_um).items():
            offsets[atom] += site.detuning_offset_mhz
        return offsets

    def displacements_um(self, positions_um: Floats) -> Floats | float:
        """Compute the static position error of each tweezer.

        Args:
            positions_um: one row per atom, with x, y and optionally z in µm.

        Returns:
            The displacements in µm, shaped like `positions_um`, or 0 if `position_error_um` is 0.
        """
        if not self.errors.position_error_um:
            return 0.0
        stream_indices = range(
            _FIRST_DISPLACEMENT_STREAM_INDEX,
            _FIRST_DISPLACEMENT_STREAM_INDEX + positions_um.shape[1],
        )
        normal_variates = np.column_stack(
            [
                sample_gaussian_field(positions_um, self.seed, stream_index)
                for stream_index in stream_indices
            ]
        )
        return self.errors.position_error_um * normal_variates

    def detection_errors(self, positions_um: Floats) -> Floats:
        """Compute the detection (SPAM) error probabilities of each atom.

        Args:
            positions_um: one row per atom, with x, y and optionally z in µm.

        Returns:
            `false_rydberg` and `false_ground` of each atom, shaped (2, atoms).
        """
        rates = np.empty((2, len(positions_um)))
        sites_by_atom = self.listed_sites(positions_um)
        for row, name in enumerate(("false_rydberg", "false_ground")):
            factors = self._sample_lognormal_factors(positions_um, self.readout.spread, row)
            rates[row] = np.minimum(getattr(self.readout, name) * factors, 1.0)
            for atom, site in sites_by_atom.items():
                if (site_rate := getattr(site, name)) is not None:
                    rates[row, atom] = site_rate
        return rates

    def listed_sites(self, positions_um: Floats) -> dict[int, Site]:
        """Match atoms to the entries of `sites` by position.

        Args:
            positions_um: one row per atom, with x, y and optionally z in µm.

        Returns:
            A mapping from atom index to site entry, without the unmatched atoms.
        """
        site_indices = match_sites(positions_um, [site.position_um for site in self.sites])
        return {atom: self.sites[index] for atom, index in enumerate(site_indices) if index >= 0}

    def _sample_lognormal_factors(
        self, positions_um: Floats, relative_std: float, stream_index: int
    ) -> Floats:
        """Return a factor with mean 1 per position, log-normal so that it is never negative."""
        if not relative_std:
            return np.ones(len(positions_um))
        log_std = np.sqrt(np.log1p(relative_std**2))
        return np.asarray(
            np.exp(
                log_std * sample_gaussian_field(positions_um, self.seed, stream_index)
                - log_std**2 / 2
            )
        )


def to_lab(lab: Lab | PathLike) -> Lab:
    """Return `lab` if it is a `Lab`, and otherwise load it with `Lab.load`."""
    return lab if isinstance(lab, Lab) else Lab.load(lab)
