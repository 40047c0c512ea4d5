"""Figure S1: the failure rate and run time of simulated annealing."""

import time

import numpy as np
from matplotlib.figure import Figure

import rydctl
from paper.study import KIND_LABELS, Row, Section, Study, build_problem, create_graph_source

LINE_STYLES = {"paper": "-o", "bitflip": "--x", "exact": ":"}
COLORS = {"maxcut": "#2f6690", "mis": "#c9374c"}


def reproduce_section(study: Study) -> Section:
    """Save the figure and return its table.

    As in the paper, the sizes extend to one vertex more than the largest atom array.
    """
    sizes = range(2, study.max_vertex_count + 2, 4 if study.is_quick else 1)
    figure = Figure(figsize=(10, 6.6), layout="constrained")
    (failures_by_runs, time_by_runs), (failures_by_size, time_by_size) = figure.subplots(2, 2)
    rows = []
    for kind, kind_label in KIND_LABELS.items():
        weighted_problem = build_problem(create_graph_source(kind, min(10, study.max_vertex_count)))
        kind_rows = [
            _compare_solvers(study, build_problem(create_graph_source(kind, size), weighted=False))
            for size in sizes
        ]
        for method, style in LINE_STYLES.items():
            line_options = {"color": COLORS[kind], "lw": 1, "ms": 4}
            times_ms = [row[f"ms, {method}"] for row in kind_rows]
            time_by_size.plot(
                sizes, times_ms, style, label=f"{kind_label}, {method}", **line_options
            )
            if method == "exact":
                continue
            failures_by_size.plot(
                sizes, [row[f"failures, {method}"] for row in kind_rows], style, **line_options
            )
            outcome = study.run_annealer(weighted_problem, method)
            run_counts = np.arange(1, len(outcome["solved"]) + 1)
            failures_by_runs.plot(
                run_counts,
                1 - np.cumsum(outcome["solved"]) / run_counts,
                style[:-1],
                **line_options,
            )
            time_by_runs.plot(
                run_counts, run_counts * outcome["seconds"], style[:-1], **line_options
            )
        rows += kind_rows
    title = f"{weighted_problem.size} vertices, weighted"
    failures_by_runs.set(title=title, xlabel="runs", ylabel="fraction of failed runs")
    time_by_runs.set(title=title, xlabel="runs", ylabel="runs × mean time (s)", yscale="log")
    failures_by_size.set(title="unweighted", xlabel="vertices", ylabel="fraction of failed runs")
    time_by_size.set(
        title="unweighted", xlabel="vertices", ylabel="time per run (ms)", yscale="log"
    )
    figure.legend(loc="outside upper center", ncols=2, frameon=False)
    study.save_figure(figure, "annealing")
    return Section("Figure S1: classical annealing on unweighted graphs, for one run", rows)


def _compare_solvers(study: Study, problem: rydctl.Problem) -> Row:
    """Return the failure rate and time of each annealer, and the time of the exact solver."""
    row: Row = {"problem": KIND_LABELS[problem.kind], "vertices": problem.size}
    for method in ("paper", "bitflip"):
        outcome = study.run_annealer(problem, method)
        row[f"failures, {method}"] = 1 - float(np.mean(outcome["solved"]))
        row[f"ms, {method}"] = round(1e3 * outcome["seconds"], 2)
    start_time_s = time.thread_time()
    rydctl.solve_exactly(problem)
    return row | {"ms, exact": round(1e3 * (time.thread_time() - start_time_s), 2)}
