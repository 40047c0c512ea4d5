"""Execution of sequences on a `Driver`: incremental loading, acquisition and the safe state."""

import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import lru_cache
from types import FrameType

import numpy as np

from rydctl.common.display import format_count
from rydctl.common.errors import BackendError
from rydctl.hardware.driver import (
    Driver,
    describe_exception,
    supports_phase,
    validate_driver_attributes,
)
from rydctl.hardware.readout import Frames, shots_from_photons, site_photons
from rydctl.hardware.slm.masks import Mask, make_mask
from rydctl.sequences.phase import sample_phase
from rydctl.sequences.sequence import Sequence
from rydctl.sequences.shots import Shots

_TERMINATION_SIGNAL_NAMES = ("SIGINT", "SIGTERM", "SIGBREAK", "SIGHUP")
_Positions = tuple[tuple[float, ...], ...]
_Pattern = tuple[float, ...]
# Masks cached per executor. Trades memory against recomputing the holograms of recent patterns.
_MASK_CACHE_SIZE = 16


@contextmanager
def handle_termination_signals(
    handler: Callable[[int, FrameType | None], object],
) -> Iterator[None]:
    """Install `handler` for the termination signals for the duration of the context.

    An ignored SIGHUP stays ignored. Outside the main thread, which alone can set signal handlers,
    this is a no-op.
    """
    signal_numbers = [
        getattr(signal, name) for name in _TERMINATION_SIGNAL_NAMES if hasattr(signal, name)
    ]
    previous_handlers = {
        signal_number: signal.signal(signal_number, handler)
        for signal_number in signal_numbers
        if threading.current_thread() is threading.main_thread()
        # nohup ignores SIGHUP so that the process survives its terminal; preserve that.
        and not (
            signal_number.name == "SIGHUP" and signal.getsignal(signal_number) == signal.SIG_IGN
        )
    }
    try:
        yield
    finally:
        for signal_number, previous_handler in previous_handlers.items():
            signal.signal(
                signal_number, signal.SIG_DFL if previous_handler is None else previous_handler
            )


class DriverExecutor:
    """A runner of sequences on a driver, which skips reloading unchanged tweezers and patterns.

    Callers must not run a sequence while `needs_safe_state` is True; `enter_safe_state` clears it.
    """

    def __init__(self, driver: Driver) -> None:
        validate_driver_attributes(driver)
        self._driver = driver
        self._loaded_positions_um: _Positions | None = None
        self._loaded_patterns: dict[int, _Pattern] = {}
        self._get_cached_mask = lru_cache(_MASK_CACHE_SIZE)(self._make_mask)
        self.needs_safe_state = True

    def enter_safe_state(self) -> None:
        """Invalidate the loaded state and call `go_safe`. Raise `BackendError` if that fails."""
        self._loaded_positions_um = None
        self.needs_safe_state = True
        try:
            self._driver.go_safe()
        except Exception as error:
            raise BackendError(
                f"THE APPARATUS MAY NOT BE SAFE: go_safe raised {describe_exception(error)}. "
                "Inspect the apparatus now. No sequence will run until go_safe succeeds."
            ) from error
        self.needs_safe_state = False

    def run_sequence(
        self, sequence: Sequence, shot_count: int, seed: int | None
    ) -> Iterator[Shots | None]:
        """Load `sequence` and yield None, then yield the shots of each `acquire` call.

        The caller can abort at each yield.
        """
        self._driver.start_job(seed)
        self._load_sequence(sequence)
        yield None
        while shot_count:
            batch_size = min(shot_count, self._driver.shots_per_call)
            yield self._convert_to_shots(
                self._driver.acquire(batch_size), (batch_size, sequence.size)
            )
            shot_count -= batch_size

    def _make_mask(
        self, channel_index: int | None, positions_um: _Positions, weights: _Pattern
    ) -> Mask | None:
        """Compute the SLM mask of a light-shift channel, or return None without `driver.optics`.

        If `channel_index` is None, compute the mask of the tweezers.
        """
        optics = self._driver.optics
        if optics is None:
            return None
        slm_optics = (
            optics.for_tweezers() if channel_index is None else optics.for_channel(channel_index)
        )
        return make_mask(np.array(positions_um), np.array(weights), slm_optics)

    def _load_sequence(self, sequence: Sequence) -> None:
        """Load the waveforms and phase of `sequence` into the driver.

        Tweezers and light-shift patterns are loaded only if they have changed. An all-zero pattern
        is not loaded; its channel gets a zero envelope.
        """
        driver = self._driver
        positions_um = sequence.positions_um
        if positions_um != self._loaded_positions_um:
            # Light-shift masks depend on the positions, so new positions invalidate them.
            self._loaded_patterns.clear()
            mask = self._get_cached_mask(None, positions_um, (1.0,) * sequence.size)
            driver.load_tweezers(np.array(positions_um), mask)
            self._loaded_positions_um = positions_um
        envelopes_mhz = np.zeros((len(driver.device.channels), len(sequence.times_us)))
        for channel, light_shift in enumerate(sequence.light_shifts):
            if not any(light_shift.pattern):
                continue
            envelopes_mhz[channel] = light_shift.envelope_mhz
            if light_shift.pattern != self._loaded_patterns.get(channel):
                mask = self._get_cached_mask(channel, positions_um, light_shift.pattern)
                driver.load_light_shift(channel, np.array(light_shift.pattern), mask)
                self._loaded_patterns[channel] = light_shift.pattern
        waveforms = (sequence.times_us, sequence.rabi_mhz, sequence.detuning_mhz)
        times_us, rabi_mhz, detuning_mhz = map(np.array, waveforms)
        driver.load_waveforms(times_us, rabi_mhz, detuning_mhz, envelopes_mhz)
        if supports_phase(driver):
            driver.load_phase(sample_phase(times_us, sequence.phase_rad, times_us))

    def _convert_to_shots(self, acquired_data: object, expected_shape: tuple[int, int]) -> Shots:
        """Convert the result of `acquire` to `Shots`, or raise `BackendError` if it is invalid.

        `expected_shape` is (shots, atoms).
        """
        if isinstance(acquired_data, Frames):
            acquired_data = site_photons(acquired_data)
        if isinstance(acquired_data, np.ndarray | list):
            if self._driver.threshold_photons is None:
                raise BackendError(
                    "acquire returned photons or frames, but the driver's threshold_photons is "
                    "not set. Set it, or wrap bits in rydctl.Shots(bits, filled)."
                )
            acquired_data = shots_from_photons(acquired_data, self._driver.threshold_photons)
        if not isinstance(acquired_data, Shots):
            raise BackendError(
                f"acquire returned type {type(acquired_data).__name__}. Return rydctl.Frames, "
                "rydctl.Shots or an array of photon counts shaped (shots, 2, atoms)."
            )
        if acquired_data.bits.shape != expected_shape:
            raise BackendError(
                f"acquire returned {format_count(len(acquired_data), 'shot')} of "
                f"{format_count(acquired_data.bits.shape[1], 'atom')}; expected "
                f"{format_count(expected_shape[0], 'shot')} of "
                f"{format_count(expected_shape[1], 'atom')}. "
                "Return all shots, including those with empty sites."
            )
        # Copy the photon counts, because the driver may reuse its buffer.
        photons = (
            None if acquired_data.photons is None else acquired_data.photons.astype(np.float64)
        )
        return Shots(acquired_data.bits, acquired_data.filled, photons)
