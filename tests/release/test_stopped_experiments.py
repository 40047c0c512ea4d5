"""Scans, pinned runs and billed experiments of earlier releases resume without repeating jobs."""

import json
import warnings
from pathlib import Path

import numpy as np
import pytest
from cloud_fakes import FakeBraketCloud, FakePasqalCloud, install_fake_cloud

import rydctl

PAID_SAMPLE_DIRECTORIES = sorted(Path(__file__).parents[1].glob("samples/releases/*/paid"))


@pytest.fixture(params=[path.parent.name for path in PAID_SAMPLE_DIRECTORIES])
def release(request):
    """Each release that has these samples. Release 0.1.0 had none of these experiment types."""
    return request.param


def test_finished_scan_loads_all_rows_and_runs_no_jobs(
    release_samples_directory, simulated_shot_counts
):
    expected_rows = json.loads((release_samples_directory / "scans/rows.json").read_text("utf-8"))
    for open_scan in (rydctl.load_scan, rydctl.run_scan):
        for row, expected_row in zip(
            open_scan(release_samples_directory / "scans/finished").rows, expected_rows, strict=True
        ):
            assert {key: row[key] for key in expected_row} == pytest.approx(expected_row)
    assert simulated_shot_counts == []


def test_resumed_scan_runs_only_missing_jobs(release_samples_directory, simulated_shot_counts):
    assert rydctl.load_scan(release_samples_directory / "scans/stopped").shots_used == 60
    rows = rydctl.run_scan(release_samples_directory / "scans/stopped").rows
    assert simulated_shot_counts == [20, 20, 20]
    assert [(row["time_us"], row["shots"]) for row in rows] == [(0.125, 40), (0.25, 40), (0.5, 40)]
    assert [row["excitation"] for row in rows[1:]] == pytest.approx([1, 0], abs=0.1)


@pytest.mark.parametrize("source", ["finished", "finished/run.h5"])
def test_finished_pinned_run_loads_result_and_shots(release_samples_directory, source):
    run = rydctl.load_run(release_samples_directory / "pinned" / source)
    expected = json.loads((release_samples_directory / "pinned/result.json").read_text("utf-8"))
    summary = json.loads(json.dumps(run.result.summary()))
    assert expected.pop("pinning").items() <= summary["pinning"].items()
    assert expected.items() <= summary.items()
    assert (len(run.shots), len(run.final_shots())) == (200, 40)


def test_resumed_pinned_run_acquires_only_missing_shots(
    release_samples_directory, simulated_shot_counts
):
    stopped_run = rydctl.load_run(release_samples_directory / "pinned/stopped")
    result = rydctl.resume(release_samples_directory / "pinned/stopped")
    resumed_run = rydctl.load_run(release_samples_directory / "pinned/stopped")
    assert 0 < len(stopped_run.shots) == 200 - sum(simulated_shot_counts)
    assert np.array_equal(resumed_run.shots.bits[: len(stopped_run.shots)], stopped_run.shots.bits)
    assert (result.embedding, result.shots_used, len(resumed_run.final_shots())) == (
        "pinned",
        200,
        40,
    )
    assert result.best_cost >= 11


@pytest.fixture
def resume_paid_sample(release_samples_directory, monkeypatch, run_cli):
    """A function that calls `resume_experiment(record_directory, cloud)` on a stopped sample.

    It returns the result and the cloud. It asserts that every task was fetched, including those
    that were open at the interruption.
    """
    pytest.importorskip("braket")

    def resume_sample(
        sample_name, resume_experiment, cloud_class=FakeBraketCloud, ledger_name="", **options
    ):
        sample_directory = release_samples_directory / "paid" / sample_name
        cloud = cloud_class(sample_directory / "cloud", **options)
        record_directory = sample_directory / "record"
        install_fake_cloud(cloud, monkeypatch)
        initial_tasks = run_cli("tasks", record_directory / ledger_name, "--json").json["tasks"]
        assert {task["state"] for task in initial_tasks} & {"open", "unanswered"}
        result = resume_experiment(record_directory, cloud)
        final_tasks = run_cli("tasks", record_directory / ledger_name, "--json").json["tasks"]
        assert [(task["id"], task["state"]) for task in final_tasks] == [
            (task_id, "ended") for task_id in cloud.list_client_task_ids()
        ]
        assert sum(task["shots"] for task in final_tasks) == cloud.count_billed_shots()
        return result, cloud

    return resume_sample


def resume_run(record_directory, cloud):
    rydctl.resume(record_directory)
    return rydctl.load_run(record_directory)


