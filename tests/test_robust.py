"""Robust designs."""

import itertools
import math

import numdifftools
import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.special import expit

import ddml
from ddml.models.base import problem_of
from ddml.results.results import fit_of
from tests import plain
from tests.conftest import histories
from tests.populations import robust_study, run_study

SPANS, INTERVALS = [slice(0, 2), slice(2, 5), slice(5, 7)], [0, 2, 0, 0, 0.5, 0]
ROWS = {
    "1101000": 4,
    "1000011": 3,
    "0100100": -2,
    "0011001": 2,
    "0010000": 5,
    "0000010": -1,
    "1100000": 6,
    "0111110": 1,
}


def closed_part(params, mixture):
    """The log chance of the captures within periods, given one in each; and p* of each period."""
    shifts, shares = (
        ([0, params["p.mixture[T.2]"]], expit([params["pi.Intercept"], -params["pi.Intercept"]]))
        if mixture
        else ([0], [1])
    )
    p = expit(params["p.Intercept"] + np.add.outer(shifts, [0, params["p.occasion[T.2]"], params["p.occasion[T.3]"]]))
    c = np.full(p.shape, expit(params["c.Intercept"]))
    stars, llf = [1 - plain.within_period("0" * (span.stop - span.start), p, c, shares) for span in SPANS], 0.0
    for (history, freq), (span, star) in itertools.product(ROWS.items(), zip(SPANS, stars, strict=True)):
        pattern = (history.rstrip("0") if freq < 0 else history)[span]
        llf += abs(freq) * math.log(plain.within_period(pattern, p, c, shares) / star) if "1" in pattern else 0.0
    return llf, stars


def f0_part(f0, stars):
    caught = [sum(abs(freq) for history, freq in ROWS.items() if "1" in history[span]) for span in SPANS]
    return sum(
        math.lgamma(n + f0 + 1) - math.lgamma(f0 + 1) + n * math.log(s) + f0 * math.log(1 - s)
        for n, s in zip(caught, stars, strict=True)
    )


def random_params(model):
    return pd.Series(np.random.default_rng(0).normal(0.2, 0.3, len(model.exog_names)), model.exog_names)


def check_derivatives(model, params):
    point = params.to_numpy()
    np.testing.assert_allclose(model.score(point), numdifftools.Gradient(model.loglike, 1e-4)(point), atol=1e-4)
    np.testing.assert_allclose(model.hessian(point), numdifftools.Jacobian(model.score, 1e-4)(point), atol=1e-3)


@pytest.mark.parametrize("mixture", [False, True])
def test_robust_design_against_a_sum_over_paths(mixture):
    model = ddml.RobustDesign(
        histories(ROWS, intervals=INTERVALS),
        p="~occasion" + " + mixture" * mixture,
        c="~1",
        leave="~1",
        stay_away="~1",
        f0="~1",
    )
    params = random_params(model)
    (expected, stars), (phi, leave, stay) = closed_part(params, mixture), expit(params[:3])
    steps = [
        [[s * (1 - leave), s * leave, 1 - s], [s * (1 - stay), s * stay, 1 - s], [0, 0, 1]] for s in (phi**2, phi**0.5)
    ]
    for history, freq in ROWS.items():
        seen = ["1" in history[span] for span in SPANS]

        def emission(t, state, seen=seen):
            return stars[t] * (state == 0) if seen[t] else 1 - stars[t] * (state == 0)

        expected += abs(freq) * math.log(plain.hidden_path(seen, freq < 0, 0, steps, emission))
    assert model.loglike(params) == pytest.approx(expected + f0_part(math.exp(params["f0.Intercept"]), stars))
    check_derivatives(model, params)


