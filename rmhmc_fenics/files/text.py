"""A file's bytes are turned into text here, however the file was saved."""

import codecs
from pathlib import Path

LARGEST_FILE = 200 * 2**20  # bytes: a table is held whole as text, so this bounds the memory

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_BINARY = {
    b"PK\x03\x04": "a workbook or archive that is cut short",
    b"\xd0\xcf\x11\xe0": "a workbook of the old kind",
    b"\x1f\x8b": "compressed",
}


def require_size(path: Path, limit: int) -> None:
    """Refuse a file that is missing or too large, without reading it."""
    if not path.exists():
        raise FileNotFoundError(f"The file {path} does not exist")
    if path.stat().st_size > limit:
        raise ValueError(f"{path} is too large: the size limit is {limit // 2**20} MiB")


def read_text(path: Path) -> str:
    """Return the file's text, with every line ending as a newline."""
    with path.open("rb") as file:
        data = file.read(LARGEST_FILE + 1)
    if len(data) > LARGEST_FILE:  # a pipe states no size
        raise ValueError(f"{path} is too large: the size limit is {LARGEST_FILE // 2**20} MiB")
    for signature, kind in _BINARY.items():
        if data.startswith(signature):
            raise ValueError(f"{path} is {kind}, not text. Save it as CSV or .xlsx.")
    try:
        text = _in_any_encoding(data)
    except UnicodeError as error:
        raise ValueError(f"{path} cannot be decoded ({error}). Save it as UTF-8.") from None
    text = text.replace("\r\n", "\n").replace("\r", "\n").replace("\ufeff", "").rstrip("\x1a")
    if "\0" in text:
        line = text.count("\n", 0, text.index("\0")) + 1
        raise ValueError(f"{path}, line {line}: this is binary data, not text")
    return text


def _in_any_encoding(data: bytes) -> str:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return data.decode(encoding)
    even, odd = data[::2].count(0), data[1::2].count(0)
    if max(even, odd) > len(data) / 4:
        return data.decode("utf-16-le" if odd > even else "utf-16-be")
    return decoded(data)


def decoded(data: bytes) -> str:
    """Decode UTF-8, or else Windows' code page."""
    try:
        return data.decode("utf-8")
    except UnicodeDecodeError:
        # Numbers and the known column names are ASCII, on which all legacy code pages agree.
        return data.decode("cp1252", errors="replace")
