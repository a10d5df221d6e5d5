"""Sheets that could be read to wrong data."""

import numpy as np
import pandas as pd
import pytest

import ddml
from tests.sheets import COUNTED, HISTORIES, LONG, RINGS, WIDE, YEARS, as_file, is_the_study, read, with_column

SEARCHES = [
    ["ring", "year", "outcome"],
    *(
        [ring, year, mark]
        for ring, history in zip(RINGS, HISTORIES, strict=True)
        for year, mark in zip(YEARS, history, strict=True)
    ),
]
LIVE_DEAD = {"101100": 4, "001010": 6, "110000": 3, "000011": 2, "100001": 2, "001000": 5}
MARRAY = "year,2002,2003,never\n2001,5,2,13\n2002,,6,20\n"
ANNUAL = "year,count\n2001,30\n2002,35\n2003,41\n"


def survey(captures):
    sites = pd.DataFrame({"site": ["a", "b"], "x": [0, 50], "y": [0, 20]})
    effort = pd.DataFrame({"time": [1, 1, 2, 2], "site": ["a", "b", "a", "b"]})
    return ddml.SpatialData(captures=as_file(captures), effort=effort, sites=sites)


def population(annual, marray=MARRAY):
    return ddml.PopulationData(juveniles=as_file(marray), adults=as_file(marray), annual=as_file(annual))


def test_a_column_that_changes_is_a_group_only_if_asked():
    rows = with_column(LONG, "observer", ["Ann", "Bo", "Cy"])
    with pytest.warns(ddml.DataWarning, match=r"observer can change.*groups=\['observer'\]"):
        assert read(rows).groups == ["sex"]
    with pytest.warns(ddml.DataWarning, match="observer can change"):
        assert read(rows, groups=["observer"]).groups == ["observer"]
    with pytest.warns(ddml.DataWarning, match="observer can change"):
        data = ddml.Histories.from_records(pd.DataFrame(rows[1:], columns=rows[0]), id="ring", time="year")
    assert data.groups == ["sex"]


def test_a_column_for_each_occasion_and_remarks_are_no_groups():
    rows = with_column(WIDE, "notes", ["ticks", ""])
    for year in YEARS:
        rows = with_column(rows, f"observer{year}", ["Ann", "Bo"])
    assert read(rows).groups == []


@pytest.mark.parametrize("word", ["none", "UNK", "?", "Unmarked", "no tag", "unbanded", "not ringed"])
@pytest.mark.parametrize("rows", [[*LONG, ["@", 2001, "F"], ["@", 2003, "F"]], [*WIDE, ["@", 1, 0, 1, 0]]])
def test_placeholders_are_no_animal(word, rows):
    rows = [[word if cell == "@" else cell for cell in row] for row in rows]
    with pytest.warns(ddml.DataWarning, match="no marked animal.*missing_ids"):
        assert is_the_study(read(rows))
    assert is_the_study(read(rows, missing_ids=[word.lower()]))
    assert read(rows, missing_ids=[]).n_animals == 11


@pytest.mark.parametrize("word", ["0", "9999", "sans bague"])
def test_ids_unlike_the_rest_are_doubted(word):
    with pytest.warns(ddml.DataWarning, match=rf"missing_ids=\['{word}'\]"):
        assert read([*LONG, [word, 2001, "F"], [word, 2003, "F"]]).n_animals == 11


def test_an_animal_may_be_number_zero():
    assert is_the_study(read([LONG[0], *([ring[-1], *rest] for ring, *rest in LONG[1:])]))


def test_rows_without_an_animal_show_effort():
    rows = [*LONG, ["", 2005, ""]]
    with pytest.raises(ddml.DataError, match=r"line 22: the id is ''.*missing_ids=\[''\]"):
        read(rows)
    assert read(rows, missing_ids=[""]).counts()["n"].to_dict() == {2001: 5, 2002: 5, 2003: 5, 2004: 5, 2005: 0}


@pytest.mark.parametrize(
    ("title", "hit", "miss"),
    [("detect", 1, 0), ("Found?", "Y", ""), ("count", 3, 0), ("status", "seen", "not seen"), ("vu", "oui", "non")],
)
def test_misses_are_no_captures(title, hit, miss):
    rows = [["ring", "year", title], *([*row[:2], hit if row[2] == "1" else miss] for row in SEARCHES[1:])]
    with pytest.raises(ddml.DataError, match=f"line 4.*caught='{title[:3]}"):
        read(rows)
    assert is_the_study(read(rows, caught=title))


