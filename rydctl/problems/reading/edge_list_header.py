"""Heuristics that separate the titles and header of an edge list from its data rows."""

import re
from collections import Counter

from rydctl.common.errors import InputError
from rydctl.common.numbers import is_index_sequence, is_number, is_unsigned_integer
from rydctl.common.tables import MAX_TITLE_ROWS, TITLE_WORDS, WHITESPACE_SEPARATOR, TextTable
from rydctl.problems.reading.names import (
    find_paired_endpoint_columns,
    find_source_target_columns,
)

_TITLE_INTERPRETATION = "a title, not as data"
ADD_HEADER_HINT = "Add the header source,target above the edges to resolve the ambiguity."


def find_edge_header_row(table: TextTable) -> int | None:
    """Return the index of a header row that unambiguously marks an edge list, or None."""
    for row_index, row in enumerate(table.rows[:MAX_TITLE_ROWS]):
        if len(row) > 1 and all(map(is_number, row)):
            break
        if (
            not any(map(is_number, row))
            and find_source_target_columns(row)
            and _is_within_body_width(table, row_index)
        ):
            preceding_edges = (
                preceding_row for preceding_row in table.rows[:row_index] if len(preceding_row) == 2
            )
            if all(map(set(row).isdisjoint, preceding_edges)):
                return row_index
    return None


