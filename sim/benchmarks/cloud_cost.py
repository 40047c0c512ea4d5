"""Measure the cost in dollars of a closed loop and of a calibration on Aquila.

    python sim/benchmarks/cloud_cost.py [--lab LAB]

Both run on the tests' mock Braket server, and on a local simulator of the same lab. The latter
receives the same jobs as a lab's own apparatus: no tiling, and at most 500 shots per job.
"""

import argparse
import contextlib
import io
import sys
import tempfile
from pathlib import Path

import numpy as np
import pytest

import rydctl

REPOSITORY_ROOT = Path(__file__).parents[2]
# Braket's prices for Aquila.
TASK_PRICE_USD = 0.3
SHOT_PRICE_USD = 0.01


class MeteredSimulator(rydctl.Simulator):
    """A simulator that counts its tasks and shots, to price them at Aquila's rates."""

    largest_batch = 500
    task_count = 0
    shot_count = 0

    def run(self, sequence, shots, **options):
        self.task_count += 1
        self.shot_count += shots
        return super().run(sequence, shots, **options)

    def compute_billed_cost(self):
        return TASK_PRICE_USD * self.task_count + SHOT_PRICE_USD * self.shot_count


def run_closed_loop(sequence, backend, directory, seed):
    """Run the closed loop, and return its statistics by label."""
    result = rydctl.optimize(sequence, backend, out=directory / "run", seed=seed, max_cost=500)
    return {
        "final shots": result.final_shots,
        "error of E": result.energy_error,
        "F": result.fidelity,
    }


def run_calibration(sequence, backend, directory, seed):
    """Run a calibration, and return its estimates and their standard errors by label."""
    calibration = rydctl.calibrate(backend, sequence=sequence, seed=seed, max_cost=500)
    estimates = {
        "Ω": calibration.rabi_scale,
        "offset": calibration.detuning_offset_mhz,
        "C6": calibration.c6_scale,
    }
    return {name: estimate.value for name, estimate in estimates.items()} | {
        **{f"error of {name}": estimate.error for name, estimate in estimates.items()},
        "worst error of a gain": max(site.light_shift_gains[0].error for site in calibration.sites),
    }


def main():
    sys.path.append(str(REPOSITORY_ROOT / "tests"))
    from cloud_fakes import FakeBraketCloud, install_fake_cloud

    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--lab", help="Default: an ideal Aquila.")
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--loop-only", action="store_true")
    arguments = parser.parse_args()
    lab = rydctl.Lab.load(arguments.lab) if arguments.lab else rydctl.Lab(device="aquila")
    lab = lab.replace(device="aquila")
    problem = rydctl.read_problem(REPOSITORY_ROOT / "sequences/problems/mis-08.json", "mis")
    sequence = rydctl.compile_problem(problem, device="aquila", seed=1)
    experiments = {"loop": run_closed_loop}
    if not arguments.loop_only:
        experiments["calibration"] = run_calibration
    for experiment_name, run_experiment in experiments.items():
        for backend_name in ("local", "cloud"):
            rows = []
            for seed in range(1, 1 + arguments.seeds):
                with (
                    tempfile.TemporaryDirectory() as directory,
                    contextlib.redirect_stderr(io.StringIO()),
                    pytest.MonkeyPatch.context() as monkeypatch,
                ):
                    if backend_name == "local":
                        backend = provider = MeteredSimulator(lab=lab)
                    else:
                        provider = FakeBraketCloud(Path(directory, "c"), lab, seed)
                        backend = install_fake_cloud(provider, monkeypatch)
                    statistics = run_experiment(sequence, backend, Path(directory), seed)
                    rows.append({"dollars": provider.compute_billed_cost()} | statistics)
            means = (f"{key} {np.mean([row[key] for row in rows]):.4g}" for key in rows[0])
            print(f"{experiment_name}, {backend_name}: {', '.join(means)}", flush=True)


if __name__ == "__main__":
    main()
