"""Readers for JSON graphs and matrices, dimod and bqpjson models, and NumPy and SciPy arrays."""

import io
from collections.abc import Mapping
from typing import Any

import numpy as np

from rydctl.common.display import format_count
from rydctl.common.errors import InputError
from rydctl.common.messages import format_excerpt
from rydctl.common.syntax import parse_json
from rydctl.problems.attributed_graph import AttributedGraph, Attributes, fill_raw_graph
from rydctl.problems.graphs import format_vertex_label
from rydctl.problems.matrices import (
    add_linear_terms,
    build_label_mismatch_error,
    convert_array_like,
    to_numeric_or_object_array,
)
from rydctl.problems.problem import QUADRATIC_KINDS
from rydctl.problems.raw_graph import RawGraph, check_graph_size
from rydctl.problems.reading.declarations import parse_convention_fields
from rydctl.problems.reading.edge_list import read_edge_list
from rydctl.problems.reading.matrix import list_small_matrix_formats
from rydctl.problems.reading.source import (
    WEIGHT_NOTE_KEY,
    ReaderInput,
    translate_parser_errors,
)
from rydctl.problems.reading.vertex_tables import read_coordinates

_NODE_LINK_SCHEMA_HINT = 'Use {"nodes": [{"id": ...}], "edges": [{"source": ..., "target": ...}]}.'
_GRAPH_KEYS = {"edges", "links", "graph", "graphs"}
_ENDPOINT_KEY_PAIRS = (("source", "target"), ("from", "to"), ("u", "v"))
_LINEAR_KEYS = ("linear", "h", "vertex_weights", "node_weights")
_LABEL_KEYS = ("labels", "variables", "names", "nodes", "vertices", "columns")
_MATRIX_KEYS = ("q", "j", "qubo", "matrix", "adjacency")
_SIZE_KEYS = ("n", "size", "num_variables", "num_nodes")


def _read_model_json(data: dict[str, Any]) -> RawGraph:
    """Read a serialised dimod model or a bqpjson document.

    The list lengths are validated here, because dimod's reader pads short lists.
    """
    is_bqpjson = "variable_ids" in data
    with translate_parser_errors("bqpjson" if is_bqpjson else "dimod JSON"):
        if is_bqpjson:
            variables, domain = data["variable_ids"], data["variable_domain"]
            terms = [(term["id"], term["id"], term["coeff"]) for term in data["linear_terms"]]
            terms += [
                (term["id_tail"], term["id_head"], term["coeff"])
                for term in data["quadratic_terms"]
            ]
        else:
            variables, domain = data["variable_labels"], data["variable_type"]
            terms = list(zip(variables, variables, data["linear_biases"], strict=True))
            variable_by_index = dict(enumerate(variables))
            quadratic_columns = (
                data[f"quadratic_{suffix}"] for suffix in ("head", "tail", "biases")
            )
            terms += [
                (variable_by_index[j], variable_by_index[k], bias)
                for j, k, bias in zip(*quadratic_columns, strict=True)
            ]
            if data.get("num_interactions") not in (None, len(terms) - len(variables)):
                raise ValueError(
                    "num_interactions does not match the number of couplings: it is "
                    f"{format_excerpt(data['num_interactions'])}, not {len(terms) - len(variables)}"
                )
        convention = parse_convention_fields(data | {"vartype": domain})[0]
        # All terms are summed, including those for both (j, k) and (k, j).
        raw_graph = RawGraph(
            is_matrix=True, is_directed=True, is_multigraph=True, convention=convention
        )
        for variable in variables:
            raw_graph.add_vertex(format_vertex_label(variable))
        for first_variable, second_variable, bias in terms:
            raw_graph.add_edge(
                format_vertex_label(first_variable),
                format_vertex_label(second_variable),
                "null" if bias is None else bias,
            )
    return raw_graph


def read_json(source: ReaderInput) -> RawGraph:
    """Read a JSON matrix, quadratic model or node-link graph."""
    data = parse_json(source.text)
    if _is_matrix(data):
        return _read_array(source, data)
    if isinstance(data, dict) and not _GRAPH_KEYS & _add_lowercase_keys(data).keys():
        if {"variable_ids", "variable_labels"} & data.keys():
            return _read_model_json(data)
        if any(map(_is_matrix, data.values())) and "format" not in data:
            return _read_fields(source, data)
    return _read_node_link(source, data)


