"""Assessment of how accurately a layout encodes its problem.

It uses the exact optimum, so it is for reporting only and must not influence a sequence.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from rydctl.common.arguments import validate_argument_types
from rydctl.common.arrays import Floats
from rydctl.common.display import format_count
from rydctl.common.errors import InputError
from rydctl.compiler.encoding.ground_states import assess_ground_states
from rydctl.compiler.encoding.target import (
    TargetHamiltonian,
    build_target_hamiltonian,
    compare_pairs,
    compute_greedy_clique_size,
)
from rydctl.sequences.sequence import Sequence

# Pairs named in one message before the list is truncated, to keep the message readable.
_MAX_LISTED_PAIRS = 5


@dataclass(frozen=True)
class LayoutReport:
    """How accurately the physical final Hamiltonian encodes the problem.

    With wires, the interaction of two vertices is the effective one through all atoms that copy
    them.

    Attributes:
        faithful: whether every ground state encodes an optimal solution; None if this was not
            decided within the time limit.
        gap_mhz: the energy of the lowest non-optimal state minus that of the lowest optimal state,
            in MHz. It is negative if the layout is not faithful, and None if it was not determined
            or every state is optimal.
        edge_error: the RMS relative error of the edges' interactions, at the best-fit scale. For an
            independent set, only interactions below the blockade threshold count as errors.
        strongest_unwanted_mhz: the strongest interaction of a non-edge, in MHz.
        strongest_unwanted_pair: the labels of those two atoms, or None if every pair is an edge.
        edges, non_edges: the number of vertex pairs with and without an edge.
        edges_honoured: the number of realised edges, which are within a factor of 2 of their weight
            or, for an independent set, blockaded.
        non_edges_honoured: the number of realised non-edges, which interact less than half as
            strongly as the median edge or, for an independent set, are not blockaded.
        negative_couplings: the number of couplings that remain negative after spin flips. Atoms
            cannot realise them, so they count as unrealised edges.
        obstacle: the cause of a mismatch and a hint, or None if there is none to report.
        broken_edges, false_edges: the label pairs of the unrealised edges and non-edges.
        ground_ratio: if the layout is not faithful, R of the non-optimal state in which an
            adiabatic anneal would end. Otherwise None.
    """

    faithful: bool | None
    gap_mhz: float | None
    edge_error: float
    strongest_unwanted_mhz: float
    strongest_unwanted_pair: tuple[str, str] | None
    edges: int
    edges_honoured: int
    non_edges: int
    non_edges_honoured: int
    negative_couplings: int
    obstacle: str | None
    broken_edges: tuple[tuple[str, str], ...] = ()
    false_edges: tuple[tuple[str, str], ...] = ()
    ground_ratio: float | None = None


@validate_argument_types
def assess_layout(sequence: Sequence, *, time_limit_s: float = 10.0) -> LayoutReport:
    """Compare the final Hamiltonian of a compiled sequence with its problem.

    Args:
        sequence: a `Sequence` that includes its problem.
        time_limit_s: the time limit in seconds for deciding `faithful` by integer programming,
            which is used above 24 atoms. Defaults to 10; 0 skips the integer program.

    Returns:
        A `LayoutReport`.

    Raises:
        InputError: if `time_limit_s` is negative or `sequence` has no problem.
    """
    if not time_limit_s >= 0:
        raise InputError(f"time_limit_s must be at least 0, got {time_limit_s}.")
    problem = sequence.require_problem()
    interactions = sequence.interactions_mhz()
    detunings = _get_drive_end_detunings_mhz(sequence)
    faithful, gap_mhz, ground_ratio = assess_ground_states(
        sequence, interactions, detunings, time_limit_s
    )
    vertex_slice = slice(problem.size)
    target = build_target_hamiltonian(problem, sequence.flip_mask()[vertex_slice].astype(np.bool_))
    if sequence.encoding is not None and sequence.encoding.wires:
        target, interactions = _compute_effective_wire_couplings(sequence, target, interactions)
    interactions, detunings = interactions[vertex_slice, vertex_slice], detunings[vertex_slice]
    upper_triangle = np.triu(np.ones_like(target.edge_mask), 1)
    edges, non_edges = upper_triangle & target.edge_mask, upper_triangle & (target.couplings == 0)
    edge_errors, *mismatch_masks = compare_pairs(target, interactions, detunings)
    broken_edges, false_edges = (
        tuple((problem.labels[j], problem.labels[k]) for j, k in np.argwhere(mask))
        for mask in mismatch_masks
    )
    non_edge_interactions = np.where(non_edges, interactions, 0.0)
    j, k = np.unravel_index(non_edge_interactions.argmax(), non_edge_interactions.shape)
    strongest_pair = (sequence.labels[j], sequence.labels[k]) if non_edges.any() else None
    negative_coupling_count = int((upper_triangle & (target.couplings < 0)).sum())
    report = LayoutReport(
        faithful=faithful,
        gap_mhz=gap_mhz,
        edge_error=float(np.sqrt(np.mean(edge_errors**2))) if edges.any() else 0.0,
        strongest_unwanted_mhz=float(non_edge_interactions.max()),
        strongest_unwanted_pair=strongest_pair,
        edges=int(edges.sum()) + negative_coupling_count,
        edges_honoured=int(edges.sum()) - len(broken_edges),
        non_edges=int(non_edges.sum()),
        non_edges_honoured=int(non_edges.sum()) - len(false_edges),
        negative_couplings=negative_coupling_count,
        obstacle=None,
        broken_edges=broken_edges,
        false_edges=false_edges,
        ground_ratio=ground_ratio,
    )
    if (
        faithful is False
        or negative_coupling_count
        or (faithful is None and (broken_edges or false_edges))
    ):
        return replace(
            report,
            obstacle=_describe_ground_state_ratio(report)
            + _describe_mismatch_cause(sequence, target, report),
        )
    return report


def find_drive_end_index(sequence: Sequence) -> int:
    """Return the index in `sequence.times_us` at which the drive ends.

    If `sequence` has no protocol, return the last index. A light shift may ramp down after the
    drive, which does not change the outcome probabilities.
    """
    if sequence.protocol is None:
        return len(sequence.times_us) - 1
    return int(np.abs(np.array(sequence.times_us) - sequence.protocol.duration_us).argmin())


def _get_drive_end_detunings_mhz(sequence: Sequence) -> Floats:
    """Return each atom's detuning at the end of the drive, before any precompensation."""
    if sequence.encoding is not None and sequence.encoding.intended_detunings_mhz is not None:
        return np.array(sequence.encoding.intended_detunings_mhz)
    return np.asarray(sequence.atom_detunings_mhz()[find_drive_end_index(sequence)])


