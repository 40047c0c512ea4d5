"""The compiled sweeps of the one-site time-dependent variational principle (TDVP).

See Haegeman et al., Phys. Rev. B 94, 165116 (2016). One routine handles both directions: "behind"
denotes the sites that the sweep has already updated, and "ahead" the remaining sites. An updated
tensor is stored as [spin][inner bond][outer bond], where the inner bond faces the orthogonality
centre.

A block (the environment of a bond) stores its Hamiltonian for the sweep that built it and for the
next sweep, followed by the coupling operators: the weighted sums of n_j through which it interacts
with the other atoms (see `couplings.py`).
"""

import math
from typing import Any

import numpy as np

from rydctl.sim.fast.jit import Pointer, compile_helper, compile_kernel, get_pointer
from rydctl.sim.mps import algebra as la
from rydctl.sim.mps.tensor_updates import MAX_KRYLOV_DIMENSION, evolve_tensor, factorize_tensor

# Indices of the weight tables of each site and direction.
SITE_BEHIND_TABLE = 0  # The factors behind the site in its coupling terms, then its own field.
SITE_AHEAD_TABLE = 1  # The same for the block ahead of the site.
BOND_BEHIND_TABLE = 2  # The factors behind the next bond in its coupling terms.
BOND_AHEAD_TABLE = 3  # The same for the block ahead of the bond.
CARRY_TABLE = 4  # Maps a block's coupling operators and the site's n to those of the next block.

DEPHASING_SENTINEL = -1.0  # Encodes a `decay_threshold` of None; real thresholds are in [0, 1).


@compile_helper
def _build_coupling_terms(
    operators: tuple[Pointer, Pointer, Pointer, Pointer, Pointer],
    behind: tuple[Pointer, int, int],
    ahead: tuple[Pointer, int, int],
    weights: Pointer,
    term_count: int,
    stride: int,
) -> None:
    """Write the factors L_k and R_k of `evolve_tensor`, and their strengths, to `operators`.

    `behind` and `ahead` each hold a block, its dimension and its number of coupling operators.
    """
    _, _, left_factors, right_factors, strengths = operators
    behind_block, behind_dimension, behind_count = behind
    ahead_block, ahead_dimension, ahead_count = ahead
    for k in range(term_count):
        behind_weights, ahead_weights = (
            get_pointer(weights, k * stride),
            get_pointer(weights, (stride + k) * stride),
        )
        la.compute_weighted_sum(
            get_pointer(left_factors, 2 * k * behind_dimension * behind_dimension),
            get_pointer(behind_block, 4 * behind_dimension * behind_dimension),
            behind_weights,
            behind_count,
            behind_dimension,
            1.0,
        )
        la.compute_weighted_sum(
            get_pointer(right_factors, 2 * k * ahead_dimension * ahead_dimension),
            get_pointer(ahead_block, 4 * ahead_dimension * ahead_dimension),
            ahead_weights,
            ahead_count,
            ahead_dimension,
            -1.0,
        )
        squared_norm = 0.0
        for index in range(behind_count):
            squared_norm += behind_weights[index] ** 2
        strengths[k] = math.sqrt(squared_norm)


@compile_helper
def _build_conditional_hamiltonians(
    out: Pointer,
    block: Pointer,
    hamiltonian_index: int,
    field_weights: Pointer,
    operator_count: int,
    dimension: int,
    imaginary_sign: float,
) -> None:
    """Write two Hamiltonians of `block` to `out`, one for each state of the adjacent atom.

    The first is for the ground state. The second is for the Rydberg state, and adds the block's
    interaction with that atom. Both are `dimension` × `dimension`, and are conjugated if
    `imaginary_sign` is −1.
    """
    matrix_floats = 2 * dimension * dimension
    la.scale_vector(
        out,
        get_pointer(block, hamiltonian_index * matrix_floats),
        matrix_floats,
        1.0,
        imaginary_sign,
    )
    la.compute_weighted_sum(
        get_pointer(out, matrix_floats),
        get_pointer(block, 2 * matrix_floats),
        field_weights,
        operator_count,
        dimension,
        imaginary_sign,
    )
    la.add_scaled_vector(get_pointer(out, matrix_floats), out, matrix_floats, 1.0)


