"""Fixtures for the wire protocol: servers, clients and a faulty relay, all on loopback."""

import json
import queue
import runpy
import threading
import uuid
from contextlib import ExitStack
from pathlib import Path

import numpy as np
import pytest
import zmq

import rydctl

COUNTING_DRIVER_PATH = Path(__file__).with_name("counting_driver.py")
TIMEOUT_S = 60


@pytest.fixture
def exit_stack():
    with ExitStack() as stack:
        yield stack


@pytest.fixture
def counting_driver():
    """A driver whose shot k is the binary representation of k."""
    return runpy.run_path(str(COUNTING_DRIVER_PATH))["CountingDriver"]()


@pytest.fixture(scope="session")
def decode_shot_numbers():
    """A function that decodes the shots of a `CountingDriver` to their indices."""
    return lambda shots: (shots.bits @ (1 << np.arange(shots.bits.shape[1])[::-1])).tolist()


@pytest.fixture(scope="session")
def chain_sequence():
    """A sequence on a chain of 12 atoms, with one light shift."""
    return rydctl.Sequence(
        device=rydctl.load_device("cs60"),
        labels=[f"secret{atom}" for atom in range(12)],
        positions_um=[(5.0 * atom - 30, 0.0) for atom in range(12)],
        times_us=(0, 0.1, 0.2),
        rabi_mhz=(0, 2, 0),
        detuning_mhz=(0, 0, 0),
        light_shifts=[rydctl.LightShift(pattern=[1] + [0.5] * 11, envelope_mhz=(0, -1, 0))],
    )


@pytest.fixture
def start_driver_process(start_server, tmp_path):
    """A function that serves a class of counting_driver.py in a subprocess.

    The `calls()` method of the returned server lists the driver calls.
    """

    def start_process(class_name, *arguments):
        server = start_server(
            "--driver",
            f"{COUNTING_DRIVER_PATH}:{class_name}",
            *arguments,
            working_directory=tmp_path,
        )
        server.calls = lambda: (tmp_path / "calls.txt").read_text("utf-8").split()
        return server

    return start_process


@pytest.fixture
def start_server_thread(exit_stack):
    """A function that serves a driver in a thread and returns the address.

    The test keeps direct access to the driver. The attribute `thread` is the latest server thread.
    """

    def start_thread(driver, bind="tcp://127.0.0.1:0", **options):
        stop_event, address_queue = options.pop("stop", threading.Event()), queue.Queue()
        options |= {"bind": bind, "ready": address_queue.put, "stop": stop_event}
        start_thread.thread = threading.Thread(target=rydctl.serve, args=(driver,), kwargs=options)
        start_thread.thread.start()
        exit_stack.callback(start_thread.thread.join)
        exit_stack.callback(getattr(driver, "release_semaphore", stop_event.set))
        exit_stack.callback(stop_event.set)
        return address_queue.get(timeout=TIMEOUT_S)

    return start_thread


@pytest.fixture
def connect_backend(exit_stack):
    """A function that creates a `RemoteBackend`, which is closed after the test."""
    return lambda address, **options: exit_stack.enter_context(
        rydctl.RemoteBackend(address, **{"timeout_s": TIMEOUT_S} | options)
    )


@pytest.fixture
def create_socket(exit_stack):
    context = zmq.Context()
    context.linger, context.rcvtimeo = 0, 1000 * TIMEOUT_S
    exit_stack.callback(context.term)
    return lambda socket_type: exit_stack.enter_context(context.socket(socket_type))


class RawClient:
    """A wire protocol client without the validation and retries of `RemoteBackend`."""

    def __init__(self, socket, address):
        self.socket = socket
        socket.connect(address)

    def send_frames(self, *frames):
        self.socket.send_multipart(frames)
        return json.loads(self.socket.recv_multipart()[0])

    def send_request(self, op, **fields):
        request = {"rydctl": 1, "id": uuid.uuid4().hex, "op": op, **fields}
        return self.send_frames(json.dumps(request).encode())

    def submit_job(self, job, sequence, **changes):
        description, sequence_fields = self.send_request("describe"), sequence.model_dump()
        program_keys = ("positions_um", "times_us", "rabi_mhz", "detuning_mhz", "light_shifts")
        program = {key: changes.pop(key, sequence_fields[key]) for key in program_keys}
        fields = {
            "server": description["server"],
            "expires_s": description["clock_s"] + TIMEOUT_S,
            "shots": 10,
        }
        return self.send_request("submit", job=job, sequence=program, **fields | changes)

    def wait_for_job(self, job):
        while (status := self.send_request("poll", job=job, wait_s=5))["state"] in (
            "queued",
            "running",
        ):
            pass
        return status


@pytest.fixture
def connect_raw_client(create_socket):
    return lambda address: RawClient(create_socket(zmq.REQ), address)


@pytest.fixture
def start_relay(exit_stack, create_socket):
    """A function that starts a proxy for a server and returns the proxy's address.

    `filter_reply(request, reply_frames)` returns the list of replies to forward to the client.
    """

    def start_thread(address, filter_reply):
        frontend, backend, stop_event = (
            create_socket(zmq.ROUTER),
            create_socket(zmq.REQ),
            threading.Event(),
        )
        port = frontend.bind_to_random_port("tcp://127.0.0.1")
        backend.connect(address)

        def forward_requests():
            while not stop_event.is_set():
                if frontend.poll(20):
                    client_id, _, request = frontend.recv_multipart()
                    backend.send(request)
                    for reply in filter_reply(json.loads(request), backend.recv_multipart()):
                        frontend.send_multipart([client_id, b"", *reply])

        thread = threading.Thread(target=forward_requests)
        thread.start()
        exit_stack.callback(thread.join)
        exit_stack.callback(stop_event.set)
        return f"tcp://127.0.0.1:{port}"

    return start_thread
