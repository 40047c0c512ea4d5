"""Smoke test of the engine benchmark, and agreement of its Pulser adapter with `simulate`."""

import subprocess
import sys

import pytest

import rydctl


@pytest.mark.slow
def test_engine_benchmark_prints_every_section(repository_root):
    command = [
        sys.executable,
        repository_root / "sim/benchmarks/engine.py",
        "--quick",
        "--peers",
        "qutip",
    ]
    stdout = subprocess.run(command, capture_output=True, encoding="utf-8", check=True).stdout
    for label in "rydctl", "vern7", "gradient", "fraction of the limit", "times faster", "GiB":
        assert label in stdout


def test_run_pulser_returns_probabilities_in_rydctl_bit_order(
    repository_root, untuned_sequence, monkeypatch
):
    monkeypatch.syspath_prepend(repository_root / "sim/benchmarks")
    from engine_peers import run_pulser

    probabilities, _ = run_pulser(untuned_sequence, {})
    assert probabilities == pytest.approx(rydctl.simulate(untuned_sequence).probabilities, abs=5e-4)
