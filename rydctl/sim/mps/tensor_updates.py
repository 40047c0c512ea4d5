"""The compiled local updates of a TDVP sweep: evolving a tensor, and factorising it."""

import cmath
import math

import numpy as np
from numpy.typing import NDArray

from rydctl.sim.fast.jit import Pointer, compile_helper, get_pointer
from rydctl.sim.mps import algebra as la

MAX_KRYLOV_DIMENSION = 40  # Bounds the workspace. A step that needs more vectors is subdivided.
Scratch = NDArray[np.complex128]
_MIN_SQUARED_NORM = 1e-22  # A row with a smaller residual is treated as linearly dependent.
_MAX_BOND_GROWTH = 2
"""The spare basis vectors that a bond keeps, which bounds its growth per sweep."""


@compile_helper
def evolve_tensor(
    state: Pointer,
    shape: tuple[int, int, int, int],
    operators: tuple[Pointer, Pointer, Pointer, Pointer, Pointer],
    drive: float,
    angle: float,
    tolerance: float,
    workspace: tuple[Pointer, Pointer, Scratch],
    residual_amplitudes: Pointer,
) -> int:
    """Apply exp(−i·angle·H) to `state` up to a phase, by Lanczos; return the multiply-add count.

    `state` is normalised and updated in place. It holds a matrix M_s for each of one or two spin
    states, and H·M_s is A_s·M_s + M_s·B_s + Σ_k L_k·M_s·R_k + drive·M_(1−s). `shape` holds the
    numbers of spin states, rows, columns and terms. `operators` holds A, B, L, R and the strength
    of each term k, in decreasing order of strength.

    `residual_amplitudes[j]` estimates the total amplitude of Lanczos vectors j and above. It is
    read from the previous call for this tensor, and is overwritten for the next call. Where it is
    small, the weak terms of H are omitted from the product (an inexact Krylov method). If the
    resulting error is too large, the step is repeated with a more accurate product.
    """
    spin_count, row_count, column_count, term_count = shape
    left_hamiltonians, right_hamiltonians, left_factors, right_factors, strengths = operators
    basis, products, scratch = workspace
    floats_per_spin = 2 * row_count * column_count
    float_count = spin_count * floats_per_spin
    multiply_add_count = 0
    remaining_angle = angle
    while remaining_angle != 0:
        la.scale_vector(
            basis, state, float_count, 1 / math.sqrt(la.compute_real_dot(state, state, float_count))
        )
        error_bound = 1.0
        step_angle = remaining_angle
        active_term_count = term_count
        term_tolerance = 2 * tolerance / abs(angle)
        for iteration in range(MAX_KRYLOV_DIMENSION):
            while (
                active_term_count
                and 0
                < strengths[active_term_count - 1] * residual_amplitudes[iteration]
                < term_tolerance
            ):
                active_term_count -= 1
            scratch[4, iteration] = (
                strengths[active_term_count] if active_term_count < term_count else 0
            )
            vector, out = (
                get_pointer(basis, iteration * float_count),
                get_pointer(basis, (iteration + 1) * float_count),
            )
            for spin in range(spin_count):
                source, target = (
                    get_pointer(vector, spin * floats_per_spin),
                    get_pointer(out, spin * floats_per_spin),
                )
                la.multiply_matrices(
                    target,
                    get_pointer(left_hamiltonians, 2 * spin * row_count**2),
                    source,
                    row_count,
                    column_count,
                    row_count,
                    1,
                )
                right_hamiltonian = get_pointer(right_hamiltonians, 2 * spin * column_count**2)
                la.add_matrix_product(
                    target, source, right_hamiltonian, row_count, column_count, column_count, 1
                )
                la.multiply_matrices(
                    products,
                    left_factors,
                    source,
                    active_term_count * row_count,
                    column_count,
                    row_count,
                    1,
                )
                la.add_matrix_product(
                    target,
                    products,
                    right_factors,
                    row_count,
                    column_count,
                    column_count,
                    active_term_count,
                )
                if spin_count == 2:
                    la.add_scaled_vector(
                        target,
                        get_pointer(vector, (1 - spin) * floats_per_spin),
                        floats_per_spin,
                        drive,
                    )
            multiply_add_count += (
                2 * float_count * (row_count + column_count) * (active_term_count + 1)
            )
            if iteration:
                la.add_scaled_vector(
                    out,
                    get_pointer(basis, (iteration - 1) * float_count),
                    float_count,
                    -scratch[1, iteration].real,
                )
            diagonal = la.compute_real_dot(vector, out, float_count)
            la.add_scaled_vector(out, vector, float_count, -diagonal)
            off_diagonal = math.sqrt(la.compute_real_dot(out, out, float_count))
            scratch[0, iteration], scratch[1, iteration + 1] = diagonal, off_diagonal
            # Test this cheap error bound first, and then the tighter but costlier estimate.
            error_bound *= off_diagonal * abs(step_angle) / (iteration + 1)
            if not error_bound > tolerance or not residual_amplitudes[iteration + 1]:
                _compute_exponential_first_column(scratch, iteration + 1, step_angle)
                if (
                    not off_diagonal * abs(step_angle * scratch[2, iteration + 1]) / (iteration + 1)
                    > tolerance
                ):
                    break
                scratch[1, iteration + 1] = off_diagonal
            la.scale_vector(out, out, float_count, 1 / off_diagonal)
        else:
            step_angle *= (tolerance / error_bound) ** (1 / MAX_KRYLOV_DIMENSION)
            _compute_exponential_first_column(scratch, iteration + 1, step_angle)
        weight = 0.0
        neglected_error = 0.0
        for k in range(MAX_KRYLOV_DIMENSION, -1, -1):
            residual_amplitudes[k] = 0
            if k <= iteration:
                weight += scratch[2, k + 1].real ** 2 + scratch[2, k + 1].imag ** 2
                residual_amplitudes[k] = math.sqrt(weight)
                neglected_error = max(neglected_error, residual_amplitudes[k] * scratch[4, k].real)
        if neglected_error > 10 * term_tolerance:
            for k in range(iteration + 1):
                residual_amplitudes[k] = 1
            continue
        # The error is well below the tolerance, so the next call tests one iteration earlier.
        if (
            off_diagonal * abs(step_angle * scratch[2, iteration + 1]) / (iteration + 1)
            < tolerance / 3
        ):
            residual_amplitudes[iteration] = 0
        la.scale_vector(state, basis, float_count, 0.0)
        for k in range(iteration + 1):
            la.add_complex_scaled_vector(
                state, get_pointer(basis, k * float_count), float_count, scratch[2, k + 1]
            )
        remaining_angle -= step_angle
    return multiply_add_count


