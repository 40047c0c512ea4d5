"""Terminal summaries. A `CommandOutput` pairs the `--json` data with the lines of text.

The CLI imports this module at start-up, so slow imports are deferred to the functions.
"""

from collections.abc import Iterable
from dataclasses import asdict, replace
from pathlib import Path
from typing import TYPE_CHECKING

from rydctl.report.description import (
    PROCESSING_LABELS,
    RAW_SOLUTION_LABEL,
    Description,
    Quantity,
    TableRows,
    build_fidelity_metric,
    build_metric,
    describe_ratio_sample,
    extract_metric,
    is_feasible_solution,
)

if TYPE_CHECKING:
    from rydctl.execution.run import Run
    from rydctl.experiments.grades import Grades
    from rydctl.problems.problem import Problem
    from rydctl.sequences.sequence import Sequence

CommandOutput = tuple[dict[str, object], list[str]]
# Vertex labels printed per set; further labels are only counted, to bound the line length.
_MAX_LISTED_LABEL_COUNT = 40
# In characters. Above this length, the bitstring is printed on a separate line.
_MAX_LINE_LENGTH = 100
_GRADE_KEYS = ("ratio", "ratio_error", "fidelity", "fidelity_error")
_SIMULATION_METRIC_KEYS = (
    "ratio",
    "fidelity",
    "energy",
    "ratio_error",
    "fidelity_error",
    "energy_error",
)


def format_description(description: Description) -> list[str]:
    """Return the summary lines of `description`, without its sections, tables and settings."""
    lines = [description.subject, description.headline]
    problem = description.problem
    best_solution = description.best_solution
    if problem is not None and best_solution is not None:
        solution_text = f"  {_format_solution(problem, best_solution)}"
        bitstring_text = f"  bitstring {best_solution}"
        single_line = solution_text + bitstring_text
        lines += (
            [single_line]
            if len(single_line) <= _MAX_LINE_LENGTH
            else [solution_text, bitstring_text]
        )
        raw_solution = description.solutions.get(RAW_SOLUTION_LABEL, best_solution)
        if raw_solution != best_solution:
            lines.append(f"  before post-processing: {_format_solution(problem, raw_solution)}")
    rows: dict[str, list[str | Quantity]] = {}
    for metric in description.metrics:
        if metric.processing == "readout-corrected" and (
            raw_row := rows.get(replace(metric, processing="raw").label)
        ):
            raw_row[1] = f"{raw_row[1]}; {PROCESSING_LABELS[metric.processing]} {metric}"
        elif metric.key not in description.headline_keys:
            rows[metric.label] = [metric.label, metric.text_with_comment]
    return lines + format_table(list(rows.values())) + description.warnings + description.comments


def format_table(rows: TableRows) -> list[str]:
    """Return one line per row, with left-aligned columns separated by two spaces."""
    text_rows = [list(map(str, row)) for row in rows]
    column_widths = [max(map(len, column)) for column in zip(*text_rows, strict=True)]
    return [
        "  ".join(map(str.ljust, row, column_widths, strict=True)).rstrip() for row in text_rows
    ]


def summarize_run(run: Run, run_directory: Path) -> CommandOutput:
    """Return the JSON data and summary lines of a finished run."""
    from rydctl.report.run_description import describe_run, grade_initial_sequence_shots

    assert run.result is not None
    data = run.result.summary() | {"simulated": run.simulated, "notes": run.notes()}
    start_grades = grade_initial_sequence_shots(run)
    data |= {f"start_{key}": getattr(start_grades, key, None) for key in _GRADE_KEYS}
    # A pinned run's sequence encodes one part, whose metrics are not those of the full problem.
    should_predict = run.is_idealised and run.pinning is None
    prediction_data, prediction_lines = (
        summarize_typical_prediction(run.sequence) if should_predict else ({}, [])
    )
    report_line = f"Full report: {run_directory / 'report.html'}"
    return data | prediction_data, [
        *format_description(describe_run(run)),
        *prediction_lines,
        report_line,
    ]


def summarize_grades(grades: Grades | None, problem: Problem | None) -> CommandOutput:
    """Return the JSON data and summary lines of the ratio R and the fidelity F in `grades`.

    If `grades` is None, all JSON values are None. One line then gives the reason, unless `problem`
    is also None.
    """
    data = {key: getattr(grades, key, None) for key in (*_GRADE_KEYS, "optimum")}
    if grades is None:
        reason = "R and F are unknown: they require a proven optimum and a post-selected shot."
        return data, [] if problem is None else [reason]
    metrics = [
        extract_metric(grades, "ratio", describe_ratio_sample(problem, grades.shot_count)),
        build_fidelity_metric(
            "fidelity", grades.fidelity, grades.fidelity_error, grades.shot_count
        ),
    ]
    return data, format_table(
        [[quantity.label, quantity.text_with_comment] for quantity in metrics]
    )


def summarize_layout(sequence: Sequence, **assessment_options: float) -> CommandOutput:
    """Return the JSON data and lines of `assess_layout(sequence, **assessment_options)`."""
    from rydctl.compiler.encoding.assessment import assess_layout
    from rydctl.report.sequence_description import build_layout_metrics, format_subject

    layout = assess_layout(sequence, **assessment_options)
    _, encoding, _ = sequence.require_origin()
    data = {
        "atoms": sequence.size,
        "device": sequence.device.name,
        "duration_us": sequence.duration_us,
        "embedding": "wires" if encoding.wires else "direct",
        "ancillas": len(encoding.ancillas),
        "wires": len(encoding.wires),
        "flipped": [sequence.labels[atom] for atom in encoding.flipped],
        "approximate": encoding.approximate,
        **asdict(layout),
        "compiled_with": sequence.compiled_with and sequence.compiled_with.model_dump(),
    }
    metrics = [
        Quantity("Sequence", format_subject(sequence)),
        *build_layout_metrics(sequence, layout),
    ]
    return data, format_table([[metric.label, metric.text_with_comment] for metric in metrics])


