"""Delimited text with a column of histories."""

import csv
import io
import re
from collections.abc import Collection, Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd

from ddml.arrays import Array
from ddml.data.checks import is_identifier_name
from ddml.errors import DataError

_DELIMITERS = ",;\t| "
_MISSING = {"", "na", "n/a", "nan", "null", "#n/a", ".", "-", "--", "?"}
_NUMBER = re.compile(r"[-+]?([0-9]+[.,]?[0-9]*|[.,][0-9]+)([eE][-+]?[0-9]+)?")
_THOUSANDS = re.compile(r"[-+]?[1-9][0-9]{0,2}[.,][0-9]{3}")
_LONGEST_TITLE = 50


@dataclass(frozen=True)
class Header:
    line: int
    delimiter: str
    names: list[str]


def find_header(text: str, keys: Collection[str] = ("ch",)) -> Header | None:
    """The line that names one of these columns, in any letter case and below any titles."""
    found = []
    for number, line in enumerate(text.split("\n", _LONGEST_TITLE)[:_LONGEST_TITLE], start=1):
        if not any(key in line.lower() for key in keys):
            continue
        for delimiter in _DELIMITERS:
            names = next(_rows(line, delimiter, strict=False))[1]
            if any(name.lower() in keys for name in names):
                found.append(Header(number, delimiter, names))
                break
    # Split on spaces, a title that mentions "ch" looks like a header too.
    return next((header for header in found if header.delimiter != " "), found[0] if found else None)


def parse_table(
    text: str, name: str, header: Header, text_columns: Collection[str], *, verbatim: bool = False
) -> tuple[pd.DataFrame, Array]:
    """The table with numeric columns converted, and the line each row came from."""
    body = "\n" * header.line + "\n".join(text.split("\n", header.line)[header.line :])
    try:
        numbered = [(line, cells) for line, cells in _rows(body, header.delimiter) if any(cells)]
    except csv.Error as error:
        raise DataError(f"{name}, {error}. Check the quotation marks there.") from None
    if not numbered:
        raise DataError(f"{name} has a header on line {header.line}, but no capture history below it.")
    names = [title.lower() if title.lower() in ("ch", "freq") else title for title in header.names]
    if _has_row_names(numbered, names):
        names = ["", *names]
    for line, cells in numbered:
        if any(cells[len(names) :]) or any(names[len(cells) :]):
            raise DataError(
                f"{name}, line {line} has {len(cells)} field(s), but the header has {len(names)}. Give each row "
                "one field a column, and quote any text that holds the delimiter."
            )
    lines = np.array([line for line, _ in numbered])
    columns = {}
    for position, title in enumerate(names):
        cells = [row[position] if position < len(row) else "" for _, row in numbered]
        if not title and not any(cells):
            continue
        title = title or ("id" if position == 0 and "id" not in names else f"column{position + 1}")
        if title in columns:
            raise DataError(f"{name}, line {header.line}: two columns are called {title!r}. Rename one.")
        is_label = verbatim and title.lower() in text_columns
        columns[title] = (
            pd.Series([cell or None for cell in cells])
            if is_label
            else _convert(title, cells, title in text_columns, name, lines)
        )
    return pd.DataFrame(columns), lines


def _rows(text: str, delimiter: str, *, strict: bool = True) -> Iterator[tuple[int, list[str]]]:
    if delimiter == " ":
        text = "\n".join(line.replace("\t", " ").strip() for line in text.split("\n"))
    else:
        text = re.sub(rf'" +(?={re.escape(delimiter)}|$)', '"', text, flags=re.MULTILINE)
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True, strict=strict)
    start = 1
    try:
        for cells in reader:
            yield start, [cell.strip() for cell in cells]
            start = reader.line_num + 1
    except csv.Error as error:
        raise csv.Error(f"line {start}: {error}") from None


def _has_row_names(numbered: list[tuple[int, list[str]]], names: list[str]) -> bool:
    """R's write.table heads every column but the first, which counts the rows."""
    firsts = [cells[0] for _, cells in numbered]
    return (
        all(len(cells) == len(names) + 1 and cells[-1] for _, cells in numbered)
        and all(re.fullmatch(r"[1-9][0-9]*", first) for first in firsts)
        and len(set(firsts)) == len(firsts)
        and not all(set(first) <= {"0", "1"} for first in firsts)
    )


def _convert(title: str, cells: list[str], as_text: bool, name: str, lines: Array) -> pd.Series:
    if title == "ch":
        # Spreadsheets protect text with a leading apostrophe, or as ="0110".
        return pd.Series([re.sub(r"^'(.*?)'?$|^=\"(.*)\"$", r"\1\2", cell) for cell in cells])
    values = [None if cell.lower() in _MISSING else cell for cell in cells]
    present = [value for value in values if value is not None]
    odd = [row for row, value in enumerate(values) if value is not None and not _NUMBER.fullmatch(value)]
    if title == "freq":
        odd += [row for row, value in enumerate(values) if value is None or _THOUSANDS.fullmatch(value)]
        if odd:
            raise DataError(
                f"{name}, line {lines[min(odd)]}: freq is {cells[min(odd)]!r}. Give a whole number of animals "
                "in plain digits, negative for those that were not released."
            )
    elif is_identifier_name(title) or len(odd) * 2 > len(present) or (as_text and odd):
        return pd.Series(values)
    elif odd:
        raise DataError(
            f"{name}, line {lines[odd[0]]}: column {title!r} is mostly numbers, but holds {cells[odd[0]]!r}. "
            f"Correct it or leave it empty; if the column holds labels, pass groups=[{title!r}]."
        )
    commas = [row for row, value in enumerate(values) if value and "," in value]
    if commas and (any("." in value for value in present) or all(_THOUSANDS.fullmatch(cells[row]) for row in commas)):
        raise DataError(
            f"{name}, line {lines[commas[0]]}: the comma in {cells[commas[0]]!r} (column {title!r}) may mark "
            "decimals or thousands. Save the column with decimal points and no thousands separator."
        )
    numbers = pd.to_numeric(pd.Series([value and value.replace(",", ".") for value in values], dtype=object))
    # As labels, 1.1 and 1.10 are two groups.
    return pd.Series(values) if as_text and numbers.nunique() < len(set(present)) else numbers
