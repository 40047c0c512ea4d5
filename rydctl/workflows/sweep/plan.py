"""The sweep plan, and its expansion into self-contained cells."""

import itertools
import math
from collections import Counter
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import (
    BeforeValidator,
    Field,
    NonNegativeInt,
    PositiveFloat,
    PositiveInt,
    model_validator,
)

from rydctl import __version__
from rydctl.common.arguments import SIZE_LIMITS
from rydctl.common.errors import InputError
from rydctl.common.hashing import HashedAs, compute_hash, define_versioned_field
from rydctl.common.model import Document, Model
from rydctl.compiler.encoding.schedule import validate_duration
from rydctl.compiler.options import EncodingName, ModelOptimizer
from rydctl.execution.settings import LoopOptions
from rydctl.experiments.loop.options import (
    DEFAULT_BUDGET_SHOTS,
    resolve_optimizer_name,
    resolve_shot_budget,
)
from rydctl.problems.cost_convention import Couplings
from rydctl.problems.generator import random_graph
from rydctl.problems.graphs import problem_from_graph
from rydctl.problems.problem import Problem, ProblemKind
from rydctl.problems.reading.read import read_problem
from rydctl.sequences.device import load_device_relative_to
from rydctl.sim.engine_selection import validate_engine_options
from rydctl.sim.engines import DEFAULT_NOISE_DRAW_COUNT
from rydctl.sim.lab import Fraction, Lab

# Bounds the size of a plan, because all its cells are expanded in memory before any runs.
MAX_CELLS = 100_000
LEGACY_ARRAY_TUNER_NAME = "patches"
"""The name of the tuner "array" in stored plans up to version 3, and in the keys of their cells."""

OptimizerName = Literal["default", ModelOptimizer]
EngineName = Literal["auto", "fast", "mps", "qutip"]
LoopOptimizerName = Literal["none", "model", "cmaes", "spsa", "paper"]

type _Axis[Value] = Annotated[
    tuple[Value, ...],
    BeforeValidator(lambda value: value if isinstance(value, list | tuple | range) else [value]),
    Field(min_length=1),
]
_FILE_OPTIONS = {"format", "index", "vertex_weights", "weight", "radius"}
_FILE_OPTIONS |= {"maximise", "couplings", "offset"}
_GRAPH_OPTIONS = {"weighted", "max_degree", "edges_per_vertex", "graph_seed"}


class ProblemSource(Model):
    """A problem read from `file`, or defined on a random graph with `vertices` vertices."""

    kind: ProblemKind
    name: str | None = Field(None, min_length=1, description="The label in the results table")
    duration_us: PositiveFloat | None = Field(
        None, description="This problem's duration in µs, instead of `durations_us`"
    )
    file: Path | None = None
    format: str | None = None
    index: NonNegativeInt | None = None
    vertex_weights: Path | None = None
    weight: str | None = None
    radius: PositiveFloat | None = None
    maximise: bool | None = None
    couplings: Couplings | None = None
    offset: float | None = None
    vertices: PositiveInt | None = None
    weighted: bool = True
    max_degree: int = 5
    edges_per_vertex: float = 1.4
    graph_seed: NonNegativeInt = 0

    @model_validator(mode="after")
    def _validate_source_options(self) -> Self:
        if (self.file is None) == (self.vertices is None):
            provided_text = (
                "neither" if self.file is None else f"both ({self.file} and {self.vertices})"
            )
            raise InputError(
                "Set exactly one of `file` and `vertices` for each problem. "
                f"This {self.kind} problem has {provided_text}."
            )
        inapplicable_options = _GRAPH_OPTIONS if self.file else _FILE_OPTIONS
        if provided_options := self.model_dump(include=inapplicable_options, exclude_defaults=True):
            raise InputError(
                f"`{min(provided_options)}` does not apply to a problem with "
                f"`{'file' if self.file else 'vertices'}`. Omit it."
            )
        return self

    @property
    def title(self) -> str:
        """The problem's label in the results table: `name`, or else one derived from its source."""
        if self.name or self.file is None:
            return self.name or f"{self.kind} random-{self.vertices}-{self.graph_seed}"
        return f"{self.kind} {self.file.name}" + ("" if self.index is None else f"[{self.index}]")

    def load_problem(self, base_directory: Path) -> Problem:
        """Read `file` relative to `base_directory`, or generate the random problem."""
        if self.file is not None:
            return read_problem(
                base_directory / self.file,
                self.kind,
                format=self.format,
                index=self.index,
                vertex_weights=base_directory / self.vertex_weights
                if self.vertex_weights
                else None,
                radius=self.radius,
                weight=self.weight,
                maximise=self.maximise,
                couplings=self.couplings,
                offset=self.offset,
            )
        weights: Literal["vertices", "edges"] = "vertices" if self.kind == "mis" else "edges"
        graph = random_graph(
            self.vertices or 0,
            weights=weights if self.weighted else None,
            max_degree=self.max_degree,
            edges_per_vertex=self.edges_per_vertex,
            seed=self.graph_seed,
        )
        return problem_from_graph(graph, self.kind)


