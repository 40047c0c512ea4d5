"""Scan file format: the sequence to execute and the grid of parameter values."""

import itertools
import re
from collections import Counter
from collections.abc import Callable, Iterable, Mapping
from numbers import Integral
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import (
    Field,
    NonNegativeFloat,
    PositiveInt,
    StrictInt,
    field_validator,
    model_validator,
)

from rydctl.common.display import format_count
from rydctl.common.errors import InputError
from rydctl.common.model import Document, Model, document_directory
from rydctl.compiler.compile import compile_problem
from rydctl.experiments.scan.parameters import apply_scan_point
from rydctl.problems.problem import Problem, ProblemKind
from rydctl.problems.reading.read import read_problem
from rydctl.sequences.builder import SequenceBuilder
from rydctl.sequences.device import Device, load_device_relative_to
from rydctl.sequences.sequence import Sequence

SequenceFactory = Callable[..., Sequence | SequenceBuilder]
"""Builds the sequence of one point from its parameters, passed as keyword arguments."""

# Bounds memory use and journal size, because the journal header stores a sequence per point.
MAX_POINT_COUNT = 10_000
_NumberOrParameterName = Annotated[float, Field(strict=True)] | str
_PARAMETER_NAME_PATTERN = re.compile(r"[A-Za-z]\w{0,39}", re.ASCII)


class Range(Model):
    """Evenly spaced values from `start` to `stop`, including both endpoints."""

    start: float
    stop: float
    points: int = Field(ge=2, le=MAX_POINT_COUNT)


class Grid(Model):
    """Parameter values and acquisition options of a scan."""

    over: dict[str, tuple[StrictInt | Annotated[float, Field(strict=True)], ...]]
    shots: PositiveInt = Field(100, description="Total number of shots per point")
    passes: PositiveInt = Field(1, description="Passes that divide the shots, each in a new order")
    fit: bool = Field(False, description="Fit Ω and the resonance of non-interacting atoms")
    shuffle: bool = Field(True, description="If false, the points run in the listed order")

    @field_validator("over", mode="before")
    @classmethod
    def _expand_parameter_ranges(cls, over: object) -> object:
        if not isinstance(over, Mapping):
            return over
        return {name: _expand_parameter_values(values) for name, values in over.items()}

    @model_validator(mode="after")
    def _check_grid(self) -> Self:
        value_counts = [len(values) for values in self.over.values()]
        if len(value_counts) not in (1, 2) or not 0 < np.prod(value_counts) <= MAX_POINT_COUNT:
            raise InputError(
                f"`over` has {format_count(len(value_counts), 'parameter')} with {value_counts} "
                f"values. Use one or two parameters, with 1 to {MAX_POINT_COUNT:,} points in total."
            )
        for name, values in self.over.items():
            if not _PARAMETER_NAME_PATTERN.fullmatch(name):
                raise InputError(
                    f"Invalid parameter name {name!r}. Use up to 40 letters, digits and _, "
                    "starting with a letter."
                )
            if len(set(values)) < len(values):
                [(duplicate_value, occurrence_count)] = Counter(values).most_common(1)
                raise InputError(
                    f"{name} has duplicate values: {duplicate_value} occurs {occurrence_count} "
                    "times. To repeat points, increase `passes` and list each value once."
                )
        if self.passes > self.shots:
            raise InputError(
                f"`passes` ({self.passes}) exceeds `shots` ({self.shots}). Increase `shots` to at "
                f"least {self.passes}, or reduce `passes`."
            )
        return self

    def points(self) -> list[dict[str, float]]:
        """Returns each point's parameter values by name. The first parameter varies fastest."""
        rows = itertools.product(*reversed(self.over.values()))
        return [dict(zip(self.over, reversed(row), strict=True)) for row in rows]


