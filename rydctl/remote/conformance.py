"""Checks a driver's units, signs and site order, using only the measured shots.

The checks detect convention errors, and tolerate the smaller errors that a calibration corrects.
"""

import itertools
import math
import signal
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from functools import partial

import numpy as np

from rydctl.common.arguments import check_count
from rydctl.common.arrays import Floats
from rydctl.common.bits import format_bitstring
from rydctl.common.display import format_count
from rydctl.common.errors import BackendError, InputError, LimitError, RydctlError
from rydctl.common.files import PathLike
from rydctl.common.progress import ProgressCallback, discard_progress
from rydctl.hardware.driver import Driver, describe_exception, supports_phase
from rydctl.hardware.executor import DriverExecutor, handle_termination_signals
from rydctl.remote.client import RemoteBackend
from rydctl.remote.conformance_sequences import (
    BLOCKADE_PAIR_INDICES,
    PROBE_ATOM_COUNT,
    ProbeFactory,
    compute_isolated_atom_excitation,
)
from rydctl.sequences.backend import MinimalBackend, add_backend_defaults
from rydctl.sequences.device import Device
from rydctl.sequences.sequence import Sequence
from rydctl.sequences.shots import Shots, concatenate_shots

# Per sequence. With fewer shots, shot noise would be comparable to the thresholds of the checks.
_MIN_SHOT_COUNT = 30
# A site filled in a smaller fraction of the shots indicates a readout or position error.
_MIN_FILLING_FRACTION = 0.4
# A higher Rydberg fraction with no pulse indicates inverted brightness or atom loss.
_MAX_BACKGROUND_EXCITATION = 0.35
# The candidate ratios of actual to requested value. The range includes 2π and 1/2π.
_SCALE_FACTOR_GRID = np.geomspace(1 / 12, 12, 401)
# A ratio in this range counts as a calibration error rather than a unit error.
_TOLERATED_SCALE_RANGE = (0.75, 1.33)
# The candidate contrasts of the excitation, which detection errors and dephasing reduce.
_CONTRAST_GRID = np.linspace(0.6, 1, 9)
# The largest RMS residual of the excitation probabilities at which a fit is accepted.
_MAX_RMS_RESIDUAL = 0.1

_SequenceRunner = Callable[[Sequence, int | None], Shots]


@dataclass(frozen=True)
class Finding:
    """The outcome of one check of `check_driver`.

    Attributes:
        check: the name of the check, such as "brightness".
        passed: True or False, or None if the check was skipped because an earlier one failed.
        message: the measured result and, after a failure, its likely cause.
    """

    check: str
    passed: bool | None
    message: str


class _ConformanceError(RydctlError):
    """The measured shots contradict rydctl's conventions."""


def check_driver(
    target: Driver | MinimalBackend | str,
    *,
    keys: PathLike | None = None,
    shots: int = 60,
    seed: int | None = None,
    progress: ProgressCallback = discard_progress,
) -> tuple[Finding, ...]:
    """Check the brightness, units, signs, bit order and masks of an apparatus.

    This runs about twenty four-atom sequences on the apparatus.

    Args:
        target: a `Driver`, a `Backend` or a tcp:// address.
        keys: a client key directory from `make_keys`, for a tcp:// server that requires keys. The
            default is None.
        shots: the number of shots per sequence. The default is 60.
        seed: the random seed of a simulated apparatus. By default its shots differ between calls.
        progress: a callback that receives the stage name, the completed count and the total count.
            By default no progress is reported.

    Returns:
        A `Finding` for each check. A failed check is returned as a finding, not raised.

    Raises:
        InputError: if `shots` is less than 30.
        BackendError: if a server does not respond.
    """
    if not isinstance(shots, int) or shots < _MIN_SHOT_COUNT:
        raise InputError(
            f"shots must be an integer of at least {_MIN_SHOT_COUNT}, got {shots!r}. "
            "With fewer shots, shot noise makes the checks unreliable."
        )
    check_count("shots", shots)
    check_count("seed", seed, minimum=0)
    findings: list[Finding] = []
    with ExitStack() as stack:
        if isinstance(target, str):
            target = stack.enter_context(RemoteBackend(target, keys=keys))
        run_sequence = stack.enter_context(_open_sequence_runner(target, shots))
        checks = _ConformanceSuite(target.device, run_sequence, seed).build_checks(
            _supports_phase(target)
        )
        for name, check in checks.items():
            progress("Checks", len(findings), len(checks))
            if findings and not findings[-1].passed:
                findings.append(Finding(name, None, "Skipped because an earlier check failed."))
                continue
            try:
                findings.append(Finding(name, True, check()))
            except (_ConformanceError, BackendError) as error:
                findings.append(Finding(name, False, str(error)))
    return tuple(findings)


