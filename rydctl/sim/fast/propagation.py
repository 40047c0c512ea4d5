"""State-vector evolution to a specified tolerance, and its gradient by the adjoint method."""

import math
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from rydctl.common.arrays import Amplitudes, Floats, allocate_aligned_zeros
from rydctl.common.display import format_count
from rydctl.common.errors import InputError
from rydctl.common.units import RAD_PER_US_PER_MHZ
from rydctl.sim.engines import DEFAULT_TOLERANCE
from rydctl.sim.fast import kernels
from rydctl.sim.fast.jit import RealArray
from rydctl.sim.fast.plan import StepPlan, iter_refined_plans
from rydctl.sim.fast.simd import LANE_BITS, LANE_COUNT
from rydctl.sim.fast.stages import SWEEP_ACROSS_PARTS, SWEEP_WITHIN_PARTS, run_stages
from rydctl.sim.fast.state_layout import compute_pass_bounds, compute_state_layout
from rydctl.sim.hamiltonian import Hamiltonian
from rydctl.sim.memory import GRADIENT_BYTES_PER_STATE, check_state_vector_memory
from rydctl.sim.parallel import get_thread_count

_HALF_TURNS_PER_US_PER_MHZ = RAD_PER_US_PER_MHZ / math.pi  # The kernels take angles in units of π.
_MAX_HALF_DRIVE_ANGLE_RAD = 1.3
"""The tangent form of a rotation diverges at a half angle of π/2."""
_MAX_CELL_STAGES_PER_CALL = 1 << 24
"""Limits a kernel call to a fraction of a second, because Ctrl-C is handled only between calls."""
_MIN_SQUARED_NORM = 1e-60
"""A state that has decayed below this is too close to single-precision underflow to normalise."""
_COSTATE_PADDING_FLOATS = 34 * LANE_COUNT
"""Padding between the state and the costate, so that their cells map to different cache sets."""


@dataclass(frozen=True, eq=False)
class Gradient:
    """The derivatives of E per MHz, shaped like the corresponding arrays of the `Hamiltonian`.

    `interactions[j, k]` is the derivative with V_jk and V_kj treated as one variable.
    """

    rabi: Floats
    detunings: Floats
    interactions: Floats


