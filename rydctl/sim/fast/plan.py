"""Step plans for the splitting method, and their successive refinement.

A step alternates diagonal and drive operators, starting and ending with a diagonal one. Time
advances in the diagonal operators, which use the exact integral of each detuning. Each drive
operator samples the least-squares cubic fit to Ω(t) over its step, so that a breakpoint between two
nodes is not missed.

The constants of the step-count estimate were fitted on random layouts and pulses. They determine
only the first plan; the engine measures the actual error.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from rydctl.common.arrays import Floats
from rydctl.common.errors import InputError
from rydctl.common.units import RAD_PER_US_PER_MHZ
from rydctl.sim.engines import validate_tolerance
from rydctl.sim.fast.waveform_map import WaveformMap, build_integration_map
from rydctl.sim.hamiltonian import Hamiltonian

# A symmetric fourth-order splitting with eight drive operators. Two coefficients solve the order
# conditions, and the others were fitted to minimise the error on random layouts and pulses.
_FIRST_HALF_NODES = np.array([0.057864, 0.293761, 0.257231, 0.41126])
# The fourth weight follows from the condition that each half sums to 0.5.
_FIRST_HALF_WEIGHTS = np.array([0.14205488751299422, -0.09867236210388834, 0.283937])
# The time of each drive operator, as a fraction of the step.
DRIVE_NODES = np.r_[_FIRST_HALF_NODES, 1 - _FIRST_HALF_NODES[::-1]]
# The duration of each drive operator, as a signed fraction of the step.
DRIVE_WEIGHTS = np.pad(
    np.r_[_FIRST_HALF_WEIGHTS, 0.5 - _FIRST_HALF_WEIGHTS.sum()], (0, 4), mode="symmetric"
)

_CUBIC_EXPONENTS = np.arange(3, -1, -1)  # Highest first, as `build_integration_map` requires.
# The least-squares cubic has the same moments as Ω for 1, x, x² and x³ over the step. Its value at
# a node is therefore the integral of Ω times a fixed cubic, given by the inverse Gram matrix.
_DRIVE_CUBIC_COEFFICIENTS = (
    DRIVE_WEIGHTS[:, None] * DRIVE_NODES[:, None] ** _CUBIC_EXPONENTS
) @ np.rint(np.linalg.inv(1 / (_CUBIC_EXPONENTS + _CUBIC_EXPONENTS[:, None] + 1)))


@dataclass(frozen=True, eq=False)
class StepPlan:
    """The step boundaries `edges_us`, for any Hamiltonian sampled on the grid `times_us`."""

    times_us: Floats
    edges_us: Floats
    is_double_precision: bool

    @property
    def stage_count(self) -> int:
        """The total number of drive operators."""
        return (len(self.edges_us) - 1) * len(DRIVE_WEIGHTS)

    def clip_to_interval(self, start_us: float, stop_us: float) -> StepPlan:
        """Return the plan restricted to [`start_us`, `stop_us`], with the same interior edges."""
        edges = self.edges_us
        if start_us == edges[0] and stop_us == edges[-1]:
            return self
        interior_edges = edges[(edges > start_us) & (edges < stop_us)]
        clipped_edges = np.concatenate([[start_us], interior_edges, [stop_us]])
        return StepPlan(self.times_us, clipped_edges, self.is_double_precision)

    def find_diagonal_stage_index(self, time_us: float) -> int:
        """Return the index of the diagonal operator that spans the step edge nearest `time_us`."""
        return int(np.abs(self.edges_us - time_us).argmin()) * len(DRIVE_WEIGHTS)

    @cached_property
    def diagonal_durations_us(self) -> Floats:
        """The signed duration of each of the `stage_count + 1` diagonal operators."""
        return np.diff(self._drive_times_us)

    @cached_property
    def detuning_map(self) -> WaveformMap:
        """The linear map from a waveform to its integral over each diagonal operator."""
        return build_integration_map(self.times_us, self._drive_times_us, np.ones((1, 1)))

    @cached_property
    def rabi_map(self) -> WaveformMap:
        """The linear map from a waveform to its pulse area in each drive operator."""
        return build_integration_map(
            self.times_us, np.array(self.edges_us, float), _DRIVE_CUBIC_COEFFICIENTS
        )

    @cached_property
    def _drive_times_us(self) -> Floats:
        """The start time, the time of each drive operator, and the end time."""
        edges = self.edges_us
        node_times_us = edges[:-1, None] + np.diff(edges)[:, None] * DRIVE_NODES
        return np.concatenate([edges[:1], node_times_us.ravel(), edges[-1:]])


REFINEMENT_FACTOR = 1.4
"""The ratio of step counts between successive plans. At fourth order it quarters the error."""

_MAX_STEPS = 200_000  # Bounds the time and memory of one evolution.
_MAX_SINGLE_PRECISION_PLANS = 4
"""After this many unconverged plans, rounding may be the cause, so double precision is used."""


def iter_refined_plans(
    hamiltonian: Hamiltonian, tolerance: float, span_us: tuple[float, float], step_margin: float
) -> Iterator[StepPlan]:
    """Yield successively finer step plans for the time interval `span_us`.

    The first plan has `step_margin` times the step count estimated for `tolerance`. Raises
    `InputError` when the step count exceeds `_MAX_STEPS`.
    """
    validate_tolerance(tolerance)
    duration_us = span_us[1] - span_us[0]
    rabi_mhz = np.abs(hamiltonian.rabi_mhz).max() * (
        1 if hamiltonian.rabi_gains is None else hamiltonian.rabi_gains.max()
    )
    flip_energy_mhz = _compute_max_flip_energy_mhz(hamiltonian)
    nonadiabaticity = (
        _estimate_nonadiabaticity(hamiltonian, rabi_mhz, flip_energy_mhz)
        if span_us[0] == hamiltonian.times_us[0]
        else 1.0
    )
    # At any tolerance, too long a step spuriously drives transitions that are far off resonance.
    resonance_rate = 0.56 * flip_energy_mhz + 0.5 * rabi_mhz
    # Phase errors do not accumulate in an adiabatic sweep, but they do after an abrupt start.
    accumulation_factor = (
        1.7 + nonadiabaticity * (rabi_mhz * duration_us * hamiltonian.atom_count) ** 0.25
    )
    accuracy_rate = (
        math.sqrt(rabi_mhz * (flip_energy_mhz + rabi_mhz))
        * accumulation_factor
        * (1e-4 / tolerance) ** 0.25
    )
    steps_per_us = max(resonance_rate, accuracy_rate, 2 * rabi_mhz, 1 / duration_us)

    breakpoints_us = np.union1d(
        _find_breakpoints_us(hamiltonian, steps_per_us, tolerance),
        [time for time, _ in hamiltonian.phase_jumps],
    )
    breakpoints_us = np.r_[
        span_us[0],
        breakpoints_us[(breakpoints_us > span_us[0]) & (breakpoints_us < span_us[1])],
        span_us[1],
    ]
    step_counts = np.ceil(np.diff(breakpoints_us) * steps_per_us * step_margin)
    total_phase_rad = (
        RAD_PER_US_PER_MHZ * duration_us * (rabi_mhz + nonadiabaticity * flip_energy_mhz)
    )
    plan_count = 0
    while (step_count := step_counts.sum()) <= _MAX_STEPS:
        rounding_error = 3e-8 * (
            math.sqrt(step_count * len(DRIVE_WEIGHTS) * hamiltonian.atom_count) + total_phase_rad
        )
        use_double_precision = (
            tolerance < max(2 * rounding_error, 1e-5) or plan_count >= _MAX_SINGLE_PRECISION_PLANS
        )
        edges_us = np.interp(
            np.arange(step_count + 1), np.r_[0, np.cumsum(step_counts)], breakpoints_us
        )
        yield StepPlan(hamiltonian.times_us, edges_us, bool(use_double_precision))
        # Rounding up refines even the shortest interval, so comparing plans detects every error.
        step_counts = np.ceil(step_counts * REFINEMENT_FACTOR)
        plan_count = plan_count + 1
    raise InputError(
        f"A tolerance of {tolerance:g} needs more than {_MAX_STEPS:,} steps over "
        f"{duration_us:g} µs, with energies of up to {flip_energy_mhz:.4g} MHz. Increase the "
        "tolerance or the minimum atom spacing."
    )


def _compute_max_flip_energy_mhz(hamiltonian: Hamiltonian) -> float:
    """Return the largest energy in MHz to flip one atom, plus the decay rate converted to MHz.

    The maximum is over all atoms and times, both with and without an excited nearest neighbour.
    """
    max_interactions_mhz = np.abs(hamiltonian.interactions_mhz).max(axis=1, initial=0)
    energies = np.maximum(
        np.abs(hamiltonian.detunings_mhz), np.abs(max_interactions_mhz - hamiltonian.detunings_mhz)
    )
    return float(energies.max(initial=0)) + hamiltonian.decay_per_us / RAD_PER_US_PER_MHZ


def _estimate_nonadiabaticity(
    hamiltonian: Hamiltonian, rabi_mhz: float, flip_energy_mhz: float
) -> float:
    """Return a value from 0 for a slowly varying drive to 1 for a square pulse."""
    if rabi_mhz == 0 or hamiltonian.rabi_mhz[0] != 0:
        return 1.0
    max_slew_rate = np.abs(np.diff(hamiltonian.rabi_mhz) / np.diff(hamiltonian.times_us)).max()
    return float(min(max_slew_rate / (rabi_mhz * (rabi_mhz + flip_energy_mhz)), 1.0) ** 2)


def _find_breakpoints_us(hamiltonian: Hamiltonian, steps_per_us: float, tolerance: float) -> Floats:
    """Return the times at which a step must end, because a waveform's slope changes sharply."""
    waveforms = np.column_stack([hamiltonian.rabi_mhz, hamiltonian.detunings_mhz])
    slope_changes = np.abs(
        np.diff(np.diff(waveforms, axis=0) / np.diff(hamiltonian.times_us)[:, None], axis=0)
    )
    # Detunings are integrated exactly, so their slope changes cause error only through the drive.
    step_angle_rad = RAD_PER_US_PER_MHZ * np.abs(hamiltonian.rabi_mhz).max() / steps_per_us
    weighted_changes = slope_changes[:, 0] + step_angle_rad * slope_changes[:, 1:].max(
        axis=1, initial=0
    )
    breakpoints_us: Floats = hamiltonian.times_us[1:-1][
        weighted_changes / steps_per_us**2 > 50 * tolerance
    ]
    return breakpoints_us
