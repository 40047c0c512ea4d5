"""Import of Braket, Bloqade, QuEra and Pulser results as runs."""

import json
from contextlib import nullcontext

import networkx as nx
import numpy as np
import pulser
import pytest
from cloud_fakes import build_task_result

import rydctl
from rydctl.workflows.recordings import read_recordings

AQUILA = rydctl.load_device("aquila")
# The detuning has a breakpoint 10 ns after Ω's, and with the local term it exceeds ±125 rad/µs.
RABI_SERIES = {"times": [0, 1e-7, 9e-7, 1e-6], "values": [0, 15.8e6, 15.8e6, 0]}
DETUNING_SERIES = {"times": [0, 1.1e-7, 1e-6], "values": [-125e6, -125e6, 20e6]}
LOCAL_DETUNING_SERIES = {"times": [0, 5e-8, 9.5e-7, 1e-6], "values": [0, -125e6, -10e6, 0]}
PHASE_SERIES = {"times": [0, 1e-6], "values": [0, 0]}
PROGRAM = {
    "setup": {"ahs_register": {"sites": [[0, 0], [5e-6, 0], [74.9e-6, 0]], "filling": [1, 0, 1]}},
    "hamiltonian": {
        "drivingFields": [
            {
                name: {"time_series": series, "pattern": "uniform"}
                for name, series in {
                    "amplitude": RABI_SERIES,
                    "phase": PHASE_SERIES,
                    "detuning": DETUNING_SERIES,
                }.items()
            }
        ],
        "localDetuning": [
            {"magnitude": {"time_series": LOCAL_DETUNING_SERIES, "pattern": [1, 0.5, 0]}}
        ],
    },
}
SHOTS = rydctl.Shots([[1, 1, 0]] * 3 + [[1, 1, 1]], [[1, 0, 1]] * 3 + [[0, 0, 1]])


@pytest.fixture
def save_file(tmp_path):
    def write_data(data, name="file.json"):
        (tmp_path / name).write_text(data if isinstance(data, str) else json.dumps(data), "utf-8")
        return tmp_path / name

    return write_data


@pytest.fixture
def disabled_report(monkeypatch):
    monkeypatch.setattr("rydctl.workflows.importing.write_report", lambda *_, **__: None)


def test_import_scores_task_result_and_compares_with_simulation(run_cli, save_file, tmp_path):
    graph_path = save_file("source,target\nleft,right\n", "graph.csv")
    arguments = [
        save_file(build_task_result(PROGRAM, SHOTS)),
        "--graph",
        graph_path,
        "--problem",
        "mis",
    ]
    result = run_cli("import", *arguments, "--out", tmp_path / "run", "--json").json
    assert (result["shots"], result["kept"], result["best"], result["fidelity"]) == (4, 3, "10", 1)
    assert not rydctl.load_run(tmp_path / "run").simulated
    page = (tmp_path / "run/report.html").read_text("utf-8")
    assert all(
        text in page for text in ("Measurement and simulation", "Simulated on a typical aquila")
    )


def test_braket_round_trip_preserves_time_grid_of_each_waveform(save_file):
    pytest.importorskip("braket")
    sequence = read_recordings(save_file(PROGRAM), AQUILA)[0].sequence
    exported = json.loads(rydctl.to_braket(sequence).to_ir().json())["hamiltonian"]
    fields = exported["drivingFields"][0] | exported["localDetuning"][0]
    for name, series in {
        "amplitude": RABI_SERIES,
        "detuning": DETUNING_SERIES,
        "magnitude": LOCAL_DETUNING_SERIES,
    }.items():
        for key, values in series.items():
            assert list(map(float, fields[name]["time_series"][key])) == pytest.approx(values)
    with pytest.raises(rydctl.LimitError, match=r"step.* 10 ns.* 50\b"):
        sequence.replace(rabi_mhz=[0, 1, 2, 1, 1, 1, 0])


