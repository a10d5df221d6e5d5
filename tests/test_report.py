"""The report: its opening, its kinds of data, its script and its page."""

import contextlib
import html
import io
import json
import os
import re
import shutil
import subprocess
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest

import ddml
from ddml.cli.main import main
from ddml.inference.resampling import check_failures
from ddml.report import regulation
from ddml.report.analysis import Settings, analyze
from ddml.report.conclusion import Finding, conclusion
from ddml.report.rates import describe_rates
from ddml.report.sections import Section
from ddml.results.density.test import DensityTest
from ddml.terms.density.null import LaplaceNull
from tests.closed import closed_study
from tests.conftest import histories
from tests.populations import robust_study, site_study

pytestmark = pytest.mark.filterwarnings("ignore::ddml.DdmlWarning")

MARKUP = "<img src=x onerror=alert(1)>$\\bad{$"
BROWSERS = ("chromium", "chromium-browser", "google-chrome", "chrome")
# It loads the report in a frame of each width, and writes what it finds into its own title.
PROBE = """<!doctype html><title></title>{frames}<script>onload = () => document.title = JSON.stringify(
  [...document.querySelectorAll("iframe")].map(({{contentDocument: page}}) => ({{
    overflow: page.documentElement.scrollWidth - page.documentElement.clientWidth,
    broken: [...page.images].filter(image => !image.naturalWidth).length,
    images: page.images.length,
    first: page.querySelector("h3").innerText,
    top: page.querySelector("h3").getBoundingClientRect().top,
  }})))</script>"""


def analysed(source, *flags):
    with contextlib.redirect_stdout(io.StringIO()) as output:
        assert main(["analyze", str(source), "--n-boot", "19", "--json", *map(str, flags)]) == 0
    return json.loads(output.getvalue())


def saved(data, path):
    """The file, and the flag that gives its intervals."""
    data.to_frame().to_csv(path, index=False)
    return path, "--intervals", ",".join(map(str, data.intervals))


def repeated(script):
    exec(script, names := {})
    return SimpleNamespace(**names)


def assert_same(rows, table):
    pd.testing.assert_frame_equal(pd.DataFrame(rows)[["estimate", "se"]], table[["estimate", "se"]], check_dtype=False)


@pytest.fixture(scope="module")
def plain(birds, tmp_path_factory):
    folder = tmp_path_factory.mktemp("report")
    birds.to_frame().replace({"F": MARKUP}).to_csv(folder / "<b>.csv", index=False)
    facts = analysed(
        folder / "<b>.csv",
        "--begin-time",
        2001,
        "--project",
        8,
        "--tables",
        folder / "a.xlsx",
        "--report",
        folder / "out.html",
    )
    facts["sheets"] = pd.read_excel(folder / "a.xlsx", sheet_name=None)
    return (folder / "out.html").read_text(encoding="utf-8"), facts


def test_the_page_stands_alone_and_keeps_its_order(plain):
    page, facts = plain
    assert html.escape(MARKUP) in page
    assert not re.search("<b>|<img src=x|<script|https?:", page)
    assert page.count('src="data:image/svg+xml') >= 5
    assert all(html.escape(warning["message"]) in page for warning in facts["warnings"])
    assert f"seed 1, by ddml {ddml.__version__}" in page
    headings = re.findall("<h[23][^>]*>([^<]*)", page)
    assert headings[:5] == ["Conclusion", "What was found", "How sure it is", "What was assumed", "Data"]
    assert headings[-3:] == ["Projection", "Methods", "To repeat this"]


