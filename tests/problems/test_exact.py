"""Exact optima and hardness, checked against integer brute force and known graphs."""

import itertools
from collections import Counter

import networkx as nx
import numpy as np
import pytest
from hypothesis import example, given
from hypothesis import strategies as st

from rydctl import InputError, Problem, RydctlWarning, hardness, problem_from_graph, solve_exactly
from rydctl.problems.exact import search_optimum

PROBLEM_KINDS = ["maxcut", "mis", "qubo", "ising"]
HOUSE_GRAPH = nx.Graph([(1, 2), (1, 4), (2, 3), (3, 4), (3, 5), (4, 5)])


def compute_brute_force_costs(kind, weights, edges):
    """Return the cost of each bitstring; for MIS, of each independent set only."""
    costs = {}
    for bits in itertools.product((0, 1), repeat=len(weights)):
        if kind == "mis" and any(bits[j] and bits[k] for j, k, _ in edges):
            continue
        values = [2 * bit - 1 for bit in bits] if kind == "ising" else bits
        total = sum(w * value for w, value in zip(weights, values, strict=True))
        total += sum(w * values[j] * values[k] for j, k, w in edges)
        cut_weight = sum(w for j, k, w in edges if bits[j] != bits[k])
        costs["".join(map(str, bits))] = cut_weight if kind == "maxcut" else total
    return costs


def build_scaled_problem(kind, weights, edges, scale):
    return Problem(
        kind=kind,
        labels=[str(j) for j in range(len(weights))],
        vertex_weights=[w * scale for w in weights],
        edges=[(j, k, w * scale) for j, k, w in edges],
    )


@st.composite
def generate_instances(draw):
    vertex_count = draw(st.integers(1, 7))
    weight_strategy = st.integers(-3, 5) | st.sampled_from([10**3, 10**6, -(10**6)])
    pairs = [pair for pair in itertools.combinations(range(vertex_count), 2) if draw(st.booleans())]
    return [draw(weight_strategy) for _ in range(vertex_count)], [
        (j, k, draw(weight_strategy)) for j, k in pairs
    ]


def test_solve_exactly_finds_house_graph_optima():
    maxcut_result, mis_result = (
        solve_exactly(problem_from_graph(HOUSE_GRAPH, kind)) for kind in PROBLEM_KINDS[:2]
    )
    assert (maxcut_result.optimum, set(maxcut_result.solutions)) == (
        5,
        {"10100", "01011", "01010", "10101"},
    )
    assert mis_result.optimum == 2
    assert set(mis_result.solutions) == {"10001", "10100", "01010", "01001"}


@pytest.mark.parametrize("kind", PROBLEM_KINDS)
@given(instance=generate_instances(), scale=st.sampled_from([1, 0.1, 1e-9, 1e9 / 3]))
# The required objective scale is within rounding of a power of ten.
@example(instance=([3, 10**6], []), scale=1e9 / 3)
def test_solve_exactly_and_search_optimum_match_brute_force_optima(kind, instance, scale):
    costs = compute_brute_force_costs(kind, *instance)
    problem = build_scaled_problem(kind, *instance, scale)
    optimum = (max if problem.maximises else min)(costs.values())
    optimal_bitstrings = tuple(bits for bits, cost in costs.items() if cost == optimum)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("rydctl.problems.exact._BLOCK_BITS", 4)
        result = solve_exactly(problem, max_solutions=5)
    assert (result.solutions, result.degeneracy) == (
        optimal_bitstrings[:5],
        len(optimal_bitstrings),
    )
    assert result.optimum / scale == pytest.approx(optimum, abs=1e-6)
    bits, is_proven = search_optimum(problem, 60)
    assert is_proven
    assert "".join(map(str, bits)) in optimal_bitstrings


