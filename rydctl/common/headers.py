"""Parsing of column names into a quantity and a unit, tolerant of spelling variants."""

import math
import re
import unicodedata
from collections.abc import Mapping, Sequence
from functools import lru_cache
from typing import NamedTuple

# Conversion factors to µm. That of a pixel is unknown.
LENGTH_UNITS = {"um": 1, "nm": 1e-3, "mm": 1e3, "cm": 1e4, "m": 1e6, "px": math.nan}
# Conversion factors to rad.
PHASE_UNITS = {"rad": 1, "mrad": 1e-3, "deg": math.pi / 180, "pi": math.pi, "2pi": math.tau}
PHASE_UNITS |= {"pirad": math.pi, "2pirad": math.tau}
# Conversion factors to MHz.
_ORDINARY_FREQUENCY_UNITS = {"mhz": 1, "hz": 1e-6, "khz": 1e-3, "ghz": 1e3}
# Conversion factors to rad/µs.
_ANGULAR_FREQUENCY_UNITS = {
    "radus": 1,
    "mrads": 1,
    "rads": 1e-6,
    "krads": 1e-3,
    "radms": 1e-3,
    "radns": 1e3,
}
# Conversion factors to MHz. Ω/2π in MHz and Ω in 2π × MHz have the same numerical value.
FREQUENCY_UNITS = _ORDINARY_FREQUENCY_UNITS | {
    f"2pi{unit}": factor for unit, factor in _ORDINARY_FREQUENCY_UNITS.items()
}
FREQUENCY_UNITS |= {unit: factor / math.tau for unit, factor in _ANGULAR_FREQUENCY_UNITS.items()}
UNIT_FAMILIES = (
    LENGTH_UNITS,
    PHASE_UNITS,
    FREQUENCY_UNITS,
    {"v": 1, "mv": 1e-3},
    {"w": 1, "mw": 1e-3, "uw": 1e-6},
)
"""For each dimension, the conversion factor from each unit to the first one; NaN if unknown."""

