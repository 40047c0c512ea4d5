from html.parser import HTMLParser

import matplotlib
import networkx as nx
import numpy as np
import pytest

import rydctl
from rydctl.common.display import format_with_error


class ParsedPage(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.links, self.figure_ids, self.texts_by_tag = [], [], [], {}
        self.feed(path.read_text("utf-8"))
        self.text = " ".join(text for texts in self.texts_by_tag.values() for text in texts)

    def handle_starttag(self, tag, attributes):
        self.tags.append(tag)
        self.links += [value for name, value in attributes if name.endswith(("href", "src"))]
        if tag == "figure":
            self.figure_ids.append(dict(attributes)["id"])

    def handle_data(self, data):
        if data.strip():
            self.texts_by_tag.setdefault(self.tags[-1], []).append(data)


class InjectedError(Exception):
    pass


class AnnealerBackend:
    """A classical annealer, for arrays too large to simulate."""

    device = rydctl.load_device("cs60")

    def run(self, sequence, shots, *, job_id=None, seed=None, progress=None):
        bits = rydctl.anneal(sequence.problem, runs=shots, sweeps=5, seed=seed).bits
        return rydctl.Shots(bits, np.ones_like(bits))


def raise_injected_error(*_, **__):
    raise InjectedError


@pytest.fixture(scope="module")
def page(finished_run_directory):
    settings = {"text.usetex": True, "font.size": 30, "svg.fonttype": "path"}
    with matplotlib.rc_context(settings):
        path = rydctl.write_report(finished_run_directory, figures="pdf")
        assert {name: matplotlib.rcParams[name] for name in settings} == settings
    assert path == finished_run_directory / "report.html"
    return ParsedPage(path)


def test_report_shows_best_cut_as_heading_and_marks_simulated_shots(page):
    # Cutting a-b, a-c, c-d and d-e gives 1.9 + 1.5 + 1.3 + 1.7 = 6.4.
    assert page.texts_by_tag["h1"] == ["Best cut: 6.4, the proven optimum"]
    assert "All shots of this run were simulated" in page.text


def test_report_contains_and_saves_all_figures(page, finished_run_directory):
    expected_ids = (
        "graph atoms site-excitation pair-correlations comparison measured-less-predicted "
    )
    expected_ids += "comparison-bitstrings convergence histogram costs "
    expected_ids += "pulses evolution populations spectrum masks"
    assert page.figure_ids == expected_ids.split()
    for figure_id in page.figure_ids:
        figure_path = finished_run_directory / "report-figures" / f"{figure_id}.pdf"
        assert figure_path.read_bytes().startswith(b"%PDF")


def test_report_has_no_external_links(page):
    assert page.links
    assert all(link.startswith(("#", "data:")) for link in page.links)


def test_report_escapes_vertex_labels(page, special_label_sequence):
    assert "script" not in page.tags
    for tag in ("bdi", "th"):
        assert set(special_label_sequence.labels) <= set(page.texts_by_tag[tag])
    assert set(special_label_sequence.labels[:4]) <= set(page.texts_by_tag["text"])


def test_report_of_unfinished_run_includes_calibration(
    special_label_sequence, calibration, tmp_path, run_cli
):
    with pytest.raises(InjectedError):
        rydctl.optimize(
            special_label_sequence,
            out=tmp_path,
            calibration=calibration,
            seed=1,
            watch=raise_injected_error,
        )
    output = run_cli("report", tmp_path, "--json").json
    assert (output["finished"], output["energy"]) == (False, None)
    assert output["shots_used"] > 0
    page = ParsedPage(tmp_path / "report.html")
    assert page.texts_by_tag["h1"][0].startswith("Best cut so far")
    assert "unfinished" in page.text
    assert {"convergence", "calibration-rabi", "calibration-photons"} <= set(page.figure_ids)


def test_report_of_36_atom_run_shows_no_solution_before_shots_and_figures_after_resume(tmp_path):
    sequence = rydctl.compile_problem(nx.grid_2d_graph(6, 6), "mis", optimizer="none")
    failing_backend = AnnealerBackend()
    failing_backend.run = raise_injected_error
    with pytest.raises(InjectedError):
        rydctl.optimize(
            sequence, failing_backend, out=tmp_path, optimizer="none", final_shots=50, seed=1
        )
    assert ParsedPage(rydctl.write_report(tmp_path)).texts_by_tag["h1"] == ["No solution yet"]
    rydctl.resume(tmp_path, AnnealerBackend())
    page = ParsedPage(rydctl.write_report(tmp_path))
    assert {"graph", "costs", "pulses", "evolution", "measured-less-predicted"} < set(
        page.figure_ids
    )
    assert "matrix product state" in page.text
    assert "measurements if it is a real device" in page.text


def test_report_of_calibration_file_shows_values_and_fits(calibration, tmp_path, run_cli):
    calibration.save(tmp_path / "cal.json")
    assert run_cli("report", tmp_path / "cal.json").exit_code == 0
    page = ParsedPage(tmp_path / "cal.html")
    assert (
        format_with_error(calibration.rabi_scale.value, calibration.rabi_scale.error)
        in page.texts_by_tag["strong"]
    )
    assert {"calibration-light_shift-1", "light-shift-gain-1"} <= set(page.figure_ids)


def test_report_of_single_atom_sequence_omits_problem_figures(tmp_path):
    rydctl.Sequence(
        device=rydctl.load_device("cs60"),
        labels=["a"],
        positions_um=[(0, 0)],
        times_us=[0, 0.5, 1],
        rabi_mhz=[0, 1, 0],
        detuning_mhz=[0, 0, 0],
    ).save(tmp_path / "pulse.json")
    page = ParsedPage(rydctl.write_report(tmp_path / "pulse.json"))
    assert page.figure_ids == ["atoms", "pulses", "populations", "spectrum", "masks"]


def test_report_does_not_overwrite_unrelated_file(finished_run_directory, tmp_path, run_cli):
    (notes_path := tmp_path / "notes.html").write_text("mine", "utf-8")
    cli_result = run_cli("report", finished_run_directory, "-o", notes_path)
    assert (cli_result.exit_code, notes_path.read_text("utf-8")) == (2, "mine")
    assert "--overwrite" in cli_result.stderr


def test_report_rejects_missing_or_unsupported_source(repository_root, tmp_path, run_cli):
    for source, expected_template in (
        (tmp_path, "No run found at {}"),
        (tmp_path / "cal.json", "{}: There is no such file"),
        (repository_root / "sequences/problems/house.csv", "{} is neither a sequence"),
    ):
        cli_result = run_cli("report", source)
        assert cli_result.exit_code == 2
        assert expected_template.format(source) in cli_result.stderr
