"""Model-assisted optimiser: fit the device's errors, precompensate them, and tune on the model."""

import math
import threading
from collections.abc import Generator
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import suppress
from functools import partial

import numpy as np

from rydctl.common.arrays import Floats
from rydctl.common.errors import LimitError
from rydctl.compiler.tuning.compensation import compensate_tails
from rydctl.corrections.precompensation import precompensate_sequence
from rydctl.execution.entries import Recommendation
from rydctl.execution.plan import Job
from rydctl.experiments.loop.estimates import Estimate
from rydctl.experiments.loop.optimizers.forecasts import best_candidate, open_contests
from rydctl.experiments.loop.optimizers.interface import (
    Evaluation,
    Script,
    Scripted,
    SearchSpace,
    Trial,
)
from rydctl.experiments.loop.optimizers.model_free import CmaEs
from rydctl.experiments.loop.options import WHOLE_ATOMS
from rydctl.fitting.design import (
    ProbeRound,
    SequenceValidator,
    compute_correction_targets,
    is_executable,
    plan_probe_rounds,
    select_probes,
)
from rydctl.fitting.fit import DeviceFit
from rydctl.fitting.parameters import Prior, build_typical_noise_priors
from rydctl.fitting.probes import ProbeLayout, build_idle_probe
from rydctl.sequences.sequence import Sequence
from rydctl.sequences.shots import Shots, concatenate_shots

_PROGRESS_STAGE = "Fitting the model"
# Fraction of the search budget for probes. The remainder covers reference and test batches.
_PROBE_BUDGET_FRACTION = 0.94
# Final probe round, which measures the detection errors for the corrected metrics.
_READOUT_ROUND = ProbeRound(2, 150, 1.0, 2)
# Rounds before an early stop is allowed, because early standard errors are unreliable.
_MIN_ROUND_COUNT = 3
# The device counts as ideal if no correction target deviates by more standard errors than this...
_SIGNIFICANCE_Z_SCORE = 3.3
# ...and every standard error is below this multiple of its target's tolerance.
_MAX_IDEAL_DEVICE_ERROR = 6.0
_ERROR_INFLATION_FACTOR = 1.2
"""Against known true values, the loop's few long probes give errors too small by this factor."""
# Fractions of the correction, tried in order until the sequence is within the device limits.
_BACKTRACKING_FACTORS = (1.0, 0.95, 0.9, 0.85, 0.8, 0.6, 0.4, 0.2)
# Shots that measure one complete sequence, for interaction compensation or as a baseline.
_TEST_SHOT_COUNT = 300
# CMA-ES refinement runs only if more shots than this remain, since its baselines take 600.
_MIN_REFINEMENT_SHOT_COUNT = 1500
# Initial CMA-ES step size in search-space units, small because it starts from a corrected sequence.
_REFINEMENT_STEP_SIZE = 0.15
# Recent refinement trials that are averaged; trades shot noise against delay.
_WINDOW_TRIAL_COUNT = 24
# Improvement, in standard errors, that is required to replace the recommended sequence.
_ACCEPTANCE_Z_SCORE = 2.0


