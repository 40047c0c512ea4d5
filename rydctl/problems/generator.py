"""Seeded random graphs that a 2D atom layout can encode."""

import math
from typing import Literal

import networkx as nx
import numpy as np

from rydctl.common.arguments import check_count
from rydctl.common.errors import InputError

# Lengths are in units of an edge of weight 1; an edge of weight w has length w^(-1/6).
_MIN_NON_EDGE_LENGTH = 1.15  # Just below the leaf spacing of a degree-5 star, 1.18.
# Six neighbours at unit distance would be at most 1 apart, below `_MIN_NON_EDGE_LENGTH`.
_MAX_VERTEX_DEGREE = 5
# Random placements tried for a vertex with two edges, before falling back to a leaf.
_MAX_TWO_EDGE_ATTEMPTS = 200
# Random placements tried for a leaf, before generation fails.
_MAX_LEAF_ATTEMPTS = 100_000


def random_graph(
    vertices: int,
    *,
    weights: Literal["edges", "vertices"] | None = None,
    max_degree: int = _MAX_VERTEX_DEGREE,
    edges_per_vertex: float = 1.4,
    seed: int | None = None,
) -> nx.Graph:
    """Generate a connected random graph that has a 2D layout.

    The graph is constructed geometrically, so a layout exists with every edge at its target length
    and all other pairs further apart. The coordinates are not returned. Whether the ground state of
    a layout encodes an optimal solution (`faithful`) must still be checked.

    Args:
        vertices: the number of vertices.
        weights: assigns weights between 1 and 2 to the "edges" (for Max-Cut) or the "vertices" (for
            MIS). By default the graph is unweighted.
        max_degree: the maximum vertex degree: 3, 4 or the default of 5.
        edges_per_vertex: the target ratio of edges to vertices, in (0, 2], by default 1.4. It is
            approximated as closely as the geometry allows.
        seed: the random seed. By default each call returns a different graph.

    Returns:
        A networkx graph with the vertices 0 to `vertices` − 1.

    Raises:
        InputError: if an argument is out of range, or no position is found for a further vertex.

    Example:
        >>> import rydctl
        >>> len(rydctl.random_graph(8, weights="edges", seed=1))
        8
    """
    return generate_graph_with_positions(vertices, weights, max_degree, edges_per_vertex, seed)[0]


def generate_graph_with_positions(
    vertex_count: int,
    weighted_elements: str | None,
    max_degree: int,
    edges_per_vertex: float,
    seed: int | None,
) -> tuple[nx.Graph, list[complex]]:
    """Return the graph of `random_graph`, and each vertex's position as x + iy.

    An edge of weight 1 has length 1. `weighted_elements` is "edges", "vertices" or None, like the
    `weights` argument of `random_graph`.
    """
    check_count("vertices", 0 if vertex_count is None else vertex_count)
    check_count("seed", seed, 0)
    if weighted_elements not in ("edges", "vertices", None):
        raise InputError(f"weights is {weighted_elements!r}. Choose 'edges', 'vertices' or None.")
    if max_degree not in range(3, _MAX_VERTEX_DEGREE + 1):
        raise InputError(
            f"max_degree is {max_degree!r}. Choose 3, 4 or {_MAX_VERTEX_DEGREE}: "
            "a 2D layout cannot keep more neighbours far enough apart."
        )
    if not 0 < edges_per_vertex <= 2:
        raise InputError(f"edges_per_vertex is {edges_per_vertex}. Choose a value in (0, 2].")
    rng = np.random.default_rng(seed)
    builder = _GeometricGraphBuilder(rng, max_degree, max_weight=2.0 if weighted_elements else 1.0)
    while len(builder.points) < vertex_count:
        remaining_edge_count = edges_per_vertex * vertex_count - builder.graph.number_of_edges()
        should_add_two_edges = (
            rng.random() < remaining_edge_count / (vertex_count - len(builder.points)) - 1
        )
        if not should_add_two_edges or not any(
            builder.try_add_two_edge_vertex() for _ in range(_MAX_TWO_EDGE_ATTEMPTS)
        ):
            builder.add_leaf()

    # Shuffle the labels, because the insertion order would reveal the geometry.
    labels = rng.permutation(vertex_count).tolist()
    graph: nx.Graph = nx.empty_graph(vertex_count)
    for j, k, weight in sorted(
        (*sorted((labels[a], labels[b])), w) for a, b, w in builder.graph.edges(data="weight")
    ):
        graph.add_edge(j, k, **({"weight": weight} if weighted_elements == "edges" else {}))
    if weighted_elements == "vertices":
        nx.set_node_attributes(graph, {j: builder.sample_weight() for j in graph}, "weight")
    return graph, [builder.points[j] for j in np.argsort(labels)]


