import json
import shutil
from dataclasses import dataclass
from pathlib import Path

import networkx as nx
import pytest
from hypothesis import settings

import rydctl
from rydctl.cli.app import main

pytest_plugins = ["server_fixture", "wire_fixtures"]

settings.register_profile("quick", derandomize=True, max_examples=40, deadline=None, database=None)
settings.load_profile("quick")


@pytest.fixture(scope="session")
def repository_root():
    """The root directory of the repository."""
    return Path(__file__).parent.parent


@pytest.fixture
def example_directory(repository_root, tmp_path, monkeypatch):
    """A temporary working directory with copies of the directories that the examples read."""
    for directory_name in ("drivers", "sequences", "sim", "calibration"):
        shutil.copytree(repository_root / directory_name, tmp_path / directory_name)
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    return tmp_path


@pytest.fixture(scope="session")
def asymmetric_graph():
    """A weighted graph with no non-trivial automorphism, so that a wrong bit order is detected."""
    graph = nx.Graph()
    weights = {"a": 1.2, "b": 1.9, "c": 1.0, "d": 1.6, "e": 1.4}
    graph.add_nodes_from((label, {"weight": weight}) for label, weight in weights.items())
    graph.add_weighted_edges_from(
        [("a", "b", 1.9), ("b", "c", 1.0), ("a", "c", 1.5), ("c", "d", 1.3), ("d", "e", 1.7)]
    )
    return graph


@pytest.fixture(scope="session")
def untuned_sequence(asymmetric_graph):
    """An untuned five-atom Max-Cut sequence for cs60."""
    return rydctl.compile_problem(
        asymmetric_graph, "maxcut", duration_us=1.5, optimizer="none", seed=1
    )


@dataclass
class CliResult:
    exit_code: int
    stdout: str
    stderr: str

    @property
    def json(self):
        assert self.exit_code == 0, self.stderr
        return json.loads(self.stdout)


@pytest.fixture
def run_cli(capsys):
    """A function that runs a command in this process: `run_cli("inspect", path, "--json").json`."""

    def run_command(*arguments):
        capsys.readouterr()
        with pytest.raises(SystemExit) as exit_info:
            main([str(argument) for argument in arguments])
        return CliResult(exit_info.value.code or 0, *capsys.readouterr())

    return run_command