def _read_node_link(source: ReaderInput, data: Any) -> RawGraph:
    """Read the selected graph from node-link JSON `data`, or from a list of edge objects."""
    raw_graph = RawGraph()
    graphs = data.get("graphs", [data]) if isinstance(data, dict) else data
    if not isinstance(graphs, list) or not all(isinstance(graph, dict) for graph in graphs):
        raise InputError(
            f"The JSON is not a graph, matrix or model: it contains {format_excerpt(graphs)}. "
            f"{_NODE_LINK_SCHEMA_HINT}"
        )
    if graphs and all("source" in graph for graph in graphs) and data is graphs:
        graphs = [{"edges": graphs}]
    graph = _add_lowercase_keys(graphs[source.select_graph_index(len(graphs))])
    if "nodes" not in graph and isinstance(graph.get("graph"), dict):
        graph = graph["graph"] | graph
    if str(graph.get("format")).startswith("rydctl-"):
        raise InputError(
            f"This is a {graph['format'][:40]} file, not a graph. Pass the graph file."
        )
    edge_keys = [key for key in ("edges", "links") if key in graph]
    if len(edge_keys) != 1:
        raise InputError(
            f'The graph requires exactly one of "edges" and "links", but has '
            f"{'both' if edge_keys else 'neither'}. {_NODE_LINK_SCHEMA_HINT}"
        )
    if separate_weight_keys := [
        key for key in (*_LINEAR_KEYS, "weights") if isinstance(graph.get(key), list | dict)
    ]:
        raise InputError(
            f'The key "{separate_weight_keys[0]}" is unsupported. '
            'Set "weight" on each node or edge.'
        )
    attributed_graph = AttributedGraph(
        is_directed=graph.get("directed") is True,
        is_multigraph=graph.get("multigraph") is True,
        attributes=graph | (graph["graph"] if isinstance(graph.get("graph"), dict) else {}),
    )
    nodes = _get_list_field(graph, "nodes" if "nodes" in graph else "vertices")
    nodes = [
        _add_lowercase_keys(node) if isinstance(node, dict) else {"id": node} for node in nodes
    ]
    for index, node in enumerate(nodes):
        node_id = next((node[key] for key in ("id", "name", "label") if key in node), index)
        attributed_graph.vertices.append((_parse_label(node_id), node, 0))
    attributed_graph.edges = [_parse_edge(edge) for edge in _get_list_field(graph, edge_keys[0])]
    endpoints = dict.fromkeys(endpoint for edge in attributed_graph.edges for endpoint in edge[:2])
    if not nodes:
        attributed_graph.vertices = [(label, {}, 0) for label in endpoints]
    elif _has_positional_endpoints(nodes, attributed_graph, endpoints):
        raw_graph.notes["edge ends"] = "positions in the list of nodes, from 0"
        label_by_index = {str(j): vertex[0] for j, vertex in enumerate(attributed_graph.vertices)}
        attributed_graph.edges = [
            (label_by_index[a], label_by_index[b], edge, 0)
            for a, b, edge, _ in attributed_graph.edges
        ]
    return fill_raw_graph(raw_graph, attributed_graph, source)


def _add_lowercase_keys(entry: Attributes) -> Attributes:
    """Return `entry` with a lowercase alias for each key; existing keys take precedence."""
    return {key.lower(): value for key, value in entry.items()} | entry


def _get_list_field(graph: Attributes, key: str) -> list[Any]:
    """Return the list `graph[key]`, or [] if it is absent; reject any other type."""
    entries = graph.get(key, [])
    if not isinstance(entries, list):
        raise InputError(
            f'"{key}" is {format_excerpt(entries)}, not a list. {_NODE_LINK_SCHEMA_HINT}'
        )
    return entries


def _parse_label(value: object) -> str:
    """Convert a JSON value to a vertex label; reject null and objects."""
    if type(value) in (str, int):
        return str(value)
    if value is None or isinstance(value, dict):
        raise InputError(f"Invalid vertex label {format_excerpt(value)}. Use text or a number.")
    return format_vertex_label(value)


