"""Rows of totals and of remarks, which people put among their data."""

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from ddml.arrays import Array
from ddml.data.cells import Cells, as_text, blank_cells, joined_texts
from ddml.data.checks import is_identifier_name
from ddml.data.sheet import Sheet
from ddml.errors import DataError, DataWarning, warn

_STEMS = ("tota", "gesamt", "sum", "somme", "mean", "average")
_TOTAL = re.compile(r"(?i)(.{1,30} |sub-?)?(total(s|e|es|t)?|totaux|totaal|(ins)?gesamt)([ :(=_].{0,40})?\.?")
_BARE_TOTAL = re.compile(r"(?i)(grand )?totals?:?")
# These can also be a ring's letters, a season or a river.
_SUM = re.compile(r"(?i)(sums?|summ?[ae]|somme|mean|average)( of .{1,30})? ?:?")
_PHRASE = re.compile(r"[^\W\d_]{2}.*[ :].*[^\W\d_]{2}|[^\W\d_]{3}: |^(#|\*|/\*) ?\w|^[-=_*`]{3,}$")
_LONGEST_FOOTER = 20


def is_total_label(text: str) -> bool:
    return bool(_TOTAL.fullmatch(text) or _SUM.fullmatch(text))


def without_totals(sheet: Sheet, keys: Sequence[str], names: Sequence[str] = ()) -> Sheet:
    """`keys` are the columns that every row of data fills, and `names` others that may name an animal."""
    # A row with an id or a frequency but no history is an animal that lacks one, and no remark.
    sheet = _without_remarks(sheet, keys and [*keys, *names, *(name for name in sheet.frame if name == "freq")])
    frame = sheet.frame
    totals = np.zeros(len(frame), dtype=bool)
    for name in (*keys, *names):
        clear, possible = _labelled(frame[name])
        totals |= clear
        totals[-1:] |= possible[-1:] & (possible.sum() == 1)
    if keys and (gaps := np.flatnonzero(np.any([blank_cells(frame[key]) for key in keys], axis=0))).size:
        for _, column in frame.iloc[gaps].items():
            totals[gaps] |= np.logical_or(*_labelled(column))
    if len(frame) > 1 and frame.size and _BARE_TOTAL.fullmatch(_row_texts(frame, len(frame) - 1)[0]):
        totals[-1] |= _labelled(frame.iloc[:, 0])[0].sum() == 1
    if "ch" in keys and "freq" in frame and len(frame) > 2:
        totals[-1] |= _sums_frequencies(frame)
    return _left_out(sheet, totals, "totals")


def without_wide_totals(sheet: Sheet, occasions: Sequence[str]) -> Sheet:
    """With one column an occasion, totals show by a label beside cells that are no marks, or by their sums."""
    ids = [name for name in sheet.frame if is_identifier_name(name) and name not in occasions]
    sheet = _without_remarks(sheet, [*ids, *occasions])
    frame = sheet.frame
    clear, totals = np.zeros((2, len(frame)), dtype=bool)
    for name in dict.fromkeys([*frame.columns[:3], *ids, *frame.columns.drop(list(occasions))[:2]]):
        is_total, is_sum = _labelled(frame[name])
        clear |= is_total & (name in ids or is_total.sum() == 1)
        totals |= is_total | is_sum
    is_total, is_sum = _labelled(frame.index.to_series())
    clear, totals = clear | is_total, totals | is_total | is_sum
    if totals.any():
        columns = [Cells.of(frame[name]) for name in occasions]
        marks = {"", "0", "1"}.union(*(cells.rows(~totals).texts for cells in columns))
        is_odd = np.any([cells.spread([text not in marks for text in cells.texts]) for cells in columns], axis=0)
        totals &= is_odd | ~np.any([cells.filled for cells in columns], axis=0)
    if (doubtful := np.flatnonzero(clear & ~totals)).size:
        raise DataError(
            f"{sheet.place(doubtful[0])} holds totals by its label, but its cells could be an animal's. Remove the "
            "row or leave it out with where=, or rename the animal."
        )
    if len(frame) > 3:
        totals[-1] |= _sums_columns(frame[list(occasions)])
    return _left_out(sheet, totals, "totals")