@pytest.mark.parametrize("abundance", ["conditional", "free", "linked"])
def test_robust_pradel_against_the_plain_likelihood(abundance):
    data = histories(ROWS, intervals=INTERVALS)
    model = ddml.RobustPradel(
        data, p="~occasion + mixture", c="~1", eta="~1", abundance=abundance, f0="~1" if abundance == "free" else None
    )
    params = random_params(model)
    expected, stars = closed_part(params, True)
    phi = expit(params["phi.Intercept"]) ** np.array([2, 0.5])
    lam = np.exp(params["lam.Intercept"] * np.array([2, 0.5]))
    eta = expit(params["eta.Intercept"])
    for history, freq in data.collapse_periods().to_frame().to_numpy():
        expected += abs(freq) * math.log(plain.pradel(history, freq < 0, list(phi), stars, lam, [eta] * 2))
    if abundance == "free":
        expected += f0_part(math.exp(params["f0.Intercept"]), stars)
    if abundance == "linked":
        # Those caught at the first occasion are a known share of all that are caught.
        at_first = sum(
            plain.pradel(h, lost, list(phi), stars, lam, [eta] * 2)
            for h in plain.every_history(3)[3:]
            for lost in {False, h[-1] == "0"}
        )
        expected += stats.poisson.logpmf(data.n_animals, math.exp(params["N_first.Intercept"]) * stars[0] / at_first)
    assert model.loglike(params) == pytest.approx(expected)
    check_derivatives(model, params)


@pytest.mark.parametrize("f0", ["~time", None])
def test_sizes_growth_and_emigration_are_recovered(f0):
    data, sizes = robust_study(np.random.default_rng(1), initial=3000, away=0.25)
    fit = ddml.RobustDesign(data, leave="~1", f0=f0).fit()
    truths = {
        "N": sizes,
        "lam": sizes[1:] / sizes[:-1],
        "leave": 0.25,
        "phi": 0.7,
        "p": 0.35,
        "B": sizes[1:] - 0.7 * sizes[:-1],
    }
    for name, truth in truths.items():
        table = fit.estimates(name)
        assert (np.abs(table["estimate"] - truth) < 3.5 * table["se"]).all(), name
    again = ddml.RobustDesign(fit.simulate(seed=1), leave="~1", f0=f0).fit()
    assert (np.abs(again.params - fit.params)[:3] < 3.5 * fit.bse[:3]).all()
    np.testing.assert_allclose(fit.contributions().table["estimate"][::2], fit.estimates("gamma")["estimate"])


def test_the_conditional_and_free_forms_have_alike_errors():
    data = robust_study(np.random.default_rng(2), initial=2000)[0]
    fits = [
        ddml.RobustDesign(data, f0=None).fit(),
        ddml.RobustDesign(data).fit(),
        ddml.RobustPradel(data, lam="~time", abundance="free").fit(),
    ]
    for fit in fits[1:]:
        np.testing.assert_allclose(
            fit.estimates("N")[["estimate", "se"]], fits[0].estimates("N")[["estimate", "se"]], rtol=0.03
        )
    np.testing.assert_allclose(fits[1].estimates("lam")["se"], fits[0].estimates("lam")["se"], rtol=0.02)
    with pytest.raises(ddml.ModelError, match="cannot be compared"):
        ddml.compare(fits[:2])


def test_linked_growth_is_more_precise_than_open_growth():
    data = robust_study(np.random.default_rng(3), initial=1000)[0]
    linked = ddml.RobustPradel(data, p="~time", lam="~time", abundance="linked").fit()
    open_fit = ddml.Pradel(data.collapse_periods(), p="~time", lam="~time").fit()
    assert (linked.estimates("lam")["se"] < open_fit.estimates("lam")["se"])[1:-1].all()
    sizes = linked.estimates("N_expected")["estimate"].to_numpy()
    np.testing.assert_allclose(sizes[1:] / sizes[:-1], linked.estimates("lam")["estimate"])
    assert linked.simulate(seed=1).n_animals == pytest.approx(data.n_animals, rel=0.1)
    assert linked.fletcher_c_hat() == pytest.approx(1, abs=0.2)


def test_linked_abundance_is_the_realised_one():
    data, sizes = robust_study(np.random.default_rng(7), 20, 4, initial=200, f=0.3, p=0.5, realised=True)
    fit = ddml.RobustPradel(data, abundance="linked").fit()
    table = fit.estimates("N")
    assert np.sqrt(np.mean(((table["estimate"] - sizes) / table["se"]) ** 2)) == pytest.approx(1, abs=0.4)
    assert (table["lower"] >= data.collapse_periods().counts()["n"].to_numpy()).all()
    np.testing.assert_allclose(table["se"], ddml.RobustPradel(data).fit().estimates("N")["se"], rtol=1e-3)