def test_solve_exactly_finds_optimum_and_degeneracy_of_five_queens_graph():
    squares = list(itertools.product(range(5), repeat=2))
    graph = nx.Graph(
        (a, b)
        for a, b in itertools.combinations(squares, 2)
        if a[0] == b[0] or a[1] == b[1] or abs(a[0] - b[0]) == abs(a[1] - b[1])
    )
    result = solve_exactly(problem_from_graph(graph, "mis"))
    assert (result.optimum, result.degeneracy) == (5, 10)


def test_solve_exactly_finds_unique_optimum_if_offset_is_1e15_times_weights():
    problem = build_scaled_problem("qubo", [-1, 1], [], 1e-6).replace(offset=1e9)
    assert solve_exactly(problem).solutions == ("10",)


def test_solve_exactly_warns_of_weight_below_rounding_error():
    with pytest.warns(RydctlWarning, match="1e-09 .*rounding"):
        solve_exactly(build_scaled_problem("mis", [1e9, 1e-9], [], 1))


@pytest.mark.parametrize(("kind", "optimum"), [("maxcut", 40), ("mis", 20), ("ising", -39)])
def test_solve_exactly_proves_optimum_above_enumeration_limit(kind, optimum):
    problem = problem_from_graph(nx.cycle_graph(41), kind)
    result = solve_exactly(problem, time_limit_s=60)
    assert (result.optimum, result.degeneracy) == (optimum, None)
    assert problem.cost([int(bit) for bit in result.solutions[0]]) == optimum
    assert hardness(problem) is None


@pytest.mark.parametrize("kind", PROBLEM_KINDS[:2])
@pytest.mark.parametrize("time_limit_s", [0, 0.01])
def test_solve_exactly_returns_unproven_local_optimum_on_timeout(kind, time_limit_s):
    problem = problem_from_graph(nx.gnm_random_graph(200, 3000, seed=1), kind)
    result = solve_exactly(problem, time_limit_s=time_limit_s)
    bits = np.array([int(bit) for bit in result.solutions[0]])
    assert result.optimum is None
    assert (
        result.best_cost == problem.cost(bits) >= problem.cost(bits ^ np.eye(200, dtype=int)).max()
    )


def test_hardness_of_house_graph_matches_analytic_values():
    # Cuts: 32 bitstrings, 4 of them of cost 5. Independent sets: 1 empty, 5 single, 4 pairs.
    assert hardness(problem_from_graph(HOUSE_GRAPH, "maxcut")) == 28 / (5 * 4)
    mis_problem = problem_from_graph(HOUSE_GRAPH, "mis")
    assert [hardness(mis_problem, cutoff=cutoff) for cutoff in (0, 1, 5)] == [6 / 8, 5 / 8, 0]


@pytest.mark.parametrize("kind", PROBLEM_KINDS)
@given(instance=generate_instances(), cutoff=st.integers(0, 3))
def test_hardness_matches_brute_force_count(kind, instance, cutoff):
    costs = list(compute_brute_force_costs(kind, *instance).values())
    problem = build_scaled_problem(kind, *instance, 0.1)
    degeneracies = Counter(costs)
    optimum = (max if problem.maximises else min)(degeneracies)
    cost_scale = 0.1 * abs(optimum - (0 if problem.maximises else np.mean(costs)))
    suboptimal_count = sum(
        count for cost, count in degeneracies.items() if cost != optimum and count > cutoff
    )
    expected = (
        pytest.approx(suboptimal_count / (cost_scale * degeneracies[optimum]))
        if cost_scale
        else None
    )
    assert hardness(problem, cutoff=cutoff) == expected


@pytest.mark.parametrize(
    "call",
    [
        lambda problem: solve_exactly(problem, time_limit_s=float("nan")),
        lambda problem: solve_exactly(problem, max_solutions=0),
        lambda problem: hardness(problem, cutoff=-1),
        lambda _: hardness(HOUSE_GRAPH),
    ],
)
def test_solve_exactly_and_hardness_reject_invalid_arguments(call):
    with pytest.raises(InputError):
        call(problem_from_graph(HOUSE_GRAPH, "mis"))
