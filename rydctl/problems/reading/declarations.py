"""Metadata lines that change the problem: offset, scale, variable type, sense or counts.

Each such line is either parsed or rejected with an error, never skipped as a title or comment.
"""

import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from rydctl.common.display import format_count
from rydctl.common.errors import InputError
from rydctl.common.messages import format_excerpt
from rydctl.common.numbers import parse_numbers
from rydctl.problems.cost_convention import CostConvention
from rydctl.problems.problem import QUADRATIC_KINDS, ProblemKind
from rydctl.problems.raw_graph import RawGraph, check_graph_size

_ASSIGNMENT_REGEX = r"""[\s:=,;"']*+"""
_NUMBER_REGEX = r"([+\-−]?(?:(?<!,)\d++,\d++|\d*+\.\d++|\d++)(?:e[+-]?\d++)?)"
_CONVENTION_KEY_REGEXES = {
    "offset": r"(?:(?:objective|obj|energy|cost)[ _]?)?(?:offset|const(?:ant)?(?:[ _]term)?)",
    "scale": r"scal(?:e|ing)(?:[ _]factor)?",
    "variables": r"var(?:iable)?[ _]?(?:type|domain)",
    "maximise": r"(?:obj(?:ective)?[ _]?)?sense",
}
_CONVENTION_LABELS = {
    "offset": "an offset",
    "scale": "a scale",
    "variables": "a variable type",
    "maximise": "minimisation",
}
_OBJECTIVE_SENSE_REGEX = r"(min|max)(?:imi[sz](?:e|ation)|imum)?"
_IGNORED_TEXT_PATTERN = re.compile(
    r"""(?:[\s.,;:"'#%()]|//|\b(?:c|a|an|the|and|with|has|on|of|number|total|graph|problem|qubo"""
    r"|(?:un)?(?:directed|weighted))\b)*+"
)
_PREFILTER_PATTERN = re.compile(
    r"offset|const|scal|var|domain|spin|ising|sense|m(?:in|ax)|vertices|nodes|edges|=|bip|-mode"
    r"|\d \*"
)
# `VERTICES EDGES`, or KONECT's `EDGES ROWS COLUMNS`, in a comment above the first row.
_UNLABELED_COUNTS_PATTERN = re.compile(
    r"\A(?:[#%].*\n)*?[#%] *(?:(\d{1,9}) \d+|\d+ (\d{1,9}) \2) *\n"
)
_AMBIGUITY_REGEXES_AND_HINTS = {
    "offset": (
        r"(?:offset|constant term)\b.*\d|(?:offset|\bconst(?:ant)?)\s*[-:=\d]",
        "`# offset: 1.5`, or pass --offset",
    ),
    "scale": (
        # The second alternative is the common scale factor that MATLAB prints above a matrix.
        rf"\b{_CONVENTION_KEY_REGEXES['scale']}\s*[:=\d]|^[\d.e+-]+ \*$",
        "`# scale: 2`",
    ),
    "variables": (
        rf"\b{_CONVENTION_KEY_REGEXES['variables']}\b",
        "`# vartype: SPIN` or `# vartype: BINARY`",
    ),
    "maximise": (
        r"maximi[sz]|\bsense\s*[:=]|\bmax\s+(?:x\W|sum|f\()|^\W*max\W*$",
        "`# sense: maximise`, or pass --maximise or --minimise",
    ),
}


def _build_count_regex(noun_regex: str, symbol: str) -> str:
    """Return a regex for a count such as `nodes: 6`, `6 nodes` or `n = 6`, for `symbol` n."""
    prefix_regex = rf"(?:n_?|num_?|#)?(?:{noun_regex}){_ASSIGNMENT_REGEX}|{symbol}\s*=\s*"
    return rf"(?:{prefix_regex})(\d{{1,18}})|(\d{{1,18}}) +(?:{noun_regex})(?!\s*[:=])"


_DECLARATION_REGEXES = {
    "offset": _CONVENTION_KEY_REGEXES["offset"] + _ASSIGNMENT_REGEX + _NUMBER_REGEX,
    "scale": _CONVENTION_KEY_REGEXES["scale"] + _ASSIGNMENT_REGEX + _NUMBER_REGEX,
    "variables": (
        rf"(?:{_CONVENTION_KEY_REGEXES['variables']}|domain){_ASSIGNMENT_REGEX}"
        r"(?:vartype\.)?(spin|ising|binary|boolean)"
        rf"|(?:(?:type|model){_ASSIGNMENT_REGEX}|(?<=[#%] ))(spin|ising)"
    ),
    "maximise": (
        rf"(?:(?:{_CONVENTION_KEY_REGEXES['maximise']}|objective|direction|goal){_ASSIGNMENT_REGEX}"
        rf"|(?=m..imi)){_OBJECTIVE_SENSE_REGEX}"
    ),
    "vertices": _build_count_regex("vertices|nodes|variables", "n"),
    "edges": _build_count_regex("edges", "m"),
}
_DECLARATION_PATTERN = re.compile(
    "|".join(rf"\b(?P<{name}>{regex})\b" for name, regex in _DECLARATION_REGEXES.items())
)


