"""Problems from networkx graphs, matrices and dictionaries."""

from fractions import Fraction

import networkx as nx
import numpy as np
import pytest
from scipy import sparse

from rydctl import InputError, RydctlWarning, problem_from_graph, problem_from_matrix

BITS = np.indices((2, 2, 2)).reshape(3, -1).T
Q = np.array([[1.0, -2.0, 0.0], [0.5, -3.0, 4.0], [7.0, 0.0, 0.25]])


def build_weighted_graph(edges, graph_class=nx.Graph):
    graph = graph_class()
    graph.add_weighted_edges_from(edges)
    return graph


def test_problem_from_graph_accepts_numpy_labels_and_weights():
    graph = build_weighted_graph(
        [(np.int64(10), np.float64(2), np.float32(0.5)), (2, 1, Fraction(1, 4))]
    )
    problem = problem_from_graph(graph, "maxcut")
    assert problem.labels == ("1", "2", "10")
    assert problem.edges == ((0, 1, 0.25), (1, 2, 0.5))
    assert problem_from_graph(nx.empty_graph([(np.int64(0), 1)]), "mis").labels == ("(0, 1)",)


def test_problem_from_graph_merges_antiparallel_arcs_into_one_edge():
    graph = build_weighted_graph([(0, 1, 2), (1, 0, 2), (2, 1, 3)], nx.DiGraph)
    assert problem_from_graph(graph, "maxcut").edges == ((0, 1, 2), (1, 2, 3))


def test_parallel_edge_weights_are_summed_except_for_mis():
    graph = build_weighted_graph([(0, 1, 2), (1, 0, 3)], nx.MultiGraph)
    with pytest.warns(RydctlWarning, match="parallel edges.*'0'–'1'"):
        assert problem_from_graph(graph, "maxcut").edges == ((0, 1, 5),)
    assert problem_from_graph(graph, "mis").edges == ((0, 1, 1),)


def test_self_loop_is_linear_term_in_qubo_and_ignored_in_maxcut():
    graph = build_weighted_graph([(0, 0, 2), (0, 1, 3)])
    graph.nodes[0]["weight"] = 0.5
    assert problem_from_graph(graph, "qubo").vertex_weights == (2.5, 0)
    with pytest.warns(RydctlWarning, match="Self-loops.*'0'–'0'"):
        assert problem_from_graph(graph, "maxcut").edges == ((0, 1, 3),)


def test_problem_from_graph_weight_parameter_selects_edge_attribute():
    graph = nx.Graph([(0, 1, {"weight": 2, "cost": 5}), (1, 2, {"weight": 3})])
    assert problem_from_graph(graph, "maxcut", weight=None).edges == ((0, 1, 1), (1, 2, 1))
    with pytest.warns(RydctlWarning, match="1 of 2 edges have no weight"):
        assert problem_from_graph(graph, "maxcut", weight="cost").edges == ((0, 1, 5), (1, 2, 1))
    with pytest.raises(InputError, match="attribute 'price'"):
        problem_from_graph(graph, "maxcut", weight="price")


@pytest.mark.parametrize(
    ("graph", "message"),
    [
        (nx.Graph(), "no vertices"),
        (nx.Graph([(1, "1")]), "Duplicate.*'1'"),
        (nx.Graph([(1, float("nan"))]), "label is NaN"),
        (build_weighted_graph([(0, 1, np.nan)]), "edge '0'–'1': nan"),
        (build_weighted_graph([(0, 1, 1j)]), "edge '0'–'1': 1j"),
        (build_weighted_graph([(0, 1, 10**400)]), "edge '0'–'1': .*200 bits"),
        (
            build_weighted_graph([(0, 1, 2), (1, 0, 3)], nx.DiGraph),
            "'1'–'0' has weight 3.*'0'–'1' has weight 2",
        ),
        ("graph.csv", "read_problem"),
    ],
)
def test_problem_from_graph_rejects_invalid_graph(graph, message):
    with pytest.raises(InputError, match=message):
        problem_from_graph(graph, "maxcut")


