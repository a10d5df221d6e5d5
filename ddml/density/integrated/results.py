"""The results of the integrated population model."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy.special import stdtr, stdtrit

from ddml.arrays import Array, Seed
from ddml.density.bootstrap import Hypothesis
from ddml.density.calibrated import DensityTest, bootstrap_test
from ddml.density.integrated.design import COUNT
from ddml.density.integrated.plotting import plot_on_size, plot_sizes
from ddml.density.slopes import SlopeResults
from ddml.errors import ModelError
from ddml.inference.estimates import BOUNDARY, Estimates, normal_quantile
from ddml.inference.laplace import Marginal
from ddml.inference.parallel import Jobs
from ddml.inference.resampling import resample_seeds
from ddml.models.mixed_results import ZERO_SD

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from ddml.density.integrated.model import IPM

_GROWTH = ("lam", "growth")
_DRAWS = 2000


class IPMResults(SlopeResults):
    """A fitted `IPM`. ``estimates`` gives ``N``, ``lam`` and each rate by year; ``"sd"`` holds the counts' error."""

    model: IPM

    def slopes(self) -> pd.DataFrame:
        """Each slope on density, per standard deviation of the counts and per animal.

        ``prob_negative`` is the normal chance of a negative slope, which is the counterpart of a posterior probability.
        It is no test: use `density_test`. For ``I(density^2)``, the slope is per squared animal.
        """
        return self._slope_table({"sd": 1.0, "animal": 1 / self.model._design.spread})

    def growth_regression(self, *, alpha: float = 0.05) -> pd.Series:
        """The regression of log growth on size, outside the model (equation 8 of Abadi et al. 2012).

        It is repeated on 2,000 fixed draws of the true sizes, so its errors hold both their doubt and its own. The
        entries are those of `slopes`, with ``intercept``, ``lower`` and ``upper``. A population with no regulation
        gives a negative slope too: test it with ``density_test("lam")``.
        """
        normal_quantile(alpha)
        sizes, design = self._estimates("N"), self.model._design
        if not np.nanstd(self.model._sizes.counts) > 0:
            raise ModelError("Every count is the same, so growth cannot be regressed on size.")
        normals = np.random.default_rng(0).standard_normal((_DRAWS // 2, sizes.loadings.shape[1]))
        draws = sizes.values * np.exp(np.vstack([normals, -normals]) @ sizes.loadings.T / sizes.values)
        intercepts, slopes, errors = regressions(draws, design.density(draws))
        df, slope, se = len(sizes.values) - 3, slopes.mean(), np.sqrt((errors**2).mean() + slopes.var())
        reach = stdtrit(df, 1 - alpha / 2) * se
        values = {
            "intercept": intercepts.mean(),
            "per_sd": slope,
            "se_per_sd": se,
            "lower": slope - reach,
            "upper": slope + reach,
        }
        values |= {"per_animal": slope / design.spread, "se_per_animal": se / design.spread}
        return pd.Series(values | {"prob_negative": stdtr(df, -slopes / errors).mean()}, name="growth_regression")

    def naive(self) -> pd.DataFrame:
        """The paper's analysis that takes the counts as exact, in the form of `slopes`, with a last row for growth.

        Survival comes from the recaptures alone and fecundity from the broods alone, with the same formulas.
        """
        fit = self.model._naive().fit()
        fit = fit if self.c_hat == 1 else fit.with_c_hat(self.c_hat)
        table = fit.slopes()
        table.loc["lam.density"] = fit.growth_regression()[table.columns]
        return table

    def density_test(
        self,
        parameter: str | None = None,
        *,
        n_boot: int = 499,
        alternative: str | None = None,
        seed: Seed = None,
        n_jobs: Jobs = 1,
    ) -> DensityTest:
        """Test density dependence by bootstrap, with the releases, broods and scale of density as observed.

        Parameters
        ----------
        parameter : str, optional
            A rate, such as ``"phi_adult"``; or ``"all"``, the default, for every slope together; or ``"lam"``, for the
            t statistic of `growth_regression` at the fitted sizes, against no density in any rate.
        n_boot, alternative, seed, n_jobs
            As for `DensityPradel`.
        """
        if parameter not in _GROWTH:
            return super().density_test(parameter, n_boot=n_boot, alternative=alternative, seed=seed, n_jobs=n_jobs)
        seeds, alternative = resample_seeds(seed, n_boot), self._checked_alternative(alternative, "lam", 1)
        self._require_testable(needs_ml=True)
        held = dict.fromkeys((index for own in self.model._design.slopes.values() for index in own), 0.0)
        null = Hypothesis.fitted(self.model, self._marginal, held, growth_statistic)
        if null is None:
            raise ModelError("The model without density did not converge. Simplify the other formulas.")
        return bootstrap_test(null, "lam", alternative, seeds, n_jobs, 1)

    @property
    def _takes_counts_as_exact(self) -> bool:
        design = self.model._design
        return (COUNT, "time") in design.random_terms and self._marginal.point[design.slices[COUNT].start] < ZERO_SD

    def _estimates(self, name: str) -> Estimates:
        own = super()._estimates(name)
        if name not in ("N", "lam") or not self._takes_counts_as_exact:
            return own
        counted = ~np.isnan(self.model._sizes.counts)
        held = counted if name == "N" else counted[1:] & counted[:-1]
        return replace(own, status=np.where(held, BOUNDARY, own.status))

    def _plot(self, name: str, x: str | None, subset: str | None, alpha: float, ax: Axes | None) -> Axes:
        if x in ("density", "N"):
            return plot_on_size(self, name, alpha, ax)
        return (
            plot_sizes(self, alpha, ax)
            if name == "N" and x in (None, "time")
            else super()._plot(name, x, subset, alpha, ax)
        )

    def _notes(self) -> list[str]:
        design = self.model._design
        scale = f"density is (N - {design.centre:.4g}) / {design.spread:.4g}; slopes() gives them per animal too."
        exact = (
            "The counts' error is estimated as 0, so N is the count, and its errors are too small. estimates('sd') "
            "shows how large an error fits too, and count_sd= sets one."
        )
        return super()._notes() + [scale] * bool(design.slopes) + [exact] * bool(self._takes_counts_as_exact)


def regressions(sizes: Array, density: Array) -> tuple[Array, Array, Array]:
    """For each row of sizes: the intercept and slope of log growth on density, and the slope's error."""
    growth, x = np.diff(np.log(sizes)), density[:, :-1] - density[:, :-1].mean(axis=1, keepdims=True)
    with np.errstate(all="ignore"):
        slopes = (x * growth).sum(axis=1) / (x**2).sum(axis=1)
        residuals = growth - growth.mean(axis=1, keepdims=True) - slopes[:, None] * x
        errors = np.sqrt((residuals**2).sum(axis=1) / (x.shape[1] - 2) / (x**2).sum(axis=1))
    return growth.mean(axis=1) - slopes * density[:, :-1].mean(axis=1), slopes, errors


def growth_statistic(model: Any, full: Marginal) -> float:
    sizes = model._design.reals(full.point[None])["N"][..., 0]
    _, slope, error = regressions(sizes, sizes)
    return float(slope[0] / error[0])
