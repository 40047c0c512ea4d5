"""SIMD evolution of small atom groups under many device parameter sets, one per vector lane.

A fit needs one evolution per parameter, for which the setup time of the fast engine would dominate.
The method is Strang splitting; its outer half steps are omitted because they affect no probability.
"""

import math
from typing import Any, NamedTuple

import numpy as np
import scipy

from rydctl.common.arrays import Floats, Ints
from rydctl.common.bits import convert_indices_to_bits
from rydctl.common.units import RAD_PER_US_PER_MHZ
from rydctl.sequences.phase import sample_phase
from rydctl.sim.distortion import SequenceArrays
from rydctl.sim.fast.jit import compile_kernel, get_pointer
from rydctl.sim.fast.simd import Emitter, Index, Memory, define_simd_intrinsic

# Evolutions per SIMD vector; 16 float32 values fill 512 bits.
LANES = 16
# Upper limit of the time step, which bounds the splitting error at low frequencies.
_MAX_STEP_US = 0.008
# Sampling interval of the waveform integrals, from which the step means are interpolated.
_INTEGRAL_STEP_US = 0.001
# Maximum phase per step from the strongest interaction, which bounds the splitting error.
_MAX_INTERACTION_CYCLES_PER_STEP = 0.16
# Maximum phase per step from an atom's detuning and drive, for the same reason.
_MAX_ATOM_CYCLES_PER_STEP = 0.22
# Above this rotation angle per step, the truncated Taylor series in `_turn` is inaccurate.
_MAX_ROTATION_RAD = 2.0
# Filter time constants simulated after the drive ends, by which Ω has decayed to about 0.1%.
_SETTLING_TIME_CONSTANTS = 7.0


class Devices(NamedTuple):
    """Effective parameters of one sequence's atoms, with one row per device parameter set.

    Attributes:
        rabi_gains, offsets_mhz: the per-atom Ω factors and detuning offsets, shaped (rows, atoms).
        patterns: the effective light-shift patterns, shaped (rows, channels, atoms).
        positions_um: the displaced positions, shaped (rows, atoms, axes).
        lags_us, rises_us2: the mean and the variance of the delay relative to δ, for Ω and then
            each light shift. The response is a pure delay and a first-order low-pass filter.
    """

    rabi_gains: Floats
    offsets_mhz: Floats
    patterns: Floats
    positions_um: Floats
    c6_scale: Floats
    lags_us: Floats
    rises_us2: Floats
    dephasing_per_us: Floats


def _turn(emit: Emitter, state: Memory, groups: Index, stride: Index, angles: Memory) -> None:
    """Emit the rotation exp(−i(x·σx + y·σy + z·σz)) of one atom; σz = +1 is the ground state.

    `angles` holds x, y and z. For atom j of N, `groups` is 2^j and `stride` is 2^(N − 1 − j).
    `emit` is the SIMD code emitter. `state` points to the 2^N amplitudes, as (real, imaginary)
    pairs, which are rotated in place.
    """
    x = angles[0]
    y = angles[1]
    z = angles[2]
    one = emit.make_constant(1)
    square = x * x + y * y + z * z
    cosine = one
    sinc = one
    for order in (8, 6, 4, 2):
        cosine = one.add_product(square * emit.make_constant(-1 / (order * (order - 1))), cosine)
        sinc = one.add_product(square * emit.make_constant(-1 / (order * (order + 1))), sinc)
    x, y, z = sinc * x, sinc * y, sinc * z
    with emit.emit_loop(groups) as group, emit.emit_loop(stride) as within:
        low = state + (group * 2 * stride + within) * 2
        high = low + stride * 2
        ground, rydberg = (low[0], low[1]), (high[0], high[1])
        for cell, own, other, sy, sz in (
            (low, ground, rydberg, -y, z),
            (high, rydberg, ground, y, -z),
        ):
            cell[0] = (
                (cosine * own[0])
                .add_product(sz, own[1])
                .add_product(x, other[1])
                .add_product(sy, other[0])
            )
            cell[1] = (
                (cosine * own[1])
                .add_product(-sz, own[0])
                .add_product(-x, other[0])
                .add_product(sy, other[1])
            )


def _multiply(emit: Emitter, state: Memory, factors: Memory, count: Index) -> None:
    """Emit code that multiplies `count` complex amplitudes of `state` by `factors`, in place.

    `emit` is the SIMD code emitter. `state` and `factors` each point to (real, imaginary) pairs.
    """
    with emit.emit_loop(count) as k:
        cell = state + k * 2
        factor = factors + k * 2
        real, imaginary = cell[0], cell[1]
        cell[0] = (real * factor[0]).add_product(-imaginary, factor[1])
        cell[1] = (real * factor[1]).add_product(imaginary, factor[0])


