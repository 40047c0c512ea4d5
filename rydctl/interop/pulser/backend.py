"""Runs sequences on any Pulser backend: a local emulator, or a remote emulator or QPU."""

import copy
import dataclasses
import hashlib
import json
import re
import zlib
from collections import Counter
from collections.abc import Callable
from datetime import timedelta
from typing import Any

import pulser
from pulser.backend import BitStrings, EmulatorBackend, Results
from pulser.backend.remote import RemoteBackend, RemoteResults

from rydctl.common.arrays import Bits
from rydctl.common.bits import format_bitstring
from rydctl.common.errors import BackendError, InputError
from rydctl.common.files import PathLike
from rydctl.interop.cloud.ledger import OrderEntry, Price
from rydctl.interop.cloud.provider import Provider, TaskResult
from rydctl.interop.cloud.task_queue import TaskQueue, split_shot_count
from rydctl.interop.pulser.device import PulserDevice, device_from_pulser
from rydctl.interop.pulser.export import build_pulser_sequence
from rydctl.interop.pulser.reading import build_shuffled_shots, extract_bits
from rydctl.interop.sdk_backend import SdkBackend
from rydctl.sequences.device import Device, load_device
from rydctl.sequences.sequence import Sequence
from rydctl.sequences.shots import Shots

# Allows for clock differences in the search for an untagged order. Such an order is matched only
# by its sequence, so the margin is short enough to exclude the batches of earlier runs.
_MAX_CLOCK_SKEW = timedelta(minutes=2)


