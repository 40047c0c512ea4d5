"""Sweeps: plan expansion, cached cells, worker failures and the results table."""

import csv
import json
import re
import shutil
from pathlib import Path

import distributed
import psutil
import pytest

import rydctl
from rydctl.workflows.sweep import cell as worker
from rydctl.workflows.sweep.plan import expand_plan
from rydctl.workflows.sweep.run import CellRecord
from rydctl.workflows.sweep.workers import WorkerPool

PLAN_TOML = """
durations_us = [0.5, 1.0]
noise_levels = [0.0, 0.08]
noise_draws = 4
encodings = "fixed"

[[problems]]
name = "=1+1"
kind = "maxcut"
file = "graph.csv"

[[problems]]
name = "$x^$ 北京"
kind = "mis"
vertices = 3
"""


def list_cell_processes():
    return [
        process for process in psutil.Process().children(recursive=True) if is_cell_process(process)
    ]


def is_cell_process(process):
    try:
        return worker.__name__ in process.cmdline()
    except psutil.Error:
        return False


@pytest.fixture(scope="module")
def sweep_result(tmp_path_factory):
    directory = tmp_path_factory.mktemp("sweep")
    (directory / "graph.csv").write_text("source,target,weight\na,b,1\nb,c,2\nc,d,1\n", "utf-8")
    (directory / "plan.toml").write_text(PLAN_TOML, "utf-8")
    return rydctl.run_sweep(directory / "plan.toml", workers=1)


@pytest.fixture
def plan(sweep_result, tmp_path):
    """Path of a copy of the plan file, in a directory that also contains its results."""
    return shutil.copytree(sweep_result.table.parent.parent, tmp_path / "copy") / "plan.toml"


def test_sweep_row_metrics_match_saved_sequence(sweep_result):
    assert (sweep_result.ran, sweep_result.reused, sweep_result.failed) == (8, 0, 0)
    noiseless_row, noisy_row = sweep_result.rows[2:4]
    sequence = rydctl.Sequence.load(sweep_result.table.parent / noiseless_row["sequence"])
    assert (sequence.duration_us, sequence.labels) == (1.0, tuple("abcd"))
    assert noiseless_row["ratio"] == pytest.approx(rydctl.simulate(sequence).ratio, abs=1e-6)
    assert noiseless_row["ratio_error"] == 0 < noisy_row["ratio_error"]
    assert sweep_result.plot.read_bytes().startswith(b"\x89PNG")
    assert not list_cell_processes()


def test_sweep_csv_escapes_formula_like_names(sweep_result):
    with sweep_result.table.open(encoding="utf-8-sig", newline="") as table:
        rows = list(csv.DictReader(table))
    assert {row["problem"] for row in rows} == {"'=1+1", "'$x^$ 北京"}
    assert [float(row["energy"]) for row in rows] == [row["energy"] for row in sweep_result.rows]


def test_sweep_reuses_all_cells_after_move_and_rename(plan, run_cli):
    plan.write_text(PLAN_TOML.replace("=1+1", "path"), "utf-8")
    summary = run_cli("sweep", plan, "--json").json
    assert (summary["ran"], summary["reused"], summary["rows"][0]["problem"]) == (0, 8, "path")


def test_sweep_reruns_only_changed_or_corrupt_cells(plan, sweep_result):
    plan.with_name("graph.csv").write_text("source,target\na,b\nb,c\n", "utf-8")
    record_name = sweep_result.rows[-1]["sequence"].replace(".sequence", "")
    (plan.parent / "plan-results" / record_name).write_text("{", "utf-8")
    with pytest.warns(rydctl.RydctlWarning, match=r"rerun.*" + re.escape(Path(record_name).name)):
        rerun = rydctl.run_sweep(plan, workers=1)
    assert (rerun.ran, rerun.reused) == (5, 3)
    assert rerun.rows[4:] == sweep_result.rows[4:]


def test_sweep_records_and_retries_failed_cells(plan, run_cli):
    plan.write_text(PLAN_TOML + '[[problems]]\nkind = "mis"\nvertices = 1001\n', "utf-8")
    for _ in range(2):
        cli_result = run_cli("sweep", plan, "--workers", 1, "--json")
        summary = json.loads(cli_result.stdout)
        assert (cli_result.exit_code, summary["ran"], summary["reused"], summary["failed"]) == (
            1,
            4,
            8,
            4,
        )
    assert re.search(r"atoms in a simulation.* 1,?001\b.* 1,?000\b", summary["rows"][-1]["message"])


