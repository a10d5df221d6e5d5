"""The results of a fit with random effects."""

from __future__ import annotations

from collections.abc import Iterator
from numbers import Integral
from typing import TYPE_CHECKING, Self

import numpy as np
import pandas as pd

from ddml.arrays import Array, Seed
from ddml.design.links import LINKS
from ddml.design.predictor import TYPICAL_SD
from ddml.errors import ConvergenceWarning, DdmlWarning, ModelError, ReliabilityWarning, listing, warn
from ddml.inference.estimates import BOUNDARY, CONFOUNDED, OK, Estimates, normal_quantile
from ddml.inference.laplace import Laplace, Marginal
from ddml.inference.maximum import Search
from ddml.inference.parallel import task_seeds
from ddml.inference.predictive import predictive_objective
from ddml.inference.profile import profile_end
from ddml.inference.scoring import LEAST_SD
from ddml.inference.solution import Quantity, Solution
from ddml.inference.status import Range
from ddml.models.intervals import Intervals
from ddml.models.mixed_fitting import laplace_of, refit
from ddml.models.quantities import true_covariate
from ddml.models.results import Results

if TYPE_CHECKING:
    from ddml.models.base import FormulaModel

ZERO_SD = 0.01  # in coordinates


class MixedResults(Results):
    """A fit with random effects, by Laplace's approximation.

    Estimates by level are the modes, and their errors include those of the coefficients. ``params`` holds
    each standard deviation too, as ``"phi.sd(time)"``; ``estimates("sd")`` gives their profile intervals.

    Attributes
    ----------
    reml : bool
        Whether ``llf`` is the restricted log-likelihood.
    """

    def __init__(self, model: FormulaModel, solution: Solution, marginal: Marginal, reml: bool) -> None:
        self._marginal, self.reml = marginal, reml
        super().__init__(model, solution)

    @property
    def tvalues(self) -> Array:
        """Each coefficient over its error. Standard deviations have no Wald test, and get NaN."""
        return np.where(self._is_sd, np.nan, self.params / self.bse)

    def conf_int(self, alpha: float = 0.05) -> Array:
        """Wald intervals of the coefficients. For standard deviations, see ``estimates("sd")``."""
        return np.where(self._is_sd[:, None], np.nan, super().conf_int(alpha))

    def laplace_check(self, *, n_draws: int = 10_000, seed: Seed = None) -> pd.Series:
        """The error of the approximation at the estimates, by importance sampling.

        ``error`` is the exact log-likelihood less ``llf``, and ``se`` is its Monte Carlo error. An error
        that is small beside the differences between your models is harmless.
        """
        if not isinstance(n_draws, Integral) or n_draws < 100:
            raise ModelError(f"n_draws is {n_draws!r}. Give a whole number of at least 100.")
        check = self._laplace.importance_check(self._marginal, n_draws, np.random.default_rng(task_seeds(seed, 1)[0]))
        if check[2] < 0.02 * n_draws:
            warn(
                "A few draws carry most of the weight, so the approximation and this check are poor.",
                ReliabilityWarning,
            )
        return pd.Series(check, index=["error", "se", "effective_draws"], name="laplace_check")

    def _with_solution(self, solution: Solution) -> Self:
        return type(self)(self.model, solution, self._marginal, self.reml)

    def _table(self, name: str, intervals: Intervals) -> pd.DataFrame:
        if name != "sd" or not self.model._design.effects:
            return super()._table(name, intervals)
        table = super()._table(name, intervals) if intervals.method == "bootstrap" else self._sd_table(intervals)
        if "sd" not in self.model._quantity_names:
            return table
        # The deviations between animals are ordinary parameters.
        own = Results._quantity(self, "sd")
        rest = Intervals(alpha=intervals.alpha).table(self, name, lambda fit: own, self._solution.estimates(own))
        return pd.concat([table, rest], ignore_index=True)

    def _sd_table(self, intervals: Intervals) -> pd.DataFrame:
        table, z = self._estimates("sd").table(intervals.alpha), normal_quantile(intervals.alpha)
        table[["lower", "upper"]] = self._sd_intervals(table["se"].to_numpy() / self.c_hat**0.5, z * self.c_hat**0.5)
        return table

    def _quantity(self, name: str) -> Quantity:
        if name in self.model._design.measured:
            return true_covariate(self.model, name)
        if name != "sd" or not self.model._design.effects:
            return super()._quantity(name)
        design = self.model._design
        rows = design.to_coefficients[self._is_sd]
        labels = pd.DataFrame(design.random_terms, columns=["parameter", "term"])
        return Quantity(labels, lambda points: (points * np.sign(points.real)) @ rows.T, Range(), LINKS["log"])

    def _profile_search(self) -> tuple[Search, Array]:
        if self.reml:
            raise ModelError("A profile needs the ordinary likelihood. Fit again without reml.")
        laplace, start = self._laplace, self._marginal.point.copy()
        # At a deviation of 0 the latent values have no pull, and a search would stay there.
        start[laplace.sds] = np.maximum(start[laplace.sds], TYPICAL_SD / 2)
        return Search(
            predictive_objective(laplace, self._marginal, self._solution.maximum.hessian), 100, False, 1e-5
        ), start

    @property
    def _laplace(self) -> Laplace:
        return laplace_of(self.model, self.reml)

    @property
    def _is_sd(self) -> Array:
        design = self.model._design
        return np.isin(design.outer, [sd for sd, _ in design.effects])

    @property
    def _neighbour(self) -> None:  # type: ignore[override]
        return None

    @property
    def _quantity_names(self) -> list[str]:
        design = self.model._design
        return [*super()._quantity_names, *design.measured, *(["sd"] if design.effects else [])]

    def _fingerprint(self) -> str:
        design = self.model._design
        if not self.reml:
            return super()._fingerprint()
        # A restricted likelihood depends on the fixed effects.
        return super()._fingerprint() + str(np.array(design.names)[~self._is_sd].tolist())

    def _covariance(self, left: Array, right: Array) -> Array:
        at_zero = self._is_sd & (np.abs(self._marginal.point[self.model._design.outer]) < ZERO_SD)
        known = np.outer(~left[:, at_zero].any(axis=1), ~right[:, at_zero].any(axis=1))
        return np.where(known, super()._covariance(left, right), np.nan)

    def _estimates(self, name: str) -> Estimates:
        if name != "sd" or not self.model._design.effects:
            return super()._estimates(name)
        design, curvature = self.model._design, self._solution.curvature
        rows = design.to_coefficients[self._is_sd]
        at_zero = np.abs(self._marginal.point[self._laplace.sds]) < ZERO_SD
        status = np.select([~curvature.determines(rows), at_zero], [CONFOUNDED, BOUNDARY], OK)
        values = np.where(at_zero, 0.0, self.params[self._is_sd])
        return Estimates(
            self._quantity(name).labels, values, rows @ self._solution.root, status, status == OK, LINKS["log"]
        )

    def _sd_intervals(self, errors: Array, z: float) -> Array:
        laplace, best = self._laplace, self._marginal
        scales = self.model._design.to_coefficients[self._is_sd][:, laplace.sds].diagonal()
        ends = []
        for sd, guess in zip(laplace.sds, np.nan_to_num(errors / scales, nan=0.5), strict=True):

            def drop(value: float, sd: int = sd) -> float:
                found = refit(laplace, best, {sd: max(value, LEAST_SD)})
                return np.nan if found is None else best.value - found.value

            centre = abs(best.point[sd])
            ends.append([profile_end(drop, centre, z * reach, z, lowest=0.0) for reach in (-guess, guess)])
        if np.isnan(ends).any():
            warn("A refit failed, so the profile interval of a standard deviation lacks an end.", ConvergenceWarning)
        return np.array(ends) * scales[:, None]

    def _problems(self) -> Iterator[tuple[type[DdmlWarning], str]]:
        yield from super()._problems()
        if np.any(np.abs(self._marginal.point[self._laplace.sds]) > 15):
            yield (
                ReliabilityWarning,
                "A random effect is so large that Laplace's approximation may fail. See laplace_check.",
            )

    def _notes(self) -> list[str]:
        notes = super()._notes()
        if self.model._design.effects:
            method = "The restricted likelihood (REML)" if self.reml else "The likelihood"
            notes.append(
                f"{method} is Laplace's approximation. estimates('sd') gives intervals of the standard deviations."
            )
            if zero := self._rows_with(BOUNDARY, ["sd"]):
                notes.append(f"Estimated as 0, which is an ordinary result: {listing(zero)}.")
        return notes
