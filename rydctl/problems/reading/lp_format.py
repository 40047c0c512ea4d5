"""Detection and reading of CPLEX LP files, using dimod's parser."""

import re

from rydctl.common.errors import InputError
from rydctl.common.messages import format_excerpt
from rydctl.problems.graphs import convert_dimod_model
from rydctl.problems.raw_graph import RawGraph
from rydctl.problems.reading.source import (
    ReaderInput,
    import_optional_library,
)

_OBJECTIVE_SENSE_PATTERN = re.compile(r"^[ \t]*(min|max)(?:imi[sz]e|imum)?(?=\s)", re.I | re.M)
_SECTION_PATTERN = re.compile(
    r"^[ \t]*(subject\s+to|s\.t\.|bounds|binary|binaries|end)\s*$", re.I | re.M
)
_OBJECTIVE_PATTERN = re.compile(
    r"^[ \t]*m(in|ax)imi[sz]e\s+(\w+ ?:|[-+\[]|[\d.]+ *[a-z])", re.I | re.M
)
# dimod's parser silently ignores these sections.
_IGNORED_SECTION_PATTERN = re.compile(
    r"^ *(sos|m(in|ax)(imi[sz]e|imum)?)(?= *$| +\w+ *:)", re.I | re.M
)
# Adjacent numbers, of which dimod's parser would read the first as a constant.
_MALFORMED_NUMBER_PATTERN = re.compile(r"(?<![^\s:+\-\[])(?:[\d.]++\s*+[\d.\[]|\d*+\.\d*+\.)\S*")


def is_lp_text(head: str, tail: str) -> bool:
    """Return whether a file that starts with `head` and ends with `tail` is in LP format.

    An objective sense alone is insufficient, because a vertex may be labelled Max.
    """
    section_match = _SECTION_PATTERN.search(head) or _SECTION_PATTERN.search(tail)
    return bool(
        _OBJECTIVE_PATTERN.search(head) or (section_match and _OBJECTIVE_SENSE_PATTERN.search(head))
    )


def read_lp(source: ReaderInput) -> RawGraph:
    """Read an unconstrained binary quadratic model in LP format."""
    dimod = import_optional_library("dimod", "dimod")
    text = re.sub(r"(?m)\\.*|^[ \t]*(#|//).*", "", source.text)
    text = re.sub(r"[^\S\n]", " ", text).replace("−", "-").strip() + "\n"
    sense_match = _OBJECTIVE_SENSE_PATTERN.match(text)
    if not sense_match:
        raise InputError(
            f"The file begins with {format_excerpt(text.splitlines()[0])}; expected Minimize or "
            "Maximize. Begin comments with a backslash."
        )
    if (end_suffixes := re.split(r"(?i)(?<!\S)end\s", text)[1:]) != [""]:
        detail = (
            f"{format_excerpt(end_suffixes[0].strip())} follows it"
            if len(end_suffixes) == 1
            else f"it contains {len(end_suffixes)}"
        )
        raise InputError(
            f"The file must contain exactly one `End`, as its last statement, but {detail}. "
            "Check that it is complete."
        )
    should_maximize = sense_match[1].lower() == "max"
    body = text[sense_match.end() :]
    objective = re.split(r"(?im)^ *(?:subject|such|s\.?t\b|bound|bin|gen)", body)[0]
    if invalid_match := _IGNORED_SECTION_PATTERN.search(body) or _MALFORMED_NUMBER_PATTERN.search(
        objective
    ):
        raise InputError(
            f"Unsupported LP syntax {format_excerpt(invalid_match[0].strip())}. Use one objective, "
            "with a sign between its terms, and only the sections Bounds, Binary and General."
        )
    try:
        # Parse as a minimisation, because dimod negates an objective that is maximised.
        model = dimod.lp.loads("Minimize" + body)
    except ValueError, RuntimeError:
        raise InputError(
            "Invalid LP file. Write the objective like `2 a - b + [ 4 a * b ]/2`, "
            "with a plus sign before the bracket, and list the variables under Binary."
        ) from None
    raw_graph = convert_dimod_model(model)
    raw_graph.convention = raw_graph.convention._replace(maximise=should_maximize)
    return raw_graph
