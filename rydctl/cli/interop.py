"""Commands that exchange data with other tools and clouds: `export`, `import` and `tasks`."""

from pathlib import Path
from typing import Annotated

import typer
from typer import Argument, Option

import rydctl
from rydctl.cli.options import CalibrationFile, JsonFlag, Overwrite, ProblemTypeChoice, SequenceFile
from rydctl.cli.output import print_result, show_progress
from rydctl.common.display import format_count

commands = typer.Typer()
_METRIC_KEYS = ("ratio", "fidelity")


@commands.command("export")
def export_sequence(
    sequence_file: SequenceFile,
    to: Annotated[str, Option("--to", help="Target format: pulser, braket, slm or waveforms.")],
    out: Annotated[Path, Option("--out", "-o", help="Output file, or output directory for slm.")],
    device: Annotated[
        str | None,
        Option(
            help="For pulser: a Pulser device's name or JSON file, if not the one compiled for. "
            "For braket: a device file instead of aquila."
        ),
    ] = None,
    optics: Annotated[Path | None, Option(help="For slm: an optics file.")] = None,
    sample_rate_mhz: Annotated[
        float | None, Option(help="For waveforms: the sample rate. Default: the device clock.")
    ] = None,
    instrument: Annotated[
        Path | None, Option(help="For waveforms: response curves that convert to instrument units.")
    ] = None,
    floats: Annotated[
        bool, Option("--floats", help="For slm: also write the phases in rad, as .npy.")
    ] = False,
    calibration: CalibrationFile = None,
    overwrite: Overwrite = False,
    as_json: JsonFlag = False,
) -> None:
    """Export a sequence for Pulser, Braket, an SLM or a waveform generator."""
    sequence = rydctl.Sequence.load(sequence_file)
    if calibration is not None:
        loaded_calibration = rydctl.Calibration.load(calibration)
        loaded_calibration.check(sequence.device, sequence)
        sequence = loaded_calibration.correct(sequence)
    result = rydctl.export_sequence(
        sequence,
        to,
        out,
        device=device,
        optics=optics,
        sample_rate_mhz=sample_rate_mhz,
        instrument=instrument,
        floats=floats,
        overwrite=overwrite,
    )
    files = [str(file) for file in result.files]
    data = {"to": to, "files": files, "notes": result.notes}
    print_result(as_json, data, [*(f"Wrote {file}" for file in files), *result.notes])


@commands.command("import")
def import_results(
    path: Annotated[
        Path, Argument(metavar="FILE", help="A JSON result file from Braket, bloqade or Pulser.")
    ],
    out: Annotated[Path, Option("--out", "-o", metavar="DIR", help="New run directory.")],
    sequence: Annotated[
        Path | None,
        Option(metavar="SEQ.json", help="The executed sequence, in rydctl or Pulser format."),
    ] = None,
    graph: Annotated[
        Path | None, Option(metavar="FILE", help="Problem file against which to score the shots.")
    ] = None,
    kind: Annotated[
        ProblemTypeChoice | None, Option("--problem", help="Problem type of --graph.")
    ] = None,
    radius: Annotated[
        float | None, Option(help="Unit-disk radius, if --graph contains coordinates.")
    ] = None,
    task: Annotated[int | None, Option(help="Index of one task in a batch. Default: all.")] = None,
    device: Annotated[str, Option(help="Device that supplies C6 for a Braket program.")] = "aquila",
    simulated: Annotated[bool, Option("--simulated", help="Mark the shots as simulated.")] = False,
    as_json: JsonFlag = False,
) -> None:
    """Import another tool's results as a run, and write its report."""
    problem = None
    if graph is not None and kind is not None:
        problem = rydctl.read_problem(graph, kind, radius=radius)
    elif (graph, kind, radius) != (None, None, None):
        provided_values = {"--graph": graph, "--problem": kind}
        missing_flags = [flag for flag, value in provided_values.items() if value is None]
        raise rydctl.InputError(
            "To score the shots, pass both --graph FILE and --problem KIND. "
            f"Missing: {', '.join(missing_flags)}."
        )
    with show_progress() as progress:
        run_directories = rydctl.import_run(
            path,
            out=out,
            sequence=sequence,
            problem=problem,
            task=task,
            device=device,
            simulated=simulated,
            progress=progress,
        )
    from rydctl.report.run_description import describe_run

    runs, lines = [], []
    for directory in run_directories:
        if not (directory / "run.h5").exists():
            runs.append({"out": str(directory), "shots": 0, "kept": 0})
            lines.append(f"The file has no shots. Its sequence is {directory / 'sequence.json'}")
            continue
        run = rydctl.load_run(directory)
        assert run.result is not None
        shot_count, kept_count = len(run.shots), len(run.shots.kept())
        runs.append(
            {"out": str(directory), "shots": shot_count, "kept": kept_count, **run.result.summary()}
        )
        quantities = describe_run(run).quantities_by_key
        lines.append(
            f"{format_count(shot_count, 'shot')} of {format_count(run.start.size, 'atom')}, "
            f"{kept_count:,} with all sites filled"
            + "".join(
                f"; {quantities[key].label} {quantities[key]}"
                for key in _METRIC_KEYS
                if key in quantities
            )
            + f". Report: {directory / 'report.html'}"
        )
    totals = {key: sum(int(str(run[key])) for run in runs) for key in ("shots", "kept")}
    print_result(as_json, (runs[0] if len(runs) == 1 else {}) | totals | {"runs": runs}, lines)


@commands.command("tasks")
def list_tasks(
    source: Annotated[
        Path, Argument(metavar="DIR", help="A run directory, or a calibration's tasks.jsonl.")
    ],
    recovered_task_id: Annotated[
        str | None,
        Option(
            "--found",
            metavar="ID",
            help="ID of the task whose submission got no response, or none.",
        ),
    ] = None,
    as_json: JsonFlag = False,
) -> None:
    """List a run's submitted tasks and their cost, without network access."""
    from rydctl.execution.ledger_file import load_task_ledger

    ledger = load_task_ledger(source, recovered_task_id)
    shot_count = sum(task.shot_count for task in ledger.tasks)
    cost = round(ledger.cost, 6) if all(task.order.price for task in ledger.tasks) else None
    rows = [{"id": task.id, "state": task.state, "shots": task.shot_count} for task in ledger.tasks]
    lines = [f"{task.state:<12}{task.shot_count:>6}  {task.id or '-'}" for task in ledger.tasks]
    cost_text = "unknown" if cost is None else f"{cost:,.2f}"
    lines.append(f"Total: {format_count(shot_count, 'machine shot')}, cost {cost_text}.")
    print_result(as_json, {"tasks": rows, "shots": shot_count, "cost": cost}, lines)
