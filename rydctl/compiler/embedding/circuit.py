"""The atoms and bonds that realise a graph drawing, and each atom's dependence on the vertices.

A link is a chain in which adjacent atoms take opposite values. One bond, the coupling bond, has the
edge's coupling. The others are stronger, so the atoms on each side of it copy the nearer endpoint.
An odd number of bonds gives a positive coupling, and an even number gives a negative coupling or an
equality constraint between two copies of a vertex.

Where two chains cross, each has a port atom on either side of a four-atom crossing gadget. Exactly
one of the four is excited, and it blockades one port of each chain (Nguyen et al., PRX Quantum 4,
010316). The gadget counts as one additional bond in each chain.
"""

from itertools import pairwise, product

import numpy as np

from rydctl.common.arrays import Bits, Floats
from rydctl.compiler.embedding.drawing import Drawing
from rydctl.compiler.encoding.geometry import ComplexPoints
from rydctl.compiler.encoding.target import TargetHamiltonian
from rydctl.sequences.encoding import ExcitationCondition, Wire

BondCounts = list[list[int]]
"""For each link, the number of bonds in each segment between its crossings."""
# Bond strength relative to the largest gain from violating the link; above 1, so none is violated.
_COPY_MARGIN = 1.5
# Lower bound on that gain, in target units; limits the bond length of a weak link.
_MIN_VIOLATION_GAIN = 0.05
# Initial number of bonds per unit length of the drawing.
_BONDS_PER_LENGTH = 3.2


class Routes:
    """A drawing with each link split into segments at its crossings."""

    def __init__(self, drawing: Drawing) -> None:
        self.drawing = drawing
        self.crossings = drawing.find_crossings()
        self.link_crossing_indices: list[list[int]] = []
        self.link_waypoints: list[ComplexPoints] = []
        for link_index, link in enumerate(drawing.links):
            start, stop = drawing.points[[link.first, link.second]]
            link_crossings = sorted(
                (abs(point - start), crossing_index)
                for crossing_index, (*link_indices, point) in enumerate(self.crossings)
                if link_index in link_indices
            )
            self.link_crossing_indices.append(
                [crossing_index for _, crossing_index in link_crossings]
            )
            self.link_waypoints.append(
                np.array(
                    [
                        start,
                        *(
                            self.crossings[crossing_index][2]
                            for _, crossing_index in link_crossings
                        ),
                        stop,
                    ]
                )
            )

    def compute_initial_bond_counts(self) -> BondCounts:
        """Return the bond count of each segment of each link, proportional to its length.

        A link's total, including its crossings, is odd for a positive coupling and even otherwise.
        """
        bond_counts = []
        for link, waypoints in zip(self.drawing.links, self.link_waypoints, strict=True):
            lengths = _BONDS_PER_LENGTH * np.abs(np.diff(waypoints))
            if len(waypoints) > 2:
                lengths -= 1.3  # The crossing gadget occupies part of the segment.
            segment_bond_counts = np.maximum(np.round(lengths), 2).astype(int)
            if (segment_bond_counts.sum() + len(segment_bond_counts) - 1) % 2 != (
                1 if link.coupling > 0 else 0
            ):
                segment_bond_counts[segment_bond_counts.argmax()] += 1
            bond_counts.append(segment_bond_counts.tolist())
        return bond_counts


