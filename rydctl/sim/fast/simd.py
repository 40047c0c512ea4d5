"""Explicit SIMD code generation for numba.

A function passed to `define_simd_intrinsic` runs once, at compile time, and each operation on a
`Vector` emits one or more LLVM instructions. Its Python loops are therefore unrolled;
`Emitter.emit_loop` emits a run-time loop. Vectors have eight lanes by default. LLVM splits vectors
that are wider than the CPU's registers, so the code is portable.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, Self

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

LANE_BITS = 3  # The number of basis-index bits that select the lane.
LANE_COUNT = 1 << LANE_BITS  # The default number of floats in a vector.

_INDEX_TYPE = ir.IntType(64)  # Matches numba's int64.
_LANE_INDEX_TYPE = ir.IntType(32)  # LLVM requires i32 for shuffle masks.


@dataclass(frozen=True)
class Index:
    """A run-time 64-bit integer. Its operators emit LLVM instructions."""

    builder: Any
    value: Any

    def _emit_binary_operation(self, operation: str, other: Index | int) -> Index:
        right = other.value if isinstance(other, Index) else _INDEX_TYPE(other)
        return Index(self.builder, getattr(self.builder, operation)(self.value, right))

    def __add__(self, other: Index | int) -> Index:
        return self._emit_binary_operation("add", other)

    def __sub__(self, other: Index | int) -> Index:
        return self._emit_binary_operation("sub", other)

    def __mul__(self, other: Index | int) -> Index:
        return self._emit_binary_operation("mul", other)

    def __and__(self, other: Index | int) -> Index:
        return self._emit_binary_operation("and_", other)


@dataclass(frozen=True)
class Vector:
    """A run-time SIMD vector of floats. Its operators emit LLVM instructions."""

    builder: Any
    value: Any

    @property
    def lane_count(self) -> int:
        return int(self.value.type.count)

    def __add__(self, other: Self) -> Vector:
        return Vector(self.builder, self.builder.fadd(self.value, other.value))

    def __sub__(self, other: Self) -> Vector:
        return Vector(self.builder, self.builder.fsub(self.value, other.value))

    def __mul__(self, other: Self) -> Vector:
        return Vector(self.builder, self.builder.fmul(self.value, other.value))

    def __neg__(self) -> Vector:
        return Vector(self.builder, self.builder.fneg(self.value))

    def add_product(self, left: Self, right: Self) -> Vector:
        """Return self + left·right, as a fused multiply-add if the CPU supports it."""
        vector_type = self.value.type
        name = f"llvm.fmuladd.v{self.lane_count}f{_get_bit_width(vector_type.element)}"
        signature = ir.FunctionType(vector_type, [vector_type] * 3)
        function = cgutils.get_or_insert_function(self.builder.module, signature, name)
        operands = [left.value, right.value, self.value]
        return Vector(self.builder, self.builder.call(function, operands))

    def shuffle_lanes(self, source_lanes: Sequence[int]) -> Vector:
        """Return the vector whose lane i is lane `source_lanes[i]` of this one."""
        mask = ir.Constant(ir.VectorType(_LANE_INDEX_TYPE, self.lane_count), list(source_lanes))
        return Vector(self.builder, self.builder.shuffle_vector(self.value, self.value, mask))

    def swap_lanes(self, bit_index: int) -> Vector:
        """Swap each lane with the lane whose index differs in bit `bit_index`."""
        return self.shuffle_lanes([lane ^ (1 << bit_index) for lane in range(self.lane_count)])

    def sum_lanes(self) -> Vector:
        """Return the sum of all lanes, broadcast to every lane."""
        result = self
        for bit in range(self.lane_count.bit_length() - 1):
            result = result + result.swap_lanes(bit)
        return result

    def flip_sign_by_parity(self, parity_source: Self) -> Vector:
        """Negate the lanes in which the lowest mantissa bit of `parity_source` is set."""
        builder = self.builder
        bit_width = _get_bit_width(self.value.type.element)
        integer_type = ir.VectorType(ir.IntType(bit_width), LANE_COUNT)
        sign_mask = builder.shl(
            builder.bitcast(parity_source.value, integer_type),
            integer_type([bit_width - 1] * LANE_COUNT),
        )
        flipped = builder.xor(builder.bitcast(self.value, integer_type), sign_mask)
        return Vector(builder, builder.bitcast(flipped, self.value.type))


@dataclass(frozen=True)
class Memory:
    """A pointer to floats. Indices and offsets are in vectors, and indexing accesses a vector."""

    builder: Any
    value: Any
    lane_count: int

    def __add__(self, vector_offset: Index | int) -> Memory:
        return Memory(
            self.builder, self._get_scalar_pointer(vector_offset * self.lane_count), self.lane_count
        )

    def __getitem__(self, index: Index | int) -> Vector:
        return Vector(self.builder, self.builder.load(self._get_vector_pointer(index), align=4))

    def __setitem__(self, index: Index | int, vector: Vector) -> None:
        self.builder.store(vector.value, self._get_vector_pointer(index), align=4)

    def load_broadcast(self, index: Index | int) -> Vector:
        """Load the scalar at `index`, counted in floats, and broadcast it to every lane."""
        return _broadcast_scalar(
            self.builder, self.builder.load(self._get_scalar_pointer(index)), self.lane_count
        )

    def _get_scalar_pointer(self, float_offset: Index | int) -> Any:
        offset = (
            float_offset.value if isinstance(float_offset, Index) else _INDEX_TYPE(float_offset)
        )
        return self.builder.gep(self.value, [offset], inbounds=True)

    def _get_vector_pointer(self, index: Index | int) -> Any:
        vector_type = ir.VectorType(self.value.type.pointee, self.lane_count)
        return self.builder.bitcast(
            self._get_scalar_pointer(index * self.lane_count), vector_type.as_pointer()
        )


@dataclass(frozen=True)
class Emitter:
    """A generator of constants, variables and loops in the precision being compiled."""

    builder: Any
    float_type: Any
    lane_count: int

    @property
    def is_double_precision(self) -> bool:
        return _get_bit_width(self.float_type) == 64

    def make_constant(self, lane_values: float | Sequence[float]) -> Vector:
        """Return a constant vector from one value per lane, or from one value for all lanes."""
        values = (
            lane_values if isinstance(lane_values, Sequence) else [lane_values] * self.lane_count
        )
        vector_type = ir.VectorType(self.float_type, self.lane_count)
        return Vector(
            self.builder, vector_type([self.float_type(float(value)) for value in values])
        )

    def allocate_zeros(self, vector_count: int) -> Memory:
        """Allocate zeroed accumulator vectors, which stay in registers across loop iterations."""
        array_type = ir.ArrayType(ir.VectorType(self.float_type, self.lane_count), vector_count)
        pointer = cgutils.alloca_once(self.builder, array_type, zfill=True)
        return Memory(
            self.builder,
            self.builder.bitcast(pointer, self.float_type.as_pointer()),
            self.lane_count,
        )

    @contextmanager
    def emit_loop(self, iteration_count: Index) -> Iterator[Index]:
        """Emit a run-time loop around the `with` body, and yield its index."""
        with cgutils.for_range(self.builder, iteration_count.value) as loop:
            yield Index(self.builder, loop.index)


def define_simd_intrinsic(
    body: Callable[..., Vector | None], lane_count: int = LANE_COUNT, **compile_time_constants: int
) -> Any:
    """Compile `body(emitter, *arguments, **compile_time_constants)` as an inlined numba intrinsic.

    Pointers are passed as `Memory`, integers as `Index`, and floats as a `Vector` in the precision
    of the first argument, which must be a pointer. The intrinsic returns lane 0 of the vector that
    `body` returns, or 0 if it returns None.
    """

    def resolve_signature(_: Any, *argument_types: Any) -> Any:
        float_type = argument_types[0].dtype

        def generate_code(context: Any, builder: Any, _: Any, packed_arguments: Any) -> Any:
            def wrap_argument(argument_type: Any, value: Any) -> Memory | Index | Vector:
                if isinstance(argument_type, types.CPointer):
                    return Memory(builder, value, lane_count)
                if isinstance(argument_type, types.Integer):
                    return Index(builder, context.cast(builder, value, argument_type, types.int64))
                return _broadcast_scalar(
                    builder, context.cast(builder, value, argument_type, float_type), lane_count
                )

            emitter = Emitter(builder, context.get_value_type(float_type), lane_count)
            arguments = map(
                wrap_argument,
                argument_types,
                cgutils.unpack_tuple(builder, packed_arguments[0]),
                strict=True,
            )
            result = body(emitter, *arguments, **compile_time_constants) or emitter.make_constant(0)
            return builder.extract_element(result.value, _LANE_INDEX_TYPE(0))

        return float_type(types.StarArgTuple.from_types(argument_types)), generate_code

    return intrinsic(resolve_signature)


def _broadcast_scalar(builder: Any, scalar: Any, lane_count: int) -> Vector:
    undefined_vector = ir.Constant(ir.VectorType(scalar.type, lane_count), ir.Undefined)
    return Vector(
        builder, builder.insert_element(undefined_vector, scalar, _LANE_INDEX_TYPE(0))
    ).shuffle_lanes([0] * lane_count)


def _get_bit_width(float_type: Any) -> int:
    return 64 if isinstance(float_type, ir.DoubleType) else 32
