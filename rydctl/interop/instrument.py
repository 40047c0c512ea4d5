"""Response curves that convert waveforms from MHz and rad to an instrument's input units."""

import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any, Literal, Self

import numpy as np
from pydantic import Field, model_validator

from rydctl.common.arrays import Floats
from rydctl.common.errors import InputError, LimitError
from rydctl.common.headers import (
    FREQUENCY_UNITS,
    PHASE_UNITS,
    UNIT_FAMILIES,
    ColumnSpec,
    split_name_and_unit,
)
from rydctl.common.model import Document, Model, document_directory
from rydctl.common.sheets import read_columns

# The PCHIP curve is inverted by linear interpolation on this many points per segment.
_INTERPOLATION_POINTS_PER_SEGMENT = 256
# Matches the CSV header of the column that holds the instrument settings.
_SETTING_HEADER_PATTERN = (
    r"volt|spann|^u$|dac|aom|awg|rf\b|driv|\bset|input|control|command|amp|power|level"
)
_RESPONSE_QUANTITIES = {
    "rabi": ColumnSpec("rabi_mhz", "rabi|omega|ω|measured", FREQUENCY_UNITS),
    "detuning": ColumnSpec("detuning_mhz", "detuning|delta|δ|shift|measured", FREQUENCY_UNITS),
    "phase": ColumnSpec("phase_rad", "phase|phi|φ|measured", PHASE_UNITS),
    "light_shifts": ColumnSpec("shift_mhz", "shift|stark|delta|δ|measured", FREQUENCY_UNITS),
}


def _load_curve_files(table: Any, response_quantity: ColumnSpec) -> Any:
    """Replace each `curve` path in a channel table, or a list of tables, by that file's rows.

    A path is relative to `document_directory`. Settings are converted to the table's `unit`.
    """
    if isinstance(table, list | tuple):
        return [_load_curve_files(entry, response_quantity) for entry in table]
    if not isinstance(table, dict) or not isinstance(table.get("curve"), str | Path):
        return table
    unit = split_name_and_unit(f"({table.get('unit')})")[1]
    unit_family: Mapping[str, float] = next(
        (unit_factors for unit_factors in UNIT_FAMILIES if unit in unit_factors), {}
    )
    conversion_factors = {name: factor / unit_family[unit] for name, factor in unit_family.items()}
    # If both columns have the same unit family, a unit in a header could refer to either.
    if unit_family is response_quantity.unit_factors:
        conversion_factors = dict.fromkeys(unit_family, math.nan) | {unit: 1}
    setting_column = ColumnSpec(
        f"setting_{unit}", _SETTING_HEADER_PATTERN, conversion_factors, accepts_unknown_unit=True
    )
    rows = read_columns(
        document_directory.get() / table["curve"], (setting_column, response_quantity)
    )
    return table | {"curve": rows.tolist()}


