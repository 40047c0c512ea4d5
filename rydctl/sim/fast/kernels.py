"""Compiled kernels that run once per evolution, before or after its stages.

They build the interaction tables, convert to and from the layout of `state_layout.py`, and
initialise and reduce the adjoint pass.
"""

import numpy as np

from rydctl.common.arrays import Amplitudes, Floats
from rydctl.sim.fast.jit import (
    RealArray,
    compile_inline_helper,
    compile_kernel,
)
from rydctl.sim.fast.simd import LANE_BITS, LANE_COUNT


@compile_inline_helper
def _get_real_part_offset(index: int) -> int:
    """Return the offset of an amplitude's real part. Its imaginary part is `LANE_COUNT` later."""
    return 2 * index - (index & (LANE_COUNT - 1))


@compile_kernel("void(float64[::1], float64[:, ::1], int64, int64)")
def tabulate_interactions(
    out: Floats, interactions: Floats, row_bits: int, state_bits: int
) -> None:
    """Write Σ V_jk n_j n_k to the zeroed `out` as three tables: by column, by row and by cell.

    `interactions` is shaped (atoms, atoms), and is indexed by each atom's bit in the basis index.
    The column and row tables cover the pairs that include a lane atom, whose bit selects the SIMD
    lane. The cell table covers all other pairs. `state_layout.py` defines the layout.
    """
    start = 0
    for table in range(3):
        bit_count = (LANE_BITS + row_bits, LANE_BITS + state_bits - row_bits, state_bits)[table]
        for high_bit in range(bit_count):
            upper_start = start + (1 << high_bit)
            for low_bit in range(high_bit):
                if table == 2:
                    coupling = interactions[high_bit + LANE_BITS, low_bit + LANE_BITS]
                elif (
                    low_bit >= LANE_BITS
                    or high_bit >= len(interactions)
                    or (table == 1 and high_bit < LANE_BITS)
                ):
                    coupling = 0.0
                else:
                    coupling = interactions[high_bit + table * row_bits, low_bit]
                for index in range(upper_start, upper_start + (1 << low_bit)):
                    out[index + (1 << low_bit)] = out[index] + coupling
            for index in range(1 << high_bit):
                out[upper_start + index] += out[start + index]
        start += 1 << bit_count


@compile_kernel("void({real}[::1], complex128[::1], float64, boolean)")
def convert_state_layout(
    cells: RealArray, amplitudes: Amplitudes, scale: float, into_cells: bool
) -> None:
    """Copy a state between `amplitudes` and the SIMD layout `cells`, multiplying it by `scale`.

    The destination is `cells` if `into_cells` is set, and `amplitudes` otherwise. In `cells`, each
    amplitude has an additional factor of i per excited atom.
    """
    for index in range(len(amplitudes)):
        factor = complex(scale)
        remaining_bits = index
        offset = _get_real_part_offset(index)
        while remaining_bits:
            factor = complex(-factor.imag, factor.real)
            remaining_bits = remaining_bits & (remaining_bits - 1)
        if into_cells:
            value = amplitudes[index] * factor
            cells[offset], cells[offset + LANE_COUNT] = value.real, value.imag
        else:
            amplitudes[index] = (
                complex(cells[offset], cells[offset + LANE_COUNT]) * factor.conjugate()
            )


@compile_kernel("float64({real}[::1], float64[::1])")
def compute_squared_moduli(cells: RealArray, out: Floats) -> float:
    """Write |amplitude|² of each basis state in `cells` to `out`, and return their sum."""
    squared_norm = 0.0
    for index in range(len(out)):
        real, imaginary = (
            np.float64(cells[_get_real_part_offset(index)]),
            np.float64(cells[_get_real_part_offset(index) + LANE_COUNT]),
        )
        out[index] = real * real + imaginary * imaginary
        squared_norm += out[index]
    return squared_norm


@compile_kernel("({real}[::1], {real}[::1], Array(float64, 1, 'C', readonly=True))")
def initialize_costate(
    state: RealArray, costate: RealArray, energies: Floats
) -> tuple[float, float]:
    """Set `costate` proportional to (`energies` − E)·`state`, and return E and the scale factor.

    The scaling keeps `costate` within floating-point range for any `energies`.
    """
    squared_norm = energy = 0.0
    for index in range(len(energies)):
        real, imaginary = (
            np.float64(state[_get_real_part_offset(index)]),
            np.float64(state[_get_real_part_offset(index) + LANE_COUNT]),
        )
        weight = real * real + imaginary * imaginary
        squared_norm = squared_norm + weight
        energy = energy + weight * energies[index]
    energy /= squared_norm
    scale = 1e-300
    for index in range(len(energies)):
        scale = max(scale, abs(energies[index] - energy))
    for index in range(len(energies)):
        offset = _get_real_part_offset(index)
        factor = (energies[index] - energy) * (1 / scale)
        costate[offset], costate[offset + LANE_COUNT] = (
            factor * state[offset],
            factor * state[offset + LANE_COUNT],
        )
    return energy, scale / squared_norm


@compile_kernel("void({real}[::1], float64[:, ::1])")
def sum_over_excited_pairs(table: RealArray, out: Floats) -> None:
    """Set out[j, k] = Σ table[x]·n_j(x)·n_k(x) for j ≠ k, in O(2^N). Overwrites `table`."""
    last_bit = len(out) - 1
    for high_bit in range(last_bit, 0, -1):
        half_length = 1 << high_bit
        for index in range(half_length):
            table[index] += table[half_length + index]
        for low_bit in range(high_bit - 1, -1, -1):
            total = 0.0
            for index in range(half_length, half_length + (1 << low_bit)):
                total += table[index + (1 << low_bit)]
                table[index] += table[index + (1 << low_bit)]
            out[last_bit - high_bit, last_bit - low_bit] = out[
                last_bit - low_bit, last_bit - high_bit
            ] = total
