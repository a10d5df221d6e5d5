"""Each figure draws the numbers of its table."""

import matplotlib
import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot

import ddml

matplotlib.use("agg")


@pytest.fixture(autouse=True)
def closed_figures():
    # Other tests of this process may have left theirs open.
    pyplot.close("all")
    yield
    for number in pyplot.get_fignums():
        pyplot.figure(number).canvas.draw()
    pyplot.close("all")


def line(ax, label):
    return next(line for line in ax.lines if line.get_label() == label).get_xydata()


def test_a_rate_over_time_with_its_band(birds):
    fit, given = ddml.CJS(birds, phi="~time + sex").fit(), pyplot.subplots()[1]
    males = fit.estimates("phi").query("sex == 'M'")
    assert fit.plot("phi", ax=given) is given
    np.testing.assert_allclose(line(given, "M"), males[["time", "estimate"]])
    band = fit.plot("phi", subset="sex == 'M'").collections[0].get_paths()[0].vertices[:, 1]
    assert (band.min(), band.max()) == pytest.approx((males["lower"].min(), males["upper"].max()))
    assert len(fit.plot("p").lines[0].get_xdata()) == 5
    assert len(fit.plot("phi", x="sex", subset="time == 2002").get_xticks()) == 2
    for other, name in [(ddml.JollySeber(birds), "N"), (ddml.POPAN(birds), "N_super"), (ddml.Pradel(birds), "N")]:
        assert name in other.fit().plot(name).get_ylabel()
    with pytest.raises(ddml.ModelError, match="does not vary by 'mass'"):
        fit.plot("phi", x="mass")


def test_a_rate_over_a_covariate(birds):
    fit = ddml.CJS(birds, phi="~sex + poly(mass, 2) + rain", time_covariates={"rain": [1, 2, 3, 9, 5]}).fit()
    mass, survival = line(fit.plot("phi"), "F").T
    np.testing.assert_allclose(survival, fit.predict("phi", {"mass": mass, "sex": "F", "rain": 4.0}))
    rain, survival = line(fit.plot("phi", x="rain"), "M").T
    mean = birds.to_frame()["mass"].mean()
    np.testing.assert_allclose(survival, fit.predict("phi", {"mass": mean, "sex": "M", "rain": rain}))
    assert len(line(fit.plot("phi", x="time"), "F")) == 5
    assert len(line(ddml.CJS(birds, phi="~sex + mass").fit().plot("phi", x="time"), "F")) == 5


def test_growth_against_density():
    fit = ddml.DensityPradel(ddml.load_sample()).fit()
    fitted, points = (curve.get_xydata().T for curve in fit.plot("lam", x="density").lines)
    np.testing.assert_allclose(
        np.polyfit(fitted[0], np.log(fitted[1]), 1), fit.params[["lam.density", "lam.Intercept"]]
    )
    np.testing.assert_allclose(points[0][::2], np.log(fit.estimates("index")["estimate"][2:-2:2]), atol=1e-12)


def test_barkers_figure_has_bars_both_ways():
    fit = ddml.BarkerRegression.from_fit(ddml.JollySeber(ddml.load_sample()).fit()).fit()
    ax = fit.plot()
    np.testing.assert_allclose(np.polyfit(*line(ax, "Adjusted").T, 1)[::-1], fit.params)
    upright, level = (np.ptp(bars.get_segments(), axis=1) for bars in ax.collections[-2:])
    np.testing.assert_allclose(upright[:, 1], 2 * np.sqrt(np.diag(fit.model.endog_cov)))
    np.testing.assert_allclose(level[:, 0], 2 * np.sqrt(fit.model.exog_var[:, 1, 1]))


def test_weights_and_a_profile(birds, few):
    models = ddml.fit_set(ddml.CJS, birds, phi=["~1", "~sex"], p=["~1", "~sex"])
    widths = [bar.get_width() for bar in models.plot(most=2).patches]
    assert widths == pytest.approx([*models.table["weight"][:2], models.table["weight"][2:].sum()])
    profile = ddml.CJS(few).fit().profile("p")
    np.testing.assert_allclose(profile.plot().lines[0].get_xydata(), profile.table[["value", "statistic"]])


def weighted(models, name, rows):
    return models.table["weight"].to_numpy() @ [fit.predict(name, rows) for fit in models.fits.values()]


def survival_models(birds, *formulas):
    return ddml.fit_set(ddml.CJS, birds, phi=list(formulas), time_covariates={"rain": [1, 2, 3, 9, 5]})


