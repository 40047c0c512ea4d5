"""Tokeniser for text tables: detects the separator, splits cells and classifies title rows."""

import csv
import re
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

from rydctl.common.errors import InputError
from rydctl.common.messages import format_excerpt
from rydctl.common.numbers import is_number

MAX_TITLE_ROWS = 50  # Bounds the search for the header and the first data row.
WHITESPACE_SEPARATOR = " "
_SEPARATOR_NAMES = {
    "\t": "tabs",
    ";": "semicolons",
    "|": "bars",
    ",": "commas",
    WHITESPACE_SEPARATOR: "spaces",
}
_ANY_SEPARATOR = re.compile(f"[{''.join(_SEPARATOR_NAMES)}]")

TITLE_WORDS = {"graph", "instance", "problem", "network", "example", "figure", "table", "version"}
TITLE_WORDS |= {"run", "date", "seed", "calibration", "curve", "positions", "traps", "experiment"}

# A spreadsheet error such as #N/A or #DIV/0! is a cell value, so its row is not a comment.
_COMMENT = re.compile(r"\s*(#(?!N/A|NV\b|[A-Z/0]+[!?](?! \w))|%|//)")
_CODE = re.compile(r"[<{].*\d|(?i:.*\b(scale|factor)[\s:=,;]*[\d.]+$)")
_SETTING = re.compile(r"([^\W\d]\w*+)\s*+(?:=\s*+[^\s=]\S*|[:,;\t]\s*+[-+]?[\d.]++(?: ?\w{1,3})?$)")
_REMARK = re.compile(r"\s(?:#|%|//)(?:\s|$)|(?<![^\s,;])[+-]?[\d.]++\s*+(?=#|\s%|//)")
_ARROWS = {"--", "->", "-->", "<->", "→", "↔"}
_QUOTED = re.compile(r'"[^"]*"')
_WORD = re.compile(r'"([^"]*)"|(\S+)')


@dataclass
class TextTable:
    """Rows of stripped cells, without comments, empty rows or trailing empty cells."""

    rows: list[list[str]]
    line_numbers: list[int]
    separator: str
    padded_column_count: int
    """Cells per row in the file, or 0 if the count varies. Spreadsheets pad short rows."""
    leading_comment_cells: list[str]
    """The cells of the last comment before the rows, where numpy.savetxt writes its header."""
    is_leading_comment_tabular: bool
    """Whether that comment uses the table's separator and has one word in each cell."""
    source_lines: list[str]
    """All lines of the input, unmodified."""

    def describe_format(self, skipped_row_count: int, header: list[str] | None) -> dict[str, str]:
        """Return notes on the separator and `header`, for `rydctl inspect`.

        If `skipped_row_count` rows precede the data, a further note states the first data line.
        """
        notes = {"separator": _SEPARATOR_NAMES[self.separator]}
        notes["header"] = ", ".join(header)[:200] if header else "none"
        if skipped_row_count:
            notes["data begins"] = (
                f"on line {self.line_numbers[min(skipped_row_count, len(self.line_numbers) - 1)]}"
            )
        return notes

    def iter_title_errors(self, row_count: int, column_count: int = 0) -> Iterator[str]:
        """Yield a message for each of the first `row_count` rows that is not a valid title.

        A row is invalid if it is an assignment or source code, or resembles data. `column_count` is
        the number of cells in a data row, or 0 if it is not compared.
        """
        for position, row in enumerate(self.rows[: max(row_count, 0)]):
            text = re.sub(r"(?<=\w)\(.*\)", "", self.separator.join(row)[:1000])  # As in G(n=9).
            keys = set(map(str.casefold, _SETTING.findall(text))) - TITLE_WORDS
            words = re.findall(r"[^\W\d]{2,}", _SETTING.sub("", text))
            like_data = any(map(is_number, row)) and (
                len(row) == column_count or not (words or keys)
            )
            titled = row[0].casefold().rstrip(":") in (*TITLE_WORDS, "results", "c")
            if not titled and (like_data or (keys and len(words) < 2) or _CODE.match(text)):
                yield (
                    f"{self.format_row_reference(position)} is not recognised as data, a header "
                    "or a title. Correct it, or comment it out with # if it does not affect the "
                    "data."
                )

    @cached_property
    def comments(self) -> dict[int, str]:
        """The non-empty lines that are not table rows, by line number."""
        rows = set(self.line_numbers)
        return {n: line for n, line in enumerate(self.source_lines, 1) if line and n not in rows}

    @cached_property
    def first_numeric_row_index(self) -> int:
        """The index of the first all-numeric row, or of the last row if there is none."""
        numeric = (j for j, row in enumerate(self.rows) if all(map(is_number, row)))
        return next(numeric, len(self.rows) - 1)

    def format_row_reference(self, row_index: int) -> str:
        """Return the line number and an excerpt of a row, as the subject of a message."""
        excerpt = format_excerpt(self.separator.join(self.rows[row_index]))
        return f"Line {self.line_numbers[row_index]}, {excerpt},"