def _parse_edge(edge: object) -> tuple[str, str, Attributes, int]:
    """Convert a JSON list or object to an edge tuple of `AttributedGraph`."""
    if isinstance(edge, list) and len(edge) in (2, 3):
        edge_data = edge[2] if len(edge) == 3 else {}
        attributes = edge_data if isinstance(edge_data, dict) else {"weight": edge_data}
        return _parse_label(edge[0]), _parse_label(edge[1]), attributes, 0
    if isinstance(edge, dict):
        fields = edge if "source" in edge else _add_lowercase_keys(edge)
        for first_key, second_key in _ENDPOINT_KEY_PAIRS:
            if first_key in fields and second_key in fields:
                return _parse_label(fields[first_key]), _parse_label(fields[second_key]), edge, 0
    raise InputError(
        f"The edge {format_excerpt(edge)} has no source and target. {_NODE_LINK_SCHEMA_HINT}"
    )


def _has_positional_endpoints(
    nodes: list[Attributes], attributed_graph: AttributedGraph, endpoints: dict[str, None]
) -> bool:
    """Return whether `endpoints` are indices into `nodes`, as in D3 and older networkx files."""
    labels = {label for label, _, _ in attributed_graph.vertices}
    if not endpoints.keys() <= set(map(str, range(len(nodes)))):
        return False
    has_no_ids = not any("id" in node for node in nodes)
    return bool(endpoints) and (
        labels.isdisjoint(endpoints) or (has_no_ids and not endpoints.keys() <= labels)
    )


def read_numpy(source: ReaderInput) -> RawGraph:
    """Read a .npy array, a .npz archive of named arrays, or a SciPy sparse matrix."""
    stream = io.BytesIO(source.binary_data)
    with translate_parser_errors("NumPy"):
        content = np.load(stream, allow_pickle=False)
        if isinstance(content, np.ndarray):
            if stream.read().strip():
                raise InputError(
                    "The file has trailing data after the array. Save one array per file."
                )
            return _read_array(source, content)
        fields = dict(content)
        if not {"format", "shape", "data"} <= fields.keys():
            return _read_fields(source, fields)
        from scipy import sparse

        check_graph_size(vertex_count=int(fields["shape"].max()))
        matrix = sparse.load_npz(io.BytesIO(source.binary_data))
        if hasattr(matrix, "check_format"):
            matrix.check_format(full_check=True)
    return convert_array_like(matrix, None)


def _is_matrix(value: object) -> bool:
    """Return whether `value` is a non-empty list of lists, or an array with at least 2 axes."""
    if isinstance(value, list):
        return bool(value) and all(isinstance(row, list) for row in value)
    return isinstance(value, np.ndarray) and value.ndim > 1


def _read_fields(source: ReaderInput, fields: Mapping[str, Any]) -> RawGraph:
    """Read a matrix, with its labels, linear terms and convention, from named fields.

    Any other numeric field could be part of the problem, so it is rejected unless
    `source.weight_name` selects the matrix.
    """
    matrix_keys = [name for name, value in fields.items() if _is_matrix(value)]
    selected_keys = [name for name in matrix_keys if source.weight_name in (None, name)]
    if len(selected_keys) != 1:
        detail = (
            f", and none is named {format_excerpt(source.weight_name)}"
            if source.weight_name
            else ""
        )
        raise InputError(
            f"The file contains {format_count(len(matrix_keys), 'matrix', 'matrices')} among "
            f"{format_excerpt(list(fields))}{detail}. Store only one, or select one with --weight."
        )
    convention, used_keys = parse_convention_fields(fields)
    label_key, linear_key = (
        next(
            (key for key in fields if key.lower() in candidate_keys and np.ndim(fields[key]) == 1),
            None,
        )
        for candidate_keys in (_LABEL_KEYS, _LINEAR_KEYS)
    )
    labels = None if label_key is None else list(map(format_vertex_label, fields[label_key]))
    is_square = labels is not None or selected_keys[0].lower() in _MATRIX_KEYS
    layout = "matrix" if is_square and source.format_name not in ("edges", "coordinates") else None
    raw_graph = _read_array(source, fields[selected_keys[0]], labels, layout)
    if "index" in fields:  # pandas stores the row labels separately from the column labels.
        row_labels = list(
            map(format_vertex_label, to_numeric_or_object_array(fields["index"]).flat)
        )
        if row_labels != list(raw_graph.vertices):
            raise build_label_mismatch_error(row_labels, list(raw_graph.vertices))
        used_keys.add("index")
    if linear_key is not None:
        add_linear_terms(raw_graph, fields[linear_key], has_vertex_order=raw_graph.is_matrix)
    raw_graph.notes[WEIGHT_NOTE_KEY] = selected_keys[0]
    raw_graph.convention = convention
    for key in sorted(fields.keys() - {*used_keys, *selected_keys, label_key, linear_key}):
        value = to_numeric_or_object_array(fields[key])
        if key.lower() in _SIZE_KEYS and value.tolist() == len(raw_graph.vertices):
            continue
        is_text = all(isinstance(item, str | None) for item in value.flat)
        if source.weight_name is None and not is_text and key.lower() != "metadata":
            raise InputError(
                f"The unrecognised field {format_excerpt(key)} may be part of the problem. "
                f"Remove it, or pass --weight {selected_keys[0]} to ignore it."
            )
    return raw_graph


