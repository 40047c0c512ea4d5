"""`rydctl fit`: fitting a lab file to recorded runs and scans."""

import re

import networkx as nx
import numpy as np
import pytest

import rydctl
from rydctl import InputError, SequenceBuilder
from rydctl.fitting.dense import DenseProbe
from rydctl.fitting.likelihood import Probe
from rydctl.fitting.parameters import PRIORS
from rydctl.fitting.recorded import RecordedFit

POSITIONS_UM = [(0, 0), (5, 0), (0, 5), (5, 5), (10, 0)]
RABI_SCAN_AXES = {"t": np.linspace(0.1, 1.2, 8).round(3), "detuning": [-1.0, 1.0]}


def build_anneal(positions_um=POSITIONS_UM, duration_us=2.0, device="cs60"):
    return rydctl.Sequence(
        device=rydctl.load_device(device),
        labels=[f"q{atom}" for atom in range(len(positions_um))],
        positions_um=positions_um,
        times_us=np.array([0, 0.35, 0.65, 1]) * duration_us,
        rabi_mhz=[0, 1, 1, 0],
        detuning_mhz=[-1, -1, 1, 1],
    )


def build_rabi_pulse(t, detuning):
    return SequenceBuilder().pulse(t, 2.0, detuning_mhz=detuning)


def test_dense_probe_noise_average_matches_density_matrix():
    parameter_space = RecordedFit([build_anneal()], {"lag_us": PRIORS["lag_us"]}).parameter_space
    parameter_vectors = np.zeros((1, parameter_space.size))
    for name, value in {"dephasing_per_us": 0.3, "lag_us": 0.09, "false_ground": 0.1}.items():
        parameter_vectors[0, parameter_space.index[name][0]] = (
            value / parameter_space.priors[name].width
        )
    dense_probe = DenseProbe(build_anneal(), parameter_space, 200)
    expected = (
        Probe(build_anneal(), parameter_space).compute_probabilities(parameter_vectors)[0, 0]
        @ dense_probe.answers
    )
    assert dense_probe.compute_probabilities(parameter_vectors)[0, :, 1] == pytest.approx(
        expected, abs=0.02
    )


def test_fit_command_recovers_lab_parameters_and_predicts_held_out_sequence(run_cli, tmp_path):
    true_errors = {"rabi_scale": 0.9, "detuning_offset_mhz": 0.2, "c6_scale": 0.8}
    noise, readout = {"detuning_jitter_mhz": 0.25}, {"false_ground": 0.08, "empty": 0.02}
    lab = rydctl.Lab(device="cs60", errors=true_errors, noise=noise, readout=readout)
    rydctl.run_scan(build_rabi_pulse, over=RABI_SCAN_AXES, lab=lab, out=tmp_path / "scan", seed=1)
    rydctl.run_sequence(build_anneal(), "sim", lab=lab, shots=500, out=tmp_path / "run", seed=1)
    arguments = "fit", tmp_path / "scan", tmp_path / "run", "-o", tmp_path / "lab.toml"
    values = run_cli(*arguments, "--json").json["values"]
    for name, true_value in (true_errors | noise | readout).items():
        assert abs(values[name]["value"] - true_value) < 3.5 * values[name]["error"] < 0.35
    fitted_lab = rydctl.Lab.load(tmp_path / "lab.toml")
    assert fitted_lab.errors.rabi_scale == pytest.approx(values["rabi_scale"]["value"], abs=1e-4)
    other_sequence = build_anneal([*POSITIONS_UM, (10, 5), (15, 5)], 3.0)
    predicted, expected = (
        rydctl.simulate(other_sequence, lab=simulated_lab, seed=1).excitations
        for simulated_lab in (fitted_lab, lab)
    )
    assert predicted == pytest.approx(expected, abs=0.06)
    assert (tmp_path / "lab.png").stat().st_size > 10_000
    (tmp_path / "lab.toml").unlink()
    assert "lab.png exists" in run_cli(*arguments).stderr


def test_fit_lab_reports_unconstrained_parameters(tmp_path):
    device = rydctl.load_device("cs60").replace(name='my "own"', max_atoms=3)
    pulse = SequenceBuilder(device).pulse(0.125, 2.0).build()
    rydctl.run_sequence(pulse, "sim", shots=2000, out=tmp_path / "run", seed=1)
    lab_fit = rydctl.fit_lab(tmp_path / "run", out=tmp_path / "lab.toml")
    assert not {"c6_scale", "position_jitter_um", "false_ground"} & lab_fit.values.keys()
    assert re.search(r"do not constrain [^.]*false_ground", " ".join(lab_fit.remarks))
    assert rydctl.Lab.load(tmp_path / "lab.toml") == lab_fit.lab