def _labelled(column: pd.Series) -> tuple[Array, Array]:
    """The rows whose label means a total, and those whose label may."""
    joined = joined_texts(column).lower()
    if not any(stem in joined for stem in _STEMS):
        return np.zeros(len(column), dtype=bool), np.zeros(len(column), dtype=bool)
    cells = Cells.of(column)
    clear, possible = ([bool(pattern.fullmatch(text)) for text in cells.texts] for pattern in (_TOTAL, _SUM))
    return cells.spread(clear, bool), cells.spread(possible, bool)


def _numbers(column: pd.Series) -> Array:
    cells = Cells.of(column)
    return cells.spread(pd.to_numeric(pd.Series(cells.texts, dtype=object), errors="coerce"), float)


def _sums_frequencies(frame: pd.DataFrame) -> bool:
    """Whether the last row has the sum of the others' frequencies, and a label in place of a history."""
    last = as_text(frame["ch"].iloc[-1])
    if re.search(r"[0-9.]", last) or (last and set(last) <= set(joined_texts(frame["ch"].iloc[:-1].astype(object)))):
        return False
    freq = _numbers(frame["freq"])
    return freq[-1] in (freq[:-1].sum(), np.abs(freq[:-1]).sum())


def _sums_columns(marks: pd.DataFrame) -> bool:
    last = _numbers(marks.iloc[-1].astype(object))
    if not np.any(last > 1):
        return False
    sums = [np.nansum(_numbers(column.iloc[:-1])) for _, column in marks.items()]
    return bool(np.array_equal(np.nan_to_num(last), sums))


def _without_remarks(sheet: Sheet, keys: Sequence[str]) -> Sheet:
    """A remark is alone in its row: beside the columns that matter, or a phrase below the last row."""
    frame = sheet.frame
    if frame.shape[1] < 2 or frame.empty or not keys:
        return sheet
    remarks, rows = np.zeros(len(frame), dtype=bool), np.arange(len(frame))
    for key in keys:
        rows = rows[blank_cells(frame[key])[rows]] if rows.size else rows
    if rows.size:
        remarks[rows] = np.sum([~blank_cells(column) for _, column in frame.iloc[rows].items()], axis=0) == 1
    for row in range(len(frame) - 1, max(len(frame) - 1 - _LONGEST_FOOTER, 0), -1):
        if not remarks[row] and not _is_footer(frame, row):
            break
        remarks[row] = True
    return _left_out(sheet, remarks, "remarks")


def _is_footer(frame: pd.DataFrame, row: int) -> bool:
    """A phrase alone in its row, in a column that does not start with one, as names of sites or animals may."""
    filled = [(position, text) for position, text in enumerate(_row_texts(frame, row)) if text]
    if len(filled) != 1 or not _PHRASE.search(filled[0][1]):
        return False
    return not _PHRASE.search(_row_texts(frame, 0)[filled[0][0]])


def _row_texts(frame: pd.DataFrame, row: int) -> list[str]:
    cells = frame.iloc[row : row + 1].to_numpy(dtype=object)[0]
    return [as_text(cell) if pd.api.types.is_scalar(cell) else str(cell) for cell in cells]


def _left_out(sheet: Sheet, chosen: Array, kind: str) -> Sheet:
    note = f"Left out {chosen.sum()} row(s) of {kind}"
    if chosen.any():
        start = " ".join(filter(None, _row_texts(sheet.frame, int(chosen.argmax()))))[:40]
        warn(f"{note}, such as {start!r}: {sheet.places(chosen)}. Remove them to confirm that.", DataWarning)
    return sheet.without(chosen, note)
