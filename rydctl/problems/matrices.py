"""Conversion of matrices and dictionaries of terms to problems."""

import csv
from collections.abc import Iterable, Mapping
from contextlib import suppress
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from rydctl.common.display import format_count
from rydctl.common.errors import InputError
from rydctl.common.messages import format_excerpt
from rydctl.common.numbers import MAX_MAGNITUDE, parse_numbers
from rydctl.problems.cost_convention import Couplings, build_user_convention
from rydctl.problems.graphs import convert_dimod_model, format_vertex_label, is_dimod_model
from rydctl.problems.problem import Problem, ProblemKind
from rydctl.problems.raw_graph import (
    RawGraph,
    build_problem_and_warn,
    check_graph_size,
    check_problem_kind,
)
from rydctl.problems.reading.edge_list import read_edge_list
from rydctl.problems.reading.names import (
    find_paired_endpoint_columns,
    find_source_target_columns,
    find_weight_column,
    match_rows_to_columns,
)
from rydctl.problems.reading.source import ReaderInput


def problem_from_matrix(
    matrix: ArrayLike | Mapping[tuple[Any, Any], float],
    kind: ProblemKind = "qubo",
    *,
    linear: ArrayLike | Mapping[Any, float] | None = None,
    labels: Iterable[Any] | None = None,
    offset: float = 0.0,
    maximise: bool | None = None,
    couplings: Couplings | None = None,
) -> Problem:
    """Build a problem from a matrix, a dictionary of terms, an edge table or a dimod model.

    Args:
        matrix: a square matrix (dense, sparse or a DataFrame), `{(j, k): weight}`, a DataFrame with
            columns such as source, target and weight, or a `dimod.BinaryQuadraticModel`.
        kind: "qubo" (the default) or "ising", where the diagonal is added to `linear`; or "maxcut"
            or "mis", for which `matrix` is an adjacency matrix. The energies of a dimod model are
            preserved with both "qubo" and "ising".
        linear: linear terms or vertex weights, by label or as an array in row order. By default
            there are none.
        labels: the vertex label of each row, by default 0, 1, ...
        offset: a constant that is added to a QUBO or Ising cost, by default 0.
        maximise: True to maximise a QUBO or Ising cost. By default it is minimised.
        couplings: how often the value of a pair counts, "once" or "twice", whether it appears in
            one triangle or in both. By default the entries (j, k) and (k, j) are summed, as in
            xᵀQx.

    Returns:
        The `Problem`.

    Raises:
        InputError: if the matrix is not square, an entry is not a finite number, or `linear` or
            `labels` does not match the matrix.

    Example:
        >>> import rydctl
        >>> float(rydctl.problem_from_matrix([[-1, 2], [2, -3]]).cost("11"))
        0.0
        >>> float(rydctl.problem_from_matrix([[-1, 2], [2, -3]], couplings="once").cost("11"))
        -2.0
    """
    check_problem_kind(kind)
    user_convention = build_user_convention(kind, maximise, couplings, offset or None)
    vertex_labels = None if labels is None else [format_vertex_label(label) for label in labels]
    # SciPy's DOK arrays are mappings too, but reading them as terms would drop their empty rows.
    is_term_mapping = isinstance(matrix, Mapping) and not hasattr(matrix, "tocoo")
    is_edge_table = _is_edge_dataframe(matrix)
    if (is_edge_table and vertex_labels is not None) or (
        is_dimod_model(matrix) and (vertex_labels or linear is not None)
    ):
        raise InputError(
            "`matrix` already defines its variables and terms, because it is "
            + (
                "an edge table. Omit `labels`."
                if is_edge_table
                else "a dimod model. Omit `labels` and `linear`."
            )
        )
    untyped_matrix: Any = matrix
    if is_dimod_model(matrix):
        raw_graph = convert_dimod_model(matrix)
        offset = (raw_graph.convention.offset or 0) + (user_convention.offset or 0)
        raw_graph.convention = raw_graph.convention._replace(offset=offset)
        user_convention = user_convention._replace(offset=None)
    elif is_edge_table:
        raw_graph = read_edge_list(
            ReaderInput(untyped_matrix.to_csv(index=False, quoting=csv.QUOTE_NONNUMERIC), kind)
        )
    elif is_term_mapping:
        raw_graph = _convert_term_mapping(
            untyped_matrix, vertex_labels, linear if isinstance(linear, Mapping) else {}
        )
    else:
        raw_graph = convert_array_like(matrix, vertex_labels)
    if linear is not None:
        add_linear_terms(
            raw_graph,
            linear,
            has_vertex_order=vertex_labels is not None or not (is_term_mapping or is_edge_table),
        )
    raw_graph.convention = user_convention.merge_with_defaults(
        raw_graph.convention, raw_graph.warnings
    )
    return build_problem_and_warn(raw_graph, kind)


