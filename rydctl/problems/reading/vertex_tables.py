"""Readers for tables with one row per vertex: coordinates and vertex weights."""

import math
from contextlib import suppress
from functools import partial

from rydctl.common.arrays import Floats
from rydctl.common.display import format_count
from rydctl.common.errors import InputError
from rydctl.common.headers import (
    AXIS_COLUMNS,
    LABEL_COLUMN_PATTERN,
    matches_column_specs,
    normalize_column_name,
    split_name_and_unit,
)
from rydctl.common.messages import format_excerpt
from rydctl.common.sheets import Sheet
from rydctl.common.tables import TextTable
from rydctl.problems.raw_graph import RawGraph, check_graph_size
from rydctl.problems.reading.names import find_weight_column, normalize_labels
from rydctl.problems.reading.source import WEIGHT_NOTE_KEY, ReaderInput

# Points exactly one radius apart, as on a lattice, are connected despite rounding error.
_RADIUS_RELATIVE_TOLERANCE = 1e-9
# Predicate on a list of column names: whether it contains the x and y axes.
_IS_COORDINATE_HEADER = partial(matches_column_specs, AXIS_COLUMNS[:2])


def has_coordinate_header(table: TextTable) -> bool:
    """Return whether `table` has a header with x and y columns."""
    with suppress(InputError):
        return Sheet(table, _IS_COORDINATE_HEADER).has_recognized_header
    return False


def read_coordinates(source: ReaderInput) -> RawGraph:
    """Read a table of points as a unit-disk graph that connects points within `source.radius`."""
    table = source.table
    radius = source.radius
    if radius is None:
        raise InputError(
            "A coordinate table requires a radius. Pass --radius (radius= in Python) in the "
            "table's unit; points within that distance are connected."
        )
    sheet = Sheet(table, _IS_COORDINATE_HEADER)
    raw_graph = RawGraph(warnings=sheet.warnings)
    axis_columns = sheet.find_axis_columns()
    if (
        len(
            units := {split_name_and_unit(sheet.get_column_name(j))[1] for j in axis_columns} - {""}
        )
        > 1
    ):
        raise InputError(f"The coordinates are in {' and '.join(sorted(units))}. Use one unit.")
    weight_column = find_weight_column(sheet.header, source.weight_name, axis_columns)
    used_columns = axis_columns if weight_column is None else [*axis_columns, weight_column]
    sheet.validate_rows_and_columns(used_columns)
    raw_graph.notes |= table.describe_format(sheet.first_data_row_index, sheet.header)
    raw_graph.notes["radius"] = f"{radius:g}, in {len(axis_columns)}D"
    points = sheet.parse_columns(axis_columns, "The coordinate on line")
    if (label_column := sheet.find_label_column(used_columns)) is None:
        raw_graph.set_numbered_vertices(len(points), 0)
    else:
        for label, line_number in zip(
            _read_label_column(sheet, label_column),
            table.line_numbers[sheet.first_data_row_index :],
            strict=True,
        ):
            raw_graph.add_vertex(label, None, line_number)
    labels = list(raw_graph.vertices)
    if weight_column is not None:
        raw_graph.notes[WEIGHT_NOTE_KEY] = sheet.header[weight_column]
        raw_graph.vertices = dict(
            zip(labels, _read_weight_column(sheet, weight_column), strict=True)
        )
    raw_graph.coordinates = dict(zip(labels, map(tuple, points.tolist()), strict=True))
    for first_index, second_index in _find_pairs_within_radius(points, radius):
        raw_graph.add_edge(labels[first_index], labels[second_index])
    if len(labels) > 1 and not raw_graph.first_endpoints:
        raw_graph.warnings.append(
            f"No two points are within the radius {radius:g}. Check that it is in the table's unit."
        )
    return raw_graph


