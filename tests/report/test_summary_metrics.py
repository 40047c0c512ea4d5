"""The summary metrics of the terminal, the report and `compare`, recomputed from `to_xarray`."""

import html
import re

import networkx as nx
import numpy as np
import pytest
from small_problems import build_weighted_problem

import rydctl

READOUT_ERRORS = {"false_rydberg": 0.03, "false_ground": 0.08}


class LossyAnnealerBackend:
    """A classical annealer that leaves 0.4% of sites empty, for arrays too large to simulate."""

    device = rydctl.load_device("cs60")

    def run(self, sequence, shots, *, job_id=None, seed=None, progress=None):
        bits = rydctl.anneal(sequence.problem, runs=shots, sweeps=30, seed=seed).bits
        filled = np.random.default_rng(seed).random(bits.shape) > 0.004
        return rydctl.Shots(bits | ~filled, filled)


@pytest.fixture(scope="module")
def run_directories(finished_run_directory, special_label_sequence, tmp_path_factory):
    base_directory = tmp_path_factory.mktemp("runs")
    lab = rydctl.Lab(device="cs60", readout=READOUT_ERRORS)
    true_values = {"rabi_scale": 1.0, "detuning_offset_mhz": 0.0} | READOUT_ERRORS
    calibration = rydctl.Calibration(
        created=rydctl.execution.entries.format_current_time(),
        device=lab.device,
        shots=1,
        **{name: {"value": value, "error": 0} for name, value in true_values.items()},
    )
    with pytest.warns(rydctl.RydctlWarning, match="5 of the 5 atoms .* calibrated site"):
        rydctl.run_sequence(
            special_label_sequence,
            shots=400,
            lab=lab,
            calibration=calibration,
            out=base_directory / "calibrated",
            seed=1,
        )
    options = {"embedding": "pinned", "budget_shots": 400, "part_atoms": 5, "seed": 1}
    problem = build_weighted_problem(nx.random_regular_graph(3, 12, seed=2), "mis")
    rydctl.solve(problem, out=base_directory / "pinned", **options)
    large_sequence = rydctl.compile_problem(nx.grid_2d_graph(6, 7), "mis", optimizer="none")
    rydctl.run_sequence(
        large_sequence, LossyAnnealerBackend(), shots=300, out=base_directory / "large", seed=1
    )
    return {"raw": finished_run_directory} | {
        name: base_directory / name for name in ("calibrated", "pinned", "large")
    }


def compute_mean_and_error(values):
    return float(values.mean()), float(values.std(ddof=1)) / len(values) ** 0.5


def compute_expected_metrics(dataset):
    """Return {label: (value, standard error)}. The error is None for an exact metric."""
    final_shots, optimum = dataset.isel(shot=dataset.final.values), dataset.optimum
    post_selected = final_shots.isel(shot=final_shots.full.values)
    processing = "with pinning" if dataset.bits.isnull().any() else "raw"
    energy = compute_mean_and_error(final_shots.energy)
    if (vacancy_counts := (final_shots.filled == 0).sum("vertex")).any():
        energy = (
            np.polyfit(vacancy_counts, final_shots.energy, 1)[1],
            compute_mean_and_error(post_selected.energy)[1],
        )
    metrics = {
        "Best cost, raw": (float(dataset.cost.max()), None),
        "Shots": (dataset.sizes["shot"], None),
        f"Ratio R, {processing}": compute_mean_and_error(post_selected.cost / optimum),
        f"Fidelity F, {processing}": compute_mean_and_error(
            np.isclose(post_selected.cost, optimum)
        ),
        f"Energy E, {processing}": energy,
    }
    if processing == "with pinning":
        best_batch = dataset.batch[np.isclose(dataset.cost, dataset.cost.max()).argmax()]
        metrics["Shots to best cost, raw"] = int((dataset.batch <= best_batch).sum()), None
        metrics["Mapped to atoms"] = int(dataset.bits.notnull().any("shot").sum()), None
    if "false_ground" in dataset:
        bit_estimates = (post_selected.bits - dataset.false_rydberg) / (
            1 - dataset.false_rydberg - dataset.false_ground
        )
        bit_estimates = abs(dataset.flipped - 0.0) + (1 - 2 * dataset.flipped) * bit_estimates
        bit_estimates = bit_estimates.transpose("shot", "vertex").values[:, None]
        # Each shot assigns every observed bitstring a weight, corrected for detection errors.
        solutions, first_indices = np.unique(dataset.answer, axis=0, return_index=True)
        solution_weights = np.where(solutions, bit_estimates, 1 - bit_estimates).prod(axis=2)
        is_optimal = np.isclose(dataset.cost[first_indices], optimum)
        metrics["Fidelity F, SPAM-corrected"] = compute_mean_and_error(
            solution_weights @ is_optimal
        )
        # Cost and E are quadratic in the bits, so the observed bitstrings determine all terms.
        j, k = np.triu_indices(solutions.shape[1])
        terms = [
            np.c_[bits[:, j] * np.where(j == k, 1, bits[:, k]), np.ones(len(bits))]
            for bits in (solutions, bit_estimates[:, 0])
        ]
        for label, values in (("Ratio R", dataset.cost / optimum), ("Energy E", dataset.energy)):
            weights, _, rank, _ = np.linalg.lstsq(
                terms[0].astype(float), values.values[first_indices]
            )
            assert rank == len(weights)
            metrics[f"{label}, SPAM-corrected"] = compute_mean_and_error(terms[1] @ weights)
    initial_shots = dataset.isel(shot=dataset.role.isin(["reference", "compare_start"]).values)
    if initial_shots.sizes["shot"]:
        initial_energy, initial_error = compute_mean_and_error(initial_shots.energy)
        metrics["Decrease in E, raw"] = (
            initial_energy - energy[0],
            np.hypot(initial_error, energy[1]),
        )
        initial_costs = initial_shots.cost[initial_shots.full.values]
        metrics["Initial F, raw"] = compute_mean_and_error(np.isclose(initial_costs, optimum))
    return metrics


