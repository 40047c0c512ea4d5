"""The intermediate graph that every reader produces, and its conversion to a `Problem`.

The same conversion rules apply to files, networkx graphs and matrices.
"""

import re
from dataclasses import dataclass, field
from typing import NamedTuple, get_args

import numpy as np

from rydctl.common.arrays import Flags, Floats, Ints
from rydctl.common.display import format_count
from rydctl.common.errors import InputError, emit_warning
from rydctl.common.messages import format_excerpt
from rydctl.common.numbers import parse_numbers
from rydctl.problems.cost_convention import CostConvention
from rydctl.problems.problem import QUADRATIC_KINDS, Problem, ProblemKind

# Bounds the memory that a vertex count declared in a header can allocate.
MAX_VERTICES = 1_000_000
# Bounds the memory and time that parsing the edges of a source can take.
MAX_EDGES = 5_000_000
_INTEGER_PATTERN = re.compile(r"[+-]?[0-9]{1,100}")


@dataclass
class RawGraph:
    """A graph as listed in its source, before `build_problem` converts it to a problem.

    Weights are unparsed: text, numbers, or None if missing. A line number of 0 means that the
    source has no line numbers.
    """

    vertices: dict[str, object] = field(default_factory=dict)
    """The weight of each vertex by label, in source order."""
    vertex_line_numbers: dict[str, int] = field(default_factory=dict)
    first_endpoints: list[str] = field(default_factory=list)
    second_endpoints: list[str] = field(default_factory=list)
    edge_weights: list[object] = field(default_factory=list)
    edge_line_numbers: list[int] = field(default_factory=list)
    coordinates: dict[str, tuple[float, ...]] = field(default_factory=dict)
    is_directed: bool = False
    is_multigraph: bool = False
    is_matrix: bool = False
    """The edges are entries of a matrix, whose two triangles add in a QUBO or Ising problem."""
    is_symmetric: bool = False
    """Each off-diagonal entry (j, k) also represents the entry (k, j)."""
    convention: CostConvention = field(default_factory=CostConvention)
    has_decimal_comma: bool = False
    notes: dict[str, str] = field(default_factory=dict)
    """How the source was interpreted, by topic."""
    warnings: list[str] = field(default_factory=list)

    def add_vertex(self, label: str, weight: object = None, line_number: int = 0) -> None:
        """Add a vertex, or raise `InputError` if `label` already exists."""
        if label in self.vertices:
            raise InputError(
                f"{format_line_prefix(line_number)}Duplicate vertex label {format_excerpt(label)} "
                "(labels are compared as text). Rename or remove one of the vertices."
            )
        self.vertices[label] = weight
        self.vertex_line_numbers[label] = line_number

    def add_edge(
        self, first_label: str, second_label: str, weight: object = None, line_number: int = 0
    ) -> None:
        self.first_endpoints.append(first_label)
        self.second_endpoints.append(second_label)
        self.edge_weights.append(weight)
        self.edge_line_numbers.append(line_number)

    def set_numbered_vertices(self, vertex_count: int, index_base: int) -> None:
        """Replace the vertices by `vertex_count` unweighted ones, numbered from `index_base`."""
        check_graph_size(vertex_count=vertex_count)
        self.vertices = dict.fromkeys(map(str, range(index_base, index_base + vertex_count)))
        self.notes["counting"] = f"from {index_base}"

    def describe_edge(self, edge_index: int) -> str:
        """Return the edge's endpoints and line number, for use in a message."""
        line_number = self.edge_line_numbers[edge_index]
        first_label = format_excerpt(self.first_endpoints[edge_index])
        second_label = format_excerpt(self.second_endpoints[edge_index])
        location = f" on line {line_number}" if line_number else ""
        return f"edge {first_label}–{second_label}{location}"

    def describe_vertex(self, label: str) -> str:
        """Return the vertex's label and line number, for use in a message."""
        line_number = self.vertex_line_numbers.get(label)
        return f"vertex {format_excerpt(label)}" + (
            f" on line {line_number}" if line_number else ""
        )


def format_line_prefix(line_number: int) -> str:
    """Return the message prefix "Line N: ", or "" if `line_number` is 0."""
    return f"Line {line_number}: " if line_number else ""


def check_graph_size(*, vertex_count: int = 0, edge_count: int = 0) -> None:
    """Raise `InputError` if a count exceeds `MAX_VERTICES` or `MAX_EDGES`."""
    for count, limit, element_noun in (
        (vertex_count, MAX_VERTICES, "vertices"),
        (edge_count, MAX_EDGES, "edges"),
    ):
        if count > limit:
            raise InputError(
                f"The graph has {count:,} {element_noun} (limit {limit:,}). Use a smaller graph."
            )


