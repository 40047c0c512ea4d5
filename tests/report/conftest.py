import networkx as nx
import pytest
from matplotlib.figure import Figure

import rydctl

SPECIAL_LABELS = ["<script>", "$x^$", "=1+1", "北京 Zürich", "_a rather long name"]


@pytest.fixture
def ax():
    return Figure(layout="constrained").subplots()


@pytest.fixture(scope="session")
def special_label_sequence(asymmetric_graph):
    """A sequence whose labels contain HTML, mathtext, a spreadsheet formula and non-ASCII text.

    The last label is long and has a leading underscore.
    """
    graph = nx.relabel_nodes(asymmetric_graph, dict(zip("abcde", SPECIAL_LABELS, strict=True)))
    return rydctl.compile_problem(graph, "maxcut", duration_us=1.0, optimizer="none")


@pytest.fixture(scope="session")
def finished_run_directory(special_label_sequence, tmp_path_factory):
    run_directory = tmp_path_factory.mktemp("finished")
    rydctl.optimize(
        special_label_sequence, out=run_directory, optimizer="cmaes", budget_shots=4000, seed=1
    )
    return run_directory


@pytest.fixture(scope="session")
def calibration(special_label_sequence):
    lab = rydctl.Lab(device="cs60", errors={"rabi_scale": 0.9}, camera={})
    return rydctl.calibrate(rydctl.Simulator(lab=lab), sequence=special_label_sequence, seed=1)
