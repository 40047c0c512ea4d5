"""Layouts with constrained positions: on a device's fixed traps, or at given coordinates."""

import math
from collections.abc import Callable, Iterator
from itertools import islice

import numpy as np

from rydctl.common.arrays import Floats, Ints
from rydctl.common.errors import InputError, emit_warning
from rydctl.common.progress import ProgressCallback, discard_progress
from rydctl.compiler.encoding.energy_scale import (
    MIN_DETUNING_CYCLES,
    compute_min_edge_length_um,
    fit_energy_unit_mhz,
)
from rydctl.compiler.encoding.geometry import GeometryLimits, compute_interaction_mhz
from rydctl.compiler.encoding.layout import search_layouts
from rydctl.compiler.encoding.layout_loss import LayoutLoss
from rydctl.compiler.encoding.target import TargetHamiltonian, compare_encoding
from rydctl.compiler.encoding.trap_assignment import (
    anneal_trap_assignments,
    assign_nearest_traps,
    iter_subgraph_embeddings,
)
from rydctl.compiler.encoding.traps import TrapArray
from rydctl.problems.problem import Problem
from rydctl.sequences.builder import SequenceBuilder
from rydctl.sequences.device import Device
from rydctl.sequences.encoding import Encoding
from rydctl.sequences.traps import TRAP_TOLERANCE_UM, find_nearest_traps

_ScaledLayout = tuple[Floats, float]
"""Positions in µm, and the MHz per target unit."""

_STAGE = "Assigning traps"
# Distance shells to try as the edge length; each needs a separate search.
_MAX_SHELL_COUNT = 3
# Subgraph embeddings compared per shell; trades layout quality against run time.
_MAX_EMBEDDING_COUNT = 4
# Candidate lengths of the strongest edge relative to the shortest: about √(4/3), √2, √3, 2 and √5.
_EDGE_LENGTH_FACTORS = (1.0, 1.15, 1.42, 1.73, 2.0, 2.24)
# A longer edge allows more distinct distances but lowers the energy scale. It is tried only if the
# anneal still spans this many periods of the largest detuning.
_MIN_CYCLES_FOR_LONGER_EDGE = 8.0
# A quarter of an annealing sweep's work budget, in starts × atoms² × traps; sets the start count.
_OPERATIONS_PER_SWEEP = 400_000
# A warning is emitted if an edge's interaction has a larger relative error.
_RELATIVE_EDGE_ERROR_TOLERANCE = 0.1
# Disables the geometry penalty, because the selected traps already satisfy the limits.
_UNBOUNDED_GEOMETRY = GeometryLimits(0.0, (math.inf, math.inf), math.inf)


def build_layout_from_coordinates(
    problem: Problem, target: TargetHamiltonian, device: Device, requested_unit_mhz: float
) -> _ScaledLayout:
    """Return the problem's coordinates as positions in µm, and their MHz per target unit.

    Raise `InputError` if it has none, and `LimitError` if they violate a limit of `device`.
    """
    if problem.coordinates is None:
        raise InputError(
            "--keep-positions (keep_positions in Python) requires coordinates, but the problem "
            "has none. Set x and y in µm for each vertex, or omit the option."
        )
    SequenceBuilder(device, problem.coordinates, labels=problem.labels).build()
    return _attach_energy_unit(np.array(problem.coordinates), target, device, requested_unit_mhz)


def _attach_energy_unit(
    positions: Floats, target: TargetHamiltonian, device: Device, requested_unit_mhz: float
) -> _ScaledLayout:
    """Return `positions` (µm) with the MHz per target unit fitted to their interactions.

    If `target` has no edges, the unit is `requested_unit_mhz`. For a blockade, the fitted unit is
    capped at `requested_unit_mhz`.
    """
    if not target.edge_mask.any():
        return positions, requested_unit_mhz
    unit_mhz = fit_energy_unit_mhz(target, device.interactions_mhz(positions))
    return positions, min(unit_mhz, requested_unit_mhz) if target.is_blockade else unit_mhz


