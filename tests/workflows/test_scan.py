"""Parameter scans: acquisition, resumption, fits and input validation."""

import shutil
import subprocess
import sys
import time
from contextlib import closing
from http.client import HTTPConnection
from urllib.parse import urlsplit

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

import rydctl
from rydctl import InputError, SequenceBuilder
from rydctl.experiments.scan.record import create_scan_journal

DURATION_GRID = {"t": np.linspace(0.05, 1, 12)}


def build_rabi_pulse(t, rabi=2.0):
    return SequenceBuilder().pulse(t, rabi)


def assert_estimate_matches(estimate, expected, max_standard_error):
    assert abs(estimate.value - expected) < 4 * estimate.error < 4 * max_standard_error


def test_remote_rabi_scan_resumes_after_kill_and_fits_drive_errors(
    repository_root, start_server, run_cli, tmp_path
):
    server = start_server(
        "--lab", repository_root / "sim/labs/miscalibrated.toml", "--shots-per-second", 4000
    )
    scan_directory, journal = tmp_path / "rabi", create_scan_journal(tmp_path / "rabi")
    arguments = [
        "scan",
        repository_root / "sequences/scans/rabi.toml",
        "--backend",
        server.address,
        "-o",
        scan_directory,
        "--seed",
        "1",
    ]
    with subprocess.Popen([sys.executable, "-m", "rydctl", *arguments]) as process:
        while not (journal.path.exists() and journal.path.read_bytes().count(b"\n") > 10):
            assert process.poll() is None
            time.sleep(0.01)
        process.kill()
    entries_before = list(journal.iter_entries())
    with (
        rydctl.LivePage(scan_directory) as live_page,
        closing(HTTPConnection(urlsplit(live_page.url).netloc)) as connection,
    ):
        connection.request("GET", "/view")
        view = connection.getresponse().read().decode()
    assert all(fragment in view for fragment in ("<h1>Stopped", f">{100 * len(entries_before):,}<"))
    assert run_cli(*arguments, "--json").json["shots_used"] == 9000
    entries_after = list(journal.iter_entries())
    assert entries_after[: len(entries_before)] == entries_before
    point_order = [entry.point for entry in entries_after]
    assert sorted(point_order) == list(range(90)) != point_order
    fit = rydctl.load_scan(scan_directory).fit
    assert_estimate_matches(fit["rabi_mhz"], 0.85 * 2, 0.01)
    assert_estimate_matches(fit["detuning_offset_mhz"], 0.4, 0.02)
    assert len(pd.read_csv(scan_directory / "scan.csv")) == 90
    assert (scan_directory / "scan.png").stat().st_size > 10_000


def test_ramsey_fit_recovers_detuning_offset_and_dephasing(repository_root, tmp_path):
    lab = rydctl.Lab(
        device="cs60", errors={"detuning_offset_mhz": -0.3}, noise={"dephasing_per_us": 0.5}
    )
    scan = rydctl.run_scan(
        repository_root / "sequences/scans/ramsey.toml", lab=lab, out=tmp_path, shots=30, seed=1
    )
    assert_estimate_matches(scan.fit["detuning_offset_mhz"], -0.3, 0.03)
    assert_estimate_matches(scan.fit["dephasing_per_us"], 0.5, 0.15)


def test_ramsey_scan_fits_detuning_offset_if_backend_negates_phase(repository_root, tmp_path):
    class PhaseNegatingSimulator(rydctl.Simulator):
        def run(self, sequence, shots, **options):
            phases = sequence.phase_rad and [-phase for phase in sequence.phase_rad]
            return super().run(sequence.replace(phase_rad=phases), shots, **options)

    scan = rydctl.run_scan(
        repository_root / "sequences/scans/ramsey.toml",
        PhaseNegatingSimulator(),
        out=tmp_path,
        seed=1,
    )
    assert scan.fit["detuning_offset_mhz"].value == pytest.approx(-2, abs=0.05)


def test_duration_scan_approximation_ratio_increases_and_energy_matches_simulation(
    repository_root, tmp_path
):
    scan = rydctl.run_scan(
        repository_root / "sequences/scans/anneal-duration.toml", out=tmp_path, seed=1
    )
    table = pd.DataFrame(scan)
    assert [sequence.duration_us for sequence in scan.sequences] == table.duration_us.tolist()
    assert table.ratio.iloc[0] + 0.03 < table.ratio.iloc[-1]
    exact_energies = np.array([rydctl.simulate(sequence).energy for sequence in scan.sequences])
    assert (abs(table.energy - exact_energies) < 4 * table.energy_error).all()


