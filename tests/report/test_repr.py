"""The text, HTML and DataFrame representations of the public types."""

import numpy as np
import pandas as pd

import rydctl


def test_public_types_have_bounded_repr_length_html_repr_and_dataframe_conversion(
    finished_run_directory, calibration
):
    run = rydctl.load_run(finished_run_directory)
    device = run.start.device.replace(name="<b>$x$")
    instances = [run, run.start, run.start.problem, run.result, run.batches, run.shots, device]
    for instance in (*instances, calibration, rydctl.simulate(run.start), rydctl.Optics()):
        assert repr(instance).startswith(f"<{type(instance).__name__} ")
        assert len(str(instance)) < 250
        assert instance._repr_html_().count("<tr>") > 1
    assert "<b>" not in device._repr_html_()
    batches, shots = pd.DataFrame(run.batches), pd.DataFrame(run.shots)
    assert batches.shots.sum() == len(shots) == len(run.shots)
    assert shots[shots.full].bitstring.value_counts().to_dict() == run.shots.counts()
    assert np.array_equal(shots.filter(like="bit_"), run.shots.bits)