class TrapPlacer:
    """A search for an assignment of vertices to fixed traps, using only the weights.

    `encode_layouts` converts layouts to encodings and drops those beyond the device's limits.
    """

    def __init__(
        self,
        target: TargetHamiltonian,
        device: Device,
        requested_unit_mhz: float,
        duration_us: float,
        encode_layouts: Callable[[list[_ScaledLayout]], list[Encoding]],
        rng: np.random.Generator,
    ) -> None:
        self._target = target
        self._device = device
        self._requested_unit_mhz = requested_unit_mhz
        self._encode_layouts = encode_layouts
        self._rng = rng
        self._trap_array = TrapArray.from_device(device, target.atom_count)
        self._max_coupling = float(target.couplings.max()) if target.edge_mask.any() else 1.0
        self._cycles_per_mhz = duration_us * max(np.abs(target.detunings).max(), 0.5)

    def find_encodings(
        self,
        position_hint: Floats | None,
        accept_first_match: bool,
        max_encoding_count: int,
        progress: ProgressCallback,
    ) -> list[Encoding]:
        """Return up to `max_encoding_count` encodings, best first, or [] if none is feasible.

        `position_hint` holds optional initial coordinates in µm, with shape (atoms, axes). With
        `accept_first_match`, the search stops at the first layout from `_iter_exact_layouts` that
        has no mismatched pair, and returns only its encoding.
        """
        progress(_STAGE, 0, 1)
        candidates: list[Encoding] = []
        for layouts in self._iter_exact_layouts(position_hint):
            encodings = self._encode_best_layouts(layouts, 1)
            if accept_first_match and encodings and not self._compute_ranking_key(encodings[0])[0]:
                return encodings
            candidates += encodings
        edge_lengths_um = self._select_edge_lengths_um()
        for completed_count, edge_length_um in enumerate(edge_lengths_um, 1):
            candidates += self._encode_best_layouts(
                self._anneal_layouts(edge_length_um, position_hint), max_encoding_count
            )
            progress(_STAGE, completed_count, len(edge_lengths_um))
        return sorted(candidates, key=self._compute_ranking_key)[:max_encoding_count]

    def _iter_exact_layouts(self, position_hint: Floats | None) -> Iterator[list[_ScaledLayout]]:
        """Yield lists of layouts that are found without annealing.

        The first list holds `position_hint`, if its atoms are on usable traps. Each further list
        holds the subgraph embeddings for one distance shell, for at most `_MAX_SHELL_COUNT` shells.
        After the first shell, stop if the anneal would span fewer than `MIN_DETUNING_CYCLES`
        periods of the largest detuning.
        """
        target = self._target
        trap_array = self._trap_array
        device = self._device
        if position_hint is not None:
            traps = np.array(device.traps_um)
            indices, distances_um = find_nearest_traps(traps, position_hint)
            if distances_um.max() <= TRAP_TOLERANCE_UM and len(set(indices)) == len(position_hint):
                hinted_traps = TrapArray(traps[indices], trap_array.min_spacing_um)
                if np.count_nonzero(hinted_traps.pair_distances_um) == len(position_hint) * (
                    len(position_hint) - 1
                ):
                    yield [
                        _attach_energy_unit(
                            hinted_traps.points_um, target, device, self._requested_unit_mhz
                        )
                    ]
        for shell_index, shell in enumerate(
            [shell for shell in trap_array.shells if shell.is_distinct][:_MAX_SHELL_COUNT]
        ):
            if (
                shell_index
                and self._compute_detuning_cycles(shell.max_distance_um) < MIN_DETUNING_CYCLES
            ):
                return
            min_distance_um = 1e-9 if target.is_blockade else shell.min_distance_um
            near_mask = (trap_array.pair_distances_um >= min_distance_um) & (
                trap_array.pair_distances_um <= shell.max_distance_um
            )
            embeddings = iter_subgraph_embeddings(
                target.edge_mask,
                near_mask,
                trap_array.pair_distances_um > shell.max_distance_um,
                self._rng,
            )
            yield [
                _attach_energy_unit(
                    trap_array.points_um[trap_indices], target, device, self._requested_unit_mhz
                )
                for trap_indices in islice(embeddings, _MAX_EMBEDDING_COUNT)
            ]

    def _compute_energy_unit_mhz(self, length_um: float) -> float:
        """Return the MHz per target unit at which the strongest edge has length `length_um`."""
        return compute_interaction_mhz(length_um, self._device) / self._max_coupling

    def _compute_detuning_cycles(self, length_um: float) -> float:
        """Return how many periods of the largest detuning the anneal spans.

        The energy scale is the one at which the strongest edge has length `length_um`.
        """
        return self._compute_energy_unit_mhz(length_um) * self._cycles_per_mhz

    def _select_edge_lengths_um(self) -> list[float]:
        """Return the trap distances to try as the length of the strongest edge."""
        distances_um = self._trap_array.distinct_distances_um[:-1]
        if not len(distances_um):
            return [self._trap_array.min_spacing_um]
        target_length_um = self._device.distance_um(self._requested_unit_mhz * self._max_coupling)
        base_length_um = distances_um[
            min(int(np.searchsorted(distances_um, 0.97 * target_length_um)), len(distances_um) - 1)
        ]
        lengths_um = np.unique(
            [
                distances_um[distances_um <= 1.03 * factor * base_length_um].max()
                for factor in _EDGE_LENGTH_FACTORS
            ]
        )
        longer_lengths_um = [
            length_um
            for length_um in lengths_um[1:].tolist()
            if self._compute_detuning_cycles(length_um) >= _MIN_CYCLES_FOR_LONGER_EDGE
        ]
        selected_lengths_um = [float(lengths_um[0]), *longer_lengths_um[: _MAX_SHELL_COUNT - 1]]
        required_length_um = compute_min_edge_length_um(self._target, self._trap_array)
        if (
            required_length_um > selected_lengths_um[-1]
            and self._compute_detuning_cycles(required_length_um) >= MIN_DETUNING_CYCLES
        ):
            selected_lengths_um.append(required_length_um)
        return selected_lengths_um

    def _anneal_layouts(
        self, length_um: float, position_hint: Floats | None
    ) -> list[_ScaledLayout]:
        """Return trap layouts found by simulated annealing, starting from continuous layouts.

        `length_um` is the target length of the strongest edge.
        """
        target = self._target
        trap_array = self._trap_array
        rng = self._rng
        unit_mhz = self._compute_energy_unit_mhz(length_um)
        unit_um = self._device.distance_um(unit_mhz)
        geometry_fields = ("traps_um", "field_of_view_um", "max_radius_um", "min_row_spacing_um")
        unconstrained_device = self._device.replace(**dict.fromkeys(geometry_fields))
        continuous_layouts = search_layouts(
            target,
            unconstrained_device,
            unit_um,
            position_hint=position_hint,
            use_low_energy_weighting=True,
            max_layout_count=8,
            rng=rng,
            progress=discard_progress,
        )
        start_count = int(
            np.clip(
                _OPERATIONS_PER_SWEEP * 4 // (target.atom_count**2 * len(trap_array.points_um)),
                2,
                48,
            )
        )
        initial_assignments: list[Ints] = [
            assign_nearest_traps(continuous_layouts[k % len(continuous_layouts)], trap_array, rng)
            if continuous_layouts
            else np.arange(target.atom_count)
            for k in range(start_count)
        ]
        assignments = np.unique(
            anneal_trap_assignments(
                np.array(initial_assignments), target, trap_array, unit_um, rng
            ),
            axis=0,
        )
        if target.is_blockade:
            return [
                (trap_array.points_um[trap_indices], min(unit_mhz, self._requested_unit_mhz))
                for trap_indices in assignments
            ]
        return [
            _attach_energy_unit(trap_array.points_um[trap_indices], target, self._device, unit_mhz)
            for trap_indices in assignments
        ]

    def _encode_best_layouts(
        self, layouts: list[_ScaledLayout], max_encoding_count: int
    ) -> list[Encoding]:
        """Encode the lowest-loss layouts, omitting rotated or translated duplicates."""
        layouts_by_loss = {
            round(self._compute_layout_loss(*layout), 7): layout for layout in layouts
        }
        best_layouts = [
            layouts_by_loss[loss] for loss in sorted(layouts_by_loss)[:max_encoding_count]
        ]
        return sorted(self._encode_layouts(best_layouts), key=self._compute_ranking_key)

    def _compute_layout_loss(self, positions: Floats, unit_mhz: float) -> float:
        scaled_positions = positions[None] / self._device.distance_um(unit_mhz)
        return float(
            LayoutLoss(self._target, _UNBOUNDED_GEOMETRY, use_low_energy_weighting=True)(
                scaled_positions, 1.0
            )[0][0]
        )

    def _compute_ranking_key(self, encoding: Encoding) -> tuple[int, float]:
        """Return (mismatched pair count, layout loss); lower is better."""
        target = self._target
        device = self._device
        layout = _attach_energy_unit(
            np.array(encoding.positions_um), target, device, self._requested_unit_mhz
        )
        return compare_encoding(target, encoding, device).mismatch_count, self._compute_layout_loss(
            *layout
        )


