"""From a path or an open file to lines of text."""

import codecs
import os
import re
import unicodedata
from collections.abc import Collection
from pathlib import Path
from typing import IO, TypeAlias

from ddml.data.files import record_input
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
_XLSX, _XLS = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"
_CODE_PAGES = ("cp1252", "cp1250", "cp1251", "cp1253", "cp1254", "cp1257", "mac_roman", "cp850", "cp932", "gbk")
_SAMPLE = 200_000


def read_content(source: Source) -> tuple[str | bytes, str]:
    """The content, and the name to use in messages."""
    if not isinstance(source, str | os.PathLike) and not hasattr(source, "read"):
        raise DataError(f"Give a path or an open file, not a {type(source).__name__}.")
    name = os.fspath(source) if isinstance(source, str | os.PathLike) else str(getattr(source, "name", "The file"))
    record_input(source)
    try:
        return Path(source).expanduser().read_bytes() if isinstance(source, str | os.PathLike) else source.read(), name
    except UnicodeError:
        raise DataError(f"{name} was opened as text in another encoding than it has. Pass its path.") from None
    except (OSError, ValueError, RuntimeError) as error:
        raise DataError(f"Cannot open {name}: {getattr(error, 'strerror', error)}. Check the path.") from None


def is_workbook(content: bytes) -> bool:
    return content.startswith(_XLSX)


def decoded(content: str | bytes, encoding: str | None, name: str, known: Collection[str] = ()) -> str:
    """The text, with every line end as a newline. `known` are words that it should hold."""
    text = content if isinstance(content, str) else _decode(content, encoding, name, known)
    # Control-Z ends files written under DOS.
    text = text.replace("\ufeff", "").rstrip("\x1a").replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    if "\0" in text:
        raise DataError(f"{name} is not a text file. Save it as CSV in UTF-8, or name its encoding.")
    if not text.strip():
        raise DataError(f"{name} is empty. It should hold one capture history a line, or a table.")
    text = text.replace("\N{MINUS SIGN}", "-").replace("\N{NO-BREAK SPACE}", " ").replace("\N{ZERO WIDTH SPACE}", "")
    return text if text.isascii() else unicodedata.normalize("NFC", text)


def _decode(content: bytes, encoding: str | None, name: str, known: Collection[str]) -> str:
    if content.startswith(_XLS):
        raise DataError(f"{name} is an old or a locked workbook. Save it as .xlsx or CSV, with histories as text.")
    evident = encoding or _evident_encoding(content)
    try:
        return content.decode(evident or "utf-8")
    except (LookupError, TypeError):
        raise DataError(f"encoding: {encoding!r} is unknown. Try 'utf-8' or 'cp1252'.") from None
    except UnicodeError:
        if evident:
            raise DataError(f"{name} is not valid {evident}. Name its real encoding, such as 'cp1252'.") from None
    if words := [word for word in known if not word.isascii()]:
        for page in _CODE_PAGES:
            if all(word in content[:_SAMPLE].decode(page, errors="replace") for word in words):
                return content.decode(page, errors="backslashreplace")
    # Digits and delimiters are the same in every legacy code page, so only labels can come out wrong.
    page = _likeliest_page(content[:_SAMPLE])
    shown = "Windows-1252" if page == _CODE_PAGES[0] else page
    warn(f"{name} is not UTF-8, and was read as {shown}. If its labels look wrong, name its encoding.", DataWarning)
    return content.decode(page, errors="backslashreplace")


def _likeliest_page(sample: bytes) -> str:
    """The Western one, unless its text would be a mess, since a few accents cannot tell code pages apart."""
    from charset_normalizer import from_bytes

    if not re.search(rb"[\x80-\xff]{3}", sample) or from_bytes(sample, cp_isolation=[_CODE_PAGES[0]]):
        return _CODE_PAGES[0]
    best = from_bytes(sample, cp_isolation=list(_CODE_PAGES)).best()
    return best.encoding if best else _CODE_PAGES[0]


def _evident_encoding(content: bytes) -> str | None:
    for mark, encoding in _MARKS.items():
        if content.startswith(mark):
            return encoding
    # Without a mark, UTF-16 shows in the zero byte beside each ASCII character.
    for encoding, high_bytes in (("utf-16-le", content[1:_SAMPLE:2]), ("utf-16-be", content[:_SAMPLE:2])):
        if high_bytes.count(0) > 0.8 * len(high_bytes):
            return encoding
    return None
