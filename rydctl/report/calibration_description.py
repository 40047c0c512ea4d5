"""Descriptions of calibrations and of fitted device errors."""

import math
from collections.abc import Mapping

from rydctl.common.display import format_count
from rydctl.corrections.calibration import Calibration
from rydctl.corrections.results import Measured
from rydctl.report.description import (
    Description,
    Quantity,
    TableRows,
)

# Fitted parameters named in the one-line summary; further ones are only counted.
_MAX_LISTED_ERROR_COUNT = 3
# In standard errors. A fit has about a dozen parameters, so a 2σ deviation often occurs by chance.
_MIN_SIGNIFICANT_Z_SCORE = 3.0
# Display names of the detection (SPAM) errors `false_rydberg` and `false_ground`.
FALSE_RYDBERG_LABEL = "SPAM error P(1|g)"
FALSE_GROUND_LABEL = "SPAM error P(0|r)"


def build_measurement_metrics(measurements: Mapping[str, Measured | None]) -> list[Quantity]:
    """Return one `Quantity` per measurement. A measurement of None gets the text "not measured"."""
    return [
        Quantity(name, measurement.value, error=measurement.error)
        if measurement
        else Quantity(name, "not measured")
        for name, measurement in measurements.items()
    ]


def get_ideal_value(parameter_name: str) -> float:
    """Return the value of a fit parameter on an ideal device: 1 for scales and gains, else 0."""
    return (
        1.0 if any(word in parameter_name.partition("[")[0] for word in ("scale", "gain")) else 0.0
    )


def rank_errors_by_z_score(errors: dict[str, Measured]) -> dict[str, float]:
    """Return each parameter's |value − ideal| in standard errors, in descending order.

    A parameter whose standard error is 0 has the z-score 0.
    """
    z_scores = {
        name: abs(estimate.value - get_ideal_value(name)) / (estimate.error or math.inf)
        for name, estimate in errors.items()
    }
    return dict(sorted(z_scores.items(), key=lambda item: -item[1]))


def find_significant_errors(errors: dict[str, Measured]) -> list[str]:
    """Return the names whose z-score exceeds `_MIN_SIGNIFICANT_Z_SCORE`, largest first."""
    return [
        name
        for name, z_score in rank_errors_by_z_score(errors).items()
        if z_score > _MIN_SIGNIFICANT_Z_SCORE
    ]


def summarize_fitted_errors(errors: dict[str, Measured]) -> str:
    """Return one sentence that lists the most significant fitted errors, or says there are none."""
    if not (significant_names := find_significant_errors(errors)):
        return f"No global fit parameter differs from ideal by over {_MIN_SIGNIFICANT_Z_SCORE:g}σ."
    listed_errors = ", ".join(
        f"{name} {errors[name]}" for name in significant_names[:_MAX_LISTED_ERROR_COUNT]
    )
    overflow_suffix = (
        f", and {len(significant_names) - _MAX_LISTED_ERROR_COUNT} more"
        if len(significant_names) > _MAX_LISTED_ERROR_COUNT
        else ""
    )
    return f"Significant fitted errors: {listed_errors}{overflow_suffix}."


def describe_calibration(calibration: Calibration) -> Description:
    """Return the description of `calibration`: its global parameters and its per-site table.

    The table is omitted if the calibration has no sites.
    """
    measurements = {
        "Rabi scale": calibration.rabi_scale,
        "Detuning offset (MHz)": calibration.detuning_offset_mhz,
        "C6 scale": calibration.c6_scale,
        **{
            f"Light-shift scale {channel}": scale
            for channel, scale in enumerate(calibration.light_shift_scales)
        },
        f"{FALSE_RYDBERG_LABEL}, false_rydberg": calibration.false_rydberg,
        f"{FALSE_GROUND_LABEL}, false_ground": calibration.false_ground,
    }
    metrics = build_measurement_metrics(measurements)
    details = [Quantity("Created", calibration.created.isoformat(timespec="seconds"))]
    for channel, spread in enumerate(calibration.light_shift_spreads):
        metrics.append(Quantity(f"Light-shift spread {channel}", spread, value_format="{:.1%} RMS"))
    if calibration.in_place is not None:
        details += build_measurement_metrics(
            {f"{name}, in situ": estimate for name, estimate in calibration.in_place.errors.items()}
        )
        energy_names = ("E without corrections", "E with corrections")
        metrics += build_measurement_metrics(
            dict(zip(energy_names, calibration.in_place.energies or (), strict=False))
        )
    return Description(
        f"{format_count(len(calibration.sites), 'site')} · {calibration.shots:,} shots",
        f"Calibration of {calibration.device.name}",
        metrics=metrics,
        comments=[
            "Scales are actual / requested values. Uncertainties are standard errors.",
            "All shots were simulated."
            if calibration.simulated
            else "These values are measurements if the backend was a real device.",
        ],
        sections={"Calibration": details},
        tables={"Sites": _build_site_table(calibration)} if calibration.sites else {},
    )


def _build_site_table(calibration: Calibration) -> TableRows:
    """Return each site's position, photon threshold, detection errors and light-shift gains."""
    gain_headers = (f"Gain {channel}" for channel in range(len(calibration.light_shift_scales)))
    readout_headers = ("Threshold (photons)", FALSE_RYDBERG_LABEL, FALSE_GROUND_LABEL)
    rows: TableRows = [["Site", "Position (µm)", *readout_headers, *gain_headers]]
    for site in calibration.sites:
        position_text = ", ".join(f"{coordinate:z.2f}" for coordinate in site.position_um)
        threshold = Quantity("Threshold", site.threshold_photons, value_format="{:.1f}")
        estimates = (site.false_rydberg, site.false_ground, *site.light_shift_gains)
        rows.append([site.label, position_text, threshold, *map(str, estimates)])
    return rows
