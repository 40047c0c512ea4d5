"""The dry run with a state-vector engine, averaged over noise realisations."""

import time

import numpy as np

from rydctl.common.arrays import Floats
from rydctl.common.progress import ProgressCallback
from rydctl.sequences.sequence import Sequence
from rydctl.sim.distribution_metrics import DistributionGrader, compute_excitations
from rydctl.sim.draws import (
    NoiseDraw,
    compute_mean_and_std,
    map_draws,
)
from rydctl.sim.dry_run_result import Simulation, replace_nan_with_none
from rydctl.sim.engines import VectorEngine
from rydctl.sim.lab import Lab
from rydctl.sim.quantum_jumps import compute_jump_rate_per_us

_MAX_WARMUP_DURATION_S = 0.1
"""A single draw that evolves faster is timed again, because the first run includes warm-up."""


def simulate_state_vector(
    sequence: Sequence,
    lab: Lab,
    engine: VectorEngine,
    draws: list[NoiseDraw],
    progress: ProgressCallback,
) -> Simulation:
    """Average the distribution, E, R, F and excitations over `draws`, with standard errors."""

    def run_timed_evolution(planned_engine: VectorEngine, draw: NoiseDraw) -> tuple[Floats, float]:
        for _ in range(2 if len(draws) == 1 else 1):
            start_s = time.perf_counter()
            probabilities = planned_engine.compute_final_state(
                draw.build_hamiltonian(), draw.jumps
            ).probabilities
            if (elapsed_s := time.perf_counter() - start_s) > _MAX_WARMUP_DURATION_S:
                break
        return probabilities, elapsed_s

    draw_count = sum(len(draw.shot_indices) for draw in draws)
    grader = DistributionGrader(sequence)
    detection_errors = lab.detection_errors(np.array(sequence.positions_um))
    mean_probabilities = np.zeros(1 << sequence.size)
    draw_metrics = []
    durations_s = []
    progress("Evolving", 0, draw_count)
    for draw, (true_probabilities, elapsed_s) in map_draws(
        engine, draws, run_timed_evolution, progress
    ):
        measured = _apply_detection_errors(true_probabilities, draw, detection_errors)
        draw_metrics.append((draw, np.r_[grader(measured), compute_excitations(measured)]))
        durations_s.append(elapsed_s)
        measured *= len(draw.shot_indices) / draw_count
        mean_probabilities += measured
    mean, std = compute_mean_and_std(draw_metrics)
    errors = np.sqrt(
        std[:3] ** 2 / draw_count
        + _estimate_rare_event_variance(sequence, lab, mean_probabilities, draw_count)
    )
    e, r, f, de, dr, df = replace_nan_with_none(np.r_[mean[:3], errors])
    site_errors = engine.tolerance + std[3:] / np.sqrt(draw_count)
    result_fields = (e, r, f, de, dr, df, draw_count, float(np.mean(durations_s)), None)
    return Simulation(
        mean_probabilities,
        mean[3:],
        *result_fields,
        excitation_error=float(site_errors.max()),
        excitation_errors=site_errors,
    )


def _estimate_rare_event_variance(
    sequence: Sequence, lab: Lab, probabilities: Floats, draw_count: int
) -> Floats:
    """Return the extra variance of the mean [E, R, F] from events too rare to be sampled.

    `draw_count` draws may contain no atom loss or quantum jump by chance. The estimate assumes up
    to one more such event, modelled as a bit flip of one atom in the distribution `probabilities`.
    """
    event_probability = (
        lab.readout.loss + compute_jump_rate_per_us(lab.noise) * sequence.duration_us
    )
    if not (event_count := min(draw_count * sequence.size * event_probability, 1.0)):
        return np.zeros(3)
    grader = DistributionGrader(sequence)
    flipped_metrics = np.array(
        [
            grader(probabilities.reshape(1 << atom, 2, -1)[:, ::-1].ravel())
            for atom in range(sequence.size)
        ]
    )
    return np.asarray(
        event_count
        * np.mean((flipped_metrics - grader(probabilities)) ** 2, axis=0)
        / draw_count**2
    )


def _apply_detection_errors(
    probabilities: Floats, draw: NoiseDraw, detection_errors: Floats
) -> Floats:
    """Return the 2^N probabilities of the measured bitstrings. Lost atoms always read as 1.

    `probabilities` covers only the atoms of `draw`, and may be modified in place.
    `detection_errors` holds `false_rydberg` and `false_ground`, shaped (2, all atoms).
    """
    atom_count = draw.sequence_arrays.atom_count
    if len(draw.atom_indices) < atom_count:
        expanded = np.zeros((2,) * atom_count)
        index = tuple(slice(None) if atom in draw.atom_indices else 1 for atom in range(atom_count))
        expanded[index] = probabilities.reshape((2,) * len(draw.atom_indices))
        probabilities = expanded.ravel()
    for atom in draw.atom_indices.tolist():
        false_rydberg, false_ground = detection_errors[:, atom]
        if false_rydberg or false_ground:
            ground, rydberg = probabilities.reshape(1 << atom, 2, -1).swapaxes(0, 1)
            net_transfer = false_rydberg * ground - false_ground * rydberg
            ground -= net_transfer
            rydberg += net_transfer
    return probabilities
