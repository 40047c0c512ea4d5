"""Bitstring conversions. This module defines the bit order: the leftmost bit is vertex 0."""

from collections import Counter
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from rydctl.common.arrays import Bits, Floats
from rydctl.common.errors import InputError
from rydctl.common.messages import format_excerpt


def convert_indices_to_bits(indices: ArrayLike, bit_count: int) -> Bits:
    """Return the bits of each basis-state index along a new last axis, most significant first."""
    shifts = np.arange(bit_count - 1, -1, -1)
    return ((np.asarray(indices, dtype=np.int64)[..., None] >> shifts) & 1).astype(np.uint8)


def parse_bit_rows(bits: ArrayLike, bit_count: int) -> NDArray[Any]:
    """Convert numeric rows or bitstrings to an array whose last axis has length `bit_count`.

    Raise `InputError` for another length or an invalid bitstring. Numeric values are not checked.
    """
    rows = np.asarray(bits)
    if rows.dtype.kind == "U":
        # NumPy would convert the bitstring "011" to the number 11.
        bitstrings = [str(bitstring) for bitstring in rows.flat]
        if invalid_bitstrings := [
            bitstring
            for bitstring in bitstrings
            if len(bitstring) != bit_count or bitstring.strip("01")
        ]:
            raise InputError(
                f"Invalid bitstring {format_excerpt(invalid_bitstrings[0])}: "
                f"expected {bit_count} characters, each 0 or 1."
            )
        rows = np.array([list(bitstring) for bitstring in bitstrings], np.uint8).reshape(
            *rows.shape, bit_count
        )
    if rows.shape[-1:] != (bit_count,):
        raise InputError(f"bits has shape {rows.shape}; expected {bit_count} bits in each row.")
    return rows.astype(np.uint8) if rows.dtype.kind == "b" else rows


def format_bitstring(bits: Bits) -> str:
    return (np.asarray(bits, dtype=np.uint8) + ord("0")).tobytes().decode("ascii")


def count_bitstrings(bits: Bits) -> dict[str, int]:
    """Return {bitstring: count} for `bits` of shape (shots, atoms), the most frequent first."""
    counts = Counter(format_bitstring(row) for row in bits)
    return dict(sorted(counts.items(), key=lambda item: (-item[1], item[0])))


def tabulate_quadratic_form(linear: Floats, couplings: Floats, constant: float = 0.0) -> Floats:
    """Tabulate constant + Σ linear_j x_j + Σ_{j<k} couplings_jk x_j x_k over all x, in O(2^N).

    `couplings` has shape (N, N). The result is indexed by x read as a binary number.
    """
    bit_count = len(linear)
    table = np.empty(1 << bit_count)
    table[0] = constant
    for tabulated_bit_count, bit_index in enumerate(range(bit_count - 1, -1, -1)):
        upper_half = table[1 << tabulated_bit_count : 2 << tabulated_bit_count]
        upper_half[0] = linear[bit_index]
        for bit_position in range(tabulated_bit_count):
            coupling = couplings[bit_index, bit_count - 1 - bit_position]
            np.add(
                upper_half[: 1 << bit_position],
                coupling,
                out=upper_half[1 << bit_position : 2 << bit_position],
            )
        upper_half += table[: 1 << tabulated_bit_count]
    return table
