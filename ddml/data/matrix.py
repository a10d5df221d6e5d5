"""Histories from a table with one column an occasion."""

import itertools
import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from ddml.arrays import Array
from ddml.data.animal_rows import Animals, finished, marked_only
from ddml.data.cells import FALSE, MISSING, TRUE, Cells, as_text, history_series
from ddml.data.checks import Place, is_identifier_name, require_few_occasions
from ddml.data.far_times import warn_of_far_times
from ddml.data.headers import occasions_of, series_among
from ddml.data.live_dead import AS_LIVE_DEAD
from ddml.data.sheet import Reading, Sheet
from ddml.data.totals import without_wide_totals
from ddml.errors import DataError, DataWarning, listing, warn

_WORDS = dict.fromkeys(("true", "yes", "1.0", "1,0", "1.00"), "1") | dict.fromkeys(
    ("false", "no", "0.0", "0,0", "0.00"), "0"
)
_LIVE_AND_DEAD = (["l", "d"], ["live", "dead"], ["alive", "dead"])
_STATE = re.compile(r"[0-9A-Za-z.]")


def history_texts(caught: Array, dots: Array | None = None) -> Array:
    """Rows of truth values, or of characters and 0, as text such as '0110'."""
    lines = np.full((len(caught), caught.shape[1] + 1), ord("\n"), dtype=np.uint8)
    symbols = lines[:, :-1]
    symbols[:] = caught
    symbols += (symbols <= 1) * np.uint8(ord("0"))
    if dots is not None:
        symbols[dots] = ord(".")
    return np.fromiter(lines.tobytes().decode().split("\n"), dtype=object, count=len(caught))


def symbol(text: str) -> str | None:
    """What a cell puts in a history: nothing if it is blank, and None if it is no mark at all."""
    if text != "." and text.lower() in MISSING:
        return ""
    return _WORDS.get(text.lower(), text if _STATE.fullmatch(text) else None)


def occasion_series(table: pd.DataFrame, others: Sequence[str]) -> list[list[str]]:
    """The series of headers whose columns hold marks of capture, and not measurements."""
    series = series_among([name for name in table if name not in others])
    return [names for names in series if np.mean([_binary_share(table[name]) for name in names[:20]]) > 0.15]


def from_occasion_columns(
    sheet: Sheet,
    animals: Animals,
    names: Sequence[Any] | None = None,
    blank: str | None = None,
    dayfirst: bool | None = None,
    cure: str = "",
) -> Reading:
    """A `ch` column in place of the occasions, which are `names` or else are found."""
    chosen = None if names is None else [as_text(name) for name in names]
    others = [*animals.named, *filter(None, [animals.id])]
    sheet.require_columns([*others, *(chosen or ())])
    if blank not in (None, "0", "."):
        raise DataError(f"blank is {blank!r}. Give '0' for not caught, or '.' for not sought.")
    if sheet.repeated_names and not chosen:
        sheet.require_sound({*sheet.repeated_names} & {*itertools.chain(*occasion_series(sheet.frame, others))})
    found, has_states = (chosen, True) if chosen else _found_occasions(sheet.frame, others)
    if len(set(found)) < max(len(found), 2) or sheet.frame.empty:
        sheet.require_sound(sheet.frame)
        raise DataError(f"The table needs at least one row and two different columns of occasions. {cure}".strip())
    require_few_occasions(len(found))
    sheet = marked_only(without_wide_totals(sheet.spelled_as(["freq"]), found), animals)
    sheet.require_sound([*found, *animals.named, "freq"])
    occasions, frame = occasions_of(found, dayfirst), sheet.frame.drop(columns=found)
    if occasions.unit:
        times = np.cumsum([occasions.begin_time, *(occasions.intervals or ())])
        warn_of_far_times(times, occasions.unit, lambda column: f"The column {occasions.names[column]!r}")
    if not chosen:
        _warn_of_binary_covariates(frame, others)
    columns = {name: Cells.of(sheet.frame[name]) for name in occasions.names}
    symbols = _symbols(columns, sheet.place, blank, has_states, warns=not chosen)
    frame = frame.assign(ch=history_series(history_texts(symbols), frame.index))[
        ["ch", *frame.columns.drop("ch", errors="ignore")]
    ]
    layout = f"one column an occasion, {occasions.names[0]} to {occasions.names[-1]}"
    return finished(sheet.with_frame(frame), animals, layout, occasions)


