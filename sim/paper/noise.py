"""Figure 5: Max-Cut on 10 vertices with 8% laser noise, added after and during the tuning."""

from matplotlib.figure import Figure

import rydctl
from paper.study import Row, Section, Study, create_graph_source

NOISE_LEVEL = 0.08  # The paper's relative laser noise, applied to Ω and the detuning.
# The noise level of each case, and whether the tuning includes the noise.
CASES = {"none": (0.0, False), "after": (NOISE_LEVEL, False), "during": (NOISE_LEVEL, True)}


def reproduce_section(study: Study) -> Section:
    """Save the figure, and return a table of R and F for each method and noise case."""
    source = create_graph_source("maxcut", min(10, study.max_vertex_count))
    rows = []
    plotted_results = {}
    for method in ["paper"] if study.is_quick else ["paper", "adaptive"]:
        results = study.tune_sequences(
            method, [source], noise_levels=[0, NOISE_LEVEL], robust=[False, True]
        )
        for case, (level, is_robust) in CASES.items():
            (result,) = (
                row for row in results if (row["noise_level"], row["robust"]) == (level, is_robust)
            )
            rows.append(
                {
                    "method": method,
                    "noise": case,
                    "R": result["ratio"],
                    "R error": float(f"{result['ratio_error']:.1g}"),
                    "F": result["fidelity"],
                    "F error": float(f"{result['fidelity_error']:.1g}"),
                }
            )
            if level and method == "paper":
                plotted_results[case] = result
    study.save_figure(_draw_figure(plotted_results), "noise")
    title = f"Figure 5: {source['vertices']} vertices with {NOISE_LEVEL:.0%} laser noise"
    return Section(title, rows)


def _draw_figure(results: dict[str, Row]) -> Figure:
    """Plot the pulses and the noisy time evolution of each case."""
    lab = rydctl.Lab(
        device="cs60", noise={"rabi_fraction": NOISE_LEVEL, "detuning_fraction": NOISE_LEVEL}
    )
    figure = Figure(figsize=(11, 7), layout="constrained")
    for panel, (case, result) in zip(figure.subfigures(2), results.items(), strict=True):
        pulse_axes, evolution_axes = panel.subplots(1, 2)
        rydctl.plot_pulses(result["sequence"], ax=pulse_axes)
        observation = rydctl.observe(result["sequence"], lab=lab, points=71, seed=1)
        rydctl.plot_evolution(observation, ax=evolution_axes)
        panel.suptitle(f"Noise added {case} the tuning", x=0.01, ha="left", weight="bold")
    return figure
