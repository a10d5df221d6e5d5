"""What a quick pass over a sheet's XML tells, before the slow work of reading its cells.

openpyxl's streaming mode knows neither the merged cells nor where the values end, and takes minutes over a sheet that
is too large.
"""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from zipfile import ZipFile

from ddml.errors import DataError

MOST_USED_CELLS = 10_000_000
_CHUNK = 1 << 20
_ROOT = re.compile(rb"<(\w+:)?worksheet\b")


@dataclass
class Survey:
    """`rows` and `columns` are those with a value, or are empty if the cells do not state their places."""

    n_values: int = 0
    has_formulas: bool = False
    has_results: bool = False
    merged: list[str] = field(default_factory=list)
    rows: set[int] = field(default_factory=set)
    columns: set[str] = field(default_factory=set)


def has_content(archive: ZipFile, path: str) -> bool:
    return any(
        b"</%sv>" % prefix in xml or b"</%sis>" % prefix in xml or b"</%sf>" % prefix in xml
        for prefix, xml in _pieces(archive, path)
    )


def surveyed(archive: ZipFile, path: str, name: str) -> Survey:
    survey, n_placed = Survey(), 0
    # Counting is several times faster than finding places, so it goes first.
    for prefix, xml in _pieces(archive, path):
        survey.n_values += xml.count(b"</%sv>" % prefix) + xml.count(b"</%sis>" % prefix)
        require_few_used(name, survey.n_values)
    for prefix, xml in _pieces(archive, path):
        places = re.findall(rb"<%sc [^>]*?\br=[\"']([A-Z]+)([0-9]+)[^>/]*>\s*<%s[vif]" % (prefix, prefix), xml)
        n_placed += len(places)
        survey.columns.update(column.decode() for column in {column for column, _ in places})
        survey.rows.update(map(int, {row for _, row in places}))
        require_few_used(name, len(survey.rows) * len(survey.columns))
        survey.has_formulas |= bool(re.search(rb"<%sf[\s>/]" % prefix, xml))
        survey.has_results |= bool(re.search(rb"</%sf>\s*<%sv>(?!0?<)" % (prefix, prefix), xml))
        survey.merged += map(bytes.decode, re.findall(rb"<%smergeCell\s+ref=[\"']([A-Z0-9:]+)" % prefix, xml))
    if n_placed < survey.n_values:
        survey.rows, survey.columns = set(), set()
    return survey


def require_few_used(name: str, n_cells: int) -> None:
    if n_cells > MOST_USED_CELLS:
        raise DataError(
            f"{name} uses over {MOST_USED_CELLS:,} cells, counted as the rows that hold a value times the columns "
            "that do. Delete any stray cells, or save the sheet as CSV."
        )


def _pieces(archive: ZipFile, path: str) -> Iterator[tuple[bytes, bytes]]:
    """The prefix of the tags, and the XML in pieces that end before a cell or a merged range."""
    with archive.open(path) as file:
        xml = file.read(_CHUNK)
        prefix = (root[1] or b"") if (root := _ROOT.search(xml)) else b""
        while more := file.read(_CHUNK):
            end = xml.rfind(b"<%sc " % prefix, -_CHUNK // 8)
            end = end if end > 0 else max(xml.rfind(b"<%smergeCell " % prefix, -_CHUNK // 8), 0) or len(xml)
            yield prefix, xml[:end]
            xml = xml[end:] + more
        yield prefix, xml
