import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.interpolate import BSpline

import rydctl
from rydctl.sequences.bounds import replace_control_points, rescale_duration
from rydctl.sequences.realization import realize_sequence, require_consistent_protocol

DEVICE_NAMES = ["cs60", "cs60-single", "aquila", "DigitalAnalogDevice", "WeightedAnalogDevice"]


@pytest.fixture(scope="module")
def sequences_by_device(asymmetric_graph):
    return {
        name: rydctl.compile_problem(
            asymmetric_graph, "mis", device=name, duration_us=2, optimizer="none"
        )
        for name in DEVICE_NAMES
    }


@pytest.mark.parametrize("signs", [(-1, -1), (1, 1), (1, -1), (-1, 1)])
def test_realize_sequence_matches_spline_waveforms_for_any_two_channel_signs(
    untuned_sequence, signs
):
    problem, encoding, protocol = untuned_sequence.require_origin()
    encoding = encoding.replace(start_detunings_mhz=encoding.final_detunings_mhz)
    device = untuned_sequence.device.replace(
        channels=[{"sign": sign, "max_shift_mhz": 80} for sign in signs]
    )
    sequence = realize_sequence(problem, encoding, protocol, device)
    knots = [0, 0, 0, 0, 0.2, 0.4, 0.6, 0.8, 1, 1, 1, 1]
    normalized_times = np.array(sequence.times_us) / 1.5
    sweep = BSpline(knots, protocol.sweep, 3)(normalized_times)
    expected = np.outer(sweep, encoding.final_detunings_mhz)
    assert sequence.atom_detunings_mhz() == pytest.approx(expected, abs=1e-9)
    assert sequence.rabi_mhz == pytest.approx(
        BSpline(knots, protocol.rabi_mhz, 3)(normalized_times)
    )


def test_single_channel_detunings_start_uniform_and_end_at_encoded_values(sequences_by_device):
    sequence = sequences_by_device["cs60-single"]
    detunings = sequence.atom_detunings_mhz()
    assert len(sequence.light_shifts) == 1
    assert np.ptp(detunings[0]) == 0
    assert detunings[0, 0] < 0
    assert detunings[-1] == pytest.approx(sequence.encoding.final_detunings_mhz)


def test_light_shift_ramps_to_zero_after_drive_within_sequence_duration(sequences_by_device):
    sequence = sequences_by_device["aquila"]
    assert (
        sequence.light_shifts[0].envelope_mhz[-1] == 0 > sequence.light_shifts[0].envelope_mhz[-2]
    )
    assert sequence.rabi_mhz[-2:] == (0, 0)
    assert sequence.duration_us == pytest.approx(2)


CONTROL_POINT_STRATEGY = st.lists(st.floats(-100, 100), min_size=8, max_size=8)


@pytest.mark.parametrize("device_name", DEVICE_NAMES)
@given(rabi=CONTROL_POINT_STRATEGY, sweep=CONTROL_POINT_STRATEGY, offset=st.floats(-100, 100))
def test_replace_control_points_satisfies_device_limits_and_preserves_patterns(
    sequences_by_device, device_name, rabi, sweep, offset
):
    initial_sequence = sequences_by_device[device_name]
    # The Sequence constructor checks every device limit.
    new_sequence = replace_control_points(initial_sequence, rabi, sweep, offset)
    assert [shift.pattern for shift in new_sequence.light_shifts] == [
        shift.pattern for shift in initial_sequence.light_shifts
    ]


def test_replace_control_points_preserves_feasible_values(untuned_sequence):
    new_sequence = replace_control_points(
        untuned_sequence, untuned_sequence.protocol.rabi_mhz, untuned_sequence.protocol.sweep, 0.0
    )
    assert new_sequence.protocol.sweep == pytest.approx(untuned_sequence.protocol.sweep)
    assert new_sequence.protocol.rabi_mhz == pytest.approx(untuned_sequence.protocol.rabi_mhz)


def test_require_consistent_protocol_rejects_edited_waveforms(untuned_sequence):
    with pytest.raises(rydctl.InputError, match="differ from its protocol"):
        require_consistent_protocol(
            untuned_sequence.replace(rabi_mhz=[0.9 * value for value in untuned_sequence.rabi_mhz])
        )


def test_rescale_duration_raises_limit_error_if_slew_rate_is_exceeded(untuned_sequence):
    with pytest.raises(rydctl.LimitError, match=r"0\.05 µs.*duration_us"):
        rescale_duration(untuned_sequence, 0.05)
