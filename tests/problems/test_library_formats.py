"""Problems from dimod, NumPy, SciPy, pandas and networkx objects, and from their file formats."""

import datetime
import io
import itertools
import json
import sys
import warnings

import dimod
import networkx as nx
import numpy as np
import openpyxl
import pandas as pd
import pytest
from dimod.serialization import coo
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse

import rydctl
from rydctl import InputError, RydctlWarning, problem_from_graph, problem_from_matrix

Q = np.array(
    [[-3, 2, 0, 1, 0], [0, -2, 4, 0, -1], [0, 0, -4, 1.5, 0], [0, 0, 0, -1, 2], [0, 0, 0, 0, -2]]
)
TRIANGLE_EDGES = [(1, 2, 5.0), (2, 3, 7.5), (1, 3, 2.0)]
TRIANGLE_WEIGHTS = {"1-2": 5, "2-3": 7.5, "1-3": 2}
LP_TEXT = (
    "Maximize\n obj: 2 a + 3 b + [ -8 a * b + 2 a ^ 2 ]/2 + 1\nSubject To\nBinary\n a b\nEnd\n"
)


def write_to_bytes(write, *arguments, **options):
    stream = io.BytesIO()
    write(stream, *arguments, **options)
    return stream.getvalue()


def build_workbook(*sheets):
    excel_workbook = openpyxl.Workbook()
    for rows in sheets:
        sheet = excel_workbook.create_sheet()
        for row in rows:
            sheet.append(row)
    return write_to_bytes(excel_workbook.save)


def serialize_bqpjson(bqm):
    return json.dumps(
        {
            "variable_ids": list(bqm.variables),
            "variable_domain": "spin" if bqm.vartype is dimod.SPIN else "boolean",
            "scale": 0.5,
            "offset": 2 * bqm.offset,
            "linear_terms": [{"id": v, "coeff": 2 * bias} for v, bias in bqm.linear.items()],
            "quadratic_terms": [
                {"id_tail": u, "id_head": v, "coeff": 2 * b} for u, v, b in bqm.iter_quadratic()
            ],
        }
    )


def serialize_lp(bqm):
    binary_model = bqm.change_vartype("BINARY", inplace=False)
    binary_model.relabel_variables({v: f"x{v}" for v in bqm.variables})
    return dimod.lp.dumps(dimod.CQM.from_bqm(binary_model))


def build_matrix_fields(bqm):
    upper_triangle = np.diag([bqm.linear[v] for v in range(len(bqm.variables))])
    for u, v, bias in bqm.iter_quadratic():
        upper_triangle[min(u, v), max(u, v)] = bias
    return {"Q": upper_triangle.tolist(), "offset": float(bqm.offset), "vartype": bqm.vartype.name}


def serialize_bqm_binary(bqm):
    with bqm.to_file() as stream:
        return stream.read()


MODEL_SERIALIZERS = {
    "dimod JSON": lambda bqm: json.dumps(bqm.to_serializable()),
    "COO": lambda bqm: coo.dumps(bqm, vartype_header=True) + f"\n# offset: {bqm.offset}\n",
    "bqpjson": serialize_bqpjson,
    "LP": serialize_lp,
    "JSON matrix": lambda bqm: json.dumps(build_matrix_fields(bqm)),
    "npz": lambda bqm: write_to_bytes(np.savez, **build_matrix_fields(bqm)),
}
MODEL_CONVERTERS = {
    "model": problem_from_matrix,
    "graph": lambda bqm, kind: problem_from_graph(to_networkx(bqm), kind),
}


def to_networkx(bqm):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DeprecationWarning)
        return dimod.to_networkx_graph(bqm)


@st.composite
def generate_models(draw):
    variable_count, bias_strategy = (
        draw(st.integers(1, 5)),
        st.integers(-40, 40).filter(bool).map(lambda n: n / 8),
    )
    pairs = [
        pair for pair in itertools.combinations(range(variable_count), 2) if draw(st.booleans())
    ]
    linear, quadratic = (
        {key: draw(bias_strategy) for key in keys} for keys in (range(variable_count), pairs)
    )
    return dimod.BQM(
        linear, quadratic, draw(bias_strategy), draw(st.sampled_from(["SPIN", "BINARY"]))
    )


