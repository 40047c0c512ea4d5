"""Graphs with named attributes, and the extraction of their weights and coordinates."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from rydctl.common.errors import InputError
from rydctl.common.headers import normalize_column_name
from rydctl.common.messages import format_excerpt
from rydctl.common.numbers import MAX_MAGNITUDE, to_float
from rydctl.problems.problem import QUADRATIC_KINDS
from rydctl.problems.raw_graph import (
    RawGraph,
    format_line_prefix,
)
from rydctl.problems.reading.declarations import parse_convention_fields
from rydctl.problems.reading.names import (
    FALLBACK_WEIGHT_NAME_REGEX,
    WEIGHT_NAME_REGEX,
    find_weight_column,
)
from rydctl.problems.reading.source import WEIGHT_NOTE_KEY, ReaderInput

Attributes = dict[str, Any]


@dataclass
class AttributedGraph:
    """Vertices as (label, attributes, line), and edges as (label, label, attributes, line)."""

    vertices: list[tuple[str, Attributes, int]] = field(default_factory=list)
    edges: list[tuple[str, str, Attributes, int]] = field(default_factory=list)
    is_directed: bool = False
    is_multigraph: bool = False
    attributes: Attributes = field(default_factory=dict)
    """The graph-level attributes."""


def fill_raw_graph_by_label(
    raw_graph: RawGraph, attributed_graph: AttributedGraph, source: ReaderInput
) -> RawGraph:
    """Call `fill_raw_graph`, using each vertex's `label` or `name` attribute in place of its id.

    The ids are kept unless every vertex has a unique label. `attributed_graph` is modified in
    place. A duplicate or undeclared id raises `InputError`.
    """
    labels = [
        attributes.get("label", attributes.get("name"))
        for _, attributes, _ in attributed_graph.vertices
    ]
    id_graph = RawGraph()
    for (vertex_id, _, line_number), label in zip(attributed_graph.vertices, labels, strict=True):
        id_graph.add_vertex(vertex_id, label, line_number)
    has_unique_labels = all(isinstance(label, str) and label for label in labels) and len(
        set(labels)
    ) == len(labels)
    raw_graph.notes["labels"] = "from label" if has_unique_labels else "from id"
    for first_id, second_id, _, line_number in attributed_graph.edges:
        if first_id not in id_graph.vertices or second_id not in id_graph.vertices:
            undeclared_id = second_id if first_id in id_graph.vertices else first_id
            raise InputError(
                f"{format_line_prefix(line_number)}An edge references an undeclared vertex id, "
                f"{format_excerpt(undeclared_id)}. Declare the vertex."
            )
    if has_unique_labels:
        label_by_id: dict[str, Any] = id_graph.vertices
        attributed_graph.vertices = [
            (label_by_id[vertex_id], attributes, line_number)
            for vertex_id, attributes, line_number in attributed_graph.vertices
        ]
        attributed_graph.edges = [
            (label_by_id[a], label_by_id[b], attributes, line_number)
            for a, b, attributes, line_number in attributed_graph.edges
        ]
    return fill_raw_graph(raw_graph, attributed_graph, source)


def fill_raw_graph(
    raw_graph: RawGraph,
    attributed_graph: AttributedGraph,
    source: ReaderInput,
    *,
    is_weighted: bool = True,
) -> RawGraph:
    """Copy the vertices, edges, weights, convention and coordinates to `raw_graph`; return it.

    Weights and the convention are skipped unless `is_weighted`. Notes and warnings may be added.
    """
    raw_graph.is_directed = attributed_graph.is_directed
    raw_graph.is_multigraph = attributed_graph.is_multigraph
    vertex_attributes = [attributes for _, attributes, _ in attributed_graph.vertices]
    edge_attributes = [attributes for _, _, attributes, _ in attributed_graph.edges]
    if is_weighted and source.problem_kind in QUADRATIC_KINDS:
        # dimod also stores its vartype on each vertex, where a copy of the graph preserves it.
        vartype = {
            key: attributes[key]
            for attributes in vertex_attributes[:1]
            for key in attributes
            if key == "vartype"
        }
        raw_graph.convention = parse_convention_fields(vartype | attributed_graph.attributes)[0]
    weight_key: Any = (
        _find_weight_attribute(vertex_attributes, source, raw_graph, "vertices")
        if is_weighted
        else None
    )
    for label, attributes, line_number in attributed_graph.vertices:
        raw_graph.add_vertex(label, attributes.get(weight_key), line_number)
    weight_key = (
        _find_weight_attribute(edge_attributes, source, raw_graph, "edges") if is_weighted else None
    )
    for first_label, second_label, attributes, line_number in attributed_graph.edges:
        raw_graph.add_edge(first_label, second_label, attributes.get(weight_key), line_number)
    _add_coordinates(raw_graph, list(map(_parse_coordinates, vertex_attributes)))
    return raw_graph


def _find_weight_attribute(
    element_attributes: Sequence[Attributes],
    source: ReaderInput,
    raw_graph: RawGraph,
    element_noun: str,
) -> Any:
    """Return the key of the weight attribute and note it in `raw_graph`, or return None.

    The attribute is `source.weight_name` if that is set. The default is `weight`, or else dimod's
    `bias` for QUBO and Ising. Similar names such as `value` often hold a category, so they only add
    a warning if no weight is found. `element_noun` is "vertices" or "edges".
    """
    keys = list(dict.fromkeys(key for attributes in element_attributes for key in attributes))
    names = list(map(str, keys))
    key_index = find_weight_column(names, source.weight_name or "weight", ())
    if key_index is None and source.weight_name is None and source.problem_kind in QUADRATIC_KINDS:
        key_index = find_weight_column(names, "bias", ())
    if key_index is not None:
        raw_graph.notes[WEIGHT_NOTE_KEY] = names[key_index]
        return keys[key_index]
    candidate_regex = f"{WEIGHT_NAME_REGEX}|{FALLBACK_WEIGHT_NAME_REGEX}|capacity|length|distance"
    candidate_names = [
        name for name in names if re.fullmatch(candidate_regex, normalize_column_name(name))
    ]
    if candidate_names and (source.problem_kind, element_noun) not in (
        ("maxcut", "vertices"),
        ("mis", "edges"),
    ):
        raw_graph.warnings.append(
            source.format_unused_weight_warning(candidate_names[0], element_noun)
        )
    return None


def _parse_coordinates(attributes: Attributes) -> tuple[float, ...]:
    """Return a vertex's position from `pos` or from `x` and `y`, or () if it has no valid one.

    GML and GEXF nest the coordinates under `graphics` and `position`.
    """
    raw_position = attributes.get("pos")
    if isinstance(raw_position, str):
        raw_position = re.findall(r"[^\s,;()\[\]!]+", raw_position)
    for candidate in (
        raw_position,
        attributes,
        attributes.get("graphics"),
        attributes.get("position"),
    ):
        if isinstance(candidate, dict) and ("x" in candidate or "X" in candidate):
            raw_position = [candidate[axis] for axis in "xXyYzZ" if axis in candidate]
            break
        if isinstance(candidate, list | tuple | np.ndarray):
            raw_position = list(np.ravel(np.array(candidate, dtype=object)))
            break
    point = tuple(map(to_float, raw_position)) if isinstance(raw_position, list) else ()
    return point if len(point) in (2, 3) and all(abs(x) <= MAX_MAGNITUDE for x in point) else ()


def _add_coordinates(raw_graph: RawGraph, points: list[tuple[float, ...]]) -> None:
    """Store `points`, one per vertex, as the coordinates of `raw_graph`.

    The z coordinate is dropped if it is constant. Nothing is stored if all points are equal. If
    some points are incomplete, nothing is stored and a warning is added.
    """
    if len(set(points)) < 2:  # Writers put every vertex at the origin when they have no layout.
        return
    dimension_count = max(map(len, points))
    if incomplete_labels := [
        label
        for label, point in zip(raw_graph.vertices, points, strict=True)
        if len(point) < dimension_count
    ]:
        raw_graph.warnings.append(
            "The coordinates are ignored, because "
            f"{raw_graph.describe_vertex(incomplete_labels[0])} does not have {dimension_count} "
            "of them. Specify them for all vertices or for none."
        )
        return
    dimension_count = 2 if len({point[2:] for point in points}) == 1 else 3
    raw_graph.coordinates = {
        label: point[:dimension_count]
        for label, point in zip(raw_graph.vertices, points, strict=True)
    }
    raw_graph.notes["coordinates"] = f"in {dimension_count}D; they initialise the layout"
