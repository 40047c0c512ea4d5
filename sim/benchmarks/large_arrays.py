"""Benchmark the matrix product state (MPS) engine, and the closed loop on large arrays.

    python sim/benchmarks/large_arrays.py [accuracy] [sites] [speed] [peer] [dry] [loop]
        [--quick] [--emu PYTHON] [--atoms N ...] [--seeds N ...]

Graphs are weighted King's graphs with a fifth of the sites removed, as independent-set problems
on `aquila`, and weighted diluted square grids as Max-Cut problems on `cs60`. `peer` needs a Python
interpreter with emu-mps installed.
"""

import argparse
import itertools
import json
import math
import os
import subprocess
import sys
import tempfile
import time
import timeit
import warnings
from pathlib import Path

import networkx as nx
import numba
import numpy as np

import rydctl
from rydctl.corrections.precompensation import precompensate_sequence
from rydctl.sim.distortion import Distortion, build_distorted_hamiltonian, build_static_distortion
from rydctl.sim.fast.jit import get_pointer
from rydctl.sim.fast.simd import define_simd_intrinsic
from rydctl.sim.mps.algebra import _LANE_COUNT
from rydctl.sim.mps.engine import MpsEngine
from rydctl.sim.mps.state import compute_excitations_and_energy

# The `peer` section tries these in order, until rydctl is as accurate as emu-mps.
BOND_DIMENSIONS = (4, 6, 8, 12, 16, 24, 32)
# Far looser than the defaults of emu-mps, to minimise its run time. `dt` is in ns.
EMU_MPS_SETTINGS = {"dt": 25, "precision": 1e-3, "max_bond_dim": 12}


def compile_lattice_problem(atom_count, kind="mis", seed=None, **options):
    """Compile a 4 µs anneal for a random lattice graph. `seed` defaults to `atom_count`."""
    rng = np.random.default_rng(seed or atom_count)
    side = math.ceil(math.sqrt(atom_count / 0.81))
    cells = rng.permutation(np.indices((side, side)).reshape(2, -1).T)[:atom_count].tolist()
    radius = 1.5 if kind == "mis" else 1.1
    graph = nx.random_geometric_graph(atom_count, radius, pos=dict(enumerate(cells)))
    for attributes in (*graph.nodes.values(), *graph.edges.values()):
        attributes["weight"] = round(rng.uniform(1, 2), 2)
    device = "aquila" if kind == "mis" and side <= 13 else "cs60"
    return rydctl.compile_problem(graph, kind, device=device, duration_us=4, **options)


def time_evolution(sequence, bond_dimension):
    """Return the site populations of an MPS evolution, and its CPU seconds with site ordering."""
    start_time_s = time.process_time()
    state = MpsEngine(bond_dimension=bond_dimension).compute_final_state(
        build_distorted_hamiltonian(sequence, Distortion())
    )
    excitations = compute_excitations_and_energy(sequence, state, np.arange(sequence.size))[:-1]
    return excitations, time.process_time() - start_time_s


def format_error_coverage(result, reference_excitations):
    """Return the `COVERAGE_HEADERS` cells, which compare estimated and true site errors."""
    estimated_errors = result.excitation_errors
    true_errors = np.abs(result.excitations - reference_excitations)
    quantiles = (
        np.quantile(errors, level)
        for errors in (estimated_errors, true_errors)
        for level in (0.9, 1)
    )
    covered_count = (true_errors <= estimated_errors).sum()
    return f"{covered_count} of {len(true_errors)}", *(f"{value:.1e}" for value in quantiles)


COVERAGE_HEADERS = (
    "sites covered",
    "estimated, 90th percentile",
    "max",
    "true, 90th percentile",
    "max",
)


def measure_accuracy(options):
    """Yield table rows that compare the MPS engine's error estimates with the state vector."""
    yield "atoms", "kind", "bond", "error of E", "estimated", *COVERAGE_HEADERS
    for atom_count in options.atoms or ((12,) if options.quick else (16, 18, 20)):
        for kind, seed in itertools.product(("mis", "maxcut"), options.seeds):
            sequence = compile_lattice_problem(atom_count, kind, seed, optimizer="none")
            exact, result = (rydctl.simulate(sequence, engine=name) for name in ("fast", "mps"))
            errors = (
                f"{error:.1e}" for error in (abs(result.energy - exact.energy), result.energy_error)
            )
            yield (
                atom_count,
                kind,
                result.bond,
                *errors,
                *format_error_coverage(result, exact.excitations),
            )