def test_sweep_retries_cell_of_killed_worker_and_saves_finished_rows_on_interrupt(
    plan, sweep_result, tmp_path
):
    def inject_failures(stage, completed_count, total_count):
        if completed_count == 1:
            list_cell_processes()[0].kill()
        if completed_count == 5:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        rydctl.run_sweep(plan, out=tmp_path / "out", workers=1, progress=inject_failures)
    assert not list_cell_processes()
    lines = (tmp_path / "out/results.csv").read_text("utf-8").splitlines()
    assert lines[:6] == sweep_result.table.read_text("utf-8").splitlines()[:6]
    assert all(",pending," in line for line in lines[6:])


def test_worker_pool_returns_error_with_exit_code_after_two_worker_crashes(monkeypatch, tmp_path):
    (tmp_path / "sitecustomize.py").write_text("import os; os._exit(7)", "utf-8")
    monkeypatch.syspath_prepend(tmp_path)
    pool = WorkerPool()
    assert re.search(r"\b2 times.*exit code 7\b", json.loads(pool.execute_request("{}"))["error"])
    pool.close()


def test_cluster_sweep_matches_local_table_after_worker_kill(plan, sweep_result, tmp_path):
    orphaned_processes = []

    def inject_worker_failure(stage, completed_count, total_count):
        if completed_count == 1:
            # A worker has a child process only after it receives a cell, so this parent is busy.
            orphaned_processes.append(child := list_cell_processes()[0])
            child.parent().kill()

    with distributed.LocalCluster(
        n_workers=2,
        threads_per_worker=1,
        host="127.0.0.1",
        dashboard_address="127.0.0.1:0",
        scheduler_kwargs={"dashboard": False},
        local_directory=tmp_path,
        silence_logs=50,
    ) as cluster:
        result = rydctl.run_sweep(
            plan,
            out=tmp_path / "out",
            scheduler=cluster.scheduler_address,
            progress=inject_worker_failure,
        )
        assert not list_cell_processes()
    assert not is_cell_process(orphaned_processes[0])
    assert result.table.read_bytes() == sweep_result.table.read_bytes()


def test_worker_runs_closed_loop_cell_and_rejects_version_mismatch(tmp_path):
    problem = {"kind": "maxcut", "vertices": 3, "duration_us": 0.5}
    plan = rydctl.SweepPlan(
        problems=problem, optimizers="none", loop_optimizers="cmaes", budget_shots=2000
    )
    ((_, cell),) = expand_plan(plan, tmp_path)
    assert (
        0
        < json.loads(worker.handle_request(cell.model_dump_json()))["figures"]["shots_used"]
        <= 2000
    )
    mismatched_request = cell.replace(release="0.0").model_dump_json()
    error = json.loads(worker.handle_request(mismatched_request))["error"]
    assert re.search(rf"{re.escape(rydctl.__version__)}.* 0\.0\b", error)


@pytest.mark.parametrize(
    ("old_text", "new_text", "pattern"),
    [
        ("[0.5, 1.0]", "[0.5, 500]", "500 µs.* 15 µs"),
        ("[0.5, 1.0]", "[0.5, 0.5]", r"duration_us 0\.5 .* 2 times"),
        ("[0.0, 0.08]", "8", r"noise_levels\[0\] is 8\b"),
        (
            "noise_draws = 4",
            'loop_optimizers = "spsa"\nbudget_shots = 100',
            r"\b100 shots.* 200\b.*budget_shots",
        ),
        ('"fixed"', '"fixd"', "'fixd'.*'adaptive'"),
        ("noise_draws = 4", 'version = 3\nengine = "msp"', "'msp'.*'mps'"),
        ("noise_draws = 4", "version = 3\ntolerance = 2", r"tolerance is 2\b.* 0\.1\b"),
        ("$x^$ 北京", "=1+1", r"'=1\+1'.* 2 times.*`name`"),
        ("graph.csv", "graf.csv", r"graf\.csv.*graph\.csv\?"),
        ("vertices = 3", "", "one of `file` and `vertices`"),
        ("vertices = 3", "vertices = 3\nradius = 2", "`radius`.*`vertices`"),
        ("vertices = 3", "vertices = 3\nduration_us = 2", "`durations_us`.*`duration_us`"),
    ],
)
def test_sweep_rejects_invalid_plan_before_creating_output(
    plan, tmp_path, run_cli, old_text, new_text, pattern
):
    plan.write_text(PLAN_TOML.replace(old_text, new_text), "utf-8")
    cli_result = run_cli("sweep", plan, "--out", tmp_path / "out")
    assert cli_result.exit_code == 2
    assert re.search(pattern, cli_result.stderr), cli_result.stderr
    assert not (tmp_path / "out").exists()


