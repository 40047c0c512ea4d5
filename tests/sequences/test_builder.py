import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import rydctl
from rydctl import InputError, LimitError, SequenceBuilder

DEVICES = {name: rydctl.load_device(name) for name in ("cs60", "aquila", "AnalogDevice")}
DEVICES["slow"] = DEVICES["cs60"].replace(max_rabi_slew_mhz_per_us=7, clock_ns=8, max_rabi_mhz=2)


@given(st.sampled_from(list(DEVICES)), st.floats(0.001, 2), st.floats(0.01, 2), st.floats(-5, 5))
def test_builder_pulse_has_requested_area_and_detuning_on_each_device(
    device_name, duration_us, rabi_mhz, detuning_mhz
):
    device = DEVICES[device_name]
    sequence = (
        SequenceBuilder(device).pulse(duration_us, rabi_mhz, detuning_mhz=detuning_mhz).build()
    )
    assert np.trapezoid(sequence.rabi_mhz, sequence.times_us) == pytest.approx(
        duration_us * rabi_mhz
    )
    assert set(sequence.detuning_mhz) == {detuning_mhz}
    if duration_us > 0.4:
        assert max(sequence.rabi_mhz) == pytest.approx(rabi_mhz, rel=0.03)


@given(
    st.sampled_from(list(DEVICES)),
    st.lists(
        st.tuples(st.booleans(), st.floats(0.05, 0.2), st.floats(-4, 4), st.floats(-4, 0)),
        max_size=4,
    ),
)
def test_random_builder_steps_satisfy_device_limits_and_preserve_pulse_area(device_name, steps):
    patterns = [[1, 0.3]] if DEVICES[device_name].channels else []
    builder = SequenceBuilder(DEVICES[device_name], [(0, 0), (9, 0)], patterns=patterns)
    for is_pulse, duration_us, detuning_mhz, shift in steps:
        detuning_options = {
            "detuning_mhz": detuning_mhz,
            "light_shifts_mhz": [shift] * len(patterns),
        }
        builder.pulse(
            duration_us, 2, phase_rad=shift, **detuning_options
        ) if is_pulse else builder.wait(duration_us, **detuning_options)
    sequence = builder.build()
    expected_area = sum(2 * duration_us for is_pulse, duration_us, *_ in steps if is_pulse)
    assert np.trapezoid(sequence.rabi_mhz, sequence.times_us) == pytest.approx(expected_area)


def test_pulse_excites_only_atom_light_shifted_into_resonance():
    builder = SequenceBuilder("aquila", [(-15, 0), (15, 0)], patterns=[[0, 1]], labels="ab")
    sequence = builder.pulse(0.5, 1, detuning_mhz=15, light_shifts_mhz=[-15]).build()
    assert rydctl.simulate(sequence).probabilities[0b01] > 0.99


def test_builder_ramps_excite_atom_by_adiabatic_passage():
    builder = SequenceBuilder().wait(0, detuning_mhz=-8).ramp(0.5, 2).ramp(2, detuning_mhz=8)
    sequence = builder.ramp(0.5, 0).build()
    assert (sequence.times_us, sequence.detuning_mhz) == ((0, 0.5, 2.5, 3), (-8, -8, 8, 8))
    assert rydctl.simulate(sequence).excitations[0] > 0.99


@pytest.mark.parametrize(
    ("add_step", "error_type", "message"),
    [
        (lambda builder: builder.pulse(1, 3), LimitError, "rabi_mhz is 3.*aquila is 2.51"),
        (lambda builder: builder.ramp(0.02, 2), LimitError, "duration_us is 0.02.* 0.05 µs"),
        (lambda builder: builder.wait(0.02), LimitError, "at least 0.05 µs"),
        (lambda builder: builder.wait(5).build(), LimitError, "duration reaches 5"),
        (lambda builder: builder.pulse(-1, 1), InputError, "duration_us.*-1"),
        (lambda builder: builder.pulse(1, float("nan")), InputError, "rabi_mhz"),
        (lambda builder: builder.pulse(2e-7, 1), InputError, "duration_us is 2e-07.*seconds"),
        (lambda builder: builder.wait(1, light_shifts_mhz=[-1]), InputError, "0 patterns"),
    ],
)
def test_builder_rejects_invalid_or_out_of_limit_step(add_step, error_type, message):
    with pytest.raises(error_type, match=message):
        add_step(SequenceBuilder("aquila"))
