"""Reading of input files, with size limits, decompression and encoding detection."""

import bz2
import codecs
import gzip
import io
import lzma
import re
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import NamedTuple

from rydctl.common.errors import InputError, emit_warning
from rydctl.common.files import PathLike
from rydctl.common.messages import find_closest_match, format_excerpt

MAX_BYTES = 64 * 2**20  # Bounds the memory used by an input file, also after decompression.
_FALLBACK_ENCODING = "Windows-1252"

# Maps the surrogate escapes of non-UTF-8 bytes to characters of the fallback encoding.
_FALLBACK_TRANSLATION = {
    0xDC00 + byte: bytes([byte]).decode(_FALLBACK_ENCODING, "ignore") or chr(byte)
    for byte in range(0x80, 0x100)
}
_COMPRESSION_FORMATS = (
    (rb"\x1f\x8b", "gzip", gzip),
    (rb"BZh\d1AY&SY", "bzip2", bz2),
    (rb"\xfd7zXZ\x00", "xz", lzma),
)
# The UTF-32-LE byte-order mark starts with that of UTF-16-LE, so it is tested first.
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "UTF-32"),
    (codecs.BOM_UTF32_BE, "UTF-32"),
    (codecs.BOM_UTF16_LE, "UTF-16"),
    (codecs.BOM_UTF16_BE, "UTF-16"),
)
_UNSUPPORTED_FILE_SIGNATURES = (
    (b"PK\x03\x04", "a zip archive or a workbook. Extract it, or save the sheet as CSV"),
    (b"\xd0\xcf\x11\xe0", "an Office document. Save it as CSV or plain text"),
    (b"{\\rtf", "rich text. Save it as plain text"),
    (b"\x89HDF", "an HDF5 file, not text. Check the path"),
    (b"\x93NUMPY", "a NumPy array, not text. Check the path"),
    (b"version https://git-lfs", "a Git LFS pointer. Fetch its content with `git lfs pull`"),
)


class DecodedText(NamedTuple):
    """A file's text with normalised newlines, and its detected encoding and compression."""

    text: str
    encoding: str
    compression: str | None
    fallback_characters: frozenset[str]
    """The characters that were decoded with the fallback encoding, and so may be wrong."""

    def warn_on_fallback_encoding(self, path: PathLike, content: object) -> None:
        """Warn if any string nested in `content` contains one of `fallback_characters`."""
        strings = _iter_strings(content) if self.fallback_characters else ()
        if affected_string := next(
            (text for text in strings if not self.fallback_characters.isdisjoint(text)), None
        ):
            emit_warning(
                f"{path}: The file is not valid UTF-8, and is decoded as {_FALLBACK_ENCODING}. "
                f"If {format_excerpt(affected_string)} is incorrect, save the file as UTF-8."
            )


def read_text(path: PathLike) -> DecodedText:
    """Read, decompress and decode a file. Call it within `prefix_errors_with_path`."""
    return decode_text(*read_bytes(path))


def decode_text(data: bytes, compression: str | None) -> DecodedText:
    """Decode `data` and normalise its newlines. Raise `InputError` if it is binary or empty.

    Byte-order marks, zero-width spaces and Markdown code fences are removed. `data` is already
    decompressed; `compression` is only copied to the result.
    """
    for signature, description in _UNSUPPORTED_FILE_SIGNATURES:
        if data.startswith(signature):
            raise InputError(f"This is {description}.")
    text, encoding, fallback_characters = _decode_bytes(data)
    if any(chr(code) in text for code in range(9)):
        raise InputError("This file is binary or corrupt; expected a text file. Check the path.")
    if "\r" in text:
        text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    # Concatenated files contain interior byte-order marks, and old Windows tools append Ctrl-Z.
    text = text.replace("\ufeff", "").replace("\u200b", "").rstrip("\x1a")
    if "```" in text:  # Markdown code fences, from text that was copied from a chat or a README.
        text = re.sub(r"^```\w* *$", "", text, flags=re.MULTILINE)
    if not text.strip():
        raise InputError("The file is empty. Check that it was saved or copied completely.")
    return DecodedText(text, encoding, compression, fallback_characters)


@contextmanager
def prefix_errors_with_path(path: PathLike, hint: str = "") -> Iterator[None]:
    """Prepend `path` and append `hint` to the message of any `InputError` raised in the block."""
    try:
        yield
    except InputError as error:
        error.args = (f"{path}: {error}{hint}",)
        raise


def _iter_strings(content: object) -> Iterator[str]:
    """Yield the strings in nested lists, tuples and dictionary values."""
    if isinstance(content, str):
        yield content
    elif isinstance(content, dict | list | tuple):
        for item in content.values() if isinstance(content, dict) else content:
            yield from _iter_strings(item)