@pytest.mark.parametrize(
    ("family", "options", "name"),
    [
        (ddml.RobustDesign, {}, "N"),
        (ddml.RobustPradel, {"abundance": "free"}, "f0"),
        (ddml.RobustDesign, {"f0": None}, "lam"),
    ],
)
@pytest.mark.slow
def test_a_bootstrap_of_real_animals_has_their_errors(family, options, name):
    fit = family(robust_study(np.random.default_rng(8), 3, 4, initial=1000, p=0.5)[0], **options).fit()
    table = fit.estimates(name, method="bootstrap", n_boot=29, alpha=0.32, seed=1)
    np.testing.assert_allclose(table["upper"] - table["lower"], 2 * table["se"], rtol=0.5)
    assert (np.abs(table["upper"] + table["lower"] - 2 * table["estimate"]) < 1.5 * table["se"]).all()


def test_the_errors_of_entries_are_those_of_jolly_and_seber_when_all_rates_vary():
    """Two rare captures in a period say next to nothing, so the robust design is then the open model."""
    data = robust_study(np.random.default_rng(9), 6, 2, initial=30_000, p=0.1, phi=0.9, f=0.15)[0]
    robust = ddml.RobustDesign(data, phi="~time", p="~time", c="~time", f0=None).fit()
    open_fit = ddml.JollySeber(data.collapse_periods()).fit()
    np.testing.assert_allclose(robust.estimates("B")["se"][1:4], open_fit.estimates("B")["se"][1:4], rtol=0.1)


def test_covariates_groups_ages_and_dots():
    rng = np.random.default_rng(4)
    frame = robust_study(rng, initial=400)[0].to_frame()
    frame = frame.assign(site=rng.choice(["a", "b"], len(frame)), mass=rng.normal(size=len(frame)).round(1))
    frame["ch"] = frame["ch"].where(frame["site"] == "a", frame["ch"].str[:4] + "." + frame["ch"].str[5:])
    data = ddml.Histories(frame[frame["ch"].str.contains("1")], ([0, 0, 1] * 6)[:-1])
    fit = ddml.RobustDesign(data, phi="~I(age > 0)", p="~mass", f0=None).fit(cov_type="HC0")
    assert (np.abs(fit.params - [0.85, 0, -0.62, 0]) < 3.5 * fit.bse).all()
    np.testing.assert_allclose(fit.estimates("N").query("time == 2")["estimate"], 210, rtol=0.2)
    assert "." in fit.simulate(seed=1).subset("site == 'b'").to_frame()["ch"][0]
    with pytest.raises(ddml.ModelError, match="f0=None"):
        ddml.RobustDesign(data, p="~mass")


def test_density_in_a_robust_design():
    data = robust_study(np.random.default_rng(5), 10, initial=200, realised=True)[0]
    fit = ddml.DensityPradel(data, p="~1").fit()
    assert fit.estimates("p")["estimate"][0] == pytest.approx(0.35, abs=0.02)
    assert fit.density_test(n_boot=19, seed=1).n_failed == 0
    np.testing.assert_array_equal(fit.simulate(seed=1).intervals, data.intervals)
    frame = data.to_frame()
    lossy = ddml.DensityPradel(
        ddml.Histories(frame.assign(freq=np.where(frame.index % 9, 1, -1)), data.intervals), p="~1", c="~1", eta="~1"
    )
    objective, point = problem_of(lossy).objective, fit_of(lossy.fit()).point + 0.01
    np.testing.assert_allclose(
        objective(point)[1], numdifftools.Gradient(lambda at: objective(at)[0], 1e-5)(point), atol=1e-4
    )


