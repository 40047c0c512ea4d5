"""In-process fakes of the Braket and Pasqal servers, below the SDKs' own HTTP clients.

Sockets are blocked and the credentials are dummies. The responses and the billing rules are
assumptions about the real services. Tasks are stored as files, so that they persist after the
process is killed, and the simulated clock advances only in `time.sleep`.
"""

import dataclasses
import functools
import gzip
import io
import json
import os
import signal
import warnings
from collections import Counter
from urllib.parse import parse_qsl, unquote, urlsplit

import numpy as np
import pulser
import pytest
import requests
from pasqal_cloud import OVHConnection, PasqalCloudConnection
from pasqal_cloud.authentication import TokenProvider
from pasqal_cloud.endpoints import Endpoints
from scipy.sparse.csgraph import connected_components

import rydctl
from rydctl.interop.braket.reading import read_program

ARN = "arn:aws:braket:us-east-1::device/qpu/quera/Aquila"
AQUILA = rydctl.load_device("aquila")
FRESNEL = dataclasses.replace(pulser.DigitalAnalogDevice, name="FRESNEL", max_runs=1000)
FAKE_ENDPOINT_URL = "https://fake-cloud.invalid"
FIXED_TIMESTAMP = "2026-01-01T00:00:00+00:00"
ALL_CALL_INDICES = range(10**6)


def build_two_atom_sequence(device):
    """Return a 0.4 µs resonant pulse on two atoms 9 µm apart."""
    return rydctl.Sequence(
        device=device,
        labels=["x", "y"],
        positions_um=[[0, 0], [9, 0]],
        times_us=[0, 0.2, 0.4],
        rabi_mhz=[0, 2, 0],
        detuning_mhz=[0, 0, 0],
    )


def kill_current_process():
    os.kill(os.getpid(), getattr(signal, "SIGKILL", signal.SIGTERM))


class HttpStatusError(Exception):
    """An injected error that makes the server respond with the HTTP status in `args[0]`."""


class FakeCloud:
    """The base class of the fake providers: task storage, billing and error injection.

    Attributes:
        injected_errors: maps an operation to the zero-based indices of its failing calls and to the
            error: an HTTP status, a `ConnectionError` for a lost response, any other exception, or
            a function that returns one of these or None. The operations are specs, submit, created
            (the response to a submission), poll, download and search, and on Pasqal also batch,
            jobs and link.
        listing_delay_s: the time until a new task appears in search results.
        status_override: the status that every task reports instead of its terminal status.
        downloaded_task_ids: the ids of the tasks whose results were downloaded.
    """

    def __init__(self, directory):
        self.directory = directory
        self.injected_errors = {}
        self.call_counts = Counter()
        self.call_log = []
        self.status_override = None
        self.failing_indices = set()
        self.downloaded_task_ids = set()
        self.clock_s = 0.0
        self.listing_delay_s = 0.0
        self._creation_times_s = {}
        self._is_installed = False
        directory.mkdir(exist_ok=True)

    def advance_clock(self, duration_s):
        self.clock_s += duration_s

    def record_call(self, operation):
        """Log a call of `operation`, and raise the error injected for that call, if any."""
        call_indices, error = self.injected_errors.get(operation, ((), None))
        self.call_counts[operation] += 1
        self.call_log.append(operation)
        if self.call_counts[operation] - 1 in call_indices and (
            error := error() if callable(error) else error
        ):
            raise HttpStatusError(error) if isinstance(error, int) else error

    def handle_request(self, request):
        """Return the HTTP status and the body of the response to `request`."""
        url, body = urlsplit(request.url), request.body
        assert url.hostname.endswith("fake-cloud.invalid"), request.url
        if "Content-Encoding" in request.headers:
            body = gzip.decompress(body)
        request_data = json.loads(body) if body else dict(parse_qsl(url.query))
        try:
            response_data = self.route_request(
                request.method, list(map(unquote, url.path.split("/"))), request_data
            )
        except HttpStatusError as error:
            if (status := error.args[0]) == 502:
                return status, b"<html>Bad gateway</html>"
            return status, json.dumps({"code": status, "message": f"Status {status}"}).encode()
        return 200, json.dumps(response_data).encode()

    def list_all_task_ids(self):
        return [f"task-{task_index}" for task_index in range(len(list(self.directory.iterdir())))]

    def list_client_task_ids(self):
        """Return the ids of all tasks except those from `create_foreign_task`."""
        return [
            task_id
            for task_id in self.list_all_task_ids()
            if not self.read_task(task_id).get("foreign")
        ]

    def list_visible_task_ids(self):
        """Return the ids of the tasks that are at least `listing_delay_s` old."""
        cutoff_s = self.clock_s - self.listing_delay_s
        return [
            task_id
            for task_id in self.list_all_task_ids()
            if self._creation_times_s.get(task_id, cutoff_s) <= cutoff_s
        ]

    def create_task(self, **task):
        task_id = f"task-{len(self.list_all_task_ids())}"
        (self.directory / task_id).write_text(json.dumps(task), "utf-8")
        self._creation_times_s[task_id] = self.clock_s
        return task_id

    def create_foreign_task(self, template_task_id, device_name):
        """Copy a task as another user's untagged task on `device_name`, and return its id.

        Every atom of the copy is measured in the Rydberg state, which identifies its shots.
        """
        return self.create_task(
            **self.read_task(template_task_id)
            | {"tags": None, "token": None, "where": device_name, "foreign": True}
        )

    def read_task(self, task_id):
        return json.loads((self.directory / task_id).read_text("utf-8"))

    def count_billed_shots(self):
        return sum(self.read_task(task_id)["paid"] for task_id in self.list_client_task_ids())


