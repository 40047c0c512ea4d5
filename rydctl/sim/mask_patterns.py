"""The light-shift patterns that simulated SLM masks produce for a sequence."""

from dataclasses import replace
from functools import lru_cache

import numpy as np

from rydctl.common.arrays import Floats
from rydctl.hardware.slm.masks import make_mask
from rydctl.hardware.slm.optics import Optics
from rydctl.sequences.sequence import Sequence
from rydctl.sim.distortion import SequenceArrays


def apply_optics(sequence: Sequence, optics: Optics | None) -> SequenceArrays:
    """Return `sequence` as arrays, with each pattern replaced by the one that its mask produces.

    The patterns are unchanged if `optics` is None. Raises `LimitError` if `optics` cannot produce
    the tweezer mask or a light-shift mask.
    """
    sequence_arrays = SequenceArrays.from_sequence(sequence)
    if optics is None:
        return sequence_arrays
    positions_and_labels = sequence.positions_um, sequence.labels
    _compute_achieved_pattern(*positions_and_labels, (1.0,) * sequence.size, optics.for_tweezers())
    patterns = [
        _compute_achieved_pattern(*positions_and_labels, shift.pattern, optics.for_channel(channel))
        for channel, shift in enumerate(sequence.light_shifts)
    ]
    return replace(sequence_arrays, patterns=np.reshape(patterns, sequence_arrays.patterns.shape))


# Cached because a hologram takes far longer than a job, and the closed loop reuses its masks.
@lru_cache(maxsize=64)
def _compute_achieved_pattern(
    positions_um: tuple[tuple[float, ...], ...],
    labels: tuple[str, ...],
    weights: tuple[float, ...],
    optics: Optics,
) -> Floats:
    return make_mask(positions_um, weights, optics, labels=labels).achieved
