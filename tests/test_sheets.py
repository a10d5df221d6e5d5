"""Sheets as people keep them, and the options that read them."""

import datetime
import json

import numpy as np
import pandas as pd
import pytest

import ddml
from ddml.cli.main import main
from ddml.data.frames import as_pandas
from tests.sheets import COUNTED, LAYOUTS, LONG, WIDE, YEARS, as_file, is_the_study, read, with_column, workbook

SEASONS = dict(zip(YEARS, ["spring", "summer", "autumn", "winter"], strict=True))
WORDS = [["ring", "season"], *([ring, SEASONS[year].title()] for ring, year, _ in LONG[:0:-1])]
PARTS = [["ring", "yr", "month", "day"], *([ring, year, 5, 2] for ring, year, _ in LONG[1:])]
each_layout = pytest.mark.parametrize("rows", LAYOUTS.values(), ids=LAYOUTS)


def as_frame(rows):
    return pd.DataFrame(rows[1:], columns=list(map(str, rows[0])))


@each_layout
@pytest.mark.parametrize("stray", ["escaped", "21?", "1,200"])
def test_stray_text_among_numbers_stops_nothing(rows, stray):
    rows = with_column(rows, "mass", [20.5])
    rows[1][-1] = stray
    with pytest.warns(ddml.DataWarning, match="line 2.*'mass'.*missing"):
        data = ddml.read(as_file(rows, ";"))
    assert is_the_study(data)
    assert (data.to_frame()["mass"].dtype, "mass" in data.groups) == (float, False)


@each_layout
def test_a_repeated_header_stops_nothing_unless_it_is_used(rows):
    twice = with_column(with_column(rows, "colour", ["red"]), "colour", ["blue"])
    for source in (as_file(twice), as_frame(twice)):
        with pytest.warns(ddml.DataWarning, match=r"'colour', 'colour \(2\)'"):
            data = ddml.read(source)
        assert is_the_study(data)
        assert "colour" not in data.groups
    with pytest.raises(ddml.DataError, match=f"two columns are called '{rows[0][1]}'"):
        read(with_column(rows, rows[0][1], [1]))


@each_layout
def test_rows_may_end_before_a_column_that_nothing_uses(rows):
    rows = [[*rows[0], "notes"], [*rows[1], "limps"], *rows[2:]]
    with pytest.warns(ddml.DataWarning, match="line 3 has .* taken as blank"):
        assert is_the_study(read(rows))
    with pytest.raises(ddml.DataError, match="line 3 has"):
        ddml.read(as_file(rows, " "))


@each_layout
def test_remarks_below_the_table_stop_nothing(rows):
    with pytest.warns(ddml.DataWarning, match="1 row.* of remarks"):
        assert is_the_study(read([*rows, [], ["Checked by the warden"]]))


@pytest.mark.parametrize("cells", [("1,020.25", "940.5"), ("1.020,25", "940,5"), ("1 020,25", "940,5")])
def test_clear_thousands_are_read(cells):
    frame = read("ch;freq;mass\n11;1 300;{}\n10;2;{}".format(*cells)).to_frame()
    assert frame.to_numpy().tolist() == [["11", 1300, 1020.25], ["10", 2, 940.5]]


def test_other_tables_take_the_same_oddities():
    text = "year,count,rain,notes,notes\n2001,30,3.5,,\n2002,35,trace,late,\n2003,41,2,,\n"
    with pytest.warns(ddml.DataWarning, match="two columns are called 'notes'|holds 'trace'"):
        table = ddml.read_table(as_file(text))
    assert table["rain"].isna().tolist() == [False, True, False]
    marray = ddml.read_marray(as_file("year,2002,2003,never,notes\n2001,5,2,13,wet\n2002,,6,20,"))
    with pytest.warns(ddml.DataWarning, match="two columns are called 'notes'|holds 'trace'"):
        data = ddml.PopulationData(juveniles=marray, adults=marray, annual=as_file(text))
    assert data.annual["count"].tolist() == [30, 35, 41]


@each_layout
def test_rows_are_chosen_by_a_query(rows):
    rows = with_column(with_column(rows, "Species", ["vole"]), "age", [4])
    rows += [["bad"] * (len(rows[0]) - 2) + ["shrew", 4], [*rows[1][:-1], 3]]
    data = read(rows, where="species == 'vole' and age >= 4")
    assert is_the_study(data)
    assert "Left out 2 row(s) by where" in repr(data)
    with pytest.raises(ddml.DataError, match="selects no row.*vole"):
        read(rows, where="species == 'Vole'")


def test_a_query_applies_to_an_inp_file():
    assert read("11 2 0; 01 1 4;", groups={"sex": ["F", "M"]}, where="sex == 'M'").n_animals == 4


