"""Commands that take a problem file: `solve`, `inspect` and `compile`."""

from collections.abc import Iterator
from pathlib import Path
from typing import Annotated, Literal, TypedDict

import typer
from typer import Option

import rydctl
from rydctl.cli.options import (
    BackendFlags,
    CalibrationFile,
    DeviceName,
    JsonFlag,
    LoopFlags,
    OptionDefault,
    Overwrite,
    ProblemInput,
    Seed,
    expand_option_groups,
)
from rydctl.cli.output import print_result, show_live_status, show_progress
from rydctl.common.display import format_count
from rydctl.common.files import check_writable, generate_directory_path
from rydctl.report.description import LAYOUT_STATUS_LABELS
from rydctl.report.terminal import (
    describe_solution,
    summarize_layout,
    summarize_robustness,
    summarize_run,
)

commands = typer.Typer()

ModelOptimizerName = Literal["lbfgs", "paper", "none", "array"]
_ENCODING_HELP = (
    "fixed derives positions and detunings only from the weights; adaptive also tunes them in "
    "simulation, which biases them towards the solution; paper is the paper's literal encoding."
)
_APPROXIMATE_HELP = "Use a uniform detuning on a device with no light shift."
_KEEP_POSITIONS_HELP = "Use the file's coordinates unchanged, in µm."


class CompileFlags(TypedDict):
    """Options of the compiler."""

    device: DeviceName
    duration_us: Annotated[
        float | None, Option(help="Sequence duration. Default: chosen for the problem and device.")
    ]
    encoding: Annotated[
        Literal["adaptive", "fixed", "paper"], Option(help=_ENCODING_HELP), OptionDefault("fixed")
    ]
    points: Annotated[int | None, Option(help="Control points of each spline; 8 by default.")]
    protocol: Annotated[Path | None, Option(help="Reuse a protocol's or sequence's pulses.")]
    energy_scale_mhz: Annotated[float | None, Option(help="Maximum final detuning.")]
    approximate: Annotated[
        bool, Option("--approximate", help=_APPROXIMATE_HELP), OptionDefault(False)
    ]
    keep_positions: Annotated[
        bool, Option("--keep-positions", help=_KEEP_POSITIONS_HELP), OptionDefault(False)
    ]


_EMBEDDING_HELP = (
    "direct uses one atom per vertex; pinned solves parts with the other vertices fixed; wires "
    "adds chains of ancillas; auto is direct if that realises the weights, and otherwise pinned."
)


@commands.command("solve")
@expand_option_groups
def solve_problem(
    problem_input: ProblemInput,
    compile_options: CompileFlags,
    loop_options: LoopFlags,
    backend_options: BackendFlags,
    out: Annotated[
        Path | None,
        Option("--out", "-o", metavar="DIR", help="Run directory. Default: a new one under runs/."),
    ] = None,
    model_optimizer: Annotated[
        ModelOptimizerName | None,
        Option(help="Optimiser for tuning in simulation before the loop; none skips it."),
    ] = None,
    embedding: Annotated[
        Literal["auto", "direct", "pinned", "wires"], Option(help=_EMBEDDING_HELP)
    ] = "auto",
    reduce: Annotated[
        bool, Option("--reduce", help="First eliminate vertices with exact reduction rules.")
    ] = False,
    part_atoms: Annotated[int, Option(help="Maximum number of atoms per group when pinning.")] = 10,
    as_json: JsonFlag = False,
) -> None:
    """Solve a problem file end to end, and write a report."""
    problem = rydctl.read_problem(**problem_input)
    run_directory = out or generate_directory_path("runs/")
    with show_live_status(run_directory) as (progress, on_status):
        rydctl.solve(
            problem,
            out=run_directory,
            **compile_options,
            **loop_options,
            **backend_options,
            model_optimizer=model_optimizer,
            embedding=embedding,
            reduce=reduce,
            part_atoms=part_atoms,
            progress=progress,
            watch=on_status,
        )
    run = rydctl.load_run(run_directory)
    layout_data, _ = summarize_layout(run.sequence if run.pinning else run.start)
    result_data, lines = summarize_run(run, run_directory)
    if run.pinning is None:  # The layout of one part does not describe the full problem.
        lines[0] += f" · layout {LAYOUT_STATUS_LABELS[layout_data['faithful']]}"
    print_result(as_json, layout_data | result_data | {"out": str(run_directory)}, lines)


_MAX_SOLUTIONS_SHOWN = 8  # In the text output; --json lists up to --max-solutions.
_MAX_LABELS_SHOWN = 40  # In the text output; --json lists all labels.
_MAX_BITS_SHOWN = 256  # Per solution in the text output; --json does not truncate.


