"""The tests and intervals of slopes on density, for any model that can be resampled."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy.special import ndtr

from ddml.arrays import Seed
from ddml.density.bootstrap import Hypothesis, Null
from ddml.density.calibrated import (
    ALTERNATIVES,
    DensityTest,
    bootstrap_test,
)
from ddml.density.inversion import DensityInterval, Trials, inverted_test
from ddml.design.formula import SQUARED
from ddml.errors import ModelError, ReliabilityWarning, choices, warn
from ddml.inference.estimates import normal_quantile
from ddml.inference.parallel import Jobs
from ddml.inference.resampling import resample_seeds
from ddml.models.mixed_fitting import refit
from ddml.models.mixed_results import ZERO_SD, MixedResults
from ddml.models.plotting import plot_table
from ddml.models.results import Results

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from ddml.density.resampled import Resampled


ALL = "all"


class SlopeTests(Results):
    def density_test(
        self,
        parameter: str | None = None,
        *,
        n_boot: int = 499,
        alternative: str | None = None,
        seed: Seed = None,
        n_jobs: Jobs = 1,
    ) -> DensityTest:
        """Test a slope on density by parametric bootstrap (Dennis and Taper 1994).

        Studies are simulated from the fit without that slope, and each is fitted with and without it.

        Parameters
        ----------
        parameter : str, optional
            A rate with density in its formula, or ``"all"``. By default it is growth or recruitment, if the model has
            one.
        n_boot : int
            The number of studies.
        alternative : {"less", "greater", "two-sided"}
            ``"less"``, the default, looks for regulation. Several density terms are tested together, ``"two-sided"``.
        seed : int, optional
        n_jobs : int or dask.distributed.Client
            The number of processes, or -1 for every core. It does not change the result.

        Examples
        --------
        >>> import ddml
        >>> fit = ddml.DensityPradel(ddml.load_sample()).fit()
        >>> test = fit.density_test("lam", n_boot=19, seed=1)  # use the default of 499 in earnest
        >>> round(test.statistic, 1), test.n_failed, test.pvalue_asymptotic < test.pvalue
        (-3.1, 0, True)
        """
        name, slopes = self._slopes(parameter)
        alternative, seeds = self._checked_alternative(alternative, name, len(slopes)), resample_seeds(seed, n_boot)
        null = self._hypothesis(dict.fromkeys(slopes, 0.0))
        if null is None:
            raise ModelError(f"The model without density on {name} did not converge. Simplify the other formulas.")
        return bootstrap_test(null, name, alternative, seeds, n_jobs, len(slopes))

    def density_interval(
        self,
        parameter: str | None = None,
        *,
        alpha: float = 0.05,
        n_boot: int = 199,
        seed: Seed = None,
        n_jobs: Jobs = 1,
    ) -> DensityInterval:
        """A slope on density corrected for bias, with the interval of slopes that `density_test` would accept.

        It simulates `n_boot` studies at each of about six slopes. The other options are those of `density_test`.

        Examples
        --------
        >>> import ddml
        >>> fit = ddml.DensityPradel(ddml.load_sample(), lam="~(1|time)", phi="~density", p="~1").fit()
        >>> interval = fit.density_interval("phi", alpha=0.2, n_boot=19, seed=1)  # use the defaults in earnest
        >>> interval.lower < interval.estimate < interval.upper
        True
        """
        name, slopes = self._slopes(parameter)
        normal_quantile(alpha)
        if len(slopes) > 1:
            raise ModelError(f"{name} has {len(slopes)} slopes on density, and an interval needs one. Simplify it.")
        seeds = resample_seeds(seed, n_boot, alpha)
        design = self.model._design
        row = int(np.searchsorted(design.outer, slopes[0]))
        scale, slope, se = design.to_coefficients[row, slopes[0]], float(self.params[row]), float(self.bse[row])

        def hypothesis_at(trial: float) -> Null | None:
            return self._hypothesis({slopes[0]: trial / scale})

        return inverted_test(Trials(hypothesis_at, slope, alpha, seeds, n_jobs), name, se)

    def compare_lr_test(self, restricted: Results) -> tuple[float, float, int]:
        """The likelihood-ratio test against a nested model. It warns if the two differ in their density terms."""
        result = super().compare_lr_test(restricted)
        n_slopes = [sum(map(len, fit.model._design.slopes.values())) for fit in (self, restricted)]
        if n_slopes[0] != n_slopes[1]:
            warn("The chi-square test of a slope on density is too liberal. Use density_test.", ReliabilityWarning)
        return result

    def _slopes(self, parameter: str | None, *, needs_ml: bool = True) -> tuple[str, list[int]]:
        """The parameter's name, and the coordinates of its slopes on density."""
        design = self.model._design
        found = design.slopes | (
            {ALL: [index for own in design.slopes.values() for index in own]} if design.slopes else {}
        )
        name = self._default_parameter if parameter is None else parameter
        if not isinstance(name, str) or name not in found:
            raise ModelError(f"The formula of {name!r} has no density term. {choices(name, design.slopes)}")
        self._require_testable(needs_ml=needs_ml)
        if np.isnan(self.bse[np.searchsorted(design.outer, found[name])]).any():
            raise ModelError(f"The data do not determine the slope of {name} on density. Simplify the model.")
        return name, found[name]

    def _require_testable(self, *, needs_ml: bool) -> None:
        if not self.converged:
            raise ModelError("The fit did not converge, so its slopes cannot be judged. Simplify the model.")
        if self.reml and needs_ml:
            raise ModelError("The test uses the ordinary likelihood. Fit again without reml.")
        if self.c_hat != 1 and needs_ml:
            raise ModelError("The test simulates from the model, and cannot allow for c_hat. Use the fit without it.")

    @property
    def _default_parameter(self) -> str:
        return ALL

    def _checked_alternative(self, alternative: str | None, name: str, n_slopes: int) -> str:
        if alternative is None:
            return "less" if n_slopes == 1 else "two-sided"
        if alternative not in ALTERNATIVES:
            raise ModelError(f"alternative is {alternative!r}. {choices(alternative, ALTERNATIVES)}")
        if n_slopes > 1 and alternative != "two-sided":
            raise ModelError(f"{name} has {n_slopes} slopes on density, so no one sign. Use alternative='two-sided'.")
        return alternative

    def _hypothesis(self, held: dict[int, float]) -> Null | None:
        raise NotImplementedError

    def _slope_table(self, units: dict[str, float]) -> pd.DataFrame:
        """Each slope and its error, for each of these changes in density."""
        design = self.model._design
        columns: dict[str, Any] = {}
        rows = np.searchsorted(design.outer, [index for own in design.slopes.values() for index in own])
        names, slopes, errors = [design.names[row] for row in rows], self.params[rows], self.bse[rows]
        slopes = np.where(np.isnan(errors), np.nan, slopes)
        for title, unit in units.items():
            scale = unit ** np.array([1 + (SQUARED in name) for name in names])
            columns |= {f"per_{title}": slopes * scale, f"se_per_{title}": errors * scale}
        return pd.DataFrame(columns | {"prob_negative": ndtr(-slopes / errors)}, index=names)

    def _notes(self) -> list[str]:
        caveat = (
            "A slope on density is biased downward, and its Wald test above is too liberal, most of all for "
            "growth. Use density_test and density_interval."
        )
        return super()._notes() + [caveat] * bool(self.model._design.slopes)


