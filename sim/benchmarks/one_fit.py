"""Measure the closed loop's error-bar coverage, improvement and cost, against known true errors.

    python sim/benchmarks/one_fit.py bars|small|large|time [--runs N] [--seed S] [--atoms N]

bars: compare fitted and true values, with no errors, with only the errors that the loop models,
    and on tests/apparatus.py. --cases noisy adds shot-to-shot noise to the second case. Above 12
    atoms only the probes run, and their fitted detection errors are used to correct ideal shots.
small: 8 atoms on tests/apparatus.py with 1,500 shots, scored by its own time evolution.
large: weighted King's graphs on a lab with errors, or on --driver MODULE:CLASS, whose module
    defines `true_grade(sequence, graph, kind)`.
time: the CPU seconds of the loop, excluding the backend.
"""

import argparse
import functools
import importlib
import os
import sys
import tempfile
import time
import warnings
from pathlib import Path

import networkx as nx
import numpy as np

import rydctl
from rydctl.experiments.loop.optimizers.assisted import ModelAssisted
from rydctl.experiments.loop.result import Rates, corrected_grades

sys.path.append(str(Path(__file__).parents[2] / "tests"))
apparatus = importlib.import_module("apparatus")
# The shot-to-shot noise of `--cases noisy`, as in sim/labs/realistic.toml.
NOISE = {"rabi_fraction": 0.03, "detuning_jitter_mhz": 0.05, "position_jitter_um": 0.1}
# The options of the simulation that computes a lab's true R and F.
NOISE_SAMPLING_OPTIONS = {"noise_draws": 1000, "seed": 0}


class TimedBackend:
    """A backend that wraps a driver or a simulator, and accumulates its thread's CPU time."""

    def __init__(self, backend):
        self.backend = backend
        self.device = backend.device
        self.cpu_time_s = 0.0

    def run(self, sequence, shots, seed=None, **_):
        """Acquire `shots` shots of `sequence`. Only a simulator uses `seed`."""
        start_time_s = time.thread_time()
        backend = self.backend
        if isinstance(backend, rydctl.Simulator):
            acquired_shots = backend.run(sequence, shots, seed=seed)
        else:
            backend.load_tweezers(np.array(sequence.positions_um), None)
            envelopes = [np.array(shift.envelope_mhz) for shift in sequence.light_shifts]
            for channel, shift in enumerate(sequence.light_shifts):
                backend.load_light_shift(channel, shift.pattern, None)
            waveforms = map(np.array, (sequence.times_us, sequence.rabi_mhz, sequence.detuning_mhz))
            backend.load_waveforms(*waveforms, envelopes or [np.zeros(len(sequence.times_us))])
            acquired_shots = backend.acquire(shots)
        self.cpu_time_s += time.thread_time() - start_time_s
        return acquired_shots


def generate_graph(atom_count, seed):
    """Return a random weighted graph and its problem kind.

    Up to 12 vertices it is a unit-disk graph, and the parity of `seed` selects the kind. A larger
    one is a King's graph with vacancies, for MIS.
    """
    rng = np.random.default_rng([seed, atom_count])
    graph = None
    kind = ("maxcut", "mis")[seed % 2]
    while atom_count <= 12 and not (
        graph and nx.is_connected(graph) and max(dict(graph.degree).values()) <= 4
    ):
        positions = dict(enumerate(rng.random((atom_count, 2))))
        graph = nx.Graph(
            nx.random_geometric_graph(atom_count, 1.07 / atom_count**0.5, pos=positions).edges
        )
        graph.add_nodes_from(range(atom_count))
    if atom_count > 12:
        side = round((atom_count / 0.8) ** 0.5)
        positions = dict(
            enumerate(divmod(int(k), side) for k in sorted(rng.permutation(side**2)[:atom_count]))
        )
        graph = nx.random_geometric_graph(atom_count, 1.5, pos=positions)
        kind = "mis"
    for attributes in (graph.nodes if kind == "mis" else graph.edges).values():
        attributes["weight"] = round(rng.uniform(1, 2), 2)
    return graph, kind


def compile_sequence(graph, kind, device, **options):
    return rydctl.compile_problem(graph, kind, device=device, duration_us=4, seed=1, **options)


