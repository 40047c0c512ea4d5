"""Arguments and option groups shared by several commands."""

import functools
import inspect
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any, Literal, NamedTuple, TypedDict, get_args, is_typeddict

from typer import Argument, Option

SequenceFile = Annotated[Path, Argument(metavar="SEQ.json", help="A sequence file.")]
JsonFlag = Annotated[bool, Option("--json", help="Print one JSON object on standard output.")]
Seed = Annotated[int | None, Option(min=0, help="Random seed, for a reproducible simulation.")]
Overwrite = Annotated[bool, Option("--overwrite", help="Replace an existing output file.")]
_BACKEND_HELP = (
    "sim, qutip, tcp://host:port, braket:local, braket:ARN, pulser:local or pulser:MACHINE."
)
BackendName = Annotated[str, Option("--backend", help=_BACKEND_HELP)]
MaxCost = Annotated[
    float | None,
    Option(help="Maximum total cost on a paid machine. Default: prompt for confirmation."),
]
DeviceName = Annotated[
    str | None,
    Option("--device", help="A built-in profile, such as cs60, or a device file."),
]
LabFile = Annotated[
    Path | None,
    Option("--lab", help="A lab file, or aquila or FRESNEL for its typical errors."),
]
KeysDirectory = Annotated[
    Path | None,
    Option("--keys", help="Client key directory from `rydctl keygen`, for a remote lab."),
]
CalibrationFile = Annotated[
    Path | None, Option("--calibration", help="A file from `rydctl calibrate` to apply.")
]


class OptionDefault(NamedTuple):
    """Annotation for the default of an option in a group. Optional types default to None."""

    value: object


def expand_option_groups(command: Callable[..., None]) -> Callable[..., None]:
    """Decorate `command` to expose each key of its `TypedDict` parameters as a CLI parameter.

    The command forwards a group with `**`, so mypy checks each key against the callee's signature.
    """
    declared_parameters = inspect.signature(command).parameters
    groups: dict[str, dict[str, Any]] = {
        name: parameter.annotation.__annotations__
        for name, parameter in declared_parameters.items()
        if is_typeddict(parameter.annotation)
    }
    expanded_parameters: list[inspect.Parameter] = []
    for name, parameter in declared_parameters.items():
        if name in groups:
            expanded_parameters += [
                _build_parameter(key, annotation) for key, annotation in groups[name].items()
            ]
        else:
            expanded_parameters.append(parameter.replace(kind=parameter.KEYWORD_ONLY))

    @functools.wraps(command)
    def call_with_groups(**arguments: Any) -> None:
        group_arguments = {
            name: {key: arguments.pop(key) for key in keys} for name, keys in groups.items()
        }
        command(**arguments, **group_arguments)

    vars(call_with_groups)["__signature__"] = inspect.Signature(expanded_parameters)
    call_with_groups.__annotations__ = {
        parameter.name: parameter.annotation for parameter in expanded_parameters
    }
    return call_with_groups


def _build_parameter(name: str, annotation: Any) -> inspect.Parameter:
    """Return the keyword-only parameter for one `Annotated` key of an option group."""
    value_type, *metadata = get_args(annotation)
    implicit_default = None if type(None) in get_args(value_type) else inspect.Parameter.empty
    default = next(
        (item.value for item in metadata if isinstance(item, OptionDefault)), implicit_default
    )
    return inspect.Parameter(
        name, inspect.Parameter.KEYWORD_ONLY, default=default, annotation=annotation
    )


class BackendFlags(TypedDict):
    """Options that select and configure the backend."""

    backend: Annotated[BackendName, OptionDefault("sim")]
    lab: LabFile
    keys: KeysDirectory
    calibration: CalibrationFile
    seed: Seed
    max_cost: MaxCost


BudgetShots = Annotated[
    int | None, Option(help="Maximum total number of shots. A new run with no budget uses 30,000.")
]
BudgetSeconds = Annotated[float | None, Option(help="Maximum run time of the loop, in seconds.")]
_OPTIMIZER_HELP = (
    "model, cmaes, spsa, paper, or none to only measure. Default: model; for cvar, cmaes."
)
_FINAL_SHOTS_HELP = (
    "Independent shots that evaluate the result. Default: a sixth of the budget, up to 2,000."
)


class LoopFlags(TypedDict):
    """Options of the closed loop."""

    optimizer: Annotated[str | None, Option(help=_OPTIMIZER_HELP)]
    budget_shots: BudgetShots
    budget_s: BudgetSeconds
    final_shots: Annotated[int | None, Option(help=_FINAL_SHOTS_HELP)]
    objective: Annotated[
        str, Option(help="Objective to minimise: energy or cvar."), OptionDefault("energy")
    ]
    cvar_fraction: Annotated[
        float, Option(help="Fraction of the shots that cvar averages."), OptionDefault(0.25)
    ]
    early_stop: Annotated[
        bool, Option(help="Stop when improvements are within shot noise."), OptionDefault(True)
    ]


ProblemTypeChoice = Literal["maxcut", "mis", "qubo", "ising"]
_FORMAT_HELP = (
    "Overrides detection: edges, adjlist, matrix, coordinates, dimacs, rudy, metis, mtx, graphml, "
    "gml, gexf, pajek, json, graph6, numpy, qbsolv, biqmac, mqlib, orlib, qoblib, coo or lp."
)


class ProblemInput(TypedDict):
    """The problem file and the options for reading it."""

    path: Annotated[Path, Argument(metavar="FILE", help="A graph or QUBO file.")]
    kind: Annotated[
        ProblemTypeChoice, Option("--problem", case_sensitive=False, help="Problem type.")
    ]
    format: Annotated[str | None, Option(help=_FORMAT_HELP)]
    index: Annotated[int | None, Option(help="Zero-based index of the graph or sheet in the file.")]
    vertex_weights: Annotated[Path | None, Option(help="A table of vertices and weights.")]
    radius: Annotated[
        float | None,
        Option(help="For a table of coordinates: connect points within this distance."),
    ]
    weight: Annotated[str | None, Option(help="The column or attribute with the weights.")]
    maximise: Annotated[
        bool | None,
        Option(
            "--maximise/--minimise",
            "--maximize/--minimize",
            help="The sense of a QUBO or Ising cost. Default: the file's, or minimise.",
        ),
    ]
    couplings: Annotated[
        Literal["once", "twice"] | None,
        Option(
            help="How many times each listed coupling counts. Default: the format's convention."
        ),
    ]
    offset: Annotated[
        float | None,
        Option(help="Constant term of a QUBO or Ising cost. Default: the file's, or 0."),
    ]
