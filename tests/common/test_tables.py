"""Manually written lab tables are parsed to the correct values, or rejected with the cause."""

import io
import math
import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import rydctl
from rydctl import InputError, RydctlWarning
from rydctl.hardware.slm.gray_levels import load_wavefront_rad

TRAPS = [(10.5, 20), (15, 20), (20, 25.25)]
CURVE = [(0, 0), (0.5, 2.5), (1, 5)]
LOOKUP_TABLE = [(0, 0), (128, 3.2), (255, 6.5)]
TRAP_FRAME = pd.DataFrame(TRAPS, columns=["x", "y"])


def read_traps(path, profile="cs60"):
    return rydctl.load_device(profile).replace(traps_um=path).traps_um


def read_curve(path, channel="rabi", unit="v"):
    return getattr(rydctl.Instrument(**{channel: {"unit": unit, "curve": path}}), channel).curve


def read_lookup_table(path):
    return rydctl.Optics(lookup_table=path).lookup_table


def read_wavefront(path):
    return load_wavefront_rad(rydctl.Optics(pixels=(16, 16), wavefront_file=path))


def read_coordinates(path):
    return rydctl.read_problem(path, "mis", radius=60).coordinates


def format_rows(values, row_format="{},{}", scale=(1, 1)):
    scaled_rows = (np.array(values) * scale).tolist()
    return "".join(
        row_format.format(*(f"{x:.12g}" for x in row), n=n) + "\n"
        for n, row in enumerate(scaled_rows)
    )


def format_with_savetxt(values, **options):
    stream = io.StringIO()
    np.savetxt(stream, values, **options)
    return stream.getvalue()


@pytest.fixture(scope="module")
def write_table(tmp_path_factory):
    directory = tmp_path_factory.mktemp("tables")

    def write_file(text, name="table.csv"):
        (directory / name).write_text(text, "utf-8")
        return directory / name

    return write_file


@pytest.fixture
def samples_directory(repository_root):
    return repository_root / "tests" / "samples" / "tables"


TRAP_PAIR = [(0, 0), (5, 0)]
SAMPLES = {
    "curve-clean.csv": (read_curve, CURVE),
    "curve-rad-per-us.csv": (read_curve, CURVE),
    "curve-space-decimal-comma.csv": (read_curve, CURVE),
    "curve-swapped.csv": (read_curve, [(0, 0), (5, 2.5), (10, 5)]),
    "curve-thousands.csv": (read_curve, "'32,768' has a comma"),
    "traps-space-decimal-comma.txt": (read_traps, [(0.5, 1.25), (5.5, 1.25), (10.5, 6.75)]),
    "traps-quoted-comma.csv": (read_traps, [(10, 20), (15, 20), (20, 25)]),
    "traps-savetxt-yx.csv": (read_traps, [(5, 0), (10, 0), (20, 5)]),
    "traps-pandas-header.csv": (read_traps, "Line 1.*pandas"),
    "traps-mean-row.csv": (read_traps, "Line 5, 'Mean,4,4', is a summary row"),
    "traps-two-xy.csv": (read_traps, [(0, 0), (5, 0), (0, 5)], "not used: 'x', 'y'"),
    "traps-3d-z.csv": (lambda path: read_traps(path, "cs60-3d"), [(0, 0, 0), (5, 0, 4), (0, 5, 8)]),
    "traps-title.csv": (read_traps, TRAP_PAIR),
    "traps-z0.csv": (read_traps, TRAP_PAIR),
    "traps-slash-units.csv": (read_traps, TRAP_PAIR),
    "traps-hash-names.csv": (read_traps, TRAP_PAIR),
    "traps-bars.csv": (read_traps, TRAP_PAIR),
    "traps-blank-extra.csv": (read_traps, TRAP_PAIR, "not used: 'depth'"),
    "lut-in-pi.csv": (read_lookup_table, [(0, 0), (128, 2.5 * math.pi), (255, 5 * math.pi)]),
    "lut-swapped.csv": (read_lookup_table, LOOKUP_TABLE),
    "wavefront-float.tif": (lambda path: read_wavefront(path).max(), 6),
    "wavefront-degrees.csv": (lambda path: read_wavefront(path).max(), 6, "Line 1.*unit deg"),
    "coords-pandas-header.csv": (read_coordinates, "Line 1.*pandas"),
    "coords-mixed-units.csv": (read_coordinates, "in mm and um"),
    "gephi-positions.gexf": (lambda path: rydctl.read_problem(path, "mis").coordinates, TRAP_PAIR),
}