def convert_dense_matrix(
    values: NDArray[Any], labels: list[str] | None, line_numbers: list[int]
) -> RawGraph:
    """Convert a square numeric array to a `RawGraph`; `line_numbers` has one entry per row.

    If `labels` is None, the vertices are numbered from 0.
    """
    is_nonzero = values != 0
    check_graph_size(edge_count=count_undirected_edges(is_nonzero))
    is_symmetric = np.array_equal(values, values.T)
    rows, columns = np.nonzero(np.triu(is_nonzero) if is_symmetric else is_nonzero)
    entries = values[rows, columns].astype(np.float64)
    raw_graph = _convert_matrix_entries(len(values), rows, columns, entries, labels)
    raw_graph.edge_line_numbers = [line_numbers[row] for row in rows.tolist()]
    raw_graph.is_symmetric = is_symmetric
    return raw_graph


def count_undirected_edges(nonzero_mask: Any) -> int:
    """Count the pairs j < k for which `nonzero_mask` is True at (j, k) or (k, j).

    `nonzero_mask` is a dense or sparse matrix of shape (vertices, vertices).
    """
    symmetric_mask = nonzero_mask + nonzero_mask.T
    entry_count = (
        symmetric_mask.count_nonzero()
        if hasattr(symmetric_mask, "tocoo")
        else np.count_nonzero(symmetric_mask)
    )
    return int(entry_count - np.count_nonzero(nonzero_mask.diagonal())) // 2


def _is_edge_dataframe(frame: Any) -> bool:
    """Return whether `frame` is a DataFrame with one row per edge, even if it is square."""
    if not hasattr(frame, "to_csv") or not hasattr(frame, "columns"):
        return False
    header = list(map(str, frame.columns))
    if match_rows_to_columns(list(map(str, frame.index)), header):
        return False
    endpoint_columns = find_paired_endpoint_columns(header)
    # In a square table, column names such as a, b, c or x1, x2, x3 indicate a matrix.
    has_matrix_header = (
        len(frame) == len(header) and len({len(name.rstrip("0123456789")) for name in header}) == 1
    )
    is_weighted = (
        endpoint_columns
        and len(header) == 3
        and find_weight_column(header, None, endpoint_columns) is not None
    )
    return bool(
        find_source_target_columns(header)
        or is_weighted
        or (endpoint_columns and not has_matrix_header and len(header) < 5)
    )


def _convert_matrix_entries(
    vertex_count: int, row_indices: Any, column_indices: Any, values: Any, labels: list[str] | None
) -> RawGraph:
    """Convert matrix entries in coordinate (COO) form to a `RawGraph`."""
    raw_graph = RawGraph(is_matrix=True)
    if labels is None:
        raw_graph.set_numbered_vertices(vertex_count, 0)
    elif len(labels) != vertex_count:
        raise InputError(
            f"There {'is' if len(labels) == 1 else 'are'} {format_count(len(labels), 'label')} for "
            f"{format_count(vertex_count, 'row')}. Pass one label per row."
        )
    for label in labels or ():
        raw_graph.add_vertex(label)
    vertex_labels = list(raw_graph.vertices)
    raw_graph.first_endpoints = [vertex_labels[row] for row in row_indices.tolist()]
    raw_graph.second_endpoints = [vertex_labels[column] for column in column_indices.tolist()]
    raw_graph.edge_weights = values.tolist()
    raw_graph.edge_line_numbers = [0] * len(row_indices)
    return raw_graph


def convert_array_like(matrix: Any, labels: list[str] | None) -> RawGraph:
    """Convert a square array, nested list, sparse matrix or DataFrame to a `RawGraph`.

    `labels` defaults to a DataFrame's labels, or else to 0, 1, ... The rows of a DataFrame are
    reordered to match its columns.
    """
    if hasattr(matrix, "columns") and hasattr(matrix, "index"):
        # pandas.read_csv parses row labels as numbers and column labels as text.
        row_labels, column_labels = (
            list(map(format_vertex_label, axis)) for axis in (matrix.index, matrix.columns)
        )
        default_labels = list(map(str, range(len(row_labels))))
        if row_order := match_rows_to_columns(row_labels, column_labels):
            matrix = np.asarray(matrix)[row_order]
        elif len(row_labels) == len(column_labels) and default_labels not in (
            row_labels,
            column_labels,
        ):
            raise build_label_mismatch_error(row_labels, column_labels)
        labels = labels or (
            row_labels if column_labels == default_labels and not row_order else column_labels
        )
    if not hasattr(matrix, "tocoo"):
        matrix = to_numeric_or_object_array(matrix)
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1]:
        raise InputError(
            f"The matrix has shape {matrix.shape}. Pass a square matrix, or {{(j, k): weight}}."
        )
    vertex_count = matrix.shape[0]
    check_graph_size(vertex_count=vertex_count)
    if not isinstance(matrix, np.ndarray):
        matrix = matrix.tocsr(copy=True)
        matrix.sum_duplicates()
        check_graph_size(edge_count=count_undirected_edges(matrix != 0))
        matrix = matrix.tocoo()
        return _convert_matrix_entries(vertex_count, matrix.row, matrix.col, matrix.data, labels)
    is_numeric = matrix.dtype.kind in "biuf"
    if not is_numeric or not all(
        abs(float(reduction(matrix, initial=0))) <= MAX_MAGNITUDE for reduction in (np.min, np.max)
    ):
        cells = [0 if cell is None else cell for cell in matrix.astype(object).flat]
        matrix = parse_numbers(cells, lambda j: f"The entry {divmod(j, vertex_count)}").reshape(
            vertex_count, vertex_count
        )
    return convert_dense_matrix(matrix, labels, [0] * vertex_count)