@pytest.mark.usefixtures("disabled_report")
def test_import_splits_bloqade_batch_by_task_and_cluster(save_file, tmp_path):
    fields = {
        "rabi_frequency_amplitude": RABI_SERIES,
        "rabi_frequency_phase": PHASE_SERIES,
        "detuning": DETUNING_SERIES,
    }
    sites = [[0, 0], [30e-6, 0], [6e-6, 0], [36e-6, 0]]
    mapping = [
        {"cluster_index": [i % 2, 0], "global_location_index": i, "cluster_location_index": i // 2}
        for i in range(4)
    ]
    shot = {"shot_status": "Completed", "pre_sequence": [1] * 4, "post_sequence": [0, 1, 1, 1]}
    task = {
        "task_id": "a",
        "task_ir": {
            "lattice": {"sites": sites, "filling": [1] * 4},
            "effective_hamiltonian": {"rydberg": {k: {"global": v} for k, v in fields.items()}},
        },
        "parallel_decoder": {"mapping": mapping},
        "task_result_ir": {"shot_outputs": [shot] * 3},
    }
    tasks = [
        [index, {"BraketTask": task | {"task_result_ir": None} if index == 1 else task}]
        for index in range(3)
    ]
    path = save_file({"bloqade.analog.task.batch.RemoteBatch": {"tasks": tasks}})
    with pytest.warns(rydctl.RydctlWarning, match=r"Task 1\b.*no shots"):
        run_directories = rydctl.import_run(path, out=tmp_path / "runs")
    run = rydctl.load_run(run_directories[1])
    assert [directory.name for directory in run_directories] == ["task-0", "task-2"]
    assert run.final_shots().counts() == {"10": 3, "00": 3}
    assert run.sequence.positions_um == ((-3, 0), (3, 0))


@pytest.mark.usefixtures("disabled_report")
def test_import_accepts_exported_sequence_and_rejects_mismatched_pulses(save_file, tmp_path):
    pytest.importorskip("braket")
    exported_sequence = rydctl.compile_problem(
        nx.path_graph(3), "mis", device="aquila", optimizer="none"
    )
    program = json.loads(rydctl.to_braket(exported_sequence).to_ir().json())
    path = save_file(build_task_result(program, rydctl.Shots([[1, 0, 1]] * 2, np.ones((2, 3)))))
    different_sequence = exported_sequence.replace(
        rabi_mhz=[0.9 * value for value in exported_sequence.rabi_mhz]
    )
    with pytest.raises(rydctl.InputError, match=r"pulses.* 0\.247 MHz"):
        rydctl.import_run(path, out=tmp_path / "run", sequence=different_sequence)
    rydctl.import_run(path, out=tmp_path / "run", sequence=exported_sequence)
    assert rydctl.load_run(tmp_path / "run").result.fidelity == 1


@pytest.mark.usefixtures("disabled_report")
def test_import_preserves_pulser_dynamics_and_atom_order(save_file, tmp_path):
    register = pulser.Register({"b": (0, 0), "a": (9, 0)})
    pulser_sequence = pulser.Sequence(register, pulser.DigitalAnalogDevice)
    pulser_sequence.declare_channel("drive", "rydberg_global")
    pulser_sequence.config_detuning_map(register.define_detuning_map({"b": 1.0, "a": 0.0}), "dmm_0")
    pulser_sequence.add_dmm_detuning(pulser.ConstantWaveform(400, -6.0), "dmm_0")
    pulser_sequence.add(
        pulser.Pulse.ConstantPulse(400, 7.0, 2.0, 0.0), "drive", protocol="no-delay"
    )
    state = (
        pulser.backends.QutipBackendV2(pulser_sequence).run().final_state.to_qobj().full().ravel()
    )
    results = pulser.backend.Results.from_final_bitstrings(("a", "b"), 400, {"10": 5, "00": 1})
    sequence_path = save_file(
        pulser_sequence.to_abstract_repr(skip_validation=True), "sequence.json"
    )
    problem = rydctl.problem_from_matrix([[-1, 2], [0, 1]], "qubo").replace(labels=("a", "b"))
    results_path = save_file(results.to_abstract_repr(skip_validation=True))
    rydctl.import_run(results_path, out=tmp_path / "run", sequence=sequence_path, problem=problem)
    run = rydctl.load_run(tmp_path / "run")
    assert (run.shots.counts(), run.result.fidelity) == ({"01": 5, "00": 1}, 5 / 6)
    assert rydctl.simulate(run.sequence).probabilities == pytest.approx(
        abs(state[::-1]) ** 2, abs=5e-3
    )


def build_quera_task(**overrides):
    fields = {
        "rabi_frequency_amplitude": RABI_SERIES,
        "rabi_frequency_phase": PHASE_SERIES,
        "detuning": DETUNING_SERIES,
    }
    return {
        "lattice": PROGRAM["setup"]["ahs_register"],
        "effective_hamiltonian": {"rydberg": {k: {"global": v} for k, v in fields.items()}},
    } | overrides


def build_bloqade_batch(task):
    """Return a batch and its task result, with site 1 vacant and atom 0 in the Rydberg state."""
    shot = {"shot_status": "Completed", "pre_sequence": [1, 0, 1], "post_sequence": [0, 0, 1]}
    result = {"task_status": "Completed", "shot_outputs": [shot] * 3}
    tasks = [[0, {"bloqade.analog.task.Task": task | {"task_result_ir": result}}]]
    return {"bloqade.analog.task.batch.LocalBatch": {"tasks": tasks}}, result


def build_expression(kind, **operands):
    def serialize_operand(operand):
        if isinstance(operand, list):
            return list(map(serialize_operand, operand))
        return {"literal": {"value": str(operand)}} if isinstance(operand, int | float) else operand

    return {kind: {name: serialize_operand(operand) for name, operand in operands.items()}}


def build_emulator_batch(rabi, *detunings, phase=None):
    """Return a batch from Bloqade's Python emulator, which keys each object by its class name."""

    def build_term(factors, waveform, **extra_fields):
        targets = {"Data": {"target_atoms": factors}}
        return {
            "Term": {"operator_data": targets, "amplitude": {"Wave": {"source": waveform}}}
            | extra_fields
        }

    drive = build_term({"0": 1, "1": 1}, rabi, phase=phase and {"Wave": {"source": phase}})
    fields = {
        "Fields": {"rabi": [drive], "detuning": [build_term(*detuning) for detuning in detunings]}
    }
    register = {"sites": [[0, 0], [7.125, 0]], "geometry": {"Geometry": {"filling": [1, 0, 1]}}}
    program = {"register": {"Register": register}, "duration": 1, "pulses": {"rydberg": fields}}
    return build_bloqade_batch({"emulator_ir": {"Program": program}})[0]


@pytest.fixture
def import_data(save_file, tmp_path, disabled_report):
    def import_and_load(data, sequence=None):
        sequence_path = sequence and save_file(sequence, "sequence")
        rydctl.import_run(save_file(data), out=tmp_path / "run", sequence=sequence_path)
        return rydctl.load_run(tmp_path / "run")

    return import_and_load


def test_import_marks_braket_emulator_batch_as_simulated(import_data):
    run = import_data(build_bloqade_batch({"task_ir": {"nshots": 3, "program": PROGRAM}})[0])
    assert (run.shots.counts(), run.simulated) == ({"10": 3}, True)


def test_import_evaluates_bloqade_waveform_expressions(import_data):
    def build_constant(value, duration):
        return build_expression("constant", value=value, duration=duration)

    ramp = build_expression("linear", start=0, stop=40, duration=2)
    ramp_slice = build_expression(
        "slice_waveform", waveform=ramp, interval=build_expression("interval", start=1, stop=None)
    )
    polynomial = build_expression("poly", coeffs=[-5, 0, 12], duration=1)
    global_waveform = build_expression(
        "add_waveform",
        left=polynomial,
        right=build_expression("negative_waveform", waveform=ramp_slice),
    )
    steps = build_expression(
        "append_waveform", waveforms=[build_constant(-2, 0.5), build_constant(3, 0.5)]
    )
    rabi = build_expression("scale", waveform=steps, scalar=10)
    data = build_emulator_batch(
        rabi, ({"0": 1, "1": 1}, global_waveform), ({"0": 2, "1": -1}, steps), phase=steps
    )
    with pytest.warns(rydctl.RydctlWarning, match=r"(?s)imported unchanged.*limits of aquila"):
        run = import_data(data)
    sequence, times_us = run.sequence, np.array([0.25, 0.75])
    waveforms = [sequence.rabi_mhz, *sequence.atom_detunings_mhz().T]
    sampled_values = [
        2 * np.pi * np.interp(times_us, sequence.times_us, waveform) for waveform in waveforms
    ]
    global_detuning, local_detuning = -5 + 12 * times_us**2 - 20 * (1 + times_us), np.array([-2, 3])
    assert np.allclose(
        sampled_values,
        [[20, 30], global_detuning + 2 * local_detuning, global_detuning - local_detuning],
        atol=1e-4,
    )
    assert (sequence.phase_rad[0], sequence.phase_rad[-2]) == pytest.approx((np.pi + 2, -3))
    assert np.ptp(sequence.positions_um, axis=0) == pytest.approx([7.125, 0])
    assert (run.shots.counts(), run.simulated) == ({"10": 3}, True)


def test_import_uses_sequence_file_for_unserialized_waveform(import_data):
    data = build_emulator_batch({"null_waveform": {}})
    with pytest.warns(rydctl.RydctlWarning, match=r"shots.*'null_waveform'"):
        assert import_data(data, PROGRAM).shots.counts() == {"10": 3}


def test_import_marks_mock_backend_batch_as_simulated(import_data):
    task = {"task_id": "a", "task_ir": build_quera_task(), "backend": {"MockBackend": {}}}
    with pytest.warns(rydctl.RydctlWarning, match=r"MockBackend.*random bits"):
        run = import_data(build_bloqade_batch(task)[0])
    assert (run.simulated, "MockBackend" in run.settings.backend) == (True, True)


@pytest.mark.parametrize("program", [PROGRAM, build_quera_task()])
def test_import_drops_vacant_site_column_from_quera_result(import_data, program):
    result = build_bloqade_batch({})[1]
    shot_with_extra_atom = {
        "shot_status": "Completed",
        "pre_sequence": [1, 1, 1],
        "post_sequence": [1, 1, 0],
    }
    run = import_data(
        result | {"shot_outputs": [*result["shot_outputs"], shot_with_extra_atom]}, program
    )
    assert (run.shots.counts(), run.simulated) == ({"10": 3, "01": 1}, False)


SEQUENCE_DOCUMENT = {
    "device": "aquila",
    "labels": ["a", "b"],
    "positions_um": [[0, 0], [6.79, 0]],
    "times_us": [0, 0.5, 1],
    "rabi_mhz": [0, 2, 0],
    "detuning_mhz": [0, 0, 0],
}
SEQUENCE_TOML = "\n".join(
    f"{key} = {json.dumps(value)}" for key, value in SEQUENCE_DOCUMENT.items()
)


@pytest.mark.parametrize(
    "program", [PROGRAM, SEQUENCE_DOCUMENT, SEQUENCE_TOML], ids=["braket", "json", "toml"]
)
def test_import_drops_vacant_site_column_from_braket_simulator_result(import_data, program):
    result = build_task_result(None, SHOTS) | {"taskMetadata": {"deviceId": "rydberg"}}
    run = import_data(result, program)
    assert (run.shots.counts(), len(run.shots), run.simulated) == ({"10": 3}, 4, True)


@pytest.mark.parametrize("key", ["samples", "counter", "counts"])
def test_import_reads_bitstring_counts_under_any_json_key(import_data, key):
    data = {"job": {"id": 7}, key: {"01": 4, "10": 1}, "runs": 5}
    assert import_data(data, SEQUENCE_DOCUMENT).shots.counts() == {"01": 4, "10": 1}


@pytest.mark.parametrize(
    ("distance_um", "violation"),
    [
        (6.79, None),
        (4 * 3**0.5, r"0\.01 µm grid"),
        (3, r" 3 µm apart.* 4\b"),
        (90, r"\|x\|.* 45 µm.* 37\.5\b"),
    ],
)
def test_import_preserves_positions_and_warns_of_limit_violation(
    import_data, distance_um, violation
):
    register = {"sites": [[0, 0], [9e-6, 9e-6], [1e-6 * distance_um, 0]], "filling": [1, 0, 1]}
    data = build_task_result(PROGRAM | {"setup": {"ahs_register": register}}, SHOTS)
    expect_warning = pytest.warns(
        rydctl.RydctlWarning, match=f"(?s)imported unchanged.*{violation}"
    )
    with expect_warning if violation else nullcontext():
        assert np.ptp(import_data(data).sequence.positions_um, axis=0) == pytest.approx(
            [distance_um, 0]
        )


def test_import_rejects_mappable_register_and_accepts_built_sequence(import_data):
    layout = pulser.register.TriangularLatticeLayout(20, 6)
    mappable_sequence = pulser.Sequence(
        layout.make_mappable_register(2), pulser.DigitalAnalogDevice
    )
    mappable_sequence.declare_channel("drive", "rydberg_global")
    mappable_sequence.add(pulser.Pulse.ConstantPulse(400, 7.0, 2.0, 0.0), "drive")
    with pytest.raises(rydctl.InputError, match=r"mappable.*build\(qubits"):
        import_data({"01": 4}, mappable_sequence.to_abstract_repr(skip_validation=True))
    built_sequence = mappable_sequence.build(qubits={"q0": 3, "q1": 9}).to_abstract_repr(
        skip_validation=True
    )
    assert np.allclose(
        import_data({"01": 4}, built_sequence).sequence.positions_um, layout.coords[[3, 9]]
    )


@pytest.mark.parametrize(
    ("data", "pattern"),
    [
        ([1], r"file\.json.*not a Braket task result"),
        ({"01": 4}, "no sequence.*--sequence"),
        ({"before": {"01": 4}, "after": {"11": 4}}, "counts.*'before', 'after'"),
        ({"task_status": "Failed", "shot_outputs": []}, r"file\.json.*no shots"),
        ({"01": 0.5}, r"file\.json.*counts.*integers"),
        ({"01": 1, "1": 1}, r"bitstrings.* 2 atoms"),
        (
            json.dumps(build_task_result(PROGRAM, SHOTS)).replace("Success", "success"),
            "status 'success'",
        ),
        ({"hamiltonian": {}}, "'setup'.*missing"),
    ],
)
def test_import_rejects_invalid_file_before_creating_directory(save_file, tmp_path, data, pattern):
    with pytest.raises(rydctl.InputError, match=pattern):
        rydctl.import_run(save_file(data), out=tmp_path / "run")
    assert not (tmp_path / "run").exists()
