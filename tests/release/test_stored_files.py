"""Files of earlier releases load without data loss, and their unfinished experiments resume."""

import csv
import json
import tomllib
from pathlib import Path

import h5py
import numpy as np
import pytest

import rydctl
from rydctl.workflows.sweep.run import CellRecord

DOCUMENT_TYPES = {
    "calibration-plan": rydctl.CalibrationPlan,
    "calibration": rydctl.Calibration,
    "device": rydctl.Device,
    "instrument": rydctl.Instrument,
    "lab": rydctl.Lab,
    "optics": rydctl.Optics,
    "protocol": rydctl.Protocol,
    "sequence": rydctl.Sequence,
    "sweep-cell": CellRecord,
}
DOCUMENTS = [
    pytest.param(document_type, path, id=path.name)
    for name, document_type in DOCUMENT_TYPES.items()
    for path in sorted((Path(__file__).parents[1] / "samples/formats").glob(f"{name}-v*"))
]


def contains_stored_values(loaded, stored):
    """Return whether `loaded` contains every value of `stored`.

    A device in `stored` may be a profile name, which is compared with the loaded device's name.
    """
    if isinstance(stored, dict):
        return all(
            contains_stored_values(loaded[key], value)
            for key, value in stored.items()
            if not (key == "version" and isinstance(value, int))  # A format version is migrated.
        )
    if isinstance(stored, list):
        return len(loaded) == len(stored) and all(
            map(contains_stored_values, loaded, stored, strict=True)
        )
    return stored == (loaded["name"] if isinstance(loaded, dict) else loaded)


@pytest.mark.parametrize(("document_type", "path"), DOCUMENTS)
def test_document_round_trip_preserves_values_and_migrates_to_latest_format_version(
    document_type, path, tmp_path
):
    parse = json.loads if path.suffix == ".json" else tomllib.loads
    document = document_type.load(path)
    document.save(tmp_path / "saved.json")
    saved = json.loads((tmp_path / "saved.json").read_text("utf-8"))
    expected = parse(path.read_text("utf-8"))
    if "wavefront_file" in expected:  # Loading makes this path absolute.
        expected["wavefront_file"] = str(path.parent / expected["wavefront_file"])
    assert contains_stored_values(saved, expected)
    assert saved["version"] == document_type.model_fields["version"].default
    assert document_type.load(tmp_path / "saved.json") == document


@pytest.mark.parametrize("source", ["finished", "finished/run.h5"])
def test_finished_run_loads_result_sequence_and_shots(release_samples_directory, source):
    run = rydctl.load_run(release_samples_directory / "runs" / source)
    assert contains_stored_values(
        run.result.summary(),
        json.loads((release_samples_directory / "runs/result.json").read_text("utf-8")),
    )
    assert run.sequence == rydctl.Sequence.load(
        release_samples_directory / "runs/finished/sequence.json"
    )
    with h5py.File(release_samples_directory / "runs/finished/run.h5") as file:
        assert np.array_equal(run.shots.bits, file["shots/bits"])
        assert np.array_equal(run.shots.filled, file["shots/filled"])
        assert np.array_equal(run.batches.energy, file["batches/energy"])
    page_html = rydctl.write_report(release_samples_directory / "runs" / source).read_text("utf-8")
    assert "All shots of this run were simulated" in page_html


def test_resumed_run_of_earlier_release_matches_uninterrupted_result(release_samples_directory):
    stopped_run = rydctl.load_run(release_samples_directory / "runs/stopped")
    result = rydctl.resume(release_samples_directory / "runs/stopped")
    resumed_run, uninterrupted_run = (
        rydctl.load_run(release_samples_directory / "runs" / name)
        for name in ("stopped", "finished")
    )
    assert 0 < len(stopped_run.shots) < len(resumed_run.shots) == result.shots_used
    assert np.array_equal(resumed_run.shots.bits[: len(stopped_run.shots)], stopped_run.shots.bits)
    assert (result.best, result.improved) == (
        uninterrupted_run.result.best,
        uninterrupted_run.result.improved,
    )
    assert result.energy == pytest.approx(
        uninterrupted_run.result.energy, abs=4 * result.energy_error
    )


