"""Descriptions of a sequence: its layout assessment, compile options and table of atoms."""

from itertools import zip_longest

from rydctl.common.display import format_count
from rydctl.compiler.encoding.assessment import LayoutReport, assess_layout, find_drive_end_index
from rydctl.problems.problem import Problem
from rydctl.report.description import (
    LAYOUT_STATUS_LABELS,
    Description,
    Quantity,
    TableRows,
    drop_null_quantities,
)
from rydctl.sequences.sequence import Sequence

_PROBLEM_TYPE_LABELS = {
    "maxcut": "Max-Cut",
    "mis": "Independent set",
    "qubo": "QUBO",
    "ising": "Ising",
}


def format_subject(
    sequence: Sequence, complete_problem: Problem | None = None, *, was_executed: bool = True
) -> str:
    """Return one line with the problem type, size and device of `sequence`.

    In a pinned run, `complete_problem` is the problem of which `sequence` encodes a part, and
    `was_executed` is False if the run needed no shots.
    """
    fields = []
    if (problem := complete_problem or sequence.problem) is not None:
        fields += [_PROBLEM_TYPE_LABELS[problem.kind], format_count(len(problem.edges), "edge")]
    atom_count_text = format_count(sequence.size, "atom")
    device_name = sequence.device.name
    if complete_problem is None:
        fields += [atom_count_text, f"{sequence.duration_us:g} µs on {device_name}"]
    else:
        usage_text = (
            f"{atom_count_text} at a time on {device_name}" if was_executed else "no atoms used"
        )
        fields += [format_count(complete_problem.size, "vertex", "vertices"), usage_text]
    return " · ".join(fields)


def describe_sequence(sequence: Sequence) -> Description:
    """Return the description of a sequence that has not been run."""
    description = Description(format_subject(sequence), "Sequence")
    description.comments.append("This report contains no measurements: no shots were acquired.")
    if sequence.compiled_with is not None:
        description.warnings += sequence.compiled_with.notes()
    add_layout_assessment(description, sequence)
    add_sequence_details(description, sequence)
    return description


def add_layout_assessment(description: Description, initial_sequence: Sequence) -> None:
    """Add the layout metrics and warnings to `description`, if `initial_sequence` has a problem.

    Do not pass the optimised sequence. Its detuning offset compensates an error of the device, and
    would distort the assessment.
    """
    if initial_sequence.problem is not None:
        layout = assess_layout(initial_sequence)
        layout_status, *details = build_layout_metrics(initial_sequence, layout)
        description.metrics.append(layout_status)
        description.sections["Layout"] = details + drop_null_quantities(
            Quantity("Unrealised edges", ", ".join(map("–".join, layout.broken_edges)) or None),
            Quantity("Spurious edges", ", ".join(map("–".join, layout.false_edges)) or None),
        )
        if layout.obstacle:
            violation_text = (
                "is not faithful (a ground state is not an optimal solution)"
                if layout.faithful is False
                else "differs from the problem"
            )
            description.warnings.append(f"The layout {violation_text}. {layout.obstacle}")
        if initial_sequence.flip_mask().any():
            description.warnings.append(
                "Some spins are flipped, so their Rydberg state encodes 0; see the table of atoms. "
                "Populations use the atoms' bits; all other results use the problem's bits."
            )


def add_sequence_details(
    description: Description, sequence: Sequence, best_solution: str | None = None
) -> None:
    """Add the compile options of `sequence`, if recorded, and its table of atoms to `description`.

    If `best_solution` is set, the table includes a column of its bits.
    """
    if (compiled_with := sequence.compiled_with) is not None:
        description.sections["Compiled with"] = [
            Quantity("Encoding", compiled_with.encoding),
            Quantity("Tuner", compiled_with.tuner),
            Quantity(
                "Long-range interactions compensated on",
                ", ".join(compiled_with.compensated_on) or "no shots",
            ),
            Quantity("Seed", compiled_with.seed),
            Quantity("Tuned for a lab's errors", bool(compiled_with.lab)),
            Quantity("rydctl", compiled_with.version),
        ]
    description.tables["Atoms"] = _build_atom_table(sequence, best_solution)


def build_layout_metrics(sequence: Sequence, layout: LayoutReport) -> list[Quantity]:
    """Return the metrics of `layout`.

    The first metric states whether every ground state encodes an optimal solution ("faithful").
    """
    realized_text = (
        f"realises {layout.edges_honoured:,} of {format_count(layout.edges, 'edge')} and "
        f"{layout.non_edges_honoured:,} of {format_count(layout.non_edges, 'non-edge')}"
    )
    gap_text = "" if layout.gap_mhz is None else f"gap {layout.gap_mhz:.3g} MHz; "
    metrics = [
        Quantity("Layout", LAYOUT_STATUS_LABELS[layout.faithful], gap_text + realized_text),
        Quantity("Edges", layout.edge_error, value_format="{:.1%} RMS error"),
    ]
    if layout.strongest_unwanted_pair:
        pair_text = "between {} and {}".format(*layout.strongest_unwanted_pair)
        strongest_mhz = layout.strongest_unwanted_mhz
        metrics.append(
            Quantity("Unwanted V", strongest_mhz, pair_text, value_format="up to {:.3g} MHz")
        )
    if (encoding := sequence.encoding) is None:
        return metrics
    if wires := encoding.wires:
        wired_edges = {wire.ends for wire in wires if len(set(wire.ends)) == 2}
        hubs = {wire.ends[0] for wire in wires if len(set(wire.ends)) == 1}
        crossing_atoms = {
            atom
            for wire in wires
            for atom, condition in zip(wire.atoms, wire.follows, strict=True)
            if len(condition) > 1
        }
        wires_comment = (
            f"with {format_count(len(encoding.ancillas), 'ancilla atom')}; "
            f"crossings {len(crossing_atoms) // 4}, hubs with copies {len(hubs)}"
        )
        metrics.append(
            Quantity("Wired", f"{len(wired_edges)} of {layout.edges} edges", wires_comment)
        )
    if flipped_labels := ", ".join(sequence.labels[atom] for atom in encoding.flipped):
        metrics.append(Quantity("Flipped", f"the Rydberg state encodes 0 on {flipped_labels}"))
    if encoding.approximate:
        metrics.append(
            Quantity("Warning", "approximate encoding: one detuning replaces all weights")
        )
    return metrics


def _build_atom_table(sequence: Sequence, best_solution: str | None) -> TableRows:
    """Return each atom's label, bit, weight, position, final detuning and light-shift patterns."""
    problem = sequence.problem
    columns = {"Vertex": list(sequence.labels)}
    if best_solution is not None:
        columns["Bit"] = list(best_solution)
    if problem is not None and any(problem.vertex_weights):
        columns["Weight"] = [f"{weight:.10g}" for weight in problem.vertex_weights]
    if sequence.flip_mask().any():
        columns["Rydberg encodes"] = [str(1 - bit) for bit in sequence.flip_mask().tolist()]
    for axis, values in zip("xyz", zip(*sequence.positions_um, strict=True), strict=False):
        columns[f"{axis} (µm)"] = [f"{value:z.2f}" for value in values]
    final_detunings_mhz = sequence.atom_detunings_mhz()[find_drive_end_index(sequence)]
    columns["Final Δ (MHz)"] = [f"{value:z.3f}" for value in final_detunings_mhz]
    for index, light_shift in enumerate(sequence.light_shifts):
        columns[f"Pattern {index}"] = [f"{value:.3f}" for value in light_shift.pattern]
    return [list(row) for row in (columns, *zip_longest(*columns.values(), fillvalue=""))]
