"""Commands that acquire shots: `run`, `scan`, `optimize`, `resume` and `calibrate`."""

import itertools
import sys
from pathlib import Path
from typing import Annotated

import typer
from typer import Argument, Option

import rydctl
from rydctl.cli.options import (
    BackendFlags,
    BackendName,
    BudgetSeconds,
    BudgetShots,
    CalibrationFile,
    DeviceName,
    JsonFlag,
    KeysDirectory,
    LabFile,
    LoopFlags,
    MaxCost,
    Overwrite,
    Seed,
    SequenceFile,
    expand_option_groups,
)
from rydctl.cli.output import print_result, show_live_status, show_progress
from rydctl.common.display import format_count
from rydctl.common.files import generate_directory_path
from rydctl.report.terminal import (
    describe_shot,
    format_description,
    summarize_grades,
    summarize_run,
)

commands = typer.Typer()
_MAX_ROWS_SHOWN = 10  # Bitstrings in the text output; --json lists all.


@commands.command("run")
@expand_option_groups
def run_sequence(
    sequence: SequenceFile,
    backend_options: BackendFlags,
    shots: Annotated[int, Option(help="Number of shots.")] = 1000,
    out: Annotated[
        Path | None,
        Option(
            "--out",
            "-o",
            metavar="DIR",
            help="Run directory. Default: none, or a new one for a remote backend.",
        ),
    ] = None,
    as_json: JsonFlag = False,
) -> None:
    """Run a sequence, record its shots, and print the counts with R and F."""
    loaded_sequence = rydctl.Sequence.load(sequence)
    backend = backend_options["backend"]
    if out is None and ":" in backend and ":local" not in backend:
        out = generate_directory_path("rydctl-run-")
    with show_live_status(out) as (progress, _):
        acquired_shots = rydctl.run_sequence(
            loaded_sequence, shots=shots, out=out, **backend_options, progress=progress
        )
    run = None if out is None else rydctl.load_run(out)
    is_simulated = run is None or run.simulated
    heading = format_count(shots, "simulated shot" if is_simulated else "shot")
    heading += "" if backend == "sim" else f" on {backend}"
    counts = acquired_shots.counts()
    kept_count = sum(counts.values())
    data = {
        "counts": counts,
        "shots": len(acquired_shots),
        "kept": kept_count,
        "out": out and str(out),
    }
    lines = [f"{heading}, {kept_count:,} with all sites filled (1 = Rydberg):"]
    for bits, count in itertools.islice(counts.items(), _MAX_ROWS_SHOWN):
        lines.append(
            f"  {bits}  {count:>{len(str(kept_count))}}  "
            f"{describe_shot(loaded_sequence, bits)}".rstrip()
        )
    if len(counts) > _MAX_ROWS_SHOWN:
        omitted_text = format_count(len(counts) - _MAX_ROWS_SHOWN, "more bitstring")
        lines.append(f"  and {omitted_text}; --json lists all")
    optimum = run.result.optimum if run and run.result else None
    # A recorded run has already searched for the optimum.
    can_score = optimum is not None if run else loaded_sequence.problem is not None
    metrics = (
        rydctl.grade_shots(acquired_shots, loaded_sequence, optimum=optimum) if can_score else None
    )
    metric_data, metric_lines = summarize_grades(metrics, loaded_sequence.problem)
    lines += metric_lines
    if out is not None:
        lines.append(f"Run directory: {out}")
    print_result(as_json, data | metric_data, lines)


