"""Loading of finished or unfinished runs, with shots indexed by the user's vertex labels."""

import io
import json
from collections.abc import Iterator
from dataclasses import dataclass, fields
from pathlib import Path
from typing import TYPE_CHECKING, Any

import h5py
import numpy as np
from numpy.typing import NDArray

from rydctl.common.arrays import Bits, Flags, Floats, Ints
from rydctl.common.display import SummaryReprMixin
from rydctl.common.errors import InputError
from rydctl.common.files import PathLike
from rydctl.execution import hdf5
from rydctl.execution.backends import SIMULATORS, is_simulated
from rydctl.execution.entries import (
    INITIAL_SEQUENCE_ROLES,
    JOURNAL_FILE,
    RUN_FILE,
    make_run_journal,
)
from rydctl.execution.pinning import EnergyKind, Pinning, classify_energy
from rydctl.execution.run_result import RunResult
from rydctl.execution.settings import Settings
from rydctl.problems.problem import Problem
from rydctl.problems.reading.source import import_optional_library
from rydctl.sequences.pulses import Pulses
from rydctl.sequences.sequence import Sequence
from rydctl.sequences.shots import Shots

if TYPE_CHECKING:
    import xarray

IMPORTED_BACKEND_SUFFIX = " (imported)"
"""The suffix of the backend name in a run that was imported from another tool's file."""
Readings = NDArray[np.float32]
"""Per-site values: 0, 1, or NaN where the site was not measured."""


@dataclass(frozen=True, eq=False, repr=False)
class Batches(SummaryReprMixin):
    """The datasets under /batches in run.h5, with one row per batch."""

    role: NDArray[np.str_]
    job_id: NDArray[np.str_]
    seed: Ints
    elapsed_s: Floats
    duration_s: Floats
    first_shot: Ints
    shots: Ints
    kept: Ints
    flagged: Flags
    energy: Floats
    energy_error: Floats
    objective: Floats
    objective_error: Floats
    rabi_mhz: Floats
    sweep: Floats
    detuning_offset_mhz: Floats
    backend: NDArray[np.str_]
    simulated: Flags
    approximate: Flags
    sequence_json: NDArray[np.object_]
    held: NDArray[np.str_]

    def __len__(self) -> int:
        return len(self.role)

    def _get_summary_fields(self) -> dict[str, object]:
        return {"batches": len(self), "shots": int(self.shots.sum())}

    def __iter__(self) -> Iterator[dict[str, Any]]:
        """Yield one dictionary per batch, as accepted by `pandas.DataFrame`."""
        columns = {
            name: column.tolist() for name, column in vars(self).items() if name != "sequence_json"
        }
        return (dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True))


