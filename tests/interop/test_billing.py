"""Task submission and cost accounting on paid backends, including lost and failed responses."""

import dataclasses
import io
import json
import re
import shutil
import sys
from contextlib import nullcontext
from datetime import UTC, datetime, timedelta
from types import SimpleNamespace

import networkx as nx
import numpy as np
import pulser
import pytest
from cloud_fakes import (
    ALL_CALL_INDICES,
    AQUILA,
    ARN,
    FRESNEL,
    FakeBraketCloud,
    FakePasqalCloud,
    build_two_atom_sequence,
    install_fake_cloud,
    read_program,
)
from loop_fakes import RandomOptimizer

import rydctl
from rydctl.execution.ledger_file import load_task_ledger
from rydctl.execution.plan import Job, PrefetchRequest
from rydctl.execution.runner import run_plan

pytest.importorskip("braket")
pytestmark = pytest.mark.filterwarnings("ignore:Open tasks at")

AQUILA_SEQUENCE = build_two_atom_sequence(AQUILA)
FRESNEL_SEQUENCE = build_two_atom_sequence(rydctl.device_from_pulser(FRESNEL))
CONNECTION_ERROR = ConnectionError("reset")


@pytest.fixture
def aquila(tmp_path, monkeypatch):
    cloud = FakeBraketCloud(tmp_path / "cloud")
    install_fake_cloud(cloud, monkeypatch)
    return cloud


@pytest.fixture
def pasqal(tmp_path, monkeypatch):
    cloud = FakePasqalCloud(tmp_path / "cloud")
    install_fake_cloud(cloud, monkeypatch)
    return cloud


@pytest.fixture
def run_directory(tmp_path):
    return tmp_path / "run"


@pytest.fixture
def query_ledger(run_cli, run_directory):
    """Return a function that runs `rydctl tasks --json` with extra flags and parses the output."""
    return lambda *flags: run_cli("tasks", run_directory, *flags, "--json").json


@pytest.fixture(params=["aquila", "pasqal"])
def cloud(request):
    return request.getfixturevalue(request.param)


@pytest.fixture
def ovh(tmp_path, monkeypatch):
    cloud = FakePasqalCloud(tmp_path / "cloud", is_ovh=True)
    install_fake_cloud(cloud, monkeypatch)
    return cloud


def run_and_get_counts(cloud, run_directory, shots=10, max_cost=1, backend_options=""):
    sequence = AQUILA_SEQUENCE if isinstance(cloud, FakeBraketCloud) else FRESNEL_SEQUENCE
    rydctl.run_sequence(
        sequence, cloud.name + backend_options, shots=shots, out=run_directory, max_cost=max_cost
    )
    return rydctl.load_run(run_directory).shots.counts()


def interrupt_run(cloud, run_directory, operation="created"):
    """Start a run and raise `KeyboardInterrupt` in the next call of `operation`."""
    cloud.injected_errors[operation] = ((cloud.call_counts[operation],), KeyboardInterrupt())
    with pytest.raises(KeyboardInterrupt):
        run_and_get_counts(cloud, run_directory)


@pytest.mark.parametrize("error", [CONNECTION_ERROR, 408, 429, 500, 502, 503, 504])
def test_lost_responses_with_delayed_listing_create_one_task(
    cloud, run_directory, query_ledger, error
):
    cloud.injected_errors["created"], cloud.listing_delay_s = (range(7), error), 20
    assert run_and_get_counts(cloud, run_directory, 100, max_cost=1.3) == {"01": 100}
    assert (cloud.list_client_task_ids(), query_ledger()["cost"]) == (
        ["task-0"],
        pytest.approx(cloud.compute_billed_cost()),
    )


def test_braket_client_token_prevents_duplicate_of_unlisted_task(
    aquila, run_directory, query_ledger
):
    aquila.listing_delay_s = 1e6
    interrupt_run(aquila, run_directory)
    rydctl.resume(run_directory)
    assert (aquila.list_client_task_ids(), query_ledger()["cost"]) == (["task-0"], 0.4)


def test_retried_job_with_identical_tasks_returns_and_bills_all_shots(aquila):
    aquila.injected_errors["submit"] = ((0,), 403)
    backend = rydctl.BraketBackend(aquila.create_device())
    with pytest.raises(rydctl.BackendError):
        backend.run(AQUILA_SEQUENCE, 1500)
    assert len(backend.run(AQUILA_SEQUENCE, 1500)) == aquila.count_billed_shots() == 1500


def test_task_is_recovered_when_boto3_retry_is_rejected(aquila, run_directory, query_ledger):
    aquila.injected_errors = {"created": ((0,), CONNECTION_ERROR), "submit": ((1,), 403)}
    assert run_and_get_counts(aquila, run_directory) == {"01": 10}
    assert query_ledger()["cost"] == aquila.compute_billed_cost() == 0.4


