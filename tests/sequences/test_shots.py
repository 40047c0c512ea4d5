import math

import pytest

import rydctl


def test_shots_post_select_counts_and_reject_non_binary_or_non_finite_data():
    shots = rydctl.Shots([[1, 0], [1, 1], [1, 0], [0, 1]], [[1, 1], [1, 0], [1, 1], [1, 1]])
    assert list(shots.counts().items()) == [("10", 2), ("01", 1)]
    with pytest.raises(rydctl.BackendError, match="only 0 and 1"):
        rydctl.Shots([[2]], [[1]])
    with pytest.raises(rydctl.BackendError, match="finite"):
        rydctl.Shots([[1]], [[1]], [[[90.0], [math.nan]]])
