"""The graphs, compile methods and cached results that all sections share."""

import hashlib
import itertools
import json
import sys
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

import rydctl

KIND_LABELS = {"maxcut": "Max-Cut", "mis": "MIS"}
METHOD_OPTIONS = {
    "paper": {"encodings": "paper", "optimizers": "paper"},
    "adaptive": {"encodings": "adaptive", "optimizers": "lbfgs"},
}
_EDGES_PER_VERTEX = 1.3  # As in the paper's graph of 10 vertices and 13 edges.
_MAX_DEGREES = {5: 3, 15: 5}  # The maximum degree of the paper's graphs, by vertex count.

Row = dict[str, Any]


def create_graph_source(kind: str, vertex_count: int, graph_index: int = 0) -> Row:
    """Return the sweep entry of the `graph_index`-th random graph with the paper's degree.

    The selection does not depend on any simulation result.
    """
    degree = _MAX_DEGREES.get(vertex_count)
    sources = (
        {
            "kind": kind,
            "vertices": vertex_count,
            "max_degree": degree or 5,
            "edges_per_vertex": _EDGES_PER_VERTEX,
            "graph_seed": seed,
            "duration_us": round(float(np.interp(vertex_count, [5, 15], [3.5, 10.65])), 2),
        }
        for seed in itertools.count()
    )
    matching_sources = (
        source for source in sources if degree in (None, _compute_max_degree(build_problem(source)))
    )
    return next(itertools.islice(matching_sources, graph_index, None))


def build_problem(source: Row, *, weighted: bool = True) -> rydctl.Problem:
    """Generate the random problem that the sweep entry `source` describes."""
    graph = rydctl.random_graph(
        source["vertices"],
        weights={"maxcut": "edges", "mis": "vertices"}[source["kind"]] if weighted else None,
        max_degree=source["max_degree"],
        edges_per_vertex=source["edges_per_vertex"],
        seed=source["graph_seed"],
    )
    return rydctl.problem_from_graph(graph, source["kind"])


def _compute_max_degree(problem: rydctl.Problem) -> int:
    return int(
        np.bincount([vertex for *endpoints, _ in problem.edges for vertex in endpoints]).max()
    )


@dataclass(frozen=True)
class Section:
    """One table of the summary."""

    title: str
    rows: list[Row]

    def to_markdown(self) -> str:
        """Return the title and the rows as a Markdown section."""
        lines = [list(self.rows[0]), ["---"] * len(self.rows[0])]
        for row in self.rows:
            lines.append(
                [
                    f"{value:.5g}" if isinstance(value, float) else str(value)
                    for value in row.values()
                ]
            )
        return f"## {self.title}\n\n" + "".join(f"| {' | '.join(line)} |\n" for line in lines)


@dataclass(frozen=True)
class Study:
    """The settings of a reproduction, and its computations, cached in `output_directory`."""

    output_directory: Path
    is_quick: bool
    max_vertex_count: int
    scheduler: str | None

    def tune_sequences(self, method: str, sources: list[Row], **axes: Any) -> list[Row]:
        """Run a sweep, and return its rows with each `Sequence` loaded. Sweeps share one cache."""
        plan = rydctl.SweepPlan(problems=sources, **METHOD_OPTIONS[method], **axes)
        sweep_directory = self.output_directory / "sweeps"

        def print_progress(_: str, completed: float, total: float) -> None:
            print(f"Tuning ({method}): {completed} of {total}", file=sys.stderr)

        result = rydctl.run_sweep(
            plan, out=sweep_directory, scheduler=self.scheduler, progress=print_progress
        )
        for row in result.rows:
            if row["status"] != "done":
                raise rydctl.RydctlError(f"{row['problem']} failed: {row['message']}")
        return [
            row | {"sequence": rydctl.Sequence.load(sweep_directory / row["sequence"])}
            for row in result.rows
        ]

    def run_annealer(self, problem: rydctl.Problem, method: str) -> Row:
        """Return each classical annealing run's success, their mean R, and the seconds per run."""
        run_count = 20 if self.is_quick else 100
        problem_hash = hashlib.sha256(problem.model_dump_json().encode()).hexdigest()[:16]
        cache_path = (
            self.output_directory / "annealing" / f"{problem_hash}-{method}-{run_count}.json"
        )
        if not cache_path.exists():
            print(f"Annealing ({method}): {problem.size} vertices", file=sys.stderr)
            result = rydctl.anneal(problem, method=method, runs=run_count, seed=0)
            ratios = result.costs / rydctl.solve_exactly(problem).best_cost
            solved = (ratios > 1 - 1e-12).tolist()
            outcome = {
                "solved": solved,
                "ratio": ratios.mean(),
                "seconds": result.seconds / run_count,
            }
            cache_path.parent.mkdir(parents=True, exist_ok=True)
            cache_path.with_suffix(".partial").write_text(json.dumps(outcome), encoding="utf-8")
            cache_path.with_suffix(".partial").replace(cache_path)
        return dict(json.loads(cache_path.read_text(encoding="utf-8")))

    def save_figure(self, figure: Figure, name: str) -> None:
        figure.savefig(self.output_directory / f"{name}.png", dpi=100)
