"""Helpers for error messages: value excerpts and spelling suggestions."""

import difflib
from collections.abc import Iterable, Mapping

import numpy as np


def format_excerpt(value: object) -> str:
    """Return the repr of `value`, truncated to 60 characters for use in a message.

    An integer of more than 200 bits is described instead, because its repr may raise an error.
    """
    if isinstance(value, int) and value.bit_length() > 200:
        return "an integer of more than 200 bits"
    text = repr(value.item() if isinstance(value, np.generic) else value)
    return text if len(text) <= 60 else f"{text[:57]}..."


def format_differences(
    first: Mapping[str, object], second: Mapping[str, object], ignored_keys: Iterable[str] = ()
) -> str:
    """List each key of `first` that differs in `second`, as "`key` is 1 and 2", or return "".

    If the difference lies beyond the excerpts of the two values, only the key is named.
    """
    ignored_keys = set(ignored_keys)
    differences = []
    for key, value in first.items():
        if key not in ignored_keys and value != second.get(key):
            first_text = format_excerpt(value)
            second_text = format_excerpt(second.get(key))
            detail = (
                "differs" if first_text == second_text else f"is {first_text} and {second_text}"
            )
            differences.append(f"`{key}` {detail}")
    return "; ".join(differences)


def find_closest_match(word: str, choices: Iterable[str]) -> str | None:
    """Return the choice most similar to `word`, ignoring case, or None if none is similar."""
    choices_by_casefold = {choice.casefold(): choice for choice in choices}
    matches = difflib.get_close_matches(word[:100].casefold(), choices_by_casefold, n=1)
    return choices_by_casefold[matches[0]] if matches else None