@pytest.mark.parametrize("rows", [[["ch", "birds"], *COUNTED[1:]], with_column(WIDE, "birds", [1])])
def test_a_count_column_of_any_name(rows):
    rows = [rows[0], *([*row[:-1], number] for number, row in enumerate(rows[1:], start=1))]
    assert read(rows, freq="Birds").n_animals == 55
    assert read(with_column(rows, "freq", [150.2]), freq="birds").to_frame()["freq (2)"][0] == 150.2


def test_a_likely_count_column_is_pointed_out():
    rows = [["ch", "birds"], *([row[0], number] for number, row in enumerate(COUNTED[1:], start=1))]
    with pytest.warns(ddml.DataWarning, match="freq='birds'"):
        read(rows)
    assert read(rows, covariates=["birds"]).n_animals == 10


def test_a_count_of_captures_is_no_count_of_animals():
    assert is_the_study(read([["ch", "times"], *([history, history.count("1")] for history, _ in COUNTED[1:])]))


def test_the_frequency_of_a_radio_stops_nothing():
    with pytest.warns(ddml.DataWarning, match=r"'freq' is only kept, as 'freq \(2\)'"):
        assert is_the_study(read(with_column(LONG, "freq", [150.2])))


def test_frames_with_unusual_columns():
    assert is_the_study(ddml.read(as_frame(LONG).convert_dtypes()))
    assert is_the_study(ddml.Histories(as_frame(with_column(COUNTED, "place", [np.array([1, 2])])), groups=[]))


def test_dates_in_three_columns():
    for time in (["yr", "month", "day"], ["day", "month", "yr"]):
        assert read(PARTS, time=time).intervals.tolist() == [365, 365, 366]
    assert read(PARTS, time=["yr", "month", "day"], period="year").times.tolist() == YEARS
    assert read(PARTS, time=["yr", "month"]).intervals.tolist() == [12] * 3
    assert is_the_study(
        read([[*row[:2], row[2] if row is PARTS[0] else "May", row[3]] for row in PARTS], time=PARTS[0][1:])
    )
    with pytest.raises(ddml.DataError, match="line 22: year '2001', month '2', day '30' is no date"):
        read([*PARTS, ["R10", 2001, 2, 30]], time=["yr", "month", "day"])


def test_the_unit_of_time():
    assert read(PARTS, time=PARTS[0][1:], unit="year").intervals * 365.25 == pytest.approx([365, 365, 366])
    assert read(PARTS, time=["yr", "month"], unit="year").intervals.tolist() == [1] * 3
    assert read(WIDE, unit="year").times.tolist() == YEARS
    assert read(WIDE, unit="month").intervals.tolist() == [12] * 3
    for rows, options in ((COUNTED, {}), (WIDE, {"intervals": [1, 1, 1]})):
        with pytest.raises(ddml.DataError, match="intervals"):
            read(rows, unit="year", **options)


def test_occasions_that_are_words():
    assert is_the_study(read(WORDS, time="season", occasions=list(SEASONS.values())))
    with pytest.raises(ddml.DataError, match=r"occasions=\['Winter'"):
        read(WORDS, time="season")
    with pytest.raises(ddml.DataError, match="line 2: the time is 'Winter'.*where="):
        read(WORDS, time="season", occasions=["spring", "summer", "autumn"])


@pytest.mark.parametrize("text", ["2,3,2,2\n0,1,2,0\n1,0,3,0\n3,0,0,1", "A,B,B,A\n0,A,B,0\nB,0,A,0\nA,0,0,B"])
def test_states_without_a_header(text):
    with pytest.warns(ddml.DataWarning, match="taken as states"):
        assert read(text).to_frame()["ch"].tolist() == text.replace(",", "").split()


def test_counts_without_a_header_are_no_states():
    text = "1,2,0,2\n0,1,2,1\n2,0,1,3"
    with pytest.raises(ddml.DataError, match="freq='t4'"):
        read(text)
    with pytest.warns(ddml.DataWarning, match="taken as states"):
        assert read(text, freq="t4").n_animals == 6


def test_the_options_of_frames():
    rows = with_column([*PARTS, ["0", 2005, 5, 2], ["R99", 2001, 5, 2]], "site", ["a"] * 21 + ["b"])
    options = {"where": "site == 'a'", "missing_ids": [0], "unit": "year"}
    data = ddml.Histories.from_records(as_frame(rows), id="ring", time=["yr", "month", "day"], **options)
    assert (data.n_animals, data.times[-1]) == (10, pytest.approx(5))
    rows = with_column([*WIDE, ["0", 1, 1, 1, 1], ["R99", 1, 1, 1, 1]], "site", ["a"] * 11 + ["b"])
    assert (
        ddml.Histories.from_matrix(as_frame(with_column(rows, "birds", [2])), freq="birds", **options).n_animals == 20
    )


