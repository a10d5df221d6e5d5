"""Barker's regression with weights, with a threshold, and from a robust design."""

import warnings
from functools import partial

import numpy as np
import pytest
import statsmodels.api as sm
from scipy import integrate, stats

import ddml
from benchmarks.coverage.barker import followed, line
from ddml.density.barker.pairs import pairs_from_fit
from ddml.inference.matrices import dense
from ddml.results.results import fit_of
from ddml.terms.periods.flows import _luck

Barker = ddml.BarkerRegression


def noisy(n, threshold=-np.inf):
    """Skewed sizes. The errors of size and rate go opposite ways, and are larger in every other pair."""
    rng = np.random.default_rng(0)
    size, (shared, own, process) = 300 * np.exp(0.25 * rng.standard_normal(n)), rng.standard_normal((3, n))
    sd = np.resize([10.0, 45.0], n)
    rate = 0.8 - 0.001 * np.maximum(size - max(threshold, 0), 0) + sd * (own - shared) / 1000 + 0.01 * process
    errors = {"exog_var": sd**2, "cross_cov": -(sd**2) / 1000, "endog_cov": 2 * (sd / 1000) ** 2}
    return rate, sm.add_constant(size + sd * shared), errors


def plain(y, x, variance, cross, weights):
    """The slope from weighted moments."""
    dx, dy = x - np.average(x, weights=weights), y - np.average(y, weights=weights)
    return weights @ (dx * dy - cross) / (weights @ (dx * dx - variance))


def test_the_weighted_form_agrees_with_plain_algebra():
    y, X, errors = noisy(40)
    variance, cross, of_rate = errors.values()
    fit, (const, slope) = Barker(y, X, **errors).fit(weighted=True), Barker(y, X, **errors).fit().params
    sampling = of_rate - 2 * slope * cross + slope**2 * variance
    process = np.sum((y - const - slope * X[:, 1]) ** 2) / 38 - sampling.mean()
    weights = 1 / (sampling + max(process, sampling.mean() / 10))
    np.testing.assert_allclose(fit.weights, weights / weights.mean())
    assert fit.params["x1"] == pytest.approx(plain(y, X[:, 1], variance, cross, weights))
    others = [plain(y, X[:, 1], variance, cross, weights * (np.arange(40) != row)) for row in range(40)]
    assert fit.bse["x1"] == pytest.approx(np.sqrt(39 * np.var(others)))


def test_weights_recover_the_slope_more_precisely():
    y, X, errors = noisy(600)
    even, weighted = (Barker(y, X, **errors).fit(weighted=choice) for choice in (False, True))
    assert weighted.params["x1"] == pytest.approx(-0.001, abs=3 * weighted.bse["x1"])
    assert weighted.bse["x1"] < 0.7 * even.bse["x1"]
    assert even.weights is None
    with pytest.raises(ddml.ModelError, match="Give endog_cov"):
        Barker(y, X, exog_var=errors["exog_var"]).fit(weighted=True)


def test_a_threshold_agrees_with_numerical_integrals():
    y, X, errors = noisy(30, 300)
    grid = np.linspace(-8, 8, 20001)[:, None]

    def corrected(size, power):
        again = np.maximum(size + np.sqrt(errors["exog_var"]) * grid - 300, 0) ** power
        return 2 * np.maximum(size - 300, 0) ** power - integrate.trapezoid(again * stats.norm.pdf(grid), grid, axis=0)

    x, steepness = corrected(X[:, 1], 1), (corrected(X[:, 1] + 0.01, 1) - corrected(X[:, 1] - 0.01, 1)) / 0.02
    expected = plain(y, x, x * x - corrected(X[:, 1], 2), errors["cross_cov"] * steepness, np.ones(30))
    assert Barker(y, X, threshold=300, **errors).fit().params["x1"] == pytest.approx(expected, rel=1e-3)


@pytest.mark.parametrize("weighted", [False, True])
def test_a_slope_above_a_threshold_is_recovered(weighted):
    y, X, errors = noisy(1000, 300)
    fit = Barker(y, X, threshold=300, **errors).fit(weighted=weighted)
    assert (np.abs(fit.params - [0.8, -0.001]) < 3 * fit.bse).all()
    assert fit.bse["x1"] < 1e-4


def test_a_threshold_among_exact_sizes_is_least_squares():
    y, X, _ = noisy(30, 300)
    fit = Barker(y, X, exog_var=np.zeros(30), threshold=300).fit()
    expected = sm.OLS(y, sm.add_constant(np.maximum(X[:, 1] - 300, 0))).fit().params
    np.testing.assert_allclose([fit.params, fit.naive.params], [expected, expected])
    curve = next(one for one in fit.plot().lines if len(one.get_xdata()) > 100)
    np.testing.assert_allclose(curve.get_ydata(), expected[0] + expected[1] * np.maximum(curve.get_xdata() - 300, 0))