@commands.command("scan")
def run_scan(
    source: Annotated[
        Path,
        Argument(
            metavar="SCAN.toml",
            help="A scan file, a sequence file with --over, or an interrupted scan's directory.",
        ),
    ],
    out: Annotated[
        Path | None, Option("--out", "-o", metavar="DIR", help="Scan directory.")
    ] = None,
    backend: Annotated[
        str | None,
        Option("--backend", help="As for `run`. Default: sim, or the scan's stored backend."),
    ] = None,
    over: Annotated[
        list[str] | None,
        Option(metavar="NAME=VALUES", help="Scan axis: START:STOP:POINTS or A,B,C. At most two."),
    ] = None,
    shots: Annotated[int | None, Option(help="Shots per point. Default: 100.")] = None,
    passes: Annotated[
        int | None, Option(help="Number of passes over which to split the shots.")
    ] = None,
    lab: LabFile = None,
    keys: KeysDirectory = None,
    calibration: CalibrationFile = None,
    seed: Seed = None,
    max_cost: MaxCost = None,
    as_json: JsonFlag = False,
    shuffle: Annotated[
        bool | None, Option(help="Randomise the order of the points. Default: shuffle.")
    ] = None,
) -> None:
    """Scan a sequence over one or two parameters. Repeat the command to resume."""
    from rydctl.common.text import prefix_errors_with_path, read_text
    from rydctl.execution.directories import PLOT_FILE, TABLE_FILE, detect_experiment_type

    axes = _parse_scan_axes(over or []) or None
    with prefix_errors_with_path(source):
        text = "" if source.is_dir() else read_text(source).text
    is_sequence = "times_us" in text and "rydctl-scan" not in text
    plan_or_sequence = rydctl.Sequence.load(source) if is_sequence else source
    try:
        with show_progress() as progress:
            result = rydctl.run_scan(
                plan_or_sequence,
                backend,
                over=axes,
                lab=lab,
                calibration=calibration,
                out=out,
                shots=shots,
                passes=passes,
                shuffle=shuffle,
                keys=keys,
                seed=seed,
                max_cost=max_cost,
                progress=progress,
            )
    except KeyboardInterrupt, rydctl.BackendError:
        if detect_experiment_type(out or source) == "scan":
            print(
                f"Completed shots are saved. Resume with `rydctl scan {out or source}`.",
                file=sys.stderr,
            )
        raise
    paths = {"table": str(result.folder / TABLE_FILE), "plot": str(result.folder / PLOT_FILE)}
    data = {
        "parameters": result.parameters,
        "shots_used": result.shots_used,
        "simulated": result.simulated,
        "fit": {name: value.model_dump() for name, value in result.fit.items()},
        "remarks": result.remarks,
        "rows": result.rows,
    }
    from rydctl.report.run_description import describe_scan

    lines = format_description(describe_scan(result))
    lines += [f"{name.title():<7}{path}" for name, path in paths.items()]
    print_result(as_json, data | paths, lines)


def _parse_number(text: str) -> float:
    """Parse `text` as an int if it is an integer literal, else as a float."""
    return int(text) if text.strip().lstrip("+-").isdecimal() else float(text)


def _parse_scan_axes(axis_specs: list[str]) -> dict[str, object]:
    """Parse the `--over` arguments into a range or a list of values for each parameter."""
    axes: dict[str, object] = {}
    for axis_spec in axis_specs:
        name, _, values = axis_spec.partition("=")
        if name in axes:
            raise rydctl.InputError(
                f"--over is {axis_spec!r}, but {name!r} already has an axis. Use each NAME once."
            )
        try:
            if ":" in values:
                start, stop, point_count = values.split(":")
                axes[name] = {
                    "start": _parse_number(start),
                    "stop": _parse_number(stop),
                    "points": int(point_count),
                }
            else:
                axes[name] = [_parse_number(value) for value in values.split(",")]
        except ValueError:
            raise rydctl.InputError(
                f"--over is {axis_spec!r}; expected NAME=START:STOP:POINTS or NAME=A,B,C."
            ) from None
    return axes


@commands.command("optimize")
@expand_option_groups
def optimize_sequence(
    sequence: SequenceFile,
    out: Annotated[Path, Option("--out", "-o", metavar="DIR", help="New run directory.")],
    loop_options: LoopFlags,
    backend_options: BackendFlags,
    as_json: JsonFlag = False,
) -> None:
    """Optimise a sequence's pulses in a closed loop, using only shots."""
    initial_sequence = rydctl.Sequence.load(sequence)
    with show_live_status(out) as (progress, on_status):
        rydctl.optimize(
            initial_sequence,
            out=out,
            **loop_options,
            **backend_options,
            progress=progress,
            watch=on_status,
        )
        rydctl.write_report(out)
    print_result(as_json, *summarize_run(rydctl.load_run(out), out))


