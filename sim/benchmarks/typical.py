"""Fit the typical errors of a cloud machine to published runs, and test them on larger ones.

    python sim/benchmarks/typical.py DIRECTORY {aquila,fresnel} [--fit STEPS [--scans DIRECTORY]]

DIRECTORY contains aquila.jsonl and fresnel.jsonl, with the statistics of one anneal per line, and
--scans is the input directory of aquila.py. docs/benchmarks.md gives their sources. With --fit,
the profile's typical errors are refined on the runs of up to 17 atoms. Without it, they are used
to predict the larger runs.
"""

import argparse
import json
from pathlib import Path

import networkx as nx
import numpy as np
import scipy
from aquila import ARRAY_NAMES, SCAN_NAMES, read_runs

import rydctl
from rydctl.fitting.dense import DenseProbe
from rydctl.fitting.likelihood import Probe
from rydctl.fitting.parameters import PRIORS, SPREADS, ParameterSpace, Prior
from rydctl.fitting.recorded import LARGEST_DENSE, LARGEST_EXACT
from rydctl.sim import dry_run_mps

PROFILE_NAMES = {"aquila": "aquila-global", "fresnel": "FRESNEL"}
# The fit parameters, with steps in each one's own unit. All but the first four are non-negative.
FINITE_DIFFERENCE_STEPS = {
    "rabi_scale": 0.002,
    "detuning_offset_mhz": 0.004,
    "c6_scale": 0.005,
    "lag_us": 0.004,
    "rabi_variance": 0.001,
    "detuning_variance_mhz2": 0.002,
    "position_variance_um2": 0.01,
    "dephasing_per_us": 0.03,
    "false_rydberg": 0.005,
    "false_ground": 0.005,
}
# A probability averaged over a few dozen noise realisations has the sampling error of about this
# many shots.
MODEL_EQUIVALENT_SHOT_COUNT = 2500


def build_sequence(run, device):
    """Return the sequence of a published `run`, with its unweighted MIS problem."""
    graph = nx.empty_graph(run["atoms"])
    graph.add_edges_from(run["edges"])
    problem = rydctl.problem_from_graph(graph, "mis")
    fields = {key: run[key] for key in ("positions_um", "times_us", "rabi_mhz", "detuning_mhz")}
    return rydctl.Sequence(device=device, labels=problem.labels, problem=problem, **fields)


def build_probe(sequence):
    """Return a probe and its parameter space, with light-shift errors fixed at QuEra's values."""
    priors = {name: Prior(prior.usual) for name, prior in PRIORS.items()}
    priors |= {name: Prior(PRIORS[name].usual, 1.0) for name in FINITE_DIFFERENCE_STEPS}
    priors |= {"light_shift_variance": Prior(0.1**2), "crosstalk": Prior(0.02)}
    positions_um = np.array(sequence.positions_um)
    channel_count = len(sequence.light_shifts)
    parameter_space = ParameterSpace(sequence.device, positions_um, channel_count, priors)
    parameter_space.spacing_um = 4.0
    if sequence.size <= LARGEST_EXACT:
        return Probe(sequence, parameter_space), parameter_space
    return DenseProbe(sequence, parameter_space, 40 if sequence.size < 15 else 16), parameter_space


def build_probes(anneals, device, scan_directory):
    """Return the (probe, parameter space) pairs of each run, with the measured counts.

    A published anneal has no bitstrings, but it has every statistic that a `DenseProbe` predicts.
    """
    probes_by_run = {}
    for run in anneals:
        probe, parameter_space = build_probe(build_sequence(run, device))
        assert probe.pairs.tolist() == sorted(run["edges"])
        excitation_histogram = np.pad(
            run["atoms_excited"], (0, run["atoms"] + 1 - len(run["atoms_excited"]))
        )
        marginals = run["excitations"], run["both_excited"], excitation_histogram
        frequencies = np.r_[*marginals, run["independent"], run["optimal"]]
        probe.counts[:] = run["shots"] * np.column_stack([1 - frequencies, frequencies])
        probes_by_run[f"{run['atoms']} atoms, {run['times_us'][-1]} µs"] = [
            (probe, parameter_space)
        ]
    # Skip the last array, the ladder: its 4.1 µm spacing makes the evolutions too slow.
    for name in (*SCAN_NAMES, *ARRAY_NAMES[:-1]) if scan_directory else ():
        probes_by_run[name] = []
        for sequence, shots in read_runs(scan_directory / f"{name}.json"):
            probes_by_run[name].append(build_probe(sequence))
            probes_by_run[name][-1][0].add(shots)
    return probes_by_run


def compute_residuals(probes, parameter_rows, decay_per_us):
    """Return (predicted − measured) / standard error, with one row per row of `parameter_rows`.

    The probes do not model decay, so it is added to `false_ground`: an atom is excited for about
    half
    of a sequence, and is detected as 0 if it decays.
    """
    residuals = []
    prior_means = [PRIORS[name].usual for name in FINITE_DIFFERENCE_STEPS]
    for probe, parameter_space in probes:
        parameter_vectors = np.zeros((len(parameter_rows), parameter_space.size))
        parameter_vectors[
            :, [parameter_space.index[name][0] for name in FINITE_DIFFERENCE_STEPS]
        ] = parameter_rows - prior_means
        parameter_vectors[:, parameter_space.index["false_ground"]] += (
            decay_per_us * probe.sequence.duration_us / 2
        )
        shot_count = probe.counts[0].sum()
        frequencies = probe.counts[:, 1:].ravel() / shot_count
        standard_errors = np.sqrt(
            (frequencies * (1 - frequencies) + 2 / shot_count)
            * (1 / shot_count + 1 / MODEL_EQUIVALENT_SHOT_COUNT)
        )
        residuals.append(
            (
                probe.compute_probabilities(parameter_vectors)[..., 1:].reshape(
                    len(parameter_rows), -1
                )
                - frequencies
            )
            / standard_errors
        )
    return np.hstack(residuals)