def _expand_parameter_values(values: Any) -> Any:
    """Expand a range table, array or sequence into a list; return any other input unchanged.

    All-integer values keep the type `int`, so that the parameter can be used as a count.
    """
    if isinstance(values, Mapping):
        value_range = Range.from_data(dict(values))
        grid_values = np.linspace(value_range.start, value_range.stop, value_range.points).round(12)
        is_integer = (
            _is_integer_sequence([values["start"], values["stop"]]) and not (grid_values % 1).any()
        )
        return (grid_values.astype(int) if is_integer else grid_values).tolist()
    values = np.asarray(values).tolist() if isinstance(values, np.ndarray | range) else values
    if not isinstance(values, list | tuple):
        return values
    number_type = int if _is_integer_sequence(values) else float
    return [number_type(value) if _is_integer_sequence([value]) else value for value in values]


def _is_integer_sequence(values: Iterable[object]) -> bool:
    return all(isinstance(value, Integral) and not isinstance(value, bool) for value in values)


class PlannedStep(Model):
    """A step of `SequenceBuilder`. A parameter name may replace any number."""

    do: Literal["pulse", "ramp", "wait"]
    duration_us: _NumberOrParameterName
    rabi_mhz: _NumberOrParameterName | None = None
    detuning_mhz: _NumberOrParameterName | None = None
    phase_rad: _NumberOrParameterName | None = None
    light_shifts_mhz: tuple[_NumberOrParameterName, ...] | None = None

    @model_validator(mode="after")
    def _validate_step(self) -> Self:
        if self.do == "pulse" and self.rabi_mhz is None:
            raise InputError("A pulse step requires rabi_mhz. Set it to a number or a parameter.")
        if self.do == "wait" and (self.rabi_mhz, self.phase_rad) != (None, None):
            raise InputError(
                "A wait step accepts neither rabi_mhz nor phase_rad, got "
                f"rabi_mhz={self.rabi_mhz!r} and phase_rad={self.phase_rad!r}. "
                "Set them on the next pulse."
            )
        return self

    def get_parameter_names(self) -> set[str]:
        """Return the names of the scan parameters that this step references."""
        values = (*self._get_builder_arguments().values(), *(self.light_shifts_mhz or ()))
        return {value for value in values if isinstance(value, str)}

    def append_to_builder(self, builder: SequenceBuilder, point: dict[str, float]) -> None:
        """Append this step to `builder`, replacing parameter names with their values in `point`."""

        def substitute_parameters(value: Any) -> Any:
            return (
                list(map(substitute_parameters, value))
                if isinstance(value, tuple)
                else point.get(value, value)
            )

        getattr(builder, self.do)(
            **{
                key: substitute_parameters(value)
                for key, value in self._get_builder_arguments().items()
            }
        )

    def _get_builder_arguments(self) -> dict[str, Any]:
        return {key: value for key, value in self if key != "do" and value is not None}


