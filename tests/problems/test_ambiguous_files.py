"""Files that are easy to misinterpret are read correctly, or rejected with the cause."""

import csv
import itertools
import re
import warnings

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import rydctl
from rydctl import InputError, RydctlWarning
from rydctl.problems.grading import compute_approximation_ratio

# File name: (error pattern, text correction, options). The correction and the options make the
# file readable; the correction is None if the file cannot be recovered.
REJECTED_SAMPLES = {
    "mqlib-maximise.txt": ("--format mqlib", lambda text: text, {"format": "mqlib"}),
    "pandas-default-header.csv": (
        "Line 1, '0,1'.*pandas",
        lambda text: text.replace("0,1", "source,target"),
        {},
    ),
    "graph.dot": ("Graphviz", lambda text: "a -- b\nb -- c\n", {}),
    "pace-cut-short.gr": ("8 entries.*lists 4.*truncated", None, {}),
    "ucinet-isolated.dl": ("Line 1, 'DL n=5'", lambda text: "n=5" + text.split(":")[1], {}),
    "konect-bipartite.tsv": (
        "'% bip unweighted', marks a bipartite",
        lambda text: re.sub(r"(?m)^(\d) (\d)$", r"left\1 right\2", text),
        {},
    ),
    "scipy-print.txt": (
        "Line 1, .*COOrdinate",
        lambda text: re.sub(r"[(,)]|\t", " ", text.split("Values")[1]),
        {},
    ),
    "lgl.lgl": (
        "'bee'–'1' on line 2 .*text label",
        lambda _: "ant bee 1\nant cat 2\ncat dog 3\n",
        {},
    ),
    "cytoscape.sif": ("'1'–'pp' on line 1 .*edge types", lambda text: text.replace("pp\t", ""), {}),
    "pauli.txt": ("'IZZ'–'1.0' on line 1 .*text label", lambda _: "b c 1\na b -1\n", {}),
}
TERM_LINES = "1 1 5\n2 2 3\n3 3 1\n1 2 -6\n2 3 -1\n"
Q = np.array([[5, -6, 0], [0, 3, -1], [0, 0, 1]])
BITS = np.array(list(itertools.product((0, 1), repeat=3)))
SINGLE_COUPLING_COSTS = np.einsum("sj,jk,sk->s", BITS, Q, BITS)
DOUBLE_COUPLING_COSTS = np.einsum("sj,jk,sk->s", BITS, Q + np.triu(Q, 1).T, BITS)
ISING_COSTS = (2 * BITS - 1) @ Q.diagonal() + np.einsum(
    "sj,jk,sk->s", 2 * BITS - 1, np.triu(Q, 1), 2 * BITS - 1
)


def test_read_problem_rejects_sample_file_or_returns_expected_size_and_optimum(
    samples_directory, write_problem_file
):
    directory = samples_directory / "misread"
    rows = list(
        csv.DictReader((directory / "index.tsv").read_text("utf-8").splitlines(), delimiter="\t")
    )
    assert len(rows) == len(list(directory.iterdir())) - 1
    for row in rows:
        path, options = directory / row["file"], {}
        if row["file"] in REJECTED_SAMPLES:
            error_pattern, correct_text, options = REJECTED_SAMPLES[row["file"]]
            assert row["refusal"] in ("may", "must")
            with pytest.raises(InputError, match=error_pattern):
                rydctl.read_problem(path, row["problem"])
            if correct_text is None:
                continue
            path = write_problem_file(correct_text(path.read_text("utf-8")))
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", ".*(OR-Library|read as comments)")
            problem = rydctl.read_problem(path, row["problem"], **options)
        actual = problem.size, len(problem.edges), rydctl.solve_exactly(problem).optimum
        # index.tsv lists no optimum for the path graph whose labels contain "#".
        optimum = float(row["optimum"] or 6)
        assert actual == (int(row["vertices"]), int(row["edges"]), optimum), row