def test_sweep_rejects_non_empty_output_zero_workers_and_missing_scheduler_file(
    plan, tmp_path, run_cli
):
    assert f"{plan.parent} is not empty" in run_cli("sweep", plan, "--out", plan.parent).stderr
    assert re.search(r"workers is 0\b.*at least 1\b", run_cli("sweep", plan, "--workers", 0).stderr)
    missing_path = tmp_path / "scheduler.json"
    assert (
        f"Cannot read {missing_path}"
        in run_cli("sweep", plan, "--out", tmp_path / "o", "--scheduler", missing_path).stderr
    )


@pytest.mark.parametrize(
    ("name", "count"),
    [
        ("sim/sweeps/durations.toml", 8),
        ("sim/sweeps/optimizers.toml", 48),
        ("tests/samples/formats/sweep-v1.toml", 32),
        ("tests/samples/formats/sweep-v3.toml", 2),
    ],
)
def test_expand_plan_returns_one_cell_per_parameter_combination_of_bundled_plans(
    repository_root, name, count
):
    assert (
        len(
            expand_plan(
                rydctl.SweepPlan.load(repository_root / name), (repository_root / name).parent
            )
        )
        == count
    )


def test_cell_record_loads_version_1_and_2_sample_files(repository_root):
    record = CellRecord.load(repository_root / "tests/samples/formats/sweep-cell-v1.json")
    assert (record.figures.played_us, record.engine) == (0.5, None)
    record = CellRecord.load(repository_root / "tests/samples/formats/sweep-cell-v2.json")
    assert (record.figures.ratio, record.engine, record.bond) == (None, "mps", 16)


def test_sweep_uses_mps_engine_above_state_vector_limit(tmp_path):
    problems = []
    for atom_count in (6, 45):
        path = tmp_path / f"chain-{atom_count}.csv"
        path.write_text("x,y\n" + "".join(f"{x},0\n" for x in range(atom_count)), "utf-8")
        problems.append({"kind": "mis", "file": path, "radius": 1.2})
    plan = rydctl.SweepPlan(problems=problems, durations_us=1, optimizers="none")
    small_row, large_row = rydctl.run_sweep(plan, out=tmp_path / "out", workers=1).rows
    assert (small_row["engine"], small_row["bond"], large_row["engine"]) == ("fast", None, "mps")
    assert 0.7 < large_row["ratio"] < 1
    assert 0 < large_row["ratio_error"] < 0.01

    def iter_responses(engine):
        cells = expand_plan(plan.replace(engine=engine), tmp_path)
        return (json.loads(worker.handle_request(cell.model_dump_json())) for _, cell in cells)

    mps_response = next(iter_responses("mps"))
    assert mps_response["engine"] == "mps"
    assert mps_response["figures"]["energy"] == pytest.approx(small_row["energy"], abs=0.01)
    assert "45 atoms" in list(iter_responses("fast"))[1]["error"]


def test_sweep_plan_applies_qubo_convention_options(tmp_path):
    (tmp_path / "terms.txt").write_text("2 2\n1 1 3\n1 2 -1\n", "utf-8")
    convention = {"maximise": True, "couplings": "twice", "offset": 4}
    plan = rydctl.SweepPlan(problems={"kind": "qubo", "file": "terms.txt"} | convention)
    plan.save(tmp_path / "plan.json")
    [(_, cell)] = expand_plan(rydctl.SweepPlan.load(tmp_path / "plan.json"), tmp_path)
    assert (cell.problem.maximises, cell.problem.cost_table().tolist()) == (True, [4, 4, 7, 5])
