"""Conversion between phases and SLM grey levels, and loading of wavefront corrections."""

from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray
from PIL import Image

from rydctl.common.arrays import Floats
from rydctl.common.errors import InputError, emit_warning
from rydctl.common.sheets import open_sheet
from rydctl.hardware.slm.optics import PHASE_QUANTITY, Optics

GrayLevels = NDArray[np.unsignedinteger[Any]]
Phases = NDArray[np.floating[Any]]

# Default grey level for 2π in a wavefront image, by Pillow mode: the 8-bit or 16-bit range.
_LEVELS_PER_CYCLE_BY_IMAGE_MODE = {"L": 256, "F": 256, "I;16": 65536, "I;16B": 65536, "I": 65536}
_WAVEFRONT_LEVEL_HINT = "Set wavefront_turn_level to the grey level for 2π."
# A floating-point image with a larger range probably contains grey levels, and causes a warning.
_MAX_WAVEFRONT_RANGE_RAD = 100
_WAVEFRONT_QUANTITY = PHASE_QUANTITY._replace(
    unit_factors={**PHASE_QUANTITY.unit_factors, "nm": np.nan, "um": np.nan}
)


def compute_level_phases(optics: Optics) -> Floats:
    """Return the phase delay in rad of each of the 2^bit_depth grey levels."""
    levels = np.arange(1 << optics.bit_depth)
    if optics.lookup_table is None:
        return 2 * np.pi * optics.grey_sign * (levels / optics.levels_per_turn)
    return np.asarray(np.interp(levels, *np.transpose(optics.lookup_table)))


def compute_effective_phases(levels: GrayLevels, optics: Optics) -> Phases:
    """Return the phase of each pixel at the lens, in rad, shaped (rows, columns).

    This is the phase delay of `levels` minus the wavefront correction. The model assumes that the
    aberration cancels the correction exactly.
    """
    return np.asarray(
        compute_level_phases(optics).astype(np.float32)[levels] - load_wavefront_rad(optics)
    )


def quantize_phases(phases: Phases, optics: Optics, rng: np.random.Generator) -> GrayLevels:
    """Convert `phases` in rad to grey levels, both shaped (rows, columns).

    The wavefront correction is added first. Rounding is stochastic, because deterministic rounding
    errors have the period of the grating and would diffract onto the spots.
    """
    corrected_phases = phases + load_wavefront_rad(optics)
    dither = rng.random(phases.shape, dtype=np.float32)
    dtype = np.uint8 if optics.bit_depth <= 8 else np.uint16
    if optics.lookup_table is None:
        levels_per_rad = np.float32(optics.grey_sign * optics.levels_per_turn / (2 * np.pi))
        unwrapped_levels = np.floor(corrected_phases * levels_per_rad + dither)
        return np.asarray(unwrapped_levels.astype(np.int32) % optics.levels_per_turn, dtype=dtype)
    first_level, last_level = optics.lookup_table[0][0], optics.lookup_table[-1][0]
    measured_levels = np.arange(np.ceil(first_level), np.floor(last_level) + 1).astype(int)
    delays, level_indices = np.unique(
        compute_level_phases(optics)[measured_levels], return_index=True
    )
    is_in_first_cycle = delays < delays[0] + 2 * np.pi
    usable_levels = measured_levels[level_indices[is_in_first_cycle]]
    delays = np.append(delays[is_in_first_cycle] - delays[0], 2 * np.pi)
    wrapped_phases = (corrected_phases - compute_level_phases(optics)[usable_levels[0]]) % (
        2 * np.pi
    )
    ranks = np.floor(np.interp(wrapped_phases, delays, np.arange(len(delays))) + dither).astype(
        np.int32
    )
    return np.asarray(usable_levels[ranks % len(usable_levels)], dtype=dtype)


def load_wavefront_rad(optics: Optics) -> Phases | np.float32:
    """Return the correction in `optics.wavefront_file`, shaped (rows, columns), or 0 if unset.

    Raise `InputError` if the file is unreadable or does not match the SLM. The array is cached, so
    do not modify it.
    """
    if optics.wavefront_file is None:
        return np.float32(0)
    path = Path(optics.wavefront_file)
    try:
        wavefront_rad = _read_wavefront(path, path.stat().st_mtime_ns, optics)
    except (OSError, ValueError, EOFError, Image.DecompressionBombError) as error:
        raise InputError(
            f"Cannot read wavefront_file {path}: {getattr(error, 'strerror', None) or error}. "
            "Use a greyscale image, or a .npy or .csv file of phases in rad."
        ) from None
    if wavefront_rad.shape != optics.pixels[::-1]:
        raise InputError(
            f"{path} has shape {wavefront_rad.shape}, but the SLM has {optics.pixels[1]} rows of "
            f"{optics.pixels[0]} pixels. Correct `pixels`, or use the wavefront file of this SLM."
        )
    return wavefront_rad


