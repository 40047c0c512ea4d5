"""Subproblems that result from pinning some vertices of a problem to fixed values."""

from collections.abc import Iterable

import numpy as np
import scipy

from rydctl.common.arrays import Bits, Floats, Ints
from rydctl.problems.problem import Problem


class EnergyTerms:
    """A problem's energy terms indexed by vertex, for extracting subproblems efficiently.

    For MIS, each edge penalty in `coupling_matrix` exceeds the sum of all vertex weights.
    """

    def __init__(self, problem: Problem) -> None:
        form = problem.energy_form()
        self.problem = problem
        self.vertex_count = problem.size
        self.is_independent_set = problem.kind == "mis"
        self.form = form
        self.linear = form.linear
        self.neighbors: list[dict[int, float]] = [{} for _ in range(self.vertex_count)]
        for j, k, coupling in zip(*(column.tolist() for column in form[2:]), strict=True):
            if coupling:
                self.neighbors[j][k] = self.neighbors[k][j] = coupling
        edge_penalties = np.full(len(form.first_indices), 2 * np.abs(form.linear).sum() or 1.0)
        self.coupling_matrix = (
            form._replace(couplings=edge_penalties) if self.is_independent_set else form
        ).to_sparse_matrix()
        self.coupling_matrix.eliminate_zeros()
        self.rounding_tolerance = 1e-11 * np.abs(np.r_[form.linear, form.couplings]).max()

    def extract_couplings(self, vertex_indices: Iterable[int]) -> Floats:
        """Return the symmetric coupling matrix of the n `vertex_indices`, with shape (n, n)."""
        indices = list(vertex_indices)
        rows = [[self.neighbors[j].get(k, 0.0) for k in indices] for j in indices]
        return np.array(rows, dtype=np.float64).reshape(len(indices), len(indices))

    def compute_local_fields(self, free_indices: Ints, fixed_bits: Bits) -> Floats:
        """Return the linear term of each free vertex, including its couplings to pinned vertices.

        `fixed_bits` has shape (vertices,), and its entries at `free_indices` are ignored. The
        result has the shape of `free_indices`.
        """
        pinned_bits = fixed_bits.astype(np.float64)
        pinned_bits[free_indices] = 0
        return np.asarray((self.linear + self.coupling_matrix @ pinned_bits)[free_indices])

    def merge_best_candidates(
        self, fixed_bits: Bits, free_indices: Ints, candidate_bits: Bits
    ) -> Bits:
        """Return a copy of `fixed_bits` with the free vertices updated from `candidate_bits`.

        `candidate_bits` has shape (candidates, free vertices). Each connected component of
        `free_indices` takes the candidate row that minimises its energy, or keeps its values if
        every candidate is worse.
        """
        merged_bits = fixed_bits.copy()
        if not len(free_indices):
            return merged_bits
        free_couplings = self.coupling_matrix[free_indices][:, free_indices]
        component_count, component_labels = scipy.sparse.csgraph.connected_components(
            free_couplings, directed=False
        )
        rows = np.vstack([candidate_bits, fixed_bits[free_indices]]).astype(np.float64)
        vertex_energies = rows * (
            self.compute_local_fields(free_indices, fixed_bits) + (free_couplings @ rows.T).T / 2
        )
        component_energies = vertex_energies @ (
            component_labels[:, None] == np.arange(component_count)
        )
        best_rows = (
            component_energies <= component_energies.min(axis=0) + self.rounding_tolerance
        ).argmax(axis=0)
        merged_bits[free_indices] = rows[best_rows[component_labels], np.arange(len(free_indices))]
        return merged_bits

    def build_subproblem(self, free_indices: Ints, fixed_bits: Bits) -> Problem:
        """Return the subproblem on `free_indices`, with all other vertices pinned to `fixed_bits`.

        `fixed_bits` has shape (vertices,), and the subproblem keeps the order of `free_indices`. An
        MIS problem remains MIS, and a neighbour of a vertex pinned to 1 gets a negative weight. Any
        other kind becomes a QUBO whose cost equals that of the complete solution.
        """
        problem = self.problem
        local_fields = self.compute_local_fields(free_indices, fixed_bits)
        free_couplings = self.extract_couplings(free_indices)
        labels = [problem.labels[vertex] for vertex in free_indices]
        edge_pairs = np.argwhere(np.triu(free_couplings)).tolist()
        if self.is_independent_set:
            exclusion_weight = -(np.abs(self.linear).max() or 1.0)
            weights = np.where(
                local_fields > self.linear[free_indices], exclusion_weight, -local_fields
            ).tolist()
            edges = [(j, k, 1.0) for j, k in edge_pairs]
            return Problem(kind="mis", labels=labels, vertex_weights=weights, edges=edges)
        pinned_bits = fixed_bits.copy()
        pinned_bits[free_indices] = 0
        # The energy of a cut is its weight times -2, plus a constant.
        factor = -0.5 if problem.kind == "maxcut" else -1.0 if problem.maximise else 1.0
        return Problem(
            kind="qubo",
            labels=labels,
            vertex_weights=(factor * local_fields).tolist(),
            edges=[(j, k, factor * float(free_couplings[j, k])) for j, k in edge_pairs],
            offset=float(problem.cost(pinned_bits)),
            maximise=problem.maximises,
        )