def _supports_phase(target: Driver | MinimalBackend) -> bool:
    """Return whether `target` accepts a sequence with a phase jump."""
    if isinstance(target, Driver):
        return supports_phase(target)
    try:
        add_backend_defaults(target).check_sequence(
            ProbeFactory(target.device).build_phase_jump(0.25, 0.0, 1.0)
        )
    except LimitError:
        return False
    return True


@contextmanager
def _open_sequence_runner(
    target: Driver | MinimalBackend, shot_count: int
) -> Iterator[_SequenceRunner]:
    """Yield a function that acquires `shot_count` shots of a sequence on `target`.

    A `Driver` is put into its safe state on entry and on exit.
    """
    if not isinstance(target, Driver) and isinstance(target, MinimalBackend):
        yield lambda sequence, seed: target.run(sequence, shot_count, seed=seed)
        return
    executor = DriverExecutor(target)

    def run_sequence(sequence: Sequence, seed: int | None) -> Shots:
        try:
            return concatenate_shots(
                [shots for shots in executor.run_sequence(sequence, shot_count, seed) if shots]
            )
        except RydctlError:
            raise
        except Exception as error:
            raise BackendError(
                f"The driver raised {describe_exception(error)}. "
                "Fix the cause in the driver or the apparatus, then repeat the check."
            ) from error

    with handle_termination_signals(lambda *_: None):
        executor.enter_safe_state()
        try:
            with handle_termination_signals(signal.default_int_handler):
                yield run_sequence
        finally:
            executor.enter_safe_state()


