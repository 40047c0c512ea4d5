"""Strict JSON and TOML parsing, with errors that state the line and the likely cause."""

import json
import re
import sys
import tomllib
from collections import Counter
from typing import Any

from rydctl.common.errors import InputError
from rydctl.common.messages import format_excerpt

_COMMON_SYNTAX_HINTS = (
    (r"[“”„‘’«»]", 'Replace the typographic quotes with ASCII quotes (").'),
    (r"[−–—]\s*\d", "Use an ASCII hyphen (-) as the minus sign."),
    (r"[=:]\s*[+-]?\d+,\d", "Use a decimal point: 1.5, not 1,5."),
    (r"[=:]\s*[+-]?(\.\d|\d+\.(?!\d))", "Put a digit on each side of the point: 0.5 or 5.0."),
    (
        r"[=:]\s*[+-]?[\d.]+\s*(?![eE][+-]?\d)[A-Za-zµμ%]",
        "Remove the unit from the value: the key's suffix specifies it.",
    ),
    (r"[=:]\s*(True|False|TRUE|FALSE)\b", "Write true and false in lower case."),
    (r'"[^"]*\\[^"\\nt]', "Write paths with forward slashes."),
)
_JSON_SYNTAX_HINTS = (
    *_COMMON_SYNTAX_HINTS,
    (r"/\*|\s(//|#)", "Move the comment to a separate line that starts with //."),
    (r"'[^']*'\s*:", 'JSON requires double quotes (").'),
)
_TOML_SYNTAX_HINTS = (
    *_COMMON_SYNTAX_HINTS,
    (r"=\s*(None|null|none)?\s*$", "Set a value, or remove the line."),
    (r"^\s*[\w.-]+\s*:", "TOML uses key = value, not a colon."),
    (r"^\s*(//|;|%)", "Begin a comment with #."),
    (r"=\s*(?!true|false)[A-Za-z_./]", 'Quote string values: key = "text".'),
)


def has_json_prefix(text: str) -> bool:
    """Return whether `text` starts a JSON object or array, not a TOML table or a title."""
    return (
        re.match(r"\s*+(?:(?://|#).*+\s*+)*+(\{|\[\s*[\[{\]\d\"-](?!\w*[A-Za-z]\w*\]\]))", text)
        is not None
    )


def parse_json(text: str) -> Any:
    """Parse JSON with whole-line comments, rejecting duplicate keys and excessive nesting.

    NaN is accepted, so that the caller's validation can report it with its key.
    """
    if "//" in text or "#" in text:
        text = re.sub(r"^[ \t]*(//|#).*", "", text, flags=re.MULTILINE)
    text = _replace_nonbreaking_spaces(text)
    try:
        data = json.loads(text, object_pairs_hook=_build_dict_with_unique_keys)
    except json.JSONDecodeError as error:
        if error.pos >= len(text.rstrip()) or error.msg.startswith("Unterminated"):
            raise InputError(
                f"Unexpected end of JSON at line {error.lineno}. "
                "Check that the file is not truncated."
            ) from None
        excerpt = text[max(0, error.pos - min(error.colno - 1, 40)) : error.pos + 20].split("\n")[0]
        raise _build_syntax_error(
            "JSON", error.msg, error.lineno, excerpt, _JSON_SYNTAX_HINTS
        ) from None
    except (RecursionError, ValueError) as error:
        raise _build_parser_limit_error(error) from None
    _check_data_depth(data)
    return data


def parse_toml(text: str) -> dict[str, Any]:
    """Parse TOML, rejecting excessive nesting. Syntax errors raise `InputError`."""
    # Check first, because tomllib takes quadratic time in the number of parts of a dotted key.
    if re.search(rf"^[ \t\[]*+(?:[\w\"' -]++\.){{{MAX_NESTING_DEPTH}}}", text, re.MULTILINE):
        check_nesting_depth(MAX_NESTING_DEPTH + 1)
    try:
        data = tomllib.loads(_replace_nonbreaking_spaces(text))
    except tomllib.TOMLDecodeError as error:
        cause = error.msg
        lines = text.rstrip().split("\n")
        line_number = min(error.lineno, len(lines))
        if cause.startswith(("Cannot overwrite", "Cannot declare")):
            raise InputError(
                f"Line {line_number}, {format_excerpt(lines[line_number - 1].strip())}, redefines "
                "a key or table. Remove the duplicate."
            ) from None
        raise _build_syntax_error(
            "TOML", cause, line_number, lines[line_number - 1][:200], _TOML_SYNTAX_HINTS
        ) from None
    except (RecursionError, ValueError) as error:
        raise _build_parser_limit_error(error) from None
    _check_data_depth(data)
    return data


def _replace_nonbreaking_spaces(text: str) -> str:
    """Replace unquoted non-breaking spaces, as pasted from a web page or PDF, with spaces."""
    if "\xa0" not in text:
        return text
    pattern = r""""(?:[^"\\\n]|\\.)*+"?|'[^'\n]*+'?|\xa0"""
    return re.sub(pattern, lambda match: " " if match[0] == "\xa0" else match[0], text)


def _build_syntax_error(
    language: str,
    cause: str,
    line_number: int,
    line: str,
    syntax_hints: tuple[tuple[str, str], ...],
) -> InputError:
    """Return the error for an invalid `line`, with the first of `syntax_hints` that matches."""
    code = line.split(" #")[0] if language == "TOML" else line
    matching_hint = next(
        (hint for pattern, hint in syntax_hints if re.search(pattern, code)), "Correct that line."
    )
    return InputError(
        f"Line {line_number}, {format_excerpt(line.strip())}, is not valid {language} "
        f"({cause}). {matching_hint}"
    )


def _build_parser_limit_error(error: Exception) -> InputError:
    """Return the error for an overlong integer. For a `RecursionError`, raise the depth error."""
    if isinstance(error, RecursionError):
        check_nesting_depth(MAX_NESTING_DEPTH + 1)
    count_match = re.search(r"value has (\d+) digits", str(error))
    detail = f": it has {int(count_match[1]):,}" if count_match else ""
    return InputError(
        "A number in the file exceeds the parser's digit limit of "
        f"{sys.get_int_max_str_digits():,} digits{detail}. Correct it."
    )


def _build_dict_with_unique_keys(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    """Return `pairs` as a dictionary, or raise `InputError` for a duplicate key."""
    table = dict(pairs)
    if len(table) < len(pairs):
        [(key, _)] = Counter(key for key, _ in pairs).most_common(1)
        raise InputError(f"Duplicate key {format_excerpt(key)} in one JSON object. Remove one.")
    return table


def _check_data_depth(data: object) -> None:
    """Raise `InputError` if parsed `data` is nested deeper than `MAX_NESTING_DEPTH`."""
    nodes = [data]
    depth = 0
    while nodes := [item for item in nodes if type(item) in (dict, list)]:
        depth += 1
        check_nesting_depth(depth)
        child_groups: list[Any] = [
            item.values() if isinstance(item, dict) else item for item in nodes
        ]
        # Skip containers of scalars, such as the rows of a large matrix, without copying them.
        nested_groups = (
            group for group in child_groups if not {dict, list}.isdisjoint(map(type, group))
        )
        nodes = [child for group in nested_groups for child in group]


MAX_NESTING_DEPTH = 100  # Levels. Keeps recursive traversals well below Python's recursion limit.


def check_nesting_depth(depth: int) -> None:
    if depth > MAX_NESTING_DEPTH:
        raise InputError(
            f"The file is nested more than {MAX_NESTING_DEPTH} levels deep. Check the path."
        )
