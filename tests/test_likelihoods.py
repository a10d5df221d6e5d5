"""Seeded properties of the kernels, on random data at random parameters."""

import math

import numdifftools as nd
import numpy as np
import pandas as pd
import pytest
from scipy.special import expit, logit

import ddml
from ddml.likelihoods.terms import run_forward
from ddml.models.base import problem_of
from tests import plain
from tests.conftest import histories

SEEDS = range(5)
BY_TIME = "~0 + time"


def random_data(rng, n_occasions, *, losses=True):
    ch = rng.choice(plain.every_history(n_occasions), 40)
    freq = rng.integers(1, 5, 40) * np.where(losses & (rng.random(40) < 0.3), -1, 1)
    frame = pd.DataFrame({"ch": ch, "freq": freq, "sex": rng.choice(["F", "M"], 40), "x": rng.normal(size=40)})
    return ddml.Histories(frame, rng.uniform(0.5, 2, n_occasions - 1).round(2))


def rows_of(data):
    return list(zip(data.to_frame()["ch"], data.to_frame()["freq"], strict=True))


def each_time(values, first=1):
    return {f"time == {time}": value for time, value in enumerate(values, start=first)}


@pytest.mark.parametrize("seed", SEEDS)
def test_cjs_agrees_with_plain_likelihood(seed):
    rng = np.random.default_rng(seed)
    data = random_data(rng, 3 + seed)
    params = rng.normal(0, 0.5, 7)
    expected, times = 0.0, data.times
    for history, freq, sex, x in data.to_frame().itertuples(index=False):
        cohort = times[plain.captures(history)[0]]
        phi = expit(params[0] + params[1] * (times[:-1] - cohort) + params[2] * x) ** data.intervals
        p = expit(params[3] + params[4] * (sex == "M") + params[5] * (times - times[1]) + params[6] * (cohort - 1))
        expected += abs(freq) * math.log(plain.cjs(history, freq < 0, phi, p))
    assert ddml.CJS(data, phi="~Age + x", p="~sex + Time + Cohort").loglike(params) == pytest.approx(expected)


@pytest.mark.parametrize("form", ["lam", "gamma", "f"])
@pytest.mark.parametrize("seed", SEEDS)
def test_pradel_agrees_with_plain_likelihood(seed, form):
    rng = np.random.default_rng(seed)
    K = 3 + seed
    data = random_data(rng, K)
    phi, p, f, eta = rng.uniform(0.3, 0.9, K - 1), rng.uniform(0.2, 0.9, K), rng.uniform(0.1, 0.6, K - 1), 0.8
    growth = {"lam": np.log(phi + f), "gamma": logit(phi / (phi + f)), "f": np.log(f)}[form]
    whole = (phi**data.intervals, p, (phi + f) ** data.intervals, [eta] * K)
    expected = sum(abs(freq) * math.log(plain.pradel(history, freq < 0, *whole)) for history, freq in rows_of(data))
    model = ddml.Pradel(data, phi=BY_TIME, p=BY_TIME, eta="~1", **{form: BY_TIME})
    assert model.loglike([*logit(phi), *logit(p), *growth, logit(eta)]) == pytest.approx(expected)


@pytest.mark.parametrize("seed", SEEDS)
def test_popan_agrees_with_plain_likelihood(seed):
    rng = np.random.default_rng(seed)
    K = 3 + seed
    data = random_data(rng, K)
    phi, p, shares, f0 = rng.uniform(0.3, 0.9, K - 1), rng.uniform(0.2, 0.9, K), rng.dirichlet([3] * K), [7.5, 30]
    groups = [rows_of(data.subset(f"sex == '{sex}'")) for sex in "FM"]
    expected = sum(plain.popan(rows, phi**data.intervals, p, shares[1:], n) for rows, n in zip(groups, f0, strict=True))
    model = ddml.POPAN(data, phi=BY_TIME, p=BY_TIME, pent=BY_TIME, N="~0 + sex")
    params = [*logit(phi), *logit(p), *np.log(shares[1:] / shares[0]), *np.log(f0)]
    assert model.loglike(params) == pytest.approx(expected)


