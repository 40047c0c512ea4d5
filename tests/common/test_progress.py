"""Duration estimates for long-running work."""

import itertools

import pytest

import rydctl
from rydctl.common import progress


@pytest.mark.parametrize(
    ("total", "expected_duration"), [(50, ""), (603, "10 min"), (36_003, "10 hours")], ids=str
)
def test_duration_estimate_is_printed_once_and_only_above_duration_threshold(
    monkeypatch, capsys, total, expected_duration
):
    monkeypatch.setattr(progress.time, "monotonic", itertools.count().__next__)
    reported_counts = []
    report_progress = progress.add_duration_estimate(
        lambda stage, done, total: reported_counts.append(done)
    )
    for done in range(20):
        report_progress("Acquiring shots", done, total)
    assert reported_counts == list(range(20))
    assert capsys.readouterr().err == (
        expected_duration and f"Acquiring shots: expect up to about {expected_duration}.\n"
    )


def test_run_sequence_prints_duration_estimate_before_first_shot(untuned_sequence, capsys):
    class FakeHardwareBackend:
        device = untuned_sequence.device
        simulated = False

        def run(self, *_, **__):
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        rydctl.run_sequence(untuned_sequence, FakeHardwareBackend(), shots=108_000)
    assert (
        "108,000 shots at 3 shots per second: expect up to about 10 hours"
        in capsys.readouterr().err
    )
