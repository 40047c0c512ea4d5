"""Results of a finished or partial scan: per-point estimates, the fit and exports."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from rydctl.common.arrays import Floats
from rydctl.common.display import SummaryReprMixin
from rydctl.common.errors import InputError
from rydctl.common.files import PathLike, write_csv
from rydctl.corrections.results import Measured
from rydctl.execution.directories import SCAN_FILE
from rydctl.execution.run import align_readings
from rydctl.execution.settings import Settings
from rydctl.experiments.grades import grade_shots
from rydctl.experiments.loop.estimates import EnergyEstimator, find_usable_shots
from rydctl.experiments.scan.record import ScanHeader, create_scan_journal
from rydctl.problems.exact import find_optimum_within_budget
from rydctl.problems.reading.source import import_optional_library
from rydctl.sequences.sequence import Sequence
from rydctl.sequences.shots import Shots, concatenate_shots

if TYPE_CHECKING:
    import xarray

    from rydctl.fitting.scans import ScanFit

BASE_COLUMNS = ("shots", "kept", "excitation", "excitation_error")
PROBLEM_COLUMNS = ("energy", "energy_error", "ratio", "fidelity")
GRADE_ERROR_COLUMNS = ("ratio_error", "fidelity_error")


@dataclass(frozen=True, eq=False, repr=False)
class ScanResult(SummaryReprMixin):
    """A snapshot of a scan at load time. `pandas.DataFrame(result)` tabulates its `rows`.

    Attributes:
        folder: the scan directory.
        points, sequences, shots: for each point, the parameter values by name, the sequence, and
            its `Shots`, which may still be empty. The first parameter varies fastest.
        rows: for each point, its parameters; the counts `shots` and `kept` (post-selected, all
            sites filled); the mean `excitation` of the filled sites with its `excitation_error`;
            and `excitation_0`, ... per atom. With a problem, also `energy`, `ratio` and `fidelity`,
            each with its `_error`. An unknown value is None.
        fit: if requested, `rabi_scale`, `detuning_offset_mhz`, `dephasing_per_us`, `floor` and
            `contrast`, and `rabi_mhz` if all points request the same Ω. Multiple atoms add
            `rabi_scale[LABEL]` and `detuning_offset_mhz[LABEL]`, interacting atoms add `c6_scale`,
            and a light shift adds `light_shift_scale`. Significant noise sources appear under their
            lab file keys. Each item has a `value` and an `error`. `remarks` lists the assumptions,
            any alternative solutions, or the reason that `fit` is empty.
    """

    folder: Path
    shots: tuple[Shots, ...]
    _header: ScanHeader

    @property
    def parameters(self) -> tuple[str, ...]:
        """The names of the scanned parameters."""
        return tuple(self._header.grid.over)

    @property
    def points(self) -> list[dict[str, float]]:
        """The parameter values of each point, by name."""
        return self._header.grid.points()

    @property
    def sequences(self) -> tuple[Sequence, ...]:
        """The sequence of each point."""
        return self._header.sequences

    @property
    def settings(self) -> Settings:
        """The backend, seed, lab and calibration."""
        return self._header.settings

    @property
    def started_at(self) -> str:
        """The start date and time in UTC, as a string."""
        return self._header.started_at

    @property
    def simulated(self) -> bool:
        """Whether the shots are known to come from a simulation."""
        return bool(self.settings.simulated)

    @property
    def shuffled(self) -> bool:
        """Whether the points run in random order."""
        return self._header.grid.shuffle

    @property
    def shots_used(self) -> int:
        """The number of shots acquired so far, summed over all points."""
        return sum(map(len, self.shots))

    @property
    def shots_planned(self) -> int:
        """The total number of shots planned for the scan."""
        return sum(shot_count for _, shot_count in self._header.jobs)

    @property
    def finished(self) -> bool:
        """Whether all planned shots have been acquired."""
        return self.shots_used == self.shots_planned

    @property
    def fit(self) -> dict[str, Measured]:
        """The fitted values by name, each with its standard error.

        Empty if no fit was requested, the scan is unfinished, or the fit was rejected.
        """
        return self._fit.values if self._fit else {}

    @property
    def remarks(self) -> tuple[str, ...]:
        """Messages that state the fit's assumptions and warnings, or why `fit` is empty."""
        return self._fit.remarks if self._fit else ()

    @property
    def fitted_excitations(self) -> Floats | None:
        """The mean excitation that the fit predicts, shaped (points,). None if `fit` is empty."""
        if not (self._fit and self.fit):
            return None
        return np.array(
            [self._fit.predict_excitations(sequence).mean() for sequence in self.sequences]
        )

    @property
    def chi_square(self) -> float | None:
        """The fit's reduced chi-square over all atoms and points. None without a fit."""
        return self._fit.chi_square if self._fit else None

    def fitted_curve(self, sequences: Iterable[Sequence]) -> Floats | None:
        """Predict the excitation of other sequences from the fit.

        Args:
            sequences: sequences of the same form as the scan's, with equal atom counts.

        Returns:
            The probability that each atom reads 1, shaped (sequences, atoms). None without a fit.
        """
        if not (self._fit and self.fit):
            return None
        return np.array([self._fit.predict_excitations(sequence) for sequence in sequences])

    @property
    def rows(self) -> list[dict[str, Any]]:
        """One dictionary per point, with the columns of scan.csv."""
        return self._cached_rows

    @cached_property
    def _cached_rows(self) -> list[dict[str, Any]]:
        problems = {sequence.problem for sequence in self.sequences if sequence.problem}
        optima = {problem: find_optimum_within_budget(problem) for problem in problems}
        rows = []
        for point, sequence, shots in zip(self.points, self.sequences, self.shots, strict=True):
            row = point | dict(
                zip(
                    BASE_COLUMNS,
                    (len(shots), len(shots.kept()), *_estimate_excitation_fraction(shots)),
                    strict=True,
                )
            )
            metrics = {}
            if sequence.problem is not None:
                metrics = self._compute_problem_metrics(sequence, shots, optima[sequence.problem])
                row |= {name: metrics[name] for name in PROBLEM_COLUMNS}
            excited_counts, filled_counts = (
                (shots.bits * shots.filled).sum(axis=0),
                shots.filled.sum(axis=0),
            )
            excitations = [
                float(excited_count / filled_count) if filled_count else None
                for excited_count, filled_count in zip(excited_counts, filled_counts, strict=True)
            ]
            row |= {
                f"excitation_{atom_index}": excitation
                for atom_index, excitation in enumerate(excitations)
            }
            rows.append(row | metrics)  # The errors of R and F are the last columns.
        return rows

    def to_xarray(self) -> "xarray.Dataset":  # noqa: UP037
        """Convert the scan to a labelled dataset. Requires the extra `rydctl[xarray]`.

        Returns:
            A dataset with the scan parameters as dimensions and the metrics of `rows` as variables.
            `bits` and `filled` also have the dimensions `shot` and `vertex`, and are NaN where no
            shot was acquired. A parameter with one of these four names gets a trailing underscore.
        """
        xarray_module = import_optional_library("xarray", "xarray")
        values_by_parameter = self._header.grid.over
        labels = tuple(
            dict.fromkeys(label for sequence in self.sequences for label in sequence.labels)
        )
        dimension_names = [
            f"{name}_" if name in ("bits", "filled", "shot", "vertex") else name
            for name in values_by_parameter
        ]
        shape = [len(values) for values in values_by_parameter.values()]
        max_shot_count = self._header.grid.shots
        images = np.full((2, len(self.shots), max_shot_count, len(labels)), np.nan, np.float32)
        for point_index, (sequence, shots) in enumerate(
            zip(self.sequences, self.shots, strict=True)
        ):
            images[:, point_index, : len(shots)] = align_readings(shots, sequence.labels, labels)
        data_variables: dict[str, Any] = {
            name: (
                [*dimension_names, "shot", "vertex"],
                image.reshape(*shape, max_shot_count, -1, order="F"),
            )
            for name, image in zip(("bits", "filled"), images, strict=True)
        }
        for name in (*BASE_COLUMNS, *PROBLEM_COLUMNS, *GRADE_ERROR_COLUMNS):
            if name not in values_by_parameter and any(name in row for row in self.rows):
                values = np.array([row.get(name) for row in self.rows], np.float64)
                data_variables[name] = dimension_names, values.reshape(shape, order="F")
        coordinates = dict(
            zip(dimension_names, map(np.array, values_by_parameter.values()), strict=True)
        )
        coordinates |= {"shot": np.arange(max_shot_count), "vertex": np.array(labels, object)}
        attributes = {"started_at": self.started_at, "simulated": int(self.simulated)}
        dataset: xarray.Dataset = xarray_module.Dataset(data_variables, coordinates, attributes)
        return dataset

    def write_table(self, path: Path) -> None:
        """Write `rows` as CSV.

        Args:
            path: the output file, as a `pathlib.Path`. An existing file is overwritten.
        """
        write_csv(path, self.rows)

    def _compute_problem_metrics(
        self, sequence: Sequence, shots: Shots, optimum: float | None
    ) -> dict[str, Any]:
        """Return E, R and F of one point with their standard errors; None where unavailable."""
        metrics: dict[str, Any] = dict.fromkeys((*PROBLEM_COLUMNS, *GRADE_ERROR_COLUMNS))
        if find_usable_shots(shots).any():
            energy = EnergyEstimator(sequence, self.settings.calibration).estimate_energy(shots)
            metrics |= {"energy": energy.value, "energy_error": energy.error}
        if optimum is not None and (grades := grade_shots(shots, sequence, optimum=optimum)):
            metrics |= {
                key: getattr(grades, key) for key in ("ratio", "fidelity", *GRADE_ERROR_COLUMNS)
            }
        return metrics

    @cached_property
    def _fit(self) -> ScanFit | None:
        from rydctl.fitting.scans import ScanFit

        should_fit = self._header.grid.fit and self.finished
        return ScanFit(self.sequences, self.shots) if should_fit else None

    def _get_summary_fields(self) -> dict[str, object]:
        grid_fields = {"over": " and ".join(self.parameters), "points": len(self.shots)}
        status_fields = {
            "shots": self.shots_used,
            "finished": self.finished,
            "simulated": self.simulated,
        }
        return grid_fields | status_fields | dict(list(self.fit.items())[:3])

    def __iter__(self) -> Iterator[dict[str, Any]]:
        """Iterate over `rows`, so that `pandas.DataFrame` accepts the result."""
        return iter(self.rows)


