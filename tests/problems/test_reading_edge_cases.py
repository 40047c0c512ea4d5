"""Irregular problem files: those accepted silently, accepted with a warning, and rejected."""

import gzip
import io

import numpy as np
import pytest

import rydctl
from rydctl import InputError, RydctlWarning

PATH_EDGES = {"1-2": 1, "2-3": 1}
WEIGHTED_EDGES = {"1-2": 5, "2-3": 7}
LABELED_EDGES = {"a-b": 1, "b-c": 1}
GRAPHML_KEYS = '<graphml><key id="d" for="edge" attr.name="Weight"><default>7</default></key>'
GRAPHML_NODES = '<graph><node id="1"/><node id="2"/><node id="3"/>'

VALID_CASES = [
    ("1 2\n2 3\n", PATH_EDGES),
    ("1,2\n2,1\n3,2\n2,3\n", PATH_EDGES),
    ("1.0,2.0\n2,3.000e+00\n", PATH_EDGES),
    ("10 20\n20 40\n", {"10-20": 1, "20-40": 1}),
    ("Node 1,Node 2\n1,2\n2,3\n", PATH_EDGES),
    ("Anfang;Ende\n1;2\n2;3\n", PATH_EDGES),
    ("From Medici to Pazzi\n1 2\n2 3\n", PATH_EDGES),
    ("Graph 3\nu v\n1 2\n2 3\n", PATH_EDGES),
    ("graph 1\ngraph 2\n", {"1-graph": 1, "2-graph": 1}),
    ("1 -> 2\n2 -> 3\n", PATH_EDGES),
    ("1 -- 2 5\n2 -- 3 7\n", WEIGHTED_EDGES),
    ("1: 2\n2: 3\n", PATH_EDGES),
    ("1: 2 3\n2: 3\n3:\n", PATH_EDGES | {"1-3": 1}),
    ("3 vertices\n1 2\n2 3\n", PATH_EDGES),
    ("My 3 vertices\n1 2\n2 3\n", PATH_EDGES),
    ("source,target\n1,2\nsource,target\n2,3\n", PATH_EDGES),
    ("a,b\nb,c\n", LABELED_EDGES),
    ("c d\nd e\n", {"c-d": 1, "d-e": 1}),
    ("u,v\nAnn,Bo\nBo,Cy\n", {"Ann-Bo": 1, "Bo-Cy": 1}),
    ("u,v,weight\nu,v,2\nv,w,3\n", {"u-v": 2, "v-w": 3}),
    ("v1,v2\nv2,v3\n", {"v1-v2": 1, "v2-v3": 1}),
    ("from,to\n#1,#2\n#2,#3\n", {"#1-#2": 1, "#2-#3": 1}),
    ("source,target\n1,2\n#1,3\n2,3\n", PATH_EDGES),
    ('"New York" Boston 2\nBoston "San José" 3\n', {"Boston-New York": 2, "Boston-San José": 3}),
    ("New York   Boston  2\nBoston     Lyon    3\n", {"Boston-New York": 2, "Boston-Lyon": 3}),
    ("a b 1,5\nb c 2\n", {"a-b": 1.5, "b-c": 2}),
    ("a;b;1,234\nb;c;2\n", {"a-b": 1.234, "b-c": 2}),
    ("Weight,Target,Source\n5,2,1\n7,3,2\n", WEIGHTED_EDGES),
    (",source,target,weight\n0,1,2,5\n1,2,3,7\n", WEIGHTED_EDGES),
    ("Source,Target,Type,Id,Weight\n1,2,Undirected,0,5\n2,3,Undirected,1,7\n", WEIGHTED_EDGES),
    ("source,target\n1,2,5\n2,3,7\n", WEIGHTED_EDGES),
    ("   source  target\n0       1       2\n1       2       3\n", PATH_EDGES),
    ("  source  target\n       1       2  5\n       2       3  7\n", WEIGHTED_EDGES),
    ('"from" "to" "weight"\n"1" 1 2 5\n"2" 2 3 7\n', WEIGHTED_EDGES),
    (",u,v,w\n0,1,2,5\n1,2,3,7\n2,3,4,1\n3,1,4,2\n", WEIGHTED_EDGES | {"3-4": 1, "1-4": 2}),
    ("weight,node,node\n5,1,2\n7,2,3\n", WEIGHTED_EDGES),
    ("Author: J. Doe\n1 2 5\n2 3 7\n", WEIGHTED_EDGES),
    ("# weight source target\n5 1 2\n7 2 3\n", WEIGHTED_EDGES),
    ("1 2 5\n2 3 7\n1 3 2\n", WEIGHTED_EDGES | {"1-3": 2}),
    ("1 2 3 4\n2 3\n3\n4\n", PATH_EDGES | {"1-3": 1, "1-4": 1}),
    ("p col 3 4\ne 1 2\ne 2 1\ne 2 3\ne 3 2\n", PATH_EDGES),
    ("p edge 3 2\ne 1 2\ne 2 1\nc note\ne 2 3\ne 3 2\n", PATH_EDGES),
    ("p edge 3 2\ne 0 1\ne 1 2\n", {"0-1": 1, "1-2": 1}),
    ("p edge 3 2\ne 10 20\ne 20 35\n", {"10-20": 1, "20-35": 1}),
    ("3 2\n1\t2\t5\n2\t3\t7\n", WEIGHTED_EDGES),
    ("3,2\n3,2,7\n2,1,5\n", WEIGHTED_EDGES),
    ("3 3\n2 3\n1 3\n1 2\n", PATH_EDGES | {"1-3": 1}),
    ("My small graph\n0 1 0\n1 0 1\n0 1 0\n", {"0-1": 1, "1-2": 1}),
    ("3;2;\n1;2;5\n2;3;7\n", WEIGHTED_EDGES),
    ("3 2\n2\n1 3\n2\n", PATH_EDGES),
    ("4 2\n3\n\n1 4\n3\n", {"1-3": 1, "3-4": 1}),
    ("%%MatrixMarket matrix coordinate pattern general\n3 3 3\n1 2\n2 1\n2 3\n", PATH_EDGES),
    ("%%MatrixMarket matrix coordinate real general\n3 3 3\n1 2 5\n1 3 0\n3 2 7\n", WEIGHTED_EDGES),
    ("0 1 0\n1 0 1\n0 1 0\n", {"0-1": 1, "1-2": 1}),
    ("3\n0 5 2\n5 0 7\n2 7 0\n", {"0-1": 5, "0-2": 2, "1-2": 7}),
    ("a,b,c\n0,1,0\n1,0,1\n0,1,0\n", LABELED_EDGES),
    ("a 0 1 0\nb 1 0 1\nc 0 1 0\n", LABELED_EDGES),
    ('"a" "b" "c"\n"a" 0 1 0\n"b" 1 0 1\n"c" 0 1 0\n', LABELED_EDGES),
    ("name,a,b,c\nc,0,1,0\na,0,1,0\nb,1,0,1\n", LABELED_EDGES),
    (",a,b,c\na,,1,\nb,,,1\nc,,,\n", LABELED_EDGES),
    (",a,b,c\na,,,\nb,1,,\nc,,1,\n", LABELED_EDGES),
    ("1,2,3\n0,5,0\n5,0,7\n0,7,0\n", WEIGHTED_EDGES),
    ("0\n5 0\n0 7 0\n", {"0-1": 5, "1-2": 7}),
    ('// note\n{"edges": [[1, 2, 5], [2, 3, 7]]}', WEIGHTED_EDGES),
    ('[{"source": 1, "target": 2}, {"source": "2", "target": 3}]', PATH_EDGES),
    (
        '{"nodes": [{"name": "a"}, {"name": "b"}], "links": [{"source": 1, "target": 0}]}',
        {"a-b": 1},
    ),
    ('{"nodes": [{"id": [0, 1]}, {"id": 2}], "edges": [[[0, 1], 2]]}', {"(0, 1)-2": 1}),
    (
        'Creator "x"\ngraph\n[ node [ id 7 label "Z&#252;rich" ] # note\n'
        'node [ id 9 label "É [" ]\n'
        "edge [ source 9 target 7 graphics [ weight 3 ] ] ]",
        {"Zürich-É [": 1},
    ),
    (
        GRAPHML_KEYS + GRAPHML_NODES + '<edge source="1" target="2"><data key="d">5</data></edge>'
        '<edge source="2" target="3"/></graph></graphml>',
        WEIGHTED_EDGES,
    ),
]
WARNING_CASES = [
    ("1 2\n2 3\n1 2\n", PATH_EDGES, "Duplicate edges.*line 3"),
    ("1 2\n2 2\n2 3\n", PATH_EDGES, "Self-loops.*line 2"),
    ("u,v,w\n1,2,5\n2,3,\n", {"1-2": 5, "2-3": 1}, "1 of 2 edges have no weight.*line 3"),
    ("u,v,w\n1,2,\n2,3,\n", PATH_EDGES, "weight column is empty"),
    ("u,v,year\n1,2,5\n2,3,7\n", WEIGHTED_EDGES, "'year' is read as the weights"),
    ("1,2\n2,3\n3", PATH_EDGES, "Line 3.*truncated"),
    ("u,v\n1,2\n,3\n2,3\n", PATH_EDGES, "Line 3.*truncated"),
    ("1,2\n2,01\n", {"1-2": 1, "01-2": 1}, "'1' and '01' are read as two"),
    ("Ann,Bo\nBo,ann\n", {"Ann-Bo": 1, "Bo-ann": 1}, "'Ann' and 'ann'"),
    ("who,whom\na,b\nb,c\n", LABELED_EDGES | {"who-whom": 1}, "'who,whom', is read as an edge"),
    ("Graph 3\n1 2\n2 3\n", PATH_EDGES, "'Graph 3', is read as a title"),
    ("Graph 3\na b\nb c\n", LABELED_EDGES, "'Graph 3', is read as a title"),
    ("Petersen 10\n1 2\n2 3\n", PATH_EDGES, "'Petersen 10', is read as a title"),
    ("Instance 10 2024\n1 2 5\n2 3 7\n", WEIGHTED_EDGES, "'Instance 10 2024', is read as a title"),
    ("s 1\n1 2\n", {"1-s": 1, "1-2": 1}, "'s 1', is read as an edge"),
    ("u;v\n1;2\n2;3\n3;1,000\n", PATH_EDGES | {"1,000-3": 1}, "'1,000' is read as a vertex"),
    ("Friends\na,b\nb,c\n", LABELED_EDGES, "'Friends', is read as a title"),
    ("1,2\n2,3\n3,4\n4,S\n", PATH_EDGES | {"3-4": 1, "4-S": 1}, "line 4, 'S' is read as a vertex"),
    ("p edge 3 4\ne 1 2\ne 2 3\n", PATH_EDGES, "4 edges.*lists 2.*twice"),
    ("p edge 3 2\nn 1 2\nn 2 3\nn 3 1\ne 1 2\ne 2 3\n", PATH_EDGES, "Vertex weights are ignored"),
    ('{"edges": [{"source": 1, "target": 2, "value": 5}]}', {"1-2": 1}, "--weight value"),
    (
        '{"multigraph": true, "edges": [[1, 2, 2], [2, 1, 3], [2, 3, 7]]}',
        WEIGHTED_EDGES,
        "parallel edges.*'2'–'1'",
    ),
]
ERROR_CASES = [
    ("1 2 5\n2 3 1\n2 1 6\n3 4 1\n", "line 3 has weight 6.*line 1 has weight 5"),
    ("1 2 5\n2 3 nan\n", "line 2: 'nan' is not a finite number"),
    ("1 2 5\n2 3 1_0\n", "line 2: '1_0' is not a finite number"),
    ("1 2 5\n2 3 1e200\n", r"line 2: '1e200'.*limit of 1e\+100"),
    ("a\tb\t1,234\nb\tc\t2\n", r"line 1: 1,234 .*1\.234 or 1234"),
    ("a;b;1,5\nb;c;1.200\n", r"'1,5'.*'1\.200'.*decimal separator"),
    ("u,v,w\n1,2,1,5\n", "Line 2.*has 4 cells, but the header has 3"),
    ("u,v,w\n1,2,3\nTotal,,3\n", "Line 3.*endpoint"),
    ("(1, 2)\n(2, 3)\n", "line 1.*unmatched bracket"),
    ("1-2\n2-3\n", "Line 2, '2-3', is not an edge"),
    ("u,v\n1,2\n2,NaN\n", "line 3, 'NaN' is a missing value"),
    ("0.5 1.5\n2.5 1\n3 4\n", "--radius"),
    ("x,y\n0,1\n2,1\n", "--radius"),
    ("3 2\n1 2\n1 3\n", "--format rudy or --format edges"),
    ("0 2\n2 0\n", "--format matrix or --format edges"),
    ("5 7\n1 2\n2 3\n4 5\n", "--format rudy or --format edges"),
    ("5 5\n2 5\n1 3\n2 4\n3 5\n1 4\n", "--format metis or --format rudy"),
    (",a,b,c\na,0,1,0\nb,1,0,1\nd,0,1,0\n", "square.*no row .*'c'"),
    (",1,2,3\n0,0,1,0\n1,1,0,1\n2,0,1,0\n", "square.*no row .*'3'"),
    ("0,1,0,0\n2,0,1,0\n0,1,0,1\n0,0,1,0\n", "line 2 has weight 2.*line 1 has weight 1"),
    ("p edge 3 3\ne 1 2\ne 2 3\n", "3 entries.*lists 2"),
    ("p edge 3 2\ne 1 2\ne 2\n", "Line 3 is 'e 2'"),
    ("p edge 4 2\ne 1 2\ne 2 7\n", "Line 3 .*vertex 7.*1 to 4"),
    ("p edge 3 2\ne 1 2\ne 2 x\n", "Line 3: 'x' is not a vertex number"),
    ("p edge 2 1\nn 1 2\nn 1 3\ne 1 2\n", "Line 3 .*second weight.*vertex 1"),
    ("e 1 2\ne 2 3\ne 3 4\n", "`p edge VERTICES EDGES` is missing"),
    ("p cnf 3 2\n1 -3 0\n", "'cnf'.*not a graph"),
    ("p edge 99999999999 0\n", "99,999,999,999 vertices.*limit 1,000,000"),
    ("p qubo 0 1 1 0\n0 0 1\n", "--problem qubo"),
    ("4 3\n2\n1 3\n2 4\n1\n", "vertex 3 lists 4.*METIS"),
    ("%%MatrixMarket matrix coordinate real general\n2 3 0\n", "2 by 3"),
    ("%%MatrixMarket matrix coordinate complex general\n2 2 0\n", "complex"),
    ('{"nodes": [{"id": 1}, {"id": "1"}], "edges": []}', "Duplicate.*'1'"),
    ('{"nodes": [{"id": 1}], "edges": [[1, 2]]}', "'1'–'2'.*undeclared"),
    ('{"nodes": [], "nodes": [], "edges": []}', "Duplicate key 'nodes'"),
    ('{"format": "rydctl-sequence"}', "rydctl-sequence file, not a graph"),
    ('{"edges": ' + "[" * 101 + "]" * 101 + "}", "nested more than 100"),
    ("graph [ node [" + " a [" * 200, "nested more than 100"),
    ("<graphml>" + "<a>" * 200, "nested more than 100"),
    ('<!DOCTYPE g [<!ENTITY a "b">]><graphml/>', "entity"),
    ("<graphml><graph><hyperedge/></graph></graphml>", "hyperedge"),
    ("<graphml><graph><node id='a'><graph/></node></graph></graphml>", "nested graph"),
    ("graph G {\n a -- b\n}\n", "Graphviz"),
    ("3\n1 2\n2 3\n", "Line 1.*a count"),
    ("D~{\nD~\n", "2 graphs.*--index, from 0 to 1"),
    ("D~\n", "Line 1 .*graph6"),
    ("# nothing\n", "only comments"),
    ("", "empty"),
    (b"PK\x03\x04", "save the sheet as CSV"),
    (gzip.compress(b"1 2\n" * 100)[:-9], "gzip.*truncated"),
]


