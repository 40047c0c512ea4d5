"""Reading of a problem file: size checks, reader selection and cost convention resolution."""

import math
import os
import re
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from rydctl.common.errors import InputError, emit_warning
from rydctl.common.files import PathLike
from rydctl.common.messages import format_excerpt
from rydctl.common.numbers import to_float
from rydctl.common.text import DecodedText, decode_text, prefix_errors_with_path, read_bytes
from rydctl.problems.cost_convention import CostConvention, Couplings, build_user_convention
from rydctl.problems.matrices import count_undirected_edges
from rydctl.problems.problem import QUADRATIC_KINDS, Problem, ProblemKind
from rydctl.problems.raw_graph import (
    MAX_EDGES,
    MAX_VERTICES,
    RawGraph,
    build_problem,
    check_problem_kind,
)
from rydctl.problems.reading.declarations import Declarations, extract_declarations
from rydctl.problems.reading.excel import read_excel_sheet
from rydctl.problems.reading.format_detection import (
    detect_binary_format,
    detect_format_by_signature,
    detect_table_format,
)
from rydctl.problems.reading.formats import FORMATS, resolve_format_name
from rydctl.problems.reading.source import WEIGHT_NOTE_KEY, ReaderInput
from rydctl.problems.reading.vertex_tables import add_vertex_weights

# Lines allowed for titles and headers when the edge count is estimated from the line count.
_MAX_HEADER_LINES = 100
_ARRAY_LAYOUTS = ("matrix", "edges", "coordinates")
_FORMATS_WITHOUT_SIGNATURE = ("rudy", "orlib", "metis", "adjlist", *_ARRAY_LAYOUTS)
_STRUCTURED_FORMATS = ("graphml", "gml", "gexf", "json", "graph6", "lp", "numpy")
_FORMATS_WITHOUT_COUNTS = ("edges", "adjlist", "coo")
_UNTYPED_PROBLEM_LINE_PATTERN = re.compile(
    r"\A((?:\s*+[c#%].*\n)*+\s*+)p(?=[ \t]+\d+[ \t]+\d+\s*\n\s*\d[^p]*\Z)"
)


def _check_text_size(text: str) -> None:
    """Reject `text` before parsing if a fast lower bound on its edge count exceeds `MAX_EDGES`."""
    if len(text) < 2 * MAX_EDGES:
        return
    min_edge_count = max(
        _count_list_entries(text) - _MAX_HEADER_LINES,
        _count_matrix_edges(text),
        _count_metis_edges(text),
    )
    if min_edge_count > MAX_EDGES:
        raise InputError(
            f"The file lists at least {min_edge_count:,} edges (limit {MAX_EDGES:,}). "
            "Use a smaller graph."
        )


def _count_list_entries(text: str) -> int:
    """Estimate the edge count of `text` from its JSON lists, or else from its data lines.

    Return 0 for a Matrix Market array, or for non-JSON text of at most `MAX_EDGES` lines.
    """
    if re.match(r"\s*[\[{]", text):
        return text.count("[")
    if text.count("\n") <= MAX_EDGES or re.search(r"(?i)matrix\s+array", text[:1000]):
        return 0
    # DIMACS begins a comment with c, and a vertex with n.
    skipped_prefixes = "#%/cn" if re.search(r"(?m)^p ", text[:100_000]) else "#%/"
    return text.count("\n") - len(re.findall(rf"\n(?=[\n{skipped_prefixes}])", text))


def _count_matrix_edges(text: str) -> int:
    """Count the edges of a large square table, or return 0 if `text` is not one.

    The first row and column are excluded, because they may be labels.
    """
    if re.match(r"\s*\[\s*\[", text):
        text = text.replace("\n", "").replace("],", "\n").replace("[", "").replace("]", "")
    last_line = text[-1_000_000:].rstrip().rpartition("\n")[2]
    separator = next((candidate for candidate in "\t;," if candidate in last_line), None)
    size = len(last_line.split(separator)) - 1
    if size * size > 2 * MAX_EDGES and text.count("\n") >= size:
        rows = text.rstrip().rsplit("\n", size)[1:]
        with suppress(ValueError):
            values = np.loadtxt(rows, np.float32, delimiter=separator, usecols=range(1, size + 1))
            return count_undirected_edges(values != 0)
    return 0


