"""Cloud runs: no failure causes a shot to be billed twice, or billed and then lost."""

import io
import os
import subprocess
import sys

import networkx as nx
import numpy as np
import pytest
from cloud_fakes import (
    ALL_CALL_INDICES,
    AQUILA,
    FRESNEL,
    FakeBraketCloud,
    FakePasqalCloud,
    install_fake_cloud,
)
from hypothesis import given
from hypothesis import strategies as st

import rydctl
from rydctl.execution.ledger_file import load_task_ledger
from rydctl.execution.tiling import MAX_CROSSTALK_MHZ, iter_tiling_offsets, tile_sequence

pytest.importorskip("braket")
pytestmark = pytest.mark.filterwarnings("ignore:Open tasks at")

AQUILA_SEQUENCE = rydctl.Sequence(
    device=AQUILA,
    labels=["x", "y"],
    positions_um=[[0, 0], [9, 0]],
    times_us=[0, 0.2, 0.4],
    rabi_mhz=[0, 2, 0],
    detuning_mhz=[0, 0, 0],
)
CONNECTION_ERROR = ConnectionError("reset")
CALL_INDICES_AFTER_FIRST = range(1, 10**6)


@pytest.fixture(params=[FakeBraketCloud, FakePasqalCloud])
def cloud(request, tmp_path, monkeypatch):
    fake_cloud = request.param(tmp_path / "cloud")
    install_fake_cloud(fake_cloud, monkeypatch)
    fake_cloud.sequence = (
        AQUILA_SEQUENCE if request.param is FakeBraketCloud else build_fresnel_sequence()
    )
    return fake_cloud


@pytest.fixture
def aquila(tmp_path, monkeypatch):
    fake_cloud = FakeBraketCloud(tmp_path / "cloud", rydctl.Lab(device="aquila"))
    install_fake_cloud(fake_cloud, monkeypatch)
    return fake_cloud


@pytest.fixture(scope="module")
def path_graph_sequence():
    return rydctl.compile_problem(nx.path_graph(3), "mis", device="aquila", optimizer="none")


def build_fresnel_sequence():
    return AQUILA_SEQUENCE.replace(device=rydctl.device_from_pulser(FRESNEL))


def run_on_cloud(cloud, run_directory, backend_options=""):
    return rydctl.run_sequence(
        cloud.sequence, cloud.name + backend_options, shots=2500, out=run_directory, max_cost=30
    )


def assert_billed_shots_recorded(cloud, run_directory):
    assert cloud.count_billed_shots() == len(rydctl.load_run(run_directory).shots.kept()) == 2500
    assert (
        sorted(task.id for task in load_task_ledger(run_directory).tasks if task.id)
        == cloud.list_client_task_ids()
    )


def test_nonzero_phase_on_aquila_warns_about_sign_convention(aquila):
    with pytest.warns(rydctl.RydctlWarning, match=r"phase.*opposite sign"):
        rydctl.run_sequence(
            AQUILA_SEQUENCE.replace(phase_rad=[0, 1, 1]), aquila.name, shots=5, max_cost=1
        )


def test_scan_respects_max_cost_and_submits_each_point_once(aquila, tmp_path):
    def interrupt_scan(stage, completed, total):
        if (tmp_path / "scan/scan.jsonl").read_bytes().count(b"\n") == 3:
            raise KeyboardInterrupt

    options = {"over": {"rabi_scale": [0.2, 0.6, 1]}, "shots": 20, "passes": 2}
    with pytest.raises(rydctl.InputError, match=r"cost 2\.40.*limit of 2\.00"):
        rydctl.run_scan(AQUILA_SEQUENCE, aquila.name, out=tmp_path / "scan", max_cost=2, **options)
    assert aquila.count_billed_shots() == 0
    with pytest.raises(KeyboardInterrupt):
        rydctl.run_scan(
            AQUILA_SEQUENCE,
            aquila.name,
            out=tmp_path / "scan",
            max_cost=2.5,
            progress=interrupt_scan,
            **options,
        )
    assert rydctl.run_scan(tmp_path / "scan").shots_used == aquila.count_billed_shots() == 60


@pytest.mark.parametrize("operation", ["submit", "created", "poll", "download"])
def test_transient_outage_adds_no_billed_shots(cloud, operation, tmp_path):
    cloud.injected_errors[operation] = ((1, 2), CONNECTION_ERROR)
    run_on_cloud(cloud, tmp_path / "run")
    assert_billed_shots_recorded(cloud, tmp_path / "run")


