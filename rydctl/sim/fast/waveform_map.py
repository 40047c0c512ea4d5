"""Sparse linear maps from piecewise-linear waveforms to their integrals over each stage."""

import math
from typing import NamedTuple

import numpy as np

from rydctl.common.arrays import Floats, Ints
from rydctl.sim.fast.jit import compile_kernel

# Three-point Gauss-Legendre quadrature on [0, 1], exact for a cubic times a linear function.
_GAUSS_POINTS = (0.5 - math.sqrt(0.15), 0.5, 0.5 + math.sqrt(0.15))
_GAUSS_WEIGHTS = (5 / 18, 8 / 18, 5 / 18)  # In the order of `_GAUSS_POINTS`.


class WaveformMap(NamedTuple):
    """A sparse matrix in coordinate format, with `shape` (stages, times).

    Entry i has the value `weights[i]` in row `stage_indices[i]` and column `time_indices[i]`.
    """

    stage_indices: Ints
    time_indices: Ints
    weights: Floats
    shape: tuple[int, int]

    def map_waveforms_to_stages(self, waveforms: Floats, scale: float) -> Floats:
        """Map `scale`·`waveforms` from shape (times, columns) to (stages, columns)."""
        out = np.zeros((self.shape[0], waveforms.shape[1]))
        _accumulate_sparse_product(
            out,
            self.stage_indices,
            self.time_indices,
            self.weights,
            np.multiply(waveforms, scale, order="C", dtype=float),
        )
        return out

    def map_gradients_to_waveforms(self, stage_gradients: Floats, scale: float) -> Floats:
        """Map `scale`·`stage_gradients` from shape (stages, columns) to (times, columns)."""
        out = np.zeros((self.shape[1], stage_gradients.shape[1]))
        _accumulate_sparse_product(
            out,
            self.time_indices,
            self.stage_indices,
            self.weights,
            np.multiply(stage_gradients, scale, order="C"),
        )
        return out


def build_integration_map(
    times_us: Floats, endpoints_us: Floats, polynomials: Floats
) -> WaveformMap:
    """Build the map from a waveform on `times_us` to its exact weighted integrals.

    There is one integral for each span between consecutive `endpoints_us` and each weight
    polynomial.

    Each row of `polynomials` has at most four coefficients, highest power first. Its variable runs
    from 0 to 1 over the span between two endpoints.
    """
    grid_us = np.array(times_us, float)
    interval_indices = np.searchsorted(grid_us[1:-1], endpoints_us, side="right")
    entry_count = (np.abs(interval_indices[1:] - interval_indices[:-1]) + 2).sum() * len(
        polynomials
    )
    stage_indices = np.empty(entry_count, np.int64)
    time_indices = np.empty(entry_count, np.int64)
    weights = np.zeros(entry_count)
    _fill_quadrature_weights(
        weights,
        stage_indices,
        time_indices,
        grid_us,
        endpoints_us,
        interval_indices.astype(np.int64),
        polynomials,
    )
    return WaveformMap(
        stage_indices,
        time_indices,
        weights,
        ((len(endpoints_us) - 1) * len(polynomials), len(grid_us)),
    )


@compile_kernel(
    "void(float64[::1], int64[::1], int64[::1], float64[::1], float64[::1], int64[::1], "
    "float64[:, ::1])"
)
def _fill_quadrature_weights(
    weights: Floats,
    stage_indices: Ints,
    time_indices: Ints,
    grid_us: Floats,
    endpoints_us: Floats,
    interval_indices: Ints,
    polynomials: Floats,
) -> None:
    """Fill the zeroed `weights` and both index arrays of a `WaveformMap` by Gauss quadrature.

    `interval_indices` holds the interval of `grid_us` that contains each endpoint.
    """
    entry = 0
    for span in range(len(endpoints_us) - 1):
        start, stop = endpoints_us[span], endpoints_us[span + 1]
        first_interval, last_interval = (
            min(interval_indices[span], interval_indices[span + 1]),
            max(interval_indices[span], interval_indices[span + 1]),
        )
        for row in range(len(polynomials)):
            for time_index in range(first_interval, last_interval + 2):
                stage_indices[entry] = span * len(polynomials) + row
                time_indices[entry] = time_index
                entry += 1
                if time_index > last_interval or start == stop:
                    continue
                # `stop` precedes `start` where the splitting has a negative substep.
                low = min(max(start, grid_us[time_index]), grid_us[time_index + 1])
                high = min(max(stop, grid_us[time_index]), grid_us[time_index + 1])
                for point in range(3):
                    time_us = low + (high - low) * _GAUSS_POINTS[point]
                    fraction = (time_us - start) / (stop - start)
                    value = 0.0
                    for power in range(polynomials.shape[1]):
                        value = value * fraction + polynomials[row, power]
                    value *= (high - low) * _GAUSS_WEIGHTS[point]
                    next_weight = (
                        value
                        * (time_us - grid_us[time_index])
                        / (grid_us[time_index + 1] - grid_us[time_index])
                    )
                    weights[entry - 1] += value - next_weight
                    weights[entry] += next_weight


@compile_kernel("void(float64[:, ::1], int64[::1], int64[::1], float64[::1], float64[:, ::1])")
def _accumulate_sparse_product(
    out: Floats, target_indices: Ints, source_indices: Ints, weights: Floats, values: Floats
) -> None:
    """Add the product of a coordinate-format sparse matrix and `values` to `out`."""
    for entry in range(len(weights)):
        target, source = np.uint64(target_indices[entry]), np.uint64(source_indices[entry])
        weight = weights[entry]
        for column in range(out.shape[1]):
            out[target, column] += weight * values[source, column]
