"""R and F of plain runs and of a loop's initial sequence, against independent values."""

import re

import networkx as nx
import numpy as np
import pytest

import rydctl
from rydctl.common.bits import convert_indices_to_bits
from rydctl.report.run_description import describe_run


def compute_cuts(graph, bitstrings):
    """Return the weight of each cut according to networkx."""
    sides = (
        [vertex for vertex, bit in zip(graph, bits, strict=True) if int(bit)] for bits in bitstrings
    )
    return np.array([nx.cut_size(graph, side, weight="weight") for side in sides])


@pytest.fixture(scope="module")
def cuts(asymmetric_graph):
    """The cut of each of the 32 bitstrings."""
    return compute_cuts(asymmetric_graph, convert_indices_to_bits(np.arange(32), 5))


@pytest.fixture
def sequence_path(untuned_sequence, tmp_path):
    untuned_sequence.save(tmp_path / "sequence.json")
    return tmp_path / "sequence.json"


@pytest.mark.parametrize("is_recorded", [False, True])
def test_run_command_prints_ratio_and_fidelity_consistent_with_counts(
    run_cli, repository_root, sequence_path, cuts, tmp_path, is_recorded
):
    def run_command(name, *flags):
        options = ["--lab", repository_root / "sim/labs/tutorial.toml", "--shots", 400, "--seed", 1]
        output = ["--out", tmp_path / name] if is_recorded else []
        return run_cli("run", sequence_path, *options, *output, *flags)

    data, text = run_command("json", "--json").json, run_command("text").stdout
    shot_cuts = np.repeat(
        cuts[[int(bits, 2) for bits in data["counts"]]], [*data["counts"].values()]
    )
    assert len(shot_cuts) == data["kept"] < 400
    assert data["optimum"] == pytest.approx(cuts.max())
    assert data["ratio"] == pytest.approx(shot_cuts.mean() / cuts.max())
    assert data["fidelity"] == pytest.approx(np.isclose(shot_cuts, cuts.max()).mean())
    for label, key in (("Ratio R", "ratio"), ("Fidelity F", "fidelity")):
        value, error = map(float, re.search(rf"{label}, raw +(\S+) ± ([\d.]+)", text).groups())
        assert value == pytest.approx(data[key], abs=0.06 * error)
        assert error == pytest.approx(data[f"{key}_error"], rel=0.06)


def test_run_command_without_problem_reports_null_metrics(run_cli, tmp_path):
    rydctl.SequenceBuilder("cs60").pulse(0.25, 2).build().save(tmp_path / "pulse.json")
    data = run_cli("run", tmp_path / "pulse.json", "--shots", 5, "--json").json
    assert (data["ratio"], data["fidelity"], data["optimum"]) == (None, None, None)
    assert "R and F" not in run_cli("run", tmp_path / "pulse.json", "--shots", 5).stdout


def test_run_command_without_proven_optimum_reports_unknown_metrics(
    run_cli, sequence_path, monkeypatch
):
    monkeypatch.setattr(
        "rydctl.experiments.grades.find_optimum_within_budget", lambda problem: None
    )
    assert "R and F are unknown" in run_cli("run", sequence_path, "--shots", 5).stdout


def test_grade_shots_returns_none_without_post_selected_shots(untuned_sequence):
    assert rydctl.grade_shots(rydctl.Shots(np.ones((3, 5)), np.eye(3, 5)), untuned_sequence) is None


def test_grade_shots_decodes_flipped_atoms(untuned_sequence, cuts):
    flipped = untuned_sequence.replace(encoding=untuned_sequence.encoding.replace(flipped=[1]))
    bits = convert_indices_to_bits(np.array([cuts.argmax()]), 5) ^ np.array([0, 1, 0, 0, 0])
    assert rydctl.grade_shots(rydctl.Shots(bits, np.ones_like(bits)), flipped).fidelity == 1


@pytest.mark.parametrize("draw_count", [None, 16, 64])
@pytest.mark.parametrize("max_success_rate", [0.3, 1.0])
def test_grade_shots_2_sigma_interval_covers_true_metrics(
    untuned_sequence, cuts, draw_count, max_success_rate
):
    """A shot is optimal with a probability that is uniform over the noise draws, else random."""
    rng, shot_count, trial_count = np.random.default_rng(1), 1000, 300
    mean_rate, is_optimal = max_success_rate / 2, np.isclose(cuts, cuts.max())
    true_ratio = mean_rate + (1 - mean_rate) * cuts.mean() / cuts.max()
    true_fidelity = mean_rate + (1 - mean_rate) * is_optimal.mean()
    draws, z_scores = np.arange(shot_count) % (draw_count or shot_count), []
    for _ in range(trial_count):
        succeeds = rng.random(shot_count) < rng.uniform(0, max_success_rate, shot_count)[draws]
        bits = convert_indices_to_bits(
            np.where(succeeds, cuts.argmax(), rng.integers(32, size=shot_count)), 5
        )
        shots = rydctl.Shots(bits, np.ones_like(bits), draws=draws if draw_count else None)
        grades = rydctl.grade_shots(shots, untuned_sequence, optimum=cuts.max())
        z_scores.append(
            [
                (grades.ratio - true_ratio) / grades.ratio_error,
                (grades.fidelity - true_fidelity) / grades.fidelity_error,
            ]
        )
    assert (np.abs(z_scores) < 2).mean(axis=0).min() > 0.92
    assert np.std(z_scores, axis=0).min() > 0.8


class SharedNoiseBackend:
    """A backend whose shots share 8 noise draws, of which half always return `optimal_bits`."""

    device = rydctl.load_device("cs60")
    simulated = True

    def __init__(self, optimal_bits):
        self.optimal_bits = optimal_bits

    def run(self, sequence, shots, **options):
        draws = np.arange(shots) % 8
        bits = np.outer(draws % 2, self.optimal_bits)
        return rydctl.Shots(bits, np.ones_like(bits), draws=draws)


@pytest.mark.parametrize("source", ["", "run.h5"])
def test_stored_run_standard_errors_account_for_shared_noise_draws(
    untuned_sequence, cuts, tmp_path, source
):
    backend = SharedNoiseBackend(convert_indices_to_bits(np.array([cuts.argmax()]), 5)[0])
    shots = rydctl.run_sequence(untuned_sequence, backend, shots=400, out=tmp_path)
    run = rydctl.load_run(tmp_path / source)
    # The sample standard error of 8 draws, times Student's t for 68% with 7 degrees of freedom.
    expected_error = pytest.approx(0.5 / 7**0.5 * 1.0767, rel=1e-3)
    assert rydctl.grade_shots(shots, untuned_sequence).fidelity_error == expected_error
    quantities = describe_run(run).quantities_by_key
    assert quantities["fidelity"].error == expected_error
    assert quantities["ratio"].error == expected_error


def test_load_run_reads_noise_draws_of_version_4_sample(repository_root):
    run = rydctl.load_run(repository_root / "tests/samples/formats/run-v4.h5")
    assert run.final_shots().draws.tolist() == [*range(8)] * 2


def test_get_start_shots_is_empty_for_run_without_search(untuned_sequence, tmp_path):
    rydctl.run_sequence(untuned_sequence, shots=10, out=tmp_path, seed=1)
    assert rydctl.load_run(tmp_path).get_start_shots().bits.shape == (0, 5)
