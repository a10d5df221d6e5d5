"""Files of capture histories."""

import io
import warnings

import pandas as pd
import pytest

import ddml
from tests.conftest import shared_cases

SEXES = {"sex": ["M", "F"]}
EXPECTED = [["0110", 2, "M"], ["0011", -1, "F"], ["1010", 3, "F"]]
TABLE = "ch,freq,sex\n0110,2,M\n0011,-1,F\n1010,3,F\n"

SAMPLES = shared_cases(
    "inputs/expected.json",
    lambda cases: cases,
    lambda case: case["file"],
)
SHEETS = shared_cases("inputs/sheets/expected.json", lambda cases: cases, lambda case: case["file"])


@pytest.mark.parametrize(
    "text",
    [
        "0110 2 0;\n0011 0 -1;\n1010 0 3;\n",
        "/* a; title\nover lines */ 0110/*x*/2 0; 0011\n0\t-1;\r\n1010 0 3",
        "0110 2 0\n0011 0 -1\n1010 0 3\n",
        TABLE,
        TABLE.replace(",", ";").replace("\n", "\r"),
        TABLE.replace(",", "\t").upper().replace("SEX", "sex"),
        TABLE.replace(",", "  "),
        "Study of 1999\n\n" + TABLE.replace(",", " , ") + ",,\n",
        '"ch","freq","sex"\n"0110",2,"M"\n"0011",-1,"F"\n"1010",3,"F"',
    ],
)
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_spellings_of_the_same_data(tmp_path, text, encoding):
    (tmp_path / "data.txt").write_bytes(text.encode(encoding))
    assert ddml.read(tmp_path / "data.txt", groups=SEXES).to_frame().to_numpy().tolist() == EXPECTED


def test_lost_and_released_animals_do_not_cancel():
    data = ddml.read(io.StringIO("110 4; 110 -4;"), intervals=[1, 3], begin_time=1990)
    assert (data.n_animals, data.counts()["d"].to_dict()) == (8, {1990: 0, 1991: 4, 1994: 0})


def test_covariates_follow_the_frequencies():
    frame = ddml.read(io.StringIO("11 1 0 3.5; 01 0 2 -1e1;"), groups=SEXES, covariates=["mass"]).to_frame()
    assert frame.to_numpy().tolist() == [["11", 1, "M", 3.5], ["01", 2, "F", -10.0]]


def test_a_legacy_code_page_is_reported():
    content = "ch;site;mass\n11;Orl\xe9ans;1,5\n".encode("cp1252")
    with pytest.warns(ddml.DataWarning, match="Windows-1252"):
        guessed = ddml.read(io.BytesIO(content)).to_frame()
    pd.testing.assert_frame_equal(guessed, ddml.read(io.BytesIO(content), encoding="cp1252").to_frame())
    assert guessed.iloc[0].tolist() == ["11", 1, "Orl\xe9ans", 1.5]


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("", {}, "is empty"),
        ("110 1 0 2.5;\n011 0 1 3.5;", {}, r"groups=\{'group': \['g1', 'g2'\]\}, covariates=\['x1'\]"),
        ("110 1;\n011 1;\n101 1\n111 1;\n010 1;", {}, "line 3.*missing ';'"),
        ("110 1;\n011 1;\n11 1;", {}, "line 3: the history '11' has 2 occasions"),
        ("110 1;\n011 x;", {}, "line 2: 'x' is not a number"),
        ("110 1;\n011 0.5;", {}, "line 2: freq is 0.5"),
        ("110 1;\n/* 011 1;", {}, "line 2: this comment is never closed"),
        ("ch,freq\n110,1\n011,1,2\n", {}, "line 3 has 3 field"),
        ("ch,freq\n110,1\n011,\n", {}, "line 3: freq is ''"),
        ("ch\n110\n11\n1\n", {}, "leading zeros"),
        (TABLE, {"groups": {"sex": ["M"]}}, "line 3: sex is 'F'"),
        (TABLE, {"groups": ["sexe"]}, "Did you mean 'sex'"),
        ("a,b\n3,4\n", {}, "column called 'ch'"),
    ],
)
def test_faults_name_their_place_and_cure(text, options, message):
    with pytest.raises(ddml.DataError, match=message):
        ddml.read(io.StringIO(text), **options)


def check_sample(path, case):
    """Each key of a case is a check; the folder's README explains them."""
    with warnings.catch_warnings(record=True, action="always") as given:
        try:
            data, refusal = ddml.read(path, **case["read"]), None
        except ddml.DataError as error:
            data, refusal = None, str(error)
    if "says" in case:
        assert any(case["says"] in text for text in [refusal or "", *(str(warning.message) for warning in given)])
    elif "error" in case or refusal:
        words = case.get("error") or case.get("or_error")
        assert words, refusal
        assert all(word in (refusal or "") for word in words)
    else:
        assert (data.n_animals, data.counts()["n"].tolist()) == (case["n_animals"], case["caught"])
        assert data.counts()["d"].tolist() == case.get("lost", [0] * data.n_occasions)
        assert data.times.tolist() == case.get("times", data.times.tolist())
        assert data.intervals.tolist() == pytest.approx(case.get("intervals", data.intervals.tolist()), abs=1e-6)
        assert data.groups == case.get("groups", data.groups)
    return bool(given)


@pytest.mark.parametrize("case", SAMPLES)
def test_samples_from_the_field(case, shared):
    assert check_sample(shared / "inputs" / case["file"], case) == case.get("warns", False)


@pytest.mark.parametrize("case", SHEETS)
def test_sheets_of_users(case, shared):
    warned = check_sample(shared / "inputs" / "sheets" / case["file"], case)
    assert warned == case.get("warns", warned)


def test_dipper_is_the_same_in_both_formats(shared, dipper):
    from_inp = ddml.read(shared / "data" / "dipper.inp", groups={"sex": ["Male", "Female"]})
    males = [data.subset("sex == 'Male'").marray() for data in (from_inp, dipper)]
    pd.testing.assert_frame_equal(*males)


def test_a_group_misread_as_a_covariate_is_reported():
    with pytest.warns(ddml.DataWarning, match=r"1 record\(s\), from line 2 on.*groups="):
        ddml.read(io.StringIO("11 1 0;\n01 0 1;"), covariates=["sex"])
