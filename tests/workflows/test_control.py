"""The control comparison of a pinned run, which replaces the measured shots with random bits."""

import re

import networkx as nx
import numpy as np
import pytest
from small_problems import build_weighted_problem

import rydctl
from rydctl.common.bits import convert_indices_to_bits
from rydctl.report.run_description import describe_run

# The two conclusive outcomes of the comparison with the 39 repeats of the control.
ADVANTAGE_TEXT = "outperformed all 39"
NO_ADVANTAGE_TEXT = "No significant advantage"


@pytest.fixture
def disabled_report(monkeypatch):
    monkeypatch.setattr("rydctl.report.page.write_report", lambda directory: None)


class RandomBitBackend:
    device = rydctl.load_device("cs60").replace(max_atoms=10)

    def run(self, sequence, shots, *, job_id=None, seed=None, progress=None):
        bits = np.random.default_rng(seed).integers(2, size=(shots, sequence.size))
        return rydctl.Shots(bits, np.ones_like(bits))


class OptimalBackend(RandomBitBackend):
    def run(self, sequence, shots, **_):
        optimal_bits = convert_indices_to_bits(
            sequence.problem.energy_form().tabulate_values().argmin(), sequence.size
        )
        bits = np.tile(optimal_bits ^ sequence.flip_mask(), (shots, 1))
        return rydctl.Shots(bits, np.ones_like(bits))


def collect_pinned_run_warnings(backend, seed, output_directory, search_shot_count):
    problem = build_weighted_problem(
        nx.random_regular_graph(3, 20, seed=seed), ("mis", "maxcut")[seed % 2]
    )
    options = {
        "embedding": "pinned",
        "budget_shots": search_shot_count + 10,
        "final_shots": 10,
        "seed": seed,
    }
    rydctl.solve(problem, out=output_directory / str(seed), backend=backend, **options)
    return " ".join(describe_run(rydctl.load_run(output_directory / str(seed))).warnings)


@pytest.mark.slow
@pytest.mark.usefixtures("disabled_report")
def test_control_false_positive_rate_is_at_most_5_percent(tmp_path, monkeypatch):
    # Skipping the extra iterations only shortens the test.
    monkeypatch.setattr("rydctl.experiments.pinned.baselines._MAX_EXTRA_ITERATION_COUNT", 0)
    warning_texts = [
        collect_pinned_run_warnings(RandomBitBackend(), seed, tmp_path, 60) for seed in range(100)
    ]
    false_positive_count = sum(ADVANTAGE_TEXT in text for text in warning_texts)
    assert (
        false_positive_count == 100 - sum(NO_ADVANTAGE_TEXT in text for text in warning_texts) <= 5
    )


@pytest.mark.usefixtures("disabled_report")
def test_control_detects_advantage_of_optimal_backend(tmp_path):
    assert ADVANTAGE_TEXT in collect_pinned_run_warnings(OptimalBackend(), 0, tmp_path, 100)


@pytest.mark.usefixtures("disabled_report")
def test_solve_warns_about_fixed_traps_only_for_direct_embedding(tmp_path):
    traps = {"lattice": "square", "spacing_um": 5, "rows": 6, "columns": 6}
    options = {
        "device": RandomBitBackend.device.replace(traps_um=traps),
        "budget_shots": 60,
        "seed": 1,
    }
    problem = build_weighted_problem(nx.complete_graph(4), "maxcut")
    assert rydctl.solve(problem, out=tmp_path / "a", **options).embedding == "pinned"
    options |= {"embedding": "direct", "optimizer": "none", "model_optimizer": "none"}
    with pytest.warns(rydctl.RydctlWarning) as caught_warnings:
        rydctl.solve(problem, out=tmp_path / "b", **options)
    assert any(re.search(r"traps of cs60.*weights", str(item.message)) for item in caught_warnings)
