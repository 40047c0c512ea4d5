"""Shot-based compensation of tails: van der Waals interactions between atoms with no edge."""

import runpy

import networkx as nx
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import rydctl
from rydctl.compiler.encoding.ground_states import assess_ground_states_by_milp
from rydctl.compiler.encoding.target import build_target_hamiltonian
from rydctl.compiler.tuning.compensation import (
    compensate_tails,
    find_competing_states,
    fit_final_detunings_mhz,
)

pytestmark = pytest.mark.filterwarnings("ignore:The layout")


@pytest.fixture(scope="module")
def build_kings_problem(repository_root):
    return runpy.run_path(str(repository_root / "sim/benchmarks/tuner.py"))["build_kings_problem"]


def compile_untuned(problem, kind=None, **options):
    return rydctl.compile_problem(problem, kind, optimizer="none", **options)


def build_triangular_problem(kind, seed):
    """Return a frustrated problem that a triangular lattice realises, apart from the tails."""
    rng = np.random.default_rng(seed)
    graph = nx.triangular_lattice_graph(3, 5)
    for attributes in graph.edges.values():
        attributes["weight"] = round(rng.uniform(1, 1.3), 2)
    for vertex, attributes in graph.nodes.items():
        attributes["weight"] = -round(rng.uniform(0.3, 0.7) * graph.degree(vertex, "weight"), 2)
    return rydctl.problem_from_graph(graph, kind)


def generate_random_shots(sequence, seed=0, shot_count=300):
    return np.random.default_rng(seed).integers(2, size=(shot_count, sequence.size), dtype=np.uint8)


@pytest.fixture(scope="module", params=["mis", "maxcut", "qubo"])
def lattice_sequence(request, build_kings_problem):
    return compile_untuned(
        build_kings_problem(4, 0)
        if request.param == "mis"
        else build_triangular_problem(request.param, 0)
    )


@settings(max_examples=8)
@given(seed=st.integers(0, 1000), shot_count=st.integers(1, 200))
def test_fitted_detunings_equal_target_without_tails(lattice_sequence, seed, shot_count):
    target = build_target_hamiltonian(lattice_sequence.problem)
    competing_states = find_competing_states(
        lattice_sequence, generate_random_shots(lattice_sequence, seed, shot_count)
    )
    fitted_detunings = fit_final_detunings_mhz(
        target, 3 * target.couplings, 3.0, competing_states, np.inf
    )
    assert fitted_detunings == pytest.approx(3 * target.detunings, abs=1e-8)


@pytest.mark.parametrize(("kind", "seeds"), [("mis", [6]), ("maxcut", [0, 12]), ("qubo", [15])])
def test_compensate_tails_makes_ground_state_optimal(build_kings_problem, kind, seeds):
    for seed in seeds:
        untuned = compile_untuned(
            build_kings_problem(5, seed, 18)
            if kind == "mis"
            else build_triangular_problem(kind, seed)
        )
        compensated = compensate_tails(untuned, generate_random_shots(untuned))
        assert rydctl.assess_layout(untuned).faithful is False
        assert rydctl.assess_layout(compensated).faithful is True
        assert compensated.positions_um == untuned.positions_um
        assert compensated.protocol.rabi_mhz == untuned.protocol.rabi_mhz
        assert compensated.compiled_with.compensated_on == ("the loop's shots",)
        assert "competing states in the loop's shots" in compensated.compiled_with.notes()[0]


@pytest.mark.slow
def test_tuning_compensates_tails_from_simulated_shots_and_records_provenance(tmp_path):
    problem = build_triangular_problem("qubo", 15)
    with pytest.warns(rydctl.RydctlWarning, match=r"not faithful.* R = 0\.9.*with tuning"):
        untuned = compile_untuned(problem, duration_us=3)
    interactions = untuned.interactions_mhz()
    bits = (np.arange(2**untuned.size)[:, None] >> np.arange(untuned.size)) & 1
    ground_state = bits[
        ((bits @ interactions / 2 - untuned.encoding.final_detunings_mhz) * bits).sum(1).argmin()
    ]
    costs = problem.cost_table()
    ratio = (problem.cost(ground_state) - costs.mean()) / (costs.min() - costs.mean())
    assert rydctl.assess_layout(untuned).ground_ratio == pytest.approx(ratio)
    milp_result = assess_ground_states_by_milp(untuned, untuned.encoding.final_detunings_mhz, 60.0)
    assert (milp_result.faithful, milp_result.competing_state_ratio) == (
        False,
        pytest.approx(ratio),
    )
    assert untuned.compiled_with.compensated_on == ()
    rydctl.compile_problem(problem, duration_us=3).save(tmp_path / "tuned.json")
    tuned = rydctl.Sequence.load(tmp_path / "tuned.json")
    assert tuned.compiled_with.compensated_on == ("simulated shots",)
    assert rydctl.assess_layout(tuned).faithful


def test_compensate_tails_is_idempotent_within_three_percent(lattice_sequence):
    first_pass = compensate_tails(lattice_sequence, generate_random_shots(lattice_sequence))
    second_pass = compensate_tails(first_pass, generate_random_shots(lattice_sequence))
    assert second_pass.encoding.final_detunings_mhz == pytest.approx(
        first_pass.encoding.final_detunings_mhz, rel=0.03
    )


def test_compensate_tails_returns_input_for_unrealized_pairs_or_global_detuning():
    star_sequence = compile_untuned(nx.star_graph(9), "maxcut")
    global_detuning_sequence = compile_untuned(nx.path_graph(5), "mis", device="aquila-global")
    for sequence in (star_sequence, global_detuning_sequence):
        assert compensate_tails(sequence, generate_random_shots(sequence)) is sequence
