"""Maximum a posteriori fit of a device's errors, with standard errors and diagnostics."""

from collections.abc import Callable, Mapping
from functools import partial

import numpy as np
import scipy

from rydctl.common.arrays import Floats, Ints
from rydctl.corrections.results import Measured
from rydctl.fitting.likelihood import LARGEST_GROUP, Linearised, Probe, groups_of
from rydctl.fitting.parameters import NOISE_PARAMETER_NAMES, NUDGE, ParameterSpace, Prior
from rydctl.fitting.search import Peak, climb, grid_peaks
from rydctl.sequences.device import Device
from rydctl.sequences.sequence import Sequence
from rydctl.sequences.shots import Shots
from rydctl.sim.distortion import Distortion

Quantities = Callable[[Floats], Floats]
"""Maps parameter vectors shaped (rows, parameters) to values shaped (rows, quantities)."""

# Reduced chi-square above which the model is rejected; raised for few degrees of freedom.
MOST_MISFIT = 2.0
# Local maxima of the initial (Ω, δ) grid that are used as starting points.
_GRID_START_COUNT = 4
# Grid points per oscillation of the longest probe, so that no mode falls between points.
_POINTS_PER_FRINGE = 5
# Maximum grid points per axis, which bounds the run time.
_MAX_GRID_AXIS_POINT_COUNT = 400
# Offsets of a coordinate scan, in prior widths, spaced most finely near 0.
_SCAN_OFFSETS = np.sinh(np.linspace(-2.3, 2.3, 33))
# Per-site parameters are scanned only while no group is larger, because large groups are slow.
_MAX_SCANNED_GROUP_SIZE = 5
# Up to this site count, the fit can afford additional starting points and scans of large groups.
_MAX_MULTISTART_SITE_COUNT = 12
# Below this shot count, false modes are likely, so posterior samples are also starting points.
_SAMPLED_START_SHOT_LIMIT = 800
# Below this shot count, the solution without site deviations is also a starting point.
_UNIFORM_START_SHOT_LIMIT = 2000
# Posterior samples that are scored as potential starting points.
_START_SAMPLE_COUNT = 64
# Number of the best such samples that are maximised; trades robustness against run time.
_SAMPLED_START_COUNT = 2
# Significance, in σ, that a noise parameter needs before it is fitted.
_NOISE_Z_SCORE = 3.3
# Typical standard deviation of an atom's position, the starting value for thermal motion.
_THERMAL_POSITION_SPREAD_UM = 0.1
# Thermal motion is not fitted if its starting value lowers the log posterior by more than this.
_MAX_INITIAL_LOG_POSTERIOR_DROP = 3.0
# Excess of a site's chi-square, in σ, above which its parameters are reset and refitted.
_SITE_REFIT_Z_SCORE = 3.0
# Excess of a site's chi-square, in σ, above which the site is reported as a model mismatch.
_SITE_MISMATCH_Z_SCORE = 6.0
# Degrees of freedom of the Student's t prior of per-site values, which tolerates outlier sites.
_SITE_PRIOR_DEGREES_OF_FREEDOM = 5.0
# Weight, in sites, of the nominal prior width in the estimate of the site-to-site spread.
_SITE_PRIOR_PSEUDOCOUNT = 1.0
# A value whose standard error exceeds this fraction of its prior width counts as unmeasured.
_MAX_MEASURED_ERROR_FRACTION = 0.6