def add_vertex_weights(
    source: ReaderInput, raw_graph: RawGraph, *, allow_new_vertices: bool
) -> None:
    """Replace the vertex weights of `raw_graph` with those in the table of `source`.

    Each row holds a vertex label and its weight. A table with one column lists the weights in
    ascending order of the integer vertex labels. Replacing existing weights adds a warning.
    `allow_new_vertices` lets the table add isolated vertices, which an edge list can omit.
    """
    table = source.table
    sheet = Sheet(
        table,
        lambda names: find_weight_column(names, source.weight_name, ()) is not None,
        raw_graph.vertices,
    )
    column_count = len(sheet.header) or max(map(len, sheet.rows))
    weight_column = find_weight_column(sheet.header, source.weight_name, ())
    if weight_column is None and (
        column_count > 2 or (source.weight_name and WEIGHT_NOTE_KEY not in raw_graph.notes)
    ):
        raise InputError(
            f"No column is named {source.weight_name or 'weight'}. Add a header with that name, or "
            + (
                "omit --weight and "
                if source.weight_name and WEIGHT_NOTE_KEY not in raw_graph.notes
                else ""
            )
            + "use two columns: the vertex, then its weight with a decimal point."
        )
    if weight_column is not None:
        raw_graph.notes[WEIGHT_NOTE_KEY] = sheet.header[weight_column]
    weight_column = column_count - 1 if weight_column is None else weight_column
    weights = _read_weight_column(sheet, weight_column)
    is_label_column = sheet.get_column_name(weight_column) and LABEL_COLUMN_PATTERN.fullmatch(
        normalize_column_name(sheet.get_column_name(weight_column))
    )
    if is_label_column or all(value is None for value in weights):
        raise InputError(
            f"The table contains no weights in column {weight_column + 1}. "
            "Use two columns: vertex and weight."
        )
    label_column = sheet.find_label_column([weight_column])
    sheet.validate_rows_and_columns([weight_column, 1] if label_column is None else [weight_column])
    if sheet.warnings:
        raw_graph.notes["table of weights"] = " ".join(sheet.warnings)
    if column_count == 1:
        labels = _sort_numbered_labels(raw_graph, len(weights))
    else:
        labels = _read_label_column(sheet, 1 if label_column is None else label_column)
    weights_by_label: dict[str, object] = {}
    for label, value, line_number in zip(
        labels, weights, table.line_numbers[sheet.first_data_row_index :], strict=True
    ):
        if weights_by_label.setdefault(label, value) != value:
            first_weight, second_weight = (
                "an empty cell" if weight is None else weight
                for weight in (weights_by_label[label], value)
            )
            raise InputError(
                f"Line {line_number} assigns a second weight to vertex {format_excerpt(label)}: "
                f"{second_weight} after {first_weight}. Remove one weight."
            )
    _check_new_vertices(raw_graph, weights_by_label, allow_new_vertices)
    if any(value is not None for value in raw_graph.vertices.values()):
        raw_graph.warnings.append(
            "The vertex weight table overrides the weights in the graph file. "
            "To keep those weights, omit --vertex-weights."
        )
    raw_graph.vertices = dict.fromkeys(raw_graph.vertices) | weights_by_label
    raw_graph.vertex_line_numbers = {}


def _sort_numbered_labels(raw_graph: RawGraph, weight_count: int) -> list[str]:
    """Return the integer vertex labels in ascending order, to pair with `weight_count` weights."""
    if weight_count != len(raw_graph.vertices):
        raise InputError(
            f"There {'is' if weight_count == 1 else 'are'} {format_count(weight_count, 'weight')} "
            f"for {format_count(len(raw_graph.vertices), 'vertex', 'vertices')}. "
            "Use two columns: vertex and weight."
        )
    for label in raw_graph.vertices:
        if not (label.isdecimal() and len(label) < 100):
            raise InputError(
                f"Named vertices have no defined order, and one is {format_excerpt(label)}. "
                "Put each label before its weight."
            )
    return sorted(raw_graph.vertices, key=int)


def _check_new_vertices(
    raw_graph: RawGraph, weights_by_label: dict[str, object], allow_new_vertices: bool
) -> None:
    """Raise `InputError` if `weights_by_label` contains a label that is not in `raw_graph`.

    Such labels are accepted if `allow_new_vertices` is set and every existing vertex is listed too.
    """
    new_labels = [label for label in weights_by_label if label not in raw_graph.vertices]
    unweighted_labels = [label for label in raw_graph.vertices if label not in weights_by_label]
    if new_labels and (unweighted_labels or not allow_new_vertices):
        detail = (
            f", and {format_excerpt(unweighted_labels[0])} has no weight"
            if unweighted_labels
            else ""
        )
        raise InputError(
            f"The graph has no vertex {format_excerpt(new_labels[0])}{detail}. Check the spelling, "
            "and that both files use the same index base."
        )
    if new_labels:
        raw_graph.notes["lone vertices"] = (
            f"{len(new_labels)} from the weights, such as {format_excerpt(new_labels[0])}"
        )


def _read_label_column(sheet: Sheet, column_index: int) -> list[str]:
    """Return a column as normalised vertex labels; reject an empty cell."""
    if "" in (cells := sheet.get_column_cells(column_index)):
        row_index = sheet.first_data_row_index + cells.index("")
        raise InputError(
            f"{sheet.table.format_row_reference(row_index)} has no vertex label. Add one."
        )
    return normalize_labels(cells)


def _read_weight_column(sheet: Sheet, column_index: int) -> list[object]:
    """Return a column as floats, with None for each empty cell."""
    numbers = sheet.parse_columns([column_index], "The weight on line", allow_empty=True)[
        :, 0
    ].tolist()
    return [None if math.isnan(number) else number for number in numbers]


def _find_pairs_within_radius(points: Floats, radius: float) -> list[list[int]]:
    """Return the index pairs of rows of `points`, shaped (N, axes), at most `radius` apart."""
    from scipy.spatial import KDTree

    tree = KDTree(points)
    max_distance = radius * (1 + _RADIUS_RELATIVE_TOLERANCE)
    check_graph_size(edge_count=(int(tree.count_neighbors(tree, max_distance)) - len(points)) // 2)
    pairs: list[list[int]] = tree.query_pairs(max_distance, output_type="ndarray").tolist()
    return pairs
