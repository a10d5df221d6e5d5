"""Seniority, resighting, mean growth, contributions and projection matrices."""

import numdifftools
import numpy as np
import pandas as pd
import pytest

import ddml
from tests import plain
from tests.populations import resighting_study, scheduled_study, steady_study

BY_TIME = {"phi": "~time", "p": "~time", "lam": "~time"}


@pytest.mark.parametrize("formula", ["~1", "~time", "~sex + mass"])
def test_seniority_is_cjs_on_reversed_histories(birds, formula):
    frame, intervals = birds.to_frame(), [1, 2, 1, 0.5, 1]
    forward = ddml.Seniority(ddml.Histories(frame, intervals), gamma=formula, p=formula).fit()
    backward = ddml.CJS(
        ddml.Histories(frame.assign(ch=frame["ch"].str[::-1]), intervals[::-1]), phi=formula, p=formula
    ).fit()
    for name in ("llf", "aicc", "deviance", "n_params"):
        assert getattr(forward, name) == pytest.approx(getattr(backward, name))
    seniority, survival = (
        np.sort(table[["estimate", "se"]], axis=0) for table in (forward.estimates("gamma"), backward.estimates("phi"))
    )
    np.testing.assert_allclose(seniority, survival, rtol=1e-4)
    if "mass" not in formula:
        assert forward.fletcher_c_hat() == pytest.approx(backward.fletcher_c_hat(), rel=1e-4)


def test_seniority_is_right_with_losses():
    data = steady_study(np.random.default_rng(1), initial=20_000, loss=0.4).histories()
    fit = ddml.Seniority(data).fit()
    for fitted in (fit, ddml.Seniority(fit.simulate(seed=1)).fit()):
        assert fitted.estimates("gamma")["estimate"][0] == pytest.approx(0.7 / 1.05, abs=0.015)
        assert fitted.estimates("p")["estimate"][0] == pytest.approx(0.5 * 0.6 / 0.8, abs=0.015)


def culled(data, chances, rng):
    """Each capture ends an animal's history with a chance that may depend on its occasion, and on its being marked."""
    caught = np.array([list(history) for history in data.to_frame()["ch"]]) == "1"
    ends = caught & (rng.random(caught.shape) < chances(np.cumsum(caught, axis=1) > 1))
    frame = pd.DataFrame(1 * (caught & (np.cumsum(ends, axis=1) == ends)))
    return ddml.Histories.from_matrix(frame.assign(freq=np.where(ends.any(axis=1), -1, 1)))


def test_seniority_allows_for_losses_that_differ_by_occasion():
    rng, shares = np.random.default_rng(4), np.array([0.6, 0.6, 0, 0, 1, 0, 0])
    whole = scheduled_study(rng, 7, 20_000, 0.7, 0.35, 0.5, 0.0)
    data = culled(whole.histories(), lambda marked: shares, rng)
    fit, free = (ddml.Seniority(data, gamma="~time", p=formula).fit() for formula in ("~1", "~time"))
    # With p free there is nothing to allow for, so those estimates are MARK's.
    ours, marks = (one.estimates("gamma")[1:] for one in (fit, free))
    assert ((ours["estimate"] - marks["estimate"]) / marks["se"]).abs().max() < 3
    assert ["share lost" in str(one.summary()) for one in (fit, free)] == [True, False]
    counts, model = data.counts()[:-1], ddml.Seniority(data)
    ratios = (counts["R"] / counts["n"] / (counts["R"].sum() / counts["n"].sum())).to_numpy()
    p, rows = [0, *(ratios / (1 + ratios))[::-1]], data.to_frame().value_counts("ch").items()
    assert model.loglike([0, 0]) == pytest.approx(
        sum(n * np.log(plain.cjs(ch[::-1], False, [0.5] * 6, p)) for ch, n in rows)
    )
    np.testing.assert_allclose(model.score([0, 0]), numdifftools.Gradient(model.loglike, 1e-4)([0.0, 0.0]), rtol=1e-5)


def test_seniority_is_jolly_and_sebers_when_only_marked_animals_are_lost(large):
    data = culled(large, lambda marked: 0.5 * marked, np.random.default_rng(5))
    fits = ddml.Seniority(data, gamma="~time", p="~time").fit(), ddml.JollySeber(data, bias_correction=False).fit()
    np.testing.assert_allclose(*(fit.estimates("gamma")["estimate"][1:] for fit in fits), rtol=1e-4)


