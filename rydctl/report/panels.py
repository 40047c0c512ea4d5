"""The `Panel` class, and the panels that need only a sequence: layout, pulses and SLM masks."""

import io
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from scipy.sparse.csgraph import connected_components

from rydctl.common.errors import RydctlError
from rydctl.hardware.slm.masks import make_masks
from rydctl.hardware.slm.optics import Optics
from rydctl.report.layout_plots import MIN_DRAWN_INTERACTION_FRACTION, plot_atoms, plot_graph
from rydctl.report.mask_plot import plot_mask
from rydctl.report.style import apply_report_style
from rydctl.report.time_plots import plot_pulses
from rydctl.sequences.device import compute_pair_distances
from rydctl.sequences.sequence import Sequence
from rydctl.sim.lab import Lab

# Layouts with more atoms use the full page width, so that their labels stay legible.
_MAX_HALF_WIDTH_ATOM_COUNT = 20
# In units of the smallest atom spacing. Atoms at least this far apart are in separate groups.
_MIN_GROUP_GAP_SPACINGS = 10
# Figure width for one of the page's two columns.
_COLUMN_WIDTH_INCHES = 5.4
# Default (width, height) of a figure that spans one column.
HALF_WIDTH_SIZE_INCHES = (_COLUMN_WIDTH_INCHES, 3.7)
# Default (width, height) of a figure that spans both columns.
FULL_WIDTH_SIZE_INCHES = (2 * _COLUMN_WIDTH_INCHES, 3.4)
CALCULATED_DATA_SOURCE = "calculated"


@dataclass(frozen=True)
class Panel:
    """A lazily rendered plot with its title and caption.

    Attributes:
        name: the HTML id, and the file stem of the saved figure.
        data_source: the origin of the data, displayed next to the title.
        plot: called with the keyword `ax`, an array of axes if `grid_shape` is not (1, 1). If None,
            `caption` states why the plot is omitted.
    """

    name: str
    title: str
    caption: str
    data_source: str | None = None
    plot: Callable[..., object] | None = None
    size_inches: tuple[float, float] = HALF_WIDTH_SIZE_INCHES
    grid_shape: tuple[int, int] = (1, 1)

    @property
    def is_full_width(self) -> bool:
        return self.size_inches[0] > _COLUMN_WIDTH_INCHES

    @cached_property
    def figure(self) -> Figure:
        """The Matplotlib figure, drawn in the report style on first access."""
        assert self.plot is not None
        with apply_report_style():
            figure = Figure(figsize=self.size_inches)
            self.plot(ax=figure.subplots(*self.grid_shape))
        return figure

    @cached_property
    def svg(self) -> str:
        """The figure as an <svg> element, in which Matplotlib has escaped all text."""
        buffer = io.StringIO()
        empty_metadata = dict.fromkeys(("Creator", "Date", "Format", "Type"))
        with apply_report_style():
            self.figure.savefig(buffer, format="svg", metadata=empty_metadata)
        return "<svg" + buffer.getvalue().partition("<svg")[2]


def build_layout_panels(
    sequence: Sequence, best_solution: str | None = None, data_source: str = ""
) -> Iterator[Panel]:
    """Yield a panel of the problem graph, if there is a problem, and one of the atom positions.

    `best_solution` colours the graph's vertices, and `data_source` names the origin of that
    solution.
    """
    if sequence.problem is not None:
        title = "Problem graph"
        caption = "Line width increases with edge weight."
        if sequence.problem.kind == "mis":
            caption = (
                "Marker size increases with vertex weight."
                if np.ptp(sequence.problem.vertex_weights)
                else ""
            )
        if best_solution is not None:
            title = f"{title} and solution"
            caption = f"Colours show the solution. {caption}"
        plot = partial(plot_graph, sequence, best_solution)
        yield Panel(
            "graph",
            title,
            caption,
            data_source if best_solution else None,
            plot,
            _compute_layout_size_inches(sequence),
        )
    yield _build_atoms_panel(sequence)


def _build_atoms_panel(sequence: Sequence) -> Panel:
    """Return the panel of the atom positions, final light shifts and unwanted interactions."""
    caption = (
        "Dashed lines mark non-edges whose interaction is at least "
        f"{MIN_DRAWN_INTERACTION_FRACTION:.0%} of the median edge interaction."
    )
    if np.array(sequence.positions_um)[:, 2:].any():
        caption += " The array is projected along z, so atoms may overlap."
    plot = partial(plot_atoms, sequence)
    title = "Atoms, light shifts and unwanted interactions"
    return Panel(
        "atoms", title, caption, CALCULATED_DATA_SOURCE, plot, _compute_layout_size_inches(sequence)
    )