def _weigh(emit: Emitter, angles: Memory, now: Memory, weights: Memory, terms: Index) -> None:
    """Emit code that computes an atom's rotation `angles` from the waveform values `now`.

    `terms` is the number of waveforms. `weights` holds one coefficient per waveform, followed by
    the detuning offset.

    `emit` is the SIMD code emitter. The x, y and z angles are written to `angles`.
    """
    angles[0], angles[1], angles[2] = now[0] * weights[0], now[1] * weights[1], weights[terms]
    with emit.emit_loop(terms - 2) as term:
        angles[2] = angles[2].add_product(now[term + 2], weights[term + 2])


_turn_loop = define_simd_intrinsic(_turn, LANES)
_multiply_loop = define_simd_intrinsic(_multiply, LANES)
_weigh_loop = define_simd_intrinsic(_weigh, LANES)


@compile_kernel(f"void({'float32[:, :, :, ::1], ' * 3} float32[:, ::1], int64[:, :, ::1])")
def _evolve(states: Any, factors: Any, weights: Any, waveforms: Any, which: Any) -> None:
    """Evolve `states` in place over all time steps.

    In all arrays but `waveforms`, the first axis is the batch and the last is the lane. The other
    axes are listed below.

    Args:
        states: [bitstring][real, imaginary].
        factors: the diagonal factors applied at the end of each step, shaped like `states`.
        weights: [atom][coefficient of each term, then the detuning offset], times π·dt.
        waveforms: [step][waveform].
        which: [term], the waveform index of Ω along x, Ω along y, δ and each envelope.
    """
    atoms = weights.shape[1]
    terms = which.shape[1]
    now = np.empty((terms, LANES), np.float32)
    angles = np.empty((3, LANES), np.float32)
    for batch in range(len(states)):
        state = get_pointer(states, batch * (2 * LANES << atoms))
        for step in range(len(waveforms)):
            for term in range(terms):
                for lane in range(LANES):
                    now[term, lane] = waveforms[step, which[batch, term, lane]]
            for atom in range(atoms):
                own = get_pointer(weights, (batch * atoms + atom) * (terms + 1) * LANES)
                _weigh_loop(get_pointer(angles, 0), get_pointer(now, 0), own, terms)
                _turn_loop(state, 1 << atom, 1 << (atoms - 1 - atom), get_pointer(angles, 0))
            _multiply_loop(state, get_pointer(factors, batch * (2 * LANES << atoms)), 1 << atoms)