@compile_helper
def _compute_exponential_first_column(scratch: Scratch, dimension: int, angle: float) -> None:
    """Compute the first column of exp(−i·angle·T), up to a phase, by Taylor series.

    Row 0 of `scratch` holds the diagonal of the tridiagonal T, and row 1 its off-diagonal. The
    result is written to row 2, starting at index 1.
    """
    scratch[1, 0] = scratch[1, dimension] = 0
    low, high = math.inf, -math.inf
    for k in range(dimension):
        radius = scratch[1, k].real + scratch[1, k + 1].real
        low, high = min(low, scratch[0, k].real - radius), max(high, scratch[0, k].real + radius)
    center = (low + high) / 2
    substep_count = 1 + int(abs(angle) * (high - low) / 16)
    for k in range(dimension + 2):
        scratch[2, k] = scratch[3, k] = 0
    scratch[2, 1] = cmath.exp(1j * angle * (scratch[0, 0].real - center))
    for _ in range(substep_count):
        for k in range(1, dimension + 1):
            scratch[3, k] = scratch[2, k]
        for order in range(1, 80):
            factor = angle / substep_count / order
            previous = 0j
            weight = 0.0
            for k in range(1, dimension + 1):
                current = scratch[3, k]
                total = (scratch[0, k - 1].real - center) * current + scratch[
                    1, k - 1
                ].real * previous
                total += scratch[1, k].real * scratch[3, k + 1]
                previous = current
                scratch[3, k] = complex(factor * total.imag, -factor * total.real)
                scratch[2, k] += scratch[3, k]
                weight += total.real**2 + total.imag**2
            if weight * factor**2 < 1e-15:
                break