class Circuit:
    """The atoms and bonds of a wired array. The drawing's nodes come first, then the ancillas.

    Attributes:
        link_segments: for each link, the atom indices of each segment, in order along the link.
        crossing_atoms: for each crossing, the indices of its four gadget atoms.
        bonds: the target interaction of each bonded pair, in target units.
        coupling_bonds: for each edge, the bond that has its coupling.
        excitation_conditions: for each atom, the (vertex, bit) pairs for which it is excited.
    """

    def __init__(self, target: TargetHamiltonian, routes: Routes, bond_counts: BondCounts) -> None:
        self.target = target
        self.routes = routes
        self.bond_counts = bond_counts
        self.excitation_conditions: list[ExcitationCondition] = [
            ((vertex, 1),) for vertex in routes.drawing.node_vertices
        ]
        self.bonds: dict[tuple[int, int], float] = {}
        self.coupling_bonds: list[tuple[int, int]] = []
        self.link_segments = [self._add_chain(index) for index in range(len(bond_counts))]
        self._chain_bonds = list(self.bonds)
        self._crossing_detunings: dict[int, float] = {}
        self.crossing_atoms = [
            self._add_crossing_gadget(crossing_index)
            for crossing_index in range(len(routes.crossings))
        ]
        self.atom_count = len(self.excitation_conditions)

    def _add_atom(self, *condition: tuple[int, int]) -> int:
        """Add an atom that is excited when `condition` holds, and return its index."""
        self.excitation_conditions.append(condition)
        return len(self.excitation_conditions) - 1

    def _compute_bond_strength(self, link_index: int) -> float:
        """Return the interaction, in target units, that keeps the link's copy bonds satisfied."""
        return _COPY_MARGIN * max(
            self.routes.drawing.links[link_index].max_violation_gain, _MIN_VIOLATION_GAIN
        )

    def _add_chain(self, link_index: int) -> list[list[int]]:
        """Add the atoms and bonds of a link, and return the atom indices of each segment."""
        link = self.routes.drawing.links[link_index]
        segment_bond_counts = self.bond_counts[link_index]
        first_vertex, second_vertex = (self.routes.drawing.node_vertices[node] for node in link[:2])
        segment_starts = np.cumsum([0, *(count + 1 for count in segment_bond_counts)]).tolist()
        total_bond_count = segment_starts[-1] - 1
        longest_segment_index = int(np.argmax(segment_bond_counts))
        coupling_bond_index = (
            segment_starts[longest_segment_index]
            + (segment_bond_counts[longest_segment_index] - 1) // 2
        )
        ancillas = [
            self._add_atom(
                (first_vertex, 1 - position % 2)
                if position <= coupling_bond_index
                else (second_vertex, 1 - (total_bond_count - position) % 2)
            )
            for position in range(1, total_bond_count)
        ]
        atoms = [link.first, *ancillas, link.second]
        segments = [atoms[start:stop] for start, stop in pairwise(segment_starts)]
        for segment in segments:
            self.bonds |= dict.fromkeys(pairwise(segment), self._compute_bond_strength(link_index))
        if link.coupling:
            self.coupling_bonds.append((atoms[coupling_bond_index], atoms[coupling_bond_index + 1]))
            self.bonds[self.coupling_bonds[-1]] = abs(link.coupling)
        return segments

    def get_crossing_ports(self, crossing_index: int) -> list[tuple[int, int]]:
        """Return the atoms before and after the crossing, for each of its two links."""
        ports = []
        for link_index in self.routes.crossings[crossing_index][:2]:
            segment_index = self.routes.link_crossing_indices[link_index].index(crossing_index)
            ports.append(
                (
                    self.link_segments[link_index][segment_index][-1],
                    self.link_segments[link_index][segment_index + 1][0],
                )
            )
        return ports

    def _add_crossing_gadget(self, crossing_index: int) -> list[int]:
        """Add the four atoms of a crossing, and return their indices.

        Their bonds and detunings make every invalid gadget state cost at least as much energy as a
        violated chain bond.
        """
        strength = max(map(self._compute_bond_strength, self.routes.crossings[crossing_index][:2]))
        atoms = []
        for ports in product(*self.get_crossing_ports(crossing_index)):
            ports_unexcited_condition = (
                (vertex, 1 - bit)
                for port in ports
                for vertex, bit in self.excitation_conditions[port]
            )
            atoms.append(atom := self._add_atom(*ports_unexcited_condition))
            self._crossing_detunings[atom] = 1.5 * strength
            for port in ports:
                self.bonds[port, atom] = strength
                self._crossing_detunings[port] = (
                    self._crossing_detunings.get(port, 0.0) + strength / 4
                )
        for j, k in ((0, 1), (0, 2), (1, 3), (2, 3), (0, 3), (1, 2)):
            self.bonds[atoms[j], atoms[k]] = strength * (1 if j + k == 3 else 8)
        return atoms

    def compute_atom_states(self, vertex_bits: Bits) -> Floats:
        """Return the atom bits that represent `vertex_bits` with no bond violated.

        `vertex_bits` has shape (states, vertices), and the result (states, atoms).
        """
        vertices, bits = np.array(
            [(condition[0], condition[-1]) for condition in self.excitation_conditions]
        ).T
        return np.asarray((vertex_bits[:, vertices] == bits).all(axis=1), dtype=np.float64)

    def compute_mean_field_detunings(self, interactions: Floats) -> Floats:
        """Return each atom's detuning, with mean-field compensation of the unbonded pairs.

        The contribution of the bonds is exact. `interactions` has shape (atoms, atoms) and the
        result (atoms,); both are in target units.
        """
        target = self.target
        drawing = self.routes.drawing
        detunings = np.zeros(self.atom_count)
        unbonded_interactions = interactions.copy()
        detunings[: target.atom_count] = target.detunings
        for link in drawing.links:
            for node in link[:2]:
                detunings[node if target.is_blockade else drawing.node_vertices[node]] -= (
                    link.coupling / 2
                )
        for j, k in self._chain_bonds:
            detunings[[j, k]] += interactions[j, k] / 2
        detunings[list(self._crossing_detunings)] += list(self._crossing_detunings.values())
        for j, k in self.bonds:
            unbonded_interactions[j, k] = unbonded_interactions[k, j] = 0.0
        return np.asarray(
            detunings
            + unbonded_interactions
            @ [0.5 ** len(condition) for condition in self.excitation_conditions]
        )

    def compute_initial_points(self) -> ComplexPoints:
        """Return the initial position, x + iy, of each atom.

        The chains start compressed, so that relaxation only expands them.
        """
        routes = self.routes
        points = np.zeros(self.atom_count, dtype=np.complex128)
        points[: len(routes.drawing.points)] = routes.drawing.points
        for waypoints, segments in zip(routes.link_waypoints, self.link_segments, strict=True):
            for segment_index, atoms in enumerate(segments):
                # A crossing occupies the position at that end of the segment.
                leading_crossing_count = 1 if segment_index > 0 else 0
                trailing_crossing_count = 1 if segment_index < len(segments) - 1 else 0
                segment_points = np.linspace(
                    waypoints[segment_index],
                    waypoints[segment_index + 1],
                    len(atoms) + leading_crossing_count + trailing_crossing_count,
                )
                points[atoms] = segment_points[leading_crossing_count:][: len(atoms)]
        for crossing_index, atoms in enumerate(self.crossing_atoms):
            center = routes.crossings[crossing_index][2]
            port_offsets = (
                points[np.array(list(product(*self.get_crossing_ports(crossing_index))))] - center
            )
            points[atoms] = center + 0.3 * np.abs(port_offsets).min() * (
                port_offsets / np.abs(port_offsets)
            ).sum(axis=1)
        return _BONDS_PER_LENGTH * points

    def interpolate_points(
        self, source_circuit: Circuit, source_points: ComplexPoints
    ) -> ComplexPoints:
        """Return positions interpolated from `source_points` along each chain.

        `source_circuit` must have the same routes, and may have different bond counts.
        """
        points = np.zeros(self.atom_count, dtype=np.complex128)
        for segments, source_segments in zip(
            self.link_segments, source_circuit.link_segments, strict=True
        ):
            for atoms, source_atoms in zip(segments, source_segments, strict=True):
                fractional_indices = np.linspace(0, len(source_atoms) - 1, len(atoms))
                points[atoms] = np.interp(
                    fractional_indices, np.arange(len(source_atoms)), source_points[source_atoms]
                )
        node_count = len(self.routes.drawing.points)
        points[:node_count] = source_points[:node_count]
        for atoms, source_gadget_atoms in zip(
            self.crossing_atoms, source_circuit.crossing_atoms, strict=True
        ):
            points[atoms] = source_points[source_gadget_atoms]
        return points

    def build_wires(self) -> list[Wire]:
        """Return a `Wire` for each link with ancillas. A gadget belongs to both of its links."""
        wires = []
        drawing = self.routes.drawing
        for link, segments, crossing_indices in zip(
            drawing.links, self.link_segments, self.routes.link_crossing_indices, strict=True
        ):
            atoms = [
                atom
                for atom_group in (
                    *segments,
                    *(self.crossing_atoms[crossing_index] for crossing_index in crossing_indices),
                )
                for atom in atom_group
            ]
            if ancillas := [atom for atom in atoms if atom >= self.target.atom_count]:
                endpoints = sorted(drawing.node_vertices[node] for node in link[:2])
                conditions = [self.excitation_conditions[atom] for atom in ancillas]
                wires.append(Wire(ends=endpoints, atoms=ancillas, follows=conditions))
        return wires
