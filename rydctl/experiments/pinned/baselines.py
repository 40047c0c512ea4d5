"""Classical baselines of a pinned run: greedy solutions, and a control that uses random bits."""

import math
import time
from typing import Any

import numpy as np

from rydctl.common.arrays import Bits, Ints
from rydctl.common.progress import ProgressCallback
from rydctl.compiler.embedding.part_sequence import get_free_vertices
from rydctl.execution.run_result import ControlRepeats
from rydctl.experiments.pinned.search import PinnedSearch
from rydctl.experiments.pinned.state import (
    Incumbent,
    PinnedState,
    create_pinned_search,
    get_iteration_shot_count,
)
from rydctl.problems.grading import compute_approximation_ratio
from rydctl.problems.postprocessing import find_best_row, generate_greedy_solutions
from rydctl.problems.problem import Problem

_PROGRESS_STAGE = "Running the random control"
# With 39 repeats, the run ranks first by chance with a probability of at most 1/40.
_CONTROL_REPEAT_COUNT = 39
# Minimum shot limit of a repeat, even if the rank test needs fewer shots.
_MIN_REPEAT_SHOT_COUNT = 1000
# Once the rank test is decided, repeats stop when their total iteration count exceeds this.
_MAX_EXTRA_ITERATION_COUNT = 2000
# Time limit of the repeats and of the extended first control, as a fraction of `budget_s`.
_CONTROL_TIME_FRACTION = 0.05
# Sample size of the greedy baseline; trades its precision against run time.
_GREEDY_SOLUTION_COUNT = 50


def sample_random_solutions(
    fixed_bits: Bits, free_indices: Ints, sample_count: int, rng: np.random.Generator
) -> Bits:
    """Return `sample_count` copies of `fixed_bits` with random bits at `free_indices`.

    `fixed_bits` is shaped (variables,), and the result (sample_count, variables).
    """
    solutions = np.tile(fixed_bits, (sample_count, 1))
    solutions[:, free_indices] = rng.integers(2, size=(sample_count, len(free_indices)))
    return solutions


class RandomControl:
    """One realisation of the run's search and final shots, with random bits instead of shots.

    All other random choices use the run's seed.
    """

    def __init__(
        self, state: PinnedState, initial_search: PinnedSearch, draw_index: int, *, is_paid: bool
    ) -> None:
        self._state = state
        self._is_paid = is_paid
        self._rng = np.random.default_rng([state.settings.seed, 3, draw_index])
        self.search = initial_search.copy_search()
        self.incumbent = Incumbent(state.pinning.problem)
        self.shot_count = 0

    def run_iteration(self, max_shot_count: int) -> None:
        """Run one search iteration, keeping `shot_count` at or below `max_shot_count`."""
        search = self.search
        rng = self._rng
        part, fixed_bits = search.propose_part()
        sample_count = min(
            get_iteration_shot_count(search, is_paid=self._is_paid),
            max_shot_count - self.shot_count,
        )
        free_indices = get_free_vertices(part)
        self.shot_count = self.shot_count + sample_count
        if search.update_from_samples(
            free_indices,
            fixed_bits,
            sample_random_solutions(fixed_bits, free_indices, sample_count, rng)[:, free_indices],
        ):
            self.incumbent.update_from_solutions(
                self._state.pinning.expand_kernel_bits(search.best_bits[None]), self.shot_count
            )

    def sample_final_solutions(self) -> Bits:
        """Sample and return the final solutions, updating `shot_count` and `incumbent`.

        The batch sizes are those of the run, because an improvement counts at the end of its batch.
        """
        pinning = self._state.pinning
        batches = []
        free_indices = np.arange(pinning.kernel.size)
        fixed_bits = self.search.best_bits
        if pinning.by_parts:
            part, fixed_bits = self.search.select_final_part()
            free_indices = get_free_vertices(part)
        for batch_size in map(len, self._state.get_closing_batches("final")):
            batches.append(
                pinning.expand_kernel_bits(
                    sample_random_solutions(fixed_bits, free_indices, batch_size, self._rng)
                )
            )
            self.shot_count += batch_size
            self.incumbent.update_from_solutions(batches[-1], self.shot_count)
        return np.vstack(batches)