@pytest.mark.parametrize("format_name", [*MODEL_SERIALIZERS, *MODEL_CONVERTERS])
@settings(max_examples=25)
@given(bqm=generate_models(), kind=st.sampled_from(["qubo", "ising"]))
def test_cost_table_matches_dimod_energies(read_problem_content, format_name, bqm, kind):
    problem = (
        read_problem_content(MODEL_SERIALIZERS[format_name](bqm), kind)
        if format_name in MODEL_SERIALIZERS
        else MODEL_CONVERTERS[format_name](bqm, kind)
    )
    bits = np.array(list(itertools.product((0, 1), repeat=len(bqm.variables))))
    variables = [int(label.lstrip("x")) for label in problem.labels]
    values = 2 * bits - 1 if bqm.vartype is dimod.SPIN else bits
    assert problem.cost_table() == pytest.approx(bqm.energies((values, variables)))


def test_dimod_graph_biases_are_read_as_qubo_weights():
    bqm = dimod.BQM(Q, "BINARY")
    assert rydctl.solve_exactly(problem_from_graph(to_networkx(bqm), "qubo")).optimum == -9
    assert rydctl.anneal(bqm, runs=5, seed=1).best_cost == -9
    with pytest.warns(RydctlWarning, match="'bias' is ignored"):
        problem_from_graph(to_networkx(bqm), "maxcut")


@pytest.mark.parametrize("sparse_format", ["dok", "lil", "coo", "csc", "dia", "bsr"])
@pytest.mark.parametrize("container_type", ["array", "matrix"])
def test_problem_from_matrix_includes_variables_of_empty_sparse_rows(sparse_format, container_type):
    padded_matrix = np.pad(Q, (1, 2))
    problem = problem_from_matrix(
        getattr(sparse, f"{sparse_format}_{container_type}")(padded_matrix)
    )
    assert problem.size == 8
    assert problem == problem_from_matrix(padded_matrix)


@pytest.mark.parametrize(
    "columns", [["source", "target", "weight"], ["u", "v", "w"], ["Node 1", "Node 2", "cost"]]
)
def test_three_row_edge_data_frame_is_read_as_edge_list(get_labeled_edges, columns):
    frame = pd.DataFrame(TRIANGLE_EDGES, columns=columns)
    assert get_labeled_edges(problem_from_matrix(frame, "maxcut")) == TRIANGLE_WEIGHTS


def test_square_data_frame_is_read_as_matrix_unless_row_and_column_labels_differ():
    values = Q[:3, :3]
    for frame in (
        pd.DataFrame(values, columns=list("abc")),
        pd.DataFrame(values, index=list("abc")),
        pd.DataFrame(values[::-1], index=list("CBA"), columns=list("abc")),
    ):
        assert problem_from_matrix(frame) == problem_from_matrix(values, labels="abc")
    with pytest.raises(InputError, match=r"row labels.*column labels"):
        problem_from_matrix(pd.DataFrame(values, index=list("abd"), columns=list("abc")))


@pytest.mark.parametrize("source", [Q, nx.path_graph(2), pd.DataFrame(Q), None])
def test_read_problem_rejects_non_path_object(source):
    with pytest.raises(InputError, match="problem_from_matrix"):
        rydctl.read_problem(source, "qubo")


MATRIX_FILES = {
    "npy": write_to_bytes(np.save, Q),
    "Fortran order, big-endian": write_to_bytes(np.save, np.asfortranarray(Q.astype(">f4"))),
    "npz": write_to_bytes(np.savez_compressed, Q),
    "npz with linear terms": write_to_bytes(np.savez, J=np.triu(Q, 1), h=Q.diagonal(), n=5),
    "csr": write_to_bytes(sparse.save_npz, sparse.csr_array(Q)),
    "coo": write_to_bytes(sparse.save_npz, sparse.coo_matrix(Q)),
    "JSON": json.dumps(Q.tolist()),
    "named JSON": json.dumps({"name": "five", "matrix": Q.tolist()}),
    "pandas JSON": pd.DataFrame(Q).to_json(orient="split"),
    "sheet": build_workbook(Q.tolist()),
    "sheet with empty cells": build_workbook(
        [[cell or None for cell in row] for row in Q.tolist()]
    ),
    "pandas sheet": write_to_bytes(pd.DataFrame(Q).to_excel, engine="openpyxl"),
}


