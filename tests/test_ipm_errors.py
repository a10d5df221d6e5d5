"""The integrated model's errors and tests allow for error in the counts, even where it is estimated as 0."""

import numpy as np
import pytest

import ddml
from benchmarks.coverage.integrated import REGULATED, study
from ddml.inference.parallel import task_seeds
from ddml.models.integrated.results import growth_null
from ddml.results.results import fit_of
from tests.conftest import read_shrikes

STEADY = {"phi_juvenile": "~density", "phi_adult": "~1", "fecundity": "~1", "p": "~1"}


@pytest.fixture(scope="module")
def exact():
    """Those of some studies in which the counts' error is estimated as 0, with the share of their true sizes."""
    studies = [study(np.random.default_rng(seed), REGULATED, 0.9) for seed in range(16)]
    fits = [(ddml.IPM(data).fit(), 0.9 * truth["N"].to_numpy()) for data, truth in studies]
    return [(fit, sizes) for fit, sizes in fits if fit.params["count.sd(time)"] < 0.02]


def test_sizes_are_covered_where_the_error_is_estimated_as_zero(exact):
    tables = [(fit.estimates("N"), sizes) for fit, sizes in exact]
    assert len(tables) >= 8
    assert np.mean([(table["lower"] < sizes) & (sizes < table["upper"]) for table, sizes in tables]) > 0.88
    errors = [(table["estimate"] - sizes) / table["se"] for table, sizes in tables]
    assert np.std(errors) == pytest.approx(1, abs=0.3)


def test_all_that_is_made_of_the_sizes_has_the_same_errors(exact):
    fit = exact[0][0]
    logs = fit.cov_estimates("N") / np.outer(*[fit.estimates("N")["estimate"]] * 2)
    mean, lam = fit.geometric_mean().iloc[0], fit.estimates("lam").iloc[0]
    for row, last in ((lam, 1), (mean, 9)):
        variance = logs.iloc[0, 0] + logs.iloc[last, last] - 2 * logs.iloc[0, last]
        assert last * row["se"] / row["estimate"] == pytest.approx(np.sqrt(variance))
    np.testing.assert_allclose(fit.with_c_hat(4).estimates("N")["se"], 2 * fit.estimates("N")["se"])
    prediction = fit.get_prediction("fecundity", {"density": 0.0})
    assert prediction.se / prediction.predicted == pytest.approx(fit.bse["fecundity.Intercept"])


def test_the_average_agrees_with_fits_at_each_given_error():
    data = study(np.random.default_rng(0), REGULATED, 1.0, 15)[0]
    fit, sds = ddml.IPM(data, **STEADY).fit(), np.arange(0.15, 6, 0.3)
    given = [ddml.IPM(data, count_sd=sd, **STEADY).fit() for sd in sds]
    weights = np.sqrt(sds) * np.exp([one.llf - fit.llf for one in given])
    tables, table = [one.estimates("N") for one in given], fit.estimates("N")
    squares = [one["se"] ** 2 + (one["estimate"] - table["estimate"]) ** 2 for one in tables]
    np.testing.assert_allclose(table["se"], np.sqrt(np.average(squares, axis=0, weights=weights)), rtol=0.1)


def test_counts_of_half_the_animals_are_simulated_as_such():
    data, truth = study(np.random.default_rng(0), REGULATED, 0.5, 20)
    fit = ddml.IPM(data).fit()
    share = data.annual["count"].sum() / truth["N"].sum()
    stated = float(" ".join(str(fit.summary()).split()).partition("The counts are only ")[2].partition("%")[0])
    assert stated / 100 == pytest.approx(share, abs=0.1)
    null = growth_null(fit_of(fit))
    sd = (null.problem.design.to_coefficients @ null.truth)[-1]
    assert sd > 0.9 * np.sqrt(truth["N"].mean() / 4)
    firsts = [resample.study.counts[0] for resample in null.drawn(task_seeds(0, 50))]
    assert np.mean(firsts) == pytest.approx(null.first_sizes[0], abs=0.5 + 3 * sd / np.sqrt(50))


def test_no_resample_dwindles_to_where_it_cannot_be_fitted(shared):
    shrikes = read_shrikes(shared / "data/shrike").window(1981, 2006)
    null = growth_null(fit_of(ddml.IPM(shrikes, immigration="~(1|time)").fit()))
    least = [resample.study.counts.min() for resample in null.drawn(task_seeds(1, 200))]
    assert len(least) == 200
    assert 2 <= min(least) < 8


@pytest.mark.parametrize(("n_years", "is_cautious"), [(10, True), (20, False)])
def test_the_summary_of_a_short_study_says_that_its_intervals_are_cautious(n_years, is_cautious):
    fit = ddml.IPM(study(np.random.default_rng(0), REGULATED, 0.9, n_years)[0]).fit()
    assert ("wider than need be" in " ".join(str(fit.summary()).split())) == is_cautious
