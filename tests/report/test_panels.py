"""Report panels: per-site maps, comparisons with the simulation, and scans."""

from dataclasses import replace

import networkx as nx
import numpy as np
import pytest
from loop_fakes import SpyBackend, build_lab

import rydctl
from rydctl.common.progress import discard_progress
from rydctl.report.dry_run import build_fitted_error_panels
from rydctl.report.panels import build_mask_panel
from rydctl.report.run_description import describe_run
from rydctl.report.run_panels import build_run_comparison_panels, build_run_report
from rydctl.report.scan_plot import build_scan_report
from rydctl.workflows.live_page import _build_run_view


def index_panels_by_name(panels_by_heading):
    return {
        panel.name: panel
        for section_panels in panels_by_heading.values()
        for panel in section_panels
    }


def get_color_values(panel, collection_index=0):
    return np.asarray(panel.figure.axes[0].collections[collection_index].get_array())


class ScriptedBackend:
    """A backend that repeats four fixed shots. In the fourth, the first site is empty."""

    device = rydctl.load_device("cs60")

    def run(self, sequence, shots, **_):
        bits = np.resize([[1, 0, 1], [1, 1, 0], [0, 1, 0], [1, 1, 1]], (shots, 3))
        return rydctl.Shots(bits, np.resize([[1, 1, 1]] * 3 + [[0, 1, 1]], (shots, 3)))


def test_site_maps_match_known_shot_statistics(tmp_path):
    graph = nx.path_graph(3)
    nx.set_node_attributes(graph, {0: 1.25, 1: 2.0, 2: 1.5}, "weight")
    sequence = rydctl.compile_problem(graph, "mis", optimizer="none")
    rydctl.run_sequence(sequence, ScriptedBackend(), shots=40, out=tmp_path)
    panels = index_panels_by_name(
        build_run_report(rydctl.load_run(tmp_path), False, discard_progress)[1]
    )
    expected_excitations = np.array([2, 2, 1]) / 3
    assert get_color_values(panels["site-excitation"]) == pytest.approx(expected_excitations)
    assert get_color_values(panels["site-filling"]) == pytest.approx([0.75, 1, 1])
    assert get_color_values(panels["broken-blockades"]) == pytest.approx([1 / 3, 0])
    assert get_color_values(panels["pair-correlations"]) == pytest.approx([1 / 3 - 4 / 9, -2 / 9])
    ideal_excitations = rydctl.simulate(sequence).excitations
    assert get_color_values(panels["measured-less-predicted"]) == pytest.approx(
        expected_excitations - ideal_excitations, abs=0.01
    )
    frequent_bitstring_points = (
        panels["comparison-bitstrings"].figure.axes[0].containers[0].lines[0].get_xydata()
    )
    probabilities = rydctl.simulate(sequence).probabilities[[0b101, 0b110, 0b010]]
    assert sorted(frequent_bitstring_points[:, 1]) == pytest.approx(sorted(probabilities), abs=0.01)
    assert frequent_bitstring_points[:, 0] == pytest.approx([1 / 3] * 3)
    filling_axes = index_panels_by_name(_build_run_view(tmp_path)[1])["filling"].figure.axes[0]
    assert [line.get_ydata()[0] for line in filling_axes.lines] == pytest.approx([0.75, 11 / 12])
    graph_axes = panels["graph"].figure.axes[0]
    assert np.argsort(graph_axes.collections[-1].get_sizes()).tolist() == [0, 2, 1]
    assert {"1.25", "2", "1.5"} <= {text.get_text() for text in graph_axes.texts}


def test_site_maps_draw_each_label_at_its_site(tmp_path):
    positions_um, labels = [(30, 0), (0, 0), (0, 45)], ["$z$", "<a>", "m"]
    sequence = (
        rydctl.SequenceBuilder("cs60", positions_um).pulse(0.1, 1).build().replace(labels=labels)
    )
    rydctl.run_sequence(sequence, ScriptedBackend(), shots=40, out=tmp_path)
    panels = index_panels_by_name(_build_run_view(tmp_path)[1])
    for quantity, expected in (("excitation", [2 / 3, 2 / 3, 1 / 3]), ("filling", [0.75, 1, 1])):
        ax = panels[f"site-{quantity}"].figure.axes[0]
        marker_positions = map(tuple, ax.collections[0].get_offsets())
        values_by_position = dict(
            zip(marker_positions, get_color_values(panels[f"site-{quantity}"]), strict=True)
        )
        values_by_label = {text.get_text(): values_by_position[tuple(text.xy)] for text in ax.texts}
        assert values_by_label == pytest.approx(dict(zip(labels, expected, strict=True)))
        assert [tuple(text.xy) for text in ax.texts] == positions_um


