"""Likelihood of one sequence's shots, and its derivatives with respect to the fit parameters.

The atoms are partitioned into weakly coupled groups, and each group is evolved exactly.
"""

from functools import cache
from typing import NamedTuple

import numpy as np
import scipy

from rydctl.common.arrays import Flags, Floats, Ints
from rydctl.common.bits import convert_indices_to_bits
from rydctl.fitting.kernel import LANES, Devices, Evolution
from rydctl.fitting.parameters import NOISE_PARAMETER_NAMES, ParameterSpace
from rydctl.sequences.sequence import Sequence
from rydctl.sequences.shots import Shots
from rydctl.sim.distortion import SequenceArrays
from rydctl.sim.positions import match_sites

APART_MHZ = 0.02
"""Interaction below which two atoms may be in different groups."""
# Maximum atoms per group, because the cost of an evolution grows as 2^atoms.
LARGEST_GROUP = 10
# Noise realisations averaged per prediction; trades accuracy against run time.
_NOISE_DRAW_COUNT = 16
# Pseudocount fraction, spread uniformly over all bitstrings in both the counts and the model. It
# limits the influence of an outlier count without biasing the estimates.
_PSEUDOCOUNT_FRACTION = 0.004
_MAX_LINEARIZATION_CHI_SQUARE = 0.5
"""Maximum chi-square per group between the exact probabilities and those of a cached Jacobian."""


def groups_of(sequence: Sequence) -> Ints:
    """Return the atom indices of each interacting group, one row per group, padded with −1.

    Without a drive, each atom is its own group.
    """
    linked = (sequence.interactions_mhz() > APART_MHZ) & any(sequence.rabi_mhz)
    count, labels = scipy.sparse.csgraph.connected_components(linked, directed=False)
    groups = np.full((count, np.bincount(labels).max()), -1)
    for label, row in enumerate(groups):
        atoms = np.flatnonzero(labels == label)
        row[: len(atoms)] = atoms
    return groups


@cache
def _normals(atoms: int, axes: int) -> Floats:
    """Return fixed antithetic noise samples for a group, shaped (draws, atoms, 3 + axes).

    The last axis holds the noise of Ω, δ, the light shift and each coordinate. The noise of Ω and δ
    is common to all atoms. The noise of Ω is uniform, as in a lab file. The other samples are
    normal quantiles, permuted to minimise their mutual correlations.

    `atoms` is the number of atoms in the group, and `axes` is the number of spatial coordinates.
    """
    rng = np.random.default_rng(0)
    count = _NOISE_DRAW_COUNT // 2
    even = (np.arange(count) + 0.5) / count
    uniform, normal = (
        x / np.sqrt(np.mean(x**2)) for x in (even, scipy.special.ndtri(0.5 + even / 2))
    )
    columns = [uniform]
    while len(columns) < 2 + atoms * (1 + axes):
        tried = rng.permuted(np.tile(normal, (500, 1)), axis=1) * rng.choice([-1, 1], (500, count))
        columns.append(tried[((tried @ np.transpose(columns)) ** 4).sum(axis=1).argmin()])
    lasers, own = np.split(np.hstack([columns, np.negative(columns)]).T, [2], axis=1)
    return np.dstack(
        [lasers[:, None].repeat(atoms, axis=1), own.reshape(_NOISE_DRAW_COUNT, atoms, -1)]
    )


class Linearised(NamedTuple):
    """First-order expansion of a probe's probabilities around one parameter vector.

    Attributes:
        chances: the probabilities, shaped (groups, bitstrings).
        slopes: their derivatives, shaped (groups, perturbations, bitstrings).
        columns: the parameter index of each perturbation, shaped (groups, perturbations).
    """

    chances: Floats
    slopes: Floats
    columns: Ints

    def moved(self, steps: Floats) -> Floats:
        """Return the probabilities extrapolated by `steps`, shaped (rows, groups, bitstrings).

        Each row of `steps` is an offset of the parameter vector.
        """
        return np.asarray(
            self.chances + np.einsum("tgn,gnk->tgk", steps[:, self.columns], self.slopes)
        )

    def information(self, shots: Floats) -> Floats:
        """Return each group's Fisher information, shaped (groups, perturbations, perturbations).

        `shots` holds the shot count of each group.
        """
        weighed = self.slopes * (shots[:, None] / floored(self.chances))[:, None]
        return np.asarray(weighed @ self.slopes.mT)


def floored(chances: Floats) -> Floats:
    """Return the probabilities `chances` with a small constant added, so that none is 0.

    The constant is `_PSEUDOCOUNT_FRACTION` divided by the length of the last axis.
    """
    return np.asarray(chances + _PSEUDOCOUNT_FRACTION / chances.shape[-1])


