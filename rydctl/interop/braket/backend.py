"""Runs sequences on a Braket AHS device: QuEra's Aquila, or the SDK's local simulator."""

import inspect
import json
import os
from collections.abc import Callable
from datetime import timedelta
from typing import Any

import numpy as np

from rydctl.common.errors import BackendError, InputError, emit_warning
from rydctl.common.files import PathLike
from rydctl.common.units import RAD_PER_US_PER_MHZ
from rydctl.interop.braket.export import (
    PHASE_SIGN_WARNING,
    build_program,
    import_braket,
    is_nonzero_shift,
    load_braket_device,
)
from rydctl.interop.braket.reading import convert_images_to_shots
from rydctl.interop.cloud.ledger import OrderEntry, Price
from rydctl.interop.cloud.provider import Provider, TaskResult
from rydctl.interop.cloud.task_queue import SECONDS_PER_DAY, TaskQueue
from rydctl.interop.sdk_backend import SdkBackend
from rydctl.sequences.device import ChannelLimits, Device, load_device
from rydctl.sequences.phase import find_phase_jumps
from rydctl.sequences.realization import convert_light_shift_signs
from rydctl.sequences.sequence import Sequence
from rydctl.sequences.shots import Shots

# Converts C6 from GHz·µm⁶ to Braket's rad·m⁶/s.
_RAD_M6_PER_S_PER_GHZ_UM6 = 1e9 * RAD_PER_US_PER_MHZ * 1e-36
# In US dollars. The device properties include the price per shot, but not the fee per task.
_DEFAULT_AQUILA_PRICE = Price(task=0.30, shot=0.01)
LOCAL_DETUNING_PROFILE = "aquila"
GLOBAL_DETUNING_PROFILE = "aquila-global"
_ORDER_TAG_KEY = "rydctl-order"
_EXPERIMENTAL_CAPABILITIES_OPTION = "experimental_capabilities"
_CREATE_TASK_EVENT = "provide-client-params.braket.CreateQuantumTask"
_RESERVATION_ARN_ENV_VAR = "AMZN_BRAKET_RESERVATION_TIME_WINDOW_ARN"
# A task search starts this long before the order, because the local and AWS clocks may differ.
_MAX_CLOCK_SKEW = timedelta(hours=1)


class BraketBackend(SdkBackend):
    """A `Backend` that runs sequences on a Braket device, such as an `AwsDevice`.

    Args:
        braket_device: the Braket device object. The default is the local simulator `braket_ahs`.
        device: the limits that every sequence must satisfy. With "aquila" (the default) or
            "aquila-global" (no local detuning), a QPU's limits are read from its properties.
        tile: whether a closed loop or a calibration on a QPU runs several non-interacting copies of
            the array. The default is True.
        timeout_s: the timeout for one task, in seconds. The default is five days.
        options: keyword arguments for the Braket device's `run`, such as `steps` or
            `s3_destination_folder`.

    Raises:
        InputError: if Braket does not support the device or an option.
    """

    def __init__(
        self,
        braket_device: Any = None,
        *,
        device: Device | PathLike = "aquila",
        tile: bool = True,
        timeout_s: float = 5 * SECONDS_PER_DAY,
        **options: Any,
    ) -> None:
        simulator_class = import_braket("devices").LocalSimulator
        self._device = load_braket_device(device)
        self._braket_device = (
            simulator_class("braket_ahs") if braket_device is None else braket_device
        )
        self.simulated = isinstance(self._braket_device, simulator_class)
        if self.simulated:
            c6 = self._device.c6_ghz_um6 * _RAD_M6_PER_S_PER_GHZ_UM6
            self._options = {"rydberg_interaction_coef": c6} | options
            return
        if device in (LOCAL_DETUNING_PROFILE, GLOBAL_DETUNING_PROFILE) and hasattr(
            self._braket_device, "properties"
        ):
            self._device = _build_device_from_properties(
                self._braket_device.properties, use_local_detuning=device == LOCAL_DETUNING_PROFILE
            )
        self.largest_batch = self._device.max_shots_per_job or self.largest_batch
        provider = _BraketProvider(self._braket_device, self._device, options)
        timeout_s = options.get("poll_timeout_seconds", timeout_s)
        self.task_queue = TaskQueue(provider, timeout_s, allows_tiling=tile)

    def check_sequence(self, sequence: Sequence) -> None:
        """Warn if a sequence for a QPU has phase jumps, whose sign is unverified on hardware.

        Args:
            sequence: the `Sequence` to check.
        """
        if not self.simulated and len(find_phase_jumps(sequence.phase_rad)):
            emit_warning(PHASE_SIGN_WARNING)

    def _convert_for_device(self, sequence: Sequence) -> Sequence:
        return convert_light_shift_signs(sequence, self._device)

    def _run_emulator(self, sequence: Sequence, shot_count: int, seed: int | None) -> Shots:
        program = build_program(sequence, self._device)
        try:
            result = self._braket_device.run(program, shots=shot_count, **self._options).result()
        # The SDK propagates the exceptions of pydantic and of its solvers.
        except Exception as error:
            raise BackendError(f"Braket's simulator rejected the task: {error}.") from error
        shots = _extract_shots(result, shot_count, sequence.size)
        # Shuffle the shots, because the local simulator sorts them by outcome.
        permutation = np.random.default_rng(seed).permutation(shot_count)
        return Shots(shots.bits[permutation], shots.filled[permutation])