@dataclass
class Declarations:
    """The values that a file declares, with the location of each as a message prefix."""

    values: dict[str, Any] = field(default_factory=dict)
    locations: dict[str, str] = field(default_factory=dict)
    ambiguities: dict[str, str] = field(default_factory=dict)
    """The locations of lines that resemble a declaration but cannot be parsed, by field."""
    bipartite_location: str = ""
    """The location of a line that marks the graph as bipartite; each side may number from 1."""
    vertex_count_mention: tuple[int, str] = (0, "")
    """A vertex count in free text, which may not refer to this graph, and its location."""

    def resolve_convention(
        self, raw_graph: RawGraph, problem_kind: ProblemKind, user_convention: CostConvention
    ) -> None:
        """Set `raw_graph.convention` from the user's options, the file and the format's defaults.

        `user_convention` overrides the file, and the file overrides the format. Each conflict adds
        a warning. A declaration that cannot be parsed raises `InputError`, unless its field is
        specified elsewhere. For Max-Cut and MIS, nothing is set, and an unsupported declaration
        raises `InputError`.
        """
        file_convention = CostConvention(
            **{name: self.values.get(name) for name in _CONVENTION_KEY_REGEXES}
        )
        if problem_kind not in QUADRATIC_KINDS:
            for name in file_convention.list_quadratic_only_fields():
                raise InputError(
                    f"{self.locations[name]} declares {_CONVENTION_LABELS[name]}, which a "
                    f"{problem_kind} problem does not support. "
                    "Use --problem qubo or ising, or remove the line."
                )
            return
        merged_convention = file_convention.merge_with_defaults(
            raw_graph.convention, raw_graph.warnings
        )
        raw_graph.convention = user_convention.merge_with_defaults(
            merged_convention, raw_graph.warnings
        )
        for name in (
            name
            for name in self.ambiguities
            if name not in raw_graph.convention.get_specified_fields()
        ):
            raise InputError(
                f"{self.ambiguities[name]} appears to change the cost, but cannot be parsed. "
                f"Remove it, or write it like {_AMBIGUITY_REGEXES_AND_HINTS[name][1]}."
            )

    def check_counts(self, raw_graph: RawGraph) -> None:
        """Check the declared counts against a format that has no count header.

        Such a format can omit isolated vertices, so they are added up to the declared vertex count.
        Raise `InputError` for any other mismatch, or if the sides of a bipartite graph share
        labels. A larger `vertex_count_mention` only adds a warning.
        """
        if self.bipartite_location and not set(raw_graph.first_endpoints).isdisjoint(
            raw_graph.second_endpoints
        ):
            import networkx as nx

            graph = nx.Graph(
                zip(raw_graph.first_endpoints, raw_graph.second_endpoints, strict=True)
            )
            if "bipartite" not in self.bipartite_location.lower() or not nx.is_bipartite(graph):
                shared_label = min(set(raw_graph.first_endpoints) & set(raw_graph.second_endpoints))
                raise InputError(
                    f"{self.bipartite_location} marks a bipartite graph, but both columns use the "
                    f"same labels, such as {format_excerpt(shared_label)}. Use distinct labels for "
                    "the two sides, or remove the line."
                )
        vertex_count = self.values.get("vertices", len(raw_graph.vertices))
        if vertex_count != len(raw_graph.vertices):
            listed_vertices = raw_graph.vertices
            check_graph_size(vertex_count=vertex_count)
            raw_graph.set_numbered_vertices(vertex_count, 0 if "0" in listed_vertices else 1)
            if not listed_vertices.keys() <= raw_graph.vertices.keys():
                raise InputError(
                    f"{self.locations['vertices']} declares "
                    f"{format_count(vertex_count, 'vertex', 'vertices')}, but "
                    f"{format_count(len(listed_vertices), 'is', 'are')} listed. List each isolated "
                    "vertex on a separate line, or correct the count."
                )
            raw_graph.vertices |= listed_vertices
            raw_graph.notes["lone vertices"] = (
                f"{vertex_count - len(listed_vertices)}, added to match the declared count"
            )
        elif self.vertex_count_mention[0] > vertex_count:
            raw_graph.warnings.append(
                f"{self.vertex_count_mention[1]} mentions "
                f"{format_count(self.vertex_count_mention[0], 'vertex', 'vertices')}, but "
                f"{format_count(vertex_count, 'is', 'are')} listed. "
                "List each isolated vertex on a separate line."
            )
        declared_edge_count = self.values.get("edges", len(raw_graph.first_endpoints))
        if declared_edge_count != len(raw_graph.first_endpoints):
            pairs = set(
                map(
                    frozenset,
                    zip(raw_graph.first_endpoints, raw_graph.second_endpoints, strict=True),
                )
            )
            if declared_edge_count not in (
                len(pairs),
                2 * len(pairs),
                sum(len(pair) == 2 for pair in pairs),
            ):
                raise InputError(
                    f"{self.locations['edges']} declares "
                    f"{format_count(declared_edge_count, 'edge')}, but "
                    f"{format_count(len(raw_graph.first_endpoints), 'is', 'are')} listed. "
                    "Check that the file is complete, and correct the count."
                )


