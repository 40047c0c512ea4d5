"""Site-resolved panels: colour maps of per-site and per-pair values, and agreement plots."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple, Self

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.colors import Normalize
from numpy.typing import NDArray

from rydctl.common.arrays import Floats, Ints
from rydctl.common.display import format_count
from rydctl.execution.run import Run, collect_readings
from rydctl.experiments.scan.result import ScanResult
from rydctl.problems.problem import Problem
from rydctl.report.calibration_description import FALSE_GROUND_LABEL, FALSE_RYDBERG_LABEL
from rydctl.report.layout_plots import (
    MAX_DRAWN_VERTEX_COUNT,
    VertexRenderer,
    add_colorbar,
    compute_graph_layout,
    get_edge_endpoints,
)
from rydctl.report.panels import HALF_WIDTH_SIZE_INCHES, Panel
from rydctl.report.style import (
    GRAY,
    LIGHT_GRAY,
    SERIES_COLORS,
    set_labels_and_legend,
    truncate_label,
)
from rydctl.sequences.device import compute_pair_distances
from rydctl.sequences.sequence import Sequence
from rydctl.sequences.shots import Shots
from rydctl.sim.lab import Lab

# Shots displayed for a run without final shots. More reduce noise but mix in older sequences.
_MAX_RECENT_SHOT_COUNT = 1000
# Times an atom's nearest-neighbour distance. It exceeds √2, so square-lattice diagonals count.
_MAX_NEIGHBOR_DISTANCE_FACTOR = 1.5
# Keeps the colour of a marker visible in a dense array.
_MIN_MARKER_DIAMETER_PT = 5.0


class ColorScale(NamedTuple):
    """The label and minimum range of a colour scale.

    The scale spans at least `low` to `high`, so that small fluctuations have low contrast. If
    `is_diverging`, values above the midpoint are red and values below it are blue.
    """

    label: str
    low: float = 0.0
    high: float = 1.0
    is_diverging: bool = False


@dataclass(frozen=True)
class SiteMapBuilder:
    """Builder of colour-map panels for a fixed set of sites.

    `points` holds the site coordinates in `unit`, shaped (sites, 2 or 3). If `unit` is None, the
    axes are hidden.
    """

    points: Floats
    labels: tuple[str, ...]
    data_source: str
    unit: str | None = "µm"

    @classmethod
    def from_sequence(cls, sequence: Sequence, data_source: str) -> Self:
        return cls(np.array(sequence.positions_um), sequence.labels, data_source)

    def build_map_panel(
        self,
        title: str,
        caption: str,
        values: Floats,
        scale: ColorScale,
        pairs: Ints | None = None,
        *,
        name: str | None = None,
    ) -> Panel:
        """Return a panel that shows `values`, shaped (sites,), as the colours of the sites.

        If `pairs` is set, it holds site indices shaped (pairs, 2), and each value colours the line
        between one pair. NaN is grey. `name` is the panel's id and file stem, by default derived
        from `title`.
        """
        name = name or title.lower().replace(" ", "-")
        plot = partial(self._plot_map, values, scale, pairs)
        return Panel(name, title, caption, self.data_source, plot, (HALF_WIDTH_SIZE_INCHES[0], 4.3))

    def build_excitation_panel(self, bits: NDArray[Any], caption: str) -> Panel:
        """Return a map of the mean of `bits`, shaped (shots, sites). NaN entries are ignored."""
        return self.build_map_panel(
            "Site excitation", caption, estimate_column_proportions(bits)[0], ColorScale("P(1)")
        )

    def build_filling_panel(self, filled: NDArray[Any]) -> Panel:
        """Return a map of the mean of `filled`, shaped (shots, sites). NaN entries are ignored.

        If no site was ever empty, the panel has no plot.
        """
        if not (filled == 0).any():
            return Panel("site-filling", "Site filling", "All sites were filled in every shot.")
        caption = f"From the first image of all {format_count(len(filled), 'shot')}."
        return self.build_map_panel(
            "Site filling",
            caption,
            estimate_column_proportions(filled)[0],
            ColorScale("filling fraction", low=0.9),
        )

    def build_error_panels(self, lab: Lab) -> Iterator[Panel]:
        """Yield a map of each error of `lab` that varies between the sites."""
        false_rydberg, false_ground = lab.detection_errors(self.points)
        gain_scale = ColorScale("actual / requested", 0.95, 1.05, True)
        probability_scale = ColorScale("probability", 0, 0.02)
        offset_scale = ColorScale("deviation from the mean (MHz)", -0.1, 0.1, True)
        for title, values, scale, name in (
            *(
                (f"Light-shift gain {channel}", gains, gain_scale, None)
                for channel, gains in enumerate(lab.light_shift_gains(self.points))
            ),
            (
                "Rabi gain",
                lab.rabi_gains(self.points),
                gain_scale._replace(label="Ω / mean Ω"),
                None,
            ),
            ("Detuning offset", lab.site_offsets_mhz(self.points), offset_scale, None),
            (FALSE_RYDBERG_LABEL, false_rydberg, probability_scale, "ground-reads-1"),
            (FALSE_GROUND_LABEL, false_ground, probability_scale, "rydberg-reads-0"),
        ):
            if values is not None and np.ptp(values) > 1e-9:
                caption = "These are estimates, so part of the scatter is shot noise."
                yield self.build_map_panel(title, caption, values, scale, name=name)

    def _plot_map(self, values: Floats, scale: ColorScale, pairs: Ints | None, *, ax: Axes) -> None:
        """Draw `values` as coloured sites or as lines between `pairs`, with a colour bar."""
        diameter_fraction = 0.9 if pairs is None else 0.6
        # OrRd starts near white, so pairs without violations have low contrast.
        sequential_colormap = "viridis" if pairs is None else "OrRd"
        renderer = VertexRenderer(
            ax,
            self.points[:, :2],
            self.labels,
            axes_fraction=0.8,
            diameter_fraction=diameter_fraction,
        )
        renderer.diameter_pt = max(renderer.diameter_pt, _MIN_MARKER_DIAMETER_PT)
        range_values = np.r_[scale.low, scale.high, values[np.isfinite(values)]]
        if scale.is_diverging:
            range_values = np.r_[range_values, scale.low + scale.high - range_values]
        colormap = colormaps[
            "coolwarm" if scale.is_diverging else sequential_colormap
        ].with_extremes(bad=GRAY)
        color_options: dict[str, Any] = {
            "cmap": colormap,
            "norm": Normalize(range_values.min(), range_values.max()),
        }
        mappable: Any
        if pairs is None:
            mappable = renderer.draw_vertices(
                np.empty((0, 2, 2)), c=values, plotnonfinite=True, **color_options
            )
        else:
            segments = renderer.points[pairs]
            line_width_pt = min(4.0, renderer.diameter_pt / 3)
            mappable = LineCollection(
                list(segments), array=values, lw=line_width_pt, **color_options
            )
            ax.add_collection(mappable)
            renderer.diameter_pt *= 1 if renderer.has_inside_labels else 0.5
            renderer.draw_vertices(segments, color=LIGHT_GRAY)
        add_colorbar(ax, mappable, scale.label)
        if self.unit is None:
            ax.set_axis_off()
        else:
            set_labels_and_legend(ax, f"x ({self.unit})", f"y ({self.unit})")


def plot_agreement(
    reference: tuple[Floats, Floats],
    compared_series: Mapping[str, tuple[Floats, Floats | None]],
    quantity_label: str,
    colors: tuple[str, ...] = SERIES_COLORS,
    *,
    reference_name: str = "measured",
    ax: Axes,
) -> None:
    """Plot each of `compared_series` against `reference`, with the diagonal y = x.

    `reference` and each series are (probabilities, standard errors), all shaped (points,). A series
    whose errors are None has no vertical error bars. Series beyond the number of `colors` are not
    plotted.
    """
    legend_entries = {
        truncate_label(name, 30): ax.errorbar(
            reference[0],
            values,
            errors,
            reference[1],
            fmt="o",
            ms=3.5,
            lw=0.8,
            color=color,
            alpha=0.8,
        )
        for (name, (values, errors)), color in zip(compared_series.items(), colors, strict=False)
    }
    ax.axline((0, 0), (1, 1), color=GRAY, lw=0.8, zorder=0)
    ax.set(xlim=(-0.03, 1.03), ylim=(-0.03, 1.03))
    set_labels_and_legend(
        ax,
        f"{quantity_label}, {truncate_label(reference_name, 30)}",
        quantity_label,
        legend_entries,
        2,
    )


def describe_data_source(record: Run | ScanResult) -> str:
    """Return the panel label that distinguishes simulated shots from a backend's shots."""
    return "simulated shots" if record.simulated else "backend shots"


