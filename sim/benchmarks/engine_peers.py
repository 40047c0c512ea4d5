"""Adapters for the other simulators that engine.py times.

Each returns the final distribution and the CPU seconds of the evolution. Building the operators is
not timed.
"""

import importlib.util
import logging
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

import rydctl
from rydctl.common.arrays import Floats
from rydctl.sim.distortion import Distortion, build_distorted_hamiltonian
from rydctl.sim.hamiltonian import Hamiltonian

Setting = dict[str, Any]


class Peer(NamedTuple):
    """A simulator to compare with.

    Attributes:
        package: The import name of its package.
        run: Evolves a sequence with one setting.
        settings: Its settings, from fastest to most accurate.
        first_setting_indices: By atom count, the index of the first setting to try. Earlier
            settings are known to be too inaccurate.
    """

    package: str
    run: Callable[[rydctl.Sequence, Setting], tuple[Floats, float]]
    settings: list[Setting]
    first_setting_indices: dict[int, int]

    @property
    def is_installed(self) -> bool:
        return importlib.util.find_spec(self.package) is not None


def build_ideal_hamiltonian(sequence: rydctl.Sequence) -> Hamiltonian:
    return build_distorted_hamiltonian(sequence, Distortion())


def run_qutip(sequence: rydctl.Sequence, setting: Setting) -> tuple[Floats, float]:
    """Evolve with QuTiP, using the minimum number of CSR operators with array coefficients."""
    import qutip

    from rydctl.sim.qutip_engine import build_qutip_hamiltonian

    options = setting | {"nsteps": 10**9, "normalize_output": False}
    solver = qutip.SESolver(
        build_qutip_hamiltonian(build_ideal_hamiltonian(sequence)), options=options
    )
    ground_state = qutip.basis([2] * sequence.size)
    start_time_s = time.process_time()
    state = solver.run(ground_state, [0, sequence.duration_us]).states[-1]
    return _compute_probabilities(state.full()), time.process_time() - start_time_s


def run_pulser(sequence: rydctl.Sequence, setting: Setting) -> tuple[Floats, float]:
    """Evolve with Pulser's QuTiP emulator."""
    from pulser.backend import StateResult
    from pulser_simulation import QutipBackendV2, QutipConfig

    config = QutipConfig(observables=[StateResult(evaluation_times=[1.0])], **setting)
    backend = QutipBackendV2(rydctl.to_pulser(sequence), config=config)
    start_time_s = time.process_time()
    state = backend.run().final_state.to_qobj().full()
    # Pulser's basis is (r, g), so every bit of the index is inverted.
    return _compute_probabilities(state)[::-1], time.process_time() - start_time_s


def run_emu_sv(sequence: rydctl.Sequence, setting: Setting) -> tuple[Floats, float]:
    """Evolve with emu-sv on one CPU thread."""
    import emu_sv
    import torch

    torch.set_num_threads(1)
    observables = [emu_sv.StateResult(evaluation_times=[1.0])]
    config = emu_sv.SVConfig(observables=observables, gpu=False, log_level=logging.ERROR, **setting)
    backend = emu_sv.SVBackend(rydctl.to_pulser(sequence), config=config)
    start_time_s = time.process_time()
    state = backend.run().final_state.data.numpy()
    return _compute_probabilities(state), time.process_time() - start_time_s


def _compute_probabilities(state: Any) -> Floats:
    weights = np.abs(np.ravel(state)) ** 2
    return weights / weights.sum()


# Each list is ordered from fastest to most accurate. emu-sv's `dt` is in ns.
_QUTIP_SETTINGS = [
    {"method": "vern7", "rtol": rtol, "atol": rtol / 100} for rtol in (3e-3, 1e-3, 4e-4, 1e-4, 1e-5)
]
_EMU_SV_SETTINGS = [
    {"dt": dt, "krylov_tolerance": tolerance}
    for dt, tolerance in ((50, 1e-6), (25, 1e-6), (20, 1e-6), (12, 1e-6), (10, 1e-7), (5, 1e-8))
]
_PULSER_SETTINGS = [{"sampling_rate": rate} for rate in (0.025, 0.05, 0.2, 1.0)]

PEERS = {
    "qutip": Peer("qutip", run_qutip, _QUTIP_SETTINGS, {12: 2, 15: 1}),
    "emu-sv": Peer("emu_sv", run_emu_sv, _EMU_SV_SETTINGS, {12: 3, 15: 1}),
    "pulser": Peer("pulser_simulation", run_pulser, _PULSER_SETTINGS, {}),
}
