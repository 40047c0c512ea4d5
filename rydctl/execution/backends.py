"""Backend selection by name, and the check that keeps simulated and device shots separate."""

import secrets
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from rydctl.common.errors import InputError, emit_warning
from rydctl.common.files import PathLike
from rydctl.common.progress import ProgressCallback, discard_progress
from rydctl.corrections.calibration import Calibration, resolve_calibration
from rydctl.execution.settings import LoopOptions, Settings
from rydctl.interop.backend_factory import SDK_BACKEND_PREFIXES, open_sdk_backend
from rydctl.sequences.backend import Backend, MinimalBackend, add_backend_defaults
from rydctl.sequences.device import Device
from rydctl.sim.lab import Lab, to_lab

SIMULATORS = {"sim": "auto", "qutip": "qutip"}
BackendLike = str | MinimalBackend


def _compute_batch_seed(seed: int, batch_index: int) -> int:
    """Derive the seed of one batch from the experiment's `seed` and `batch_index`."""
    return int(np.random.SeedSequence([seed, 0, batch_index]).generate_state(1)[0])


@dataclass(frozen=True)
class Setup:
    """A validated backend and execution options. A record stores only `settings`."""

    backend: BackendLike
    settings: Settings
    progress: ProgressCallback = discard_progress
    batch_seed_function: Callable[[int, int], int | None] = _compute_batch_seed

    def with_options(self, options: LoopOptions) -> Setup:
        """Return a copy whose settings are overridden by the closed-loop `options`."""
        return replace(self, settings=Settings.from_data(vars(self.settings) | vars(options)))


def make_setup(
    backend: BackendLike,
    *,
    lab: Lab | PathLike | None = None,
    keys: PathLike | None = None,
    calibration: Calibration | PathLike | None = None,
    seed: int | None = None,
    max_cost: float | None = None,
    progress: ProgressCallback = discard_progress,
) -> Setup:
    """Validate the options and return a `Setup` with self-contained settings.

    The `lab` and `calibration` files are loaded, and a random seed is generated if `seed` is None.
    A simulator without `lab` simulates the errors that `calibration` measured.
    """
    _check_backend(backend, lab is not None, keys)
    backend_name = get_backend_name(backend)
    resolved_calibration = None if calibration is None else resolve_calibration(calibration)
    if resolved_calibration is not None and lab is None and backend_name in SIMULATORS:
        # Simulate the measured errors: on an ideal device, the corrections would introduce errors.
        lab = resolved_calibration.measured_lab()
    settings = Settings(
        optimizer="none",
        backend=backend_name,
        keys=None if keys is None else str(Path(keys).absolute()),
        lab=None if lab is None else to_lab(lab),
        calibration=resolved_calibration,
        seed=secrets.randbits(48) if seed is None else seed,
        max_cost=max_cost,
    )
    return Setup(backend, settings, progress)


def make_resumed_setup(
    stored_settings: Settings,
    backend: BackendLike | None,
    keys: PathLike | None,
    max_cost: float | None,
    progress: ProgressCallback,
) -> Setup:
    """Return the `Setup` for a resume. Arguments that are None keep their stored values.

    The stored lab is kept only for a simulator name, and the stored keys only for a remote address.
    Raise `InputError` if `backend` is None and the stored backend was a Python object.
    """
    if backend is None and stored_settings.backend.startswith("<"):
        raise InputError(
            f"The experiment was started with a Python backend object, {stored_settings.backend}. "
            "Pass the backend again, as `backend` in Python or with --backend."
        )
    backend = stored_settings.backend if backend is None else backend
    backend_name = backend if isinstance(backend, str) else ""
    keys = keys or (stored_settings.keys if "://" in backend_name else None)
    settings = stored_settings.replace(
        backend=get_backend_name(backend),
        lab=stored_settings.lab if backend_name in SIMULATORS else None,
        keys=None if keys is None else str(Path(keys).absolute()),
        max_cost=stored_settings.max_cost if max_cost is None else max_cost,
    )
    return Setup(backend, settings, progress)


