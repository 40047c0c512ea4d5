"""The encoding of a problem in atom positions and detunings, including wires of ancillas."""

from typing import Self

import numpy as np
from pydantic import Field, NonNegativeInt, PositiveFloat, model_validator

from rydctl.common.arrays import Bits, Flags
from rydctl.common.display import format_count
from rydctl.common.errors import InputError
from rydctl.common.hashing import define_versioned_field
from rydctl.common.model import Model

ExcitationCondition = tuple[tuple[NonNegativeInt, NonNegativeInt], ...]
"""A conjunction of (atom index, required bit) pairs."""


class Wire(Model):
    """A chain of ancillas. It is intact if each is excited exactly when its condition holds."""

    ends: tuple[NonNegativeInt, NonNegativeInt] = Field(
        description="Indices of the connected vertices; equal for the copies of a hub vertex"
    )
    atoms: tuple[NonNegativeInt, ...]
    follows: tuple[ExcitationCondition, ...] = Field(
        description="For each atom, the (vertex atom, bit) pairs that must all hold to excite it"
    )

    @model_validator(mode="after")
    def _validate_lengths(self) -> Self:
        if len(self.atoms) != len(self.follows):
            raise InputError(
                f"A wire has {format_count(len(self.follows), 'entry', 'entries')} in follows for "
                f"{format_count(len(self.atoms), 'atom')}. Recompile the sequence."
            )
        return self

    def is_broken(self, bits: Bits) -> Flags:
        """Return one flag per shot: whether any ancilla violates its condition in `follows`.

        `bits` is shaped (shots, atoms).
        """
        broken = np.zeros(bits.shape[:-1], dtype=np.bool_)
        for atom, condition in zip(self.atoms, self.follows, strict=True):
            expected_bits = np.all([bits[..., source] == bit for source, bit in condition], axis=0)
            broken |= bits[..., atom] != expected_bits
        return broken


class Encoding(Model):
    """The mapping of a problem to atom positions and detunings."""

    positions_um: tuple[tuple[float, ...], ...]
    final_detunings_mhz: tuple[float, ...] = Field(description="Δ_j(T)")
    start_detunings_mhz: tuple[PositiveFloat, ...] = Field(
        description="Per-atom detunings that the sweep Δ_G multiplies while it is negative"
    )
    flipped: tuple[int, ...] = Field(
        (), description="Indices of the atoms whose Rydberg state represents bit 0"
    )
    approximate: bool = Field(
        False, description="The device lacks the light shifts that the problem requires"
    )
    ancillas: tuple[str, ...] = define_versioned_field(
        2, (), "Labels of the ancilla atoms, which follow the problem's atoms"
    )
    wires: tuple[Wire, ...] = define_versioned_field(2, (), "The ancilla chain of each wired edge")
    intended_detunings_mhz: tuple[float, ...] | None = define_versioned_field(
        2, None, "Target effective detunings, if final_detunings_mhz compensate for device errors"
    )
