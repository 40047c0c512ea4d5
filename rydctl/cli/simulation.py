"""Commands that need no hardware: `simulate`, `sweep` and `fit`."""

import sys
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Annotated

import typer
from typer import Argument, Option

import rydctl
from rydctl.cli.options import CalibrationFile, JsonFlag, LabFile, Overwrite, Seed, SequenceFile
from rydctl.cli.output import print_result, show_progress
from rydctl.common.display import format_count
from rydctl.common.files import check_writable, write_atomically
from rydctl.report.description import drop_null_quantities, extract_metric
from rydctl.report.terminal import describe_shot, format_table, summarize_typical_prediction

commands = typer.Typer()

_METRIC_KEYS = ("ratio", "fidelity", "energy")
_MAX_BITSTRINGS_SHOWN = 5  # Keeps the text output short; --json lists more.


@commands.command("simulate")
def simulate_sequence(
    sequence_file: SequenceFile,
    engine: Annotated[str, Option(help="auto, fast, mps or qutip.")] = "auto",
    lab: LabFile = None,
    calibration: CalibrationFile = None,
    shots: Annotated[int | None, Option(min=1, help="Also sample this many shots.")] = None,
    noise_draws: Annotated[
        int | None, Option(min=2, help="Noise realisations to average. Default: 100; for mps, 64.")
    ] = None,
    tolerance: Annotated[
        float | None,
        Option(help="Maximum total variation distance (1e-4); for mps, excitation error (0.01)."),
    ] = None,
    time_limit_s: Annotated[
        float | None, Option(help="For mps: time limit for refining the result, in seconds.")
    ] = None,
    probabilities: Annotated[
        Path | None, Option(metavar="P.npy", help="Save the final distribution.")
    ] = None,
    overwrite: Overwrite = False,
    seed: Seed = None,
    as_json: JsonFlag = False,
) -> None:
    """Simulate a sequence, on an ideal device or with a lab's errors."""
    import numpy as np

    if probabilities is not None:
        check_writable(probabilities, overwrite=overwrite)
        if engine == "mps":
            raise rydctl.InputError(
                "--probabilities requires a state vector, but --engine is mps. Use --engine fast."
            )
        engine = "fast" if engine == "auto" else engine
    sequence = rydctl.Sequence.load(sequence_file)
    loaded_calibration = rydctl.Calibration.load(calibration) if calibration else None
    with show_progress() as progress:
        result = rydctl.simulate(
            sequence,
            lab=lab,
            calibration=loaded_calibration,
            engine=engine,
            shots=shots,
            noise_draws=noise_draws,
            tolerance=tolerance,
            time_limit_s=time_limit_s,
            seed=seed,
            progress=progress,
        )
    if probabilities is not None and result.probabilities is not None:
        with (
            write_atomically(probabilities, overwrite=overwrite) as temporary_path,
            temporary_path.open("wb") as file,
        ):
            np.save(file, result.probabilities)
    keys = [*_METRIC_KEYS, *(f"{name}_error" for name in _METRIC_KEYS), "noise_draws", "seconds"]
    data = {key: getattr(result, key) for key in keys}
    data |= {"atoms": sequence.size, "engine": result.engine, "likeliest": result.likeliest()}
    data |= {key: getattr(result, key) for key in ("excitation_error", "converged", "bond")}
    data |= {key: getattr(result, key).tolist() for key in ("excitations", "excitation_errors")}
    if result.shots is not None:
        counts = result.shots.counts()
        data |= {"shots": shots, "kept": sum(counts.values()), "counts": counts}
    prediction_data, prediction_lines = (
        ({}, []) if lab or calibration else summarize_typical_prediction(sequence)
    )
    print_result(
        as_json,
        data | prediction_data,
        [*prediction_lines, *_format_simulation_lines(sequence, result)],
    )


