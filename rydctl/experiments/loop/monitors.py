"""Statistical monitors that detect low filling, drift and a stalled search during a run."""

import math
from collections import deque

import numpy as np

from rydctl.experiments.loop.estimates import Estimate

# A variance estimate needs at least two usable shots.
_MIN_USABLE_SHOT_COUNT = 2
# Maximum weight of earlier shots in the running mean, so that it follows slow changes.
_FILLING_MEMORY_SHOTS = 1000
# After this many consecutive flagged batches, a lower usable fraction becomes the baseline.
_MAX_RETAKES_BEFORE_RESET = 3
# Drift threshold at the first test, in standard errors.
_DRIFT_Z_SCORE = 4.0
# The squared threshold grows by this factor times ln(n) at test n. The false-alarm probability
# then falls as n^(-1.5), so its sum over any run stays small.
_DRIFT_THRESHOLD_GROWTH = 3.0
# Minimum shots in the first stall window; trades detection delay against shot noise.
_FIRST_WINDOW_SHOT_COUNT = 2000
# Minimum trials in a window, so that a few large trials cannot fill it.
_MIN_WINDOW_TRIAL_COUNT = 30
# Ratio of successive window lengths; later improvements are smaller and need more shots.
_WINDOW_GROWTH_FACTOR = 1.5


class Filling:
    """Monitor of the fraction of usable shots, whose running mean is `share`."""

    def __init__(self) -> None:
        self.share = 0.0
        self.consecutive_flagged_count = 0
        self._shots = 0

    def is_poor(self, kept: int, shots: int) -> bool:
        """Return whether `kept` usable shots out of `shots` are too few, so that a retake is due.

        `kept` is too low if it is below both `_MIN_USABLE_SHOT_COUNT` and `shots`. It is also too
        low if it is below half the expected count, `share * shots`, and more than 3σ below that
        count. The second test is skipped after `_MAX_RETAKES_BEFORE_RESET` consecutive retakes.
        """
        if kept < min(_MIN_USABLE_SHOT_COUNT, shots):
            return True
        usual = self.share * shots
        unusual = kept < min(usual / 2, usual - 3 * math.sqrt(usual))
        return unusual and self.consecutive_flagged_count < _MAX_RETAKES_BEFORE_RESET

    def add(self, kept: int, shots: int, flagged: bool) -> None:
        """Update the running mean `share` with a batch of `kept` usable shots out of `shots`.

        If `flagged` is set, only increment `consecutive_flagged_count`.
        """
        if flagged:
            self.consecutive_flagged_count += 1
            return
        known = 0 if self.consecutive_flagged_count >= _MAX_RETAKES_BEFORE_RESET else self._shots
        self._shots = min(known, _FILLING_MEMORY_SHOTS) + shots
        self.share += (kept - self.share * shots) / self._shots
        self.consecutive_flagged_count = 0


class Drift:
    """Change-point detector for a nominally constant quantity, such as the initial sequence's E."""

    def __init__(self) -> None:
        self._sums = np.zeros((1, 3))

    def add(self, estimate: Estimate, shots: int) -> None:
        """Append the `estimate` of a batch of `shots` shots to the cumulative sums."""
        # Weight by shot count: inverse-variance weights would be biased by rare outcomes.
        row = [shots, shots * estimate.value, (shots * estimate.error) ** 2]
        self._sums = np.vstack([self._sums, self._sums[-1] + row])

    @property
    def mean(self) -> Estimate | None:
        """The shot-weighted mean of all batches, or None before the first."""
        shots, total, variance = self._sums[-1].tolist()
        return Estimate(total / shots, math.sqrt(variance) / shots) if shots else None

    @property
    def found(self) -> bool:
        """Whether the means before and after any batch boundary differ significantly."""
        looks = len(self._sums) - 2
        whole = self._sums[-1]
        if looks < 1:
            return False
        early, late = self._sums[1:-1].T, (whole - self._sums[1:-1]).T
        step = early[1] / early[0] - late[1] / late[0]
        # The per-segment variance is too low if a segment lacks a rare outcome, and the pooled one
        # is too low if a segment contains several. The maximum covers both cases.
        own = early[2] / early[0] ** 2 + late[2] / late[0] ** 2
        pooled = whole[2] / (early[0] * late[0])
        errors = math.sqrt(_DRIFT_Z_SCORE**2 + _DRIFT_THRESHOLD_GROWTH * math.log(looks))
        return bool((np.abs(step) > errors * np.sqrt(np.maximum(own, pooled)) + 1e-12).any())


class Stall:
    """Stall detector that compares the mean objective over windows of increasing length.

    A longer window has less noise and accumulates more of a slow improvement. The search has
    stalled when a window improves on neither of the previous two by one standard error.
    """

    def __init__(self) -> None:
        self.found = False
        self._windows: deque[Estimate] = deque(maxlen=2)
        self._length = float(_FIRST_WINDOW_SHOT_COUNT)
        self._trials = 0
        self._sums = np.zeros(3)

    def add(self, estimate: Estimate, shots: int) -> None:
        """Add a trial's objective over `shots` shots, and update `found` if the window is full."""
        self._trials += 1
        self._sums += [shots, shots * estimate.value, (shots * estimate.error) ** 2]
        count, total, variance = self._sums.tolist()
        if count < self._length or self._trials < _MIN_WINDOW_TRIAL_COUNT:
            return
        window = Estimate(total / count, math.sqrt(variance) / count)
        leads = [window.lead_over(earlier) for earlier in self._windows]
        self.found = len(leads) == 2 and max(leads) < 1.0
        self._windows.append(window)
        self._length = count * _WINDOW_GROWTH_FACTOR
        self._trials = 0
        self._sums = np.zeros(3)
