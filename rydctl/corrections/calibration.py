"""The calibration file, and its application to devices, sequences and shots."""

from datetime import UTC, datetime, timedelta
from typing import Literal, Self

import numpy as np
from numpy.typing import ArrayLike
from pydantic import (
    AwareDatetime,
    Field,
    NonNegativeFloat,
    NonNegativeInt,
    PositiveInt,
    model_validator,
)

from rydctl.common.arrays import Floats
from rydctl.common.display import SummaryReprMixin, format_count
from rydctl.common.errors import InputError, emit_warning
from rydctl.common.files import PathLike
from rydctl.common.model import Document
from rydctl.corrections.measured_errors import MeasuredErrors, correct_sequence, derate_device
from rydctl.corrections.plan import CalibrationPlan
from rydctl.corrections.precompensation import compute_field_errors_mhz, compute_time_advances_us
from rydctl.corrections.results import InPlaceCalibration, Measured, Scan, SiteCalibration
from rydctl.sequences.device import Device, migrate_aquila_grid
from rydctl.sequences.imperfections import Readout, StaticErrors
from rydctl.sequences.response import Lag, Response, compute_crosstalk_profile
from rydctl.sequences.sequence import Sequence
from rydctl.sequences.shots import Shots
from rydctl.sim.lab import Lab, Site
from rydctl.sim.positions import match_sites

# Age above which `Calibration.check` warns that the device may have drifted.
_STALE_AGE = timedelta(days=7)
# A C6 scale or mean gain within this many standard errors of 1 is not corrected, because that would
# add noise.
_SIGNIFICANCE_THRESHOLD_SIGMAS = 2.0
_GAIN_MARGIN_SIGMAS = 2.5
"""An unmeasured site's gain is assumed to be at most this many RMS spreads below the mean."""


