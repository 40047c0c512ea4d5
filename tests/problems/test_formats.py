"""Each file format round-trips a graph, regardless of encoding, delimiter and compression."""

import bz2
import gzip
import io
import json
import lzma
import re
import runpy
import sys
import unicodedata
import warnings

import networkx as nx
import numpy as np
import pytest
import scipy.io
from hypothesis import assume, example, given, settings
from hypothesis import strategies as st

import rydctl
from rydctl import InputError, RydctlWarning

KITE_EDGES = ((0, 1, 1.5), (0, 2, 2.25), (1, 2, 0.75), (2, 3, 3.0), (3, 4, 1.25))
KITE_VERTEX_WEIGHTS = (2.0, 1.5, 4.0, 1.0, 2.5)
KITE_FILE_FORMATS = {
    "kite.csv": "edges",
    "kite.edges": "edges",
    "kite.col": "dimacs",
    "kite.rudy": "rudy",
    "kite.metis": "metis",
    "kite.mtx": "mtx",
    "kite-matrix.csv": "matrix",
    "kite.json": "json",
    "kite.gml": "gml",
    "kite.graphml": "graphml",
}
SAMPLES = dict.fromkeys([*KITE_FILE_FORMATS, "kite.g6", "towns.csv"], ("maxcut", {})) | {
    "three.qubo": ("qubo", {}),
    "points.csv": ("mis", {"radius": 1.5}),
}
MODEL_FILE_NAMES = [
    "bqpjson.json",
    "dimod-bqm.json",
    "dimod-spin.coo",
    "matrix.json",
    "quadratic.lp",
]
MODEL_FILE_NAMES += [
    "qoblib.qs",
    "offset-scale.qubo",
    "pajek.net",
    "graph.gexf",
    "pace-isolated.gr",
]
SAMPLES |= {f"misread/{name}": ("qubo", {}) for name in MODEL_FILE_NAMES}
ENCODING_VARIANTS = {
    "byte-order mark": lambda text: text.encode("utf-8-sig"),
    "UTF-16": lambda text: text.replace("\n", "\r\n").encode("utf-16"),
    "UTF-16 without byte-order mark": lambda text: text.encode("utf-16-be"),
    "UTF-32": lambda text: text.encode("utf-32"),
    "decomposed accents": lambda text: unicodedata.normalize("NFD", text),
    "CRLF": lambda text: text.replace("\n", "\r\n"),
    "CR": lambda text: text.replace("\n", "\r"),
    "CRCRLF": lambda text: text.replace("\n", "\r\r\n"),
    "Ctrl-Z": lambda text: text + "\x1a",
    "no trailing newline": str.rstrip,
    "empty rows": lambda text: "\n\n" + text.replace("\n", "\n \n"),
    "whitespace padding": lambda text: text.replace("\n", " \t\n  "),
    "Markdown code fence": lambda text: f"```text\n{text.rstrip()}\n```\n",
    "gzip": lambda text: gzip.compress(text.encode()),
    "bzip2": lambda text: bz2.compress(text.encode()),
    "xz": lambda text: lzma.compress(text.encode()),
}


def convert_to_decimal_commas(text):
    return re.sub(r"(\d)\.(\d)", r"\1,\2", text)


def quote_cells(text):
    return re.sub(r"[^,\n]+", r'"\g<0>"', text)


