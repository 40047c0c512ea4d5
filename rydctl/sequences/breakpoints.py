"""Reduction of a sampled piecewise-linear waveform to its breakpoints."""

import math
from collections.abc import Iterable

# Above the round-off of a table with six decimals, and far below any device's effective resolution.
_COLLINEARITY_TOLERANCE_MHZ = 2e-6


def find_breakpoint_indices(times_us: Iterable[float], values_mhz: Iterable[float]) -> list[int]:
    """Return the indices of both endpoints and of each change of slope.

    Linear interpolation between them reproduces all other points within
    `_COLLINEARITY_TOLERANCE_MHZ`.
    """
    points = list(zip(times_us, values_mhz, strict=True))
    indices = [0]
    min_slope, max_slope = -math.inf, math.inf
    for index, (time, value) in enumerate(points[1:], 1):
        start_time, start_value = points[indices[-1]]
        if not min_slope <= (value - start_value) / (time - start_time) <= max_slope:
            indices.append(index - 1)
            start_time, start_value = points[index - 1]
            min_slope, max_slope = -math.inf, math.inf
        min_slope = max(
            min_slope, (value - start_value - _COLLINEARITY_TOLERANCE_MHZ) / (time - start_time)
        )
        max_slope = min(
            max_slope, (value - start_value + _COLLINEARITY_TOLERANCE_MHZ) / (time - start_time)
        )
    return [*indices, len(points) - 1]
