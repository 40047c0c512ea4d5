"""Likelihood of groups too large for a density matrix, evolved once per noise realisation.

A few dozen realisations cannot predict the probability of each bitstring. The shots are therefore
reduced to binary observables, and each observable takes the role of a group in the likelihood.
"""

from dataclasses import replace
from functools import lru_cache

import numpy as np
import scipy

from rydctl.common.arrays import Flags, Floats
from rydctl.common.units import RAD_PER_US_PER_MHZ
from rydctl.fitting.kernel import Devices
from rydctl.fitting.likelihood import Linearised, Probe, floored
from rydctl.fitting.parameters import ParameterSpace
from rydctl.sequences.response import Lag
from rydctl.sequences.sequence import Sequence
from rydctl.sequences.shots import Shots
from rydctl.sim.fast_engine import FastEngine
from rydctl.sim.hamiltonian import Hamiltonian

# Accuracy target of the evolution; loose, because each evaluation needs many evolutions.
_EVOLUTION_TOLERANCE = 2e-2
# Sampling interval of the white detuning noise that models dephasing.
_NOISE_STEP_US = 0.02
# Factor on the interactions when planning time steps, as a margin for a larger C6 or closer atoms.
_INTERACTION_MARGIN_FACTOR = 1.3


class DenseProbe(Probe):
    """A probe of one large group. `counts` holds the false and true counts of each observable.

    `pairs_of_draws` is the number of antithetic pairs of noise realisations. `sequence` is the
    executed sequence, and `unknowns` is the parameter space of the fit.

    Attributes:
        pairs: the index pairs of atoms that blockade each other: V exceeds half the peak Ω.
        answers: the observables' values, shaped (bitstrings, observables). In order: each atom is
            excited; both atoms of each pair are excited; the excitation count equals each possible
            value; no blockade is violated; none is violated and the excitation count is the maximum
            possible.
    """

    def __init__(self, sequence: Sequence, unknowns: ParameterSpace, pairs_of_draws: int) -> None:
        super().__init__(sequence, unknowns)
        bits = self.bits.astype(np.bool_)
        size = sequence.size
        self.pairs = np.argwhere(np.triu(sequence.interactions_mhz()) > max(sequence.rabi_mhz) / 2)
        both = bits[:, self.pairs[:, 0]] & bits[:, self.pairs[:, 1]]
        excited = bits.sum(axis=1)
        kept = ~both.any(axis=1)
        fullest = kept & (excited == excited[kept].max())
        numbers = excited[:, None] == np.arange(size + 1)
        self.answers = np.column_stack([bits, both, numbers, kept, fullest])
        self.counts = np.zeros((self.answers.shape[1], 2))
        self.bits = np.array([[0], [1]])
        self.present = np.ones((len(self.counts), 1), np.bool_)
        self._grid_us = np.arange(0, sequence.duration_us + 1, _NOISE_STEP_US).round(4)
        # Fixed draws keep the likelihood smooth. Those of Ω and δ are evenly spaced quantiles.
        rng = np.random.default_rng([size, round(1e3 * sequence.duration_us)])
        columns = 3 + len(sequence.positions_um[0])
        normals = rng.normal(size=(pairs_of_draws, size, columns + len(self._grid_us)))
        even = (np.arange(pairs_of_draws)[:, None] + 0.5) / pairs_of_draws
        normals[..., 0] = even
        normals[..., 1] = rng.permutation(scipy.special.ndtri(even))
        normals /= np.sqrt(np.mean(normals**2, axis=0))
        self._normals, self._white = np.split(np.r_[normals, -normals], [columns], axis=2)
        stiff = self._hamiltonians(np.zeros(unknowns.size))[0]
        stiff = replace(stiff, interactions_mhz=_INTERACTION_MARGIN_FACTOR * stiff.interactions_mhz)
        self._plan = FastEngine(_EVOLUTION_TOLERANCE).plan_evolution(stiff).plan
        # Cache the evolutions: parameter vectors recur, and some parameters do not affect them.
        self._mean = lru_cache(16)(lambda key: self._evolved(np.frombuffer(key)).mean(axis=0))

    def add(self, shots: Shots) -> None:
        """Add the observables of the post-selected `shots` to `counts`."""
        answers = self.answers[shots.kept() @ (1 << np.arange(self.sequence.size)[::-1])]
        self.counts += np.transpose([(~answers).sum(axis=0), answers.sum(axis=0)])

    def compute_probabilities(self, parameter_vectors: Floats) -> Floats:
        """Return the probabilities of false and true, shaped (rows, observables, 2).

        `parameter_vectors` is shaped (rows, parameters), in prior widths from the prior means.
        """
        unread = parameter_vectors.copy()
        unread[:, self._unknowns.get_indices(("false_rydberg", "false_ground", "stray_field"))] = 0
        found = np.array([self._mean(point.tobytes()) for point in unread])
        yes = self.as_read(found, parameter_vectors)[:, 0] @ self.answers
        return np.dstack([1 - yes, yes]).clip(0)

    def linearised(self, point: Floats, free: Flags) -> Linearised:
        """Return `Probe.linearised`, with one row of parameter indices per observable.

        `point` is the parameter vector, shaped (parameters,). `free` is the mask of the parameters
        to perturb, of the same shape.
        """
        linear = super().linearised(point, free)
        return linear._replace(columns=linear.columns.repeat(len(self.counts), axis=0))

    def excess(self, point: Floats, linear: Linearised) -> Floats:
        """Return the covariance of the score minus the Fisher information, at `point`.

        The result is shaped (perturbations, perturbations), with the perturbations of `linear`. It
        is not 0 because the observables of one shot are correlated, and because the finite noise
        sample adds variance.

        `point` is the parameter vector, shaped (parameters,). `linear` is the result of
        `linearised` at that vector.
        """
        shots = self.counts.sum(axis=1)
        found = self._evolved(point)
        read = self.as_read(found, np.tile(point, (len(found), 1)))[:, 0]
        pulls = self.answers @ np.diff(linear.slopes / floored(linear.chances)[:, None])[..., 0]
        scatter = shots[0] * np.cov(pulls.T, aweights=read.mean(axis=0).clip(0), ddof=0)
        scatter += shots[0] ** 2 * np.cov((read @ pulls).T) / len(read)
        return np.asarray(scatter - linear.information(shots).sum(axis=0))

    def _evolved(self, point: Floats) -> Floats:
        """Return the probabilities before detection, shaped (antithetic pairs, 1, bitstrings).

        `point` is the parameter vector, shaped (parameters,). The group is evolved at those
        parameters, and the two noise realisations of each antithetic pair are averaged.
        """
        hamiltonians = self._hamiltonians(point)
        assert self._plan is not None
        times = hamiltonians[0].times_us
        edges = np.r_[self._plan.edges_us[self._plan.edges_us < times[-1] - 1e-9], times[-1]]
        engine = FastEngine(plan=replace(self._plan, times_us=times, edges_us=edges))
        found = np.array(
            engine.map_evolutions(self.sequence.size, engine.compute_probabilities, hamiltonians)
        )
        return np.asarray(found.reshape(2, -1, 1, found.shape[1]).mean(axis=0))

    def _hamiltonians(self, point: Floats) -> list[Hamiltonian]:
        """Return the Hamiltonian of each noise realisation at the parameter vector `point`.

        Dephasing is modelled as white noise on each atom's detuning. The two are equivalent when
        averaged over the realisations.

        `point` is shaped (parameters,), in prior widths from the prior means.
        """
        played = self._played
        points = point[None]
        one = self._unknowns.devices(points, self.sites, played.patterns)
        drawn = Devices(*(values.repeat(len(self._normals), axis=0) for values in one))
        drawn = self._unknowns.jittered(drawn, points, self._normals)
        rises = np.sqrt(one.rises_us2[0])
        drive, *shifts = map(Lag, rises.tolist(), (one.lags_us[0] - rises).tolist(), strict=True)
        corners, rabi, detuning, envelopes = played.apply_lags((drive, Lag(), *shifts))
        times = np.union1d(corners, self._grid_us[self._grid_us < corners[-1]])
        rabi, detuning, *shapes = (
            np.interp(times, corners, x) for x in (rabi, detuning, *envelopes)
        )
        white = scipy.interpolate.make_interp_spline(self._grid_us, self._white, 1, axis=2)(times)
        white *= np.sqrt(2 * one.dephasing_per_us[0] / _NOISE_STEP_US) / RAD_PER_US_PER_MHZ
        felt = drawn.patterns.mT @ np.reshape(shapes, (-1, len(times))) + detuning + white
        jumps = played.compute_phase_jumps(drive.total_us, times[-1])
        return [
            Hamiltonian(
                times,
                rabi,
                felt[draw].T + drawn.offsets_mhz[draw],
                one.c6_scale[0] * played.device.interactions_mhz(drawn.positions_um[draw]),
                rabi_gains=gains,
                phase_jumps=jumps,
            )
            for draw, gains in enumerate(drawn.rabi_gains)
        ]
