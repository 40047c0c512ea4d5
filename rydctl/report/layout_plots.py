"""Plots of the problem graph and of the atom positions, with automatic label placement."""

import textwrap
import unicodedata
from collections.abc import Iterable
from functools import lru_cache
from typing import Any

import networkx as nx
import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection, PathCollection
from matplotlib.lines import Line2D
from matplotlib.transforms import offset_copy

from rydctl.common.arguments import validate_argument_types
from rydctl.common.arrays import Floats, Ints
from rydctl.common.errors import InputError
from rydctl.common.messages import format_excerpt
from rydctl.compiler.encoding.assessment import find_drive_end_index
from rydctl.problems.problem import Problem
from rydctl.report.description import BIT_VALUE_LABELS
from rydctl.report.style import (
    AMBER,
    BLUE,
    FOREGROUND_COLOR,
    GRAY,
    LIGHT_GRAY,
    RED,
    get_literal_text_properties,
    get_or_create_axes,
    set_labels_and_legend,
    truncate_label,
)
from rydctl.sequences.device import compute_pair_distances
from rydctl.sequences.sequence import Sequence

LIGHT_SHIFT_COLORMAP = "viridis"
MIN_DRAWN_INTERACTION_FRACTION = 0.05
"""Weakest unwanted interaction that is drawn, as a fraction of the median edge interaction."""
MAX_DRAWN_VERTEX_COUNT = 200
"""Largest graph for which a report computes a layout, whose cost grows at least quadratically."""
# Vertex spacing above which there is enough space to print the edge weights.
_MIN_EDGE_WEIGHT_SPACING_PT = 44
# Vertex spacing above which there is enough space to print the vertex weights.
_MIN_VERTEX_WEIGHT_SPACING_PT = 30
# With wires, a pair is drawn as a bond above this fraction of the median nearest-neighbour V.
_MIN_BOND_INTERACTION_FRACTION = 0.2
_LABEL_BBOX_STYLE = {"boxstyle": "round,pad=0.12", "fc": "white", "ec": "none"}


