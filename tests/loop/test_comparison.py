"""The comparison of the initial and candidate sequences, on shots with known differences."""

from collections import Counter

import networkx as nx
import numpy as np
import pytest

import rydctl
from rydctl.execution.entries import Recommendation


class FixedFailureRateBackend:
    """A backend that returns an optimal bitstring, or all zeros in an exact fraction of the shots.

    The initial sequence has one failure rate, and every other sequence has the second.
    """

    def __init__(self, initial_sequence, initial_failure_rate, candidate_failure_rate):
        self.device = initial_sequence.device
        self.initial_sequence = initial_sequence
        self.shot_counts = Counter()
        self.failure_rates = {"initial": initial_failure_rate, "candidate": candidate_failure_rate}
        energies = initial_sequence.in_atom_order(
            initial_sequence.problem.energy_form().tabulate_values()
        )
        self.optimal_bits = np.array(list(f"{energies.argmin():05b}"), np.uint8)
        self.failure_energy_gap = energies[0] - energies.min()

    def run(self, sequence, shots, **options):
        role = "initial" if sequence.rabi_mhz == self.initial_sequence.rabi_mhz else "candidate"
        shot_indices = self.shot_counts[role] + np.arange(shots + 1)
        self.shot_counts[role] += shots
        success_mask = np.diff(np.floor(shot_indices * self.failure_rates[role] + 1e-9)) == 0
        bits = np.outer(success_mask, self.optimal_bits)
        return rydctl.Shots(bits, np.ones_like(bits, dtype=bool))


class FixedPointOptimizer:
    """An optimiser that recommends a fixed point without trials, optionally predicting its gain."""

    def __init__(self, predicted_gain=None):
        self.predicted_gain = predicted_gain

    def start(self, space, rng):
        self.point = np.full(space.size, -0.1)
        if self.predicted_gain:
            errors = {name: {"value": 0, "error": 0} for name in ("false_rydberg", "false_ground")}
            sequence = space.sequence(self.point)
            self.advice = Recommendation(sequence=sequence, gain=self.predicted_gain, errors=errors)

    def ask(self):
        return None

    def tell(self, evaluation):
        pytest.fail("`tell` was called, but `ask` returned no trial.")

    def recommend(self):
        return self.point


def run_comparison(backend, output_directory, final_shots=400, predicted_gain=None):
    """Return whether the candidate was selected, and the comparison's shots per sequence."""
    options = {
        "optimizer": FixedPointOptimizer(predicted_gain),
        "budget_shots": 2400,
        "final_shots": final_shots,
    }
    result = rydctl.optimize(
        backend.initial_sequence, backend, out=output_directory, seed=1, **options
    )
    selected, rejected = ("candidate", "initial") if result.improved else ("initial", "candidate")
    assert backend.shot_counts[selected] == backend.shot_counts[rejected] + final_shots
    assert (result.sequence.rabi_mhz != backend.initial_sequence.rabi_mhz) == result.improved
    return result.improved, backend.shot_counts[rejected]


@pytest.mark.parametrize(
    ("rate_reduction", "is_improved"), [(0, False), (0.01, False), (0.03, False), (0.05, True)]
)
def test_comparison_selects_candidate_only_if_gain_exceeds_standard_error(
    untuned_sequence, tmp_path, rate_reduction, is_improved
):
    """With up to 500 shots per sequence, the gains are 0, 0.3, 0.95 and 1.6 standard errors."""
    backend = FixedFailureRateBackend(untuned_sequence, 0.5, 0.5 - rate_reduction)
    assert run_comparison(backend, tmp_path, 1400)[0] is is_improved


@pytest.mark.parametrize(
    ("rate_reduction", "expected"),
    [(0.2, (True, 100)), (-0.12, (False, 100)), (0.01, (False, 400)), (0.04, (True, 1000))],
    ids=["significant gain", "significant loss", "negligible gain", "marginal gain"],
)
def test_comparison_stops_early_unless_gain_is_marginal(
    untuned_sequence, tmp_path, rate_reduction, expected
):
    backend = FixedFailureRateBackend(untuned_sequence, 0.5, 0.5 - rate_reduction)
    assert run_comparison(backend, tmp_path) == expected


@pytest.mark.parametrize(
    ("failure_rates", "relative_predicted_gain", "expected"),
    [
        ((0.5, 0.5), (0.1, 0.03), (True, 100)),
        ((0.5, 0.7), (0.1, 0.01), (False, 100)),
        ((0.5, 0.5), (0.01, 0.02), (False, 100)),
        ((0.5, 0.5), (0.3, 0.3), (False, 400)),
        ((0.5, 0.62), (0.1, 0.01), (False, 300)),
        ((0.0, 0.0), (0.1, 0.01), (False, 100)),
    ],
    ids=[
        "consistent with shots",
        "strongly contradicted",
        "below shot noise",
        "imprecise prediction",
        "weakly contradicted",
        "already optimal",
    ],
)
def test_comparison_uses_predicted_gain_unless_shots_contradict_it(
    untuned_sequence, tmp_path, failure_rates, relative_predicted_gain, expected
):
    backend = FixedFailureRateBackend(untuned_sequence, *failure_rates)
    gain = tuple(fraction * backend.failure_energy_gap for fraction in relative_predicted_gain)
    assert run_comparison(backend, tmp_path, predicted_gain=gain) == expected