def _count_metis_edges(text: str) -> int:
    """Return the edge count that a METIS header at the start of `text` declares.

    Return 0 if there is no such header, or its counts are implausible for the size of `text`.
    """
    header_match = re.match(r"(?:%.*\n|\s)*+(\d{1,9})[ \t]+(\d{1,18})\b", text)
    if (
        not header_match
        or not text.count("\n") - _MAX_HEADER_LINES <= int(header_match[1]) <= MAX_VERTICES
    ):
        return 0
    separator_count = sum(map(text.count, " \t\n"))
    return int(header_match[2]) if separator_count >= 2 * int(header_match[2]) else 0


@dataclass(frozen=True)
class Reading:
    """The result of `inspect_file`: a problem, and how its file was interpreted.

    Attributes:
        problem: the `Problem` in the file.
        notes: a description for each topic, such as "format", "encoding", "vertex order" and "edge
            weights". For a QUBO or Ising problem, "cost" and "couplings" state its convention.
    """

    problem: Problem
    notes: dict[str, str]


def read_problem(
    path: PathLike,
    kind: ProblemKind,
    *,
    format: str | None = None,
    index: int | None = None,
    vertex_weights: PathLike | None = None,
    radius: float | None = None,
    weight: str | None = None,
    maximise: bool | None = None,
    couplings: Couplings | None = None,
    offset: float | None = None,
) -> Problem:
    """Read a problem from a graph, matrix or QUBO file, detecting the format from its content.

    Args:
        path: the file, in any encoding, optionally compressed with gzip, bzip2 or xz.
        kind: "maxcut", "mis", "qubo" or "ising".
        format: a name such as "edges", "matrix", "dimacs" or "mqlib". By default it is detected.
        index: the zero-based index of the graph, instance or sheet to read. By default the file
            must contain exactly one.
        vertex_weights: the path of a table of vertices and their weights. The default is None.
        radius: the maximum distance at which two points of a coordinate table are connected, in the
            table's unit. It has no default: it is required for such a table, and rejected for any
            other file.
        weight: the name of the weight column, attribute or array, by default "weight".
        maximise: True to maximise a QUBO or Ising cost, False to minimise it. By default the file
            or its format determines this, and otherwise the cost is minimised.
        couplings: how often the listed value of a pair counts in a QUBO or Ising cost, "once" or
            "twice". By default the format determines this.
        offset: the constant term of a QUBO or Ising cost, in the unit of the weights. The default
            is the file's offset, or 0.

    Returns:
        The `Problem`.

    Raises:
        InputError: with the line number and a hint, if the file is missing, corrupt or too large,
            or has two plausible interpretations that differ. A minor ambiguity emits a
            `RydctlWarning` instead.

    Example:
        >>> import rydctl
        >>> rydctl.read_problem("sequences/problems/house.csv", "maxcut").labels
        ('1', '2', '3', '4', '5')
    """
    return inspect_file(
        path,
        kind,
        format=format,
        index=index,
        vertex_weights=vertex_weights,
        radius=radius,
        weight=weight,
        maximise=maximise,
        couplings=couplings,
        offset=offset,
    ).problem


def inspect_file(  # noqa: D417 (its arguments share one entry)
    path: PathLike,
    kind: ProblemKind,
    *,
    format: str | None = None,
    index: int | None = None,
    vertex_weights: PathLike | None = None,
    radius: float | None = None,
    weight: str | None = None,
    maximise: bool | None = None,
    couplings: Couplings | None = None,
    offset: float | None = None,
) -> Reading:
    """Read a problem like `read_problem`, and also report how the file was interpreted.

    Args:
        path, kind, format, index, vertex_weights, radius, weight, maximise, couplings, offset: as
            in `read_problem`, with the same defaults.

    Returns:
        A `Reading`, with the problem and the notes.

    Raises:
        InputError: in the same cases as `read_problem`.

    Example:
        >>> import rydctl
        >>> rydctl.inspect_file("sequences/problems/house.csv", "maxcut").notes["format"]
        'edges'
    """
    check_problem_kind(kind)
    path_arguments = {
        "path": path,
        "vertex_weights": "" if vertex_weights is None else vertex_weights,
    }
    for name, value in path_arguments.items():
        if not isinstance(value, str | os.PathLike):
            raise InputError(
                f"{name} has type {type(value).__name__}; expected a file path. Convert an "
                "array, a DataFrame or a dimod model with rydctl.problem_from_matrix, and a "
                "networkx graph with rydctl.problem_from_graph."
            )
    if radius is not None and not 0 < to_float(radius) < math.inf:
        raise InputError(f"The radius is {format_excerpt(radius)}. Pass a positive number.")
    user_convention = build_user_convention(kind, maximise, couplings, offset)
    source = ReaderInput("", kind, index, None if radius is None else to_float(radius), weight)
    source.format_name = None if format is None else resolve_format_name(format)
    try:
        return _read_problem_file(path, source, user_convention, vertex_weights)
    except MemoryError:
        pass  # Leaving this block releases the parsed data, so the message can be allocated.
    del source
    raise InputError(f"{path}: Not enough memory to read the file. Use a smaller graph.")


