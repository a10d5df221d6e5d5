"""Hidden classes, trap responses and density together, against plain likelihoods and simulated animals.

A class is one of the two of a mixture, or a node of the integral over a normal deviation. In an open population each
class grows at the same rate, and an unmarked animal counts as one that was missed last time.
"""

import functools
import itertools
import math

import numdifftools
import numpy as np
import pandas as pd
import pytest
from scipy.special import expit, gammaln

import ddml
from tests import plain
from tests.conftest import shared_cases

pytestmark = pytest.mark.filterwarnings("ignore:With . occasions there is little power")

MIXTURE, TRAP, INDIVIDUAL = "mixture", "just_caught", "(1|individual)"
TOGETHER = [f"~{MIXTURE} + {TRAP}", f"~{TRAP} + {INDIVIDUAL}"]
FORMULAS = [f"~{MIXTURE}", f"~{TRAP}", f"~{INDIVIDUAL}", *TOGETHER]
OPTIONS = {"CJS": {}, "POPAN": {}, "Pradel": {}, "DensityPradel": {"phi": "~density", "lam": "~density"}}
# Each case is a model, its formula for p, the share of captures that are lost, and the occasions in a period.
CASES = [
    *((family, p, 0.0, 1) for family in ("Pradel", "POPAN", "DensityPradel") for p in FORMULAS),
    *((family, p, 0.1, 1) for family in ("CJS", "POPAN") for p in TOGETHER),
    *((family, f"~{term}", 0.1, 1) for family in ("Pradel", "DensityPradel") for term in (MIXTURE, INDIVIDUAL)),
    ("DensityPradel", f"~{MIXTURE}", 0.0, 4),
]
INTERVALS = np.array([1, 1.5, 0.5, 1, 1])
TRUTH = {
    "phi.Intercept": 1.0,
    "phi.density": 0.0,
    "p.Intercept": -0.8,
    "p.mixture[T.2]": 2.0,
    "p.just_caught": 0.7,
    "pi.Intercept": 0.4,
    "sd_p.Intercept": 0.1,
    "lam.Intercept": 0.3,
    "lam.density": -0.4,
}
RATES = r"^(phi|p|pi|lam)\.(?!sd)"
NODES, WEIGHTS = np.polynomial.hermite_e.hermegauss(40)
HOOPOES = shared_cases(
    "reference/studies.json",
    lambda cases: [case for case in cases if case["id"] == "hoopoe-mixture-density"],
    lambda case: case["id"],
)


def classes(params):
    """The share of each class, and the logit of its chance of capture after a miss."""
    if "pi.Intercept" in params:
        first = expit(params["pi.Intercept"])
        return np.array([first, 1 - first]), params["p.Intercept"] + np.array([0, params["p.mixture[T.2]"]])
    if "sd_p.Intercept" in params:
        return WEIGHTS / WEIGHTS.sum(), params["p.Intercept"] + math.exp(params["sd_p.Intercept"]) * NODES
    return np.ones(1), np.array([params["p.Intercept"]])


def from_entries(caught, lost, entries, phi, at_occasion):
    """The weight of each history in each class, as a sum over the times of entry and death.

    `entries` broadcasts to (occasion, history, class), and `at_occasion`, by (history, occasion, class), is the chance
    of what was recorded for an animal that is present.
    """
    total, end = 0.0, caught.shape[1] - 1
    for entry, final in itertools.combinations_with_replacement(range(end + 1), 2):
        covers = ~caught[:, :entry].any(axis=1) & ~caught[:, final + 1 :].any(axis=1)
        ending = np.where(lost, caught[:, final], 1 if final == end else 1 - phi[final])
        life = covers * math.prod(phi[entry:final]) * ending
        total += entries[entry] * life[:, None] * at_occasion[:, entry : final + 1].prod(axis=1)
    return total


