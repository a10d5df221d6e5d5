"""The results of a likelihood fit."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, Self, cast

import numpy as np
from scipy.special import chdtrc
from statsmodels.iolib.summary import Summary

from ddml.arrays import Array, Seed
from ddml.data.histories import Histories
from ddml.errors import ConvergenceWarning, DdmlWarning, ModelError, RangeWarning, listing, warn
from ddml.inference.estimates import OUT_OF_RANGE, Estimates
from ddml.inference.solution import Neighbour, Solution
from ddml.models.boundaries import loosened
from ddml.models.coefficients import CoefficientResults, LabelledResults
from ddml.models.criteria import information_criterion
from ddml.models.quantities import rate_labels
from ddml.models.reporting import ReportsEstimates
from ddml.models.summary import coefficient_summary

if TYPE_CHECKING:
    from ddml.models.base import FormulaModel


class Results(CoefficientResults, ReportsEstimates):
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
    deviance : float
        Twice the distance from the saturated model of the same groups.
    converged : bool
    """

    model: FormulaModel

    def __init__(self, model: FormulaModel, solution: Solution) -> None:
        self._solution = solution
        self._cached: dict[str, Estimates] = {}
        to_coefficients = model._design.to_coefficients
        super().__init__(model, to_coefficients @ solution.maximum.point)
        self.normalized_cov_params = self._covariance(np.eye(len(to_coefficients)), np.eye(len(to_coefficients)))
        self.nobs, self.n_params, self.converged = (
            model.nobs,
            solution.n_params,
            bool(solution.maximum.converged),
        )
        self.df_model, self.df_resid = self.n_params, self.nobs - self.n_params
        self.aic, self.aicc, self.bic = (
            information_criterion(name, self.llf, self.n_params, self.nobs) for name in ("aic", "aicc", "bic")
        )

    @property
    def llf(self) -> float:
        return self._solution.maximum.llf

    @cached_property
    def deviance(self) -> float:
        return float(2 * (self.model._saturated_llf() - self.llf))

    def cov_params(
        self,
        r_matrix: Any = None,
        column: Any = None,
        scale: Any = None,
        cov_p: Any = None,
        other: Any = None,
    ) -> Any:
        """The covariance of the coefficients, or of contrasts of them, with NaN for those not determined.

        The arguments are statsmodels'. A contrast can be determined although its coefficients are not.
        """
        if r_matrix is not None and cov_p is None and column is None:
            left, right = (np.asarray(side, dtype=float) for side in (r_matrix, r_matrix if other is None else other))
            covariance = self._covariance(np.atleast_2d(left), np.atleast_2d(right)) * (1 if scale is None else scale)
            return covariance.reshape(left.shape[:-1] + right.shape[:-1])
        return super().cov_params(r_matrix, column, scale, cov_p, other)

    def compare_lr_test(self, restricted: Results) -> tuple[float, float, int]:
        """The likelihood-ratio statistic, p-value and degrees of freedom against a model nested in this one."""
        require_comparable([self, restricted])
        statistic, df = 2 * (self.llf - restricted.llf), self.n_params - restricted.n_params
        if df < 1 or statistic < -1e-3:
            raise ModelError(
                f"{restricted.model._title} ({restricted.n_params} parameters, llf {restricted.llf:.3f}) is not "
                f"nested in {self.model._title} ({self.n_params}, {self.llf:.3f}). Call the test on the larger "
                "model, or rank the two with ddml.compare."
            )
        if not (self.converged and restricted.converged):
            warn("One of the two fits did not converge, so the test is unreliable.", ConvergenceWarning)
        return max(statistic, 0.0), float(chdtrc(df, max(statistic, 0.0))), df

    def simulate(self, *, seed: Seed = None) -> Histories:
        """New histories from the fitted model, on the same occasions and in the same groups.

        `CJS` keeps each animal's first release, `Pradel` the number caught, `POPAN` the superpopulation, and
        `DensityPradel` the first abundance. Random effects are drawn afresh.
        """
        return self.model.simulate(self.params, seed=seed)

    def summary(self, *, alpha: float = 0.05) -> Summary:
        """The fit and its coefficients, with a note on each estimate that needs care."""
        model = self.model
        facts = {
            "Animals": model.histories.n_animals,
            "Log-likelihood": f"{self.llf:.4f}",
            "Occasions": model.histories.n_occasions,
            "AICc": f"{self.aicc:.4f}",
            "Effective sample size": self.nobs,
            "Deviance": f"{self.deviance:.4f}",
            "Parameters": self.n_params,
            "Converged": "yes" if self.converged else "NO",
        }
        return coefficient_summary(self, f"{type(model).__name__}: {model._title}", facts, self._notes(), alpha)

    def __repr__(self) -> str:
        state = "" if self.converged else ", not converged"
        return f"<Fit of {type(self.model).__name__} {self.model._title}: AICc {self.aicc:.2f}{state}>"

    def _reported(self) -> Self:
        """The results as users get them, after any warnings."""
        for category, problem in self._problems():
            warn(f"{self.model._title}: {problem}", category)
        return cast(Self, LabelledResults(self))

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
            with np.errstate(all="ignore"):
                quantity = self.model._quantity(name, self._solution)
            self._cached[name] = self._solution.estimates(quantity, self._neighbour)
        return self._cached[name]

    def _by_time(self, name: str) -> Estimates:
        """A rate with a row for every time and stratum, even where its formula repeats a value."""
        if name not in self.model._design.blocks:
            return self._estimates(name)
        block = self.model._design.blocks[name]
        rows = np.argsort(block.order)[block.index.ravel()]
        own = self._estimates(name)
        return replace(
            own,
            labels=rate_labels(self.model, block.parameter),
            values=own.values[rows],
            loadings=own.loadings[rows],
            status=own.status[rows],
            has_se=own.has_se[rows],
        )

    def _covariance(self, left: Array, right: Array) -> Array:
        curvature, to_coefficients = self._solution.curvature, self.model._design.to_coefficients
        left, right = left @ to_coefficients, right @ to_coefficients
        known = np.outer(curvature.determines(left), curvature.determines(right))
        return np.where(known, (left @ curvature.root) @ (right @ curvature.root).T, np.nan)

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


def require_comparable(fits: Sequence[Any]) -> None:
    for fit in fits:
        if not isinstance(getattr(fit, "_results", fit), Results):
            raise ModelError(
                f"A {type(fit).__name__} has no likelihood to compare. Give the results of fit() on CJS, "
                "Pradel or POPAN."
            )
    families = dict.fromkeys(fit.model._FAMILY for fit in fits)
    if len(families) > 1:
        raise ModelError(
            f"The likelihoods of {' and '.join(families)} describe different parts of the data, so they "
            "cannot be compared. Compare within one of them."
        )
    prints = [fit._fingerprint() for fit in fits]
    if len(set(prints)) > 1:
        other = next(index for index, own in enumerate(prints) if own != prints[0])
        raise ModelError(
            f"Fits 1 and {other + 1} are of different data (or of different groups in POPAN, or of different fixed "
            "effects under REML), so their likelihoods cannot be compared. Fit both to the same Histories."
        )
