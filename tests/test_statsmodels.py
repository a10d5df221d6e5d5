"""Fits where statsmodels results go, and likelihoods that users write."""

import runpy
from pathlib import Path

import numdifftools as nd
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy.special import expit
from statsmodels.iolib.summary2 import summary_col

import ddml
from tests import plain
from tests.conftest import histories
from tests.populations import release_study, steady_study

Transients = runpy.run_path(str(Path(__file__).parents[1] / "examples" / "own_likelihood.py"))["Transients"]


@pytest.mark.parametrize("method", ["bfgs", "lbfgs", "cg", "ncg", "nm", "powell", "minimize", "basinhopping"])
def test_every_optimiser_gives_the_same_fit(birds, method):
    model = ddml.Pradel(birds, phi="~sex")
    pd.testing.assert_frame_equal(model.fit(method=method, disp=0).conf_int(), model.fit().conf_int(), atol=1e-6)


def test_optimisers_serve_random_effects_and_unknown_ones_are_refused():
    model = ddml.CJS(ddml.load_sample(), phi="~(1|time)")
    assert model.fit(method="bfgs").llf == pytest.approx(model.fit().llf, abs=1e-5)
    for options in ({"method": "simplex"}, {"cov_type": "HC3"}, {"cov_type": "HC0"}):
        with pytest.raises(ddml.ModelError):
            model.fit(**options)


def test_tests_of_terms_are_joint_wald_tests(birds):
    fit = ddml.CJS(birds, phi="~sex * time", p="~poly(mass, 2)").fit()
    table = fit.wald_test_terms(combine_terms=["sex"]).table
    assert table["df_constraint"].to_dict() == {
        **{"phi.Intercept": 1, "phi.sex": 1, "phi.time": 4, "phi.sex:time": 4},
        **{"p.Intercept": 1, "p.poly(mass, 2)": 2, "sex": 5},
    }
    for term, chosen in [
        ("phi.sex:time", fit.params.index.str.contains(":")),
        ("sex", fit.params.index.str.contains("sex")),
    ]:
        expected = fit.wald_test(np.eye(len(chosen))[chosen], scalar=True)
        assert table.loc[term].tolist()[:2] == pytest.approx([expected.statistic, expected.pvalue])
    with pytest.warns(ddml.ReliabilityWarning, match="phi.time, p.time is confounded"):
        table = ddml.CJS(birds, phi="~time", p="~time").fit().wald_test_terms(skip_single=True).table
    assert table["df_constraint"].tolist() == [3, 3]


def test_summary_col_and_notebook_display(birds):
    fits = [ddml.CJS(birds, phi=phi).fit() for phi in ("~1", "~I(mass < 20)")]
    text = str(summary_col(fits, stars=True, info_dict={"AICc": lambda fit: f"{fit.aicc:.2f}"}))
    assert all(part in text for part in (f"({fits[1].bse.iloc[1]:.4f})", "phi.I(mass < 20)", f"{fits[0].aicc:.2f}"))
    page = fits[1]._repr_html_()
    assert "mass &lt; 20" in page
    assert "mass < 20" not in page


def test_sandwich_errors_are_those_of_a_logistic_regression_of_single_animals():
    rng = np.random.default_rng(0)
    x = rng.integers(0, 6, 800).astype(float)
    alive = (rng.random(800) < expit((x - 2) ** 2 / 3 - 1)) * 1
    frame = pd.DataFrame({"ch": np.where(alive, "11", "10"), "x": x}).value_counts().rename("freq").reset_index()
    fit = ddml.CJS(ddml.Histories(frame), phi="~x", fixed={"p": 1}).fit(cov_type="HC0")
    expected = sm.Logit(alive, sm.add_constant(x)).fit(disp=0, cov_type="HC0")
    np.testing.assert_allclose(fit.cov_params(), expected.cov_params(), rtol=1e-6)
    assert "sandwich" in str(fit.summary())
    with pytest.raises(ddml.ModelError, match="Use one"):
        fit.with_c_hat(2)


def test_sandwich_errors_of_pradel_agree_with_plain_scores():
    data = steady_study(np.random.default_rng(0), 4, 150, loss=0.1).histories()
    model = ddml.Pradel(data, eta="~1")
    fit, rows = model.fit(), data.to_frame().value_counts().reset_index()

    def logs(b):
        rates = [expit(b[0])] * 3, [expit(b[1])] * 4, [np.exp(b[2])] * 3, [expit(b[3])] * 3
        return np.log([plain.pradel(ch, freq < 0, *rates) for ch, freq in zip(rows["ch"], rows["freq"], strict=True)])

    half = nd.Jacobian(logs, step=1e-5)(fit.params.to_numpy()) @ fit.cov_params().to_numpy()
    np.testing.assert_allclose(
        model.fit(cov_type="HC0").cov_params(), half.T * rows["count"].to_numpy() @ half, atol=1e-8
    )


