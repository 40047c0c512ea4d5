"""Device fit to a scan of isolated atoms or small interacting groups."""

import numpy as np

from rydctl.common.arrays import Floats
from rydctl.common.display import format_count
from rydctl.common.errors import InputError
from rydctl.corrections.results import Measured
from rydctl.fitting.likelihood import Probe, groups_of
from rydctl.fitting.parameters import ParameterSpace, Prior
from rydctl.fitting.recorded import LARGEST_EXACT, RecordedFit
from rydctl.sequences.sequence import Sequence
from rydctl.sequences.shots import Shots

# Minimum number of scan points, so that they outnumber the five basic fit parameters.
_MIN_POINT_COUNT = 8
# Above this reduced chi-square, the model does not describe the scan and the fit is rejected.
_MAX_REDUCED_CHI_SQUARE = 3.0
# Below this readout contrast, the signal is too weak and the fit is rejected.
_MIN_CONTRAST = 0.2


def check_fittable(sequences: tuple[Sequence, ...]) -> None:
    """Raise `InputError` unless a scan of `sequences` can be fitted.

    A fit requires at least `_MIN_POINT_COUNT` points, a non-zero drive, and interacting groups of
    at most `LARGEST_EXACT` atoms.
    """
    if len(sequences) < _MIN_POINT_COUNT:
        raise InputError(
            f"`fit` requires at least {_MIN_POINT_COUNT} points; the scan has "
            f"{format_count(len(sequences), 'point')}. Add more points, or remove `fit`."
        )
    if not any(any(one.rabi_mhz) for one in sequences):
        raise InputError(
            "`fit` requires a non-zero drive, but rabi_mhz is 0 at every point. Add a drive, or "
            "remove `fit`."
        )
    if (size := max(groups_of(one).shape[1] for one in sequences)) > LARGEST_EXACT:
        raise InputError(
            f"`fit` supports groups of up to {LARGEST_EXACT} interacting atoms, but the scan has a "
            f"group of {size}. Increase the spacing, or remove `fit` and run `rydctl fit` on the "
            "finished scan."
        )


