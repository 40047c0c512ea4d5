"""The matrix-product-state engine and its error estimates, compared with the state vector."""

import itertools
import runpy
from dataclasses import replace
from types import SimpleNamespace

import networkx as nx
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import rydctl
from rydctl.common.bits import convert_indices_to_bits
from rydctl.sim import dry_run_mps
from rydctl.sim.distribution_metrics import compute_excitations
from rydctl.sim.fast_engine import FastEngine
from rydctl.sim.hamiltonian import Hamiltonian
from rydctl.sim.mps.engine import MpsEngine
from rydctl.sim.quantum_jumps import Jump


def compile_weighted_grid(row_count, column_count, kind, duration_us=1.5):
    graph = nx.grid_2d_graph(row_count, column_count)
    rng = np.random.default_rng(row_count * column_count)
    for attributes in (*graph.nodes.values(), *graph.edges.values()):
        attributes["weight"] = rng.uniform(1, 1.5)
    return rydctl.compile_problem(graph, kind, duration_us=duration_us, optimizer="none")


@pytest.fixture(scope="module")
def small_sequence():
    return compile_weighted_grid(2, 4, "mis", 0.8)


@pytest.fixture(scope="module")
def large_sequence():
    return compile_weighted_grid(3, 9, "mis")


@pytest.mark.parametrize("kind", ["mis", "maxcut"])
def test_mps_matches_state_vector_within_reported_errors_at_16_atoms(kind):
    sequence = compile_weighted_grid(4, 4, kind)
    exact_result, mps_result = (
        rydctl.simulate(sequence, engine=engine, seed=1) for engine in ("fast", "mps")
    )
    assert mps_result.engine == "mps"
    assert (
        np.abs(mps_result.excitations - exact_result.excitations) <= mps_result.excitation_errors
    ).all()
    assert mps_result.excitation_errors.max() == mps_result.excitation_error < 0.01
    assert mps_result.energy == pytest.approx(exact_result.energy, abs=mps_result.energy_error)
    assert mps_result.fidelity == pytest.approx(
        exact_result.fidelity, abs=3 * mps_result.fidelity_error
    )


def build_square_lattice_hamiltonian(
    row_count, column_count, nearest_mhz, times_us, rabi_mhz, detuning_mhz
):
    positions = np.indices((row_count, column_count)).reshape(2, -1).T
    squared_distances = ((positions[:, None] - positions) ** 2).sum(axis=2) + np.diag(
        [np.inf] * len(positions)
    )
    detunings = np.outer(detuning_mhz, np.ones(len(positions)))
    return Hamiltonian(
        np.array(times_us), np.array(rabi_mhz), detunings, nearest_mhz / squared_distances**3
    )


def test_mps_matches_published_emu_mps_excitations_at_49_atoms():
    """The reference values are from Pasqal's emu-mps at bond dimension 1,600, to two digits.

    They are one quadrant of the table in `docs/emu_mps/advanced/convergence.md` of
    pasqal-io/emulators (commit 00f3752e). The other quadrants are its reflections.
    """
    quadrant = [
        [0.87, 0.47, 0.62, 0.56],
        [0.47, 0.43, 0.41, 0.42],
        [0.62, 0.41, 0.47, 0.45],
        [0.56, 0.42, 0.45, 0.45],
    ]
    hamiltonian = build_square_lattice_hamiltonian(
        7, 7, 1.0, [0, 0.5, 2.9, 3.9], [0, 2.0, 2.0, 0], [-6, -6, 2, 2]
    )
    excitations = (
        MpsEngine(bond_dimension=24).compute_final_state(hamiltonian).excitations.reshape(7, 7)
    )
    assert excitations == pytest.approx(np.pad(quadrant, (0, 3), "reflect"), abs=0.01)


@pytest.mark.parametrize("nearest_mhz", [2.0, 15.0, 80.0])
def test_bond_dimension_growth_preserves_accuracy_after_quench(nearest_mhz):
    hamiltonian = build_square_lattice_hamiltonian(
        3, 4, nearest_mhz, [0, 0.6], [3.0, 3.0], [2.0, 2.0]
    )
    exact = compute_excitations(FastEngine().compute_probabilities(hamiltonian))
    assert MpsEngine(bond_dimension=64).compute_final_state(
        hamiltonian
    ).excitations == pytest.approx(exact, abs=3e-4)
    assert MpsEngine(bond_dimension=32).compute_final_state(
        hamiltonian
    ).excitations == pytest.approx(exact, abs=3e-3)