@validate_argument_types
def plot_graph(
    source: Problem | Sequence, solution: str | None = None, *, ax: Axes | None = None
) -> Axes:
    """Plot the graph of a problem. Edges with negative weights are dashed.

    In a weighted independent set problem, the marker size increases with the vertex weight.

    Args:
        source: a `Problem` or a compiled `Sequence`. For a planar sequence, each vertex is drawn at
            the position of its atom.
        solution: a bitstring in the problem's bits, which colours the vertices. By default, none.
        ax: the Matplotlib axes to draw on. By default, those of a new pyplot figure.

    Returns:
        The axes.

    Raises:
        InputError: if `source` is a sequence without a problem, or `solution` does not have one bit
            per vertex.
    """
    problem = source.require_problem() if isinstance(source, Sequence) else source
    if solution is not None and (len(solution) != problem.size or set(solution) - {"0", "1"}):
        raise InputError(
            f"solution is {format_excerpt(solution)}. Pass a string of {problem.size} 0s and 1s."
        )
    ax = get_or_create_axes(ax)
    endpoints = get_edge_endpoints(problem)
    points = _get_planar_coordinates(source.positions_um if isinstance(source, Sequence) else None)
    points = compute_graph_layout(problem) if points is None else points[: problem.size]
    renderer = VertexRenderer(ax, points, problem.labels)
    bits = np.array([bit == "1" for bit in solution or "0" * problem.size])
    segments = renderer.points[endpoints]
    edge_weights = np.array([weight for *_, weight in problem.edges])
    shows_cut = solution is not None and problem.kind == "maxcut"
    is_uncut = (bits[endpoints[:, 0]] == bits[endpoints[:, 1]]) & shows_cut
    max_line_width_pt = min(2.6, renderer.diameter_pt / 5)
    ax.add_collection(
        LineCollection(
            list(segments),
            colors=np.where(is_uncut, LIGHT_GRAY, FOREGROUND_COLOR if shows_cut else GRAY).tolist(),
            linewidths=max_line_width_pt
            * (0.3 + 0.7 * np.abs(edge_weights) / (np.abs(edge_weights).max(initial=0) or 1)),
            linestyles=["--" if weight < 0 else "-" for weight in edge_weights] or "-",
        )
    )
    if (
        len(set(edge_weights)) > 1
        and renderer.spacing_pt > _MIN_EDGE_WEIGHT_SPACING_PT
        and len(endpoints) <= 2 * problem.size
    ):
        for (x, y), weight in zip(segments.mean(axis=1), edge_weights, strict=True):
            ax.text(x, y, f"{weight:.3g}", size=7, ha="center", va="center", bbox=_LABEL_BBOX_STYLE)
    bit_colors = ("#c3cbd4" if problem.kind == "mis" else BLUE, RED)
    markers = renderer.draw_vertices(segments, color=[bit_colors[int(bit)] for bit in bits])
    if problem.kind == "mis" and np.ptp(vertex_weights := np.array(problem.vertex_weights)):
        markers.set_sizes(
            markers.get_sizes()
            * (0.55 + 0.65 * (vertex_weights - vertex_weights.min()) / np.ptp(vertex_weights))
        )
        if renderer.spacing_pt > _MIN_VERTEX_WEIGHT_SPACING_PT:
            label_offset_pt = 0.55 * renderer.diameter_pt + 2
            label_transform = offset_copy(
                ax.transData, ax.get_figure(root=True), y=label_offset_pt, units="points"
            )
            for (x, y), weight in zip(points, vertex_weights, strict=True):
                ax.text(
                    x,
                    y,
                    f"{weight:.3g}",
                    size=7,
                    ha="center",
                    bbox=_LABEL_BBOX_STYLE,
                    transform=label_transform,
                )
    ax.set_axis_off()
    if solution is not None:
        labeled_colors = zip(BIT_VALUE_LABELS[problem.kind], bit_colors, strict=True)
        legend_entries = {
            name: Line2D([], [], ls="", marker="o", color=color) for name, color in labeled_colors
        }
        if shows_cut:
            legend_entries |= {
                "cut": Line2D([], [], color=FOREGROUND_COLOR),
                "not cut": Line2D([], [], color=LIGHT_GRAY),
            }
        set_labels_and_legend(ax, "", "", legend_entries, column_count=4)
    return ax


@validate_argument_types
def plot_atoms(sequence: Sequence, *, ax: Axes | None = None) -> Axes:
    """Plot the atom positions projected along z, coloured by their final light shift.

    Edges and the bonds of wires are grey. Other pairs are dashed if their interaction is at least
    5% of the median edge interaction.

    Args:
        sequence: the `Sequence` to plot.
        ax: the Matplotlib axes to draw on. By default, those of a new pyplot figure.

    Returns:
        The axes.
    """
    ax = get_or_create_axes(ax)
    ancillas = sequence.encoding.ancillas if sequence.encoding else ()
    labels = ["" if label in ancillas else label for label in sequence.labels]
    renderer = VertexRenderer(
        ax, np.array(sequence.positions_um)[:, :2], labels, axes_fraction=0.85
    )
    interactions_mhz = sequence.interactions_mhz()
    endpoints = get_edge_endpoints(sequence.problem)
    if sequence.encoding is not None and sequence.encoding.wires:
        endpoints = np.argwhere(
            np.triu(interactions_mhz)
            > _MIN_BOND_INTERACTION_FRACTION * np.median(interactions_mhz.max(axis=1))
        )
    edge_interactions_mhz = interactions_mhz[tuple(endpoints.T)]
    reference_mhz = (
        float(np.median(edge_interactions_mhz) if len(endpoints) else interactions_mhz.max()) or 1.0
    )
    non_edge_interactions_mhz = np.triu(interactions_mhz)
    non_edge_interactions_mhz[tuple(endpoints.T)] = 0
    unwanted_pairs = np.argwhere(
        non_edge_interactions_mhz >= MIN_DRAWN_INTERACTION_FRACTION * reference_mhz
    )
    base_width_pt = min(2.2, renderer.diameter_pt / 6)
    legend_entries = {}
    for name, pairs, color, line_style in (
        ("edges", endpoints, GRAY, "-"),
        ("unwanted" if sequence.problem else "interactions", unwanted_pairs, AMBER, (0, (2, 1.2))),
    ):
        if len(pairs):
            values_mhz = interactions_mhz[tuple(pairs.T)]
            widths_pt = base_width_pt * np.sqrt(values_mhz / reference_mhz).clip(0.25, 1.6)
            segments = list(renderer.points[pairs])
            ax.add_collection(
                LineCollection(segments, colors=color, lw=widths_pt, linestyles=[line_style])
            )
            legend_entries[f"{name}, max {values_mhz.max():.3g} MHz"] = Line2D(
                [], [], color=color, ls=line_style
            )
    light_shifts_mhz = compute_final_light_shifts_mhz(sequence)
    if np.ptp(light_shifts_mhz) > 1e-9:
        markers = renderer.draw_vertices(
            renderer.points[endpoints], c=light_shifts_mhz, cmap=LIGHT_SHIFT_COLORMAP
        )
        add_colorbar(ax, markers, "final light shift (MHz)")
    else:
        renderer.draw_vertices(renderer.points[endpoints], color=BLUE)
    return set_labels_and_legend(ax, "x (µm)", "y (µm)", legend_entries)


