"""State of a pinned run, derived entirely from the journal entries."""

import math
from typing import NamedTuple

import numpy as np

from rydctl.common.arrays import Bits
from rydctl.common.bits import format_bitstring, parse_bit_rows
from rydctl.common.errors import InputError
from rydctl.execution.entries import (
    Batch,
    BatchRole,
    Entry,
    FieldRestrictionEntry,
    Header,
)
from rydctl.execution.pinning import Pinning
from rydctl.execution.settings import Settings
from rydctl.experiments.loop.estimates import estimate_mean, find_usable_shots
from rydctl.experiments.loop.options import compute_final_shot_count
from rydctl.experiments.loop.run_state import BatchAssessment, Phase, RunState
from rydctl.experiments.pinned.search import PinnedSearch
from rydctl.problems.postprocessing import find_best_row, find_independence_violations
from rydctl.problems.problem import Problem
from rydctl.sequences.device import Device
from rydctl.sequences.sequence import Sequence
from rydctl.sequences.shots import Shots

# Shots per local-search iteration; trades the quality of each sample set against iteration count.
_ITERATION_SHOT_COUNT = 20
# Shots per enumerated assignment. It is larger because the enumeration visits each only once.
ASSIGNMENT_SHOT_COUNT = 60
# A paid backend charges per task, so fewer and larger tasks cost less.
_PAID_ITERATION_SHOT_COUNT = 60


class Subproblem(NamedTuple):
    """A part's sequence, and the kernel solution that fixes the bits outside the part."""

    sequence: Sequence
    fixed_bitstring: str


def get_iteration_shot_count(search: PinnedSearch, *, is_paid: bool) -> int:
    """Return the number of shots for the next iteration of `search`."""
    return (
        ASSIGNMENT_SHOT_COUNT
        if search.is_enumerating
        else _PAID_ITERATION_SHOT_COUNT
        if is_paid
        else _ITERATION_SHOT_COUNT
    )


def create_pinned_search(
    pinning: Pinning, device: Device, settings: Settings, field_fraction: float
) -> PinnedSearch:
    """Create a `PinnedSearch` with the seed and the `simulated` flag of `settings`."""
    is_simulated = bool(settings.simulated)
    return PinnedSearch(
        pinning, device, settings.seed, is_simulated=is_simulated, field_fraction=field_fraction
    )


class Incumbent:
    """The best complete solution so far, with the shot count and cost of each improvement."""

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        self.bits: Bits | None = None
        self.improvement_history: list[tuple[int, float]] = []

    @property
    def cost(self) -> float | None:
        return None if self.bits is None else float(self._problem.cost(self.bits))

    def update_from_solutions(self, solutions: Bits, shot_count: int) -> None:
        """Keep the best of the incumbent and `solutions`, shaped (rows, variables).

        An improvement is recorded at `shot_count`, unless it violates an independence constraint.
        """
        candidates = solutions if self.bits is None else np.vstack([self.bits, solutions])
        self.bits = candidates[find_best_row(self._problem, candidates)]
        cost = float(self._problem.cost(self.bits))
        is_valid = not find_independence_violations(self._problem, self.bits[None]).any()
        if is_valid and self.find_shot_count_to_reach(cost) is None:
            self.improvement_history.append((shot_count, cost))

    def find_shot_count_to_reach(self, target_cost: float) -> int | None:
        """Return the shot count at which `target_cost` was first reached or bettered, or None."""
        sign = -1 if self._problem.maximises else 1
        tolerance = 1e-12 * abs(target_cost)
        return next(
            (
                shot_count
                for shot_count, cost in self.improvement_history
                if sign * (cost - target_cost) <= tolerance
            ),
            None,
        )


