"""The ids of animals, and the words that stand in where an animal has none."""

import re
from collections.abc import Iterable, Sequence
from numbers import Real
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from ddml.arrays import Array
from ddml.data.cells import MISSING, Cells, as_text, joined_texts
from ddml.data.checks import Place, is_identifier_name
from ddml.errors import DataError, DataWarning, listing, warn

MissingIds: TypeAlias = Sequence[str | float | None] | None

_MARK = "(mark|band|ring|tag|chip|id)"
_PLACEHOLDER = re.compile(
    rf"(?i)[(\[<]?(\?+|none|unk|unkn|unknown|unid|unidentified|unread|unreadable|illegible|missing|escaped|empty"
    rf"|(un|not|non)[-_ ]?{_MARK}[gp]?ed|no[-_ ]?({_MARK}|captures?|catch)|not[-_ ](read|recorded)"
    r"|inconnue?|unbekannt|desconocid[oa])[.?]?[)\]>]?"
)
_WITHOUT_DIGITS = re.compile(r"\n([^\n0-9]*+|0++|-?9{3,}+|-[19]9?)(?=\n)")


def animal_id_column(table: pd.DataFrame, id: str | None) -> str | None:
    """The column that names the animals, where each has one row."""
    names = [id] if id else [name for name in table if is_identifier_name(name)]
    # A name such as site_id is no animal's.
    if len(names) != 1 or (not id and re.match(r"(?i)(?!animal|ind|bird).+[ _.]id", names[0])):
        return None
    return names[0]


def checked_missing_ids(missing_ids: Any) -> set[str] | None:
    if missing_ids is None:
        return None
    is_one = isinstance(missing_ids, str) or not isinstance(missing_ids, Iterable)
    ids = [missing_ids] if is_one else list(missing_ids)
    if not all(id is None or id is pd.NA or isinstance(id, str | Real) for id in ids):
        raise DataError(f"missing_ids must be a list of ids, such as ['none', ''], not {missing_ids!r}.")
    return {as_text(id).casefold() for id in ids}


def has_placeholders(column: pd.Series) -> bool:
    return any(_PLACEHOLDER.fullmatch(text.strip()) for text in _unusual(joined_texts(column)))


def unmarked_rows(ids: Cells, place: Place, missing_ids: MissingIds, cure: str = "") -> Array:
    """The rows whose id the user named, or is a word such as 'none'. An empty list takes every word as a real id."""
    named = checked_missing_ids(missing_ids)
    unmarked = np.zeros(len(ids.codes), dtype=bool)
    if named:
        unmarked = ids.spread([text.casefold() in named for text in ids.texts], bool)
    elif named is not None:
        return unmarked
    words = [text for text in _unusual("\n".join(ids.texts)) if _PLACEHOLDER.fullmatch(text)]
    if words := [word for word in words if word.casefold() not in (named or ())]:
        guessed = ids.among(words)
        cure = cure or f"Confirm that with missing_ids={[*sorted(named or ()), *words]}, or pass missing_ids=[]."
        warn(
            f"{place(int(guessed.argmax()))}: the id(s) {listing(map(repr, words))} are taken to stand for no marked "
            f"animal, and their {guessed.sum()} row(s) are left out. {cure}",
            DataWarning,
        )
        unmarked |= guessed
    return unmarked


def check_ids(ids: Cells, place: Place, missing_ids: MissingIds) -> None:
    """With one row a capture, all rows with one id become one animal, so each id must be a real one."""
    named, joined = checked_missing_ids(missing_ids), "\n".join(ids.texts)
    unusual, are_real = _unusual(joined), named == set()
    # Letters such as NA can be a real mark, and a blank can mean "as above".
    if unread := [text for text in unusual if not text or (text.lower() in MISSING and not are_real)]:
        raise DataError(
            f"{place(int(ids.among(unread).argmax()))}: the id is {unread[0]!r}. Name the animal; or, if such rows "
            f"hold no marked animal, pass missing_ids={[*sorted(named or ()), *unread]}."
        )
    if not are_real and (doubtful := _doubtful(ids, unusual)):
        warn(
            f"{place(int(ids.among(doubtful).argmax()))}: the id(s) {listing(map(repr, doubtful))} are unlike the "
            f"others, and each is taken as one animal. If they stand for unmarked animals, pass "
            f"missing_ids={doubtful[:8]}; if not, pass missing_ids=[].",
            DataWarning,
        )
    if " " in joined or joined not in (joined.upper(), joined.lower()):
        _warn_of_near_ids(ids)


def warn_of_repeated_ids(ids: pd.Series, place: Place) -> None:
    if (again := (ids.duplicated() & ids.notna()).to_numpy()).any():
        row = int(again.argmax())
        warn(
            f"{place(row)} repeats the {ids.name} {ids.iloc[row]!r}, and counts as another animal. If it is the same, "
            "join its rows; if it is no marked animal, name it in missing_ids.",
            DataWarning,
        )


def _unusual(joined: str) -> list[str]:
    """The ids without a digit, and fillers such as 0 and 9999. One search is faster than a test of each id."""
    return list(dict.fromkeys(_WITHOUT_DIGITS.findall(f"\n{joined}\n")))


def _doubtful(ids: Cells, unusual: list[str]) -> list[str]:
    """A word among numbered rings, or a filler among other numbers, that has several rows."""
    if not unusual or len(ids.texts) < 8:
        return []
    n_rows = np.bincount(ids.codes)
    words = [text for text in unusual if not text[-1].isdigit()]
    fillers = [text for text in unusual if text[-1].isdigit()]
    doubtful = []
    for text in fillers + (words if len(words) <= min(0.2 * len(ids.texts), 20) else []):
        code = ids.texts.index(text) if text in ids.texts else None
        if code is None or n_rows[code] < 2:
            continue
        # In a run of numbers, 0 and 999 are ids like the rest.
        near = range(int(text) - 3, int(text) + 4) if text in fillers and len(text) < 16 else range(0)
        is_in_run = any(str(number).zfill(len(text)) in ids.texts for number in near if number != int(text))
        if not is_in_run or n_rows[code] > 2 * np.delete(n_rows, code).max():
            doubtful.append(text)
    return doubtful


def _warn_of_near_ids(ids: Cells) -> None:
    folded = pd.Series([text.casefold().replace(" ", "") for text in ids.texts], dtype=object)
    if (again := folded.duplicated()).any():
        alike = [repr(ids.texts[code]) for code in np.flatnonzero(folded == folded[again.idxmax()])]
        warn(
            f"The ids {listing(alike)} are taken as different animals. If they are one, spell them alike.", DataWarning
        )
