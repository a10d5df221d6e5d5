"""Profile and bootstrap intervals."""

import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats
from scipy.special import logit

import ddml
from tests.conftest import histories
from tests.populations import steady_study

CUT = stats.chi2.ppf(0.95, 1)


def test_survival_on_its_boundary_has_a_profile_interval(few):
    fit = ddml.CJS(few).fit()
    row = fit.estimates("phi", method="profile").iloc[0]
    assert (row["lower"], row["upper"], row["status"]) == (pytest.approx(0.8216, abs=1e-4), 1.0, "boundary")
    profile = fit.profile("phi")
    assert (profile.lower, profile.upper) == (row["lower"], 1.0)
    for value, llf, _ in profile.table.iloc[::4].itertuples(index=False):
        assert ddml.CJS(few, fixed={"phi": value}).fit().llf == pytest.approx(llf, abs=1e-6)


@pytest.mark.parametrize("c_hat", [1, 2.5])
@pytest.mark.parametrize("seed", range(3))
def test_fixing_a_value_at_an_end_costs_the_critical_amount(seed, c_hat):
    data = steady_study(np.random.default_rng(seed), 5, 25, phi=0.85, p=0.7).histories()
    fit = ddml.CJS(data, phi="~time").fit().with_c_hat(c_hat)
    for row in fit.estimates("phi", method="profile").itertuples():
        for end in (row.lower, row.upper):
            held = ddml.CJS(data, phi="~time", fixed={"phi": {f"time == {row.time}": end}}).fit()
            statistic = 2 * (fit.llf - held.llf) / c_hat
            assert statistic <= CUT if end == 1 else statistic == pytest.approx(CUT, abs=2e-3)


def test_the_profile_of_a_derived_rate_is_that_of_the_form_that_models_it(birds):
    data = ddml.Histories(birds.to_frame(), groups=[])
    for name in ("lam", "gamma", "f"):
        ends = [
            ddml.Pradel(data, **{form: "~1"}).fit().estimates(name, method="profile").iloc[0] for form in ("lam", "f")
        ]
        assert ends[0][["lower", "upper"]].tolist() == pytest.approx(ends[1][["lower", "upper"]].tolist(), abs=1e-5)


def test_abundance_by_profile(birds):
    data = ddml.Histories(birds.to_frame(), groups=[])
    fit = ddml.POPAN(data, pent="~time").fit()
    for end in fit.estimates("N_super", method="profile")[["lower", "upper"]].iloc[0]:
        assert 2 * (fit.llf - ddml.POPAN(data, pent="~time", fixed={"N": end}).fit().llf) == pytest.approx(
            CUT, abs=2e-3
        )
    # Pradel's likelihood leaves out the error of the number caught, which POPAN's holds.
    ends = [
        fitted.estimates("N", method="profile")[["lower", "upper"]]
        for fitted in (fit, ddml.Pradel(data, f="~time").fit())
    ]
    np.testing.assert_allclose(*ends, rtol=0.005)


def test_a_derived_chance_can_have_an_end_at_0():
    nobody_first = histories({"0100": 9, "0110": 12, "0011": 10, "0101": 4, "0111": 5, "0010": 9, "0001": 9})
    assert ddml.Pradel(nobody_first, f="~time").fit().estimates("gamma", method="profile")["lower"][0] == 0


def test_profile_of_a_constant_beside_a_random_effect():
    data = ddml.load_sample()
    fit = ddml.CJS(data, phi="~(1|time)").fit()
    for end in fit.estimates("p", method="profile")[["lower", "upper"]].iloc[0]:
        assert 2 * (fit.llf - ddml.CJS(data, phi="~(1|time)", fixed={"p": end}).fit().llf) == pytest.approx(
            CUT, abs=0.02
        )
    yearly = fit.get_prediction("phi", {"time": [1995, 2009]})
    np.testing.assert_allclose(yearly.summary_frame(method="profile")[["lower", "upper"]], yearly.conf_int(), atol=0.01)


