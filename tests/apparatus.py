"""A simulated apparatus that shares no physics code with rydctl and has a different error model.

    PYTHONPATH=tests rydctl serve --driver apparatus:Apparatus

APPARATUS_SEED seeds the errors. rydctl's fit does not model the spatial ripple of Ω, the Gaussian
smoothing of the pulses, the power-law crosstalk or the saturation of the light shift.
"""

import os
import zlib

import numba
import numpy as np
from scipy.ndimage import gaussian_filter1d

import rydctl

STEP_US = 0.002
TAIL_US = 0.25  # Evolution time after the sequence ends, for the delayed and smoothed pulses.
FALSE_RYDBERG_PROBABILITY = 0.02
FALSE_GROUND_PROBABILITY = 0.06
EMPTY_PROBABILITY = 0.008
DEVICE = rydctl.Device(
    name="apparatus",
    c6_ghz_um6=862.7,
    max_atoms=60,
    min_spacing_um=4.0,
    field_of_view_um=(80.0, 80.0),
    max_rabi_mhz=3.5,
    max_detuning_mhz=22.0,
    max_slew_mhz_per_us=250.0,
    max_duration_us=6.0,
    clock_ns=4,
    channels=[{"sign": -1, "max_shift_mhz": 32.0}],
)


@numba.njit
def compute_final_probabilities(half_angles, phases, pair_phases):
    """Evolve by alternating diagonal and drive steps. Atom 0 is the most significant bit."""
    step_count, atom_count = half_angles.shape
    state = np.zeros(len(pair_phases), np.complex128)
    state[0] = 1
    for step in range(step_count):
        for atom in range(atom_count):
            atom_mask = 1 << (atom_count - 1 - atom)
            phase_factor = np.exp(0.5j * phases[step, atom])
            cos, sin = np.cos(half_angles[step, atom]), -1j * np.sin(half_angles[step, atom])
            for ground_index in range(len(state)):
                if not ground_index & atom_mask:
                    ground = state[ground_index]
                    excited = state[ground_index | atom_mask] * phase_factor
                    state[ground_index] = cos * ground + sin * excited
                    state[ground_index | atom_mask] = (sin * ground + cos * excited) * phase_factor
        state *= pair_phases
    return np.abs(state) ** 2


def build_bit_table(atom_count):
    return np.indices([2] * atom_count).reshape(atom_count, -1).T


class ReferenceModel:
    def __init__(self, seed=None):
        self.seed = int(os.environ.get("APPARATUS_SEED", "1")) if seed is None else seed
        sample_uniform = np.random.default_rng(self.seed).uniform
        self.rabi_scale, self.offset_mhz = sample_uniform(0.88, 1.05), sample_uniform(-0.35, 0.35)
        self.c6_scale, self.crosstalk = sample_uniform(0.95, 1.05), sample_uniform(0.02, 0.06)
        self.rabi_delay_us = sample_uniform(0, 0.03)
        self.light_delay_us = sample_uniform(0.01, 0.06)
        self.detuning_gradient_mhz_per_um = sample_uniform(-0.006, 0.006, 2)
        self.saturation_mhz = sample_uniform(250, 500)

    def compute_site_errors(self, positions_um):
        """Return each site's light-shift gain and true position in µm."""
        keys = (
            zlib.crc32(f"{x + 0.0:.1f} {y + 0.0:.1f}".encode()) for x, y in positions_um.round(1)
        )
        noise = np.array([np.random.default_rng([self.seed, key]).normal(size=3) for key in keys])
        return 1 + 0.08 * noise[:, 0], positions_um + 0.015 * noise[:, 1:]

    def compute_probabilities(self, positions_um, pattern, waveforms, filled_mask):
        """Return the probability of each bitstring of the atoms in `filled_mask`."""
        times, rabi, detuning, envelope = waveforms
        step_times_us = np.arange(STEP_US / 2, times[-1] + TAIL_US, STEP_US)

        def apply_response(values, delay_us):
            delayed_values = np.interp(step_times_us - delay_us, times, values)
            return gaussian_filter1d(delayed_values, 0.012 / STEP_US, mode="nearest")[:, None]

        gains, true_positions_um = self.compute_site_errors(positions_um)
        distances_um = np.linalg.norm(
            true_positions_um[:, None] - true_positions_um, axis=2
        ) + np.diag([np.inf] * len(true_positions_um))
        light_shifts_mhz = gains * pattern + self.crosstalk * (6 / distances_um) ** 3 @ (
            gains * pattern
        )
        light_shifts_mhz = apply_response(envelope, self.light_delay_us) * light_shifts_mhz
        light_shifts_mhz /= 1 + np.abs(light_shifts_mhz) / self.saturation_mhz
        ripple = 1 + 0.03 * np.cos(true_positions_um[:, 0] / 4) + 0.002 * true_positions_um[:, 1]
        drive = apply_response(rabi, self.rabi_delay_us) * self.rabi_scale * ripple
        offsets = self.offset_mhz + true_positions_um @ self.detuning_gradient_mhz_per_um
        detunings = np.interp(step_times_us, times, detuning)[:, None] + light_shifts_mhz + offsets
        interactions_mhz = np.triu(self.c6_scale * 1e3 * DEVICE.c6_ghz_um6 / distances_um**6)[
            filled_mask
        ][:, filled_mask]
        bits, step_rad_per_mhz = build_bit_table(len(interactions_mhz)), 2 * np.pi * STEP_US
        pair_phases = np.exp(
            -1j * step_rad_per_mhz * np.einsum("sj,jk,sk->s", bits, interactions_mhz, bits)
        )
        angles = step_rad_per_mhz / 2 * drive[:, filled_mask]
        phases = step_rad_per_mhz * detunings[:, filled_mask]
        probabilities = compute_final_probabilities(
            *map(np.ascontiguousarray, (angles, phases)), pair_phases
        )
        return probabilities / probabilities.sum()


