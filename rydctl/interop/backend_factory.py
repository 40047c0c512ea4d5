"""Creates a backend from a name of the form `braket:...` or `pulser:...`.

A run stores the backend name, so credentials come from the environment and never from the name.
"""

import os
from collections.abc import Callable
from typing import Any

from rydctl.common.errors import BackendError, InputError, RydctlError
from rydctl.interop.cloud.provider import translate_pasqal_errors
from rydctl.interop.sdk_backend import SdkBackend
from rydctl.sequences.device import Device, migrate_aquila_grid

SDK_BACKEND_PREFIXES = ("braket:", "pulser:")


def _parse_yes_no(text: str) -> bool:
    return {"yes": True, "no": False}[text]


_CLOUD_OPTION_PARSERS: dict[str, Callable[[str], object]] = {
    "tile": _parse_yes_no,
    "timeout_s": float,
}
# The value that each option parser accepts, for error messages.
_VALUE_DESCRIPTIONS_BY_PARSER: dict[Callable[[str], object], str] = {
    _parse_yes_no: "yes or no",
    int: "an integer",
    float: "a number",
    str: "a string",
}


def open_sdk_backend(name: str, requested_device: Device) -> SdkBackend:
    """Create the backend for `name`, which has the form `SDK:TARGET[,KEY=VALUE...]`.

    An emulator adopts `requested_device` where it can; a QPU reports its own limits. A cloud target
    is contacted immediately, and its billed tasks require a cost limit.
    """
    target_name, *options = name.partition(":")[2].split(",")
    requested_device = migrate_aquila_grid(requested_device)
    backend: SdkBackend = (
        _open_braket_backend if name.startswith("braket:") else _open_pulser_backend
    )(target_name, options, requested_device)
    backend.address = name
    if backend.task_queue is not None:
        backend.task_queue.requires_cost_approval = True
    return backend


def _parse_options(
    options: list[str], parsers: dict[str, Callable[[str], object]]
) -> dict[str, Any]:
    """Parse each `KEY=VALUE` string in `options` with `parsers[KEY]`."""
    parsed_options = {}
    for option in options:
        key, _, value = option.partition("=")
        try:
            parsed_options[key] = parsers[key](value)
        except KeyError, ValueError:
            supported_options = ", ".join(
                f"{name} ({_VALUE_DESCRIPTIONS_BY_PARSER[parser]})"
                for name, parser in parsers.items()
            )
            hint = "Write each as KEY=VALUE." if parsers else "Omit it."
            raise InputError(
                f"Invalid backend option {option!r}. "
                f"Supported options: {supported_options or 'none'}. {hint}"
            ) from None
    return parsed_options


def _call_cloud_service(service_name: str, operation: Callable[[], Any], hint: str) -> Any:
    """Return `operation()`, converting any SDK exception to a `BackendError` ending in `hint`."""
    try:
        with translate_pasqal_errors():
            return operation()
    except RydctlError:
        raise
    # The SDKs share no exception base class.
    except Exception as error:
        raise BackendError(
            f"Could not connect to {service_name}: {str(error).rstrip('.')}. {hint}"
        ) from error