class Evolution:
    """Time evolution of each group of atoms under the sequence `played`.

    `groups` has a row of atom indices per group, padded with −1. `stride` is a factor of at most 2
    on the time step; a larger value is faster and less accurate.
    """

    def __init__(self, played: SequenceArrays, groups: Ints, stride: float = 1.0) -> None:
        self._played = played
        self._groups = groups
        times = played.times_us
        strongest = played.device.interactions_mhz(played.positions_um).max(initial=1e-9)
        detunings = played.detuning_mhz[:, None] + played.envelopes_mhz.T @ played.patterns
        self._fastest_mhz = fastest = np.abs(detunings).max() + played.rabi_mhz.max() + 1e-9
        self._step_us = min(
            _MAX_STEP_US,
            _MAX_INTERACTION_CYCLES_PER_STEP / strongest,
            _MAX_ATOM_CYCLES_PER_STEP / fastest,
        )
        self._step_us *= stride
        driven = np.flatnonzero(played.rabi_mhz)
        self._span_us = times[[driven[0] - 1, driven[-1] + 1]] if len(driven) else np.zeros(2)
        # Cumulative integrals of the waveforms give the exact mean over a step at any delay.
        middles = _INTEGRAL_STEP_US * (np.arange(round(times[-1] / _INTEGRAL_STEP_US) + 2) - 0.5)
        asked = played.rabi_mhz, played.detuning_mhz, *played.envelopes_mhz
        rabi, *detuning = (np.interp(middles, times, values) for values in asked)
        phase = sample_phase(times, played.phase_rad, middles)
        terms = np.array([rabi * np.cos(phase), rabi * np.sin(phase), *detuning])
        self._integrals = np.pad(np.cumsum(terms, axis=1) * _INTEGRAL_STEP_US, ((0, 0), (1, 0)))

    def chances(self, devices: Devices) -> Floats:
        """Return the probabilities before detection errors, shaped (rows, groups, bitstrings).

        `devices` holds the effective parameters of the atoms, with one row per evolution of all
        groups.
        """
        groups = self._groups
        first, second = np.triu_indices(self._groups.shape[1], 1)
        step = self._step_for(devices)
        present = groups >= 0
        angle = RAD_PER_US_PER_MHZ * step
        rows = len(devices.c6_scale)
        count, atoms = groups.shape
        places = devices.positions_um[:, groups]
        squared = ((places[:, :, first] - places[:, :, second]) ** 2).sum(axis=3)
        c6 = 1e3 * self._played.device.c6_ghz_um6 * devices.c6_scale[:, None, None]
        strengths = c6 / np.where(present[:, second], squared, np.inf) ** 3
        bits = convert_indices_to_bits(np.arange(1 << atoms), atoms)
        turns = (-angle * strengths @ (bits[:, first] & bits[:, second]).T).astype(np.float32)
        gains = devices.rabi_gains[:, groups] * present
        felt = devices.patterns[:, :, groups]
        terms = (
            gains,
            gains,
            np.ones_like(gains),
            *felt.swapaxes(0, 1),
            devices.offsets_mhz[:, groups],
        )
        weights = np.stack(terms, axis=3) * (angle / 2)
        kept = np.ones((1, 1, 1))
        if dephases := devices.dephasing_per_us.any():
            # Vectorise the density matrix as a state of twice the atoms, half of them conjugated.
            conjugate = np.where(np.arange(len(terms)) == 1, weights, -weights)
            weights = np.concatenate([weights, conjugate], axis=2)
            turns = (turns[..., None] - turns[:, :, None]).reshape(rows, count, -1)
            differing = (bits[:, None] != bits).sum(axis=2).ravel()
            kept = np.exp(-step * devices.dephasing_per_us[:, None, None] * differing)
        factors = _in_lanes(np.stack([kept * np.cos(turns), kept * np.sin(turns)], axis=3))
        waveforms, which = self._waveforms(devices, step)
        states = np.zeros_like(factors)
        states[:, 0, 0] = 1
        which = _in_lanes(which[:, None].repeat(count, axis=1), np.int64)
        _evolve(states, factors, _in_lanes(weights), waveforms, which)
        found = (
            states[:, :: len(bits) + 1, 0].clip(0) if dephases else np.square(states).sum(axis=2)
        )
        found = found.swapaxes(1, 2).reshape(-1, len(bits))[: rows * count].astype(np.float64)
        return np.asarray((found / found.sum(axis=1, keepdims=True)).reshape(rows, count, -1))

    def _step_for(self, devices: Devices) -> float:
        """Return the time step in µs for `devices`.

        The nominal step is divided by the smallest integer that keeps each rotation angle within
        `_MAX_ROTATION_RAD`.

        `devices` holds the effective parameter sets; the step is valid for all of its rows.
        """
        played = self._played
        shifts = np.abs(devices.patterns - played.patterns).max(axis=(0, 2))
        fastest = self._fastest_mhz + np.abs(devices.offsets_mhz).max()
        fastest += np.abs(played.envelopes_mhz).max(axis=1) @ shifts
        fastest += played.rabi_mhz.max() * np.abs(devices.rabi_gains - 1).max()
        turn = RAD_PER_US_PER_MHZ / 2 * fastest * self._step_us
        return float(self._step_us / math.ceil(turn / _MAX_ROTATION_RAD))

    def _waveforms(self, devices: Devices, step: float) -> tuple[Floats, Ints]:
        """Return the `waveforms` of `_evolve`, and the waveform indices of each row of `devices`.

        Their shapes are (steps, waveforms) and (rows, terms). Each waveform value is the mean over
        a time step of `step` µs, with the device's lag applied.
        """
        lags = devices.lags_us
        rises = np.sqrt(devices.rises_us2)
        start, end = (self._span_us + np.array([(lags - rises).min(), 0.0])) / step
        end += (lags + _SETTLING_TIME_CONSTANTS * rises)[:, 0].max() / step
        edges = step * np.arange(math.floor(start) - 1, max(math.ceil(end), start) + 2)
        responses = lags + 1j * devices.rises_us2
        distinct = [np.unique(own, return_inverse=True) for own in responses.T]
        distinct[1:1] = distinct[0], (np.zeros(1), np.zeros(len(lags), np.int64))
        counts = np.array([len(kinds) for kinds, _ in distinct])
        kinds = np.concatenate([kinds for kinds, _ in distinct])
        terms = np.repeat(np.arange(len(counts)), counts)[:, None]
        # A geometric filter with a mean delay of `late` steps has the variance late·(late + 1).
        lates = np.sqrt(0.25 + kinds.imag / step**2) - 0.5
        ticks = 1 + (edges - (kinds.real - lates * step)[:, None]) / _INTEGRAL_STEP_US
        whole = ticks.astype(np.int64).clip(0, self._integrals.shape[1] - 2)
        before, after = self._integrals[terms, whole], self._integrals[terms, whole + 1]
        means = np.diff(before + (ticks - whole) * (after - before)) / step
        for row, late in zip(means, lates, strict=True):
            if late and row.any():
                row[:] = row[0] + scipy.signal.lfilter([1], [1 + late, -late], row - row[0])
        which = np.transpose([own for _, own in distinct]) + np.cumsum(counts) - counts
        return np.ascontiguousarray(means.T, np.float32), which


def _in_lanes(values: Any, kind: type = np.float32) -> Any:
    """Rearrange `values` from (rows, groups, ...) to (batches, ..., `LANES`) for SIMD evolution.

    The result has the dtype `kind`. Copies of the first element pad the last batch.
    """
    flat = values.reshape(-1, *values.shape[2:]).astype(kind)
    whole = np.concatenate([flat, flat[:1].repeat(-len(flat) % LANES, axis=0)])
    return np.ascontiguousarray(np.moveaxis(whole.reshape(-1, LANES, *flat.shape[1:]), 1, -1))
