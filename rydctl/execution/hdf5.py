"""Conversion of a journal to run.h5, whose layout docs/run-files.md describes."""

import io
import json
from collections import defaultdict
from pathlib import Path
from typing import Any, BinaryIO

import h5py
import numpy as np
from numpy.typing import NDArray

from rydctl.common.files import write_atomically
from rydctl.execution.backends import is_simulated
from rydctl.execution.entries import Batch, Entry, Header, ResultEntry, ResumeEntry
from rydctl.execution.journal import Journal
from rydctl.execution.locking import defer_keyboard_interrupt
from rydctl.execution.run_result import RunResult

FORMAT_NAME = "rydctl-run"
FORMAT_VERSION = 4  # Written to new files; `load_run` reads versions 1 to this.
# Rows are flushed after this many batches, so that memory use does not grow with the run.
_MAX_BUFFERED_BATCHES = 500
# Rows are also flushed above this many shots, which bounds the memory use of large batches.
_MAX_BUFFERED_SHOTS = 50_000
# Target size of an HDF5 chunk. Trades compression ratio against the padding of small datasets.
_CHUNK_BYTES = 1 << 14
_STRING_DTYPE = h5py.string_dtype()
_UNITS_BY_SUFFIX = {"_mhz": "MHz", "_us": "us", "_um": "um", "_s": "s"}


def get_column_indices(
    atom_labels: tuple[str, ...], column_labels: tuple[str, ...] | None
) -> list[int]:
    """Return the column of each of `atom_labels` in the `shots` datasets.

    Atoms are matched by label if `column_labels` contains them all, and otherwise occupy the first
    columns.
    """
    if column_labels is None or not set(atom_labels) <= set(column_labels):
        return list(range(len(atom_labels)))
    return [column_labels.index(label) for label in atom_labels]


def write_run_file(path: Path, journal: Journal[Header, Entry]) -> None:
    """Write the contents of `journal` atomically as HDF5 to `path`, replacing any existing file."""
    with (
        defer_keyboard_interrupt(),
        write_atomically(path, overwrite=True) as partial_path,
        partial_path.open("wb+", buffering=0) as disk_file,
    ):
        stream = _MemoryFallbackFile(disk_file)
        with h5py.File(stream, "w") as file:
            write_run_datasets(file, journal)
        if stream.write_error is not None:  # Raise only after HDF5 has closed the file.
            raise stream.write_error


def write_run_datasets(file: h5py.File, journal: Journal[Header, Entry]) -> None:
    """Write the inputs, batches, shots, events and result of `journal` to `file`."""
    header = journal.read_header()
    settings = header.settings
    result = None
    events = []
    table_writer = _BatchTableWriter(file, header)
    for entry in journal.iter_entries():
        if isinstance(entry, Batch):
            table_writer.append_batch(entry, entry.backend or settings.backend)
            continue
        if isinstance(entry, ResultEntry):
            result = entry.result
            continue
        if isinstance(entry, ResumeEntry):
            settings = entry.settings
            result = None if entry.reopens else result
        events.append(
            json.dumps({"next_batch": table_writer.batch_count, **entry.model_dump(mode="json")})
        )
    table_writer.flush_rows()
    file.attrs.update(
        format=FORMAT_NAME,
        version=FORMAT_VERSION,
        run_id=header.run_id,
        started_at=header.started_at,
        finished=result is not None,
    )
    file["events"] = np.array(events, dtype=_STRING_DTYPE)
    file["inputs/sequence_json"] = header.start.model_dump_json()
    file["inputs/settings_json"] = settings.model_dump_json()
    file["inputs/versions_json"] = json.dumps(header.versions)
    if header.pinning is not None:
        file["inputs/pinning_json"] = header.pinning.model_dump_json()
    _write_input_arrays(file["inputs"], header)
    if result is not None:
        _write_result(file.create_group("result"), result)


def _write_input_arrays(group: h5py.Group, header: Header) -> None:
    """Write the inputs as plain arrays, so that the file can be analysed without rydctl."""
    initial_sequence = header.start
    # HDF5 strings end at a NUL, so it is escaped here; sequence_json keeps the original label.
    group["labels"] = np.array(
        [label.replace("\0", "\\0") for label in initial_sequence.labels], dtype=_STRING_DTYPE
    )
    group["positions_um"] = initial_sequence.positions_um
    _set_unit_attribute(group["positions_um"])
    group["flipped"] = initial_sequence.flip_mask()
    calibration = header.settings.calibration
    readout_error_rates = (
        calibration.readout_errors(initial_sequence)
        if calibration
        else np.zeros((2, initial_sequence.size))
    )
    group["false_rydberg"], group["false_ground"] = readout_error_rates
    if initial_sequence.problem is not None:
        energy_form = initial_sequence.problem.energy_form()
        group["energy_constant"] = energy_form.constant
        group["energy_linear"] = energy_form.linear
        group["energy_pairs"] = np.triu(energy_form.to_dense_matrix())