def test_density_in_the_linked_design():
    rng = np.random.default_rng(10)
    study = run_study(
        rng,
        30,
        1000,
        lambda t, n: 0.6 if t % 3 == 2 else 1,
        lambda t, n: rng.poisson((t % 3 == 2) * n * ((n / 3000) ** -0.4 - 0.6)),
        0.35,
    )
    data, formulas = study.histories(intervals=([0, 0, 1] * 10)[:-1]), {"lam": "~density", "phi": "~1", "p": "~1"}
    fit = ddml.DensityPradel(data, abundance="linked", **formulas).fit()
    assert fit.params["lam.density"] == pytest.approx(-0.4, abs=0.1)
    assert (np.abs(fit.estimates("N")["estimate"] - study.size[::3]) < 3.5 * fit.estimates("N")["se"]).all()
    # The plain likelihood adds a Poisson term to that of the conditional form.
    params = fit.params + 0.02
    phi, p = expit(params[["phi.Intercept", "p.Intercept"]])
    sizes = [1.0, math.exp(params["lam_first.Intercept"])]
    while len(sizes) < 10:
        sizes.append(sizes[-1] * math.exp(params["lam.Intercept"]) * (sizes[-1] / sizes[1]) ** params["lam.density"])
    entries = np.array(sizes) - phi * np.array([0, *sizes[:-1]])
    seen = entries.sum() - plain.with_entries("0" * 10, False, entries, [phi] * 9, [1 - (1 - p) ** 3] * 10)
    total = stats.poisson.logpmf(data.n_animals, math.exp(params["N_first.Intercept"]) * seen)
    assert fit.model.loglike(params) == pytest.approx(ddml.DensityPradel(data, **formulas).loglike(params[:-1]) + total)
    for bad, words in [(data.collapse_periods(), "robust design"), (data, "transients with linked")]:
        with pytest.raises(ddml.ModelError, match=words):
            ddml.DensityPradel(bad, abundance="linked", transient="~1")


def test_each_model_says_which_data_it_needs(large):
    with pytest.raises(ddml.ModelError, match="no interval is 0"):
        ddml.RobustDesign(large)
    with pytest.raises(ddml.ModelError, match="collapse_periods"):
        ddml.Pradel(histories(ROWS, intervals=INTERVALS))
    collapsed = histories({"A0..0B": 1, ".0.A..": -1}, intervals=[0, 2, 0, 3, 0]).collapse_periods()
    assert (collapsed.to_frame()["ch"].tolist(), collapsed.times.tolist()) == (["A.B", "0A."], [1, 3, 6])


@pytest.mark.parametrize("family", [ddml.RobustDesign, ddml.RobustPradel])
@pytest.mark.parametrize(
    ("name", "sizes", "gaps"), [("meadow", [5] * 6, [1, 1.25, 1, 1, 1.25]), ("field", [3, 5, 4, 5], [23, 23, 21])]
)
def test_voles_fit_with_their_losses(shared, family, name, sizes, gaps):
    intervals = [
        interval for size, gap in zip(sizes, [*gaps, 0], strict=True) for interval in [0] * (size - 1) + [gap]
    ][:-1]
    data = ddml.read(shared / f"data/{name}_voles_robust.csv", intervals=intervals, groups=[])
    fit = family(data, phi="~time", p="~time").fit()
    assert fit.converged
    assert (fit.estimates("N")["estimate"] >= data.collapse_periods().counts()["n"].to_numpy()).all()


def test_a_function_of_sizes_keeps_their_own_error():
    fit = ddml.RobustDesign(robust_study(np.random.default_rng(6))[0], f0=None).fit()
    columns, growth = ["estimate", "se"], fit.estimates("lam")
    np.testing.assert_allclose(fit.geometric_mean(start=1, end=2)[columns], growth[columns][:1])
    np.testing.assert_allclose(fit.contributions().growth_after({})[columns], growth[columns])


@pytest.mark.parametrize(
    ("symbol", "options"), [(".", {"f0": "~1"}), ("0", {"f0": None, "p": "~time"}), ("0", {"p": "~time"})]
)
def test_a_period_without_captures_has_no_size(symbol, options):
    data = robust_study(np.random.default_rng(6))[0]
    frame = data.to_frame().assign(ch=lambda rows: rows["ch"].str[:6] + symbol * 3 + rows["ch"].str[9:])
    fit = ddml.RobustDesign(ddml.Histories(frame[frame["ch"].str.contains("1")], data.intervals), **options).fit()
    assert fit.estimates("N")["status"].tolist() == ["ok", "ok", "confounded", "ok", "ok", "ok"]
    assert fit.estimates("B")["status"].tolist() == ["ok", "confounded", "confounded", "ok", "ok"]


@pytest.mark.parametrize("family", [ddml.RobustDesign, ddml.RobustPradel])
def test_the_summary_says_that_classes_last_one_period(family):
    data = robust_study(np.random.default_rng(0), 3, 6, p=[0.15, 0.6])[0]
    assert "anew" in str(family(data, p="~mixture").fit().summary())
    assert "anew" not in str(family(data).fit().summary())