@commands.command("resume")
def resume_run(
    directory: Annotated[Path, Argument(metavar="DIR", help="Run directory.")],
    backend: Annotated[
        str | None, Option("--backend", help="New backend address, if the stored one has changed.")
    ] = None,
    budget_shots: BudgetShots = None,
    budget_s: BudgetSeconds = None,
    keys: KeysDirectory = None,
    max_cost: MaxCost = None,
    as_json: JsonFlag = False,
) -> None:
    """Resume an interrupted run, or extend a run with a larger budget."""
    from rydctl.execution.directories import detect_experiment_type

    if detect_experiment_type(directory) == "scan":
        run_scan(directory, backend=backend, keys=keys, max_cost=max_cost, as_json=as_json)
        return
    with show_live_status(directory) as (progress, on_status):
        rydctl.resume(
            directory,
            backend,
            budget_shots=budget_shots,
            budget_s=budget_s,
            keys=keys,
            max_cost=max_cost,
            progress=progress,
            watch=on_status,
        )
        rydctl.write_report(directory)
    print_result(as_json, *summarize_run(rydctl.load_run(directory), directory))


_CALIBRATED_PARAMETERS = (
    "rabi_scale",
    "detuning_offset_mhz",
    "c6_scale",
    "false_rydberg",
    "false_ground",
)


@commands.command("calibrate")
def calibrate_device(
    out: Annotated[
        Path, Option("--out", "-o", metavar="CAL.json", help="Output calibration file.")
    ],
    backend: BackendName = "sim",
    sequence: Annotated[
        Path | None, Option(metavar="SEQ.json", help="Measure the sites of this sequence.")
    ] = None,
    plan: Annotated[
        Path | None,
        Option(metavar="PLAN.toml", help="Calibration plan: sites, precisions and shot budget."),
    ] = None,
    device: DeviceName = None,
    lab: LabFile = None,
    keys: KeysDirectory = None,
    resume: Annotated[
        bool, Option("--resume", help="Reuse the shots of an interrupted calibration.")
    ] = False,
    overwrite: Overwrite = False,
    seed: Seed = None,
    max_cost: MaxCost = None,
    as_json: JsonFlag = False,
) -> None:
    """Measure a device's errors, for use with --calibration."""
    from rydctl.execution.backends import connect_backend

    if device and (lab or "://" in backend):
        conflicting_flag = f"--lab {lab}" if lab else f"--backend {backend}"
        raise rydctl.InputError(
            "--device cannot be combined with --lab or a remote --backend, which specify their "
            f"own device. Omit either --device {device} or {conflicting_flag}."
        )
    target_sequence = rydctl.Sequence.load(sequence) if sequence else None
    nominal_device = rydctl.load_device(
        device or (target_sequence.device if target_sequence else "cs60")
    )
    lab_model = rydctl.Lab.load(lab) if lab else None
    calibration_plan = rydctl.CalibrationPlan.load(plan) if plan else None
    with (
        connect_backend(backend, nominal_device, lab_model, keys) as connected_backend,
        show_progress() as progress,
    ):
        result = rydctl.calibrate(
            connected_backend,
            sequence=target_sequence,
            plan=calibration_plan,
            out=out,
            overwrite=overwrite,
            resume=resume,
            seed=seed,
            max_cost=max_cost,
            progress=progress,
        )
    data: dict[str, object] = {"device": result.device.name, "created": result.created.isoformat()}
    for name in _CALIBRATED_PARAMETERS:
        estimate = getattr(result, name)
        data |= {name: estimate and estimate.value, f"{name}_error": estimate and estimate.error}
    data |= {
        "light_shift_scales": [scale.value for scale in result.light_shift_scales],
        "light_shift_spreads": result.light_shift_spreads,
        "in_place": result.in_place and result.in_place.model_dump(),
        "simulated": result.simulated,
        "sites": len(result.sites),
        "shots_used": result.shots,
        "path": str(out),
    }
    from rydctl.report.calibration_description import describe_calibration

    output_line = f"Wrote {out}. Apply it with --calibration, or plot it with `rydctl report`."
    print_result(as_json, data, [*format_description(describe_calibration(result)), output_line])