class DeviceFit:
    """Incremental fit of a device's errors. Call `add_shots`, then `update_posterior`, repeatedly.

    Args:
        positions_um: the positions of all sites that the shots will use, shaped (sites, axes).
        channel_count: the maximum number of light shifts in a sequence.
        priors: overrides of `PRIORS`, to fix a parameter, free one, or widen a range.
        on_step: a callback that is called periodically during long computations.

    Attributes:
        parameter_vector, covariance: the Gaussian approximation of the posterior. Use
            `estimate_quantities` for standard errors.
        reduced_chi_square: the reduced chi-square of the atoms' excitation probabilities. If it
            exceeds 1, `covariance` is multiplied by it.
        log_posterior: the log posterior at `parameter_vector`.
        freedom: the degrees of freedom of that chi-square; 0 before the first fit.
        free: the mask of fitted parameters. A noise parameter with a prior mean of 0 is fixed at 0
            until it is significant.
        rivals: the parameter vectors of alternative modes with a similar posterior.
    """

    def __init__(
        self,
        device: Device,
        positions_um: Floats,
        channel_count: int,
        priors: Mapping[str, Prior] | None = None,
        on_step: Callable[[], None] = lambda: None,
    ) -> None:
        self.parameter_space = unknowns = ParameterSpace(
            device, positions_um, channel_count, priors or {}
        )
        self.on_step = on_step
        self.reduced_chi_square = 1.0
        self.freedom = 0.0
        self._small_groups = True
        self.probes: dict[Sequence, Probe] = {}
        self.parameter_vector: Floats = np.zeros(unknowns.size)
        self.free = unknowns.free.copy()
        self._rare_noises = unknowns.get_indices(NOISE_PARAMETER_NAMES)[
            [not unknowns.priors[n].usual for n in NOISE_PARAMETER_NAMES]
        ]
        self.free[self._rare_noises] = False
        self.covariance: Floats = np.diag(self.free.astype(np.float64))
        self.rivals: list[Floats] = []
        self.log_posterior = -np.inf
        self._displaced = bool(unknowns.priors["site displacement_um"].width)
        self._ambiguity = np.zeros(unknowns.size)
        self._site_misses = np.zeros(len(positions_um))
        self._precisions = np.ones(unknowns.size)
        self._pulls = np.zeros((0, unknowns.size))

    def add_shots(self, sequence: Sequence, shots: Shots) -> bool:
        """Add the `shots` of `sequence` to the data, and return True.

        If an interacting group exceeds `LARGEST_GROUP` atoms, ignore the shots and return False.
        """
        if sequence not in self.probes:
            if (group := groups_of(sequence).shape[1]) > LARGEST_GROUP:
                return False
            self._small_groups &= group <= _MAX_SCANNED_GROUP_SIZE
            self.probes[sequence] = Probe(sequence, self.parameter_space)
        self.probes[sequence].add(shots)
        return True

    def update_posterior(self) -> None:
        """Fit all shots added so far, if any, and free the noise parameters that are significant.

        The first fit starts from a global grid search. A later fit repeats that search if the model
        is rejected and no noise has been detected.
        """
        if not self.probes:
            return
        first = not self.freedom
        noises = self._rare_noises
        if not first:  # Fix at 0 any noise parameter that is no longer significant at 2σ.
            faded = noises[
                self.parameter_vector[noises] < 2 * np.sqrt(self.covariance.diagonal()[noises])
            ]
            self.parameter_vector[faded], self.free[faded] = 0.0, False
        self._settle(self._grid_starts(self.parameter_vector) if first else self._later_starts())
        if not first and self.is_model_rejected and not self.parameter_vector[noises].any():
            self._settle([self.parameter_vector, *self._grid_starts(0 * self.parameter_vector)[:2]])
        self._restart_sites()
        self._try_thermal_motion()
        self._free_noise()

    @property
    def has_noise(self) -> bool:
        return any(
            self.parameter_space.value(name, self.parameter_vector[None]).item() > 0
            for name in NOISE_PARAMETER_NAMES
        )

    @property
    def offset_mhz(self) -> float:
        """The fitted detuning offset, averaged over all sites."""
        return float(
            self.parameter_space.compute_site_values(
                "detuning_offset_mhz", self.parameter_vector[None]
            ).mean()
        )

    @property
    def is_model_rejected(self) -> bool:
        """Whether the reduced chi-square exceeds both `MOST_MISFIT` and 1 + 6/√`freedom`."""
        return bool(self.reduced_chi_square > max(MOST_MISFIT, 1 + 6 / np.sqrt(self.freedom or 1)))

    @property
    def _can_hop(self) -> bool:
        """Whether the coordinate scans include the per-site parameters.

        True if no group exceeds `_MAX_SCANNED_GROUP_SIZE` atoms. Otherwise True only if the model
        is rejected and there are at most `_MAX_MULTISTART_SITE_COUNT` sites.
        """
        return self._small_groups or (
            self.is_model_rejected and len(self._site_misses) <= _MAX_MULTISTART_SITE_COUNT
        )

    def compute_values_and_jacobian(self, quantities: Quantities) -> tuple[Floats, Floats]:
        """Return the values of `quantities` and their Jacobian, shaped (parameters, quantities).

        `quantities` maps parameter vectors shaped (rows, parameters) to values shaped
        (rows, quantities). It is evaluated at `parameter_vector`.
        """
        here = quantities(self.parameter_vector[None])[0]
        nudged = self.parameter_vector + NUDGE * np.eye(len(self.parameter_vector))
        parts = np.array_split(nudged, 1 + len(nudged) // 128)
        return here, (np.vstack([quantities(part) for part in parts]) - here) / NUDGE

    def compute_standard_errors(self, jacobian: Floats) -> Floats:
        """Return one standard error per column of `jacobian`, shaped (parameters, quantities).

        Each is the larger of the posterior error and the sandwich estimate from the per-probe
        scores. The two agree if the model holds; under drift or an unmodelled error, the latter is
        larger.
        """
        stated = ((self.covariance @ jacobian) * jacobian).sum(axis=0)
        return np.asarray(np.sqrt(np.maximum(stated, ((self._pulls @ jacobian) ** 2).sum(axis=0))))

    def estimate_quantities(self, quantities: Quantities) -> list[Measured]:
        """Return the value and the standard error of each of `quantities`.

        `quantities` maps parameter vectors shaped (rows, parameters) to values shaped
        (rows, quantities).
        """
        values, slopes = self.compute_values_and_jacobian(quantities)
        return [
            Measured(value=v, error=e)
            for v, e in zip(values, self.compute_standard_errors(slopes), strict=True)
        ]

    def estimate_device_errors(
        self, site_indices: Ints | slice = slice(None)
    ) -> dict[str, Measured]:
        """Return the values of `ParameterSpace.compute_named_values` that the shots constrain.

        Per-site values are averaged over `site_indices`. A value is omitted unless its standard
        error is below `_MAX_MEASURED_ERROR_FRACTION` times its prior width.
        """
        named = partial(self.parameter_space.compute_named_values, site_indices=site_indices)
        values, slopes = self.compute_values_and_jacobian(
            lambda points: np.transpose([*named(points).values()])
        )
        told = ((self.covariance @ slopes) * slopes).sum(axis=0) / max(self.reduced_chi_square, 1.0)
        touched = told < _MAX_MEASURED_ERROR_FRACTION**2 * (slopes**2).sum(axis=0)
        rows = zip(
            named(self.parameter_vector[None]),
            values,
            self.compute_standard_errors(slopes),
            touched,
            strict=True,
        )
        return {name: Measured(value=v, error=e) for name, v, e, shown in rows if shown}

    def list_fit_warnings(self) -> list[str]:
        """Return warnings about model mismatch, alternative modes and parameters at a bound."""
        found = []
        unknowns = self.parameter_space
        values = self.estimate_device_errors()
        if self.is_model_rejected:
            found.append(
                f"Model mismatch: reduced chi-square is {self.reduced_chi_square:.1f} over "
                f"{self.freedom:.0f} degrees of freedom (expected about 1). The device drifts or "
                "has an error that the model does not include. Check the device stability."
            )
        elif missed := np.flatnonzero(self._site_misses > _SITE_MISMATCH_Z_SCORE).tolist():
            found.append(
                f"Model mismatch at sites {missed} (zero-based indices): their chi-square is up to "
                f"{self._site_misses.max():.1f}σ above its expected value (limit "
                f"{_SITE_MISMATCH_Z_SCORE:g}σ). Check those sites for drift or hardware errors."
            )
        for rival in self.rivals:
            other = {
                name: x.item() for name, x in unknowns.compute_named_values(rival[None]).items()
            }
            differing = (
                n for n, own in values.items() if abs(other[n] - own.value) > 3 * own.error
            )
            if text := ", ".join(f"{name} = {other[name]:.4g}" for name in differing):
                found.append(f"An alternative solution has a similar likelihood: {text}.")
        for name, prior in unknowns.priors.items():
            shown = prior.width and name != "crosstalk_reach"
            for value in unknowns.value(name, self.parameter_vector[None]).ravel() if shown else ():
                # A bound of 0 is not reported, because a non-negative error may really be 0.
                if any(end and np.isclose(value, end) for end in (prior.low, prior.high)):
                    found.append(
                        f"{name} is at a bound of its fit range, {prior.low:g} to {prior.high:g}, "
                        "so the true value may be outside that range. Check the hardware against "
                        "the device profile."
                    )
        return list(dict.fromkeys(found))

    def sample_parameter_vectors(self, draw_count: int, rng: np.random.Generator) -> Floats:
        """Sample the posterior in antithetic pairs, so that even a small sample is centred.

        The result is shaped (draws, parameters) and is clipped to the parameter bounds.
        `draw_count` is rounded down to an even number.
        """
        away = np.zeros((draw_count // 2, len(self.parameter_vector)))
        root = np.linalg.cholesky(self.covariance[np.ix_(self.free, self.free)])
        away[:, self.free] = rng.normal(size=(len(away), len(root))) @ root.T
        return np.clip(
            self.parameter_vector + np.vstack([away, -away]),
            self.parameter_space.lower,
            self.parameter_space.upper,
        )

    def sample_noise_normals(self, draw_count: int, rng: np.random.Generator) -> Floats:
        """Sample the `normals` of `ParameterSpace.build_distortion`, in antithetic pairs.

        The result is shaped (draws, sites, 3 + axes). `draw_count` is rounded down to an even
        number. All sites share the noise of Ω and δ.
        """
        sites, axes = self.parameter_space.positions_um.shape
        normals = rng.normal(size=(draw_count // 2, sites, 3 + axes))
        normals[..., :2] = normals[:, :1, :2]
        return np.vstack([normals, -normals])

    def sample_distortions(self, draw_count: int, rng: np.random.Generator) -> list[Distortion]:
        """Sample distortions from the posterior, each with one noise realisation.

        `draw_count` is the number of distortions, rounded down to an even number.
        """
        jitters = self.sample_noise_normals(draw_count, rng)
        return list(
            map(
                self.parameter_space.build_distortion,
                self.sample_parameter_vectors(draw_count, rng),
                jitters,
                strict=True,
            )
        )

    def _heights(self, points: Floats) -> Floats:
        """Return the log posterior of each row of `points`, which is shaped (rows, parameters).

        Each row is a parameter vector. The result is shaped (rows,).
        """
        self.on_step()
        told = sum(probe.log_likelihoods(points).sum(axis=1) for probe in self.probes.values())
        return np.asarray(told - points**2 @ self._precisions / 2)

    def _linearised(self, probe: Probe, point: Floats) -> Linearised:
        """Linearise `probe` at `point`, reusing a cached Jacobian if displacements are fitted.

        Displacements add several parameters per site, which makes the Jacobian slow to compute.
        Without them it is always recomputed, because a cached Jacobian is less accurate.

        `point` is the parameter vector, shaped (parameters,).
        """
        return (probe.relinearised if self._displaced else probe.linearised)(point, self.free)

    def _slopes(self, point: Floats) -> tuple[Floats, Floats]:
        """Return the gradient and the information matrix of the log posterior at `point`.

        Their shapes are (parameters,) and (parameters, parameters). Each probe's linearisation is
        stored in `_linear`.

        `point` is the parameter vector, shaped (parameters,).
        """
        self.on_step()
        self._linear = [(one, self._linearised(one, point)) for one in self.probes.values()]
        information = np.diag(self._precisions)
        for probe, linear in self._linear:
            places = linear.columns[..., None], linear.columns[:, None]
            np.add.at(information, places, linear.information(probe.counts.sum(axis=1)))
        scores = sum(probe.score(linear) for probe, linear in self._linear)
        return scores - self._precisions * point, information

    def _climb(self, start: Floats) -> Peak:
        """Return the posterior mode that a local maximisation from `start` reaches.

        `start` is the initial parameter vector, shaped (parameters,).
        """
        return climb(
            self._heights,
            self._slopes,
            start,
            self.parameter_space.lower,
            self.parameter_space.upper,
        )

    def _grid_starts(self, centre: Floats) -> list[Floats]:
        """Return starting parameter vectors at the best local maxima of a global (Ω, δ) grid.

        The grid spacing resolves the oscillations of the longest probe. All other parameters take
        their values from the parameter vector `centre`.
        """
        unknowns = self.parameter_space
        probes = self.probes.values()
        axes = []
        cycles = (
            max(one.pulse_area_cycles for one in probes),
            max(one.sequence.duration_us for one in probes),
        )
        places = unknowns.get_indices(("rabi_scale", "detuning_offset_mhz"))
        for name, own, turns in zip(
            ("rabi_scale", "detuning_offset_mhz"), places, cycles, strict=True
        ):
            _, width, low, high = unknowns.priors[name]
            count = int(
                np.clip(_POINTS_PER_FRINGE * turns * (high - low), 7, _MAX_GRID_AXIS_POINT_COUNT)
            )
            axes.append(
                np.linspace(unknowns.lower[own], unknowns.upper[own], count) if width else [0]
            )

        def whole(pairs: Floats) -> Floats:
            points = np.tile(centre, (len(pairs), 1))
            points[:, places] = pairs
            return points

        grid = np.stack(np.meshgrid(*axes), axis=-1)
        return list(
            whole(grid_peaks(lambda pairs: self._heights(whole(pairs)), grid, _GRID_START_COUNT))
        )

    def _later_starts(self) -> list[Floats]:
        """Return the starting parameter vectors for an update of an existing fit.

        They are `rivals` and the current solution, which is last so that its Jacobians stay cached.
        Fitted displacements can compensate other wrong parameters and create a local optimum. Such
        a fit gets more starting points if it has at most `_MAX_MULTISTART_SITE_COUNT` sites and
        fewer than `_UNIFORM_START_SHOT_LIMIT` shots.
        """
        starts = [*self.rivals]
        unknowns = self.parameter_space
        shots = sum(probe.counts[0].sum() for probe in self.probes.values())
        if (
            self._displaced
            and len(self._site_misses) <= _MAX_MULTISTART_SITE_COUNT
            and shots < _UNIFORM_START_SHOT_LIMIT
        ):
            starts.append(self._unbent())
            if shots < _SAMPLED_START_SHOT_LIMIT:
                drawn = self.sample_parameter_vectors(
                    _START_SAMPLE_COUNT, np.random.default_rng(len(self.probes))
                )
                drawn = np.clip(
                    1.5 * drawn - 0.5 * self.parameter_vector, unknowns.lower, unknowns.upper
                )
                starts += [*drawn[np.argsort(-self._heights(drawn))[:_SAMPLED_START_COUNT]]]
        return [*starts, self.parameter_vector]

    def _unbent(self) -> Floats:
        """Return the solution with all per-site deviations set to 0, except light-shift gains."""
        point = self.parameter_vector.copy()
        unknowns = self.parameter_space
        point[np.setdiff1d(unknowns.of_sites, unknowns.index["site light_shift_scale"])] = 0.0
        return point

    def _hopped(self, point: Floats) -> Floats:
        """Return a copy of `point`, moved to any better posterior modes that coordinate scans find.

        Phase wrapping and the two flanks of a resonance create multiple modes. The scans cover C6,
        all lags jointly, and each site's light-shift gain. If a scan finds several modes of similar
        posterior, their variance is stored in `_ambiguity`.

        `point` is the parameter vector, shaped (parameters,).
        """
        best = point.copy()
        quiet = point.copy()
        unknowns = self.parameter_space
        # Scan without noise, which would only broaden the modes and slow the scans.
        noises = unknowns.get_indices(NOISE_PARAMETER_NAMES)
        quiet[noises] = np.where(unknowns.free[noises], unknowns.lower[noises], 0.0)
        c6, lags = unknowns.index["c6_scale"], unknowns.index["lag_us"]
        gains = unknowns.index["site light_shift_scale"] if self._can_hop else ()
        for index in filter(lambda own: self.free[own].any(), (c6, lags, *gains)):
            heights = -self._precisions[index, None] * (point[index, None] + _SCAN_OFFSETS) ** 2 / 2
            together = quiet + np.outer(_SCAN_OFFSETS, np.isin(np.arange(len(point)), index))
            if index is lags:
                heights[:] = heights.sum(axis=0)
            for probe in self.probes.values():
                self.on_step()
                swept = np.ptp(probe.sequence.detuning_mhz)
                paired = probe.groups.shape[1] > 1
                if (index is c6 and paired) or (index is lags and swept):
                    heights += probe.log_likelihoods(together).sum(axis=1)
                elif index is not c6 and index is not lags and probe.sequence.light_shifts:
                    probe.add_site_scans(heights, quiet, index, _SCAN_OFFSETS)
            tops = heights.argmax(axis=1)
            rows = np.arange(len(index))
            better = heights[rows, tops] > heights[:, len(_SCAN_OFFSETS) // 2] + 1
            best[index[better]] += _SCAN_OFFSETS[tops[better]]
            # The other parameters are tuned to the current mode, so temper the modes' weights.
            peaks = heights >= scipy.ndimage.maximum_filter1d(heights, 3)
            weights = peaks * np.exp((heights - heights[rows, tops, None]) / 3)
            squares = weights * (_SCAN_OFFSETS - _SCAN_OFFSETS[tops, None]) ** 2
            self._ambiguity[index] = squares.sum(axis=1) / weights.sum(axis=1)
        return np.clip(best, unknowns.lower, unknowns.upper)

    def _settle(self, starts: list[Floats]) -> None:
        """Maximise from each of `starts`; update the solution, `rivals`, errors and chi-square.

        `starts` holds the initial parameter vectors, each shaped (parameters,).
        """
        best, *others = sorted(map(self._climb, starts), key=lambda peak: -peak.height)
        self._ambiguity[:] = 0
        if ((hop := self._hopped(best.point)) != best.point).any():
            best = max(best, self._climb(hop), key=lambda peak: peak.height)
        rivals: list[Peak] = []
        for other in others:
            if all(known.is_rival(other) for known in (best, *rivals)):
                rivals.append(other)
        self.rivals = [rival.point for rival in rivals]
        self.log_posterior, self.parameter_vector, information = self._climb(
            self._learn_spreads(best)
        )
        covariance = np.linalg.inv(information) * np.outer(self.free, self.free)
        squares, expected = misses = np.zeros((2, len(self._site_misses)))
        for probe, linear in self._linear:  # A dense probe has more observables than sites.
            sites = np.resize(probe.sites[probe.groups], probe.present.shape)[probe.present]
            np.add.at(misses.T, sites, probe.misses(linear, covariance).T)
        self.freedom = float(expected.sum())
        self.reduced_chi_square = float((squares.sum() + 1) / (self.freedom + 1))
        usual = max(np.median((squares + 1) / (expected + 1)), 1.0)
        self._site_misses = (squares / usual - expected) / np.sqrt(2 * expected + 2)
        self._site_misses[~self.free[self.parameter_space.of_sites].any(axis=0)] = 0.0
        self.covariance = covariance * max(self.reduced_chi_square, 1.0)
        self.covariance += np.diag((self._ambiguity - covariance.diagonal()).clip(0))
        self._pulls = np.array([probe.score(linear) for probe, linear in self._linear]) @ covariance

    def _restart_sites(self) -> None:
        """Refit the sites whose chi-square excess is above `_SITE_REFIT_Z_SCORE`, if `_can_hop`.

        This repeats while the fit improves. Fitted crosstalk can compensate wrong parameters of
        adjacent sites. A coordinate scan cannot escape that local optimum, so those parameters are
        first reset to 0.
        """
        own = self.parameter_space.of_sites
        while self._can_hop and (suspects := own[:, self._site_misses > _SITE_REFIT_Z_SCORE]).size:
            self._precisions[suspects] = np.median(self._precisions[own], axis=1, keepdims=True)
            fresh = self.parameter_vector.copy()
            unbent = self._unbent()
            misfit = self.reduced_chi_square
            fresh[suspects] = 0.0
            self._settle(
                [self.parameter_vector, self._hopped(fresh), self._hopped(unbent), *self.rivals]
            )
            if (misfit - self.reduced_chi_square) * self.freedom < _SITE_REFIT_Z_SCORE**2:
                return

    def _learn_spreads(self, peak: Peak) -> Floats:
        """Estimate the site-to-site spreads, update the prior precisions, and return the new mode.

        This applies MacKay's evidence updates to the Gaussian approximation of the likelihood. The
        spreads determine how strongly each site's value is shrunk towards the mean.

        `peak` is the posterior mode under the current precisions, with its information matrix. The
        result is a parameter vector, shaped (parameters,).
        """
        point = peak.point
        pull = peak.information @ peak.point
        told = peak.information - np.diag(self._precisions)
        covariance = np.linalg.inv(peak.information)
        for _ in range(4):
            for name, index in self.parameter_space.index.items():
                if name.startswith("site ") and self.free[own := index.ravel()].any():
                    variances = covariance.diagonal()[own]
                    old = self._precisions[own]
                    weighed = old / old.mean() @ point[own] ** 2 + _SITE_PRIOR_PSEUDOCOUNT
                    spread = weighed / ((1 - variances * old).sum() + _SITE_PRIOR_PSEUDOCOUNT)
                    squares = point[own] ** 2 + variances
                    self._precisions[own] = (_SITE_PRIOR_DEGREES_OF_FREEDOM + 1) / (
                        _SITE_PRIOR_DEGREES_OF_FREEDOM * spread + squares
                    )
            covariance = np.linalg.inv(told + np.diag(self._precisions))
            point = covariance @ pull
        return np.clip(point, self.parameter_space.lower, self.parameter_space.upper)

    def _free_noise(self) -> None:
        """Free each noise parameter that passes a score test, in order of significance."""
        places = self._rare_noises
        while len(held := places[self.parameter_space.free[places] & ~self.free[places]]):
            self.free[held] = True
            gradient, information = self._slopes(self.parameter_vector)
            self.free[held] = False
            across = (
                information[held]
                @ self.covariance
                @ information[:, held]
                / max(self.reduced_chi_square, 1)
            )
            evidence = gradient[held] / np.sqrt(
                (information[held, held] - across.diagonal()).clip(1)
            )
            if evidence.max() < _NOISE_Z_SCORE:
                return
            if not self._adopt_noise(held[evidence.argmax()], self.parameter_vector):
                return

    def _try_thermal_motion(self) -> None:
        """Try to fit the position variance, starting from a typical thermal value.

        This requires an interacting probe and fitted displacements. Thermal motion broadens a pair
        resonance by many linewidths, so the gradient at zero variance does not detect it.
        """
        unknowns = self.parameter_space
        [noise] = self.parameter_space.index["position_variance_um2"]
        prior = unknowns.priors["position_variance_um2"]
        found = (
            prior.usual + prior.width * self.parameter_vector[noise]
            > _THERMAL_POSITION_SPREAD_UM**2 / 4
        )
        paired = any(probe.groups.shape[1] > 1 for probe in self.probes.values())
        if found or not (prior.width and paired and self._displaced):
            return
        points = np.array([self.parameter_vector, self.parameter_vector, self._unbent()])
        points[1:, noise] = (_THERMAL_POSITION_SPREAD_UM**2 - prior.usual) / prior.width
        still, *moving = self._heights(points)
        if max(moving) > still - _MAX_INITIAL_LOG_POSTERIOR_DROP:
            self._adopt_noise(noise, points[1 + np.argmax(moving)])

    def _adopt_noise(self, noise: int, start: Floats) -> bool:
        """Free the parameter at index `noise` and refit, if a likelihood-ratio test confirms it.

        The test maximises the posterior from the parameter vector `start`. Return whether it
        passed. The cheaper score test is not sufficient, because a single rare outcome can trigger
        it.
        """
        quiet = self._heights(self.parameter_vector[None])[0]
        was_free = self.free[noise]
        self.free[noise] = True
        if (noisy := self._climb(start)).height < quiet + _NOISE_Z_SCORE**2 / 2:
            self.free[noise] = was_free
            return False
        self._settle([noisy.point, *self.rivals])
        return True
