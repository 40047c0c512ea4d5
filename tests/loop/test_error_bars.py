"""Standard errors of the loop's estimates, against analytic formulas."""

from types import SimpleNamespace

import networkx as nx
import numpy as np
import pytest
from scipy import stats

import rydctl
from rydctl.experiments.loop.estimates import (
    EnergyEstimator,
    Estimate,
    cvar_of,
    decode_usable_shots,
    estimate_mean,
)


@pytest.fixture(scope="module")
def chain_sequence():
    """A 10-atom MIS chain: E is minus the size of an independent set, so a flip is about 1."""
    return rydctl.compile_problem(nx.path_graph(10), "mis", optimizer="none", device="aquila")


def build_shots(set_sizes, vacancy_counts=0, draws=None):
    """Return shots with `set_sizes` even atoms excited and `vacancy_counts` odd sites empty."""
    bits, filled = np.zeros((len(set_sizes), 10), np.uint8), np.ones((len(set_sizes), 10), bool)
    bits[:, ::2] = np.arange(5) < np.array(set_sizes)[:, None]
    filled[:, 1::2] = np.arange(5) >= np.reshape(vacancy_counts, (-1, 1))
    return rydctl.Shots(bits | ~filled, filled, draws=draws)


def test_mean_and_cvar_standard_errors_match_analytic_values():
    values = np.array([1.0, 2.0, 6.0])
    assert estimate_mean(values, 0.0) == pytest.approx((3, stats.sem(values)))
    assert estimate_mean(values, 3.0).error == pytest.approx(np.sqrt((14 + 9) / 6))
    assert estimate_mean(values[:1], 3.0) == (1, 3)
    assert estimate_mean(values[:2], 0.0).error == 0.5
    assert cvar_of(np.array([0.0, 2, 5, 9]), 0.5, 0.0) == pytest.approx((1, 1))


def test_estimate_lead_over_returns_z_score_of_difference():
    assert Estimate(1, 3).lead_over(Estimate(11, 4)) == 2
    assert Estimate(1, 0).lead_over(Estimate(11, 0)) == 0


@pytest.mark.parametrize("set_sizes", [[5], [5, 3], [5, 4, 4, 1]])
def test_estimate_energy_equals_sample_mean_without_vacancies(chain_sequence, set_sizes):
    expected = estimate_mean(-np.array(set_sizes, float), 1.0)
    assert EnergyEstimator(chain_sequence).estimate_energy(build_shots(set_sizes)) == pytest.approx(
        expected
    )


def test_cvar_fraction_changes_objective_but_not_energy(chain_sequence):
    estimator, shots = EnergyEstimator(chain_sequence, cvar_fraction=0.5), build_shots([5, 3, 1, 1])
    assert estimator.objective(shots) == pytest.approx(cvar_of(-np.array([5.0, 3, 1, 1]), 0.5, 1))
    assert (
        estimator.objective(shots).value,
        estimator.estimate_energy(shots).value,
    ) == pytest.approx((-4, -2.5))
    shots_with_vacancies = build_shots([5, 4, 3] * 100, [0, 1, 2] * 100)
    assert estimator.objective(shots_with_vacancies).value == pytest.approx(-5, abs=0.01)


def test_energy_error_treats_shared_noise_draw_as_one_sample(chain_sequence):
    draws = np.repeat([7, 8, 9], 50)
    error = (
        EnergyEstimator(chain_sequence)
        .estimate_energy(build_shots(np.repeat([5, 4, 1], 50), draws=draws))
        .error
    )
    assert error == pytest.approx(stats.sem([5, 4, 1]) * stats.t.ppf(stats.norm.cdf(1), 2))


def test_decode_usable_shots_discards_shots_with_over_20_percent_vacancies(chain_sequence):
    shots = build_shots([5, 4, 1], [0, 2, 3])
    assert decode_usable_shots(chain_sequence, shots).sum(axis=1).tolist() == [5, 4]


