"""Conversion of a `DeviceFit` to a `Calibration`."""

from collections import defaultdict
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np

from rydctl.common.arrays import Floats
from rydctl.corrections.calibration import Calibration
from rydctl.corrections.results import InPlaceCalibration, Measured, Scan, SiteCalibration
from rydctl.experiments.calibration.readout import SiteReadout
from rydctl.fitting.fit import DeviceFit
from rydctl.fitting.probes import ProbeLayout


def calibration_of(
    fit: DeviceFit,
    load: ProbeLayout,
    readouts: list[SiteReadout],
    in_place: bool,
    about: dict[str, Any],
) -> Calibration:
    """Build the `Calibration` of the sites in `load`, which must be the first sites of `fit`.

    `readouts` holds the photon threshold and histogram of each site, in the site order of `fit`.
    Set `in_place` if a sequence's own array was probed. The result then also has per-site drive
    errors, crosstalk, displacements and lags. `about` holds the `Calibration` fields that do not
    come from the fit; the detection errors and any `in_place` entry are added to it.
    """
    unknowns = fit.parameter_space
    sites = np.arange(len(load.labels))
    # The file defines crosstalk at a distance of one σ, and the fit at the nearest neighbour.
    values = fit.estimate_device_errors(sites)
    sigma_um, at_sigma = unknowns.compute_crosstalk_profile(fit.parameter_vector)

    def by_site(name: str, factor: float = 1.0) -> list[list[Measured]]:
        def columns(points: Floats) -> Floats:
            return factor * unknowns.compute_site_values(name, points, sites).mT.reshape(
                len(points), -1
            )

        found = fit.estimate_quantities(columns)
        return np.reshape(np.array(found, object), (len(sites), -1)).tolist()  # type: ignore[no-any-return]

    own: dict[str, Any] = {"label": load.labels, "position_um": load.positions_um.tolist()}
    own["light_shift_gains"] = gains = by_site("light_shift_scale")
    excesses = np.mean([one.excess for one in readouts[: len(sites)]], axis=0)
    for name, excess in zip(("false_rydberg", "false_ground"), excesses, strict=True):
        own[name] = [_rate(one.value, one.error) for [one] in by_site(name)]
        about[name] = _rate(values[name].value + excess, values[name].error)
    if in_place:
        for name in ("rabi_scale", "detuning_offset_mhz"):
            own[name] = [one for [one] in by_site(name)]
        own["crosstalk"] = by_site("crosstalk", at_sigma)
        [moves] = unknowns.compute_site_values("displacement_um", fit.parameter_vector[None], sites)
        own["displacement_um"] = moves.T.tolist()
        for name in filter(lambda name: name.endswith("crosstalk"), values):
            values[name] = Measured(
                value=at_sigma * values[name].value, error=at_sigma * values[name].error
            )
        # An unmeasured lag keeps its nominal value, so that it does not shift a pulse.
        lags, stated = (
            list(unknowns.build_distortion(one).lags or ())
            for one in (fit.parameter_vector, 0 * fit.parameter_vector)
        )
        for channel in range(unknowns.channel_count):
            if f"light_shift_{channel}_lag_ns" not in values:
                lags[2 + channel] = stated[2 + channel]
        about["in_place"] = InPlaceCalibration(
            errors=values, crosstalk_um=sigma_um, lags_us=lags, misfit=fit.reduced_chi_square
        )
    spreads = list(map(_mean_and_spread, zip(*gains, strict=True)))
    return Calibration(
        **about,
        device=load.device,
        rabi_scale=values["rabi_scale"],
        detuning_offset_mhz=values["detuning_offset_mhz"],
        c6_scale=None if "c6" in about["plan"].skip else values.get("c6_scale"),
        light_shift_scales=[mean for mean, _ in spreads],
        light_shift_spreads=[spread for _, spread in spreads],
        sites=[
            SiteCalibration(
                **{name: column[site] for name, column in own.items()},
                threshold_photons=readouts[site].threshold_photons,
                histogram=readouts[site].histogram,
            )
            for site in sites
        ],
        scans=list(_scans(fit)),
    )


def _rate(value: float, error: float) -> Measured:
    return Measured(value=max(value, 0.0), error=error)


def _mean_and_spread(gains: tuple[Measured, ...]) -> tuple[Measured, float]:
    """Return the mean of `gains` and their relative spread, as estimates for an unmeasured site.

    `gains` holds the light-shift gain of one channel at each site. The variance of the fit errors
    is subtracted from the spread.
    """
    values = np.array([gain.value for gain in gains])
    noise = np.mean([g.error**2 for g in gains])
    scatter = max(values.var(ddof=1), noise) if len(values) > 1 else noise
    mean = Measured(value=values.mean(), error=np.sqrt(scatter / len(values)))
    return mean, float(np.sqrt(scatter - noise) / mean.value)


def _scans(fit: DeviceFit) -> Iterator[Scan]:
    """Yield `Scan` records that compare measured and fitted excitations, grouped by probe type."""
    points: dict[tuple[str, int | None], list[Floats]] = defaultdict(list)
    for sequence, probe in fit.probes.items():
        lit = [k for k, shift in enumerate(sequence.light_shifts) if any(shift.envelope_mhz)]
        kind = (
            "c6"
            if probe.groups.shape[1] > 1
            else "rabi"
            if probe.pulse_area_cycles > 0.6
            else "resonance"
        )
        readings = probe.counts.sum(axis=1, keepdims=True) * probe.present
        fitted = probe.compute_probabilities(fit.parameter_vector[None])[0] @ probe.bits
        rows = np.stack([fitted, probe.counts @ probe.bits / readings.clip(1), readings], axis=-1)
        points[("light_shift", lit[0]) if lit else (kind, None)].extend(rows[readings > 0])
    for (kind, channel), own in points.items():
        fitted, seen, readings = np.transpose(own).clip(0)
        errors = np.sqrt((np.abs(fitted * (1 - fitted)) + 1 / readings) / readings)
        rounded = partial(np.round, decimals=5)
        yield Scan(
            kind=kind,
            channel=channel,
            title="Measured against fitted",
            x_label="Fitted fraction of shots that read 1",
            y_label="Measured fraction",
            x=rounded(fitted).tolist(),
            y=rounded(seen).tolist(),
            y_error=rounded(errors).tolist(),
            readings=readings.astype(int).tolist(),
            curve_x=(0.0, 1.0),
            curve_y=(0.0, 1.0),
            chi_square=round(np.mean(((seen - fitted) / errors) ** 2), 3),
        )
