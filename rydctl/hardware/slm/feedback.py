"""Camera feedback for SLM masks: alignment of spot positions and correction of intensities."""

import os

import numpy as np
from numpy.typing import ArrayLike

from rydctl.common.arguments import validate_argument_types
from rydctl.common.arrays import Floats
from rydctl.common.display import format_count
from rydctl.common.errors import InputError, emit_warning
from rydctl.common.files import PathLike
from rydctl.common.headers import ColumnSpec
from rydctl.common.sheets import read_columns, read_points
from rydctl.hardware.slm.masks import Mask, make_mask
from rydctl.hardware.slm.optics import SPOT_MATCH_TOLERANCE_UM, Optics

# Three spots determine an affine map exactly, so a fourth is needed to obtain a residual.
_MIN_ALIGNMENT_SPOT_COUNT = 4
# Relative to the largest weight. Dimmer spots are not corrected: they are sensitive to background.
_MIN_CORRECTED_WEIGHT_FRACTION = 0.02
# A relative gain above this factor, or below its inverse, suggests misordered or misaligned spots.
_MAX_SPOT_GAIN = 3.0
# NaN rejects these logarithmic units. Any other unit is accepted, since only ratios are used.
_DECIBEL_UNITS = {"db": np.nan, "dbm": np.nan}
_INTENSITY_QUANTITY = ColumnSpec(
    "intensity",
    "intens|count|photon|signal|bright|power",
    _DECIBEL_UNITS,
    accepts_unknown_unit=True,
)


@validate_argument_types
def align_optics(mask: Mask, spots_um: ArrayLike | PathLike) -> Optics:
    """Fit `transform` and `offset_um` to the measured spot positions of a mask, by least squares.

    Args:
        mask: the displayed mask. It needs at least four non-collinear spots in an asymmetric
            pattern.
        spots_um: the measured x and y of each spot in µm, in the order of the mask, as an array or
            the path of a table. Use the intended atom coordinates: camera pixels from your origin,
            times the pixel size in the atom plane.

    Returns:
        The optics of `mask` with the fitted affine map and no `spot_gains`. The same change is
        applied to `tweezers` and `channels`, with a warning if their previous map differed.

    Raises:
        InputError: if `spots_um` is invalid, the spots are too few or collinear, or a residual
            exceeds half a spot waist, for example because two spots are swapped.
    """
    spot_count = len(mask.weights)
    optics = mask.optics
    if isinstance(spots_um, str | os.PathLike):
        spots_um = read_points(spots_um)
    design_matrix = np.column_stack(
        [_validate_measurements("spots_um", spots_um, (spot_count, 2)), np.ones(spot_count)]
    )
    singular_values = np.linalg.svd(design_matrix - design_matrix.mean(axis=0), compute_uv=False)
    if spot_count < _MIN_ALIGNMENT_SPOT_COUNT:
        raise InputError(
            f"The fit requires at least {_MIN_ALIGNMENT_SPOT_COUNT} non-collinear spots; the mask "
            f"has {format_count(spot_count, 'spot')}. Use a mask with more spots, "
            "spread over the field."
        )
    if singular_values[1] <= 0.02 * singular_values[0]:
        raise InputError(
            f"The fit requires at least {_MIN_ALIGNMENT_SPOT_COUNT} non-collinear spots; the "
            f"{spot_count} spots in spots_um are collinear: their spread across the line is "
            f"{singular_values[1] / (singular_values[0] or 1.0):.1%} of that along it (must "
            "exceed 2%). Use a mask with spots spread over the field."
        )
    focal_points_um = optics.focal_points_um(mask.positions_um)[:, :2]
    affine_map = np.linalg.lstsq(design_matrix, focal_points_um)[0]
    residuals_um = np.linalg.norm(design_matrix @ affine_map - focal_points_um, axis=1)
    if residuals_um.max() > optics.spot_waist_um / 2:
        raise InputError(
            f"No affine map fits spots_um: spot {residuals_um.argmax()} has a residual of "
            f"{residuals_um.max():.3g} µm (limit {optics.spot_waist_um / 2:.3g} µm). "
            "Pass the spots in the order of the mask's positions."
        )
    # Affine map from the new atom coordinates to the previous ones, which all SLMs share.
    new_to_old = np.linalg.solve(
        optics.transform, (affine_map - [(0, 0), (0, 0), optics.offset_um]).T
    )

    def apply_alignment(slm_optics: Optics) -> Optics:
        if (slm_optics.transform, slm_optics.offset_um) != (optics.transform, optics.offset_um):
            emit_warning(
                "The alignment was also applied to an SLM with a different transform or offset_um. "
                f"It has transform = {slm_optics.transform} and offset_um = "
                f"{slm_optics.offset_um}; the measured SLM has {optics.transform} and "
                f"{optics.offset_um}. Verify that SLM with a separate mask."
            )
        composed_map = slm_optics.transform @ new_to_old
        offset_um = (composed_map[:, 2] + slm_optics.offset_um).tolist()
        return slm_optics.replace(
            transform=composed_map[:, :2].tolist(), offset_um=offset_um, spot_gains=()
        )

    tweezers = optics.tweezers and apply_alignment(optics.tweezers)
    channels = map(apply_alignment, optics.channels)
    return apply_alignment(optics).replace(tweezers=tweezers, channels=tuple(channels))


