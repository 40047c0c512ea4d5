"""The hashes that identify stored billed tasks, server jobs and sweep cells are stable."""

from pathlib import Path

import pytest

import rydctl
from rydctl.interop.cloud.task_queue import compute_sequence_digest
from rydctl.workflows.sweep.plan import expand_plan

# All expected hashes were computed by release 0.3.0.
SEQUENCE_HASHES = {
    "formats/sequence-v1.json": "c3e8f6e7a7b2c401",
    "formats/sequence-v2.json": "5885be27cc810405",
    "formats/sequence-v3.json": "ad890a7985675532",
    "releases/0.1.0/runs/finished/sequence.json": "6ea3ccc792977f8d",
    "releases/0.2.0/pinned/finished/sequence.json": "593f290cdb0f8803",
    "releases/0.3.0/model-runs/finished/sequence.json": "65fc903205b37b54",
}
CELL_KEYS = {
    "lab-v1.toml": "a22ba6f4cba527cb690d",
    "lab-v2.toml": "4facc6f11f1f0d069263",
    "lab-v3.toml": "d9a0c3e6ae1315de17a0",
}


@pytest.mark.parametrize(("name", "expected"), SEQUENCE_HASHES.items())
def test_sequence_hash_equals_released_hash_after_saving(repository_root, tmp_path, name, expected):
    sequence = rydctl.Sequence.load(repository_root / "tests/samples" / name)
    sequence.save(tmp_path / "sequence.json")
    reloaded = rydctl.Sequence.load(tmp_path / "sequence.json")
    assert compute_sequence_digest(sequence) == compute_sequence_digest(reloaded) == expected


@pytest.mark.parametrize(("name", "expected"), CELL_KEYS.items())
def test_sweep_cell_key_equals_key_of_earlier_release(repository_root, name, expected):
    lab_path = repository_root / "tests/samples/formats" / name
    plan = rydctl.SweepPlan(problems={"kind": "mis", "vertices": 3}, lab=lab_path)
    [(_, cell)] = expand_plan(plan, Path())
    assert cell.compute_key() == expected


def test_sequence_hash_ignores_compiler_version_but_not_content(untuned_sequence):
    def compute_changed_hash(**changes):
        return compute_sequence_digest(
            untuned_sequence.replace(
                compiled_with=untuned_sequence.compiled_with.replace(**changes)
            )
        )

    assert compute_changed_hash(version="99.0.0") == compute_sequence_digest(untuned_sequence)
    assert compute_changed_hash(seed=99) != compute_sequence_digest(untuned_sequence)
    assert compute_sequence_digest(
        untuned_sequence.replace(phase_rad=[1.0] * len(untuned_sequence.times_us))
    ) != compute_sequence_digest(untuned_sequence)