@settings(max_examples=40)
@given(
    atom_count=st.integers(1, 7),
    max_interaction_mhz=st.sampled_from([0.0, 3.0, 40.0]),
    jump_thresholds=st.lists(st.sampled_from([None, 0.0, 1.0]), max_size=2),
    phase_jump_count=st.integers(0, 2),
    seed=st.integers(0, 1000),
)
def test_mps_matches_state_vector_for_random_small_hamiltonians(
    atom_count, max_interaction_mhz, jump_thresholds, phase_jump_count, seed
):
    rng = np.random.default_rng(seed)
    interactions = np.triu(max_interaction_mhz * rng.random((atom_count, atom_count)) ** 3, 1)
    waveforms = np.array([0, 0.1, 0.4]), rng.uniform(1, 3, 3), rng.uniform(-4, 4, (3, atom_count))
    phase_jumps = zip(
        np.sort(rng.uniform(0.01, 0.39, phase_jump_count)),
        rng.uniform(-3, 3, phase_jump_count),
        strict=True,
    )
    gains = rng.uniform(0.8, 1.2, atom_count)
    hamiltonian = Hamiltonian(
        *waveforms,
        interactions + interactions.T,
        0.5 * len(jump_thresholds),
        gains,
        tuple(phase_jumps),
    )
    jumps = [
        Jump(0.13 * k, int(rng.integers(atom_count)), threshold)
        for k, threshold in enumerate(jump_thresholds, 1)
    ]
    exact = FastEngine().compute_final_state(hamiltonian, jumps).probabilities
    actual = (
        MpsEngine(bond_dimension=64).compute_final_state(hamiltonian, jumps).compute_probabilities()
    )
    # The MPS engine applies a quantum jump up to one sweep before or after its time.
    assert np.abs(actual - exact).sum() / 2 < (0.02 if jumps else 1e-3)


def test_mps_matches_state_vector_when_noise_draws_lose_all_atoms():
    sequence = rydctl.compile_problem(nx.path_graph(2), "mis", duration_us=0.5, optimizer="none")
    lab = rydctl.Lab(device="cs60", readout={"loss": 0.5})
    exact_result, mps_result = (
        rydctl.simulate(sequence, lab=lab, engine=engine, noise_draws=30, seed=1)
        for engine in ("fast", "mps")
    )
    assert mps_result.excitations == pytest.approx(exact_result.excitations, abs=1e-3)


def test_mps_operation_count_without_entanglement_is_insensitive_to_max_bond_dimension():
    hamiltonian = build_square_lattice_hamiltonian(4, 5, 1e-3, [0, 1.0], [1.0, 1.0], [0.0, 0.0])
    small_bond_state, large_bond_state = (
        MpsEngine(bond_dimension=bond).compute_final_state(hamiltonian) for bond in (8, 64)
    )
    assert large_bond_state.multiply_add_count < 10 * small_bond_state.multiply_add_count
    half_pi_state = MpsEngine(bond_dimension=64).compute_final_state(
        replace(hamiltonian, times_us=np.array([0, 0.25]))
    )
    assert half_pi_state.excitations == pytest.approx(0.5, abs=1e-3)


def test_mps_results_are_independent_of_machine_load(large_sequence, monkeypatch):
    monkeypatch.setattr(dry_run_mps, "_DEFAULT_BUDGET_S", 1.0)

    def simulate_with_fake_clock(clock_step_s, thread_count, **options):
        timestamps = itertools.count(step=clock_step_s)
        monkeypatch.setattr(dry_run_mps, "time", SimpleNamespace(monotonic=timestamps.__next__))
        monkeypatch.setenv("RYDCTL_THREADS", thread_count)
        with pytest.warns(rydctl.RydctlWarning, match=r"excitation error.*tolerance 1e-06"):
            return rydctl.simulate(large_sequence, engine="mps", tolerance=1e-6, seed=1, **options)

    idle_result, loaded_result = (
        simulate_with_fake_clock(1e-3, "2"),
        simulate_with_fake_clock(1e3, "1"),
    )
    assert (
        idle_result.bond
        == loaded_result.bond
        > simulate_with_fake_clock(1e3, "1", time_limit_s=1).bond
    )
    assert (idle_result.excitations == loaded_result.excitations).all()
    assert (idle_result.fidelity, idle_result.energy_error) == (
        loaded_result.fidelity,
        loaded_result.energy_error,
    )


def test_noise_draws_use_reduced_bond_dimension_and_errors_cover_truncation(monkeypatch):
    sequence = compile_weighted_grid(4, 4, "mis")
    lab = rydctl.Lab(device="cs60", noise={"rabi_fraction": 1e-6})
    monkeypatch.setattr(dry_run_mps, "_DEFAULT_BUDGET_S", 1e-3)
    result = rydctl.simulate(sequence, lab=lab, engine="mps", noise_draws=2, seed=1)
    deviations = np.abs(result.excitations - rydctl.simulate(sequence).excitations)
    assert result.bond == 8
    assert (deviations <= result.excitation_errors).all()


def test_mps_shots_match_exact_distribution_and_bit_order(small_sequence):
    bits = rydctl.Simulator(engine="mps").run(small_sequence, 20_000, seed=1).bits
    frequencies = np.bincount(bits @ (1 << np.arange(8)[::-1]), minlength=256) / len(bits)
    assert np.abs(frequencies - rydctl.simulate(small_sequence).probabilities).sum() / 2 < 0.025


