"""Changing covariates, trap response, dots, initial ages, curves and predictions."""

import io
import math

import numdifftools as nd
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from scipy.special import expit

import ddml
from tests import plain
from tests.conftest import histories
from tests.populations import release_study
from tests.test_likelihoods import random_data


def plain_llf(data, rates):
    """`rates(row)` gives an animal's survival by interval, and its capture by occasion."""
    total = 0.0
    for row in data.to_frame().itertuples():
        phi, p = rates(row)
        p = [0.0 if symbol == "." else chance for symbol, chance in zip(row.ch, p, strict=True)]
        total += abs(row.freq) * math.log(plain.cjs(row.ch, row.freq < 0, phi**data.intervals, p))
    return total


def with_dots(data, rng):
    frame = data.to_frame()
    ch = [
        "".join("." if symbol == "0" and rng.random() < 0.3 else symbol for symbol in history)
        for history in frame["ch"]
    ]
    return ddml.Histories(frame.assign(ch=ch), data.intervals)


@pytest.mark.parametrize("seed", range(4))
def test_trap_response_with_dots_and_ages_agrees_with_plain_likelihood(seed):
    rng = np.random.default_rng(seed)
    data = with_dots(random_data(rng, 4 + seed), rng)
    data, b = ddml.Histories(data.to_frame(), data.intervals, initial_age={"F": 2, "M": 0}), rng.normal(0, 0.5, 6)

    def rates(row):
        before = np.array([symbol == "1" for symbol in row.ch[:-1]])
        age = data.times[:-1] - data.times[row.ch.index("1")] + 2 * (row.sex == "F")
        return expit(b[0] + b[1] * before + b[2] * age), [0, *expit(b[3] + b[4] * before + b[5] * row.x)]

    model = ddml.CJS(data, phi="~just_caught + Age", p="~just_caught + x")
    assert model.loglike(b) == pytest.approx(plain_llf(data, rates))
    np.testing.assert_allclose(model.score(b), nd.Gradient(model.loglike, step=1e-5)(b), atol=1e-5)
    np.testing.assert_allclose(model.hessian(b), nd.Jacobian(model.score, step=1e-5)(b), atol=1e-5)


def test_a_changing_covariate_is_read_at_each_parameters_own_time():
    rng = np.random.default_rng(0)
    frame, b = random_data(rng, 5).to_frame(), rng.normal(0, 0.5, 4)
    mass = rng.normal(size=(len(frame), 5))
    known = np.where(np.arange(5) >= frame["ch"].str.index("1").to_numpy()[:, None], mass, np.nan)
    data = ddml.Histories(frame.assign(**{f"mass{1990 + t}": known[:, t] for t in range(5)}), begin_time=1990)
    expected = plain_llf(
        data, lambda row: (expit(b[0] + b[1] * mass[row.Index, :-1]), expit(b[2] + b[3] * mass[row.Index]))
    )
    assert ddml.CJS(data, phi="~mass", p="~mass").loglike(b) == pytest.approx(expected)
    for changed, options, message in [
        (data.to_frame().drop(columns="mass1994"), {"begin_time": 1990}, "Add a column mass1994"),
        (data.to_frame().assign(mass1993=np.nan), {"begin_time": 1990}, "missing at time 1993 for an animal"),
        (data.to_frame(), {}, "end in their time, as in mass2"),
        (data.to_frame().assign(mass=1.0), {"begin_time": 1990}, "both a variable and the stem"),
    ]:
        with pytest.raises(ddml.ModelError, match=message):
            ddml.CJS(ddml.Histories(changed, **options), p="~mass")


def test_trap_response_is_recovered_counted_and_simulated():
    data = ddml.Histories(release_study(np.random.default_rng(0), releases=2000, p=0.3, p_after_capture=0.6))
    fit = ddml.CJS(data, p="~just_caught").fit()
    for fitted in (fit, ddml.CJS(fit.simulate(seed=1), p="~just_caught").fit()):
        rows = fitted.estimates("p").sort_values("just_caught")
        assert np.all(np.abs(rows["estimate"] - [0.3, 0.6]) < 4 * rows["se"])
    # The counts r, m and repeats of 7 occasions have 3K - 5 = 16 free values, for 17 coefficients.
    with pytest.warns(ddml.DesignWarning):
        full = ddml.CJS(data, phi="~time", p="~time * just_caught").fit()
    assert full.n_params == np.linalg.matrix_rank(full.model.hessian(full.params), tol=1e-3) < len(full.params)


