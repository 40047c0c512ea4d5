import io
import subprocess
import sys
from dataclasses import replace
from itertools import combinations

import networkx as nx
import numpy as np
import pytest
from matplotlib.colors import to_hex

import rydctl
from rydctl.report.style import BLUE, GRAY, GREEN, RED


def build_shots(*bitstrings):
    bits = np.array([list(map(int, bitstring)) for bitstring in bitstrings])
    return rydctl.Shots(bits, np.ones_like(bits))


def test_plot_graph_colors_vertices_by_solution(untuned_sequence, ax):
    rydctl.plot_graph(untuned_sequence, "10010", ax=ax)
    markers = ax.collections[-1]
    assert [to_hex(color) for color in markers.get_facecolor()] == [RED, BLUE, BLUE, RED, BLUE]
    assert markers.get_offsets().data == pytest.approx(np.array(untuned_sequence.positions_um))


@pytest.mark.parametrize("plot_name", ["plot_graph", "plot_atoms"])
def test_plots_draw_labels_verbatim_without_overlap(special_label_sequence, ax, plot_name):
    getattr(rydctl, plot_name)(special_label_sequence, ax=ax)
    for image_format in ("pdf", "png"):
        ax.figure.savefig(io.BytesIO(), format=image_format)
    labels = [
        text
        for text in ax.texts
        if text.get_text().replace("\n", " ") in special_label_sequence.labels
    ]
    assert len(labels) == special_label_sequence.size
    bounding_boxes = [label.get_window_extent() for label in labels]
    assert not any(a.overlaps(b) for a, b in combinations(bounding_boxes, 2))


@pytest.mark.parametrize("graph", [nx.empty_graph(1), nx.empty_graph(3), nx.petersen_graph()])
def test_plot_graph_draws_problem_vertices_at_distinct_positions(graph, ax):
    rydctl.plot_graph(rydctl.problem_from_graph(graph, "mis"), ax=ax)
    ax.figure.savefig(io.BytesIO())
    assert len(np.unique(ax.collections[-1].get_offsets().round(2), axis=0)) == len(graph)


def test_plot_atoms_shows_final_light_shifts_and_spurious_couplings(ax):
    graph = nx.cycle_graph(4)
    nx.set_edge_attributes(graph, {edge: 1 + sum(edge) / 10 for edge in graph.edges}, "weight")
    sequence = rydctl.compile_problem(graph, "maxcut", optimizer="none")
    rydctl.plot_atoms(sequence, ax=ax)
    edges, spurious_couplings, markers = ax.collections
    assert (len(edges.get_segments()), len(spurious_couplings.get_segments())) == (4, 2)
    expected_shifts_mhz = sum(
        np.multiply(channel.pattern, channel.envelope_mhz[-1]) for channel in sequence.light_shifts
    )
    assert markers.get_array().data == pytest.approx(expected_shifts_mhz)


def test_plot_pulses_draws_waveforms_in_mhz(untuned_sequence, ax):
    rydctl.plot_pulses(untuned_sequence, ax=ax)
    final_values_mhz = [curve[-1, 1] for curve in ax.collections[0].get_segments()]
    assert final_values_mhz == pytest.approx(untuned_sequence.encoding.final_detunings_mhz)
    assert tuple(ax.lines[-1].get_ydata()) == untuned_sequence.rabi_mhz
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("time (µs)", "frequency (MHz)")


def test_plot_evolution_final_values_match_simulate(untuned_sequence, ax):
    rydctl.plot_evolution(rydctl.observe(untuned_sequence, points=5), ax=ax)
    (energy_line,), (fidelity_line, ratio_line) = (axes.lines for axes in ax.figure.axes)
    simulation = rydctl.simulate(untuned_sequence)
    final_values = [line.get_ydata()[-1] for line in (energy_line, fidelity_line, ratio_line)]
    assert final_values == pytest.approx(
        [simulation.energy, simulation.fidelity, simulation.ratio], abs=2e-3
    )


def test_plot_histogram_decodes_spin_flipped_bits(ax):
    graph = nx.Graph([("a", "b", {"weight": -1.0}), ("b", "c", {"weight": 2.0})])
    sequence = rydctl.compile_problem(graph, "maxcut", optimizer="none")
    assert sequence.flip_mask().any()
    shots = build_shots("110", "110", "110", "100")
    shots = rydctl.Shots(shots.bits ^ sequence.flip_mask(), shots.filled)
    rydctl.plot_histogram(shots, sequence, optimum=2.0, ax=ax)
    assert [label.get_text() for label in ax.get_yticklabels()] == ["110", "100"]
    bars = [(bar.get_width(), to_hex(bar.get_facecolor())) for bar in ax.patches]
    assert bars == [(0.75, GREEN), (0.25, BLUE)]


def test_plot_histogram_marks_non_independent_sets(asymmetric_graph, ax):
    sequence = rydctl.compile_problem(asymmetric_graph, "mis", optimizer="none")
    rydctl.plot_histogram(build_shots("11000", "11000", "01010"), sequence, optimum=3.5, ax=ax)
    assert [to_hex(bar.get_facecolor()) for bar in ax.patches] == [GRAY, GREEN]


