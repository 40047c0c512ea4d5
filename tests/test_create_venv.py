"""`.ci/create-venv` finds the interpreter of `.python-version`, or fails with instructions."""

import shutil
import subprocess
import sys
import tomllib

import pytest

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="The script needs a POSIX shell.")


@pytest.fixture
def required_version(repository_root):
    return (repository_root / ".python-version").read_text("utf-8").strip()


def write_interpreter(path, version):
    """Write a mock interpreter that prints `version` for -c, and its own path for -m.

    If `version` is None, the mock always exits with code 127.
    """
    path.parent.mkdir(parents=True, exist_ok=True)
    body = f'[ "$1" = -c ] && echo {version} || echo "$0"' if version else "exit 127"
    path.write_text(f"#!/bin/sh\n{body}\n", "utf-8")
    path.chmod(0o755)
    return path


@pytest.fixture
def run_script(repository_root, tmp_path):
    """A function that runs .ci/create-venv with a PATH whose `python3` is version 3.99."""
    write_interpreter(tmp_path / "shims/python3", "3.99")
    for name in ("dirname", "sed", "tr", "cat"):
        (tmp_path / "shims" / name).symlink_to(shutil.which(name))
    environment = {"PATH": f"{tmp_path}/shims:{tmp_path}/local bin", "HOME": str(tmp_path)}
    command = [shutil.which("sh"), repository_root / ".ci/create-venv", tmp_path / "venv"]
    return lambda **variables: subprocess.run(
        command, env=environment | variables, capture_output=True, text=True
    )


@pytest.mark.parametrize("location", ["local bin/python{}", ".pyenv/versions/{}.2/bin/python"])
def test_create_venv_skips_failing_shim(run_script, tmp_path, required_version, location):
    write_interpreter(tmp_path / f"shims/python{required_version}", None)
    expected = write_interpreter(tmp_path / location.format(required_version), required_version)
    assert run_script().stdout.strip() == str(expected)


def test_create_venv_prefers_python_environment_variable(run_script, tmp_path, required_version):
    write_interpreter(tmp_path / f"shims/python{required_version}", required_version)
    expected = write_interpreter(tmp_path / "custom/python", required_version)
    assert run_script(PYTHON=str(expected)).stdout.strip() == str(expected)


def test_create_venv_prints_install_commands_if_interpreter_is_missing(
    run_script, required_version
):
    process = run_script()
    assert (process.returncode, process.stdout) == (1, "")
    assert f"pyenv install {required_version}" in process.stderr


def test_create_venv_rejects_venv_of_other_python_version_without_deleting_it(run_script, tmp_path):
    interpreter = write_interpreter(tmp_path / "venv/bin/python", "3.99")
    (tmp_path / "venv/pyvenv.cfg").touch()
    process = run_script()
    assert process.returncode == 1
    assert f"{tmp_path / 'venv'} has Python 3.99" in process.stderr
    assert interpreter.exists()


def test_requires_python_matches_python_version_file(repository_root, required_version):
    project = tomllib.loads((repository_root / "pyproject.toml").read_text("utf-8"))["project"]
    assert project["requires-python"].split(",")[0] == f">={required_version}"
