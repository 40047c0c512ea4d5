"""The compiled loop that applies the stages of an evolution, one cache-sized block at a time.

A stage applies a diagonal operator and then a drive rotation. Angles are in half turns (units of
π). With a costate, the same loop applies reversed stages to both vectors and accumulates the
gradient of E. `state_layout.py` defines cells, rows, blocks and parts.
"""

import math

import numpy as np

from rydctl.common.arrays import Floats, Ints
from rydctl.sim.fast import loops
from rydctl.sim.fast.jit import (
    Pointer,
    RealArray,
    compile_inline_helper,
    compile_kernel,
    get_pointer,
)
from rydctl.sim.fast.simd import LANE_BITS, LANE_COUNT

# Bit flags for the two sweeps of a stage. Within each sweep, threads can process different parts.
SWEEP_WITHIN_PARTS = 1  # The diagonal operator, and the drive of the bits within a part.
SWEEP_ACROSS_PARTS = 2  # The drive of the bits that select the part.

_GOLDEN_RATIO = (1 + math.sqrt(5)) / 2  # Its multiples modulo 1 are a low-discrepancy sequence.

LayoutBits = tuple[int, ...]
"""A `StateLayout` as a plain tuple."""
Dither = tuple[float, float]
"""An angle offset in half turns, and a modulus."""


@compile_inline_helper
def _compute_dither(stage_index: int) -> Dither:
    """Return an angle offset in half turns and a modulus, which perturb a stage's phase tables.

    Without them, a constant pulse would repeat the same rounding error in every stage, and it would
    accumulate. Neither changes the exact result: the offset cancels between consecutive stages, and
    the modulus cancels between the tables of one stage.
    """
    fraction = (stage_index + 1) // 2 * _GOLDEN_RATIO % 1
    return (2e-3 if stage_index & 1 else -2e-3) * fraction, 1 + fraction


@compile_inline_helper
def _apply_drive_pass(
    state: Pointer,
    costate: Pointer,
    is_adjoint: bool,
    low_bit: int,
    bit_count: int,
    first_group: int,
    group_count: int,
    tangents: Pointer,
    rabi_gains: Pointer,
) -> float:
    """Apply the drive rotations of `bit_count` atoms to `group_count` groups of cells.

    The atoms are those of the consecutive cell-index bits that start at `low_bit`.

    Return the contribution to the drive gradient if `is_adjoint`, and 0 otherwise.
    """
    gradient = 0.0
    pass_tangents = get_pointer(tangents, LANE_BITS + low_bit)
    pass_gains = get_pointer(rabi_gains, LANE_BITS + low_bit)
    if is_adjoint and bit_count == 3:
        gradient = loops.apply_3_atom_drive_adjoint(
            state, costate, first_group, group_count, 1 << low_bit, pass_tangents, pass_gains
        )
    elif is_adjoint and bit_count == 2:
        gradient = loops.apply_2_atom_drive_adjoint(
            state, costate, first_group, group_count, 1 << low_bit, pass_tangents, pass_gains
        )
    elif is_adjoint and bit_count == 1:
        gradient = loops.apply_1_atom_drive_adjoint(
            state, costate, first_group, group_count, 1 << low_bit, pass_tangents, pass_gains
        )
    elif bit_count == 3:
        loops.apply_3_atom_drive(state, first_group, group_count, 1 << low_bit, pass_tangents)
    elif bit_count == 2:
        loops.apply_2_atom_drive(state, first_group, group_count, 1 << low_bit, pass_tangents)
    elif bit_count == 1:
        loops.apply_1_atom_drive(state, first_group, group_count, 1 << low_bit, pass_tangents)
    return gradient


@compile_inline_helper
def _prepare_stage(
    scratch: Pointer,
    interaction_tables: Pointer,
    layout_bits: LayoutBits,
    atom_count: int,
    angles: Pointer,
    duration_us: float,
    cosine_product: float,
    loss: float,
    dither: Dither,
) -> None:
    """Write the tables that all blocks share to `scratch`: angles by bit and phases by column.

    `loss` is the damping factor per excited atom minus 1. If non-zero, it is tabulated too.
    """
    row_bits, block_bits, _, _ = layout_bits
    for bit in range(atom_count):
        scratch[loops.ANGLES_OFFSET + bit] = angles[atom_count - 1 - bit]
    for bit in range(block_bits - LANE_BITS):
        for index in range(loops.BLOCK_ANGLES_OFFSET, loops.BLOCK_ANGLES_OFFSET + (1 << bit)):
            scratch[index + (1 << bit)] = (
                scratch[index] + scratch[loops.ANGLES_OFFSET + 2 * LANE_BITS + bit]
            )
    table = get_pointer(scratch, loops.COLUMN_PHASES_OFFSET)
    zeros = get_pointer(scratch, loops.ZEROS_OFFSET)
    lane_angles = get_pointer(scratch, loops.ANGLES_OFFSET)
    loops.tabulate_phases(
        table,
        1 << row_bits,
        interaction_tables,
        duration_us,
        zeros,
        lane_angles,
        dither[0],
        cosine_product / dither[1] ** 2,
    )
    if loss:
        for bit in range(max(row_bits, block_bits - row_bits)):
            for index in range(loops.LOSSES_OFFSET, loops.LOSSES_OFFSET + (1 << bit)):
                scratch[index + (1 << bit)] = scratch[index] + loss + scratch[index] * loss
        loops.apply_damping(table, 1 << row_bits, get_pointer(scratch, loops.LOSSES_OFFSET), loss)


