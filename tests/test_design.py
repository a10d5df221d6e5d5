"""Formulas, links, fixed values, time covariates and edited design data."""

import formulaic
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm

import ddml
from ddml.design.terms import model_matrix

FLOOD = [0, 1, 1, 0, 0, 0]


@pytest.fixture(scope="module")
def known_fates():
    """With certain capture, CJS is a binary regression of surviving each interval."""
    rng = np.random.default_rng(0)
    rows, trials = [], []
    for _ in range(500):
        first, sex, mass = rng.integers(4), rng.choice(["F", "M"]), rng.normal(20, 2)
        last = min(first + rng.geometric(0.35) - 1, 5)
        rows.append(("0" * first + "1" * (last - first + 1) + "0" * (5 - last), sex, mass))
        trials += [(t < last, t, t - first, first, sex, mass, FLOOD[t]) for t in range(first, min(last + 1, 5))]
    data = ddml.Histories(pd.DataFrame(rows, columns=["ch", "sex", "mass"]))
    return data, pd.DataFrame(trials, columns=["survived", "Time", "Age", "Cohort", "sex", "mass", "flood"])


@pytest.mark.parametrize("link", ["logit", "cloglog", "log", "identity"])
@pytest.mark.parametrize(
    ("ours", "theirs"),
    [
        ("~time", "C(Time)"),
        ("~Time + I(Time^2)", "Time + I(Time**2)"),
        ("~age + sex", "C(Age) + sex"),
        ("~cohort", "C(Cohort)"),
        ("~sex * Age + log(mass)", "sex * Age + np.log(mass)"),
        ("~ -1 + sex + sex:flood", "0 + sex + sex:flood"),
        ("~I(age > 0) + factor(flood)", "I(1 * (Age > 0)) + C(flood)"),
        ("~(sex + flood + Cohort)^2", "(sex + flood + Cohort)**2"),
    ],
)
@pytest.mark.filterwarnings("ignore:The .* link function does not respect")
def test_formulas_and_links_agree_with_a_binomial_regression(known_fates, ours, theirs, link):
    data, trials = known_fates
    fit = ddml.CJS(data, phi=ours, fixed={"p": 1}, links={"phi": link}, time_covariates={"flood": FLOOD}).fit()
    links = {"logit": "Logit", "cloglog": "CLogLog", "log": "Log", "identity": "Identity"}
    family = sm.families.Binomial(getattr(sm.families.links, links[link])())
    glm = sm.GLM(trials["survived"] * 1.0, formulaic.model_matrix(theirs, trials), family=family)
    expected = glm.fit(tol=1e-12)
    assert fit.llf == pytest.approx(expected.llf)
    np.testing.assert_allclose(fit.params, expected.params, atol=1e-5)
    np.testing.assert_allclose(fit.cov_params(), np.linalg.inv(-glm.hessian(expected.params.to_numpy())), atol=1e-6)


def test_an_offset_agrees_with_a_binomial_regression(known_fates):
    data, trials = known_fates
    fit = ddml.CJS(data, phi="~sex + offset(log(mass / 20))", fixed={"p": 1}).fit()
    exog, offset = formulaic.model_matrix("sex", trials), np.log(trials["mass"] / 20)
    expected = sm.GLM(trials["survived"] * 1.0, exog, family=sm.families.Binomial(), offset=offset).fit()
    np.testing.assert_allclose([fit.params, fit.bse], [expected.params, expected.bse], atol=1e-5)


def test_main_effects_are_those_of_formulaic():
    variables = {"v0": pd.Categorical.from_codes([0, 2, 1, 2], [0, 1, 2]), "v1": np.arange(4.0)}
    matrix, names, _ = model_matrix([("1",), ("v0",), ("v1",)], variables, 4)
    expected = formulaic.model_matrix("v0 + v1", pd.DataFrame(variables))
    assert names == list(expected)
    np.testing.assert_array_equal(matrix, expected)


def test_the_sine_link_gives_the_same_estimates(birds):
    tables = [ddml.CJS(birds, phi="~time", links={"phi": link}).fit().estimates("phi") for link in ("logit", "sin")]
    np.testing.assert_allclose(*(table[["estimate", "se"]] for table in tables), rtol=1e-5)
    centre, se = np.arcsin(2 * tables[1]["estimate"] - 1), tables[1]["se"]
    np.testing.assert_allclose(tables[1]["lower"], (np.sin(centre - 1.959964 * 2 * se / np.cos(centre)) + 1) / 2)


