"""Which layout a table of captures has, told from its content."""

import re
from collections.abc import Sequence
from typing import Any

import pandas as pd

from ddml.data.cells import Cells, as_text
from ddml.data.checks import is_identifier_name
from ddml.data.headers import series_among
from ddml.data.matrix import symbol
from ddml.data.reading.grid import Grid
from ddml.data.reading.table import text_table
from ddml.data.record_times import TIME_NAME
from ddml.data.sheet import Sheet
from ddml.data.totals import is_total_label, without_totals, without_wide_totals
from ddml.errors import DataError, DataWarning, listing, warn

HISTORY_NAMES = frozenset(
    {"ch", "eh", "history", "histories", "caphist"}
    | {f"{kind}{gap}history" for kind in ("capture", "encounter") for gap in ("", " ", "_", ".")}
)
LAYOUTS = (
    "ddml reads MARK .inp files, and tables with a column called 'ch', with one column an occasion (occasions=), or "
    "with one row a capture (id= and time=); and with format=, the files of secr and JOLLY, and 'live-dead', "
    "'known-fate', 'recovery' and 'nest' data."
)
_HEADED = re.compile(r"(?i)(H|S|RC|\$?COV):(.*)")
_HEADED_LINE = re.compile(r'(?im)^[ \t",;|]*((S|RC|\$?COV):\S*[ \t",;|]+)*H:(?![\\/])')
_PLAIN_MARKS = {"0", "1", ".", ""}
_BINARY = re.compile(r"[01.]{2,}")


def capture_table(grid: Grid, keys: Sequence[str], freq: str | None) -> tuple[Sheet, dict[str, Any]]:
    """The table below any titles, and the options that its header implies."""
    if (row := next((row for row, cells in enumerate(grid.top) if _is_headed(cells)), None)) is not None:
        return _headed_table(grid, row)
    row = grid.row_with(keys or HISTORY_NAMES)
    if row is None and (row := _header_row(grid)) is None:
        return _bare_table(grid, freq), {}
    return text_table(grid, row + 1, grid.top[row]), {}


def history_column(table: pd.DataFrame, *, by_content: bool) -> str | None:
    if not by_content:
        named = [name for name in table if name.casefold() in HISTORY_NAMES]
        return next((name for name in named if name.casefold() == "ch"), named[0] if named else None)
    found = [
        name for name in table if name != "freq" and not is_identifier_name(name) and _holds_histories(table[name])
    ]
    return found[0] if len(found) == 1 else None


def record_columns(table: pd.DataFrame, id: str | None, time: Any) -> tuple[str, Any] | None:
    """The columns of ids and of times, if the options or the header leave no doubt."""
    if isinstance(time, list | tuple):
        # The command line splits a name at its commas.
        time = next((name for name in (",".join(time), ", ".join(time)) if name in table), time)
    ids = [id] if id else [name for name in table if is_identifier_name(name)]
    times = [time] if time is not None else [name for name in table if TIME_NAME.fullmatch(name)]
    if not (time or (ids and times)):
        return None
    if len(ids) != 1 or len(times) != 1:
        raise DataError(
            f"For one row a capture, pass id= and time= to choose among the columns {listing(table, 20)}"
            + (", or pass format='secr'." if {"session", "occasion"} <= {name.lower() for name in table} else ".")
        )
    return ids[0], times[0]


def lists_times(table: pd.DataFrame, id: str | None, occasions: Sequence[Any] | None) -> bool:
    """Whether `occasions` are the times of one row a capture, as they name no columns."""
    if occasions is None or any(as_text(name) in table for name in occasions):
        return False
    return bool(id or any(map(is_identifier_name, table))) and any(map(TIME_NAME.fullmatch, table))


def has_headed_line(text: str) -> bool:
    return bool(_HEADED_LINE.search(text))


def _holds_histories(column: pd.Series) -> bool:
    texts = [text for text in Cells.of(column.iloc[:1000]).texts if text and not is_total_label(text)]
    return bool(texts) and all(map(_BINARY.fullmatch, texts)) and len({*map(len, texts)}) == 1 and len(texts[0]) > 2


def _header_row(grid: Grid) -> int | None:
    """The first that names a series or records; or else the last before the marks begin. None if that is a title."""
    before = None
    for row, cells in enumerate(grid.top):
        filled = [cell for cell in cells if cell]
        marks = list(map(_is_mark, filled))
        has_series = any(
            len(set(names)) == len(names) and not set(names) <= {"0", "1"} for names in series_among(filled)
        )
        if (has_series and sum(marks) <= 2 and _rises(filled)) or (
            any(map(is_identifier_name, filled)) and any(map(TIME_NAME.fullmatch, filled))
        ):
            return row
        if any(marks) or _are_states(filled):
            return before
        before = row if len(filled) > 1 else before
    return next((row for row, cells in enumerate(grid.top) if sum(map(bool, cells)) > 1), None)


def _is_mark(cell: str) -> bool:
    return symbol(cell) in ("0", "1") or bool(_BINARY.fullmatch(cell))


