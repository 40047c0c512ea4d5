"""Execution and resumption of a parameter scan."""

import inspect
import os
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from rydctl.common.arguments import check_count
from rydctl.common.display import format_count
from rydctl.common.errors import InputError
from rydctl.common.files import PathLike, check_writable
from rydctl.common.messages import format_differences, format_excerpt
from rydctl.common.progress import ProgressCallback, discard_progress
from rydctl.corrections.calibration import Calibration, resolve_calibration
from rydctl.execution.backends import BackendLike, make_resumed_setup, make_setup
from rydctl.execution.directories import PLOT_FILE, SCAN_FILE, TABLE_FILE
from rydctl.execution.entries import format_current_time, get_library_versions
from rydctl.execution.plan import Apparatus, Job, make_static_plan
from rydctl.execution.runner import Runner, open_runner
from rydctl.execution.settings import Settings
from rydctl.experiments.scan.plan import Grid, ScanPlan, SequenceFactory
from rydctl.experiments.scan.record import ScanHeader, ScanRecord, create_scan_journal
from rydctl.sequences.builder import SequenceBuilder
from rydctl.sequences.device import Device, load_device
from rydctl.sequences.sequence import Sequence
from rydctl.sim.lab import Lab, to_lab

if TYPE_CHECKING:
    from rydctl.experiments.scan.result import ScanResult

_COST_REJECTION_TEMPLATE = (
    "The remaining scan jobs cost {cost:,.2f}, which exceeds the cost limit of {limit:,.2f}."
)


def run_scan(
    what: ScanPlan | Sequence | SequenceFactory | PathLike,
    backend: BackendLike | None = None,
    *,
    out: PathLike | None = None,
    over: Mapping[str, Any] | None = None,
    shots: int | None = None,
    passes: int | None = None,
    fit: bool | None = None,
    lab: Lab | PathLike | None = None,
    keys: PathLike | None = None,
    calibration: Calibration | PathLike | None = None,
    seed: int | None = None,
    max_cost: float | None = None,
    progress: ProgressCallback = discard_progress,
    shuffle: bool | None = None,
) -> "ScanResult":  # noqa: UP037
    """Run a sequence at every point of a parameter grid, and record each job.

    Args:
        what: A `ScanPlan` or its file; a function that takes the parameters as keyword arguments
            and returns a `Sequence` or a `SequenceBuilder`; a `Sequence`, with the parameters that
            `ScanPlan` lists; or the directory of an interrupted scan.
        backend: As for `run_sequence`. Default: the backend of an interrupted scan, otherwise sim.
        out: The output directory. If it contains the same scan, that scan is resumed. Required
            unless `what` is the directory of an interrupted scan, which is then the default.
        over: The values of one or two parameters, by name. Integers remain integers. Default: the
            plan's value, as for `shots`, `passes`, `fit` and `shuffle`.
        shots: The total number of shots per point. Default: 100.
        passes: The number of passes over the grid, each in a new order, among which those shots are
            divided. Default: 1.
        fit: Whether to fit Ω and the resonance of each atom, isolated or in groups of up to four.
            Default: False.
        lab: A `Lab` or its file, with the errors of "sim" or "qutip". Default: no errors.
        keys: A client key directory from `make_keys`, for a tcp:// backend that requires keys.
            Default: none.
        calibration: A `Calibration` or its file, whose corrections apply to every job. Default:
            none.
        seed: Determines the point order and a simulator's shots. Default: a random seed, which is
            recorded.
        max_cost: On a paid backend, the cost limit in the provider's currency. Default: prompt
            on the terminal.
        progress: Called with the stage name, the completed work and the total work. Default: no
            progress output.
        shuffle: False runs the points in the given order. Default: True, so that drift is not
            mistaken for a signal.

    Returns:
        A `ScanResult`. The files scan.csv and scan.png are written to the output directory.

    Raises:
        InputError: Before any shot, if a point cannot be executed or the output directory contains
            another experiment.

    Example:
        >>> import rydctl
        >>> def build_pulse(time_us):
        ...     return rydctl.SequenceBuilder("cs60").pulse(time_us, rabi_mhz=2)
        >>> scan = rydctl.run_scan(build_pulse, over={"time_us": [0.25, 0.5]}, seed=1, out="rabi")
        >>> [round(row["excitation"], 1) for row in scan.rows]
        [1.0, 0.0]
    """
    check_count("seed", seed, 0)
    if isinstance(what, str | os.PathLike) and Path(what).is_dir():
        _check_resume_arguments(
            what, out, over=over, shots=shots, passes=passes, fit=fit, shuffle=shuffle
        )
        source = None
        grid = create_scan_journal(what).read_header().grid
        output_directory = Path(what)
    else:
        scan_input = ScanPlan.load(what) if isinstance(what, str | os.PathLike) else what
        if out is None:
            raise InputError("A scan requires an output directory. Pass --out (out= in Python).")
        defaults = scan_input if isinstance(scan_input, ScanPlan) else Grid.model_construct(over={})
        grid = Grid(
            over=defaults.over if over is None else over,
            shots=defaults.shots if shots is None else shots,
            passes=defaults.passes if passes is None else passes,
            fit=defaults.fit if fit is None else fit,
            shuffle=defaults.shuffle if shuffle is None else shuffle,
        )
        check_count("shots × points", grid.shots * len(grid.points()))
        check_count("passes × points", grid.passes * len(grid.points()))
        source = _resolve_scan_source(scan_input, grid)
        output_directory = Path(out)
    check_writable(output_directory / SCAN_FILE, overwrite=True)
    with ScanRecord(output_directory) as record:
        if (header := record.stored_header) is None:
            setup = make_setup(
                backend or "sim",
                lab=lab,
                keys=keys,
                calibration=calibration,
                seed=seed,
                max_cost=max_cost,
                progress=progress,
            )
        else:
            _check_settings_unchanged(header.settings, lab, calibration, seed)
            planned_shot_count = sum(shot_count for _, shot_count in header.jobs)
            if (
                source is None
                and sum(entry.shots.count for entry in record.iter_entries()) == planned_shot_count
            ):
                return _write_scan_outputs(output_directory)
            setup = make_resumed_setup(
                record.read_latest_settings(), backend, keys, max_cost, progress
            )
        with open_runner(setup, _select_default_device(source, grid, header), record) as runner:
            if source is not None:
                header = _build_scan_header(source, grid, runner, record)
            assert header is not None
            jobs = [
                Job(header.sequences[point_index], shot_count, point_index)
                for point_index, shot_count in header.jobs
            ]
            runner.confirm_quote(
                runner.compute_quote(jobs)._replace(rejection_template=_COST_REJECTION_TEMPLATE)
            )
            if record.is_new:
                record.create_journal(
                    header.replace(settings=runner.settings.replace(retake=False))
                )
            runner.execute_plan(make_static_plan(jobs))
        return _write_scan_outputs(output_directory)