def test_time_belongs_to_the_start_or_the_end_of_an_interval(birds):
    fit = ddml.POPAN(birds, phi="~time", p="~Time", pent="~time").fit()
    years = list(range(2001, 2007))
    assert [fit.estimates(name)["time"].tolist() for name in ("phi", "p", "pent")] == [years[:-1], years, years[1:]]
    recapture = ddml.CJS(birds, p="~Time").fit().estimates("p")
    assert recapture[["Time", "time"]].to_numpy().tolist() == [[t, 2002 + t] for t in range(5)]


def test_names_of_coefficients_have_levels_in_natural_order(birds):
    frame = birds.to_frame().assign(site=lambda rows: np.resize(["s10", "s2", "v1"], len(rows)))
    model = ddml.CJS(ddml.Histories(frame, begin_time=8), phi="~site * sex", p="~time")
    assert model.exog_names[:3] == ["phi.Intercept", "phi.site[T.s10]", "phi.site[T.v1]"]
    assert model.exog_names[5:8] == ["phi.site[T.v1]:sex[T.M]", "p.Intercept", "p.time[T.10]"]


def test_a_row_for_each_distinct_value(birds):
    fit = ddml.CJS(birds, phi="~flood", p="~I(Time > 1)", time_covariates={"flood": FLOOD}).fit()
    assert fit.estimates("phi")["flood"].tolist() == [0, 1]
    assert fit.estimates("p")["I(Time > 1)"].tolist() == [0, 1]
    assert list(ddml.CJS(birds).fit().estimates("p")) == ["estimate", "se", "lower", "upper", "status"]


def test_the_scale_of_a_covariate_does_not_matter(birds):
    year = birds.times.astype(float)
    small = ddml.CJS(birds, phi="~Time + I(Time^2)").fit()
    raw = ddml.CJS(birds, phi="~y + I(y^2)", time_covariates={"y": year * 1000}).fit()
    assert (raw.llf, raw.n_params) == pytest.approx((small.llf, 4))
    assert raw.tvalues.iloc[2] == pytest.approx(small.tvalues.iloc[2], rel=1e-5)


def test_dependent_columns_are_dropped_and_named(birds):
    with pytest.warns(ddml.DesignWarning, match="Dropped phi.Time"):
        fit = ddml.CJS(birds, phi="~time + Time").fit()
    assert fit.llf == pytest.approx(ddml.CJS(birds, phi="~time").fit().llf)
    assert "phi.Time" in str(fit.summary())
    with pytest.warns(ddml.DesignWarning, match="only level is F"):
        ddml.CJS(birds.subset("sex == 'F'"), phi="~sex")


def test_time_covariates_are_matched_by_time(birds):
    expected = ddml.CJS(birds, phi="~flood", time_covariates={"flood": FLOOD}).fit().params
    frame = pd.DataFrame({"flood": [9, *FLOOD]}, index=range(2000, 2007))[::-1]
    for covariates in (frame, frame.rename_axis("time").reset_index(), {"flood": FLOOD[:-1]}, dict(frame)):
        pd.testing.assert_series_equal(ddml.CJS(birds, phi="~flood", time_covariates=covariates).fit().params, expected)


def test_row_numbers_are_not_taken_for_times(large):
    with pytest.raises(ddml.ModelError, match="indexed by 0, 1, 2"):
        ddml.CJS(large, phi="~flood", time_covariates=pd.DataFrame({"flood": FLOOD}))


def test_fixing_the_last_recapture_identifies_the_last_survival(birds):
    free = ddml.CJS(birds, phi="~time", p="~time").fit()
    fixed = ddml.CJS(birds, phi="~time", p="~time", fixed={"p": {"time == 2006": 1.0}}).fit()
    assert (fixed.llf, fixed.n_params) == pytest.approx((free.llf, free.n_params))
    assert fixed.estimates("p").iloc[-1].tolist() == [2006, 1.0, 0.0, 1.0, 1.0, "fixed"]
    counts = birds.counts().loc[2005]
    assert fixed.estimates("phi")["estimate"].iloc[-1] == pytest.approx(counts["r"] / counts["R"])