@compile_helper
def _project_operators(
    out: Pointer,
    operators: tuple[Pointer, Pointer],
    drive: float,
    isometry: tuple[Pointer, Pointer],
    shape: tuple[int, int],
    scratch: Pointer,
) -> None:
    """Project an operator on a block and its adjacent site onto the new bond basis, into `out`.

    `operators` holds the block's operator for each of the site's two spin states, and `drive`
    couples those states. `shape` is (outer dimension, inner dimension), and `out` is a square
    matrix of the inner dimension.
    """
    bras, kets = isometry
    outer_dimension, inner_dimension = shape
    floats_per_spin = 2 * outer_dimension * inner_dimension
    for spin in range(2):
        target = get_pointer(scratch, spin * floats_per_spin)
        la.multiply_matrices(
            target,
            operators[spin],
            get_pointer(kets, spin * floats_per_spin),
            outer_dimension,
            inner_dimension,
            outer_dimension,
            1,
        )
        if drive:
            la.add_scaled_vector(
                target, get_pointer(kets, (1 - spin) * floats_per_spin), floats_per_spin, drive
            )
    la.multiply_matrices(
        out, bras, scratch, inner_dimension, inner_dimension, 2 * outer_dimension, 1
    )


@compile_helper
def _apply_jump(center_tensor: Pointer, floats_per_spin: int, decay_threshold: float) -> None:
    """Apply a quantum jump to `center_tensor` in place.

    If `decay_threshold` is `DEPHASING_SENTINEL`, the jump is a dephasing jump. Otherwise the atom
    decays if its excitation probability exceeds `decay_threshold`.
    """
    excited = get_pointer(center_tensor, floats_per_spin)
    if decay_threshold == DEPHASING_SENTINEL:
        la.scale_vector(excited, excited, floats_per_spin, -1.0)
    elif la.compute_real_dot(
        excited, excited, floats_per_spin
    ) > decay_threshold * la.compute_real_dot(center_tensor, center_tensor, 2 * floats_per_spin):
        la.scale_vector(center_tensor, excited, floats_per_spin, 1.0)
        la.scale_vector(excited, excited, floats_per_spin, 0.0)


