"""Verification that the physical ground states encode optimal solutions.

Small arrays are enumerated, and larger ones use mixed-integer linear programming (MILP). "Tails"
are the long-range van der Waals interactions.
"""

import time
from functools import lru_cache
from typing import NamedTuple

import networkx as nx
import numpy as np
import scipy

from rydctl.common.arrays import Bits, Floats
from rydctl.common.bits import convert_indices_to_bits, tabulate_quadratic_form
from rydctl.problems.exact import build_product_constraints, solve_exactly
from rydctl.problems.grading import (
    compute_approximation_ratio,
    compute_optimal_state_mask,
    compute_tie_tolerance,
)
from rydctl.problems.problem import QuadraticForm
from rydctl.sequences.sequence import Sequence

# The solver cannot distinguish costs within this fraction of the largest term from the optimum.
_COST_RESOLUTION = 1e-4
# Each attempt omits the weakest tails, up to a total of this fraction of the median detuning. Tails
# only raise an energy, so a lower bound without them remains valid.
_OMITTED_TAIL_FRACTIONS = (0.05, 0.002)
# A pair becomes a hard constraint if its interaction exceeds its smaller detuning by this fraction
# of the largest detuning.
_MIN_BLOCKADE_EXCESS_FRACTION = 0.05
# Enumeration stores 2^N energies, which take 128 MiB at this size.
_MAX_ENUMERATED_ATOM_COUNT = 24


class _EnergyBounds(NamedTuple):
    """Bounds in MHz on the minimum energy of a set of states; `bits` attains `upper_bound`."""

    lower_bound: float
    upper_bound: float
    is_proven: bool
    bits: Bits | None = None


class GroundStateCheck(NamedTuple):
    """The result of a ground-state check, with None for each value that was not proven.

    `competing_state_ratio` is R of the lowest non-optimal state, if the layout is not faithful.
    """

    faithful: bool | None = None
    gap_mhz: float | None = None
    competing_state_ratio: float | None = None


@lru_cache(maxsize=4)
def assess_ground_states_by_milp(
    sequence: Sequence, detunings_mhz: tuple[float, ...], time_limit_s: float
) -> GroundStateCheck:
    """Compare the minimum energies of the optimal and non-optimal states, with one MILP each.

    A value that is not proven within `time_limit_s` is None. Results are cached.
    """
    deadline = time.monotonic() + time_limit_s
    problem = sequence.require_problem()
    exact_result = solve_exactly(problem, time_limit_s=time_limit_s / 3, max_solutions=1)
    if exact_result.optimum is None:
        return GroundStateCheck()
    optimal_energy = float(problem.energy(exact_result.solutions[0]))
    for omitted_tail_fraction in _OMITTED_TAIL_FRACTIONS:
        program = _IntegerProgram(
            sequence, np.array(detunings_mhz), optimal_energy, omitted_tail_fraction
        )
        optimal_bounds = program.minimize_energy(
            (deadline - time.monotonic()) / 2, among_optimal_states=True
        )
        suboptimal_bounds = program.minimize_energy(
            deadline - time.monotonic(), among_optimal_states=False
        )
        is_proven = optimal_bounds.is_proven and suboptimal_bounds.is_proven
        energy_difference_mhz = suboptimal_bounds.upper_bound - optimal_bounds.upper_bound
        gap_mhz = (
            energy_difference_mhz
            if is_proven and abs(energy_difference_mhz) < program.blockade_margin_mhz
            else None
        )
        if suboptimal_bounds.lower_bound > optimal_bounds.upper_bound + 1e-6:
            return GroundStateCheck(True, gap_mhz)
        if (
            suboptimal_bounds.bits is not None
            and suboptimal_bounds.upper_bound <= optimal_bounds.lower_bound
        ):
            cost = float(problem.cost(sequence.decode(suboptimal_bounds.bits)))
            return GroundStateCheck(
                False, gap_mhz, compute_approximation_ratio(problem, cost, exact_result.optimum)
            )
        if not is_proven:
            break
    return GroundStateCheck()


