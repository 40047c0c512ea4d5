"""The `VectorEngine` adapter for `rydctl.sim.fast`, which it imports on first use."""

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Self

from rydctl.common.arrays import Amplitudes, Floats
from rydctl.sim import memory
from rydctl.sim.engines import VectorEngine
from rydctl.sim.hamiltonian import Hamiltonian
from rydctl.sim.memory import check_state_vector_memory
from rydctl.sim.parallel import get_thread_count

if TYPE_CHECKING:
    from rydctl.sim.fast.plan import StepPlan
    from rydctl.sim.fast.propagation import Gradient


_MAX_CONCURRENT_EVOLUTION_ATOMS = 18
"""Larger states are evolved one at a time, with each evolution multithreaded."""


@dataclass(frozen=True)
class FastEngine(VectorEngine):
    """The compiled split-operator engine. Without a `plan`, each evolution selects its steps."""

    plan: StepPlan | None = None

    def plan_evolution(self, hamiltonian: Hamiltonian, *, verify_accuracy: bool = True) -> Self:
        from rydctl.sim.fast import propagation as fast

        return replace(
            self, plan=fast.plan_steps(hamiltonian, self.tolerance, verify_accuracy=verify_accuracy)
        )

    def evolve_state(
        self, hamiltonian: Hamiltonian, state: Amplitudes | None, start_us: float, stop_us: float
    ) -> Amplitudes:
        from rydctl.sim.fast import propagation as fast

        return fast.evolve_state(
            hamiltonian,
            self.plan,
            tolerance=self.tolerance,
            state=state,
            start_us=start_us,
            stop_us=stop_us,
        )

    def compute_probabilities(self, hamiltonian: Hamiltonian) -> Floats:
        from rydctl.sim.fast import propagation as fast

        return fast.compute_probabilities(hamiltonian, self.plan, tolerance=self.tolerance)

    def compute_energy_and_gradient(
        self, hamiltonian: Hamiltonian, energies: Floats
    ) -> tuple[float, Gradient]:
        """Return the expectation of `energies` and its exact gradient for the planned steps.

        `energies` has one value per basis state. Without a `plan`, each call selects its steps.
        """
        from rydctl.sim.fast import propagation as fast

        return fast.compute_energy_and_gradient(
            hamiltonian, energies, self.plan or fast.plan_steps(hamiltonian, self.tolerance)
        )

    def check_available_memory(
        self,
        atom_count: int,
        *,
        extra_table_count: int = 0,
        with_gradient: bool = False,
        copy_count: int = 1,
    ) -> None:
        """Raise `InputError` unless `copy_count` concurrent evolutions fit in memory.

        Each needs `extra_table_count` additional arrays of 2^N floats, and the buffers of the
        adjoint pass if `with_gradient` is set.
        """
        base_bytes_per_state = (
            memory.GRADIENT_BYTES_PER_STATE if with_gradient else memory.SIMULATION_BYTES_PER_STATE
        )
        check_state_vector_memory(
            atom_count,
            bytes_per_state=base_bytes_per_state + 8 * extra_table_count,
            copy_count=copy_count,
        )

    def get_max_concurrency(self, atom_count: int) -> int:
        return get_thread_count() if atom_count <= _MAX_CONCURRENT_EVOLUTION_ATOMS else 1
