import networkx as nx
import numpy as np
from hypothesis import given
from hypothesis import strategies as st

import rydctl
from rydctl.problems.postprocessing import generate_greedy_solutions, repair_samples


def generate_random_case(seed, kind):
    graph, rng = nx.gnp_random_graph(12, 0.3, seed=seed), np.random.default_rng(seed)
    for attributes in (*graph.nodes.values(), *graph.edges.values()):
        attributes["weight"] = rng.uniform(0.2, 2)
    problem = rydctl.problem_from_graph(graph, kind)
    return graph, problem, rng.integers(2, size=(10, 12), dtype=np.uint8), rng


@given(st.integers(0, 10_000))
def test_repaired_and_greedy_sets_are_independent_and_locally_optimal(seed):
    graph, problem, bits, rng = generate_random_case(seed, "mis")
    weights = graph.nodes(data="weight")
    for row in (*repair_samples(problem, bits, rng), *generate_greedy_solutions(problem, 2, rng)):
        assert not any(row[u] and row[v] for u, v in graph.edges)
        for vertex in np.flatnonzero(row == 0):
            assert weights[vertex] <= sum(weights[k] * row[k] for k in graph[vertex]) + 1e-9


@given(st.integers(0, 10_000))
def test_repair_samples_returns_local_optimum_without_decreasing_cut_weight(seed):
    graph, problem, bits, rng = generate_random_case(seed, "maxcut")

    def compute_cut_weight(row):
        return nx.cut_size(graph, np.flatnonzero(row).tolist(), weight="weight")

    for original_row, row in zip(bits, repair_samples(problem, bits, rng), strict=True):
        assert compute_cut_weight(row) + 1e-9 >= max(
            compute_cut_weight(original_row),
            *map(compute_cut_weight, row ^ np.eye(12, dtype=np.uint8)),
        )


def test_repaired_and_greedy_sets_equal_leaves_of_star_graph():
    star_problem, rng = rydctl.problem_from_graph(nx.star_graph(4), "mis"), np.random.default_rng(0)
    assert repair_samples(star_problem, np.ones((1, 5), np.uint8), rng).tolist() == [
        [0, 1, 1, 1, 1]
    ]
    assert generate_greedy_solutions(star_problem, 1, rng).tolist() == [[0, 1, 1, 1, 1]]
