"""Iterated local search that assembles a complete solution from the shots of parts.

The search only ranks and merges the samples that it receives; it solves no subproblem itself. Its
random draws depend only on the seed and the iteration index. Replaying the samples of a journal
therefore restores its state. The control is the same search applied to random bits.
"""

import copy
import math
from typing import Literal, Self

import numpy as np

from rydctl.common.arrays import Bits, Ints
from rydctl.compiler.embedding.part_sequence import (
    RELATIVE_ROW_PITCH,
    PartCompiler,
    get_free_vertices,
)
from rydctl.compiler.embedding.parts import Part, PartSelector, enumerate_pinned_assignments
from rydctl.compiler.embedding.zones import plan_zones
from rydctl.execution.pinning import Pinning
from rydctl.problems.pinning import EnergyTerms
from rydctl.sequences.device import Device

# A descent ends after this many visits per vertex without an improvement. A visit is one iteration
# in which the vertex is free.
_MAX_SWEEPS_WITHOUT_IMPROVEMENT = 1.5
# The search stalls after `vertex_count` descents without an improvement, clipped to this range.
_STALLED_DESCENT_LIMIT_RANGE = (30, 50)
# One local perturbation is applied per this many vertices, so the total scales with the graph.
_VERTICES_PER_PERTURBATION = 40
# Maximum number of vertices added to the seed vertex of a flipped region.
_MAX_PERTURBATION_SIZE = 24
# Descents between restarts from a new initial solution; trades refinement against exploration.
_DESCENTS_PER_RESTART = 5


