"""Recognition of column names in graph tables, and normalisation of vertex labels."""

import re
import unicodedata
from collections.abc import Collection, Iterable
from itertools import pairwise

from rydctl.common.headers import normalize_column_name
from rydctl.common.numbers import to_float

_NOUN = "(node|vertex|id|label|name|index)?"
_SOURCE = "source|from|src|start|origine?|tail|row|first|von|quelle|origen"
_TARGET = "target|to|dst|dest(ination|ino)?|end|head|col(umn)?|second|nach|tgt|ziel|cible"
WEIGHT_NAME_REGEX = "weights?|w|wt|wij|(edge|node|vertex)weight|gewicht|poids|peso"
FALLBACK_WEIGHT_NAME_REGEX = "value|val|cost|coupling|strength|coefficient|bias|q|qij|j|jij|h"
INDEX_COLUMN_NAMES = {"", "id", "index", "edge", "edgeid", "key", "no", "nr", "unnamed0"}
_SHORT_PAIRS = {("u", "v"), ("i", "j"), ("a", "b"), ("s", "t"), ("left", "right")}


def _find_column(header: list[str], pattern: str) -> int | None:
    """Return the index of the first column whose normalised name matches `pattern`, or None."""
    matches = re.compile(pattern).fullmatch
    return next((j for j, cell in enumerate(header) if matches(normalize_column_name(cell))), None)


def find_source_target_columns(header: list[str]) -> tuple[int, int] | None:
    """Return the source and target column indices, or None.

    Only names that are unlikely to be vertex labels are recognised.
    """
    first, second = (_find_column(header, f"{_NOUN}({end}){_NOUN}") for end in (_SOURCE, _TARGET))
    return None if first is None or second is None else (first, second)


def find_paired_endpoint_columns(header: list[str]) -> tuple[int, int] | None:
    """Return the indices of adjacent columns named like u, v or node1, node2, or None.

    Such names are ambiguous: they could also be two vertex labels.
    """
    names = [normalize_column_name(cell) for cell in header[:20]]
    for j, (first, second) in enumerate(pairwise(names)):
        same_stem = first[:-1] == second[:-1] and first[:-1].isalpha()
        if (first, second) in _SHORT_PAIRS or (
            same_stem and first[-1] + second[-1] in ("01", "12", "ab", "ij")
        ):
            return j, j + 1
    return None


def find_weight_column(header: list[str], wanted: str | None, taken: Collection[int]) -> int | None:
    """Return the index of the weight column, or None.

    It is the column named `wanted`, or one with a conventional weight name if `wanted` is None. The
    column indices in `taken` are skipped.
    """
    free = ["" if j in taken else cell for j, cell in enumerate(header)]
    if wanted is not None and wanted in free:
        return free.index(wanted)
    if wanted is not None:
        return _find_column(free, normalize_column_name(wanted) or "-")
    column = _find_column(free, WEIGHT_NAME_REGEX)
    return _find_column(free, FALLBACK_WEIGHT_NAME_REGEX) if column is None else column


def match_rows_to_columns(rows: list[str], columns: list[str]) -> list[int] | None:
    """Return the row index of each column label, or None unless the labels match one to one.

    Case and punctuation are ignored if the labels do not match exactly.
    """
    for fold in (str, str.casefold, normalize_column_name):
        position = {fold(label): j for j, label in enumerate(rows)}
        if len(position) == len(rows) == len(columns) and set(map(fold, columns)) == set(position):
            return [position[fold(label)] for label in columns]
    return None


def build_label_map(cells: Iterable[str]) -> dict[str, str]:
    """Map each distinct cell to its normalised vertex label.

    Spreadsheets and numpy.savetxt write vertex 2 as 2.0 or 2.000e+00, and accented characters have
    two Unicode representations.
    """
    distinct = dict.fromkeys(cells)
    odd = [cell for cell in distinct if not cell.isdecimal()]
    # Among integers, 1,000 has a thousands separator and does not denote vertex 1.
    grouped = len(odd) < len(distinct) and any(cell.endswith(",000") for cell in odd)
    if not grouped and all(
        abs(value := to_float(cell)) < 2**53 and value.is_integer() for cell in odd
    ):
        plain = {cell: str(int(to_float(cell))) for cell in odd}
        return {cell: plain.get(cell) or unicodedata.normalize("NFKC", cell) for cell in distinct}
    return {cell: " ".join(unicodedata.normalize("NFC", cell).split()) for cell in distinct}


def normalize_labels(cells: list[str]) -> list[str]:
    labels = build_label_map(cells)
    return [labels[cell] for cell in cells]
