"""A file as rows of text cells, whether it is delimited text or a workbook."""

import csv
import io
import itertools
import re
from collections import Counter
from collections.abc import Collection, Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ddml.arrays import Array
from ddml.errors import DataError

LONGEST_TITLE = 50
_DELIMITERS = "\t;|, "
_CHUNK, _MOST_CELLS = 2000, 1e8


@dataclass(frozen=True)
class Grid:
    """Short rows are padded. `widths` holds their own lengths, and is None for a sheet, whose rows have none."""

    name: str
    cells: Array
    lines: Array
    widths: Array | None

    @classmethod
    def of(cls, name: str, rows: Iterator[tuple[int, list[str]]], *, is_sheet: bool = False) -> "Grid":
        parts, lines, widths, widest = [], list[int](), list[int](), 0
        while chunk := list(itertools.islice(rows, _CHUNK)):
            filled = [own for own in chunk if any(own[1])]
            lines += [line for line, _ in filled]
            widths += (sizes := [len(row) for _, row in filled])
            widest = max(widest, *sizes, 1)
            if widest * len(lines) > _MOST_CELLS:
                raise DataError(
                    f"{name} has over {_MOST_CELLS:.0e} cells. Give each history as one text, in a column 'ch'."
                )
            padded = [row if len(row) == widest else row + [""] * (widest - len(row)) for _, row in filled]
            parts.append(np.array(padded, dtype=object).reshape(-1, widest))
        if not lines:
            raise DataError(f"{name} is empty. It should hold a table.")
        cells, start = np.full((len(lines), widest), "", dtype=object, order="F"), 0
        for part in parts:
            cells[start : (start := start + len(part)), : part.shape[1]] = part
        return cls(name, cells, np.array(lines), None if is_sheet else np.array(widths))

    @cached_property
    def top(self) -> list[list[str]]:
        """The rows among which a header may be."""
        return [[cell.strip() for cell in row] for row in self.cells[:LONGEST_TITLE].tolist()]

    def row_with(self, keys: Collection[str]) -> int | None:
        """The fullest row that names one of these columns, since a title may do so too."""
        rows = [row for row, cells in enumerate(self.top) if any(cell.casefold() in keys for cell in cells)]
        return max(rows, key=lambda row: sum(map(bool, self.top[row])), default=None)

    def place(self, line: int) -> str:
        return f"{self.name}, {'row' if self.widths is None else 'line'} {line}"


def text_grid(text: str, name: str, keys: Collection[str]) -> Grid:
    try:
        return Grid.of(name, _rows(text, _delimiter(text, keys)))
    except csv.Error as error:
        raise DataError(f"{name}, {error}. Check the quotation marks there.") from None


def _delimiter(text: str, keys: Collection[str]) -> str:
    """That which frees one of the keys in a header; or else that which splits most lines alike."""
    lines = [
        line[:100_000] for line in text[:2_000_000].split("\n", 4 * LONGEST_TITLE)[: 4 * LONGEST_TITLE] if line.strip()
    ]
    scores = {}
    for delimiter in _DELIMITERS:
        rows = [next(_rows(line, delimiter, strict=False))[1] for line in lines]
        headers = [row for row in rows[:LONGEST_TITLE] if any(cell.strip().casefold() in keys for cell in row)]
        split = [len(row) for row in rows if len(row) > 1]
        if 2 * len(split) >= len(rows) or (headers and split and max(map(len, headers)) > 1 and delimiter != " "):
            alike = max(Counter(split).values(), default=0)
            scores[delimiter] = (bool(headers), delimiter != " ", len(split), alike)
    return max(scores, key=scores.__getitem__, default="\t")


def _rows(text: str, delimiter: str, *, strict: bool = True) -> Iterator[tuple[int, list[str]]]:
    if delimiter == " ":
        text = "\n".join(map(str.strip, text.replace("\t", " ").split("\n")))
    elif '" ' in text:
        text = re.sub(rf'" +(?={re.escape(delimiter)}|$)', '"', text, flags=re.MULTILINE)
    reader = csv.reader(io.StringIO(text or " "), delimiter=delimiter, skipinitialspace=True, strict=strict)
    start = 1
    try:
        for cells in reader:
            yield start, cells
            start = reader.line_num + 1
    except csv.Error as error:
        raise csv.Error(f"line {start}: {error}") from None
