"""Tests of the server's request validation, job queue and safe-state handling."""

import json
import re
import signal
import sys
import threading

import numpy as np
import pytest
import zmq
from hypothesis import given
from hypothesis import strategies as st

import rydctl
from rydctl.remote import job_registry, wire
from rydctl.remote.request_handler import RequestHandler


def get_error_code(reply):
    return reply["error"]["code"]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"rabi_mhz": [0, 50, 0]}, r"Ω\D*50 MHz\D*5\b"),
        ({"rabi_mhz": [0, 1, 1]}, "Ω .* 0 to 1 MHz"),
        ({"times_us": [0, 1, 99]}, r"duration\D*99 µs\D*15\b"),
        ({"positions_um": [[0, 0]] * 12}, r" 0 µm apart\D*3\b"),
        ({"positions_um": [[0, 0]] * 100_000}, r"100000 atoms.* 256\b"),
        ({"times_us": list(range(20_000))}, r"20000 time points.* 15001\b"),
        (
            {"light_shifts": [{"pattern": [1] * 12, "envelope_mhz": [0, 1, 0]}]},
            "Light shift 0 .*sign",
        ),
        ({"detuning_mhz": [1e308, -1e308, 0]}, r"\|δ\|\D*1e\+308 MHz\D*40\b"),
        ({"shots": 10**6}, r"1000000 shots.* 12 atoms\D*83333\b"),
    ],
)
def test_submit_rejects_device_limit_violation(
    start_server_thread, counting_driver, connect_raw_client, chain_sequence, change, message
):
    error = connect_raw_client(start_server_thread(counting_driver)).submit_job(
        "a", chain_sequence, **change
    )["error"]
    assert error["code"] == "limits"
    assert re.search(message, error["message"])
    assert counting_driver.calls == ["safe"]


def test_server_and_client_reject_rabi_above_server_limit(
    start_server_thread, counting_driver, connect_raw_client, connect_backend, chain_sequence
):
    counting_driver.device = counting_driver.device.replace(max_rabi_mhz=1.0)
    address = start_server_thread(counting_driver)
    assert get_error_code(connect_raw_client(address).submit_job("a", chain_sequence)) == "limits"
    with pytest.raises(rydctl.LimitError, match=r"Ω\D*2 MHz\D*1\b"):
        connect_backend(address).run(chain_sequence, 1)


def test_server_returns_error_codes_for_invalid_requests(
    start_driver_process, connect_raw_client, connect_backend, chain_sequence, decode_shot_numbers
):
    server = start_driver_process("FileLoggingDriver")
    client = connect_raw_client(server.address)
    describe_request = b'{"rydctl": 1, "id": "x", "op": "describe"}'
    for frames, expected_code in [
        ([b""], "malformed"),
        ([b"\xff\x00\xfe"], "malformed"),
        ([b"[1, 2]"], "malformed"),
        ([b"[" * 100_000], "malformed"),
        ([b'{"rydctl": 1, "op": "describe"}'], "malformed"),
        ([describe_request, b"more"], "malformed"),
        ([describe_request.replace(b"1", b"2")], "version"),
        ([describe_request.replace(b"describe", b"undefined")], "unknown_op"),
        ([b" " * (wire.MAX_REQUEST_BYTES + 1)], "too_large"),
        ([b" " * (1 << 20)] * 5, "too_large"),
    ]:
        assert get_error_code(client.send_frames(*frames)) == expected_code
    for version, outdated_side in ((b"2", "server"), (b"0", "client")):
        reply = client.send_frames(describe_request.replace(b"1", version))
        assert f"Upgrade the {outdated_side}" in reply["error"]["message"]
    for change in (
        {"rabi_mhz": [0, float("nan"), 0]},
        {"rabi_mhz": [0, 0]},
        {"positions_um": []},
        {"shots": True},
        {"shots": 0},
        {"shot": 5},
    ):
        assert get_error_code(client.submit_job("a", chain_sequence, **change)) == "malformed"
    assert (
        get_error_code(client.send_request("poll", job="a"))
        == get_error_code(client.send_request("fetch", job="a"))
        == "unknown_job"
    )
    assert server.calls() == ["safe"]
    assert decode_shot_numbers(connect_backend(server.address).run(chain_sequence, 2)) == [0, 1]
    assert not server.read_log()


