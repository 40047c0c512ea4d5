"""Record a release for the compatibility tests. Run it once, on the released commit:

    python tests/release/record.py

It writes the public interface and samples of the stored files to tests/samples/releases/.
"""

import contextlib
import json
import sys
import tempfile
from pathlib import Path

import networkx as nx
import pytest

import rydctl
from rydctl import __version__

TESTS_DIRECTORY = Path(__file__).parent.parent
SWEEP_PLAN_TOML = """\
problems = [{kind = "maxcut", vertices = 4}]
durations_us = 1
noise_draws = 2
"""
LAB_SWEEP_PLAN_TOML = """\
version = 3
problems = [{kind = "mis", vertices = 4}]
durations_us = 1
optimizers = ["default", "array"]
lab = "lab.json"
engine = "fast"
noise_draws = 2
"""


def create_interrupt_callback(shot_count):
    def raise_at_shot_count(status):
        if status.shots_used >= shot_count:
            raise KeyboardInterrupt

    return raise_at_shot_count


def raise_at_isolated_atoms_stage(stage, done, total):
    if stage == "Isolated atoms":
        raise KeyboardInterrupt


def record_runs(directory):
    problem = rydctl.problem_from_matrix([[1, -3, 0], [0, 1, 2], [0, 0, -1.5]], "qubo")
    initial_sequence = rydctl.compile_problem(problem, duration_us=1, optimizer="none")
    lab = rydctl.Lab(device="cs60", errors={"rabi_scale": 0.5}, readout={"empty": 0.02})
    options = {"optimizer": "spsa", "budget_shots": 600, "lab": lab, "seed": 5}
    result = rydctl.optimize(initial_sequence, out=directory / "finished", **options)
    (directory / "result.json").write_text(json.dumps(result.summary(), indent=1), "utf-8")
    with pytest.raises(KeyboardInterrupt):
        rydctl.optimize(
            initial_sequence,
            out=directory / "stopped",
            watch=create_interrupt_callback(200),
            **options,
        )
    small_job_sequence = initial_sequence.replace(
        device=initial_sequence.device.replace(max_shots_per_job=10)
    )
    options = {"optimizer": "none", "budget_shots": 20, "seed": 5}
    rydctl.optimize(small_job_sequence, out=directory / "measured", **options)
    with pytest.raises(KeyboardInterrupt):
        rydctl.optimize(
            small_job_sequence,
            out=directory / "half-measured",
            watch=create_interrupt_callback(10),
            **options,
        )
    for name in ("measured", "half-measured"):
        (directory / name / "run.h5").unlink()


def record_model_runs(directory):
    """Record the default closed loop, which stores probes, fits and a fitted lab."""
    lab = rydctl.Lab(device="cs60", errors={"rabi_scale": 0.85, "detuning_offset_mhz": 0.7})
    options = {"duration_us": 1, "budget_shots": 2000, "lab": lab, "seed": 5}
    graph = nx.path_graph(4)
    result = rydctl.solve(graph, "maxcut", out=directory / "finished", **options)
    (directory / "result.json").write_text(json.dumps(result.summary(), indent=1), "utf-8")
    with pytest.raises(KeyboardInterrupt):
        rydctl.solve(
            graph,
            "maxcut",
            out=directory / "stopped",
            watch=create_interrupt_callback(400),
            **options,
        )


def record_calibration(directory):
    plan = rydctl.CalibrationPlan.load(TESTS_DIRECTORY.parent / "calibration/quick.toml")
    options = {"plan": plan.replace(max_atoms_per_job=4), "seed": 5}
    rydctl.calibrate(rydctl.Simulator(), out=directory / "finished.json", **options)
    output_path = directory / "stopped.json"
    with pytest.raises(KeyboardInterrupt):
        rydctl.calibrate(
            rydctl.Simulator(), out=output_path, progress=raise_at_isolated_atoms_stage, **options
        )


def record_sweep(directory):
    directory.mkdir()
    (directory / "plan.toml").write_text(SWEEP_PLAN_TOML, "utf-8")
    rydctl.run_sweep(directory / "plan.toml", workers=1).plot.unlink()


def record_lab_sweep(directory):
    """Record a sweep whose cell key covers a lab and a device that use their newest fields."""
    directory.mkdir()
    lab = rydctl.Lab(device="aquila", noise={"light_shift_jitter": 0.02})
    lab.save(directory / "lab.json")
    (directory / "plan.toml").write_text(LAB_SWEEP_PLAN_TOML, "utf-8")
    rydctl.run_sweep(directory / "plan.toml", workers=1).plot.unlink()


def record_pinned_runs(directory):
    options = {"embedding": "pinned", "part_atoms": 4, "seed": 5}
    options |= {"budget_shots": 200, "final_shots": 40}
    result = rydctl.solve(nx.petersen_graph(), "maxcut", out=directory / "finished", **options)
    (directory / "result.json").write_text(json.dumps(result.summary(), indent=1), "utf-8")
    run_directory = directory / "stopped"
    with pytest.raises(KeyboardInterrupt):
        rydctl.solve(
            nx.petersen_graph(),
            "maxcut",
            out=run_directory,
            watch=create_interrupt_callback(60),
            **options,
        )
    (directory / "stopped/run.h5").unlink()