class Calibration(SummaryReprMixin, Document):
    """The device errors that `calibrate` measured.

    Each measured quantity has a `value` and a standard `error`. A scale is the ratio of the actual
    to the requested value. Device-wide values apply to any sequence, and `sites` to the atoms at
    the same positions.

    Attributes:
        format: The file type identifier. Keep the default.
        version: The format version. Default: the latest.
        created: The time of the first shot.
        device: The `Device` that was measured.
        simulated: Whether the shots were simulated.
        plan: The `CalibrationPlan` that was executed.
        shots: The number of shots used.
        rabi_scale: The scale of Ω.
        detuning_offset_mhz: The actual minus the requested detuning, in MHz.
        c6_scale: The ratio of the measured to the nominal C6, or None if that step was skipped.
        light_shift_scales: The mean gain of each channel.
        light_shift_spreads: For each channel, the relative RMS deviation of the site gains from
            that mean.
        false_rydberg, false_ground: The detection (SPAM) error rates over all sites: the
            probability that a ground-state atom reads 1, and that a Rydberg atom reads 0.
        sites: The position, photon threshold, detection error rates and gains of each site.
        scans: The measured and fitted excitation of each atom, by probe type.
        copies: The number of tiled copies of the array over which each site's values are averaged.
        in_place: The results of the last stage, measured on a sequence's own atoms, or None if that
            stage was not run.
    """

    format: Literal["rydctl-calibration"] = "rydctl-calibration"
    version: Literal[1, 2] = 2
    created: AwareDatetime
    device: Device
    simulated: bool = Field(False, description="Whether the shots were simulated")
    plan: CalibrationPlan = CalibrationPlan()
    shots: NonNegativeInt
    rabi_scale: Measured
    detuning_offset_mhz: Measured
    c6_scale: Measured | None = None
    light_shift_scales: tuple[Measured, ...] = Field((), description="The mean gain per channel")
    light_shift_spreads: tuple[NonNegativeFloat, ...] = Field(
        (), description="The relative RMS deviation of the site gains from each channel's mean"
    )
    false_rydberg: Measured = Field(
        description="The probability that a ground-state atom reads 1, over all sites, with the "
        "device's own thresholds"
    )
    false_ground: Measured
    sites: tuple[SiteCalibration, ...] = ()
    scans: tuple[Scan, ...] = Field((), repr=False)
    copies: PositiveInt = Field(
        1, description="The number of array copies over which each site's values are averaged"
    )
    in_place: InPlaceCalibration | None = None

    @model_validator(mode="after")
    def _validate_values(self) -> Self:
        gains = [self.light_shift_scales, *(site.light_shift_gains for site in self.sites)]
        channel_counts = {len(self.light_shift_spreads), *map(len, gains)}
        if channel_counts not in ({0}, {len(self.device.channels)}):
            lengths = [*map(len, gains), len(self.light_shift_spreads)]
            key, length = next(
                (key, length)
                for key, length in zip(
                    [*self._list_gain_keys(), "light_shift_spreads"], lengths, strict=True
                )
                if length != len(self.device.channels)
            )
            raise InputError(
                f"{key} has {format_count(length, 'value')}, but {self.device.name} has "
                f"{format_count(len(self.device.channels), 'channel')}. "
                "Set light-shift values for every channel and site, or for none."
            )
        scales = [
            self.rabi_scale,
            self.c6_scale,
            *(gain for channel_gains in gains for gain in channel_gains),
        ]
        for index, scale in enumerate(scales):
            if scale is not None and scale.value <= 0:
                keys = ["rabi_scale", "c6_scale"] + [
                    f"{key}[{channel}]"
                    for key in self._list_gain_keys()
                    for channel in range(len(self.light_shift_scales))
                ]
                raise InputError(
                    f"Every scale and gain must be positive, but {keys[index]} is "
                    f"{scale.value:g}. Calibrate again."
                )
        detection_error_rates = [
            (site.false_rydberg.value, site.false_ground.value) for site in self.sites
        ]
        detection_error_rates.append((self.false_rydberg.value, self.false_ground.value))
        for index, rates in enumerate(detection_error_rates):
            if min(rates) < 0 or sum(rates) >= 1:
                location = f" in sites[{index}]" if index < len(self.sites) else ""
                raise InputError(
                    "false_rydberg and false_ground must be non-negative and sum to less than 1, "
                    f"but are {rates[0]:g} and {rates[1]:g}{location}. Calibrate again."
                )
        return self

    def _list_gain_keys(self) -> list[str]:
        """Return the keys of the mean gains and of each site's gains, for error messages."""
        site_keys = [f"sites[{index}].light_shift_gains" for index in range(len(self.sites))]
        return ["light_shift_scales", *site_keys]

    def _get_summary_fields(self) -> dict[str, object]:
        names = ("simulated", "shots", "rabi_scale", "detuning_offset_mhz", "c6_scale")
        device_fields = {"device": self.device.name, "sites": len(self.sites)}
        return device_fields | {name: getattr(self, name) for name in names}

    def check(self, device: Device, sequence: Sequence) -> None:
        """Check that this calibration applies to a job. Call it before the other methods.

        Warn if the calibration is more than a week old, or an atom is not on a calibrated site.

        Args:
            device: The `Device` of the backend.
            sequence: The `Sequence` to run.

        Raises:
            InputError: If `device` or the sequence's device is not the calibrated device.
        """
        self._validate_device(device)
        self._validate_device(sequence.device)
        if unmatched_atom_count := self._match_atom_sites(sequence).count(None):
            is_single = unmatched_atom_count == 1
            emit_warning(
                f"{unmatched_atom_count} of the {format_count(sequence.size, 'atom')} "
                f"{'is' if is_single else 'are'} not on a calibrated site, so only the device-wide "
                f"corrections apply to {'it' if is_single else 'them'}. For per-site light-shift "
                "and readout corrections, run `rydctl calibrate --sequence` on this sequence."
            )
        if (age := datetime.now(UTC) - self.created) > _STALE_AGE:
            emit_warning(
                f"The calibration is {age.days} days old (warning threshold {_STALE_AGE.days} "
                "days). Calibrate again if the lab has drifted."
            )

    def pins(self, sequence: Sequence) -> bool:
        """Return whether tiling a sequence would move its atoms off their calibrated sites.

        Args:
            sequence: The `Sequence` to run.

        Returns:
            True if every atom is on a calibrated site and the calibration was not tiled.
        """
        return self.copies == 1 and all(self._match_atom_sites(sequence))

    def derate(self, device: Device) -> Device:
        """Reduce a device's limits, so that a sequence remains within them after correction.

        Args:
            device: The `Device` to compile for.

        Returns:
            A copy of `device` with the reduced limits and the measured C6.

        Raises:
            InputError: If `device` is not the calibrated device.
        """
        self._validate_device(device)
        gain_lower_bounds = [gain.value for site in self.sites for gain in site.light_shift_gains]
        for scale, spread in zip(self.light_shift_scales, self.light_shift_spreads, strict=True):
            gain_lower_bounds.append(
                _get_significant_scale(scale) * np.exp(-_GAIN_MARGIN_SIGMAS * spread)
            )
        return derate_device(
            device, self.device, self._build_measured_errors(np.array(gain_lower_bounds))
        )

    def correct(self, sequence: Sequence) -> Sequence:
        """Precompensate a sequence for the measured errors.

        If the corrected pulses exceed the device limits, the nearest feasible pulses are used, with
        a warning. This never occurs for a sequence that was compiled with this calibration.

        Args:
            sequence: The intended sequence at the atoms.

        Returns:
            The `Sequence` to send to the device.

        Raises:
            InputError: If `sequence` is for another device, or no correction is within the limits.
        """
        self._validate_device(sequence.device)
        # Keeping the grid keeps the sequence hash, by which a resumed run finds its paid tasks.
        is_same_grid = sequence.device.grid_um == self.device.grid_um
        device = self.device if is_same_grid else migrate_aquila_grid(self.device)
        sites = self._match_atom_sites(sequence)
        gains = np.ones((len(self.device.channels), sequence.size))
        for channel, scale in enumerate(self.light_shift_scales):
            mean_gain = _get_significant_scale(scale)
            gains[channel] = [
                site.light_shift_gains[channel].value if site else mean_gain for site in sites
            ]
        errors = self._build_measured_errors(gains)
        if self.in_place is None:
            return correct_sequence(sequence, device, errors)
        positions_um = np.array(sequence.positions_um)
        global_offset = self.detuning_offset_mhz
        crosstalk_fractions = 0 * gains
        displacements_um = 0 * positions_um
        site_offsets_mhz = np.zeros(sequence.size)
        for channel, row in enumerate(crosstalk_fractions):
            mean_crosstalk = self.in_place.errors.get(f"light_shift_{channel}_crosstalk")
            row[:] = mean_crosstalk.value if mean_crosstalk else 0.0
        for atom_index, site in enumerate(sites):
            if site is not None:
                crosstalk_fractions[: len(site.crosstalk), atom_index] = [
                    fraction.value for fraction in site.crosstalk
                ]
                displacements_um[atom_index, : len(site.displacement_um)] = site.displacement_um
                site_offsets_mhz[atom_index] = (
                    site.detuning_offset_mhz or global_offset
                ).value - global_offset.value
        errors = errors._replace(
            crosstalk_matrices=crosstalk_fractions[..., None]
            * compute_crosstalk_profile(positions_um, self.in_place.crosstalk_um),
            detuning_corrections_mhz=compute_field_errors_mhz(sequence, displacements_um)
            - site_offsets_mhz,
            time_advances_us=compute_time_advances_us(
                tuple(Lag(*lag) for lag in self.in_place.lags_us)
            ),
        )
        return correct_sequence(sequence, device, errors)

    def reread(self, shots: Shots, sequence: Sequence) -> Shots:
        """Reclassify shots with the photon threshold of each calibrated site.

        Args:
            shots: The `Shots` of a job.
            sequence: The sequence that the job executed.

        Returns:
            The reclassified `Shots`, or `shots` unchanged if they have no photon counts.
        """
        sites = self._match_atom_sites(sequence)
        return apply_photon_thresholds(
            shots, [site.threshold_photons if site else None for site in sites]
        )

    def unbias(self, bits: ArrayLike, sequence: Sequence) -> Floats:
        """Correct bits for detection (SPAM) errors.

        Args:
            bits: An array of shape (shots, atoms).
            sequence: The sequence that was executed.

        Returns:
            An array of shape (shots, atoms), whose means and pair correlations are unbiased by
            detection errors. Its values lie slightly outside [0, 1].
        """
        false_rydberg, false_ground = self.readout_errors(sequence)
        contrast = 1 - false_rydberg - false_ground
        return np.asarray((np.asarray(bits, dtype=np.float64) - false_rydberg) / contrast)

    def readout_errors(self, sequence: Sequence) -> Floats:
        """Return the detection (SPAM) error rates of a sequence's atoms.

        Args:
            sequence: The `Sequence`. Atoms that are not on a calibrated site get the mean rates.

        Returns:
            `false_rydberg` and `false_ground` of each atom, of shape (2, atoms).
        """
        rate_sources = [site or self for site in self._match_atom_sites(sequence)]
        return np.array(
            [(source.false_rydberg.value, source.false_ground.value) for source in rate_sources]
        ).T

    def measured_lab(self) -> Lab:
        """Returns a simulated `Lab` with the measured static errors and detection errors."""
        global_offset = self.detuning_offset_mhz
        mean_gain = float(
            np.mean([_get_significant_scale(scale) for scale in self.light_shift_scales] or [1.0])
        )
        errors = StaticErrors(
            rabi_scale=self.rabi_scale.value,
            detuning_offset_mhz=self.detuning_offset_mhz.value,
            light_shift_scale=mean_gain,
            c6_scale=self._c6_scale,
            response=self._build_response(),
        )
        readout = Readout(
            false_rydberg=self.false_rydberg.value, false_ground=self.false_ground.value
        )
        sites = tuple(
            Site(
                position_um=site.position_um,
                light_shift_gains=[gain.value / mean_gain for gain in site.light_shift_gains]
                or None,
                false_rydberg=site.false_rydberg.value,
                false_ground=site.false_ground.value,
                rabi_gain=(site.rabi_scale or self.rabi_scale).value / self.rabi_scale.value,
                detuning_offset_mhz=(site.detuning_offset_mhz or global_offset).value
                - global_offset.value,
            )
            for site in self.sites
        )
        device = self.device.replace(response=None) if self.in_place else self.device
        return Lab(device=device, errors=errors, readout=readout, sites=sites)

    @property
    def _c6_scale(self) -> float:
        """The C6 scale to apply: the measured value if it differs significantly from 1, else 1.

        With `in_place`, the measured value always applies. The light shifts were then fitted
        jointly with it, and are valid only for that value.
        """
        return (
            self.c6_scale.value
            if self.in_place and self.c6_scale
            else _get_significant_scale(self.c6_scale)
        )

    def _build_response(self) -> Response | None:
        """Return the lags and crosstalk of `in_place` as a `Response`, or None without it."""
        if self.in_place is None:
            return None
        crosstalk = self.in_place.errors.get("light_shift_0_crosstalk")
        lags = [Lag(*lag) for lag in self.in_place.lags_us]
        lags += [Lag()] * (2 + len(self.device.channels) - len(lags))
        crosstalk_fraction = float(np.clip(crosstalk.value, 0.0, 0.2)) if crosstalk else 0.0
        return Response.from_lags(lags, crosstalk_fraction, self.in_place.crosstalk_um)

    def _build_measured_errors(self, gains: Floats) -> MeasuredErrors:
        """Return the device-wide errors, combined with the light-shift `gains`."""
        c6_ghz_um6 = self._c6_scale * self.device.c6_ghz_um6
        return MeasuredErrors(
            self.rabi_scale.value, self.detuning_offset_mhz.value, c6_ghz_um6, gains
        )

    def _match_atom_sites(self, sequence: Sequence) -> list[SiteCalibration | None]:
        """Return the calibrated site of each atom, or None where no site matches its position."""
        site_indices = match_sites(sequence.positions_um, [site.position_um for site in self.sites])
        return [self.sites[index] if index >= 0 else None for index in site_indices]

    def _validate_device(self, device: Device) -> None:
        """Raise `InputError` unless `device` has the calibrated name, channel signs and C6.

        C6 may differ by a factor between 0.6 and 1.5, because `derate` sets the measured value.
        """
        calibrated_device = self.device
        if device.name != calibrated_device.name:
            raise InputError(
                f"The calibration was measured on {calibrated_device.name}, not on {device.name}. "
                f"Calibrate {device.name}, or compile and run for {calibrated_device.name}."
            )
        signs = [
            [channel.sign for channel in candidate.channels]
            for candidate in (device, calibrated_device)
        ]
        if signs[0] != signs[1] or not 0.6 < device.c6_ghz_um6 / calibrated_device.c6_ghz_um6 < 1.5:
            difference = (
                f"the channel signs are {signs[0]} instead of {signs[1]}"
                if signs[0] != signs[1]
                else f"c6_ghz_um6 is {device.c6_ghz_um6:g} instead of "
                f"{calibrated_device.c6_ghz_um6:g} (allowed ratio: 0.6 to 1.5)"
            )
            raise InputError(
                f"The channels or C6 of {calibrated_device.name} have changed since it was "
                f"calibrated: {difference}. Calibrate it again."
            )


