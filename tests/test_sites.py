"""A scheme's table of captures at many sites."""

import json

import pandas as pd
import pytest

import ddml
from ddml.cli.main import main
from tests.sheets import as_file, workbook

pytestmark = pytest.mark.filterwarnings("ignore:.*can change between captures")

CAPTURES = """ring,site,year,date,visit,species
A1,7,2001,2001-05-01,1,reed
A1,7,2001,2001-05-20,3,reed
A1,7,2004,2004-05-11,2,reed
B2,7,2001,2001-05-01,1,reed
B2,7,2001,2001-05-01 09:30,1,reed
C3,12,2002,2002-05-01,1,reed
C3,12,2003,2003-05-01,1,reed
C3,12,2003,2003-05-12,2,reed
D4,7,2002,2002-05-01,1,tit
"""
VISITS = [["site", "year"], [7, 2001], [7, 2002], [7, 2004], [12, 2002], [12, 2003], [12, 2004], [30, 2001]]
EXPECTED = ["10.1", "10.0", ".110"]
REEDS = {"id": "ring", "time": "year", "site": "site", "where": "species == 'reed'"}


def read(captures=CAPTURES, visits=VISITS, **options):
    visits = as_file(visits) if isinstance(visits, list) else visits
    return ddml.read(as_file(captures), visits=visits, **(REEDS | options))


def chs(data):
    return data.to_frame()["ch"].tolist()


@pytest.mark.parametrize("confirm_by", ["visit", "date"])
def test_sites_become_groups_with_dots_and_residents_are_confirmed(confirm_by):
    data = read(confirm_by=confirm_by)
    assert (chs(data), data.groups) == (EXPECTED, ["site"])
    assert data.to_frame()["confirmed"].tolist() == [1, 0, 0]
    assert "worked at 6 of 8 site-occasions" in repr(data)
    assert read(groups=["species"]).groups == ["site", "species"]
    assert chs(data.subset("site == 12")) == [".110"]


def test_frames_give_the_same():
    frame, visits = pd.read_csv(as_file(CAPTURES)), pd.read_csv(as_file(VISITS)).astype({"site": float})
    data = ddml.Histories.from_records(frame, visits=visits, confirm_by="visit", **REEDS)
    assert (chs(data), data.groups, data.to_frame()["confirmed"].tolist()) == (EXPECTED, ["site"], [1, 0, 0])


DATED = [["Site", "Date"], *([f"{site:03}", f"{day}/05/{year}"] for site, year in VISITS[1:] for day in (1, 20))]


@pytest.mark.parametrize("visits", [VISITS, DATED], ids=["years", "dates"])
@pytest.mark.parametrize(
    "timing", [{}, {"time": "date", "period": "year"}, {"time": "date", "period": ("04-01", "08-31")}]
)
def test_visits_may_have_years_or_dates(visits, timing):
    assert chs(read(visits=visits, **timing)) == chs(read(visits=workbook(visits), **timing)) == EXPECTED


@pytest.mark.parametrize("visits", [VISITS, DATED], ids=["years", "dates"])
def test_a_query_on_time_shortens_the_study(visits):
    data = read(visits=visits, where="species == 'reed' and year > 2001")
    assert (chs(data), data.times.tolist()) == (["0.1", "110"], [2002, 2003, 2004])


def test_visits_as_a_spreadsheet_stores_them():
    rows = [[f"{site:.1E}", 37012 + 365 * (year - 2001)] for site, year in VISITS[1:]]
    with pytest.warns(ddml.DataWarning, match="spreadsheet's number for 2001-05-01"):
        assert chs(read(visits=[["site", "date"], *rows])) == EXPECTED


def test_a_time_with_visits_but_no_capture_is_kept_and_doubted():
    with pytest.warns(ddml.DataWarning, match="worked at the time.*2005, but none"):
        assert chs(read(visits=[*VISITS, [7, 2005]])) == ["10.10", "10.00", ".110."]
    assert chs(read(visits=[*VISITS, [7, 2005]], occasions=range(2001, 2005))) == EXPECTED


def test_without_visits_any_row_shows_that_a_site_was_worked():
    with pytest.warns(ddml.DataWarning, match="taken as worked whenever the table has a row"):
        data, later = read(visits=None), read(visits=None, where="year > 2001 and species == 'reed'")
    assert (chs(data), chs(later)) == (["10.1", "10.0", ".11."], ["0.1", "11."])
    assert "taken as worked" in repr(data)


