"""Locking, output directories, resumption and cost limits, shared by all experiment types."""

import re
import shutil
import subprocess
import sys

import networkx as nx
import pytest
from cloud_fakes import AQUILA, FakeBraketCloud, install_fake_cloud
from loop_fakes import create_failing_backend

import rydctl
from rydctl.execution.plan import Job, make_static_plan

pytestmark = pytest.mark.filterwarnings("ignore:Open tasks at")

PULSE = rydctl.SequenceBuilder("aquila").pulse(0.3, rabi_mhz=1).build()
SCAN_OPTIONS = {"over": {"rabi_scale": [0.5, 1]}, "shots": 20}


@pytest.fixture
def aquila(tmp_path, monkeypatch):
    pytest.importorskip("braket")
    cloud = FakeBraketCloud(tmp_path / "cloud", rydctl.Lab(device="aquila"))
    install_fake_cloud(cloud, monkeypatch)
    return cloud


@pytest.fixture
def documented_plan(repository_root, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    page, namespace = (repository_root / "docs/architecture.md").read_text("utf-8"), {}
    code_block = re.search(r"```python\n(.*?)```", page, re.DOTALL)[1]
    assert code_block.count("\n") < 30
    exec(code_block, namespace)
    return namespace["find_pi_pulse"], namespace["run_plan"]


def test_resumed_custom_plan_enforces_max_cost_and_submits_no_duplicate_shots(
    documented_plan, aquila
):
    plan, run_plan = documented_plan
    aquila.injected_errors["download"] = ((2,), KeyboardInterrupt())
    with pytest.raises(KeyboardInterrupt):
        run_plan(plan(AQUILA), aquila.name, out="paid", max_cost=10)
    with pytest.raises(rydctl.InputError, match=r"at least 6\.50\b.*limit.* 10\.00\b"):
        run_plan(plan(AQUILA), aquila.name, out="paid", max_cost=10)
    assert aquila.compute_billed_cost() == pytest.approx(6.5)
    for _ in range(2):
        pi_pulse_us = run_plan(plan(AQUILA), aquila.name, out="paid", max_cost=13)
        assert (pi_pulse_us, aquila.count_billed_shots()) == (pytest.approx(0.25, abs=0.06), 1000)


def test_custom_plan_reuses_id_of_interrupted_job(documented_plan):
    (plan, run_plan), first_backend, second_backend = (
        documented_plan,
        create_failing_backend(7),
        create_failing_backend(0),
    )
    with pytest.raises(KeyboardInterrupt):
        run_plan(plan("cs60"), first_backend, out="free", seed=1)
    run_plan(plan("cs60"), second_backend, out="free", seed=1)
    assert (second_backend.jobs[0], len(second_backend.jobs)) == (first_backend.jobs[-1], 4)


def test_run_plan_rejects_invalid_jobs_before_submission(documented_plan, aquila):
    for step, pattern in (
        (Job(PULSE, 5), "list of Job"),
        ([Job(PULSE, 5), Job(PULSE, 0)], r"shots is 0\b"),
    ):
        with pytest.raises(rydctl.InputError, match=pattern):
            documented_plan[1](make_static_plan(step), aquila.name, out="invalid", max_cost=5)
    assert not aquila.list_client_task_ids()


def test_scan_interrupted_after_download_resumes_at_no_extra_cost(aquila, tmp_path):
    def raise_interrupt_after_download(stage, completed_count, total_count):
        if aquila.call_counts["download"]:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        rydctl.run_scan(
            PULSE,
            aquila.name,
            out=tmp_path / "s",
            max_cost=1,
            progress=raise_interrupt_after_download,
            **SCAN_OPTIONS,
        )
    assert (rydctl.load_scan(tmp_path / "s").shots_used, aquila.compute_billed_cost()) == (0, 1)
    assert rydctl.run_scan(tmp_path / "s").shots_used == aquila.count_billed_shots() == 40


def test_tasks_command_does_not_modify_locked_ledger(aquila, run_cli, tmp_path):
    ledger_path, observations = tmp_path / "cal.tasks.jsonl", []

    def run_tasks_command():
        original_bytes = ledger_path.read_bytes()
        observations.extend(
            [
                run_cli("tasks", ledger_path, "--found", "none").stderr,
                ledger_path.read_bytes() == original_bytes,
            ]
        )
        return KeyboardInterrupt()

    aquila.injected_errors["created"] = ((0,), run_tasks_command)
    with pytest.raises(KeyboardInterrupt):
        rydctl.calibrate(
            rydctl.BraketBackend(aquila.create_device()), out=tmp_path / "cal.json", max_cost=50
        )
    assert ("Another process" in observations[0], observations[1]) == (True, True)
    assert run_cli("tasks", ledger_path, "--found", "task-0").exit_code == 0


def test_experiment_rejects_directory_of_other_experiment_type(tmp_path):
    rydctl.run_scan(PULSE, out=tmp_path / "scan", **SCAN_OPTIONS)
    rydctl.run_sequence(PULSE, shots=5, out=tmp_path / "run")
    with pytest.raises(rydctl.InputError, match=r"already contains scan\.jsonl"):
        rydctl.run_sequence(PULSE, shots=5, out=tmp_path / "scan")
    with pytest.raises(rydctl.InputError, match=r"already contains journal\.jsonl"):
        rydctl.run_scan(PULSE, out=tmp_path / "run", **SCAN_OPTIONS)


def test_resume_finishes_run_in_legacy_directory_shared_with_scan(
    untuned_sequence, repository_root, run_cli, tmp_path
):
    def raise_interrupt(stage, completed_count, total_count):
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        rydctl.run_sequence(untuned_sequence, shots=5, out=tmp_path, progress=raise_interrupt)
    shutil.copy(
        repository_root / "tests/samples/formats/scan-journal-v1.jsonl", tmp_path / "scan.jsonl"
    )
    assert (run_cli("resume", tmp_path).exit_code, rydctl.load_run(tmp_path).finished) == (0, True)


def test_run_scan_exceeding_max_cost_raises_error_and_creates_no_task_or_directory(
    aquila, tmp_path
):
    with pytest.raises(rydctl.InputError, match=r" 1\.00\b.*limit.* 0\.00\b"):
        rydctl.run_scan(PULSE, aquila.name, out=tmp_path / "new/scan", max_cost=0, **SCAN_OPTIONS)
    assert (aquila.list_client_task_ids(), (tmp_path / "new").exists()) == ([], False)


def test_calibrate_returns_same_result_for_backend_name_and_instance(repository_root):
    options = {"plan": repository_root / "calibration/quick.toml", "seed": 1}
    from_name, from_instance = (
        rydctl.calibrate(backend, **options) for backend in ("sim", rydctl.Simulator())
    )
    assert from_name.replace(created=from_instance.created) == from_instance


def test_calibrate_does_not_overwrite_unfinished_calibration_if_cost_is_unconfirmed(
    aquila, tmp_path
):
    output_path, aquila.injected_errors["download"] = (
        tmp_path / "cal.json",
        ((1,), KeyboardInterrupt()),
    )
    with pytest.raises(KeyboardInterrupt):
        rydctl.calibrate(aquila.name, out=output_path, max_cost=50)
    original_files = {path: path.read_bytes() for path in tmp_path.glob("cal.*")}
    with pytest.raises(rydctl.InputError, match=r"No task was submitted.*max_cost"):
        rydctl.calibrate(aquila.name, out=output_path, overwrite=True)
    assert {path: path.read_bytes() for path in tmp_path.glob("cal.*")} == original_files != {}


def test_dimod_sampler_enforces_max_cost_and_warns_at_low_fill_rate(aquila, tmp_path, monkeypatch):
    dimod = pytest.importorskip("dimod")
    monkeypatch.chdir(tmp_path)
    aquila.lab = rydctl.Lab(device="aquila", readout={"empty": 0.8})
    bqm = dimod.BQM({"a": -1, "b": -2}, {("a", "b"): 4}, 0, "BINARY")
    sampler = rydctl.DimodSampler(rydctl.BraketBackend(aquila.create_device()))
    with pytest.warns(rydctl.RydctlWarning, match=r"max_cost.* \d+ of 70 samples"):
        sampler.sample(bqm, num_reads=70, max_cost=1, model_optimizer="none", seed=1)
    assert aquila.compute_billed_cost() == pytest.approx(1)


def test_sampler_reserves_cost_of_reads_before_tuning(aquila, tmp_path):
    dimod = pytest.importorskip("dimod")
    aquila.lab, sampler = None, rydctl.DimodSampler(aquila.name, out=tmp_path / "runs")
    bqm = dimod.BQM({"a": -1, "b": -2}, {("a", "b"): 4}, 0, "BINARY")
    options = {"budget_shots": 3000, "model_optimizer": "none", "seed": 1}
    with pytest.raises(rydctl.InputError, match=r"limit.* 0\.10\b.*max_cost"):
        sampler.sample(bqm, num_reads=1000, max_cost=10.4, **options)
    assert aquila.compute_billed_cost() == 0


def test_sampler_max_cost_applies_to_total_of_all_reads(aquila, tmp_path):
    dimod = pytest.importorskip("dimod")
    aquila.lab = rydctl.Lab(device="aquila", readout={"empty": 0.5})
    sampler = rydctl.DimodSampler(aquila.name, out=tmp_path / "runs")
    bqm = dimod.BQM({"a": -1, "b": -2}, {("a", "b"): 4}, 0, "BINARY")
    with pytest.warns(rydctl.RydctlWarning, match=r"max_cost.* \d+ of 50 samples"):
        samples = sampler.sample(bqm, num_reads=50, max_cost=2, model_optimizer="none", seed=1)
    assert 0 < len(samples) < 50
    assert 0 < aquila.compute_billed_cost() <= 2


@pytest.mark.filterwarnings("ignore::rydctl.RydctlWarning")
@pytest.mark.parametrize(
    ("graph", "options", "embedding"),
    [
        (nx.complete_graph(5), {"optimizer": "cmaes"}, "direct"),
        (nx.complete_graph(5), {"optimizer": "none"}, "pinned"),
        (nx.complete_graph(5), {"objective": "cvar"}, "direct"),
        (nx.complete_graph(5), {"model_optimizer": "lbfgs"}, "direct"),
        (nx.petersen_graph(), {"optimizer": "cmaes", "model_optimizer": "none"}, "direct"),
        (nx.complete_graph(5), {"model_optimizer": "none"}, "pinned"),
        (nx.complete_graph(5), {}, "pinned"),
        (nx.cycle_graph(300), {"optimizer": "cmaes"}, "pinned"),
    ],
)
def test_auto_embedding_selects_direct_or_pinned_by_tuning_options_and_graph_size(
    graph, options, embedding, tmp_path, monkeypatch
):
    monkeypatch.setattr("rydctl.report.page.write_report", lambda directory: None)
    base_options = {"budget_shots": 320, "duration_us": 1, "seed": 1}
    result = rydctl.solve(graph, "maxcut", out=tmp_path, **base_options | options)
    assert result.embedding == embedding
    if embedding == "direct":
        run = rydctl.load_run(tmp_path)
        assert run.problem.cost(run.final_shots().kept()).max() <= result.best_cost


class FailingBackend:
    """A backend that fails on the first job, with the atom count as its error message."""

    device = rydctl.load_device("cs60")

    def run(self, sequence, shots, **_):
        raise rydctl.BackendError(f"{sequence.size} atoms")


@pytest.mark.filterwarnings("ignore::rydctl.RydctlWarning")
def test_direct_embedding_submits_all_atoms_of_large_untuned_graph(tmp_path):
    graph = nx.random_regular_graph(3, 26, seed=1)
    options = {"model_optimizer": "none", "embedding": "direct"}
    with pytest.raises(rydctl.BackendError, match="26 atoms"):
        rydctl.solve(graph, "maxcut", backend=FailingBackend(), out=tmp_path, **options)
    assert rydctl.load_run(tmp_path).pinning is None


def test_calibrate_without_seed_uses_simulator_seed():
    class InterruptingSimulator(rydctl.Simulator):
        def run(self, *args, **options):
            acquired_shots.append(super().run(*args, **options))
            raise KeyboardInterrupt

    acquired_shots, noisy_lab = [], rydctl.Lab(device="cs60", readout={"false_rydberg": 0.3})
    for _ in range(2):
        with pytest.raises(KeyboardInterrupt):
            rydctl.calibrate(InterruptingSimulator(lab=noisy_lab, seed=1))
    assert acquired_shots[0].bits.any()
    assert (acquired_shots[0].bits == acquired_shots[1].bits).all()


INVALID_OPTIONS_SCRIPT = """
import sys, pytest, rydctl
problem = rydctl.problem_from_matrix([[-1]], "qubo")
pulse = rydctl.SequenceBuilder().pulse(1, 1).build()
for call in (
    lambda: rydctl.solve(problem, out="x", objective="least"),
    lambda: rydctl.compile_problem(problem, encoding="other"),
    lambda: rydctl.optimize(pulse, out="x", optimizer="adam"),
    lambda: rydctl.resume("x", budget_shots=0),
    lambda: rydctl.run_sequence(pulse, "simulator", shots=1),
    lambda: rydctl.run_scan(pulse, out="x", over={"rabi_scale": [1]}, max_cost=-1),
    lambda: rydctl.calibrate("sim", max_cost=-1),
    lambda: rydctl.calibrate("sim", out="x.json", resume=True),
):
    pytest.raises(rydctl.InputError, call)
print(*{"numba", "matplotlib", "h5py", "networkx", "qutip", "pulser"} & set(sys.modules))
"""


def test_invalid_options_are_rejected_before_slow_imports(tmp_path):
    command = [sys.executable, "-c", INVALID_OPTIONS_SCRIPT]
    process = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert (process.returncode, process.stdout.strip(), process.stderr) == (0, "", "")
    assert not list(tmp_path.iterdir())
