import csv
import json
import re

import numpy as np
import pulser
import pytest
from PIL import Image

import rydctl
from rydctl.hardware.slm.hologram import compute_intensities
from rydctl.interop.mask_files import MaskManifest


@pytest.fixture
def sequence_path(untuned_sequence, tmp_path):
    untuned_sequence.save(tmp_path / "seq.json")
    return tmp_path / "seq.json"


@pytest.fixture
def optics_file(repository_root):
    return repository_root / "tests" / "samples" / "formats" / "optics-v1.toml"


def test_pulser_export_deserializes_with_vertex_labels_as_qubit_ids(
    run_cli, sequence_path, tmp_path
):
    output_path = tmp_path / "new" / "p.json"
    assert run_cli("export", sequence_path, "--to", "pulser", "-o", output_path, "--json").json[
        "files"
    ] == [str(output_path)]
    pulser_sequence = pulser.Sequence.from_abstract_repr(output_path.read_text("utf-8"))
    assert pulser_sequence.register.qubit_ids == tuple("abcde")


def test_braket_export_parses_as_ahs_program(run_cli, asymmetric_graph, tmp_path):
    program_class = pytest.importorskip("braket.ir.ahs").Program
    sequence = rydctl.compile_problem(
        asymmetric_graph, "mis", device="aquila", optimizer="none", seed=1
    )
    sequence.save(tmp_path / "seq.json")
    assert (
        run_cli(
            "export", tmp_path / "seq.json", "--to", "braket", "-o", tmp_path / "b.json"
        ).exit_code
        == 0
    )
    assert program_class.parse_file(tmp_path / "b.json").setup.ahs_register.filling == [1] * 5


def test_slm_export_reports_default_optics(run_cli, sequence_path, tmp_path):
    cli_result = run_cli("export", sequence_path, "--to", "slm", "-o", tmp_path / "masks")
    assert "Default optics used: 1064 nm" in cli_result.stdout
    with Image.open(tmp_path / "masks" / "light-shift-1.png") as image:
        assert (image.mode, image.size) == ("L", (1024, 1024))


def test_slm_export_images_reproduce_target_intensities(
    run_cli, untuned_sequence, sequence_path, tmp_path, optics_file
):
    output_directory = tmp_path / "masks"
    cli_result = run_cli(
        "export", sequence_path, "--to", "slm", "--optics", optics_file, "-o", output_directory
    )
    assert "Default optics" not in cli_result.stdout
    manifest = MaskManifest.load(output_directory / "manifest.json")
    records = (manifest.tweezers, *manifest.light_shifts)
    patterns = (np.ones(5), *(shift.pattern for shift in untuned_sequence.light_shifts))
    for record, pattern, mode in zip(records, patterns, ("L", "I;16", "L"), strict=True):
        with Image.open(output_directory / record.file) as image:
            assert (image.mode, image.size) == (mode, (256, 192))
            intensities = compute_intensities(
                np.array(image), record.optics, untuned_sequence.positions_um
            )
        np.testing.assert_allclose(intensities / record.unit_intensity, pattern, atol=0.005)


def test_slm_export_overwrite_removes_stale_images_and_preserves_unrelated_files(
    untuned_sequence, tmp_path, optics_file
):
    (tmp_path / "notes.txt").write_text("mine", "utf-8")
    rydctl.export_sequence(untuned_sequence, "slm", tmp_path, optics=optics_file)
    single_channel_sequence = untuned_sequence.replace(
        light_shifts=untuned_sequence.light_shifts[:1]
    )
    result = rydctl.export_sequence(
        single_channel_sequence, "slm", tmp_path, optics=optics_file, overwrite=True
    )
    assert set(tmp_path.iterdir()) == {*result.files, tmp_path / "notes.txt"}
    assert len(result.files) == 3


def test_mask_manifest_loads_version_1(repository_root):
    manifest = MaskManifest.load(
        repository_root / "tests" / "samples" / "formats" / "masks-v1.json"
    )
    assert manifest.light_shifts[0].weights == (1.0, 0.25)


RAMP_SEQUENCE = rydctl.Sequence(
    device=rydctl.load_device("cs60"),
    labels=["=1+1", '@x;=2,"\t=3\n=4 =5é'],
    positions_um=[[0, 0], [6, 0]],
    times_us=[0, 0.5, 1.0],
    rabi_mhz=[0, 2, 0],
    detuning_mhz=[-4, 0, 4],
    light_shifts=[{"pattern": [1, 0.25], "envelope_mhz": [0, -0.0, -8]}],
)