def create_random_lab(device, seed):
    """Return a lab with only the errors that the loop models, sized as in tests/apparatus.py."""
    uniform = np.random.default_rng(seed).uniform
    response = {
        "crosstalk": uniform(0.02, 0.06),
        "crosstalk_um": 6.0,
        "rabi_rise_ns": uniform(5, 70),
    }
    errors = {
        "rabi_scale": uniform(0.88, 1.05),
        "detuning_offset_mhz": uniform(-0.35, 0.35),
        "c6_scale": uniform(0.95, 1.05),
        "light_shift_spread": 0.08,
        "rabi_waist_um": 70.0,
        "position_error_um": 0.015,
        "response": response | {"light_shift_delay_ns": uniform(10, 60)},
    }
    readout = {"false_rydberg": uniform(0.01, 0.03), "false_ground": uniform(0.03, 0.08)}
    return rydctl.Lab(device=device, seed=seed, errors=errors, readout=readout)


def compute_true_errors(source, sequence):
    """Return the true errors averaged over the atoms, keyed like `fitted_errors`.

    `source` is a `Lab`, or the `ReferenceModel` of tests/apparatus.py.
    """
    positions_um = np.array(sequence.positions_um)
    spacing_um = np.median(
        np.sort(np.linalg.norm(positions_um[:, None] - positions_um, axis=2))[:, 1]
    )
    if isinstance(source, rydctl.Lab):
        errors = source.errors
        gains = source.rabi_gains(positions_um)
        rabi = errors.rabi_scale * np.mean(1.0 if gains is None else gains)
        values = [rabi, errors.detuning_offset_mhz, errors.c6_scale]
        values += [source.light_shift_gains(positions_um).mean(), 0.0, 0.0, 0.0]
        if response := errors.response:
            values[4] = response.crosstalk * np.exp(
                (1 - (spacing_um / response.crosstalk_um) ** 2) / 2
            )
            values[5:] = response.rabi_rise_ns / np.log(9), response.light_shift_delay_ns
        values += [source.readout.false_rydberg, source.readout.false_ground]
    else:
        gains = source.compute_site_errors(positions_um)[0]
        x, y = positions_um.T
        values = [source.rabi_scale * np.mean(1 + 0.03 * np.cos(x / 4) + 0.002 * y)]
        values += [
            source.offset_mhz + np.mean(positions_um @ source.detuning_gradient_mhz_per_um),
            source.c6_scale,
        ]
        # The light shift saturates, so its scale and crosstalk are evaluated at its peak amplitude.
        shift = sequence.light_shifts[0]
        light_shifts_mhz = gains * np.array(shift.pattern) * np.abs(shift.envelope_mhz).max()
        values += [np.mean(gains / (1 + light_shifts_mhz / source.saturation_mhz))]
        values += [values[-1] * source.crosstalk * (6 / spacing_um) ** 3]
        values += [1e3 * source.rabi_delay_us, 1e3 * source.light_delay_us]
        values += [apparatus.FALSE_RYDBERG_PROBABILITY, apparatus.FALSE_GROUND_PROBABILITY]
    names = ["rabi_scale", "detuning_offset_mhz", "c6_scale", "light_shift_0_scale"]
    names += ["light_shift_0_crosstalk", "rabi_lag_ns", "light_shift_0_lag_ns"]
    return dict(zip([*names, "false_rydberg", "false_ground"], values, strict=True))


def run_closed_loop(initial_sequence, backend, seed, **options):
    with tempfile.TemporaryDirectory() as output_directory:
        return rydctl.optimize(
            initial_sequence, backend, out=output_directory, seed=seed, **options
        )


def run_probes(initial_sequence, backend, seed):
    """Run only the loop's probes, and return the fitted errors and the shot count."""
    optimizer = ModelAssisted()
    shot_count = 0
    optimizer.search = optimizer.probe
    optimizer.start(
        rydctl.SearchSpace(initial_sequence, budget_shots=6600), np.random.default_rng(seed)
    )
    while trial := optimizer.ask():
        shots = backend.run(trial.sequence, trial.shots, seed=10_000 * seed + shot_count)
        optimizer.tell(rydctl.Evaluation(trial.sequence, shots.kept(), np.nan, np.nan, shots))
        shot_count += trial.shots
    return optimizer.advice.errors, shot_count


@functools.cache
def sample_ideal_shots(sequence):
    """Return the bits of 20,000 shots on an ideal device, and the problem's optimal cost."""
    bits = (
        rydctl.Simulator(lab=rydctl.Lab(device=sequence.device)).run(sequence, 20_000, seed=0).bits
    )
    return bits, rydctl.solve_exactly(sequence.problem, max_solutions=1).optimum


def compute_corrected_metrics(sequence, fitted_errors, true_errors, seed):
    """Return the SPAM-corrected (R, F) and the true (R, F) of ideal shots.

    Detection errors are applied at the true rates, and corrected at the fitted rates.
    """
    ideal_bits, optimum = sample_ideal_shots(sequence)
    rng = np.random.default_rng(seed)
    bits = rng.choice(ideal_bits, 2000)
    bits ^= rng.random(bits.shape) < np.where(
        bits, true_errors["false_ground"], true_errors["false_rydberg"]
    )
    metrics = corrected_grades(sequence, bits, Rates.fitted(fitted_errors, sequence.size), optimum)
    ratios = sequence.problem.cost(sequence.decode(ideal_bits)) / optimum
    return metrics.values(), (ratios.mean(), np.mean(ratios > 1 - 1e-9))


