"""Which layout a table of captures has, told from its content."""

import re
from collections.abc import Sequence
from typing import Any

import pandas as pd

from ddml.data.cells import Cells
from ddml.data.checks import Place, is_identifier_name
from ddml.data.headers import series_among
from ddml.data.matrix import symbol
from ddml.data.reading.grid import Grid
from ddml.data.reading.table import text_table
from ddml.errors import DataError, DataWarning, listing, warn

HISTORY_NAMES = frozenset(
    {"ch", "eh", "history", "histories", "caphist"}
    | {f"{kind}{gap}history" for kind in ("capture", "encounter") for gap in ("", " ", "_", ".")}
)
LAYOUTS = (
    "ddml reads MARK .inp files, and tables with a column called 'ch', with one column an occasion (occasions=), or "
    "with one row a capture (id= and time=)."
)
_TIME_NAME = re.compile(r"(?i)(.*[ _.])?(date|year)|time|occasion|session|period")
_HEADED = re.compile(r"(?i)(H|S|RC|\$?COV):(.*)")
_BINARY = re.compile(r"[01.]{2,}")


def capture_table(grid: Grid, keys: Sequence[str]) -> tuple[pd.DataFrame, dict[str, Any]]:
    """The table below any titles, and the options that its header implies."""
    if (row := next((row for row, cells in enumerate(grid.top) if _is_headed(cells)), None)) is not None:
        return _headed_table(grid, row)
    row = grid.row_with(keys or HISTORY_NAMES)
    if row is None and (row := _header_row(grid)) is None:
        return _bare_table(grid), {}
    return text_table(grid, row + 1, grid.top[row]), {}


def history_column(table: pd.DataFrame, *, by_content: bool) -> str | None:
    if not by_content:
        named = [name for name in table if name.casefold() in HISTORY_NAMES]
        return next((name for name in named if name.casefold() == "ch"), named[0] if named else None)
    found = [name for name in table if not is_identifier_name(name) and _holds_histories(table[name])]
    return found[0] if len(found) == 1 else None


def record_columns(table: pd.DataFrame, id: str | None, time: str | None) -> tuple[str, str] | None:
    """The columns of ids and of times, if the options or the header leave no doubt."""
    ids = [id] if id else [name for name in table if is_identifier_name(name)]
    times = [time] if time else [name for name in table if _TIME_NAME.fullmatch(name)]
    if not (time or (ids and times)):
        return None
    if len(ids) != 1 or len(times) != 1:
        raise DataError(f"For one row a capture, pass id= and time= to choose among the columns {listing(table, 20)}.")
    return ids[0], times[0]


def warn_of_repeated_ids(table: pd.DataFrame, id: str | None, place: Place) -> None:
    names = [id] if id else [name for name in table if is_identifier_name(name)]
    # A name such as site_id is no animal's.
    if len(names) != 1 or (not id and re.match(r"(?i)(?!animal|ind|bird).+[ _.]id", names[0])):
        return
    if (again := (table[names[0]].duplicated() & table[names[0]].notna()).to_numpy()).any():
        row = int(again.argmax())
        warn(
            f"{place(row)} repeats the {names[0]} {table[names[0]].iloc[row]!r}, and counts as another animal. If it "
            "is the same, join its rows.",
            DataWarning,
        )


def _holds_histories(column: pd.Series) -> bool:
    texts = [text for text in Cells.of(column.iloc[:1000]).texts if text]
    return bool(texts) and all(map(_BINARY.fullmatch, texts)) and len({*map(len, texts)}) == 1 and len(texts[0]) > 2


