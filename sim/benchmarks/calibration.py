"""Measure a calibration's accuracy, its shot count, and its effect on R and F.

    python sim/benchmarks/calibration.py [--quick] [--seeds N] [--served]

Each seed draws different light-shift gains with a 10% spread. The calibration receives only shots;
the lab's true errors are used only to score it. `--served` acquires the shots from a server
process over ZeroMQ.
"""

import argparse
import json
import subprocess
import sys
import tempfile
import warnings
from contextlib import contextmanager
from functools import partial
from pathlib import Path

import numpy as np

import rydctl

REPOSITORY_ROOT = Path(__file__).parents[2]
TRUE_ERRORS = {
    "rabi_scale": 0.85,
    "detuning_offset_mhz": 0.4,
    "light_shift_spread": 0.1,
    "c6_scale": 1.05,
}


@contextmanager
def open_backend(lab, use_server):
    """Yield a simulator of `lab`, or with `use_server` a client of a server process for it."""
    if not use_server:
        yield rydctl.Simulator(lab=lab, tolerance=1e-3)
        return
    with tempfile.TemporaryDirectory() as directory:
        lab.save(path := Path(directory) / "lab.json")
        command = [sys.executable, "-m", "rydctl", "serve", "--lab", path, "--json"]
        command += ["--bind", "tcp://127.0.0.1:0"]
        with subprocess.Popen(command, stdout=subprocess.PIPE, encoding="utf-8") as server:
            try:
                with rydctl.RemoteBackend(
                    json.loads(server.stdout.readline())["address"]
                ) as remote:
                    yield remote
            finally:
                server.terminate()


def run_trial(compile_sequence, sequence, lab, seed, use_server, noise_draw_count):
    """Calibrate `lab` for `sequence`, and return the table's values by row label."""
    with open_backend(lab, use_server) as backend:
        calibration = rydctl.calibrate(backend, sequence=sequence, seed=seed)
        # Compiling with the calibration moves the sites, so they are calibrated again.
        recompiled_sequence = compile_sequence(calibration=calibration)
        recalibration = rydctl.calibrate(backend, sequence=recompiled_sequence, seed=seed + 1000)
    true_gains = lab.light_shift_gains(np.array(sequence.positions_um))
    gains = np.array(
        [[gain.value for gain in site.light_shift_gains] for site in calibration.sites]
    ).T
    gain_errors = np.array(
        [[gain.error for gain in site.light_shift_gains] for site in calibration.sites]
    ).T
    # SPAM errors do not depend on the calibration, and would mask its effect on the final state.
    lab_without_spam = lab.replace(readout={}, camera=None)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The corrected .* exceeds", rydctl.RydctlWarning)
        uncorrected, corrected, recompiled = (
            rydctl.simulate(
                simulated_sequence,
                lab=lab_without_spam,
                calibration=applied_calibration,
                noise_draws=noise_draw_count,
                seed=seed,
            )
            for simulated_sequence, applied_calibration in (
                (sequence, None),
                (sequence, calibration),
                (recompiled_sequence, recalibration),
            )
        )
    residuals = {
        name: (
            getattr(calibration, name).value - TRUE_ERRORS[name],
            getattr(calibration, name).error,
        )
        for name in ("rabi_scale", "detuning_offset_mhz", "c6_scale")
    }
    z_scores = [residual / error for residual, error in residuals.values()]
    return {
        "Shots": calibration.shots,
        "Rabi scale, error (%)": 100 * abs(residuals["rabi_scale"][0]) / TRUE_ERRORS["rabi_scale"],
        "Offset, error (MHz)": abs(residuals["detuning_offset_mhz"][0]),
        "C6, error (%)": 100 * abs(residuals["c6_scale"][0]) / TRUE_ERRORS["c6_scale"],
        "Light shifts before (% RMS)": 100 * compute_rms(true_gains - 1),
        "Light shifts after (% RMS)": 100 * compute_rms(true_gains / gains - 1),
        "Device-wide z-scores (RMS)": compute_rms(z_scores),
        "Light-shift z-scores (RMS)": compute_rms((gains - true_gains) / gain_errors),
        "1−R without": 1 - uncorrected.ratio,
        "1−R with": 1 - corrected.ratio,
        "1−R after recompiling": 1 - recompiled.ratio,
        "F without": uncorrected.fidelity,
        "F with": corrected.fidelity,
        "F after recompiling": recompiled.fidelity,
    }


def compute_rms(values):
    return float(np.sqrt(np.mean(np.square(values))))


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--quick", action="store_true", help="five atoms, one lab, one seed")
    parser.add_argument("--seeds", type=int, default=10)
    parser.add_argument("--served", action="store_true")
    options = parser.parse_args(arguments)
    sys.stdout.reconfigure(encoding="utf-8")
    problem_name = "maxcut-05" if options.quick else "maxcut-10"
    seed_count = 1 if options.quick else options.seeds
    noise_draw_count = 10 if options.quick else 100
    problem = rydctl.read_problem(
        REPOSITORY_ROOT / f"sequences/problems/{problem_name}.json", "maxcut"
    )
    tuning_options = {"optimizer": "none"} if options.quick else {}
    compile_sequence = partial(
        rydctl.compile_problem, problem, duration_us=4, seed=1, **tuning_options
    )
    sequence = compile_sequence()
    labs = {"static errors": rydctl.Lab(device="cs60", errors=TRUE_ERRORS)}
    if not options.quick:
        labs["realistic"] = rydctl.Lab.load(REPOSITORY_ROOT / "sim/labs/realistic.toml").replace(
            errors=TRUE_ERRORS
        )
    print(f"{problem_name} at 4 µs; ideal 1−R = {1 - rydctl.simulate(sequence).ratio:.2g}")
    for title, lab in labs.items():
        rows = [
            run_trial(
                compile_sequence,
                sequence,
                lab.replace(seed=seed),
                seed,
                options.served,
                noise_draw_count,
            )
            for seed in range(seed_count)
        ]
        noise_note = (
            f", {noise_draw_count} noise draws for R and F"
            if lab.noise.has_hamiltonian_noise
            else ""
        )
        print(
            f"\n| {title}, {seed_count} seeds{noise_note} | Median | Min | Max |\n|---|---|---|---|"
        )
        for key in rows[0]:
            percentiles = np.percentile([row[key] for row in rows], [50, 0, 100])
            print(f"| {key} | " + " | ".join(f"{value:.4g}" for value in percentiles) + " |")


if __name__ == "__main__":
    main()
