"""A simulated camera: fluorescence images with photon noise, background and read noise."""

import math

import numpy as np
from numpy.typing import ArrayLike
from pydantic import Field, NonNegativeFloat, PositiveFloat

from rydctl.common.arrays import Flags
from rydctl.common.errors import InputError
from rydctl.common.model import Model
from rydctl.hardware.readout import Frames, compute_spot_profiles, shots_from_photons, site_photons
from rydctl.sequences.shots import Shots, concatenate_shots

_MARGIN_SIGMAS = 4  # Border around the array, in standard deviations of the point spread function.
_MAX_PIXELS_PER_BATCH = 1 << 21  # Bounds the memory of the temporary arrays.
_MAX_FRAME_PIXELS = 4096 * 4096  # A larger frame suggests that a length has the wrong unit.


class Camera(Model):
    """A simulated camera that images the atoms along the z axis.

    Lengths are measured in the plane of the atoms.

    Attributes:
        pixel_um: the pixel size, by default 1 µm.
        psf_sigma_um: the standard deviation of the Gaussian point spread function, by default 0.7
            µm.
        photons_per_atom: the mean photon count detected per atom and image, by default 100.
        background_photons: the mean background per pixel and image, by default 0.5.
        read_noise_photons: the standard deviation of the read noise per pixel, by default 1.
        counts_per_photon: the gain, by default 2.
        offset_counts: the offset added to every pixel, by default 100.
        threshold_photons: the photon count above which a site is classified as occupied. By default
            half of `photons_per_atom`.
    """

    pixel_um: PositiveFloat = 1.0
    psf_sigma_um: PositiveFloat = Field(
        0.7, description="Standard deviation of the Gaussian point spread function"
    )
    photons_per_atom: float = Field(
        100.0, gt=0, le=1e9, description="Mean photon count detected per atom and image"
    )
    background_photons: float = Field(
        0.5, ge=0, le=1e9, description="Mean background per pixel and image"
    )
    read_noise_photons: NonNegativeFloat = Field(1.0, description="Standard deviation, per pixel")
    counts_per_photon: PositiveFloat = 2.0
    offset_counts: NonNegativeFloat = 100.0
    threshold_photons: PositiveFloat | None = Field(
        None, description="Occupancy threshold; defaults to half of photons_per_atom"
    )

    @property
    def threshold(self) -> float:
        """The photon count above which a site is classified as occupied."""
        return self.threshold_photons or self.photons_per_atom / 2

    def expose(self, positions_um: ArrayLike, present: Flags, rng: np.random.Generator) -> Frames:
        """Simulate noisy fluorescence images of an array.

        Args:
            positions_um: one row per atom, with x, y and optionally z in µm.
            present: whether each atom is present in each image, shaped (shots, 2, atoms).
            rng: the NumPy generator for the noise.

        Returns:
            `Frames` with 16-bit pixels, clipped at saturation.

        Raises:
            InputError: if a frame would exceed 4096 × 4096 pixels in total.
        """
        sigma_px = self.psf_sigma_um / self.pixel_um
        sites_px = np.asarray(positions_um, dtype=np.float64)[:, :2] / self.pixel_um
        margin_px = math.ceil(_MARGIN_SIGMAS * sigma_px) + 1
        sites_px = sites_px - np.floor(sites_px.min(axis=0)) + margin_px
        column_count, row_count = (
            math.ceil(max_coordinate) + margin_px + 1 for max_coordinate in sites_px.max(axis=0)
        )
        if row_count * column_count > _MAX_FRAME_PIXELS:
            raise InputError(
                f"With pixel_um = {self.pixel_um:g} and psf_sigma_um = {self.psf_sigma_um:g}, a "
                f"frame has {column_count} by {row_count} pixels (limit {_MAX_FRAME_PIXELS:,} in "
                "total). Set both in µm, measured in the plane of the atoms."
            )
        row_profiles, column_profiles = compute_spot_profiles(
            sites_px, sigma_px, row_count, column_count
        )
        images = np.empty((len(present), 2, row_count, column_count), dtype=np.uint16)
        batch_size = max(1, _MAX_PIXELS_PER_BATCH // (row_count * max(column_count, len(sites_px))))
        for start in range(0, len(present), batch_size):
            occupied_profiles = row_profiles * present[start : start + batch_size, :, None, :]
            photons = rng.poisson(
                self.photons_per_atom * occupied_profiles @ column_profiles.T
                + self.background_photons
            )
            noisy_photons = photons + self.read_noise_photons * rng.standard_normal(photons.shape)
            counts = np.rint(self.offset_counts + self.counts_per_photon * noisy_photons)
            images[start : start + batch_size] = np.clip(counts, 0, np.iinfo(np.uint16).max)
        return Frames(images, sites_px, sigma_px, self.counts_per_photon)

    def read(self, positions_um: ArrayLike, shots: Shots, rng: np.random.Generator) -> Shots:
        """Simulate the images of `shots`, and threshold them to bits.

        Args:
            positions_um: one row per atom, with x, y and optionally z in µm.
            shots: the true `Shots`, before imaging.
            rng: the NumPy generator for the noise.

        Returns:
            The measured `Shots`, including their photon counts.
        """
        present = np.stack([shots.filled, shots.filled & (shots.bits == 0)], axis=1)
        pixels_per_shot = math.prod(self.expose(positions_um, present[:0], rng).images.shape[1:])
        batches = []
        for batch_present in np.array_split(
            present, 1 + len(present) * pixels_per_shot // _MAX_PIXELS_PER_BATCH
        ):
            photons = site_photons(self.expose(positions_um, batch_present, rng))
            batches.append(shots_from_photons(photons, self.threshold))
        return concatenate_shots(batches)
