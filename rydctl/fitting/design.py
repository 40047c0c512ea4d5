"""A-optimal design: select the probes that minimise the variance of the correction targets."""

from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import NamedTuple

import numpy as np

from rydctl.common.arrays import Floats, Ints
from rydctl.common.errors import LimitError
from rydctl.corrections.precompensation import compute_field_errors_mhz, get_intended_detunings_mhz
from rydctl.execution.plan import Job
from rydctl.fitting.fit import DeviceFit
from rydctl.fitting.likelihood import Probe, floored
from rydctl.fitting.probes import (
    ProbeLayout,
    build_adiabatic_passage,
    build_idle_probe,
    generate_candidate_probes,
    select_isolated_groups,
)
from rydctl.sequences.sequence import Sequence

SequenceValidator = Callable[[Sequence], object]
"""Raises `LimitError` for a sequence that the backend cannot execute."""

# Random candidate probes scored per job; trades design quality against run time.
_CANDIDATE_PROBE_COUNT = 8
# Posterior samples at which each candidate's linearity is tested.
_LINEARITY_SAMPLE_COUNT = 16
# Early standard errors are too small, so a probe must be linear over this multiple of them.
_POSTERIOR_INFLATION_FACTOR = 1.5
# Up to this atom count, the small-array schedule applies and posterior samples are simulated.
MAX_SMALL_ARRAY_ATOM_COUNT = 12
# Group size limit once noise is fitted, because each noise realisation needs its own evolution.
_MAX_NOISY_GROUP_SIZE = 4
# If a small budget leaves fewer shots per probe, a round has fewer probes instead.
_MIN_PROBE_SHOT_COUNT = 5
# Target standard error of each final detuning, as a fraction of the largest detuning.
_RELATIVE_DETUNING_TOLERANCE = 0.002
# Target standard error of `rabi_scale` and `c6_scale`.
_SCALE_TOLERANCE = 0.01
# Target standard error of a lag.
_LAG_TOLERANCE_US = 0.012
# Target standard error of `false_rydberg` and `false_ground`.
_DETECTION_ERROR_TOLERANCE = 0.005
_RELATIVE_LAG_TOLERANCE = 0.003
"""Second lag target, as a fraction of the duration, since short sequences are more sensitive."""


class ProbeRound(NamedTuple):
    """The probe count, shots per probe, duration limit and group size limit of one round."""

    job_count: int
    shots_per_job: int
    max_duration_us: float
    max_group_size: int


# Each row holds the fields of a `ProbeRound`. Phases wrap, and faster in larger groups, so the
# first rounds have many short probes of small groups.
_SMALL_ARRAY_ROUNDS = [
    (10, 17, 0.25, 2),
    (8, 21, 0.4, 3),
    (6, 30, 0.6, 4),
    (4, 50, 0.9, 8),
    (3, 85, 1.4, 8),
]
_SMALL_ARRAY_ROUNDS += [(3, shots, 2.0, 8) for shots in (230, 350, 450)]
# In a large array, groups stay small, because large groups would leave most sites empty.
_LARGE_ARRAY_ROUNDS = [
    (12, 40, 0.3, 2),
    (12, 65, 0.6, 4),
    (12, 100, 1.0, 5),
    (12, 130, 1.6, 5),
    (12, 170, 2.0, 5),
]
# A paid backend charges per task, so its rounds have few probes with many shots.
_PAID_ROUNDS = [
    (2, 50, 0.3, 8),
    (2, 80, 0.5, 8),
    (1, 160, 0.9, 8),
    (3, 200, 1.4, 8),
    (3, 300, 2.0, 8),
]


