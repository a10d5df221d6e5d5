"""From a grid and its header to a frame of text, and from text to numbers."""

import re
from collections.abc import Collection, Sequence

import numpy as np
import pandas as pd

from ddml.arrays import Array
from ddml.data.cells import MISSING, Cells
from ddml.data.checks import Place, is_identifier_name
from ddml.data.reading.grid import Grid
from ddml.errors import DataError

_NUMBER = re.compile(r"[-+]?([0-9]+[.,]?[0-9]*|[.,][0-9]+)([eE](-[0-9]+|\+?0*[0-9]{1,2}))?")
_THOUSANDS = re.compile(r"[-+]?[1-9][0-9]{0,2}[.,][0-9]{3}")
# These are missing among numbers, and may be labels elsewhere.
_NO_NUMBER = frozenset({"nd", "n.d.", "n/d", "nr", "none", "missing", "unknown", "unk", "\N{EN DASH}", "\N{EM DASH}"})
_PROTECTED = re.compile(r"^'(.*?)'?$|^=\"(.*)\"$")


def text_table(grid: Grid, start: int, names: Sequence[str], *, has_header: bool = True) -> pd.DataFrame:
    """The rows from `start` on, indexed by their lines. Each column is a Categorical of its texts."""
    columns, lines, names = [own.rows(slice(start, None)) for own in grid.columns], grid.lines[start:], list(names)
    if not lines.size:
        raise DataError(f"{grid.place(grid.lines[start - 1])} is a header, but no row follows it.")
    if grid.widths is not None:
        filled, widths = np.zeros(len(lines), dtype=int), grid.widths[start:]
        for position, own in enumerate(columns, start=1):
            filled[own.filled] = position
        n_names = int(grid.widths[start - 1]) if has_header else len(names)
        if np.all(widths == n_names + 1) and np.all(filled == widths) and _are_row_names(columns[0]):
            names, n_names = ["", *names[:-1]], n_names + 1
        n_titled = max((position for position, title in enumerate(names, start=1) if title), default=0)
        if (bad := np.flatnonzero((filled > n_names) | (widths < n_titled))).size:
            raise DataError(
                f"{grid.place(lines[bad[0]])} has {widths[bad[0]]} field(s), but the header has {n_names}. Give "
                "each row one field a column, and quote any text that holds the delimiter."
            )
    table: dict[str, pd.Categorical] = {}
    for position, (title, own) in enumerate(zip(names, columns, strict=True)):
        if not title and (not any(own.texts) or (position == 0 and _counts_rows(own))):
            continue
        title = title or (
            "id" if position == 0 and not any(map(is_identifier_name, names)) else f"column{position + 1}"
        )
        if title in table:
            raise DataError(f"{grid.place(grid.lines[start - 1])}: two columns are called {title!r}. Rename one.")
        table[title] = pd.Categorical.from_codes(own.codes, pd.Index(own.texts, dtype=object), validate=False)
    return pd.DataFrame(table, index=lines)


def typed(
    table: pd.DataFrame, place: Place, labels: Collection[str] = (), verbatim: Collection[str] = ()
) -> pd.DataFrame:
    """Text columns as numbers where they are. `labels` may mix both, and `verbatim` ones stay as they are."""
    columns = {}
    for title, column in table.items():
        if isinstance(column.dtype, pd.CategoricalDtype) and title not in verbatim:
            own = column.cat
            column = _converted(title, Cells(own.codes.to_numpy(), own.categories.tolist()), title in labels, place)
        columns[title] = column
    return pd.DataFrame(columns, index=table.index)


def _are_row_names(firsts: Cells) -> bool:
    """R's write.table heads every column but the first, which names the rows."""
    are_counts = all(re.fullmatch(r"[1-9][0-9]*", text) for text in firsts.texts)
    return are_counts and len(firsts.texts) == len(firsts.codes) and not set("".join(firsts.texts)) <= {"0", "1"}


def _counts_rows(column: Cells) -> bool:
    first = int(column.texts[0] == "1")
    return column.texts == list(map(str, range(first, first + len(column.codes))))


def _converted(title: str, cells: Cells, is_label: bool, place: Place) -> Array:
    if title == "ch":
        # Spreadsheets protect text with a leading apostrophe, or as ="0110".
        return cells.spread([_PROTECTED.sub(r"\1\2", own) if own[:1] in "'=" else own for own in cells.texts], object)
    values = [None if len(text) < 5 and text.lower() in MISSING else text for text in cells.texts]
    if is_identifier_name(title):
        return cells.spread(values, object)
    if any(value and _NUMBER.fullmatch(value) for value in values[:100]) and not is_label:
        values = [None if value and value.lower() in _NO_NUMBER else value for value in values]
    odd = cells.spread([value is not None and not _NUMBER.fullmatch(value) for value in values], bool)
    present = [value for value in values if value is not None]
    if title == "freq":
        odd |= cells.spread([value is None or bool(_THOUSANDS.fullmatch(value)) for value in values], bool)
        if odd.any():
            raise DataError(
                f"{place(int(odd.argmax()))}: freq is {cells.text(int(odd.argmax()))!r}. Give a whole number of "
                "animals in plain digits, negative for those that were not released."
            )
    elif odd.sum() * 2 > cells.spread([value is not None for value in values]).sum() or (is_label and odd.any()):
        return cells.spread(values, object)
    elif odd.any():
        raise DataError(
            f"{place(int(odd.argmax()))}: column {title!r} is mostly numbers, but holds "
            f"{cells.text(int(odd.argmax()))!r}. Correct it or leave it empty; if the column holds labels, pass "
            f"groups=[{title!r}]."
        )
    # Such a run of digits is a code, whose end no number would keep.
    if any(len(value) > 18 and value.lstrip("+-").isdigit() for value in present):
        return cells.spread(values, object)
    _require_clear_marks(title, cells, present, place)
    numbers = pd.to_numeric(pd.Series([value and value.replace(",", ".") for value in values], dtype=object))
    # As labels, 1.1 and 1.10 are two groups.
    return cells.spread(values, object) if is_label and numbers.nunique() < len(present) else cells.spread(numbers)


def _require_clear_marks(title: str, cells: Cells, present: list[str], place: Place) -> None:
    commas = [value for value in present if "," in value]
    if commas and (any("." in value for value in present) or all(map(_THOUSANDS.fullmatch, commas))):
        raise DataError(
            f"{place(cells.first_row(commas[0].__eq__) or 0)}: the comma in {commas[0]!r} (column {title!r}) may mark "
            "decimals or thousands. Save the column with decimal points and no thousands separator."
        )
