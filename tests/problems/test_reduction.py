"""Reductions and pinning, checked against enumeration of the full problem."""

import networkx as nx
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from small_problems import build_problem_strategy

import rydctl
from rydctl.common.bits import convert_indices_to_bits, parse_bit_rows
from rydctl.problems.pinning import EnergyTerms
from rydctl.problems.reduction import reduce_problem


@settings(max_examples=200)
@given(build_problem_strategy(10))
def test_kernel_optima_expand_to_optima_of_full_problem(problem):
    reduction = reduce_problem(problem)
    solutions = rydctl.solve_exactly(reduction.kernel).solutions
    expanded_bits = reduction.expand_kernel_bits(parse_bit_rows(solutions, reduction.kernel.size))
    assert problem.energy(expanded_bits) == pytest.approx(
        problem.energy_form().tabulate_values().min()
    )
    assert sum(reduction.count_removals_by_rule().values()) == problem.size - reduction.kernel.size


def test_reduction_counts_removed_vertices_by_rule():
    graph = nx.disjoint_union_all([nx.petersen_graph(), nx.cycle_graph(5), nx.complete_graph(4)])
    reduction = reduce_problem(rydctl.problem_from_graph(graph, "mis"))
    assert reduction.count_removals_by_rule() == {"isolated": 1, "leaves": 1, "dominated": 2}
    assert (reduction.kernel.size, reduction.components) == (15, 2)


@given(build_problem_strategy(9), st.integers(0, 99))
def test_subproblem_minimum_and_costs_match_full_problem_with_fixed_bits(problem, seed):
    rng, terms = np.random.default_rng(seed), EnergyTerms(problem)
    free_indices = rng.permutation(problem.size)[: rng.integers(1, problem.size + 1)]
    fixed_bits = rng.integers(2, size=problem.size, dtype=np.uint8)
    for j, k, _ in problem.edges * (problem.kind == "mis"):
        fixed_bits[k] &= 1 - fixed_bits[j]
    candidates = convert_indices_to_bits(np.arange(2 ** len(free_indices)), len(free_indices))
    full_bits = np.tile(fixed_bits, (len(candidates), 1))
    full_bits[:, free_indices] = candidates
    subproblem, min_energy = (
        terms.build_subproblem(free_indices, fixed_bits),
        problem.energy(full_bits).min(),
    )
    assert problem.energy(full_bits[subproblem.energy(candidates).argmin()]) == pytest.approx(
        min_energy
    )
    assert problem.energy(
        terms.merge_best_candidates(fixed_bits, free_indices, candidates)
    ) == pytest.approx(min_energy)
    if problem.kind != "mis":
        assert subproblem.cost(candidates) == pytest.approx(problem.cost(full_bits))
