"""Model-free optimisers: CMA-ES, SPSA and the paper's BFGS and Nelder-Mead chain."""

import itertools
import math
from collections.abc import Generator

import numpy as np
from cmaes import CMA

from rydctl.common.arrays import Floats
from rydctl.experiments.loop.optimizers.interface import (
    Evaluation,
    Script,
    Scripted,
    SearchSpace,
    Trial,
    shots_each,
)

# Initial CMA-ES step size, in search-space units; trades exploration against local precision.
_CMA_INITIAL_STEP_SIZE = 0.35
# Generations that the budget is divided over, which sets the shots per trial.
_CMA_GENERATION_COUNT = 50
# Minimum shots per trial, which limits the noise of the ranking at a small budget.
_CMA_MIN_SHOT_COUNT = 15
# Maximum shots per trial; a larger budget adds generations instead.
_CMA_MAX_SHOT_COUNT = 200


class CmaEs(Scripted):
    """Covariance matrix adaptation evolution strategy (CMA-ES), restarted on convergence."""

    def __init__(self, spread: float = _CMA_INITIAL_STEP_SIZE) -> None:
        """Set `spread`, the initial standard deviation of the population along each coordinate."""
        self._spread = spread

    def search(self, space: SearchSpace, rng: np.random.Generator) -> Script:
        spread = self._spread
        # The margin lets the population centre on a bound, where the optimal Ω often lies.
        bounds = np.column_stack([space.lower - spread, space.upper + spread])
        while True:
            mean = np.clip(self.best, space.lower, space.upper)
            cloud = CMA(mean, spread, bounds, seed=int(rng.integers(1 << 31)))
            evaluations = _CMA_GENERATION_COUNT * cloud.population_size
            shots = shots_each(space, evaluations, _CMA_MIN_SHOT_COUNT, _CMA_MAX_SHOT_COUNT)
            while not cloud.should_stop():
                points = [cloud.ask() for _ in range(cloud.population_size)]
                played = yield from self.together([Trial(point, shots) for point in points])
                cloud.tell([(x, one.value) for x, one in zip(points, played, strict=True)])
                self.best = cloud.mean.copy()


# Initial SPSA perturbation, in search-space units; trades gradient noise against bias.
_SPSA_PERTURBATION_SIZE = 0.2
# Initial SPSA step, in search-space units; trades speed against stability.
_SPSA_STEP_SIZE = 0.1
# Spall's recommended decay exponent of the perturbation.
_SPSA_PERTURBATION_EXPONENT = 0.101
# Spall's recommended decay exponent of the step.
_SPSA_STEP_EXPONENT = 0.602
# Stability constant: the number of iterations over which the step stays near its initial size.
_SPSA_STABILITY_ITERATIONS = 30
# Decay per iteration of the moving mean square that normalises the objective differences.
_SPSA_MEAN_SQUARE_DECAY = 0.9
# Minimum weight of a new iterate in the moving average that is recommended.
_SPSA_AVERAGING_WEIGHT = 0.1
# Trials that the budget is divided over, which sets the shots per trial.
_SPSA_TRIAL_COUNT = 600
# Minimum shots per trial, which limits the gradient noise at a small budget.
_SPSA_MIN_SHOT_COUNT = 15
# Maximum shots per trial; a larger budget adds iterations instead.
_SPSA_MAX_SHOT_COUNT = 200


class Spsa(Scripted):
    """Simultaneous perturbation stochastic approximation (SPSA), with two trials per gradient."""

    def search(self, space: SearchSpace, rng: np.random.Generator) -> Script:
        shots = shots_each(space, _SPSA_TRIAL_COUNT, _SPSA_MIN_SHOT_COUNT, _SPSA_MAX_SHOT_COUNT)
        point = self.best
        power = 0.0
        for step in itertools.count(1):
            signs = rng.choice([-1.0, 1.0], space.size)
            probe = signs * _SPSA_PERTURBATION_SIZE / step**_SPSA_PERTURBATION_EXPONENT
            pair = [Trial(point + probe, shots), Trial(point - probe, shots)]
            ahead, behind = yield from self.together(pair)
            rise = ahead.value - behind.value
            # Normalising by the RMS difference makes the step independent of the problem's weights.
            power += (rise**2 - power) * max(1 / step, 1 - _SPSA_MEAN_SQUARE_DECAY)
            usual = max(math.sqrt(power), math.hypot(ahead.error, behind.error)) or 1.0
            length = (
                _SPSA_STEP_SIZE / (1 + step / _SPSA_STABILITY_ITERATIONS) ** _SPSA_STEP_EXPONENT
            )
            point = np.clip(point - length * rise / usual * signs, space.lower, space.upper)
            self.best = self.best + (point - self.best) * max(1 / step, _SPSA_AVERAGING_WEIGHT)