@commands.command("inspect")
@expand_option_groups
def inspect_problem(
    problem_input: ProblemInput,
    time_limit_s: Annotated[
        float,
        Option(help="Time limit for proving an optimum above 26 vertices; 0 skips the proof."),
    ] = 10.0,
    max_solutions: Annotated[
        int, Option(help="Maximum number of solutions that --json lists.")
    ] = 64,
    cutoff: Annotated[
        int, Option(help="Hardness counts only the levels whose degeneracy exceeds this.")
    ] = 0,
    as_json: JsonFlag = False,
) -> None:
    """Show how a problem file is parsed, and solve it exactly."""
    reading = rydctl.inspect_file(**problem_input)
    problem = reading.problem
    hardness = rydctl.hardness(problem, cutoff=cutoff)
    exact_solution = rydctl.solve_exactly(
        problem, time_limit_s=time_limit_s, max_solutions=max_solutions
    )
    data = {
        "problem": problem.kind,
        "vertices": problem.size,
        "edges": len(problem.edges),
        "labels": problem.labels,
        "maximises": problem.maximises,
        "offset": problem.offset,
        "optimum": exact_solution.optimum,
        "best_cost": exact_solution.best_cost,
        "solutions": exact_solution.solutions,
        "degeneracy": exact_solution.degeneracy,
        "hardness": hardness,
        "reading": reading.notes,
    }
    label_text = ", ".join(problem.labels[:_MAX_LABELS_SHOWN])
    if problem.size > _MAX_LABELS_SHOWN:
        label_text += ", ..."
    notes = reading.notes | {"vertex order": f"{label_text} ({reading.notes['vertex order']})"}
    lines = [
        f"{problem_input['path']}: {problem.kind}, "
        f"{format_count(problem.size, 'vertex', 'vertices')}, "
        f"{format_count(len(problem.edges), 'edge')}",
        *(f"  {topic:<15} {note}" for topic, note in notes.items()),
        *_format_solution_lines(problem, exact_solution),
    ]
    if hardness is not None:
        lines.append(f"Hardness HP: {hardness:.4g} (cutoff {cutoff})")
    print_result(as_json, data, lines)


def _format_solution_lines(
    problem: rydctl.Problem, exact_solution: rydctl.ExactSolution
) -> Iterator[str]:
    """Yield text lines with the optimum or best cost, and the first solutions."""
    if exact_solution.optimum is None:
        yield (
            f"Best cost found: {exact_solution.best_cost:.12g} "
            "(not proven optimal; increase --time-limit-s)"
        )
    elif exact_solution.degeneracy is None:
        yield f"Optimum: {exact_solution.optimum:.12g} (proven; too large to count its solutions)"
    else:
        yield f"Optimum: {exact_solution.optimum:.12g}, degeneracy {exact_solution.degeneracy}"
    listed_solutions = exact_solution.solutions[:_MAX_SOLUTIONS_SHOWN]
    for bits in listed_solutions:
        truncated_bits = bits if len(bits) <= _MAX_BITS_SHOWN else f"{bits[:_MAX_BITS_SHOWN]}..."
        yield f"  {truncated_bits}  {describe_solution(problem.kind, bits, problem.labels)}"
    if (exact_solution.degeneracy or 0) > len(listed_solutions):
        yield f"  and {(exact_solution.degeneracy or 0) - len(listed_solutions)} more"


@commands.command("compile")
@expand_option_groups
def compile_problem(
    problem_input: ProblemInput,
    output: Annotated[Path, Option("--out", "-o", help="The sequence file to write.")],
    compile_options: CompileFlags,
    embedding: Annotated[
        Literal["direct", "wires"],
        Option(help="wires adds chains of ancillas for edges that a direct layout cannot realise."),
    ] = "direct",
    optimizer: Annotated[
        ModelOptimizerName | None,
        Option(help="Pulse optimiser; none skips tuning. Default: lbfgs; above 18 atoms, array."),
    ] = None,
    lab: Annotated[
        Path | None, Option(help="Minimise the mean E over the errors of this lab file.")
    ] = None,
    noise_draws: Annotated[int, Option(help="Number of noise realisations to average.")] = 8,
    calibration: CalibrationFile = None,
    time_limit_s: Annotated[
        float, Option(min=0, help="Time limit for determining `faithful` above 24 atoms.")
    ] = 10.0,
    seed: Seed = None,
    overwrite: Overwrite = False,
    as_json: JsonFlag = False,
) -> None:
    """Compute the atom layout, and tune the pulses in simulation."""
    check_writable(output, overwrite=overwrite)
    problem = rydctl.read_problem(**problem_input)
    with show_progress() as progress:
        sequence = rydctl.compile_problem(
            problem,
            **compile_options,
            embedding=embedding,
            optimizer=optimizer,
            noise_draws=noise_draws,
            seed=seed,
            lab=lab,
            calibration=calibration,
            progress=progress,
        )
    sequence.save(output, overwrite=overwrite)
    data, lines = summarize_layout(sequence, time_limit_s=time_limit_s)
    robustness_data, robustness_lines = summarize_robustness(sequence)
    notes = sequence.compiled_with.notes() if sequence.compiled_with else []
    if data["faithful"] is False:
        lines.append(f"Warning   {data['obstacle']}")
    lines += [*robustness_lines, *(f"Note      {note}" for note in notes), f"Wrote     {output}"]
    print_result(as_json, {**data, "notes": notes, "output": str(output), **robustness_data}, lines)