class Probe:
    """A sequence whose atoms are all on sites of `unknowns`, with its accumulated shots.

    `stride` multiplies the time step, as in `Evolution`. A `point` is a parameter vector.
    `unknowns` is the parameter space of the fit, and `sequence` is the executed sequence.

    Attributes:
        sites: the site index of each atom.
        groups, present: the result of `groups_of`, and the mask of its entries that are not
            padding.
        bits: the bits of each bitstring of a group, shaped (bitstrings, group size).
        counts: the histogram shaped (groups, bitstrings), post-selected on each group being filled.
    """

    def __init__(self, sequence: Sequence, unknowns: ParameterSpace, stride: float = 1.0) -> None:
        self.sequence = sequence
        self._unknowns = unknowns
        self.groups = groups_of(sequence)
        self._played = played = SequenceArrays.from_sequence(sequence)
        self.sites = match_sites(sequence.positions_um, unknowns.positions_um)
        self._evolution = Evolution(played, self.groups, stride)
        self.present = self.groups >= 0
        size = self.groups.shape[1]
        self.bits = convert_indices_to_bits(np.arange(1 << size), size)
        self.counts = np.zeros((len(self.groups), 1 << size))
        self._earlier: dict[bytes, tuple[Floats, Linearised]] = {}
        self._tried: dict[bytes, Floats] = {}
        self.pulse_area_cycles = float(np.trapezoid(played.rabi_mhz, played.times_us))
        # Other groups shift each resonance by a mean field, at their excitation halfway through.
        weak = np.where((pairs := sequence.interactions_mhz()) > APART_MHZ, 0.0, pairs)
        self._slots = np.zeros(sequence.size, np.int64)
        for group in self.groups:
            atoms = group[group >= 0]
            weak[np.ix_(atoms, atoms)] = 0.0
            self._slots[atoms] = np.arange(len(atoms))
        self._stray_mhz = (
            weak.sum(axis=1) * np.sin(np.pi * min(self.pulse_area_cycles, 0.5) / 2) ** 2
        )

    def add(self, shots: Shots) -> None:
        """Add `shots` to the `counts` of each group whose sites are all filled."""
        full = (shots.filled[:, self.groups] | ~self.present).all(axis=2)
        values = 1 << np.arange(self.groups.shape[1])[::-1]
        states = (shots.bits[:, self.groups] * self.present) @ values
        np.add.at(self.counts, (np.nonzero(full)[1], states[full]), 1)

    def compute_probabilities(self, parameter_vectors: Floats) -> Floats:
        """Return the probabilities with detection errors, shaped (rows, groups, bitstrings).

        `parameter_vectors` is shaped (rows, parameters), in prior widths from the prior means.
        """
        unknowns = self._unknowns
        size = self.groups.shape[1]
        devices = unknowns.devices(parameter_vectors, self.sites, self._played.patterns)
        devices.offsets_mhz[:] -= unknowns.value("stray_field", parameter_vectors) * self._stray_mhz
        noisy = (
            np.hstack(
                [unknowns.value(name, parameter_vectors) for name in NOISE_PARAMETER_NAMES]
            ).max(axis=1)
            > 0
        )
        if noisy.any():
            draws = np.where(noisy, _NOISE_DRAW_COUNT, 1)
            rows = np.repeat(np.arange(len(parameter_vectors)), draws)
            firsts = np.cumsum(draws) - draws
            normals = _normals(size, devices.positions_um.shape[2])[:, self._slots]
            normals = normals[np.arange(len(rows)) - firsts[rows]]
            devices = unknowns.jittered(
                Devices(*(x[rows] for x in devices)), parameter_vectors[rows], normals
            )
            found = np.add.reduceat(self._evolution.chances(devices), firsts) / draws[:, None, None]
        else:
            found = self._evolution.chances(devices)
        return self.as_read(found, parameter_vectors)

    def as_read(self, found: Floats, points: Floats) -> Floats:
        """Apply the detection errors at `points` to the probabilities `found`, in place.

        `points` holds one parameter vector per row, shaped (rows, parameters). `found` holds the
        bitstring probabilities before detection at each of them. Return `found`, which is shaped
        (points, groups, bitstrings).
        """
        unknowns = self._unknowns
        size = self.groups.shape[1]
        false_one, false_zero = (
            unknowns.compute_site_values(name, points, self.sites)[:, 0, self.groups].clip(0)
            * (self.groups >= 0)
            for name in ("false_rydberg", "false_ground")
        )
        for atom in range(size):
            halves = found.reshape(*found.shape[:2], 1 << atom, 2, -1)
            zero, one = halves[:, :, :, 0], halves[:, :, :, 1]
            flow = false_one[..., atom, None, None] * zero - false_zero[..., atom, None, None] * one
            zero -= flow
            one += flow
        return found

    def log_likelihoods(self, points: Floats) -> Floats:
        """Return the log-likelihood of `counts`, shaped (points, groups).

        `points` holds one parameter vector per row, shaped (rows, parameters).
        """
        shots = self.counts.sum(axis=1, keepdims=True)
        seen = shots * floored(self.counts / shots.clip(1))
        found = self.compute_probabilities(points)
        # Cache these probabilities, because the line search continues from one of the points.
        self._tried = {
            x.tobytes(): one for x, one in zip(points[:LANES], found[:LANES].copy(), strict=True)
        }
        return np.asarray((seen * np.log(floored(found))).sum(axis=2))

    def linearised(self, point: Floats, free: Flags) -> Linearised:
        """Linearise the probabilities at `point` by finite differences.

        `free` is the mask of the parameters to perturb. No site belongs to two groups, so one
        evaluation can perturb a per-site parameter of one atom in every group.

        `point` is the parameter vector, shaped (parameters,).
        """
        nudges = []
        everyone = np.ones(len(self.groups), np.bool_)
        slots = self.groups.T >= 0
        for name, index in self._unknowns.index.items():
            if name.startswith("site "):
                rows = [row[self.sites[self.groups]] for row in index if free[row].any()]
                nudges += [pair for row in rows for pair in zip(row.T, slots, strict=True)]
            else:
                nudges += [(np.full(len(everyone), own), everyone) for own in index[free[index]]]
        points = np.tile(point, (len(nudges) + 1, 1))
        for row, (columns, present) in zip(points, nudges, strict=False):
            row[columns[present]] += self._unknowns.nudges[columns[present]]
        found = self.compute_probabilities(points)
        moved = np.transpose([columns for columns, _ in nudges])
        slopes = (found[:-1] - found[-1]).swapaxes(0, 1) / self._unknowns.nudges[moved, None]
        return Linearised(found[-1], slopes, moved)

    def relinearised(self, point: Floats, free: Flags) -> Linearised:
        """Return `linearised(point, free)`, reusing the cached Jacobian while it stays accurate.

        The Jacobian is recomputed if, for any group, the chi-square between the extrapolated and
        the exact probabilities reaches `_MAX_LINEARIZATION_CHI_SQUARE`.

        `point` is the parameter vector, shaped (parameters,). `free` is the mask of the parameters
        to perturb, of the same shape; each mask has its own cached Jacobian.
        """
        if (key := free.tobytes()) in self._earlier:
            then, linear = self._earlier[key]
            if (chances := self._tried.get(point.tobytes())) is None:
                chances = self.compute_probabilities(point[None])[0]
            misses = linear.moved((point - then)[None])[0] - chances
            squares = self.counts.sum(axis=1) * (misses**2 / floored(chances)).sum(axis=1)
            if squares.max() < _MAX_LINEARIZATION_CHI_SQUARE:
                return linear._replace(chances=chances)
        self._earlier[key] = point.copy(), self.linearised(point, free)
        return self._earlier[key][1]

    def score(self, linear: Linearised) -> Floats:
        """Return the gradient of the log-likelihood, shaped (parameters,), from `linear`.

        `linear` holds this probe's probabilities and their derivatives, from `linearised`. The
        gradient is taken at the parameter vector of that expansion.
        """
        misses = self.counts - self.counts.sum(axis=1, keepdims=True) * linear.chances
        pulls = np.einsum("gnk,gk->gn", linear.slopes, misses / floored(linear.chances))
        return np.bincount(linear.columns.ravel(), pulls.ravel(), self._unknowns.size).astype(float)

    def add_site_scans(self, heights: Floats, point: Floats, index: Ints, steps: Floats) -> None:
        """Add the log-likelihoods of per-site coordinate scans to `heights`, shaped (sites, steps).

        Each site's parameter in `index` is offset from `point` by `steps`. Groups share no site, so
        one atom of every group is scanned simultaneously.

        `point` is the parameter vector, shaped (parameters,). `index` holds the parameter index to
        scan for each site, shaped (sites,). `steps` holds the offsets in prior widths, shaped
        (steps,). `heights` is modified in place.
        """
        sites = self.sites[self.groups]
        points = np.tile(point, (sites.shape[1], len(steps), 1))
        for rows, own, present in zip(points, sites.T, self.present.T, strict=True):
            rows[:, index[own[present]]] += steps[:, None]
        found = self.log_likelihoods(points.reshape(-1, len(point)))
        found = found.reshape(*points.shape[:2], -1).transpose(2, 0, 1)
        heights[sites[self.present]] += found[self.present]

    def misses(self, linear: Linearised, covariance: Floats) -> Floats:
        """Return the chi-square of each atom's excitation and its expectation, shaped (2, atoms).

        The expectation excludes the degrees of freedom that the fit absorbs. `linear` holds this
        probe's probabilities and their derivatives at the fitted parameters, from `linearised`.
        `covariance` is the posterior covariance of those parameters, shaped
        (parameters, parameters).
        """
        shots = self.counts.sum(axis=1, keepdims=True)
        excited = linear.chances @ self.bits
        variances = excited * (1 - excited) / shots.clip(1)
        # A variance floor of one count keeps a single unexpected count from implying a mismatch.
        weights = (self.present & (shots > 0)) / (variances + shots.clip(1) ** -2.0)
        slopes = linear.slopes @ self.bits
        own = covariance[linear.columns[..., None], linear.columns[:, None]]
        expected = (variances - ((own @ slopes) * slopes).sum(axis=1)).clip(0.1 * variances)
        squares = (self.counts @ self.bits / shots.clip(1) - excited) ** 2
        return np.array([weights * squares, weights * expected])[:, self.present]
