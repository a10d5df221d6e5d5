"""fit_set, averaging, tests between models, and variance components."""

import io
import itertools

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.special import expit, logit

import ddml
from ddml.core.estimator import estimate
from ddml.core.nesting import embedded, is_nested
from ddml.models.base import problem_of
from ddml.results.results import fit_of
from ddml.selection.fit_set import _in_order_of_nesting
from tests.populations import release_study

PHI, P = ["~1", "~sex", "~Time", "~time"], ["~1", "~sex"]


@pytest.fixture(scope="module")
def models(birds):
    return ddml.fit_set(ddml.CJS, birds, phi=PHI, p=P)


def test_a_set_holds_each_combination(birds, models):
    singles = ddml.compare(ddml.CJS(birds, phi=phi, p=p).fit() for phi, p in itertools.product(PHI, P))
    pd.testing.assert_frame_equal(models.table, singles.table)
    assert models.rank("bic").table["criterion"].tolist() == sorted(fit.bic for fit in models.fits.values())
    wider = models.with_c_hat(2)
    assert (wider.criterion, wider.best.c_hat) == ("QAICc", 2)
    pd.testing.assert_frame_equal(ddml.compare(wider.fits).table, wider.table)
    with pytest.raises(ddml.ModelError, match="different values of c-hat"):
        ddml.compare([models.best, wider.best])


@pytest.mark.slow
def test_a_set_is_the_same_on_two_cores(birds, models):
    pd.testing.assert_frame_equal(ddml.fit_set(ddml.CJS, birds, phi=PHI, p=P, n_jobs=2).table, models.table)


def test_a_failed_model_is_listed_and_loses_no_other(birds):
    with pytest.warns(ddml.ReliabilityWarning, match="1 model"):
        models = ddml.fit_set(ddml.CJS, birds, phi=["~1", "~wing", "~I(mass < 20)"])
    assert "no variable 'wing'" in models.failed["phi(~wing)"]
    assert "Failed: phi(~wing)" in repr(models)
    assert "mass &lt; 20" in models._repr_html_()
    written = pd.read_csv(io.StringIO(models.to_csv()))
    assert written["note"].notna().tolist() == [False, False, True]
    np.testing.assert_allclose(written["AICc"][:2], models.table["criterion"])
    with pytest.raises(TypeError, match="Phi"):
        ddml.fit_set(ddml.CJS, birds, Phi=["~1"])
    with pytest.raises(ddml.ModelError, match="twice"):
        ddml.fit_set(ddml.CJS, birds, phi=["~1", "~ 1"])


@pytest.mark.parametrize(
    ("small", "large", "nested"),
    [
        ({"phi": "~Time"}, {"phi": "~time"}, True),
        ({"phi": "~I(age > 0)"}, {"phi": "~age + sex"}, True),
        ({"p": "~sex"}, {"p": "~sex * just_caught", "phi": "~mass"}, True),
        ({"phi": "~offset(mass / 20)"}, {"phi": "~poly(mass, 2)"}, True),
        ({"fixed": {"p": 0.5}}, {}, True),
        ({"phi": "~(1|time)"}, {"phi": "~sex + (1|time)", "p": "~(1|time)"}, True),
        ({"phi": "~sex"}, {"phi": "~time"}, False),
        ({"phi": "~Age"}, {"phi": "~time + sex"}, False),
        ({"phi": "~(1|time)"}, {"phi": "~time"}, False),
        ({}, {"phi": "~time", "fixed": {"p": 0.5}}, False),
    ],
)
def test_a_nested_model_has_the_same_likelihood_in_the_larger(birds, small, large, nested):
    fit, model = ddml.CJS(birds, **small).fit(), ddml.CJS(birds, **large)
    assert is_nested(problem_of(fit.model), problem_of(model)) == nested
    if nested:
        point = embedded(problem_of(fit.model), fit_of(fit).point, problem_of(model))
        assert model.loglike(problem_of(model).design.to_coefficients @ point) == pytest.approx(fit.llf, abs=1e-5)


def test_a_fit_below_its_nested_neighbour_is_fitted_again(birds):
    small, model = fit_of(ddml.CJS(birds, phi="~Time").fit()), ddml.CJS(birds, phi="~time")
    stuck = estimate(problem_of(model), np.full(6, -3.0), 1)
    assert stuck.llf < small.llf
    assert _in_order_of_nesting([stuck, small], 100)[0].llf == pytest.approx(model.fit().llf)


def test_averages_follow_burnham_and_anderson(models):
    table, weights = models.average("phi"), models.table["weight"].to_numpy()
    assert len(table) == 2 * 5
    parts = [fit.get_prediction("phi", table[["sex", "time"]]) for fit in models.fits.values()]
    values, errors = (
        np.array([prediction.predicted for prediction in parts]),
        np.array([prediction.se for prediction in parts]),
    )
    mean = weights @ values
    se = np.sqrt(weights @ (errors**2 + (values - mean) ** 2))
    upper = expit(logit(mean) + 1.959964 * se / (mean * (1 - mean)))
    np.testing.assert_allclose(table[["estimate", "se", "upper"]], np.column_stack([mean, se, upper]), rtol=1e-6)
    pd.testing.assert_frame_equal(models.average("phi", table[["sex", "time"]]), table.iloc[:, -5:])


def test_derived_quantities_are_averaged_across_forms(birds):
    fits = [ddml.Pradel(birds, lam="~1").fit(), ddml.Pradel(birds, f="~sex").fit()]
    models = ddml.compare(fits)
    for name in ("N", "f"):
        table = models.average(name)
        rows = [table[["sex", "time"]].merge(fit.estimates(name))["estimate"] for fit in models.fits.values()]
        np.testing.assert_allclose(table["estimate"], models.table["weight"] @ np.array(rows))


