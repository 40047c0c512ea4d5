"""The closed loop and the calibration against the independent simulation in `apparatus.py`."""

import runpy

import apparatus
import networkx as nx
import pytest

import rydctl

APPARATUS_SEED = 2


@pytest.fixture
def server_address(start_server, repository_root, monkeypatch):
    monkeypatch.setenv("APPARATUS_SEED", str(APPARATUS_SEED))
    return start_server(
        "--driver", "apparatus:Apparatus", working_directory=repository_root / "tests"
    ).address


@pytest.fixture(scope="module")
def small_gap_graph():
    """A graph whose two best cuts differ by 2%, so the sites' gain errors reverse their order."""
    graph = nx.Graph()
    edges = [(0, 1, 1.0), (1, 2, 1.12), (0, 2, 1.5), (2, 3, 1.3), (3, 4, 1.7), (4, 5, 1.2)]
    graph.add_weighted_edges_from(edges)
    return graph


@pytest.fixture(scope="module")
def initial_sequence(small_gap_graph):
    return rydctl.compile_problem(small_gap_graph, "maxcut", device=apparatus.DEVICE, duration_us=4)


def compute_true_fidelity(sequence, graph):
    return apparatus.true_grade(sequence, graph, "maxcut", APPARATUS_SEED)[1]


def test_optimize_recovers_fidelity_on_independent_apparatus(
    server_address, initial_sequence, small_gap_graph, tmp_path
):
    result = rydctl.optimize(
        initial_sequence, server_address, budget_shots=10_000, out=tmp_path, seed=1
    )
    true_fidelity = compute_true_fidelity(result.sequence, small_gap_graph)
    run = rydctl.load_run(tmp_path)
    assert compute_true_fidelity(initial_sequence, small_gap_graph) < 0.8 < 0.95 < true_fidelity
    assert result.fidelity < 0.85
    assert result.corrected_fidelity.value == pytest.approx(
        true_fidelity, abs=3 * result.corrected_fidelity.error
    )
    executed_sequences = list(map(run.sequence_of, range(len(run.batches))))
    assert {site for sequence in executed_sequences for site in sequence.positions_um} == set(
        initial_sequence.positions_um
    )


def test_calibrate_recovers_in_place_errors_of_independent_apparatus(
    server_address, initial_sequence, small_gap_graph
):
    with rydctl.RemoteBackend(server_address) as backend:
        calibration = rydctl.calibrate(backend, sequence=initial_sequence, seed=1)
    reference_model = apparatus.ReferenceModel(APPARATUS_SEED)
    fitted_errors = calibration.in_place.errors
    assert calibration.shots < 10_000
    with pytest.warns(rydctl.RydctlWarning, match=r"Ω exceeds the limits of apparatus\b.* [\d.]+%"):
        assert compute_true_fidelity(calibration.correct(initial_sequence), small_gap_graph) > 0.88
    for name, true_value in {
        "rabi_lag_ns": 1e3 * reference_model.rabi_delay_us,
        "light_shift_0_lag_ns": 1e3 * reference_model.light_delay_us,
        "c6_scale": reference_model.c6_scale,
        "false_ground": apparatus.FALSE_GROUND_PROBABILITY,
    }.items():
        assert fitted_errors[name].value == pytest.approx(
            true_value, abs=3.5 * fitted_errors[name].error
        )


@pytest.mark.parametrize(
    ("driver_class", "expected_failed_checks"),
    [
        (apparatus.Apparatus, []),
        (apparatus.CameraOrder, ["bit order"]),
        (apparatus.ReversedFilling, ["order of the first image"]),
    ],
)
def test_check_driver_reports_injected_ordering_fault(driver_class, expected_failed_checks):
    findings = rydctl.check_driver(driver_class(), seed=1)
    assert [
        finding.check for finding in findings if finding.passed is False
    ] == expected_failed_checks


@pytest.mark.slow
def test_apparatus_loop_benchmark_reports_fidelity_above_80_percent(
    repository_root, monkeypatch, capsys
):
    monkeypatch.syspath_prepend(repository_root / "sim/benchmarks")
    # Register these variables, so that monkeypatch reverts the benchmark's changes to them.
    for name in ("PYTHONPATH", "APPARATUS_SEED"):
        monkeypatch.setenv(name, "")
    main = runpy.run_path(str(repository_root / "sim/benchmarks/apparatus_loop.py"))["main"]
    main(["--random", "1", "--seeds", "1", "--shots", "3000"])
    assert float(capsys.readouterr().out.splitlines()[-1].split("|")[-2]) > 0.8
