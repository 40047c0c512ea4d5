"""Estimators of the energy and the objective from shots, with standard errors."""

import math
from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy
from numpy.typing import ArrayLike

from rydctl.common.arrays import Bits, Flags, Floats, Ints
from rydctl.corrections.calibration import Calibration
from rydctl.sequences.sequence import Sequence
from rydctl.sequences.shots import Shots, concatenate_shots

# Relative size below which a value is treated as floating-point rounding error.
_RELATIVE_TOLERANCE = 1e-9
# A shot with a lower fraction of filled sites counts as a loading failure.
MIN_FILLING_FRACTION = 0.8
_SLOPE_PRIOR_WIDTH = 4.0
"""Prior standard deviation of the energy per vacancy, in typical single-bit-flip changes."""


class Estimate(NamedTuple):
    """A value and its standard error."""

    value: float
    error: float

    def lead_over(self, other: Estimate) -> float:
        """Return the z-score of `other.value - self.value`, or 0 if both errors are 0."""
        return (other.value - self.value) / (math.hypot(self.error, other.error) or math.inf)


def estimate_mean(values: Floats, outlier_deviation: float) -> Estimate:
    """Return the mean of `values`, with a standard error that includes one hypothetical outlier.

    The outlier is `outlier_deviation` from the mean. A good sequence nearly always gives the same
    bitstring, so the sample variance alone can be 0 although rare outcomes exist.
    """
    mean = float(values.mean())
    count = len(values)
    squares = float(((values - mean) ** 2).sum()) + outlier_deviation**2
    return Estimate(mean, math.sqrt(squares / (count * max(count - 1, 1))))


def compute_binomial_error(fraction: float, shot_count: int) -> float:
    """Return the binomial standard error of `fraction` over `shot_count` shots.

    Two pseudocounts per outcome keep it non-zero at fractions of 0 and 1.
    """
    pulled = (fraction * shot_count + 2) / (shot_count + 4)
    return math.sqrt(pulled * (1 - pulled) / max(shot_count, 1))


def compute_clustered_variance(contributions: Floats, draw_indices: Ints) -> float:
    """Return the cluster-robust variance of a mean over shots that share noise realisations.

    `contributions` holds each shot's weighted residual, and `draw_indices` the index of its
    realisation. Both are shaped (shots,). The result is 0 if there is a single realisation, or one
    per shot.
    """
    sums = np.bincount(np.unique(draw_indices, return_inverse=True)[1], contributions)
    if not 1 < len(sums) < len(contributions):
        return 0.0
    student = scipy.special.stdtrit(len(sums) - 1, scipy.special.ndtr(1))
    return float(sums @ sums * student**2 * len(sums) / (len(sums) - 1))


def cvar_of(values: Floats, fraction: float, surprise: float) -> Estimate:
    """Estimate the conditional value at risk: the mean of the lowest `fraction` of `values`.

    `surprise` is the `outlier_deviation` of `estimate_mean`.
    """
    edge = float(np.quantile(values, fraction, method="inverted_cdf"))
    return estimate_mean(edge - np.maximum(edge - values, 0.0) / fraction, surprise)


def compute_typical_flip_change(score: Callable[[Bits], Floats], bits: Bits) -> float:
    """Return the median absolute change of `score` over all single-bit flips of `bits`.

    If the median is negligible, return the maximum instead.
    """
    changes = score(bits ^ np.eye(len(bits), dtype=np.uint8)) - score(bits)
    usual, largest = np.median(np.abs(changes)), np.abs(changes).max()
    return float(usual if usual > _RELATIVE_TOLERANCE * largest else largest)


def find_usable_shots(shots: Shots) -> Flags:
    """Return a mask, shaped (shots,), of the shots with at least 80% of their sites filled.

    The other shots count as loading failures.
    """
    return np.asarray(shots.filled.mean(axis=1) >= MIN_FILLING_FRACTION - 1e-9)


def decode_usable_shots(sequence: Sequence, shots: Shots) -> Bits:
    """Decode the usable shots to the problem's bits, shaped (usable shots, variables).

    An empty site is read as the ground state.
    """
    return sequence.decode((shots.bits * shots.filled)[find_usable_shots(shots)])


class _Scores(NamedTuple):
    """Per-shot inputs of the energy regression.

    Attributes:
        energies, gaps, draws: each usable shot's energy, vacancy count and noise draw index.
        surprise: the energy deviation of one hypothetical outlier shot.
        caution: the factor on that deviation in the standard error.
    """

    energies: Floats
    gaps: Floats
    draws: Ints
    surprise: float
    caution: float = 1.0