class _IntegerProgram:
    """A MILP that minimises the physical energy of the atoms, subject to a bound on the cost.

    It has a binary variable per atom, and a product variable per pair that contributes to the
    energy or the cost.
    """

    def __init__(
        self,
        sequence: Sequence,
        detunings: Floats,
        optimal_energy: float,
        omitted_tail_fraction: float,
    ) -> None:
        self._sequence = sequence
        self._detunings = detunings
        self._optimal_energy = optimal_energy
        self._interactions = np.triu(sequence.interactions_mhz())
        atom_count = sequence.size
        self._problem = sequence.require_problem()
        constant, linear, couplings = _convert_form_to_atom_bits(
            sequence, self._problem.energy_form()
        )
        # No ground state violates a blockade, and these constraints make the MILP much easier.
        excess = self._interactions - np.minimum.outer(detunings, detunings)
        is_blockaded = (excess > _MIN_BLOCKADE_EXCESS_FRACTION * np.abs(detunings).max()) & (
            self._interactions > 0
        )
        if self._problem.kind != "mis" or atom_count != self._problem.size:
            is_blockaded[:] = False
        self.blockade_margin_mhz = float(excess[is_blockaded].min(initial=np.inf))
        cliques = list(nx.find_cliques(nx.Graph(np.argwhere(is_blockaded).tolist())))
        sorted_interactions = np.sort(self._interactions, axis=None)
        omitted_count = np.searchsorted(
            sorted_interactions.cumsum(),
            omitted_tail_fraction * np.median(np.abs(detunings)),
            "right",
        )
        is_included = (
            self._interactions
            >= sorted_interactions[min(omitted_count, len(sorted_interactions) - 1)]
        )
        first, second = np.nonzero((np.triu(is_included, 1) | (couplings != 0)) & ~is_blockaded)
        self._energy_coefficients = np.r_[-detunings, self._interactions[first, second]]
        cost_coefficients = np.r_[linear, couplings[first, second]]
        max_coefficient = np.abs(cost_coefficients).max() or 1.0
        self._cost_coefficients = cost_coefficients / max_coefficient
        self._optimal_cost_level = (optimal_energy - constant) / max_coefficient
        all_pairs = np.ones(len(first), np.bool_)
        has_cost_term = couplings[first, second] != 0
        clique_matrix = scipy.sparse.lil_array((len(cliques), len(self._energy_coefficients)))
        for row, clique in enumerate(cliques):
            clique_matrix[row, clique] = 1
        product_constraints = build_product_constraints(
            atom_count, first, second, has_lower_bound=all_pairs, has_upper_bound=has_cost_term
        )
        self._constraints = [
            product_constraints,
            scipy.optimize.LinearConstraint(clique_matrix.tocsr(), ub=1),
        ]

    def minimize_energy(self, time_limit_s: float, *, among_optimal_states: bool) -> _EnergyBounds:
        """Return bounds on the minimum energy of the optimal states, or of all other states.

        `among_optimal_states` selects the set. If `time_limit_s` ≤ 0, the bounds are ±infinity.
        """
        if time_limit_s <= 0:
            return _EnergyBounds(-np.inf, np.inf, is_proven=False)
        cost_threshold = self._optimal_cost_level + _COST_RESOLUTION
        atom_count = self._sequence.size
        cost_constraint = scipy.optimize.LinearConstraint(
            self._cost_coefficients,
            *((-np.inf, cost_threshold) if among_optimal_states else (cost_threshold, np.inf)),
        )
        result = scipy.optimize.milp(
            self._energy_coefficients,
            constraints=[*self._constraints, cost_constraint],
            integrality=np.arange(len(self._energy_coefficients)) < atom_count,
            bounds=scipy.optimize.Bounds(0, 1),
            options={"time_limit": time_limit_s, "mip_rel_gap": 0.0},
        )
        if result.x is None:
            is_infeasible = result.status == 2
            return _EnergyBounds(np.inf if is_infeasible else -np.inf, np.inf, is_infeasible)
        bits = np.round(result.x[:atom_count]).astype(np.uint8)
        energy = float(bits @ self._interactions @ bits - bits @ self._detunings)
        excess = float(self._problem.energy(self._sequence.decode(bits))) - self._optimal_energy
        # The solver's tolerances may admit a state from the other side of the cost threshold.
        is_in_requested_set = (
            excess <= compute_tie_tolerance(self._problem)
        ) == among_optimal_states
        if not is_in_requested_set:
            return _EnergyBounds(result.mip_dual_bound, np.inf, is_proven=False)
        return _EnergyBounds(result.mip_dual_bound, energy, result.status == 0, bits)


def _convert_form_to_atom_bits(
    sequence: Sequence, form: QuadraticForm
) -> tuple[float, Floats, Floats]:
    """Rewrite `form` in terms of the atoms' bits, and return (constant, linear, couplings).

    `linear` has shape (atoms,), and `couplings` is upper-triangular with shape (atoms, atoms).
    """
    flip_mask = sequence.flip_mask()[: len(form.linear)]
    signs = 1.0 - 2.0 * flip_mask
    coupling_matrix = form.to_dense_matrix()
    ancilla_count = sequence.size - len(flip_mask)
    linear = np.pad(signs * (form.linear + coupling_matrix @ flip_mask), (0, ancilla_count))
    couplings = np.pad(np.triu(coupling_matrix * np.outer(signs, signs)), (0, ancilla_count))
    return float(form.evaluate_bits(flip_mask)), linear, couplings


def assess_ground_states(
    sequence: Sequence, interactions: Floats, detunings: Floats, time_limit_s: float
) -> GroundStateCheck:
    """Check whether every physical ground state encodes an optimal solution.

    `interactions` has shape (atoms, atoms) and `detunings` (atoms,), both in MHz. Arrays of up to
    `_MAX_ENUMERATED_ATOM_COUNT` atoms are enumerated. Larger ones are checked by MILP within
    `time_limit_s`; a limit of 0 skips that check.
    """
    if sequence.size > _MAX_ENUMERATED_ATOM_COUNT:
        if not time_limit_s:
            return GroundStateCheck()
        return assess_ground_states_by_milp(sequence, tuple(detunings.tolist()), time_limit_s)
    problem = sequence.require_problem()
    is_optimal = sequence.in_atom_order(compute_optimal_state_mask(problem))
    if is_optimal.all():
        return GroundStateCheck(True)
    energies = tabulate_quadratic_form(-detunings, interactions)
    min_optimal_energy = energies[is_optimal].min()
    energies[is_optimal] = np.inf
    gap_mhz = float(energies.min() - min_optimal_energy)
    if gap_mhz > 1e-9:
        return GroundStateCheck(True, gap_mhz)
    states = convert_indices_to_bits(
        np.array([energies.argmin(), is_optimal.argmax()]), sequence.size
    )
    cost, optimum = problem.cost(sequence.decode(states)).tolist()
    return GroundStateCheck(False, gap_mhz, compute_approximation_ratio(problem, cost, optimum))
