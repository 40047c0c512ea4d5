"""Computation and validation of the SLM masks for a sequence or a weighted pattern of spots."""

from collections import abc
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from rydctl.common.arguments import check_count, validate_argument_types
from rydctl.common.arrays import Floats
from rydctl.common.display import SummaryReprMixin, format_count
from rydctl.common.errors import InputError, LimitError
from rydctl.common.progress import print_long_duration_estimate
from rydctl.hardware.slm.gray_levels import (
    GrayLevels,
    Phases,
    compute_effective_phases,
    load_wavefront_rad,
    quantize_phases,
)
from rydctl.hardware.slm.hologram import (
    Lens,
    compute_initial_phases,
    compute_intensities,
    compute_intensity_error,
    refine_phases,
)
from rydctl.hardware.slm.optics import Optics
from rydctl.sequences.device import compute_pair_distances
from rydctl.sequences.sequence import Sequence

# Cycles of refinement and quantisation. More passes can lower the error but take longer.
_MAX_QUANTIZATION_PASS_COUNT = 4
# Fraction of the light that must reach the spots. Below it, stray light dominates the pattern.
_MIN_EFFICIENCY = 0.05


@dataclass(frozen=True, eq=False, repr=False)
class Mask(SummaryReprMixin):
    """An SLM phase mask, with the intensities it produces after quantisation to grey levels.

    Attributes:
        levels: the grey level of each pixel, shaped (rows, columns).
        optics: the `Optics` for which the mask was computed.
        positions_um: the spot positions, in µm.
        weights: the target intensity of each spot, from 0 to 1.
        achieved: the modelled intensity of each spot, equal to `weights` within the tolerance.
        unit_intensity: the intensity that corresponds to weight 1, relative to a single spot that
            contains all the light. A channel's laser power is proportional to its envelope divided
            by this value.
        error: the maximum of `abs(achieved - weights)`, as a fraction of the brightest spot.
        phase_rad: the phase delay of each pixel before quantisation, from 0 to 2π rad, including
            any wavefront correction. Use it if the SLM's software applies the lookup table.
    """

    levels: GrayLevels
    optics: Optics
    positions_um: Floats
    weights: Floats
    achieved: Floats
    unit_intensity: float
    error: float
    phase_rad: Phases | None = None

    def _get_summary_fields(self) -> dict[str, object]:
        return {"spots": len(self.weights), "pixels": self.optics.pixels, "error": self.error}


@dataclass(frozen=True, eq=False)
class Masks:
    """The SLM masks of a sequence, as returned by `make_masks`.

    Attributes:
        tweezers: the `Mask` of the tweezers.
        light_shifts: one `Mask` per light shift, in channel order.
    """

    tweezers: Mask
    light_shifts: tuple[Mask, ...]


@validate_argument_types
def make_masks(sequence: Sequence, optics: Optics | None = None) -> Masks:
    """Compute the SLM masks for the tweezers and light shifts of a sequence.

    Args:
        sequence: the `Sequence` to run.
        optics: the `Optics` of the SLMs. By default, `Optics()`.

    Returns:
        The `Masks`.

    Raises:
        LimitError: if `optics` cannot produce one of the patterns.
    """
    optics = optics or Optics()
    positions_um = sequence.positions_um
    labels = sequence.labels
    return Masks(
        make_mask(positions_um, np.ones(sequence.size), optics.for_tweezers(), labels=labels),
        tuple(
            make_mask(positions_um, light_shift.pattern, optics.for_channel(index), labels=labels)
            for index, light_shift in enumerate(sequence.light_shifts)
        ),
    )


@validate_argument_types
def make_mask(
    positions_um: ArrayLike,
    weights: ArrayLike,
    optics: Optics,
    *,
    labels: abc.Sequence[str] | None = None,
) -> Mask:
    """Compute the SLM mask for a weighted pattern of spots. The result is deterministic.

    Args:
        positions_um: one row per atom, with x, y and optionally z in µm.
        weights: the relative intensity at each atom, from 0 to 1.
        optics: the `Optics` of the SLM.
        labels: the atom labels used in error messages, by default 0, 1, ...

    Returns:
        The `Mask`.

    Raises:
        LimitError: if `optics` cannot produce the pattern.
        InputError: if the arguments are invalid or have inconsistent lengths.
    """
    positions, target_weights = _validate_spots(positions_um, weights)
    atom_labels = [str(name) for name in (range(len(target_weights)) if labels is None else labels)]
    if len(atom_labels) != len(target_weights):
        raise InputError(
            f"labels has {format_count(len(atom_labels), 'entry', 'entries')} for "
            f"{format_count(len(target_weights), 'atom')}. Pass one label per atom."
        )
    check_count("spots", len(target_weights))
    check_count("SLM pixels", pixel_count := optics.pixels[0] * optics.pixels[1])
    _validate_addressable_range(positions, optics, atom_labels)
    spot_count = len(target_weights)
    # Estimated run time on one core.
    estimated_duration_s = pixel_count * (1e-6 + 5e-9 * spot_count) + 3e-10 * spot_count**3
    print_long_duration_estimate("Computing a mask", estimated_duration_s)
    rng = np.random.default_rng(0)

    def build_quantized_mask(phases: Phases) -> Mask:
        levels = quantize_phases(phases, optics, rng)
        intensities = compute_intensities(levels, optics, positions)
        unit_intensity, error = (
            compute_intensity_error(intensities, target_weights)
            if target_weights.any()
            else (1.0, intensities.max())
        )
        phase_rad = ((phases + load_wavefront_rad(optics)) % (2 * np.pi)).astype(np.float32)
        return Mask(
            levels,
            optics,
            positions,
            target_weights,
            intensities / unit_intensity,
            unit_intensity,
            error,
            phase_rad,
        )

    if not target_weights.any():
        # A uniform phase leaves all the light in the zero order, away from the atoms.
        return _validate_mask(
            build_quantized_mask(np.zeros(optics.pixels[::-1], np.float32)), atom_labels
        )
    lens = Lens(optics, positions)
    candidates = []
    # The gains were measured for particular spot phases. To reproduce those phases, the initial
    # hologram must not depend on the gains.
    nominal_lens = Lens(optics.replace(spot_gains=()), positions) if optics.spot_gains else lens
    phases = compute_initial_phases(nominal_lens, target_weights, rng)
    # Refining a quantised mask changes few pixels, so each pass adds less quantisation noise.
    for _ in range(_MAX_QUANTIZATION_PASS_COUNT):
        candidates.append(
            build_quantized_mask(refine_phases(lens, phases, target_weights, optics.tolerance / 10))
        )
        if candidates[-1].error < optics.tolerance / 4:
            break
        phases = compute_effective_phases(candidates[-1].levels, optics)
    return _validate_mask(min(candidates, key=lambda mask: mask.error), atom_labels)


