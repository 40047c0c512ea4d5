import numpy as np
import pytest
from loop_fakes import SpyBackend, create_failing_backend

import rydctl
from rydctl.experiments.loop.monitors import Stall
from rydctl.experiments.loop.steps import RunSteps
from rydctl.report.description import format_with_error
from rydctl.report.terminal import summarize_run


@pytest.fixture
def sequence_path(untuned_sequence, tmp_path):
    untuned_sequence.save(tmp_path / "start.json")
    return tmp_path / "start.json"


def test_run_command_counts_are_equal_with_and_without_output_directory(
    run_cli, sequence_path, tmp_path
):
    output = run_cli("run", sequence_path, "--shots", 300, "--seed", 1, "--json").json
    assert sum(output["counts"].values()) == 300
    stdout = run_cli(
        "run", sequence_path, "--shots", 300, "--seed", 1, "--out", tmp_path / "run"
    ).stdout
    assert rydctl.load_run(tmp_path / "run").shots.counts() == output["counts"]
    assert next(iter(output["counts"])) in stdout


def test_run_command_saves_remote_shots_without_out_option(
    run_cli, sequence_path, start_server, repository_root, tmp_path, monkeypatch
):
    address = start_server("--lab", repository_root / "sim/labs/ideal.toml").address
    monkeypatch.chdir(tmp_path)
    output = run_cli("run", sequence_path, "--backend", address, "--shots", 700, "--json").json
    assert rydctl.load_run(output["out"]).shots.counts() == output["counts"]


def test_run_and_resume_accept_sequence_without_problem(untuned_sequence, run_cli, tmp_path):
    sequence = untuned_sequence.replace(problem=None, encoding=None, protocol=None)
    with pytest.raises(KeyboardInterrupt):
        rydctl.run_sequence(sequence, create_failing_backend(2), shots=1100, out=tmp_path, seed=1)
    result = rydctl.resume(tmp_path, SpyBackend())
    assert (result.shots_used, result.energy, result.best) == (1100, None, None)
    uninterrupted_shots = rydctl.run_sequence(sequence, SpyBackend(), shots=1100, seed=1)
    assert np.array_equal(rydctl.load_run(tmp_path).shots.bits, uninterrupted_shots.bits)
    assert "Shots  1,100" in run_cli("resume", tmp_path).stdout


def test_resume_completes_interrupted_optimize_and_writes_sequence_data_and_report(
    run_cli, sequence_path, repository_root, tmp_path, monkeypatch
):
    run_directory, acquire_batch = tmp_path / "run", RunSteps.acquire_batch

    def raise_at_fourth_batch(steps, *arguments):
        if steps.state.batch_count == 3:
            raise KeyboardInterrupt
        return acquire_batch(steps, *arguments)

    lab_path = repository_root / "sim/labs/miscalibrated.toml"
    with monkeypatch.context() as patch:
        patch.setattr(RunSteps, "acquire_batch", raise_at_fourth_batch)
        interrupted_result = run_cli(
            "optimize",
            sequence_path,
            "--out",
            run_directory,
            "--lab",
            lab_path,
            "--budget-shots",
            1500,
        )
    assert interrupted_result.exit_code == 130
    assert f"rydctl resume {run_directory}" in interrupted_result.stderr
    output = run_cli("resume", run_directory, "--json").json
    assert output["energy_error"] > 0
    dataset = rydctl.load_run(run_directory).to_xarray()
    initial_costs = dataset.cost[dataset.role.isin(["reference", "compare_start"]) & dataset.full]
    assert output["start_ratio"] == pytest.approx(initial_costs.mean() / dataset.optimum)
    assert output["start_fidelity"] == pytest.approx(
        np.isclose(initial_costs, dataset.optimum).mean()
    )
    assert 0 < output["shots_used"] <= 1500
    assert rydctl.load_run(run_directory).settings.lab == rydctl.Lab.load(lab_path)
    assert {"sequence.json", "run.h5", "report.html"} < {
        file.name for file in run_directory.iterdir()
    }
    assert run_cli("optimize", sequence_path, "--out", run_directory).exit_code == 2


def test_optimize_shows_live_metrics_in_terminal(run_cli, sequence_path, tmp_path, monkeypatch):
    monkeypatch.setenv("FORCE_COLOR", "1")
    monkeypatch.setenv("TERM", "xterm")
    monkeypatch.setattr(rydctl, "write_report", lambda run_directory: None)
    cli_result = run_cli(
        "optimize", sequence_path, "--out", tmp_path / "run", "--optimizer", "none"
    )
    for expected_text in (
        "Shots: 2,000, of at most 2,000",
        "Remaining time",
        "E of the latest",
        "Best cost",
    ):
        assert expected_text in cli_result.stderr
    assert "}  bitstring " in cli_result.stdout


def test_optimize_accepts_time_budget_of_1e18_seconds(
    run_cli, sequence_path, tmp_path, monkeypatch
):
    monkeypatch.setattr(rydctl, "write_report", lambda run_directory: None)
    options = ["--optimizer", "spsa", "--budget-s", 1e18, "--final-shots", 10]
    monkeypatch.setattr(Stall, "add", lambda stall, *_: setattr(stall, "found", True))
    assert run_cli("optimize", sequence_path, "--out", tmp_path / "run", *options).exit_code == 0


def test_summarize_run_labels_non_independent_set(asymmetric_graph, tmp_path):
    initial_sequence = rydctl.compile_problem(
        asymmetric_graph, "mis", duration_us=1, optimizer="none"
    )
    backend = SpyBackend(
        lambda job_number, shots: rydctl.Shots(np.ones_like(shots.bits), shots.filled)
    )
    rydctl.optimize(initial_sequence, backend, out=tmp_path, optimizer="none", budget_shots=10)
    assert (
        summarize_run(rydctl.load_run(tmp_path), tmp_path)[1][3]
        == "  before post-processing: {a, b, c, d, e} (not independent)"
    )


def test_format_with_error_rounds_value_to_error_precision():
    assert format_with_error(-13.48712, 0.0123) == "-13.487 ± 0.012"
    assert format_with_error(12345.6, 230.0) == "12346 ± 230"
