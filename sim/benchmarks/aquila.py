"""Compare shots measured on Aquila with simulations that use its typical errors.

    python sim/benchmarks/aquila.py DIRECTORY

DIRECTORY contains NAME.json for each of `SCAN_NAMES` and `ARRAY_NAMES`; docs/benchmarks.md gives
their sources. Every program is imported, and simulated with sim/labs/aquila.toml and without
errors.
"""

import argparse
import json
from pathlib import Path

import numpy as np

import rydctl
from rydctl.interop.braket.reading import read_program
from rydctl.workflows.recordings import read_recordings

SCAN_NAMES = ("rabi-001", "ramsey-001", "blockade-002", "bloqade-batch-2")
ARRAY_NAMES = ("z2-chain-011", "lgt-local-013", "braket-result-16")
AQUILA = rydctl.load_device("aquila")


def build_braket_program(point):
    """Convert a scan point in µm, µs and MHz to a Braket program in SI units."""

    def build_field(key, factor=2e6 * np.pi, pattern="uniform"):
        times, values = 1e-6 * np.array(point["times_us"]), factor * np.array(point[key])
        return {"time_series": {"times": times, "values": values}, "pattern": pattern}

    positions_m = 1e-6 * np.array(point["positions_um"])
    pattern = point["local_pattern"]
    drive = {"amplitude": build_field("rabi_mhz"), "detuning": build_field("detuning_mhz")}
    local_detuning = (
        [{"magnitude": build_field("local_envelope_mhz", pattern=pattern)}] if pattern else []
    )
    return {
        "setup": {"ahs_register": {"sites": positions_m, "filling": [1] * len(positions_m)}},
        "hamiltonian": {
            "drivingFields": [drive | {"phase": build_field("phase_rad", 1)}],
            "localDetuning": local_detuning,
        },
    }


def read_runs(path):
    """Return a (sequence, shots) pair for each program in the file at `path`."""
    points = json.loads(path.read_text("utf-8")).get("points")
    if points is None:
        return [
            (recording.sequence, recording.shots)
            for recording in read_recordings(path, AQUILA).values()
        ]
    runs = []
    for point in points:
        pre_image, post_image = (
            np.array([list(map(int, bitstring)) for bitstring in point[key]])
            for key in ("pre", "post")
        )
        runs.append(
            (
                read_program(build_braket_program(point), AQUILA),
                rydctl.Shots(1 - post_image, pre_image),
            )
        )
    return runs


def compare_runs(directory):
    """Print the RMS residual of the site populations for each file in `directory`."""
    lab = rydctl.Lab.load(Path(__file__).parents[1] / "labs" / "aquila.toml")
    print(
        "Column order: measured, lab, ideal. The bitstring is the most probable on an ideal device."
    )
    for name in (*SCAN_NAMES, *ARRAY_NAMES):
        residuals = []
        runs = read_runs(directory / f"{name}.json")
        for sequence, shots in runs:
            rydctl.to_braket(sequence)
            noise_draw_count = 48 if sequence.size > 13 else 200
            noisy = rydctl.simulate(
                sequence, lab=lab, noise_draws=noise_draw_count, tolerance=1e-2, seed=0
            )
            ideal = rydctl.simulate(sequence)
            bits = shots.kept()
            residuals.append(
                [prediction.excitations - bits.mean(axis=0) for prediction in (noisy, ideal)]
            )
            if name in ARRAY_NAMES:
                mode_index = int(ideal.probabilities.argmax())
                mode_fraction = shots.counts().get(f"{mode_index:0{sequence.size}b}", 0) / len(bits)
                print(
                    f"  {sequence.duration_us:.2f} µs, post-selected {len(bits) / len(shots):.2f} "
                    f"{(1 - lab.readout.empty) ** sequence.size:.2f}; Rydberg atoms "
                    f"{bits.sum() / len(bits):.2f} {noisy.excitations.sum():.2f} "
                    f"{ideal.excitations.sum():.2f}; "
                    f"{mode_index:0{sequence.size}b} {mode_fraction:.3f} "
                    f"{noisy.probabilities[mode_index]:.3f} {ideal.probabilities[mode_index]:.3f}"
                )
        rms = np.sqrt(np.mean(np.square(residuals), axis=(0, 2)))
        print(
            f"{name}: {len(runs)} valid programs; RMS residual, lab {rms[0]:.3f}, "
            f"ideal {rms[1]:.3f}"
        )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("directory", type=Path)
    compare_runs(parser.parse_args().directory)