def extract_declarations(text: str) -> tuple[str, Declarations]:
    """Return `text` with its declaration lines blanked, and the parsed declarations.

    Raise `InputError` if two lines declare different values for a field of the cost convention.
    """
    declarations = Declarations()
    if counts_match := _UNLABELED_COUNTS_PATTERN.search(text, 0, 1000):
        declarations.vertex_count_mention = (
            int(counts_match[1] or counts_match[2]),
            f"The comment {format_excerpt(counts_match[0].splitlines()[-1])}",
        )
    lines = text.split("\n")
    for j in [j for j, line in enumerate(lines) if _PREFILTER_PATTERN.search(line.lower())]:
        line = lines[j].strip().lower()[:1000]
        location = f"Line {j + 1}, {format_excerpt(lines[j].strip())},"
        values = dict(map(_parse_declaration, _DECLARATION_PATTERN.finditer(line)))
        if not values or not _IGNORED_TEXT_PATTERN.fullmatch(_DECLARATION_PATTERN.sub("", line)):
            for name in (
                name
                for name in _AMBIGUITY_REGEXES_AND_HINTS
                if re.search(_AMBIGUITY_REGEXES_AND_HINTS[name][0], line)
            ):
                declarations.ambiguities.setdefault(name, location)
            if re.search(r"(?<!non-)(?<!not )\b(bip(artite)?|(two|2)-mode)\b", line):
                declarations.bipartite_location = location
            if "vertices" in values:
                declarations.vertex_count_mention = max(
                    declarations.vertex_count_mention, (values["vertices"], location)
                )
            continue
        for name, value in values.items():
            first_location = declarations.locations.setdefault(name, location)
            if (
                declarations.values.setdefault(name, value) != value
                and name in _CONVENTION_KEY_REGEXES
            ):
                raise InputError(
                    f"{first_location} and {location.lower()} declare different values for {name}: "
                    f"{declarations.values[name]} and {value}. "
                    "Remove one of the lines."
                )
        lines[j] = ""
    return "\n".join(lines), declarations


def parse_convention_fields(fields: Mapping[Any, Any]) -> tuple[CostConvention, set[Any]]:
    """Return the cost convention that `fields` specifies, and the set of keys that specify it.

    `fields` holds the entries of a JSON object or NPZ archive, or a graph's attributes. Raise
    `InputError` if a key of the convention has an invalid value.
    """
    values: dict[str, Any] = {}
    used_keys = set()
    for key, value in fields.items():
        name = str(key).lower()
        text = "" if isinstance(value, list | dict) else str(value).strip().lower()
        if re.fullmatch("m(in|ax)imi[sz]e", name) and text in ("true", "false", "1", "0"):
            name, text = "sense", "max" if ("max" in name) == (text in ("true", "1")) else "min"
        declaration_match = _DECLARATION_PATTERN.fullmatch(f"{name}={text}")
        if declaration_match and declaration_match.lastgroup in _CONVENTION_KEY_REGEXES:
            values.update([_parse_declaration(declaration_match)])
            used_keys.add(key)
        elif re.fullmatch("|".join([*_CONVENTION_KEY_REGEXES.values(), "m(in|ax)imi[sz]e"]), name):
            raise InputError(
                f"{format_excerpt(key)} has the invalid value {format_excerpt(value)}. Use a "
                "number for an offset or a scale, SPIN or BINARY for a vartype, and min or max for "
                "a sense. A minimise or maximise key takes true or false."
            )
    return CostConvention(**values), used_keys


def _parse_declaration(declaration_match: re.Match[str]) -> tuple[str, Any]:
    """Return the field name and parsed value of a `_DECLARATION_PATTERN` match."""
    name = str(declaration_match.lastgroup)
    text = [group for group in declaration_match.groups() if group][-1]
    if name == "variables":
        return name, "ising" if text in ("spin", "ising") else "qubo"
    if name == "maximise":
        return name, text == "max"
    if name in _CONVENTION_KEY_REGEXES:
        return name, float(parse_numbers([text], lambda _: f"The {name}")[0])
    return name, int(text)