def estimate_binomial_proportion(success_count: Any, trial_count: Any) -> tuple[Floats, Floats]:
    """Return the proportion `success_count / trial_count` and its standard error, elementwise.

    Both are NaN where `trial_count` is 0. For k successes in n trials, the error is computed from
    the smoothed proportion (k + ½) / (n + 1), so it is non-zero even if k is 0 or n.
    """
    smoothed_proportion = (success_count + 0.5) / (trial_count + 1)
    trial_count = np.where(trial_count, trial_count, np.nan)
    standard_error = np.sqrt(smoothed_proportion * (1 - smoothed_proportion) / (trial_count + 1))
    return success_count / trial_count, standard_error


def estimate_column_proportions(bits: NDArray[Any]) -> tuple[Floats, Floats]:
    """Return the mean and standard error of each column of `bits`, shaped (shots, columns).

    NaN entries are ignored. Both results are shaped (columns,).
    """
    return estimate_binomial_proportion(
        np.nansum(bits, axis=0, dtype=np.float64), np.isfinite(bits).sum(axis=0)
    )


def select_loaded_bits(shots: Shots) -> tuple[NDArray[Any], str]:
    """Return the bits to average, shaped (shots, atoms), and a caption phrase for that sample.

    These are the post-selected shots if at least half of `shots` have all sites filled, and
    otherwise all shots, with NaN at the empty sites.
    """
    if 2 * len(post_selected_bits := shots.kept()) >= len(shots):
        count_text = format_count(len(post_selected_bits), "post-selected shot")
        return post_selected_bits, f"{count_text} (all sites filled)"
    bits = np.where(shots.filled, shots.bits, np.nan)
    return bits, f"the filled sites of {format_count(len(shots), 'shot')}"


