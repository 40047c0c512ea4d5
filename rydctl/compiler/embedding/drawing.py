"""Straight-line graph drawings with short edges, few crossings and no node of degree above 3."""

from dataclasses import dataclass
from typing import NamedTuple

import networkx as nx
import numpy as np

from rydctl.common.arrays import Flags, Floats, Ints
from rydctl.compiler.encoding.geometry import ComplexPoints
from rydctl.compiler.encoding.target import TargetHamiltonian

# Annealing sweeps over all nodes; trades the quality of a drawing against run time.
_ANNEALING_SWEEP_COUNT = 36
# Candidate positions evaluated in each update of a node.
_CANDIDATE_POSITION_COUNT = 40
# Cost of one crossing. Costs and distances are in lengths of the shortest link, about three atoms.
_CROSSING_COST = 4.0
# Distance, in link lengths, below which a node is penalised for being near another link.
_MIN_CLEARANCE = 0.75
# Cost per squared violation of a minimum distance.
_PROXIMITY_WEIGHT = 14.0
# Cost per squared distance from the centroid; keeps disconnected components together.
_CENTERING_WEIGHT = 0.01
# Initial temperature of the geometric annealing schedule, in cost units.
_MAX_TEMPERATURE = 1.5
# Final temperature, in cost units; low enough that the last sweeps are nearly greedy.
_MIN_TEMPERATURE = 0.02


class Link(NamedTuple):
    """A connection between the nodes `first` and `second` of a drawing.

    Attributes:
        coupling: the coupling of the edge, or 0 if the link joins two copies of one vertex.
        max_violation_gain: the largest energy decrease from violating the link, in the unit of
            `coupling`.
    """

    first: int
    second: int
    coupling: float
    max_violation_gain: float


@dataclass(frozen=True, eq=False)
class Drawing:
    """Node positions and links. The first nodes are the vertices, and the others are their copies.

    `node_vertices` holds the vertex index of each node.
    """

    points: ComplexPoints
    node_vertices: list[int]
    links: list[Link]
    cost: float

    def find_crossings(self) -> list[tuple[int, int, complex]]:
        """Return the two link indices and the intersection point of each crossing."""
        starts, stops = self.points[_get_link_endpoints(self.links).T]
        crossings = []
        intersects = _compute_intersection_mask(starts[:, None], stops[:, None], starts, stops)
        for j, k in np.argwhere(np.triu(intersects)).tolist():
            first_direction, second_direction = stops[j] - starts[j], stops[k] - starts[k]
            fraction = _compute_cross_product(
                starts[k] - starts[j], second_direction
            ) / _compute_cross_product(first_direction, second_direction)
            crossings.append((j, k, complex(starts[j] + fraction * first_direction)))
        return crossings


def draw_graph(target: TargetHamiltonian, rng: np.random.Generator) -> Drawing:
    """Return one random drawing, optimised by simulated annealing of the node positions."""
    edges = np.argwhere(np.triu(target.couplings)).tolist()
    links = [Link(j, k, target.couplings[j, k], abs(target.couplings[j, k])) for j, k in edges]
    graph = nx.empty_graph(target.atom_count)
    graph.add_edges_from(edges)
    spring_positions = nx.spring_layout(
        graph, seed=int(rng.integers(2**31)), scale=0.6 * target.atom_count**0.5
    )
    points = np.array([complex(*spring_positions[vertex]) for vertex in graph])
    points, cost = _anneal_node_positions(points, _get_link_endpoints(links), _MAX_TEMPERATURE, rng)
    node_vertices = list(range(target.atom_count))
    for hub in (vertex for vertex in graph if graph.degree(vertex) > 3):
        points = _split_hub(hub, points, node_vertices, links, target)
    if len(node_vertices) > target.atom_count:
        points, cost = _anneal_node_positions(
            points, _get_link_endpoints(links), _MAX_TEMPERATURE / 3, rng
        )
    return Drawing(points, node_vertices, links, cost)


def _split_hub(
    hub: int,
    points: ComplexPoints,
    node_vertices: list[int],
    links: list[Link],
    target: TargetHamiltonian,
) -> ComplexPoints:
    """Replace the high-degree vertex `hub` by a path of copies, and return the extended `points`.

    Its links are distributed along the path in angular order. `node_vertices` and `links` are
    modified in place.
    """

    def compute_direction(index: int) -> complex:
        return complex(points[links[index].first + links[index].second - hub] - points[hub])

    incident_link_indices = sorted(
        (i for i, link in enumerate(links) if hub in link[:2]),
        key=lambda i: np.angle(compute_direction(i)),
    )
    link_groups = [
        incident_link_indices[:2],
        *([index] for index in incident_link_indices[2:-2]),
        incident_link_indices[-2:],
    ]
    group_gains = [
        sum(links[index].max_violation_gain for index in link_group) for link_group in link_groups
    ]
    middle_index = len(link_groups) // 2
    nodes = []
    copy_points = []
    for group_index, link_group in enumerate(link_groups):
        nodes.append(hub if group_index == middle_index else len(node_vertices))
        if group_index != middle_index:
            node_vertices.append(hub)
            copy_points.append(
                points[hub] + 0.3 * np.mean([compute_direction(index) for index in link_group])
            )
    for node, link_group in zip(nodes, link_groups, strict=True):
        for index in link_group:
            links[index] = links[index]._replace(first=node, second=sum(links[index][:2]) - hub)
    for group_index in range(1, len(nodes)):
        max_violation_gain = sum(
            group_gains[:group_index] if group_index <= middle_index else group_gains[group_index:]
        )
        # An independent set gains at most the hub's weight if two copies disagree.
        max_violation_gain = (
            2 * max(float(target.detunings[hub]), 0.25)
            if target.is_blockade
            else max_violation_gain
        )
        links.append(Link(nodes[group_index - 1], nodes[group_index], 0.0, max_violation_gain))
    return np.append(points, copy_points)