@pytest.mark.filterwarnings("ignore:Could not check task")
@pytest.mark.parametrize("operation", ["submit", "created", "poll", "download"])
@pytest.mark.parametrize("error", [CONNECTION_ERROR, KeyboardInterrupt()], ids=["outage", "ctrl-c"])
def test_resume_of_interrupted_cloud_run_records_every_billed_shot_once(
    cloud, operation, error, tmp_path
):
    cloud.injected_errors = {
        operation: (CALL_INDICES_AFTER_FIRST, error),
        "search": (ALL_CALL_INDICES, CONNECTION_ERROR),
    }
    with pytest.raises((rydctl.BackendError, KeyboardInterrupt)):
        run_on_cloud(cloud, tmp_path / "run")
    cloud.injected_errors = {}
    rydctl.resume(tmp_path / "run")
    assert_billed_shots_recorded(cloud, tmp_path / "run")


def test_timeout_and_keyboard_interrupt_report_open_task_ids(cloud, tmp_path):
    cloud.status_override = "QUEUED" if isinstance(cloud, FakeBraketCloud) else "PAUSED"
    with pytest.raises(rydctl.BackendError, match=r"after 0\.01 s.*task-0, task-1, task-2"):
        run_on_cloud(cloud, tmp_path / "run", ",timeout_s=0.01")
    cloud.injected_errors["poll"] = (CALL_INDICES_AFTER_FIRST, KeyboardInterrupt())
    with pytest.warns(match="task-0, task-1, task-2"), pytest.raises(KeyboardInterrupt):
        rydctl.resume(tmp_path / "run")
    cloud.status_override, cloud.injected_errors = None, {}
    rydctl.resume(tmp_path / "run")
    assert_billed_shots_recorded(cloud, tmp_path / "run")


KILLED_RUN_SCRIPT = """
import sys, pathlib, pytest, rydctl, cloud_fakes as fakes
class_name, operation, directory = sys.argv[1], sys.argv[2], pathlib.Path(sys.argv[3])
cloud = getattr(fakes, class_name)(directory / "cloud")
cloud.injected_errors[operation] = ((1,), fakes.kill_current_process)
backend_name = fakes.install_fake_cloud(cloud, pytest.MonkeyPatch())
sequence = rydctl.Sequence.load(directory / "s.json")
rydctl.run_sequence(sequence, backend_name, shots=2500, out=directory / "run", max_cost=30)
"""


@pytest.mark.parametrize("operation", ["created", "download"])
def test_resume_after_kill_downloads_submitted_tasks(cloud, operation, tmp_path, repository_root):
    cloud.sequence.save(tmp_path / "s.json")
    env = os.environ | {
        "PYTHONPATH": os.pathsep.join([str(repository_root), str(repository_root / "tests")])
    }
    command = [
        sys.executable,
        "-c",
        KILLED_RUN_SCRIPT,
        type(cloud).__name__,
        operation,
        str(tmp_path),
    ]
    process = subprocess.run(command, env=env, capture_output=True, text=True)
    assert (process.returncode != 0, "Traceback" in process.stderr) == (True, False)
    assert cloud.count_billed_shots() >= 2000 > len(rydctl.load_run(tmp_path / "run").shots)
    rydctl.resume(tmp_path / "run")
    assert_billed_shots_recorded(cloud, tmp_path / "run")


def test_resume_resubmits_only_failed_task(cloud, tmp_path):
    cloud.failing_indices = {1}
    with pytest.raises(rydctl.BackendError, match=r"ended as (FAILED: The laser|ERROR)"):
        run_on_cloud(cloud, tmp_path / "run")
    rydctl.resume(tmp_path / "run")
    assert_billed_shots_recorded(cloud, tmp_path / "run")