@pytest.mark.parametrize("provider", ["aquila", "pasqal", "ovh"])
@pytest.mark.parametrize("status", [400, 403])
def test_rejected_submission_is_not_retried_or_billed(
    request, provider, status, run_directory, query_ledger
):
    cloud = request.getfixturevalue(provider)
    cloud.injected_errors["submit"] = (ALL_CALL_INDICES, status)
    with pytest.raises(rydctl.BackendError, match=f"no task was created.*Status {status}"):
        run_and_get_counts(cloud, run_directory)
    assert (cloud.call_counts["submit"], cloud.call_counts["search"], query_ledger()["cost"]) == (
        1,
        0,
        0,
    )


@pytest.mark.parametrize(
    "operation", ["specs", "poll", "batch", "jobs", "link", "download", "search"]
)
def test_pasqal_backend_retries_http_503_and_reports_http_403(
    pasqal, run_directory, run_cli, operation
):
    pasqal.injected_errors[operation] = ((1,), 503) if operation == "specs" else ((0,), 503)
    assert run_and_get_counts(pasqal, run_directory) == {"01": 10}
    if operation != "search":
        pasqal.injected_errors[operation] = (ALL_CALL_INDICES, 403)
        with pytest.raises(rydctl.BackendError, match=r"Could not.*403"):
            run_and_get_counts(pasqal, run_directory.with_name("second"))


def test_ovh_run_resumes_after_outage_before_submission(ovh, run_directory):
    ovh.injected_errors["specs"] = (range(1, 10**6), 503)
    with pytest.raises(rydctl.BackendError, match="Could not prepare"):
        run_and_get_counts(ovh, run_directory)
    ovh.injected_errors = {}
    rydctl.resume(run_directory)
    assert ovh.count_billed_shots() == 10


@pytest.mark.parametrize("error", [403, KeyboardInterrupt()])
def test_resume_does_not_use_emulator_batch_for_qpu_task(pasqal, run_directory, error):
    pasqal.injected_errors["submit"] = ((0,), error)
    with pytest.raises((rydctl.BackendError, KeyboardInterrupt)):
        run_and_get_counts(pasqal, run_directory)
    emulator_name = "pulser:RemoteEmuFreeBackend,shot_price=0"
    assert rydctl.run_sequence(FRESNEL_SEQUENCE, emulator_name, shots=10).counts() == {"11": 10}
    assert json.loads(pasqal.last_submit_request["backend_configuration"])["observables"]
    rydctl.resume(run_directory)
    assert rydctl.load_run(run_directory).shots.counts() == {"01": 10}


def test_resume_rejects_recovered_task_from_other_device(cloud, run_directory, query_ledger):
    run_and_get_counts(cloud, run_directory.with_name("first"))
    interrupt_run(cloud, run_directory, "submit")
    query_ledger("--found", cloud.create_foreign_task("task-0", "EMU_FREE"))
    with pytest.raises(rydctl.BackendError, match=r"task-1 is ignored.*EMU_FREE"):
        rydctl.resume(run_directory)
    rydctl.resume(run_directory)
    assert rydctl.load_run(run_directory).shots.counts() == {"01": 10}


def test_resume_rejects_recovered_task_from_other_run(cloud, run_directory, query_ledger):
    run_and_get_counts(cloud, run_directory.with_name("first"))
    interrupt_run(cloud, run_directory, "submit")
    query_ledger("--found", "task-0")
    with pytest.raises(rydctl.BackendError, match=r"task-0 is ignored.*tag"):
        rydctl.resume(run_directory)
    assert len(rydctl.load_run(run_directory).shots) == 0


def test_resume_rejects_untagged_batch_from_other_pasqal_device(
    pasqal, run_directory, query_ledger
):
    pasqal.devices.append(dataclasses.replace(FRESNEL, name="OTHER"))
    rydctl.run_sequence(FRESNEL_SEQUENCE, "pulser:OTHER,shot_price=0", shots=10)
    interrupt_run(pasqal, run_directory, "submit")
    query_ledger("--found", pasqal.create_foreign_task("task-0", "OTHER"))
    with pytest.raises(rydctl.BackendError, match=r"task-1 is ignored.*OTHER"):
        rydctl.resume(run_directory)


@pytest.mark.parametrize("listed_job_count", [0, 1])
def test_stale_job_list_does_not_cause_resubmission(pasqal, monkeypatch, listed_job_count):
    def list_stale_jobs(task_id):
        stale_jobs = [job | {"status": "PENDING"} for job in list_jobs(task_id)[:listed_job_count]]
        return stale_jobs if pasqal.clock_s < 20 else list_jobs(task_id)

    list_jobs = pasqal._list_jobs
    monkeypatch.setattr(pasqal, "_list_jobs", list_stale_jobs)
    assert len(rydctl.run_sequence(FRESNEL_SEQUENCE, pasqal.name, shots=10, max_cost=1)) == 10
    assert pasqal.count_billed_shots() == 10


