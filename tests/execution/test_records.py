"""A run's journal and HDF5 file: contents, resumption and recovery from failures."""

import errno
import os
import re
import shutil
import signal
import subprocess
import sys

import h5py
import numpy as np
import pytest
from loop_fakes import RandomOptimizer, SpyBackend, clear_elapsed_time, create_failing_backend

import rydctl
from rydctl.execution import hdf5
from rydctl.execution.entries import make_run_journal
from rydctl.execution.journal import Journal

FAST_OPTIONS = {"optimizer": "spsa", "budget_shots": 500, "seed": 3}


@pytest.fixture(scope="module")
def reference_directory(untuned_sequence, tmp_path_factory):
    """Directory of an uninterrupted run, shared by the module. Copy it before modifying it."""
    directory = tmp_path_factory.mktemp("whole")
    rydctl.optimize(untuned_sequence, SpyBackend(), out=directory, **FAST_OPTIONS)
    return directory


def assert_same_run(run_directory, reference_directory):
    run, expected_run = rydctl.load_run(run_directory), rydctl.load_run(reference_directory)
    assert clear_elapsed_time(run.result) == clear_elapsed_time(expected_run.result)
    assert np.array_equal(run.shots.bits, expected_run.shots.bits)
    assert rydctl.load_run(run_directory / "run.h5").result == run.result


def write_truncated_journal(reference_directory, output_directory, fraction):
    data = (reference_directory / "journal.jsonl").read_bytes()
    header_size = data.index(b"\n") + 1
    (output_directory / "journal.jsonl").write_bytes(
        data[: header_size + int(fraction * (len(data) - header_size))]
    )


def test_run_file_energy_equals_energy_recomputed_from_hdf5_datasets(reference_directory):
    with h5py.File(reference_directory / "run.h5") as file:
        batches, inputs = file["batches"], file["inputs"]
        is_final = np.repeat(batches["role"].asstr()[:] == "final", batches["shots"])
        bits = (
            file["shots/bits"][:][is_final & file["shots/filled"][:].all(axis=1)]
            ^ inputs["flipped"]
        )
        pair_energies = np.einsum("sj,jk,sk->s", bits, inputs["energy_pairs"], bits)
        energies = inputs["energy_constant"][()] + bits @ inputs["energy_linear"] + pair_energies
        assert energies.mean() == pytest.approx(file["result"].attrs["energy"])
        assert inputs["labels"].asstr()[:].tolist() == list("abcde")
        assert batches["rabi_mhz"].attrs["unit"] == "MHz"


def test_manual_documents_every_run_file_dataset(reference_directory, repository_root):
    manual, names = (repository_root / "docs/run-files.md").read_text("utf-8"), []
    with h5py.File(reference_directory / "run.h5") as file:
        file.visit(names.append)
    assert [name for name in names if f"`{name.split('/')[-1]}`" not in manual] == []


def test_run_file_preserves_sequence_and_shots_of_each_batch(
    untuned_sequence, tmp_path, monkeypatch
):
    monkeypatch.setattr(hdf5, "_MAX_BUFFERED_BATCHES", 2)
    returned_shots = []

    def add_photons_to_some_jobs(job_number, shots):
        photons = np.full((len(shots), 2, 5), job_number / 3) if job_number in (2, 5) else None
        returned_shots.append(rydctl.Shots(shots.bits, shots.filled, photons))
        return returned_shots[-1]

    spy = SpyBackend(add_photons_to_some_jobs)
    rydctl.optimize(
        untuned_sequence,
        spy,
        out=tmp_path,
        optimizer=RandomOptimizer(max_trial_count=4),
        budget_shots=900,
    )
    run = rydctl.load_run(tmp_path / "run.h5")
    for batch, ((job_id, sequence, _), shots) in enumerate(
        zip(spy.jobs, returned_shots, strict=True)
    ):
        assert (run.batches.job_id[batch], run.sequence_of(batch)) == (job_id, sequence)
        assert np.array_equal(run.shots_of(batch).bits, shots.bits)
        assert np.array_equal(run.shots_of(batch).photons, shots.photons)
    assert run.shots.photons is None


@pytest.mark.parametrize("fraction", [0.0, 0.21, 0.45, 0.55, 0.999])
def test_resume_from_truncated_journal_matches_uninterrupted_run(
    reference_directory, tmp_path, fraction
):
    write_truncated_journal(reference_directory, tmp_path, fraction)
    assert not rydctl.load_run(tmp_path).finished
    rydctl.resume(tmp_path, SpyBackend())
    assert_same_run(tmp_path, reference_directory)


