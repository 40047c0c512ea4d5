"""Tests of CURVE key generation and client authentication."""

import re
import shutil
import stat
import sys

import pytest
import zmq

import rydctl
from rydctl.remote import DEFAULT_BIND
from rydctl.remote.address import parse_address
from rydctl.remote.keys import read_client_keys, read_server_keys


@pytest.fixture
def keys(tmp_path):
    return rydctl.make_keys(tmp_path / "keys", clients=["ada", "bob"])


def read_directory_files(directory):
    return {path: path.read_bytes() for path in directory.rglob("*") if path.is_file()}


def test_server_accepts_only_authorized_clients(
    start_driver_process, connect_backend, keys, chain_sequence, tmp_path
):
    (keys["server"] / "clients" / "bob.key").unlink()
    server = start_driver_process("FileLoggingDriver", "--keys", keys["server"])
    unrelated_keys = rydctl.make_keys(tmp_path / "other")["client"]
    for key_directory, message in [
        (keys["bob"], "rejected .*key.*`clients`"),
        (unrelated_keys, r"handshake.*server\.key"),
        (None, "handshake.*requires keys.*--keys"),
    ]:
        with pytest.raises(rydctl.BackendError, match=message):
            connect_backend(server.address, keys=key_directory)
    assert server.calls() == ["safe"]
    backend = connect_backend(server.address, keys=keys["ada"])
    assert len(backend.run(chain_sequence, 3)) == 3
    server.restart_process()
    assert len(backend.run(chain_sequence, 3)) == 3


def test_client_with_keys_rejects_unencrypted_server(
    start_server_thread, counting_driver, connect_backend, keys
):
    with pytest.raises(rydctl.BackendError, match=r"handshake.*without keys"):
        connect_backend(start_server_thread(counting_driver), keys=keys["ada"])


def test_authentication_creates_no_event_loop(
    start_server_thread, counting_driver, connect_backend, keys, monkeypatch
):
    """The default event loop on Windows cannot poll a ZeroMQ socket."""
    monkeypatch.setattr("asyncio.new_event_loop", lambda: pytest.fail("An event loop was created."))
    assert (
        connect_backend(
            start_server_thread(counting_driver, keys=keys["server"]), keys=keys["bob"]
        ).device.name
        == "cs60"
    )


@pytest.mark.filterwarnings("ignore::pytest.PytestUnhandledThreadExceptionWarning")
def test_serve_raises_backend_error_and_enters_safe_state_after_zap_handler_error(
    counting_driver, keys, monkeypatch
):
    monkeypatch.setattr("rydctl.remote.server._Listener._handle_zap_request", lambda *_: 1 / 0)
    client_keys, server_key = read_client_keys(keys["ada"])
    with zmq.Context() as context, context.socket(zmq.DEALER) as client:
        client.linger, client.curve_serverkey = 0, server_key
        client.curve_secretkey, client.curve_publickey = client_keys.secret, client_keys.public
        with pytest.raises(rydctl.BackendError, match=r"listener thread.*authentication"):
            rydctl.serve(
                counting_driver, bind="tcp://127.0.0.1:0", keys=keys["server"], ready=client.connect
            )
    assert counting_driver.calls == ["safe", "safe"]


def test_serve_with_keys_shuts_down_in_safe_state(
    start_server_thread, counting_driver, connect_backend, keys, exit_stack
):
    assert (
        connect_backend(
            start_server_thread(counting_driver, keys=keys["server"]), keys=keys["bob"]
        ).device.name
        == "cs60"
    )
    exit_stack.close()
    assert counting_driver.calls == ["safe", "safe"]


@pytest.mark.parametrize("host", ["*", "0.0.0.0", "[::]", "192.0.2.1", "eth0", "127.0.0.1.lab"])
def test_serve_requires_keys_for_non_loopback_address(counting_driver, monkeypatch, host):
    monkeypatch.setattr(zmq, "Context", lambda: pytest.fail("serve created a ZeroMQ context."))
    with pytest.raises(rydctl.InputError, match=f"{re.escape(host)}:5555.*rydctl keygen"):
        rydctl.serve(counting_driver, bind=f"tcp://{host}:5555")
    assert counting_driver.calls == []


@pytest.mark.parametrize("address", [DEFAULT_BIND, "tcp://localhost:*", "tcp://[::1]:0"])
def test_parse_address_classifies_default_localhost_and_ipv6_addresses_as_loopback(address):
    assert parse_address(address).is_loopback


def test_serve_rejects_key_directory_without_clients(counting_driver, keys):
    shutil.rmtree(keys["server"] / "clients")
    with pytest.raises(rydctl.InputError, match=r"clients .*no client key"):
        rydctl.serve(counting_driver, bind="tcp://127.0.0.1:0", keys=keys["server"])


@pytest.mark.skipif(sys.platform == "win32", reason="Windows has no permission bits")
def test_make_keys_restricts_permissions_to_owner(keys):
    secret_key_paths = [
        path for directory in keys.values() for path in directory.glob("*.key_secret")
    ]
    assert [stat.S_IMODE(path.stat().st_mode) for path in secret_key_paths] == [0o600] * 3
    assert {stat.S_IMODE(directory.stat().st_mode) for directory in keys.values()} == {0o700}


def test_keygen_adds_clients_without_overwriting_keys(run_cli, tmp_path):
    assert run_cli("keygen", tmp_path, "--json").json["clients"] == {
        "client": str(tmp_path / "client")
    }
    initial_files = read_directory_files(tmp_path)
    duplicate_result = run_cli("keygen", tmp_path, "--client", "new", "--client", "client")
    assert (duplicate_result.exit_code, read_directory_files(tmp_path)) == (2, initial_files)
    assert f"{tmp_path / 'client'} already exists" in duplicate_result.stderr
    new_client_result = run_cli("keygen", tmp_path, "--client", "new")
    assert initial_files.items() < read_directory_files(tmp_path).items()
    server_keys, allowed_client_keys = read_server_keys(tmp_path / "server")
    client_keys, server_public_key = read_client_keys(tmp_path / "new")
    assert (server_public_key, len(allowed_client_keys)) == (server_keys.public, 2)
    assert client_keys.public in allowed_client_keys
    assert client_keys.secret.decode() not in new_client_result.stdout + repr(client_keys)


@pytest.mark.parametrize("names", [["../up"], ["Server"], [""], ["a", "A"]])
def test_make_keys_rejects_invalid_client_names_before_writing(tmp_path, names):
    with pytest.raises(rydctl.InputError, match=f"client name {re.escape(repr(names[-1]))}"):
        rydctl.make_keys(tmp_path / "keys", clients=names)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    "corrupt_key",
    [
        lambda text: b"",
        lambda text: b"public-key",
        lambda text: text[:-10],
        lambda text: text.split(b"secret-key")[0],
        lambda text: text[: text.index(b"secret-key")] + b'secret-key = "' + b"0" * 40 + b'"',
    ],
)
def test_read_client_keys_rejects_corrupt_key_file(keys, corrupt_key):
    path = keys["ada"] / "client.key_secret"
    path.write_bytes(corrupt_key(path.read_bytes()))
    with pytest.raises(rydctl.InputError, match=r"client\.key_secret contains no"):
        read_client_keys(keys["ada"])


def test_read_client_keys_rejects_server_directory(keys):
    with pytest.raises(rydctl.InputError, match=r"client\.key_secret .*DIRECTORY/client"):
        read_client_keys(keys["server"])