def read_bytes(path: PathLike) -> tuple[bytes, str | None]:
    """Return a file's decompressed content and the name of its compression format, if any.

    Raise `InputError` if it is unreadable or exceeds `MAX_BYTES`. The message omits the path, so
    call this within `prefix_errors_with_path`.
    """
    path = Path(path)
    try:
        if path.is_dir():
            raise InputError("This is a directory; expected a file. Check the path.")
        check_byte_count(path.stat().st_size, "The file")
        with path.open("rb") as stream:
            data = stream.read(MAX_BYTES + 1)
    except FileNotFoundError:
        raise InputError(f"There is no such file. {_suggest_file_name(path)}") from None
    except (OSError, ValueError) as error:
        cause = getattr(error, "strerror", None) or error
        raise InputError(
            f"Cannot read the file: {cause}. Check the path and permissions."
        ) from None
    # stat() does not report the size of a pipe, so check again after reading.
    check_byte_count(len(data), "The file")
    return _decompress_bytes(data)


def _suggest_file_name(path: Path) -> str:
    """Return a hint that names the most similar file in the directory of `path`."""
    with suppress(OSError):
        if name := find_closest_match(
            path.name, (sibling.name for sibling in path.parent.iterdir())
        ):
            return f"Did you mean {name}?"
    return "Check the path."


def check_byte_count(byte_count: int, subject: str) -> None:
    """Raise `InputError` about `subject` if `byte_count` exceeds `MAX_BYTES`."""
    if byte_count > MAX_BYTES:
        raise InputError(
            f"{subject} is larger than the limit of {MAX_BYTES >> 20} MiB, with at least "
            f"{byte_count:,} bytes. Use a smaller file."
        )


def _decompress_bytes(data: bytes) -> tuple[bytes, str | None]:
    """Return `data` decompressed and the format's name, or (`data`, None) if it is uncompressed."""
    for magic, name, module in _COMPRESSION_FORMATS:
        if re.match(magic, data):
            try:
                with module.open(io.BytesIO(data)) as stream:
                    decompressed = stream.read(MAX_BYTES + 1)
            except OSError, EOFError, zlib.error, lzma.LZMAError:
                raise InputError(
                    f"The {name} data is corrupt or truncated. Copy the file again."
                ) from None
            check_byte_count(len(decompressed), "The decompressed file")
            return decompressed, name
    return data, None


def _decode_bytes(data: bytes) -> tuple[str, str, frozenset[str]]:
    """Return the text, its encoding and the characters decoded with the fallback encoding."""
    if wide_encoding := _detect_wide_encoding(data):
        try:
            return data.decode(wide_encoding), wide_encoding, frozenset()
        except UnicodeError:
            raise InputError(
                f"This file is binary, or truncated {wide_encoding} text. Save it again as UTF-8."
            ) from None
    data = data.removeprefix(codecs.BOM_UTF8)
    # Try UTF-8 first: editors convert a file to it without updating the XML declaration.
    xml_declaration = re.match(rb"\s*<\?xml[^>]{0,200}encoding=[\"']([\w-]+)", data)
    for encoding in ("UTF-8", *([xml_declaration[1].decode()] if xml_declaration else [])):
        with suppress(UnicodeError, LookupError):
            return data.decode(encoding), encoding, frozenset()
    # Fall back per byte, so that one invalid byte does not corrupt the rest of a UTF-8 file.
    text = data.decode("UTF-8", "surrogateescape")
    fallback_characters = frozenset(
        _FALLBACK_TRANSLATION[ord(character)]
        for character in set(text)
        if ord(character) in _FALLBACK_TRANSLATION
    )
    return text.translate(_FALLBACK_TRANSLATION), _FALLBACK_ENCODING, fallback_characters


def _detect_wide_encoding(data: bytes) -> str | None:
    """Return the name of the UTF-16 or UTF-32 encoding of `data`, or None if it has neither.

    Without a byte-order mark, UTF-16 is recognised by NUL bytes at mostly even or odd offsets.
    """
    for byte_order_mark, encoding in _BYTE_ORDER_MARKS:
        if data.startswith(byte_order_mark):
            return encoding
    even_nul_count, odd_nul_count = data[0:4096:2].count(0), data[1:4096:2].count(0)
    if max(even_nul_count, odd_nul_count) > min(len(data), 4096) / 8 + 4 * min(
        even_nul_count, odd_nul_count
    ):
        return "UTF-16-LE" if odd_nul_count > even_nul_count else "UTF-16-BE"
    return None
