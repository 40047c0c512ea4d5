"""Validation of numeric model fields: non-numeric types, and magnitudes in the wrong unit."""

import math
import re
from collections.abc import Iterator
from functools import cache
from itertools import chain
from typing import Annotated, Any, Literal, NamedTuple, get_args, get_origin

import numpy as np
from pydantic import BaseModel

from rydctl.common.messages import format_excerpt
from rydctl.common.syntax import MAX_NESTING_DEPTH
from rydctl.common.units import UNITS_BY_SUFFIX, get_unit_suffix

INF = math.inf


class MagnitudeRange(NamedTuple):
    """Plausible magnitudes of a field, in the unit of its suffix.

    A value outside `error_bounds` is rejected. One outside `warning_bounds` causes a warning if it
    is from a TOML file. `typical` is the reference for inferring which unit was used instead.
    """

    typical: float
    warning_bounds: tuple[float, float]
    error_bounds: tuple[float, float]


# The first pattern that matches the entire key applies. Offsets, noise and waveforms have no
# lower bound, because they may be arbitrarily small.
_MAGNITUDE_RANGES = {
    r".*_ghz_um6": MagnitudeRange(500, (0.5, 6e4), (1e-15, 1e5)),
    r"max_.*_mhz_per_us": MagnitudeRange(100, (0.1, 1e6), (0, 1e10)),
    r".*_mhz_per_us": MagnitudeRange(100, (0, 1e6), (0, 1e10)),
    r".*_per_us": MagnitudeRange(0.05, (0, 20), (0, 1e3)),
    r"max_rabi_mhz": MagnitudeRange(5, (0.05, 200), (0, 1e3)),
    r"max_total_.*_mhz": MagnitudeRange(1e3, (0, 1e5), (0, 1e7)),
    r"max_.*_mhz": MagnitudeRange(40, (0.2, 5e3), (0, 1e5)),
    r".*(offset|jitter|precision)_mhz": MagnitudeRange(0.3, (0, 40), (0, 1e4)),
    r"rabi_mhz": MagnitudeRange(3, (0, 200), (0, 1e3)),
    r".*_mhz": MagnitudeRange(10, (0, 5e3), (0, 1e5)),
    r"lifetime_us": MagnitudeRange(200, (1, 2e4), (1e-2, INF)),
    r"min_duration_us": MagnitudeRange(0.02, (0, 10), (1e-5, INF)),
    r".*durations?_us|times_us": MagnitudeRange(5, (0.02, 900), (1e-3, INF)),
    r".*_ns": MagnitudeRange(4, (0, INF), (0.1, INF)),
    r".*spacing_um|pixel_pitch_um": MagnitudeRange(5, (0.1, 100), (1e-4, 1e3)),
    r"field_of_view_um|max_radius_um": MagnitudeRange(100, (2, 1e4), (1e-2, INF)),
    r"pixel_um|psf_sigma_um": MagnitudeRange(1, (0.02, 50), (1e-4, 200)),
    r"grid_um": MagnitudeRange(0.1, (1e-4, 20), (0, INF)),
    r"rabi_waist_um": MagnitudeRange(100, (5, 1e5), (0.1, INF)),
    r".*(jitter|error)_um": MagnitudeRange(0.1, (1e-5, 5), (0, INF)),
    r"(positions|sites|traps)_um": MagnitudeRange(20, (0, 1e4), (1e-3, INF)),
    r"wavelength_nm": MagnitudeRange(800, (200, 1.2e4), (50, 1e5)),
    r"focal_length_mm": MagnitudeRange(20, (1, 2e3), (0.05, 5e3)),
    r".*_mm": MagnitudeRange(4, (0.1, 100), (0.02, 1e3)),
}


@cache
def get_magnitude_range(key: str) -> MagnitudeRange | None:
    """Return the range of the first pattern that matches `key`, or None."""
    return next(
        (
            magnitude_range
            for pattern, magnitude_range in _MAGNITUDE_RANGES.items()
            if re.fullmatch(pattern, key)
        ),
        None,
    )


def detect_unit_error(
    key: str, magnitude: float, magnitude_range: MagnitudeRange, *, use_warning_bounds: bool
) -> str | None:
    """Return a message if `magnitude` is implausible for the unit of `key`, else None.

    The message continues a sentence that starts with "<key> is" or "<key> reaches". Zero and
    non-finite values give None. `use_warning_bounds` applies `warning_bounds` instead of
    `error_bounds`, and also detects a frequency limit in rad/µs.
    """
    low, high = (
        magnitude_range.warning_bounds if use_warning_bounds else magnitude_range.error_bounds
    )
    if not 0 < magnitude < INF:
        return None
    if low <= magnitude <= high:
        return _detect_angular_frequency(key, magnitude) if use_warning_bounds else None
    unit, conversion_factors = UNITS_BY_SUFFIX[get_unit_suffix(key) or ""]
    decades = math.log10(magnitude) - math.log10(magnitude_range.typical)
    likely_unit = min(
        conversion_factors, key=lambda name: abs(decades + math.log10(conversion_factors[name]))
    )
    converted_value = magnitude * conversion_factors[likely_unit]
    if (
        not magnitude_range.warning_bounds[0]
        <= converted_value
        <= magnitude_range.warning_bounds[1]
    ):
        violated_bound = f"below {low:g}" if magnitude < low else f"above {high:g}"
        return f"{magnitude:g}, {violated_bound} {unit}. Check that it is in {unit}."
    return (
        f"{magnitude:g}, which appears to be in {likely_unit}. "
        f"Convert it to {unit}: {converted_value:.6g}."
    )


