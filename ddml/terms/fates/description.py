"""What the models of fates share."""

from abc import abstractmethod
from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np

from ddml.arrays import Array
from ddml.core.layout import Layout, Slot
from ddml.core.parts import Term
from ddml.core.problem import Description, Problem, Search
from ddml.data.histories import Histories
from ddml.data.live_dead_histories import LiveDeadHistories
from ddml.data.nests import Nests
from ddml.data.views import FateTables
from ddml.design.block import Block
from ddml.design.design import Design, Reals
from ddml.design.parameter import Parameter
from ddml.design.specification import Specification
from ddml.design.strata import Strata, Variants
from ddml.errors import DataError, ModelError
from ddml.inference.complex_step import jacobian
from ddml.likelihoods.terms import Evaluation
from ddml.terms.captures.transforms import OverIntervals
from ddml.terms.fates.data import Fates

S = Parameter("S", "start", per_time="compounds")
REPORTING = Parameter("r", "start")


def fate_tables(data: Any, model: str) -> FateTables:
    kind, format = (Nests, "nest") if model == "NestSurvival" else (LiveDeadHistories, "live-dead")
    if not isinstance(data, kind):
        other = f" These data are for {FateTables(data).model}." if isinstance(data, Nests | LiveDeadHistories) else ""
        given = "plain capture histories" if isinstance(data, Histories) else f"a {type(data).__name__}"
        raise DataError(
            f"{model} needs ddml.{kind.__name__}, not {given}. Make them with ddml.read(source, format={format!r})."
            + other
        )
    if refusal := (tables := FateTables(data)).refusals.get(model):
        raise DataError(f"{model} cannot take these data. {refusal}")
    return tables


def before_last(parameter: Parameter, n_intervals: int, delay: int = 0) -> Slot:
    """A parameter that the last interval lacks, and so do an animal's first `delay`."""
    is_used = (np.arange(n_intervals) < n_intervals - 1)[:, None]
    return Slot(parameter, by_cohort=True, variants=Variants({}, is_used), block=partial(_block, is_used, delay))


def _block(is_used: Array, delay: int, spec: Specification, strata: Strata, layout: Layout) -> Block:
    if len(is_used) < 2 + delay:
        raise ModelError(f"{spec.parameter.name} needs at least {2 + delay} occasions, and the data have fewer.")
    return Block(spec, strata, used=is_used & (np.arange(len(is_used))[:, None] >= strata.entry + delay))


class FateTerm(Term[Any, tuple[Any, list[str]]]):
    """A kernel that sees only the cells with data. So the rates are guarded, and their range is checked here."""

    @abstractmethod
    def counts(self, data: Any) -> Any: ...

    @abstractmethod
    def kernel(self, counts: Any, reals: Reals) -> Evaluation: ...

    @abstractmethod
    def means(self, counts: Any, reals: Reals) -> list[Array]: ...

    def statistics(self, data: Fates, design: Design) -> tuple[Any, list[str]]:
        return self.counts(data), [name for name, block in design.blocks.items() if block.may_leave_range]

    def evaluate(self, statistics: tuple[Any, list[str]], reals: Reals, barrier: float) -> Evaluation:
        llf, gradient = self.kernel(statistics[0], reals)
        for name in statistics[1]:
            llf = np.where((np.abs(reals[name].real - 0.5) <= 0.5 + 1e-12).all(axis=(1, 2)), llf, -np.inf)
        return llf, gradient

    def expectation(self, statistics: tuple[Any, list[str]], reals: Reals, as_released: bool) -> list[Array]:
        return self.means(statistics[0], reals)


def of_fates(
    family: str, slots: Mapping[str, Slot], term: FateTerm, intervals: Array, starts: Any, **parts: Any
) -> Description[Any]:
    """`survival` is S over each whole interval."""
    return Description[Any](
        family,
        slots,
        transforms={"intervals": OverIntervals({"survival": "S"}, intervals)},
        terms={"fates": term},
        scores=_scores,
        search=Search(starts=[starts], guarded=list(slots), advice="Simplify the model."),
    ).adding(**parts)


def _scores(problem: Problem[Fates], point: Array) -> tuple[Array, Array]:
    """With a stratum for each row, the kernel's gradient is that of each row alone."""
    data, term = problem.data, problem.terms[0][0]

    def of_rows(points: Array) -> Reals:
        return {name: values[..., data.stratum] for name, values in problem.values(points).items()}

    slopes = term.evaluate(term.statistics(data.apart(), problem.design), of_rows(point[None]), 0.0)[1]

    def tangent(points: Array) -> Array:
        values = of_rows(points)
        return np.sum([(values[name] * np.nan_to_num(slope)).sum(axis=1) for name, slope in slopes.items()], axis=0)

    return jacobian(tangent, point, len(data.freq) * len(problem.layout.times)), np.abs(data.freq)