def _compute_effective_wire_couplings(
    sequence: Sequence, target: TargetHamiltonian, interactions: Floats
) -> tuple[TargetHamiltonian, Floats]:
    """Return `target` and the effective couplings between the vertices of a wired array.

    The couplings have shape (vertices, vertices) and assume that no wire bond is violated. In both
    results, each coupling is multiplied by the sign of its target, so a correct coupling is
    positive. An atom of a crossing gadget counts as copying each of its two vertices with weight
    1/2.
    """
    assert sequence.encoding is not None
    occupation_jacobian = np.eye(sequence.size, target.atom_count)
    for wire in sequence.encoding.wires:
        for atom, condition in zip(wire.atoms, wire.follows, strict=True):
            for vertex, bit in condition:
                occupation_jacobian[atom, vertex] = (2 * bit - 1) / len(condition)
    is_gadget_atom = (np.abs(occupation_jacobian) == 0.5).any(axis=1)
    # The bonds within a crossing gadget contribute no energy in its valid states.
    is_gadget_bond = (is_gadget_atom[:, None] | is_gadget_atom) & (
        occupation_jacobian @ occupation_jacobian.T != 0
    )
    effective_couplings = (
        occupation_jacobian.T @ np.where(is_gadget_bond, 0.0, interactions) @ occupation_jacobian
    )
    effective_couplings = np.where(
        target.couplings == 0,
        np.abs(effective_couplings),
        np.sign(target.couplings) * effective_couplings,
    )
    np.fill_diagonal(effective_couplings, 0.0)
    return TargetHamiltonian(
        np.abs(target.couplings), target.detunings, target.flip_mask, is_blockade=False
    ), effective_couplings


