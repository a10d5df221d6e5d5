"""The density-dependent Pradel model and its test."""

import math

import numdifftools as nd
import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.special import expit

import ddml
from ddml.core.stack import laplace_of
from ddml.models.base import problem_of
from ddml.results.results import fit_of
from tests import plain
from tests.populations import gompertz_study, run_study, steady_study


@pytest.fixture(scope="module")
def regulated():
    return gompertz_study(np.random.default_rng(0), 15, -0.4, 1.4)


@pytest.fixture(scope="module")
def fit(regulated):
    return ddml.DensityPradel(regulated).fit()


@pytest.fixture(scope="module")
def awkward():
    """Groups, losses and unequal intervals."""
    rng = np.random.default_rng(0)
    frame = steady_study(rng, 10, 60, loss=0.1).histories().to_frame()
    return ddml.Histories(frame.assign(sex=rng.choice(["F", "M"], len(frame))), rng.uniform(0.5, 1.5, 9).round(2))


@pytest.mark.parametrize("form", ["log", "linear"])
@pytest.mark.parametrize("driver", ["lam", "f"])
def test_likelihood_agrees_with_a_plain_recursion(awkward, driver, form):
    terms = "~density + lag(density) + I(density^2)"
    model = ddml.DensityPradel(awkward, **{driver: terms}, phi="~density", p="~1", eta="~1", form=form)
    (a, b), p, eta, first, dt = (0.3, -0.4), expit(0.2), expit(2.0), 1.3, awkward.intervals
    growth = [0.1 if driver == "lam" else -0.7, -0.3, 0.1, -0.05]
    spared = 1 - p * (1 - eta)
    index, phi, lam = [1 / (first ** dt[0] * spared)], [], []
    for t in range(9):
        now, before = (math.log(value) if form == "log" else value - 1 for value in (index[t], index[max(t - 1, 0)]))
        phi.append(expit(a + b * now))
        rate = math.exp(np.dot(growth, [1, now, before, now**2])) + (phi[t] if driver == "f" else 0)
        lam.append(rate if t else first)
        index.append(index[t] * lam[t] ** dt[t] * spared)
    assert min(np.subtract(lam, phi)) > 0.05
    whole = (np.array(phi) ** dt, [p] * 10, np.array(lam) ** dt, [eta] * 10)
    rows = awkward.to_frame()[["ch", "freq"]].itertuples(index=False)
    expected = sum(abs(freq) * math.log(plain.pradel(history, freq < 0, *whole)) for history, freq in rows)
    assert model.loglike([a, b, 0.2, *growth, math.log(first), 2.0]) == pytest.approx(expected)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"lam": "~density * sex + lag(density) + (1|time)", "phi": "~I(density^2) + lag(density) + (1|sex:time)"},
        {"f": "~density + I(density^2) + Time + (1|time)", "phi": "~density + lag(density)", "form": "linear"},
        {"phi": "~density", "fixed": {"phi": {"Time == 0": 0.6}}, "links": {"phi": "cloglog"}},
    ],
)
@pytest.mark.parametrize("lam", [1.2, 0.62])
def test_the_joint_gradient_agrees_with_numdifftools(awkward, options, lam):
    """Growth of 0.62 is under the floor."""
    model = ddml.DensityPradel(awkward, **options)
    design, objective = problem_of(model).design, problem_of(model).objective
    point = design.coordinates_near({"phi": 0.6, "p": 0.5, "lam": lam, "f": lam - 0.6, "lam_first": lam, "eta": 0.9})
    point += np.random.default_rng(0).normal(0, 0.04, design.size)
    numerical = nd.Gradient(lambda at: objective(at)[0], step=1e-6)(point)
    np.testing.assert_allclose(objective(point)[1], numerical, rtol=1e-4, atol=1e-4)


def test_without_density_or_random_effects_it_is_pradel(awkward):
    fit = ddml.DensityPradel(awkward, lam="~1", phi="~1", p="~1", eta="~1").fit()
    expected = ddml.Pradel(awkward, lam="~I(Time == 0)", eta="~1").fit()
    assert (fit.llf, fit.n_params) == pytest.approx((expected.llf, expected.n_params))
    for name in ("N", "index", "gamma", "lam_realized"):
        pd.testing.assert_frame_equal(fit.estimates(name), expected.estimates(name), rtol=1e-3)
    assert len(ddml.compare([fit, expected]).table) == 2


def test_the_index_is_the_product_of_growth_and_a_reference_only_rescales_it(regulated, fit):
    index, lam = fit.estimates("index"), fit.estimates("lam")["estimate"]
    np.testing.assert_allclose(index["estimate"][1:], np.cumprod(lam) / lam[0])
    moved = ddml.DensityPradel(regulated, reference=9).fit()
    pd.testing.assert_series_equal(moved.params, fit.params)
    for name in ("index", "equilibrium"):
        np.testing.assert_allclose(
            moved.estimates(name)["estimate"], fit.estimates(name)["estimate"] / index["estimate"][8]
        )
    assert moved.estimates("index")["status"].tolist() == ["ok"] * 8 + ["fixed"] + ["ok"] * 6


