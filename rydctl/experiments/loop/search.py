"""Plan of the closed loop: request a trial, acquire its shots, and update the optimiser."""

import itertools
import math
from collections.abc import Callable, Iterable
from contextlib import closing, nullcontext

import numpy as np

from rydctl.common.errors import InputError, emit_warning
from rydctl.common.messages import format_excerpt
from rydctl.common.progress import ProgressCallback
from rydctl.execution.entries import (
    Batch,
    BatchRole,
    Entry,
    ErrorsFitted,
    Recommendation,
    RestartEntry,
    SearchEnded,
    StopCause,
)
from rydctl.execution.plan import Job, Plan, PrefetchRequest, Quote
from rydctl.experiments.loop.optimizers.assisted import ModelAssisted
from rydctl.experiments.loop.optimizers.interface import (
    Evaluation,
    Optimizer,
    Scripted,
    SearchSpace,
    Trial,
)
from rydctl.experiments.loop.optimizers.model_free import CmaEs, PaperChain, Spsa
from rydctl.experiments.loop.options import (
    DEFAULT_BUDGET_SHOTS,
    LEAST_SEARCH_SHOTS,
    closing_shots,
    compute_final_shot_count,
)
from rydctl.experiments.loop.steps import COMPARISON_ROUNDS, RunSteps, compare, final_sequence
from rydctl.sequences.pulses import Pulses
from rydctl.sequences.sequence import Sequence

# Maximum size of a reference batch, which runs the initial sequence to detect drift.
_MAX_REFERENCE_SHOT_COUNT = 100
# Search shots between reference batches; trades the delay of drift detection against overhead.
_REFERENCE_INTERVAL_SHOTS = 2500
# Maximum fraction of the search budget per reference batch, which protects small budgets.
_MAX_REFERENCE_FRACTION = 0.05
# A trial that a budget truncates to fewer shots is too noisy to be useful, so the search ends.
_MIN_TRUNCATED_SHOT_COUNT = 10
# At low filling, a trial is enlarged until it is expected to have this many usable shots.
_MIN_USABLE_SHOT_COUNT = 8
# Relative tolerance between a replayed and a recorded waveform. It is far below the resolution of
# the shots, and far above the rounding differences between machines.
_REPLAY_TOLERANCE = 2e-3
# For the quote only: the trial count of a model-free search, which runs many small trials.
_NOMINAL_TRIAL_COUNT = 600
# For the quote only: the trial count of the model-assisted search, which runs few large trials.
_NOMINAL_MODEL_TRIAL_COUNT = 12
# For the quote only: the minimum shots per trial, which bound the trial count of a small budget.
_MIN_TRIAL_SHOT_COUNT = 15
_OPTIMIZER_FACTORIES: dict[str, Callable[[], Optimizer]] = {
    "model": ModelAssisted,
    "cmaes": CmaEs,
    "spsa": Spsa,
    "paper": PaperChain,
}


class _OutOfTimeError(Exception):
    """Raised by the progress callback to abort the optimiser when the search time is exhausted."""


def create_optimizer(name: str) -> Optimizer:
    """Create the built-in optimiser `name`. Raise `InputError` for a custom optimiser's name."""
    if name not in _OPTIMIZER_FACTORIES:
        raise InputError(
            f"This run uses the custom optimiser {name}. Resume it in Python with a new instance: "
            "rydctl.resume(DIRECTORY, optimizer=...)."
        )
    return _OPTIMIZER_FACTORIES[name]()