def _describe_ground_state_ratio(report: LayoutReport) -> str:
    """Return a sentence with the R of the non-optimal ground state, or "" if there is none."""
    if report.ground_ratio is None:
        return ""
    is_degenerate = report.gap_mhz is not None and report.gap_mhz > -1e-9
    return (
        f"An adiabatic anneal {'may' if is_degenerate else 'would'} end in a solution with "
        f"R = {math.floor(1e4 * report.ground_ratio) / 1e4:g}, so a longer duration may not "
        "increase F. "
    )


def _describe_mismatch_cause(
    sequence: Sequence, target: TargetHamiltonian, report: LayoutReport
) -> str:
    """Return the likely cause of the mismatch in `report`, followed by a hint."""
    if negative_coupling_count := report.negative_couplings:
        j, k = np.unravel_index(target.couplings.argmin(), target.couplings.shape)
        return (
            "No choice of spin flips makes every coupling positive, and the interaction is "
            f"repulsive: {negative_coupling_count} cannot be realised, the strongest between "
            f"{sequence.labels[j]!r} and {sequence.labels[k]!r}. They are still included in E and "
            "in every cost, so tuning may compensate for them. Use --embedding pinned or wires to "
            "realise them."
        )
    if sequence.encoding is not None and sequence.encoding.wires:
        return (
            "The long-range interactions between wires exceed the problem's energy gap. "
            "Try another seed."
        )
    if sequence.encoding is not None and sequence.encoding.approximate:
        return (
            "A uniform detuning approximates all the weights. Use a device with a light-shift "
            "channel."
        )
    causes = []
    dimensions = sequence.device.dimensions
    for singular, plural, pairs in (
        ("edge is not realised", "edges are not realised", report.broken_edges),
        ("non-edge interacts like an edge", "non-edges interact like edges", report.false_edges),
    ):
        if pairs:
            pair_labels = ", ".join(f"{j!r}–{k!r}" for j, k in pairs[:_MAX_LISTED_PAIRS])
            ellipsis = ", ..." if len(pairs) > _MAX_LISTED_PAIRS else ""
            causes.append(f"{format_count(len(pairs), singular, plural)} ({pair_labels}{ellipsis})")
    non_edge_mask = ~target.edge_mask & ~np.eye(target.atom_count, dtype=np.bool_)
    independent_neighbor_counts = [
        compute_greedy_clique_size(non_edge_mask, neighbor_mask)
        for neighbor_mask in target.edge_mask
    ]
    if max(independent_neighbor_counts) > (5 if dimensions == 2 else 11):
        causes.append(
            f"{sequence.labels[np.argmax(independent_neighbor_counts)]!r} has "
            f"{max(independent_neighbor_counts)} mutually non-adjacent neighbours, more than fit "
            f"around an atom in {dimensions}D"
        )
    if pair := report.strongest_unwanted_pair:
        unwanted_mhz = report.strongest_unwanted_mhz
        causes.append(
            f"{pair[0]!r} and {pair[1]!r} have an unwanted interaction of {unwanted_mhz:.3g} MHz"
        )
    cause = "; ".join(causes) or "the target edge lengths cannot all be satisfied"
    if not (report.broken_edges or report.false_edges) and sequence.light_shifts:
        compiled_with = sequence.compiled_with
        hint = (
            "Use the best post-processed shot of many, and run `optimize` to refit the detunings"
            if compiled_with is not None and compiled_with.tuner != "none"
            else "Compile with tuning, which compensates unwanted interactions on simulated shots"
        )
        return f"Cause: {cause}. {hint}; or try another seed, or --embedding pinned."
    if sequence.device.traps_um:
        return f"Cause: {cause}. Try a denser trap array or a device with freely placed atoms."
    hint = "Try a 3D device (cs60-3d), another" if dimensions == 2 else "Try another"
    return f"Cause: {cause}. {hint} seed, or --embedding pinned or wires."