def _check_resume_arguments(
    directory: PathLike, out: PathLike | None, **grid_options: object
) -> None:
    """Raise `InputError` unless the scan in `directory` can be resumed with these arguments.

    `out` must be None or `directory`, and each of `grid_options` must be None.
    """
    if not (Path(directory) / SCAN_FILE).is_file():
        violation = f"{directory} must contain {SCAN_FILE}"
    elif Path(out or directory) != Path(directory):
        violation = f"the output directory cannot be changed from {directory} to {out}. Omit `out`"
    elif names := [f"`{name}`" for name, value in grid_options.items() if value is not None]:
        violation = f"the grid options of {directory} cannot be changed. Omit {' and '.join(names)}"
    else:
        return
    raise InputError(f"To resume, {violation}. To start a new scan, pass a scan file.")


def _resolve_scan_source(
    scan_input: ScanPlan | Sequence | SequenceFactory, grid: Grid
) -> ScanPlan | SequenceFactory:
    """Return the source of the scan's sequences: a `ScanPlan` or a factory function.

    A `Sequence` or a `ScanPlan` becomes a `ScanPlan` over `grid.over`. A function is returned
    unchanged. Raise `InputError` for any other type, or if the function does not accept the
    parameters of `grid.over`.
    """
    if isinstance(scan_input, Sequence):
        return ScanPlan(sequence=scan_input, over=grid.over)
    if isinstance(scan_input, ScanPlan):
        return scan_input.replace(over=grid.over)
    if not callable(scan_input):
        raise InputError(
            f"Cannot scan a {type(scan_input).__name__}. Pass a scan file, a Sequence, or a "
            "function that builds the sequence from the parameters."
        )
    try:
        inspect.signature(scan_input).bind(**grid.over)
    except TypeError as error:
        raise InputError(
            f"The function must accept the parameters of `over` as keyword arguments: {error}. "
            "Use the same parameter names in `over` and in the function's signature."
        ) from None
    return scan_input


def _check_settings_unchanged(
    stored_settings: Settings,
    lab: Lab | PathLike | None,
    calibration: Calibration | PathLike | None,
    seed: int | None,
) -> None:
    """Raise `InputError` if `lab`, `calibration` or `seed` is set and differs from the scan's."""
    for option_name, has_changed in (
        ("lab", lab is not None and to_lab(lab) != stored_settings.lab),
        (
            "calibration",
            calibration is not None
            and resolve_calibration(calibration) != stored_settings.calibration,
        ),
        ("seed", seed is not None and seed != stored_settings.seed),
    ):
        if has_changed:
            values_text = f" ({stored_settings.seed}, not {seed})" if option_name == "seed" else ""
            raise InputError(
                f"This scan was started with a different {option_name}{values_text}. Omit "
                f"`{option_name}`, or use a new output directory."
            )