def test_rmarks_trap_covariate_is_recognised():
    frame = release_study(np.random.default_rng(0), p=0.3, p_after_capture=0.6, loss=0.05)
    data = ddml.Histories(frame.assign(**{f"td{t + 2}": (frame["ch"].str[t] == "1") * 1 for t in range(6)}))
    fit = ddml.CJS(data, p="~td").fit()
    np.testing.assert_allclose(fit.params, ddml.CJS(data, p="~just_caught").fit().params, atol=1e-8)
    drawn = fit.simulate(seed=0).to_frame()
    assert drawn["td4"].astype(str).tolist() == drawn["ch"].str[2].tolist()
    with pytest.raises(ddml.ModelError, match="just_caught with losses on capture"):
        ddml.Pradel(data, p="~just_caught")


@pytest.mark.parametrize("family", [ddml.CJS, ddml.Pradel, ddml.POPAN, ddml.DensityPradel])
@pytest.mark.filterwarnings("ignore:With 6 occasions")
def test_a_dot_is_a_chance_of_capture_of_0(birds, family):
    frame = birds.to_frame()
    zeros, dots = (
        ddml.Histories(frame.assign(ch=ch)[ch.str.contains("1")])
        for ch in (
            frame["ch"].mask(frame["sex"] == "F", frame["ch"].str.slice_replace(2, 3, symbol)) for symbol in "0."
        )
    )
    fit = family(dots, phi="~1", p="~1").fit()
    fixed = family(zeros, phi="~1", p="~1", fixed={"p": {"time == 3 and sex == 'F'": 0}}).fit()
    assert (fit.llf, fit.n_params) == pytest.approx((fixed.llf, fixed.n_params), abs=1e-4)
    np.testing.assert_allclose(fit.bse, fixed.bse, rtol=1e-3)
    drawn = fit.simulate(seed=0).to_frame()
    assert (drawn["ch"].str[2] == ".").tolist() == (drawn["sex"] == "F").tolist()


def test_models_of_unmarked_animals_need_dots_by_group():
    data = histories({"1.1": 5, "011": 5, "110": 5})
    assert len(ddml.CJS(data).fit().estimates("p")) == 1
    for family in (ddml.Pradel, ddml.POPAN, ddml.JollySeber):
        with pytest.raises(ddml.ModelError, match="dots"):
            family(data)


def test_initial_ages():
    text, groups = "1100 3 1; 0111 2 2; 1010 1 4;", {"stage": ["chick", "adult"]}
    data = ddml.read(io.StringIO(text), groups=groups, initial_age={"chick": 0, "adult": 1})
    rows = ddml.CJS.design_data(data)["phi"]
    assert (rows["Age"] == rows["time"] - rows["cohort"] + (rows["stage"] == "adult")).all()
    assert ddml.CJS(ddml.Histories(data.to_frame()), phi="~age").fit().estimates("phi")["age"].tolist() == [0, 1, 2, 3]
    for option, message in [({"chick": 0}, "each level"), ("mass", "no column"), ({"chick": -1, "adult": 1}, "is -1")]:
        with pytest.raises(ddml.DataError, match=message):
            ddml.read(io.StringIO(text), groups=groups, initial_age=option)


@pytest.fixture(scope="module")
def known_fates():
    """With two occasions and certain capture, CJS is a logistic regression."""
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"x": rng.uniform(0, 10, 600), "sex": rng.choice(["F", "M"], 600)})
    frame["alive"] = (rng.random(600) < expit(np.sin(frame["x"] / 2))) * 1
    return frame.assign(ch="1" + frame["alive"].astype(str))


@pytest.mark.parametrize(
    ("ours", "theirs"),
    [
        ("poly(x, 3) + sex", "x + I(x**2) + I(x**3) + sex"),
        ("poly(x, 2, raw=TRUE) * sex", "(x + I(x**2)) * sex"),
        ("bs(x, df=5)", "bs(x, df=5)"),
        ("bs(x, knots=c(3, 6), degree=1)", "x + I(abs(x - 3)) + I(abs(x - 6))"),
        ("ns(x, 3) * sex", "cr(x, df=3, constraints='center') * sex"),
    ],
)
def test_curves_and_predictions_agree_with_logistic_regression(known_fates, ours, theirs):
    fit = ddml.CJS(ddml.Histories(known_fates), phi=f"~{ours}", fixed={"p": 1}).fit()
    other = smf.glm(f"alive ~ {theirs}", known_fates, family=sm.families.Binomial()).fit(tol=1e-12)
    rows = pd.DataFrame({"x": [1.0, 4.5, 9.0], "sex": ["M", "M", "F"]}, index=list("abc"))
    found, expected = fit.get_prediction("phi", rows).summary_frame(), other.get_prediction(rows).summary_frame()
    assert fit.llf == pytest.approx(other.llf)
    assert found.index.tolist() == list("abc")
    np.testing.assert_allclose(found.iloc[:, :4], expected, rtol=1e-5)


