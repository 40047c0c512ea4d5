"""Time `read_problem` on one random graph in each format.

python sim/benchmarks/reading.py [--quick] [--edges N]
"""

import argparse
import json
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

import networkx as nx
import numpy as np

import rydctl


def serialize_graph(graph: nx.Graph) -> Iterator[tuple[str, str]]:
    """Yield (format name, file content) for `graph` in each format."""
    vertex_count = len(graph)
    edges = list(graph.edges(data="weight"))

    def format_edges(template: str) -> str:
        return "".join(template.format(a + 1, b + 1, weight) + "\n" for a, b, weight in edges)

    yield "CSV", "source,target,weight\n" + format_edges("{},{},{}")
    yield "CSV, decimal commas", format_edges("{};{};{}").replace(".", ",")
    yield "DIMACS", f"p edge {vertex_count} {len(edges)}\n" + format_edges("e {} {} {}")
    yield "rudy", f"{vertex_count} {len(edges)}\n" + format_edges("{} {} {}")
    header = (
        "%%MatrixMarket matrix coordinate real symmetric\n"
        f"{vertex_count} {vertex_count} {len(edges)}\n"
    )
    yield "Matrix Market", header + format_edges("{1} {0} {2}")
    adjacency_lines = (
        " ".join(str(neighbor + 1) for neighbor in graph[vertex]) for vertex in graph
    )
    yield "METIS", f"{vertex_count} {len(edges)}\n" + "\n".join(adjacency_lines) + "\n"
    yield "node-link JSON", json.dumps(nx.node_link_data(graph, edges="edges"))
    yield "GraphML", "\n".join(nx.generate_graphml(graph))
    yield "GML", "\n".join(nx.generate_gml(graph))
    yield "GEXF", "\n".join(nx.generate_gexf(graph))
    yield "Pajek", "\n".join(nx.generate_pajek(graph))
    yield "sparse6", nx.to_sparse6_bytes(graph).decode()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--edges", type=int, default=100_000)
    parser.add_argument("--quick", action="store_const", const=500, dest="edges")
    edge_count = parser.parse_args().edges
    graph = nx.gnm_random_graph(edge_count // 10, edge_count, seed=1)
    weights = np.random.default_rng(1).uniform(1, 2, edge_count).round(2).tolist()
    nx.set_edge_attributes(graph, dict(zip(graph.edges, weights, strict=True)), "weight")
    texts_by_format = dict(serialize_graph(graph))
    del graph  # Otherwise the timings would include the garbage collector's traversals of it.
    read_problem = rydctl.read_problem  # Trigger the lazy import before any timing.
    print(f"| Format | MB | CPU seconds for {edge_count:,} edges |\n|---|---|---|")
    with tempfile.TemporaryDirectory() as directory:
        for name, text in texts_by_format.items():
            path = Path(directory) / "graph"
            path.write_text(text, encoding="utf-8")
            start_time_s = time.process_time()
            parsed_edge_count = len(read_problem(path, "maxcut").edges)
            cpu_time_s = time.process_time() - start_time_s
            if parsed_edge_count != edge_count:
                raise SystemExit(f"{name}: read {parsed_edge_count} edges, expected {edge_count}.")
            print(f"| {name} | {len(text) / 1e6:.1f} | {cpu_time_s:.2f} |")


if __name__ == "__main__":
    main()