@compile_kernel(
    "int64(float32[:, ::1], float32[::1], float32[:, :, ::1], float32[:, ::1], int64[:, ::1], "
    "float32[:, :, :, :, ::1], int64[:, :, ::1], float64[:, ::1], float64[:, ::1], float64[::1], "
    "float64[:, ::1], float64, float64, float64, int64, int64)"
)
def run_sweeps(
    tensors: Any,
    center_tensor: Any,
    blocks: Any,
    workspace: Any,
    bond_dimensions: Any,
    weights: Any,
    counts: Any,
    drives: Any,
    detunings: Any,
    angles: Any,
    jumps: Any,
    damping: float,
    tolerance: float,
    schmidt_floor: float,
    first_sweep: int,
    stop_sweep: int,
) -> int:
    """Run the sweeps [`first_sweep`, `stop_sweep`), and return the multiply-add count.

    Even sweeps go left. `center_tensor` is the tensor of the site at which a sweep starts or ends,
    indexed [spin][behind][ahead]. `bond_dimensions` holds the current and the maximum dimension of
    each bond; the current one tracks the number of Schmidt values above `schmidt_floor`. For each
    sweep, `drives` and `detunings` are Ω_j/2 and Δ_j in MHz, and `angles` is 2π·dt with dt in µs.
    Each row of `jumps` is (sweep, site, decay threshold); see `Jump`. `damping` is the decay rate
    of a Rydberg amplitude per unit of angle.
    """
    site_count = len(tensors)
    stride = weights.shape[4]
    krylov_scratch = np.zeros(
        (5, max(MAX_KRYLOV_DIMENSION, bond_dimensions.max()) + 2), np.complex128
    )
    residual_amplitudes = np.zeros((2, site_count + 1, MAX_KRYLOV_DIMENSION + 1), np.float32)
    buffer_floats = workspace.shape[1]
    term_buffer_count = stride // 2 + 1
    multiply_add_count = 0
    left_hamiltonians = get_pointer(workspace[0], 0)
    right_hamiltonians = get_pointer(workspace[1], 0)
    center = get_pointer(center_tensor, 0)
    rows = get_pointer(workspace[2], 0)
    kets = get_pointer(workspace[3], 0)
    bond_tensor = get_pointer(workspace[4], 0)
    strengths = get_pointer(workspace[5], 0)
    left_factors = get_pointer(workspace[6], 0)
    right_factors = get_pointer(workspace[6 + term_buffer_count], 0)
    scratch = get_pointer(workspace[6 + 2 * term_buffer_count], 0)
    operators = (left_hamiltonians, right_hamiltonians, left_factors, right_factors, strengths)
    krylov_workspace = (
        get_pointer(scratch, term_buffer_count * buffer_floats),
        scratch,
        krylov_scratch,
    )
    for sweep in range(first_sweep, stop_sweep):
        direction = sweep % 2
        angle = angles[sweep]
        for position in range(site_count):
            site = position if direction else site_count - 1 - position
            behind_bond, ahead_bond = site + 1 - direction, site + direction
            behind_dim = la.pad_dimension(bond_dimensions[0, behind_bond])
            ahead_dim = la.pad_dimension(bond_dimensions[0, ahead_bond])
            floats_per_spin = 2 * behind_dim * ahead_dim
            matrix_floats = 2 * behind_dim * behind_dim
            behind = get_pointer(blocks[direction, behind_bond], 0)
            ahead = get_pointer(blocks[1 - direction, ahead_bond], 0)
            new_block = get_pointer(blocks[direction, ahead_bond], 0)
            behind_count, ahead_count, new_count, site_term_count, bond_term_count = counts[
                direction, site
            ]
            tables = get_pointer(weights[direction, site], 0)
            table_floats = stride * stride
            behind_field = get_pointer(
                tables, SITE_BEHIND_TABLE * table_floats + site_term_count * stride
            )

            # Evolve the site tensor forwards in time.
            _build_conditional_hamiltonians(
                left_hamiltonians, behind, 0, behind_field, behind_count, behind_dim, 1.0
            )
            la.add_to_diagonal(
                get_pointer(left_hamiltonians, matrix_floats), behind_dim, -detunings[sweep, site]
            )
            ahead_field = get_pointer(
                tables, SITE_AHEAD_TABLE * table_floats + site_term_count * stride
            )
            _build_conditional_hamiltonians(
                right_hamiltonians, ahead, 1, ahead_field, ahead_count, ahead_dim, -1.0
            )
            _build_coupling_terms(
                operators,
                (behind, behind_dim, behind_count),
                (ahead, ahead_dim, ahead_count),
                tables,
                site_term_count,
                stride,
            )
            drive = drives[sweep, site]
            residuals = get_pointer(residual_amplitudes[0, site], 0)
            shape = (2, behind_dim, ahead_dim, site_term_count)
            multiply_add_count += evolve_tensor(
                center, shape, operators, drive, angle, tolerance, krylov_workspace, residuals
            )
            if damping:
                excited = get_pointer(center, floats_per_spin)
                la.scale_vector(excited, excited, floats_per_spin, math.exp(-damping * angle))
            for jump in range(len(jumps)):
                if jumps[jump, 0] == sweep and jumps[jump, 1] == site:
                    _apply_jump(center, floats_per_spin, jumps[jump, 2])
            if position == site_count - 1:
                for spin in range(2):
                    la.transpose_matrix(
                        get_pointer(rows, spin * floats_per_spin),
                        get_pointer(center, spin * floats_per_spin),
                        behind_dim,
                        ahead_dim,
                        behind_dim,
                    )
                la.scale_vector(center, rows, 2 * floats_per_spin, 1.0)
                break

            # Factorise it into an isometry and a bond tensor.
            la.transpose_matrix(rows, center, 2 * behind_dim, ahead_dim, 2 * behind_dim)
            ranks = (
                bond_dimensions[0, behind_bond],
                bond_dimensions[0, ahead_bond],
                bond_dimensions[1, ahead_bond],
            )
            bond_dimensions[0, ahead_bond] = factorize_tensor(
                rows, bond_tensor, ranks, schmidt_floor, krylov_scratch
            )
            new_dim = la.pad_dimension(bond_dimensions[0, ahead_bond])
            floats_per_spin = 2 * behind_dim * new_dim
            la.transpose_matrix(kets, rows, new_dim, 2 * behind_dim, new_dim)
            for spin in range(2):
                target = get_pointer(tensors[site], spin * floats_per_spin)
                la.transpose_matrix(
                    target,
                    get_pointer(kets, spin * floats_per_spin),
                    behind_dim,
                    new_dim,
                    behind_dim,
                )
            la.scale_vector(rows, rows, 2 * floats_per_spin, 1.0, -1.0)

            # Extend the block behind by this site.
            spin_operators = (left_hamiltonians, get_pointer(left_hamiltonians, matrix_floats))
            isometry = (rows, kets)
            dimensions = (behind_dim, new_dim)
            _project_operators(new_block, spin_operators, drive, isometry, dimensions, scratch)
            _build_conditional_hamiltonians(
                left_hamiltonians, behind, 1, behind_field, behind_count, behind_dim, 1.0
            )
            la.add_to_diagonal(spin_operators[1], behind_dim, -detunings[sweep + 1, site])
            target = get_pointer(new_block, 2 * new_dim * new_dim)
            _project_operators(
                target, spin_operators, drives[sweep + 1, site], isometry, dimensions, scratch
            )
            for k in range(new_count):
                carry_weights = get_pointer(tables, CARRY_TABLE * table_floats + k * stride)
                la.compute_weighted_sum(
                    left_hamiltonians,
                    get_pointer(behind, 2 * matrix_floats),
                    carry_weights,
                    behind_count,
                    behind_dim,
                    1.0,
                )
                la.scale_vector(spin_operators[1], left_hamiltonians, matrix_floats, 1.0)
                la.add_to_diagonal(spin_operators[1], behind_dim, carry_weights[behind_count])
                target = get_pointer(new_block, 2 * (k + 2) * new_dim * new_dim)
                _project_operators(target, spin_operators, 0.0, isometry, dimensions, scratch)
            multiply_add_count += 4 * floats_per_spin * (behind_dim + new_dim) * (new_count + 2)

            # Evolve the bond tensor backwards in time, and contract it with the next site.
            bond_weights = get_pointer(tables, BOND_BEHIND_TABLE * table_floats)
            _build_coupling_terms(
                operators,
                (new_block, new_dim, new_count),
                (ahead, ahead_dim, ahead_count),
                bond_weights,
                bond_term_count,
                stride,
            )
            bond_operators = (new_block, right_hamiltonians, left_factors, right_factors, strengths)
            residuals = get_pointer(residual_amplitudes[1, ahead_bond], 0)
            shape = (1, new_dim, ahead_dim, bond_term_count)
            multiply_add_count += evolve_tensor(
                bond_tensor,
                shape,
                bond_operators,
                0.0,
                -angle,
                tolerance,
                krylov_workspace,
                residuals,
            )
            next_tensor = get_pointer(tensors[site + 2 * direction - 1], 0)
            next_dim = la.pad_dimension(bond_dimensions[0, ahead_bond + 2 * direction - 1])
            for spin in range(2):
                target = get_pointer(center, 2 * spin * new_dim * next_dim)
                la.multiply_matrices(
                    target,
                    bond_tensor,
                    get_pointer(next_tensor, 2 * spin * ahead_dim * next_dim),
                    new_dim,
                    next_dim,
                    ahead_dim,
                    1,
                )
    return multiply_add_count
