"""Result and metrics of a closed-loop run. The optimum is used only here, after all decisions."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, Self

import numpy as np

from rydctl.common.arrays import Bits, Floats
from rydctl.common.bits import convert_indices_to_bits, format_bitstring, parse_bit_rows
from rydctl.corrections.results import Measured
from rydctl.execution.run_result import RunResult
from rydctl.execution.settings import Settings
from rydctl.experiments.grades import compute_raw_grades, get_postselected_draw_indices
from rydctl.experiments.loop.estimates import (
    compute_typical_flip_change,
    decode_usable_shots,
    estimate_mean,
    find_usable_shots,
)
from rydctl.experiments.loop.run_state import RunState
from rydctl.experiments.loop.steps import final_sequence
from rydctl.problems.exact import find_optimum_within_budget
from rydctl.problems.grading import (
    compute_approximation_ratio,
    compute_tie_tolerance,
    is_optimal_solution,
)
from rydctl.problems.postprocessing import find_best_row, generate_greedy_solutions, repair_samples
from rydctl.problems.problem import Problem
from rydctl.sequences.sequence import Sequence
from rydctl.sequences.shots import Shots, concatenate_shots

# Maximum atom count for tabulating the metrics of all 2^N bitstrings.
_MAX_TABULATED_ATOM_COUNT = 20
# Maximum mean number of detection errors per shot for correcting a larger array. The variance of
# the correction grows exponentially with it.
_MAX_DETECTION_ERRORS_PER_SHOT = 2.5
# Target sample count of the Monte Carlo correction; trades its variance against run time.
_RESAMPLED_SHOT_COUNT = 100_000
_DETECTION_ERROR_NAMES = "false_rydberg", "false_ground"
# A fitted rate is set to 0 if it is within this many standard errors of 0...
_ZERO_RATE_MAX_Z_SCORE = 1.5
# ...and its standard error is below this value.
_ZERO_RATE_MAX_ERROR = 0.01
# Maximum sample size of the greedy baseline, which bounds its run time.
_MAX_GREEDY_SOLUTION_COUNT = 200


class Rates(NamedTuple):
    """Detection error rates, shaped (2, atoms), and their standard errors, shaped (2,).

    The first axis is `false_rydberg`, `false_ground`.
    """

    values: Floats
    errors: Floats

    @classmethod
    def fitted(cls, found: dict[str, Measured], atoms: int) -> Self:
        """Build the rates of `atoms` atoms from the fitted values in `found`.

        A rate within `_ZERO_RATE_MAX_Z_SCORE` standard errors of 0 is set to 0 if its error is
        below `_ZERO_RATE_MAX_ERROR`. The fit constrains rates to be non-negative, so a true rate of
        0 would otherwise bias the corrected metrics upwards.
        """
        values, errors = np.array(
            [(found[name].value, found[name].error) for name in _DETECTION_ERROR_NAMES]
        ).T
        values[(values < _ZERO_RATE_MAX_Z_SCORE * errors) & (errors < _ZERO_RATE_MAX_ERROR)] = 0.0
        return cls(np.outer(values, np.ones(atoms)), errors)


def compute_wire_metrics(sequence: Sequence, bits: Bits) -> dict[str, float]:
    """Return the mean broken-wire count and the fraction of shots with none.

    `bits` holds the atoms' bits, shaped (shots, atoms). Return {} without wires or shots.
    """
    if not (broken := sequence.broken_wires(bits)).size:
        return {}
    counts = broken.sum(axis=1)
    return {"broken_wires": float(counts.mean()), "unbroken_share": float((counts == 0).mean())}


def corrected_grades(
    sequence: Sequence, bits: Bits, rates: Rates, optimum: float
) -> dict[str, Measured]:
    """Return R and F of `bits`, corrected by the inverse of each atom's confusion matrix.

    `bits` holds the post-selected shots, shaped (shots, atoms). The estimates are unbiased, so they
    may exceed 1. Their standard errors grow exponentially with the number of detection errors per
    shot. Return {} if that number exceeds `_MAX_DETECTION_ERRORS_PER_SHOT` and there are more than
    `_MAX_TABULATED_ATOM_COUNT` atoms.
    """
    misread = np.where(bits, rates.values[1], rates.values[0])
    if (
        sequence.size > _MAX_TABULATED_ATOM_COUNT
        and misread.sum(axis=1).mean() > _MAX_DETECTION_ERRORS_PER_SHOT
    ):
        return {}
    problem = sequence.require_problem()
    loss = 1 - compute_approximation_ratio(
        problem, optimum + (-1.0 if problem.maximises else 1.0), optimum
    )

    def grades(atoms: Bits) -> Floats:
        """Return R and F, shaped (2, shots), of the bits `atoms`, shaped (shots, atoms)."""
        answers = sequence.decode(atoms)
        ratios = 1 - loss * np.abs(problem.cost(answers) - optimum)
        return np.array([ratios, is_optimal_solution(problem, answers, optimum)])

    unbiased = partial(_by_sampling, grades, bits)
    if sequence.size <= _MAX_TABULATED_ATOM_COUNT:
        table = grades(convert_indices_to_bits(np.arange(1 << sequence.size), sequence.size))
        unbiased = partial(_by_table, table, bits)
    shifted = (rates.values + nudge[:, None] for nudge in np.diag(rates.errors))
    own, *others = map(unbiased, (rates.values, *shifted))
    # Weight of one unobserved optimal shot: the inverse probability of an error-free readout.
    rare = float(1 / (1 - misread).prod(axis=1).mean())
    surprises = compute_typical_flip_change(lambda atoms: grades(atoms)[0], bits[0]), rare
    found = {}
    for row, name in enumerate(("corrected_ratio", "corrected_fidelity")):
        value, error = estimate_mean(own[row], surprises[row])
        error = math.hypot(error, *(other[row].mean() - value for other in others))
        found[name] = Measured(value=value, error=error)
    return found


def _by_table(table: Floats, bits: Bits, rates: Floats) -> Floats:
    """Return the metrics of each shot, corrected for detection errors, shaped (metrics, shots).

    Args:
        table: the uncorrected metrics of every bitstring, shaped (metrics, 2^atoms). Atom 0 is the
            most significant bit of the column index.
        bits: the measured bits, shaped (shots, atoms).
        rates: the detection error probabilities, shaped (2, atoms). Row 0 is the probability of
            reading a 0 as 1, and row 1 that of reading a 1 as 0.
    """
    table = table.copy()
    for atom, (false_one, false_zero) in enumerate(rates.T):
        zero, one = table.reshape(len(table) << atom, 2, -1).swapaxes(0, 1)
        step = (one - zero) / (1 - false_one - false_zero)
        zero -= false_one * step
        one += false_zero * step
    return np.asarray(table[:, bits @ (1 << np.arange(bits.shape[1])[::-1])])


def _by_sampling(grades: Callable[[Bits], Floats], bits: Bits, rates: Floats) -> Floats:
    """Return a Monte Carlo estimate of the result of `_by_table`, for large arrays.

    The inverse confusion matrix flips each bit with a negative quasi-probability. Flips are sampled
    with its magnitude, and each flip negates the shot's weight.

    Args:
        grades: a function that maps bits shaped (shots, atoms) to metrics shaped (metrics, shots).
        bits: the measured bits, shaped (shots, atoms).
        rates: the detection error probabilities, shaped (2, atoms). Row 0 is the probability of
            reading a 0 as 1, and row 1 that of reading a 1 as 0.
    """
    flips = np.where(bits, rates[1], rates[0]).clip(0) / (1 - rates.sum(axis=0))
    sizes = 1 + 2 * flips
    rng = np.random.default_rng(0)
    read = grades(bits)
    count = max(_RESAMPLED_SHOT_COUNT // max(len(bits), 1000), 4)
    changes = np.zeros(read.shape)
    for _ in range(count):
        flipped = rng.random(bits.shape) < flips / sizes
        changes += (-1.0) ** flipped.sum(axis=1) * (grades(bits ^ flipped) - read)
    return np.asarray(read + sizes.prod(axis=1) * changes / count)


def repair_figures(
    problem: Problem, final: Bits, others: Bits, optimum: float | None, seed: int
) -> dict[str, Any]:
    """Return the metrics after classical post-processing, with random and greedy baselines.

    `final` holds the solutions of the final shots, and `others` any further solutions of the run.
    Both are shaped (shots, variables). The post-processed mean cost uses only `final`, whereas the
    best solution is selected from both. The random control has as many samples as `others`. The
    ratios are omitted if `optimum` is None.
    """
    rng = np.random.default_rng([seed, 2])
    answers = {
        "repaired": repair_samples(problem, np.vstack([final, others]), rng),
        "control": repair_samples(problem, rng.integers(2, size=others.shape, dtype=np.uint8), rng),
        "greedy": generate_greedy_solutions(
            problem, min(len(final), _MAX_GREEDY_SOLUTION_COUNT), rng
        ),
    }
    best = {name: own[find_best_row(problem, own)] for name, own in answers.items()}
    figures: dict[str, Any] = {"repaired_best": format_bitstring(best["repaired"])}
    answers["repaired"] = answers["repaired"][: len(final)]
    means = {
        name: estimate_mean(problem.cost(own), compute_tie_tolerance(problem))
        for name, own in answers.items()
    }
    for name, mean in means.items():
        figures |= {
            f"{name}_cost": float(problem.cost(best[name])),
            f"{name}_mean_cost": mean.value,
        }
        if optimum is not None:
            figures[f"{name}_ratio"] = compute_approximation_ratio(problem, mean.value, optimum)
        if name != "repaired":
            tied = abs(mean.value - means["repaired"].value) <= 10 * compute_tie_tolerance(problem)
            lead = means["repaired"].lead_over(mean) * (-1 if problem.maximises else 1)
            figures[f"lead_over_{name}"] = 0.0 if tied else float(np.clip(lead, -1e3, 1e3))
    return figures


# Timeout of the exact solver that computes the optimum, as a fraction of `budget_s`.
_GRADING_TIME_FRACTION = 0.03
STOP_REASONS = {
    None: "No search was requested.",
    "shots": "The search exhausted its shot budget.",
    "time": "The search exhausted its time budget.",
    "cost": "The search exhausted its part of the cost limit.",
    "stalled": "The search stopped early: further improvements were within shot noise.",
    "converged": "The search stopped early: the optimiser expects no improvement above shot noise.",
}


def build_run_result(state: RunState) -> RunResult:
    """Build the `RunResult` of a closed-loop run from its final state."""
    taken = state.get_closing_batches("final")
    final = concatenate_shots(taken) if taken else None
    bits = final.kept() if final else ()
    advice = state.search_end_entry and state.search_end_entry.advice
    figures: dict[str, Any] = {}
    if advice:
        figures = {
            "fitted_errors": advice.errors,
            "remarks": advice.remarks,
            "fitted_lab": advice.lab,
        }
    if state.initial_sequence.problem is not None and final and find_usable_shots(final).any():
        figures |= _figures(
            state, state.initial_sequence.problem, final, figures.get("fitted_errors")
        )
    if state.start_energy.mean is not None:
        figures["start_energy"], figures["start_energy_error"] = state.start_energy.mean
    sequence = final_sequence(state)
    if state.improved and (made := sequence.compiled_with) is not None:
        loops = (*made.loop_optimizers, state.settings.optimizer)
        sequence = sequence.replace(compiled_with=made.replace(loop_optimizers=loops))
    return RunResult(
        sequence=sequence,
        optimizer=state.settings.optimizer,
        improved=bool(state.improved),
        stop_reason=STOP_REASONS[state.search_end_entry.cause if state.search_end_entry else None],
        shots_used=state.shots_used,
        final_shots=len(bits),
        elapsed_s=state.budget.elapsed_s,
        drifted=state.drifted,
        retaken_batches=state.retaken_batch_count,
        best=state.best,
        best_cost=state.best_cost,
        **figures,
    )


def compute_grading_timeout_s(settings: Settings) -> float:
    """Return the timeout for computing the optimum, which is infinite without `budget_s`."""
    return _GRADING_TIME_FRACTION * (settings.budget_s or float("inf"))


def _figures(
    state: RunState, problem: Problem, final: Shots, fitted: dict[str, Measured] | None
) -> dict[str, Any]:
    """Return the energy, post-processing and quality metrics of a run, keyed by name.

    `final` holds the shots of the final measurement. R and F require a proven optimum of `problem`
    and a post-selected shot. `fitted` maps device error names to their fitted values, or is None
    without a fit. Its detection error rates, or else those of the calibration in `state`, correct R
    and F.
    """
    start = state.initial_sequence
    settings = state.settings
    answers = decode_usable_shots(state.initial_sequence, final)
    optimum = find_optimum_within_budget(problem, compute_grading_timeout_s(settings))
    energy, error = state.estimator.estimate_energy(final, skip_pooling=True)
    figures: dict[str, Any] = {"energy": energy, "energy_error": error, "optimum": optimum}
    figures |= {"usable_shots": len(answers), "empty_bias": state.estimator.empty_bias(final)}
    figures |= compute_wire_metrics(start, final.kept())
    others = np.vstack([parse_bit_rows([state.best or ""], problem.size), *state.answers])
    figures |= repair_figures(problem, answers, others, optimum, settings.seed)
    if optimum is not None and len(full := final.kept()):
        figures |= compute_raw_grades(
            problem, start.decode(full), optimum, get_postselected_draw_indices(final)
        )
        if (rates := _readout_rates(state, fitted)) is not None:
            figures |= corrected_grades(start, full, rates, optimum)
    return figures


def _readout_rates(state: RunState, fitted: dict[str, Measured] | None) -> Rates | None:
    """Return the detection error rates from `fitted`, or else from the calibration, or None.

    `fitted` maps device error names to their fitted values, or is None without a fit. It is used
    only if it contains all of `_DETECTION_ERROR_NAMES`. `state` provides the calibration.
    """
    calibration = state.settings.calibration
    if fitted is not None and all(name in fitted for name in _DETECTION_ERROR_NAMES):
        return Rates.fitted(fitted, state.initial_sequence.size)
    if calibration is None:
        return None
    errors = np.array([getattr(calibration, name).error for name in _DETECTION_ERROR_NAMES])
    return Rates(calibration.readout_errors(state.initial_sequence), errors)