def test_unanswered_ovh_submission_is_not_retried_automatically(tmp_path, monkeypatch, run_cli):
    cloud, run_directory = FakePasqalCloud(tmp_path / "cloud", is_ovh=True), tmp_path / "run"
    cloud.name, cloud.sequence = install_fake_cloud(cloud, monkeypatch), build_fresnel_sequence()
    cloud.injected_errors["created"] = ((0,), CONNECTION_ERROR)
    with pytest.raises(
        rydctl.BackendError, match=r"Cannot determine whether.*--found ID"
    ) as exc_info:
        run_on_cloud(cloud, run_directory)
    assert cloud.read_task("task-0")["tags"][0] in str(exc_info.value)
    # OVHcloud cannot list tasks, so the hint "Resume later" does not apply.
    assert "later" not in str(exc_info.value)
    assert (run_cli("resume", run_directory).exit_code, cloud.list_client_task_ids()) == (
        3,
        ["task-0"],
    )
    assert run_cli("tasks", run_directory, "--found", "task-0", "--json").json["cost"] == 10
    rydctl.resume(run_directory)
    assert_billed_shots_recorded(cloud, run_directory)


def test_task_is_recovered_when_sdk_raises_after_creating_it(aquila):
    aquila.injected_errors["created"] = ((0,), TypeError("unexpected keyword"))
    assert (
        len(rydctl.BraketBackend(aquila.create_device()).run(AQUILA_SEQUENCE, 10))
        == aquila.count_billed_shots()
        == 10
    )
    with pytest.raises(rydctl.InputError, match=r"Unknown options.*: experimantal"):
        rydctl.BraketBackend(aquila.create_device(), experimantal=1)


@pytest.mark.parametrize("name", ["aquila", "aquila-global"])
def test_braket_backend_reads_limits_from_device_capabilities(tmp_path, monkeypatch, name):
    fake_cloud = FakeBraketCloud(tmp_path / "cloud", has_local_detuning=name == "aquila")
    install_fake_cloud(fake_cloud, monkeypatch)
    assert rydctl.BraketBackend(fake_cloud.create_device()).device == rydctl.load_device(name)
    fake_cloud.capabilities["service"]["shotsRange"] = (1, 77)
    assert rydctl.BraketBackend(fake_cloud.create_device()).device.max_shots_per_job == 77


class FakeTerminal(io.StringIO):
    def isatty(self):
        return True


@pytest.mark.parametrize(
    ("user_input", "flags", "billed_shot_count"),
    [(None, [], 0), ("n", [], 0), ("y", [], 1500), (None, ["--max-cost", 15.5], 0)],
)
def test_run_command_requires_sufficient_max_cost_or_confirmation(
    aquila, run_cli, tmp_path, monkeypatch, user_input, flags, billed_shot_count
):
    monkeypatch.setattr(sys, "stdin", FakeTerminal(user_input) if user_input else io.StringIO())
    AQUILA_SEQUENCE.save(tmp_path / "s.json")
    common_flags = ["--backend", aquila.name, "--out", tmp_path / "run"]
    result = run_cli("run", tmp_path / "s.json", "--shots", 1500, *common_flags, *flags)
    assert "2 tasks and 1,500 shots" in result.stderr
    assert "cost is 15.60" in result.stderr
    assert (result.exit_code, aquila.count_billed_shots()) == (
        0 if billed_shot_count else 2,
        billed_shot_count,
    )
    assert (tmp_path / "run").exists() == bool(billed_shot_count)


def test_optimize_submits_tiled_generation_before_polling_and_respects_max_cost(
    aquila, path_graph_sequence, tmp_path
):
    run_directory, options = (
        tmp_path / "run",
        {"optimizer": "cmaes", "budget_shots": 3000, "seed": 1},
    )
    aquila.injected_errors["download"] = ((4,), KeyboardInterrupt())
    with pytest.raises(KeyboardInterrupt):
        rydctl.optimize(path_graph_sequence, aquila.name, out=run_directory, max_cost=8, **options)
    later_calls = aquila.call_log[aquila.call_log.index("download") :]
    assert later_calls[later_calls.index("submit") :][:22] == ["submit", "created"] * 11
    for max_cost in (8, 10):
        result = rydctl.resume(run_directory, max_cost=max_cost)
        assert "cost limit" in result.stop_reason
        assert max_cost - 2 < aquila.compute_billed_cost() <= max_cost + 1e-9
        copy_count = result.shots_used / aquila.count_billed_shots()
        assert (
            copy_count
            == len(next(iter_tiling_offsets(np.array(path_graph_sequence.positions_um), AQUILA)))
            >= 6
        )
    assert (result.best, result.fidelity > 0.9) == ("101", True)


