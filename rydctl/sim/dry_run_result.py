"""`Simulation`, the result type of a dry run."""

import math
from dataclasses import dataclass, field

import numpy as np

from rydctl.common.arguments import check_count
from rydctl.common.arrays import Bits, Floats
from rydctl.common.bits import count_bitstrings
from rydctl.common.display import SummaryReprMixin
from rydctl.sequences.shots import Shots
from rydctl.sim.distribution_metrics import (
    DEFAULT_TOP_BITSTRING_COUNT,
    find_most_probable_bitstrings,
)


@dataclass(frozen=True, eq=False, repr=False)
class Simulation(SummaryReprMixin):
    """The result of `simulate`, for post-selected shots (all sites filled) without camera noise.

    Attributes:
        probabilities: the final distribution including detection errors, indexed by the atoms'
            bitstring read as a binary number. For "mps" it is approximate, and None above 24 atoms.
        excitations: each atom's probability of being measured as 1.
        energy, ratio, fidelity: E, R and F, or None if the sequence has no problem. R and F are
            also None if no optimum could be proven.
        energy_error, ratio_error, fidelity_error: the standard errors due to the finite number of
            noise realisations. For "mps" they include the estimated error of the engine.
        noise_draws: the number of noise realisations averaged; 1 without shot-to-shot noise.
        seconds: the duration of one evolution with warm caches, excluding step selection and
            verification.
        shots: shots sampled with all errors of the lab, or None if none were requested.
        engine: the engine used: "fast", "qutip" or "mps".
        excitation_error: the maximum of `excitation_errors`.
        converged: whether the engine met the tolerance. "mps" may exhaust its budget first.
        bond: the bond dimension that "mps" reached.
        excitation_errors: the error of each atom's excitation, due to the engine and the finite
            number of noise realisations.
    """

    probabilities: Floats | None = field(repr=False)
    excitations: Floats
    energy: float | None
    ratio: float | None
    fidelity: float | None
    energy_error: float | None
    ratio_error: float | None
    fidelity_error: float | None
    noise_draws: int
    seconds: float
    shots: Shots | None = field(repr=False)
    engine: str = "fast"
    excitation_error: float = 0.0
    converged: bool = True
    bond: int | None = None
    _samples: Bits | None = field(default=None, repr=False)
    excitation_errors: Floats = field(default_factory=lambda: np.zeros(0))

    def _get_summary_fields(self) -> dict[str, object]:
        names = ("engine", "noise_draws", "energy", "ratio", "fidelity")
        derived_fields = {
            "atoms": len(self.excitations),
            "mean_excitation": float(self.excitations.mean()),
        }
        return derived_fields | {name: getattr(self, name) for name in names}

    def likeliest(self, count: int = DEFAULT_TOP_BITSTRING_COUNT) -> dict[str, float]:
        """Return the most probable bitstrings of the atoms.

        Args:
            count: the number of bitstrings, by default 8.

        Returns:
            A mapping from bitstring to probability. If `probabilities` is None, the values are
            relative frequencies in about 20,000 samples.
        """
        check_count("count", count)
        if self.probabilities is not None:
            return find_most_probable_bitstrings(self.probabilities, count)
        assert self._samples is not None
        counts = list(count_bitstrings(self._samples).items())[:count]
        return {bits: occurrences / len(self._samples) for bits, occurrences in counts}


def replace_nan_with_none(values: Floats) -> list[float | None]:
    return [None if math.isnan(value) else value for value in values.tolist()]
