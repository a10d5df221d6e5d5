"""Laplace's approximation against a plain one, against quadrature, and against known truths."""

import numdifftools as nd
import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats
from scipy.special import expit, logit

import ddml
from tests.conftest import histories
from tests.populations import run_study


def varying_study(rng, n_occasions=12, sd=0.5, p=0.6, size=400):
    def survival(t, n):
        return expit(logit(0.6) + sd * rng.standard_normal())

    return run_study(rng, n_occasions, size, survival, lambda t, n: rng.poisson(0.4 * size), p).histories()


@pytest.fixture(scope="module")
def varying():
    return varying_study(np.random.default_rng(0))


@pytest.fixture(scope="module")
def binomial():
    """With certain capture, each year's survivors are an independent logit-normal binomial."""
    data = varying_study(np.random.default_rng(0), p=1.0, size=40)
    counts = data.counts()[:-1]
    return ddml.CJS(data, phi="~(1|time)", fixed={"p": 1}), counts["r"].to_numpy(), counts["R"].to_numpy()


def plain_laplace(mean, sd, survived, released):
    """The marginal log-likelihood and the modes, one year at a time."""
    u = np.zeros(len(survived))
    for _ in range(50):
        phi = expit(mean + sd * u)
        curvature = 1 + sd**2 * released * phi * (1 - phi)
        u += (sd * (survived - released * phi) - u) / curvature
    llf = survived * np.log(phi) + (released - survived) * np.log(1 - phi) - u**2 / 2 - np.log(curvature) / 2
    return llf.sum(), phi


def test_fit_agrees_with_a_plain_laplace_approximation(binomial):
    model, *counts = binomial

    def llf(params):
        return plain_laplace(*params, *counts)[0]

    fit, best = model.fit(), optimize.minimize(lambda params: -llf(params), [0.0, 0.5], tol=1e-10)
    covariance = np.linalg.inv(-nd.Hessian(llf, step=1e-4)(best.x))
    assert fit.params.index.tolist() == ["phi.Intercept", "phi.sd(time)"]
    assert (fit.llf, fit.n_params) == pytest.approx((-best.fun, 2))
    np.testing.assert_allclose(fit.params, best.x, atol=1e-4)
    np.testing.assert_allclose(fit.cov_params(), covariance, rtol=0.01, atol=1e-5)

    # A year's error is its own around the mode, and that of the parameters carried through the mode.
    table, (phi, sd) = fit.estimates("phi"), (plain_laplace(*best.x, *counts)[1], best.x[1])
    around = (phi * (1 - phi)) ** 2 * sd**2 / (1 + sd**2 * counts[1] * phi * (1 - phi))
    carried = nd.Jacobian(lambda params: plain_laplace(*params, *counts)[1], step=1e-5)(best.x)
    np.testing.assert_allclose(table["estimate"], phi, atol=1e-4)
    np.testing.assert_allclose(table["se"] ** 2, around + np.diag(carried @ covariance @ carried.T), rtol=0.01)

    for end in fit.estimates("sd").iloc[0][["lower", "upper"]]:
        profile = optimize.minimize_scalar(lambda mean, end=end: -llf([mean, end]), (0, 1)).fun
        assert 2 * (profile - best.fun) == pytest.approx(stats.chi2.ppf(0.95, 1), abs=0.02)


def test_importance_sampling_finds_the_error_that_quadrature_shows(binomial):
    model, survived, released = binomial
    fit = model.fit()
    nodes, weights = np.polynomial.hermite_e.hermegauss(101)
    phi = expit(fit.params.iloc[0] + fit.params.iloc[1] * nodes[:, None])
    exact = np.log(weights @ (phi**survived * (1 - phi) ** (released - survived)) / weights.sum()).sum()
    check = fit.laplace_check(seed=0, n_draws=40_000)
    assert check["error"] == pytest.approx(exact - fit.llf, abs=3.5 * check["se"])
    assert check["se"] < abs(exact - fit.llf) / 3


def test_reml_agrees_with_integrating_out_the_intercept(binomial):
    model, *counts = binomial
    means = np.linspace(-1.5, 2.5, 81)

    def restricted(sd):
        return -np.logaddexp.reduce([plain_laplace(mean, sd, *counts)[0] for mean in means])

    fit = model.fit(reml=True)
    assert fit.params.iloc[1] == pytest.approx(optimize.minimize_scalar(restricted, (0.3, 0.6)).x, rel=0.02)
    assert fit.params.iloc[1] > model.fit().params.iloc[1]
    with pytest.raises(ddml.ModelError, match="REML"):
        ddml.compare([fit, model.fit()])


