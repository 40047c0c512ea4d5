import subprocess
import sys

import pytest

import rydctl
from rydctl.common.files import generate_directory_path


def test_solve_finds_optimum_writes_run_files_and_rejects_existing_run_directory(
    run_cli, repository_root, tmp_path
):
    graph_path, run_directory = repository_root / "sequences/problems/mis-05.json", tmp_path / "run"
    output = run_cli(
        "solve", graph_path, "--problem", "mis", "--out", run_directory, "--seed", 1, "--json"
    ).json
    assert output["best_cost"] == pytest.approx(5.25)
    assert output["faithful"] is True
    simulation = run_cli("simulate", run_directory / "sequence.json", "--json").json
    assert output["ratio"] == pytest.approx(simulation["ratio"], abs=0.005)
    assert output["fidelity"] > 0.99
    assert {"sequence.json", "run.h5", "report.html"} <= {
        path.name for path in run_directory.iterdir()
    }

    original_bytes = (run_directory / "run.h5").read_bytes()
    second_result = run_cli("solve", graph_path, "--problem", "maxcut", "--out", run_directory)
    assert (second_result.exit_code, second_result.stdout) == (2, "")
    assert "Placing" not in second_result.stderr
    assert (run_directory / "run.h5").read_bytes() == original_bytes


def test_solve_prints_vertex_labels_verbatim(run_cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "g.csv").write_text("source,target\n[red]Zoë,hub\nhub,Åke\n", "utf-8")
    cli_result = run_cli(
        "solve", "g.csv", "--problem", "mis", "--optimizer", "none", "--final-shots", 50
    )
    assert "{[red]Zoë, Åke}" in cli_result.stdout
    assert len(list(tmp_path.glob("runs/*/run.h5"))) == 1


def test_solve_uses_server_device_and_finds_optimum(
    run_cli, repository_root, start_server, tmp_path
):
    (tmp_path / "lab.toml").write_text('device = "cs60-single"\n', "utf-8")
    address = start_server("--lab", tmp_path / "lab.toml").address
    graph_path = repository_root / "sequences/problems/maxcut-05.json"
    options = ["--backend", address, "--budget-shots", 1500, "--out", tmp_path / "run", "--json"]
    output = run_cli("solve", graph_path, "--problem", "maxcut", *options).json
    assert (output["device"], output["best_cost"]) == ("cs60-single", pytest.approx(6.41))


def test_compile_reports_layout_and_rejects_existing_output_file(
    run_cli, repository_root, tmp_path
):
    command = ["compile", repository_root / "sequences/problems/house.csv", "--problem", "maxcut"]
    command += ["--optimizer", "none", "-o", tmp_path / "seq.json"]
    output = run_cli(*command, "--json").json
    assert (output["atoms"], output["faithful"], output["edges"]) == (5, True, 6)
    assert rydctl.Sequence.load(tmp_path / "seq.json").labels == tuple("12345")
    second_result = run_cli(*command)
    assert second_result.exit_code == 2
    assert "--overwrite" in second_result.stderr


def test_cli_import_does_not_load_numpy_or_pydantic():
    program = "import sys, rydctl.cli.app; print({'numpy', 'pydantic'} & sys.modules.keys())"
    process = subprocess.run(
        [sys.executable, "-c", program], capture_output=True, text=True, check=True
    )
    assert process.stdout.strip() == "set()"


def test_generate_directory_path_is_unique_within_one_second():
    assert len({generate_directory_path("runs/") for _ in range(20)}) == 20
