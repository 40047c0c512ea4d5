"""Layouts and final detunings on devices with freely positioned tweezers."""

import math
import warnings

import networkx as nx
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import rydctl
from rydctl.common.bits import tabulate_quadratic_form
from rydctl.compiler.encoding.geometry import GeometryLimits
from rydctl.compiler.encoding.layout_loss import LayoutLoss
from rydctl.compiler.encoding.target import build_target_hamiltonian

CS60 = rydctl.load_device("cs60")


def compile_untuned(graph, kind, **options):
    return rydctl.compile_problem(graph, kind, optimizer="none", **options)


def set_edge_weights(graph, weights):
    nx.set_edge_attributes(graph, dict(zip(graph.edges, weights, strict=True)), "weight")
    return graph


def test_triangle_interactions_are_proportional_to_edge_weights():
    sequence = compile_untuned(set_edge_weights(nx.complete_graph(3), [1, 1.5, 2]), "maxcut")
    v = sequence.interactions_mhz()
    assert [v[0, 2] / v[0, 1], v[1, 2] / v[0, 1]] == pytest.approx([1.5, 2], rel=0.01)
    assert rydctl.assess_layout(sequence).edge_error < 0.01


def test_maxcut_detunings_equal_half_of_summed_interactions(untuned_sequence):
    expected = untuned_sequence.interactions_mhz().sum(axis=1) / 2
    assert untuned_sequence.atom_detunings_mhz()[-1] == pytest.approx(expected, rel=1e-5)


def test_paper_encoding_mis_detunings_are_proportional_to_vertex_weights(asymmetric_graph):
    sequence = compile_untuned(asymmetric_graph, "mis", encoding="paper")
    detuning_per_weight = sequence.atom_detunings_mhz()[-1] / sequence.problem.vertex_weights
    assert detuning_per_weight == pytest.approx(np.full(5, detuning_per_weight[0]))
    assert detuning_per_weight[0] > 0


@given(st.data())
def test_spin_flips_preserve_spectrum_and_remove_balanced_negative_couplings(data):
    vertex_count = data.draw(st.integers(2, 6))
    rng = np.random.default_rng(data.draw(st.integers(0, 10**6)))
    gauge_signs = rng.choice([-1, 1], vertex_count)
    edges = [
        (j, k, gauge_signs[j] * gauge_signs[k] * rng.uniform(0.1, 2))
        for k in range(vertex_count)
        for j in range(k)
        if j == k - 1 or rng.random() < 0.5
    ]
    problem = rydctl.Problem(
        kind="qubo",
        labels=list("abcdef"[:vertex_count]),
        vertex_weights=rng.normal(size=vertex_count).tolist(),
        edges=[(j, k, float(w)) for j, k, w in edges],
    )
    target = build_target_hamiltonian(problem)
    assert (target.couplings >= 0).all()
    target_energies = tabulate_quadratic_form(-target.detunings, target.couplings).reshape(
        (2,) * vertex_count
    )
    target_energies = np.flip(target_energies, tuple(np.flatnonzero(target.flip_mask))).ravel()
    expected = problem.energy_form().tabulate_values() / max(abs(w) for *_, w in edges)
    assert target_energies - target_energies[0] == pytest.approx(expected - expected[0], abs=1e-8)


def test_compile_warns_about_irremovable_negative_coupling():
    with pytest.warns(rydctl.RydctlWarning, match=r"spin flips.*: 1 .*'1' and '2'"):
        sequence = compile_untuned(set_edge_weights(nx.cycle_graph(4), [2, 3, -1, 2]), "maxcut")
    layout = rydctl.assess_layout(sequence)
    assert (layout.negative_couplings, layout.edges, layout.non_edges) == (1, 4, 2)


@pytest.mark.parametrize("kind", ["maxcut", "mis", "qubo"])
@pytest.mark.parametrize("use_low_energy_weighting", [False, True])
def test_layout_loss_gradient_matches_finite_differences(
    asymmetric_graph, kind, use_low_energy_weighting
):
    target = build_target_hamiltonian(rydctl.problem_from_graph(asymmetric_graph, kind))
    loss = LayoutLoss(
        target,
        GeometryLimits(min_spacing=0.8, half_sizes=(1.0, 2.0), max_radius=1.2),
        use_low_energy_weighting=use_low_energy_weighting,
    )
    rng = np.random.default_rng(0)
    batch, direction = rng.normal(size=(2, 6, 5, 2))
    finite_difference = (
        loss(batch + 1e-6 * direction, 0.5)[0] - loss(batch - 1e-6 * direction, 0.5)[0]
    ) / 2e-6
    assert (loss(batch, 0.5)[1] * direction).sum(axis=(1, 2)) == pytest.approx(
        finite_difference, rel=1e-4
    )


