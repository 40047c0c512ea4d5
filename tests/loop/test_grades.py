"""The metrics R and F and their standard errors, against analytic values."""

from types import SimpleNamespace

import networkx as nx
import numpy as np
import pytest

import rydctl
from rydctl.common.bits import convert_indices_to_bits
from rydctl.corrections.results import Measured
from rydctl.experiments.grades import compute_raw_grades
from rydctl.experiments.loop.result import (
    Rates,
    compute_wire_metrics,
    corrected_grades,
    repair_figures,
)

PATH_MAXCUT_PROBLEM = rydctl.problem_from_graph(nx.path_graph(3), "maxcut")


def test_compute_raw_grades_returns_ratio_error_and_fidelity_of_known_cuts():
    """The cuts are 2, 2, 1 and 0, and a typical flip changes one by 1."""
    bits = np.array([[0, 1, 0], [1, 0, 1], [1, 1, 0], [0, 0, 0]], np.uint8)
    error = np.sqrt((np.var([2, 2, 1, 0]) * 4 + 1) / (4 * 3))
    expected = {"ratio": 1.25 / 2, "ratio_error": error / 2, "fidelity": 0.5}
    assert compute_raw_grades(PATH_MAXCUT_PROBLEM, bits, 2.0) == pytest.approx(expected)


def apply_detection_errors(true_bits, false_rydberg, false_ground, shot_count):
    """Return every bitstring at its expected frequency when `true_bits` is read with errors."""
    states = convert_indices_to_bits(np.arange(2 ** len(true_bits)), len(true_bits))
    one_probabilities = np.where(true_bits, 1 - false_ground, false_rydberg)
    probabilities = np.where(states, one_probabilities, 1 - one_probabilities).prod(axis=1)
    return np.repeat(states, np.round(shot_count * probabilities).astype(int), axis=0)


@pytest.mark.parametrize("kind", ["mis", "qubo"])
@pytest.mark.parametrize("is_optimal", [True, False])
def test_corrected_grades_equal_metrics_of_true_bits(kind, is_optimal):
    problem = rydctl.problem_from_graph(nx.path_graph(3), "mis")
    true_bits, optimum, ratio = np.array([1, 0, 1] if is_optimal else [1, 0, 0]), 2.0, 0.5
    if kind == "qubo":  # The mean cost of all bitstrings is 0, and 100 costs −1.
        problem = rydctl.problem_from_matrix([[-1, 4, 0], [0, -1, 4], [0, 0, -2]], "qubo")
        optimum, ratio = -3.0, 1 / 3
    sequence = rydctl.compile_problem(problem, optimizer="none", seed=1)
    atom_bits = next(
        candidate_bits
        for candidate_bits in convert_indices_to_bits(np.arange(8), 3)
        if (sequence.decode(candidate_bits) == true_bits).all()
    )
    rates = np.array([[0.1, 0.2, 0.0], [0.2, 0.1, 0.3]])
    bits = apply_detection_errors(atom_bits, *rates, 1000)
    grades = corrected_grades(sequence, bits, Rates(rates, np.zeros(2)), optimum)
    assert grades["corrected_fidelity"].value == pytest.approx(float(is_optimal))
    assert grades["corrected_ratio"].value == pytest.approx(1 if is_optimal else ratio)


def test_corrected_fidelity_error_combines_shot_noise_and_rate_error():
    """A fidelity of 1 is measured as 0.8², so an error in `false_ground` enters twice."""
    sequence = rydctl.compile_problem(nx.path_graph(3), "mis", optimizer="none", seed=1)
    rates = np.array([[0.0] * 3, [0.2] * 3])
    bits = apply_detection_errors(np.array([1, 0, 1]), *rates, 1000)
    exact_rate_grades, uncertain_rate_grades = (
        corrected_grades(sequence, bits, Rates(rates, np.array([0, error])), 2.0)
        for error in (0, 0.01)
    )
    shot_noise_error = np.sqrt(0.64 * 0.36 / 1000) / 0.64
    assert exact_rate_grades["corrected_fidelity"].error == pytest.approx(
        shot_noise_error, rel=0.01
    )
    combined_error = np.hypot(shot_noise_error, (0.8 / 0.79) ** 2 - 1)
    assert uncertain_rate_grades["corrected_fidelity"].error == pytest.approx(
        combined_error, rel=0.01
    )


