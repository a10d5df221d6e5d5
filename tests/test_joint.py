"""Histories joined to abundance, and covariates that are estimates."""

import numdifftools
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import integrate, optimize, stats
from scipy.special import expit

import ddml
from ddml.models.base import problem_of
from ddml.results.results import fit_of
from tests import plain
from tests.conftest import histories
from tests.populations import regulated_study, steady_study

VALUES = np.array([50, 61, np.nan, 90])


@pytest.mark.parametrize("distribution", ["normal", "lognormal", "poisson", "negative_binomial"])
def test_likelihood_is_pradels_and_that_of_the_sizes(distribution):
    rows = [(ch, n) for ch in plain.every_history(4) for n in (3, -1)]
    data = ddml.Histories(pd.DataFrame(rows, columns=["ch", "freq"]), [2, 1, 0.5])
    covariance = 30 * np.eye(4) + 10
    options = {"abundance_cov": covariance} if "normal" in distribution else {}
    frame = pd.DataFrame({"time": data.times, "estimate" if options else "count": VALUES})
    model = ddml.JointPradel(data, abundance=frame, distribution=distribution, eta="~1", **options)
    params = np.array([0.3, -0.2, 0.25, 1.0, 4.0, -2.0])[: len(model.exog_names)]
    sizes = np.exp(4) * np.cumprod(np.append(1, np.exp(0.25) ** data.intervals * (1 - expit(-0.2) * expit(-1))))
    y, sizes, covariance = VALUES[[0, 1, 3]], sizes[[0, 1, 3]], covariance[:3, :3]
    expected = {
        "normal": stats.multivariate_normal.logpdf(y, sizes, covariance),
        "lognormal": stats.multivariate_normal.logpdf(np.log(y / sizes), cov=covariance / np.outer(y, y))
        - np.log(y).sum(),
        "poisson": stats.poisson.logpmf(y, sizes).sum(),
        "negative_binomial": stats.nbinom.logpmf(y, np.exp(2), 1 / (1 + sizes * np.exp(-2))).sum(),
    }[distribution]
    assert model.loglike(params) == pytest.approx(ddml.Pradel(data, eta="~1").loglike(params[:4]) + expected)
    np.testing.assert_allclose(model.hessian(params), numdifftools.Hessian(model.loglike, 1e-4)(params), atol=2e-3)


def test_counts_alone_are_a_regression():
    times = np.array([1, 2, 3, 5, 6, 7, 8, 9, 12, 13])
    counts = np.random.default_rng(0).negative_binomial(8, 8 / (8 + 60 * 1.1**times))
    frame, columns = pd.DataFrame({"year": times, "count": counts}), sm.add_constant(times - 1.0)
    for distribution, peer in [("poisson", sm.Poisson), ("negative_binomial", sm.NegativeBinomial)]:
        fit = ddml.JointPradel(None, abundance=frame, distribution=distribution).fit()
        other = peer(counts, columns).fit(disp=0)
        assert fit.llf == pytest.approx(other.llf, abs=1e-5)
        np.testing.assert_allclose(
            [fit.params.iloc[:2], fit.bse.iloc[:2]], [other.params[1::-1], other.bse[1::-1]], rtol=2e-3
        )
        assert fit.nobs == 10


def test_estimates_alone_give_their_ratios_and_bridge_a_gap():
    frame = pd.DataFrame({"estimate": VALUES, "se": [5, 6, np.nan, 9]}, index=[2001, 2002, 2003, 2004])
    fit = ddml.JointPradel(abundance=frame, lam="~time").fit()
    table = fit.estimates("lam")
    assert table["status"].tolist() == ["ok", "confounded", "confounded"]
    assert table.loc[0, ["estimate", "se"]].tolist() == pytest.approx([1.22, 1.22 * np.hypot(0.1, 6 / 61)])
    assert fit.geometric_mean(start=2002, end=2004)["estimate"][0] == pytest.approx(np.sqrt(90 / 61))


@pytest.fixture(scope="module")
def study():
    rng = np.random.default_rng(1)
    population = steady_study(rng, 7, 600)
    estimates = population.size + rng.normal(0, 50, 7)
    return population.histories(), pd.DataFrame({"time": range(1, 8), "estimate": estimates, "se": 50})


