"""`run_plan`: job submission, cost estimates, progress, errors and the task ledger."""

import re

import pytest
from cloud_fakes import FakeBraketCloud, install_fake_cloud
from loop_fakes import create_failing_backend

import rydctl
from rydctl.execution.ledger_file import load_task_ledger
from rydctl.execution.locking import acquire_writer_lock
from rydctl.execution.plan import Job, make_static_plan
from rydctl.execution.runner import run_plan

pytestmark = pytest.mark.filterwarnings("ignore:Open tasks at")

PULSE = rydctl.SequenceBuilder("aquila").pulse(0.3, rabi_mhz=1).build()
SHORT_PULSE = rydctl.SequenceBuilder("cs60").pulse(0.2, rabi_mhz=1).build()
LONG_PULSE = rydctl.SequenceBuilder("cs60").pulse(0.4, rabi_mhz=1).build()


@pytest.fixture
def aquila(tmp_path, monkeypatch):
    pytest.importorskip("braket")
    cloud = FakeBraketCloud(tmp_path / "cloud", rydctl.Lab(device="aquila"))
    cloud.name = install_fake_cloud(cloud, monkeypatch)
    return cloud


def test_run_plan_queues_identical_jobs_together_and_resumes_without_duplicate_billing(
    aquila, tmp_path
):
    jobs, aquila.injected_errors["download"] = [Job(PULSE, 10)] * 3, ((1,), KeyboardInterrupt())
    with pytest.raises(KeyboardInterrupt):
        run_plan(make_static_plan(jobs), aquila.name, out=tmp_path / "p", max_cost=5)
    assert len(aquila.list_client_task_ids()) == 3
    results = run_plan(make_static_plan(jobs), aquila.name, out=tmp_path / "p", max_cost=5)
    assert (list(map(len, results)), aquila.count_billed_shots()) == ([10, 10, 10], 30)


def test_cost_estimate_and_prompt_include_amount_already_spent(aquila, tmp_path, monkeypatch):
    def generate_two_jobs():
        yield [Job(PULSE, 10)]
        yield [Job(PULSE, 20)]

    messages = []
    monkeypatch.setattr("rydctl.execution.runner.print_notice", messages.append)
    monkeypatch.setattr(
        "rydctl.execution.runner.request_confirmation", lambda text: messages.append(text) or True
    )
    run_plan(generate_two_jobs(), aquila.name, out=tmp_path / "p")
    patterns = [
        r"1 task and 10 shots\D+0\.30\D+task\D+0\.01\D+shot\D+0\.40\.",
        r"Spend\D+0\.40\?",
        r"1 task and 20 shots\D+0\.30\D+task\D+0\.01\D+shot\D+0\.50\D+billed\D+0\.40\.",
        r"Spend\D+0\.90\?",
    ]
    for pattern, message in zip(patterns, messages, strict=True):
        assert re.fullmatch(f"(.*: )?{pattern}", message), message


def test_resume_excludes_submitted_tasks_from_cost_estimate(aquila, tmp_path, monkeypatch):
    monkeypatch.setattr("rydctl.execution.plan.Apparatus.max_batch_shot_count", 10)
    aquila.injected_errors["download"], messages = ((0,), KeyboardInterrupt()), []
    with pytest.raises(KeyboardInterrupt):
        rydctl.run_sequence(PULSE, aquila.name, shots=30, out=tmp_path / "r", max_cost=5)
    monkeypatch.setattr("rydctl.execution.runner.print_notice", messages.append)
    rydctl.resume(tmp_path / "r")
    assert (": 0 tasks and 0 shots" in messages[0], aquila.count_billed_shots()) == (True, 30)


def test_run_plan_persists_pending_task_in_ledger_after_error(aquila, tmp_path):
    def raise_input_error(stage, completed_count, total_count):
        raise rydctl.InputError("Injected error.")

    options = {"out": tmp_path / "p", "max_cost": 5, "progress": raise_input_error}
    with pytest.raises(rydctl.InputError, match="Injected error"):
        run_plan(make_static_plan([Job(PULSE, 10)]), aquila.name, **options)
    assert (
        [task.id for task in load_task_ledger(tmp_path / "p.tasks.jsonl").tasks]
        == aquila.list_client_task_ids()
        != []
    )


def test_run_plan_archives_stale_ledger_and_excludes_its_cost(aquila, tmp_path):
    options = {"out": tmp_path / "p", "max_cost": 0.4}
    run_plan(make_static_plan([Job(PULSE, 10)]), aquila.name, **options)
    (tmp_path / "p.shots.jsonl").unlink()
    with pytest.warns(rydctl.RydctlWarning, match=r"ledger.*p\.\w+\.tasks\.jsonl"):
        run_plan(make_static_plan([Job(PULSE, 10)]), aquila.name, **options)
    ledgers = [load_task_ledger(path) for path in tmp_path.glob("p.*tasks.jsonl")]
    assert sorted(task.id for ledger in ledgers for task in ledger.tasks) == sorted(
        aquila.list_client_task_ids()
    )
    assert aquila.count_billed_shots() == 20


def test_run_plan_throws_backend_error_into_plan_and_reports_cumulative_shot_progress(tmp_path):
    class ProgressReportingSimulator(rydctl.Simulator):
        def run(self, sequence, shots, *, progress, **options):
            if sequence == LONG_PULSE:
                raise rydctl.LimitError("Too long.")
            progress("Waiting for the lab", 1, 60)
            progress("Shots", 2, 4)
            return super().run(sequence, shots)

    def generate_jobs():
        with pytest.raises(rydctl.LimitError, match="Too long"):
            yield [Job(LONG_PULSE, 10)]
        yield [Job(SHORT_PULSE, 10), Job(SHORT_PULSE, 30)]

    progress_events = []
    run_plan(
        generate_jobs(),
        ProgressReportingSimulator(),
        out=tmp_path / "p",
        progress=lambda *event: progress_events.append(event),
    )
    assert progress_events[::3] == [("Waiting for the lab", 1, 60)] * 2
    del progress_events[::3]
    assert progress_events == [
        ("Acquiring shots", shot_count, 40) for shot_count in (5, 10, 25, 40)
    ]


def test_run_plan_assigns_new_job_id_if_interrupted_job_changes(tmp_path):
    backends = [create_failing_backend(1), create_failing_backend(1)]
    for sequence, backend in zip((SHORT_PULSE, LONG_PULSE), backends, strict=True):
        with pytest.raises(KeyboardInterrupt):
            run_plan(make_static_plan([Job(sequence, 5)]), backend, out=tmp_path / "p")
    assert backends[0].jobs[0][0] != backends[1].jobs[0][0]


def test_run_sequence_rejects_directory_locked_by_legacy_lock_file(tmp_path):
    with (
        acquire_writer_lock(tmp_path / ".lock", "here"),
        pytest.raises(rydctl.InputError, match=f"Another process.*{re.escape(str(tmp_path))}"),
    ):
        rydctl.run_sequence(SHORT_PULSE, shots=1, out=tmp_path)


def test_resume_rejects_empty_directory_and_scan_directory_with_distinct_errors(tmp_path):
    with pytest.raises(rydctl.InputError, match=r"no journal\.jsonl"):
        rydctl.resume(tmp_path)
    (tmp_path / "scan.jsonl").touch()
    with pytest.raises(rydctl.InputError, match=r"a scan.*run_scan"):
        rydctl.resume(tmp_path)
