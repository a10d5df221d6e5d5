"""Hidden classes, and random effects of each animal."""

import math

import numdifftools
import numpy as np
import pandas as pd
import pytest
from scipy import integrate, stats
from scipy.special import expit

import ddml
from tests import plain
from tests.conftest import histories
from tests.populations import release_study, robust_study

ROWS = [(history, freq) for history in plain.every_history(4) for freq in (3, -1)]
DATA = ddml.Histories(pd.DataFrame(ROWS, columns=["ch", "freq"]), [1, 2, 0.5])
PHI = [list(expit(logit) ** DATA.intervals) for logit in (0.4, 0.9)]
P = [[expit(-0.5)] * 4, [expit(0.7)] * 4]
SHARES = expit([0.3, -0.3])
BOTH = {"phi": "~mixture", "p": "~mixture"}


def check(model, params, expected):
    assert model.loglike(params) == pytest.approx(expected)
    np.testing.assert_allclose(model.hessian(params), numdifftools.Hessian(model.loglike, 1e-3)(params), atol=1e-3)


def mean_log(chance):
    return sum(abs(freq) * math.log(SHARES @ [chance(history, freq < 0, m) for m in (0, 1)]) for history, freq in ROWS)


def test_cjs_mixture():
    expected = mean_log(lambda history, lost, m: plain.cjs(history, lost, PHI[m], P[m]))
    check(ddml.CJS(DATA, **BOTH), [0.4, 0.5, -0.5, 1.2, 0.3], expected)


def test_popan_mixture():
    entries, f0 = [0.25] * 4, math.exp(2)
    expected = mean_log(lambda history, lost, m: plain.with_entries(history, lost, entries, PHI[m], P[m]))
    expected += f0 * math.log(SHARES @ [plain.with_entries("0000", False, entries, PHI[m], P[m]) for m in (0, 1)])
    expected += (
        math.lgamma(DATA.n_animals + f0 + 1) - math.lgamma(f0 + 1) - sum(math.lgamma(u + 1) for u in DATA.counts()["u"])
    )
    check(ddml.POPAN(DATA, **BOTH), [0.4, 0.5, -0.5, 1.2, 0, 2, 0.3], expected)


def test_pradel_mixture():
    lam, eta = list(1.1**DATA.intervals), [expit(1)] * 3
    # In each class, the first population gives p of first captures, which sets the scale of all the others.
    seen = [
        P[m][0] * eta[0] * plain.cjs("1000", False, PHI[m], P[m]) / plain.pradel("1000", False, PHI[m], P[m], lam, eta)
        for m in (0, 1)
    ]
    expected = mean_log(
        lambda history, lost, m: plain.pradel(history, lost, PHI[m], P[m], lam, eta) * seen[m] / (SHARES @ seen)
    )
    check(ddml.Pradel(DATA, eta="~1", **BOTH), [0.4, 0.5, -0.5, 1.2, math.log(1.1), 1, 0.3], expected)


def test_individual_effects_are_integrals():
    def chance(history, lost, z, y=0.0):
        return plain.cjs(history, lost, list(expit(0.4 + 0.5 * y) ** DATA.intervals), [expit(-0.5 + 1.5 * z)] * 4)

    def on_p(history, lost):
        return integrate.quad(lambda z: chance(history, lost, z) * stats.norm.pdf(z), -8, 8)[0]

    expected = sum(abs(freq) * math.log(on_p(history, freq < 0)) for history, freq in ROWS)
    check(ddml.CJS(DATA, p="~(1|individual)"), [0.4, -0.5, math.log(1.5)], expected)
    nodes, weights = np.polynomial.hermite_e.hermegauss(24)
    both = [[chance(history, freq < 0, z, y) for z in nodes for y in nodes] for history, freq in ROWS]
    expected = np.log(both @ np.outer(weights, weights).ravel() / (2 * np.pi)) @ np.abs(DATA.to_frame()["freq"])
    model = ddml.CJS(DATA, phi="~(1|id)", p="~(1|id)")
    assert model.loglike([0.4, -0.5, math.log(0.5), math.log(1.5)]) == pytest.approx(expected, abs=1e-3)


def test_an_individual_effect_is_recovered():
    rng = np.random.default_rng(0)
    frame = release_study(rng, 10, 300, phi=0.85, p=expit(rng.standard_normal(2700)))
    fit = ddml.CJS(ddml.Histories(frame.assign(ring=[f"r{number}" for number in frame.index])), p="~(1|ring)").fit()
    again = ddml.CJS(fit.simulate(seed=1), p="~(1|individual)").fit()
    for row in (fitted.estimates("sd").iloc[0] for fitted in (fit, again)):
        assert (row["parameter"], row["estimate"]) == ("p", pytest.approx(1, abs=0.15))
        assert row["lower"] < row["estimate"] < row["upper"]
    mixed = ddml.CJS(ddml.Histories(frame[::5]), p="~(1|time) + (1|individual)").fit()
    assert mixed.estimates("sd")["term"].tolist() == ["time", "individual"]


@pytest.mark.slow
@pytest.mark.parametrize("family", [ddml.POPAN, ddml.Pradel, ddml.RobustDesign, ddml.RobustPradel])
def test_a_mixture_removes_most_of_the_bias_in_abundance(family):
    shape = (5, 6) if "Robust" in family.__name__ else (10, 1)
    data, sizes = robust_study(np.random.default_rng(1), *shape, initial=8000, phi=0.85, f=0.15, p=[0.15, 0.6])
    plain_fit, fit = (family(data, p=formula).fit() for formula in ("~1", "~mixture"))
    bias, left = ((fitted.estimates("N")["estimate"] / sizes).mean() - 1 for fitted in (plain_fit, fit))
    assert bias < -0.1
    assert abs(left) < -bias / 3
    assert fit.estimates("p")["estimate"].tolist() == pytest.approx([0.15, 0.6], abs=0.04)
    again = family(fit.simulate(seed=1), p="~mixture").fit()
    assert (np.abs(again.params - fit.params) < 4 * fit.bse).filter(regex=r"^p").all()
    assert fit.geometric_mean()["estimate"][0] == pytest.approx(1, abs=0.015)


def test_classes_keep_their_order_from_any_start():
    data = robust_study(np.random.default_rng(2), 8, 1, initial=800, p=[0.2, 0.7])[0]
    model = ddml.CJS(data, p="~mixture + Time")
    first, second = model.fit(), model.fit([1, 1, -2, 0, 0])
    np.testing.assert_allclose([first.params, first.bse], [second.params, second.bse], atol=1e-4)
    assert first.params["p.mixture[T.2]"] > 0
    held = ddml.CJS(data, p="~mixture", fixed={"p": {"mixture == 1": 0.7}}).fit()
    assert held.estimates("p").set_index("mixture")["estimate"][2] < 0.4
    assert len(ddml.fit_set(ddml.CJS, data, p=["~1", "~mixture"]).average("phi")) == 1


@pytest.mark.parametrize(
    ("family", "options", "words"),
    [
        (ddml.CJS, {"pi": "~1"}, "Add mixture"),
        (ddml.Pradel, {"phi": "~(1|individual)"}, "cannot join .* with phi. It may stand in p"),
        (ddml.Seniority, {"p": "~mixture"}, "cannot join mixture with reverse time"),
        (ddml.CJS, {"p": "~mixture", "links": {"phi": "log"}}, "keep it in range"),
    ],
)
def test_refusals(family, options, words):
    with pytest.raises(ddml.ModelError, match=words):
        family(histories({"111": 4, "101": 3, "110": 5}), **options).fit()
