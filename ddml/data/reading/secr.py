"""Files of traps and of their captures: tables with a header, or the text layout of the R package secr."""

import re
from typing import Any

import pandas as pd

from ddml.data.reading.files import LABELS, opened, table_of
from ddml.data.reading.grid import LONGEST_TITLE, Grid, text_grid
from ddml.errors import DataError

_FIELDS = {"captures": ["session", "id", "occasion", "trap"], "traps": ["trap", "x", "y"]}
_KEYS = {"captures": ("occasion",), "traps": ("x",)}


def read_trap_table(source: Any, kind: str) -> pd.DataFrame:
    """A frame as it is, or a file's rows by their line numbers."""
    if isinstance(source, pd.DataFrame):
        return source
    content, name = opened(source, None, None)
    if isinstance(content, Grid):
        return table_of(content, _KEYS[kind], LABELS)
    # secr's files have no header but in a comment. A spreadsheet's #N/A is none.
    bare = re.sub(r"(?m)^[ \t]*#(?!N/A|[A-Z/0]+[!?]).*$", "", content)
    top = " ".join(bare.lower().split("\n", LONGEST_TITLE)[:LONGEST_TITLE])
    if set(_KEYS[kind]) & set(re.split(r'[\s,;|"]+', top)):
        return table_of(text_grid(bare, name, _KEYS[kind]), _KEYS[kind], LABELS)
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