def test_the_pages_script_gives_its_numbers(plain):
    page, facts = plain
    again = repeated(html.unescape(re.search("<code>(.*)</code>", page, re.DOTALL)[1]))
    assert again.models.table["criterion"].tolist() == pytest.approx([row["criterion"] for row in facts["models"]])
    assert_same(facts["estimates"]["N"], again.fit.estimates("N"))
    assert (again.test.statistic, again.test.pvalue) == tuple(map(facts["density_test"].get, ("statistic", "pvalue")))
    assert pd.DataFrame(facts["projection"]["quantiles"]).iloc[:, 1:].to_numpy().tolist() == (
        again.future.quantiles([0.05, 0.25, 0.5, 0.75, 0.95]).to_numpy().tolist()
    )
    risk = (again.future.paths.min(axis=1) < facts["projection"]["threshold"]).mean()
    assert facts["projection"]["risk"][-1]["estimate"] == pytest.approx(risk)
    assert not re.search(r"(?i)\b(nan|inf)\b", re.sub('src="[^"]*"', "", page))
    survival = again.fit.geometric_mean("phi").iloc[0]
    assert f"per year averaged {survival.estimate:.2f} (95% interval {survival.lower:.2f}" in page


def test_the_workbook_holds_the_reports_tables(plain):
    facts, sheets = plain[1], plain[1]["sheets"]
    assert_same(facts["estimates"]["N"], sheets["estimates N"])
    assert sheets["models"]["model"].tolist() == [row["model"] for row in facts["models"]]
    assert sheets["density_test"]["pvalue"].tolist() == [facts["density_test"]["pvalue"]]
    assert len(sheets["projection risk"]) == 8


def test_the_methods_name_what_was_run_and_nothing_else(plain):
    methods, facts = plain[1]["methods"], plain[1]
    assert f"these {len(facts['models'])} models by AICc" in methods
    assert all(words in methods for words in (facts["best_model"], "of 19 studies", "Dennis and Taper 1994", "sex"))
    assert ("Barker" in methods) == ("barker" in facts)
    assert not re.search("robust|multistate|transients", methods)


@pytest.mark.skipif(not any(map(shutil.which, BROWSERS)), reason="neither Chromium nor Chrome is on the PATH")
def test_a_browser_shows_the_findings_first_and_fits_the_page_to_a_phone(plain, tmp_path):
    frames = "".join(f'<iframe width="{width}" srcdoc="{html.escape(plain[0])}"></iframe>' for width in (360, 1200))
    (probe := tmp_path / "probe.html").write_text(PROBE.format(frames=frames), encoding="utf-8")
    flags = "headless disable-gpu disable-quic no-first-run disable-background-networking disable-component-update"
    flags += " disable-sync dump-dom" + " no-sandbox" * (hasattr(os, "geteuid") and os.geteuid() == 0)
    command = [next(filter(None, map(shutil.which, BROWSERS))), *(f"--{flag}" for flag in flags.split())]
    command += [f"--user-data-dir={tmp_path / 'profile'}", probe.as_uri()]
    shown = subprocess.run(command, capture_output=True, encoding="utf-8", check=True, timeout=120).stdout
    views = json.loads(re.search("<title>(.*?)</title>", shown)[1])
    assert [(view["overflow"], view["broken"], view["first"]) for view in views] == [(0, 0, "What was found")] * 2
    assert all(view["images"] >= 5 and view["top"] < 300 for view in views)


def words(n_extreme, n_boot, n_occasions=20, doubts=()):
    test = DensityTest("lam", "less", -2.0, (n_extreme + 1) / (n_boot + 1), 0.01, n_boot, 0, np.empty(0))
    section = conclusion(Finding(test, n_occasions, doubts=doubts), None, [])
    return " ".join(section.found), " ".join(section.sure)


