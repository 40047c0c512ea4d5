"""Bias and coverage of the loop's energy estimates, on sampled shots."""

import networkx as nx
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import rydctl
from rydctl import Shots
from rydctl.common.bits import convert_indices_to_bits
from rydctl.experiments.loop.estimates import EnergyEstimator, cvar_of, estimate_mean


def build_filled_shots(bits):
    return Shots(bits, np.ones_like(bits, dtype=bool))


def sample_absolute_z_scores(sequence, temperature, shot_count):
    """Return |estimated E − true E| in standard errors, for 600 batches of a thermal state."""
    energies = sequence.in_atom_order(sequence.problem.energy_form().tabulate_values())
    probabilities = np.exp(-(energies - energies.min()) / temperature)
    probabilities /= probabilities.sum()
    rng, estimator = np.random.default_rng(1), EnergyEstimator(sequence)
    samples = convert_indices_to_bits(
        rng.choice(len(probabilities), (600, shot_count), p=probabilities), sequence.size
    )
    values, errors = np.array(
        [estimator.estimate_energy(build_filled_shots(bits)) for bits in samples]
    ).T
    return np.abs(values - probabilities @ energies) / errors


def test_energy_error_has_nominal_coverage(untuned_sequence):
    z_scores = sample_absolute_z_scores(untuned_sequence, 3.0, 200)
    assert np.mean(z_scores <= 1) == pytest.approx(0.683, abs=0.05)
    assert np.mean(z_scores <= 2) == pytest.approx(0.954, abs=0.03)


@pytest.mark.parametrize("temperature", [0.15, 0.2, 0.25, 0.35, 0.5])
def test_energy_error_has_2_sigma_coverage_for_low_variance_shots(untuned_sequence, temperature):
    assert np.mean(sample_absolute_z_scores(untuned_sequence, temperature, 100) <= 2) > 0.93


def test_standard_error_of_identical_shots_is_inversely_proportional_to_count():
    assert estimate_mean(np.full(1000, -3.0), 2.0) == pytest.approx((-3.0, 2e-3), rel=1e-3)


def test_estimate_energy_decodes_flipped_atoms(untuned_sequence):
    flipped_sequence = untuned_sequence.replace(
        encoding=untuned_sequence.encoding.replace(flipped=[0, 3])
    )
    bits = np.array([[1, 1, 0, 0, 0]], dtype=np.uint8)
    assert EnergyEstimator(flipped_sequence).estimate_energy(
        build_filled_shots(bits)
    ).value == pytest.approx(untuned_sequence.problem.energy([0, 1, 0, 1, 0]))


@given(st.lists(st.integers(-50, 50), min_size=4, max_size=40))
def test_cvar_equals_mean_of_lowest_fraction(values):
    repeated_values = np.sort(np.repeat(np.array(values, dtype=float), 4))
    assert cvar_of(repeated_values, 0.25, 1.0).value == pytest.approx(
        repeated_values[: len(values)].mean()
    )
    assert cvar_of(repeated_values, 1.0, 1.0).value == pytest.approx(repeated_values.mean())


def test_gain_z_score_equals_square_root_of_baseline_failure_count(untuned_sequence):
    optimal_bits = np.tile(np.array([0, 1, 0, 1, 0], dtype=np.uint8), (1000, 1))
    bits_with_failures = optimal_bits.copy()
    bits_with_failures[:9] = 0
    gain, error = EnergyEstimator(untuned_sequence).gain(
        build_filled_shots(optimal_bits), build_filled_shots(bits_with_failures)
    )
    assert gain / error == pytest.approx(3, abs=0.02)
    assert EnergyEstimator(untuned_sequence).gain(
        build_filled_shots(optimal_bits), build_filled_shots(optimal_bits[:333])
    ).value == pytest.approx(0)


def test_vacancies_bias_sample_mean_but_not_energy_estimate():
    """Alternate vertices are in the set with probability 0.9, so E = −36 without vacancies."""
    problem = rydctl.problem_from_graph(nx.grid_2d_graph(8, 10), "mis")
    sequence = rydctl.compile_problem(problem, optimizer="none", device="aquila")
    rng, estimator, batch_statistics = np.random.default_rng(0), EnergyEstimator(sequence), []
    for _ in range(100):
        bits = (np.indices((8, 10)).sum(axis=0).ravel() % 2 == 0) & (rng.random((300, 80)) < 0.9)
        filled = rng.random(bits.shape) > 0.04
        shots = Shots(bits | ~filled, filled)
        batch_statistics.append(
            [*estimator.estimate_energy(shots), estimator.empty_bias(shots), filled.all(1).mean()]
        )
    values, errors, biases, post_selected_fractions = np.array(batch_statistics).T
    assert post_selected_fractions.mean() < 0.05
    assert values.mean() == pytest.approx(-36, abs=0.07)
    assert biases.mean() == pytest.approx(36 * 0.04, abs=0.1)
    assert np.mean(np.abs(values + 36) < 2 * errors) > 0.88
