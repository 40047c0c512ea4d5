"""The abstract interface of the simulation engines.

Noise sampling and tuning use only this interface, so they behave identically with every engine. An
engine imports its compiled code on first use, so that invalid input is rejected without delay.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Protocol, Self

import numpy as np

from rydctl.common.arrays import Amplitudes, Bits, Floats
from rydctl.common.bits import convert_indices_to_bits
from rydctl.common.errors import InputError
from rydctl.sim.hamiltonian import Hamiltonian
from rydctl.sim.parallel import map_parallel
from rydctl.sim.quantum_jumps import Jump, iter_trajectory_states

DEFAULT_NOISE_DRAW_COUNT = 100  # The standard error is then a tenth of the standard deviation.
# Tolerances are total variation distances of the final distribution.
DEFAULT_TOLERANCE = 1e-4  # Trades accuracy against the number of steps.
MIN_TOLERANCE = 1e-10  # The tightest accepted value.
_MAX_TOLERANCE = 0.1  # The loosest accepted value.


def validate_tolerance(tolerance: float) -> None:
    """Raise `InputError` if `tolerance` is outside the supported range."""
    if not MIN_TOLERANCE <= tolerance <= _MAX_TOLERANCE:
        raise InputError(
            f"tolerance is {tolerance:g}. Pass a value from {MIN_TOLERANCE:g} to "
            f"{_MAX_TOLERANCE:g}."
        )


class FinalState(Protocol):
    """A final state that can be sampled, without necessarily storing all 2^N probabilities."""

    def sample_bitstrings(self, uniform_variates: Floats) -> Bits:
        """Sample one bitstring per uniform variate in [0, 1), shaped (variates, atoms)."""
        ...


@dataclass(frozen=True, eq=False)
class Distribution:
    """A final state stored as the probabilities of all 2^N bitstrings."""

    probabilities: Floats

    def sample_bitstrings(self, uniform_variates: Floats) -> Bits:
        """Sample one bitstring per variate by inverting the cumulative distribution."""
        cumulative = np.cumsum(self.probabilities)
        indices = np.searchsorted(cumulative, uniform_variates * cumulative[-1], side="right")
        return convert_indices_to_bits(indices, len(cumulative).bit_length() - 1)


@dataclass(frozen=True)
class Engine(ABC):
    """A solver that evolves atoms from the all-ground state to a state that can be sampled."""

    tolerance: float = DEFAULT_TOLERANCE

    @abstractmethod
    def compute_final_state(
        self, hamiltonian: Hamiltonian, jumps: Iterable[Jump] = ()
    ) -> FinalState:
        """Evolve the all-ground state to the last time of `hamiltonian`, applying `jumps`."""

    @abstractmethod
    def check_available_memory(self, atom_count: int, *, extra_table_count: int = 0) -> None:
        """Raise `InputError` unless an evolution of `atom_count` atoms fits in memory.

        `extra_table_count` is the number of additional arrays of 2^N floats that the caller needs.
        """

    def plan_evolution(self, hamiltonian: Hamiltonian, *, verify_accuracy: bool = True) -> Self:
        """Return an engine prepared for repeated evolutions of Hamiltonians like `hamiltonian`.

        Those Hamiltonians must not require shorter time steps than `hamiltonian` does. With
        `verify_accuracy`, the engine may run trial evolutions to confirm its `tolerance`.
        """
        return self

    def map_evolutions[Item, Result](
        self, atom_count: int, function: Callable[[Item], Result], items: list[Item]
    ) -> list[Result]:
        """Apply `function` to each item, in parallel if the engine allows it for `atom_count`."""
        return (
            map_parallel(function, items)
            if self.get_max_concurrency(atom_count) > 1
            else [*map(function, items)]
        )

    def get_max_concurrency(self, atom_count: int) -> int:
        """Return the number of evolutions of `atom_count` atoms that may run concurrently."""
        return 1


class VectorEngine(Engine):
    """An engine that stores all 2^N amplitudes."""

    @abstractmethod
    def evolve_state(
        self, hamiltonian: Hamiltonian, state: Amplitudes | None, start_us: float, stop_us: float
    ) -> Amplitudes:
        """Evolve `state` from `start_us` to `stop_us`. None denotes the all-ground state."""

    def compute_probabilities(self, hamiltonian: Hamiltonian) -> Floats:
        """Return the normalised final probabilities of 2^N bitstrings, without quantum jumps."""
        return (
            np.abs(
                next(
                    iter_trajectory_states(
                        self.evolve_state, hamiltonian, (), [float(hamiltonian.times_us[-1])]
                    )
                )
            )
            ** 2
        )

    def compute_final_state(
        self, hamiltonian: Hamiltonian, jumps: Iterable[Jump] = ()
    ) -> Distribution:
        if not hamiltonian.atom_count or not jumps:
            return Distribution(
                self.compute_probabilities(hamiltonian) if hamiltonian.atom_count else np.ones(1)
            )
        state = next(
            iter_trajectory_states(
                self.evolve_state, hamiltonian, jumps, [float(hamiltonian.times_us[-1])]
            )
        )
        return Distribution(np.abs(state) ** 2)
