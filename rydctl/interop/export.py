"""Exports a sequence as Pulser JSON, a Braket program, SLM masks or a waveform table."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

from rydctl.common.arguments import validate_argument_types
from rydctl.common.errors import InputError
from rydctl.common.files import PathLike, check_writable, write_atomically, write_text
from rydctl.hardware.slm.masks import make_masks
from rydctl.hardware.slm.optics import Optics
from rydctl.interop.braket.export import PHASE_SIGN_WARNING, to_braket
from rydctl.interop.conversion import warn_if_flipped
from rydctl.interop.instrument import Instrument
from rydctl.interop.mask_files import MANIFEST_FILENAME, list_mask_files, write_mask_files
from rydctl.interop.waveforms import sample_waveforms, write_waveforms
from rydctl.sequences.phase import find_phase_jumps
from rydctl.sequences.sequence import Sequence

# The keyword arguments of `export_sequence` that apply to each format.
_OPTIONS_BY_FORMAT = {
    "pulser": ("device",),
    "braket": ("device",),
    "slm": ("optics", "floats"),
    "waveforms": ("sample_rate_mhz", "instrument"),
}


@dataclass(frozen=True)
class Export:
    """The result of `export_sequence`.

    Attributes:
        files: the paths that were written.
        notes: messages for the user about the files, such as their units or site order.
    """

    files: tuple[Path, ...]
    notes: tuple[str, ...]


@validate_argument_types
def export_sequence(
    sequence: Sequence,
    to: str,
    path: PathLike,
    *,
    device: Any = None,
    optics: Optics | PathLike | None = None,
    sample_rate_mhz: float | None = None,
    overwrite: bool = False,
    instrument: Instrument | PathLike | None = None,
    floats: bool = False,
) -> Export:
    """Export a sequence to files that another tool or instrument reads.

    Args:
        sequence: the `Sequence` to export.
        to: "pulser" for Pulser's abstract JSON, "braket" for an AHS program, "slm" for phase masks,
            or "waveforms" for a CSV table.
        path: the output file, or the output directory for "slm".
        device: for "pulser" and "braket", the target device, with the same meaning and default as
            in `to_pulser` and `to_braket`.
        optics: for "slm", an `Optics` or the path of its file. The default is `Optics()`.
        sample_rate_mhz: for "waveforms", the sample rate in MHz. The default is the device's clock
            rate.
        overwrite: whether to replace existing files. The default is False.
        instrument: for "waveforms", an `Instrument` or the path of its file. The table is then in
            that instrument's units and starts with a version line. By default it is in MHz.
        floats: for "slm", whether to also write the phases in rad as NumPy files. The default is
            False.

    Returns:
        An `Export` with the paths of the written files.

    Raises:
        InputError: if the output file exists, or an option does not apply to the format.
        LimitError: if the sequence violates a limit of the target device.

    Example:
        >>> import rydctl
        >>> flop = rydctl.SequenceBuilder("cs60").pulse(0.25, rabi_mhz=2).build()
        >>> rydctl.export_sequence(flop, "waveforms", "flop.csv").files[0].name
        'flop.csv'
    """
    if to not in _OPTIONS_BY_FORMAT:
        raise InputError(
            f"Unknown export format {to!r}. Choose one of {', '.join(_OPTIONS_BY_FORMAT)}."
        )
    options = {"device": device, "optics": optics, "sample_rate_mhz": sample_rate_mhz}
    options |= {"instrument": instrument, "floats": floats or None}
    for name, value in options.items():
        if value is not None and name not in _OPTIONS_BY_FORMAT[to]:
            flag = name.replace("_", "-")
            raise InputError(f"--{flag} does not apply to the export format {to}. Omit it.")
    if to == "slm":
        return _export_slm_masks(sequence, Path(path), overwrite, optics, floats)
    check_writable(Path(path), overwrite=overwrite)
    if to == "waveforms":
        return _export_waveforms(sequence, Path(path), overwrite, sample_rate_mhz, instrument)
    text, notes = (
        _serialize_for_pulser(sequence, device)
        if to == "pulser"
        else _serialize_for_braket(sequence, device)
    )
    write_text(Path(path), text, overwrite=overwrite)
    return Export((Path(path),), tuple(notes))


def _serialize_for_pulser(sequence: Sequence, device: Any) -> tuple[str, list[str]]:
    """Return the sequence as Pulser's abstract JSON, and the notes for the user."""
    # Importing Pulser takes seconds, so it is deferred to the one format that needs it.
    from rydctl.interop.pulser.export import compute_coordinate_scale, to_pulser

    pulser_sequence = to_pulser(sequence, device)
    notes = [
        f"Pulser device: {pulser_sequence.device.name}, "
        f"Rydberg level {pulser_sequence.device.rydberg_level}."
    ]
    if (scale := compute_coordinate_scale(sequence, pulser_sequence.device)) != 1:
        notes.append(
            f"Coordinates are scaled by {scale:.5f} to preserve the interactions with its C6."
        )
    # Schema validation takes seconds, and Pulser repeats it when it loads the file.
    return pulser_sequence.to_abstract_repr(skip_validation=True), notes


