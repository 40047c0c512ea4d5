"""The `solve` workflow: compilation, closed-loop optimisation, measurement and report."""

from typing import TYPE_CHECKING

from rydctl.common.files import PathLike
from rydctl.common.progress import ProgressCallback, discard_progress
from rydctl.compiler.options import (
    DEFAULT_PART_ATOM_COUNT,
    CompileOptions,
    EmbeddingName,
    EmbeddingOptions,
    EncodingName,
    ModelOptimizer,
    resolve_protocol,
    resolve_target_device,
)
from rydctl.corrections.calibration import Calibration
from rydctl.execution.backends import SIMULATORS, BackendLike, connect_backend, make_setup
from rydctl.execution.directories import check_directory_unused
from rydctl.execution.run_result import RunResult
from rydctl.execution.settings import LoopOptions
from rydctl.experiments.loop.optimizers.interface import Optimizer
from rydctl.experiments.loop.options import (
    StatusCallback,
    resolve_optimizer_name,
    resolve_shot_budget,
)
from rydctl.problems.graphs import to_problem
from rydctl.problems.problem import Problem, ProblemKind
from rydctl.sequences.device import Device
from rydctl.sequences.protocol import Protocol
from rydctl.sim.lab import Lab, to_lab

if TYPE_CHECKING:
    import networkx as nx


