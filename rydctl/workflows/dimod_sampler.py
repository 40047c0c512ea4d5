"""A dimod sampler that exposes a rydctl backend to D-Wave's Ocean tools."""

import inspect
import math
import tempfile
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal

import numpy as np

from rydctl.common.arguments import check_count
from rydctl.common.arrays import Bits
from rydctl.common.errors import BackendError, InputError, emit_warning
from rydctl.common.files import PathLike, generate_directory_path
from rydctl.common.terminal import print_notice
from rydctl.compiler.compile import compile_problem
from rydctl.compiler.encoding.assessment import assess_layout
from rydctl.compiler.options import ModelOptimizer, resolve_target_device
from rydctl.corrections.calibration import Calibration
from rydctl.execution.backends import (
    BackendLike,
    Setup,
    connect_backend,
    get_backend_name,
    make_setup,
)
from rydctl.execution.directories import TASKS_FILE
from rydctl.execution.ledger_file import open_ledger
from rydctl.execution.run import load_run
from rydctl.execution.runner import CostLimitError
from rydctl.execution.settings import LoopOptions
from rydctl.experiments.loop.optimize import execute_sequence
from rydctl.experiments.loop.options import DEFAULT_BUDGET_SHOTS, resolve_shot_budget
from rydctl.experiments.runs import start_run
from rydctl.problems.graphs import format_vertex_label, to_problem
from rydctl.problems.reading.source import import_optional_library
from rydctl.sequences.device import Device
from rydctl.sequences.sequence import Sequence
from rydctl.sim.lab import Lab, to_lab
from rydctl.workflows.solve import solve

try:
    from dimod import Sampler
except ImportError:  # The module still imports; constructing a sampler reports the missing extra.
    if not TYPE_CHECKING:
        Sampler = object

# Bounds the shots acquired to replace those with a vacancy, if the loading probability is low.
_MAX_SHOTS_PER_READ = 10


