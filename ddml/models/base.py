"""What every likelihood model of capture histories shares."""

import hashlib
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from typing import Any, ClassVar, NoReturn, TypeAlias

import numpy as np
import pandas as pd
from statsmodels.base.model import LikelihoodModel

from ddml.arrays import Array, Seed
from ddml.data.factors import row_keys
from ddml.data.histories import Histories
from ddml.design.block import Block
from ddml.design.design import Design, Reals
from ddml.design.parameter import Parameter
from ddml.design.specification import Specification, by_parameter
from ddml.design.variables import model_variables, stratify
from ddml.errors import DesignWarning, ModelError, listing, warn
from ddml.inference.newton import Objective
from ddml.inference.solution import Quantity, Solution
from ddml.likelihoods.terms import Evaluation, over_intervals
from ddml.models import fitting, quantities
from ddml.models.mixed_fitting import laplace_of, solve_mixed
from ddml.models.mixed_results import MixedResults
from ddml.models.requirements import require_recaptures, require_single_state
from ddml.models.results import Results
from ddml.models.starts import Rough

TimeCovariates: TypeAlias = pd.DataFrame | Mapping[str, Any] | None
Fixed: TypeAlias = Mapping[str, Mapping[str, float] | float] | None
Links: TypeAlias = Mapping[str, str] | None
DesignData: TypeAlias = Mapping[str, pd.DataFrame] | None