def select_displayed_shots(run: Run) -> tuple[Shots, str]:
    """Return the shots to plot for a run without pinning, and a caption phrase for them.

    Select the final shots or, if there are none, the last `_MAX_RECENT_SHOT_COUNT` shots. Probe
    shots are excluded, because they do not run the annealing sequence.
    """
    if len(final_shots := run.final_shots()):
        return final_shots, "final shots"
    shot_indices = np.flatnonzero(np.repeat(run.batches.role != "probe", run.batches.shots))
    shot_indices = shot_indices[-_MAX_RECENT_SHOT_COUNT:]
    return Shots(
        run.shots.bits[shot_indices], run.shots.filled[shot_indices]
    ), "most recent non-probe shots"


def build_site_panels(run: Run) -> Iterator[Panel]:
    """Yield maps of the excitation, pair correlations, blockade violations and filling of `run`.

    A pinned run gets the maps of `_build_vertex_panels` instead, and a run without shots gets none.
    """
    if not len(run.shots):
        return
    if run.pinning is not None:
        yield from _build_vertex_panels(run, run.pinning.problem)
        return
    map_builder = SiteMapBuilder.from_sequence(run.start, describe_data_source(run))
    shots, selection_text = select_displayed_shots(run)
    if shots.filled.any():
        bits, sample_text = select_loaded_bits(shots)
        yield map_builder.build_excitation_panel(
            bits, f"Raw readout of the {selection_text}: {sample_text}."
        )
        if len(pairs := _find_neighbor_pairs(run.start)):
            joint_probabilities = estimate_column_proportions(bits[:, pairs].prod(axis=2))[0]
            values = joint_probabilities - estimate_column_proportions(bits)[0][pairs].prod(axis=1)
            caption = "Connected correlations of edges and near neighbours. Blue is anticorrelated."
            scale = ColorScale("⟨nⱼnₖ⟩ − ⟨nⱼ⟩⟨nₖ⟩", -0.1, 0.1, is_diverging=True)
            yield map_builder.build_map_panel("Pair correlations", caption, values, scale, pairs)
        if len(pairs := _find_blockaded_pairs(run.start)):
            values = estimate_column_proportions(bits[:, pairs].prod(axis=2))[0]
            scale = ColorScale("P(11)", high=0.05)
            caption = "Double excitation of blockaded pairs. Atom loss also reads as 1."
            panel = map_builder.build_map_panel(
                "Blockade violations", caption, values, scale, pairs, name="broken-blockades"
            )
            yield (
                panel if values.any() else replace(panel, plot=None, caption="None in these shots.")
            )
    yield map_builder.build_filling_panel(collect_readings(run, map_builder.labels)[1])


