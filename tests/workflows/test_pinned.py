"""Pinned embedding: the Hamiltonians of parts, the search, its journal and its control."""

import networkx as nx
import numpy as np
import pytest
from cloud_fakes import FakeBraketCloud, install_fake_cloud
from hypothesis import given, settings
from hypothesis import strategies as st
from loop_fakes import SpyBackend, clear_elapsed_time
from small_problems import build_problem_strategy, build_weighted_problem, generate_random_problem

import rydctl
from rydctl.common.bits import convert_indices_to_bits, tabulate_quadratic_form
from rydctl.compiler.embedding.part_sequence import get_free_vertices
from rydctl.execution.pinning import Pinning
from rydctl.experiments.pinned.search import PinnedSearch
from rydctl.report.page import write_report

PETERSEN_MAXCUT = build_weighted_problem(nx.petersen_graph(), "maxcut")
CUBIC_MIS = build_weighted_problem(nx.random_regular_graph(3, 24, seed=1), "mis")
FAST_OPTIONS = {"budget_shots": 500, "final_shots": 100, "seed": 1, "part_atoms": 6}
DEVICE_NAMES = [
    "cs60",
    "cs60-single",
    "cs60-3d",
    "aquila",
    "DigitalAnalogDevice",
    "WeightedAnalogDevice",
]
FIXED_TRAP_DEVICES = [
    rydctl.load_device("cs60").replace(
        traps_um={"lattice": lattice, "spacing_um": spacing, "rows": rows, "columns": columns}
    )
    for lattice, spacing, rows, columns in [
        ("square", 5, 20, 20),
        ("triangular", 2, 9, 9),
        ("square", 4, 1, 5),
    ]
]


@pytest.fixture
def disabled_report(monkeypatch):
    monkeypatch.setattr("rydctl.report.page.write_report", lambda directory: None)


def create_search(problem, device="cs60", simulated=True, part_atoms=6):
    pinning = Pinning(problem=problem, part_atoms=part_atoms, duration_us=3.0, points=8)
    return PinnedSearch(pinning, rydctl.load_device(device), 0, is_simulated=simulated)


def create_ideal_backend(transform_shots=lambda job_number, shots: shots):
    return SpyBackend(transform_shots, errors={})


@settings(max_examples=100)
@given(
    build_problem_strategy(30), st.sampled_from(DEVICE_NAMES + FIXED_TRAP_DEVICES), st.booleans()
)
def test_proposed_subproblem_compiles_and_has_no_edge_between_groups(problem, device, simulated):
    search = create_search(problem, device, simulated)
    for _ in range(3):
        part, pinned_bits = search.propose_part()
        sequence, free_vertices = (
            search.compiler.compile_sequence(part, pinned_bits, 0),
            get_free_vertices(part),
        )
        assert sequence.labels == tuple(problem.labels[vertex] for vertex in free_vertices)
        group_indices = np.repeat(np.arange(len(part)), list(map(len, part)))
        is_cross_group = group_indices[:, None] != group_indices
        assert not search.terms.extract_couplings(free_vertices)[is_cross_group].any()
        assert (sequence.interactions_mhz() * is_cross_group).sum(axis=1).max() < 0.02
        search.update_from_samples(free_vertices, pinned_bits, pinned_bits[None, free_vertices])


@pytest.mark.parametrize("kind", ["mis", "maxcut", "qubo", "ising"])
def test_pin_assignments_share_layout_and_ground_state_encodes_subproblem_optimum(kind):
    problem = generate_random_problem(kind, 8, 0.7, 3)
    search, layouts = create_search(problem), set()
    part, _ = search.propose_part()
    assert len(search.pin_assignments) > 1
    for pinned_bits in search.pin_assignments:
        sequence, free_vertices = (
            search.compiler.compile_sequence(part, pinned_bits, 0),
            get_free_vertices(part),
        )
        layouts.add(sequence.positions_um)
        energies = tabulate_quadratic_form(
            -sequence.atom_detunings_mhz()[-1], sequence.interactions_mhz()
        )
        complete_bits = np.tile(pinned_bits, (len(energies), 1))
        complete_bits[:, free_vertices] = sequence.decode(
            convert_indices_to_bits(np.arange(len(energies)), len(free_vertices))
        )
        target_energies = problem.energy(complete_bits)
        assert target_energies[energies.argmin()] == pytest.approx(target_energies.min())
    assert len(layouts) == 1


