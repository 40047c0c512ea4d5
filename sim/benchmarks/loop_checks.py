"""Checks of the closed loop's error bars, crash recovery and resource use, for closed_loop.py."""

import itertools
import subprocess
import sys
import time
import warnings
from pathlib import Path

import h5py
import networkx as nx
import numpy as np
import psutil

import rydctl
from rydctl.sim.distortion import build_distorted_hamiltonian, build_static_distortion
from rydctl.sim.fast.propagation import compute_probabilities

REPOSITORY_ROOT = Path(__file__).parents[2]
LAB_PATH = REPOSITORY_ROOT / "sim/labs/miscalibrated.toml"
# Resumes or starts a run. It prints 0 after warm-up, then the shot count after each batch.
WORKER_SCRIPT = """
import sys, rydctl
sequence_path, lab, optimizer, output_directory = sys.argv[1:]
optimize, resume = rydctl.optimize, rydctl.resume
sequence = rydctl.Sequence.load(sequence_path)
rydctl.Simulator().run(sequence, 1)
print(0, flush=True)
print_shot_count = lambda status: print(status.shots_used, flush=True)
try:
    resume(output_directory, watch=print_shot_count)
except rydctl.InputError:
    options = {"optimizer": optimizer, "budget_shots": 2000, "seed": 1}
    optimize(sequence, out=output_directory, lab=lab, watch=print_shot_count, **options)
"""


def compile_initial_sequence():
    """Return an untuned 1.5 µs anneal for the 5-vertex Max-Cut example."""
    problem = rydctl.read_problem(REPOSITORY_ROOT / "sequences/problems/maxcut-05.json", "maxcut")
    return rydctl.compile_problem(
        problem, duration_us=1.5, optimizer="none", encoding="paper", seed=1
    )


def check_error_bar_coverage(run_count, directory):
    """Print the fraction of runs whose reported E is within 1σ and 2σ of the true E."""
    initial_sequence = compile_initial_sequence()
    lab = rydctl.Lab.load(LAB_PATH)
    energies = initial_sequence.in_atom_order(
        initial_sequence.problem.energy_form().tabulate_values()
    )
    for optimizer in ("spsa", "model"):
        z_scores = []
        fidelities = []
        for seed in range(run_count):
            output_directory = directory / f"{optimizer}-{seed}"
            options = {"optimizer": optimizer, "budget_shots": 1000, "final_shots": 500}
            result = rydctl.optimize(
                initial_sequence, out=output_directory, lab=lab, seed=seed, **options
            )
            hamiltonian = build_distorted_hamiltonian(
                result.sequence, build_static_distortion(lab, result.sequence)
            )
            true_energy = compute_probabilities(hamiltonian, tolerance=1e-6) @ energies
            z_scores.append((result.energy - true_energy) / result.energy_error)
            fidelities.append(result.fidelity)
        coverage_1_sigma, coverage_2_sigma = (
            np.mean(np.abs(z_scores) <= limit) for limit in (1, 2)
        )
        print(
            f"{optimizer}, {run_count} runs, median F {np.median(fidelities):.3f}: "
            f"{coverage_1_sigma:.0%} within 1σ (expected 68%), {coverage_2_sigma:.0%} within 2σ "
            f"(expected 95%), mean z-score {np.mean(z_scores):+.2f}"
        )


def check_crash_recovery(target_kill_count, directory):
    """Kill and resume runs at random times, and assert that each equals an uninterrupted run."""
    rng = np.random.default_rng(0)
    kill_count = 0
    run_count = 0
    compile_initial_sequence().save(sequence_path := directory / "start.json")
    references = {}
    for optimizer in itertools.cycle(("cmaes", "model", "paper", "spsa")):
        if kill_count >= target_kill_count:
            break
        if optimizer not in references:
            duration_s = _run_worker(sequence_path, optimizer, directory / optimizer, None)[2]
            references[optimizer] = rydctl.load_run(directory / optimizer), duration_s
        reference_run, duration_s = references[optimizer]
        output_directory = directory / f"interrupted-{run_count}"
        has_finished = False
        run_count += 1
        while not has_finished:
            kill_after_s = (
                rng.uniform(0, 0.6 * duration_s) if kill_count < target_kill_count else None
            )
            has_finished, reported_shot_count, _ = _run_worker(
                sequence_path, optimizer, output_directory, kill_after_s
            )
            kill_count += not has_finished
            _check_prefix(output_directory, reference_run, reported_shot_count)
        run = rydctl.load_run(output_directory)
        assert run.result.replace(elapsed_s=0) == reference_run.result.replace(elapsed_s=0)
        assert np.array_equal(run.shots.bits, reference_run.shots.bits)
    print(
        f"{kill_count} kills in {run_count} runs: every completed batch was stored exactly once, "
        "run.h5 was always readable, and every result equals that of the uninterrupted run"
    )


