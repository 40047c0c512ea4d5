"""Readers for formats whose header declares vertex and edge counts.

These are DIMACS, qbsolv, rudy and its QUBO variants, Matrix Market and METIS.
"""

import itertools
import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace

import numpy as np

from rydctl.common.display import format_count
from rydctl.common.errors import InputError
from rydctl.common.messages import format_excerpt
from rydctl.common.numbers import is_number, is_unsigned_integer, parse_numbers
from rydctl.problems.cost_convention import CostConvention
from rydctl.problems.matrices import convert_dense_matrix
from rydctl.problems.problem import QUADRATIC_KINDS
from rydctl.problems.raw_graph import RawGraph, check_graph_size
from rydctl.problems.reading.source import ReaderInput

PROBLEM_LINE_PATTERN = re.compile(
    r"^[ \t]*p[ \t;,]+([a-z]+)(?:[ \t;,]+\w+)?(?:[ \t;,]+\d+){2}", re.I | re.M
)
MATRIX_MARKET_BANNER_PATTERN = re.compile(r"^[ \t]*[%#]{1,2}MatrixMarket\b(.*)", re.I | re.M)

DIMACS_GRAPH_TYPES = ("edge", "edges", "col", "clq", "band", "sp", "graph")
_DIMACS_NON_GRAPH_TYPES = ("cnf", "wcnf", "qubo", "hs", "htd")

MQLIB_CONVENTION = CostConvention(maximise=True, variables="qubo")

_NumberedRow = tuple[int, list[str]]


def read_dimacs(source: ReaderInput) -> RawGraph:
    """Read a DIMACS or PACE graph, with optional edge and vertex weights."""
    (line_number, header), rows = _parse_problem_line(source.text, "p edge VERTICES EDGES")
    is_standard_type = header[1].lower() in DIMACS_GRAPH_TYPES
    if (
        header[1].lower() in _DIMACS_NON_GRAPH_TYPES
        or len(header) < 4
        or (len(header) > 4 and not is_standard_type)
    ):
        raise InputError(
            f"Line {line_number} declares the problem type {format_excerpt(header[1])}, which is "
            "not a graph. Use `p edge`."
        )
    vertex_count, declared_count = _parse_header_counts(header[2:4], line_number)
    raw_graph = RawGraph()
    weight_rows: list[_NumberedRow] = []
    for line_number, cells in rows:
        record_type = cells[0].lower()
        if record_type in ("e", "a") and 3 <= len(cells) <= 4:
            raw_graph.add_edge(
                cells[1], cells[2], cells[3] if len(cells) > 3 else None, line_number
            )
        elif record_type in ("n", "v") and len(cells) == 3:
            weight_rows.append((line_number, cells[1:]))
        # PACE edge lines have no record type.
        elif is_unsigned_integer(record_type) and 2 <= len(cells) <= (3 if is_standard_type else 2):
            raw_graph.add_edge(
                cells[0], cells[1], cells[2] if len(cells) > 2 else None, line_number
            )
        elif len(record_type) > 1 and _is_trailing_comment(cells, rows):
            raw_graph.warnings.append(
                f"Line {line_number}, {format_excerpt(' '.join(cells))}, and all following lines "
                "are read as comments. Begin them with c to suppress this warning."
            )
        elif record_type not in ("d", "x"):  # These records describe the graph generator.
            raise build_syntax_error(line_number, cells, "`e U V [WEIGHT]` or `n VERTEX WEIGHT`")
    labels = _assign_vertex_numbers(
        raw_graph, vertex_count, 1, [(line_number, cells[0]) for line_number, cells in weight_rows]
    )
    for line_number, (vertex, weight) in weight_rows:
        label = labels[vertex]
        if raw_graph.vertices[label] not in (None, weight):
            raise InputError(
                f"Line {line_number} assigns a second weight to vertex {label}: "
                f"{format_excerpt(weight)} after {format_excerpt(raw_graph.vertices[label])}. "
                "Remove one weight."
            )
        raw_graph.vertices[label] = weight
        raw_graph.vertex_line_numbers[label] = line_number
    _check_edge_count(raw_graph, declared_count, allow_double_count=is_standard_type)
    return raw_graph