def test_auto_embedding_pins_non_embeddable_graph_and_writes_complete_run(run_cli, tmp_path):
    graph = nx.relabel_nodes(nx.complete_bipartite_graph(3, 3), {0: "<b>"})
    nx.write_edgelist(graph, tmp_path / "g.csv", delimiter=",", data=False)
    run_directory, command = tmp_path / "run", ["solve", tmp_path / "g.csv", "--problem", "maxcut"]
    result = run_cli(*command, "--out", run_directory, "--seed", 1, "--json").json
    assert (result["embedding"], result["best_cost"], len(result["best"])) == ("pinned", 9, 6)
    assert result["ratio"] > 0.97 > result["pinning"]["guess_ratio"]
    assert len(result["pinning"]["pinned"]) + result["atoms"] == 6
    run = rydctl.load_run(run_directory / "run.h5")
    assert run.result == rydctl.load_run(run_directory).result
    assert run.problem.cost(run.answers_of(-1)).mean() / 9 == pytest.approx(result["ratio"])
    assert run.final_shots().bits.shape == (2000, result["atoms"])
    assert run_cli("simulate", run_directory / "sequence.json", "--json").json["fidelity"] > 0.9
    assert (
        run_cli(
            "export",
            run_directory / "sequence.json",
            "--to",
            "pulser",
            "-o",
            run_directory / "p.json",
        ).exit_code
        == 0
    )
    page = (run_directory / "report.html").read_text("utf-8")
    assert "random bits instead of shots" in page
    assert "&lt;b&gt;" in page
    summary = run_cli("resume", run_directory).stdout
    assert "39 repeats of the random-bit control" in summary
    assert "greedy heuristic found an equally good solution without shots" in summary
    for label in ("Fidelity F", "faithful"):
        assert label not in summary + page.partition("</header>")[0]
    best_assignment = dict(zip(run.problem.labels, map(int, result["best"]), strict=True))
    assert result["pinning"]["pinned"].items() <= best_assignment.items()


@pytest.mark.usefixtures("disabled_report")
def test_pinned_search_finds_optimum_only_with_informative_shots(tmp_path):
    all_zero_backend = create_ideal_backend(
        lambda _, shots: rydctl.Shots(0 * shots.bits, shots.filled)
    )
    options = FAST_OPTIONS | {"embedding": "pinned", "budget_shots": 1200}
    all_zero_result = rydctl.solve(
        CUBIC_MIS, out=tmp_path / "zero", backend=all_zero_backend, **options
    )
    # Only the random perturbations contribute to this cost.
    assert all_zero_result.best_cost < 0.8 * all_zero_result.optimum
    spy = create_ideal_backend()
    result = rydctl.solve(CUBIC_MIS, out=tmp_path / "ideal", backend=spy, **options)
    assert result.best_cost == pytest.approx(result.optimum)
    assert result.shots_used == sum(shots for *_, shots in spy.jobs) <= 1200
    assert result.control_ratio < 0.5 < 0.97 < result.ratio
    assert not all_zero_result.pinning.repeats.atoms_lead