def install_fake_cloud(cloud, monkeypatch):
    """Block sockets, route the SDK's requests to `cloud`, and return its backend name."""
    for name in ("socket.connect", "socket.connect_ex", "getaddrinfo", "gethostbyname"):
        monkeypatch.setattr(
            f"socket.{name}", lambda *_, **__: pytest.fail("Unexpected socket call in a test.")
        )
    for name in list(os.environ):
        if name.startswith(("AWS_", "AMZN_", "BRAKET_", "PASQAL_")):
            monkeypatch.delenv(name)
    monkeypatch.setattr("time.sleep", cloud.advance_clock)
    cloud._is_installed = True
    cloud.name = cloud.patch_sdk(monkeypatch)
    return cloud.name


class FakeBraketCloud(FakeCloud):
    """A fake of Braket and S3. Without a `lab`, odd-indexed atoms are in the Rydberg state.

    A task costs the per-task fee plus the price of each returned shot. Tasks in `failing_indices`
    fail,
    and tasks in `partial_task_indices` complete with 40% of their shots.
    """

    def __init__(self, directory, lab=None, seed=0, has_local_detuning=True):
        super().__init__(directory)
        self.lab, self.seed, self.partial_task_indices = lab, seed, set()
        self.capabilities = build_aquila_capabilities(has_local_detuning)

    def compute_billed_cost(self):
        billed_tasks = [
            task
            for task in map(self.read_task, self.list_client_task_ids())
            if not task.get("reserved")
        ]
        return sum(0.3 + 0.01 * task["paid"] for task in billed_tasks)

    def patch_sdk(self, monkeypatch):
        from braket.aws import AwsDevice

        def initialize_device(device, arn, aws_session=None):
            original_init(device, arn, self._create_session())

        original_init = getattr(AwsDevice.__init__, "original", AwsDevice.__init__)
        initialize_device.original = original_init
        monkeypatch.setattr(AwsDevice, "__init__", initialize_device)
        monkeypatch.setenv("AWS_ENDPOINT_URL", FAKE_ENDPOINT_URL)
        monkeypatch.setenv("AWS_EC2_METADATA_DISABLED", "true")
        for name in ("AWS_CONFIG_FILE", "AWS_SHARED_CREDENTIALS_FILE", "BOTO_CONFIG"):
            monkeypatch.setenv(name, os.devnull)
        return f"braket:{ARN}"

    def create_device(self):
        """Return an `AwsDevice` that is connected to this fake."""
        from braket.aws import AwsDevice

        assert self._is_installed, "Call install_fake_cloud before create_device."
        return AwsDevice(ARN)

    def _create_session(self):
        import boto3
        import botocore.session
        from braket.aws import AwsSession

        botocore_session = botocore.session.Session()
        botocore_session.register_component("data_loader", _get_botocore_loader())
        botocore_session.set_credentials("dummy", "dummy")
        botocore_session.register("before-send", self._send_request)
        boto3_session = boto3.Session(botocore_session=botocore_session, region_name="us-east-1")
        return AwsSession(boto3_session, default_bucket="bucket")

    def _send_request(self, request, **_):
        from botocore.awsrequest import AWSResponse
        from botocore.exceptions import ReadTimeoutError
        from urllib3 import HTTPResponse

        try:
            status, body = self.handle_request(request)
        except ConnectionError:
            raise ReadTimeoutError(endpoint_url=FAKE_ENDPOINT_URL) from None
        raw_response = HTTPResponse(io.BytesIO(body), preload_content=False)
        return AWSResponse(request.url, status, {"content-length": str(len(body))}, raw_response)

    def route_request(self, method, path, request_data):
        match method, path[1:]:
            case "GET", ["device", _]:
                self.record_call("specs")
                return {"deviceType": "QPU", "deviceCapabilities": json.dumps(self.capabilities)}
            case "POST", ["quantum-task"]:
                return {"quantumTaskArn": self._submit_task(request_data)}
            case "POST", ["quantum-tasks"]:
                self.record_call("search")
                self.last_search_filters = {
                    search_filter["name"]: search_filter["values"][0]
                    for search_filter in request_data["filters"]
                }
                offset = int(request_data.get("nextToken", 0))
                device_arn = self.last_search_filters.get("deviceArn")
                task_ids = [
                    task_id
                    for task_id in self.list_visible_task_ids()
                    if self.read_task(task_id).get("where", ARN) == device_arn
                ]
                page = [
                    self._build_task_summary(task_id) for task_id in task_ids[offset : offset + 2]
                ]
                pagination = {"nextToken": str(offset + 2)} if task_ids[offset + 2 :] else {}
                return {"quantumTasks": page} | pagination
            case "GET", ["quantum-task", task_id]:
                self.record_call("poll")
                return self._build_task_summary(task_id) | {"tags": self.read_task(task_id)["tags"]}
            case "GET", [*_, task_id, "results.json"]:
                self.record_call("download")
                self.downloaded_task_ids.add(task_id)
                return self.build_result(task_id)
        pytest.fail(f"FakeBraketCloud has no route for {method} {path}.")

    def _submit_task(self, request_data):
        self.record_call("submit")
        self.last_submit_request = request_data
        token, shot_count = request_data["clientToken"], request_data["shots"]
        task_id = next(
            (
                existing_id
                for existing_id in self.list_client_task_ids()
                if self.read_task(existing_id).get("token") == token
            ),
            None,
        )
        if task_id is None:
            task_index = len(self.list_client_task_ids())
            billed_shot_count = (
                2 * shot_count // 5 if task_index in self.partial_task_indices else shot_count
            )
            task_id = self.create_task(
                shots=shot_count,
                paid=0 if task_index in self.failing_indices else billed_shot_count,
                action=request_data["action"],
                tags=request_data.get("tags"),
                token=token,
                reserved="associations" in request_data,
            )
        self.record_call("created")
        return task_id

    def _build_task_summary(self, task_id):
        task = self.read_task(task_id)
        return {
            "quantumTaskArn": task_id,
            "deviceArn": task.get("where", ARN),
            "shots": task["shots"],
            "numSuccessfulShots": task["paid"],
            "status": self.status_override or ("COMPLETED" if task["paid"] else "FAILED"),
            "failureReason": "The laser lost its lock",
            "actionMetadata": {"actionType": "braket.ir.ahs.program"},
            "outputS3Bucket": "bucket",
            "outputS3Directory": task_id,
        }

    def build_result(self, task_id):
        task = self.read_task(task_id)
        program = json.loads(task["action"])
        if self.lab is None or task.get("foreign"):
            atom_indices = np.arange(len(program["setup"]["ahs_register"]["sites"]))
            bits = np.tile(atom_indices % 2 | task.get("foreign", False), (task["paid"], 1))
            return build_task_result(program, rydctl.Shots(bits, np.ones_like(bits)), task_id)
        shots = self.simulate_shots(read_program(program, AQUILA), task["paid"], int(task_id[5:]))
        return build_task_result(program, shots, task_id)

    def simulate_shots(self, sequence, shot_count, task_index):
        # Separate weakly interacting components, so that the simulator can evolve each on its own.
        positions_um = np.array(sequence.positions_um)
        component_labels = connected_components(sequence.interactions_mhz() > 0.02)[1]
        positions_um += np.round(
            30
            * np.array(
                [positions_um[component_labels == label].mean(axis=0) for label in component_labels]
            )
        )
        unbounded_device = AQUILA.replace(field_of_view_um=None, min_row_spacing_um=None)
        separated_sequence = sequence.replace(
            device=unbounded_device, positions_um=positions_um.tolist()
        )
        simulator = rydctl.Simulator(lab=self.lab.replace(device=unbounded_device), tolerance=1e-2)
        return simulator.run(separated_sequence, shot_count, seed=1000 * self.seed + task_index)