# The display spelling of each normalised unit that is not already displayed as it is.
_UNIT_SYMBOLS = {
    "pirad": "pi rad",
    "2pirad": "2pi rad",
    "mhz": "MHz",
    "hz": "Hz",
    "khz": "kHz",
    "ghz": "GHz",
    "2pimhz": "2pi*MHz",
    "2pihz": "2pi*Hz",
    "2pikhz": "2pi*kHz",
    "2pighz": "2pi*GHz",
    "radus": "rad/us",
    "mrads": "Mrad/s",
    "rads": "rad/s",
    "krads": "krad/s",
    "radms": "rad/ms",
    "radns": "rad/ns",
    "v": "V",
    "mv": "mV",
    "w": "W",
    "mw": "mW",
    "uw": "uW",
    "db": "dB",
    "dbm": "dBm",
}
# Regular expressions and their replacements, applied in order to normalise unit spellings.
_SPELLINGS = {
    r"_|\$|\\(?=pi)": " ",
    r"microns?|\bmum\b": "um",
    r"μ|\\mu ?|micro ?(?=met|sec)": "u",
    r"[?\ufffd](?=m)": "lost",
    r"\b(?:(m)illi|(m)ega|(k)ilo|(g)iga|(n)ano|(c)enti) ?": r"\1\2\3\4\5\6",
    r"(m)et(?:er|re)s?\b|(rad)ians?|(v)(?:olts?|pp|rms)\b": r"\1\2\3",
    r"(?<=s)\^?[−-]1\b|(?<=[mun/(]s)ec(ond)?s?\b": "",
    # A wavelength, or the operating point of another quantity, is not the column's unit.
    r"\b\d{3,4} ?nm\b(?!\W*[)\]])|\bat [\d.]+ ?[a-z]+": "",
    r"hertz": "hz",
    r"°|\bgrad\b|deg(ree)?s?\b": " deg",
    r"pixels?": "px",
    r"π": " pi",
    r"2\W*pi\b|\b(waves?|turns?|cycles?|lambda|λ)\b(?=[)\]]|\W*$)": " 2pi",
    r"^ ?2pi[ *×·]*(?=rabi|omega|ω|de[lt]|δ)": "(times 2pi) ",
    r"(?<=[a-z]{3})([kmg]hz|rad)\b|(?<=\b[xyz])([num]m)\b": r" \1\2",
    r"\bv\b(?=.*v\b)": "voltage",
}
_UNIT = r"(?:[tkmgnuc]?(?:hz|m|s|v|w|rad)|deg|2?pi|px|dbm|ma|1e|10+)\b|%"
_FILLERS = {"in", "per", "of", "unit", "units"}
_QUALIFIERS = {"x", "y", "z", "measured", "set", "fit", "unwrapped", "mean", "avg", "corrected"}
_COMPOUND = rf"(?<![a-z])((?:(?:{_UNIT})(?: per |[ /*×·])*)++)"
_STATED = re.compile(
    rf"(?:\bin(?: [a-z]{{4,}}(?: of)?)??|\bunits?\b(?: of| are| is)?|[(\[/])[\s:=,;\"]*{_COMPOUND}"
    r"(?<!/)(?![)\]]?\s*[:=]\s*\d|-[a-z]|:[^(]*\))"
    r"|(?:^\W*|\b(?:(?:position|coordinate|length|value|phase)s?|all|both|rabi|opd|[a-z])[ :=,]+)"
    rf"{_COMPOUND}\W*$"
)
# Ambiguous matches, which may or may not refer to the table's unit: MM may be initials.
_HINT = re.compile(
    r"(?<!\d )(?<!/)\b([mnc]m|[kg]?hz|deg|mv)\b(?!\W*\d)|\bpx\W*$|\bin wavelengths"
    r"|\b(units?|scal(ed?|ing)|factor|angular|inch(es)?|[aå]ngstr[oö]ms?|fringes)\b|^\W*[x×] ?10"
)
_BESIDE = (
    # Words that mark an auxiliary column, such as an uncertainty, or a title.
    r"\b(err|std|sd\b|sigma|σ|unc|dev|calibration|curve|table|scan|vs\b|squared|period|background)"
)
LABEL_COLUMN_PATTERN = re.compile(
    r"(node|vertex|atom|site|qubit|trap|spot|id|label|name|index|number|n[or]){0,2}|unnamed0|idx"
)
"""Matches the normalised name of a label or row-index column."""


def normalize_column_name(cell: str) -> str:
    """Return a column name in lower case, with only its letters and digits and no accents.

    Everything from the first opening bracket or slash, which starts a unit, is removed.
    """
    bare = unicodedata.normalize("NFKD", re.split(r"[(\[/]", cell[:200])[0].casefold())
    return re.sub(r"[\W_]", "", bare)


def _spelled(text: str) -> str:
    """Split camel case, fold case and normalise the unit spellings in `text`."""
    text = re.sub(r"(?:(?<=[a-z]{2})|(?<=\b[xyz]))(?=[A-Z])", " ", text[:500])
    text = unicodedata.normalize("NFKC", text).casefold()
    for pattern, plain in _SPELLINGS.items():
        text = re.sub(pattern, plain, text)
    return text


@lru_cache(maxsize=1024)
def split_name_and_unit(cell: str) -> tuple[str, str]:
    """Split a header cell into its normalised name and unit; either is "" if it is absent.

    For example, "Rabi (rad/µs)" gives ("rabi", "radus"). Text in brackets or after a slash is part
    of the unit, so an unknown unit is not dropped.
    """
    name, unit = [], []
    for part in re.split(r"([(\[/][^()\[\]]*)", _spelled(cell.partition(" #")[0])):
        for word in re.findall(r"2pi|1e|[^\W\d]+|\d+|%", part):
            if word in _FILLERS:
                continue
            if re.fullmatch(_UNIT, word) or (part[0] in "([/" and word not in _QUALIFIERS):
                unit.append(word)
            else:
                name.append(word)
    return " ".join(name), "".join(dict.fromkeys(unit))


