"""The stored definition of a pinned or reduced run, and the decoding of its shots."""

from functools import cached_property
from typing import Literal

import numpy as np
from pydantic import Field, NonNegativeInt, PositiveFloat, PositiveInt

from rydctl.common.arrays import Bits, Ints
from rydctl.common.bits import parse_bit_rows
from rydctl.common.model import Model
from rydctl.problems.problem import Problem
from rydctl.problems.reduction import Reduction
from rydctl.sequences.protocol import MIN_CONTROL_POINT_COUNT
from rydctl.sequences.sequence import Sequence

# Maximum number of assignments of the pinned vertices to enumerate; each costs additional shots.
MAX_PINNED_ASSIGNMENTS = 64
EnergyKind = Literal["raw", "readout-corrected", "rest pinned"]


class Pinning(Model):
    """The complete problem of a run in which each sequence encodes only a part of it.

    Attributes:
        by_parts: False if the initial sequence encodes the entire reduced problem, so that there is
            no search.
        part_atoms: The maximum number of atoms in one group.
        most_values: The maximum number of assignments of the pinned vertices for which the search
            enumerates them all.
        duration_us, points, energy_scale_mhz: As in `compile_problem`, for every part.
    """

    problem: Problem
    reduction: Reduction | None = None
    by_parts: bool = True
    part_atoms: PositiveInt
    most_values: NonNegativeInt = MAX_PINNED_ASSIGNMENTS
    duration_us: PositiveFloat
    points: int = Field(ge=MIN_CONTROL_POINT_COUNT, le=200)
    energy_scale_mhz: PositiveFloat | None = None

    @property
    def kernel(self) -> Problem:
        """The problem that remains after the exact reductions, if any."""
        return self.reduction.kernel if self.reduction else self.problem

    @property
    def is_solved_by_reduction(self) -> bool:
        """Whether the exact reductions left only one vertex, so that no shots are needed."""
        return self.reduction is not None and self.kernel.size == 1

    @cached_property
    def _indices_by_label(self) -> dict[str, int]:
        return {label: index for index, label in enumerate(self.kernel.labels)}

    def get_free_vertex_indices(self, sequence: Sequence) -> Ints:
        """Return the kernel index of each vertex of the problem that `sequence` encodes."""
        return np.array(
            [self._indices_by_label[label] for label in sequence.require_problem().labels]
        )

    def expand_kernel_bits(self, kernel_bits: Bits) -> Bits:
        """Convert `kernel_bits` to solutions of the complete problem, with one row per solution."""
        return self.reduction.expand_kernel_bits(kernel_bits) if self.reduction else kernel_bits

    def decode_solutions(self, sequence: Sequence, fixed_bitstring: str, atom_bits: Bits) -> Bits:
        """Decode `atom_bits`, shaped (shots, atoms), into solutions shaped (shots, vertices).

        The solutions are those of the complete problem. Kernel vertices with no atom in `sequence`
        take their values from `fixed_bitstring`.
        """
        kernel_bits = np.tile(
            parse_bit_rows(fixed_bitstring, self.kernel.size), (len(atom_bits), 1)
        )
        kernel_bits[:, self.get_free_vertex_indices(sequence)] = sequence.decode(atom_bits)
        return self.expand_kernel_bits(kernel_bits)


def classify_energy(pinning: Pinning | None, calibration: object) -> EnergyKind:
    """Return the label that states how a run's E is computed from its shots."""
    return "rest pinned" if pinning else "readout-corrected" if calibration else "raw"
