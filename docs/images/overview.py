"""Draw overview.png, the README's figure, from a simulated run."""

from pathlib import Path

import matplotlib
from matplotlib.figure import Figure

import rydctl

IMAGE_DIRECTORY = Path(__file__).parent

graph = rydctl.random_graph(8, weights="edges", seed=0)
sequence = rydctl.compile_problem(graph, "maxcut", duration_us=2.0, seed=0)
shots = rydctl.Simulator(lab=IMAGE_DIRECTORY / "../../sim/labs/realistic.toml").run(
    sequence, 500, seed=0
)
optimum = rydctl.solve_exactly(sequence.problem).optimum

with matplotlib.rc_context({"font.size": 10, "axes.edgecolor": "#8793a0"}):
    figure = Figure(figsize=(10, 6.2), layout="constrained")
    titles = ("1  A Max-Cut problem, solved", "2  Its atoms", "3  The pulses", "4  Simulated shots")
    axes = []
    for panel, title in zip(figure.subfigures(2, 2).ravel(), titles, strict=True):
        panel.suptitle(title, x=0.02, ha="left", weight="bold")
        axes.append(panel.subplots())
    rydctl.plot_graph(sequence, next(iter(shots.counts())), ax=axes[0])
    rydctl.plot_atoms(sequence, ax=axes[1])
    rydctl.plot_pulses(sequence, ax=axes[2])
    rydctl.plot_histogram(shots, sequence, optimum=optimum, top=6, ax=axes[3])
    figure.savefig(IMAGE_DIRECTORY / "overview.png", dpi=100)
