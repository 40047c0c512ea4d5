"""Reader for tables of records: traps, curves, look-up tables, wavefronts and vertices.

Every line is classified as data, header, title or comment; any other line raises an error. Every
column is parsed, recognised as labels or notes, or reported as unused.
"""

import math
import re
from collections.abc import Callable, Container, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from itertools import permutations
from operator import getitem

import numpy as np

from rydctl.common.arrays import Floats
from rydctl.common.display import format_count
from rydctl.common.errors import InputError, emit_warning
from rydctl.common.files import PathLike
from rydctl.common.headers import (
    AXIS_COLUMNS,
    LABEL_COLUMN_PATTERN,
    ColumnSpec,
    find_stated_units,
    format_unit,
    matches_column_specs,
    normalize_column_name,
    split_name_and_unit,
)
from rydctl.common.messages import format_excerpt
from rydctl.common.numbers import is_index_sequence, is_number, is_unsigned_integer, parse_numbers
from rydctl.common.tables import (
    MAX_TITLE_ROWS,
    WHITESPACE_SEPARATOR,
    TextTable,
    is_title_row,
    split_table,
)
from rydctl.common.text import prefix_errors_with_path, read_text

_NOTE = re.compile(r"(note|comment|remark|description|unit)s?")
_SUMMARY = re.compile(
    r"((grand|sub)?totals?|sum(me)?|mean|average|avg|median|st(an)?d(ard)?(d?ev(iation)?)?|count"
    r"|centroid|m(in|ax)(imum)?|mittel(wert)?|gesamt|moyenne)(value|position|of.*)?"
)
_OTHER_AXES = re.compile(
    r"(?i)(?<!x\W)\b(y[c0]?\W+(then )?x[c0]?|row\W+col(umn)?|r\W+(theta|phi))\b"
)
# In a space-separated header, a unit or a trailing noun is joined to the preceding word, unless
# the noun starts a name such as pos_x.
_SPACE_SEPARATED_NAME = (
    r"(?i:[^\s(\[]+(?: *[(\[][^)\]]*.| (?:in|/) \S+"
    r"| (?:freq|pos|shift)(?![a-z]*_[xyz](?![a-z]))[^\s(\[]*)*)"
)
# Either word of these pairs can be a name, so they are joined only if there are too many names.
_QUALIFIER = r"(?i:(?:gr[ae]y|pixel) (?=level|value)|(?:awg|aom|rf|drive) (?=amplitude))"
# A line with one of these words is a title, even if it names every column.
_LINKING_WORD = re.compile(r"(?i)\b(vs|versus|against|over|of|for|and|to|the|from|with)\b")