@pytest.mark.parametrize(("text", "expected_edges"), VALID_CASES)
def test_read_problem_parses_edges_of_each_syntax_variant_without_warning(
    read_problem_content, get_labeled_edges, text, expected_edges
):
    assert get_labeled_edges(read_problem_content(text)) == expected_edges


@pytest.mark.parametrize(("text", "expected_edges", "warning"), WARNING_CASES)
def test_read_problem_accepts_ambiguous_file_with_warning(
    read_problem_content, get_labeled_edges, text, expected_edges, warning
):
    with pytest.warns(RydctlWarning, match=warning):
        assert get_labeled_edges(read_problem_content(text)) == expected_edges


@pytest.mark.parametrize(
    ("text", "message"), ERROR_CASES, ids=[message for _, message in ERROR_CASES]
)
def test_read_problem_error_states_cause_for_malformed_file(read_problem_content, text, message):
    with pytest.raises(InputError, match=message):
        read_problem_content(text)


def test_read_problem_orders_labels_and_includes_isolated_vertices(read_problem_content):
    assert read_problem_content("10,9\n9,-1\n4\n").labels == ("-1", "4", "9", "10")
    assert read_problem_content("u,v\nz,b\nq\nb,2\n").labels == ("z", "b", "q", "2")
    assert read_problem_content("p edge 4 1\ne 2 3\n").labels == tuple("1234")