def _is_trailing_comment(cells: list[str], remaining_rows: Iterator[_NumberedRow]) -> bool:
    """Return whether `cells` is free text with no data after it. May consume `remaining_rows`."""
    is_record = len(cells) > 2 and all(map(is_number, cells[1:]))
    data_rows = (row for _, row in remaining_rows if row[0].lower() in ("e", "a", "n", "v", "p"))
    return (
        not is_number(cells[0])
        and not is_record
        and not any(len(row) > 2 and is_number(row[2]) for row in data_rows)
    )


def read_qbsolv(source: ReaderInput) -> RawGraph:
    """Read a QUBO in qbsolv format, whose variables are numbered from 0."""
    expected_syntax = "p qubo TOPOLOGY VARIABLES DIAGONALS COUPLERS"
    (line_number, header), rows = _parse_problem_line(source.text, expected_syntax)
    if len(header) != 6:
        raise build_syntax_error(line_number, header, f"`{expected_syntax}`")
    vertex_count, diagonal_count, coupler_count = _parse_header_counts(header[3:], line_number)
    raw_graph = _read_edge_rows(rows, "`J K WEIGHT`")
    raw_graph.convention = CostConvention(variables="qubo")
    _assign_vertex_numbers(raw_graph, vertex_count, 0)
    _check_entry_count(len(raw_graph.first_endpoints), diagonal_count + coupler_count)
    return raw_graph


def read_rudy(
    source: ReaderInput, start_row: int | None = None, end_row: int | None = None
) -> RawGraph:
    """Read a `VERTICES EDGES` header and its edges from the table rows [start_row, end_row).

    By default these extend from the first numeric row to the end of the table.
    """
    table = source.table
    start_row = table.first_numeric_row_index if start_row is None else start_row
    (line_number, header), *rows = zip(
        table.line_numbers[start_row:end_row], table.rows[start_row:end_row], strict=True
    )
    if len(header) != 2:
        raise build_syntax_error(line_number, header, "the counts, `VERTICES EDGES`")
    vertex_count, declared_count = _parse_header_counts(header, line_number)
    rows = [(line_number, cells) for line_number, cells in rows if cells[0] != "c"]
    is_weighted = any(len(cells) > 2 for _, cells in rows)
    raw_graph = _read_edge_rows(rows, "`U V WEIGHT`" if is_weighted else "`U V`", is_weighted)
    raw_graph.has_decimal_comma = table.separator == ";"
    raw_graph.warnings += table.iter_title_errors(table.first_numeric_row_index)
    _assign_vertex_numbers(raw_graph, vertex_count, 1)
    _check_edge_count(raw_graph, declared_count)
    return raw_graph


def read_triangular_qubo(
    convention: CostConvention, source: ReaderInput, *row_range: int
) -> RawGraph:
    """Read the table rows in `row_range` with `read_rudy`; for QUBO and Ising, apply `convention`.

    For those two kinds, the entries are one triangle of the symmetric matrix Q in xᵀQx. If any pair
    is listed in both orders, they are the full matrix instead.
    """
    raw_graph = read_rudy(source, *row_range)
    if source.problem_kind in QUADRATIC_KINDS:
        raw_graph.is_matrix, raw_graph.convention = True, convention
        pairs = set(zip(raw_graph.first_endpoints, raw_graph.second_endpoints, strict=True))
        raw_graph.is_symmetric = not any(a != b and (b, a) in pairs for a, b in pairs)
    return raw_graph


def read_qoblib(source: ReaderInput) -> RawGraph:
    """Read a QOBLIB file: a triangular QUBO matrix over binary variables."""
    return replace(
        read_triangular_qubo(CostConvention(), source), convention=CostConvention(variables="qubo")
    )