def _rises(cells: list[str]) -> bool:
    """Whether the bare digits among them count upward, as headers do and states need not."""
    digits = [int(cell) for cell in cells if cell.isdecimal() and len(cell) < 4]
    return not digits or (len(digits) > 2 and digits == list(range(digits[0], digits[0] + len(digits))))


def _are_states(cells: list[str]) -> bool:
    """Single digits in no order, or letters that repeat, are an animal's states and no header."""
    are_symbols = len(cells) > 1 and all(len(cell) == 1 and symbol(cell) for cell in cells)
    return are_symbols and (len(set(cells)) < len(cells) or not _rises(cells))


def _bare_table(grid: Grid, freq: str | None) -> Sheet:
    """Without a header, only histories alone, or marks alone, are beyond doubt."""
    rows = ([cell for cell in cells if cell] for cells in grid.top)
    start = next((row for row, cells in enumerate(rows) if any(map(_is_mark, cells)) or _are_states(cells)), 0)
    used = [position for position, cells in enumerate(grid.columns) if cells.filled[start:].any()]
    names = [f"t{position + 1}" if used[0] <= position <= used[-1] else "" for position in range(len(grid.columns))]
    sheet = text_table(grid, start, names, has_header=False)
    if sheet.frame.shape[1] == 1:
        return sheet.renamed({sheet.frame.columns[0]: "ch"})
    sheet = without_wide_totals(sheet, list(sheet.frame))
    columns = {name: Cells.of(column) for name, column in sheet.frame.items() if name != freq}
    if freq and len(columns) == 1:
        return sheet.renamed(dict.fromkeys(columns, "ch"))
    _require_marks(columns, sheet)
    if not freq and (sheet.frame.iloc[:, -1] == "1").all():
        warn(
            f"{grid.name} has no header, and its last column, which is all 1, is taken as an occasion. If it holds "
            f"frequencies, pass freq={sheet.frame.columns[-1]!r}.",
            DataWarning,
        )
    return sheet


def _require_marks(columns: dict[str, Cells], sheet: Sheet) -> None:
    """A first or last column with states that no other has, or with no 0, may hold ids, groups or counts."""
    names = list(columns)
    inner = {symbol(text) for name in names[1:-1] for text in columns[name].texts} - _PLAIN_MARKS - {None}
    for name, cells in columns.items():
        marks = {symbol(text) for text in cells.texts}
        has_states = name in names[1:-1] or bool(inner and marks & {"0", ""} and len(marks - _PLAIN_MARKS - inner) < 2)
        allowed = marks - {None} if has_states else _PLAIN_MARKS
        if refused := [text for text in cells.texts if symbol(text) not in allowed]:
            row = int(cells.among(refused).argmax())
            counts = f" If its column counts animals, pass freq={name!r}." * cells.text(row).lstrip("-").isdecimal()
            raise DataError(
                f"{sheet.place(row)} holds {cells.text(row)!r}, and no header explains it.{counts} {LAYOUTS}"
            )


def _is_headed(cells: list[str]) -> bool:
    kinds = [found[1].upper() if (found := _HEADED.fullmatch(cell)) else "" for cell in cells if cell]
    return "H" in kinds and (all(kinds) or "S" in kinds)


def _headed_table(grid: Grid, row: int) -> tuple[Sheet, dict[str, Any]]:
    """U-CARE's: H: marks occasions, S: frequencies, RC: losses, and COV: or $COV: numbers or labels."""
    matches = ((_HEADED.fullmatch(cell), cell) for cell in grid.top[row])
    parts = [(found[1].upper(), found[2].strip()) if found else ("", cell) for found, cell in matches]
    titles = [title for kind, title in parts if kind == "H"]
    numbered = [f"t{number}" for number in range(1, len(titles) + 1)]
    occasions = ["ch"] if len(titles) == 1 else titles if all(titles) and len(set(titles)) == len(titles) else numbered
    following, fixed = iter(occasions), {"S": "freq", "RC": "RC:"}
    names = [next(following) if kind == "H" else fixed.get(kind, title) for kind, title in parts]
    sheet = text_table(grid, row + 1, names)
    if "RC:" in sheet.frame:
        sheet = _with_losses(without_totals(sheet, occasions[:1]))
    labels, numbers = ([title for kind, title in parts if kind == wanted and title] for wanted in ("$COV", "COV"))
    return sheet, {"occasions": occasions if len(occasions) > 1 else None, "labels": labels, "covariates": numbers}


def _with_losses(sheet: Sheet) -> Sheet:
    sheet.require_sound(["RC:"])
    table = sheet.frame.drop(columns="RC:")
    lost, freq = Cells.of(sheet.frame["RC:"]), Cells.of(table.get("freq", pd.Series("1", table.index)))
    if (bad := lost.first_row(lambda text: text not in ("0", "1", "-1"))) is not None:
        raise DataError(f"{sheet.place(bad)}: RC: is {lost.text(bad)!r}. Give -1 for a loss, or else 0.")
    negative = freq.spread(["-" + text.lstrip("-") for text in freq.texts], object)
    signed = pd.Series(negative).where(lost.spread(lost.texts) != "0", freq.spread(freq.texts))
    return sheet.with_frame(table.assign(freq=pd.Categorical(signed)))