def _format_simulation_lines(sequence: rydctl.Sequence, result: rydctl.Simulation) -> Iterator[str]:
    """Yield text lines with the metrics, accuracy and most probable bitstrings of `result`."""
    has_noise = result.noise_draws > 1
    metrics = drop_null_quantities(*(extract_metric(result, key) for key in _METRIC_KEYS))
    if not (has_noise or result.bond):
        metrics = [replace(metric, error=None) for metric in metrics]
    yield from format_table([[metric.label, metric] for metric in metrics])
    noise_text = (
        f"Mean of {result.noise_draws} noise realisations" if has_noise else "No shot-to-shot noise"
    )
    atom_count_text = format_count(sequence.size, "atom")
    yield f"{noise_text}; one evolution of {atom_count_text} took {result.seconds:.3g} s."
    if result.bond:
        median_error = sorted(result.excitation_errors)[sequence.size // 2]
        line = (
            f"Approximate: a matrix product state of bond dimension {result.bond}. The error of "
            f"the excitation probabilities is {median_error:.2g} (median) and "
            f"{result.excitation_error:.2g} (maximum)."
        )
        if not result.converged:
            line += " The tolerance is not met; increase --time-limit-s."
        yield line
    yield "Most probable bitstrings of the atoms (1 = Rydberg):"
    for bits, probability in result.likeliest(_MAX_BITSTRINGS_SHOWN).items():
        yield f"  {bits}  {probability:.4f}  {describe_shot(sequence, bits)}".rstrip()
    if result.shots is not None:
        counts = result.shots.counts()
        yield f"{sum(counts.values())} of {len(result.shots)} shots had all sites filled:"
        for bits, count in list(counts.items())[:_MAX_BITSTRINGS_SHOWN]:
            yield f"  {bits}  {count:>6}  {describe_shot(sequence, bits)}".rstrip()


_MAX_FAILURES_SHOWN = 5  # Distinct messages in the text output; the table lists all.


@commands.command("sweep")
def run_sweep(
    plan: Annotated[Path, Argument(metavar="PLAN.toml", help="A sweep plan.")],
    out: Annotated[
        Path | None, Option(help="Output directory. Default: PLAN-results, next to the plan.")
    ] = None,
    scheduler: Annotated[
        str | None, Option(help="A Dask scheduler: tcp://host:port, or its JSON file.")
    ] = None,
    workers: Annotated[
        int | None, Option(help="Number of local worker processes. Default: one per core.")
    ] = None,
    as_json: JsonFlag = False,
) -> None:
    """Simulate every cell of a plan. Exits with 1 if any failed."""
    try:
        with show_progress() as progress:
            result = rydctl.run_sweep(
                plan, out=out, scheduler=scheduler, workers=workers, progress=progress
            )
    except KeyboardInterrupt:
        print("Stopped. Completed cells are saved; repeat the command to resume.", file=sys.stderr)
        raise typer.Exit(130) from None
    failures = dict.fromkeys(
        f"Failed    {row['problem']}: {row['message']}"
        for row in result.rows
        if row["status"] == "failed"
    )
    warning_count = sum(row["status"] == "done" and bool(row["message"]) for row in result.rows)
    counts = {"ran": result.ran, "reused": result.reused, "failed": result.failed}
    paths = {"table": str(result.table), "plot": str(result.plot)}
    print_result(
        as_json,
        {"cells": len(result.rows), **counts, **paths, "rows": result.rows},
        [
            f"Cells     {len(result.rows)}: "
            + ", ".join(f"{count} {outcome}" for outcome, count in counts.items()),
            *list(failures)[:_MAX_FAILURES_SHOWN],
            *(
                [f"Warnings  in {format_count(warning_count, 'cell')}; see the column `message`"]
                if warning_count
                else []
            ),
            f"Table     {result.table}",
            f"Plot      {result.plot}",
        ],
    )
    if result.failed:
        raise typer.Exit(1)


@commands.command("fit")
def fit_lab(
    runs: Annotated[list[Path], Argument(metavar="RUN...", help="Run and scan directories.")],
    out: Annotated[Path, Option("--out", "-o", metavar="LAB.toml", help="The lab file to write.")],
    overwrite: Overwrite = False,
    as_json: JsonFlag = False,
) -> None:
    """Fit a machine's errors to recorded shots, and write a lab file for dry runs."""
    with show_progress() as progress:
        lab_fit = rydctl.fit_lab(runs, out=out, overwrite=overwrite, progress=progress)
    estimates = lab_fit.values.items()
    plot_path = out.with_suffix(".png")
    data = {
        "values": {name: estimate.model_dump() for name, estimate in estimates},
        "remarks": lab_fit.remarks,
        "chi_square": lab_fit.chi_square,
        "lab": str(out),
        "picture": str(plot_path),
    }
    lines = [f"{name:<22}{estimate}" for name, estimate in estimates]
    lines += [f"Reduced chi-square is {lab_fit.chi_square:.2f}.", *lab_fit.remarks]
    print_result(as_json, data, [*lines, f"Wrote {out} and {plot_path}"])
