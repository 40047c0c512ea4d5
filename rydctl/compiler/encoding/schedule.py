"""The anneal duration and the initial protocol, computed without simulation."""

import numpy as np

from rydctl.common.errors import LimitError
from rydctl.compiler.encoding.energy_scale import (
    compute_min_edge_length_um,
    compute_preferred_detuning_mhz,
)
from rydctl.compiler.encoding.geometry import compute_interaction_mhz
from rydctl.compiler.encoding.target import build_target_hamiltonian
from rydctl.compiler.encoding.traps import TrapArray
from rydctl.problems.problem import Problem
from rydctl.sequences.bounds import project_protocol
from rydctl.sequences.device import Device
from rydctl.sequences.encoding import Encoding
from rydctl.sequences.protocol import Protocol, compute_greville_abscissae
from rydctl.sequences.realization import compute_sweep_duration_us

# An anneal must span this many of the device's shortest time steps to resolve its pulse shape.
_MIN_TIME_STEP_COUNT = 8


def compute_default_duration_us(problem: Problem, device: Device) -> float:
    """Return the default anneal duration.

    It increases with the atom count and at low energy scales, and is limited so that few atoms
    decay.
    """
    target = build_target_hamiltonian(problem)
    scale_mhz = compute_preferred_detuning_mhz(target, device)
    if device.traps_um is not None and target.edge_mask.any():
        # The distances between fixed traps may force a lower energy scale.
        edge_length_um = compute_min_edge_length_um(
            target, TrapArray.from_device(device, target.atom_count)
        )
        unit_mhz = compute_interaction_mhz(edge_length_um, device) / target.couplings.max()
        scale_mhz = float(min(scale_mhz, unit_mhz * max(np.abs(target.detunings).max(), 0.5)))
    duration_us = (1.0 + 0.5 * problem.size) * max(1.0, 12.5 / scale_mhz) ** 0.5
    if device.lifetime_us:
        duration_us = min(duration_us, 0.3 * device.lifetime_us / problem.size)
        duration_us = max(duration_us, min(problem.size * 10.0, 80.0) / scale_mhz)
    duration_us = max(round(duration_us, 1), 1.1 * compute_min_duration_us(device))
    return device.on_clock_us(min(duration_us, device.max_duration_us))


def compute_min_duration_us(device: Device) -> float:
    """Return the shortest anneal duration that `device` supports."""
    step_ns = max(device.min_step_ns or 0, device.clock_ns)
    return max(device.min_duration_us or 0.0, _MIN_TIME_STEP_COUNT * step_ns / 1e3)


def validate_duration(duration_us: float, device: Device) -> None:
    """Raise `LimitError` if `device` does not support an anneal of `duration_us`."""
    min_duration_us, max_duration_us = compute_min_duration_us(device), device.max_duration_us
    if not min_duration_us <= duration_us <= max_duration_us:
        raise LimitError(
            f"A duration of {duration_us:g} µs is outside the range of {min_duration_us:g} to "
            f"{max_duration_us:g} µs for an anneal on {device.name}. Set --duration-us within this "
            "range; the unit is microseconds."
        )


def build_initial_protocol(
    encoding: Encoding,
    device: Device,
    duration_us: float,
    control_point_count: int,
    *,
    use_paper_encoding: bool,
) -> Protocol:
    """Return the untuned protocol for `encoding`, within the device's limits.

    `duration_us` includes any final light-shift ramp-down, which the protocol's duration excludes.
    With `use_paper_encoding`, it is the paper's: Ω ∝ (1 − cos 2πt/T)² and a linear sweep.
    """
    time_fractions = compute_greville_abscissae(control_point_count)
    peak_rabi_mhz = min(device.max_rabi_mhz, 0.5 * max(encoding.start_detunings_mhz))
    if use_paper_encoding:
        rabi, sweep = peak_rabi_mhz * np.sin(np.pi * time_fractions) ** 4, 2 * time_fractions - 1
    else:
        # Reach the final detunings early, so that the atoms order while Ω ramps down slowly.
        rabi = peak_rabi_mhz * np.interp(time_fractions, [0, 0.12, 0.5, 0.8, 1], [0, 1, 1, 0.15, 0])
        sweep = np.interp(time_fractions, [0, 0.07, 0.6, 1], [-1, -0.8, 1, 1])
    template_protocol = Protocol(
        duration_us=compute_sweep_duration_us(duration_us, encoding, device),
        rabi_mhz=(0, 0, 0, 0),
        sweep=(-1, 0, 0, 1),
        energy_scale_mhz=max(map(abs, encoding.final_detunings_mhz)) or None,
    )
    return project_protocol(rabi, sweep, 0.0, template_protocol, encoding, device)


def build_placeholder_problem(atom_count: int, *, is_blockade: bool) -> Problem:
    """Return a problem with `atom_count` vertices and no edges, for size-dependent defaults.

    Its kind is "mis" with `is_blockade`, and otherwise "qubo".
    """
    labels = [str(atom) for atom in range(atom_count)]
    kind = "mis" if is_blockade else "qubo"
    return Problem(kind=kind, labels=labels, vertex_weights=[1] * atom_count, edges=())
