"""Compiled linear algebra for small complex matrices, where call overhead dominates BLAS.

Matrices are row-major, with interleaved real and imaginary float32 parts. Every dimension is a
multiple of `DIMENSION_ALIGNMENT`.
"""

from typing import Any

import numba
from numba.core.codegen import get_host_cpu_features

from rydctl.sim.fast.jit import Pointer, compile_helper, compile_inline_helper, get_pointer
from rydctl.sim.fast.simd import Emitter, Index, Memory, Vector, define_simd_intrinsic

DIMENSION_ALIGNMENT = 8  # In complex numbers, so that a row is an integer number of vectors.
_CPU_FEATURES = numba.config.CPU_FEATURES  # None unless NUMBA_CPU_FEATURES overrides the host's.
# Selects the vector width and the tile size.
_HAS_AVX512 = "+avx512f" in (get_host_cpu_features() if _CPU_FEATURES is None else _CPU_FEATURES)
_LANE_COUNT = 16 if _HAS_AVX512 else 8  # The float32 values in a 512-bit or 256-bit register.
_TILE_ROW_COUNT = 4 if _HAS_AVX512 else 2
"""With two vectors per row and two accumulators per vector, a tile uses half of the registers."""


def _multiply_by_i(emitter: Emitter, vector: Vector) -> Vector:
    return vector.swap_lanes(0) * emitter.make_constant([-1.0, 1.0] * (_LANE_COUNT // 2))


def _emit_tile_product(
    emitter: Emitter,
    out: Memory,
    left: Memory,
    right: Memory,
    vectors_per_row: Index,
    inner_dimension: Index,
    term_count: Index,
    left_row_count: Index,
    *,
    row_count: int,
    column_count: int,
    should_accumulate: int,
) -> None:
    """Emit the code for one tile of the sum of matrix products Σ_k left_k·right_k.

    The tile has `row_count` rows of `column_count` vectors, and is accumulated in registers. It is
    added to `out` if `should_accumulate` is set, and otherwise overwrites it.
    """
    entries = [(row, column) for row in range(row_count) for column in range(column_count)]
    real, imaginary = emitter.allocate_zeros(len(entries)), emitter.allocate_zeros(len(entries))
    with emitter.emit_loop(term_count) as term, emitter.emit_loop(inner_dimension) as k:
        for index, (row, column) in enumerate(entries):
            offset = ((term * left_row_count + row) * inner_dimension + k) * 2
            factor = right[(term * inner_dimension + k) * vectors_per_row + column]
            real[index] = real[index].add_product(left.load_broadcast(offset), factor)
            imaginary[index] = imaginary[index].add_product(left.load_broadcast(offset + 1), factor)
    for index, (row, column) in enumerate(entries):
        total = real[index] + _multiply_by_i(emitter, imaginary[index])
        offset = vectors_per_row * row + column
        out[offset] = out[offset] + total if should_accumulate else total


def _build_matrix_multiplier(should_accumulate: int) -> Any:
    """Return a compiled function that computes Σ_k left_k·right_k, one tile at a time.

    The function adds the result to `out` if `should_accumulate` is set, and otherwise overwrites
    it.
    """
    multiply_wide_tile = define_simd_intrinsic(
        _emit_tile_product,
        _LANE_COUNT,
        row_count=_TILE_ROW_COUNT,
        column_count=2,
        should_accumulate=should_accumulate,
    )
    multiply_narrow_tile = define_simd_intrinsic(
        _emit_tile_product,
        _LANE_COUNT,
        row_count=2 * _TILE_ROW_COUNT,
        column_count=1,
        should_accumulate=should_accumulate,
    )

    @compile_helper
    def multiply_tiles(
        out: Pointer,
        left: Pointer,
        right: Pointer,
        row_count: int,
        column_count: int,
        inner_dimension: int,
        term_count: int,
    ) -> None:
        vectors_per_row = 2 * column_count // _LANE_COUNT
        for column in range(0, vectors_per_row - 1, 2):
            for row in range(0, row_count, _TILE_ROW_COUNT):
                target = get_pointer(out, (row * vectors_per_row + column) * _LANE_COUNT)
                left_rows = get_pointer(left, 2 * row * inner_dimension)
                multiply_wide_tile(
                    target,
                    left_rows,
                    get_pointer(right, column * _LANE_COUNT),
                    vectors_per_row,
                    inner_dimension,
                    term_count,
                    row_count,
                )
        for row in range(0, row_count * (vectors_per_row % 2), 2 * _TILE_ROW_COUNT):
            target = get_pointer(out, (row * vectors_per_row + vectors_per_row - 1) * _LANE_COUNT)
            left_rows = get_pointer(left, 2 * row * inner_dimension)
            multiply_narrow_tile(
                target,
                left_rows,
                get_pointer(right, (vectors_per_row - 1) * _LANE_COUNT),
                vectors_per_row,
                inner_dimension,
                term_count,
                row_count,
            )

    return multiply_tiles


multiply_matrices = _build_matrix_multiplier(0)
"""Set out = Σ_k left_k·right_k over `term_count` terms. `out` is (row_count, column_count)."""
add_matrix_product = _build_matrix_multiplier(1)
"""Add the same sum of products to `out`."""


def _emit_dot_product(
    emitter: Emitter, x: Memory, y: Memory, vector_count: Index, *, imaginary: int
) -> Vector:
    """Emit the real part of ⟨x|y⟩, or its imaginary part if `imaginary` is set."""
    total = emitter.allocate_zeros(1)
    with emitter.emit_loop(vector_count) as k:
        total[0] = total[0].add_product(_multiply_by_i(emitter, x[k]) if imaginary else x[k], y[k])
    return total[0].sum_lanes()


def _emit_scaled_addition(
    emitter: Emitter, y: Memory, x: Memory, vector_count: Index, *factor_components: Vector
) -> None:
    """Emit y += factor·x. `factor_components` is the real and optionally the imaginary part."""
    with emitter.emit_loop(vector_count) as k:
        total = y[k].add_product(factor_components[0], x[k])
        y[k] = (
            total.add_product(factor_components[1], _multiply_by_i(emitter, x[k]))
            if len(factor_components) > 1
            else total
        )


def _emit_scaling(
    emitter: Emitter,
    y: Memory,
    x: Memory,
    vector_count: Index,
    real_factor: Vector,
    imaginary_factor: Vector,
) -> None:
    """Emit y = x, with the real and imaginary parts scaled by separate factors."""
    complex_count = _LANE_COUNT // 2
    factor = real_factor * emitter.make_constant(
        [1.0, 0.0] * complex_count
    ) + imaginary_factor * emitter.make_constant([0.0, 1.0] * complex_count)
    with emitter.emit_loop(vector_count) as k:
        y[k] = x[k] * factor


def _emit_weighted_sum(
    emitter: Emitter,
    out: Memory,
    matrices: Memory,
    weights: Memory,
    matrix_count: Index,
    tile_count: Index,
    imaginary_sign: Vector,
) -> None:
    """Emit out = Σ_k weights[k]·matrices[k], with imaginary parts scaled by `imaginary_sign`."""
    complex_count = _LANE_COUNT // 2
    factor = emitter.make_constant([1.0, 0.0] * complex_count).add_product(
        imaginary_sign, emitter.make_constant([0.0, 1.0] * complex_count)
    )
    totals = emitter.allocate_zeros(DIMENSION_ALIGNMENT)
    with emitter.emit_loop(tile_count) as tile:
        for row in range(DIMENSION_ALIGNMENT):
            totals[row] = emitter.make_constant(0)
        with emitter.emit_loop(matrix_count) as k:
            for row in range(DIMENSION_ALIGNMENT):
                entry = matrices[(k * tile_count + tile) * DIMENSION_ALIGNMENT + row]
                totals[row] = totals[row].add_product(weights.load_broadcast(k), entry)
        for row in range(DIMENSION_ALIGNMENT):
            out[tile * DIMENSION_ALIGNMENT + row] = totals[row] * factor


_run_real_dot_loop = define_simd_intrinsic(_emit_dot_product, _LANE_COUNT, imaginary=0)
_run_imaginary_dot_loop = define_simd_intrinsic(_emit_dot_product, _LANE_COUNT, imaginary=1)
_run_addition_loop = define_simd_intrinsic(_emit_scaled_addition, _LANE_COUNT)
_run_scaling_loop = define_simd_intrinsic(_emit_scaling, _LANE_COUNT)
_run_weighted_sum_loop = define_simd_intrinsic(_emit_weighted_sum, _LANE_COUNT)


@compile_inline_helper
def compute_real_dot(x: Pointer, y: Pointer, float_count: int) -> float:
    """Return the real part of ⟨x|y⟩."""
    return float(_run_real_dot_loop(x, y, float_count // _LANE_COUNT))


@compile_inline_helper
def compute_complex_dot(x: Pointer, y: Pointer, float_count: int) -> complex:
    return complex(
        compute_real_dot(x, y, float_count),
        _run_imaginary_dot_loop(x, y, float_count // _LANE_COUNT),
    )


@compile_inline_helper
def add_scaled_vector(y: Pointer, x: Pointer, float_count: int, factor: float) -> None:
    _run_addition_loop(y, x, float_count // _LANE_COUNT, factor)


@compile_inline_helper
def add_complex_scaled_vector(y: Pointer, x: Pointer, float_count: int, factor: complex) -> None:
    _run_addition_loop(y, x, float_count // _LANE_COUNT, factor.real, factor.imag)


@compile_inline_helper
def scale_vector(
    y: Pointer, x: Pointer, float_count: int, factor: float, imaginary_sign: float = 1.0
) -> None:
    """Set y = factor·x, conjugated if `imaginary_sign` is −1."""
    _run_scaling_loop(y, x, float_count // _LANE_COUNT, factor, factor * imaginary_sign)


@compile_helper
def compute_weighted_sum(
    out: Pointer,
    matrices: Pointer,
    weights: Pointer,
    matrix_count: int,
    dimension: int,
    imaginary_sign: float,
) -> None:
    """Set `out` to a weighted sum of square `matrices`, conjugated if `imaginary_sign` is −1."""
    _run_weighted_sum_loop(
        out,
        matrices,
        weights,
        matrix_count,
        2 * dimension * dimension // (_LANE_COUNT * DIMENSION_ALIGNMENT),
        imaginary_sign,
    )


@compile_inline_helper
def pad_dimension(dimension: int) -> int:
    """Round `dimension` up to a multiple of `DIMENSION_ALIGNMENT`."""
    return -(-dimension // DIMENSION_ALIGNMENT) * DIMENSION_ALIGNMENT


@compile_helper
def transpose_matrix(
    out: Pointer, matrix: Pointer, row_count: int, column_count: int, out_column_count: int
) -> None:
    """Write the transpose of `matrix` to `out`, whose row stride is `out_column_count`."""
    for row in range(row_count):
        for column in range(column_count):
            source, target = (
                2 * (row * column_count + column),
                2 * (column * out_column_count + row),
            )
            out[target], out[target + 1] = matrix[source], matrix[source + 1]


@compile_inline_helper
def add_to_diagonal(matrix: Pointer, dimension: int, value: float) -> None:
    for k in range(dimension):
        matrix[2 * k * (dimension + 1)] += value