def test_fit_lab_omits_detuning_offset_for_insensitive_anneal(tmp_path):
    adiabatic_sequence = rydctl.compile_problem(nx.path_graph(3), "mis", seed=1)
    lab = rydctl.Lab(device="cs60", readout={"false_ground": 0.05, "false_rydberg": 0.01})
    rydctl.run_sequence(
        adiabatic_sequence, "sim", lab=lab, shots=1000, out=tmp_path / "run", seed=1
    )
    lab_fit = rydctl.fit_lab(tmp_path / "run")
    assert "detuning_offset_mhz" not in lab_fit.values
    assert abs(lab_fit.lab.errors.detuning_offset_mhz) < 0.6


def test_fit_lab_recovers_light_shift_gain_per_site(tmp_path):
    positions_um = [(-20.0, 0.0), (20.0, 0.0)]
    sites = [{"position_um": positions_um[0], "light_shift_gains": [1.15, 1]}]

    def build_shifted_pulse(detuning):
        shift = {"pattern": [1, 1], "envelope_mhz": [-3.0] * 4}
        waveforms = {"detuning_mhz": [detuning] * 4, "light_shifts": [shift]}
        return build_anneal(positions_um, 0.8).replace(**waveforms)

    def build_unshifted_pulse(detuning):
        return build_shifted_pulse(detuning).replace(
            light_shifts=[], detuning_mhz=[detuning - 3] * 4
        )

    options = {"over": {"detuning": np.linspace(1.5, 5, 12)}, "seed": 1}
    for build_sequence in (build_shifted_pulse, build_unshifted_pulse):
        lab = rydctl.Lab(device="cs60", sites=sites)
        rydctl.run_scan(build_sequence, lab=lab, out=tmp_path / build_sequence.__name__, **options)
    lab_fit = rydctl.fit_lab(
        [tmp_path / "build_shifted_pulse", tmp_path / "build_unshifted_pulse"],
        out=tmp_path / "lab.toml",
    )
    gains = rydctl.Lab.load(tmp_path / "lab.toml").light_shift_gains(np.array(positions_um))[0]
    assert gains == pytest.approx([1.15, 1.0], abs=0.03)
    assert lab_fit.chi_square < 2
    # The second channel has zero amplitude, so it must not enter the scale of unmeasured sites.
    scale = lab_fit.values["light_shift_scale"]
    assert (scale.value, scale.error) == pytest.approx((1.075, 0), abs=0.02)
    unmeasured_site_gains = lab_fit.lab.light_shift_gains(np.zeros((1, 2)))
    assert unmeasured_site_gains[0, 0] == pytest.approx(scale.value, abs=1e-4)


def test_fit_lab_rejects_invalid_input_runs_and_non_toml_output_path(tmp_path):
    def record_run(name, sequence, shots=50):
        return rydctl.run_sequence(
            sequence, GroundStateBackend(sequence.device), shots=shots, out=tmp_path / name
        )

    class GroundStateBackend:
        def __init__(self, device):
            self.device = device

        def run(self, sequence, shots, **_):
            return rydctl.Shots(np.zeros((shots, sequence.size)), np.ones((shots, sequence.size)))

    record_run(
        "large", build_anneal([(5 * x - 10, 5 * y - 10) for x in range(5) for y in range(4)])
    )
    record_run("few", build_anneal(), shots=3)
    record_run("other", build_anneal(device="FRESNEL"))
    for run_names, output_path, message in (
        (["large"], None, r"up to 17\b.*largest group has 20\b"),
        (["few"], None, r"at least 100 single-atom readings.* 15\b"),
        (["few", "other"], None, "devices: FRESNEL .* and cs60"),
        (["missing"], None, f"No run .*{re.escape(str(tmp_path / 'missing'))}"),
        ([], None, "no shots"),
        (["few"], tmp_path / "lab.json", r"`out` is .*lab\.json.*\.toml"),
    ):
        with pytest.raises(InputError, match=message):
            rydctl.fit_lab([tmp_path / name for name in run_names], out=output_path)


def test_fit_lab_recovers_nonuniform_rabi_frequency_per_site(tmp_path):
    positions_um = [(-25.0, 0.0), (0.0, 0.0), (25.0, 10.0)]
    lab = rydctl.Lab(device="cs60", errors={"rabi_waist_um": 60.0})

    def build_trapezoid_pulse(t, detuning):
        return build_anneal(positions_um, t).replace(
            rabi_mhz=[0, 2, 2, 0], detuning_mhz=[detuning] * 4
        )

    rydctl.run_scan(
        build_trapezoid_pulse,
        over=RABI_SCAN_AXES | {"t": np.arange(2, 22, 2) / 10},
        lab=lab,
        out=tmp_path,
        seed=1,
    )
    lab_fit = rydctl.fit_lab(tmp_path)
    rabi_scales = lab_fit.lab.errors.rabi_scale * lab_fit.lab.rabi_gains(np.array(positions_um))
    assert rabi_scales == pytest.approx(lab.rabi_gains(np.array(positions_um)), abs=0.015)
    assert lab_fit.chi_square < 1.6