class Propagator:
    """The evolution of `state` (by default all-ground) with the time steps of `plan`.

    The constructor runs the evolution, and the methods read its result.
    """

    def __init__(
        self,
        hamiltonian: Hamiltonian,
        plan: StepPlan,
        state: Amplitudes | None = None,
        *,
        with_costate: bool = False,
    ) -> None:
        self._atom_count = hamiltonian.atom_count
        self._plan = plan
        self._decay_per_us = float(hamiltonian.decay_per_us)
        self._dtype: type[np.floating[Any]] = np.float64 if plan.is_double_precision else np.float32
        self._layout = compute_state_layout(hamiltonian.atom_count)
        self._interaction_tables = self._build_interaction_tables(hamiltonian.interactions_mhz)
        self._detuning_angles = plan.detuning_map.map_waveforms_to_stages(
            hamiltonian.detunings_mhz, _HALF_TURNS_PER_US_PER_MHZ
        )
        for time_us, angle in hamiltonian.get_phase_jumps_between(
            plan.edges_us[0], plan.edges_us[-1]
        ):
            self._detuning_angles[plan.find_diagonal_stage_index(time_us)] -= angle / math.pi
        # Indexed by bit, with 0 for lane bits that correspond to no atom.
        self._rabi_gains = np.zeros(max(hamiltonian.atom_count, LANE_BITS), self._dtype)
        self._rabi_gains[: hamiltonian.atom_count] = (
            1 if hamiltonian.rabi_gains is None else hamiltonian.rabi_gains[::-1]
        )
        self._drive_tangents = self._compute_drive_tangents(hamiltonian.rabi_mhz)
        float_count = (2 * LANE_COUNT << self._layout.state_bits) + _COSTATE_PADDING_FLOATS
        self._states = allocate_aligned_zeros(
            2 if with_costate else 1, float_count, dtype=self._dtype
        )
        # Normalise the input, so that it is within single-precision range whatever its norm.
        self._initial_norm = 1.0 if state is None else float(np.linalg.norm(state))
        if state is None:
            self._states[0, 0] = 1
        else:
            kernels.convert_state_layout(self._states[0], state, 1 / self._initial_norm, True)
        empty_gradient = np.empty(0, self._dtype)
        self._run_stage_batches(
            self._states[:1],
            empty_gradient,
            plan.diagonal_durations_us,
            self._detuning_angles,
            self._drive_tangents[1:],
        )

    def compute_amplitudes(self) -> Amplitudes:
        """Return the final amplitudes in the computational basis, without renormalising."""
        amplitudes = np.empty(1 << self._atom_count, np.complex128)
        kernels.convert_state_layout(self._states[0], amplitudes, self._initial_norm, False)
        return amplitudes

    def compute_probabilities(self) -> Floats:
        """Return the normalised final distribution. Raises `InputError` if the norm underflowed."""
        probabilities = np.empty(1 << self._atom_count)
        squared_norm = kernels.compute_squared_moduli(self._states[0], probabilities)
        if not squared_norm > _MIN_SQUARED_NORM:
            raise InputError(
                f"The state's norm underflowed with decay_per_us = {self._decay_per_us:g}. "
                "Reduce the decay rate or the duration."
            )
        probabilities *= 1 / squared_norm
        return probabilities

    def run_adjoint_pass(self, energies: Floats) -> tuple[float, Gradient]:
        """Return E and its gradient, by evolving the state and its costate backwards in place.

        `energies` has one value per basis state. This requires `with_costate`, and overwrites the
        final state.
        """
        plan = self._plan
        energy, scale = kernels.initialize_costate(self._states[0], self._states[1], energies)
        scale *= RAD_PER_US_PER_MHZ
        state_gradient = allocate_aligned_zeros(
            LANE_COUNT << self._layout.state_bits, dtype=self._dtype
        )
        reversed_stages = (
            -plan.diagonal_durations_us[::-1],
            -self._detuning_angles[::-1],
            -self._drive_tangents[-2::-1],
        )
        stage_gradients = self._run_stage_batches(self._states, state_gradient, *reversed_stages)[
            ::-1
        ]
        pair_gradient = np.zeros((self._atom_count, self._atom_count))
        kernels.sum_over_excited_pairs(state_gradient, pair_gradient)
        return energy, Gradient(
            plan.rabi_map.map_gradients_to_waveforms(stage_gradients[1:, -1:], scale)[:, 0],
            plan.detuning_map.map_gradients_to_waveforms(stage_gradients[:, :-1], -2 * scale),
            -2 * scale * pair_gradient,
        )

    def _build_interaction_tables(self, interactions_mhz: Floats) -> RealArray:
        """Return the interaction energies by column, row and cell, in half turns per µs."""
        row_bits, state_bits = self._layout.row_bits, self._layout.state_bits
        tables = np.zeros(
            (LANE_COUNT << row_bits)
            + (LANE_COUNT << (state_bits - row_bits))
            + max(1 << state_bits, LANE_COUNT)
        )
        interactions_by_bit = np.multiply(
            interactions_mhz[::-1, ::-1], _HALF_TURNS_PER_US_PER_MHZ, order="C"
        )
        kernels.tabulate_interactions(
            tables, interactions_by_bit.astype(float, copy=False), row_bits, state_bits
        )
        return tables.astype(self._dtype, copy=False)

    def _compute_drive_tangents(self, rabi_mhz: Floats) -> RealArray:
        """Return tan(θ/2) of each drive angle θ, shaped (drive operators + 2, basis-index bits).

        The first and last rows are zero. They are used by the final stage of the adjoint and
        forward pass respectively, which applies no drive.
        """
        half_angles = self._plan.rabi_map.map_waveforms_to_stages(
            rabi_mhz[:, None], RAD_PER_US_PER_MHZ / 2
        )
        half_angles = half_angles * self._rabi_gains
        if np.abs(half_angles).max() > _MAX_HALF_DRIVE_ANGLE_RAD:
            raise InputError(
                f"The plan's steps are too long for Ω = {np.abs(rabi_mhz).max():g} MHz: a half "
                f"drive angle reaches {np.abs(half_angles).max():.3g} rad (limit "
                f"{_MAX_HALF_DRIVE_ANGLE_RAD:g}). Call plan_steps with this Hamiltonian."
            )
        tangents = np.zeros((len(half_angles) + 2, len(self._rabi_gains)), self._dtype)
        tangents[1:-1] = np.tan(half_angles.astype(self._dtype))
        return tangents

    def _run_stage_batches(
        self,
        states: RealArray,
        state_gradient: RealArray,
        durations_us: Floats,
        angles: Floats,
        tangents: RealArray,
    ) -> Floats:
        """Apply all stages to `states` in place, dividing the parts of the state among threads.

        If `states` includes a costate, return the gradients, shaped (stages, atoms + 1). The
        columns are for each atom's detuning and then for the drive. Otherwise the result has no
        columns.
        """
        layout = self._layout
        shared_arguments = (
            states,
            self._interaction_tables,
            state_gradient,
            tuple(layout),
            compute_pass_bounds(layout),
            self._decay_per_us,
        )
        worker_count = min(get_thread_count(), layout.part_count)
        scratch_buffers = [
            allocate_aligned_zeros(layout.scratch_float_count, dtype=self._dtype)
            for _ in range(worker_count)
        ]
        stage_gradients = np.zeros(
            (len(durations_us), self._atom_count + 1 if len(states) == 2 else 0)
        )

        def run_worker_parts(
            stages: slice, part_gradients: Floats, sweep_flags: int, worker_index: int
        ) -> None:
            first_part, stop_part = (
                layout.part_count * worker_index // worker_count,
                layout.part_count * (worker_index + 1) // worker_count,
            )
            stage_arguments = stages.start, durations_us[stages], angles[stages], tangents[stages]
            run_stages(
                *shared_arguments,
                scratch_buffers[worker_index],
                *stage_arguments,
                self._rabi_gains,
                part_gradients,
                first_part,
                stop_part,
                sweep_flags,
            )

        batch_size = (
            max(_MAX_CELL_STAGES_PER_CALL >> layout.state_bits, 1) if worker_count == 1 else 1
        )
        with ThreadPoolExecutor(worker_count) as pool:
            for stage in range(0, len(durations_us), batch_size):
                stages = slice(stage, stage + batch_size)
                part_gradients = np.zeros(
                    (len(durations_us[stages]), layout.part_count, stage_gradients.shape[1])
                )
                if worker_count == 1:
                    run_worker_parts(
                        stages, part_gradients, SWEEP_WITHIN_PARTS | SWEEP_ACROSS_PARTS, 0
                    )
                else:
                    for sweep in (SWEEP_WITHIN_PARTS, SWEEP_ACROSS_PARTS):
                        list(
                            pool.map(
                                partial(run_worker_parts, stages, part_gradients, sweep),
                                range(worker_count),
                            )
                        )
                part_gradients.sum(axis=1, out=stage_gradients[stages])
        return stage_gradients


