"""The spatial log-likelihood as the search sees it, with no work done twice."""

from collections import defaultdict
from typing import NamedTuple

import numpy as np

from ddml.arrays import Array
from ddml.core.problem import Problem
from ddml.likelihoods.products import ColumnProducts, GroupProducts, SearchProducts
from ddml.likelihoods.spatial import Filter
from ddml.terms.spatial.detections import Detections, filter_at
from ddml.terms.spatial.survey import MaskedSurvey

# A step in kappa changes the kernel and shares no products, so it must be long enough to stand clear of their rounding.
_STEP, _STEP_IN_KAPPA = 1e-5, 3e-5
# The most values that a Hessian's columns may keep for each other, at four bytes each.
_MOST_SHARED = 6e7


class _Visit(NamedTuple):
    point: Array
    llf: float
    gradient: Array
    forward: Filter


class Surface:
    """It stands for the problem's objective, and remembers the last point, where a Hessian is often wanted next."""

    def __init__(self, problem: Problem[MaskedSurvey]) -> None:
        self.problem = problem
        self._last: _Visit | None = None

    def __call__(self, point: Array) -> tuple[float, Array]:
        visit = self._remembered(point)
        return visit.llf if np.isfinite(visit.gradient).all() else -np.inf, visit.gradient

    def height(self, point: Array) -> float:
        """The log-likelihood alone, for less than half the work."""
        return self._run(self._filter(point), point, with_gradient=False).llf

    def hessian(self, point: Array) -> Array:
        """One triangle, from differences. Sigma and kappa come last, so the other columns can skip their gradients."""
        centre, size, design = self._remembered(point), len(point), self.problem.design
        if not np.isfinite(centre.llf):
            return np.full((size, size), np.nan)
        sigma, kappa = (list(range(size)[design.slices.get(name, slice(0))]) for name in ("sigma", "kappa"))
        order = [*(index for index in range(size) if index not in sigma + kappa), *sigma, *kappa]
        hessian, earlier_changes = np.empty((size, size)), defaultdict(list)
        for count, index in enumerate(order, 1):
            step, rows = _STEP_IN_KAPPA if index in kappa else _STEP, order[:count]
            forward = self._filter(moved := point + step * (np.arange(size) == index))
            if index not in kappa:
                shared = centre.forward.products.parts
                forward.products = GroupProducts(
                    [ColumnProducts(part) if isinstance(part, SearchProducts) else part for part in shared]
                )
                forward.needs = forward.needs._replace(kappa=False, sigma=index in sigma)
            change = (self._run(forward, moved).gradient - centre.gradient)[rows]
            for group, products in enumerate(forward.products.parts):
                if isinstance(products, ColumnProducts):
                    earlier_changes[group].append(products.product_changes)
                    change += [products.left_out(changes) / _STEP for changes in earlier_changes[group]]
            hessian[index, rows] = hessian[rows, index] = change / step
        return hessian

    def _remembered(self, point: Array) -> _Visit:
        if self._last is None or not np.array_equal(self._last.point, point):
            self._last = self._run(self._filter(point), point.copy())
        return self._last

    def _filter(self, point: Array) -> Filter:
        with np.errstate(all="ignore"):
            forward = filter_at(self.problem, point)
        n_cells, n_sites = self.problem.data.mask.excess.shape
        n_shared = len(point) * forward.n_chances * (1 + n_sites / n_cells)
        if forward.kernels[0].is_dense and forward.keeps_years and n_shared < _MOST_SHARED:
            forward.products = GroupProducts([SearchProducts(kernel) for kernel in forward.kernels])
        return forward

    def _run(self, forward: Filter, point: Array, *, with_gradient: bool = True) -> _Visit:
        ((term, statistics),) = self.problem.terms
        assert isinstance(term, Detections)
        with np.errstate(all="ignore"):
            llf, gradients = self.problem.rates.evaluate(
                lambda reals: term.run(forward, statistics, reals, with_gradient=with_gradient), point[None]
            )
        return _Visit(point, float(llf[0]) if np.isfinite(llf[0]) else -np.inf, gradients[0], forward)
