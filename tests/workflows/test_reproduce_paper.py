import json
import subprocess
import sys

import pytest


@pytest.mark.slow
def test_reproduce_paper_matches_published_five_vertex_results(repository_root, tmp_path):
    script = repository_root / "sim/reproduce_paper.py"
    command = [sys.executable, script, "--quick", "--largest", "5", "--out", tmp_path]
    subprocess.run(command, check=True, stdout=subprocess.DEVNULL)
    summary = json.loads((tmp_path / "summary.json").read_text("utf-8"))

    for problem in ("Max-Cut", "MIS"):
        states = [row for row in summary["table_one"] if row["problem"] == problem]
        state_flags = [(row["optimal"], row["in the paper"]) for row in states]
        assert state_flags == [(True, True)] * 4 + [(False, False)]
    assert [row["lowest F"] >= 0.99 for row in summary["showcase"]] == [True] * 4
    assert [row["annealing, bitflip"] for row in summary["scaling"]] == [0] * 4
    noiseless_row, noisy_row, _ = summary["noise"]
    assert noisy_row["F"] < noiseless_row["F"]
    figures = {path.stem for path in tmp_path.glob("*.png")}
    assert figures == {"5-vertices", "scaling", "noise", "annealing"}