@dataclass(frozen=True, eq=False, repr=False)
class Run(SummaryReprMixin):
    """A snapshot of a run, as read by `load_run`.

    Attributes:
        start: The initial `Sequence`.
        settings: The backend, optimiser, budgets, seed, lab and calibration.
        started_at: The start time in UTC, as an ISO 8601 string.
        versions: The versions of Python and the libraries at the start.
        batches: Arrays with one entry per batch, such as `role`, `shots`, `energy` and
            `energy_error`. `pandas.DataFrame` accepts it.
        shots: All shots in order, in the atoms' bits. A selection of shots has photon counts only
            if the backend returned them for every selected shot.
        result: The `RunResult`, or None while the run is unfinished.
        pinning: In a pinned run, the complete problem. `shots` then has the width of the largest
            possible part, and its columns are not vertices: use `to_xarray` for per-vertex data.
    """

    start: Sequence
    settings: Settings
    started_at: str
    versions: dict[str, str]
    batches: Batches
    shots: Shots
    result: RunResult | None
    _photons: Floats | None = None
    pinning: Pinning | None = None

    def _get_summary_fields(self) -> dict[str, object]:
        run_fields = {
            "backend": self.settings.backend,
            "atoms": self.start.size,
            "shots": len(self.shots),
        }
        return (
            run_fields
            | {"finished": self.finished}
            | (self.result._get_summary_fields() if self.result else {})
        )

    @property
    def finished(self) -> bool:
        """Whether the run has a result."""
        return self.result is not None

    @property
    def sequence(self) -> Sequence:
        """The final sequence, or the initial sequence while the run is unfinished."""
        return self.start if self.result is None else self.result.sequence

    @property
    def problem(self) -> Problem | None:
        """The complete problem. The sequences of a pinned run encode only parts of it."""
        return self.pinning.problem if self.pinning else self.start.problem

    @property
    def simulated(self) -> bool:
        """Whether every shot is known to come from a simulation."""
        is_backend_simulated = is_simulated(self.settings.backend, self.settings.simulated)
        return bool(is_backend_simulated and self.batches.simulated.all())

    def notes(self) -> list[str]:
        """Returns messages on how simulation contributed to the result, and its limitations."""
        if self.finished and not len(self.shots):
            return []
        compiled_with = self.sequence.compiled_with
        notes = compiled_with.notes() if compiled_with else []
        if (
            simulated_shot_count := self.batches.shots[self.batches.simulated].sum()
        ) and not self.simulated:
            notes.append(
                f"{simulated_shot_count:,} of the shots were simulated; the others may be from a "
                "device."
            )
        if self.batches.approximate.any():
            notes.append(
                "The shots come from an approximate simulation (a matrix product state). "
                "To measure its error, run rydctl simulate on the run's sequence.json."
            )
        notes += self.result.remarks if self.result else ()
        if self.is_idealised:
            notes.append(
                f"{self.start.device.name} was simulated without errors, so the real device will "
                "perform worse. To simulate its typical errors, pass its profile or device file "
                "as --lab."
            )
        return notes

    @property
    def energy_kind(self) -> EnergyKind:
        """How E is computed for the run and its batches.

        One of "raw", "readout-corrected" (with a calibration) or "rest pinned" (in a pinned run).
        """
        return classify_energy(self.pinning, self.settings.calibration)

    @property
    def is_idealised(self) -> bool:
        """Whether the run simulates a real device without that device's typical errors."""
        is_ideal_simulator = self.settings.backend in SIMULATORS and self.settings.lab is None
        return is_ideal_simulator and self.start.device.typical is not None

    def shots_of(self, batch: int) -> Shots:
        """Return the shots of one batch.

        Args:
            batch: The zero-based index into `batches`.

        Returns:
            The `Shots`, with one column per atom of `sequence_of(batch)`.
        """
        first_shot_index = self.batches.first_shot[batch]
        return self._select_shots(
            np.arange(first_shot_index, first_shot_index + self.batches.shots[batch]), batch
        )

    def answers_of(self, batch: int) -> Bits:
        """Decode the shots of one batch into solutions of the complete problem.

        Args:
            batch: The zero-based index into `batches`.

        Returns:
            The problem's bits, with one row per post-selected shot (all sites filled). A probe of a
            subset of the sites yields no rows.
        """
        bits = self.shots_of(batch).kept()
        if self.pinning is None:
            if bits.shape[1] < self.start.size:
                bits = self.shots.bits[:0]
            return self.start.decode(bits)
        return self.pinning.decode_solutions(
            self.sequence_of(batch), str(self.batches.held[batch]), bits
        )

    def sequence_of(self, batch: int) -> Sequence:
        """Return the sequence that one batch executed.

        Args:
            batch: The zero-based index into `batches`.

        Returns:
            The `Sequence`, before any calibration's corrections.
        """
        if sequence_json := self.batches.sequence_json[batch]:
            return Sequence.from_data(json.loads(sequence_json))
        if self.start.protocol is None:
            return self.start
        pulse_values = {
            name: getattr(self.batches, name)[batch].tolist() for name in Pulses.model_fields
        }
        return Pulses.from_data(pulse_values).apply_to_sequence(self.start)

    def to_xarray(self) -> "xarray.Dataset":  # noqa: UP037
        """Convert the shots to a labelled dataset. Requires the extra `rydctl[xarray]`.

        Returns:
            A dataset over `shot` and `vertex`, with the problem's labels. `bits` and `filled` are
            the per-atom readings, and NaN where a vertex had no atom in the sequence. With a
            problem, `answer` is the decoded complete solution, with its raw `cost` and `energy`.
            Each shot has a `batch`, a `role`, and the flags `final` (used for the result), `full`
            (all sites filled) and `retaken`.
        """
        dataset: xarray.Dataset = _build_xarray_dataset(self)
        return dataset

    def final_batches(self) -> Flags:
        """Returns a mask of the batches used for the result, all False during the search."""
        is_trailing_final = np.logical_and.accumulate(self.batches.role[::-1] == "final")[::-1]
        return np.asarray(is_trailing_final & ~self.batches.flagged)

    def final_shots(self) -> Shots:
        """Returns the final `Shots` used for the result, which are empty during the search."""
        shot_indices = np.flatnonzero(np.repeat(self.final_batches(), self.batches.shots))
        return self._select_shots(shot_indices, -1 if len(shot_indices) else None)

    def get_start_shots(self) -> Shots:
        """Returns the `Shots` of the initial sequence that a closed loop acquired as reference."""
        is_initial_batch = (
            np.isin(self.batches.role, INITIAL_SEQUENCE_ROLES) & ~self.batches.flagged
        )
        return self._select_shots(
            np.flatnonzero(np.repeat(is_initial_batch, self.batches.shots)), None
        )

    def _select_shots(self, shot_indices: Ints, batch_index: int | None) -> Shots:
        """Return the shots at `shot_indices`, restricted to the atoms of batch `batch_index`.

        If `batch_index` is None, use the atoms of the initial sequence.
        """
        atom_labels = (
            self.start.labels if batch_index is None else _get_batch_labels(self, batch_index)
        )
        column_indices = hdf5.get_column_indices(
            atom_labels, None if self.pinning else self.start.labels
        )
        photons = (
            None if self._photons is None else self._photons[shot_indices][..., column_indices]
        )
        bits = self.shots.bits[shot_indices][:, column_indices]
        filled = self.shots.filled[shot_indices][:, column_indices]
        draws = self.shots.draws
        if draws is not None:
            draws = np.unique(draws[shot_indices], return_inverse=True)[1]
        return Shots(bits, filled, _discard_incomplete_photons(photons), draws)


