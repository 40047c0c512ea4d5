"""Provenance of a sequence: `compiled_with`, format versions and the default encoding."""

import json

import pytest

import rydctl

SIMULATION_NOTE_PREFIX = "A full simulation of the problem tuned the "


def test_default_tuning_changes_protocol_but_not_encoding(asymmetric_graph, untuned_sequence):
    tuned = rydctl.compile_problem(asymmetric_graph, "maxcut", duration_us=1.5, seed=1)
    assert tuned.encoding == untuned_sequence.encoding
    assert tuned.protocol != untuned_sequence.protocol


def test_saved_sequence_records_compile_options(asymmetric_graph, repository_root, tmp_path):
    lab = rydctl.Lab.load(repository_root / "sim/labs/miscalibrated.toml")
    rydctl.compile_problem(asymmetric_graph, "mis", duration_us=1, lab=lab, seed=3).save(
        tmp_path / "s"
    )
    provenance = rydctl.Sequence.load(tmp_path / "s").compiled_with
    assert (provenance.encoding, provenance.tuner, provenance.seed) == ("fixed", "lbfgs", 3)
    assert (rydctl.Lab.from_data(provenance.lab), provenance.version) == (lab, rydctl.__version__)


def test_sequence_device_and_protocol_serialize_in_latest_versions(untuned_sequence):
    data = json.loads(untuned_sequence.replace(compiled_with=None).model_dump_json())
    assert (data["version"], data["device"]["version"], data["protocol"]["version"]) == (3, 3, 2)


@pytest.mark.parametrize(
    ("flags", "expected_suffix"),
    [
        ([], "pulses."),
        (["--encoding", "adaptive"], "layout and the pulses"),
        (["--encoding", "adaptive", "--model-optimizer", "none"], None),
    ],
)
def test_solve_summary_and_report_list_parameters_tuned_by_simulation(
    run_cli, repository_root, tmp_path, flags, expected_suffix
):
    problem_path = repository_root / "sequences/problems/house.csv"
    base_flags = [
        "--optimizer",
        "none",
        "--budget-shots",
        10,
        "--duration-us",
        1,
        "--out",
        tmp_path,
    ]
    stdout = run_cli("solve", problem_path, "--problem", "maxcut", *base_flags, *flags).stdout
    for text in (stdout, (tmp_path / "report.html").read_text("utf-8")):
        if expected_suffix:
            assert SIMULATION_NOTE_PREFIX + expected_suffix in text
        else:
            assert SIMULATION_NOTE_PREFIX not in text


def test_model_optimizer_is_recorded_in_compiled_with(untuned_sequence, tmp_path):
    lab = rydctl.Lab(device="cs60", errors={"rabi_scale": 0.4})
    assert rydctl.optimize(
        untuned_sequence, lab=lab, budget_shots=3000, out=tmp_path, seed=1
    ).improved
    provenance = rydctl.Sequence.load(tmp_path / "sequence.json").compiled_with
    assert (provenance.tuner, provenance.loop_optimizers) == ("none", ("model",))
    assert provenance.notes()[0].startswith(SIMULATION_NOTE_PREFIX + "pulses")


def test_sweep_plan_round_trip_preserves_default_encoding_of_each_format_version(tmp_path):
    for version_line, encoding in (
        ("", "adaptive"),
        ("version = 1", "adaptive"),
        ("version = 2", "fixed"),
    ):
        text = f'{version_line}\nproblems = [{{kind = "mis", vertices = 3}}]'
        (tmp_path / "plan.toml").write_text(text, "utf-8")
        plan = rydctl.SweepPlan.load(tmp_path / "plan.toml")
        plan.save(tmp_path / "saved.json", overwrite=True)
        assert rydctl.SweepPlan.load(tmp_path / "saved.json").encodings == (encoding,)