def _get_significant_scale(scale: Measured | None) -> float:
    """Return `scale.value` if it differs significantly from 1, and otherwise 1.

    The threshold is `_SIGNIFICANCE_THRESHOLD_SIGMAS` standard errors. A `scale` of None gives 1.
    """
    if scale is None or abs(scale.value - 1) <= _SIGNIFICANCE_THRESHOLD_SIGMAS * scale.error:
        return 1.0
    return scale.value


def apply_photon_thresholds(shots: Shots, thresholds: list[float | None]) -> Shots:
    """Return `shots` with `bits` and `filled` reclassified by the per-atom photon `thresholds`.

    Atoms with None keep their readings. Shots without photon counts are returned unchanged.
    """
    if shots.photons is None:
        return shots
    threshold_photons = np.array(thresholds, dtype=np.float64)
    has_threshold = ~np.isnan(threshold_photons)
    is_bright = shots.photons > threshold_photons
    return Shots(
        np.where(has_threshold, ~is_bright[:, 1], shots.bits),
        np.where(has_threshold, is_bright[:, 0], shots.filled),
        shots.photons,
        shots.draws,
    )


def resolve_calibration(calibration: Calibration | PathLike) -> Calibration:
    """Return `calibration`, loading it first if it is a path."""
    return calibration if isinstance(calibration, Calibration) else Calibration.load(calibration)
