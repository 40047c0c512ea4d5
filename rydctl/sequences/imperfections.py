"""Error models of an apparatus: static errors, shot-to-shot noise and SPAM errors."""

from typing import Annotated

from pydantic import Field, NonNegativeFloat, PositiveFloat

from rydctl.common.hashing import define_versioned_field
from rydctl.common.model import Model
from rydctl.sequences.response import Response

Fraction = Annotated[float, Field(ge=0, lt=1)]


class StaticErrors(Model):
    """Systematic errors, constant across shots. Each scale is actual value / requested value."""

    rabi_scale: PositiveFloat = 1.0
    detuning_offset_mhz: float = Field(0.0, description="Added to every atom's detuning")
    light_shift_scale: PositiveFloat = 1.0
    light_shift_spread: Fraction = Field(0.0, description="Relative RMS site-to-site variation")
    c6_scale: PositiveFloat = 1.0
    rabi_waist_um: PositiveFloat | None = define_versioned_field(
        2, None, "Distance from the beam axis at which Ω falls to 1/e"
    )
    rabi_centre_um: tuple[float, float] = define_versioned_field(
        2, (0.0, 0.0), "Position (x, y) of the beam axis"
    )
    detuning_gradient_mhz_per_um: tuple[float, float] = define_versioned_field(
        2, (0.0, 0.0), "Detuning gradient along x and y"
    )
    position_error_um: NonNegativeFloat = define_versioned_field(
        2, 0.0, "σ of each site's fixed displacement"
    )
    response: Response | None = define_versioned_field(
        2, None, "Lags and crosstalk in addition to the device's `response`"
    )


class Noise(Model):
    """Shot-to-shot noise, sampled independently for every shot, and decoherence."""

    rabi_fraction: Fraction = Field(0.0, description="Ω is scaled by a factor uniform in 1 ± this")
    detuning_fraction: Fraction = Field(
        0.0, description="All Δ_j are scaled by one factor uniform in 1 ± this"
    )
    detuning_jitter_mhz: NonNegativeFloat = Field(0.0, description="σ of an offset to every Δ_j")
    position_jitter_um: NonNegativeFloat = Field(0.0, description="σ of each atom's coordinates")
    lifetime_us: PositiveFloat | None = Field(None, description="Lifetime of the Rydberg state")
    dephasing_per_us: NonNegativeFloat = Field(0.0, description="1/T2 of each atom, without decay")
    light_shift_jitter: Fraction = define_versioned_field(
        3, 0.0, "Relative RMS of each site's light shift"
    )

    @property
    def decay_per_us(self) -> float:
        """The Rydberg decay rate in 1/µs, or 0 if `lifetime_us` is not set."""
        return 1 / self.lifetime_us if self.lifetime_us else 0.0

    @property
    def has_hamiltonian_noise(self) -> bool:
        """Whether the Hamiltonian differs from shot to shot."""
        laser_noise = self.rabi_fraction or self.detuning_fraction or self.detuning_jitter_mhz
        return bool(laser_noise or self.position_jitter_um or self.light_shift_jitter)


class Readout(Model):
    """State preparation and measurement (SPAM) error probabilities, per site and shot."""

    empty: Fraction = Field(0.0, description="Probability that a site is not loaded")
    loss: Fraction = Field(
        0.0, description="Probability of atom loss between the first image and the pulse"
    )
    false_rydberg: Fraction = Field(
        0.0, description="Probability that a ground-state atom is not recaptured"
    )
    false_ground: Fraction = Field(0.0, description="Probability that a Rydberg atom is recaptured")
    spread: Fraction = Field(
        0.0, description="Relative RMS site-to-site variation of false_rydberg and false_ground"
    )


class Imperfections(Model):
    """The error model of an apparatus: the `errors`, `noise` and `readout` tables of a lab file."""

    errors: StaticErrors = StaticErrors()
    noise: Noise = Noise()
    readout: Readout = Readout()