@pytest.mark.parametrize("seed", SEEDS)
def test_history_probabilities_sum_to_one(seed):
    rng = np.random.default_rng(seed)
    phi, p, f, eta, shares = *rng.uniform(0.2, 0.9, (4, 4)), rng.dirichlet([3] * 4)
    every, survival = plain.every_history(4), {"phi": each_time(phi[:3])}

    def chance(model, history, freq, **fixed):
        return math.exp(model(histories({history: freq}), fixed=survival | fixed).loglike([]))

    released_first = [history for history in every if history[0] == "1"]
    assert sum(chance(ddml.CJS, h, 1, p=each_time(p[1:], 2)) for h in released_first) == pytest.approx(1)

    fixed = {"p": each_time(p), "lam": each_time((phi + f)[:3]), "eta": each_time(eta[:3])}
    fates = [(history, freq) for history in every for freq in ([1] if history[-1] == "1" else [1, -1])]
    assert sum(chance(ddml.Pradel, *fate, **fixed) for fate in fates) == pytest.approx(1)

    fixed = {"p": each_time(p), "pent": each_time(shares[1:], 2)}
    # With one more animal that is never caught, the likelihood gains 2 Pr(never).
    never = chance(ddml.POPAN, "1000", 1, N=2, **fixed) / chance(ddml.POPAN, "1000", 1, N=1, **fixed) / 2
    assert never + sum(chance(ddml.POPAN, history, 1, N=1, **fixed) for history in every) == pytest.approx(1)


MODELS = [
    (ddml.CJS, {"phi": "~time + x", "p": "~sex * Age"}),
    (ddml.CJS, {"phi": "~Time", "p": "~time", "links": {"phi": "sin", "p": "cloglog"}}),
    (ddml.CJS, {"phi": "~sex", "p": "~sex", "links": {"phi": "log", "p": "identity"}}),
    (ddml.Pradel, {"phi": "~sex", "p": "~time", "lam": "~Time"}),
    (ddml.Pradel, {"phi": "~time", "p": "~x", "gamma": "~sex + time", "eta": "~sex"}),
    (ddml.Pradel, {"phi": "~Time", "p": "~time", "f": "~time", "fixed": {"p": {"time == 1": 0.9}}}),
    (ddml.POPAN, {"phi": "~time", "p": "~sex", "pent": "~sex * time", "N": "~sex"}),
    (ddml.POPAN, {"pent": "~sex", "fixed": {"pent": {"Time == 0": 0.2}}}),
    (ddml.POPAN, {"pent": "~Time", "links": {"pent": "logit"}}),
]


@pytest.mark.parametrize(("family", "options"), MODELS)
def test_derivatives_agree_with_numdifftools(family, options):
    rng = np.random.default_rng(0)
    model = family(random_data(rng, 5), **options)
    design = problem_of(model).design
    params = design.to_coefficients @ (problem_of(model).start(1) + design.jitter(rng, 0.3))
    np.testing.assert_allclose(model.score(params), nd.Gradient(model.loglike, step=1e-5)(params), rtol=1e-5, atol=1e-6)
    np.testing.assert_allclose(model.hessian(params), nd.Jacobian(model.score, step=1e-5)(params), rtol=1e-5, atol=1e-6)


@pytest.mark.parametrize("log_f0", [-5.0, 3.0, 13.7, 13.9, 25.0])
def test_popan_derivatives_hold_for_any_number_never_caught(log_f0):
    model = ddml.POPAN(random_data(np.random.default_rng(0), 4))
    params = np.array([0.5, min(0.0, 4 - log_f0), -1.0, log_f0])
    np.testing.assert_allclose(model.score(params), nd.Gradient(model.loglike, step=1e-3)(params), rtol=1e-4, atol=1e-5)
    np.testing.assert_allclose(model.hessian(params), nd.Jacobian(model.score, step=1e-4)(params), rtol=1e-4, atol=1e-5)


