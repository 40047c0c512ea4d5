"""Tests of `RemoteBackend`, including connection failures and server failures."""

import json
import re
import signal
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import zmq

import rydctl
from rydctl.remote import job_registry, link, wire


@pytest.fixture
def short_resend_interval(monkeypatch):
    monkeypatch.setattr(link, "_INITIAL_RESEND_INTERVAL_S", 0.05)


def make_mid_job_callback(action):
    """Return a progress callback that calls `action` once, after the first shots are acquired."""
    pending_actions = [action]

    def report_progress(stage, completed_count, total_count):
        if stage == "Acquiring shots" and completed_count and pending_actions:
            pending_actions.pop()()

    return report_progress


def test_remote_backend_exposes_server_device_and_returns_shots_in_order(
    start_driver_process, connect_backend, chain_sequence, decode_shot_numbers
):
    address = start_driver_process("FileLoggingDriver").address
    backend = connect_backend(address)
    assert isinstance(backend, rydctl.Backend)
    assert backend.address == address
    assert backend.device == rydctl.load_device("cs60")
    assert decode_shot_numbers(backend.run(chain_sequence, 25)) == list(range(25))
    assert decode_shot_numbers(backend.run(chain_sequence, np.int64(2))) == [25, 26]


def test_run_returns_stored_shots_for_repeated_job_id(
    start_server_thread, counting_driver, connect_backend, chain_sequence, decode_shot_numbers
):
    address = start_server_thread(counting_driver)
    first_shots = connect_backend(address).run(chain_sequence, 15, job_id="batch", seed=1)
    repeated_shots = connect_backend(address).run(chain_sequence, 15, job_id="batch", seed=1)
    assert (
        decode_shot_numbers(first_shots) == decode_shot_numbers(repeated_shots) == list(range(15))
    )
    assert counting_driver.shot_count == 15


@pytest.mark.parametrize("change", ["shots", "seed", "sequence", "split job"])
def test_run_rejects_reused_job_id_with_different_content(
    start_server_thread, counting_driver, connect_backend, chain_sequence, change
):
    counting_driver.device = counting_driver.device.replace(max_shots_per_job=10)
    backend = connect_backend(start_server_thread(counting_driver))
    job = {"sequence": chain_sequence, "shots": 10, "seed": 1}
    backend.run(**job, job_id="batch")
    job |= {
        "shots": {"shots": 9},
        "seed": {"seed": 2},
        "sequence": {"sequence": chain_sequence.replace(rabi_mhz=(0, 1, 0))},
        "split job": {"shots": 20},
    }[change]
    with pytest.raises(rydctl.BackendError, match=r"\(conflict\).*'batch'") as error_info:
        backend.run(**job, job_id="batch")
    assert not isinstance(error_info.value, rydctl.JobLostError)
    assert counting_driver.shot_count == 10


@pytest.mark.parametrize(
    ("limit_name", "limit"), [("MAX_RETAINED_JOBS", 2), ("MAX_RETAINED_BYTES", 2 * 24)]
)
def test_run_raises_job_lost_error_for_evicted_job_id(
    start_server_thread,
    counting_driver,
    connect_backend,
    chain_sequence,
    decode_shot_numbers,
    monkeypatch,
    limit_name,
    limit,
):
    monkeypatch.setattr(job_registry, limit_name, limit)
    backend = connect_backend(start_server_thread(counting_driver))
    for job_id in "abc":
        backend.run(chain_sequence, 1, job_id=job_id)
    assert decode_shot_numbers(backend.run(chain_sequence, 1, job_id="b")) == [1]
    with pytest.raises(rydctl.JobLostError, match=r"'a'.*new ID"):
        backend.run(chain_sequence, 1, job_id="a")
    assert counting_driver.shot_count == 3


def test_used_id_filter_contains_only_added_ids():
    used_ids = job_registry.UsedIdFilter()
    for index in range(20_000):
        used_ids.add(f"run/{index}")
    assert all(f"run/{index}" in used_ids for index in range(20_000))
    assert not any(f"other/{index}" in used_ids for index in range(20_000))