@pytest.mark.parametrize("format_name", MATRIX_FILES)
def test_read_problem_reads_matrix_formats(read_problem_content, format_name):
    assert read_problem_content(MATRIX_FILES[format_name], "qubo") == problem_from_matrix(Q)


def build_triangle_graph(graph_class=nx.Graph):
    graph = graph_class()
    graph.add_weighted_edges_from(TRIANGLE_EDGES)
    return graph


def serialize_graph(write, graph):
    return write_to_bytes(lambda stream: write(graph, stream)).decode()


GEXF_TEXT = serialize_graph(nx.write_gexf, build_triangle_graph())
GRAPH_FILES = {
    "npy": write_to_bytes(np.save, TRIANGLE_EDGES),
    "JSON": json.dumps(TRIANGLE_EDGES),
    "sheet": build_workbook(
        [["My graph"], [], [None, "From", "To", "Weight"], *([None, *e] for e in TRIANGLE_EDGES)]
    ),
    "GEXF": GEXF_TEXT,
    "GEXF 1.3": GEXF_TEXT.replace("www.gexf.net/1.2draft", "gexf.net/1.3"),
    "GEXF, mutual": serialize_graph(nx.write_gexf, build_triangle_graph(nx.DiGraph)).replace(
        "<edge ", '<edge type="mutual" '
    ),
    "Pajek": serialize_graph(nx.write_pajek, build_triangle_graph()),
    "Pajek, arcs and edges": "*Vertices 3\n*Arcs\n1 2 5 c Blue\n*Edges\n2 3 7.5\n1 3 2\n",
    "Pajek, matrix": '*Vertices 3\n1 "1"\n*Matrix\n0 5 2\n5 0 7.5\n2 7.5 0\n',
}


@pytest.mark.parametrize("format_name", GRAPH_FILES)
def test_read_problem_returns_same_weighted_edges_for_each_graph_format(
    read_problem_content, get_labeled_edges, format_name
):
    assert get_labeled_edges(read_problem_content(GRAPH_FILES[format_name])) == TRIANGLE_WEIGHTS


def test_read_problem_reads_pajek_adjacency_list(read_problem_content, get_labeled_edges):
    problem = read_problem_content('*Vertices 4\n1 "a b"\n2 c\n3 d\n4 e\n*Edgeslist\n1 2 3\n')
    assert (problem.size, get_labeled_edges(problem)) == (4, {"a b-c": 1, "a b-d": 1})


def test_read_problem_parses_objective_sense_and_offset_of_lp_file(read_problem_content):
    problem = read_problem_content(LP_TEXT, "qubo")
    assert (problem.maximises, problem.cost_table().tolist()) == (True, [1, 4, 4, 3])
    assert read_problem_content(LP_TEXT.replace("2 a + 3 b", "a + 3 b + a"), "qubo") == problem


def test_read_problem_selects_sheet_by_index_and_reads_workbook_vertex_weights(
    read_problem_content, write_problem_file
):
    weights_path = write_problem_file(
        build_workbook([["id", "weight"], ["#1", 4], ["b", 5]]), "weights"
    )
    workbook_bytes = build_workbook([[1, 2]], [["from", "to"], ["#1", "b"]])
    assert read_problem_content(
        workbook_bytes, "mis", index=1, vertex_weights=weights_path
    ).vertex_weights == (4, 5)


def test_ambiguous_3_by_3_array_requires_format_option(read_problem_content, get_labeled_edges):
    for content in (GRAPH_FILES["npy"], GRAPH_FILES["JSON"]):
        with pytest.raises(InputError, match="--format matrix or --format edges"):
            read_problem_content(content, "qubo")
        assert (
            get_labeled_edges(read_problem_content(content, "qubo", format="edges"))
            == TRIANGLE_WEIGHTS
        )
        assert read_problem_content(content, "qubo", format="matrix") == problem_from_matrix(
            TRIANGLE_EDGES
        )