def find_data_start(table: TextTable) -> tuple[int, list[str] | None, list[str]]:
    """Return the index of the first data row, the header or None, and any ambiguity warnings."""
    rows = table.rows
    if (header_index := find_edge_header_row(table)) is not None:
        return header_index + 1, rows[header_index], []
    if has_pandas_index(table):
        return 1, ["", "source", "target", "weight"][: len(rows[0])], []
    edge_rows = [row for row in rows if len(row) > 1] or rows
    sample_rows = edge_rows[len(edge_rows) // 2 :][:1000]
    label_counts = Counter(cell for row in rows for cell in row[:2])
    column_count = Counter(map(len, sample_rows)).most_common(1)[0][0]
    start_row = 0
    warnings = []
    while start_row < min(len(rows) - 1, MAX_TITLE_ROWS):
        is_data, interpretation = _classify_leading_row(
            rows[start_row], sample_rows, column_count, label_counts, table.separator
        )
        if interpretation:
            warnings.append(
                f"{table.format_row_reference(start_row)} is read as {interpretation}. "
                f"{ADD_HEADER_HINT}"
            )
        if is_data:
            break
        start_row += 1
    header = rows[start_row - 1] if start_row else table.leading_comment_cells
    has_known_names = bool(
        find_source_target_columns(header) or find_paired_endpoint_columns(header)
    )
    has_valid_width = len(header) == column_count or (
        has_known_names and start_row > 0 and _is_within_body_width(table, start_row - 1)
    )
    is_title = not start_row or (
        table.separator == WHITESPACE_SEPARATOR and header[0].endswith(":")
    )
    if has_valid_width and (has_known_names or not is_title) and not any(map(is_number, header)):
        return start_row, header, []  # A header implies that the rows above it are titles.
    return start_row, None, warnings


def has_pandas_index(table: TextTable) -> bool:
    """Return whether the table has pandas' default row index and 2 or 3 numbered columns."""
    has_numbered_columns = table.rows[0] in (["", "0", "1"], ["", "0", "1", "2"])
    return has_numbered_columns and is_index_sequence([row[0] for row in table.rows[1:]])


def check_first_row(table: TextTable, start_row: int, warnings: list[str]) -> None:
    """Check whether the row at `start_row` could be counts or pandas' column numbers, not data.

    If so, raise `InputError`. If it is more likely an edge, append a message to `warnings` instead.
    """
    first_row = table.rows[start_row]
    body_rows = table.rows[start_row + 1 :]
    if not body_rows or not all(map(is_unsigned_integer, first_row[1:] or first_row)):
        return
    endpoints = {cell for row in body_rows for cell in row[:2]}
    ambiguity = None
    if not is_unsigned_integer(first_row[0]):
        may_be_counts = first_row[0].lower() in ("n", "m") or first_row[2:] == [str(len(body_rows))]
        if may_be_counts and all(map(is_unsigned_integer, endpoints)) and len(body_rows[-1]) == 2:
            ambiguity = "an edge or as a header with counts. Write counts like `# vertices: 6`"
    elif (
        len(first_row) == 1
        and all(len(row) > 1 for row in body_rows[1:])
        and len(body_rows[-1]) > 1
    ):
        ambiguity = (
            "an isolated vertex or as a count. Write a count like `# vertices: 6` or `# edges: 4`"
        )
    elif (
        len(first_row) == 3 and first_row[0] == first_row[1] and int(first_row[2]) == len(body_rows)
    ):
        if (
            all(
                is_unsigned_integer(endpoint) and int(endpoint) <= int(first_row[0])
                for endpoint in endpoints
            )
            and len(endpoints) > 2
        ):
            ambiguity = "a matrix entry or as the matrix size. Remove it if it is the size"
    elif first_row in (["0", "1"], ["0", "1", "2"]) and table.separator != WHITESPACE_SEPARATOR:
        has_decimal_weights = len(first_row) == 3 and not any(
            is_unsigned_integer(row[-1].lstrip("-")) for row in body_rows
        )
        is_disconnected = "0" not in endpoints and ("1" not in endpoints or len(first_row) == 3)
        if is_disconnected or has_decimal_weights or not all(map(is_number, endpoints)):
            suggested_header = "source,target,weight" if len(first_row) == 3 else "source,target"
            ambiguity = (
                f"an edge or as pandas column numbers. Replace column numbers by {suggested_header}"
            )
        elif table.line_numbers[start_row] == 1 and ("0" not in endpoints or len(first_row) == 3):
            warnings.append(
                f"{table.format_row_reference(start_row)} is read as an edge, not as pandas column "
                f"numbers. {ADD_HEADER_HINT}"
            )
    if ambiguity:
        raise InputError(
            f"{table.format_row_reference(start_row)} can be read as {ambiguity}; "
            "if it is data, pass --format edges."
        )


def _classify_leading_row(
    row: list[str],
    sample_rows: list[list[str]],
    column_count: int,
    label_counts: Counter[str],
    separator: str,
) -> tuple[bool, str | None]:
    """Return (is_data, interpretation) for `row`, by comparison with the edges in `sample_rows`.

    The interpretation is None unless the row is ambiguous. It is then a phrase that follows "is
    read as" in a warning. `label_counts` counts the occurrences of each cell in the first two
    columns of the table.
    """
    text_cells = [cell for cell in row if not is_number(cell)]
    is_all_text = len(text_cells) == len(row)
    text_endpoints = [cell for cell in row[:2] if cell in text_cells]
    has_recurring_label = any(label_counts[cell] > 1 for cell in text_endpoints)
    if len(row) > 2 and is_all_text:  # An edge weight is never text.
        return has_recurring_label and not (
            find_paired_endpoint_columns(row) and len(row) == column_count
        ), None
    if has_recurring_label or not text_cells:
        return True, None
    has_text_weight = len(row) > 2 and row[2] in text_cells
    sample_endpoints = [cell for edge in sample_rows for cell in edge[:2]]
    has_numeric_labels = 2 * sum(map(is_number, sample_endpoints)) >= len(sample_endpoints)
    if has_numeric_labels and (is_all_text or has_text_weight or len(row) > max(3, column_count)):
        return False, None
    if separator == WHITESPACE_SEPARATOR and len(text_endpoints) == 1:
        # Titles such as "Graph 3", "12 nodes", or "Petersen 10" if all other labels are numbers.
        word = text_endpoints[0].rstrip(":").casefold()
        is_only_text_label = len(row) == 2 < len(word) and all(
            is_number(cell) or cell in row for cell in label_counts
        )
        if is_only_text_label or word in (*TITLE_WORDS, "vertices", "nodes", "edges"):
            return False, _TITLE_INTERPRETATION
    if len(row) > 2 and not has_text_weight:
        return True, None
    if (
        len(row) == 2
        and find_paired_endpoint_columns(row)
        and not _is_same_label_series(row[0], sample_endpoints[-1])
    ):
        return False, None
    return (
        (True, "an edge, not a header")
        if len(row) == 2 == column_count
        else (False, _TITLE_INTERPRETATION)
    )


def _is_within_body_width(table: TextTable, row_index: int) -> bool:
    """Return whether a row is narrow enough to be the header of the rows below it.

    A title such as "From Medici to Pazzi" has more words than the table has columns. Only
    whitespace splits a title into words, so the result is True for any other separator.
    """
    row_width, *body_widths = map(len, table.rows[row_index : row_index + 200])
    return (
        table.separator != WHITESPACE_SEPARATOR
        or not body_widths
        or row_width <= max(*body_widths, 3)
    )


def _is_same_label_series(label: str, other_label: str) -> bool:
    """Return whether `label` could start the series of `other_label` (a and f, or v1 and v7)."""
    if label in ("a", "A"):
        return len(other_label) == 1
    return label[-1].isdecimal() and re.sub(r"\d+", "0", label) == re.sub(r"\d+", "0", other_label)
