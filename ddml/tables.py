"""Statsmodels' tables and summaries, which would pass names and formulas into each format as they are."""

import copy
import csv
import io
import re
from collections.abc import Callable, Iterable, Sequence
from typing import Any

from statsmodels.iolib.summary import Summary
from statsmodels.iolib.table import SimpleTable

from ddml.escaping import for_html, for_latex, for_spreadsheet, printable, printable_lines

# A dash alone stands for no value.
_NEGATIVE_NUMBER = re.compile(r"-(\d+\.?\d*(e[-+]?\d+)?|inf)?")


class EscapedTable(SimpleTable):
    """A table of text. It escapes every cell itself, since statsmodels does so only for some in LaTeX."""

    @classmethod
    def of(
        cls,
        rows: Iterable[Sequence[str]],
        headers: Sequence[str] = (),
        stubs: Sequence[str] = (),
        *,
        title: str = "",
        txt_fmt: dict[str, str],
    ) -> "EscapedTable":
        body, headers, stubs = [_printable_cells(row) for row in rows], *map(_printable_cells, (headers, stubs))
        return cls(body, headers, stubs, printable(title), txt_fmt=txt_fmt, ltx_fmt={"replacements": {}})

    def as_csv(self, **formats: Any) -> str:
        return _csv_lines([*[[self.title]] * bool(self.title), *self.data], formats.get("colsep", ","))

    def as_html(self, **formats: Any) -> str:
        return str(SimpleTable.as_html(self._escaped(for_html), **formats))

    def as_latex_tabular(self, center: bool = True, **formats: Any) -> str:
        return str(SimpleTable.as_latex_tabular(self._escaped(for_latex), center, **formats))

    def _escaped(self, escape: Callable[[str], str]) -> SimpleTable:
        table = copy.deepcopy(self)
        table.title = table.title and escape(table.title)
        for row in table:
            for cell in row:
                cell.data = escape(cell.data) if isinstance(cell.data, str) else cell.data
        return table


class EscapedSummary(Summary):
    """Its tables escape themselves, which leaves the notes."""

    def as_text(self) -> str:
        """The tables and notes as plain text.

        Returns
        -------
        str
        """
        return str(self._with_notes(printable_lines).as_text())

    def as_csv(self) -> str:
        """The tables and notes as CSV.

        Returns
        -------
        str
        """
        return str(self._with_notes(lambda notes: _csv_lines([line] for line in notes.split("\n"))).as_csv())

    def as_html(self) -> str:
        """The tables and notes as HTML.

        Returns
        -------
        str
        """
        return str(self._with_notes(for_html).as_html())

    def as_latex(self) -> str:
        # Statsmodels would merge the tables, which fails where a later one has fewer columns.
        """The tables and notes as LaTeX.

        Returns
        -------
        str
        """
        notes = for_latex(self.extra_txt or "").replace("\n", " \\newline\n ")
        return "\n\n".join([*(table.as_latex_tabular() for table in self.tables), notes])

    def _with_notes(self, escape: Callable[[str], str]) -> Summary:
        summary = Summary()
        summary.tables, summary.extra_txt = self.tables, self.extra_txt and escape(self.extra_txt)
        return summary


def _printable_cells(cells: Iterable[object]) -> list[str]:
    return [printable(str(cell)) for cell in cells]


def _csv_lines(rows: Iterable[Sequence[object]], delimiter: str = ",") -> str:
    text = io.StringIO()
    csv.writer(text, delimiter=delimiter, lineterminator="\n").writerows(
        [cell if _NEGATIVE_NUMBER.fullmatch(cell) else for_spreadsheet(cell) for cell in map(str, row)] for row in rows
    )
    return text.getvalue().removesuffix("\n")
