"""Reader for square matrices as text or CSV, with or without labels."""

from typing import NamedTuple

import numpy as np

from rydctl.common.arrays import Floats
from rydctl.common.display import format_count
from rydctl.common.errors import InputError
from rydctl.common.messages import format_excerpt
from rydctl.common.numbers import is_index_sequence, is_number, parse_numbers
from rydctl.common.tables import MAX_TITLE_ROWS, WHITESPACE_SEPARATOR, TextTable, is_title_row
from rydctl.problems.matrices import convert_dense_matrix
from rydctl.problems.problem import QUADRATIC_KINDS, ProblemKind
from rydctl.problems.raw_graph import RawGraph
from rydctl.problems.reading.names import match_rows_to_columns, normalize_labels
from rydctl.problems.reading.source import ReaderInput


class MatrixRegion(NamedTuple):
    """The location and labels of a matrix that extends from `start_row` to the end of a table."""

    start_row: int
    column_labels: list[str] | None
    has_row_labels: bool


def read_matrix(source: ReaderInput) -> RawGraph:
    """Read a square or triangular matrix, and reorder labelled rows to match the columns."""
    table = source.table
    matrix_region = find_matrix_region(table)
    if matrix_region is None:
        header = table.rows[0]
        first_cells = [row[0] for row in table.rows[1:]]
        unmatched_labels = [label for label in header[1:] if label not in first_cells]
        if unmatched_labels and len(header) == len(table.rows):
            raise InputError(
                "The table is square like a matrix, but no row is labelled "
                f"{format_excerpt(unmatched_labels[0])}. Use the same labels for rows and columns."
            )
        raise InputError(
            f"The table has {format_count(len(table.rows), 'row')}, and line "
            f"{table.line_numbers[-1]} has {format_count(len(table.rows[-1]), 'cell')}, so it is "
            "not a square matrix. Check that it is complete, and that rows and columns have the "
            "same labels."
        )
    values = _parse_matrix_values(table, matrix_region)
    row_labels = normalize_labels(
        [row[0] for row in table.rows[matrix_region.start_row :] if matrix_region.has_row_labels]
    )
    column_labels = normalize_labels(matrix_region.column_labels or [])
    row_order = match_rows_to_columns(row_labels, column_labels) or list(range(len(values)))
    line_numbers = [table.line_numbers[matrix_region.start_row + j] for j in row_order]
    labels = [row_labels[j] for j in row_order] if row_labels else column_labels or None
    raw_graph = convert_dense_matrix(values[row_order], labels, line_numbers)
    has_index_border = all((np.diff(border[1:]) == 1).all() for border in (values[0], values[:, 0]))
    if has_index_border and len(values) > 3 and not column_labels:
        raw_graph.warnings.append(
            "The first row and column contain consecutive numbers, and are read as matrix entries. "
            "If they are labels, leave the top-left cell empty."
        )
    has_size_line = table.rows[matrix_region.start_row - 1] == [str(len(values))]
    raw_graph.warnings += table.iter_title_errors(
        matrix_region.start_row - (has_size_line or bool(column_labels))
    )
    raw_graph.notes |= table.describe_format(matrix_region.start_row, matrix_region.column_labels)
    return raw_graph


def _parse_matrix_values(table: TextTable, matrix_region: MatrixRegion) -> Floats:
    """Return the entries as a square array, with 0 for an empty cell."""
    rows = [
        row[1:] if matrix_region.has_row_labels else row
        for row in table.rows[matrix_region.start_row :]
    ]
    size = len(rows)
    cells = [cell or "0" for row in rows for cell in row + [""] * (size - len(row))]
    return parse_numbers(
        cells,
        lambda j: (
            f"Line {table.line_numbers[matrix_region.start_row + j // size]}, entry {j % size + 1}"
        ),
        decimal_comma=table.separator == ";",
    ).reshape(size, size)


def find_matrix_region(table: TextTable) -> MatrixRegion | None:
    """Return the region of `table` that forms a square matrix, or None."""
    if len(table.rows) > max(map(len, table.rows)) + MAX_TITLE_ROWS:
        return None
    return _find_fully_labeled_matrix(table) or _find_partially_labeled_matrix(table)


def _find_fully_labeled_matrix(table: TextTable) -> MatrixRegion | None:
    """Return the region of a matrix with matching row and column labels, or None."""
    for row_index, header in enumerate(table.rows[:MAX_TITLE_ROWS]):
        body_rows = table.rows[row_index + 1 :]
        size = len(body_rows)
        labels = header[-size:]
        if size < 1 or len(header) - size not in (0, 1) or len(set(labels)) != size:
            continue
        row_labels = normalize_labels([row[0] for row in body_rows])
        if match_rows_to_columns(row_labels, normalize_labels(labels)) is None:
            continue
        if not _has_matrix_row_widths(table, body_rows, size + 1):
            continue
        # The first row and column of an unlabelled symmetric matrix also match.
        corner_cell = header[0] if len(header) > size else None
        if (
            corner_cell is None
            and is_number(labels[0])
            and (size < 3 or max(map(len, body_rows)) <= size)
        ):
            continue
        if (corner_cell is None or not is_number(corner_cell)) and (size > 1 or corner_cell == ""):
            return MatrixRegion(row_index + 1, labels, True)
    return None