def test_format_option_or_file_suffix_selects_format_of_ambiguous_file(
    read_problem_content, write_problem_file
):
    text = "3 2\n1 2\n1 3\n"
    assert len(read_problem_content(text, format="Gset").edges) == 2
    assert len(read_problem_content(text, format="edge-list").edges) == 3
    assert len(rydctl.read_problem(write_problem_file(text, "g.edgelist.txt"), "maxcut").edges) == 3


def test_index_option_selects_graph_in_multi_graph_file(read_problem_content):
    assert [len(read_problem_content("D??\nD~{\n", index=j).edges) for j in (0, 1)] == [0, 10]
    assert read_problem_content(
        "graph [ node [ id 1 ] ] graph [ node [ id 2 ] ]", index=1
    ).labels == ("2",)


def test_weight_option_selects_column_case_insensitively(read_problem_content):
    assert read_problem_content("u,v,cost,km\n1,2,5,7\n", weight="KM").edges == ((0, 1, 7.0),)


def test_weight_option_warns_of_ignored_edge_weights(read_problem_content, write_problem_file):
    graph_json = '{"nodes": [{"id": 1, "h": 4}, {"id": 2, "h": 5}], "edges": [[1, 2, 7]]}'
    table_path = write_problem_file("id,h\n1,4\n2,5\n", "weights")
    for text, options in (
        (graph_json, {}),
        ("u,v,weight\n1,2,7\n", {"vertex_weights": table_path}),
    ):
        with pytest.warns(RydctlWarning, match="edges have no h,.*'weight' is ignored"):
            assert read_problem_content(text, "ising", weight="h", **options).vertex_weights == (
                4,
                5,
            )


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"index": 1}, "Index 1 .*one graph"),
        ({"radius": 2}, r"radius \(2\).*coordinate table"),
        ({"radius": float("nan")}, "radius is nan.*positive"),
        ({"format": "dimax"}, "Did you mean dimacs"),
        ({"weight": "cost"}, "No column or attribute .*'cost'"),
        ({"kind": "max-cut"}, "maxcut, mis, qubo, ising"),
    ],
)
def test_read_problem_rejects_invalid_or_inapplicable_option(
    read_problem_content, options, message
):
    with pytest.raises(InputError, match=message):
        read_problem_content("source,target\n1,2\n", **options)


