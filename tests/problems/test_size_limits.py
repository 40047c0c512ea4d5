"""The edge limit and memory errors while a problem is read."""

import numpy as np
import pytest

import rydctl
from rydctl import InputError
from rydctl.problems import raw_graph
from rydctl.problems.reading import read as read_module


class TestSizeLimits:
    """MAX_EDGES is patched to 300, the edge count of a complete graph on 25 vertices."""

    @pytest.fixture(autouse=True)
    def _lower_edge_limit(self, monkeypatch):
        for module in (raw_graph, read_module):
            monkeypatch.setattr(module, "MAX_EDGES", 300)

    @staticmethod
    def format_complete_matrix(vertex_count):
        return "".join(
            ",".join(map(str, row)) + "\n" for row in 1 - np.eye(vertex_count, dtype=int)
        )

    def test_edge_limit_counts_each_edge_of_symmetric_matrix_once(self, read_problem_content):
        from scipy import sparse

        assert len(read_problem_content(self.format_complete_matrix(25)).edges) == 300
        for convert_matrix in (np.array, sparse.csr_array):
            assert len(rydctl.problem_from_matrix(convert_matrix(np.ones((25, 25)))).edges) == 300
            with pytest.raises(InputError, match=r"325 edges \(limit 300\)"):
                rydctl.problem_from_matrix(convert_matrix(np.ones((26, 26))))

    @pytest.mark.parametrize(
        "text",
        [
            "".join(f"{j} {j + 1}\n" for j in range(500)),
            "[" + ",".join(f"[{j},{j + 1}]" for j in range(500)) + "]",
            format_complete_matrix(30),
            "30 435\n"
            + "".join(" ".join(str(k + 1) for k in range(30) if k != j) + "\n" for j in range(30)),
        ],
        ids=["list", "JSON", "matrix", "METIS"],
    )
    def test_edge_limit_is_checked_before_parsing(self, read_problem_content, monkeypatch, text):
        monkeypatch.setattr(read_module, "detect_format_by_signature", None)
        with pytest.raises(InputError, match=r"at least \d+ edges \(limit 300\)"):
            read_problem_content(text)

    def test_edge_limit_does_not_count_comment_lines(self, read_problem_content):
        assert read_problem_content("# a comment\n\n" * 500 + "1 2\n2 3\n").size == 3

    def test_read_problem_converts_memory_error_to_input_error(
        self, read_problem_content, monkeypatch
    ):
        def raise_memory_error(*_):
            raise MemoryError

        monkeypatch.setattr(read_module, "build_problem", raise_memory_error)
        with pytest.raises(InputError, match="Not enough memory"):
            read_problem_content("1 2\n2 3\n")