@compile_helper
def factorize_tensor(
    rows: Pointer,
    overlaps: Pointer,
    ranks: tuple[int, int, int],
    schmidt_floor: float,
    scratch: Scratch,
) -> int:
    """Orthonormalise `rows` in place by Gram-Schmidt, and return the number of new rows.

    Afterwards, old row b = Σ_c overlaps[c, b]·new row c. A row is indexed by the spin and the outer
    bond. `ranks` holds the outer bond dimension, the number of old rows and the maximum number of
    new rows. A linearly dependent row is replaced by an independent one, so that the bond dimension
    can grow. Rows whose amplitude is below `schmidt_floor` may be discarded.
    """
    outer_rank, old_rank, max_rank = ranks
    row_floats = 4 * la.pad_dimension(outer_rank)
    stride = la.pad_dimension(old_rank)
    replacement_index = 0
    candidate_count = min(old_rank + _MAX_BOND_GROWTH, 2 * outer_rank, max_rank)
    la.scale_vector(
        overlaps, overlaps, 2 * la.pad_dimension(max(candidate_count, old_rank)) * stride, 0.0
    )
    la.scale_vector(
        get_pointer(rows, old_rank * row_floats),
        rows,
        (la.pad_dimension(candidate_count) - old_rank) * row_floats,
        0.0,
    )
    for b in range(max(old_rank, candidate_count)):
        row = get_pointer(rows, b * row_floats)
        overlap_factor = 1.0
        pass_count = 0
        squared_norm_before = la.compute_real_dot(row, row, row_floats)
        while True:
            for c in range(min(b, candidate_count)):
                scratch[2, c] = la.compute_complex_dot(
                    get_pointer(rows, c * row_floats), row, row_floats
                )
            for c in range(min(b, candidate_count)):
                la.add_complex_scaled_vector(
                    row, get_pointer(rows, c * row_floats), row_floats, -scratch[2, c]
                )
                if b < old_rank:
                    overlaps[2 * (c * stride + b)] += overlap_factor * scratch[2, c].real
                    overlaps[2 * (c * stride + b) + 1] += overlap_factor * scratch[2, c].imag
            squared_norm_after = la.compute_real_dot(row, row, row_floats)
            pass_count = pass_count + 1
            if b >= candidate_count or (
                squared_norm_after > _MIN_SQUARED_NORM
                and squared_norm_after > squared_norm_before / 4
            ):
                break
            if not squared_norm_after > _MIN_SQUARED_NORM or pass_count == 3:
                la.scale_vector(row, row, row_floats, 0.0)
                row[
                    (replacement_index % 2) * row_floats // 2
                    + 2 * (replacement_index // 2 % outer_rank)
                ] = 1
                replacement_index = replacement_index + 1
                overlap_factor = 0.0
                pass_count = 0
                squared_norm_after = 1.0
            squared_norm_before = squared_norm_after
        if b < candidate_count:
            la.scale_vector(row, row, row_floats, 1 / math.sqrt(squared_norm_after))
        if b < min(candidate_count, old_rank):
            overlaps[2 * (b * stride + b)] = overlap_factor * math.sqrt(squared_norm_after)
    # Each sweep is an iteration of the QR algorithm, so the rows stay sorted by weight.
    required_rank = 1
    significant_rank = 1
    total_weight = la.compute_real_dot(overlaps, overlaps, 2 * candidate_count * stride)
    for c in range(candidate_count):
        overlap_row = get_pointer(overlaps, 2 * c * stride)
        weight = la.compute_real_dot(overlap_row, overlap_row, 2 * stride) / total_weight
        if weight > schmidt_floor**2:
            required_rank = c + 1
        if weight > (schmidt_floor / 3) ** 2:
            significant_rank = c + 1
    # Rows within the padding add no arithmetic, but unpopulated basis vectors acquire high
    # energies, which slow the convergence of Lanczos.
    new_rank = min(
        candidate_count, la.pad_dimension(required_rank + 1), significant_rank + _MAX_BOND_GROWTH
    )
    la.scale_vector(
        get_pointer(rows, new_rank * row_floats),
        rows,
        (la.pad_dimension(new_rank) - new_rank) * row_floats,
        0.0,
    )
    la.scale_vector(
        get_pointer(overlaps, 2 * new_rank * stride),
        overlaps,
        2 * (candidate_count - new_rank) * stride,
        0.0,
    )
    return new_rank
