"""Figures 2 and 3: 5 vertices in 3.5 µs, and 15 vertices of degree 5 in 10.65 µs."""

from matplotlib.figure import Figure

import rydctl
from paper.study import KIND_LABELS, Row, Section, Study, create_graph_source

# By (vertex count, method), the number of graphs per kind in full and in quick mode. A graph of 15
# vertices takes about a minute.
GRAPH_COUNTS = {
    (5, "paper"): (5, 1),
    (5, "adaptive"): (5, 1),
    (15, "paper"): (2, 1),
    (15, "adaptive"): (1, 0),
}


def reproduce_section(study: Study) -> Section:
    """Save a figure for each size, and return a table of the lowest R and F."""
    rows = []
    for (vertex_count, method), (full_count, quick_count) in GRAPH_COUNTS.items():
        graph_indices = range(quick_count if study.is_quick else full_count)
        if vertex_count <= study.max_vertex_count and graph_indices:
            sources = [
                create_graph_source(kind, vertex_count, index)
                for kind in KIND_LABELS
                for index in graph_indices
            ]
            results = study.tune_sequences(method, sources)
            results_by_kind = {
                kind: [row for row in results if row["kind"] == kind] for kind in KIND_LABELS
            }
            rows += [
                _summarize_results(kind_results, method)
                for kind_results in results_by_kind.values()
            ]
            if method == "paper":
                sequences = [
                    kind_results[0]["sequence"] for kind_results in results_by_kind.values()
                ]
                study.save_figure(_draw_figure(sequences), f"{vertex_count}-vertices")
    return Section("Figures 2 and 3: five and fifteen vertices", rows)


def _summarize_results(results: list[Row], method: str) -> Row:
    """Return one table row for `results`, which share a size and a problem kind."""
    return {
        "vertices": results[0]["vertices"],
        "problem": KIND_LABELS[results[0]["kind"]],
        "method": method,
        "graphs": len(results),
        "faithful": sum(row["faithful"] for row in results),
        "with F ≥ 0.99": sum(row["fidelity"] >= 0.99 for row in results),
        "lowest R": min(row["ratio"] for row in results),
        "lowest F": min(row["fidelity"] for row in results),
    }


def _draw_figure(sequences: list[rydctl.Sequence]) -> Figure:
    """Plot the graph, pulses, time evolution, and spectrum or populations of each sequence."""
    figure = Figure(figsize=(18, 9.6), layout="constrained")
    for panel, sequence in zip(figure.subfigures(2), sequences, strict=True):
        is_small = sequence.size <= 5
        observation = rydctl.observe(sequence, levels=12 if is_small else 0)
        most_probable_bits = max(
            observation.populations, key=lambda bits: observation.populations[bits][-1]
        )
        graph_axes, pulse_axes, evolution_axes, state_axes = panel.subplots(1, 4)
        rydctl.plot_graph(sequence, most_probable_bits, ax=graph_axes)
        rydctl.plot_pulses(sequence, ax=pulse_axes)
        rydctl.plot_evolution(observation, ax=evolution_axes)
        (rydctl.plot_spectrum if is_small else rydctl.plot_populations)(observation, ax=state_axes)
        panel.suptitle(KIND_LABELS[sequence.problem.kind], x=0.01, ha="left", weight="bold")
    return figure