class EnergyEstimator:
    """Estimator of the objective and of E, extrapolated to an array with all sites filled.

    Each vacancy shifts a shot's energy by about the same amount. A weighted linear regression on
    the vacancy count estimates that slope, and its intercept is E. During the search, the slope is
    pooled over earlier batches.
    """

    def __init__(
        self,
        sequence: Sequence,
        calibration: Calibration | None = None,
        cvar_fraction: float | None = None,
    ) -> None:
        self._sequence = sequence
        self._calibration = calibration
        self._fraction = cvar_fraction
        self._pooled = np.zeros(2)

    @cached_property
    def _energy(self) -> Callable[[ArrayLike], Floats]:
        return self._sequence.require_problem().energy_form().evaluate_bits

    def learn(self, shots: Shots) -> None:
        """Add the regression sums of `shots` to the pooled estimate of the slope."""
        if not shots.filled.all():
            self._pooled += _regression(self._scores(shots))[2]

    def estimate_energy(self, shots: Shots, *, skip_pooling: bool = False) -> Estimate:
        """Estimate E, corrected for the calibration's detection errors.

        `shots` must include a usable shot. With `skip_pooling`, the slope is estimated from `shots`
        alone.
        """
        return self._mean(self._scores(shots), 0 * self._pooled if skip_pooling else self._pooled)

    def empty_bias(self, shots: Shots) -> float:
        """Return the bias from vacancies: the unweighted mean energy of usable shots minus E."""
        return float(
            self._scores(shots).energies.mean()
            - self.estimate_energy(shots, skip_pooling=True).value
        )

    def objective(self, shots: Shots) -> Estimate:
        """Estimate the objective: E, or the CVaR of the raw energies if `cvar_fraction` is set."""
        return self._objective(self._scores(shots, raw=self._fraction is not None))

    def gain(self, shots: Shots, rival: Shots) -> Estimate:
        """Estimate the objective of `rival` minus that of `shots`.

        The error uses the pooled variance of both samples, as under the null hypothesis of equal
        distributions. That test has more power when one sample has zero variance.
        """
        raw = self._fraction is not None
        own, other, both = (
            self._scores(s, raw) for s in (shots, rival, concatenate_shots([shots, rival]))
        )
        spread = self._objective(both._replace(caution=_RELATIVE_TOLERANCE)).error
        error = spread * len(both.gaps) / math.sqrt(len(own.gaps) * len(other.gaps))
        return Estimate(self._objective(other).value - self._objective(own).value, error)

    def _objective(self, scores: _Scores) -> Estimate:
        """Estimate E, or the CVaR if `cvar_fraction` is set, corrected for vacancies.

        `scores` holds the energies and vacancy counts of the usable shots, each shaped (shots,).
        """
        if self._fraction is None:
            return self._mean(scores, self._pooled)
        slope = _slope(scores, self._pooled)[0]
        return cvar_of(
            scores.energies - slope * scores.gaps, self._fraction, scores.surprise * scores.caution
        )

    def _mean(self, scores: _Scores, pooled: Floats) -> Estimate:
        """Return the regression intercept, with an error that includes the slope's uncertainty.

        `scores` holds the energies and vacancy counts of the usable shots, each shaped (shots,).
        `pooled`, shaped (2,), holds the `_regression` sums of earlier batches, or zeros to estimate
        the slope from `scores` alone.
        """
        weights, mean_gaps, _ = _regression(scores)
        slope, slope_variance = _slope(scores, pooled)
        levels = scores.energies - slope * scores.gaps
        count = len(weights)
        mean = float(weights @ levels / weights.sum())
        pulls = weights * (levels - mean) / weights.sum()
        # As in `estimate_mean`, the variance includes one hypothetical outlier shot.
        unseen = (weights.max() * scores.surprise * scores.caution / weights.sum()) ** 2
        variance = float(pulls @ pulls + unseen) * count / max(count - 1, 1)
        variance = max(variance, compute_clustered_variance(pulls, scores.draws))
        return Estimate(mean, math.sqrt(variance + mean_gaps**2 * slope_variance))

    def _scores(self, shots: Shots, raw: bool = False) -> _Scores:
        """Compute the regression inputs of the usable shots among `shots`.

        If `raw` is True, the energies are not corrected for the calibration's detection errors.
        """
        rows = find_usable_shots(shots)
        bits, filled = shots.bits[rows], shots.filled[rows]
        answers = self._sequence.decode(bits * filled)
        energies = self._energy(answers)
        surprise = compute_typical_flip_change(self._energy, answers[energies.argmin()])
        if self._calibration is not None and not raw:
            unbiased = self._calibration.unbias(bits, self._sequence)
            energies = self._energy(self._sequence.decode(unbiased * filled))
        draws = np.arange(len(shots)) if shots.draws is None else shots.draws
        return _Scores(energies, (~filled).sum(axis=1, dtype=float), draws[rows], surprise)


def _regression(scores: _Scores) -> tuple[Floats, float, Floats]:
    """Return the inverse-variance weights, the mean vacancy count and the sums for the slope.

    `scores` holds the energies and vacancy counts of the usable shots, each shaped (shots,).

    The weights are shaped (shots,). The sums, shaped (2,), are the denominator and the numerator of
    the weighted least-squares slope. The energy shift of a vacancy depends on its site, which adds
    variance, so shots with vacancies have lower weights.
    """
    energies, gaps, _, surprise, _ = scores
    fullest = energies[gaps <= np.median(gaps)]
    unit = surprise or 1.0
    weights = 1 / (fullest.var() + unit**2 * (1 / len(fullest) + gaps / 4))
    mean_gaps = float(weights @ gaps / weights.sum())
    pulls = weights * (gaps - mean_gaps)
    return weights, mean_gaps, np.array([pulls @ gaps, pulls @ energies])


def _slope(scores: _Scores, pooled: Floats) -> tuple[float, float]:
    """Return the energy per vacancy and its variance, under a broad prior centred on 0.

    `scores` holds the energies and vacancy counts of the usable shots, each shaped (shots,).
    `pooled`, shaped (2,), holds the `_regression` sums of earlier batches, which are added to those
    of `scores`.
    """
    information, pull = _regression(scores)[2] + pooled
    information += 1 / (_SLOPE_PRIOR_WIDTH * (scores.surprise or 1.0)) ** 2
    return float(pull / information), float(1 / information)
