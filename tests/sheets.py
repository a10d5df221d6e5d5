"""One small made-up study, in each layout."""

import io

import openpyxl

import ddml

HISTORIES = ["1101", "0110", "0011", "1010", "1001", "0101", "1111", "1000", "0100", "0010"]
RINGS = [f"R{number}" for number in range(10, 20)]
YEARS = [2001, 2002, 2003, 2004]
SEXES = list("FM" * 5)
LONG = [
    ["ring", "year", "sex"],
    *(
        [ring, year, sex]
        for position, year in enumerate(YEARS)
        for ring, sex, history in zip(RINGS, SEXES, HISTORIES, strict=True)
        if history[position] == "1"
    ),
]
WIDE = [["ring", *YEARS], *([ring, *map(int, history)] for ring, history in zip(RINGS, HISTORIES, strict=True))]
COUNTED = [["ch", "freq"], *([history, 1] for history in HISTORIES)]
LAYOUTS = {"long": LONG, "wide": WIDE, "counted": COUNTED}


def as_file(rows, delimiter=","):
    text = rows if isinstance(rows, str) else "\n".join(delimiter.join(map(str, row)) for row in rows)
    return io.StringIO(text)


def read(rows, **options):
    return ddml.read(as_file(rows), **options)


def with_column(rows, title, values):
    """The values are repeated for as long as there are rows."""
    return [[*rows[0], title], *([*row, values[number % len(values)]] for number, row in enumerate(rows[1:]))]


def is_the_study(data):
    frame = data.to_frame()
    return sorted(frame["ch"]) == sorted(HISTORIES) and (frame["freq"] == 1).all()


def workbook(rows, merged=(), styled=None, **cells):
    book, file = openpyxl.Workbook(), io.BytesIO()
    for row in rows:
        book.active.append(row)
    for place, value in cells.items():
        book.active[place] = value
    for places in merged:
        book.active.merge_cells(places)
    if styled:
        book.active[styled].font = openpyxl.styles.Font(bold=True)
    book.save(file)
    return io.BytesIO(file.getvalue())
