"""Model-independent, bounded maximisation of a log posterior."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy

from rydctl.common.arrays import Floats

Heights = Callable[[Floats], Floats]
"""Returns the log posterior of each row of parameter vectors."""
Slopes = Callable[[Floats], tuple[Floats, Floats]]
"""Returns the gradient of the log posterior and the information matrix at one parameter vector."""

# Step fractions of the line search. The first is 0, so index 0 means that no step improves.
_LINE_SEARCH_FACTORS = np.array([0.0, 1.0, 0.6, 0.3, 0.1, 0.03])
# Converged when the linear change of the log posterior is below this times √(parameter count).
_CONVERGENCE_TOLERANCE = 0.04
# An alternative mode has a log posterior at most this far below that of the best mode...
_MAX_LOG_POSTERIOR_DIFFERENCE = 4.0
# ...and is at least this Mahalanobis distance (in σ) from it.
_MIN_MODE_DISTANCE = 5.0


class Peak(NamedTuple):
    """A posterior mode: its log posterior (`height`), parameter vector and information matrix."""

    height: float
    point: Floats
    information: Floats

    def is_rival(self, other: Peak) -> bool:
        """Return whether `other` is a distinct mode with a similar or higher log posterior.

        The thresholds are `_MIN_MODE_DISTANCE` and `_MAX_LOG_POSTERIOR_DIFFERENCE`.
        """
        apart = other.point - self.point
        far = apart @ self.information @ apart > _MIN_MODE_DISTANCE**2
        return bool(far and other.height > self.height - _MAX_LOG_POSTERIOR_DIFFERENCE)


def climb(
    heights: Heights, slopes: Slopes, start: Floats, lower: Floats, upper: Floats, steps: int = 14
) -> Peak:
    """Maximise the log posterior `heights` from `start` by Fisher scoring with a line search.

    `slopes` returns its gradient and information matrix, and `lower` and `upper` bound each
    parameter. It takes at most `steps` iterations. The last call of `slopes` is at the returned
    point.

    `heights` maps parameter vectors shaped (rows, parameters) to log posteriors shaped (rows,).
    `start` is the initial parameter vector; it, `lower` and `upper` are shaped (parameters,).
    """
    point = start
    height = None
    for left in reversed(range(steps)):
        gradient, information = slopes(point)
        step = np.zeros(len(point))
        stuck = np.zeros(len(point), np.bool_)
        for _ in range(4):  # Active set: fix the parameters that cross a bound, and solve again.
            pull = (gradient - information @ (step * stuck))[~stuck]
            step[~stuck] = np.linalg.solve(information[np.ix_(~stuck, ~stuck)], pull)
            inside = np.clip(point + step, lower, upper) - point
            crossed = np.abs(inside - step) > 1e-9
            step, stuck = inside, stuck | crossed
            if not crossed.any():
                break
        if not left or abs(gradient @ step) < _CONVERGENCE_TOLERANCE * np.sqrt(len(point)):
            break
        tried = np.clip(point + _LINE_SEARCH_FACTORS[:, None] * step, lower, upper)
        if (found := heights(tried)).argmax() == 0:
            break
        point, height = tried[found.argmax()], found.max()
    return Peak(float(heights(point[None])[0] if height is None else height), point, information)


def grid_peaks(heights: Heights, grid: Floats, count: int) -> Floats:
    """Return up to `count` points of `grid` at local maxima of `heights`, highest first.

    The last axis of `grid` holds the coordinates. The result is shaped (points, coordinates).
    `heights` maps points shaped (rows, coordinates) to log posteriors shaped (rows,).
    """
    points = grid.reshape(-1, grid.shape[-1])
    found = np.concatenate(
        [heights(part) for part in np.array_split(points, 1 + len(points) // 512)]
    )
    around = scipy.ndimage.maximum_filter(found.reshape(grid.shape[:-1]), 3, mode="nearest")
    peaks = np.flatnonzero(found >= around.ravel())
    return np.asarray(points[peaks[np.argsort(-found[peaks], kind="stable")[:count]]])
