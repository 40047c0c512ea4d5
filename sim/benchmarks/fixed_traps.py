"""Benchmark MIS layouts on fixed traps, for graphs without coordinates (docs/benchmarks.md)."""

import dataclasses

import networkx as nx
import numpy as np
import pulser

import rydctl

SQUARE_LATTICE = {"lattice": "square", "spacing_um": 5, "rows": 10, "columns": 10}


def sample_unit_disk_graph(points, vertex_count, radius, rng):
    """Select `vertex_count` random `points`, and connect the pairs closer than `radius`."""
    selected_points = rng.permutation(points)[:vertex_count]
    distances = np.linalg.norm(selected_points[:, None] - selected_points, axis=2)
    return nx.from_numpy_array((distances > 0) & (distances < radius), edge_attr=None)


def benchmark_layouts(name, graphs, device, *, should_simulate):
    """Print how many layouts realise every pair, and with `should_simulate` the minimum R."""
    ratios = []
    exact_count = 0
    for graph in graphs:
        optimizer = None if should_simulate else "none"
        sequence = rydctl.compile_problem(graph, "mis", device=device, optimizer=optimizer)
        layout = rydctl.assess_layout(sequence)
        exact_count += not (layout.broken_edges or layout.false_edges)
        ratios += [rydctl.simulate(sequence).ratio] if should_simulate else []
    ratio_note = f", minimum R {min(ratios):.4f}" if ratios else ""
    print(f"{name}: {exact_count} of {len(graphs)} realise every pair{ratio_note}", flush=True)


def main():
    rng = np.random.default_rng(0)
    square_device = rydctl.load_device("cs60").replace(traps_um=SQUARE_LATTICE)
    for side, vertex_count, graph_count in (
        (4, 9, 3),
        (4, 13, 3),
        (7, 35, 5),
        (10, 60, 5),
        (10, 80, 5),
    ):
        cells = np.indices((side, side)).reshape(2, -1).T
        graphs = [sample_unit_disk_graph(cells, vertex_count, 1.5, rng) for _ in range(graph_count)]
        benchmark_layouts(
            f"King's, {vertex_count} of {side} x {side}",
            graphs,
            square_device,
            should_simulate=vertex_count < 16,
        )
    pulser_device = dataclasses.replace(pulser.AnalogDevice, accepts_new_layouts=False)
    analog_device = rydctl.device_from_pulser(pulser_device)
    central_traps = [trap for trap in analog_device.traps_um if np.hypot(*trap) < 10.1]
    graphs = [sample_unit_disk_graph(central_traps, 12, 6, rng) for _ in range(3)]
    benchmark_layouts(
        f"Triangular, 12 of {len(central_traps)}", graphs, analog_device, should_simulate=True
    )


if __name__ == "__main__":
    main()
