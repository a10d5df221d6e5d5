"""The layouts of tables, dates and workbooks, and what is written."""

import datetime
import io
import json
import warnings

import numpy as np
import openpyxl
import pandas as pd
import pytest

import ddml
from ddml.cli.main import main
from tests.conftest import histories

HISTORIES = ["1101", "0110", "0011"]
ROWS = ["1,1,0,1", "0,1,1,0", "0,0,1,1"]
CAPTURES = [("A", 0), ("A", 1), ("A", 3), ("B", 1), ("B", 2), ("C", 2), ("C", 3)]
DAYS = [datetime.date(2001, 5, 13), datetime.date(2002, 6, 1), datetime.date(2003, 5, 2), datetime.date(2005, 7, 4)]


def read(text, **options):
    return ddml.read(io.StringIO(text), **options)


def texts(data):
    return data.to_frame()["ch"].tolist()


def wide(header, rows=ROWS):
    return "\n".join([header, *rows])


def long(dates, header="ring,date"):
    return "\n".join([header, *(f'{animal},"{dates[occasion]}"' for animal, occasion in CAPTURES)])


def workbook(**sheets):
    book, file = openpyxl.Workbook(), io.BytesIO()
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save(file)
    return io.BytesIO(file.getvalue())


@pytest.mark.parametrize(
    ("header", "times"),
    [
        ("2001,2002,2003,2005", [2001, 2002, 2003, 2005]),
        ("X2001,X2002,X2003,X2005", [2001, 2002, 2003, 2005]),
        ("2001/02,2002/03,2003/04,2005/06", [2001, 2002, 2003, 2005]),
        ("1,2,3,4", [1, 2, 3, 4]),
        ("A title\n\nOcc 1,occ 2,Occ 3,Occ 4", [1, 2, 3, 4]),
        ("30/05/2021,01/06/2021,02/06/2021,05/06/2021", [1, 3, 4, 7]),
        ("X2021.05.30,X2021.06.01,X2021.06.02,X2021.06.05", [1, 3, 4, 7]),
        ("Nov,Dec,Jan,March", [1, 2, 3, 5]),
        ("2001-11,2001-12,2002-01,2002-03", [1, 2, 3, 5]),
        ("2001_1,2001_2,2003_1,2003_2", [2001, 2001, 2003, 2003]),
        ("p1s1,p1s2,p2s1,p2s2", [1, 1, 2, 2]),
        ("H:,H:,H:,H:", [1, 2, 3, 4]),
        ("", [1, 2, 3, 4]),
    ],
)
def test_headers_give_the_times(header, times):
    data = read(wide(header))
    assert (texts(data), data.times.tolist()) == (HISTORIES, times)


@pytest.mark.parametrize(
    ("yes", "no"), [("1", ""), ("x", ""), ("TRUE", "FALSE"), ("Y", "n"), ("1.0", "0.0"), ("1", "NA")]
)
@pytest.mark.parametrize("delimiter", ",;\t")
def test_marks_of_capture(yes, no, delimiter):
    rows = [
        delimiter.join([f"R{n}", *(yes if symbol == "1" else no for symbol in row)]) for n, row in enumerate(HISTORIES)
    ]
    assert texts(read(wide("ring,t1,t2,t3,t4".replace(",", delimiter), rows))) == HISTORIES


def test_years_are_put_in_order():
    assert texts(read(wide("2005,2003,2002,2001"))) == [history[::-1] for history in HISTORIES]


def test_covariates_are_no_occasions():
    rows = [f"{row},{male},{mass},{mass + 1}" for row, male, mass in zip(ROWS, [0, 1, 1], [20, 21, 22], strict=True)]
    with pytest.warns(ddml.DataWarning, match="male holds only 0 and 1"):
        data = read(wide("y2001,y2002,y2003,y2004,male,mass2001,mass2002", rows))
    assert data.to_frame().iloc[1].tolist() == ["0110", 1, 1, 21, 22]
    with pytest.warns(ddml.DataWarning, match="occasions="):
        read(wide("a,b,c,d"))


def test_a_blank_beside_zeros_needs_its_meaning():
    text = wide("t1,t2,t3", ["1,,0", "0,1,1"])
    with pytest.raises(ddml.DataError, match="line 2, column 't2'.*blank="):
        read(text)
    assert [texts(read(text, blank=symbol))[0] for symbol in "0."] == ["100", "1.0"]


def test_the_headed_files_of_ucare():
    data = read("H:O1\tH:O2\tH:O3\tS:\tRC:\t$COV:Sex\tCOV:w\n1\t2\t0\t4\t0\tM\t1\n0\t1\t1\t3\t-1\tF\t0\n")
    assert data.to_frame().to_numpy().tolist() == [["120", 4, "M", 1], ["011", -3, "F", 0]]
    assert data.groups == ["Sex"]


