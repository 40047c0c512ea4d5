"""Generates and reads CURVE keys, with one directory for the server and one for each client.

The files are ZeroMQ certificates, which CZMQ and pyzmq can read.
"""

import os
import re
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path

import zmq
import zmq.auth

from rydctl.common.errors import InputError
from rydctl.common.files import PathLike

_Z85_KEY_PATTERN = re.compile(rb"[0-9a-zA-Z.\-:+=^!/*?&<>()\[\]{}@%$#]{40}")


@dataclass(frozen=True)
class KeyPair:
    """A CURVE key pair in Z85 encoding."""

    public: bytes
    secret: bytes = field(repr=False)


def make_keys(folder: PathLike, *, clients: Iterable[str] = ("client",)) -> dict[str, Path]:
    """Generate CURVE keys that encrypt the connection and authenticate clients.

    Existing keys are never overwritten.

    Args:
        folder: the output directory. It receives the subdirectory `server`, unless that exists, and
            one subdirectory per client.
        clients: the names of the new clients. The default is one client named "client".

    Returns:
        The key directories, by client name or "server".

    Raises:
        InputError: if a client name is invalid or in use, or the directory is not writable.
    """
    root_directory = Path(folder)
    client_names = [clients] if isinstance(clients, str) else list(clients)
    server_directory = root_directory / "server"
    _validate_new_client_names(root_directory, client_names)
    try:
        if not server_directory.exists():
            _write_certificate(server_directory / "server.key_secret", *zmq.curve_keypair())
        server_keys = _read_key_pair(server_directory / "server.key_secret")
        for name in client_names:
            public_key, secret_key = zmq.curve_keypair()
            _write_certificate(root_directory / name / "client.key_secret", public_key, secret_key)
            _write_certificate(root_directory / name / "server.key", server_keys.public)
            _write_certificate(server_directory / "clients" / f"{name}.key", public_key)
    except OSError as error:
        raise InputError(
            f"Cannot write keys to {root_directory}: {error.strerror}. Choose another directory."
        ) from error
    return {name: root_directory / name for name in ("server", *client_names)}


def read_server_keys(key_directory: PathLike) -> tuple[KeyPair, frozenset[bytes]]:
    """Return the server's key pair and the public keys of the authorised clients.

    Raise `InputError` if a key file is missing or invalid, or there is no client key.
    """
    server_keys = _read_key_pair(Path(key_directory, "server.key_secret"))
    clients_directory = Path(key_directory, "clients")
    allowed_client_keys = frozenset(
        _read_certificate(path)[0] for path in clients_directory.glob("*.key")
    )
    if not allowed_client_keys:
        raise InputError(
            f"{clients_directory} contains no client key, so no client could connect. "
            "Add one with `rydctl keygen DIRECTORY --client NAME`."
        )
    return server_keys, allowed_client_keys


def read_client_keys(key_directory: PathLike) -> tuple[KeyPair, bytes]:
    """Return the client's key pair and the server's public key."""
    client_keys = _read_key_pair(Path(key_directory, "client.key_secret"))
    return client_keys, _read_certificate(Path(key_directory, "server.key"))[0]


def _validate_new_client_names(root_directory: Path, client_names: list[str]) -> None:
    """Raise `InputError` if a client name is invalid, repeated, or already has keys."""
    used_names = {"server"}
    for name in client_names:
        if not re.fullmatch(r"\w[\w-]{0,63}", name):
            raise InputError(
                f"Invalid client name {name!r}. A name must consist of 1 to 64 letters, digits, "
                "- and _, and must not start with -."
            )
        if name.lower() in used_names:
            raise InputError(
                f"Invalid client name {name!r}. A name must be unique and differ from 'server', "
                "ignoring case."
            )
        used_names.add(name.lower())
        for path in (root_directory / name, root_directory / "server" / "clients" / f"{name}.key"):
            if path.exists():
                raise InputError(
                    f"{path} already exists, and keys are never overwritten. "
                    "Pass a new name with --client, or choose another directory."
                )


def _write_certificate(path: Path, public_key: bytes, secret_key: bytes | None = None) -> None:
    """Create a certificate file with mode 0600. Fail if `path` exists."""
    # pyzmq's writer would overwrite an existing key, and leave the secret key world-readable.
    lines = [b"curve", b'    public-key = "%b"' % public_key]
    if secret_key is not None:
        lines.append(b'    secret-key = "%b"' % secret_key)
    path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
    with open(path, "xb", opener=lambda name, flags: os.open(name, flags, 0o600)) as file:
        file.write(b"\n".join(lines) + b"\n")


def _read_certificate(path: Path) -> tuple[bytes, bytes | None]:
    """Return (public key, secret key) from the certificate at `path`.

    The secret key is None if the file has none. Raise `InputError` if the file is missing,
    unreadable or invalid.
    """
    if not path.is_file():
        raise InputError(
            f"Key file {path} does not exist. `rydctl keygen DIRECTORY` creates DIRECTORY/server "
            "for `serve --keys` and DIRECTORY/client for the other commands."
        )
    try:
        keys = zmq.auth.load_certificate(path)
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}. Check its owner.") from error
    except ValueError, IndexError:
        keys = (b"", None)
    if not all(key is None or _Z85_KEY_PATTERN.fullmatch(key) for key in keys):
        raise InputError(f"{path} contains no valid key. Copy it again, or run `rydctl keygen`.")
    return keys


def _read_key_pair(path: Path) -> KeyPair:
    """Read the certificate at `path`, and check that its secret and public keys match."""
    public_key, secret_key = _read_certificate(path)
    with suppress(zmq.ZMQError):
        if secret_key is not None and zmq.curve_public(secret_key) == public_key:
            return KeyPair(public_key, secret_key)
    raise InputError(
        f"{path} contains no secret key that matches its public key. "
        "Copy it again, or run `rydctl keygen`."
    )