def _open_braket_backend(target_name: str, options: list[str], requested_device: Device) -> Any:
    """Create a `BraketBackend` for `target_name`, which is "local" or a device ARN."""
    from rydctl.interop.braket.backend import (
        GLOBAL_DETUNING_PROFILE,
        LOCAL_DETUNING_PROFILE,
        BraketBackend,
    )
    from rydctl.interop.braket.export import import_braket, is_braket_compatible

    profile_name = (
        GLOBAL_DETUNING_PROFILE
        if requested_device.name == GLOBAL_DETUNING_PROFILE
        else LOCAL_DETUNING_PROFILE
    )
    if target_name == "local":
        is_custom_device = (
            is_braket_compatible(requested_device) and requested_device.name != profile_name
        )
        return BraketBackend(
            device=requested_device if is_custom_device else profile_name,
            **_parse_options(options, {"steps": int}),
        )
    if not target_name.startswith("arn:"):
        raise InputError(
            f"Unknown backend braket:{target_name}. Use braket:local, or a device ARN such as "
            "braket:arn:aws:braket:us-east-1::device/qpu/quera/Aquila."
        )
    backend_options = _parse_options(options, _CLOUD_OPTION_PARSERS | {"reservation_arn": str})
    hint = "Check the ARN, and the AWS credentials in your environment or in ~/.aws."
    aws_device = _call_cloud_service(
        target_name, lambda: import_braket("aws").AwsDevice(target_name), hint
    )
    return BraketBackend(aws_device, device=profile_name, **backend_options)


def _open_pulser_backend(target_name: str, options: list[str], requested_device: Device) -> Any:
    """Create a `PulserBackend` for "local", a Pulser backend class name or a Pasqal QPU name."""
    import pulser

    from rydctl.interop.pulser.backend import PulserBackend
    from rydctl.interop.pulser.device import find_matching_layout

    if not target_name or target_name == "QPUBackend":
        raise InputError(
            f"The backend name pulser:{target_name} specifies no device. "
            "Use pulser:local, or a QPU name such as pulser:FRESNEL."
        )
    backend_class = None
    if target_name == "local" or "Backend" in target_name:
        try:
            backend_class = getattr(
                pulser.backends, "QutipBackendV2" if target_name == "local" else target_name
            )
        except AttributeError as error:
            raise InputError(f"Unknown backend pulser:{target_name}. {error}") from None
        if not issubclass(backend_class, pulser.backend.remote.RemoteBackend):
            return PulserBackend(
                backend_class, device=requested_device, **_parse_options(options, {})
            )
    backend_options = _parse_options(options, _CLOUD_OPTION_PARSERS | {"shot_price": float})
    hint = "Check PASQAL_USERNAME, PASQAL_PASSWORD and PASQAL_PROJECT_ID."
    connection = _call_cloud_service("Pasqal's cloud", _create_pasqal_connection, hint)
    if backend_class is not None:
        return PulserBackend(
            backend_class, device=requested_device, connection=connection, **backend_options
        )
    available_devices = _call_cloud_service(
        "Pasqal's cloud", connection.fetch_available_devices, hint
    )
    if target_name not in available_devices:
        raise InputError(
            f"Pasqal device {target_name!r} is not available. "
            f"Available devices: {', '.join(available_devices)}."
        )
    backend_options |= {
        "device": available_devices[target_name],
        "layout": find_matching_layout(requested_device, available_devices[target_name]),
    }
    return PulserBackend(pulser.QPUBackend, connection=connection, **backend_options)


def _create_pasqal_connection() -> Any:
    """Connect to Pasqal's cloud or OVHcloud with the `PASQAL_*` environment variables."""
    try:
        from pasqal_cloud import OVHConnection, PasqalCloudConnection
    except ImportError as error:
        raise RydctlError(
            f"Pasqal's SDK cannot be loaded ({error}). Install it with: pip install -U pasqal-cloud"
        ) from None
    if "PASQAL_PULSER_ACCESS_TOKEN" in os.environ:
        return OVHConnection()
    keys = ("username", "password", "project_id", "region")
    credentials = {key: value for key in keys if (value := os.environ.get(f"PASQAL_{key.upper()}"))}
    if not {"username", "project_id"} <= set(credentials):
        raise InputError(
            "Missing credentials for Pasqal's cloud. Set the environment variables PASQAL_USERNAME "
            "and PASQAL_PROJECT_ID, or PASQAL_PULSER_ACCESS_TOKEN for OVHcloud. If "
            "PASQAL_PASSWORD is unset, the SDK prompts for the password."
        )
    return PasqalCloudConnection(**credentials)