@pytest.fixture(scope="module")
def resighted():
    return resighting_study(np.random.default_rng(2), initial=20_000)


@pytest.mark.parametrize("form", ["lam", "gamma", "f"])
def test_resighting_gives_the_growth_seniority_and_size_of_the_whole_population(resighted, form):
    data, sizes = resighted
    fit = ddml.Pradel(data, resighting=True, **{form: "~1"}).fit()
    truths = {"lam": 1.05, "lam_realized": 1.05, "gamma": 0.7 / 1.05, "f": 0.35, "N": sizes, "B": 0.35 * sizes[:-1]}
    for name, truth in truths.items():
        np.testing.assert_allclose(fit.estimates(name)["estimate"], truth, rtol=0.04, err_msg=name)
    again = fit.simulate(seed=1).to_frame().drop(columns="unmarked")
    assert (again.loc[again["freq"] < 0, "ch"].str.count("1") == 1).all()
    assert ddml.Pradel(ddml.Histories(again), resighting=True).fit().params["lam.Intercept"] == pytest.approx(
        np.log(1.05), abs=0.01
    )


def test_resighting_has_the_papers_equations_15_and_21(resighted):
    data = resighted[0]
    with pytest.warns(ddml.DataWarning, match="resighting=True"):
        fit, usual = (ddml.Pradel(data, resighting=resighting, **BY_TIME).fit() for resighting in (True, False))
    p, eta, gamma = (usual.estimates(name)["estimate"].to_numpy() for name in ("p", "eta", "gamma"))
    assert fit.llf == pytest.approx(usual.llf)
    np.testing.assert_allclose(fit.estimates("N")["estimate"], data.counts()["n"] / p, rtol=1e-5)
    np.testing.assert_allclose(fit.estimates("gamma")["estimate"], gamma / (1 - p[:-1] * (1 - eta)), rtol=1e-5)
    columns = ["estimate", "se"]
    np.testing.assert_allclose(fit.estimates("lam")[columns], usual.estimates("lam_realized")[columns], rtol=1e-4)


def test_resighting_likelihood_is_the_plain_one():
    data = ddml.Histories(pd.DataFrame({"ch": plain.every_history(3)}), [2, 1]).with_unmarked([3, 5, 2])
    model = ddml.Pradel(data, resighting=True)
    p, eta = 0.5, np.array([0.5, 0.5])
    lam = 1.2 ** np.array([2, 1]) / (1 - p * (1 - eta))
    rows = data.to_frame()[["ch", "freq"]].to_numpy()
    expected = sum(abs(n) * np.log(plain.pradel(ch, n < 0, [0.25, 0.5], [p] * 3, lam, eta)) for ch, n in rows)
    params = [0, 0, np.log(1.2), 0, 0]
    assert model.loglike(params) == pytest.approx(expected)
    np.testing.assert_allclose(model.score(params), numdifftools.Gradient(model.loglike, 1e-4)(params), atol=1e-6)


def test_unmarked_animals_join_their_groups(birds):
    counts = pd.DataFrame(
        [(t, sex, 9 + (sex == "M")) for t in birds.times for sex in "FM"], columns=["time", "sex", "count"]
    )
    data = birds.with_unmarked(counts)
    assert data.subset("sex == 'M'").counts()["d"].tolist() == [10] * 6
    assert len(ddml.Pradel(data, resighting=True).fit().estimates("eta")) == 10
    for bad, words in [
        ([1] * 6, "frame"),
        (counts[1:], "for F is missing at time 2001"),
        (counts.assign(count=-1), "negative"),
    ]:
        with pytest.raises(ddml.DataError, match=words):
            birds.with_unmarked(bad)
    with pytest.raises(ddml.ModelError, match="with_unmarked"):
        ddml.Pradel(birds, resighting=True)


@pytest.fixture(scope="module")
def approaches(large):
    data = ddml.Histories(large.to_frame(), [1, 2, 1, 0.5, 1])
    return [
        ddml.Pradel(data, **BY_TIME).fit(),
        ddml.POPAN(data, phi="~time", p="~time", pent="~time").fit(),
        ddml.JollySeber(data, bias_correction=False).fit(),
    ]


