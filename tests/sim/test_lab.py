"""Lab files: loading, validation and per-site errors."""

import shutil
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import rydctl

LAB_WITH_SITE_SPREAD = rydctl.Lab(
    device="cs60",
    seed=3,
    errors={"light_shift_spread": 0.1},
    readout={"false_ground": 0.05, "spread": 0.3},
)
GRID_POSITIONS_UM = np.array([(4.0 * x, 4.0 * y) for x in range(30) for y in range(30)])


def test_lab_load_reads_version_1_sample(repository_root):
    lab = rydctl.Lab.load(repository_root / "tests/samples/formats/lab-v1.toml")
    assert (lab.errors.rabi_scale, lab.noise.lifetime_us, lab.readout.empty) == (0.9, 234, 0.005)
    assert (lab.optics.pixels, lab.camera.threshold) == ((256, 256), 40)
    gains = lab.light_shift_gains(np.array([(5.0, 0.0), (0.0, 7.0)]))
    assert gains[:, 0] == pytest.approx([1.02 * 1.1, 1.02 * 0.9])
    assert gains[:, 1] == pytest.approx([1.031965, 1.165709], abs=1e-6)


def test_lab_file_with_only_device_reproduces_ideal_probabilities(tmp_path, untuned_sequence):
    (tmp_path / "lab.toml").write_text('device = "cs60"\n', encoding="utf-8")
    result = rydctl.simulate(untuned_sequence, lab=tmp_path / "lab.toml")
    assert result.noise_draws == 1
    assert (result.probabilities == rydctl.simulate(untuned_sequence).probabilities).all()


def test_device_path_is_relative_to_lab_file_and_embedded_on_save(tmp_path):
    lab_directory = tmp_path / "lab"
    lab_directory.mkdir()
    shutil.copy(
        Path(rydctl.__file__).parent / "sequences/profiles/cs60-3d.toml", lab_directory / "d.toml"
    )
    (lab_directory / "lab.toml").write_text('device = "d.toml"\n', encoding="utf-8")
    lab = rydctl.Lab.load(lab_directory / "lab.toml")
    lab.save(tmp_path / "lab.json")
    shutil.rmtree(lab_directory)
    assert rydctl.Lab.load(tmp_path / "lab.json") == lab
    assert lab.device.name == "cs60-3d"


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("[errors]\nrabi_scale = 1", r"lab\.toml: device .*missing"),
        ('device = "nowhere.toml"', "nowhere.toml"),
        ('device = "cs60"\n[errors]\nrabi_scal = 1', r"'errors\.rabi_scal'"),
        ('device = "cs60"\n[errors]\nrabi_scale = nan', r"errors\.rabi_scale is nan"),
        ('device = "cs60"\n[noise]\nrabi_fraction = 8', r"noise\.rabi_fraction is 8\b"),
        (
            'device = "cs60"\n[[sites]]\nposition_um = [0, 0]\nlight_shift_gains = [1]',
            "1 light_shift_gains.* 2 channels",
        ),
        ('device = "cs60"' + "\n[[sites]]\nposition_um = [0, 0]" * 2, r"sites .*\(0\.0, 0\.0\) µm"),
    ],
)
def test_lab_load_rejects_invalid_file(tmp_path, text, message):
    (tmp_path / "lab.toml").write_text(text, encoding="utf-8")
    with pytest.raises(rydctl.InputError, match=message):
        rydctl.Lab.load(tmp_path / "lab.toml")


def test_site_errors_have_specified_standard_deviation_and_are_uncorrelated():
    first_channel_gains, second_channel_gains = LAB_WITH_SITE_SPREAD.light_shift_gains(
        GRID_POSITIONS_UM
    )
    assert first_channel_gains.mean() == pytest.approx(1, abs=0.015)
    assert first_channel_gains.std() == pytest.approx(0.1, abs=0.01)
    assert abs(np.corrcoef(first_channel_gains, second_channel_gains)[0, 1]) < 0.15
    assert abs(np.corrcoef(first_channel_gains[1:], first_channel_gains[:-1])[0, 1]) < 0.15
    assert LAB_WITH_SITE_SPREAD.detection_errors(GRID_POSITIONS_UM)[1].std() == pytest.approx(
        0.015, abs=0.002
    )
    assert not np.allclose(
        LAB_WITH_SITE_SPREAD.replace(seed=4).light_shift_gains(GRID_POSITIONS_UM)[0],
        first_channel_gains,
    )


@given(st.lists(st.integers(0, 39), min_size=1, unique=True))
def test_site_errors_depend_only_on_position(site_indices):
    for get_errors in (
        LAB_WITH_SITE_SPREAD.light_shift_gains,
        LAB_WITH_SITE_SPREAD.detection_errors,
    ):
        assert get_errors(GRID_POSITIONS_UM[site_indices] + 1e-7) == pytest.approx(
            get_errors(GRID_POSITIONS_UM[:40])[:, site_indices], abs=1e-6
        )


def test_simulate_warns_when_lab_sites_match_no_atom(untuned_sequence):
    lab = rydctl.Lab(device="cs60", sites=[{"position_um": (99, 99), "false_ground": 0.5}])
    with pytest.warns(rydctl.RydctlWarning, match=r"\[\[sites\]\]"):
        rydctl.simulate(untuned_sequence, lab=lab)
