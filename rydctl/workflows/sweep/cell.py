"""Evaluation of sweep cells. As a worker program, it writes one JSON reply per input line."""

import json
import os
import sys
import tempfile
import threading
import time
import traceback
import warnings
from typing import Any

import psutil

from rydctl import __version__
from rydctl.common.errors import InputError, RydctlError, RydctlWarning
from rydctl.compiler.compile import compile_problem
from rydctl.compiler.encoding.assessment import assess_layout
from rydctl.experiments.loop.optimize import optimize
from rydctl.sim.engine_selection import should_use_mps
from rydctl.sim.fast_engine import FastEngine
from rydctl.sim.simulation import simulate
from rydctl.workflows.sweep.plan import Cell

_METRIC_NAMES = ("energy", "ratio", "fidelity")


def handle_request(request: str) -> str:
    """Evaluate the JSON cell `request`, and return its `CellRecord` fields and sequence as JSON.

    An exception is not raised, but returned in the `error` field.
    """
    start_cpu_time_s = time.process_time()
    with warnings.catch_warnings(
        record=True, action="always", category=RydctlWarning
    ) as caught_warnings:
        try:
            reply = _evaluate_cell(json.loads(request))
        except RydctlError as error:
            reply = {"error": str(error)}
        except Exception as error:
            traceback.print_exc()
            reply = {"error": f"{type(error).__name__}: {error}"}
    unique_messages = dict.fromkeys(
        str(warning.message) for warning in caught_warnings if warning.category is RydctlWarning
    )
    return json.dumps(
        reply
        | {"warnings": list(unique_messages), "cpu_seconds": time.process_time() - start_cpu_time_s}
    )


def _evaluate_cell(request: dict[str, Any]) -> dict[str, Any]:
    """Compile one cell, optimise it in closed loop if requested, and return its metrics."""
    if request["release"] != __version__:
        raise InputError(
            f"A worker runs rydctl {__version__}, but the sweep uses {request['release']}. "
            "Install the same release on all machines."
        )
    cell = Cell.from_data(request)
    if not should_use_mps(cell.engine, cell.problem.size, cell.tolerance, is_noisy=False):
        FastEngine().check_available_memory(cell.problem.size)
    sequence = compile_problem(
        cell.problem,
        device=cell.lab.device,
        duration_us=cell.duration_us,
        optimizer=None if cell.optimizer == "default" else cell.optimizer,
        encoding=cell.encoding,
        lab=cell.lab if cell.robust else None,
        seed=cell.seed,
    )
    shots_used = 0
    if cell.loop_optimizer != "none":
        with tempfile.TemporaryDirectory(prefix="rydctl-cell-") as run_directory:
            result = optimize(
                sequence,
                out=run_directory,
                optimizer=cell.loop_optimizer,
                budget_shots=cell.budget_shots,
                lab=cell.lab,
                seed=cell.seed,
            )
        sequence = result.sequence
        shots_used = result.shots_used
    # Offset the seed, so that a robust sequence is not scored on its training noise realisations.
    simulation = simulate(
        sequence,
        lab=cell.lab,
        engine=cell.engine,
        tolerance=cell.tolerance,
        noise_draws=cell.noise_draws,
        seed=cell.seed + 2**32,
    )
    metrics = {
        "played_us": sequence.duration_us,
        "faithful": assess_layout(sequence).faithful,
        "shots_used": shots_used,
        **{
            name + suffix: getattr(simulation, name + suffix)
            for name in _METRIC_NAMES
            for suffix in ("", "_error")
        },
    }
    return {
        "figures": metrics,
        "engine": simulation.engine,
        "bond": simulation.bond,
        "sequence": sequence.model_dump(mode="json"),
    }


def _serve_requests() -> None:
    """Reply on stdout to each request line on stdin, until end of file or the parent exits."""
    threading.Thread(
        target=_wait_for_parent_and_exit, args=[psutil.Process(os.getppid())], daemon=True
    ).start()
    # Redirect stdout to stderr, so that library output cannot be mistaken for a reply.
    with os.fdopen(os.dup(1), "wb") as reply_stream:
        os.dup2(2, 1)
        for request in sys.stdin.buffer:
            reply_stream.write(handle_request(request.decode()).encode() + b"\n")
            reply_stream.flush()


def _wait_for_parent_and_exit(parent: psutil.Process) -> None:
    parent.wait()
    os._exit(1)


if __name__ == "__main__":
    _serve_requests()