def test_mps_matches_state_vector_with_decay_and_detection_errors(small_sequence):
    noise = {"lifetime_us": 2.0, "rabi_fraction": 0.1}
    lab = rydctl.Lab(device="cs60", noise=noise, readout={"false_ground": 0.1})
    exact_result, mps_result = (
        rydctl.simulate(small_sequence, lab=lab, engine=engine, noise_draws=draw_count, seed=1)
        for engine, draw_count in (("fast", 1000), ("mps", 60))
    )
    assert (
        abs(exact_result.energy - rydctl.simulate(small_sequence).energy)
        > 4 * mps_result.energy_error
    )
    assert mps_result.energy == pytest.approx(exact_result.energy, abs=3 * mps_result.energy_error)


def test_vacancy_resampling_matches_exact_mean_excitation_unlike_atom_deletion():
    """Resampling updates the atoms near a vacancy; exact evolution also affects distant ones."""
    graph = nx.Graph([(0, 1), (0, 2), (0, 3), (3, 4), (4, 5), (4, 6)])
    nx.set_node_attributes(graph, {0: 2.5, 1: 1, 2: 1, 3: 0.3, 4: 2.5, 5: 1, 6: 1}, "weight")
    sequence = rydctl.compile_problem(graph, "mis", optimizer="none")
    lab = rydctl.Lab(device="cs60", readout={"empty": 0.06})
    exact_shots, pooled_shots = (
        rydctl.Simulator(lab=lab, engine=engine).run(sequence, 1500, seed=1)
        for engine in ("fast", "mps")
    )
    assert (exact_shots.draws is None, pooled_shots.draws is None) == (True, False)
    deletion_mean = rydctl.simulate(sequence).excitations.sum() * (1 - 0.06)
    exact_mean, pooled_mean = (
        (shots.bits * shots.filled).sum(axis=1).mean() for shots in (exact_shots, pooled_shots)
    )
    assert exact_mean - deletion_mean > 0.15
    assert pooled_mean == pytest.approx(exact_mean, abs=0.08)


def test_simulate_command_selects_mps_for_27_atoms_and_reports_error_estimates(
    large_sequence, run_cli, tmp_path
):
    large_sequence.save(tmp_path / "large.json")
    result = run_cli("simulate", tmp_path / "large.json", "--tolerance", 0.05, "--json").json
    assert (result["engine"], len(result["excitations"])) == ("mps", 27)
    assert 0 < result["energy_error"] < 0.5
    assert len(result["excitation_errors"]) == 27
    assert max(result["excitation_errors"]) == result["excitation_error"]
    stdout = run_cli("simulate", tmp_path / "large.json", "--tolerance", 0.05).stdout
    assert f" {result['excitation_error']:.2g} (maximum)" in " ".join(stdout.split())


def test_simulate_reports_non_convergence_at_time_limit(large_sequence):
    with pytest.warns(rydctl.RydctlWarning, match=r"excitation error.*tolerance 0\.0001\b"):
        result = rydctl.simulate(large_sequence, engine="mps", tolerance=1e-4, time_limit_s=1e-3)
    assert not result.converged
    assert result.excitation_error > 1e-4


def test_excitations_equal_distribution_marginals_for_every_engine(small_sequence):
    for engine in ("fast", "qutip", "mps"):
        result = rydctl.simulate(small_sequence, engine=engine)
        expected = result.probabilities @ convert_indices_to_bits(np.arange(256), 8)
        assert result.excitations == pytest.approx(expected, abs=1e-4)
        assert result.excitation_errors.shape == (8,)


def test_optimize_finds_optimum_of_28_atoms_with_vacancies_and_exceeds_control_ratio(tmp_path):
    graph = nx.grid_2d_graph(4, 7)
    lab = rydctl.Lab(device="cs60", readout={"empty": 0.08, "false_ground": 0.08})
    sequence = rydctl.compile_problem(graph, "mis", duration_us=2, optimizer="none")
    options = {"optimizer": "none", "budget_shots": 200, "seed": 1}
    result = rydctl.optimize(sequence, lab=lab, out=tmp_path, **options)
    assert result.final_shots < 40 < 180 < result.usable_shots
    assert result.repaired_cost == result.optimum == 14
    assert result.repaired_ratio > result.control_ratio + 0.05
    assert result.empty_bias > 0


@pytest.mark.slow
def test_default_bond_dimension_preserves_blockade_between_distant_mps_sites(repository_root):
    """The expected values are for bond dimension 48. Too high a Schmidt floor swaps them."""
    benchmark = runpy.run_path(str(repository_root / "sim/benchmarks/large_arrays.py"))
    excitations, _ = benchmark["time_evolution"](
        benchmark["compile_lattice_problem"](97, seed=101, optimizer="none"), 16
    )
    assert excitations[[8, 72, 60]] == pytest.approx([0.07, 0.92, 0.75], abs=0.3)


@pytest.mark.slow
def test_accuracy_benchmark_reports_all_excitations_within_error_estimates(repository_root, capsys):
    runpy.run_path(str(repository_root / "sim/benchmarks/large_arrays.py"))["main"](
        ["accuracy", "--quick"]
    )
    rows = [line.split("|") for line in capsys.readouterr().out.splitlines() if "of 12" in line]
    assert [row[6].strip() for row in rows] == ["12 of 12"] * 4
