"""Selection of parts for the pinned embedding.

A part is the set of vertices that have an atom in one shot. It consists of well-separated groups.
"""

import heapq
import math
from collections.abc import Iterable

import numpy as np

from rydctl.common.arrays import Bits, Floats
from rydctl.compiler.embedding.zones import Zones, ZoneTraps
from rydctl.compiler.encoding.geometry import ComplexPoints
from rydctl.problems.pinning import EnergyTerms
from rydctl.problems.problem import Problem
from rydctl.sequences.device import Device

# Bound on the sum of a new atom's interaction errors, each relative to the smaller vertex scale.
_INTERACTION_TOLERANCE = 0.2
# The same bound for an atom with no edge in its group; tighter, because it can be placed anywhere.
_ISOLATED_INTERACTION_TOLERANCE = 0.02
# Allowed range of a blockading pair's interaction, as factors of its target value.
_BLOCKADE_FACTOR_BOUNDS = (0.8, 2.0)
# Candidate directions for a new atom, 15° apart.
_UNIT_CIRCLE_POINTS = np.exp(2j * np.pi * np.arange(24) / 24)
# Candidate distances of an isolated atom from the group's centroid, in the group's unit length.
_ISOLATED_ATOM_RADII = np.array([2.0, 3.0, 4.0, 5.5])[:, None]
# Limit on the vertices that `find_largest_part` must pin; their assignments grow exponentially.
_MAX_PINNED_VERTEX_COUNT = 16
# Random vertex orders that `find_largest_part` tries; trades part size against run time.
_ATTEMPT_COUNT = 24
# A group stops growing after this many consecutive vertices could not be placed.
_MAX_CONSECUTIVE_FAILURES = 24


def compute_vertex_scales(terms: EnergyTerms) -> Floats:
    """Return the energy scale of each vertex, which normalises its interaction errors.

    The scale is the magnitude of the vertex's largest coupling. For an independent set or an
    isolated vertex, it is the magnitude of the linear term. Each scale is at least 0.001 of the
    largest. If all would be 0, all are 1.
    """
    scales = np.abs(terms.linear)
    if not terms.is_independent_set:
        max_couplings = np.array(
            [max(map(abs, couplings.values()), default=0.0) for couplings in terms.neighbors]
        )
        scales = np.where(max_couplings > 0, max_couplings, scales)
    return np.maximum(scales, 1e-3 * scales.max() or 1.0)


