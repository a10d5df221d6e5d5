"""The cells of one sheet of a .xlsx workbook, as the text that they show."""

import io
import itertools
import re
import warnings
from array import array
from collections.abc import Iterator
from typing import Any

import numpy as np

from ddml.arrays import Array
from ddml.data.cells import Cells, as_text
from ddml.data.reading.grid import UNSTORED, Grid
from ddml.data.reading.sheet_survey import Survey, has_content, require_few_used, surveyed
from ddml.errors import DataError, choices, listing

_MOST_BYTES = 2e9


def sheet_grid(content: bytes, name: str, sheet: str | None) -> Grid:
    # Importing openpyxl would slow every start of ddml.
    from openpyxl.reader.excel import ExcelReader

    try:
        # It warns of styles and extensions that it does not keep.
        with warnings.catch_warnings(action="ignore"):
            reader = ExcelReader(io.BytesIO(content), read_only=True)
            if sum(part.file_size for part in reader.archive.infolist()) > _MOST_BYTES:
                raise DataError(f"{name} unpacks to over {_MOST_BYTES / 1e9:g} GB. Save the sheet as CSV.")
            title, path = _chosen(reader, name, sheet)
            survey = surveyed(reader.archive, path, name)
            # Some programs store 0 for every formula, and ask the spreadsheet to calculate on opening.
            is_due = re.search(rb'fullCalcOnLoad="(1|true)"', reader.archive.read(reader.parser.workbook_part_name))
            cells = _filled_cells(content, title, survey, has_false_zeros=bool(is_due) and not survey.has_results)
            return _grid(name, cells, survey.merged)
    except DataError:
        raise
    except Exception as error:  # A damaged archive can fail in zipfile, zlib, the XML parser or openpyxl.
        raise DataError(f"{name} is no readable .xlsx workbook ({error}). Save the sheet again, or as CSV.") from None


def _chosen(reader: Any, name: str, sheet: str | None) -> tuple[str, str]:
    """The sheet's title, and its path in the archive."""
    reader.read_manifest()
    reader.read_workbook()
    paths = {
        found.name: link.target
        for found, link in reader.parser.find_sheets()
        if link.target in reader.valid_files and "chartsheet" not in link.Type
    }
    if sheet is not None:
        if sheet not in list(paths):
            raise DataError(f"{name} has no sheet {sheet!r}. {choices(sheet, paths)}")
        return sheet, paths[sheet]
    used = [title for title, path in paths.items() if has_content(reader.archive, path)]
    if len(used) != 1:
        raise DataError(f"{name} has {len(used)} sheets with content: {listing(used)}. Choose one with sheet=.")
    return used[0], paths[used[0]]


def _filled_cells(
    content: bytes, title: str, survey: Survey, *, has_false_zeros: bool
) -> Iterator[tuple[int, int, str]]:
    """The row, the column from 0, and the text."""
    values = _rows(content, title, survey, data_only=True)
    formulas = _rows(content, title, survey, data_only=False) if survey.has_formulas else itertools.repeat(())
    for number, (row, written) in enumerate(zip(values, formulas, strict=False), start=1):
        if survey.rows and number not in survey.rows:
            continue
        for position, cell in enumerate(row):
            # A formula whose result is empty text has the type "str".
            is_empty = cell.value is None and cell.data_type != "str"
            if written and written[position].data_type == "f" and (is_empty or (has_false_zeros and cell.value == 0)):
                yield number, position, UNSTORED
            elif cell.value is not None and (text := _shown(cell)):
                yield number, position, text


def _rows(content: bytes, title: str, survey: Survey, *, data_only: bool) -> Any:
    from openpyxl import load_workbook
    from openpyxl.utils import column_index_from_string

    sheet = load_workbook(io.BytesIO(content), read_only=True, data_only=data_only)[title]
    # The stated size may be too small, or reach to a styled cell far away.
    sheet.reset_dimensions()
    last_column = max(map(column_index_from_string, survey.columns), default=None)
    return sheet.iter_rows(max_row=max(survey.rows, default=None), max_col=last_column)


def _shown(cell: Any) -> str:
    value = cell.value
    if type(value) in (int, float):
        if abs(value) >= 1e15:
            # A spreadsheet keeps 15 digits, so a longer history or id has lost its end.
            return f"{value:.14E}"
        if value == int(value) and re.fullmatch("0{2,}", cell.number_format or ""):
            return str(int(value)).zfill(len(cell.number_format))
    return as_text(value)


def _grid(name: str, cells: Iterator[tuple[int, int, str]], merged: list[str]) -> Grid:
    """Only the rows and columns that hold a value take any room."""
    code_of, found = {"": 0}, array("i")
    for row, column, text in cells:
        found.extend((row, column, code_of.setdefault(text, len(code_of))))
    if not found:
        raise DataError(f"{name} is empty. It should hold a table.")
    rows, columns, codes = np.array(found).reshape(-1, 3).T
    lines, positions = np.unique(rows), np.unique(columns)
    require_few_used(name, len(lines) * len(positions))
    matrix = np.zeros((len(lines), len(positions)), dtype=np.int32)
    matrix[np.searchsorted(lines, rows), np.searchsorted(positions, columns)] = codes
    _fill_merged(matrix, lines, positions + 1, merged)
    texts = np.fromiter(code_of, object, len(code_of))
    every = [Cells(np.zeros(len(lines), dtype=np.int32), [""])] * (positions[-1] + 1)
    for position, column_codes in zip(positions, matrix.T, strict=True):
        used, inverse = np.unique(column_codes, return_inverse=True)
        every[position] = Cells(inverse, texts[used].tolist()).rows(slice(None))
    return Grid(name, every, lines, None)


def _fill_merged(matrix: Array, lines: Array, columns: Array, merged: list[str]) -> None:
    """Each cell of a merged range shows the value of its first."""
    from openpyxl.utils import range_boundaries

    is_alone = np.count_nonzero(matrix, axis=1) == 1
    for left, top, right, bottom in map(range_boundaries, merged):
        row, row_end = np.searchsorted(lines, [top, bottom + 1])
        column, column_end = np.searchsorted(columns, [left, right + 1])
        has_value = row < row_end and column < column_end and (lines[row], columns[column]) == (top, left)
        # Text across a row of its own is a title or a remark, and no value of each column.
        if has_value and not (right > left and is_alone[row]):
            matrix[row:row_end, column:column_end] = matrix[row, column]
