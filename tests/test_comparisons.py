"""Which fits may be compared, and what their averages are."""

import numpy as np
import pandas as pd
import pytest

import ddml

RAIN, SNOW = np.array([0.0, 2, -1, 3, 1, 0]), np.array([1.0, 0, 0, 2, 5, 1])


def test_a_dot_is_not_a_zero(large):
    frame = large.to_frame()
    dotted = ddml.Histories(frame.assign(ch=frame["ch"].str.replace("1001", "1.01")))
    with pytest.raises(ddml.ModelError, match="different dots"):
        ddml.compare([ddml.CJS(data).fit() for data in (large, dotted)])
    # CJS says nothing of the time before a first capture.
    early = ddml.Histories(frame.assign(ch=frame["ch"].str.replace("^0", ".", regex=True)))
    assert len(ddml.compare([ddml.CJS(large).fit(), ddml.CJS(early, p="~Time").fit()])) == 2


@pytest.mark.filterwarnings("ignore::ddml.DataWarning")
def test_resighting_changes_what_the_data_are(large):
    data = large.with_unmarked([900] * 6)
    with pytest.raises(ddml.ModelError, match="differ in resighting"):
        ddml.compare([ddml.Pradel(data, resighting=flag).fit() for flag in (True, False)])


def test_restricted_likelihoods_need_the_same_fixed_effects(large):
    def fit(x=RAIN, phi="~x + (1|time)", **options):
        return ddml.CJS(large, phi=phi, time_covariates={"x": x}, **options).fit(reml=True)

    first = fit()
    for other in (fit(SNOW), fit(links={"p": "cloglog"}), fit(fixed={"p": {"time == 3": 0.5}})):
        with pytest.raises(ddml.ModelError, match="restricted likelihoods cannot be compared"):
            ddml.compare([first, other])
    assert len(ddml.compare([first, fit(100 * RAIN, p="~(1|time)")])) == 2
    # Four times with one value are one row without a random effect, and four rows with it.
    ties = np.array([0.0, 0, 0, 0, 1, 0])
    with pytest.warns(ddml.ReliabilityWarning, match="weigh their fixed effects differently"):
        ddml.compare([fit(ties), fit(ties, "~x", p="~(1|time)")])


def test_other_links_do_not_hide_that_models_are_not_nested(birds):
    covariates = {"time_covariates": {"rain": RAIN, "snow": SNOW}}
    small = ddml.CJS(birds, phi="~rain", **covariates).fit()
    large = ddml.CJS(birds, phi="~snow + Time", p="~time", links={"p": "sin"}, **covariates).fit()
    with pytest.warns(ddml.ReliabilityWarning, match="no special case"):
        large.compare_lr_test(small)


def test_an_average_keeps_classes_and_trap_responses_apart():
    rng = np.random.default_rng(0)
    caught = rng.random((600, 6)) < np.repeat([0.3, 0.7], 300)[:, None]
    data = ddml.Histories.from_matrix(caught[caught.any(axis=1)] * 1)
    models = ddml.fit_set(ddml.CJS, data, p=["~mixture", "~just_caught"], fixed={"phi": 1.0})
    average = models.average("p")
    assert len(average) == 4
    np.testing.assert_allclose(
        average["estimate"], models.average("p", average[["mixture", "just_caught"]])["estimate"]
    )


def test_the_covariance_of_averages_is_that_of_the_mixture_of_models(birds):
    models = ddml.fit_set(ddml.CJS, birds, phi=["~1", "~sex"], p=["~1", "~sex"]).with_c_hat(1.3)
    means, squares = 0.0, 0.0
    for fit, weight in zip(models.fits.values(), models.table["weight"], strict=True):
        tables = [fit.estimates(name) for name in ("phi", "p")]
        rows = np.append(np.arange(2) % len(tables[0]), len(tables[0]) + np.arange(2) % len(tables[1]))
        values, cov = pd.concat(tables)["estimate"].to_numpy()[rows], fit.cov_estimates(["phi", "p"]).to_numpy()
        means, squares = (
            means + weight * values,
            squares + weight * (cov[np.ix_(rows, rows)] + np.outer(values, values)),
        )
    found = models.cov_estimates(["phi", "p"])
    np.testing.assert_allclose(found, squares - np.outer(means, means), atol=1e-12)
    np.testing.assert_allclose(models.cov_estimates(["phi", "p"], {"sex": ["F", "M"]}), found)


@pytest.mark.filterwarnings("ignore::ddml.ReliabilityWarning")
def test_that_covariance_agrees_with_the_errors_where_models_are_confounded(birds):
    models = ddml.compare([ddml.CJS(birds, phi="~time", p=p).fit() for p in ("~1", "~time")])
    cov = models.cov_estimates("phi").to_numpy()
    np.testing.assert_allclose(np.sqrt(np.diag(cov)), models.average("phi")["se"])
    assert np.linalg.eigvalsh(cov[:-1, :-1]).min() > 0
