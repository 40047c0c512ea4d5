"""Parsing of numbers in table cells, with one decimal separator convention per column."""

import math
import re
from collections.abc import Callable, Sequence
from contextlib import suppress
from decimal import Decimal
from numbers import Real

import numpy as np

from rydctl.common.arrays import Floats
from rydctl.common.errors import InputError
from rydctl.common.messages import format_excerpt

MAX_MAGNITUDE = 1e100
"""Largest accepted magnitude. Sums and squares of larger numbers could overflow a float64."""

_NUMBER_PATTERN = re.compile(r"[+\-−–]?(?:\d++(?:[.,]\d*+)?|[.,]\d++)(?:[eEdD][+\-−]?\d++)?")
_THOUSANDS_SEPARATOR_PATTERN = re.compile(r"[+\-−–]?[1-9]\d{0,2},\d{3}")
_FLOAT_SYNTAX_TRANSLATION = str.maketrans("−–,dD", "--.ee")


def is_number(cell: str) -> bool:
    return _NUMBER_PATTERN.fullmatch(cell) is not None


def is_unsigned_integer(cell: str) -> bool:
    """Return whether `cell` is an unsigned decimal integer of at most 18 digits (fits int64)."""
    return cell.isdecimal() and len(cell) <= 18


def is_index_sequence(cells: Sequence[str]) -> bool:
    """Return whether `cells` are consecutive integers that start at 0 or 1."""
    numbers = list(map(to_float, cells))
    return any(numbers == list(range(base, base + len(cells))) for base in (0, 1))


def to_float(value: object) -> float:
    """Convert a real number or numeric text to a float, or return NaN for any other `value`.

    A comma in text is always read as a decimal separator.
    """
    if isinstance(value, str):
        return float(value.translate(_FLOAT_SYNTAX_TRANSLATION)) if is_number(value) else math.nan
    if isinstance(value, np.ndarray) and value.ndim == 0:
        value = value.item()
    if isinstance(value, Real | Decimal | np.bool_):
        with suppress(OverflowError, ValueError):
            return float(value)
    return math.nan


def parse_numbers(
    values: Sequence[object], format_location: Callable[[int], str], *, decimal_comma: bool = False
) -> Floats:
    """Convert `values` to a 1D array of floats, in which NaN represents None.

    Raise `InputError` for a non-number, a magnitude above `MAX_MAGNITUDE` or an ambiguous decimal
    separator. `format_location` maps an index to its location in the message. Set `decimal_comma`
    if the file format implies that the comma in 1,234 is a decimal separator.
    """
    numbers = _try_convert_to_floats(values)
    if numbers is None:
        values = [value.strip() if isinstance(value, str) else value for value in values]
        _check_decimal_commas(values, format_location, decimal_comma)
        numbers = np.array([math.nan if value is None else to_float(value) for value in values])
    for index in np.flatnonzero(~(np.abs(numbers) <= MAX_MAGNITUDE)).tolist():
        if values[index] is not None:
            message = (
                f"exceeds the magnitude limit of {MAX_MAGNITUDE:g}. Rescale the values."
                if math.isfinite(numbers[index])
                else "is not a finite number. Use a numeric literal, such as 1.5."
            )
            raise InputError(f"{format_location(index)}: {format_excerpt(values[index])} {message}")
    return numbers


def _try_convert_to_floats(values: Sequence[object]) -> Floats | None:
    """Convert `values` in one NumPy call, or return None if they need individual parsing."""
    types = set(map(type, values))
    # Exclude underscores, because Python would parse 1_000 as a number.
    if types <= {float, int, type(None)} or (types == {str} and "_" not in "".join(values)):  # type: ignore[arg-type]
        with suppress(ValueError, OverflowError):
            return np.array(values, dtype=np.float64)
    return None


def _check_decimal_commas(
    values: Sequence[object], format_location: Callable[[int], str], decimal_comma: bool
) -> None:
    """Raise `InputError` if the strings in `values` mix decimal commas and points.

    Unless `decimal_comma` is set, also raise it if every comma could be a thousands separator.
    """
    numeric_strings = {
        index: value
        for index, value in enumerate(values)
        if isinstance(value, str) and is_number(value)
    }
    comma_indices = [index for index, text in numeric_strings.items() if "," in text]
    if not comma_indices:
        return
    first_comma_index = comma_indices[0]
    first_point_index = next(
        (index for index, text in numeric_strings.items() if "." in text), None
    )
    if first_point_index is not None:
        raise InputError(
            f"{format_location(first_comma_index)}: "
            f"{format_excerpt(numeric_strings[first_comma_index])} has a comma, but "
            f"{format_excerpt(numeric_strings[first_point_index])} has a point. "
            "Use one decimal separator, and no thousands separators."
        )
    if not decimal_comma and all(
        _THOUSANDS_SEPARATOR_PATTERN.fullmatch(numeric_strings[index]) for index in comma_indices
    ):
        text = numeric_strings[first_comma_index]
        raise InputError(
            f"{format_location(first_comma_index)}: {text} is ambiguous. "
            f"Write {text.replace(',', '.')} or {text.replace(',', '')}. "
            "The comma may be a decimal or a thousands separator."
        )
