"""Loading of a calibration's stored files, including edited, truncated and invalid journals."""

from contextlib import contextmanager

import pytest

import rydctl
from rydctl.execution.records import ShotsRecord


@contextmanager
def open_journal(journal_path, device):
    with ShotsRecord(journal_path.with_name("cal.json")) as record:
        record.attach_backend(rydctl.Simulator(device), "sim")
        yield record.journal


@pytest.fixture
def journal_sample(repository_root):
    sample_directory = repository_root / "tests/samples/formats"
    device = rydctl.Calibration.load(sample_directory / "calibration-v1.json").device
    return (sample_directory / "calibration-shots-v1.jsonl").read_bytes(), device


def test_loaders_read_version_1_calibration_plan_and_journal_samples(repository_root, tmp_path):
    sample_directory = repository_root / "tests/samples/formats"
    calibration = rydctl.Calibration.load(sample_directory / "calibration-v1.json")
    assert calibration.derate(calibration.device).max_rabi_mhz == pytest.approx(
        0.985 * 0.85 * 5, rel=0.01
    )
    assert calibration.sites[0].threshold_photons > 0
    assert rydctl.CalibrationPlan.load(sample_directory / "calibration-plan-v1.toml").skip == (
        "c6",
    )
    journal_path = tmp_path / "cal.shots.jsonl"
    journal_path.write_bytes((sample_directory / "calibration-shots-v1.jsonl").read_bytes())
    with open_journal(journal_path, calibration.device) as journal:
        [job] = journal.iter_entries()
    assert job.shots.to_shots().photons.shape == (3, 2, job.sequence.size)


@pytest.mark.parametrize(
    "transform_bytes",
    [
        bytes.rstrip,
        lambda data: b"\xef\xbb\xbf" + data.replace(b"\n", b"\r\n"),
        lambda data: data + b"\n \n",
        lambda data: data + b'{"sequence": {"name": "\xc2',
    ],
)
def test_journal_retains_jobs_after_reencoding_or_truncated_write(
    journal_sample, transform_bytes, tmp_path
):
    (data, device), journal_path = journal_sample, tmp_path / "cal.shots.jsonl"
    journal_path.write_bytes(transform_bytes(data))
    with open_journal(journal_path, device) as journal:
        journal.append(*journal.iter_entries())
    with open_journal(journal_path, device) as journal:
        assert [job.shots.count for job in journal.iter_entries()] == [3, 3]


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        (b'"version":1', b'"version":9', r"version 9\b.*Upgrade"),
        (b'"bits":["', b'"bits":["0', r"Line 2 of .*cal\.shots\.jsonl"),
    ],
)
def test_invalid_journal_is_rejected_and_not_modified(journal_sample, old, new, message, tmp_path):
    (data, device), journal_path = journal_sample, tmp_path / "cal.shots.jsonl"
    journal_path.write_bytes(invalid_data := data.replace(old, new, 1))
    with pytest.raises(rydctl.InputError, match=message), open_journal(journal_path, device):
        pass
    assert journal_path.read_bytes() == invalid_data
