"""An append-only file with one checksummed JSON line per entry: the primary record of shots."""

import contextlib
import json
import os
import zlib
from collections.abc import Iterator
from pathlib import Path

from pydantic import TypeAdapter, ValidationError

from rydctl.common.errors import InputError, RydctlError
from rydctl.common.files import write_text
from rydctl.common.model import Document, Model

_LINE_PREFIX_FORMAT = b'{"crc32":"%08x","entry":'
# The JSON body of a line: after the fixed-length prefix, and before the closing brace.
_BODY_SLICE = slice(len(_LINE_PREFIX_FORMAT % 0), -1)


def _format_checksummed_line(body: bytes) -> bytes:
    """Wrap the JSON `body` in an object that also holds its CRC-32."""
    return _LINE_PREFIX_FORMAT % zlib.crc32(body) + body + b"}"


def _encode_entry(entry: Model) -> bytes:
    return _format_checksummed_line(entry.model_dump_json().encode("utf-8")) + b"\n"


class Journal[HeaderT: Document, EntryT: Model]:
    """An append-only file at `path`, with one header followed by entries.

    `resume_command` is the command that the error message suggests if an append fails.
    """

    def __init__(
        self,
        path: Path,
        header_type: type[HeaderT],
        entry_adapter: TypeAdapter[EntryT],
        resume_command: str,
    ) -> None:
        self.path = path
        self._header_type = header_type
        self._entry_adapter = entry_adapter
        self._resume_command = resume_command

    def create_file(self, header: HeaderT, *entries: EntryT, overwrite: bool = False) -> None:
        """Create the file atomically with `header` and `entries`."""
        text = b"".join(map(_encode_entry, (header, *entries))).decode("utf-8")
        write_text(self.path, text, overwrite=overwrite)

    def append(self, entry: EntryT) -> None:
        """Append `entry`, and return once it is synchronised to disk."""
        try:
            with self.path.open("rb+") as file:
                # An editor or a crash may have removed only the final newline.
                file.seek(-1, os.SEEK_END)
                file.write((b"" if file.read(1) == b"\n" else b"\n") + _encode_entry(entry))
                file.flush()
                os.fsync(file.fileno())
        except OSError as error:
            raise RydctlError(
                f"Cannot write {self.path}: {error.strerror or error}. Earlier batches are saved. "
                f"Free disk space or repair the disk, then run `{self._resume_command}`."
            ) from error

    def read_header(self) -> HeaderT:
        """Return the header, or raise `InputError` if the file has no valid one."""
        for body, _ in self._iter_entry_bodies():
            with self._translate_version_errors():
                return self._header_type.from_data(json.loads(body))
        raise InputError(
            f"{self.path} is not a journal, or is corrupted: it has no valid header line. "
            "Restore it from a backup, or check the path."
        )

    def iter_entries(self) -> Iterator[EntryT]:
        """Yield each complete entry after the header. Safe while another process appends.

        Raise `InputError` if a line before the last is corrupted, or an entry fails validation.
        """
        bodies = self._iter_entry_bodies()
        next(bodies, None)
        for body, _ in bodies:
            with self._translate_version_errors():
                entry = self._entry_adapter.validate_json(body)
            yield entry

    def truncate_partial_entry(self) -> None:
        """Remove an incomplete last entry, as left by a crash or a full disk."""
        valid_byte_count = max(end_offset for _, end_offset in self._iter_entry_bodies())
        if valid_byte_count < self.path.stat().st_size:
            os.truncate(self.path, valid_byte_count)

    @contextlib.contextmanager
    def _translate_version_errors(self) -> Iterator[None]:
        """Report a validation error in a line with a valid checksum as a version mismatch."""
        try:
            yield
        except (InputError, ValidationError) as error:
            raise InputError(
                f"{self.path} appears to be from a newer rydctl version. Upgrade rydctl to read "
                f"it. ({error})"
            ) from None

    def _iter_entry_bodies(self) -> Iterator[tuple[bytes, int]]:
        """Yield the JSON body of each valid line, with the byte offset of the line's end.

        An invalid last line is ignored. Any other invalid, non-blank line raises `InputError`.
        """
        try:
            with self.path.open("rb") as file:
                end_offset = 0
                for line_number, line in enumerate(file, 1):
                    end_offset += len(line)
                    stripped_line = line.removeprefix(b"\xef\xbb\xbf").rstrip()
                    if stripped_line == _format_checksummed_line(stripped_line[_BODY_SLICE]):
                        yield stripped_line[_BODY_SLICE], end_offset
                    elif stripped_line and line.endswith(b"\n") and file.read().strip():
                        raise InputError(
                            f"Line {line_number} of {self.path} is corrupted. Restore the file "
                            "from a backup. For a run, run.h5 still contains the shots."
                        )
                    if not line.endswith(b"\n"):
                        return  # The writer may still be appending this line.
        except OSError as error:
            raise InputError(
                f"Cannot read {self.path}: {error.strerror or error}. "
                "Check the path and its permissions."
            ) from error