def true_grade(sequence, graph, kind, seed=None):
    """Return R and F without vacancies or detection errors, computed directly from `graph`."""
    pattern, envelope = np.zeros(sequence.size), np.zeros(len(sequence.times_us))
    for shift in sequence.light_shifts:
        pattern, envelope = np.array(shift.pattern), shift.envelope_mhz
    waveforms = sequence.times_us, sequence.rabi_mhz, sequence.detuning_mhz, envelope
    positions_um, filled_mask = np.array(sequence.positions_um), np.ones(sequence.size, bool)
    probabilities = ReferenceModel(seed).compute_probabilities(
        positions_um, pattern, waveforms, filled_mask
    )
    columns = (build_bit_table(sequence.size) ^ sequence.flip_mask()).T
    bits_by_vertex = {vertex: columns[sequence.labels.index(str(vertex))] for vertex in graph}
    if kind == "maxcut":
        costs = sum(
            weight * (bits_by_vertex[u] ^ bits_by_vertex[v])
            for u, v, weight in graph.edges(data="weight", default=1)
        )
    else:
        costs = sum(
            weight * bits_by_vertex[v] for v, weight in graph.nodes(data="weight", default=1)
        )
        costs = costs * np.all(
            [1 - bits_by_vertex[u] * bits_by_vertex[v] for u, v in graph.edges], axis=0
        )
    return probabilities @ costs / costs.max(), probabilities[np.isclose(costs, costs.max())].sum()


class Apparatus(rydctl.Driver):
    device = DEVICE
    shots_per_call = 1000

    def __init__(self):
        self.reference_model = ReferenceModel()
        self.rng = np.random.default_rng([self.reference_model.seed, 1])

    def load_tweezers(self, positions_um, mask):
        self.positions_um, self.pattern = np.array(positions_um), np.zeros(len(positions_um))

    def load_light_shift(self, channel, pattern, mask):
        self.pattern = np.array(pattern)

    def load_waveforms(self, times_us, rabi_mhz, detuning_mhz, envelopes_mhz):
        self.waveforms = times_us, rabi_mhz, detuning_mhz, envelopes_mhz[0]

    def acquire(self, shots):
        filled = self.rng.random((shots, len(self.positions_um))) > EMPTY_PROBABILITY
        excited = np.zeros(filled.shape, bool)
        for cluster in self._find_clusters():
            for filled_mask in np.unique(filled & cluster, axis=0):
                rows = ((filled & cluster) == filled_mask).all(axis=1)
                if filled_mask.any():
                    probabilities = self.reference_model.compute_probabilities(
                        self.positions_um, self.pattern, self.waveforms, filled_mask
                    )
                    sampled_bits = self.rng.choice(
                        build_bit_table(filled_mask.sum()), rows.sum(), p=probabilities
                    )
                    excited[np.ix_(rows, filled_mask)] = sampled_bits
        excited ^= self.rng.random(filled.shape) < np.where(
            excited, FALSE_GROUND_PROBABILITY, FALSE_RYDBERG_PROBABILITY
        )
        return self.transform_shots(rydctl.Shots(excited | ~filled, filled))

    def _find_clusters(self):
        """Return a mask per connected cluster. Atoms 18 µm or more apart interact below 30 kHz."""
        cutoff_um = 18 if np.any(self.waveforms[1]) else 1  # Undriven atoms never interact.
        adjacency = (
            np.linalg.norm(self.positions_um[:, None] - self.positions_um, axis=2) < cutoff_um
        )
        return np.unique(np.linalg.matrix_power(adjacency, len(adjacency)), axis=0)

    def transform_shots(self, shots):
        return shots

    def go_safe(self):
        pass


class CameraOrder(Apparatus):
    """A faulty driver that returns the sites in the camera's row-major order."""

    def transform_shots(self, shots):
        order = np.lexsort(self.positions_um.T)
        return rydctl.Shots(shots.bits[:, order], shots.filled[:, order])


class ReversedFilling(Apparatus):
    """A faulty driver that returns the first image in reverse site order."""

    def transform_shots(self, shots):
        return rydctl.Shots(shots.bits, shots.filled[:, ::-1])