def _detect_angular_frequency(key: str, magnitude: float) -> str | None:
    """Return a message if a `max_*_mhz` limit appears to be in rad/µs, such as 31.42 = 2π × 5."""
    decimal_places = len(repr(magnitude).partition(".")[2].rstrip("0"))
    frequency_mhz = round(2 * magnitude / math.tau) / 2
    if not (
        key.startswith("max_") and key.endswith("_mhz") and decimal_places and frequency_mhz >= 1
    ):
        return None
    if abs(magnitude - math.tau * frequency_mhz) > 0.51 * 10.0 ** -min(decimal_places, 6):
        return None
    return (
        f"{magnitude:g}, which appears to be 2π × {frequency_mhz:g} in rad/µs. "
        f"Convert it to MHz: {frequency_mhz:g}."
    )


_NON_NUMERIC_TYPES = (str, bytes, bool, np.bool_)
_SEQUENCE_TYPES = (list, tuple, np.ndarray)


def iter_leaf_types(annotation: Any) -> Iterator[Any]:
    """Yield the leaf types of `annotation`, recursing into tuples, unions and literals."""
    origin, arguments = get_origin(annotation), get_args(annotation)
    if origin is Literal:
        yield from map(type, arguments)
    elif origin is None:
        yield annotation
    else:
        for argument in arguments[:1] if origin is Annotated else arguments:
            if argument not in (..., type(None)):
                yield from iter_leaf_types(argument)


@cache
def _get_numeric_fields(model: type[BaseModel]) -> dict[str, MagnitudeRange | None]:
    """Map the name of each field of `model` that holds only numbers to its magnitude range.

    The value is None for a field that has no range.
    """
    return {
        name: get_magnitude_range(name)
        for name, field in model.model_fields.items()
        if set(iter_leaf_types(field.annotation)) <= {int, float}
    }


def iter_numeric_errors(
    model: type[BaseModel],
    data: dict[str, Any],
    *,
    is_from_file: bool,
    use_warning_bounds: bool = False,
) -> Iterator[tuple[str, str]]:
    """Yield (key, message) for each value in `data` that is non-numeric or in the wrong unit.

    The message continues a sentence that starts with the key. `use_warning_bounds` is passed to
    `detect_unit_error`.

    The unit of a list is checked on its largest magnitude, and only if `is_from_file`. Lists built
    in memory are skipped, because the closed loop builds thousands of them. The device limit checks
    cover those lists, and also name the offending atom and time.
    """
    for name, magnitude_range in _get_numeric_fields(model).items():
        value = data.get(name)
        if value is None:
            continue
        is_list = isinstance(value, _SEQUENCE_TYPES)
        leaves, types = _flatten_values(value) if is_list else ([value], {type(value)})
        if any(issubclass(leaf_type, _NON_NUMERIC_TYPES) for leaf_type in types):
            invalid_value = next(leaf for leaf in leaves if isinstance(leaf, _NON_NUMERIC_TYPES))
            yield (
                name,
                f"{'contains' if is_list else 'is'} {_describe_non_numeric_value(invalid_value)}",
            )
        elif magnitude_range and (is_from_file or not is_list):
            magnitudes = [abs(leaf) for leaf in leaves if isinstance(leaf, int | float)]
            max_magnitude = float(min(max(magnitudes, default=0), 1e300))
            # A single atom's coordinates may be round-off around the origin, which implies no unit.
            if is_list and len(value) < 2 and name.endswith("_um"):
                continue
            if message := detect_unit_error(
                name, max_magnitude, magnitude_range, use_warning_bounds=use_warning_bounds
            ):
                yield name, f"{'reaches' if is_list else 'is'} {message}"


def _flatten_values(values: Any) -> tuple[Any, set[type]]:
    """Flatten nested lists or an array, and return the leaves and the set of their types."""
    if isinstance(values, np.ndarray):
        return values.ravel(), {values.dtype.type} if values.size else set()
    types = set(map(type, values))
    for _ in range(MAX_NESTING_DEPTH):
        if not types or not all(issubclass(item_type, list | tuple) for item_type in types):
            break
        values = list(chain.from_iterable(values))
        types = set(map(type, values))
    return values, types


def _describe_non_numeric_value(value: object) -> str:
    if isinstance(value, bool | np.bool_):
        return f"the boolean {str(value).lower()}; expected a number."
    return (
        f"the string {format_excerpt(value)}; expected a number. Use a decimal point, "
        "and no quotes or unit."
    )