class ModelAssisted(Scripted):
    """Optimiser that fits a device model to probes, and stores its recommendation in `advice`.

    If the model is rejected and more than `_MIN_REFINEMENT_SHOT_COUNT` shots remain, CMA-ES refines
    the recommended sequence. `best` stays at the origin.
    """

    advice: Recommendation | None = None

    def search(self, space: SearchSpace, rng: np.random.Generator) -> Script:
        """Probe the device, select the best candidate on the model, and refine it if necessary."""
        yield from self.probe(space, rng)
        if self.advice is None:
            return
        candidates = [self.advice.sequence]
        if space.start.size > WHOLE_ATOMS and space.budget_shots - self._spent >= _TEST_SHOT_COUNT:
            [shots] = yield from self._play([Job(candidates[0], _TEST_SHOT_COUNT)])
            self._spent += len(shots)
            with suppress(LimitError):
                candidates.append(compensate_tails(candidates[0], shots.bits & shots.filled))
        sequence, gain = best_candidate(space, candidates, self._fit, rng, self._flawless)
        self.advice = self.advice.replace(sequence=sequence, gain=gain)
        if (
            self._fit.is_model_rejected
            and space.budget_shots - self._spent > _MIN_REFINEMENT_SHOT_COUNT
        ):
            yield from self._polish(self.advice, rng)

    def probe(self, space: SearchSpace, rng: np.random.Generator) -> Script:
        """Run rounds of probes, updating the fit and `advice` after each round.

        Unless the backend is paid, each round's last probe runs while a worker thread fits the
        others and selects the next round.
        """
        start = space.start
        self._space = space
        self._rng = rng
        self.advice = None
        self._flawless = False
        self._closed = False
        # Noise priors slow the fit, but on a paid backend they save the shots that detect noise.
        priors = build_typical_noise_priors(start.device) if space.paid else {}
        self._probes = list(space.earlier_probes)
        self._spent = sum(len(shots) for _, shots in self._probes)
        self._fit = fit = self._new_fit(priors)
        budget = _PROBE_BUDGET_FRACTION * space.budget_shots
        done = self._spent if fit.probes else 0
        sizes = plan_probe_rounds(
            start.size, budget, is_paid=space.paid, use_full_budget=not space.early_stop
        )
        # Skip the rounds that shots from before a restart already cover.
        number = int(
            (np.cumsum([one.job_count * one.shots_per_job for one in sizes]) <= done).sum()
        )
        jobs = self._next_jobs(sizes, number, space.check)
        fit.on_step = tick = partial(space.progress, _PROGRESS_STAGE, 0, 1)
        while jobs:
            # A paid backend queues all jobs at once, and its queue time exceeds the fit time.
            now, late = (jobs, []) if space.paid else (jobs[:-1], jobs[-1:])
            self._add(now, (yield from self._play(now)))
            stopped = threading.Event()
            number = number + 1
            fit.on_step = partial(_stop_if, stopped)
            with ThreadPoolExecutor(1) as pool:
                try:  # The backend and the user's callbacks are called only on the caller's thread.
                    planning = pool.submit(self._next_jobs, sizes, number, lambda _: None)
                    taken = yield from self._play(late)
                    while tick() or wait([planning], 0.1).not_done:
                        pass
                finally:
                    stopped.set()
            fit.on_step = tick
            jobs = planning.result()
            if not all(is_executable(space.check, job.sequence) for job in jobs):
                self._closed = False
                jobs = self._next_jobs(sizes, number, space.check)
            self._add(late, taken)
            self.advice = self._advice()
        fit.update_posterior()
        if priors and fit.probes:  # The device may have less noise than its profile states.
            (plain := self._new_fit({})).update_posterior()
            self._fit = max(fit, plain, key=lambda one: one.log_posterior)
            self._next_jobs(sizes, len(sizes), space.check)  # Updates `_flawless` for this fit.
        self.advice = self._advice()

    def _new_fit(self, priors: dict[str, Prior]) -> DeviceFit:
        """Create a `DeviceFit` with the shots of all probes so far.

        `priors` maps fit parameter names to priors that override the defaults. It may be empty.
        """
        start = self._space.start
        places = np.array(start.positions_um)
        channels = len(start.light_shifts)
        fit = DeviceFit(start.device, places, channels, priors)
        for sequence, shots in self._probes:
            fit.add_shots(sequence, shots)
        return fit

    def _next_jobs(
        self, sizes: list[ProbeRound], number: int, check: SequenceValidator
    ) -> list[Job]:
        """Update the fit and `_flawless`, and return the jobs of the next probe round.

        `sizes` lists all planned rounds, and `number` is the zero-based index of the next one.
        `check` raises `LimitError` for a sequence that the backend cannot execute.

        Return [] after the last round. With `early_stop`, probing may end after `_MIN_ROUND_COUNT`
        rounds, and the result is then that of `_readout_jobs`. It ends if the device is ideal
        within standard errors (`_flawless`), if all targets are within tolerance, or if the
        remaining uncertainty does not affect the energy distribution.
        """
        fit = self._fit
        start = self._space.start
        fit.update_posterior()
        like = self._corrected()[0] if fit.probes else start
        is_open, contests = open_contests(fit, like, self._rng)
        needed = partial(compute_correction_targets, fit, like, energy_difference_weights=contests)
        values, slopes = fit.compute_values_and_jacobian(needed)
        errors = fit.compute_standard_errors(slopes)[:-2]
        ideal = needed(0 * fit.parameter_vector[None])[0]
        self._flawless = (np.abs(values - ideal)[:-2] <= _SIGNIFICANCE_Z_SCORE * errors).all()
        # A paid backend is calibrated by its provider, so the precision condition is waived.
        self._flawless &= (
            errors.max() < _MAX_IDEAL_DEVICE_ERROR or self._space.paid
        ) and not fit.is_model_rejected
        if number >= len(sizes):
            return []
        may_end = self._space.early_stop and number >= _MIN_ROUND_COUNT
        if may_end and (self._flawless or errors.max() < 1 or not is_open):
            left = sum(one.job_count * one.shots_per_job for one in sizes[number:])
            return self._readout_jobs(ProbeLayout.from_sequence(like), slopes[:, -2:], left, check)
        load = ProbeLayout.from_sequence(like if number > 2 else start)
        return select_probes(fit, load, slopes, sizes[number], self._rng, check)

    def _readout_jobs(
        self, load: ProbeLayout, slopes: Floats, left: int, check: SequenceValidator
    ) -> list[Job]:
        """Return the jobs that measure detection errors, which only the corrected metrics need.

        Return [] on a paid backend or on a second call.

        Args:
            load: the array layout from which the probes are built.
            slopes: the Jacobian of the two detection error targets, shaped (parameters, 2).
            left: the total shot count of the planned probe rounds that are skipped.
            check: raises `LimitError` for a sequence that the backend cannot execute.
        """
        if self._closed or self._space.paid:
            return []
        self._closed = True
        jobs = []
        shots = min(_READOUT_ROUND.shots_per_job, left // 3)
        # A rate fitted near 0 by chance has too small an error, so the idle probe always runs.
        with suppress(LimitError):
            check(dark := build_idle_probe(load))
            jobs.append(Job(dark, shots // 2 + 1))
        if shots and self._fit.compute_standard_errors(slopes).max() > 1:
            size = _READOUT_ROUND._replace(shots_per_job=shots)
            jobs += select_probes(self._fit, load, slopes, size, self._rng, check)
        return jobs

    def _add(self, jobs: list[Job], taken: list[Shots]) -> None:
        """Count and store the shots of the probe `jobs`, and add them to the fit.

        `taken` holds the acquired shots of each job, in the order of `jobs`.
        """
        for job, shots in zip(jobs, taken, strict=True):
            self._spent += len(shots)
            self._probes.append((job.sequence, shots))
            self._fit.add_shots(job.sequence, shots)

    def _play(self, jobs: list[Job]) -> Generator[Trial, Evaluation, list[Shots]]:
        """Run the probe `jobs`, and return the shots of each, in the same order.

        Acquire at least 75% of each job's shots, in as many batches as necessary.
        """
        first = yield from self.together([Trial(self.best, shots, one) for one, shots, _ in jobs])
        found = []
        for (sequence, shots, _), evaluation in zip(jobs, first, strict=True):
            parts = [evaluation.shots] if evaluation.shots else []
            while (missing := shots - sum(map(len, parts))) > shots / 4:
                parts += filter(None, [(yield Trial(self.best, missing, sequence)).shots])
            found.append(concatenate_shots(parts))
        return found

    def _corrected(self) -> tuple[Sequence, float]:
        """Return the precompensated initial sequence and the fraction of the correction applied.

        The fraction is the largest backtracking factor that satisfies the device limits, or 0.
        """
        fit = self._fit
        start = self._space.start
        for share in _BACKTRACKING_FACTORS:
            with suppress(LimitError):
                return precompensate_sequence(
                    start, fit.parameter_space.build_distortion(share * fit.parameter_vector)
                ), share
        return start, 0.0

    def _advice(self) -> Recommendation | None:
        """Build the recommendation from the current fit, or return None if it has no probes.

        It holds the initial sequence if the device is ideal within errors, or if the backend cannot
        execute the corrected one.
        """
        fit = self._fit
        space = self._space
        if not fit.probes:
            return None
        sequence, share = self._corrected()
        remarks = fit.list_fit_warnings()
        if not is_executable(space.check, sequence):
            sequence, share = space.start, 0.0
        if self._flawless:
            sequence = space.start
        elif share < 1:
            remarks.append(
                f"The device limits allow only {share:.0%} of the correction. Compile with a "
                "lower --energy-scale-mhz."
            )
        errors = {
            name: x.replace(error=_ERROR_INFLATION_FACTOR * x.error)
            for name, x in fit.estimate_device_errors().items()
        }
        return Recommendation(
            sequence=sequence,
            errors=errors,
            remarks=remarks,
            lab=fit.parameter_space.build_lab(fit.parameter_vector),
        )

    def _polish(self, advice: Recommendation, rng: np.random.Generator) -> Script:
        """Refine with CMA-ES, updating `self.advice` if the trials are significantly better.

        `advice` is the model's recommendation, which holds the corrected sequence. The baseline is
        that sequence, or the initial one if that is significantly better; `self.advice` then
        reverts to it. `rng` is the random generator of CMA-ES.
        """
        space = self._space
        tests = [Trial(self.best, _TEST_SHOT_COUNT, one) for one in (space.start, advice.sequence)]
        start, corrected = (
            Estimate(one.value, one.error) for one in (yield from self.together(tests))
        )
        base = space.start if start.lead_over(corrected) > _ACCEPTANCE_Z_SCORE else advice.sequence
        if base is space.start:
            self.advice = advice.replace(sequence=base, gain=None)
            corrected = start
        left = space.budget_shots - self._spent - 2 * _TEST_SHOT_COUNT
        around = SearchSpace(base, budget_shots=left, check=space.check)
        cloud = CmaEs(_REFINEMENT_STEP_SIZE)
        cloud.start(around, rng)
        recent: list[Evaluation] = []
        while trials := cloud.upcoming():
            played = [Trial(self.best, one.shots, around.sequence(one.point)) for one in trials]
            for evaluation in (yield from self.together(played)):
                cloud.tell(evaluation)
                recent = [*recent, evaluation][-_WINDOW_TRIAL_COUNT:]
            mean = sum(one.value for one in recent) / len(recent)
            error = math.hypot(*(one.error for one in recent)) / len(recent)
            if Estimate(mean, error).lead_over(corrected) > _ACCEPTANCE_Z_SCORE:
                gain = start.value - mean, math.hypot(error, start.error)
                self.advice = advice.replace(sequence=around.sequence(cloud.recommend()), gain=gain)


def _stop_if(stopped: threading.Event) -> None:
    """Raise `InterruptedError` if `stopped`, the worker thread's cancellation event, is set."""
    if stopped.is_set():
        raise InterruptedError
