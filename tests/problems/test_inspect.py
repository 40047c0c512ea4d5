import subprocess
import sys

import networkx as nx
import pytest


def test_inspect_json_reports_size_optimum_and_format(run_cli, repository_root):
    house_path = repository_root / "sequences" / "problems" / "house.csv"
    result = run_cli("inspect", house_path, "--problem", "mis", "--json").json
    assert (result["vertices"], result["edges"], result["labels"]) == (5, 6, list("12345"))
    assert (result["optimum"], result["degeneracy"], result["hardness"]) == (2, 4, 0.75)
    assert result["solutions"] == ["01001", "01010", "10001", "10100"]
    assert result["reading"]["format"] == "edges"


def test_inspect_prints_solution_with_vertex_labels(run_cli, samples_directory, write_problem_file):
    path = write_problem_file((samples_directory / "towns.csv").read_text("utf-8").encode("utf-16"))
    stdout = run_cli("inspect", path, "--problem", "maxcut").stdout
    for expected_text in (
        "UTF-16",
        "0.75 to 3",
        "Optimum: 6.75",
        "{St Gallen, Le Locle} | {Zürich, Genève}",
    ):
        assert expected_text in stdout


def test_inspect_reports_unproven_optimum_on_timeout(run_cli, write_problem_file):
    path = write_problem_file(nx.to_graph6_bytes(nx.cycle_graph(30)))
    arguments = ("inspect", path, "--problem", "mis", "--time-limit-s", 0)
    result = run_cli(*arguments, "--json").json
    assert (result["optimum"], result["degeneracy"], result["hardness"]) == (None, None, None)
    assert "not proven optimal" in run_cli(*arguments).stdout


@pytest.mark.parametrize(
    ("name", "message"), [("kite.cvs", "Did you mean kite.csv?"), ("points.csv", "--radius")]
)
def test_inspect_exits_with_code_2_on_invalid_input(run_cli, samples_directory, name, message):
    result = run_cli("inspect", samples_directory / name, "--problem", "mis")
    assert (result.exit_code, result.stdout) == (2, "")
    assert message in result.stderr


def test_inspect_imports_numpy_but_no_simulation_plotting_or_graph_library(samples_directory):
    command = [sys.executable, "-X", "importtime", "-m", "rydctl", "inspect"]
    process = subprocess.run(
        [*command, samples_directory / "kite.col", "--problem", "mis"],
        capture_output=True,
        check=True,
    )
    imported_modules = {
        line.split("|")[-1].strip() for line in process.stderr.decode().splitlines()
    }
    assert "numpy" in imported_modules
    assert not imported_modules & {"numba", "pulser", "matplotlib", "scipy", "networkx", "qutip"}
