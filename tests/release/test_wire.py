"""The current client and server interoperate with those of the latest release."""

import json
import subprocess
import sys

import rydctl

PI_PULSE_FIELDS = {
    "labels": ["resonant", "detuned"],
    "positions_um": [(-30, 0), (30, 0)],
    "times_us": [0, 0.01, 0.5, 0.51],
    "rabi_mhz": [0, 1, 1, 0],
    "detuning_mhz": [0] * 4,
    "light_shifts": [{"pattern": [0, 1], "envelope_mhz": [-30] * 4}],
}
CLIENT_SCRIPT = """
import json, os, sys, rydctl
assert os.path.samefile(os.path.dirname(rydctl.__file__), "rydctl")
with rydctl.RemoteBackend(sys.argv[1], timeout_s=60) as backend:
    sequence = rydctl.Sequence(device=backend.device, **json.loads(sys.argv[2]))
    print(json.dumps(backend.run(sequence, 50, seed=1).counts()))
"""


def test_released_client_runs_sequence_on_current_server(
    repository_root, start_server, released_code_directory
):
    address = start_server("--lab", repository_root / "sim/labs/ideal.toml").address
    command = [sys.executable, "-c", CLIENT_SCRIPT, address, json.dumps(PI_PULSE_FIELDS)]
    process = subprocess.run(command, cwd=released_code_directory, capture_output=True, text=True)
    assert process.returncode == 0, process.stderr
    assert json.loads(process.stdout)["10"] > 45


def test_current_client_runs_sequences_on_released_server(
    repository_root, start_server, released_code_directory, untuned_sequence
):
    address = start_server(
        "--lab", repository_root / "sim/labs/ideal.toml", working_directory=released_code_directory
    ).address
    with rydctl.RemoteBackend(address, timeout_s=60) as backend:
        pi_pulse = rydctl.Sequence(device=backend.device, **PI_PULSE_FIELDS)
        assert backend.run(pi_pulse, 50, seed=1).counts()["10"] > 45
        assert len(backend.run(untuned_sequence, 5)) == 5
        # The phase jump of π reverses the rotation, which returns the atom to the ground state.
        echo = rydctl.SequenceBuilder(backend.device).pulse(0.25, 1).pulse(0.25, 1, phase_rad=3.14)
        assert backend.run(echo.build(), 50, seed=1).counts()["0"] > 45