def test_an_average_over_time_with_its_band(birds):
    models, given = survival_models(birds, "~1", "~sex", "~time"), pyplot.subplots()[1]
    assert models.plot("phi", ax=given) is given
    time, survival = line(given, "M").T
    assert time.tolist() == [2001, 2002, 2003, 2004, 2005]
    np.testing.assert_allclose(survival, weighted(models, "phi", {"time": time, "sex": "M"}))
    males = models.average("phi", alpha=0.2).query("sex == 'M'")
    band = models.plot("phi", subset="sex == 'M'", alpha=0.2).collections[0].get_paths()[0].vertices[:, 1]
    assert (band.min(), band.max()) == pytest.approx((males["lower"].min(), males["upper"].max()))
    np.testing.assert_allclose(
        models.plot("p").lines[0].get_xydata(), np.c_[time + 1, [models.average("p")["estimate"][0]] * 5]
    )
    for name, x, message in [("phi", "mass", "does not vary by"), (None, "sex", "need a quantity"), ("N", None, "'N'")]:
        with pytest.raises(ddml.ModelError, match=message):
            models.plot(name, x=x)


def test_an_average_over_covariates_that_only_some_models_have(birds):
    models, mean = survival_models(birds, "~1", "~sex", "~mass", "~rain"), birds.to_frame()["mass"].mean()
    mass, survival = line(models.plot("phi"), "F").T
    np.testing.assert_allclose(survival, weighted(models, "phi", {"mass": mass, "sex": "F", "rain": 4.0}))
    rain, survival = line(models.plot("phi", x="rain"), "M").T
    np.testing.assert_allclose(survival, weighted(models, "phi", {"mass": mean, "sex": "M", "rain": rain}))
    rows = {"mass": mean, "sex": "M", "rain": [1, 2, 3, 9, 5]}
    np.testing.assert_allclose(line(models.plot("phi", x="time"), "M")[:, 1], weighted(models, "phi", rows))


def test_an_average_keeps_each_years_own_rain_if_a_model_has_time(birds):
    models = survival_models(birds, "~time", "~rain", "~mass")
    mass, survival = line(models.plot("phi", x="mass"), "time 2004").T
    np.testing.assert_allclose(survival, weighted(models, "phi", {"mass": mass, "time": 2004, "rain": 9}))
    rain, survival = models.plot("phi", x="rain").lines[0].get_xydata().T
    assert rain.tolist() == [1, 2, 3, 5, 9]
    rows = {"mass": birds.to_frame()["mass"].mean(), "time": [2001, 2002, 2003, 2005, 2004], "rain": rain}
    np.testing.assert_allclose(survival, weighted(models, "phi", rows))


def test_the_average_of_one_model_is_drawn_as_that_model(birds):
    def drawn(ax):
        bands = [path.vertices for band in ax.collections for path in band.get_paths()]
        return [*(curve.get_xydata() for curve in ax.lines), *bands]

    tagged = ddml.LiveDeadHistories(
        pd.DataFrame({"ch": ["1000", "1100", "1001", "0010", "0011"], "freq": [9, 4, 2, 9, 3]})
    )
    cases = [
        (ddml.CJS(birds, phi="~sex + mass", p="~just_caught"), [("phi", None), ("phi", "sex"), ("p", None)]),
        (ddml.CJS(birds, phi="~age"), [("phi", None)]),
        (ddml.Pradel(birds), [("N", None)]),
        (ddml.Closed(birds, p="~mass", c="~sex", f0=None), [("p", "time"), ("c", None)]),
        (ddml.Recovery(tagged, f="~1"), [("f", None)]),
    ]
    for model, views in cases:
        fit = model.fit()
        for name, x in views:
            own, average = fit.plot(name, x=x), ddml.compare([fit]).plot(name, x=x)
            assert (own.get_xlabel(), own.get_ylabel()) == (average.get_xlabel(), average.get_ylabel())
            for ours, theirs in zip(drawn(average), drawn(own), strict=True):
                np.testing.assert_allclose(ours, theirs, rtol=1e-6)
            pyplot.close("all")


def test_an_average_against_density():
    data = ddml.load_sample()
    fits = [ddml.DensityPradel(data, lam=lam, phi="~1", p="~1").fit() for lam in ("~density + (1|time)", "~(1|time)")]
    models = ddml.compare(fits)
    fitted, points = (curve.get_xydata().T for curve in models.plot("lam", x="density").lines)
    np.testing.assert_allclose(fitted[1], weighted(models, "lam", {"density": fitted[0]}))
    np.testing.assert_allclose(points[1], models.average("lam")["estimate"][2:])
    indices = [np.log(fit.estimates("index")["estimate"][2:-2:2]) for fit in models.fits.values()]
    np.testing.assert_allclose(points[0][::2], models.table["weight"].to_numpy() @ indices, atol=1e-12)
    with pytest.raises(ddml.ModelError, match="No model's formula of 'phi' has a density term"):
        models.plot("phi", x="density")