@lru_cache(maxsize=4)
def _read_wavefront(path: Path, mtime_ns: int, optics: Optics) -> Phases:
    """Read a wavefront array, table or image as phases in rad. `mtime_ns` is only a cache key.

    Integer values are converted from grey levels. A floating-point image that is read as rad causes
    a warning if it spans more than `_MAX_WAVEFRONT_RANGE_RAD`.
    """
    image_mode = None
    if path.suffix.lower() == ".npy":
        with path.open("rb") as file:
            values = np.lib.format.read_array(file, allow_pickle=False)
    elif path.suffix.lower() in (".csv", ".txt", ".tsv", ".dat"):
        with open_sheet(path, [_WAVEFRONT_QUANTITY]) as sheet:
            values = sheet.parse_columns_with_units(
                sheet.find_numeric_columns(), [_WAVEFRONT_QUANTITY] * sheet.column_count
            )
    else:
        with Image.open(path) as image:
            if (
                image.mode not in _LEVELS_PER_CYCLE_BY_IMAGE_MODE
                and np.ptp(np.array(image.convert("RGB")), 2).any()
            ):
                raise ValueError(f"it is a colour image (mode {image.mode})")
            image_mode = image.mode if image.mode in _LEVELS_PER_CYCLE_BY_IMAGE_MODE else "L"
            values = np.array(image if image.mode == image_mode else image.convert(image_mode))
    if values.dtype.kind not in "fiu" or not np.isfinite(values).all():
        actual = (
            f"{values[~np.isfinite(values)][0]} at index "
            f"{np.argwhere(~np.isfinite(values))[0].tolist()}"
            if values.dtype.kind == "f"
            else f"dtype {values.dtype}"
        )
        raise ValueError(f"it contains non-numeric or non-finite values ({actual})")
    has_integer_levels = values.dtype.kind != "f" or (
        not (values % 1).any() and np.ptp(values) > 2 * np.pi
    )
    if has_integer_levels or (image_mode and optics.wavefront_turn_level):
        values = _convert_image_to_phases(values, image_mode, optics)
    elif image_mode and np.ptp(values) > _MAX_WAVEFRONT_RANGE_RAD:
        emit_warning(
            f"{path} spans a range of {np.ptp(values):.0f}, which is interpreted as rad, "
            f"not grey levels. {_WAVEFRONT_LEVEL_HINT}"
        )
    return np.asarray(values, dtype=np.float32)


def _convert_image_to_phases(
    levels: NDArray[Any], image_mode: str | None, optics: Optics
) -> Phases:
    """Convert a wavefront's grey `levels` to rad. `image_mode` is None for an array or table.

    With `grey_sense` and no `wavefront_turn_level`, `levels` are read as the SLM's grey levels.
    Warn if the level for 2π or the sign is ambiguous.

    Raises:
        InputError: if `levels` are read as the SLM's but do not match its range or bit depth.
        ValueError: if `image_mode` is None and `optics.grey_sense` is not set.
    """
    levels_per_cycle = optics.wavefront_turn_level
    max_level = int(levels.max())
    is_in_slm_range = (
        max_level <= min(optics.levels_per_turn, (1 << optics.bit_depth) - 1) and levels.min() >= 0
    )
    if levels_per_cycle is None and optics.grey_sense:
        if not is_in_slm_range or (image_mode == "L" and optics.levels_per_turn > 256):
            violation = (
                f"has 8 bits, fewer than the SLM ({optics.levels_per_turn} levels per 2π)"
                if is_in_slm_range
                else f"has levels {int(levels.min())} to {max_level}, outside the SLM's 2π range "
                f"of 0 to {min(optics.levels_per_turn, (1 << optics.bit_depth) - 1)}"
            )
            raise InputError(f"{optics.wavefront_file} {violation}. {_WAVEFRONT_LEVEL_HINT}")
        return np.asarray(compute_level_phases(optics)[levels.astype(np.int64)])
    if image_mode is None and not optics.grey_sense:
        raise ValueError("its integer values appear to be grey levels, which require grey_sense")
    if levels_per_cycle is None:
        levels_per_cycle = _LEVELS_PER_CYCLE_BY_IMAGE_MODE[str(image_mode)]
        if (
            max_level < optics.levels_per_turn < levels_per_cycle
            or max_level < 1 << optics.bit_depth < levels_per_cycle
        ):
            emit_warning(
                f"{optics.wavefront_file} has only levels below {max_level + 1:,}, but is "
                f"interpreted as {levels_per_cycle.bit_length() - 1} bits, with 2π at level "
                f"{levels_per_cycle:,}. {_WAVEFRONT_LEVEL_HINT}"
            )
    if not optics.grey_sense and compute_level_phases(optics)[-1] < compute_level_phases(optics)[0]:
        emit_warning(
            f"The phase of lookup_table decreases with the level, but {optics.wavefront_file} is "
            "interpreted as increasing. If it is the manufacturer's flatness correction, "
            'set grey_sense = "less_delay".'
        )
    return np.asarray(levels * (optics.grey_sign * 2 * np.pi / levels_per_cycle))