def test_constant_columns_of_visits_become_covariates():
    rows = [[site, year, {7: "reed", 12: "scrub"}.get(site, ""), site * 1.5, year - 1990] for site, year in VISITS[1:]]
    data = read(visits=[["site", "year", "habitat", "area", "nets"], *rows])
    assert data.to_frame()[["habitat", "area"]].to_numpy().tolist() == [["reed", 10.5], ["reed", 10.5], ["scrub", 18]]
    assert data.groups == ["site"]
    assert "not used: nets" in repr(data)


def test_rows_of_no_effort_are_doubted():
    rows = [["site", "year", "visits"], *([*row, 9] for row in VISITS[1:]), [7, 2003, 0]]
    with pytest.warns(ddml.DataWarning, match="line 9: visits is 0"):
        read(visits=rows)


def test_an_animal_at_two_sites_is_two_animals():
    with pytest.warns(
        ddml.DataWarning, match=r"1 animal\(s\) were caught at more than one site, such as A1 \(at 7, 12"
    ):
        data = read(CAPTURES + "A1,12,2003,2003-05-01,1,reed", confirm_by="visit")
    assert chs(data) == [*EXPECTED, ".010"]
    assert "separate animal at each" in repr(data)


def test_visits_of_a_robust_design():
    by_visit = [["site", "year", "visit"], *([*row, visit] for row in VISITS[1:] for visit in (1, 2, 3))]
    assert chs(read(secondary="visit")) == ["110..1", "100..0", "..1110"]
    assert chs(read(visits=by_visit[:9] + by_visit[10:], secondary="visit"))[0] == "101000...01."


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (
            {"visits": VISITS[:3] + VISITS[4:]},
            "line 4: an animal was caught at the site '7' in 2004, but visits has no",
        ),
        ({"visits": VISITS[:4]}, "line 7: .* no row for that site. Its sites are 7. 2 more"),
        ({"visits": [["place", "year"], [7, 2001]]}, "visits: the table has no column 'site'"),
        ({"visits": [["site", "when"], [7, 2001]]}, "a column called 'year' or 'date'"),
        ({"visits": "nowhere.csv"}, "visits: Cannot open nowhere.csv"),
        ({"captures": CAPTURES + "E5,,2002,2002-05-01,1,reed"}, "line 11: the site is ''"),
        ({"captures": CAPTURES + "C3,12,2002,,,reed", "confirm_by": "visit"}, "line 11: visit is ''"),
        ({"site": None}, "pass site="),
        ({"site": "ring"}, "another use"),
        ({"site": "place"}, "no column 'place'"),
    ],
)
def test_faults_are_named(options, message):
    with pytest.raises(ddml.DataError, match=message):
        read(**options)


def test_the_flags(tmp_path, capsys):
    (tmp_path / "c.csv").write_text(CAPTURES)
    (tmp_path / "v.csv").write_text(as_file(VISITS).getvalue())
    flags = ["--time", "year", "--site", "site", "--visits", str(tmp_path / "v.csv"), "--confirm-by", "visit"]
    assert main(["describe", str(tmp_path / "c.csv"), *flags, "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["data"]["groups"] == ["site"]


@pytest.mark.filterwarnings("ignore:.*more than one site")
@pytest.mark.parametrize(
    ("species", "name"),
    [
        ("Acrocephalus scirpaceus", "reed_warblers"),
        ("Turdus merula", "blackbirds"),
        ("Sylvia borin", "garden_warblers"),
        ("Parus major", "great_tits"),
    ],
)
def test_the_czech_scheme(shared, species, name):
    folder, options = shared / "data" / "ces", REEDS | {"where": f"species == '{species}' and age >= 4"}
    found = ddml.read(folder / "captures.csv", visits=folder / "visits.csv", confirm_by="visit", **options).to_frame()
    found["site"] = [f"s{site:02}" for site in found["site"]]
    expected = pd.read_csv(folder / f"{name}.csv", dtype={"ch": str})
    found, expected = (frame.groupby(["ch", "site", "confirmed"])["freq"].sum() for frame in (found, expected))
    assert found.to_dict() == expected.to_dict()
