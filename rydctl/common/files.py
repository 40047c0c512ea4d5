"""Atomic file output with overwrite protection."""

import csv
import io
import os
import re
import uuid
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from datetime import datetime
from pathlib import Path

from rydctl.common.errors import InputError, RydctlError

PathLike = str | os.PathLike[str]


def check_writable(path: PathLike, *, overwrite: bool = False) -> None:
    """Raise `InputError` if `path` cannot be written, or exists and `overwrite` is False.

    Nothing is created, so a command can call this before it computes.
    """
    target = Path(path)
    try:
        exists = target.exists()
        existing_ancestor = next(
            (ancestor for ancestor in target.absolute().parents if ancestor.exists()), None
        )
    except OSError as error:
        raise InputError(f"Cannot write {target}: {error.strerror}. Choose another name.") from None
    if exists and not target.is_file():
        file_type = "a directory" if target.is_dir() else "a device or a pipe"
        raise InputError(f"{target} is {file_type}. Pass the path of a regular file.")
    if exists and not overwrite:
        raise InputError(
            f"{target} exists. Choose another name, or replace it with --overwrite "
            "(overwrite=True in Python)."
        )
    if existing_ancestor is None:
        raise InputError(f"Cannot write {target}: the drive does not exist. Check the path.")
    if not existing_ancestor.is_dir() or not os.access(existing_ancestor, os.W_OK):
        raise InputError(
            f"Cannot write {target}: {existing_ancestor} is not a writable directory. "
            "Choose another path."
        )


@contextmanager
def write_atomically(path: PathLike, *, overwrite: bool = False) -> Iterator[Path]:
    """Yield a temporary path, and rename it to `path` if the block raises no exception.

    The block must create that file. `path` must pass `check_writable`, and missing parent
    directories are created. An `OSError`, also from the block, becomes a `RydctlError`.
    """
    target = Path(path)
    check_writable(target, overwrite=overwrite)
    temporary_path = target.with_name(
        f".{target.stem[:40]}.{uuid.uuid4().hex[:8]}.partial{target.suffix}"
    )
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
        yield temporary_path
        with temporary_path.open("rb+") as file:
            os.fsync(file.fileno())
        # Another process may have created `target` since the first check.
        check_writable(target, overwrite=overwrite)
        temporary_path.replace(target)
    except OSError as error:
        raise RydctlError(
            f"Cannot write {target}: {error.strerror or error}. "
            "Check the free space and the permissions, then try again."
        ) from error
    finally:
        with suppress(OSError):
            temporary_path.unlink()


def generate_directory_path(prefix: str) -> Path:
    """Return `prefix` plus a sortable timestamp and a random suffix that prevents collisions."""
    return Path(f"{prefix}{datetime.now():%Y%m%d-%H%M%S}-{uuid.uuid4().hex[:6]}")


def write_text(path: PathLike, text: str, *, overwrite: bool = False) -> None:
    """Write `text` to `path` atomically, as UTF-8 without newline translation."""
    with write_atomically(path, overwrite=overwrite) as temporary_path:
        temporary_path.write_bytes(text.encode("utf-8"))


def write_csv(
    path: PathLike, rows: Sequence[Mapping[str, object]], *, for_excel: bool = False
) -> None:
    """Write `rows` as CSV, with a column for each key that occurs in any row.

    An existing file is overwritten, because tables are derived data. `for_excel` selects CRLF line
    endings and adds the byte-order mark that Excel needs to detect UTF-8.
    """
    column_names = list(dict.fromkeys(name for row in rows for name in row))
    buffer = io.StringIO(newline="")
    writer = csv.writer(buffer, lineterminator="\r\n" if for_excel else "\n")
    writer.writerow(map(_escape_spreadsheet_cell, column_names))
    writer.writerows(
        [_escape_spreadsheet_cell(row.get(name)) for name in column_names] for row in rows
    )
    write_text(path, ("\ufeff" if for_excel else "") + buffer.getvalue(), overwrite=True)


def _escape_spreadsheet_cell(value: object) -> object:
    """Prefix ' to a string that a spreadsheet would parse as a formula, number, date or boolean."""
    if not isinstance(value, str):
        return value
    return f"'{value}" if re.match(r"(?i)[\W\d]|(true|false)$", value) else value
