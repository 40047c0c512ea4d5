import numpy as np
import pandas as pd
import pytest

import rydctl

BUILDER = rydctl.SequenceBuilder("cs60", [(0, 0)], patterns=[[1]], edge_us=0.05)
SEQUENCE = (
    BUILDER.ramp(1, 4.5, detuning_mhz=10, light_shifts_mhz=[-20]).ramp(1, 0, phase_rad=-1).build()
)


def test_export_command_writes_drive_values_that_invert_instrument_response(
    tmp_path, run_cli, repository_root
):
    volts = np.linspace(0, 0.9, 19)
    np.savetxt(
        tmp_path / "aom.csv", np.c_[volts, 5 * np.sin(np.pi / 2 * volts) ** 2], delimiter=","
    )
    (tmp_path / "awg.toml").write_text(
        'rabi = { unit = "v", curve = "aom.csv" }\n'
        'detuning = { unit = "mhz", curve = [[60, 40], [100, -40]] }\n'
        'phase = { unit = "deg", curve = [[0, 0], [360, 6.283185307]] }\n'
        'light_shifts = [{ unit = "mw", curve = [[0, 0], [100, 50]] }]'
    )
    SEQUENCE.save(tmp_path / "seq.json")
    flags = "--to", "waveforms", "--instrument", tmp_path / "awg.toml", "-o", tmp_path / "out.csv"
    assert run_cli("export", tmp_path / "seq.json", *flags).exit_code == 0
    assert (tmp_path / "out.csv").read_text().startswith("# format=rydctl-waveforms version=2 ")
    table = pd.read_csv(tmp_path / "out.csv", comment="#")
    expected_rabi_mhz = np.interp(table.time_us, SEQUENCE.times_us, SEQUENCE.rabi_mhz)
    assert 5 * np.sin(np.pi / 2 * table.rabi_drive_v.to_numpy()) ** 2 == pytest.approx(
        expected_rabi_mhz, abs=0.005
    )
    last_row = table.iloc[-1]
    drive_values = (
        last_row.detuning_drive_mhz,
        last_row.light_shift_0_drive_mw,
        last_row.phase_drive_deg,
    )
    assert drive_values == pytest.approx((75, 40, 360 - np.degrees(1)))
    assert last_row.atom_0_detuning_mhz == -10
    sample_path = repository_root / "tests/samples/formats/instrument-v1.toml"
    assert rydctl.Instrument.load(sample_path).rabi.unit == "v"


@pytest.mark.parametrize(
    ("rabi", "message"),
    [
        ({"unit": "v", "curve": [(0, 0), (1, 4)]}, r"0 to 4\.5, .* 0 to 4\."),
        ({"unit": "v", "curve": [(0, 0), (1, 5), (2, 4.6)]}, "monotonic after.* 1 v"),
        ({"unit": "v,=1", "curve": [(0, 0), (1, 5)]}, "unit"),
    ],
)
def test_export_rejects_insufficient_curve_range_non_monotonic_curve_and_invalid_unit(
    tmp_path, rabi, message
):
    with pytest.raises(rydctl.InputError, match=message):
        rydctl.export_sequence(
            SEQUENCE, "waveforms", tmp_path / "out.csv", instrument=rydctl.Instrument(rabi=rabi)
        )
    assert not (tmp_path / "out.csv").exists()
