"""The piecewise-linear Rydberg Hamiltonian that is the input of every engine."""

from dataclasses import dataclass

import numpy as np

from rydctl.common.arrays import Floats


@dataclass(frozen=True, eq=False)
class Hamiltonian:
    """H = Ω/2 Σ g_j σx_j − Σ Δ_j n_j + Σ_{j<k} V_jk n_j n_k, linear between `times_us`.

    `detunings_mhz` is shaped (times, atoms) and `interactions_mhz` is symmetric. `decay_per_us`
    adds −iγ/2 Σ n_j, the damping between quantum jumps. `rabi_gains` holds the g_j, or is None if
    all are 1.

    The state is represented in the frame of the drive phase, where a phase jump of θ multiplies it
    by exp(−iθ Σ n_j). `phase_jumps` lists (time in µs, θ in rad) pairs, whose times lie strictly
    between the first and last of `times_us`.
    """

    times_us: Floats
    rabi_mhz: Floats
    detunings_mhz: Floats
    interactions_mhz: Floats
    decay_per_us: float = 0.0
    rabi_gains: Floats | None = None
    phase_jumps: tuple[tuple[float, float], ...] = ()

    @property
    def atom_count(self) -> int:
        return len(self.interactions_mhz)

    @property
    def effective_rabi_gains(self) -> Floats:
        return np.ones(self.atom_count) if self.rabi_gains is None else self.rabi_gains

    def get_phase_jumps_between(self, start_us: float, stop_us: float) -> list[tuple[float, float]]:
        """Return the phase jumps in the half-open interval [`start_us`, `stop_us`)."""
        return [(time, angle) for time, angle in self.phase_jumps if start_us <= time < stop_us]