def _serialize_for_braket(sequence: Sequence, device: Any) -> tuple[str, list[str]]:
    """Return the sequence as Braket AHS JSON, and the notes for the user."""
    program = to_braket(sequence) if device is None else to_braket(sequence, device)
    notes = ["Sites are in the order of the sequence's labels; post_sequence 0 means Rydberg."]
    if len(find_phase_jumps(sequence.phase_rad)):
        notes.append(PHASE_SIGN_WARNING)
    return program.to_ir().json(), notes


def _export_slm_masks(
    sequence: Sequence,
    output_directory: Path,
    overwrite: bool,
    optics_or_path: Any,
    include_float_phases: bool,
) -> Export:
    """Compute the tweezer and light-shift masks, and write them to `output_directory`."""
    # Validate the output paths first, because computing the masks is slow.
    if output_directory.exists() and not output_directory.is_dir():
        raise InputError(
            f"The output path {output_directory} is a file, but masks require a directory. "
            "Choose another path."
        )
    for path in (output_directory / MANIFEST_FILENAME, *list_mask_files(output_directory)):
        check_writable(path, overwrite=overwrite)
    optics = (
        optics_or_path
        if isinstance(optics_or_path, Optics)
        else Optics.load(optics_or_path)
        if optics_or_path
        else Optics()
    )
    masks = make_masks(sequence, optics)
    warn_if_flipped(sequence)
    files = write_mask_files(
        masks,
        sequence.labels,
        output_directory,
        overwrite=overwrite,
        include_float_phases=include_float_phases,
    )
    notes = [
        f"{file.name}: the maximum spot intensity error is {mask.error:.3%} of the brightest spot."
        for file, mask in zip(files, (masks.tweezers, *masks.light_shifts), strict=False)
    ]
    if optics_or_path is None:
        notes.append(
            f"Default optics used: {optics.wavelength_nm:g} nm, focal length "
            f"{optics.focal_length_mm:g} mm, {optics.pixels[0]} x {optics.pixels[1]} pixels of "
            f"{optics.pixel_pitch_um:g} µm, beam waist {optics.beam_waist_mm:g} mm, "
            f"{optics.bit_depth} bits. Specify other optics with --optics FILE."
        )
    return Export(files, tuple(notes))


def _export_waveforms(
    sequence: Sequence, path: Path, overwrite: bool, sample_rate_mhz: Any, instrument_or_path: Any
) -> Export:
    """Sample the waveforms and write them as CSV, in MHz or in the instrument's units."""
    sample_rate_mhz = 1e3 / sequence.device.clock_ns if sample_rate_mhz is None else sample_rate_mhz
    table = sample_waveforms(sequence, sample_rate_mhz)
    if instrument_or_path is not None:
        instrument = (
            instrument_or_path
            if isinstance(instrument_or_path, Instrument)
            else Instrument.load(instrument_or_path)
        )
        table = [instrument.converted(name, values) for name, values in table]
    warn_if_flipped(sequence)
    with write_atomically(path, overwrite=overwrite) as temporary_path:
        write_waveforms(temporary_path, table, has_instrument_units=instrument_or_path is not None)
    unit_note = (
        "Values are in MHz, without the factor 2π."
        if instrument_or_path is None
        else "Each column name ends in its unit."
    )
    return Export((path,), (f"{len(table[0][1])} samples at {sample_rate_mhz:g} MHz. {unit_note}",))