def _find_partially_labeled_matrix(table: TextTable) -> MatrixRegion | None:
    """Return the region of a matrix with labels on at most one axis, or None."""
    rows = table.rows
    start_row = next((j for j, row in enumerate(rows) if _is_numeric_row(row, rows[-1])), len(rows))
    if rows[start_row : start_row + 1] == [[str(len(rows) - start_row - 1)]] and len(rows[-1]) > 1:
        start_row += 1  # Skip a line that contains only the matrix size.
    body_rows = rows[start_row:]
    size = len(body_rows)
    if not body_rows:
        return None
    if not body_rows[0][0] and all(len(row) > j and row[j] for j, row in enumerate(body_rows) if j):
        return None  # The top-left cell is empty, but the row and column labels differ.
    if not any(is_number(row[0]) or not row[0] for row in body_rows):
        has_header = (
            start_row > 0
            and len(rows[start_row - 1]) >= size
            and table.separator != WHITESPACE_SEPARATOR
        )
        is_matrix = (
            size > 2 and not has_header and _has_matrix_row_widths(table, body_rows, size + 1)
        )
        return MatrixRegion(start_row, None, True) if is_matrix else None
    if _has_matrix_row_widths(table, body_rows, size):
        header = rows[start_row - 1] if start_row else table.leading_comment_cells
        has_column_labels = (
            len(header) == len(set(header)) == size > 1 and all(header) and not is_title_row(header)
        )
        return MatrixRegion(
            start_row,
            header
            if has_column_labels and (start_row or table.is_leading_comment_tabular)
            else None,
            False,
        )
    if (
        size > 2
        and is_index_sequence(body_rows[0])
        and _has_matrix_row_widths(table, body_rows, size - 1)
    ):
        return MatrixRegion(start_row + 1, body_rows[0], False)
    return None


def _is_numeric_row(row: list[str], last_row: list[str]) -> bool:
    """Return whether most non-empty cells of `row`, excluding a possible label, are numbers."""
    if (
        len(row) == 2 < len(last_row)
        and row[0]
        and not is_number(row[0])
        and is_number(last_row[0])
    ):
        return False  # A title such as "Graph 3".
    cells = [cell for cell in row[1:] or row if cell]
    return 2 * sum(map(is_number, cells)) > len(cells)


def _has_matrix_row_widths(table: TextTable, body_rows: list[list[str]], column_count: int) -> bool:
    """Return whether the lengths of `body_rows` fit a matrix with `column_count` columns.

    The rows may be complete, form a lower triangle, or lack trailing empty cells.
    """
    widths = [len(row) for row in body_rows]
    is_triangular = (
        widths == list(range(column_count - len(body_rows) + 1, column_count + 1))
        and len(body_rows) > 2
    )
    has_trailing_blanks = column_count - 1 <= max(
        widths
    ) <= column_count <= table.padded_column_count and min(widths) < max(widths)
    return set(widths) == {column_count} or is_triangular or has_trailing_blanks


def list_small_matrix_formats(values: Floats, problem_kind: ProblemKind) -> list[str]:
    """Return "matrix", "edges" or both, as plausible formats of a square array of up to 3 rows."""
    size = len(values)
    is_quadratic = problem_kind in QUADRATIC_KINDS
    is_symmetric_or_triangular = (values == values.T).all() or not (
        np.triu(values, 1).any() and np.tril(values, -1).any()
    )
    may_be_matrix = is_symmetric_or_triangular and (is_quadratic or not values.diagonal().any())
    endpoints = values[:, :2]
    has_integer_endpoints = (
        size > 1 and (endpoints >= 0).all() and (endpoints == endpoints.round()).all()
    )
    has_distinct_pairs = size == 2 or len({frozenset(pair) for pair in endpoints.tolist()}) == size
    may_be_edges = (
        has_integer_endpoints
        and has_distinct_pairs
        and (is_quadratic or (endpoints[:, 0] != endpoints[:, 1]).all())
    )
    may_be_edges = may_be_edges and not (is_quadratic and size == 2 and may_be_matrix)
    if may_be_matrix and may_be_edges:
        return ["matrix", "edges"]
    return (
        ["matrix"]
        if may_be_matrix or (not has_integer_endpoints and (is_quadratic or size != 2))
        else ["edges"]
    )
