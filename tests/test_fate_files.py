"""The files of known fates, nests, recoveries and live-dead histories."""

import pickle

import pandas as pd
import pytest

import ddml
from tests.sheets import as_file, read, workbook

PAIRS = "ch,freq,sex\n101011,4,F\n100001,3,M\n001000,9,F\n"
NESTS = "nest,FirstFound,LastPresent,LastChecked,Fate\nA1,3,20,20,0\nA2,5,9,13,1\n"
TAGS = """id,tagged,end date,fate
A1,2020-01-01,2020-04-20,alive
B1,2020-01-15,2020-03-10,Dead
C1,2020-02-01,2020-03-01,censored
"""
ARRAY = "year,released,2001,2002,2003\n2001,100,9,4,2\n2002,120,,12,5\n"


def rows(data):
    return data.to_frame()[["ch", "freq"]].to_numpy().tolist()


def days(data):
    return data.to_frame().iloc[:, :4].to_numpy().tolist()


@pytest.mark.parametrize(
    "text",
    [
        PAIRS,
        "101011 4; 100001 3; /* never again */ 001000 9;",
        "L1,L2,L3,D1,D2,D3,freq\n1,1,1,0,0,1,4\n1,0,0,0,0,1,3\n0,1,0,0,0,0,9",
        "L1,D1,L2,D2,L3,D3,freq\n1,0,1,0,1,1,4\n1,0,0,0,0,1,3\n0,0,1,0,0,0,9",
    ],
)
def test_live_dead_histories(text, tmp_path):
    data = read(text, format="live-dead", intervals=[1, 2, 0.5], begin_time=2001)
    assert rows(data) == [["101011", 4], ["100001", 3], ["001000", 9]]
    assert (data.n_animals, data.n_occasions, data.times.tolist()) == (16, 3, [2001, 2002, 2004])
    assert data.counts().to_numpy().tolist() == [[7, 7, 0], [9, 13, 0], [0, 4, 7]]
    again = ddml.read(tmp_path / "a.inp", **data.to_inp(tmp_path / "a.inp"))
    assert (rows(again), again.intervals.tolist()) == (rows(data), [1, 2, 0.5])
    assert repr(pickle.loads(pickle.dumps(data))) == repr(data)
    assert rows(data.subset("freq > 3")) == [["101011", 4], ["001000", 9]]


@pytest.mark.parametrize(
    ("history", "message"),
    [
        ("111000,1", "alive after its death"),
        ("110200,1", "alive after its death"),
        ("110001,1", "two deaths"),
        ("000110,1", "not yet released"),
        ("201000,1", "not 0 or 1 followed by"),
        ("100100,-1", "not released"),
    ],
)
def test_an_impossible_history_is_named(history, message):
    with pytest.raises(ddml.DataError, match=f"line 5: the history {history[:6]} .*{message}"):
        read(f"{PAIRS}{history},F", format="live-dead")


@pytest.mark.parametrize(
    ("model", "extra", "message"),
    [
        (ddml.KnownFate, "", "line 3: .* unwatched interval.*LiveDead"),
        (ddml.Recovery, "", "line 2: .* second live capture.*LiveDead"),
        (ddml.LiveDead, "120000,1,F", "line 5: .* resighting.*BarkerResight"),
        (ddml.BarkerResight, "10..10,1,F", "line 5: .* dot"),
        (ddml.NestSurvival, "", "format='nest'.*for LiveDead"),
        (ddml.CJS, "", "Use LiveDead; or .* without format"),
    ],
)
def test_a_model_names_the_row_that_it_cannot_take(model, extra, message):
    with pytest.raises(ddml.DataError, match=message):
        model(read(PAIRS + extra, format="live-dead"))


@pytest.mark.parametrize(
    ("text", "format", "message"),
    [
        ("ch\n110\n011", "live-dead", "two for each occasion.*leave format out"),
        ("ch\n0110\n1011", "live-dead", "leave format out"),
        (PAIRS, "nest", "format='live-dead'"),
        (PAIRS, "known-fate", "line 3.*format='live-dead'"),
        (NESTS, "live-dead", "format='nest'"),
        (NESTS, "known-fate", "format='nest'"),
        (ARRAY, None, "format='recovery'"),
        (ARRAY, "live-dead", "format='recovery'"),
        (TAGS.replace("end date", "end"), None, "format='known-fate'"),
        ("recovery matrix group=1; 3 1; 2; 10 10;", "nest", "pass format='recovery'"),
        ("nest survival group=1; 1 5 5 0 1;", "live-dead", "pass format='nest'"),
    ],
)
def test_one_type_read_as_another_names_the_right_format(text, format, message):
    with pytest.raises(ddml.DataError, match=message):
        read(text, format=format)