def assert_table_result(path, reader, expected, warning=None):
    """Assert that `reader(path)` returns `expected`, and emits `warning` if one is specified.
    If `expected` is a string, it is the pattern of the expected InputError.
    """
    if isinstance(expected, str):
        with pytest.raises(InputError, match=expected):
            reader(path)
    elif warning:
        with pytest.warns(RydctlWarning, match=warning):
            assert np.array(reader(path)) == pytest.approx(np.array(expected), rel=1e-5)
    else:
        assert np.array(reader(path)) == pytest.approx(np.array(expected), rel=1e-5)


@pytest.mark.parametrize("name", SAMPLES)
def test_table_readers_parse_sample_file_or_raise_input_error(samples_directory, name):
    assert {path.name for path in samples_directory.iterdir()} == SAMPLES.keys()
    assert_table_result(samples_directory / name, *SAMPLES[name])


UNIT_WARNING = "specifying the unit"
UM_TO_MM = (1e-3, 1e-3)
LABELED_ROW_FORMAT = "T{n},{},{}"
TRAP_TABLE_CASES = [
    *(
        (f"{header}\n" + format_rows(TRAPS, scale=(scale, scale)),)
        for header, scale in {
            "X [μm],Y [μm]": 1,
            "x (microns),y (microns)": 1,
            "xPos,yPos": 1,
            "Position X (um),Position Y (um)": 1,
            r"$x$ ($\mu$m),$y$ ($\mu$m)": 1,
            "x in mm,y in mm": 1e-3,
            "xmm,ymm": 1e-3,
            "x / Millimeter,y / Millimeter": 1e-3,
            "x_nm,y_nm": 1e3,
            "x(m),y(m)": 1e-6,
            "# 850 nm tweezers, waist 900nm, wavelength in nm: 850": 1,
            "Run,3\nDate: 2024-03-01\n\nx,y": 1,
            "# x_mm, y_mm\n# measured on Monday": 1e-3,
            "% x y": 1,
            "# data in /home/mm/traps, dd/mm/yyyy, fitted in m-file fit.m": 1,
            "# Yb array (10 x 10) of Y. Xu, turned by theta": 1,
        }.items()
    ),
    *(
        (f"# {comment}\n" + format_rows(TRAPS), None, "Line 1.*not applied")
        for comment in (
            "by MM",
            "converted from mm to um",
            "in units of the lattice spacing",
            "positions in Angstrom",
            "unit = 0.5 um",
            "scale: 0.5",
            "AOD frequencies in MHz",
        )
    ),
    *(
        (f"# {order}\n" + format_rows(TRAPS), "ambiguous.*x_um and y_um")
        for order in ("yc xc", "order: y, x", "first y, then x", "row col", "r theta")
    ),
    ("# metres\n" + format_rows(TRAPS, scale=(1e-6, 1e-6)), None, rf"{UNIT_WARNING} m\b"),
    ("# pixels\n" + format_rows(TRAPS), "Line 1.*unit for x_um"),
    ("Scale factor 0.5\nx,y\n" + format_rows(TRAPS), "Line 1.*not recognised"),
    ("# positions in mm\nx,y\n" + format_rows(TRAPS, scale=UM_TO_MM), None, f"{UNIT_WARNING} mm"),
    ("x,y  # both in mm\n" + format_rows(TRAPS, scale=UM_TO_MM), None, f"{UNIT_WARNING} mm"),
    ("Trap positions (mm)\n" + format_rows(TRAPS, scale=UM_TO_MM), None, f"{UNIT_WARNING} mm"),
    ("# units: mm\n" + format_rows(TRAPS, scale=UM_TO_MM), None, f"{UNIT_WARNING} mm"),
    ("x (mm),y (nm)\n" + format_rows(TRAPS, scale=(1e-3, 1e3)),),
    ("x,y,unit\n" + format_rows(TRAPS, "{},{},mm", UM_TO_MM), None, f"{UNIT_WARNING} mm"),
    (format_rows(TRAPS, "{0} mm {1} mm", UM_TO_MM), None, f"{UNIT_WARNING} mm"),
    (format_rows(TRAPS, scale=UM_TO_MM) + "# all in mm\n", None, f"{UNIT_WARNING} mm"),
    (format_with_savetxt(np.fliplr(TRAPS) / 1e3, header="y (mm) x (mm)"),),
    (format_with_savetxt(np.fliplr(TRAPS), header="Columns: y, x"),),
    (format_with_savetxt(np.fliplr(TRAPS), header="y x", delimiter=","),),
    (format_with_savetxt(np.fliplr(TRAPS), header="Array of 3 March\ny_um;x_um", delimiter=";"),),
    ("y / mm   x / mm\n" + format_rows(TRAPS, "{1}   {0}", UM_TO_MM),),
    ("Trap positions\n" + format_rows(TRAPS, "{} {}"),),
    ("Array 3\n" + format_rows(TRAPS, "{}\t{}"),),
    ("#,y,x\n" + format_rows(TRAPS, "{n},{1},{0}"),),
    (format_rows(TRAPS, "#{n},{},{}"),),
    (format_rows(TRAPS, LABELED_ROW_FORMAT),),
    ("x;y\n" + format_rows(TRAPS, "{};{}").replace(".", ","),),
    ("x,y\n" + format_rows(TRAPS, '"{}","{}"').replace(".", ","),),
    ("x,y\n" + format_rows(TRAPS) + "#30,30\n",),
    (TRAP_FRAME.to_csv(),),
    (TRAP_FRAME.to_string(),),
    (TRAP_FRAME[["y", "x"]].to_csv(sep="\t", decimal=","),),
    (pd.DataFrame(TRAPS).to_csv(),),
    (pd.DataFrame(TRAPS).to_string(),),
    ('"x" "y"\n' + format_rows(TRAPS, '"{n}" {} {}'), "Line 2.*more cells|columns .* ambiguous"),
    ("x,y,x_err,y_err\n" + format_rows(TRAPS, "{},{},0.1,0.1"), None, "not used: 'x_err', 'y_err'"),
    (
        "x (px),y (px),x (µm),y (µm)\n" + format_rows(TRAPS, "1,{n},{},{}"),
        None,
        r"not used: 'x \(px\)', 'y \(px\)'",
    ),
    ("x,y,enabled\n" + format_rows(TRAPS, "{},{},no"), None, "not used: 'enabled'"),
    ("x,y\nmm,mm\n" + format_rows(TRAPS), "Line 2: 'mm'"),
    ("x (px),y (px)\n" + format_rows(TRAPS), "'x \\(px\\)'.*unit for x_um"),
    ("x (10^-5 m),y (10^-5 m)\n" + format_rows(TRAPS), r"'x \(10\^-5 m\)'.*unit for x_um"),
    ("x (?m),y (?m)\n" + format_rows(TRAPS), r"'x \(\?m\)'.*unit for x_um"),
    ("x,y (mm)\n" + format_rows(TRAPS, scale=UM_TO_MM), None, f"{UNIT_WARNING} mm"),
    ("x,y,waist (nm)\n" + format_rows(TRAPS, "{},{},900"), None, "not used: 'waist"),
    ("# in camera pixels\n" + format_rows(TRAPS), "Line 1.*unit for x_um"),
    ("# in mm, or maybe in nm\n" + format_rows(TRAPS), "Line 1.*unit for x_um"),
    ("row col\n" + format_rows(TRAPS, "{} {}"), "ambiguous.*x_um and y_um"),
    ("Row,column\n" + format_rows(TRAPS), "ambiguous.*x_um and y_um"),
    ("x,y,x,y\n" + format_rows(TRAPS, "{0},{1},{1},{0}"), "each once"),
    ("scale = 0.5\n" + format_rows(TRAPS), "Line 1, 'scale = 0.5', is not recognised"),
    ("pixel size,0.3\nx,y\n" + format_rows(TRAPS), "Line 1.*not recognised"),
    ("3\n" + format_rows(TRAPS), "Line 1.*not recognised"),
    ("1.O,2\n" + format_rows(TRAPS), "Line 1.*not recognised"),
    ("nan 2\n" + format_rows(TRAPS, "{} {}"), "Line 1.*not recognised"),
    ("x,y\n10,5,20\n15,20\n20,25,25\n", "Line 2.*more cells.* 2 columns"),
    ("x,y,z\n" + format_rows(TRAPS, "{},{},{n}"), "2 coordinates"),
    ("x,y\n" + format_rows(TRAPS) + "x,y\n1,2\n", "Line 5"),
    ("x,y\n" + format_rows(TRAPS) + "7,\n", "Line 5.*missing value"),
    (
        "id,x,y\n" + format_rows(TRAPS, LABELED_ROW_FORMAT) + "Std. dev.,1,1\n",
        "Line 5.*is a summary row",
    ),
    ("x,y,name\n" + format_rows(TRAPS, "{},{},T{n}") + "1,1,AVERAGE\n", "Line 5.*is a summary row"),
    ("Mean:,15,21\n" + format_rows(TRAPS, LABELED_ROW_FORMAT), "Line 1.*is a summary row"),
    (TRAP_FRAME.describe().to_csv(), "Line 2.*is a summary row"),
    (str(np.array(TRAPS)), "Line 1|columns .* ambiguous"),
    ("\n".join(map(str, TRAPS)), "no numbers"),
]