def paired_columns(table: pd.DataFrame, others: Sequence[str]) -> list[str] | None:
    """Columns such as L1, L2, D1 and D2, in the order of a live-dead history."""
    series = occasion_series(table, others)
    if not _are_live_and_dead(series) or len(series[0]) != len(series[1]):
        return None
    return list(itertools.chain(*zip(*series[:2], strict=True)))


def _are_live_and_dead(series: list[list[str]]) -> bool:
    return [re.sub(r"[^a-z]", "", names[0].lower()) for names in series[:2]] in _LIVE_AND_DEAD


def _found_occasions(table: pd.DataFrame, others: Sequence[str]) -> tuple[list[str], bool]:
    """The columns, and whether their headers are so clear that they may hold states."""
    candidates = [
        name for name in table if name not in others and name.lower() != "freq" and not is_identifier_name(name)
    ]
    series = occasion_series(table, others)
    if _are_live_and_dead(series):
        raise DataError(
            f"{listing(series[0], 3)} and {listing(series[1], 3)} look like live-dead histories. To read them so, "
            f"{AS_LIVE_DEAD}. To use the live captures alone, name them in occasions=[...]."
        )
    if len(series) > 1:
        raise DataError(
            f"Both {listing(series[0], 3)} and {listing(series[1], 3)} look like occasions. Name the right ones in "
            "occasions=[...]."
        )
    if not series:
        return [name for name in candidates if _binary_share(table[name]) > 0.5], False
    return series[0], not series[0][0].isdecimal() or len(series[0][0]) == 4


def _warn_of_binary_covariates(frame: pd.DataFrame, others: Sequence[str]) -> None:
    names = [name for name in frame if name not in (*others, "freq") and not is_identifier_name(name)]
    if doubtful := [name for name in names if set(Cells.of(frame[name]).texts) - {""} in ({"0"}, {"1"}, {"0", "1"})]:
        warn(
            f"{listing(doubtful)} holds only 0 and 1, but is not named like the occasions, so it is kept as a "
            f"covariate. Confirm that with covariates={doubtful}, or rename it.",
            DataWarning,
        )


def _binary_share(column: pd.Series) -> float:
    """Of the first rows. In a sheet of marks and blanks, a column may be all blank."""
    cells = Cells.of(column.iloc[:1000])
    marks = cells.spread([symbol(text) for text in cells.texts], object)
    if not set(marks) <= {None, *"01."} and all(mark is not None for mark in marks):
        return float(np.isin(marks, ["0", "1", "", *"xXyYnN"]).mean())
    return float(np.isin(marks.astype(str), ["0", "1"]).mean()) if len(marks) else 0.0


def _symbols(columns: dict[str, Cells], place: Place, blank: str | None, has_states: bool, *, warns: bool) -> Array:
    meanings = {text: symbol(text) for cells in columns.values() for text in cells.texts}
    marks = {mark.lower() for mark in meanings.values() if mark and mark != "."}
    if any(marks <= pair for pair in ({"x", "0"}, {"y", "n"}, {"t", "f"})):
        meanings |= {text: "01"[text.lower() in TRUE] for text in meanings if text.lower() in TRUE | FALSE}
    has_zeros = "0" in meanings.values()
    refused = {text for text, mark in meanings.items() if mark is None or not (has_states or mark in "01.")}
    for name, cells in columns.items():
        if (row := cells.first_row(refused.__contains__)) is not None:
            raise DataError(
                f"{place(row)}, column {name!r} holds {cells.text(row)!r}. An occasion holds 0 and 1, or states if "
                f"occasions=[...] names it. If this column is not one, pass covariates=[{name!r}]."
            )
        if has_zeros and not blank and (row := cells.first_row(lambda text: not meanings[text])) is not None:
            raise DataError(
                f"{place(row)}, column {name!r} has no value, while other cells hold 0. Pass blank='0' if the animal "
                "was not caught, or blank='.' if it was not sought."
            )
    if warns and (states := sorted({mark for mark in meanings.values() if mark} - set("01."))):
        warn(
            f"The occasions hold {listing(states)}, which are taken as states. If they count captures, use "
            "collapse_states(); if a row holds totals, remove it. Naming occasions=[...] confirms the states.",
            DataWarning,
        )
    codes = {text: ord(mark or blank or "0") for text, mark in meanings.items()}
    return np.column_stack(
        [cells.spread([codes[text] for text in cells.texts], np.uint8) for cells in columns.values()]
    )