def _build_vertex_panels(run: Run, problem: Problem) -> Iterator[Panel]:
    """Yield three per-vertex maps of a pinned run.

    They show the fraction of shots in which a vertex was mapped to an atom, its excitation and its
    filling fraction. They use the graph layout, because atom positions differ between subproblems.
    Yield nothing above `MAX_DRAWN_VERTEX_COUNT` vertices.
    """
    if problem.size > MAX_DRAWN_VERTEX_COUNT:
        return
    map_builder = SiteMapBuilder(
        compute_graph_layout(problem), problem.labels, describe_data_source(run), unit=None
    )
    bits, filled = collect_readings(run, problem.labels)
    caption = "Vertex positions are the same as in the problem graph."
    mapped_fractions = np.isfinite(filled).mean(axis=0)
    scale = ColorScale("fraction of all shots")
    yield map_builder.build_map_panel(
        "Shots per vertex", caption, mapped_fractions, scale, name="shots-with-an-atom"
    )
    caption = "Averaged over all parts and pinned values. Grey vertices never had an atom."
    yield map_builder.build_excitation_panel(np.where(filled == 1, bits, np.nan), caption)
    yield map_builder.build_filling_panel(filled)


def _find_neighbor_pairs(sequence: Sequence) -> Ints:
    """Return the atom indices of neighbouring pairs, shaped (pairs, 2).

    Unless the layout has wires, the pairs also include every edge of the problem.
    """
    distances_um = compute_pair_distances(np.array(sequence.positions_um))
    is_neighbor = distances_um < _MAX_NEIGHBOR_DISTANCE_FACTOR * distances_um.min(axis=1)
    if not (sequence.encoding and sequence.encoding.wires):
        is_neighbor[tuple(get_edge_endpoints(sequence.problem).T)] = True
    return np.argwhere(np.triu(is_neighbor | is_neighbor.T, 1))


def _find_blockaded_pairs(sequence: Sequence) -> Ints:
    """Return the atom indices of the pairs that should be blockaded, shaped (pairs, 2).

    For an MIS, these are the edges. Other problem types have no such pairs. Without a problem, they
    are the pairs whose interaction V exceeds the maximum Rabi frequency.
    """
    if (problem := sequence.problem) is None:
        return np.argwhere(np.triu(sequence.interactions_mhz(), 1) > max(sequence.rabi_mhz))
    return get_edge_endpoints(problem if problem.kind == "mis" else None)
