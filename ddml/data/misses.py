"""Rows that record a search without a capture."""

import re
from collections.abc import Mapping

import numpy as np

from ddml.arrays import Array
from ddml.data.cells import FALSE, MISSING, TRUE, Cells
from ddml.data.checks import Place
from ddml.errors import DataError

_VERBS = "caught|captured|detected|found|seen|sighted|resighted|observed|located|encountered|trapped|heard"
_OF_CAPTURE = re.compile(
    rf"(?i)((is|was)[ _.]?)?({_VERBS}|present|presence|capture|detect|detection|encounter|sighting|det|obs|y)\??"
)
_OF_COUNT = re.compile(r"(?i)count|(n|no|num|number)?[ _.]*(of )?(detections|captures|sightings|encounters)")
_MISS = re.compile(rf"(?i)(not|un)[-_ ]?({_VERBS})|miss|missed|no[-_ ](signal|capture|detection|sighting)")
_HIT = re.compile(rf"(?i){_VERBS}|hit")
_YES = TRUE | {"present", "oui", "ja", "si", "sí", "+", "vrai", "wahr"}
_NO = FALSE | {"absent", "non", "nein", "faux", "falsch"}
_COUNT = re.compile(r"[0-9]{1,9}")
_MOST_OUTCOMES, _LEAST_EVIDENCE = 6, 10


def capture_flags(cells: Cells, name: str, place: Place) -> Array:
    """Whether each row is a capture, from 1 and 0, a count, or words such as found and missed."""
    meanings = {text: _is_capture(text) for text in cells.texts}
    if (row := cells.first_row(lambda text: meanings[text] is None)) is not None:
        raise DataError(f"{place(row)}: {name} is {cells.text(row)!r}. Give 1 or 0, or choose the rows with where=.")
    return cells.spread(list(meanings.values()), bool)


def first_miss(name: str, cells: Cells) -> int | None:
    """The first row that this column, by its name or its words, shows to be no capture."""
    if _OF_CAPTURE.fullmatch(name) or _OF_COUNT.fullmatch(name):
        meanings = {text: _is_capture(text) for text in cells.texts}
        # As y and obs may be a coordinate and an observer, they count only with a plain 0 and 1.
        is_short = len(name) <= 3
        texts = {text.lower() for text in cells.texts}
        if is_short and not (texts & FALSE and texts <= TRUE | FALSE | MISSING):
            return None
        has_no = bool(texts & _NO) or (not _OF_COUNT.fullmatch(name) and any(meanings.values()))
        if None not in meanings.values() and has_no:
            return cells.first_row(lambda text: not meanings[text])
    if len(cells.texts) <= _MOST_OUTCOMES and (cells.filled.mean() > 0.9 or len(cells.texts) == 2):
        return cells.first_row(_MISS.fullmatch)
    return None


def refuse_misses(columns: Mapping[str, Cells], place: Place, has_every_search: bool) -> None:
    """Where no animal lacks a row between its first and last, any column of yes and no may tell the captures."""
    for name, cells in columns.items():
        row = first_miss(name, cells)
        if row is None and has_every_search and len(cells.texts) <= 3:
            texts = {text.lower() for text in cells.texts}
            if texts & _YES and texts & _NO and texts <= _YES | _NO | MISSING:
                row = cells.first_row(lambda text: text.lower() in _NO)
        if row is not None:
            is_flag = cells.filled.mean() > 0.9 or not _MISS.fullmatch(cells.text(row))
            is_flag = is_flag and all(_is_capture(text) is not None for text in cells.texts)
            query = f"`{name}` != {cells.text(row)!r}"
            raise DataError(
                f"{place(row)}: each row is taken as a capture, but the column {name!r} holds {cells.text(row)!r}, "
                f"and seems to say that some are not. Pass {f'caught={name!r}' if is_flag else f'where={query!r}'} "
                f"if it marks the animals that were not caught, or else covariates=[{name!r}]."
            )


def lists_every_search(caught: Array) -> bool:
    """Whether each animal has a row on every occasion from its first to its last, which chance would not give."""
    n_rows = np.count_nonzero(caught)
    n_runs = np.count_nonzero(caught[:, 0]) + np.count_nonzero(caught[:, 1:] > caught[:, :-1])
    return bool(n_runs == len(caught) and n_rows - 2 * len(caught) >= _LEAST_EVIDENCE)


def _is_capture(text: str) -> bool | None:
    word = text.lower()
    if _COUNT.fullmatch(word):
        return int(word) > 0
    if word in _YES or _HIT.fullmatch(word):
        return True
    return False if word in _NO or word in MISSING or _MISS.fullmatch(word) else None