@pytest.mark.parametrize("case", TRAP_TABLE_CASES, ids=lambda case: case[0][:30])
def test_trap_table_reader_returns_positions_in_um_or_raises_input_error(write_table, case):
    text, error_pattern, warning = (*case, None, None)[:3]
    assert_table_result(write_table(text), read_traps, error_pattern or TRAPS, warning)


@pytest.mark.parametrize(
    ("text", "warning"),
    [
        (
            "id,x,y\n" + format_rows(TRAPS, "{n},{},{}") + "Schwerpunkt,1,1\n",
            "Line 5.*read as data",
        ),
        ("id,x,y\n" + format_rows(TRAPS, LABELED_ROW_FORMAT) + ",1,1\n", "Line 5.*read as data"),
        ("name,x,y\nAnn,0,0\nMax,9,9\n", "Line 3.*read as data"),
        (
            "id,x,y\n" + format_rows(TRAPS, LABELED_ROW_FORMAT) + "centre,1,1\n",
            "Line 5.*read as data",
        ),
        ("3 2\n" + format_rows(TRAPS, "{} {}"), "Line 1.*dimensions"),
        ("spot,x,y\n2,0,0\n1,9,9\n", "file order"),
        ("0,1\n10,10\n15,10\n", "pandas"),
        ("name,x,y\n#1,0,0\nref,9,9\n", "Line 2 is read as a comment"),
    ],
)
def test_trap_table_reader_warns_of_ambiguous_row(write_table, text, warning):
    with pytest.warns(RydctlWarning, match=warning):
        read_traps(write_table(text))


