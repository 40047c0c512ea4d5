"""The exception hierarchy and the warning category of rydctl."""

import warnings
from collections.abc import Iterable


# Not a ValueError, which pydantic would wrap in a ValidationError if raised in a validator.
class RydctlError(Exception):
    """Base class of all rydctl exceptions. The message states the cause and how to fix it."""


class InputError(RydctlError):
    """A file, argument or value is invalid."""


class LimitError(InputError):
    """A sequence violates the limits of a device.

    Args:
        message: lists each violated limit and how to fix it.
        atoms: the labels of the offending atoms, stored as an attribute. Default: none.
    """

    def __init__(self, message: str, atoms: Iterable[str] = ()) -> None:
        super().__init__(message)
        self.atoms = tuple(atoms)


class BackendError(RydctlError):
    """A device, or the connection to it, failed."""


class JobLostError(BackendError):
    """The job cannot return shots, but the device is reachable. Resubmit it with a new job ID."""


class RydctlWarning(UserWarning):
    """Warning category for conditions that do not stop execution."""


def emit_warning(message: str) -> None:
    """Issue a `RydctlWarning`, attributed to the caller of the calling function."""
    warnings.warn(message, RydctlWarning, stacklevel=3)