def record_scans(directory):
    def build_rabi_pulse(time_us):
        return rydctl.SequenceBuilder("cs60").pulse(time_us, rabi_mhz=2)

    def raise_after_70_shots(stage, done, total):
        if done > 70:
            raise KeyboardInterrupt

    options = {"over": {"time_us": [0.125, 0.25, 0.5]}, "shots": 40, "passes": 2, "seed": 5}
    scan = rydctl.run_scan(build_rabi_pulse, out=directory / "finished", **options)
    (directory / "rows.json").write_text(json.dumps(scan.rows, indent=1), "utf-8")
    with pytest.raises(KeyboardInterrupt):
        rydctl.run_scan(
            build_rabi_pulse, out=directory / "stopped", progress=raise_after_70_shots, **options
        )


def record_paid_runs(directory):
    """Record experiments that are interrupted while a billed task is open.

    Each experiment's `cloud` directory contains the state of the fake provider.
    """
    import cloud_fakes as fakes

    clouds = []

    @contextlib.contextmanager
    def inject_interrupt(
        name, operation, call_number, cloud_class=fakes.FakeBraketCloud, **options
    ):
        (directory / name).mkdir(parents=True)
        cloud = cloud_class(directory / name / "cloud", **options)
        clouds.append(cloud)
        cloud.injected_errors[operation] = ((call_number,), KeyboardInterrupt())
        with pytest.MonkeyPatch.context() as patch, pytest.raises(KeyboardInterrupt):
            yield fakes.install_fake_cloud(cloud, patch), directory / name / "record"
        (directory / name / "record/run.h5").unlink(missing_ok=True)

    two_atom_sequence = fakes.build_two_atom_sequence(fakes.AQUILA)
    with inject_interrupt("run", "download", 1) as (backend, output_directory):
        rydctl.run_sequence(
            two_atom_sequence, backend, shots=2100, out=output_directory, max_cost=22
        )
    with inject_interrupt("unanswered-run", "created", 1) as (backend, output_directory):
        rydctl.run_sequence(
            two_atom_sequence, backend, shots=2100, out=output_directory, max_cost=22
        )
    with inject_interrupt("pulser-run", "download", 1, fakes.FakePasqalCloud) as (
        backend,
        output_directory,
    ):
        fresnel_sequence = fakes.build_two_atom_sequence(rydctl.device_from_pulser(fakes.FRESNEL))
        rydctl.run_sequence(
            fresnel_sequence, backend, shots=2100, out=output_directory, max_cost=22
        )
    with inject_interrupt("scan", "download", 2) as (backend, output_directory):
        options = {"over": {"rabi_scale": [0.5, 1]}, "shots": 20, "passes": 2, "seed": 5}
        rydctl.run_scan(two_atom_sequence, backend, out=output_directory, max_cost=1.6, **options)
    with inject_interrupt("loop", "download", 2) as (backend, output_directory):
        initial_sequence = rydctl.compile_problem(
            nx.path_graph(2), "mis", device="aquila", optimizer="none"
        )
        options = {"optimizer": "cmaes", "budget_shots": 2000, "seed": 5}
        rydctl.optimize(initial_sequence, backend, out=output_directory, max_cost=7, **options)
    with inject_interrupt("pinned", "download", 2) as (backend, output_directory):
        options = {"embedding": "pinned", "part_atoms": 4, "final_shots": 40, "seed": 5}
        rydctl.solve(
            nx.petersen_graph(), "mis", backend=backend, out=output_directory, max_cost=4, **options
        )
    lab = rydctl.Lab(device="aquila")
    with inject_interrupt("model-loop", "download", 2, lab=lab) as (backend, output_directory):
        rydctl.optimize(
            initial_sequence, backend, out=output_directory, max_cost=15, budget_shots=2000, seed=5
        )
    for name, call_number in (("calibration", 2), ("late-calibration", 13)):
        with inject_interrupt(name, "download", call_number, lab=lab) as (_, output_directory):
            plan = rydctl.CalibrationPlan.load(TESTS_DIRECTORY.parent / "calibration/quick.toml")
            output_directory.mkdir()
            plan.save(output_directory / "plan.json")
            braket_backend = rydctl.BraketBackend(clouds[-1].create_device())
            rydctl.calibrate(
                braket_backend, plan=plan, out=output_directory / "cal.json", seed=5, max_cost=30
            )


if __name__ == "__main__":
    sys.path.append(str(TESTS_DIRECTORY))
    import release_surface as surface

    release_directory = TESTS_DIRECTORY / "samples/releases" / __version__
    release_directory.mkdir(parents=True)
    with tempfile.TemporaryDirectory() as temporary_directory:
        interface = {
            "python": surface.describe_python_api(),
            "flags": surface.describe_cli_flags(),
            "json": surface.collect_json_keys(temporary_directory),
        }
        (release_directory / "interface.json").write_text(json.dumps(interface, indent=0), "utf-8")
    record_runs(release_directory / "runs")
    record_model_runs(release_directory / "model-runs")
    record_calibration(release_directory / "calibrations")
    record_sweep(release_directory / "sweep")
    record_lab_sweep(release_directory / "lab-sweep")
    record_pinned_runs(release_directory / "pinned")
    record_scans(release_directory / "scans")
    record_paid_runs(release_directory / "paid")
    for pattern in ("*.lock", "*.html", "*.png"):
        for generated_file in release_directory.rglob(pattern):
            generated_file.unlink()
