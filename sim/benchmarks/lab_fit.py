"""Measure the error-bar coverage of `rydctl fit` and of a scan's fit, on a known simulated lab.

python sim/benchmarks/lab_fit.py {lab,scan} [--seeds N]
"""

import argparse
from collections import defaultdict

import numpy as np

import rydctl
from rydctl.fitting.labs import fit_lab_to_shots
from rydctl.fitting.scans import ScanFit

TRUE_ERRORS = {
    "errors": {"rabi_scale": 0.92, "detuning_offset_mhz": 0.15, "c6_scale": 0.85},
    "noise": {
        "rabi_fraction": 0.1,
        "detuning_jitter_mhz": 0.12,
        "position_jitter_um": 0.12,
        "dephasing_per_us": 0.1,
    },
    "readout": {"false_rydberg": 0.02, "false_ground": 0.06},
}
RABI_SEQUENCES = [
    rydctl.SequenceBuilder("cs60").pulse(time_us, 2.0, detuning_mhz=detuning).build()
    for time_us, detuning in zip((0.15, 0.3, 0.4, 0.65, 0.9, 1.1), (1, -1, 0) * 2, strict=True)
]
ANNEAL_SEQUENCES = [
    rydctl.Sequence(
        device=rydctl.load_device("cs60"),
        labels=list("abcdef"),
        positions_um=[(0, 0), (5, 0), (0, 5), (5, 5), (10, 0), (10, 10)],
        times_us=np.array([0, 0.35, 0.65, 1]) * duration_us,
        rabi_mhz=[0, 1, 1, 0],
        detuning_mhz=[-1, -1, 1, 1],
    )
    for duration_us in (1, 2)
]


def get_true_values(lab):
    """Return the true errors of `lab`, keyed by the names of the fitted values."""
    values = {**dict(lab.errors), **dict(lab.noise), **dict(lab.readout), "rabi_delay_ns": 0}
    contrast = 1 - lab.readout.false_rydberg - lab.readout.false_ground
    return values | {"floor": lab.readout.false_rydberg, "contrast": contrast}


def fit_simulated_lab(lab_errors, seed):
    """Return a lab with `lab_errors`, and the fit to its Rabi oscillations and anneals."""
    lab = rydctl.Lab(device="cs60", **lab_errors)
    simulator = rydctl.Simulator(lab=lab, seed=seed, tolerance=1e-3)
    shots_by_sequence = {
        sequence: simulator.run(sequence, 100 if sequence in RABI_SEQUENCES else 400)
        for sequence in RABI_SEQUENCES + ANNEAL_SEQUENCES
    }
    return lab, fit_lab_to_shots(shots_by_sequence, lambda: None)[1]


def fit_ramsey_scan(lab_errors, seed):
    """Return a lab and the fit to its Ramsey scan at one phase, which has a mirror solution.

    Unless `lab_errors` is empty, the lab has its readout errors and a random detuning offset.
    """
    errors = {"detuning_offset_mhz": np.random.default_rng(seed).uniform(-1.5, 1.5)}
    lab = rydctl.Lab(
        device="cs60", errors=errors if lab_errors else {}, readout=lab_errors.get("readout", {})
    )
    builders = (
        rydctl.SequenceBuilder("cs60").pulse(0.125, 2.0, detuning_mhz=0.3) for _ in range(41)
    )
    wait_times_us = np.linspace(0.1, 9.7, 41).round(3)
    sequences = [
        builder.wait(wait_us).pulse(0.125, 2.0).build()
        for builder, wait_us in zip(builders, wait_times_us, strict=True)
    ]
    simulator = rydctl.Simulator(lab=lab, seed=seed)
    return lab, ScanFit(
        tuple(sequences), tuple(simulator.run(sequence, 100) for sequence in sequences)
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("kind", choices=("lab", "scan"))
    parser.add_argument("--seeds", type=int, default=12)
    arguments = parser.parse_args()
    run_fit = fit_simulated_lab if arguments.kind == "lab" else fit_ramsey_scan
    for title, lab_errors in (("With errors", TRUE_ERRORS), ("Without errors", {})):
        z_scores_by_name = defaultdict(list)
        rejected_count = 0
        for seed in range(arguments.seeds):
            lab, fit = run_fit(lab_errors, seed)
            rejected_count += not fit.values
            for name, true_value in get_true_values(lab).items():
                if name in fit.values and name != "empty":
                    estimate = fit.values[name]
                    z_scores_by_name[name].append((estimate.value - true_value) / estimate.error)
        deviations = np.abs(np.concatenate(list(z_scores_by_name.values())))
        print(f"{title}: {(deviations < 2).sum()} of {len(deviations)} values within 2σ, maximum")
        print(f"{deviations.max():.1f}σ; {rejected_count} fits rejected. Mean and RMS z-score:")
        for name, z_scores in z_scores_by_name.items():
            rms = np.sqrt(np.mean(np.square(z_scores)))
            print(f"  {name:22} {np.mean(z_scores):5.2f} {rms:5.2f}", flush=True)


if __name__ == "__main__":
    main()
