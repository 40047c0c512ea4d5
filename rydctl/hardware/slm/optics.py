"""The `Optics` document: the optical system between a spatial light modulator (SLM) and atoms."""

import math
from pathlib import Path
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import Field, NonNegativeFloat, PositiveFloat, model_validator

from rydctl.common.arrays import Floats
from rydctl.common.display import SummaryReprMixin, format_count
from rydctl.common.errors import InputError
from rydctl.common.hashing import define_versioned_field
from rydctl.common.headers import PHASE_UNITS, ColumnSpec
from rydctl.common.model import Document, document_directory
from rydctl.common.sheets import read_columns

_PixelCount = Annotated[int, Field(ge=16, le=8192)]
_FloatPair = tuple[float, float]
_PER_SLM_KEYS = ("tweezers", "channels")
# A position matches a row of `spot_gains` if every coordinate differs by less than this.
SPOT_MATCH_TOLERANCE_UM = 0.05
# In cycles of 2π. A mask needs about one; a smaller range suggests a table in cycles, not rad.
_MIN_PHASE_RANGE_CYCLES = 0.75
# In cycles of 2π. A larger range suggests a table in degrees, not rad.
_MAX_PHASE_RANGE_CYCLES = 6.0
# Header patterns and units of the phase column of a lookup table or wavefront file.
PHASE_QUANTITY = ColumnSpec("phase_rad", "phase|phi|φ|delay|retard", PHASE_UNITS)
# Header patterns and units of the grey-level column of a lookup table file.
_LEVEL_QUANTITY = ColumnSpec(
    "level", r"level|gr[ae]y|\bgl\b", {"level": 1, "px": 1}, accepts_unknown_unit=True
)


