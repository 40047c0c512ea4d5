"""Loading and validation of rydctl's TOML and JSON files."""

import gzip
import json
import tomllib
import warnings
from contextlib import suppress

import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

from rydctl import Device, InputError, Lab, LimitError, Protocol, RydctlWarning, Sequence
from rydctl.common import text

DEVICE_TOML = """\
name = "Zürich"  # 5 µm apart
c6_ghz_um6 = 139.0
max_atoms = 20
min_spacing_um = 3.0
field_of_view_um = [80, 80]
max_rabi_mhz = 5.0
max_detuning_mhz = 40
max_duration_us = 15.0

[[channels]]
sign = -1
max_shift_mhz = 70
"""


@pytest.fixture(scope="module")
def load_content(tmp_path_factory):
    path = tmp_path_factory.mktemp("models") / "file"

    def write_and_load(content, model_class=Device):
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return model_class.load(path)

    return write_and_load


@pytest.mark.parametrize("syntax", ["toml", "json"])
@pytest.mark.parametrize(
    "encode",
    [
        lambda content: content.encode("utf-8-sig"),
        lambda content: content.replace("\n", "\r\n").encode("utf-16"),
        lambda content: content.encode("utf-16-le"),
        lambda content: content.replace("ü", "\\u00fc").encode("cp1252"),
        lambda content: b"# pasted \x96 in\n" + content.encode(),
        lambda content: content.replace("\n", "\r"),
        lambda content: content.replace(" ", "\xa0"),
        lambda content: gzip.compress(content.encode()),
    ],
)
def test_device_load_accepts_encoding_variants(load_content, syntax, encode):
    device = load_content(DEVICE_TOML)
    assert (device.name, device.version) == ("Zürich", 3)
    assert (
        load_content(encode(DEVICE_TOML if syntax == "toml" else device.model_dump_json(indent=1)))
        == device
    )


@pytest.mark.parametrize(
    ("old_text", "new_text", "message"),
    [
        ("max_atoms", "max_atmos", r"'max_atmos'. Did you mean max_atoms\?$"),
        ("max_rabi_mhz", "max_rabi_hz", r"Did you mean max_rabi_mhz\? .*MHz"),
        ("max_rabi_mhz", "Max-Rabi", r"Did you mean max_rabi_mhz\?"),
        ("max_duration_us", "duration_ns", r"Did you mean max_duration_us\? .*µs"),
        ("max_shift", "max_shfit", r"'channels\[0\].max_shfit_mhz'. Did you mean max_shift_mhz"),
        ("= 70", "= 70\nclock_ns = 4", "clock_ns.*belongs at the top of the file"),
        ("= 5.0", "= 5e6", "max_rabi_mhz is 5e.06.* in Hz.*MHz: 5"),
        ("= 5.0", "= 5000", "max_rabi_mhz is 5000.* in kHz"),
        ("= 70", "= 70e6", r"channels\[0\].max_shift_mhz is 7e.07.*Hz"),
        ("= 3.0", "= 3e-6", "min_spacing_um is 3e-06.*metres.*µm: 3"),
        ("[80, 80]", "[8e-5, 8e-5]", "field_of_view_um .*8e-05.*metres.*µm: 80"),
        ("15.0", "15e-6", "max_duration_us is 1.5e-05.*seconds"),
        ("139.0", "5420158.53", "c6_ghz_um6 .*rad/µs·µm⁶.*GHz·µm⁶: 862.6"),
        ("= 5.0", "= 5,5", "Line 6.*decimal point"),
        ("= 5.0", "= .5", "Line 6.*digit on each side"),
        ("= 5.0", "= 5 MHz", "Line 6.*Remove the unit"),
        ("= 5.0", '= "5"', "max_rabi_mhz is the string '5'"),
        ("= 5.0", "= true", "max_rabi_mhz is the boolean true"),
        ("= -1", "= true", "sign is the boolean true"),
        ("[80, 80]", '[80, "80"]', "field_of_view_um .*string '80'"),
        ("= 5.0", "= nan", "max_rabi_mhz is nan.*finite"),
        ("= 5.0", "= -5", "max_rabi_mhz is -5.*above 0"),
        ("= 20", "= 20.5", "max_atoms is 20.5.*integer"),
        ("max_atoms = 20", "", "max_atoms is missing"),
        ("= 20", "= 20\nmax_atoms = 30", "Line 4, 'max_atoms = 30'.*duplicate"),
        ('"Zürich"', "“Zürich”", "Line 1.*typographic quotes"),
        ('"Zürich"', "Zürich", "Line 1.*Quote string values"),
        ("[[channels]]", "[channels]", r"\[\[name\]\]"),
        ("name", "version = 99\nnew_key = 1\nname", "version 99, from a newer rydctl"),
        ("name", 'format = "rydctl-lab"\nname', "This is a 'rydctl-lab' file"),
    ],
)
def test_device_load_error_names_invalid_key_or_value(load_content, old_text, new_text, message):
    with pytest.raises(InputError, match=f"file: .*{message}"):
        load_content(DEVICE_TOML.replace(old_text, new_text))