@pytest.mark.usefixtures("short_resend_interval")
def test_run_executes_job_once_despite_dropped_replies(
    start_driver_process, start_relay, connect_backend, chain_sequence, decode_shot_numbers
):
    server, received_requests = start_driver_process("FileLoggingDriver"), []

    def drop_first_reply(request, reply):
        received_requests.append((request["op"], request["id"]))
        return [reply] if received_requests.count(received_requests[-1]) > 1 else []

    backend = connect_backend(start_relay(server.address, drop_first_reply))
    assert decode_shot_numbers(backend.run(chain_sequence, 20)) + decode_shot_numbers(
        backend.run(chain_sequence, 5)
    ) == list(range(25))
    assert server.calls().count("acquire") == 3
    assert [op for op, _ in received_requests].count("submit") >= 4


def test_run_ignores_duplicate_stale_and_malformed_replies(
    start_driver_process, start_relay, connect_backend, chain_sequence, decode_shot_numbers
):
    previous_replies = []

    def replay_all_replies(request, reply):
        previous_replies.append(reply)
        return [[b"\xff"], [], [b"[]"], *previous_replies, reply]

    backend = connect_backend(
        start_relay(start_driver_process("FileLoggingDriver").address, replay_all_replies)
    )
    assert [
        shot_number
        for _ in range(4)
        for shot_number in decode_shot_numbers(backend.run(chain_sequence, 5))
    ] == list(range(20))


def test_submit_request_omits_problem_and_labels(
    start_server_thread,
    counting_driver,
    start_relay,
    connect_backend,
    untuned_sequence,
    chain_sequence,
):
    sent_requests = []
    backend = connect_backend(
        start_relay(
            start_server_thread(counting_driver),
            lambda request, reply: sent_requests.append(request) or [reply],
        )
    )
    backend.run(untuned_sequence, 1)
    backend.run(chain_sequence, 1)
    submitted_sequences = [
        request["sequence"] for request in sent_requests if request["op"] == "submit"
    ]
    expected_keys = {"positions_um", "times_us", "rabi_mhz", "detuning_mhz", "light_shifts"}
    assert [set(sequence) for sequence in submitted_sequences] == [expected_keys, expected_keys]
    assert "secret" not in json.dumps(sent_requests)


def test_remote_backend_times_out_on_unresponsive_server(create_socket):
    port = create_socket(zmq.ROUTER).bind_to_random_port("tcp://127.0.0.1")
    with pytest.raises(rydctl.BackendError, match=rf"{port} within 1 s.*connected"):
        rydctl.RemoteBackend(f"tcp://127.0.0.1:{port}", timeout_s=1)


def test_run_times_out_on_killed_server_and_discards_request(
    start_driver_process, connect_backend, chain_sequence, decode_shot_numbers
):
    server = start_driver_process("FileLoggingDriver")
    backend = connect_backend(server.address, reconnect_s=1)
    server.kill_process()
    with pytest.raises(
        rydctl.BackendError, match=f"{re.escape(server.address)} within 1 s"
    ) as error_info:
        backend.run(chain_sequence, 10)
    assert not isinstance(error_info.value, rydctl.JobLostError)
    with pytest.raises(rydctl.BackendError, match=r"within 0\.2 s.*accepts the connection"):
        rydctl.RemoteBackend(server.address, timeout_s=0.2)
    server.restart_process()
    # The client is usable after its timeout, and the job that timed out was never executed.
    assert decode_shot_numbers(backend.run(chain_sequence, 3)) == [0, 1, 2]


def test_server_restart_raises_job_lost_error_and_next_job_succeeds(
    start_driver_process, connect_backend, chain_sequence, decode_shot_numbers
):
    server = start_driver_process("BlockingDriver")
    backend = connect_backend(server.address)
    with pytest.raises(rydctl.JobLostError, match=r"restarted .*job 'a'"):
        backend.run(
            chain_sequence, 30, job_id="a", progress=make_mid_job_callback(server.restart_process)
        )
    assert server.calls().count("acquire") == 1
    assert decode_shot_numbers(backend.run(chain_sequence, 30, job_id="b")) == list(range(30))


