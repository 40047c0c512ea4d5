"""The input that every reader receives, and helpers for third-party parsers."""

import importlib
import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

from rydctl.common.errors import InputError
from rydctl.common.messages import format_excerpt
from rydctl.common.tables import TextTable, split_table
from rydctl.problems.problem import ProblemKind

WEIGHT_NOTE_KEY = "weights from"
# In networkx, write_edgelist ends each line with a dictionary of attributes.
_NETWORKX_ATTRIBUTES_PATTERN = re.compile(
    r"\{(?:(?=')(?:[^{}\n]*?'weight': (?:np\.\w+\()?'?([^,})'\n]*))?[^{}\n]*)?\}[ \t]*$", re.M
)


@dataclass
class ReaderInput:
    """A file's content and the user's reading options. An Excel sheet is converted to text."""

    text: str
    problem_kind: ProblemKind
    graph_index: int | None = None
    radius: float | None = None
    weight_name: str | None = None
    format_name: str | None = None
    """The format set by the user or by the file suffix, which resolves any ambiguity."""
    binary_data: bytes = b""
    """The content of a binary file, for which `text` is empty."""
    selection_notes: dict[str, str] = field(default_factory=dict)
    """A note on which of several graphs was read."""

    @cached_property
    def table(self) -> TextTable:
        """The text split into rows and cells, with networkx attributes reduced to the weight."""
        return split_table(_NETWORKX_ATTRIBUTES_PATTERN.sub(r"\1", self.text))

    def format_unused_weight_warning(self, name: str, element_noun: str) -> str:
        """Return the warning that the column or attribute `name` is ignored but may be a weight."""
        return (
            f"The {element_noun} have no {self.weight_name or 'weight'}, and their "
            f"{format_excerpt(name)} is ignored. To use it, rename it, or pass --weight {name} "
            "(weight= in Python)."
        )

    def select_graph_index(self, graph_count: int, item_noun: str = "graphs") -> int:
        """Return the index of the graph to read among `graph_count`, and reset `graph_index`.

        Raise `InputError` if there is no graph, or if `graph_index` is out of range. With several
        graphs, `graph_index` is required, and the choice is recorded in `selection_notes`.
        """
        if graph_count == 0:
            raise InputError("The file contains no graph. Check that it is complete.")
        if self.graph_index is None and graph_count > 1:
            raise InputError(
                f"The file contains {graph_count} {item_noun}. Select one with --index, from 0 to "
                f"{graph_count - 1} (index= in Python)."
            )
        if self.graph_index not in (None, *range(graph_count)):
            contents = f"{graph_count} {item_noun}" if graph_count > 1 else "one graph"
            raise InputError(
                f"Index {format_excerpt(self.graph_index)} is out of range: the file contains "
                f"{contents}. Pass an index from 0 to {graph_count - 1}."
            )
        if graph_count > 1:
            self.selection_notes = {
                "graph": f"index {self.graph_index} of {graph_count} {item_noun}, counting from 0"
            }
        selected_index = int(self.graph_index or 0)
        self.graph_index = None
        return selected_index


def import_optional_library(module_name: str, extra: str) -> Any:
    """Import `module_name`, or raise `InputError` naming the package `extra` that provides it."""
    try:
        return importlib.import_module(module_name)
    except ImportError:
        raise InputError(
            f"This feature requires {module_name}. Run: pip install 'rydctl[{extra}]'"
        ) from None


@contextmanager
def translate_parser_errors(format_name: str) -> Iterator[None]:
    """Convert any exception except `MemoryError` to an `InputError` about a `format_name` file.

    Third-party parsers raise any exception type on a corrupt file.
    """
    try:
        yield
    except InputError, MemoryError:
        raise
    except Exception as error:
        cause = f"{error} is missing" if isinstance(error, KeyError) else str(error)
        raise InputError(
            f"Invalid {format_name} file ({cause[:200] or type(error).__name__}). "
            "Check that it is complete, or save it again."
        ) from None
