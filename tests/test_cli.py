"""The ddml command."""

import json
import multiprocessing
import re
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

import ddml
from ddml.cli.main import main
from ddml.report import workers
from tests.populations import steady_study

HEADINGS = [
    "Data",
    "Goodness of fit",
    "Pradel models",
    "Survival, growth and abundance",
    "Density dependence (Barker regression)",
    "Density dependence (test of growth)",
    "Conclusion",
]


def sections(text):
    """The text under each heading, on one line."""
    parts = re.split(r"^(\w.*)\n-{4,}\n", text, flags=re.MULTILINE)
    found = {heading: " ".join(part.split()) for heading, part in zip(parts[1::2], parts[2::2], strict=True)}
    assert list(found) == [*HEADINGS, "Methods", "To repeat this"]
    return found


def analyze(capsys, *arguments):
    assert main(["analyze", *map(str, arguments), "--n-boot", "19"]) == 0
    output = capsys.readouterr()
    assert not output.err
    return sections(output.out)


def test_demo_is_simulated_and_finds_its_density_dependence():
    run = subprocess.run(
        [sys.executable, "-m", "ddml", "demo", "--n-boot", "19"], capture_output=True, text=True, check=True
    )
    report = sections(run.stdout)
    slope = ddml.BarkerRegression.from_fit(ddml.JollySeber(ddml.load_sample()).fit()).fit().logit_slope
    assert "simulated" in report["Data"]
    assert f"{slope:.5f}" in report[HEADINGS[4]]
    assert "Survival was lower when abundance was high" in report[HEADINGS[4]]
    assert report["Conclusion"].startswith("What was found: These data suggest that density regulates growth")
    assert not run.stderr


def test_the_first_sections_are_out_before_the_test_of_growth_starts(capsys, monkeypatch):
    def interrupt(*arguments):
        raise KeyboardInterrupt

    monkeypatch.setattr("ddml.report.analysis.describe_growth", interrupt)
    assert main(["demo"]) == 130
    lines = capsys.readouterr().out.splitlines()
    assert [line for line in lines if line in HEADINGS] == HEADINGS[:5]


@pytest.mark.parametrize(
    ("seconds", "n_cores", "n_workers"), [(0.1, 8, 1), (5, 8, 1), (10, 8, 3), (99, 8, 8), (99, 1, 1)]
)
def test_only_long_work_gets_workers(monkeypatch, seconds, n_cores, n_workers):
    monkeypatch.setattr("joblib.cpu_count", lambda: n_cores)
    assert workers._workers(seconds, 20) == n_workers
    assert workers._workers(seconds, 1) == 1


@pytest.mark.slow
def test_workers_change_nothing_and_do_not_stay(capsys, monkeypatch):
    outputs, before = [], set(multiprocessing.active_children())
    for n_workers in (1, 2):
        monkeypatch.setattr(workers, "_workers", lambda seconds, n_stacks, chosen=n_workers: chosen)
        assert main(["demo", "--n-boot", "19", "--json"]) == 0
        outputs.append(capsys.readouterr())
    assert outputs[0] == outputs[1]
    assert "density_test" in json.loads(outputs[0].out)
    assert set(multiprocessing.active_children()) <= before


def test_the_report_holds_the_best_models_estimates(tmp_path, capsys):
    rng = np.random.default_rng(0)
    parts = [steady_study(rng, 5, 500, phi, loss=0.1).histories().to_frame().assign(site=phi) for phi in (0.5, 0.8)]
    pd.concat(parts).to_csv(tmp_path / "a.csv", index=False)
    report = analyze(capsys, tmp_path / "a.csv", "--groups", "site", "--intervals", "1,1,1,1", "--begin-time", 1990)
    assert "from 1990 to 1994" in report["Data"]
    title = report[HEADINGS[3]].split(": ")[1].split(". ")[0]
    formulas = {part.split("(")[0]: part.split("(")[1] for part in title[:-1].split(") ")}
    fit = ddml.Pradel(ddml.read(tmp_path / "a.csv", groups=["site"], begin_time=1990), **formulas).fit()
    assert "site" in formulas["phi"]
    for name, digits in (("phi", 3), ("lam_realized", 3), ("N", 1)):
        for row in fit.estimates(name).query("status == 'ok'").itertuples():
            assert f"{row.estimate:.{digits}f} ({row.se:.{digits}f})" in report[HEADINGS[3]]
    assert report[HEADINGS[4]].startswith("Not done: The regression has 2 usable pair")


def test_refusals_stand_under_their_headings(tmp_path, capsys):
    (tmp_path / "a.inp").write_text("A00 3; 0A0 4; 000 1;")
    report = analyze(capsys, tmp_path / "a.inp")
    assert "Warning: Left out 1 animal" in report["Data"]
    assert all(report[heading].startswith("Not done") for heading in HEADINGS[1:-1])
    assert "could not be tested" in report["Conclusion"]


@pytest.mark.parametrize(
    ("content", "flags", "message"),
    [
        (None, [], "Cannot open"),
        ("11 1 0; 01 0 1;", [], "--groups group=g1,g2"),
        ("11 1 0; 01 0 1;", ["--groups", "sex="], "sex=Male,Female"),
        ("11 1;", ["--intervals", "1,2"], "1 intervals"),
    ],
)
def test_bad_input_exits_with_one_message(tmp_path, capsys, content, flags, message):
    if content:
        (tmp_path / "a.inp").write_text(content)
    assert main(["analyze", str(tmp_path / "a.inp"), *flags]) == 2
    output = capsys.readouterr()
    assert (output.out, output.err.count("\n")) == ("", 1)
    assert message in output.err