class Cell(Model):
    """All inputs that determine one result. It references no file, so it runs on any machine."""

    release: Annotated[str, HashedAs("0.1.0")]  # Hashed as a constant, to keep stored keys valid.
    problem: Problem
    lab: Lab
    duration_us: float | None
    encoding: EncodingName
    optimizer: OptimizerName
    robust: bool
    loop_optimizer: LoopOptimizerName
    budget_shots: int | None
    noise_draws: int
    seed: int
    engine: EngineName = define_versioned_field(3, "auto")
    tolerance: float | None = define_versioned_field(3)

    def compute_key(self) -> str:
        """Return the content hash under which results are stored. It is stable across releases."""
        return compute_hash(self)[:20]


class SweepPlan(Document):
    """The input of `run_sweep`. Each combination of the values on its axes is one cell.

    The fields from `problems` to `seeds` are the axes. A single value need not be in a list.

    Attributes:
        format: The file type identifier. Keep the default.
        version: The format version. Default: 4. A file without one is read as version 1.
        problems: Dictionaries with a `kind`, and either a `file` with the options of
            `read_problem`, or the number of `vertices` of a random graph. Each may have a `name`
            and a `duration_us`.
        durations_us: The sequence durations in µs. Default: chosen by the compiler.
        noise_levels: Each shot scales Ω, and all Δ_j, by factors uniform in 1 ± this value.
            Default: the lab's noise.
        encodings: "fixed" (the default), "adaptive" or "paper", as in `compile_problem`.
        optimizers: The optimiser that tunes the pulses on the model: "default" (chosen by the
            compiler), "lbfgs", "array", "paper" or "none".
        robust: Whether that tuning includes the lab's errors and noise. Default: False.
        loop_optimizers: The closed-loop optimiser that then tunes the pulses on simulated shots:
            "none" (the default), "model", "cmaes", "spsa" or "paper".
        seeds: The seeds of the layout, the noise and the shots. Default: 0.
        device: A profile name or a device file. Default: cs60.
        lab: A lab file, instead of `device`. Default: an ideal lab.
        noise_draws: The number of noise realisations used to score each result. Default: 100.
        budget_shots: The shot budget of each closed loop. Default: 30,000.
        engine: The engine that scores each result, as in `simulate`. The default, "auto", selects
            it by the atom count.
        tolerance: The tolerance of that engine, with the same meaning and default as in `simulate`.

    Raises:
        InputError: For a duplicate axis value, mutually exclusive options, or more than 100,000
            cells.

    Example:
        >>> import rydctl
        >>> rydctl.SweepPlan(problems={"kind": "mis", "vertices": 6}, durations_us=[1, 2]).seeds
        (0,)
    """

    format: Literal["rydctl-sweep"] = "rydctl-sweep"
    version: Literal[1, 2, 3, 4] = 4
    problems: _Axis[ProblemSource]
    durations_us: _Axis[PositiveFloat] | None = None
    noise_levels: _Axis[Fraction] | None = None
    encodings: _Axis[EncodingName] = ("fixed",)
    optimizers: _Axis[OptimizerName] = ("default",)
    robust: _Axis[bool] = (False,)
    loop_optimizers: _Axis[LoopOptimizerName] = ("none",)
    seeds: _Axis[NonNegativeInt] = (0,)
    device: str | None = Field(None, description="A profile name or a device file; default: cs60")
    lab: Path | None = Field(None, description="A lab file, which also specifies the device")
    noise_draws: int = Field(DEFAULT_NOISE_DRAW_COUNT, ge=2, le=SIZE_LIMITS["noise_draws"])
    budget_shots: PositiveInt = DEFAULT_BUDGET_SHOTS
    engine: EngineName = "auto"
    tolerance: float | None = None

    @classmethod
    def _migrate_data(cls, version: int, data: dict[str, Any]) -> dict[str, Any]:
        if version == 1:
            return {"encodings": "adaptive"} | data  # The default of version 1.
        if version == 3 and "optimizers" in data:
            return data | {"optimizers": _rename_array_tuner(data["optimizers"])}
        return data

    @model_validator(mode="after")
    def _validate_options_and_axes(self) -> Self:
        validate_engine_options(self.engine, self.tolerance)
        if self.device is not None and self.lab is not None:
            raise InputError(
                "A lab file specifies its device. Set `device` or `lab`, not both: "
                f"`device` is {self.device}, and `lab` is {self.lab}."
            )
        if self.durations_us and any(source.duration_us for source in self.problems):
            title = next(source.title for source in self.problems if source.duration_us)
            raise InputError(
                "Set `durations_us` or a `duration_us` per problem, not both. "
                f"The problem {title!r} has a `duration_us`, and `durations_us` is "
                f"{list(self.durations_us)}."
            )
        for optimizer in self.loop_optimizers:
            resolve_shot_budget(
                LoopOptions(
                    optimizer=resolve_optimizer_name(optimizer), budget_shots=self.budget_shots
                )
            )
        axes = self._get_axes()
        for name, values in axes.items():
            value, occurrence_count = Counter(values).most_common(1)[0]
            if occurrence_count > 1:
                hint = "Set a unique `name` for each" if name == "problem" else "List it once"
                raise InputError(f"The {name} {value!r} occurs {occurrence_count} times. {hint}.")
        if (cell_count := math.prod(map(len, axes.values()))) > MAX_CELLS:
            raise InputError(
                f"The plan has {cell_count:,} cells; the limit is {MAX_CELLS:,}. Split it into "
                "smaller plans."
            )
        return self

    def _get_axes(self) -> dict[str, tuple[Any, ...]]:
        """Return the values of each axis by column name. An unset axis has the one value None."""
        return {
            "problem": tuple(source.title for source in self.problems),
            "duration_us": self.durations_us or (None,),
            "noise_level": self.noise_levels or (None,),
            "encoding": self.encodings,
            "optimizer": self.optimizers,
            "robust": self.robust,
            "loop_optimizer": self.loop_optimizers,
            "seed": self.seeds,
        }


