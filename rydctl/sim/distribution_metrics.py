"""Metrics of a distribution over all 2^N bitstrings: E, R, F, excitations and modes."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from rydctl.common.arrays import Flags, Floats
from rydctl.common.bits import convert_indices_to_bits, format_bitstring
from rydctl.problems.grading import compute_approximation_ratio, compute_optimal_state_mask
from rydctl.sequences.sequence import Sequence

DEFAULT_TOP_BITSTRING_COUNT = 8  # Short enough for a printed table or a plot legend.


@dataclass(frozen=True)
class DistributionGrader:
    """A callable that returns [E, R, F] of a distribution over the atoms' bitstrings.

    All three are NaN if `sequence` has no problem.
    """

    sequence: Sequence

    def __call__(self, probabilities: Floats) -> Floats:
        problem = self.sequence.problem
        if problem is None:
            return np.full(3, np.nan)
        energies, costs, is_optimal = self._grading_tables
        optimum = float(costs.max() if problem.maximises else costs.min())
        mean_cost = float(probabilities @ costs)
        fidelity = probabilities.sum(where=is_optimal)
        return np.array(
            [
                probabilities @ energies,
                compute_approximation_ratio(problem, mean_cost, optimum),
                fidelity,
            ]
        )

    @cached_property
    def _grading_tables(self) -> tuple[Floats, Floats, Flags]:
        """The energy, cost and optimality flag of every bitstring, indexed by the atoms' bits."""
        problem = self.sequence.require_problem()
        to_atom_order = self.sequence.in_atom_order
        return (
            to_atom_order(problem.energy_form().tabulate_values()),
            to_atom_order(problem.cost_table()),
            to_atom_order(compute_optimal_state_mask(problem)),
        )


def compute_excitations(probabilities: Floats) -> Floats:
    """Return each atom's probability of bit 1, given the `probabilities` of all 2^N bitstrings."""
    excitations = []
    while len(probabilities) > 1:
        ground, rydberg = probabilities.reshape(2, -1)
        excitations.append(rydberg.sum())
        probabilities = ground + rydberg
    return np.array(excitations)


def find_most_probable_bitstrings(
    probabilities: Floats, bitstring_count: int = DEFAULT_TOP_BITSTRING_COUNT
) -> dict[str, float]:
    """Return the `bitstring_count` most probable bitstrings and probabilities, highest first."""
    bitstring_count = min(bitstring_count, len(probabilities))
    top_indices = np.argpartition(probabilities, -bitstring_count)[-bitstring_count:]
    top_indices = top_indices[np.lexsort((top_indices, -probabilities[top_indices]))]
    bitstrings = map(
        format_bitstring, convert_indices_to_bits(top_indices, len(probabilities).bit_length() - 1)
    )
    return dict(zip(bitstrings, probabilities[top_indices].tolist(), strict=True))
