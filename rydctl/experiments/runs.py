"""Start or resume a closed loop or a pinned search in a run directory."""

from rydctl.common.display import format_count
from rydctl.common.errors import BackendError, InputError
from rydctl.common.files import PathLike
from rydctl.common.progress import ProgressCallback
from rydctl.execution.backends import Setup
from rydctl.execution.entries import (
    SEQUENCE_FILE,
    Header,
    ResultEntry,
    ResumeEntry,
    format_current_time,
    get_library_versions,
)
from rydctl.execution.locking import defer_keyboard_interrupt
from rydctl.execution.pinning import Pinning
from rydctl.execution.run_result import RunResult
from rydctl.execution.runner import Runner, open_runner
from rydctl.experiments.loop.estimates import MIN_FILLING_FRACTION
from rydctl.experiments.loop.optimizers.interface import Optimizer
from rydctl.experiments.loop.options import OPTIMIZER_NAMES, StatusCallback
from rydctl.experiments.loop.result import build_run_result
from rydctl.experiments.loop.run_state import RunState
from rydctl.experiments.loop.search import compute_loop_quote, create_optimizer, run_closed_loop
from rydctl.experiments.loop.steps import RunSteps
from rydctl.experiments.pinned.plan import compute_pinned_quote, run_pinned_search
from rydctl.experiments.pinned.result import build_pinned_result
from rydctl.experiments.pinned.state import PinnedState, create_pinned_search
from rydctl.experiments.run_record import RunRecord
from rydctl.sequences.device import Device
from rydctl.sequences.sequence import Sequence


def start_run(
    output_directory: PathLike,
    sequence_or_device: Sequence | Device,
    setup: Setup,
    *,
    pinning: Pinning | None = None,
    optimizer: str | Optimizer | None = None,
    on_status: StatusCallback | None = None,
) -> RunResult:
    """Execute a new run in `output_directory`.

    For a search by parts, `sequence_or_device` is the `Device` to compile the parts for, and
    `pinning` is required. `optimizer` is used only if it is a custom instance; `setup` names a
    built-in one.
    """
    device = (
        sequence_or_device.device
        if isinstance(sequence_or_device, Sequence)
        else sequence_or_device
    )
    with RunRecord(output_directory) as record, open_runner(setup, device, record) as runner:
        if isinstance(sequence_or_device, Device):
            assert pinning is not None
            search = create_pinned_search(pinning, device, runner.settings, 1.0)
            sequence_or_device = search.compiler.compile_sequence(
                *search.propose_part(), runner.settings.seed
            )
        header = Header(
            started_at=format_current_time(),
            versions=get_library_versions(),
            settings=runner.settings,
            start=sequence_or_device,
            pinning=pinning,
        )
        steps = _confirm_run_quote(runner, record.replay_journal(header), on_status)
        record.create_journal(header.replace(settings=runner.settings))
        custom_optimizer = None if isinstance(optimizer, str) else optimizer
        return _execute_run(
            runner, record, steps, _resolve_optimizer(steps.state, custom_optimizer), setup.progress
        )


def resume_run(
    record: RunRecord,
    setup: Setup,
    should_reopen: bool,
    optimizer: Optimizer | None,
    on_status: StatusCallback | None,
) -> RunResult:
    """Resume the run of `record`, whose journal must already have been replayed.

    `should_reopen` discards the stored result, and continues a search that a budget ended.
    `optimizer` is a new instance of the run's custom optimiser, if it has one.
    """
    state = record.state
    with open_runner(setup, state.initial_sequence.device, record) as runner:
        entry = ResumeEntry(
            at=format_current_time(),
            versions=get_library_versions(),
            settings=runner.settings,
            reopens=should_reopen,
        )
        state.apply_entry(entry)
        resolved_optimizer = _resolve_optimizer(state, optimizer)
        steps = _confirm_run_quote(runner, state, on_status)
        record.journal.append(entry.replace(settings=runner.settings))
        return _execute_run(runner, record, steps, resolved_optimizer, setup.progress)


def _resolve_optimizer(state: RunState, custom_optimizer: Optimizer | None) -> Optimizer | None:
    """Return the optimiser for the search phase, or None if no optimiser is needed.

    Raise `InputError` if `custom_optimizer` is missing for a custom optimiser's run, or is passed
    for any other run.
    """
    optimizer_name = state.settings.optimizer
    if state.phase != "search":
        return None
    if custom_optimizer is None:
        return None if optimizer_name == "none" else create_optimizer(optimizer_name)
    if optimizer_name in OPTIMIZER_NAMES or isinstance(custom_optimizer, str):
        raise InputError(
            f"This run uses the optimizer {optimizer_name}, which cannot be changed. Omit "
            "`optimizer`, unless it is a new instance of the run's custom optimiser class."
        )
    return custom_optimizer


def _confirm_run_quote(
    runner: Runner, state: RunState, on_status: StatusCallback | None
) -> RunSteps:
    """Confirm the cost limit against a quote for the remaining jobs, and return the steps.

    The confirmed limit is copied to `state.settings`.
    """
    steps = RunSteps(state, runner, on_status)
    quote = (
        compute_pinned_quote(steps, state)
        if isinstance(state, PinnedState)
        else compute_loop_quote(steps)
    )
    runner.confirm_quote(
        quote._replace(required_task_sizes=())
        if state.shots_used or runner.list_submitted_shot_counts()
        else quote
    )
    state.settings = runner.settings
    return steps


def _execute_run(
    runner: Runner,
    record: RunRecord,
    steps: RunSteps,
    optimizer: Optimizer | None,
    progress: ProgressCallback,
) -> RunResult:
    """Execute the run's plan, then build, save and return its result.

    Raise `BackendError` if the run needs final shots and no final batch was accepted.
    """
    state = record.state
    state.budget.restart_clock()
    try:
        record.refresh_hdf5_file()
        if isinstance(state, PinnedState):
            runner.execute_plan(run_pinned_search(steps, state))
        else:
            runner.execute_plan(run_closed_loop(steps, optimizer, record.iter_entries(), progress))
        if not (
            state.count_closing_shots("final")
            or (isinstance(state, PinnedState) and state.is_solved_by_reduction)
        ):
            raise BackendError(
                "The budget was exhausted before any final batch had enough filled sites: a usable "
                f"shot has at least {MIN_FILLING_FRACTION:.0%} of its sites filled, and "
                f"{state.retaken_batch_count:,} of "
                f"{format_count(state.batch_count, 'batch', 'batches')} had too few usable shots. "
                f"Fix the atom loading, then run `rydctl resume {record.directory}` with a larger "
                f"--budget-shots than {state.shots_used}."
            )
        if isinstance(state, PinnedState):
            result = build_pinned_result(state, progress, is_paid=runner.is_paid)
        else:
            result = build_run_result(state)
        with defer_keyboard_interrupt():
            # Save the sequence first, so that a `ResultEntry` entry implies that the file exists.
            result.sequence.save(record.directory / SEQUENCE_FILE, overwrite=True)
            record.append_decision(ResultEntry(result=result))
    except BaseException:
        record.refresh_hdf5_file(force=True)
        raise
    record.write_hdf5_file()
    return result
