"""Benchmark the fast engine, and compare it with other simulators (peers).

    python sim/benchmarks/engine.py [--only SECTION ...] [--quick]

Each measurement runs in a new process, one at a time. Times are CPU seconds on one thread, except
in the `threads` section. rydctl's time is the minimum of a few runs after warm-up; a peer runs
once.
"""

import argparse
import multiprocessing
import os
import sys
import time
import timeit
import warnings
from pathlib import Path

import networkx as nx
import numba
import numpy as np
import psutil
from engine_peers import PEERS, build_ideal_hamiltonian

import rydctl
from rydctl.common.errors import RydctlWarning
from rydctl.sim.fast import propagation
from rydctl.sim.fast.jit import get_pointer
from rydctl.sim.fast.plan import StepPlan
from rydctl.sim.fast.simd import LANE_COUNT, define_simd_intrinsic
from rydctl.sim.hamiltonian import Hamiltonian
from rydctl.sim.parallel import map_parallel

PROBLEM_DIRECTORY = Path(__file__).parents[2] / "sequences" / "problems"
# The anneal duration by atom count, as in sequences/problems/index.tsv.
DURATIONS_US = {5: 3.5, 10: 7.0, 12: 8.0, 15: 10.65}
# The total variation distance from the reference distribution that every engine must reach.
MAX_DISTANCE = 2e-4
# The tolerance of the reference evolution; negligible compared with MAX_DISTANCE.
REFERENCE_TOLERANCE = 1e-7
THREAD_COUNT_VARIABLES = (
    "RYDCTL_THREADS",
    "OMP_NUM_THREADS",
    "OPENBLAS_NUM_THREADS",
    "MKL_NUM_THREADS",
)


def run_in_subprocess(function, *arguments, timeout_s=None):
    """Return `function(*arguments)` from a new process, waiting at most `timeout_s`."""
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        return pool.apply_async(function, arguments).get(timeout_s)


def measure_min_time(function, repeat_count=5, clock=time.process_time):
    """Return the minimum seconds per call of `function` over `repeat_count` runs after warm-up."""
    function()
    # Short calls are batched, since Windows counts CPU time in ticks of 16 ms.
    call_count = max(int(0.1 / timeit.timeit(function, number=1)), 1)
    return (
        min(timeit.repeat(function, timer=clock, number=call_count, repeat=repeat_count))
        / call_count
    )


def compute_distance(p, q):
    """Return the total variation distance between the distributions `p` and `q`."""
    return np.abs(p - q).sum() / 2


def compile_untuned(problem, kind, duration_us):
    with warnings.catch_warnings(action="ignore", category=RydctlWarning):
        return rydctl.compile_problem(
            problem, kind, duration_us=duration_us, optimizer="none", seed=0
        )


def compile_example(atom_count):
    """Return the untuned sequence of the Max-Cut example with `atom_count` vertices."""
    problem = rydctl.read_problem(PROBLEM_DIRECTORY / f"maxcut-{atom_count:02}.json", "maxcut")
    return compile_untuned(problem, None, DURATIONS_US[atom_count])


def build_chain(atom_count, step_count):
    """Return the Hamiltonian of a driven chain, and a plan with `step_count` steps.

    The run time does not depend on the Hamiltonian's values, so they are arbitrary.
    """
    indices = np.arange(atom_count)
    times_us = np.array([0, step_count / 30])
    interactions = 8.0 / (abs(indices - indices[:, None]) + np.eye(atom_count)) ** 6 - 8 * np.eye(
        atom_count
    )
    hamiltonian = Hamiltonian(
        times_us, np.full(2, 4.0), np.outer([-1, 1], 5 + np.cos(indices)), interactions
    )
    return hamiltonian, StepPlan(
        times_us, np.linspace(*times_us, step_count + 1), is_double_precision=False
    )


def time_fast_engine(sequence):
    """Return the reference and timed distributions, the stage count, and two CPU times.

    The times are in seconds, without and with step planning.
    """
    hamiltonian = build_ideal_hamiltonian(sequence)
    reference = propagation.compute_probabilities(hamiltonian, tolerance=REFERENCE_TOLERANCE)
    plan = propagation.plan_steps(hamiltonian, MAX_DISTANCE)
    evolution_s = measure_min_time(lambda: propagation.compute_probabilities(hamiltonian, plan))
    total_s = measure_min_time(
        lambda: propagation.compute_probabilities(hamiltonian, tolerance=MAX_DISTANCE), 2
    )
    return (
        reference,
        propagation.compute_probabilities(hamiltonian, plan),
        plan.stage_count,
        evolution_s,
        total_s,
    )


