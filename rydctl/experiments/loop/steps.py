"""Shared steps of a run: batch acquisition, sequence comparison and the final measurement."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from rydctl.common.errors import emit_warning
from rydctl.execution.entries import Batch, BatchRole, SequenceSelected
from rydctl.execution.plan import Apparatus, Job, Plan, PrefetchRequest
from rydctl.experiments.loop.estimates import decode_usable_shots, estimate_mean, find_usable_shots
from rydctl.experiments.loop.options import (
    WHOLE_ATOMS,
    StatusCallback,
    closing_shots,
    compute_final_shot_count,
)
from rydctl.experiments.loop.run_state import RunState
from rydctl.sequences.sequence import Sequence
from rydctl.sequences.shots import Shots, concatenate_shots

_COMPARISON_ROLES: tuple[BatchRole, BatchRole] = ("compare_start", "compare_candidate")
# Factor on the shot limit of the comparison while its z-score exceeds `_EXTENSION_Z_SCORE`.
_COMPARISON_EXTENSION_FACTOR = 3
# Rounds that divide the comparison shots; more rounds allow an earlier stop but cost more tasks.
COMPARISON_ROUNDS = 4
# A z-score is the candidate's improvement in standard errors. Above this, the comparison ends.
_DECISIVE_Z_SCORE = 2.5
# Above this z-score, an undecided comparison is extended.
_EXTENSION_Z_SCORE = 0.7
# Above this z-score, the candidate is selected when the comparison ends.
_ACCEPTANCE_Z_SCORE = 1.25
# Above this z-score of the shots and a consistent model prediction combined, the comparison ends.
_PREDICTION_Z_SCORE = 2.0
# Below this z-score, the comparison ends and the candidate is rejected.
_REJECTION_Z_SCORE = -1.5
# Minimum size of a comparison round or an additional final batch, to limit per-batch overhead.
_MIN_BATCH_SHOT_COUNT = 10
_PREDICTION_TEST_SHOT_COUNT = 150
"""Maximum shots per sequence and round, if they only test consistency with a model prediction."""


@dataclass(frozen=True)
class RunSteps:
    """Reusable sub-plans. The record applies each yielded batch or decision to `state`."""

    state: RunState
    apparatus: Apparatus
    on_status: StatusCallback | None

    def batch_size(self, shots: float) -> int:
        """Return the size of a batch for `shots` requested shots, within the batch limit.

        If the budget allows, it is rounded up to a multiple of the number of tiled copies.
        """
        apparatus = self.apparatus
        whole = (
            apparatus.count_machine_shots(int(min(shots, apparatus.max_batch_shot_count)))
            * apparatus.copy_count
        )
        return int(min(whole, self.state.budget.remaining_shot_count))

    def acquire_batch(
        self, role: BatchRole, sequence: Sequence, max_shot_count: float
    ) -> Plan[Batch]:
        """Acquire a batch of `batch_size(max_shot_count)` shots, or the batch already submitted.

        Then call `on_status`, and emit a warning if this batch first reveals drift.
        """
        state = self.state
        count = self.batch_size(max_shot_count)
        drifted = self.state.drifted
        if paid := self.apparatus.count_prepaid_batch_shots(sequence):
            count = int(
                np.clip(
                    state.budget.remaining_shot_count, paid - self.apparatus.copy_count + 1, paid
                )
            )
        yield [Job(sequence, count, role)]
        if self.on_status is not None:
            self.on_status(state.get_status())
        if state.drifted and not drifted:
            emit_warning(
                f"Drift detected after {state.shots_used} shots: the results of the initial "
                "sequence have changed significantly. The run continues; recalibrate afterwards."
            )
        assert state.last_batch is not None
        return state.last_batch

    def acquire_final_shots(self, sequence: Sequence) -> Plan[None]:
        """Acquire the remaining final shots of `sequence`, as far as the budgets allow.

        The comparison shots are not reused, because they have a selection bias.
        """
        state = self.state
        budget = self.state.budget
        while True:
            played = state.count_closing_shots("final")
            in_time = budget.shots_within(budget.seconds_left)
            if not played:
                in_time = max(in_time, 2)
            elif in_time < _MIN_BATCH_SHOT_COUNT:
                in_time = 0
            shots = min(
                compute_final_shot_count(state.settings) - played,
                budget.remaining_shot_count,
                in_time,
            )
            if not self.apparatus.count_prepaid_batch_shots(sequence):
                if shots < 1:
                    return
                yield PrefetchRequest(Job(sequence, int(shots)))
            yield from self.acquire_batch("final", sequence, shots)

    def closing_batches(self) -> list[int]:
        """Return the batch sizes needed to finish: one comparison round and the final shots."""
        settings = self.state.settings
        split = self.apparatus.split_into_batches
        final = compute_final_shot_count(settings)
        step = math.ceil((closing_shots(settings) - final) / COMPARISON_ROUNDS)
        return [*split(step), *split(step), *split(final)]


def final_sequence(state: RunState) -> Sequence:
    """Return the candidate sequence if the comparison selected it, or else the initial sequence."""
    if state.search_end_entry is not None and state.improved:
        return state.search_end_entry.build_candidate_sequence(state.initial_sequence)
    return state.initial_sequence


def compare(steps: RunSteps) -> Plan[None]:
    """Compare the candidate with the initial sequence, and yield `SequenceSelected`.

    Batches alternate so that drift affects both equally, until the test is decided or a budget is
    exhausted. The candidate is selected if its z-score exceeds `_ACCEPTANCE_Z_SCORE`; one that
    equals the initial sequence is rejected without shots.
    """
    state = steps.state
    budget = steps.state.budget
    apparatus = steps.apparatus
    assert state.search_end_entry is not None
    candidate = state.search_end_entry.build_candidate_sequence(state.initial_sequence)
    lead = 0.0
    settled = False
    final = compute_final_shot_count(state.settings)
    each = closing_shots(state.settings) - final
    step = max(math.ceil(each / COMPARISON_ROUNDS), _MIN_BATCH_SHOT_COUNT)
    if (
        state.search_end_entry.advice
        and state.search_end_entry.advice.gain
        and candidate.size <= WHOLE_ATOMS
    ):
        step = min(step, _PREDICTION_TEST_SHOT_COUNT)
    until_s = budget.seconds_left / 2
    while candidate != state.initial_sequence:
        first, second = (state.count_closing_shots(side) for side in _COMPARISON_ROLES)
        if second:
            lead, settled = _evidence(state)
        seconds = budget.seconds_left - until_s if state.settings.budget_s else until_s
        spare = min(budget.remaining_shot_count - final, budget.shots_within(seconds))
        if first > second:
            side, shots = 1, min(first - second, spare)
        elif not settled:
            most = each * (_COMPARISON_EXTENSION_FACTOR if lead > _EXTENSION_Z_SCORE else 1)
            side, shots = 0, min(step, most - first, spare / 2)
        else:
            break
        sequence = candidate if side else state.initial_sequence
        needed = [
            *apparatus.split_into_batches(shots) * (2 - side),
            *apparatus.split_into_batches(final),
        ]
        if not apparatus.count_prepaid_batch_shots(sequence) and (
            shots < 1 or not apparatus.is_within_cost_limit(needed)
        ):
            break
        yield from steps.acquire_batch(_COMPARISON_ROLES[side], sequence, shots)
    yield SequenceSelected(improved=lead > _ACCEPTANCE_Z_SCORE)


def _evidence(state: RunState) -> tuple[float, bool]:
    """Return the z-score of the candidate's improvement, and whether the test is decided.

    Reference batches of the initial sequence are included unless drift was detected. The model
    prediction is included unless the shots contradict it or the array exceeds `WHOLE_ATOMS`. Return
    (0, False) if either sequence has no usable shot.
    """
    assert state.search_end_entry is not None
    start = state.get_closing_batches(_COMPARISON_ROLES[0]) + (
        [] if state.drifted else state.references
    )
    sides = [
        concatenate_shots(state.get_closing_batches(_COMPARISON_ROLES[1])),
        concatenate_shots(start),
    ]
    if not all(find_usable_shots(side).any() for side in sides):
        return 0.0, False
    if state.search_end_entry.advice and state.initial_sequence.size > WHOLE_ATOMS:
        return _cost_evidence(state.initial_sequence, sides)
    gain, error = state.estimator.gain(*sides)
    measured = gain / (error or math.inf)
    forecast = state.search_end_entry.advice and state.search_end_entry.advice.gain
    if not forecast or measured < -_DECISIVE_Z_SCORE:
        return measured, not _REJECTION_Z_SCORE < measured < _DECISIVE_Z_SCORE
    if error < 1e-3 * forecast[0] and abs(measured) < 1:
        return 0.0, True  # All shots of both sequences had the same energy.
    weights = np.array([error, forecast[1]]) ** -2.0
    lead = float(weights @ (gain, forecast[0]) / np.sqrt(weights.sum()))
    too_small_to_see = forecast[0] + forecast[1] < error
    # A model prediction cannot select a candidate that the shots reject.
    if measured <= _REJECTION_Z_SCORE:
        return min(lead, _ACCEPTANCE_Z_SCORE), lead < _REJECTION_Z_SCORE
    return lead, lead < _REJECTION_Z_SCORE or lead > _PREDICTION_Z_SCORE or too_small_to_see


def _cost_evidence(start: Sequence, sides: list[Shots]) -> tuple[float, bool]:
    """Return the z-score and decision flag of `_evidence` for a large array, based on the cost.

    `start` is the initial sequence, which provides the problem and decodes the shots. `sides` has
    two items: the shots of the candidate, then those of the initial sequence. The cost replaces E,
    which detection errors bias. If the cost test is inconclusive, two further statistics apply:

    - For an independent set, the total weight. Detection errors add variance to the cost, but only
      scale the weight.
    - The frequency of the best solution, which distinguishes solutions of nearly equal cost.
    """
    problem = start.require_problem()
    answers = [decode_usable_shots(start, side) for side in sides]
    losses = [-problem.cost(bits) if problem.maximises else problem.cost(bits) for bits in answers]
    edge = min(map(np.min, losses)) + 1e-9 * np.abs(np.concatenate(losses)).max()
    cost, rarity = (_lead(*own) for own in (losses, [one > edge for one in losses]))
    lead = cost
    if _REJECTION_Z_SCORE < cost < _DECISIVE_Z_SCORE:
        if problem.kind == "mis":
            lead = _lead(*(bits @ problem.energy_form().linear for bits in answers))
        if lead > _REJECTION_Z_SCORE and abs(rarity) > _DECISIVE_Z_SCORE:
            lead = rarity
    return lead, abs(cost) > _DECISIVE_Z_SCORE


def _lead(own: ArrayLike, other: ArrayLike) -> float:
    """Return the z-score of the mean of `other` minus the mean of `own`.

    `own` holds one loss per shot of the candidate, and `other` one per shot of the initial
    sequence. Each is shaped (shots,), and their lengths may differ. A positive result favours the
    candidate.
    """
    first, second = (estimate_mean(np.asarray(values, np.float64), 0.0) for values in (own, other))
    return first.lead_over(second)
