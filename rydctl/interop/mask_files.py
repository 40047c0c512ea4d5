"""Writes SLM masks as PNG images with a JSON manifest."""

import re
from contextlib import ExitStack
from pathlib import Path
from typing import Literal

import numpy as np
from PIL import Image
from pydantic import Field

from rydctl.common.files import write_atomically
from rydctl.common.model import Document, Model
from rydctl.hardware.slm.masks import Masks
from rydctl.hardware.slm.optics import Optics

MANIFEST_FILENAME = "manifest.json"
_MASK_FILENAME_PATTERN = re.compile(r"manifest\.json|(tweezers|light-shift-\d+)\.(png|npy)")


class MaskRecord(Model):
    """The manifest entry of one mask image. The numeric fields are those of `Mask`."""

    file: str
    optics: Optics
    weights: tuple[float, ...]
    achieved: tuple[float, ...]
    unit_intensity: float
    error: float


class MaskManifest(Document):
    """The mask images of one sequence. Per-atom values are in the order of `labels`."""

    format: Literal["rydctl-masks"] = "rydctl-masks"
    version: Literal[1] = 1
    labels: tuple[str, ...]
    positions_um: tuple[tuple[float, ...], ...]
    tweezers: MaskRecord
    light_shifts: tuple[MaskRecord, ...] = Field(description="One mask per channel, in order")


def write_mask_files(
    masks: Masks,
    labels: tuple[str, ...],
    output_directory: Path,
    *,
    overwrite: bool,
    include_float_phases: bool,
) -> tuple[Path, ...]:
    """Write the mask images and the manifest to `output_directory`, and return their paths.

    With `include_float_phases`, also write each mask's phases to a NumPy file with the same stem.
    With `overwrite`, also delete the mask files of an earlier export that are not replaced.
    """
    masks_by_image_name = {"tweezers.png": masks.tweezers}
    masks_by_image_name |= {
        f"light-shift-{index}.png": mask for index, mask in enumerate(masks.light_shifts)
    }
    tweezers, *light_shifts = (
        MaskRecord(
            file=name,
            optics=mask.optics,
            weights=mask.weights.tolist(),
            achieved=mask.achieved.tolist(),
            unit_intensity=mask.unit_intensity,
            error=mask.error,
        )
        for name, mask in masks_by_image_name.items()
    )
    manifest = MaskManifest(
        labels=labels,
        positions_um=masks.tweezers.positions_um.tolist(),
        tweezers=tweezers,
        light_shifts=tuple(light_shifts),
    )
    masks_by_array_name = {
        name.replace(".png", ".npy"): mask
        for name, mask in masks_by_image_name.items()
        if include_float_phases
    }
    # No file is replaced until all are written. The manifest is replaced last.
    with ExitStack() as stack:
        manifest.save(
            stack.enter_context(
                write_atomically(output_directory / MANIFEST_FILENAME, overwrite=overwrite)
            )
        )
        for name, mask in masks_by_image_name.items():
            temporary_path = stack.enter_context(
                write_atomically(output_directory / name, overwrite=overwrite)
            )
            Image.fromarray(mask.levels).save(temporary_path)
        for name, mask in masks_by_array_name.items():
            temporary_path = stack.enter_context(
                write_atomically(output_directory / name, overwrite=overwrite)
            )
            np.save(temporary_path, np.asarray(mask.phase_rad), allow_pickle=False)
    written_paths = tuple(
        output_directory / name
        for name in (*masks_by_image_name, *masks_by_array_name, MANIFEST_FILENAME)
    )
    # Delete the masks left by the overwritten export, which would appear to belong to this one.
    if overwrite:
        for stale_path in set(list_mask_files(output_directory)) - set(written_paths):
            stale_path.unlink()
    return written_paths


def list_mask_files(directory: Path) -> list[Path]:
    """Return the sorted paths in `directory` whose names match those of a mask export."""
    return sorted(
        path for path in directory.glob("*") if _MASK_FILENAME_PATTERN.fullmatch(path.name)
    )