def test_comparison_rejects_contradicted_prediction_at_end_of_budget(untuned_sequence, tmp_path):
    class WorseCandidateBackend(FixedFailureRateBackend):
        """After each round, the candidate is worse by two standard errors."""

        def run(self, sequence, shots, **options):
            previous_count = self.shot_counts["candidate"]
            self.failure_rates["candidate"] = (
                0.5 + 1.4 * ((previous_count + shots) ** 0.5 - previous_count**0.5) / shots
            )
            return super().run(sequence, shots, **options)

    backend = WorseCandidateBackend(untuned_sequence, 0.5, 0.5)
    predicted_gain = 0.1 * backend.failure_energy_gap, 0.01 * backend.failure_energy_gap
    assert run_comparison(backend, tmp_path, predicted_gain=predicted_gain) == (False, 1000)


class NoisyReadoutBackend:
    """A chain of 19 atoms that returns one fixed vertex set per sequence, with detection errors."""

    def __init__(self, initial_set, candidate_set, odd_weight=1):
        graph, self.shot_counts = nx.path_graph(19), Counter()
        nx.set_node_attributes(graph, {k: odd_weight if k % 2 else 1 for k in graph}, "weight")
        self.initial_sequence = rydctl.compile_problem(
            graph, "mis", device="cs60", optimizer="none", seed=1
        )
        self.device, self.rng = self.initial_sequence.device, np.random.default_rng(1)
        self.vertex_sets = {"initial": initial_set, "candidate": candidate_set}

    def run(self, sequence, shots, **options):
        role = "initial" if sequence.rabi_mhz == self.initial_sequence.rabi_mhz else "candidate"
        self.shot_counts[role] += shots
        bits = np.isin(
            [int(label) for label in self.initial_sequence.labels], self.vertex_sets[role]
        )
        bits = bits ^ (self.rng.random((shots, 19)) < np.where(bits, 0.08, 0.03))
        return rydctl.Shots(bits, np.ones_like(bits))


OPTIMAL_SET = range(0, 19, 2)
SUBOPTIMAL_SET = range(1, 19, 2)
INFEASIBLE_SET = [1, *range(0, 19, 2)]


@pytest.mark.parametrize(
    ("initial_set", "candidate_set", "is_improved"),
    [
        (SUBOPTIMAL_SET, OPTIMAL_SET, True),
        (OPTIMAL_SET, SUBOPTIMAL_SET, False),
        (OPTIMAL_SET, INFEASIBLE_SET, False),
        (INFEASIBLE_SET, OPTIMAL_SET, True),
    ],
)
def test_large_array_comparison_selects_by_measured_cost(
    tmp_path, initial_set, candidate_set, is_improved
):
    backend = NoisyReadoutBackend(initial_set, candidate_set)
    assert run_comparison(backend, tmp_path, predicted_gain=(0.1, 0.001))[0] is is_improved


@pytest.mark.parametrize(
    ("initial_set", "candidate_set"), [(SUBOPTIMAL_SET, OPTIMAL_SET), (OPTIMAL_SET, SUBOPTIMAL_SET)]
)
def test_large_array_comparison_breaks_near_tie_by_best_solution(
    tmp_path, initial_set, candidate_set
):
    """The weights of the two sets differ by 0.1%, which is below the standard error of the mean."""
    backend = NoisyReadoutBackend(initial_set, candidate_set, odd_weight=1.11)
    assert run_comparison(backend, tmp_path, predicted_gain=(0.1, 0.001))[0] is (
        candidate_set is OPTIMAL_SET
    )


def test_large_array_comparison_rejects_worse_mean_cost_despite_optimal_shots(tmp_path):
    class VertexDroppingBackend(NoisyReadoutBackend):
        def run(self, sequence, shots, **options):
            acquired_shots = super().run(sequence, shots)
            if sequence.rabi_mhz == self.initial_sequence.rabi_mhz:
                return acquired_shots
            dropped_mask = np.isin(self.initial_sequence.labels, ["16", "18"]) & (
                self.rng.random((shots, 1)) < 0.7
            )
            return rydctl.Shots(acquired_shots.bits & ~dropped_mask, acquired_shots.filled)

    backend = VertexDroppingBackend(SUBOPTIMAL_SET, OPTIMAL_SET)
    assert not run_comparison(backend, tmp_path, predicted_gain=(0.1, 0.001))[0]


def test_large_array_comparison_ignores_predicted_gain(tmp_path):
    backend = NoisyReadoutBackend(OPTIMAL_SET, OPTIMAL_SET)
    assert run_comparison(backend, tmp_path, predicted_gain=(0.1, 0.001)) == (False, 400)
