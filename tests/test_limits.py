"""What is too large is refused before the work, and large studies are not."""

import numpy as np
import pandas as pd
import pytest

import ddml
from ddml.cli.main import main
from ddml.design.formula import Formula
from ddml.design.limits import MOST_TERMS

PLAN = {"n_occasions": 10, "n_marked": 100, "p": 0.5, "slope": 0.0}


def summed(n_variables, stem="x"):
    return "(" + " + ".join(f"{stem}{number}" for number in range(n_variables)) + ")"


@pytest.mark.parametrize(
    ("largest", "n_terms", "too_large"),
    [
        ("*".join("abcdefghi"), 511, "*".join("abcdefghij")),
        (summed(44) + "^2", 990, summed(45) + "^2"),
        (summed(12) + "**4", 793, summed(13) + "**4"),
        (f"{summed(25)}:{summed(40, 'y')}", 1000, f"{summed(25)}:{summed(41, 'y')}"),
        (f"{summed(24)} * {summed(39, 'y')}", 999, f"{summed(24)} * -{summed(41, 'y')}"),
        (f"{summed(30)} / {summed(40, 'y')}", 70, f"({summed(30)} / {summed(40, 'y')})^2"),
        (" + ".join(f"sex * x{number}" for number in range(20)), 41, f"({summed(10)}^2)^2"),
    ],
)
def test_terms_are_counted_before_they_are_made(largest, n_terms, too_large):
    assert len(Formula(largest, "phi").term_names) == n_terms
    with pytest.raises(ddml.ModelError, match=f"too many terms; the limit is {MOST_TERMS}"):
        Formula(too_large, "phi")


@pytest.mark.parametrize("formula", ["~ring", "~ring:time", "~factor(number)", "~factor(number + 1)"])
def test_an_identifier_is_no_factor(formula):
    rows = np.arange(3000)
    frame = pd.DataFrame({"ch": "110", "ring": rows.astype(str), "number": rows})
    with pytest.raises(ddml.ModelError, match="has 3000 level"):
        ddml.CJS(ddml.Histories(frame, groups=[]), phi=formula)


def test_random_effects_have_limits_on_their_levels_and_on_those_that_cross():
    rows = np.arange(42_000)
    frame = pd.DataFrame({"ch": np.resize(["110", "101", "100"], len(rows)), "nest": (rows // 2).astype(str)})
    with pytest.raises(ddml.ModelError, match="has 21000 level"):
        ddml.CJS(ddml.Histories(frame, groups=[]), phi="~(1|nest)")
    crossed = ddml.Histories(frame[:8000].assign(observer=(rows[:8000] % 3500).astype(str)), groups=[])
    with pytest.raises(ddml.ModelError, match="levels that cross"):
        ddml.CJS(crossed, phi="~(1|nest)", p="~(1|observer)").fit()


def test_forty_occasions_by_twenty_groups_are_within_the_limits():
    frame = pd.DataFrame({"ch": "1" * 40, "site": [f"s{number}" for number in range(20)]})
    model = ddml.CJS(ddml.Histories(frame), phi="~time * site", p="~time * site")
    assert len(model.data.xnames) == 2 * 39 * 20


def test_resamples_and_studies_have_limits(birds, tmp_path, capsys):
    with pytest.raises(ddml.ModelError, match="n_boot is 100,001, and the limit is 100,000"):
        ddml.CJS(birds).fit().estimates("phi", method="bootstrap", n_boot=100_001)
    with pytest.raises(ddml.ModelError, match="the limit is 1,000,000 simulated studies"):
        ddml.power(**PLAN, phi=[0.4, 0.5], n_sets=500_001, file=tmp_path / "power")
    assert not list(tmp_path.iterdir())
    assert main(["demo", "--n-boot", "100001"]) == 2
    output = capsys.readouterr()
    assert (output.out, "the limit is 100,000" in output.err) == ("", True)