def _build_device_from_properties(properties: Any, *, use_local_detuning: bool) -> Device:
    """Return the Aquila profile with its limits replaced by those in `AwsDevice.properties`.

    The profile's `typical` errors are retained. It has a light-shift channel only if
    `use_local_detuning` is set and the device reports local detuning limits.
    """
    paradigm: Any = getattr(properties, "paradigm", None)
    if not hasattr(paradigm, "rydberg"):
        raise InputError(
            "This Braket device does not support AHS programs: `braket_device.properties` has no "
            "`paradigm.rydberg`. Use Aquila's ARN."
        )
    area, geometry = paradigm.lattice.area, paradigm.lattice.geometry
    global_limits = paradigm.rydberg.rydbergGlobal
    local_limits = getattr(paradigm.rydberg, "rydbergLocal", None)
    channels = []
    min_time_steps_s = [global_limits.timeDeltaMin]
    atom_limits = [geometry.numberSitesMax]
    if use_local_detuning and local_limits is not None:
        if min(local_limits.detuningRange) >= 0:
            raise InputError(
                "This device's local detuning range is non-negative (minimum "
                f"{_convert_to_mhz(min(local_limits.detuningRange)):g} MHz), but rydctl exports "
                "only negative local detunings. "
                f"Pass device={GLOBAL_DETUNING_PROFILE!r} to disable it."
            )
        min_time_steps_s.append(local_limits.timeDeltaMin)
        atom_limits.append(int(local_limits.numberLocalDetuningSitesMax))
        channels.append(
            ChannelLimits(
                max_shift_mhz=_convert_to_mhz(-min(local_limits.detuningRange)),
                max_slew_mhz_per_us=_convert_to_mhz(local_limits.detuningSlewRateMax, 1e-12),
                min_spacing_um=_convert_to_micro_units(local_limits.spacingRadialMin),
                zero_at_ends=True,
            )
        )
    return load_device(LOCAL_DETUNING_PROFILE if channels else GLOBAL_DETUNING_PROFILE).replace(
        c6_ghz_um6=round(float(paradigm.rydberg.c6Coefficient) * 1e27 / RAD_PER_US_PER_MHZ, 5),
        max_atoms=min(atom_limits),
        min_spacing_um=_convert_to_micro_units(geometry.spacingRadialMin),
        min_row_spacing_um=_convert_to_micro_units(geometry.spacingVerticalMin) or None,
        field_of_view_um=(
            _convert_to_micro_units(area.width),
            _convert_to_micro_units(area.height),
        ),
        grid_um=_convert_to_micro_units(geometry.positionResolution),
        max_rabi_mhz=_convert_to_mhz(max(global_limits.rabiFrequencyRange)),
        max_rabi_slew_mhz_per_us=_convert_to_mhz(global_limits.rabiFrequencySlewRateMax, 1e-12),
        max_detuning_mhz=_convert_to_mhz(min(map(abs, global_limits.detuningRange))),
        max_slew_mhz_per_us=_convert_to_mhz(global_limits.detuningSlewRateMax, 1e-12),
        min_duration_us=_convert_to_micro_units(global_limits.timeMin) or None,
        max_duration_us=_convert_to_micro_units(global_limits.timeMax),
        clock_ns=max(round(1e3 * _convert_to_micro_units(global_limits.timeResolution)), 1),
        min_step_ns=round(1e3 * _convert_to_micro_units(max(min_time_steps_s))) or None,
        max_shots_per_job=max(properties.service.shotsRange),
        channels=channels,
    )