class _EdgeEntries(NamedTuple):
    """Edges as parallel arrays; `edge_indices` holds the index of each in the `RawGraph`."""

    first_indices: Ints
    second_indices: Ints
    weights: Floats
    edge_indices: Ints

    def select_entries(self, selection: Flags | Ints) -> _EdgeEntries:
        return _EdgeEntries._make(column[selection] for column in self)


def check_problem_kind(problem_kind: object) -> None:
    if problem_kind not in get_args(ProblemKind):
        raise InputError(
            f"Unknown problem kind {format_excerpt(problem_kind)}. "
            f"Choose one of {', '.join(get_args(ProblemKind))}."
        )


def build_problem(raw_graph: RawGraph, problem_kind: ProblemKind) -> Problem:
    """Convert `raw_graph` to a `Problem`, and append to its `notes` and `warnings`."""
    check_problem_kind(problem_kind)
    if not raw_graph.vertices:
        raise InputError("The graph has no vertices. At least one vertex is required.")
    convention = raw_graph.convention
    if convention.variables and problem_kind not in QUADRATIC_KINDS:
        raise InputError(
            f"The input is a quadratic model, not a {problem_kind} problem. "
            f"Use --problem {convention.variables}."
        )
    if problem_kind not in QUADRATIC_KINDS and (
        invalid_fields := convention.list_quadratic_only_fields()
    ):
        raise InputError(
            f"A {problem_kind} problem does not support the setting {invalid_fields[0]} = "
            f"{getattr(convention, invalid_fields[0])}. Use --problem qubo."
        )
    # A matrix may list each edge twice, and its reader has already checked the edge count.
    check_graph_size(
        vertex_count=len(raw_graph.vertices),
        edge_count=0 if raw_graph.is_matrix else len(raw_graph.first_endpoints),
    )
    has_integer_labels = all(map(_INTEGER_PATTERN.fullmatch, raw_graph.vertices))
    labels = sorted(raw_graph.vertices, key=int) if has_integer_labels else list(raw_graph.vertices)
    raw_graph.notes["vertex order"] = "by value" if has_integer_labels else "as first listed"

    vertex_weights = _parse_vertex_weights(raw_graph, labels, problem_kind)
    entries = _parse_edge_entries(raw_graph, labels, problem_kind)
    is_self_loop = entries.first_indices == entries.second_indices
    if problem_kind not in QUADRATIC_KINDS and is_self_loop.any():
        raw_graph.warnings.append(
            f"Self-loops are ignored ({is_self_loop.sum()} in total; the first is "
            f"{raw_graph.describe_edge(entries.edge_indices[is_self_loop][0])}): they are defined "
            "only for qubo and ising. Remove them, or specify them as vertex weights."
        )
        entries = entries.select_entries(~is_self_loop)
    merged_entries = _merge_edge_entries(raw_graph, entries, problem_kind, len(labels))
    is_self_loop = merged_entries.first_indices == merged_entries.second_indices
    vertex_weights[merged_entries.first_indices[is_self_loop]] += merged_entries.weights[
        is_self_loop
    ]
    if is_self_loop.any():
        raw_graph.notes["diagonal"] = format_count(
            is_self_loop.sum(), "entry is a linear term", "entries are linear terms"
        )
    edges = merged_entries.select_entries(~is_self_loop)
    offset, vertex_weights, edge_weights = convention.transform_terms(
        problem_kind, vertex_weights, *edges[:3]
    )
    if problem_kind in QUADRATIC_KINDS:
        raw_graph.notes["cost"] = convention.describe_cost(problem_kind)
    return Problem(
        kind=problem_kind,
        labels=labels,
        vertex_weights=vertex_weights.tolist(),
        edges=list(zip(*(column.tolist() for column in (*edges[:2], edge_weights)), strict=True)),
        offset=offset,
        maximise=bool(convention.maximise) and problem_kind in QUADRATIC_KINDS,
        coordinates=[raw_graph.coordinates[label] for label in labels]
        if raw_graph.coordinates
        else None,
    )