# Factors on the estimated step count of the first plan.
_VERIFIED_STEP_MARGIN = 1.1  # Small, because refinement corrects an underestimate.
_UNVERIFIED_STEP_MARGIN = 1.4  # Larger, because the error of this plan is not measured.
_TIME_TOLERANCE_US = 1e-9  # Allows `stop_us` to exceed the last time by rounding error.


def plan_steps(
    hamiltonian: Hamiltonian, tolerance: float = DEFAULT_TOLERANCE, *, verify_accuracy: bool = True
) -> StepPlan:
    """Return a plan whose final distribution is within `tolerance` in total variation distance.

    Verification costs about 2.4 evolutions. With `verify_accuracy=False`, the plan is only an
    estimate and no evolution runs.
    """
    _validate_hamiltonian(hamiltonian)
    if not verify_accuracy:
        return next(
            iter_refined_plans(
                hamiltonian, tolerance, _resolve_time_span(hamiltonian), _UNVERIFIED_STEP_MARGIN
            )
        )
    return _refine_plan(hamiltonian, tolerance, _resolve_time_span(hamiltonian))[0]


def evolve_state(
    hamiltonian: Hamiltonian,
    plan: StepPlan | None = None,
    *,
    tolerance: float = DEFAULT_TOLERANCE,
    state: ArrayLike | None = None,
    start_us: float = 0.0,
    stop_us: float | None = None,
) -> Amplitudes:
    """Return `state` (by default all-ground) evolved from `start_us` to `stop_us`.

    `stop_us` defaults to the last time. The result is a new array of 2^N amplitudes, whose norm is
    reduced by decay. `tolerance` is used only if `plan` is None.
    """
    _validate_hamiltonian(hamiltonian, plan)
    span_us = _resolve_time_span(hamiltonian, start_us, stop_us)
    initial_state = None if state is None else np.require(state, np.complex128, ["C", "W"])
    if initial_state is not None:
        _validate_basis_table("state", initial_state, hamiltonian)
    if span_us[0] == span_us[1] or (initial_state is not None and not initial_state.any()):
        return (
            np.eye(1, 1 << hamiltonian.atom_count, dtype=np.complex128)[0]
            if initial_state is None
            else initial_state.copy()
        )
    if plan is not None:
        return Propagator(
            hamiltonian, plan.clip_to_interval(*span_us), initial_state
        ).compute_amplitudes()
    return _refine_plan(hamiltonian, tolerance, span_us, initial_state)[1].compute_amplitudes()