@pytest.mark.parametrize(
    ("form", "solve"), [("log", lambda ratio: np.exp(-ratio)), ("linear", lambda ratio: 1 - ratio)]
)
def test_equilibrium(regulated, form, solve):
    fit, names = ddml.DensityPradel(regulated, form=form).fit(), ["lam.Intercept", "lam.density"]
    gradient = nd.Gradient(lambda params: solve(params[0] / params[1]), step=1e-6)(fit.params[names].to_numpy())
    expected = (
        solve(fit.params[names[0]] / fit.params[names[1]]),
        (gradient @ fit.cov_params().loc[names, names] @ gradient) ** 0.5,
    )
    assert fit.estimates("equilibrium").iloc[0][["estimate", "se"]].tolist() == pytest.approx(expected, rel=1e-4)
    assert np.isnan(ddml.DensityPradel(regulated, lam="~(1|time)").fit().estimates("equilibrium")["estimate"][0])


def test_known_slopes_of_growth_and_survival_are_recovered():
    rng, fits = np.random.default_rng(0), []
    for _ in range(25):
        # Survival falls with size, from 400 animals toward about 3,000.
        def survival(t, size):
            return expit(0.8 - 0.6 * np.log(size / 400) + 0.1 * rng.standard_normal())

        data = run_study(rng, 14, 400, survival, lambda t, left: rng.poisson(0.6 * left), 0.7).histories()
        fits.append(ddml.DensityPradel(data, f="~density + (1|time)", phi="~density + (1|time)", p="~1").fit())
    slopes, errors = (
        pd.DataFrame([getattr(fit, name) for fit in fits])[["phi.density", "f.density"]] for name in ("params", "bse")
    )
    assert ((slopes.mean() - [-0.6, 0]).abs() < 3.5 * slopes.std() / 5).all()
    np.testing.assert_allclose(errors.mean(), slopes.std(), rtol=0.45)


def test_simulation_follows_the_coefficients(regulated):
    model = ddml.DensityPradel(regulated, phi="~1", p="~1")
    truth = pd.Series([0.0, 1.4, 0.5, -0.4, 0.05, 0.3], index=model.exog_names)
    fits = pd.DataFrame(
        [ddml.DensityPradel(model.simulate(truth, seed=seed), phi="~1", p="~1").fit().params for seed in range(25)]
    )
    np.testing.assert_allclose(fits.mean(), truth, atol=0.05)


def test_a_fit_simulates_groups_and_losses(awkward):
    drawn = ddml.DensityPradel(awkward, lam="~density + sex", eta="~1").fit().simulate(seed=0)
    assert (drawn.groups, drawn.times.tolist()) == (["sex"], awkward.times.tolist())
    assert drawn.counts()["d"].iloc[:-1].sum() / drawn.counts()["n"].iloc[:-1].sum() == pytest.approx(0.1, abs=0.05)


def test_the_statistic_is_the_signed_root_of_the_likelihood_ratio(regulated, fit):
    test = fit.density_test("lam", n_boot=39, seed=1)
    null = ddml.DensityPradel(regulated, lam="~(1|time)").fit()
    assert test.statistic == pytest.approx(-np.sqrt(2 * (fit.llf - null.llf)), abs=1e-3)
    assert test.pvalue_asymptotic == pytest.approx(stats.norm.cdf(test.statistic))
    assert (test.pvalue, test.n_failed) == ((1 + np.sum(test.simulated <= test.statistic)) / 40, 0)
    assert test.pvalue <= 0.05
    assert fit.variance_explained("lam") == pytest.approx(
        1 - (fit.params["lam.sd(time)"] / null.params["lam.sd(time)"]) ** 2, abs=0.01
    )
    notes = " ".join(str(fit.summary()).split())
    assert all(words in notes for words in ("too liberal", "years alternate", "growth that really happened"))
    with pytest.warns(ddml.ReliabilityWarning, match="Use density_test"):
        assert fit.compare_lr_test(null)[0] == pytest.approx(test.statistic**2, abs=1e-2)


def test_a_random_walk_gives_roots_well_below_zero():
    fit = ddml.DensityPradel(gompertz_study(np.random.default_rng(0), 15, 0.0, 1.0)).fit()
    assert np.median(fit.density_test(n_boot=39, seed=1).simulated) < -0.5


@pytest.mark.slow
def test_the_result_depends_on_the_seed_and_not_on_the_cores(fit):
    one, two, other = (
        fit.density_test(n_boot=19, seed=seed, n_jobs=n_jobs) for seed, n_jobs in ((1, 1), (1, 2), (2, 1))
    )
    np.testing.assert_allclose(one.simulated, two.simulated, atol=1e-8)
    assert one.pvalue == two.pvalue
    assert not np.allclose(one.simulated, other.simulated)


