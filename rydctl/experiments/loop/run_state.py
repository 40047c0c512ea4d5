"""State and budgets of a run, derived from the journal entries so that a resume restores them."""

import math
import time
from collections import deque
from typing import Literal, NamedTuple

import numpy as np

from rydctl.common.arrays import Bits
from rydctl.common.bits import format_bitstring
from rydctl.common.errors import InputError, emit_warning
from rydctl.corrections.results import Measured
from rydctl.execution.entries import (
    INITIAL_SEQUENCE_ROLES,
    SEQUENCE_FILE,
    Batch,
    BatchRole,
    Entry,
    ErrorsFitted,
    Header,
    RestartEntry,
    ResultEntry,
    ResumeEntry,
    SearchEnded,
    SequenceSelected,
)
from rydctl.execution.pinning import classify_energy
from rydctl.execution.run_result import RunResult
from rydctl.execution.settings import Settings
from rydctl.experiments.loop.estimates import (
    EnergyEstimator,
    Estimate,
    estimate_mean,
    find_usable_shots,
)
from rydctl.experiments.loop.monitors import Drift, Filling, Stall
from rydctl.experiments.loop.options import (
    Status,
    closing_shots,
    compute_final_shot_count,
    search_shots,
)
from rydctl.problems.postprocessing import find_best_row
from rydctl.sequences.pulses import Pulses
from rydctl.sequences.sequence import Sequence
from rydctl.sequences.shots import Shots

Phase = Literal["search", "compare", "final", "done"]
# A restarted optimiser begins at the mean of this many recent trials.
_RECENT_TRIAL_COUNT = 20
# Number of recent solutions retained for post-processing, which bounds its memory and run time.
_MAX_RETAINED_SOLUTION_COUNT = 4000
# A smaller batch that supplements earlier batches of its role is exempt from the filling test.
_MIN_FILLING_TEST_SHOT_COUNT = 10
# With a time budget, a small first batch measures the time per shot.
_TIMING_SHOT_COUNT = 10
# Minimum and maximum fraction of `budget_s` reserved for the comparison and the final shots.
_CLOSING_TIME_FRACTION_RANGE = (0.05, 0.35)
# Safety factor on the measured time per shot, in case later batches are slower.
_SHOT_TIME_SAFETY_FACTOR = 1.1


class BatchAssessment(NamedTuple):
    """Whether a batch must be retaken, and its estimates of E and the objective, if available."""

    flagged: bool
    energy: Estimate | None
    objective: Estimate | None