def test_run_does_not_resubmit_job_to_restarted_server(
    start_driver_process, start_relay, connect_backend, chain_sequence
):
    server, pending_restarts = start_driver_process("BlockingDriver"), [True]

    def drop_submit_reply_and_restart(request, reply):
        if request["op"] == "submit" and pending_restarts and pending_restarts.pop():
            server.restart_process()
            return []
        return [reply]

    with pytest.raises(rydctl.JobLostError, match="restarted"):
        connect_backend(start_relay(server.address, drop_submit_reply_and_restart)).run(
            chain_sequence, 30
        )
    assert server.calls()[-1] == "safe"


def test_run_rejects_server_restarted_with_different_device(
    start_server_thread, counting_driver, connect_backend, chain_sequence
):
    stop_event = threading.Event()
    address = start_server_thread(counting_driver, stop=stop_event)
    backend = connect_backend(address)
    stop_event.set()
    start_server_thread.thread.join()
    counting_driver.device = counting_driver.device.replace(c6_ghz_um6=140.0)
    start_server_thread(counting_driver, bind=address)
    with pytest.raises(rydctl.BackendError, match=r"restarted .*device.*c6_ghz_um6"):
        backend.run(chain_sequence, 1)
    assert counting_driver.shot_count == 0


def test_run_rejects_server_id_that_changes_in_every_reply(
    start_server_thread, counting_driver, start_relay, connect_backend, chain_sequence
):
    def replace_server_id(request, reply):
        return [[json.dumps(json.loads(reply[0]) | {"server": request["id"]}).encode()]]

    with pytest.raises(rydctl.BackendError, match=r"`server` .*every reply"):
        connect_backend(start_relay(start_server_thread(counting_driver), replace_server_id)).run(
            chain_sequence, 1
        )
    assert counting_driver.shot_count == 0


def test_concurrent_jobs_do_not_interleave_shots(
    start_driver_process, connect_backend, chain_sequence, decode_shot_numbers
):
    address = start_driver_process("FileLoggingDriver").address

    def run_jobs(backend):
        return [decode_shot_numbers(backend.run(chain_sequence, 30)) for _ in range(10)]

    with ThreadPoolExecutor(2) as pool:
        shot_numbers_by_job = [
            shot_numbers
            for client_results in pool.map(
                run_jobs, [connect_backend(address), connect_backend(address)]
            )
            for shot_numbers in client_results
        ]
    assert sorted(shot_numbers_by_job) == np.arange(600).reshape(20, 30).tolist()


def test_run_aborts_job_and_enters_safe_state_on_keyboard_interrupt(
    start_server_thread, counting_driver, connect_backend, connect_raw_client, chain_sequence
):
    counting_driver.block_after_calls(1)
    address = start_server_thread(counting_driver)
    backend = connect_backend(address)

    def raise_keyboard_interrupt():
        counting_driver.blocked_event.wait()
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        backend.run(
            chain_sequence,
            1000,
            job_id="a",
            progress=make_mid_job_callback(raise_keyboard_interrupt),
        )
    counting_driver.release_semaphore()
    assert connect_raw_client(address).wait_for_job("a")["state"] == "aborted"
    assert (counting_driver.shot_count, counting_driver.calls[-1]) == (20, "safe")
    with pytest.raises(rydctl.JobLostError, match=r"'a' .*aborted.* 20 shots"):
        backend.run(chain_sequence, 1000, job_id="a")


