"""The device profiles of real QPUs, their typical errors, and dry-run predictions."""

import dataclasses
import json
import shutil

import networkx as nx
import pulser
import pytest
from cloud_fakes import (
    FakeBraketCloud,
    FakePasqalCloud,
    build_two_atom_sequence,
    install_fake_cloud,
)

import rydctl
from rydctl.compiler.options import resolve_target_device
from rydctl.execution.ledger_file import load_task_ledger


@pytest.mark.parametrize("name", ["aquila-global", "FRESNEL"])
@pytest.mark.parametrize(
    ("graph", "kind"),
    [(nx.house_graph(), "mis"), (nx.cycle_graph(6), "maxcut"), (nx.grid_2d_graph(2, 4), "mis")],
)
def test_unweighted_problem_compiles_to_fidelity_above_0_95_without_light_shifts(name, graph, kind):
    sequence = rydctl.compile_problem(graph, kind, device=name)
    assert not sequence.light_shifts
    assert rydctl.simulate(sequence).fidelity > 0.95


def test_aquila_profiles_match_lab_file_and_cs60_has_no_typical_errors(repository_root):
    lab = rydctl.Lab.load(repository_root / "sim/labs/aquila.toml")
    assert rydctl.Lab.load("aquila") == lab
    global_typical = lab.device.typical.replace(
        errors=lab.errors.replace(response={"rabi_delay_ns": lab.errors.response.rabi_delay_ns}),
        noise=lab.noise.replace(light_shift_jitter=0),
    )
    global_device = lab.device.replace(name="aquila-global", channels=(), typical=global_typical)
    assert rydctl.load_device("aquila-global") == global_device
    with pytest.raises(rydctl.InputError, match=r"cs60.*no typical errors"):
        rydctl.Lab.load("cs60")


def test_fresnel_profile_accepts_85_atoms_and_has_typical_errors():
    positions_um = [(5.0 * x, 5.0 * y) for x in range(-5, 6) for y in range(-5, 6)][:85]
    # FRESNEL has run arrays of 85 atoms.
    assert rydctl.SequenceBuilder("FRESNEL", positions_um).pulse(0.5, 0.8).build().size == 85
    pulse = rydctl.SequenceBuilder("FRESNEL").pulse(0.5, 1.0).build()
    lab = rydctl.Lab.load("FRESNEL")
    excitation = rydctl.simulate(pulse, lab=lab, seed=1).excitations[0]
    assert 0.75 < excitation < 1 - lab.readout.false_ground


def test_simulate_command_predicts_fidelity_with_typical_errors(run_cli, tmp_path):
    rydctl.compile_problem(nx.path_graph(3), "mis", device="aquila").save(tmp_path / "s.json")
    output = run_cli("simulate", tmp_path / "s.json", "--json").json
    assert output["fidelity"] > 0.99
    # Two Rydberg atoms and one ground-state atom must all be detected correctly.
    assert 0.6 < output["expected"]["fidelity"] < 0.975**2 * 0.992
    assert (
        "expected" not in run_cli("simulate", tmp_path / "s.json", "--lab", "aquila", "--json").json
    )


def test_device_from_pulser_noise_matches_pulser_emulator(tmp_path):
    noise = pulser.NoiseModel(
        p_false_pos=0.02, p_false_neg=0.1, dephasing_rate=1.5, relaxation_rate=0.3
    )
    noisy_device = dataclasses.replace(pulser.DigitalAnalogDevice, name="Noisy", noise_model=noise)
    rydctl.device_from_pulser(noisy_device).save(tmp_path / "device.json")
    pi_pulse = rydctl.Sequence(
        device=rydctl.load_device(tmp_path / "device.json"),
        labels=["a"],
        positions_um=[[0, 0]],
        times_us=[0, 0.5, 1],
        rabi_mhz=[0, 1, 0],
        detuning_mhz=[0, 0, 0],
    )
    config = pulser.backends.QutipBackendV2.default_config.with_changes(
        prefer_device_noise_model=True
    )
    pulser_excitation = (
        rydctl.PulserBackend(device=noisy_device, config=config)
        .run(pi_pulse, 4000, seed=1)
        .bits.mean()
    )
    simulation = rydctl.simulate(pi_pulse, lab=tmp_path / "device.json", noise_draws=1500, seed=1)
    assert simulation.excitations[0] == pytest.approx(pulser_excitation, abs=0.03)
    assert pulser_excitation < 0.8


def test_device_from_pulser_maps_dmm_sigma_and_warns_about_other_noise():
    noise = pulser.NoiseModel(dmm_sigma=0.07, detuning_map_spot_waist=1.5, laser_waist=100)
    noisy_device = dataclasses.replace(pulser.DigitalAnalogDevice, noise_model=noise)
    with pytest.warns(rydctl.RydctlWarning) as recorded_warnings:
        assert rydctl.device_from_pulser(noisy_device).typical.noise.light_shift_jitter == 0.07
    assert "fields laser_waist, detuning_map_spot_waist, so" in str(recorded_warnings[0].message)
    assert "dmm_sigma once for all atoms" in str(recorded_warnings[1].message)


