"""Classes that last for life in a robust design."""

import math

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.special import expit

import ddml
from tests import plain
from tests.conftest import histories
from tests.populations import robust_study
from tests.test_robust import INTERVALS, ROWS, SPANS, check_derivatives, f0_part, random_params

FORMULAS = {"phi": "~mixture", "p": "~mixture", "c": "~1", "lifelong": True}
GAPS = np.array([2, 0.5])


def classes(params):
    """The share, survival over each interval, p* in each period, and chances within periods of each class."""
    for sign, shift in ((1, 0), (-1, 1)):
        phi, p = (expit(params[f"{name}.Intercept"] + shift * params[f"{name}.mixture[T.2]"]) for name in ("phi", "p"))
        stars = [1 - (1 - p) ** (span.stop - span.start) for span in SPANS]
        yield expit(sign * params["pi.Intercept"]), phi**GAPS, stars, ([[p] * 3], [[expit(params["c.Intercept"])] * 3])


def by_period(history):
    return "".join("01"["1" in history[span]] for span in SPANS)


def within(history, lost, stars, chances):
    patterns = [(history.rstrip("0") if lost else history)[span] for span in SPANS]
    return math.prod(
        plain.within_period(one, *chances) / star for one, star in zip(patterns, stars, strict=True) if "1" in one
    )


@pytest.mark.parametrize("f0", ["~1", None])
def test_robust_design_against_a_sum_over_classes_and_paths(f0):
    data = histories(ROWS, intervals=INTERVALS)
    model, counts = (
        ddml.RobustDesign(data, leave="~1", stay_away="~1", f0=f0, **FORMULAS),
        data.collapse_periods().counts(),
    )
    params = random_params(model)
    share, phi, stars, chances = zip(*classes(params), strict=True)
    share, phi, stars = map(np.array, (share, phi, stars))
    leave, stay = expit(params[["leave.Intercept", "stay_away.Intercept"]])
    moves = np.array([[1 - leave, leave], [1 - stay, stay]])
    # By (class, present or away). Newcomers make up the first captures that those left from before do not.
    unmarked, everyone, firsts, pooled = np.zeros((2, 2)), np.zeros((2, 2)), [], []
    for t, (u, n, d) in enumerate(counts[["u", "n", "d"]].to_numpy()):
        new = 1 - unmarked[:, 0] @ stars[:, t] / u
        entered = share * u * (new + math.hypot(new, 0.02)) / 2 / (share @ stars[:, t])
        unmarked[:, 0] += entered
        everyone[:, 0] += entered
        firsts.append(unmarked[:, 0] * stars[:, t] / (unmarked[:, 0] @ stars[:, t]))
        pooled.append(np.average(stars[:, t], weights=everyone[:, 0]))
        unmarked[:, 0] *= 1 - stars[:, t]
        everyone[:, 0] *= 1 - stars[:, t] * d / n
        unmarked, everyone = (phi[:, t % 2, None] * animals @ moves for animals in (unmarked, everyone))
    expected = f0_part(math.exp(params["f0.Intercept"]), pooled) if f0 else 0.0
    for history, freq in ROWS.items():
        seen, total = [symbol == "1" for symbol in by_period(history)], 0.0
        for kind in range(2):
            steps = [[[*(s * moves[0]), 1 - s], [*(s * moves[1]), 1 - s], [0, 0, 1]] for s in phi[kind]]

            def emission(t, state, seen=seen, star=stars[kind]):
                return star[t] * (state == 0) if seen[t] else 1 - star[t] * (state == 0)

            path = plain.hidden_path(seen, freq < 0, 0, steps, emission)
            total += firsts[seen.index(True)][kind] * path * within(history, freq < 0, stars[kind], chances[kind])
        expected += abs(freq) * math.log(total)
    assert model.loglike(params) == pytest.approx(expected, abs=1e-4)
    check_derivatives(model, params)


