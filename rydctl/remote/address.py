"""Parses and validates ZeroMQ addresses of the form tcp://HOST:PORT."""

import ipaddress
import re
from dataclasses import dataclass

from rydctl.common.errors import InputError
from rydctl.remote import DEFAULT_BIND

_ADDRESS_PATTERN = re.compile(
    r"tcp://(\[[0-9A-Fa-f:.]+\]|[A-Za-z0-9][\w.-]*|\*):(\d{1,5}|\*)", re.ASCII
)


@dataclass(frozen=True)
class Address:
    """A TCP endpoint. Port 0 requests any free port."""

    host: str
    port: int

    def __str__(self) -> str:
        return f"tcp://{self.host}:{self.port or '*'}"

    @property
    def is_ipv6(self) -> bool:
        return self.host.startswith("[")

    @property
    def is_loopback(self) -> bool:
        try:
            return ipaddress.ip_address(self.host.strip("[]")).is_loopback
        except ValueError:
            return False


def parse_address(text: str) -> Address:
    """Parse `tcp://HOST:PORT`, mapping the port `*` to 0 and `localhost` to 127.0.0.1."""
    match = _ADDRESS_PATTERN.fullmatch(text)
    port = int(match[2].replace("*", "0")) if match else 0
    if match is None or port > 65535:
        raise InputError(
            f"Invalid address {text!r}. Use tcp://HOST:PORT with a port up to 65535, "
            f"such as {DEFAULT_BIND}."
        )
    # libzmq binds only to IP addresses and interface names, not to host names.
    return Address("127.0.0.1" if match[1].lower() == "localhost" else match[1], port)
