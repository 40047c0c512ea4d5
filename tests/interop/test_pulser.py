import dataclasses
import runpy
from pathlib import Path

import numpy as np
import pulser
import pytest

import rydctl
from rydctl import InputError, LimitError, RydctlWarning, Sequence, device_from_pulser, to_pulser

BENCHMARK = runpy.run_path(str(Path(__file__).parents[2] / "sim" / "benchmarks" / "exports.py"))
PHYSICAL_DEVICE_NAMES = ["AnalogDevice", "DigitalAnalogDevice", "WeightedAnalogDevice"]
CS60 = rydctl.load_device("cs60")


def build_sequence(
    device=CS60, spacing_um=6.0, patterns=([1.0, 0.0, 0.4], [0.2, 0.9, 0.5]), **changes
):
    """Return a sequence on three asymmetric atoms, with a light shift on each device channel."""
    device = rydctl.load_device(device)
    envelopes = [0, 0, 2.0, 4.0], [3.0, 1.0, 0, 0]
    fields = {
        "device": device,
        "labels": ["b", "a", "c"],
        "positions_um": (spacing_um * np.array([[1, 1], [2, 1], [2.1, 2.2]])).tolist(),
        "times_us": [0, 0.2, 0.6, 0.8],
        "rabi_mhz": [0, 2.0, 1.5, 0],
        "detuning_mhz": [-3.0, -1.0, 1.0, 4.0],
        "light_shifts": [
            {"pattern": pattern, "envelope_mhz": [channel.sign * value for value in envelope]}
            for channel, pattern, envelope in zip(
                device.channels, patterns, envelopes, strict=False
            )
        ],
    }
    return Sequence(**(fields | changes))


def build_device_with_channel_signs(*signs):
    return CS60.replace(channels=[{"sign": sign, "max_shift_mhz": 80} for sign in signs])


def round_trip_json(pulser_sequence):
    return pulser.Sequence.from_abstract_repr(
        pulser_sequence.to_abstract_repr(skip_validation=True)
    )


def compute_emulator_distance(sequence, device=None):
    """Return the distance between the distributions of Pulser's emulator and of rydctl."""
    pulser_sequence = round_trip_json(to_pulser(sequence, device))
    assert pulser_sequence.register.qubit_ids == sequence.labels
    assert pulser_sequence.get_duration() == round(1e3 * sequence.duration_us)
    return BENCHMARK["compute_distance"](
        sequence, BENCHMARK["compute_pulser_probabilities"](pulser_sequence)
    )


def sample_waveforms(pulser_sequence, key):
    """Return the waveform `key` in MHz, with one row per nanosecond and one column per atom."""
    atom_samples = pulser.sampler.sample(pulser_sequence).to_nested_dict(all_local=True)["Local"][
        "ground-rydberg"
    ]
    return np.array(
        [atom_samples[label][key] for label in pulser_sequence.register.qubit_ids]
    ).T / (2 * np.pi)


@pytest.mark.parametrize("signs", [(), (-1,), (1,), (-1, -1), (1, -1), (1, 1)])
def test_to_pulser_preserves_distribution_for_any_channel_signs(signs):
    assert compute_emulator_distance(build_sequence(build_device_with_channel_signs(*signs))) < 2e-5


def test_to_pulser_preserves_distribution_of_compiled_sequence(untuned_sequence):
    assert compute_emulator_distance(untuned_sequence) < 5e-5


def test_to_pulser_preserves_distribution_of_3d_register_after_json_round_trip():
    positions = [[0, 0, 0], [0, 0, 6.0], [5.0, 4.0, 7.0]]
    assert compute_emulator_distance(build_sequence("cs60-3d", positions_um=positions)) < 2e-5


def test_to_pulser_preserves_area_of_70_ns_half_pi_pulse():
    pulse = {"times_us": [0, 0.02, 0.05, 0.07], "rabi_mhz": [0, 5, 5, 0], "detuning_mhz": [0] * 4}
    pulser_sequence = to_pulser(
        build_sequence(patterns=(), labels=["1"], positions_um=[[0, 0]], **pulse)
    )
    assert sample_waveforms(pulser_sequence, "amp").sum() / 1e3 == pytest.approx(0.25)
    assert BENCHMARK["compute_pulser_probabilities"](pulser_sequence)[1] == pytest.approx(
        0.5, abs=2e-4
    )


@pytest.mark.parametrize("device", ["cs60", "cs60-3d"])
def test_to_pulser_preserves_empty_numeric_and_special_labels(device):
    positions = np.array([[0, 0, 0], [6, 0, 1], [7, 7, 2]])[:, : 2 + device.endswith("3d")]
    sequence = build_sequence(
        device, labels=["", '=Ω "x",\n', "1"], positions_um=positions.tolist()
    )
    assert compute_emulator_distance(sequence) < 2e-5


