"""Benchmark the closed loop or the calibration over ZeroMQ, on an independent simulated apparatus.

    python sim/benchmarks/apparatus_loop.py [--calibrate] [--shots N] [--seeds N] [GRAPH ...]

With no arguments it needs only this repository, and prints the table of docs/benchmarks.md, for
random graphs on tests/apparatus.py, whose errors depend on the seed. The module of another
--driver must define `true_grade(sequence, graph, kind)`, which returns R and F. A GRAPH is a
node-link JSON file whose name begins with its kind, such as sequences/problems/maxcut-08.json.
"""

import argparse
import importlib
import json
import os
import sys
import tempfile
import warnings
from pathlib import Path

import networkx as nx
import numpy as np
from closed_loop import REPOSITORY_ROOT, start_server

import rydctl

COLUMN_HEADERS = (
    "graph",
    "seed",
    "ideal F",
    "true F before",
    "after",
    "F as reported",
    "shots",
    "jobs",
)


def generate_random_graphs(graph_count, rng):
    """Yield named, weighted, connected unit-disk graphs of 7 to 9 vertices, alternating in kind."""
    while graph_count:
        points = rng.random((rng.integers(7, 10), 2))
        graph = nx.random_geometric_graph(len(points), 0.38, pos=dict(enumerate(points)))
        if nx.is_connected(graph) and max(degree for _, degree in graph.degree) <= 4:
            graph = nx.Graph(graph.edges)
            graph_count -= 1
            for attributes in (*graph.nodes.values(), *graph.edges.values()):
                attributes["weight"] = round(rng.uniform(1, 2), 2)
            yield f"{('maxcut', 'mis')[graph_count % 2]}-random-{graph_count}", graph


def read_graph(path):
    """Return the stem of `path` and the graph in that node-link JSON file."""
    data = json.loads(path.read_text("utf-8"))
    return path.stem, nx.node_link_graph(data, edges="edges" if "edges" in data else "links")


def run_closed_loop(problem, address, budget_shots, seed):
    """Return the initial and final sequences, SPAM-corrected F, shot count and batch count."""
    with tempfile.TemporaryDirectory() as output_directory:
        options = {"duration_us": 4, "budget_shots": budget_shots, "seed": seed}
        result = rydctl.solve(problem, backend=address, out=output_directory, **options)
        run = rydctl.load_run(output_directory)
    return (
        run.start,
        result.sequence,
        result.corrected_fidelity,
        result.shots_used,
        len(run.batches),
    )


def run_calibration(problem, address, _budget_shots, seed):
    """Calibrate for the compiled problem, and return the same columns as `run_closed_loop`."""
    with rydctl.RemoteBackend(address) as backend:
        initial_sequence = rydctl.compile_problem(
            problem, device=backend.device, duration_us=4, seed=seed
        )
        calibration = rydctl.calibrate(backend, sequence=initial_sequence, seed=seed)
    print(
        *(f"{name} {estimate}" for name, estimate in calibration.in_place.errors.items()),
        sep="; ",
        file=sys.stderr,
    )
    return initial_sequence, calibration.correct(initial_sequence), "", calibration.shots, ""


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("graphs", nargs="*", type=Path)
    parser.add_argument("--driver", default="apparatus:Apparatus")
    parser.add_argument("--seed-variable", default="APPARATUS_SEED")
    parser.add_argument(
        "--random", type=int, default=8, help="Number of random graphs, if no GRAPH is passed."
    )
    parser.add_argument("--shots", type=int, default=10_000)
    parser.add_argument("--seeds", type=int, default=1)
    parser.add_argument(
        "--calibrate", action="store_true", help="Run a calibration instead of the closed loop."
    )
    options = parser.parse_args(arguments)
    sys.path.append(str(REPOSITORY_ROOT / "tests"))
    os.environ["PYTHONPATH"] = os.pathsep.join(sys.path)
    true_grade = importlib.import_module(options.driver.partition(":")[0]).true_grade
    graphs = list(map(read_graph, options.graphs))
    graphs = graphs or list(generate_random_graphs(options.random, np.random.default_rng(0)))
    warnings.simplefilter("ignore", rydctl.RydctlWarning)
    print("| " + " | ".join(COLUMN_HEADERS) + " |\n" + "|---" * len(COLUMN_HEADERS) + "|")
    run_experiment = run_calibration if options.calibrate else run_closed_loop
    rows = []
    for seed in range(1, options.seeds + 1):
        os.environ[options.seed_variable] = str(seed)
        with start_server("--driver", options.driver) as address:
            for name, graph in graphs:
                kind = name.partition("-")[0]
                problem = rydctl.problem_from_graph(graph, kind)
                initial_sequence, final_sequence, *extra_cells = run_experiment(
                    problem, address, options.shots, seed
                )
                row = [rydctl.simulate(initial_sequence).fidelity]
                row += [
                    true_grade(sequence, graph, kind)[1]
                    for sequence in (initial_sequence, final_sequence)
                ]
                rows.append(row)
                print(
                    "",
                    name,
                    seed,
                    *(f"{fidelity:.3f}" for fidelity in row),
                    *extra_cells,
                    "",
                    sep=" | ",
                    flush=True,
                )
    for name, aggregate in (("median", np.median), ("worst", np.min)):
        print(
            "",
            name,
            "",
            *(f"{fidelity:.3f}" for fidelity in aggregate(rows, axis=0)),
            "",
            sep=" | ",
        )


if __name__ == "__main__":
    main()
