"""Wire embeddings, compared with exhaustive enumeration of the atoms' states."""

import networkx as nx
import numpy as np
import pytest
from small_problems import build_weighted_problem

import rydctl
from rydctl.common.bits import convert_indices_to_bits, tabulate_quadratic_form
from rydctl.compiler.embedding.circuit import Circuit, Routes
from rydctl.compiler.embedding.drawing import Drawing, Link
from rydctl.compiler.embedding.placement import Placement, compute_pair_interactions
from rydctl.compiler.encoding.target import build_target_hamiltonian

FRUSTRATED_PROBLEM = rydctl.Problem(
    kind="ising",
    labels=["+1", "b", "c"],
    vertex_weights=[0.3, -0.2, 0.1],
    edges=[(0, 1, 1.0), (1, 2, 1.4), (0, 2, -1.2)],
)


def compile_with_wires(problem, **options):
    return rydctl.compile_problem(problem, embedding="wires", optimizer="none", **options)


def enumerate_unbroken_states(sequence):
    """Return the atoms' bits and final energy for each problem bitstring, with no broken wire."""
    vertex_count = sequence.problem.size
    atom_bits = np.pad(
        convert_indices_to_bits(np.arange(2**vertex_count), vertex_count),
        ((0, 0), (0, sequence.size - vertex_count)),
    )
    for wire in sequence.encoding.wires:
        for atom, condition in zip(wire.atoms, wire.follows, strict=True):
            atom_bits[:, atom] = np.all([atom_bits[:, k] == bit for k, bit in condition], axis=0)
    effective_fields = (
        atom_bits @ sequence.interactions_mhz() / 2 - sequence.atom_detunings_mhz()[-1]
    )
    return atom_bits, (atom_bits * effective_fields).sum(axis=1)


@pytest.mark.parametrize(
    "problem",
    [
        FRUSTRATED_PROBLEM,
        build_weighted_problem(nx.complete_bipartite_graph(3, 3), "maxcut"),
        build_weighted_problem(nx.star_graph(6), "mis"),
    ],
    ids=["frustrated", "crossing", "hub"],
)
def test_unbroken_wire_states_reproduce_problem_energies(problem, tmp_path):
    sequence = compile_with_wires(problem)
    atom_bits, energies = enumerate_unbroken_states(sequence)
    problem_bits = sequence.decode(atom_bits)
    feasible_rows = problem.cost(problem_bits) > 0 if problem.kind == "mis" else slice(None)
    assert (
        np.corrcoef(energies[feasible_rows], problem.energy(problem_bits)[feasible_rows])[0, 1]
        > 0.999
    )
    layout = rydctl.assess_layout(sequence, time_limit_s=60)
    assert (layout.faithful, layout.broken_edges, layout.false_edges) == (True, (), ())
    assert not sequence.broken_wires(atom_bits).any()
    atom_bits[:, sequence.encoding.wires[0].atoms[-1]] ^= 1
    assert sequence.broken_wires(atom_bits)[:, 0].all()
    sequence.save(tmp_path / "wired.json")
    assert rydctl.Sequence.load(tmp_path / "wired.json") == sequence


def test_wire_crossing_transmits_both_bits_without_coupling_them():
    edges = [(0, 1, 1.0), (2, 3, 1.0)]
    problem = rydctl.Problem(
        kind="maxcut", labels=list("abcd"), vertex_weights=[0] * 4, edges=edges
    )
    links = [Link(0, 1, 1.0, 1.0), Link(2, 3, 1.0, 1.0)]
    routes = Routes(Drawing(np.array([-1, 1, -1j, 1j]), [0, 1, 2, 3], links, 0.0))
    placement = Placement(
        circuit := Circuit(build_target_hamiltonian(problem), routes, [[1, 1], [1, 1]])
    )
    points = placement.correct_edge_couplings(
        placement.relax_points(circuit.compute_initial_points(), is_cold_start=True)
    )
    interactions = compute_pair_interactions(points)
    energies = tabulate_quadratic_form(
        -placement.fit_compensation(interactions, adjust_coupling_bonds=False).detunings,
        interactions,
    )
    lowest_indices = np.argsort(energies)[:5]
    ground_bitstrings = {
        "".join(map(str, bits[:4]))
        for bits in convert_indices_to_bits(lowest_indices[:4], circuit.atom_count)
    }
    assert ground_bitstrings == {"0101", "0110", "1001", "1010"}
    assert np.ptp(energies[lowest_indices[:4]]) < 0.01
    assert energies[lowest_indices[4]] - energies[lowest_indices[0]] == pytest.approx(0.5, abs=0.05)


def test_wire_embedding_adds_no_wire_to_directly_embeddable_graph():
    problem = build_weighted_problem(nx.path_graph(5), "maxcut")
    assert compile_with_wires(problem) == rydctl.compile_problem(problem, optimizer="none")


def test_solve_with_wires_reports_unbroken_fraction(tmp_path):
    options = {"optimizer": "none", "model_optimizer": "none", "final_shots": 300, "seed": 1}
    lab = rydctl.Lab(device="cs60", readout={"false_ground": 0.2})
    result = rydctl.solve(FRUSTRATED_PROBLEM, out=tmp_path, embedding="wires", lab=lab, **options)
    assert (result.embedding, len(result.best)) == ("wires", 3)
    assert result.best_cost == pytest.approx(result.optimum)
    assert 0.2 < result.unbroken_share < 0.9
    assert "Broken wires per shot" in (tmp_path / "report.html").read_text("utf-8")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"device": "aquila"}, "--embedding wires.*aquila.*rows"),
        (
            {"device": rydctl.load_device("cs60").replace(traps_um=[[0, 0], [5, 0], [0, 5]])},
            "--embedding wires.*cs60.*fixed traps",
        ),
        ({"device": "aquila-global"}, "--embedding wires.*light-shift channel.*aquila-global"),
        (
            {"device": rydctl.load_device("cs60").replace(max_atoms=3)},
            r" 5 atoms.*cs60\D* 3\b.*--embedding pinned",
        ),
        ({"encoding": "adaptive"}, "--embedding wires.*--encoding"),
    ],
)
def test_wire_embedding_rejects_unsupported_device_or_encoding(options, message):
    with pytest.raises(rydctl.InputError, match=message):
        compile_with_wires(FRUSTRATED_PROBLEM, **options)