def test_histogram_of_unfinished_run_excludes_probes(finished_run_directory):
    run = rydctl.load_run(finished_run_directory)
    roles = np.where(np.arange(len(run.batches)), "probe", "reference")
    unfinished_run = replace(run, result=None, batches=replace(run.batches, role=roles))
    panels = index_panels_by_name(build_run_report(unfinished_run, False, discard_progress)[1])
    for panel_name in ("histogram", "costs"):
        assert np.array_equal(panels[panel_name].plot.args[0].bits, run.shots_of(0).bits)


def test_drift_panel_plots_all_batches_of_initial_sequence(finished_run_directory):
    batches = rydctl.load_run(finished_run_directory).batches
    drift_panel = index_panels_by_name(_build_run_view(finished_run_directory)[1])["drift"]
    plotted_energies = drift_panel.figure.axes[0].lines[0].get_ydata()
    is_initial_sequence = np.isin(batches.role, ("reference", "compare_start"))
    assert list(plotted_energies) == batches.energy[is_initial_sequence].tolist()


def test_fitted_error_maps_are_plotted_only_for_statistically_significant_errors(
    finished_run_directory,
):
    run = rydctl.load_run(finished_run_directory)
    lab = build_lab(errors={"light_shift_spread": 0.03})
    for standard_error, expect_plot in ((0.02, False), (0.002, True)):
        fitted_errors = {"rabi_scale": {"value": 1.02, "error": standard_error}}
        result = run.result.replace(fitted_lab=lab, fitted_errors=fitted_errors, improved=False)
        assert all(
            bool(panel.plot) == expect_plot
            for panel in build_fitted_error_panels(replace(run, result=result))
        )
        assert build_fitted_error_panels(replace(run, result=result))


def test_pinned_run_outputs_show_pinning_label_and_control_comparison(
    run_cli, tmp_path, monkeypatch
):
    monkeypatch.setattr("rydctl.report.page.write_report", lambda run_directory: None)
    options = {"embedding": "pinned", "budget_shots": 150, "part_atoms": 3, "seed": 1}
    rydctl.solve(nx.petersen_graph(), "mis", out=tmp_path, **options)
    run = rydctl.load_run(tmp_path)
    assert "repeats of the random-bit control" in run_cli("compare", tmp_path, tmp_path).stdout
    convergence_axes = index_panels_by_name(_build_run_view(tmp_path)[1])[
        "convergence"
    ].figure.axes[0]
    assert convergence_axes.get_ylabel().startswith("E with pinning")
    unfinished_description = describe_run(replace(run, result=None))
    assert unfinished_description.quantities_by_key["latest_energy"].processing == "rest pinned"
    assert str(describe_run(run).quantities_by_key["drifted"]) == "unknown"
    panel = index_panels_by_name(build_run_report(run, True, discard_progress)[1])["comparison"]
    (measured, errors), predicted = panel.plot.args[0], panel.plot.args[1]["predicted"][0]
    assert (abs(measured - predicted) < 4 * errors).all()


def test_report_of_calibrated_run_plots_and_simulates_executed_sequence(
    special_label_sequence, calibration, tmp_path
):
    lab = rydctl.Lab(device="cs60", errors={"rabi_scale": 0.9}, readout={"false_ground": 0.1})
    runs = {}
    for name, run_calibration in (("raw", None), ("calibrated", calibration)):
        rydctl.run_sequence(
            special_label_sequence,
            shots=2000,
            lab=lab,
            calibration=run_calibration,
            out=tmp_path / name,
            seed=1,
        )
        runs[name] = rydctl.load_run(tmp_path / name)
    axes_by_name = {panel.name: panel.figure.axes[0] for panel in build_run_comparison_panels(runs)}
    raw_peak_mhz, calibrated_peak_mhz = (
        line.get_ydata().max() for line in axes_by_name["drive"].lines
    )
    assert raw_peak_mhz / calibrated_peak_mhz == pytest.approx(0.9, abs=0.02)
    plotted_energies = [
        series.lines[0].get_ydata()[0] for series in axes_by_name["convergence"].containers
    ]
    raw_energies = [
        special_label_sequence.problem.energy(special_label_sequence.decode(run.shots.bits)).mean()
        for run in runs.values()
    ]
    assert plotted_energies == pytest.approx(raw_energies)
    description, _ = build_run_report(runs["calibrated"], False, discard_progress)
    rows = {row[0]: row[1:] for row in description.tables["Measurement and simulation"]}
    measured, predicted, ideal = rows["Fidelity F, raw"]
    assert abs(measured.value - predicted.value) < 3 * measured.error < ideal.value - measured.value


