"""Layouts of lattice graphs realise every edge and non-edge, with or without coordinates."""

import networkx as nx
import numpy as np
import pytest
from scipy.spatial.distance import pdist, squareform

import rydctl
from rydctl.compiler.encoding.rigid import iter_lattice_layouts


def generate_diluted_lattice(seed, basis_vectors, radius, side_length=7):
    """Return the unit-disk graph of a random 80% of the sites of a lattice."""
    rng = np.random.default_rng(seed)
    cells = rng.permutation(np.indices((side_length, side_length)).reshape(2, -1).T)[
        : int(0.8 * side_length**2)
    ]
    points = dict(enumerate((cells @ np.array(basis_vectors)).tolist()))
    return nx.random_geometric_graph(len(points), radius, pos=points)


def compile_and_find_unrealized_pairs(graph):
    sequence = rydctl.compile_problem(graph, "mis", device="aquila", optimizer="none")
    layout = rydctl.assess_layout(sequence)
    return sequence, layout.broken_edges + layout.false_edges


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(
    ("basis_vectors", "radius"),
    [([[1, 0], [0, 1]], 1.5), ([[1, 0], [0.5, 0.75**0.5]], 1.1)],
    ids=["King's", "triangular"],
)
def test_layout_realizes_all_pairs_of_lattice_graph_without_coordinates(
    seed, basis_vectors, radius
):
    graph = nx.Graph(generate_diluted_lattice(seed, basis_vectors, radius).edges)
    assert compile_and_find_unrealized_pairs(graph)[1] == ()


def test_lattice_layout_realizes_disconnected_graph_within_bounded_extent():
    adjacency = nx.to_numpy_array(generate_diluted_lattice(1, np.eye(2), 1.1, side_length=8)) > 0
    adjacency = np.kron(np.eye(2), adjacency).astype(bool)
    adjacency = np.pad(adjacency, (0, 6))
    points = next(iter_lattice_layouts(adjacency, np.random.default_rng(0)))
    assert (squareform(pdist(points) < 1.1) == adjacency).all()
    assert pdist(points).min() >= 1
    assert np.ptp(points, axis=0).max() <= 18


@pytest.mark.parametrize("use_xy_attributes", [False, True])
def test_layout_scales_input_coordinates_uniformly(use_xy_attributes):
    graph = generate_diluted_lattice(5, np.eye(2), 1.5, side_length=11)
    points = [position for _, position in graph.nodes(data="pos")]
    for attributes in graph.nodes.values() if use_xy_attributes else ():
        attributes["x"], attributes["y"] = attributes.pop("pos")
    sequence, unrealized_pairs = compile_and_find_unrealized_pairs(graph)
    scales = pdist(sequence.positions_um) / pdist(points)
    assert unrealized_pairs == ()
    assert scales == pytest.approx(np.full_like(scales, scales[0]), rel=0.01)
