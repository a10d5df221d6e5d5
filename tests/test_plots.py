"""Each figure draws the numbers of its table."""

import subprocess
import sys

import matplotlib
import numpy as np
import pytest
from matplotlib import pyplot

import ddml

matplotlib.use("agg")


@pytest.fixture(autouse=True)
def closed_figures():
    yield
    for number in pyplot.get_fignums():
        pyplot.figure(number).canvas.draw()
    pyplot.close("all")


def line(ax, label):
    return next(line for line in ax.lines if line.get_label() == label).get_xydata()


def test_importing_ddml_loads_no_plotting():
    code = "import ddml, sys; sys.exit('matplotlib' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0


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