@pytest.mark.parametrize(
    ("text", "options", "expected_costs", "expected_maximises"),
    [
        ("3 5\n" + TERM_LINES, {"format": "mqlib"}, DOUBLE_COUPLING_COSTS, True),
        ("3 5\n" + TERM_LINES, {"format": "biqmac"}, DOUBLE_COUPLING_COSTS, False),
        ("3 5\n" + TERM_LINES, {"format": "rudy"}, SINGLE_COUPLING_COSTS, False),
        (
            "3 5\n" + TERM_LINES,
            {"maximise": True, "couplings": "twice", "offset": 2},
            DOUBLE_COUPLING_COSTS + 2,
            True,
        ),
        ("# to be maximized\n3 5\n" + TERM_LINES, {"format": "mqlib"}, DOUBLE_COUPLING_COSTS, True),
        (
            "2\n1 1\n1 1 9\n3 5\n" + TERM_LINES,
            {"format": "orlib", "index": 1},
            DOUBLE_COUPLING_COSTS,
            True,
        ),
        (
            "# ObjectiveOffset -4\n# Vars Non-zeros\n3 5\n" + TERM_LINES,
            {},
            DOUBLE_COUPLING_COSTS - 4,
            False,
        ),
        (
            "c ObjectiveOffset 4\nc Vars Non-zeros\np 3 5\n" + TERM_LINES,
            {},
            DOUBLE_COUPLING_COSTS + 4,
            False,
        ),
        (
            "c scale : 0.5\nc offset : 3\np qubo 0 3 3 2\n" + TERM_LINES,
            {},
            (SINGLE_COUPLING_COSTS + 3) / 2,
            False,
        ),
        ("# vartype=SPIN\n" + TERM_LINES, {}, ISING_COSTS, False),
        ("# type: Ising\n" + TERM_LINES, {}, ISING_COSTS, False),
        ("# vartype=BINARY\n" + TERM_LINES, {"kind": "ising"}, SINGLE_COUPLING_COSTS, False),
        (
            "% Energy offset = 1,5; sense = max\n" + TERM_LINES,
            {},
            SINGLE_COUPLING_COSTS + 1.5,
            True,
        ),
        ("Maximize\n" + TERM_LINES + "offset -1e1\n", {}, SINGLE_COUPLING_COSTS - 10, True),
        (
            "i,j,q\n" + TERM_LINES.replace(" ", ",") + "constant,7,\n",
            {},
            SINGLE_COUPLING_COSTS + 7,
            False,
        ),
        ("# add an offset of 3\n" + TERM_LINES, {"offset": 3}, SINGLE_COUPLING_COSTS + 3, False),
        ("5,-6,0\n-6,3,-1\n0,-1,1\n", {"couplings": "once"}, SINGLE_COUPLING_COSTS, False),
        ("5,-6,0\n-6,3,-1\n0,-1,1\n", {"couplings": "twice"}, DOUBLE_COUPLING_COSTS, False),
        ("5,-6,0\n0,3,-1\n0,0,1\n", {"couplings": "twice"}, DOUBLE_COUPLING_COSTS, False),
    ],
)
def test_read_problem_applies_cost_convention(
    read_problem_content, text, options, expected_costs, expected_maximises
):
    problem = read_problem_content(text, **{"kind": "qubo"} | options)
    assert problem.cost_table() == pytest.approx(expected_costs)
    assert problem.maximises == expected_maximises
    assert rydctl.solve_exactly(problem).optimum == (max if expected_maximises else min)(
        expected_costs
    )


def test_inspect_requires_and_prints_cost_convention(run_cli, write_problem_file):
    arguments = ("inspect", write_problem_file("3 5\n" + TERM_LINES), "--problem", "qubo")
    assert run_cli(*arguments, "--maximise").exit_code == 2
    result = run_cli(*arguments, "--format", "mqlib", "--json").json
    assert (result["optimum"], result["maximises"], result["solutions"]) == (6, True, ["101"])
    stdout = run_cli(*arguments, "--maximize", "--couplings", "twice", "--offset", 1).stdout
    assert all(
        expected_text in stdout
        for expected_text in ("maximise 1 + Σ", "twice the value", "Optimum: 7,")
    )