@pytest.mark.filterwarnings("ignore::rydctl.RydctlWarning")
@pytest.mark.parametrize("name", ["aquila", "aquila-global"])
def test_lab_and_calibration_with_coarser_grid_are_compatible_with_aquila_profile(
    name, repository_root, tmp_path, monkeypatch
):
    coarse_device, lab_path = (
        rydctl.load_device(name).replace(grid_um=0.1, typical=None),
        tmp_path / "lab.json",
    )
    lab_path.write_text(json.dumps({"device": coarse_device.model_dump(mode="json")}), "utf-8")
    fine_grid_sequence = build_two_atom_sequence(rydctl.load_device(name)).replace(
        positions_um=[[0, 0], [9.03, 0]]
    )
    for device in (name, coarse_device):
        assert len(rydctl.Simulator(device, lab=lab_path).run(fine_grid_sequence, 3)) == 3
        assert resolve_target_device(device, rydctl.Lab.load(lab_path), None).name == name
    with pytest.raises(rydctl.InputError, match=rf"device \({name}\) differs.*lab"):
        rydctl.Simulator(coarse_device.replace(grid_um=0.5), lab=lab_path)
    calibration = rydctl.Calibration.load(
        repository_root / "tests/samples/releases/0.2.0/calibrations/finished.json"
    ).replace(device=coarse_device)
    assert calibration.correct(build_two_atom_sequence(coarse_device)).device == coarse_device
    pytest.importorskip("braket")
    cloud_backend_name = install_fake_cloud(FakeBraketCloud(tmp_path / "cloud"), monkeypatch)
    for backend in ("sim", "pulser:local", cloud_backend_name):
        assert (
            len(
                rydctl.run_sequence(
                    fine_grid_sequence, backend, shots=3, calibration=calibration, max_cost=1
                )
            )
            == 3
        )


def test_layout_selection_respects_min_layout_filling(tmp_path, monkeypatch):
    small_layout, large_layout = (
        pulser.register.TriangularLatticeLayout(trap_count, 5) for trap_count in (12, 61)
    )
    pulser_device = dataclasses.replace(
        pulser.AnalogDevice,
        name="FRESNEL",
        accepts_new_layouts=False,
        min_layout_filling=0.3,
        pre_calibrated_layouts=(large_layout, small_layout),
    )
    with pytest.warns(rydctl.RydctlWarning, match=r"\b19 to 30 atoms.* 4 to 6 atoms"):
        default_device = rydctl.device_from_pulser(pulser_device)
    large_device = rydctl.device_from_pulser(pulser_device, atoms=20)
    assert (len(default_device.traps_um), len(large_device.traps_um)) == (12, 61)
    with pytest.raises(rydctl.InputError, match=r"No layout of FRESNEL.* 10 atoms"):
        rydctl.device_from_pulser(pulser_device, atoms=10)

    def build_pulse(device, atom_count):
        positions_um, labels = device.traps_um[-atom_count:], list(map(str, range(atom_count)))
        waveforms = {"times_us": [0, 0.2, 0.4], "rabi_mhz": [0, 1, 0], "detuning_mhz": [0, 0, 0]}
        return rydctl.Sequence(device=device, labels=labels, positions_um=positions_um, **waveforms)

    assert (
        rydctl.to_pulser(build_pulse(default_device, 5), pulser_device).register.layout
        == small_layout
    )
    with pytest.raises(rydctl.LimitError, match="too few qubits"):
        rydctl.to_pulser(build_pulse(large_device, 5), pulser_device)
    cloud = FakePasqalCloud(tmp_path / "cloud")
    cloud.devices = [pulser_device]
    backend_name = install_fake_cloud(cloud, monkeypatch)
    assert (
        len(rydctl.run_sequence(build_pulse(large_device, 20), backend_name, shots=5, max_cost=1))
        == 5
    )


def test_device_calibration_and_ledger_samples_load_with_stored_values(repository_root, tmp_path):
    samples_directory = repository_root / "tests/samples/formats"
    assert rydctl.load_device(samples_directory / "device-v2.toml").typical.readout.empty == 0.0053
    assert rydctl.Calibration.load(samples_directory / "calibration-v2.json").copies == 4
    ledger = load_task_ledger(
        shutil.copy(samples_directory / "tasks-v1.jsonl", tmp_path / "tasks.jsonl")
    )
    assert ([task.state for task in ledger.tasks], ledger.cost) == (["ended"], pytest.approx(1.3))
    ledger = load_task_ledger(samples_directory / "tasks-v2.jsonl")
    assert [(task.id, task.state, task.order.machine) for task in ledger.tasks] == [
        ("task-0", "ended", "FRESNEL"),
        ("task-1", "repeated", "FRESNEL"),
    ]
    assert ledger.cost == pytest.approx(2)
