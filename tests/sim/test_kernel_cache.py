"""The numba cache of the compiled kernels, in a read-only installation."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import rydctl

RABI_OSCILLATION_SCRIPT = """
import numpy as np
from rydctl.sim.fast.propagation import compute_probabilities
from rydctl.sim.hamiltonian import Hamiltonian
hamiltonian = Hamiltonian(np.array([0, 1 / 6]), np.ones(2), np.zeros((2, 7)), np.zeros((7, 7)))
assert abs(compute_probabilities(hamiltonian)[0] - 0.75**7) < 1e-4
"""
SMALLEST_KERNEL_SCRIPT = """
import numpy as np
from rydctl.sim.fast.kernels import compute_squared_moduli
assert compute_squared_moduli(np.ones(16), np.empty(8)) == 16
"""


@pytest.fixture
def run_in_read_only_install(tmp_path):
    """Return a function that runs a script against a copy of the package with no writable cache.

    Each `__pycache__` of the copy is a regular file, so that even root cannot write into it.
    """
    package_directory = tmp_path / "rydctl"
    source_directory = Path(rydctl.__file__).parent
    shutil.copytree(
        source_directory, package_directory, ignore=shutil.ignore_patterns("__pycache__")
    )
    for module in package_directory.rglob("__init__.py"):
        (module.parent / "__pycache__").touch()

    def run_script(script, home_directory, **variables):
        inherited_variables = {
            name: value for name, value in os.environ.items() if not name.startswith("NUMBA")
        }
        variables |= dict.fromkeys(["HOME", "XDG_CACHE_HOME"], str(home_directory))
        result = subprocess.run(
            [sys.executable, "-c", script],
            cwd=tmp_path,
            env=inherited_variables | variables | {"NUMBA_DEBUG_CACHE": "1"},
            capture_output=True,
            encoding="utf-8",
        )
        assert result.returncode == 0, result.stderr
        return result.stdout + result.stderr

    return run_script


skip_on_windows = pytest.mark.skipif(
    os.name == "nt", reason="HOME does not set the cache directory"
)


@skip_on_windows
def test_read_only_install_uses_user_cache_directory_on_generic_cpu(
    run_in_read_only_install, tmp_path
):
    home_directory = tmp_path / "home"
    # The generic CPU target has neither AVX nor fused multiply-add.
    first_output, second_output = (
        run_in_read_only_install(RABI_OSCILLATION_SCRIPT, home_directory, NUMBA_CPU_NAME="generic")
        for _ in range(2)
    )
    assert "data saved" in first_output
    assert "data loaded" in second_output
    assert "data saved" not in second_output
    assert list(home_directory.rglob("stages.run_stages*.nbc"))


@skip_on_windows
def test_editing_inlined_module_invalidates_kernel_cache(run_in_read_only_install, tmp_path):
    run_in_read_only_install(SMALLEST_KERNEL_SCRIPT, tmp_path / "home")
    with (tmp_path / "rydctl/sim/fast/simd.py").open("a", encoding="utf-8") as file:
        file.write("\n")
    assert "data saved" in run_in_read_only_install(SMALLEST_KERNEL_SCRIPT, tmp_path / "home")


@skip_on_windows
def test_kernel_returns_result_and_warns_without_writable_cache_directory(
    run_in_read_only_install, tmp_path
):
    (tmp_path / "home").touch()
    assert "NUMBA_CACHE_DIR" in run_in_read_only_install(SMALLEST_KERNEL_SCRIPT, tmp_path / "home")