@pytest.mark.parametrize(
    ("header", "scale"),
    [
        ("volts,rabi (kHz)", (1, 1e3)),
        ("U [V],Ω/2π [MHz]", (1, 1)),
        ("U/V,Omega/(2pi) (kHz)", (1, 1e3)),
        ("drive,Ω (2π × MHz)", (1, 1)),
        ("V_rf (mV),Rabi frequency in Hz", (1e3, 1e6)),
        ("amplitude (mVpp),rabiKHz", (1e3, 1e3)),
        ("voltage,rabi_rad_per_us", (1, math.tau)),
        ("voltage,Ω (rad µs⁻¹)", (1, math.tau)),
        ("voltage,omega [Mrad/s]", (1, math.tau)),
        ("voltage,omega (rad/s)", (1, 1e6 * math.tau)),
        ("setting (Volt),rabi (measured)", (1, 1)),
        ("dac (counts),rabi_mhz (MHz)", (1, 1)),
        ("V,kHz", (1, 1e3)),
    ],
)
@pytest.mark.parametrize("row_format", ["{},{}", "{1}\t{0}", "{} {}", "# {1} {0}"])
def test_curve_is_converted_from_header_units(write_table, header, scale, row_format):
    text = (
        row_format.format(*header.split(","))
        + "\n"
        + format_rows(CURVE, row_format.lstrip("# "), scale)
    )
    assert_table_result(write_table(text), read_curve, CURVE)