def test_offset_option_overrides_file_offset_with_warning(read_problem_content):
    with pytest.warns(RydctlWarning, match=r"offset = 3.0.*overridden.*offset = 1.0"):
        assert read_problem_content("# offset: 3\n" + TERM_LINES, "qubo", offset=1).offset == 1


@pytest.mark.parametrize("kind", ["qubo", "ising"])
@given(entries=st.lists(st.integers(-9, 9), min_size=9, max_size=9), offset=st.integers(-9, 9))
def test_maximization_equals_minimization_of_negated_cost(kind, entries, offset):
    matrix = np.triu(np.reshape(entries, (3, 3)), 1) + np.diag(entries[::4])
    max_problem = rydctl.problem_from_matrix(
        matrix, kind, offset=offset, maximise=True, couplings="once"
    )
    min_problem = rydctl.problem_from_matrix(-matrix, kind, offset=-offset, couplings="once")
    assert max_problem.energy(BITS) == pytest.approx(min_problem.energy(BITS))
    assert max_problem.cost(BITS) == pytest.approx(-min_problem.cost(BITS))
    max_result, min_result = rydctl.solve_exactly(max_problem), rydctl.solve_exactly(min_problem)
    assert (max_result.optimum, max_result.solutions) == (-min_result.optimum, min_result.solutions)
    mean_cost = float(max_problem.cost(BITS[:3]).mean())
    assert compute_approximation_ratio(max_problem, mean_cost, max_result.optimum) == pytest.approx(
        compute_approximation_ratio(min_problem, -mean_cost, min_result.optimum)
    )


def test_maximization_sense_is_preserved_by_compile_save_and_simulate(
    read_problem_content, tmp_path
):
    problem = read_problem_content("3 5\n" + TERM_LINES, "qubo", format="mqlib")
    rydctl.compile_problem(problem, duration_us=2).save(tmp_path / "sequence.json")
    sequence = rydctl.Sequence.load(tmp_path / "sequence.json")
    assert sequence.problem == problem
    simulation = rydctl.simulate(sequence)
    assert 0.9 < simulation.fidelity <= 1
    assert 0.9 < simulation.ratio <= 1
    assert simulation.excitations.round().tolist() == [1, 0, 1]
    assert "maximise" not in problem.replace(maximise=False).model_dump()


@pytest.mark.parametrize(
    ("text", "labels", "edge_count"),
    [
        ("c PACE\np ds 5 2\nc note\n1 2\n2 3\n", "12345", 2),
        ("# Nodes: 5 Edges: 2\n0\t1\n1\t3\n", "01234", 2),
        ("n=4, m=2\n1,2\n2,3\n", "1234", 2),
        ("# undirected graph with 4 vertices and 2 edges\nu,v\n1,2\n2,3\n", "1234", 2),
        ("# scale-free, p=0.3\nscale,max\nmax,spin\n", ["scale", "max", "spin"], 2),
        (",0,1\n0,2,3\n1,3,4\n2,4,5\n", "2345", 3),
        ("0,1\n0,2\n2,3\n", "0123", 3),
        ("id,New.York,B,C\nnew york,0,1,0\nb,1,0,1\nc,0,1,0\n", ["new york", "b", "c"], 2),
        ("# one more try\n0,1,0\n1,0,1\n0,1,0\n", "012", 2),
        ("# a,b,c\n0,1,0\n1,0,1\n0,1,0\n", "abc", 2),
        ("# a bipartite ring\n1 2\n2 3\n3 4\n4 1\n", "1234", 4),
        ("Random graph, p=0.3\nseed=4\nDate: 2024-03-01\nEdges:\n1 2\n2 3\n", "123", 2),
        ("Ann,1\nBo,1\nAnn,2\n", ["Ann", "1", "Bo", "2"], 3),
        ("u,v\n:),b\nb,c (d\n", [":)", "b", "c (d"], 2),
    ],
)
def test_read_problem_distinguishes_headers_from_labels(
    read_problem_content, text, labels, edge_count
):
    problem = read_problem_content(text, "mis")
    assert (problem.labels, len(problem.edges)) == (tuple(labels), edge_count)