def _discard_incomplete_photons(photons: Floats | None) -> Floats | None:
    """Return `photons`, or None if any count is missing (NaN)."""
    return None if photons is None or np.isnan(photons).any() else photons


def load_run(path: PathLike) -> Run:
    """Load a finished or unfinished run. This is read-only and safe while the run is active.

    Args:
        path: The run directory, or its run.h5 file.

    Returns:
        The `Run`.

    Raises:
        InputError: If `path` has no run, or the run is corrupted or from a newer release.
    """
    source_path = Path(path)
    if (source_path / JOURNAL_FILE).is_file():
        with h5py.File(io.BytesIO(), "w") as file:
            hdf5.write_run_datasets(file, make_run_journal(source_path))
            return _read_run_file(file)
    source_path = source_path / RUN_FILE if source_path.is_dir() else source_path
    if not source_path.is_file():
        raise InputError(f"No run found at {path}. Pass a run directory or its {RUN_FILE}.")
    try:
        with h5py.File(source_path, "r") as file:
            format_name = file.attrs.get("format")
            version = file.attrs.get("version")
            if format_name != hdf5.FORMAT_NAME or version not in range(1, hdf5.FORMAT_VERSION + 1):
                raise InputError(
                    f"{source_path} has format {format_name}, version {version}; this rydctl reads "
                    f"{hdf5.FORMAT_NAME} up to version {hdf5.FORMAT_VERSION}. Check the path, or "
                    "upgrade rydctl."
                )
            return _read_run_file(file)
    except (OSError, KeyError, ValueError) as error:
        raise InputError(
            f"Cannot read {source_path} as a run: {error}. Pass a run directory or its {RUN_FILE}."
        ) from None