@pytest.mark.parametrize(
    ("text", "error_pattern"),
    [
        ("# Rabi calibration\n" + format_rows(CURVE), None),
        ("Rabi frequency\n" + format_rows(CURVE, "{} {}"), None),
        ("# volts rabi(1/us)\n" + format_rows(CURVE, "{} {}"), "unit for rabi_mhz"),
        (",volts,rabi\n" + format_rows(CURVE, "{n},{},{}"), None),
        ("volts,rabi (1/us)\n" + format_rows(CURVE), "unit for rabi_mhz"),
        ("volts,pi time (us)\n" + format_rows(CURVE), "unit for rabi_mhz"),
        ("# linewidth 20kHz\n" + format_rows(CURVE), None),
        ("volts,2pi*rabi (MHz)\n" + format_rows(CURVE), "unit for rabi_mhz"),
        ("volts,rabi_THz\n" + format_rows(CURVE), "unit for rabi_mhz"),
        ("current (mA),rabi\n" + format_rows(CURVE), "mA.*unit for setting_v"),
        ("volts,rabi x1000\n" + format_rows(CURVE), "unit for rabi_mhz"),
        ("power (dBm),rabi\n" + format_rows(CURVE), "dBm.*unit for setting_v"),
        ("volts,rabi up,rabi down\n" + format_rows(CURVE, "{0},{1},{1}"), "columns .* ambiguous"),
        (format_rows(CURVE, "{n},{},{}"), "columns .* ambiguous"),
        ("NaN,0\n" + format_rows(CURVE), "Line 1.*not recognised"),
        ("# Rabi frequency (MHz), March\n" + format_rows(CURVE), "columns .* ambiguous"),
        (format_rows(CURVE) + "Mean,2.5\n", "Line 4"),
        ("0\t0\n1,250\t2\n2,500\t5\n", r"Line 2: 1,250 .*1\.250 or 1250"),
        ("0;0\n32.768;2,5\n", r"'2,5'.*'32\.768'.*decimal separator"),
    ],
)
def test_curve_reader_returns_points_or_raises_input_error(write_table, text, error_pattern):
    assert_table_result(write_table(text), read_curve, error_pattern or CURVE)