def test_resume_outside_reservation_requires_max_cost(aquila, run_directory):
    aquila.partial_task_indices = {0}
    aquila.injected_errors["download"] = ((0,), KeyboardInterrupt())
    with pytest.raises(KeyboardInterrupt):
        run_and_get_counts(aquila, run_directory, 100, None, ",reservation_arn=arn:reservation")
    expected_warning = pytest.warns(rydctl.RydctlWarning, match=r"\b40 of 100 shots")
    with (
        expected_warning,
        pytest.raises(rydctl.RydctlError, match=r"\b60 .* 0\.90.* no \w+ limit.*--max-cost"),
    ):
        rydctl.resume(run_directory, aquila.name)
    assert aquila.compute_billed_cost() == 0
    rydctl.resume(run_directory, aquila.name, max_cost=0.9)
    assert (len(rydctl.load_run(run_directory).shots), aquila.compute_billed_cost()) == (
        100,
        pytest.approx(0.9),
    )


@pytest.mark.parametrize("operation", ["created", "download"])
def test_resume_rejects_other_device_while_tasks_are_open(pasqal, run_directory, operation):
    pasqal.devices.append(dataclasses.replace(FRESNEL, name="OTHER"))
    interrupt_run(pasqal, run_directory, operation)
    with pytest.raises(rydctl.InputError, match=r"tasks on FRESNEL.*OTHER"):
        rydctl.resume(run_directory, "pulser:OTHER,shot_price=0.01")
    assert (pasqal.list_client_task_ids(), len(rydctl.load_run(run_directory).shots)) == (
        ["task-0"],
        0,
    )


@pytest.mark.parametrize("cause", ["proxy retry", "listing delay"])
def test_duplicate_batches_are_recorded_in_ledger_with_warning(
    pasqal, run_directory, query_ledger, cause
):
    def create_duplicates():
        for _ in range(2):
            pasqal.create_task(**pasqal.read_task("task-0"))

    def clear_listing_delay():
        pasqal.listing_delay_s = 0

    if cause == "proxy retry":
        pasqal.injected_errors["created"] = ((0,), create_duplicates)
    else:
        pasqal.listing_delay_s = 1e6
        pasqal.injected_errors = {
            "created": ((0, 1), CONNECTION_ERROR),
            "poll": ((0,), clear_listing_delay),
        }
    with pytest.warns(
        rydctl.RydctlWarning, match=r"Duplicates of task task-\d.*: task-\d, task-\d\."
    ):
        assert run_and_get_counts(pasqal, run_directory, 100) == {"01": 100}
    assert (
        sorted(task["id"] for task in query_ledger()["tasks"] if task["id"])
        == pasqal.list_client_task_ids()
    )
    assert query_ledger()["cost"] == pasqal.compute_billed_cost() == 3


def test_run_warns_and_records_shots_if_duplicate_check_fails(pasqal, run_directory):
    pasqal.injected_errors["search"] = (ALL_CALL_INDICES, 403)
    with pytest.warns(rydctl.RydctlWarning, match=r"task-0.*duplicates.*403"):
        assert run_and_get_counts(pasqal, run_directory) == {"01": 10}


def test_untagged_submission_in_version_1_ledger_is_matched_by_sequence(
    pasqal, repository_root, tmp_path, run_cli
):
    sample_directory = shutil.copytree(
        repository_root / "tests/samples/releases/0.2.0/paid/pulser-run", tmp_path / "old"
    )
    ledger_path = sample_directory / "record/tasks.jsonl"
    ledger_path.write_bytes(b"".join(ledger_path.read_bytes().splitlines(True)[:2]))
    shutil.copy(sample_directory / "cloud/task-0", pasqal.directory)
    pasqal.create_foreign_task("task-0", "EMU_FREE")
    ambiguous_task_id = pasqal.create_foreign_task("task-0", "FRESNEL")
    assert ": task-0, task-2." in run_cli("resume", sample_directory / "record").stderr
    (pasqal.directory / ambiguous_task_id).unlink()
    rydctl.resume(sample_directory / "record")
    assert (
        pasqal.count_billed_shots(),
        len(rydctl.load_run(sample_directory / "record").shots),
    ) == (2100, 2100)
    assert b'"version":2' in ledger_path.read_bytes().splitlines()[0]