SERIALIZED_BQM = dimod.BQM(Q, "BINARY").to_serializable()
INVALID_FILES_BY_ERROR = {
    "1 constraint.*'c'": LP_TEXT.replace("To\n", "To\n c: a + b <= 1\n"),
    "'b' is real": LP_TEXT.replace(" a b\n", " a\n"),
    "'a'.*bounds 1 to 1": LP_TEXT.replace("Binary", "Bounds\n a = 1\nBinary"),
    "LP syntax '2 000'": LP_TEXT.replace("2 a +", "2 000 a +"),
    r"LP syntax '3 \['": LP_TEXT.replace("+ [", "+ 3 ["),
    "LP syntax 'SOS'": LP_TEXT.replace("End", "SOS\n s: S1:: a:1 b:2\nEnd"),
    "LP syntax 'Minimize'": LP_TEXT.replace("Subject", "Minimize\n a\nSubject"),
    "Invalid LP": LP_TEXT.replace("]/2", "]"),
    "to_serializable": serialize_bqm_binary(dimod.BQM(Q, "BINARY")),
    "one `End`": LP_TEXT[:-5],
    "Invalid dimod JSON": json.dumps(SERIALIZED_BQM | {"linear_biases": [1.0]}),
    "-1 is missing": json.dumps(SERIALIZED_BQM | {"quadratic_head": [-1] * 6}),
    "'variable_type'.*'INTEGER'": json.dumps(SERIALIZED_BQM | {"variable_type": "INTEGER"}),
    "field 'penalty'": json.dumps({"Q": Q.tolist(), "penalty": 3}),
    "3 by 3.*--format matrix or --format edges": json.dumps(
        {"linear": [1, 2, 3], "quadratic": TRIANGLE_EDGES}
    ),
    '"linear" is unsupported': json.dumps({"linear": [1, 2, 3], "edges": TRIANGLE_EDGES}),
    "row labels.*column labels": pd.DataFrame(Q)[::-1].to_json(orient="split"),
    "rows of equal length": "[[1, 2, 3, 4], [1, 2]]",
    "value in each cell": "[[1, null], [0, 1]]",
    "2 matrices.*'A', 'B'": write_to_bytes(np.savez, A=Q, B=Q),
    "2 matrices.*--index": write_to_bytes(np.save, [Q, Q]),
    "trailing data": write_to_bytes(np.save, Q) * 2,
    "allow_pickle": write_to_bytes(np.save, Q.astype(object)),
    r"entry \(0, 0\): \(-3": write_to_bytes(np.save, Q + 0j),
    "nan is not": write_to_bytes(np.save, Q * np.nan),
    r"shape \(4, 5\)": write_to_bytes(np.save, Q[:4]),
    "2 sheets": build_workbook(TRIANGLE_EDGES, TRIANGLE_EDGES),
    "C1 .*formula": build_workbook([[1, 2, "=1+1"]]),
    "C1 .*2026-05-01": build_workbook([[1, 2, datetime.date(2026, 5, 1)]]),
    "A1 .*#REF": build_workbook([["#REF!", 2, 1], [2, 3, 1]]),
    "Line 14: .*undeclared vertex": GEXF_TEXT.replace('target="3"', 'target="9"'),
    "Line 9: Duplicate.*'2'": GEXF_TEXT.replace('<node id="1"', '<node id="2"'),
    "Line 6 .*dynamic graph": GEXF_TEXT.replace("static", "dynamic"),
    "line 3: 'x' is not": "*Vertices 2\n*Edges\n1 2 x\n",
    r"Line 2 is '\*Partition": "*Vertices 2\n*Partition a\n1\n2\n",
    "edge section is missing": "*Vertices 2\n1 a\n",
}


@pytest.mark.parametrize("message", INVALID_FILES_BY_ERROR)
def test_read_problem_error_states_cause_for_invalid_file(read_problem_content, message):
    with pytest.raises(InputError, match=message):
        read_problem_content(INVALID_FILES_BY_ERROR[message], "qubo")


