"""Detection of a problem file's format from its signature, table shape and suffix."""

import io
import re
import zipfile
from contextlib import suppress
from copy import copy
from pathlib import Path

import numpy as np

from rydctl.common.errors import InputError
from rydctl.common.numbers import is_number, is_unsigned_integer, to_float
from rydctl.common.syntax import has_json_prefix
from rydctl.common.tables import MAX_TITLE_ROWS, WHITESPACE_SEPARATOR, TextTable
from rydctl.common.text import check_byte_count
from rydctl.problems.problem import QUADRATIC_KINDS
from rydctl.problems.raw_graph import build_problem
from rydctl.problems.reading import (
    count_header_formats,
    edge_list_header,
    graph_files,
    lp_format,
    vertex_tables,
)
from rydctl.problems.reading.count_header_formats import is_metis_header
from rydctl.problems.reading.formats import FORMAT_BY_ALIAS, FORMATS
from rydctl.problems.reading.matrix import (
    MatrixRegion,
    find_matrix_region,
    list_small_matrix_formats,
)
from rydctl.problems.reading.names import find_paired_endpoint_columns, find_weight_column
from rydctl.problems.reading.source import ReaderInput

# Most signatures are searched for only in this many characters, to bound the time on large files.
_MAX_DETECTION_CHARACTERS = 100_000
_COMMENT_LINES_PATTERN = re.compile(r"(?:\s*+(?:c\b|#|%|//).*)*+\s*+")
_UNPREFIXED_EDGE_PATTERN = re.compile(rf".*+{_COMMENT_LINES_PATTERN.pattern}(?:\d+[\s,;]+\d|\Z)")
_UNSUPPORTED_FORMAT_SIGNATURES = (
    (r"^(strict +)?(di)?graph\b[^\[\n]{0,200}\s{0,9}\{", "a Graphviz file"),
    (r"^ *m(in|ax)(imi[sz]e)?:.*;$", "an lp_solve model"),
    (r"^ROWS\s+N\s", "an MPS model"),
    (r"^(NODE_COORD|EDGE_WEIGHT|EDGE_DATA)_SECTION", "a TSPLIB file"),
    (r"^format *= *.rydctl-|^\w+ *= *\S.*\n\w+ *= *\S.*\n\w+ *= *\S", "a configuration file"),
)
# A file suffix also selects one of these variants if the content matches its base format.
_BASE_FORMAT_BY_VARIANT = {"qoblib": "rudy", "mqlib": "rudy", "biqmac": "rudy", "coo": "edges"}


def detect_format_by_signature(text: str) -> str | None:
    """Return the format whose signature `text` contains, or None for a generic table.

    Raise `InputError` for one of `_UNSUPPORTED_FORMAT_SIGNATURES`.
    """
    head = text[:_MAX_DETECTION_CHARACTERS]
    if has_json_prefix(head):
        return "json"
    if re.match(r"\s*<(\?xml|!|[\w:]*(graphml|gexf|html)\b)", head, re.I):
        return "gexf" if re.search(r"<gexf\b", head) else "graphml"
    if graph_files.PAJEK_HEADER_PATTERN.search(head):
        return "pajek"
    if lp_format.is_lp_text(head, text[-_MAX_DETECTION_CHARACTERS:]):
        return "lp"
    if re.search(r"(?im)^[#c \t]*(Vars\s+Non-?zeros|ObjectiveOffset.*\n\s*\d+[ \t]+\d+ *$)", head):
        return "qoblib"
    if count_header_formats.MATRIX_MARKET_BANNER_PATTERN.search(head):
        return "mtx"
    problem_match = count_header_formats.PROBLEM_LINE_PATTERN.search(text)
    if problem_match and problem_match[1].lower() == "qubo":
        return "qbsolv"
    # `p q 1 2` could also be a row of an edge list, so DIMACS requires further evidence.
    if problem_match and (
        problem_match[1].lower() in count_header_formats.DIMACS_GRAPH_TYPES
        or _COMMENT_LINES_PATTERN.fullmatch(text, 0, problem_match.start())
        or _UNPREFIXED_EDGE_PATTERN.match(text, problem_match.end())
        or re.search(r"^e \d+ \d", text, re.M)
    ):
        return "dimacs"
    if re.match(r"\s*# ?vartype=\w+\s+\d+[ \t]+\d+[ \t]+\S+[ \t]*$", head, re.M):
        return "coo"
    if graph_files.GML_HEADER_PATTERN.search(head) and re.search(
        r"\b(node|edge)\s*\[|\[\s*\]", head, re.I
    ):
        return "gml"
    if re.match(r"(c\b.*\n|\s*\n)*+(e[ \t]+\d+[ \t]+\d+.*\n){3}", head):
        return "dimacs"
    for pattern, description in _UNSUPPORTED_FORMAT_SIGNATURES:
        if re.search(pattern, head, re.I | re.M):
            raise InputError(
                f"Unsupported format: this is {description}. "
                "Use an edge list, GraphML or GML; or for a model, the CPLEX LP format."
            )
    return "graph6" if graph_files.is_graph6_text(text) else None


