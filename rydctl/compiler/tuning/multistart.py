"""Multistart tuning: screen several initial sequences, then refine those with the lowest E."""

import itertools
from dataclasses import dataclass

import numpy as np

from rydctl.common.progress import ProgressCallback
from rydctl.compiler.encoding.schedule import compute_min_duration_us
from rydctl.compiler.options import CompileOptions
from rydctl.compiler.tuning.compensation import (
    SIMULATED_SHOTS_SOURCE,
    can_compensate_tails,
    compensate_tails,
    find_competing_states,
)
from rydctl.compiler.tuning.minimizers import (
    TUNING_STAGE,
    minimize_lbfgs,
    minimize_with_paper_optimizers,
)
from rydctl.compiler.tuning.objective import (
    ModelObjective,
    build_model_distortions,
    compute_mean_energy,
    compute_normalized_energies,
)
from rydctl.compiler.tuning.parameters import FreeParameters, Parameterization
from rydctl.compiler.tuning.whole_array import tune_whole_array
from rydctl.sequences.bounds import compute_sweep_bounds, rescale_duration
from rydctl.sequences.sequence import Sequence
from rydctl.sim.distortion import Distortion, build_distorted_hamiltonian
from rydctl.sim.fast_engine import FastEngine
from rydctl.sim.parallel import get_thread_count, map_parallel

# Duration of a screening anneal, in periods of the maximum Rabi frequency. It is cheap to simulate
# and populates every low-energy state, so the gradient does not favour only the second-best one.
_SCREENING_RABI_PERIODS = 7.5
# Evaluations that adapt the best candidate's pulses after its projection onto the limits.
_REFINEMENT_EVALUATION_COUNT = 12


@dataclass(frozen=True)
class _SearchBudget:
    """The number of candidates, and of evaluations per candidate, in each of the two phases."""

    layout_count: int
    screening_evaluation_count: int
    shortlist_size: int
    final_evaluation_count: int


def _select_search_budget(atom_count: int) -> _SearchBudget:
    """Return the search budget for `atom_count` atoms.

    It counts evaluations instead of seconds, so that results do not depend on CPU speed.
    """
    if atom_count <= 12:
        return _SearchBudget(
            layout_count=8,
            screening_evaluation_count=40,
            shortlist_size=3,
            final_evaluation_count=100,
        )
    if atom_count <= 15:
        return _SearchBudget(
            layout_count=6,
            screening_evaluation_count=40,
            shortlist_size=2,
            final_evaluation_count=60,
        )
    return _SearchBudget(
        layout_count=2, screening_evaluation_count=30, shortlist_size=1, final_evaluation_count=25
    )


def check_tuning_memory(tuner: str, atom_count: int, noise_draw_count: int) -> None:
    """Raise `InputError` if the concurrent state-vector simulations exceed the memory.

    The "array" tuner uses no state vector and is not checked.
    """
    if tuner != "array":
        concurrent_simulation_count = min(
            get_thread_count(),
            max(_select_search_budget(atom_count).layout_count, noise_draw_count),
        )
        FastEngine().check_available_memory(
            atom_count, with_gradient=True, copy_count=concurrent_simulation_count
        )


def tune_initial_sequences(
    initial_sequences: list[Sequence],
    tuner: str,
    options: CompileOptions,
    rng: np.random.Generator,
    progress: ProgressCallback,
) -> Sequence:
    """Return the best sequence that `tuner` finds from `initial_sequences`.

    `initial_sequences` must be sorted by how well they match the weights, best first. Normally only
    the first is tuned. The others are used only by "lbfgs" with the adaptive encoding, and only if
    there are no site-dependent errors.
    """
    first_sequence = initial_sequences[0]
    lab = options.lab
    distortions = []
    if tuner == "array":
        return tune_whole_array(first_sequence, options, progress)
    if lab is not None or first_sequence.device.response is not None:
        distortions = build_model_distortions(first_sequence, lab, options.noise_draws, rng)
    free_parameters = FreeParameters.OFFSET if lab else FreeParameters.PULSES_ONLY
    if tuner == "paper":
        parameters = Parameterization(first_sequence, FreeParameters.PULSES_ONLY)
        objective = ModelObjective(
            parameters, compute_normalized_energies(first_sequence), distortions
        )
        return minimize_with_paper_optimizers(objective, progress)
    if options.encoding != "adaptive":
        return _run_multistart(
            [first_sequence, *_build_compensated_candidates(first_sequence)],
            free_parameters,
            distortions,
            progress,
        )
    # A lab's light-shift errors are site-dependent, so the positions must stay fixed.
    if distortions and distortions[0].is_site_dependent:
        return _run_multistart([first_sequence], FreeParameters.DETUNINGS, distortions, progress)
    compatible_sequences = [
        sequence
        for sequence in initial_sequences
        if len(sequence.light_shifts) == len(first_sequence.light_shifts)
    ]
    candidates = (compatible_sequences if distortions else initial_sequences)[
        : _select_search_budget(first_sequence.size).layout_count
    ]
    return _run_multistart(
        candidates, FreeParameters.POSITIONS_AND_DETUNINGS, distortions, progress
    )