def _select_default_device(
    source: ScanPlan | SequenceFactory | None, grid: Grid, stored_header: ScanHeader | None
) -> Device:
    """Return the device that a simulator uses if there is no lab file."""
    if isinstance(source, ScanPlan):
        return source.sequence.device if source.sequence else source.device or load_device("cs60")
    if source is None:
        assert stored_header is not None
        return stored_header.sequences[0].device
    return _build_point_sequence(source, grid.points()[0], None).device


def _build_point_sequence(
    sequence_factory: SequenceFactory, point: dict[str, float], apparatus: Apparatus | None
) -> Sequence:
    """Build the sequence at `point`, and validate it against `apparatus` if there is one.

    The message of any `InputError` is prefixed with the parameter values.
    """
    try:
        factory_output = sequence_factory(**point)
        sequence = (
            factory_output.build()
            if isinstance(factory_output, SequenceBuilder)
            else factory_output
        )
        if not isinstance(sequence, Sequence):
            raise InputError(
                "The function must return a Sequence or a SequenceBuilder, "
                f"but returned {format_excerpt(sequence)}."
            )
        if apparatus is not None:
            apparatus.prepare_sequence(sequence)
    except InputError as error:
        error.args = (
            f"At {', '.join(f'{name} = {value:g}' for name, value in point.items())}: {error}",
        )
        raise
    return sequence


def _build_scan_header(
    source: ScanPlan | SequenceFactory, grid: Grid, runner: Runner, record: ScanRecord
) -> ScanHeader:
    """Build and validate the sequence of every point, and return the header with the job order.

    For a resumed scan, check that the grid and the sequences are unchanged and return its header.
    """
    from rydctl.experiments.scan.result import BASE_COLUMNS, GRADE_ERROR_COLUMNS, PROBLEM_COLUMNS
    from rydctl.fitting.scans import check_fittable

    settings = runner.settings
    stored_header = record.stored_header
    output_directory = record.directory
    for name in grid.over:
        if name in (*BASE_COLUMNS, *PROBLEM_COLUMNS, *GRADE_ERROR_COLUMNS) or name.startswith(
            "excitation_"
        ):
            raise InputError(f"Parameter name {name} is reserved for a result column. Rename it.")
    device = runner.device
    calibration = settings.calibration
    if isinstance(source, ScanPlan):
        source = source.maker(calibration.derate(device) if calibration else device)
    sequences = tuple(_build_point_sequence(source, point, runner) for point in grid.points())
    if stored_header is not None:
        if (stored_header.grid, stored_header.sequences) != (grid, sequences):
            differences = format_differences(dict(stored_header.grid), dict(grid))
            detail = (
                f"stored and requested: {differences}" if differences else "its sequences differ"
            )
            raise InputError(
                f"{output_directory} contains a different scan "
                f"({detail}), "
                "and a scan never overwrites files. "
                "Choose another directory, or resume the existing scan with "
                f"`rydctl scan {output_directory}`."
            )
        return stored_header
    runner.check_initial_sequence(sequences[0])
    if grid.fit:
        check_fittable(sequences)
    rng = np.random.default_rng([settings.seed, 1])
    point_indices = np.arange(len(sequences))
    jobs = [
        (point_index, batch_size)
        for pass_index in range(grid.passes)
        for point_index in (
            rng.permutation(point_indices) if grid.shuffle else point_indices
        ).tolist()
        for batch_size in runner.split_into_batches((grid.shots + pass_index) // grid.passes)
    ]
    return ScanHeader(
        run_id=record.job_id_prefix,
        started_at=format_current_time(),
        versions=get_library_versions(),
        settings=settings,
        grid=grid,
        sequences=sequences,
        jobs=jobs,
    )


def _write_scan_outputs(directory: Path) -> ScanResult:
    """Write scan.csv and scan.png for the scan in `directory`, and return its result."""
    from matplotlib.figure import Figure

    from rydctl.experiments.scan.result import load_scan
    from rydctl.report.scan_plot import plot_scan
    from rydctl.report.style import apply_report_style, save_figure

    result = load_scan(directory)
    result.write_table(directory / TABLE_FILE)
    with apply_report_style():
        figure = Figure(figsize=(7.5, 4.4))
        plot_scan(result, ax=figure.subplots())
        caption = format_count(result.shots_used, "simulated shot" if result.simulated else "shot")
        fit_captions = (f"; {name} = {value}" for name, value in list(result.fit.items())[:3])
        figure.supxlabel(caption + "".join(fit_captions), fontsize="small")
        save_figure(figure, directory / PLOT_FILE)
    return result
