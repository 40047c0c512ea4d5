"""Rydberg decay and dephasing as quantum jumps (Monte Carlo trajectories).

Dephasing applies σz to each atom at the state-independent rate γφ/2. Decay is sampled by thinning:
candidate jumps occur on each atom at the full rate γ, and each is accepted with the atom's
excitation probability at that time. Between jumps, the Hamiltonian includes the damping term. All
random numbers are therefore drawn before the evolution starts.
"""

from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

import numpy as np

from rydctl.common.arrays import Amplitudes
from rydctl.sequences.imperfections import Noise
from rydctl.sim.hamiltonian import Hamiltonian


class Jump(NamedTuple):
    """A candidate quantum jump on one atom.

    The atom decays if its excitation probability exceeds `decay_threshold`. A threshold of None
    denotes a dephasing jump.
    """

    time_us: float
    atom_index: int
    decay_threshold: float | None


def sample_jumps(
    noise: Noise, atom_count: int, duration_us: float, rng: np.random.Generator, jump_count: int
) -> list[Jump]:
    """Sample `jump_count` jumps, uniform over the atoms and `duration_us`, sorted by time."""
    times_us = np.sort(rng.uniform(0, duration_us, jump_count))
    decay_flags = rng.random(jump_count) * compute_jump_rate_per_us(noise) < noise.decay_per_us
    return [
        Jump(float(time_us), int(rng.integers(atom_count)), rng.random() if is_decay else None)
        for time_us, is_decay in zip(times_us, decay_flags, strict=True)
    ]


def compute_jump_rate_per_us(noise: Noise) -> float:
    """Return the rate of candidate jumps per atom, for decay and dephasing combined."""
    return noise.decay_per_us + noise.dephasing_per_us / 2


def iter_trajectory_states(
    evolve_state: Callable[[Hamiltonian, Amplitudes | None, float, float], Amplitudes],
    hamiltonian: Hamiltonian,
    jumps: Iterable[Jump],
    times_us: Iterable[float],
) -> Iterator[Amplitudes]:
    """Yield the normalised state of one trajectory at each of the increasing `times_us`.

    It starts from the all-ground state at time 0, and `jumps` must be sorted by time. A yielded
    array is valid only until the iterator advances.
    """
    pending_jumps = list(jumps)[::-1]
    state = None
    current_us = 0.0
    for time_us in times_us:
        while pending_jumps and pending_jumps[-1].time_us < time_us:
            jump = pending_jumps.pop()
            state = _normalize_state(evolve_state(hamiltonian, state, current_us, jump.time_us))
            current_us = jump.time_us
            _apply_jump(jump, state)
        state = _normalize_state(evolve_state(hamiltonian, state, current_us, time_us))
        current_us = time_us
        yield state


def _apply_jump(jump: Jump, state: Amplitudes) -> None:
    """Apply `jump` in place to the normalised `state`; a rejected decay has no effect."""
    ground, rydberg = state.reshape(1 << jump.atom_index, 2, -1).swapaxes(0, 1)
    if jump.decay_threshold is None:
        rydberg *= -1
    elif (excitation := np.vdot(rydberg, rydberg).real) > jump.decay_threshold:
        ground[:] = rydberg / np.sqrt(excitation)
        rydberg[:] = 0


def _normalize_state(state: Amplitudes) -> Amplitudes:
    state /= np.linalg.norm(state)
    return state