# Finite-difference step, in search-space units; large so that differences exceed shot noise.
_FINITE_DIFFERENCE_STEP = 0.4
# Edge length of the initial simplex, in search-space units; large for the same reason.
_INITIAL_SIMPLEX_SIZE = 0.4
# Multiples of the BFGS step in the line search. The factor 0 remeasures the current point.
_LINE_SEARCH_FACTORS = (0.0, 0.4, 1.0, 2.0)
# Length of the first BFGS step, in search-space units, when no curvature is known.
_INITIAL_STEP_LENGTH = 0.8
# Maximum BFGS step, in search-space units, because the curvature estimate is noisy.
_MAX_STEP_LENGTH = 1.5
# Iterations of each BFGS stage before the chain continues with the next stage.
_BFGS_ITERATION_COUNT = 3
# Iterations of each Nelder-Mead stage, per coordinate of the search space.
_SIMPLEX_MOVES_PER_COORDINATE = 3
# Trials per coordinate that the budget is divided over, which sets the shots per trial.
_EVALUATIONS_PER_COORDINATE = 22
# Minimum shots per trial, which limits the gradient noise at a small budget.
_CHAIN_MIN_SHOT_COUNT = 20
# Maximum shots per trial; a larger budget repeats the chain instead.
_CHAIN_MAX_SHOT_COUNT = 400


class PaperChain(Scripted):
    """The paper's chain of BFGS, Nelder-Mead and BFGS, adapted to shot noise.

    SciPy's implementations use finite-difference steps of 1e-8 and never re-evaluate a point. Here
    the steps produce measurable differences, and the best point is remeasured before it is
    accepted.
    """

    def search(self, space: SearchSpace, rng: np.random.Generator) -> Script:
        self._space = space
        evaluations = _EVALUATIONS_PER_COORDINATE * space.size
        self._shots = shots_each(space, evaluations, _CHAIN_MIN_SHOT_COUNT, _CHAIN_MAX_SHOT_COUNT)
        while True:
            yield from self._bfgs()
            yield from self._nelder_mead()
            yield from self._bfgs()

    def _measure(self, points: Floats, weight: int = 1) -> Generator[Trial, Evaluation, Floats]:
        """Measure the objective at each of `points`, with `weight` times the nominal shot count.

        `points` is shaped (points, coordinates), and the result (points,).
        """
        values = []
        for point in points:
            values.append((yield Trial(point, weight * self._shots)).value)
        return np.array(values)

    def _inside(self, points: Floats) -> Floats:
        """Clip `points` to the bounds of the search space, keeping their shape.

        `points` holds search coordinates, shaped (points, coordinates).
        """
        return np.clip(points, self._space.lower, self._space.upper)

    def _bfgs(self) -> Script:
        """Update `best` by BFGS iterations with central differences and a fixed line search."""
        axes = np.eye(self._space.size)
        inverse = axes
        step = np.zeros(len(axes))
        last_slope = None
        for _ in range(_BFGS_ITERATION_COUNT):
            ahead = yield from self._measure(self.best + _FINITE_DIFFERENCE_STEP * axes)
            behind = yield from self._measure(self.best - _FINITE_DIFFERENCE_STEP * axes)
            slope = (ahead - behind) / (2 * _FINITE_DIFFERENCE_STEP)
            if not slope.any():
                return
            if last_slope is None:
                inverse = axes * _INITIAL_STEP_LENGTH / np.linalg.norm(slope)
            elif (curvature := step @ (slope - last_slope)) > 0:
                turn = axes - np.outer(step, slope - last_slope) / curvature
                inverse = turn @ inverse @ turn.T + np.outer(step, step) / curvature
            direction = -inverse @ slope
            direction *= min(1.0, _MAX_STEP_LENGTH / float(np.linalg.norm(direction)))
            line = self._inside(self.best + np.outer(_LINE_SEARCH_FACTORS, direction))
            chosen = line[(yield from self._measure(line, 2)).argmin()]
            step, last_slope, self.best = chosen - self.best, slope, chosen

    def _nelder_mead(self) -> Script:
        """Run Nelder-Mead, and keep the better of `best` and the centroid of the best vertices."""
        size = self._space.size
        inwards = np.where(self._space.upper - self.best > self.best - self._space.lower, 1, -1)
        points = self.best + _INITIAL_SIMPLEX_SIZE * np.vstack([np.zeros(size), np.diag(inwards)])
        values = yield from self._measure(points)
        for _ in range(_SIMPLEX_MOVES_PER_COORDINATE * size):
            order = values.argsort(kind="stable")
            points, values = points[order], values[order]
            centre = points[:-1].mean(axis=0)
            moves = self._inside(centre + np.outer([1.0, 2.0, -0.5], centre - points[-1]))
            reflected = (yield from self._measure(moves[:1]))[0]
            options = [(reflected, 0)]
            if reflected < values[0]:
                options.append(((yield from self._measure(moves[1:2]))[0], 1))
            elif reflected >= values[-2]:
                options.append(((yield from self._measure(moves[2:]))[0], 2))
            value, move = min(options)
            if value < values[-1]:
                points[-1], values[-1] = moves[move], value
            else:
                # A failed move usually results from noise, so remeasure instead of shrinking.
                values[[0, -1]] = yield from self._measure(points[[0, -1]])
        rivals = np.array([self.best, points[values.argsort()[: size // 2 + 1]].mean(axis=0)])
        self.best = rivals[(yield from self._measure(rivals, 3)).argmin()]
