"""Plots of an SLM mask: its phase pattern, or its intensity in the focal plane."""

import numpy as np
from matplotlib.axes import Axes

from rydctl.common.arguments import validate_argument_types
from rydctl.hardware.slm.gray_levels import compute_level_phases
from rydctl.hardware.slm.hologram import compute_focal_image, compute_intensities
from rydctl.hardware.slm.masks import Mask
from rydctl.report.style import get_or_create_axes

# Limits the time to compute a focal-plane image and the size of an image embedded in SVG.
_MAX_IMAGE_SIDE_PX = 300
# In spot waists. A larger radial gap separates groups of atoms, and only the first is plotted.
_MIN_GROUP_GAP_WAISTS = 50


@validate_argument_types
def plot_mask(mask: Mask, *, focal_plane: bool = False, ax: Axes | None = None) -> Axes:
    """Plot the phase pattern of an SLM mask, or its focal-plane intensity.

    Args:
        mask: the `Mask` to plot.
        focal_plane: if True, plot the intensity at z = 0 around the atoms, or around the first of
            several distant groups. By default the phase of each pixel is plotted.
        ax: the Matplotlib axes to draw on. By default, those of a new pyplot figure.

    Returns:
        The axes.
    """
    ax = get_or_create_axes(ax)
    optics = mask.optics
    if focal_plane:
        points_um = mask.positions_um[:, :2]
        waist_um = optics.spot_waist_um
        distances_um = np.linalg.norm(points_um - points_um[0], axis=1)
        if len(
            gap_indices := np.flatnonzero(
                np.diff(np.sort(distances_um)) > _MIN_GROUP_GAP_WAISTS * waist_um
            )
        ):
            points_um = points_um[distances_um <= np.sort(distances_um)[gap_indices[0]]]
            ax.set_title("first group of atoms", size="small")
        half_width_um = np.ptp(points_um, axis=0).max() / 2 + 3 * waist_um
        grid_offsets_um = np.linspace(
            -half_width_um,
            half_width_um,
            min(_MAX_IMAGE_SIDE_PX, int(8 * half_width_um / waist_um)),
        )
        x, y = (
            grid_offsets_um + (coordinates_um.min() + coordinates_um.max()) / 2
            for coordinates_um in points_um.T
        )
        intensity = compute_focal_image(mask.levels, optics, x, y) / mask.unit_intensity
        extent = (x[0], x[-1], y[0], y[-1])
        image = ax.imshow(intensity, cmap="magma", vmin=0, vmax=1, origin="lower", extent=extent)
        # The grid undersamples the spots, so overlay their exact peak intensities.
        if grid_offsets_um[1] - grid_offsets_um[0] > waist_um / 2:
            peak_intensities = (
                compute_intensities(mask.levels, optics, points_um) / mask.unit_intensity
            )
            ax.scatter(
                points_um[:, 0],
                points_um[:, 1],
                s=9,
                c=peak_intensities,
                cmap="magma",
                vmin=0,
                vmax=1,
                lw=0,
            )
        unit = "µm"
        ticks = {0.0: "0", 0.5: "0.5", 1.0: "1"}
        colorbar_label = "relative intensity"
    else:
        phase_cycles = compute_level_phases(optics)[mask.levels] / (2 * np.pi) % 1
        interpolation = "none" if max(optics.pixels) <= _MAX_IMAGE_SIDE_PX else "nearest"
        image = ax.imshow(
            phase_cycles, cmap="twilight", vmin=0, vmax=1, interpolation=interpolation
        )
        unit = "pixels"
        ticks = {0.0: "0", 0.5: "π", 1.0: "2π"}
        colorbar_label = "phase (rad)"
    ax.set(xlabel=f"x ({unit})", ylabel=f"y ({unit})")
    colorbar = ax.figure.colorbar(
        image, cax=ax.inset_axes((1.04, 0, 0.05, 1)), label=colorbar_label
    )
    colorbar.set_ticks(list(ticks), labels=list(ticks.values()))
    return ax
