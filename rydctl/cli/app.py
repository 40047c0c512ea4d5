"""The `rydctl` entry point: registers the subcommands and maps exceptions to exit codes."""

import io
import sys
import warnings
from typing import Annotated

import typer

from rydctl import __version__
from rydctl.cli import experiments, interop, problems, runs, serve, simulation
from rydctl.common.display import escape_control_characters
from rydctl.common.errors import BackendError, RydctlError, RydctlWarning

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)
for _module in (problems, simulation, experiments, runs, interop, serve):
    app.add_typer(_module.commands)


def _print_version(is_requested: bool) -> None:
    if is_requested:
        print(f"rydctl {__version__}")
        raise typer.Exit


@app.callback()
def _handle_global_options(
    version: Annotated[
        bool,
        typer.Option("--version", callback=_print_version, is_eager=True, help="Show the version."),
    ] = False,
) -> None:
    """Compile, simulate and tune sequences for Rydberg tweezer annealers."""


def _show_warning(message: Warning | str, *_: object, **__: object) -> None:
    print(f"Warning: {escape_control_characters(str(message))}", file=sys.stderr)


def main(arguments: list[str] | None = None) -> None:
    """Run the CLI. Exit with code 3 for a `BackendError` and 2 for any other `RydctlError`."""
    for stream in (sys.stdout, sys.stderr):
        # A redirected Windows console cannot encode Ω or Δ.
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")
    with warnings.catch_warnings(action="default", category=RydctlWarning):
        warnings.showwarning = _show_warning
        try:
            app(arguments, prog_name="rydctl")
        except RydctlError as error:
            print(f"Error: {escape_control_characters(str(error))}", file=sys.stderr)
            sys.exit(3 if isinstance(error, BackendError) else 2)
