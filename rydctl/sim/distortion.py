"""Coherent errors: the deviation of a shot's Hamiltonian from the programmed Hamiltonian."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
import scipy

from rydctl.common.arrays import Floats, Ints
from rydctl.sequences.device import Device
from rydctl.sequences.phase import find_phase_jumps, wrap_phase
from rydctl.sequences.response import Lag, Response, compute_lagged_sample_times
from rydctl.sequences.sequence import Sequence
from rydctl.sim.hamiltonian import Hamiltonian
from rydctl.sim.lab import Lab


@dataclass(frozen=True, eq=False)
class SequenceArrays:
    """A sequence as NumPy arrays, without validation.

    Validation is omitted because the pattern that an SLM mask produces may exceed 1.

    `patterns` is shaped (channels, atoms) and `envelopes_mhz` (channels, times).
    """

    device: Device
    positions_um: Floats
    times_us: Floats
    rabi_mhz: Floats
    detuning_mhz: Floats
    patterns: Floats
    envelopes_mhz: Floats
    phase_rad: Floats | None = None

    @classmethod
    def from_sequence(cls, sequence: Sequence | Self) -> Self:
        """Convert a `Sequence` to arrays, or return a `SequenceArrays` unchanged."""
        if not isinstance(sequence, Sequence):
            return sequence
        shifts = sequence.light_shifts
        return cls(
            sequence.device,
            np.array(sequence.positions_um),
            np.array(sequence.times_us),
            np.array(sequence.rabi_mhz),
            np.array(sequence.detuning_mhz),
            np.array([shift.pattern for shift in shifts]).reshape(-1, sequence.size),
            np.array([shift.envelope_mhz for shift in shifts]).reshape(-1, len(sequence.times_us)),
            None if sequence.phase_rad is None else np.array(sequence.phase_rad),
        )

    @property
    def atom_count(self) -> int:
        return len(self.positions_um)

    def apply_lags(self, lags: tuple[Lag, ...] | None) -> tuple[Floats, Floats, Floats, Floats]:
        """Return the times, Ω, δ and envelopes after filtering by `lags`.

        `lags` holds the lags of Ω, δ and each channel. If it is None, the waveforms are returned
        unfiltered. Otherwise the times are those of `compute_lagged_sample_times`, and the result
        is cached. The envelopes are shaped (channels, times).
        """
        if lags is None:
            return self.times_us, self.rabi_mhz, self.detuning_mhz, self.envelopes_mhz
        if lags not in self._lagged_waveform_cache:
            times_us = compute_lagged_sample_times(self.times_us, lags)
            lag_waveform_pairs = zip(
                lags, (self.rabi_mhz, self.detuning_mhz, *self.envelopes_mhz), strict=False
            )
            lagged = np.array(
                [
                    lag.build_response_matrix(self.times_us, times_us) @ waveform
                    for lag, waveform in lag_waveform_pairs
                ]
            )
            self._lagged_waveform_cache[lags] = times_us, lagged[0], lagged[1], lagged[2:]
        return self._lagged_waveform_cache[lags]

    def compute_phase_jumps(
        self, delay_us: float, end_us: float
    ) -> tuple[tuple[float, float], ...]:
        """Return (time in µs, angle in rad) of each phase jump, delayed by `delay_us`.

        Jumps that are not strictly between 0 and `end_us` are omitted.
        """
        if self.phase_rad is None:
            return ()
        jump_indices = find_phase_jumps(self.phase_rad)
        angles = wrap_phase(self.phase_rad[jump_indices] - self.phase_rad[jump_indices - 1])
        jumps = zip((self.times_us[jump_indices] + delay_us).tolist(), angles.tolist(), strict=True)
        return tuple((time, angle) for time, angle in jumps if 1e-6 < time < end_us - 1e-6)

    @cached_property
    def _lagged_waveform_cache(
        self,
    ) -> dict[tuple[Lag, ...], tuple[Floats, Floats, Floats, Floats]]:
        return {}


@dataclass(frozen=True, eq=False)
class Distortion:
    """One realisation of the coherent errors.

    Atom j has the Rabi frequency `rabi_scale`·`rabi_gains`_j·Ω and the detuning

        detuning_scale·(δ + Σ_c a_c·p_cj) + detuning_offset_mhz + site_offsets_mhz_j,

    with the effective pattern p_cj = light_shift_gains_cj·h_cj + Σ_k crosstalk_matrices_cjk·h_ck.
    `lags` apply to Ω, δ and each a_c. `light_shift_gains` broadcasts to (channels, atoms), and
    `displacements_um` to (atoms, axes).
    """

    rabi_scale: float = 1.0
    detuning_scale: float = 1.0
    detuning_offset_mhz: float = 0.0
    light_shift_gains: float | Floats = 1.0
    displacements_um: float | Floats = 0.0
    c6_scale: float = 1.0
    rabi_gains: Floats | None = None
    site_offsets_mhz: float | Floats = 0.0
    crosstalk_matrices: Floats | None = None
    lags: tuple[Lag, ...] | None = None

    @property
    def is_site_dependent(self) -> bool:
        """Whether there are non-uniform gains, per-site detuning offsets or crosstalk."""
        gains = np.ravel(self.light_shift_gains)
        is_nonuniform = (gains != gains[:1]).any() or np.any(self.site_offsets_mhz)
        return bool(
            is_nonuniform or self.crosstalk_matrices is not None or self.rabi_gains is not None
        )

    def compute_transfer_matrices(self, channel_count: int, atom_count: int) -> Floats:
        """Return the maps from programmed to effective pattern, shaped (channels, atoms, atoms)."""
        gains = np.broadcast_to(self.light_shift_gains, (channel_count, atom_count))
        return np.asarray(
            gains[..., None] * np.eye(atom_count)
            + (0 if self.crosstalk_matrices is None else self.crosstalk_matrices)
        )


def build_distorted_hamiltonian(
    sequence: Sequence | SequenceArrays,
    distortion: Distortion,
    atom_indices: Ints | slice = slice(None),
) -> Hamiltonian:
    """Build the Hamiltonian of `atom_indices` (by default all atoms) with `distortion` applied."""
    sequence_arrays = SequenceArrays.from_sequence(sequence)
    patterns = sequence_arrays.patterns * distortion.light_shift_gains
    if distortion.crosstalk_matrices is not None:
        patterns = patterns + np.einsum(
            "cjk,ck->cj", distortion.crosstalk_matrices, sequence_arrays.patterns
        )
    times, rabi, detuning, envelopes = sequence_arrays.apply_lags(distortion.lags)
    detunings = detuning[:, None] + envelopes.T @ patterns[:, atom_indices]
    offsets = np.broadcast_to(distortion.site_offsets_mhz, sequence_arrays.atom_count)[atom_indices]
    positions = (sequence_arrays.positions_um + distortion.displacements_um)[atom_indices]
    drive_delay_us = distortion.lags[0].total_us if distortion.lags else 0.0
    return Hamiltonian(
        times,
        distortion.rabi_scale * rabi,
        distortion.detuning_scale * detunings + distortion.detuning_offset_mhz + offsets,
        distortion.c6_scale * sequence_arrays.device.interactions_mhz(positions),
        rabi_gains=None if distortion.rabi_gains is None else distortion.rabi_gains[atom_indices],
        phase_jumps=sequence_arrays.compute_phase_jumps(drive_delay_us, times[-1]),
    )


def build_device_distortion(device: Device, positions_um: Floats, channel_count: int) -> Distortion:
    """Build the distortion due to `device.response`, which applies even in an ideal simulation."""
    return _apply_response(Distortion(), device.response, positions_um, channel_count)


def _apply_response(
    distortion: Distortion, response: Response | None, positions_um: Floats, channel_count: int
) -> Distortion:
    """Return `distortion` with the crosstalk and lags of `response` added."""
    if response is None:
        return distortion
    lags = response.compute_lags(channel_count)
    crosstalk = distortion.crosstalk_matrices
    if response.crosstalk:
        response_crosstalk = np.tile(
            response.compute_crosstalk_matrix(positions_um), (channel_count, 1, 1)
        )
        crosstalk = response_crosstalk if crosstalk is None else response_crosstalk + crosstalk
    if distortion.lags is not None:
        lags = tuple(map(Lag.compose_with, distortion.lags, lags, strict=True))
    return replace(
        distortion, crosstalk_matrices=crosstalk, lags=lags if any(map(any, lags)) else None
    )


def build_static_distortion(lab: Lab, sequence: Sequence | SequenceArrays) -> Distortion:
    """Build the distortion from the static errors of `lab`, which are the same in every shot.

    It includes the device's `response`, and rescales the sequence's C6 to that of the lab.
    """
    sequence_arrays = SequenceArrays.from_sequence(sequence)
    errors = lab.errors
    positions_um = sequence_arrays.positions_um
    channel_count = len(sequence_arrays.patterns)
    device_distortion = build_device_distortion(lab.device, positions_um, channel_count)
    return replace(
        _apply_response(device_distortion, errors.response, positions_um, channel_count),
        rabi_scale=errors.rabi_scale,
        detuning_offset_mhz=errors.detuning_offset_mhz,
        light_shift_gains=lab.light_shift_gains(positions_um)[:channel_count],
        c6_scale=errors.c6_scale * lab.device.c6_ghz_um6 / sequence_arrays.device.c6_ghz_um6,
        displacements_um=lab.displacements_um(positions_um),
        rabi_gains=lab.rabi_gains(positions_um),
        site_offsets_mhz=lab.site_offsets_mhz(positions_um),
    )


def sample_distortions(
    lab: Lab,
    sequence: Sequence | SequenceArrays,
    draw_count: int,
    rng: np.random.Generator,
    stratified: bool = False,
) -> list[Distortion]:
    """Sample `draw_count` distortions, each with the static errors and shot-to-shot noise.

    The draws are independent by default. If `stratified` is set, the Rabi scale and the detuning
    offset instead take evenly spaced quantiles of their distributions. That reduces the sampling
    error from laser noise, which is common to all atoms and so does not average out over an array.
    """
    sequence_arrays = SequenceArrays.from_sequence(sequence)
    noise = lab.noise
    static_distortion = build_static_distortion(lab, sequence_arrays)
    if not noise.has_hamiltonian_noise:
        return [static_distortion] * draw_count
    rabi_scales = static_distortion.rabi_scale * (
        1 + noise.rabi_fraction * rng.uniform(-1, 1, draw_count)
    )
    detuning_scales = 1 + noise.detuning_fraction * rng.uniform(-1, 1, draw_count)
    offsets_mhz = rng.normal(
        static_distortion.detuning_offset_mhz, noise.detuning_jitter_mhz, draw_count
    )
    if stratified:
        quantiles = (np.arange(draw_count) + 0.5) / draw_count
        rabi_scales = static_distortion.rabi_scale * (1 + noise.rabi_fraction * (2 * quantiles - 1))
        normal_variates = scipy.special.ndtri(rng.permutation(quantiles))
        offsets_mhz = (
            static_distortion.detuning_offset_mhz + noise.detuning_jitter_mhz * normal_variates
        )
    displacements_um = rng.normal(
        0, noise.position_jitter_um, (draw_count, *sequence_arrays.positions_um.shape)
    )
    gains = np.ones((draw_count, *sequence_arrays.patterns.shape))
    if noise.light_shift_jitter:
        gains = rng.normal(gains, noise.light_shift_jitter).clip(0)
    return [
        replace(
            static_distortion,
            rabi_scale=rabi_scale,
            detuning_scale=detuning_scale,
            detuning_offset_mhz=offset_mhz,
            displacements_um=static_distortion.displacements_um + displacement_um,
            light_shift_gains=static_distortion.light_shift_gains * gain,
        )
        for rabi_scale, detuning_scale, offset_mhz, displacement_um, gain in zip(
            rabi_scales, detuning_scales, offsets_mhz, displacements_um, gains, strict=True
        )
    ]