def test_read_problem_rejects_quadratic_model_for_maxcut(read_problem_content):
    with pytest.raises(InputError, match="--problem qubo"):
        read_problem_content(json.dumps(SERIALIZED_BQM), "maxcut")


@pytest.mark.parametrize(
    ("library", "content"),
    [("dimod", LP_TEXT), ("openpyxl", MATRIX_FILES["sheet"])],
    ids=["LP", "Excel"],
)
def test_missing_optional_dependency_error_names_install_command(
    read_problem_content, monkeypatch, library, content
):
    monkeypatch.setitem(sys.modules, library, None)
    with pytest.raises(InputError, match=r"pip install 'rydctl\["):
        read_problem_content(content, "qubo")


COMPLETE_FILES = {
    name: MODEL_SERIALIZERS[name](dimod.BQM(Q, "BINARY"))
    for name in MODEL_SERIALIZERS
    if name != "COO"
}
COMPLETE_FILES |= {name: MATRIX_FILES[name] for name in ("npy", "csr", "sheet")} | {
    "GEXF": GEXF_TEXT
}


@pytest.mark.parametrize("format_name", COMPLETE_FILES)
def test_read_problem_rejects_truncated_file(read_problem_content, format_name):
    for fraction in (0.3, 0.6, 0.9):
        with pytest.raises(InputError):
            read_problem_content(
                COMPLETE_FILES[format_name][: int(fraction * len(COMPLETE_FILES[format_name]))],
                "qubo",
            )


class TestCoordinates:
    POINTS = ((0.5, 1.0), (2.0, -1.0), (3.0, 4.0))

    def build_graph(self, build_attributes):
        graph = nx.Graph([(3, 1), (1, 2)])
        nx.set_node_attributes(
            graph, {j + 1: build_attributes(*point) for j, point in enumerate(self.POINTS)}
        )
        return graph

    @pytest.mark.parametrize(
        "build_attributes",
        [
            lambda x, y: {"pos": (x, y)},
            lambda x, y: {"pos": np.array([x, y])},
            lambda x, y: {"pos": f"{x},{y}!"},
            lambda x, y: {"x": x, "y": y},
            lambda x, y: {"X": x, "Y": y, "Z": 0},
        ],
    )
    def test_coordinates_are_read_from_node_attributes(self, build_attributes):
        assert (
            problem_from_graph(self.build_graph(build_attributes), "mis").coordinates == self.POINTS
        )

    @pytest.mark.parametrize(
        ("write", "build_attributes"),
        [
            (nx.write_graphml, lambda x, y: {"x": x, "y": y}),
            (nx.write_gml, lambda x, y: {"pos": (x, y)}),
            (nx.write_gml, lambda x, y: {"graphics": {"x": x, "y": y}}),
            (nx.write_gexf, lambda x, y: {"viz": {"position": {"x": x, "y": y, "z": 0}}}),
            (nx.write_pajek, lambda x, y: {"x": x, "y": y}),
            (
                lambda g, out: out.write(json.dumps(nx.node_link_data(g, edges="edges")).encode()),
                lambda x, y: {"pos": [x, y]},
            ),
        ],
    )
    def test_coordinates_are_read_from_graph_files(
        self, read_problem_content, write, build_attributes
    ):
        assert (
            read_problem_content(
                serialize_graph(write, self.build_graph(build_attributes)), "mis"
            ).coordinates
            == self.POINTS
        )

    def test_problem_from_graph_reads_3d_and_ignores_partial_or_identical_coordinates(self):
        graph_3d = self.build_graph(lambda x, y: {"pos": (x, y, x)})
        assert problem_from_graph(graph_3d, "mis").coordinates[1] == (2, -1, 2)
        assert problem_from_graph(rydctl.join_graphs(graph_3d, graph_3d), "mis").coordinates is None
        assert (
            problem_from_graph(self.build_graph(lambda x, y: {"x": 0, "y": 0}), "mis").coordinates
            is None
        )
        graph_3d.add_node(4)
        with pytest.warns(RydctlWarning, match="coordinates are ignored.*'4'"):
            assert problem_from_graph(graph_3d, "mis").coordinates is None