def join_graphs(first: nx.Graph, second: nx.Graph, *, weight: float = 1.0) -> nx.Graph:
    """Join two graphs through a new vertex, linked to a peripheral minimum-degree vertex of each.

    Args:
        first: a networkx graph, whose vertices are relabelled 0, 1, ...
        second: a networkx graph, whose vertices are numbered next. The new vertex is last.
        weight: the weight of the new edges if the edges are weighted, and of the new vertex if the
            vertices are. The default is 1.

    Returns:
        A new networkx graph, without coordinates.

    Raises:
        InputError: if either graph is empty.

    Example:
        >>> import networkx as nx, rydctl
        >>> len(rydctl.join_graphs(nx.path_graph(3), nx.cycle_graph(4)))
        8
    """
    if not len(first) or not len(second):
        raise InputError(
            f"Cannot join graphs with {len(first)} and {len(second)} vertices. "
            "Each graph needs at least one vertex."
        )
    joined_graph: nx.Graph = nx.disjoint_union(first, second)
    link_vertex = len(joined_graph)
    # Remove the coordinates, because the two graphs have unrelated origins.
    for _, attributes in joined_graph.nodes(data=True):
        for key in ("pos", "x", "y", "z"):
            attributes.pop(key, None)
    closeness = nx.closeness_centrality(joined_graph)
    endpoints = [
        min(vertex_range, key=lambda j: (joined_graph.degree[j], closeness[j]))
        for vertex_range in (range(len(first)), range(len(first), link_vertex))
    ]
    edge_attributes = {"weight": weight} if nx.get_edge_attributes(joined_graph, "weight") else {}
    vertex_attributes = {"weight": weight} if nx.get_node_attributes(joined_graph, "weight") else {}
    joined_graph.add_node(link_vertex, **vertex_attributes)
    joined_graph.add_edges_from((endpoint, link_vertex, edge_attributes) for endpoint in endpoints)
    return joined_graph


class _GeometricGraphBuilder:
    """Incrementally builds a graph of points in the complex plane, connecting nearby pairs."""

    def __init__(self, rng: np.random.Generator, max_degree: int, max_weight: float) -> None:
        self.rng = rng
        self.max_degree = max_degree
        self.max_weight = max_weight
        self.points = [0j]
        self.graph: nx.Graph = nx.empty_graph(1)

    def sample_weight(self) -> float:
        return round(self.rng.uniform(1.0, self.max_weight), 2)

    def add_leaf(self) -> None:
        """Add a vertex at one edge length from a random vertex, or raise `InputError`."""
        for _ in range(_MAX_LEAF_ATTEMPTS):
            direction = np.exp(2j * math.pi * self.rng.random())
            if self._try_add_vertex(
                self._sample_existing_point() + self._sample_edge_length() * direction
            ):
                return
        raise InputError(
            f"No valid position for vertex {len(self.points) + 1} was found in "
            f"{_MAX_LEAF_ATTEMPTS:,} attempts. Use another seed or a larger max_degree."
        )

    def try_add_two_edge_vertex(self) -> bool:
        """Try one random position adjacent to two vertices; return whether a vertex was added."""
        anchor = self._sample_existing_point()
        nearby_points = [point for point in self.points if 0 < abs(point - anchor) < 2]
        if not nearby_points:
            return False
        displacement = nearby_points[self.rng.integers(len(nearby_points))] - anchor
        first_length, second_length = self._sample_edge_length(), self._sample_edge_length()
        parallel_offset = (first_length**2 - second_length**2 + abs(displacement) ** 2) / (
            2 * abs(displacement)
        )
        if abs(parallel_offset) >= first_length:
            return False
        normal_offset = math.sqrt(first_length**2 - parallel_offset**2) * self.rng.choice([-1, 1])
        return self._try_add_vertex(
            anchor + complex(parallel_offset, normal_offset) * displacement / abs(displacement)
        )

    def _sample_edge_length(self) -> float:
        return float(self.sample_weight() ** (-1 / 6))

    def _sample_existing_point(self) -> complex:
        return self.points[self.rng.integers(len(self.points))]

    def _try_add_vertex(self, point: complex) -> bool:
        """Add a vertex at `point`, with an edge to each nearby vertex, and return True.

        Add nothing and return False if a degree or an edge weight would be out of range.
        """
        distances = np.abs(np.array(self.points) - point)
        neighbor_indices = np.flatnonzero(distances < _MIN_NON_EDGE_LENGTH).tolist()
        weights = np.round(np.maximum(distances[neighbor_indices], 0.5) ** -6.0, 2).tolist()
        if (
            len(neighbor_indices) > self.max_degree
            or any(self.graph.degree[j] == self.max_degree for j in neighbor_indices)
            or not all(1.0 <= weight <= self.max_weight for weight in weights)
        ):
            return False
        new_index = len(self.points)
        self.graph.add_weighted_edges_from(
            (j, new_index, w) for j, w in zip(neighbor_indices, weights, strict=True)
        )
        self.points.append(complex(point))
        return True