def grown(params, shares, p):
    """Survival over each interval, and the animals that enter each class at each occasion. `p` is by class."""
    spared = 1 - p * expit(-params.get("eta.Intercept", np.inf))
    sizes, entries, phi = [shares], [shares], []
    first = math.exp(params.get("lam_first.Intercept", params["lam.Intercept"]))
    at_second = shares @ spared * first ** INTERVALS[0]
    for t, length in enumerate(INTERVALS):
        density = math.log(sizes[t].sum() / at_second)
        lam = math.exp(params["lam.Intercept"] + params.get("lam.density", 0) * density) if t else first
        phi.append(expit(params["phi.Intercept"] + params.get("phi.density", 0) * density) ** length)
        sizes.append(sizes[t] * spared * lam**length)
        entries.append(sizes[t + 1] - sizes[t] * spared * phi[t])
    return phi, np.array(entries)


def plain_llf(family, caught, freq, params):
    """`caught` is by (history, period, occasion in the period). The constants of POPAN are MARK's."""
    (shares, logits), n, lost, within = classes(params), np.abs(freq), np.append(freq < 0, False), 0.0
    if caught.shape[2] > 1:
        # The classes are drawn anew in each period, so between periods there is only one.
        p, places, captures = expit(logits), caught.shape[2], caught.sum(axis=2)[..., None]
        star = 1 - shares @ (1 - p) ** places
        patterns = (p**captures * (1 - p) ** (places - captures)) @ shares
        within = n @ (caught.any(axis=2) * np.log(patterns / star)).sum(axis=1)
        shares, logits = np.ones(1), np.log([star / (1 - star)])
    # The last row is an animal that is never caught.
    caught = np.pad(caught.any(axis=2), ((0, 1), (0, 0)))
    p = expit(logits + params.get("p.just_caught", 0) * np.pad(caught[:, :-1], ((0, 0), (1, 0)))[..., None])
    at_occasion, first = np.where(caught[..., None], p, 1 - p), caught.argmax(axis=1)
    phi = expit(params["phi.Intercept"]) ** INTERVALS
    if family == "CJS":
        at_occasion[np.arange(len(first)), first] = 1
        releases = np.equal.outer(range(caught.shape[1]), first)[..., None]
        return n @ np.log(from_entries(caught, lost, releases, phi, at_occasion)[:-1] @ shares)
    if family == "POPAN":
        odds, f0 = np.exp([0] + [params["pent.Intercept"]] * len(phi)), math.exp(params["N.Intercept"])
        chances = from_entries(caught, lost, odds / odds.sum(), phi, at_occasion) @ shares
        constant = gammaln(n.sum() + f0 + 1) - gammaln(f0 + 1) - gammaln(np.bincount(first[:-1], n) + 1).sum()
        return np.append(n, f0) @ np.log(chances) + constant
    phi, entries = grown(params, shares, expit(logits))
    weights = from_entries(caught, lost, entries, phi, at_occasion).sum(axis=1)
    llf = within + n @ np.log(weights[:-1] / (entries.sum() - weights[-1]))
    if "eta.Intercept" in params:
        # A loss at the last occasion changes nothing, and is not modelled.
        eta, losses = expit(params["eta.Intercept"]), n @ (lost & ~caught[:, -1])[:-1]
        llf += losses * math.log(1 - eta) + (n @ caught[:-1, :-1].sum(axis=1) - losses) * math.log(eta)
    return llf


