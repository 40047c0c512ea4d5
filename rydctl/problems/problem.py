"""A Max-Cut, independent set, QUBO or Ising problem, with its cost and target Hamiltonian."""

from collections import Counter
from typing import Any, Literal, NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike
from pydantic import Field, model_validator

from rydctl.common.arrays import Floats, Ints
from rydctl.common.bits import parse_bit_rows, tabulate_quadratic_form
from rydctl.common.display import SummaryReprMixin, format_count
from rydctl.common.errors import InputError
from rydctl.common.hashing import define_versioned_field
from rydctl.common.model import Model

ProblemKind = Literal["maxcut", "mis", "qubo", "ising"]
QUADRATIC_KINDS = ("qubo", "ising")


class QuadraticForm(NamedTuple):
    """A sparse quadratic function of the bits x.

    Its value is constant + Σ_j linear[j]·x_j + Σ_e couplings[e]·x_a·x_b, where a = first_indices[e]
    and b = second_indices[e].
    """

    constant: float
    linear: Floats
    first_indices: Ints
    second_indices: Ints
    couplings: Floats

    def evaluate_bits(self, bits: ArrayLike) -> Floats:
        """Return the value of the form, shaped (...), for `bits` of shape (..., N)."""
        x = np.asarray(bits, dtype=np.float64)
        quadratic_term = (x[..., self.first_indices] * x[..., self.second_indices]) @ self.couplings
        return np.asarray(self.constant + x @ self.linear + quadratic_term)

    def to_dense_matrix(self) -> Floats:
        """Return the couplings as a dense symmetric matrix of shape (N, N), for N bits."""
        upper_triangle = np.zeros((len(self.linear),) * 2)
        upper_triangle[self.first_indices, self.second_indices] = self.couplings
        return upper_triangle + upper_triangle.T

    def to_sparse_matrix(self) -> Any:
        """Return the couplings as a symmetric SciPy CSR array of shape (N, N), for N bits."""
        from scipy.sparse import csr_array  # Deferred, so that reading a problem needs no SciPy.

        upper_triangle = csr_array(
            (self.couplings, (self.first_indices, self.second_indices)), (len(self.linear),) * 2
        )
        return (upper_triangle + upper_triangle.T).tocsr()

    def tabulate_values(self) -> Floats:
        """Return the value of every bitstring, shaped (2^N,), indexed by its binary value."""
        return tabulate_quadratic_form(self.linear, self.to_dense_matrix(), self.constant)


