"""The sites and times at which a scheme was worked."""

import re
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from ddml.arrays import Array
from ddml.data.capture_times import Period, are_dates
from ddml.data.cells import FALSE, MISSING, Cells
from ddml.data.record_times import TIME_NAME, RowTimes, Timing, row_times
from ddml.data.selection import admitted
from ddml.data.sheet import Sheet
from ddml.data.totals import without_totals
from ddml.errors import DataError, listing

_NUMBER = re.compile(r"[0-9]{1,15}([.,][0-9]*)?(E\+[0-9]{2})?")


@dataclass(frozen=True)
class Visits:
    """A row for each time that a site was worked. `others` are the further columns of the user's own table."""

    sheet: Sheet
    sites: Cells
    times: RowTimes
    has_secondary: bool
    others: list[str]


def listed_visits(sheet: Sheet, site: str, timing: Timing, of_captures: RowTimes, where: str | None) -> Visits:
    """From a table of visits, which may give dates where the captures have years, or years where they have dates."""
    sheet = sheet.spelled_as([site, *timing.time_columns, *filter(None, [timing.secondary])])
    sheet.require_columns([site], "visits")
    names = _time_columns(sheet, site, timing, of_captures.unit)
    secondary = timing.secondary if timing.secondary in sheet.frame.columns.tolist() else None
    roles = [site, *names, *filter(None, [secondary])]
    sheet = without_totals(sheet, [site, *names])
    sheet.require_sound(roles)
    sheet.warn_of_flaws()
    if sheet.frame.empty:
        raise DataError("visits has no rows. Give one for each site and time that was worked.")
    has_dates = len(names) > 1 or are_dates(Cells.of(sheet.frame[names[0]]))
    period = _period(timing, of_captures, has_dates=has_dates)
    own = replace(timing, time=names, period=period, secondary=secondary)
    asked = sheet.frame.filter(roles)
    if len(timing.time_columns) == 1 and not of_captures.unit and has_dates:
        # A query on the captures' column of years must reach these dates too.
        asked[timing.time_columns[0]] = row_times(sheet, own).times
    sheet = sheet.with_frame(sheet.frame[admitted(sheet.with_frame(asked), where)])
    if sheet.frame.empty:
        raise DataError(f"where={where!r} leaves no row of visits. Check that both tables spell sites and times alike.")
    others = [name for name in sheet.frame if name not in (*roles, *sheet.repeated_names)]
    return Visits(sheet, site_cells(sheet, site), row_times(sheet, own), secondary is not None, others)


def shown_visits(whole: Sheet, site: str, timing: Timing, where: str | None) -> Visits:
    """From the table of captures itself, in which a row of any species shows that its site was worked."""
    roles = list(dict.fromkeys([site, *timing.time_columns, *filter(None, [timing.secondary])]))
    asked = [name for name in whole.frame if name in roles or TIME_NAME.fullmatch(name)]
    kept = admitted(whole.with_frame(whole.frame[asked]), where)
    for name in roles:
        cells = Cells.of(whole.frame[name])
        kept &= cells.spread([text.lower() not in MISSING for text in cells.texts], bool)
    sheet = whole.with_frame(whole.frame.loc[kept, roles].drop_duplicates())
    return Visits(sheet, Cells.of(sheet.frame[site]), row_times(sheet, timing), bool(timing.secondary), [])


def site_cells(sheet: Sheet, site: str) -> Cells:
    cells = Cells.of(sheet.frame[site])
    if (row := cells.first_row(lambda text: text.lower() in MISSING)) is not None:
        raise DataError(f"{sheet.place(row)}: the site is {cells.text(row)!r}. Name it, or remove the row.")
    return cells


def spelling(text: str) -> str:
    """What is left of a label without letter case, spaces and the zeros that a spreadsheet drops or adds."""
    return f"{float(text.replace(',', '.')):.15g}" if _NUMBER.fullmatch(text) else " ".join(text.casefold().split())


def zero_rows(column: pd.Series) -> Array:
    cells = Cells.of(column)
    return cells.spread([spelling(text) in FALSE for text in cells.texts], bool)


def _time_columns(sheet: Sheet, site: str, timing: Timing, unit: str) -> list[str]:
    if all(name in sheet.frame for name in timing.time_columns):
        return timing.time_columns
    found = [name for name in sheet.frame if name != site and TIME_NAME.fullmatch(name)]
    dated = [name for name in found if name.lower().endswith("date")]
    for names in (dated, found) if unit else ([name for name in found if name not in dated], dated):
        if len(names) == 1:
            return names
    raise DataError(
        f"visits needs a row for each site and time that was worked, with the time in a column called "
        f"{listing(map(repr, timing.time_columns))} or 'date'. Its columns are {listing(sheet.frame, 20)}."
    )


def _period(timing: Timing, of_captures: RowTimes, *, has_dates: bool) -> Period:
    """What makes the times of visits the same kind as those of the captures."""
    if of_captures.unit in ("days", "months"):
        return of_captures.unit.removesuffix("s")
    if not has_dates:
        return timing.period if timing.period == "year" else None
    if not of_captures.unit and not np.all((of_captures.times >= 1800) & (of_captures.times < 2200)):
        raise DataError(
            f"visits has dates, but the captures' times are no years. Give visits a column {timing.time_columns[0]!r} "
            "with the same times as theirs."
        )
    return timing.period or "year"