SPREADSHEET_VARIANTS = {
    "semicolons": lambda text: text.replace(",", ";"),
    "semicolons and decimal commas": lambda text: convert_to_decimal_commas(text.replace(",", ";")),
    "tabs": lambda text: text.replace(",", "\t"),
    "tabs and decimal commas": lambda text: convert_to_decimal_commas(text.replace(",", "\t")),
    "declared separator": lambda text: "sep=|\n" + text.replace(",", "|"),
    "quotes": quote_cells,
    "quoted decimal commas": lambda text: convert_to_decimal_commas(quote_cells(text)),
    "spaces after commas": lambda text: text.replace(",", ", "),
    "upper-case header": lambda text: re.sub(r".*", lambda m: m[0].upper(), text, count=1),
    "title": lambda text: "Results of 3 March, second try\n\n" + text,
    "padded title": lambda text: "My graph,,\n,,\n" + text + ",,\n",
    "empty first column": lambda text: re.sub(r"(?m)^(?=.)", ",", text),
    "empty last column": lambda text: text.replace("\n", ",\n"),
    "comment lines": lambda text: "# one, two\n" + text.replace("\n", "\n% three\n"),
    "inline comments": lambda text: text.replace("\n", "  # checked, twice\n"),
}
TEXT_VARIANTS = {
    "tabs": lambda text: text.replace(" ", "\t"),
    "repeated spaces": lambda text: text.replace(" ", "   "),
    "decimal commas": convert_to_decimal_commas,
    "title": lambda text: "A graph with 5 vertices, from March\n" + text,
    "comment lines": lambda text: text.replace("\n", "\n% 1 2 3\n"),
    "inline comments": lambda text: text.replace("\n", " # 7\n"),
    "Unicode minus": lambda text: text.replace("-", "−"),
}
# These variants violate the format's syntax or make the cost ambiguous. All others must be read.
REJECTED_VARIANTS = {
    "bqpjson.json": ("title", "Unicode minus"),
    "dimod-bqm.json": ("decimal commas", "title", "Unicode minus"),
    "dimod-spin.coo": ("inline comments",),
    "matrix.json": ("decimal commas", "title", "Unicode minus"),
    "quadratic.lp": ("title", "comment lines", "inline comments"),
    "qoblib.qs": ("inline comments", "Unicode minus"),
    "offset-scale.qubo": ("inline comments",),
    "graph.gexf": ("title", "comment lines", "inline comments"),
}


@pytest.mark.parametrize(("name", "format"), KITE_FILE_FORMATS.items())
def test_inspect_file_detects_format_from_content(
    samples_directory, write_problem_file, name, format
):
    inspection = rydctl.inspect_file(
        write_problem_file((samples_directory / name).read_bytes()), "maxcut"
    )
    assert inspection.notes["format"] == format
    assert inspection.problem.labels == tuple("12345")
    assert inspection.problem.edges == KITE_EDGES
    assert (
        rydctl.read_problem(samples_directory / name, "maxcut", format=format) == inspection.problem
    )


@pytest.mark.parametrize("suffix", ["col", "metis", "json", "gml", "graphml"])
def test_read_problem_reads_embedded_vertex_weights(samples_directory, suffix):
    assert (
        rydctl.read_problem(samples_directory / f"kite.{suffix}", "mis").vertex_weights
        == KITE_VERTEX_WEIGHTS
    )


def assert_variant_reads_equal(samples_directory, read_content, name, transform):
    kind, options = SAMPLES[name]
    text = (samples_directory / name).read_text("utf-8")
    assert read_content(transform(text), kind, **options) == read_content(text, kind, **options)


@pytest.mark.parametrize("variant", ENCODING_VARIANTS)
@pytest.mark.parametrize("name", SAMPLES)
def test_read_problem_accepts_encoding_variants(
    samples_directory, read_problem_content, name, variant
):
    assert_variant_reads_equal(
        samples_directory, read_problem_content, name, ENCODING_VARIANTS[variant]
    )


@pytest.mark.parametrize("variant", SPREADSHEET_VARIANTS)
@pytest.mark.parametrize("name", [name for name in SAMPLES if name.endswith(".csv")])
def test_read_problem_accepts_spreadsheet_variants(
    samples_directory, read_problem_content, name, variant
):
    assert_variant_reads_equal(
        samples_directory, read_problem_content, name, SPREADSHEET_VARIANTS[variant]
    )