@pytest.mark.parametrize(
    ("family", "name"), [(ddml.CJS, "phi"), (ddml.Pradel, "N"), (ddml.POPAN, "N_super"), (ddml.POPAN, "N")]
)
def test_sandwich_errors_match_the_usual_ones_where_the_model_holds(large, family, name):
    model = family(large, **{"pent": "~time"} if family is ddml.POPAN else {})
    np.testing.assert_allclose(
        model.fit(cov_type="HC0").estimates(name)["se"], model.fit().estimates(name)["se"], rtol=0.05
    )


def test_a_users_likelihood_matches_the_built_in_model_that_it_equals():
    frame = release_study(np.random.default_rng(0), 5, 200, transients=0.3, loss=0.05)
    data = ddml.Histories(frame.assign(sex=np.resize(["F", "M"], len(frame))), intervals=[1, 2, 1, 1])
    ours = ddml.CJS(data, phi="~time", p="~time").fit()
    theirs = Transients(data, phi="~time", p="~time", fixed={"resident": 1}).fit()
    assert (theirs.llf, theirs.n_params, theirs.aicc, theirs.deviance) == pytest.approx(
        (ours.llf, ours.n_params, ours.aicc, ours.deviance)
    )
    pd.testing.assert_frame_equal(theirs.estimates("phi"), ours.estimates("phi"), rtol=1e-4)
    models = ddml.fit_set(Transients, data, resident=["~1", "~sex"])
    fit = models.fits["phi(~1) p(~1) resident(~1)"]
    row = fit.estimates("resident", method="profile").iloc[0]
    assert row["lower"] < 0.7 < row["upper"] < 1
    assert ddml.compare([fit, ours]).best is fit
    np.testing.assert_allclose(fit.model.fit(cov_type="HC0").bse, fit.bse, rtol=0.15)


def test_a_users_likelihood_has_boundaries_random_effects_and_saving(few, tmp_path):
    fit = Transients(few, fixed={"resident": 1}).fit()
    assert fit.estimates("phi", method="profile")[["lower", "status"]].iloc[0].tolist() == [
        pytest.approx(0.8216, abs=1e-4),
        "boundary",
    ]
    fit.save(tmp_path / "fit.json")
    assert ddml.load(tmp_path / "fit.json", model=Transients).llf == fit.llf
    with pytest.raises(ddml.ModelError, match="model=Transients"):
        ddml.load(tmp_path / "fit.json")
    with pytest.raises(ddml.ModelError, match="cannot be simulated"):
        fit.bootstrap_c_hat()
    with pytest.raises(TypeError, match="Did you mean 'resident'"):
        Transients(few, residents="~1")
    data = ddml.Histories(release_study(np.random.default_rng(0), 5, 200, phi=[0.4, 0.8, 0.5, 0.7]))
    fits = [ddml.CJS(data, phi="~(1|time)").fit(), Transients(data, phi="~(1|time)", fixed={"resident": 1}).fit()]
    np.testing.assert_allclose(*([fit.llf, *fit.params, *fit.bse] for fit in fits), rtol=5e-3)


def test_a_likelihood_without_its_log_is_refused(birds):
    class Unlogged(ddml.CustomModel):
        parameters = {"again": "none"}  # noqa: RUF012

        def log_chances(self, caught, lost, *, again):
            return np.where(caught.sum(axis=1) > 1, again[:, 0], 1 - again[:, 0])

    with pytest.raises(ddml.ModelError, match="above 0"):
        Unlogged(birds).fit()


def test_a_custom_likelihood_counts_the_error_of_a_covariate():
    data = histories({"1111": 20, "1100": 31, "1010": 12, "1000": 70, "0111": 25, "0100": 52, "0011": 30, "0010": 41})
    options = {"phi": "~me(rain, 0.2)", "time_covariates": {"rain": [0.0, 0.9, -0.8, -0.3]}}
    theirs, ours = Transients(data, fixed={"resident": 1}, **options), ddml.CJS(data, **options)
    params = [0.2, 0.3, 1.0, 0.4, -0.1]
    assert theirs.loglike(params) == pytest.approx(ours.loglike(params), abs=1e-4)
    np.testing.assert_allclose(theirs.score(params), ours.score(params), atol=2e-3)