def test_read_problem_ignores_mis_edge_weights_with_warning(read_problem_content):
    with pytest.warns(RydctlWarning, match="Edge weights are ignored"):
        assert read_problem_content("a b 5\nb a 6\nb c 0\n", "mis").edges == (
            (0, 1, 1.0),
            (1, 2, 1.0),
        )


class TestQubo:
    def test_read_problem_parses_linear_terms_and_couplings_of_qbsolv_file(self, samples_directory):
        problem = rydctl.read_problem(samples_directory / "three.qubo", "qubo")
        assert problem.vertex_weights == (-1.5, 2, -0.75)
        assert problem.edges == ((0, 1, -1.25), (0, 2, 3))

    @pytest.mark.parametrize("transform", [np.triu, np.tril, lambda q: q, lambda q: q + q.T])
    @pytest.mark.parametrize("variable_count", [2, 3, 4])
    def test_matrix_file_cost_equals_quadratic_form(
        self, read_problem_content, transform, variable_count
    ):
        matrix = transform(
            np.random.default_rng(variable_count).normal(size=(variable_count, variable_count))
        )
        stream = io.BytesIO()
        np.savetxt(stream, matrix)
        bits = np.indices([2] * variable_count).reshape(variable_count, -1).T
        expected = np.einsum("sj,jk,sk->s", bits, matrix, bits)
        assert read_problem_content(stream.getvalue(), "qubo").cost_table() == pytest.approx(
            expected
        )

    def test_read_problem_doubles_couplings_of_symmetric_mtx_and_biqmac_but_not_rudy(
        self, read_problem_content
    ):
        body = "2 2\n1 1 -3\n2 1 2\n"
        banner = "%%MatrixMarket matrix coordinate real symmetric\n2 "
        for problem in (
            read_problem_content(banner + body, "qubo"),
            read_problem_content(body, "qubo", format="biqmac"),
        ):
            assert (problem.vertex_weights, problem.edges) == ((-3, 0), ((0, 1, 4),))
        assert read_problem_content(body, "qubo", format="rudy").edges == ((0, 1, 2),)

    def test_read_problem_parses_term_list_into_linear_terms_and_couplings(
        self, read_problem_content
    ):
        problem = read_problem_content("0 0 -1\n1 1 -2\n0 1 3\n", "ising")
        assert (problem.vertex_weights, problem.edges) == ((-1, -2), ((0, 1, 3),))
        with pytest.warns(RydctlWarning, match="both directions"):
            assert read_problem_content("a b 3\nb a 3\n", "qubo").edges == ((0, 1, 3),)