@pytest.mark.parametrize("pattern", [[0.0] * 3, [0.7] * 3, [1e-16, 0.0, 1.0], [1e-9] * 2 + [0]])
def test_to_pulser_preserves_detunings_for_degenerate_patterns(pattern):
    sequence = build_sequence("WeightedAnalogDevice", 9.0, [pattern])
    detunings_mhz = sample_waveforms(to_pulser(sequence), "det")[[0, 200, 600]]
    np.testing.assert_allclose(detunings_mhz, sequence.atom_detunings_mhz()[:3], atol=1e-5)


@pytest.mark.parametrize("name", PHYSICAL_DEVICE_NAMES)
def test_to_pulser_defaults_to_matching_pulser_device(name):
    sequence = build_sequence(name, 8.0, [[1.0, 0.0, 0.003]])
    assert to_pulser(sequence).device == getattr(pulser, name)
    assert compute_emulator_distance(sequence) < 2e-5


def test_to_pulser_preserves_distribution_on_device_with_other_c6():
    assert compute_emulator_distance(build_sequence(), pulser.MockDevice) < 2e-5
    level_71_device = dataclasses.replace(pulser.DigitalAnalogDevice, rydberg_level=71)
    assert (
        compute_emulator_distance(build_sequence("DigitalAnalogDevice", 8.0), level_71_device)
        < 2e-5
    )


def test_to_pulser_does_not_rescale_positions_for_calibrated_c6():
    device = rydctl.load_device("DigitalAnalogDevice")
    sequence = build_sequence(device.replace(c6_ghz_um6=1.03 * device.c6_ghz_um6), 8.0)
    assert to_pulser(sequence).register.qubits["a"].as_array().tolist() == [16.0, 8.0]


def test_to_pulser_preserves_coupling_and_waveforms_of_256_atom_sequence():
    positions = 3.0 * np.indices((16, 16)).reshape(2, -1).T
    sequence = build_sequence(
        patterns=[np.linspace(0, 1, 256).tolist()],
        labels=[str(atom) for atom in range(256)],
        positions_um=positions.tolist(),
        rabi_mhz=[0, 5, 5, 0],
        detuning_mhz=[-20, -10, 10, 20],
        light_shifts=[{"pattern": np.linspace(0, 1, 256).tolist(), "envelope_mhz": [-9] * 4}],
    )
    pulser_sequence = round_trip_json(to_pulser(sequence))
    spacing_um = np.linalg.norm(pulser_sequence.register.qubits["1"].as_array())
    assert 3.0 <= spacing_um < 3.2
    coupling_mhz = pulser_sequence.device.interaction_coeff / spacing_um**6 / (2 * np.pi)
    assert coupling_mhz == pytest.approx(139e3 / 3**6, rel=1e-5)
    assert sample_waveforms(pulser_sequence, "amp").max() == pytest.approx(5.0)
    assert np.abs(np.diff(sample_waveforms(pulser_sequence, "det"), axis=0)).max() == pytest.approx(
        50e-3
    )


def test_to_pulser_accepts_waveforms_at_device_limits_and_preserves_detunings():
    shift = {"pattern": [1, 0, 0.5], "envelope_mhz": [0, 0, -20, -20]}
    limits = {"rabi_mhz": [0, 2.5, 2.5, 0], "detuning_mhz": [-20, -20, 20, 20]}
    pulser_sequence = to_pulser(
        build_sequence("DigitalAnalogDevice", light_shifts=[shift], **limits)
    )
    assert sample_waveforms(pulser_sequence, "det")[-1] == pytest.approx([0, 20, 10], abs=1e-5)


@pytest.mark.parametrize(
    ("sequence", "message", "atoms"),
    [
        (build_sequence(), "2 DMMs.*has 1", ()),
        (build_sequence("cs60-single", times_us=[0, 0.2, 0.6, 0.801]), "801 ns.* 4 ns clock", ()),
        (build_sequence("cs60-single", rabi_mhz=[0, 4, 4, 0]), "amplitude goes over", ()),
        (build_sequence("cs60-single", 14.0), "50 μm", ("c",)),
    ],
)
def test_to_pulser_raises_limit_error_for_incompatible_device(sequence, message, atoms):
    with pytest.raises(LimitError, match=f"(?s){message}.*compile it for Digital") as exc_info:
        to_pulser(sequence, "DigitalAnalogDevice")
    assert exc_info.value.atoms == atoms


def test_to_pulser_warning_lists_flipped_atoms(untuned_sequence):
    flipped_sequence = untuned_sequence.replace(
        encoding=untuned_sequence.encoding.replace(flipped=(1, 3))
    )
    with pytest.warns(RydctlWarning, match=r"Atoms 'b', 'd' are flipped.*bit 0"):
        to_pulser(flipped_sequence)


@pytest.mark.parametrize("name", PHYSICAL_DEVICE_NAMES)
def test_bundled_profiles_match_installed_pulser_devices(name):
    assert rydctl.load_device(name) == device_from_pulser(getattr(pulser, name))


def test_sequence_rejects_mean_rabi_frequency_below_device_minimum():
    with pytest.raises(LimitError, match=r"0\.3"):
        build_sequence("WeightedAnalogDevice", rabi_mhz=[0, 0.3, 0.3, 0])