def test_plain_histories_are_sent_back_to_be_read_as_pairs():
    with pytest.raises(ddml.DataError, match="not plain capture histories.*format='live-dead'"):
        ddml.KnownFate(read("ch\n1010\n1011"))
    with pytest.raises(ddml.DataError, match="needs 3 numbers"):
        read(PAIRS, format="live-dead", intervals=[1, 1])


def test_marks_grouped_known_fates():
    text = "/* ducks */ known fate group=1;\n48 1;\n47 2;\n41 2;\n50 0;\nKnown Fate Group = 2;\n0 0;\n5 1;\n0 0;\n3 3;"
    data = read(text, groups={"age": ["old", "young"]})
    for age, counts in {"old": [[48, 1], [47, 2], [41, 2], [50, 0]], "young": [[0, 0], [5, 1], [0, 0], [3, 3]]}.items():
        assert data.subset(f"age == '{age}'").counts()[["alive", "dead"]].to_numpy().tolist() == counts
    with pytest.raises(ddml.DataError, match="line 3: 48 of 47 cannot die"):
        read(text.replace("47 2", "47 48"))


def test_recovery_arrays():
    text = "glabel(1)=Adults;\nrecovery matrix group=1;\n09 04 02;\n12 05;\n100 120;\n"
    text += "recovery matrix group=2;\n1 0 0;\n0 2 0;\n5 6;"
    expected = [[100, 9, 4, 2], [120, 0, 12, 5]]
    marks = read(text, begin_time=2001).subset("group == 'Adults'")
    never = "Mallards\n\nYear;X2001;X2002;X2003;never\n2001;9;4;2;85\n2002;0;12;5;103"
    tables = [read(ARRAY, format="recovery"), read(never, format="recovery")]
    tables += [ddml.read(marks.recovery_array(), format="recovery")]
    tables += [ddml.LiveDeadHistories.from_recoveries([[9, 4, 2], [0, 12, 5]], [100, 120], begin_time=2001)]
    for data in (marks, *tables):
        assert (data.recovery_array().to_numpy().tolist(), data.times.tolist()) == (expected, [2001, 2002, 2003])
    by_age = read("age,year,ringed,1,2\nad,1,50,3,1\nad,2,50,,4\njuv,1,40,6,0", format="recovery")
    assert (by_age.groups, by_age.subset("age == 'juv'").n_animals) == (["age"], 40)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (ARRAY.replace("120,", "12,"), "line 3 has more recoveries than the 12"),
        (ARRAY.replace(",,", ",3,"), "line 3 has animals found dead before"),
        (ARRAY.replace(",4,", ",,"), "line 2, column '2002': '' is no count"),
        (ARRAY.replace("2001,100", "2000,100"), "line 2: the year of release is '2000'"),
        ("recovery matrix group=1;\n9 4 2;\n12;\n100 120;", "line 3 has 1 count"),
        ("recovery matrix group=1;\n9 4 2;\n12 5;", "line 3: the last record"),
        ("ring,ringed,found\nA,2001,2003\nB,2002,2002", "never found"),
        ("ring,ringed,found\nA,2001,\nB,2002,2001", "line 3: found is before ringed"),
    ],
)
def test_faults_of_recoveries(text, message):
    with pytest.raises(ddml.DataError, match=message):
        read(text, format="recovery")


def test_a_row_for_each_ringed_bird():
    text = "ring,date ringed,date found\nA,2001-08-01,2003-02-01\nB,2002-08-03,\nC,2001-08-09,2001-11-20"
    assert [ch for ch, _ in rows(read(text, format="recovery"))] == ["100001", "001000", "110000"]
    hunting = read(text, format="recovery", period=("07-01", "06-30"))
    assert ([ch for ch, _ in rows(hunting)], hunting.times.tolist()) == (["1001", "0010", "1100"], [2001, 2002])