class ResponseCurve(Model):
    """A monotonic curve of (setting in `unit`, value at the atoms) rows. Two rows define a line."""

    unit: str = Field(
        pattern=r"^[A-Za-z][A-Za-z0-9_]{0,19}$",
        description="Unit of the settings, used as the suffix of the column name",
    )
    curve: tuple[tuple[float, float], ...] = Field(min_length=2)

    @model_validator(mode="after")
    def _validate_monotonic_curve(self) -> Self:
        settings, values = np.transpose(sorted(self.curve))
        signed_increments = np.diff(values) * np.sign(values[-1] - values[0])
        if (is_invalid_step := (signed_increments <= 0) | (np.diff(settings) == 0)).any():
            raise InputError(
                "The response curve is not strictly monotonic after the setting "
                f"{settings[is_invalid_step.argmax()]:g} {self.unit}, so it cannot be inverted. "
                "Truncate it there, or smooth it. Each setting in `curve` must be unique."
            )
        return self

    @property
    def value_range(self) -> tuple[float, float]:
        """The minimum and maximum value at the atoms."""
        values = [value for _, value in self.curve]
        return min(values), max(values)

    def interpolate_settings(self, column_name: str, target_values: Floats) -> Floats:
        """Return the settings that produce `target_values`, by inverting the curve.

        The curve is a monotone cubic (PCHIP) between its rows. A value outside `value_range` raises
        a `LimitError` that names `column_name`.
        """
        from scipy.interpolate import PchipInterpolator

        low, high = self.value_range
        if target_values.min() < low - 1e-9 or target_values.max() > high + 1e-9:
            raise LimitError(
                f"{column_name} ranges from {target_values.min():.6g} to "
                f"{target_values.max():.6g}, but its response curve covers only {low:.6g} to "
                f"{high:.6g}. Extend the curve, or compile for a device with lower limits."
            )
        settings, values = np.transpose(sorted(self.curve))
        segment_count = len(settings) - 1
        fractional_indices = np.linspace(
            0, segment_count, _INTERPOLATION_POINTS_PER_SEGMENT * segment_count + 1
        )
        dense_settings = np.interp(fractional_indices, range(segment_count + 1), settings)
        direction = int(np.sign(values[-1] - values[0]))
        return np.interp(
            target_values,
            PchipInterpolator(settings, values)(dense_settings)[::direction],
            dense_settings[::direction],
        )


class Instrument(Document):
    """The response curves of a waveform generator's channels.

    Each curve is a table with the keys `unit` and `curve`. The latter is a list of [setting, value]
    rows, or the path of a CSV file.

    Attributes:
        format: the file type identifier. Keep the default.
        version: the file format version. The default is the latest.
        rabi, detuning: the curves from setting to Ω and δ in MHz. By default the column stays in
            MHz.
        phase: the curve from setting to phase in rad. A phase outside its range is wrapped by a
            multiple of 2π. By default the column stays in rad.
        light_shifts: for each channel in order, the curve from setting to the signed or absolute
            shift in MHz of an atom of weight 1. By default the columns stay in MHz.

    Raises:
        InputError: if a curve is not strictly monotonic.
    """

    format: Literal["rydctl-instrument"] = "rydctl-instrument"
    version: Literal[1] = 1
    rabi: ResponseCurve | None = None
    detuning: ResponseCurve | None = None
    phase: ResponseCurve | None = None
    light_shifts: tuple[ResponseCurve, ...] = ()

    @classmethod
    def _preprocess_data(cls, data: dict[str, Any]) -> dict[str, Any]:
        """Load the curves that are specified as CSV paths."""
        data, channel_keys = (
            super()._preprocess_data(data),
            _RESPONSE_QUANTITIES.keys() & data.keys(),
        )
        return data | {
            key: _load_curve_files(data[key], _RESPONSE_QUANTITIES[key]) for key in channel_keys
        }

    def converted(self, column: str, values: Floats) -> tuple[str, Floats]:
        """Convert one column of the waveform table to the instrument's unit.

        Args:
            column: the column name, such as "rabi_mhz".
            values: the samples in MHz, or in rad for the phase.

        Returns:
            The new column name and the settings. A column without a curve is returned unchanged.

        Raises:
            InputError: if a value is outside the range of the curve.
        """
        quantity_name = column.rpartition("_")[0]
        shift_curves = {
            f"light_shift_{index}": shift_curve
            for index, shift_curve in enumerate(self.light_shifts)
        }
        drive_curves = {"rabi": self.rabi, "detuning": self.detuning, "phase": self.phase}
        curve = (shift_curves | drive_curves).get(quantity_name)
        if curve is None:
            return column, values
        low, high = curve.value_range
        if quantity_name == "phase":
            is_in_range = (low <= values) & (values <= high)
            values = np.where(is_in_range, values, low + (values - low) % math.tau)
        elif quantity_name in shift_curves and low >= 0:
            values = np.abs(values)
        return f"{quantity_name}_drive_{curve.unit}", curve.interpolate_settings(column, values)