def test_unfaithful_layout_warning_names_high_degree_vertex():
    with pytest.warns(rydctl.RydctlWarning, match=r"not faithful.*'0' has 9 [^;]*neighbours.*3D"):
        sequence = compile_untuned(nx.star_graph(9), "maxcut")
    layout = rydctl.assess_layout(sequence)
    assert layout.faithful is False
    assert layout.gap_mhz <= 1e-9
    assert layout.strongest_unwanted_mhz == sequence.interactions_mhz()[1:, 1:].max()


def test_two_atom_gap_equals_half_of_interaction():
    sequence = compile_untuned(nx.path_graph(2), "maxcut")
    gap_mhz = rydctl.assess_layout(sequence).gap_mhz
    assert gap_mhz == pytest.approx(sequence.interactions_mhz()[0, 1] / 2)


def test_tetrahedron_layout_edge_error_is_below_one_percent_in_3d_but_not_in_2d():
    tetrahedron = nx.complete_graph(4)
    sequence_2d, sequence_3d = (
        compile_untuned(tetrahedron, "maxcut", device=device) for device in ("cs60", "cs60-3d")
    )
    assert (
        rydctl.assess_layout(sequence_3d).edge_error
        < 0.01
        < rydctl.assess_layout(sequence_2d).edge_error
    )


def test_mis_layout_of_seven_vertex_clique_is_faithful_and_realizes_all_edges():
    layout = rydctl.assess_layout(compile_untuned(nx.complete_graph(7), "mis"))
    assert (layout.faithful, layout.edges_honoured) == (True, 21)


def test_unit_disk_layout_realizes_95_percent_of_edges_with_faithfulness_unchecked():
    graph = nx.Graph(nx.random_geometric_graph(40, math.sqrt(4 / math.pi / 40), seed=3).edges)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", rydctl.RydctlWarning)
        layout = rydctl.assess_layout(compile_untuned(graph, "mis"), time_limit_s=0)
    assert layout.faithful is None
    assert layout.edges + layout.non_edges == math.comb(len(graph), 2)
    assert layout.edges_honoured >= 0.95 * layout.edges
    assert layout.non_edges - layout.non_edges_honoured <= 2


@pytest.mark.filterwarnings("ignore::rydctl.RydctlWarning")
@settings(max_examples=12)
@given(
    seed=st.integers(0, 10**6),
    vertex_count=st.integers(1, 7),
    kind=st.sampled_from(["maxcut", "mis", "qubo", "ising"]),
    device=st.sampled_from(["cs60", "cs60-3d", "cs60-single", "aquila", "WeightedAnalogDevice"]),
)
def test_random_small_problem_compiles_within_device_limits(seed, vertex_count, kind, device):
    rng = np.random.default_rng(seed)

    def sample_weight():
        return float(rng.choice([0, 1, 1, -1]) * 10 ** rng.uniform(-3, 3))

    problem = rydctl.Problem(
        kind=kind,
        labels=[str(j) for j in range(vertex_count)],
        vertex_weights=[sample_weight() for _ in range(vertex_count)],
        edges=[
            (j, k, sample_weight())
            for k in range(vertex_count)
            for j in range(k)
            if rng.random() < 0.5
        ],
    )
    # The `Sequence` constructor checks every device limit.
    sequence = compile_untuned(problem, None, device=device)
    assert (sequence.atom_detunings_mhz()[0] < 0).all()


def test_compile_fits_layout_within_field_of_view_or_raises_input_error():
    small_field_device = CS60.replace(field_of_view_um=(14, 14))
    sequence = compile_untuned(nx.path_graph(5), "mis", device=small_field_device)
    assert np.abs(sequence.positions_um).max() <= 7
    with pytest.raises(rydctl.InputError, match=r" 9 atoms .*field of view"):
        compile_untuned(nx.path_graph(9), "mis", device=CS60.replace(field_of_view_um=(5, 5)))