class RunState:
    """Counters, estimates and decisions of a run, updated by `apply_entry`.

    Attributes:
        references: the shots of each reference batch, which runs the initial sequence.
        fit_history: the shot count and the fitted device errors at each fit.
        probes: each probe's sequence and shots, by batch index.
        answers: the most recent solutions, in the problem's bits.
        best, best_cost: the best solution so far as a bitstring, and its cost.
        latest: E of the latest accepted batch that has an estimate.
        start_energy: the drift monitor of the initial sequence's E.
        origin, origin_batch: the pulses and the batch index at which the optimiser last started.
        recent: the pulses of the last `_RECENT_TRIAL_COUNT` trials.
        planned_shots: the search budget under the run's original settings.
        improved: whether the comparison selected the candidate, or None before it ends.
    """

    usable_time_fraction = 0.95
    """Fraction of `budget_s` for acquisition. The remainder is for metrics and file output."""

    def __init__(self, header: Header) -> None:
        self.initial_sequence = header.start
        self.settings = header.settings
        fraction = self.settings.cvar_fraction if self.settings.objective == "cvar" else None
        self.estimator = EnergyEstimator(self.initial_sequence, self.settings.calibration, fraction)
        self.references: list[Shots] = []
        self.fit_history: list[tuple[int, dict[str, Measured]]] = []
        self.probes: dict[int, tuple[Sequence, Shots]] = {}
        self.answers: deque[Bits] = deque(maxlen=_MAX_RETAINED_SOLUTION_COUNT)
        self.batch_count = 0
        self.shots_used = 0
        self.retaken_batch_count = 0
        self.shots_since_reference = 0
        self.elapsed_s = 0.0
        # Seconds per shot of the last two batches. An outage or a prefetch can distort one value.
        self.paces: deque[float] = deque(maxlen=2)
        self._pinning = header.pinning
        self._problem = header.pinning.problem if header.pinning else self.initial_sequence.problem
        self._leader = np.empty((0, self._problem.size if self._problem else 0), np.uint8)
        self.best: str | None = None
        self.best_cost: float | None = None
        self.latest: Estimate | None = None
        self.filling_monitor = Filling()
        self.stall = Stall()
        self.start_energy = Drift()
        self._start_excitations = Drift()
        self.drifted = False
        self.origin = (
            Pulses.from_sequence(self.initial_sequence) if self.initial_sequence.protocol else None
        )
        self.origin_batch = 0
        self.recent: deque[Pulses] = deque(maxlen=_RECENT_TRIAL_COUNT)
        self.planned_shots = search_shots(header.settings)
        self.last_batch: Batch | None = None
        self.budget = Budget(self)
        self._open_search()

    def _open_search(self) -> None:
        """Reset the state to the search phase, clearing the comparison and final batches."""
        self.search_end_entry: SearchEnded | None = None
        self.improved: bool | None = None
        self.result: RunResult | None = None
        self._closing: dict[BatchRole, list[Shots]] = {
            "compare_start": [],
            "compare_candidate": [],
            "final": [],
        }

    @property
    def phase(self) -> Phase:
        if self.result is not None:
            return "done"
        if self.improved is not None or self.settings.optimizer == "none":
            return "final"
        return "search" if self.search_end_entry is None else "compare"

    def count_closing_shots(self, role: BatchRole) -> int:
        """Count the shots of the comparison or final batches with `role`, before post-selection."""
        return sum(map(len, self._closing.get(role, ())))

    def get_closing_batches(self, role: BatchRole) -> list[Shots]:
        return self._closing[role]

    def get_status(self) -> Status:
        energy, error = self.latest or (None, None)
        return Status(
            phase=self.phase,
            energy=energy,
            energy_error=error,
            best=self.best,
            best_cost=self.best_cost,
            shots_used=self.shots_used,
            budget_shots=self.settings.budget_shots,
            seconds_left=self.budget.forecast_s(),
            retaken_batches=self.retaken_batch_count,
            drifted=self.drifted,
            energy_kind=classify_energy(self._pinning, self.settings.calibration),
            probing=self.last_batch is not None and self.last_batch.role == "probe",
            fitted_errors=self.fit_history[-1][1] if self.fit_history else None,
        )

    def assess_batch(self, role: BatchRole, sequence: Sequence, shots: Shots) -> BatchAssessment:
        """Test a new batch for low filling, and estimate its E and objective."""
        good = int(find_usable_shots(shots).sum())
        # A small supplementary batch may have no usable shot by chance, and needs no retake.
        tops_up = len(shots) < _MIN_FILLING_TEST_SHOT_COUNT and self.count_closing_shots(role) > 0
        flagged = (
            self.settings.retake and not tops_up and self.filling_monitor.is_poor(good, len(shots))
        )
        if not good or sequence.problem is None:
            return BatchAssessment(flagged, None, None)
        return BatchAssessment(
            flagged, self.estimator.estimate_energy(shots), self.estimator.objective(shots)
        )

    def get_batch_sequence_fields(self, sequence: Sequence) -> tuple[Sequence | None, str | None]:
        """Return the `sequence` and `held` fields of the `Batch` entry for `sequence`.

        `held` is always None here. The `sequence` field is also None if `sequence` differs from the
        initial sequence only in its pulses.
        """
        start = self.initial_sequence
        if sequence.protocol is None or start.protocol is None:
            same = sequence == start
        else:
            same = (
                start.protocol.replace(**dict(Pulses.from_sequence(sequence))) == sequence.protocol
            )
            same = same and sequence.encoding == start.encoding
        return None if same else sequence, None

    def reopens(self, new: Settings) -> bool:
        """Return whether the settings `new` increase the budget that ended the run or its search.

        Emit a warning if they increase only a shot or time budget that did not end the search.
        """
        grown = new.detect_budget_increases(self.settings)
        larger = grown["shots"] or grown["time"]
        if self.search_end_entry is not None and grown.get(self.search_end_entry.cause):
            return True
        if self.search_end_entry is None and self._pinning is None:
            return larger and self.result is not None
        if larger and (self.search_end_entry or self.result):
            again = f" To search again, optimize the run's {SEQUENCE_FILE} into a new directory."
            remedy = "" if self._pinning else again
            emit_warning(
                "The search was not limited by that budget, so increasing it does not continue "
                f"the search.{remedy} Requested: budget_shots={new.budget_shots}, "
                f"budget_s={new.budget_s}; stored: budget_shots={self.settings.budget_shots}, "
                f"budget_s={self.settings.budget_s}."
            )
        return False

    def validate_new_budget(self, new_settings: Settings, should_reopen: bool) -> None:
        """Raise `InputError` if a new budget does not cover the comparison and the final shots.

        An unchanged budget is checked only if `should_reopen` is set. Without a comparison, the run
        would revert to the initial sequence and lose its improvement.
        """
        old = self.settings
        searches = new_settings.optimizer != "none"
        closing = closing_shots(new_settings) if searches else 0
        short = (new_settings.budget_shots or math.inf) < self.shots_used + closing
        if short and (should_reopen or new_settings.budget_shots != old.budget_shots):
            raise InputError(
                f"budget_shots is {new_settings.budget_shots}, but the run has used "
                f"{self.shots_used} shots and needs {closing} more to measure a result. "
                "Increase budget_shots."
            )
        least_s = self.budget.least_s(new_settings) if searches else self.elapsed_s
        if (new_settings.budget_s or math.inf) <= least_s and (
            should_reopen or new_settings.budget_s != old.budget_s
        ):
            raise InputError(
                f"budget_s is {new_settings.budget_s:g}, but the run has used "
                f"{self.elapsed_s:.1f} s and needs time to measure a result. Set budget_s above "
                f"{math.ceil(least_s)} s."
            )

    def apply_entry(self, entry: Entry) -> None:
        """Update the state with one journal entry."""
        match entry:
            case Batch():
                self._add_batch(entry)
            case SearchEnded():
                self.search_end_entry = entry
            case ErrorsFitted():
                self.fit_history.append((self.shots_used, entry.errors))
            case SequenceSelected():
                self.improved = entry.improved
            case ResultEntry():
                self.result = entry.result
            case RestartEntry():
                self.origin = entry.pulses
                self.origin_batch = self.batch_count
                self.stall = Stall()
            case ResumeEntry():
                self.settings = entry.settings
                if entry.reopens:
                    self.result = None
                    if self.search_end_entry is not None and self.search_end_entry.cause in (
                        "shots",
                        "time",
                        "cost",
                    ):
                        self._open_search()

    def _add_batch(self, batch: Batch) -> None:
        """Update the counters, the best solution and the monitors with `batch`."""
        taken = batch.shots.to_shots()
        shots = batch.shots.count
        bits = (taken.bits * taken.filled)[find_usable_shots(taken)]
        self.last_batch = batch
        self.batch_count += 1
        self.shots_used += shots
        self.elapsed_s = batch.elapsed_s
        self.paces.append(batch.duration_s / shots)
        self.filling_monitor.add(len(bits), shots, batch.flagged)
        if batch.role == "probe" and batch.sequence is not None:
            self.probes[self.batch_count - 1] = batch.sequence, taken
        self._update_best_solution(batch, bits)
        if batch.flagged:
            self.retaken_batch_count += 1
            return
        if batch.role in self._closing:
            self._closing[batch.role].append(taken)
        if batch.energy is None or batch.objective is None:
            return
        self.latest = Estimate(*batch.energy)
        if self._pinning is not None:  # The remaining updates apply only to a closed loop.
            return
        self.estimator.learn(taken)
        self.answers.extend(self.initial_sequence.decode(bits))
        if batch.role == "reference":
            self.references.append(taken)
        if batch.role == "search":
            if batch.pulses and not batch.sequence:
                self.recent.append(batch.pulses)
            self.shots_since_reference += shots
            self.stall.add(Estimate(*batch.objective), len(bits))
        elif batch.role in INITIAL_SEQUENCE_ROLES:
            self.shots_since_reference = 0
            self.start_energy.add(self.latest, len(bits))
            self._start_excitations.add(
                estimate_mean(bits.sum(axis=1, dtype=float), 1.0), len(bits)
            )
            self.drifted |= self.start_energy.found or self._start_excitations.found

    def _update_best_solution(self, batch: Batch, bits: Bits) -> None:
        """Update `best` and `best_cost` from the usable shots of a batch.

        `bits` holds those shots, shaped (shots, atoms), with 0 at empty sites. `batch` is unused.
        Shots that cover only a subset of the initial sequence's atoms are ignored.
        """
        problem = self._problem
        sparse = bits.shape[1] < self.initial_sequence.size
        if problem is None or not len(bits) or sparse:
            return
        answers = np.concatenate([self._leader, self.initial_sequence.decode(bits)])
        self._leader = answers[[find_best_row(problem, answers)]]
        self.best, self.best_cost = (
            format_bitstring(self._leader[0]),
            float(problem.cost(self._leader)[0]),
        )


