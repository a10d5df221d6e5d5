"""Tables that hold no capture histories: yearly values, m-arrays and the files of a spatial study."""

import re
from collections.abc import Collection
from typing import Any, TypeAlias

import pandas as pd

from ddml.data.by_time import TIME_NAMES
from ddml.data.marrays import checked_marray
from ddml.data.reading.grid import Grid, padded_blocks, text_grid
from ddml.data.reading.table import text_table, typed
from ddml.data.reading.text import Source, decoded, is_workbook, read_content
from ddml.data.reading.workbook import sheet_rows
from ddml.errors import DataError

Table: TypeAlias = pd.DataFrame | Source

LABELS = ("usage", "session", "site", "trap", "trapid", "detector", "station")


def opened(
    source: Source, encoding: str | None, sheet: str | None, known: Collection[str] = ()
) -> tuple[Grid | str, str]:
    """A workbook's sheet or a file's text, and the name to use in messages."""
    content, name = read_content(source)
    if isinstance(content, bytes) and is_workbook(content):
        return Grid.of(name, padded_blocks(sheet_rows(content, name, sheet), name), is_sheet=True), name
    if sheet is not None:
        raise DataError(f"{name} is no .xlsx workbook, so it has no sheets. Leave sheet out.")
    return decoded(content, encoding, name, known), name


def read_table(source: Source, *, sheet: str | None = None, encoding: str | None = None) -> pd.DataFrame:
    """Read counts, covariates or any other table with a header, from delimited text or a .xlsx workbook.

    Titles, encodings, delimiters, decimal commas and missing values are handled as by `read`, and ids stay text.

    Examples
    --------
    >>> import ddml, io
    >>> ddml.read_table(io.StringIO("Rainfall\\n\\nyear;rain\\n2001;3,5\\n2002;NA"))["rain"].tolist()
    [3.5, nan]
    """
    content, name = opened(source, encoding, sheet)
    grid = content if isinstance(content, Grid) else text_grid(content, name, TIME_NAMES)
    return table_of(grid, TIME_NAMES).reset_index(drop=True)


def read_marray(source: Source, *, sheet: str | None = None, encoding: str | None = None) -> pd.DataFrame:
    """Read an m-array: a row for each ``year`` of release, a column for each later year, and a column ``never``.

    A column ``released`` may stand in place of the last. Cells before a release may be blank.

    Examples
    --------
    >>> import ddml, io
    >>> ddml.read_marray(io.StringIO("year,2002,2003,never\\n2001,5,2,13\\n2002,,6,20")).sum(axis=1).tolist()
    [20, 26]
    """
    name = str(getattr(source, "name", source if isinstance(source, str) else "The m-array"))
    return checked_marray(read_table(source, sheet=sheet, encoding=encoding), name)


def as_frame(source: Any, keys: Collection[str]) -> Any:
    """A file's rows by their line numbers; anything else as it is."""
    if not isinstance(source, str) and not hasattr(source, "__fspath__") and not hasattr(type(source), "read"):
        return source
    content, name = opened(source, None, None)
    return table_of(content if isinstance(content, Grid) else text_grid(content, name, keys), keys, LABELS)


def table_of(grid: Grid, keys: Collection[str], verbatim: Collection[str] = ()) -> pd.DataFrame:
    sizes = [sum(map(bool, cells)) for cells in grid.top]
    if (row := grid.row_with(keys)) is None:
        # R leaves the column of row names without a header.
        row = next(row for row, size in enumerate(sizes) if size >= max(max(sizes) - 1, min(max(sizes), 2)))
    table = text_table(grid, row + 1, grid.top[row])
    for name in (name for name in table if name.lower() in verbatim):
        # Some programs write every whole number with a point.
        if all(re.fullmatch(r"[0-9]+\.0", text) for text in table[name].cat.categories):
            table[name] = table[name].cat.rename_categories(lambda text: text[:-2])
    texts = {name: table[name].astype(object).where(table[name] != "") for name in table if name.lower() in verbatim}
    return typed(table.assign(**texts), lambda row: grid.place(table.index[row]))
