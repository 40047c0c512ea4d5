"""The dry run with matrix product states, which raises the bond dimension until convergence."""

import time
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy

from rydctl.common.arrays import Bits, Floats, Ints
from rydctl.common.progress import ProgressCallback, print_long_duration_estimate
from rydctl.problems.exact import find_optimum_within_budget
from rydctl.problems.grading import grade_samples
from rydctl.sequences.sequence import Sequence
from rydctl.sim.distortion import build_distorted_hamiltonian, build_static_distortion
from rydctl.sim.draws import NoiseDraw, compute_mean_and_std, map_draws
from rydctl.sim.dry_run_result import Simulation, replace_nan_with_none
from rydctl.sim.hamiltonian import Hamiltonian
from rydctl.sim.lab import Lab
from rydctl.sim.memory import get_available_bytes
from rydctl.sim.mps.engine import MpsEngine
from rydctl.sim.mps.state import MatrixProductState, compute_excitations_and_energy
from rydctl.sim.parallel import get_thread_count

_SAMPLE_COUNT = 20_000
"""The number of sampled bitstrings for R and F. Trades sampling error against time."""
_SAMPLE_BATCH_COUNT = 20
"""The number of batches whose standard deviation estimates the sampling error of R and F."""
_MAX_PROBABILITY_TABLE_ATOMS = 24
"""The table of 2^N probabilities takes 128 MiB at this size."""
_MIN_EXACT_SOLVER_TIMEOUT_S = 3.0
"""The exact solver's timeout is at least this long, even if `time_limit_s` is shorter."""
_BOND_DIMENSIONS = (8, 16, 24, 32, 48, 64, 96, 128, 192, 256)
"""The levels of the refinement. Each is a multiple of `DIMENSION_ALIGNMENT`."""
_DEFAULT_BUDGET_S = 20.0
"""The budget for up to 50 atoms without a time limit. It grows with larger arrays."""
_MULTIPLY_ADDS_PER_S = 8e10
"""Converts operation counts to budget seconds: the throughput of one core with AVX-512."""
_CONVERGENCE_BUDGET_FRACTION = 0.25
"""The fraction of the budget for refinement when the noise draws need the remainder."""
_MAX_ACCEPTABLE_SITE_ERROR = 0.05
"""While the quantile of the excitation errors exceeds this, the extended budget applies."""
_SITE_ERROR_QUANTILE = 0.9
"""The fraction of sites that must be within `_MAX_ACCEPTABLE_SITE_ERROR`."""
_MAX_MEMORY_BYTES = 3 << 29
"""Refinement stops before one evolution needs 1.5 GiB."""
_ERROR_PER_TRUNCATED_CYCLE = 0.2
"""Scales the excitation error per cycle (MHz·µs) of phase from truncated interactions."""
_ROUNDING_ERROR = 5e-5
"""Added to each excitation error, for single-precision rounding."""


class _BondLevel(NamedTuple):
    """The result of one evolution at one bond dimension, without shot-to-shot noise.

    `metrics` holds each atom's excitation, then E, R and F. `budget_cost_s` is the cost charged to
    the budget.
    """

    engine: MpsEngine
    state: MatrixProductState
    metrics: Floats
    elapsed_s: float
    budget_cost_s: float