def create_apparatus(seed):
    """Return the driver of tests/apparatus.py with the errors that `seed` selects."""
    os.environ["APPARATUS_SEED"] = str(seed)
    return apparatus.Apparatus()


def measure_coverage(options, seeds):
    """Print the z-scores of the fitted errors, and the residuals of the corrected R and F."""
    is_small = options.atoms <= 12
    problems = []
    for seed in seeds[:10]:
        graph, kind = generate_graph(options.atoms, seed)
        compile_options = {} if is_small else {"optimizer": "none"}
        problems.append(
            (compile_sequence(graph, kind, apparatus.DEVICE, **compile_options), graph, kind)
        )
    for case in options.cases:
        z_scores = {}
        shot_counts = []
        residuals = []
        for seed in seeds:
            initial_sequence, graph, kind = problems[seed % len(problems)]
            lab = (
                rydctl.Lab(device=initial_sequence.device)
                if case == "none"
                else create_random_lab(initial_sequence.device, seed)
            )
            lab = lab.replace(noise=NOISE) if case == "noisy" else lab
            backend = rydctl.Simulator(lab=lab, tolerance=3e-3 if is_small else 0.02)
            backend = create_apparatus(seed) if case == "apparatus" else backend
            true_errors = compute_true_errors(
                backend.reference_model if case == "apparatus" else lab, initial_sequence
            )
            if is_small:
                result = run_closed_loop(initial_sequence, TimedBackend(backend), seed)
                fitted_errors = result.fitted_errors
                shot_count = result.shots_used - result.final_shots
                if case == "apparatus":
                    true_metrics = apparatus.true_grade(result.sequence, graph, kind, seed)
                else:
                    ideal = rydctl.simulate(
                        result.sequence, lab=lab.replace(readout={}), **NOISE_SAMPLING_OPTIONS
                    )
                    true_metrics = ideal.ratio, ideal.fidelity
                metrics = result.corrected_ratio, result.corrected_fidelity
            else:
                fitted_errors, shot_count = run_probes(
                    initial_sequence, TimedBackend(backend), seed
                )
                metrics, true_metrics = compute_corrected_metrics(
                    initial_sequence, fitted_errors, true_errors, seed
                )
            residuals.append(
                [
                    (metric.value - true_value, metric.error)
                    for metric, true_value in zip(metrics, true_metrics, strict=True)
                ]
            )
            for name, estimate in fitted_errors.items():
                z_scores.setdefault(name, []).append(
                    (estimate.value - true_errors[name]) / estimate.error
                )
            shot_counts.append(shot_count)
            z_score_cells = (f"{name} {z_scores[name][-1]:+.1f}σ" for name in fitted_errors)
            print(
                f"seed {seed}, {shot_count} shots:",
                *z_score_cells,
                *np.round(residuals[-1:], 4).flat,
                flush=True,
            )
        deviations = np.abs(np.concatenate(list(z_scores.values())))
        print(
            f"{case}, {options.atoms} atoms, {len(seeds)} runs: {np.mean(deviations < 2):.1%} of "
            f"{len(deviations)} values within 2σ, maximum {deviations.max():.1f}σ. Shots before "
            f"the final shots: median {np.median(shot_counts):.0f}, maximum {max(shot_counts)}, "
            f"{np.mean(np.array(shot_counts) <= 1500):.0%} within 1,500"
        )
        print(
            "  mean and RMS z-score:",
            *(
                f"{name} {np.mean(z):+.1f} {np.mean(np.square(z)) ** 0.5:.1f};"
                for name, z in z_scores.items()
            ),
        )
        for name, (residual, error) in zip("RF", np.transpose(residuals, (1, 2, 0)), strict=True):
            print(
                f"  corrected minus true {name}: {residual.mean():+.4f} ± "
                f"{residual.std() / len(residual) ** 0.5:.4f}, "
                f"reported standard error {np.median(error):.4f}, "
                f"{np.mean(abs(residual) < 2 * error):.0%} within 2σ",
                flush=True,
            )