def test_mean_growth_is_the_root_of_the_ratio_of_sizes(approaches):
    for fit in approaches:
        sizes, covariance = fit.estimates("N")["estimate"].to_numpy(), fit.cov_estimates("N").to_numpy()[1::3, 1::3]
        row, slopes = fit.geometric_mean("lam").iloc[0], np.array([-1, 1]) / sizes[1::3]
        assert (row["start"], row["end"]) == (2, 5.5)
        assert row["estimate"] == pytest.approx((sizes[4] / sizes[1]) ** (1 / 3.5))
        assert row["se"] == pytest.approx(row["estimate"] / 3.5 * np.sqrt(slopes @ covariance @ slopes), rel=1e-4)
        assert fit.geometric_mean("gamma", start=1)["status"][0] == "confounded"
        assert fit.geometric_mean("f", start=2, end=4)["estimate"][0] == pytest.approx(
            fit.estimates("f")["estimate"][1]
        )


def test_contributions_agree_between_approaches(approaches):
    tables = [fit.contributions().table for fit in approaches]
    for table in tables:
        np.testing.assert_allclose(table["estimate"][2:8], tables[0]["estimate"][2:8], rtol=1e-3)
        np.testing.assert_allclose(table["estimate"][2:8].to_numpy().reshape(3, 2).sum(axis=1), 1)
    sizes, births = (approaches[1].estimates(name)["estimate"] for name in ("N", "B"))
    assert tables[1].query("component == 'recruits'")["estimate"].iloc[1] == pytest.approx(
        births[1] / sizes[2], rel=1e-4
    )


def test_growth_after_a_change_and_the_worth_of_an_action():
    fit = ddml.Pradel(scheduled_study(np.random.default_rng(3), 6, 500, 0.7, 0.35, 0.5, 0).histories(), f="~1").fit()
    phi, f, gamma = (fit.estimates(name).iloc[0] for name in ("phi", "f", "gamma"))
    row, weights = fit.contributions().growth_after({"recruits": -0.2, "survivors": 0.1}).iloc[0], np.array([1.1, 0.8])
    assert row["estimate"] == pytest.approx(weights @ [phi["estimate"], f["estimate"]])
    assert row["se"] ** 2 == pytest.approx(weights @ fit.cov_estimates(["phi", "f"]).to_numpy() @ weights)
    worth = fit.contributions().management(
        {"boxes": {"recruits": 0.3}, "fence": {"survivors": 0.1}}, {"boxes": 50, "fence": 1e6}
    )
    np.testing.assert_allclose(worth["estimate"][:2], [(1 - gamma["estimate"]) * 0.3 / 50, gamma["estimate"] * 1e-7])
    np.testing.assert_allclose(worth["se"][:2], gamma["se"] * np.array([0.3 / 50, 1e-7]))
    with pytest.raises(ddml.ModelError, match="Did you mean 'recruits'"):
        fit.contributions().growth_after({"recruit": 0.1})


def test_projection_against_numerical_derivatives():
    matrix = np.array([[0, 1.2, 2.0], [0.3, 0, 0], [0, 0.6, 0.7]])
    found = ddml.asymptotic_growth(matrix, se=0.1 * matrix)

    def log_growth(logs):
        return np.log(np.linalg.eigvals(matrix * np.exp(logs.reshape(3, 3))).real.max())

    slopes, bends = (
        derivative(log_growth, 1e-3)(np.zeros(9)) for derivative in (numdifftools.Gradient, numdifftools.Hessian)
    )
    assert found.growth == pytest.approx(np.exp(log_growth(np.zeros(9))))
    assert found.growth_se == pytest.approx(0.1 * found.growth * np.linalg.norm(slopes))
    np.testing.assert_allclose(found.elasticities.to_numpy().ravel(), slopes, atol=1e-7)
    np.testing.assert_allclose(found.elasticities_se.to_numpy().ravel(), 0.1 * np.linalg.norm(bends, axis=1), atol=1e-6)
    for bad in ([[1, 2, 3]], [[1, -1], [1, 1]], np.eye(2), [[np.nan]]):
        with pytest.raises(ddml.DataError):
            ddml.asymptotic_growth(bad)
