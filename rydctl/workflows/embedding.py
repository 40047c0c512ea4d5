"""Selection of the embedding of a problem: direct, with wires, or pinned."""

import math
import warnings

from rydctl.common.errors import InputError, emit_warning
from rydctl.compiler.compilation import DEFAULT_CONTROL_POINT_COUNT, Compilation
from rydctl.compiler.embedding.parts import can_pin_vertices
from rydctl.compiler.encoding.schedule import (
    build_placeholder_problem,
    compute_default_duration_us,
    validate_duration,
)
from rydctl.compiler.options import CompileOptions, EmbeddingName, EmbeddingOptions
from rydctl.execution.backends import Setup
from rydctl.execution.pinning import MAX_PINNED_ASSIGNMENTS, Pinning
from rydctl.execution.settings import LoopOptions
from rydctl.experiments.loop.options import (
    DEFAULT_BUDGET_SHOTS,
    compute_final_shot_count,
    resolve_shot_budget,
)
from rydctl.experiments.pinned.state import ASSIGNMENT_SHOT_COUNT
from rydctl.problems.problem import Problem
from rydctl.problems.reduction import reduce_problem
from rydctl.sequences.device import Device
from rydctl.sequences.sequence import Sequence
from rydctl.sim.engine_selection import create_vector_engine

# Minimum number of shots that the budget must leave for the search of a pinned run.
_MIN_SEARCH_SHOTS = 20


def embed_problem(
    problem: Problem,
    device: Device,
    embedding_options: EmbeddingOptions,
    compile_options: CompileOptions,
    loop_options: LoopOptions,
    optimizer: object,
    setup: Setup,
) -> tuple[Sequence | Device, Pinning | None, LoopOptions]:
    """Select the embedding, and return the inputs of `start_run`.

    `optimizer` is the user's argument, before its default is resolved. Warn about the tuning
    options that a pinned or reduced run ignores.

    Returns:
        The initial sequence (or the device, if the problem is solved in parts), the `Pinning` of a
        pinned or reduced run (otherwise None), and the loop options with their shot budgets
        resolved.
    """
    if compile_options.duration_us is not None:
        validate_duration(compile_options.duration_us, device)
    reduction = reduce_problem(problem) if embedding_options.reduce else None
    kernel = reduction.kernel if reduction else problem
    if is_solved := reduction is not None and kernel.size == 1:
        # The run directory still requires a sequence, although it is never executed.
        compile_options = compile_options.replace(optimizer="none", encoding="fixed", protocol=None)
        embedding_options = embedding_options.replace(embedding="direct")
    compilation = Compilation(kernel, compile_options, device, setup.progress)
    # Flags that apply only if a single sequence encodes the entire problem.
    loop_flags = {
        "--optimizer": optimizer not in (None, "none"),
        "--objective": loop_options.objective != "energy",
    }
    pulse_flags = {
        "--model-optimizer": compile_options.optimizer not in (None, "none"),
        "--protocol": compile_options.protocol is not None,
    }
    prefers_direct = any((loop_flags | pulse_flags).values())
    with warnings.catch_warnings(record=True, action="always") as layout_warnings:
        is_partitioned = _should_pin_vertices(
            compilation,
            embedding_options.embedding,
            prefers_direct and not embedding_options.reduce,
        )
    if not is_partitioned:  # A partitioned run never executes the layout that caused the warnings.
        for warning in layout_warnings:
            warnings.warn(warning.message, stacklevel=2)
    part_atom_count = min(embedding_options.part_atoms, kernel.size, device.max_atoms)
    if setup.backend == "qutip":
        create_vector_engine("qutip").check_available_memory(
            part_atom_count if is_partitioned else kernel.size
        )
    if not (is_partitioned or reduction):
        loop_options = resolve_shot_budget(loop_options)
        return compilation.compile_sequence(), None, loop_options
    loop_options = _allocate_shot_budget(loop_options, is_partitioned=is_partitioned)
    ignored_flags = [
        flag
        for flag, is_set in (loop_flags | pulse_flags if is_partitioned else loop_flags).items()
        if is_set
    ]
    if ignored_flags and not is_solved:
        emit_warning(
            f"A {'pinned' if is_partitioned else 'reduced'} run does not use "
            f"{' or '.join(ignored_flags)}. To tune one sequence for the entire problem, pass "
            "--embedding direct or wires, without --reduce."
        )
    default_duration_us = compute_default_duration_us(
        build_placeholder_problem(part_atom_count, is_blockade=problem.kind == "mis"), device
    )
    validate_duration(duration_us := compile_options.duration_us or default_duration_us, device)
    search_shot_count = (loop_options.budget_shots or math.inf) - compute_final_shot_count(
        loop_options
    )
    pinning = Pinning(
        problem=problem,
        reduction=reduction,
        by_parts=is_partitioned,
        part_atoms=part_atom_count,
        most_values=int(min(search_shot_count / ASSIGNMENT_SHOT_COUNT, MAX_PINNED_ASSIGNMENTS)),
        duration_us=duration_us,
        points=compile_options.points or DEFAULT_CONTROL_POINT_COUNT,
        energy_scale_mhz=compile_options.energy_scale_mhz,
    )
    return device if is_partitioned else compilation.compile_sequence(), pinning, loop_options