def test_both_forms_are_named_and_saved(tmp_path):
    fit = Barker.from_fit(ddml.JollySeber(ddml.load_sample()).fit(), threshold=280).fit(weighted=True)
    assert "Weighted Barker regression of phi on N above 280" in str(fit.summary())
    fit.save(tmp_path / "fit.json")
    assert str(ddml.load(tmp_path / "fit.json").summary()) == str(fit.summary())


@pytest.mark.parametrize("threshold", [0, 1e4, np.nan, "300"])
def test_a_threshold_outside_the_sizes_is_refused(threshold):
    y, X, errors = noisy(30)
    with pytest.raises(ddml.ModelError, match="Give a value of x1 between"):
        Barker(y, X, threshold=threshold, **errors)


@pytest.fixture(scope="module")
def robust():
    return followed(np.random.default_rng(0), np.full(25, 0.25), partial(line, 0.6, -0.001), 0.3, 4, births_sd=0.6)[0]


def test_a_robust_design_gives_every_pair_and_the_slope(robust):
    fits = [
        ddml.RobustDesign(robust, phi="~time", p="~time", f0=None).fit(),
        ddml.RobustDesign(robust, phi="~time", p="~time").fit(),
        ddml.RobustPradel(robust, phi="~time", p="~time", f="~time").fit(),
    ]
    first, *others = (Barker.from_fit(fit).fit() for fit in fits)
    np.testing.assert_allclose(first.model.exog[:, 1], fits[0].estimates("N")["estimate"][:-1])
    assert first.params["N"] == pytest.approx(-0.001, abs=2.5 * first.bse["N"])
    assert first.bse["N"] < 0.0004
    np.testing.assert_allclose([other.params["N"] for other in others], first.params["N"], rtol=0.02)


@pytest.mark.slow
def test_a_robust_designs_covariances_are_those_of_its_errors():
    rng, rows = np.random.default_rng(0), []
    for _ in range(20):
        data, sizes = followed(rng, np.full(12, 0.3), partial(line, 0.85, 0.0), 0.5, 2, births_sd=0.0)
        fit = ddml.RobustDesign(data, phi="~time", p="~time", f0=None).fit()
        with warnings.catch_warnings(action="ignore", category=ddml.ReliabilityWarning):
            model = Barker.from_fit(fit)
        at = np.asarray(model.data.row_labels, dtype=int) - 1
        squares = (model.exog[:, 1] - sizes[at]) ** 2
        rows += zip(squares, model.exog_var[:, 1, 1], fit.estimates("N")["se"][at] ** 2, strict=True)
    seen, used, reported = np.mean(rows, axis=0)
    assert used == pytest.approx(seen, rel=0.25)
    assert used < 0.8 * reported


@pytest.mark.parametrize("interval", [1, 2])
def test_the_luck_of_catches_counts_once_in_the_covariance_of_recruitment(interval):
    """The errors of a fit's own f give it by another way, once those of N have the same luck."""
    data = followed(np.random.default_rng(0), np.full(12, 0.3), partial(line, 0.85, 0.0), 0.5, 2, births_sd=0.0)[0]
    data = ddml.Histories(data.to_frame(), data.intervals * interval)
    fit = fit_of(results := ddml.RobustDesign(data, phi="~time", p="~time", f0=None).fit())
    sd, slopes, rest = _luck(fit)
    luck = sd[:, None] * np.hstack([dense(fit.solution.errors(slopes)), rest])
    of_sizes = luck[:11].copy()
    of_sizes[:, : -len(rest)] += dense(fit.estimates("N").cov_root)[:11, :-12]
    expected = (dense(fit.estimates("f").cov_root) * of_sizes).sum(axis=1)
    np.testing.assert_allclose(pairs_from_fit(results, "f", None, [])[0].cross_cov, expected, rtol=0.02)


@pytest.mark.parametrize(
    ("family", "options", "rate", "words"),
    [
        (ddml.RobustDesign, {"f0": None}, "phi", "phi='~1' does not let"),
        (ddml.RobustDesign, {"phi": "~time", "f0": "~1"}, "phi", "f0='~1' does not let"),
        (ddml.RobustPradel, {"phi": "~time"}, "phi", "lam='~1' does not let"),
        (ddml.RobustPradel, {}, "f", "Use RobustDesign"),
        (ddml.RobustPradel, {"abundance": "linked"}, "phi", "Use RobustDesign"),
    ],
)
def test_robust_fits_that_smooth_are_refused(robust, family, options, rate, words):
    with pytest.raises(ddml.ModelError, match=words):
        Barker.from_fit(family(robust, **options).fit(), rate=rate)