def read_orlib(source: ReaderInput) -> RawGraph:
    """Read one instance from an OR-Library file: a count, then instances in MQLib format."""
    table = source.table
    count_row = table.first_numeric_row_index
    start_rows = [j for j in range(count_row + 1, len(table.rows)) if len(table.rows[j]) == 2]
    if table.rows[count_row] != [str(len(start_rows))] or start_rows[:1] != [count_row + 1]:
        raise InputError(
            f"{table.format_row_reference(count_row)} must be the instance count, but "
            f"{format_count(len(start_rows), 'instance follows', 'instances follow')}. "
            "Check that the file is complete."
        )
    index = source.select_graph_index(len(start_rows), "instances")
    return read_triangular_qubo(MQLIB_CONVENTION, source, *start_rows[index : index + 2])


def read_matrix_market(source: ReaderInput) -> RawGraph:
    """Read a real square matrix in Matrix Market coordinate or array format."""
    banner = MATRIX_MARKET_BANNER_PATTERN.search(source.text)
    banner_fields = banner[1].lower().replace(";", " ").split() if banner else []
    if not banner or len(banner_fields) < 4 or banner_fields[1] not in ("coordinate", "array"):
        raise InputError(
            "The Matrix Market banner is missing or invalid"
            + (f" (its fields are {format_excerpt(' '.join(banner_fields))})" if banner else "")
            + ". Begin the file like `%%MatrixMarket matrix coordinate real symmetric`."
        )
    layout, field, symmetry = banner_fields[1:4]
    if field == "complex" or symmetry not in ("general", "symmetric", "hermitian"):
        raise InputError(
            f"Unsupported matrix type: {field}, {symmetry}. Use real, undirected weights. "
            "The symmetry must be general, symmetric or hermitian."
        )
    rows = _iter_rows(source.text, banner.start(), ("%", "#"))
    line_number, header = next(rows, (1, []))
    commented_size = re.search(r"^%+ *((\d+) +\2 +\d+) *$", source.text[:100_000], re.M)
    if commented_size and layout == "coordinate" and (len(header) != 3 or header[0] != header[1]):
        # Some collections put the size in a comment. The entry count is still validated.
        rows = itertools.chain([(line_number, header)], rows)
        header = commented_size[1].split()
    if len(header) != (2 if layout == "array" else 3):
        raise build_syntax_error(line_number, header, "the size, `ROWS COLUMNS ENTRIES`")
    row_count, column_count, *declared_counts = _parse_header_counts(header, line_number)
    if row_count != column_count:
        raise InputError(f"The matrix is {row_count} by {column_count}. Use a square matrix.")
    if layout == "array":
        raw_graph = _read_matrix_market_array(
            [cell for _, row in rows for cell in row], row_count, symmetry != "general"
        )
    else:
        is_pattern = field == "pattern"
        raw_graph = _read_edge_rows(
            rows, "`ROW COLUMN`" if is_pattern else "`ROW COLUMN VALUE`", not is_pattern
        )
        _check_entry_count(len(raw_graph.first_endpoints), declared_counts[0])
        _assign_vertex_numbers(raw_graph, row_count, 1)
        raw_graph.is_matrix = True
        raw_graph.is_symmetric = symmetry != "general"
    raw_graph.notes["matrix"] = f"{layout}, {field}, {symmetry}"
    return raw_graph


def _check_edge_count(
    raw_graph: RawGraph, declared_count: int, allow_double_count: bool = True
) -> None:
    """Check that `declared_count` equals the number of edge lines or of distinct edges.

    With `allow_double_count`, twice the number of edges is accepted with a warning.
    """
    listed_count = len(raw_graph.first_endpoints)
    if declared_count == listed_count:
        return
    pairs = {
        (a, b) if a < b else (b, a)
        for a, b in zip(raw_graph.first_endpoints, raw_graph.second_endpoints, strict=True)
    }
    if allow_double_count and declared_count == 2 * listed_count == 2 * len(pairs):
        raw_graph.warnings.append(
            f"The header declares {declared_count} edges and the file lists {listed_count}, so "
            "each edge is assumed to be counted twice. Check that the file is not truncated."
        )
    elif declared_count != len(pairs):
        _check_entry_count(listed_count, declared_count)