class Optics(SummaryReprMixin, Document):
    """A phase-only SLM, illuminated by a Gaussian beam and focused onto the atoms by one lens.

    Relative paths are resolved against the directory of the file that contains them.

    Attributes:
        format: the file type identifier. Leave it at its default.
        version: the file format version. The default is the latest.
        wavelength_nm: the laser wavelength, by default 1064 nm.
        focal_length_mm: the focal length of the objective, divided by the magnification from the
            SLM to the objective. The default is 10 mm.
        pixel_pitch_um: the distance between pixel centres, by default 12.5 µm.
        pixels: the number of columns and rows, by default 1024 each.
        beam_waist_mm: the 1/e² intensity radius on the SLM, by default 3.5 mm.
        bit_depth: the bits per grey level, from 2 to 16. The default is 8.
        full_turn_level: the grey level for a phase delay of 2π, by default 2^bit_depth.
        fill_factor: the active fraction of a pixel's area. By default pixels are modelled as
            points.
        offset_um: the origin of the atom coordinates relative to the zero order. The default is
            (212, 0) µm.
        transform: the 2 × 2 matrix from atom coordinates (x, y) to the SLM axes, by default the
            identity.
        zero_order_clearance_um: the minimum distance of an atom from the undiffracted beam. The
            default is 10 µm.
        tolerance: the maximum intensity error of a spot, as a fraction of the brightest spot. The
            default is 0.005.
        tweezers, channels: overrides for the tweezer SLM and for each light-shift SLM. By default
            all SLMs are identical. `replace` propagates a key to the SLMs that do not override it.
        lookup_table: rows of a grey level and its measured, unwrapped phase in rad, or the path of
            a CSV file with these rows. By default the response is linear.
        wavefront_file: the wavefront correction added to every mask, as phases in rad or as a
            greyscale image. By default, none.
        wavefront_turn_level: the grey level for 2π in that image. By default the image uses the
            SLM's levels if `grey_sense` is set; otherwise 2π is 256, or 65536 for 16 bits.
        beam_centre_px: the zero-based column and row of the beam centre, in pixels. By default, the
            centre of the SLM.
        spot_gains: rows of x, y and z in µm and the ratio of a spot's measured to modelled
            intensity, as set by `refine_mask`. By default, none.
        grey_sense: the effect of a higher grey level in a mask and in a flatness correction image,
            "more_delay" or "less_delay". The default is more delay, except that masks follow
            `lookup_table` if it is set.

    Raises:
        InputError: if a key is unknown or a value is out of range.
    """

    format: Literal["rydctl-optics"] = "rydctl-optics"
    version: Literal[1, 2, 3] = 3
    wavelength_nm: PositiveFloat = 1064.0
    focal_length_mm: PositiveFloat = Field(
        10.0, description="Effective focal length, including any telescope"
    )
    pixel_pitch_um: PositiveFloat = 12.5
    pixels: tuple[_PixelCount, _PixelCount] = Field((1024, 1024), description="Columns, rows")
    beam_waist_mm: PositiveFloat = Field(3.5, description="1/e² intensity radius on the SLM")
    bit_depth: int = Field(8, ge=2, le=16)
    full_turn_level: int | None = Field(
        None, ge=4, description="Grey level for a phase delay of 2π; default 2^bit_depth"
    )
    fill_factor: float | None = Field(
        None,
        gt=0,
        le=1,
        description="Active fraction of a pixel's area; by default pixels are points",
    )
    offset_um: _FloatPair = Field(
        (212.0, 0.0), description="Origin of the atom coordinates relative to the zero order"
    )
    transform: tuple[_FloatPair, _FloatPair] = Field(
        ((1.0, 0.0), (0.0, 1.0)), description="Matrix from atom coordinates (x, y) to the SLM axes"
    )
    zero_order_clearance_um: NonNegativeFloat = 10.0
    tolerance: float = Field(
        0.005,
        gt=0,
        lt=1,
        description="Maximum intensity error, as a fraction of the brightest spot",
    )
    tweezers: Optics | None = None
    channels: tuple[Optics, ...] = ()
    lookup_table: tuple[_FloatPair, ...] | None = define_versioned_field(
        2,
        None,
        "Grey levels and their measured, unwrapped phases in rad; overrides full_turn_level",
    )
    wavefront_file: str | None = define_versioned_field(
        2, None, "Path of the wavefront correction added to every mask"
    )
    wavefront_turn_level: int | None = define_versioned_field(
        2, None, "Grey level for 2π in the wavefront_file image"
    )
    beam_centre_px: _FloatPair | None = define_versioned_field(
        2, None, "Zero-based column and row of the beam centre; by default the SLM centre"
    )
    spot_gains: tuple[tuple[float, float, float, float], ...] = define_versioned_field(
        2, (), "x, y and z of a spot in µm, and its ratio of measured to modelled intensity"
    )
    grey_sense: Literal["more_delay", "less_delay"] | None = define_versioned_field(
        3, None, "Whether a higher grey level increases or decreases the phase delay"
    )

    @classmethod
    def _preprocess_data(cls, data: dict[str, Any]) -> dict[str, Any]:
        """Load `lookup_table` if it is a path, and make `wavefront_file` an absolute path."""
        data = dict(super()._preprocess_data(data))
        if isinstance(path := data.get("lookup_table"), str | Path):
            rows = read_columns(document_directory.get() / path, (_LEVEL_QUANTITY, PHASE_QUANTITY))
            data["lookup_table"] = rows.tolist()
        if isinstance(path := data.get("wavefront_file"), str | Path):
            data["wavefront_file"] = str((document_directory.get() / path).absolute())
        return data

    def replace(self, **changes: Any) -> Self:
        updated = super().replace(**changes)
        changed_keys = changes.keys() - set(_PER_SLM_KEYS)
        if not changed_keys or not (self.tweezers or self.channels):
            return updated

        def propagate_changes(slm_optics: Optics) -> Optics:
            inherited_keys = (
                key for key in changed_keys if getattr(slm_optics, key) == getattr(self, key)
            )
            return slm_optics.replace(**{key: getattr(updated, key) for key in inherited_keys})

        # Each per-SLM table holds a copy of the inherited keys, so the copies must be updated too.
        return updated.replace(
            tweezers=changes.get("tweezers", self.tweezers and propagate_changes(self.tweezers)),
            channels=changes.get("channels", tuple(map(propagate_changes, self.channels))),
        )

    def _get_summary_fields(self) -> dict[str, object]:
        names = ("wavelength_nm", "pixels", "spot_waist_um", "field_um", "wavefront_file")
        return {name: getattr(self, name) for name in names}

    @model_validator(mode="before")
    @classmethod
    def _inherit_shared_keys(cls, data: Any) -> Any:
        """Copy the top-level keys into the `tweezers` and `channels` tables as defaults."""
        if not isinstance(data, dict):
            return data
        shared_values = {key: value for key, value in data.items() if key not in _PER_SLM_KEYS}

        def merge_shared_values(table: Any) -> Any:
            if isinstance(table, list | tuple):
                return [merge_shared_values(entry) for entry in table]
            return shared_values | table if isinstance(table, dict) else table

        return shared_values | {
            key: merge_shared_values(data[key]) for key in _PER_SLM_KEYS if key in data
        }

    @model_validator(mode="after")
    def _validate_optics(self) -> Self:
        """Raise `InputError` if the fields are inconsistent or out of range."""
        if self.levels_per_turn > 1 << self.bit_depth:
            raise InputError(
                f"full_turn_level is {self.full_turn_level}, above the limit of "
                f"{1 << self.bit_depth} for bit_depth = {self.bit_depth}. Correct one of the two."
            )
        if np.linalg.matrix_rank(self.transform) < 2:
            raise InputError(f"transform {self.transform} is singular. Use an invertible matrix.")
        if not self.pixel_pitch_um <= 1e3 * self.beam_waist_mm:
            raise InputError(
                f"beam_waist_mm is {self.beam_waist_mm:g}, less than one pixel of "
                f"{self.pixel_pitch_um:g} µm. Check the units of both."
            )
        if any(
            slm_optics and (slm_optics.tweezers or slm_optics.channels)
            for slm_optics in (self.tweezers, *self.channels)
        ):
            parent_key = next(
                f"channels[{index - 1}]" if index else "tweezers"
                for index, slm_optics in enumerate((self.tweezers, *self.channels))
                if slm_optics and (slm_optics.tweezers or slm_optics.channels)
            )
            raise InputError(
                f"tweezers and channels cannot be nested, but {parent_key} has its own. "
                "Move them to the top level."
            )
        if self.lookup_table is not None:
            _check_lookup_table(np.reshape(self.lookup_table, (-1, 2)), 1 << self.bit_depth)
            phase_change_rad = self.lookup_table[-1][1] - self.lookup_table[0][1]
            if self.grey_sense and phase_change_rad * self.grey_sign < 0:
                raise InputError(
                    f"grey_sense is {self.grey_sense}, but the phase of lookup_table changes by "
                    f"{phase_change_rad:+.3g} rad. Correct grey_sense or the sign of the phases."
                )
        if not all(
            0 <= coordinate < pixel_count
            for coordinate, pixel_count in zip(self.centre_px, self.pixels, strict=True)
        ):
            raise InputError(
                f"beam_centre_px is {self.beam_centre_px}, outside the SLM of {self.pixels} "
                "pixels. Set it to the zero-based column and row, counted from a corner."
            )
        if (self.wavefront_turn_level or 4) < 4:
            raise InputError(
                f"wavefront_turn_level must be at least 4, but is {self.wavefront_turn_level}. "
                "Set it to the grey level for 2π in wavefront_file."
            )
        for index, row in enumerate(self.spot_gains):
            if row[3] <= 0:
                raise InputError(
                    f"Each gain in spot_gains must be positive, but spot_gains[{index}] has "
                    f"{row[3]:g}. Correct or remove that row."
                )
        return self

    @property
    def centre_px(self) -> tuple[float, float]:
        """The (column, row) of the beam centre: `beam_centre_px`, or else the SLM centre."""
        return self.beam_centre_px or ((self.pixels[0] - 1) / 2, (self.pixels[1] - 1) / 2)

    def gains_at(self, positions_um: Floats) -> Floats:
        """Look up the measured intensity gains in `spot_gains`.

        Args:
            positions_um: one row per atom, with x, y and optionally z in µm.

        Returns:
            The gain at each position, shaped (atoms,). It is 1 where none was measured.
        """
        gains = np.ones(len(positions_um))
        positions_3d_um = np.pad(positions_um, ((0, 0), (0, 3 - positions_um.shape[1])))
        for *spot_position_um, gain in self.spot_gains:
            gains[
                np.abs(positions_3d_um - spot_position_um).max(axis=1) < SPOT_MATCH_TOLERANCE_UM
            ] = gain
        return gains

    @property
    def grey_sign(self) -> int:
        """−1 if `grey_sense` is "less_delay", and otherwise 1."""
        return -1 if self.grey_sense == "less_delay" else 1

    @property
    def levels_per_turn(self) -> int:
        """The number of grey levels per 2π of phase.

        Without `lookup_table`, level g has a phase delay of `grey_sign * 2π * g / levels_per_turn`.
        """
        return self.full_turn_level or 1 << self.bit_depth

    @property
    def field_um(self) -> float:
        """The full width that the SLM can address, λf / pitch, centred on the zero order."""
        return self.wavelength_nm * self.focal_length_mm / self.pixel_pitch_um

    @property
    def spot_waist_um(self) -> float:
        """The 1/e² radius of a spot, if the SLM's edge does not clip the beam."""
        return self.wavelength_nm * self.focal_length_mm / (math.pi * 1e3 * self.beam_waist_mm)

    def for_tweezers(self) -> Optics:
        """Select the optics of the tweezer SLM.

        Returns:
            `tweezers` if it is set, and otherwise the top-level `Optics`.
        """
        return self.tweezers or self.replace(channels=())

    def for_channel(self, index: int) -> Optics:
        """Select the optics of the SLM of one light-shift channel.

        Args:
            index: the zero-based channel index.

        Returns:
            `channels[index]` if it exists, and otherwise the top-level `Optics`.
        """
        if index < len(self.channels):
            return self.channels[index]
        return self.replace(tweezers=None, channels=())

    def focal_points_um(self, positions_um: Floats) -> Floats:
        """Convert atom coordinates to focal-plane coordinates of the SLM.

        Args:
            positions_um: one row per atom, with x, y and optionally z in µm.

        Returns:
            Positions in µm relative to the zero order, shaped (atoms, 3). The axes are the SLM's
            column and row directions and the optical axis.
        """
        points = np.zeros((len(positions_um), 3))
        points[:, : positions_um.shape[1]] = positions_um
        points[:, :2] = points[:, :2] @ np.transpose(self.transform) + self.offset_um
        return points