def test_a_row_for_each_tagged_animal():
    monthly = read(TAGS, format="known-fate", period="month")
    assert rows(monthly) == [["101010", 1], ["001011", 1], ["001000", 1]]
    assert "first interval starts on 2020-01-01" in repr(monthly)
    daily, weekly = read(TAGS, fate="fate"), read(TAGS, format="known-fate", period="week", unit="day")
    assert daily.counts().sum().tolist() == [3, 110 + 55 + 29, 1]
    assert (weekly.counts()["alive"].sum(), set(weekly.intervals)) == (15 + 8 + 3, {7})
    numbers = read("bird,a,b,survived\nA,1,4,1\nB,2,3,0", start="a", end="b", fate="survived")
    assert rows(numbers) == [["101010", 1], ["001100", 1]]
    with pytest.warns(ddml.DataWarning, match="1 row.* 1 of them deaths.*line 5"):
        assert read(TAGS + "D,2020-01-10,2020-01-20,dead", format="known-fate", period="month").n_animals == 3
    with pytest.raises(ddml.DataError, match="line 2: fate is 'missing'"):
        read(TAGS.replace("alive", "missing"), format="known-fate")
    with pytest.raises(ddml.DataError, match="Pass start="):
        read(TAGS.replace("tagged", "when"), format="known-fate")


def test_nests_in_each_form():
    worded = [["Nests, 2020"], ["first found", "Last active", "last check", "Outcome"], [3, 20, 20, "hatched"]]
    forms = [
        read(NESTS),
        ddml.read(workbook([*worded, [5, 9, 13, "Depredated"]])),
        ddml.Nests(pd.read_csv(as_file(NESTS))),
        read("Nest Survival Group=1;\n/* A1 */ 3 20 20 0 1 0.5;\n5 9 13 1 1 0.7;", covariates=["cover"]),
        read("3 20 20 0 1;\n5 9 13 1 1;", format="nest"),
        read("i,j,k,hatched\n3,20,20,yes\n5,9,13,no", start="i", last_alive="j", end="k", fate="hatched"),
    ]
    for data in forms:
        assert (days(data), data.times[0], data.n_occasions) == ([[3, 20, 20, 0], [5, 9, 13, 1]], 1, 19)
    assert forms[0].counts().sum().tolist() == [2, 21, 1]
    assert read(NESTS, begin_time=3).subset("Fate == 1").times.tolist() == list(range(3, 20))
    with pytest.raises(ddml.DataError, match=r"covariates=\['x1'\]"):
        read("nest survival group=1; 3 20 20 0 1 0.5;")


def test_dates_of_several_years_become_days_of_the_season():
    text = "found,last active,last checked,fate\n2018-12-20,2019-01-05,2019-01-08,1\n2019-11-30,2019-12-10,2019-12-10,0"
    data = read(text + "\n2021-01-02,2021-01-20,2021-01-20,0")
    assert days(data) == [[21, 37, 40, 1], [1, 11, 11, 0], [34, 52, 52, 0]]
    assert data.to_frame()["year"].tolist() == [2018, 2019, 2020]
    assert "Day 1 is 30 November of each year" in repr(data)


def test_rmarks_ages_are_used():
    frame = pd.read_csv(as_file(NESTS))
    for ages in ({"AgeFound": [4, 0]}, {"AgeDay1": [2, -4]}):
        assert ddml.Nests(frame.assign(**ages)).to_frame()["initial_age"].tolist() == [4, 0]


@pytest.mark.parametrize(
    ("row", "message"),
    [
        ("9,9,5,1", "checked before it was found"),
        ("9,7,12,1", "last active before it was found"),
        ("9,14,12,0", "active after its last check"),
        ("9,12,12,1", "no day on which to fail"),
        ("9,,12,1", "LastPresent is missing"),
        ("9,10.5,12,1", "no whole day"),
        ("9,10,12,2", "Fate is '2'"),
    ],
)
def test_an_impossible_nest_is_named(row, message):
    with pytest.raises(ddml.DataError, match=f"line 4: .*{message}"):
        read(f"{NESTS}A3,{row}", format="nest")


def test_a_success_that_was_not_seen_to_the_end_is_doubted():
    with pytest.warns(ddml.DataWarning, match="line 4.*did not fail"):
        assert read(f"{NESTS}A3,9,12,15,0").counts()["active"].sum() == 24