def _get_link_endpoints(links: list[Link]) -> Ints:
    """Return the node indices of the links, with shape (links, 2)."""
    return np.array([link[:2] for link in links], dtype=np.int64).reshape(-1, 2)


def _anneal_node_positions(
    points: ComplexPoints, endpoints: Ints, initial_temperature: float, rng: np.random.Generator
) -> tuple[ComplexPoints, float]:
    """Return the centred node positions after heat-bath annealing, and their total cost.

    `endpoints` holds the node indices of the links, with shape (links, 2).
    """
    points = points.copy()
    costs = np.zeros(len(points))
    for temperature in np.geomspace(initial_temperature, _MIN_TEMPERATURE, _ANNEALING_SWEEP_COUNT):
        for node in rng.permutation(len(points)):
            displacements = np.geomspace(
                0.05, len(points) ** 0.5, _CANDIDATE_POSITION_COUNT
            ) * np.exp(7j * rng.random(_CANDIDATE_POSITION_COUNT))
            candidate_points = points[node] + np.append(0, displacements)
            candidate_costs = _compute_node_costs(node, candidate_points, points, endpoints)
            selected_index = (
                candidate_costs - temperature * rng.gumbel(size=len(candidate_costs))
            ).argmin()
            points[node], costs[node] = (
                candidate_points[selected_index],
                candidate_costs[selected_index],
            )
    return points - points.mean(), float(costs.sum())


def _compute_node_costs(
    node: int, candidate_points: ComplexPoints, points: ComplexPoints, endpoints: Ints
) -> Floats:
    """Return the cost of `node` and its links at each of `candidate_points`."""
    is_incident = (endpoints == node).any(axis=1)
    neighbors = endpoints[is_incident].sum(axis=1) - node
    starts, stops = points[endpoints[~is_incident].T]
    link_starts, link_stops = candidate_points[:, None, None], points[neighbors][:, None]
    other_nodes = np.delete(np.arange(len(points)), node)
    crossing_counts = _compute_intersection_mask(link_starts, link_stops, starts, stops).sum(
        axis=(1, 2)
    )
    lengths = np.maximum(np.abs(candidate_points[:, None] - points[neighbors]), 1.0).sum(axis=1)
    clearance_penalties = _compute_proximity_penalty(
        _compute_distance_to_segment(points[other_nodes], link_starts, link_stops), _MIN_CLEARANCE
    )
    clearance_penalties[:, other_nodes == neighbors[:, None]] = 0.0
    proximity_penalties = (
        clearance_penalties.sum(axis=(1, 2))
        + _compute_proximity_penalty(
            _compute_distance_to_segment(candidate_points[:, None], starts, stops), _MIN_CLEARANCE
        ).sum(axis=1)
        + _compute_proximity_penalty(
            np.abs(candidate_points[:, None] - points[other_nodes]), 1.0
        ).sum(axis=1)
    )
    centering_costs = _CENTERING_WEIGHT * np.abs(candidate_points - points.mean()) ** 2
    return np.asarray(
        lengths
        + _CROSSING_COST * crossing_counts
        + _PROXIMITY_WEIGHT * proximity_penalties
        + centering_costs
    )


def _compute_proximity_penalty(distances: Floats, min_distance: float) -> Floats:
    return np.maximum(min_distance - distances, 0.0) ** 2


def _compute_cross_product(first: ComplexPoints, second: ComplexPoints) -> Floats:
    return np.asarray((np.conj(first) * second).imag)


def _compute_intersection_mask(
    first_start: ComplexPoints,
    first_end: ComplexPoints,
    second_start: ComplexPoints,
    second_end: ComplexPoints,
) -> Flags:
    """Return whether the two segments intersect at an interior point of both, elementwise."""
    first_separates_second = (
        _compute_cross_product(first_end - first_start, second_start - first_start)
        * _compute_cross_product(first_end - first_start, second_end - first_start)
        < -1e-12
    )
    return np.asarray(
        first_separates_second
        & (
            _compute_cross_product(second_end - second_start, first_start - second_start)
            * _compute_cross_product(second_end - second_start, first_end - second_start)
            < -1e-12
        )
    )


def _compute_distance_to_segment(
    point: ComplexPoints, segment_start: ComplexPoints, segment_end: ComplexPoints
) -> Floats:
    direction = segment_end - segment_start + 1e-12
    return np.asarray(
        np.abs(
            point
            - segment_start
            - ((point - segment_start) / direction).real.clip(0, 1) * direction
        )
    )
