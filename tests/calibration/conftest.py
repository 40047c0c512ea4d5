import pytest

import rydctl


@pytest.fixture(scope="session")
def miscalibrated_lab():
    return rydctl.Lab(
        device="cs60",
        seed=2,
        errors={
            "rabi_scale": 0.85,
            "detuning_offset_mhz": 0.4,
            "light_shift_spread": 0.1,
            "c6_scale": 1.08,
        },
        readout={"false_rydberg": 0.02, "false_ground": 0.08},
    )


@pytest.fixture(scope="session")
def measured_calibration(miscalibrated_lab, untuned_sequence):
    """An isolated-atom calibration of `miscalibrated_lab` on the sites of `untuned_sequence`."""
    plan = rydctl.CalibrationPlan(in_place_shots=0)
    return rydctl.calibrate(
        rydctl.Simulator(lab=miscalibrated_lab), sequence=untuned_sequence, plan=plan, seed=1
    )
