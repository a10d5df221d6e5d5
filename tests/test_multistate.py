"""States, in forward and in reverse time."""

import numdifftools
import numpy as np
import pandas as pd
import pytest
from scipy.special import expit, softmax

import ddml
from tests import plain
from tests.conftest import histories
from tests.populations import site_study

NO_YOUNG = {"psi": {"to_state == 'Y'": 0}}


def test_likelihood_is_a_sum_over_paths():
    rows = {"1200": 3, "10.2": 2, "2011": -1, "0210": -2, "2.00": 4, "0012": 1, "1002": 2, "0001": 5, "1000": -1}
    data = histories(rows, intervals=[1, 2, 0.5])
    fixed = {"psi": {"state == 'U' and to_state == '2'": 0.1}}
    model = ddml.Multistate(data, phi="~state", p="~state + Time", unobservable=["U"], fixed=fixed)
    params = pd.Series(np.random.default_rng(0).normal(0, 0.5, len(model.exog_names)), model.exog_names)
    phi = expit(params["phi.Intercept"] + np.array([0, params["phi.state[T.2]"], params["phi.state[T.U]"]]))
    logits = [[params.get(f"psi.state[{a}]:to_state[{b}]", 0.0) for b in "12U"] for a in "12U"]
    psi = softmax(logits, axis=1)
    psi[2] = [0.9 * expit(logits[2][0]), 0.1, 0.9 * expit(-logits[2][0])]
    steps = [[*np.column_stack([psi * phi[:, None] ** dt, 1 - phi**dt]), [0, 0, 0, 1]] for dt in data.intervals]
    expected = 0.0
    for history, freq in rows.items():

        def emission(t, state, history=history):
            p = expit(
                params["p.Intercept"] + params["p.state[T.2]"] * state + params["p.Time"] * (data.times[t] - 2)
            ) * (state < 2)
            return {".": 1, "0": 1 - p}.get(history[t], p * (history[t] == "12UD"[state]))

        start = int(history.strip("0")[0]) - 1
        expected += abs(freq) * np.log(
            plain.hidden_path([symbol in "12" for symbol in history], freq < 0, start, steps, emission)
        )
    assert model.loglike(params) == pytest.approx(expected)
    np.testing.assert_allclose(
        model.hessian(params), numdifftools.Hessian(model.loglike, 1e-3)(params.to_numpy()), atol=1e-4
    )


@pytest.mark.parametrize("formula", ["~time", "~sex + mass", "~age", "~(1|time)"])
def test_one_state_is_cjs(birds, formula):
    frame = birds.to_frame()
    data = ddml.Histories(frame.assign(freq=np.where(frame.index % 9, 1, -1)), [1, 2, 1, 0.5, 1])
    multistate, cjs = (family(data, phi=formula, p="~time").fit() for family in (ddml.Multistate, ddml.CJS))
    for name in ("llf", "n_params", "aicc", "deviance"):
        assert getattr(multistate, name) == pytest.approx(getattr(cjs, name), abs=1e-4)
    pd.testing.assert_frame_equal(multistate.estimates("phi"), cjs.estimates("phi"), atol=1e-4)
    pd.testing.assert_frame_equal(multistate.expected_counts(), cjs.expected_counts(), atol=1e-2)


@pytest.fixture(scope="module")
def sites():
    return site_study(np.random.default_rng(0), scale=4000)


@pytest.mark.parametrize("places", [1, 2])
def test_rates_are_recovered_and_simulated(places):
    data = site_study(np.random.default_rng(1), places=places)[0]
    options = {"phi": "~state", "p": "~state", "fixed": NO_YOUNG, "remainder": {"Y": "A"}}
    fit = ddml.Multistate(data, **options).fit()
    for fitted in (fit, ddml.Multistate(fit.simulate(seed=1), **options).fit()):
        truths = {"phi": [0.65, 0.7, 0.3], "p": [0.6, 0.4], "remainder": [0.5 / 0.65, 0.6 / 0.7, 2 / 3]}
        for name, truth in truths.items():
            table = fitted.estimates(name)[: len(truth)]
            assert (np.abs(table["estimate"] - truth) < 4 * table["se"]).all(), name
    assert fit.estimates("p")["status"].iloc[-1] == ("ok" if places > 1 else "confounded")


