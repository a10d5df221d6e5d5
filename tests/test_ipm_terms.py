"""Log density, longer lags, thresholds and splines in the integrated model."""

import re

import numpy as np
import pytest

import ddml
from benchmarks.coverage.integrated import REGULATED, curved, study
from ddml.core.estimator import estimate
from ddml.results.results import fit_of
from tests.populations import spatial_study

STEADY = {name: (level, slope, 0.0) for name, (level, slope, _) in REGULATED.items()}
SHAPES = {
    "phi_juvenile": "~above(density, N=2000)",
    "phi_adult": "~lag(density, 2)",
    "fecundity": "~density",
    "p": "~1",
}


def large(rates, sizes):
    return curved(rates, np.array(sizes[-3:]) / 20)


def kicked(rates, sizes):
    """Harsh years in a fixed order make the size vary widely."""
    return np.add(large(rates, sizes), [0, 0, 0.5 * np.sin(len(sizes))])


@pytest.fixture(scope="module")
def data():
    return study(np.random.default_rng(0), STEADY, 1.0, 25, first=2000, lines_of=kicked)[0]


def curve_of(ax):
    return max(ax.lines, key=lambda line: len(line.get_xdata()))


def fitted(data, **changes):
    options = SHAPES | {"p": "~(1|time)", "time_covariates": {"kick": 0.5 * np.sin(np.arange(25) + 13)}} | changes
    return ddml.IPM(data, **options | {"fecundity": options["fecundity"] + " + offset(kick)"}).fit()


@pytest.fixture(scope="module")
def fit(data):
    return fitted(data, fecundity="~ns(density, 3)")


def test_a_threshold_a_delay_and_a_spline_are_recovered(data, fit):
    slopes, counts = fit.slopes(), data.annual["count"]
    assert slopes.index[1:3].tolist() == ["phi_adult.lag(density, 2)", "fecundity.ns(density, 3)[1]"]
    assert (np.abs(slopes["per_animal"][:2] - [-0.001, -0.00025]) < 3 * slopes["se_per_animal"][:2]).all()
    assert (slopes["se_per_animal"][:2] < 0.3 * slopes["per_animal"][:2].abs()).all()
    assert slopes["per_animal"][2:].isna().all()
    sizes = np.quantile(counts, [0, 0.3, 0.7, 1])
    curve = fit.get_prediction("fecundity", {"density": (sizes - counts.mean()) / counts.std(), "kick": 0.0})
    assert (np.abs(curve.predicted - 3 * (sizes / 2000) ** -0.3) < 3 * curve.se).all()
    assert fit.wald_test_terms().table.loc["fecundity.ns(density, 3)", "df_constraint"] == 3


def test_a_slope_on_log_size_is_recovered(data):
    fit = fitted(data, form="log")
    row = fit.slopes().loc["fecundity.density"]
    assert row["per_log"] == pytest.approx(-0.3, abs=3 * row["se_per_log"])
    assert row["se_per_log"] < 0.05
    counts = np.log(data.annual["count"].to_numpy())
    assert fit.naive().loc["lam.density", "per_log"] == pytest.approx(np.polyfit(counts[:-1], np.diff(counts), 1)[0])
    line = curve_of(fit.plot("fecundity", x="density"))
    assert np.polyfit(*np.log(line.get_data()), 1)[0] == pytest.approx(row["per_log"])
    assert "density is (log N - " in str(fit.summary())


def test_predictions_and_plots_take_the_earlier_density(fit):
    sizes, counts = fit.estimates("N")["estimate"], fit.model.population.annual["count"]
    density = ((sizes - counts.mean()) / counts.std()).to_numpy()
    rows = {"density": density[2:-1], "lag(density,2)": density[:-3]}
    np.testing.assert_allclose(fit.predict("phi_adult", rows), fit.estimates("phi_adult")["estimate"][2:])
    young = fit.predict("phi_juvenile", {"density": density[:-1]})
    np.testing.assert_allclose(young, fit.estimates("phi_juvenile")["estimate"])
    ax = fit.plot("phi_adult", x="density")
    assert ax.get_xlabel().endswith("2 years before")
    np.testing.assert_allclose(curve_of(ax).get_xdata()[[0, -1]], [sizes[:-3].min(), sizes[:-3].max()])


def test_simulated_studies_follow_the_terms(fit):
    inner = fit_of(fit)
    point = np.where(np.isin(np.arange(len(inner.point)), inner.problem.design.latent), 0.0, inner.point)
    again = inner.problem.with_data(inner.problem.simulate(point, np.random.default_rng(1)))
    refit = estimate(again)
    slopes = fit.params.index.str.contains("density")
    errors = (again.design.to_coefficients @ refit.point - fit.params) / refit.standard_errors
    assert (errors[slopes].abs() < 3).all()


def test_the_terms_are_tested_and_saved(fit, tmp_path):
    test = fit.density_test("fecundity", n_boot=19, seed=1)
    assert (test.alternative, test.pvalue, test.n_failed) == ("two-sided", 0.05, 0)
    fit.save(tmp_path / "fit.json")
    np.testing.assert_allclose(ddml.load(tmp_path / "fit.json").estimates("N")["se"], fit.estimates("N")["se"], 0.02)


@pytest.mark.parametrize(
    ("first", "second"),
    [
        ("~lag(density, 1)", "~lag(density)"),
        ("~density + lag(density)", "~density + diff(density)"),
        ("~density + above(density, 0.2)", "~below(density, .2) + above(density, 2e-1)"),
        ("~ns(lag(density, 2), 1)", "~lag(density, k=2)"),
    ],
)
def test_spellings_of_one_model_agree(first, second):
    data = ddml.simulate_population(n_years=12, seed=1).data
    options = {"phi_juvenile": "~1", "fecundity": "~1", "p": "~1", "count_sd": 1.0}
    fits = [ddml.IPM(data, phi_adult=formula, **options).fit() for formula in (first, second)]
    assert fits[0].llf == pytest.approx(fits[1].llf, abs=1e-4)


@pytest.mark.parametrize(
    ("formula", "words"),
    [
        ("~above(density, 60)", "must lie among the counts. Give a density between"),
        ("~below(density, N=1)", "between N="),
        ("~above(density)", "write it as above(density, 0.5)"),
        ("~lag(density, 0)", "write it as lag(density), or"),
        ("~lag(density, 22)", "at most 21"),
        ("~ns(density, 40)", "Ask for fewer"),
        ("~density + ns(density, 3)", "already determine ns(density, 3)[3]"),
        ("~log(density)", "form='log'"),
        ("~bs(density, df=4)", "ns(density, 3)"),
        ("~density:lag(density, 2)", "cannot multiply"),
    ],
)
def test_bad_terms_are_refused(data, formula, words):
    with pytest.raises(ddml.ModelError, match=re.escape(words)):
        ddml.IPM(data, phi_adult=formula)


@pytest.mark.parametrize("term", ["lag(density, 2)", "above(density, 0)", "ns(density, 3)"])
def test_other_models_refuse_them(term):
    with pytest.raises(ddml.ModelError, match=re.escape(f"only IPM takes {term}.")):
        ddml.DensityPradel(ddml.load_sample(), phi=f"~{term}")
    with pytest.raises(ddml.ModelError, match=re.escape(f"only IPM takes {term}.")):
        ddml.DensitySCR(spatial_study(np.random.default_rng(0), shape=(10, 10), pool=40, n_years=4)[0], phi=f"~{term}")