def _check_entry_count(actual_count: int, declared_count: int) -> None:
    """Raise `InputError` if `actual_count` differs from the header's `declared_count`."""
    if actual_count != declared_count:
        hint = (
            "The file may be truncated: copy it again, or"
            if actual_count < declared_count
            else "Check the entries, and"
        )
        raise InputError(
            f"The header declares {format_count(declared_count, 'entry', 'entries')}, but the file "
            f"lists {actual_count:,}. {hint} correct the header."
        )


def _read_edge_rows(
    rows: Iterable[_NumberedRow], expected_syntax: str, is_weighted: bool = True
) -> RawGraph:
    """Read one edge per row; `expected_syntax` describes a valid row in error messages."""
    raw_graph = RawGraph()
    for line_number, cells in rows:
        if len(cells) != (3 if is_weighted else 2):
            raise build_syntax_error(line_number, cells, expected_syntax)
        raw_graph.add_edge(cells[0], cells[1], cells[2] if is_weighted else None, line_number)
    return raw_graph


def _read_matrix_market_array(cells: list[str], vertex_count: int, is_triangular: bool) -> RawGraph:
    """Convert the column-major entries of a full or triangular dense matrix to a `RawGraph`."""
    _check_entry_count(
        len(cells),
        vertex_count * (vertex_count + 1) // 2 if is_triangular else vertex_count * vertex_count,
    )
    entries = parse_numbers(cells, lambda j: f"Entry {j + 1}")
    values = np.zeros((vertex_count, vertex_count))
    if is_triangular:
        values[np.triu_indices(vertex_count)] = values.T[np.triu_indices(vertex_count)] = entries
    else:
        values = entries.reshape(vertex_count, vertex_count).T
    return convert_dense_matrix(
        values, [str(j + 1) for j in range(vertex_count)], [0] * vertex_count
    )


def _iter_rows(
    text: str, start_offset: int, comment_prefixes: tuple[str, ...]
) -> Iterator[_NumberedRow]:
    """Yield the line number and cells of each non-comment line of `text` from `start_offset`."""
    body = text[start_offset:].replace(";", " ")
    if "," in body.partition("\n")[0]:
        body = body.replace(",", " ")
    body = re.sub(r"(?:#|%|//).*", "", body)
    for line_number, content in enumerate(body.split("\n"), text.count("\n", 0, start_offset) + 1):
        if (cells := content.split()) and not cells[0].startswith(comment_prefixes):
            yield line_number, cells


def _parse_problem_line(
    text: str, expected_syntax: str
) -> tuple[_NumberedRow, Iterator[_NumberedRow]]:
    """Return the `p` line of `text`, and an iterator over the rows that follow it."""
    problem_match = PROBLEM_LINE_PATTERN.search(text)
    if not problem_match:
        raise InputError(f"The line `{expected_syntax}` is missing. Add it above the data.")
    if early_data_match := re.search(
        r"^[ \t]*[en][ \t]+\d+[ \t]+\d", text[: problem_match.start()], re.M
    ):
        line_number = text.count("\n", 0, early_data_match.start()) + 1
        raise InputError(
            f"Line {line_number} contains data before the line `{expected_syntax}`. "
            "Move the data after it."
        )
    rows = _iter_rows(text, problem_match.start(), ("c", "C"))
    return next(rows), rows


def _parse_header_counts(cells: list[str], line_number: int) -> list[int]:
    """Parse `cells` as unsigned integers, and check the first against the vertex limit."""
    if not all(map(is_unsigned_integer, cells)):
        raise build_syntax_error(line_number, cells, "integer counts of the vertices and edges")
    check_graph_size(vertex_count=int(cells[0]))
    return [int(cell) for cell in cells]


