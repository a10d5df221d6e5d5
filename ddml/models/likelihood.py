"""A model as a function of its coefficients, as statsmodels sees it."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any, NoReturn, TypeAlias

import numpy as np
import pandas as pd
from statsmodels.base.model import LikelihoodModel

from ddml.arrays import Array
from ddml.design.design import Design
from ddml.errors import ModelError, listing
from ddml.inference.laplace import Marginal
from ddml.inference.newton import Objective
from ddml.models.mixed_fitting import laplace_of

Params: TypeAlias = Sequence[float] | pd.Series


class CoefficientModel(LikelihoodModel, ABC):
    """With random effects, the likelihood here is the marginal one."""

    _design: Design

    def loglike(self, params: Params) -> float:
        """The log-likelihood at these coefficients; minus infinity if any probability is negative."""
        return self._value_and_gradient(self._coordinates(params))[0]

    def score(self, params: Params) -> Array:
        """The gradient of the log-likelihood."""
        return self._value_and_gradient(self._coordinates(params))[1] @ self._from_coefficients

    def hessian(self, params: Params) -> Array:
        """The Hessian of the log-likelihood."""
        point, back = self._coordinates(params), self._from_coefficients
        if not self._design.is_mixed:
            return back.T @ self._objective().hessian(point) @ back
        found = self._marginal(point)
        return back * np.nan if found is None else back.T @ laplace_of(self).hessian(found, self._design.outer) @ back

    def information(self, params: Params) -> Array:
        """The observed information: minus the Hessian."""
        return -self.hessian(params)

    def predict(self, *args: Any, **kwargs: Any) -> NoReturn:
        """Not available: statsmodels' version assumes one design matrix."""
        raise ModelError("Each parameter has its own design. Fit the model, and use fit.get_prediction(name, rows).")

    @classmethod
    def from_formula(cls, *args: Any, **kwargs: Any) -> NoReturn:
        """Not available: each parameter has a formula of its own."""
        raise ModelError(f"Give each parameter its formula, as in {cls.__name__}(data, phi='~time').")

    @abstractmethod
    def _objective(self) -> Objective: ...

    @property
    def _from_coefficients(self) -> Array:
        return np.linalg.inv(self._design.to_coefficients[:, self._design.outer])

    def _value_and_gradient(self, point: Array) -> tuple[float, Array]:
        """The gradient is in the outer coordinates."""
        if not self._design.is_mixed:
            return self._objective()(point)
        found, outer = self._marginal(point), self._design.outer
        return (-np.inf, outer * np.nan) if found is None else (found.value, found.gradient[outer])

    def _marginal(self, point: Array) -> Marginal | None:
        laplace = laplace_of(self)
        found = laplace.at(point)
        return found and laplace.at(found.point)

    def _coordinates(self, params: Params) -> Array:
        names = self._design.names
        if isinstance(params, pd.Series) and not isinstance(params.index, pd.RangeIndex):
            params = params.reindex(names) if len(params) == len(names) else [np.nan]
        values = np.asarray(params, dtype=float)
        if values.shape != (len(names),) or not np.isfinite(values).all():
            raise ModelError(f"Give one finite number for each of the {len(names)} coefficients: {listing(names)}.")
        point, outer = np.zeros(self._design.size), self._design.outer
        point[outer] = np.linalg.solve(self._design.to_coefficients[:, outer], values)
        return point