def build_atom_groups_panel(sequence: Sequence) -> Panel:
    """Return the atoms panel, with distant groups of atoms translated onto a compact grid.

    At their true separation, the groups would be too small to read.
    """
    positions_um = np.array(sequence.positions_um)
    distances_um = compute_pair_distances(positions_um)
    spacing_um = float(distances_um.min()) if sequence.size > 1 else 1.0
    group_count, group_indices = connected_components(
        distances_um < _MIN_GROUP_GAP_SPACINGS * spacing_um, directed=False
    )
    if group_count == 1:
        return _build_atoms_panel(sequence)
    cell_size_um = np.max(
        [np.ptp(positions_um[group_indices == group, :2], axis=0) for group in range(group_count)],
        axis=0,
    )
    for group in range(group_count):
        cell_origin_um = np.array(divmod(group, math.isqrt(group_count))[::-1]) * (
            cell_size_um + 3 * spacing_um
        )
        in_group = group_indices == group
        positions_um[in_group, :2] += cell_origin_um - positions_um[in_group, :2].min(axis=0)
    panel = _build_atoms_panel(sequence.model_copy(update={"positions_um": positions_um.tolist()}))
    translation_note = (
        f" The {group_count} groups are drawn side by side; "
        "the table of atoms lists their true positions."
    )
    return replace(panel, caption=panel.caption + translation_note)


def build_mask_panel(sequence: Sequence, lab: Lab | None) -> Panel:
    """Return the panel of the SLM masks, computed for the optics of `lab` or for example optics.

    If the masks cannot be computed, the panel has no plot and its caption gives the reason.
    """
    optics = lab.optics if lab else None
    try:
        masks = make_masks(sequence, optics or _build_example_optics(sequence))
    except RydctlError as error:
        return Panel("masks", "SLM masks", f"Not plotted. {error}")
    masks_by_name = {"tweezers": masks.tweezers}
    masks_by_name |= {f"light shift {index}": mask for index, mask in enumerate(masks.light_shifts)}
    height_inches = 5.6 if len(masks_by_name) <= 3 else 17 / len(masks_by_name)
    size_inches = (_COLUMN_WIDTH_INCHES * min(len(masks_by_name), 2), height_inches)

    def plot_masks(ax: Any) -> None:
        for (phase_ax, intensity_ax), (name, mask) in zip(
            ax.reshape(2, -1).T, masks_by_name.items(), strict=True
        ):
            plot_mask(mask, ax=phase_ax).set_title(name)
            plot_mask(mask, focal_plane=True, ax=intensity_ax)

    caption = "Top: phase masks. Bottom: the resulting intensity in the plane z = 0. " + (
        "Computed for the optics in the lab file."
        if optics
        else "Computed for example optics; use `rydctl export --to slm` for your own optics."
    )
    return Panel(
        "masks",
        "SLM masks",
        caption,
        CALCULATED_DATA_SOURCE,
        plot_masks,
        size_inches,
        (2, len(masks_by_name)),
    )


def build_pulses_panel(
    sequence: Sequence, size_inches: tuple[float, float] = FULL_WIDTH_SIZE_INCHES
) -> Panel:
    """Return the panel of the waveforms Ω(t), δ(t) and Δ_j(t)."""
    plot = partial(plot_pulses, sequence)
    caption = "Waveforms as sent to the device. Each Δⱼ has the colour of its atom."
    return Panel("pulses", "Pulses", caption, CALCULATED_DATA_SOURCE, plot, size_inches)


def _compute_layout_size_inches(sequence: Sequence) -> tuple[float, float]:
    """Return the (width, height) of a graph or atom figure.

    The figure spans the full page width if `sequence` has many atoms. Long labels halve that
    threshold.
    """
    max_atom_count = _MAX_HALF_WIDTH_ATOM_COUNT // (1 if max(map(len, sequence.labels)) <= 3 else 2)
    width_inches = _COLUMN_WIDTH_INCHES * (2 if sequence.size > max_atom_count else 1)
    extent_x_um, extent_y_um = np.ptp(sequence.positions_um, axis=0)[:2] + 5
    max_height_inches = min(
        width_inches, 3.5 + sequence.size / 8 + (width_inches - _COLUMN_WIDTH_INCHES) / 4
    )
    return width_inches, float(
        np.clip(0.8 + 0.8 * width_inches * extent_y_um / extent_x_um, 3.6, max_height_inches)
    )


def _build_example_optics(sequence: Sequence) -> Optics:
    """Return the default optics, offset so that the array avoids the zeroth diffraction order.

    The pixel count is reduced for speed, at constant aperture, while the field of view still covers
    the array.
    """
    default_optics = Optics()
    max_coordinate_um = float(np.abs(sequence.positions_um).max())
    offset_um = max_coordinate_um + 2 * default_optics.zero_order_clearance_um
    side_px = default_optics.pixels[0]
    while (
        side_px > 256
        and default_optics.field_um * side_px / default_optics.pixels[0] / 5
        > offset_um + max_coordinate_um
    ):
        side_px //= 2
    return default_optics.replace(
        pixels=(side_px, side_px),
        pixel_pitch_um=default_optics.pixel_pitch_um * default_optics.pixels[0] / side_px,
        offset_um=(offset_um, offset_um),
    )