@pytest.mark.parametrize(
    ("old_text", "new_text", "message"),
    [("= 5.0", "= 31.42", "2π × 5"), ("15.0", "15000", "in ns"), ("= 5.0", "= 0.005", "in GHz")],
)
def test_device_load_warns_of_value_in_suspected_wrong_unit(
    load_content, old_text, new_text, message
):
    with pytest.warns(RydctlWarning, match=message):
        device = load_content(DEVICE_TOML.replace(old_text, new_text))
    assert load_content(device.model_dump_json()) == device


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ('device = "cs60"\nrabi_scale = 1.1', r"belongs in the table \[errors\]"),
        ('device = "cs60"\n[readout]\nempty = 5', "If that is 5%, write 0.05"),
        ('{"device": "cs60", "seed": 1, "seed": 2}', "Duplicate key 'seed'"),
        ('{"device": "cs60", "errors": {"rabi_scale": NaN}}', "errors.rabi_scale is nan"),
        ('{"device": "cs60",\n}', "Line 1.*trailing comma"),
        ('{"device": "cs6', "end of JSON at line 1"),
        ('{"nodes": [], "directed": false}', "a graph|not a rydctl-lab file"),
        ("[1, 2]", "not a rydctl-lab file"),
        ("[" * 100_000, "nested more than 100"),
        ("a = " + "[" * 5000 + "]" * 5000, "nested more than 100"),
        ("a." * 50_000 + "a = 1", "nested more than 100"),
        ('{"seed": ' + "9" * 5000 + "}", "digit limit"),
    ],
    ids=lambda value: value[:30],
)
def test_lab_load_error_names_invalid_key_or_syntax(load_content, content, message):
    with pytest.raises(InputError, match=message):
        load_content(content, Lab)


def test_device_load_rejects_file_above_size_limit(load_content, monkeypatch):
    monkeypatch.setattr(text, "MAX_BYTES", 2**20)
    oversized_content = b"#" * (2**20 + 1)
    with pytest.raises(InputError, match="The file is larger than the limit of 1 MiB"):
        load_content(oversized_content)
    with pytest.raises(InputError, match=r"decompressed file .*1 MiB"):
        load_content(gzip.compress(oversized_content))


def test_device_load_rejects_directory_and_missing_file(tmp_path):
    with pytest.raises(InputError, match="is a directory"):
        Device.load(tmp_path)
    with pytest.raises(InputError, match="no such file"):
        Device.load(tmp_path / "absent" / "device.toml")


def test_protocol_round_trips_near_zero_and_numpy_values_and_rejects_booleans(load_content):
    protocol = Protocol(
        duration_us=np.int64(3),
        rabi_mhz=np.array([0, 1e-12, 1e-9, 0]),
        sweep=[-1, 0, np.float32(0.5), 1],
        detuning_offset_mhz=1e-15,
    )
    assert load_content(protocol.model_dump_json(), Protocol) == protocol
    with pytest.raises(InputError, match=r"sweep .*boolean true"):
        protocol.replace(sweep=np.ones(4, dtype=bool))


def test_sequence_load_raises_limit_error_for_rabi_and_input_error_for_time_unit(
    load_content, untuned_sequence
):
    document = json.loads(untuned_sequence.model_dump_json())
    with pytest.raises(LimitError, match="file: "):
        load_content(
            json.dumps(document | {"rabi_mhz": [20 * x for x in document["rabi_mhz"]]}), Sequence
        )
    with pytest.raises(InputError, match=r"times_us reaches 1\.5e-06.*seconds"):
        load_content(
            json.dumps(document | {"times_us": [t / 1e6 for t in document["times_us"]]}), Sequence
        )


@settings(max_examples=200)
@given(
    start=st.integers(0, len(DEVICE_TOML)),
    length=st.integers(0, 9),
    replacement=st.text('\n =.,"[]{}-e09'),
)
@example(start=0, length=0, replacement="\n ")
@example(start=DEVICE_TOML.index("20"), length=2, replacement="90")
def test_device_load_returns_device_or_raises_input_error_for_corrupted_file(
    load_content, start, length, replacement
):
    corrupted_text = DEVICE_TOML[:start] + replacement + DEVICE_TOML[start + length :]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RydctlWarning)
        try:
            outcome = load_content(corrupted_text)
        except InputError as error:
            outcome = error
    assert isinstance(outcome, Device) or "file: " in str(outcome)
    with suppress(tomllib.TOMLDecodeError, InputError), warnings.catch_warnings(action="ignore"):
        # A corrupted file that is still a valid device must load as that device.
        assert outcome == Device(**tomllib.loads(corrupted_text))


@pytest.mark.parametrize(("name", "code_page"), [("Zürich", "cp1252"), ("Москва", "cp1251")])
def test_device_load_warns_of_windows_1252_fallback(load_content, name, code_page):
    decoded_name = name.encode(code_page).decode("cp1252")
    with pytest.warns(RydctlWarning, match=f"Windows-1252.*'{decoded_name}'"):
        assert (
            load_content(DEVICE_TOML.replace("Zürich", name).encode(code_page)).name == decoded_name
        )
