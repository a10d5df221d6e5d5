"""The cells of one sheet of a .xlsx workbook, as the text that they show."""

import io
import re
import warnings
import zipfile
from collections.abc import Iterator
from typing import Any

from ddml.data.cells import as_text
from ddml.errors import DataError, choices, listing

_MOST_BYTES = 2e9


def sheet_rows(content: bytes, name: str, sheet: str | None) -> Iterator[tuple[int, list[str]]]:
    import openpyxl

    try:
        if sum(own.file_size for own in zipfile.ZipFile(io.BytesIO(content)).infolist()) > _MOST_BYTES:
            raise DataError(f"{name} unpacks to over {_MOST_BYTES / 1e9:g} GB. Save the sheet as CSV.")
        # It warns of styles and extensions that it does not keep.
        with warnings.catch_warnings(action="ignore"):
            chosen = _chosen(openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True), name, sheet)
            for number, row in enumerate(chosen.iter_rows(), start=1):
                yield number, [_shown(cell) for cell in row]
    except DataError:
        raise
    except Exception as error:  # A damaged archive can fail in zipfile, zlib, the XML parser or openpyxl.
        raise DataError(f"{name} is no readable .xlsx workbook ({error}). Save the sheet again, or as CSV.") from None


def _chosen(book: Any, name: str, sheet: str | None) -> Any:
    sheets = {own.title: own for own in book.worksheets}
    for own in sheets.values():
        # Some programs state a wrong size, which would cut the sheet short.
        own.reset_dimensions()
    if sheet is not None:
        if sheet not in list(sheets):
            raise DataError(f"{name} has no sheet {sheet!r}. {choices(sheet, sheets)}")
        return sheets[sheet]
    used = [title for title, own in sheets.items() if any(set(row) - {None} for row in own.iter_rows(values_only=True))]
    if len(used) != 1:
        raise DataError(f"{name} has {len(used)} sheets with content: {listing(used)}. Choose one with sheet=.")
    return sheets[used[0]]


def _shown(cell: Any) -> str:
    value = cell.value
    if type(value) in (int, float):
        if abs(value) >= 1e15:
            # A spreadsheet keeps 15 digits, so a longer history or id has lost its end.
            return f"{value:.14E}"
        if value == int(value) and re.fullmatch("0{2,}", cell.number_format or ""):
            return str(int(value)).zfill(len(cell.number_format))
    return as_text(value)
