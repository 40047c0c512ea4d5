"""Probe selection, stopping and candidate selection in the model-assisted search."""

import networkx as nx
import numpy as np
import pytest

import rydctl
from rydctl.experiments.loop.optimizers import forecasts
from rydctl.experiments.loop.optimizers.assisted import ModelAssisted
from rydctl.fitting.fit import DeviceFit


def run_probes(initial_sequence, lab, seed=1, **space_options):
    """Run only the probe phase on `lab`; return the optimiser and each probe's shot count."""
    optimizer, shot_counts = ModelAssisted(), []
    optimizer.search = optimizer.probe
    space = rydctl.SearchSpace(initial_sequence, budget_shots=10_000, **space_options)
    optimizer.start(space, np.random.default_rng(seed))
    while trial := optimizer.ask():
        shots = rydctl.Simulator(lab=lab).run(trial.sequence, trial.shots, seed=len(shot_counts))
        optimizer.tell(rydctl.Evaluation(trial.sequence, shots.kept(), np.nan, np.nan, shots))
        shot_counts.append(trial.shots)
    return optimizer, shot_counts


def compile_three_vertex_path(middle_weight, device="aquila"):
    """Compile an MIS path whose endpoints, of total weight 2, compete with the middle atom 0."""
    graph = nx.empty_graph(3)
    graph.add_edges_from([(0, 1), (0, 2)])
    nx.set_node_attributes(graph, {0: middle_weight, 1: 1.0, 2: 1.0}, "weight")
    return rydctl.compile_problem(graph, "mis", device=device)


def test_probe_design_weights_are_larger_for_smaller_energy_gap():
    dominant_weights = []
    for sequence in (compile_three_vertex_path(1.97), compile_three_vertex_path(1.0)):
        optimizer, shot_counts = run_probes(sequence, rydctl.Lab(device="aquila"))
        design_weights = forecasts.open_contests(
            optimizer._fit, sequence, np.random.default_rng(0)
        )[1]
        dominant_weights.append(design_weights[np.abs(design_weights).sum(axis=1).argmax()])
        assert sum(shot_counts) < 1400
    small_gap_weights, large_gap_weights = dominant_weights
    assert small_gap_weights / small_gap_weights[0] == pytest.approx([1, -1, -1])
    assert abs(small_gap_weights[0]) > 1.5 > 4 * np.abs(large_gap_weights).max()


def test_position_jitter_is_fitted_without_biasing_c6():
    sequence = rydctl.compile_problem(nx.path_graph(5), "maxcut", duration_us=2, seed=1)
    lab = rydctl.Lab(device="cs60", errors={"rabi_scale": 0.9}, noise={"position_jitter_um": 0.12})
    optimizer, _ = run_probes(sequence, lab)
    fit, c6_scale = optimizer._fit, optimizer.advice.errors["c6_scale"]
    variance = fit.parameter_space.value("position_variance_um2", fit.parameter_vector[None]).item()
    assert 0.06 < variance**0.5 < 0.18
    assert c6_scale.value == pytest.approx(1, abs=2.5 * c6_scale.error)


@pytest.mark.parametrize("has_noise", [True, False])
def test_fit_on_cloud_backend_uses_five_probes_and_infers_noise(repository_root, has_noise):
    problem = rydctl.read_problem(repository_root / "sequences/problems/mis-08.json", "mis")
    sequence = rydctl.compile_problem(problem, device="aquila", seed=1)
    lab = rydctl.Lab.load("aquila") if has_noise else rydctl.Lab(device="aquila")
    optimizer, shot_counts = run_probes(sequence, lab, paid=True)
    assert (len(shot_counts), sum(shot_counts), optimizer._fit.has_noise) == (5, 420, has_noise)


def test_probe_fit_on_cloud_backend_corrects_large_detuning_offset():
    lab = rydctl.Lab(device="aquila", errors={"detuning_offset_mhz": 0.8})
    corrected_sequence = run_probes(compile_three_vertex_path(1.0), lab, paid=True)[
        0
    ].advice.sequence
    assert corrected_sequence.protocol.detuning_offset_mhz == pytest.approx(-0.8, abs=0.15)


@pytest.mark.parametrize(("cost_increase", "is_selected"), [(0.02, True), (0.04, False)])
def test_best_candidate_rejects_predicted_cost_increase_above_threshold_on_large_array(
    monkeypatch, cost_increase, is_selected
):
    initial_sequence = rydctl.compile_problem(
        nx.path_graph(19), "mis", device="aquila", optimizer="none"
    )
    space = rydctl.SearchSpace(initial_sequence, budget_shots=1000)
    candidate = space.sequence(np.full(space.size, -0.1))
    predictions = {initial_sequence: (-10.0, -10.0), candidate: (-10.1, cost_increase - 10.0)}
    monkeypatch.setattr(forecasts, "_forecast", lambda sequence, _: predictions[sequence])
    fit = DeviceFit(
        initial_sequence.device,
        np.array(initial_sequence.positions_um),
        len(initial_sequence.light_shifts),
    )
    selected_sequence, _ = forecasts.best_candidate(
        space, [candidate], fit, np.random.default_rng(0), False
    )
    assert (selected_sequence == candidate) == is_selected


def test_model_mismatch_enables_coordinate_scan_for_large_groups():
    sequence = rydctl.compile_problem(nx.path_graph(6), "maxcut", optimizer="none", duration_us=1)
    fit = DeviceFit(sequence.device, np.array(sequence.positions_um), len(sequence.light_shifts))
    fit.add_shots(sequence, rydctl.Simulator().run(sequence, 10, seed=1))
    assert not fit._can_hop
    fit.reduced_chi_square, fit.freedom = 3.0, 100.0
    assert fit._can_hop
