"""The SIMD loops of a stage, over a state in the layout of `state_layout.py`.

The phase factor of an amplitude is the product of entries from three small tables: by column and
lane, by row and lane, and by cell. Each pair of atoms is covered by one of them, so no table is as
large as the state.

Each amplitude is stored multiplied by i^(number of excited atoms), which makes the drive of an atom
the real rotation cos(θ/2)·[[1, −t], [t, 1]] with t = tan(θ/2). The cosines are absorbed into the
phase factors, which leaves one multiply-add per atom and float. An `_adjoint` drive loop rotates
the state and the costate, and returns dE/dθ evaluated before the rotation. Each atom has its own t,
and its angle is the common θ times its entry of `rabi_gains`.
"""

import math
from collections.abc import Iterator
from contextlib import contextmanager

from rydctl.sim.fast.simd import (
    LANE_BITS,
    LANE_COUNT,
    Emitter,
    Index,
    Memory,
    Vector,
    define_simd_intrinsic,
)

MAX_ROW_BITS = 6  # A row has at most 2^6 cells, which bounds the size of the phase tables.
MAX_BLOCK_BITS = 9  # A block has at most 2^9 cells, so that it fits in the L1 cache.

SLOT_FLOAT_COUNT = (2 + (1 << MAX_ROW_BITS)) * LANE_COUNT
"""The floats per slot of scratch memory. An extra cache line staggers the slots' cache sets."""

# Offsets into the scratch memory, in floats. A phase table takes two slots: real, then imaginary.
COLUMN_PHASES_OFFSET = 0
ROW_PHASES_OFFSET = 2 * SLOT_FLOAT_COUNT  # Phase factors by row and lane.
CELL_PHASES_OFFSET = 4 * SLOT_FLOAT_COUNT  # Phase factors by cell of the block.
ANGLES_OFFSET = 6 * SLOT_FLOAT_COUNT  # Detuning angles by bit.
BLOCK_ANGLES_OFFSET = ANGLES_OFFSET + SLOT_FLOAT_COUNT // 3  # Angle sums by vector of cells.
ZEROS_OFFSET = BLOCK_ANGLES_OFFSET + SLOT_FLOAT_COUNT // 3  # Constant zeros, for unused angles.
LOSSES_OFFSET = 7 * SLOT_FLOAT_COUNT  # Damping factors minus 1, by bit pattern.
ROW_LOSSES_OFFSET = LOSSES_OFFSET + SLOT_FLOAT_COUNT // 2  # The same, by row of the block.
COLUMN_SUMS_OFFSET = 8 * SLOT_FLOAT_COUNT  # Gradient sums by column.
ROW_SUMS_OFFSET = 9 * SLOT_FLOAT_COUNT  # Gradient sums by row of the part.


ComplexVector = tuple[Vector, Vector]

# The distance from a phase table's real parts to its imaginary parts, in vectors.
_IMAGINARY_VECTOR_OFFSET = SLOT_FLOAT_COUNT // LANE_COUNT


def _multiply_complex(left: ComplexVector, right: ComplexVector) -> ComplexVector:
    (a, b), (c, d) = left, right
    return (a * c).add_product(-b, d), (a * d).add_product(b, c)


def _build_lane_mask(bit_index: int) -> list[int]:
    return [lane >> bit_index & 1 for lane in range(LANE_COUNT)]


def _compute_phase_factor(emitter: Emitter, half_turns: Vector) -> ComplexVector:
    """Compute exp(iπ·`half_turns`) by Taylor series, after range reduction to [−π/2, π/2]."""
    term_count, mantissa_bits = (11, 52) if emitter.is_double_precision else (7, 23)
    # Adding this constant rounds to an integer, whose parity is then the lowest mantissa bit.
    rounding_constant = emitter.make_constant(1.5 * 2**mantissa_bits)
    shifted = half_turns + rounding_constant
    angle = (half_turns - (shifted - rounding_constant)) * emitter.make_constant(math.pi)
    angle_squared = angle * angle

    def evaluate_series(first_power: int) -> Vector:
        coefficients = [(-1) ** n / math.factorial(2 * n + first_power) for n in range(term_count)]
        result = emitter.make_constant(coefficients.pop())
        while coefficients:
            result = emitter.make_constant(coefficients.pop()).add_product(result, angle_squared)
        return result

    return evaluate_series(0).flip_sign_by_parity(shifted), evaluate_series(
        1
    ) * angle.flip_sign_by_parity(shifted)


