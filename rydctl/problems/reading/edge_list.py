"""Readers for edge lists and adjacency lists as text or CSV, with optional titles and header."""

import re
from collections import Counter

from rydctl.common.errors import InputError
from rydctl.common.headers import normalize_column_name
from rydctl.common.messages import format_excerpt
from rydctl.common.numbers import is_index_sequence, is_number, is_unsigned_integer
from rydctl.common.tables import WHITESPACE_SEPARATOR, TextTable
from rydctl.problems.problem import QUADRATIC_KINDS
from rydctl.problems.raw_graph import RawGraph, check_graph_size
from rydctl.problems.reading.edge_list_header import (
    ADD_HEADER_HINT,
    check_first_row,
    find_data_start,
)
from rydctl.problems.reading.names import (
    INDEX_COLUMN_NAMES,
    build_label_map,
    find_paired_endpoint_columns,
    find_source_target_columns,
    find_weight_column,
)
from rydctl.problems.reading.source import WEIGHT_NOTE_KEY, ReaderInput

_MISSING_VALUE_TOKENS = ("nan", "inf", "na", "n/a", "null", "none", "-", "#n/a", "#ref!", "#value!")


def read_edge_list(source: ReaderInput) -> RawGraph:
    """Read an edge list. Each row is an edge with an optional weight, or an isolated vertex."""
    table = source.table
    start_row, header, warnings = find_data_start(table)
    raw_graph = RawGraph(has_decimal_comma=table.separator == ";", warnings=warnings)
    if header is None and source.format_name is None:
        check_first_row(table, start_row, raw_graph.warnings)
    has_endpoint_names = header is not None and bool(
        find_source_target_columns(header) or find_paired_endpoint_columns(header)
    )
    for message in table.iter_title_errors(start_row - has_endpoint_names):
        raise InputError(message)
    if header and has_endpoint_names and start_row and _has_unnamed_index(table, start_row):
        header = ["", *header]
    raw_graph.notes |= table.describe_format(start_row, header)
    first_column, second_column = _find_endpoint_columns(header)
    weight_column = _select_weight_column(
        source, header, table.rows[start_row:], (first_column, second_column), raw_graph
    )
    if unused_columns := [
        name
        for j, name in enumerate(header or ())
        if j not in (first_column, second_column, weight_column)
    ]:
        raw_graph.notes["unused columns"] = format_excerpt(unused_columns)
    # Rows often have a weight column that the header omits.
    column_count = max(len(header or ()), 3 if weight_column == 2 else 0)
    # In a flow network, the row source,target can be an edge as well as the header.
    endpoints = {cell for row in table.rows[start_row:] if row != header for cell in row[:2]}
    may_be_edge = header is not None and len(header) == 2 and not endpoints.isdisjoint(header)
    expected_width = (
        f"the header has {len(header)}" if header else "an edge has two and an optional weight"
    )
    vertex_cells: list[str] = []
    isolated_row_indices: list[int] = []
    for row_index in range(start_row, len(table.rows)):
        row = table.rows[row_index]
        if len(row) > column_count:
            raise InputError(
                f"{table.format_row_reference(row_index)} has {len(row)} cells, but "
                f"{expected_width}. Quote labels that contain the separator, use a decimal point, "
                "and name additional columns in a header. A matrix must be square."
            )
        row = row + [""] * (column_count - len(row))
        first_cell, second_cell = row[first_column], row[second_column]
        weight_cell = None if weight_column is None else row[weight_column] or None
        if (
            header
            and first_cell == header[first_column]
            and row[: len(header)] == header
            and not may_be_edge
        ):
            continue  # Concatenated files repeat their header.
        if first_cell and second_cell:
            raw_graph.add_edge(first_cell, second_cell, weight_cell, table.line_numbers[row_index])
            vertex_cells += (first_cell, second_cell)
        elif weight_cell is None and (first_cell or second_cell):
            vertex_cells.append(first_cell or second_cell)
            isolated_row_indices.append(row_index)
        else:
            raise InputError(
                f"{table.format_row_reference(row_index)} is missing an edge endpoint. "
                "Add it, or remove the line."
            )
    labels = build_label_map(vertex_cells)
    raw_graph.vertices = dict.fromkeys(labels.values())
    raw_graph.first_endpoints = [labels[cell] for cell in raw_graph.first_endpoints]
    raw_graph.second_endpoints = [labels[cell] for cell in raw_graph.second_endpoints]
    if (
        WEIGHT_NOTE_KEY in raw_graph.notes
        and raw_graph.edge_weights
        and not any(raw_graph.edge_weights)
    ):
        raw_graph.warnings.append(
            f"The weight column is empty: {format_excerpt(raw_graph.notes[WEIGHT_NOTE_KEY])} has "
            "no values. Fill it, or remove it."
        )
    _check_labels(raw_graph, header is not None)
    if not has_endpoint_names and source.format_name is None:
        _check_endpoint_types(source, raw_graph)
    _check_isolated_vertices(source, raw_graph, isolated_row_indices, labels)
    return raw_graph