def simulated(rng, p, initial, intervals=INTERVALS, loss=0.0, places=1, sd=0.0):
    """A regulated population, animal by animal, with the values in TRUTH that the formula `p` asks for.

    Log growth and the logit of capture have yearly deviations of `sd`. With several `places` in a period, the classes
    are drawn anew in each. Gives the captures by (animal, period, place), and -1 for the animals that were lost.
    """

    def drawn_logits(n):
        second = rng.random(n) > expit(TRUTH["pi.Intercept"])
        deviations = math.exp(TRUTH["sd_p.Intercept"]) * rng.standard_normal(n)
        return TRUTH["p.Intercept"] + (MIXTURE in p) * TRUTH["p.mixture[T.2]"] * second + (INDIVIDUAL in p) * deviations

    logits, alive, lost = drawn_logits(initial), np.ones(initial, dtype=bool), np.zeros(initial, dtype=bool)
    caught, sizes = np.zeros((initial, len(intervals) + 1, places), dtype=bool), []
    for t, length in enumerate([*intervals, 0]):
        sizes.append(alive.sum())
        logits = drawn_logits(len(alive)) if places > 1 else logits
        response = (TRAP in p) * TRUTH["p.just_caught"] * caught[:, t - 1].any(axis=1)
        chances = alive * expit(logits + response + sd * rng.standard_normal())
        caught[:, t] = rng.random((len(alive), places)) < chances[:, None]
        lost |= caught[:, t].any(axis=1) & (rng.random(len(alive)) < loss)
        alive &= ~lost
        density = math.log(sizes[t] / sizes[1]) if t else 0.0
        lam = math.exp(TRUTH["lam.Intercept"] + TRUTH["lam.density"] * density + sd * rng.standard_normal()) ** length
        phi = expit(TRUTH["phi.Intercept"]) ** length
        # A recruit has the class of its parent, so that each class grows at the same rate.
        parents = np.repeat(np.arange(len(alive)), rng.poisson(alive * max(lam - phi, 0)))
        alive = np.append(alive & (rng.random(len(alive)) < phi), np.ones(len(parents), dtype=bool))
        logits, lost = np.append(logits, logits[parents]), np.pad(lost, (0, len(parents)))
        caught = np.pad(caught, ((0, len(parents)), (0, 0), (0, 0)))
    seen = caught.any(axis=(1, 2))
    return caught[seen], np.where(lost, -1, 1)[seen]


def as_histories(caught, freq, intervals=INTERVALS):
    gaps = [gap for length in [*intervals, 0] for gap in [0] * (caught.shape[2] - 1) + [length]][:-1]
    frame = pd.DataFrame(caught.reshape(len(caught), -1).astype(int)).assign(freq=freq)
    return ddml.Histories.from_matrix(frame, intervals=gaps)


def tallied(caught, freq):
    """One row for each history and fate."""
    codes = freq * (caught.reshape(len(caught), -1) @ 2 ** np.arange(caught[0].size))
    _, rows, counts = np.unique(codes, return_index=True, return_counts=True)
    return caught[rows], freq[rows] * counts


def assert_recovered(fit, truth, names):
    errors = ((fit.params - pd.Series(truth).reindex(fit.params.index)) / fit.bse).filter(regex=names)
    assert fit.converged
    assert len(errors) > 1
    assert (errors.abs() < 4).all(), errors


def model_of(family, p, loss, data):
    return getattr(ddml, family)(data, p=p, **OPTIONS[family], **({"eta": "~1"} if loss and "Pradel" in family else {}))


@functools.cache
def studied(family, p, loss, places):
    """A fit to a large study, and the plain likelihood of that study as a function of the coefficients."""
    initial = 20000 if places == 1 else 400
    caught, freq = tallied(*simulated(np.random.default_rng(0), p, initial, loss=loss, places=places))
    fit = model_of(family, p, loss, as_histories(caught, freq)).fit()
    names = list(fit.params.index)
    return fit, lambda values: plain_llf(family, caught, freq, dict(zip(names, values, strict=True)))


@pytest.mark.parametrize(("family", "p", "loss", "places"), CASES)
def test_the_likelihood_agrees_with_a_sum_over_entries_and_deaths(family, p, loss, places):
    fit, llf = studied(family, p, loss, places)
    params = fit.params + np.random.default_rng(1).uniform(-0.1, 0.1, len(fit.params))
    # The two rules for the integral over a deviation differ a little.
    assert fit.model.loglike(params) == pytest.approx(llf(params), rel=1e-6 if INDIVIDUAL in p else 1e-10)