def _parse_vertex_weights(
    raw_graph: RawGraph, labels: list[str], problem_kind: ProblemKind
) -> Floats:
    """Return the weights in the order of `labels`, or zeros for Max-Cut, which ignores them.

    A missing weight is 1 for MIS and otherwise 0. The note "vertex weights" is set in `raw_graph`,
    and for MIS a warning is added if only some weights are missing.
    """
    weights = parse_numbers(
        [raw_graph.vertices[label] for label in labels],
        lambda j: f"The weight of {raw_graph.describe_vertex(labels[j])}",
        decimal_comma=raw_graph.has_decimal_comma,
    )
    is_missing = np.isnan(weights)
    default_weight = 1.0 if problem_kind == "mis" else 0.0
    raw_graph.notes["vertex weights"] = _describe_weights(
        weights, None if problem_kind == "maxcut" else default_weight
    )
    if problem_kind == "maxcut":
        return np.zeros(len(labels))
    if problem_kind == "mis" and is_missing.any() and not is_missing.all():
        example = raw_graph.describe_vertex(labels[int(is_missing.argmax())])
        raw_graph.warnings.append(_format_missing_weights_warning(is_missing, "vertices", example))
    return np.where(is_missing, default_weight, weights)


def _parse_edge_entries(
    raw_graph: RawGraph, labels: list[str], problem_kind: ProblemKind
) -> _EdgeEntries:
    """Convert the listed edges to indices into `labels` and numeric weights.

    Zero entries of a matrix are dropped. A missing weight is 1, as is every weight for MIS. The
    note "edge weights" is set in `raw_graph`, and except for MIS a warning is added if only some
    weights are missing.
    """
    index_by_label = {label: j for j, label in enumerate(labels)}
    first_indices, second_indices = (
        np.array([index_by_label.get(label, -1) for label in endpoints], dtype=np.int64)
        for endpoints in (raw_graph.first_endpoints, raw_graph.second_endpoints)
    )
    if (is_undeclared := np.minimum(first_indices, second_indices) < 0).any():
        raise InputError(
            f"The {raw_graph.describe_edge(int(is_undeclared.argmax()))} references an undeclared "
            "vertex. Declare the vertex, or correct the edge."
        )
    weights = parse_numbers(
        raw_graph.edge_weights,
        lambda j: f"The weight of {raw_graph.describe_edge(j)}",
        decimal_comma=raw_graph.has_decimal_comma,
    )
    entries = _EdgeEntries(first_indices, second_indices, weights, np.arange(len(first_indices)))
    if raw_graph.is_matrix:
        entries = entries.select_entries(weights != 0)
    is_missing = np.isnan(entries.weights)
    raw_graph.notes["edge weights"] = _describe_weights(
        entries.weights, None if problem_kind == "mis" else 1.0
    )
    if problem_kind == "mis":
        return entries._replace(weights=np.ones(len(is_missing)))
    if is_missing.any() and not is_missing.all():
        example = raw_graph.describe_edge(entries.edge_indices[is_missing][0])
        raw_graph.warnings.append(_format_missing_weights_warning(is_missing, "edges", example))
    return entries._replace(weights=np.where(is_missing, 1.0, entries.weights))


def _merge_edge_entries(
    raw_graph: RawGraph, entries: _EdgeEntries, problem_kind: ProblemKind, vertex_count: int
) -> _EdgeEntries:
    """Return one entry per vertex pair, sorted, with first index ≤ second index.

    Parallel edges of a multigraph are summed, except for MIS. The entries (j, k) and (k, j) of a
    QUBO or Ising matrix are summed, unless the convention specifies `couplings`. All other
    duplicates must have equal weights. Couplings that count twice are doubled. Notes and warnings
    are added to `raw_graph`.
    """
    should_sum_parallel = raw_graph.is_multigraph and problem_kind != "mis"
    entries = _merge_duplicate_edges(
        raw_graph,
        entries,
        entries.first_indices * vertex_count + entries.second_indices,
        should_sum_parallel,
        "repeat",
    )
    low_indices, high_indices = np.sort([entries.first_indices, entries.second_indices], axis=0)
    directed_count = len(low_indices)
    entries = entries._replace(first_indices=low_indices, second_indices=high_indices)
    specified_couplings = raw_graph.convention.couplings
    should_sum_triangles = (
        raw_graph.is_matrix and problem_kind in QUADRATIC_KINDS and not specified_couplings
    )
    is_doubled = specified_couplings == "twice" or (should_sum_triangles and raw_graph.is_symmetric)
    if problem_kind in QUADRATIC_KINDS:
        value_description = "twice the value" if is_doubled else "the value"
        raw_graph.notes["couplings"] = f"w_jk is {value_description} that is listed for a pair"
    if is_doubled:
        entries = entries._replace(
            weights=entries.weights * np.where(low_indices == high_indices, 1, 2)
        )
    is_reverse_parallel = should_sum_parallel and not raw_graph.is_directed
    entries = _merge_duplicate_edges(
        raw_graph,
        entries,
        low_indices * vertex_count + high_indices,
        should_sum_triangles or is_reverse_parallel,
        "repeat" if is_reverse_parallel else "reverse",
    )
    bidirectional_count = directed_count - len(entries.first_indices)
    if should_sum_triangles and (
        bidirectional_count or (raw_graph.is_symmetric and (low_indices != high_indices).any())
    ):
        if bidirectional_count:
            raw_graph.notes["couplings"] = "w_jk is the sum of the entries (j, k) and (k, j)"
        if problem_kind == "ising" and not raw_graph.convention.variables:
            raw_graph.warnings.append(
                "Both triangles of the matrix are filled, so the coupling of a pair is "
                "J[j, k] + J[k, j]. Specify how often the cost counts each pair, with --couplings "
                "once or twice (couplings= in Python)."
            )
    elif bidirectional_count and not is_reverse_parallel and not specified_couplings:
        raw_graph.notes["directions"] = (
            f"{format_count(bidirectional_count, 'edge is', 'edges are')} listed in both "
            f"directions and {'counts' if bidirectional_count == 1 else 'count'} once"
        )
        if problem_kind in QUADRATIC_KINDS:
            raw_graph.warnings.append(
                f"{format_count(bidirectional_count, 'coupling is', 'couplings are')} listed in "
                "both directions, and counted once. "
                "If they are matrix entries to be summed, pass --couplings twice."
            )
    elif raw_graph.is_directed:
        raw_graph.notes["directions"] = "ignored"
    return entries