def format_unit(unit: str) -> str:
    """Return a normalised unit as it is written in a header: "rad/us" for "radus"."""
    return _UNIT_SYMBOLS.get(unit, unit)


def find_stated_units(line: str) -> list[str]:
    """Return the normalised units that `line` states, such as ["mm"] for "positions in mm".

    "?" is appended if other text in `line` may indicate a unit or a scale factor. A unit that
    belongs to a value, as in "850 nm", is ignored.
    """
    text = re.sub(r"\S*/[a-z]{4,}/\S*|\s+|(?<=\d)(?=[a-oq-z])", " ", _spelled(line))
    units = [
        split_name_and_unit(f"({marked or bare})")[1] for marked, bare in _STATED.findall(text)
    ]
    if _HINT.search(_STATED.sub(" ", text)):
        units.append("?")
    return [unit for unit in units if not unit.isdecimal()]


class ColumnSpec(NamedTuple):
    """Specification of a column that a reader expects: its name pattern and accepted units."""

    example_name: str
    """A valid column name, shown in messages."""
    name_pattern: str
    """A regular expression for the normalised column name."""
    unit_factors: Mapping[str, float]
    accepts_unknown_unit: bool = False
    """Whether an unrecognised unit, such as "counts", is accepted with a factor of 1."""

    def matches_name(self, column_name: str) -> bool:
        """Return whether `column_name` names this quantity and not an auxiliary column."""
        name = split_name_and_unit(column_name)[0]
        return bool(re.search(self.name_pattern, name)) and not re.search(_BESIDE, name)

    def get_conversion_factor(self, unit: str) -> float:
        """Return the factor that converts `unit` to the target unit, or NaN if it is unsupported.

        The factor is 1 if `unit` is "", or is unrecognised and `accepts_unknown_unit` is set.
        """
        known = 1 in self.unit_factors.values() and re.search(rf"^(?:{_UNIT})|(hz|v|w)$", unit)
        return self.unit_factors.get(
            unit, 1 if not unit or (self.accepts_unknown_unit and not known) else math.nan
        )

    def score_column_name(self, column_name: str) -> int:
        """Score `column_name` by name and unit: positive for a match, negative for a mismatch."""
        name, unit = split_name_and_unit(column_name)
        worth = self.get_conversion_factor(unit)
        by_unit = -4 if math.isnan(worth) else 0
        if unit in self.unit_factors and worth > 0:
            by_unit = 3 if worth == 1 else 2
        return by_unit + (
            -6 if re.search(_BESIDE, name) else 4 if self.matches_name(column_name) else 0
        )


_PLACE = r"(?: ?(?:pos(?:ition)?|coord(?:inate)?|trap|site|atom|spot|tweezer|cent(?:re|er)) ?)*"
AXIS_COLUMNS = [
    ColumnSpec(f"{axis}_um", f"^{_PLACE}{axis}{_PLACE}$", LENGTH_UNITS) for axis in "xyz"
]


def matches_column_specs(column_specs: Sequence[ColumnSpec], column_names: list[str]) -> bool:
    """Return whether the first 50 of `column_names` form a header for `column_specs`.

    They do if every spec matches a name. Unless the specs are coordinate axes, they also do if:

    - every spec gives some column a positive `score_column_name`; or
    - one column states a unit, and its name or that unit matches a spec.
    """
    if all(any(map(one.matches_name, column_names[:50])) for one in column_specs):
        return True
    if column_specs[0] in AXIS_COLUMNS:
        return False
    units = {
        name: split_name_and_unit(name)
        for name in column_names[:50]
        if split_name_and_unit(name)[1]
    }
    if all(
        any(one.score_column_name(name) > 0 for name in column_names[:50]) for one in column_specs
    ):
        return True
    # A unit alone, as in "by HZ" or "linewidth 20kHz", does not identify a header.
    return any(
        one.matches_name(name) or (unit in one.unit_factors and words[:1].isalpha())
        for name, (words, unit) in units.items()
        for one in column_specs
    )