class DimodSampler(Sampler):  # type: ignore[misc]
    """A `dimod.Sampler` whose samples are shots of an atom array. Requires `rydctl[dimod]`.

    Args:
        backend: "sim" (the default), "qutip", "tcp://host:port" or a `Backend`.
        device: The profile, file or `Device` to compile for. Default: the backend's device.
        lab: The errors of a simulated backend, which are hidden from the compiler. Default: none.
        keys: The client key directory for a remote backend. Default: none.
        calibration: A `Calibration` or its file, applied to every job. Default: none.
        out: The directory in which each call records its shots, in a new subdirectory. By default,
            unbilled simulated shots are not recorded, and all others are recorded under `runs`.

    Raises:
        InputError: If dimod is not installed, or the backend does not support an option.
        BackendError: If a remote backend does not respond.

    Example:
        >>> import dimod, rydctl
        >>> bqm = dimod.BQM({"a": -1, "b": -2}, {("a", "b"): 4}, 0, "BINARY")
        >>> rydctl.DimodSampler().sample(bqm, num_reads=50, seed=1).first.energy.item()
        -2.0
    """

    def __init__(
        self,
        backend: BackendLike = "sim",
        *,
        device: Device | PathLike | None = None,
        lab: Lab | PathLike | None = None,
        keys: PathLike | None = None,
        calibration: Calibration | PathLike | None = None,
        out: PathLike | None = None,
    ) -> None:
        self._dimod = import_optional_library("dimod", "dimod")
        resolved_lab = None if lab is None else to_lab(lab)
        nominal_device = resolve_target_device(device, resolved_lab, None)
        with connect_backend(backend, nominal_device, resolved_lab, keys) as connected_backend:
            self._device = connected_backend.device if device is None else nominal_device
            self._is_simulated = connected_backend.simulated
            self._task_queue = connected_backend.task_queue
        self._backend = backend
        self._setup_options: dict[str, Any] = {
            "lab": resolved_lab,
            "keys": keys,
            "calibration": calibration,
        }
        self._output_directory = (
            "runs" if out is None and (self._task_queue or not self._is_simulated) else out
        )

    @property
    def parameters(self) -> dict[str, list[str]]:
        """The keyword arguments that `sample` accepts, in dimod's format."""
        return {name: [] for name in inspect.getfullargspec(self.sample).kwonlyargs}

    @property
    def properties(self) -> dict[str, Any]:
        """The sampler's `backend`, `simulated` flag, `device` name and `max_atoms`."""
        return {
            "backend": get_backend_name(self._backend),
            "simulated": self._is_simulated,
            "device": self._device.name,
            "max_atoms": self._device.max_atoms,
        }

    def sample(
        self,
        bqm: Any,
        *,
        num_reads: int = 100,
        seed: int | None = None,
        duration_us: float | None = None,
        model_optimizer: ModelOptimizer | None = None,
        budget_shots: int | None = None,
        embedding: Literal["direct", "pinned", "wires"] = "direct",
        max_cost: float | None = None,
        **unknown: Any,
    ) -> Any:
        """Compile and run a model, and return the measured shots without post-processing.

        Args:
            bqm: A binary or spin `dimod.BinaryQuadraticModel`, with any hashable labels.
            num_reads: The number of samples to return. Default: 100. A shot with a vacancy is
                discarded and repeated, up to ten shots per read.
            seed: Makes the layout and a simulator's shots reproducible. By default the shots differ
                between calls.
            duration_us: The sequence duration in µs. Default: chosen by the compiler.
            model_optimizer: The `optimizer` of `compile_problem`. Default: chosen by the compiler.
            budget_shots: Additional shots for closed-loop tuning before sampling. Default: none.
            embedding: "direct" (the default), "wires" or "pinned", as in `solve`. With "pinned",
                `budget_shots` limits the search, and the samples are its post-selected final shots.
                They all have the same pinned values, listed in `info["pinning"]`.
            max_cost: On a paid backend, the cost limit of this call in the provider's currency,
                including tuning and repeated shots. Default: prompt on the terminal.
            unknown: Keyword arguments of other samplers, such as `chain_strength`. They are ignored
                with a warning.

        Returns:
            A `dimod.SampleSet` in the model's vartype, with the model's energies. Its `info` holds
            the `properties`, the total number of `shots`, the record's directory as `folder`, and
            `faithful`, which is whether the ground state encodes an optimal solution (None if
            unchecked). A warning is emitted if it does not.

        Raises:
            InputError: Before any shot, if the model does not fit the device.
            BackendError: If the device fails, or no read has all sites filled.
        """
        self.remove_unknown_kwargs(**unknown)
        if not isinstance(bqm, self._dimod.BinaryQuadraticModel):
            raise InputError(f"bqm is a {type(bqm).__name__}. Pass a dimod.BinaryQuadraticModel.")
        check_count("num_reads", num_reads or 0)
        setup_options: dict[str, Any] = self._setup_options | {"seed": seed, "max_cost": max_cost}
        setup = make_setup(self._backend, **setup_options)
        tuning_setup = None
        if budget_shots is not None and embedding != "pinned":
            loop_options = resolve_shot_budget(
                LoopOptions(optimizer="model", budget_shots=budget_shots)
            )
            if self._task_queue and max_cost is not None:
                reserved_cost = min(self._task_queue.estimate_cost([num_reads]), max_cost)
                print_notice(
                    f"{reserved_cost:,.2f} of max_cost is reserved for the reads; the remainder "
                    "is available for tuning."
                )
                setup_options["max_cost"] = max_cost - reserved_cost
            tuning_setup = make_setup(self._backend, **setup_options).with_options(loop_options)
        info: dict[str, Any] = self.properties | {"faithful": None, "shots": 0, "folder": None}
        if not bqm.num_variables:
            return self._dimod.SampleSet.from_samples_bqm([], bqm, info=info)
        # Distinct variables such as 1 and "1" would get the same vertex label; use indices then.
        vertex_labels = [format_vertex_label(variable) for variable in bqm.variables]
        vertex_labels = (
            vertex_labels
            if len(set(vertex_labels)) == len(vertex_labels)
            else list(map(str, range(len(vertex_labels))))
        )
        variables_by_label = dict(zip(vertex_labels, bqm.variables, strict=True))
        vectors = bqm.to_numpy_vectors(list(bqm.variables))
        relabeled_bqm = self._dimod.BQM.from_numpy_vectors(
            *vectors, bqm.vartype, variable_order=vertex_labels, dtype=np.float64
        )
        problem = to_problem(relabeled_bqm, None)
        output_directory = None
        if self._output_directory is not None:
            output_directory = Path(self._output_directory) / generate_directory_path("")
            info["folder"] = str(output_directory)
        with tempfile.TemporaryDirectory() as temporary_directory:
            run_directory = output_directory or Path(temporary_directory)
            if embedding == "pinned":
                result = solve(
                    problem,
                    out=run_directory,
                    backend=self._backend,
                    device=self._device,
                    duration_us=duration_us,
                    model_optimizer=model_optimizer,
                    budget_shots=(budget_shots or DEFAULT_BUDGET_SHOTS) + num_reads,
                    final_shots=num_reads,
                    embedding="pinned",
                    **setup_options,
                )
                sequence = result.sequence
                bits = _load_final_solutions(run_directory, num_reads)
                info |= {"shots": result.shots_used, "pinning": result.summary()["pinning"]}
            else:
                sequence = compile_problem(
                    problem,
                    device=self._device,
                    duration_us=duration_us,
                    optimizer=model_optimizer,
                    calibration=setup_options["calibration"],
                    seed=seed,
                    embedding=embedding,
                )
                if tuning_setup is not None:
                    result = start_run(run_directory / "tuning", sequence, tuning_setup)
                    sequence = result.sequence
                    info["shots"] = result.shots_used
                bits, shot_count = _sample_postselected_bits(
                    sequence, num_reads, setup, seed, output_directory
                )
                info["shots"] += shot_count
        info["faithful"] = assess_layout(sequence).faithful
        samples = bits.astype(np.int8)
        samples = 2 * samples - 1 if problem.kind == "ising" else samples
        sample_variables = [variables_by_label[label] for label in problem.labels]
        return self._dimod.SampleSet.from_samples_bqm((samples, sample_variables), bqm, info=info)