def _read_run_file(file: h5py.File) -> Run:
    """Build a `Run` from an open HDF5 file of any supported format version."""

    def read_json_dataset(name: str) -> dict[str, str]:
        return dict(json.loads(file[f"{name}_json"][()]))

    settings = Settings.from_data(read_json_dataset("inputs/settings"))
    columns = {}
    for name, column in file["batches"].items():
        is_text = column.dtype.kind == "O"
        columns[name] = (
            column.asstr()[()].astype(object if "json" in name else np.str_)
            if is_text
            else column[()]
        )
    batch_count = len(columns["role"])
    # Version 1 lacks these columns, and stores only the last backend of the run.
    columns = {
        "backend": np.full(batch_count, settings.backend),
        "simulated": np.full(batch_count, bool(is_simulated(settings.backend, None))),
        "approximate": np.zeros(batch_count, np.bool_),
        "sequence_json": np.full(batch_count, "", object),
        "held": np.full(batch_count, ""),
    } | columns
    result = None
    if "result" in file:
        result_fields = {
            name: np.asarray(value).item() for name, value in file["result"].attrs.items()
        }
        result_fields |= read_json_dataset("result/more") if "more_json" in file["result"] else {}
        result = RunResult.from_data(
            result_fields | {"sequence": read_json_dataset("result/sequence")}
        )
    shots_group = file["shots"]
    has_pinning = "pinning_json" in file["inputs"]
    photons = shots_group["photons"][()] if "photons" in shots_group else None
    draws = None
    if "draws" in shots_group:
        stored_draws = shots_group["draws"][()]
        draws = np.where(stored_draws > 0, stored_draws - 1, np.arange(len(stored_draws)))
    return Run(
        start=Sequence.from_data(read_json_dataset("inputs/sequence")),
        settings=settings,
        started_at=file.attrs["started_at"],
        versions=read_json_dataset("inputs/versions"),
        batches=Batches(**{field.name: columns[field.name] for field in fields(Batches)}),
        shots=Shots(
            shots_group["bits"][()],
            shots_group["filled"][()],
            _discard_incomplete_photons(photons),
            draws,
        ),
        result=result,
        _photons=photons,
        pinning=Pinning.from_data(read_json_dataset("inputs/pinning")) if has_pinning else None,
    )


def align_readings(
    shots: Shots, atom_labels: tuple[str, ...], column_labels: tuple[str, ...]
) -> Readings:
    """Return `bits` and `filled` in the order of `column_labels`, of shape (2, shots, labels).

    Columns whose label is not in `atom_labels` are NaN.
    """
    indices_by_label = {label: index for index, label in enumerate(atom_labels)}
    atom_indices = np.array([indices_by_label.get(label, -1) for label in column_labels])
    images = np.array([shots.bits[:, atom_indices], shots.filled[:, atom_indices]], np.float32)
    images[..., atom_indices < 0] = np.nan
    return images


def _get_batch_labels(run: Run, batch_index: int) -> tuple[str, ...]:
    """Return the atom labels of a batch, without the cost of validating its sequence."""
    sequence_json = run.batches.sequence_json[batch_index]
    return tuple(json.loads(sequence_json)["labels"]) if sequence_json else run.start.labels


def collect_readings(run: Run, column_labels: tuple[str, ...]) -> Readings:
    """Return `bits` and `filled` of all shots of `run`, of shape (2, shots, labels)."""
    batch_readings = [np.empty((2, 0, len(column_labels)), np.float32)]
    for batch_index in range(len(run.batches)):
        batch_readings.append(
            align_readings(
                run.shots_of(batch_index), _get_batch_labels(run, batch_index), column_labels
            )
        )
    return np.concatenate(batch_readings, axis=1)


