"""Validation of output paths, and protection of existing files."""

import os

import pytest

from rydctl import InputError, RydctlError
from rydctl.common.files import check_writable, write_atomically, write_text


def test_write_text_accepts_file_name_only_within_length_limit(tmp_path):
    write_text(tmp_path / ("a" * (60 if os.name == "nt" else 250)), "text")
    with pytest.raises(RydctlError, match="Cannot write"):
        write_text(tmp_path / ("a" * 5000), "text")


@pytest.mark.skipif(not hasattr(os, "mkfifo"), reason="needs named pipes")
def test_check_writable_rejects_named_pipe_despite_overwrite(tmp_path):
    os.mkfifo(tmp_path / "pipe")
    with pytest.raises(InputError, match="a device or a pipe"):
        check_writable(tmp_path / "pipe", overwrite=True)


def test_write_atomically_raises_instead_of_overwriting_concurrently_created_file(tmp_path):
    target_path = tmp_path / "out.txt"

    def write_with_conflict():
        with write_atomically(target_path) as temporary_path:
            temporary_path.write_bytes(b"second")
            target_path.write_bytes(b"first")

    with pytest.raises(InputError, match=r"out\.txt exists"):
        write_with_conflict()
    assert [path.read_bytes() for path in tmp_path.iterdir()] == [b"first"]