def _rename_array_tuner(optimizers: object) -> object:
    """Replace `LEGACY_ARRAY_TUNER_NAME` with "array" in the `optimizers` axis of a version 3 plan.

    If the axis already lists "array", remove the legacy name instead.
    """
    names = optimizers if isinstance(optimizers, list | tuple) else [optimizers]
    if "array" in names:
        return [name for name in names if name != LEGACY_ARRAY_TUNER_NAME]
    return ["array" if name == LEGACY_ARRAY_TUNER_NAME else name for name in names]


def expand_plan(plan: SweepPlan, base_directory: Path) -> list[tuple[dict[str, Any], Cell]]:
    """Return (axis values, cell) for each cell. Paths are relative to `base_directory`."""
    problems = {source.title: source.load_problem(base_directory) for source in plan.problems}
    device = load_device_relative_to(base_directory, plan.device or "cs60")
    base_lab = Lab.load(base_directory / plan.lab) if plan.lab else Lab(device=device)
    labs_by_noise_level: dict[float | None, Lab] = {None: base_lab}
    for noise_level in plan.noise_levels or ():
        noise = base_lab.noise.replace(rabi_fraction=noise_level, detuning_fraction=noise_level)
        labs_by_noise_level[noise_level] = base_lab.replace(noise=noise)
    problem_durations_us = {source.title: source.duration_us for source in plan.problems}
    for duration_us in filter(None, plan.durations_us or problem_durations_us.values()):
        validate_duration(duration_us, base_lab.device)
    axes = plan._get_axes()
    cells = []
    for values in itertools.product(*axes.values()):
        axis_values = dict(zip(axes, values, strict=True))
        axis_values["duration_us"] = (
            axis_values["duration_us"] or problem_durations_us[axis_values["problem"]]
        )
        cell = Cell(
            release=__version__,
            problem=problems[axis_values["problem"]],
            lab=labs_by_noise_level[axis_values["noise_level"]],
            duration_us=axis_values["duration_us"],
            encoding=axis_values["encoding"],
            optimizer=axis_values["optimizer"],
            robust=axis_values["robust"] and axis_values["optimizer"] != "none",
            loop_optimizer=axis_values["loop_optimizer"],
            budget_shots=None if axis_values["loop_optimizer"] == "none" else plan.budget_shots,
            noise_draws=plan.noise_draws,
            seed=axis_values["seed"],
            engine=plan.engine,
            tolerance=plan.tolerance,
        )
        cells.append((axis_values, cell))
    return cells
