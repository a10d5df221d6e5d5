"""Counts of parameters, statuses, and agreement between forms of the same model."""

import numpy as np
import pytest

import ddml
from tests.conftest import histories
from tests.populations import steady_study

ALL_BY_TIME = {"phi": "~time", "p": "~time"}


def statuses(fit, name):
    return fit.estimates(name)["status"].tolist()


@pytest.mark.parametrize("K", [4, 7, 10])
def test_counts_of_nichols_and_hines(K):
    data = steady_study(np.random.default_rng(K), n_occasions=K, initial=2000).histories()
    for form in ("lam", "gamma", "f"):
        assert ddml.Pradel(data, **ALL_BY_TIME, **{form: "~time"}).fit().n_params == 3 * K - 4
    assert ddml.Pradel(data, **ALL_BY_TIME, gamma="~1").fit().n_params == 2 * K - 1
    assert ddml.Pradel(data, **ALL_BY_TIME, lam="~1").fit().n_params == 2 * K
    assert ddml.CJS(data, **ALL_BY_TIME).fit().n_params == 2 * K - 3
    assert ddml.POPAN(data, **ALL_BY_TIME, pent="~time").fit().n_params == 3 * K - 3


@pytest.mark.parametrize("loss", [0.0, 0.2])
@pytest.mark.parametrize("intervals", [None, [0.5, 2, 1, 1.5, 3]])
def test_three_forms_agree_with_closed_form_jolly_seber(loss, intervals):
    data = steady_study(np.random.default_rng(0), 6, initial=3000, loss=loss).histories(intervals=intervals)
    closed = ddml.JollySeber(data, bias_correction=False).fit()
    fits = [ddml.Pradel(data, **ALL_BY_TIME, **{form: "~time"}).fit() for form in ("lam", "gamma", "f")]
    for fit in fits:
        assert fit.llf == pytest.approx(fits[0].llf, abs=1e-6)
        for name in ("phi", "p", "lam", "gamma", "f", "N", "B"):
            table, expected = fit.estimates(name), closed.estimates(name)
            assert table["status"].tolist() == expected["status"].tolist(), name
            np.testing.assert_allclose(table["estimate"], expected["estimate"], rtol=1e-5)
            np.testing.assert_allclose(table["se"], fits[0].estimates(name)["se"], rtol=1e-4)
        for name in ("phi", "p"):
            np.testing.assert_allclose(fit.estimates(name)["se"], closed.estimates(name)["se"], rtol=1e-4)
        assert fit.estimates("gamma")["se"].iloc[-1] == pytest.approx(
            closed.estimates("gamma")["se"].iloc[-1], rel=1e-4
        )


def test_constant_forms_agree(large):
    fits = [ddml.Pradel(large, **{form: "~1"}).fit() for form in ("lam", "gamma", "f")]
    for name in ("lam", "gamma", "f", "lam_realized"):
        rows = [fit.estimates(name).iloc[0][["estimate", "se", "lower", "upper"]].tolist() for fit in fits]
        np.testing.assert_allclose(rows[1:], [rows[0]] * 2, rtol=1e-5)


def test_pradel_and_popan_give_the_same_abundance_and_errors(large):
    pradel, popan = ddml.Pradel(large, f="~time").fit(), ddml.POPAN(large, pent="~time").fit()
    for name in ("N", "B", "lam", "gamma", "f"):
        columns = ["time", "estimate", "se"]
        np.testing.assert_allclose(pradel.estimates(name)[columns], popan.estimates(name)[columns], rtol=2e-3)
    size = pradel.estimates("N")["estimate"]
    np.testing.assert_allclose(pradel.estimates("index")["estimate"], size / size[1])
    index = pradel.estimates("index")
    np.testing.assert_allclose(index["upper"], index["estimate"] * np.exp(1.959964 * index["se"] / index["estimate"]))
    assert statuses(pradel, "index") == ["ok", "fixed", "ok", "ok", "ok", "ok"]


def test_confounded_parameters_have_no_estimate_or_error(large):
    fit = ddml.CJS(large, **ALL_BY_TIME).fit()
    for name in ("phi", "p"):
        assert statuses(fit, name) == ["ok"] * 4 + ["confounded"]
        assert fit.estimates(name).iloc[-1][["estimate", "se", "lower", "upper"]].isna().all()
    assert fit.bse.index[fit.bse.isna()].tolist() == ["phi.time[T.5]", "p.time[T.6]"]
    assert "Confounded, and so without an estimate: phi[time=5], p[time=6]" in str(fit.summary())


@pytest.mark.parametrize("link", ["logit", "sin", "cloglog"])
def test_a_boundary_is_counted_and_is_not_confounded(link):
    data = histories({"111": 5, "110": 2, "101": 6, "100": 3, "011": 6, "010": 3})
    fit = ddml.CJS(data, links={"phi": link}).fit()
    assert (fit.n_params, statuses(fit, "phi"), statuses(fit, "p")) == (2, ["boundary"], ["ok"])
    assert fit.estimates("phi")["estimate"][0] == pytest.approx(1)
    assert np.isnan(fit.estimates("phi")["se"][0])
    # With survival 1, 24 of 41 chances of recapture succeed.
    assert fit.estimates("p").iloc[0][["estimate", "se"]].tolist() == pytest.approx(
        [24 / 41, np.sqrt(24 * 17 / 41**3)], rel=1e-4
    )
    assert "On a boundary or held by one, where standard errors do not apply: phi." in str(fit.summary())


