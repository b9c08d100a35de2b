"""The one place where users' text files are opened and decoded."""

from __future__ import annotations

import codecs
import contextlib
import os
import re
from pathlib import Path

from gmrfkit.errors import ModelError

_COMMENT = re.compile(r"#[^\r\n]*")
_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]


def read_bytes(path: str | os.PathLike[str], what: str) -> bytes:
    try:
        return Path(path).expanduser().read_bytes()
    except OSError as error:
        raise ModelError(
            f"cannot read the {what} file {os.fspath(path)!r}: {error.strerror}. Check the path."
        ) from None


def read_text(path: str | os.PathLike[str], what: str) -> str:
    return decoded(read_bytes(path, what), path, what)


def decoded(raw: bytes, path: str | os.PathLike[str], what: str) -> str:
    """UTF-8, what its byte-order mark says, or Windows-1252."""
    encoding = next((name for mark, name in _MARKS if raw.startswith(mark)), "utf-8-sig")
    if encoding == "utf-8-sig" and b"\0" in raw[:2]:
        encoding = "utf-16-be" if raw[0] == 0 else "utf-16-le"
    try:
        return raw.decode(encoding)
    except UnicodeDecodeError as error:
        # A file with no character of UTF-8 beyond ASCII was saved in a code page, and most likely in the Western one.
        if encoding == "utf-8-sig" and raw.decode(errors="ignore").isascii() and b"\0" not in raw:
            with contextlib.suppress(UnicodeDecodeError):
                return raw.decode("cp1252")
        line = raw.count(b"\n", 0, error.start) + 1
        raise ModelError(
            f"line {line} of {os.fspath(path)!r} is not UTF-8 text. Save the {what} file as UTF-8."
        ) from None


def numbered_lines(text: str) -> list[tuple[int, str]]:
    """The numbered lines of a file that hold more than blanks, separators or a `#` comment."""
    lines = _COMMENT.sub("", text.replace("\xa0", " ").replace("\x1a", " ")).splitlines()
    return [(number, line.strip()) for number, line in enumerate(lines, 1) if line.strip(",; \t")]


def fields(line: str) -> list[str]:
    """Split at blanks, commas or semicolons. Where semicolons or tabs separate, a comma is a decimal mark."""
    line = line.replace('"', " ").replace("\N{MINUS SIGN}", "-")
    if ";" in line or "\t" in line:
        return line.replace(",", ".").replace(";", " ").split()
    return line.replace(",", " ").split()
