"""The `Driver` interface for a lab's apparatus, and functions that load and validate a driver."""

import importlib
import inspect
import sys
import traceback
from abc import ABC, abstractmethod
from pathlib import Path
from types import ModuleType

from rydctl.common.arrays import Floats
from rydctl.common.errors import InputError
from rydctl.hardware.readout import Frames
from rydctl.hardware.slm.gray_levels import load_wavefront_rad
from rydctl.hardware.slm.masks import Mask
from rydctl.hardware.slm.optics import Optics
from rydctl.sequences.device import Device
from rydctl.sequences.shots import Shots


class Driver(ABC):
    """The interface to an apparatus. Subclass it and pass an instance to `serve`.

    The server calls it from a single thread, with values within the limits of `device`. An
    exception in a method fails the current job and reaches the client as a `BackendError`.

    Attributes:
        device: the limits of the apparatus. Required.
        optics: if set, `load_tweezers` and `load_light_shift` also receive the SLM mask. The
            default is None.
        threshold_photons: the photon count above which a site is bright, as a scalar or one value
            per atom. Required if `acquire` returns photon counts or frames.
        shots_per_call: the maximum `shots` passed to `acquire`, by default 10. An abort takes
            effect after the current call.
        simulated: set it to True if the driver controls no real atoms, so that records are marked
            as simulated.
    """

    device: Device
    optics: Optics | None = None
    threshold_photons: float | Floats | None = None
    shots_per_call: int = 10
    simulated: bool = False

    @abstractmethod
    def load_tweezers(self, positions_um: Floats, mask: Mask | None) -> None:
        """Set the tweezer positions.

        Args:
            positions_um: one row per atom, in µm. Results must use the same order. With fixed
                traps, `self.device.trap_indices(positions_um)` returns the traps to fill.
            mask: the SLM mask that generates the tweezers, or None if `optics` is None.
        """

    @abstractmethod
    def load_light_shift(self, channel: int, pattern: Floats, mask: Mask | None) -> None:
        """Set the spatial intensity pattern of one light-shift channel.

        Args:
            channel: the zero-based index into `device.channels`.
            pattern: the relative intensity at each atom, from 0 to 1.
            mask: the SLM mask that generates the pattern, or None if `optics` is None.
        """

    @abstractmethod
    def load_waveforms(
        self, times_us: Floats, rabi_mhz: Floats, detuning_mhz: Floats, envelopes_mhz: Floats
    ) -> None:
        """Program the piecewise-linear waveforms. Frequencies are ordinary, without a factor 2π.

        The detuning of atom j must be `detuning_mhz + Σ_c envelopes_mhz[c] * pattern_c[j]`.

        Args:
            times_us: increasing sample times from 0, in µs.
            rabi_mhz: the Rabi frequency Ω at each time, in MHz.
            detuning_mhz: the global detuning at each time in MHz, positive when the laser frequency
                is above the transition.
            envelopes_mhz: the signed light shifts in MHz, shaped (device channels, times). The row
                of an unused channel is zero.
        """

    @abstractmethod
    def acquire(self, shots: int) -> Shots | Frames | Floats:
        """Acquire shots: load the tweezers, take an image, run the waveforms, take a second image.

        Args:
            shots: the number of repetitions.

        Returns:
            All shots, including those with vacancies, as `Frames`, as photon counts shaped
            (shots, 2, atoms), or as `Shots`. Bit 1 is a Rydberg atom, which is DARK in the second
            image.
        """

    @abstractmethod
    def go_safe(self) -> None:
        """Put the apparatus into a safe state, from any state. The next job reloads everything."""

    def start_job(self, seed: int | None) -> None:  # noqa: B027
        """Prepare for a job. This optional hook is called before each job.

        Args:
            seed: the job's random seed, or None. Only a simulated apparatus needs it.
        """

    def load_phase(self, phase_rad: Floats) -> None:  # noqa: B027
        """Program the phase φ of the drive Ω/2·exp(iφ)|r⟩⟨g| + h.c. Override it if supported.

        It is called after each `load_waveforms`. If it is not overridden, sequences with a
        time-dependent phase are rejected.

        Args:
            phase_rad: φ in rad at each waveform time. Each value is constant until the next time.
        """