class SlopeResults(SlopeTests, MixedResults):
    model: Resampled

    def variance_explained(self, parameter: str | None = None) -> float:
        """One less the variance of ``(1|time)`` in this fit over that in the fit without density.

        It may be negative. It is NaN if both variances are 0, and minus infinity if only the second is.

        Examples
        --------
        >>> import ddml
        >>> fit = ddml.DensityPradel(ddml.load_sample()).fit()
        >>> round(fit.variance_explained("lam"), 1)
        0.3
        """
        name, slopes = self._slopes(parameter, needs_ml=False)
        design = self.model._design
        if name == ALL:
            raise ModelError(f"Name one rate. {choices(name, design.slopes)}")
        predictor = design.blocks[name].predictor
        if "time" not in predictor.random_terms:
            raise ModelError(f"{name} has no temporal variance to explain. Add (1|time) to its formula.")
        sd = design.sds_of(name)[predictor.random_terms.index("time")]
        without = refit(self._laplace, self._marginal, dict.fromkeys(slopes, 0.0))
        if without is None:
            raise ModelError(f"The model without density on {name} did not converge. Simplify the other formulas.")
        both = np.array([self._marginal.point[sd], without.point[sd]])
        variances = np.where(both < ZERO_SD, 0.0, both**2)
        with np.errstate(all="ignore"):
            return float(1 - variances[0] / variances[1])

    def _hypothesis(self, held: dict[int, float]) -> Null | None:
        return Hypothesis.fitted(self.model, self._marginal, held)

    def _plot(self, name: str, x: str | None, subset: str | None, alpha: float, ax: Axes | None) -> Axes:
        if x in (None, "time"):
            return plot_table(self.estimates(name, alpha=alpha), name, x, subset, ax)
        return super()._plot(name, x, subset, alpha, ax)