@pytest.mark.parametrize(
    ("n_extreme", "n_boot", "found", "sure"),
    [
        (
            0,
            499,
            "strong evidence",
            "can give. With endless ones it would probably be below 0.0074",
        ),
        (0, 99, "moderate evidence", "below 0.037"),
        (0, 19, "borderline (p = 0.050)", "either side"),
        (9, 499, "moderate evidence", "In 9 of them"),
        (22, 499, "borderline (p = 0.046)", "either side"),
        (29, 499, "do not show that density regulates growth", "either side"),
        (119, 1999, "weak hint", "between 0.05 and 0.071"),
        (503, 9999, "(p = 0.05040)", "either side"),
        (199, 499, "Nor do they show that it does not", "between 0.36 and 0.44"),
    ],
)
def test_the_words_match_the_p_value_and_its_monte_carlo_error(n_extreme, n_boot, found, sure):
    verdict, meaning = words(n_extreme, n_boot)
    assert found in verdict
    assert sure in meaning
    assert (n_extreme + 1 > 0.05 * (n_boot + 1)) == verdict.startswith("These data do not show")


def test_a_short_series_or_a_poor_fit_takes_the_edge_off_a_small_p_value():
    for verdict, meaning in (words(0, 499, n_occasions=7), words(0, 499, doubts=["The model is too short of fit."])):
        assert "reason to doubt" in verdict
        assert "evidence" not in verdict
        assert "too short" in meaning


def test_a_robust_design_is_analysed_within_its_periods(tmp_path):
    data, sizes = robust_study(np.random.default_rng(0), n_periods=5, initial=500, p=0.45, away=0.3)
    facts = analysed(*saved(data, tmp_path / "a.csv"))
    (leave,), found = facts["estimates"]["leave"], pd.DataFrame(facts["estimates"]["N"])
    assert abs(leave["estimate"] - 0.3) < 2.5 * leave["se"]
    # With each period as one occasion, N would count those that are away too.
    assert np.all(abs(found["estimate"] - sizes) < 3 * found["se"])
    assert "Kendall, Nichols and Hines 1997" in facts["methods"]
    assert "leave the study area for a time" in facts["conclusion"]
    again = repeated(facts["script"])
    assert again.density.model.histories.n_occasions == 15
    assert again.test.pvalue == facts["density_test"]["pvalue"]
    assert_same(facts["estimates"]["N"], again.fit.estimates("N"))
    assert facts["collapsed_density_test"]["statistic"] != facts["density_test"]["statistic"]


def test_a_robust_design_with_sites_and_transients_has_a_row_for_each_site_and_period(tmp_path):
    rng = np.random.default_rng(0)
    parts = [robust_study(rng, n_periods=4, phi=phi, f=1 - phi, p=0.4)[0] for phi in (0.8, 0.0, 0.8, 0.0)]
    frame = pd.concat(part.to_frame().assign(site="aabb"[number]) for number, part in enumerate(parts))
    facts = analysed(*saved(ddml.Histories(frame, parts[0].intervals), tmp_path / "a.csv"))
    assert "I(time == cohort)" in facts["best_model"]
    assert [row["estimate"] for row in facts["estimates"]["p"]] == pytest.approx([1 - 0.6**3] * 8, abs=0.05)
    assert "Survival of residents" in facts["summary"]["found"][1]
    assert "at least 5 primary periods" in facts["conclusion"]


def test_states_get_their_own_tests_survival_and_moves(tmp_path):
    frame = site_study(np.random.default_rng(0), n_periods=4, scale=3000)[0].to_frame()
    (path := tmp_path / "a.csv").write_text(frame.assign(ch=frame["ch"].str.replace("Y", "0")).to_csv(index=False))
    facts = analysed(path)
    assert facts["goodness_of_fit"]["tests"][0]["test"] == "WBWA"
    moves = pd.DataFrame(facts["multistate_estimates"]["psi"])
    assert np.all(abs(moves["estimate"] - moves["state"].map({"A": 0.15 / 0.65, "B": 0.1 / 0.7})) < 3 * moves["se"])
    assert [text.startswith("With the states ignored") for text in facts["summary"]["found"]] == [False, False, True]
    assert "Arnason 1973" in facts["methods"].partition("The remaining analyses ignored the states.")[0]
    again = repeated(facts["script"])
    assert_same(facts["multistate_estimates"]["psi"], again.state_fit.estimates("psi"))
    assert_same(facts["estimates"]["N"], again.fit.estimates("N"))


