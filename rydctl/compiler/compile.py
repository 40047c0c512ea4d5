"""`compile_problem`, the compiler's public entry point."""

from typing import TYPE_CHECKING

from rydctl.common.files import PathLike
from rydctl.common.progress import ProgressCallback, discard_progress
from rydctl.compiler.options import (
    ArrayEmbedding,
    CompileOptions,
    EncodingName,
    ModelOptimizer,
    resolve_protocol,
    resolve_target_device,
)
from rydctl.corrections.calibration import Calibration
from rydctl.problems.graphs import to_problem
from rydctl.problems.problem import Problem, ProblemKind
from rydctl.sequences.device import Device
from rydctl.sequences.protocol import Protocol
from rydctl.sequences.sequence import Sequence
from rydctl.sim.lab import Lab, to_lab

if TYPE_CHECKING:
    import networkx as nx


def compile_problem(
    problem: "Problem | nx.Graph",  # noqa: UP037
    kind: ProblemKind | None = None,
    *,
    device: Device | PathLike | None = None,
    duration_us: float | None = None,
    optimizer: ModelOptimizer | None = None,
    encoding: EncodingName = "fixed",
    points: int | None = None,
    protocol: Protocol | PathLike | None = None,
    energy_scale_mhz: float | None = None,
    approximate: bool = False,
    lab: Lab | PathLike | None = None,
    noise_draws: int = 8,
    calibration: Calibration | PathLike | None = None,
    seed: int | None = None,
    progress: ProgressCallback = discard_progress,
    keep_positions: bool = False,
    embedding: ArrayEmbedding = "direct",
) -> Sequence:
    """Compile a problem into tweezer positions, light-shift patterns and waveforms.

    Args:
        problem: a `Problem`, a networkx graph or a dimod model.
        kind: "maxcut", "mis", "qubo" or "ising". Required for a graph; defaults to the kind of the
            problem.
        device: a profile name, a device file or a `Device`. Defaults to the device of `lab` or
            `calibration`, and otherwise to cs60.
        duration_us: the duration of the sweep in µs. Defaults to that of `protocol`; without one,
            it is derived from the problem and the device.
        optimizer: the optimiser that tunes the pulses on a simulation: "lbfgs", "array" (which also
            tunes the spacing and the energy scale), "paper" (BFGS, Nelder-Mead, BFGS), or "none" to
            keep the initial sequence. Defaults to "lbfgs", to "array" above 18 atoms, and to "none"
            with a `protocol` and no `lab`.
        encoding: "fixed", the default, derives the layout and the detunings from the weights, and
            adds only the detunings that compensate unwanted interactions. "adaptive" lets "lbfgs"
            also optimise positions and detunings, which biases them towards the solution. "paper"
            is the paper's exact encoding and initial sequence.
        points: the number of control points per spline, by default 8.
        protocol: the pulses to reuse: a `Protocol`, or a protocol or sequence file. By default the
            compiler generates a protocol.
        energy_scale_mhz: the largest final detuning in MHz. Defaults to that of `protocol`; without
            one, it is derived from the problem and the device.
        approximate: whether to accept a uniform detuning on a device with no light-shift channel.
            Defaults to False.
        lab: a `Lab` or a lab file. Tuning then minimises the mean E under its errors. By default
            only the device's nominal response is modelled.
        noise_draws: the number of noise realisations of `lab` to average over, by default 8.
        calibration: a `Calibration` or a calibration file. Its C6 is used, and headroom is reserved
            for its corrections. By default none is used.
        seed: the seed for the random starts of the layout search, by default 0.
        progress: a callback that receives the stage name, the completed work and the total work. By
            default progress is not reported.
        keep_positions: whether to use the problem's coordinates unchanged as positions in µm.
            Defaults to False.
        embedding: "direct", the default, uses one atom per vertex. "wires" adds chains of ancilla
            atoms for the edges that need them, if the direct layout does not realise the weights.

    Returns:
        A `Sequence` within the device's limits.

    Raises:
        InputError: if an option is invalid or the problem does not fit the device. Only a warning
            is emitted if the layout is not faithful (a ground state does not encode an optimal
            solution), if a coupling remains negative after spin flips or, above 24 atoms, if the
            layout does not realise the weights.

    Example:
        >>> import networkx as nx, rydctl
        >>> sequence = rydctl.compile_problem(nx.path_graph(3), "maxcut", duration_us=2)
        >>> sequence.size, sequence.duration_us
        (3, 2.0)
    """
    options = CompileOptions(
        duration_us=duration_us,
        optimizer=optimizer,
        encoding=encoding,
        points=points,
        protocol=None if protocol is None else resolve_protocol(protocol),
        energy_scale_mhz=energy_scale_mhz,
        approximate=approximate,
        lab=None if lab is None else to_lab(lab),
        noise_draws=noise_draws,
        seed=seed,
        keep_positions=keep_positions,
        embedding=embedding,
    )
    resolved_problem = to_problem(problem, kind)
    target_device = resolve_target_device(device, options.lab, calibration)
    # Imported after validation: the numerical libraries load slowly, and errors should be prompt.
    from rydctl.compiler.compilation import Compilation

    return Compilation(resolved_problem, options, target_device, progress).compile_sequence()