def test_task_search_reads_all_pages_and_skips_unrelated_tasks(cloud, run_directory, query_ledger):
    for run_index, shot_count in enumerate((7, 10, 10, 7)):
        run_and_get_counts(cloud, run_directory.with_name(str(run_index)), shot_count)
    interrupt_run(cloud, run_directory)
    rydctl.resume(run_directory)
    assert query_ledger()["tasks"] == [{"id": "task-4", "state": "ended", "shots": 10}]


def test_braket_search_filters_by_device_and_creation_time(aquila):
    aquila.injected_errors["created"] = ((0,), TypeError())
    start_time = datetime.now(UTC)
    rydctl.BraketBackend(aquila.create_device(), tags={"group": "ours"}).run(AQUILA_SEQUENCE, 10)
    assert aquila.last_search_filters["deviceArn"] == ARN
    earliest_time = datetime.fromisoformat(aquila.last_search_filters["createdAt"])
    assert earliest_time < start_time - timedelta(minutes=1)
    assert aquila.read_task("task-0")["tags"]["group"] == "ours"


@pytest.mark.parametrize("status", ["ERROR", "TIMED_OUT", "CANCELED"])
def test_failed_jobs_are_resubmitted_automatically_unless_canceled(pasqal, status):
    pasqal.failing_indices = {1}
    pasqal.failure_status = status
    connection = pasqal.create_connection()
    backend = rydctl.PulserBackend(pulser.QPUBackend, device=FRESNEL, connection=connection)
    expected_warning = pytest.warns(rydctl.RydctlWarning, match=f"{status}.*505 of 1,010 shots")
    if status == "CANCELED":
        with pytest.raises(rydctl.BackendError, match=r"CANCELED.* 505 of 1,010 shots; resuming"):
            backend.run(FRESNEL_SEQUENCE, 1010)
        assert pasqal.list_client_task_ids() == ["task-0"]
        expected_warning = nullcontext()
    with expected_warning:
        assert backend.run(FRESNEL_SEQUENCE, 1010).counts() == {"01": 1010}
    assert pasqal.count_billed_shots() == 1010


def test_timed_out_batch_raises_backend_error_and_resume_completes_run(pasqal, run_directory):
    pasqal.status_override = "TIMED_OUT"
    pasqal.failure_status = "TIMED_OUT"
    pasqal.failing_indices = {0}
    with pytest.raises(rydctl.BackendError, match="ended as TIMED_OUT"):
        run_and_get_counts(pasqal, run_directory)
    pasqal.status_override = None
    rydctl.resume(run_directory)
    assert pasqal.count_billed_shots() == len(rydctl.load_run(run_directory).shots) == 10


def test_missing_shots_of_partial_task_are_resubmitted_not_padded(
    aquila, run_directory, query_ledger
):
    aquila.partial_task_indices = {0}
    expected_warning = pytest.warns(rydctl.RydctlWarning, match=r"\b400 of 1,000 shots")
    with (
        expected_warning,
        pytest.raises(rydctl.RydctlError, match=r"\b600 .* 6\.30.* 4\.30.* 10\.30.*--max-cost"),
    ):
        run_and_get_counts(aquila, run_directory, 1000, max_cost=10.3)
    assert query_ledger()["cost"] == pytest.approx(aquila.compute_billed_cost()) == 4.3
    rydctl.resume(run_directory, max_cost=10.6)
    assert rydctl.load_run(run_directory).shots.counts() == {"01": 1000}
    assert query_ledger()["cost"] == pytest.approx(aquila.compute_billed_cost()) == 10.6


def test_tasks_in_reservation_have_zero_cost(aquila, run_directory, query_ledger):
    from braket.aws import DirectReservation

    assert run_and_get_counts(
        aquila, run_directory, 1000, None, ",reservation_arn=arn:reservation"
    ) == {"01": 1000}
    backend = rydctl.BraketBackend(aquila.create_device())
    with DirectReservation(ARN, "arn:reservation"):
        rydctl.run_sequence(AQUILA_SEQUENCE, backend, shots=1000, max_cost=1)
    with pytest.raises(rydctl.InputError, match=r"10\.30"):
        rydctl.run_sequence(AQUILA_SEQUENCE, backend, shots=1000, max_cost=1)
    assert (query_ledger()["cost"], aquila.compute_billed_cost(), aquila.count_billed_shots()) == (
        0,
        0,
        2000,
    )


@pytest.mark.parametrize(
    ("sequence", "shot_count"),
    [
        (AQUILA_SEQUENCE.replace(rabi_mhz=[0, 1, 0]), 10),
        (AQUILA_SEQUENCE, 20),
        (AQUILA_SEQUENCE, 5),
    ],
)
def test_run_rejects_reused_job_id_with_other_sequence_or_shots(aquila, sequence, shot_count):
    backend = rydctl.BraketBackend(aquila.create_device())
    backend.run(AQUILA_SEQUENCE, 10, job_id="first")
    with pytest.raises(rydctl.InputError, match=r"Job first .*different sequence"):
        backend.run(sequence, shot_count, job_id="first")
    assert (
        len(backend.run(AQUILA_SEQUENCE, 10, job_id="first")) == aquila.count_billed_shots() == 10
    )


