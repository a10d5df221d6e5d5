"""The results of a likelihood fit."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cached_property
from numbers import Integral
from operator import methodcaller
from typing import TYPE_CHECKING, Any, Self, cast

import numpy as np
import pandas as pd
from statsmodels.iolib.summary import Summary

from ddml.arrays import Array, Seed
from ddml.design.parameter import Parameter
from ddml.errors import ConvergenceWarning, DdmlWarning, ModelError, RangeWarning, listing, warn
from ddml.escaping import printable
from ddml.inference.estimates import OUT_OF_RANGE, Estimates
from ddml.inference.maximum import Search
from ddml.inference.solution import Neighbour, Quantity, Solution
from ddml.models.boundaries import loosened
from ddml.models.coefficients import LabelledResults
from ddml.models.criteria import checked_c_hat, information_criterion
from ddml.models.diagnostics import Diagnostics
from ddml.models.growth import Contributions, OfSeries
from ddml.models.hypotheses import Hypotheses
from ddml.models.intervals import Intervals
from ddml.models.plotting import plot_fit
from ddml.models.prediction import Prediction
from ddml.models.profiles import Profile, profile_curve
from ddml.models.reporting import ReportsEstimates
from ddml.models.sandwich import NONROBUST, SANDWICH, checked_cov_type, with_sandwich
from ddml.models.saving import fit_state
from ddml.models.summary import coefficient_summary, rounded
from ddml.models.yearly import of_series, yearly_estimates

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from ddml.models.base import FormulaModel

_SCORES = ("Log-likelihood", "AICc", "Deviance")


class Results(Hypotheses, ReportsEstimates, Diagnostics):
    """A fitted likelihood model.

    Attributes
    ----------
    params, bse : Series
        The coefficients on the link scale, and their standard errors. An error is NaN where the data do
        not determine the coefficient; its value is then one of many that fit equally well.
    llf : float
        The greatest log-likelihood.
    nobs : int
        MARK's effective sample size.
    n_params : int
        The number of identifiable parameters, those on a boundary included.
    aic, aicc, bic : float
    c_hat, qaic, qaicc : float
        The overdispersion that the errors allow for, and the criteria in which it divides -2 llf.
    deviance : float
        Twice the distance from the saturated model of the same groups.
    converged : bool

    Examples
    --------
    >>> import ddml
    >>> fit = ddml.CJS(ddml.load_sample(), phi="~sex").fit()
    >>> fit.params.round(2).to_dict()
    {'phi.Intercept': 0.53, 'phi.sex[T.Male]': 0.07, 'p.Intercept': 0.41}
    >>> fit.bse.round(2).tolist()
    [0.04, 0.05, 0.04]
    >>> fit.converged, fit.n_params, fit.nobs
    (True, 3, 5101)
    >>> [round(own) for own in (fit.llf, fit.aic, fit.aicc, fit.bic, fit.deviance)]
    [-5451, 10907, 10907, 10927, 2410]
    """

    model: FormulaModel

    reml = False

    def __init__(self, model: FormulaModel, solution: Solution) -> None:
        self._solution, self.c_hat = solution, solution.c_hat
        self._cached: dict[str, Estimates] = {}
        to_coefficients = model._design.to_coefficients
        super().__init__(model, to_coefficients @ solution.maximum.point)
        self.normalized_cov_params = self._covariance(np.eye(len(to_coefficients)), np.eye(len(to_coefficients)))
        self.cov_type = NONROBUST if solution.sandwich is None else SANDWICH
        self.nobs, self.n_params, self.converged = model.nobs, solution.n_params, bool(solution.maximum.converged)
        self.df_model, self.df_resid = self.n_params, self.nobs - self.n_params
        self.aic, self.aicc, self.bic = (self._criterion(name, 1.0) for name in ("aic", "aicc", "bic"))
        self.qaic, self.qaicc = (self._criterion(name, self.c_hat) for name in ("aic", "aicc"))

    @property
    def llf(self) -> float:
        """The greatest log-likelihood."""
        return self._solution.maximum.llf

    @cached_property
    def deviance(self) -> float:
        """Twice the distance from the saturated model of the same groups."""
        return float(2 * (self.model._saturated_llf() - self.llf))

    def with_c_hat(self, c_hat: float) -> Self:
        """New results that allow for overdispersion (Lebreton et al. 1992).

        Variances are multiplied by `c_hat`, and likelihood-ratio statistics divided by it, in every error, interval
        and test. ``qaicc`` ranks such fits. The value replaces any earlier one.

        Examples
        --------
        >>> import ddml
        >>> fit = ddml.CJS(ddml.load_sample(), phi="~sex").fit()
        >>> (fit.with_c_hat(4).bse / fit.bse).round(6).tolist()
        [2.0, 2.0, 2.0]
        """
        return self._with_errors(self.cov_type, c_hat)._wrapped()

    def get_prediction(self, name: str, rows: Any) -> Prediction:
        """A rate on new rows, with errors and intervals from its ``summary_frame()``.

        Parameters
        ----------
        name : str
            A parameter with a formula; or, in a Pradel model, any of ``lam``, ``gamma`` and ``f``.
        rows : DataFrame or dict
            A column for each variable of the formula. ``time`` also settles ``Time`` and the time covariates that
            are left out. A random effect whose variable is left out counts as 0. An unseen level is an error.

        Examples
        --------
        >>> import ddml
        >>> fit = ddml.CJS(ddml.load_sample(), phi="~sex").fit()
        >>> fit.get_prediction("phi", {"sex": ["Male"]}).summary_frame().round(2)
           estimate    se  lower  upper status
        0      0.65  0.01   0.63   0.66     ok
        """
        return Prediction(self, name, rows)

    def predict(self, name: str, rows: Any) -> pd.Series:
        """The estimates of `get_prediction` alone."""
        return self.get_prediction(name, rows).summary_frame()["estimate"].rename(name)

    def profile(self, name: str, *, row: int = 0, alpha: float = 0.05) -> Profile:
        """The profile likelihood of one row of ``estimates(name)``, with its interval, ``table`` and ``plot()``."""
        estimates = self._named(name)
        if not isinstance(row, Integral) or not 0 <= row < len(estimates.values):
            raise ModelError(
                f"row is {row!r}. Give a row of estimates({name!r}), from 0 to {len(estimates.values) - 1}."
            )
        self._require_profiles()
        return profile_curve(self, self._quantity(name), estimates, name, row, alpha)

    def simulate(self, *, seed: Seed = None) -> Any:
        """New histories from the fitted model, on the same occasions and in the same groups.

        `CJS` keeps each animal's first release, `Pradel` the number caught, `POPAN` the superpopulation, and
        `DensityPradel` the first abundance. Random effects are drawn afresh.

        Examples
        --------
        >>> import ddml
        >>> fit = ddml.CJS(ddml.load_sample(), phi="~sex").fit()
        >>> fit.simulate(seed=1).n_animals == ddml.load_sample().n_animals
        True
        """
        return self.model.simulate(self.params, seed=seed)

    def summary(self, *, alpha: float = 0.05) -> Summary:
        """The fit and its coefficients, with a note on each estimate that needs care.

        Examples
        --------
        >>> import ddml
        >>> fit = ddml.CJS(ddml.load_sample(), phi="~sex").fit()
        >>> "phi.sex[T.Male]" in str(fit.summary())
        True
        """
        model = self.model
        sizes = [*model._facts().items(), ("Effective sample size", self.nobs), ("Parameters", self.n_params)]
        scores = [
            (title, rounded(own, 4)) for title, own in zip(_SCORES, (self.llf, self.aicc, self.deviance), strict=True)
        ]
        scores.append(("Converged", "yes" if self.converged else "NO"))
        facts: dict[str, Any] = dict(fact for pair in zip(sizes, scores, strict=True) for fact in pair)
        if self.c_hat != 1:
            facts |= {"c-hat": f"{self.c_hat:.4f}", "QAICc": f"{self.qaicc:.4f}"}
        if self.cov_type == SANDWICH:
            facts["Errors"] = "sandwich (HC0)"
        return coefficient_summary(self, f"{type(model).__name__}: {model._title}", facts, self._notes(), alpha)

    def __repr__(self) -> str:
        state = "" if self.converged else ", not converged"
        score = f"AICc {self.aicc:.2f}" if self.c_hat == 1 else f"QAICc {self.qaicc:.2f} at c-hat {self.c_hat:.3g}"
        return printable(f"<Fit of {type(self.model).__name__} {self.model._title}: {score}{state}>")

    def _reported(self) -> Self:
        """The results as users get them, after any warnings."""
        for category, problem in self._problems():
            warn(f"{self.model._title}: {problem}", category)
        return self._wrapped()

    def _wrapped(self) -> Self:
        return cast(Self, LabelledResults(self))

    def _with_solution(self, solution: Solution) -> Self:
        return type(self)(self.model, solution)

    def _with_errors(self, cov_type: str, c_hat: float) -> Self:
        cov_type, c_hat = checked_cov_type(self.model, cov_type), checked_c_hat(c_hat)
        if cov_type == SANDWICH and c_hat != 1:
            raise ModelError("Sandwich errors and c-hat both allow for a poor fit. Use one: fit without cov_type.")
        if (cov_type, c_hat) == (self.cov_type, self.c_hat):
            return self
        solution = replace(self._solution, c_hat=c_hat)
        return self._with_solution(with_sandwich(self.model, solution) if cov_type == SANDWICH else solution)

    def _criterion(self, name: str, c_hat: float) -> float:
        return information_criterion(name, self.llf, self.n_params, self.nobs, c_hat)

    def _fingerprint(self) -> str:
        return self.model._fingerprint()

    @property
    def _quantity_names(self) -> list[str]:
        return self.model._quantity_names

    @cached_property
    def _neighbour(self) -> Neighbour | None:
        with np.errstate(all="ignore"):
            return loosened(self.model, self._solution)

    def _estimates(self, name: str) -> Estimates:
        if name not in self._cached:
            self._cached[name] = self._solution.estimates(self._quantity(name), self._neighbour)
        return self._cached[name]

    def _quantity(self, name: str) -> Quantity:
        with np.errstate(all="ignore"):
            return self.model._quantity(name, self._solution)

    def _contributions(self, alpha: float) -> Contributions:
        return self.model._contributions(self, alpha)

    def _table(self, name: str, intervals: Intervals) -> pd.DataFrame:
        if name == "sd" and intervals.method == "wald" and self.converged and not self.reml:
            intervals = intervals._replace(method="profile")
        return intervals.table(self, name, methodcaller("_quantity", name), self._estimates(name))

    def _plot(self, name: str, x: str | None, subset: str | None, alpha: float, ax: Axes | None) -> Axes:
        return plot_fit(self, name, x, subset, alpha, ax)

    def _state(self) -> dict[str, Any]:
        return fit_state(self)

    def _require_profiles(self) -> None:
        if not self.converged:
            raise ModelError("The fit did not converge, so it has no profile. Simplify the model.")
        self._warn_if_sandwich("A profile")

    def _profile_search(self) -> tuple[Search, Array]:
        """The search along a profile, and a start that is clear of every boundary."""
        return Search(self.model._objective(), 200, self.model._has_walls, 1e-8), self._solution.maximum.inside

    @property
    def _times(self) -> Array:
        return self.model._histories._times

    def _by_time(self, name: str) -> Estimates:
        return yearly_estimates(self.model, name, self._quantity(name), self._estimates(name))

    def _function_of(
        self, names: Sequence[str], function: OfSeries, labels: pd.DataFrame, rate: Parameter
    ) -> Estimates:
        quantity = of_series(
            self.model, self._solution.maximum.point, [self._quantity(name) for name in names], function, labels, rate
        )
        return self._solution.estimates(quantity, self._neighbour)

    def _problems(self) -> Iterator[tuple[type[DdmlWarning], str]]:
        """What a user must be warned of."""
        maximum = self._solution.maximum
        if not self.converged:
            yield (
                ConvergenceWarning,
                (
                    f"The fit did not converge in {maximum.iterations} steps, so do not trust its numbers. Unless "
                    "maxiter stopped it, the data are too sparse for this model: simplify it."
                ),
            )
        for name in self.model._watched(maximum.point):
            rows = listing(self._rows_with(OUT_OF_RANGE, [name]), 4)
            if rows and name == "f":
                cure = "To forbid that, model f or gamma with its default link."
                yield RangeWarning, f"Recruitment is negative, since growth is below survival: {rows}. {cure}"
            elif rows:
                yield RangeWarning, f"Out of range, and not clipped: {rows}. The default link prevents that."
        yield from self.model._problems(self)

    def _notes(self) -> list[str]:
        design = self.model._design
        notes = [problem for _, problem in self._problems()]
        if links := [f"{name} {block.spec.link}" for name, block in design.blocks.items() if block.names]:
            notes.append(f"Coefficients are on the link scale ({', '.join(links)}); estimates(name) gives real values.")
        notes += self._status_notes(["f0" if name == "N" else name for name in design.blocks])
        if design.dropped:
            notes.append(f"Dropped, since earlier columns determine them: {listing(design.dropped, 20)}.")
        if self._solution.maximum.has_rivals:
            notes.append("The likelihood has several maxima. This is the highest that was found.")
        return notes + self.model._notes(self)
