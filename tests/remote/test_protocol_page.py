"""Tests that docs/wire-protocol.md suffices to implement a client or a server."""

import json
import re
import subprocess
import sys
import threading
import time
from collections import Counter

import pytest
import zmq

import rydctl


@pytest.fixture(scope="module")
def protocol_page(repository_root):
    return (repository_root / "docs/wire-protocol.md").read_text("utf-8")


def extract_code_blocks(protocol_page, language):
    return re.findall(rf"```{language}\n(.*?)```", protocol_page, re.DOTALL)


@pytest.fixture(scope="module")
def example_messages(protocol_page):
    """The documented `describe` reply, `submit` request and `fetch` reply."""
    return [json.loads(block) for block in extract_code_blocks(protocol_page, "json")]


def test_documented_client_acquires_shots_with_only_pyzmq(
    protocol_page, start_server, repository_root
):
    address = start_server(
        "--lab", repository_root / "sim/labs/realistic.toml", "--seed", 1
    ).address
    (client_source,) = extract_code_blocks(protocol_page, "python")
    import_blocker = "import sys; sys.modules.update(rydctl=None, numpy=None)\n"
    result = subprocess.run(
        [sys.executable, "-c", import_blocker + client_source, address],
        capture_output=True,
        text=True,
        timeout=120,
    )
    assert result.returncode == 0, result.stderr
    assert Counter(result.stdout.split())["10"] > 80


def test_server_accepts_documented_request_and_replies_with_documented_keys(
    example_messages, start_server_thread, counting_driver, connect_raw_client
):
    describe_reply, submit_request, fetch_reply = example_messages
    client = connect_raw_client(start_server_thread(counting_driver))
    description = client.send_request("describe")
    assert description.keys() == describe_reply.keys()
    client.send_frames(json.dumps(submit_request | {"server": description["server"]}).encode())
    assert client.wait_for_job(submit_request["job"])["state"] == "done"
    reply = client.send_request("fetch", job=submit_request["job"])
    assert (reply.keys(), reply["arrays"]) == (fetch_reply.keys(), fetch_reply["arrays"])


def test_documented_error_codes_match_source(protocol_page, repository_root):
    paths = [
        repository_root / "rydctl/remote" / name
        for name in ("request_handler.py", "job_registry.py")
    ]
    source = "".join(path.read_text("utf-8") for path in paths)
    codes = set(
        re.findall(
            r'(?:(?:RequestRejectedError|_build_error_reply)\(\s*|LimitError\) else )"(\w+)"',
            source,
        )
    )
    assert codes == set(re.findall(r"^\| `(\w+)`", protocol_page.split("## Errors")[1], re.M)) - {
        "code"
    }


def test_remote_backend_acquires_shots_from_rep_server_without_optional_features(
    example_messages, create_socket, exit_stack, connect_backend
):
    """The server omits optional keys and long polling, as a minimal server in C would."""
    describe_reply, submit_request, fetch_reply = example_messages
    socket, stop_event, poll_counts = create_socket(zmq.REP), threading.Event(), {}
    port = socket.bind_to_random_port("tcp://127.0.0.1")

    def handle_request(request):
        op, job_id = request["op"], request.get("job")
        if op == "describe":
            return {"device": describe_reply["device"]}, []
        if op == "submit":
            poll_counts.setdefault(job_id, 0)
        if job_id not in poll_counts:
            return {"error": {"code": "unknown_job", "message": "Unknown job id."}}, []
        if op == "fetch":
            return {"arrays": fetch_reply["arrays"]}, [bytes([1, 0] * 100), bytes([1, 1] * 100)]
        poll_counts[job_id] += 1
        return {"state": "done" if poll_counts[job_id] > 3 else "running", "shots_done": 0}, []

    def serve_requests():
        while not stop_event.is_set():
            if socket.poll(20):
                request = json.loads(socket.recv())
                body, frames = handle_request(request)
                body |= {"rydctl": 1, "id": request["id"], "server": "c", "clock_s": time.time()}
                socket.send_multipart([json.dumps(body).encode(), *frames])

    thread = threading.Thread(target=serve_requests)
    thread.start()
    exit_stack.callback(thread.join)
    exit_stack.callback(stop_event.set)
    backend = connect_backend(f"tcp://127.0.0.1:{port}")
    sequence = rydctl.Sequence(
        device=backend.device, labels=("a", "b"), **submit_request["sequence"]
    )
    assert backend.run(sequence, 100).counts() == {"10": 100}
