"""A problem with its solution, from which every quantity is estimated."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any, Generic, NamedTuple, cast

import numpy as np
import pandas as pd
from scipy import sparse

from ddml.arrays import Array
from ddml.core import quantities
from ddml.core.boundaries import interior_neighbour
from ddml.core.levels import allowing_for_deviations
from ddml.core.parts import Data
from ddml.core.problem import Doubt, Fitted, Problem, Value
from ddml.design.block import Block
from ddml.design.links import LINKS
from ddml.design.parameter import Parameter
from ddml.errors import ConvergenceWarning, ModelError, RangeWarning, ReliabilityWarning, choices, listing
from ddml.inference.complex_step import jacobian
from ddml.inference.estimates import BOUNDARY, CONFOUNDED, FIXED, OK, OUT_OF_RANGE, Estimates
from ddml.inference.matrices import Matrix, dense, only_rows, row_norms
from ddml.inference.mixed.laplace import Marginal
from ddml.inference.mixed.scoring import ZERO_SD
from ddml.inference.solution import Neighbour, Quantity, Solution
from ddml.inference.status import Range


class Adjustment(NamedTuple):
    """What was added to a model because of a test of fit."""

    flaw: str
    evidence: str
    change: str


@dataclass(eq=False)
class Fit(Generic[Data]):
    """`marginal` is Laplace's approximation at the maximum, if the likelihood is one."""

    problem: Problem[Data]
    solution: Solution
    marginal: Marginal | None = None
    reml: bool = False
    adjustments: tuple[Adjustment, ...] = ()
    _estimates: dict[str, Estimates] = field(default_factory=dict, init=False)
    _memory: dict[Any, Any] = field(default_factory=dict, init=False)

    @property
    def point(self) -> Array:
        return self.solution.maximum.point

    @property
    def llf(self) -> float:
        return self.solution.maximum.llf

    @property
    def converged(self) -> bool:
        return bool(self.solution.maximum.converged)

    @property
    def times(self) -> Array:
        return self.problem.layout.times

    @cached_property
    def deviance(self) -> float:
        problem = self.problem
        return float(2 * (sum(term.saturated(problem.data) for term, _ in problem.terms) - self.llf))

    @property
    def is_sd(self) -> Array:
        """Which coefficients are standard deviations of random effects."""
        design = self.problem.design
        return np.isin(design.outer, [sd for sd, _ in design.effects])

    @property
    def names(self) -> list[str]:
        """Those of all that it estimates."""
        design, description = self.problem.design, self.problem.description
        blocks = [name for name in design.blocks if description.slots[name].reported_as != ""]
        return list(dict.fromkeys([*blocks, *description.derived, *design.measured, *["sd"] * bool(design.effects)]))

    @property
    def fingerprint(self) -> str:
        # A restricted likelihood depends on the fixed effects.
        return self.problem.fingerprint + str(np.array(self.problem.design.names)[~self.is_sd].tolist()) * self.reml

    def remembered(self, function: Callable[[Fitted[Data]], Value]) -> Value:
        """A dear function of this fit, computed once."""
        if function not in self._memory:
            self._memory[function] = function(self)
        return cast(Value, self._memory[function])

    def formula_behind(self, name: str) -> Block | None:
        """The block whose rows are this quantity, if it is modelled."""
        slots, blocks = self.problem.description.slots, self.problem.design.blocks
        return next((block for key, block in blocks.items() if (slots[key].reported_as or key) == name), None)

    def quantity(self, name: str) -> Quantity:
        design, derived = self.problem.design, self.problem.description.derived
        if name == "sd" and design.effects:
            rows, labels = design.to_coefficients[self.is_sd], pd.DataFrame(design.random_terms)
            labels = labels.set_axis(["parameter", "term"], axis=1)
            return Quantity(labels, lambda points: (points * np.sign(points.real)) @ rows.T, Range(), LINKS["log"])
        if covariate := design.measured.get(name):
            return Quantity(
                pd.DataFrame({"time": self.times[covariate.occasions]}),
                lambda points: (covariate.given.values + design.corrections(name, points))[:, covariate.occasions],
                Range(unit=float(np.nanstd(covariate.given.values)), is_signed=True),
                LINKS["identity"],
            )
        with np.errstate(all="ignore"):
            return derived[name](self, name) if name in derived else quantities.modelled(design, name)

    def prediction(self, name: str, rows: pd.DataFrame) -> Quantity:
        block = self.formula_behind(name) if isinstance(name, str) else None
        if block is not None:
            source = block.parameter.name
            return quantities.predicted(self.problem.design, source, rows, [source], lambda reals: reals[source])
        if not isinstance(name, str) or name not in self.problem.description.predicted:
            modelled = [other for other in self.names if self.formula_behind(other)]
            raise ModelError(f"{name!r} has no formula, so it has no prediction. {choices(name, modelled)}")
        return self.problem.description.predicted[name](self.problem, name, rows)

    def estimates(self, name: str) -> Estimates:
        if name not in self._estimates:
            is_random = name == "sd" and self.problem.design.effects
            self._estimates[name] = self._deviations() if is_random else self.estimates_of(self.quantity(name))
        return self._estimates[name]

    def estimates_of(self, quantity: Quantity) -> Estimates:
        solution = self.remembered(self.problem.description.for_estimates or allowing_for_deviations)
        return solution.estimates(quantity, self._neighbour)

    def by_time(self, name: str) -> Estimates:
        """A rate at every time and in every class, even where its formula repeats a value."""
        layout, estimates, cells = self.problem.layout, self.estimates(name), self.quantity(name).layout
        if cells is None:
            return estimates
        occasions, rows = self.problem.design.blocks[name].spec.variables.occasions, cells().rows.ravel()
        if len(rows) != len(labels := layout.labels(layout.times[occasions])):
            raise ModelError(
                f"{name} differs between animals of one group and time, so it is no yearly series. Simplify it."
            )
        # At a dot, the chance of capture is 0.
        return replace(
            estimates,
            labels=labels,
            values=np.where(rows < 0, 0.0, estimates.values[rows]),
            cov_root=only_rows(estimates.cov_root[rows], rows >= 0),
            status=np.where(rows < 0, FIXED, estimates.status[rows]),
            has_se=estimates.has_se[rows] | (rows < 0),
        )

    def function_of(
        self, names: Sequence[str], function: Callable[..., Array], labels: pd.DataFrame, rate: Parameter
    ) -> Estimates:
        """The estimates of an analytic function of yearly series, which it takes by (batch, time, class)."""
        series, intervals = [self.quantity(name) for name in names], self.problem.layout.intervals
        cells = [slice(None) if part.layout is None else part.layout().rows.ravel() for part in series]
        width = max(0 if part.outside_errors is None else part.outside_errors.shape[1] for part in series)

        def values(points: Array, noise: Array | None = None) -> Array:
            arguments = []
            for part, rows in zip(series, cells, strict=True):
                flat = part.function(points).reshape(len(points), -1)
                flat = flat if noise is None or part.outside_errors is None else flat + noise @ part.outside_errors.T
                arguments.append(flat[:, rows].reshape(len(flat), len(intervals), -1))
            return function(*arguments)

        outside = np.nan_to_num(jacobian(partial(values, self.point[None]), np.zeros(width), width)) if width else None
        extent = quantities.rate_range(rate, intervals)
        return self.estimates_of(Quantity(labels, values, extent, LINKS[rate.links[0]], outside_errors=outside))

    def covariance(self, left: Array, right: Array) -> Array:
        """That of two sets of contrasts of the coefficients, with NaN for those that the data do not determine."""
        (root, known), (other, other_known) = map(self._errors_of, (left, right))
        return np.where(np.outer(known, other_known), dense(root @ other.T), np.nan)

    @cached_property
    def standard_errors(self) -> Array:
        """Those of the coefficients, without their whole covariance."""
        root, known = self._errors_of(None)
        return np.where(known, row_norms(root), np.nan)

    def doubts(self) -> Iterator[Doubt]:
        """What a user must be warned of."""
        design = self.problem.design
        if not self.converged:
            yield (
                ConvergenceWarning,
                f"The fit did not converge in {self.solution.maximum.iterations} steps, so do not trust its numbers. "
                "Unless maxiter stopped it, the data are too sparse for this model: simplify it.",
            )
        for name, block in design.blocks.items():
            yield from out_of_range(self, name) if block.may_leave_range else ()
        for check in self.problem.description.checks:
            yield from check(self)
        if any(abs(self.point[sd]) > 15 for sd, _ in design.effects):
            yield (
                ReliabilityWarning,
                "A random effect is so large that Laplace's approximation may fail. See laplace_check.",
            )

    def _errors_of(self, contrasts: Array | None) -> tuple[Matrix, Array]:
        """For contrasts of the coefficients, or else each one: a root of the covariance, and which have errors."""
        design, solution = self.problem.design, self.solution
        rows = sparse.csr_array(design.to_coefficients) if solution.blocks.is_large else design.to_coefficients
        is_lost = self.is_sd & (np.abs(self.point[design.outer]) < ZERO_SD)
        if contrasts is not None:
            rows = (sparse.csr_array(contrasts) if solution.blocks.is_large else contrasts) @ rows
            is_lost = contrasts[:, is_lost].any(axis=1)
        return solution.errors(rows), solution.curvature.determines(rows) & ~is_lost

    @cached_property
    def _neighbour(self) -> Neighbour | None:
        if self.marginal is not None or self.problem.description.density:
            return None
        with np.errstate(all="ignore"):
            return interior_neighbour(self.problem, self.solution)

    def _deviations(self) -> Estimates:
        design = self.problem.design
        rows, at_zero = design.to_coefficients[self.is_sd], np.abs(self.point[design.outer][self.is_sd]) < ZERO_SD
        status = np.select([~self.solution.curvature.determines(rows), at_zero], [CONFOUNDED, BOUNDARY], OK)
        values, labels = np.where(at_zero, 0.0, rows @ self.point), self.quantity("sd").labels
        return Estimates(labels, values, self.solution.errors(rows), status, status == OK, LINKS["log"])

    def __getstate__(self) -> dict[str, Any]:
        # A worker would rather compute these again than be sent them.
        return self.__dict__ | {"_memory": {}}


def out_of_range(fit: Fitted[Any], name: str) -> Iterator[Doubt]:
    rows = listing(fit.estimates(name).rows_with(OUT_OF_RANGE, name), 4)
    if rows and name == "f":
        cure = "To forbid that, model f or gamma with its default link."
        yield RangeWarning, f"Recruitment is negative, since growth is below survival: {rows}. {cure}"
    elif rows:
        yield RangeWarning, f"Out of range, and not clipped: {rows}. The default link prevents that."
