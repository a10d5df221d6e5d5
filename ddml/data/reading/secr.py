"""Files of traps and of their captures: tables with a header, or the text layout of the R package secr."""

import itertools
import re
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ddml.data.by_time import find_column
from ddml.data.cells import Cells
from ddml.data.checks import require_few_occasions
from ddml.data.factors import as_factor
from ddml.data.frames import as_pandas
from ddml.data.identities import MissingIds, checked_missing_ids
from ddml.data.reading.files import LABELS, as_frame, headed_sheet, opened, table_of
from ddml.data.reading.grid import LONGEST_TITLE, Grid, text_grid
from ddml.data.records import Records, from_capture_rows
from ddml.data.sheet import Reading, Sheet
from ddml.data.totals import without_totals
from ddml.errors import DataError, DataWarning, listing, warn

_FIELDS = {"captures": ["session", "id", "occasion", "trap"], "traps": ["trap", "x", "y"]}
_KEYS = {"captures": ("occasion",), "traps": ("x",)}
_ALIASES = {"session": ("year",), "id": ("animalid", "animal", "individual"), "occasion": ()}
_PLACES = ("trap", "trapid", "trap_id", "detector", "detectorid", "x", "y")
# secr's files have no header but in a comment. A spreadsheet's #N/A is none.
_COMMENT = re.compile(r"(?m)^[ \t\"]*#(?!N/A|[A-Z/0]+[!?]).*$")
_HEADER = re.compile(r"(?im)^[ \t\"]*#[ \t]*(session[ \t,;\"]+(?:animal ?)?id[ \t,;\"]+occasion\b.*)$")
_NO_ANIMAL = "NONE"


def is_secr(text: str) -> bool:
    return bool(_HEADER.search(text[:20_000]))


def read_trap_table(source: Any, kind: str) -> pd.DataFrame:
    """A frame as it is, or a file's rows by their line numbers."""
    if isinstance(source := as_pandas(source), pd.DataFrame):
        return as_frame(source, _KEYS[kind], _FIELDS[kind])
    content, name = opened(source, None, None)
    if grid := _headed_grid(content, name, kind):
        return table_of(grid, _KEYS[kind], LABELS, _FIELDS[kind])
    rows, fields = {}, _FIELDS[kind]
    for number, (words, rest) in _lines(str(content), name, kind).items():
        rows[number] = dict[str, Any](zip(fields, words, strict=False))
        if kind == "traps":
            rows[number] |= {"usage": " ".join(words[3:])} if words[3:] else {}
            rows[number] |= {f"V{place}": _value(word) for place, word in enumerate(rest, start=1)}
    return pd.DataFrame.from_dict(rows, orient="index")


def capture_sheet(content: Grid | str, name: str, covariates: Sequence[str]) -> Sheet:
    """The captures as text. What follows the detector is named by a commented header, or else by `covariates`."""
    if grid := _headed_grid(content, name, "captures"):
        return headed_sheet(grid, ("occasion",))
    rows = {number: words for number, (words, _) in _lines(str(content), name, "captures").items()}
    if not rows:
        raise DataError(f"{name} has no captures, only comments.")
    columns = itertools.zip_longest(*rows.values(), fillvalue="")
    frame = pd.DataFrame(dict(enumerate(columns)), index=list(rows), dtype=object).astype("category")
    header = _HEADER.search(str(content)[:20_000])
    extra = _words(re.split(r"(?i)occasion", header[1], maxsplit=1)[1])[1:] if header else list(covariates)
    numbered = [f"V{number}" for number in range(1, frame.shape[1] - 3)]
    names = [*_FIELDS["captures"], *(extra if len(extra) == len(numbered) else numbered)]
    sheet = Sheet(frame.set_axis(names, axis=1), lambda line: f"{name}, line {line}", is_text=True)
    return sheet.with_distinct_names(name)


