"""Tables that hold no capture histories: yearly values, m-arrays and the files of a spatial study."""

from collections.abc import Collection
from dataclasses import replace
from typing import Any, TypeAlias

import pandas as pd

from ddml.data.by_time import TIME_NAMES, find_column
from ddml.data.far_times import warn_of_far_times
from ddml.data.frames import as_pandas
from ddml.data.marrays import checked_marray, is_marray_column
from ddml.data.reading.grid import Grid, text_grid
from ddml.data.reading.table import text_table
from ddml.data.reading.text import Source, decoded, is_workbook, read_content
from ddml.data.reading.workbook import sheet_grid
from ddml.data.sheet import Sheet
from ddml.data.totals import without_totals
from ddml.errors import DataError

Table: TypeAlias = pd.DataFrame | Source

LABELS = ("usage", "session", "site", "trap", "trapid", "detector", "station")
# Models take a gap in these columns for a year without data, so a slip must not become one.
_OF_MODELS = (*TIME_NAMES, "count", "estimate", "se", "abundance", "broods", "fledglings")


def opened(
    source: Source, encoding: str | None, sheet: str | None, known: Collection[str] = ()
) -> tuple[Grid | str, str]:
    """A workbook's sheet or a file's text, and the name to use in messages."""
    content, name = read_content(source)
    if isinstance(content, bytes) and is_workbook(content):
        return sheet_grid(content, name, sheet), name
    if sheet is not None:
        raise DataError(f"{name} is no .xlsx workbook, so it has no sheets. Leave sheet out.")
    return decoded(content, encoding, name, known), name


def read_table(source: Source, *, sheet: str | None = None, encoding: str | None = None) -> pd.DataFrame:
    """Read counts, covariates or any other table with a header, from delimited text or a .xlsx workbook.

    Titles, encodings, delimiters, decimal commas and missing values are handled as by `read`, and ids stay text.

    Parameters
    ----------
    source : path or open file
    sheet, encoding : str, optional
        As in `read`.

    Returns
    -------
    DataFrame

    Examples
    --------
    >>> import ddml, io
    >>> ddml.read_table(io.StringIO("Rainfall\\n\\nyear;rain\\n2001;3,5\\n2002;NA"))["rain"].tolist()
    [3.5, nan]
    """
    grid = _grid_of(source, TIME_NAMES, sheet, encoding)
    table = table_of(grid, TIME_NAMES, (), _OF_MODELS)
    if (name := find_column(table, ["year"])) is not None and table[name].dtype.kind in "if":
        years = table[name].to_numpy()
        warn_of_far_times(years, "years", lambda row: f"{grid.place(table.index[row])}: the year {years[row]:g}")
    return table.reset_index(drop=True)


def read_marray(source: Source, *, sheet: str | None = None, encoding: str | None = None) -> pd.DataFrame:
    """Read an m-array: a row for each ``year`` of release, a column for each later year, and a column ``never``.

    A column ``released`` may stand in place of the last. Cells before a release may be blank.

    Parameters
    ----------
    source : path or open file
    sheet, encoding : str, optional
        As in `read`.

    Returns
    -------
    DataFrame

    Examples
    --------
    >>> import ddml, io
    >>> ddml.read_marray(io.StringIO("year,2002,2003,never\\n2001,5,2,13\\n2002,,6,20")).sum(axis=1).tolist()
    [20, 26]
    """
    name = str(getattr(source, "name", source if isinstance(source, str) else "The m-array"))
    table = table_of(_grid_of(source, TIME_NAMES, sheet, encoding), TIME_NAMES, (), None)
    return checked_marray(table.reset_index(drop=True), name)


def as_frame(source: Any, keys: Collection[str], used: Collection[str] | None = _OF_MODELS) -> Any:
    """A frame, or a file's rows by their line numbers; anything else as it is.

    `keys` name the column that every row fills. Faults are refused in the columns that are `used`, and None stands for
    those of an m-array.
    """
    if isinstance(source := as_pandas(source), pd.DataFrame):
        if not all(isinstance(name, str) for name in source.columns[source.columns.duplicated()]):
            return source
        return _sound(Sheet(source).with_distinct_names("The frame"), keys, used)[0].frame
    if not isinstance(source, str) and not hasattr(source, "__fspath__") and not hasattr(type(source), "read"):
        return source
    return table_of(_grid_of(source, keys), keys, LABELS, used)


def visits_sheet(source: Table | None, site: str | None, encoding: str | None = None) -> Sheet | None:
    if not isinstance(site, str | None):
        raise DataError(f"site is {site!r}. Name the column of the sites.")
    if source is None:
        return None
    if not site:
        raise DataError("visits says when each site was worked, so pass site= the column of the sites too.")
    if isinstance(frame := as_pandas(source), pd.DataFrame):
        frame = frame.reset_index() if site in frame.index.names and site not in frame else frame
        return replace(Sheet.of(frame), line_name="visits, row {}".format)
    try:
        content, name = opened(source, encoding, None, [site])
    except DataError as error:
        raise DataError(f"visits: {error} A frame from ddml.read_table will do too.") from None
    keys = [site.strip().casefold()]
    return headed_sheet(content if isinstance(content, Grid) else text_grid(content, name, keys), keys)


def headed_sheet(grid: Grid, keys: Collection[str]) -> Sheet:
    sizes = [sum(map(bool, cells)) for cells in grid.top]
    if (row := grid.row_with(keys)) is None:
        # R leaves the column of row names without a header.
        row = next(row for row, size in enumerate(sizes) if size >= max(max(sizes) - 1, min(max(sizes), 2)))
    return text_table(grid, row + 1, grid.top[row])


def table_of(
    grid: Grid, keys: Collection[str], verbatim: Collection[str], used: Collection[str] | None
) -> pd.DataFrame:
    sheet, strict = _sound(headed_sheet(grid, keys), keys, used)
    texts = {}
    for name in (name for name in sheet.frame if name.lower() in verbatim):
        column = sheet.frame[name].astype(object)
        # Some programs write every whole number with a point.
        if column.str.fullmatch(r"[0-9]+\.0").all():
            column = column.str[:-2]
        texts[name] = column.where(column != "")
    table = sheet.with_frame(sheet.frame.assign(**texts)).typed(used=strict)
    return table.assign(ch=table["ch"].infer_objects()) if "ch" in table else table


def _grid_of(source: Source, keys: Collection[str], sheet: str | None = None, encoding: str | None = None) -> Grid:
    content, name = opened(source, encoding, sheet)
    return content if isinstance(content, Grid) else text_grid(content, name, keys)


def _sound(sheet: Sheet, keys: Collection[str], used: Collection[str] | None) -> tuple[Sheet, list[str]]:
    """The rows that are data, and the columns that are used."""
    words = {name: str(name).strip().lower() for name in sheet.frame}
    strict = [name for name, word in words.items() if _is_used(word, used)]
    filled = [name for name, word in words.items() if word in keys][:1]
    firsts = [name for name in sheet.frame.columns[:1] if words[name] in (*LABELS, "id")]
    sheet = without_totals(sheet, filled, firsts)
    sheet.require_sound(strict)
    sheet.warn_of_flaws()
    return sheet, strict


def _is_used(word: str, used: Collection[str] | None) -> bool:
    return is_marray_column(word) if used is None else not {word, word.removesuffix("s"), f"{word}s"}.isdisjoint(used)