def _build_xarray_dataset(run: Run) -> Any:
    """Build the dataset that `Run.to_xarray` returns."""
    xarray = import_optional_library("xarray", "xarray")
    problem = run.problem
    batches = run.batches
    labels = (problem or run.start).labels
    dimensions = ("shot", "vertex")
    bits, filled = collect_readings(run, labels)
    batch_indices = np.repeat(np.arange(len(batches)), batches.shots)
    postselection_masks = (run.shots_of(index).filled.all(axis=1) for index in range(len(batches)))
    coordinates: dict[str, Any] = {
        "shot": np.arange(len(batch_indices)),
        "vertex": np.array(labels, object),
        "batch": ("shot", batch_indices),
        "role": ("shot", batches.role[batch_indices].astype(object)),
        "retaken": ("shot", batches.flagged[batch_indices]),
        "final": ("shot", run.final_batches()[batch_indices]),
        "full": ("shot", np.concatenate([np.empty(0, np.bool_), *postselection_masks])),
    }
    variables: dict[str, Any] = {"bits": (dimensions, bits), "filled": (dimensions, filled)}
    attributes = {"started_at": run.started_at, "simulated": int(run.simulated)}
    if run.pinning is None:
        for axis, axis_positions_um in zip("xyz", np.array(run.start.positions_um).T, strict=False):
            coordinates[f"{axis}_um"] = "vertex", axis_positions_um[: len(labels)]
        coordinates["flipped"] = "vertex", run.start.flip_mask()[: len(labels)].astype(np.bool_)
        if (calibration := run.settings.calibration) is not None:
            readout_error_rates = calibration.readout_errors(run.start)[:, : len(labels)]
            variables |= {
                "false_rydberg": ("vertex", readout_error_rates[0]),
                "false_ground": ("vertex", readout_error_rates[1]),
            }
    if problem is not None:
        solutions = _decode_solutions(run, bits * filled)
        is_complete = ~np.isnan(solutions).any(axis=1)
        variables["answer"] = dimensions, solutions
        attributes["problem"] = problem.kind
        for name, compute_score in (("cost", problem.cost), ("energy", problem.energy)):
            scores = compute_score(np.nan_to_num(solutions).astype(np.uint8))
            variables[name] = "shot", np.where(is_complete, scores, np.nan)
        coordinates["weight"] = "vertex", np.array(problem.vertex_weights, np.float64)
    result_attributes = {
        name: getattr(run.result, name, None) for name in ("best", "best_cost", "optimum")
    }
    fitted_errors = run.result.fitted_errors if run.result else None
    result_attributes |= {
        f"fitted_{name}": estimate.value
        for name, estimate in (fitted_errors or {}).items()
        if name.isidentifier()
    }
    attributes |= {name: value for name, value in result_attributes.items() if value is not None}
    return xarray.Dataset(variables, coordinates, attributes)


def _decode_solutions(run: Run, excitations: Readings) -> Readings:
    """Return the problem's bits for every shot, of shape (shots, vertices).

    A vacancy counts as a ground-state atom. Rows from a probe of a subset of the sites are NaN.
    """
    if run.pinning is None:
        solutions: Readings = np.abs(excitations - run.start.flip_mask()[: excitations.shape[1]])
        solutions[np.isnan(solutions).any(axis=1)] = np.nan
        return solutions
    solutions_by_batch = [np.empty((0, excitations.shape[1]), np.float32)]
    for batch_index, fixed_bitstring in enumerate(run.batches.held.tolist()):
        shots = run.shots_of(batch_index)
        batch_solutions = run.pinning.decode_solutions(
            run.sequence_of(batch_index), fixed_bitstring, shots.bits * shots.filled
        )
        solutions_by_batch.append(batch_solutions.astype(np.float32))
    return np.concatenate(solutions_by_batch)