def test_sharing_growth_gains_precision_and_can_be_tested(study):
    data, frame = study
    shared, separate = (
        ddml.JointPradel(data, abundance=frame, lam="~time", growth=growth).fit() for growth in ("shared", "separate")
    )
    parts = [ddml.Pradel(data, lam="~time").fit(), ddml.JointPradel(abundance=frame, lam="~time").fit()]
    assert separate.llf == pytest.approx(sum(part.llf for part in parts))
    assert all((shared.estimates("lam")["se"] < part.estimates("lam")["se"]).all() for part in parts)
    test = shared.shared_growth_test()
    assert test[["statistic", "pvalue", "df"]].tolist() == pytest.approx(separate.compare_lr_test(shared))
    pd.testing.assert_series_equal(test, separate.shared_growth_test())
    drifting = frame.assign(estimate=frame["estimate"] * 1.15 ** frame["time"])
    assert ddml.JointPradel(data, abundance=drifting).fit().shared_growth_test()["pvalue"] < 1e-4
    with pytest.raises(ddml.ModelError, match="cannot be compared"):
        ddml.compare([shared, parts[0]])
    wald, boot = (shared.estimates("N", method=method, n_boot=39, seed=1) for method in ("wald", "bootstrap"))
    np.testing.assert_allclose(boot[["lower", "upper"]], wald[["lower", "upper"]], rtol=0.1)