def _merge_duplicate_edges(
    raw_graph: RawGraph,
    entries: _EdgeEntries,
    keys: Ints,
    should_sum_weights: bool,
    duplicate_type: str,
) -> _EdgeEntries:
    """Merge the entries that have equal `keys`.

    Their weights are summed if `should_sum_weights`, and must otherwise be equal. `duplicate_type`
    is "repeat" for repeated or parallel edges, which can add a warning, or "reverse" for the two
    directions of one edge.
    """
    _, first_occurrences, group_indices = np.unique(keys, return_index=True, return_inverse=True)
    unique_entries = entries.select_entries(first_occurrences)
    duplicate_count = len(keys) - len(first_occurrences)
    if not duplicate_count:
        return unique_entries
    example = raw_graph.describe_edge(
        entries.edge_indices[first_occurrences[group_indices] != np.arange(len(keys))][0]
    )
    if should_sum_weights:
        if duplicate_type == "repeat":
            raw_graph.warnings.append(
                f"The weights of parallel edges are summed ({duplicate_count} in total; the first "
                f"is {example}). To apply another rule, merge them in the input."
            )
        return unique_entries._replace(
            weights=np.bincount(group_indices, entries.weights).astype(np.float64)
        )
    is_conflicting = ~np.isclose(
        entries.weights, unique_entries.weights[group_indices], rtol=1e-12, atol=0
    )
    if is_conflicting.any():
        duplicate_index = int(is_conflicting.argmax())
        original_index = first_occurrences[group_indices[duplicate_index]]
        raise InputError(
            f"The {raw_graph.describe_edge(entries.edge_indices[duplicate_index])} has weight "
            f"{entries.weights[duplicate_index]:.15g}, but the "
            f"{raw_graph.describe_edge(entries.edge_indices[original_index])} has weight "
            f"{entries.weights[original_index]:.15g}. Use one weight per vertex pair."
        )
    if duplicate_type == "repeat" and not raw_graph.is_multigraph:
        raw_graph.warnings.append(
            f"Duplicate edges count once ({duplicate_count} in total; the first is {example}). "
            "To sum their weights, list each edge once with the sum."
        )
    return unique_entries


def _format_missing_weights_warning(missing_mask: Flags, element_noun: str, example: str) -> str:
    return (
        f"{missing_mask.sum()} of {len(missing_mask)} {element_noun} have no weight and default to "
        f"1 (the first is {example}). Specify all weights."
    )


def _describe_weights(weights: Floats, default_weight: float | None) -> str:
    """Return the range of `weights` as text, such as "1 to 2". NaN marks a missing weight.

    The text starts with "none" if all weights are missing. `default_weight` is the value of a
    missing weight, or None if the problem kind ignores these weights.
    """
    present_weights = weights[~np.isnan(weights)]
    if not present_weights.size:
        return "none" if default_weight is None else f"none, so {default_weight:g} each"
    low, high = present_weights.min(), present_weights.max()
    weight_range = f"all {low:g}" if low == high else f"{low:g} to {high:g}"
    return (
        weight_range if default_weight is not None else f"{weight_range}, ignored in this problem"
    )


def build_problem_and_warn(raw_graph: RawGraph, problem_kind: ProblemKind) -> Problem:
    """Call `build_problem` for an in-memory source, and emit the collected warnings."""
    problem = build_problem(raw_graph, problem_kind)
    for message in raw_graph.warnings:
        emit_warning(message)
    return problem
