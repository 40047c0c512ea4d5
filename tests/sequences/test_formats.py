import json
import shutil

import jsonschema
import pytest
from pydantic import TypeAdapter

import rydctl
from rydctl.execution.journal import Journal
from rydctl.execution.records import RecordedJob, ShotsHeader


@pytest.fixture
def samples_directory(repository_root):
    return repository_root / "tests/samples/formats"


def test_version_1_sequence_round_trips_without_loss(samples_directory, tmp_path):
    sequence = rydctl.Sequence.load(samples_directory / "sequence-v1.json")
    sequence.save(tmp_path / "resaved.json")
    original, resaved = (
        json.loads(path.read_text("utf-8"))
        for path in (samples_directory / "sequence-v1.json", tmp_path / "resaved.json")
    )
    for document in (original, resaved):
        del document["version"], document["device"]["version"], document["protocol"]["version"]
    assert resaved == original
    assert rydctl.simulate(sequence).fidelity > 0.99


def test_device_and_protocol_loaders_read_version_1_files(samples_directory):
    device = rydctl.load_device(samples_directory / "device-v1.toml")
    assert (device.grid_um, device.channels[0].sign) == (0.1, 1)
    protocol = rydctl.Protocol.load(samples_directory / "protocol-v1.toml")
    assert (protocol.duration_us, protocol.sweep[0], protocol.detuning_offset_mhz) == (2, -1, 0.1)


@pytest.mark.parametrize("model", [rydctl.Sequence, rydctl.Device, rydctl.Protocol])
def test_published_schema_matches_model(repository_root, model):
    path = (
        repository_root
        / f"docs/schemas/{model.__name__.lower()}-v{model._get_field_default('version')}.json"
    )
    published_schema, model_schema = json.loads(path.read_text("utf-8")), model.model_json_schema()
    for name, definition in {"": model_schema, **model_schema.get("$defs", {})}.items():
        published_definition = published_schema["$defs"][name] if name else published_schema
        assert (
            published_definition.get("properties", {}).keys()
            == definition.get("properties", {}).keys()
        )
        assert published_definition.get("required") == definition.get("required")


def test_published_schema_accepts_serialized_sequence_and_rejects_newer_version(
    repository_root, untuned_sequence
):
    schema = json.loads((repository_root / "docs/schemas/sequence-v3.json").read_text("utf-8"))
    document = json.loads(untuned_sequence.model_dump_json())
    jsonschema.validate(document, schema)
    with pytest.raises(jsonschema.ValidationError):
        jsonschema.validate(document | {"version": 4}, schema)


def test_sequence_save_requires_overwrite_for_existing_file(untuned_sequence, tmp_path):
    path = tmp_path / "seq.json"
    path.write_text("existing content", "utf-8")
    with pytest.raises(rydctl.InputError, match=r"seq\.json exists"):
        untuned_sequence.save(path)
    assert path.read_text("utf-8") == "existing content"
    untuned_sequence.save(path, overwrite=True)
    assert rydctl.Sequence.load(path) == untuned_sequence
    assert [entry.name for entry in tmp_path.iterdir()] == ["seq.json"]


def test_loaders_read_version_3_run_and_version_2_scan_files(samples_directory, tmp_path):
    shutil.copy(samples_directory / "journal-v3.jsonl", tmp_path / "journal.jsonl")
    for source in (tmp_path, samples_directory / "run-v3.h5"):
        assert len(rydctl.load_run(source).result.pinning.repeats.progress) == 39
    shutil.copy(samples_directory / "scan-journal-v2.jsonl", tmp_path / "scan.jsonl")
    assert not rydctl.load_scan(tmp_path).shuffled
    assert not rydctl.ScanPlan.load(samples_directory / "scan-v2.toml").shuffle


def test_loaders_read_version_2_sequence_sweep_run_and_calibration_files(
    samples_directory, tmp_path
):
    assert (
        rydctl.Sequence.load(samples_directory / "sequence-v2.json").compiled_with.tuner == "lbfgs"
    )
    assert rydctl.SweepPlan.load(samples_directory / "sweep-v2.toml").encodings == ("fixed",)
    shutil.copy(samples_directory / "journal-v2.jsonl", tmp_path / "journal.jsonl")
    for source in (tmp_path, samples_directory / "run-v2.h5"):
        assert rydctl.load_run(source).batches.backend.tolist() == ["sim"]
    journal = Journal(
        samples_directory / "calibration-shots-v2.jsonl", ShotsHeader, TypeAdapter(RecordedJob), ""
    )
    assert (journal.read_header().simulated, len(list(journal.iter_entries()))) == (True, 1)


def test_version_3_device_lab_and_sequence_files_preserve_light_shift_jitter(samples_directory):
    device = rydctl.load_device(samples_directory / "device-v3.toml")
    lab = rydctl.Lab.load(samples_directory / "lab-v3.toml")
    assert lab.noise == device.typical.noise
    assert rydctl.Sequence.load(samples_directory / "sequence-v3.json").device == device
    assert lab.noise.light_shift_jitter > 0


@pytest.mark.parametrize(
    ("optimizers", "expected"),
    [
        ('"patches"', ("array",)),
        ('["none", "patches"]', ("none", "array")),
        ('["patches", "none", "array"]', ("none", "array")),
    ],
)
def test_sweep_plan_accepts_patches_alias_only_before_version_4(tmp_path, optimizers, expected):
    path = tmp_path / "plan.toml"
    text = f'problems = [{{kind = "mis", vertices = 3}}]\noptimizers = {optimizers}\n'
    for version_line in ("", "version = 2\n", "version = 3\n"):
        path.write_text(version_line + text, "utf-8")
        assert rydctl.SweepPlan.load(path).optimizers == expected
    path.write_text("version = 4\n" + text, "utf-8")
    with pytest.raises(rydctl.InputError, match=r"patches.*'array'"):
        rydctl.SweepPlan.load(path)


def test_sweep_plan_load_reads_optimizers_of_version_4_file(samples_directory):
    assert rydctl.SweepPlan.load(samples_directory / "sweep-v4.toml").optimizers == (
        "array",
        "none",
    )
