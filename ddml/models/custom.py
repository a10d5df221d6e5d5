"""Models whose likelihood a user writes."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any, ClassVar, cast

import numpy as np

from ddml.arrays import Array
from ddml.core.building import DesignData, DesignOptions, Fixed, Links, TimeCovariates
from ddml.core.layout import Slot, slots
from ddml.core.parts import Term
from ddml.core.problem import Problem, Starts
from ddml.data.histories import Histories
from ddml.data.views import Encounters
from ddml.design.design import Design, Reals
from ddml.design.parameter import POSITIVE_LINKS, Parameter
from ddml.errors import ModelError, choices
from ddml.likelihoods.terms import Evaluation
from ddml.models.base import FormulaModel
from ddml.terms.captures.data import Captures, observed_captures
from ddml.terms.captures.recaptures import of_histories, saturated_histories
from ddml.terms.captures.requirements import single_state
from ddml.terms.captures.starts import rough_rates

_TIMINGS = ("start", "end", "occasion", "none")


@dataclass(frozen=True)
class _UsersTerm(Term[Captures, Captures]):
    """A likelihood that gives values alone, one point at a time."""

    function: Callable[..., Array]
    title: str
    has_losses: bool

    def statistics(self, data: Captures, design: Design) -> Captures:
        return data

    def evaluate(self, statistics: Captures, reals: Reals, barrier: float) -> Evaluation:
        return self.log_chances(statistics, reals) @ statistics.distinct.animals, {}

    def expectation(self, statistics: Captures, reals: Reals, as_released: bool) -> list[Array]:
        return [self.log_chances(statistics, reals)]

    def log_chances(self, data: Captures, reals: Reals) -> Array:
        histories = data.distinct
        rows = []
        for member in range(len(next(iter(reals.values())))):
            values = {name: cells[member].T[histories.stratum] for name, cells in reals.items()}
            rows.append(np.asarray(self.function(histories.caught.copy(), histories.lost.copy(), **values), float))
            if rows[-1].shape != histories.animals.shape:
                raise ModelError(
                    f"{self.title}.log_chances gave the shape {rows[-1].shape}. Return one number for each "
                    f"of the {len(histories.animals)} histories."
                )
        return np.array(rows)

    def saturated(self, data: Captures) -> float:
        return saturated_histories(data, with_losses=self.has_losses)


class CustomModel(FormulaModel):
    """The base of a model of your own. Name its parameters, and write the log chance of each history.

    It then has formulas, fixed values, links, random effects, estimates, profiles, predictions, sandwich errors and
    model sets. Derivatives come from numdifftools.

    Parameters
    ----------
    data : Histories
    time_covariates, fixed, links, design : optional
        As in `CJS`.
    **formulas : str
        The formula of each parameter, by its name. The default is ``"~1"``.

    Attributes
    ----------
    parameters : dict
        For each name, what its ``time`` is: each interval's ``"start"`` or ``"end"``, each ``"occasion"``, or
        ``"none"``. A parameter called ``p`` is 0 where a history has a dot.
    positive : tuple of str
        The parameters that are positive numbers, with a log link. The others are chances, with a logit link.
    conditions_on_release : bool
        Whether chances are given the first release, as in `CJS`; the default. If not, they are given that the
        animal is caught at all, as in `Pradel`.
    family : str, optional
        ``"CJS"`` or ``"Pradel"``, if the likelihood may be ranked with theirs.

    Examples
    --------
    >>> import ddml, numpy as np
    >>> class Return(ddml.CustomModel):
    ...     '''The chance that an animal is ever seen again.'''
    ...     parameters = {"again": "none"}
    ...     def log_chances(self, caught, lost, *, again):
    ...         return np.log(np.where(caught.sum(axis=1) > 1, again[:, 0], 1 - again[:, 0]))
    >>> Return(ddml.load_sample(), again="~sex").fit().params.index.tolist()
    ['again.Intercept', 'again.sex[T.Male]']
    """

    parameters: ClassVar[dict[str, str]] = {}
    positive: ClassVar[tuple[str, ...]] = ()
    conditions_on_release: ClassVar[bool] = True
    family: ClassVar[str | None] = None

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        for name, timing in cls.parameters.items():
            if timing not in _TIMINGS:
                raise ModelError(f"{cls.__name__}.parameters[{name!r}] is {timing!r}. {choices(timing, _TIMINGS)}")
        for name in cls.positive:
            if name not in cls.parameters:
                raise ModelError(f"{cls.__name__}.positive names {name!r}. {choices(name, cls.parameters)}")

    def __init__(
        self,
        data: Histories,
        *,
        time_covariates: TimeCovariates = None,
        fixed: Fixed = None,
        links: Links = None,
        design: DesignData = None,
        **formulas: str,
    ) -> None:
        title = type(self).__name__
        if not self.parameters:
            raise ModelError(
                f"{title} has no parameters. Set them in the class, as in parameters = {{'phi': 'start'}}."
            )
        for name in formulas:
            if name not in self.parameters:
                raise TypeError(f"{title} has no parameter or option {name!r}. {choices(name, self.parameters)}")
        observed, parameters = self._slots(data, {})
        description = of_histories(
            self.family or title,
            parameters,
            formulas=dict.fromkeys(self.parameters, "~1") | formulas,
            options={"custom likelihood", *["unmarked animals"] * (not self.conditions_on_release)},
            terms={"histories": _UsersTerm(self.log_chances, title, self.family == "Pradel")},
            requirements=[_require_logs],
        ).searching(starts=[_starts], guarded=list(parameters), derivatives="values only")
        captures = partial(observed_captures, given="release" if self.conditions_on_release else "capture")
        self._build(description, observed, DesignOptions(time_covariates, fixed, links, design), captures)
        if self._problem.layout.strata.sought is not None and "p" not in self.parameters:
            raise ModelError(f"The histories have dots, which set p to 0, but {title} has no parameter called p.")

    @classmethod
    def _slots(cls, data: Any, options: Mapping[str, Any]) -> tuple[Encounters, Mapping[str, Slot]]:
        parameters = [
            Parameter(name, cast(Any, timing), is_chance=False, links=POSITIVE_LINKS)
            if name in cls.positive
            else Parameter(name, cast(Any, timing), is_detection=name == "p")
            for name, timing in cls.parameters.items()
        ]
        return single_state(data, cls.__name__), slots(*parameters, by_cohort=cls.conditions_on_release)

    @abstractmethod
    def log_chances(self, caught: Array, lost: Array, **values: Any) -> Array:
        """The log chance of each distinct history.

        Parameters
        ----------
        caught : array of bool
            By (history, occasion).
        lost : array of bool
            Whether each animal was not released at its last capture.
        **values : arrays
            Each parameter's real value, by (history, its time). Values before an animal's first capture may be
            arbitrary. Rates are not raised to the length of an interval: ``self.histories.intervals`` has those.

        Returns
        -------
        array
            One number for each history.
        """


def _starts(problem: Problem[Captures], caution: int | None, earlier: Starts) -> Starts:
    rough, blocks = rough_rates(problem.data, caution), problem.design.blocks
    known = {"phi": rough.phi, "p": rough.p}
    return {name: known.get(name, 0.6) if block.parameter.is_chance else 1.0 for name, block in blocks.items()}


def _require_logs(problem: Problem[Captures]) -> None:
    with np.errstate(all="ignore"):
        greatest = problem.log_chances(problem.start(None)[None]).max()
    if greatest > 1e-9:
        raise ModelError(
            f"{problem.name}.log_chances gave {greatest:.3g}, which is above 0. Return the log of each chance."
        )