class PulserBackend(SdkBackend):
    """A `Backend` that runs sequences through a Pulser backend class.

    Args:
        backend_class: a Pulser backend class, such as `pulser.QPUBackend`. The default is
            `QutipBackendV2`.
        device: a Pulser device object, or a rydctl `Device`, profile name or device file. The
            default is "cs60".
        timeout_s: the timeout for a remote batch, in seconds. The default is one day.
        shot_price: the price of one remote shot, in any currency. A cost limit requires it. By
            default the price is unknown.
        tile: whether a closed loop or a calibration on a QPU runs several non-interacting copies of
            the array. The default is True.
        layout: for a Pulser device, the name of the calibrated layout whose traps to use. The
            default is that of `device_from_pulser`.
        options: keyword arguments for `backend_class`, such as `connection`, `config` or
            `mimic_qpu`.

    Raises:
        InputError: if `backend_class` is not a Pulser backend class, or is remote and `connection`
            is missing.
    """

    def __init__(
        self,
        backend_class: type | None = None,
        *,
        device: PulserDevice | Device | PathLike = "cs60",
        timeout_s: float = 86_400.0,
        shot_price: float | None = None,
        tile: bool = True,
        layout: str | None = None,
        **options: Any,
    ) -> None:
        self._backend_class: Any = backend_class or pulser.backends.QutipBackendV2
        if not isinstance(self._backend_class, type) or not issubclass(
            self._backend_class, EmulatorBackend | RemoteBackend
        ):
            raise InputError(
                "backend_class must be a Pulser emulator or remote backend class, "
                f"got {backend_class!r}. "
                "Pass the class itself, such as pulser.QPUBackend, not an instance."
            )
        if issubclass(self._backend_class, RemoteBackend) and "connection" not in options:
            raise InputError(
                f"{self._backend_class.__name__} is a remote backend and requires `connection`. "
                "Pass the provider's Pulser connection."
            )
        is_pulser_device = isinstance(device, pulser.devices.Device | pulser.devices.VirtualDevice)
        self._pulser_device = device if is_pulser_device else None
        self._device = (
            device_from_pulser(device, layout=layout) if is_pulser_device else load_device(device)
        )
        self.simulated = issubclass(self._backend_class, EmulatorBackend)
        self._options = options
        if issubclass(self._backend_class, RemoteBackend):
            self.largest_batch = self._device.max_shots_per_job or self.largest_batch
            price = None if shot_price is None else Price(shot=shot_price)
            client = getattr(options["connection"], "cloud_client", None)
            provider_class = _PasqalProvider if hasattr(client, "create_batch") else _PulserProvider
            allows_tiling = tile and not self.simulated
            self.task_queue = TaskQueue(
                provider_class(self, price), timeout_s, allows_tiling=allows_tiling
            )

    def check_sequence(self, sequence: Sequence) -> None:
        """Validate a sequence with Pulser, which has constraints that `device` cannot express.

        Args:
            sequence: the `Sequence` to check.

        Raises:
            LimitError: if Pulser rejects the sequence.
        """
        self._build_pulser_sequence(sequence)

    def _build_pulser_sequence(self, sequence: Sequence) -> Any:
        return build_pulser_sequence(sequence.replace(device=self._device), self._pulser_device)

    def _create_pulser_backend(self, pulser_sequence: Any, **option_overrides: Any) -> Any:
        """Instantiate the backend class with the stored options and `option_overrides`."""
        try:
            return self._backend_class(pulser_sequence, **(self._options | option_overrides))
        except (TypeError, ValueError, NotImplementedError) as error:
            raise InputError(f"{self._backend_class.__name__} rejected the job: {error}") from error

    def _run_emulator(self, sequence: Sequence, shot_count: int, seed: int | None) -> Shots:
        """Run `sequence` on the emulator, with an independent noise realisation for each shot.

        By default, Pulser would use the same realisation for all shots.
        """
        pulser_sequence = self._build_pulser_sequence(sequence)
        config = self._options.get("config") or self._backend_class.default_config
        device_noise = (
            pulser_sequence.device.noise_model if config.prefer_device_noise_model else None
        )
        noise = device_noise or config.noise_model
        if noise.runs is not None:
            noise = dataclasses.replace(noise, runs=None)

        def sample_bits(trajectory_count: int) -> Bits:
            run_config = config.with_changes(
                observables=[
                    BitStrings(evaluation_times=[1.0], num_shots=shot_count // trajectory_count)
                ],
                noise_model=noise,
                prefer_device_noise_model=False,
                n_trajectories=trajectory_count,
            )
            emulator = self._create_pulser_backend(pulser_sequence, config=run_config)
            try:
                result = emulator.run()
            except Exception as error:
                raise BackendError(f"{self._backend_class.__name__} failed: {error}") from error
            return extract_bits([result], sequence.labels)

        # An emulator that averages the noise exactly runs once, ignoring `n_trajectories`.
        if not noise.noise_types or len(bits := sample_bits(shot_count)) != shot_count:
            bits = sample_bits(1)
        return build_shuffled_shots(bits, shot_count, seed)


class _PulserProvider(Provider):
    """The `Provider` for a generic Pulser connection, where a task is a Pulser batch.

    Pulser's connections have no common interface to tag or list batches.
    """

    name = "your Pulser provider"
    pre_send_error_types: tuple[type[Exception], ...] = (
        ConnectionRefusedError,
        TypeError,
        ValueError,
    )

    def __init__(self, backend: PulserBackend, price: Price | None) -> None:
        self._backend = backend
        self._connection = backend._options["connection"]
        self._price = price
        self._emulator_type = getattr(backend._backend_class, "_device_type", None)
        self.machine = str(self._emulator_type or backend.device.name)

    def get_price(self) -> Price | None:
        return self._price

    def prepare_submission(self, sequence: Sequence, shot_count: int) -> Callable[[str], str]:
        backend = self._backend._create_pulser_backend(
            self._backend._build_pulser_sequence(sequence)
        )
        return lambda tag: str(self._submit_batch(backend, shot_count).batch_id)

    def _submit_batch(self, pulser_backend: Any, shot_count: int) -> Any:
        """Submit `shot_count` shots as one batch of jobs, without waiting for the result."""
        job_shot_counts = split_shot_count(shot_count, self._backend.device.max_shots_per_job)
        return pulser_backend.run(
            job_params=[{"runs": job_shot_count} for job_shot_count in job_shot_counts], wait=False
        )

    def has_ended(self, task_id: str) -> bool:
        return self._fetch_batch_status(task_id) in ("DONE", "ERROR", "CANCELED", "TIMED_OUT")

    def _fetch_batch_status(self, task_id: str) -> str:
        return str(RemoteResults(task_id, self._connection).get_batch_status().name)

    def download_result(self, task_id: str, order: OrderEntry, sequence: Sequence) -> TaskResult:
        # `get_available_results` does not distinguish a failed job from a pending one.
        job_progress = self._connection._query_job_progress(task_id).values()
        jobs = [(state.name, result) for state, result in job_progress]
        if not jobs and self._fetch_batch_status(task_id) == "DONE":
            jobs = [("DONE", result) for result in RemoteResults(task_id, self._connection).results]
        return self._build_task_result(task_id, jobs, sequence, order.shots)

    def _build_task_result(
        self, task_id: str, jobs: list[tuple[str, Any]], sequence: Sequence, shot_count: int
    ) -> TaskResult:
        """Build the `TaskResult` of a batch from `jobs`, a list of (status, result or None).

        If every job is done, the shots are padded to `shot_count`. Raise `ConnectionError`, which
        is retried, if a job's result or final status is not yet available.
        """
        if any(state in ("DONE", "RUNNING") and result is None for state, result in jobs):
            raise ConnectionError("the batch has ended, but a job's result is missing")
        results = [result for _, result in jobs if result is not None]
        bits = extract_bits(results, sequence.labels)
        seed = zlib.crc32(task_id.encode())
        if jobs and all(state == "DONE" for state, _ in jobs):
            return TaskResult(build_shuffled_shots(bits, shot_count, seed))
        failure_states = {self._fetch_batch_status(task_id), *(state for state, _ in jobs)} - {
            "DONE",
            "PENDING",
        }
        if not failure_states:
            raise ConnectionError("the batch is done, but its jobs are not yet listed as ended")
        return TaskResult(
            build_shuffled_shots(bits, min(len(bits), shot_count), seed),
            f"The remote job ended as {' and '.join(sorted(failure_states))}, in batch {task_id}.",
            should_resubmit="CANCELED" not in failure_states,
        )


class _PasqalProvider(_PulserProvider):
    """The `Provider` for Pasqal's cloud, which uses the cloud client directly.

    Pasqal's Pulser connection resubmits a batch if the response is lost, cannot tag a batch, and
    raises `KeyError` for a paused batch or a timed-out job.
    """

    name = "Pasqal"
    pre_send_error_types = ()

    def __init__(self, backend: PulserBackend, price: Price | None) -> None:
        super().__init__(backend, price)
        self._client = self._connection.cloud_client
        # OVHcloud has no endpoint for listing batches.
        self.can_search = "get_batches" in self._client._client._get_api_urls()

    def prepare_submission(self, sequence: Sequence, shot_count: int) -> Callable[[str], str]:
        # A dry run makes Pulser validate the job and return the arguments that it would submit.
        pulser_sequence = self._backend._build_pulser_sequence(sequence)
        dry_run_connection = copy.copy(self._connection)
        dry_run_connection.submit = lambda _, **submit_options: submit_options
        submit_options = self._submit_batch(
            self._backend._create_pulser_backend(pulser_sequence, connection=dry_run_connection),
            shot_count,
        )
        config = submit_options.get("backend_configuration")
        client = _copy_client_without_retries(self._client)
        batch_fields = {
            "serialized_sequence": pulser_sequence.to_abstract_repr(),
            "jobs": submit_options["job_params"],
            "device_type": submit_options.get("device_type"),
            "backend_configuration": config.to_abstract_repr() if config else None,
        }
        return lambda tag: str(client.create_batch(**batch_fields, open=False, tags=[tag]).id)

    def find_task_ids(self, order: OrderEntry) -> list[str]:
        from pasqal_cloud.utils.filters import BatchFilters, PaginationParams

        is_tagged = order.machine is not None
        batches = list[Any]()
        filters = {"tag": order.tag} if is_tagged else {"start_date": order.at - _MAX_CLOCK_SKEW}
        while True:
            page = self._client.get_batches(
                BatchFilters(**filters), PaginationParams(offset=len(batches))
            )
            batches += page.results
            if not page.results or len(batches) >= page.total:
                break
        machine_batches = filter(self._is_batch_for_machine, batches)
        if is_tagged:
            return [
                str(batch.id)
                for batch in machine_batches
                if order.tag in (batch.tags or [order.tag])
            ]
        return [
            str(batch.id)
            for batch in machine_batches
            if _compute_legacy_tag(batch.sequence_builder) == order.tag
        ]

    def _is_batch_for_machine(self, batch: Any) -> bool:
        """Return whether `batch` was submitted to this provider's kind of machine.

        For an emulator, the emulator type must match. For a QPU, any non-emulator batch matches.
        """
        if self._emulator_type:
            return bool(batch.device_type == self.machine)
        return not batch.device_type.startswith("EMU")

    def _fetch_batch_status(self, task_id: str) -> str:
        return str(self._client._get_batch_status(task_id)["status"])

    def download_result(self, task_id: str, order: OrderEntry, sequence: Sequence) -> TaskResult:
        batch = self._client.get_batch(task_id)
        sequence_data = json.loads(batch.sequence_builder)
        tags = batch.tags or []
        empty_shots = build_shuffled_shots(extract_bits([], sequence.labels), 0, None)
        has_order_tag = order.tag in tags
        has_same_device = sequence_data["device"]["name"] == self.machine
        if not (
            self._is_batch_for_machine(batch)
            and (has_order_tag or has_same_device or self._emulator_type)
        ):
            return TaskResult(
                empty_shots, f"Batch {task_id} is ignored: it ran on {batch.device_type}."
            )
        # A user may have edited the tags, so only a different rydctl tag proves a mismatch.
        if not has_order_tag and any(re.fullmatch("[0-9a-f]{32}", tag) for tag in tags):
            return TaskResult(
                empty_shots, f"Batch {task_id} is ignored: its tag belongs to another order."
            )
        atom_labels = [atom["name"] for atom in sequence_data["register"]]
        jobs = [(job.status, _parse_job_result(job, atom_labels)) for job in batch.ordered_jobs]
        return self._build_task_result(task_id, jobs, sequence, order.shots)

    def download_result_files(self, task_id: str) -> tuple[int, dict[str, str]]:
        batch = self._client.get_batch(task_id)
        atom_labels = [atom["name"] for atom in json.loads(batch.sequence_builder)["register"]]
        results = [
            _parse_job_result(job, atom_labels)
            for job in batch.ordered_jobs
            if job.status == "DONE"
        ]
        if any(result is None for result in results):
            raise ConnectionError("the batch has ended, but a job's result is missing")
        bits = extract_bits(results, tuple(atom_labels))
        counts_json = json.dumps({"counter": Counter(map(format_bitstring, bits))})
        return len(bits), {"results.json": counts_json, "sequence.json": batch.sequence_builder}


def _parse_job_result(job: Any, atom_labels: list[str]) -> Any:
    """Return a Pasqal job's Pulser `Results`, or None unless it is done and has a result."""
    if job.status != "DONE" or job.full_result is None:
        return None
    if text := job.full_result.get("serialised_results"):
        return Results.from_abstract_repr(text)
    return Results.from_final_bitstrings(atom_labels, 1, job.result)


def _copy_client_without_retries(client: Any) -> Any:
    """Return a copy of Pasqal's `client` that sends each request once.

    The original retries a POST after a server error such as 504, which can duplicate a batch.
    """
    client_copy = copy.copy(client)
    http_client = copy.copy(client._client)

    def send_request(*arguments: Any, **options: Any) -> Any:
        try:
            return client._client._request_with_status_check(*arguments, **options)
        # Every requests exception is an OSError, and the client does not retry a plain OSError.
        except OSError as error:
            response_text = getattr(getattr(error, "response", None), "text", "")[:300]
            raise OSError(f"{error} {response_text}".strip()) from error

    client_copy._client = http_client
    http_client._request_with_status_check = send_request
    return client_copy


def _compute_legacy_tag(abstract_json: str | None) -> str:
    """Return the order tag of ledger version 1, or "" if `abstract_json` is invalid.

    The tag is a hash of the register and operations that is independent of the JSON formatting.
    """
    try:
        data = json.loads(abstract_json or "", parse_int=float)
        content = json.dumps([data["register"], data["operations"]], sort_keys=True)
    except ValueError, LookupError, TypeError:
        return ""
    return hashlib.sha256(content.encode()).hexdigest()[:32]
