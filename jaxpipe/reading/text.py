"""Bytes to lines, whatever saved the file, and back to the same bytes."""

import codecs
import re
from dataclasses import dataclass, field
from pathlib import Path

from jaxpipe.reading.faults import Fault, InputError

MAX_FILE_BYTES = 200_000_000

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32-le"),
    (codecs.BOM_UTF32_BE, "utf-32-be"),
    (codecs.BOM_UTF8, "utf-8"),
    (codecs.BOM_UTF16_LE, "utf-16-le"),
    (codecs.BOM_UTF16_BE, "utf-16-be"),
)
_ARCHIVES = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"\x1f\x8b", b"%PDF")
_LINE = re.compile(r"[^\r\n]*(?:\r{1,2}\n|\n|\r)|[^\r\n]+")
# NUL padding, DOS's end-of-file mark, and byte-order marks left by joining files.
_PADDING = dict.fromkeys(map(ord, "\0\x1a\ufeff\r\n"))


@dataclass(frozen=True)
class TextFile:
    path: Path
    mark: bytes
    encoding: str
    raw_lines: tuple[str, ...] = field(repr=False)  # with their line ends

    @property
    def lines(self) -> list[str]:
        return [line.translate(_PADDING) for line in self.raw_lines]

    def encode(self, text: str) -> bytes:
        """`text` as this file would store it."""
        return self.mark + text.encode(self.encoding, _error_handler(self.encoding))


def read_text(path: Path) -> TextFile:
    data = _read_bytes(path)
    mark, encoding = _detect_encoding(data)
    try:
        text = data[len(mark) :].decode(encoding, _error_handler(encoding))
    except UnicodeDecodeError as error:
        message = f"the {encoding} text is damaged at byte {error.start:,}. Save it again as UTF-8."
        raise InputError(Fault(message, path)) from None
    return TextFile(path, mark, encoding, tuple(_LINE.findall(text)))


def _read_bytes(path: Path) -> bytes:
    try:
        with path.open("rb") as file:
            data = file.read(MAX_FILE_BYTES + 1)
    except FileNotFoundError:
        raise InputError(Fault("no such file. Check the name and the folder.", path)) from None
    except IsADirectoryError:
        raise InputError(Fault("this is a folder. Name a file in it.", path)) from None
    except (OSError, ValueError) as error:
        raise InputError(Fault(f"cannot be read ({error}).", path)) from None
    if len(data) > MAX_FILE_BYTES:
        raise InputError(Fault(f"larger than the limit of {MAX_FILE_BYTES // 10**6} MB.", path))
    if data.startswith(_ARCHIVES):
        raise InputError(
            Fault("this is a workbook or an archive. Save it as plain text or CSV.", path)
        )
    return data


def _detect_encoding(data: bytes) -> tuple[bytes, str]:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return mark, encoding
    head = data[:2000].rstrip(b"\0")
    even, odd = head[0::2].count(0), head[1::2].count(0)
    if abs(even - odd) > len(head) / 4:
        return b"", "utf-16-le" if odd > even else "utf-16-be"
    for encoding in ("utf-8", "cp1252"):
        try:
            data.decode(encoding)
        except UnicodeDecodeError:
            continue
        return b"", encoding
    # Every byte is a character in Latin-1, so IDs in any other code page stay distinct.
    return b"", "latin-1"


def _error_handler(encoding: str) -> str:
    # A file with a UTF-8 mark may still hold a comment pasted from a legacy code page.
    return "surrogateescape" if encoding == "utf-8" else "strict"