def test_waveform_export_has_units_and_prevents_formula_injection(run_cli, tmp_path):
    RAMP_SEQUENCE.save(tmp_path / "seq.json")
    output_path = tmp_path / "awg.csv"
    run_cli(
        "export",
        tmp_path / "seq.json",
        "--to",
        "waveforms",
        "--sample-rate-mhz",
        4,
        "-o",
        output_path,
    )
    lines = output_path.read_text("utf-8").splitlines()
    header, *rows = csv.reader(lines)
    assert header[:4] == ["time_us", "rabi_mhz", "detuning_mhz", "light_shift_0_mhz"]
    assert header[4] == "atom_=1+1_detuning_mhz"
    assert [cell[0].isalpha() for cell in re.split(r"[,;\s]", lines[0])] == [True] * 6
    assert rows[2:] == [
        ["0.5", "2", "0", "0", "0", "0"],
        ["0.75", "1", "2", "-4", "-2", "1"],
        ["1", "0", "4", "-8", "-4", "2"],
    ]


def test_waveform_export_ends_at_zero_rabi_for_fractional_sample_count(tmp_path):
    rydctl.export_sequence(RAMP_SEQUENCE, "waveforms", tmp_path / "awg.csv", sample_rate_mhz=250.4)
    table = np.loadtxt(tmp_path / "awg.csv", delimiter=",", skiprows=1, encoding="utf-8")
    np.testing.assert_allclose(np.diff(table[:, 0]), 1 / 250.4, rtol=1e-6)
    assert (len(table), table[-1, 1]) == (252, 0)


def test_waveform_export_warns_on_undersampling(tmp_path):
    with (
        pytest.warns(rydctl.RydctlWarning, match=r"rabi_mhz is 0\.667 MHz .* 3 MHz"),
        pytest.warns(rydctl.RydctlWarning, match=r"light_shift_0_mhz is 1\.33 MHz .* 3 MHz"),
    ):
        rydctl.export_sequence(RAMP_SEQUENCE, "waveforms", tmp_path / "awg.csv", sample_rate_mhz=3)


@pytest.mark.parametrize(
    ("export_format", "existing_path"),
    [("pulser", "out"), ("braket", "out"), ("waveforms", "out"), ("slm", "out/light-shift-1.png")],
)
def test_export_rejects_existing_output_without_overwrite_and_modifies_no_files(
    run_cli, sequence_path, tmp_path, export_format, existing_path
):
    (tmp_path / existing_path).parent.mkdir(exist_ok=True)
    (tmp_path / existing_path).write_text("mine", "utf-8")
    initial_paths = sorted(tmp_path.rglob("*"))
    cli_result = run_cli("export", sequence_path, "--to", export_format, "-o", tmp_path / "out")
    assert (cli_result.exit_code, "--overwrite" in cli_result.stderr) == (2, True)
    assert (sorted(tmp_path.rglob("*")), (tmp_path / existing_path).read_text("utf-8")) == (
        initial_paths,
        "mine",
    )


def test_export_with_overwrite_replaces_file(run_cli, sequence_path, tmp_path):
    output_path = tmp_path / "out.json"
    output_path.write_text("mine", "utf-8")
    assert (
        run_cli(
            "export", sequence_path, "--to", "pulser", "-o", output_path, "--overwrite"
        ).exit_code
        == 0
    )
    assert json.loads(output_path.read_text("utf-8"))["measurement"] == "ground-rydberg"


@pytest.mark.parametrize(
    ("arguments", "expected_pattern"),
    [
        (["qasm"], "'qasm'.* pulser, braket, slm, waveforms"),
        (["pulser", "--sample-rate-mhz", 5], "--sample-rate-mhz .* pulser"),
        (["pulser", "--device", "Fresnel"], "Pulser device 'Fresnel'"),
        (["pulser", "--device", "AnalogDevice"], "compiled for cs60.* for AnalogDevice"),
        (["braket"], "cs60.* --device aquila"),
        (["slm", "--optics", "missing.toml"], r"missing\.toml"),
        (["waveforms", "--sample-rate-mhz", "nan"], "sample_rate_mhz .* nan"),
        (["waveforms", "--sample-rate-mhz", 1e9], r"1e\+09 MHz .* from 1\.33 to"),
        (["waveforms", "--sample-rate-mhz", 0.1], r"0\.1 MHz .* from 1\.33 to"),
    ],
)
def test_export_rejects_invalid_arguments_and_writes_no_files(
    run_cli, sequence_path, tmp_path, arguments, expected_pattern
):
    cli_result = run_cli("export", sequence_path, "-o", tmp_path / "out", "--to", *arguments)
    assert cli_result.exit_code == 2
    assert re.search(expected_pattern, cli_result.stderr, re.DOTALL)
    assert not (tmp_path / "out").exists()


def test_simulate_rejects_pulser_export_and_graph_file(
    run_cli, repository_root, untuned_sequence, tmp_path
):
    rydctl.export_sequence(untuned_sequence, "pulser", export_path := tmp_path / "pulser.json")
    assert "This is a Pulser sequence" in run_cli("simulate", export_path).stderr
    assert (
        "`rydctl compile`"
        in run_cli("simulate", repository_root / "sequences/problems/house.csv").stderr
    )


def test_limit_error_names_compiled_and_target_devices(untuned_sequence):
    with pytest.raises(rydctl.LimitError, match=r"compiled for cs60\. Compile it for cs60-single"):
        rydctl.Simulator("cs60-single").run(untuned_sequence, 1)
