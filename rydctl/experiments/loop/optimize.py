"""Public entry points that optimise a sequence, run one unchanged, or resume a run.

Each function validates its arguments before it imports the numerical libraries.
"""

from dataclasses import replace

from rydctl.common.arguments import check_count, validate_argument_types
from rydctl.common.errors import InputError
from rydctl.common.files import PathLike
from rydctl.common.progress import ProgressCallback, discard_progress
from rydctl.corrections.calibration import Calibration
from rydctl.execution.backends import BackendLike, Setup, make_resumed_setup, make_setup
from rydctl.execution.directories import check_directory_unused, detect_experiment_type
from rydctl.execution.entries import JOURNAL_FILE, SEQUENCE_FILE
from rydctl.execution.plan import Job, make_static_plan
from rydctl.execution.records import Record
from rydctl.execution.run_result import RunResult
from rydctl.execution.runner import open_runner
from rydctl.execution.settings import LoopOptions
from rydctl.experiments.loop.optimizers.interface import Optimizer
from rydctl.experiments.loop.options import (
    StatusCallback,
    resolve_optimizer_name,
    resolve_shot_budget,
)
from rydctl.sequences.realization import require_consistent_protocol
from rydctl.sequences.sequence import Sequence
from rydctl.sequences.shots import Shots
from rydctl.sim.lab import Lab


@validate_argument_types
def optimize(
    sequence: Sequence,
    backend: BackendLike = "sim",
    *,
    out: PathLike,
    optimizer: str | Optimizer | None = None,
    budget_shots: int | None = None,
    budget_s: float | None = None,
    final_shots: int | None = None,
    objective: str = "energy",
    cvar_fraction: float = 0.25,
    early_stop: bool = True,
    lab: Lab | PathLike | None = None,
    keys: PathLike | None = None,
    calibration: Calibration | PathLike | None = None,
    seed: int | None = None,
    max_cost: float | None = None,
    progress: ProgressCallback = discard_progress,
    watch: StatusCallback | None = None,
) -> RunResult:
    """Optimise a compiled sequence in a closed loop with a backend, and record the run.

    Args:
        sequence: the initial sequence, from `compile_problem`.
        backend: "sim" (the default), "qutip", "tcp://host:port", "braket:...", "pulser:..." or a
            `Backend`.
        out: the output directory. It must not already contain a run.
        optimizer: "model", "cmaes", "spsa", "paper", an `Optimizer`, or "none" to measure without
            optimising. The default is "model", or "cmaes" if `objective` is "cvar".
        budget_shots: the maximum total number of shots. The default is 30,000, or no limit if
            `budget_s` is set. With the optimizer "none", it is `final_shots`, or else 2,000.
        budget_s: the maximum duration of the run, in seconds. By default there is no limit.
        final_shots: the number of independent shots that measure the result. The default is a
            sixth of the budget, up to 2,000, or the entire budget with the optimizer "none".
        objective: "energy" (the default) minimises E. "cvar" minimises the mean energy of the
            lowest-energy shots.
        cvar_fraction: the fraction of the shots that "cvar" averages. The default is 0.25.
        early_stop: whether to end the search when improvements are within shot noise. The default
            is True.
        lab: a `Lab` or its file, with the error model of "sim" or "qutip". By default the
            simulated device is ideal.
        keys: a client key directory from `make_keys`, for an authenticated tcp:// backend. By
            default, none.
        calibration: a `Calibration` or its file, whose corrections apply to every job. By default,
            none.
        seed: the random seed of the optimiser and of a simulator. By default one is generated and
            recorded.
        max_cost: the cost limit on a paid backend, in its currency. By default the user is
            prompted in the terminal.
        progress: a callback that receives the stage name, the completed work and the total work.
            By default no progress is shown.
        watch: a callback, such as `print`, that receives a `Status` after each batch. By default,
            none.

    Returns:
        The `RunResult`. `write_report(out)` plots the run.

    Raises:
        InputError: before any shot, if an option or the sequence is invalid.
        BackendError: if the device fails. `resume(out)` then continues the run.

    Example:
        >>> import networkx as nx, rydctl
        >>> start = rydctl.compile_problem(nx.path_graph(3), "mis", optimizer="none")
        >>> rydctl.optimize(start, optimizer="spsa", budget_shots=600, seed=1, out="tuned").best
        '101'
    """
    options = LoopOptions(
        optimizer=resolve_optimizer_name(optimizer, objective),
        budget_shots=budget_shots,
        budget_s=budget_s,
        final_shots=final_shots,
        objective=objective,
        cvar_fraction=cvar_fraction,
        early_stop=early_stop,
    )
    setup = make_setup(
        backend,
        lab=lab,
        keys=keys,
        calibration=calibration,
        seed=seed,
        max_cost=max_cost,
        progress=progress,
    ).with_options(resolve_shot_budget(options))
    sequence.require_problem()
    if options.optimizer != "none":
        require_consistent_protocol(sequence)
    check_directory_unused(out, "run")
    from rydctl.experiments.runs import start_run

    return start_run(out, sequence, setup, optimizer=optimizer, on_status=watch)