def _build_compensated_candidates(initial_sequence: Sequence) -> list[Sequence]:
    """Return a list with `initial_sequence` after tail compensation on simulated shots.

    Return [] if compensation does not apply, or if the competing state with the lowest physical
    energy already has the lowest target energy.
    """
    if not can_compensate_tails(initial_sequence):
        return []
    state = FastEngine(3e-3).compute_final_state(
        build_distorted_hamiltonian(initial_sequence, Distortion())
    )
    bits = state.sample_bitstrings(np.linspace(0, 1, 2000, endpoint=False))
    if not find_competing_states(initial_sequence, bits).has_suboptimal_lowest_state(
        initial_sequence
    ):
        return []
    return [compensate_tails(initial_sequence, bits, SIMULATED_SHOTS_SOURCE)]


def _run_multistart(
    initial_sequences: list[Sequence],
    free_parameters: FreeParameters,
    distortions: list[Distortion],
    progress: ProgressCallback,
) -> Sequence:
    """Tune `initial_sequences`, and return the result with the lowest mean E.

    The untuned `initial_sequences[0]` is also a candidate, so the result is never worse than it.
    """
    budget = _select_search_budget(initial_sequences[0].size)
    energies = compute_normalized_energies(initial_sequences[0])
    total_evaluations = (
        len(initial_sequences) * budget.screening_evaluation_count
        + budget.shortlist_size * budget.final_evaluation_count
        + _REFINEMENT_EVALUATION_COUNT
    )
    evaluation_counter = itertools.count(1)

    def tune_sequence(
        sequence: Sequence,
        stage_parameters: FreeParameters,
        max_evaluations: int,
        stage_distortions: list[Distortion],
    ) -> Sequence:
        objective = ModelObjective(
            Parameterization(sequence, stage_parameters), energies, stage_distortions
        )
        vector = minimize_lbfgs(
            objective,
            max_evaluations,
            lambda: progress(TUNING_STAGE, next(evaluation_counter), total_evaluations),
        )
        return objective.parameters.build_sequence(vector)

    def sort_by_energy(sequences: list[Sequence]) -> list[Sequence]:
        mean_energies = map_parallel(
            lambda sequence: compute_mean_energy(sequence, energies, distortions), sequences
        )
        return [
            sequences[index]
            for index in sorted(range(len(mean_energies)), key=mean_energies.__getitem__)
        ]

    def screen_sequence(sequence: Sequence) -> Sequence:
        duration_us = sequence.require_origin()[2].duration_us
        shortened_sequence = rescale_duration(
            sequence, min(_compute_screening_duration_us(sequence), duration_us)
        )
        return rescale_duration(
            tune_sequence(
                shortened_sequence, free_parameters, budget.screening_evaluation_count, []
            ),
            duration_us,
        )

    progress(TUNING_STAGE, 0, total_evaluations)
    shortlist = sort_by_energy(
        [*map_parallel(screen_sequence, initial_sequences), initial_sequences[0]]
    )[: budget.shortlist_size]
    # Rounding to the position grid would undo the small displacements of the final phase.
    moves_atoms_on_grid = (
        initial_sequences[0].device.grid_um
        and free_parameters is FreeParameters.POSITIONS_AND_DETUNINGS
    )
    final_parameters = FreeParameters.DETUNINGS if moves_atoms_on_grid else free_parameters
    best_sequence = sort_by_energy(
        map_parallel(
            lambda sequence: tune_sequence(
                sequence, final_parameters, budget.final_evaluation_count, distortions
            ),
            shortlist,
        )
    )[0]
    # The result was projected onto the device's limits after its search, so retune the pulses.
    refinement_parameters = (
        FreeParameters.OFFSET
        if distortions and free_parameters != FreeParameters.PULSES_ONLY
        else FreeParameters.PULSES_ONLY
    )
    refined_sequence = tune_sequence(
        best_sequence, refinement_parameters, _REFINEMENT_EVALUATION_COUNT, distortions
    )
    progress(TUNING_STAGE, total_evaluations, total_evaluations)
    return sort_by_energy([refined_sequence, best_sequence, initial_sequences[0]])[0]


def _compute_screening_duration_us(initial_sequence: Sequence) -> float:
    """Return the duration of a screening anneal, extended if the device's limits require it."""
    device = initial_sequence.device
    max_sweep_slope_per_us = compute_sweep_bounds(initial_sequence.require_origin()[1], device)[2]
    min_duration_us = max(4.0 / max_sweep_slope_per_us, 2 * compute_min_duration_us(device))
    return device.on_clock_us(max(_SCREENING_RABI_PERIODS / device.max_rabi_mhz, min_duration_us))
