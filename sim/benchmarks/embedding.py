"""Benchmark the pinned and wire embeddings.

    python sim/benchmarks/embedding.py SECTION [FILE ...]

pinned   default `solve` and its random baseline on each FILE: Max-Cut if the name contains
         "maxcut", otherwise MIS
named    the same on the karate club, Les Misérables and a dense QUBO
large    the same on a cubic graph of 1,000 vertices
wires    random cubic graphs of 12 vertices, embedded with wires and not tuned
noise    F of each embedding with the errors of sim/labs/realistic.toml
"""

import argparse
import tempfile
import time
import warnings
from pathlib import Path

import networkx as nx
import numpy as np

import rydctl

REPOSITORY_ROOT = Path(__file__).parents[2]


def build_weighted_problem(graph, kind, seed):
    """Assign random weights from 1 to 2 to `graph` in place, and return it as a problem."""
    rng = np.random.default_rng(seed)
    for *_, attributes in (*graph.nodes(data=True), *graph.edges(data=True)):
        attributes["weight"] = round(rng.uniform(1, 2), 2)
    return rydctl.problem_from_graph(graph, kind)


def build_cubic_problem(vertex_count, kind, seed):
    return build_weighted_problem(nx.random_regular_graph(3, vertex_count, seed=seed), kind, seed)


def time_solve(problem, **options):
    """Return the result of `rydctl.solve` and its CPU time in seconds."""
    start_time_s = time.process_time()
    with tempfile.TemporaryDirectory() as output_directory:
        result = rydctl.solve(problem, out=output_directory, **options)
    return result, time.process_time() - start_time_s


def solve_and_print(name, problem, seed):
    """Solve `problem`, and print one line that compares the result with the baselines."""
    result, cpu_time_s = time_solve(problem, seed=seed)
    pinning = result.pinning
    line = f"{name:<20} best {result.best_cost:<8.6g} optimum {result.optimum or np.nan:<8.6g}"
    line += f" R {result.ratio or np.nan:.4f} F {result.fidelity or 0:.3f}"
    line += f" shots {result.shots_used:>5} {cpu_time_s:3.0f} s {result.embedding}"
    if pinning is not None:
        control_shot_count = pinning.control_shots_to_best or f">{pinning.control_shots}"
        line += f" {pinning.method} atoms {pinning.free_vertices}/{pinning.vertices}"
        line += f" shots to best {pinning.shots_to_best}"
        line += f" control {control_shot_count} (best {result.control_cost:.6g})"
        line += (
            f" controls at least as good {pinning.repeats.as_good}/{len(pinning.repeats.progress)}"
        )
        line += f" greedy {result.greedy_cost:.6g}"
    print(line, flush=True)


def benchmark_files(options):
    for path in options.files:
        kind = "maxcut" if "maxcut" in path.name else "mis"
        solve_and_print(path.stem, rydctl.read_problem(path, kind), options.seed)


def benchmark_named_problems(options):
    karate = nx.karate_club_graph()
    les_miserables = nx.les_miserables_graph()
    matrix = np.triu(np.random.default_rng(options.seed).uniform(-1, 1, (20, 20))).round(2)
    for name, problem in {
        "karate, mis": rydctl.problem_from_graph(karate, "mis"),
        "karate, maxcut": rydctl.problem_from_graph(karate, "maxcut"),
        "karate, unit cut": rydctl.problem_from_graph(nx.Graph(karate.edges), "maxcut"),
        "misérables, mis": rydctl.problem_from_graph(les_miserables, "mis"),
        "dense QUBO": rydctl.problem_from_matrix(matrix),
    }.items():
        solve_and_print(name, problem, options.seed)


def benchmark_large_graph(options):
    solve_and_print(
        "cubic 1,000, mis", build_cubic_problem(1000, "mis", options.seed), options.seed
    )


def benchmark_wires(options):
    """Embed random cubic graphs with wires, and print each layout's size and faithfulness."""
    atom_counts = []
    faithful_flags = []
    for seed in range(options.seed, options.seed + options.count):
        kind = ("mis", "maxcut")[seed % 2]
        start_time_s = time.process_time()
        problem = build_cubic_problem(12, kind, seed)
        sequence = rydctl.compile_problem(problem, embedding="wires", optimizer="none")
        compile_end_s = time.process_time()
        layout = rydctl.assess_layout(sequence, time_limit_s=60)
        atom_counts.append(sequence.size)
        faithful_flags.append(layout.faithful)
        print(
            f"{seed} {kind:<7}{sequence.size:>4} atoms, {len(sequence.encoding.wires)} wires, "
            f"faithful {layout.faithful}, gap {layout.gap_mhz or np.nan:.3f} MHz, "
            f"{layout.edges_honoured} + {layout.non_edges_honoured} pairs realised; "
            f"{compile_end_s - start_time_s:.1f} s to compile, "
            f"{time.process_time() - compile_end_s:.1f} s to check",
            flush=True,
        )
    print(
        f"faithful {faithful_flags.count(True)} of {len(atom_counts)}, "
        f"median {np.median(atom_counts):g} atoms"
    )


def benchmark_noise(options):
    """Print F and R for each embedding of small graphs, with the errors of the realistic lab."""
    lab = rydctl.Lab.load(REPOSITORY_ROOT / "sim/labs/realistic.toml").replace(
        optics=None, camera=None
    )
    problems = {
        "star of 7, mis": build_weighted_problem(nx.star_graph(6), "mis", options.seed),
        "K4, maxcut": build_weighted_problem(nx.complete_graph(4), "maxcut", options.seed),
        "K2,3, mis": build_weighted_problem(nx.complete_bipartite_graph(2, 3), "mis", options.seed),
        "K3,3, maxcut": build_weighted_problem(
            nx.complete_bipartite_graph(3, 3), "maxcut", options.seed
        ),
        "cubic 12, maxcut": build_cubic_problem(12, "maxcut", options.seed),
    }
    solve_options = {
        "optimizer": "none",
        "model_optimizer": "none",
        "lab": lab,
        "seed": options.seed,
    }
    for name, problem in list(problems.items())[: options.count]:
        for embedding in ("direct", "pinned", "wires"):
            result, cpu_time_s = time_solve(
                problem, embedding=embedding, final_shots=400, **solve_options
            )
            print(
                f"{name:<18}{embedding:<7}{result.sequence.size:>3} atoms  F {result.fidelity:.2f} "
                f"R {result.ratio:.3f} of {result.final_shots}, {result.shots_used} total shots, "
                f"unbroken {result.unbroken_share}, {cpu_time_s:.0f} s",
                flush=True,
            )


if __name__ == "__main__":
    sections = {
        "pinned": benchmark_files,
        "named": benchmark_named_problems,
        "large": benchmark_large_graph,
        "wires": benchmark_wires,
        "noise": benchmark_noise,
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("section", choices=sections)
    parser.add_argument("files", nargs="*", type=Path)
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--count", type=int, default=10, help="graph count for wires and noise")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", rydctl.RydctlWarning)
    sections[arguments.section](arguments)