def test_table_readers_apply_unit_from_comment_or_cell_with_warning(write_table):
    khz_rows = format_rows(CURVE, "{} {}", (1, 1e3))
    assert_table_result(
        write_table("# Rabi frequency (kHz)\n" + khz_rows), read_curve, CURVE, f"{UNIT_WARNING} kHz"
    )
    assert_table_result(
        write_table(format_rows(CURVE, "{} V {} kHz", (1, 1e3))),
        read_curve,
        CURVE,
        f"{UNIT_WARNING} kHz",
    )
    pi_table = "# phase in multiples of pi\n" + format_rows(LOOKUP_TABLE, scale=(1, 1 / math.pi))
    assert_table_result(
        write_table(pi_table), read_lookup_table, LOOKUP_TABLE, f"{UNIT_WARNING} pi"
    )


@pytest.mark.parametrize(
    ("header", "scale", "warning"),
    [
        ("Spannung,Messwert (Kilohertz)", 1e3, "'Messwert.*is read as rabi_mhz"),
        ("volts,detuning (MHz)", 1, "'detuning.*is read as rabi_mhz"),
        ("volts,rabi_squared", 1, "is read as rabi_mhz"),
        ("Rabi calibration, March", 1, "'March' is read as rabi_mhz"),
        ("# by HZ", 1, "Line 1.*not applied"),
    ],
)
def test_curve_reader_warns_of_unrecognized_column_name_or_unit(
    write_table, header, scale, warning
):
    assert_table_result(
        write_table(f"{header}\n" + format_rows(CURVE, scale=(1, scale))),
        read_curve,
        CURVE,
        warning,
    )


def test_curve_reader_selects_channel_column_and_warns_of_unused_columns(write_table):
    path = write_table(
        "phase (°),volts,rabi_err_mhz,rabi_mhz\n0,0,0.1,0\n90,0.5,0.1,2.5\n180,1,0.2,5\n"
    )
    assert_table_result(path, read_curve, CURVE, "not used: 'phase \\(°\\)', 'rabi_err_mhz'")
    expected_phase_curve = [(0, 0), (0.5, math.pi / 2), (1, math.pi)]
    assert_table_result(
        path,
        lambda path: read_curve(path, "phase"),
        expected_phase_curve,
        "not used: 'rabi_err_mhz', 'rabi_mhz'",
    )


def test_curve_reader_distinguishes_setting_and_response_of_same_dimension(write_table):
    def read_detuning_curve(path):
        return read_curve(path, "detuning", "mhz")

    for header in ("aom (MHz),detuning (kHz)", "detuning (MHz),measured (kHz)"):
        assert_table_result(
            write_table(f"{header}\n" + format_rows(CURVE, scale=(1, 1e3))),
            read_detuning_curve,
            CURVE,
        )
    assert_table_result(
        write_table("# detuning in kHz\n" + format_rows(CURVE)),
        read_detuning_curve,
        "Line 1.*unit for setting_mhz",
    )


@pytest.mark.parametrize(
    ("header", "scale"),
    [
        ("Gray level,Phase [deg]", 180 / math.pi),
        ("gray (0-255),phase/π", 1 / math.pi),
        ("pixel value,phase (units of pi)", 1 / math.pi),
        ("level,retardance (waves)", 1 / math.tau),
        ("level,phase (λ)", 1 / math.tau),
        ("level,phase/2pi", 1 / math.tau),
        (",phase (unwrapped)", 1),
        ("# Meadowlark (PI: J. Doe)", 1),
        ("# LUT for lambda = 1064 nm, 2pi at level 250", 1),
    ],
)
def test_lookup_table_phase_is_converted_to_radians(write_table, header, scale):
    assert_table_result(
        write_table(f"{header}\n" + format_rows(LOOKUP_TABLE, scale=(1, scale))),
        read_lookup_table,
        LOOKUP_TABLE,
    )


