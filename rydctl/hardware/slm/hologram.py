"""Propagation from the SLM to the atoms, and phase retrieval for weighted spot patterns.

Propagation is a direct Fourier sum, because an FFT would round the positions to its grid. The sum
is separable in rows and columns, so it costs one matrix product.

Weighted Gerchberg-Saxton finds an efficient hologram, but its intensities are inaccurate for small
or regular arrays and it cannot produce a dark spot. Gauss-Newton steps on the pixel phases then fit
the total field at every atom, which also cancels crosstalk from neighbouring spots.
"""

from typing import Any

import numpy as np
import scipy
from numpy.typing import ArrayLike, NDArray

from rydctl.common.arrays import Floats
from rydctl.hardware.slm.gray_levels import (
    GrayLevels,
    Phases,
    compute_level_phases,
    load_wavefront_rad,
)
from rydctl.hardware.slm.optics import Optics

ComplexFields = NDArray[np.complexfloating[Any, Any]]
# Points per `Lens` in `compute_intensities`. Bounds the memory of the phasor matrices.
_MAX_BATCH_POINT_COUNT = 2048
# Only an initial guess is needed, since the Gauss-Newton steps set the final accuracy.
_GERCHBERG_SAXTON_ITERATION_COUNT = 8
# Bounds the run time of `refine_phases` if the tolerance is unreachable.
_MAX_NEWTON_STEP_COUNT = 40
# Conjugate-gradient iterations per step. Each costs a forward and a backward propagation.
_MAX_CG_ITERATION_COUNT = 12
# Lower bound of the dimensionless Levenberg-Marquardt damping, which regularises the linear system.
_MIN_DAMPING = 1e-4
# Above this damping the steps are negligible, so the refinement stops.
_MAX_DAMPING = 1e3


class Lens:
    """The linear map from the field at the SLM pixels to points near the focus, and its adjoint.

    Attributes:
        beam: the incident amplitude at each pixel, shaped (rows, columns), with a sum of 1.
        envelope: the amplitude factor at each point, from the pixel aperture and measured gains.
    """

    def __init__(self, optics: Optics, positions_um: Floats) -> None:
        points = optics.focal_points_um(positions_um)
        focal_length_um = 1e3 * optics.focal_length_mm
        wavenumber = 2e3 * np.pi / optics.wavelength_nm
        phasors = []
        beam_profiles = []
        for pixel_count, center_px, coordinates_um in zip(
            optics.pixels, optics.centre_px, points.T, strict=False
        ):
            pixel_um = (np.arange(pixel_count) - center_px) * optics.pixel_pitch_um
            ray_angles = pixel_um[:, None] / focal_length_um
            # The second term is the paraxial defocus of a point beyond the focal plane.
            phase = wavenumber * (ray_angles * coordinates_um + ray_angles**2 * points[:, 2] / 2)
            phasors.append(np.exp(-1j * phase).astype(np.complex64))
            profile = np.exp(-((pixel_um / (1e3 * optics.beam_waist_mm)) ** 2))
            beam_profiles.append((profile / profile.sum()).astype(np.float32))
        self._column_phasors, self._row_phasors = phasors
        self._beam_profiles = beam_profiles
        self.beam = np.outer(beam_profiles[1], beam_profiles[0])
        relative_pixel_width = np.sqrt(optics.fill_factor or 0.0)
        self._pixel_attenuation = np.sinc(relative_pixel_width * points[:, :2] / optics.field_um)
        self.envelope: Floats = self._pixel_attenuation.prod(axis=1) * np.sqrt(
            optics.gains_at(positions_um)
        )

    def propagate_field(self, pixel_field: ComplexFields) -> ComplexFields:
        """Propagate `pixel_field`, shaped (rows, columns), to a field shaped (points,).

        The result does not include the factor `envelope`.
        """
        fields = np.einsum(
            "rj,rj->j", pixel_field @ self._column_phasors, self._row_phasors, dtype=np.complex128
        )
        return np.asarray(fields)

    def propagate_to_grid(self, pixel_field: ComplexFields) -> ComplexFields:
        """Propagate `pixel_field`, shaped (rows, columns), to a grid shaped (points, points).

        Entry (j, k) is the field at the x of point k and the y of point j. It includes the
        attenuation by the pixel aperture.
        """
        fields = self._row_phasors.T @ pixel_field @ self._column_phasors
        return np.asarray(
            fields * np.outer(self._pixel_attenuation[:, 1], self._pixel_attenuation[:, 0])
        )

    def backpropagate_amplitudes(self, amplitudes: ComplexFields) -> ComplexFields:
        """Apply the adjoint of `propagate_field` to `amplitudes`, shaped (points,).

        The result is a weighted sum of one grating per point, shaped (rows, columns).
        """
        weighted_row_phasors = self._row_phasors.conj() * amplitudes.astype(np.complex64)
        return np.asarray(weighted_row_phasors @ self._column_phasors.conj().T)

    def compute_overlaps(self) -> ComplexFields:
        """Return the overlap matrix of the spots, shaped (points, points).

        Entry (j, k) is the field that a spot centred on point k produces at point j.
        """
        column_overlaps, row_overlaps = (
            (phasors.T * profile) @ phasors.conj()
            for phasors, profile in zip(
                (self._column_phasors, self._row_phasors), self._beam_profiles, strict=True
            )
        )
        return np.asarray(column_overlaps * row_overlaps, dtype=np.complex128)