def build_syntax_error(line_number: int, cells: list[str], expected_syntax: str) -> InputError:
    """Return an `InputError` that quotes a line and states the expected syntax."""
    return InputError(
        f"Line {line_number} is {format_excerpt(' '.join(cells))}; expected {expected_syntax}. "
        "Correct it, and check that the file is complete."
    )


def _assign_vertex_numbers(
    raw_graph: RawGraph,
    vertex_count: int,
    index_base: int,
    extra_references: Sequence[tuple[int, str]] = (),
) -> dict[str, str]:
    """Add `vertex_count` numbered vertices to `raw_graph`; return {cell text: vertex label}.

    Numbering starts at `index_base` (0 or 1), unless the edges fit only the other base. If they fit
    neither base, the numbers that occur become the labels, and there must be exactly `vertex_count`
    of them. The endpoints in `raw_graph` are replaced by their labels. `extra_references` holds
    (line number, cell) for vertices that are referenced outside the edges.
    """
    vertex_cells = {
        *raw_graph.first_endpoints,
        *raw_graph.second_endpoints,
        *(cell for _, cell in extra_references),
    }

    def find_first_reference(cells: set[str]) -> tuple[int, str]:
        edge_references = (
            zip(raw_graph.edge_line_numbers, endpoints, strict=True)
            for endpoints in (raw_graph.first_endpoints, raw_graph.second_endpoints)
        )
        return min(
            reference
            for references in (*edge_references, extra_references)
            for reference in references
            if reference[1] in cells
        )

    digits = {cell: re.sub(r"[.,]0*$", "", cell) for cell in vertex_cells}
    if invalid_cells := {cell for cell in vertex_cells if not is_unsigned_integer(digits[cell])}:
        line_number, cell = find_first_reference(invalid_cells)
        raise InputError(
            f"Line {line_number}: {format_excerpt(cell)} is not a vertex number. "
            "Use a non-negative integer."
        )
    numbers = {cell: int(digits[cell]) for cell in vertex_cells}
    used_numbers = set(numbers.values())
    low, high = min(used_numbers, default=index_base), max(used_numbers, default=0)
    valid_bases = [
        base for base in (index_base, 1 - index_base) if base <= low and high < base + vertex_count
    ]
    if valid_bases or not used_numbers:
        raw_graph.set_numbered_vertices(
            vertex_count, valid_bases[0] if used_numbers else index_base
        )
    elif len(used_numbers) == vertex_count:
        raw_graph.vertices = dict.fromkeys(map(str, sorted(used_numbers)))
        raw_graph.notes["counting"] = f"from {low} to {high}, non-consecutive"
    else:
        first_number = min(low, index_base)
        line_number, cell = find_first_reference(
            {cell for cell, number in numbers.items() if number >= first_number + vertex_count}
        )
        raise InputError(
            f"Line {line_number} references vertex {cell}, but the header declares "
            f"{format_count(vertex_count, 'vertex', 'vertices')}, {first_number} to "
            f"{first_number + vertex_count - 1}. "
            "Correct the line or the header."
        )
    labels = {cell: str(number) for cell, number in numbers.items()}
    raw_graph.first_endpoints = [labels[cell] for cell in raw_graph.first_endpoints]
    raw_graph.second_endpoints = [labels[cell] for cell in raw_graph.second_endpoints]
    return labels


def is_metis_header(cells: list[str]) -> bool:
    """Return whether `cells` has the form `VERTICES EDGES [FLAGS [WEIGHT_COUNT]]`."""
    flags = cells[2] if len(cells) > 2 else "0"
    has_integer_cells = 2 <= len(cells) <= 4 and all(map(is_unsigned_integer, cells))
    return has_integer_cells and re.fullmatch("[01]{1,3}", flags) is not None