def test_model_loop_report_simulates_fitted_device(tmp_path):
    initial_sequence = rydctl.compile_problem(
        nx.path_graph(3), "mis", duration_us=1, optimizer="none"
    )
    device_errors = {"rabi_scale": 0.8, "detuning_offset_mhz": -3.0, "light_shift_spread": 0.1}
    backend = SpyBackend(errors=device_errors)
    result = rydctl.optimize(initial_sequence, backend, out=tmp_path, budget_shots=1500, seed=1)
    description, panels = build_run_report(rydctl.load_run(tmp_path), False, discard_progress)
    rows = {row[0]: row[1:] for row in description.tables["Measurement and simulation"]}
    true_fidelity = rydctl.simulate(result.sequence, lab=build_lab(errors=device_errors)).fidelity
    plotted_fidelity = index_panels_by_name(panels)["evolution"].plot.args[0].fidelity[-1]
    assert result.improved
    assert (
        abs(plotted_fidelity - true_fidelity)
        < 0.03
        < abs(rydctl.simulate(result.sequence).fidelity - true_fidelity)
    )
    assert rows["Fidelity F, raw"][1].value == pytest.approx(result.fidelity, abs=0.08)
    assert "rabi-gain" in index_panels_by_name(panels)
    fit_axes = index_panels_by_name(_build_run_view(tmp_path)[1])["fit"].figure.axes[0]
    assert fit_axes.lines[0].get_ydata()[-1] == pytest.approx(
        result.fitted_errors[fit_axes.get_ylabel()].value, rel=0.1
    )


def test_mask_panel_renders_visible_spots_in_wide_field_of_view():
    def plot_focal_plane(positions_um):
        sequence = rydctl.SequenceBuilder("cs60", positions_um).pulse(0.1, 1).build()
        return build_mask_panel(sequence, None).figure.axes[1]

    cluster_axes = plot_focal_plane([(-150, -150), (-145, -150), (150, 140)])
    assert (cluster_axes.images[0].get_array() > 0.5).mean() > 0.003
    row_axes = plot_focal_plane([(x, 0) for x in range(-150, 151, 30)])
    assert np.asarray(row_axes.collections[0].get_array()) == pytest.approx([1] * 11, abs=0.1)


def test_plot_scan_draws_fitted_curve_and_report_and_compare_summarize_scan(run_cli, ax, tmp_path):
    def build_rabi_pulse(time_us):
        return rydctl.SequenceBuilder("cs60", [(0, 0), (60, 0)]).pulse(time_us, 2)

    scan_values = {"time_us": np.linspace(0.1, 1, 10)}
    scan = rydctl.run_scan(
        build_rabi_pulse, over=scan_values, fit=True, shots=300, out=tmp_path / "a", seed=1
    )
    times_us, curve = rydctl.plot_scan(scan, "excitation_1", ax=ax).lines[-1].get_data()
    assert len(times_us) > 150
    assert curve == pytest.approx(np.sin(2 * np.pi * np.array(times_us)) ** 2, abs=0.04)
    error_bars = ax.containers[0].lines[2][0].get_segments()
    assert [high > low for (_, low), (_, high) in error_bars] == [True] * 10
    assert run_cli("report", tmp_path / "a", "--json").json["shots_used"] == 3000
    page_html = (tmp_path / "a/report.html").read_text("utf-8")
    assert all(label in page_html for label in ("Reduced χ²", "Fitted rabi_scale"))
    markers = (
        index_panels_by_name(build_scan_report(scan)[1])["fitted-rabi_scale"]
        .figure.axes[0]
        .collections[0]
    )
    # Statistical noise alone must not span the colour scale.
    assert np.ptp(markers.norm(markers.get_array())) < 0.4
    rydctl.run_scan(build_rabi_pulse, over=scan_values, shots=5, out=tmp_path / "b")
    stdout = run_cli("compare", tmp_path / "a", tmp_path / "b", "-o", tmp_path / "both.html").stdout
    assert ["Shots", "3,000", "50"] in map(str.split, stdout.splitlines())
    assert "Scans of time_us" in (tmp_path / "both.html").read_text("utf-8")