def compute_intensities(levels: GrayLevels, optics: Optics, positions_um: ArrayLike) -> Floats:
    """Return the intensity that the mask `levels` produces at `positions_um`, shaped (points,).

    An intensity of 1 is the peak of a single spot that contains all the light.
    """
    positions = np.asarray(positions_um, dtype=np.float64)
    phasors = _compute_phasors(levels, optics)
    batches = []
    for start in range(0, len(positions), _MAX_BATCH_POINT_COUNT):
        lens = Lens(optics, positions[start : start + _MAX_BATCH_POINT_COUNT])
        batches.append(np.abs(lens.envelope * lens.propagate_field(lens.beam * phasors)) ** 2)
    return np.concatenate(batches)


def compute_focal_image(levels: GrayLevels, optics: Optics, x_um: Floats, y_um: Floats) -> Floats:
    """Return the intensity on the grid of atom coordinates `x_um`, `y_um`, with one row per y."""
    (xx, xy), (yx, yy) = optics.transform
    if (xy or yx) and (xx or yy):
        grid = np.stack(np.meshgrid(x_um, y_um), axis=-1)
        return compute_intensities(levels, optics, grid.reshape(-1, 2)).reshape(grid.shape[:2])
    # A grid aligned with the SLM axes is separable, so the phasors of its diagonal suffice.
    point_count = max(len(x_um), len(y_um))
    lens = Lens(
        optics, np.column_stack([np.resize(x_um, point_count), np.resize(y_um, point_count)])
    )
    image = np.abs(lens.propagate_to_grid(lens.beam * _compute_phasors(levels, optics))) ** 2
    return np.asarray((image.T if xy else image)[: len(y_um), : len(x_um)], dtype=np.float64)


def _compute_phasors(levels: GrayLevels, optics: Optics) -> ComplexFields:
    """Return exp(i·phase) at each pixel for `levels`, with the wavefront correction subtracted."""
    phasors: ComplexFields = np.exp(1j * compute_level_phases(optics)).astype(np.complex64)[levels]
    return phasors * np.exp(-1j * load_wavefront_rad(optics)) if optics.wavefront_file else phasors


def compute_initial_phases(lens: Lens, weights: Floats, rng: np.random.Generator) -> Phases:
    """Return pixel phases in rad, shaped (rows, columns), by weighted Gerchberg-Saxton.

    The spot intensities that they produce are approximately proportional to `weights`.
    """
    target = _compute_target_amplitudes(lens, weights)
    # The inverse overlap matrix removes crosstalk, so close spots converge like isolated ones.
    inverse_overlaps: ComplexFields = np.linalg.inv(
        lens.compute_overlaps() + 1e-3 * np.eye(len(target))
    )
    amplitudes = target.copy()
    spot_phasors = np.exp(2j * np.pi * rng.random(len(target)))
    for _ in range(_GERCHBERG_SAXTON_ITERATION_COUNT):
        gratings = lens.backpropagate_amplitudes(inverse_overlaps @ (amplitudes * spot_phasors))
        fields = lens.propagate_field(
            gratings * (lens.beam / (np.abs(gratings) + np.float32(1e-20)))
        )
        magnitudes = np.abs(fields) + 1e-20
        # Clip and under-relax the update, which would oscillate for a small number of spots.
        amplitudes *= np.clip(target * np.linalg.norm(magnitudes) / magnitudes, 0.25, 4.0) ** 0.4
        spot_phasors = fields / magnitudes
    return np.angle(gratings)


