"""Model predictions over the posterior of a device fit, for probe selection and pulse tuning."""

import math
from functools import partial

import numpy as np

from rydctl.common.arrays import Floats
from rydctl.common.bits import convert_indices_to_bits
from rydctl.compiler.tuning.minimizers import tune_pulses
from rydctl.experiments.loop.optimizers.interface import SearchSpace
from rydctl.experiments.loop.options import WHOLE_ATOMS
from rydctl.fitting.design import MAX_SMALL_ARRAY_ATOM_COUNT, is_executable
from rydctl.fitting.fit import DeviceFit
from rydctl.fitting.parameters import NOISE_PARAMETER_NAMES
from rydctl.sequences.sequence import Sequence
from rydctl.sim.distortion import Distortion, build_distorted_hamiltonian
from rydctl.sim.fast_engine import FastEngine
from rydctl.sim.mps.engine import MpsEngine
from rydctl.sim.parallel import map_parallel

# Posterior samples that test whether the outcome is uncertain; trades precision against run time.
_POSTERIOR_SAMPLE_COUNT = 12
# Number of most probable states whose pairwise energy differences become design targets.
_COMPETING_STATE_COUNT = 8
# Weight of those energy differences relative to the single-atom targets.
_ENERGY_DIFFERENCE_WEIGHT = 8.0
# The outcome is uncertain if the samples' mean total variation distance exceeds this value...
_MIN_VARIATION_DISTANCE = 0.004
# ...and the distance of their average exceeds this fraction of the distance caused by noise.
_MIN_DISTANCE_TO_NOISE_RATIO = 0.25
# Up to this atom count, simulation is fast enough to tune on more noise realisations.
_MAX_MANY_DRAWS_ATOM_COUNT = 10
# Above this atom count, predictions use a reduced MPS bond dimension to limit run time.
_MAX_DEFAULT_BOND_ATOM_COUNT = 64
# Limit on objective evaluations in pulse tuning; trades convergence against run time.
_MAX_TUNING_EVALUATION_COUNT = 50
# Bitstrings sampled from an MPS for one prediction; sets its sampling error.
_PREDICTION_SAMPLE_COUNT = 10_000
# Minimum standard error of a predicted gain, as a fraction of that gain, for model error.
_RELATIVE_MODEL_ERROR = 0.3
_MIN_RELATIVE_GAIN = 1e-4
"""Smallest change that counts, relative to the norm of the energy coefficients."""
_RELATIVE_COST_TOLERANCE = 0.003
"""Allowed relative worsening of a large array's mean cost, below the resolution of its shots."""


def open_contests(
    fit: DeviceFit, sequence: Sequence, rng: np.random.Generator
) -> tuple[bool, Floats]:
    """Return whether the energy distribution varies over the posterior, and the design weights.

    Above `MAX_SMALL_ARRAY_ATOM_COUNT` atoms or without probes, return True and no weights.

    The weights are shaped (pairs, atoms), with a row for each pair of probable states of unequal
    energy. A row holds the coefficients of the atoms' detunings in the pair's energy difference,
    scaled by `_ENERGY_DIFFERENCE_WEIGHT` times the geometric mean of the two probabilities. The
    weights select what to measure; they favour neither state.
    """
    if sequence.size > MAX_SMALL_ARRAY_ATOM_COUNT or not fit.probes:
        return True, np.zeros((0, sequence.size))
    table = sequence.require_problem().energy_form().tabulate_values()
    noises = fit.parameter_space.get_indices(NOISE_PARAMETER_NAMES)
    levels = np.unique(sequence.in_atom_order(table).round(9), return_inverse=True)[1]
    points = np.vstack(
        [
            fit.parameter_vector,
            1.5 * fit.sample_parameter_vectors(_POSTERIOR_SAMPLE_COUNT, rng)
            - 0.5 * fit.parameter_vector,
        ]
    )
    points[:, noises] = fit.parameter_vector[noises]
    jitters = (
        [*fit.sample_noise_normals(2 * _POSTERIOR_SAMPLE_COUNT, rng)] if fit.has_noise else [None]
    )
    found = []
    for point in points:
        fit.on_step()
        devices = (fit.parameter_space.build_distortion(point, one) for one in jitters)
        found.append(np.mean([_chances(sequence, device) for device in devices], axis=0))
    shares = np.mean(found, axis=0)
    quiet = _chances(sequence, fit.parameter_space.build_distortion(fit.parameter_vector))
    centre, *others = (np.bincount(levels, chances) for chances in (*found, shares, quiet))
    *each, on_average, by_noise = np.abs(others - centre).sum(axis=1) / 2
    frequent = np.argsort(-shares)[:_COMPETING_STATE_COUNT]
    one, other = frequent[np.argwhere(levels[frequent, None] < levels[frequent]).T]
    flips = convert_indices_to_bits(one, sequence.size).astype(
        np.float64
    ) - convert_indices_to_bits(other, sequence.size)
    weights = _ENERGY_DIFFERENCE_WEIGHT * np.sqrt(shares[one] * shares[other])
    is_open = (
        np.mean(each) > _MIN_VARIATION_DISTANCE
        and on_average > _MIN_DISTANCE_TO_NOISE_RATIO * by_noise
    )
    return bool(is_open), weights[:, None] * flips