@pytest.mark.parametrize("line_count", [1, 4, None])
def test_resume_accepts_journal_entry_without_trailing_newline(
    reference_directory, tmp_path, line_count
):
    kept_lines = (reference_directory / "journal.jsonl").read_bytes().splitlines()[:line_count]
    (tmp_path / "journal.jsonl").write_bytes(b"\n".join(kept_lines))
    assert len(list(make_run_journal(tmp_path).iter_entries())) == len(kept_lines) - 1
    rydctl.resume(tmp_path, SpyBackend())
    assert_same_run(tmp_path, reference_directory)


def test_resume_reuses_id_of_interrupted_job(untuned_sequence, reference_directory, tmp_path):
    first_backend, second_backend = create_failing_backend(6), SpyBackend()
    with pytest.raises(KeyboardInterrupt):
        rydctl.optimize(untuned_sequence, first_backend, out=tmp_path, **FAST_OPTIONS)
    assert len(rydctl.load_run(tmp_path / "run.h5").batches) == 5
    rydctl.resume(tmp_path, second_backend)
    assert second_backend.jobs[0] == first_backend.jobs[-1]
    assert_same_run(tmp_path, reference_directory)


def test_sigint_is_deferred_until_batch_is_written(untuned_sequence, tmp_path, monkeypatch):
    original_append = Journal.append

    def append_after_sigint(journal, entry):
        signal.raise_signal(signal.SIGINT)
        original_append(journal, entry)

    previous_handler = signal.signal(signal.SIGINT, signal.default_int_handler)
    monkeypatch.setattr(Journal, "append", append_after_sigint)
    with pytest.raises(KeyboardInterrupt):
        rydctl.optimize(untuned_sequence, out=tmp_path, **FAST_OPTIONS)
    signal.signal(signal.SIGINT, previous_handler)
    assert len(rydctl.load_run(tmp_path).batches) == 1


def test_optimize_retries_job_after_server_restart_and_resumes_after_interrupt(
    untuned_sequence, start_server, repository_root, tmp_path
):
    server = start_server("--lab", repository_root / "sim/labs/miscalibrated.toml")
    rydctl.optimize(untuned_sequence, server.address, out=tmp_path / "whole", **FAST_OPTIONS)
    statuses, events = [], []

    def inject_failures(stage, completed_count, total_count):
        is_job_starting = len(statuses) >= 3 and completed_count == statuses[-1].shots_used
        if is_job_starting and not events:
            server.kill_process()
            events.append("killed")
        elif stage == "Waiting for the server" and events == ["killed"]:
            server.restart_process()
            events.append("restarted")
        elif len(events) == 2 and statuses[-1].phase == "compare":
            raise KeyboardInterrupt

    options = {"progress": inject_failures, "watch": statuses.append, **FAST_OPTIONS}
    with pytest.raises(KeyboardInterrupt):
        rydctl.optimize(untuned_sequence, server.address, out=tmp_path / "run", **options)
    retried_job_ids = [
        job_id for job_id in rydctl.load_run(tmp_path / "run").batches.job_id if job_id[-1] == "1"
    ]
    assert len(retried_job_ids) == 1
    rydctl.resume(tmp_path / "run")
    assert_same_run(tmp_path / "run", tmp_path / "whole")


def test_optimize_retries_lost_job_with_new_id(untuned_sequence, reference_directory, tmp_path):
    spy = create_failing_backend(3, rydctl.JobLostError("restarted"))
    rydctl.optimize(untuned_sequence, spy, out=tmp_path, **FAST_OPTIONS)
    assert spy.jobs[2][0] != spy.jobs[3][0]
    assert_same_run(tmp_path, reference_directory)


def test_resume_restarts_search_if_optimizer_replay_diverges(untuned_sequence, tmp_path):
    with pytest.raises(KeyboardInterrupt):
        rydctl.optimize(
            untuned_sequence,
            create_failing_backend(5),
            out=tmp_path,
            optimizer=RandomOptimizer(0.1, max_trial_count=6),
        )
    bits_before = rydctl.load_run(tmp_path).shots.bits
    with pytest.raises(rydctl.InputError, match=r"RandomOptimizer.*optimizer="):
        rydctl.resume(tmp_path, SpyBackend())
    with (
        pytest.warns(rydctl.RydctlWarning, match="recorded trials.*Restarting"),
        pytest.raises(KeyboardInterrupt),
    ):
        rydctl.resume(
            tmp_path, create_failing_backend(3), optimizer=RandomOptimizer(0.3, max_trial_count=6)
        )
    rydctl.resume(tmp_path, SpyBackend(), optimizer=RandomOptimizer(0.3, max_trial_count=6))
    run = rydctl.load_run(tmp_path)
    assert np.array_equal(run.shots.bits[: len(bits_before)], bits_before)
    assert (run.batches.role == "search").sum() == 3 + 6