def build_label_mismatch_error(row_labels: list[str], column_labels: list[str]) -> InputError:
    """Return the error for a matrix whose row and column labels do not match."""
    column_label_set = set(column_labels)
    unmatched_labels = [label for label in row_labels if label not in column_label_set]
    detail = (
        f"no column is labelled {format_excerpt(unmatched_labels[0])}"
        if unmatched_labels
        else f"the rows are {format_excerpt(row_labels)}, and the columns are "
        f"{format_excerpt(column_labels)}"
    )
    return InputError(
        f"The row labels differ from the column labels: {detail}. "
        "Use the same labels in both, each once (in JSON and NPZ, also in the same order)."
    )


def to_numeric_or_object_array(rows: Any) -> NDArray[Any]:
    """Convert `rows` to a numeric array if possible, otherwise to an array of the raw objects."""
    with suppress(ValueError):
        if (array := np.asarray(rows)).dtype.kind in "biuf":
            return array
    return np.asarray(rows, dtype=object)


def _convert_term_mapping(
    terms: Mapping[Any, float], labels: list[str] | None, linear: Mapping[Any, float]
) -> RawGraph:
    """Convert `terms`, of the form `{(j, k): weight}`, to a `RawGraph` with the vertices `labels`.

    If `labels` is None, the vertices are the keys of `linear` and the variables in `terms`.
    """
    check_graph_size(edge_count=len(terms) // 2)
    raw_graph = RawGraph(is_matrix=True)
    for pair, weight in terms.items():
        if not isinstance(pair, tuple) or len(pair) != 2:
            raise InputError(
                f"The key {format_excerpt(pair)} is not a pair of variables. "
                "Write a linear term as (j, j), or pass it in `linear`."
            )
        raw_graph.add_edge(format_vertex_label(pair[0]), format_vertex_label(pair[1]), weight)
    variables = dict.fromkeys([*linear, *(variable for pair in terms for variable in pair)])
    for label in map(format_vertex_label, variables) if labels is None else labels:
        raw_graph.add_vertex(label)
    return raw_graph


def add_linear_terms(raw_graph: RawGraph, linear: Any, *, has_vertex_order: bool) -> None:
    """Set the vertex weights of `raw_graph` from `linear`, a mapping by label or a 1D array.

    If `has_vertex_order` is True, an array follows the order of `raw_graph.vertices`. Otherwise the
    vertex labels must be integer indices into the array, and a vertex is added for each index that
    the graph lacks.
    """
    if hasattr(linear, "items"):
        weights = {format_vertex_label(variable): weight for variable, weight in linear.items()}
        if unknown_labels := [label for label in weights if label not in raw_graph.vertices]:
            raise InputError(
                f"`linear` contains the unknown variable {format_excerpt(unknown_labels[0])}. "
                "Check its keys."
            )
    else:
        values = np.asarray(linear, dtype=object)
        if not has_vertex_order and all(label.isdecimal() for label in raw_graph.vertices):
            # The labels are indices, so the array also declares variables without couplings.
            raw_graph.vertices = dict.fromkeys(map(str, range(values.size))) | raw_graph.vertices
        elif not has_vertex_order:
            text_label = next(label for label in raw_graph.vertices if not label.isdecimal())
            raise InputError(
                f"Named variables have no defined order, and one is {format_excerpt(text_label)}. "
                "Pass `linear` as a dictionary."
            )
        if values.shape != (len(raw_graph.vertices),):
            raise InputError(
                f"`linear` has shape {values.shape} for "
                f"{format_count(len(raw_graph.vertices), 'variable')}. "
                "Pass one number per variable."
            )
        weights = dict(zip(raw_graph.vertices, values.tolist(), strict=True))
    raw_graph.vertices.update(weights)
