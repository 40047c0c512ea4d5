"""Random problems of every kind, small enough to enumerate."""

import itertools

import networkx as nx
import numpy as np
from hypothesis import strategies as st

import rydctl


def generate_random_problem(problem_kind, vertex_count, density, seed):
    """Return a random problem whose weights have both signs and include ties and zeros."""
    rng = np.random.default_rng(seed)
    pairs = [
        pair for pair in itertools.combinations(range(vertex_count), 2) if rng.random() < density
    ]
    return rydctl.Problem(
        kind=problem_kind,
        labels=[f"v{j}" for j in range(vertex_count)],
        vertex_weights=(
            rng.integers(-2 if problem_kind == "mis" else -6, 7, vertex_count) / 2
        ).tolist(),
        edges=[(j, k, float(rng.integers(-4, 7) / 2)) for j, k in pairs],
        offset=1.5 * (problem_kind in ("qubo", "ising")),
        maximise=problem_kind in ("qubo", "ising") and bool(seed % 2),
    )


def build_problem_strategy(max_vertex_count):
    kinds = st.sampled_from(["mis", "maxcut", "qubo", "ising"])
    densities = st.sampled_from([0.15, 0.3, 0.8])
    return st.builds(
        generate_random_problem,
        kinds,
        st.integers(1, max_vertex_count),
        densities,
        st.integers(0, 999),
    )


def build_weighted_problem(graph, problem_kind, seed=0):
    rng, graph = np.random.default_rng(seed), nx.Graph(graph)
    for *_, data in (*graph.nodes(data=True), *graph.edges(data=True)):
        data["weight"] = round(rng.uniform(1, 2), 2)
    return rydctl.problem_from_graph(graph, problem_kind)