def compute_probabilities(
    hamiltonian: Hamiltonian, plan: StepPlan | None = None, *, tolerance: float = DEFAULT_TOLERANCE
) -> Floats:
    """Return the normalised final distribution. `tolerance` is used only if `plan` is None."""
    _validate_hamiltonian(hamiltonian, plan)
    if plan is not None:
        return Propagator(hamiltonian, plan).compute_probabilities()
    return _refine_plan(hamiltonian, tolerance, _resolve_time_span(hamiltonian))[
        1
    ].compute_probabilities()


def compute_energy_and_gradient(
    hamiltonian: Hamiltonian, energies: ArrayLike, plan: StepPlan
) -> tuple[float, Gradient]:
    """Return E = Σ p(x)·energies[x] and its exact gradient for the steps of `plan`.

    Raises `InputError` if `hamiltonian` has decay.
    """
    check_state_vector_memory(hamiltonian.atom_count, bytes_per_state=GRADIENT_BYTES_PER_STATE)
    _validate_hamiltonian(hamiltonian, plan)
    if hamiltonian.decay_per_us:
        raise InputError(
            f"decay_per_us is {hamiltonian.decay_per_us:g}, but the gradient requires an "
            "evolution without decay. Set it to 0."
        )
    table = np.ascontiguousarray(energies, np.float64)
    _validate_basis_table("energies", table, hamiltonian)
    return Propagator(hamiltonian, plan, with_costate=True).run_adjoint_pass(table)


def _refine_plan(
    hamiltonian: Hamiltonian,
    tolerance: float,
    span_us: tuple[float, float],
    state: Amplitudes | None = None,
) -> tuple[StepPlan, Propagator]:
    """Return the coarsest plan verified to meet `tolerance`, and the finest evolution computed.

    The error is estimated from the total variation distance d between the distributions of two
    successive plans. A refinement nominally divides the error by 4. The coarser plan is accepted if
    1.5·d ≤ `tolerance`, which assumes a factor of at least 3. Otherwise the finer plan is accepted
    if d ≤ `tolerance`, which assumes a factor of at least 2.
    """
    plans = iter_refined_plans(hamiltonian, tolerance, span_us, _VERIFIED_STEP_MARGIN)
    coarse_plan = next(plans)
    coarse_probabilities = Propagator(hamiltonian, coarse_plan, state).compute_probabilities()
    while True:
        fine_plan = next(plans)
        propagator = Propagator(hamiltonian, fine_plan, state)
        fine_probabilities = propagator.compute_probabilities()
        coarse_probabilities -= fine_probabilities
        distance = float(np.abs(coarse_probabilities, out=coarse_probabilities).sum()) / 2
        if 1.5 * distance <= tolerance:
            return coarse_plan, propagator
        if distance <= tolerance:
            return fine_plan, propagator
        coarse_plan, coarse_probabilities = fine_plan, fine_probabilities
        del propagator