def test_oversized_frame_closes_only_its_connection(
    start_server_thread, counting_driver, create_socket, connect_raw_client
):
    address, socket = start_server_thread(counting_driver), create_socket(zmq.DEALER)
    monitor = create_socket(zmq.PAIR)
    socket.monitor("inproc://disconnect-events", zmq.EVENT_DISCONNECTED)
    monitor.connect("inproc://disconnect-events")
    socket.connect(address)
    socket.send(bytes(wire.MAX_FRAME_BYTES + 1))
    assert monitor.recv_multipart()
    socket.monitor(None, 0)
    assert connect_raw_client(address).send_request("describe")["device"]["name"] == "cs60"


json_values = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats() | st.text(st.characters()),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(st.text(), inner, max_size=3),
    max_leaves=6,
)


def test_request_handler_has_no_internal_error_for_any_json_value(chain_sequence):
    handler = RequestHandler(chain_sequence.device, job_registry.JobRegistry())

    def send_request(request):
        return json.loads(
            handler.encode_reply(handler.handle_request([json.dumps(request).encode()]))[0]
        )

    base_request = {
        "rydctl": 1,
        "id": "x",
        "op": "submit",
        "job": "a",
        "shots": 1,
        "expires_s": 1e9,
    }
    base_request |= {"server": send_request({})["server"], "seed": 1, "note": ""}
    program = wire.Program.serialize_sequence(chain_sequence)

    @given(json_values | st.just("\ud800"))
    def check_value(value):
        requests = [
            base_request | {"sequence": program} | {key: value}
            for key in [*base_request, "sequence"]
        ]
        requests += [
            base_request | {"job": key, "sequence": program | {key: value}} for key in program
        ]
        requests += [{"rydctl": 1, "id": "x", "op": op, "job": value} for op in ("poll", "abort")]
        for request in requests:
            assert send_request(request).get("error", {}).get("code") != "internal"

    check_value()


def test_submit_rejects_expired_request_previous_server_id_and_aborted_job_id(
    start_server_thread, counting_driver, connect_raw_client, chain_sequence
):
    client = connect_raw_client(start_server_thread(counting_driver))
    assert get_error_code(
        client.submit_job(
            "a", chain_sequence, expires_s=client.send_request("describe")["clock_s"] - 1
        )
    ) == ("expired")
    assert (
        get_error_code(client.submit_job("a", chain_sequence, server="previous-server-id"))
        == "restarted"
    )
    assert client.send_request("abort", job="a")["state"] == "aborted"
    assert get_error_code(client.submit_job("a", chain_sequence)) == "forgotten"
    assert counting_driver.calls == ["safe"]


def test_server_rejects_job_above_queue_limit_and_skips_aborted_queued_job(
    start_server_thread, counting_driver, connect_raw_client, chain_sequence, monkeypatch
):
    monkeypatch.setattr(job_registry, "MAX_UNFINISHED_JOBS", 3)
    counting_driver.block_after_calls(0)
    client = connect_raw_client(start_server_thread(counting_driver))
    replies = [client.submit_job(job_id, chain_sequence) for job_id in "abcd"]
    assert (replies[2]["state"], replies[2]["shots_ahead"]) == ("queued", 20)
    assert get_error_code(replies[3]) == "busy"
    assert get_error_code(client.send_request("fetch", job="a")) == "not_done"
    assert client.send_request("abort", job="b")["state"] == "aborted"
    counting_driver.release_semaphore()
    assert client.wait_for_job("c")["state"] == "done"
    assert client.send_request("abort", job="a")["state"] == "done"
    assert counting_driver.shot_count == 20


@pytest.mark.parametrize("is_during_last_acquire", [True, False])
def test_server_enters_safe_state_on_abort_during_or_after_last_acquire(
    start_server_thread, counting_driver, connect_raw_client, chain_sequence, is_during_last_acquire
):
    counting_driver.shots_per_call = 1000
    counting_driver.block_after_calls(0 if is_during_last_acquire else 1)
    client = connect_raw_client(start_server_thread(counting_driver))
    client.submit_job("a", chain_sequence)
    assert (
        counting_driver.blocked_event.wait(30)
        if is_during_last_acquire
        else client.wait_for_job("a")
    )
    client.send_request("abort", job="a")
    counting_driver.release_semaphore()
    client.submit_job("b", chain_sequence)
    assert client.wait_for_job("b")["state"] == "done"
    assert counting_driver.calls[counting_driver.calls.index("acquire") + 1] == "safe"