def read_coo(source: ReaderInput) -> RawGraph:
    """Read dimod's COO format, a list of terms. For QUBO and Ising, duplicates are summed."""
    raw_graph = read_edge_list(source)
    raw_graph.is_matrix = raw_graph.is_multigraph = raw_graph.is_directed = (
        source.problem_kind in QUADRATIC_KINDS
    )
    if None in raw_graph.edge_weights:
        raise InputError(
            f"The {raw_graph.describe_edge(raw_graph.edge_weights.index(None))} has no bias. "
            "Add it."
        )
    return raw_graph


def read_adjacency_list(source: ReaderInput) -> RawGraph:
    """Read rows of a vertex followed by its neighbours, as networkx's write_adjlist writes them."""
    table = source.table
    check_graph_size(edge_count=(sum(map(len, table.rows)) - len(table.rows)) // 2)
    raw_graph = RawGraph(notes=table.describe_format(0, None))
    rows = [[row[0].removesuffix(":"), *filter(None, row[1:])] for row in table.rows]
    labels = build_label_map([row[0] for row in rows] + [cell for row in rows for cell in row])
    raw_graph.vertices = dict.fromkeys(labels.values())
    for row, line_number in zip(rows, table.line_numbers, strict=True):
        for neighbor in row[1:]:
            raw_graph.add_edge(labels[row[0]], labels[neighbor], None, line_number)
    return raw_graph


def _find_endpoint_columns(header: list[str] | None) -> tuple[int, int]:
    """Return the two endpoint column indices: by name, or else the first two data columns."""
    if header is None:
        return 0, 1
    should_skip_first = len(header) > 2 and normalize_column_name(header[0]) in (
        *INDEX_COLUMN_NAMES,
        "weight",
    )
    return (
        find_source_target_columns(header)
        or find_paired_endpoint_columns(header)
        or ((1, 2) if should_skip_first else (0, 1))
    )


def _has_unnamed_index(table: TextTable, start_row: int) -> bool:
    """Return whether the rows start with an index column that the header omits.

    pandas and R print the index to the left of the first column name; R may also quote it.
    """
    header_line, last_line = (
        table.source_lines[table.line_numbers[row] - 1] for row in (start_row - 1, -1)
    )
    index_match = re.match(r' *\d+ |("\d+")(?=\W\d)', last_line)
    if not index_match or not (index_match[1] or header_line[: index_match.end()].isspace()):
        return False
    rows = table.rows[start_row:]
    header_width = len(table.rows[start_row - 1])
    return all(len(row) == header_width + 1 for row in rows) and is_index_sequence(
        [row[0] for row in rows]
    )


def _select_weight_column(
    source: ReaderInput,
    header: list[str] | None,
    rows: list[list[str]],
    endpoint_columns: tuple[int, int],
    raw_graph: RawGraph,
) -> int | None:
    """Return the index of the weight column, or None, and record the choice in `raw_graph`.

    Without a header of at least 3 names, return 2 and record nothing. If no column has a weight
    name and `source.weight_name` is None, a single remaining numeric column is used.
    """
    if header is None or len(header) <= 2:
        return 2
    column = find_weight_column(header, source.weight_name, endpoint_columns)
    default_column = find_weight_column(header, None, endpoint_columns)
    if column is None and source.weight_name is None:
        numeric_columns = [
            j
            for j, name in enumerate(header[:100])
            if j not in endpoint_columns
            and normalize_column_name(name) not in INDEX_COLUMN_NAMES
            and any(is_number(row[j]) for row in rows[:100] if j < len(row))
        ]
        names = ", ".join(format_excerpt(header[j]) for j in numeric_columns[:10])
        column = numeric_columns[0] if len(numeric_columns) == 1 else None
        if numeric_columns and source.problem_kind != "mis":
            outcome = "is read as the weights" if column is not None else "are ignored"
            raw_graph.warnings.append(
                f"No column is named weight; {names} {outcome}. Select the column with --weight."
            )
    elif column is None and default_column is not None and source.problem_kind != "mis":
        raw_graph.warnings.append(
            source.format_unused_weight_warning(header[default_column], "edges")
        )
    if column is not None:
        raw_graph.notes[WEIGHT_NOTE_KEY] = header[column]
    return column


def _check_labels(raw_graph: RawGraph, has_header: bool) -> None:
    """Reject, or warn about, vertex labels that indicate a parsing error or a typo."""
    text_labels = [label for label in raw_graph.vertices if not label.isdecimal()]
    bracket_balances = {
        label: sum(map(label.count, "([{")) - sum(map(label.count, ")]}")) for label in text_labels
    }
    if any(bracket_balances.values()):
        # One bracket can be part of a label, but a pair around the separator marks a split cell.
        for first_label, second_label in zip(
            raw_graph.first_endpoints, raw_graph.second_endpoints, strict=True
        ):
            if bracket_balances.get(first_label, 0) > 0 > bracket_balances.get(second_label, 0):
                raise InputError(
                    f"{_format_first_occurrence(raw_graph, first_label)}"
                    f"{format_excerpt(first_label)} has an unmatched bracket. "
                    "Write each edge as two labels, quoted if they contain the separator."
                )
    for label in text_labels:
        if label.casefold() in _MISSING_VALUE_TOKENS and len(text_labels) == 1:
            raise InputError(
                f"{_format_first_occurrence(raw_graph, label)}{format_excerpt(label)} is a missing "
                "value, not a vertex label. Label the vertex, or remove the line."
            )
    if (
        text_labels
        and not has_header
        and all(map(is_number, text_labels))
        and not all(map(_is_integer_label, text_labels))
    ):
        raise InputError(
            f"The first two columns contain decimals such as {format_excerpt(text_labels[0])}, not "
            "vertex labels. For coordinates, pass --radius. If these are labels, add the header "
            "source,target."
        )
    if 0 < 2 * len(text_labels) < len(raw_graph.vertices) - 1 and not all(
        map(_is_integer_label, text_labels)
    ):
        raw_graph.warnings.append(
            f"{_format_first_occurrence(raw_graph, text_labels[0])}"
            f"{format_excerpt(text_labels[0])} is read as a vertex, although most labels are "
            "numbers. Remove the line if it is a comment, or correct it if it is a typo."
        )
    normalized_labels = {label: label.casefold().lstrip("0") for label in raw_graph.vertices}
    for normalized_label, count in Counter(normalized_labels.values()).most_common(1):
        if count > 1 and (len(normalized_label) != 1 or normalized_label.isdecimal()):
            first_variant, second_variant, *_ = (
                label
                for label, normalized in normalized_labels.items()
                if normalized == normalized_label
            )
            raw_graph.warnings.append(
                f"{format_excerpt(first_variant)} and {format_excerpt(second_variant)} are read as "
                "two vertices. If they are the same vertex, use identical labels."
            )


def _check_endpoint_types(source: ReaderInput, raw_graph: RawGraph) -> None:
    """Raise `InputError` if one of the two endpoint columns probably holds values or edge types.

    This is checked only if one column contains only text, and the other only numbers.
    """
    text_labels, numeric_labels = set(raw_graph.first_endpoints), set(raw_graph.second_endpoints)
    if is_swapped := all(map(is_number, text_labels)):
        text_labels, numeric_labels = numeric_labels, text_labels
    if (
        len(raw_graph.first_endpoints) < 2
        or any(map(is_number, text_labels))
        or not all(map(is_number, numeric_labels))
    ):
        return
    has_values = len(text_labels) == len(raw_graph.first_endpoints) or not all(
        map(is_unsigned_integer, numeric_labels)
    )
    has_relation = is_swapped and not numeric_labels.isdisjoint(raw_graph.edge_weights)
    has_headings = any(line.lstrip("# ") in text_labels for line in source.table.comments.values())
    if has_values or has_relation or has_headings:
        raise InputError(
            f"The {raw_graph.describe_edge(0)} connects a text label to a number, as do all edges, "
            "so one of these columns may contain values or edge types. "
            f"List two vertices and then a weight. {ADD_HEADER_HINT}"
        )


def _check_isolated_vertices(
    source: ReaderInput,
    raw_graph: RawGraph,
    isolated_row_indices: list[int],
    labels: dict[str, str],
) -> None:
    """Record the single-vertex rows in `raw_graph.notes`, and warn of the first ambiguous one.

    A row is ambiguous if it may be a count, a comment or a truncated edge. A table without edges
    raises `InputError`, unless it has a header and a separator other than whitespace. `labels` maps
    each cell to its vertex label.
    """
    table = source.table
    if not isolated_row_indices:
        return
    if not raw_graph.first_endpoints and (
        raw_graph.notes["header"] == "none" or table.separator == WHITESPACE_SEPARATOR
    ):
        raise InputError(
            f"{table.format_row_reference(isolated_row_indices[0])} is not an edge, and the file "
            "contains no edges. List two vertices per line, separated by a comma, semicolon, tab "
            "or space."
        )
    raw_graph.notes["lone vertices"] = (
        f"{len(isolated_row_indices)}, the first on line "
        f"{table.line_numbers[isolated_row_indices[0]]}"
    )
    connected_labels = {*raw_graph.first_endpoints, *raw_graph.second_endpoints}
    last_row_index = len(table.rows) - 1
    for row_index in isolated_row_indices:
        label = labels.get(next(filter(None, table.rows[row_index])), "")
        is_truncated = row_index == last_row_index and not source.text.endswith("\n")
        may_be_count = is_unsigned_integer(label) and table.line_numbers[row_index] < min(
            raw_graph.edge_line_numbers, default=0
        )
        is_unusual_label = (
            not label.isalnum()
            or not raw_graph.first_endpoints
            or (row_index == last_row_index and len(label) > 9)
        )
        is_incomplete_edge = label in connected_labels and len(isolated_row_indices) < len(
            raw_graph.vertices
        )
        is_ambiguous = (may_be_count and len(isolated_row_indices) == 1) or (
            is_unusual_label and label not in connected_labels
        )
        if is_truncated or is_incomplete_edge or is_ambiguous:
            raw_graph.warnings.append(
                f"{table.format_row_reference(row_index)} is read as a vertex with no edge on that "
                "line. Correct it if it is a count, a comment or a truncated edge."
            )
            return


def _is_integer_label(label: str) -> bool:
    return label.lstrip("+-").isdecimal()


def _format_first_occurrence(raw_graph: RawGraph, label: str) -> str:
    """Return the prefix "On line N, " for the first edge with `label`, or else "Here, "."""
    edges = zip(
        raw_graph.first_endpoints,
        raw_graph.second_endpoints,
        raw_graph.edge_line_numbers,
        strict=True,
    )
    return next(
        (f"On line {line_number}, " for *endpoints, line_number in edges if label in endpoints),
        "Here, ",
    )