def test_resume_leaves_finished_run_unchanged(reference_directory, tmp_path):
    run_directory = shutil.copytree(reference_directory, tmp_path / "run")
    (run_directory / "sequence.json").unlink()
    result = rydctl.resume(run_directory)
    assert result == rydctl.load_run(reference_directory).result
    assert (run_directory / "journal.jsonl").read_bytes() == (
        reference_directory / "journal.jsonl"
    ).read_bytes()
    assert rydctl.Sequence.load(run_directory / "sequence.json") == result.sequence


def test_resume_with_larger_budget_continues_search(reference_directory, tmp_path):
    run_directory = shutil.copytree(reference_directory, tmp_path / "run")
    with pytest.raises(rydctl.InputError, match=r"budget_shots is 400\b.* 499\b"):
        rydctl.resume(run_directory, SpyBackend(), budget_shots=400)
    result = rydctl.resume(run_directory, SpyBackend(), budget_shots=900)
    original_run, extended_run = (
        rydctl.load_run(reference_directory),
        rydctl.load_run(run_directory),
    )
    assert (extended_run.batches.role == "search").sum() > (
        original_run.batches.role == "search"
    ).sum()
    assert 500 < result.shots_used <= 900
    assert len(extended_run.final_shots()) == result.final_shots == 150


def test_resume_rejects_simulator_for_hardware_run(untuned_sequence, tmp_path):
    backend = create_failing_backend(2)
    backend.address = "tcp://127.0.0.1:1"  # Stored in the journal; no connection is opened.
    with pytest.raises(KeyboardInterrupt):
        rydctl.optimize(untuned_sequence, backend, out=tmp_path, **FAST_OPTIONS)
    with pytest.raises(rydctl.InputError, match=r"tcp://127\.0\.0\.1:1\b.* sim .*mix"):
        rydctl.resume(tmp_path, "sim")


def test_optimize_rejects_directory_of_existing_run(untuned_sequence, reference_directory):
    with pytest.raises(rydctl.InputError, match=r"journal\.jsonl.*rydctl resume"):
        rydctl.optimize(untuned_sequence, out=reference_directory)


def test_output_directory_is_reusable_after_error_before_first_shot(untuned_sequence, tmp_path):
    with pytest.raises(rydctl.InputError, match="too large"):
        rydctl.optimize(
            untuned_sequence,
            create_failing_backend(1, rydctl.InputError("too large")),
            out=tmp_path,
        )
    with pytest.raises(rydctl.InputError, match="too large"):
        rydctl.optimize(
            untuned_sequence,
            create_failing_backend(2, rydctl.InputError("too large")),
            out=tmp_path,
        )
    assert len(rydctl.load_run(tmp_path).batches) == 1


def test_output_directory_is_reusable_after_kill_during_first_write(untuned_sequence, tmp_path):
    (tmp_path / ".lock").touch()
    (tmp_path / ".journal.0123abcd.partial.jsonl").write_bytes(b'{"crc')
    with pytest.raises(rydctl.InputError, match=r"no journal\.jsonl.*repeat"):
        rydctl.resume(tmp_path)
    rydctl.run_sequence(untuned_sequence, shots=5, out=tmp_path)
    assert not list(tmp_path.glob("*partial*"))


def test_run_allows_concurrent_readers_and_rejects_second_writer(
    untuned_sequence, reference_directory, tmp_path
):
    open_files = []

    def check_concurrent_access(status):
        if len(open_files) < 3:
            assert len(rydctl.load_run(tmp_path).shots) == status.shots_used
            open_files.append(h5py.File(tmp_path / "run.h5"))
            with pytest.raises(rydctl.InputError, match="Another process"):
                rydctl.resume(tmp_path, SpyBackend())
        if len(open_files) == 3 and open_files[0]:
            assert open_files[0]["shots/bits"][:].shape[1] == 5
            for file in open_files:
                file.close()

    rydctl.optimize(
        untuned_sequence, SpyBackend(), out=tmp_path, watch=check_concurrent_access, **FAST_OPTIONS
    )
    assert_same_run(tmp_path, reference_directory)