class TestCoordinates:
    def test_read_problem_creates_edges_between_points_within_radius(
        self, samples_directory, get_labeled_edges
    ):
        problem = rydctl.read_problem(samples_directory / "points.csv", "mis", radius=1.5)
        assert set(get_labeled_edges(problem)) == {"a-b", "a-c", "b-c", "c-d", "d-e"}
        assert problem.coordinates[2] == (0.75, 1.25)
        assert problem.vertex_weights == (2, 1.5, 4, 1, 2.5)

    def test_coordinates_are_reordered_with_sorted_labels(self, read_problem_content):
        problem = read_problem_content(
            "Y (µm);X (µm);z;id\n0;0,3;1;7\n0;0,4;1;2\n", "mis", radius=0.1
        )
        assert problem.coordinates == ((0.4, 0, 1), (0.3, 0, 1))
        assert len(problem.edges) == 1

    def test_read_problem_infers_columns_of_headerless_coordinate_table(self, read_problem_content):
        assert read_problem_content("0 0\n1 0\n5 5\n", "mis", radius=1).edges == ((0, 1, 1),)
        with pytest.warns(RydctlWarning, match="read as id, x, y"):
            assert read_problem_content("1 0 0\n2 1 0\n3 5 5\n", "mis", radius=1).coordinates[
                2
            ] == (5, 5)

    def test_read_problem_warns_of_radius_below_min_pair_distance(self, read_problem_content):
        with pytest.warns(RydctlWarning, match="No two points.*6e-06"):
            read_problem_content("0 0\n5 0\n", "mis", radius=6e-6)

    @pytest.mark.parametrize("last_row", ["b,1", "a,1,1", "Total,1,1", "b,1,1,1", "b,1,nan"])
    def test_coordinate_table_error_names_line_number_of_invalid_row(
        self, read_problem_content, last_row
    ):
        with pytest.raises(InputError, match=r"[Ll]ine 3"):
            read_problem_content(f"id,x,y\na,0,0\n{last_row}\n", "mis", radius=1)