class Sheet:
    """A `TextTable` with its header and data rows identified.

    `is_header` tests a list of column names. A row that starts with one of `known_labels` counts as
    data even if it lacks numbers. The constructor raises `InputError` if the table has no numbers,
    or a row above the data is not a valid title. Methods append to `warnings`, and do not emit
    them.
    """

    def __init__(
        self,
        table: TextTable,
        is_header: Callable[[list[str]], bool],
        known_labels: Container[str] = (),
    ) -> None:
        self.table = table
        self.known_labels = known_labels
        rows = table.rows
        later = [row for row in rows[len(rows) // 2 :][:20] if any(map(is_number, row))]
        if not later:
            raise InputError(
                f"{table.format_row_reference(len(rows) - 1)} contains no numbers. Check the file."
            )
        counts = np.bincount([j for row in later for j, cell in enumerate(row) if is_number(cell)])
        self._numeric_column_indices = np.flatnonzero(2 * counts > counts.max()).tolist()
        self.column_count = max(map(len, later))
        is_data = [
            all(j < len(row) and is_number(row[j]) for j in self._numeric_column_indices)
            or (row[0] in known_labels and len(row) <= self.column_count and not is_header(row))
            for row in rows[:MAX_TITLE_ROWS]
        ]
        self.first_data_row_index = int(np.argmax(is_data))
        above = dict(zip(table.line_numbers[: self.first_data_row_index], rows, strict=False))
        headers = [(False, False, False, 0, list[str]())]
        for n in range(1, table.line_numbers[self.first_data_row_index])[-MAX_TITLE_ROWS:]:
            row = above.get(n, [])
            names = self._parse_header_line(table.source_lines[n - 1], row)
            named, fits = is_header(names), len(names) == self.column_count
            words = row[0].split() if len(row) == 1 else row
            is_title = (
                words
                and (table.separator == WHITESPACE_SEPARATOR or len(row) == 1)
                and is_title_row(words)
            )
            plain = (len(row) == self.column_count and fits) or names[:2] == ["index", ""]
            if (named and fits) or (row and (named or plain) and not is_title):
                headers.append((named, fits, bool(row), n, names))
        self.has_recognized_header, _, is_row, self._header_line_number, self.header = max(headers)
        if self._header_line_number:
            self.first_data_row_index = sum(n <= self._header_line_number for n in above)
        self.rows = rows[self.first_data_row_index :]
        self.warnings = list[str]()
        for fault in table.iter_title_errors(
            self.first_data_row_index - is_row, 0 if self._header_line_number else self.column_count
        ):
            raise InputError(fault)
        self._is_header_space_separated = is_row and (
            table.separator == WHITESPACE_SEPARATOR or len(above[self._header_line_number]) == 1
        )

    def _parse_header_line(self, line: str, row: list[str]) -> list[str]:
        """Return the column names in `line`, or [] if it cannot be a header.

        `row` holds its cells, and is empty for a comment. The line may use a different separator
        from the data.
        """
        names = row
        if len(row) < 2 or self.table.separator == WHITESPACE_SEPARATOR:
            text = re.sub(r'^[#%/\s]*(?i:columns?:)? *|"|[,;\s]+$|\s#.*', "", line[:100_000])
            splits = [re.split(mark, text) for mark in (r" *[,;|\t] *", r" {2,}", r"(?<=[)\]]) +")]
            splits.append(re.findall(_SPACE_SEPARATED_NAME, text))
            if len(splits[-1]) > self.column_count:
                splits.append(re.findall(f"{_QUALIFIER}?{_SPACE_SEPARATED_NAME}", text))
            if self.table.separator != WHITESPACE_SEPARATOR and self.table.separator in text:
                del splits[1:]  # The line contains the data's separator, so no other applies.
            names = next(
                (own for own in (*splits, names) if len(own) == self.column_count), splits[-1]
            )
        # pandas writes no name for its index column, and numbers the other columns by default.
        if len(names) == self.column_count - 1 == self._numeric_column_indices[-1] and (
            self._numeric_column_indices[0] or line[:1] == " "
        ):
            names = ["", *names]
        is_numbered = (
            names[1:3] == ["0", "1"] and is_index_sequence(names[1:]) and not is_number(names[0])
        )
        if is_numbered and is_index_sequence(
            [own[0] for own in self.table.rows[self.first_data_row_index :]]
        ):
            return ["index", *[""] * (len(names) - 1)]
        is_remark = not row and any(own.count(" ") > 4 for own in names)
        return [] if is_remark or any(is_number(own) or "=" in own for own in names) else names

    def get_column_cells(self, column_index: int) -> list[str]:
        return [row[column_index] if column_index < len(row) else "" for row in self.rows]

    def get_column_name(self, column_index: int) -> str:
        return self.header[column_index] if column_index < len(self.header) else ""

    def find_numeric_columns(self, *, is_curve: bool = False) -> list[int]:
        """Return the indices of the numeric columns, excluding a label column.

        If `is_curve` is set and only two columns are numeric, both are returned, because a curve
        may use an index column as its x values.
        """
        found = {j for row in self.rows[:50] for j, cell in enumerate(row) if is_number(cell)}
        labelled = self._numeric_column_indices[0] or (
            self.header and LABEL_COLUMN_PATTERN.fullmatch(normalize_column_name(self.header[0]))
        )
        return sorted(found - {0} if labelled and not (is_curve and len(found) == 2) else found)

    def find_label_column(self, used_columns: Container[int]) -> int | None:
        """Return the index of the column of row labels, ignoring `used_columns`.

        If the header names no label column, return 0, or None if column 0 is in `used_columns`.
        """
        free = {
            normalize_column_name(name): j
            for j, name in enumerate(self.header)
            if j not in used_columns
        }
        labels = [j for name, j in free.items() if name and LABEL_COLUMN_PATTERN.fullmatch(name)]
        return free.get("id", min(labels, default=None if 0 in used_columns else 0))

    def select_columns(
        self, column_specs: Sequence[ColumnSpec], column_indices: list[int]
    ) -> list[int]:
        """Return, for each of `column_specs`, the index of the column whose name matches it best.

        The candidates are `column_indices`, and column order breaks ties. Raise `InputError` if the
        choice of columns is ambiguous.
        """
        fits = [
            {j: one.score_column_name(self.get_column_name(j)) for j in column_indices[:20]}
            for one in column_specs
        ]
        scores = {
            own: list(map(getitem, fits, own, strict=True))
            for own in permutations(fits[0], len(fits))
        }
        top = max(map(sum, scores.values()), default=0)
        best = [own for own in scores if sum(scores[own]) == top]
        # A title can resemble a header, so reordering requires a positive score for every column.
        is_sure = any(list(own) == sorted(own) or min(scores[own]) > 0 for own in best)
        if len(set(map(frozenset, best))) != 1 or not is_sure:
            raise self._build_ambiguous_columns_error(column_specs)
        return list(best[0])

    def _build_ambiguous_columns_error(
        self, column_specs: Sequence[ColumnSpec], header_text: str = ""
    ) -> InputError:
        return InputError(
            f"The columns {format_excerpt(header_text or self.header or self.rows[0])} are "
            "ambiguous. Add a header that names "
            f"{' and '.join(x.example_name for x in column_specs)}, "
            "each once and aligned with its column."
        )

    def find_axis_columns(
        self, max_axis_count: int = 3, *, allow_index_column: bool = True
    ) -> list[int]:
        """Return the column indices of x, y and optionally z.

        Without a recognised header, the numeric columns are used in order. `InputError` is then
        raised unless there are 2 to `max_axis_count` of them, and an ambiguous table adds a
        warning.

        If `allow_index_column` is True, a leading column of consecutive integers is skipped. If it
        is False, a header that does not name x and y raises `InputError`.
        """
        if self.has_recognized_header:
            found = [
                [j for j, name in enumerate(self.header) if x.matches_name(name)]
                for x in AXIS_COLUMNS
            ]
            return [
                self.select_columns([x], own)[0]
                for x, own in zip(AXIS_COLUMNS, found, strict=True)
                if own
            ]
        columns = self.find_numeric_columns()
        counts = (
            allow_index_column
            and len(columns) > 2
            and columns[0] == 0
            and is_index_sequence(self.get_column_cells(0))
        )
        axes = columns[1:] if counts else columns
        above = self.table.source_lines[: self.table.line_numbers[self.first_data_row_index] - 1]
        order = [said[0] for line in above if (said := _OTHER_AXES.search(line[:200]))]
        named_otherwise = order or any(self.header[1:])
        if not 2 <= len(axes) <= max_axis_count or (named_otherwise and not allow_index_column):
            raise self._build_ambiguous_columns_error(AXIS_COLUMNS[:2], *order[:1])
        if len(columns) > 2 or named_otherwise:
            reading = ("id, " if axes[0] else "") + ", ".join("xyz"[: len(axes)])
            self.warnings.append(f"The columns are read as {reading}. Add a header to confirm.")
        return axes

    def parse_columns(
        self,
        column_indices: Sequence[int],
        location_prefix: str = "Line",
        *,
        allow_empty: bool = False,
    ) -> Floats:
        """Parse columns into an array of shape (rows, columns).

        An empty cell is NaN if `allow_empty`, else an `InputError`. `location_prefix` precedes the
        line number in the message for an invalid number.
        """
        line_numbers = self.table.line_numbers[self.first_data_row_index :]
        values = parse_numbers(
            [row[j] or None if j < len(row) else None for row in self.rows for j in column_indices],
            lambda k: f"{location_prefix} {line_numbers[k // len(column_indices)]}",
            decimal_comma=self.table.separator == ";",
        ).reshape(-1, len(column_indices))
        for row in () if allow_empty else np.flatnonzero(np.isnan(values).any(axis=1)).tolist():
            column_index = column_indices[int(np.isnan(values[row]).argmax())]
            column_name = self.get_column_name(column_index)
            detail = f" in the column {format_excerpt(column_name)}" if column_name else ""
            raise InputError(
                f"{self._format_row_reference(row)} has a missing value{detail}. "
                "Add the value, or remove the row."
            )
        return values

    def _format_row_reference(self, row_index: int) -> str:
        return self.table.format_row_reference(self.first_data_row_index + row_index)

    def validate_rows_and_columns(self, used_columns: Sequence[int]) -> None:
        """Reject overlong and summary rows, and warn of ambiguous rows and unused columns."""
        width = len(self.header) or max(used_columns) + 1
        label = self.find_label_column(used_columns)
        labels = [""] * len(self.rows) if label is None else self.get_column_cells(label)
        for row, (cells, own) in enumerate(zip(self.rows, labels, strict=True)):
            if any(map(is_number, cells[width:])):
                raise InputError(
                    f"{self._format_row_reference(row)} has more cells than the table's "
                    f"{format_count(width, 'column')}: it has {len(cells)}. Use a decimal point, "
                    "and quote labels that contain the separator."
                )
            if (
                own not in self.known_labels
                and own != "Max"
                and _SUMMARY.fullmatch(normalize_column_name(own))
            ):
                raise InputError(f"{self._format_row_reference(row)} is a summary row. Remove it.")
        *others, last = labels
        # Detect a last label that deviates from the pattern, such as "centre" after T1 and T2.
        is_series = len({re.sub(r"[\d.]+", "0", own) for own in others}) == 1 < len(set(others))
        is_odd = is_series if last else len(others) > 1 and all(others)
        if last == "Max" or (is_odd and not re.search(r"\d", last)):  # Max may be a name.
            self.warnings.append(
                f"{self._format_row_reference(len(others))} is read as data. "
                "Remove it if it is a summary row."
            )
        top = self.rows[0]
        if (
            not self.header
            and top == [str(len(others)), str(self.column_count)]
            and not self.known_labels
        ):
            self.warnings.append(
                f"{self._format_row_reference(0)} is read as data. "
                "Remove it if it states the table's dimensions."
            )
        if (
            not self.header
            and top[:2] == ["0", "1"]
            and is_index_sequence(top)
            and "0" not in self.known_labels
        ):
            ambiguity = (
                f"{self._format_row_reference(0)} may be data, or the column indices that pandas "
                "writes"
            )
            if others and all("." in row[-1] for row in self.rows[1:]):
                raise InputError(f"{ambiguity}. Replace them with names, or add a header above.")
            self.warnings.append(f"{ambiguity}. It is read as data; add a header to confirm.")
        for number, line in self.table.comments.items() if self._numeric_column_indices[0] else ():
            if re.match(r"#\d", line):
                self.warnings.append(f"Line {number} is read as a comment. Quote it if it is data.")
        if unused := [
            name
            for j, name in enumerate(self.header)
            if j not in used_columns
            and any(self.get_column_cells(j))
            and not _NOTE.fullmatch(normalize_column_name(name))
            if j != label
            or (
                j in self._numeric_column_indices
                and not LABEL_COLUMN_PATTERN.fullmatch(normalize_column_name(name))
            )
        ]:
            self.warnings.append(
                f"These columns are not used: {', '.join(map(format_excerpt, unused))}. "
                "Rename a column that should be read, or remove it."
            )

    def parse_columns_with_units(
        self, column_indices: Sequence[int], column_specs: Sequence[ColumnSpec]
    ) -> Floats:
        """Return the columns in the target units of their specs, with shape (rows, columns).

        The source unit is taken from the column name, or else from a title, comment or unit column.
        An unsupported or ambiguous unit raises `InputError`. This also calls
        `validate_rows_and_columns`, and may append to `warnings`.
        """
        self.validate_rows_and_columns(column_indices)
        if not self.header:
            self._reject_unaligned_header(column_specs[: len(column_indices)])
        elif self._is_header_space_separated:
            self._check_header_alignment(dict(zip(column_indices, column_specs, strict=False)))
        values = self.parse_columns(column_indices)
        table = self.table
        lines = (
            dict(
                enumerate(
                    table.source_lines[: table.line_numbers[self.first_data_row_index] - 1], 1
                )
            )
            | table.comments
        )
        lines[self._header_line_number] = "".join(
            re.findall(r"\s#.*", lines.get(self._header_line_number, ""))
        )
        beside = {
            f"Line {n}, {format_excerpt(line)},": find_stated_units(line)
            for n, line in lines.items()
        }
        self._record_ambiguities(dict(zip(column_indices, column_specs, strict=False)), beside)
        for j in sorted(set(range(self.column_count)) - set(self._numeric_column_indices)):
            names, units = zip(
                *map(split_name_and_unit, set(self.get_column_cells(j))), strict=True
            )
            beside[f"Column {j + 1}"] = [] if any(names) else list(units)
        for name in map(
            self.get_column_name, column_indices if column_specs[0] in AXIS_COLUMNS else ()
        ):
            beside[f"The column {format_excerpt(name)}"] = [split_name_and_unit(name)[1]]
        for k, (j, one) in enumerate(zip(column_indices, column_specs, strict=False)):
            said = {
                unit: at for at, own in beside.items() for unit in own if unit in one.unit_factors
            }
            if unit := split_name_and_unit(self.get_column_name(j))[1]:
                said = {unit: f"The column {format_excerpt(self.get_column_name(j))}"}
            worths = set(map(one.get_conversion_factor, said)) or {1}
            if len(worths) > 1 or math.isnan(worth := worths.pop()):
                raise _build_unit_error(one, said)
            if worth != 1 and not unit:
                self.warnings.append(
                    f"{max(said.values())} is interpreted as specifying the unit "
                    f"{format_unit(max(said))}. To confirm or change it, state the unit in the "
                    "column name."
                )
            values[:, k] *= worth
        return values

    def _check_header_alignment(self, quantities: dict[int, ColumnSpec]) -> None:
        """Raise `InputError` if a space-separated header may be misaligned with the used columns.

        A name that contains a space can be split in two, which shifts all later names. `quantities`
        maps each used column index to its spec. A header with more names than columns must meet two
        conditions. Each name up to the last used column matches its spec or names a label column,
        and no later name contains a unit of those specs.
        """
        column_count, name_count = max(map(len, self.rows)), max(quantities) + 1
        if all(_NOTE.fullmatch(normalize_column_name(name)) for name in self.header[column_count:]):
            return
        are_names_complete = all(
            quantities[index].matches_name(name)
            if index in quantities
            else LABEL_COLUMN_PATTERN.fullmatch(normalize_column_name(name))
            for index, name in enumerate(self.header[:name_count])
        )
        later_units = {split_name_and_unit(name)[1] for name in self.header[name_count:]}
        has_detached_unit = any(
            later_units & quantity.unit_factors.keys() for quantity in quantities.values()
        )
        if has_detached_unit or not are_names_complete:
            raise InputError(
                f"{self.table.format_row_reference(self.first_data_row_index - 1)} has "
                f"{len(self.header)} names for {format_count(column_count, 'column')}. Write each "
                "name as one word, or separate the names and the data with commas or tabs."
            )

    def _reject_unaligned_header(self, quantities: Sequence[ColumnSpec]) -> None:
        """Raise `InputError` if a header-like line above the data does not split into columns.

        Such a line names all `quantities` and their units. It is accepted as a title if it lists
        them in the default order, and all its units have the same conversion factor.
        """
        for line in self.table.source_lines[
            : self.table.line_numbers[self.first_data_row_index] - 1
        ]:
            words = line[:500].split()
            word_indices = [
                next((index for index, word in enumerate(words) if quantity.matches_name(word)), -1)
                for quantity in quantities
            ]
            factors = [
                factor
                for _, unit in map(split_name_and_unit, words)
                for factor in {quantity.unit_factors.get(unit) for quantity in quantities} - {None}
            ]
            is_header = (
                -1 not in word_indices and len(factors) > 1 and not _LINKING_WORD.search(line)
            )
            if is_header and (word_indices != sorted(word_indices) or len(set(factors)) > 1):
                raise self._build_ambiguous_columns_error(quantities, line)

    def _record_ambiguities(
        self, specs_by_column: dict[int, ColumnSpec], units_by_location: dict[str, list[str]]
    ) -> None:
        """Add warnings for unapplied units, an unrecognised column name and unsorted indices."""
        known = {
            unit
            for one in specs_by_column.values()
            for unit in one.unit_factors
            if one.get_conversion_factor(unit) > 0
        }
        by_default = [
            one
            for j, one in specs_by_column.items()
            if not split_name_and_unit(self.get_column_name(j))[1]
        ]
        for at, units in units_by_location.items():
            if known and by_default and not known.issuperset(units):
                self.warnings.append(
                    f"{at} may specify a unit or a scale factor, which is not applied. State the "
                    f"unit in the column names, as in {by_default[-1].example_name}."
                )
        # Check only the last column, the measured value. The setpoint column may have any name.
        j, one = [*specs_by_column.items()][-1]
        if split_name_and_unit(self.get_column_name(j))[0] and not one.matches_name(
            self.get_column_name(j)
        ):
            self.warnings.append(
                f"The column {format_excerpt(self.get_column_name(j))} is read as "
                f"{one.example_name}. Rename it to confirm, and keep its unit in the name."
            )
        order = (
            []
            if (label := self.find_label_column(specs_by_column)) is None
            else self.get_column_cells(label)
        )
        if all(map(is_unsigned_integer, order)) and order != sorted(order, key=int):
            self.warnings.append(
                "The rows are read in file order, not sorted by their indices "
                f"({format_excerpt(', '.join(order))}). "
                "Sort the rows in the file to use the index order."
            )


def _build_unit_error(column_spec: ColumnSpec, locations_by_unit: dict[str, str]) -> InputError:
    """Return the error for stated units that conflict or cannot be converted for `column_spec`."""
    # An unrecognised unit has no display spelling, and its location already quotes it.
    stated_units = ", ".join(
        format_unit(unit) for unit in locations_by_unit if unit in column_spec.unit_factors
    )
    accepted_units = ", ".join(
        format_unit(unit)
        for unit in column_spec.unit_factors
        if column_spec.get_conversion_factor(unit) > 0
    )
    column_noun = "coordinates" if column_spec in AXIS_COLUMNS else "columns"
    hint = (
        f"Name the {column_noun} with their unit: {accepted_units}."
        if accepted_units
        else "Convert the values to any linear unit, and update the header."
    )
    return InputError(
        f"{max(locations_by_unit.values())} specifies an unsupported or ambiguous unit for "
        f"{column_spec.example_name}{f' ({stated_units})' if stated_units else ''}. {hint}"
    )


@contextmanager
def open_sheet(path: PathLike, column_specs: Sequence[ColumnSpec]) -> Iterator[Sheet]:
    """Yield the `Sheet` at `path`, and prefix the path to any `InputError` from the block.

    The sheet's warnings are emitted if the block raises no exception.
    """
    with prefix_errors_with_path(path):
        sheet = Sheet(
            split_table(read_text(path).text), partial(matches_column_specs, column_specs)
        )
        yield sheet
    for doubt in dict.fromkeys(sheet.warnings):
        emit_warning(f"{path}: {doubt}")


def read_columns(path: PathLike, column_specs: Sequence[ColumnSpec]) -> Floats:
    """Read the table at `path` as an array of shape (rows, specs), in each spec's target unit."""
    with open_sheet(path, column_specs) as sheet:
        columns = sheet.find_numeric_columns(is_curve=len(column_specs) == 2)
        return sheet.parse_columns_with_units(
            sheet.select_columns(column_specs, columns), column_specs
        )


def read_points(path: PathLike, dimension_count: int = 2) -> Floats:
    """Read the table at `path` as positions in µm, with shape (points, 2) or (points, 3).

    If `dimension_count` is 2, a z column is accepted only if the header names it. That column is
    returned unless all its values are 0.
    """
    with open_sheet(path, AXIS_COLUMNS[:2]) as sheet:
        points = sheet.parse_columns_with_units(
            sheet.find_axis_columns(dimension_count, allow_index_column=False), AXIS_COLUMNS
        )
    return points if points[:, dimension_count:].any() else points[:, :dimension_count]
