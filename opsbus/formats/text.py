"""The one place where a user's file becomes bytes or text."""

import codecs
import logging
import os
import unicodedata
from pathlib import Path
from typing import NamedTuple

from opsbus.errors import InputError

MAX_FILE_BYTES = 256 * 2**20
ENCODING_VARIABLE = "OPSBUS_ENCODING"

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),  # before UTF-16, whose mark it begins with
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)


class Decoded(NamedTuple):
    text: str
    guess: str = ""  # a located note, if the code page had to be guessed

    def noted(self) -> str:
        """The text, once the user has been told of any guess."""
        if self.guess:
            logging.getLogger("opsbus").warning("%s", self.guess)
        return self.text


def located(path: Path, line: int, cause: object) -> InputError:
    return InputError(f"{path}, line {line}: {cause}")


def read_head(path: Path, count: int = 4096) -> bytes:
    """The first bytes of a file that is within the size limit."""
    try:
        with path.open("rb") as file:
            if os.fstat(file.fileno()).st_size > MAX_FILE_BYTES:
                raise _too_large(path)
            return file.read(count)
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}") from None


def read_bytes(path: Path) -> bytes:
    raw = read_head(path, MAX_FILE_BYTES + 1)
    if len(raw) > MAX_FILE_BYTES:  # a pipe has no size until it is read
        raise _too_large(path)
    return raw


def read_text(path: Path) -> str:
    """The file's text, with plain spaces and line ends, whichever way it was saved."""
    return decode(path).noted()


def decode(path: Path, raw: bytes | None = None) -> Decoded:
    """As `read_text`, but silent: a format that defines its code page needs no note."""
    text, guess = _characters(path, read_bytes(path) if raw is None else raw)
    text = unicodedata.normalize("NFC", text).rstrip("\x1a")  # DOS ends a file with Ctrl-Z
    for line_end in ("\r\r\n", "\r\n", "\r"):
        text = text.replace(line_end, "\n")
    if "\0" in text:
        raise located(path, text.count("\n", 0, text.index("\0")) + 1, "this is not a text file")
    return Decoded(text.replace("\xa0", " ").replace("\ufeff", ""), guess)


def write_text(path: Path, text: str) -> None:
    try:
        path.write_text(text, encoding="utf-8", errors="replace")
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror}") from None


def _too_large(path: Path) -> InputError:
    return InputError(f"{path}: the file is larger than the limit of {MAX_FILE_BYTES >> 20} MiB")


def _characters(path: Path, raw: bytes) -> Decoded:
    for mark, encoding in _MARKS:
        if raw.startswith(mark):
            return Decoded(raw.decode(encoding, errors="replace"))
    head = raw[:200]
    for high_bytes, encoding in ((head[1::2], "utf-16-le"), (head[::2], "utf-16-be")):
        if head.count(0) == high_bytes.count(0) > len(high_bytes) / 2:
            return Decoded(raw.decode(encoding, errors="replace"))
    try:
        return Decoded(raw.decode("utf-8"))
    except UnicodeDecodeError as error:
        line = _line_at(raw, error.start)
    if stated := os.environ.get(ENCODING_VARIABLE):
        return Decoded(_in_code_page(path, raw, stated))
    guess = (
        "not UTF-8, so it is read as Windows-1252; if names look wrong, save it as UTF-8, "
        f"or name its code page, as in {ENCODING_VARIABLE}=cp1251"
    )
    return Decoded(raw.decode("cp1252", errors="replace"), str(located(path, line, guess)))


def _in_code_page(path: Path, raw: bytes, code_page: str) -> str:
    try:
        return raw.decode(code_page)
    except UnicodeDecodeError as error:
        cause = f"this is neither UTF-8 nor {code_page}, which {ENCODING_VARIABLE} names"
        raise located(path, _line_at(raw, error.start), cause) from None
    except (LookupError, UnicodeError):
        cause = f"{code_page!r} is not a code page; write it like cp1251 or latin-1"
        raise InputError(f"{ENCODING_VARIABLE}: {cause}") from None


def _line_at(raw: bytes, offset: int) -> int:
    return 1 + (raw.count(b"\n", 0, offset) or raw.count(b"\r", 0, offset))