def compare_peers(options):
    """Print the time and accuracy of one evolution for rydctl and for each peer."""
    print(f"One evolution, within {MAX_DISTANCE:g} of rydctl at tolerance {REFERENCE_TOLERANCE:g}")
    print("atoms  engine    seconds  distance   ratio  settings")
    for atom_count in options.atoms or ((5,) if options.quick else (12, 15)):
        sequence = compile_example(atom_count)
        reference, probabilities, stage_count, rydctl_time_s, total_s = run_in_subprocess(
            time_fast_engine, sequence
        )
        max_interaction_mhz = sequence.interactions_mhz().max()
        distance = compute_distance(probabilities, reference)
        print(
            f"{atom_count:5}  rydctl  {rydctl_time_s:9.4f}  {distance:8.1e}  {1:6}  {stage_count} "
            f"stages, {sequence.duration_us:g} µs, V ≤ {max_interaction_mhz:.1f} MHz; "
            f"{total_s:.4f} s with planning and the convergence check"
        )
        for name in options.peers:
            for line in benchmark_peer(name, sequence, reference, rydctl_time_s, options):
                print(f"{atom_count:5}  {name:6}  {line}")


def benchmark_peer(name, sequence, reference, rydctl_time_s, options):
    """Yield a table line for each tighter setting of a peer, until it reaches `MAX_DISTANCE`."""
    peer = PEERS[name]
    timeout_s = options.limit_s
    if not peer.is_installed:
        yield "not installed"
        return
    first_index = 0 if options.search else peer.first_setting_indices.get(sequence.size, 0)
    for setting in peer.settings[first_index:]:
        try:
            probabilities, peer_time_s = run_in_subprocess(
                peer.run, sequence, setting, timeout_s=timeout_s
            )
        except multiprocessing.TimeoutError:
            yield f"timed out after {timeout_s:g} s of wall-clock time with start-up  {setting}"
            return
        distance = compute_distance(probabilities, reference)
        note = "" if distance <= MAX_DISTANCE else f"  (distance above {MAX_DISTANCE:g})"
        time_ratio = peer_time_s / rydctl_time_s
        yield f"{peer_time_s:9.4f}  {distance:8.1e}  {time_ratio:6.0f}  {setting}{note}"
        if distance <= MAX_DISTANCE:
            return


def time_operations(sequence):
    """Return the stage count and the seconds of an evolution, a gradient and two step plans.

    The first plan includes the convergence check, and the second does not.
    """
    hamiltonian = build_ideal_hamiltonian(sequence)
    energies = np.sin(np.arange(1 << sequence.size))
    plan = propagation.plan_steps(hamiltonian)
    return plan.stage_count, *map(
        measure_min_time,
        (
            lambda: propagation.compute_probabilities(hamiltonian, plan),
            lambda: propagation.compute_energy_and_gradient(hamiltonian, energies, plan),
            lambda: propagation.plan_steps(hamiltonian),
            lambda: propagation.plan_steps(hamiltonian, verify_accuracy=False),
        ),
    )


def measure_relative_costs(options):
    """Print the times of the gradient and of step planning, relative to one evolution."""
    print("Times of the gradient and the step plan at the default tolerance, in evolutions")
    print("atoms  stages  evolution ms  gradient  checked plan  unchecked plan")
    for atom_count in (5,) if options.quick else DURATIONS_US:
        stage_count, evolution_s, *other_times_s = run_in_subprocess(
            time_operations, compile_example(atom_count)
        )
        gradient, checked, unchecked = (time_s / evolution_s for time_s in other_times_s)
        print(
            f"{atom_count:5}  {stage_count:6}  {1e3 * evolution_s:12.2f}  {gradient:8.2f}  "
            f"{checked:12.2f}  {unchecked:14.3f}"
        )


@define_simd_intrinsic
def run_multiply_adds(emitter, memory, iteration_count):
    """Emit a loop over 12 independent accumulators, enough to saturate the multiply-add units."""
    accumulators = emitter.allocate_zeros(12)
    factor = memory[12]
    for i in range(12):
        accumulators[i] = memory[i]
    with emitter.emit_loop(iteration_count):
        for i in range(12):
            accumulators[i] = accumulators[i].add_product(factor, factor)
    for i in range(12):
        memory[i] = accumulators[i]


def time_multiply_add():
    """Return the seconds per SIMD multiply-add with no memory traffic."""
    run_kernel = numba.njit(
        lambda memory, iteration_count: run_multiply_adds(get_pointer(memory, 0), iteration_count)
    )
    iteration_count = 10**7
    return measure_min_time(
        lambda: run_kernel(np.zeros(13 * LANE_COUNT, np.float32), iteration_count)
    ) / (12 * iteration_count)


