"""`solve` on a problem that the reductions solve completely, without any shot."""

import networkx as nx
import pytest
from cloud_fakes import FakeBraketCloud, install_fake_cloud
from small_problems import build_weighted_problem

import rydctl


@pytest.fixture
def disabled_report(monkeypatch):
    monkeypatch.setattr("rydctl.report.page.write_report", lambda directory: None)


def test_solve_acquires_no_shots_for_fully_reduced_problem(run_cli, tmp_path):
    (tmp_path / "g.csv").write_text("source,target\na,b\nb,c\nc,d\nd,e\n", "utf-8")
    output_directory = tmp_path / "run"
    summary = run_cli(
        "solve", tmp_path / "g.csv", "--problem", "mis", "--reduce", "--out", output_directory
    ).stdout
    page = (output_directory / "report.html").read_text("utf-8")
    for text in (summary, page):
        assert "No shots were needed" in text
        assert "Fidelity" not in text
    result = run_cli("resume", output_directory, "--json").json
    assert (result["best"], result["optimum"], result["shots_used"]) == ("10101", 3, 0)
    assert (result["ratio"], result["fidelity"]) == (None, None)
    comparison = run_cli(
        "compare", output_directory, output_directory, "-o", tmp_path / "both.html"
    ).stdout
    assert ["Atoms", "0", "0"] in map(str.split, comparison.splitlines())
    assert "as executed" not in (tmp_path / "both.html").read_text("utf-8")
    assert sum(result["pinning"]["removed"].values()) == 5
    run = rydctl.load_run(output_directory / "run.h5")
    assert (len(run.final_shots()), run.sequence) == (
        0,
        rydctl.Sequence.load(output_directory / "sequence.json"),
    )
    assert dict(run.to_xarray().sizes) == {"shot": 0, "vertex": 5}


@pytest.mark.usefixtures("disabled_report")
@pytest.mark.parametrize(("kind", "embedding"), [("mis", "auto"), ("maxcut", "pinned")])
def test_solve_submits_no_billed_task_for_fully_reduced_problem(
    kind, embedding, tmp_path, monkeypatch
):
    pytest.importorskip("braket")
    cloud = FakeBraketCloud(tmp_path / "cloud", rydctl.Lab(device="aquila"))
    problem, backend = (
        build_weighted_problem(nx.balanced_tree(2, 3), kind),
        install_fake_cloud(cloud, monkeypatch),
    )
    result = rydctl.solve(problem, out=tmp_path, backend=backend, reduce=True, embedding=embedding)
    assert cloud.compute_billed_cost() == 0
    assert problem.cost(result.best) == pytest.approx(rydctl.solve_exactly(problem).optimum)
