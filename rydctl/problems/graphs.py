"""Conversion of networkx graphs and dimod models to problems."""

from typing import TYPE_CHECKING, Any

import numpy as np

from rydctl.common.display import format_count
from rydctl.common.errors import InputError
from rydctl.common.messages import format_excerpt
from rydctl.problems.attributed_graph import AttributedGraph, fill_raw_graph
from rydctl.problems.cost_convention import CostConvention
from rydctl.problems.problem import Problem, ProblemKind
from rydctl.problems.raw_graph import RawGraph, build_problem_and_warn, check_graph_size
from rydctl.problems.reading.source import WEIGHT_NOTE_KEY, ReaderInput

if TYPE_CHECKING:
    import networkx as nx


def problem_from_graph(
    graph: "nx.Graph",  # noqa: UP037
    kind: ProblemKind,
    *,
    weight: str | None = "weight",
) -> Problem:
    """Build a problem from any networkx graph, with the same rules as for a graph file.

    Args:
        graph: its labels are converted to text, and integer labels are sorted by value. If every
            vertex has a `pos`, or an `x` and a `y`, in any unit, these coordinates initialise the
            layout. A graph from `dimod.to_networkx_graph` keeps its biases, offset and vartype.
        kind: "maxcut", "mis", "qubo" or "ising".
        weight: the name of the vertex and edge weight attribute, by default "weight". None ignores
            all weights.

    Returns:
        The `Problem`.

    Raises:
        InputError: if the graph is empty, a weight is not a finite number, two labels are equal as
            text, or no vertex or edge has the attribute `weight`.

    Example:
        >>> import networkx as nx, rydctl
        >>> roads = nx.Graph([("a", "b", {"km": 7})])
        >>> rydctl.problem_from_graph(roads, "maxcut", weight="km").edges
        ((0, 1, 7.0),)
    """
    import networkx as nx

    if is_dimod_model(graph):
        return build_problem_and_warn(convert_dimod_model(graph), kind)
    if not isinstance(graph, nx.Graph):
        raise InputError(
            f"Expected a networkx graph or a Problem, not {type(graph).__name__}. Read a file "
            "with rydctl.read_problem, or convert a matrix with rydctl.problem_from_matrix."
        )
    weight_name = None if weight in (None, "weight") else str(weight)
    source = ReaderInput("", kind, weight_name=weight_name)
    raw_graph = fill_raw_graph(
        RawGraph(), to_attributed_graph(graph), source, is_weighted=weight is not None
    )
    if weight_name is not None and WEIGHT_NOTE_KEY not in raw_graph.notes:
        raise InputError(
            f"No vertex or edge has an attribute {format_excerpt(weight)}. "
            "Check the name, or pass weight=None for an unweighted problem."
        )
    return build_problem_and_warn(raw_graph, kind)


def to_problem(source: Problem | nx.Graph, problem_kind: ProblemKind | None) -> Problem:
    """Convert a `Problem`, dimod model or graph to a `Problem`.

    A graph requires `problem_kind`. For a dimod model, it defaults to "ising" for spin variables
    and to "qubo" for binary ones. For a `Problem`, it must be None or equal to the problem's kind.
    """
    if isinstance(source, Problem):
        if problem_kind not in (None, source.kind):
            raise InputError(
                f"kind is {problem_kind}, but the problem's kind is {source.kind}. Omit kind."
            )
        return source
    if problem_kind is None and is_dimod_model(source):
        raw_graph = convert_dimod_model(source)
        return build_problem_and_warn(
            raw_graph, "ising" if raw_graph.convention.variables == "ising" else "qubo"
        )
    if problem_kind is None:
        raise InputError(
            "A graph requires a problem kind. Pass 'maxcut', 'mis', 'qubo' or 'ising' as `kind`."
        )
    return problem_from_graph(source, problem_kind)


