"""Continuous search for positions whose interactions match a target, using only the weights."""

import math

import numpy as np
import scipy

from rydctl.common.arrays import Floats
from rydctl.common.progress import ProgressCallback
from rydctl.compiler.encoding.geometry import GeometryLimits, get_movable_axes, project_onto_limits
from rydctl.compiler.encoding.gradient_descent import (
    compute_pair_gradient,
    compute_squared_distances,
    minimize_adam,
)
from rydctl.compiler.encoding.layout_loss import LayoutLoss
from rydctl.compiler.encoding.target import TargetHamiltonian
from rydctl.sequences.device import Device

_STAGE = "Placing atoms"
# Atom pairs in a batch; sets the number of parallel starts so that a step's cost stays bounded.
_PAIRS_PER_BATCH = 20_000
# Rounds of perturbation and relaxation; trades layout quality against run time.
_RESTART_ROUND_COUNT = 3
# The first `log_offset` of `LayoutLoss`, in target units; a small value weights relative errors.
_INITIAL_LOG_OFFSET = 0.02
# The last `log_offset`, which weights the absolute errors that determine the ground state.
_FINAL_LOG_OFFSET = 1.0


def search_layouts(
    target: TargetHamiltonian,
    device: Device,
    unit_um: float,
    *,
    position_hint: Floats | None,
    use_low_energy_weighting: bool,
    max_layout_count: int,
    rng: np.random.Generator,
    progress: ProgressCallback,
) -> list[Floats]:
    """Return up to `max_layout_count` distinct layouts in µm, best first, or [] if none fits.

    Each layout has shape (atoms, axes). `unit_um` is the distance at which a pair's interaction is
    one target unit. `position_hint` is an additional initial layout, in any length unit.
    `use_low_energy_weighting` adds a final descent with that option of `LayoutLoss` enabled.
    """
    geometry = GeometryLimits.from_device(device, unit_um)
    layout_loss = LayoutLoss(target, geometry)
    start_count = int(np.clip(_PAIRS_PER_BATCH // target.atom_count**2, 4, 8 * target.atom_count))
    progress(_STAGE, 0, _RESTART_ROUND_COUNT + 1)
    batch = _relax_with_extra_dimension(
        _initialize_positions(layout_loss, start_count, device.dimensions + 1, rng), layout_loss
    )
    if position_hint is not None and target.edge_mask.any():
        batch = np.concatenate(
            [
                batch,
                _relax_layouts(
                    _scale_position_hint(position_hint, layout_loss, device.dimensions), layout_loss
                ),
            ]
        )
    for round_index in range(_RESTART_ROUND_COUNT):
        progress(_STAGE, round_index + 1, _RESTART_ROUND_COUNT + 1)
        batch = _select_best_distinct_layouts(
            batch, layout_loss, max(max_layout_count, start_count // 4)
        )
        parents = batch[rng.integers(max(1, min(len(batch), start_count // 4)), size=start_count)]
        batch = np.concatenate(
            [batch, _relax_layouts(_perturb_layouts(parents, layout_loss, rng), layout_loss)]
        )
    if use_low_energy_weighting:
        batch = _select_best_distinct_layouts(
            batch, layout_loss, max(max_layout_count, start_count // 4)
        )
        layout_loss = LayoutLoss(target, geometry, use_low_energy_weighting=True)
        batch = minimize_adam(
            batch, lambda batch, _: layout_loss(batch, _FINAL_LOG_OFFSET)[1], 200, 0.03, 0.001
        )
    batch = _select_best_distinct_layouts(batch, layout_loss, max_layout_count)
    if device.min_row_spacing_um:
        grid_um = device.grid_um or 1e-3
        row_pitches_um = (
            np.ceil(device.min_row_spacing_um * np.linspace(1, 1.6, 7) / grid_um - 1e-9) * grid_um
        )
        batch = _project_onto_rows(
            batch, layout_loss, row_pitches_um / unit_um, 4 * start_count, device, rng
        )
        batch = _select_best_distinct_layouts(batch, layout_loss, max_layout_count)
    progress(_STAGE, _RESTART_ROUND_COUNT + 1, _RESTART_ROUND_COUNT + 1)
    projected_layouts = (
        project_onto_limits(_center_layout(layout, geometry, device) * unit_um, device)
        for layout in batch
    )
    return [layout for layout in projected_layouts if layout is not None]


def _center_layout(layout: Floats, geometry: GeometryLimits, device: Device) -> Floats:
    """Return `layout` centred along its movable axes, or unchanged if that violates `geometry`."""
    centered_layout: Floats = (
        layout - get_movable_axes(device) * (layout.min(axis=0) + layout.max(axis=0)) / 2
    )
    return centered_layout if geometry.is_satisfied_by(centered_layout) else layout


def _initialize_positions(
    layout_loss: LayoutLoss, start_count: int, axis_count: int, rng: np.random.Generator
) -> Floats:
    """Return random initial layouts, with shape (`start_count`, atoms, `axis_count`).

    Each adds noise to a multidimensional scaling of the graph's shortest-path lengths.
    """
    target_couplings = layout_loss.target_couplings
    atom_count = len(layout_loss.target_couplings)
    path_lengths = scipy.sparse.csgraph.shortest_path(
        np.where(target_couplings > 0, target_couplings, np.inf) ** (-1 / 6)
    )
    is_connected = np.isfinite(path_lengths)
    path_lengths[~is_connected] = max(path_lengths[is_connected].max(), math.sqrt(atom_count)) + 2
    centered_squares = path_lengths**2 - (path_lengths**2).mean(axis=0)
    eigenvalues, eigenvectors = np.linalg.eigh(
        -0.5 * (centered_squares - centered_squares.mean(axis=1)[:, None])
    )
    mds_layout = (eigenvectors * np.sqrt(np.maximum(eigenvalues, 0)))[:, ::-1][:, :axis_count]
    mds_layout = np.pad(mds_layout, ((0, 0), (0, axis_count - mds_layout.shape[1])))
    noise_scales = np.geomspace(0.05, 3.0, start_count)[:, None, None]
    batch = mds_layout + noise_scales * rng.normal(size=(start_count, atom_count, axis_count))
    weights = 1 / np.maximum(path_lengths, 0.5) ** 2
    np.fill_diagonal(weights, 0.0)

    def compute_stress_gradient(batch: Floats, completed_fraction: float) -> Floats:
        gradient = compute_pair_gradient(
            batch, weights * (1 - path_lengths / np.sqrt(compute_squared_distances(batch)))
        )
        gradient[..., -1] += 0.5 * completed_fraction * batch[..., -1]
        return gradient

    # Path lengths are poor distance estimates on dense graphs, so half of the starts skip this.
    refined_count = max(start_count // 2, min(start_count, 4))
    batch[:refined_count] = minimize_adam(
        batch[:refined_count], compute_stress_gradient, 150, 0.3, 0.02
    )
    return np.asarray(batch + 0.1 * rng.normal(size=batch.shape))


def _relax_with_extra_dimension(batch: Floats, layout_loss: LayoutLoss) -> Floats:
    """Relax `batch` with a growing penalty on its last axis, then drop that axis.

    The extra dimension lets atoms pass each other, which avoids local minima.
    """

    def compute_gradient(batch: Floats, completed_fraction: float) -> Floats:
        gradient = layout_loss(batch, _INITIAL_LOG_OFFSET * 10**completed_fraction)[1]
        gradient[..., -1] += 0.01 * 3000**completed_fraction * batch[..., -1]
        return gradient

    return _relax_layouts(
        minimize_adam(batch, compute_gradient, 200, 0.15, 0.03)[..., :-1], layout_loss
    )


def _relax_layouts(
    batch: Floats, layout_loss: LayoutLoss, movable_axes: Floats | float = 1.0
) -> Floats:
    """Return `batch` after minimising `layout_loss` along `movable_axes`.

    During the descent, the loss's `log_offset` rises to `_FINAL_LOG_OFFSET`.
    """

    def compute_gradient(batch: Floats, completed_fraction: float) -> Floats:
        return (
            layout_loss(batch, _FINAL_LOG_OFFSET * 0.1 ** max(1 - 2 * completed_fraction, 0.0))[1]
            * movable_axes
        )

    return minimize_adam(batch, compute_gradient, 200, 0.1, 0.001)


def _perturb_layouts(batch: Floats, layout_loss: LayoutLoss, rng: np.random.Generator) -> Floats:
    """Move a few random atoms near the centroid of their neighbours, and jitter the others."""
    layout_count, atom_count, _ = batch.shape
    weights = layout_loss.target_couplings + 1e-9
    neighbor_centroids = weights / weights.sum(axis=1, keepdims=True) @ batch
    is_relocated = rng.random((layout_count, atom_count, 1)) < max(2.0 / atom_count, 0.02)
    noise = rng.normal(size=batch.shape)
    return np.where(is_relocated, neighbor_centroids + 0.7 * noise, batch + 0.05 * noise)


def _scale_position_hint(position_hint: Floats, layout_loss: LayoutLoss, axis_count: int) -> Floats:
    """Return two centred copies of `position_hint`, with shape (2, atoms, `axis_count`).

    In the first, the longest edge has the mean target coupling. The second is 1.2 times larger.
    """
    points = np.pad(position_hint - position_hint.mean(axis=0), ((0, 0), (0, 1)))[:, :axis_count]
    edges = layout_loss.target_couplings > 0
    max_edge_length = np.linalg.norm(points[:, None] - points[None], axis=-1)[edges].max() or 1.0
    scales = np.array([1.0, 1.2])[:, None, None] * layout_loss.target_couplings[edges].mean() ** (
        -1 / 6
    )
    # Coincident atoms have a zero gradient, so separate them slightly.
    return np.asarray(
        scales * points / max_edge_length
        + 1e-3 * np.sin(np.arange(points.size)).reshape(-1, axis_count)
    )


def _project_onto_rows(
    batch: Floats,
    layout_loss: LayoutLoss,
    row_pitches: Floats,
    attempt_count: int,
    device: Device,
    rng: np.random.Generator,
) -> Floats:
    """Return `attempt_count` layouts, rotated randomly, snapped to rows and relaxed along them.

    Each uses one of `row_pitches`, which are in the length unit of `batch`.
    """
    rotated_layouts = batch[rng.integers(len(batch), size=8 * attempt_count)]
    rotations = np.exp(2j * np.pi * rng.random((len(rotated_layouts), 1)))
    complex_points = (rotated_layouts[..., 0] + 1j * rotated_layouts[..., 1]) * rotations
    pitch = rng.choice(row_pitches, size=(len(rotated_layouts), 1))
    fractional_rows = complex_points.imag / pitch + rng.random((len(rotated_layouts), 1)) - 0.5
    max_row_index = np.floor(
        min(layout_loss.geometry.half_sizes[1], layout_loss.geometry.max_radius, 1e9) / pitch
    )
    rows = np.clip(np.round(fractional_rows), -max_row_index, max_row_index)
    rotated_layouts[..., 0], rotated_layouts[..., 1] = complex_points.real, rows * pitch
    best_indices = np.argsort((((rows - fractional_rows) * pitch) ** 2).sum(axis=1))[:attempt_count]
    return _relax_layouts(rotated_layouts[best_indices], layout_loss, get_movable_axes(device))


def _select_best_distinct_layouts(
    batch: Floats, layout_loss: LayoutLoss, max_layout_count: int
) -> Floats:
    """Return up to `max_layout_count` lowest-loss layouts with distinct interaction matrices."""
    sorted_layouts = batch[np.argsort(layout_loss(batch, _FINAL_LOG_OFFSET)[0], kind="stable")]
    log_interactions = np.log1p(compute_squared_distances(sorted_layouts) ** -3.0)
    selected_indices: list[int] = []
    for index, candidate_interactions in enumerate(log_interactions):
        if len(selected_indices) < max_layout_count and all(
            np.abs(candidate_interactions - log_interactions[k]).max() > 0.03
            for k in selected_indices
        ):
            selected_indices.append(index)
    return sorted_layouts[selected_indices]
