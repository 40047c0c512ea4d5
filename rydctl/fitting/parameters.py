"""Fit parameters and priors. A parameter vector holds (value − prior mean) / prior width."""

from collections.abc import Iterable, Mapping
from math import inf
from typing import NamedTuple

import numpy as np

from rydctl.common.arrays import Floats, Ints
from rydctl.fitting.kernel import Devices
from rydctl.sequences.device import Device, compute_pair_distances
from rydctl.sequences.response import Lag, Response
from rydctl.sim.distortion import Distortion, build_device_distortion
from rydctl.sim.lab import Lab
from rydctl.sim.positions import SITE_MATCH_TOLERANCE_UM


class Prior(NamedTuple):
    """A normal prior with mean `usual`, truncated to [`low`, `high`]. Width 0 fixes the value."""

    usual: float
    width: float = 0.0
    low: float = -inf
    high: float = inf


# Default priors, in the unit of each name. Their order is that of a parameter vector.
PRIORS = {
    "rabi_scale": Prior(1.0, 0.25, 0.4, 1.6),
    "detuning_offset_mhz": Prior(0.0, 0.6, -3.0, 3.0),
    "light_shift_scale": Prior(1.0, 0.12, 0.4, 1.8),
    "c6_scale": Prior(1.0, 0.08, 0.5, 1.6),
    # Fraction of a light shift at the nearest neighbour, and the stray light's σ over that spacing.
    "crosstalk": Prior(0.0, 0.04, -0.3, 0.3),
    "crosstalk_reach": Prior(1.0, 0.25, 0.6, 2.5),
    "lag_us": Prior(0.0, 0.04, -0.3, 0.3),
    "rise_us2": Prior(0.0, 1e-3, 0.0, 0.02),
    "false_rydberg": Prior(0.01, 0.05, 0.0, 0.45),
    "false_ground": Prior(0.03, 0.1, 0.0, 0.5),
    # Scale factor of the mean-field interaction with other groups.
    "stray_field": Prior(0.6, 0.5),
    # Shot-to-shot noise, as variances: a probability is linear in a small variance, but not in σ.
    "rabi_variance": Prior(0.0, 0.005, 0.0, 0.1),
    "detuning_variance_mhz2": Prior(0.0, 0.02, 0.0, 1.0),
    "light_shift_variance": Prior(0.0, 1e-3, 0.0, 0.1),
    "position_variance_um2": Prior(0.0, 0.02, 0.0, 0.1),
    "dephasing_per_us": Prior(0.0),
    # Per-site deviations from the device-wide values.
    "site rabi_scale": Prior(0.0, 0.03),
    "site detuning_offset_mhz": Prior(0.0, 0.04),
    "site light_shift_scale": Prior(0.0, 0.1),
    "site crosstalk": Prior(0.0, 0.01),
    "site displacement_um": Prior(0.0, 0.02),
    "site false_rydberg": Prior(0.0),
    "site false_ground": Prior(0.0),
}
# Default finite-difference step, in prior widths; trades truncation against rounding error.
NUDGE = 0.005
# Finite-difference steps of parameters that affect a phase, in their own units. A per-site and a
# device-wide parameter share a step; otherwise their derivatives would falsely distinguish them.
_FINITE_DIFFERENCE_STEPS = {
    "rabi_scale": 2e-4,
    "detuning_offset_mhz": 4e-4,
    "light_shift_scale": 1e-4,
    "crosstalk": 1e-4,
    "c6_scale": 1e-4,
    "displacement_um": 1e-4,
}
NOISE_PARAMETER_NAMES = tuple(name for name in PRIORS if "variance" in name)
SPREADS = {
    "rabi_fraction": ("rabi_variance", 3.0),
    "detuning_jitter_mhz": ("detuning_variance_mhz2", 1.0),
    "position_jitter_um": ("position_variance_um2", 1.0),
    "light_shift_jitter": ("light_shift_variance", 1.0),
}
"""Maps each noise key of a lab file to (parameter, factor); its value is √(factor · parameter)."""


def build_typical_noise_priors(device: Device) -> dict[str, Prior]:
    """Return priors centred on the typical noise in the profile of `device`, with lower bound 0.

    A noise source that the profile omits or sets to 0 has no entry.
    """
    found = {}
    for key, (name, factor) in SPREADS.items():
        if device.typical and (variance := getattr(device.typical.noise, key) ** 2 / factor):
            found[name] = Prior(variance, variance / 2, 0.0, max(PRIORS[name].high, 4 * variance))
    return found