class PinnedState(RunState):
    """`RunState` extended by the pinned search, its incumbent and the current subproblem."""

    usable_time_fraction = 0.9  # Lower than in `RunState`, to reserve time for the control.

    def __init__(self, header: Header) -> None:
        assert header.pinning is not None
        super().__init__(header)
        self.pinning = header.pinning
        self.search = create_pinned_search(
            self.pinning, self.initial_sequence.device, self.settings, 1.0
        )
        self.incumbent = Incumbent(self.pinning.problem)
        self.was_ever_free = np.zeros(self.pinning.kernel.size, dtype=np.bool_)
        self.search_shot_count = 0
        self.subproblem: Subproblem | None = None

    @property
    def phase(self) -> Phase:
        return (
            "search" if self.pinning.by_parts and self.search_end_entry is None else super().phase
        )

    @property
    def is_solved_by_reduction(self) -> bool:
        """Whether exact reductions solve the problem, so that the run needs no shots.

        This is False if the journal has batches, which an earlier release may have recorded.
        """
        return self.pinning.is_solved_by_reduction and not self.batch_count

    def apply_entry(self, entry: Entry) -> None:
        super().apply_entry(entry)
        if isinstance(entry, FieldRestrictionEntry):
            self.search.set_field_fraction(entry.share)

    def assess_batch(self, role: BatchRole, sequence: Sequence, shots: Shots) -> BatchAssessment:
        """Flag a batch that has no usable shot; otherwise estimate E of the complete solutions."""
        assert self.subproblem is not None
        if not len(bits := (shots.bits * shots.filled)[find_usable_shots(shots)]):
            return BatchAssessment(True, None, None)
        energy = estimate_mean(
            self.pinning.problem.energy(self.pinning.decode_solutions(*self.subproblem, bits)), 0.0
        )
        return BatchAssessment(False, energy, energy)

    def get_batch_sequence_fields(self, sequence: Sequence) -> tuple[Sequence | None, str | None]:
        assert self.subproblem is not None
        return self.subproblem

    def validate_new_budget(self, new_settings: Settings, should_reopen: bool) -> None:
        """Raise `InputError` if `budget_shots` does not cover the used and final shots.

        An unchanged budget is checked only if `should_reopen` is set.
        """
        required_shot_count = self.shots_used + compute_final_shot_count(new_settings)
        is_changed = should_reopen or new_settings.budget_shots != self.settings.budget_shots
        if is_changed and (new_settings.budget_shots or math.inf) < required_shot_count:
            raise InputError(
                f"budget_shots is {new_settings.budget_shots}, but the run has used "
                f"{self.shots_used} shots and needs {required_shot_count} including its final "
                "shots. Increase budget_shots."
            )

    def _update_best_solution(self, batch: Batch, bits: Bits) -> None:
        """Restore `subproblem`, and merge the usable shots `bits` unless `batch` is flagged.

        A search batch updates the search and the incumbent, and a final batch only the incumbent.
        """
        assert batch.sequence is not None
        assert batch.held is not None
        self.subproblem = Subproblem(batch.sequence, batch.held)
        pinning = self.pinning
        if batch.flagged:
            return
        free_indices = pinning.get_free_vertex_indices(batch.sequence)
        self.was_ever_free[free_indices] = True
        if batch.role == "final":
            self.incumbent.update_from_solutions(
                pinning.decode_solutions(*self.subproblem, bits), self.shots_used
            )
        else:
            self.search_shot_count += batch.shots.count
            fixed_bits = parse_bit_rows(batch.held, pinning.kernel.size)
            if self.search.update_from_samples(
                free_indices, fixed_bits, batch.sequence.decode(bits)
            ):
                self.incumbent.update_from_solutions(
                    pinning.expand_kernel_bits(self.search.best_bits[None]), self.shots_used
                )
        if self.incumbent.bits is not None:
            self.best, self.best_cost = format_bitstring(self.incumbent.bits), self.incumbent.cost

    def prepare_next_subproblem(self) -> Subproblem:
        """Compile, store and return the next subproblem.

        The subproblem depends only on the seed and the recorded batches, so a resumed run
        rebuilds the same job and is not billed twice.
        """
        if not self.pinning.by_parts:
            self.subproblem = Subproblem(self.initial_sequence, "0" * self.pinning.kernel.size)
        elif self.subproblem is None or not self.count_closing_shots("final"):
            search = self.search
            part, fixed_bits = (
                search.propose_part() if self.phase == "search" else search.select_final_part()
            )
            sequence = search.compiler.compile_sequence(part, fixed_bits, self.settings.seed)
            self.subproblem = Subproblem(sequence, format_bitstring(fixed_bits))
        return self.subproblem
