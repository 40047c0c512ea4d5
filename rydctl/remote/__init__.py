"""The ZeroMQ client and server, and the conformance checks for local and remote drivers."""

DEFAULT_BIND = "tcp://127.0.0.1:5555"