def test_real_data(shared, capsys):
    hoopoe = analyze(capsys, shared / "data/hoopoe/breeders.csv")
    assert "13 pairs" in hoopoe[HEADINGS[4]]
    assert "Warning: Sampling error accounts for most" in hoopoe[HEADINGS[4]]
    dipper = analyze(capsys, shared / "data/dipper.inp", "--groups", "sex=Male,Female")
    assert "Female (153), Male (141)" in dipper["Data"]
    assert "17 -892.73" in dipper["Pradel models"]
    assert "Adjusted for transients" in hoopoe[HEADINGS[5]]
    assert "without the adjustments" in hoopoe[HEADINGS[5]]
    assert "second maximum" in hoopoe[HEADINGS[5]]
    facts = ["analyze", str(shared / "data/hoopoe/breeders.csv"), "--n-boot", "19", "--json"]
    assert main(facts) == 0
    unadjusted = json.loads(capsys.readouterr().out)["unadjusted_density_test"]
    assert (unadjusted["slope"], unadjusted["se"]) == pytest.approx((-0.5815, 0.2161), abs=5e-5)
    assert "little power" in dipper[HEADINGS[5]]
    assert dipper[HEADINGS[4]].startswith("Not done: Sampling error accounts for all")


def test_fit_gives_the_librarys_numbers_as_text_json_and_a_file(birds, tmp_path, capsys):
    birds.to_frame().to_csv(tmp_path / "a.csv", index=False)
    flags = ["--model", "Pradel", "--phi", "~sex + rain", "--f", "~1", "--time-covariate", "rain=3,1,4,1,5"]
    flags += ["--fix", "p", "time == 1", "0.5", "--link", "phi=sin", "--c-hat", "1.5", "--estimates", "phi,lam"]
    options = {
        "time_covariates": {"rain": [3, 1, 4, 1, 5]},
        "fixed": {"p": {"time == 1": 0.5}},
        "links": {"phi": "sin"},
    }
    fit = ddml.Pradel(ddml.read(tmp_path / "a.csv"), phi="~sex + rain", f="~1", **options).fit().with_c_hat(1.5)
    assert main(["fit", str(tmp_path / "a.csv"), *flags]) == 0
    assert str(fit.summary()) in capsys.readouterr().out
    assert main(["fit", str(tmp_path / "a.csv"), *flags, "--json", "--save", str(tmp_path / "fit.json")]) == 0
    report = json.loads(capsys.readouterr().out)
    assert report["qaicc"] == pytest.approx(fit.qaicc) == ddml.load(tmp_path / "fit.json").qaicc
    assert report["bse"] == pytest.approx(fit.bse.to_dict())
    pd.testing.assert_frame_equal(pd.DataFrame(report["estimates"]["lam"]), fit.estimates("lam"), check_dtype=False)


def test_json_holds_warnings_refusals_and_null_for_no_number(tmp_path, capsys):
    (tmp_path / "a.inp").write_text("111 5; 110 2; 101 6; 100 3; 011 6; 010 3; 001 5; 000 1;")
    assert main(["fit", str(tmp_path / "a.inp"), "--ci", "profile", "--json"]) == 0
    report = json.loads(capsys.readouterr().out)
    assert (report["estimates"]["phi"][0]["se"], round(report["estimates"]["phi"][0]["lower"], 4)) == (None, 0.8216)
    assert "Left out 1 animal" in report["warnings"][0]["message"]
    assert main(["analyze", str(tmp_path / "a.inp"), "--json"]) == 0
    report = json.loads(capsys.readouterr().out)
    assert (len(report["models"]), report["data"]["n_animals"]) == (8, 30)
    assert "at least 5 occasions" in report["not_done"]["Density dependence (test of growth)"]


@pytest.mark.parametrize("flags", [["--lam", "~1"], ["--phi", "~wing"], ["--estimates", "N"], ["--c-hat", "0.5"]])
def test_a_model_that_cannot_be_fitted_gives_one_message(tmp_path, capsys, flags):
    (tmp_path / "a.inp").write_text("111 5; 110 2; 101 6; 100 3;")
    assert main(["fit", str(tmp_path / "a.inp"), "--json", *flags]) == 2
    output = capsys.readouterr()
    assert (output.out, output.err.count("\n")) == ("", 1)


def test_fit_takes_counts_and_a_table_of_abundance(birds, tmp_path, capsys):
    birds.to_frame()[["ch", "freq"]].to_csv(path := str(tmp_path / "birds.csv"), index=False)
    (table := tmp_path / "counts.csv").write_text("Nest counts\nYear;count\n1;60\n2;66\n4;70\n6;79\n")
    assert main(["fit", path, "--model", "joint-pradel", "--abundance", str(table), "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["nobs"] == birds.counts()["n"].sum() + 4
    assert main(["fit", path, "--model", "count-index-pradel", "--counts", "60,66,NA,70,72,79", "--p", "~1"]) == 0
    assert "Growth from time 2, 3 is free" in capsys.readouterr().out
    assert main(["fit", path, "--model", "count-index-pradel"]) == 2
    assert "needs --counts" in capsys.readouterr().err