@pytest.mark.parametrize("variant", TEXT_VARIANTS)
@pytest.mark.parametrize(
    "name", ["kite.edges", "kite.col", "kite.rudy", "kite.metis", "kite.mtx", "three.qubo"]
)
def test_read_problem_accepts_text_variants(samples_directory, read_problem_content, name, variant):
    assert_variant_reads_equal(
        samples_directory, read_problem_content, name, TEXT_VARIANTS[variant]
    )


@pytest.mark.parametrize("variant", TEXT_VARIANTS)
@pytest.mark.parametrize("name", MODEL_FILE_NAMES)
def test_read_problem_rejects_model_text_variant_or_returns_same_problem(
    samples_directory, read_problem_content, name, variant
):
    if variant in REJECTED_VARIANTS.get(name, ()):
        text = (samples_directory / "misread" / name).read_text("utf-8")
        assert read_problem_content(text, "qubo").size > 1
        with pytest.raises(InputError):
            read_problem_content(TEXT_VARIANTS[variant](text), "qubo")
    else:
        assert_variant_reads_equal(
            samples_directory, read_problem_content, f"misread/{name}", TEXT_VARIANTS[variant]
        )


@pytest.mark.parametrize("variant", SPREADSHEET_VARIANTS)
def test_read_problem_accepts_spreadsheet_variants_of_vertex_table(
    samples_directory, write_problem_file, variant
):
    table_path = write_problem_file(
        SPREADSHEET_VARIANTS[variant]((samples_directory / "kite-weights.csv").read_text("utf-8")),
        "weights",
    )
    problem = rydctl.read_problem(samples_directory / "kite.csv", "mis", vertex_weights=table_path)
    assert problem.vertex_weights == KITE_VERTEX_WEIGHTS


def test_read_problem_warns_of_windows_1252_fallback(samples_directory, read_problem_content):
    text = (samples_directory / "towns.csv").read_text("utf-8")
    with pytest.warns(RydctlWarning, match="Windows-1252.*Zürich"):
        assert read_problem_content(text.encode("cp1252")) == read_problem_content(text)
    assert read_problem_content(b"# \x93quoted\x94 \x81\n1 2\n2 3\n").size == 3


def write_to_bytes(write, *arguments, **options):
    stream = io.BytesIO()
    write(stream, *arguments, **options)
    return stream.getvalue()


def wrap_networkx_writer(write, **options):
    return lambda graph: write_to_bytes(lambda stream: write(graph, stream, **options))


def format_edges(graph, line_format, index_base=1):
    return "".join(
        line_format.format(a + index_base, b + index_base, w)
        for a, b, w in graph.edges(data="weight")
    )


def format_metis(graph):
    rows = (
        " ".join(
            f"{neighbor + 1} {attributes['weight']}"
            for neighbor, attributes in graph[vertex].items()
        )
        for vertex in graph
    )
    return f"{len(graph)} {graph.size()} 1\n" + "\n".join(rows) + "\n"


def append_isolated_vertices(graph, text):
    return text + "".join(f"{vertex}\n" for vertex in nx.isolates(graph))


WRITERS = {
    "dimacs": lambda g: f"p edge {len(g)} {g.size()}\n" + format_edges(g, "e {} {} {}\n"),
    "rudy": lambda g: f"{len(g)} {g.size()}\n" + format_edges(g, "{} {} {}\n"),
    "metis": format_metis,
    "sparse mtx": lambda g: write_to_bytes(scipy.io.mmwrite, nx.to_scipy_sparse_array(g)),
    "dense mtx": lambda g: write_to_bytes(scipy.io.mmwrite, nx.to_numpy_array(g)),
    "graphml": wrap_networkx_writer(nx.write_graphml),
    "gml": wrap_networkx_writer(nx.write_gml),
    "links": lambda g: json.dumps(nx.node_link_data(g, edges="links")),
    "edges": lambda g: json.dumps(nx.node_link_data(g, edges="edges")),
    "csv": lambda g: append_isolated_vertices(g, "u,v,w\n" + format_edges(g, "{},{},{}\n", 0)),
    "edgelist": lambda g: append_isolated_vertices(
        g, wrap_networkx_writer(nx.write_edgelist)(g).decode()
    ),
    "savetxt": lambda g: write_to_bytes(np.savetxt, nx.to_numpy_array(g)),
    "upper triangle": lambda g: write_to_bytes(
        np.savetxt, np.triu(nx.to_numpy_array(g)), delimiter=","
    ),
    "graph6": nx.to_graph6_bytes,
    "sparse6": nx.to_sparse6_bytes,
}


