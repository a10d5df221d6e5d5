"""Pradel's model, with growth that follows a count."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from ddml.arrays import Array
from ddml.core.building import DesignData, DesignOptions, Fixed, Links, TimeCovariates
from ddml.core.layout import Layout, Slot, slots
from ddml.core.problem import Problem, Starts
from ddml.data.by_time import counts_by_occasion
from ddml.data.histories import Histories
from ddml.data.views import Encounters
from ddml.design.block import Block
from ddml.design.parameter import Parameter
from ddml.design.specification import Specification
from ddml.design.strata import Strata
from ddml.errors import DataError, DataWarning, ModelError, listing, warn
from ddml.models.base import given
from ddml.models.open.count_index_results import CountIndexResults, check_exact_index, check_random_beta, verdict
from ddml.models.open.description import SLOTS, pradel, residents
from ddml.models.open.pradel import Pradel
from ddml.terms.captures.data import Captures
from ddml.terms.captures.requirements import single_state
from ddml.terms.captures.starts import rough_rates
from ddml.terms.open.losses import USUAL_LOSSES
from ddml.terms.open.pradel import GrowthFromCounts, RealisedGrowth

_FREE = Parameter("lam_free", "start", is_chance=False, per_time="compounds", links=("log",))
_SLOTS = (
    {name: SLOTS[name] for name in ("phi", "p")}
    | slots(Parameter("beta", "start", is_chance=False, links=("log", "identity")))
    | slots(Parameter("exponent", "start", is_chance=False, links=("identity",), is_signed=True))
    | slots(_FREE, Parameter("count", "occasion", is_chance=False, links=("log",)), shown=False)
    | {name: SLOTS[name] for name in ("eta", "transient", "omega")}
)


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
    count_error : {None, "lognormal"}
        With None the counts are an exact index, as in the paper. With ``"lognormal"`` each is off by a random factor,
        whose standard deviation ``estimates("sd")`` gives on the log scale. Zero counts are then an error.
    transient, confirmed, omega : optional
        As in `Pradel`. The counts are then an index of residents.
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

    _RESULTS = CountIndexResults

    def __init__(
        self,
        data: Histories,
        *,
        counts: Any,
        phi: str = "~time",
        p: str = "~time",
        beta: str = "~1",
        exponent: str | None = None,
        count_error: str | None = None,
        eta: str = USUAL_LOSSES,
        resighting: bool = False,
        transient: str | None = None,
        confirmed: str | None = None,
        omega: str = "~1",
        time_covariates: TimeCovariates = None,
        fixed: Fixed = None,
        links: Links = None,
        design: DesignData = None,
    ) -> None:
        observed, parameters = self._slots(data, {})
        observed, passing, captures = residents(observed, transient, confirmed, omega)
        numbers = counts_by_occasion(counts, observed.times, "counts", whole=False)
        noise = _count_formula(count_error, numbers, observed.times)
        positive = np.where(numbers > 0, numbers, np.nan)
        ratios = (positive[1:] / positive[:-1])[:, None]
        if (is_free := np.isnan(ratios)).all():
            raise DataError("No interval has a count above 0 at both ends, so there is no ratio. Use Pradel.")
        formulas = {"phi": phi, "p": p, "beta": beta, "eta": eta} | given(exponent=exponent) | noise | passing
        description = pradel(observed, formulas | ({_FREE.name: "~0 + time"} if is_free.any() else {}), resighting)
        times = listing(observed.times[:-1][is_free[:, 0]])
        notes = [f"Growth from time {times} is free, since a count is missing or 0."] * bool(times)
        used = {"beta": ~is_free, "exponent": ~is_free, _FREE.name: is_free}
        from_counts = GrowthFromCounts(ratios, observed.intervals[:, None])
        description = replace(
            description, slots=parameters, predicted={}, transforms={"growth": from_counts, **description.transforms}
        )
        description = description.adding(
            slots={name: replace(parameters[name], block=partial(_block, cells)) for name, cells in used.items()},
            options={"a count index"},
            settings=[ratios.tobytes()],
            transforms={"realised growth": RealisedGrowth()},
            checks=[check_random_beta, partial(check_exact_index, self)],
            remark="lognormal counts" * bool(noise),
            notes=[*notes, partial(verdict, self)],
        ).searching(starts=[partial(_starts, ratios)])
        self.resighting = bool(resighting)
        self._build(description, observed, DesignOptions(time_covariates, fixed, links, design), captures)
        for note in notes:
            warn(note, DataWarning)

    if TYPE_CHECKING:

        def fit(self, *args: Any, **kwargs: Any) -> CountIndexResults: ...

    @classmethod
    def _slots(cls, data: Any, options: Mapping[str, Any]) -> tuple[Encounters, Mapping[str, Slot]]:
        return single_state(data, cls.__name__), _SLOTS


def _count_formula(count_error: str | None, counts: Array, times: Array) -> dict[str, str]:
    if count_error is None:
        return {}
    if count_error != "lognormal":
        raise ModelError(f"count_error is {count_error!r}. Give 'lognormal', or None for an exact index.")
    if (is_zero := counts <= 0).any():
        raise DataError(
            f"counts is 0 at time {listing(times[is_zero])}, which has no log. Give NaN there to leave that count out."
        )
    return {"count": "~0 + (1|time)"}


def _block(used: Array, spec: Specification, strata: Strata, layout: Layout) -> Block:
    return Block(spec, strata, used=used)


def _starts(ratios: Array, problem: Problem[Captures], caution: int | None, earlier: Starts) -> Starts:
    beta = rough_rates(problem.data, caution).lam / np.exp(np.nanmean(np.log(ratios)))
    return {"beta": beta, "exponent": 1.0, "count": 1.0, _FREE.name: earlier["lam"]}