class Problem(SummaryReprMixin, Model):
    """An optimisation problem on labelled vertices; bit j corresponds to `labels[j]`.

    It is returned by `read_problem`, `problem_from_graph` and `problem_from_matrix`. The kinds are:

    - "maxcut" maximises Σ w_jk over the cut edges. Vertex weights are ignored.
    - "mis" maximises Σ w_j over an independent set. Edge weights are ignored.
    - "qubo" minimises offset + Σ w_j x_j + Σ w_jk x_j x_k.
    - "ising" minimises offset + Σ w_j s_j + Σ w_jk s_j s_k, where bit 1 is s = +1.

    Attributes:
        kind: "maxcut", "mis", "qubo" or "ising".
        labels: the unique vertex labels, as strings.
        vertex_weights: w_j for each vertex. All weights are in the user's unit of cost.
        edges: (j, k, w_jk) with vertex indices j < k, and each pair at most once.
        offset: the constant term of a QUBO or Ising cost, by default 0.
        coordinates: a 2D or 3D position for each vertex, in any unit, to initialise the layout. The
            default is None.
        maximise: True to maximise a QUBO or Ising cost instead. The default is False.

    Raises:
        InputError: if the fields are inconsistent, or a number is not finite.

    Example:
        >>> import rydctl
        >>> edges = [(0, 1, 1)]
        >>> pair = rydctl.Problem(kind="mis", labels=["a", "b"], vertex_weights=[1, 2], edges=edges)
        >>> pair.cost(["10", "01", "11"]).tolist()
        [1.0, 2.0, 0.0]
    """

    kind: ProblemKind
    labels: tuple[str, ...] = Field(min_length=1)
    vertex_weights: tuple[float, ...]
    edges: tuple[tuple[int, int, float], ...] = Field(
        description="(j, k, weight) with vertex indices j < k; each pair at most once"
    )
    offset: float = 0.0
    coordinates: tuple[tuple[float, ...], ...] | None = Field(
        None, description="Vertex positions, in any unit, that initialise the layout"
    )
    maximise: bool = define_versioned_field(2, False, "Whether a QUBO or Ising cost is maximised")

    @model_validator(mode="after")
    def _validate_consistency(self) -> Self:
        """Raise `InputError` if a field is inconsistent with the labels or the problem kind."""
        duplicate_labels = [label for label, count in Counter(self.labels).items() if count > 1]
        if duplicate_labels:
            raise InputError(f"Duplicate vertex label {duplicate_labels[0]!r}. Use unique labels.")
        for field_name in ("vertex_weights", "coordinates"):
            values = getattr(self, field_name)
            if values is not None and len(values) != self.size:
                raise InputError(
                    f"{field_name} has {format_count(len(values), 'entry', 'entries')} for "
                    f"{format_count(self.size, 'vertex', 'vertices')}. Pass one entry per vertex."
                )
        if self.coordinates and {len(point) for point in self.coordinates} not in ({2}, {3}):
            raise InputError(
                "coordinates has inconsistent or unsupported dimensions: its points have the "
                f"lengths {sorted(set(map(len, self.coordinates)))}. "
                "Pass 2 coordinates for every vertex, or 3 for every vertex."
            )
        if self.offset and self.kind not in QUADRATIC_KINDS:
            raise InputError(
                f"offset is {self.offset:g}, but a {self.kind} problem has no offset. Set it to 0."
            )
        if self.maximise and self.kind not in QUADRATIC_KINDS:
            raise InputError(f"A {self.kind} problem is always maximised. Omit `maximise`.")
        vertex_count = self.size
        seen_pairs = set()
        for j, k, _ in self.edges:
            if not 0 <= j < k < vertex_count or (j, k) in seen_pairs:
                raise InputError(
                    f"Edge ({j}, {k}) is "
                    f"{'duplicated' if (j, k) in seen_pairs else 'out of order or out of range'}. "
                    f"List each edge once, as vertex indices 0 ≤ j < k < {vertex_count}."
                )
            seen_pairs.add((j, k))
        return self

    @property
    def size(self) -> int:
        """The number of vertices."""
        return len(self.labels)

    @property
    def maximises(self) -> bool:
        """Whether the cost is maximised."""
        return self.maximise or self.kind not in QUADRATIC_KINDS

    def cost(self, bits: ArrayLike) -> Floats:
        """Compute the cost of bitstrings. For MIS, a set that is not independent scores 0.

        Args:
            bits: a bitstring, a list of bitstrings, or an array with a column for each vertex.

        Returns:
            The cost of each row, in the unit of the weights.

        Raises:
            InputError: if a row does not have one bit for each vertex.
        """
        bits = parse_bit_rows(bits, self.size)
        costs = self._build_cost_form().evaluate_bits(bits)
        if self.kind == "mis":
            return np.where(self._build_violation_form().evaluate_bits(bits) > 0, 0.0, costs)
        return costs

    def energy(self, bits: ArrayLike) -> Floats:
        """Evaluate the target Hamiltonian, whose minima are the optimal solutions, on bitstrings.

        Args:
            bits: a bitstring, a list of bitstrings, or an array with a column for each vertex.

        Returns:
            The energy of each row, in the unit of the weights.

        Raises:
            InputError: if a row does not have one bit for each vertex.
        """
        return self.energy_form().evaluate_bits(parse_bit_rows(bits, self.size))

    def cost_table(self) -> Floats:
        """Compute the `cost` of every bitstring.

        Returns:
            An array of 2^N costs, indexed like a probability array.
        """
        costs = self._build_cost_form().tabulate_values()
        if self.kind == "mis":
            costs[self._build_violation_form().tabulate_values() > 0] = 0.0
        return costs

    def energy_form(self) -> QuadraticForm:
        """Build the target Hamiltonian.

        Returns:
            Its constant, linear terms and couplings, as a quadratic form in the bits.
        """
        form = self._build_signed_form()
        if not self.maximise:
            return form
        return QuadraticForm(
            -form.constant, -form.linear, form.first_indices, form.second_indices, -form.couplings
        )

    def _build_signed_form(self) -> QuadraticForm:
        """Return the target Hamiltonian as if `maximise` were False; `energy_form` applies it."""
        first_indices, second_indices, edge_weights = self._build_edge_arrays()
        weights = np.array(self.vertex_weights)
        if self.kind == "qubo":
            return QuadraticForm(self.offset, weights, first_indices, second_indices, edge_weights)
        if self.kind == "mis":
            # The penalty w_j + w_k exceeds any gain from violating an edge. The paper's w_j·w_k
            # does not for weights up to 1.
            min_penalty = np.abs(weights).max() * 1e-3 or 1.0
            penalties = np.maximum(weights, min_penalty)
            return QuadraticForm(
                0.0,
                -weights,
                first_indices,
                second_indices,
                penalties[first_indices] + penalties[second_indices],
            )
        fields = weights if self.kind == "ising" else np.zeros(self.size)
        constant = self.offset - fields.sum() + edge_weights.sum()
        linear = 2 * (fields - self._compute_weighted_degrees())
        return QuadraticForm(constant, linear, first_indices, second_indices, 4 * edge_weights)

    def _get_summary_fields(self) -> dict[str, object]:
        return {"kind": self.kind, "vertices": self.size, "edges": len(self.edges)}

    def _build_cost_form(self) -> QuadraticForm:
        """Return the cost as a quadratic form, without the independence constraint of MIS."""
        first_indices, second_indices, edge_weights = self._build_edge_arrays()
        if self.kind == "maxcut":
            return QuadraticForm(
                0.0,
                self._compute_weighted_degrees(),
                first_indices,
                second_indices,
                -2 * edge_weights,
            )
        if self.kind == "mis":
            weights = np.array(self.vertex_weights)
            return QuadraticForm(0.0, weights, first_indices, second_indices, 0 * edge_weights)
        return self._build_signed_form()

    def _build_violation_form(self) -> QuadraticForm:
        """Return the quadratic form that counts the edges with both endpoints set to 1."""
        first_indices, second_indices, _ = self._build_edge_arrays()
        return QuadraticForm(
            0.0, np.zeros(self.size), first_indices, second_indices, np.ones(len(first_indices))
        )

    def _build_edge_arrays(self) -> tuple[Ints, Ints, Floats]:
        """Return the first vertex indices, second vertex indices and weights of the edges."""
        first_indices, second_indices, weights = (
            np.array(self.edges, dtype=np.float64).reshape(-1, 3).T
        )
        return first_indices.astype(np.int64), second_indices.astype(np.int64), weights

    def _compute_weighted_degrees(self) -> Floats:
        """Return the sum of the incident edge weights of each vertex."""
        first_indices, second_indices, weights = self._build_edge_arrays()
        degrees = np.zeros(self.size)
        np.add.at(degrees, first_indices, weights)
        np.add.at(degrees, second_indices, weights)
        return degrees