@pytest.mark.parametrize(
    ("text", "warning"),
    [
        ("# a wheel on 6 vertices, from March\n1 2\n2 3\n", "Line 1.* 6 vertices, but 3"),
        ("% sym\n% 2 6 6\n1 2\n2 3\n", "'% 2 6 6'.* 6 vertices, but 3"),
        ("0,1\n1,2\n2,3\n", "Line 1, '0,1'.*pandas"),
        ("G(n=6, p=0.5)\n1 2\n2 3\n", "Line 1.* 6 vertices, but 3"),
        ("My test network with n=6\n1 2\n2 3\n", "Line 1.* 6 vertices, but 3"),
        ("penalty = 2\n0 1 0\n1 0 1\n0 1 0\n", "Line 1, 'penalty = 2', is not recognised"),
    ],
)
def test_read_problem_warns_of_ambiguous_header(read_problem_content, text, warning):
    with pytest.warns(RydctlWarning, match=warning):
        assert read_problem_content(text, "mis").size <= 4


@pytest.mark.parametrize(
    ("text", "kind", "message"),
    [
        ("# offset: 1/2\n" + TERM_LINES, "qubo", "Line 1, '# offset: 1/2'.*cost.*cannot be parsed"),
        ("# scale = sqrt(2)\n" + TERM_LINES, "qubo", "Line 1.*cost.*cannot be parsed"),
        ("# vartype=INTEGER\n" + TERM_LINES, "qubo", "Line 1.*cost.*cannot be parsed"),
        (TERM_LINES + "# we maximize this\n", "ising", "Line 6.*--maximise"),
        ("# scale 2 (for all)\n" + TERM_LINES, "qubo", "Line 1.*cost.*cannot be parsed"),
        ("# constant 4 dropped\n" + TERM_LINES, "qubo", "Line 1.*cost.*cannot be parsed"),
        ("Q =\n\n   1.0e+03 *\n\n1.5 2\n0 3.5\n", "qubo", "Line 3.*cost.*cannot be parsed"),
        ("MAX\n" + TERM_LINES, "qubo", "Line 1.*cost.*cannot be parsed"),
        ("N 6\n1 2\n2 3\n", "mis", "Line 1, 'N 6'.*header with counts"),
        ("t 6 2\n1 2\n2 3\n", "mis", "Line 1, 't 6 2'.*header with counts"),
        (
            "# offset 1\n# offset 2\n" + TERM_LINES,
            "qubo",
            "Line 1, '# offset 1'.*line 2, '# offset 2'",
        ),
        ("# offset 1\n1 2\n2 3\n", "maxcut", "Line 1.*offset.*maxcut"),
        ("# vartype=SPIN\n" + TERM_LINES, "mis", "Line 1.*--problem qubo or ising"),
        ("2\n3 5\n" + TERM_LINES, "qubo", "Line 1, '2'.*instance count, but 1 instance"),
        ("2\n1 1\n1 1 9\n3 5\n" + TERM_LINES, "qubo", "2 instances.*--index"),
        ("3 3 5\n" + TERM_LINES, "qubo", "Line 1, '3 3 5'.*matrix size"),
        ("p td 6 4\n1 2\n2 3\n3 4\n", "mis", "4 entries.*lists 3"),
        ("p hs 4 1\n1 2 3\n", "mis", "Line 1 .*'hs'"),
        ("p 4 2\n1 2\n2 3\n", "mis", "--format rudy or --format edges"),
        ("# 4 vertices\na,b\nb,c\n", "mis", "declares 4 vertices, but 3"),
        ("# edges: 3\n1 2\n2 3\n", "mis", "declares 3 edges, but 2"),
        ("p edge 3 2\ne 1 2\nsome words\ne 2 3\n", "mis", "Line 3"),
        ("p edge 3 1\ne 1 2\nweight 1 5\n", "mis", "Line 3"),
        ("name,Xa,Xb,Xc\na,0,1,0\nb,1,0,1\nc,0,1,0\n", "mis", "no row .*'Xa'"),
        (",a,b,c\na,0,1,0\nb,1,0,1\nc,0,1,0\nTotal,1,2,1\n", "mis", "5 rows.*line 5 has 4 cells"),
        ("id,a,b,c,note\na,0,1,0,x\nb,1,0,1,\nc,0,1,0,\n", "mis", "4 rows.*line 4 has 4 cells"),
        ("a,b,c,d\n0,1,0,0\n1,0,1,0\n0,1,0,1\n", "mis", "square.*no row .*'b'"),
        ("0,1\nAnn,Bo\nBo,Cy\n", "mis", "Line 1, '0,1'.*pandas"),
        ("0,1,2\n0,2,1.5\n2,3,2.0\n3,4,1.0\n1,4,1.0\n", "maxcut", "Line 1, '0,1,2'.*pandas"),
        (",0,1,2\n0,1,2,5\n1,2,3,7\n2,1,3,2\n", "qubo", "--format matrix or --format edges"),
        ("u,v\n(1,2)\n(2,3)\n", "mis", "line 2.*unmatched bracket"),
        ("DL N = 6\n1 2\n2 3\n", "mis", "Line 1.*not recognised"),
        ("dl nr=3 nc=3 format=edgelist2\ndata:\n1 2\n2 1\n", "mis", "Line 1.*not recognised"),
        ("DIMENSION: 6\nsource,target\n1,2\n2,3\n", "mis", "Line 1.*not recognised"),
        ("order,6\nsource,target\n1,2\n2,3\n", "mis", "Line 1.*not recognised"),
        ("6\nsource,target\n1,2\n2,3\n", "mis", "Line 1.*not recognised"),
        ("# bipartite: users, items\n1,1\n1,2\n2,1\n3,2\n", "mis", "marks a bipartite"),
        ("Two-mode network\n1 2\n2 3\n", "mis", "marks a bipartite"),
        (
            "  (0, 0)\t-3.0\n  (0, 1)\t2.0\n  (1, 1)\t2.0\n",
            "qubo",
            r"'-3\.0' on line 1 .*text label",
        ),
        ("  (0, 1)\t1\n  (1, 2)\t2\n  (0, 2)\t2\n", "maxcut", "'1' on line 1 .*text label"),
        ("  (0, 1)\t1\n  (1, 2)\t1\n  (0, 2)\t1\n", "maxcut", "'1' on line 1 .*text label"),
        ("   (1,2)   1\n   (2,3)   1\n   (1,3)   1\n", "maxcut", "line 1.*(text label|bracket)"),
        ("# a\nb 1\nc 2\n# b\nc 2\n", "maxcut", "'b'–'1' on line 2 .*text label"),
        ("a\tpp\tb\nb\tpp\tc\nc\tpd\ta\n", "maxcut", "line 1: 'b' is not a finite number"),
        ("ZZI 1\nIZZ 1\nZIZ 1\n", "ising", "'ZZI'–'1' on line 1 .*text label"),
        ("1.0 ZZI\n-0.5 IZZ\n", "ising", r"'1\.0'–'ZZI' on line 1 .*text label"),
    ],
)
def test_read_problem_error_states_cause_of_ambiguity(read_problem_content, text, kind, message):
    with pytest.raises(InputError, match=message):
        read_problem_content(text, kind)


@pytest.mark.parametrize(
    ("kind", "options", "message"),
    [
        ("maxcut", {"maximise": False}, "option maximise.*maxcut"),
        ("qubo", {"maximise": "min"}, "maximise is 'min'.*True or False"),
        ("qubo", {"couplings": 2}, "couplings is 2.*'once' or 'twice'"),
        ("qubo", {"offset": float("nan")}, "offset: nan"),
    ],
)
def test_read_problem_rejects_invalid_convention_option(
    read_problem_content, kind, options, message
):
    with pytest.raises(InputError, match=message):
        read_problem_content(TERM_LINES, kind, **options)
