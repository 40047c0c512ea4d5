"""The compilation pipeline: compute the atom layout, then tune the pulses on a simulation."""

from functools import cached_property, partial

import numpy as np

from rydctl import __version__
from rydctl.common.display import format_count
from rydctl.common.errors import InputError, LimitError, emit_warning
from rydctl.common.progress import ProgressCallback
from rydctl.compiler.embedding.wiring import build_wired_encoding, route_wires
from rydctl.compiler.encoding.assessment import assess_layout
from rydctl.compiler.encoding.encode import encode_problem, has_matching_couplings
from rydctl.compiler.encoding.schedule import (
    build_initial_protocol,
    build_placeholder_problem,
    compute_default_duration_us,
    validate_duration,
)
from rydctl.compiler.options import CompileOptions, ModelOptimizer
from rydctl.corrections.precompensation import precompensate_crosstalk, precompensate_lags
from rydctl.problems.problem import Problem
from rydctl.sequences.device import Device
from rydctl.sequences.encoding import Encoding
from rydctl.sequences.realization import compute_sweep_duration_us, realize_sequence
from rydctl.sequences.sequence import CompiledWith, Sequence

# L-BFGS simulates all 2^N amplitudes, so larger arrays default to the "array" optimiser.
MAX_LBFGS_ATOM_COUNT = 18
# Control points per spline. More allow finer pulse shapes but enlarge the search space.
DEFAULT_CONTROL_POINT_COUNT = 8
# Candidate layouts to keep; equal to the largest number that the multistart search screens.
_MAX_LAYOUT_COUNT = 8