def _list_candidate_formats(source: ReaderInput) -> list[str]:
    """Return the formats that match the table; more than one if the content is ambiguous."""
    table = source.table
    has_edge_header = edge_list_header.find_edge_header_row(table) is not None
    if source.radius is not None and not has_edge_header:
        return ["coordinates"]
    matrix_region = find_matrix_region(table)
    if matrix_region and matrix_region.has_row_labels and matrix_region.column_labels:
        may_be_terms = source.problem_kind in QUADRATIC_KINDS and edge_list_header.has_pandas_index(
            table
        )
        body_rows = [row[1:] for row in table.rows[1:5]]
        if (
            may_be_terms
            and len(body_rows) == 3
            and _list_small_table_formats(body_rows, source) == ["edges"]
        ):
            return ["matrix", "edges"]
        return ["matrix"]
    if has_edge_header or edge_list_header.has_pandas_index(table):
        return ["edges"]
    if vertex_tables.has_coordinate_header(table):
        return ["coordinates"]
    if not matrix_region and all(row[0].endswith(":") for row in table.rows):
        return ["adjlist"]
    first_row = table.rows[0]
    if not matrix_region and _is_malformed_matrix(table, source.weight_name):
        return ["matrix"]  # The matrix reader reports the specific error.
    # A list of four weighted edges with an index column is also square.
    is_indexed = (
        len(first_row) < 5 and find_weight_column(first_row, source.weight_name, ()) is not None
    )
    is_matrix_header = (
        matrix_region and len(first_row) != 2 and (matrix_region.column_labels or not is_indexed)
    )
    if (
        find_paired_endpoint_columns(first_row)
        and not any(map(is_number, first_row))
        and not is_matrix_header
    ):
        return ["edges"]
    return _list_headerless_formats(source, matrix_region)


def _is_malformed_matrix(table: TextTable, weight_name: str | None) -> bool:
    """Return whether `table` is a matrix with mismatched labels or an off-by-one dimension."""
    rows = table.rows
    start_row = next((j for j, row in enumerate(rows[:MAX_TITLE_ROWS]) if len(row) > 3), 0)
    first_row = rows[start_row]
    body_rows = rows[start_row + 1 : start_row + 5000]
    if len(first_row) < 4 or len(body_rows) < 2 or is_number(first_row[0]):
        return False
    is_mostly_wide = 2 * sum(len(row) >= len(first_row) - 1 for row in body_rows) > len(body_rows)
    is_mostly_numeric = 2 * sum(
        all(is_number(cell) or not cell for cell in row[1:-1]) for row in body_rows
    ) > len(body_rows)
    labels = {label.casefold() for label in first_row[1:]} - {""}
    if (
        is_mostly_wide
        and is_mostly_numeric
        and 2 * len(labels & {row[0].casefold() for row in body_rows}) >= len(first_row)
    ):
        return True
    if find_weight_column(first_row, weight_name, ()) is not None:
        return False
    if not first_row[0] and len(first_row) == len(body_rows) + 1:
        return True
    is_label_series = len({len(label.rstrip("0123456789")) for label in first_row[1:]}) == 1
    has_matrix_header = not any(map(is_number, first_row)) and (
        is_label_series or not find_paired_endpoint_columns(first_row)
    )
    return (
        is_mostly_wide
        and is_mostly_numeric
        and has_matrix_header
        and abs(len(body_rows) - len(first_row)) <= 1
    )