class _ConformanceSuite:
    """The conformance checks, in an order in which each uses the estimates of the previous ones.

    Each check returns a message with its result, or raises `_ConformanceError`.
    """

    def __init__(self, device: Device, run_sequence: _SequenceRunner, seed: int | None) -> None:
        self._device = device
        self._probes = ProbeFactory(device)
        self._run_sequence = run_sequence
        self._seeds = itertools.repeat(None) if seed is None else itertools.count(seed * 100)
        self._background_excitation = 0.0
        self._contrast = 1.0
        self._rabi_scale = 1.0
        self._detuning_offset_mhz = 0.0
        self._blockaded_columns = BLOCKADE_PAIR_INDICES
        self._empty_site_count = self._bright_empty_site_count = 0

    def build_checks(self, has_phase: bool) -> dict[str, Callable[[], str]]:
        """Return the checks by name, in execution order. `has_phase` adds the phase check."""
        channel_indices = range(len(self._device.channels))
        return {
            "brightness": self._check_brightness,
            "Rabi units": self._check_rabi_units,
            "detuning units": self._check_detuning_units,
            "detuning sign and distances": self._check_interaction,
            "bit order": self._check_bit_order,
            **{
                f"light shift {index}": partial(self._check_light_shift, index)
                for index in channel_indices
            },
            **({"phase": self._check_phase} if has_phase else {}),
            "order of the first image": self._check_first_image_order,
        }

    def _acquire_shots(self, sequence: Sequence) -> Shots:
        """Run `sequence`, update the empty-site counts, and return the shots.

        Raise `_ConformanceError` if a site's filling is below `_MIN_FILLING_FRACTION`.
        """
        shots = self._run_sequence(sequence, next(self._seeds))
        if (filling_fractions := shots.filled.mean(axis=0)).min() < _MIN_FILLING_FRACTION:
            raise _ConformanceError(
                f"Site {filling_fractions.argmin()} is filled in {filling_fractions.min():.0%} of "
                f"the first images (minimum {_MIN_FILLING_FRACTION:.0%}). Either brightness is "
                "inverted (a filled site is BRIGHT), or the threshold, the camera's site "
                "coordinates or the tweezer positions are wrong."
            )
        self._empty_site_count += int((~shots.filled).sum())
        self._bright_empty_site_count += int((~shots.filled & (shots.bits == 0)).sum())
        return shots

    def _measure_excitation(self, sequence: Sequence) -> Floats:
        """Run `sequence` and return the Rydberg fraction of each site, shaped (atoms,).

        For each site, only the shots in which that site was filled are counted.
        """
        shots = self._acquire_shots(sequence)
        return np.asarray((shots.bits * shots.filled).sum(axis=0) / shots.filled.sum(axis=0))

    def _check_brightness(self) -> str:
        """Check that undriven atoms are detected in the ground state, and store the background."""
        excitations = self._measure_excitation(self._probes.build_pulse(0))
        self._background_excitation = float(excitations.mean())
        if excitations.max() > _MAX_BACKGROUND_EXCITATION:
            raise _ConformanceError(
                f"With no pulse, atom {excitations.argmax()} is detected as Rydberg in "
                f"{excitations.max():.0%} of the shots. Either brightness is inverted (bit 1 is "
                "DARK in the second image), or the atoms are lost. "
                f"The limit is {_MAX_BACKGROUND_EXCITATION:.0%}."
            )
        return (
            f"With no pulse, {self._background_excitation:.0%} of the atoms are detected as "
            "Rydberg."
        )

    def _fit_scale_factor(
        self,
        quantity_name: str,
        predicted_excitations: Floats,
        measured_excitations: list[float],
        hint: str,
    ) -> tuple[int, ...]:
        """Fit the contrast, scale factor and offset to `measured_excitations` by grid search.

        `predicted_excitations` is shaped (scale factors, offsets, probes). Return the three grid
        indices of the best fit whose scale factor is in `_TOLERATED_SCALE_RANGE`. Raise
        `_ConformanceError` with `hint` if no factor in that range fits.
        """
        expected = (
            self._background_excitation
            + (1 - self._background_excitation)
            * _CONTRAST_GRID[:, None, None, None]
            * predicted_excitations
        )
        rms_residuals = np.sqrt(((expected - measured_excitations) ** 2).mean(axis=-1))
        is_tolerated = (_TOLERATED_SCALE_RANGE[0] <= _SCALE_FACTOR_GRID) & (
            _TOLERATED_SCALE_RANGE[1] >= _SCALE_FACTOR_GRID
        )
        tolerated_residuals = np.where(is_tolerated[:, None], rms_residuals, np.inf)
        if tolerated_residuals.min() <= min(
            _MAX_RMS_RESIDUAL, rms_residuals.min() + _MAX_RMS_RESIDUAL / 2
        ):
            return tuple(
                map(int, np.unravel_index(tolerated_residuals.argmin(), tolerated_residuals.shape))
            )
        factor = _SCALE_FACTOR_GRID[rms_residuals.min(axis=(0, 2)).argmin()]
        measured_text = ", ".join(f"{value:.0%}" for value in measured_excitations)
        has_fit = rms_residuals.min() <= _MAX_RMS_RESIDUAL
        fit_description = (
            f"fits about {factor:.2g} times the requested {quantity_name}"
            if has_fit
            else f"fits no multiple of the requested {quantity_name}"
        )
        raise _ConformanceError(f"The excitation ({measured_text}) {fit_description}. {hint}")

    def _check_rabi_units(self) -> str:
        """Fit the contrast and the scale of Ω to four resonant pulses."""
        # Unevenly spaced durations prevent aliasing with a wrong Rabi frequency.
        pulses = [self._probes.build_pulse(rabi_cycles) for rabi_cycles in (0.27, 0.5, 0.73, 1.04)]
        measured = [float(self._measure_excitation(pulse).mean()) for pulse in pulses]
        predicted = np.stack(
            [
                compute_isolated_atom_excitation(pulse, _SCALE_FACTOR_GRID[:, None], 0.0)
                for pulse in pulses
            ],
            -1,
        )
        hint = "Use Ω in MHz without 2π, times in µs and positions in µm; a π pulse lasts 1/(2Ω)."
        contrast_index, factor_index, _ = self._fit_scale_factor(
            "pulse area", predicted, measured, hint
        )
        self._contrast = _CONTRAST_GRID[contrast_index]
        self._rabi_scale = _SCALE_FACTOR_GRID[factor_index]
        return f"Ω is about {self._rabi_scale:.1f} times the requested value."

    def _check_detuning_units(self) -> str:
        """Fit the scale and offset of the detuning to four detuned π pulses."""
        rabi_mhz = self._probes.rabi_mhz * self._rabi_scale
        offsets_mhz = rabi_mhz * np.linspace(-0.6, 0.6, 13)
        rabi_cycles = 0.5 / self._rabi_scale
        pulses = [
            self._probes.build_pulse(rabi_cycles, rabi_mhz * ratio)
            for ratio in (-1.2, -0.6, 0.6, 1.2)
        ]
        measured = [float(self._measure_excitation(pulse).mean()) for pulse in pulses]
        predicted = [
            compute_isolated_atom_excitation(
                pulse,
                self._rabi_scale,
                _SCALE_FACTOR_GRID[:, None] * pulse.detuning_mhz[0] + offsets_mhz,
            )
            for pulse in pulses
        ]
        hint = "Use the detuning in MHz without 2π, relative to the atomic resonance."
        _, factor_index, offset_index = self._fit_scale_factor(
            "detuning", np.stack(predicted, -1), measured, hint
        )
        self._detuning_offset_mhz = float(offsets_mhz[offset_index])
        factor = _SCALE_FACTOR_GRID[factor_index]
        return f"The detuning is about {factor:.1f} times the requested value."

    def _find_blockaded_pair(
        self, start_detuning_ratio: float, end_detuning_ratio: float
    ) -> tuple[int, int] | None:
        """Run a pair sweep and return the two columns that show blockade, or None if none do.

        The ratios are the sweep's detunings in units of the pair's interaction V.
        """
        shots = self._acquire_shots(
            self._probes.build_pair_sweep(start_detuning_ratio, end_detuning_ratio)
        )
        double_excitations = {}
        for pair in itertools.combinations(range(PROBE_ATOM_COUNT), 2):
            filled = shots.filled[:, pair].all(axis=1)
            filled_count = max(int(filled.sum()), 1)
            double_excitations[pair] = shots.bits[filled][:, pair].all(axis=1).sum() / filled_count
        least_excited_pair = min(double_excitations, key=double_excitations.__getitem__)
        return (
            least_excited_pair
            if double_excitations[least_excited_pair] < 0.5 * self._contrast**2
            else None
        )

    def _check_interaction(self) -> str:
        """Check the detuning sign and a pair's interaction, and store the blockaded columns."""
        # An isolated atom is symmetric under δ → −δ, but a repulsive pair is not. The rising sweep
        # follows the lowest eigenstate to one excitation, and the falling sweep the highest to two.
        rising_sweep_pair = self._find_blockaded_pair(-2, 0.5)
        falling_sweep_pair = self._find_blockaded_pair(2, -0.5)
        if rising_sweep_pair and not falling_sweep_pair:
            self._blockaded_columns = rising_sweep_pair
            return "A pair is blockaded below δ = V, as expected."
        if falling_sweep_pair and not rising_sweep_pair:
            raise _ConformanceError(
                "The detuning has the wrong sign. A positive detuning means that the laser "
                "frequency is above the transition, which favours the Rydberg state. "
                "Negate it in load_waveforms."
            )
        raise _ConformanceError(
            f"The pair interaction is much {'stronger' if rising_sweep_pair else 'weaker'} than "
            "C6/r⁶. Use positions in µm and C6 in GHz·µm⁶ without 2π, and move the tweezers in "
            "every call of load_tweezers."
        )

    def _check_bit_order(self) -> str:
        """Check that the blockade appears in the columns of the two adjacent atoms."""
        if self._blockaded_columns != BLOCKADE_PAIR_INDICES:
            raise _ConformanceError(
                f"The blockade of atoms {BLOCKADE_PAIR_INDICES} appears in columns "
                f"{self._blockaded_columns}, so the sites are returned in a different order, such "
                "as the camera's. Column j of the results must correspond to row j of positions_um."
            )
        return f"The blockade of atoms {BLOCKADE_PAIR_INDICES} appears in the same columns."

    def _check_phase(self) -> str:
        """Check the sign and unit of the phase with two π/2 pulses and a jump of ±π/2."""
        # A positive jump compensates the phase that the atom accumulates at a positive detuning.
        detuning_mhz = 0.5 * self._probes.rabi_mhz * self._rabi_scale - self._detuning_offset_mhz
        build_probe = partial(self._probes.build_phase_jump, 0.25 / self._rabi_scale, detuning_mhz)
        positive_jump_excitation, negative_jump_excitation = (
            self._measure_excitation(build_probe(sign * math.pi / 2)).mean() for sign in (1, -1)
        )
        message = (
            f"The excitation is {positive_jump_excitation:.0%} after a phase jump of +π/2 and "
            f"{negative_jump_excitation:.0%} after −π/2."
        )
        if (
            asymmetry := (positive_jump_excitation - negative_jump_excitation) / self._contrast
        ) > 0.5:
            return message
        if asymmetry < -0.5:
            raise _ConformanceError(
                f"{message} The phase has the wrong sign: negate it in load_phase."
            )
        raise _ConformanceError(
            f"{message} The phase is ignored, or not interpreted in radians. Check load_phase."
        )

    def _check_first_image_order(self) -> str:
        """Check that the sites that are empty in the first image are dark in the second.

        This uses the shots of the earlier checks. With too few empty sites it passes, and the
        message says so.
        """
        if self._bright_empty_site_count >= max(3, self._empty_site_count / 4):
            raise _ConformanceError(
                f"{self._bright_empty_site_count} of the {self._empty_site_count} sites that are "
                "empty in `filled` contain an atom in the second image. The columns or rows of "
                "`filled` are in a different order than those of `bits`."
            )
        if self._empty_site_count < 10:
            return (
                f"Only {format_count(self._empty_site_count, 'site was', 'sites were')} empty, "
                "too few to check the order (minimum 10). Use more shots."
            )
        return f"{self._empty_site_count} empty sites were also dark in the second image."

    def _check_light_shift(self, channel_index: int) -> str:
        """Check the site order, sign, magnitude and linearity of one light-shift channel."""
        # A π pulse that is √3·Ω off resonance returns the atom to the ground state.
        null_detuning_mhz = math.sqrt(3) * self._probes.rabi_mhz * min(self._rabi_scale, 1.0)
        shift_mhz = self._device.channels[channel_index].sign * null_detuning_mhz
        excitation_threshold = (
            self._background_excitation + 0.55 * (1 - self._background_excitation) * self._contrast
        )

        def measure_resonant_bits(
            pattern: tuple[float, ...], envelope_mhz: float, detuning_mhz: float
        ) -> str:
            rabi_cycles = 0.5 / self._rabi_scale
            corrected_detuning_mhz = detuning_mhz - self._detuning_offset_mhz
            pulse = self._probes.build_pulse(
                rabi_cycles,
                corrected_detuning_mhz,
                channel_index=channel_index,
                pattern=pattern,
                shift_mhz=envelope_mhz,
            )
            return format_bitstring(
                (self._measure_excitation(pulse) > excitation_threshold).astype(np.uint8)
            )

        # The two patterns give each atom a unique 2-bit code, so any permutation is detected.
        for pattern, expected_bits in (((1, 1, 0, 0), "1100"), ((1, 0, 1, 0), "1010")):
            if (
                observed_bits := measure_resonant_bits(pattern, shift_mhz, -shift_mhz)
            ) != expected_bits:
                cause = _describe_light_shift_failure(
                    observed_bits,
                    expected_bits,
                    partial(measure_resonant_bits, pattern, shift_mhz),
                    shift_mhz,
                )
                raise _ConformanceError(
                    f"The pattern {expected_bits} brought {observed_bits} into resonance. {cause}"
                )
        if (
            observed_bits := measure_resonant_bits((1, 0.25, 0, 0.25), 4 * shift_mhz, -shift_mhz)
        ) != "0101":
            raise _ConformanceError(
                "The weights 1, 0.25, 0, 0.25 at four times the envelope brought "
                f"{observed_bits} into resonance; expected 0101. The shift must be weight × "
                "envelope: a weight is an intensity, not an amplitude."
            )
        return "All three patterns brought the expected atoms into resonance."


def _describe_light_shift_failure(
    observed_bits: str,
    expected_bits: str,
    measure_bits_at: Callable[[float], str],
    shift_mhz: float,
) -> str:
    """Return the most likely reason why `observed_bits` differs from `expected_bits`.

    `measure_bits_at` repeats the measurement at another global detuning, in MHz.
    """
    if observed_bits == "1100":
        return "The previous mask is still loaded: load_light_shift must replace it."
    if observed_bits.count("1") == expected_bits.count("1"):
        return (
            "The site order is wrong: entry j of a pattern and column j of the results must both "
            "refer to atom j."
        )
    if observed_bits == "1111":
        return "The mask is ignored: every atom is shifted."
    if measure_bits_at(shift_mhz) == expected_bits:
        direction = "raise" if shift_mhz > 0 else "lower"
        return (
            "The light shift has the wrong sign: according to the device file it must "
            f"{direction} the detuning."
        )
    if measure_bits_at(0.0) == "1111":
        return "The shift is negligible: the mask or the envelope is ignored, or has wrong units."
    return "The shift has the wrong magnitude. Use the envelope in MHz without 2π."