@functools.cache
def _get_botocore_loader():
    """Return one shared loader, because parsing the service models is slow."""
    from botocore.loaders import Loader

    return Loader(extra_search_paths=[Loader.BUILTIN_DATA_PATH], include_default_search_paths=False)


def build_task_result(program, shots, task_id="task"):
    """Return the content of Braket's results.json for `program` and `shots`."""
    schema_name = "braket.task_result.analog_hamiltonian_simulation_task_result"
    return {
        "braketSchemaHeader": {"name": schema_name, "version": "1"},
        "taskMetadata": {"id": task_id, "shots": len(shots), "deviceId": ARN},
        "additionalMetadata": {"action": program},
        "measurements": [
            {
                "shotMetadata": {"shotStatus": "Success"},
                "shotResult": {"preSequence": pre_sequence, "postSequence": post_sequence},
            }
            for pre_sequence, post_sequence in zip(
                shots.filled.astype(int).tolist(), (1 - shots.bits).tolist(), strict=True
            )
        ],
    }


def build_aquila_capabilities(has_local_detuning=True):
    """Return Aquila's capabilities in SI units. Performance fields, which rydctl ignores, are 0."""
    from braket.device_schema.quera import quera_ahs_paradigm_properties_v1 as schema

    time_limits = {"timeResolution": 1e-9, "timeDeltaMin": 5e-8}
    drive_limits = dict(  # noqa: C408
        rabiFrequencyRange=(0, 15.8e6), rabiFrequencyResolution=400, rabiFrequencySlewRateMax=4e14,
        detuningRange=(-125e6, 125e6), detuningResolution=0.2, detuningSlewRateMax=6e15,
        phaseRange=(-99, 99), phaseResolution=5e-7, timeMin=0, timeMax=4e-6,
    )  # fmt: skip
    local_detuning_limits = dict(  # noqa: C408
        detuningRange=(-125e6, 0), detuningSlewRateMax=2.5e15, numberLocalDetuningSitesMax=256,
        spacingRadialMin=4e-6, siteCoefficientRange=(0, 1),
    )  # fmt: skip
    geometry = dict(  # noqa: C408
        spacingRadialMin=4e-6, spacingVerticalMin=4e-6, positionResolution=1e-8, numberSitesMax=256
    )
    performance = dict.fromkeys(schema.PerformanceRydbergGlobal.__fields__, 0)
    schema_name = "braket.device_schema.quera.quera_device_capabilities"
    return {
        "braketSchemaHeader": {"name": schema_name, "version": "1"},
        "service": {
            "executionWindows": [],
            "shotsRange": (1, 1000),
            "deviceCost": {"price": 0.01, "unit": "shot"},
        },
        "action": {},
        "deviceParameters": {},
        "paradigm": {
            "qubitCount": 256,
            "lattice": {"area": {"width": 75e-6, "height": 76e-6}, "geometry": geometry},
            "rydberg": {
                "c6Coefficient": 5.42e-24,
                "rydbergGlobal": drive_limits | time_limits,
                "rydbergLocal": local_detuning_limits | time_limits if has_local_detuning else None,
            },
            "performance": {
                "lattice": dict.fromkeys(schema.PerformanceLattice.__fields__, 0),
                "rydberg": {"rydbergGlobal": performance | {"rabiAmplitudeRampCorrection": []}},
            },
        },
    }