def test_server_reloads_only_changed_positions_and_patterns(
    start_server_thread, counting_driver, connect_backend, chain_sequence
):
    backend = connect_backend(start_server_thread(counting_driver))

    def record_load_calls(sequence):
        counting_driver.calls.clear()
        backend.run(sequence, 1)
        return counting_driver.calls[:-2]

    uniform_shift = chain_sequence.light_shifts[0].replace(pattern=[1] * 12)
    moved_positions_um = [(x, 1.0) for x, _ in chain_sequence.positions_um]
    assert record_load_calls(chain_sequence) == ["tweezers", "shift0"]
    assert record_load_calls(chain_sequence.replace(rabi_mhz=(0, 1, 0))) == []
    assert record_load_calls(
        chain_sequence.replace(light_shifts=[uniform_shift, uniform_shift])
    ) == ["shift0", "shift1"]
    assert record_load_calls(chain_sequence.replace(light_shifts=[uniform_shift])) == []
    assert counting_driver.envelopes_mhz.tolist() == [[0, -1, 0], [0, 0, 0]]
    assert record_load_calls(
        chain_sequence.replace(light_shifts=[uniform_shift], positions_um=moved_positions_um)
    ) == [
        "tweezers",
        "shift0",
    ]


def test_server_computes_each_mask_with_its_slm_optics(
    start_server_thread, counting_driver, connect_backend, chain_sequence
):
    small_optics_fields = {"pixels": (256, 256), "pixel_pitch_um": 50, "offset_um": (45, 45)}
    counting_driver.optics = rydctl.Optics(
        **small_optics_fields, channels=[{"wavelength_nm": 1038}]
    )
    connect_backend(start_server_thread(counting_driver)).run(chain_sequence, 1)
    expected = rydctl.make_masks(chain_sequence, counting_driver.optics)
    tweezer_mask, light_shift_mask = counting_driver.loaded_masks
    assert (tweezer_mask.optics.wavelength_nm, light_shift_mask.optics.wavelength_nm) == (
        1064,
        1038,
    )
    assert np.array_equal(tweezer_mask.levels, expected.tweezers.levels)
    assert np.array_equal(light_shift_mask.levels, expected.light_shifts[0].levels)


def test_server_enters_safe_state_and_recovers_after_driver_error(
    start_server_thread, counting_driver, connect_backend, chain_sequence, decode_shot_numbers
):
    backend, original_acquire = (
        connect_backend(start_server_thread(counting_driver)),
        counting_driver.acquire,
    )
    counting_driver.acquire = lambda shots: 1 / 0
    with pytest.raises(
        rydctl.BackendError, match=r"ZeroDivisionError.*test_server\.py"
    ) as error_info:
        backend.run(chain_sequence, 5, job_id="a")
    assert not isinstance(error_info.value, rydctl.JobLostError)
    assert counting_driver.calls[-1] == "safe"
    counting_driver.acquire = original_acquire
    with pytest.raises(rydctl.JobLostError, match="'a' failed"):
        backend.run(chain_sequence, 5, job_id="a")
    assert decode_shot_numbers(backend.run(chain_sequence, 2)) == [0, 1]
    assert counting_driver.calls[-5:] == ["safe", "tweezers", "shift0", "waveforms", "acquire"]


def test_server_escapes_surrogate_character_in_driver_error_message(
    start_server_thread, counting_driver, connect_backend, chain_sequence, caplog
):
    # pytest-xdist cannot serialise a log record that contains an unpaired surrogate.
    caplog.set_level("CRITICAL", "rydctl.server")

    def acquire(shots):
        raise OSError("port \udcff")

    counting_driver.acquire = acquire
    with pytest.raises(rydctl.BackendError, match=r"OSError: port \\udcff"):
        connect_backend(start_server_thread(counting_driver)).run(chain_sequence, 1)


def test_server_rejects_jobs_until_go_safe_succeeds(
    start_server_thread, counting_driver, connect_backend, chain_sequence
):
    backend = connect_backend(start_server_thread(counting_driver))
    counting_driver.acquire = counting_driver.go_safe = lambda *_: 1 / 0
    with pytest.raises(rydctl.BackendError, match="MAY NOT BE SAFE"):
        backend.run(chain_sequence, 1)
    del counting_driver.acquire
    counting_driver.calls.clear()
    with pytest.raises(rydctl.BackendError, match="MAY NOT BE SAFE"):
        backend.run(chain_sequence, 1)
    assert counting_driver.calls == []
    del counting_driver.go_safe
    backend.run(chain_sequence, 1)
    assert counting_driver.calls[:2] == ["safe", "tweezers"]


