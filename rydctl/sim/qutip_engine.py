"""The QuTiP engine, using `sesolve` as in arXiv:2308.07798.

It shares no numerical code with the fast engine.
"""

import numpy as np
import qutip

from rydctl.common.arrays import Amplitudes, Floats
from rydctl.common.units import RAD_PER_US_PER_MHZ
from rydctl.sim.engines import VectorEngine
from rydctl.sim.hamiltonian import Hamiltonian
from rydctl.sim.memory import check_state_vector_memory

_MIN_RELATIVE_SINGULAR_VALUE = 1e-13  # Smaller components of the detunings are rounding error.


def build_qutip_hamiltonian(hamiltonian: Hamiltonian) -> qutip.QobjEvo:
    """Build H in rad/µs. State 1 is Rydberg, and the first atom is the leftmost tensor factor."""
    number_operators = [
        embed_atom_operator(qutip.num(2), atom, hamiltonian.atom_count)
        for atom in range(hamiltonian.atom_count)
    ]
    drive = sum(
        embed_atom_operator(gain * qutip.sigmax(), atom, hamiltonian.atom_count)
        for atom, gain in enumerate(hamiltonian.effective_rabi_gains)
    )
    occupations = np.array([operator.diag().real for operator in number_operators])

    def build_diagonal_operator(values: Floats | Amplitudes) -> qutip.Qobj:
        return qutip.qdiags(values, 0, dims=number_operators[0].dims, dtype="csr")

    interaction_energies_mhz = np.einsum(
        "js,js->s", np.triu(hamiltonian.interactions_mhz) @ occupations, occupations
    )
    damping = 0.5j * hamiltonian.decay_per_us * occupations.sum(axis=0)
    terms = [
        build_diagonal_operator(RAD_PER_US_PER_MHZ * interaction_energies_mhz - damping),
        [drive, RAD_PER_US_PER_MHZ / 2 * hamiltonian.rabi_mhz],
    ]
    # Each term costs a matrix product, so an SVD reduces the detunings to a few shared waveforms.
    waveforms, singular_values, patterns = np.linalg.svd(
        hamiltonian.detunings_mhz, full_matrices=False
    )
    for waveform, singular_value, pattern in zip(
        waveforms.T, singular_values, patterns, strict=True
    ):
        if singular_value > _MIN_RELATIVE_SINGULAR_VALUE * singular_values[0]:
            terms.append(
                [
                    build_diagonal_operator(-pattern @ occupations),
                    RAD_PER_US_PER_MHZ * singular_value * waveform,
                ]
            )
    return qutip.QobjEvo(terms, tlist=hamiltonian.times_us, order=1)


def embed_atom_operator(operator: qutip.Qobj, atom_index: int, atom_count: int) -> qutip.Qobj:
    """Return the tensor product of `operator` on `atom_index` and identities on the other atoms."""
    factors = [operator if index == atom_index else qutip.qeye(2) for index in range(atom_count)]
    return qutip.tensor([factor.to("csr") for factor in factors])


class QutipEngine(VectorEngine):
    """An adaptive Runge-Kutta engine whose local error tolerance is far below `tolerance`."""

    def check_available_memory(self, atom_count: int, *, extra_table_count: int = 0) -> None:
        # QuTiP stores a sparse operator for each atom, and the Runge-Kutta stages.
        check_state_vector_memory(
            atom_count, bytes_per_state=500 + 110 * atom_count + 8 * extra_table_count
        )

    def evolve_state(
        self, hamiltonian: Hamiltonian, state: Amplitudes | None, start_us: float, stop_us: float
    ) -> Amplitudes:
        if state is None:
            state = np.eye(1, 1 << hamiltonian.atom_count, dtype=np.complex128)[0]
        if start_us == stop_us:
            return state.copy()
        # Without max_step, the solver can skip a short pulse that follows a long idle interval.
        max_step_us = float(np.diff(hamiltonian.times_us).min())
        local_tolerance = min(self.tolerance * 1e-3, 1e-6)
        options = {
            "method": "vern7",
            "atol": local_tolerance / 100,
            "rtol": local_tolerance,
            "nsteps": 10**9,
        }
        options |= {"normalize_output": False, "store_states": False, "store_final_state": True}
        options["max_step"] = max_step_us
        operator = build_qutip_hamiltonian(hamiltonian)
        excitation_counts = np.bitwise_count(np.arange(len(state)))
        for time_us, angle in (
            *hamiltonian.get_phase_jumps_between(start_us, stop_us),
            (stop_us, 0.0),
        ):
            if time_us > start_us:
                ket = qutip.Qobj(
                    state, dims=[[2] * hamiltonian.atom_count, [1] * hamiltonian.atom_count]
                )
                result = qutip.sesolve(operator, ket, [start_us, time_us], options=options)
                state = np.asarray(result.final_state.full()).ravel()
            state = state * np.exp(-1j * angle * excitation_counts)
            start_us = time_us
        return np.asarray(state)