def supports_phase(driver: Driver) -> bool:
    """Return whether `driver` overrides `load_phase` and its device has phase control."""
    is_overridden = getattr(driver.load_phase, "__func__", None) is not Driver.load_phase
    return is_overridden and driver.device.has_phase


def validate_driver_attributes(driver: Driver) -> None:
    """Raise `InputError` if `driver`, its attributes or its wavefront files are invalid."""
    class_name = type(driver).__name__
    if not isinstance(driver, Driver):
        raise InputError(
            f"driver has type {class_name}. Pass an instance of a rydctl.Driver subclass."
        )
    if not isinstance(getattr(driver, "device", None), Device):
        actual = (
            f"it has type {type(driver.device).__name__}"
            if hasattr(driver, "device")
            else "it is not set"
        )
        raise InputError(
            f"{class_name}.device is not a Device: {actual}. Set it to rydctl.load_device(FILE)."
        )
    if not isinstance(driver.optics, Optics | None):
        raise InputError(
            f"{class_name}.optics has type {type(driver.optics).__name__}, not Optics. "
            "Set it to rydctl.Optics.load(FILE) or None."
        )
    if (optics := driver.optics) is not None:
        load_wavefront_rad(optics.for_tweezers())
        for channel in range(len(driver.device.channels)):
            load_wavefront_rad(optics.for_channel(channel))
    if not isinstance(driver.shots_per_call, int) or driver.shots_per_call < 1:
        raise InputError(
            f"{class_name}.shots_per_call is {driver.shots_per_call!r}. "
            "Set it to an integer of at least 1."
        )


def load_driver(name: str) -> Driver:
    """Instantiate the driver class `name`, given as MODULE:CLASS or FILE.py:CLASS.

    The directory of FILE, or the working directory for MODULE, is prepended to `sys.path`. Raise
    `InputError` if the class cannot be imported or is not a concrete `Driver`, or if its
    constructor fails.
    """
    module_name, _, class_name = name.rpartition(":")
    if not module_name or not class_name.isidentifier():
        raise InputError(
            f"Invalid driver name {name!r}. Use MODULE:CLASS, such as drivers.stub:StubDriver."
        )
    try:
        module = _import_driver_module(module_name)
    except Exception as error:
        raise InputError(
            f"Cannot import {module_name} from {Path.cwd()}: {describe_exception(error)}. "
            "Check the name and the working directory, or fix the error in the module."
        ) from error
    driver_class = getattr(module, class_name, None)
    if not (inspect.isclass(driver_class) and issubclass(driver_class, Driver)):
        raise InputError(
            f"{module_name} has no subclass of rydctl.Driver named {class_name}. "
            "Check the class name and its base class."
        )
    if inspect.isabstract(driver_class):
        missing_methods = ", ".join(sorted(driver_class.__abstractmethods__))
        raise InputError(
            f"{class_name} does not implement {missing_methods}. Define all five abstract methods."
        )
    try:
        return driver_class()
    except Exception as error:
        raise InputError(
            f"{class_name}() failed: {describe_exception(error)}. "
            "The constructor must succeed without arguments."
        ) from error


def describe_exception(error: BaseException) -> str:
    """Format an exception from a lab's code as its type, message and source location."""
    frame = traceback.extract_tb(error.__traceback__)[-1]
    location = "" if frame.filename[0] == "<" else f" ({Path(frame.filename).name}:{frame.lineno})"
    return f"{type(error).__name__}: {error}{location}"


def _import_driver_module(name: str) -> ModuleType:
    """Import `name`, a module name or .py path. Raise `ImportError` if another module shadows it.

    The file's directory, or for a module name the working directory, is prepended to `sys.path`.
    """
    file_path = Path(name).resolve(strict=True) if name.endswith(".py") else None
    # Unlike `python -m`, a console script does not have the working directory on `sys.path`.
    search_directory = str(file_path.parent if file_path else Path.cwd())
    if sys.path[:1] != [search_directory]:
        sys.path.insert(0, search_directory)
    module = importlib.import_module(file_path.stem if file_path else name)
    if file_path and Path(getattr(module, "__file__", None) or "").resolve() != file_path:
        raise ImportError(f"a different module is already named {file_path.stem}. Rename the file")
    return module
