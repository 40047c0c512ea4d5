"""Array type aliases, and aligned allocation for SIMD kernels."""

import math
from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]
Bits = NDArray[np.uint8]
Flags = NDArray[np.bool_]
Amplitudes = NDArray[np.complex128]

_CACHE_LINE_BYTES = 64  # The x86-64 cache line, and the width of an AVX-512 vector.


def allocate_aligned_zeros(*shape: int, dtype: DTypeLike = np.float32) -> NDArray[Any]:
    """Return a zero array aligned to a cache line, so that no SIMD load spans two lines."""
    element_count = math.prod(shape)
    buffer = np.zeros(element_count + _CACHE_LINE_BYTES, dtype)
    start_index = -buffer.ctypes.data % _CACHE_LINE_BYTES // buffer.itemsize
    return buffer[start_index : start_index + element_count].reshape(shape)
