"""Time the reading of a million animals, and of workbooks that are too large. Run: python -m benchmarks.reading

Each file is read in a process of its own, whose CPU time and peak memory are reported. `--against FOLDER` reads the
million with the ddml in that folder too, such as an earlier release.
"""

import argparse
import io
import json
import subprocess
import sys
import tempfile
import zipfile
from collections.abc import Iterable
from pathlib import Path

import openpyxl
import pandas as pd
from openpyxl.utils import get_column_letter

from benchmarks.speed import apart
from benchmarks.speed_jobs import write_million

ROOT = Path(__file__).resolve().parents[1]
MOST_SECONDS, MOST_MB = 2, 500
_SHEET = "xl/worksheets/sheet1.xml"
_READ = """
import json, resource, sys, time, ddml
start = time.process_time()
try:
    outcome = f"{ddml.read(sys.argv[1]).n_animals} animals"
except ddml.DataError as error:
    outcome = "refused" if "uses over" in str(error) else str(error)
seconds, peak = time.process_time() - start, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
print(json.dumps({"outcome": outcome, "seconds": seconds, "MB": peak / (1e6 if sys.platform == "darwin" else 1e3)}))
"""


def measured(path: Path, package: Path = ROOT) -> dict:
    return json.loads(subprocess.check_output([sys.executable, "-c", _READ, path], cwd=package))


def write_sheet(path: Path, rows: Iterable[str]) -> None:
    """openpyxl would take minutes to write so many cells."""
    empty = io.BytesIO()
    openpyxl.Workbook().save(empty)
    with zipfile.ZipFile(empty) as model, zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as book:
        for name in set(model.namelist()) - {_SHEET}:
            book.writestr(name, model.read(name))
        with book.open(_SHEET, "w") as sheet:
            sheet.write(b'<worksheet xmlns="http://schemas.openxmlformats.org/spreadsheetml/2006/main"><sheetData>')
            for row in rows:
                sheet.write(row.encode())
            sheet.write(b"</sheetData></worksheet>")


def row_of(number: int, values: dict[int, int]) -> str:
    cells = "".join(
        f'<c r="{get_column_letter(column)}{number}"><v>{value}</v></c>' for column, value in values.items()
    )
    return f'<row r="{number}">{cells}</row>'


def write_workbooks(folder: Path) -> list[str]:
    full = row_of(0, {column: column % 2 for column in range(1, 22)}).replace('0"', '{0}"')
    small = [row_of(1, {1: 2001, 2: 2002, 3: 2003}), *(row_of(row, {1: 1, 2: row % 2, 3: 1}) for row in range(2, 102))]
    sheets = {
        "10.5 million cells.xlsx": map(full.format, range(1, 500_001)),
        "a diagonal of 16,000 cells.xlsx": (row_of(row, {row: 1}) for row in range(1, 16_001)),
        "a styled cell far away.xlsx": [*small, '<row r="1048576"><c r="XFD1048576" s="0"/></row>'],
    }
    for name, rows in sheets.items():
        write_sheet(folder / name, rows)
    return list(sheets)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--against", type=Path, metavar="FOLDER", help="a folder that holds another version of ddml")
    parser.add_argument("--runs", type=int, default=3, help="the fastest of these is reported (default: 3)")
    options = parser.parse_args()
    packages = {"now": ROOT} | ({"other": options.against} if options.against else {})
    with tempfile.TemporaryDirectory() as temporary:
        folder = Path(temporary)
        limits = pd.DataFrame.from_dict({name: measured(folder / name) for name in write_workbooks(folder)}, "index")
        print(limits.round(2), end="\n\n", flush=True)
        runs = [
            {"file": name, "version": version, **measured(folder / name, package)}
            for name in apart(write_million, folder)
            for _ in range(options.runs)
            for version, package in packages.items()
        ]
    print(pd.DataFrame(runs).groupby(["file", "version"], sort=False).min().round(2))
    return int(limits["seconds"].max() > MOST_SECONDS or limits["MB"].max() > MOST_MB)


if __name__ == "__main__":
    sys.exit(main())