class Budget:
    """Remaining shots and time of a run. Time between an interruption and a resume is excluded."""

    def __init__(self, state: RunState) -> None:
        self._state = state
        self.restart_clock()

    def restart_clock(self) -> None:
        """Reset `elapsed_s` to its value at the last recorded batch."""
        self._zero = time.monotonic() - self._state.elapsed_s

    @property
    def elapsed_s(self) -> float:
        return time.monotonic() - self._zero

    @property
    def remaining_shot_count(self) -> float:
        return (self._state.settings.budget_shots or math.inf) - self._state.shots_used

    @property
    def seconds_left(self) -> float:
        """The remainder of `usable_time_fraction` of `budget_s`. It may be negative or infinite."""
        state = self._state
        return (state.settings.budget_s or math.inf) * state.usable_time_fraction - self.elapsed_s

    @property
    def search_seconds_left(self) -> float:
        """The remaining time minus the reserve for the comparison and the final shots."""
        settings = self._state.settings
        if settings.budget_s is None:
            return math.inf
        least, most = (share * settings.budget_s for share in _CLOSING_TIME_FRACTION_RANGE)
        return self.seconds_left - min(max(self._closing_s(settings), least), most)

    def shots_within(self, seconds: float) -> float:
        """Return the shots that fit in `seconds`, at the slower of the last two shot rates.

        Before the first batch, return `_TIMING_SHOT_COUNT` for any positive, finite `seconds`.
        """
        pace = max(self._state.paces, default=None)
        if math.isinf(seconds):
            return seconds
        if seconds <= 0:
            return 0
        return (
            _TIMING_SHOT_COUNT
            if pace is None
            else seconds / (_SHOT_TIME_SAFETY_FACTOR * max(pace, 1e-9))
        )

    def forecast_s(self) -> float | None:
        """Estimate the remaining seconds without an early stop; None before the first batch."""
        state = self._state
        if not state.shots_used:
            return None
        shots = self.remaining_shot_count
        if state.phase != "search":
            wanted = compute_final_shot_count if state.phase == "final" else closing_shots
            shots = min(shots, wanted(state.settings) - state.count_closing_shots("final"))
        return max(min(self.seconds_left, shots * state.elapsed_s / state.shots_used), 0.0)

    def least_s(self, settings: Settings) -> float:
        """Return the minimum `budget_s` that covers the comparison and the final shots."""
        used_s = self._state.elapsed_s
        usable = self._state.usable_time_fraction
        least, most = (used_s / (usable - share) for share in _CLOSING_TIME_FRACTION_RANGE)
        return min(max((used_s + self._closing_s(settings)) / usable, least), most)

    def _closing_s(self, settings: Settings) -> float:
        """Estimate the duration of the comparison and the final shots, in seconds.

        `settings` determines their shot count. The time per shot is the shorter of the last two
        batches, times a safety factor, or 0 before the first batch.
        """
        return (
            _SHOT_TIME_SAFETY_FACTOR * min(self._state.paces, default=0.0) * closing_shots(settings)
        )