def test_corrected_grades_of_large_array_have_standard_normal_z_scores():
    """On a 29-vertex path, 60% of the shots are optimal, and the others omit the first vertex."""
    sequence = rydctl.compile_problem(nx.path_graph(29), "mis", optimizer="none", device="aquila")
    rng, rates = np.random.default_rng(1), np.outer([0.01, 0.06], np.ones(29))
    z_scores = []
    for _ in range(30):
        true_bits = np.tile(1 - np.arange(29) % 2, (1000, 1)).astype(np.uint8)
        true_bits[:, 0] = rng.random(1000) < 0.6
        detected_bits = true_bits ^ (rng.random(true_bits.shape) < np.where(true_bits, 0.06, 0.01))
        estimates = corrected_grades(
            sequence, detected_bits, Rates(rates, np.zeros(2)), 15.0
        ).values()
        true_values = 1 - 0.4 / 15, 0.6
        z_scores.append(
            [
                (estimate.value - true_value) / estimate.error
                for estimate, true_value in zip(estimates, true_values, strict=True)
            ]
        )
    assert np.mean(z_scores, axis=0) == pytest.approx([0, 0], abs=0.5)
    assert np.std(z_scores, axis=0) == pytest.approx([1, 1], abs=0.35)
    assert not corrected_grades(sequence, detected_bits, Rates(4 * rates, np.zeros(2)), 15.0)


def test_corrected_fidelity_error_covers_unobserved_optimum():
    """Only 1 in 4 optimal shots is detected correctly, so 200 shots can miss an F of 0.02."""
    sequence = rydctl.compile_problem(nx.path_graph(29), "mis", optimizer="none", device="aquila")
    detected_bits = np.tile(np.arange(29) % 2, (200, 1)).astype(np.uint8)
    rates = Rates(np.outer([0.01, 0.08], np.ones(29)), np.zeros(2))
    fidelity = corrected_grades(sequence, detected_bits, rates, 15.0)["corrected_fidelity"]
    assert (fidelity.value, fidelity.error) == pytest.approx((0, 0.0187), abs=1e-3)


@pytest.mark.parametrize(
    ("value", "error", "expected_rate"),
    [(0.003, 0.003, 0), (0.01, 0.003, 0.01), (0.03, 0.03, 0.03)],
)
def test_fitted_rate_is_zeroed_only_if_z_score_and_standard_error_are_small(
    value, error, expected_rate
):
    fitted_errors = dict.fromkeys(
        ("false_rydberg", "false_ground"), Measured(value=value, error=error)
    )
    assert Rates.fitted(fitted_errors, 2).values.tolist() == [[expected_rate] * 2] * 2


def test_repair_figures_exceed_control_only_for_larger_independent_set():
    """Both parts of the bipartite graph are local optima of repair, with sizes 3 and 4."""
    problem = rydctl.problem_from_graph(nx.complete_bipartite_graph(3, 4), "mis")
    large_set_bits, small_set_bits = (
        np.tile(np.array(row, np.uint8), (60, 1)) for row in ([0] * 3 + [1] * 4, [1] * 3 + [0] * 4)
    )
    large_set_metrics, small_set_metrics = (
        repair_figures(problem, final_bits, large_set_bits, 4.0, 1)
        for final_bits in (large_set_bits, small_set_bits)
    )
    assert (
        large_set_metrics["repaired_ratio"],
        large_set_metrics["repaired_mean_cost"],
        large_set_metrics["lead_over_greedy"],
    ) == (
        1,
        4,
        0,
    )
    assert (small_set_metrics["repaired_ratio"], small_set_metrics["repaired_mean_cost"]) == (
        0.75,
        3,
    )
    assert (small_set_metrics["repaired_best"], small_set_metrics["repaired_cost"]) == (
        "0001111",
        4,
    )
    assert small_set_metrics["lead_over_greedy"] == -1000
    control_success_rate = large_set_metrics["control_mean_cost"] - 3
    error = np.sqrt(control_success_rate * (1 - control_success_rate) / 59)
    assert large_set_metrics["lead_over_control"] == pytest.approx(
        (1 - control_success_rate) / error
    )
    assert small_set_metrics["lead_over_control"] == pytest.approx(-control_success_rate / error)
    assert large_set_metrics["control_ratio"] == pytest.approx((3 + control_success_rate) / 4)


def test_compute_wire_metrics_counts_broken_wires_per_shot():
    broken_mask = np.array([[0, 0], [0, 0], [0, 0], [1, 1]], dtype=bool)
    metrics = compute_wire_metrics(SimpleNamespace(broken_wires=lambda bits: broken_mask), None)
    assert metrics == {"broken_wires": 0.5, "unbroken_share": 0.75}
