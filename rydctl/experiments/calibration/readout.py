"""Per-site photon thresholds, from shots in which all atoms are prepared in a known state."""

from typing import NamedTuple

import numpy as np

from rydctl.common.arrays import Floats
from rydctl.common.display import format_count
from rydctl.common.errors import RydctlError
from rydctl.corrections.calibration import apply_photon_thresholds
from rydctl.corrections.results import Histogram
from rydctl.sequences.sequence import Sequence
from rydctl.sequences.shots import Shots, concatenate_shots
from rydctl.sim.positions import match_sites

# Minimum difference in P(read 1) between the two states; less indicates a laser or imaging fault.
_MIN_CONTRAST = 0.4
# Minimum shots with an atom per site and state; fewer give no usable mean or median.
_MIN_LOADED_SHOT_COUNT = 5
# Resolution of the photon histogram that the calibration file stores for each site.
_HISTOGRAM_BIN_COUNT = 24
# With a stronger pair interaction, an adiabatic passage is not assumed to excite every atom.
_MAX_ISOLATED_INTERACTION_MHZ = 0.5
# Ratio of the standard deviation to the median absolute deviation of a normal distribution.
_SIGMA_PER_MEDIAN_DEVIATION = 1.4826


class RefusedError(RydctlError):
    """The calibration was rejected, because its shots failed a quality check or exceed a limit."""


class SiteReadout(NamedTuple):
    """Photon threshold and histogram of one site.

    `excess` holds the increases of `false_rydberg` and `false_ground` when the device's bits are
    used instead of this threshold.
    """

    threshold_photons: float | None = None
    histogram: Histogram | None = None
    excess: tuple[float, float] = (0.0, 0.0)


def known_states(taken: list[tuple[Sequence, Shots]], sites_um: Floats) -> list[list[list[Shots]]]:
    """Return the single-site shots of `taken` in a known state, indexed [site][state][job].

    `taken` pairs each executed sequence with its shots. `sites_um` holds the positions of all sites
    that those sequences use, shaped (sites, dimensions). State 0 is undriven, and state 1 follows
    an adiabatic passage.
    """
    found: list[list[list[Shots]]] = [[[], []] for _ in sites_um]
    for sequence, shots in taken:
        swept = len(set(sequence.detuning_mhz)) > 2
        # A resumed journal may also contain anneals, whose final state is unknown.
        lone = sequence.interactions_mhz().max() < _MAX_ISOLATED_INTERACTION_MHZ
        if (swept and lone and sequence.problem is None) or not any(sequence.rabi_mhz):
            for atom, site in enumerate(match_sites(sequence.positions_um, sites_um)):
                photons = None if shots.photons is None else shots.photons[..., [atom]]
                found[site][swept].append(
                    Shots(shots.bits[:, [atom]], shots.filled[:, [atom]], photons)
                )
    return found


def site_readout(states: list[list[Shots]], label: str) -> SiteReadout:
    """Compute the readout of site `label` from `states`, its entry of `known_states`.

    `states` is indexed [state][job], with the ground state first. Return an empty `SiteReadout` if
    either state has no job. The threshold is None if the shots have no photon counts. Raise
    `RefusedError` if the site is rarely loaded or its two states are not resolved.
    """
    if not all(states):
        return SiteReadout()
    ground, rydberg = sent = [concatenate_shots(parts) for parts in states]
    threshold = histogram = None
    if ground.photons is not None and rydberg.photons is not None:
        bright, dark = ground.photons[..., 0], rydberg.photons[..., 0]
        threshold = _threshold(bright, dark, label)
        counts, edges = np.histogram(np.r_[bright[:, 1], dark[:, 1]], _HISTOGRAM_BIN_COUNT)
        histogram = Histogram(edges_photons=edges.round(3).tolist(), counts=counts.tolist())
    own = [apply_photon_thresholds(shots, [threshold]).kept() for shots in sent]
    if (loaded := min(map(len, own))) < _MIN_LOADED_SHOT_COUNT:
        raise RefusedError(
            f"Site {label!r} was loaded in only {format_count(loaded, 'shot')} (minimum "
            f"{_MIN_LOADED_SHOT_COUNT}). Check its tweezer."
        )
    low, high = (bits.mean() for bits in own)
    if high - low < _MIN_CONTRAST:
        raise RefusedError(
            f"At site {label!r}, {low:.0%} of ground-state atoms and {high:.0%} of driven atoms "
            f"read 1: the contrast is {high - low:.0%} (minimum {_MIN_CONTRAST:.0%}). Check "
            "that the Rydberg laser is on and within a few MHz of resonance, and that a dark site "
            "gives bit 1."
        )
    sent_low, sent_high = (shots.kept().sum() / max(int(shots.filled.sum()), 1) for shots in sent)
    if sent_high - sent_low < _MIN_CONTRAST / 4:
        raise RefusedError(
            f"At site {label!r}, the photon counts distinguish the two states, but the device's "
            f"bits do not: their contrast is {sent_high - sent_low:.0%} (minimum "
            f"{_MIN_CONTRAST / 4:.0%}). Set its threshold to about {threshold:.3g} photons."
        )
    return SiteReadout(threshold, histogram, (sent_low - low, high - sent_high))


def _threshold(ground: Floats, rydberg: Floats, label: str) -> float:
    """Return the photon threshold that is equally many σ from the dark and the bright peak.

    It is clipped to the middle half of the interval between the peaks. `ground` and `rydberg` are
    the photon counts of atoms prepared in those states, shaped (shots, images). `label` names the
    site in error messages. Raise `RefusedError` if the peaks overlap or too few shots are bright.
    """
    rough = np.mean(np.percentile(np.vstack([ground, rydberg]), [5, 95]))
    peaks = rydberg[:, 1], ground[ground[:, 0] >= rough, 1]
    if len(peaks[1]) < _MIN_LOADED_SHOT_COUNT:
        raise RefusedError(
            f"Site {label!r} fluoresced in only {format_count(len(peaks[1]), 'shot')} (minimum "
            f"{_MIN_LOADED_SHOT_COUNT}). Check its tweezer."
        )
    # Use medians, because each sample contains a few atoms in the other state.
    dark, bright = centres = [float(np.median(peak)) for peak in peaks]
    below, above = (
        _SIGMA_PER_MEDIAN_DEVIATION * np.median(np.abs(peak - centre))
        for peak, centre in zip(peaks, centres, strict=True)
    )
    if bright - dark <= 0.75 * (below + above):
        raise RefusedError(
            f"At site {label!r}, ground-state atoms give {bright:.3g} ± {above:.2g} photons and "
            f"driven atoms {dark:.3g} ± {below:.2g}, so the two states are not resolved. "
            "Check the tweezer, the imaging light and the Rydberg laser."
        )
    share = np.clip(below / (below + above), 0.25, 0.75) if below + above else 0.5
    return round(float(dark + share * (bright - dark)), 4)