def _run_worker(sequence_path, optimizer, output_directory, kill_after_s):
    """Run `WORKER_SCRIPT`, and kill it after `kill_after_s` unless that is None.

    Returns:
        Whether it finished, the last shot count that it reported, and its duration in seconds.
    """
    command = [
        sys.executable,
        "-W",
        "error",
        "-c",
        WORKER_SCRIPT,
        sequence_path,
        LAB_PATH,
        optimizer,
        output_directory,
    ]
    with subprocess.Popen(command, stdout=subprocess.PIPE) as process:
        process.stdout.readline()
        start_time_s = time.monotonic()
        try:
            assert process.wait(kill_after_s) == 0
            has_finished = True
        except subprocess.TimeoutExpired:
            process.kill()
            has_finished = False
        reported_shot_count = max(map(int, process.stdout.read().split()), default=0)
    return has_finished, reported_shot_count, time.monotonic() - start_time_s


def _check_prefix(output_directory, reference_run, reported_shot_count):
    """Assert that the stored shots include all reported ones and are a prefix of the reference."""
    if not (output_directory / "journal.jsonl").exists():
        assert reported_shot_count == 0
        return
    bits = rydctl.load_run(output_directory).shots.bits
    assert len(bits) >= reported_shot_count
    assert np.array_equal(bits, reference_run.shots.bits[: len(bits)])
    if (output_directory / "run.h5").exists():
        with h5py.File(output_directory / "run.h5") as file:
            assert np.array_equal(file["shots/bits"], bits[: len(file["shots/bits"])])


def measure_resource_growth(evaluation_count, output_directory):
    """Print the CPU time per batch and the resident memory for each tenth of a long run."""
    batch_counter = itertools.count(1)
    samples = []
    batch_interval = evaluation_count // 10

    def sample_usage(status):
        if next(batch_counter) % batch_interval == 0:
            samples.append((time.process_time(), psutil.Process().memory_info().rss / 1e6))

    options = {"optimizer": "cmaes", "budget_shots": 220 * evaluation_count, "early_stop": False}
    rydctl.optimize(
        compile_initial_sequence(),
        out=output_directory,
        lab=LAB_PATH,
        seed=1,
        watch=sample_usage,
        **options,
    )
    cpu_times_s, memory_mb = np.array(samples).T
    search_batch_count = int((rydctl.load_run(output_directory).batches.role == "search").sum())
    print(f"{search_batch_count} evaluations; sampled every {batch_interval} batches:")
    print("ms per batch:", *(f"{ms:.1f}" for ms in np.diff(cpu_times_s) * 1e3 / batch_interval))
    print("memory, MB:", *(f"{mb:.0f}" for mb in memory_mb))


def count_regressions(run_count, directory):
    """Print how often the loop raises the true E on an error-free device.

    The graphs are random, and half of the initial sequences are tuned.
    """
    rng = np.random.default_rng(0)
    regression_count = 0
    changed_count = 0
    fidelity_losses = []
    warnings.simplefilter("ignore", rydctl.RydctlWarning)
    for seed in range(run_count):
        graph = nx.random_labeled_tree(int(rng.integers(5, 9)), seed=seed)
        graph.add_edge(0, 1)
        for attributes in (*graph.nodes.values(), *graph.edges.values()):
            attributes["weight"] = rng.uniform(1, 2)
        kind = ("maxcut", "mis")[seed % 2]
        optimizer = ("lbfgs", "none")[seed // 2 % 2]
        initial_sequence = rydctl.compile_problem(
            graph, kind, duration_us=3, optimizer=optimizer, seed=seed
        )
        result = rydctl.optimize(
            initial_sequence, budget_shots=10_000, out=directory / str(seed), seed=seed
        )
        before, after = map(rydctl.simulate, (initial_sequence, result.sequence))
        regression_count += after.energy - before.energy > result.energy_error
        changed_count += result.improved
        fidelity_losses.append(before.fidelity - after.fidelity)
    print(
        f"Of {run_count} runs, {changed_count} changed the initial sequence and {regression_count} "
        f"raised the true E by more than 1σ. The largest loss in F is {max(fidelity_losses):.1e}."
    )