@st.composite
def generate_graphs(draw):
    vertex_count = draw(st.integers(2, 9))
    pairs = [(j, k) for k in range(vertex_count) for j in range(k)]
    weight_strategy = st.integers(1, 9) | st.floats(-1e9, 1e9).filter(lambda w: abs(w) > 1e-9)
    graph = nx.empty_graph(vertex_count)
    for pair in draw(st.lists(st.sampled_from(pairs), min_size=1, unique=True)):
        graph.add_edge(*pair, weight=float(draw(weight_strategy)))
    return graph


@pytest.mark.parametrize("writer", WRITERS)
@given(graph=generate_graphs())
def test_random_graph_round_trips_through_each_writer(read_problem_content, writer, graph):
    expected = rydctl.problem_from_graph(
        graph, "maxcut", weight=None if "6" in writer else "weight"
    )
    try:
        problem = read_problem_content(WRITERS[writer](graph))
    except InputError as error:
        assume("can be read as" not in str(error))
        raise
    assert (problem.size, problem.edges) == (expected.size, expected.edges)


def test_read_problem_parses_graph6_with_more_than_62_vertices(read_problem_content):
    graph = nx.gnm_random_graph(70, 200, seed=1)
    assert read_problem_content(nx.to_graph6_bytes(graph)) == rydctl.problem_from_graph(
        graph, "maxcut"
    )


RANDOM_BYTES_STRATEGY = st.binary(max_size=3) | st.sampled_from(
    [*(bytes([c]) for c in b'\n ,;"[]{}<>-0#e'), b"nan", b"1e999", b"9" * 30, b"null", b"\xc2\xb2"]
)


@pytest.mark.parametrize("name", SAMPLES)
@settings(max_examples=60)
@given(
    edits=st.lists(
        st.tuples(st.floats(0, 1), st.integers(0, 12), RANDOM_BYTES_STRATEGY),
        min_size=1,
        max_size=4,
    )
)
@example(edits=[])
def test_read_problem_returns_problem_or_raises_input_error_for_corrupted_file(
    samples_directory, read_problem_content, name, edits
):
    data = original_data = (samples_directory / name).read_bytes()
    for relative_position, length, replacement in edits:
        start = int(relative_position * len(data))
        data = data[:start] + replacement + data[start + length :]
    kind, options = SAMPLES[name]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RydctlWarning)
        try:
            outcome = read_problem_content(data, kind, **options)
        except InputError as error:
            outcome = error
    assert isinstance(outcome, rydctl.Problem) or (
        data != original_data and "graph: " in str(outcome)
    )


@pytest.mark.parametrize(
    "name", sorted({*KITE_FILE_FORMATS, "three.qubo"} - {"kite.csv", "kite.edges"})
)
def test_read_problem_rejects_file_truncated_at_line_boundary(
    samples_directory, read_problem_content, name
):
    lines = (samples_directory / name).read_text("utf-8").splitlines(keepends=True)
    assert read_problem_content("".join(lines), SAMPLES[name][0]).size > 1
    for removed_line_count in (1, 2):
        with pytest.raises(InputError):
            read_problem_content("".join(lines[:-removed_line_count]), SAMPLES[name][0])


@pytest.mark.slow
def test_reading_benchmark_prints_result_table(repository_root, monkeypatch, capsys):
    monkeypatch.setattr(sys, "argv", ["reading.py", "--quick"])
    runpy.run_path(str(repository_root / "sim" / "benchmarks" / "reading.py"), run_name="__main__")
    assert "| GraphML |" in capsys.readouterr().out
