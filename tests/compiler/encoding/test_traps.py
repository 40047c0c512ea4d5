"""Layouts on fixed traps, `keep_positions`, and trap tables in device files."""

import dataclasses

import networkx as nx
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import rydctl
from rydctl import InputError, LimitError, RydctlWarning

FREE_LAYOUT_DEVICE = rydctl.load_device("cs60")
SQUARE_TRAP_DEVICE = FREE_LAYOUT_DEVICE.replace(
    traps_um={"lattice": "square", "spacing_um": 5, "rows": 10, "columns": 10}
)


def build_unit_disk_graph(points, radius):
    """Return the graph of `points` closer than `radius`, without coordinate attributes."""
    distances = np.linalg.norm(np.array(points)[:, None] - points, axis=2)
    return nx.from_numpy_array((distances > 0) & (distances < radius), edge_attr=None)


def generate_kings_graph(side_length, vertex_count, seed):
    cells = np.random.default_rng(seed).permutation(side_length * side_length)[:vertex_count]
    return build_unit_disk_graph(np.column_stack(np.divmod(cells, side_length)), 1.5)


def build_problem_with_coordinates(points, radius, kind="mis"):
    problem = rydctl.problem_from_graph(build_unit_disk_graph(points, radius), kind)
    return problem.replace(coordinates=np.array(points).tolist())


def test_compile_maps_kings_graph_to_square_traps_with_ratio_above_0_99():
    sequence = rydctl.compile_problem(
        generate_kings_graph(4, 9, 0), "mis", device=SQUARE_TRAP_DEVICE
    )
    assert set(sequence.positions_um) <= set(SQUARE_TRAP_DEVICE.traps_um)
    assert rydctl.simulate(sequence).ratio > 0.99


@settings(max_examples=12)
@given(st.integers(2, 8), st.floats(0.3, 0.9), st.integers(0, 1000))
def test_kings_graph_trap_layout_realizes_every_edge_and_non_edge(
    side_length, filling_fraction, seed
):
    graph = generate_kings_graph(side_length, max(int(filling_fraction * side_length**2), 1), seed)
    problem = rydctl.problem_from_graph(graph, "mis")
    sequence = rydctl.compile_problem(problem, device=SQUARE_TRAP_DEVICE, optimizer="none")
    assert any(
        nx.utils.edges_equal(
            build_unit_disk_graph(sequence.positions_um, radius).edges, graph.edges
        )
        for radius in (6, 8)
    )


def test_trap_layout_is_faithful_on_perturbed_lattice():
    traps = np.array(SQUARE_TRAP_DEVICE.traps_um) + np.random.default_rng(1).normal(
        0, 0.05, (100, 2)
    )
    device = FREE_LAYOUT_DEVICE.replace(traps_um=traps.tolist())
    sequence = rydctl.compile_problem(
        generate_kings_graph(4, 11, 3), "mis", device=device, optimizer="none"
    )
    assert rydctl.assess_layout(sequence).faithful


def test_compile_uses_pulser_calibrated_layout_and_preserves_trap_coordinates():
    import pulser

    pulser_device = dataclasses.replace(pulser.AnalogDevice, accepts_new_layouts=False)
    graph = nx.convert_node_labels_to_integers(nx.Graph(nx.triangular_lattice_graph(2, 4).edges))
    device = rydctl.device_from_pulser(pulser_device)
    sequence = rydctl.compile_problem(graph, "mis", device=device)
    assert (
        rydctl.to_pulser(sequence, pulser_device).register.layout
        == pulser_device.pre_calibrated_layouts[0]
    )
    assert rydctl.simulate(sequence).ratio > 0.99
    positions_um = np.array(device.traps_um)[[0, 1, 2, 5, 6, 7]]
    for target_device, keep_positions in ((device, False), ("AnalogDevice", True)):
        positioned_sequence = rydctl.compile_problem(
            build_problem_with_coordinates(positions_um, 6),
            device=target_device,
            optimizer="none",
            keep_positions=keep_positions,
        )
        assert np.array_equal(positioned_sequence.positions_um, positions_um)


def test_compile_warns_on_coarse_trap_grid_and_realizes_edge_weights_on_fine_grid(asymmetric_graph):
    with pytest.warns(RydctlWarning) as warning_records:
        rydctl.compile_problem(
            asymmetric_graph, "maxcut", device=SQUARE_TRAP_DEVICE, optimizer="none"
        )
    assert "ratios 1, 0.12, 0.016" in str(warning_records[0].message)
    fine_trap_device = FREE_LAYOUT_DEVICE.replace(
        traps_um={"lattice": "triangular", "spacing_um": 0.5, "rows": 50, "columns": 50}
    )
    path_graph = nx.Graph(
        [(0, 1, {"weight": 1.0}), (1, 2, {"weight": 1.9}), (2, 3, {"weight": 1.4})]
    )
    sequence = rydctl.compile_problem(
        path_graph, "maxcut", device=fine_trap_device, optimizer="none"
    )
    assert rydctl.assess_layout(sequence).edge_error < 0.1