def measure_site_errors(options):
    """Yield rows that compare a default dry run with a bond dimension of 64, above its maximum."""
    yield "atoms", "seed", "CPU s", "bond", *COVERAGE_HEADERS
    for atom_count, seed in itertools.product(options.atoms or (97,), options.seeds):
        sequence = compile_lattice_problem(atom_count, seed=seed, optimizer="none")
        start_time_s = time.process_time()
        result = rydctl.simulate(sequence, engine="mps")
        cost_cells = f"{time.process_time() - start_time_s:.0f}", result.bond
        yield (
            atom_count,
            seed,
            *cost_cells,
            *format_error_coverage(result, time_evolution(sequence, 64)[0]),
        )


def measure_arithmetic_limit(iteration_count=10**7, accumulator_count=12):
    """Return the single-precision multiply-adds per second of a loop with no memory traffic."""

    def emit_kernel(emitter, values, loop_count):
        accumulators = emitter.allocate_zeros(accumulator_count)
        for k in range(accumulator_count):
            accumulators[k] = values[k]
        with emitter.emit_loop(loop_count):
            for k in range(accumulator_count):
                accumulators[k] = accumulators[k].add_product(accumulators[k], accumulators[k])
        for k in range(accumulator_count):
            values[k] = accumulators[k]

    intrinsic = define_simd_intrinsic(emit_kernel, _LANE_COUNT)
    values = np.zeros(accumulator_count * _LANE_COUNT, np.float32)
    run_kernel = numba.njit(lambda values: intrinsic(get_pointer(values, 0), iteration_count))
    cpu_time_s = min(timeit.repeat(lambda: run_kernel(values), timer=time.process_time, number=1))
    return iteration_count * accumulator_count * _LANE_COUNT / cpu_time_s


def measure_speed(options):
    """Yield table rows with the CPU time and GFLOP/s of an evolution, by bond dimension."""
    max_rate = measure_arithmetic_limit()
    yield "atoms", "bond", "CPU s", "GFLOP/s", f"fraction of {2e-9 * max_rate:.0f} GFLOP/s"
    time_evolution(compile_lattice_problem(4, optimizer="none"), 8)
    for atom_count, bond_dimension in itertools.product(options.atoms or (97,), (8, 16, 32)):
        sequence = compile_lattice_problem(atom_count, seed=options.seeds[0], optimizer="none")
        hamiltonian = build_distorted_hamiltonian(sequence, Distortion())
        start_time_s = time.process_time()
        state = MpsEngine(bond_dimension=bond_dimension).compute_final_state(hamiltonian)
        cpu_time_s = time.process_time() - start_time_s
        rate = state.multiply_add_count / cpu_time_s
        yield (
            atom_count,
            bond_dimension,
            f"{cpu_time_s:.2f}",
            f"{2e-9 * rate:.0f}",
            f"{rate / max_rate:.0%}",
        )


def compare_with_emu_mps(options):
    """Yield rows for the smallest bond dimension whose maximum site error is at most emu-mps's."""
    yield "atoms", "emu-mps, s", "site error", "rydctl, s", "bond", "site error", "times faster"
    for atom_count in options.atoms or ((12,) if options.quick else (20, 29)):
        sequence = compile_lattice_problem(atom_count, optimizer="none")
        reference = (
            rydctl.simulate(sequence).excitations
            if atom_count <= 20
            else time_evolution(sequence, 48)[0]
        )
        with tempfile.TemporaryDirectory() as directory:
            path = Path(directory, "sequence.json")
            path.write_text(rydctl.to_pulser(sequence).to_abstract_repr(), "utf-8")
            script = Path(__file__).with_name("emu_mps_peer.py")
            command = [options.emu, script, path, json.dumps(EMU_MPS_SETTINGS)]
            excitations, peer_time_s = json.loads(subprocess.check_output(command, cwd=directory))
        peer_error = np.abs(excitations - reference).max()
        for bond_dimension in BOND_DIMENSIONS:
            excitations, cpu_time_s = min(
                (time_evolution(sequence, bond_dimension) for _ in range(2)), key=lambda run: run[1]
            )
            if (error := np.abs(excitations - reference).max()) <= peer_error:
                break
        rydctl_cells = (
            f"{cpu_time_s:.3f}",
            bond_dimension,
            f"{error:.1e}",
            f"{peer_time_s / cpu_time_s:.0f}",
        )
        yield atom_count, f"{peer_time_s:.1f}", f"{peer_error:.1e}", *rydctl_cells