def test_optimize_warns_and_loses_no_shots_if_reader_locks_run_file(
    untuned_sequence, reference_directory, tmp_path, monkeypatch
):
    """Emulate Windows, where an open reader prevents the replacement of run.h5."""
    original_replace = type(tmp_path).replace

    def replace_unless_run_file(source, target):
        if target.name == "run.h5":
            raise PermissionError(errno.EACCES, "Access is denied")
        return original_replace(source, target)

    with monkeypatch.context() as patch:
        patch.setattr(type(tmp_path), "replace", replace_unless_run_file)
        with pytest.warns(rydctl.RydctlWarning, match=r"run\.h5 is out of date.*Access is denied"):
            rydctl.optimize(untuned_sequence, SpyBackend(), out=tmp_path, **FAST_OPTIONS)
    rydctl.resume(tmp_path)
    assert_same_run(tmp_path, reference_directory)


def test_optimize_raises_error_on_full_disk_and_run_is_resumable(
    untuned_sequence, reference_directory, tmp_path, monkeypatch
):
    def raise_enospc(descriptor):
        raise OSError(errno.ENOSPC, "No space left on device")

    with (
        monkeypatch.context() as patch,
        pytest.raises(rydctl.RydctlError, match=r"journal\.jsonl.*No space.*resume"),
    ):
        rydctl.optimize(
            untuned_sequence,
            SpyBackend(),
            out=tmp_path,
            watch=lambda _: patch.setattr(os, "fsync", raise_enospc),
            **FAST_OPTIONS,
        )
    rydctl.resume(tmp_path, SpyBackend())
    assert_same_run(tmp_path, reference_directory)


@pytest.mark.skipif(sys.platform == "win32", reason="needs a limit on file size")
def test_resume_command_exits_with_code_2_without_traceback_on_full_disk(
    untuned_sequence, tmp_path
):
    def raise_interrupt(_):
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        rydctl.optimize(untuned_sequence, out=tmp_path, watch=raise_interrupt, **FAST_OPTIONS)
    max_file_size = (tmp_path / "journal.jsonl").stat().st_size + 3000
    script = (
        "import resource, sys; "
        f"resource.setrlimit(resource.RLIMIT_FSIZE, ({max_file_size}, {max_file_size})); "
        "from rydctl.cli.app import main; main(['resume', sys.argv[1], '--backend', 'sim'])"
    )
    process = subprocess.run(
        [sys.executable, "-B", "-c", script, tmp_path], capture_output=True, encoding="utf-8"
    )
    assert (process.returncode, "Traceback" in process.stderr) == (2, False), process.stderr
    assert re.search(r"journal\.jsonl.*batches are saved.*rydctl resume", process.stderr)
    assert not list(tmp_path.glob("*partial*"))
    assert rydctl.resume(tmp_path).shots_used > 400


def test_resume_reports_corrupt_journal_without_truncating_it(reference_directory, tmp_path):
    data = (
        (reference_directory / "journal.jsonl").read_bytes().replace(b'"kept":15', b'"kept":16', 1)
    )
    (tmp_path / "journal.jsonl").write_bytes(data)
    with pytest.raises(rydctl.InputError, match=r"Line 3 of .*journal\.jsonl.*corrupt"):
        rydctl.resume(tmp_path, SpyBackend())
    assert (tmp_path / "journal.jsonl").read_bytes() == data


@pytest.mark.parametrize("name", ["missing", "sequence.json", "journal.jsonl"])
def test_load_run_rejects_paths_that_are_not_runs(reference_directory, name):
    with pytest.raises(rydctl.InputError, match=rf"{re.escape(name)}.*run directory"):
        rydctl.load_run(reference_directory / name)


def test_resume_of_version_1_journal_matches_version_1_run_file(repository_root, tmp_path):
    sample_directory = repository_root / "tests/samples/formats"
    stored_run = rydctl.load_run(sample_directory / "run-v1.h5")
    shutil.copy(sample_directory / "journal-v1.jsonl", tmp_path / "journal.jsonl")
    assert rydctl.resume(tmp_path) == stored_run.result
    assert np.array_equal(rydctl.load_run(tmp_path).shots.bits, stored_run.shots.bits)
    assert len(stored_run.shots) == stored_run.result.shots_used > 0


@pytest.mark.parametrize(
    ("flags", "expected"),
    [
        ("--quick --workers 1", "| spsa |"),
        ("--kills 2 --evaluations 30 --coverage 1", "2 kills in"),
    ],
)
@pytest.mark.slow
def test_closed_loop_benchmark_prints_results_and_exits_with_code_0(
    repository_root, flags, expected
):
    command = [sys.executable, repository_root / "sim/benchmarks/closed_loop.py", *flags.split()]
    process = subprocess.run(command, capture_output=True, encoding="utf-8", check=False)
    assert expected in process.stdout, process.stderr
    assert process.returncode == 0, process.stderr
