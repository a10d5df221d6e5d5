"""One model with several studies, whose likelihoods are evaluated in one call."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, Generic

import numpy as np

from ddml.arrays import Array
from ddml.core.parts import Data, Term
from ddml.core.problem import Problem
from ddml.inference.mixed.laplace import Laplace
from ddml.inference.mixed.sweeps import Sweeps
from ddml.inference.stacks import combined


@dataclass(frozen=True, eq=False)
class Stack(Generic[Data]):
    """The problem gives the design matrices, and its own data are not used."""

    problem: Problem[Data]
    studies: Sequence[Data]

    def laplace(self, reml: bool = False) -> Laplace:
        problem = self.problem
        # Once a block this large has been freed, glibc keeps freed memory for reuse. Asking the system for it again in
        # every batch took a quarter of the time.
        np.empty(4_000_000)
        if not problem.is_analytic:
            return Laplace(Sweeps(self._differenced, 1, "complex"), problem.roles(reml))
        return Laplace(Sweeps(self._evaluate, problem.cost, "central"), problem.roles(reml))

    def _evaluate(self, studies: Array, points: Array) -> tuple[Array, Array]:
        """The points are in runs of equal length, one for each of these studies."""
        terms = [
            partial(
                term.evaluate, combined(lambda counts: counts.take(studies, axis=-1).transpose(2, 0, 1)[:, None], found)
            )
            if term.is_stackable
            else partial(term.evaluate_runs, [found[study] for study in studies] if len(found) > 1 else found)
            for term, found in self._statistics
        ]
        rates = (
            self.problem.rates
            if self._rates_at is None
            else self._rates_at(studies.repeat(len(points) // len(studies)))
        )
        return rates.evaluate(partial(self.problem.kernel, terms=terms), points)

    def _differenced(self, studies: Array, points: Array) -> tuple[Array, Array]:
        return self.problem.with_data(self.studies[studies[0]]).objective.function(points, 0.0)

    @cached_property
    def _statistics(self) -> list[tuple[Term[Data, Any], Any]]:
        """Those of a stackable term have the studies on their last axis, and the others' are a list."""
        found = []
        for term in self.problem.description.terms.values():
            each = [term.statistics(study, self.problem.design) for study in self.studies]
            found.append((term, combined(_with_studies_last, *each) if term.is_stackable else each))
        return found

    @cached_property
    def _rates_at(self) -> Any:
        stacked = self.problem.description.stacked_rates
        return None if stacked is None or self.studies[0] is self.problem.data else stacked(self.problem, self.studies)


def laplace_of(problem: Problem[Any], reml: bool = False) -> Laplace:
    """That of the problem's own data, which are study 0."""
    return Stack(problem, [problem.data]).laplace(reml)


def _with_studies_last(*counts: Array) -> Array:
    return np.stack(counts, axis=-1, dtype=float)