def resume(
    folder: PathLike,
    backend: BackendLike | None = None,
    *,
    optimizer: Optimizer | None = None,
    budget_shots: int | None = None,
    budget_s: float | None = None,
    keys: PathLike | None = None,
    max_cost: float | None = None,
    progress: ProgressCallback = discard_progress,
    watch: StatusCallback | None = None,
) -> RunResult:
    """Resume an interrupted run. For a finished run, return the stored result.

    Increasing the budget that ended a finished run continues that run and replaces its result.

    Args:
        folder: the run directory, which stores all settings.
        backend: a new address, or the `Backend` object that the run used. The default is the stored
            backend.
        optimizer: a new instance of the run's custom `Optimizer`, if it used one. The default is
            the stored built-in optimiser.
        budget_shots: a new total shot budget for the run. By default it is unchanged.
        budget_s: a new total time budget, in seconds. By default it is unchanged.
        keys: the client key directory, if it has moved. The default is the stored path.
        max_cost: a new total cost limit on a paid backend, in its currency. By default it is
            unchanged.
        progress: a callback that receives the stage name, the completed work and the total work. By
            default no progress is shown.
        watch: a callback, such as `print`, that receives a `Status` after each batch. By default,
            none.

    Returns:
        The `RunResult`.

    Raises:
        InputError: if the directory contains no run, a budget is too small, or simulated and
            hardware shots would be mixed.
        BackendError: if the device fails.
    """
    LoopOptions(
        optimizer=resolve_optimizer_name(optimizer), budget_shots=budget_shots, budget_s=budget_s
    )
    if detect_experiment_type(folder) == "scan":
        raise InputError(f"{folder} contains a scan. Resume it with rydctl.run_scan(DIRECTORY).")
    if detect_experiment_type(folder) is None:
        raise InputError(
            f"{folder} contains no {JOURNAL_FILE}, so there is no run to resume. Pass a run "
            "directory. If the run stopped before its first shot, repeat the original command."
        )
    from rydctl.experiments.run_record import RunRecord
    from rydctl.experiments.runs import resume_run

    with RunRecord(folder, must_be_new=False) as record:
        state = record.replay_journal(record.journal.read_header())
        stored = state.settings
        settings = stored.replace(
            budget_shots=budget_shots or stored.budget_shots,
            budget_s=budget_s or stored.budget_s,
            max_cost=stored.max_cost if max_cost is None else max_cost,
        )
        state.validate_new_budget(settings, reopens := state.reopens(settings))
        if state.result is None or reopens:
            setup = make_resumed_setup(settings, backend, keys, max_cost, progress)
            return resume_run(record, setup, reopens, optimizer, watch)
        if not (record.directory / SEQUENCE_FILE).exists():
            state.result.sequence.save(record.directory / SEQUENCE_FILE)
        record.write_hdf5_file()
        return state.result


@validate_argument_types
def run_sequence(
    sequence: Sequence,
    backend: BackendLike = "sim",
    *,
    shots: int,
    out: PathLike | None = None,
    lab: Lab | PathLike | None = None,
    keys: PathLike | None = None,
    calibration: Calibration | PathLike | None = None,
    seed: int | None = None,
    max_cost: float | None = None,
    progress: ProgressCallback = discard_progress,
) -> Shots:
    """Run a sequence for a fixed number of shots, without optimisation.

    Args:
        sequence: the `Sequence` to run.
        backend: "sim" (the default), "qutip", "tcp://host:port", "braket:...", "pulser:..." or a
            `Backend`.
        shots: the number of shots.
        out: a run directory that records each batch on arrival, so that `resume` can acquire the
            remaining shots after an interruption. Always set it for hardware runs. By default
            nothing is recorded.
        lab: a `Lab` or its file, with the error model of "sim" or "qutip". By default the
            simulated device is ideal.
        keys: a client key directory from `make_keys`, for an authenticated tcp:// backend. By
            default, none.
        calibration: a `Calibration` or its file, whose corrections apply to every job. By default,
            none.
        seed: the random seed of a simulator. By default the shots differ between calls.
        max_cost: the cost limit on a paid backend, in its currency. By default the user is
            prompted in the terminal.
        progress: a callback that receives the stage name, the completed work and the total work.
            By default no progress is shown.

    Returns:
        All the `Shots`, including those with empty sites.

    Raises:
        InputError: before any shot, if the backend cannot execute the sequence.
        BackendError: if the device fails.

    Example:
        >>> import rydctl
        >>> pi_pulse = rydctl.SequenceBuilder("cs60").pulse(0.25, rabi_mhz=2).build()
        >>> rydctl.run_sequence(pi_pulse, "sim", shots=20, seed=1).counts()
        {'1': 20}
    """
    check_count("shots", 0 if shots is None else shots)
    check_count("shots × atoms", int(shots) * sequence.size)
    setup = make_setup(
        backend,
        lab=lab,
        keys=keys,
        calibration=calibration,
        seed=seed,
        max_cost=max_cost,
        progress=progress,
    )
    return execute_sequence(sequence, shots, setup, out)


def execute_sequence(
    sequence: Sequence, shot_count: int, setup: Setup, output_directory: PathLike | None
) -> Shots:
    """Acquire `shot_count` shots without retakes, and record them if `output_directory` is set."""
    setup = replace(setup, settings=setup.settings.replace(budget_shots=shot_count, retake=False))
    if output_directory is None:
        with open_runner(setup, sequence.device, Record()) as runner:
            runner.check_initial_sequence(sequence)
            return runner.execute_plan(
                make_static_plan([Job(sequence, shot_count)]), is_quoted=False
            )[0]
    check_directory_unused(output_directory, "run")
    from rydctl.execution.run import load_run
    from rydctl.experiments.runs import start_run

    start_run(output_directory, sequence, setup)
    return load_run(output_directory).shots