def test_run_without_job_id_submits_new_task_unless_last_call_failed(aquila):
    backend = rydctl.BraketBackend(aquila.create_device())
    backend.run(AQUILA_SEQUENCE, 10)
    aquila.injected_errors["download"] = (ALL_CALL_INDICES, 403)
    with pytest.raises(rydctl.BackendError, match=r"Could not download task-1.*Open tasks.*task-1"):
        backend.run(AQUILA_SEQUENCE, 10)
    aquila.injected_errors = {}
    for task_count in (2, 3):
        assert (len(backend.run(AQUILA_SEQUENCE, 10)), len(aquila.list_client_task_ids())) == (
            10,
            task_count,
        )


def test_failed_task_is_billed_per_task_fee(aquila, run_directory, query_ledger):
    aquila.failing_indices = {0}
    with pytest.raises(rydctl.BackendError, match="FAILED: The laser lost its lock"):
        rydctl.run_sequence(
            AQUILA_SEQUENCE, aquila.name, shots=10, out=run_directory, max_cost=0.69
        )
    assert query_ledger()["cost"] == pytest.approx(aquila.compute_billed_cost()) == 0.3
    with pytest.raises(rydctl.RydctlError, match=r"0\.40.* 0\.30.* 0\.69.*--max-cost"):
        rydctl.resume(run_directory)
    assert aquila.list_client_task_ids() == ["task-0"]
    rydctl.resume(run_directory, max_cost=0.7)
    assert query_ledger()["cost"] == pytest.approx(aquila.compute_billed_cost()) == 0.7


def test_canceled_task_raises_backend_error_and_is_not_resubmitted(aquila):
    aquila.status_override = "CANCELLED"
    with pytest.raises(rydctl.BackendError, match="ended as CANCELLED"):
        rydctl.BraketBackend(aquila.create_device(), timeout_s=0.01).run(AQUILA_SEQUENCE, 10)
    assert aquila.list_client_task_ids() == ["task-0"]


@pytest.mark.parametrize("operation", ["created", "download"])
def test_resume_cost_estimate_excludes_submitted_tasks(aquila, run_directory, run_cli, operation):
    aquila.injected_errors[operation] = ((0,), KeyboardInterrupt())
    with pytest.raises(KeyboardInterrupt):
        rydctl.run_sequence(AQUILA_SEQUENCE, aquila.name, shots=10, out=run_directory, max_cost=0.4)
    assert " 0 tasks and 0 shots. " in run_cli("resume", run_directory).stderr


def test_submission_that_created_no_task_has_zero_cost(pasqal, run_directory, query_ledger):
    pasqal.injected_errors["submit"] = ((0, 1), CONNECTION_ERROR)
    run_and_get_counts(pasqal, run_directory, max_cost=0.1)
    assert [task["state"] for task in query_ledger()["tasks"]] == [
        "not created",
        "not created",
        "ended",
    ]
    assert (query_ledger()["shots"], query_ledger()["cost"]) == (10, 0.1)


def test_submission_retries_are_bounded_during_persistent_outage(
    cloud, run_directory, query_ledger
):
    cloud.injected_errors["submit"] = (ALL_CALL_INDICES, 503)
    with pytest.raises(rydctl.BackendError, match=r"no task was created.*503"):
        run_and_get_counts(cloud, run_directory)
    assert (2 < cloud.call_counts["submit"] < 50, query_ledger()["cost"]) == (True, 0)


def test_shot_price_is_read_from_device_capabilities(aquila, run_directory, query_ledger):
    aquila.capabilities["service"]["deviceCost"]["price"] = 0.05
    with pytest.raises(rydctl.InputError, match=r"0\.80"):
        rydctl.run_sequence(
            AQUILA_SEQUENCE, aquila.name, shots=10, out=run_directory, max_cost=0.79
        )
    assert aquila.list_client_task_ids() == []
    rydctl.run_sequence(AQUILA_SEQUENCE, aquila.name, shots=10, out=run_directory, max_cost=0.8)
    assert query_ledger()["cost"] == pytest.approx(0.8)


