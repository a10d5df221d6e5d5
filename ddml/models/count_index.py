"""Pradel's model, with growth that follows a count."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, cast

import numpy as np
import pandas as pd

from ddml.arrays import Array
from ddml.data.by_time import counts_by_occasion
from ddml.data.histories import Histories
from ddml.design.block import Block
from ddml.design.design import Reals
from ddml.design.formula import crossed
from ddml.design.parameter import PHI, P, Parameter
from ddml.design.specification import Specification
from ddml.errors import DataError, DataWarning, ModelError, listing, warn
from ddml.inference.solution import Quantity
from ddml.models.base import DesignData, Fixed, FormulaModel, Links, TimeCovariates
from ddml.models.count_index_results import CountIndexResults, MixedCountIndexResults
from ddml.models.pradel import Pradel
from ddml.models.requirements import require_single_state
from ddml.models.results import Results
from ddml.models.starts import Rough

FREE = "lam_free"


class CountIndexPradel(Pradel):
    """Growth as a multiple of the ratio of successive counts (Nichols and Hines 2002, equation 25).

    The model is ``lam[i] = beta * n[i+1] / n[i]``. If the counts are a good index, `beta` is 1 and the model fits as
    well as one with free growth: ``index_tests()`` checks both. With losses or unequal intervals, the equation gives
    ``lam_realized`` over the whole interval. All else is derived as in `Pradel`, with which its fits can be ranked.

    Parameters
    ----------
    data : Histories
    counts : list or Series
        One for each occasion; a Series is indexed by time. An interval with a missing or zero count at either end gets
        a free growth rate, ``lam_free``.
    phi, p, eta, resighting
        As in `Pradel`, but `phi` and `p` are ``"~time"`` by default.
    beta : str
        The formula for log beta. ``"~(1|time)"`` allows for an imperfect index in place of c-hat; fit that by REML.
    exponent : str, optional
        The formula for a power of the ratio, such as ``"~1"``. By default it is fixed at 1.
    time_covariates, fixed, links, design : optional
        As in `CJS`.

    Examples
    --------
    >>> import ddml
    >>> data = ddml.load_sample()
    >>> counts = ddml.JollySeber(data).fit().estimates("N")["estimate"].bfill().ffill().tolist()  # a stand-in
    >>> ddml.CountIndexPradel(data, counts=counts, p="~1").fit().index_tests().index.tolist()
    ['beta = 1', 'against free growth']
    """

    _PARAMETERS = (
        PHI,
        P,
        Parameter("beta", "start", is_chance=False, links=("log", "identity")),
        Parameter("exponent", "start", is_chance=False, links=("identity",), is_signed=True),
        Parameter(FREE, "start", is_chance=False, per_time="compounds", links=("log",)),
        Parameter("eta", "start"),
    )
    _RESULTS, _MIXED_RESULTS = CountIndexResults, MixedCountIndexResults

    def __init__(
        self,
        data: Histories,
        *,
        counts: Any,
        phi: str = "~time",
        p: str = "~time",
        beta: str = "~1",
        exponent: str | None = None,
        eta: str = "~time",
        resighting: bool = False,
        time_covariates: TimeCovariates = None,
        fixed: Fixed = None,
        links: Links = None,
        design: DesignData = None,
    ) -> None:
        require_single_state(data, "CountIndexPradel")
        numbers = counts_by_occasion(counts, data._times, "counts", whole=False)
        positive = np.where(numbers > 0, numbers, np.nan)
        self._ratios, self._form = positive[1:] / positive[:-1], "beta"
        self._is_free = np.isnan(self._ratios)[:, None]
        if self._is_free.all():
            raise DataError("No interval has a count above 0 at both ends, so there is no ratio. Use Pradel.")
        formulas = {"phi": phi, "p": p, "beta": beta, "eta": self._release_formula(data, eta, resighting)}
        formulas |= {} if exponent is None else {"exponent": exponent}
        formulas |= {FREE: "~0 + time"} if self._is_free.any() else {}
        FormulaModel.__init__(self, data, formulas, time_covariates, fixed, links, design)
        for note in self._free_notes():
            warn(note, DataWarning)

    if TYPE_CHECKING:

        def fit(self, *args: Any, **kwargs: Any) -> CountIndexResults: ...

    @property
    def _is_realised(self) -> bool:
        return True

    @property
    def _has_walls(self) -> bool:
        return True

    @property
    def _variety(self) -> Any:
        return self.resighting, self._ratios.tobytes()

    @property
    def _shown_parameters(self) -> list[str]:
        return [name for name in super()._shown_parameters if name != FREE]

    def _block(self, spec: Specification) -> Block:
        if spec.parameter.name in ("beta", "exponent", FREE):
            return Block(spec, self._strata, used=self._is_free == (spec.parameter.name == FREE))
        return super()._block(spec)

    @property
    def _log_ratios(self) -> Array:
        return np.nan_to_num(np.log(self._ratios))[:, None]

    def _growth(self, reals: Reals) -> Array:
        whole = reals["beta"] * np.exp(reals.get("exponent", 1.0) * self._log_ratios)
        return np.where(self._is_free, reals.get(FREE, 1.0), whole ** (1 / self._histories._intervals[:, None]))

    def _pull_growth(self, reals: Reals, growth: Array, gradient: Reals) -> None:
        d_log_whole = gradient["lam"] * growth / self._histories._intervals[:, None]
        gradient |= {"beta": d_log_whole / reals["beta"], "exponent": d_log_whole * self._log_ratios}
        gradient[FREE] = gradient["lam"]

    def _reported_growth(self, reals: Reals) -> Array:
        if self.resighting:
            return self._growth(reals)
        return self._whole_growth(reals) ** (1 / self._histories._intervals[:, None])

    def _start_values(self, rough: Rough) -> dict[str, Array | float]:
        power = 1 / self._histories._intervals.mean()
        beta = rough.lam / np.exp(np.nanmean(np.log(self._ratios)))
        return self._values_for(rough.phi**power, rough.p, 1.0) | {
            "beta": beta,
            "exponent": 1.0,
            FREE: rough.lam**power,
        }

    def _prediction(self, name: str, rows: pd.DataFrame) -> Quantity:
        return FormulaModel._prediction(self, name, rows)

    def _notes(self, results: Results) -> list[str]:
        return [*self._free_notes(), *super()._notes(results), *cast(CountIndexResults, results)._verdict()]

    def _free_notes(self) -> list[str]:
        times = listing(self._histories._times[:-1][self._is_free[:, 0]])
        return [f"Growth from time {times} is free, since a count is missing or 0."] if times else []

    def _general(self) -> Pradel:
        """The same model with free growth, in each class of animals in which this one lets growth differ."""
        names = ["beta", "exponent", *(["p", "eta"] if self._tally.lost[:-1].any() and not self.resighting else [])]
        blocks = [block for name, block in self._design.blocks.items() if name in names]
        apart = dict.fromkeys(column for block in blocks for column in block.spec.needs.columns)
        if any(column not in self._histories.groups for column in apart):
            raise ModelError("Growth differs within groups, so no model with free growth holds this one.")
        shared = ("phi", "p", "eta")
        options = {
            name: own for name, own in self._keywords.items() if name in ("eta", "resighting", "time_covariates")
        }
        for option in ("fixed", "links", "design"):
            options[option] = {name: own for name, own in (self._keywords.get(option) or {}).items() if name in shared}
        formulas: dict[str, Any] = {
            "phi": self.formulas["phi"],
            "p": self.formulas["p"],
            "lam": "~" + crossed(["time", *apart]),
        }
        return Pradel(self._histories, **(formulas | options))

    def _held_at_one(self, name: str) -> CountIndexPradel:
        changes: dict[str, Any] = {name: "~1", "fixed": {**(self._keywords.get("fixed") or {}), name: 1.0}}
        return type(self)(self._histories, **(self._keywords | changes))
