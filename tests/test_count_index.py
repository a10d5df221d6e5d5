"""Growth that follows a count."""

import numdifftools
import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import ddml
from ddml.models.base import problem_of
from tests import plain
from tests.populations import TERN_COUNTS, tern_study


@pytest.fixture(scope="module")
def terns():
    return tern_study(np.random.default_rng(0), initial=3000).histories(begin_time=1978)


def test_the_hoopoes_against_free_growth(shared):
    counts = pd.read_csv(shared / "data/hoopoe/annual.csv", index_col="year")["count"]
    fit = ddml.CountIndexPradel(ddml.read(shared / "data/hoopoe/breeders.csv", begin_time=2002), counts=counts).fit()
    assert fit.general.llf == pytest.approx(-2778.2218, abs=0.005)
    assert fit.index_tests().loc["against free growth", "df"] == 12


def test_likelihood_with_losses_intervals_a_gap_and_an_exponent():
    rows = [(ch, n) for ch in plain.every_history(4) for n in (3, -1)]
    data = ddml.Histories(pd.DataFrame(rows, columns=["ch", "freq"]), [2, 1, 0.5])
    with pytest.warns(ddml.DataWarning, match="from time 4 is free"):
        model = ddml.CountIndexPradel(data, counts=[10, 12, 15, 0], phi="~1", p="~1", eta="~1", exponent="~1")
    params = np.array([0.3, -0.2, 0.1, 0.8, 0.2, 1.0])
    phi, p, eta = expit(params[[0, 1, 5]])
    realised = np.append(np.exp(0.1) * np.array([1.2, 1.25]) ** 0.8, np.exp(0.2 * 0.5))
    rates = list(phi**data.intervals), [p] * 4, realised / (1 - p * (1 - eta)), [eta] * 3
    assert model.loglike(params) == pytest.approx(
        sum(abs(n) * np.log(plain.pradel(ch, n < 0, *rates)) for ch, n in rows)
    )
    np.testing.assert_allclose(model.score(params), numdifftools.Gradient(model.loglike, 1e-4)(params), atol=1e-6)
    assert "is free" in str(problem_of(model).description.notes)


def test_beta_is_recovered_and_growth_gains_precision(terns):
    fit = ddml.CountIndexPradel(terns, counts=pd.Series(TERN_COUNTS, terns.times)[::-1]).fit()
    beta, table, tests = fit.estimates("beta").iloc[0], fit.growth_table(), fit.index_tests()
    assert abs(beta["estimate"] - 0.89) < 3 * beta["se"]
    assert tests.loc["beta = 1", "pvalue"] < 0.001
    statistic, pvalue, df = fit.general.compare_lr_test(fit)
    assert tests.loc["against free growth", ["statistic", "df", "pvalue"]].tolist() == pytest.approx(
        [statistic, 4, pvalue]
    )
    assert fit.index_c_hat == max(1, statistic / df)
    np.testing.assert_allclose(table["se"], table["ratio"] * beta["se"] * np.sqrt(fit.index_c_hat))
    assert (table["se"] < table["free_se"] / 2)[1:-1].all()


def test_a_poor_index_is_found_out_and_a_random_effect_absorbs_it(terns):
    counts = TERN_COUNTS * np.array([1, 1, 1, 1.3, 1, 0.8, 1, 1])
    with pytest.warns(ddml.ReliabilityWarning, match="reject the counts as an exact index"):
        fit = ddml.CountIndexPradel(terns, counts=counts).fit()
    assert fit.index_c_hat > 3
    assert "widens them" in " ".join(str(fit.summary()).split())
    model = ddml.CountIndexPradel(terns, counts=counts, beta="~(1|time)")
    with pytest.warns(ddml.ReliabilityWarning, match="reml=True"):
        assert model.fit().llf > fit.llf - 1e-3
    mixed = model.fit(reml=True)
    assert mixed.estimates("sd")["lower"][0] > 0.05
    assert mixed.index_tests()["statistic"].to_dict() == pytest.approx(
        {"beta = 1": mixed.tvalues["beta.Intercept"] ** 2}
    )
    assert mixed.index_c_hat == 1


@pytest.mark.parametrize(
    ("counts", "words"),
    [
        ([1, 2, 3], "8 occasions, from 1978 to 1985"),
        (pd.Series(TERN_COUNTS, range(1980, 1988)), "1986, 1987"),
        (pd.Series(TERN_COUNTS), "no times"),
        (pd.Series([1, 2], [1980, 1980]), "1980 twice"),
        ([5, 5, -2, 5, 5, 5, 5, 5], "-2 at time 1980"),
        ([5, 5, "many", 5, 5, 5, 5, 5], "many at time 1980"),
        ([5, 0, 5, None, 5, 0, 5, np.nan], "no ratio"),
    ],
)
def test_bad_counts(terns, counts, words):
    with pytest.raises(ddml.DataError, match=words):
        ddml.CountIndexPradel(terns, counts=counts)


def test_c_hat_reaches_the_differences_in_aic(terns):
    fit = ddml.CountIndexPradel(terns, counts=TERN_COUNTS).fit().with_c_hat(2)
    row = fit.index_tests().loc["against free growth"]
    assert row["delta_aic"] == pytest.approx(row["statistic"] - 2 * row["df"])