def warn_about_fixed_positions(
    problem: Problem,
    target: TargetHamiltonian,
    encoding: Encoding,
    device: Device,
    duration_us: float,
) -> None:
    """Warn if the fixed distances give too low an energy scale or inaccurate couplings.

    The scale is too low if `duration_us` spans fewer than `MIN_DETUNING_CYCLES` periods of the
    largest detuning. A coupling is inaccurate if its relative error exceeds
    `_RELATIVE_EDGE_ERROR_TOLERANCE`; this is not checked for a blockade.
    """
    max_detuning_mhz = max(map(abs, encoding.final_detunings_mhz))
    if target.edge_mask.any() and max_detuning_mhz * duration_us < MIN_DETUNING_CYCLES:
        emit_warning(
            f"At these distances the largest detuning is {max_detuning_mhz:.3g} MHz, too low for "
            f"an anneal of {duration_us:g} µs (minimum {MIN_DETUNING_CYCLES / duration_us:.3g} "
            "MHz). Reduce the spacing or increase the duration."
        )
    edge_errors = compare_encoding(target, encoding, device).relative_edge_errors
    if target.is_blockade or np.abs(edge_errors).max(initial=0.0) <= _RELATIVE_EDGE_ERROR_TOLERANCE:
        return
    worst_index = int(np.abs(edge_errors).argmax())
    j, k = (problem.labels[atom] for atom in np.argwhere(np.triu(target.edge_mask))[worst_index])
    cause = "The given coordinates cannot realise these weights."
    if device.traps_um is not None:
        shell_distances_um = np.array(
            [
                shell.max_distance_um
                for shell in TrapArray.from_device(device, target.atom_count).shells[:4]
            ]
        )
        ratios = ", ".join(
            f"{ratio:.2g}" for ratio in (shell_distances_um[0] / shell_distances_um) ** 6
        )
        cause = (
            f"The best assignment found on the traps of {device.name} cannot realise these "
            f"weights: the trap distances give couplings in the ratios {ratios}, and so on."
        )
    emit_warning(
        f"{cause} The edge error is {np.sqrt(np.mean(edge_errors**2)):.0%} RMS and "
        f"{edge_errors[worst_index]:+.0%} for {j!r}–{k!r} (tolerance "
        f"{_RELATIVE_EDGE_ERROR_TOLERANCE:.0%}), so the atoms encode different weights; "
        "costs still use the original weights. Use freely placed atoms or a denser trap array."
    )
