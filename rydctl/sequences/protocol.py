"""The annealing protocol: the two B-splines whose control points the optimisers tune."""

from typing import Literal, Self

import numpy as np
import scipy
from pydantic import Field, NonNegativeFloat, PositiveFloat, model_validator

from rydctl.common.arrays import Floats
from rydctl.common.errors import InputError
from rydctl.common.hashing import define_versioned_field
from rydctl.common.model import Document

SPLINE_DEGREE = 3  # Cubic, so the pulses have a continuous slope and curvature.
MIN_CONTROL_POINT_COUNT = SPLINE_DEGREE + 1  # The minimum that defines a B-spline of this degree.


class Protocol(Document):
    """Control points of Ω(t) and of the dimensionless sweep Δ_G(t), as clamped cubic B-splines.

    The detuning of atom j is Δ_G·(its start detuning) while Δ_G < 0, then Δ_G·(its final detuning),
    plus `detuning_offset_mhz` throughout.

    Attributes:
        format: the file type identifier. Leave it at its default.
        version: the file format version. The default is the newest.
        duration_us: the sweep duration, in µs.
        rabi_mhz: the control points of Ω, in MHz. The first and the last are 0.
        sweep: the control points of Δ_G. The first is negative and the last is 1.
        detuning_offset_mhz: an offset added to every atom's detuning, in MHz. The default is 0.
        energy_scale_mhz: the maximum final detuning for which these pulses were designed, in MHz.
            Default: unspecified.
        light_shift_leads_us: the time advance of each channel's envelope relative to δ, in µs,
            which compensates for its lag. Default: none.

    Raises:
        InputError: if the control points violate these constraints.
    """

    format: Literal["rydctl-protocol"] = "rydctl-protocol"
    version: Literal[1, 2] = 2
    duration_us: PositiveFloat
    rabi_mhz: tuple[NonNegativeFloat, ...] = Field(min_length=MIN_CONTROL_POINT_COUNT)
    sweep: tuple[float, ...] = Field(min_length=MIN_CONTROL_POINT_COUNT)
    detuning_offset_mhz: float = 0.0
    energy_scale_mhz: PositiveFloat | None = Field(
        None, description="Maximum final detuning for which these pulses were designed"
    )
    light_shift_leads_us: tuple[float, ...] = define_versioned_field(
        2, (), "Time advance of each channel's envelope relative to δ, to compensate for its lag"
    )

    @model_validator(mode="after")
    def _validate_endpoints(self) -> Self:
        if self.rabi_mhz[0] != 0 or self.rabi_mhz[-1] != 0:
            raise InputError(
                f"rabi_mhz runs from {self.rabi_mhz[0]:g} to {self.rabi_mhz[-1]:g}. "
                "Set its first and last control points to 0."
            )
        if self.sweep[0] >= 0 or self.sweep[-1] != 1:
            raise InputError(
                f"sweep runs from {self.sweep[0]:g} to {self.sweep[-1]:g}. "
                "Its first control point must be negative and its last must be 1."
            )
        return self


def build_spline_basis(control_point_count: int, normalized_times: Floats) -> Floats:
    """Return the matrix that maps control points to spline values at `normalized_times`.

    The times are in [0, 1], and the matrix is shaped (times, control points).
    """
    matrix: Floats = scipy.interpolate.BSpline.design_matrix(
        normalized_times, _build_knot_vector(control_point_count), SPLINE_DEGREE
    ).toarray()
    return matrix


def compute_greville_abscissae(control_point_count: int) -> Floats:
    """Return the normalised time in [0, 1] of each control point.

    The spline's slope never exceeds that of the polygon through the control points at these times.
    """
    return np.convolve(
        _build_knot_vector(control_point_count)[1:-1],
        np.ones(SPLINE_DEGREE) / SPLINE_DEGREE,
        mode="valid",
    )


def _build_knot_vector(control_point_count: int) -> Floats:
    """Return the clamped uniform knot vector on [0, 1]."""
    return np.pad(
        np.linspace(0.0, 1.0, control_point_count - SPLINE_DEGREE + 1), SPLINE_DEGREE, mode="edge"
    )