def to_attributed_graph(graph: nx.Graph) -> AttributedGraph:
    """Convert a networkx graph to an `AttributedGraph` with text labels."""
    check_graph_size(vertex_count=len(graph), edge_count=graph.number_of_edges())
    labels = {node: format_vertex_label(node) for node in graph}
    # dimod stores these two as attributes of the object, not in `graph.graph`.
    dimod_attributes = {
        key: getattr(graph, key) for key in ("offset", "vartype") if hasattr(graph, key)
    }
    return AttributedGraph(
        [(labels[node], attributes, 0) for node, attributes in graph.nodes(data=True)],
        [(labels[a], labels[b], attributes, 0) for a, b, attributes in graph.edges(data=True)],
        graph.is_directed(),
        graph.is_multigraph(),
        graph.graph | dimod_attributes,
    )


def is_dimod_model(source: object) -> bool:
    """Return whether `source` is a dimod quadratic model, without importing dimod."""
    return hasattr(source, "variables") and hasattr(source, "vartype")


def convert_dimod_model(model: Any) -> RawGraph:
    """Convert a dimod BQM, QM or CQM to a `RawGraph`.

    Raise `InputError` if it has constraints, or its variables are not all spins or all binary.
    """
    if constraints := list(getattr(model, "constraints", ())):
        raise InputError(
            f"The model has {format_count(len(constraints), 'constraint')}, such as "
            f"{format_excerpt(constraints[0])}, but a QUBO is unconstrained. "
            "Convert them to penalties first, for example with dimod.cqm_to_bqm."
        )
    objective = getattr(model, "objective", model)
    check_graph_size(vertex_count=len(model.variables), edge_count=objective.num_interactions)
    labels = {variable: format_vertex_label(variable) for variable in model.variables}
    problem_kinds = {_infer_variable_problem_kind(model, variable) for variable in labels} or {
        "qubo"
    }
    if len(problem_kinds) > 1:
        example_by_kind = {
            _infer_variable_problem_kind(model, variable): format_excerpt(variable)
            for variable in labels
        }
        raise InputError(
            f"The model mixes spin and binary variables, such as {example_by_kind['ising']} and "
            f"{example_by_kind['qubo']}. Convert them to one vartype."
        )
    raw_graph = RawGraph(
        convention=CostConvention(offset=float(objective.offset), variables=problem_kinds.pop())
    )
    linear = dict(objective.linear)
    for variable, label in labels.items():
        raw_graph.add_vertex(label, linear.get(variable, 0.0))
    for first_variable, second_variable, bias in objective.iter_quadratic():
        raw_graph.add_edge(labels[first_variable], labels[second_variable], bias)
    return raw_graph


def _infer_variable_problem_kind(model: Any, variable: object) -> str:
    """Return "ising" for a spin variable and "qubo" for a binary one; reject any other."""
    if not hasattr(model, "lower_bound"):
        return "ising" if model.vartype.name == "SPIN" else "qubo"
    vartype = model.vartype(variable).name
    bounds = model.lower_bound(variable), model.upper_bound(variable)
    if vartype == "SPIN":
        return "ising"
    if vartype == "REAL" or bounds != (0, 1):
        raise InputError(
            f"The variable {format_excerpt(variable)} is {vartype.lower()}, with bounds "
            f"{bounds[0]:g} to {bounds[1]:g}. An atom encodes one bit: make every variable binary."
        )
    return "qubo"


def format_vertex_label(node: object) -> str:
    """Return the text label of `node`. NumPy scalars format like Python's, and 2.0 becomes "2".

    NaN raises `InputError`.
    """
    return str(_normalize_node(node))


def _normalize_node(node: object) -> object:
    """Recursively convert lists to tuples, NumPy scalars to Python's and integral floats to int."""
    if isinstance(node, tuple | list):
        return tuple(map(_normalize_node, node))
    if isinstance(node, np.generic):
        node = node.item()
    if isinstance(node, float) and node != node:
        raise InputError(
            "A vertex label is NaN, possibly from an empty table cell. Label or remove the vertex."
        )
    return int(node) if isinstance(node, float) and node.is_integer() else node