def _list_headerless_formats(source: ReaderInput, matrix_region: MatrixRegion | None) -> list[str]:
    """Return the formats that match a table without recognised column names."""
    table = source.table
    first_row, *body_rows = table.rows[table.first_numeric_row_index :]
    max_width = max(map(len, table.rows))
    if not matrix_region and max_width > 4 and _has_metis_shape(table, first_row, body_rows):
        return ["adjlist"] if _is_adjacency_list(table) else ["metis"]
    if _has_orlib_header(first_row, body_rows):
        has_matching_count = body_rows[0][1] == str(len(body_rows) - 1)
        return (
            ["orlib"]
            if not matrix_region
            else ["matrix", "orlib"]
            if has_matching_count
            else ["matrix"]
        )
    is_unweighted_rudy = _is_unweighted_rudy(table, first_row, body_rows)
    if is_metis_header(first_row) and 0 < len(body_rows) <= int(first_row[0]):
        with suppress(InputError):
            count_header_formats.read_metis(source)
            return ["metis", "rudy"] if is_unweighted_rudy else ["metis"]
    is_weighted_rudy = _is_weighted_rudy(table, first_row, body_rows)
    if matrix_region and not (is_weighted_rudy and int(first_row[1]) == len(body_rows)):
        rows = table.rows[matrix_region.start_row :]
        return (
            ["matrix"]
            if len(rows) > 3 or matrix_region.has_row_labels
            else _list_small_table_formats(rows, source)
        )
    if is_weighted_rudy:
        return ["rudy"]
    if is_unweighted_rudy:
        return ["rudy", "edges"]
    if _is_adjacency_list(table):
        return ["adjlist"] if max_width > 3 else ["adjlist", "edges"]
    return ["metis"] if _has_metis_shape(table, first_row, body_rows) else ["edges"]


def _has_orlib_header(first_row: list[str], body_rows: list[list[str]]) -> bool:
    """Return whether the rows start like an OR-Library file: one count, two counts, an entry."""
    has_expected_widths = [len(row) for row in (first_row, *body_rows[:2])] == [1, 2, 3]
    return has_expected_widths and all(
        map(is_unsigned_integer, [*first_row, *body_rows[0], *body_rows[1][:2]])
    )


def _has_metis_shape(table: TextTable, first_row: list[str], body_rows: list[list[str]]) -> bool:
    """Return whether the table is a METIS header followed by ragged rows of integers."""
    if (
        table.separator != WHITESPACE_SEPARATOR
        or not is_metis_header(first_row)
        or len(body_rows) > int(first_row[0])
    ):
        return False
    is_ragged = len({len(first_row), *map(len, body_rows)}) > 1
    body_cells = [cell for row in body_rows for cell in row]
    if not is_ragged or not all(map(is_unsigned_integer, body_cells)):
        return False
    return len(first_row) > 2 or (
        max(map(int, body_cells)) <= int(first_row[0]) and 2 * int(first_row[1]) >= len(body_rows)
    )


def _is_weighted_rudy(table: TextTable, first_row: list[str], body_rows: list[list[str]]) -> bool:
    """Return whether the table is a `VERTICES EDGES` header followed by weighted edges."""
    if len(first_row) != 2 or not all(map(is_unsigned_integer, first_row)):
        return False
    min_weighted_rows = 1 if len(body_rows) == 2 else len(body_rows) // 2 + 1
    if sum(len(row) == 3 for row in body_rows) < min_weighted_rows:
        return False
    # In a spreadsheet, the first row may instead be an edge whose weight cell is empty.
    return not table.padded_column_count or (
        int(first_row[1]) >= len(body_rows) / 2
        and _has_endpoints_in_range(int(first_row[0]), body_rows)
    )


def _is_unweighted_rudy(table: TextTable, first_row: list[str], body_rows: list[list[str]]) -> bool:
    """Return whether `first_row` could be `VERTICES EDGES` rather than an unweighted edge."""
    if (
        table.separator not in (WHITESPACE_SEPARATOR, "\t")
        or len(first_row) != 2
        or not all(map(is_unsigned_integer, first_row))
    ):
        return False
    vertex_count, declared_count = map(int, first_row)
    pairs = [row for row in body_rows if len(row) == 2]
    if len(pairs) < len(body_rows) - 1 or not _has_endpoints_in_range(vertex_count, pairs):
        return False
    is_truncated = declared_count > max(vertex_count, len(body_rows)) and len(body_rows) > 1
    distinct_count = len({frozenset(row) for row in pairs})
    return is_truncated or (
        len(pairs) == len(body_rows)
        and declared_count in (distinct_count, 2 * distinct_count, len(body_rows))
    )