class Compilation:
    """One compilation, evaluated lazily so that a caller can inspect the layout before tuning."""

    def __init__(
        self, problem: Problem, options: CompileOptions, device: Device, progress: ProgressCallback
    ) -> None:
        self.problem = problem
        self.options = options
        self.device = device
        self._progress = progress
        self._rng = np.random.default_rng(options.seed or 0)

    def has_direct_layout(self) -> bool:
        """Return whether a layout with one atom per vertex fits the device.

        The first call runs the layout search. An `InputError` from the search normally gives False.
        It is re-raised if the energy scale is fixed and the problem is within `device.max_atoms`.
        """
        try:
            return bool(self._direct_encodings)
        except InputError:
            if self.options.fixed_energy_scale_mhz and self.problem.size <= self.device.max_atoms:
                raise  # The cause may be the requested energy scale, which the user must be told.
            return False

    def has_matching_direct_layout(self) -> bool:
        """Return whether a direct layout exists and realises every edge and non-edge."""
        return self.has_direct_layout() and has_matching_couplings(
            self.problem, self._direct_encodings[0], self.device
        )

    def compile_sequence(self) -> Sequence:
        """Return the sequence, tuned unless the optimiser is "none"; warn of layout mismatches."""
        options = self.options
        lab = self.options.lab
        use_wires = options.embedding == "wires" and not self.has_matching_direct_layout()
        if not use_wires:
            self._validate_atom_count()
        encodings, duration_us = (
            self._encode_with_wires()
            if use_wires
            else (None, self._resolve_duration_us(self.problem))
        )
        atom_count = len(encodings[0].positions_um) if encodings else self.problem.size
        tuner = _select_optimizer(atom_count, options)
        if tuner != "none":
            # Imported lazily: the engine is slow to load, and only tuning needs it.
            from rydctl.compiler.tuning.multistart import (
                check_tuning_memory,
                tune_initial_sequences,
            )

            check_tuning_memory(tuner, atom_count, options.noise_draws if lab else 1)
        compiled_with = CompiledWith(
            encoding=options.encoding,
            tuner=tuner,
            seed=options.seed or 0,
            lab=lab.model_dump(mode="json") if lab else None,
            version=__version__,
            reused_protocol=self.options.protocol is not None,
        )
        initial_sequences = self._build_initial_sequences(
            encodings or self._direct_encodings, duration_us, compiled_with
        )
        sequence = initial_sequences[0]
        if tuner != "none":
            sequence = tune_initial_sequences(
                initial_sequences, tuner, options, self._rng, self._progress
            )
        _warn_about_layout_mismatch(sequence)
        return sequence

    def _resolve_duration_us(self, reference_problem: Problem) -> float:
        """Return the anneal duration in µs, validated against the device's limits.

        It is `options.duration_us` if set, then the duration of `options.protocol`, and otherwise
        the default for `reference_problem`.
        """
        duration_us = self.options.duration_us
        protocol = self.options.protocol
        if duration_us is None:
            duration_us = (
                protocol.duration_us
                if protocol
                else compute_default_duration_us(reference_problem, self.device)
            )
        validate_duration(duration_us, self.device)
        return duration_us

    def _validate_atom_count(self) -> None:
        if self.problem.size > self.device.max_atoms:
            raise LimitError(
                f"The problem has {self.problem.size} vertices, but {self.device.name} supports at "
                f"most {format_count(self.device.max_atoms, 'atom')}. Use a larger device, or "
                "solve --embedding pinned."
            )

    @cached_property
    def _direct_encodings(self) -> list[Encoding]:
        """The candidate encodings with one atom per vertex, best first."""
        self._validate_atom_count()
        return encode_problem(
            self.problem,
            self.device,
            self._resolve_duration_us(self.problem),
            energy_scale_mhz=self.options.fixed_energy_scale_mhz,
            use_paper_encoding=self.options.encoding == "paper",
            approximate=self.options.approximate,
            keep_positions=self.options.keep_positions,
            max_encoding_count=_MAX_LAYOUT_COUNT,
            rng=self._rng,
            progress=self._progress,
        )

    def _encode_with_wires(self) -> tuple[list[Encoding], float]:
        """Return a list with the single wired encoding, and the anneal duration in µs."""
        self._resolve_duration_us(self.problem)
        layout = route_wires(self.problem, self.device, self._rng, self._progress)
        duration_us = self._resolve_duration_us(
            build_placeholder_problem(len(layout.points), is_blockade=False)
        )
        encoding = build_wired_encoding(
            self.problem, layout, self.device, duration_us, self.options.fixed_energy_scale_mhz
        )
        return [encoding], duration_us

    def _build_initial_sequences(
        self, encodings: list[Encoding], duration_us: float, compiled_with: CompiledWith
    ) -> list[Sequence]:
        """Return an untuned, precompensated sequence for each encoding.

        Raise `LimitError` if a reused protocol exceeds the device's limits on the first encoding.
        Any later encoding on which it exceeds them is skipped.
        """
        device = self.device
        options = self.options
        reused_protocol = self.options.protocol
        sequences: list[Sequence] = []
        for encoding in map(partial(precompensate_crosstalk, device), encodings):
            if reused_protocol is None:
                control_point_count = options.points or DEFAULT_CONTROL_POINT_COUNT
                use_paper_encoding = options.encoding == "paper"
                protocol = build_initial_protocol(
                    encoding,
                    device,
                    duration_us,
                    control_point_count,
                    use_paper_encoding=use_paper_encoding,
                )
            elif options.duration_us is None:
                protocol = reused_protocol
            else:
                protocol = reused_protocol.replace(
                    duration_us=compute_sweep_duration_us(duration_us, encoding, device)
                )
            protocol = precompensate_lags(device, protocol)
            try:
                sequences.append(
                    realize_sequence(self.problem, encoding, protocol, device, compiled_with)
                )
            except LimitError as error:
                if reused_protocol is None:
                    raise
                if not sequences:
                    hint = (
                        "Set --duration-us or --energy-scale-mhz to rescale the protocol for "
                        "this device."
                    )
                    raise LimitError(f"{error}\n{hint}", error.atoms) from None
        return sequences


def _select_optimizer(atom_count: int, options: CompileOptions) -> ModelOptimizer:
    """Return `options.optimizer`, or the default for `atom_count` and the other options."""
    if options.optimizer is not None:
        return options.optimizer
    if options.protocol is not None and options.lab is None:
        return "none"
    return "lbfgs" if atom_count <= MAX_LBFGS_ATOM_COUNT else "array"


def _warn_about_layout_mismatch(sequence: Sequence) -> None:
    """Warn if a ground state is not optimal or a coupling is negative after spin flips.

    The ground state is not checked if the array is too large to enumerate. In that case, warn about
    any edge or non-edge that the layout does not realise.
    """
    report = assess_layout(sequence, time_limit_s=0)
    if report.faithful is False:
        emit_warning(
            "The layout is not faithful: a ground state does not encode an optimal solution. "
            f"{report.obstacle}"
        )
    elif report.obstacle is not None:
        emit_warning(f"The layout does not match the problem's couplings. {report.obstacle}")
