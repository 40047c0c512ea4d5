"""The drive phase, which is piecewise constant between the times of a sequence."""

import numpy as np
from numpy.typing import ArrayLike

from rydctl.common.arrays import Floats, Ints


def find_phase_jumps(phase_rad: ArrayLike | None) -> Ints:
    """Return the time indices at which the phase changes; none if `phase_rad` is None.

    A change at the final time has no effect, and is omitted.
    """
    return np.flatnonzero(np.diff(np.asarray([0] if phase_rad is None else phase_rad)[:-1])) + 1


def sample_phase(
    times_us: ArrayLike, phase_rad: ArrayLike | None, sample_times_us: ArrayLike
) -> Floats:
    """Return the phase at `sample_times_us`, or zeros if `phase_rad` is None.

    At a jump, the value after the jump applies.
    """
    if phase_rad is None:
        return np.zeros(np.shape(sample_times_us))
    segment_indices = np.searchsorted(
        np.asarray(times_us)[1:-1], np.asarray(sample_times_us) + 1e-9
    )
    return np.asarray(np.asarray(phase_rad, dtype=np.float64)[segment_indices])


def wrap_phase(phase_rad: ArrayLike) -> Floats:
    """Wrap `phase_rad` to the interval [−π, π]."""
    return np.asarray(np.angle(np.exp(1j * np.asarray(phase_rad))))