def test_the_interval_holds_the_slopes_that_the_test_accepts(fit):
    interval = fit.density_interval(n_boot=39, seed=1)
    wald = fit.conf_int().loc["lam.density"]
    assert interval.lower < -0.4 < interval.upper < 0
    assert interval.lower < interval.estimate < interval.upper
    assert interval.upper - interval.lower == pytest.approx(wald[1] - wald[0], rel=0.6)
    assert interval.uncorrected == fit.params["lam.density"]


def test_the_four_models_and_their_averaged_slopes(regulated, fit):
    models = ddml.density_models(regulated)
    weights = models.table.set_index("model")["weight"]
    slopes = pd.Series({name: fit.params.get("lam.density", 0.0) for name, fit in models.fits.items()})
    assert sorted(models.table["n_params"]) == [7, 8, 8, 9]
    assert models.slopes.loc["lam", "estimate"] == pytest.approx(weights @ slopes)
    assert models.slopes.loc["lam", "weight"] == pytest.approx(weights[slopes != 0].sum())
    assert models.slopes.loc["lam", "weight"] > 0.9
    assert fit.llf == pytest.approx(models.fits["phi(~(1|time)) p(~(1|time)) lam(~density + (1|time))"].llf)


def test_the_floor_binds_where_recruitment_runs_out(recwarn):
    rng = np.random.default_rng(0)
    study = run_study(rng, 12, 400, lambda t, n: 0.7, lambda t, n: rng.poisson(0.35 * n) * (t < 9), 0.7)
    fit = ddml.DensityPradel(study.histories()).fit()
    assert fit.converged
    assert (fit.estimates("f")["estimate"] > 0).all()
    assert "Recruitment is below 0.05 at time 10, 11" in " ".join(str(fit.summary()).split())


def test_moths_can_be_fitted(shared, recwarn):
    fit = ddml.DensityPradel(ddml.read(shared / "data/moths.csv")).fit()
    assert fit.converged
    assert np.isfinite(fit.bse["lam.density"])
    assert "floor" in str(fit.summary())


def test_short_studies_are_refused_or_warned_of():
    rng = np.random.default_rng(0)
    with pytest.raises(ddml.ModelError, match="at least 5 occasions"):
        ddml.DensityPradel(steady_study(rng, 4).histories())
    with pytest.warns(ddml.ReliabilityWarning, match="little power"):
        ddml.DensityPradel(steady_study(rng, 9).histories())


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"p": "~density"}, "only on phi and lam"),
        ({"lam": "~exp(density)"}, "may stand only as"),
        ({"lam": "~density:lag(density)"}, "cannot multiply"),
        ({"lam": "~1", "f": "~1"}, "Give one"),
        ({"form": "ricker"}, "'linear' for the Ricker"),
        ({"reference": 1981}, "from 1 to 15"),
        ({"fixed": {"lam": 1.0}}, "cannot be fixed"),
        ({"links": {"phi": "identity"}}, "cannot take the link"),
    ],
)
def test_bad_options_are_named(regulated, options, message):
    with pytest.raises(ddml.ModelError, match=message):
        ddml.DensityPradel(regulated, **options)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"parameter": "phi"}, "no density term"),
        ({"alternative": "lower"}, "two-sided"),
        ({"n_boot": 5}, "at least 19"),
        ({"n_jobs": 0}, "n_jobs"),
    ],
)
def test_bad_test_options_are_named(fit, options, message):
    with pytest.raises(ddml.ModelError, match=message):
        fit.density_test(**options)


def test_growth_without_a_random_effect_gets_a_start_at_a_negative_slope(shared):
    model = ddml.DensityPradel(ddml.read(shared / "data/hoopoe/breeders.csv"), lam="~density", phi="~1", p="~1")
    starts = ([-0.6, 1.5, 0.35, -0.5, 0.3], [-0.6, 1.5, 0.0, 0.0, 0.3])
    assert model.fit().llf == pytest.approx(max(model.fit(start).llf for start in starts))


def test_a_slope_that_the_data_do_not_determine_is_not_tested(regulated):
    with pytest.raises(ddml.ModelError, match="do not determine|did not converge"):
        ddml.DensityPradel(regulated, lam="~density + time").fit().density_test(n_boot=19)


def test_restricted_fits_with_different_slopes_are_not_compared(regulated):
    with pytest.raises(ddml.ModelError, match="REML"):
        ddml.compare([ddml.DensityPradel(regulated, lam=lam).fit(reml=True) for lam in ("~(1|time)", None)])


def test_the_hessian_of_resamples_gives_the_exact_likelihood(awkward):
    fit = ddml.DensityPradel(awkward, lam="~density + sex + (1|time)", eta="~1").fit()
    point = fit_of(fit).point + 0.05
    laplace = laplace_of(fit_of(fit).problem)
    exact, quick = laplace.at(point[None]), laplace.rough().at(point[None])
    assert quick.value == pytest.approx(exact.value, abs=1e-4)
    np.testing.assert_allclose(quick.gradient, exact.gradient, atol=1e-3)