class FormulaModel(LikelihoodModel, ABC):
    """A model states its parameters, its kernel, what it derives and how it simulates. The rest is here."""

    _FAMILY: ClassVar[str]  # likelihoods of one family can be compared
    _PARAMETERS: ClassVar[tuple[Parameter, ...]]
    _CONDITIONS_ON_RELEASE: ClassVar[bool] = False
    _HAS_DENSITY: ClassVar[bool] = False
    _DERIVED: ClassVar[tuple[str, ...]] = ()

    def __init__(
        self,
        data: Histories,
        formulas: Mapping[str, str],
        time_covariates: TimeCovariates,
        fixed: Fixed,
        links: Links,
        design: DesignData,
    ) -> None:
        require_single_state(data, type(self).__name__)
        self.histories = data
        design = by_parameter(design, "design", (parameter.name for parameter in self._PARAMETERS))
        fixed, links = by_parameter(fixed, "fixed", formulas), by_parameter(links, "links", formulas)
        parameters = [parameter for parameter in self._PARAMETERS if parameter.name in formulas]
        variables = model_variables(data, parameters, self._CONDITIONS_ON_RELEASE, time_covariates, design)
        specs = [
            Specification(own, formulas[name], links.get(name), fixed.get(name), self._HAS_DENSITY)
            for name, own in variables.items()
        ]

        always = () if self._CONDITIONS_ON_RELEASE else data.groups
        self._columns = list(dict.fromkeys([*always, *(name for spec in specs for name in spec.needs.columns)]))
        self._strata = stratify(data, self._columns, any(spec.needs.cohort for spec in specs))
        self._tally = data._tally(self._strata.code, len(self._strata))
        self._design = self._assemble([self._block(spec) for spec in specs])
        if self._design.dropped:
            warn(f"Dropped {listing(self._design.dropped)}: earlier columns determine them.", DesignWarning)

        super().__init__(pd.Series(data._freq, name="freq"))
        self.data.xnames, self.data.ynames = self._design.names, "ch"

    @classmethod
    def design_data(cls, data: Histories, *, time_covariates: TimeCovariates = None) -> dict[str, pd.DataFrame]:
        """A frame for each parameter, to edit and pass back as ``design=``, like RMark's ``ddl``.

        Columns that you add may be used in formulas. A column ``fix`` fixes the rows in which it is not
        NaN. Rows may be reordered, but each must stay, with its ``par_index``.
        """
        require_single_state(data, cls.__name__)
        variables = model_variables(data, cls._PARAMETERS, cls._CONDITIONS_ON_RELEASE, time_covariates, {})
        return {name: own.frame() for name, own in variables.items()}

    @property
    def formulas(self) -> dict[str, str]:
        """The formula of each parameter."""
        return {name: block.spec.formula.text for name, block in self._design.blocks.items()}

    @property
    def nobs(self) -> int:
        """MARK's effective sample size."""
        return int(self._tally.caught.sum())

    def fit(
        self, start_params: Sequence[float] | pd.Series | None = None, *, maxiter: int = 500, reml: bool = False
    ) -> Results:
        """Maximise the likelihood.

        Parameters
        ----------
        start_params : array or Series, optional
            Coefficients to start from, on the link scale. They are found from the data by default.
        maxiter : int
            The most Newton steps to take.
        reml : bool
            With random effects, whether to integrate out the fixed effects too. That makes standard deviations
            less biased, but the fit can then be compared only with others of the same fixed effects.
        """
        if self._design.names:
            require_recaptures(self.histories, type(self).__name__)
        start = None if start_params is None else self._coordinates(start_params)
        if reml and not self._design.effects:
            raise ModelError("reml=True needs a random effect, such as phi='~(1|time)'.")
        return self._solve(start, maxiter, bool(reml))._reported()

    def loglike(self, params: Sequence[float] | pd.Series) -> float:
        """The log-likelihood at these coefficients; minus infinity if any probability is negative."""
        return self._evaluate(params)[0]

    def score(self, params: Sequence[float] | pd.Series) -> Array:
        """The gradient of the log-likelihood."""
        return self._evaluate(params)[1]

    def hessian(self, params: Sequence[float] | pd.Series) -> Array:
        """The Hessian of the log-likelihood."""
        return self._evaluate(params, hessian=True)[1]

    def information(self, params: Sequence[float] | pd.Series) -> Array:
        """The observed information: minus the Hessian."""
        return -self.hessian(params)

    def simulate(self, params: Sequence[float] | pd.Series, *, seed: Seed = None) -> Histories:
        """New histories at these coefficients, on the same occasions and in the same groups.

        Random effects are drawn afresh.
        """
        point, rng = self._coordinates(params), np.random.default_rng(seed)
        point[self._design.latent] = rng.standard_normal(len(self._design.latent))
        with np.errstate(all="ignore"):
            return self._simulate(point, rng)

    def predict(self, *args: Any, **kwargs: Any) -> NoReturn:
        """Not available: statsmodels' version assumes one design matrix."""
        raise ModelError("Each parameter has its own design, so there is no predict. Use fit.estimates(name).")

    @classmethod
    def from_formula(cls, *args: Any, **kwargs: Any) -> NoReturn:
        """Not available: each parameter has a formula of its own."""
        raise ModelError(f"Give each parameter its formula, as in {cls.__name__}(data, phi='~time').")

    def __repr__(self) -> str:
        return f"<{type(self).__name__} {self._title}>"

    @abstractmethod
    def _kernel(self, reals: Reals, barrier: float) -> Evaluation:
        """The log-likelihood, and its gradient in each parameter."""

    @abstractmethod
    def _observables(self, reals: Reals, released: Array) -> Array:
        """Expected statistics that determine the data's distribution, given where animals are released."""

    @abstractmethod
    def _start_values(self, rough: Rough) -> dict[str, Array | float]:
        """A real value of each parameter, in line with these rates."""

    @abstractmethod
    def _saturated_llf(self) -> float: ...

    @abstractmethod
    def _draw(self, reals: Reals, rng: np.random.Generator) -> Histories: ...

    def _solve(self, start: Array | None, maxiter: int, reml: bool) -> Results:
        if self._design.effects:
            return MixedResults(self, *solve_mixed(self, start, maxiter, reml), reml)
        return Results(self, fitting.solve(self, start, maxiter))

    def _simulate(self, point: Array, rng: np.random.Generator) -> Histories:
        return self._draw(self._design.reals(point[None]), rng)

    def _assemble(self, blocks: list[Block]) -> Design:
        return Design(blocks)

    def _evaluate(self, params: Sequence[float] | pd.Series, *, hessian: bool = False) -> tuple[float, Array]:
        """The log-likelihood, with its gradient or Hessian in the coefficients."""
        design, point = self._design, self._coordinates(params)
        back = np.linalg.inv(design.to_coefficients[:, design.outer])
        if not design.effects:
            value, gradient = self._objective()(point)
            return value, back.T @ self._objective().hessian(point) @ back if hessian else gradient @ back
        laplace = laplace_of(self)
        found = laplace.at(point)
        if found is None or (found := laplace.at(found.point)) is None:
            return -np.inf, np.full(back.shape if hessian else len(back), np.nan)
        if hessian:
            return found.value, back.T @ laplace.hessian(found, design.outer) @ back
        return found.value, found.gradient[design.outer] @ back

    def _block(self, spec: Specification) -> Block:
        return Block(spec, self._strata)

    @property
    def _has_walls(self) -> bool:
        return any(block.has_walls for block in self._design.blocks.values())

    @property
    def _title(self) -> str:
        return " ".join(block.spec.title for block in self._design.blocks.values())

    @property
    def _quantity_names(self) -> list[str]:
        return list(dict.fromkeys([*self._design.blocks, *self._DERIVED]))

    def _quantity(self, name: str, solution: Solution) -> Quantity:
        """A modelled or derived quantity."""
        return quantities.modelled(self._design, name)

    def _watched(self, point: Array) -> list[str]:
        """The quantities that may be out of range at this point."""
        return [name for name, block in self._design.blocks.items() if block.has_walls]

    def _notes(self, results: Results) -> list[str]:
        """What this model adds to the summary of a fit."""
        return []

    def _survival(self, reals: Reals) -> Array:
        """Survival over each whole interval."""
        return over_intervals(reals["phi"], self.histories._intervals)[0]

    def _objective(self) -> Objective:
        def function(points: Array, barrier: float) -> tuple[Array, Array]:
            return self._design.evaluate(lambda reals: self._kernel(reals, barrier), points)

        return Objective(function, self._design.n_cells)

    def _coordinates(self, params: Sequence[float] | pd.Series) -> Array:
        names = self._design.names
        if isinstance(params, pd.Series) and not isinstance(params.index, pd.RangeIndex):
            params = params.reindex(names) if len(params) == len(names) else [np.nan]
        values = np.asarray(params, dtype=float)
        if values.shape != (len(names),) or not np.isfinite(values).all():
            raise ModelError(f"Give one finite number for each of the {len(names)} coefficients: {listing(names)}.")
        point, outer = np.zeros(self._design.size), self._design.outer
        point[outer] = np.linalg.solve(self._design.to_coefficients[:, outer], values)
        return point

    def _fingerprint(self) -> str:
        """Equal for two models whose likelihoods describe the same observations."""
        data = self.histories
        rows = np.column_stack([data._caught, (data._freq < 0) & ~data._caught[:, -1]])
        _, first, kind = np.unique(row_keys(rows), return_index=True, return_inverse=True)
        return hashlib.sha256(rows[first].tobytes() + np.bincount(kind, np.abs(data._freq)).tobytes()).hexdigest()