def test_fixed_entries_and_superpopulation(large):
    free = ddml.POPAN(large, pent="~time").fit()
    pent, total = free.estimates("pent")["estimate"], free.estimates("N_super")["estimate"][0]
    fixed = ddml.POPAN(large, pent="~time", fixed={"pent": {"time == 3": pent[1]}, "N": total}).fit()
    assert (fixed.llf, fixed.n_params) == pytest.approx((free.llf, free.n_params - 2))
    np.testing.assert_allclose(fixed.estimates("pent")["estimate"], pent, rtol=1e-5)
    assert fixed.estimates("N_super")["status"].tolist() == ["fixed"]


def test_equal_predictors_give_different_entries_in_different_groups(birds):
    fit = ddml.POPAN(birds, pent="~I(sex == 'M' and time == 2003)", N="~sex").fit()
    entries = fit.estimates("B").merge(fit.estimates("N_super"), on="sex")
    shares = np.unique((entries["estimate_x"] / entries["estimate_y"]).round(9))
    np.testing.assert_allclose(np.sort(fit.estimates("pent")["estimate"]), shares, atol=1e-8)


@pytest.mark.parametrize("family", [ddml.CJS, ddml.Pradel, ddml.POPAN])
def test_edited_design_data(birds, family):
    design = family.design_data(birds)
    design["phi"]["wet"] = design["phi"]["time"].isin([2002, 2003]) & (design["phi"]["sex"] == "M")
    design["phi"] = design["phi"].sample(frac=1, random_state=0)
    design["p"]["fix"] = np.where(design["p"]["time"] == 2004, 0.5, np.nan)
    edited = family(birds, phi="~wet", design=design).fit()
    expected = family(birds, phi="~I(time in [2002, 2003] and sex == 'M')", fixed={"p": {"time == 2004": 0.5}}).fit()
    assert edited.llf == pytest.approx(expected.llf)
    np.testing.assert_allclose([edited.params, edited.bse], [expected.params, expected.bse], atol=1e-6)


def test_age_classes_in_edited_design_data(birds):
    design = ddml.CJS.design_data(birds)
    design["phi"]["age"] = pd.cut(design["phi"]["age"], [-1, 0, 9], labels=["young", "adult"])
    fit = ddml.CJS(birds, phi="~age + mass", design=design).fit()
    assert fit.params.index[1] == "phi.age[T.adult]"
    np.testing.assert_allclose(fit.params, ddml.CJS(birds, phi="~I(Age > 0) + mass").fit().params, atol=1e-6)
    with pytest.raises(ddml.ModelError, match="each par_index"):
        ddml.CJS(birds, design={"phi": design["phi"][1:]})