def test_a_miss_among_other_outcomes_is_left_out_by_a_query():
    rows = [SEARCHES[0], *([*row[:2], "alive" if row[2] == "1" else "not found"] for row in SEARCHES[1:])]
    with pytest.raises(ddml.DataError, match="where=\"`outcome` != 'not found'\""):
        read(rows)
    assert is_the_study(read(rows, where="`outcome` != 'not found'"))


@pytest.mark.parametrize(
    "rows",
    [
        [*COUNTED, ["Total", 10]],
        [*COUNTED, ["Kopa", 10]],
        [*COUNTED, ["", 10]],
        [["sex", *COUNTED[0]], *(["F", *row] for row in COUNTED[1:]), ["Total", "1010", 10]],
        [*COUNTED[:4], ["Subtotal", 3], *COUNTED[4:]],
        [*WIDE, ["TOTAL:", 5, 5, 5, 5]],
        [*WIDE, ["", 5, 5, 5, 5]],
        [WIDE[0], ["Summe", 5, 5, 5, 5], *WIDE[1:]],
        [*(row[1:] for row in WIDE[1:]), [5, 5, 5, 5]],
        [*LONG, ["Total", 20, ""]],
        [*LONG[:6], ["", "2001 Total", 5], *LONG[6:]],
        "".join(f"{history} 1;\n" for history in HISTORIES) + "Total 10;",
    ],
)
def test_totals_are_no_animal(rows):
    with pytest.warns(ddml.DataWarning, match=r"Left out 1 row\(s\) of totals.*line"):
        assert is_the_study(read(rows))


def test_totals_of_other_tables():
    with pytest.warns(ddml.DataWarning, match="totals"):
        assert ddml.Histories(pd.DataFrame({"ch": ["11010", "Total"], "freq": [3, 3]})).n_animals == 3
    with pytest.warns(ddml.DataWarning, match="totals"):
        assert ddml.read_table(as_file(ANNUAL + "Total,106"))["year"].tolist() == [2001, 2002, 2003]
    with pytest.warns(ddml.DataWarning, match="totals"):
        marray = ddml.read_marray(as_file("year,2002,2003,never,Total\n2001,5,2,13,20\n2002,,6,20,26\nTotal,5,8,33,46"))
    assert marray.equals(ddml.read_marray(as_file(MARRAY)))
    with pytest.warns(ddml.DataWarning, match="totals"):
        assert survey("id,time,site,count\n7,1,a,2\n7,2,b,1\nTotal,,,3").n_animals == 1


def test_totals_in_the_index_of_a_frame():
    frame = pd.DataFrame([[1, 1], [0, 1], [1, 2]], index=["a", "b", "Total"], columns=["t1", "t2"])
    with pytest.warns(ddml.DataWarning, match="totals.*Row Total"):
        assert ddml.Histories.from_matrix(frame).n_animals == 2


def test_words_like_total_may_be_data():
    assert len(ddml.read_table(as_file("measure,value\ntotal length,3\nmean,4\nwing chord,"))) == 3
    assert is_the_study(read(with_column(WIDE, "moult", ["total", "partial"])))
    assert read([LONG[0], ["SUM", 2001, "F"], *LONG[1:]]).n_animals == 11


@pytest.mark.parametrize(
    "text",
    [
        "".join(f"{history} {freq};\n" for history, freq in LIVE_DEAD.items()),
        "ch,freq\n" + "".join(f"{history},{freq}\n" for history, freq in LIVE_DEAD.items()),
        "t1,t2,t3,t4,t5,t6,freq\n" + "".join(f"{','.join(history)},{freq}\n" for history, freq in LIVE_DEAD.items()),
    ],
)
def test_live_dead_histories_are_named(text):
    with pytest.warns(ddml.DataWarning, match="live-dead histories of 3 occasions.*format='live-dead'.*intervals="):
        read(text)
    assert read(text, format="live-dead").n_occasions == 3
    assert read(text, intervals=[1] * 5).n_occasions == 6


