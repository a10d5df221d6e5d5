"""Barker's regression against plain algebra and known slopes."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm

import ddml
from tests.populations import density_study, steady_study

Barker = ddml.BarkerRegression
FREE = {"phi": "~time", "p": "~time"}


@pytest.fixture(scope="module")
def sample():
    return ddml.load_sample()


@pytest.fixture(scope="module")
def closed(sample):
    return ddml.JollySeber(sample).fit()


def noisy_regression(rng, n):
    """Two covariates and a response, with correlated errors whose size differs by row."""
    truth = sm.add_constant(rng.normal(size=(n, 2)))
    errors = rng.uniform(0.5, 1.5, (n, 1, 1)) * np.array([[0.3, 0.1, -0.2], [0.1, 0.2, 0.0], [-0.2, 0.0, 0.4]])
    noise = np.einsum("nij,nj->ni", np.linalg.cholesky(errors), rng.normal(size=(n, 3)))
    options = {
        "exog_var": np.pad(errors[:, :2, :2], ((0, 0), (1, 0), (1, 0))),
        "cross_cov": np.pad(errors[:, :2, 2], ((0, 0), (1, 0))),
        "endog_cov": errors[:, 2, 2],
    }
    endog = truth @ [1.0, 0.0, -0.5] + rng.normal(0, 0.3, n) + noise[:, 2]
    return endog, truth + np.pad(noise[:, :2], ((0, 0), (1, 0))), options


def test_estimate_and_jackknife_agree_with_plain_algebra():
    y, X, options = noisy_regression(np.random.default_rng(0), 40)

    def estimate(rows):
        squares = X[rows].T @ X[rows] - options["exog_var"][rows].sum(axis=0)
        return np.linalg.solve(squares, X[rows].T @ y[rows] - options["cross_cov"][rows].sum(axis=0))

    fit = Barker(y, X, **options).fit()
    replicates = np.array([estimate(np.arange(40) != left_out) for left_out in range(40)])
    np.testing.assert_allclose(fit.params, estimate(slice(None)))
    np.testing.assert_allclose(fit.cov_params(), np.cov(replicates.T, bias=True) * 39)
    np.testing.assert_allclose(fit.conf_int()[1], fit.params + 1.959964 * fit.bse, rtol=1e-6)
    assert fit.params.index.tolist() == ["const", "x1", "x2"]
    assert fit.t_test("x1 = 0").pvalue == pytest.approx(fit.pvalues["x1"])


def test_several_noisy_covariates_are_recovered_where_the_naive_fit_fails():
    y, X, options = noisy_regression(np.random.default_rng(0), 1000)
    fit = Barker(y, X, **options).fit()
    assert (np.abs(fit.params - [1.0, 0.0, -0.5]) < 3 * fit.bse).all()
    assert fit.naive.tvalues["x1"] < -4


def test_without_errors_both_fits_are_least_squares():
    y, X, _ = noisy_regression(np.random.default_rng(0), 30)
    fit, ols = Barker(y, X, exog_var=np.zeros((30, 3)), cross_cov=np.zeros((30, 3))).fit(), sm.OLS(y, X).fit()
    np.testing.assert_allclose([fit.params, fit.naive.params, fit.naive.bse], [ols.params, ols.params, ols.bse])
    assert fit.naive.sigma2 == pytest.approx(ols.scale)


def test_the_naive_fit_solves_burnhams_equation(closed):
    fit = Barker.from_fit(closed).fit()
    X, y = fit.model.exog, fit.model.endog
    weights = np.linalg.inv(fit.naive.sigma2 * np.eye(len(y)) + fit.model.endog_cov)
    covariance = np.linalg.inv(X.T @ weights @ X)
    residuals = y - X @ fit.naive.params.to_numpy()
    np.testing.assert_allclose(fit.naive.params, covariance @ X.T @ weights @ y)
    np.testing.assert_allclose(fit.naive.bse, np.sqrt(np.diag(covariance)))
    assert residuals @ weights @ residuals == pytest.approx(len(y) - 2)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::ddml.ReliabilityWarning")
@pytest.mark.parametrize(("s", "slope"), [(0.6, 0.0), (0.6, -0.01), (0.9, 0.0), (0.9, -0.01)])
def test_known_slopes_are_recovered(s, slope):
    """The bounds are widened by the Monte Carlo error."""
    rng, slopes, covered = np.random.default_rng(0), [], []
    for _ in range(100):
        try:
            fit = Barker.from_fit(ddml.JollySeber(density_study(rng, s, slope).histories()).fit()).fit()
        except ddml.ModelError:
            continue
        slopes.append(fit.logit_slope)
        covered.append(abs(fit.logit_slope - slope) < 1.96 * fit.logit_slope_se)
    monte_carlo = 1.25 * np.subtract(*np.percentile(slopes, [75, 25])) / 1.35 / np.sqrt(len(slopes))
    assert len(slopes) >= 97
    assert np.median(slopes) == pytest.approx(slope, abs=max(0.001, 0.25 * abs(slope)) + 2 * monte_carlo)
    assert np.mean(covered) >= 0.9


def test_logit_slope_and_odds_ratio(closed):
    fit = Barker.from_fit(closed).fit()
    mean = closed.estimates("phi")["estimate"][1:-1].mean()
    slopes = np.array([fit.params["N"], *fit.conf_int().loc["N"]]) / (mean * (1 - mean))
    assert fit.logit_slope == pytest.approx(slopes[0])
    np.testing.assert_allclose(fit.odds_ratio(change=20), np.exp(20 * slopes))
    np.testing.assert_allclose(fit.odds_ratio(change=-20), np.exp(-20 * slopes[[0, 2, 1]]))
    assert abs(fit.logit_slope + 0.005) < 2 * fit.logit_slope_se
    assert Barker.from_fit(closed, link="log").fit().logit_slope == pytest.approx(slopes[0], rel=0.15)
    assert "multiplies the odds" in str(fit.summary())
    with pytest.raises(ddml.ModelError, match="survival"):
        Barker.from_fit(closed, rate="f").fit().odds_ratio()


def test_the_default_keeps_estimates_above_one_and_the_logit_warns():
    closed = ddml.JollySeber(density_study(np.random.default_rng(0), 0.9, 0.0).histories()).fit()
    model = Barker.from_fit(closed)
    assert len(model.endog) == 45
    assert model.endog.max() > 1
    with pytest.warns(ddml.ReliabilityWarning) as caught:
        on_logits = Barker.from_fit(closed, link="logit")
    assert ["wrong sign" in str(caught[0].message), "Left out time" in str(caught[1].message)] == [True, True]
    kept = model.endog < 1
    stretch = 1 / (model.endog * (1 - model.endog))[kept]
    np.testing.assert_allclose(on_logits.cross_cov[:, 1], model.cross_cov[kept, 1] * stretch)


@pytest.mark.parametrize("rate", ["phi", "f"])
@pytest.mark.parametrize(("family", "entry", "tolerance"), [(ddml.Pradel, "lam", 1e-4), (ddml.POPAN, "pent", 0.02)])
@pytest.mark.parametrize("intervals", [None, [1, 2, 0.5, 1.5] * 3 + [1]])
def test_hessian_covariances_lose_their_demographic_part(rate, family, entry, tolerance, intervals):
    data = density_study(np.random.default_rng(0), 0.6, 0.0, 14, level=1000).histories(intervals=intervals)
    expected = Barker.from_fit(ddml.JollySeber(data, bias_correction=False).fit(), rate=rate)
    model = Barker.from_fit(family(data, **FREE, **{entry: "~time"}).fit(), rate=rate)
    for name in ("endog", "exog", "exog_var", "cross_cov"):
        np.testing.assert_allclose(getattr(model, name), getattr(expected, name), rtol=tolerance)


def test_groups_are_summed_or_chosen(sample):
    pooled = Barker.from_fit(ddml.Pradel(ddml.Histories(sample.to_frame(), groups=[]), **FREE, f="~time").fit())
    summed = Barker.from_fit(ddml.Pradel(sample, **FREE, f="~time").fit())
    np.testing.assert_allclose(summed.fit().params, pooled.fit().params, rtol=1e-4)
    by_sex = ddml.JollySeber(sample, by="sex").fit()
    with pytest.raises(ddml.ModelError, match="subset=\"sex == 'Female'\""):
        Barker.from_fit(by_sex)
    males = Barker.from_fit(ddml.JollySeber(sample.subset("sex == 'Male'")).fit()).fit()
    np.testing.assert_allclose(Barker.from_fit(by_sex, subset="sex == 'Male'").fit().params, males.params)


def test_time_covariates_join_the_regression(closed):
    rain = pd.Series(np.random.default_rng(0).normal(size=30), index=range(1991, 2021))
    model = Barker.from_fit(closed, time_covariates={"rain": rain})
    assert model.fit().params.index.tolist() == ["const", "N", "rain"]
    np.testing.assert_array_equal(model.exog[:, 2], rain.loc[1992:2018])


@pytest.mark.parametrize(
    ("family", "formulas", "message"),
    [
        (ddml.Pradel, {"f": "~time"}, "phi='~1' does not let"),
        (ddml.Pradel, {"phi": "~Time", "f": "~time"}, "phi='~Time' does not let"),
        (ddml.Pradel, {"phi": "~time", "f": "~1"}, "f='~1' does not let"),
        (ddml.POPAN, {"phi": "~time"}, "pent='~1' does not let"),
        (ddml.CJS, {"phi": "~time"}, "CJS does not give"),
    ],
)
def test_constant_or_smoothed_fits_are_refused(birds, family, formulas, message):
    with pytest.raises(ddml.ModelError, match=message):
        Barker.from_fit(family(birds, **formulas).fit())


def test_sampling_error_that_dominates_warns_and_then_refuses():
    size = np.tile([90.0, 110.0], 10)
    y, X = np.random.default_rng(0).uniform(0.5, 0.7, 20), sm.add_constant(size)
    assert Barker(y, X, exog_var=np.full(20, 40.0)).fit().sampling_share == pytest.approx(0.4)
    with pytest.warns(ddml.ReliabilityWarning, match=r"most of the variance of x1 \(70%\)"):
        assert "most of the variance" in str(Barker(y, X, exog_var=np.full(20, 70.0)).fit().summary())
    with pytest.raises(ddml.ModelError, match="all the variance"):
        Barker(y, X, exog_var=np.full(20, 101.0)).fit()


def test_constant_survival_casts_doubt_on_a_slope_of_recruitment(sample):
    with pytest.warns(ddml.ReliabilityWarning) as caught:
        model = Barker.from_fit(ddml.Pradel(sample, f="~time").fit(), rate="f")
    assert "credited to recruitment" in str(caught[0].message)
    assert "Survival does not vary freely" in str(model.fit().summary())


def test_a_missing_constant_is_reported():
    with pytest.warns(ddml.ReliabilityWarning, match="no constant"):
        Barker(np.linspace(0.4, 0.6, 12), np.arange(12.0), exog_var=np.ones(12)).fit()


def test_a_short_study_is_refused():
    with pytest.raises(ddml.ModelError, match="2 usable pair"):
        Barker.from_fit(ddml.JollySeber(steady_study(np.random.default_rng(0), 5).histories()).fit())


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"endog": [np.nan] + [0.5] * 11}, "endog is missing or infinite in row 0"),
        ({"endog": np.ones(5)}, "shape"),
        ({"exog_var": np.ones((12, 3))}, "shape"),
        ({"exog_var": np.ones((12, 2))}, "constant column"),
        ({"exog_var": -np.ones(12)}, "negative variance"),
        ({"exog_var": pd.Series(np.ones(12), index=range(1, 13))}, "not labelled"),
        ({"endog_cov": np.ones((3, 3))}, "12 x 12"),
    ],
)
def test_bad_arrays_are_refused(change, message):
    arrays = {"endog": np.linspace(0.4, 0.6, 12), "exog": sm.add_constant(np.arange(12.0)), "exog_var": np.ones(12)}
    with pytest.raises(ddml.DataError, match=message):
        Barker(**(arrays | change))