def test_clique_layout_on_fixed_traps_is_faithful_and_realizes_all_edges():
    fine_trap_device = FREE_LAYOUT_DEVICE.replace(
        traps_um={"lattice": "square", "spacing_um": 2, "rows": 12, "columns": 12}
    )
    sequence = rydctl.compile_problem(
        nx.complete_graph(6), "mis", device=fine_trap_device, optimizer="none"
    )
    layout = rydctl.assess_layout(sequence)
    assert (layout.faithful, layout.broken_edges) == (True, ())


def test_adaptive_tuning_assigns_atoms_to_distinct_traps():
    sequence = rydctl.compile_problem(
        nx.cycle_graph(4), "maxcut", device=SQUARE_TRAP_DEVICE, encoding="adaptive"
    )
    assert len(set(SQUARE_TRAP_DEVICE.trap_indices(sequence.positions_um))) == 4


@pytest.mark.parametrize("kind", ["mis", "maxcut"])
def test_keep_positions_preserves_coordinates_exactly(kind):
    points = [
        (101.123456789, 3.0),
        (106.623456789, 3.0),
        (106.623456789, 8.5),
        (112.123456789, 8.5),
    ]
    sequence = rydctl.compile_problem(
        build_problem_with_coordinates(points, 6, kind), keep_positions=True
    )
    assert sequence.positions_um == tuple(points)
    assert rydctl.simulate(sequence).ratio > 0.99


@pytest.mark.parametrize(
    ("problem", "device", "message"),
    [
        (
            rydctl.problem_from_graph(nx.path_graph(3), "mis"),
            FREE_LAYOUT_DEVICE,
            "keep_positions.*coordinates",
        ),
        (
            build_problem_with_coordinates([(0, 0), (1, 0)], 2),
            FREE_LAYOUT_DEVICE,
            r" 1 µm .*minimum\D* 3\b.*'0', '1'",
        ),
        (
            build_problem_with_coordinates([(0, 0), (3, 0)], 4, "maxcut"),
            FREE_LAYOUT_DEVICE,
            "coordinates.*cs60.*detunings.* 2 µs",
        ),
        (
            build_problem_with_coordinates([(0, 0), (5, 0)], 6),
            SQUARE_TRAP_DEVICE,
            r" 3\.54 µm .*traps_um.*'0', '1'",
        ),
    ],
)
def test_keep_positions_rejects_missing_or_infeasible_coordinates(problem, device, message):
    with pytest.raises(InputError, match=message):
        rydctl.compile_problem(problem, device=device, keep_positions=True)


@pytest.mark.parametrize(
    "text",
    [
        "1.5,0\n7,-2\n",
        "# traps\nindex;y (µm);x (µm)\n0;0;1,5\n1;-2;7\n",
        "x_um y_um\n1.5 0\n7 -2",
        "x,y,note,\n1.5,0,dim,\n7,−2,,\n,,,",
    ],
)
def test_load_device_reads_referenced_trap_table(repository_root, tmp_path, text):
    (tmp_path / "traps.csv").write_text(text, "utf-8")
    device_toml = 'traps_um = "traps.csv"\n' + (repository_root / "drivers/device.toml").read_text(
        "utf-8"
    )
    (tmp_path / "device.toml").write_text(device_toml, "utf-8")
    device = rydctl.load_device(tmp_path / "device.toml")
    assert device.traps_um == ((1.5, 0), (7, -2))
    assert rydctl.SequenceBuilder(device, traps=[1]).build().positions_um == ((7, -2),)
    with pytest.raises(LimitError) as error_info:
        rydctl.SequenceBuilder(device, [(7, -2), (0, 0)]).build()
    assert error_info.value.atoms == ("1",)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("0,1,0\n1,7,0", r"\['0', '1', '0'\].*x_um and y_um"),
        ("x_px,y_px\n1,2", "'x_px'.*unit"),
        ("7,5\n7,5", "Traps 0 and 1 of traps_um"),
        ("1,2\n3,nan", "Line 2: 'nan'"),
        ("x,y\n#N/A,2\n3,4", "Line 2: '#N/A'"),
        ("0,0\n5e-6,0", "Traps 0 and 1 of traps_um.* µm"),
        ("", r"traps\.csv: .*empty"),
    ],
)
def test_device_rejects_invalid_trap_table(tmp_path, text, message):
    (tmp_path / "traps.csv").write_text(text)
    with pytest.raises(InputError, match=message):
        FREE_LAYOUT_DEVICE.replace(traps_um=tmp_path / "traps.csv")


def test_calibrate_recovers_rabi_and_c6_scales_on_fixed_trap_device():
    device = FREE_LAYOUT_DEVICE.replace(
        traps_um={"lattice": "square", "spacing_um": 5, "rows": 5, "columns": 5}
    )
    lab = rydctl.Lab(device=device, errors={"rabi_scale": 0.9, "c6_scale": 1.1})
    calibration = rydctl.calibrate(rydctl.Simulator(lab=lab), seed=1)
    assert (calibration.rabi_scale.value, calibration.c6_scale.value) == pytest.approx(
        (0.9, 1.1), abs=0.05
    )