@pytest.mark.parametrize("experiment", ["run", "scan"])
def test_max_cost_is_rejected_without_shot_price(pasqal, run_directory, experiment):
    run_experiment, options = (
        rydctl.run_sequence,
        {"shots": 10, "out": run_directory, "max_cost": 5},
    )
    if experiment == "scan":
        run_experiment, options["over"] = rydctl.run_scan, {"rabi_scale": [0.5, 1]}
    with pytest.raises(rydctl.InputError, match=r"price is unknown.*shot_price"):
        run_experiment(FRESNEL_SEQUENCE, "pulser:FRESNEL", **options)
    assert (pasqal.list_client_task_ids(), run_directory.exists()) == ([], False)


def test_run_without_max_cost_or_price_warns_and_records_null_cost(
    pasqal, run_directory, query_ledger
):
    backend = rydctl.PulserBackend(
        pulser.QPUBackend, device=FRESNEL, connection=pasqal.create_connection()
    )
    with pytest.warns(rydctl.RydctlWarning, match="no cost limit"):
        rydctl.run_sequence(FRESNEL_SEQUENCE, backend, shots=10, out=run_directory)
    assert (query_ledger()["shots"], query_ledger()["cost"]) == (10, None)


class FakeTerminal(io.StringIO):
    def isatty(self):
        return True


def test_run_command_confirmation_sets_max_cost_to_estimated_cost(
    aquila, run_cli, run_directory, tmp_path, monkeypatch
):
    monkeypatch.setattr(sys, "stdin", FakeTerminal("y"))
    aquila.capabilities["service"]["deviceCost"]["price"], aquila.failing_indices = 0.0101, {0}
    AQUILA_SEQUENCE.save(tmp_path / "s.json")
    run_result = run_cli(
        "run", tmp_path / "s.json", "--shots", 10, "--backend", aquila.name, "--out", run_directory
    )
    assert "Spend up to 0.41?" in run_result.stderr
    resume_result = run_cli("resume", run_directory)
    assert re.search(r"cost is 0\.40\..*billed: 0\.30\..*limit is 0\.41\.", resume_result.stderr)
    assert (resume_result.exit_code != 0, aquila.list_client_task_ids()) == (True, ["task-0"])


def test_tasks_found_flag_requires_new_id_and_unanswered_submission(
    ovh, run_cli, run_directory, query_ledger
):
    ovh.injected_errors["submit"] = ((1,), CONNECTION_ERROR)
    with pytest.raises(rydctl.BackendError, match=r"Cannot determine whether.*--found ID"):
        rydctl.run_sequence(FRESNEL_SEQUENCE, ovh.name, shots=1010, out=run_directory, max_cost=11)
    for invalid_id, cause in (("task-0", "already recorded"), (" ", "empty")):
        stderr = run_cli("tasks", run_directory, "--found", invalid_id).stderr
        assert f"ID {invalid_id!r} is {cause}" in stderr
    assert [task["state"] for task in query_ledger("--found", "none")["tasks"]] == [
        "open",
        "not created",
    ]
    assert "no unanswered submission" in run_cli("tasks", run_directory, "--found", "task-9").stderr
    rydctl.resume(run_directory)
    assert query_ledger()["shots"] == ovh.count_billed_shots() == 1010


def test_resume_recovers_ledger_with_truncated_last_line(aquila, run_directory, query_ledger):
    aquila.injected_errors["download"] = ((0,), KeyboardInterrupt())
    with pytest.raises(KeyboardInterrupt):
        rydctl.run_sequence(AQUILA_SEQUENCE, aquila.name, shots=10, out=run_directory, max_cost=0.4)
    with (run_directory / "tasks.jsonl").open("ab") as ledger_file:
        ledger_file.write(b'{"crc32":"00')
    rydctl.resume(run_directory)
    assert query_ledger()["tasks"] == [{"id": "task-0", "state": "ended", "shots": 10}]


def test_tasks_command_accepts_ledger_file_path(aquila, run_cli, run_directory, query_ledger):
    rydctl.run_sequence(AQUILA_SEQUENCE, aquila.name, shots=10, out=run_directory, max_cost=0.4)
    assert run_cli("tasks", run_directory / "tasks.jsonl", "--json").json == query_ledger()


def test_per_minute_price_is_not_used_as_shot_price(aquila, run_directory, query_ledger):
    aquila.capabilities["service"]["deviceCost"] = {"price": 75.0, "unit": "minute"}
    rydctl.run_sequence(AQUILA_SEQUENCE, aquila.name, shots=10, out=run_directory, max_cost=0.4)
    assert query_ledger()["cost"] == pytest.approx(0.4)


@pytest.mark.parametrize("operation", ["created", "download"])
def test_resume_on_other_backend_warns_about_open_tasks(aquila, run_directory, operation):
    def run_sequence(sequence, shots, **options):
        return rydctl.Shots(np.zeros((shots, 2), np.uint8), np.ones((shots, 2), bool))

    aquila.injected_errors[operation] = ((0,), KeyboardInterrupt())
    with pytest.raises(KeyboardInterrupt):
        rydctl.run_sequence(AQUILA_SEQUENCE, aquila.name, shots=10, out=run_directory, max_cost=0.4)
    with pytest.warns(rydctl.RydctlWarning, match="cannot fetch the 1 task"):
        rydctl.resume(run_directory, SimpleNamespace(device=AQUILA, run=run_sequence))