def test_profile_of_a_prediction(birds):
    fit = ddml.CJS(birds, phi="~mass").fit()
    for end in fit.get_prediction("phi", {"mass": 26}).summary_frame(method="profile")[["lower", "upper"]].iloc[0]:
        best = optimize.minimize(
            lambda b, end=end: -fit.model.loglike([logit(end) - 26 * b[0], *b]), [0, 0], method="Powell"
        )
        assert 2 * (fit.llf + best.fun) == pytest.approx(CUT, abs=5e-3)


@pytest.mark.parametrize(("family", "name"), [(ddml.CJS, "phi"), (ddml.Pradel, "N"), (ddml.POPAN, "N_super")])
def test_bootstrap_intervals_are_near_walds_in_a_large_study(large, family, name):
    fit = family(large).fit()
    wald, found = fit.estimates(name), fit.estimates(name, method="bootstrap", n_boot=59, seed=1, alpha=0.3)
    np.testing.assert_allclose((found["upper"] - found["lower"]) / wald["se"], 2 * stats.norm.ppf(0.85), rtol=0.3)
    assert ((found["lower"] < wald["estimate"]) & (wald["estimate"] < found["upper"])).all()


def test_a_bootstrap_of_the_animals_never_caught_is_as_wide_as_that_of_all(large):
    fit = ddml.POPAN(large).fit()
    f0, total = (fit.estimates(name, method="bootstrap", n_boot=39, seed=1, alpha=0.3) for name in ("f0", "N_super"))
    np.testing.assert_allclose(f0["upper"] - f0["lower"], total["upper"] - total["lower"], rtol=0.1)


@pytest.mark.slow
def test_intervals_do_not_depend_on_the_number_of_processes(few):
    fit = ddml.CJS(few).fit()
    for method in ("profile", "bootstrap"):
        tables = [fit.estimates("p", method=method, n_boot=39, seed=1, n_jobs=n_jobs) for n_jobs in (1, 2)]
        pd.testing.assert_frame_equal(*tables)


def test_fixed_and_confounded_rows_and_bad_requests(birds):
    fit = ddml.CJS(birds, phi="~time", p="~time", fixed={"p": {"time == 2002": 0.5}}).fit()
    table = fit.estimates("p", method="profile")
    assert table[["lower", "upper"]].iloc[0].tolist() == [0.5, 0.5]
    assert table[["lower", "upper"]].iloc[-1].isna().all()
    for call, message in [
        (lambda: fit.estimates("p", method="profil"), "Did you mean 'profile'"),
        (lambda: fit.estimates("p", method="bootstrap", n_boot=20), "at least 39"),
        (lambda: fit.profile("p", row=4), "confounded"),
        (lambda: fit.profile("p", row=5), "from 0 to 4"),
        (lambda: ddml.JollySeber(birds).fit().estimates("N", method="profile"), "needs a likelihood"),
    ]:
        with pytest.raises(ddml.ModelError, match=message):
            call()


def test_a_profile_follows_the_highest_branch():
    data = histories(
        {"000001": 2, "000010": 1, "000011": 1, "000110": 1, "001001": 2, "001100": 1, "010000": 1, "010100": 1}
    )
    formulas = {"phi": "~Time", "p": "~time", "lam": "~Time"}
    with warnings.catch_warnings(action="ignore", category=ddml.RangeWarning):
        fit, held = (ddml.Pradel(data, fixed=fixed, **formulas).fit() for fixed in (None, {"p": {"time == 6": 0.9999}}))
    assert 2 * (fit.llf - held.llf) < 3.84
    assert fit.profile("p", row=5).upper > 0.999


@pytest.mark.slow
def test_a_bootstrap_interval_stays_above_the_catch():
    data = ddml.Histories(
        ddml.load_sample().to_frame().head(60).assign(ch=lambda frame: frame["ch"].str[:4]).query("ch != '0000'"),
        groups=[],
    )
    table = (
        ddml.POPAN(data, pent="~time").fit().with_c_hat(3).estimates("N_super", method="bootstrap", n_boot=39, seed=1)
    )
    assert table["lower"][0] >= data.n_animals


def test_a_prediction_far_out_is_on_a_boundary(birds):
    assert (
        ddml.CJS(birds, phi="~Time").fit().get_prediction("phi", {"Time": [1e6]}).summary_frame()["status"][0]
        == "boundary"
    )