@pytest.mark.parametrize("abundance", ["free", "linked"])
def test_robust_pradel_against_a_sum_over_classes(abundance):
    data, options = histories(ROWS, intervals=INTERVALS), {"f0": "~1"} if abundance == "free" else {}
    model = ddml.RobustPradel(data, eta="~1", abundance=abundance, **FORMULAS, **options)
    params = random_params(model)
    lam, eta = np.exp(params["lam.Intercept"] * GAPS), expit(params["eta.Intercept"])
    weights, seen, present, caught = 0.0, 0.0, 0.0, 0.0
    for share, phi, stars, chances in classes(params):
        sizes = np.cumprod([1, *((1 - np.array(stars[:2]) * (1 - eta)) * lam)])
        entries = [1, *(sizes[1:] * (1 - phi / lam))]
        ever = share * (sum(entries) - plain.with_entries("000", False, entries, list(phi), stars))
        given_seen = [
            plain.pradel(by_period(history), freq < 0, list(phi), stars, lam, [eta] * 2)
            * within(history, freq < 0, stars, chances)
            for history, freq in ROWS.items()
        ]
        weights, seen = weights + ever * np.array(given_seen), seen + ever
        present, caught = present + share * sizes, caught + share * sizes * stars
    expected = np.abs(list(ROWS.values())) @ np.log(weights / seen)
    if abundance == "free":
        expected += f0_part(math.exp(params["f0.Intercept"]), caught / present)
    else:
        expected += stats.poisson.logpmf(data.n_animals, math.exp(params["N_first.Intercept"]) * seen)
    assert model.loglike(params) == pytest.approx(expected)
    check_derivatives(model, params)


@pytest.mark.parametrize(
    ("family", "options", "away"), [(ddml.RobustDesign, {"leave": "~1"}, 0.2), (ddml.RobustPradel, {}, 0)]
)
def test_lasting_classes_are_recovered_and_simulated(family, options, away):
    data, sizes = robust_study(np.random.default_rng(1), 4, 5, 8000, p=[0.15, 0.55], realised=True, away=away)
    fit = family(data, p="~mixture", lifelong=True, **options).fit()
    for name, truth in {"N": sizes, "p": [0.15, 0.55], "pi": 0.5, "phi": 0.7}.items():
        table = fit.estimates(name)
        assert (np.abs(table["estimate"] - truth) < 3.5 * table["se"]).all(), name
    assert "anew" not in str(fit.summary())
    again = family(fit.simulate(seed=1), p="~mixture", lifelong=True, **options).fit(fit.params)
    assert (np.abs(again.params - fit.params) / fit.bse).filter(regex="^(?!f0)").max() < 3.5
    redrawn = family(data, p="~mixture", **options).fit()
    # With emigration, the errors of redrawn classes in N and in leave happen to cancel.
    assert away or (redrawn.estimates("N")["upper"] < sizes).all()
    assert ddml.compare([redrawn, fit]).best is fit


def test_groups_covariates_and_ages_share_their_animals_out_alike():
    rng = np.random.default_rng(2)
    studies = [robust_study(rng, 4, 4, initial, p=[0.2, 0.6]) for initial in (500, 1500)]
    frame = pd.concat(data.to_frame().assign(site=site) for (data, _), site in zip(studies, "ab", strict=True))
    data = ddml.Histories(frame.assign(mass=rng.integers(0, 3, len(frame))), studies[0][0].intervals, groups=["site"])
    table = ddml.RobustDesign(data, phi="~I(age > 0)", p="~mixture + mass", f0=None, lifelong=True).fit().estimates("N")
    truth = np.column_stack([sizes for _, sizes in studies]).ravel()
    assert (np.abs(table["estimate"] - truth) < 3.5 * table["se"]).all()
    with pytest.raises(ddml.ModelError, match="pi.*differs within a group"):
        ddml.RobustDesign(data, p="~mixture", pi="~mass", f0=None, lifelong=True)


def test_the_option_is_checked_and_changes_nothing_without_classes():
    data = histories(ROWS, intervals=INTERVALS)
    models = [ddml.RobustDesign(data, lifelong=lifelong) for lifelong in (False, True)]
    assert models[0].loglike(params := random_params(models[0])) == models[1].loglike(params)
    design = ddml.RobustDesign.design_data(data, lifelong=True)
    assert ddml.RobustDesign(data, design=design, **FORMULAS).exog_names[1] == "phi.mixture[T.2]"
    with pytest.raises(ddml.ModelError, match="True or False"):
        ddml.RobustPradel(data, lifelong="yes")
    with pytest.raises(ddml.ModelError, match="cannot join mixture with phi"):
        ddml.RobustDesign(data, phi="~mixture")


def test_a_class_that_is_never_caught_gives_a_warning_and_no_abundance():
    """A search can run off to such values."""
    data, fixed = robust_study(np.random.default_rng(3), 3)[0], {"p": {"mixture == 1": 1e-10}, "pi": 1 - 1e-8}
    with pytest.warns(ddml.ReliabilityWarning, match="cannot tell how many"):
        fit = ddml.RobustDesign(data, p="~mixture", lifelong=True, f0=None, fixed=fixed).fit()
    assert {*fit.estimates("N")["status"], *fit.estimates("B")["status"]} == {"confounded"}
