"""The files of U-CARE, secr and JOLLY."""

import pandas as pd
import pytest

import ddml
from tests.sheets import read

SECR = "wood 1 1 T1 F\nwood 2 1 T2 M # torn ear\nwood 1 -3 T2 F\nwood NONE 4 0\n"
JOLLY = "TITLE=Voles; wood\nPERIODS=3\nFORMAT={}\n"


def rows(data):
    return data.to_frame().to_numpy().tolist()


@pytest.mark.parametrize("gap", " \t,")
def test_comments_in_a_headed_file(gap):
    lines = ["H:1 H:2 H:3 S: /*a,b*/", "/*two", "lines;*/", "1 0 1 4 /*moved*/", "#site", "0 1 1 2"]
    assert rows(read("Voles\n" + "\n".join(lines).replace(" ", gap))) == [["101", 4], ["011", 2]]


def test_a_headed_file_with_a_column_of_another_kind():
    assert rows(read("H:1,H:2,S:,mass\n1,0,4,20\n1,1,2,21")) == [["10", 4, 20], ["11", 2, 21]]


def test_secr_captures_as_histories():
    expected = [["1010", -1, "1", "F"], ["1000", 1, "2", "M"]]
    data = read(SECR, format="secr", covariates=["sex"])
    assert (rows(data), list(data.to_frame())[-1]) == (expected, "sex")
    data = read("# Session ID Occasion Detector sex\n" + SECR)
    assert (rows(data), data.groups) == (expected, ["sex"])
    assert rows(read("Session,ID,Occasion,Trap\n1,a,1,T1\n1,a,-3,T2", format="secr")) == [["101", -1, "a"]]
    frame = pd.DataFrame({"session": 1, "id": "a", "occasion": [1, 3], "trap": [4, 5]})
    assert rows(ddml.read(frame, format="secr")) == [["101", 1, "a"]]


def test_secr_sessions_are_periods():
    data = read("2005 a 2 T1\n2007 a 1 T1\n2007 NONE 3 0", format="secr")
    assert (rows(data), data.times.tolist()) == ([["01100", 1, "a"]], [2005, 2005, 2007, 2007, 2007])
    text = "spring a 2 T1\nautumn a 1 T1\nautumn b 2 T1"
    with pytest.raises(ddml.DataError, match="occasions=.*where="):
        read(text, format="secr")
    assert rows(read(text, format="secr", occasions=["spring", "autumn"]))[0][0] == "0110"
    assert read(text, format="secr", where="session == 'autumn'").n_occasions == 2


@pytest.mark.parametrize(
    "text",
    [
        JOLLY.format("(3I1,I4)") + "101  12\n0201500",
        JOLLY.format("(3I1,I4)") + "1 1  12\n 2 1500",
        JOLLY.format("(3(I1,1X),F5.0)") + "1 0 1    12\n0 2 0 1500.",
        JOLLY.format("(4X,3I1,T10,I4)") + "A12 101    12\nA13 020  1500",
        "periods = 3\ntitle = Voles\n  101\t12\n  020\t1500",
    ],
)
def test_jolly_files(text):
    assert rows(read(text)) == [["101", 12], ["010", -1500]]


def test_jolly_settings():
    data = read("FIRST=1981\nINTERVALS=1,2.5\n" + JOLLY.format("(3I1)") + "101\n012")
    assert (rows(data), data.times.tolist()) == ([["101", 1], ["011", -1]], [1981, 1982, 1984.5])
    assert rows(read("101 4\n120 3", format="jolly")) == [["101", 4], ["110", -3]]
    with pytest.warns(ddml.DataWarning, match="line 1: the setting OPTION is not used"):
        read("OPTION=2\n" + JOLLY.format("(3I1)") + "101")


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        (JOLLY.format("(3I1,I4)") + "201   3", {}, "line 4: a 2 marks a loss"),
        (JOLLY.format("(3I1,I4)") + "131   3", {}, "line 4: '131   3' is no history"),
        (JOLLY.format("(3I1,I4)") + "101", {}, "line 4: '101' is no history"),
        (JOLLY.format("(3I1,I4)") + "1011   3", {}, "line 4: '1011   3' is no history"),
        (JOLLY.format("(5I1,I4)") + "10111   3", {}, "line 3: FORMAT has 6 fields"),
        (JOLLY.format("(3I1)") + "101\nTITLE=Shrews", {}, "line 5 starts a second study"),
        ("wood 1 0 T1", {"format": "secr"}, "line 1: the occasion is '0'"),
        (SECR, {"format": "secr", "period": "year"}, "period= does not apply"),
        (SECR, {"format": "sekr"}, "Did you mean 'secr'"),
        (SECR, {}, "format="),
    ],
)
def test_faults_of_formats(text, options, message):
    with pytest.raises(ddml.DataError, match=message):
        read(text, **options)


@pytest.mark.parametrize(("library", "maker"), [("polars", "DataFrame"), ("pyarrow", "table")])
def test_the_options_of_models_take_frames_of_other_libraries(large, library, maker, tmp_path):
    columns = {"time": [1, 2, 3, 4, 5, 6], "rain": [1.0, 3, 2, 5, 4, 1]}
    frames = pd.DataFrame(columns), getattr(pytest.importorskip(library), maker)(columns)
    ours, theirs = (ddml.CJS(large, phi="~rain", time_covariates=frame).fit() for frame in frames)
    theirs.save(tmp_path / "fit.json")
    assert ddml.load(tmp_path / "fit.json").llf == ours.llf
    pd.testing.assert_series_equal(
        ours.predict("phi", frames[0][["rain"]]), theirs.predict("phi", frames[1].select(["rain"]))
    )
    assert "rain" in ddml.CJS.design_data(large, time_covariates=frames[1])["phi"]
