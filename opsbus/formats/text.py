"""The one place where a user's file becomes text."""

import codecs
import logging
import re
import unicodedata
from pathlib import Path

from opsbus.errors import InputError

MAX_FILE_BYTES = 256 * 2**20

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),  # before UTF-16, whose mark it begins with
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def located(path: Path, line: int, cause: object) -> InputError:
    return InputError(f"{path}, line {line}: {cause}")


def read_text(path: Path) -> str:
    """The file's text, with plain spaces and line ends, whichever way it was saved."""
    try:
        with path.open("rb") as file:
            too_large = path.stat().st_size > MAX_FILE_BYTES
            raw = b"" if too_large else file.read(MAX_FILE_BYTES + 1)
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}") from None
    if too_large or len(raw) > MAX_FILE_BYTES:
        raise InputError(f"{path}: the file is larger than the limit of {MAX_FILE_BYTES >> 20} MiB")
    text = unicodedata.normalize("NFC", _decode(path, raw)).rstrip(
        "\x1a"
    )  # DOS ends a file with Ctrl-Z
    if "\0" in text:
        raise located(path, text.count("\n", 0, text.index("\0")) + 1, "this is not a text file")
    return re.sub(r"\r+\n?", "\n", text).replace("\xa0", " ").replace("\ufeff", "")


def write_text(path: Path, text: str) -> None:
    try:
        path.write_text(text, encoding="utf-8")
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror}") from None


def _decode(path: Path, raw: bytes) -> str:
    for mark, encoding in _MARKS:
        if raw.startswith(mark):
            return raw.decode(encoding, errors="replace")
    head = raw[:200]
    for high_bytes, encoding in ((head[1::2], "utf-16-le"), (head[::2], "utf-16-be")):
        if head.count(0) == high_bytes.count(0) > len(high_bytes) / 2:
            return raw.decode(encoding, errors="replace")
    try:
        return raw.decode("utf-8")
    except UnicodeDecodeError as error:
        guess = "not UTF-8, so it is read as Windows-1252; if names look wrong, save it as UTF-8"
        line = raw.count(b"\n", 0, error.start) + 1
        if b"\0" not in raw:
            logging.getLogger("opsbus").warning("%s", located(path, line, guess))
        return raw.decode("cp1252", errors="replace")
