"""The one place where a user's file becomes text."""

import codecs
import re
from pathlib import Path

from casccd.capacity import MAX_FILE_BYTES, require_at_most
from casccd.errors import CasccdError

# UTF-32's little-endian mark begins with UTF-16's, so it is tried first.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_BINARY = {
    b"PK\x03\x04": "a workbook or an archive",
    b"\xd0\xcf\x11\xe0": "a workbook",
    b"\x1f\x8b": "a compressed file",
    b"MATLAB 5.0 MAT": "a MATLAB file",
    b"\x93NUMPY": "a NumPy file",
}


def read_bytes(path: Path) -> bytes:
    """A file's content, if it is within the size limit. A pipe works too."""
    try:
        require_at_most(path.stat().st_size, MAX_FILE_BYTES, f"The size of {path}, in bytes,")
        with path.open("rb") as stream:
            data = stream.read(MAX_FILE_BYTES + 1)
    except OSError as error:
        raise CasccdError(f"Cannot read {path}: {error.strerror or error}.") from None
    require_at_most(len(data), MAX_FILE_BYTES, f"What was read of {path}, in bytes,")
    return data


def read_text(path: Path, encoding: str | None = None) -> str:
    """A file's text, with every kind of line end as a line feed."""
    return decode(read_bytes(path), path, encoding)


def decode(data: bytes, path: Path, encoding: str | None = None) -> str:
    """Text in the encoding that the data marks, else `encoding`, else UTF-8, else Windows' Western code page."""
    for start, kind in _BINARY.items():
        if data.startswith(start):
            raise CasccdError(f"{path} is {kind}, not text. Save its content as a text file.")
    known = next((name for mark, name in _MARKS if data.startswith(mark)), None) or encoding or _wide(data)
    try:
        text = data.decode(known or "utf-8")
    except UnicodeDecodeError as error:
        if known:
            line = data[: error.start].decode(known, errors="replace").count("\n") + 1
            raise CasccdError(f"{path}, line {line}: this is not {known} text ({error.reason}).") from None
        text = data.decode("cp1252", errors="replace")
    except (LookupError, ValueError):
        raise CasccdError(f"{known!r} is not a text encoding. Examples are utf-8, cp1251 and shift_jis.") from None
    # DOS programs end a file with Ctrl-Z, and loggers pad theirs with zeros.
    text = re.sub(r"\r+\n|\r", "\n", text.lstrip("\ufeff").rstrip("\x1a\0"))
    if "\0" in text:
        line = text.count("\n", 0, text.index("\0")) + 1
        raise CasccdError(f"{path}, line {line}: there is a zero byte, so the file is damaged or is not text.")
    return text


def _wide(data: bytes) -> str | None:
    """UTF-16 without a mark shows itself by a zero in every other byte of its digits and punctuation."""
    even, odd = data[:4096:2].count(0), data[1:4096:2].count(0)
    if abs(even - odd) * 4 <= len(data[:4096]):
        return None
    return "utf-16-be" if even > odd else "utf-16-le"
