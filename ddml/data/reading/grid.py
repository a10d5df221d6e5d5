"""A file as rows of text cells, whether it is delimited text or a workbook."""

import csv
import io
import itertools
import re
from collections import Counter
from collections.abc import Collection, Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property, reduce
from typing import NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from ddml.arrays import Array
from ddml.data.cells import Cells
from ddml.errors import DataError

LONGEST_TITLE = 50
# Stands for a formula whose result the workbook does not hold.
UNSTORED = "\N{OBJECT REPLACEMENT CHARACTER}formula"
_DELIMITERS = "\t;|, "
_CHUNK, _CHARACTERS, _MOST_CELLS, _MOST_COLUMNS = 2000, 500_000, 1e8, 20_000


Rows: TypeAlias = Iterator[tuple[int, list[str]]]


class Block(NamedTuple):
    """Some rows, with the short ones padded."""

    cells: Array
    lines: Array
    widths: Array


@dataclass(frozen=True)
class Grid:
    """The rows that are not empty. `widths` holds their lengths, and is None for a sheet, whose rows have none."""

    name: str
    columns: list[Cells]
    lines: Array
    widths: Array | None
    delimiter: str = ""

    @classmethod
    def of(cls, name: str, blocks: Iterable[Block], delimiter: str) -> "Grid":
        # Each block shrinks to its distinct texts at once, so that the cells are never all in memory.
        parts, lines, widths, n_rows = list[list[tuple[Array, Array]]](), [], [], 0
        for block in blocks:
            parts.append([(codes.astype(np.int32), texts) for codes, texts in map(pd.factorize, block.cells.T)])
            lines.append(block.lines)
            widths.append(block.widths)
            _require_few(name, (n_rows := n_rows + len(block.lines)), max(map(len, parts)))
        columns = [_joined(parts, position, lines) for position in range(max(map(len, parts), default=0))]
        kept = np.flatnonzero(reduce(np.logical_or, (cells.filled for cells in columns), np.zeros(n_rows, dtype=bool)))
        if not kept.size:
            raise DataError(f"{name} is empty. It should hold a table.")
        if kept.size < n_rows:
            columns = [Cells(cells.codes[kept], cells.texts) for cells in columns]
        return cls(name, columns, np.concatenate(lines)[kept], np.concatenate(widths)[kept], delimiter)

    @cached_property
    def top(self) -> list[list[str]]:
        """The rows among which a header may be."""
        return [[cells.text(row) for cells in self.columns] for row in range(min(LONGEST_TITLE, len(self.lines)))]

    def row_with(self, keys: Collection[str]) -> int | None:
        """The fullest row that names one of these columns, since a title may do so too."""
        rows = [row for row, cells in enumerate(self.top) if any(cell.casefold() in keys for cell in cells)]
        return max(rows, key=lambda row: len({*self.top[row]} - {""}), default=None)

    def place(self, line: int) -> str:
        return f"{self.name}, {'row' if self.widths is None else 'line'} {line}"


def text_grid(text: str, name: str, keys: Collection[str]) -> Grid:
    delimiter = _delimiter(text, keys)
    try:
        if delimiter != " " and (plain := _unquoted(text, delimiter)) is not None:
            return Grid.of(name, _split_blocks(plain, delimiter, name), delimiter)
        return Grid.of(name, _padded_blocks(_rows(text, delimiter), name), delimiter)
    except csv.Error as error:
        raise DataError(f"{name}, {error}. Check the quotation marks there.") from None


def _padded_blocks(rows: Rows, name: str) -> Iterator[Block]:
    while chunk := list(itertools.islice(rows, _CHUNK)):
        widths = [len(row) for _, row in chunk]
        _require_few(name, len(chunk), widest := max(*widths, 1))
        cells = np.array([row + [""] * (widest - len(row)) for _, row in chunk], dtype=object)
        yield Block(cells, np.array([line for line, _ in chunk]), np.array(widths))


def _require_few(name: str, n_rows: int, n_columns: int) -> None:
    if n_rows * n_columns > _MOST_CELLS or n_columns > _MOST_COLUMNS:
        raise DataError(
            f"{name} has over {_MOST_CELLS:.0e} cells or {_MOST_COLUMNS} columns. Give each history as one text, in a "
            "column 'ch'."
        )


def _joined(parts: list[list[tuple[Array, Array]]], position: int, lines: list[Array]) -> Cells:
    blank = np.array([""], dtype=object)
    pieces = [
        part[position] if position < len(part) else (np.zeros(len(rows), dtype=np.int32), blank)
        for part, rows in zip(parts, lines, strict=True)
    ]
    distinct = Cells.of(np.concatenate([texts for _, texts in pieces]))
    starts = np.cumsum([0, *(len(texts) for _, texts in pieces)])
    return Cells(
        np.concatenate([distinct.codes[codes + start] for (codes, _), start in zip(pieces, starts, strict=False)]),
        distinct.texts,
    )


def _unquoted(text: str, delimiter: str) -> str | None:
    """The text without quotation marks, if they enclose whole fields and protect nothing."""
    if '"' not in text:
        return text
    other = rf"[^{re.escape(delimiter)}\n]"
    field = rf'(?:"[^"{re.escape(delimiter)}\n]*+"(?!{other})|[^"{re.escape(delimiter)}\n]*+)'
    return text.replace('"', "") if re.fullmatch(rf"(?:{field}[{re.escape(delimiter)}\n])*+", text + "\n") else None


def _split_blocks(text: str, delimiter: str, name: str) -> Iterator[Block]:
    """Rows of one length are split all at once, which is many times faster than a row at a time."""
    start, line, end_of_all = 0, 1, len(text.rstrip("\n"))
    while start < end_of_all:
        end = text.find("\n", start + _CHARACTERS, end_of_all)
        chunk, start = (text[start:end], end + 1) if end > 0 else (text[start:end_of_all], end_of_all)
        codes = np.frombuffer(f"{chunk}\n".encode(errors="replace"), dtype=np.uint8)
        marks = codes[(codes == ord(delimiter)) | (codes == ord("\n"))]
        widths = np.diff(np.flatnonzero(marks == ord("\n")), prepend=-1)
        if np.all(widths == widths[0]):
            _require_few(name, len(widths), widths[0])
            cells = np.fromiter(chunk.replace("\n", delimiter).split(delimiter), dtype=object, count=len(marks))
            yield Block(cells.reshape(len(widths), -1), line + np.arange(len(widths)), widths)
        else:
            yield from _padded_blocks(enumerate((row.split(delimiter) for row in chunk.split("\n")), start=line), name)
        line += len(widths)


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


def _rows(text: str, delimiter: str, *, strict: bool = True) -> Rows:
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