def test_sigint_while_awaiting_reply_aborts_job(
    start_server_thread,
    counting_driver,
    start_relay,
    connect_backend,
    connect_raw_client,
    chain_sequence,
):
    counting_driver.block_after_calls(0)
    address = start_server_thread(counting_driver)
    previous_handler = signal.signal(signal.SIGINT, signal.default_int_handler)
    pending_signals = [True]

    def send_sigint_on_submit(request, reply):
        if request["op"] == "submit" and pending_signals and pending_signals.pop():
            signal.raise_signal(signal.SIGINT)
        return [] if request["op"] == "submit" else [reply]

    try:
        with pytest.raises(KeyboardInterrupt):
            connect_backend(start_relay(address, send_sigint_on_submit)).run(
                chain_sequence, 1000, job_id="a"
            )
    finally:
        signal.signal(signal.SIGINT, previous_handler)
    counting_driver.release_semaphore()
    assert connect_raw_client(address).wait_for_job("a")["state"] == "aborted"


def test_abort_by_other_client_raises_non_retryable_error(
    start_server_thread, counting_driver, connect_backend, connect_raw_client, chain_sequence
):
    counting_driver.block_after_calls(1)
    address = start_server_thread(counting_driver)

    def send_abort():
        connect_raw_client(address).send_request("abort", job="a")
        counting_driver.release_semaphore()

    with pytest.raises(rydctl.BackendError, match="'a' was aborted") as error_info:
        connect_backend(address).run(
            chain_sequence, 1000, job_id="a", progress=make_mid_job_callback(send_abort)
        )
    assert not isinstance(error_info.value, rydctl.JobLostError)


def test_run_aborts_job_after_stall_timeout(
    start_server_thread, counting_driver, connect_backend, connect_raw_client, chain_sequence
):
    counting_driver.block_after_calls(1)
    address = start_server_thread(counting_driver)
    with pytest.raises(rydctl.BackendError, match=r"'a'.* 0\.3 s.*stall_s"):
        connect_backend(address, stall_s=0.3).run(chain_sequence, 1000, job_id="a")
    counting_driver.release_semaphore()
    assert connect_raw_client(address).wait_for_job("a")["state"] == "aborted"


def test_run_reports_progress_of_running_job(
    start_server_thread, counting_driver, connect_backend, chain_sequence
):
    counting_driver.block_after_calls(2)
    reports = []

    def record_progress(stage, completed_count, total_count):
        reports.append((completed_count, total_count))
        if completed_count == 20:
            counting_driver.release_semaphore()

    connect_backend(start_server_thread(counting_driver)).run(
        chain_sequence, 50, progress=record_progress
    )
    assert (20, 50) in reports
    assert reports == sorted(reports)
    assert reports[-1] == (50, 50)


@pytest.mark.parametrize("limit", ["device", "reply"])
def test_run_splits_job_above_shot_limit(
    start_server_thread,
    counting_driver,
    connect_backend,
    chain_sequence,
    decode_shot_numbers,
    monkeypatch,
    limit,
):
    if limit == "device":
        counting_driver.device = counting_driver.device.replace(max_shots_per_job=40)
    else:
        monkeypatch.setattr(wire, "MAX_READINGS", 40 * chain_sequence.size + 5)
    backend = connect_backend(start_server_thread(counting_driver))
    for _ in range(2):
        assert decode_shot_numbers(backend.run(chain_sequence, 100, job_id="big", seed=7)) == list(
            range(100)
        )
    assert len(set(counting_driver.seeds)) == len(counting_driver.seeds) == 3


def make_fetch_reply_filter(modify_reply):
    """Return a relay filter that applies `modify_reply(header, frames)` to `fetch` replies."""

    def filter_reply(request, reply):
        header, frames = json.loads(reply[0]), reply[1:]
        if request["op"] == "fetch":
            modify_reply(header, frames)
        return [[json.dumps(header).encode(), *frames]]

    return filter_reply