@compile_inline_helper
def _prepare_block(
    scratch: Pointer,
    interaction_tables: Pointer,
    layout_bits: LayoutBits,
    first_cell: int,
    duration_us: float,
    loss: float,
    dither: Dither,
) -> None:
    """Write the phases by row and by cell to `scratch`, for the block at `first_cell`."""
    row_bits, block_bits, _, state_bits = layout_bits
    angle = block_loss = 0.0
    for bit in range(block_bits, state_bits):
        if first_cell >> bit & 1:
            angle += scratch[loops.ANGLES_OFFSET + LANE_BITS + bit]
            block_loss += loss + block_loss * loss
    row_count = 1 << (block_bits - row_bits)
    table = get_pointer(scratch, loops.ROW_PHASES_OFFSET)
    energies = get_pointer(
        interaction_tables, LANE_COUNT * ((1 << row_bits) + (first_cell >> row_bits))
    )
    zeros = get_pointer(scratch, loops.ZEROS_OFFSET)
    loops.tabulate_phases(
        table, row_count, energies, duration_us, zeros, zeros, dither[0], dither[1]
    )
    if loss:
        for i in range(row_count):
            row_loss = scratch[loops.LOSSES_OFFSET + i]
            scratch[loops.ROW_LOSSES_OFFSET + i] = row_loss + block_loss + row_loss * block_loss
        loops.apply_damping(table, row_count, get_pointer(scratch, loops.ROW_LOSSES_OFFSET), 0.0)
    table = get_pointer(scratch, loops.CELL_PHASES_OFFSET)
    vector_count = max(1 << block_bits >> LANE_BITS, 1)
    energies = get_pointer(
        interaction_tables,
        LANE_COUNT * ((1 << row_bits) + (1 << (state_bits - row_bits))) + first_cell,
    )
    offsets = get_pointer(scratch, loops.BLOCK_ANGLES_OFFSET)
    lane_angles = get_pointer(scratch, loops.ANGLES_OFFSET + LANE_BITS)
    loops.tabulate_phases(
        table,
        vector_count,
        energies,
        duration_us,
        offsets,
        lane_angles,
        angle + dither[0],
        dither[1],
    )


@compile_inline_helper
def _sum_gradient_by_atom(
    scratch: Pointer, layout_bits: LayoutBits, atom_count: int, part_index: int, gradient: Pointer
) -> None:
    """Compute each atom's detuning gradient in part `part_index`, from the sums in `scratch`.

    `scratch` holds the gradient summed by row and by column. An atom's gradient is the sum over the
    basis states in which it is excited, and is stored in the zeroed `gradient`. The column sums are
    reset to 0.
    """
    row_bits, _, part_bits, _ = layout_bits
    for bit in range(part_bits - 1, -1, -1):
        sums_offset, half_length = (
            (loops.COLUMN_SUMS_OFFSET, 1 << bit)
            if bit < row_bits
            else (loops.ROW_SUMS_OFFSET, 1 << (bit - row_bits))
        )
        gradient[atom_count - 1 - LANE_BITS - bit] = loops.reduce_upper_half(
            get_pointer(scratch, sums_offset), half_length
        )
    for lane in range(LANE_COUNT):
        basis_index = lane + (LANE_COUNT * part_index << part_bits)
        bit = 0
        while basis_index >> bit:
            if basis_index >> bit & 1 and bit < atom_count:
                gradient[atom_count - 1 - bit] += scratch[loops.COLUMN_SUMS_OFFSET + lane]
            bit += 1
        scratch[loops.COLUMN_SUMS_OFFSET + lane] = 0