def _check_lookup_table(table: Floats, level_count: int) -> None:
    """Raise `InputError` unless `table` has increasing levels and unwrapped phases in rad."""
    levels, phases = table.T
    if len(table) < 2 or levels[0] < 0 or levels[-1] >= level_count or (np.diff(levels) <= 0).any():
        if len(table) < 2:
            violation = f"It has {format_count(len(table), 'row')} (minimum 2)"
        elif (is_not_increasing := np.diff(levels) <= 0).any():
            index = is_not_increasing.argmax()
            violation = f"Level {levels[index + 1]:g} follows level {levels[index]:g}"
        else:
            violation = f"Its levels range from {levels[0]:g} to {levels[-1]:g}"
        raise InputError(
            "The first column of lookup_table must contain increasing grey levels from 0 to "
            f"{level_count - 1}, and the second their phases in rad. {violation}. "
            "Check the column order and bit_depth."
        )
    if not _MIN_PHASE_RANGE_CYCLES <= np.ptp(phases) / math.tau <= _MAX_PHASE_RANGE_CYCLES:
        raise InputError(
            f"The phases of lookup_table span {np.ptp(phases):.4g}, but a mask needs about 2π. "
            "Use rad, not cycles or degrees. The span must be from "
            f"{_MIN_PHASE_RANGE_CYCLES * math.tau:.3g} to "
            f"{_MAX_PHASE_RANGE_CYCLES * math.tau:.3g} rad."
        )
    phase_steps = np.diff(phases)
    if (is_wrapped := phase_steps * np.sign(np.median(phase_steps)) < -math.pi).any():
        raise InputError(
            f"The phase of lookup_table wraps after level {levels[is_wrapped.argmax()]:g}. "
            f"It steps by {phase_steps[is_wrapped.argmax()]:+.3g} rad (limit π against the trend). "
            "Unwrap it, for example with numpy.unwrap."
        )