@pytest.mark.usefixtures("disabled_report")
@pytest.mark.parametrize("interrupted_job", [7, 21])
def test_resumed_pinned_run_equals_uninterrupted_run(interrupted_job, tmp_path):
    def raise_interrupt_at_job(job_number, shots):
        if job_number == interrupted_job:
            raise KeyboardInterrupt
        return shots

    options = FAST_OPTIONS | {"embedding": "pinned"}
    uninterrupted = rydctl.solve(
        CUBIC_MIS, out=tmp_path / "a", backend=create_ideal_backend(), **options
    )
    with pytest.raises(KeyboardInterrupt):
        rydctl.solve(
            CUBIC_MIS,
            out=tmp_path / "b",
            backend=(first_backend := create_ideal_backend(raise_interrupt_at_job)),
            **options,
        )
    if interrupted_job == 7:
        assert "so far" in write_report(tmp_path / "b").read_text("utf-8")
    assert clear_elapsed_time(
        rydctl.resume(tmp_path / "b", second_backend := create_ideal_backend())
    ) == clear_elapsed_time(uninterrupted)
    assert second_backend.jobs[0] == first_backend.jobs[-1]
    with pytest.raises(rydctl.InputError, match=r"budget_shots.* 550\b.* 500\b.* 600\b"):
        rydctl.resume(tmp_path / "b", create_ideal_backend(), budget_shots=550)
    extended_result = rydctl.resume(tmp_path / "b", create_ideal_backend(), budget_shots=700)
    assert (extended_result.shots_used, extended_result.pinning.turns) == (700, 25)
    assert len(rydctl.load_run(tmp_path / "b").final_shots()) == 100


@pytest.mark.usefixtures("disabled_report")
def test_solve_pins_problem_exceeding_remote_max_atoms(start_server, tmp_path):
    device = rydctl.load_device("cs60").replace(max_atoms=12)
    rydctl.Lab(device=device).save(tmp_path / "lab.json")
    address = start_server("--lab", tmp_path / "lab.json").address
    result = rydctl.solve(CUBIC_MIS, out=tmp_path / "run", backend=address, **FAST_OPTIONS)
    assert (result.embedding, len(result.best)) == ("pinned", 24)
    assert result.best_cost > 0.9 * result.optimum


@pytest.mark.usefixtures("disabled_report")
def test_pinned_run_shrinks_layout_to_fit_optical_field(repository_root, tmp_path):
    lab = rydctl.Lab.load(repository_root / "sim/labs/realistic.toml")
    options = FAST_OPTIONS | {"budget_shots": 60, "final_shots": 20, "embedding": "pinned"}
    with pytest.warns(rydctl.RydctlWarning, match=r"Halving the field.* 106\.4 µm"):
        result = rydctl.solve(CUBIC_MIS, out=tmp_path, lab=lab, **options)
    assert result.shots_used == 60


@pytest.mark.usefixtures("disabled_report")
def test_pinned_solve_and_resume_enforce_max_cost(tmp_path, monkeypatch):
    pytest.importorskip("braket")
    cloud = FakeBraketCloud(tmp_path / "cloud", rydctl.Lab(device="aquila"))
    options = {
        "backend": install_fake_cloud(cloud, monkeypatch),
        "embedding": "pinned",
        "final_shots": 100,
    }
    with pytest.raises(rydctl.InputError, match=r"at least 2\.20\b.* 2\.00\b"):
        rydctl.solve(PETERSEN_MAXCUT, out=tmp_path / "none", max_cost=2, **options)
    result = rydctl.solve(PETERSEN_MAXCUT, out=tmp_path / "run", max_cost=5, **options)
    assert 4 < cloud.compute_billed_cost() <= 5
    assert "cost limit" in result.stop_reason
    extended_result = rydctl.resume(tmp_path / "run", max_cost=8)
    assert 7 < cloud.compute_billed_cost() <= 8
    assert cloud.count_billed_shots() == extended_result.shots_used


@pytest.mark.usefixtures("disabled_report")
@pytest.mark.parametrize(("core", "method"), [(nx.petersen_graph(), "values"), (None, "whole")])
def test_solve_applies_reductions_before_pinning_and_counts_removed_leaves(core, method, tmp_path):
    graph = nx.Graph(core or nx.cycle_graph(5))
    nx.add_path(graph, [0, 20, 21, 22])
    problem, options = (
        build_weighted_problem(graph, "maxcut"),
        {"model_optimizer": "none", "final_shots": 100},
    )
    result = rydctl.solve(problem, out=tmp_path, reduce=True, seed=1, **options)
    assert (result.pinning.method, result.pinning.removed["leaves"]) == (method, 3)
    assert problem.cost(result.best) == pytest.approx(result.optimum)