@pytest.mark.parametrize(
    ("reader", "header", "row_format", "scale", "expected"),
    [
        (read_lookup_table, "Grey level phase (deg)", "{} {}", (1, 180 / math.pi), LOOKUP_TABLE),
        (read_lookup_table, "Grey level phase (deg)", "{},{}", (1, 180 / math.pi), LOOKUP_TABLE),
        (read_lookup_table, "# phase_deg Grey level", "{1} {0}", (1, 180 / math.pi), LOOKUP_TABLE),
        (read_lookup_table, "phase level", "{1} {0}", (1, 1), LOOKUP_TABLE),
        (
            read_lookup_table,
            "Table 1; new lens\n# level,phase (deg)",
            "{},{}",
            (1, 180 / math.pi),
            LOOKUP_TABLE,
        ),
        (
            read_lookup_table,
            "Grey code phase (deg)",
            "{} {}",
            (1, 180 / math.pi),
            "3 names for 2 columns",
        ),
        (read_curve, "voltage/V Rabi frequency/kHz", "{} {}", (1, 1e3), CURVE),
        (read_curve, "# rabi/MHz AWG amplitude/mV", "{1} {0}", (1e3, 1), CURVE),
        (
            read_curve,
            "# rabi_kHz modulator setting_V",
            "{1} {0}",
            (1, 1e3),
            "rabi_kHz.*are ambiguous",
        ),
        (read_curve, "# Rabi frequency against the drive voltage", "{} {}", (1, 1), CURVE),
        (read_traps, "# y position/µm x/um", "{1} {0}", (1, 1), TRAPS),
        (read_traps, "y/um pos_x/nm", "{1} {0}", (1e3, 1), TRAPS),
        (read_traps, "# x y coordinates", "{} {}", (1, 1), TRAPS),
        (read_lookup_table, "# pixel level phase (deg)", "{} {}", (1, 180 / math.pi), LOOKUP_TABLE),
        (read_curve, "# drive amplitude_V rabi_kHz", "{} {}", (1, 1e3), CURVE),
        (read_curve, "voltage rabi rate (kHz)", "{} {}", (1, 1e3), "3 names for 2 columns"),
        (read_curve, "index amplitude rabi_MHz note", "{n} {} {}", (1, 1), CURVE),
        (read_curve, "# Rabi laser power calibration", "{},{}", (1, 1), CURVE),
        (
            read_curve,
            "# voltage (V), Rabi frequency (MHz), measured 3 March",
            "{},{}",
            (1, 1),
            CURVE,
        ),
        (
            read_lookup_table,
            "# Phase calibration, grey levels 0-255",
            "{},{}",
            (1, 1),
            LOOKUP_TABLE,
        ),
        (read_traps, "# Trap positions, x_um y_um", "{} {}", (1, 1), TRAPS),
        (read_traps, "X Y Coordinates", "{} {}", (1, 1), TRAPS),
    ],
)
def test_table_readers_parse_multi_word_header_or_raise_input_error(
    write_table, reader, header, row_format, scale, expected
):
    values = {read_lookup_table: LOOKUP_TABLE, read_curve: CURVE, read_traps: TRAPS}[reader]
    assert_table_result(
        write_table(f"{header}\n" + format_rows(values, row_format, scale)), reader, expected
    )


def test_curve_reader_assigns_one_header_word_per_column_if_counts_are_equal(write_table):
    path = write_table("# drive amplitude_kHz\n" + format_rows(CURVE, "{} {}", (1, 1e3)))
    assert_table_result(path, read_curve, CURVE, "'amplitude_kHz' is read as rabi_mhz")


def test_curve_reader_rejects_decimal_commas_in_comma_separated_table(write_table):
    assert_table_result(
        write_table("# voltage (mV), rabi (MHz)\n500, 0,5\n1000, 1,001\n"),
        read_curve,
        "columns .* ambiguous",
    )