def test_estimate_energy_pools_vacancy_effect_from_earlier_batches(chain_sequence):
    estimator, single_vacancy_shots = EnergyEstimator(chain_sequence), build_shots([4] * 100, 1)
    for _ in range(2):
        estimator.learn(build_shots([5, 4, 3] * 100, [0, 1, 2] * 100))
    value, error = estimator.estimate_energy(single_vacancy_shots)
    assert (value, error < 0.05) == (pytest.approx(-5, abs=0.01), True)
    assert estimator.objective(single_vacancy_shots) == (value, error)
    # Without pooling, the vacancy effect is undetermined, so the error is the prior's four flips.
    assert estimator.estimate_energy(single_vacancy_shots, skip_pooling=True) == pytest.approx(
        (-4, 4), abs=0.01
    )
    assert estimator.empty_bias(single_vacancy_shots) == pytest.approx(0)


def test_energy_error_scales_with_vacancy_count_and_decreases_with_pooled_shots(chain_sequence):
    estimator = EnergyEstimator(chain_sequence)
    double_vacancy_shots = build_shots([3] * 2000, 2)
    errors = []
    assert estimator.estimate_energy(double_vacancy_shots).error == pytest.approx(2 * 4, abs=0.01)
    for _ in range(4):
        estimator.learn(build_shots([5, 4, 3] * 20, [0, 1, 2] * 20))
        errors.append(estimator.estimate_energy(double_vacancy_shots).error)
    assert errors[3] == pytest.approx(errors[0] / 2, rel=0.01)


def test_readout_correction_applies_to_mean_but_not_cvar(chain_sequence):
    """The correction is unbiased only for a mean, so the CVaR uses the uncorrected bits."""
    halving_calibration = SimpleNamespace(unbias=lambda bits, sequence: bits / 2)
    better_shots, worse_shots = build_shots([5, 3]), build_shots([2, 2])
    assert EnergyEstimator(chain_sequence, halving_calibration).gain(
        better_shots, worse_shots
    ).value == pytest.approx(1)
    cvar_estimator = EnergyEstimator(chain_sequence, halving_calibration, cvar_fraction=0.5)
    estimates = (
        cvar_estimator.estimate_energy(better_shots),
        cvar_estimator.objective(better_shots),
        cvar_estimator.gain(better_shots, worse_shots),
    )
    assert [estimate.value for estimate in estimates] == pytest.approx([-2, -5, 3])


def test_estimate_energy_scales_linearly_with_weights(chain_sequence):
    scaled_graph = nx.path_graph(10)
    nx.set_node_attributes(scaled_graph, 50, "weight")
    scaled_sequence = chain_sequence.replace(problem=rydctl.problem_from_graph(scaled_graph, "mis"))
    shots = build_shots([5, 3, 4, 2, 4], [0, 1, 1, 2, 0])
    expected = 50 * np.array(EnergyEstimator(chain_sequence).estimate_energy(shots))
    assert EnergyEstimator(scaled_sequence).estimate_energy(shots) == pytest.approx(expected)


def test_gain_uses_pooled_two_sample_standard_error(chain_sequence):
    candidate_sizes, baseline_sizes = [5, 4] * 10, [5, 2] * 30
    expected_error = np.std(candidate_sizes + baseline_sizes, ddof=1) * np.sqrt(1 / 20 + 1 / 60)
    assert EnergyEstimator(chain_sequence).gain(
        build_shots(candidate_sizes), build_shots(baseline_sizes)
    ) == pytest.approx((1, expected_error))


def test_cvar_gain_uses_standard_error_of_pooled_lower_tail(chain_sequence):
    """The pooled median is −3, so a shot with E = −5 contributes −7 to the CVaR."""
    gain = EnergyEstimator(chain_sequence, cvar_fraction=0.5).gain(
        build_shots([5, 3] * 10), build_shots([3, 1] * 10)
    )
    assert gain == pytest.approx((2, np.std([7, 3, 3, 3] * 10, ddof=1) * np.sqrt(2 / 20)))