def refine_phases(lens: Lens, phases: Phases, weights: Floats, tolerance: float) -> Phases:
    """Refine `phases` by damped Gauss-Newton steps until the intensity error is below `tolerance`.

    If the iteration does not converge, return the phases with the lowest amplitude loss.
    """
    target = _compute_target_amplitudes(lens, weights)
    pixel_field, fields = _compute_fields(lens, phases)
    damping = 1e-2
    for _ in range(_MAX_NEWTON_STEP_COUNT):
        if compute_intensity_error(np.abs(lens.envelope * fields) ** 2, weights)[1] < tolerance:
            break
        trial_phases = phases + _compute_newton_step(lens, pixel_field, fields, target, damping)
        trial_pixel_field, trial_fields = _compute_fields(lens, trial_phases)
        if _compute_amplitude_loss(trial_fields, target) < _compute_amplitude_loss(fields, target):
            phases, pixel_field, fields = trial_phases, trial_pixel_field, trial_fields
            damping = max(damping / 5, _MIN_DAMPING)
        elif (damping := damping * 8) > _MAX_DAMPING:
            break
    return phases


def compute_intensity_error(intensities: Floats, weights: Floats) -> tuple[float, float]:
    """Return the intensity for weight 1, and the maximum error relative to the largest weight.

    The brightest spot sets the scale. At least one weight must be positive.
    """
    unit_intensity = float(intensities.max() / weights.max())
    return unit_intensity, float(
        np.abs(intensities / unit_intensity - weights).max() / weights.max()
    )


def _compute_target_amplitudes(lens: Lens, weights: Floats) -> Floats:
    """Return the unit-norm spot amplitudes for `weights`, compensated for `lens.envelope`.

    A light shift is proportional to intensity, so the amplitude is the square root of the weight.
    """
    target = np.sqrt(weights / weights.max()) / lens.envelope
    return np.asarray(target / np.linalg.norm(target))


def _compute_fields(lens: Lens, phases: Phases) -> tuple[ComplexFields, ComplexFields]:
    """Return the fields at the pixels, shaped like `phases`, and at the spots, shaped (spots,)."""
    pixel_field = np.empty(phases.shape, dtype=np.complex64)
    pixel_field.real, pixel_field.imag = lens.beam * np.cos(phases), lens.beam * np.sin(phases)
    return pixel_field, lens.propagate_field(pixel_field)


def _compute_amplitude_loss(fields: ComplexFields, target: Floats) -> float:
    """Return the Euclidean distance between the normalised magnitudes of `fields` and `target`."""
    magnitudes = np.abs(fields)
    return float(np.linalg.norm(magnitudes / np.linalg.norm(magnitudes) - target))


def _compute_newton_step(
    lens: Lens, pixel_field: ComplexFields, fields: ComplexFields, target: Floats, damping: float
) -> Phases:
    """Return the damped minimum-norm phase step that gives the `target` amplitudes to first order.

    The phases of bright spots and the overall intensity are unconstrained. For a dark spot, both
    the real and the imaginary part of the field are constrained to zero.
    """
    spot_count = len(target)
    spot_phasors = np.exp(1j * np.angle(fields))
    is_dark = target < 0.02 * target.max()
    beam_power = float(np.vdot(lens.beam, lens.beam))
    field_derivative = 1j * pixel_field

    def project_onto_constraints(field_change: ComplexFields) -> Floats:
        amplitude_change = field_change.real - target * (target @ field_change.real)
        return np.concatenate([amplitude_change, np.where(is_dark, field_change.imag, 0.0)])

    def compute_phase_step(multipliers: Floats) -> Phases:
        gratings = lens.backpropagate_amplitudes(
            spot_phasors * (multipliers[:spot_count] + 1j * multipliers[spot_count:]) / beam_power
        )
        return np.asarray(
            gratings.real * field_derivative.real + gratings.imag * field_derivative.imag
        )

    def apply_normal_operator(multipliers: Floats) -> Floats:
        field_change = (
            lens.propagate_field(field_derivative * compute_phase_step(multipliers)) / spot_phasors
        )
        return project_onto_constraints(field_change) + damping * multipliers

    operator = scipy.sparse.linalg.LinearOperator(
        (2 * spot_count, 2 * spot_count), matvec=apply_normal_operator, dtype=np.float64
    )
    right_hand_side = -project_onto_constraints(np.abs(fields).astype(np.complex128))
    return compute_phase_step(
        scipy.sparse.linalg.cg(
            operator, right_hand_side, rtol=0.05, maxiter=_MAX_CG_ITERATION_COUNT
        )[0]
    )
