"""Test doubles for backends and optimisers, with fault injection."""

import numpy as np

import rydctl

WEAK_DRIVE_ERRORS = {"rabi_scale": 0.6, "detuning_offset_mhz": 1.0}


def build_lab(**tables):
    return rydctl.Lab(device=rydctl.load_device("cs60"), **tables)


class SpyBackend:
    """A simulator that records its jobs.

    `transform_shots(job_number, shots)` may modify each result or raise. Job numbers start at 1.
    """

    def __init__(
        self, transform_shots=lambda job_number, shots: shots, device=None, errors=WEAK_DRIVE_ERRORS
    ):
        self.simulator = rydctl.Simulator(lab=build_lab(errors=errors), tolerance=1e-2)
        self.device = device or self.simulator.device
        self.transform_shots = transform_shots
        self.jobs = []

    def run(self, sequence, shots, *, job_id=None, seed=None, progress=None):
        self.jobs.append((job_id, sequence, shots))
        return self.transform_shots(len(self.jobs), self.simulator.run(sequence, shots, seed=seed))


def create_failing_backend(job_number, error=KeyboardInterrupt):
    def raise_at_job(current_job_number, shots):
        if current_job_number == job_number:
            raise error
        return shots

    return SpyBackend(raise_at_job)


class RandomOptimizer:
    """An optimiser that proposes random points and recommends a fixed point."""

    def __init__(
        self,
        standard_deviation=0.1,
        recommended_value=0.0,
        max_trial_count=None,
        shots_per_trial=100,
    ):
        self.standard_deviation = standard_deviation
        self.recommended_value = recommended_value
        self.max_trial_count = max_trial_count
        self.shots_per_trial = shots_per_trial

    def start(self, space, rng):
        self.dimension_count, self.rng, self.evaluations = space.size, rng, []

    def ask(self):
        if len(self.evaluations) == self.max_trial_count:
            return None
        return rydctl.Trial(
            self.standard_deviation * self.rng.normal(size=self.dimension_count),
            self.shots_per_trial,
        )

    def tell(self, evaluation):
        self.evaluations.append(evaluation)

    def recommend(self):
        return np.full(self.dimension_count, self.recommended_value)


def clear_elapsed_time(result):
    return result.replace(elapsed_s=0.0)
