import io
import json
import os
import shutil
import subprocess
import tarfile

import pytest

import rydctl

RELEASES = ("0.1.0", "0.2.0", "0.3.0")
LATEST_RELEASE_COMMIT = "205da6b"


@pytest.fixture(scope="session", params=RELEASES)
def release(request):
    return request.param


@pytest.fixture
def release_samples_directory(repository_root, release, tmp_path):
    """A temporary copy of the sample files that `release` recorded."""
    return shutil.copytree(
        repository_root / "tests/samples/releases" / release, tmp_path / "stored"
    )


@pytest.fixture
def simulated_shot_counts(monkeypatch):
    """The shot count of each job that any `Simulator` runs during the test."""
    shot_counts, original_run = [], rydctl.Simulator.run

    def record_and_run(self, sequence, shots, **options):
        shot_counts.append(shots)
        return original_run(self, sequence, shots, **options)

    monkeypatch.setattr(rydctl.Simulator, "run", record_and_run)
    return shot_counts


@pytest.fixture(scope="session")
def released_interface(repository_root):
    """The public names, flags and JSON keys of the latest release."""
    path = repository_root / "tests/samples/releases" / RELEASES[-1] / "interface.json"
    return json.loads(path.read_text("utf-8"))


@pytest.fixture(scope="session")
def released_code_directory(repository_root, tmp_path_factory):
    """A directory in which `python -m rydctl` runs the latest release."""
    command = ["git", "archive", LATEST_RELEASE_COMMIT, "rydctl"]
    try:
        archive = subprocess.run(
            command, cwd=repository_root, capture_output=True, check=True
        ).stdout
    except OSError, subprocess.CalledProcessError:
        (pytest.fail if os.environ.get("CI") else pytest.skip)(
            f"git archive {LATEST_RELEASE_COMMIT} failed; the full git history is required."
        )
    code_directory = tmp_path_factory.mktemp("release")
    with tarfile.open(fileobj=io.BytesIO(archive)) as tar_file:
        tar_file.extractall(code_directory)
    return code_directory