def create_backend_with_modified_shot(aquila, monkeypatch, **changes):
    """Return a `BraketBackend` whose results have `changes` merged into the second shot."""
    build_result = aquila.build_result

    def build_modified_result(task_id):
        result = build_result(task_id)
        result["measurements"][1] |= changes
        return result

    monkeypatch.setattr(aquila, "build_result", build_modified_result)
    return rydctl.BraketBackend(aquila.create_device())


def test_failed_shot_is_marked_unfilled_and_not_resubmitted(aquila, monkeypatch):
    backend = create_backend_with_modified_shot(
        aquila, monkeypatch, shotMetadata={"shotStatus": "Failure"}
    )
    with pytest.warns(rydctl.RydctlWarning, match="1 of 3 shots as failed"):
        shots = backend.run(AQUILA_SEQUENCE, 3)
    assert shots.filled.sum(axis=1).tolist() == [2, 0, 2]
    assert (shots.kept().tolist(), aquila.count_billed_shots()) == ([[0, 1], [0, 1]], 3)


def test_braket_backend_rejects_shot_with_mismatched_site_count(aquila, monkeypatch):
    images = {"preSequence": [1], "postSequence": [1]}
    with pytest.raises(rydctl.BackendError, match=r"invalid shot.* 2 values"):
        create_backend_with_modified_shot(aquila, monkeypatch, shotResult=images).run(
            AQUILA_SEQUENCE, 3
        )


@pytest.fixture(scope="module")
def edge_sequence():
    return rydctl.compile_problem(nx.path_graph(2), "mis", device=AQUILA, optimizer="none")


def parse_cost_estimate(text):
    """Return the task count, the QPU shot count and the number of array copies in `text`."""
    match = re.search(r" (\d+) tasks? and (\d+) shots, each with (\d+) copies", text)
    return tuple(map(int, match.groups()))


def test_cost_estimate_of_tiled_measurement_equals_billed_cost(
    aquila, edge_sequence, run_directory, capsys
):
    options = {"optimizer": "none", "budget_shots": 100, "max_cost": 1}
    assert (
        rydctl.optimize(edge_sequence, aquila.name, out=run_directory, **options).shots_used == 100
    )
    stderr = capsys.readouterr().err
    task_count, shot_count, copy_count = parse_cost_estimate(stderr)
    assert (task_count, shot_count) == (
        len(aquila.list_client_task_ids()),
        aquila.count_billed_shots(),
    )
    assert copy_count * (shot_count - 1) < 100 <= copy_count * shot_count
    assert f"cost is {aquila.compute_billed_cost():.2f}" in stderr


def test_closed_loop_cost_estimate_approximates_billed_task_and_shot_counts(
    aquila, edge_sequence, run_directory, capsys
):
    options = {
        "optimizer": RandomOptimizer(recommended_value=0.1, shots_per_trial=15),
        "budget_shots": 300,
        "max_cost": 20,
    }
    rydctl.optimize(edge_sequence, aquila.name, out=run_directory, seed=1, **options)
    task_count, shot_count, _ = parse_cost_estimate(capsys.readouterr().err)
    assert (
        len(aquila.list_client_task_ids()) <= task_count <= 2 * len(aquila.list_client_task_ids())
    )
    assert shot_count == pytest.approx(aquila.count_billed_shots(), rel=0.15)


@pytest.mark.parametrize("cost_margin", [0, 0.7])
def test_reported_minimum_cost_of_closed_loop_covers_final_shots(
    aquila, edge_sequence, run_directory, cost_margin
):
    options = {
        "optimizer": RandomOptimizer(recommended_value=0.1),
        "budget_shots": 1200,
        "seed": 1,
        "out": run_directory,
    }
    with pytest.raises(rydctl.InputError, match=r"at least \d+\.\d+.*limit of 1\.00") as exc_info:
        rydctl.optimize(edge_sequence, aquila.name, max_cost=1, **options)
    max_cost = float(re.search(r"at least (\d+\.\d+)", str(exc_info.value))[1]) + cost_margin
    assert aquila.list_client_task_ids() == []
    result = rydctl.optimize(edge_sequence, aquila.name, max_cost=max_cost, **options)
    assert "cost limit" in result.stop_reason
    assert max_cost - 0.8 < aquila.compute_billed_cost() <= max_cost + 1e-9
    # The last QPU shot contains many copies of the array, so the count can exceed 200.
    assert 200 <= len(rydctl.load_run(run_directory).final_shots()) < 220


