"""Results as statsmodels users meet them, and model sets."""

import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.special import expit
from statsmodels.base.model import LikelihoodModel, LikelihoodModelResults

import ddml


@pytest.fixture(scope="module")
def fit(birds):
    return ddml.CJS(birds, phi="~time", p="~time + sex").fit()


def test_fitting_is_silent_and_repeatable(birds, capsys):
    model = ddml.Pradel(birds, phi="~sex")
    first, second = model.fit(), model.fit()
    assert capsys.readouterr() == ("", "")
    pd.testing.assert_series_equal(first.params, second.params)
    np.testing.assert_allclose(model.fit(start_params=first.params[::-1] + 0.1).params, first.params, atol=1e-6)
    assert isinstance(model, LikelihoodModel)
    assert isinstance(first._results, LikelihoodModelResults)
    assert first.llf == pytest.approx(model.loglike(first.params))
    np.testing.assert_allclose(first.cov_params(), np.linalg.inv(model.information(first.params)), rtol=1e-7)


def test_unknown_options_are_errors(birds):
    for call in (lambda: ddml.CJS(birds, Phi="~1"), lambda: ddml.CJS(birds, "~1"), lambda: ddml.CJS(birds).fit(tol=0)):
        with pytest.raises(TypeError):
            call()


def test_criteria(birds):
    fit = ddml.CJS(birds, phi="~sex").fit()
    n = birds.counts()["R"].iloc[:-1].sum()
    expected = -2 * fit.llf + np.array([6, 6 + 24 / (n - 4), 3 * np.log(n)])
    assert (fit.nobs, fit.aic, fit.aicc, fit.bic) == pytest.approx((n, *expected), abs=1e-9)


def test_intervals_are_made_on_the_link_scale(birds):
    fit = ddml.CJS(birds).fit()
    ends = fit.estimates("phi", alpha=0.1)[["lower", "upper"]].iloc[0]
    np.testing.assert_allclose(ends, expit(fit.conf_int(alpha=0.1).loc["phi.Intercept"]))


def test_the_interval_of_abundance_starts_at_the_number_caught(large):
    total, se, lower, upper, _ = ddml.POPAN(large).fit().estimates("N_super").iloc[0]
    f0 = total - large.n_animals
    factor = np.exp(1.959964 * np.sqrt(np.log(1 + (se / f0) ** 2)))
    assert (lower, upper) == pytest.approx((large.n_animals + f0 / factor, large.n_animals + f0 * factor))


def test_tests_of_coefficients_survive_confounding_elsewhere(birds):
    fit = ddml.CJS(birds, phi="~time", p="~time").fit()
    name = "phi.time[T.2002]"
    assert fit.t_test(f"{name} = 0").tvalue.item() == pytest.approx(fit.params[name] / fit.bse[name])
    assert fit.wald_test(f"{name} = 0", scalar=True).pvalue == pytest.approx(fit.pvalues[name])
    names = [name, "phi.time[T.2003]"]
    expected = fit.params[names] @ np.linalg.solve(fit.cov_params().loc[names, names], fit.params[names])
    assert fit.wald_test(", ".join(names), scalar=True).statistic == pytest.approx(expected)
    assert np.isnan(fit.t_test("phi.time[T.2005] = 0").sd.item())
    assert fit.cov_params().loc["phi.time[T.2005]"].isna().all()
    with pytest.raises(ddml.ModelError, match=r"do not determine, among phi.time\[T.2005\]"):
        fit.wald_test(np.eye(10)[1:5])
    with pytest.raises(ddml.ModelError, match="Use these names: phi.Intercept"):
        fit.t_test("phi.time = 0")


def test_covariance_of_estimates_agrees_with_their_errors(birds):
    fit = ddml.Pradel(birds, phi="~time", p="~time", f="~time").fit()
    covariance = fit.cov_estimates(["phi", "N"])
    errors = pd.concat([fit.estimates("phi")["se"], fit.estimates("N")["se"]])
    np.testing.assert_allclose(np.sqrt(np.diag(covariance)), errors)
    assert covariance.loc["phi[time=2003]", "N[sex=F, time=2003]"] < 0