@pytest.mark.parametrize("bitstrings", [["00000"], ["10010"] * 3, ["10010", "00001", "01010"]])
def test_plot_costs_fractions_sum_to_one(untuned_sequence, ax, bitstrings):
    rydctl.plot_costs(build_shots(*bitstrings), untuned_sequence, ax=ax)
    assert ax.patches[0].get_data().values.sum() == pytest.approx(1)


def test_plot_convergence_shows_all_batches_with_error_bars(finished_run_directory, ax):
    run = rydctl.load_run(finished_run_directory)
    rydctl.plot_convergence(run, ax=ax)
    error_bars = [bar for series in ax.containers for bar in series[2][0].get_segments()]
    error_bars = np.array(sorted(error_bars, key=lambda bar: bar[0, 0]))
    assert error_bars[:, :, 1].mean(axis=1) == pytest.approx(run.batches.energy)
    assert np.ptp(error_bars[:, :, 1], axis=1) / 2 == pytest.approx(run.batches.energy_error)
    assert error_bars[-1, 0, 0] == run.result.shots_used


def test_plot_convergence_y_range_ignores_probes_and_outliers(finished_run_directory, ax):
    run = rydctl.load_run(finished_run_directory)
    energies, roles = run.batches.energy.copy(), run.batches.role.copy()
    trial_indices, nominal_range = np.flatnonzero(roles == "search"), np.ptp(energies)
    energies[trial_indices[:3]] = 1000
    energies[trial_indices[3:6]] = np.nan
    roles[trial_indices[3:6]] = "probe"
    rydctl.plot_convergence(
        replace(run, batches=replace(run.batches, energy=energies, role=roles)), ax=ax
    )
    assert np.ptp(ax.get_ylim()) < 5 * nominal_range
    legend_labels = {text.get_text() for text in ax.get_legend().get_texts()}
    assert {"probes (no E)", "off-scale trials"} <= legend_labels


def test_plot_mask_focal_plane_peaks_at_atom_position(ax):
    optics = rydctl.Optics(pixels=(256, 256), pixel_pitch_um=50, offset_um=(45, 45))
    mask = rydctl.make_mask([(8, -3), (-2, 4)], [1.0, 0.2], optics)
    (image,) = rydctl.plot_mask(mask, focal_plane=True, ax=ax).images
    intensity, (left, right, bottom, top) = image.get_array(), image.get_extent()
    row, column = np.array(np.unravel_index(intensity.argmax(), intensity.shape)) / (
        len(intensity) - 1
    )
    peak_position_um = (left + column * (right - left), bottom + row * (top - bottom))
    assert peak_position_um == pytest.approx((8, -3), abs=0.3)


def test_plot_calibration_draws_fitted_curve(calibration, ax):
    rydctl.plot_calibration(calibration, "rabi", ax=ax)
    scan = [scan for scan in calibration.scans if scan.kind == "rabi"][-1]
    assert tuple(ax.lines[-1].get_ydata()) == scan.curve_y


def test_plot_sweep_averages_over_seeds(ax):
    rows = [
        {
            "problem": name,
            "duration_us": duration_us,
            "seed": seed,
            "ratio": 1 - error / duration_us,
        }
        for name in ("_a", "$x^$")
        for duration_us in (1.0, 2.0)
        for seed, error in enumerate((0.1, 0.3))
    ]
    rydctl.plot_sweep(rows, ax=ax)
    ax.figure.savefig(io.BytesIO())
    assert ax.lines[1].get_xydata() == pytest.approx(np.array([[1, 0.2], [2, 0.1]]))
    assert [text.get_text() for text in ax.get_legend().get_texts()] == ["_a", "$x^$"]


def test_plots_reject_invalid_arguments(untuned_sequence, calibration, ax):
    vacant_shots = rydctl.Shots(np.ones((2, 5)), np.zeros((2, 5)))
    for invalid_call, expected_pattern in [
        (lambda: rydctl.plot_graph(untuned_sequence, "101", ax=ax), "solution .*101.* 5 0s and 1s"),
        (lambda: rydctl.plot_graph(nx.path_graph(2), ax=ax), "Graph.*problem_from_graph"),
        (
            lambda: rydctl.plot_histogram(build_shots("10"), untuned_sequence, ax=ax),
            "shots has 2 atoms.* 5",
        ),
        (lambda: rydctl.plot_costs(vacant_shots, untuned_sequence, ax=ax), "2 shots .* 80% "),
        (lambda: rydctl.plot_spectrum(rydctl.observe(untuned_sequence, points=2), ax=ax), "levels"),
        (lambda: rydctl.plot_calibration(calibration, "beam", ax=ax), "'beam'.*resonance, rabi"),
        (
            lambda: rydctl.plot_sweep([{"problem": "a", "ratio": 1}], "size", ax=ax),
            "column 'size'.*problem, ratio",
        ),
    ]:
        with pytest.raises(rydctl.InputError, match=expected_pattern):
            invalid_call()


def test_pyplot_is_imported_only_by_plot_without_axes():
    program = """
import sys, matplotlib, networkx, rydctl
rydctl.write_report
assert "matplotlib.pyplot" not in sys.modules
matplotlib.use("agg")
ax = rydctl.plot_graph(rydctl.problem_from_graph(networkx.path_graph(3), "mis"))
assert sys.modules["matplotlib.pyplot"].gca() is ax
"""
    subprocess.run([sys.executable, "-c", program], check=True)