def plan_probe_rounds(
    atom_count: int, budget_shots: float, *, is_paid: bool, use_full_budget: bool = False
) -> list[ProbeRound]:
    """Return at least four probe rounds, with their shot counts scaled to `budget_shots`.

    A nominal round is included if the budget covers the earlier rounds and half of that round.
    `is_paid` selects a schedule of few large jobs; otherwise `atom_count` selects the schedule.
    Rounds are scaled above their nominal size only if `use_full_budget` is set.
    """
    table = [
        ProbeRound(*row)
        for row in (
            _PAID_ROUNDS
            if is_paid
            else _SMALL_ARRAY_ROUNDS
            if atom_count <= MAX_SMALL_ARRAY_ATOM_COUNT
            else _LARGE_ARRAY_ROUNDS
        )
    ]
    totals = np.array([one.job_count * one.shots_per_job for one in table])
    used = max(int((totals.cumsum() - totals / 2 < budget_shots).sum()), 4)
    scale = min(budget_shots / totals[:used].sum(), np.inf if use_full_budget else 1.0)
    found = []
    for one, total in zip(table[:used], scale * totals, strict=False):
        jobs = int(np.clip(total // _MIN_PROBE_SHOT_COUNT, 2, one.job_count))
        found.append(one._replace(job_count=jobs, shots_per_job=max(int(total / jobs), 1)))
    return found


def is_executable(validate_sequence: SequenceValidator, sequence: Sequence) -> bool:
    """Return whether `validate_sequence` accepts `sequence` without a `LimitError`."""
    try:
        validate_sequence(sequence)
    except LimitError:
        return False
    return True


def compute_correction_targets(
    fit: DeviceFit,
    sequence: Sequence,
    parameter_vectors: Floats,
    energy_difference_weights: Floats | None = None,
) -> Floats:
    """Return the quantities that the correction of `sequence` needs, divided by their tolerances.

    The result is shaped (parameter vectors, targets), and its last two columns are the detection
    errors. The atoms of `sequence` must be the first sites of `fit`. Each row of
    `energy_difference_weights` adds that linear combination of their detuning errors as a target.

    `parameter_vectors` is shaped (rows, parameters), and `energy_difference_weights` is shaped
    (combinations, atoms).
    """
    load = ProbeLayout.from_sequence(sequence)
    sites = np.arange(sequence.size)
    devices = fit.parameter_space.devices(parameter_vectors, sites, load.patterns)
    named = fit.parameter_space.compute_named_values(parameter_vectors, sites)
    wanted = devices.c6_scale[:, None] * get_intended_detunings_mhz(sequence)
    wanted += compute_field_errors_mhz(sequence, devices.positions_um - load.positions_um)
    felt = devices.offsets_mhz + load.light_shifts_mhz[:1] @ devices.patterns[:, :1]
    fields = (felt - wanted) / (
        _RELATIVE_DETUNING_TOLERANCE * (np.abs(sequence.atom_detunings_mhz()).max() or 1.0)
    )
    return np.column_stack(
        [
            fields
            if energy_difference_weights is None
            else np.hstack([fields, fields @ energy_difference_weights.T]),
            *(named[name] / _SCALE_TOLERANCE for name in ("rabi_scale", "c6_scale")),
            devices.lags_us[:, :2]
            / min(_LAG_TOLERANCE_US, _RELATIVE_LAG_TOLERANCE * sequence.duration_us),
            *(
                named[name] / _DETECTION_ERROR_TOLERANCE
                for name in ("false_rydberg", "false_ground")
            ),
        ]
    )


def select_probes(
    fit: DeviceFit,
    layout: ProbeLayout,
    target_jacobian: Floats,
    probe_round: ProbeRound,
    rng: np.random.Generator,
    validate_sequence: SequenceValidator,
    max_atom_count: int | None = None,
) -> list[Job]:
    """Greedily select the probe jobs of one round that most reduce the total target variance.

    The atoms of `layout` must be the first sites of `fit`, and `target_jacobian` is shaped
    (parameters, targets). Most probes fill the most uncertain sites, up to `max_atom_count`, in
    non-interacting groups. A job is omitted if `validate_sequence` rejects all its candidates, so
    the result may be empty.

    `probe_round` sets the job count, the shots per job, and the duration and group size limits.
    `rng` draws the posterior samples, the sites and the candidates.
    """
    centre = -round(fit.offset_mhz, 2)
    atoms = len(layout.labels)
    group = (
        min(probe_round.max_group_size, _MAX_NOISY_GROUP_SIZE)
        if fit.has_noise
        else probe_round.max_group_size
    )
    covariance = fit.covariance.copy()
    tests = fit.sample_parameter_vectors(_LINEARITY_SAMPLE_COUNT, rng)
    jobs = []
    tests = fit.parameter_vector + _POSTERIOR_INFLATION_FACTOR * (tests - fit.parameter_vector)
    for turn in range(probe_round.job_count):
        order = np.argsort(
            -_doubts(fit, covariance, target_jacobian)[:atoms] * rng.lognormal(0, 0.3, atoms)
        )
        # Every fourth probe uses random sites, in case a site's uncertainty is underestimated.
        order = rng.permutation(atoms) if turn % 4 == 3 else order
        chosen = partial(
            select_isolated_groups, layout, order, max_atom_count=max_atom_count or atoms, rng=rng
        )
        load = layout.select_atoms(own := chosen(group))
        felt = fit.parameter_space.devices(tests, own, load.patterns).patterns
        doubts = (
            np.sqrt(felt.var(axis=0).mean(axis=1))
            / _POSTERIOR_INFLATION_FACTOR
            * np.abs(load.light_shifts_mhz)
        )
        load = load._replace(doubts_mhz=doubts)
        offered = list(
            generate_candidate_probes(
                load, _CANDIDATE_PROBE_COUNT, probe_round.max_duration_us, centre, rng
            )
        )
        if turn % 3 == 1:  # These two probes measure only detection errors, so are rarely selected.
            with suppress(LimitError):
                offered += [build_adiabatic_passage(layout.select_atoms(chosen(1)), centre)]
                offered += [build_idle_probe(layout)]
        options = []
        spread = covariance @ target_jacobian
        for sequence in filter(partial(is_executable, validate_sequence), offered):
            fit.on_step()
            own, told = _information(
                fit, Probe(sequence, fit.parameter_space, 2), probe_round.shots_per_job, tests
            )
            # By the Woodbury identity, the covariance decreases by covariance · gain · covariance.
            gain = np.linalg.solve(np.eye(len(own)) + told @ covariance[np.ix_(own, own)], told)
            options.append((((gain @ spread[own]) * spread[own]).sum(), sequence, own, gain))
        if options:
            _, best, own, gain = max(options, key=lambda option: option[0])
            covariance -= covariance[:, own] @ gain @ covariance[own]
            jobs.append(Job(best, probe_round.shots_per_job))
    return jobs


def _doubts(fit: DeviceFit, covariance: Floats, sought: Floats) -> Floats:
    """Return each site's contribution to the variance of the targets, shaped (sites,).

    `sought` is the Jacobian of the targets, shaped (parameters, targets). `covariance` is the
    covariance of the parameters of `fit`, shaped (parameters, parameters).
    """
    shares = np.abs((covariance @ sought) * sought).sum(axis=1)
    return np.asarray(shares[fit.parameter_space.of_sites].sum(axis=0) + 1e-9)


def _information(fit: DeviceFit, probe: Probe, shots: int, tests: Floats) -> tuple[Ints, Floats]:
    """Return the indices of the n parameters that affect `probe`, and their Fisher information.

    The information is an (n, n) matrix for `shots` shots. It is reduced if the probabilities are
    non-linear over `tests`, the posterior samples shaped (samples, parameters).

    `probe` is linearised at the current solution of `fit`.
    """
    linear = probe.linearised(fit.parameter_vector, fit.free)
    there = probe.compute_probabilities(tests)
    misses = linear.moved(tests - fit.parameter_vector) - there
    bend = (2 * misses**2 / floored(linear.chances + there)).sum(axis=2).mean(axis=0)
    bend /= np.sqrt(probe.present.sum(axis=1))
    own, places = np.unique(linear.columns, return_inverse=True)
    told = np.zeros((len(own), len(own)))
    worth = shots / (1 + shots * bend / 4) * np.exp(-2 * bend)
    np.add.at(told, (places[..., None], places[:, None]), linear.information(worth))
    return own, told
