"""Atom layouts of a calibration (non-interacting sites and C6 pairs), and its initial jobs."""

import itertools
import math

import numpy as np

from rydctl.common.arrays import Floats
from rydctl.common.errors import InputError, LimitError
from rydctl.corrections.plan import CalibrationPlan
from rydctl.execution.plan import Job
from rydctl.fitting.probes import (
    ProbeBuilder,
    ProbeLayout,
    build_adiabatic_passage,
    build_idle_probe,
    generate_candidate_probes,
)
from rydctl.sequences.device import Device
from rydctl.sequences.traps import find_trap_at_distance, select_spaced_traps
from rydctl.sim.positions import match_sites, to_3d_positions

# Pair interaction that sets the spacing of the reference sites, so that they are nearly isolated.
_REFERENCE_INTERACTION_MHZ = 0.004
_MAX_REFERENCE_TOTAL_INTERACTION_MHZ = 0.03
"""Limit on an atom's summed interactions. About a third of the sum biases the detuning offset."""
# Target interaction of a pair that measures C6, unless the device limits require less.
_PAIR_INTERACTION_MHZ = 8.0
# Maximum number of sites that get a partner site, which bounds the size of the fit.
_MAX_PAIR_COUNT = 4
# Shots per state in the first readout jobs, which need only give approximate thresholds.
_COARSE_READOUT_SHOT_COUNT = 40
# Single-atom readings per detuning of the resonance scan; halved on a free backend's finer grid.
_RESONANCE_READING_COUNT = 72


def reference_sites(device: Device, given: Floats | None, most_atoms: int) -> Floats:
    """Validate and return the positions `given`, or choose non-interacting sites if it is None.

    Positions are in µm, shaped (sites, dimensions). The default has at most `most_atoms` sites. It
    consists of up to 9 well-separated fixed traps or, without fixed traps, of the largest square
    grid up to 3 × 3 that fits the device. Raise `InputError` if the total interaction of an atom in
    `given` exceeds `_MAX_REFERENCE_TOTAL_INTERACTION_MHZ`.
    """
    if given is not None:
        build_idle_probe(ProbeLayout.from_positions(device, given))
        crosstalk = device.interactions_mhz(given).sum(axis=1).max()
        if crosstalk > _MAX_REFERENCE_TOTAL_INTERACTION_MHZ:
            raise InputError(
                f"An atom of reference_sites_um has a total interaction of {crosstalk:.3g} MHz "
                f"(limit {_MAX_REFERENCE_TOTAL_INTERACTION_MHZ} MHz). Space the sites about "
                f"{device.distance_um(_REFERENCE_INTERACTION_MHZ):.0f} µm apart."
            )
        return given
    spacing = max(device.distance_um(_REFERENCE_INTERACTION_MHZ), device.min_row_spacing_um or 0)
    if device.traps_um is not None:
        return select_spaced_traps(np.array(device.traps_um), spacing, min(most_atoms, 9))
    half = _on_grid(device, max(spacing, device.min_spacing_um) / 2)
    for offsets in ((-2 * half, 0.0, 2 * half), (-half, half)):
        grid = np.array(list(itertools.product(offsets, repeat=2)))
        if len(grid) <= most_atoms and _fits(device, grid):
            return grid
    return np.zeros((1, 2))