def _validate_spots(positions_um: ArrayLike, weights: ArrayLike) -> tuple[Floats, Floats]:
    """Return `positions_um` and `weights` as float arrays, or raise `InputError` if invalid."""
    try:
        positions, target_weights = (
            np.array(values, dtype=float) for values in (positions_um, weights)
        )
    except (TypeError, ValueError) as error:
        raise InputError(f"positions_um and weights must be numeric arrays: {error}") from None
    if not target_weights.size or positions.shape not in (
        (*target_weights.shape, 2),
        (*target_weights.shape, 3),
    ):
        raise InputError(
            f"positions_um has shape {positions.shape} and weights {target_weights.shape}. "
            "Pass two or three coordinates and one weight per atom."
        )
    if positions.ndim != 2:
        raise InputError(
            f"positions_um has shape {positions.shape} and weights {target_weights.shape}. "
            "Pass arrays with shapes (atoms, 2 or 3) and (atoms,)."
        )
    if not np.isfinite(positions).all():
        atom_index = np.isfinite(positions).all(axis=1).argmin()
        raise InputError(
            "positions_um must have a row of finite coordinates for each atom, but row "
            f"{atom_index} is {positions[atom_index].tolist()}. "
            "Correct that row."
        )
    if (is_out_of_range := ~((target_weights >= 0) & (target_weights <= 1))).any():
        raise InputError(
            f"weights contains {target_weights[is_out_of_range][0]:g}. "
            "Scale the weights to the range 0 to 1."
        )
    return positions, target_weights


def _validate_addressable_range(positions_um: Floats, optics: Optics, labels: list[str]) -> None:
    """Raise `LimitError` if an atom is outside the SLM's field or too close to the zero order."""
    points = optics.focal_points_um(positions_um)
    # Defocus increases the local grating frequency towards the edge of the beam.
    defocus_radii_um = np.abs(points[:, 2]) * optics.beam_waist_mm / optics.focal_length_mm
    deflections_um = np.abs(points[:, :2]).max(axis=1) + defocus_radii_um
    if distant_atoms := np.flatnonzero(deflections_um >= optics.field_um / 2).tolist():
        raise LimitError(
            f"Atom {labels[distant_atoms[0]]!r} requires a deflection of "
            f"{deflections_um[distant_atoms[0]]:.4g} µm from the zero order, but the limit of the "
            f"SLM is {optics.field_um / 2:.4g} µm (λf / 2·pitch). Reduce offset_um, "
            "or use a longer focal length.",
            (labels[atom] for atom in distant_atoms),
        )
    radii_um = np.hypot(points[:, 0], points[:, 1])
    if zero_order_atoms := np.flatnonzero(radii_um < optics.zero_order_clearance_um).tolist():
        raise LimitError(
            f"Atom {labels[zero_order_atoms[0]]!r} is {radii_um[zero_order_atoms[0]]:.3g} µm from "
            "the zero order (undiffracted beam), but zero_order_clearance_um is "
            f"{optics.zero_order_clearance_um:g}. Change offset_um to move the array away from it.",
            (labels[atom] for atom in zero_order_atoms),
        )


def _validate_mask(mask: Mask, labels: list[str]) -> Mask:
    """Return `mask` after checking its intensity error and diffraction efficiency.

    Raise `LimitError` if the error exceeds `optics.tolerance` or the efficiency is below
    `_MIN_EFFICIENCY`.
    """
    optics = mask.optics
    worst_label = labels[np.abs(mask.achieved - mask.weights).argmax()]
    min_distance_um = compute_pair_distances(optics.focal_points_um(mask.positions_um)).min()
    hint = (
        f"The minimum atom spacing is {min_distance_um:.3g} µm and the spot waist is "
        f"{optics.spot_waist_um:.3g} µm: increase the spacing or reduce the waist."
        if min_distance_um < 2 * optics.spot_waist_um
        else "Use more pixels or grey levels, or raise `tolerance` in the optics file."
    )
    if not mask.error <= optics.tolerance:
        raise LimitError(
            f"The best mask has an intensity error at atom {worst_label!r} of "
            f"{100 * mask.error:.3g}% of the brightest spot; "
            f"the tolerance is {100 * optics.tolerance:g}%. {hint}",
            [worst_label],
        )
    efficiency = mask.unit_intensity * mask.achieved.sum()
    if mask.weights.any() and efficiency < _MIN_EFFICIENCY:
        raise LimitError(
            f"The best mask has a diffraction efficiency of {efficiency:.1%}; the minimum is "
            f"{_MIN_EFFICIENCY:.0%}. {hint}"
        )
    return mask
