import pytest

import rydctl


@pytest.fixture(scope="session")
def samples_directory(repository_root):
    return repository_root / "tests" / "samples" / "problems"


@pytest.fixture(scope="session")
def write_problem_file(tmp_path_factory):
    """Return a function that writes text or bytes to a file, by default without a suffix."""
    directory = tmp_path_factory.mktemp("problems")

    def write_file(content, name="graph"):
        path = directory / name
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return path

    return write_file


@pytest.fixture(scope="session")
def read_problem_content(write_problem_file):
    return lambda content, kind="maxcut", **options: rydctl.read_problem(
        write_problem_file(content), kind, **options
    )


@pytest.fixture(scope="session")
def get_labeled_edges():
    """Return a function that maps a problem to `{"a-b": weight}`, with each label pair sorted."""
    return lambda problem: {
        "-".join(sorted((problem.labels[j], problem.labels[k]))): weight
        for j, k, weight in problem.edges
    }
