"""Plan, cost quote and stopping criteria of a pinned run."""

import math

from rydctl.common.errors import LimitError, emit_warning
from rydctl.execution.entries import (
    FieldRestrictionEntry,
    SearchEnded,
    StopCause,
)
from rydctl.execution.plan import Apparatus, Plan, Quote
from rydctl.experiments.loop.options import DEFAULT_BUDGET_SHOTS, compute_final_shot_count
from rydctl.experiments.loop.steps import RunSteps
from rydctl.experiments.pinned.state import PinnedState, get_iteration_shot_count
from rydctl.sequences.pulses import Pulses

_SEARCH_TIME_FRACTION = 0.7
"""Fraction of `budget_s` for the search. The remainder is for the final shots and the control."""


def compute_pinned_quote(steps: RunSteps, state: PinnedState) -> Quote:
    """Return a quote for the remaining tasks and shots on a paid backend.

    Also validate the initial sequence if it has yet to be executed.
    """
    if state.is_solved_by_reduction:
        return Quote(0, 0, is_exact=True)
    # The initial sequence is not executed after the first batch, or once the field is narrowed.
    if not state.batch_count and state.search.field_fraction == 1:
        steps.apparatus.check_initial_sequence(state.initial_sequence)
    final_shot_count = compute_final_shot_count(state.settings)
    iteration_shot_count = get_iteration_shot_count(state.search, is_paid=True)
    final_batch_sizes = steps.apparatus.split_into_batches(final_shot_count)
    if state.phase != "search":
        return Quote(
            len(final_batch_sizes),
            final_shot_count,
            is_exact=True,
            required_task_sizes=tuple(final_batch_sizes),
        )
    iteration_count = (
        max(
            (state.settings.budget_shots or DEFAULT_BUDGET_SHOTS)
            - state.shots_used
            - final_shot_count,
            0,
        )
        // iteration_shot_count
    )
    return Quote(
        iteration_count + len(final_batch_sizes),
        iteration_count * iteration_shot_count + final_shot_count,
        required_task_sizes=(iteration_shot_count, *final_batch_sizes),
    )


def run_pinned_search(steps: RunSteps, state: PinnedState) -> Plan[None]:
    """Execute one part per iteration until the search ends, then acquire the final shots.

    If the backend rejects a part with several groups before the first final batch, warn and retry
    with half the field width. Acquire nothing if reductions solve the problem.
    """
    apparatus = steps.apparatus
    while not state.is_solved_by_reduction:
        sequence = state.prepare_next_subproblem().sequence
        try:
            if state.phase != "search":
                yield from steps.acquire_final_shots(sequence)
                return
            available_shot_count = state.budget.remaining_shot_count - compute_final_shot_count(
                state.settings
            )
            shot_count = int(
                min(
                    get_iteration_shot_count(state.search, is_paid=apparatus.is_paid),
                    apparatus.max_batch_shot_count,
                    available_shot_count,
                )
            )
            if not apparatus.count_prepaid_batch_shots(sequence) and (
                cause := _find_stop_cause(state, apparatus, shot_count)
            ):
                yield SearchEnded(cause=cause, candidate=Pulses.from_sequence(sequence))
            else:
                yield from steps.acquire_batch("search", sequence, shot_count)
        except LimitError as error:
            # The actual field of view may be smaller than the device file states.
            if (
                state.search.group_count == 1
                or state.count_closing_shots("final")
                or not state.pinning.by_parts
            ):
                raise
            emit_warning(
                "Halving the field width for groups of atoms, because the backend rejected the "
                f"sequence: {error}"
            )
            yield FieldRestrictionEntry(share=state.search.field_fraction / 2)


def _find_stop_cause(state: PinnedState, apparatus: Apparatus, shot_count: int) -> StopCause | None:
    """Return the reason to stop before a batch of `shot_count` shots, or None to continue."""
    settings = state.settings
    if settings.early_stop and state.search.is_stalled:
        return "stalled"
    if shot_count < 1:
        return "shots"
    if state.batch_count and state.budget.elapsed_s > _SEARCH_TIME_FRACTION * (
        settings.budget_s or math.inf
    ):
        return "time"
    return (
        None
        if apparatus.is_within_cost_limit(
            [shot_count, *apparatus.split_into_batches(compute_final_shot_count(settings))]
        )
        else "cost"
    )
