"""Transients in the Pradel family, against a likelihood written out history by history."""

import numpy as np
import pandas as pd
import pytest

import ddml
from tests import plain
from tests.flawed import Flaws, flawed_study

PASSING = Flaws(n_occasions=8, initial=1500, sd_growth=0.0, sd_phi=0.0, sd_p=0.0, transients=0.35, confirmed=0.3)
SHARE = 0.4 * 0.35 / 0.65 / (1 + 0.4 * 0.35 / 0.65)


@pytest.fixture(scope="module")
def passing():
    return flawed_study(np.random.default_rng(0), PASSING)


def plain_llf(frame, classes, phi, lam, eta, tau, omega):
    """`classes` gives each chance of capture its share."""
    n_times, total = len(frame["ch"][0]), 0.0
    for history, freq, is_confirmed in frame[["ch", "freq", "confirmed"]].itertuples(index=False):
        weight = seen = 0.0
        times, lost = plain.captures(history), freq < 0
        for p, share in classes.items():
            sizes = (lam * (1 - p * (1 - eta))) ** np.arange(n_times)
            entries, rates = [1.0, *(sizes[1:] * (1 - phi / lam))], ([phi] * (n_times - 1), [p] * n_times)
            resident = plain.with_entries(history, lost, entries, *rates) * (omega if is_confirmed else 1 - omega)
            may_pass = len(times) == 1 and not is_confirmed
            weight += share * (resident + may_pass * sizes[times[0]] * p * tau / (1 - tau))
            never = plain.with_entries("0" * n_times, False, entries, *rates)
            seen += share * (sum(entries) - never + sizes.sum() * p * tau / (1 - tau))
        fates = np.prod([1 - eta if lost and t == times[-1] else eta for t in times if t < n_times - 1])
        total += abs(freq) * np.log(weight * fates / seen)
    return total


@pytest.mark.parametrize("is_mixed", [False, True])
@pytest.mark.parametrize("omega", [0.0, 0.3])
def test_the_likelihood_is_that_of_each_history(omega, is_mixed):
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"ch": plain.every_history(4) * 4, "confirmed": np.repeat([0, 0, 1, 1], 15) * bool(omega)})
    frame["freq"] = rng.integers(1, 9, 60) * np.repeat([1, -1, 1, -1], 15)
    classes = {0.3: 0.4, 0.7: 0.6} if is_mixed else {0.45: 1.0}
    options = {"confirmed": "confirmed"} if omega else {}
    model = ddml.Pradel(
        ddml.Histories(frame), p="~0 + mixture" if is_mixed else "~1", eta="~1", transient="~1", **options
    )
    chances = {"phi": [0.6], "p": list(classes), "eta": [0.9], "transient": [0.25], "omega": [omega], "pi": [0.4]}
    params = pd.Series(np.log(1.1), model.exog_names)
    for name in set(chances) & set(model.formulas):
        params[params.index.str.startswith(f"{name}.")] = np.log(chances[name]) - np.log1p(-np.array(chances[name]))
    assert model.loglike(params) == pytest.approx(plain_llf(frame, classes, 0.6, 1.1, 0.9, 0.25, omega), abs=1e-8)


@pytest.mark.parametrize("options", [{}, {"confirmed": "confirmed"}], ids=["alone", "confirmed"])
def test_the_rates_of_residents_are_recovered(passing, options):
    fit = ddml.Pradel(passing, transient="~1", **options).fit()
    for name, truth in {"phi": 0.6, "p": 0.5, "transient": SHARE, "transient_new": SHARE, "N": 1500}.items():
        row = fit.estimates(name).iloc[0]
        assert abs(row["estimate"] - truth) < 3 * row["se"], name
    assert ddml.Pradel(passing).fit().estimates("phi")["upper"][0] < 0.58
    assert fit.deviance == pytest.approx(fit.goodness_of_fit(n_boot=19, seed=1).table["expected"].iloc[0], rel=0.3)


def test_errors_match_the_spread_of_resamples(passing):
    fit = ddml.Pradel(passing, transient="~1", confirmed="confirmed").fit()
    drawn = [fit.simulate(seed=seed) for seed in range(25)]
    refits = pd.DataFrame([ddml.Pradel(data, transient="~1", confirmed="confirmed").fit().params for data in drawn])
    assert {data.n_animals for data in drawn} == {passing.n_animals}
    assert ((refits.mean() - fit.params) / fit.bse).abs().max() < 0.7
    assert (refits.std() / fit.bse).between(0.6, 1.45).all()


def test_free_shares_cost_the_first_survival_unless_residents_are_confirmed(passing):
    options = {"phi": "~time", "lam": "~time", "transient": "~time"}
    assert ddml.Pradel(passing, **options).fit().estimates("phi")["status"][0] == "confounded"
    assert ddml.Pradel(passing, confirmed="confirmed", **options).fit().estimates("phi")["status"][0] == "ok"


def test_confirmed_may_be_words_and_is_then_no_group(passing):
    frame = passing.to_frame()
    worded = ddml.Histories(frame.assign(confirmed=frame["confirmed"].map({0: "no", 1: "Yes"})))
    fits = [ddml.Pradel(data, transient="~1", confirmed="confirmed").fit() for data in (passing, worded)]
    assert fits[0].llf == pytest.approx(fits[1].llf)
    with pytest.raises(ddml.ModelError):
        ddml.compare([fits[0], ddml.Pradel(passing, transient="~1").fit()])
    with pytest.raises(ddml.DataError, match="confirmed is '2' for an animal with the history"):
        ddml.Pradel(ddml.Histories(frame.assign(confirmed=2)), transient="~1", confirmed="confirmed")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"confirmed": "confirmed"}, "Add transient"),
        ({"transient": "~1", "omega": "~time"}, "Name that column"),
        ({"transient": "~1", "confirmed": "sure"}, "no column 'sure'"),
        ({"transient": "~1", "confirmed": "confirmed", "p": "~confirmed"}, "cannot stand in a formula"),
    ],
)
def test_options_that_cannot_work_say_why(passing, options, message):
    with pytest.raises(ddml.ModelError, match=message):
        ddml.Pradel(passing, **options)


def test_the_resamples_of_a_density_model_have_transients_too():
    options = {"transient": "~1", "confirmed": "confirmed"}
    data = flawed_study(np.random.default_rng(0), PASSING._replace(n_occasions=12, sd_growth=0.1, slope=-0.5))
    fit = ddml.DensityPradel(data, **options).fit()
    refit, names = ddml.DensityPradel(fit.simulate(seed=1), **options).fit(), ["transient.Intercept", "omega.Intercept"]
    assert ((refit.params - fit.params) / refit.bse)[names].abs().max() < 3
