"""The data models nested in a calibration file."""

from typing import Literal, Self

from pydantic import Field, NonNegativeFloat, PositiveFloat, model_validator

from rydctl.common.display import format_count, format_with_error
from rydctl.common.errors import InputError
from rydctl.common.model import Model
from rydctl.sim.positions import Position


class Measured(Model):
    """A value with its standard error."""

    value: float
    error: NonNegativeFloat

    def __str__(self) -> str:
        return format_with_error(self.value, self.error)


class Scan(Model):
    """The measured points of a calibration scan and the fitted curve, for plotting."""

    kind: Literal["resonance", "rabi", "c6", "light_shift"]
    title: str
    site: int | None = Field(None, description="Index into `sites`; none for a device-wide scan")
    channel: int | None = None
    x_label: str
    y_label: str
    x: tuple[float, ...]
    y: tuple[float, ...]
    y_error: tuple[float, ...]
    readings: tuple[int, ...] = Field(description="The number of loaded atoms or pairs per point")
    curve_x: tuple[float, ...]
    curve_y: tuple[float, ...]
    chi_square: float = Field(description="The fit's deviance per degree of freedom")

    @model_validator(mode="after")
    def _validate_lengths(self) -> Self:
        groups = (self.x, self.y, self.y_error, self.readings), (self.curve_x, self.curve_y)
        if any(len(set(map(len, group))) > 1 for group in groups):
            lengths = ", ".join(
                f"{name} has {len(getattr(self, name))}"
                for name in ("x", "y", "y_error", "readings", "curve_x", "curve_y")
            )
            raise InputError(
                f"The data arrays of scan {self.title!r} differ in length ({lengths}). "
                "Calibrate again."
            )
        return self


class Histogram(Model):
    """A histogram of one site's photon counts in the second image, over bright and dark shots."""

    edges_photons: tuple[float, ...]
    counts: tuple[int, ...]

    @model_validator(mode="after")
    def _validate_lengths(self) -> Self:
        if len(self.edges_photons) != len(self.counts) + 1:
            raise InputError(
                "A histogram must have one more edge than counts, but has "
                f"{format_count(len(self.edges_photons), 'edge')} and "
                f"{format_count(len(self.counts), 'count')}. Calibrate again."
            )
        return self


class SiteCalibration(Model):
    """The calibration values of one site."""

    label: str
    position_um: Position
    threshold_photons: float | None = None
    histogram: Histogram | None = None
    false_rydberg: Measured = Field(description="The probability that a ground-state atom reads 1")
    false_ground: Measured = Field(description="The probability that a Rydberg atom reads 0")
    light_shift_gains: tuple[Measured, ...] = Field(
        (), description="The ratio of the actual to the requested light shift, per channel"
    )
    rabi_scale: Measured | None = Field(
        None, description="The site's scale of Ω, measured in place like `detuning_offset_mhz`"
    )
    detuning_offset_mhz: Measured | None = None
    crosstalk: tuple[Measured, ...] = Field(
        (), description="The fraction of a neighbour's light shift that reaches the site"
    )
    displacement_um: tuple[float, ...] = ()


class InPlaceCalibration(Model):
    """Errors measured with a sequence's own tweezers and patterns, all active simultaneously."""

    errors: dict[str, Measured] = Field(description="Means over the atoms, by name")
    crosstalk_um: PositiveFloat = Field(description="The reference distance of the crosstalk")
    lags_us: tuple[tuple[float, float], ...] = Field(
        description="The time constant and the delay of Ω, of δ and of each light shift"
    )
    misfit: float = Field(
        description="The reduced chi-square, about 1 if the model describes the device"
    )
    energies: tuple[Measured, Measured] | None = Field(
        None, description="E of the sequence, measured without and with the corrections"
    )

    def __hash__(self) -> int:
        return hash(self.lags_us)