def _header_row(grid: Grid) -> int | None:
    """The first that names a series or records; or else the last before the marks begin. None if that is a title."""
    before = None
    for row, cells in enumerate(grid.top):
        filled = [cell for cell in cells if cell]
        marks = [symbol(cell) in ("0", "1") or bool(_BINARY.fullmatch(cell)) for cell in filled]
        has_series = any(len(set(own)) == len(own) and not set(own) <= {"0", "1"} for own in series_among(filled))
        if (has_series and sum(marks) <= 2 and _rises(filled)) or (
            any(map(is_identifier_name, filled)) and any(map(_TIME_NAME.fullmatch, filled))
        ):
            return row
        if any(marks):
            return before
        before = row if len(filled) > 1 else before
    return next((row for row, cells in enumerate(grid.top) if sum(map(bool, cells)) > 1), None)


def _rises(cells: list[str]) -> bool:
    """Whether the bare digits among them count upward, as headers do and states need not."""
    digits = [int(cell) for cell in cells if cell.isdecimal() and len(cell) < 4]
    return not digits or (len(digits) > 2 and digits == list(range(digits[0], digits[0] + len(digits))))


def _bare_table(grid: Grid) -> pd.DataFrame:
    """Without a header, only histories alone, or marks alone, are beyond doubt."""
    start = next(
        (
            row
            for row, cells in enumerate(grid.top)
            if any(symbol(own) in ("0", "1") or _BINARY.fullmatch(own) for own in cells)
        ),
        0,
    )
    used = [position for position, own in enumerate(grid.columns) if own.filled[start:].any()]
    names = [f"t{position + 1}" if used[0] <= position <= used[-1] else "" for position in range(len(grid.columns))]
    table = text_table(grid, start, names, has_header=False)
    if table.shape[1] == 1:
        return table.set_axis(["ch"], axis=1)
    for column in (Cells.of(table[name]) for name in table):
        if (row := column.first_row(lambda text: symbol(text) not in ("0", "1", ".", ""))) is not None:
            raise DataError(
                f"{grid.place(table.index[row])} holds {column.text(row)!r}, and no header explains it. {LAYOUTS}"
            )
    if (table.iloc[:, -1] == "1").all():
        warn(
            f"{grid.name} has no header, and its last column, which is all 1, is taken as an occasion. If it holds "
            "frequencies, add a header that calls it 'freq'.",
            DataWarning,
        )
    return table


def _is_headed(cells: list[str]) -> bool:
    return any(cell.upper().startswith("H:") for cell in cells) and all(
        _HEADED.fullmatch(cell) for cell in cells if cell
    )


def _headed_table(grid: Grid, row: int) -> tuple[pd.DataFrame, dict[str, Any]]:
    """U-CARE's: H: marks occasions, S: frequencies, RC: losses, and COV: or $COV: numbers or labels."""
    parts = [
        (found[1].upper(), found[2].strip()) if (found := _HEADED.fullmatch(own)) else ("", "") for own in grid.top[row]
    ]
    titles = [title for kind, title in parts if kind == "H"]
    numbered = [f"t{number}" for number in range(1, len(titles) + 1)]
    occasions = ["ch"] if len(titles) == 1 else titles if all(titles) and len(set(titles)) == len(titles) else numbered
    following, fixed = iter(occasions), {"S": "freq", "RC": "RC:"}
    names = [next(following) if kind == "H" else fixed.get(kind, title) for kind, title in parts]
    table = text_table(grid, row + 1, names)
    if "RC:" in table:
        lost, freq = Cells.of(table.pop("RC:")), Cells.of(table.get("freq", pd.Series("1", table.index)))
        if (bad := lost.first_row(lambda text: text not in ("0", "1", "-1"))) is not None:
            raise DataError(
                f"{grid.place(table.index[bad])}: RC: is {lost.text(bad)!r}. Give -1 for a loss, or else 0."
            )
        negative = freq.spread(["-" + text.lstrip("-") for text in freq.texts], object)
        table["freq"] = pd.Categorical(
            pd.Series(negative).where(lost.spread(lost.texts) != "0", freq.spread(freq.texts))
        )
    labels, numbers = ([title for kind, title in parts if kind == own and title] for own in ("$COV", "COV"))
    return table, {"occasions": occasions if len(occasions) > 1 else None, "labels": labels, "covariates": numbers}
