"""The pulse parameters that the closed loop optimises."""

from typing import Self

import numpy as np

from rydctl.common.arrays import Floats
from rydctl.common.model import Model
from rydctl.sequences.realization import replace_protocol
from rydctl.sequences.sequence import Sequence


class Pulses(Model):
    """The protocol fields that the closed loop optimises: control points and detuning offset."""

    rabi_mhz: tuple[float, ...]
    sweep: tuple[float, ...]
    detuning_offset_mhz: float

    @classmethod
    def from_sequence(cls, sequence: Sequence) -> Self:
        """Extract the pulses from the protocol of a compiled `sequence`."""
        assert sequence.protocol is not None
        return cls.from_data(sequence.protocol.model_dump(include=set(cls.model_fields)))

    def to_vector(self) -> Floats:
        """Concatenate `rabi_mhz`, `sweep` and `detuning_offset_mhz` into one vector."""
        return np.array([*self.rabi_mhz, *self.sweep, self.detuning_offset_mhz])

    def apply_to_sequence(self, initial_sequence: Sequence) -> Sequence:
        """Return `initial_sequence` with its pulses replaced by these."""
        if self == self.from_sequence(initial_sequence):
            return initial_sequence
        _, _, protocol = initial_sequence.require_origin()
        return replace_protocol(initial_sequence, protocol.replace(**dict(self)))