@pytest.mark.parametrize(
    ("family", "options"),
    [
        (ddml.CJS, {"phi": "~sex + (1|time) + (1|cohort)", "p": "~(1|sex:time)"}),
        (ddml.Pradel, {"phi": "~(1|time)", "p": "~(1|sex)", "f": "~(1|time)"}),
        (ddml.POPAN, {"p": "~(1|time)", "pent": "~(1|time)", "N": "~sex"}),
    ],
)
def test_the_marginal_gradient_agrees_with_numdifftools(birds, family, options):
    model = family(birds, **options)
    fit = model.fit()
    params = fit.params.to_numpy() + 0.1
    np.testing.assert_allclose(model.score(params), nd.Gradient(model.loglike, step=1e-4)(params), rtol=1e-3, atol=1e-3)
    assert fit.converged
    assert model.loglike(fit.params) == pytest.approx(fit.llf, abs=1e-5)


def test_a_deviation_of_zero_is_an_ordinary_result():
    data = histories({"1111": 10, "1110": 10, "1100": 20, "1000": 40})
    fit, constant = (ddml.CJS(data, phi=phi, fixed={"p": 1}).fit() for phi in ("~(1|time)", "~1"))
    row = fit.estimates("sd").iloc[0]
    assert row[["parameter", "term", "estimate", "lower", "status"]].tolist() == ["phi", "time", 0, 0, "boundary"]
    assert 0 < row["upper"] < np.inf
    assert (fit.llf, fit.bse.iloc[0]) == pytest.approx((constant.llf, constant.bse.iloc[0]), abs=1e-5)
    assert fit.n_params == constant.n_params + 1
    assert "ordinary result" in str(fit.summary())


def test_known_values_are_recovered_with_honest_errors():
    rng = np.random.default_rng(0)
    fits = [ddml.CJS(varying_study(rng, 16), phi="~(1|time)").fit(reml=True) for _ in range(60)]
    params, errors = (pd.DataFrame([getattr(fit, name) for fit in fits]) for name in ("params", "bse"))
    assert ((params.mean() - [logit(0.6), 0.5, logit(0.6)]).abs() < 3.5 * params.std() / np.sqrt(60)).all()
    np.testing.assert_allclose(errors.mean(), params.std(), rtol=0.3)


def test_simulation_draws_new_random_effects(varying):
    model = ddml.CJS(varying, phi="~(1|time)")
    yearly = [
        ddml.CJS(model.simulate([0.4, 0.8, 0.5], seed=seed), phi="~time").fit().estimates("phi") for seed in range(8)
    ]
    assert np.mean([logit(table["estimate"].clip(upper=0.97)).std() for table in yearly]) == pytest.approx(
        0.8, rel=0.25
    )
    assert np.std([table["estimate"][4] for table in yearly]) > 0.08


def test_shrunk_fits_are_refused_by_barkers_regression(varying):
    with pytest.raises(ddml.ModelError, match="vary freely"):
        ddml.BarkerRegression.from_fit(ddml.Pradel(varying, phi="~(1|time)", f="~time").fit())


@pytest.mark.parametrize(
    ("formula", "message"),
    [("~sex:(1|time)", "term of its own"), ("~(1|year)", "no variable 'year'"), ("~(1|one)", "1 level")],
)
def test_bad_random_effects_are_named(birds, formula, message):
    with pytest.raises(ddml.ModelError, match=message):
        ddml.CJS(birds, phi=formula, time_covariates={"one": [1] * 6})
    with pytest.raises(ddml.ModelError, match="needs a random effect"):
        ddml.CJS(birds).fit(reml=True)


def test_reml_is_refused_where_a_fixed_effect_is_on_its_boundary():
    data = varying_study(np.random.default_rng(0), 8, p=[0.7, 0.7, 0.7, 1.0, 0.7, 0.7, 0.7, 0.7])
    with pytest.raises(ddml.ModelError, match="off its boundary"):
        ddml.CJS(data, phi="~(1|time)", p="~time").fit(reml=True)
