import itertools

import networkx as nx
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import rydctl
from rydctl.common.bits import convert_indices_to_bits, format_bitstring
from rydctl.problems.grading import compute_optimal_state_mask, grade_samples

WEIGHT_STRATEGY = st.integers(-5, 5).map(float)


@st.composite
def generate_problems(draw, kinds=("maxcut", "mis", "qubo", "ising")):
    vertex_count = draw(st.integers(1, 6))
    pairs = [pair for pair in itertools.combinations(range(vertex_count), 2) if draw(st.booleans())]
    return rydctl.Problem(
        kind=draw(st.sampled_from(kinds)),
        labels=[f"v{j}" for j in range(vertex_count)],
        vertex_weights=[draw(WEIGHT_STRATEGY) for _ in range(vertex_count)],
        edges=[(j, k, draw(WEIGHT_STRATEGY)) for j, k in pairs],
    )


def compute_reference_cost(problem, bits):
    vertex_weights = problem.vertex_weights
    if problem.kind == "maxcut":
        return sum(w for j, k, w in problem.edges if bits[j] != bits[k])
    if problem.kind == "mis":
        return (
            0
            if any(bits[j] and bits[k] for j, k, _ in problem.edges)
            else np.dot(vertex_weights, bits)
        )
    values = bits if problem.kind == "qubo" else [2 * bit - 1 for bit in bits]
    return np.dot(vertex_weights, values) + sum(
        w * values[j] * values[k] for j, k, w in problem.edges
    )


@given(generate_problems())
def test_cost_and_cost_table_match_reference_cost_in_bitstring_order(problem):
    bit_rows = list(itertools.product((0, 1), repeat=problem.size))
    expected = [compute_reference_cost(problem, row) for row in bit_rows]
    assert problem.cost(bit_rows) == pytest.approx(expected)
    assert problem.cost_table() == pytest.approx(expected)
    assert problem.energy_form().tabulate_values() == pytest.approx(problem.energy(bit_rows))


@given(generate_problems())
def test_optimal_state_mask_selects_feasible_states_with_optimal_cost(problem):
    costs, optimal_mask = problem.cost_table(), compute_optimal_state_mask(problem)
    expected_mask = costs == (costs.max() if problem.maximises else costs.min())
    if problem.kind == "mis":
        bits = convert_indices_to_bits(np.arange(len(costs)), problem.size)
        expected_mask &= [not any(row[j] and row[k] for j, k, _ in problem.edges) for row in bits]
    assert (optimal_mask == expected_mask).all()


@given(generate_problems())
def test_fidelity_of_uniform_sample_equals_optimal_fraction(problem):
    state_count = 2**problem.size
    costs = problem.cost_table()
    optimum = costs.max() if problem.maximises else costs.min()
    metrics = grade_samples(
        problem, convert_indices_to_bits(np.arange(state_count), problem.size), optimum
    )
    assert metrics.fidelity == pytest.approx(compute_optimal_state_mask(problem).mean())


def test_approximation_ratio_of_optimal_samples_is_one_despite_rounding_error():
    problem = rydctl.Problem(kind="mis", labels=["a"], vertex_weights=[0.1], edges=[])
    assert grade_samples(problem, np.ones((3, 1), np.uint8), 0.1).ratio == 1


def test_grade_samples_assigns_zero_cost_to_non_independent_sets():
    problem = rydctl.problem_from_graph(nx.path_graph(3), "mis")
    metrics = grade_samples(problem, np.array([[1, 0, 1], [1, 1, 1], [0, 1, 0], [1, 1, 0]]), 2.0)
    assert (metrics.ratio, metrics.fidelity) == (3 / 8, 1 / 4)


def test_qubo_ratio_is_zero_at_random_mean_and_one_at_optimum():
    problem = rydctl.Problem(
        kind="qubo", labels=["a", "b"], vertex_weights=[1, 2], edges=[(0, 1, 3)], offset=7
    )
    assert grade_samples(
        problem, convert_indices_to_bits(np.arange(4), 2), 7.0
    ).ratio == pytest.approx(0)
    assert grade_samples(problem, np.array([[0, 0]]), 7.0).ratio == pytest.approx(1)


def test_convert_indices_to_bits_returns_most_significant_bit_first():
    assert format_bitstring(convert_indices_to_bits(0b10110, 5)) == "10110"