def add_colorbar(ax: Axes, mappable: Any, label: str) -> None:
    """Add a frameless colour bar for `mappable` next to `ax`, with `label` rendered literally."""
    colorbar = ax.figure.colorbar(mappable, ax=ax, aspect=40, pad=0.02)
    colorbar.set_label(label, **get_literal_text_properties(label))
    colorbar.ax.spines[:].set_visible(False)


def compute_final_light_shifts_mhz(sequence: Sequence) -> Floats:
    """Return the light shifts at the end of the drive, shaped (atoms,).

    An atom's light shift is its detuning minus the global detuning.
    """
    end_index = find_drive_end_index(sequence)
    return np.asarray(sequence.atom_detunings_mhz()[end_index] - sequence.detuning_mhz[end_index])


def get_edge_endpoints(problem: Problem | None) -> Ints:
    """Return the vertex indices of each edge, shaped (edges, 2); empty if `problem` is None."""
    return np.array([edge[:2] for edge in problem.edges] if problem else [], int).reshape(-1, 2)


def _get_planar_coordinates(coordinates: Any) -> Floats | None:
    """Return the x and y columns of `coordinates`, shaped (points, 2).

    Return None if `coordinates` is None or any z coordinate is non-zero.
    """
    return (
        None
        if coordinates is None or np.array(coordinates)[:, 2:].any()
        else np.array(coordinates)[:, :2]
    )


@lru_cache(1)
def compute_graph_layout(problem: Problem) -> Floats:
    """Return the planar coordinates of `problem`, or else a deterministic Kamada-Kawai layout.

    The array is shaped (vertices, 2). It is cached, so callers must not modify it.
    """
    if (coordinates := _get_planar_coordinates(problem.coordinates)) is not None:
        return coordinates
    graph = nx.empty_graph(problem.size)
    graph.add_edges_from(get_edge_endpoints(problem).tolist())
    # Without a finite distance between components, each would shrink to a point in the layout.
    path_lengths = dict(nx.shortest_path_length(graph))
    disconnected_distance = 1 + max(max(row.values()) for row in path_lengths.values())
    distances = {
        j: {k: path_lengths[j].get(k, disconnected_distance) for k in graph} for j in graph
    }
    return np.array(list(nx.kamada_kawai_layout(graph, dist=distances).values()))


