"""What every likelihood model of capture histories shares."""

import copy
import hashlib
import inspect
from collections.abc import Iterable, Iterator, Mapping
from types import MappingProxyType
from typing import Any, ClassVar, Self, TypeAlias, cast

import numpy as np
import pandas as pd

from ddml.arrays import Array, Seed
from ddml.data.factors import row_keys
from ddml.data.histories import Histories
from ddml.design.block import Block
from ddml.design.design import Design
from ddml.design.specification import Specification, by_parameter
from ddml.design.time_covariates import time_covariates_table
from ddml.errors import DdmlWarning, DesignWarning, ModelError, choices, listing, warn
from ddml.escaping import printable
from ddml.inference.laplace import Laplace, Marginal
from ddml.inference.maximum import Maximum
from ddml.inference.scoring import LEAST_SD
from ddml.inference.solution import Quantity, Solution
from ddml.models import fitting, quantities
from ddml.models.growth import Contributions, survivors_and_recruits
from ddml.models.history_likelihood import HistoryLikelihood
from ddml.models.likelihood import Params
from ddml.models.mixed_fitting import laplace_of, mixed_solution, refit, solve_mixed
from ddml.models.mixed_results import MixedResults
from ddml.models.requirements import require_recaptures
from ddml.models.results import Results
from ddml.models.sandwich import checked_cov_type

TimeCovariates: TypeAlias = pd.DataFrame | Mapping[str, Any] | None
Fixed: TypeAlias = Mapping[str, Mapping[str, float] | float] | None
Links: TypeAlias = Mapping[str, str] | None
DesignData: TypeAlias = Mapping[str, pd.DataFrame] | None


