"""From a path or an open file to lines of text."""

import codecs
import os
import re
from pathlib import Path
from typing import IO, TypeAlias

from ddml.errors import DataError, DataWarning, warn

Source: TypeAlias = str | os.PathLike[str] | IO[str] | IO[bytes]

# UTF-32's marks begin with UTF-16's, so they are tried first.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
_WORKBOOKS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")


def read_text(source: Source, encoding: str | None) -> tuple[str, str]:
    """The text, with every line end as a newline, and the name to use in messages."""
    if isinstance(source, str | os.PathLike):
        name = os.fspath(source)
        try:
            content: str | bytes = Path(source).expanduser().read_bytes()
        except (OSError, ValueError) as error:
            reason = getattr(error, "strerror", error)
            raise DataError(f"Cannot open {name}: {reason}. Check the path.") from None
    elif hasattr(source, "read"):
        name, content = str(getattr(source, "name", "The file")), source.read()
    else:
        raise DataError(
            f"read needs a path or an open file, not a {type(source).__name__}. For a frame, use ddml.Histories."
        )
    text = content if isinstance(content, str) else _decode(content, encoding, name)
    # Control-Z ends files written under DOS.
    text = re.sub(r"\r*\n|\r", "\n", text.replace("\ufeff", "").rstrip("\x1a"))
    if "\0" in text:
        raise DataError(f"{name} is not a text file. Save it as CSV in UTF-8, or name its encoding.")
    if not text.strip():
        raise DataError(f"{name} is empty. It should hold one capture history a line.")
    return text.replace("\N{MINUS SIGN}", "-").replace("\N{NO-BREAK SPACE}", " "), name


def _decode(content: bytes, encoding: str | None, name: str) -> str:
    if content.startswith(_WORKBOOKS):
        raise DataError(f"{name} is a workbook or an archive. Save the sheet as CSV, with histories as text.")
    known = encoding or _evident_encoding(content)
    try:
        return content.decode(known or "utf-8")
    except LookupError:
        raise DataError(f"encoding: {encoding!r} is unknown. Try 'utf-8' or 'cp1252'.") from None
    except UnicodeError:
        if known:
            raise DataError(f"{name} is not valid {known}. Name its real encoding, such as 'cp1252'.") from None
    # Digits and delimiters are the same in every legacy code page, so only labels can come out wrong.
    warn(
        f"{name} is not UTF-8, and was read as Windows-1252. If its labels look wrong, name its encoding.",
        DataWarning,
    )
    return content.decode("cp1252", errors="backslashreplace")


def _evident_encoding(content: bytes) -> str | None:
    for mark, encoding in _MARKS.items():
        if content.startswith(mark):
            return encoding
    # Without a mark, UTF-16 shows in the zero byte beside each ASCII character.
    for encoding, high_bytes in (("utf-16-le", content[1::2]), ("utf-16-be", content[::2])):
        if high_bytes.count(0) > 0.8 * len(high_bytes):
            return encoding
    return None