def _has_endpoints_in_range(vertex_count: int, rows: list[list[str]]) -> bool:
    """Return whether the first two columns hold vertex numbers consistent with `vertex_count`."""
    endpoints = {cell for row in rows for cell in row[:2]}
    return (
        vertex_count > 0
        and len(endpoints) <= vertex_count
        and all(
            is_unsigned_integer(endpoint) and int(endpoint) <= vertex_count
            for endpoint in endpoints
        )
    )


def _is_adjacency_list(table: TextTable) -> bool:
    """Return whether `table` is an adjacency list: each vertex starts exactly one row.

    The result is False if the row widths suggest an edge list: all below 3, or all equal to 3.
    """
    widths = set(map(len, table.rows))
    if max(widths) < 3 or widths == {3}:
        return False
    row_labels = {row[0].removesuffix(":") for row in table.rows}
    return len(row_labels) == len(table.rows) and all(
        cell in row_labels for row in table.rows for cell in row[1:]
    )


def _list_small_table_formats(rows: list[list[str]], source: ReaderInput) -> list[str]:
    """Return "matrix", "edges" or both, as plausible formats of a square table of up to 3 rows."""
    if not all(is_number(cell) or not cell for row in rows for cell in row):
        return ["edges"]
    padded_rows = [row + [""] * (len(rows) - len(row)) for row in rows]
    values = np.array([[to_float(cell or "0") for cell in row] for row in padded_rows])
    return list_small_matrix_formats(values, source.problem_kind)


def detect_binary_format(data: bytes) -> str | None:
    """Return "numpy" or "excel" if `data` has that binary format, otherwise None.

    Raise `InputError` for dimod's binary format, or an archive that expands beyond `MAX_BYTES`.
    """
    if data.startswith(b"PK\x03\x04"):
        try:
            members = zipfile.ZipFile(io.BytesIO(data)).infolist()
        except zipfile.BadZipFile, ValueError, NotImplementedError:
            return None
        check_byte_count(sum(member.file_size for member in members), "The decompressed file")
        if any(member.filename.startswith("xl/") for member in members):
            return "excel"
        return "numpy" if all(member.filename.endswith(".npy") for member in members) else None
    if data.startswith(b"DIMOD"):  # One corrupt byte in such a file can crash dimod's reader.
        raise InputError(
            "dimod's binary format is unsupported. Save bqm.to_serializable() as JSON."
        )
    return "numpy" if data.startswith(b"\x93NUMPY") else None


def detect_table_format(source: ReaderInput, path: Path) -> str:
    """Return the format of a table without a signature, or raise `InputError` if it is ambiguous.

    A suffix of `path` that matches a candidate selects it, and sets `source.format_name`.
    Candidates that all yield the same problem are not ambiguous.
    """
    candidate_names = _list_candidate_formats(source)
    for suffix in (suffix[1:].lower() for suffix in path.suffixes):
        suffix_format = "metis" if suffix == "graph" else FORMAT_BY_ALIAS.get(suffix)
        if (
            suffix_format
            and _BASE_FORMAT_BY_VARIANT.get(suffix_format, suffix_format) in candidate_names
        ):
            source.format_name = suffix_format
            return suffix_format
    with suppress(InputError):
        problems = (
            build_problem(FORMATS[name].reader(copy(source)), source.problem_kind)
            for name in candidate_names
        )
        if len(candidate_names) == 1 or len(set(problems)) == 1:
            return candidate_names[0]
    rudy_title = "rudy (with vertex and edge counts on its first line)"
    interpretations = " or as ".join(
        rudy_title if name == "rudy" else FORMATS[name].title for name in candidate_names
    )
    flags = " or ".join(f"--format {name}" for name in candidate_names)
    raise InputError(
        f"Ambiguous format: the file can be read as {interpretations}. "
        f"Pass {flags} (format= in Python)."
    )