def test_moves_may_share_a_formula_or_have_edited_design_data(sites):
    data = sites[0].subset("ch != '000000'")
    data = ddml.Histories(data.to_frame().assign(ch=lambda frame: frame["ch"].str.replace("Y", "C")))
    assert len(ddml.Multistate(data, psi="~1").fit().estimates("psi")) == 1
    design = ddml.Multistate.design_data(data)
    design["psi"]["fix"] = np.where(design["psi"]["to_state"] == "C", 0, np.nan)
    design["psi"]["move"] = design["psi"]["state"].astype(str) + design["psi"]["to_state"].astype(str)
    edited = ddml.Multistate(data, psi="~move", design=design).fit()
    plain_fit = ddml.Multistate(data, fixed={"psi": {"to_state == 'C'": 0}}).fit()
    assert (edited.llf, edited.n_params) == pytest.approx((plain_fit.llf, 6))


def test_contributions_sum_to_one_and_are_recovered(sites):
    data, truth = sites
    fit = ddml.Origins(
        data,
        gamma="~state * time",
        origin="~ -1 + state:from_state:time",
        young=["Y"],
        fixed={"p": {"state == 'Y'": 0.5}},
    ).fit()
    table = fit.contributions().table
    np.testing.assert_allclose(table.groupby(["state", "time"])["estimate"].sum(), 1)
    assert (np.abs(table["estimate"] - truth.ravel()) < 3.5 * table["se"]).all()
    assert table["se"].max() < 0.03
    sizes = fit.estimates("N").query("state == 'A'")["estimate"].to_numpy()
    np.testing.assert_allclose(sizes, 4000, rtol=0.06)
    np.testing.assert_allclose(fit.estimates("lam").query("state == 'A'")["estimate"], sizes[1:] / sizes[:-1])
    after = fit.contributions().growth_after({"from B": -1.0})["estimate"]
    np.testing.assert_allclose(after, fit.estimates("lam")["estimate"] * (1 - table["estimate"][1::4].to_numpy()))


def test_the_share_of_young_needs_their_chance_of_capture(sites):
    table = ddml.Origins(sites[0], young=["Y"]).fit().contributions().table
    assert table["status"][:4].tolist() == ["ok", "ok", "confounded", "confounded"]
    data, truth = site_study(np.random.default_rng(2), places=3, p=(0.3, 0.2, 0.25))
    fit = ddml.Origins(data, young=["Y"]).fit()
    for fitted in (fit, ddml.Origins(fit.simulate(seed=1), young=["Y"]).fit()):
        table = fitted.contributions().table[:8]
        assert (np.abs(table["estimate"] - truth.mean(axis=0).ravel()) < 4 * table["se"]).all()


def test_origins_with_one_state_are_seniority(large):
    origins, seniority = ddml.Origins(large, gamma="~time", p="~1").fit(), ddml.Seniority(large, gamma="~time").fit()
    for name in ("llf", "aicc", "deviance"):
        assert getattr(origins, name) == pytest.approx(getattr(seniority, name))
    assert origins.fletcher_c_hat() == pytest.approx(seniority.fletcher_c_hat(), rel=1e-4)


def test_bad_states_are_pointed_out():
    with pytest.warns(ddml.DataWarning, match="'O' appears 1 time.*slip for 0"):
        ddml.Multistate(histories({"A0B": 5, "BA0": 4, "AOA": 1}))
    data = histories({"A0B": 5, "BA0": 4})
    with pytest.raises(ddml.ModelError, match="collapse_states"):
        ddml.CJS(data)
    assert data.collapse_states().to_frame()["ch"].tolist() == ["101", "110"]
    with pytest.raises(ddml.ModelError, match="rule out the history 'BA0'"):
        ddml.Multistate(data, fixed={"psi": {"state == 'B'": 0}})
    with pytest.raises(ddml.DataError, match="young state after"):
        ddml.Origins(data, young=["B"])
    with pytest.raises(ddml.DataError, match="two states in the period"):
        ddml.Multistate(histories({"AB0A": 1}, intervals=[0, 1, 0]))


def test_digits_may_be_queried_with_or_without_quotes():
    data = histories({"112": 5, "120": 4, "102": 3, "220": 6, "100": 7})
    fits = [ddml.Multistate(data, fixed={"psi": {query: 0}}).fit() for query in ("state == 2", "state == '2'")]
    assert fits[0].llf == fits[1].llf
    assert fits[0].estimates("psi")["status"].tolist() == ["ok", "fixed"]


def test_the_orchids_fit(shared):
    assert ddml.Multistate(ddml.read(shared / "data/orchids.csv"), psi="~1").fit().converged


def test_origins_can_be_averaged(sites):
    models = ddml.fit_set(
        ddml.Origins, sites[0], gamma=["~1", "~state"], young=("Y",), fixed={"p": {"state == 'Y'": 0.5}}
    )
    shares = [fit.estimates("share")["estimate"] for fit in models.fits.values()]
    np.testing.assert_allclose(
        models.average("share").sort_values(["time", "state"], kind="stable")["estimate"],
        models.table["weight"] @ np.array(shares),
    )