def _check_backend(backend: BackendLike, has_lab: bool, keys: PathLike | None) -> None:
    """Raise `InputError` if `backend` is unknown, or does not support a lab file or `keys`."""
    backend_name = backend if isinstance(backend, str) else type(backend).__name__
    is_simulator = backend_name in SIMULATORS
    is_remote = "://" in backend_name
    if not (
        is_simulator
        or is_remote
        or backend_name.startswith(SDK_BACKEND_PREFIXES)
        or isinstance(backend, MinimalBackend)
    ):
        raise InputError(
            f"Unknown backend {backend!r}. Use sim, qutip or tcp://host:port; "
            "braket:local, braket:ARN, pulser:local or pulser:MACHINE; or in Python "
            "an object with `device` and `run`."
        )
    if has_lab and not is_simulator:
        raise InputError(
            f"A lab file applies only to sim or qutip, but the backend is {backend_name}. "
            "Omit `lab`; to simulate it remotely, pass it to `rydctl serve`."
        )
    if keys is not None and not is_remote:
        raise InputError(
            f"`keys` applies only to a tcp:// backend, but the backend is {backend_name}. "
            "Omit `keys`."
        )


@contextmanager
def connect_backend(
    backend: BackendLike, device: Device, lab: Lab | None, keys: PathLike | None
) -> Iterator[Backend]:
    """Open a backend by name and close it on exit. A backend object is left open.

    A simulator simulates `lab`, or an ideal `device` if `lab` is None. `keys` is the client key
    directory for a remote backend.
    """
    _check_backend(backend, lab is not None, keys)
    if not isinstance(backend, str):
        yield add_backend_defaults(backend)
    elif backend.startswith(SDK_BACKEND_PREFIXES):
        yield open_sdk_backend(backend, device)
    elif "://" in backend:
        from rydctl.remote.client import RemoteBackend

        with closing(RemoteBackend(backend, keys=keys)) as remote_backend:
            yield remote_backend
    else:
        from rydctl.sim.simulator import Simulator

        yield Simulator(device if lab is None else None, lab=lab, engine=SIMULATORS[backend])


def get_backend_name(backend: BackendLike) -> str:
    """Return `backend` if it is a name, and otherwise the backend object's `location`."""
    return backend if isinstance(backend, str) else add_backend_defaults(backend).location


def is_simulated(backend_name: str, declared_simulated: bool | None) -> bool | None:
    """Return True for a built-in simulator, and otherwise `declared_simulated`.

    None means unknown: version 1 records have no `simulated` flag.
    """
    return True if _classify_backend(backend_name) == "sim" else declared_simulated


def check_same_shot_source(
    recorded_backend_name: str,
    declared_simulated: bool | None,
    new_backend: Backend,
    new_backend_name: str,
) -> None:
    """Raise `InputError` if a resume would mix simulated shots with shots from another source.

    `declared_simulated` is the record's `simulated` flag, or None if the record has none. In that
    case, a change to a simulated `new_backend` of the same family only causes a warning.
    """
    was_simulated = is_simulated(recorded_backend_name, declared_simulated)
    is_same_kind = _classify_backend(recorded_backend_name) == _classify_backend(new_backend_name)
    if (was_simulated or new_backend.simulated) and not (
        is_same_kind and was_simulated in (None, new_backend.simulated)
    ):
        are_both_simulated = was_simulated and new_backend.simulated
        mixed_sources = (
            "shots of two simulators" if are_both_simulated else "simulated and device shots"
        )
        recorded_label = (
            f"{recorded_backend_name} (simulated)" if was_simulated else recorded_backend_name
        )
        new_label = f"{new_backend_name} (simulated)" if new_backend.simulated else new_backend_name
        raise InputError(
            f"The recorded shots were acquired on {recorded_label}, and resuming on {new_label} "
            f"would mix {mixed_sources} in one record. Resume on the same backend, or start a new "
            "experiment."
        )
    if (
        was_simulated is None
        and new_backend.simulated
        and recorded_backend_name != new_backend_name
    ):
        emit_warning(
            f"Backend {new_backend_name} is simulated, and the record does not state whether "
            f"{recorded_backend_name} was. If it was a real device, start a new experiment so "
            "that simulated and device shots are not mixed."
        )


def _classify_backend(backend_name: str) -> str:
    """Return the backend family: "sim" for a built-in simulator, otherwise the name's prefix."""
    backend_name = {"<BraketBackend>": "braket:", "<PulserBackend>": "pulser:"}.get(
        backend_name, backend_name
    )
    return "sim" if backend_name in (*SIMULATORS, "<Simulator>") else backend_name.partition(":")[0]
