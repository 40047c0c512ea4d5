"""The `Driver` implementation that simulates a lab for `serve`."""

import math
import time

import numpy as np

from rydctl.common.arrays import Floats
from rydctl.common.errors import InputError
from rydctl.common.files import PathLike
from rydctl.hardware.driver import Driver
from rydctl.hardware.readout import Frames
from rydctl.hardware.slm.hologram import compute_intensities
from rydctl.hardware.slm.masks import Mask
from rydctl.sequences.shots import Shots
from rydctl.sim.distortion import SequenceArrays
from rydctl.sim.draws import create_rng
from rydctl.sim.lab import Lab, to_lab
from rydctl.sim.sampling import ShotSampler

# An abort waits for the current `acquire` call, so these limit the shots in one call.
_MAX_SHOTS_PER_CALL = 256
_MAX_POOLED_SHOTS_PER_CALL = 500  # Larger, because pooled shots share their evolutions.
_MIN_SHOTS_PER_CALL = 16  # Amortises the overhead of a call for large noisy arrays.
_MAX_FULL_BATCH_ATOMS = 12  # With Hamiltonian noise, each further atom halves the shots per call.
_RATE_LIMITED_CALL_DURATION_S = 0.25  # The target duration of a call with `shots_per_second`.


class VirtualLab(Driver):
    """A driver for `serve` that simulates a lab without exposing its error model to clients.

    If the lab has optics, the light shifts are computed from the masks only. If it has a camera,
    `acquire` returns frames.

    Args:
        lab: a lab file or a `Lab`.
        seed: seeds the generator for jobs that have no seed of their own. By default it is random.
        shots_per_second: a rate limit that emulates a real repetition rate. By default, none.

    Raises:
        InputError: if the lab file is invalid, or `shots_per_second` is not positive and finite.
    """

    simulated = True

    def __init__(
        self, lab: Lab | PathLike, *, seed: int | None = None, shots_per_second: float | None = None
    ) -> None:
        if shots_per_second is not None and not 0 < shots_per_second < math.inf:
            raise InputError(
                f"shots_per_second is {shots_per_second}. Pass a finite number above 0."
            )
        self._lab = to_lab(lab)
        self._shots_per_second = shots_per_second
        self._sampler = ShotSampler(self._lab)
        self._rng = self._default_rng = create_rng(seed)
        self.device = self._lab.device
        self.optics = self._lab.optics
        self.threshold_photons = self._lab.camera.threshold if self._lab.camera else None
        self.go_safe()

    def start_job(self, seed: int | None) -> None:
        self._rng = self._default_rng if seed is None else create_rng(seed)

    def load_tweezers(self, positions_um: Floats, mask: Mask | None) -> None:
        self._positions_um = positions_um
        self._patterns = np.zeros((len(self.device.channels), len(positions_um)))
        self.shots_per_call = self._compute_shots_per_call(len(positions_um))

    def _compute_shots_per_call(self, atom_count: int) -> int:
        """Return the maximum number of shots per `acquire` call, which bounds the abort latency.

        The result does not depend on measured timing, so that seeded jobs are reproducible.
        """
        # With Hamiltonian noise each shot needs an evolution, whose cost doubles with each atom.
        halvings = (
            max(atom_count - _MAX_FULL_BATCH_ATOMS, 0)
            if self._lab.noise.has_hamiltonian_noise
            else 0
        )
        max_shot_count = max(_MAX_SHOTS_PER_CALL >> halvings, _MIN_SHOTS_PER_CALL)
        max_shot_count = (
            _MAX_POOLED_SHOTS_PER_CALL
            if self._sampler.should_pool_draws(atom_count)
            else max_shot_count
        )
        return (
            min(max_shot_count, math.ceil(self._shots_per_second * _RATE_LIMITED_CALL_DURATION_S))
            if self._shots_per_second
            else max_shot_count
        )

    def load_light_shift(self, channel: int, pattern: Floats, mask: Mask | None) -> None:
        if mask is not None:
            intensities = compute_intensities(mask.levels, mask.optics, self._positions_um)
            pattern = intensities / mask.unit_intensity
        self._patterns[channel] = pattern

    def load_waveforms(
        self, times_us: Floats, rabi_mhz: Floats, detuning_mhz: Floats, envelopes_mhz: Floats
    ) -> None:
        self._waveforms = times_us, rabi_mhz, detuning_mhz, envelopes_mhz
        self._phase_rad: Floats | None = None

    def load_phase(self, phase_rad: Floats) -> None:
        self._phase_rad = phase_rad

    def acquire(self, shots: int) -> Shots | Frames:
        start_s = time.monotonic()
        times, rabi, detuning, envelopes = self._waveforms
        positions = self._positions_um
        phase = self._phase_rad
        sequence_arrays = SequenceArrays(
            self.device, positions, times, rabi, detuning, self._patterns, envelopes, phase
        )
        true_shots = self._sampler.sample_shots(sequence_arrays, shots, self._rng)
        if self._shots_per_second:
            time.sleep(max(start_s + shots / self._shots_per_second - time.monotonic(), 0))
        if self._lab.camera is None:
            return Shots(true_shots.bits, true_shots.filled)
        present = np.stack([true_shots.filled, true_shots.bits == 0], axis=1)
        return self._lab.camera.expose(positions, present, self._rng)

    def go_safe(self) -> None:
        """Clear the loaded positions, patterns and waveforms."""
        empty = np.empty((0, 0))
        self._positions_um = empty
        self._patterns = empty
        self._waveforms = empty, empty, empty, empty
