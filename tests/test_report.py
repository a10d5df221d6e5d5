"""The HTML report."""

import html
import json
import re

import pytest

import ddml
from ddml.cli.main import main

MARKUP = "<img src=x onerror=alert(1)>$\\bad{$"


def report(capsys, folder, source, *flags):
    assert main(["analyze", str(source), "--n-boot", "19", "--json", "--report", str(folder / "out.html"), *flags]) == 0
    return (folder / "out.html").read_text(encoding="utf-8"), json.loads(capsys.readouterr().out)


@pytest.mark.filterwarnings("ignore::ddml.DdmlWarning")
def test_the_page_stands_alone_and_its_code_repeats_it(birds, tmp_path, capsys):
    birds.to_frame().replace({"F": MARKUP}).to_csv(tmp_path / "<b>.csv", index=False)
    page, facts = report(capsys, tmp_path, tmp_path / "<b>.csv", "--begin-time", "2001")
    assert html.escape(MARKUP) in page
    assert not re.search("<b>|<img src=x|<script|https?:", page)
    assert page.count('src="data:image/svg+xml') >= 5
    assert all(html.escape(warning["message"]) in page for warning in facts["warnings"])
    assert f"seed 1, by ddml {ddml.__version__}" in page
    names = {}
    exec(html.unescape(re.search("<code>(.*)</code>", page, re.DOTALL)[1]), names)
    assert names["models"].table["criterion"].tolist() == pytest.approx([row["criterion"] for row in facts["models"]])
    assert f"p = {facts['density_test']['pvalue']:.3g} " in capsys.readouterr().out


def test_the_report_never_replaces_the_data(tmp_path, capsys):
    (tmp_path / "a.inp").write_text("11 1;")
    assert main(["analyze", str(tmp_path / "a.inp"), "--report", str(tmp_path / "a.inp")]) == 2
    assert "is the data file" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("name", "words"), [("dipper.csv", "too short to say much"), ("cutthroat.csv", "fail the tests of fit")]
)
def test_the_conclusion_tells_the_truth(shared, tmp_path, capsys, name, words):
    assert words in report(capsys, tmp_path, shared / "data" / name)[1]["conclusion"]
