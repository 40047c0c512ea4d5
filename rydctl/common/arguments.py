"""Argument validation shared by the public functions."""

import functools
import inspect
from collections.abc import Callable
from numbers import Integral
from types import UnionType
from typing import get_args

from rydctl.common.errors import InputError

SIZE_LIMITS = {
    **dict.fromkeys(("shots", "budget_shots", "final_shots", "num_reads"), 10_000_000),
    "shots × points": 10_000_000,
    "shots × atoms": 500_000_000,
    "passes × points": 1_000_000,
    "atoms in a simulation": 1_000,
    "noise_draws": 100_000,
    "points": 100_000,
    "SLM pixels": 25_000_000,
    "spots": 10_000,
    "vertices": 100_000,
    "runs": 1_000_000,
    "sweeps": 10_000_000,
    "workers": 1_024,
}
"""Upper limit of each named count. Far above real use, so only an input error exceeds it."""


def check_count(name: str, value: int | None, minimum: int = 1) -> None:
    """Raise `InputError` unless `value` is None or an integer within its bounds.

    The lower bound is `minimum`. The upper bound is `SIZE_LIMITS[name]`, if that entry exists.
    """
    is_integer = isinstance(value, Integral) and not isinstance(value, bool)
    if value is not None and not (is_integer and value >= minimum):
        raise InputError(f"{name} is {value!r}. Use an integer of at least {minimum}.")
    if value is not None and value > SIZE_LIMITS.get(name, value):
        raise InputError(
            f"The job is too large: {name} is {value:,}, and the limit is {SIZE_LIMITS[name]:,}. "
            "Check the value, or split the work into smaller jobs."
        )


def validate_argument_types[**Arguments, Result](
    function: Callable[Arguments, Result],
) -> Callable[Arguments, Result]:
    """Decorate `function` so that an argument of the wrong type raises `InputError`.

    Only parameters that are annotated with rydctl classes, optionally with None, are checked. A
    typical error is a path in place of a `Sequence`.
    """
    signature = inspect.signature(function)
    expected_types = {
        name: _get_rydctl_types(parameter.annotation)
        for name, parameter in signature.parameters.items()
    }

    @functools.wraps(function)
    def call_with_validation(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        for name, value in (dict(zip(expected_types, args, strict=False)) | kwargs).items():
            if (types := expected_types.get(name)) and not isinstance(value, types):
                raise InputError(_format_type_error(name, value, types[0]))
        return function(*args, **kwargs)

    return call_with_validation


def _get_rydctl_types(annotation: object) -> tuple[type, ...]:
    """Return the classes in `annotation`, which is one type or a union.

    Return () if any member is neither a concrete rydctl class nor None.
    """
    member_types = get_args(annotation) if isinstance(annotation, UnionType) else (annotation,)
    rydctl_types = tuple(
        member
        for member in member_types
        if isinstance(member, type)
        and (member is type(None) or member.__module__.startswith("rydctl."))
        and not getattr(member, "_is_protocol", False)
    )
    return rydctl_types if len(rydctl_types) == len(member_types) else ()


def _format_type_error(name: str, value: object, expected_type: type) -> str:
    """Return the message for an argument of the wrong type, with a hint on how to construct one."""
    type_name = f"rydctl.{expected_type.__name__}"
    load_hint = f"Load the file with {type_name}.load." if hasattr(expected_type, "load") else ""
    return f"{name} has type {type(value).__name__}; expected {type_name}. " + (
        load_hint or _CONSTRUCTION_HINTS.get(expected_type.__name__, f"See help({type_name}).")
    )


_CONSTRUCTION_HINTS = {
    "Mask": "Create one with rydctl.make_masks.",
    "Observables": "Compute one with rydctl.observe.",
    "Problem": "Create one with rydctl.read_problem or rydctl.problem_from_graph.",
    "Run": "Load a run directory with rydctl.load_run.",
    "Shots": "Use rydctl.run_sequence, or the `shots` attribute of a run or a simulation.",
}
