"""Bytes to lines, whatever saved the file, and back to the same bytes."""

import codecs
import os
import re
from dataclasses import dataclass, field
from pathlib import Path
from typing import IO, Any

from jaxpipe.reading.faults import Fault, InputError

_MEGABYTE = 10**6
MAX_FILE_BYTES = 200 * _MEGABYTE
_UNNAMED = Path("<text>")  # what messages call text that came from no file

# UTF-32 comes first, since its little-endian mark starts with that of UTF-16.
_ENCODING_OF_MARK = {
    codecs.BOM_UTF32_LE: "utf-32-le",
    codecs.BOM_UTF32_BE: "utf-32-be",
    codecs.BOM_UTF8: "utf-8",
    codecs.BOM_UTF16_LE: "utf-16-le",
    codecs.BOM_UTF16_BE: "utf-16-be",
}
_BINARY_SIGNATURES = (
    b"PK\x03\x04",  # .zip, .xlsx and .ods
    b"\xd0\xcf\x11\xe0",  # .xls
    b"\x1f\x8b",  # .gz
    b"%PDF",
)
_BYTES_SAMPLED = 2000  # to recognise UTF-16 that has no byte-order mark

# A line with its end, which may be CR CR LF after two conversions, or a last line with none.
_LINE = re.compile(r"[^\r\n]*(?:\r{1,2}\n|\n|\r)|[^\r\n]+")
# Line ends, NUL padding, DOS's end-of-file mark, and byte-order marks left by joining files.
_DELETE_ENDS_AND_PADDING = str.maketrans("", "", "\r\n\0\x1a\ufeff")


@dataclass(frozen=True)
class TextFile:
    """A file's text, with all that is needed to write it back as it was saved."""

    path: Path
    mark: bytes  # its byte-order mark; empty if it has none
    encoding: str
    raw_lines: tuple[str, ...] = field(repr=False)  # with their line ends

    @property
    def lines(self) -> list[str]:
        """The lines without their ends and padding. Each use makes a new list."""
        return [line.translate(_DELETE_ENDS_AND_PADDING) for line in self.raw_lines]

    def encode(self, text: str) -> bytes:
        """The bytes in which this file would store `text`."""
        return self.mark + text.encode(self.encoding, _error_handler(self.encoding))


def read_text(path: Path) -> TextFile:
    """Read a text file in whatever encoding it has. Raises an InputError if that is impossible."""
    return decoded(_read_bytes(path), path)


def read_source(source: str | bytes | os.PathLike[str] | IO[Any]) -> TextFile:
    """As `read_text`, for a path, an open file, bytes, or a string of several lines."""
    if isinstance(source, str) and re.search(r"[\r\n]", source) and not os.path.exists(source):
        return decoded(_as_bytes(source), _UNNAMED)
    if isinstance(source, bytes):
        return decoded(source, _UNNAMED)
    if isinstance(source, str | os.PathLike) or not hasattr(source, "read"):
        return read_text(Path(source))  # type: ignore[arg-type]

    name = getattr(source, "name", None)
    path = Path(name) if name and isinstance(name, str) else _UNNAMED
    try:
        content = source.read(MAX_FILE_BYTES + 1)
    except UnicodeDecodeError as error:
        message = f'this is not {error.encoding} text. Open it with "rb", or give its path.'
        raise InputError(Fault(message, path)) from None
    except (OSError, ValueError) as error:
        raise InputError(Fault(f"cannot be read ({error}). Open it for reading.", path)) from None
    if not content:
        message = "nothing is left to read. If it has been read or written, first call seek(0)."
        raise InputError(Fault(message, path))
    return decoded(_as_bytes(content) if isinstance(content, str) else content, path)


def _as_bytes(text: str) -> bytes:
    return text.encode(errors="surrogateescape")


def decoded(data: bytes, path: Path) -> TextFile:
    """The text in these bytes, unless they are too many or are plainly not text."""
    if len(data) > MAX_FILE_BYTES:
        raise InputError(Fault(f"larger than the limit of {MAX_FILE_BYTES // _MEGABYTE} MB.", path))
    if data.startswith(_BINARY_SIGNATURES):
        message = "this is a workbook or an archive. Save it as plain text or CSV."
        raise InputError(Fault(message, path))
    mark = _byte_order_mark(data)
    encoding = _ENCODING_OF_MARK[mark] if mark else _guess_encoding(data)
    try:
        text = data.removeprefix(mark).decode(encoding, _error_handler(encoding))
    except UnicodeDecodeError as error:
        message = f"the {encoding} text is damaged at byte {error.start:,}. Save it again as UTF-8."
        raise InputError(Fault(message, path)) from None
    return TextFile(path=path, mark=mark, encoding=encoding, raw_lines=tuple(_LINE.findall(text)))


def _read_bytes(path: Path) -> bytes:
    """Read a whole file, or enough of it to show that it is too large."""

    def refusal(message: str) -> InputError:
        return InputError(Fault(message, path))

    try:
        with path.open("rb") as file:
            return file.read(MAX_FILE_BYTES + 1)
    except FileNotFoundError:
        raise refusal("no such file. Check the name and the folder.") from None
    except IsADirectoryError:
        raise refusal("this is a folder. Name a file in it.") from None
    except (OSError, ValueError) as error:
        raise refusal(f"cannot be read ({error}).") from None


def _byte_order_mark(data: bytes) -> bytes:
    """The byte-order mark that the data starts with; empty if it has none."""
    for mark in _ENCODING_OF_MARK:
        if data.startswith(mark):
            return mark
    return b""


def _guess_encoding(data: bytes) -> str:
    """The encoding of text that has no byte-order mark."""
    # In UTF-16, every second byte of ASCII text is zero.
    sample = data[:_BYTES_SAMPLED].rstrip(b"\0")
    even_zeros = sample[0::2].count(0)
    odd_zeros = sample[1::2].count(0)
    if abs(even_zeros - odd_zeros) > len(sample) / 4:
        return "utf-16-le" if odd_zeros > even_zeros else "utf-16-be"

    for encoding in ("utf-8", "cp1252"):
        try:
            data.decode(encoding)
        except UnicodeDecodeError:
            continue
        return encoding
    # Every byte is a character in Latin-1, so IDs in any other code page stay distinct.
    return "latin-1"


def _error_handler(encoding: str) -> str:
    """The name of Python's way to treat the bytes that are not valid in this encoding."""
    # A file with a UTF-8 mark may still hold a comment pasted from a legacy code page.
    return "surrogateescape" if encoding == "utf-8" else "strict"