def _write_result(group: h5py.Group, result: RunResult) -> None:
    """Write the scalar fields of `result` as attributes, and the nested fields as JSON."""
    group["sequence_json"] = result.sequence.model_dump_json()
    result_fields = {
        name: value
        for name, value in result.model_dump(exclude={"sequence"}).items()
        if value is not None
    }
    nested_fields = {
        name: value for name, value in result_fields.items() if isinstance(value, dict | tuple)
    }
    group["more_json"] = json.dumps(nested_fields)
    group.attrs.update(
        {name: value for name, value in result_fields.items() if name not in nested_fields}
    )


def _set_unit_attribute(dataset: h5py.Dataset) -> None:
    """Set the `unit` attribute of `dataset` if its name ends in a unit suffix."""
    for suffix, unit in _UNITS_BY_SUFFIX.items():
        if dataset.name.endswith(suffix):
            dataset.attrs["unit"] = unit


class _BatchTableWriter:
    """A buffered writer that appends batches and their shots to resizable datasets."""

    def __init__(self, file: h5py.File, header: Header) -> None:
        self._file = file
        self._buffered_rows: dict[str, list[Any]] = defaultdict(list)
        self.batch_count = self._shot_count = self._written_shot_count = 0
        protocol = header.start.protocol
        atom_count = header.start.size
        if header.pinning is not None and header.pinning.by_parts:
            atom_count = min(header.pinning.kernel.size, header.start.device.max_atoms)
        self._atom_count = atom_count
        self._column_labels = None if header.pinning else header.start.labels
        rabi_point_count, sweep_point_count = (
            (len(protocol.rabi_mhz), len(protocol.sweep)) if protocol else (0, 0)
        )
        self._missing_pulse_values: dict[str, Any] = {"detuning_offset_mhz": np.nan}
        if protocol is not None:
            self._missing_pulse_values |= {
                "rabi_mhz": [np.nan] * rabi_point_count,
                "sweep": [np.nan] * sweep_point_count,
            }
        templates_by_names = {
            "role job_id backend sequence_json": np.empty(0, _STRING_DTYPE),
            "seed first_shot shots kept": np.empty(0, np.int64),
            "flagged simulated approximate": np.empty(0, np.bool_),
            "elapsed_s duration_s detuning_offset_mhz": np.empty(0),
            "energy energy_error objective objective_error": np.empty(0),
            "rabi_mhz": np.empty((0, rabi_point_count)),
            "sweep": np.empty((0, sweep_point_count)),
        }
        for names, template_array in templates_by_names.items():
            for name in names.split():
                self._create_dataset(f"batches/{name}", template_array)
        if header.pinning is not None:
            self._create_dataset("batches/held", np.empty(0, _STRING_DTYPE))
        for name in ("bits", "filled"):
            self._create_dataset(f"shots/{name}", np.empty((0, atom_count), np.uint8))

    def _create_dataset(self, name: str, template_array: NDArray[Any]) -> None:
        """Create an empty resizable dataset with the dtype and row shape of `template_array`."""
        row_shape = template_array.shape[1:]
        chunk_row_count = max(
            _CHUNK_BYTES // (template_array.itemsize * max(int(np.prod(row_shape)), 1)), 1
        )
        dataset = self._file.create_dataset(
            name,
            (0, *row_shape),
            template_array.dtype,
            maxshape=(None,) * template_array.ndim,
            chunks=(chunk_row_count, *(max(length, 1) for length in row_shape)),
            compression="gzip",
            compression_opts=1,
            fillvalue=np.nan if template_array.dtype.kind == "f" else None,
        )
        _set_unit_attribute(dataset)

    def append_batch(self, batch: Batch, backend_name: str) -> None:
        """Buffer the row and the shots of `batch`, and flush if a buffer limit is reached."""
        row = batch.model_dump(exclude={"kind", "pulses", "shots", "as_sent", "sequence", "held"})
        if batch.held is not None:
            row["held"] = batch.held
        for name in ("energy", "objective"):
            row[name], row[f"{name}_error"] = row[name] or (np.nan, np.nan)
        row |= batch.pulses.model_dump() if batch.pulses else self._missing_pulse_values
        row["sequence_json"] = batch.sequence.model_dump_json() if batch.sequence else ""
        row["approximate"] = batch.shots.draws is not None
        row |= {"first_shot": self._shot_count, "shots": batch.shots.count}
        row |= {
            "backend": backend_name,
            "simulated": bool(is_simulated(backend_name, batch.simulated)),
        }
        for name, value in row.items():
            self._buffered_rows[f"batches/{name}"].append(value)
        shots = batch.shots.to_shots()
        images: dict[str, NDArray[Any]] = {"bits": shots.bits, "filled": shots.filled}
        if batch.as_sent is not None:
            raw_shots = batch.as_sent.to_shots()
            images |= {
                "device_bits": raw_shots.bits,
                "device_filled": raw_shots.filled.astype(np.uint8),
            }
        if shots.photons is not None:
            images["photons"] = shots.photons
        for name, image in images.items():
            if batch.sequence is not None:
                image = self._pad_image_columns(
                    image, batch.sequence.labels, name.endswith("filled")
                )
            self._buffered_rows[f"shots/{name}"].append(
                (self._shot_count - self._written_shot_count, image)
            )
        if shots.draws is not None:
            # Draw indices are unique across batches; 0 marks an independent shot.
            draw_indices = self._shot_count + 1 + np.unique(shots.draws, return_inverse=True)[1]
            self._buffered_rows["shots/draws"].append(
                (self._shot_count - self._written_shot_count, draw_indices)
            )
        self.batch_count += 1
        self._shot_count += len(shots)
        if (
            self.batch_count % _MAX_BUFFERED_BATCHES == 0
            or self._shot_count - self._written_shot_count > _MAX_BUFFERED_SHOTS
        ):
            self.flush_rows()

    def _pad_image_columns(
        self, image: NDArray[Any], atom_labels: tuple[str, ...], is_occupancy_image: bool
    ) -> NDArray[Any]:
        """Pad the last axis of `image` to the column count of the `shots` datasets.

        Each of `atom_labels` is placed in its column. Padding is needed because a probe may use a
        subset of the sites, and the parts of a pinned run differ in size. A padded column is stored
        as an empty site (not filled, bit 1), or in a pinned run as a filled site with bit 0. Photon
        counts are padded with 0. `is_occupancy_image` is True for a `filled` array.
        """
        fill_value = (
            is_occupancy_image
            if self._column_labels is None
            else not is_occupancy_image and image.ndim == 2
        )
        padded_image = np.full((*image.shape[:-1], self._atom_count), fill_value, image.dtype)
        padded_image[..., get_column_indices(atom_labels, self._column_labels)] = image
        return padded_image

    def flush_rows(self) -> None:
        """Write the buffered rows, and resize each dataset to the batch or shot count."""
        for name, buffered_rows in self._buffered_rows.items():
            rows = (
                self._concatenate_images(buffered_rows)
                if name.startswith("shots/")
                else buffered_rows
            )
            if name not in self._file:
                self._create_dataset(name, np.asarray(rows))
            dataset = self._file[name]
            dataset.resize(
                self._shot_count if name.startswith("shots/") else self.batch_count, axis=0
            )
            dataset[-len(rows) :] = rows
        for group_name, row_count in (("shots", self._shot_count), ("batches", self.batch_count)):
            for dataset in self._file[group_name].values():
                dataset.resize(row_count, axis=0)
        self._buffered_rows.clear()
        self._written_shot_count = self._shot_count

    def _concatenate_images(self, offset_images: list[tuple[int, NDArray[Any]]]) -> NDArray[Any]:
        """Assemble (row offset, image) pairs into one array with a row per buffered shot.

        Missing rows are NaN for floats and otherwise 0: a backend may return photon counts for only
        some batches.
        """
        first_image = offset_images[0][1]
        shape = (self._shot_count - self._written_shot_count, *first_image.shape[1:])
        rows = np.full(shape, np.nan if first_image.dtype.kind == "f" else 0, first_image.dtype)
        for row_offset, image in offset_images:
            rows[row_offset : row_offset + len(image)] = image
        return rows


class _MemoryFallbackFile:
    """A file wrapper that switches to a memory buffer after a write error.

    HDF5 can crash the process if a write fails, so the error is deferred to `write_error`.
    """

    def __init__(self, file: BinaryIO) -> None:
        self._file = file
        self.write_error: OSError | None = None

    def __getattr__(self, name: str) -> Any:
        return getattr(self._file, name)

    def write(self, data: bytes) -> int:
        remaining_bytes = memoryview(data).cast("B")
        while remaining_bytes:
            try:
                remaining_bytes = remaining_bytes[self._file.write(remaining_bytes) :]
            except OSError as error:
                self._copy_to_memory(error)
        return len(data)

    def truncate(self, size: int) -> int:
        try:
            return self._file.truncate(size)
        except OSError as error:
            self._copy_to_memory(error)
            return size

    def _copy_to_memory(self, error: OSError) -> None:
        """Replace the file by an in-memory copy at the same position, and store `error`."""
        position = self._file.tell()
        self._file.seek(0)
        self._file = io.BytesIO(self._file.read())
        self.write_error = error
        self._file.seek(position)
