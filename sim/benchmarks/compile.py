"""Measure the solution quality and speed of `compile` with its default settings.

python sim/benchmarks/compile.py [suite] [fresh] [atlas] [large] [--quick]
"""

import argparse
import csv
import math
import statistics
import time
import warnings
from pathlib import Path

import networkx as nx

import rydctl

PROBLEM_DIRECTORY = Path(__file__).parents[2] / "sequences" / "problems"
RANDOM_GRAPH_SEED = 2026  # The seed of the first graph of `fresh`; incremented for each graph.


def read_example_cases(max_vertex_count):
    """Yield (name, problem, duration in µs) for each example graph up to `max_vertex_count`."""
    with (PROBLEM_DIRECTORY / "index.tsv").open(encoding="utf-8") as index_file:
        for row in csv.DictReader(index_file, delimiter="\t"):
            if int(row["vertices"]) <= max_vertex_count:
                problem = rydctl.read_problem(PROBLEM_DIRECTORY / row["file"], row["problem"])
                yield row["file"], problem, float(row["duration_us"])


def generate_random_cases(max_vertex_count):
    """Yield a random case with the kind, size and duration of each example graph."""
    for index, (name, example, duration_us) in enumerate(read_example_cases(max_vertex_count)):
        weights = "edges" if example.kind == "maxcut" else "vertices"
        graph = rydctl.random_graph(example.size, weights=weights, seed=RANDOM_GRAPH_SEED + index)
        yield f"like {name}", rydctl.problem_from_graph(graph, example.kind), duration_us


def measure_quality(cases, **options):
    """Compile each case with `options`, and print its 1−R, F, faithfulness and compile time."""
    print(f"\n{options}\n{'graph':22}{'1-R':>9}{'F':>8}{'faithful':>10}{'seconds':>9}")
    results = []
    for name, problem, duration_us in cases:
        start_time_s = time.perf_counter()
        sequence = rydctl.compile_problem(problem, duration_us=duration_us, **options)
        elapsed_s = time.perf_counter() - start_time_s
        # The default tolerance cannot resolve a 1−R of 1e-6.
        result = rydctl.simulate(sequence, tolerance=1e-7)
        is_layout_faithful = rydctl.assess_layout(sequence).faithful
        results.append(result)
        print(
            f"{name:22}{1 - result.ratio:9.1e}{result.fidelity:8.4f}"
            f"{is_layout_faithful!s:>10}{elapsed_s:9.1f}"
        )
    errors = [1 - result.ratio for result in results]
    median_fidelity = statistics.median(result.fidelity for result in results)
    print(f"median 1-R {statistics.median(errors):.1e}, worst {max(errors):.1e}, ", end="")
    print(f"median F {median_fidelity:.4f}", flush=True)


def count_faithful_layouts(stride):
    """Print the number of faithful layouts among every `stride`-th connected 6-vertex graph."""
    graphs = [graph for graph in nx.graph_atlas_g() if len(graph) == 6 and nx.is_connected(graph)][
        ::stride
    ]
    print(f"\nFaithful layouts of {len(graphs)} connected 6-vertex graphs")
    for device in ("cs60", "cs60-3d"):
        for kind in ("maxcut", "mis"):
            faithful_count = sum(
                is_faithful(graph, kind, device=device, optimizer="none") for graph in graphs
            )
            print(f"{device:8} {kind:7} {faithful_count}", flush=True)


def is_faithful(graph, kind, **options):
    """Return whether the ground state of the compiled layout encodes an optimal solution."""
    return rydctl.assess_layout(rydctl.compile_problem(graph, kind, **options)).faithful


def measure_large_layouts(vertex_count):
    """Print the compile time and realised pairs of two unit-disk graphs without coordinates."""
    print(f"\nUnit-disk graphs of {vertex_count} vertices, without coordinates (independent set)")
    for degree in (4, 7):
        geometric_graph = nx.random_geometric_graph(
            vertex_count, math.sqrt(degree / math.pi / vertex_count), seed=1
        )
        graph = nx.empty_graph(vertex_count)
        graph.add_edges_from(geometric_graph.edges)
        start_time_s = time.perf_counter()
        sequence = rydctl.compile_problem(graph, "mis", optimizer="none")
        elapsed_s = time.perf_counter() - start_time_s
        layout = rydctl.assess_layout(sequence)
        print(
            f"{elapsed_s:.1f} s, {layout.edges_honoured} of {layout.edges} edges, "
            f"{layout.non_edges_honoured} of {layout.non_edges} non-edges, "
            f"largest detuning {sequence.protocol.energy_scale_mhz:.1f} MHz"
        )


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("sections", nargs="*", default=["suite", "fresh", "atlas", "large"])
    parser.add_argument("--quick", action="store_true", help="only the smallest cases")
    options = parser.parse_args()
    warnings.simplefilter("ignore", rydctl.RydctlWarning)
    max_vertex_count = 5 if options.quick else 15
    rydctl.compile_problem(nx.path_graph(3), "maxcut")  # Load the engine before any timing.
    for section, generate_cases in (
        ("suite", read_example_cases),
        ("fresh", generate_random_cases),
    ):
        if section in options.sections:
            measure_quality(generate_cases(max_vertex_count), device="cs60")
            measure_quality(generate_cases(max_vertex_count), device="cs60-single")
    if "suite" in options.sections:
        measure_quality(read_example_cases(max_vertex_count), encoding="adaptive")
        measure_quality(read_example_cases(max_vertex_count), optimizer="none")
    if "atlas" in options.sections:
        count_faithful_layouts(112 if options.quick else 1)
    if "large" in options.sections:
        measure_large_layouts(20 if options.quick else 200)


if __name__ == "__main__":
    main()
