"""Embedding of a complete problem in one array, with chains, vertex copies and crossings.

Long-range van der Waals interactions ("tails") are evaluated on random vertex assignments. No
solution of the problem is used.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from rydctl.common.errors import InputError, LimitError
from rydctl.common.progress import ProgressCallback
from rydctl.compiler.embedding.circuit import Circuit, Routes
from rydctl.compiler.embedding.drawing import draw_graph
from rydctl.compiler.embedding.placement import Placement, compute_pair_interactions
from rydctl.compiler.encoding.detunings import compute_start_detunings
from rydctl.compiler.encoding.energy_scale import select_energy_unit_mhz
from rydctl.compiler.encoding.geometry import (
    ComplexPoints,
    GeometryLimits,
    compute_interaction_mhz,
    project_onto_limits,
)
from rydctl.compiler.encoding.target import TargetHamiltonian, build_target_hamiltonian
from rydctl.problems.problem import Problem
from rydctl.sequences.device import Device
from rydctl.sequences.encoding import Encoding

_STAGE = "Routing wires"
_PINNED_EMBEDDING_HINT = "Solve with --embedding pinned, which needs no ancilla atoms."
# Allowed RMS uncompensated energy over the median coupling; multiplied by √(edge count).
_RMS_TOLERANCE_PER_EDGE = 0.001
# Routing fails if the best layout has a higher `Placement.compute_violation_score`.
_MAX_VIOLATION_SCORE = 1.0
# The most strained links that each step tries to lengthen; every trial needs a relaxation.
_MAX_LENGTHENING_CANDIDATES = 3
# Random drawings to generate; they are placed in order of increasing cost.
_DRAWING_COUNT = 10
# The search stops after this many layouts without violations.
_VALID_LAYOUT_COUNT = 3
# The same count for a large array, whose layouts are slow to optimise.
_LARGE_ARRAY_VALID_LAYOUT_COUNT = 1
# An array with more atoms than this counts as large.
_LARGE_ARRAY_ATOM_THRESHOLD = 120


class WiredArray(NamedTuple):
    """A circuit with its atom positions and their scores.

    `points` holds x + iy of each atom. `total_penalty` is `violation_score` plus the relative
    amount by which the uncompensated tails exceed their tolerance.
    """

    placement: Placement
    points: ComplexPoints
    violation_score: float
    total_penalty: float


def route_wires(
    problem: Problem, device: Device, rng: np.random.Generator, progress: ProgressCallback
) -> WiredArray:
    """Lay out several random drawings of `problem` with wires, and return the best array.

    Arrays are ranked by violation score, then by total penalty, then by atom count.

    Raises:
        LimitError: if the array needs more than `device.max_atoms` atoms.
        InputError: if the best violation score exceeds `_MAX_VIOLATION_SCORE`, or the device has
            rows, fixed traps or no light-shift channel.
    """
    if not device.channels:
        raise InputError(
            f"--embedding wires requires a light-shift channel, but {device.name} has none. "
            "Use a device with one."
        )
    if device.min_row_spacing_um or device.traps_um:
        restriction = "fixed traps" if device.traps_um else "rows"
        raise InputError(
            f"--embedding wires requires freely placed atoms, but {device.name} has {restriction}. "
            f"{_PINNED_EMBEDDING_HINT}"
        )
    if len(problem.edges) > 1.5 * device.max_atoms:
        raise _build_atom_limit_error(2 * len(problem.edges) // 3, device)
    target = build_target_hamiltonian(problem)
    drawings = []
    total_work = _DRAWING_COUNT + _VALID_LAYOUT_COUNT
    for drawing_index in range(_DRAWING_COUNT):
        progress(_STAGE, drawing_index, total_work)
        drawings.append(Routes(draw_graph(target, rng)))
        min_atom_count = min(
            len(candidate.drawing.points) + 5 * len(candidate.crossings) for candidate in drawings
        )
        if min_atom_count > device.max_atoms * (1.5 if drawing_index < _DRAWING_COUNT - 1 else 1):
            raise _build_atom_limit_error(min_atom_count, device)
    layouts = list[WiredArray]()
    for routes in sorted(drawings, key=lambda candidate: candidate.drawing.cost):
        circuit = Circuit(target, routes, routes.compute_initial_bond_counts())
        if circuit.atom_count > 2 * device.max_atoms and not layouts:
            raise _build_atom_limit_error(circuit.atom_count // 2, device)
        placement = Placement(circuit)
        initial_layout = _evaluate_placement(
            placement, placement.relax_points(circuit.compute_initial_points(), is_cold_start=True)
        )
        layouts.append(_optimize_chain_lengths(initial_layout))
        valid_count = sum(not layout.violation_score for layout in layouts)
        progress(_STAGE, _DRAWING_COUNT + valid_count, total_work)
        required_count = (
            _LARGE_ARRAY_VALID_LAYOUT_COUNT
            if len(layouts[-1].points) > _LARGE_ARRAY_ATOM_THRESHOLD
            else _VALID_LAYOUT_COUNT
        )
        if valid_count >= required_count or len(layouts) > 2 * required_count:
            break
    best_layout = min(
        layouts,
        key=lambda layout: (layout.violation_score, layout.total_penalty, len(layout.points)),
    )
    if len(best_layout.points) > device.max_atoms:
        raise _build_atom_limit_error(len(best_layout.points), device)
    if best_layout.violation_score > _MAX_VIOLATION_SCORE:
        raise InputError(
            "Wire routing failed: the wires are too close to each other in the best layout "
            f"(violation score {best_layout.violation_score:.3g}, limit {_MAX_VIOLATION_SCORE:g}). "
            f"{_PINNED_EMBEDDING_HINT}"
        )
    return best_layout._replace(
        points=best_layout.placement.correct_edge_couplings(best_layout.points)
    )


def _build_atom_limit_error(atom_count: int, device: Device) -> LimitError:
    return LimitError(
        f"With wires, this problem needs at least {atom_count} atoms, but {device.name} supports "
        f"at most {device.max_atoms}. {_PINNED_EMBEDDING_HINT}"
    )


def _evaluate_placement(placement: Placement, points: ComplexPoints) -> WiredArray:
    """Return the array at `points`, with its violation score and total penalty."""
    relative_rms_error = placement.fit_compensation(
        compute_pair_interactions(points), adjust_coupling_bonds=True
    ).relative_rms_error
    tolerance = _RMS_TOLERANCE_PER_EDGE * max(len(placement.circuit.coupling_bonds), 1) ** 0.5
    violation_score = placement.compute_violation_score(points)
    return WiredArray(
        placement,
        points,
        violation_score,
        violation_score + max(relative_rms_error / tolerance - 1, 0.0),
    )


def _optimize_chain_lengths(layout: WiredArray) -> WiredArray:
    """Return `layout` with strained chains lengthened, then chains shortened where possible.

    A chain is lengthened only if that lowers `total_penalty` by more than 10%. It is shortened only
    if neither `total_penalty` nor `violation_score` increases.
    """
    while layout.total_penalty:
        most_strained_links = np.argsort(-layout.placement.compute_link_strains(layout.points))[
            :_MAX_LENGTHENING_CANDIDATES
        ]
        candidates = (
            candidate
            for link_index in most_strained_links
            for candidate in _iter_resized_layouts(layout, link_index, 1)
        )
        if (
            improved_layout := next(
                (
                    candidate
                    for candidate in candidates
                    if candidate.total_penalty < 0.9 * layout.total_penalty
                ),
                None,
            )
        ) is None:
            break
        layout = improved_layout
    remaining_links = set(range(len(layout.placement.circuit.bond_counts)))
    while remaining_links:
        bond_counts = layout.placement.circuit.bond_counts
        strains = layout.placement.compute_link_strains(layout.points)
        link_index = max(
            remaining_links, key=lambda index: (sum(bond_counts[index]) > 3, -strains[index])
        )
        for candidate in _iter_resized_layouts(layout, link_index, -1):
            if (
                candidate.total_penalty <= layout.total_penalty
                and candidate.violation_score <= layout.violation_score
            ):
                layout = candidate
                break
        else:
            remaining_links.remove(link_index)
    return layout


def _iter_resized_layouts(
    layout: WiredArray, link_index: int, bond_count_step: int
) -> Iterator[WiredArray]:
    """Yield relaxed layouts in which link `link_index` has two more or two fewer bonds.

    `bond_count_step` is +1 to add bonds and -1 to remove them. Layouts with more uniform segment
    lengths come first.
    """
    old_circuit = layout.placement.circuit
    segment_bond_counts = old_circuit.bond_counts[link_index]
    segment_order = np.argsort(
        bond_count_step * np.array(segment_bond_counts), kind="stable"
    ).tolist()
    alternatives = [
        [
            count + bond_count_step * (segment_order[0], second_index).count(segment_index)
            for segment_index, count in enumerate(segment_bond_counts)
        ]
        for second_index in segment_order[:2]
    ]
    for resized_counts in sorted(alternatives, key=lambda bond_counts: float(np.std(bond_counts))):
        if min(resized_counts) >= 0 and sum(resized_counts) >= 1:
            bond_counts = [
                *old_circuit.bond_counts[:link_index],
                resized_counts,
                *old_circuit.bond_counts[link_index + 1 :],
            ]
            placement = Placement(Circuit(old_circuit.target, old_circuit.routes, bond_counts))
            points = placement.circuit.interpolate_points(old_circuit, layout.points)
            yield _evaluate_placement(placement, placement.relax_points(points))


def build_wired_encoding(
    problem: Problem,
    layout: WiredArray,
    device: Device,
    duration_us: float,
    energy_scale_mhz: float | None,
) -> Encoding:
    """Return the encoding of `layout`, scaled to µm and MHz within the device's limits.

    `energy_scale_mhz` is the requested largest final detuning, or None for the default. Raise
    `LimitError` if the array exceeds the field of view.
    """
    placement = layout.placement
    circuit = layout.placement.circuit
    interactions = compute_pair_interactions(layout.points)
    detunings = placement.fit_compensation(interactions, adjust_coupling_bonds=False).detunings
    # Interactions within a crossing far exceed any detuning, so only the spacing limit bounds them.
    couplings = interactions.clip(max=2 * np.abs(detunings).max())
    clipped_target = TargetHamiltonian(
        couplings, detunings, np.zeros(circuit.atom_count, np.bool_), is_blockade=False
    )
    unit_mhz = select_energy_unit_mhz(clipped_target, device, duration_us, energy_scale_mhz)
    max_interaction_mhz = compute_interaction_mhz(
        1.001 * GeometryLimits.from_device(device).min_spacing, device
    )
    unit_mhz = min(unit_mhz, max_interaction_mhz / interactions.max())
    points_um = np.column_stack([layout.points.real, layout.points.imag]) * device.distance_um(
        unit_mhz
    )
    points_um = (
        points_um @ np.linalg.svd(points_um - points_um.mean(axis=0), full_matrices=False)[2].T
    )
    points_um -= (points_um.min(axis=0) + points_um.max(axis=0)) / 2
    points_um = np.pad(points_um, ((0, 0), (0, device.dimensions - 2)))
    if (
        not GeometryLimits.from_device(device).is_satisfied_by(points_um)
        or (positions := project_onto_limits(points_um, device)) is None
    ):
        width_um, height_um = np.ptp(points_um, axis=0)[:2]
        limits = ", ".join(
            f"{name} = {limit}"
            for name in ("field_of_view_um", "max_radius_um")
            if (limit := getattr(device, name)) is not None
        )
        raise LimitError(
            f"With wires, the array is {width_um:.0f} × {height_um:.0f} µm, which exceeds the "
            f"field of view of {device.name}{limits and f' ({limits})'}. {_PINNED_EMBEDDING_HINT}"
        )
    projected_interactions = device.interactions_mhz(positions) / unit_mhz
    final_mhz = (
        unit_mhz
        * placement.fit_compensation(projected_interactions, adjust_coupling_bonds=False).detunings
    ).round(9)
    ancilla_prefix = "+"
    while any(label.startswith(ancilla_prefix) for label in problem.labels):
        ancilla_prefix += "+"
    return Encoding(
        positions_um=positions.tolist(),
        final_detunings_mhz=final_mhz.tolist(),
        start_detunings_mhz=compute_start_detunings(
            final_mhz, unit_mhz, device, use_paper_encoding=False
        ).tolist(),
        flipped=np.flatnonzero(circuit.target.flip_mask).tolist(),
        ancillas=[
            f"{ancilla_prefix}{number}"
            for number in range(1, circuit.atom_count - problem.size + 1)
        ],
        wires=circuit.build_wires(),
    )
