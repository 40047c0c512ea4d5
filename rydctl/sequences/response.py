"""The response of an apparatus: modulator rise times, delays and light-shift crosstalk."""

import math
from typing import Annotated, NamedTuple

import numpy as np
from pydantic import Field, NonNegativeFloat, PositiveFloat

from rydctl.common.arrays import Floats
from rydctl.common.display import format_count
from rydctl.common.errors import InputError
from rydctl.common.model import Model


class Lag(NamedTuple):
    """A first-order low-pass filter followed by a delay.

    The filter starts in the steady state for the first value of its input waveform.
    """

    time_constant_us: float = 0.0
    delay_us: float = 0.0

    @property
    def total_us(self) -> float:
        """The mean delay of the impulse response, in µs."""
        return self.time_constant_us + self.delay_us

    def compose_with(self, other: Lag) -> Lag:
        """Return a single lag that approximates this lag and `other` in series.

        Its impulse response has the same mean and variance as that of the series.
        """
        time_constant_us = math.hypot(self.time_constant_us, other.time_constant_us)
        return Lag(time_constant_us, self.total_us + other.total_us - time_constant_us)

    def build_response_matrix(self, times_us: Floats, sample_times_us: Floats) -> Floats:
        """Return the matrix that applies this lag to a piecewise-linear waveform.

        It maps input values at `times_us` to output values at `sample_times_us`, and is shaped
        (sample times, times).
        """
        if not any(self) and sample_times_us is times_us:
            return np.eye(len(times_us))
        # The response to a unit change of slope at each breakpoint.
        elapsed_us = np.maximum(sample_times_us[:, None] - self.delay_us - times_us, 0.0)
        tau = self.time_constant_us
        ramp_responses = elapsed_us + tau * np.expm1(-elapsed_us / tau) if tau else elapsed_us
        segment_responses = -np.diff(ramp_responses, axis=1) / np.diff(times_us)
        return np.asarray(-np.diff(segment_responses, axis=1, prepend=1.0, append=0.0))


def compute_lagged_sample_times(times_us: Floats, lags: tuple[Lag, ...]) -> Floats:
    """Return sorted sample times in µs that resolve waveforms on `times_us` filtered by `lags`.

    `lags[0]` is the lag of Ω. The times extend beyond `times_us` until the filtered Ω has decayed.
    """
    intervals_us = np.diff(times_us, append=np.inf)
    time_arrays = [times_us]
    for lag in lags:
        offsets_us = lag.time_constant_us * _SETTLING_SAMPLE_OFFSETS
        # Closely spaced breakpoints sample a smooth curve, and need no additional samples.
        is_isolated = intervals_us > max(2 * lag.time_constant_us, 0.04 * times_us[-1])
        if len(times_us) <= 50:
            is_isolated[:] = True
        time_arrays.append((times_us[is_isolated, None] + lag.delay_us + offsets_us).ravel())
    end_us = times_us[-1] + max(
        lags[0].delay_us + lags[0].time_constant_us * _SETTLING_SAMPLE_OFFSETS[-1], 0.0
    )
    return np.unique(np.concatenate(time_arrays).clip(0, end_us).round(4))


def compute_crosstalk_profile(positions_um: Floats, sigma_um: float) -> Floats:
    """Return the relative crosstalk between sites, shaped (sites, sites), with a zero diagonal.

    It is a Gaussian of the distance with standard deviation `sigma_um`, normalised to 1 at a
    distance of `sigma_um`.
    """
    squared_distances = ((positions_um[:, None] - positions_um) ** 2).sum(axis=2)
    return np.where(squared_distances > 0, np.exp((1 - squared_distances / sigma_um**2) / 2), 0.0)


class Response(Model):
    """Rise times (10% to 90%), delays and crosstalk of an apparatus.

    The light-shift rise time and delay each take one value, or one value per channel.
    """

    rabi_rise_ns: NonNegativeFloat = 0.0
    rabi_delay_ns: float = 0.0
    detuning_rise_ns: NonNegativeFloat = 0.0
    detuning_delay_ns: float = 0.0
    light_shift_rise_ns: NonNegativeFloat | tuple[NonNegativeFloat, ...] = 0.0
    light_shift_delay_ns: float | tuple[float, ...] = 0.0
    crosstalk: Annotated[float, Field(ge=0, le=0.2)] = Field(
        0.0, description="Fraction of a site's light shift at a distance of crosstalk_um"
    )
    crosstalk_um: PositiveFloat = 5.0

    @classmethod
    def from_lags(cls, lags: list[Lag], crosstalk: float, crosstalk_um: float) -> Response:
        """Build a response from the lags of Ω, δ and each channel, rounded to 1 ns.

        The lag of δ is ignored.
        """
        rise_times_ns, delays_ns = (
            (np.array(lags) * (1e3 * _RISE_TIME_PER_TIME_CONSTANT, 1e3)).round().T.tolist()
        )
        return cls(
            rabi_rise_ns=rise_times_ns[0],
            rabi_delay_ns=delays_ns[0],
            light_shift_rise_ns=rise_times_ns[2:],
            light_shift_delay_ns=delays_ns[2:],
            crosstalk=crosstalk,
            crosstalk_um=crosstalk_um,
        )

    def validate_channel_count(self, channel_count: int) -> None:
        """Raise `InputError` if a per-channel field does not have `channel_count` values."""
        for name in ("light_shift_rise_ns", "light_shift_delay_ns"):
            if isinstance(values := getattr(self, name), tuple) and len(values) != channel_count:
                raise InputError(
                    f"{name} has {format_count(len(values), 'value')} for "
                    f"{format_count(channel_count, 'channel')}. "
                    "Set one value, or one for each channel."
                )

    def compute_lags(self, channel_count: int) -> tuple[Lag, ...]:
        """Return the lags of Ω, δ and the first `channel_count` light-shift channels."""
        channel_values = (
            np.resize(values, channel_count)
            for values in (self.light_shift_rise_ns, self.light_shift_delay_ns)
        )
        rises_and_delays_ns = [
            (self.rabi_rise_ns, self.rabi_delay_ns),
            (self.detuning_rise_ns, self.detuning_delay_ns),
            *zip(*channel_values, strict=True),
        ]
        return tuple(
            Lag(rise / 1e3 / _RISE_TIME_PER_TIME_CONSTANT, delay / 1e3)
            for rise, delay in rises_and_delays_ns
        )

    def compute_crosstalk_matrix(self, positions_um: Floats) -> Floats:
        """Return the (sites, sites) matrix of the fraction of site k's light shift at site j."""
        return self.crosstalk * compute_crosstalk_profile(positions_um, self.crosstalk_um)


_RISE_TIME_PER_TIME_CONSTANT = math.log(9)  # From 10% to 90%, for a first-order low-pass filter.
_SETTLING_SAMPLE_OFFSETS = np.array([0.0, 0.25, 0.5, 0.8, 1.2, 1.7, 2.4, 3.5, 6.0])
"""In time constants after a breakpoint. Linear interpolation matches the exponential to 1%."""