@pytest.mark.parametrize(
    "convert_matrix",
    [np.asarray, np.ndarray.tolist, sparse.csr_array, lambda q: dict(np.ndenumerate(q))],
)
def test_qubo_cost_equals_quadratic_form(convert_matrix):
    problem = problem_from_matrix(convert_matrix(Q), linear=[1, 0, -1], offset=2)
    expected = np.einsum("sj,jk,sk->s", BITS, Q, BITS) + BITS @ [1, 0, -1] + 2
    assert problem.cost_table() == pytest.approx(expected)


def test_ising_cost_counts_each_matrix_entry():
    couplings, fields, spins = np.triu(Q, 1), np.array([0.5, -1, 2]), 2 * BITS - 1
    coupling_energies = np.einsum("sj,jk,sk->s", spins, couplings, spins)
    problem = problem_from_matrix(couplings, "ising", linear=fields)
    assert problem.cost_table() == pytest.approx(coupling_energies + spins @ fields)
    with pytest.warns(RydctlWarning, match="Both triangles"):
        symmetric_problem = problem_from_matrix(couplings + couplings.T, "ising")
    assert symmetric_problem.cost_table() == pytest.approx(2 * coupling_energies)


def test_problem_from_matrix_counts_each_adjacency_matrix_edge_once():
    problem = problem_from_matrix([[0, 2], [2, 0]], "maxcut", labels="ba")
    assert (problem.labels, problem.edges) == (("b", "a"), ((0, 1, 2),))


def test_problem_from_matrix_matches_data_frame_row_and_column_labels_as_strings():
    class FakeDataFrame(list):
        index = (2, 1)
        columns = ("1", "2")

    problem = problem_from_matrix(FakeDataFrame([[0, 20], [10, 3]]))
    assert (problem.vertex_weights, problem.edges) == ((10, 20), ((0, 1, 3),))


def test_problem_from_matrix_aligns_linear_terms_with_labels():
    problem = problem_from_matrix([[0, 1], [0, 0]], labels=[9, 3], linear=[90, 30])
    assert (problem.labels, problem.vertex_weights) == (("3", "9"), (30, 90))
    labeled_problem = problem_from_matrix({("x", "y"): 2, ("y", "y"): 1}, linear={"z": 5})
    assert dict(zip(labeled_problem.labels, labeled_problem.vertex_weights, strict=True)) == {
        "x": 0,
        "y": 1,
        "z": 5,
    }


@pytest.mark.parametrize(
    ("matrix", "options", "message"),
    [
        ([[1, 2, 3], [4, 5, 6]], {}, r"shape \(2, 3\).*square"),
        ([[1, 2], [3]], {}, r"shape \(2,\).*square"),
        ([[1, np.nan], [0, 1]], {}, r"entry \(0, 1\)"),
        ({"x": 1}, {}, "'x' is not a pair"),
        ({(1, "1"): 1}, {}, "Duplicate.*'1'"),
        ({("x", "y"): 1}, {"linear": [1, 2]}, "`linear`.*dictionary"),
        (Q, {"linear": [1, 2]}, r"`linear`.*\(2,\).*3 variables"),
        (Q, {"linear": {5: 1}}, "`linear`.*'5'"),
        (Q, {"labels": "ab"}, "2 labels for 3 rows"),
    ],
)
def test_problem_from_matrix_rejects_invalid_input(matrix, options, message):
    with pytest.raises(InputError, match=message):
        problem_from_matrix(matrix, **options)


def test_cost_parses_bitstring_and_rejects_invalid_length_or_digit():
    problem = problem_from_matrix(np.diag([1.0, 2.0, 4.0]))
    assert problem.cost("011") == 6
    assert problem.energy(["100", "001", "110"]).tolist() == [1, 4, 3]
    for bits in ("01", "012", [0, 1]):
        with pytest.raises(InputError, match="expected 3"):
            problem.cost(bits)
