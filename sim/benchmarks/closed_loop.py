"""Measure the true 1−R against the shot count for each optimiser, or run the loop's checks.

    python sim/benchmarks/closed_loop.py [--quick] [--workers N]
    python sim/benchmarks/closed_loop.py [--coverage RUNS] [--kills N] [--evaluations N]
    python sim/benchmarks/closed_loop.py --harm RUNS

The loop receives only shots. Its pulses are scored by evolving them with the lab's errors, over
100 fixed noise realisations, without decay or SPAM errors. The default optimiser runs over ZeroMQ.
"""

import argparse
import json
import multiprocessing
import os
import subprocess
import sys
import tempfile
import warnings
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager, nullcontext
from pathlib import Path
from typing import NamedTuple

import loop_checks
import numpy as np

import rydctl
from rydctl.compiler.tuning.minimizers import tune_pulses
from rydctl.corrections.precompensation import precompensate_sequence
from rydctl.experiments.loop.search import create_optimizer
from rydctl.sim.distortion import (
    build_distorted_hamiltonian,
    build_static_distortion,
    sample_distortions,
)
from rydctl.sim.distribution_metrics import DistributionGrader
from rydctl.sim.fast.propagation import compute_probabilities

REPOSITORY_ROOT = Path(__file__).parents[2]
# The shot counts at which a model-free optimiser's recommendation is scored.
CHECKPOINT_SHOT_COUNTS = (1000, 3000, 10_000)
MODEL_FREE_OPTIMIZERS = ("cmaes", "spsa", "paper")
CHECKS_BY_FLAG = {
    "coverage": loop_checks.check_error_bar_coverage,
    "kills": loop_checks.check_crash_recovery,
    "evaluations": loop_checks.measure_resource_growth,
    "harm": loop_checks.count_regressions,
}


class Case(NamedTuple):
    """The settings of one table row. `lab` and `graph` are file stems."""

    lab: str
    encoding: str
    graph: str
    optimizer: str
    budget_shots: int
    seed_count: int


def list_cases(is_quick):
    """Return the settings of every table row, or of two small ones if `is_quick`."""
    if is_quick:
        return [
            Case("miscalibrated", "paper", "maxcut-05", optimizer, 1200, 1)
            for optimizer in ("default", "spsa")
        ]
    cases = []
    for graph in ("maxcut-10", "mis-10"):
        cases.append(Case("miscalibrated", "fixed", graph, "default", 3000, 3))
        cases += [
            Case("miscalibrated", "fixed", graph, optimizer, 30_000, 3)
            for optimizer in MODEL_FREE_OPTIMIZERS
        ]
        # Shot-to-shot noise requires one evolution per shot, so this case has fewer seeds.
        cases.append(Case("realistic", "fixed", graph, "default", 10_000, 2))
    return cases


def compute_true_error(sequence, lab):
    """Return the 1−R of `sequence` with the errors of `lab`, before decay and SPAM errors."""
    distortions = sample_distortions(
        lab, sequence, 100 if lab.noise.has_hamiltonian_noise else 1, np.random.default_rng(0)
    )
    tolerance = 1e-3 if lab.noise.has_hamiltonian_noise else 1e-6
    distributions = [
        compute_probabilities(
            build_distorted_hamiltonian(sequence, distortion), tolerance=tolerance
        )
        for distortion in distortions
    ]
    _, ratio, _ = DistributionGrader(sequence)(np.mean(distributions, axis=0))
    return 1 - ratio


def compute_reference_error(initial_sequence, lab):
    """Return 1−R after compensating the true errors and tuning on 32 other noise realisations."""
    distortions = sample_distortions(
        lab,
        initial_sequence,
        32 if lab.noise.has_hamiltonian_noise else 1,
        np.random.default_rng(1),
    )
    return compute_true_error(
        tune_pulses(
            precompensate_sequence(
                initial_sequence, build_static_distortion(lab, initial_sequence)
            ),
            distortions,
        ),
        lab,
    )


@contextmanager
def start_server(*options):
    """Run `rydctl serve` with `options` on a free loopback port, and yield its address."""
    command = [sys.executable, "-m", "rydctl", "serve", "--json", "--bind", "tcp://127.0.0.1:0"]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.DEVNULL}
    with subprocess.Popen([*command, *options], **pipes) as server:
        try:
            yield json.loads(server.stdout.readline())["address"]
        finally:
            server.kill()