def measure_improvement(options, seeds):
    """Print the true R and F before and after each run, then the medians and minima."""
    rows = []
    is_large = options.mode == "large"
    for seed in seeds:
        graph, kind = generate_graph(options.atoms, seed)
        if options.driver:
            module_name, class_name = options.driver.split(":")
            os.environ[options.seed_variable] = str(seed)
            module = importlib.import_module(module_name)
            backend = getattr(module, class_name)()
            compute_true_metrics = module.true_grade
        elif is_large:
            backend = rydctl.Simulator(lab=create_random_lab(apparatus.DEVICE, seed))
            lab_without_spam = create_random_lab(apparatus.DEVICE, seed).replace(readout={})

            def compute_true_metrics(sequence, *_, lab=lab_without_spam):
                return sample_metrics(sequence, lab)
        else:
            backend = create_apparatus(seed)
            compute_true_metrics = apparatus.true_grade
        initial_sequence = compile_sequence(graph, kind, backend.device, optimizer=options.tuner)
        result = run_closed_loop(
            initial_sequence, TimedBackend(backend), seed, budget_shots=10_000 if is_large else 1500
        )
        before = compute_true_metrics(initial_sequence, graph, kind)
        after = compute_true_metrics(result.sequence, graph, kind) if result.improved else before
        ideal_fidelity = sample_metrics(initial_sequence, None)[1]
        is_false_positive = result.improved and before[0] - after[0] > result.ratio_error
        rows.append(
            [
                ideal_fidelity,
                before[1],
                after[1],
                after[1] / max(ideal_fidelity, 1e-4),
                result.shots_used,
                is_false_positive,
            ]
        )
        print(
            f"seed {seed}, {kind}: ideal F {ideal_fidelity:.3f}; "
            f"true F {before[1]:.3f} to {after[1]:.3f}, R {before[0]:.4f} to {after[0]:.4f}; "
            f"improved {result.improved}, {result.shots_used} shots",
            *result.sequence.compiled_with.compensated_on,
            *result.remarks,
            flush=True,
        )
    column_names = "ideal F", "F before", "F after", "F after / ideal F", "shots"
    for name, column in zip(column_names, np.transpose(rows), strict=False):
        print(f"{name}: median {np.median(column):.3f}, minimum {column.min():.3f}")
    false_positive_count = np.sum(rows, axis=0)[-1]
    print(f"Reported as improved although R fell by more than 1σ: {false_positive_count:.0f} runs")


def sample_metrics(sequence, lab):
    """Return R and F from 20,000 simulated shots on `lab`, or on an ideal device if it is None."""
    shots = rydctl.Simulator(lab=lab or rydctl.Lab(device=sequence.device)).run(
        sequence, 20_000, seed=0
    )
    ratios = sequence.problem.cost(sequence.decode(shots.bits))
    ratios /= rydctl.solve_exactly(sequence.problem, max_solutions=1).optimum
    return ratios.mean(), np.mean(ratios > 1 - 1e-9)


def measure_cpu_time(options, seeds):
    """Print the CPU seconds of each run, separately for the loop and the backend."""
    device = apparatus.DEVICE.replace(max_atoms=256, field_of_view_um=(120.0, 120.0))
    for seed in seeds:
        initial_sequence = compile_sequence(
            *generate_graph(options.atoms, seed), device, optimizer=options.tuner
        )
        backend = TimedBackend(rydctl.Simulator(lab=create_random_lab(device, seed), bond=8))
        start_time_s = time.process_time()
        result = run_closed_loop(initial_sequence, backend, seed)
        loop_time_s = time.process_time() - start_time_s - backend.cpu_time_s
        print(
            f"{options.atoms} atoms, {result.shots_used} shots: {loop_time_s:.1f} s, "
            f"and {backend.cpu_time_s:.1f} s in the backend"
        )


def main(arguments=None):
    modes = {
        "bars": measure_coverage,
        "small": measure_improvement,
        "large": measure_improvement,
        "time": measure_cpu_time,
    }
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("mode", choices=modes)
    parser.add_argument("--runs", type=int, default=50)
    parser.add_argument("--seed", type=int, default=1000, help="The seed of the first run.")
    parser.add_argument("--atoms", type=int, help="Default: 29 for large, otherwise 8.")
    parser.add_argument("--cases", nargs="+", default=["none", "fitted", "apparatus"])
    parser.add_argument("--tuner", help="The compiler's optimizer.")
    parser.add_argument("--driver")
    parser.add_argument("--seed-variable", default="APPARATUS_SEED")
    options = parser.parse_args(arguments)
    options.atoms = options.atoms or (29 if options.mode == "large" else 8)
    os.environ["RYDCTL_THREADS"] = "1"  # `TimedBackend` measures only the calling thread.
    warnings.simplefilter("ignore", rydctl.RydctlWarning)
    modes[options.mode](options, range(options.seed, options.seed + options.runs))


if __name__ == "__main__":
    main()