def compute_loop_quote(steps: RunSteps) -> Quote:
    """Validate the initial sequence, tile it if allowed, and quote the remaining jobs."""
    state = steps.state
    settings = steps.state.settings
    apparatus = steps.apparatus
    apparatus.check_initial_sequence(state.initial_sequence)
    # No tiling for `run`, which executes the array unchanged, or with per-site calibration values,
    # which are valid only at the measured positions.
    if settings.retake and not (
        settings.calibration and settings.calibration.pins(state.initial_sequence)
    ):
        apparatus.configure_tiling(state.initial_sequence)
    whole = settings.budget_shots or DEFAULT_BUDGET_SHOTS
    searches = settings.optimizer != "none"
    if not searches:
        whole = min(whole, compute_final_shot_count(settings))
    shots = max(whole - state.shots_used - apparatus.count_pending_shots(), 0)
    tasks = len(apparatus.split_into_batches(shots))
    least = steps.closing_batches()
    if searches:
        trials = (
            _NOMINAL_MODEL_TRIAL_COUNT if settings.optimizer == "model" else _NOMINAL_TRIAL_COUNT
        )
        smallest = apparatus.count_machine_shots(_MIN_TRIAL_SHOT_COUNT) * apparatus.copy_count
        trials = min(trials, whole // smallest)
        tasks += math.ceil((trials + 2 * COMPARISON_ROUNDS) * shots / whole)
        least.append(LEAST_SEARCH_SHOTS)
    exact = not searches and settings.budget_s is None
    machine_shots = apparatus.count_machine_shots
    return Quote(tasks, machine_shots(shots), exact, tuple(map(machine_shots, least)))


def run_closed_loop(
    steps: RunSteps,
    optimizer: Optimizer | None,
    recorded_entries: Iterable[Entry],
    progress: ProgressCallback,
) -> Plan[None]:
    """Run the search, the comparison and the final measurement, resuming `recorded_entries`."""
    state = steps.state
    if state.phase == "search":
        assert optimizer is not None
        with closing(optimizer) if isinstance(optimizer, Scripted) else nullcontext():
            yield from _Search(steps, optimizer, progress).run(recorded_entries)
    if state.phase == "compare":
        yield from compare(steps)
    yield from steps.acquire_final_shots(final_sequence(state))


class _Search:
    """Search phase of the closed loop, which drives an optimiser within the run's budgets."""

    def __init__(self, steps: RunSteps, optimizer: Optimizer, progress: ProgressCallback) -> None:
        self._steps = steps
        self._optimizer = optimizer
        self._progress = progress
        self._state = steps.state
        self._budget = steps.state.budget
        self._apparatus = steps.apparatus
        self._live = False

    def run(self, earlier: Iterable[Entry]) -> Plan[None]:
        """Replay the journal, search until a stop condition, and yield `SearchEnded`.

        `earlier` holds the journal entries recorded before this call, in order.
        """
        if not self._replay(earlier):
            yield from self._restart()
        self._budget.restart_clock()
        self._live = True
        try:
            cause = yield from self._search()
        except _OutOfTimeError:
            cause = "time"
        yield from self._collect_orders()
        candidate = self._space.sequence(self._optimizer.recommend())
        yield SearchEnded(
            cause=cause, candidate=Pulses.from_sequence(candidate), advice=self._advice()
        )

    def _start(self) -> None:
        """Build the search space around `state.origin`, and initialise the optimiser."""
        state = self._state
        assert state.origin is not None
        self._space = SearchSpace(
            state.origin.apply_to_sequence(state.initial_sequence),
            budget_shots=state.planned_shots,
            early_stop=state.settings.early_stop,
            progress=self._heartbeat,
            check=self._apparatus.prepare_sequence,
            paid=self._apparatus.is_paid,
            earlier_probes=[
                one for index, one in state.probes.items() if index < state.origin_batch
            ],
        )
        rng = np.random.default_rng([state.settings.seed, 1, state.origin_batch])
        self._optimizer.start(self._space, rng)

    def _heartbeat(self, stage: str, done: float, total: float) -> None:
        """Report progress, and raise `_OutOfTimeError` if a live search has no time left.

        `stage` names the optimiser's current task, `done` is its completed work and `total` its
        total work, in the same unit. A replay is not live, so it is never aborted.
        """
        self._progress(stage, done, total)
        if self._live and self._budget.search_seconds_left <= 0:
            raise _OutOfTimeError

    def _replay(self, earlier: Iterable[Entry]) -> bool:
        """Start the optimiser, and replay the search and probe batches since its latest restart.

        `earlier` holds the recorded journal entries, in order. Flagged batches are skipped. Return
        False if the optimiser requests a trial other than the recorded one, or none.
        """
        self._start()
        batches = (entry for entry in earlier if isinstance(entry, Batch))
        first, last = self._state.origin_batch, self._state.batch_count
        for index, batch in enumerate(itertools.islice(batches, first, None), first):
            if batch.role not in ("search", "probe") or batch.flagged:
                continue
            self._progress("Replaying the journal", index + 1, last)
            trial = self._ask()
            if trial is None:
                return False
            played = batch.sequence or (
                batch.pulses or Pulses.from_sequence(self._state.initial_sequence)
            ).apply_to_sequence(self._state.initial_sequence)
            if not _alike(asked := self._sequence(trial), played):
                return False
            self._tell(asked, batch)
        return True

    def _sequence(self, trial: Trial) -> Sequence:
        """Return `trial.sequence` if it is set, and otherwise the sequence at `trial.point`."""
        return trial.sequence or self._space.sequence(trial.point)

    def _restart(self) -> Plan[None]:
        """Warn of a failed replay, and restart the optimiser at the mean of its recent trials."""
        emit_warning(
            "The optimiser did not reproduce its recorded trials: a library or the device limits "
            "have changed, or it uses a separate random generator. Restarting from the mean of "
            "its latest trials; all recorded shots are kept."
        )
        space = self._space
        start = self._state.initial_sequence
        points = [space.point_of(pulses.apply_to_sequence(start)) for pulses in self._state.recent]
        points = points or [np.zeros(space.size)]
        yield RestartEntry(pulses=Pulses.from_sequence(space.sequence(np.mean(points, axis=0))))
        self._start()

    def _search(self) -> Plan[StopCause]:
        """Run trials, interleaved with reference batches, and return the stop cause."""
        state = self._state
        while not (state.settings.early_stop and state.stall.found):
            trial = self._ask()
            if trial is None:
                return "converged"
            sequence = self._sequence(trial)
            while True:
                due = state.start_energy.mean is None
                due |= state.shots_since_reference >= _REFERENCE_INTERVAL_SHOTS
                if not due:
                    yield from self._order_ahead(sequence)
                shots = self._apparatus.count_prepaid_batch_shots(
                    state.initial_sequence if due else sequence
                ) or self._afford(self._reference_shots() if due else trial.shots)
                if isinstance(shots, str):
                    return shots
                if due:
                    yield from self._steps.acquire_batch("reference", state.initial_sequence, shots)
                    continue
                batch = yield from self._steps.acquire_batch(_role(sequence), sequence, shots)
                if not batch.flagged:
                    break
            self._tell(sequence, batch)
            if (advice := self._advice()) and advice.errors != state.get_status().fitted_errors:
                yield ErrorsFitted(errors=advice.errors)
        return "stalled"

    def _advice(self) -> Recommendation | None:
        """Return the optimiser's optional `advice` attribute if it is a `Recommendation`."""
        advice = getattr(self._optimizer, "advice", None)
        return advice if isinstance(advice, Recommendation) else None

    def _upcoming(self) -> list[tuple[Sequence, int]]:
        """Return the sequence and shot count of each trial that a paid backend can queue now."""
        upcoming = getattr(self._optimizer, "upcoming", None)
        if upcoming is None or not self._apparatus.is_paid:
            return []
        return [(self._sequence(trial), trial.shots) for trial in upcoming()]

    def _order_ahead(self, current: Sequence) -> Plan[None]:
        """Submit in advance the upcoming trials that the budgets cover.

        `current` is the sequence of the trial that runs next. Do nothing if a batch of it has
        already been submitted.
        """
        if self._apparatus.count_prepaid_batch_shots(current):
            return
        for sequence, wanted in self._upcoming():
            if isinstance(shots := self._afford(wanted), str):
                return
            yield PrefetchRequest(Job(sequence, self._steps.batch_size(shots)))

    def _collect_orders(self) -> Plan[None]:
        """Record the trials already submitted when the search ends within a generation."""
        for sequence, _ in self._upcoming():
            if shots := self._apparatus.count_prepaid_batch_shots(sequence):
                yield from self._steps.acquire_batch(_role(sequence), sequence, shots)

    def _reference_shots(self) -> int:
        return min(
            _MAX_REFERENCE_SHOT_COUNT, math.ceil(_MAX_REFERENCE_FRACTION * self._space.budget_shots)
        )

    def _afford(self, wanted: int) -> float | StopCause:
        """Return the shot count that the budgets allow for a trial or a reference batch.

        `wanted` is the requested shot count. Low filling and repeated retakes increase the count,
        and the shot and time budgets limit it. If a budget is exhausted, return the `StopCause`
        "shots", "time" or "cost" instead.
        """
        state = self._state
        budget = self._budget
        # At a low usable fraction, an estimate needs proportionally more shots.
        least = math.ceil(
            min(wanted, _MIN_USABLE_SHOT_COUNT) / (state.filling_monitor.share or 1.0)
        )
        wanted = max(wanted, least) << min(state.filling_monitor.consecutive_flagged_count // 2, 2)
        on_order = self._apparatus.count_pending_shots()
        in_shots = budget.remaining_shot_count - closing_shots(state.settings) - on_order
        in_time = budget.shots_within(budget.search_seconds_left) - on_order
        if min(in_shots, in_time) < min(wanted, _MIN_TRUNCATED_SHOT_COUNT):
            return "shots" if in_shots <= in_time else "time"
        shots = min(wanted, in_shots, in_time)
        needed = [self._steps.batch_size(shots), *self._steps.closing_batches()]
        return shots if self._apparatus.is_within_cost_limit(needed) else "cost"

    def _ask(self) -> Trial | None:
        """Request the next trial from the optimiser, and validate it."""
        trial = self._optimizer.ask()
        if trial is not None and not (
            isinstance(trial, Trial)
            and isinstance(trial.shots, int | np.integer)
            and trial.shots > 0
            and (trial.sequence is None or _is_on(trial.sequence, self._state.initial_sequence))
        ):
            raise InputError(
                f"The optimiser's `ask` returned {trial!r}. Return None, or a rydctl.Trial with "
                "a positive integer `shots` and a `sequence` that is None or uses the atoms of the "
                f"initial sequence, labelled {format_excerpt(self._state.initial_sequence.labels)} "
                "(in that order; a probe may use a subset)."
            )
        return trial

    def _tell(self, sequence: Sequence, batch: Batch) -> None:
        """Pass the result of a trial to the optimiser.

        `sequence` is the sequence that the trial requested, and `batch` is the journal entry with
        its shots. The objective and its standard error are NaN if `batch` has no objective.
        """
        shots = batch.shots.to_shots()
        value, error = batch.objective or (math.nan, math.nan)
        self._optimizer.tell(Evaluation(sequence, shots.kept(), value, error, shots))


def _role(sequence: Sequence) -> BatchRole:
    """Return the batch role of a trial: "probe" if `sequence` has no problem, else "search"."""
    return "probe" if sequence.problem is None else "search"


def _is_on(sequence: Sequence, start: Sequence) -> bool:
    """Return whether a trial's `sequence` has the atom labels of the initial sequence `start`.

    The order must match too. A probe, which has no problem, may use any subset in any order.
    """
    if sequence.problem is None:
        return set(sequence.labels) <= set(start.labels)
    return sequence.labels == start.labels


def _alike(one: Sequence, other: Sequence) -> bool:
    """Return whether the requested sequence `one` matches the recorded sequence `other`.

    Their labels and times must be equal. Their Ω and Δ must agree within `_REPLAY_TOLERANCE` times
    the sum of the magnitude and the peak magnitude of that waveform in `other`.
    """
    return (one.labels, one.times_us) == (other.labels, other.times_us) and all(
        np.allclose(a, b, _REPLAY_TOLERANCE, _REPLAY_TOLERANCE * np.abs(b).max())
        for a, b in (
            (one.rabi_mhz, other.rabi_mhz),
            (one.atom_detunings_mhz(), other.atom_detunings_mhz()),
        )
    )