@pytest.mark.parametrize(
    "form",
    [
        "%Y-%m-%d",
        "%d/%m/%Y",
        "%m/%d/%y",
        "%d.%m.%Y",
        "%d-%b-%y",
        "%B %d, %Y",
        "%Y%m%d",
        "%a %d %b %Y 14:05",
        "%Y-%m-%dT10:00:00Z",
    ],
)
def test_spellings_of_dates(form):
    text = long([day.strftime(form) for day in DAYS])
    yearly, daily = read(text, period="year"), read(text)
    assert (texts(yearly), yearly.times.tolist()) == (HISTORIES, [2001, 2002, 2003, 2005])
    assert daily.intervals.tolist() == [gap.days for gap in np.diff(DAYS)]


def test_day_and_month_are_not_guessed_where_it_matters():
    text = long(["01/02/2001", "01/03/2002", "01/04/2003", "01/05/2004"])
    assert texts(read(text, period="year")) == HISTORIES
    with pytest.raises(ddml.DataError, match="line 2.*dayfirst"):
        read(text, period="month")
    assert [read(text, period="month", dayfirst=dayfirst).intervals[0] for dayfirst in (True, False)] == [13, 12]


def test_seasons():
    text = long(["2001-11-01", "2003-01-15", "2003-12-01", "2005-02-01"]) + "\nD,2003-07-01"
    with pytest.warns(ddml.DataWarning, match=r"Left out 1 capture.*line 9"):
        assert read(text, period=("10-01", "03-31")).times.tolist() == [2001, 2002, 2003, 2004]
    seasons = {1: ("2001-01-01", "2001-12-31"), 1.5: ("2002-01-01", "2002-12-31"), 3: ("2003-01-01", "2005-12-31")}
    assert texts(read(text, period=seasons)) == ["101", "001", "001", "001"]


def test_records_of_a_robust_design_with_states_and_losses():
    rows = [("a", 1, 1, "A", 0), ("a", 1, 2, "A", 0), ("a", 3, 1, "B", 1), ("b", 3, 2, "B", 0), ("b", 3, 2, "B", 0)]
    frame = pd.DataFrame(rows, columns=["animal", "year", "night", "site", "dead"])
    data = ddml.Histories.from_records(
        frame, id="animal", time="year", secondary="night", state="site", lost="dead", occasions=[1, 2, 3]
    )
    assert data.to_frame().to_numpy().tolist() == [["AA0B0", -1, "a"], ["0000B", 1, "b"]]
    assert data.times.tolist() == [1, 1, 2, 3, 3]
    assert "1 repeated capture" in repr(data)


def test_rows_that_are_no_captures():
    text = "id,year,seen\na,1,1\na,2,0\nb,1,0\nb,2,1\n"
    with pytest.raises(ddml.DataError, match="caught='seen'"):
        read(text)
    assert texts(read(text, caught="seen")) == ["10", "01"]


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("id,year\na,1\n,2\n", {}, "line 3: the id is ''"),
        ("id,date\na,2001-02-30\nb,2002-01-01", {}, "line 2: '2001-02-30' is no date"),
        ("id,date\na,13/01/2001\nb,01/13/2002", {}, "another order"),
        ("id,year,date\na,1,2\n", {}, "id= and time="),
        ("id,year,d\na,1,1\na,2,0\n", {"lost": "d"}, "line 2: this animal was lost"),
        ("id,year\n" + "".join(f"a,{n}\n" for n in range(2001)), {}, "limit is 2000"),
        ("ch\n" + "1" * 2001, {}, "limit is 2000"),
        ("ch\n1.10101E+19\n", {}, "spreadsheet has rounded"),
        ("ch\n11\n", {"period": "year"}, "id= and time="),
        ("11 1;", {"blank": "0"}, "does not apply"),
        ("id,t1,t2\na,1,1\nTotal,1,1", {}, "line 3 holds totals"),
        ("1,0,1,5\n0,1,1,3\n", {}, "line 1 holds '5'"),
        ("t1,t2,s1,s2\n1,0,1,0\n0,1,1,1", {}, "Both t1, t2 and s1, s2"),
    ],
)
def test_faults_of_tables(text, options, message):
    with pytest.raises(ddml.DataError, match=message):
        read(text, **options)


def test_workbooks():
    rows = [
        ["Wrens"],
        [],
        ["ring", *DAYS],
        *([f"R{n}", *(1 if symbol == "1" else None for symbol in row)] for n, row in enumerate(HISTORIES)),
    ]
    data = ddml.read(workbook(wrens=rows))
    assert (texts(data), data.intervals[0]) == (HISTORIES, (DAYS[1] - DAYS[0]).days)
    sheets = {"wrens": [["ch"], ["0110"]], "rain": [["year", "mm"], [2001, 2.5]]}
    with pytest.raises(ddml.DataError, match="wrens, rain.*sheet="):
        ddml.read(workbook(**sheets))
    assert ddml.read_table(workbook(**sheets), sheet="rain").to_numpy().tolist() == [[2001, 2.5]]
    with pytest.raises(ddml.DataError, match="row 2: a spreadsheet has rounded"):
        ddml.read(workbook(wrens=[["ch"], [11010101010101010101]]))