def _estimate_excitation_fraction(shots: Shots) -> tuple[float | None, float | None]:
    """Return the fraction of loaded atoms that read 1 and its standard error, or (None, None).

    The atoms of a shot share its noise, so the error uses an effective sample size.
    """
    excited_counts, filled_counts = (
        (shots.bits * shots.filled).sum(axis=1),
        shots.filled.sum(axis=1),
    )
    effective_count = total_count = float(filled_counts.sum())
    if not total_count:
        return None, None
    fraction = float(excited_counts.sum()) / total_count
    if residual_sum_of_squares := float(((excited_counts - fraction * filled_counts) ** 2).sum()):
        effective_count = min(
            total_count, total_count**2 * fraction * (1 - fraction) / residual_sum_of_squares
        )
    # The Agresti-Coull standard error is non-zero at fractions of 0 and 1.
    adjusted_fraction = (fraction * effective_count + 0.5) / (effective_count + 1)
    return fraction, (adjusted_fraction * (1 - adjusted_fraction) / (effective_count + 1)) ** 0.5


def load_scan(folder: PathLike) -> ScanResult:
    """Load a finished or running scan, without modifying its files.

    Args:
        folder: the scan directory, passed as `out` to `run_scan`.

    Returns:
        The `ScanResult`.

    Raises:
        InputError: if the directory contains no scan, or a corrupt one.
    """
    if not (Path(folder) / SCAN_FILE).is_file():
        raise InputError(f"{folder} contains no {SCAN_FILE}. Pass the directory of a scan.")
    journal = create_scan_journal(folder)
    header = journal.read_header()
    batches_by_point: list[list[Shots]] = [[] for _ in header.sequences]
    for entry in journal.iter_entries():
        batches_by_point[entry.point].append(entry.shots.to_shots())
    empty_shots_by_point = (
        Shots(*np.zeros((2, 0, sequence.size), np.uint8)) for sequence in header.sequences
    )
    shots = (
        concatenate_shots(batches) if batches else empty_shots
        for batches, empty_shots in zip(batches_by_point, empty_shots_by_point, strict=True)
    )
    return ScanResult(Path(folder), tuple(shots), header)