class ScanPlan(Grid, Document):
    """A scan file. Set exactly one of `steps`, `sequence` and `problem`.

    Paths are relative to the directory of the file.

    Attributes:
        format: the file type identifier. Leave it at its default.
        version: the file format version. The default is the latest.
        over: one or two parameters, each a list of values or a table of `start`, `stop` and
            `points`.
        shots: the total number of shots per point. The default is 100.
        passes: the number of passes that divide those shots, each in a new order. The default is 1.
        fit: whether to fit Ω and the resonance of isolated atoms, or of groups of up to 4
            interacting atoms. The default is False.
        shuffle: if False, the points run in the listed order. The default is True.
        steps: tables with `do` (pulse, ramp or wait) and the arguments of that `SequenceBuilder`
            step. A parameter name may replace any number. By default, none.
        positions_um, traps, patterns, edge_us: the `SequenceBuilder` arguments for `steps`, in µm
            and µs. By default there is one atom and no light shift.
        sequence: a sequence or its file. The parameters are duration_us, rabi_scale,
            detuning_offset_mhz and light_shift_scale, or a protocol's control points such as
            sweep_3. By default, none.
        problem, kind: a problem or its file, and the problem type. It is compiled without tuning
            and scanned like `sequence`. By default, none.
        device: the device for `steps` and `problem`. The default is the backend's device.
    """

    format: Literal["rydctl-scan"] = "rydctl-scan"
    version: Literal[1, 2] = 2
    steps: tuple[PlannedStep, ...] = ()
    positions_um: tuple[tuple[float, ...], ...] | None = None
    traps: tuple[int, ...] | None = None
    patterns: tuple[tuple[float, ...], ...] = ()
    edge_us: NonNegativeFloat = 0.0
    sequence: Sequence | None = None
    problem: Problem | None = None
    kind: ProblemKind | None = None
    device: Device | None = None

    @classmethod
    def _preprocess_data(cls, data: dict[str, Any]) -> dict[str, Any]:
        """Load the device, sequence and problem files that `data` references by path."""
        data = dict(super()._preprocess_data(data))
        directory = document_directory.get()
        paths = {
            key: value
            for key, value in data.items()
            if isinstance(value, str) or hasattr(value, "__fspath__")
        }
        if "device" in paths:
            data["device"] = load_device_relative_to(directory, paths["device"])
        if "sequence" in paths:
            data["sequence"] = Sequence.load(directory / paths["sequence"])
        if "problem" in paths:
            if "kind" not in paths:
                raise InputError(
                    'A problem file requires `kind`. Add it, for example kind = "maxcut".'
                )
            data["problem"] = read_problem(directory / paths["problem"], data["kind"])
        return data

    @model_validator(mode="after")
    def _validate_source(self) -> Self:
        if sum(map(bool, (self.steps, self.sequence, self.problem))) != 1:
            source_keys = [key for key in ("steps", "sequence", "problem") if getattr(self, key)]
            raise InputError(
                "Set exactly one of `steps`, `sequence` and `problem`. The scan sets "
                f"{' and '.join(f'`{key}`' for key in source_keys) or 'none of them'}."
            )
        if not self.steps and (self.positions_um or self.traps or self.patterns or self.edge_us):
            step_keys = [
                key
                for key in ("positions_um", "traps", "patterns", "edge_us")
                if getattr(self, key)
            ]
            raise InputError(
                "positions_um, traps, patterns and edge_us apply only to `steps`, but the scan "
                f"sets `{'sequence' if self.sequence else 'problem'}`. Remove them "
                f"(found {', '.join(step_keys)})."
            )
        if self.sequence and self.device:
            raise InputError(
                f"`sequence` already specifies its device ({self.sequence.device.name}). "
                "Remove `device`."
            )
        step_parameter_names = {name for step in self.steps for name in step.get_parameter_names()}
        if self.steps and step_parameter_names != self.over.keys():
            raise InputError(
                f"The steps use the parameters {sorted(step_parameter_names)}, but `over` defines "
                f"{sorted(self.over)}. Write each name in quotes instead of a number, as in "
                'duration_us = "t". Both must have the same names.'
            )
        return self

    def maker(self, backend_device: Device) -> SequenceFactory:
        """Create the sequence factory of this scan.

        Args:
            backend_device: the `Device` to use if the plan specifies none.

        Returns:
            A function that builds the sequence of a point from its parameters as keyword arguments.
        """
        device = self.device or backend_device

        def build_from_steps(**point: float) -> SequenceBuilder:
            builder = SequenceBuilder(
                device,
                self.positions_um,
                traps=self.traps,
                patterns=self.patterns,
                edge_us=self.edge_us,
            )
            for step in self.steps:
                step.append_to_builder(builder, point)
            return builder

        initial_sequence = self.sequence
        if self.problem is not None:
            # A protocol within the device limits at the shortest duration is within them at all.
            durations_us = [
                device.on_clock_us(duration_us) for duration_us in self.over.get("duration_us", ())
            ]
            min_duration_us = min(durations_us, default=None)
            initial_sequence = compile_problem(
                self.problem, device=device, duration_us=min_duration_us, optimizer="none"
            )
        return (
            build_from_steps
            if initial_sequence is None
            else lambda **point: apply_scan_point(initial_sequence, point)
        )