def _load_final_solutions(run_directory: Path, read_count: int) -> Bits:
    """Return the solutions of a run's post-selected final shots, shaped (shots, vertices).

    Warn if there are fewer than `read_count`.
    """
    run = load_run(run_directory)
    final_batch_indices = np.flatnonzero(run.batches.role == "final").tolist()
    bits = np.concatenate([run.answers_of(batch_index) for batch_index in final_batch_indices])
    if len(bits) < read_count:
        emit_warning(
            f"Only {len(bits)} of the final shots had all sites filled; num_reads is "
            f"{read_count}. Increase num_reads, or check the atom loading."
        )
    return bits


def _sample_postselected_bits(
    sequence: Sequence,
    read_count: int,
    setup: Setup,
    seed: int | None,
    output_directory: Path | None,
) -> tuple[Bits, int]:
    """Run `sequence` until `read_count` shots pass post-selection.

    Each batch is recorded in a subdirectory of `output_directory`, if set. Warn if the cost limit
    or `_MAX_SHOTS_PER_READ` leaves fewer than `read_count` samples.

    Returns:
        The decoded solutions, shaped (samples, vertices), and the total number of shots acquired.

    Raises:
        BackendError: If no shot has all sites filled.
        CostLimitError: If the cost limit is reached before the first sample.
    """
    bit_batches: list[Bits] = []
    sample_count = 0
    shot_count = 0
    max_shot_count = _MAX_SHOTS_PER_READ * read_count
    # Each batch gets its own seed, so that its shots are independent of tuning and other batches.
    seed_rng = np.random.default_rng(seed)
    while sample_count < read_count and shot_count < max_shot_count:
        batch_size = min(
            math.ceil((read_count - sample_count) * (shot_count + 1) / (sample_count + 1)),
            max_shot_count - shot_count,
        )
        cost_limit = setup.settings.max_cost
        # The cost limit applies to the entire call, so subtract what is already billed.
        if cost_limit is not None and output_directory is not None:
            billed_cost = sum(
                open_ledger(path).cost for path in output_directory.glob(f"*/{TASKS_FILE}")
            )
            cost_limit = max(cost_limit - billed_cost, 0.0)
        settings = setup.settings.replace(seed=int(seed_rng.integers(2**31)), max_cost=cost_limit)
        batch_directory = (
            output_directory / f"reads-{len(bit_batches) + 1}" if output_directory else None
        )
        try:
            shots = execute_sequence(
                sequence, batch_size, replace(setup, settings=settings), batch_directory
            )
        except CostLimitError:
            if not sample_count:
                raise
            emit_warning(
                f"max_cost ({setup.settings.max_cost}) does not cover repeating the shots with a "
                f"vacancy, so only {sample_count} of {read_count} samples are returned. "
                "Increase max_cost."
            )
            return sequence.decode(np.concatenate(bit_batches)), shot_count
        bit_batches.append(shots.kept())
        sample_count += len(bit_batches[-1])
        shot_count += batch_size
    low_yield_message = (
        f"Only {sample_count} of {shot_count} shots had all sites filled; num_reads is "
        f"{read_count}, and the limit is {_MAX_SHOTS_PER_READ} shots per read. "
        "Check the atom loading."
    )
    if not sample_count:
        raise BackendError(low_yield_message)
    if sample_count < read_count:
        emit_warning(low_yield_message)
    return sequence.decode(np.concatenate(bit_batches)[:read_count]), shot_count
