"""The density-dependent Pradel model of Tenan et al. (2019), by maximum likelihood."""

from __future__ import annotations

import copy
from collections.abc import Collection
from dataclasses import replace
from typing import TYPE_CHECKING, Any, ClassVar, Self

import numpy as np

from ddml.arrays import Array
from ddml.data.histories import Histories
from ddml.data.tallies import tally
from ddml.density.equilibrium import equilibrium
from ddml.density.feedback import FIRST, Feedback
from ddml.density.population import Sample, draw_population
from ddml.density.resampled import Resampled
from ddml.density.results import DensityResults
from ddml.density.rivals import freed, from_null
from ddml.design.block import Block
from ddml.design.design import Design, Reals
from ddml.design.formula import Formula, crossed
from ddml.design.parameter import BOUNDED_LINKS, LAM, PHI, F, P, Parameter
from ddml.design.specification import Specification, by_parameter
from ddml.design.time_covariates import groups_behind
from ddml.errors import ModelError, ReliabilityWarning, listing, warn
from ddml.inference.laplace import Laplace, Marginal
from ddml.inference.solution import Quantity, Solution
from ddml.models import quantities, simulation
from ddml.models.base import DesignData, Fixed, FormulaModel, Links, TimeCovariates
from ddml.models.mixed_fitting import laplace_of
from ddml.models.pradel import Pradel
from ddml.models.requirements import occasion_at
from ddml.models.results import Results
from ddml.models.starts import Rough

_FEWEST_OCCASIONS, _FEW_OCCASIONS = 5, 10