@pytest.mark.parametrize(
    ("sample_name", "cloud_class"),
    [
        ("run", FakeBraketCloud),
        ("unanswered-run", FakeBraketCloud),
        ("pulser-run", FakePasqalCloud),
    ],
)
def test_resumed_cloud_run_fetches_open_tasks(resume_paid_sample, sample_name, cloud_class):
    run, cloud = resume_paid_sample(sample_name, resume_run, cloud_class)
    assert (len(cloud.list_client_task_ids()), cloud.count_billed_shots()) == (3, 2100)
    assert run.shots.counts() == {"01": 2100}


def test_resumed_cloud_scan_fetches_open_tasks(resume_paid_sample):
    scan, cloud = resume_paid_sample(
        "scan", lambda record_directory, cloud: rydctl.run_scan(record_directory)
    )
    assert (len(cloud.list_client_task_ids()), cloud.count_billed_shots()) == (4, 40)
    assert [row["shots"] for row in scan.rows] == [20, 20]


def test_resumed_cloud_closed_loop_fetches_open_tasks_within_max_cost(resume_paid_sample):
    run, cloud = resume_paid_sample("loop", resume_run)
    assert len(run.batches.job_id) == len(cloud.list_client_task_ids())
    assert cloud.compute_billed_cost() <= 7 + 1e-9


def test_resumed_pinned_cloud_run_fetches_open_task_within_max_cost(resume_paid_sample):
    run, cloud = resume_paid_sample("pinned", resume_run)
    assert run.result.shots_used == cloud.count_billed_shots()
    assert 3 < cloud.compute_billed_cost() <= 4 + 1e-9


def resume_calibration(record_directory, cloud):
    options = {"plan": rydctl.CalibrationPlan.load(record_directory / "plan.json"), "seed": 5}
    backend = rydctl.BraketBackend(cloud.create_device())
    return rydctl.calibrate(
        backend, out=record_directory / "cal.json", resume=True, max_cost=30, **options
    )


def test_resumed_cloud_calibration_fetches_open_task(resume_paid_sample):
    lab = rydctl.Lab(device="aquila")
    calibration, cloud = resume_paid_sample(
        "calibration", resume_calibration, ledger_name="cal.tasks.jsonl", lab=lab
    )
    # The journal already contained the shots of the first two tasks.
    assert cloud.call_counts["download"] == len(cloud.list_client_task_ids()) - 2
    assert calibration.rabi_scale.value == pytest.approx(1, abs=0.02)


parametrize_open_probes = pytest.mark.parametrize(
    ("sample_name", "resume_experiment", "ledger_name"),
    [("model-loop", resume_run, ""), ("late-calibration", resume_calibration, "cal.tasks.jsonl")],
)


@pytest.mark.parametrize("release", ["0.3.0"])
@parametrize_open_probes
def test_resume_fetches_open_probe_tasks_within_max_cost(
    resume_paid_sample, sample_name, resume_experiment, ledger_name
):
    with warnings.catch_warnings():
        # The probes depend on floating-point results, so another machine may select other ones.
        warnings.filterwarnings("ignore", "Task .* was submitted for an earlier plan")
        _, cloud = resume_paid_sample(
            sample_name, resume_experiment, ledger_name=ledger_name, lab=rydctl.Lab(device="aquila")
        )
    assert (
        cloud.compute_billed_cost()
        <= {"model-loop": 15, "late-calibration": 30}[sample_name] + 1e-9
    )


@pytest.mark.parametrize("release", ["0.2.0"])
@parametrize_open_probes
def test_resume_fetches_unused_probe_tasks_and_saves_results_for_import(
    resume_paid_sample, release_samples_directory, sample_name, resume_experiment, ledger_name
):
    with pytest.warns(rydctl.RydctlWarning) as caught_warnings:
        _, cloud = resume_paid_sample(
            sample_name, resume_experiment, ledger_name=ledger_name, lab=rydctl.Lab(device="aquila")
        )
    result_paths = list(
        (release_samples_directory / "paid" / sample_name / "record").glob(
            "*.unused-*/results.json"
        )
    )
    assert result_paths
    for result_path in result_paths:
        assert any(
            f"rydctl import {result_path} " in str(warning.message) for warning in caught_warnings
        )
    [run_directory] = rydctl.import_run(result_paths[0], out=release_samples_directory / "imported")
    task = cloud.read_task(f"task-{result_paths[0].parent.name.rpartition('-')[2]}")
    assert len(rydctl.load_run(run_directory).shots) == task["paid"]
