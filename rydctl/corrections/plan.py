"""The calibration plan: the sites to measure, the target precisions and the shot budgets."""

from typing import Literal

from pydantic import Field, NonNegativeInt, PositiveFloat, PositiveInt

from rydctl.common.model import Document
from rydctl.sim.positions import Position


class CalibrationPlan(Document):
    """The sites, target precisions and shot budgets of `calibrate`.

    Probing continues until each standard error reaches its target precision.

    Attributes:
        format: The file type identifier. Keep the default.
        version: The format version. Default: the latest.
        sites_um: The positions in µm for per-site measurements if no sequence is given. Default:
            the device's fixed traps, or else the reference sites.
        reference_sites_um: The positions in µm of well-separated atoms for the device-wide scans.
            Default: a 3 × 3 grid.
        skip: The steps to omit, from "light_shifts" and "c6". Default: none.
        rabi_precision: The target standard error of the Rabi scale. Default: 0.0025.
        offset_precision_mhz: The target standard error of the resonance offset. Default: 0.0125
            MHz.
        light_shift_precision: The target standard error of each site's gain. Default: 0.007.
        c6_precision: The target standard error of the C6 scale. Default: 0.015.
        readout_shots: The number of shots per detection error rate per site. Default: 150.
        offset_range_mhz: The half-width of the resonance search range. Default: 4 MHz.
        max_atoms_per_job: The maximum number of atoms driven simultaneously. Default: 12.
        max_shots: The total shot limit, at which the calibration stops. Default: 30,000.
        in_place_shots: The number of shots for probes on a sequence's own atoms; 0 skips them.
            Default: 4,000.

    Raises:
        InputError: For an unknown key or a value out of range.
    """

    format: Literal["rydctl-calibration-plan"] = "rydctl-calibration-plan"
    version: Literal[1, 2] = 2
    sites_um: tuple[Position, ...] | None = Field(
        None, min_length=1, description="Positions for per-site measurements without a sequence"
    )
    reference_sites_um: tuple[Position, ...] | None = Field(
        None, min_length=1, description="Positions of well-separated atoms for device-wide scans"
    )
    skip: tuple[Literal["light_shifts", "c6"], ...] = ()
    rabi_precision: float = Field(
        0.0025, gt=0, le=0.05, description="Target standard error of the Rabi scale"
    )
    offset_precision_mhz: PositiveFloat = 0.0125
    light_shift_precision: float = Field(
        0.007, gt=0, le=0.05, description="Target standard error of each site's gain"
    )
    c6_precision: float = Field(
        0.015, gt=0, le=0.1, description="Target standard error of the C6 scale"
    )
    readout_shots: int = Field(150, ge=30, description="Shots per detection error rate per site")
    offset_range_mhz: PositiveFloat = Field(
        4.0, description="Half-width of the resonance search range"
    )
    max_atoms_per_job: int = Field(
        12, ge=2, description="Maximum number of atoms driven simultaneously"
    )
    max_shots: PositiveInt = Field(
        30_000, description="Total shot limit, at which the calibration stops"
    )
    in_place_shots: NonNegativeInt = Field(
        4000, description="Shots for the probes with a sequence's own patterns; 0 skips them"
    )
