"""Counts of unmarked animals in JollySeber and POPAN."""

import numdifftools
import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import ddml
from tests import plain
from tests.populations import steady_study


def sighted(rng, initial):
    """A third of the animals bear marks. Also gives the whole study."""
    parts = [steady_study(rng, 6, share * initial // 3) for share in (1, 2)]
    sizes, births = (sum(getattr(part, name) for part in parts) for name in ("size", "births"))
    return parts[0].histories().with_unmarked(parts[1].caught.sum(axis=0)), sizes, births[:-1]


@pytest.fixture(scope="module")
def study():
    return sighted(np.random.default_rng(0), 9000)


def test_both_models_recover_the_whole_population(study):
    data, sizes, births = study
    truths = {"phi": 0.7, "p": 0.5, "N": sizes, "B": births, "lam": sizes[1:] / sizes[:-1], "f": births / sizes[:-1]}
    truths["gamma"] = 1 - births / sizes[1:]
    popan = ddml.POPAN(data, pent="~time", resighting=True).fit()
    for fit, more in (
        (ddml.JollySeber(data, resighting=True).fit(), {}),
        (popan, {"N_super": sizes[0] + births.sum()}),
    ):
        for name, truth in (truths | more).items():
            table = fit.estimates(name)
            assert ((table["estimate"] - truth) / table["se"]).abs().max() < 3.5, name
    assert popan.fletcher_c_hat() == pytest.approx(1, abs=0.4)
    again = ddml.POPAN(popan.simulate(seed=1), pent="~time", resighting=True).fit()
    assert (np.abs(again.params - popan.params) < 3.5 * popan.bse).all()


def test_the_three_approaches_agree_when_all_rates_vary(study, tmp_path):
    data, by_time = study[0], {"phi": "~time", "p": "~time", "resighting": True}
    closed = ddml.JollySeber(data, bias_correction=False, resighting=True).fit()
    closed.save(tmp_path / "fit.json")
    others = [
        ddml.Pradel(data, lam="~time", **by_time).fit(),
        ddml.POPAN(data, pent="~time", **by_time).fit(),
        ddml.JollySeber.from_counts(data.counts(), bias_correction=False, resighting=True).fit(),
        ddml.load(tmp_path / "fit.json"),
    ]
    for name in ("N", "B", "lam", "gamma", "f"):
        for fit in others:
            np.testing.assert_allclose(
                fit.estimates(name)["estimate"][1:4], closed.estimates(name)["estimate"][1:4], rtol=1e-3
            )
    np.testing.assert_allclose(
        closed.estimates("N")["estimate"], data.counts()["n"].to_numpy() / closed.estimates("p")["estimate"]
    )


def test_the_errors_of_jolly_seber_are_those_seen():
    rng, scores = np.random.default_rng(1), []
    for _ in range(40):
        data, sizes, births = sighted(rng, 1500)
        fit = ddml.JollySeber(data, resighting=True).fit()
        tables = fit.estimates("B"), fit.estimates("lam")
        scores.append(
            [
                (one["estimate"] - truth) / one["se"]
                for one, truth in zip(tables, (births, sizes[1:] / sizes[:-1]), strict=True)
            ]
        )
    np.testing.assert_allclose(np.nanstd(scores, axis=(0, 2)), 1, atol=0.15)


def test_popan_against_the_plain_likelihood():
    counted = np.array([3, 5, 2])
    data = ddml.Histories(pd.DataFrame({"ch": plain.every_history(3)}), [2, 1]).with_unmarked(counted)
    model, params = ddml.POPAN(data, resighting=True), np.array([0.3, -0.2, -0.5, 3.0])
    phi, real = expit(0.3) ** np.array([2, 1]), 7 + np.exp(3.0)
    entries = real / (np.exp(0.5) + 2) + phi * counted[:2]
    whole, rows = real + phi @ counted[:2], data.to_frame()[["ch", "freq"]].to_numpy()
    assert model.loglike(params) == pytest.approx(
        plain.popan(rows, list(phi), [expit(-0.2)] * 3, entries / whole, whole - 17)
    )
    np.testing.assert_allclose(model.hessian(params), numdifftools.Hessian(model.loglike, 1e-3)(params), atol=1e-4)
    assert model.loglike([0.3, -0.2, -0.5, 0.0]) == -np.inf


def test_groups_a_known_superpopulation_and_the_bootstrap(birds):
    counts = pd.DataFrame(
        [(t, sex, 90 + 200 * (sex == "M")) for t in birds.times for sex in "FM"], columns=["time", "sex", "count"]
    )
    data = birds.with_unmarked(counts)
    fit = ddml.POPAN(data, pent="~time * sex", N="~sex", resighting=True).fit()
    total, f0 = fit.estimates("N_super"), fit.estimates("f0")
    np.testing.assert_allclose(total["estimate"] - f0["estimate"], birds.to_frame().groupby("sex")["freq"].sum())
    np.testing.assert_allclose(total["se"], f0["se"])
    boot = fit.estimates("N_super", method="bootstrap", n_boot=19, alpha=0.32, seed=1)
    np.testing.assert_allclose(boot["upper"] - boot["lower"], 2 * total["se"], rtol=0.6)
    known = ddml.POPAN(data.subset("sex == 'F'"), fixed={"N": 1200}, resighting=True).fit().estimates("N_super")
    assert known[["estimate", "status"]].to_numpy().tolist() == [[1200, "fixed"]]


@pytest.mark.parametrize("family", [ddml.JollySeber, ddml.POPAN])
def test_the_option_and_the_data_must_agree(family, study, large):
    with pytest.warns(ddml.DataWarning, match="resighting=True"):
        family(study[0])
    with pytest.raises(ddml.ModelError, match="with_unmarked"):
        family(large, resighting=True)
    with pytest.raises(ddml.ModelError, match="True or False"):
        family(study[0], resighting="yes")
