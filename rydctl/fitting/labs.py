"""Fit of a lab file's error model to recorded shots."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from functools import partial
from itertools import combinations

import numpy as np

from rydctl.common.arrays import Floats
from rydctl.common.display import SummaryReprMixin
from rydctl.common.errors import InputError
from rydctl.corrections.results import Measured
from rydctl.fitting.likelihood import groups_of
from rydctl.fitting.parameters import PRIORS, SPREADS, Prior
from rydctl.fitting.recorded import LARGEST_DENSE, LARGEST_EXACT, RecordedFit
from rydctl.sequences.sequence import Sequence
from rydctl.sequences.shots import Shots
from rydctl.sim.lab import Lab

# With the priors of `RecordedFit`, these cover all lab file errors that shots can measure.
_PRIORS = {
    "crosstalk": Prior(0.0, 0.04, 0.0, 0.2),
    "lag_us": Prior(0.0, 0.08, -0.3, 0.3),
    "site light_shift_scale": PRIORS["site light_shift_scale"],
}
# Per-site drive parameters, which are freed only if the fit without them is poor.
_SITE_DRIVE_PRIORS = {
    name: PRIORS[name] for name in ("site rabi_scale", "site detuning_offset_mhz")
}
_SHARED_SEQUENCE_FIELDS = ("device", "times_us", "rabi_mhz", "detuning_mhz", "phase_rad")
# Fixed reference distance of the crosstalk, so that it is independent of the recorded layouts.
_CROSSTALK_DISTANCE_UM = 5.0
# Two values whose absolute correlation coefficient exceeds this are reported as degenerate.
_MAX_CORRELATION = 0.9
# A value whose standard error exceeds this fraction of its prior width counts as unmeasured.
_MAX_MEASURED_ERROR_FRACTION = 0.6
# Minimum number of single-atom readings; with fewer, the priors would dominate the fit.
_MIN_READING_COUNT = 100


@dataclass(frozen=True, eq=False, repr=False)
class LabFit(SummaryReprMixin):
    """The result of `fit_lab`.

    Attributes:
        lab: the best-fit `Lab`.
        values: the values that the shots constrain, by their lab file keys. Each has a `value` and
            an `error`, which is a standard error.
        remarks: messages about unconstrained or strongly correlated values, excluded data and model
            mismatch.
        chi_square: the reduced chi-square. Above 1, it has been used to scale up the errors.
    """

    lab: Lab
    values: dict[str, Measured]
    remarks: tuple[str, ...]
    chi_square: float

    def _get_summary_fields(self) -> dict[str, object]:
        return {"device": self.lab.device.name, "chi_square": self.chi_square, **self.values}


def fit_lab_to_shots(
    shots_by_sequence: Mapping[Sequence, Shots], on_step: Callable[[], None]
) -> tuple[RecordedFit, LabFit]:
    """Fit a lab to `shots_by_sequence`, and return the underlying fit and its `LabFit` summary.

    `on_step` is called periodically. Groups of more than `LARGEST_DENSE` atoms are excluded. Raise
    `InputError` if the remaining groups have no drive, or fewer than `_MIN_READING_COUNT`
    single-atom readings in total.
    """
    parts = [part for whole in shots_by_sequence.items() for part in _parts(*whole)]
    largest = max(groups_of(one).shape[1] for one in shots_by_sequence)
    if not any(any(one.rabi_mhz) for one, _ in parts):
        raise InputError(
            f"A fit requires driven atoms in groups of up to {LARGEST_DENSE}; the largest group "
            f"has {largest}. Pass runs with a drive on fewer interacting atoms: the fitted errors "
            "also apply to large arrays."
        )
    if (reading_count := sum(shots.filled.sum() for _, shots in parts)) < _MIN_READING_COUNT:
        raise InputError(
            f"A fit requires at least {_MIN_READING_COUNT} single-atom readings, but the shots "
            f"have {reading_count}. Acquire more shots."
        )
    fit = _fitted(parts, _PRIORS, on_step)
    if fit.reduced_chi_square > 1 + 4 / np.sqrt(fit.freedom) and largest <= LARGEST_EXACT:
        fit = min(
            fit,
            _fitted(parts, _PRIORS | _SITE_DRIVE_PRIORS, on_step),
            key=lambda one: one.reduced_chi_square,
        )
    filled = np.concatenate([shots.filled.ravel() for shots in shots_by_sequence.values()])
    empty = 1 - float(filled.mean())
    error = float(np.sqrt((empty + 1 / len(filled)) * (1 - empty) / len(filled)))
    left_out = []
    if largest > LARGEST_DENSE:
        left_out.append(
            f"Groups of more than {LARGEST_DENSE} atoms were excluded from the fit. The largest "
            f"has {largest}. To add data, pass runs with fewer interacting atoms."
        )
    return fit, _result_of(fit, Measured(value=empty, error=error), left_out)


def _fitted(
    parts: list[tuple[Sequence, Shots]], priors: Mapping[str, Prior], tick: Callable[[], None]
) -> RecordedFit:
    """Fit the groups of up to `LARGEST_EXACT` atoms in `parts`, then refine with all groups.

    `tick` is the `on_step` callback. `parts` holds the (sequence, shots) pairs from `_parts`, and
    `priors` overrides the default priors of `RecordedFit`.
    """
    fit = RecordedFit([one for one, _ in parts], priors, tick)
    dense = []
    fit.parameter_space.spacing_um = _CROSSTALK_DISTANCE_UM
    for sequence, shots in parts:
        if groups_of(sequence).shape[1] <= LARGEST_EXACT:
            fit.add_shots(sequence, shots)
        else:
            dense.append((sequence, shots))
    if any(any(one.rabi_mhz) for one in fit.probes):
        fit.update_posterior()
    for sequence, shots in dense:
        fit.add_dense(sequence, shots)
    fit.finish()
    return fit


def _parts(sequence: Sequence, shots: Shots) -> Iterator[tuple[Sequence, Shots]]:
    """Yield `sequence` and `shots`, split by group if any group exceeds `LARGEST_EXACT` atoms.

    Groups of more than `LARGEST_DENSE` atoms are skipped.
    """
    if (groups := groups_of(sequence)).shape[1] <= LARGEST_EXACT:
        yield sequence, shots
        return
    for atoms in (group[group >= 0] for group in groups):
        if len(atoms) <= LARGEST_DENSE:
            part = Sequence(
                **{name: getattr(sequence, name) for name in _SHARED_SEQUENCE_FIELDS},
                labels=[sequence.labels[atom] for atom in atoms],
                positions_um=[sequence.positions_um[atom] for atom in atoms],
                light_shifts=[
                    one.replace(pattern=[one.pattern[atom] for atom in atoms])
                    for one in sequence.light_shifts
                ],
            )
            yield part, Shots(shots.bits[:, atoms], shots.filled[:, atoms])


def _quantities(fit: RecordedFit, points: Floats) -> dict[str, Floats]:
    """Return the fitted quantities by lab file key, each with one value per row of `points`.

    For a key of `SPREADS`, the value is the square of the noise amplitude. `points` holds one
    parameter vector per row, shaped (rows, parameters). They belong to the parameter space of
    `fit`.
    """
    value = partial(fit.parameter_space.value, points=points)
    names = "rabi_scale", "detuning_offset_mhz", "c6_scale", "false_rydberg", "false_ground"
    named = fit.parameter_space.compute_named_values(points)
    found = {name: named[name] for name in (*names, "dephasing_per_us")}
    found |= fit.variances(points)
    found["rabi_delay_ns"] = 1e3 * value("lag_us")[:, 0]
    if fit.parameter_space.priors["light_shift_scale"].width:
        gains = fit.parameter_space.compute_site_values("light_shift_scale", points)
        found["light_shift_scale"] = gains.mean(axis=(1, 2))
        found["light_shift_delay_ns"] = 1e3 * value("lag_us")[:, 1:].mean(axis=1)
        found["crosstalk"] = value("crosstalk").mean(axis=1)
    return found


def _result_of(fit: RecordedFit, empty: Measured, remarks: list[str]) -> LabFit:
    """Build the `LabFit` from `fit` and the measured vacancy rate `empty`.

    Messages about unconstrained or correlated values are appended to `remarks`, in place.
    """
    quantities = partial(_quantities, fit)
    values = fit.found(quantities)
    names = list(values)
    slopes = fit.compute_values_and_jacobian(
        lambda points: np.transpose([*quantities(points).values()])
    )[1]
    covariance = slopes.T @ fit.covariance @ slopes
    errors = np.sqrt(covariance.diagonal())
    shown = errors < _MAX_MEASURED_ERROR_FRACTION * np.sqrt(
        max(fit.reduced_chi_square, 1.0) * (slopes**2).sum(axis=0)
    )
    if unseen := [name for name, seen in zip(names, shown, strict=True) if not seen]:
        remarks.append(
            f"The shots do not constrain {', '.join(unseen)}. Their values in the lab depend "
            "mainly on the priors. To measure them, add runs or scans that are sensitive to them."
        )
    for j, k in combinations(range(len(names)), 2):
        if abs(covariance[j, k]) > _MAX_CORRELATION * errors[j] * errors[k]:
            remarks.append(
                f"The estimates of {names[j]} and {names[k]} are strongly correlated "
                f"(|r| > {_MAX_CORRELATION}). To separate them, add a scan that is sensitive to "
                "only one."
            )
    lab = fit.parameter_space.build_lab(fit.parameter_vector)
    noise = [key for key in (*SPREADS, "dephasing_per_us") if key in values]
    lab = lab.replace(
        noise={key: round(values[key].value, 4) for key in noise},
        readout=lab.readout.replace(empty=round(empty.value, 4)),
        sites=lab.sites if fit.free[fit.parameter_space.of_sites].any() else (),
    )
    measured = {name: values[name] for name in names if name not in unseen} | {"empty": empty}
    return LabFit(lab, measured, (*fit.list_fit_warnings(), *remarks), fit.reduced_chi_square)