def solve(
    problem: "Problem | nx.Graph",  # noqa: UP037
    kind: ProblemKind | None = None,
    *,
    out: PathLike,
    backend: BackendLike = "sim",
    device: Device | PathLike | None = None,
    duration_us: float | None = None,
    model_optimizer: ModelOptimizer | None = None,
    encoding: EncodingName = "fixed",
    points: int | None = None,
    protocol: Protocol | PathLike | None = None,
    energy_scale_mhz: float | None = None,
    approximate: bool = False,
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
    keep_positions: bool = False,
    embedding: EmbeddingName = "auto",
    reduce: bool = False,
    part_atoms: int = DEFAULT_PART_ATOM_COUNT,
) -> RunResult:
    """Compile a problem, optimise the sequence in closed loop, measure it, and write a report.

    This runs `compile_problem`, `optimize` and `write_report` in that order.

    Args:
        problem: A `Problem`, a networkx graph or a dimod model.
        kind: "maxcut", "mis", "qubo" or "ising". Required for a graph. Default: the problem's kind.
        out: The output directory for sequence.json, run.h5 and report.html. It must not already
            contain a run.
        backend: "sim" (the default), "qutip", "tcp://host:port", "braket:...", "pulser:..." or a
            `Backend`.
        device: A profile name, a device file or a `Device`. Default: the backend's device.
        duration_us: The sweep duration in µs. Default: chosen from the problem and the device.
        model_optimizer: The optimiser that tunes the pulses in simulation, before any shot:
            "lbfgs", "array", "paper" or "none". Default: "lbfgs", "array" above 18 atoms, and
            "none" with a `protocol`.
        encoding: "fixed", the default, computes positions and detunings from the weights only.
            "adaptive" lets "lbfgs" also adjust them, towards the solution. "paper" is the paper's
            literal encoding and initial guess.
        points: The number of control points per spline. Default: 8.
        protocol: Pulses to reuse: a `Protocol`, or a protocol or sequence file. By default the
            compiler generates the pulses.
        energy_scale_mhz: The largest final detuning in MHz. Default: chosen from the problem and
            the device.
        approximate: Whether to accept a uniform detuning on a device without a light shift.
            Default: False.
        optimizer: The closed-loop optimiser: "model", "cmaes", "spsa", "paper", an `Optimizer`, or
            "none" to measure only. Default: "model", or "cmaes" if `objective` is "cvar".
        budget_shots: The maximum total number of shots. Default: 30,000, or unlimited if `budget_s`
            is set.
        budget_s: The maximum duration of the run in seconds. Default: unlimited.
        final_shots: The number of new shots that measure the result. Default: one sixth of the
            budget, at most 2,000.
        objective: "energy", the default, minimises E. "cvar" minimises the mean energy of the
            lowest-energy shots.
        cvar_fraction: The fraction of the shots that "cvar" averages. Default: 0.25.
        early_stop: Whether to end the search when no improvement is significant against shot noise.
            Default: True.
        lab: A `Lab` or its file, with the errors of "sim" or "qutip". They are hidden from the
            compiler, as a real device's errors are. Default: no errors.
        keys: A client key directory from `make_keys`, for a tcp:// backend that requires keys.
            Default: none.
        calibration: A `Calibration` or its file, whose corrections apply to every job. Default:
            none.
        seed: Seeds the layout, the optimiser and a simulator's shots. By default the layout uses
            seed 0, and the others use a random seed, which is recorded.
        max_cost: On a paid backend, the cost limit in the provider's currency. Default: prompt
            on the terminal.
        progress: Called with the stage name, the completed work and the total work. Default: no
            progress output.
        watch: A callback, such as `print`, that receives a `Status` after each batch. Default:
            none.
        keep_positions: Whether to use the problem's coordinates unchanged as atom positions in µm.
            Default: False.
        embedding: "direct" uses one atom per vertex. "pinned" solves parts that fit the device,
            with the other vertices fixed. "wires" adds chains of atoms. "auto", the default,
            selects "direct" if that layout realises the weights, and otherwise "pinned". It also
            selects "direct" if the device cannot pin, with `keep_positions`, and with an `encoding`
            other than "fixed". Without `reduce`, it accepts any direct layout that fits if
            `objective="cvar"`, `protocol`, or an `optimizer` or `model_optimizer` other than "none"
            is passed.
        reduce: Whether to first remove the vertices that exact reduction rules determine. Default:
            False.
        part_atoms: The maximum number of atoms in one group of a pinned run. Default: 10.

    Returns:
        The `RunResult`, whose `best` is the best bitstring of all shots.

    Raises:
        InputError: Before any shot, if an option is invalid or the problem does not fit the device.
        BackendError: If the device fails. Continue the run with `resume(out)`.

    Example:
        >>> import networkx as nx, rydctl
        >>> result = rydctl.solve(nx.path_graph(3), "mis", optimizer="none", seed=1, out="path")
        >>> result.best, result.best_cost
        ('101', 2.0)
    """
    embedding_options = EmbeddingOptions(embedding=embedding, reduce=reduce, part_atoms=part_atoms)
    compile_options = CompileOptions(
        duration_us=duration_us,
        optimizer=model_optimizer,
        encoding=encoding,
        points=points,
        protocol=None if protocol is None else resolve_protocol(protocol),
        energy_scale_mhz=energy_scale_mhz,
        approximate=approximate,
        seed=seed,
        keep_positions=keep_positions,
        embedding="wires" if embedding == "wires" else "direct",
    )
    loop_options = LoopOptions(
        optimizer=resolve_optimizer_name(optimizer, objective),
        budget_shots=budget_shots,
        budget_s=budget_s,
        final_shots=final_shots,
        objective=objective,
        cvar_fraction=cvar_fraction,
        early_stop=early_stop,
    )
    # If the run may be pinned, check only the budget constraints common to all embeddings.
    may_pin = reduce or embedding in ("auto", "pinned")
    resolve_shot_budget(loop_options.replace(optimizer="none") if may_pin else loop_options)
    resolved_lab = None if lab is None else to_lab(lab)
    setup = make_setup(
        backend,
        lab=resolved_lab,
        keys=keys,
        calibration=calibration,
        seed=seed,
        max_cost=max_cost,
        progress=progress,
    )
    resolved_problem = to_problem(problem, kind)
    check_directory_unused(out, "run")
    nominal_device = resolve_target_device(device, resolved_lab, None)
    if isinstance(backend, str) and backend in SIMULATORS:
        device = device or (resolved_lab.device if resolved_lab else None)
    else:
        with connect_backend(backend, nominal_device, resolved_lab, keys) as connected_backend:
            device = device or connected_backend.device
    target_device = resolve_target_device(device, None, setup.settings.calibration)
    # Imported after validation, so that input errors are reported before the slow imports.
    from rydctl.workflows.embedding import embed_problem

    sequence_or_device, pinning, loop_options = embed_problem(
        resolved_problem,
        target_device,
        embedding_options,
        compile_options,
        loop_options,
        optimizer,
        setup,
    )
    from rydctl.experiments.runs import start_run
    from rydctl.report.page import write_report

    loop_optimizer = None if pinning else optimizer
    result = start_run(
        out,
        sequence_or_device,
        setup.with_options(loop_options),
        pinning=pinning,
        optimizer=loop_optimizer,
        on_status=watch,
    )
    write_report(out)
    return result