@define_simd_intrinsic
def tabulate_phases(
    emitter: Emitter,
    table: Memory,
    vector_count: Index,
    energies: Memory,
    duration_us: Vector,
    offsets: Memory,
    lane_angles: Memory,
    common_angle: Vector,
    modulus: Vector,
) -> None:
    """Set table[i] = `modulus`·exp(iπφ) for `vector_count` vectors.

    φ = common_angle + lane_angles·(bits of the lane) + offsets[i] − duration_us·energies[i].
    """
    for bit in range(LANE_BITS):
        common_angle = common_angle.add_product(
            lane_angles.load_broadcast(bit), emitter.make_constant(_build_lane_mask(bit))
        )
    with emitter.emit_loop(vector_count) as i:
        cosine, sine = _compute_phase_factor(
            emitter,
            (common_angle + offsets.load_broadcast(i)).add_product(-duration_us, energies[i]),
        )
        table[i], table[i + _IMAGINARY_VECTOR_OFFSET] = cosine * modulus, sine * modulus


@define_simd_intrinsic
def apply_damping(
    emitter: Emitter, table: Memory, vector_count: Index, losses: Memory, lane_loss: Vector
) -> None:
    """Multiply table[i] by 1 + losses[i], and by 1 + `lane_loss` for each set bit of the lane.

    The factor 1 + loss is never formed, because its rounding error would be identical in every
    stage and accumulate.
    """
    lane_losses = emitter.make_constant(0)
    for bit in range(LANE_BITS):
        loss = lane_loss * emitter.make_constant(_build_lane_mask(bit))
        lane_losses = (lane_losses + loss).add_product(lane_losses, loss)
    with emitter.emit_loop(vector_count) as i:
        loss = (lane_losses + losses.load_broadcast(i)).add_product(
            lane_losses, losses.load_broadcast(i)
        )
        for index in i, i + _IMAGINARY_VECTOR_OFFSET:
            table[index] = table[index].add_product(table[index], loss)


@contextmanager
def _emit_phase_loop(
    emitter: Emitter, scratch: Memory, row_index: Index, column_count: Index
) -> Iterator[tuple[Index, Index, ComplexVector]]:
    """Emit a loop over one row of the block, and yield (column, cell, phase factor)."""
    row_phases = scratch + ROW_PHASES_OFFSET // LANE_COUNT
    cell_phases = scratch + CELL_PHASES_OFFSET // LANE_COUNT
    row_phase = row_phases[row_index], row_phases[row_index + _IMAGINARY_VECTOR_OFFSET]
    with emitter.emit_loop(column_count) as column:
        cell = row_index * column_count + column
        offset = column + COLUMN_PHASES_OFFSET // LANE_COUNT
        cell_phase = (
            cell_phases.load_broadcast(cell),
            (cell_phases + _IMAGINARY_VECTOR_OFFSET).load_broadcast(cell),
        )
        yield (
            column,
            cell,
            _multiply_complex(
                _multiply_complex(row_phase, cell_phase),
                (scratch[offset], scratch[offset + _IMAGINARY_VECTOR_OFFSET]),
            ),
        )


@define_simd_intrinsic
def apply_phases(
    emitter: Emitter, state: Memory, scratch: Memory, row_count: Index, column_count: Index
) -> None:
    """Multiply one block of `state` by its phase factors."""
    with (
        emitter.emit_loop(row_count) as row,
        _emit_phase_loop(emitter, scratch, row, column_count) as (_, cell, phase),
    ):
        state_cell = state + cell * 2
        state_cell[0], state_cell[1] = _multiply_complex((state_cell[0], state_cell[1]), phase)