def test_a_confounded_row_has_no_say_in_an_average(birds):
    fits = [ddml.CJS(birds, phi="~time", p=p).fit() for p in ("~time", "~1")]
    # The model that confounds it has most of the weight, until c-hat favours the simpler one.
    assert ddml.compare(fits).average("phi")["status"].iloc[-1] == "confounded"
    with pytest.warns(ddml.ReliabilityWarning, match=r"phi\[time=2005\]: confounded"):
        table = ddml.compare(fits, c_hat=2).average("phi")
    assert table["estimate"].iloc[-1] == fits[1].estimates("phi")["estimate"].iloc[-1]


def test_importance_and_likelihood_ratio_tests(models):
    table = models.table.set_index("model")
    assert models.importance()["p.sex"] == pytest.approx(table["weight"].filter(like="p(~sex)").sum())
    assert set(models.importance().index) == {"phi.sex", "phi.Time", "phi.time", "p.sex"}
    tests = models.lr_tests()
    assert len(tests) == (4 + 4) * 3 - 8
    gaps = table.loc[tests["reduced"], "deviance"].to_numpy() - table.loc[tests["general"], "deviance"].to_numpy()
    np.testing.assert_allclose(tests["pvalue"], stats.chi2.sf(gaps, tests["df"]))
    with pytest.warns(ddml.ReliabilityWarning, match="no special case"):
        models.fits["phi(~time) p(~sex)"].compare_lr_test(models.fits["phi(~sex) p(~1)"])


def test_analysis_of_deviance(models):
    fits = [models.fits[f"phi({phi}) p(~1)"] for phi in ("~1", "~Time", "~time")]
    explained, left = 2 * np.diff([fit.llf for fit in fits])
    row = ddml.analysis_of_deviance(*(fit.with_c_hat(2) for fit in fits)).loc["covariate"]
    ratio = explained / (left / 3)
    assert row[["F", "pvalue", "share"]].tolist() == pytest.approx(
        [ratio, stats.f.sf(ratio, 1, 3), explained / (explained + left)]
    )
    with pytest.raises(ddml.ModelError, match="not nested"):
        ddml.analysis_of_deviance(*fits[::-1])


def test_variance_components_with_equal_errors_have_a_closed_form():
    rng = np.random.default_rng(0)
    x, y = np.arange(12), rng.normal(0.5, 0.1, 12)
    line = stats.linregress(x, y)
    residuals = y - line.intercept - line.slope * x
    parts = ddml.variance_components(y, cov=np.full(12, 0.001), formula="~x", covariates={"x": x})
    squares = residuals @ residuals
    assert parts.sigma2 == pytest.approx(squares / 10 - 0.001)
    assert parts.sigma2_interval == pytest.approx(squares / stats.chi2.ppf([0.975, 0.025], 10) - 0.001)
    assert [*parts.params, parts.bse["x"]] == pytest.approx([line.intercept, line.slope, line.stderr])
    np.testing.assert_allclose(parts.shrunk, y - residuals * (1 - np.sqrt(parts.sigma2 / (squares / 10))))


def test_variance_components_of_a_fit_recover_the_truth_and_shrink_toward_it():
    found, errors = [], []
    for seed in range(25):
        rng = np.random.default_rng(seed)
        phi = rng.normal(0.6, 0.05, 14)
        data = ddml.Histories(release_study(rng, 15, 200, phi, p=0.6))
        parts = ddml.variance_components(ddml.CJS(data, phi="~time", p="~time").fit(), "phi")
        found.append([parts.sigma2, parts.sigma2_interval[0] < 0.0025 < parts.sigma2_interval[1]])
        errors.append(((parts.table[["estimate", "shrunk"]].to_numpy() - phi[:-1, None]) ** 2).mean(axis=0))
    (sigma2, coverage), (raw, shrunk) = np.mean(found, axis=0), np.mean(errors, axis=0)
    assert sigma2 == pytest.approx(0.0025, abs=0.0008)
    assert coverage >= 0.84
    assert shrunk < 0.85 * raw


def test_variance_components_refuse_series_that_are_not_free(birds):
    for phi, message in [("~1", "1 usable"), ("~Time", "tied"), ("~time + sex", "subset"), ("~(1|time)", "already")]:
        with pytest.raises(ddml.ModelError, match=message):
            ddml.variance_components(ddml.CJS(birds, phi=phi).fit(), "phi")
    fit = ddml.CJS(birds, phi="~time + sex").fit()
    assert len(ddml.variance_components(fit, "phi", subset="sex == 'F'", formula="~Time", link="logit").shrunk) == 5
    assert len(ddml.variance_components(ddml.JollySeber(birds).fit(), "N").shrunk) == 4
    with pytest.raises(ddml.ModelError, match="3 x 3"):
        ddml.variance_components([1, 2, 3], cov=[1, 1])


def test_one_model_in_two_spellings_is_pointed_out(birds):
    with pytest.warns(ddml.ReliabilityWarning, match="one model"):
        ddml.fit_set(ddml.CJS, birds, phi=["~sex + Time", "~Time + sex"])


def test_models_of_different_forms_can_be_seen_not_to_be_nested(birds):
    large = ddml.Pradel(birds, lam="~time").fit()
    assert large.compare_lr_test(ddml.Pradel(birds, f="~1").fit())[2] == 4
    with pytest.warns(ddml.ReliabilityWarning, match="no special case"):
        large.compare_lr_test(ddml.Pradel(birds, phi="~sex", f="~1").fit())
