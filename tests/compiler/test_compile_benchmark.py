"""Smoke test of the compiler benchmark."""

import re
import runpy
import sys

import pytest


@pytest.mark.slow
def test_compile_benchmark_prints_every_section(repository_root, monkeypatch, capsys):
    monkeypatch.setattr(sys, "argv", ["compile.py", "fresh", "atlas", "large", "--quick"])
    runpy.run_path(str(repository_root / "sim/benchmarks/compile.py"), run_name="__main__")
    stdout = capsys.readouterr().out
    assert stdout.count("median 1-R") == 2
    assert len(re.findall(r"^cs60\S* +(maxcut|mis) +\d+$", stdout, re.MULTILINE)) == 4
    assert stdout.count("non-edges") == 2