def _convert_to_micro_units(si_value: Any) -> float:
    """Convert metres to µm, or seconds to µs."""
    return round(1e6 * float(si_value), 9)


def _convert_to_mhz(angular_si_value: Any, time_unit_scale: float = 1e-6) -> float:
    """Convert rad/s to MHz, or rad/s² to MHz/µs if `time_unit_scale` is 1e-12."""
    return round(float(angular_si_value) * time_unit_scale / RAD_PER_US_PER_MHZ, 10)


class _BraketProvider(Provider):
    """The `Provider` for an `AwsDevice`. `options` are passed to the device's `run`."""

    name = "Braket"

    def __init__(self, braket_device: Any, device: Device, options: dict[str, Any]) -> None:
        self._braket_device = braket_device
        self._device = device
        self._options = dict(options)
        self.machine = str(getattr(braket_device, "arn", type(braket_device).__name__))
        self._session: Any = getattr(braket_device, "aws_session", None)
        self.can_search = self._session is not None
        self._client_meta: Any = getattr(
            getattr(self._session, "braket_client", None), "meta", None
        )
        self.has_idempotent_submit = self._client_meta is not None
        self.max_shots_per_task = device.max_shots_per_job
        self._submitted_tasks: dict[str, Any] = {}
        # The SDK would raise for an unknown keyword only after creating the billed task.
        if self.can_search:
            aws = import_braket("aws")
            sdk_functions = (
                aws.AwsDevice.run,
                aws.AwsQuantumTask.create,
                aws.AwsQuantumTask.__init__,
            )
            supported_options = {
                name
                for function in sdk_functions
                for name in inspect.signature(function).parameters
            }
            if unknown_options := sorted(set(self._options) - supported_options):
                raise InputError(
                    f"Unknown options for Braket's `run`: {', '.join(unknown_options)}. Omit them."
                )
        # The SDK's error for this value would be classified as a submission of unknown outcome.
        if (capabilities := options.get(_EXPERIMENTAL_CAPABILITIES_OPTION)) not in (None, "ALL"):
            raise InputError(
                f"{_EXPERIMENTAL_CAPABILITIES_OPTION} must be 'ALL' or omitted, "
                f"got {capabilities!r}."
            )

    def get_price(self) -> Price:
        """Return the device's price, or zero within a reservation, which is billed by the hour."""
        is_reserved_device = os.environ.get("AMZN_BRAKET_RESERVATION_DEVICE_ARN") == self.machine
        if self._options.get("reservation_arn") or (
            is_reserved_device and os.environ.get(_RESERVATION_ARN_ENV_VAR)
        ):
            return Price(shot=0.0)
        properties = getattr(self._braket_device, "properties", None)
        if properties and (cost := properties.service.deviceCost) and cost.unit == "shot":
            return _DEFAULT_AQUILA_PRICE.replace(shot=cost.price)
        return _DEFAULT_AQUILA_PRICE

    def prepare_submission(self, sequence: Sequence, shot_count: int) -> Callable[[str], str]:
        program = build_program(sequence, self._device)
        options = dict(self._options)
        if self.can_search and any(map(is_nonzero_shift, sequence.light_shifts)):
            options[_EXPERIMENTAL_CAPABILITIES_OPTION] = "ALL"  # Local detuning needs this opt-in.
        return lambda tag: self._submit_task(program, shot_count, tag, options)

    def _submit_task(self, program: Any, shot_count: int, tag: str, options: dict[str, Any]) -> str:
        """Create a task and return its ID.

        With an AWS session, `tag` is set as the task's AWS tag and idempotency token.
        """

        def set_client_token(params: dict[str, Any], **_: Any) -> None:
            """Set `clientToken` in the boto3 request, since `run` has no parameter for it."""
            if params.get("tags", {}).get(_ORDER_TAG_KEY) == tag:
                params["clientToken"] = tag

        if self.can_search:
            options = options | {"tags": (options.get("tags") or {}) | {_ORDER_TAG_KEY: tag}}
        if self._client_meta:
            self._client_meta.events.register(_CREATE_TASK_EVENT, set_client_token)
        try:
            task = self._braket_device.run(program, shots=shot_count, **options)
        finally:
            if self._client_meta:
                self._client_meta.events.unregister(_CREATE_TASK_EVENT, set_client_token)
        self._submitted_tasks[str(task.id)] = task
        return str(task.id)

    def find_task_ids(self, order: OrderEntry) -> list[str]:
        start_time = f"{order.at - _MAX_CLOCK_SKEW:%Y-%m-%dT%H:%M:%SZ}"
        filters = [
            {"name": "deviceArn", "operator": "EQUAL", "values": [self._braket_device.arn]},
            {"name": "createdAt", "operator": "GTE", "values": [start_time]},
        ]
        client = self._session.braket_client
        task_arns = []
        pagination = dict[str, str]()
        while True:
            page = client.search_quantum_tasks(filters=filters, **pagination)
            for task in page["quantumTasks"]:
                arn = task["quantumTaskArn"]
                if task["shots"] != order.shots:
                    continue
                # A search result may omit the tags.
                tags = task.get("tags") or self._get_task(arn).metadata().get("tags") or {}
                if tags.get(_ORDER_TAG_KEY) == order.tag:
                    task_arns.append(arn)
            if not page.get("nextToken"):
                return task_arns
            pagination = {"nextToken": page["nextToken"]}

    def has_ended(self, task_id: str) -> bool:
        return self._get_task(task_id).state() in ("COMPLETED", "FAILED", "CANCELLED")

    def download_result(self, task_id: str, order: OrderEntry, sequence: Sequence) -> TaskResult:
        task = self._get_task(task_id)
        empty_shots = convert_images_to_shots([], sequence.size)
        if (state := task.state()) != "COMPLETED":
            reason = task.metadata().get("failureReason", "no reason reported").rstrip(".")
            return TaskResult(empty_shots, f"Task {task_id} ended as {state}: {reason}.")
        if self.can_search:
            metadata = task.metadata(True)
            if (device_arn := metadata.get("deviceArn", self.machine)) != self.machine:
                return TaskResult(
                    empty_shots, f"Task {task_id} is ignored: it ran on {device_arn}."
                )
            if (metadata.get("tags") or {}).get(_ORDER_TAG_KEY, order.tag) != order.tag:
                return TaskResult(
                    empty_shots, f"Task {task_id} is ignored: its tag belongs to another order."
                )
            # Release the task object, which caches its result and can be recreated from its id.
            self._submitted_tasks.pop(task_id, None)
        if (result := task.result()) is None:
            raise ConnectionError("the task is complete, but the SDK returned no result")
        shots = _extract_shots(result, order.shots, sequence.size)
        return TaskResult(shots, f"Task {task_id} completed partially.", should_resubmit=True)

    def download_result_files(self, task_id: str) -> tuple[int, dict[str, str]]:
        metadata = self._get_task(task_id).metadata()
        if metadata["status"] != "COMPLETED":
            return 0, {}
        key = f"{metadata['outputS3Directory']}/results.json"
        text = self._session.retrieve_s3_object_body(metadata["outputS3Bucket"], key)
        return len(json.loads(text).get("measurements") or ()), {"results.json": text}

    def _get_task(self, task_id: str) -> Any:
        """Return the SDK's task object for `task_id`, from the cache or through the AWS session."""
        if task_id in self._submitted_tasks:
            return self._submitted_tasks[task_id]
        if self._session is None:
            raise BackendError(
                f"Cannot retrieve task {task_id} without an AWS session. "
                "Pass an AwsDevice as braket_device."
            )
        return import_braket("aws").AwsQuantumTask(task_id, aws_session=self._session)


def _extract_shots(result: Any, max_shot_count: int, atom_count: int) -> Shots:
    """Return up to `max_shot_count` shots from an SDK result.

    Failed shots are included with all sites empty, and cause a warning.
    """
    images = [
        (shot.pre_sequence, shot.post_sequence) if shot.status == "Success" else None
        for shot in result.measurements or ()
    ]
    if failed_shot_count := sum(image is None for image in images):
        emit_warning(
            f"Braket marked {failed_shot_count:,} of {len(images):,} shots as failed. "
            "They are recorded with all sites empty."
        )
    return convert_images_to_shots(images[:max_shot_count], atom_count)