@compile_kernel(
    "void({real}[:, ::1], {real}[::1], {real}[::1], UniTuple(int64, 4), int64[::1], float64, "
    "{real}[::1], int64, float64[::1], float64[:, ::1], {real}[:, ::1], {real}[::1], "
    "float64[:, :, ::1], "
    "int64, int64, int64)"
)
def run_stages(
    states: RealArray,
    interaction_tables: RealArray,
    state_gradient: RealArray,
    layout_bits: LayoutBits,
    pass_bounds: Ints,
    decay_per_us: float,
    scratch_memory: RealArray,
    first_stage: int,
    durations_us: Floats,
    angles: Floats,
    tangents: RealArray,
    rabi_gains: RealArray,
    stage_gradients: Floats,
    first_part: int,
    stop_part: int,
    sweep_flags: int,
) -> None:
    """Apply one stage per entry of `durations_us` to the parts [`first_part`, `stop_part`).

    `states` is updated in place, by the sweeps that `sweep_flags` selects. If it also holds a
    costate, two gradients are accumulated. `state_gradient` has one entry per basis state.
    `stage_gradients` is shaped (stages, parts, atoms + 1), with one entry for each atom's detuning
    and a last entry for the drive.
    """
    row_bits, block_bits, part_bits, state_bits = layout_bits
    atom_count = angles.shape[1]
    is_adjoint = len(states) == 2
    state = get_pointer(states, 0)
    costate = get_pointer(states, states.shape[1] * is_adjoint)
    scratch = get_pointer(scratch_memory, 0)
    tables = get_pointer(interaction_tables, 0)
    gains = get_pointer(rabi_gains, 0)
    norm_factors = np.ones(len(rabi_gains) + 1)
    column_count = 1 << row_bits
    row_count = 1 << (block_bits - row_bits)
    cell_count = 1 << block_bits

    for stage in range(len(durations_us)):
        duration_us = durations_us[stage]
        stage_tangents = get_pointer(tangents, stage * len(rabi_gains))
        # The cosines are applied in advance, so each atom that has not been driven yet leaves the
        # squared norm of both vectors too small by a factor of 1 + tan²(θ/2).
        for bit in range(len(rabi_gains) - 1, -1, -1):
            norm_factors[bit] = norm_factors[bit + 1] * (1 + np.float64(stage_tangents[bit]) ** 2)
        if sweep_flags & SWEEP_WITHIN_PARTS:
            loss = math.expm1(-decay_per_us * duration_us / 2) if decay_per_us else 0.0
            dither = _compute_dither(first_stage + stage)
            stage_angles = get_pointer(angles, stage * atom_count)
            _prepare_stage(
                scratch,
                tables,
                layout_bits,
                atom_count,
                stage_angles,
                duration_us,
                norm_factors[0] ** -0.5,
                loss,
                dither,
            )
            for part in range(first_part, stop_part):
                drive_gradient = 0.0
                part_start = part << part_bits
                for block_start in range(part_start, part_start + (1 << part_bits), cell_count):
                    _prepare_block(
                        scratch, tables, layout_bits, block_start, duration_us, loss, dither
                    )
                    ket = get_pointer(state, 2 * LANE_COUNT * block_start)
                    bra = get_pointer(costate, 2 * LANE_COUNT * block_start)
                    if is_adjoint:
                        block_gradient = get_pointer(state_gradient, LANE_COUNT * block_start)
                        row_sums = get_pointer(
                            scratch,
                            loops.ROW_SUMS_OFFSET
                            + LANE_COUNT * ((block_start - part_start) >> row_bits),
                        )
                        loops.apply_phases_adjoint(
                            ket,
                            bra,
                            scratch,
                            row_count,
                            column_count,
                            duration_us,
                            block_gradient,
                            row_sums,
                        )
                        lane_gradient = loops.apply_lane_drive_adjoint(
                            ket, bra, cell_count, stage_tangents, gains
                        )
                        drive_gradient += lane_gradient * norm_factors[LANE_BITS]
                    else:
                        loops.apply_phases(ket, scratch, row_count, column_count)
                        if pass_bounds[1]:
                            loops.apply_lane_and_3_atom_drive(ket, cell_count >> 3, stage_tangents)
                        else:
                            loops.apply_lane_drive(ket, cell_count, stage_tangents)
                    # Depth-first order: each pass runs once its cells are ready and still in cache.
                    for pass_index in range(0 if is_adjoint else 1, len(pass_bounds) - 1):
                        low_bit = pass_bounds[pass_index]
                        bit_count = pass_bounds[pass_index + 1] - pass_bounds[pass_index]
                        span = max(1 << (low_bit + bit_count), cell_count)
                        if low_bit >= part_bits or (block_start + cell_count) & (span - 1):
                            break
                        group = (block_start + cell_count - span) >> bit_count
                        pass_gradient = _apply_drive_pass(
                            state,
                            costate,
                            is_adjoint,
                            low_bit,
                            bit_count,
                            group,
                            span >> bit_count,
                            stage_tangents,
                            gains,
                        )
                        if is_adjoint:
                            drive_gradient += pass_gradient * norm_factors[LANE_BITS + low_bit]
                if is_adjoint:
                    stage_gradients[stage, part, atom_count] = drive_gradient
                    part_gradients = get_pointer(
                        stage_gradients,
                        (stage * stage_gradients.shape[1] + part) * (atom_count + 1),
                    )
                    _sum_gradient_by_atom(scratch, layout_bits, atom_count, part, part_gradients)

        if sweep_flags & SWEEP_ACROSS_PARTS and part_bits < state_bits:
            # In this sweep, `part` selects one contiguous range of cells from every part.
            strip_length = 1 << (2 * part_bits - state_bits)
            for part in range(first_part, stop_part):
                for low_bit in range(part_bits, state_bits, 3):
                    for group in range(part * strip_length, 1 << (state_bits - 3), 1 << part_bits):
                        pass_gradient = _apply_drive_pass(
                            state,
                            costate,
                            is_adjoint,
                            low_bit,
                            3,
                            group,
                            strip_length,
                            stage_tangents,
                            gains,
                        )
                        if is_adjoint:
                            stage_gradients[stage, part, atom_count] += (
                                pass_gradient * norm_factors[LANE_BITS + low_bit]
                            )