class DensityPradel(Resampled, Pradel):
    """Pradel's model, with rates that depend on the population's own size (Tenan et al. 2019).

    The ``index`` is the product of growth since the second occasion. In the formulas of `lam`, `f` and
    `phi`, ``density`` is its log, or the index less 1. ``lag(density)`` is the value one occasion earlier, and
    ``I(density^2)`` allows an Allee effect. Growth over the first interval is a free parameter, ``lam_first``.

    Test a slope with ``density_test``, not by its standard error.

    Parameters
    ----------
    data : Histories
        At least 5 occasions, or primary periods of a robust design.
    lam : str, optional
        The formula for log growth; ``"~density + (1|time)"`` unless `f` is given. A smooth floor keeps growth
        above survival.
    f : str, optional
        The formula for log recruitment, in place of `lam`.
    phi, p, eta : str
        As in `Pradel`.
    c : str, optional
        With a robust design, as in `RobustPradel`.
    form : {"log", "linear"}
        Whether ``density`` is the log of the index (Gompertz) or the index less 1 (Ricker).
    reference : float, optional
        The time at which the reported index is 1; by default the second occasion. It changes no coefficient.
    time_covariates, fixed, links, design : optional
        As in `CJS`. Growth cannot be fixed, and links must keep chances within 0 and 1.

    Examples
    --------
    >>> import ddml
    >>> fit = ddml.DensityPradel(ddml.load_sample()).fit()
    >>> bool(fit.params["lam.density"] < 0)
    True
    """

    _PARAMETERS: ClassVar[tuple[Parameter, ...]] = (
        replace(PHI, links=BOUNDED_LINKS),
        replace(P, links=BOUNDED_LINKS),
        replace(LAM, links=("log",)),
        replace(F, links=("log",)),
        Parameter(FIRST, "none", is_chance=False, per_time="compounds", links=("log",)),
        Parameter("eta", "start", links=BOUNDED_LINKS),
    )
    _DERIVED: ClassVar[tuple[str, ...]] = (*Pradel._DERIVED, "equilibrium")
    _MIXED_RESULTS = DensityResults
    _design: Feedback

    def __init__(
        self,
        data: Histories,
        *,
        lam: str | None = None,
        f: str | None = None,
        phi: str = "~(1|time)",
        p: str = "~(1|time)",
        c: str | None = None,
        eta: str = "~time",
        form: str = "log",
        reference: float | None = None,
        time_covariates: TimeCovariates = None,
        fixed: Fixed = None,
        links: Links = None,
        design: DesignData = None,
    ) -> None:
        times = self._laid_out(data)._times
        if lam is not None and f is not None:
            raise ModelError("DensityPradel was given lam and f. Give one: the other follows from it.")
        if form not in ("log", "linear"):
            raise ModelError(f"form is {form!r}. Give 'log' for the Gompertz model or 'linear' for the Ricker.")
        _check_length(type(self).__name__, len(times))
        self.form, self._reference = form, 1 if reference is None else occasion_at(times, reference, "reference")
        # The kernel always gets growth, whichever rate drives it.
        self._form, self._driver = "lam", "lam" if f is None else "f"
        growth = f if f is not None else "~density + (1|time)" if lam is None else lam
        formulas = {"phi": phi, "p": p, self._driver: growth, "eta": eta} | self._recapture_formula(c)
        if {self._driver, FIRST} & set(by_parameter(fixed, "fixed", [*formulas, FIRST, *self._further_formulas])):
            raise ModelError(
                f"fixed: the index is built from growth, so it cannot be fixed. Use an offset in {self._driver}."
            )
        # Groups whose growth differs are populations of their own, each with its own index.
        driving = [Formula(formulas[name], name, True) for name in (["lam"] if f is None else ["f", "phi"])]
        named = [name for formula in driving for name in formula.names]
        apart = groups_behind(named, time_covariates, self._laid_out(data))
        formulas[FIRST] = "~" + crossed(apart)
        FormulaModel.__init__(self, data, formulas, time_covariates, fixed, links, design)
        if len(self._strata) > len(data._partition(data.groups)[1]):
            extra = [name for name in self._columns if name not in data.groups]
            raise ModelError(
                f"{listing(extra)} differs within a group, but the index describes whole groups. Make it a group when "
                f"you read the data, with groups={[*data.groups, *extra]}."
            )

    if TYPE_CHECKING:

        def fit(self, *args: Any, **kwargs: Any) -> DensityResults: ...

    def _recapture_formula(self, c: str | None) -> dict[str, str]:
        if c is not None:
            raise ModelError("c is the chance of recapture within a period, so it needs intervals of 0. Leave it out.")
        return {}

    def _block(self, spec: Specification) -> Block:
        name = spec.parameter.name
        if spec.formula.slope_terms and name not in ("phi", self._driver):
            raise ModelError(f"{spec.formula.place}: density may act only on phi and {self._driver}.")
        if name != self._driver:
            return super()._block(spec)
        if spec.variables.has_fix_column:
            raise ModelError(f"design[{name!r}]: growth cannot be fixed. Remove the column 'fix'.")
        # The first interval has a parameter of its own, so the formula leaves it out.
        return Block(spec, self._strata, lambda fixed: np.where(np.arange(len(fixed))[:, None] == 0, 1.0, fixed))

    def _assemble(self, blocks: list[Block]) -> Design:
        return Feedback(blocks, self._driver, self.form, self._histories._intervals, self._capture)

    def _rival(self, laplace: Laplace, found: Marginal) -> Marginal | None:
        return from_null(self._design, laplace, found)

    def _freed(self, laplace: Laplace, null: Marginal) -> Marginal | None:
        return freed(self._design, laplace, null)

    def _drift(self, points: Array) -> Array:
        return self._design.reals(points)["log_index"][:, -1].mean(axis=1, keepdims=True)

    def _noisy_sds(self, held: Collection[int]) -> list[int]:
        return self._design.sds_of(self._driver)

    @property
    def _variety(self) -> Any:
        return self.form

    @property
    def _has_walls(self) -> bool:
        return False

    @property
    def _title(self) -> str:
        return super()._title + (" linear" if self.form == "linear" else "")

    @property
    def _shown_parameters(self) -> list[str]:
        return [name for name in super()._shown_parameters if name != FIRST]

    def _start_values(self, rough: Rough) -> dict[str, Array | float]:
        power = 1 / self._histories._intervals.mean()
        first = np.ravel(rough.lam_by_time)[0] ** power
        return self._values_for(rough.phi**power, rough.p, rough.lam**power) | {FIRST: first}

    def _watched(self, point: Array) -> list[str]:
        return []

    def _notes(self, results: Results) -> list[str]:
        return []

    def _quantity(self, name: str, solution: Solution) -> Quantity:
        if name in ("N", "B"):
            return self._count(name, solution)
        if name in ("eta", FIRST):
            return quantities.modelled(self._design, name)
        if name == "equilibrium":
            return equilibrium(self, solution.maximum.point)
        return quantities.derived_rate(self, name, lambda reals: self._rate(name, reals))

    def _rate(self, name: str, reals: Reals) -> Array:
        if name == "index":
            return np.exp(reals["log_index"] - reals["log_index"][:, self._reference, None])
        return reals[name] if name in ("phi", "p") else super()._rate(name, reals)

    def _initial_sizes(self, mode: Array) -> Array:
        return np.maximum(np.rint(self._absolute(self._design.reals(mode[None])).size[0, 0]), 1)

    def _sizes_given(self, point: Array) -> Array:
        """The first sizes that the data give the population under these coefficients."""
        centre = point.copy()
        centre[self._design.latent] = 0.0
        mode = laplace_of(self).at(centre)
        initial = self._initial_sizes(centre if mode is None else mode.point)
        if not np.all(initial < 1e9):
            raise ModelError("Cannot simulate: under these coefficients the data give no first population size.")
        return initial

    def _simulate(self, point: Array, rng: np.random.Generator) -> Histories:
        sample = draw_population(self._design, point, self._sizes_given(point), self._histories._intervals, rng)
        return self._as_histories(sample, point, rng)

    def _as_histories(self, sample: Sample, point: Array, rng: np.random.Generator) -> Histories:
        source, freq = self._strata.example[sample.stratum], sample.freq
        return simulation.as_histories(self._histories, source, sample.caught, freq < 0, self._columns, np.abs(freq))

    def _resampled(self, point: Array, initial: Array, rng: np.random.Generator) -> Self:
        sample, model = draw_population(self._design, point, initial, self._histories._intervals, rng), copy.copy(self)
        model._tally = tally(sample.caught, sample.freq, sample.stratum, len(initial))
        return model


def _check_length(model: str, n_occasions: int) -> None:
    if n_occasions < _FEWEST_OCCASIONS:
        raise ModelError(
            f"{model} needs at least {_FEWEST_OCCASIONS} occasions, and the data have {n_occasions}. The first "
            "interval only sets the index, and a line with scatter takes three more. Use Pradel."
        )
    if n_occasions < _FEW_OCCASIONS:
        warn(f"With {n_occasions} occasions there is little power to detect density dependence.", ReliabilityWarning)