def _run_control_repeats(
    state: PinnedState,
    controls: list[RandomControl],
    is_proven_optimal: bool,
    progress: ProgressCallback,
    deadline_s: float,
) -> ControlRepeats:
    """Run `controls`, and count those that perform at least as well as the run.

    Each control gets at most as many shots as the run. They are compared by best cost, then by the
    shot count at which it was reached.

    If `is_proven_optimal`, no control can reach a better cost. A control is then limited to the
    shots that the run needed to reach the optimum, or `_MIN_REPEAT_SHOT_COUNT` if that is larger.
    Only the first control may start after `deadline_s`, a `time.monotonic` value.
    """
    best_cost = state.incumbent.cost or 0.0
    # Infinite if the run found no valid solution.
    run_shots_to_best = state.incumbent.find_shot_count_to_reach(best_cost) or math.inf
    max_shot_count = int(
        min(
            max(run_shots_to_best, _MIN_REPEAT_SHOT_COUNT) if is_proven_optimal else math.inf,
            state.shots_used,
        )
    )
    completed_controls: list[RandomControl] = []
    tied_or_better_count = 0
    for control in controls:
        can_stop = (
            tied_or_better_count
            and sum(completed.search.iteration_count for completed in completed_controls)
            > _MAX_EXTRA_ITERATION_COUNT
        )
        if completed_controls and (can_stop or time.monotonic() > deadline_s):
            break
        progress(_PROGRESS_STAGE, len(completed_controls), len(controls))
        incumbent = control.incumbent
        search_shot_limit = min(max_shot_count, state.search_shot_count)
        while control.shot_count < search_shot_limit and not (
            is_proven_optimal and incumbent.find_shot_count_to_reach(best_cost)
        ):
            control.run_iteration(search_shot_limit)
        if control.shot_count == state.search_shot_count < max_shot_count:
            control.sample_final_solutions()
        is_better_than_run = (
            incumbent.improvement_history
            and state.incumbent.find_shot_count_to_reach(incumbent.improvement_history[-1][1])
            is None
        )
        if (
            is_better_than_run
            or (incumbent.find_shot_count_to_reach(best_cost) or math.inf) <= run_shots_to_best
        ):
            tied_or_better_count += 1
        completed_controls.append(control)
    return ControlRepeats(
        as_good=tied_or_better_count,
        atoms_lead=len(completed_controls) == _CONTROL_REPEAT_COUNT and not tied_or_better_count,
        shots=max(completed.shot_count for completed in completed_controls),
        shots_to_best=[
            completed.incumbent.find_shot_count_to_reach(best_cost)
            for completed in completed_controls
        ],
        progress=[completed.incumbent.improvement_history for completed in completed_controls],
    )


def run_random_controls(
    state: PinnedState, is_proven_optimal: bool, progress: ProgressCallback, *, is_paid: bool
) -> tuple[dict[str, Any], Bits, float | None]:
    """Run the random control and its repeats.

    `is_proven_optimal` states that the run's best cost is the optimum, which shortens the repeats.

    Returns:
        The control's fields of `PinningResult`, the first control's final solutions, and its best
        cost after as many shots as the run's search and final batches.
    """
    settings = state.settings
    run_best_cost = state.incumbent.cost or 0.0
    deadline_s = time.monotonic() + _CONTROL_TIME_FRACTION * (settings.budget_s or math.inf)
    initial_search = create_pinned_search(
        state.pinning, state.initial_sequence.device, settings, state.search.field_fraction
    )
    first_control, *repeat_controls = (
        RandomControl(state, initial_search, draw_index, is_paid=is_paid)
        for draw_index in range(1 + _CONTROL_REPEAT_COUNT)
    )
    while first_control.shot_count < state.search_shot_count:
        first_control.run_iteration(state.search_shot_count)
    final_solutions = first_control.sample_final_solutions()
    control_best_cost = first_control.incumbent.cost or 0.0
    budget_shots = (settings.budget_shots or state.shots_used) if state.pinning.by_parts else 0
    while (
        first_control.shot_count < budget_shots
        and not first_control.incumbent.find_shot_count_to_reach(run_best_cost)
        and time.monotonic() < deadline_s
    ):
        first_control.run_iteration(budget_shots)
    result_fields = {
        "control_shots_to_best": first_control.incumbent.find_shot_count_to_reach(run_best_cost),
        "control_shots": first_control.shot_count,
        "control_progress": first_control.incumbent.improvement_history,
        "repeats": _run_control_repeats(
            state, repeat_controls, is_proven_optimal, progress, deadline_s
        ),
    }
    return result_fields, final_solutions, control_best_cost


def compute_greedy_metrics(problem: Problem, optimum: float | None) -> dict[str, float | None]:
    """Return the best cost, mean cost and approximation ratio of the greedy baseline."""
    solutions = generate_greedy_solutions(problem, _GREEDY_SOLUTION_COUNT, np.random.default_rng(0))
    best_cost = float(problem.cost(solutions[find_best_row(problem, solutions)]))
    return {
        "greedy_cost": best_cost,
        **compute_mean_cost_metrics("greedy", problem, solutions, optimum),
    }


def compute_mean_cost_metrics(
    key_prefix: str, problem: Problem, solutions: Bits, optimum: float | None
) -> dict[str, float | None]:
    """Return `{key_prefix}_mean_cost` and `{key_prefix}_ratio` (None if `optimum` is None)."""
    mean_cost = float(problem.cost(solutions).mean())
    ratio = None if optimum is None else compute_approximation_ratio(problem, mean_cost, optimum)
    return {f"{key_prefix}_mean_cost": mean_cost, f"{key_prefix}_ratio": ratio}