class ScanFit:
    """Fit of a scan. If it is rejected, `values` is empty and `remarks` gives the reason.

    `sequences` holds the sequence of each scan point, and `shots` holds its shots, in the same
    order.
    """

    def __init__(self, sequences: tuple[Sequence, ...], shots: tuple[Shots, ...]) -> None:
        self.values: dict[str, Measured] = {}
        self.chi_square: float | None = None
        loaded_point_count = sum(one.filled.any() for one in shots)
        self.remarks: tuple[str, ...] = (
            f"A fit requires at least {_MIN_POINT_COUNT} points with a loaded atom; the scan has "
            f"{loaded_point_count}. Check the atom loading.",
        )
        if loaded_point_count < _MIN_POINT_COUNT:
            return
        first = sequences[0]
        priors = {}
        assumed = []
        self._sizes = {groups_of(one).shape[1] for one in sequences}
        self._lit = any(one.light_shifts for one in sequences)
        fixed = first.size > 1 and all(one.positions_um == first.positions_um for one in sequences)
        self._labels = first.labels if fixed else ()
        if fixed:
            priors["site rabi_scale"] = Prior(0.0, 0.1)
            priors["site detuning_offset_mhz"] = Prior(0.0, 0.2)
        # Without a detuning or a phase, an isolated atom's response is even in the offset.
        blind = not any(one.phase_rad or one.atom_detunings_mhz().any() for one in sequences)
        if blind and self._sizes == {1}:
            if all(all(np.trim_zeros(list(one.rabi_mhz))) for one in sequences):
                priors["detuning_offset_mhz"] = priors["site detuning_offset_mhz"] = Prior(0.0)
                assumed.append(
                    "The drive is assumed to be resonant. At a detuning Δ, the fitted Ω is "
                    "√(Ω² + Δ²). Also scan the detuning to separate the two."
                )
            else:
                reach = max(max(one.rabi_mhz) for one in sequences)
                priors["detuning_offset_mhz"] = Prior(0.0, reach, 0.0, reach)
                assumed.append(
                    "The scan has no detuning or phase, so the sign of the offset is undetermined."
                    " Also scan the detuning to determine it."
                )
        self._fit = fit = RecordedFit(sequences, priors)
        for sequence, taken in zip(sequences, shots, strict=True):
            fit.add_shots(sequence, taken)
        fit.update_posterior()
        values = fit.found(self._quantities)
        self.chi_square = fit.reduced_chi_square
        if fault := self._fault(values["contrast"]):
            self.remarks = (f"Fit rejected: {fault}.", *fit.list_fit_warnings())
            return
        peaks = [max(one.rabi_mhz) for one in sequences if any(one.rabi_mhz)]
        low, middle, high = np.quantile(peaks, (0.25, 0.5, 0.75))
        if high - low < 0.05 * middle:
            scale = values["rabi_scale"]
            self.values["rabi_mhz"] = Measured(
                value=middle * scale.value, error=middle * scale.error
            )
        self.values |= values
        self.remarks = (*assumed, *fit.list_fit_warnings())

    def predict_excitations(self, sequence: Sequence) -> Floats:
        """Return the fitted probability that each atom of `sequence` reads 1, shaped (atoms,)."""
        unknowns = self._fit.parameter_space
        point = self._fit.parameter_vector
        if not self._labels:  # No per-site parameters, so the model applies at any positions.
            names = [name for name in unknowns.index if not name.startswith("site ")]
            shared = point[unknowns.get_indices(names)]
            places = np.array(sequence.positions_um)
            unknowns = ParameterSpace(
                sequence.device, places, unknowns.channel_count, unknowns.priors
            )
            point = np.zeros(unknowns.size)
            point[unknowns.get_indices(names)] = shared
        probe = Probe(sequence, unknowns)
        excited = probe.compute_probabilities(point[None])[0] @ probe.bits
        return np.asarray(excited[probe.present][np.argsort(probe.groups[probe.present])])

    def _quantities(self, points: Floats) -> dict[str, Floats]:
        """Return the reported quantities by name, for each row of `points`.

        `points` holds one parameter vector per row, shaped (rows, parameters). Each returned array
        is shaped (rows,).
        """
        unknowns = self._fit.parameter_space
        drive = [x for x in ("rabi_scale", "detuning_offset_mhz") if unknowns.priors[x].width]
        named = unknowns.compute_named_values(points)
        found = {name: named[name] for name in (*drive, "dephasing_per_us")}
        found["floor"] = named["false_rydberg"]
        found["contrast"] = 1 - named["false_rydberg"] - named["false_ground"]
        if self._sizes != {1}:
            found["c6_scale"] = named["c6_scale"]
        if self._lit:
            found["light_shift_scale"] = unknowns.value("light_shift_scale", points)[:, 0]
        found |= self._fit.variances(points)
        for name in drive:
            sites = zip(
                self._labels, unknowns.compute_site_values(name, points)[:, 0].T, strict=False
            )
            found |= {f"{name}[{label}]": own for label, own in sites}
        return found

    def _fault(self, contrast: Measured) -> str | None:
        """Return the reason to reject the fit, with a hint, or None if it is acceptable.

        `contrast` is the fitted readout contrast, 1 − `false_rydberg` − `false_ground`, with its
        standard error.
        """
        fit = self._fit
        if fit.reduced_chi_square > _MAX_REDUCED_CHI_SQUARE:
            return (
                f"reduced chi-square is {fit.reduced_chi_square:.1f} (limit "
                f"{_MAX_REDUCED_CHI_SQUARE}). Inspect the plot, and check the laser stability"
            )
        if contrast.value < max(_MIN_CONTRAST, 3 * contrast.error):
            return (
                f"the contrast is {contrast} (minimum {_MIN_CONTRAST} and 3 standard errors). "
                "Check the lasers and the resonance, or acquire more shots"
            )
        if (
            not 0.41
            < fit.parameter_space.value("rabi_scale", fit.parameter_vector[None]).item()
            < 1.59
        ):
            return (
                "rabi_scale is at a bound of its fit range, 0.4 to 1.6 times the requested Ω. "
                "Adjust the Rabi frequency manually"
            )
        return None