def split_table(text: str) -> TextTable:
    """Split `text` into a `TextTable`, detecting the separator and removing comments.

    Arrows between two labels and empty leading columns are removed too. Raise `InputError` if no
    row remains, or a line has invalid quoting.
    """
    lines = text.split("\n")
    declared = re.fullmatch(r'"?sep=([,;|\t])"?', lines[0].strip(" "), re.IGNORECASE)
    numbers = [n for n, line in enumerate(lines, 1) if line.strip() and not _COMMENT.match(line)]
    if "#" in text:
        numbers = _with_hash_labels(lines, numbers)
    if declared:
        del numbers[0]
    sample = [_without_remark(lines[n - 1]) for n in numbers[:: len(numbers) // 300 + 1]]
    separator = declared[1] if declared else _find_separator(sample)
    kept = [lines[number - 1] for number in numbers]
    if any(mark in text for mark in ("#", "%", "//")):
        kept = list(map(_without_remark, kept))
    rows = _split_aligned(kept) if separator == WHITESPACE_SEPARATOR else []
    rows = rows or [_split(line, separator, n) for line, n in zip(kept, numbers, strict=True)]
    widths = {len(row) for row in rows[-max(2, len(rows) // 2) :]}
    # A matrix cell may also contain --, but not in the same column of every row.
    arrows = all(row[1] in _ARROWS for row in rows[len(rows) // 2 :] if len(row) > 1)
    for row in rows:
        if arrows and len(row) > 2 and row[1] in _ARROWS:
            del row[1]
        while row and not row[-1]:
            row.pop()
    # Spreadsheets quote comments, but also labels such as `# 1`.
    hashed = any(row[1].startswith("# ") for row in rows if row[1:]) if '"#' in text else False
    remark = re.compile(r"% |# \S* " if hashed else r"% |# (?!\d+$)")
    filled = [j for j, row in enumerate(rows) if row and not remark.match(row[0])]
    if not filled:
        raise InputError(
            "The file contains only comments or empty rows. Check that it is not truncated."
        )
    rows, numbers = [rows[j] for j in filled], [numbers[j] for j in filled]
    above = next((line for line in reversed(lines[: numbers[0] - 1]) if line.strip()), "")
    comment = above.lstrip("#%/ \t").replace('"', "")
    return TextTable(
        _without_margin(rows),
        numbers,
        separator,
        widths.pop() if len(widths) == 1 and separator != WHITESPACE_SEPARATOR else 0,
        _split(comment, separator if separator in comment else WHITESPACE_SEPARATOR, 0),
        separator != WHITESPACE_SEPARATOR
        and separator in comment
        and not re.search(r"\w \w", comment),
        lines,
    )


def is_title_row(cells: list[str]) -> bool:
    """Return whether `cells` are the words of a title rather than column names."""
    is_sentence = (cells[0][:1].isupper() and cells[-1][:1].islower()) or cells[0].endswith(":")
    words = {*TITLE_WORDS, "matrix", "qubo", "adjacency", "the", "of", "on", "my", "results", "="}
    return is_sentence or not words.isdisjoint(map(str.casefold, cells))


def split_words(line: str) -> list[str]:
    """Split `line` at whitespace, treating double-quoted text as one word."""
    return [quoted or word for quoted, word in _WORD.findall(line)]


def _without_remark(line: str) -> str:
    """Return `line` without its trailing comment."""
    if "#" not in line and "%" not in line and "//" not in line:
        return line
    found = _REMARK.search(_QUOTED.sub(lambda quoted: "_" * len(quoted[0]), line))
    if not found:
        return line
    return line[: found.start() if found[0][0].isspace() else found.end()]


def _with_hash_labels(lines: list[str], numbers: list[int]) -> list[int]:
    """Return the data line `numbers`, plus those of lines whose leading # is part of a label.

    A line such as `#1,#2` is data, not a comment. A line such as `#1,0,5` is data if no other row
    contains a number.
    """
    data = [n for n, line in enumerate(lines, 1) if re.match(r"#\w[^,;|\t]*[,;|\t]", line)]
    rows = (line for line in lines if not line.startswith(("# ", "##")))
    if any(re.search(r"[,;|\t] *#(?!N/A)[^\s#,;|]", line) for line in rows):
        return sorted({*numbers, *data})
    if len(numbers) < 3 and not any(re.search(r"(^|[\s,;|])[-\d]", lines[n - 1]) for n in numbers):
        return sorted({*numbers, *(n for n in data if lines[n - 1][1].isdecimal())})
    return numbers


def _find_separator(sample: list[str]) -> str:
    """Detect the cell separator from a `sample` of lines. The fallback is whitespace."""
    bare = [_QUOTED.sub("_", line).strip() for line in sample]
    for separator in "\t;|,":
        holding = [line for line in bare if separator in line]
        # Titles and isolated vertices have no separator; empty spreadsheet rows have nothing else.
        others = [line for line in bare if separator not in line and len(line.split()) > 1]
        titles = next((j for j, line in enumerate(bare) if separator in line), 0)
        late_others = [
            line for line in bare[titles:] if separator not in line and _ANY_SEPARATOR.search(line)
        ]
        if not holding or len(late_others) >= len(holding):
            continue
        if separator == "\t" and any(_spaced_numbers(line.split("\t")[0]) for line in bare):
            return WHITESPACE_SEPARATOR
        if separator == "," and others and all(map(_spaced_numbers, others[-1:])):
            return WHITESPACE_SEPARATOR
        if separator == "," and 2 * sum(map(_has_decimal_commas, holding)) >= len(holding):
            return WHITESPACE_SEPARATOR
        if separator == "\t" and all(re.search(r"[,;]\t", line) for line in holding):
            continue
        return separator
    return WHITESPACE_SEPARATOR


def _spaced_numbers(text: str) -> bool:
    """Return whether `text` consists of two or more whitespace-separated numbers."""
    words = text.split()
    return len(words) > 1 and all(map(is_number, words))


def _has_decimal_commas(line: str) -> bool:
    """Return whether `line` is whitespace-separated and its commas are decimal separators."""
    words = line.split()
    commas = [word for word in words if "," in word]
    return all(is_number(word) and word.strip(",") == word for word in commas) and (
        len(words) > 2 or _spaced_numbers(line)
    )


def _split_aligned(lines: list[str]) -> list[list[str]]:
    """Split `lines` into cells at runs of two or more spaces, so that labels can contain a space.

    Return [] unless this gives every line the same cell count and splitting at each space does not.
    """
    if not all("  " in line.strip() and '"' not in line for line in lines):
        return []
    rows = [re.split(r"\s{2,}", line.strip()) for line in lines]
    numeric = any(_spaced_numbers(cell) for row in rows for cell in row if " " in cell)
    words = {len(line.split()) for line in lines}
    return rows if not numeric and len({len(row) for row in rows}) == 1 < len(words) else []


def _split(line: str, separator: str, number: int) -> list[str]:
    """Split `line` into stripped cells, respecting quotes. `number` is its line number."""
    if '"' not in line:
        return (
            line.split()
            if separator == WHITESPACE_SEPARATOR
            else list(map(str.strip, line.split(separator)))
        )
    if line.count('"') % 2 and re.search(rf'(^|{re.escape(separator)})\s*"', line):
        raise InputError(f"Line {number} has an unterminated quote. Close or remove it.")
    if separator == WHITESPACE_SEPARATOR:
        return split_words(line)
    try:
        cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True))
    except csv.Error as error:
        raise InputError(f"Line {number} is not valid CSV ({error}). Correct it.") from None
    return list(map(str.strip, cells))


def _without_margin(rows: list[list[str]]) -> list[list[str]]:
    """Remove the empty leading columns of a table that is offset within a spreadsheet."""
    if rows[-1][0]:
        return rows
    wide = [row for row in rows if len(row) > 1]
    margin = min(next(j for j, cell in enumerate(row) if cell) for row in wide)
    return [row[margin:] or row for row in rows]
