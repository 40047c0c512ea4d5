"""Notices and confirmation prompts on standard error."""

import sys
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from contextvars import ContextVar

from rydctl.common.display import escape_control_characters

progress_display_suspender: ContextVar[Callable[[], AbstractContextManager[None]]] = ContextVar(
    "progress_display_suspender", default=nullcontext
)
"""Returns a context manager that hides the progress bar during a prompt."""


def print_notice(message: str) -> None:
    """Print `message` to standard error, with control characters escaped."""
    print(escape_control_characters(message), file=sys.stderr, flush=True)


def request_confirmation(question: str) -> bool | None:
    """Prompt for yes or no and return True for yes. Return None if stdin is not a terminal."""
    if sys.stdin is None or not sys.stdin.isatty():
        return None
    with progress_display_suspender.get()():
        print(f"{question} [y/N] ", end="", file=sys.stderr, flush=True)
        return sys.stdin.readline().strip().lower() in ("y", "yes")
