"""Server-side commands: `serve`, `keygen` and `conformance`."""

import logging
import sys
from dataclasses import asdict
from pathlib import Path
from typing import Annotated

import typer
from typer import Argument, Option

import rydctl
from rydctl.cli.options import JsonFlag, KeysDirectory, Seed
from rydctl.cli.output import print_result, show_progress
from rydctl.common.errors import InputError
from rydctl.remote import DEFAULT_BIND

commands = typer.Typer()

DriverName = Annotated[
    str | None,
    Option(
        "--driver", metavar="MODULE:CLASS", help="Driver class, as MODULE:CLASS or FILE.py:CLASS."
    ),
]


@commands.command("serve")
def serve_driver(
    lab: Annotated[Path | None, Option(help="A lab file to serve as a virtual lab.")] = None,
    driver: DriverName = None,
    bind: Annotated[
        str, Option(help="Address to bind to. Port 0 selects a free port.")
    ] = DEFAULT_BIND,
    keys: Annotated[
        Path | None,
        Option(help="Server key directory from `rydctl keygen`; required except on loopback."),
    ] = None,
    shots_per_second: Annotated[
        float | None, Option(help="Limit the shot rate of a virtual lab.")
    ] = None,
    verbose: Annotated[bool, Option("--verbose", help="Log every job.")] = False,
    seed: Seed = None,
    as_json: JsonFlag = False,
) -> None:
    """Serve a driver or a virtual lab over ZeroMQ, until Ctrl-C."""
    from rydctl.hardware.driver import load_driver

    apparatus: rydctl.Driver
    if lab is not None and driver is None:
        apparatus = rydctl.VirtualLab(lab, seed=seed, shots_per_second=shots_per_second)
    elif driver is not None and (lab, seed, shots_per_second) == (None, None, None):
        apparatus = load_driver(driver)
    elif driver is not None and lab is None:
        raise InputError(
            f"--seed and --shots-per-second require --lab. Omit them with --driver {driver}."
        )
    else:
        provided_text = "neither" if lab is None else f"--lab {lab} and --driver {driver}"
        raise InputError(
            "Pass either --lab LAB.toml or --driver MODULE:CLASS, but not both. "
            f"The command has {provided_text}."
        )

    def print_address(address: str) -> None:
        name = apparatus.device.name
        line = f"Serving {name} at {address} (Ctrl-C stops)"
        print_result(as_json, {"address": address, "device": name}, [line])
        sys.stdout.flush()

    logger = logging.getLogger("rydctl.server")
    handler = logging.StreamHandler()
    handler.setFormatter(logging.Formatter("%(asctime)s %(message)s"))
    logger.setLevel(logging.INFO if verbose else logging.WARNING)
    logger.addHandler(handler)
    try:
        rydctl.serve(apparatus, bind=bind, keys=keys, ready=print_address)
    finally:
        logger.removeHandler(handler)


@commands.command("keygen")
def generate_keys(
    directory: Annotated[
        Path,
        Argument(metavar="DIR", help="Output directory for the server and client key directories."),
    ],
    client: Annotated[
        list[str] | None,
        Option(metavar="NAME", help="A client to allow; repeat for more. [default: client]"),
    ] = None,
    as_json: JsonFlag = False,
) -> None:
    """Generate the keys that a non-loopback server requires, or add a client."""
    key_directories = rydctl.make_keys(directory, clients=client or ["client"])
    server_directory = key_directories.pop("server")
    print_result(
        as_json,
        {
            "server": str(server_directory),
            "clients": {name: str(path) for name, path in key_directories.items()},
        },
        [
            f"Start or restart the server with --keys {server_directory}",
            *(
                f"Move {path} to its client, and pass it as --keys"
                for path in key_directories.values()
            ),
        ],
    )


@commands.command("conformance")
def check_conformance(
    driver: DriverName = None,
    backend: Annotated[
        str | None, Option(metavar="tcp://HOST:PORT", help="Address of a running server.")
    ] = None,
    keys: KeysDirectory = None,
    shots: Annotated[int, Option(help="Shots for each of about twenty sequences.")] = 60,
    seed: Seed = None,
    as_json: JsonFlag = False,
) -> None:
    """Run test sequences to check a driver's signs, units and bit order. Exits 1 on failure."""
    from rydctl.hardware.driver import load_driver

    target: rydctl.Driver | str
    if driver is not None and backend is None and keys is None:
        target = load_driver(driver)
    elif backend is not None and driver is None:
        target = backend
    elif driver is not None and backend is None:
        raise InputError(f"--keys requires --backend. Omit --keys {keys} with --driver {driver}.")
    else:
        provided_text = (
            "neither" if driver is None else f"--driver {driver} and --backend {backend}"
        )
        raise InputError(
            "Pass either --driver MODULE:CLASS or --backend tcp://HOST:PORT, but not both. "
            f"The command has {provided_text}."
        )
    with show_progress() as progress:
        findings = rydctl.check_driver(target, keys=keys, shots=shots, seed=seed, progress=progress)
    passed = all(finding.passed for finding in findings)
    status_labels = {True: "ok", False: "FAILED", None: "not run"}
    print_result(
        as_json,
        {"passed": passed, "findings": [asdict(finding) for finding in findings]},
        [
            f"{status_labels[finding.passed]:8}{finding.check}: {finding.message}"
            for finding in findings
        ],
    )
    if not passed:
        raise typer.Exit(1)
