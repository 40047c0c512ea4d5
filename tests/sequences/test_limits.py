import math

import pytest

import rydctl
from rydctl.sequences.backend import check_job

CS60 = rydctl.load_device("cs60")


def build_sequence(device=CS60, envelope=(0, -4, -4), pattern=(1, 0), **overrides):
    fields = {
        "device": device,
        "labels": ("a", "b"),
        "positions_um": ((-3, 0), (3, 1)),
        "times_us": (0, 0.5, 1),
        "rabi_mhz": (0, 2, 0),
        "detuning_mhz": (-5, 0, 5),
        "light_shifts": ({"pattern": pattern, "envelope_mhz": envelope},),
    }
    return rydctl.Sequence(**fields | overrides)


def build_channel_limits(**limits):
    return {"channels": [{"max_shift_mhz": 80} | limits]}


def test_atom_detunings_add_light_shifts_to_global_detuning():
    assert build_sequence().atom_detunings_mhz().tolist() == [[-5, -5], [-4, 0], [1, 5]]
    assert build_sequence().interactions_mhz()[0, 1] == pytest.approx(139e3 / 37**3)


@pytest.mark.parametrize(
    ("limits", "message"),
    [
        ({"max_atoms": 1}, "2 atoms; the limit is 1"),
        ({"min_spacing_um": 7}, "6.08276 µm apart; the minimum is 7"),
        ({"min_row_spacing_um": 4}, "Rows are 1 µm apart"),
        ({"field_of_view_um": (5, 50)}, r"\|x\| reaches 3 µm"),
        ({"max_radius_um": 3.1}, "radius reaches 3.16"),
        ({"grid_um": 2}, "off the 2 µm grid"),
        ({"max_rabi_mhz": 1.9}, "Ω reaches 2 MHz"),
        ({"min_mean_rabi_mhz": 1.1}, "Ω averages 1 MHz"),
        ({"max_rabi_slew_mhz_per_us": 3}, "dΩ/dt. reaches 4"),
        ({"max_detuning_mhz": 4.9}, "reaches 5 MHz"),
        ({"max_slew_mhz_per_us": 9}, "reaches 10 MHz/µs"),
        ({"min_duration_us": 2}, "the minimum is 2"),
        ({"max_duration_us": 0.9}, "the limit is 0.9"),
        ({"clock_ns": 8}, "500 ns .* 8 ns clock"),
        ({"min_step_ns": 600}, "step is 500 ns; the minimum is 600"),
        ({"channels": ()}, "uses 1 light-shift channel;"),
        (build_channel_limits(sign=1), "wrong sign"),
        (build_channel_limits(max_shift_mhz=3), "reaches 4 MHz"),
        (build_channel_limits(max_total_shift_mhz=3), "summed over the atoms"),
        (build_channel_limits(max_slew_mhz_per_us=7), "reaches 8 MHz/µs"),
        (build_channel_limits(min_spacing_um=7), "A shifted atom"),
        (build_channel_limits(zero_at_ends=True), "start and end at 0"),
    ],
)
def test_sequence_and_check_job_enforce_each_device_limit(limits, message):
    device = CS60.replace(**limits)
    with pytest.raises(rydctl.LimitError, match=message):
        build_sequence(device)
    with pytest.raises(rydctl.LimitError, match=message):
        check_job(build_sequence(), 10, device)


@pytest.mark.parametrize(
    ("pattern", "expected_atoms"), [((1, 0), ("a",)), ((0, 1), ("b",)), ((1, 1), ("a", "b"))]
)
def test_channel_spacing_error_names_light_shifted_atoms(pattern, expected_atoms):
    with pytest.raises(rydctl.LimitError, match=r"6\.08276 µm.* 7\b") as error_info:
        build_sequence(CS60.replace(**build_channel_limits(min_spacing_um=7)), pattern=pattern)
    assert error_info.value.atoms == expected_atoms


def test_detuning_limit_includes_light_shift_and_error_names_atom():
    with pytest.raises(rydctl.LimitError, match="Δ_j") as error_info:
        build_sequence(envelope=(-36, -36, -36))
    assert error_info.value.atoms == ("a",)


@pytest.mark.parametrize("value", [math.nan, math.inf, -math.inf])
@pytest.mark.parametrize(
    "build_overrides",
    [
        lambda value: {"rabi_mhz": (0, value, 0)},
        lambda value: {"detuning_mhz": (0, value, 0)},
        lambda value: {"times_us": (0, 0.5, value)},
        lambda value: {"positions_um": ((0, value), (5, 0))},
        lambda value: {"envelope": (0, value, 0)},
        lambda value: {"pattern": (value, 0)},
    ],
)
def test_sequence_rejects_non_finite_values(build_overrides, value):
    with pytest.raises(rydctl.InputError):
        build_sequence(**build_overrides(value))


@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        ({"rabi_mhz": (0, -1, 0)}, "cannot be negative"),
        ({"rabi_mhz": (1, 1, 0)}, "1 to 0 MHz.*Ramp"),
        ({"rabi_mhz": (0, 0)}, "2 entries for 3 times"),
        ({"times_us": (0, 1, 1)}, r"times_us\[2\] is 1 after 1"),
        ({"labels": ("a", "a")}, "labels .*duplicates"),
        ({"pattern": (1.2, 0)}, "pattern"),
        ({"positions_um": ((0, 0), (0, 0))}, "0 µm apart"),
        ({"positions_um": ((0, 0, 0), (0, 0, 5))}, "device is 2D"),
    ],
)
def test_sequence_rejects_malformed_fields(overrides, message):
    with pytest.raises(rydctl.InputError, match=message):
        build_sequence(**overrides)


def test_check_job_rejects_mismatched_c6():
    with pytest.raises(rydctl.InputError, match=r"C6 = 139.*860"):
        check_job(build_sequence(), 10, CS60.replace(c6_ghz_um6=860))
