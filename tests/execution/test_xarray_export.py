"""Export of runs and scans to xarray datasets, indexed by vertex label."""

import sys

import networkx as nx
import numpy as np
import pytest
import xarray

import rydctl
from rydctl.execution.plan import Job
from rydctl.experiments import runs

SPECIAL_CHARACTER_LABELS = ["10", " a/b", "北京 Zürich", '=1,"2"\n', "nan"]


def assert_netcdf_round_trip(dataset, directory):
    dataset.to_netcdf(directory / "data.nc")
    xarray.testing.assert_identical(xarray.load_dataset(directory / "data.nc"), dataset)


def test_run_to_xarray_preserves_labels_flips_and_vacancies(tmp_path):
    graph = nx.path_graph(SPECIAL_CHARACTER_LABELS)
    graph.edges["10", " a/b"]["weight"] = -1
    nx.set_edge_attributes(
        graph, {edge: graph.edges[edge].get("weight", 1) for edge in graph.edges}, "weight"
    )
    sequence = rydctl.compile_problem(graph, "maxcut", optimizer="none")
    lab = rydctl.Lab(device="cs60", readout={"empty": 0.05})
    shots = rydctl.run_sequence(sequence, shots=100, lab=lab, out=tmp_path / "run", seed=2**40)
    dataset = rydctl.load_run(tmp_path / "run").to_xarray()
    assert dataset.vertex.values.tolist() == SPECIAL_CHARACTER_LABELS
    assert dataset.flipped.any()
    assert np.array_equal(dataset.bits, shots.bits)
    assert np.array_equal(dataset.filled, shots.filled)
    assert np.array_equal(dataset.answer, sequence.decode(shots.bits * shots.filled))
    cut_weights = [
        nx.cut_size(graph, dataset.vertex.values[row == 1], weight="weight")
        for row in dataset.answer
    ]
    assert dataset.cost.values == pytest.approx(cut_weights)
    assert set(dataset.role.values) == {"final"}
    assert_netcdf_round_trip(dataset, tmp_path)


def test_pinned_run_to_xarray_indexes_bits_by_vertex(tmp_path, monkeypatch):
    monkeypatch.setattr("rydctl.report.page.write_report", lambda directory: None)
    options = {"embedding": "pinned", "budget_shots": 120, "part_atoms": 3, "seed": 1}
    rydctl.solve(nx.petersen_graph(), "mis", out=tmp_path / "run", **options)
    run = rydctl.load_run(tmp_path / "run")
    dataset = run.to_xarray()
    for batch, batch_dataset in dataset.groupby("batch"):
        atom_labels = list(run.sequence_of(batch).labels)
        assert np.array_equal(batch_dataset.bits.sel(vertex=atom_labels), run.shots_of(batch).bits)
        assert batch_dataset.filled.drop_sel(vertex=atom_labels).isnull().all()
        assert np.array_equal(batch_dataset.answer, run.answers_of(batch))
    assert_netcdf_round_trip(dataset, tmp_path)


def test_to_xarray_marks_sites_outside_probe_as_missing(untuned_sequence, tmp_path, monkeypatch):
    positions_um = [untuned_sequence.positions_um[1], untuned_sequence.positions_um[4]]
    probe = (
        rydctl.SequenceBuilder("cs60", positions_um)
        .pulse(0.1, 2.5)
        .build()
        .replace(labels=["b", "e"])
    )

    def generate_probe_and_final_jobs(steps, *_):
        yield [Job(probe, 20, "probe")]
        yield from steps.acquire_final_shots(untuned_sequence)

    monkeypatch.setattr(runs, "run_closed_loop", generate_probe_and_final_jobs)
    rydctl.optimize(
        untuned_sequence, out=tmp_path, optimizer="none", final_shots=40, budget_shots=60, seed=1
    )
    run = rydctl.load_run(tmp_path / "run.h5")
    probes = run.to_xarray().isel(shot=slice(20))
    assert probes.bits.notnull().all("shot").values.tolist() == [False, True, False, False, True]
    assert probes.bits.mean() > 0.3
    assert probes.full.all()
    assert probes.answer.isnull().all()
    assert (run.shots_of(0).bits.shape, len(run.answers_of(0))) == ((20, 2), 0)


def build_atom_row(atoms, time_us):
    # `range` rejects 2.0, so this also checks that the scan passes `atoms` as an integer.
    positions_um = [(30.0 * atom, 0) for atom in range(atoms)]
    return rydctl.SequenceBuilder("cs60", positions_um).pulse(time_us, 2)


def test_unshuffled_scan_preserves_point_order_and_exports_parameter_dimensions(tmp_path):
    parameter_values = {"atoms": [2, 1], "time_us": [0.5, 0.25, 0.75]}
    scan = rydctl.run_scan(
        build_atom_row, over=parameter_values, shots=5, shuffle=False, out=tmp_path / "s", seed=1
    )
    journal = rydctl.experiments.scan.record.create_scan_journal(tmp_path / "s")
    assert [entry.point for entry in journal.iter_entries()] == list(range(6))
    assert (tmp_path / "s/scan.csv").read_text("utf-8-sig").splitlines()[1].startswith("2,0.5,")
    dataset = scan.to_xarray()
    assert dataset.bits.dims == ("atoms", "time_us", "shot", "vertex")
    assert dataset.atoms.dtype.kind == "i"
    assert dataset.excitation.values.tolist() == [[0, 1, 1]] * 2
    assert dataset.bits.mean(["shot", "vertex"]).values.tolist() == [[0, 1, 1]] * 2
    assert dataset.bits.notnull().sum("vertex").max(["time_us", "shot"]).values.tolist() == [2, 1]
    assert_netcdf_round_trip(dataset, tmp_path)


def test_to_xarray_without_xarray_raises_input_error_with_installation_hint(
    repository_root, monkeypatch
):
    monkeypatch.setitem(sys.modules, "xarray", None)
    with pytest.raises(rydctl.InputError, match=r"rydctl\[xarray\]"):
        rydctl.load_run(repository_root / "tests/samples/formats/run-v1.h5").to_xarray()