class FormulaModel(HistoryLikelihood):
    """From formulas to a fit. A model states its parameters, what it derives, and the members of its base."""

    _FAMILY: ClassVar[str]  # likelihoods of one family can be compared
    _SPECIAL_CASES: ClassVar[list[type["FormulaModel"]]]
    _MODE_CURE = "Use bounded links, model f instead of lam, or simplify the model."
    _HAS_DENSITY: ClassVar[bool] = False
    _DERIVED: ClassVar[tuple[str, ...]] = ()
    _RESULTS: ClassVar[type[Results]] = Results
    _MIXED_RESULTS: ClassVar[type[MixedResults]] = MixedResults
    _further_formulas: Mapping[str, str] = MappingProxyType({})  # those that a subclass adds to its parent's

    def __init_subclass__(cls, special_case_of: "type[FormulaModel] | None" = None) -> None:
        """A special case takes over from its public class whenever `_applies` to the arguments."""
        cls._SPECIAL_CASES = []
        if special_case_of is not None:
            special_case_of._SPECIAL_CASES.append(cls)
            cls.__name__ = special_case_of.__name__

    def __new__(cls, *args: Any, **kwargs: Any) -> Self:
        _require_known_options(cls, kwargs)
        source = args[0] if args else kwargs.get("data")
        model = super().__new__(next((own for own in cls._SPECIAL_CASES if own._applies(source, kwargs)), cls))
        # Options are keyword-only, so these rebuild any model. A copy keeps them from the user's later edits.
        model._source = source
        model._keywords = {name: _snapshot(own) for name, own in kwargs.items() if name != "data"}
        return cast(Self, model)

    def __init__(
        self,
        data: Any,
        formulas: Mapping[str, str],
        time_covariates: TimeCovariates,
        fixed: Fixed,
        links: Links,
        design: DesignData,
    ) -> None:
        formulas = {**formulas, **self._further_formulas}
        design = by_parameter(design, "design", (parameter.name for parameter in self._PARAMETERS))
        fixed, links = by_parameter(fixed, "fixed", formulas), by_parameter(links, "links", formulas)
        self._histories = self._laid_out(data)
        variables = self._variables(data, self._histories, formulas, time_covariates, design, self._keywords)
        specs = [
            Specification(own, formulas[name], links.get(name), fixed.get(name), self._HAS_DENSITY)
            for name, own in variables.items()
        ]
        self._stratify(specs)
        self._design = self._assemble([self._block(spec) for spec in specs])
        if self._design.dropped:
            warn(f"Dropped {listing(self._design.dropped)}: earlier columns determine them.", DesignWarning)
        super().__init__(pd.Series(self._histories._freq, name="freq"))
        self.data.xnames, self.data.ynames = self._design.names, "ch"

    @classmethod
    def design_data(
        cls, data: Any, *, time_covariates: TimeCovariates = None, **options: Any
    ) -> dict[str, pd.DataFrame]:
        """A frame for each parameter, to edit and pass back as ``design=``, like RMark's ``ddl``.

        Columns that you add may be used in formulas. A column ``fix`` fixes the rows in which it is not
        NaN. Rows may be reordered, but each must stay, with its ``par_index``. Give it the model's options on
        states too, such as ``unobservable``.

        Examples
        --------
        >>> import ddml
        >>> data = ddml.load_sample()
        >>> design = ddml.CJS.design_data(data)
        >>> design["phi"]["late"] = design["phi"]["time"] >= 2005
        >>> len(ddml.CJS(data, phi="~late", design=design).fit().estimates("phi"))
        2
        """
        if unknown := set(options) - set(cls._LAYOUT_OPTIONS):
            raise TypeError(f"design_data has no option {unknown.pop()!r}.")
        own = next((own for own in cls._SPECIAL_CASES if own._applies(data, options)), cls)
        names = [parameter.name for parameter in own._PARAMETERS]
        variables = own._variables(data, own._laid_out(data), names, time_covariates, {}, options)
        return {name: one.frame() for name, one in variables.items()}

    @property
    def histories(self) -> Histories:
        """The capture histories that the model was given."""
        if not isinstance(self._source, Histories):
            raise AttributeError(f"This {type(self).__name__} has no capture histories.")
        return self._source

    @property
    def formulas(self) -> dict[str, str]:
        """The formula of each parameter."""
        return {name: block.spec.formula.text for name, block in self._design.blocks.items()}

    @property
    def nobs(self) -> int:
        """MARK's effective sample size: all captures, or the releases before the last occasion if those are given."""
        return int((self._tally.released[:-1] if self._CONDITIONS_ON_RELEASE else self._tally.caught).sum())

    def fit(
        self,
        start_params: Params | None = None,
        *,
        method: str = "newton",
        maxiter: int = 500,
        cov_type: str = "nonrobust",
        reml: bool = False,
        disp: bool = False,
    ) -> Results:
        """Maximise the likelihood.

        Parameters
        ----------
        start_params : array or Series, optional
            Coefficients to start from, on the link scale. They are found from the data by default.
        method : str
            ``"newton"``, or one of statsmodels' ``"bfgs"``, ``"lbfgs"``, ``"cg"``, ``"ncg"``, ``"nm"``,
            ``"powell"``, ``"minimize"`` and ``"basinhopping"``. Newton's method finishes and checks their search, so
            the result differs only where the likelihood has several maxima.
        maxiter : int
            The most steps to take.
        cov_type : {"nonrobust", "HC0"}
            ``"HC0"`` gives sandwich errors, with each animal as one observation.
        reml : bool
            With random effects, whether to integrate out the fixed effects too. That makes standard deviations
            less biased, but the fit can then be compared only with others of the same fixed effects.
        disp : bool
            Whether to print a line on the outcome.

        Examples
        --------
        >>> import ddml
        >>> ddml.CJS(ddml.load_sample()).fit().converged
        True
        """
        if self._design.names:
            self._require_information()
        cov_type = checked_cov_type(self, cov_type)
        start = None if start_params is None else self._coordinates(start_params)
        if reml and (not self._design.effects or self._design.measured):
            raise ModelError("reml=True needs a random effect, such as phi='~(1|time)', and no me() term.")
        results = self._solve(fitting.handed_over(self, start, method, maxiter), maxiter, bool(reml))
        if disp:
            print(results)
        return results._with_errors(cov_type, 1.0)._reported()

    def simulate(self, params: Params, *, seed: Seed = None) -> Any:
        """New histories at these coefficients, on the same occasions and in the same groups.

        Random effects are drawn afresh.
        """
        point, rng = self._coordinates(params), np.random.default_rng(seed)
        point[self._design.latent] = rng.standard_normal(len(self._design.latent))
        with np.errstate(all="ignore"):
            return self._simulate(point, rng)

    def __repr__(self) -> str:
        return printable(f"<{type(self).__name__} {self._title}>")

    @classmethod
    def _applies(cls, data: Any, keywords: Mapping[str, Any]) -> bool:
        return False

    def _require_information(self) -> None:
        require_recaptures(self._histories, type(self).__name__)

    def _facts(self) -> dict[str, int]:
        """The size of the data, for a summary."""
        return {"Animals": self._histories.n_animals, "Occasions": self._histories.n_occasions}

    def _solve(self, start: Array | None, maxiter: int, reml: bool) -> Results:
        if self._design.is_mixed or self._HAS_DENSITY:
            return self._MIXED_RESULTS(self, *solve_mixed(self, start, maxiter, reml, self._rival), reml)
        return self._RESULTS(self, fitting.solve(self, start, maxiter))

    def _restored(self, maximum: Maximum, reml: bool) -> tuple[Results, float]:
        """The results at a saved maximum, and the log-likelihood that it has now."""
        if not (self._design.is_mixed or self._HAS_DENSITY):
            return self._RESULTS(self, fitting.restored(self, maximum)), self._objective()(maximum.point)[0]
        laplace = laplace_of(self, reml)
        found = laplace.at(maximum.point)
        if found is None:
            raise ModelError("the random effects have no mode at the saved estimates. Fit the model again.")
        found = found._replace(point=maximum.point)
        return self._MIXED_RESULTS(self, mixed_solution(self, laplace, found, maximum), found, reml), found.value

    def _rival(self, laplace: Laplace, found: Marginal) -> Marginal | None:
        """Another maximum. Beside many fixed effects, there is often one without variance."""
        if not np.any(found.point[laplace.sds] > 10 * LEAST_SD):
            return None
        other = refit(laplace, found, dict.fromkeys(laplace.sds, LEAST_SD), quick=True)
        return other if other is not None and other.value > found.value else None

    def _options(self) -> dict[str, Any]:
        """The keywords that make this model again."""
        options = dict(self._keywords)
        if options.get("time_covariates") is not None:
            options["time_covariates"] = time_covariates_table(options["time_covariates"], self._histories)
        if options.get("design"):
            options["design"] = {name: frame.reset_index(drop=True) for name, frame in options["design"].items()}
        return options

    def _keywords_without(self, parameter: str) -> dict[str, Any]:
        keywords = {name: own for name, own in self._keywords.items() if name != parameter}
        for option in ("fixed", "links", "design"):
            keywords[option] = {name: own for name, own in (keywords.get(option) or {}).items() if name != parameter}
        return keywords

    def _with_data(self, data: Any) -> Self:
        return type(self)(data, **self._keywords)

    def _simulate(self, point: Array, rng: np.random.Generator) -> Any:
        return self._draw(self._design.reals(point[None]), rng)

    def _assemble(self, blocks: list[Block]) -> Design:
        return Design(blocks)

    @property
    def _has_walls(self) -> bool:
        return any(block.has_walls for block in self._design.blocks.values())

    @property
    def _title(self) -> str:
        return " ".join(self._design.blocks[name].spec.title for name in self._shown_parameters)

    @property
    def _shown_parameters(self) -> list[str]:
        """Those that name the model."""
        return list(self._design.blocks)

    @property
    def _quantity_names(self) -> list[str]:
        return list(dict.fromkeys([*self._design.blocks, *self._DERIVED]))

    def _quantity(self, name: str, solution: Solution) -> Quantity:
        """A modelled or derived quantity."""
        return quantities.modelled(self._design, name)

    def _formula_behind(self, name: str) -> Block | None:
        """The block whose rows are this quantity, if it is modelled."""
        return self._design.blocks.get(name)

    def _prediction(self, name: str, rows: pd.DataFrame) -> Quantity:
        if not isinstance(name, str) or (block := self._formula_behind(name)) is None:
            modelled = [own for own in self._quantity_names if self._formula_behind(own)]
            raise ModelError(f"{name!r} has no formula, so it has no prediction. {choices(name, modelled)}")
        own = block.parameter.name
        return quantities.predicted(self._design, own, rows, [own], lambda reals: reals[own])

    @property
    def _variety(self) -> Any:
        """Whatever else two models of one class must share, if one is to be nested in the other."""
        return None

    def _watched(self, point: Array) -> list[str]:
        """The quantities that may be out of range at this point."""
        return [name for name, block in self._design.blocks.items() if block.has_walls]

    def _problems(self, results: Results) -> Iterator[tuple[type[DdmlWarning], str]]:
        """What this model adds to the warnings of a fit."""
        yield from ()

    def _contributions(self, results: Results, alpha: float) -> Contributions:
        return survivors_and_recruits(results, alpha)

    def _notes(self, results: Results) -> list[str]:
        """What this model adds to the summary of a fit."""
        return []

    def _fingerprint(self) -> str:
        """Equal for two models whose likelihoods describe the same observations."""
        data = self._observed
        rows = np.column_stack([data._symbols * data._caught, self._lost()])
        _, first, kind = np.unique(row_keys(rows), return_index=True, return_inverse=True)
        return hashlib.sha256(rows[first].tobytes() + np.bincount(kind, np.abs(data._freq)).tobytes()).hexdigest()


def _require_known_options(model: type[FormulaModel], names: Iterable[str]) -> None:
    """Python's own error would not offer phi for Phi."""
    code = model.__init__.__code__
    known = code.co_varnames[1 : code.co_argcount + code.co_kwonlyargcount]
    for name in () if code.co_flags & inspect.CO_VARKEYWORDS else names:
        if name not in known:
            raise TypeError(f"{model.__name__} has no parameter or option {name!r}. {choices(name, known)}")


def _snapshot(option: Any) -> Any:
    if isinstance(option, Mapping):
        return {key: _snapshot(value) for key, value in option.items()}
    return copy.deepcopy(option) if isinstance(option, list | np.ndarray | pd.Series | pd.DataFrame) else option
