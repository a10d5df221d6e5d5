"""The integrated population model and its data."""

import io

import numdifftools
import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats
from scipy.interpolate import CubicSpline
from scipy.special import expit

import ddml
from tests import plain
from tests.conftest import histories

STEADY = {"phi_juvenile": "~1", "phi_adult": "~1", "fecundity": "~1", "p": "~1"}
LARGE = {
    "initial": 400,
    "phi_juvenile": (0, -0.004, 0.15),
    "phi_adult": (1.735, -0.002, 0.2),
    "fecundity": (1.386, -0.001, 0.1),
}


@pytest.fixture(scope="module")
def study():
    return ddml.simulate_population(seed=3, n_years=8).data


def with_annual(data, **columns):
    return ddml.PopulationData(juveniles=data.juveniles, adults=data.adults, annual=data.annual.assign(**columns))


def square_and_lag(counts, params, sizes):
    density = (sizes - counts.mean()) / counts.std()
    return params[1] * density[:-1] ** 2, params[3] * np.append(density[0], density[:-2]), params[5] * density


def threshold_delay_and_spline(counts, params, sizes):
    """On log size. The spline's two coefficients are the sixth and the last."""
    centre, spread = np.log(counts).mean(), np.log(counts).std()
    density, seen = (np.log(sizes) - centre) / spread, np.unique((np.log(counts.dropna()) - centre) / spread)
    corner, knots = (np.log(counts.median() + 0.5) - centre) / spread, [seen[0], np.median(seen), seen[-1]]
    spline, within = CubicSpline(knots, [0, params[5], params[-1]], bc_type="natural"), density.clip(*knots[::2])
    return (
        params[1] * 0.25 * np.logaddexp(0, (density[:-1] - corner) / 0.25),
        params[3] * density[np.maximum(np.arange(len(sizes) - 1) - 2, 0)],
        spline(within) + spline(within, 1) * (density - within),
    )


def plain_joint(data, params, sizes, error, effects):
    """The log density of the data and of these sizes, cell by cell."""
    annual, total = data.annual, 0.0
    on_young, on_adults, on_broods = effects(annual["count"], params, sizes)
    young, phi, brood = expit(params[0] + on_young), expit(params[2] + on_adults), np.exp(params[4] + on_broods)
    p = [expit(params[7])] * len(sizes)
    for marray, first in ((data.juveniles, young), (data.adults, phi)):
        for t, row in enumerate(marray.to_numpy()):
            texts = [
                "".join("1" if at in (t, later) else "0" for at in range(len(sizes)))
                for later in range(t + 1, len(sizes))
            ]
            cells = [plain.cjs(text, True, [*phi[:t], first[t], *phi[t + 1 :]], p) for text in texts]
            total += row[t:] @ np.log([*cells, 1 - sum(cells)])
    gain = 0.4 * brood[:-1] * young + np.exp(params[6])
    total += stats.norm.logpdf(
        sizes[1:], sizes[:-1] * (gain + phi), np.sqrt(sizes[:-1] * (gain + phi * (1 - phi)))
    ).sum()
    of_counts = {
        "normal": lambda: stats.norm.logpdf(annual["count"], sizes, params[8]),
        "lognormal": lambda: stats.lognorm.logpdf(annual["count"], params[8], scale=sizes),
        "poisson": lambda: stats.poisson.logpmf(annual["count"], sizes),
    }
    return (
        total
        + np.nansum(stats.poisson.logpmf(annual["fledglings"], annual["broods"] * brood))
        + np.nansum(of_counts[error]())
    )


@pytest.mark.parametrize(
    ("error", "sd", "form"),
    [("normal", [2.0], "linear"), ("lognormal", [0.1], "linear"), ("poisson", [], "linear"), ("normal", [1.0], "log")],
)
def test_likelihood_against_a_plain_laplace_approximation(study, error, sd, form):
    data = study.window(1, 6)
    gap = data.annual.mask(data.annual["year"] == 3)
    data = with_annual(data, count=gap["count"], broods=gap["broods"], fledglings=gap["fledglings"])
    formulas, effects = ["~I(density^2)", "~lag(density)", "~density"], square_and_lag
    params = values = np.array([-1.5, -0.03, 1, -0.1, 1, -0.05, -3, 0, *sd])
    if form == "log":
        formulas = [f"~above(density, N={gap['count'].median() + 0.5})", "~lag(density, 2)", "~ns(density, 2)"]
        effects, params, values = threshold_delay_and_spline, np.insert(params, 6, -0.2), np.append(params, -0.2)
    options = dict(zip(STEADY, [*formulas, "~1"], strict=True))
    model = ddml.IPM(data, sex_ratio=0.4, count_error=error, form=form, immigration="~1", **options)
    counts = data.annual["count"].to_numpy()
    is_log = np.isnan(counts) | (error != "normal")

    def loss(latent):
        sizes = np.where(is_log, np.exp(latent * is_log), latent)
        return -plain_joint(data, values, sizes, error, effects) - latent @ is_log

    guess = np.nan_to_num(counts, nan=30)
    mode = optimize.minimize(loss, np.where(is_log, np.log(guess), guess))
    expected = -mode.fun - np.linalg.slogdet(numdifftools.Hessian(loss, 1e-3)(mode.x) / (2 * np.pi))[1] / 2
    assert model.loglike(params) == pytest.approx(expected, abs=1e-3)
    np.testing.assert_allclose(
        model.score(params), numdifftools.Gradient(model.loglike, 1e-4)(params), atol=5e-3, rtol=1e-3
    )


