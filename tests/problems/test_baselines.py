import networkx as nx
import numpy as np
import pytest

from rydctl.common.errors import InputError
from rydctl.problems.baselines import anneal
from rydctl.problems.generator import random_graph
from rydctl.problems.graphs import problem_from_graph


@pytest.mark.parametrize("kind", ["maxcut", "mis", "qubo", "ising"])
@pytest.mark.parametrize("method", ["bitflip", "paper"])
def test_anneal_finds_optimum_for_each_problem_kind_and_method(asymmetric_graph, kind, method):
    graph = asymmetric_graph.copy()
    if kind in ("qubo", "ising"):
        graph["a"]["b"]["weight"] = -4.0
    problem = problem_from_graph(graph, kind)
    costs = problem.cost_table()
    result = anneal(problem, method=method, runs=4, seed=0)
    assert result.best_cost == pytest.approx(costs.max() if problem.maximises else costs.min())
    assert costs[int(result.best, 2)] == pytest.approx(result.best_cost)
    assert result.costs == pytest.approx(problem.cost(result.bits))


def test_bitflip_annealing_finds_max_cut_of_grid_in_at_least_70_percent_of_runs():
    grid = nx.grid_2d_graph(12, 12)
    costs = anneal(grid, "maxcut", runs=10, seed=0).costs
    assert np.mean(costs == grid.number_of_edges()) >= 0.7


@pytest.mark.parametrize("scale", [1e-6, 1.0, 1e6])
def test_bitflip_annealing_finds_optimum_at_any_weight_scale(scale):
    graph = random_graph(15, weights="edges", seed=2)
    for *_, attributes in graph.edges.data():
        attributes["weight"] *= scale
    problem = problem_from_graph(graph, "maxcut")
    costs = anneal(problem, seed=0).costs
    assert np.isclose(costs, problem.cost_table().max(), rtol=1e-9, atol=0).mean() >= 0.95


@pytest.mark.parametrize("method", ["bitflip", "paper"])
def test_anneal_is_deterministic_for_fixed_seed(method):
    graph = random_graph(12, seed=0)
    first_bits, same_seed_bits, other_seed_bits = (
        anneal(graph, "mis", method=method, runs=5, sweeps=2, seed=seed).bits for seed in (1, 1, 2)
    )
    assert (first_bits == same_seed_bits).all()
    assert (first_bits != other_seed_bits).any()


def test_anneal_best_cost_equals_max_cost_over_runs_for_mis():
    graph = random_graph(40, weights="vertices", seed=1)
    result = anneal(graph, "mis", method="paper", runs=8, sweeps=1, seed=3)
    assert result.best_cost == result.costs.max()


def test_anneal_solves_problem_without_edges():
    assert anneal(nx.empty_graph(3), "maxcut", seed=0).best_cost == 0
    assert anneal(nx.empty_graph(3), "mis", seed=0).best == "111"


@pytest.mark.parametrize("options", [{"runs": 0}, {"sweeps": 1.5}, {"method": "x"}, {"seed": -1}])
def test_anneal_error_names_invalid_option(asymmetric_graph, options):
    with pytest.raises(InputError, match=next(iter(options))):
        anneal(asymmetric_graph, "mis", **options)
