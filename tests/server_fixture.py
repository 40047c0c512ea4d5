"""A fixture that runs `rydctl serve` subprocesses on free loopback ports."""

import json
import subprocess
import sys
import threading

import pytest

STARTUP_TIMEOUT_S = 120


class ServerProcess:
    """A server subprocess, which accepts requests at `address` once the constructor returns."""

    def __init__(self, arguments, working_directory, log_path):
        self._arguments = [str(argument) for argument in arguments]
        self._working_directory = working_directory
        self._log_path = log_path
        self.address = "tcp://127.0.0.1:0"
        self._start_process()

    def _start_process(self):
        command = [sys.executable, "-m", "rydctl", "serve", *self._arguments]
        with self._log_path.open("ab") as log:
            self.process = subprocess.Popen(
                [*command, "--bind", self.address, "--json"],
                stdout=subprocess.PIPE,
                stderr=log,
                cwd=self._working_directory,
            )
        watchdog = threading.Timer(STARTUP_TIMEOUT_S, self.process.kill)
        watchdog.start()
        line = self.process.stdout.readline()
        watchdog.cancel()
        if not line:
            self.kill_process()
            pytest.fail(f"The server did not start:\n{self.read_log()}")
        self.address = json.loads(line)["address"]

    def read_log(self):
        """Return the server's standard error output."""
        return self._log_path.read_text("utf-8", errors="replace")

    def kill_process(self):
        """Kill the process without a graceful shutdown, as `kill -9` does."""
        self.process.kill()
        self.process.wait()
        self.process.stdout.close()

    def restart_process(self):
        """Kill the process if it is running, and start a new one at the same address."""
        self.kill_process()
        self._start_process()


@pytest.fixture
def start_server(repository_root, tmp_path_factory):
    """A function that starts `rydctl serve` with the given arguments.

    `working_directory` defaults to the repository root.
    """
    servers = []

    def start_process(*arguments, working_directory=repository_root):
        log_path = tmp_path_factory.mktemp("server") / "stderr.txt"
        servers.append(ServerProcess(arguments, working_directory, log_path))
        return servers[-1]

    yield start_process
    for server in servers:
        server.kill_process()
