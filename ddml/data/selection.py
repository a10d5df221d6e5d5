"""The rows that a query keeps."""

import numpy as np
import pandas as pd

from ddml.arrays import Array
from ddml.data.factors import as_column
from ddml.data.sheet import Sheet
from ddml.errors import DataError, choices, listing
from ddml.expressions import Expression


def chosen_rows(frame: pd.DataFrame, query: str, place: str, unit: str) -> Array:
    expression = Expression(query, place, DataError)
    for name in expression.names:
        if name not in frame:
            raise DataError(f"{place}: no column {name!r}. {choices(name, frame)}")
    chosen = expression.select(lambda name: as_column(frame[name]), len(frame))
    if not chosen.any():
        values = "; ".join(f"{name}: {listing(frame[name].unique())}" for name in expression.names)
        raise DataError(f"{place} selects no {unit}. The columns hold {values}.")
    return chosen


def query_names(where: str | None) -> list[str]:
    return [] if where is None else Expression(where, f"where={where!r}", DataError).names


def admitted(sheet: Sheet, where: str | None) -> Array:
    """The rows that meet the parts of `where` which ask about no column but those of this sheet."""
    if where is None:
        return np.ones(len(sheet.frame), dtype=bool)
    expression = Expression(where, f"where={where!r}", DataError)
    sheet = sheet.spelled_as(expression.names)
    names = [name for name in expression.names if name in sheet.frame]

    def rows(labels: list[str]) -> Array:
        values = sheet.with_frame(sheet.frame[names]).typed(labels)
        return expression.admits(names, lambda name: as_column(values[name]), len(values))

    try:
        return rows(names)
    except DataError:
        return rows([])


def selected(sheet: Sheet, where: str | None) -> Sheet:
    """The rows for which `where` holds. Those left out are not checked any further."""
    if where is None:
        return sheet
    names, place = query_names(where), f"where={where!r}"
    sheet = sheet.spelled_as(names)
    sheet.require_columns(names, place)
    sheet.require_sound(names)
    asked = sheet.with_frame(sheet.frame[names])
    try:
        # A column of numbers and words is text, unless the query needs numbers.
        chosen = chosen_rows(values := asked.typed(labels=names), where, place, "row")
    except DataError:
        chosen = chosen_rows(values := asked.typed(), where, place, "row")
    unknown = (values.isna().any(axis=1).to_numpy() & ~chosen).sum()
    gaps = f", of which {unknown} lack a value that it asks about" if unknown else ""
    return sheet.without(~chosen, f"Left out {(~chosen).sum()} row(s) by {place}{gaps}")
