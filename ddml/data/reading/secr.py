"""Files of traps and of their captures: tables with a header, or the text layout of the R package secr."""

import re
from typing import Any

import pandas as pd

from ddml.data.reading.table import find_header, parse_table
from ddml.data.reading.text import read_text
from ddml.errors import DataError

_FIELDS = {"captures": ["session", "id", "occasion", "trap"], "traps": ["trap", "x", "y"]}
_KEYS = {"captures": ("occasion",), "traps": ("x",)}


def read_trap_table(source: Any, kind: str) -> pd.DataFrame:
    """A frame as it is, or a file's rows by their line numbers."""
    if isinstance(source, pd.DataFrame):
        return source
    text, name = read_text(source, None)
    # secr's files have no header but in a comment.
    bare = re.sub(r"(?m)^[ \t]*#.*$", "", text)
    if header := find_header(bare, _KEYS[kind]):
        frame, lines = parse_table(
            bare, name, header, ["usage", "session", "trap", "trapid", "detector", "animalid"], verbatim=True
        )
        return frame.set_axis(lines)
    rows, fields = {}, _FIELDS[kind]
    for number, line in enumerate(bare.split("\n"), start=1):
        main, _, rest = line.partition("#")[0].partition("/") if kind == "traps" else (line.partition("#")[0], "", "")
        if words := [word.strip('"') for word in re.split(r"[\s,;]+", main.strip()) if word]:
            if len(words) < len(fields):
                raise DataError(f"{name}, line {number} has {len(words)} field(s). It needs {', '.join(fields)}.")
            rows[number] = dict(zip(fields, words, strict=False))
            if kind == "traps":
                rows[number] |= {"usage": " ".join(words[3:])} if words[3:] else {}
                rows[number] |= {
                    f"V{place}": _value(word) for place, word in enumerate(rest.replace(",", " ").split(), start=1)
                }
    return pd.DataFrame.from_dict(rows, orient="index")


def _value(word: str) -> float | str:
    try:
        return float(word)
    except ValueError:
        return word