def from_secr(
    sheet: Sheet, named: Sequence[str], sessions: Sequence[Any] | None, missing_ids: MissingIds, lost: str | None
) -> Reading:
    """Plain histories. Several sessions are the periods of a robust design, and a negative occasion is a loss."""
    found = {role: find_column(sheet.frame, [role, *aliases]) for role, aliases in _ALIASES.items()}
    if absent := [role for role, name in found.items() if name is None]:
        raise DataError(f"secr's captures need the column(s) {listing(absent)}, but have {listing(sheet.frame)}.")
    sheet = without_totals(sheet.renamed({name: role for role, name in found.items()}), list(found))
    sheet.require_sound(found)
    places = [name for name in sheet.frame if name.lower() in _PLACES and name not in named]
    sheet = sheet.with_frame(sheet.frame.drop(columns=places))
    cells = Cells.of(sheet.frame["occasion"])
    if (row := cells.first_row(lambda text: not re.fullmatch(r"[-+]?0*[1-9][0-9]{0,8}(\.0*)?", text))) is not None:
        raise DataError(f"{sheet.place(row)}: the occasion is {cells.text(row)!r}. Number them from 1 in each session.")
    occasion = cells.spread(cells.texts, float).astype(int)
    frame, lost = sheet.frame.assign(occasion=np.abs(occasion)), lost or find_column(sheet.frame, ["lost"])
    if lost is None:
        frame[lost := "lost"] = occasion < 0
    elif (occasion < 0).any():
        sheet.require_columns([lost])
        frame[lost] = frame[lost].astype(object).mask(occasion < 0, "1")
    names = Cells.of(frame["session"])
    sheet = _with_every_occasion(sheet.with_frame(frame), names)
    unmarked = [_NO_ANIMAL, *sorted(checked_missing_ids(missing_ids) or ())]
    if len(names.texts) == 1 and sessions is None:
        sheet = sheet.with_frame(sheet.frame.drop(columns="session"))
        roles = Records("occasion", id="id", lost=lost, missing_ids=unmarked)
    else:
        order = _session_order(names.texts) if sessions is None else sessions
        roles = Records("session", None, "occasion", order, id="id", lost=lost, missing_ids=unmarked)
    reading = from_capture_rows(sheet, roles, named)
    # The rows of NONE hold no data, and most are not the user's.
    notes = tuple(note for note in reading.notes if missing_ids or "without a marked animal" not in note)
    return reading._replace(layout="secr's captures, without their places", notes=notes)


def _with_every_occasion(sheet: Sheet, sessions: Cells) -> Sheet:
    """secr numbers the occasions of a session from 1, whether or not anything was caught."""
    lengths = sheet.frame["occasion"].groupby(sessions.codes).max()
    require_few_occasions(lengths.sum())
    empty = pd.DataFrame(
        [(sessions.texts[code], _NO_ANIMAL, occasion + 1) for code, n in lengths.items() for occasion in range(n)],
        index=sheet.frame.index[:1].repeat(lengths.sum()),
        columns=["session", "id", "occasion"],
    )
    frame = pd.concat([sheet.frame, empty])
    if sheet.is_text:
        columns = {name: Cells.of(column.astype(object)) for name, column in frame.items()}
        frame = frame.assign(**{name: pd.Categorical.from_codes(*cells) for name, cells in columns.items()})
    return replace(sheet, frame=frame)


def _session_order(names: list[str]) -> list[str] | None:
    """None for numbers, which are their own times."""
    if not pd.to_numeric(pd.Series(names), errors="coerce").hasnans:
        return None
    if len({re.sub(r"[0-9]+$", "", name) for name in names}) > 1:
        raise DataError(
            f"The sessions {listing(names)} may be times or places. List them in the order of time, as in "
            f'occasions={names[:8]}, or choose one, as in where="session == {names[0]!r}".'
        )
    order = as_factor(pd.Series(names)).categories.tolist()
    warn(f"The sessions {listing(order)} are taken as 1 apart. Confirm their order with occasions=[...].", DataWarning)
    return order


def _headed_grid(content: Grid | str, name: str, kind: str) -> Grid | None:
    if isinstance(content, Grid):
        return content
    bare = _COMMENT.sub("", content)
    top = " ".join(bare.lower().split("\n", LONGEST_TITLE)[:LONGEST_TITLE])
    return text_grid(bare, name, _KEYS[kind]) if set(_KEYS[kind]) & set(re.split(r'[\s,;|"]+', top)) else None


def _lines(text: str, name: str, kind: str) -> dict[int, tuple[list[str], list[str]]]:
    """The words of each line, and those after a trap's slash."""
    lines, fields = {}, _FIELDS[kind]
    for number, line in enumerate(_COMMENT.sub("", text).split("\n"), start=1):
        main, _, rest = line.partition("#")[0].partition("/") if kind == "traps" else (line.partition("#")[0], "", "")
        if words := _words(main):
            if len(words) < len(fields):
                raise DataError(
                    f"{name}, line {number} has {len(words)} field(s). It needs {', '.join(fields)}; a title or a "
                    "remark starts with #."
                )
            lines[number] = words, rest.replace(",", " ").split()
    return lines


def _words(line: str) -> list[str]:
    return [word.strip('"') for word in re.findall(r'"[^"]+"|[^\s,;|]+', line) if word.strip('"')]


def _value(word: str) -> float | str:
    try:
        return float(word)
    except ValueError:
        return word
