"""The matrix product state (MPS) engine, for arrays too large for a state vector."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from rydctl.common.arrays import Ints
from rydctl.common.display import format_count
from rydctl.common.errors import InputError
from rydctl.sim.engines import Engine
from rydctl.sim.hamiltonian import Hamiltonian
from rydctl.sim.memory import get_available_bytes
from rydctl.sim.mps.evolution import Resolution, evolve_mps
from rydctl.sim.mps.state import MatrixProductState
from rydctl.sim.parallel import get_thread_count
from rydctl.sim.quantum_jumps import Jump

DEFAULT_BOND_DIMENSION = 16  # Trades accuracy against a cost that grows with its cube.
# The next six values apply at bond dimension 8; `compute_resolution` scales them for others.
# The maximum step, in periods of the strongest interaction. It may exceed 1, because a blockaded
# pair follows the drive adiabatically.
_STEP_BLOCKADE_PERIODS = 2.6
_STEP_DETUNING_PERIODS = 0.9  # The maximum step, in periods of the largest detuning.
_STEP_RABI_PERIODS = 0.15  # The maximum step, in periods of the peak Ω.
_CUTOFF_PER_RABI = 0.002  # The singular-value cutoff of the interactions, in units of the peak Ω.
_KRYLOV_TOLERANCE = 1e-5  # The amplitude error allowed in each local Lanczos step.
_SCHMIDT_FLOOR = 0.012  # Smaller Schmidt values may be discarded, for 100 or more atoms.
_MAX_SCHMIDT_FLOOR = 0.0023
"""A higher floor can prevent a blockade from entangling atoms that are far apart in the chain."""
_MAX_STEPS = 200_000  # Bounds the time and memory of one evolution.
_MAX_SNAPSHOTS = 400  # Requesting more snapshots does not shorten the steps further.


@dataclass(frozen=True)
class MpsEngine(Engine):
    """An MPS engine that uses the time-dependent variational principle (TDVP).

    `bond_dimension` sets the accuracy: a larger value also shortens the time step and lowers the
    truncation thresholds.

    A single evolution provides no error estimate; `dry_run_mps.py` computes one.
    """

    bond_dimension: int = DEFAULT_BOND_DIMENSION
    atom_order: Ints | None = None

    def plan_evolution(self, hamiltonian: Hamiltonian, *, verify_accuracy: bool = True) -> Self:
        from rydctl.sim.mps.ordering import optimize_chain_order

        return replace(
            self,
            atom_order=optimize_chain_order(
                hamiltonian.interactions_mhz, float(hamiltonian.rabi_mhz.max())
            ),
        )

    def compute_final_state(
        self, hamiltonian: Hamiltonian, jumps: Iterable[Jump] = ()
    ) -> MatrixProductState:
        return next(self.iter_states(hamiltonian, jumps, 1))[1]

    def iter_states(
        self, hamiltonian: Hamiltonian, jumps: Iterable[Jump], snapshot_count: int
    ) -> Iterator[tuple[float, MatrixProductState]]:
        """Yield (time in µs, state) at up to `snapshot_count` times, as `evolve_mps` does."""
        if not hamiltonian.atom_count:
            return iter([(float(hamiltonian.times_us[-1]), MatrixProductState([], np.arange(0)))])
        if self.atom_order is None or len(self.atom_order) != hamiltonian.atom_count:
            return self.plan_evolution(hamiltonian).iter_states(hamiltonian, jumps, snapshot_count)
        nominal_resolution = self.compute_resolution(hamiltonian)
        snapshot_interval_us = float(hamiltonian.times_us[-1] - hamiltonian.times_us[0]) / min(
            snapshot_count, _MAX_SNAPSHOTS
        )
        resolution = nominal_resolution._replace(
            step_us=min(nominal_resolution.step_us, snapshot_interval_us)
        )
        return evolve_mps(hamiltonian, self.atom_order, resolution, jumps, snapshot_count)

    def compute_resolution(self, hamiltonian: Hamiltonian) -> Resolution:
        """Return the step length and truncation thresholds at this `bond_dimension`.

        Raises `InputError` if the unscaled step length needs more than `_MAX_STEPS` steps.
        """
        coarseness = 8 / self.bond_dimension
        duration_us = float(hamiltonian.times_us[-1] - hamiltonian.times_us[0])
        rabi_mhz = max(float(hamiltonian.rabi_mhz.max()), 1 / duration_us)
        max_interaction_mhz = hamiltonian.interactions_mhz.max(initial=rabi_mhz)
        max_detuning_mhz = np.abs(hamiltonian.detunings_mhz).max()
        step_us = min(
            _STEP_BLOCKADE_PERIODS / max_interaction_mhz,
            _STEP_DETUNING_PERIODS / max(max_detuning_mhz, rabi_mhz),
            _STEP_RABI_PERIODS / rabi_mhz,
            duration_us / 50,
        )
        if duration_us / step_us > _MAX_STEPS:
            raise InputError(
                f"Energies of {max(max_interaction_mhz, max_detuning_mhz):.4g} MHz need more than "
                f"{_MAX_STEPS:,} steps over {duration_us:g} µs. Increase the minimum atom spacing, "
                "or reduce the detunings or the duration."
            )
        # A small array has less truncation error at its widest cut, so the errors of the other
        # cuts and of the time step must be reduced to match.
        schmidt_floor = _SCHMIDT_FLOOR * min(hamiltonian.atom_count / 100, 1) * coarseness**1.5
        step_us *= min(
            coarseness**0.35, max((3 * schmidt_floor / _SCHMIDT_FLOOR) ** 0.5, coarseness / 2)
        )
        if self.bond_dimension >= DEFAULT_BOND_DIMENSION:
            schmidt_floor = min(schmidt_floor, _MAX_SCHMIDT_FLOOR)
        cutoff_mhz = _CUTOFF_PER_RABI * rabi_mhz * coarseness**2
        return Resolution(
            self.bond_dimension,
            step_us,
            cutoff_mhz,
            _KRYLOV_TOLERANCE * coarseness**1.5,
            schmidt_floor,
        )

    def estimate_memory_bytes(self, atom_count: int) -> int:
        """Estimate the memory in bytes that one evolution of `atom_count` atoms needs.

        Each bond stores two environment blocks, each of about 2·√`atom_count` matrices.
        """
        return int(16 * atom_count * (2 * np.sqrt(atom_count) + 8) * self.bond_dimension**2)

    def check_available_memory(self, atom_count: int, *, extra_table_count: int = 0) -> None:
        required_bytes = self.estimate_memory_bytes(atom_count)
        if required_bytes > (available_bytes := get_available_bytes()):
            raise InputError(
                f"Simulating {format_count(atom_count, 'atom')} at a bond dimension of "
                f"{self.bond_dimension} needs {required_bytes / 2**30:.1f} GiB of memory, and "
                f"{available_bytes / 2**30:.1f} GiB is available. Use a smaller bond dimension "
                "(`bond`), or fewer atoms."
            )

    def get_max_concurrency(self, atom_count: int) -> int:
        return get_thread_count()