def measure_dry_run(options):
    """Yield table rows with the time, memory and errors of a default `rydctl simulate` process."""
    import resource

    yield "atoms", "CPU s", "GiB", "bond", "median site error", "max", "E"
    for atom_count in options.atoms or ((21,) if options.quick else (51, 256)):
        with tempfile.TemporaryDirectory() as directory:
            compile_lattice_problem(atom_count, optimizer="none").save(
                path := Path(directory, "sequence.json")
            )
            start_time_s = os.times().children_user
            command = [sys.executable, "-m", "rydctl", "simulate"]
            result = json.loads(subprocess.check_output([*command, path, "--json"]))
        usage = resource.getrusage(resource.RUSAGE_CHILDREN)
        cpu_time_s = usage.ru_utime - start_time_s
        peak_gib = usage.ru_maxrss / 2**20
        energy = f"{result['energy']:.2f} ± {result['energy_error']:.2f}"
        errors = (f"{error:.3f}" for error in np.quantile(result["excitation_errors"], (0.5, 1)))
        yield atom_count, f"{cpu_time_s:.0f}", f"{peak_gib:.2f}", result["bond"], *errors, energy


def measure_closed_loop(options):
    """Yield table rows with the true E before and after the closed loop.

    "best" is the lowest E among the loop's results, a sequence tuned for the true errors, and the
    initial sequence precompensated for them.
    """
    yield "seed", "initial E", "final E", "best", "gap closed", "shots", "jobs"
    initial_sequence = compile_lattice_problem(12 if options.quick else 51)
    lab = rydctl.Lab(
        device=initial_sequence.device, errors={"rabi_scale": 0.9, "detuning_offset_mhz": 0.5}
    )

    def compute_true_energy(sequence):
        hamiltonian = build_distorted_hamiltonian(sequence, build_static_distortion(lab, sequence))
        return compute_excitations_and_energy(
            sequence,
            MpsEngine(bond_dimension=24).compute_final_state(hamiltonian),
            np.arange(initial_sequence.size),
        )[-1]

    reference_sequences = [
        compile_lattice_problem(initial_sequence.size, lab=lab),
        precompensate_sequence(initial_sequence, build_static_distortion(lab, initial_sequence)),
    ]
    initial_energy = compute_true_energy(initial_sequence)
    rows = []
    for seed in range(1, 2 if options.quick else 4):
        with tempfile.TemporaryDirectory() as output_directory:
            result = rydctl.optimize(
                initial_sequence, lab=lab, budget_shots=3000, out=output_directory, seed=seed
            )
            job_count = len(rydctl.load_run(output_directory).batches)
        rows.append((seed, compute_true_energy(result.sequence), result.shots_used, job_count))
    best_energy = min(*map(compute_true_energy, reference_sequences), *(row[1] for row in rows))
    for seed, final_energy, *counts in rows:
        gap_fraction = f"{(initial_energy - final_energy) / (initial_energy - best_energy):.0%}"
        yield (
            seed,
            *(f"{energy:.3f}" for energy in (initial_energy, final_energy, best_energy)),
            gap_fraction,
            *counts,
        )


def main(arguments=None):
    sections = {
        "accuracy": measure_accuracy,
        "sites": measure_site_errors,
        "speed": measure_speed,
        "peer": compare_with_emu_mps,
        "dry": measure_dry_run,
        "loop": measure_closed_loop,
    }
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("sections", nargs="*", default=["accuracy", "dry", "loop"])
    parser.add_argument("--quick", action="store_true")
    parser.add_argument("--atoms", type=int, nargs="+")
    parser.add_argument("--seeds", type=int, nargs="+", default=[101, 102])
    parser.add_argument("--emu", default=sys.executable, help="A Python interpreter with emu-mps.")
    options = parser.parse_args(arguments)
    warnings.simplefilter("ignore", rydctl.RydctlWarning)
    for name in options.sections:
        for row_index, row in enumerate(sections[name](options)):
            print("", *row, "", sep=" | ", flush=True)
            if not row_index:
                print("|---" * len(row) + "|")
        print()


if __name__ == "__main__":
    main()