@pytest.mark.usefixtures("disabled_report")
def test_pinned_run_solves_unweighted_mis_on_device_without_light_shift(tmp_path):
    result = rydctl.solve(
        nx.petersen_graph(), "mis", out=tmp_path, device="aquila-global", **FAST_OPTIONS
    )
    assert (result.embedding, result.best_cost) == ("pinned", 4)


@pytest.mark.parametrize(
    ("options", "pattern"),
    [
        ({"embedding": "wired"}, "embedding is 'wired'"),
        ({"part_atoms": 1}, r"part_atoms is 1\b.* 2\b"),
        ({"device": "aquila-global"}, "light-shift channel.*aquila-global"),
        ({"encoding": "adaptive"}, "pinned.*--encoding"),
        ({"duration_us": 99}, r"99 µs.* 15 µs"),
        ({"budget_shots": 100, "final_shots": 90}, r"\b100\b.* 90\b.*budget_shots.* 110\b"),
    ],
)
def test_pinned_solve_rejects_invalid_options_before_any_shot(options, pattern, tmp_path):
    with pytest.raises(rydctl.InputError, match=pattern):
        rydctl.solve(PETERSEN_MAXCUT, out=tmp_path / "run", **{"embedding": "pinned"} | options)
    assert not (tmp_path / "run/journal.jsonl").exists()


@pytest.mark.usefixtures("disabled_report")
def test_pinned_solve_warns_about_unused_option(tmp_path):
    with pytest.warns(rydctl.RydctlWarning, match="pinned.*--optimizer"):
        rydctl.solve(
            PETERSEN_MAXCUT, out=tmp_path, optimizer="cmaes", embedding="pinned", **FAST_OPTIONS
        )


@pytest.mark.usefixtures("disabled_report")
def test_dimod_sampler_finds_ground_state_of_dense_bqm_with_pinned_embedding():
    dimod = pytest.importorskip("dimod")
    bqm = dimod.generators.ran_r(3, 7, seed=1)
    samples = rydctl.DimodSampler().sample(bqm, num_reads=30, embedding="pinned", seed=1)
    assert len(samples) == 30
    assert samples.first.energy == dimod.ExactSolver().sample(bqm).first.energy
    assert samples.info["pinning"]["pinned"]


def test_search_pins_only_center_of_star_graph():
    search = create_search(build_weighted_problem(nx.star_graph(8), "mis"), part_atoms=10)
    assert sorted(get_free_vertices(search.propose_part()[0])) == list(range(1, 9))
    assert len(search.pin_assignments) == 2


@pytest.mark.usefixtures("disabled_report")
@pytest.mark.parametrize("kind", ["mis", "maxcut"])
def test_pinned_run_finds_optimum_on_fixed_trap_lattice(kind, tmp_path):
    problem, options = (
        build_weighted_problem(nx.petersen_graph(), kind),
        FAST_OPTIONS | {"budget_shots": 3000},
    )
    result = rydctl.solve(
        problem, out=tmp_path, device=FIXED_TRAP_DEVICES[0], embedding="pinned", **options
    )
    assert result.best_cost == pytest.approx(result.optimum)
    assert result.ratio > 0.97
    assert result.sequence.size > 2


@pytest.mark.usefixtures("disabled_report")
def test_pinned_run_uses_iterative_search_if_shot_budget_prevents_enumeration(tmp_path):
    options = FAST_OPTIONS | {"budget_shots": 220, "embedding": "pinned"}
    assert rydctl.solve(PETERSEN_MAXCUT, out=tmp_path, **options).pinning.method == "turns"