class AtomGroup:
    """A cluster of atoms that realises the couplings among `vertices`.

    `points` holds x + iy of each atom. Two atoms at distance 1 interact with `unit_interaction`. A
    sign of -1 flips a vertex, which turns a negative coupling into a realisable positive one. With
    `row_pitch` every atom is on a row, and with `traps` every atom is on one of those traps.
    """

    def __init__(
        self,
        terms: EnergyTerms,
        vertex_scales: Floats,
        row_pitch: float | None,
        traps: ZoneTraps | None,
    ) -> None:
        self.traps = traps
        self._terms = terms
        self._vertex_scales = vertex_scales
        self.row_pitch = row_pitch
        self.vertices: list[int] = []
        self.points: list[complex] = []
        self.signs: list[float] = []
        self.unit_interaction = 1.0

    def __len__(self) -> int:
        return len(self.vertices)

    def truncate_atoms(self, atom_count: int) -> None:
        """Keep only the first `atom_count` atoms."""
        del self.vertices[atom_count:], self.points[atom_count:], self.signs[atom_count:]

    def try_add_vertex(self, vertex: int) -> bool:
        """Add `vertex` at a position that realises its couplings to the group.

        Return True if it was added, or False if no candidate position is within the tolerance.
        """
        if not self.vertices:
            self.unit_interaction = float(self._vertex_scales[vertex]) * (
                2 if self._terms.is_independent_set else 1
            )
            # Fixed traps use one edge length, which must blockade every edge.
            if self.traps and self._terms.is_independent_set:
                self.unit_interaction = 2 * float(self._vertex_scales.max())
            return self._append_atom(vertex, self.traps.points[0] if self.traps else 0j, 1.0)
        neighbor_couplings = self._terms.neighbors[vertex]
        points = np.array(self.points)
        if self.traps and len(self) == 1 and not self._terms.is_independent_set:
            self.unit_interaction = abs(
                neighbor_couplings.get(self.vertices[0], self.unit_interaction)
            )
        target_couplings = (
            np.array([neighbor_couplings.get(k, 0.0) for k in self.vertices])
            * self.signs
            / self.unit_interaction
        )
        sign = (
            math.copysign(1.0, target_couplings[np.abs(target_couplings).argmax()])
            if target_couplings.any()
            else 1.0
        )
        target_couplings *= sign
        candidate_points = self._generate_candidate_points(points, target_couplings)
        if not len(candidate_points):
            return False
        interactions = (np.abs(candidate_points[:, None] - points) + 1e-9) ** -6.0
        errors = np.abs(interactions - target_couplings)
        if self._terms.is_independent_set:
            low, high = _BLOCKADE_FACTOR_BOUNDS
            max_interactions = high if self.traps else high * target_couplings
            is_within_bounds = (interactions >= low * target_couplings) & (
                interactions <= max_interactions
            )
            errors = np.where(target_couplings > 0, np.where(is_within_bounds, 0.0, np.inf), errors)
        pair_scales = np.minimum(self._vertex_scales[self.vertices], self._vertex_scales[vertex])
        total_errors = errors @ (self.unit_interaction / pair_scales)
        best_index = total_errors.argmin()
        tolerance = _INTERACTION_TOLERANCE
        if not target_couplings.any():
            tolerance = _ISOLATED_INTERACTION_TOLERANCE
            best_index = np.where(
                total_errors <= tolerance, np.abs(candidate_points - points.mean()), np.inf
            ).argmin()
        return total_errors[best_index] <= tolerance and self._append_atom(
            vertex, candidate_points[best_index], sign
        )

    def _append_atom(self, vertex: int, point: complex, sign: float) -> bool:
        """Append an atom and return True, the result of a successful `try_add_vertex`."""
        self.vertices.append(vertex)
        self.points.append(complex(point))
        self.signs.append(sign)
        return True

    def _generate_candidate_points(
        self, points: ComplexPoints, target_couplings: Floats
    ) -> ComplexPoints:
        """Return candidate positions (x + iy) for a new atom with `target_couplings` to `points`.

        They lie at the target distance from the atom's strongest neighbour. With `row_pitch`, they
        also lie on rows. Without it, two of them also match the distance to the second-strongest
        neighbour. For an atom with no neighbour, they lie at `_ISOLATED_ATOM_RADII` from the
        centroid.

        On fixed traps, return instead every free trap that satisfies the minimum spacing.
        """
        if self.traps:
            nearest_distances_um = self.traps.unit_length_um * np.abs(
                self.traps.points[:, None] - points
            ).min(axis=1)
            return np.asarray(self.traps.points[nearest_distances_um >= self.traps.min_spacing_um])
        anchors = [k for k in np.argsort(-target_couplings)[:2] if target_couplings[k] > 0]
        pitch = self.row_pitch
        if not anchors:
            candidate_points = (points.mean() + _ISOLATED_ATOM_RADII * _UNIT_CIRCLE_POINTS).ravel()
            y_coordinates = (
                pitch * np.round(candidate_points.imag / pitch) if pitch else candidate_points.imag
            )
            return np.asarray(candidate_points.real + 1j * y_coordinates)
        center = points[anchors[0]]
        radius = target_couplings[anchors[0]] ** (-1 / 6)
        if pitch:
            y_offsets = pitch * np.arange(-(radius // pitch), radius // pitch + 1)
            x_offsets = np.sqrt(np.maximum(radius**2 - y_offsets**2, 0.0))
            return np.asarray(
                center + np.r_[x_offsets + 1j * y_offsets, -x_offsets + 1j * y_offsets]
            )
        directions = _UNIT_CIRCLE_POINTS
        if len(anchors) > 1:
            anchor_offset = points[anchors[1]] - center
            second_radius = target_couplings[anchors[1]] ** (-1 / 6)
            cosine = (radius**2 + abs(anchor_offset) ** 2 - second_radius**2) / (
                2 * radius * abs(anchor_offset)
            )
            rotation = np.exp(1j * math.acos(min(max(cosine, -1.0), 1.0)))
            directions = np.append(
                directions, anchor_offset / abs(anchor_offset) * np.array([rotation, 1 / rotation])
            )
        return np.asarray(center + radius * directions)


Part = list[AtomGroup]
"""Groups with no edge between any two."""


class PartSelector:
    """A greedy builder of parts, with at most one group per zone."""

    def __init__(self, terms: EnergyTerms, zones: Zones, row_pitch: float | None) -> None:
        self._terms = terms
        self._zones = zones
        self._row_pitch = row_pitch
        self._vertex_scales = compute_vertex_scales(terms)

    def grow_part(
        self, ranks: Floats, fixed_bits: Bits | None = None, excluded_vertices: Iterable[int] = ()
    ) -> Part:
        """Return a part whose groups grow along edges, adding vertices in ascending `ranks`.

        `ranks` has one value per vertex, and `excluded_vertices` are never added. For an
        independent set with `fixed_bits`, a vertex is added only together with its neighbours in
        the set.
        """
        unavailable_vertices = set(excluded_vertices)
        part = []
        vertex_order = np.argsort(ranks).tolist()
        for traps in self._zones.traps or [None] * len(self._zones.centers_um):
            group = AtomGroup(self._terms, self._vertex_scales, self._row_pitch, traps)
            self._fill_group(
                group,
                vertex_order,
                ranks,
                fixed_bits if self._terms.is_independent_set else None,
                unavailable_vertices,
            )
            if not group:
                break
            part.append(group)
            for vertex in group.vertices:
                unavailable_vertices |= {vertex, *self._terms.neighbors[vertex]}
        return part

    def _fill_group(
        self,
        group: AtomGroup,
        vertex_order: list[int],
        ranks: Floats,
        fixed_bits: Bits | None,
        excluded_vertices: set[int],
    ) -> None:
        """Add vertices to `group` by best-first search, until it is full or no vertex remains.

        It also stops after `_MAX_CONSECUTIVE_FAILURES` consecutive vertices could not be placed.
        """
        neighbors = self._terms.neighbors
        seed_vertices = (vertex for vertex in vertex_order if vertex not in excluded_vertices)
        visited_vertices = set()
        failure_count = 0
        frontier: list[tuple[float, int]] = []
        while len(group) < self._zones.max_group_size and failure_count < _MAX_CONSECUTIVE_FAILURES:
            vertex = heapq.heappop(frontier)[1] if frontier else next(seed_vertices, None)
            if vertex is None:
                break
            if (
                vertex in visited_vertices
                or vertex in excluded_vertices
                or vertex in group.vertices
            ):
                continue
            visited_vertices.add(vertex)
            previous_size = len(group)
            new_vertices = [vertex]
            if fixed_bits is not None:
                new_vertices += [
                    k for k in neighbors[vertex] if fixed_bits[k] and k not in group.vertices
                ]
            if previous_size + len(
                new_vertices
            ) > self._zones.max_group_size or excluded_vertices.intersection(new_vertices):
                continue
            if not all(map(group.try_add_vertex, new_vertices)):
                group.truncate_atoms(previous_size)
                if previous_size:
                    failure_count += 1
                continue
            failure_count = 0
            for neighbor in {
                k for new_vertex in new_vertices for k in neighbors[new_vertex]
            } - visited_vertices:
                heapq.heappush(frontier, (ranks[neighbor], neighbor))

    def find_largest_part(self, rng: np.random.Generator) -> Part | None:
        """Return the part with the most atoms among `_ATTEMPT_COUNT` random attempts.

        Later attempts pin more of the highest-degree vertices. Return None if the vertex count
        exceeds the total capacity of the zones by more than `_MAX_PINNED_VERTEX_COUNT`.
        """
        if (
            self._terms.vertex_count
            > len(self._zones.centers_um) * self._zones.max_group_size + _MAX_PINNED_VERTEX_COUNT
        ):
            return None
        degrees = np.array([len(neighbors) for neighbors in self._terms.neighbors])
        ranks_per_attempt = [degrees + 2 * rng.random(len(degrees)) for _ in range(_ATTEMPT_COUNT)]
        parts = (
            self.grow_part(
                ranks,
                excluded_vertices=np.argsort(-ranks)[
                    : min(attempt_index // 3, len(ranks) - 1)
                ].tolist(),
            )
            for attempt_index, ranks in enumerate(ranks_per_attempt)
        )
        return max(parts, key=lambda part: sum(map(len, part)))


def enumerate_pinned_assignments(
    terms: EnergyTerms, free_vertices: Iterable[int], max_assignment_count: int
) -> list[Bits] | None:
    """Return every assignment of bits to the pinned vertices.

    Return None if there are more than `max_assignment_count`. Each assignment has shape
    (vertices,), with 0 for `free_vertices`. For an independent-set problem, assignments that
    violate an edge are omitted. With spin-flip symmetry, as in Max-Cut, the first pinned vertex is
    always 0.
    """
    pinned_vertices = sorted(set(range(terms.vertex_count)) - set(free_vertices))
    has_spin_flip_symmetry = (
        np.abs(terms.linear + terms.coupling_matrix.sum(axis=1) / 2).max()
        <= terms.rounding_tolerance
    )
    assignments: list[list[int]] = [[]]
    for vertex in (
        pinned_vertices[1:]
        if has_spin_flip_symmetry and not terms.is_independent_set
        else pinned_vertices
    ):
        conflicting_vertices = terms.neighbors[vertex].keys() if terms.is_independent_set else set()
        assignments += [
            [*selected_vertices, vertex]
            for selected_vertices in assignments
            if conflicting_vertices.isdisjoint(selected_vertices)
        ]
        if len(assignments) > max_assignment_count:
            return None
    return [
        np.isin(np.arange(terms.vertex_count), selected_vertices).astype(np.uint8)
        for selected_vertices in assignments
    ]


def can_pin_vertices(problem: Problem, device: Device, *, approximate: bool) -> bool:
    """Return whether `device` can apply the fields of pinned vertices.

    That requires a light-shift channel, except for an independent-set problem in which the weights
    are equal or `approximate` is set.
    """
    allows_uniform_detuning = approximate or np.ptp(problem.vertex_weights) == 0
    return bool(device.channels or (problem.kind == "mis" and allows_uniform_detuning))