@pytest.mark.parametrize(
    "formula",
    ["~open('{}', 'w')", "~I(open('{}', 'w'))", "~I(__import__('os').mkdir('{}'))", "~{{open('{}', 'w')}}"],
)
def test_formulas_and_queries_are_never_run_as_python(birds, tmp_path, formula):
    text = formula.format(tmp_path / "made")
    with pytest.raises(ddml.ModelError):
        ddml.CJS(birds, phi=text)
    with pytest.raises(ddml.ModelError):
        ddml.CJS(birds, fixed={"p": {text[1:]: 1.0}})
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("family", "options", "message"),
    [
        (ddml.CJS, {"phi": "~Sex"}, "Did you mean 'sex'"),
        (ddml.CJS, {"phi": "~FLOOD"}, "no variable 'FLOOD'"),
        (ddml.CJS, {"phi": "~time +"}, "cannot read it"),
        (ddml.CJS, {"phi": "~Time^2"}, r"write I\(x\^2\)"),
        (ddml.CJS, {"phi": "~2 * Time"}, "inside I"),
        (ddml.CJS, {"phi": "~log(Time)"}, "not finite"),
        (ddml.CJS, {"phi": "~I(mass.__class__)"}, "no variable"),
        (ddml.CJS, {"phi": "~sex - offset(mass)"}, r"with \+"),
        (ddml.CJS, {"phi": "~(Time|sex)"}, "random effects are intercepts"),
        (ddml.CJS, {"phi": "y ~ time"}, "nothing on its left"),
        (ddml.CJS, {"phi": 0.5}, "fixed="),
        (ddml.CJS, {"links": {"phi": "probit"}}, "Choose from: logit"),
        (ddml.CJS, {"links": {"lam": "log"}}, "no parameter 'lam'"),
        (ddml.CJS, {"fixed": {"p": {"time == 2001": 1}}}, "selects no row"),
        (ddml.CJS, {"fixed": {"p": {"time = 2003": 1}}}, "written =="),
        (ddml.CJS, {"fixed": {"p": {"time == 2003": 1.5}}}, "from 0 to 1"),
        (ddml.CJS, {"fixed": {"p": {"time > 2003": 0.5, "time > 2004": 0.6}}}, "already fixed"),
        (ddml.CJS, {"fixed": {"p": {"time == 2003": 1}}}, "fixed at 1 at time 2003, but .* were missed"),
        (ddml.CJS, {"p": "~x", "time_covariates": {"x": [1, 2, 3, 4, 5]}}, "x is missing at time 2006"),
        (ddml.CJS, {"time_covariates": {"x": [1, 2]}}, "each of the 6 occasions"),
        (ddml.CJS, {"phi": "~mass", "time_covariates": {"mass": FLOOD}}, "is both"),
        (ddml.Pradel, {"phi": "~age"}, "Use CJS"),
        (ddml.Pradel, {"lam": "~1", "f": "~1"}, "Give one"),
        (ddml.POPAN, {"phi": "~mass"}, "Make it a group"),
        (ddml.POPAN, {"N": "~time"}, "no variable 'time'"),
        (ddml.POPAN, {"fixed": {"N": 10}}, "whole superpopulation"),
        (ddml.POPAN, {"fixed": {"pent": 0.3}}, "sum to less than 1"),
    ],
)
def test_bad_options_are_named_with_a_cure(birds, family, options, message):
    with pytest.raises(ddml.ModelError, match=message):
        family(birds, **options).fit()


def test_animals_with_a_missing_covariate_are_not_dropped(birds):
    frame = birds.to_frame()
    frame.loc[0, ["mass", "sex"]] = np.nan
    data = ddml.Histories(frame)
    assert ddml.Pradel(data).fit().llf == pytest.approx(ddml.Pradel(birds).fit().llf)
    for name in ("mass", "sex"):
        with pytest.raises(ddml.ModelError, match=f"{name} is missing for an animal with the history {frame['ch'][0]}"):
            ddml.CJS(data, phi=f"~{name}")


@pytest.mark.parametrize("family", [ddml.CJS, ddml.Pradel, ddml.POPAN, ddml.JollySeber])
@pytest.mark.parametrize(
    ("ch", "intervals", "message"),
    [("1A0", None, "states"), ("111", [0, 1], "is 0"), ("100", None, "recaptures")],
)
def test_data_that_a_model_cannot_use_are_refused(family, ch, intervals, message):
    with pytest.raises(ddml.ModelError, match=message):
        family(ddml.Histories(pd.DataFrame({"ch": [ch, "010"]}), intervals)).fit()


def test_design_data_of_other_data_are_refused(birds):
    design, frame = ddml.CJS.design_data(birds), birds.to_frame()
    for other in (ddml.Histories(frame), ddml.Histories(frame.replace({"sex": {"F": "W"}}), begin_time=2001)):
        with pytest.raises(ddml.ModelError, match="is not that of these data"):
            ddml.CJS(other, design=design)


def test_popan_reports_animals_without_a_group(birds):
    frame = birds.to_frame()
    with pytest.warns(ddml.DataWarning, match="no sex form a population"):
        ddml.POPAN(ddml.Histories(frame.assign(sex=frame["sex"].mask(frame.index == 0))))


@pytest.mark.parametrize("formula", ["~a * b", "~c + d + e + f + g + h"])
def test_too_many_coefficients_are_refused(formula):
    rows = np.arange(3000)
    frame = pd.DataFrame({"ch": "110", "a": rows % 80, "b": rows % 79})
    frame = frame.assign(**{name: rows % (900 + more) for more, name in enumerate("cdefgh")}).astype(str)
    with pytest.raises(ddml.ModelError, match="more than 5000 coefficients"):
        ddml.CJS(ddml.Histories(frame, groups=[]), phi=formula)


def test_rmarks_spelling_of_an_option_is_pointed_out(birds):
    with pytest.raises(TypeError, match="Did you mean 'phi'"):
        ddml.CJS(birds, Phi="~time")
