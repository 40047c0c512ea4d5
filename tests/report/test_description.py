"""All views show a metric with the same label, processing type and digits."""

import contextlib
import html
import re
import subprocess
import sys
from dataclasses import replace
from urllib.request import ProxyHandler, build_opener

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import binom

import rydctl
from rydctl.common.display import format_with_error
from rydctl.report.run_description import build_raw_fidelity_metric, describe_run
from rydctl.report.sequence_description import format_subject


def parse_tiles(page_html):
    matches = re.findall(r'data-tile="(.*?)".*?<strong>(.*?)</strong>', page_html)
    return {html.unescape(label): text for label, text in matches}


def parse_table_cells(stdout):
    rows = (re.split(r"\s{2,}", line) for line in stdout.splitlines())
    return {row[0]: row[1:] for row in rows}


def test_all_output_formats_show_same_raw_and_corrected_metrics(
    special_label_sequence, calibration, run_cli, tmp_path
):
    raw_directory, corrected_directory = tmp_path / "raw", tmp_path / "corrected"
    for output_directory, run_calibration in (
        (raw_directory, None),
        (corrected_directory, calibration),
    ):
        rydctl.optimize(
            special_label_sequence,
            out=output_directory,
            optimizer="none",
            final_shots=200,
            calibration=run_calibration,
            seed=1,
        )
    result = rydctl.load_run(corrected_directory).result
    expected = {
        "Best cost, raw": f"{result.best_cost:.10g}",
        "Energy E, SPAM-corrected": format_with_error(result.energy, result.energy_error),
        "Ratio R, raw": format_with_error(result.ratio, result.ratio_error),
        "Ratio R, SPAM-corrected": format_with_error(**result.corrected_ratio.model_dump()),
        "Shots": "200",
    }
    stdout = run_cli("resume", corrected_directory).stdout
    for label in ("Energy E", "Ratio R"):
        corrected_text = expected[f"{label}, SPAM-corrected"]
        assert parse_table_cells(stdout)[f"{label}, raw"][0].endswith(
            f"; SPAM-corrected {corrected_text}"
        )
    comparison_cells = parse_table_cells(
        run_cli("compare", raw_directory, corrected_directory).stdout
    )
    with (
        rydctl.LivePage(corrected_directory) as live_page,
        build_opener(ProxyHandler({})).open(live_page.url) as response,
    ):
        live_tiles = parse_tiles(response.read().decode())
    for view in (
        {label: texts[-1] for label, texts in comparison_cells.items() if texts},
        parse_tiles((corrected_directory / "report.html").read_text("utf-8")),
        live_tiles,
    ):
        assert {label: view[label] for label in expected} == expected
    assert comparison_cells["Energy E, SPAM-corrected"][0] == "-"
    assert (
        expected["Ratio R, raw"]
        in parse_table_cells(run_cli("runs", tmp_path).stdout)[str(corrected_directory)]
    )


@given(st.floats(-1e4, 1e4), st.floats(1e-6, 9))
def test_format_with_error_rounds_within_five_percent_of_error(value, error):
    displayed_value, displayed_error = map(float, format_with_error(value, error).split(" ± "))
    assert max(abs(displayed_value - value), abs(displayed_error - error)) <= 0.051 * error


def test_format_with_error_shows_zero_error_only_below_relative_tolerance():
    assert format_with_error(-72.3400000000000034, 3.3e-15) == "-72.34 ± 0"
    assert format_with_error(0.0, 3.3e-15) == "0 ± 3.3e-15"


def test_format_subject_uses_singular_for_single_atom():
    assert format_subject(rydctl.SequenceBuilder().pulse(1, 1).build()).startswith("1 atom ·")


@pytest.mark.parametrize(
    ("z_score", "expected_comment"), [(0.9, "not significant (0.9σ)"), (3, "is significant (3.0σ)")]
)
def test_describe_run_reports_significance_of_energy_gain(
    finished_run_directory, z_score, expected_comment
):
    run = rydctl.load_run(finished_run_directory)
    fields = {"energy": -5.0, "energy_error": 0.03, "start_energy_error": 0.04, "improved": True}
    result = run.result.replace(start_energy=-5 + 0.05 * z_score, **fields)
    description = describe_run(replace(run, result=result))
    assert str(description.quantities_by_key["gain"]) == format_with_error(0.05 * z_score, 0.05)
    assert expected_comment in " ".join(description.comments)


def test_demo_improves_sequence_and_shows_initial_and_final_fidelity(
    run_cli, repository_root, tmp_path, monkeypatch
):
    monkeypatch.setattr("rydctl.report.panels.Panel.svg", "")
    makefile = (repository_root / "Makefile").read_text("utf-8")
    command = re.search(r"rydctl (solve .*)", makefile)[1].split()
    with contextlib.chdir(repository_root):
        stdout = run_cli(*command, "--out", tmp_path).stdout
    lines, page_html = stdout.splitlines(), (tmp_path / "report.html").read_text("utf-8")
    assert len(lines) <= 16
    assert lines[1] == "Best cut: 11.69, the proven optimum"
    run, lab_path = rydctl.load_run(tmp_path), repository_root / command[command.index("--lab") + 1]
    assert run.result.improved
    true_fidelities = []
    for label, sequence in (("Initial F", run.start), ("Fidelity F", run.sequence)):
        metric_text = re.search(rf"{label}, raw +(\S+ ± [\d.]+)", stdout)[1]
        assert f"{label}, raw</span><strong>{metric_text}</strong>" in page_html
        value, error = map(float, metric_text.split(" ± "))
        true_fidelities.append(rydctl.simulate(sequence, lab=lab_path, seed=1).fidelity)
        assert value == pytest.approx(true_fidelities[-1], abs=4 * error)
    assert true_fidelities[1] > true_fidelities[0] + 0.2


@pytest.mark.parametrize("shot_count", [20, 200, 2000])
def test_fidelity_two_sigma_interval_has_coverage_above_92_percent(shot_count):
    optimal_counts = np.arange(shot_count + 1)
    errors = np.array(
        [
            build_raw_fidelity_metric(count / shot_count, shot_count).error
            for count in optimal_counts
        ]
    )
    for true_fidelity in (0.0005, 0.002, 0.01, 0.05, 0.2, 0.5, 0.9, 0.999):
        is_covered = np.abs(optimal_counts / shot_count - true_fidelity) <= 2 * errors
        assert binom.pmf(optimal_counts, shot_count, true_fidelity)[is_covered].sum() > 0.92
    assert errors[shot_count // 2] == pytest.approx(0.5 / shot_count**0.5)


def test_report_functions_reject_invalid_arguments_before_importing_dependencies(tmp_path):
    program = """
import sys, pytest, rydctl
for call in (
    lambda: rydctl.write_report("run", figures="gif"),
    lambda: rydctl.write_report("missing.json"),
    lambda: rydctl.list_runs("missing"),
    lambda: rydctl.compare_runs(["one"]),
    lambda: rydctl.LivePage(".", port=-1),
):
    pytest.raises(rydctl.InputError, call)
assert not {"matplotlib", "jinja2", "numba", "scipy", "h5py"} & set(sys.modules)
"""
    subprocess.run([sys.executable, "-c", program], check=True, cwd=tmp_path)