class TestVertexTable:
    @pytest.fixture
    def read_with_vertex_table(self, read_problem_content, write_problem_file):
        return lambda table: read_problem_content(
            "1 2\n2 3\n", "mis", vertex_weights=write_problem_file(table, "weights")
        )

    @pytest.mark.parametrize(
        "table",
        [
            "3 6\n1 4\n2 5\n",
            "4\n5\n6\n",
            "w\n4\n5\n6\n",
            "Author: J. Doe\nwho,what\n1,4\n2,5\n3,6\n",
            "w,x,id\n4,0,1\n5,0,2\n6,0,3\n",
        ],
    )
    def test_read_problem_accepts_each_vertex_table_column_layout(
        self, read_with_vertex_table, table
    ):
        assert read_with_vertex_table(table).vertex_weights == (4, 5, 6)

    def test_vertex_table_adds_isolated_vertices_to_edge_list(self, read_with_vertex_table):
        assert read_with_vertex_table("1 4\n2 5\n3 6\n4 7\n").labels == tuple("1234")

    def test_read_problem_warns_of_windows_1252_fallback_for_vertex_table(
        self, read_with_vertex_table
    ):
        with pytest.warns(RydctlWarning, match="weights: .*Windows-1252"):
            read_with_vertex_table("1 4\n2 5\n3 6\nЯ 7\n".encode("cp1251"))

    def test_missing_vertex_weight_defaults_to_one_with_warning(self, read_with_vertex_table):
        with pytest.warns(RydctlWarning, match="1 of 3 vertices.*vertex '2'"):
            assert read_with_vertex_table("1 4\n3 6\n").vertex_weights == (4, 1, 6)

    @pytest.mark.parametrize(
        ("table", "message"),
        [
            ("0 4\n1 5\n2 6\n", "weights: .*no vertex '0'.*index base"),
            ("4\n5\n", "2 weights for 3"),
            ("1 4\n1 5\n", "Line 2 .*second weight.*'1'"),
            ("1 x\n2 5\n3 6\n", "line 1: 'x'"),
            ("vertex,weight\n1,\n2,\n3,\n", "no weights"),
        ],
    )
    def test_read_problem_error_states_cause_for_invalid_vertex_table(
        self, read_with_vertex_table, table, message
    ):
        with pytest.raises(InputError, match=message):
            read_with_vertex_table(table)