@pytest.fixture(scope="module")
def large_fit():
    data, sizes = ddml.simulate_population(seed=1, n_years=25, detection=1, **LARGE)
    return ddml.IPM(
        with_annual(data, count=sizes.to_numpy() + np.random.default_rng(1).normal(0, 8, 25)), count_sd=8
    ).fit(), sizes


def test_slopes_and_sizes_are_recovered(large_fit):
    fit, sizes = large_fit
    slopes, table = fit.slopes(), fit.estimates("N")
    assert (np.abs(slopes["per_animal"] - [-0.004, -0.002, -0.001]) < 3 * slopes["se_per_animal"]).all()
    assert (np.abs(table["estimate"] - sizes.to_numpy()) < 3.5 * table["se"]).all()
    line, truth = fit.growth_regression(), stats.linregress(sizes[:-1], np.diff(np.log(sizes)))
    assert line["per_animal"] == pytest.approx(truth.slope, abs=truth.stderr)
    assert line["se_per_animal"] == pytest.approx(truth.stderr, rel=0.3)
    again = ddml.IPM(fit.simulate(seed=1), count_sd=8).fit()
    assert (np.abs(again.slopes()["per_animal"] - slopes["per_animal"]) < 3 * again.slopes()["se_per_animal"]).all()
    assert fit.plot("N").lines[-1].get_label() == "Count"
    assert all(fit.plot(name, x="density").get_xlim()[0] > 100 for name in ("lam", "phi_adult", "fecundity"))


def test_the_tests_find_regulation(large_fit):
    fit = large_fit[0]
    tests = {name: fit.density_test(name, n_boot=19, seed=1) for name in ("phi_juvenile", "all", "lam")}
    assert all(test.pvalue <= 0.1 and not test.n_failed for test in tests.values())
    without = ddml.IPM(fit.model.population, count_sd=8, **dict.fromkeys(list(STEADY)[:3], "~(1|time)")).fit()
    assert tests["all"].statistic ** 2 == pytest.approx(2 * (fit.llf - without.llf), abs=0.01)
    assert tests["lam"].simulated.mean() < -0.5


def test_the_naive_analysis_is_separate_regressions(study):
    import statsmodels.api as sm

    table, annual = ddml.IPM(study, **(STEADY | {"fecundity": "~density"})).fit().naive(), study.annual
    peer = sm.GLM(
        annual["fledglings"],
        sm.add_constant(annual["count"]),
        sm.families.Poisson(),
        exposure=annual["broods"].to_numpy(),
    ).fit()
    line = stats.linregress(annual["count"][:-1], np.diff(np.log(annual["count"])))
    np.testing.assert_allclose(
        table[["per_animal", "se_per_animal"]],
        [[peer.params["count"], peer.bse["count"]], [line.slope, line.stderr]],
        rtol=1e-3,
    )


def test_fecundity_without_breeding_records(large_fit):
    data = large_fit[0].model.population
    data = ddml.PopulationData(juveniles=data.juveniles, adults=data.adults, annual=data.annual[["year", "count"]])
    row = ddml.IPM(data, **STEADY).fit().estimates("fecundity").iloc[0]
    assert row["estimate"] == pytest.approx(large_fit[0].estimates("fecundity")["estimate"].mean(), rel=0.1)
    assert set(ddml.IPM(data, immigration="~1", **STEADY).fit().estimates("fecundity")["status"]) == {"confounded"}