def test_resumed_run_requests_open_job_with_same_id(release_samples_directory):
    """With a different job id, a server that has already run the job would run it again."""
    run_directories = [
        release_samples_directory / "runs" / name for name in ("half-measured", "measured")
    ]
    rydctl.resume(run_directories[0])
    requested_id, expected_id = (
        rydctl.load_run(directory).batches.job_id[1] for directory in run_directories
    )
    assert requested_id.split("-")[1:] == expected_id.split("-")[1:]


def test_resumed_calibration_reuses_recorded_shots(
    release_samples_directory, simulated_shot_counts
):
    finished = rydctl.Calibration.load(release_samples_directory / "calibrations/finished.json")
    options = {
        "plan": finished.plan,
        "out": release_samples_directory / "calibrations/stopped.json",
        "seed": 5,
    }
    resumed = rydctl.calibrate(rydctl.Simulator(), resume=True, **options)
    assert 0 < sum(simulated_shot_counts) < resumed.shots
    assert resumed.rabi_scale.value == pytest.approx(finished.rabi_scale.value, abs=0.02)


def test_sweep_reuses_stored_results_and_encoding(release_samples_directory):
    table_path = release_samples_directory / "sweep/plan-results/results.csv"
    [stored_row] = csv.DictReader(table_path.read_text("utf-8-sig").splitlines())
    result = rydctl.run_sweep(release_samples_directory / "sweep/plan.toml")
    [rewritten_row] = csv.DictReader(table_path.read_text("utf-8-sig").splitlines())
    assert (result.ran, result.reused, rewritten_row["encoding"]) == (0, 1, "adaptive")
    assert contains_stored_values(rewritten_row, stored_row)


@pytest.mark.parametrize("release", ["0.3.0"])
def test_sweep_reuses_results_stored_under_legacy_tuner_alias(release_samples_directory):
    table_path = release_samples_directory / "lab-sweep/plan-results/results.csv"
    stored_rows = list(csv.DictReader(table_path.read_text("utf-8-sig").splitlines()))
    result = rydctl.run_sweep(release_samples_directory / "lab-sweep/plan.toml")
    rewritten_rows = list(csv.DictReader(table_path.read_text("utf-8-sig").splitlines()))
    assert (result.ran, result.reused) == (0, 2)
    assert [row.pop("optimizer") for row in stored_rows] == ["default", "patches"]
    assert [row.pop("optimizer") for row in rewritten_rows] == ["default", "array"]
    old_sequences, new_sequences = (
        [rydctl.Sequence.load(table_path.parent / row.pop("sequence")) for row in rows]
        for rows in (stored_rows, rewritten_rows)
    )
    assert (rewritten_rows, new_sequences) == (stored_rows, old_sequences)
    assert "Approximate simulations" in new_sequences[1].compiled_with.notes()[0]


@pytest.mark.parametrize("release", ["0.3.0"])
@pytest.mark.parametrize("source", ["finished", "finished/run.h5"])
def test_finished_model_loop_loads_fitted_lab(release_samples_directory, source):
    run = rydctl.load_run(release_samples_directory / "model-runs" / source)
    expected = json.loads((release_samples_directory / "model-runs/result.json").read_text("utf-8"))
    assert contains_stored_values(run.result.summary(), expected)
    assert len(run.shots) == expected["shots_used"]
    assert run.result.fitted_lab.errors.rabi_scale == pytest.approx(0.85, abs=0.05)


@pytest.mark.parametrize("release", ["0.3.0"])
# The probes depend on floating-point results, so another machine may select other ones.
@pytest.mark.filterwarnings("ignore:The optimiser did not reproduce")
def test_stopped_model_loop_resumes_and_fits_rabi_scale(release_samples_directory):
    stopped_run = rydctl.load_run(release_samples_directory / "model-runs/stopped")
    result = rydctl.resume(release_samples_directory / "model-runs/stopped")
    resumed_run = rydctl.load_run(release_samples_directory / "model-runs/stopped")
    assert 0 < len(stopped_run.shots) < len(resumed_run.shots) <= 2000
    assert np.array_equal(resumed_run.shots.bits[: len(stopped_run.shots)], stopped_run.shots.bits)
    assert result.fitted_errors["rabi_scale"].value == pytest.approx(0.85, abs=0.05)
