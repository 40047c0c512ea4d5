"""Thresholds and false-positive rates of the drift, stall and filling monitors."""

import numpy as np
import pytest

from rydctl.experiments.loop.estimates import Estimate, estimate_mean
from rydctl.experiments.loop.monitors import Drift, Filling, Stall


@pytest.mark.parametrize(("z_score", "expected_drift"), [(3.9, False), (4.1, True), (-4.1, True)])
@pytest.mark.parametrize("first_error", [0.1, 0.0, 0.4])
def test_drift_is_detected_between_two_batches_above_4_sigma(z_score, expected_drift, first_error):
    """The standard error of the difference is the larger of the unpooled and the pooled one."""
    drift, pooled_variance = Drift(), (100**2 * first_error**2 + 300**2 * 0.1**2) / 400
    error = max(np.hypot(first_error, 0.1), np.sqrt(pooled_variance * (1 / 100 + 1 / 300)))
    assert drift.mean is None
    drift.add(Estimate(2, first_error), 100)
    assert not drift.found
    drift.add(Estimate(2 + z_score * error, 0.1), 300)
    assert drift.found is expected_drift
    assert drift.mean == pytest.approx((2 + 0.75 * z_score * error, np.sqrt(pooled_variance / 400)))


@pytest.mark.parametrize(("slope", "expected"), [(0.0, False), (0.03, True)])
def test_drift_is_detected_for_linear_trend_but_not_constant_mean(slope, expected):
    rng, drift = np.random.default_rng(2), Drift()
    for batch_index in range(20):
        drift.add(Estimate(rng.normal(slope * batch_index, 0.1), 0.1), 100)
    assert drift.found is expected


def is_drift_detected(failure_rates, rng):
    drift = Drift()
    for rate in failure_rates:
        drift.add(estimate_mean((rng.random(100) < rate).astype(float), 1.0), 100)
        if drift.found:
            return True
    return False


@pytest.mark.parametrize("rate", [0.002, 0.05, 0.3])
def test_drift_has_no_false_positive_in_600_stationary_batches(rate):
    rng = np.random.default_rng(0)
    assert not any(is_drift_detected([rate] * 600, rng) for _ in range(8))


def test_drift_is_detected_for_step_after_600_batches():
    assert is_drift_detected([0.05] * 600 + [0.2] * 6, np.random.default_rng(0))


@pytest.mark.parametrize(("z_score", "expected_stall"), [(0.9, True), (1.1, False)])
def test_stall_is_detected_when_third_window_improves_under_1_sigma(z_score, expected_stall):
    stall, third_window_mean = Stall(), 2 - z_score * np.sqrt(1 / 45 + 1 / 68)
    for value in [2] * (30 + 45) + [third_window_mean] * 68:
        assert not stall.found
        stall.add(Estimate(value, 1), 100)
    assert stall.found is expected_stall


def count_shots_until_stall(gain_per_shot, seed):
    rng, stall = np.random.default_rng(seed), Stall()
    for used_shot_count in range(0, 30_000, 50):
        error = 1 / np.sqrt(50)
        stall.add(Estimate(rng.normal(-gain_per_shot * used_shot_count, error), error), 50)
        if stall.found:
            break
    return used_shot_count


def test_stall_is_detected_for_constant_but_not_decreasing_objective():
    assert np.median([count_shots_until_stall(0.0, seed) for seed in range(20)]) < 10_000
    # Each trial improves the objective by 1/200 of its standard error.
    assert all(count_shots_until_stall(1.4e-5, seed) > 29_000 for seed in range(20))


def test_filling_monitor_flags_outliers_and_updates_baseline_from_recent_shots():
    filling = Filling()
    for usable_count, expected_fraction in [(800, 0.8), (400, 0.6), (400, 0.5)]:
        filling.add(usable_count, 1000, flagged=False)
        assert filling.share == pytest.approx(expected_fraction)
    assert [filling.is_poor(usable_count, 100) for usable_count in (24, 25)] == [True, False]
    # For 40 shots, three standard deviations exceed half of the expected 20 usable shots.
    assert [filling.is_poor(usable_count, 40) for usable_count in (6, 7)] == [True, False]
    assert [filling.is_poor(usable_count, 1) for usable_count in (0, 1)] == [True, False]
    for _ in range(3):
        assert filling.is_poor(10, 100)
        filling.add(10, 100, flagged=True)
    filling.add(10, 100, flagged=False)
    assert (filling.share, filling.consecutive_flagged_count) == (pytest.approx(0.1), 0)


def test_filling_threshold_is_relative_to_baseline():
    filling = Filling()
    assert not filling.is_poor(15, 100)
    filling.add(90, 100, flagged=False)
    assert filling.is_poor(15, 100)
    assert not filling.is_poor(70, 100)
    for _ in range(3):
        filling.add(15, 100, flagged=True)
    assert not filling.is_poor(15, 100)
    assert filling.is_poor(1, 100)
