"""Figure 4: 1 − R against graph size and hardness, compared with classical annealing."""

import numpy as np
from matplotlib.figure import Figure

import rydctl
from paper.study import KIND_LABELS, Row, Section, Study, create_graph_source

MIN_PLOTTED_ERROR = 1e-6  # A smaller 1 − R is clipped to this, for the logarithmic axis.
SERIES_STYLES = {
    "atoms, paper": ("#c9374c", "o"),
    "atoms, adaptive": ("#d98a1a", "D"),
    "annealing, paper": ("#2f6690", "s"),
    "annealing, bitflip": ("#1b8a6b", "x"),
}


def reproduce_section(study: Study) -> Section:
    """Save the figure, and return a table of 1 − R for each graph and method."""
    sizes = (
        range(2, min(study.max_vertex_count, 10) + 1, 2)
        if study.is_quick
        else range(2, study.max_vertex_count + 1)
    )
    sources = [
        create_graph_source(kind, vertex_count) for kind in KIND_LABELS for vertex_count in sizes
    ]
    rows = []
    for paper_result, adaptive_result in zip(
        *(study.tune_sequences(method, sources) for method in ("paper", "adaptive")), strict=True
    ):
        problem = paper_result["sequence"].problem
        annealer_results = [study.run_annealer(problem, method) for method in ("paper", "bitflip")]
        errors = [
            max(1 - result["ratio"], 0.0)
            for result in (paper_result, adaptive_result, *annealer_results)
        ]
        rows.append(
            {
                "problem": KIND_LABELS[problem.kind],
                "vertices": problem.size,
                "HP": rydctl.hardness(problem),
                "faithful, paper": paper_result["faithful"],
                **{
                    name: float(f"{round(error, 9):.2g}")
                    for name, error in zip(SERIES_STYLES, errors, strict=True)
                },
            }
        )
    study.save_figure(_draw_figure(rows), "scaling")
    return Section("Figure 4: 1 − R", rows)


def _draw_figure(rows: list[Row]) -> Figure:
    """Plot 1 − R against the vertex count and the hardness, with one row per problem kind."""
    figure = Figure(figsize=(10, 6.6), layout="constrained")
    grid = figure.subplots(2, 2, sharey=True)
    for axes, kind_label in zip(grid, KIND_LABELS.values(), strict=True):
        kind_rows = [row for row in rows if row["problem"] == kind_label]
        for ax, x_key, line_style in zip(axes, ("vertices", "HP"), ("-", ""), strict=True):
            for series, (color, marker) in SERIES_STYLES.items():
                errors = np.maximum([row[series] for row in kind_rows], MIN_PLOTTED_ERROR)
                x_values = [row[x_key] for row in kind_rows]
                ax.plot(
                    x_values,
                    errors,
                    marker=marker,
                    ls=line_style,
                    lw=1,
                    ms=5,
                    c=color,
                    label=series,
                )
            ax.set(title=kind_label, yscale="log", xlabel=x_key)
        axes[0].set_ylabel("1 − R (at least 10⁻⁶)")
        axes[1].set(xscale="log", xlabel="hardness HP")
    figure.legend(handles=grid[0, 0].lines, loc="outside upper center", ncols=4, frameon=False)
    return figure