@pytest.mark.parametrize(("family", "extra"), [(ddml.CJS, {}), (ddml.Pradel, {"f": "~sex"}), (ddml.POPAN, {})])
@pytest.mark.parametrize("seed", range(3))
def test_collapsing_or_reordering_rows_changes_nothing(seed, family, extra):
    data = random_data(np.random.default_rng(seed), 5)
    frame = data.to_frame().drop(columns="x")
    singly = frame.loc[frame.index.repeat(frame["freq"].abs())].assign(freq=lambda rows: np.sign(rows["freq"]))
    collapsed = singly.groupby(["ch", "sex", singly["freq"].rename("kept") > 0])["freq"].sum().reset_index()
    frames = frame, singly.sample(frac=1, random_state=seed), collapsed.drop(columns="kept")[::-1]
    fits = [family(ddml.Histories(rows, data.intervals), phi="~sex", p="~Time", **extra).fit() for rows in frames]
    for fit in fits[1:]:
        assert (fit.llf, fit.nobs, fit.deviance) == pytest.approx((fits[0].llf, fits[0].nobs, fits[0].deviance))
        pd.testing.assert_frame_equal(fit.estimates("phi"), fits[0].estimates("phi"))
    assert len(ddml.compare(fits).table) == 3


def test_a_negative_probability_of_an_unobserved_history_is_impossible():
    model = ddml.Pradel(histories({"110": 5, "111": 5, "101": 2, "010": 3}), lam=BY_TIME)
    phi_and_p = [logit(0.8), logit(0.7)]
    assert np.isfinite(model.loglike([*phi_and_p, 0.0, np.log(0.75)]))
    assert model.loglike([*phi_and_p, 0.0, np.log(0.5)]) == -np.inf


@pytest.mark.parametrize("unit", [1 / 12, 365.0])
@pytest.mark.parametrize(("family", "extra"), [(ddml.CJS, {}), (ddml.Pradel, {}), (ddml.Pradel, {"f": "~1"})])
def test_the_unit_of_time_only_rescales_rates(birds, unit, family, extra):
    yearly = family(birds, phi="~time", **extra).fit() if family is ddml.CJS else family(birds, **extra).fit()
    other = family(ddml.Histories(birds.to_frame(), [unit] * 5), phi=yearly.model.formulas["phi"], **extra).fit()
    assert (other.llf, other.n_params) == pytest.approx((yearly.llf, yearly.n_params))
    for column in ("estimate", "se"):
        phi = other.estimates("phi")
        rescaled = phi["estimate"] ** unit * (1 if column == "estimate" else unit * phi["se"] / phi["estimate"])
        np.testing.assert_allclose(rescaled, yearly.estimates("phi")[column], rtol=1e-4)


@pytest.mark.parametrize("family", [ddml.CJS, ddml.Pradel])
def test_deviance_is_zero_where_a_model_is_saturated(family):
    data = histories({"11": 30, "10": 20, "01": 25})
    assert family(data, fixed={"p": 0.8}).fit().deviance == pytest.approx(0, abs=1e-6)
    frame = pd.DataFrame({"ch": ["11", "10", "10", "01", "11"], "freq": [30, 20, -7, 25, -2]})
    assert family(ddml.Histories(frame), fixed={"p": 0.8}).fit().deviance == pytest.approx(0, abs=1e-6)


@pytest.mark.parametrize("strata", [1, 300])
@pytest.mark.parametrize("steps", [0, 1, 2, 7, 8, 9, 47])
def test_recurrences_agree_with_their_definition(steps, strata):
    factor, addend = np.random.default_rng(steps).normal(size=(2, 3, steps, strata))
    series = run_forward(2.0, factor, addend)
    assert np.all(series[:, 0] == 2.0)
    np.testing.assert_allclose(series[:, 1:], factor * series[:, :-1] + addend, rtol=1e-9, atol=1e-12)