def best_candidate(
    space: SearchSpace,
    candidates: list[Sequence],
    fit: DeviceFit,
    rng: np.random.Generator,
    flawless: bool,
) -> tuple[Sequence, tuple[float, float] | None]:
    """Return the sequence with the lowest predicted E, and its (gain, standard error).

    The choice is between the initial sequence, whose gain is None, and the executable `candidates`.
    On up to `WHOLE_ATOMS` atoms, a tuned version of `candidates[0]` is first appended to
    `candidates`. A candidate that measurably worsens the mean cost is excluded, because E can
    decrease while constraint violations increase.

    Set `flawless` if the device is ideal within standard errors. The fitted static errors are then
    ignored, unless the fit has noise and there are at most `WHOLE_ATOMS` atoms.

    The gain is the decrease of E times the squared readout contrast. Tuning and evaluation use
    separate posterior samples.
    """
    start = space.start
    size = space.start.size
    corrected = candidates[0]
    judges = [
        fit.parameter_space.build_distortion(
            0 * fit.parameter_vector if flawless else fit.parameter_vector
        )
    ]
    if size <= WHOLE_ATOMS:
        draws = judges
        count = (12 if fit.has_noise else 4) if size <= _MAX_MANY_DRAWS_ATOM_COUNT else 4
        if fit.has_noise or not flawless:
            draws, judges = (
                fit.sample_distortions(count, rng),
                fit.sample_distortions(3 * count, rng),
            )
        candidates.append(
            tune_pulses(
                corrected,
                draws,
                max_evaluations=_MAX_TUNING_EVALUATION_COUNT,
                progress=space.progress,
            )
        )
    candidates = [
        one for one in dict.fromkeys(candidates) if one != start and is_executable(space.check, one)
    ]
    if not candidates:
        return start, None
    before, *after = (
        np.array(map_parallel(partial(_forecast, one), judges)) for one in (start, *candidates)
    )
    form = start.require_problem().energy_form()
    least = _MIN_RELATIVE_GAIN * math.hypot(*form.linear, *form.couplings)
    gains = before - after
    energies, costs = gains.mean(axis=1).T
    slack = (
        least
        if size <= WHOLE_ATOMS
        else max(least, _RELATIVE_COST_TOLERANCE * abs(before[:, 1].mean()))
    )
    best = int(np.where(costs > -slack, energies, 0.0).argmax())
    if energies[best] <= least or costs[best] <= -slack:
        return start, None
    read = fit.parameter_space.compute_named_values(fit.parameter_vector[None])
    contrast = (1 - read["false_rydberg"] - read["false_ground"]).item()
    scatter = gains[best, :, 0].std() / math.sqrt(len(judges) if fit.has_noise else 2)
    error = math.hypot(
        scatter, _RELATIVE_MODEL_ERROR * max(fit.reduced_chi_square, 1.0) ** 0.25 * energies[best]
    )
    return candidates[best], (contrast**2 * float(energies[best]), contrast**2 * error)


def _chances(sequence: Sequence, device: Distortion) -> Floats:
    """Return the bitstring probabilities at the end of `sequence`, shaped (2^atoms,).

    `device` holds the coherent device errors that distort the simulated Hamiltonian.
    """
    h = build_distorted_hamiltonian(sequence, device)
    return FastEngine(3e-4).plan_evolution(h, verify_accuracy=False).compute_probabilities(h)


def _forecast(sequence: Sequence, device: Distortion) -> tuple[float, float]:
    """Predict the mean energy and the mean cost of the shots of `sequence`.

    `device` holds the coherent device errors that distort the simulated Hamiltonian. The cost is
    signed so that lower is better. Above `WHOLE_ATOMS` atoms, both are sampled from an MPS.
    """
    problem = sequence.require_problem()
    if sequence.size <= WHOLE_ATOMS:
        tables = problem.energy_form().tabulate_values(), problem.cost_table()
        energy, cost = np.array([*map(sequence.in_atom_order, tables)]) @ _chances(sequence, device)
    else:
        engine = (
            MpsEngine()
            if sequence.size <= _MAX_DEFAULT_BOND_ATOM_COUNT
            else MpsEngine(bond_dimension=8)
        )
        state = engine.compute_final_state(build_distorted_hamiltonian(sequence, device))
        answers = sequence.decode(
            state.sample_bitstrings(np.random.default_rng(0).random(_PREDICTION_SAMPLE_COUNT))
        )
        energy, cost = problem.energy(answers).mean(), problem.cost(answers).mean()
    return energy, -cost if problem.maximises else cost