@define_simd_intrinsic
def apply_phases_adjoint(
    emitter: Emitter,
    state: Memory,
    costate: Memory,
    scratch: Memory,
    row_count: Index,
    column_count: Index,
    duration_us: Vector,
    state_gradient: Memory,
    row_sums: Memory,
) -> None:
    """Multiply one block of `state` and `costate` by its phase factors, and sum the gradient.

    Im(costate*·state) is summed by row and by column, and integrated over time in `state_gradient`.
    """
    column_sums = scratch + COLUMN_SUMS_OFFSET // LANE_COUNT
    with emitter.emit_loop(row_count) as row:
        row_sum = emitter.allocate_zeros(1)
        with _emit_phase_loop(emitter, scratch, row, column_count) as (column, cell, phase):
            state_cell, costate_cell = state + cell * 2, costate + cell * 2
            ket, bra = (state_cell[0], state_cell[1]), (costate_cell[0], costate_cell[1])
            overlap = (bra[0] * ket[1]).add_product(-bra[1], ket[0])
            state_gradient[cell] = state_gradient[cell].add_product(duration_us, overlap)
            column_sums[column] += overlap
            row_sum[0] += overlap
            state_cell[0], state_cell[1] = _multiply_complex(ket, phase)
            costate_cell[0], costate_cell[1] = _multiply_complex(bra, phase)
        row_sums[row] = row_sum[0]


@define_simd_intrinsic
def reduce_upper_half(emitter: Emitter, sums: Memory, half_length: Index) -> Vector:
    """Add the upper half of `sums` to its lower half, and return the total of the upper half.

    Each half has `half_length` vectors. The upper half is then set to 0.
    """
    upper_total = emitter.allocate_zeros(1)
    with emitter.emit_loop(half_length) as i:
        upper = sums[half_length + i]
        upper_total[0] += upper
        sums[i] += upper
        sums[half_length + i] = emitter.make_constant(0)
    return upper_total[0].sum_lanes()


def _get_group_cells(
    state: Memory, group_index: Index, stride: Index, bit_count: int
) -> list[Memory]:
    """Return pointers to the 2^`bit_count` cells of group `group_index`.

    The cell indices of a group differ only in `bit_count` consecutive bits, the lowest of which is
    bit log2(`stride`).
    """
    low_bits = group_index & (stride - 1)
    first_cell = state + ((group_index - low_bits) * (1 << bit_count) + low_bits) * 2
    return [first_cell + stride * (2 * member) for member in range(1 << bit_count)]


def _rotate_cells(
    cells: list[Memory], component_index: int, values: list[Vector], tangents: list[Vector]
) -> None:
    """Rotate `values` by one tangent per bit, and store them in one component of `cells`.

    `component_index` is 0 for the real parts and 1 for the imaginary parts.
    """
    for bit, tangent in enumerate(tangents):
        for low in range(len(cells)):
            if (high := low | 1 << bit) != low:
                a, b = values[low], values[high]
                values[low], values[high] = a.add_product(-tangent, b), b.add_product(tangent, a)
    for cell, value in zip(cells, values, strict=True):
        cell[component_index] = value


def _emit_drive(
    emitter: Emitter,
    state: Memory,
    first_group: Index,
    group_count: Index,
    stride: Index,
    tangents: Memory,
    bit_count: int,
) -> None:
    """Emit a loop that applies the drive rotations of `bit_count` atoms to `state`.

    It covers `group_count` groups of cells from `first_group`; see `_get_group_cells`. `tangents`
    holds tan(θ/2) for each of these atoms.
    """
    tangent_vectors = [tangents.load_broadcast(bit) for bit in range(bit_count)]
    with emitter.emit_loop(group_count) as group:
        cells = _get_group_cells(state, first_group + group, stride, bit_count)
        for component in range(2):
            _rotate_cells(cells, component, [cell[component] for cell in cells], tangent_vectors)


def _emit_drive_adjoint(
    emitter: Emitter,
    state: Memory,
    costate: Memory,
    first_group: Index,
    group_count: Index,
    stride: Index,
    tangents: Memory,
    rabi_gains: Memory,
    bit_count: int,
) -> Vector:
    """Emit the loop of `_emit_drive` for both `state` and `costate`, and return its dE/dθ term.

    The term is the sum over the `bit_count` atoms, each weighted by its `rabi_gains` entry.
    """
    gradients = emitter.allocate_zeros(bit_count)
    tangent_vectors = [tangents.load_broadcast(bit) for bit in range(bit_count)]
    with emitter.emit_loop(group_count) as group:
        kets = _get_group_cells(state, first_group + group, stride, bit_count)
        bras = _get_group_cells(costate, first_group + group, stride, bit_count)
        for component in range(2):
            values = [cell[component] for cell in kets]
            for member, bra in enumerate(bras):
                for bit in range(bit_count):
                    partner = values[member ^ 1 << bit]
                    term = partner if member >> bit & 1 else -partner
                    gradients[bit] = gradients[bit].add_product(bra[component], term)
            _rotate_cells(kets, component, values, tangent_vectors)
            _rotate_cells(bras, component, [cell[component] for cell in bras], tangent_vectors)
    return sum(
        (gradients[bit] * rabi_gains.load_broadcast(bit) for bit in range(bit_count)),
        emitter.make_constant(0),
    ).sum_lanes()