def test_frames_are_told_apart_as_files_are():
    records = pd.DataFrame(
        [(animal, pd.Timestamp(DAYS[occasion])) for animal, occasion in CAPTURES], columns=["ring", "date"]
    )
    matrix = pd.crosstab(records["ring"], records["date"].dt.year)
    assert texts(ddml.read(records, period="year")) == texts(ddml.read(matrix)) == HISTORIES


def random_study(rng):
    shape = rng.integers(4, 30), rng.integers(2, 9)
    symbols = rng.choice(list(rng.choice(["01", "001.", "0AB"])), shape)
    symbols[np.arange(shape[0]), rng.integers(shape[1], size=shape[0])] = "1"
    frame = pd.DataFrame({"ch": list(map("".join, symbols)), "freq": rng.choice([-2, 1, 1, 30], shape[0])})
    frame = frame.assign(site=rng.choice(["Süd */ x", "a;b", 'q"r', "=1+1"], shape[0]), mass=rng.normal(size=shape[0]))
    return ddml.Histories(frame, rng.choice([0, 0.5, 2], shape[1] - 1), 1990, groups=["site"])


@pytest.mark.parametrize("seed", range(25))
def test_whatever_is_written_reads_back(seed, tmp_path):
    rng = np.random.default_rng(seed)
    data, path = random_study(rng), tmp_path / "study.txt"
    frame, again = data.to_frame(), ddml.read(path, **data.to_inp(path))
    assert again.times.tolist() == data.times.tolist()
    pd.testing.assert_frame_equal(again.to_frame(), frame)
    columns = pd.DataFrame(map(list, frame["ch"])).add_prefix("t")
    for table, options in ((frame, {}), (columns.join(frame.drop(columns="ch")), {"occasions": list(columns)})):
        delimiter, encoding = str(rng.choice(list(",;\t|"))), str(rng.choice(["utf-8", "utf-8-sig", "utf-16"]))
        table.to_csv(path, sep=delimiter, decimal="," if delimiter == ";" else ".", encoding=encoding, index=seed % 2)
        pd.testing.assert_frame_equal(ddml.read(path, **options).to_frame(), frame)


SAMPLES = [
    (b"/* c */ 1101 1 0 2.5;\n0110 0 -2 3;\n", {"groups": {"g": [1, 2]}, "covariates": ["w"]}),
    (b'title\n"ch";"freq";sex\n0110;2;M\n1010;1;F\n', {}),
    (wide("2001,2002,2003,2004").encode(), {}),
    (wide("").encode(), {}),
    (wide("H:a,H:b,S:,RC:").encode(), {}),
    (long([day.strftime("%d/%m/%Y") for day in DAYS]).encode(), {"period": "month"}),
    (long([1, 2, 3, 4]).encode(), {}),
    (workbook(a=[["ch"], ["0110"]]).getvalue(), {}),
    (b"year,2002,2003,never\n2001,5,2,13\n2002,,6,20", None),
]


@pytest.mark.parametrize(("content", "options"), SAMPLES, ids=range(len(SAMPLES)))
def test_mangled_text_ends_in_data_or_a_data_error(content, options):
    rng, refusals = np.random.default_rng(0), 0
    pieces = [
        b"",
        *(piece.encode() for piece in [*',;\t\n" .-01é²/', "/*", "*/", "NA", "1e999", "9" * 30, "ch"]),
        b"\xff",
        b"\0",
    ]
    for _ in range(150):
        mangled = content
        for _ in range(rng.integers(1, 4)):
            start = rng.integers(len(mangled) + 1)
            mangled = mangled[:start] + pieces[rng.integers(len(pieces))] + mangled[start + rng.choice([0, 1, 9]) :]
        with warnings.catch_warnings(action="ignore", category=ddml.DataWarning):
            try:
                repr(
                    ddml.read_marray(io.BytesIO(mangled))
                    if options is None
                    else ddml.read(io.BytesIO(mangled), **options)
                )
            except ddml.DataError:
                refusals += 1
    assert refusals


def test_text_cannot_become_a_formula_in_an_exported_table():
    models = ddml.fit_set(ddml.CJS, histories({"111": 9, "101": 4, "110": 6, "100": 8}), phi=["~1"])
    models.failed["=SUM(A1)"] = "@evil"
    assert models.to_csv().splitlines()[-1].replace(",", "") == "'=SUM(A1)'@evil"


def test_describe(tmp_path, capsys):
    (tmp_path / "rings.csv").write_text(long(DAYS, "bird,when"))
    flags = ["describe", str(tmp_path / "rings.csv"), "--id", "bird", "--time", "when", "--period", "01-01:12-31"]
    assert main(flags) == 0
    assert "Layout: one row a capture, by bird and when" in capsys.readouterr().out
    assert main([*flags, "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["data"]["times"] == [2001, 2002, 2003, 2005]


def test_long_codes_stay_text_and_endless_numbers_are_refused():
    codes = ["9" * 25, "1" + "0" * 24]
    assert ddml.read_table(io.StringIO(f"year,chip\n1,{codes[0]}\n2,{codes[1]}\n"))["chip"].tolist() == codes
    with pytest.raises(ddml.DataError, match="line 2.*1e999"):
        ddml.read_table(io.StringIO("year,mass\n1,1e999\n2,3\n3,4\n"))
