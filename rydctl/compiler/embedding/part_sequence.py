"""Compilation of a part: the free vertices of one shot, with all other vertices pinned.

The values of the pinned vertices affect the detunings, but never the atom positions.
"""

from dataclasses import dataclass, replace

import numpy as np

from rydctl import __version__
from rydctl.common.arrays import Bits, Floats, Ints
from rydctl.compiler.embedding.parts import AtomGroup, Part, compute_vertex_scales
from rydctl.compiler.embedding.zones import Zones
from rydctl.compiler.encoding.detunings import compute_final_detunings, compute_start_detunings
from rydctl.compiler.encoding.energy_scale import (
    DETUNING_HEADROOM_FACTOR,
    compute_max_detuning_factor,
    select_energy_unit_mhz,
)
from rydctl.compiler.encoding.geometry import GeometryLimits, compute_interaction_mhz
from rydctl.compiler.encoding.schedule import build_initial_protocol
from rydctl.compiler.encoding.target import TargetHamiltonian
from rydctl.corrections.precompensation import precompensate_crosstalk, precompensate_lags
from rydctl.problems.pinning import EnergyTerms
from rydctl.sequences.device import Device, compute_pair_distances
from rydctl.sequences.encoding import Encoding
from rydctl.sequences.realization import realize_sequence
from rydctl.sequences.sequence import CompiledWith, Sequence

# A field larger than all of an atom's couplings determines its value at any magnitude. It is
# clipped at this margin, a fraction of the group's largest term, so that it does not set the scale.
_FIELD_CLIP_MARGIN = 0.5
# Row pitch on a device with rows, as a fraction of the length of an edge of nominal strength.
RELATIVE_ROW_PITCH = 0.62


def get_free_vertices(part: Part) -> Ints:
    """Return the vertex indices of `part` in atom order."""
    return np.array([vertex for group in part for vertex in group.vertices], dtype=np.int64)


@dataclass(frozen=True, eq=False)
class _ScaledGroup:
    """An atom group's couplings, interactions and detuning bounds, in the problem's energy unit.

    `unit_mhz` converts that unit to MHz. `couplings` and `interactions` have shape (atoms, atoms),
    and `max_detunings` has shape (atoms,).
    """

    couplings: Floats
    interactions: Floats
    min_detuning: float
    max_detunings: Floats
    unit_mhz: float
    is_feasible: bool = True