def test_server_thresholds_photons_and_copies_reused_buffer(
    start_server_thread, counting_driver, connect_backend, chain_sequence
):
    buffer, counting_driver.threshold_photons = np.zeros((10, 2, 12), dtype=np.int32), 50

    def acquire(shots):
        buffer[:, 0] += 60
        buffer[:, 1, 0] = 70
        return buffer

    counting_driver.acquire = acquire
    shots = connect_backend(start_server_thread(counting_driver)).run(chain_sequence, 20)
    assert shots.counts() == {"011111111111": 20}
    assert shots.photons[[0, -1], 0, 0].tolist() == [60, 120]


@pytest.mark.parametrize(
    ("acquired_data", "message"),
    [
        (None, "acquire .*NoneType"),
        (np.ones((3, 2, 12)), "threshold_photons"),
        (
            rydctl.Shots(np.ones((2, 12)), np.ones((2, 12))),
            " 2 shots of 12 atoms.* 3 shots of 12 atoms",
        ),
    ],
)
def test_server_rejects_invalid_acquire_result(
    start_server_thread, counting_driver, connect_backend, chain_sequence, acquired_data, message
):
    counting_driver.acquire = lambda shots: acquired_data
    with pytest.raises(rydctl.BackendError, match=message):
        connect_backend(start_server_thread(counting_driver)).run(chain_sequence, 3)


def test_server_rejects_non_finite_photon_counts(
    start_server_thread, counting_driver, connect_backend, chain_sequence
):
    counting_driver.acquire = lambda _: rydctl.Shots(
        *np.ones((2, 3, 12)), np.full((3, 2, 12), np.nan)
    )
    with pytest.raises(rydctl.BackendError, match=r"photon.*finite"):
        connect_backend(start_server_thread(counting_driver)).run(chain_sequence, 3)


@pytest.mark.skipif(sys.platform == "win32", reason="Windows cannot send these signals to a child")
@pytest.mark.parametrize("signal_name", ["SIGINT", "SIGTERM"])
def test_server_enters_safe_state_and_exits_on_signal_during_acquisition(
    start_driver_process, connect_raw_client, chain_sequence, signal_name
):
    server = start_driver_process("BlockingDriver")
    client = connect_raw_client(server.address)
    client.submit_job("a", chain_sequence, shots=100)
    while not client.send_request("poll", job="a", wait_s=0.02)["shots_done"]:
        pass
    server.process.send_signal(getattr(signal, signal_name))
    assert server.process.wait(60) == 0
    assert server.calls()[-2:] == ["acquire", "safe"]
    assert not server.read_log()


def test_stop_event_ends_job_enters_safe_state_and_releases_port(
    start_server_thread, counting_driver, connect_raw_client, chain_sequence
):
    counting_driver.block_after_calls(0)
    stop_event = threading.Event()
    address = start_server_thread(counting_driver, stop=stop_event)
    connect_raw_client(address).submit_job("a", chain_sequence, shots=100)
    counting_driver.blocked_event.wait()
    stop_event.set()
    counting_driver.release_semaphore()
    start_server_thread.thread.join()
    assert (counting_driver.shot_count, counting_driver.calls[-1]) == (10, "safe")
    assert start_server_thread(counting_driver, bind=address) == address


def test_serve_rejects_port_in_use_without_calling_driver(start_server_thread, counting_driver):
    address, second_driver = start_server_thread(counting_driver), type(counting_driver)()
    with pytest.raises(rydctl.InputError, match=f"bind to {re.escape(address)}: .*port"):
        rydctl.serve(second_driver, bind=address)
    assert second_driver.calls == []


@pytest.mark.parametrize(
    ("name", "value"), [("device", "cs60"), ("optics", "optics.toml"), ("shots_per_call", 0)]
)
def test_serve_rejects_invalid_driver_attribute(counting_driver, name, value):
    setattr(counting_driver, name, value)
    with pytest.raises(rydctl.InputError, match=f"CountingDriver.{name}"):
        rydctl.serve(counting_driver, bind="tcp://127.0.0.1:0")
