"""Draw the tutorial's figures. Run this in the directory where the tutorial's commands ran."""

from pathlib import Path

import matplotlib
from matplotlib.figure import Figure

import rydctl

IMAGE_DIRECTORY = Path(__file__).parent


def save_figure(name, *panels):
    """Save tutorial-`name`.png. Each of `panels` is a title and a function that draws on axes."""
    figure = Figure(figsize=(4.8 * len(panels), 3.4), layout="constrained")
    subfigures = figure.subfigures(1, len(panels), squeeze=False)[0]
    for subfigure, (title, draw_panel) in zip(subfigures, panels, strict=True):
        subfigure.suptitle(title, x=0.02, ha="left", weight="bold")
        draw_panel(subfigure.subplots())
    figure.savefig(IMAGE_DIRECTORY / f"tutorial-{name}.png", dpi=100)


def create_histogram_plotter(shots):
    return lambda ax: rydctl.plot_histogram(
        shots, sequence, optimum=exact_result.optimum, top=5, ax=ax
    )


sequence = rydctl.Sequence.load("antennas.json")
run = rydctl.load_run("runs/tuned")
exact_result = rydctl.solve_exactly(sequence.problem)
ideal_shots, noisy_shots = (
    rydctl.simulate(sequence, lab=lab, shots=500, seed=1).shots
    for lab in (None, "sim/labs/tutorial.toml")
)

with matplotlib.rc_context({"font.size": 10, "axes.edgecolor": "#8793a0"}):
    save_figure(
        "graph",
        ("The best cut", lambda ax: rydctl.plot_graph(sequence, exact_result.solutions[0], ax=ax)),
    )
    save_figure(
        "sequence",
        ("The atoms", lambda ax: rydctl.plot_atoms(sequence, ax=ax)),
        ("The pulses", lambda ax: rydctl.plot_pulses(sequence, ax=ax)),
    )
    save_figure(
        "dry-run",
        ("An ideal device", create_histogram_plotter(ideal_shots)),
        ("With errors", create_histogram_plotter(noisy_shots)),
    )
    save_figure(
        "loop",
        ("Convergence", lambda ax: rydctl.plot_convergence(run, ax=ax)),
        ("The final shots", create_histogram_plotter(run.final_shots())),
    )