class _FakeTokenProvider(TokenProvider):
    def get_token(self):
        return "dummy"


class _FakeHttpAdapter(requests.adapters.BaseAdapter):
    def __init__(self, cloud):
        self.cloud = cloud

    def send(self, request, **_):
        response = requests.Response()
        try:
            response.status_code, body = self.cloud.handle_request(request)
        except ConnectionError as error:
            raise requests.ReadTimeout(error) from None
        response.raw, response.url, response.request = io.BytesIO(body), request.url, request
        return response


class FakePasqalCloud(FakeCloud):
    """A fake of Pasqal's cloud, or of OVHcloud's gateway to it, which cannot list batches.

    Odd-indexed atoms are in the Rydberg state. A job is billed per run unless it is in
    `failing_indices`, which index the jobs across all batches. Such a job ends with
    `failure_status`.
    """

    def __init__(self, directory, is_ovh=False):
        super().__init__(directory)
        self.is_ovh, self.failure_status, self.devices = is_ovh, "ERROR", [FRESNEL]

    def compute_billed_cost(self):
        return 0.01 * self.count_billed_shots()

    def patch_sdk(self, monkeypatch):
        for class_name in ("PasqalCloudConnection", "OVHConnection"):
            monkeypatch.setattr(
                f"pasqal_cloud.{class_name}", lambda **credentials: self.create_connection()
            )
        variable_names = ["PULSER_ACCESS_TOKEN"] if self.is_ovh else ["USERNAME", "PROJECT_ID"]
        for name in variable_names:
            monkeypatch.setenv(f"PASQAL_{name}", "dummy")
        return "pulser:FRESNEL,shot_price=0.01"

    def create_connection(self):
        """Return an SDK connection to this fake. With a token and no username, it skips login."""
        assert self._is_installed, "Call install_fake_cloud before create_connection."
        endpoints = Endpoints(core=FAKE_ENDPOINT_URL, account=FAKE_ENDPOINT_URL)
        # The SDK emits deprecation warnings that depend on the current date.
        with warnings.catch_warnings(action="ignore", category=DeprecationWarning):
            if self.is_ovh:
                connection = OVHConnection(endpoints=endpoints)
            else:
                connection = PasqalCloudConnection(
                    project_id="project", token_provider=_FakeTokenProvider(), endpoints=endpoints
                )
        session = connection.cloud_client._client.session
        session.trust_env, session.adapters = False, {"https://": _FakeHttpAdapter(self)}
        return connection

    def route_request(self, method, path, request_data):
        match method, [part for part in path[3:] if part not in ("third-party-access", "ovh")]:
            case "GET", ["devices", endpoint]:
                self.record_call("specs")
                specs = {device.name: _serialize_device_specs(device) for device in self.devices}
                public_specs = [
                    {"device_type": name, "specs": text} for name, text in specs.items()
                ]
                return {"data": specs if endpoint == "specs" else public_specs}
            case "POST", ["batches"]:
                return {"data": self._build_batch_summary(self._submit_batch(request_data))}
            case "GET", ["batches"]:
                self.record_call("search")
                self.last_search_filters, offset = request_data, int(request_data["offset"])
                task_ids = self.list_visible_task_ids()
                if "tag" in request_data:
                    task_ids = [
                        task_id
                        for task_id in task_ids
                        if request_data["tag"] in (self.read_task(task_id).get("tags") or ())
                    ]
                page = [
                    self._build_batch_summary(task_id) for task_id in task_ids[offset : offset + 2]
                ]
                return {"data": page, "pagination": {"total": len(task_ids)}}
            case "GET", ["batches", task_id, "status"]:
                self.record_call("poll")
                return {"data": {"status": self._build_batch_summary(task_id)["status"]}}
            case "GET", ["batches", task_id]:
                self.record_call("batch")
                return {
                    "data": self._build_batch_summary(task_id)
                    | {"sequence_builder": self.read_task(task_id)["text"]}
                }
            case "GET", ["jobs"]:
                self.record_call("jobs")
                return {"data": self._list_jobs(request_data["batch_id"])}
            case "GET", ["jobs", job_id, "results_link"]:
                self.record_call("link")
                return {"data": {"results_link": f"{FAKE_ENDPOINT_URL}/store/v1/results/{job_id}"}}
            case "GET", ["results", job_id]:
                self.record_call("download")
                return self.build_result(*job_id.split("."))
        pytest.fail(f"FakePasqalCloud has no route for {method} {path}.")

    def _submit_batch(self, request_data):
        self.record_call("submit")
        self.last_submit_request = request_data
        sequence = json.loads(request_data["sequence_builder"])
        first_job_index = sum(
            len(self.read_task(task_id)["jobs"]) for task_id in self.list_client_task_ids()
        )
        requested_runs = [job["runs"] for job in request_data["jobs"]]
        completed_runs = [
            0 if job_index in self.failing_indices else run_count
            for job_index, run_count in enumerate(requested_runs, first_job_index)
        ]
        task_id = self.create_task(
            shots=sum(requested_runs),
            jobs=completed_runs,
            paid=sum(completed_runs),
            text=request_data["sequence_builder"],
            atoms=[atom["name"] for atom in sequence["register"]],
            tags=request_data.get("tags"),
            where=request_data["device_type"] or sequence["device"]["name"],
        )
        self.record_call("created")
        return task_id

    def _build_batch_summary(self, task_id):
        task = self.read_task(task_id)
        return _COMMON_RESPONSE_FIELDS | {
            "id": task_id,
            "open": False,
            "complete": True,
            "user_id": "user",
            "status": self.status_override or ("DONE" if any(task["jobs"]) else "ERROR"),
            "device_type": task.get("where", "FRESNEL"),
            "tags": task.get("tags") or [],
        }

    def _list_jobs(self, task_id):
        return [
            _COMMON_RESPONSE_FIELDS
            | {"id": f"{task_id}.{index}", "batch_id": task_id, "runs": run_count}
            | {"status": "DONE" if run_count else self.failure_status}
            for index, run_count in enumerate(self.read_task(task_id)["jobs"])
        ]

    def build_result(self, task_id, job_index):
        self.downloaded_task_ids.add(task_id)
        task = self.read_task(task_id)
        atom_labels, run_count = task["atoms"], task["jobs"][int(job_index)]
        is_fresnel = task.get("where", "FRESNEL") == "FRESNEL"
        counts = {
            (("01" if is_fresnel else "11") * len(atom_labels))[: len(atom_labels)]: run_count
        }
        if not task.get("where", "").startswith("EMU"):
            return {"counter": counts}
        results = pulser.backend.Results.from_final_bitstrings(atom_labels, 400, counts)
        return {"serialised_results": results.to_abstract_repr(skip_validation=True)}


_COMMON_RESPONSE_FIELDS = {
    "created_at": FIXED_TIMESTAMP,
    "updated_at": FIXED_TIMESTAMP,
    "project_id": "project",
}


@functools.cache
def _serialize_device_specs(device):
    return device.to_abstract_repr()