def test_load_wavefront_rad_returns_table_phases_or_raises_input_error(write_table):
    phases = np.random.default_rng(1).uniform(0, 6, (16, 16))
    texts = [
        format_with_savetxt(phases, header="Wavefront error (rad)"),
        "Flatness, March\n" + format_with_savetxt(phases, delimiter=";").replace(".", ","),
        pd.DataFrame(phases).to_csv(),
    ]
    for index, text in enumerate(texts):
        assert_table_result(write_table(text, f"{index}.csv"), read_wavefront, phases)
    assert_table_result(
        write_table(pd.DataFrame(phases).to_csv(index=False), "a.csv"), read_wavefront, "pandas"
    )
    assert_table_result(
        write_table(format_with_savetxt(phases, header="in nm"), "b.csv"),
        read_wavefront,
        "Line 1.*unit for phase_rad",
    )


LENGTH_UNITS_UM = {"um": 1, "µm": 1, "micron": 1, "mm": 1e3, "nm": 1e-3, "m": 1e6}
TABLE_KINDS = [
    (
        read_traps,
        [(["x", "X", "pos_x"], LENGTH_UNITS_UM), (["y", "Y", "y position"], LENGTH_UNITS_UM)],
    ),
    (
        read_curve,
        [
            (["voltage", "drive", "AWG amplitude"], {"V": 1, "mV": 1e-3}),
            (["rabi", "Ω", "Rabi frequency"], {"MHz": 1, "kHz": 1e-3, "rad/us": 1 / math.tau}),
        ],
    ),
    (
        read_lookup_table,
        [
            (["level", "Grey level", "gray"], {"": 1}),
            (["phase", "Phase", "delay"], {"rad": 1, "deg": math.pi / 180, "pi": math.pi}),
        ],
    ),
]
TITLES = ["", "Measured on Monday\n", "# try 2, 850 nm\n", "Run 7\n\n", "Table 1; new lens\n"]


@st.composite
def generate_tables(draw):
    reader, quantities = draw(st.sampled_from(TABLE_KINDS))
    steps = draw(st.lists(st.tuples(*[st.integers(500, 3000)] * 2), min_size=3, max_size=6))
    expected = np.cumsum(steps, axis=0) / 1e3
    if reader is read_lookup_table:
        expected = np.c_[np.round(expected[:, 0] * 10), np.linspace(0, 6.5, len(expected))]
    separator = draw(st.sampled_from([",", ";", "\t", "|", " ", "   ", ", "]))
    decimal_separator, is_quoted = draw(st.sampled_from(".,")), draw(st.booleans())
    header_format = draw(st.sampled_from(["{} ({})", "{} [{}]", "{}/{}", "{}_{}", "{} in {}"]))
    columns = []
    for values, (names, units) in zip(expected.T, quantities, strict=True):
        name, unit = draw(st.sampled_from(names)), draw(st.sampled_from(sorted(units)))
        cells = [f"{value / units[unit]:.10g}".replace(".", decimal_separator) for value in values]
        columns.append([header_format.format(name, unit) if unit else name, *cells])
    for name in draw(st.sets(st.sampled_from(["index", "temperature"]))):
        columns.append([name, *map(str, range(len(expected)))])
    table = zip(*draw(st.permutations(columns)), strict=True)
    lines = [separator.join(f'"{cell}"' if is_quoted else cell for cell in row) for row in table]
    text = draw(st.sampled_from(TITLES)) + draw(st.sampled_from(["", "# "])) + "\n".join(lines)
    # A table may be rejected only if it has decimal commas, or if multi-word column
    # names are separated by single spaces.
    is_unambiguous = decimal_separator == "." and (
        separator != " " or " " not in "".join(column[0] for column in columns)
    )
    return reader, text, expected, is_unambiguous


@settings(max_examples=300)
@given(generate_tables())
def test_table_readers_round_trip_random_table_or_reject_ambiguous_table(write_table, case):
    reader, text, expected, is_unambiguous = case
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*not used: 'temperature'|.*not used: 'index'")
        try:
            actual = reader(write_table(text))
        except InputError:
            if is_unambiguous:
                raise
            return
    assert np.array(actual) == pytest.approx(expected, rel=1e-8)