def run_closed_loop(case, initial_sequence, lab, backend, seed):
    """Return the recommendation's 1−R at each checkpoint, the final 1−R, and the shot count."""
    optimizer = None if case.optimizer in ("default", "none") else create_optimizer(case.optimizer)
    space = rydctl.SearchSpace(initial_sequence, budget_shots=case.budget_shots)
    points = {}

    def record_checkpoints(status):
        for checkpoint in CHECKPOINT_SHOT_COUNTS:
            if optimizer and status.shots_used <= checkpoint < case.budget_shots:
                points[checkpoint] = optimizer.recommend().copy()

    with tempfile.TemporaryDirectory() as output_directory:
        options = {"optimizer": optimizer, "budget_shots": case.budget_shots, "seed": seed}
        result = rydctl.optimize(
            initial_sequence, backend, out=output_directory, watch=record_checkpoints, **options
        )
    curve = [
        compute_true_error(space.sequence(points[checkpoint]), lab)
        if checkpoint in points
        else np.nan
        for checkpoint in CHECKPOINT_SHOT_COUNTS
    ]
    return [*curve, compute_true_error(result.sequence, lab), result.shots_used]


def measure_case(case):
    """Run `case` once per seed, and return its row of the Markdown table."""
    warnings.simplefilter("ignore", rydctl.RydctlWarning)
    lab = rydctl.Lab.load(lab_path := REPOSITORY_ROOT / f"sim/labs/{case.lab}.toml")
    problem = rydctl.read_problem(
        REPOSITORY_ROOT / f"sequences/problems/{case.graph}.json", case.graph.split("-")[0]
    )
    initial_sequence = rydctl.compile_problem(
        problem, duration_us=4, optimizer="none", encoding=case.encoding, seed=1
    )
    local_backend = nullcontext(rydctl.Simulator(lab=lab, tolerance=1e-3))
    with (
        start_server("--lab", lab_path) if case.optimizer == "default" else local_backend as backend
    ):
        runs = [
            run_closed_loop(case, initial_sequence, lab, backend, seed)
            for seed in range(1, case.seed_count + 1)
        ]
    *errors, shot_count = np.median(runs, axis=0)
    worst_error = max(run[-2] for run in runs)
    values = [compute_true_error(initial_sequence, lab), *errors, worst_error]
    values.append(
        compute_reference_error(initial_sequence, lab) if case.optimizer == "default" else np.nan
    )
    cells = ["" if np.isnan(value) else f"{value:.1e}" for value in values]
    return "| " + " | ".join([*map(str, case), *cells, f"{shot_count:.0f}"]) + " |"


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--quick", action="store_true")
    parser.add_argument("--workers", type=int, default=os.process_cpu_count())
    parser.add_argument("--coverage", type=int, help="Check the error bars over this many runs.")
    parser.add_argument("--kills", type=int, help="Kill and resume runs this many times.")
    parser.add_argument(
        "--evaluations", type=int, help="Track time and memory over this many evaluations."
    )
    parser.add_argument("--harm", type=int, help="Count regressions in this many error-free runs.")
    parser.add_argument("--only", default="", help="Run only the rows with this lab or optimiser.")
    options = parser.parse_args()
    check_flags = [flag for flag in CHECKS_BY_FLAG if getattr(options, flag)]
    for flag in check_flags:
        with tempfile.TemporaryDirectory() as directory:
            CHECKS_BY_FLAG[flag](getattr(options, flag), Path(directory))
    if check_flags:
        return
    checkpoint_headers = [f"at {checkpoint}" for checkpoint in CHECKPOINT_SHOT_COUNTS]
    headers = [*Case._fields, "initial", *checkpoint_headers, "result", "worst", "best", "shots"]
    print("True 1-R: medians over the seeds, and the worst result.\n")
    print("| " + " | ".join(headers) + " |\n" + "|---" * len(headers) + "|")
    os.environ.update(RYDCTL_THREADS="1", OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1")
    with ProcessPoolExecutor(options.workers, multiprocessing.get_context("spawn")) as pool:
        for line in pool.map(
            measure_case,
            [case for case in list_cases(options.quick) if options.only in ("", *case)],
        ):
            print(line, flush=True)


if __name__ == "__main__":
    main()
