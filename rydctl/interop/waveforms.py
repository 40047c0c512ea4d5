"""Samples a sequence's waveforms at a uniform rate and writes them as a CSV table."""

import csv
import math
from pathlib import Path
from urllib.parse import quote

import numpy as np

from rydctl import __version__
from rydctl.common.arrays import Floats
from rydctl.common.errors import InputError, emit_warning
from rydctl.sequences.phase import find_phase_jumps, sample_phase
from rydctl.sequences.sequence import Sequence

_Columns = list[tuple[str, Floats]]
_VERSION_LINE = f"# format=rydctl-waveforms version=2 rydctl={__version__}"
# The limit on rows × columns, which bounds the memory use and the file size.
_MAX_CELL_COUNT = 50_000_000
# A larger sampling error, as a fraction of the waveform's peak, causes a warning.
_MAX_RELATIVE_SAMPLING_ERROR = 0.01
# Separators, the quote, the escape character and the comment marker.
_ESCAPED_CHARACTERS = ',;"%#'


def write_waveforms(path: Path, table: _Columns, *, has_instrument_units: bool) -> None:
    """Write `table` as CSV.

    With `has_instrument_units`, the file has format version 2 and starts with a version line.
    Version 1 starts with the header.
    """
    with path.open("w", encoding="utf-8", newline="") as file:
        if has_instrument_units:
            file.write(f"{_VERSION_LINE}\n")
        csv.writer(file, lineterminator="\n").writerow(name for name, _ in table)
        rows = np.column_stack([values for _, values in table])
        np.savetxt(file, rows + 0.0, fmt="%.10g", delimiter=",")


def sample_waveforms(sequence: Sequence, sample_rate_mhz: float) -> _Columns:
    """Return (name, samples) columns: time, the control waveforms, and each atom's total detuning.

    The times run from 0 to the first sample at or after the end of the sequence. Warn if a phase
    jump is lost or an error exceeds `_MAX_RELATIVE_SAMPLING_ERROR`. Raise `InputError` if the rate
    gives fewer than 2 steps or more than `_MAX_CELL_COUNT` cells.
    """
    if not 0 < sample_rate_mhz < math.inf:
        raise InputError(f"sample_rate_mhz must be positive and finite, got {sample_rate_mhz:g}.")
    control_waveforms = {"rabi_mhz": sequence.rabi_mhz, "detuning_mhz": sequence.detuning_mhz}
    for index, shift in enumerate(sequence.light_shifts):
        control_waveforms[f"light_shift_{index}_mhz"] = shift.envelope_mhz
    phase_column_names = [] if sequence.phase_rad is None else ["phase_rad"]
    header = (
        "time_us",
        *control_waveforms,
        *phase_column_names,
        *map(_format_atom_column_name, sequence.labels),
    )
    step_count = sequence.duration_us * sample_rate_mhz
    if not 2 <= step_count <= _MAX_CELL_COUNT / len(header):
        min_rate_mhz, max_rate_mhz = (
            step_limit / sequence.duration_us for step_limit in (2, _MAX_CELL_COUNT / len(header))
        )
        raise InputError(
            f"A sample rate of {sample_rate_mhz:g} MHz divides {sequence.duration_us:g} µs into "
            f"{step_count:.3g} steps. Use a rate from {min_rate_mhz:.3g} to {max_rate_mhz:.3g} MHz."
        )
    sample_times_us = np.arange(math.ceil(step_count - 1e-6) + 1) / sample_rate_mhz
    columns = [
        np.interp(sample_times_us, sequence.times_us, values)
        for values in (*control_waveforms.values(), *sequence.atom_detunings_mhz().T)
    ]
    for (name, values), samples in zip(control_waveforms.items(), columns, strict=False):
        max_error_mhz = np.abs(
            np.interp(sequence.times_us, sample_times_us, samples) - values
        ).max()
        if max_error_mhz > _MAX_RELATIVE_SAMPLING_ERROR * np.abs(values).max():
            emit_warning(
                f"The sampling error of {name} is {max_error_mhz:.3g} MHz at a sample rate of "
                f"{sample_rate_mhz:g} MHz, above the tolerance of "
                f"{_MAX_RELATIVE_SAMPLING_ERROR:.0%} of the waveform's peak "
                f"({np.abs(values).max():.3g} MHz). Use a higher rate."
            )
    if sequence.phase_rad is not None:
        phase_samples = sample_phase(sequence.times_us, sequence.phase_rad, sample_times_us)
        if len(find_phase_jumps([*phase_samples, 0])) < len(find_phase_jumps(sequence.phase_rad)):
            emit_warning(
                f"A phase jump is lost at a sample rate of {sample_rate_mhz:g} MHz. "
                "Use a higher rate."
            )
        columns.insert(len(control_waveforms), phase_samples)
    return list(zip(header, [sample_times_us, *columns], strict=True))


def _format_atom_column_name(label: str) -> str:
    """Return the name of an atom's detuning column, with `label` percent-encoded.

    Separators are escaped, so that no spreadsheet cell starts with label text and is evaluated as a
    formula.
    """
    escaped_label = "".join(
        quote(character, safe="", errors="surrogatepass")
        if character in _ESCAPED_CHARACTERS or character.isspace() or not character.isprintable()
        else character
        for character in label
    )
    return f"atom_{escaped_label}_detuning_mhz"