def _read_array(
    source: ReaderInput, rows: Any, labels: list[str] | None = None, layout: str | None = None
) -> RawGraph:
    """Read `rows` as a square matrix, a stack of matrices, an edge list or a list of points.

    `layout` is "matrix", "edges" or "coordinates", or None to detect it. Only a matrix can have
    `labels`.
    """
    array = to_numeric_or_object_array(rows)
    if array.ndim == 3:
        array = array[source.select_graph_index(len(array), "matrices")]
    if array.ndim != 2 or (array.dtype == object and any(cell is None for cell in array.flat)):
        detail = "it contains null" if array.ndim == 2 else f"its shape is {array.shape}"
        raise InputError(
            f"The array is not a 2D table with a value in each cell: {detail}. "
            + ("Replace each null by a value." if array.ndim == 2 else "Use rows of equal length.")
        )
    layout = layout or _detect_array_layout(source, array)
    if layout == "matrix":
        raw_graph = convert_array_like(array, labels)
    elif labels is not None or array.shape[1] not in (2, 3):
        raise InputError(
            f"The array has shape {array.shape}. Use a square matrix, or rows of source, target "
            "and weight without separate labels."
        )
    else:
        check_graph_size(edge_count=len(array))
        header = ("source", "target", "weight") if layout == "edges" else "xyz"
        table = [list(header[: array.shape[1]]), *array.tolist()]
        lines = ("\t".join(f'"{cell}"' for cell in row) + "\n" for row in table)
        table_source = ReaderInput("".join(lines), source.problem_kind, radius=source.radius)
        raw_graph = (
            read_edge_list(table_source) if layout == "edges" else read_coordinates(table_source)
        )
        if layout == "edges" and array.dtype.kind == "f" and (array[:, :2] % 1).any():
            raise InputError(
                f"The array has shape {array.shape}, and its first two columns are not integer "
                "vertex labels. Use a square matrix; or for coordinates, pass --radius."
            )
    raw_graph.notes["layout"] = layout
    return raw_graph


def _detect_array_layout(source: ReaderInput, array: Any) -> str:
    """Return "matrix", "edges" or "coordinates" for a 2D array; reject an ambiguous one."""
    if source.format_name in ("matrix", "edges", "coordinates"):
        return source.format_name
    if source.radius is not None:
        return "coordinates"
    row_count, column_count = array.shape
    is_quadratic = source.problem_kind in QUADRATIC_KINDS
    if row_count > 3 or row_count != column_count:
        layouts = ["matrix" if row_count == column_count else "edges"]
        if row_count == 2 < column_count and array.dtype != object:
            layouts.append("matrix")  # A matrix with a missing row must not be read as edges.
    elif array.dtype == object:
        layouts = ["edges" if isinstance(array[0, 0], str) else "matrix"]
    else:
        layouts = list_small_matrix_formats(array.astype(np.float64), source.problem_kind)
        if "matrix" in layouts or (is_quadratic and row_count < 3):
            layouts = ["matrix"]
        elif is_quadratic:
            layouts = ["matrix", "edges"]
    if len(layouts) > 1:
        raise InputError(
            f"Ambiguous format: the {row_count} by {column_count} array can be read as a matrix or "
            "as an edge list. Pass --format matrix or --format edges (format= in Python)."
        )
    return layouts[0]