def test_a_study_without_deaths_is_pointed_to_the_closed_models(birds):
    def advice(data):
        describe_rates(section := Section("Rates"), ddml.fit_set(ddml.Pradel, data, phi=["~1"]), [], "")
        return " ".join(section.sure)

    # Capture that rises holds a constant survival at 1, whatever the luck.
    closed = closed_study(np.random.default_rng(0), np.tile([0.3, 0.4, 0.5, 0.6, 0.7], (300, 1)))
    assert "--closed" in advice(closed)
    assert "--closed" not in advice(birds)


def test_each_density_model_and_its_null_are_fitted_once(birds, monkeypatch):
    calls, fit, null = [], ddml.DensityPradel.fit, LaplaceNull.__init__
    monkeypatch.setattr(ddml.DensityPradel, "fit", lambda model: calls.append("model") or fit(model))
    monkeypatch.setattr(LaplaceNull, "__init__", lambda *parts: calls.append("null") or null(*parts))
    regulation._first_tested(birds, [], {}, 19, 1)
    assert calls == ["model", "null"]


def test_a_model_whose_resamples_fail_gives_way_to_a_simpler_one(birds, monkeypatch):
    resamples = LaplaceNull.resamples

    def failing(null, seeds):
        return np.full(len(seeds), np.nan) if "lam" in null.problem.design.slopes else resamples(null, seeds)

    monkeypatch.setattr(LaplaceNull, "resamples", failing)
    found, test, _ = regulation._first_tested(birds, [], {}, 19, 1)
    assert (test.parameter, found.choice.fallback) == ("f", "recruitment in place of growth")


def test_a_warning_of_the_test_of_fit_says_which_simulation_it_means():
    def goodness_of_fit(n_boot, seed):
        check_failures(n_boot, 7)
        return SimpleNamespace(pvalue=0.3, pvalue_se=0.1, c_hat=1.0, n_boot=12, table=pd.DataFrame())

    section = Section("Density")
    with section.attempt():
        regulation._checked(section, SimpleNamespace(goodness_of_fit=goodness_of_fit), 19, 1)
    (warning,) = section.warnings
    assert warning.startswith("About the test of this model's fit: 7 of 19 simulated studies could not be fitted")


@pytest.mark.parametrize(
    ("options", "flags"),
    [
        ({}, ["--intervals", "--closed"]),
        ({"intervals": [1, 2, 1]}, ["--closed"]),
        ({"intervals": [0, 1, 0]}, []),
        ({"begin_time": 2001}, []),
    ],
)
def test_what_the_data_do_not_say_of_their_timing_is_among_the_assumptions(options, flags):
    data = histories({"1101": 5, "0110": 4, "0011": 3}, **options)
    section = next(analyze(lambda: data, "a study", Settings(19, 1)))
    assert re.findall(r"--\w+", " ".join(section.assumed)) == flags


def test_data_of_another_kind_get_a_page_that_says_so(tmp_path):
    (path := tmp_path / "a.inp").write_text("101010 9; 101100 3; 110000 2;")
    facts = analysed(path, "--format", "known-fate", "--report", tmp_path / "out.html")
    assert "use ddml fit --model known-fate" in facts["conclusion"]
    assert html.escape(facts["conclusion"]) in (tmp_path / "out.html").read_text()


def test_the_report_never_replaces_the_data(tmp_path, capsys):
    (tmp_path / "a.inp").write_text("11 1;")
    assert main(["analyze", str(tmp_path / "a.inp"), "--report", str(tmp_path / "a.inp")]) == 2
    assert "is the data file" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("name", "expected"), [("dipper.csv", "too short to say much"), ("cutthroat.csv", "fail the tests of fit")]
)
def test_the_conclusion_tells_the_truth(shared, name, expected):
    assert expected in analysed(shared / "data" / name)["conclusion"]