def summarize_typical_prediction(sequence: Sequence) -> CommandOutput:
    """Return the JSON data and summary line of R and F simulated with the device's typical errors.

    Both are empty if the device defines no typical errors. The data has the single key `expected`.
    Its value is None if there is no problem, the optimum is unknown, or there are more than
    `MAX_PREVIEW_ATOMS` atoms. The line then suggests --lab.
    """
    from rydctl.sim.dry_run_preview import MAX_PREVIEW_ATOMS, simulate_typical_lab

    if sequence.device.typical is None:
        return {}, []
    device_name = sequence.device.name
    prediction = None
    if sequence.problem and sequence.size <= MAX_PREVIEW_ATOMS:
        prediction = simulate_typical_lab(sequence, max_draw_count=200)
    if prediction is None or prediction.ratio is None:
        hint = f"This is an ideal {device_name}. For its typical errors, pass its profile as --lab."
        return {"expected": None}, [hint]
    line = (
        f"Model prediction for the real {device_name} with its typical errors: "
        f"R = {extract_metric(prediction, 'ratio')}, F = {extract_metric(prediction, 'fidelity')}. "
        "All other metrics are for an ideal device."
    )
    return {"expected": {key: getattr(prediction, key) for key in _SIMULATION_METRIC_KEYS}}, [line]


def summarize_robustness(sequence: Sequence) -> CommandOutput:
    """Return the JSON data and lines of R and F, simulated with no errors and with typical errors.

    Both are empty unless the tuner is "lbfgs" or "paper", the sequence has at most
    `MAX_PREVIEW_ATOMS` atoms, and R is known.
    """
    compiled_with = sequence.compiled_with
    # Only these tuners have loaded an engine already; for the others, skip the slow import.
    if compiled_with is None or compiled_with.tuner not in ("lbfgs", "paper"):
        return {}, []
    from rydctl.sim.dry_run_preview import MAX_PREVIEW_ATOMS, simulate_typical_lab
    from rydctl.sim.simulation import simulate

    if sequence.size > MAX_PREVIEW_ATOMS:
        return {}, []
    ideal_result = simulate(sequence)
    noisy_result = simulate_typical_lab(sequence, max_draw_count=100)
    if ideal_result.ratio is None:
        return {}, []
    error_model_text = (
        f"the typical errors of {sequence.device.name}"
        if sequence.device.typical
        else "0.1 µm position jitter, 3% noise on Ω and small static errors"
    )
    ratio = build_metric("ratio", ideal_result.ratio)
    fidelity = build_metric("fidelity", ideal_result.fidelity)
    lines = [
        f"Simulated R = {ratio}, F = {fidelity} on an ideal device",
        f"          R = {extract_metric(noisy_result, 'ratio')}, "
        f"F = {extract_metric(noisy_result, 'fidelity')} with {error_model_text}",
    ]
    named_results = {"ideal": ideal_result, "typical_lab": noisy_result}.items()
    return {
        name: {key: getattr(result, key) for key in _SIMULATION_METRIC_KEYS}
        for name, result in named_results
    }, lines


def describe_solution(problem_type: str, bitstring: str, labels: Iterable[str]) -> str:
    """Return `bitstring` as sets of vertex labels, in the notation of `problem_type`."""
    one_set, zero_set = (_format_vertex_set(bit, bitstring, tuple(labels)) for bit in "10")
    return {
        "maxcut": f"{one_set} | {zero_set}",
        "mis": one_set,
        "qubo": f"set to 1: {one_set}",
        "ising": f"spin +1: {one_set}",
    }[problem_type]


def _format_vertex_set(bit: str, bitstring: str, labels: Iterable[str]) -> str:
    """Return "{a, b, ...}" for the `labels` whose character in `bitstring` equals `bit`.

    Labels beyond `_MAX_LISTED_LABEL_COUNT` are only counted.
    """
    selected_labels = [
        label for label, vertex_bit in zip(labels, bitstring, strict=True) if vertex_bit == bit
    ]
    overflow_suffix = (
        f", and {len(selected_labels) - _MAX_LISTED_LABEL_COUNT} more"
        if len(selected_labels) > _MAX_LISTED_LABEL_COUNT
        else ""
    )
    return "{" + ", ".join(selected_labels[:_MAX_LISTED_LABEL_COUNT]) + overflow_suffix + "}"


def _format_solution(problem: Problem, solution: str) -> str:
    """Return `solution` as vertex sets, with a note if it violates the independence constraint."""
    text = describe_solution(problem.kind, solution, problem.labels)
    return text if is_feasible_solution(problem, solution) else f"{text} (not independent)"


def describe_shot(sequence: Sequence, bits: str) -> str:
    """Decode the measured bitstring `bits`, and return its cost and vertex sets as text.

    Return "" if `sequence` has no problem.
    """
    if (problem := sequence.problem) is None:
        return ""
    solution = "".join(map(str, sequence.decode(bits)))
    return f"cost {float(problem.cost(solution)):.6g}  {_format_solution(problem, solution)}"