def test_live_dead_histories_in_a_frame_are_named():
    with pytest.warns(ddml.DataWarning, match="live-dead"):
        ddml.Histories(pd.DataFrame({"ch": list(LIVE_DEAD), "freq": list(LIVE_DEAD.values())}))


def test_columns_of_live_and_dead_are_refused():
    with pytest.raises(ddml.DataError, match="live-dead.*occasions="):
        read("L1,D1,L2,D2\n1,0,1,1\n1,1,0,0\n0,0,1,0")


def test_plain_histories_are_not_taken_for_live_dead(recwarn):
    for seed in range(100):
        caught = np.random.default_rng(seed).random((15, 6)) < 0.3
        ddml.Histories.from_matrix(caught[caught.any(axis=1)])
    assert not recwarn


@pytest.mark.parametrize("year", [2040, 1004, 204, 20004])
def test_a_far_year_is_doubted(year):
    rows = [*LONG, ["R10", year, "F"]]
    with pytest.warns(ddml.DataWarning, match=f"line 22: the time {year} lies far"):
        read(rows)
    assert read(rows, occasions=[*YEARS, year]).n_occasions == 5


def test_far_years_of_other_tables_are_doubted():
    dates = [["ring", "date"], *([ring, f"{year}-05-13"] for ring, year, _ in LONG[1:]), ["R10", "2041-05-13"]]
    with pytest.warns(ddml.DataWarning, match="2041-05-13 lies far"):
        read(dates)
    with pytest.warns(ddml.DataWarning, match="'2102' lies far"):
        read([["ring", 2001, 2102, 2003, 2004], *WIDE[1:]])
    with pytest.raises(ddml.DataError, match="'20004' stands among years"):
        read([["ring", 2001, 2002, 2003, 20004], *WIDE[1:]])
    with pytest.warns(ddml.DataWarning, match="line 5: the year 2040"):
        ddml.read_table(as_file(ANNUAL + "2040,50"))
    with pytest.warns(ddml.DataWarning, match="row 5: the year 2040"):
        population(ANNUAL + "2040,50")


def test_two_spells_of_work_are_not_doubted():
    rows = [LONG[0], *([ring, year + 30 * (year > 2002), sex] for ring, year, sex in LONG[1:])]
    assert read(rows).times.tolist() == [2001, 2002, 2033, 2034]


@pytest.mark.parametrize(
    ("text", "options"),
    [
        ("ch;mass\n110;1.200\n011;940", {}),
        ("ch;mass;wing\n110;1.200;7,5\n011;1.345;8", {}),
        ("110 1 1.200;\n011 1 940;", {"covariates": ["mass"]}),
        ("ring;year;mass\na1;1;12.345\na2;2;940", {}),
    ],
)
def test_points_that_may_mark_thousands_are_doubted(text, options):
    with pytest.warns(ddml.DataWarning, match="column 'mass'.*thousands"):
        read(text, **options)


def test_counts_with_points_are_doubted_and_plain_decimals_are_not():
    with pytest.warns(ddml.DataWarning, match="line 5: '1.200' in column 'count'"):
        population(ANNUAL + "2004,1.200")
    assert read("ch,mass\n110,1.125\n011,2\n111,1.375").to_frame()["mass"].tolist() == [1.125, 2, 1.375]


def test_spatial_captures_are_of_marked_animals():
    with pytest.warns(ddml.DataWarning, match="row 3: the id.*'unk'"):
        assert survey("id,time,site\n7,1,a\nunk,1,a\nunk,2,b").n_animals == 1
    with pytest.raises(ddml.DataError, match="row 3.*'detected'.*'count'"):
        survey("id,time,site,detected\n7,1,a,1\n7,2,a,0")


def test_slips_in_the_counts_of_a_population_are_refused():
    with pytest.raises(ddml.DataError, match="line 5: column 'count'.*'4o'"):
        population(ANNUAL + "2004,4o")
    with pytest.raises(ddml.DataError, match="line 3 has 3 field"):
        population(ANNUAL, MARRAY.replace(",,", ","))


def test_numbers_left_as_text_by_another_reader_are_reported():
    frame = pd.DataFrame({"ch": ["110"] * 30, "mass": [*(f"{number}.5" for number in range(29)), "escaped"]})
    with pytest.warns(ddml.DataWarning, match="'escaped' among numbers"):
        ddml.Histories(frame)