def test_resumed_calibration_respects_max_cost_and_reuses_tasks(
    aquila, path_graph_sequence, tmp_path
):
    errors = {"rabi_scale": 0.9, "detuning_offset_mhz": 0.3, "light_shift_scale": 1.1}
    aquila.lab = rydctl.Lab(device="aquila", errors=errors)
    options = {"out": tmp_path / "c.json", "seed": 1}
    aquila.injected_errors["download"] = ((4,), KeyboardInterrupt())
    backend = rydctl.BraketBackend(aquila.create_device())
    with pytest.raises(KeyboardInterrupt):
        rydctl.calibrate(backend, sequence=path_graph_sequence, max_cost=9, **options)
    with pytest.raises(rydctl.RydctlError, match=r"limit of 9\.00.*larger --max-cost"):
        rydctl.calibrate(backend, sequence=path_graph_sequence, max_cost=9, resume=True, **options)
    assert aquila.compute_billed_cost() <= 9
    calibration = rydctl.calibrate(
        backend, sequence=path_graph_sequence, max_cost=30, resume=True, **options
    )
    download_count = aquila.call_counts["download"] - 1
    assert (
        download_count
        == len(aquila.list_client_task_ids())
        == len(load_task_ledger(tmp_path / "c.tasks.jsonl").tasks)
    )
    assert calibration.rabi_scale.value == pytest.approx(0.9, abs=0.01)
    assert calibration.detuning_offset_mhz.value == pytest.approx(0.3, abs=0.04)
    assert calibration.light_shift_scales[0].value == pytest.approx(1.1, abs=0.02)
    assert (
        calibration.copies > 1,
        calibration.pins(path_graph_sequence),
        calibration.replace(copies=1).pins(path_graph_sequence),
    ) == (1, 0, 1)


@given(st.integers(40, 300), st.integers(40, 300))
def test_tiled_sequence_meets_device_and_crosstalk_limits(width, height):
    sequence = AQUILA_SEQUENCE.replace(positions_um=[[0, 0], [width / 10, height / 10]])
    tiled_sequence = tile_sequence(
        sequence, next(iter_tiling_offsets(np.array(sequence.positions_um), AQUILA))
    )
    crosstalk_mhz = tiled_sequence.interactions_mhz() * (
        1 - np.kron(np.eye(tiled_sequence.size // 2), np.ones((2, 2)))
    )
    assert crosstalk_mhz.sum(axis=1).max() <= MAX_CROSSTALK_MHZ


def test_optimize_tiles_sequence_compiled_for_coarser_grid(aquila, tmp_path):
    coarse_device = AQUILA.replace(grid_um=0.1)
    sequence = rydctl.compile_problem(
        nx.path_graph(3), "mis", device=coarse_device, optimizer="none"
    )
    options = {"optimizer": "none", "budget_shots": 120, "max_cost": 1}
    rydctl.optimize(sequence, aquila.name, out=tmp_path / "run", **options)
    assert (
        120 / aquila.count_billed_shots()
        >= len(next(iter_tiling_offsets(np.array(sequence.positions_um), coarse_device))) - 1
    )


def test_tile_sequence_preserves_marginal_distribution_of_middle_copy(path_graph_sequence):
    offsets = next(iter_tiling_offsets(np.array(path_graph_sequence.positions_um), AQUILA))
    joint_probabilities = rydctl.simulate(
        tile_sequence(path_graph_sequence, offsets[:3])
    ).probabilities.reshape(8, 8, 8)
    assert (
        np.abs(
            joint_probabilities.sum(axis=(0, 2))
            - rydctl.simulate(path_graph_sequence).probabilities
        ).sum()
        / 2
        < 1e-3
    )


@pytest.mark.parametrize("name", ["braket:local,steps=50", "pulser:local"])
def test_run_command_accepts_local_emulator_name_without_max_cost(run_cli, tmp_path, name):
    AQUILA_SEQUENCE.save(tmp_path / "s.json")
    result = run_cli(
        "run", tmp_path / "s.json", "--backend", name, "--shots", 20, "-o", tmp_path / "r"
    )
    assert (result.exit_code, rydctl.load_run(tmp_path / "r").simulated) == (0, True)


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("braket:aquila", "Unknown backend braket:aquila"),
        ("braket:local,tile", "option 'tile'"),
        ("pulser:", "pulser: specifies no device"),
        ("pulser:NoBackend", "Unknown backend pulser:NoBackend"),
    ],
)
def test_invalid_backend_name_raises_input_error(name, message):
    with pytest.raises(rydctl.InputError, match=message):
        rydctl.run_sequence(AQUILA_SEQUENCE, name, shots=1)