def time_stage(atom_count):
    """Return the CPU seconds per stage for a chain of `atom_count` atoms."""
    hamiltonian, plan = build_chain(atom_count, max(2**22 >> atom_count, 12))
    return (
        measure_min_time(lambda: propagation.compute_probabilities(hamiltonian, plan), 3)
        / plan.stage_count
    )


def measure_scaling(options):
    """Print the time per stage against the atom count, relative to the arithmetic limit."""
    multiply_add_s = run_in_subprocess(time_multiply_add)
    limit_per_ns = 1e-9 * LANE_COUNT / multiply_add_s
    print(f"Stage time against the arithmetic limit of {limit_per_ns:.1f} G multiply-adds/s")
    print("atoms    ms/stage  ps per N·2^N  fraction of the limit")
    for atom_count in (12,) if options.quick else (12, *range(15, 23)):
        stage_s = run_in_subprocess(time_stage, atom_count)
        # Each float takes one multiply-add per atom, and six for three complex products.
        min_stage_s = multiply_add_s * (atom_count + 6) * (2 << atom_count) / LANE_COUNT
        print(
            f"{atom_count:5}  {1e3 * stage_s:10.4f}  "
            f"{1e12 * stage_s / (atom_count << atom_count):12.1f}  {min_stage_s / stage_s:21.0%}"
        )


def time_threads(atom_count, step_count, evolution_count):
    """Return the wall-clock seconds of `evolution_count` evolutions on one thread and on all."""
    hamiltonian, plan = build_chain(atom_count, step_count)

    def run_evolutions():
        map_parallel(
            lambda _: propagation.compute_probabilities(hamiltonian, plan), range(evolution_count)
        )

    serial_s = measure_min_time(run_evolutions, 3, time.perf_counter)
    del os.environ["RYDCTL_THREADS"]
    return serial_s, measure_min_time(run_evolutions, 3, time.perf_counter)


def measure_thread_speedup(options):
    """Print the multithreaded speed-up of many small evolutions and of one large evolution."""
    print(f"Wall-clock seconds on one thread and on all {os.process_cpu_count()} cores")
    for atom_count, step_count, evolution_count in (
        [(10, 10, 4)] if options.quick else [(12, 200, 32), (21, 20, 1)]
    ):
        serial_s, parallel_s = run_in_subprocess(
            time_threads, atom_count, step_count, evolution_count
        )
        print(
            f"{evolution_count:3} × {atom_count} atoms  {serial_s:.3f}  {parallel_s:.3f}  "
            f"{serial_s / parallel_s:.2f} times faster"
        )


def measure_peak_bytes(sequence):
    """Simulate `sequence` on all threads, and return the process's peak resident memory."""
    del os.environ["RYDCTL_THREADS"]
    rydctl.simulate(sequence, shots=1000)
    if sys.platform == "win32":
        return psutil.Process().memory_info().peak_wset
    import resource

    max_rss = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return max_rss if sys.platform == "darwin" else 1024 * max_rss


def measure_memory(options):
    """Print the peak memory of `simulate` for a ring of atoms."""
    atom_count = 6 if options.quick else 24
    sequence = compile_untuned(nx.cycle_graph(atom_count), "maxcut", 0.3)
    peak_gib = run_in_subprocess(measure_peak_bytes, sequence) / 2**30
    print(f"Peak memory of `simulate` for a ring of {atom_count} atoms: {peak_gib:.2f} GiB")


SECTIONS = {
    "peers": compare_peers,
    "costs": measure_relative_costs,
    "scaling": measure_scaling,
    "threads": measure_thread_speedup,
    "memory": measure_memory,
}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=SECTIONS, default=list(SECTIONS))
    parser.add_argument("--peers", nargs="+", choices=PEERS, default=list(PEERS))
    parser.add_argument(
        "--atoms",
        nargs="+",
        type=int,
        choices=DURATIONS_US,
        help="atom counts of the peers section",
    )
    parser.add_argument("--limit-s", type=float, default=120, help="timeout of a peer, in seconds")
    parser.add_argument(
        "--search", action="store_true", help="start from each peer's loosest settings"
    )
    parser.add_argument("--quick", action="store_true", help="use small sizes, as a smoke test")
    options = parser.parse_args()
    os.environ.update(dict.fromkeys(THREAD_COUNT_VARIABLES, "1"))
    sys.stdout.reconfigure(line_buffering=True, encoding="utf-8")
    for name in options.only:
        SECTIONS[name](options)
        print()


if __name__ == "__main__":
    main()
