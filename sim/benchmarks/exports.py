"""Check that exported sequences give the same distribution in Pulser's and Braket's simulators.

    python sim/benchmarks/exports.py [--quick]

Compiles the example graphs for each device, round-trips each export through JSON, validates it with
its SDK, and prints the total variation distance between that SDK's simulator and rydctl's.
"""

import argparse
from pathlib import Path
from unittest import mock

import numpy as np
import pulser
from pulser.backend import StateResult
from pulser_simulation import QutipBackendV2, QutipConfig

import rydctl

PROBLEM_DIRECTORY = Path(__file__).parents[2] / "sequences" / "problems"
DEVICE_NAMES = ("cs60", "DigitalAnalogDevice", "WeightedAnalogDevice", "aquila")


def create_pulser_emulator(pulser_sequence):
    """Return Pulser's emulator, with QPU validation unless the device is virtual."""
    config = QutipConfig(observables=[StateResult(evaluation_times=[1.0])])
    is_physical = isinstance(pulser_sequence.device, pulser.devices.Device)
    return QutipBackendV2(pulser_sequence, config=config, mimic_qpu=is_physical)


def compute_pulser_probabilities(pulser_sequence):
    """Return the final distribution from Pulser's emulator, in rydctl's bit convention."""
    state = create_pulser_emulator(pulser_sequence).run().final_state.to_qobj().full().ravel()
    # Pulser's basis is (r, g), so every bit of the index is inverted.
    return np.abs(state[::-1]) ** 2


def compute_braket_probabilities(program, step_count):
    """Return the final distribution from `braket_ahs`.

    It returns only samples, so the state vector is captured from its call to `sample_state`.
    """
    from braket.analog_hamiltonian_simulator.rydberg import rydberg_simulator as module
    from braket.devices import LocalSimulator

    with mock.patch.object(module, "sample_state", wraps=module.sample_state) as sampler:
        LocalSimulator("braket_ahs").run(program, shots=1, steps=step_count).result()
    return np.abs(sampler.call_args.args[0]) ** 2


def compute_distance(sequence, probabilities):
    """Return the total variation distance between `probabilities` and rydctl's distribution."""
    reference = rydctl.simulate(sequence, tolerance=1e-6).probabilities
    return np.abs(reference - probabilities).sum() / 2


def check_export(sequence, max_atom_count):
    """Validate the export, and return its distance, or None if it is too large to simulate."""
    if sequence.device.name == "aquila":
        from braket.ahs import AnalogHamiltonianSimulation
        from braket.ir.ahs import Program

        program_json = rydctl.to_braket(sequence).to_ir().json()
        program = AnalogHamiltonianSimulation.from_ir(Program.parse_raw(program_json))
        # Braket's solver uses dense matrices for up to 9 atoms, which is slow.
        can_simulate = sequence.size <= min(max_atom_count, 5)
        return (
            compute_distance(sequence, compute_braket_probabilities(program, 4000))
            if can_simulate
            else None
        )
    pulser_sequence = pulser.Sequence.from_abstract_repr(
        rydctl.to_pulser(sequence).to_abstract_repr()
    )
    QutipBackendV2.validate_sequence(pulser_sequence, mimic_qpu=sequence.device.name != "cs60")
    return (
        compute_distance(sequence, compute_pulser_probabilities(pulser_sequence))
        if sequence.size <= max_atom_count
        else None
    )


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="one graph, and untuned pulses")
    parser.add_argument("--most-atoms", type=int, default=10, help="maximum atom count to simulate")
    parser.add_argument("--optimizer", default="lbfgs")
    options = parser.parse_args(arguments)
    optimizer = "none" if options.quick else options.optimizer
    print(f"| Graph | {' | '.join(DEVICE_NAMES)} |\n|---|{'---|' * len(DEVICE_NAMES)}")
    for path in sorted(PROBLEM_DIRECTORY.glob("maxcut-05.json" if options.quick else "m*-??.json")):
        problem = rydctl.read_problem(path, path.stem.partition("-")[0])
        cells = []
        for device in DEVICE_NAMES:
            sequence = rydctl.compile_problem(problem, device=device, optimizer=optimizer, seed=1)
            export_distance = check_export(sequence, options.most_atoms)
            cells.append("valid" if export_distance is None else f"{export_distance:.1e}")
        print(f"| {path.stem} | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main()
