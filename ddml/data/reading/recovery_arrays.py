"""Recovery arrays: the animals released in each year, counted by the year in which they were found dead."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from ddml.arrays import Array
from ddml.data.cells import MISSING, Cells
from ddml.data.checks import Place
from ddml.data.factors import distinct_rows
from ddml.data.headers import Occasions
from ddml.data.matrix import history_texts
from ddml.data.sheet import RECOVERY, Reading, Sheet
from ddml.data.totals import is_total_label, without_totals
from ddml.errors import DataError, label, listing

_YEAR = re.compile(r"(?i)(?:[xy]|year|yr)?[ _.]?([0-9]{1,4})(?:\.0|[-/][0-9]{2,4})?")
_RELEASED = re.compile(r"(?i)((n|no|num|number|total)[ _.]*)?(released|releases|ringed|banded|marked|tagged)|n|r")
_NEVER = re.compile(r"(?i)(never|not)([ _.]?(seen|found|recovered))?")
_COUNT = re.compile(r"[0-9]+|[0-9](\.[0-9]+)?[eE]\+[0-9]{1,2}")
_COHORT = re.compile(r"(?i)(.*[ _.])?(year|time|cohort|occasion)([ _.].*)?|id")


def recovery_rows(rows: Any, released: Any, place: Place, cohorts: Sequence[int] | None = None) -> pd.DataFrame:
    """Histories and their frequencies. A row is as long as the first, or else starts at its release."""
    try:
        rows, totals = [np.array(row, dtype=float) for row in rows], np.array(released, dtype=float)
        is_table = bool(rows) and totals.shape == (len(rows),) and all(row.ndim == 1 for row in rows)
    except (TypeError, ValueError):
        is_table = False
    if not is_table:
        raise DataError("A recovery array needs a row of counts, and a number released, for each occasion of release.")
    width, starts = len(rows[0]), np.arange(len(rows)) if cohorts is None else np.array(cohorts)
    cells = np.zeros((len(rows), width + 1))
    for number, (row, start) in enumerate(zip(rows, starts, strict=True)):
        if start >= width or len(row) not in (width, width - start):
            raise DataError(
                f"{place(number)} has {len(row)} count(s), but {max(width - start, 0)} interval(s) follow its release. "
                "Give one count for each."
            )
        cells[number, width - len(row) : width] = row
        if np.nan_to_num(cells[number, :start]).any():
            raise DataError(f"{place(number)} has animals found dead before their release. Look for a shifted row.")
        cells[number, :start] = 0
        counts = np.append(cells[number], totals[number])
        if (bad := counts[~((counts >= 0) & (counts < 1e12) & (counts == np.round(counts)))]).size:
            raise DataError(f"{place(number)}: {label(bad[0])} is no count. Give a whole number, and 0 for none.")
        cells[number, -1] = totals[number] - cells[number].sum()
        if cells[number, -1] < 0:
            raise DataError(f"{place(number)} has more recoveries than the {totals[number]:g} released. Correct it.")
    row, found = np.nonzero(cells)
    if not row.size:
        raise DataError("The recovery array has no animal. Give the numbers released.")
    return pd.DataFrame({"ch": recovery_texts(starts[row], found, width), "freq": cells[row, found].astype(int)}, row)


def recovery_texts(released: Array, found: Array, n_occasions: int) -> Array:
    """An animal that is `found` beyond the last interval was never found."""
    occasions = np.arange(n_occasions)
    pairs = np.stack([released[:, None] == occasions, found[:, None] == occasions], axis=2)
    return history_texts(pairs.reshape(len(released), -1))


def is_recovery_array(names: list[str]) -> bool:
    return sum(bool(_YEAR.fullmatch(name)) for name in names) > 1


def counts_releases(name: str) -> bool:
    return bool(_RELEASED.fullmatch(name) or _NEVER.fullmatch(name))


def from_recovery_array(sheet: Sheet, named: Sequence[str]) -> Reading:
    """Any further column, such as the age at release, tells groups apart."""
    years = {name: int(found[1]) for name in sheet.frame if (found := _YEAR.fullmatch(name)) and name not in named}
    others = [name for name in sheet.frame if name not in (*years, *named)]
    cohort, released, never = (next(filter(kind.fullmatch, others), None) for kind in (_COHORT, _RELEASED, _NEVER))
    if cohort is None or (released or never) is None or len(set(years.values())) < len(years):
        raise DataError(
            "A recovery array needs a column 'year' of release, a column 'released' or 'never', and one column for "
            f"each year of recovery. Its columns are {listing(sheet.frame, 20)}."
        )
    names, times = sorted(years, key=years.__getitem__), sorted(years.values())
    if gaps := sorted(set(range(times[0], times[-1])) - set(times)):
        raise DataError(f"The recovery array has no column for {listing(gaps)}. Add one, with 0 if none was found.")
    roles = [cohort, *names, *filter(None, [released, never])]
    sheet = without_totals(sheet, [cohort])
    sheet.require_sound([*roles, *named])
    sheet.warn_of_flaws()
    starts = _cohorts(Cells.of(sheet.frame[cohort]), times, sheet.place)
    counts = {name: _counts(sheet, name, starts > years.get(name, np.inf) - times[0]) for name in roles[1:]}
    cells = np.column_stack([counts[name] for name in names])
    totals = counts[released] if released else counts[str(never)] + cells.sum(axis=1)
    if never and (wrong := np.flatnonzero(totals != counts[never] + cells.sum(axis=1))).size:
        raise DataError(f"{sheet.place(wrong[0])} does not add up to the number released. Correct it.")
    kept = [name for name in sheet.frame if name not in (*roles, "ch", "freq") and not is_total_label(name)]
    table = sheet.with_frame(sheet.frame[kept]).typed(named)
    kinds = distinct_rows([starts, *(Cells.of(column).codes for _, column in table.items())], len(starts))[0]
    if (again := np.flatnonzero(pd.Index(kinds).duplicated())).size:
        raise DataError(f"{sheet.place(again[0])} repeats a year of release. Join the rows, or add a column of groups.")
    frame = recovery_rows(cells, totals, sheet.place, starts.tolist())
    rows, occasions = frame.index.to_numpy(), Occasions(names, [1.0] * len(names), times[0])
    frame = frame.reset_index(drop=True).join(table.iloc[rows].reset_index(drop=True))
    return Reading(
        frame, lambda row: sheet.place(rows[row]), "a recovery array", occasions, sheet.notes, format=RECOVERY
    )


def _cohorts(cells: Cells, times: list[int], place: Place) -> Array:
    years = {text: int(found[1]) if (found := _YEAR.fullmatch(text)) else None for text in cells.texts}
    if (row := cells.first_row(lambda text: years[text] not in times)) is not None:
        raise DataError(
            f"{place(row)}: the year of release is {cells.text(row)!r}, but the columns of recoveries run from "
            f"{times[0]} to {times[-1]}. Head each column by the year at whose release its interval starts."
        )
    return cells.spread(list(years.values()), int) - times[0]


def _counts(sheet: Sheet, name: str, may_be_blank: Array) -> Array:
    cells = Cells.of(sheet.frame[name])
    # No count has a fraction, so a comma or a space before three digits parts thousands.
    plain = [re.sub(r"(?<=[0-9])[ ,](?=[0-9]{3}\b)|[.,]00?$", "", text) for text in cells.texts]
    counts = cells.spread([float(text) if _COUNT.fullmatch(text) else np.nan for text in plain], float)
    is_blank = cells.spread([text.lower() in MISSING for text in cells.texts], bool)
    if (bad := np.flatnonzero(np.isnan(counts) & ~(is_blank & may_be_blank))).size:
        raise DataError(
            f"{sheet.place(bad[0])}, column {name!r}: {cells.text(bad[0])!r} is no count. Give a whole number, "
            "and 0 for none."
        )
    return np.nan_to_num(counts)