def test_each_option_is_a_flag(tmp_path, capsys):
    def described(rows, *flags):
        (tmp_path / "sheet.csv").write_text(as_file(rows).read())
        assert main(["describe", str(tmp_path / "sheet.csv"), "--json", *flags]) == 0
        return json.loads(capsys.readouterr().out)["data"]

    flags = ["--time", "yr,month,day", "--unit", "year", "--missing-ids", "0,", "--where", "yr > 2001"]
    assert described([*PARTS, ["", 2005, 5, 2], ["0", 2006, 5, 2]], *flags)["times"][-1] == pytest.approx(5)
    assert described([["ch", "birds"], ["11", 7]], "--freq", "birds")["n_animals"] == 7
    assert described(WORDS, "--time", "season", "--occasions", ",".join(SEASONS.values()))["times"] == [1, 2, 3, 4]
    assert described("a R1 1 T1\na R1 3 T1", "--format", "secr")["times"] == [1, 2, 3]
    assert described('ring,"year, AD"\nR1,2001\nR1,2002', "--time", "year, AD")["times"] == [2001, 2002]


def test_merged_cells():
    rows = [["Voles of the wood"], *LONG]
    data = ddml.read(workbook(rows, ["A1:C1", "B3:B7", "B8:B12", "B13:B17", "B18:B22"]))
    assert (is_the_study(data), data.times.tolist()) == (True, YEARS)
    two_rows = [["ring", "Caught in"], [None, *YEARS], *WIDE[1:]]
    assert is_the_study(ddml.read(workbook(two_rows, ["A1:A2", "B1:E1"]), id="ring"))
    table = ddml.read_table(workbook([["year", "rain"], [2001, 3], [2002, None]], ["B2:B3"]))
    assert table["rain"].tolist() == [3, 3]


def test_formulas_without_a_stored_value():
    marks = [[cell or None for cell in row] for row in WIDE]
    with pytest.raises(ddml.DataError, match="row 3, column '2002' is a formula with no stored value"):
        ddml.read(workbook(marks, C3="=1"))
    with pytest.raises(ddml.DataError, match="header 3 is a formula"):
        ddml.read(workbook(WIDE, C1="=B1+1"))
    with pytest.warns(ddml.DataWarning, match="column 'seen' is a formula.*missing"):
        assert is_the_study(ddml.read(workbook(with_column(WIDE, "seen", ["=SUM(B2:E2)"]))))
    with pytest.warns(ddml.DataWarning, match="totals"):
        assert is_the_study(ddml.read(workbook([*WIDE, ["Total", *["=SUM(B2:B11)"] * 4]])))
    with pytest.raises(ddml.DataError, match="column 'count' is a formula"):
        ddml.read_table(workbook([["year", "count"], [2001, "=3+4"], [2002, 5]]))


def test_cells_far_away_are_no_data():
    assert is_the_study(ddml.read(workbook(WIDE, styled="XFD1048576")))
    with pytest.warns(ddml.DataWarning, match="remarks.*row 1048576"):
        assert is_the_study(ddml.read(workbook(WIDE, XFD1048576="x")))


def test_a_sheet_with_too_many_used_cells_is_refused():
    with pytest.raises(ddml.DataError, match="uses over 10,000,000 cells"):
        ddml.read(workbook([{number: 1} for number in range(1, 3200)]))


@pytest.fixture(params=["polars", "pyarrow"])
def foreign(request):
    library = pytest.importorskip(request.param)
    make = library.DataFrame if request.param == "polars" else library.table
    return lambda columns: make({str(name): list(values) for name, values in dict(columns).items()})


def test_frames_of_other_libraries(foreign):
    long, wide, counted = (foreign(as_frame(rows).to_dict("list")) for rows in LAYOUTS.values())
    assert all(is_the_study(ddml.read(frame)) for frame in (long, wide, counted))
    assert is_the_study(ddml.Histories.from_records(long, id="ring", time="year"))
    assert is_the_study(ddml.Histories.from_matrix(wide))
    unmarked = ddml.Histories(counted).with_unmarked(foreign({"time": [1, 2, 3, 4], "count": [1, 2, 3, 4]}))
    assert unmarked.n_animals == 20
    marray = foreign({"year": [1, 2], "2": [5, None], "3": [2, 6], "never": [13, 20]})
    annual = foreign({"year": [1, 2, 3], "count": [30, None, 41]})
    assert ddml.PopulationData(juveniles=marray, adults=marray, annual=annual).annual["count"].count() == 2
    traps = foreign({"trap": ["a", "b"], "x": [0, 30], "y": [0, 0]})
    captures = foreign({"session": [1, 2], "id": [7, 7], "occasion": [1, 2], "trap": ["a", "b"]})
    assert ddml.SpatialData.from_traps(captures, traps, buffer=60, spacing=30).n_animals == 1


def test_foreign_columns_keep_their_values(foreign):
    tags, days = [2**60, 2**60 + 1, None], [datetime.date(2001, 5, day) for day in (1, 2, 4)]
    frame = as_pandas(foreign({"tag": tags, "date": days, "age": [1, None, 3]}))
    assert (frame["tag"].tolist(), frame["age"].dtype) == (tags, float)
    assert ddml.read(frame, missing_ids=[""]).intervals.tolist() == [1, 2]