def test_resumed_scan_equals_uninterrupted_scan(tmp_path):
    def raise_interrupt_after_100_shots(stage, completed_count, total_count):
        if completed_count > 100:
            raise KeyboardInterrupt

    options = {"over": DURATION_GRID, "shots": 25, "passes": 2, "seed": 3, "fit": True}
    uninterrupted = rydctl.run_scan(build_rabi_pulse, out=tmp_path / "uninterrupted", **options)
    with pytest.raises(KeyboardInterrupt):
        rydctl.run_scan(
            build_rabi_pulse,
            out=tmp_path / "interrupted",
            progress=raise_interrupt_after_100_shots,
            **options,
        )
    with (tmp_path / "interrupted/scan.jsonl").open("ab") as journal:
        journal.write(b'{"crc32":"00')
    for overrides, pattern in (
        ({"shots": 26}, "different scan"),
        ({"seed": 4}, "different seed"),
        ({"over": {"t": DURATION_GRID["t"] + 0.1}}, "different scan"),
    ):
        with pytest.raises(InputError, match=pattern):
            rydctl.run_scan(build_rabi_pulse, out=tmp_path / "interrupted", **options | overrides)
    with pytest.raises(InputError, match=r"on sim .*pulser:local.*mix"):
        rydctl.run_scan(tmp_path / "interrupted", "pulser:local")
    assert rydctl.run_scan(tmp_path / "interrupted").rows == uninterrupted.rows
    assert {row["shots"] for row in uninterrupted.rows} == {25}
    assert "assumed to be resonant" in uninterrupted.remarks[0]


def test_scan_command_varies_parameters_of_sequence_file(untuned_sequence, run_cli, tmp_path):
    untuned_sequence.save(tmp_path / "seq.json")
    over_flags = "--over", "rabi_scale=0:1:7", "--over", "sweep_3=0.1:0.5:7"
    rows = run_cli(
        "scan", tmp_path / "seq.json", *over_flags, "--shots", 5, "-o", tmp_path / "a", "--json"
    ).json["rows"]
    assert [row["excitation"] == 0 for row in rows if row["rabi_scale"] in (0, 1)] == [
        True,
        False,
    ] * 7
    ax = rydctl.plot_scan(rydctl.load_scan(tmp_path / "a"), "excitation", ax=Figure().subplots())
    assert ax.collections[0].get_array().ravel().tolist() == [row["excitation"] for row in rows]
    assert (
        "rabi_0 to rabi_7"
        in run_cli("scan", tmp_path / "seq.json", "--over", "x=1", "-o", tmp_path / "b").stderr
    )


def test_scan_rejects_fit_without_signal(tmp_path):
    lab = rydctl.Lab(device="cs60", errors={"detuning_offset_mhz": 30})
    scan = rydctl.run_scan(
        build_rabi_pulse, over=DURATION_GRID, lab=lab, fit=True, out=tmp_path, seed=1
    )
    assert (scan.fit, "Fit rejected" in scan.remarks[0]) == ({}, True)


@pytest.mark.parametrize(
    ("sequence_factory", "options", "pattern"),
    [
        (
            build_rabi_pulse,
            {"over": {"t": [1], "rabi": [1, 6]}},
            r"t = 1, rabi = 6: rabi_mhz is 6\b.* 5\b",
        ),
        (build_rabi_pulse, {"over": {"t": [1, 1]}}, r"^t .*duplicate"),
        (build_rabi_pulse, {"over": {"=t": [1]}}, "name '=t'"),
        (build_rabi_pulse, {"over": {"a": [1], "b": [1], "c": [1]}}, "`over`.* 3 parameters"),
        (build_rabi_pulse, {"over": {"time": [1]}}, "`over`.*argument.*'t'"),
        (lambda shots: build_rabi_pulse(shots), {"over": {"shots": [1]}}, "shots.*reserved"),
        (lambda t: None, {"over": DURATION_GRID}, r"t = 0\.05.*return a Sequence"),
        (
            lambda t: SequenceBuilder("cs60", [(6 * x, 0) for x in range(5)]).pulse(t, 1),
            {"over": DURATION_GRID, "fit": True},
            r"`fit`.* 4\b.* 5\b",
        ),
    ],
)
def test_run_scan_rejects_invalid_input_before_any_shot(
    tmp_path, sequence_factory, options, pattern
):
    with pytest.raises(InputError, match=pattern):
        rydctl.run_scan(sequence_factory, out=tmp_path / "scan", **options)
    assert not (tmp_path / "scan").exists()


def test_scan_plan_scan_journal_and_optics_sample_files_load_stored_values(
    repository_root, tmp_path
):
    sample_directory = repository_root / "tests/samples/formats"
    assert len(rydctl.ScanPlan.load(sample_directory / "scan-v1.toml").points()) == 78
    shutil.copy(sample_directory / "scan-journal-v1.jsonl", tmp_path / "scan.jsonl")
    assert [row["excitation"] for row in rydctl.load_scan(tmp_path).rows] == [1, 0]
    assert rydctl.Optics.load(sample_directory / "optics-v2.toml").centre_px == (500, 520)