def fit_typical_errors(probes_by_run, typical, step_count):
    """Print the parameters and χ² before and after each of `step_count` Gauss-Newton steps.

    The objective is the sum of ln χ² over the runs. They were measured on different days, and no
    single set of errors fits them all. Each run therefore contributes the relative change of its
    χ²,
    regardless of its number of points or shots.
    """
    profile_values = {**dict(typical.errors), **dict(typical.noise), **dict(typical.readout)}
    profile_values |= {
        name: profile_values[key] ** 2 / factor for key, (name, factor) in SPREADS.items()
    }
    profile_values["lag_us"] = typical.errors.response.rabi_delay_ns / 1e3
    values = np.array([profile_values[name] for name in FINITE_DIFFERENCE_STEPS])
    steps = np.array([*FINITE_DIFFERENCE_STEPS.values()])
    lower_bounds = np.where(np.arange(len(FINITE_DIFFERENCE_STEPS)) < 4, -np.inf, 0)
    for remaining_step_count in reversed(range(step_count + 1)):
        parameter_rows = (
            np.vstack([values, values + np.diag(steps)]) if remaining_step_count else values[None]
        )
        residuals = [
            compute_residuals(probes, parameter_rows, typical.noise.decay_per_us)
            for probes in probes_by_run.values()
        ]
        chi_squares = [np.mean(residual[0] ** 2) for residual in residuals]
        print(
            *(
                f"{name} = {value:.4g}"
                for name, value in zip(FINITE_DIFFERENCE_STEPS, values, strict=True)
            )
        )
        print(
            *(
                f"{name}: {chi_square:.1f};"
                for name, chi_square in zip(probes_by_run, chi_squares, strict=True)
            )
        )
        print(f"Geometric mean of χ² per point: {scipy.stats.gmean(chi_squares):.2f}", flush=True)
        if remaining_step_count:
            normalized_residuals = np.hstack(
                [residual / np.linalg.norm(residual[0]) for residual in residuals]
            )
            jacobian = (normalized_residuals[1:] - normalized_residuals[0]).T
            bounds = (lower_bounds - values) / steps, np.inf
            values += (
                steps
                * scipy.optimize.lsq_linear(jacobian, -normalized_residuals[0], bounds, "bvls").x
            )


def predict_runs(runs, device, max_bond_dimension, noise_draw_count):
    """Simulate each run with the device's typical errors, and print it against the measurement.

    The bond dimension is capped, because with a time limit it would depend on the CPU load.
    """
    lab = rydctl.Lab.typical_of(device)
    dry_run_mps._BOND_DIMENSIONS = (max_bond_dimension // 2, max_bond_dimension)
    print("atoms  µs  sites: RMS, max    excited atoms, lab / measured  F measured, lab, ratio")
    for run in runs:
        sequence = build_sequence(run, device)
        prediction = rydctl.simulate(
            sequence, lab=lab, seed=1, engine="mps", noise_draws=noise_draw_count
        )
        residuals = prediction.excitations - run["excitations"]
        measured_fidelity = run["optimal"]
        excitation_ratio = prediction.excitations.sum() / sum(run["excitations"])
        fidelity_ratio = prediction.fidelity / measured_fidelity if measured_fidelity else np.nan
        print(
            f"{run['atoms']:5} {run['times_us'][-1]:3} {np.sqrt(np.mean(residuals**2)):10.3f} "
            f"{abs(residuals).max():6.3f} {excitation_ratio:18.3f} "
            f"{measured_fidelity:16.4f} ({measured_fidelity * run['shots']:.0f} shots) "
            f"{prediction.fidelity:.4f} {fidelity_ratio:.2f} at bond {prediction.bond}",
            flush=True,
        )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("directory", type=Path)
    parser.add_argument("machine", choices=PROFILE_NAMES)
    parser.add_argument(
        "--fit", type=int, metavar="STEPS", help="Gauss-Newton steps; 0 only prints χ²."
    )
    parser.add_argument("--scans", type=Path, metavar="DIRECTORY")
    parser.add_argument("--atoms", type=int, nargs="+", help="Use only runs of these atom counts.")
    parser.add_argument("--bond", type=int, default=16, help="Maximum bond dimension of a dry run.")
    parser.add_argument("--draws", type=int, default=48, help="Noise realisations per dry run.")
    arguments = parser.parse_args()
    lines = (arguments.directory / f"{arguments.machine}.jsonl").read_text("utf-8").splitlines()
    runs = [json.loads(line) for line in lines]
    should_fit = arguments.fit is not None
    atom_counts = arguments.atoms or [
        run["atoms"] for run in runs if (run["atoms"] <= LARGEST_DENSE) == should_fit
    ]
    # The published coordinates and times are finer than the profiles' grid and clock.
    device = rydctl.load_device(PROFILE_NAMES[arguments.machine]).replace(grid_um=None, clock_ns=1)
    selected_runs = [run for run in runs if run["atoms"] in atom_counts]
    if should_fit:
        probes_by_run = build_probes(selected_runs, device, arguments.scans)
        fit_typical_errors(probes_by_run, device.typical, arguments.fit)
    else:
        predict_runs(selected_runs, device, arguments.bond, arguments.draws)


if __name__ == "__main__":
    main()