class PartCompiler:
    """A compiler for the parts of one problem. It uses the initial protocol, with no tuning."""

    def __init__(
        self,
        terms: EnergyTerms,
        device: Device,
        zones: Zones,
        duration_us: float,
        control_point_count: int,
        energy_scale_mhz: float | None,
    ) -> None:
        self._terms = terms
        self._device = device
        self._zones = zones
        self._duration_us = duration_us
        self._control_point_count = control_point_count
        self._max_detuning_mhz = energy_scale_mhz
        self._vertex_scales = compute_vertex_scales(terms)
        self._field_half_ranges = np.abs(terms.coupling_matrix).sum(axis=1) / 2
        self._field_midpoints = terms.linear + terms.coupling_matrix.sum(axis=1) / 2

    def trim_part(self, part: Part) -> Part:
        """Remove the last atoms of each group until it fits its zone, and return `part`.

        On fixed traps, atoms are also removed until the group's detunings are within the limits.
        `part` is modified in place, and the removed vertices become pinned.
        """
        for group in part:
            while group.traps and not self._scale_group(group).is_feasible:
                group.truncate_atoms(len(group) - 1)
        while True:
            half_widths_um = [
                np.abs(layout).max() for layout in self._compute_group_layouts(part)[0]
            ]
            if (
                half_widths_um[widest_index := int(np.argmax(half_widths_um))]
                <= self._zones.half_width_um
            ):
                return part
            part[widest_index].truncate_atoms(len(part[widest_index]) - 1)

    def compile_sequence(self, part: Part, fixed_bits: Bits, seed: int) -> Sequence:
        """Return the sequence for `part`, with all other vertices pinned to `fixed_bits`.

        `fixed_bits` has one bit per vertex of the problem. `seed` is only stored in
        `compiled_with`.
        """
        device = self._device
        free_vertices = get_free_vertices(part)
        problem = self._terms.build_subproblem(free_vertices, fixed_bits)
        layouts, scaled_groups = self._compute_group_layouts(part)
        final_mhz = np.concatenate(
            [
                self._compute_final_detunings_mhz(group, scaled_group, fixed_bits)
                for group, scaled_group in zip(part, scaled_groups, strict=True)
            ]
        ).round(9)
        if not device.channels:
            final_mhz = np.full(len(final_mhz), final_mhz.mean())
        centers_um = self._zones.centers_um[: len(part)] if len(part) > 1 else np.zeros((1, 2))
        positions = np.vstack(
            [layout + center_um for layout, center_um in zip(layouts, centers_um, strict=True)]
        )
        if part[0].row_pitch:
            pitch_um = part[0].row_pitch * self._compute_unit_length_um(part[0], scaled_groups[0])
            row_offsets_um = centers_um[:, 1] - pitch_um * np.round(centers_um[:, 1] / pitch_um)
            positions[:, 1] -= np.repeat(row_offsets_um, list(map(len, part)))
        grid_um = device.grid_um or 1e-6
        positions = np.round(np.round(positions / grid_um + 1e-4) * grid_um, 9) + 0.0
        if trap_positions := [
            group.traps.find_nearest_positions_um(group.points) for group in part if group.traps
        ]:
            positions = np.vstack(trap_positions)
        positions = np.pad(positions, ((0, 0), (0, device.dimensions - positions.shape[1])))
        nominal_scale_mhz = max(
            scaled_group.unit_mhz * scaled_group.max_detunings.max()
            for scaled_group in scaled_groups
        )
        encoding = Encoding(
            positions_um=positions.tolist(),
            final_detunings_mhz=final_mhz.tolist(),
            start_detunings_mhz=compute_start_detunings(
                final_mhz, nominal_scale_mhz, device, use_paper_encoding=False
            ).tolist(),
            flipped=np.flatnonzero([sign < 0 for group in part for sign in group.signs]).tolist(),
            approximate=bool(not device.channels and np.ptp(self._terms.linear)),
        )
        encoding = precompensate_crosstalk(device, encoding)
        protocol = build_initial_protocol(
            encoding, device, self._duration_us, self._control_point_count, use_paper_encoding=False
        )
        compiled_with = CompiledWith(encoding="fixed", tuner="none", seed=seed, version=__version__)
        return realize_sequence(
            problem, encoding, precompensate_lags(device, protocol), device, compiled_with
        )

    def _compute_group_layouts(self, part: Part) -> tuple[list[Floats], list[_ScaledGroup]]:
        """Return the layout and the `_ScaledGroup` of each group in `part`.

        A layout has shape (atoms, 2), in µm relative to the group's centre. On a device with rows,
        all groups have the same unit length.
        """
        scaled_groups = [self._scale_group(group) for group in part]
        unit_lengths_um = [
            self._compute_unit_length_um(group, scaled_group)
            for group, scaled_group in zip(part, scaled_groups, strict=True)
        ]
        if pitch := part[0].row_pitch:
            min_pitch_um = (self._device.min_row_spacing_um or 0.0) + (self._device.grid_um or 1e-5)
            common_length_um = max(*unit_lengths_um, min_pitch_um / pitch)
            scaled_groups = [
                replace(
                    scaled_group,
                    unit_mhz=scaled_group.unit_mhz * (unit_length_um / common_length_um) ** 6,
                )
                for scaled_group, unit_length_um in zip(scaled_groups, unit_lengths_um, strict=True)
            ]
            unit_lengths_um = [common_length_um] * len(part)
        layouts = []
        for group, unit_length_um in zip(part, unit_lengths_um, strict=True):
            points = _get_xy_coordinates(group)
            center = (points.min(axis=0) + points.max(axis=0)) / 2
            center[1] = pitch * round(center[1] / pitch) if pitch else center[1]
            layouts.append(unit_length_um * (points - center))
        return layouts, scaled_groups

    def _compute_unit_length_um(self, group: AtomGroup, scaled_group: _ScaledGroup) -> float:
        return self._device.distance_um(scaled_group.unit_mhz * group.unit_interaction)

    def _scale_group(self, group: AtomGroup) -> _ScaledGroup:
        """Return `group` with an energy unit that is valid for any pinned values.

        `is_feasible` is False if fixed traps force detunings above the limits.
        """
        terms = self._terms
        device = self._device
        vertices = group.vertices
        signs = np.array(group.signs)
        couplings = terms.extract_couplings(vertices) * np.outer(signs, signs)
        interactions = (
            group.unit_interaction * compute_pair_distances(_get_xy_coordinates(group)) ** -6.0
        )
        max_detunings = self._vertex_scales[vertices]
        if not terms.is_independent_set:
            total_interactions = interactions.sum(axis=1)
            pinned_field_half_ranges = (
                self._field_half_ranges[vertices] - np.abs(couplings).sum(axis=1) / 2
            )
            unclipped_max_detunings = (
                total_interactions / 2
                - signs * self._field_midpoints[vertices]
                + pinned_field_half_ranges
            )
            margin = _FIELD_CLIP_MARGIN * max_detunings.max()
            max_detunings = np.clip(unclipped_max_detunings, margin, total_interactions + margin)
        max_detuning = float(max_detunings.max())
        edge_interactions = np.where(couplings > 0, interactions, 0.0)
        target = TargetHamiltonian(
            edge_interactions, max_detunings, signs < 0, terms.is_independent_set
        )
        detuning_range = np.array(
            [max_detuning, -_FIELD_CLIP_MARGIN * max_detuning if device.channels else 0.0]
        )
        max_interaction_mhz = compute_interaction_mhz(
            GeometryLimits.from_device(device).min_spacing, device
        )
        max_unit_mhz = (
            compute_max_detuning_factor(detuning_range, device, self._duration_us)
            / DETUNING_HEADROOM_FACTOR
        )
        unit_mhz = min(
            select_energy_unit_mhz(target, device, self._duration_us, None),
            max_unit_mhz,
            max_interaction_mhz / (interactions.max() or 1e-9 * max_detuning),
            (self._max_detuning_mhz or np.inf) / max_detuning,
        )
        if group.traps is None or len(group) == 1:
            return _ScaledGroup(
                couplings, interactions, -_FIELD_CLIP_MARGIN * max_detuning, max_detunings, unit_mhz
            )
        # Traps fix the interactions. A blockade also holds at lower detunings; a coupling does not.
        trap_unit_mhz = (
            compute_interaction_mhz(group.traps.unit_length_um, device) / group.unit_interaction
        )
        unit_mhz = (
            trap_unit_mhz
            if couplings.any() and not terms.is_independent_set
            else min(unit_mhz, trap_unit_mhz)
        )
        is_feasible = unit_mhz <= min(
            max_unit_mhz, (self._max_detuning_mhz or np.inf) / max_detuning
        )
        trap_interactions = interactions * trap_unit_mhz / unit_mhz
        return _ScaledGroup(
            couplings,
            trap_interactions,
            -_FIELD_CLIP_MARGIN * max_detuning,
            max_detunings,
            unit_mhz,
            is_feasible,
        )

    def _compute_final_detunings_mhz(
        self, group: AtomGroup, scaled_group: _ScaledGroup, fixed_bits: Bits
    ) -> Floats:
        """Return the group's clipped final detunings, including the pinned vertices' fields."""
        vertices = np.array(group.vertices)
        signs = np.array(group.signs)
        is_blockade = self._terms.is_independent_set
        target_detunings = -signs * (
            self._terms.compute_local_fields(vertices, fixed_bits)
            + self._terms.extract_couplings(vertices) @ (signs < 0)
        )
        if is_blockade:
            target_detunings = np.maximum(target_detunings, scaled_group.min_detuning)
        target = TargetHamiltonian(scaled_group.couplings, target_detunings, signs < 0, is_blockade)
        rng = np.random.default_rng(0)
        final_detunings = compute_final_detunings(
            target, scaled_group.interactions, use_paper_encoding=False, rng=rng
        )
        max_detunings = (
            DETUNING_HEADROOM_FACTOR * scaled_group.max_detunings.max()
            if is_blockade
            else scaled_group.max_detunings
        )
        return np.asarray(
            scaled_group.unit_mhz
            * np.clip(final_detunings, scaled_group.min_detuning, max_detunings)
        )


def _get_xy_coordinates(group: AtomGroup) -> Floats:
    return np.array([(point.real, point.imag) for point in group.points])
