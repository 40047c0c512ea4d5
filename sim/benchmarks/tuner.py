"""Benchmark the default compilation of large arrays against baselines.

    python sim/benchmarks/tuner.py kings [--side 6] [--graphs 20] [--seed 8000] [--release PATH]
    python sim/benchmarks/tuner.py leak [--side 6] [--graphs 20] [--seed 8000]
    python sim/benchmarks/tuner.py time [--atoms 256]
    python sim/benchmarks/tuner.py published FILE --lab LAB [--informed]

`kings` uses King's graphs with a fifth of the sites removed and weights from 1 to 2, as
independent-set problems on an ideal `aquila`. `--release` is a checkout to compare with.
`published` reads unweighted anneals, one JSON object per line, with the waveforms and positions of
a sequence file, `edges`, `optimum`, and `optimal`, the measured fraction of optimal shots.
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
import warnings
from dataclasses import replace
from pathlib import Path

import networkx as nx
import numpy as np

import rydctl
from rydctl.compiler.tuning.compensation import estimate_energy_unit_mhz, find_competing_states
from rydctl.sim.distortion import Distortion, build_distorted_hamiltonian
from rydctl.sim.mps.engine import MpsEngine

# One variate per shot. All simulations share them, so the comparisons are reproducible.
UNIFORM_VARIATES = np.random.default_rng(1).random(10_000)
# The linear-sweep baseline: Ω rises during the first tenth of the duration, and falls during one
# of these final fractions of it.
FALL_FRACTIONS = (0.15, 0.35, 0.55)
# The dimensionless sweep starts at one of these values, and reaches 1 when Ω begins to fall.
SWEEP_START_VALUES = (-1.0, -0.5)
# The integer flags and their defaults.
FLAG_DEFAULTS = {"side": 6, "graphs": 20, "seed": 8000, "atoms": 256, "bond": 16, "draws": 8}
RELEASE_COMPILE_SCRIPT = (
    "import sys, rydctl; problem = rydctl.Sequence.load(sys.argv[1]).problem; "
    "rydctl.compile_problem(problem, device='aquila').save(sys.argv[1], overwrite=True)"
)


def build_kings_problem(side, seed, atom_count=None):
    """Return a weighted MIS problem on a `side` × `side` King's graph, by default 80% filled."""
    rng = np.random.default_rng(seed)
    sites = np.sort(rng.choice(side**2, atom_count or round(0.8 * side**2), replace=False))
    cells = dict(enumerate(np.c_[sites // side, sites % side].tolist()))
    graph = nx.random_geometric_graph(len(sites), 1.5, pos=cells)
    for vertex, weight in enumerate(rng.uniform(1, 2, len(sites)).round(2)):
        graph.nodes[vertex]["weight"] = weight
    return rydctl.problem_from_graph(graph, "mis")


def sample_shots(hamiltonian, bond_dimension):
    """Return the bits of 10,000 shots from an MPS evolution of `hamiltonian`."""
    return (
        MpsEngine(bond_dimension=bond_dimension)
        .compute_final_state(hamiltonian)
        .sample_bitstrings(UNIFORM_VARIATES)
    )


def build_ideal_hamiltonian(sequence):
    """Return the Hamiltonian of `sequence` on an error-free device."""
    return build_distorted_hamiltonian(sequence, Distortion())


def build_baseline_without_tails(sequence, bits):
    """Return the Hamiltonian with uncompensated weights and no interactions across non-edges.

    The pulse shapes are unchanged. The shots `bits` determine the energy unit of the weights.
    """
    problem, encoding, _ = sequence.require_origin()
    hamiltonian = build_ideal_hamiltonian(sequence)
    weights = np.array(problem.vertex_weights)
    uncompensated_mhz = (
        estimate_energy_unit_mhz(sequence, find_competing_states(sequence, bits))
        * weights
        / weights.max()
    )
    final_detunings_mhz = np.array(encoding.final_detunings_mhz)
    sweep_fraction = (
        hamiltonian.detunings_mhz[:, [final_detunings_mhz.argmax()]].clip(min=0)
        / final_detunings_mhz.max()
    )
    return replace(
        hamiltonian,
        detunings_mhz=np.where(
            sweep_fraction > 0, sweep_fraction * uncompensated_mhz, hamiltonian.detunings_mhz
        ),
        interactions_mhz=hamiltonian.interactions_mhz
        * (problem.energy_form().to_dense_matrix() > 0),
    )


def select_best_linear_sweep(sequence):
    """Return the Hamiltonian of the linear sweep with the highest mean cost.

    All candidates use the atoms and final detunings of `sequence`.
    """
    problem, encoding, protocol = sequence.require_origin()
    time_fractions = np.linspace(0, 1, 81)
    hamiltonian = build_ideal_hamiltonian(sequence)
    candidates = []
    for fall_fraction, sweep_start in itertools.product(FALL_FRACTIONS, SWEEP_START_VALUES):
        sweep = np.interp(time_fractions, (0.1, 1 - fall_fraction), (sweep_start, 1))[:, None]
        endpoint_detunings_mhz = np.where(
            sweep > 0, encoding.final_detunings_mhz, encoding.start_detunings_mhz
        )
        rabi_mhz = sequence.device.max_rabi_mhz * np.interp(
            time_fractions, (0, 0.1, 1 - fall_fraction, 1), (0, 1, 1, 0)
        )
        times_us = time_fractions * protocol.duration_us
        candidates.append(
            replace(
                hamiltonian,
                times_us=times_us,
                rabi_mhz=rabi_mhz,
                detunings_mhz=sweep * endpoint_detunings_mhz,
            )
        )
    return max(candidates, key=lambda candidate: problem.cost(sample_shots(candidate, 8)).mean())


def compile_with_release(problem, checkout_path):
    """Compile `problem` in a subprocess with the rydctl at `checkout_path`."""
    with tempfile.TemporaryDirectory() as directory:
        path = Path(directory, "sequence.json")
        rydctl.compile_problem(problem, optimizer="none").save(path)
        command = [sys.executable, "-W", "ignore", "-c", RELEASE_COMPILE_SCRIPT, path]
        subprocess.run(
            command, check=True, cwd=directory, env=os.environ | {"PYTHONPATH": checkout_path}
        )
        return rydctl.Sequence.load(path)


def time_compile(problem):
    """Return the default sequence for `aquila`, and the CPU seconds of its compilation."""
    start_time_s = time.process_time()
    return rydctl.compile_problem(problem, device="aquila"), time.process_time() - start_time_s


def compare_with_baselines(options):
    """Yield table rows with R and F of the default compilation and of each baseline."""
    method_names = [
        "default",
        "linear sweep",
        "no tails",
        *(["release"] if options.release else []),
    ]
    yield (
        "seed",
        "CPU s",
        "faithful",
        *(f"{name}: {metric}" for name in method_names for metric in "RF"),
    )
    rows = []
    for seed in range(options.seed, options.seed + options.graphs):
        problem = build_kings_problem(options.side, seed)
        sequence, cpu_time_s = time_compile(problem)
        default_bits = sample_shots(build_ideal_hamiltonian(sequence), options.bond)
        baselines = [
            select_best_linear_sweep(sequence),
            build_baseline_without_tails(sequence, default_bits),
        ]
        if options.release:
            baselines.append(
                build_ideal_hamiltonian(compile_with_release(problem, options.release))
            )
        optimum = rydctl.solve_exactly(problem).optimum
        row = [cpu_time_s, rydctl.assess_layout(sequence, time_limit_s=120).faithful is True]
        for bits in (
            default_bits,
            *(sample_shots(hamiltonian, options.bond) for hamiltonian in baselines),
        ):
            ratios = problem.cost(bits) / optimum
            row += [ratios.mean(), (ratios > 1 - 1e-9).mean()]
        rows.append(row)
        yield seed, *(f"{value:.3f}" for value in row)
    yield "median", *(f"{value:.3f}" for value in np.median(rows, axis=0))
    yield "mean", *(f"{value:.3f}" for value in np.mean(rows, axis=0))
    low_fidelity_counts = (np.array(rows)[:, 3::2] < 0.1).sum(axis=0)
    yield "F below 0.1", "", "", *(cell for count in low_fidelity_counts for cell in ("", count))


def measure_solution_bias(options):
    """Yield table rows that show whether the final Hamiltonian favours the best shot.

    Each is the sum of the energy gaps to the ten nearest competing states in the final Hamiltonian,
    divided by the same sum in the problem's target Hamiltonian.
    """
    yield "seed", "physical gap / target gap"
    gap_ratios = []
    for seed in range(options.seed, options.seed + options.graphs):
        sequence = time_compile(build_kings_problem(options.side, seed))[0]
        competitors = find_competing_states(
            sequence, sample_shots(build_ideal_hamiltonian(sequence), options.bond)
        )
        energies_mhz = (
            (competitors.states @ sequence.interactions_mhz()) * competitors.states
        ).sum(axis=1) / 2
        energies_mhz -= competitors.states @ sequence.encoding.final_detunings_mhz
        nearest_indices = np.flatnonzero(competitors.gaps > 1e-9)[:10]
        target_gap_sum_mhz = (
            estimate_energy_unit_mhz(sequence, competitors)
            * competitors.gaps[nearest_indices].sum()
        )
        gap_ratios.append(
            (energies_mhz[nearest_indices] - energies_mhz[0]).sum() / target_gap_sum_mhz
        )
        yield seed, f"{gap_ratios[-1]:.3f}"
    yield (
        "mean",
        f"{np.mean(gap_ratios):.3f} ± {np.std(gap_ratios, ddof=1) / len(gap_ratios) ** 0.5:.3f}",
    )


def measure_compile_time(options):
    """Yield a table row with the CPU seconds of one compilation."""
    yield "atoms", "CPU s"
    side = math.ceil(math.sqrt(options.atoms / 0.8))
    yield (
        options.atoms,
        f"{time_compile(build_kings_problem(side, options.seed, options.atoms))[1]:.0f}",
    )


def compare_with_published(options):
    """Yield rows with F of each graph's best published anneal and of ours at equal duration."""
    yield "atoms", "µs", "published, measured", "published, simulated", "rydctl, simulated"
    lab = rydctl.Lab.load(options.lab)
    runs = [json.loads(line) for line in options.file.read_text("utf-8").splitlines()]
    max_atom_count = max(lab.device.max_atoms, *(len(run["positions_um"]) for run in runs))
    lab = lab.replace(device=lab.device.replace(max_atoms=max_atom_count))
    for atom_count, graph_runs in itertools.groupby(runs, lambda run: len(run["positions_um"])):
        run = max(graph_runs, key=lambda run: run["optimal"])
        problem = rydctl.Problem(
            kind="mis",
            labels=list(map(str, range(atom_count))),
            vertex_weights=[1] * atom_count,
            edges=[(*sorted(edge), 1) for edge in run["edges"]],
            coordinates=run["positions_um"],
        )
        keys = "positions_um", "times_us", "rabi_mhz", "detuning_mhz"
        # Some published times are not multiples of the profiles' clock periods.
        relaxed_device = lab.device.replace(grid_um=None, clock_ns=1)
        published_sequence = rydctl.Sequence(
            device=relaxed_device, labels=problem.labels, **{key: run[key] for key in keys}
        )
        compile_options = (
            {"lab": lab, "noise_draws": 4} if options.informed else {"device": lab.device}
        )
        compiled_sequence = rydctl.compile_problem(
            problem, duration_us=published_sequence.duration_us, **compile_options
        )
        fidelity_cells = []
        for sequence in (published_sequence, compiled_sequence):
            sequence_lab = lab.replace(device=sequence.device)
            simulation_options = {
                "lab": sequence_lab,
                "noise_draws": options.draws,
                "seed": 1,
                "time_limit_s": 1,
            }
            result = rydctl.simulate(sequence.replace(problem=problem), **simulation_options)
            fidelity_cells.append(f"{result.fidelity:.2f}")
        yield atom_count, published_sequence.duration_us, f"{run['optimal']:.2f}", *fidelity_cells


def main(arguments=None):
    sections = {
        "kings": compare_with_baselines,
        "leak": measure_solution_bias,
        "time": measure_compile_time,
        "published": compare_with_published,
    }
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("section", choices=sections)
    parser.add_argument("file", nargs="?", type=Path)
    for name, default in FLAG_DEFAULTS.items():
        parser.add_argument(f"--{name}", type=int, default=default)
    parser.add_argument("--release")
    parser.add_argument("--lab")
    parser.add_argument("--informed", action="store_true", help="Compile for the lab's errors.")
    options = parser.parse_args(arguments)
    warnings.simplefilter("ignore", rydctl.RydctlWarning)
    for row_index, row in enumerate(sections[options.section](options)):
        print("", *row, "", sep=" | ", flush=True)
        if not row_index:
            print("|---" * len(row) + "|")


if __name__ == "__main__":
    main()