def simulate_mps(
    sequence: Sequence,
    lab: Lab,
    draws: list[NoiseDraw],
    tolerance: float,
    time_limit_s: float | None,
    rng: np.random.Generator,
    progress: ProgressCallback,
) -> Simulation:
    """Run a dry run with the MPS engine, and estimate the error of each metric.

    The bond dimension is first increased, with static errors only, until each excitation's
    estimated error is within `tolerance` or the budget is exhausted. `draws` are then evolved at
    the largest tested bond dimension at which they all fit in the budget. If there is none, the
    smallest is used.

    The budget is `time_limit_s`, or an operation count if that is None. If the budget is long, a
    duration estimate is printed.
    """
    atom_count = sequence.size
    draw_count = sum(len(draw.shot_indices) for draw in draws)
    # The default budget is an operation count, which is independent of machine load. It equals
    # 20 s for up to 50 atoms, and 100 to 400 s for 256.
    uses_wall_clock = time_limit_s is not None
    size_factor = max(atom_count / 50, 1)
    nominal_budget_s = time_limit_s or _DEFAULT_BUDGET_S * size_factor
    max_budget_s = time_limit_s or nominal_budget_s * min(size_factor**2, 4)
    print_long_duration_estimate("The dry run", max_budget_s)
    problem = sequence.problem
    seeds = rng.integers(1 << 62, size=draw_count)
    optimum = (
        find_optimum_within_budget(
            problem, max(time_limit_s or np.inf, _MIN_EXACT_SOLVER_TIMEOUT_S)
        )
        if problem
        else None
    )
    detection_errors = lab.detection_errors(np.array(sequence.positions_um))

    def compute_ratio_and_fidelity(bits: Bits) -> Floats:
        if problem is None or optimum is None:
            return np.full(2, np.nan)
        metrics = grade_samples(problem, sequence.decode(bits), optimum)
        return np.array([metrics.ratio, metrics.fidelity])

    def measure_state(
        state: MatrixProductState, atom_indices: Ints, shot_indices: Ints
    ) -> tuple[Floats, Bits]:
        """Return [*excitations, E, R, F] and sampled bits, shaped (samples, atoms).

        Both include detection errors. Atoms missing from `atom_indices` are lost, and read as 1.
        """
        sample_rng = np.random.default_rng(seeds[shot_indices])
        false_rydberg, false_ground = detection_errors[:, atom_indices]
        true_bits = state.sample_bitstrings(
            sample_rng.random(
                max(_SAMPLE_COUNT * len(shot_indices) // draw_count, _SAMPLE_BATCH_COUNT)
            )
        )
        bits = np.ones((len(true_bits), atom_count), np.uint8)
        bits[:, atom_indices] = true_bits ^ (
            sample_rng.random(true_bits.shape) < np.where(true_bits, false_ground, false_rydberg)
        )
        return np.r_[
            compute_excitations_and_energy(sequence, state, atom_indices, detection_errors),
            compute_ratio_and_fidelity(bits),
        ], bits

    def evaluate_draw(engine: MpsEngine, draw: NoiseDraw) -> tuple[Floats, Bits]:
        return measure_state(
            engine.compute_final_state(draw.build_hamiltonian(), draw.jumps),
            draw.atom_indices,
            draw.shot_indices,
        )

    all_indices = np.arange(atom_count), np.arange(draw_count)
    static_hamiltonian = build_distorted_hamiltonian(
        draws[0].sequence_arrays, build_static_distortion(lab, sequence)
    )

    def evaluate_level(engine: MpsEngine) -> _BondLevel:
        start_s = time.monotonic()
        state = engine.compute_final_state(static_hamiltonian)
        metrics = measure_state(state, *all_indices)[0]
        elapsed_s = time.monotonic() - start_s
        cost_s = elapsed_s if uses_wall_clock else state.multiply_add_count / _MULTIPLY_ADDS_PER_S
        return _BondLevel(engine, state, metrics, elapsed_s, cost_s)

    refinement_fraction = 1.0 if draw_count == 1 else _CONVERGENCE_BUDGET_FRACTION
    levels, errors = _refine_bond_dimension(
        static_hamiltonian,
        evaluate_level,
        tolerance,
        (refinement_fraction * nominal_budget_s, refinement_fraction * max_budget_s),
        progress,
    )
    level = levels[-1]
    if draw_count > 1:
        budget_per_draw_s = (
            (1 - refinement_fraction)
            * max_budget_s
            / len(draws)
            * (get_thread_count() if uses_wall_clock else 1)
        )
        level = [
            levels[0],
            *(candidate for candidate in levels if candidate.budget_cost_s <= budget_per_draw_s),
        ][-1]
        errors += np.abs(level.metrics - levels[-1].metrics)
    converged = bool(errors[:atom_count].max() <= tolerance)
    if draw_count == 1:
        draw_results = [(draws[0], measure_state(level.state, *all_indices))]
    else:
        draw_results = list(map_draws(level.engine, draws, evaluate_draw, progress))
    mean, std = compute_mean_and_std([(draw, metrics) for draw, (metrics, _) in draw_results])
    bits = np.concatenate([bits for _, (_, bits) in draw_results])
    # The variance is estimated, so Student's t scales the standard error to a coverage of 1σ.
    statistical_errors = (
        std
        / np.sqrt(draw_count)
        * scipy.special.stdtrit(max(draw_count - 1, 1), scipy.special.ndtr(1))
    )
    batch_metrics = [
        compute_ratio_and_fidelity(bits[batch::_SAMPLE_BATCH_COUNT])
        for batch in range(_SAMPLE_BATCH_COUNT)
    ]
    sampling_errors = np.hypot(
        np.std(batch_metrics, axis=0, ddof=1) / np.sqrt(_SAMPLE_BATCH_COUNT), 1 / len(bits)
    )
    statistical_errors[-2:] = np.maximum(statistical_errors[-2:], sampling_errors)
    errors = np.hypot(errors, statistical_errors)
    site_errors = np.minimum(
        errors[:atom_count], np.maximum(mean[:atom_count], 1 - mean[:atom_count])
    )
    e, r, f, de, dr, df = replace_nan_with_none(np.r_[mean[atom_count:], errors[atom_count:]])
    result = Simulation(
        None, mean[:atom_count], e, r, f, de, dr, df, draw_count, level.elapsed_s, None, "mps"
    )
    if atom_count <= _MAX_PROBABILITY_TABLE_ATOMS:
        is_noiseless = draw_count == 1 and not detection_errors.any()
        frequencies = np.bincount(
            bits @ (1 << np.arange(atom_count)[::-1]), minlength=1 << atom_count
        ) / len(bits)
        result = replace(
            result,
            probabilities=level.state.compute_probabilities() if is_noiseless else frequencies,
        )
    return replace(
        result,
        excitation_error=float(site_errors.max()),
        excitation_errors=site_errors,
        converged=converged,
        bond=level.engine.bond_dimension,
        _samples=bits,
    )


def _refine_bond_dimension(
    hamiltonian: Hamiltonian,
    evaluate_level: Callable[[MpsEngine], _BondLevel],
    tolerance: float,
    budgets_s: tuple[float, float],
    progress: ProgressCallback,
) -> tuple[list[_BondLevel], Floats]:
    """Evolve at increasing bond dimensions, and return the result of each and an error estimate.

    The estimate is for the highest bond dimension, and is ordered like `_BondLevel.metrics`.

    At least two levels run, because the error estimate needs a difference. Refinement then stops
    when all site errors are within `tolerance`, or the next level would exceed the budget or the
    memory limit. `budgets_s` holds the nominal and the extended budget. The latter applies only
    while the `_SITE_ERROR_QUANTILE` quantile of the site errors exceeds
    `_MAX_ACCEPTABLE_SITE_ERROR`.
    """
    planned_engine = MpsEngine().plan_evolution(hamiltonian)
    levels: list[_BondLevel] = []
    for bond_dimension in _BOND_DIMENSIONS:
        engine = replace(planned_engine, bond_dimension=bond_dimension)
        if len(levels) >= 2:
            site_errors = _estimate_truncation_errors(hamiltonian, levels)[: hamiltonian.atom_count]
            is_acceptable = (
                np.quantile(site_errors, _SITE_ERROR_QUANTILE) <= _MAX_ACCEPTABLE_SITE_ERROR
            )
            remaining_s = budgets_s[0 if is_acceptable else 1] - sum(
                level.budget_cost_s for level in levels
            )
            predicted_cost_s = (
                levels[-1].budget_cost_s * (bond_dimension / levels[-1].engine.bond_dimension) ** 3
            )
            fits_in_memory = engine.estimate_memory_bytes(hamiltonian.atom_count) < min(
                _MAX_MEMORY_BYTES, get_available_bytes()
            )
            if (
                site_errors.max() <= tolerance
                or predicted_cost_s > remaining_s
                or not fits_in_memory
            ):
                break
        progress(f"Evolving at bond dimension {bond_dimension}", len(levels), len(levels) + 1)
        levels.append(evaluate_level(engine))
    return levels, _estimate_truncation_errors(hamiltonian, levels)


def _estimate_truncation_errors(hamiltonian: Hamiltonian, bond_levels: list[_BondLevel]) -> Floats:
    """Estimate the error of each metric at the highest bond dimension in `bond_levels`.

    The result is ordered like `_BondLevel.metrics`, and is based on the change from the previous
    level. That change can be small by coincidence, so the level before it and the RMS change over
    the sites also contribute. The safety factors assume that each level reduces the error by at
    least a third, or by two fifths for an excitation.

    Consecutive levels can discard the same Schmidt values and weak interactions. The change does
    not reveal those errors, so they are added as separate terms.
    """
    from rydctl.sim.mps.couplings import truncate_interactions

    metrics = [level.metrics for level in bond_levels]
    engine = bond_levels[-1].engine
    atom_count = hamiltonian.atom_count
    change = np.abs(metrics[-1] - metrics[-2])
    errors = 2 * change
    site_errors = np.maximum(1.5 * change[:atom_count], np.sqrt(np.mean(change[:atom_count] ** 2)))
    if len(bond_levels) > 2:
        errors = np.maximum(errors, np.abs(metrics[-1] - metrics[-3]) / 3)
        site_errors = np.maximum(site_errors, np.abs(metrics[-2] - metrics[-3])[:atom_count] / 10)
    assert engine.atom_order is not None
    resolution = engine.compute_resolution(hamiltonian)
    excitations = metrics[-1][:atom_count].clip(0, 1)
    interactions = hamiltonian.interactions_mhz[np.ix_(engine.atom_order, engine.atom_order)]
    neglected_mhz = interactions - truncate_interactions(interactions, resolution.cutoff_mhz)
    neglected_cycles = np.abs(neglected_mhz).sum(axis=1).max() * (
        hamiltonian.times_us[-1] - hamiltonian.times_us[0]
    )
    site_errors += (
        _ERROR_PER_TRUNCATED_CYCLE * neglected_cycles * np.sqrt(excitations * (1 - excitations))
    )
    errors[:atom_count] = site_errors + 2 * resolution.schmidt_floor + _ROUNDING_ERROR
    return np.asarray(errors)