def parse_terminal_summary(stdout):
    texts_by_label = {"Best cost, raw": re.search(r": ([\d.]+)", stdout.splitlines()[1])[1]}
    for label, text in re.findall(r"^(\S.*?)  +(.*)", stdout, re.MULTILINE):
        texts_by_label[label], _, corrected_text = text.partition("; SPAM-corrected ")
        if corrected_text:
            texts_by_label[label.replace("raw", "SPAM-corrected")] = corrected_text
    return texts_by_label


@pytest.mark.parametrize("run_type", ["raw", "calibrated", "pinned", "large"])
def test_summary_metrics_match_values_recomputed_from_dataset(
    run_type, run_directories, run_cli, monkeypatch
):
    monkeypatch.setattr("rydctl.report.panels.Panel.svg", "")
    run_directory = run_directories[run_type]
    expected = compute_expected_metrics(rydctl.load_run(run_directory).to_xarray())
    stdout = run_cli("resume", run_directory).stdout
    page_html = (run_directory / "report.html").read_text("utf-8")
    tiles = re.findall(r'data-tile="(.*?)".*?<strong>(.*?)</strong>', page_html)
    rows = re.findall(
        r"^(\S.*?)  +(.*?)  +",
        run_cli("compare", run_directory, run_directory).stdout,
        re.MULTILINE,
    )
    views = (
        parse_terminal_summary(stdout),
        {html.unescape(label): text for label, text in tiles},
        dict(rows),
    )
    # These metrics do not depend on the shots.
    classical_labels = re.compile("Optimum|Layout|.*, control")
    assert {label for label in views[1] if not classical_labels.match(label)} <= expected.keys()
    for view in views:
        assert {label for label in views[1] if not classical_labels.match(label)} <= view.keys()
        for label in expected.keys() & view.keys():
            (value, error), text = expected[label], re.sub(r"(?<=\d),(?=\d)", "", view[label])
            displayed_value, displayed_error = re.match(r"([-\d.]+)(?: ± ([\d.]+))?", text).groups()
            if error is None:
                assert float(displayed_value) == pytest.approx(value), label
                continue
            # The library gives shots with vacancies less weight than the unweighted fit above does.
            tolerance_sigmas = 0.5 if (run_type, label) == ("large", "Energy E, raw") else 0.06
            assert float(displayed_value) == pytest.approx(
                value, abs=tolerance_sigmas * float(displayed_error)
            ), label
            # The library allows for one additional outlier shot, which widens the smallest errors.
            assert 0.85 * error < float(displayed_error) < 1.25 * error + 0.01, label
    assert ("--dry-run" in page_html) == (run_type in ("pinned", "large"))
