"""A description of the public interface: names, signatures, flags and JSON keys."""

import contextlib
import dataclasses
import enum
import inspect
import io
import json
from pathlib import Path
from typing import Literal, get_args, get_origin

import pydantic
import pytest
import typer

import rydctl
from rydctl.cli.app import app, main

REPOSITORY_ROOT = Path(__file__).parent.parent
HOUSE_GRAPH_PATH = REPOSITORY_ROOT / "sequences/problems/house.csv"
QUICK_PLAN_PATH = REPOSITORY_ROOT / "calibration/quick.toml"
POSITIONAL_PARAMETER_KINDS = ("POSITIONAL_ONLY", "POSITIONAL_OR_KEYWORD")
# The keys of these mappings are bitstrings or client names, which are not part of the interface.
DYNAMIC_MAPPING_KEYS = ("counts", "likeliest", "clients")
SWEEP_PLAN_TOML = (
    'problems = [{kind = "mis", vertices = 3}]\ndurations_us = 1\noptimizers = "none"\n'
    "noise_draws = 2\n"
)
COMMANDS = [
    "inspect HOUSE --problem mis",
    "compile HOUSE --problem mis --duration-us 1 --optimizer none -o seq.json",
    "simulate seq.json --shots 10",
    "run seq.json --shots 10",
    "optimize seq.json --optimizer none --budget-shots 10 --out measured",
    "resume measured",
    "report measured",
    "solve HOUSE --problem mis --model-optimizer none --optimizer none --out solved",
    "export seq.json --to waveforms -o table.csv",
    f"calibrate --plan {QUICK_PLAN_PATH.as_posix()} --seed 1 -o cal.json",
    "keygen keys",
    f"conformance --driver {(REPOSITORY_ROOT / 'drivers/stub.py').as_posix()}:StubDriver",
    "sweep plan.toml --workers 1",
    "scan seq.json --over rabi_scale=0.5,1 --shots 10 --seed 1 -o scanned",
    "import counts.json --sequence seq.json --out imported",
    "runs",
    "compare measured solved",
    f"tasks {(REPOSITORY_ROOT / 'tests/samples/formats/tasks-v1.jsonl').as_posix()}",
]
# Commands whose keys depend on their arguments.
COMMAND_VARIANTS = {
    "solve pinned": "solve HOUSE --problem mis --embedding pinned --part-atoms 3 "
    "--budget-shots 60 --final-shots 20 --seed 1 --out pinned",
    "resume scan": "resume scanned",
}


def _describe_default(default):
    if default is inspect.Parameter.empty:
        return "required"
    return repr(default) if isinstance(default, str | int | float | None) else "some object"


def _describe_parameters(function):
    parameters = inspect.signature(function).parameters.values()
    return {
        parameter.name: {
            "kind": parameter.kind.name,
            "default": _describe_default(parameter.default),
        }
        | ({"position": index} if parameter.kind.name in POSITIONAL_PARAMETER_KINDS else {})
        for index, parameter in enumerate(parameters)
    }


def _describe_class(cls):
    rydctl_bases = [base for base in cls.__mro__ if base.__module__.startswith("rydctl.")]
    member_names = {
        name for base in rydctl_bases for name in (*vars(base), *inspect.get_annotations(base))
    }
    members = {
        name: _describe_parameters(member)
        if inspect.isroutine(member := getattr(cls, name, None))
        else {}
        for name in sorted(member_names)
        if not name.startswith(("_", "model_"))
    }
    if issubclass(cls, pydantic.BaseModel):
        members["()"] = {
            name: {
                "default": "required" if field.is_required() else _describe_default(field.default)
            }
            for name, field in cls.model_fields.items()
            if name != "version"
        }
    elif dataclasses.is_dataclass(cls) or (
        any("__init__" in vars(base) for base in rydctl_bases)
        and not getattr(cls, "_is_protocol", False)
    ):
        members["()"] = _describe_parameters(cls)
    abstract_names = getattr(cls, "__abstractmethods__", ())
    public_bases = [name for name in rydctl.__all__ if getattr(rydctl, name) in cls.__mro__[1:]]
    return members | {
        "abstract methods": {name: {"default": "required"} for name in abstract_names},
        "bases": dict.fromkeys(public_bases, True),
    }


def describe_python_api():
    return {
        name: _describe_class(value) if isinstance(value, type) else _describe_parameters(value)
        for name in rydctl.__all__
        if callable(value := getattr(rydctl, name))
    }


def _list_choices(annotation):
    if isinstance(annotation, enum.EnumType):
        return [member.value for member in annotation]
    if get_origin(annotation) is Literal:
        return list(get_args(annotation))
    return [
        choice for type_argument in get_args(annotation) for choice in _list_choices(type_argument)
    ]


def _describe_command_flags(command):
    declared_parameters = inspect.signature(command.callback).parameters
    options = [option for option in command.params if option.name in declared_parameters]
    arguments = [option for option in options if not option.opts[0].startswith("-")]
    return {
        f"argument {arguments.index(option)}" if option in arguments else flag: {
            "default": _describe_default(declared_parameters[option.name].default),
            "choices": dict.fromkeys(
                _list_choices(declared_parameters[option.name].annotation), True
            ),
        }
        for option in options
        for flag in (*option.opts, *option.secondary_opts)
    }


def describe_cli_flags():
    root_command = typer.main.get_command(app)
    return {"rydctl": _describe_command_flags(root_command)} | {
        name: _describe_command_flags(command) for name, command in root_command.commands.items()
    }


def _extract_key_tree(value):
    if isinstance(value, list) and value:
        return _extract_key_tree(value[0])
    if not isinstance(value, dict):
        return {}
    return {
        key: {} if key in DYNAMIC_MAPPING_KEYS else _extract_key_tree(child)
        for key, child in value.items()
    }


def collect_json_keys(directory):
    """Run each terminating command in `directory`, and return the key tree of its JSON output."""
    keys_by_command = {}
    with contextlib.chdir(directory):
        Path("plan.toml").write_text(SWEEP_PLAN_TOML, "utf-8")
        Path("counts.json").write_text('{"10100": 7, "01001": 3}', "utf-8")
        for name, command in (
            {line.split()[0]: line for line in COMMANDS} | COMMAND_VARIANTS
        ).items():
            arguments = [
                str(HOUSE_GRAPH_PATH) if token == "HOUSE" else token for token in command.split()
            ]
            with (
                contextlib.redirect_stdout(io.StringIO()) as stdout,
                pytest.raises(SystemExit) as exit_info,
            ):
                main([*arguments, "--json"])
            assert not exit_info.value.code, f"{command}: {stdout.getvalue()}"
            keys_by_command[name] = _extract_key_tree(json.loads(stdout.getvalue()))
    return keys_by_command


def find_breaking_changes(released, current, path=""):
    """Return the keys of `released` that `current` removes or changes, and new required keys."""
    if not (isinstance(released, dict) and isinstance(current, dict)):
        is_compatible = released in ("required", current)
        return [] if is_compatible else [f"{path} changed from {released} to {current}"]
    changes = [f"{path}/{key} was removed" for key in released if key not in current]
    for key, value in current.items():
        if key in released:
            changes += find_breaking_changes(released[key], value, f"{path}/{key}")
        elif isinstance(value, dict) and value.get("default") == "required":
            changes += (
                [] if "VAR_" in value.get("kind", "") else [f"{path}/{key} is newly required"]
            )
    return changes