class ParameterSpace:
    """The fit parameters of a device with sites at `positions_um` and `channels` light shifts.

    `priors` override `PRIORS`. In the methods, `points` holds one parameter vector per row, and
    `sites` holds site indices.

    Attributes:
        index: each name's indices in a parameter vector. Per-site names have sites as the last
            axis.
        of_sites: the indices of all per-site parameters, with one column per site.
        nudges: the finite-difference step of each parameter, in prior widths.
        free: the mask of the parameters whose prior width is not 0.
        lower, upper: the bounds of a parameter vector.
        spacing_um: the reference distance of the crosstalk, by default the median distance to the
            nearest neighbour.
    """

    def __init__(
        self, device: Device, positions_um: Floats, channels: int, priors: Mapping[str, Prior]
    ) -> None:
        self.positions_um = positions_um
        self.channel_count = channels
        self.priors = PRIORS | dict(priors)
        self._device = device
        self._apart = compute_pair_distances(positions_um)
        self.spacing_um = float(np.median(self._apart.min(axis=1).clip(max=1e3)))
        known = build_device_distortion(device, positions_um, channels)
        self._known_leaks = known.crosstalk_matrices
        rabi, detuning, *shifts = known.lags or [Lag()] * (2 + channels)
        self._known_lags = np.array([lag.total_us - detuning.total_us for lag in (rabi, *shifts)])
        self._known_rises = np.array([lag.time_constant_us**2 for lag in (rabi, *shifts)])
        counts = dict.fromkeys(("light_shift_scale", "crosstalk"), channels)
        counts |= {"lag_us": 1 + channels, "rise_us2": 1 + channels}
        counts["displacement_um"] = positions_um.shape[1]
        self.index: dict[str, Ints] = {}
        rows: list[tuple[float, ...]] = []
        for name, prior in self.priors.items():
            count = counts.get(name.removeprefix("site "), 1)
            shape = (count, len(positions_um)) if name.startswith("site ") else (count,)
            self.index[name] = len(rows) + np.arange(np.prod(shape)).reshape(shape)
            step = _FINITE_DIFFERENCE_STEPS.get(name.removeprefix("site "), NUDGE * prior.width)
            rows += [(*prior, step / prior.width if prior.width else NUDGE)] * self.index[name].size
        self.of_sites = np.vstack([own for own in self.index.values() if own.ndim == 2])
        usual, width, low, high, self.nudges = np.array(rows).T
        self.size = len(rows)
        self.free = width > 0
        self.lower, self.upper = (
            (end - usual) / np.where(self.free, width, 1) for end in (low, high)
        )

    def get_indices(self, names: Iterable[str]) -> Ints:
        """Return the indices of all parameters with these `names` as one flat array."""
        return np.concatenate([self.index[name].ravel() for name in names])

    def value(self, name: str, points: Floats) -> Floats:
        """Return parameter `name` of `points` in its physical unit, shaped (rows, count).

        The count is the number of values of that parameter, such as one per channel. `name` is a
        key of `priors`. `points` holds one parameter vector per row, shaped (rows, parameters).
        """
        return self.priors[name].usual + self.priors[name].width * points[:, self.index[name]]

    def compute_site_values(
        self, name: str, parameter_vectors: Floats, site_indices: Ints | slice = slice(None)
    ) -> Floats:
        """Return parameter `name` at each of `site_indices`, shaped (rows, count, sites).

        Each value is the device-wide value plus the site's deviation. The count is the number of
        values per site, such as one per channel or axis.

        `name` omits the "site " prefix. `parameter_vectors` is shaped (rows, parameters), in prior
        widths from the prior means.
        """
        own = (
            self.priors[f"site {name}"].width
            * parameter_vectors[:, self.index[f"site {name}"][:, site_indices]]
        )
        return self.value(name, parameter_vectors)[..., None] + own if name in self.priors else own

    def falloff(self, reach: float, sites: Ints) -> Floats:
        """Return the Gaussian crosstalk profile between `sites`, shaped (sites, sites).

        It is 1 at the distance `spacing_um`. `reach` is its σ in units of `spacing_um`. `sites`
        holds indices into `positions_um`.
        """
        apart = self._apart[np.ix_(sites, sites)].clip(self.spacing_um / 2) / self.spacing_um
        return np.asarray(np.exp((1 - apart**2) / (2 * reach**2)))

    def devices(self, points: Floats, sites: Ints, patterns: Floats) -> Devices:
        """Return the effective parameters of atoms on `sites`, for each row of `points`.

        `patterns` holds the requested light-shift patterns, shaped (channels, atoms). It may omit
        trailing channels. Sites that are not in `sites` cause no crosstalk.

        `points` holds one parameter vector per row, shaped (rows, parameters). `sites` holds the
        site index of each atom, shaped (atoms,).
        """
        used = len(patterns)
        reaches, which = np.unique(self.value("crosstalk_reach", points), return_inverse=True)
        strayed = np.array([patterns @ self.falloff(one, sites) for one in reaches])[which.ravel()]
        felt = self.compute_site_values("light_shift_scale", points, sites)[:, :used] * patterns
        felt += self.compute_site_values("crosstalk", points, sites)[:, :used] * strayed
        if self._known_leaks is not None:
            felt += np.einsum("cjk,ck->cj", self._known_leaks[:used, sites][..., sites], patterns)
        moves = self.compute_site_values("displacement_um", points, sites).swapaxes(1, 2)
        return Devices(
            self.compute_site_values("rabi_scale", points, sites)[:, 0],
            self.compute_site_values("detuning_offset_mhz", points, sites)[:, 0],
            felt,
            self.positions_um[sites] + moves,
            self.value("c6_scale", points)[:, 0],
            (self._known_lags + self.value("lag_us", points))[:, : 1 + used],
            (self._known_rises + self.value("rise_us2", points).clip(0))[:, : 1 + used],
            self.value("dephasing_per_us", points)[:, 0].clip(0),
        )

    def jittered(self, devices: Devices, points: Floats, normals: Floats) -> Devices:
        """Return `devices` with one noise realisation per row, at the noise variances of `points`.

        `normals` holds unit-variance samples shaped (rows, atoms, 3 + axes): for Ω, δ, the light
        shift and each coordinate.

        `devices` holds the noise-free effective parameters. `points` holds the parameter vector of
        each of its rows, shaped (rows, parameters), or a single vector for all rows, shaped
        (1, parameters).
        """
        rabi, detuning, light, position = (
            np.sqrt(self.value(n, points).clip(0)) for n in NOISE_PARAMETER_NAMES
        )
        return devices._replace(
            rabi_gains=devices.rabi_gains * (1 + rabi * normals[..., 0]),
            offsets_mhz=devices.offsets_mhz + detuning * normals[..., 1],
            patterns=devices.patterns * (1 + light * normals[..., 2])[:, None],
            positions_um=devices.positions_um + position[..., None] * normals[..., 3:],
        )

    def build_distortion(
        self, parameter_vector: Floats, normals: Floats | None = None
    ) -> Distortion:
        """Build the `Distortion` of all sites for `parameter_vector`.

        `normals`, if passed, adds one noise realisation. It holds unit-variance samples shaped
        (sites, 3 + axes), as in `jittered`.

        `parameter_vector` is shaped (parameters,), in prior widths from the prior means.
        """
        points = parameter_vector[None]
        sites = np.arange(len(self.positions_um))
        devices = self.devices(points, sites, np.zeros((self.channel_count, len(sites))))
        devices = devices._replace(patterns=self.compute_site_values("light_shift_scale", points))
        if normals is not None:
            devices = self.jittered(devices, points, normals[None])
        one = Devices(*(values[0] for values in devices))
        scale = one.rabi_gains.mean()
        offset = one.offsets_mhz.mean()
        rises = one.rises_us2**0.5
        rabi, *shifts = map(Lag, rises.tolist(), (one.lags_us - rises).tolist(), strict=True)
        falloff = self.falloff(self.value("crosstalk_reach", points).item(), sites)
        leaks = self.compute_site_values("crosstalk", points)[0, ..., None] * falloff
        return Distortion(
            rabi_scale=float(scale),
            detuning_offset_mhz=float(offset),
            light_shift_gains=one.patterns,
            displacements_um=one.positions_um - self.positions_um,
            c6_scale=float(one.c6_scale),
            rabi_gains=one.rabi_gains / scale,
            site_offsets_mhz=one.offsets_mhz - offset,
            crosstalk_matrices=leaks if self._known_leaks is None else leaks + self._known_leaks,
            lags=(rabi, Lag(), *shifts),
        )

    def compute_crosstalk_profile(self, parameter_vector: Floats) -> tuple[float, float]:
        """Return the σ of the Gaussian crosstalk profile in µm, and a conversion factor.

        The factor is the crosstalk at the distance σ divided by the crosstalk at `spacing_um`.
        `parameter_vector` is shaped (parameters,), in prior widths from the prior means.
        """
        reach = self.value("crosstalk_reach", parameter_vector[None]).item()
        return reach * self.spacing_um, float(np.exp((reach**-2 - 1) / 2))

    def build_lab(self, parameter_vector: Floats) -> Lab:
        """Build a `Lab` with the static and detection errors that a lab file can represent.

        In that lab, an atom that is not on a fitted site has the mean errors of the fitted sites.
        `parameter_vector` is shaped (parameters,), in prior widths from the prior means.
        """
        points = parameter_vector[None]
        one = self.build_distortion(parameter_vector)
        sigma, share = self.compute_crosstalk_profile(parameter_vector)
        named = {name: round(x.item(), 4) for name, x in self.compute_named_values(points).items()}
        errors = {name: named[name] for name in ("rabi_scale", "detuning_offset_mhz", "c6_scale")}
        scale = 1.0
        leak = 0.0
        unused = len(self._device.channels) - self.channel_count
        if self.channel_count:
            scale = round(float(np.mean(one.light_shift_gains)), 4)
            leak = round(share * self.compute_site_values("crosstalk", points).mean(), 4)
        rises = np.sqrt(self.value("rise_us2", points)[0].clip(0))
        drive, *shifts = map(Lag, rises, self.value("lag_us", points)[0] - rises, strict=True)
        response = Response.from_lags(
            [drive, Lag(), *shifts, *[Lag()] * unused], np.clip(leak, 0, 0.2), sigma
        )
        gains = np.pad(one.light_shift_gains, ((0, unused), (0, 0)), constant_values=1).clip(0.01)
        keys = "position_um", "light_shift_gains", "rabi_gain", "detuning_offset_mhz"
        columns = self.positions_um, gains.T / scale, one.rabi_gains, one.site_offsets_mhz
        crowded = np.tril(self._apart <= 2 * SITE_MATCH_TOLERANCE_UM).any(axis=1)
        rows = zip(*(np.asarray(x)[~crowded].round(4).tolist() for x in columns), strict=True)
        return Lab(
            device=self._device,
            errors=errors | {"light_shift_scale": scale, "response": response},
            readout={name: named[name] for name in ("false_rydberg", "false_ground")},
            sites=[dict(zip(keys, row, strict=True)) for row in rows],
        )

    def compute_named_values(
        self, parameter_vectors: Floats, site_indices: Ints | slice = slice(None)
    ) -> dict[str, Floats]:
        """Return the reported device errors by name, each with one value per parameter vector.

        Per-site values are averaged over `site_indices`. Lags are in ns, relative to the global
        detuning. `parameter_vectors` is shaped (rows, parameters), in prior widths from the prior
        means.
        """
        names = ("rabi_scale", "detuning_offset_mhz", "false_rydberg", "false_ground")
        found = {
            name: self.compute_site_values(name, parameter_vectors, site_indices).mean(axis=(1, 2))
            for name in names
        }
        lags = 1e3 * (self._known_lags + self.value("lag_us", parameter_vectors))
        found |= {
            "rabi_lag_ns": lags[:, 0],
            "c6_scale": self.value("c6_scale", parameter_vectors)[:, 0],
        }
        for channel in range(self.channel_count):
            for key, name in (("scale", "light_shift_scale"), ("crosstalk", "crosstalk")):
                own = self.compute_site_values(name, parameter_vectors, site_indices)[:, channel]
                found[f"light_shift_{channel}_{key}"] = own.mean(axis=1)
            found[f"light_shift_{channel}_lag_ns"] = lags[:, 1 + channel]
        return found | {"dephasing_per_us": self.value("dephasing_per_us", parameter_vectors)[:, 0]}