def test_likelihood_ratio_test(birds, fit):
    smaller = ddml.CJS(birds, phi="~time").fit()
    statistic, df = 2 * (fit.llf - smaller.llf), fit.n_params - 6
    assert fit.compare_lr_test(smaller) == pytest.approx((statistic, stats.chi2.sf(statistic, df), df))
    with pytest.raises(ddml.ModelError, match="not nested"):
        smaller.compare_lr_test(fit)


def test_summary_in_every_format(fit):
    summary = fit.summary()
    for text in (summary.as_text(), summary.as_html(), summary.as_latex(), summary.as_csv()):
        assert "p.sex[T.M]" in text
        assert f"{fit.llf:.4f}" in text


def test_results_can_pass_between_processes(fit):
    pd.testing.assert_frame_equal(pickle.loads(pickle.dumps(fit)).estimates("p"), fit.estimates("p"))


def test_methods_that_cannot_work_say_so(fit):
    for call in (
        fit.model.predict,
        fit.t_test_pairwise,
        fit.remove_data,
        lambda: fit.conf_int(95),
        lambda: ddml.CJS.from_formula("ch ~ 1", None),
    ):
        with pytest.raises(ddml.ModelError):
            call()
    with pytest.raises(ddml.ModelError, match="Did you mean 'phi'"):
        fit.estimates("Phi")
    with pytest.raises(ddml.ModelError, match="alpha is 95"):
        fit.estimates("phi", alpha=95)


@pytest.mark.parametrize(("criterion", "c_hat"), [("aicc", 1), ("aic", 1), ("bic", 1), ("aicc", 1.7)])
def test_compare_ranks_and_weights(birds, criterion, c_hat):
    fits = {phi: ddml.CJS(birds, phi=phi).fit() for phi in ("~time", "~1", "~sex")}
    models = ddml.compare(fits, c_hat=c_hat, criterion=criterion)
    scores = pd.Series({phi: getattr(fit, criterion) + 2 * fit.llf * (1 - 1 / c_hat) for phi, fit in fits.items()})
    scores = scores.sort_values()
    support = np.exp((scores.min() - scores) / 2)
    assert models.table["model"].tolist() == scores.index.tolist()
    expected = np.column_stack([scores, scores - scores.min(), support / support.sum()])
    np.testing.assert_allclose(models.table[["criterion", "delta", "weight"]], expected)
    np.testing.assert_allclose(models.best.bse, fits[scores.index[0]].bse * c_hat**0.5)


def test_compare_keeps_models_with_the_same_formulas(birds):
    table = ddml.compare([ddml.CJS(birds, fixed=fixed).fit() for fixed in (None, {"p": 0.8}, {"p": 0.9})]).table
    assert table["model"].tolist() == ["phi(~1) p(~1)", "phi(~1) p(~1, fixed)", "phi(~1) p(~1, fixed) [fit 3]"]


def test_compare_refuses_likelihoods_of_different_things(birds, fit):
    pooled = ddml.Histories(birds.to_frame(), groups=[])
    for fits, message in [
        ([fit, ddml.Pradel(birds).fit()], "CJS and Pradel"),
        ([fit, ddml.CJS(birds.subset("sex == 'F'")).fit()], "different data"),
        ([ddml.POPAN(birds).fit(), ddml.POPAN(pooled).fit()], "different groups"),
        ([fit, ddml.JollySeber(birds).fit()], "no likelihood"),
        ([], "list of fits"),
    ]:
        with pytest.raises(ddml.ModelError, match=message):
            ddml.compare(fits)
    with pytest.raises(ddml.ModelError, match="at least 1"):
        ddml.compare([fit], c_hat=0.8)