def _should_pin_vertices(
    compilation: Compilation, embedding: EmbeddingName, prefers_direct: bool
) -> bool:
    """Return whether to solve the problem in parts, with the other vertices pinned.

    If `embedding` is "auto", return False if the device or the options do not allow pinning, or a
    direct layout realises every edge and non-edge. If `prefers_direct` is True, "auto" also returns
    False for any direct layout that fits the device.

    Raises:
        InputError: If `embedding` is "pinned", but the device or the options do not allow it.
    """
    problem = compilation.problem
    device = compilation.device
    options = compilation.options
    can_pin = can_pin_vertices(problem, device, approximate=options.approximate)
    # These options configure a single layout of the entire problem, so they imply one.
    requires_direct_layout = options.encoding != "fixed" or options.keep_positions
    if embedding == "pinned" and not can_pin:
        raise InputError(
            f"Pinning requires a light-shift channel, and {device.name} has none. Use a device "
            "with one, or omit --embedding pinned. Without a channel, only an independent-set "
            "problem with equal weights can be pinned."
        )
    if embedding == "pinned" and requires_direct_layout:
        flag = "--keep-positions" if options.keep_positions else f"--encoding {options.encoding}"
        raise InputError(
            "A pinned run computes the layout of each part from its weights, so --embedding pinned "
            f"conflicts with {flag}. Omit --encoding and --keep-positions, or use --embedding "
            "direct."
        )
    if embedding != "auto":
        return embedding == "pinned"
    if not can_pin or requires_direct_layout:
        return False
    return not (
        compilation.has_direct_layout()
        if prefers_direct
        else compilation.has_matching_direct_layout()
    )


def _allocate_shot_budget(options: LoopOptions, *, is_partitioned: bool) -> LoopOptions:
    """Return `options` for a pinned or reduced run, with the optimiser set to "none".

    The shot budget and the final shot count get the same defaults as in a closed loop. Raise
    `InputError` unless the budget covers the final shots, plus `_MIN_SEARCH_SHOTS` if
    `is_partitioned`.
    """
    if options.budget_shots is None and options.budget_s is None:
        options = options.replace(budget_shots=DEFAULT_BUDGET_SHOTS)
    final_shot_count = max(compute_final_shot_count(options.replace(optimizer="parts")), 1)
    min_budget_shots = final_shot_count + _MIN_SEARCH_SHOTS if is_partitioned else final_shot_count
    if (options.budget_shots or min_budget_shots) < min_budget_shots:
        raise InputError(
            f"A budget of {options.budget_shots} shots is too small for {final_shot_count} final "
            f"shots{' and a search' if is_partitioned else ''}. Increase budget_shots to at least "
            f"{min_budget_shots}."
        )
    return options.replace(optimizer="none", final_shots=final_shot_count)