def test_braket_backend_with_tile_false_submits_one_qpu_shot_per_requested_shot(
    aquila, edge_sequence, run_directory
):
    backend = rydctl.BraketBackend(aquila.create_device(), tile=False)
    rydctl.optimize(
        edge_sequence, backend, out=run_directory, optimizer="none", budget_shots=30, max_cost=1
    )
    assert aquila.count_billed_shots() == 30


def test_experimental_capabilities_are_sent_only_for_light_shifts_or_explicit_option(aquila):
    shifted_sequence = AQUILA_SEQUENCE.replace(
        light_shifts=[rydctl.LightShift(pattern=[0, 1], envelope_mhz=[0, -1, 0])]
    )
    sent_capabilities, aws_device = [], aquila.create_device()
    for sequence, options in [
        (AQUILA_SEQUENCE, {}),
        (shifted_sequence, {}),
        (AQUILA_SEQUENCE, {"experimental_capabilities": "ALL"}),
    ]:
        rydctl.BraketBackend(aws_device, **options).run(sequence, 5)
        sent_capabilities.append(aquila.last_submit_request.get("experimentalCapabilities"))
    assert sent_capabilities == [None, {"enabled": "ALL"}, {"enabled": "ALL"}]
    with pytest.raises(rydctl.InputError, match=r"experimental_capabilities.*got 'all'"):
        rydctl.BraketBackend(aws_device, experimental_capabilities="all")
    assert len(aquila.list_client_task_ids()) == 3


@pytest.mark.filterwarnings("ignore::rydctl.RydctlWarning")
def test_calibration_is_applied_to_submitted_program(aquila, repository_root):
    stored_calibration = rydctl.Calibration.load(
        repository_root / "tests/samples/releases/0.2.0/calibrations/finished.json"
    )
    low_rabi_calibration = stored_calibration.replace(
        device=AQUILA, rabi_scale=stored_calibration.rabi_scale.replace(value=0.9)
    )
    rydctl.run_sequence(
        AQUILA_SEQUENCE, aquila.name, shots=5, calibration=low_rabi_calibration, max_cost=1
    )
    submitted_sequence = read_program(json.loads(aquila.read_task("task-0")["action"]), AQUILA)
    assert max(submitted_sequence.rabi_mhz) == pytest.approx(2 / 0.9, rel=1e-3)


def test_resume_recovers_unanswered_task_despite_later_identical_task(aquila, run_directory):
    aquila.injected_errors["created"] = ((0,), KeyboardInterrupt())
    with pytest.raises(KeyboardInterrupt):
        rydctl.run_sequence(AQUILA_SEQUENCE, aquila.name, shots=10, out=run_directory, max_cost=1)
    rydctl.BraketBackend(aquila.create_device()).run(AQUILA_SEQUENCE, 10)
    rydctl.resume(run_directory)
    assert aquila.list_client_task_ids() == ["task-0", "task-1"]


def test_run_submits_all_tasks_before_polling_and_resume_estimates_no_new_tasks(
    aquila, run_directory, run_cli
):
    aquila.capabilities["service"]["shotsRange"] = (1, 10)
    aquila.injected_errors["download"] = ((1,), KeyboardInterrupt())
    with pytest.raises(KeyboardInterrupt):
        rydctl.run_sequence(AQUILA_SEQUENCE, aquila.name, shots=30, out=run_directory, max_cost=1.2)
    assert aquila.call_log[1:7] == ["submit", "created"] * 3
    assert " 0 tasks and 0 shots. " in run_cli("resume", run_directory).stderr


def test_unused_prefetched_task_is_downloaded_and_importable(cloud, run_directory):
    sequence = AQUILA_SEQUENCE if isinstance(cloud, FakeBraketCloud) else FRESNEL_SEQUENCE

    def yield_prefetch_request():
        yield PrefetchRequest(Job(sequence, 10))

    with pytest.warns(
        rydctl.RydctlWarning, match=r"task-0.* 10 shots are excluded"
    ) as recorded_warnings:
        run_plan(yield_prefetch_request(), cloud.name, out=run_directory / "own.json", max_cost=1)
    [task] = load_task_ledger(run_directory / "own.tasks.jsonl").tasks
    assert (task.state, task.shot_count) == ("ended", cloud.count_billed_shots())
    results_path, *flags = str(recorded_warnings[-1].message).split("`")[1].split()[2:]
    sequence_path = flags[1] if flags[0] == "--sequence" else None
    [imported_directory] = rydctl.import_run(
        results_path, sequence=sequence_path, out=run_directory / "imported"
    )
    assert rydctl.load_run(imported_directory).shots.counts() == {"01": 10}