def read_metis(source: ReaderInput) -> RawGraph:
    """Read a METIS graph: a header, then the neighbours of one vertex per line."""
    table = source.table
    header_row = source.table.first_numeric_row_index
    header = table.rows[header_row]
    rows = table.rows[header_row + 1 :]
    line_numbers = table.line_numbers[header_row + 1 :]
    if not is_metis_header(header):
        raise InputError(
            f"{table.format_row_reference(header_row)} is not a METIS header. "
            "Use `VERTICES EDGES [FLAGS]`."
        )
    vertex_count, declared_count = int(header[0]), int(header[1])
    has_vertex_sizes, has_vertex_weights, has_edge_weights = map(
        int, (header[2] if len(header) > 2 else "").zfill(3)
    )
    if header[3:] not in ([], ["0"], ["1"]):
        raise InputError(f"The header declares {header[3]} weights per vertex. Use at most one.")
    prefix_length = has_vertex_sizes + has_vertex_weights
    stride = 1 + has_edge_weights
    for row_index, row in enumerate(rows):
        is_complete = len(row) >= prefix_length and (len(row) - prefix_length) % stride == 0
        if not is_complete or not all(map(is_unsigned_integer, row[prefix_length::stride])):
            raise InputError(
                f"{table.format_row_reference(header_row + 1 + row_index)} is not a neighbour list "
                "in the format that the header declares, "
                f"`{'SIZE ' * has_vertex_sizes}{'VERTEX_WEIGHT ' * has_vertex_weights}NEIGHBOUR "
                f"{'EDGE_WEIGHT ' * has_edge_weights}...`. "
                "Correct it, and check that the file is complete."
            )
    neighbor_lists = [list(map(int, row[prefix_length::stride])) for row in rows]
    referenced_vertices = sorted({vertex for neighbors in neighbor_lists for vertex in neighbors})
    index_base = 0 if referenced_vertices[:1] == [0] else 1
    # An isolated vertex has an empty line, and is also the only kind that no list references.
    # The rows are matched to the referenced vertices, so added or missing empty lines are harmless.
    row_vertices = (
        range(index_base, index_base + vertex_count) if prefix_length else referenced_vertices
    )
    if len(rows) != len(row_vertices) or (
        referenced_vertices and referenced_vertices[-1] >= index_base + vertex_count
    ):
        neighbor_text = format_count(
            len(referenced_vertices), "is listed as a neighbour", "are listed as neighbours"
        )
        detail = f", up to vertex {referenced_vertices[-1]}" if referenced_vertices else ""
        raise InputError(
            f"The header declares {format_count(vertex_count, 'vertex', 'vertices')}, but "
            f"{format_count(len(rows), 'has', 'have')} a line and {neighbor_text}{detail}. "
            "Check the header, and that the file is complete."
        )
    raw_graph = RawGraph(warnings=list(table.iter_title_errors(header_row)))
    raw_graph.set_numbered_vertices(vertex_count, index_base)
    arcs = {
        (a, b) for a, neighbors in zip(row_vertices, neighbor_lists, strict=True) for b in neighbors
    }
    for row_vertex, row, neighbors, line_number in zip(
        row_vertices, rows, neighbor_lists, line_numbers, strict=True
    ):
        label = str(row_vertex)
        if has_vertex_weights:
            raw_graph.vertices[label] = row[has_vertex_sizes]
            raw_graph.vertex_line_numbers[label] = line_number
        for j, neighbor in enumerate(neighbors):
            if (neighbor, row_vertex) not in arcs:
                raise InputError(
                    f"Line {line_number}: vertex {row_vertex} lists {neighbor} as a neighbour, but "
                    f"{neighbor} does not list {row_vertex}. List each edge at both endpoints."
                )
            raw_graph.add_edge(
                label,
                str(neighbor),
                row[prefix_length + 2 * j + 1] if has_edge_weights else None,
                line_number,
            )
    if len(raw_graph.first_endpoints) not in (2 * declared_count, declared_count):
        raise InputError(
            f"The header declares {format_count(declared_count, 'edge')}, but the file lists "
            f"{len(raw_graph.first_endpoints) / 2:,.15g}. "
            "Check the header, and that the file is complete."
        )
    return raw_graph