def test_a_natural_spline_goes_on_as_a_line(known_fates):
    fit = ddml.CJS(ddml.Histories(known_fates), phi="~ns(x, df=4)", fixed={"p": 1}).fit()
    survival = fit.predict("phi", {"x": [10.0, 11.0, 12.0]})
    assert np.diff(np.log(survival / (1 - survival)), 2) == pytest.approx(0, abs=1e-9)


@pytest.mark.parametrize(
    "call",
    [
        "poly(mass)",
        "ns(mass, 0)",
        "bs(mass, df=2)",
        "ns(mass, df=f())",
        "poly(mass, 90)",
        "ns(sex, 2)",
        "ns(mass, knots=[99])",
    ],
)
def test_bad_curves_are_refused(birds, call):
    with pytest.raises(ddml.ModelError, match="phi="):
        ddml.CJS(birds, phi=f"~{call}")


def test_predictions_on_fitted_rows_are_the_estimates(birds):
    options = {"time_covariates": {"rain": [3, 1, 4, 1, 5, 9]}, "fixed": {"p": {"time == 2003": 0.5}}}
    fit = ddml.CJS(birds, phi="~rain + Time + sex + (1|time)", p="~time + offset(rain / 9)", **options).fit()
    for name in ("phi", "p"):
        table = fit.estimates(name)
        found = fit.get_prediction(name, table.drop(columns=["rain", "Time"], errors="ignore")).summary_frame()
        pd.testing.assert_frame_equal(found, table[list(found)])
    mean = fit.predict("phi", {"rain": 2, "Time": 0, "sex": "F"}).item()
    assert mean == pytest.approx(expit(fit.params["phi.Intercept"] + 2 * fit.params["phi.rain"]))


def test_derived_rates_and_density_can_be_predicted(birds):
    fit = ddml.Pradel(birds, phi="~sex", lam="~Time").fit()
    table = fit.estimates("f")
    pd.testing.assert_frame_equal(fit.get_prediction("f", table).summary_frame(), table.iloc[:, 2:])
    fit = ddml.DensityPradel(ddml.load_sample()).fit()
    expected = np.exp(fit.params["lam.Intercept"] + 0.3 * fit.params["lam.density"])
    assert fit.predict("lam", {"density": 0.3}).item() == pytest.approx(expected)


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ({"sex": "X", "time": 2002, "mass": 1}, "sex has no level X"),
        ({"sex": "F", "time": 2006, "mass": 1}, "time has no level 2006"),
        ({"sex": "F", "time": 2002}, "need a column 'mass'"),
        ({"sex": ["F"], "time": [2002], "mass": [np.nan]}, "mass is missing"),
        ({"sex": "F", "time": 2002, "mass": "heavy"}, "mass is a number"),
        (3, "as a frame"),
    ],
)
def test_bad_new_rows_are_refused(birds, rows, message):
    with pytest.raises(ddml.ModelError, match=message):
        ddml.CJS(birds, phi="~I(sex == 'M') + time + mass").fit().get_prediction("phi", rows)


def test_a_combination_that_was_never_seen_is_confounded(birds):
    with pytest.warns(ddml.DesignWarning):
        fit = ddml.CJS(birds, phi="~age * time").fit()
    table = fit.get_prediction("phi", {"age": [1, 2], "time": [2002, 2002]}).summary_frame()
    assert table["status"].tolist() == ["ok", "confounded"]


def test_many_covariate_values_give_the_maximum_and_its_errors():
    rng = np.random.default_rng(0)
    x = rng.normal(size=3000)
    fit = ddml.CJS(
        ddml.Histories(release_study(rng, releases=500, phi=expit(1 + x / 2)[:, None]).assign(x=x)), phi="~x"
    ).fit()
    assert np.all(np.abs(fit.params - [1, 0.5, 0]) < 3 * fit.bse)
    assert np.abs(fit.model.score(fit.params)).max() < 1e-4
    information = -nd.Hessian(fit.model.loglike, step=1e-3)(fit.params.to_numpy())
    np.testing.assert_allclose(fit.cov_params(), np.linalg.inv(information), rtol=1e-3)
    assert ddml.CJS(fit.model.histories, phi="~x", p="~time", fixed={"p": {"time == 2": 0.5}}).fit().n_params == 7


def test_a_changing_covariate_that_is_numbered_by_occasion_is_pointed_out():
    frame = pd.DataFrame({"ch": ["111", "101", "110"], "w0": [1, 2, 3], "w1": [2, 1, 5], "w2": [4, 4, 1]})
    with pytest.warns(ddml.DataWarning, match="w0 is at no occasion's time"):
        ddml.CJS(ddml.Histories(frame), phi="~w")
