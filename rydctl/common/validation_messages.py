"""Conversion of pydantic validation errors to messages that name the key, value and fix."""

import re
from collections import deque
from collections.abc import Iterator

from pydantic import (
    BaseModel,
    ValidationError,
)
from pydantic_core import ErrorDetails

from rydctl.common.display import format_count
from rydctl.common.messages import find_closest_match, format_excerpt
from rydctl.common.numeric_validation import iter_leaf_types
from rydctl.common.units import UNITS_BY_SUFFIX, get_unit_suffix

CUSTOM_ERROR_TYPE = "rydctl"
"""Error type whose message is ready to follow the key path."""

_MAX_ERRORS_SHOWN = 6  # Bounds the message length for a file with many errors.
_UNIT_SUFFIX_PATTERN = re.compile(
    r"(_(per|rad|[kmgt]?hz|[munp]?s|sec|seconds|[munc]?m6?|microns?))+$"
)
_HINTS_BY_ERROR_TYPE = {
    "finite_number": "Expected a finite number.",
    "int_from_float": "Expected an integer.",
    "int_type": "Expected an integer.",
    "float_type": "Expected a number.",
    "string_type": "Expected a quoted string.",
    "bool_type": "Expected true or false.",
    "bool_parsing": "Expected true or false.",
    "tuple_type": "Expected a list in square brackets, or an array of tables: [[name]].",
    "model_type": "Expected a table of keys and values.",
}
_BOUND_PHRASES = {"gt": "above", "ge": "of at least", "lt": "below", "le": "of at most"}


def format_validation_error(model: type[BaseModel], error: ValidationError) -> str:
    """Return a message with one line for each invalid key of `model` in `error`.

    Unknown keys are listed first, and at most `_MAX_ERRORS_SHOWN` keys are listed.
    """
    details = error.errors(include_url=False)
    messages_by_path: dict[str, str] = {}
    suggested_paths: set[str] = set()
    for detail in sorted(details, key=lambda detail: detail["type"] != "extra_forbidden")[
        : 10 * _MAX_ERRORS_SHOWN
    ]:
        path, parent_model = _locate_error(model, detail)
        if detail["type"] == "extra_forbidden":
            key = str(detail["loc"][-1])
            suggested_key, hint = _suggest_key(key, parent_model, model)
            messages_by_path[path] = f"Unknown key {format_excerpt(path)}. {hint}"
            suggested_paths.add(path.removesuffix(key) + (suggested_key or ""))
        # Skip consequential errors: a misspelt key is also reported as missing, and a list with an
        # invalid entry as too short.
        elif path not in suggested_paths and not any(
            reported_path.startswith(f"{path}[") for reported_path in messages_by_path
        ):
            messages_by_path.setdefault(path, _format_error_detail(path or "The content", detail))
    lines = list(messages_by_path.values())[:_MAX_ERRORS_SHOWN]
    if len(messages_by_path) > _MAX_ERRORS_SHOWN:
        lines.append("Further errors are not shown. Correct those above to see them.")
    return "\n".join(lines)


def _format_error_detail(path: str, detail: ErrorDetails) -> str:
    """Return the message for one pydantic error at the key `path`."""
    error_type = detail["type"]
    value = detail["input"]
    context = detail.get("ctx", {})
    if error_type == CUSTOM_ERROR_TYPE:
        return f"{path} {detail['msg']}"
    if error_type == "missing":
        return f"{path} is missing. Add it."
    if error_type in ("too_short", "too_long") and "actual_length" in context:
        limit = context.get("min_length", context.get("max_length"))
        bound_word = "least" if error_type == "too_short" else "most"
        length = context["actual_length"]  # None for an iterator that was not exhausted.
        entries = "too many entries" if length is None else format_count(length, "entry", "entries")
        return f"{path} has {entries}. Expected at {bound_word} {limit}."
    hint = _HINTS_BY_ERROR_TYPE.get(
        error_type, f"{detail['msg'].removeprefix('Value error, ').rstrip('.')}."
    )
    if error_type == "literal_error":
        hint = f"Expected {context['expected']}."
        if closest_match := find_closest_match(
            str(value), re.findall(r"'([^']*)'", context["expected"])
        ):
            hint = f"Did you mean {closest_match!r}? {hint}"
    for bound in _BOUND_PHRASES.keys() & context.keys():
        hint = f"Expected a value {_BOUND_PHRASES[bound]} {context[bound]:g}."
        may_be_percentage = isinstance(value, int | float) and 1 <= value <= 100
        if bound in ("lt", "le") and context[bound] <= 1 and may_be_percentage:
            hint += f" If that is {value:g}%, write {value / 100:g}."
    return f"{path} is {format_excerpt(value)}. {hint}"


