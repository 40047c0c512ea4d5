"""The `Backend` interface, through which the runner executes sequences on a device."""

from abc import ABCMeta
from typing import TYPE_CHECKING, Any, Protocol, cast, runtime_checkable

from rydctl.common.arguments import check_count, validate_argument_types
from rydctl.common.errors import InputError
from rydctl.common.progress import ProgressCallback, discard_progress
from rydctl.sequences.device import Device
from rydctl.sequences.limits import check_limits
from rydctl.sequences.sequence import Sequence
from rydctl.sequences.shots import Shots


@runtime_checkable
class MinimalBackend(Protocol):
    """The required members of a backend. `Backend` adds optional members with defaults."""

    @property
    def device(self) -> Device:
        """The `Device` whose limits every sequence must satisfy."""
        ...

    def run(
        self,
        sequence: Sequence,
        shots: int,
        *,
        job_id: str | None = None,
        seed: int | None = None,
        progress: ProgressCallback = discard_progress,
    ) -> Shots:
        """Execute a sequence and return its shots. If interrupted, abort the job on the device.

        Args:
            sequence: the `Sequence` to execute.
            shots: the number of repetitions.
            job_id: an idempotency key. A backend that stores results returns them for a repeated ID
                without executing again. By default the job is new.
            seed: the random seed of a simulator; hardware ignores it. Default: none.
            progress: called with the stage name, the completed work and the total work. By default
                progress is not reported.

        Returns:
            `Shots` with exactly `shots` rows, including those with empty sites.

        Raises:
            LimitError: if the sequence violates the device limits.
            BackendError: if the device or the connection fails.
        """
        ...


if TYPE_CHECKING:
    _BackendMetaclass = ABCMeta
else:

    class _BackendMetaclass(type(Protocol)):
        """Makes `isinstance(x, Backend)` require only the members of `MinimalBackend`."""

        def __instancecheck__(cls, instance):
            if cls is Backend:
                return isinstance(instance, MinimalBackend)
            return super().__instancecheck__(instance)


@runtime_checkable
class Backend(MinimalBackend, Protocol, metaclass=_BackendMetaclass):
    """Interface for executing sequences. Any object with `device` and `run` implements it.

    Attributes:
        simulated: whether the shots are simulated, by default False. A run never mixes simulated
            and measured shots.
        largest_batch: the maximum number of shots per request, which bounds the data lost in a
            crash. The default is 500.
        task_queue: the task queue of a paid machine, which provides its pricing and whether it may
            run parallel copies of an array. The default is None: shots are free.
    """

    simulated: bool = False
    largest_batch: int = 500
    task_queue: Any = None

    @property
    def location(self) -> str:
        """The identifier in run records: the `--backend` value, or else `<ClassName>`."""
        address = getattr(self, "address", None)
        return address if isinstance(address, str) else f"<{type(self).__name__}>"

    def check_sequence(self, sequence: Sequence) -> None:
        """Validate a sequence against backend constraints that `device` cannot express.

        Args:
            sequence: the `Sequence` to execute.

        Raises:
            LimitError: if it violates a constraint.
        """
        return

    def close(self) -> None:
        """Close any open connection."""
        return


class _BackendDefaultsProxy:
    """Proxy that falls back to the `Backend` defaults for attributes that a backend lacks."""

    def __init__(self, backend: MinimalBackend) -> None:
        self._wrapped_backend = backend

    def __getattr__(self, name: str) -> Any:
        if hasattr(self._wrapped_backend, name):
            return getattr(self._wrapped_backend, name)
        default = getattr(Backend, name)
        return default.__get__(self._wrapped_backend) if hasattr(default, "__get__") else default


def add_backend_defaults(backend: MinimalBackend) -> Backend:
    """Wrap `backend` so that its missing optional members resolve to the `Backend` defaults."""
    return cast(Backend, _BackendDefaultsProxy(backend))


@validate_argument_types
def check_job(sequence: Sequence, shot_count: int, device: Device) -> None:
    """Reject a job that `device` cannot run.

    Raises `LimitError` if `sequence` violates its limits. Raises `InputError` if `shot_count` is
    below 1, the job exceeds `SIZE_LIMITS`, or the sequence's C6 is not between 0.87 and 1.15 times
    that of `device`.
    """
    check_count("shots", shot_count or 0)
    check_count("shots × atoms", int(shot_count) * sequence.size)
    if sequence.device == device:
        return
    check_limits(sequence, device)
    # Calibration changes C6 by a few percent; another Rydberg level changes it by 20% or more.
    if not 0.87 < sequence.device.c6_ghz_um6 / device.c6_ghz_um6 < 1.15:
        raise InputError(
            f"The sequence assumes C6 = {sequence.device.c6_ghz_um6:g} GHz·µm⁶, but {device.name} "
            f"has {device.c6_ghz_um6:g}; the ratio of their c6_ghz_um6 must be between 0.87 and "
            f"1.15. Compile it for {device.name}."
        )