def _resolve_time_span(
    hamiltonian: Hamiltonian, start_us: float = 0, stop_us: float | None = None
) -> tuple[float, float]:
    """Validate and return (`start_us`, `stop_us`). `stop_us` defaults to the last time."""
    first_us, last_us = float(hamiltonian.times_us[0]), float(hamiltonian.times_us[-1])
    stop_us = last_us if stop_us is None else stop_us
    if not first_us <= start_us <= stop_us <= last_us + _TIME_TOLERANCE_US:
        raise InputError(
            f"Cannot evolve from {start_us:g} to {stop_us:g} µs. "
            f"Pass start_us ≤ stop_us, both between {first_us:g} and {last_us:g} µs."
        )
    return min(start_us, last_us), min(stop_us, last_us)


def _validate_basis_table(name: str, table: Floats | Amplitudes, hamiltonian: Hamiltonian) -> None:
    """Raise `InputError` unless `table` has one finite value per basis state."""
    atom_count = hamiltonian.atom_count
    if table.shape != (1 << atom_count,):
        raise InputError(
            f"`{name}` has shape {table.shape}. For {format_count(atom_count, 'atom')}, pass "
            f"{1 << atom_count} finite numbers."
        )
    if not np.isfinite(table).all():
        raise InputError(
            f"`{name}` contains {table[~np.isfinite(table)][0]}. For "
            f"{format_count(atom_count, 'atom')}, pass {1 << atom_count} finite numbers."
        )


def _validate_hamiltonian(hamiltonian: Hamiltonian, plan: StepPlan | None = None) -> None:
    """Raise `InputError` if `hamiltonian` is invalid, exceeds memory or does not match `plan`.

    Array shapes must be checked here, because the compiled kernels do not check bounds.
    """
    check_state_vector_memory(hamiltonian.atom_count)
    time_count = len(hamiltonian.times_us)
    atom_count = hamiltonian.atom_count
    for name, values, shape in (
        ("rabi_mhz", hamiltonian.rabi_mhz, (time_count,)),
        ("detunings_mhz", hamiltonian.detunings_mhz, (time_count, atom_count)),
        ("rabi_gains", hamiltonian.effective_rabi_gains, (atom_count,)),
        ("interactions_mhz", hamiltonian.interactions_mhz, (atom_count, atom_count)),
    ):
        if values.shape != shape:
            raise InputError(
                f"The Hamiltonian's {name} has shape {values.shape}. For "
                f"{format_count(time_count, 'time')} and {format_count(atom_count, 'atom')}, pass "
                f"finite numbers with shape {shape}."
            )
        if not np.isfinite(values).all():
            raise InputError(
                f"The Hamiltonian's {name} contains {values[~np.isfinite(values)][0]}. "
                "Pass finite numbers."
            )
    if not 0 <= hamiltonian.decay_per_us < np.inf:
        raise InputError(
            f"decay_per_us is {hamiltonian.decay_per_us:g}. Pass a finite, non-negative rate."
        )
    if plan is None:
        if time_count < 2:
            raise InputError(
                "The Hamiltonian's times_us must have at least 2 strictly increasing values, "
                f"but has {time_count}. Include the start and the end time."
            )
        if not (is_increasing := np.diff(hamiltonian.times_us) > 0).all():
            index = int(is_increasing.argmin()) + 1
            raise InputError(
                "The Hamiltonian's times_us must have at least 2 strictly increasing values, but "
                f"times_us[{index}] is {hamiltonian.times_us[index]:.9g} after "
                f"{hamiltonian.times_us[index - 1]:.9g}. Sort it and remove duplicates."
            )
    elif plan.times_us is not hamiltonian.times_us and not np.array_equal(
        plan.times_us, hamiltonian.times_us
    ):
        detail = f"{len(plan.times_us)} and {len(hamiltonian.times_us)} values"
        if np.shape(plan.times_us) == np.shape(hamiltonian.times_us):
            index = int(np.argmax(np.not_equal(plan.times_us, hamiltonian.times_us)))
            detail = (
                f"{plan.times_us[index]:.9g} and {hamiltonian.times_us[index]:.9g} at index {index}"
            )
        raise InputError(
            f"The plan's times_us differ from the Hamiltonian's: {detail}. "
            "Call plan_steps with this Hamiltonian."
        )