def _read_problem_file(
    path: PathLike,
    source: ReaderInput,
    user_convention: CostConvention,
    vertex_weights_path: PathLike | None,
) -> Reading:
    """Load `path`, run its format's reader, apply the options and emit the warnings."""
    problem_kind = source.problem_kind
    declarations = Declarations()
    with prefix_errors_with_path(path):
        decoded_text, format_name = _load_source(path, source)
        if source.format_name in _ARRAY_LAYOUTS and re.match(r"\s*(\[\s*\[|\{\s*\")", source.text):
            format_name = "json"  # `source.format_name` then specifies the layout of the array.
        format_name = format_name or source.format_name or detect_format_by_signature(source.text)
        if format_name not in _STRUCTURED_FORMATS:
            source.text, declarations = extract_declarations(source.text)
            # Strip the `p` from a header without a problem type, such as `p 6 4`.
            source.text = _UNTYPED_PROBLEM_LINE_PATTERN.sub(r"\1", source.text, count=1)
        format_name = format_name or detect_table_format(source, Path(path))
    is_format_inferred = source.format_name is None and format_name in _FORMATS_WITHOUT_SIGNATURE
    hint = (
        f" (Read as {FORMATS[format_name].title}; pass --format to override.)"
        if is_format_inferred
        else ""
    )
    with prefix_errors_with_path(path, hint):
        raw_graph = FORMATS[format_name].reader(source)
        if source.radius is not None and "radius" not in raw_graph.notes:
            raise InputError(
                f"The radius ({source.radius:g}) applies only to a coordinate table. Omit it."
            )
        source.select_graph_index(1)  # Rejects a non-zero index that the reader did not consume.
    if vertex_weights_path is not None:
        with prefix_errors_with_path(vertex_weights_path):
            weight_source = ReaderInput("", problem_kind, weight_name=source.weight_name)
            decoded_weights, binary_format = _load_source(vertex_weights_path, weight_source)
            if binary_format:
                raise InputError(
                    f"The vertex weights must be a table, not a {FORMATS[binary_format].title} "
                    "file. Use a text file or an Excel workbook."
                )
            add_vertex_weights(
                weight_source, raw_graph, allow_new_vertices=format_name in _FORMATS_WITHOUT_COUNTS
            )
        decoded_weights.warn_on_fallback_encoding(vertex_weights_path, list(raw_graph.vertices))
    with prefix_errors_with_path(path):
        declarations.resolve_convention(raw_graph, problem_kind, user_convention)
        if format_name in _FORMATS_WITHOUT_COUNTS:
            declarations.check_counts(raw_graph)
        if is_format_inferred and problem_kind in QUADRATIC_KINDS:
            _check_convention_ambiguity(format_name, raw_graph, problem_kind, user_convention)
    with prefix_errors_with_path(path, hint):
        if source.weight_name is not None and WEIGHT_NOTE_KEY not in raw_graph.notes:
            raise InputError(
                f"No column or attribute is named {format_excerpt(source.weight_name)}. "
                "Check --weight (weight= in Python)."
            )
        problem = build_problem(raw_graph, problem_kind)
    _check_unused_weights(raw_graph, problem_kind, vertex_weights_path is not None)
    decoded_text.warn_on_fallback_encoding(path, problem.labels)
    for message in raw_graph.warnings:
        emit_warning(f"{path}: {message}")
    encoding = decoded_text.encoding + (
        f", in {decoded_text.compression}" if decoded_text.compression else ""
    )
    return Reading(
        problem,
        {"format": format_name, "encoding": encoding} | source.selection_notes | raw_graph.notes,
    )