@pytest.mark.parametrize(("family", "p", "loss", "places"), CASES)
def test_the_maximum_and_its_errors_are_those_of_the_plain_likelihood(family, p, loss, places):
    fit, llf = studied(family, p, loss, places)
    covariance = np.linalg.inv(-numdifftools.Hessian(llf, step=1e-3)(fit.params.to_numpy()))
    np.testing.assert_allclose(fit.bse, np.sqrt(np.diag(covariance)), rtol=0.005)
    step = covariance @ numdifftools.Gradient(llf, step=1e-5)(fit.params.to_numpy())
    np.testing.assert_allclose(step / fit.bse, 0, atol=0.01)


@pytest.mark.parametrize(("family", "p", "loss", "places"), [case for case in CASES if case[0] == "DensityPradel"])
def test_survival_and_capture_are_recovered_from_animals_and_from_a_resample(family, p, loss, places):
    """Without a random effect, the errors of growth leave out the chance in births, so growth is not judged here."""
    fit, names = studied(family, p, loss, places)[0], r"^(phi|p|pi|sd_p)\."
    assert_recovered(fit, TRUTH, names)
    assert_recovered(model_of(family, p, loss, fit.simulate(seed=1)).fit(), fit.params, names)


def test_the_plain_likelihood_of_one_class_is_the_usual_one():
    caught, freq = tallied(*simulated(np.random.default_rng(0), "~1", 100, loss=0.1))
    params = {"phi.Intercept": 1.0, "p.Intercept": 0.2, "lam.Intercept": 0.1, "eta.Intercept": 2.0}
    rates = (expit(1.0) ** INTERVALS, [expit(0.2)] * 6, np.exp(0.1 * INTERVALS), [expit(2.0)] * 5)
    texts = ["".join(row) for row in np.where(caught[..., 0], "1", "0")]
    expected = sum(abs(n) * math.log(plain.pradel(text, n < 0, *rates)) for text, n in zip(texts, freq, strict=True))
    assert plain_llf("Pradel", caught, freq, params) == pytest.approx(expected)


@pytest.fixture(scope="module", params=[f"~{MIXTURE} + (1|time)", f"~{TRAP}"])
def regulated(request):
    """A fit to 15 occasions. Only the formula with a random effect of time has yearly noise in its data."""
    p, intervals = request.param, [1] * 14
    caught, freq = simulated(np.random.default_rng(0), p, 600, intervals, sd=0.1 * ("time" in p))
    return ddml.DensityPradel(as_histories(*tallied(caught, freq), intervals), p=p, phi="~1").fit()


def test_density_is_recovered_with_a_mixture_or_a_trap_response(regulated):
    assert_recovered(regulated, TRUTH, RATES)


def test_resamples_of_a_regulated_population_carry_the_mixture_or_the_trap_response(regulated):
    p = regulated.model.formulas["p"]
    again = ddml.DensityPradel(regulated.simulate(seed=1), p=p, phi="~1").fit()
    assert_recovered(again, regulated.params, RATES)
    name = "p.just_caught" if TRAP in p else "p.mixture[T.2]"
    assert again.params[name] > 10 * again.bse[name]


def test_the_density_test_runs_with_a_mixture_or_a_trap_response(regulated):
    test = regulated.density_test(n_boot=19, seed=1)
    assert (test.n_failed, len(set(test.simulated))) == (0, 19)
    assert test.statistic < 0


@pytest.mark.parametrize("reference", HOOPOES)
def test_hoopoes_with_a_mixture_agree_with_tmb(reference, shared):
    data = ddml.read(shared / "data" / reference["data"], **reference["read"])
    fit = ddml.DensityPradel(data, **reference["options"]).fit()
    assert fit.converged
    assert fit.llf == pytest.approx(reference["llf"], abs=0.005)
    for name, (estimate, se) in reference["params"].items():
        assert fit.params[name] == pytest.approx(estimate, abs=0.01 * se)
        assert fit.bse[name] == pytest.approx(se, rel=0.01)
    for name, sd in reference["sd"].items():
        assert fit.params[f"{name}.sd(time)"] == pytest.approx(sd, abs=0.001)