def test_device_from_pulser_reads_limits_of_custom_device(tmp_path):
    tau = 2 * np.pi
    drive = pulser.channels.Rydberg.Global(tau * 30, tau * 3, clock_period=4, min_duration=20)
    dmm = pulser.channels.DMM(
        bottom_detuning=-tau * 12, total_bottom_detuning=-tau * 50, clock_period=10
    )
    custom_device = dataclasses.replace(
        pulser.DigitalAnalogDevice,
        name="mine",
        channel_objects=(drive,),
        channel_ids=None,
        dmm_objects=(dmm, dmm),
        max_sequence_duration=3000,
    )
    (tmp_path / "mine.json").write_text(custom_device.to_abstract_repr(), "utf-8")
    device = device_from_pulser(tmp_path / "mine.json")
    assert (device.max_rabi_mhz, device.max_detuning_mhz, device.clock_ns) == (3, 30, 20)
    assert (device.min_duration_us, device.max_duration_us) == (0.02, 3)
    assert [
        (channel.max_shift_mhz, channel.max_total_shift_mhz) for channel in device.channels
    ] == [(12, 50)] * 2
    assert compute_emulator_distance(build_sequence(device, 8.0), custom_device) < 2e-5


def test_to_pulser_preserves_noise_model_of_device():
    noise = pulser.NoiseModel(eff_noise_opers=[np.eye(2)], eff_noise_rates=[0.1])
    noisy_device = dataclasses.replace(pulser.DigitalAnalogDevice, noise_model=noise)
    assert (
        to_pulser(build_sequence("DigitalAnalogDevice"), noisy_device).device.noise_model == noise
    )


def test_device_from_pulser_uses_default_limits_for_virtual_device():
    device = device_from_pulser("MockDevice")
    assert (device.max_rabi_mhz, len(device.channels), device.dimensions) == (5, 2, 3)
    assert device.c6_ghz_um6 == pytest.approx(862.7, abs=0.1)


def test_to_pulser_requires_atoms_on_traps_of_fixed_layout():
    fixed_layout_device = dataclasses.replace(pulser.AnalogDevice, accepts_new_layouts=False)
    device = device_from_pulser(fixed_layout_device)
    layout = fixed_layout_device.pre_calibrated_layouts[0]
    sequence = build_sequence(device, positions_um=layout.coords[[30, 3, 41]].tolist())
    assert to_pulser(sequence, fixed_layout_device).register.layout == layout
    assert device.trap_indices(sequence.positions_um) == [30, 3, 41]
    assert device_from_pulser("AnalogDevice", layout=str(layout)) == device
    with pytest.raises(LimitError, match=r"calibrated layouts.*device_from_pulser"):
        to_pulser(build_sequence(device.replace(traps_um=None)), fixed_layout_device)


def test_to_pulser_rejects_device_with_non_serializable_c6():
    class CesiumDevice(pulser.devices.VirtualDevice):
        interaction_coeff = 873_363.0

    channels = pulser.MockDevice.channel_objects
    with pytest.raises(InputError, match=r"Cs .*interaction_coeff.*JSON"):
        to_pulser(build_sequence(), CesiumDevice("Cs", 2, 60, channel_objects=channels))


@pytest.mark.parametrize("text", ["{}", "[1", 'name = "cs60"'])
def test_device_from_pulser_rejects_invalid_device_file(tmp_path, text):
    (tmp_path / "device.json").write_text(text, "utf-8")
    with pytest.raises(InputError, match=r"device\.json is not a Pulser device"):
        device_from_pulser(tmp_path / "device.json")


def test_device_from_pulser_reads_commented_utf_16_json_and_rejects_invalid_entries(tmp_path):
    path, text = tmp_path / "device.json", pulser.DigitalAnalogDevice.to_abstract_repr()
    path.write_text(f"// From the provider\n{text}", "utf-16")
    assert device_from_pulser(path) == rydctl.load_device("DigitalAnalogDevice")
    valid_entry = '"min_atom_distance": 4'
    for invalid_entry, message in (
        (f"{valid_entry}, {valid_entry}0", "Duplicate key.*min_atom_distance"),
        (valid_entry[:-1] + "NaN", "float"),
        (valid_entry[:-1] + '"4"', "min_atom_distance: '4' is not of type"),
    ):
        path.write_text(text.replace(valid_entry, invalid_entry), "utf-8")
        with pytest.raises(InputError, match=message):
            device_from_pulser(path)
    with pytest.raises(InputError, match="Unknown Pulser device"):
        device_from_pulser(text)


@pytest.mark.slow
def test_export_benchmark_reports_pulser_and_braket_distances_within_tolerance(capsys):
    pytest.importorskip("braket")
    BENCHMARK["main"](["--quick"])
    *pulser_distances, braket_distance = map(
        float, capsys.readouterr().out.splitlines()[-1].split("|")[2:-1]
    )
    assert max(pulser_distances) < 1e-4
    assert braket_distance < 2e-4