def test_an_unbounded_link_reports_survival_above_one():
    data = histories({"111": 5, "110": 2, "101": 6, "100": 3, "011": 6, "010": 3})
    with pytest.warns(ddml.RangeWarning, match="Out of range"):
        fit = ddml.CJS(data, links={"phi": "identity"}).fit()
    assert statuses(fit, "phi") == ["out_of_range"]
    assert fit.estimates("phi")["estimate"][0] > 1
    assert fit.llf > ddml.CJS(data).fit().llf


@pytest.mark.parametrize("link", ["logit", "identity", "log"])
def test_certain_capture_is_a_boundary(link):
    fit = ddml.CJS(histories({"111": 20, "110": 10, "100": 15}), links={"p": link}).fit()
    assert fit.converged
    assert statuses(fit, "p") == ["boundary"]
    assert fit.estimates("phi")["estimate"][0] == pytest.approx(50 / 75, abs=1e-5)


def test_an_occasion_without_captures_confounds_the_survivals_around_it(large):
    frame = large.to_frame()
    frame["ch"] = frame["ch"].str[:3] + "0" + frame["ch"].str[3:]
    gapped = ddml.Histories(frame)
    fit = ddml.CJS(gapped, **ALL_BY_TIME).fit()
    assert statuses(fit, "p") == ["ok", "ok", "boundary", "ok", "ok", "confounded"]
    assert statuses(fit, "phi") == ["ok", "ok", "confounded", "confounded", "ok", "confounded"]
    fixed = ddml.CJS(gapped, **ALL_BY_TIME, fixed={"p": {"time == 4": 0}}).fit()
    whole = ddml.CJS(large, **ALL_BY_TIME).fit()
    assert (fixed.llf, fixed.n_params) == pytest.approx((whole.llf, whole.n_params))


def test_a_declining_population_has_negative_or_zero_recruitment():
    data = histories({"1111": 20, "1110": 8, "1101": 9, "1011": 9, "1100": 12, "1000": 25, "0110": 9, "0101": 4})
    with pytest.warns(ddml.RangeWarning, match="Recruitment is negative"):
        free = ddml.Pradel(data).fit()
    bounded = ddml.Pradel(data, f="~1").fit()
    assert set(statuses(free, "f")) == set(statuses(free, "gamma")) == {"out_of_range"}
    assert set(statuses(bounded, "f") + statuses(bounded, "gamma") + statuses(bounded, "B")) == {"boundary"}
    assert free.llf > bounded.llf
    assert "Recruitment is negative" in str(free.summary())


def test_no_animal_is_missed_when_capture_is_certain():
    fit = ddml.POPAN(histories({"111": 20, "110": 10, "100": 15, "011": 9, "010": 5, "001": 12})).fit()
    assert statuses(fit, "N_super") == statuses(fit, "f0") == ["boundary"]
    assert fit.estimates("N_super")["estimate"][0] == pytest.approx(71)


def test_eta_is_the_share_released_and_is_fixed_where_none_were_lost():
    data = histories({"1111": 20, "1101": 9, "1100": -6, "1000": 25, "0110": 9, "0101": -4, "0011": 9, "0001": 8})
    fit = ddml.Pradel(data, p="~time", f="~time").fit()
    assert statuses(fit, "eta") == ["fixed", "ok", "fixed"]
    assert fit.estimates("eta")["estimate"].tolist() == pytest.approx([1, 42 / 48, 1], abs=1e-6)
    assert [name for name in fit.params.index if name.startswith("eta")] == ["eta.Intercept"]


def test_a_fit_that_stops_early_warns_and_says_so(birds):
    with pytest.warns(ddml.ConvergenceWarning, match="did not converge"):
        fit = ddml.Pradel(birds, f="~time").fit(maxiter=1)
    assert not fit.converged
    assert "did not converge" in str(fit.summary())
    with pytest.warns(ddml.ConvergenceWarning):
        assert "Not converged" in repr(ddml.compare([fit, ddml.Pradel(birds).fit()]))


@pytest.mark.parametrize("start", [[30.0, 0.0], [34.0, 0.0], [60.0, 0.0]])
def test_a_start_at_a_limit_is_no_false_boundary(large, start):
    model = ddml.CJS(large)
    assert model.fit(start).llf == pytest.approx(model.fit().llf)


def test_a_shared_f0_does_not_identify_the_superpopulation(birds):
    fit = ddml.POPAN(birds, **ALL_BY_TIME, pent="~time").fit()
    assert set(statuses(fit, "N_super") + statuses(fit, "f0") + statuses(fit, "pent")) == {"confounded"}
    assert statuses(ddml.POPAN(birds, pent="~time").fit(), "N_super") == ["ok", "ok"]


def test_an_estimate_on_a_flat_ridge_that_ends_at_a_boundary_has_no_error(dipper):
    fit = ddml.CJS(dipper, phi="~time + sex", p="~time").fit()
    assert statuses(fit, "phi") == ["ok"] * 10 + ["boundary"] * 2
    elsewhere = ddml.CJS(dipper, phi="~time + sex", p="~time", fixed={"p": {"time == 7": 0.6}}).fit()
    assert fit.llf - elsewhere.llf < 0.1
    assert elsewhere.estimates("phi")["estimate"].iloc[-1] > fit.estimates("phi")["estimate"].iloc[-1] + 0.3


def test_a_rate_derived_from_two_boundaries_is_on_one():
    fit = ddml.Pradel(histories({"1111": 9, "1011": 9, "1101": 9, "1001": 9, "0101": 3, "1110": 2}), f="~1").fit()
    assert statuses(fit, "phi") == statuses(fit, "f") == ["boundary"]
    assert set(statuses(fit, "lam")) == {"boundary"}


def test_ages_that_few_reach_are_still_counted():
    data = steady_study(np.random.default_rng(0), 16, initial=300, phi=0.1, f=0.9).histories()
    assert ddml.CJS(data, phi="~age").fit().n_params == 15 + 1
