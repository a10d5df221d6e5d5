"""Counts or estimates of abundance from other data, joined to Pradel's model (Nichols and Hines 2002, section 4.1)."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import autograd.numpy as anp
import numpy as np

from ddml.arrays import Array
from ddml.core import quantities
from ddml.core.layout import slots
from ddml.core.parts import TracedTerm
from ddml.core.problem import Description, Fitted, Problem, Starts
from ddml.design.design import Design, Reals
from ddml.design.formula import crossed
from ddml.design.links import LINKS
from ddml.design.parameter import Parameter
from ddml.errors import ModelError
from ddml.inference.solution import Quantity
from ddml.inference.status import Range
from ddml.likelihoods.abundance import Observations
from ddml.likelihoods.pradel import spared_share
from ddml.likelihoods.traced import compounded, running_product
from ddml.terms.captures.data import Captures
from ddml.terms.open.pradel import first_captures_of

FIRST_SIZE = Parameter("N_first", "none", is_chance=False, links=("log",))
SEPARATE_GROWTH = Parameter("lam_abundance", "start", is_chance=False, per_time="compounds", links=("log",))
DISPERSION = Parameter("dispersion", "none", is_chance=False, links=("log",))
OF_ABUNDANCE = slots(SEPARATE_GROWTH, in_histories=False) | slots(
    FIRST_SIZE, DISPERSION, shown=False, in_histories=False
)


class Counted(NamedTuple):
    observations: Observations
    members: Array  # 1 for each (stratum, series)
    caught: Array  # by stratum
    intervals: Array


@dataclass(frozen=True, eq=False)
class Abundance(TracedTerm[Captures, Counted]):
    """When and how abundance was observed. A *series* is a class of animals by `columns`.

    For estimates, `root` is the Cholesky factor of their covariance, which if lognormal is that of their logs.
    """

    distribution: str
    root: Array
    occasion: Array
    series: Array
    columns: list[str]
    is_realised: bool

    def statistics(self, data: Captures, design: Design) -> Counted:
        layout = data.layout
        return Counted(
            self._observed(data), layout.membership(self.columns), data.tally.first.sum(axis=0), layout.intervals
        )

    def sizes(self, statistics: Counted, reals: Reals) -> Any:
        """By (batch, time, series)."""
        members, spared = statistics.members, spared_share(reals["capture"], reals["eta"])
        if SEPARATE_GROWTH.name in reals:
            growth = compounded(reals[SEPARATE_GROWTH.name], statistics.intervals) * (1 if self.is_realised else spared)
        else:
            growth = reals["growth"] * spared
        sizes, first = running_product(growth), reals[FIRST_SIZE.name][:, :, members.argmax(axis=0)]
        if len(members) == members.shape[1]:
            return first * anp.dot(sizes, members)
        # A total weighs each class of animals by the size that its captures give it.
        seen = anp.sum(first_captures_of(reals), axis=1, keepdims=True)
        totals = anp.dot(sizes * statistics.caught / seen, members)
        return first * totals / totals[:, :1]

    def log_likelihood(self, statistics: Counted, reals: Reals) -> Any:
        dispersion = reals[DISPERSION.name][:, 0, :1] if DISPERSION.name in reals else None
        expected = self.sizes(statistics, reals)[:, self.occasion, self.series]
        return statistics.observations.log_likelihood(expected, dispersion)

    def expectation(self, statistics: Counted, reals: Reals, as_released: bool) -> list[Array]:
        logs = np.log(self.sizes(statistics, reals)[:, self.occasion, self.series])
        return [logs, reals[DISPERSION.name]] if DISPERSION.name in reals else [logs]

    def saturated(self, data: Captures) -> float:
        return self._observed(data).saturated()

    def constants(self, data: Captures) -> str:
        rows = zip(self.series.tolist(), self.occasion.tolist(), self._observed(data).values.tolist(), strict=True)
        return f"{sorted(rows)} {self.root.size > 0}"

    def drawn(self, problem: Problem[Captures], point: Array, rng: np.random.Generator, data: Captures) -> Captures:
        """They follow the realised population if the simulation has one, on their own scale."""
        values, counted = problem.values(point[None]), self.statistics(problem.data, problem.design)
        sizes = self.sizes(counted, values)[0]
        if data.sizes is not None:
            totals = np.maximum(data.sizes @ counted.members, 0.5)
            sizes = sizes[0] * totals / totals[0]
        if not np.all(sizes < 1e15):
            raise ModelError("The simulated population grew without bound. Use a lower growth rate.")
        dispersion = float(values[DISPERSION.name][0, 0, 0]) if DISPERSION.name in values else 0.0
        drawn = counted.observations.drawn(sizes[self.occasion, self.series], dispersion, rng)
        return replace(data, abundance=drawn.values)

    def starts(self, problem: Problem[Captures], caution: int | None, earlier: Starts) -> Starts:
        counted = self.statistics(problem.data, problem.design)
        values = counted.observations.values
        logs = np.log(np.maximum(values, 0.02 * values.mean()))
        elapsed = np.append(0.0, np.cumsum(counted.intervals))[self.occasion]
        columns = np.column_stack([elapsed - elapsed.mean(), np.eye(counted.members.shape[1])[self.series]])
        trend, *levels = np.linalg.lstsq(columns, logs, rcond=None)[0]
        growths = [SEPARATE_GROWTH.name, *("lam", "lam_first") * problem.data.is_scaffold]
        first = np.exp(counted.members @ levels - trend * elapsed.mean())
        return dict.fromkeys(growths, np.exp(trend)) | {FIRST_SIZE.name: first, DISPERSION.name: 0.05}

    def _observed(self, data: Captures) -> Observations:
        assert data.abundance is not None
        return Observations(self.distribution, data.abundance, self.root)


def with_abundance(description: Description[Captures], term: Abundance, separate: str | None) -> Description[Captures]:
    """`separate` is the formula for a growth rate that abundance does not share with the histories."""
    formulas = {FIRST_SIZE.name: "~" + crossed(term.columns)}
    formulas |= {DISPERSION.name: "~1"} if term.distribution == "negative_binomial" else {}
    formulas |= {} if separate is None else {SEPARATE_GROWTH.name: separate}
    return (
        description.without(derived=["B"])
        .adding(
            family="JointPradel",
            slots=OF_ABUNDANCE,
            formulas=formulas,
            options={"abundance data"},
            settings=[term.distribution],
            remark=f"{description.remark} {term.distribution}".strip(),
            terms={"abundance": term},
            derived=dict.fromkeys(["N", FIRST_SIZE.name], partial(_size, term)),
            further_draws=[term.drawn],
            scores=None,
            # Overdispersed histories say nothing of the error of the other data.
            density=description.density and description.density._replace(allows_c_hat=False),
        )
        .searching(starts=[term.starts])
    )


def _size(term: Abundance, fit: Fitted[Captures], name: str) -> Quantity:
    problem = fit.problem
    counted = term.statistics(problem.data, problem.design)
    extent = Range(unit=counted.observations.values.mean())
    if name == FIRST_SIZE.name:
        return replace(quantities.modelled(problem.design, name), extent=extent)
    labels = problem.layout.labels(problem.layout.times, term.columns)
    return Quantity(labels, lambda points: term.sizes(counted, problem.values(points)), extent, LINKS["log"])
