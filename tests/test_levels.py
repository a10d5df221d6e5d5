"""The errors of single years, which allow for the doubt about standard deviations."""

import numpy as np
import pytest
from scipy.special import expit, logit

import ddml
from tests.flawed import Flaws, as_frame, flawed_captures, flawed_study
from tests.populations import release_study


def text_of(fit):
    return " ".join(str(fit.summary()).split())


@pytest.mark.parametrize(("sd", "is_zero"), [(0.0, True), (0.5, False)])
def test_the_errors_of_years_match_quadrature(sd, is_zero):
    """With certain capture each year is a binomial, so the average over mean and deviation is a plain sum."""
    rng = np.random.default_rng(1)
    data = ddml.Histories(release_study(rng, 11, 40, expit(0.4 + sd * rng.standard_normal(10)), p=1.0))
    fit = ddml.CJS(data, phi="~(1|time)", fixed={"p": 1}).fit()
    assert (fit.estimates("sd")["status"][0] == "boundary") == is_zero
    table, released, alive = fit.estimates("phi"), *data.counts()[["R", "r"]].to_numpy()[:-1].T
    mean, spread, z, _ = np.ix_(np.linspace(-1, 2, 61), np.linspace(0.005, 2, 100), np.linspace(-5, 5, 61), [0])
    logits = mean + spread * z
    logs = alive * np.log(expit(logits)) + (released - alive) * np.log(expit(-logits)) - z**2 / 2
    chances = np.exp(logs - logs.max(axis=(0, 1, 2)))
    squares = (chances * (logits - logit(table["estimate"].to_numpy())) ** 2).sum(axis=2) / chances.sum(axis=2)
    prior = np.exp(-((np.maximum(spread.ravel() - fit.params["phi.sd(time)"], 0) / 0.5) ** 2) / 2)
    weights = chances.sum(axis=2).prod(axis=2) * prior
    errors = np.sqrt(np.einsum("ms,mst->t", weights, squares) / weights.sum())
    np.testing.assert_allclose(table["se"], errors * table["estimate"] * (1 - table["estimate"]), rtol=0.15)
    assert "too narrow" not in text_of(fit)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*zigzag")
def test_yearly_growth_is_covered_where_its_deviation_is_put_at_0():
    hits = []
    for rng in map(np.random.default_rng, range(12)):
        caught, confirmed, sizes = flawed_captures(rng, Flaws(n_occasions=10))
        fit = ddml.DensityPradel(ddml.Histories(as_frame(caught, confirmed)), phi="~1").fit()
        if fit.estimates("sd")["status"].iloc[-1] == "boundary":
            table, growth = fit.estimates("lam"), sizes[1:] / sizes[:-1]
            hits += ((table["lower"] <= growth) & (growth <= table["upper"])).tolist()
    assert len(hits) > 30
    assert np.mean(hits) > 0.85


def test_a_rate_without_levels_keeps_its_errors_and_its_covariance_with_the_years():
    fit = ddml.CJS(flawed_study(np.random.default_rng(0), Flaws(sd_phi=0.4)), phi="~(1|time)").fit()
    (p,), (se,) = fit.estimates("p")[["estimate", "se"]].to_numpy().T
    assert se == pytest.approx(p * (1 - p) * fit.bse["p.Intercept"])
    covariance, phi = fit.cov_estimates(["phi", "p"]).to_numpy(), fit.estimates("phi")["estimate"].to_numpy()
    of_mean = np.mean(covariance[-1, :-1] / (phi * (1 - phi))) / (p * (1 - p))
    assert of_mean == pytest.approx(fit.cov_params().loc["phi.Intercept", "p.Intercept"], rel=0.2)


def test_a_fit_with_too_many_levels_to_draw_says_so(monkeypatch):
    monkeypatch.setattr("ddml.core.levels._MOST_LEVELS", 5)
    data = ddml.Histories(release_study(np.random.default_rng(1), 11, 40, p=1.0))
    assert "take that 0 as known" in text_of(ddml.CJS(data, phi="~(1|time)", fixed={"p": 1}).fit())
