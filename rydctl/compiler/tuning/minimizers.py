"""Local minimisers of the simulated mean energy E. They do not use the problem's exact optimum."""

import itertools
from collections.abc import Callable, Iterable
from contextlib import suppress
from functools import partial

import numpy as np
import scipy

from rydctl.common.arrays import Floats
from rydctl.common.progress import ProgressCallback, discard_progress
from rydctl.compiler.tuning.objective import ModelObjective, compute_normalized_energies
from rydctl.compiler.tuning.parameters import FreeParameters, Parameterization
from rydctl.sequences.sequence import Sequence
from rydctl.sim.distortion import (
    Distortion,
)

TUNING_STAGE = "Tuning pulses"
# In standard deviations of E. Single-precision rounding noise is about a tenth of this.
_MIN_LOSS_IMPROVEMENT = 3e-6
# L-BFGS stops after this many evaluations that together improve the loss by less than that.
_MAX_STALLED_EVALUATIONS = 8
# The SciPy methods in order, with the paper's iteration counts.
_PAPER_OPTIMIZER_STAGES = (
    ("BFGS", {"maxiter": 6}),
    ("Nelder-Mead", {"maxiter": 300, "maxfev": 300}),
    ("BFGS", {"maxiter": 2}),
)
# SciPy's termination tolerance `tol` for each of these stages.
_PAPER_TOLERANCE = 1e-4
# Approximate number of evaluations in all stages; used only as the progress total.
_PAPER_EVALUATION_COUNT = 330


class _StopMinimizationError(Exception):
    """Raised by the objective function to terminate a SciPy minimisation."""


def tune_pulses(
    sequence: Sequence,
    distortions: Iterable[Distortion] = (),
    *,
    max_evaluations: int = 100,
    progress: ProgressCallback = discard_progress,
) -> Sequence:
    """Return `sequence` with pulses that minimise the mean E over `distortions`.

    If `distortions` is empty, E is that of an ideal device.

    The positions, the light-shift patterns and the final Hamiltonian are unchanged.
    """
    evaluation_counter = itertools.count(1)
    parameters = Parameterization(sequence, FreeParameters.PULSES_ONLY)
    objective = ModelObjective(parameters, compute_normalized_energies(sequence), distortions)
    vector = minimize_lbfgs(
        objective,
        max_evaluations,
        lambda: progress(TUNING_STAGE, next(evaluation_counter), max_evaluations),
    )
    return parameters.build_sequence(vector)


def minimize_lbfgs(
    objective: ModelObjective, max_evaluations: int, on_step: Callable[[], None]
) -> Floats:
    """Minimise `objective` with L-BFGS-B, and return the parameter vector with the lowest loss.

    The search stops when the loss stalls or after `max_evaluations`. `on_step` is called after each
    evaluation.
    """
    parameters = objective.parameters
    best_vector = np.zeros(len(parameters.lower_bounds))
    best_loss_history: list[float] = []

    def evaluate_objective(vector: Floats) -> tuple[float, Floats]:
        loss, gradient = objective.compute_loss_and_gradient(vector)
        if not best_loss_history or loss < best_loss_history[-1]:
            best_vector[:] = vector
        best_loss_history.append(min([loss, *best_loss_history[-1:]]))
        on_step()
        is_stalled = (
            len(best_loss_history) > _MAX_STALLED_EVALUATIONS
            and best_loss_history[-1 - _MAX_STALLED_EVALUATIONS] - best_loss_history[-1]
            < _MIN_LOSS_IMPROVEMENT
        )
        if is_stalled or len(best_loss_history) >= max_evaluations:
            raise _StopMinimizationError
        return loss, gradient

    bounds = scipy.optimize.Bounds(parameters.lower_bounds, parameters.upper_bounds)
    options = {"maxcor": 40, "ftol": 0.0, "gtol": 1e-7}
    with suppress(_StopMinimizationError):
        scipy.optimize.minimize(
            evaluate_objective,
            best_vector.copy(),
            jac=True,
            method="L-BFGS-B",
            bounds=bounds,
            options=options,
        )
    return best_vector


def minimize_with_paper_optimizers(
    objective: ModelObjective, progress: ProgressCallback
) -> Sequence:
    """Return the sequence tuned by `_PAPER_OPTIMIZER_STAGES`, with exact gradients for BFGS."""
    parameters = objective.parameters
    evaluation_count = 0

    def clip_and_report_progress(vector: Floats) -> Floats:
        nonlocal evaluation_count
        evaluation_count += 1
        progress(
            TUNING_STAGE, min(evaluation_count, _PAPER_EVALUATION_COUNT), _PAPER_EVALUATION_COUNT
        )
        return np.clip(vector, parameters.lower_bounds, parameters.upper_bounds)

    def compute_loss_and_gradient(vector: Floats) -> tuple[float, Floats]:
        clipped_vector = clip_and_report_progress(vector)
        loss, gradient = objective.compute_loss_and_gradient(clipped_vector)
        return loss, np.where(clipped_vector == vector, gradient, 0.0)

    vector = np.zeros(len(parameters.lower_bounds))
    minimize = partial(scipy.optimize.minimize, tol=_PAPER_TOLERANCE)
    for method, options in _PAPER_OPTIMIZER_STAGES:
        if method == "BFGS":
            result = minimize(
                compute_loss_and_gradient, vector, jac=True, method=method, options=options
            )
        else:
            # SciPy's default simplex is proportional to each value, and these values start at 0.
            simplex_steps = np.where(
                parameters.upper_bounds - vector > vector - parameters.lower_bounds, 0.2, -0.2
            )
            simplex_options = options | {
                "initial_simplex": np.vstack([vector, vector + np.diag(simplex_steps)])
            }
            result = minimize(
                lambda x: objective.compute_loss(clip_and_report_progress(x)),
                vector,
                method=method,
                options=simplex_options,
            )
        vector = np.clip(result.x, parameters.lower_bounds, parameters.upper_bounds)
    return parameters.build_sequence(vector)
