import itertools

import networkx as nx
import pytest
from hypothesis import given
from hypothesis import strategies as st

from rydctl.common.errors import InputError
from rydctl.problems.generator import generate_graph_with_positions, join_graphs, random_graph


@given(st.integers(1, 20), st.sampled_from(["edges", None]), st.integers(3, 5), st.integers(0, 999))
def test_generated_graph_is_connected_degree_bounded_and_matches_interactions(
    vertex_count, weights, max_degree, seed
):
    graph, positions = generate_graph_with_positions(vertex_count, weights, max_degree, 1.4, seed)
    assert list(graph) == list(range(vertex_count))
    assert nx.is_connected(graph)
    assert max(degree for _, degree in graph.degree) <= max_degree
    for j, k in itertools.combinations(graph, 2):
        interaction = abs(positions[j] - positions[k]) ** -6
        if graph.has_edge(j, k):
            assert interaction == pytest.approx(graph[j][k].get("weight", 1), abs=0.0051)
        else:
            assert interaction < 0.44


def test_random_graph_is_deterministic_for_fixed_seed():
    graph, same_seed_graph, other_seed_graph = (
        random_graph(12, weights="edges", seed=seed) for seed in (3, 3, 4)
    )
    assert nx.utils.graphs_equal(graph, same_seed_graph)
    assert not nx.utils.graphs_equal(graph, other_seed_graph)


def test_random_graph_sets_only_requested_weight_attributes():
    graph = random_graph(15, weights="vertices", seed=0)
    assert all(
        set(attributes) == {"weight"} and 1 <= attributes["weight"] <= 2
        for _, attributes in graph.nodes.data()
    )
    assert not any(attributes for *_, attributes in graph.edges.data())


@pytest.mark.parametrize("density", [1.0, 1.4, 1.6])
def test_random_graph_has_requested_edge_density(density):
    graph = random_graph(60, edges_per_vertex=density, seed=1)
    assert graph.number_of_edges() == pytest.approx(60 * density, abs=3)


def test_join_graphs_adds_one_vertex_between_peripheral_vertices():
    star, path = nx.star_graph(3), nx.path_graph("xyz")
    nx.set_edge_attributes(star, 1.5, "weight")
    joined = join_graphs(star, path, weight=1.2)
    assert dict(joined[7]) == {1: {"weight": 1.2}, 4: {"weight": 1.2}}
    assert (len(joined), joined.number_of_edges()) == (8, 7)
    assert joined[0][2]["weight"] == 1.5
    assert joined.nodes[7] == {}


@pytest.mark.parametrize(
    "options",
    [{"vertices": 0}, {"max_degree": 6}, {"weights": True}, {"edges_per_vertex": 3}, {"seed": -1}],
)
def test_random_graph_error_names_invalid_option(options):
    with pytest.raises(InputError, match=next(iter(options))):
        random_graph(**{"vertices": 5} | options)
