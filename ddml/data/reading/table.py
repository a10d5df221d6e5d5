"""From a grid and its header to a sheet of text."""

import re
from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd

from ddml.data.cells import Cells
from ddml.data.checks import is_identifier_name
from ddml.data.reading.grid import UNSTORED, Grid
from ddml.data.sheet import Flaw, Sheet
from ddml.errors import DataError

_ONE_EACH = "Give each row one field a column, and quote any text that holds the delimiter."
_RECALCULATE = "Open the workbook in a spreadsheet program, let it calculate, and save it."


def text_table(grid: Grid, start: int, names: Sequence[str], *, has_header: bool = True) -> Sheet:
    """The rows from `start` on, indexed by their lines. Each column is a Categorical of its texts."""
    columns = [cells.rows(slice(start, None)) if any(cells.texts) else None for cells in grid.columns]
    lines, names, header = grid.lines[start:], list(names), grid.place(grid.lines[start - 1])
    if not lines.size:
        raise DataError(f"{header} is a header, but no row follows it.")
    if UNSTORED in names:
        raise DataError(
            f"{header}: header {names.index(UNSTORED) + 1} is a formula with no stored value. {_RECALCULATE}"
        )
    n_names = int(grid.widths[start - 1]) if has_header and grid.widths is not None else len(names)
    if grid.widths is not None:
        filled, widths = np.zeros(len(lines), dtype=int), grid.widths[start:]
        for position, cells in enumerate(columns, start=1):
            if cells is not None:
                filled[cells.filled] = position
        if np.all(widths == n_names + 1) and np.all(filled == widths) and _are_row_names(columns[0]):
            names, n_names = ["", *names[:-1]], n_names + 1
        if (long := np.flatnonzero(filled > n_names)).size:
            raise DataError(
                f"{grid.place(lines[long[0]])} has {widths[long[0]]} field(s), but the header has {n_names}. "
                f"{_ONE_EACH}"
            )
    kept, titles = dict[int, Cells](), []
    for position, (title, cells) in enumerate(zip(names, columns, strict=True)):
        if not title and (cells is None or not any(cells.texts) or (position == 0 and _counts_rows(cells))):
            continue
        is_id = position == 0 and not any(map(is_identifier_name, names))
        titles.append(title or ("id" if is_id else f"column{position + 1}"))
        kept[position] = Cells(np.zeros(len(lines), dtype=np.int8), [""]) if cells is None else cells
    frame = pd.DataFrame({position: _categorical(cells) for position, cells in kept.items()}, index=lines)
    sheet = Sheet(frame.set_axis(titles, axis=1), grid.place, is_text=True).with_distinct_names(header)
    name_at = dict(zip(kept, sheet.frame, strict=True))
    titled = {position: name for position, name in name_at.items() if names[position]}
    flaws = [*_short_rows(grid, start, titled, n_names), *_unstored(grid, start, kept, name_at)]
    return Sheet(sheet.frame, grid.place, True, (*sheet.flaws, *flaws))


def _categorical(cells: Cells) -> pd.Categorical:
    if UNSTORED in cells.texts:
        cells = Cells.of(cells.spread(["" if text == UNSTORED else text for text in cells.texts], object))
    return pd.Categorical.from_codes(cells.codes, pd.Index(cells.texts, dtype=object), validate=False)


def _short_rows(grid: Grid, start: int, name_at: dict[int, str], n_names: int) -> Iterator[Flaw]:
    if (widths := grid.widths) is None:
        return
    shortest = widths[start:].min()

    def fault(line: int) -> str:
        return f"{grid.place(line)} has {widths[grid.lines == line][0]} field(s), but the header has {n_names}."

    for position, name in name_at.items():
        if position >= shortest:
            # Between spaces a blank leaves no trace, so it could be in any column.
            columns = list(name_at.values()) if grid.delimiter == " " else [name]
            lines = grid.lines[start:][widths[start:] <= position]
            yield Flaw(columns, lines, fault, _ONE_EACH, "The last cells of such rows are taken as blank.")


def _unstored(grid: Grid, start: int, columns: dict[int, Cells], name_at: dict[int, str]) -> Iterator[Flaw]:
    def flaw(name: str, cells: Cells) -> Flaw:
        def fault(line: int) -> str:
            return f"{grid.place(line)}, column {name!r} is a formula with no stored value."

        lines = grid.lines[start:][cells.among([UNSTORED])]
        return Flaw([name], lines, fault, _RECALCULATE, "Such cells are taken as missing.")

    if grid.widths is None:
        yield from (flaw(name_at[position], cells) for position, cells in columns.items() if UNSTORED in cells.texts)


def _are_row_names(firsts: Cells | None) -> bool:
    """R's write.table heads every column but the first, which names the rows."""
    if firsts is None or not all(re.fullmatch(r"[1-9][0-9]*", text) for text in firsts.texts):
        return False
    return len(firsts.texts) == len(firsts.codes) and not set("".join(firsts.texts)) <= {"0", "1"}


def _counts_rows(column: Cells) -> bool:
    first = int(column.texts[0] == "1")
    return column.texts == list(map(str, range(first, first + len(column.codes))))