def test_groups_have_their_own_series_or_one_total():
    rng = np.random.default_rng(2)
    sites = {"a": steady_study(rng, 6, 20_000, f=0.5, p=0.3), "b": steady_study(rng, 6, 40_000, f=0.1, p=0.6)}
    data = ddml.Histories(pd.concat([site.histories().to_frame().assign(site=name) for name, site in sites.items()]))
    apart = pd.concat(
        [pd.DataFrame({"time": range(1, 7), "site": name, "count": site.size // 100}) for name, site in sites.items()]
    )
    for frame in (apart.sort_values(["time", "site"]), apart.groupby("time", as_index=False)["count"].sum()):
        model = ddml.JointPradel(data, abundance=frame, lam="~site", p="~site")
        fit = model.fit()
        np.testing.assert_allclose(fit.estimates("N")["estimate"], frame["count"], rtol=0.03)
        near = fit.params.to_numpy() + 0.01
        np.testing.assert_allclose(
            model.score(near), numdifftools.Gradient(model.loglike, 1e-5)(near), rtol=1e-4, atol=1e-3
        )


@pytest.mark.parametrize("alone", [False, True])
def test_growth_on_abundance(alone):
    rng = np.random.default_rng(3)
    population = regulated_study(rng, 20, -1.0, initial=1000, sd=0.15)
    frame = pd.DataFrame({"time": range(1, 21), "count": rng.poisson(3 * population.size)})
    fit = ddml.JointPradel(None if alone else population.histories(), abundance=frame, growth="density").fit()
    assert isinstance(fit.model, ddml.JointPradel)
    assert fit.model.formulas["lam"] == "~density + (1|time)"
    np.testing.assert_allclose(fit.estimates("N")["estimate"], 3 * population.size, rtol=0.12)
    test = fit.density_test(n_boot=19, seed=1)
    assert test.statistic < -2
    assert test.pvalue <= 0.1
    assert np.abs(np.log(fit.simulate(seed=1).abundance["count"] / frame["count"].mean())).max() < 1.5


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (lambda frame: frame.assign(time=frame["time"] + 2), "8, 9"),
        (lambda frame: frame.assign(estimate=frame["estimate"].mask(frame["time"] == 3, -1)), "-1 at time 3"),
        (lambda frame: frame.assign(se=frame["se"].mask(frame["time"] == 4)), "missing or 0 at time 4"),
        (lambda frame: frame.drop(columns="se"), "'estimate' with 'se'"),
        (lambda frame: frame.drop(columns="time"), "no times"),
        (lambda frame: frame[["time"]].assign(count=2.5), "whole number"),
        (lambda frame: pd.concat([frame, frame[:1]]), "1 twice"),
    ],
)
def test_bad_abundance(study, change, words):
    with pytest.raises(ddml.DataError, match=words):
        ddml.JointPradel(study[0], abundance=change(study[1]))


def test_a_covariate_with_errors_against_quadrature():
    # With certain capture, each year's survivors are binomial, and the integral parts into one a year.
    survivors = [90, 150, 60, 120, 170]
    seen = np.array([-0.2, 1.1, -1.3, 0.1, 0.9])
    errors = np.array([0.3, 0.4, 0.3, 0.0, 0.5])
    rows = {
        "0" * t + "1" + end + "0" * (4 - t): n
        for t, k in enumerate(survivors)
        for end, n in (("1", -k), ("0", 200 - k))
    }
    model = ddml.CJS(histories(rows), phi="~me(x, se)", fixed={"p": 1}, time_covariates={"x": seen, "se": errors})

    def of_estimates(mean, log_sd):
        return stats.norm.logpdf(seen, mean, np.hypot(np.exp(log_sd), errors)).sum()

    def exact(params):
        def year(x, k, w, se):
            chance = expit(params[0] + params[1] * x)
            density = stats.norm.pdf(x, params[2], np.exp(params[3])) * (stats.norm.pdf(w, x, se) if se else 1)
            return chance**k * (1 - chance) ** (200 - k) * density

        grid = np.linspace(-4, 4, 1601)
        years = zip(survivors, seen, errors, strict=True)
        return sum(
            np.log(integrate.trapezoid(year(grid, *record), grid) if record[2] else year(record[1], *record))
            for record in years
        )

    fit, alone = model.fit(), optimize.minimize(lambda params: -of_estimates(*params), [0, 0])
    best = optimize.minimize(lambda params: -exact(params), fit.params)
    assert fit.llf == pytest.approx(alone.fun - best.fun, abs=0.01)
    np.testing.assert_allclose(fit.params, best.x, atol=0.01)
    np.testing.assert_allclose(
        fit.bse, np.sqrt(np.diag(np.linalg.inv(-numdifftools.Hessian(exact, 1e-3)(best.x)))), rtol=0.02
    )
    assert fit.n_params == 2
    assert fit.estimates("me(x)").loc[3, ["estimate", "se"]].tolist() == [0.1, 0]


@pytest.mark.parametrize("family", [ddml.Pradel, ddml.DensityPradel])
def test_two_formulas_share_covariates_with_errors(family):
    rng = np.random.default_rng(4)
    covariates = {"x": rng.normal(5, 1, 30), "y": rng.normal(0, 1, 30)}
    growth = "~me(y, 0.2) + me(x, 0.3)" + " + density + (1|time)" * (family is ddml.DensityPradel)
    model = family(ddml.load_sample(), phi="~me(x, 0.3)", p="~1", lam=growth, time_covariates=covariates)
    objective, design = problem_of(model).objective, problem_of(model).design
    point = fit_of(model.fit()).point + design.jitter(rng, 0.05)
    numerical = numdifftools.Gradient(lambda at: objective(at)[0], 1e-5)(point)
    np.testing.assert_allclose(objective(point)[1], numerical, atol=1e-4)
    assert list(design.measured) == ["me(x)", "me(y)"]


@pytest.mark.parametrize(
    ("formula", "words"),
    [
        ("~me(x)", "standard error"),
        ("~me(x, 9)", "no more than their errors"),
        ("~me(x, 0.1):sex", "term of its own"),
        ("~me(mass, 1)", "time_covariates"),
        ("~me(x, -1)", "no valid error"),
        ("~time + me(x, 0.1)", "already determine"),
    ],
)
def test_bad_covariates_with_errors(birds, formula, words):
    with pytest.raises(ddml.ModelError, match=words):
        ddml.CJS(birds, phi=formula, time_covariates={"x": [1, 3, 2, 5, 4]})


def test_abundance_from_a_file_is_saved_whole(tmp_path):
    (path := tmp_path / "counts.csv").write_text("year;count\n2001;30\n2002;36\n2003;41\n2004;52\n")
    fit = ddml.JointPradel(abundance=path).fit()
    fit.save(tmp_path / "fit.json")
    path.unlink()
    assert ddml.load(tmp_path / "fit.json").estimates("N").equals(fit.estimates("N"))
    with pytest.raises(ddml.ModelError, match="growth='density'"):
        fit.density_test()
