"""The virtual lab, through the driver interface and network protocol of a real apparatus."""

import json
import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest

import rydctl
from rydctl.hardware.executor import DriverExecutor
from rydctl.sequences.shots import concatenate_shots
from rydctl.sim import virtual_lab


def build_pi_pulse(pattern):
    """Return a π pulse, resonant where `pattern` is 1 and detuned by 8 MHz where it is 0."""
    return rydctl.Sequence(
        device=rydctl.load_device("cs60"),
        labels=("a", "b", "c"),
        positions_um=((-20, 0), (0, 3), (20, 0)),
        times_us=(0, 0.5, 1),
        rabi_mhz=(0, 1, 0),
        detuning_mhz=(8, 8, 8),
        light_shifts=[rydctl.LightShift(pattern=pattern, envelope_mhz=(-8, -8, -8))],
    )


def acquire_shots(driver, sequence, shot_count, seed=1):
    return concatenate_shots(
        [
            batch
            for batch in DriverExecutor(driver).run_sequence(sequence, shot_count, seed)
            if batch
        ]
    )


@pytest.fixture(scope="module")
def realistic_lab(repository_root):
    return rydctl.Lab.load(repository_root / "sim/labs/realistic.toml")


def test_virtual_lab_derives_light_shifts_from_mask_and_bits_from_frames(realistic_lab):
    inverted_mask = rydctl.make_masks(build_pi_pulse((0, 1, 1)), realistic_lab.optics).light_shifts[
        0
    ]

    class WrongMaskLab(rydctl.VirtualLab):
        def load_light_shift(self, channel, pattern, mask):
            wrong_mask = replace(
                mask, levels=inverted_mask.levels, unit_intensity=inverted_mask.unit_intensity
            )
            super().load_light_shift(channel, pattern, wrong_mask)

    lab = rydctl.Lab(device="cs60", optics=realistic_lab.optics, camera=realistic_lab.camera)
    driver = rydctl.VirtualLab(lab)
    shots = acquire_shots(driver, build_pi_pulse((1, 0, 0)), 300)
    assert shots.counts()["100"] >= 295
    assert shots.photons[:, 0].mean() == pytest.approx(100, rel=0.03)
    assert shots.photons[:, 0].std() > 10
    assert isinstance(driver.acquire(1), rydctl.Frames)
    assert acquire_shots(WrongMaskLab(lab), build_pi_pulse((1, 0, 0)), 300).counts()["011"] >= 295


def test_served_lab_applies_errors_reports_nominal_device_and_reproduces_seeded_shots(
    start_server, repository_root
):
    address = start_server("--lab", repository_root / "sim/labs/miscalibrated.toml").address
    # 0.4 MHz below resonance cancels the lab's detuning offset; the pulse area is 0.85π.
    sequence = build_pi_pulse((1, 1, 1)).replace(detuning_mhz=(7.6, 7.6, 7.6))
    with rydctl.RemoteBackend(address, timeout_s=60) as remote:
        assert remote.device == rydctl.load_device("cs60")
        first_bits, same_seed_bits, other_seed_bits = (
            remote.run(sequence, 4000, seed=seed).bits for seed in (1, 1, 2)
        )
    assert first_bits.mean() == pytest.approx(np.sin(0.85 * np.pi / 2) ** 2, abs=0.008)
    assert np.array_equal(first_bits, same_seed_bits)
    assert not np.array_equal(first_bits, other_seed_bits)
    assert not np.array_equal(first_bits[:256], first_bits[256:512])


def test_virtual_lab_throttles_batches_to_shots_per_second_and_rejects_zero_rate(monkeypatch):
    sleep_durations_s = []
    monkeypatch.setattr(virtual_lab.time, "sleep", sleep_durations_s.append)
    driver = rydctl.VirtualLab(rydctl.Lab(device="cs60"), shots_per_second=0.001)
    assert len(acquire_shots(driver, build_pi_pulse((1, 0, 0)), 3)) == 3
    assert sleep_durations_s == pytest.approx([1000] * 3, rel=0.2)
    with pytest.raises(rydctl.InputError, match="shots_per_second is 0"):
        rydctl.VirtualLab(rydctl.Lab(device="cs60"), shots_per_second=0)


def test_solve_command_finds_optimum_on_served_virtual_lab(
    start_server, repository_root, run_cli, tmp_path
):
    address = start_server("--lab", repository_root / "sim/labs/realistic.toml").address
    problem_arguments = (
        repository_root / "sequences/problems/maxcut-10.json",
        "--problem",
        "maxcut",
    )
    options = ("--backend", address, "--budget-shots", 400, "--optimizer", "none", "--seed", 1)
    options += ("--model-optimizer", "none", "--duration-us", 3)
    result = run_cli(
        "solve", *problem_arguments, *options, "--out", tmp_path / "run", "--json"
    ).json
    assert result["best_cost"] == pytest.approx(
        run_cli("inspect", *problem_arguments, "--json").json["optimum"]
    )
    assert result["ratio"] > 0.8
    assert rydctl.load_run(tmp_path / "run").shots.photons is not None


@pytest.mark.slow
def test_server_benchmark_receives_every_executed_shot(repository_root):
    command = [sys.executable, repository_root / "sim/benchmarks/server.py", "--quick", "--json"]
    result = json.loads(subprocess.run(command, capture_output=True, check=True).stdout)
    assert result["shots_played"] == result["shots_received"] == 100 * result["jobs"]
