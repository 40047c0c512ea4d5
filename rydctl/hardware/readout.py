"""Fluorescence readout: conversion of camera frames to per-site photon counts, and to shots."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy
from numpy.typing import ArrayLike, NDArray

from rydctl.common.arguments import validate_argument_types
from rydctl.common.arrays import Floats
from rydctl.common.display import format_count
from rydctl.common.errors import BackendError
from rydctl.sequences.device import compute_pair_distances
from rydctl.sequences.shots import Shots

# In PSF standard deviations. Closer spots cannot be resolved in the presence of photon shot noise.
_MIN_SEPARATION_SIGMAS = 1.0
# Above this condition number of the Gram matrix, the fit cannot separate atoms from background.
_MAX_CONDITION_NUMBER = 1e8
# Frame pixels times shots per batch. Bounds the memory of the temporary floating-point arrays.
_MAX_BATCH_PIXEL_COUNT = 1 << 22


@dataclass(frozen=True, eq=False)
class Frames:
    """Camera images, with the pixel coordinates of the atoms.

    Attributes:
        images: camera counts shaped (shots, 2, rows, columns). The second axis is the image before
            the pulse, then the image after it.
        sites_px: the (column, row) of each atom, in the order of the sequence. (0, 0) is the centre
            of the first pixel.
        psf_sigma_px: the standard deviation of the Gaussian point spread function, in pixels.
        counts_per_photon: the camera gain, by default 1. The camera offset is fitted.

    Raises:
        BackendError: if an array has the wrong shape or is not finite, a site is outside the
            frame, or `psf_sigma_px` or `counts_per_photon` is not positive and finite.
    """

    images: NDArray[Any]
    sites_px: Floats
    psf_sigma_px: float
    counts_per_photon: float = 1.0

    def __post_init__(self) -> None:
        images = _to_finite_array(self.images, "images")
        sites_px = _to_finite_array(self.sites_px, "sites_px")
        if images.ndim != 4 or images.shape[1] != 2:
            raise BackendError(
                f"images has shape {images.shape}; expected (shots, 2, rows, columns). "
                "Stack the images before and after the pulse along axis 1."
            )
        if sites_px.ndim != 2 or sites_px.shape[1] != 2 or not len(sites_px):
            raise BackendError(
                f"sites_px has shape {sites_px.shape}; expected (atoms, 2). "
                "Pass one (column, row) pair per atom."
            )
        for name in ("psf_sigma_px", "counts_per_photon"):
            if not 0 < getattr(self, name) < np.inf:
                raise BackendError(
                    f"{name} is {getattr(self, name)}. Pass a positive finite number."
                )
        row_count, column_count = images.shape[2:]
        if (
            is_outside := ((sites_px < 0) | (sites_px > (column_count - 1, row_count - 1))).any(
                axis=1
            )
        ).any():
            raise BackendError(
                f"The site at {sites_px[is_outside][0].tolist()} is outside the frame of "
                f"{format_count(column_count, 'column')} and {format_count(row_count, 'row')}. "
                "Pass sites_px as (column, row), or enlarge the frame."
            )
        object.__setattr__(self, "images", images)
        object.__setattr__(self, "sites_px", sites_px.astype(np.float64))


def compute_spot_profiles(
    sites_px: Floats, sigma_px: float, row_count: int, column_count: int
) -> tuple[Floats, Floats]:
    """Return the fraction of each atom's photons per pixel row and per pixel column.

    The shapes are (rows, atoms) and (columns, atoms).
    """
    row_profiles, column_profiles = (
        np.diff(
            scipy.special.ndtr((np.arange(pixel_count + 1)[:, None] - 0.5 - centers_px) / sigma_px),
            axis=0,
        )
        for pixel_count, centers_px in ((row_count, sites_px[:, 1]), (column_count, sites_px[:, 0]))
    )
    return row_profiles, column_profiles


@validate_argument_types
def site_photons(frames: Frames) -> Floats:
    """Estimate the photon count of each site from camera images.

    All spots and a uniform background are fitted jointly to each image by least squares. Summing
    over a region of interest would make a dark atom between bright neighbours appear bright.

    Args:
        frames: the images, as `Frames`.

    Returns:
        The photon counts, shaped (shots, 2, atoms).

    Raises:
        BackendError: if two sites are too close to resolve, or the frame is too small.
    """
    shot_count, _, row_count, column_count = frames.images.shape
    min_distance_px = compute_pair_distances(frames.sites_px).min()
    if min_distance_px < _MIN_SEPARATION_SIGMAS * frames.psf_sigma_px:
        raise BackendError(
            f"Two sites are {min_distance_px:.3g} pixels apart on the camera, too close to resolve "
            f"with psf_sigma_px = {frames.psf_sigma_px:.3g} (minimum separation "
            f"{_MIN_SEPARATION_SIGMAS * frames.psf_sigma_px:.3g} pixels). Increase their "
            "separation in the image plane, or image each plane separately and return photon "
            "counts or bits."
        )
    row_profiles, column_profiles = compute_spot_profiles(
        frames.sites_px, frames.psf_sigma_px, row_count, column_count
    )
    row_profiles = np.column_stack([row_profiles, np.full(row_count, row_count**-0.5)])
    column_profiles = np.column_stack([column_profiles, np.full(column_count, column_count**-0.5)])
    gram_matrix = (row_profiles.T @ row_profiles) * (column_profiles.T @ column_profiles)
    if (condition_number := np.linalg.cond(gram_matrix)) > _MAX_CONDITION_NUMBER:
        raise BackendError(
            f"A frame of {column_count} by {row_count} pixels is too small to separate the atoms "
            f"from the background (condition number {condition_number:.3g}, limit "
            f"{_MAX_CONDITION_NUMBER:g}). Include a margin of dark pixels around the array."
        )
    projections = np.empty((shot_count, 2, len(gram_matrix)))
    batch_size = max(1, _MAX_BATCH_PIXEL_COUNT // (row_count * column_count))
    for start in range(0, shot_count, batch_size):
        images = frames.images[start : start + batch_size]
        projections[start : start + batch_size] = np.einsum(
            "sirj,rj->sij", images @ column_profiles, row_profiles
        )
    return np.asarray(
        (projections @ np.linalg.inv(gram_matrix))[..., :-1] / frames.counts_per_photon
    )


def shots_from_photons(photons: ArrayLike, threshold: ArrayLike) -> Shots:
    """Convert photon counts to shots by thresholding.

    A site is filled if it is bright in the first image. Its bit is 1 if it is DARK in the second
    image, because a Rydberg atom is expelled from its tweezer and does not fluoresce.

    Args:
        photons: photon counts shaped (shots, 2, atoms), before and after the pulse.
        threshold: the count above which a site is bright, as a scalar or one value per atom.

    Returns:
        The `Shots`, including the photon counts.

    Raises:
        BackendError: if an argument has the wrong shape or is not finite.
    """
    photon_counts = _to_finite_array(photons, "photons")
    thresholds = _to_finite_array(threshold, "threshold")
    if photon_counts.ndim != 3 or photon_counts.shape[1] != 2:
        raise BackendError(
            f"photons has shape {photon_counts.shape}; expected (shots, 2, atoms). "
            "Stack the counts before and after the pulse along axis 1."
        )
    if thresholds.shape not in ((), photon_counts.shape[2:]):
        raise BackendError(
            f"threshold has shape {thresholds.shape} for "
            f"{format_count(photon_counts.shape[2], 'atom')}. Pass a scalar or one value per atom."
        )
    is_bright = photon_counts > thresholds
    return Shots(
        (~is_bright[:, 1]).astype(np.uint8), is_bright[:, 0], photon_counts.astype(np.float64)
    )


def _to_finite_array(values: ArrayLike, name: str) -> NDArray[Any]:
    """Return `values` as a finite numeric array, or raise a `BackendError` that cites `name`."""
    try:
        array = np.asarray(values)
    except ValueError:
        raise BackendError(
            f"{name} has rows of unequal length. Pass a rectangular array."
        ) from None
    # NaN > threshold is False, so NaN would be classified as dark, that is, as a Rydberg atom.
    if array.dtype.kind not in "iuf" or not np.isfinite(array).all():
        actual = (
            f"contains {array[~np.isfinite(array)][0]}"
            if array.dtype.kind == "f"
            else f"has dtype {array.dtype}"
        )
        raise BackendError(
            f"{name} must contain only finite numbers, but {actual}. Check the camera data."
        )
    return array