class PinnedSearch:
    """Search state that proposes subproblems and merges their samples into the best solution.

    `field_fraction` is the usable fraction of the width of the device's field of view.
    `is_simulated` specifies whether the backend is a simulator.
    """

    def __init__(
        self,
        pinning: Pinning,
        device: Device,
        seed: int,
        *,
        is_simulated: bool,
        field_fraction: float = 1.0,
    ) -> None:
        self._pinning = pinning
        self._device = device
        self._seed = seed
        self._is_simulated = is_simulated
        self.terms = terms = EnergyTerms(pinning.kernel)
        self.iteration_count = 0
        self._stalled_descent_count = 0
        self._descent_count = 0
        self._visits_since_improvement = 0
        self._visits_since_perturbation = 0
        self._last_free_iterations = np.zeros(terms.vertex_count)
        self._tabu_vertices: list[int] = []
        self._current_bits = self._best_bits_since_restart = self._sample_initial_solution(
            self._create_rng("start")
        )
        self._best_bits: Bits | None = None
        self._best_energy = self._best_descent_energy = math.inf
        self.set_field_fraction(field_fraction)

    def set_field_fraction(self, field_fraction: float) -> None:
        """Recompute the zones, part compiler and pinned assignments, and restart the enumeration.

        `pin_assignments` is empty if the pinned vertices cannot be enumerated.
        """
        pinning = self._pinning
        device = self._device
        terms = self.terms
        self.field_fraction = field_fraction
        self._assignment_index = 0
        zones = plan_zones(
            device,
            pinning.part_atoms,
            pinning.duration_us,
            is_blockade=terms.is_independent_set,
            is_simulated=self._is_simulated,
            width_fraction=field_fraction,
        )
        self.group_count = len(zones.centers_um)
        is_row_constrained = device.min_row_spacing_um and not zones.traps
        self._part_selector = PartSelector(
            terms, zones, RELATIVE_ROW_PITCH if is_row_constrained else None
        )
        self.compiler = PartCompiler(
            terms, device, zones, pinning.duration_us, pinning.points, pinning.energy_scale_mhz
        )
        self._fixed_part: Part = []
        self.pin_assignments: list[Bits] = []
        # Without a light shift, an atom next to a pinned member of the independent set cannot be
        # kept in the ground state.
        if device.channels and (
            part := self._part_selector.find_largest_part(self._create_rng("pins", 0))
        ):
            self._fixed_part = self.compiler.trim_part(part)
            self.pin_assignments = (
                enumerate_pinned_assignments(
                    terms, get_free_vertices(self._fixed_part).tolist(), pinning.most_values
                )
                or []
            )

    def copy_search(self) -> Self:
        """Return an independent copy, without repeating the selection of the pinned vertices."""
        search_copy = copy.copy(self)
        search_copy._last_free_iterations = self._last_free_iterations.copy()
        search_copy._tabu_vertices = list(self._tabu_vertices)
        return search_copy

    @property
    def best_bits(self) -> Bits:
        """The best kernel solution so far, or the initial one before the first iteration."""
        return self._current_bits if self._best_bits is None else self._best_bits

    @property
    def is_enumerating(self) -> bool:
        """Whether any of `pin_assignments` has yet to be sampled."""
        return self._assignment_index < len(self.pin_assignments)

    @property
    def is_stalled(self) -> bool:
        """Whether the search has met its stopping criterion.

        An enumerating search stops one descent after the enumeration. That descent corrects errors
        from long-range van der Waals interactions. Any other search stops after `vertex_count`
        descents without an improvement, with that count clipped to `_STALLED_DESCENT_LIMIT_RANGE`.
        """
        if self.pin_assignments:
            return not self.is_enumerating and self._descent_count > 0
        return self._stalled_descent_count >= int(
            np.clip(self.terms.vertex_count, *_STALLED_DESCENT_LIMIT_RANGE)
        )

    def propose_part(self) -> tuple[Part, Bits]:
        """Return the next part, and the complete solution that fixes the bits outside it."""
        if self.is_enumerating:
            return self._fixed_part, self.pin_assignments[self._assignment_index]
        return self._select_part(self._current_bits, self._tabu_vertices), self._current_bits

    def select_final_part(self) -> tuple[Part, Bits]:
        """Return the part for the final shots, and `best_bits`, which fixes the bits outside it.

        It is the enumeration's part if there are `pin_assignments`, and otherwise a random part
        that may include tabu vertices.
        """
        return self._fixed_part if self.pin_assignments else self._select_part(
            self.best_bits, []
        ), self.best_bits

    def update_from_samples(self, free_indices: Ints, fixed_bits: Bits, samples: Bits) -> bool:
        """Complete an iteration with a part's `samples`; return whether `best_bits` improved.

        `samples` holds the problem's bits, shaped (shots, len(free_indices)), and `fixed_bits` is
        the solution from `propose_part`. At the end of a descent, the current solution is
        perturbed.
        """
        terms = self.terms
        was_enumerating = self.is_enumerating
        self.iteration_count += 1
        self._current_bits = terms.merge_best_candidates(fixed_bits, free_indices, samples)
        has_improved = self._update_best_solution()
        if was_enumerating:
            self._assignment_index += 1
            self._current_bits = self.best_bits
            self._best_descent_energy = self._best_energy
            return has_improved
        self._last_free_iterations[free_indices] = self.iteration_count
        energy = float(terms.form.evaluate_bits(self._current_bits))
        is_descent_improved = energy < self._best_descent_energy - terms.rounding_tolerance
        self._best_descent_energy = min(energy, self._best_descent_energy)
        self._visits_since_improvement = (
            0
            if is_descent_improved or self._tabu_vertices
            else self._visits_since_improvement + len(free_indices)
        )
        self._visits_since_perturbation += len(free_indices)
        if self._visits_since_perturbation >= terms.vertex_count / 2:
            self._tabu_vertices = []
        if has_improved:
            self._stalled_descent_count = 0
        if self._visits_since_improvement >= _MAX_SWEEPS_WITHOUT_IMPROVEMENT * terms.vertex_count:
            self._perturb_solution()
        return has_improved

    def _merge_current_solution(self, solution: Bits) -> Bits:
        """Merge the current solution into `solution`, and return the result, shaped (vertices,).

        The vertices at which the two differ form connected components. Each component takes the
        bits of the current solution unless that increases the energy.
        """
        changed_indices = np.flatnonzero(self._current_bits != solution)
        return self.terms.merge_best_candidates(
            solution, changed_indices, self._current_bits[None, changed_indices]
        )

    def _update_best_solution(self) -> bool:
        """Merge the current solution into the best one, and return whether its energy decreased."""
        self._best_bits = self._merge_current_solution(self.best_bits)
        previous_energy = self._best_energy
        self._best_energy = float(self.terms.form.evaluate_bits(self._best_bits))
        return bool(self._best_energy < previous_energy - self.terms.rounding_tolerance)

    def _select_part(self, fixed_bits: Bits, excluded_vertices: list[int]) -> Part:
        """Select a random part, favouring the vertices that have been pinned longest.

        `excluded_vertices` is ignored if it would leave the part empty.
        """
        pinned_iteration_counts = np.minimum(self.iteration_count - self._last_free_iterations, 1e3)
        ranks = self._create_rng("part").exponential(size=len(pinned_iteration_counts)) / (
            1 + pinned_iteration_counts
        )
        part = self._part_selector.grow_part(
            ranks, fixed_bits, excluded_vertices
        ) or self._part_selector.grow_part(ranks, fixed_bits)
        return self.compiler.trim_part(part)

    def _perturb_solution(self) -> None:
        """End a descent by flipping random bits and marking flipped vertices as tabu.

        After every `_DESCENTS_PER_RESTART` descents, restart from a new initial solution instead.
        """
        terms = self.terms
        rng = self._create_rng("kick")
        self._descent_count = self._descent_count + 1
        self._stalled_descent_count = self._stalled_descent_count + 1
        self._visits_since_improvement = 0
        self._visits_since_perturbation = 0
        self._best_descent_energy = math.inf
        if self._descent_count % _DESCENTS_PER_RESTART == 0:
            self._current_bits = self._best_bits_since_restart = self._sample_initial_solution(rng)
            return
        # Perturb the best solution since the last restart, not the global best, so that a single
        # deep local minimum cannot attract every descent.
        self._best_bits_since_restart = self._merge_current_solution(self._best_bits_since_restart)
        self._current_bits = solution = self._best_bits_since_restart.copy()
        for _ in range(math.ceil(terms.vertex_count / _VERTICES_PER_PERTURBATION)):
            if terms.is_independent_set:
                for vertex in rng.integers(terms.vertex_count, size=rng.integers(1, 4)).tolist():
                    solution[list(terms.neighbors[vertex])] = 0
                    solution[vertex] ^= 1
                    self._tabu_vertices.append(vertex)
            else:
                region = self._sample_connected_region(rng)
                solution[region] ^= 1
                self._tabu_vertices += region[: len(region) // 2 + 1]

    def _sample_connected_region(self, rng: np.random.Generator) -> list[int]:
        """Return the vertices of a connected region of random size around a random vertex."""
        region = [int(rng.integers(self.terms.vertex_count))]
        for _ in range(rng.integers(min(self.terms.vertex_count // 2, _MAX_PERTURBATION_SIZE) + 1)):
            frontier = sorted({k for j in region for k in self.terms.neighbors[j]} - set(region))
            region += [int(rng.choice(frontier))] if frontier else []
        return region

    def _sample_initial_solution(self, rng: np.random.Generator) -> Bits:
        """Return the empty set for an independent-set problem, and random bits otherwise."""
        return rng.integers(
            1 if self.terms.is_independent_set else 2, size=self.terms.vertex_count, dtype=np.uint8
        )

    def _create_rng(
        self, stream_name: Literal["start", "pins", "part", "kick"], iteration: int | None = None
    ) -> np.random.Generator:
        """Return a generator seeded by the run's seed, `iteration` and `stream_name`.

        `iteration` defaults to `iteration_count`.
        """
        iteration = self.iteration_count if iteration is None else iteration
        return np.random.default_rng([self._seed, iteration, *stream_name.encode()])
