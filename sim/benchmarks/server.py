"""Measure the client-server overhead per job, and the server's memory.

    python sim/benchmarks/server.py [--quick] [--json]

A server process whose driver returns immediately receives 10,000 jobs over loopback. Each has 100
shots with photon counts, and a 10-atom sequence whose waveforms differ from the previous job's.
"""

import argparse
import json
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import psutil

import rydctl

SHOTS_PER_JOB = 100  # Also the driver's `shots_per_call`, so each job is one `acquire` call.
PROBLEM_PATH = Path(__file__).parents[2] / "sequences/problems/maxcut-10.json"


class InstantDriver(rydctl.Driver):
    """A driver that returns immediately, with its cumulative shot count as every photon count."""

    device = rydctl.load_device("cs60")
    threshold_photons = 0.5
    shots_per_call = SHOTS_PER_JOB
    shot_count = 0

    def load_tweezers(self, positions_um, mask):
        self.atom_count = len(positions_um)

    def load_light_shift(self, channel, pattern, mask):
        pass

    def load_waveforms(self, times_us, rabi_mhz, detuning_mhz, envelopes_mhz):
        pass

    def acquire(self, shots):
        self.shot_count += shots
        return np.full((shots, 2, self.atom_count), self.shot_count)

    def go_safe(self):
        pass


def measure_overhead(address, server, job_count):
    """Submit `job_count` jobs, and return their latency, CPU time and memory statistics.

    `server` is the `psutil.Process` that listens at `address`.
    """
    problem = rydctl.read_problem(PROBLEM_PATH, "maxcut")
    sequence = rydctl.compile_problem(problem, optimizer="none", encoding="fixed", seed=1)
    sequences = [sequence, sequence.replace(rabi_mhz=[0.9 * rabi for rabi in sequence.rabi_mhz])]
    latencies_s = []
    memory_mib = {}
    received_shot_count = 0
    with rydctl.RemoteBackend(address) as remote:
        server_start_s = sum(server.cpu_times()[:2])
        client_start_s = time.process_time()
        for job_number in range(1, job_count + 1):
            start_time_s = time.perf_counter()
            shots = remote.run(
                sequences[job_number % 2], SHOTS_PER_JOB, job_id=f"benchmark/{job_number}"
            )
            latencies_s.append(time.perf_counter() - start_time_s)
            received_shot_count += len(shots)
            if job_number % (job_count // 10) == 0:
                memory_mib[job_number] = round(server.memory_info().rss / 2**20, 1)
    return {
        "jobs": job_count,
        "time_points": len(sequence.times_us),
        "shots_played": int(shots.photons[0, 0, 0]),
        "shots_received": received_shot_count,
        "median_ms": round(1e3 * np.median(latencies_s), 2),
        "99th_percentile_ms": round(1e3 * np.percentile(latencies_s, 99), 2),
        "server_cpu_ms": round(1e3 * (sum(server.cpu_times()[:2]) - server_start_s) / job_count, 2),
        "client_cpu_ms": round(1e3 * (time.process_time() - client_start_s) / job_count, 2),
        "server_mib_after_jobs": memory_mib,
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--quick", action="store_true", help="submit only 100 jobs")
    parser.add_argument("--json", action="store_true", help="print one JSON object")
    options = parser.parse_args()
    command = [sys.executable, "-m", "rydctl", "serve", "--driver", f"{__file__}:InstantDriver"]
    command += ["--bind", "tcp://127.0.0.1:0", "--json"]
    with subprocess.Popen(command, stdout=subprocess.PIPE) as process:
        try:
            address = json.loads(process.stdout.readline())["address"]
            # On Windows, a virtual environment's python.exe runs the interpreter as a child.
            launcher = psutil.Process(process.pid)
            server = (launcher.children() or [launcher])[0]
            result = measure_overhead(address, server, 100 if options.quick else 10_000)
        finally:
            process.terminate()
    lines = (f"{name}: {value}" for name, value in result.items())
    print(json.dumps(result) if options.json else "\n".join(lines))


if __name__ == "__main__":
    main()