def _load_source(path: PathLike, source: ReaderInput) -> tuple[DecodedText, str | None]:
    """Load `path` into `source`, and return (decoded text, binary format).

    For a NumPy file, the binary format is "numpy" and `source.binary_data` is set. For any other
    file, including Excel, it is None and `source.text` is set.
    """
    source.binary_data, compression = read_bytes(path)
    binary_format = detect_binary_format(source.binary_data)
    if binary_format == "excel":
        text, sheet_name = read_excel_sheet(source)
        decoded_text = DecodedText(
            text, f"Excel, sheet {format_excerpt(sheet_name)}", compression, frozenset()
        )
        source.selection_notes = {}
        binary_format = None
    elif binary_format:
        if source.format_name not in (None, binary_format, *_ARRAY_LAYOUTS):
            raise InputError(
                f"The file's format is {FORMATS[binary_format].title}, not {source.format_name}. "
                "Omit --format."
            )
        return DecodedText("", "binary", compression, frozenset()), binary_format
    else:
        decoded_text = decode_text(source.binary_data, compression)
    source.text = decoded_text.text
    source.binary_data = b""
    _check_text_size(source.text)
    return decoded_text, None


def _check_convention_ambiguity(
    format_name: str,
    raw_graph: RawGraph,
    problem_kind: ProblemKind,
    user_convention: CostConvention,
) -> None:
    """Check the cost convention of a file whose format was detected as rudy or OR-Library.

    Benchmark collections use these layouts with different conventions. If the convention is not
    specified, a rudy QUBO raises `InputError`, and the other cases add a warning to `raw_graph`.
    """
    is_unspecified = None in (raw_graph.convention.maximise, raw_graph.convention.couplings)
    if format_name == "rudy" and is_unspecified and problem_kind == "qubo":
        raise InputError(
            "Ambiguous cost convention: benchmark collections interpret this layout differently. "
            "Pass --format mqlib (maximise; each coupling counts twice), --format biqmac "
            "(minimise; twice) or --format rudy (minimise; once). Alternatively, pass both "
            "--maximise or --minimise, and --couplings once or twice."
        )
    if format_name == "rudy" and is_unspecified:
        raw_graph.warnings.append(
            f"The cost is {'maximised' if raw_graph.convention.maximise else 'minimised'}, and "
            f"each coupling counts {raw_graph.convention.couplings or 'once'}. To confirm this, "
            "pass --format rudy; to change it, pass "
            f"{'--minimise' if raw_graph.convention.maximise else '--maximise'} or --couplings "
            f"{'once' if raw_graph.convention.couplings == 'twice' else 'twice'}."
        )
    if format_name == "orlib" and user_convention.maximise is None:
        couplings = user_convention.couplings or "twice"
        raw_graph.warnings.append(
            "The instance count indicates an OR-Library file, so the cost is maximised and "
            f"couplings count {couplings}. To confirm this, pass --format orlib; to change it, "
            f"pass --minimise or --couplings {'once' if couplings == 'twice' else 'twice'}."
        )


def _check_unused_weights(
    raw_graph: RawGraph, problem_kind: ProblemKind, has_weight_table: bool
) -> None:
    """Add a warning if the input has weights that `problem_kind` ignores, probably by mistake."""
    has_vertex_weights, has_edge_weights = (
        len(set(map(to_float, set(weights) - {None})) - {0.0}) > 1
        for weights in (
            raw_graph.vertices.values(),
            raw_graph.edge_weights if problem_kind == "mis" else (),
        )
    )
    if (
        problem_kind == "mis"
        and has_edge_weights
        and raw_graph.notes["vertex weights"].startswith("none")
    ):
        raw_graph.warnings.append(
            "Edge weights are ignored in an independent set problem, and every vertex has "
            "weight 1. For a weighted problem, pass --vertex-weights."
        )
    has_unweighted_edges = raw_graph.notes["edge weights"].startswith("none")
    if problem_kind == "maxcut" and (
        has_weight_table or (has_vertex_weights and has_unweighted_edges)
    ):
        raw_graph.warnings.append(
            "Vertex weights are ignored in Max-Cut, which uses edge weights. "
            "Remove them, or pass --problem mis to use them."
        )