def opening_jobs(
    load: ProbeLayout, array: ProbeLayout, plan: CalibrationPlan, paid: bool
) -> list[list[Job]]:
    """Return the first two job lists of a calibration, which use the reference layout `load`.

    The first prepares the ground and Rydberg states. The second scans a π pulse over
    ±`plan.offset_range_mhz`, limited to 60% of the device's detuning range. `paid` is True if the
    backend bills its jobs. The scan may then have fewer detunings, and each has about twice the
    shots.

    `array` is the layout of the later light-shift probes, and is only validated. Raise `InputError`
    if a returned job, or every candidate probe of a channel, exceeds the device limits.
    """
    device = load.device
    atoms = len(load.labels)
    span = min(plan.offset_range_mhz, 0.6 * device.max_detuning_mhz)
    rabi = min(max(span / 2, 1 / device.max_duration_us), device.max_rabi_mhz)
    rough = _COARSE_READOUT_SHOT_COUNT // (2 if paid and atoms > 12 else 1)
    shots = math.ceil(max(_RESONANCE_READING_COUNT / atoms, 4) / (1 if paid else 2))
    try:
        states = [
            Job(build_idle_probe(load), rough),
            Job(build_adiabatic_passage(load, 0.0), rough),
        ]
        detunings = np.linspace(-span, span, max(5 if paid else 9, 2 * round(span / rabi) + 1))
        line = [
            Job(ProbeBuilder(load, one).add_pulse(0.5, rabi).build_sequence(), shots)
            for one in detunings
        ]
        tried = generate_candidate_probes(
            array.select_atoms(np.arange(1)), 60, 0.25, 0.0, np.random.default_rng(0)
        )
        lit = np.any([[any(s.envelope_mhz) for s in one.light_shifts] for one in tried], axis=0)
        if not lit.all():
            raise LimitError(
                "No probe of a light-shift channel is within the device limits (channel "
                f"{int(np.argmin(lit))}, zero-based). Check that channel's limits in the "
                "device file.",
                (),
            )
    except LimitError as error:
        raise InputError(
            f"{device.name} cannot execute the short pulses of a calibration. Check "
            f"min_mean_rabi_mhz, the slew rates and the duration limits. {error}"
        ) from None
    return [states, line]


def partners(device: Device, sites_um: Floats) -> Floats:
    """Return the positions in µm of additional sites that form pairs for measuring C6.

    `sites_um` and the result are shaped (sites, dimensions). Up to `_MAX_PAIR_COUNT` sites get a
    partner. If no such pair fits the device, return one new pair centred on the origin, and raise
    `InputError` if that does not fit either. The result is empty if two of `sites_um` already
    interact at more than a quarter of the target pair interaction.
    """
    # The pair resonance must be within the detuning range and drivable at the maximum Ω.
    wanted = min(_PAIR_INTERACTION_MHZ, 2.8 * device.max_rabi_mhz, device.max_detuning_mhz / 2)
    if device.interactions_mhz(sites_um).max() > wanted / 4:
        return sites_um[:0]
    gap = _on_grid(device, max(device.distance_um(wanted), device.min_spacing_um))
    found = []
    for site in sites_um[:_MAX_PAIR_COUNT]:
        other = (site - np.copysign(gap, site[0]) * np.eye(len(site))[0]).round(9)
        if device.traps_um is not None:
            other = find_trap_at_distance(np.array(device.traps_um), site, gap, 0.93 * gap)[
                : len(site)
            ]
        if _fits(device, np.array([site, other])):
            found.append(other)
    centred = np.array([[-1, 0], [1, 0]]) * _on_grid(device, gap / 2)
    if not found and _fits(device, centred):
        return np.asarray(centred)
    if not found:
        raise InputError(
            f"{device.name} cannot place two atoms {gap:.3g} µm apart, so C6 cannot be measured. "
            'Set skip = ["c6"] in the calibration plan.'
        )
    return np.array(found)


def merged(*arrays: Floats) -> Floats:
    """Return the union of the position `arrays`, in order of first occurrence.

    Each array and the result are shaped (sites, dimensions).
    """
    whole = to_3d_positions(arrays[0])
    for array in arrays[1:]:
        whole = np.vstack([whole, to_3d_positions(array)[match_sites(array, whole) < 0]])
    return whole[:, : max(array.shape[1] for array in arrays)]


def _on_grid(device: Device, length_um: float) -> float:
    """Round `length_um` up to the device's position grid, or to 0.01 µm if it has none."""
    step = device.grid_um or 0.01
    return round(math.ceil(length_um / step - 1e-9) * step, 9)


def _fits(device: Device, positions_um: Floats) -> bool:
    """Return whether atoms at `positions_um`, shaped (atoms, dimensions), fit `device`."""
    try:
        build_idle_probe(ProbeLayout.from_positions(device, positions_um))
    except LimitError:
        return False
    return True