# In characters. Longer labels are wrapped or truncated.
_MAX_LABEL_LINE_LENGTH = 16
# Lines per wrapped label; longer text is truncated.
_MAX_LABEL_LINE_COUNT = 3
# With more vertices, each label is truncated to one line to save space.
_MAX_WRAPPED_LABEL_COUNT = 10
# With more vertices, labels that do not fit inside the markers are omitted to avoid overlaps.
_MAX_OUTSIDE_LABEL_COUNT = 50
# Labels that would need a smaller font are not drawn inside the markers.
_MIN_FONT_SIZE_PT = 5.5
# Font size of long labels, and the upper limit for short ones.
_DEFAULT_FONT_SIZE_PT = 8.0
# Candidate (x, y) directions from a marker to its label. The first wins a tie.
_LABEL_OFFSET_DIRECTIONS = np.array(
    [(0, -1), (0, 1), (1, 0), (-1, 0), (1, -1), (-1, -1), (1, 1), (-1, 1)]
)


class VertexRenderer:
    """Renderer of labelled vertex markers, with sizes scaled to the available space."""

    def __init__(
        self,
        ax: Axes,
        points: Floats,
        labels: Iterable[str],
        axes_fraction: float = 1.0,
        diameter_fraction: float = 0.6,
    ) -> None:
        """Set the limits of `ax` to enclose `points`, and compute the marker and font sizes.

        `points` is shaped (vertices, 2), in data coordinates. `axes_fraction` is the fraction of
        the axes that remains after a colour bar is added, and `diameter_fraction` is the marker
        diameter divided by the vertex spacing.
        """
        self.ax = ax
        self.points = points
        max_line_count = _MAX_LABEL_LINE_COUNT if len(points) <= _MAX_WRAPPED_LABEL_COUNT else 1
        self.labels = [
            _wrap_label(truncate_label(label, max_line_count * _MAX_LABEL_LINE_LENGTH))
            for label in labels
        ]
        nearest_distances = compute_pair_distances(points).min(axis=1)
        positive_distances = nearest_distances[
            np.isfinite(nearest_distances) & (nearest_distances > 0)
        ]
        spacing = float(np.quantile(positive_distances, 0.1)) if len(positive_distances) else 1.0
        max_label_width_em = max(map(_estimate_text_width_em, self.labels))
        self._has_short_labels = max_label_width_em <= 2
        margin = spacing * np.array([0.5, 0.5] if self._has_short_labels else [0.9, 0.7])
        low, high = points.min(axis=0) - margin, points.max(axis=0) + margin
        ax.update_datalim([low, high])
        ax.margins(0)
        ax.set_aspect("equal", adjustable="datalim")
        axes_size_pt = np.array(ax.bbox.size) * 72 / ax.figure.dpi * axes_fraction
        self.pt_per_unit = float((axes_size_pt / (high - low)).min())
        self.spacing_pt = spacing * self.pt_per_unit
        self.diameter_pt = min(24.0, diameter_fraction * self.spacing_pt)
        self._font_size_pt = min(
            _DEFAULT_FONT_SIZE_PT, 0.9 * self.diameter_pt / max(max_label_width_em, 1.2)
        )
        if not self._has_short_labels:
            self.diameter_pt = min(self.diameter_pt, 13.0)
            self._font_size_pt = _DEFAULT_FONT_SIZE_PT

    @property
    def has_inside_labels(self) -> bool:
        return self._has_short_labels and self._font_size_pt >= _MIN_FONT_SIZE_PT

    def draw_vertices(self, edge_segments: Floats, **color_options: Any) -> PathCollection:
        """Draw and return the markers, with labels that avoid `edge_segments`, shaped (n, 2, 2).

        `color_options` are passed to `Axes.scatter`. Above `_MAX_OUTSIDE_LABEL_COUNT` vertices,
        labels are drawn only if they fit inside the markers.
        """
        x, y = self.points.T
        markers = self.ax.scatter(
            x,
            y,
            s=self.diameter_pt**2,
            edgecolors="white",
            linewidths=0.8,
            zorder=3,
            **color_options,
        )
        if self.has_inside_labels:
            self._draw_inside_labels(markers)
        elif len(self.points) <= _MAX_OUTSIDE_LABEL_COUNT:
            self._draw_outside_labels(edge_segments)
        return markers

    def _draw_inside_labels(self, markers: PathCollection) -> None:
        """Draw each label on its marker, in a colour that contrasts with the marker."""
        markers.update_scalarmappable()
        luminance = np.asarray(markers.get_facecolor())[:, :3] @ (0.3, 0.59, 0.11)
        is_light = np.broadcast_to(luminance > 0.55, len(self.points))
        for point, label, has_light_background in zip(
            self.points, self.labels, is_light, strict=True
        ):
            self._draw_label(
                label, point, (0, 0), color=FOREGROUND_COLOR if has_light_background else "white"
            )

    def _draw_outside_labels(self, edge_segments: Floats) -> None:
        """Draw each label next to its marker, at the offset with the lowest overlap penalty.

        Labels are placed in order. Each avoids the markers, the earlier labels and `edge_segments`,
        shaped (edges, 2, 2).
        """
        centers_pt = self.points * self.pt_per_unit
        radius_pt = self.diameter_pt / 2
        fractions = np.linspace(0.1, 0.9, 9)[:, None, None]
        edge_samples = (
            edge_segments[:, 0] * fractions + edge_segments[:, 1] * (1 - fractions)
        ).reshape(-1, 2)
        # Each obstacle is a box in points: (x, y, half width, half height, overlap penalty).
        obstacles = [(*center_pt, radius_pt, radius_pt, 20.0) for center_pt in centers_pt]
        obstacles += [(*point, 1.0, 1.0, 1.0) for point in edge_samples * self.pt_per_unit]
        for point, center_pt, label in zip(self.points, centers_pt, self.labels, strict=True):
            half_size_pt = (
                np.array([_estimate_text_width_em(label), 1.25 * (label.count("\n") + 1)])
                * self._font_size_pt
                / 2
            )
            offsets_pt = _LABEL_OFFSET_DIRECTIONS * (
                half_size_pt + (radius_pt + 1.5) / np.hypot(*_LABEL_OFFSET_DIRECTIONS.T)[:, None]
            )
            obstacle_array = np.array(obstacles)
            overlaps = (
                np.abs((center_pt + offsets_pt)[:, None] - obstacle_array[:, :2])
                < half_size_pt + obstacle_array[:, 2:4] - 0.5
            )
            offset_pt = offsets_pt[(overlaps.all(axis=2) @ obstacle_array[:, 4]).argmin()]
            obstacles.append((*(center_pt + offset_pt), *(half_size_pt + 2), 40.0))
            self.ax.update_datalim(
                point
                + np.array([offset_pt + half_size_pt, offset_pt - half_size_pt]) / self.pt_per_unit
            )
            bbox_style = {"boxstyle": "round,pad=0.1", "fc": "white", "ec": "none", "alpha": 0.8}
            self._draw_label(
                label, point, tuple(offset_pt), color=FOREGROUND_COLOR, bbox=bbox_style
            )

    def _draw_label(self, label: str, point: Floats, offset_pt: Any, **style: Any) -> None:
        self.ax.annotate(
            label,
            (point[0], point[1]),
            offset_pt,
            textcoords="offset points",
            ha="center",
            va="center" if "\n" in label else "center_baseline",
            fontsize=self._font_size_pt,
            zorder=4,
            in_layout=False,
            **style,
            **get_literal_text_properties(label),
        )


def _wrap_label(label: str) -> str:
    """Wrap `label` if it exceeds `_MAX_LABEL_LINE_LENGTH` characters."""
    return (
        textwrap.fill(label, _MAX_LABEL_LINE_LENGTH)
        if len(label) > _MAX_LABEL_LINE_LENGTH
        else label
    )


def _estimate_text_width_em(text: str) -> float:
    """Estimate the width of the longest line of `text`; wide East Asian characters are 1 em."""
    return max(
        sum(1.0 if unicodedata.east_asian_width(character) in "WF" else 0.63 for character in line)
        for line in text.split("\n")
    )
