"""The memory layout of a state vector across SIMD lanes, cache blocks and threads.

A state is stored as cells of eight amplitudes: a vector of real parts, then one of imaginary parts.
The three lowest bits of the basis index select the lane. The higher bits select, in order, the
column within a row, the row within a block (which fits in the L1 cache), the block within a part,
and the part (one thread's unit of work). The layout depends only on the atom count, so results do
not depend on the thread count.
"""

from functools import cache
from typing import NamedTuple

import numpy as np

from rydctl.common.arrays import Ints
from rydctl.sim.fast.loops import MAX_BLOCK_BITS, MAX_ROW_BITS, ROW_SUMS_OFFSET
from rydctl.sim.fast.simd import LANE_BITS, LANE_COUNT

MIN_MULTITHREADED_ATOMS = 19
"""With fewer atoms, a stage is too short to benefit from multithreading."""


class StateLayout(NamedTuple):
    """The base-2 logarithms of the cell counts of a row, a block, a part and the whole state."""

    row_bits: int
    block_bits: int
    part_bits: int
    state_bits: int

    @property
    def part_count(self) -> int:
        return 1 << (self.state_bits - self.part_bits)

    @property
    def scratch_float_count(self) -> int:
        return ROW_SUMS_OFFSET + (LANE_COUNT << (self.part_bits - self.row_bits))


@cache
def compute_state_layout(atom_count: int) -> StateLayout:
    """Return the layout for `atom_count` atoms, which has 1, 8 or 64 parts."""
    state_bits = max(atom_count - LANE_BITS, 0)
    part_bits = state_bits - 3 * min(max((atom_count - MIN_MULTITHREADED_ATOMS) // 3 + 1, 0), 2)
    return StateLayout(
        min(state_bits // 2, MAX_ROW_BITS), min(part_bits, MAX_BLOCK_BITS), part_bits, state_bits
    )


@cache
def compute_pass_bounds(layout: StateLayout) -> Ints:
    """Return `bounds` such that pass i drives the atoms of cell bits [bounds[i], bounds[i + 1]).

    Pass 0 covers zero or three cell bits, and also drives the lane atoms.
    """
    triple_count, remainder = divmod(layout.part_bits, 3)
    widths = [3] * triple_count or [0]
    if remainder:
        widths.append(remainder)
    if remainder == 1 and triple_count > 1:
        widths[-2:] = 2, 2  # A pass over a single atom would be memory-bound.
    widths += [3] * ((layout.state_bits - layout.part_bits) // 3)
    return np.cumsum([0, *widths], dtype=np.int64)