@pytest.mark.parametrize(
    ("modify_reply", "message"),
    [
        (lambda header, frames: header.update(rydctl=2), "version 2.*Upgrade.* the client"),
        (lambda header, frames: header.update(rydctl=0), "version 0.*Upgrade the server"),
        (
            lambda header, frames: header.update(error={"code": "unknown_op", "message": "No."}),
            "unknown_op.*upgrade the server",
        ),
        (lambda header, frames: header.pop("arrays"), "malformed reply.*arrays"),
        (lambda header, frames: frames.pop(), " 2 array headers.* 1 data frame"),
        (
            lambda header, frames: header["arrays"][0]["shape"].reverse(),
            r"bits .*\[12, 3\].*expected .*\[3, 12\]",
        ),
        (
            lambda header, frames: header["arrays"][0].update(dtype="object"),
            "bits .*'object'.*expected .*'uint8'",
        ),
        (lambda header, frames: header["arrays"][1].update(name="other"), "missing.*: filled"),
        (
            lambda header, frames: frames.__setitem__(0, frames[0][1:]),
            r"bits .* 35\).*expected .* 36\)",
        ),
        (lambda header, frames: frames.__setitem__(0, b"1" * 36), "only 0 and 1"),
    ],
)
def test_run_rejects_invalid_fetch_reply(
    start_server_thread,
    counting_driver,
    start_relay,
    connect_backend,
    chain_sequence,
    modify_reply,
    message,
):
    with pytest.raises(rydctl.BackendError, match=message):
        connect_backend(
            start_relay(start_server_thread(counting_driver), make_fetch_reply_filter(modify_reply))
        ).run(chain_sequence, 3)


def test_remote_backend_rejects_newer_device_format(
    start_server_thread, counting_driver, start_relay, connect_backend
):
    def set_newer_device_version(request, reply):
        header = json.loads(reply[0])
        header["device"] |= {"version": 99, "new_limit": 1}
        return [[json.dumps(header).encode()]]

    with pytest.raises(rydctl.BackendError, match=r"version 99.*Upgrade.* the client"):
        connect_backend(start_relay(start_server_thread(counting_driver), set_newer_device_version))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"shots": 0}, r"shots\D*0\b"),
        ({"job_id": ""}, "job_id .* 200 .*''"),
        ({"job_id": "x" * 201}, "job_id .* 200 .*'x{201}'"),
        ({"job_id": 7}, r"job_id .* 200 .* 7\b"),
        ({"seed": -1}, "seed .*-1"),
    ],
)
def test_run_rejects_invalid_arguments_before_acquisition(
    start_server_thread, counting_driver, connect_backend, chain_sequence, options, message
):
    with pytest.raises(rydctl.InputError, match=message):
        connect_backend(start_server_thread(counting_driver)).run(
            chain_sequence, **{"shots": 1} | options
        )
    assert counting_driver.shot_count == 0


def test_run_rejects_oversized_request_before_sending(
    start_server_thread, counting_driver, connect_backend, chain_sequence, monkeypatch
):
    backend = connect_backend(start_server_thread(counting_driver))
    monkeypatch.setattr(wire, "MAX_REQUEST_BYTES", 300)
    with pytest.raises(rydctl.InputError, match=r"\d+ bytes.*limit 300\b"):
        backend.run(chain_sequence, 1)


@pytest.mark.parametrize(
    "address", ["127.0.0.1:5555", "tcp://127.0.0.1", "tcp://127.0.0.1:70000", "tcp://127.0.0.1:0"]
)
def test_remote_backend_rejects_invalid_address(address):
    with pytest.raises(rydctl.InputError, match=f"address .?{re.escape(address)}"):
        rydctl.RemoteBackend(address)


def test_remote_backend_requires_positive_finite_timeouts(
    start_server_thread, counting_driver, monkeypatch
):
    address = start_server_thread(counting_driver)
    for parameter_name in ("timeout_s", "reconnect_s", "stall_s"):
        for value in (0, float("inf"), float("nan")):
            with pytest.raises(rydctl.InputError, match=f"{parameter_name} .* {value}"):
                rydctl.RemoteBackend(address, **{parameter_name: value})
    monkeypatch.setenv("RYDCTL_RECONNECT_S", "soon")
    with pytest.raises(rydctl.InputError, match=r"RYDCTL_RECONNECT_S .*'soon'"):
        rydctl.RemoteBackend(address)
