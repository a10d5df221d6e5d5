"""The results of the integrated population model."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandas as pd

from ddml.arrays import Seed
from ddml.core.estimator import estimate
from ddml.core.fit import Fit
from ddml.core.problem import Null
from ddml.design.design import Design
from ddml.errors import ModelError, listing
from ddml.inference.parallel import Jobs
from ddml.inference.resampling import resample_seeds
from ddml.models.integrated.regression import growth_regression, growth_statistic
from ddml.results.density import slopes
from ddml.results.density.test import DensityTest, bootstrap_test
from ddml.results.results import Results, fit_of, warn_of_doubts
from ddml.results.sandwich import with_errors
from ddml.terms.integrated.description import with_exact_counts
from ddml.terms.integrated.rates import rates_of
from ddml.terms.integrated.records import Records


class IPMResults(Results):
    """A fitted `IPM`. ``estimates`` gives ``N``, ``lam`` and each rate by year; ``"sd"`` holds the counts' error."""

    def slopes(self) -> pd.DataFrame:
        """Each slope on density, per standard deviation of the counts and per animal.

        Returns
        -------
        DataFrame
            A row for each slope. For ``I(density^2)``, it is per squared animal. With ``form="log"``, ``per_log`` is
            per unit of log size, and replaces ``per_animal``. A spline's rows are its heights at the knots, in
            ``per_sd`` alone. ``prob_negative`` is the normal chance of a negative slope, which is the counterpart of a
            posterior probability. It is no test: use `density_test`.
        """
        return _slope_table(fit_of(self))

    def growth_regression(self, *, alpha: float = 0.05) -> pd.Series:
        """The regression of log growth on size, outside the model (equation 8 of Abadi et al. 2012).

        It is repeated on 2,000 fixed draws of the true sizes, so its errors hold both their doubt and its own. A
        population with no regulation gives a negative slope too: test it with ``density_test("lam")``.

        Parameters
        ----------
        alpha : float
            The interval has the level ``1 - alpha``.

        Returns
        -------
        Series
            The entries of `slopes`, with ``intercept``, ``lower`` and ``upper``.
        """
        return growth_regression(fit_of(self), alpha)

    def naive(self) -> pd.DataFrame:
        """The paper's analysis that takes the counts as exact.

        Survival comes from the recaptures alone and fecundity from the broods alone, with the same formulas.

        Returns
        -------
        DataFrame
            In the form of `slopes`, with a last row for growth.
        """
        problem = fit_of(self).problem
        if (missing := np.isnan(problem.data.counts)).any():
            years = listing(problem.layout.times[missing])
            raise ModelError(f"The naive analysis needs a count in every year, and {years} has none. Cut a window.")
        if rates_of(problem).scale.form == "log" and not problem.data.counts.all():
            years = listing(problem.layout.times[problem.data.counts == 0])
            raise ModelError(f"The naive analysis needs the log of each count, and that of {years} is 0. Cut a window.")
        description = with_exact_counts(problem.description)
        design = Design([block for name, block in problem.design.blocks.items() if name in description.formulas])
        fit = with_errors(estimate(replace(problem, description=description, design=design)), self.cov_type, self.c_hat)
        warn_of_doubts(fit)
        table = _slope_table(fit)
        table.loc["lam.density"] = growth_regression(fit)[table.columns]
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

        Returns
        -------
        DensityTest
        """
        if parameter not in ("lam", "growth"):
            return slopes.density_test(fit_of(self), parameter, n_boot, alternative, seed, n_jobs)
        seeds, alternative = resample_seeds(seed, n_boot), slopes.checked_alternative(alternative, "lam", 1)
        return bootstrap_test(growth_null(fit_of(self)), "lam", alternative, seeds, n_jobs, 1)


def growth_null(fit: Fit[Records]) -> Null:
    """No density in any rate, with the t statistic of the regression of growth."""
    slopes.require_testable(fit)
    held = dict.fromkeys(slopes.every_slope(fit), 0.0)
    if (null := slopes.null_fit(fit, held, statistic=growth_statistic)) is None:
        raise ModelError("The model without density did not converge. Simplify the other formulas.")
    return null


def _slope_table(fit: Fit[Records]) -> pd.DataFrame:
    scale = rates_of(fit.problem).scale
    table = slopes.slope_table(fit, {"sd": 1.0, scale.unit: 1 / scale.spread})
    table.loc[[".ns(" in name for name in table.index], [f"per_{scale.unit}", f"se_per_{scale.unit}"]] = np.nan
    return table