@validate_argument_types
def refine_mask(mask: Mask, intensities: ArrayLike | PathLike) -> Mask:
    """Recompute a mask to compensate for the measured spot intensities (one feedback iteration).

    Args:
        mask: the displayed mask.
        intensities: the background-subtracted intensity of each spot, in the order of the mask and
            in any common unit, as an array or the path of a table. Spots below 2% of the largest
            weight are not corrected.

    Returns:
        A mask with the same weights. Its `optics` store the measured `spot_gains`, so `make_mask`
        with those optics reproduces it. The gains also apply to `optics.tweezers` and
        `optics.channels`, unless these override `spot_gains`.

    Raises:
        InputError: if `intensities` is invalid, all weights are 0, or a corrected spot deviates
            from its expected intensity by more than a factor of 3.
    """
    if isinstance(intensities, str | os.PathLike):
        intensities = read_columns(intensities, [_INTENSITY_QUANTITY])[:, 0]
    measured_intensities = _validate_measurements("intensities", intensities, mask.weights.shape)
    bright_indices = np.flatnonzero(
        mask.weights > _MIN_CORRECTED_WEIGHT_FRACTION * mask.weights.max()
    )
    gains = measured_intensities[bright_indices] / mask.achieved[bright_indices]
    if not len(bright_indices):
        raise InputError(
            "Feedback requires at least one spot with non-zero weight, but all weights are 0. "
            "Pass a mask with a non-zero weight."
        )
    if gains.min() <= 0:
        spot_index = bright_indices[gains.argmin()]
        raise InputError(
            f"Feedback requires a positive intensity for each corrected spot, but spot "
            f"{spot_index} has {measured_intensities[spot_index]:g}. "
            "Check the background subtraction."
        )
    gains /= np.exp(np.log(gains).mean())
    if (log_deviations := np.abs(np.log(gains))).max() > np.log(_MAX_SPOT_GAIN):
        raise InputError(
            f"Spot {bright_indices[log_deviations.argmax()]} has "
            f"{gains[log_deviations.argmax()]:.3g} times its expected relative intensity "
            f"(limit: a factor of {_MAX_SPOT_GAIN:g}). Check the spot order and the alignment."
        )
    positions_3d_um = np.pad(
        mask.positions_um[bright_indices], ((0, 0), (0, 3 - mask.positions_um.shape[1]))
    )
    gain_rows = np.column_stack(
        [positions_3d_um, gains * mask.optics.gains_at(positions_3d_um)]
    ).tolist()
    gain_rows += [
        row
        for row in mask.optics.spot_gains
        if np.abs(positions_3d_um - row[:3]).max(axis=1).min() >= SPOT_MATCH_TOLERANCE_UM
    ]
    return make_mask(mask.positions_um, mask.weights, mask.optics.replace(spot_gains=gain_rows))


def _validate_measurements(name: str, values: ArrayLike, expected_shape: tuple[int, ...]) -> Floats:
    """Return `values` as a finite array of `expected_shape`, or raise `InputError` for `name`."""
    try:
        array = np.array(values, dtype=np.float64)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must be an array of numbers: {error}") from None
    if array.shape != expected_shape:
        raise InputError(
            f"{name} has shape {array.shape}. Pass finite numbers with shape {expected_shape}."
        )
    if not np.isfinite(array).all():
        index = tuple(np.argwhere(~np.isfinite(array))[0])
        raise InputError(
            f"{name} contains {array[index]} for spot {index[0]}. Pass finite numbers."
        )
    return array