def test_warnings(study):
    with pytest.warns(ddml.ReliabilityWarning, match="hard to identify"):
        ddml.IPM(study, immigration="~density")
    with pytest.warns(ddml.ReliabilityWarning, match="far from normal"):
        ddml.IPM(with_annual(study, count=study.annual["count"] // 8), **STEADY).fit()


def test_histories_become_m_arrays_and_windows_cut_them():
    frame = pd.DataFrame(
        {"ch": ["1011", "1000", "0110", "0101"], "freq": [2, 5, -1, 3], "stage": ["chick", "chick", "chick", "old"]}
    )
    annual = pd.DataFrame({"year": [2004, 2001, 2006], "count": [7, 5, 9]})
    data = ddml.PopulationData.from_histories(
        ddml.Histories(frame, begin_time=2001), annual, age="stage", juvenile="chick"
    )
    assert data.juveniles.to_numpy().tolist() == [[0, 2, 0, 5], [0, 1, 0, 0], [0, 0, 0, 0]]
    assert data.adults.to_numpy().tolist() == [[0, 0, 0, 0], [0, 0, 3, 0], [0, 0, 2, 0]]
    np.testing.assert_array_equal(data.annual["count"], [5, np.nan, np.nan, 7, np.nan, 9])
    assert data.window(2001, 2003).adults.to_numpy().tolist() == [[0, 0, 0], [0, 0, 3]]
    with pytest.raises(ddml.DataError, match="counts are of 2001.*run from 1 to 4"):
        ddml.PopulationData.from_histories(ddml.Histories(frame), annual, age="stage", juvenile="chick")
    with pytest.raises(ddml.DataError, match="PopulationData"):
        ddml.IPM(histories({"11": 1}))


def test_years_go_by_label(study):
    shuffled = ddml.PopulationData(
        juveniles=study.juveniles.iloc[::-1, ::-1], adults=study.adults, annual=study.annual[::-1]
    )
    assert ddml.IPM(shuffled, **STEADY).fit().llf == ddml.IPM(study, **STEADY).fit().llf


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("year,2002,2003\n2001,5,2\n2002,0,6", "column 'never'"),
        ("year,2002,2003,never\n2001,5,2,9\n2002,1,6,9", "released in 2002 are next caught in 2002"),
        ("year,2001,2002,never\n2001,5,2,9\n2002,0,6,9", "each year from 2002 to 2003"),
        ("year,2002,2003,never\n2001,5,-2,9\n2002,0,6,9", "year 2001, column 2003"),
        ("year,2002,2003,never\n2001,,2,9\n2002,0,6,9", "year 2001, column 2002"),
        ("year,released,2002,2003\n2001,6,5,2\n2002,9,0,6", "2001 do not add up"),
        ("year,2002,2003,2004,never\n2001,5,2,0,9\n2003,0,0,6,9", "no row for the year.* 2002"),
    ],
)
def test_malformed_m_arrays(text, words):
    with pytest.raises(ddml.DataError, match=words):
        ddml.read_marray(io.StringIO(text))


def test_the_hoopoes_fit(shared):
    marked = ddml.read(shared / "data/hoopoe/histories.csv", begin_time=2002)
    data = ddml.PopulationData.from_histories(
        marked, pd.read_csv(shared / "data/hoopoe/annual.csv"), age="marked_as", juvenile="nestling"
    )
    fit = ddml.IPM(data, immigration="~(1|time)").fit()
    assert fit.converged
    assert fit.params["count.sd(time)"] < 0.05
    assert fit.estimates("N")["se"].min() > 1


def test_its_own_tables_read_back_from_files(study, tmp_path):
    paths = {name: tmp_path / f"{name}.csv" for name in ("juveniles", "adults", "annual")}
    for name, path in paths.items():
        getattr(study, name).to_csv(path, index=name != "annual")
    again = ddml.PopulationData(**paths)
    assert all(getattr(again, name).equals(getattr(study, name)) for name in paths)


def test_the_naive_analysis_takes_c_hat(study):
    fit = ddml.IPM(study, **(STEADY | {"phi_adult": "~density"})).fit()
    assert fit.with_c_hat(4).naive()["se_per_sd"].iloc[0] == pytest.approx(2 * fit.naive()["se_per_sd"].iloc[0])


def test_a_search_that_creeps_still_ends_at_a_maximum():
    # Here the likelihood curves upward along the counts' error, where Fisher scoring alone takes hundreds of steps.
    data = ddml.simulate_population(detection=0.5, seed=np.random.default_rng((0, 335))).data
    fit = ddml.IPM(data).fit(maxiter=80)
    assert fit.converged
    assert np.abs(fit.model.score(fit.params) * fit.bse.fillna(0)).max() < 0.01


def test_counts_that_the_rates_cannot_explain_are_pointed_out():
    data = ddml.simulate_population(n_years=25, seed=2).data
    # As if most recruits came from outside.
    short = data.annual.assign(fledglings=data.annual["fledglings"] // 4)
    leaky = ddml.PopulationData(juveniles=data.juveniles, adults=data.adults, annual=short)
    with pytest.warns(ddml.ReliabilityWarning, match="disagree.*immigration="):
        ddml.IPM(leaky, **STEADY).fit()
    assert "disagree" not in str(ddml.IPM(leaky, immigration="~1", **STEADY).fit().summary())