def _locate_error(model: type[BaseModel], detail: ErrorDetails) -> tuple[str, type[BaseModel]]:
    """Return the error's key path, such as `channels[0].sign`, and the innermost model on it."""
    path = ""
    for depth, part in enumerate(detail["loc"], 1):
        is_unknown_key = detail["type"] == "extra_forbidden" and depth == len(detail["loc"])
        if isinstance(part, int):
            path += f"[{part}]"
        elif (
            is_unknown_key or part in model.model_fields
        ):  # Other parts name the branch of a union.
            path += f".{part}"
            model = dict(_iter_nested_models(model)).get(part, model)
    return path.removeprefix("."), model


def _iter_nested_models(model: type[BaseModel]) -> Iterator[tuple[str, type[BaseModel]]]:
    """Yield (field name, model class) for each model type in the fields of `model`."""
    for name, field in model.model_fields.items():
        for leaf in iter_leaf_types(field.annotation):
            if isinstance(leaf, type) and issubclass(leaf, BaseModel):
                yield name, leaf


def _suggest_key(
    key: str, parent_model: type[BaseModel], root_model: type[BaseModel]
) -> tuple[str | None, str]:
    """Return the field of `parent_model` that the unknown `key` most likely means, and a hint.

    The field is None if none is similar, or if `key` belongs in another table of `root_model`.
    """
    field_names = sorted(
        parent_model.model_fields,
        key=lambda name: not parent_model.model_fields[name].is_required(),
    )
    normalized_key = (
        re.sub(r"[\s-]+", "_", key[:100].strip().lower()).replace("µ", "u").replace("μ", "u")
    )
    stem = _UNIT_SUFFIX_PATTERN.sub("", normalized_key)
    suggested_key = next(
        (name for name in field_names if stem == _UNIT_SUFFIX_PATTERN.sub("", name)), None
    )
    if (
        suggested_key is None
        and (table_path := _find_table_with_key(normalized_key, root_model)) is not None
    ):
        top_level_hint = "at the top of the file, above every [table]"
        return (
            None,
            f"It belongs {f'in the table [{table_path}]' if table_path else top_level_hint}.",
        )
    names_containing_stem = [name for name in field_names if f"_{stem}_" in f"_{name}_"]
    suggested_key = (
        suggested_key
        or min(names_containing_stem, key=len, default=None)
        or find_closest_match(normalized_key, field_names)
    )
    if suggested_key is None:
        return None, f"Remove it, or use one of {', '.join(field_names)}."
    suffix = get_unit_suffix(suggested_key)
    if suffix and get_unit_suffix(normalized_key) != suffix:
        return (
            suggested_key,
            f"Did you mean {suggested_key}? Its unit is {UNITS_BY_SUFFIX[suffix][0]}.",
        )
    return suggested_key, f"Did you mean {suggested_key}?"


def _find_table_with_key(key: str, root_model: type[BaseModel]) -> str | None:
    """Return the path of the shallowest table that has `key` ("" for the top level), or None."""
    queue = deque([("", root_model)])
    visited_models = {root_model}
    while queue:
        path, model = queue.popleft()
        if key in model.model_fields:
            return path
        for name, nested_model in _iter_nested_models(model):
            if nested_model not in visited_models:
                visited_models.add(nested_model)
                queue.append((f"{path}.{name}".removeprefix("."), nested_model))
    return None
