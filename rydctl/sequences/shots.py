"""Measurement results: the bits, site occupancy and photon counts of each shot."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from rydctl.common.arrays import Bits, Flags, Floats, Ints
from rydctl.common.bits import count_bitstrings, format_bitstring
from rydctl.common.display import SummaryReprMixin
from rydctl.common.errors import BackendError
from rydctl.common.messages import format_excerpt


@dataclass(frozen=True, eq=False, repr=False)
class Shots(SummaryReprMixin):
    """All shots of a job, with a row for each shot and a column for each atom.

    `pandas.DataFrame(shots)` has the columns `bitstring`, `full` (all sites filled), and `bit_0`,
    `bit_1`, ... and `filled_0`, `filled_1`, ... for the atoms.

    Attributes:
        bits: 1 where the second image is dark: a Rydberg atom, a lost atom or an empty site.
        filled: True where the first image shows an atom.
        photons: the signal of each site in both images, of shape (shots, 2, atoms). Default: not
            recorded.
        draws: the index of each shot's noise realisation, which several shots may share. Only a
            simulator that approximates a large array sets it. Default: none.
    """

    bits: Bits
    filled: Flags
    photons: Floats | None = None
    draws: Ints | None = None

    def __post_init__(self) -> None:
        bits, filled = np.asarray(self.bits), np.asarray(self.filled)
        if bits.ndim != 2 or filled.shape != bits.shape:
            raise BackendError(
                f"bits has shape {bits.shape} and filled has shape {filled.shape}. "
                "Both must be (shots, atoms)."
            )
        for name, values in (("bits", bits), ("filled", filled)):
            if not (is_binary := (values == 0) | (values == 1)).all():
                raise BackendError(
                    f"bits and filled must contain only 0 and 1, but {name} contains "
                    f"{format_excerpt(values[~is_binary][0])}. Threshold them first."
                )
        if self.photons is not None:
            photons = np.asarray(self.photons, dtype=np.float64)
            if photons.shape != (len(bits), 2, bits.shape[1]):
                raise BackendError(
                    f"photons has shape {photons.shape}; expected (shots, 2, atoms) = "
                    f"{(len(bits), 2, bits.shape[1])}."
                )
            if not np.isfinite(photons).all():
                raise BackendError(
                    "photons contains non-finite values, such as "
                    f"{photons[~np.isfinite(photons)][0]}. Check the camera."
                )
            object.__setattr__(self, "photons", photons)
        object.__setattr__(self, "bits", bits.astype(np.uint8))
        object.__setattr__(self, "filled", filled.astype(np.bool_))

    def __len__(self) -> int:
        return len(self.bits)

    def _get_summary_fields(self) -> dict[str, object]:
        counts = self.counts()
        fields = {"shots": len(self), "atoms": self.bits.shape[1], "full": sum(counts.values())}
        return fields | {"most_frequent": next(iter(counts), None)}

    def __iter__(self) -> Iterator[dict[str, Any]]:
        """Yield one dictionary per shot, as accepted by `pandas.DataFrame`."""
        column_names = [
            f"{prefix}_{j}" for prefix in ("bit", "filled") for j in range(self.bits.shape[1])
        ]
        for bits, filled in zip(self.bits, self.filled, strict=True):
            atom_columns = dict(zip(column_names, bits.tolist() + filled.tolist(), strict=True))
            yield {"bitstring": format_bitstring(bits), "full": bool(filled.all())} | atom_columns

    def kept(self) -> Bits:
        """Returns the bits of the post-selected shots (all sites filled), shaped (shots, atoms)."""
        return self.bits[self.filled.all(axis=1)]

    def counts(self) -> dict[str, int]:
        """Returns the count of each bitstring in the post-selected shots, in descending order."""
        return count_bitstrings(self.kept())


def concatenate_shots(parts: list[Shots]) -> Shots:
    """Concatenate `parts`, which must have the same atoms, along the shot axis.

    The `draws` indices are offset, so that different parts never share a noise realisation.
    `photons` is kept only if every part has it.
    """
    photons = [part.photons for part in parts if part.photons is not None]
    draws = []
    shot_offset = 0
    for part in parts:
        draws.append(shot_offset + (np.arange(len(part)) if part.draws is None else part.draws))
        shot_offset += len(part)
    return Shots(
        np.concatenate([part.bits for part in parts]),
        np.concatenate([part.filled for part in parts]),
        np.concatenate(photons) if len(photons) == len(parts) else None,
        np.concatenate(draws) if any(part.draws is not None for part in parts) else None,
    )
