"""A journal never mixes simulated shots with shots from hardware."""

import contextlib
import re

import pytest
from loop_fakes import SpyBackend, create_failing_backend

import rydctl
from rydctl.execution.locking import acquire_writer_lock

FAST_OPTIONS = {"optimizer": "none", "budget_shots": 20}
MIXED_SOURCES_TEXT = "mix simulated and device shots"


def raise_interrupt(_):
    raise KeyboardInterrupt


@pytest.fixture
def create_partial_run(untuned_sequence, tmp_path):
    def run_until_interrupt(backend, sequence=untuned_sequence):
        with contextlib.suppress(KeyboardInterrupt):
            rydctl.optimize(sequence, backend, out=tmp_path, watch=raise_interrupt, **FAST_OPTIONS)
        return tmp_path

    return run_until_interrupt


@pytest.mark.parametrize(
    ("first_backend", "second_backend"),
    [
        (SpyBackend(), "sim"),
        (SpyBackend(), rydctl.Simulator()),
        ("sim", SpyBackend()),
        (rydctl.Simulator(), SpyBackend()),
    ],
)
def test_resume_rejects_mixed_shot_sources_and_leaves_journal_unchanged(
    create_partial_run, first_backend, second_backend
):
    journal_path = create_partial_run(first_backend) / "journal.jsonl"
    original_bytes = journal_path.read_bytes()
    with pytest.raises(rydctl.InputError, match=MIXED_SOURCES_TEXT):
        rydctl.resume(journal_path.parent, second_backend)
    assert journal_path.read_bytes() == original_bytes


def test_resume_rejects_virtual_lab_and_simulator_for_remote_hardware_run(
    create_partial_run, start_server_thread
):
    hardware_lab, virtual_lab = (rydctl.VirtualLab(rydctl.Lab(device="cs60")) for _ in range(2))
    hardware_lab.simulated = False
    run_directory = create_partial_run(address := start_server_thread(hardware_lab))
    for simulated_backend in (start_server_thread(virtual_lab), rydctl.Simulator()):
        with pytest.raises(rydctl.InputError, match=f"{re.escape(address)}.*{MIXED_SOURCES_TEXT}"):
            rydctl.resume(run_directory, simulated_backend)
    rydctl.resume(run_directory)
    run = rydctl.load_run(run_directory)
    assert (set(run.batches.backend), run.batches.simulated.any()) == ({address}, False)


def test_resume_rejects_builtin_simulator_for_braket_run(create_partial_run, run_cli):
    problem = rydctl.problem_from_matrix([[-1]], "qubo")
    sequence = rydctl.compile_problem(problem, device="aquila", optimizer="none")
    cli_result = run_cli(
        "resume", create_partial_run(rydctl.BraketBackend(steps=20), sequence), "--backend", "sim"
    )
    assert cli_result.exit_code == 2
    assert re.search("BraketBackend.* sim .*mix", cli_result.stderr), cli_result.stderr


def test_resume_treats_simulator_name_and_instance_as_same_source(create_partial_run):
    run_directory = create_partial_run(rydctl.Simulator())
    rydctl.resume(run_directory, "sim")
    assert rydctl.load_run(run_directory / "run.h5").simulated


def test_calibration_resume_rejects_mixed_shot_sources_and_locked_or_corrupt_journal(tmp_path):
    output_path, journal_path = tmp_path / "cal.json", tmp_path / "cal.shots.jsonl"
    with pytest.raises(KeyboardInterrupt):
        rydctl.calibrate(create_failing_backend(4), out=output_path)
    with pytest.raises(rydctl.InputError, match=f"SpyBackend.*Simulator.*{MIXED_SOURCES_TEXT}"):
        rydctl.calibrate(rydctl.Simulator(), out=output_path, resume=True)
    with (
        acquire_writer_lock(tmp_path / ".cal.shots.jsonl.lock", "it"),
        pytest.raises(rydctl.InputError, match="Another process"),
    ):
        rydctl.calibrate(SpyBackend(), out=output_path, resume=True)
    journal_path.write_bytes(journal_path.read_bytes().replace(b'"count":40', b'"count":41', 1))
    with pytest.raises(rydctl.InputError, match=r"Line 2 .*cal\.shots\.jsonl.*corrupt"):
        rydctl.calibrate(SpyBackend(), out=output_path, resume=True)


def test_calibrate_rejects_invalid_backend_return_type():
    with pytest.raises(rydctl.BackendError, match=r"returned dict.*Shots"):
        rydctl.calibrate(SpyBackend(lambda job_number, shots: shots.counts()))


def test_backend_protocol_matches_any_object_with_device_and_run():
    assert isinstance(SpyBackend(), rydctl.Backend)
    assert not isinstance("sim", rydctl.Backend)
    assert not isinstance(SpyBackend(), rydctl.Simulator)