def _build_lane_signs(emitter: Emitter, bit_index: int) -> Vector:
    return emitter.make_constant([1 if lane >> bit_index & 1 else -1 for lane in range(LANE_COUNT)])


def _emit_lane_drive(
    emitter: Emitter, state: Memory, group_count: Index, tangents: Memory, bit_count: int
) -> None:
    """Emit a loop that applies the drive rotations of the atoms whose bits select the SIMD lane.

    It also rotates the atoms of the lowest `bit_count` bits of the cell index.
    """
    signed_tangents = [
        tangents.load_broadcast(bit) * _build_lane_signs(emitter, bit) for bit in range(LANE_BITS)
    ]
    tangent_vectors = [tangents.load_broadcast(LANE_BITS + bit) for bit in range(bit_count)]
    with emitter.emit_loop(group_count) as group:
        cells = [
            state + (group * (1 << bit_count) + member) * 2 for member in range(1 << bit_count)
        ]
        for component in range(2):
            values = [cell[component] for cell in cells]
            for bit in reversed(range(LANE_BITS)):
                values = [
                    value.add_product(signed_tangents[bit], value.swap_lanes(bit))
                    for value in values
                ]
            _rotate_cells(cells, component, values, tangent_vectors)


@define_simd_intrinsic
def apply_lane_drive_adjoint(
    emitter: Emitter,
    state: Memory,
    costate: Memory,
    cell_count: Index,
    tangents: Memory,
    rabi_gains: Memory,
) -> Vector:
    """Apply the drive rotations of the lane atoms to `state` and `costate`, in place.

    The lane atoms are those whose bits select the SIMD lane. Return their contribution to dE/dθ.
    """
    signed_tangents = [
        tangents.load_broadcast(bit) * _build_lane_signs(emitter, bit) for bit in range(LANE_BITS)
    ]
    gradients = emitter.allocate_zeros(LANE_BITS)
    with emitter.emit_loop(cell_count) as cell:
        state_cell, costate_cell = state + cell * 2, costate + cell * 2
        kets, bras = [state_cell[0], state_cell[1]], [costate_cell[0], costate_cell[1]]
        for bit in reversed(range(LANE_BITS)):
            partners = [ket.swap_lanes(bit) for ket in kets]
            gradients[bit] = (
                gradients[bit].add_product(bras[0], partners[0]).add_product(bras[1], partners[1])
            )
            kets = [
                ket.add_product(signed_tangents[bit], partner)
                for ket, partner in zip(kets, partners, strict=True)
            ]
            bras = [bra.add_product(signed_tangents[bit], bra.swap_lanes(bit)) for bra in bras]
        (state_cell[0], state_cell[1]), (costate_cell[0], costate_cell[1]) = kets, bras
    # Each rotation scales the squared norm by 1 + t². Unlike the other adjoint loops, this one
    # returns the gradient at the scale after its rotations.
    gradient = emitter.make_constant(0)
    for bit in reversed(range(LANE_BITS)):
        gradient = gradient.add_product(
            gradients[bit], _build_lane_signs(emitter, bit) * rabi_gains.load_broadcast(bit)
        )
        gradient = gradient.add_product(gradient, signed_tangents[bit] * signed_tangents[bit])
    return gradient.sum_lanes()


apply_lane_drive = define_simd_intrinsic(_emit_lane_drive, bit_count=0)
apply_lane_and_3_atom_drive = define_simd_intrinsic(_emit_lane_drive, bit_count=3)
apply_1_atom_drive = define_simd_intrinsic(_emit_drive, bit_count=1)
apply_2_atom_drive = define_simd_intrinsic(_emit_drive, bit_count=2)
apply_3_atom_drive = define_simd_intrinsic(_emit_drive, bit_count=3)
apply_1_atom_drive_adjoint = define_simd_intrinsic(_emit_drive_adjoint, bit_count=1)
apply_2_atom_drive_adjoint = define_simd_intrinsic(_emit_drive_adjoint, bit_count=2)
apply_3_atom_drive_adjoint = define_simd_intrinsic(_emit_drive_adjoint, bit_count=3)
