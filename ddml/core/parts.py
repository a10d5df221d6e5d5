"""The two kinds of part that a likelihood is joined from: transforms and terms.

Real values are by (batch, time, stratum). Every part is analytic in them, so that a complex step gives exact second
derivatives.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, ClassVar, Generic, Protocol, Self, TypeVar

import autograd.numpy as anp
import numpy as np

from ddml.arrays import Array
from ddml.design.design import Design, Reals
from ddml.likelihoods.terms import Evaluation
from ddml.likelihoods.traced import differentiated, pulled


class Observations(Protocol):
    """The data of one study, real or simulated, in the form that terms take."""

    @property
    def nobs(self) -> int: ...

    @property
    def facts(self) -> dict[str, int]:
        """Two measures of its size, for a summary."""

    @property
    def fingerprint(self) -> str:
        """Equal for the same observations."""


Data = TypeVar("Data", bound=Observations)
Statistics = TypeVar("Statistics")


class Transform(ABC):
    """Real values from other real values, such as growth from survival and seniority."""

    def for_design(self, design: Design) -> Self:
        """This transform, once it knows which values are fixed."""
        return self

    @abstractmethod
    def forward(self, reals: Reals) -> Reals:
        """The values that it adds or replaces."""

    def backward(self, reals: Reals, made: Reals, gradient: Reals) -> Reals:
        """A gradient in what it made, as one in what it took. By default, autograd traces `forward`."""

        def weighted(traced: Reals) -> Any:
            values = self.forward(traced)
            return sum(anp.sum(pulled(values[name], slope)) for name, slope in gradient.items())

        return differentiated(weighted, reals)[1]


class Term(ABC, Generic[Data, Statistics]):
    """One addend of a log-likelihood. It never keeps data, so the same term serves every resample."""

    # Whether `evaluate` also takes the statistics of several studies, each array by (study, 1, time, stratum). A batch
    # then has an equal run of members for each study. Any other term gets them through `evaluate_runs`.
    is_stackable: ClassVar[bool] = False

    @abstractmethod
    def statistics(self, data: Data, design: Design) -> Statistics:
        """All that it needs of the data."""

    @abstractmethod
    def evaluate(self, statistics: Statistics, reals: Reals, barrier: float) -> Evaluation:
        """Its value for each member of the batch, and its gradient. `barrier` is a count for each empty cell."""

    def evaluate_runs(self, statistics: Sequence[Statistics], reals: Reals, barrier: float) -> Evaluation:
        """The same for several studies, with an equal run of the batch for each. By default they go one at a time."""
        if len(statistics) == 1:
            return self.evaluate(statistics[0], reals, barrier)
        runs = {name: np.split(values, len(statistics)) for name, values in reals.items()}
        found = [
            self.evaluate(of_study, {name: run[number] for name, run in runs.items()}, barrier)
            for number, of_study in enumerate(statistics)
        ]
        gradient = {name: np.concatenate([slopes[name] for _, slopes in found]) for name in found[0][1]}
        return np.concatenate([llf for llf, _ in found]), gradient

    @abstractmethod
    def expectation(self, statistics: Statistics, reals: Reals, as_released: bool) -> list[Array]:
        """Expected statistics that determine its distribution, whose rank counts the parameters.

        They are for the releases that were made if `as_released`, and else for all that might have been.
        """

    def log_chances(self, data: Data, reals: Reals) -> Array | float:
        """What it adds to the log chance of each distinct capture history, by (batch, history)."""
        return 0.0

    def saturated(self, data: Data) -> float:
        """Its greatest possible value, from which the deviance is measured."""
        return 0.0

    def constants(self, data: Data) -> str:
        """Whatever its constants depend on besides the observations. Fits that differ in it cannot be compared."""
        return ""

    def cost(self, statistics: Statistics) -> int:
        """The size of its largest array for one point, if that exceeds the parameters' own."""
        return 0


class TracedTerm(Term[Data, Statistics]):
    """A term whose gradient comes from autograd."""

    @abstractmethod
    def log_likelihood(self, statistics: Statistics, reals: Reals) -> Any:
        """By batch member, in the functions of `autograd.numpy`."""

    def evaluate(self, statistics: Statistics, reals: Reals, barrier: float) -> Evaluation:
        return differentiated(lambda traced: self.log_likelihood(statistics, traced), reals)


class Rates(Protocol):
    """The way from coordinates to real values and back. A plain `Design` is one; density needs others."""

    def reals(self, coordinates: Array) -> Reals: ...

    def evaluate(self, kernel: Callable[[Reals], Evaluation], coordinates: Array) -> tuple[Array, Array]:
        """A kernel's values for a batch of coordinates, and its gradients in them."""


def transformed(transforms: Iterable[Transform], reals: Reals) -> Reals:
    for transform in transforms:
        reals = {**reals, **transform.forward(reals)}
    return reals


def accumulate(gradient: Reals, addends: Mapping[str, Array]) -> None:
    for name, addend in addends.items():
        gradient[name] = gradient[name] + addend if name in gradient else addend
