"""The term that averages the chance of each history over hidden classes of animals."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple, Protocol

import autograd.numpy as anp
import numpy as np
from scipy import sparse

from ddml.arrays import Array
from ddml.core.parts import Term
from ddml.design.design import Design, Reals
from ddml.inference.stacks import combined
from ddml.likelihoods.by_history import log_cells, mixed_log_products, one_factor
from ddml.likelihoods.terms import Evaluation
from ddml.likelihoods.traced import by_hand, differentiated
from ddml.terms.captures.data import Captures
from ddml.terms.captures.entry import Entry
from ddml.terms.hidden.classes import class_mean


class Factored(Protocol):
    """A term whose chance for a history is a product of some of its cells. It has none if its statistics are None."""

    def statistics(self, data: Captures, design: Design) -> Any: ...
    def saturated(self, data: Captures) -> float: ...
    def constants(self, data: Captures) -> str: ...

    def factors(self, data: Captures) -> sparse.csr_array:
        """How often each distinct history multiplies each cell."""

    def cells(self, reals: Reals, n_strata: int) -> list[Any]:
        """The chances, which may be traced."""


class Factors(NamedTuple):
    data: Captures
    terms: Sequence[Factored]
    matrix: sparse.csr_array  # by (history, cell)
    totals: sparse.csr_array  # its transpose, times the animals with each history
    of_entry: Any


@dataclass(frozen=True)
class Mixture(Term[Captures, Factors]):
    """With an `entry`, the classes are summed before its division."""

    terms: Sequence[Factored]
    entry: Entry[Any] | None
    n_classes: int

    def statistics(self, data: Captures, design: Design) -> Factors:
        terms = [term for term in self.terms if term.statistics(data, design) is not None]
        matrix = self._matrix(data, terms)
        totals = (sparse.diags_array(data.distinct.animals * 1.0) @ matrix).T
        return Factors(data, terms, matrix, totals, self.entry and self.entry.statistics(data, design))

    def evaluate(self, statistics: Factors, reals: Reals, barrier: float) -> Evaluation:
        return differentiated(partial(self._log_likelihood, [statistics], statistics.of_entry, barrier), reals)

    def evaluate_runs(self, statistics: Sequence[Factors], reals: Reals, barrier: float) -> Evaluation:
        if len(statistics) == 1 or (self.entry and not self.entry.is_stackable):
            return super().evaluate_runs(statistics, reals, barrier)
        of_entry = combined(lambda *counts: np.stack(counts)[:, None], *(study.of_entry for study in statistics))
        return differentiated(partial(self._log_likelihood, statistics, of_entry, barrier), reals)

    def expectation(self, statistics: Factors, reals: Reals, as_released: bool) -> list[Array]:
        totals = [] if self.entry is None else self.entry.expected_totals(statistics.of_entry, reals)
        return [self._log_chances(statistics.data, statistics.terms, statistics.matrix, reals), *totals]

    def log_chances(self, data: Captures, reals: Reals) -> Array:
        return self._log_chances(data, self.terms, self._matrix(data, self.terms), reals)

    def saturated(self, data: Captures) -> float:
        return sum(term.saturated(data) for term in (*self.terms, self.entry) if term)

    def constants(self, data: Captures) -> str:
        return "".join(term.constants(data) for term in (*self.terms, self.entry) if term)

    def cost(self, statistics: Factors) -> int:
        # Histories are taken one study at a time, so they count for less than the cells.
        data = statistics.data
        return self.n_classes * max(data.tally.caught.size, len(data.distinct.row) // 8)

    def _matrix(self, data: Captures, terms: Sequence[Factored]) -> sparse.csr_array:
        """The cells are those of the terms, the shares of the classes, and any openings."""
        histories, n_strata = data.distinct, data.layout.n_strata
        parts = [*(term.factors(data) for term in terms), one_factor(histories.stratum, n_strata)]
        if self.entry is not None:
            cells = self.entry.opening(data)[histories.row] * n_strata + histories.stratum
            parts.append(one_factor(cells, cells.max() + 1))
        return sparse.hstack(parts, format="csr")

    def _cells(self, terms: Sequence[Factored], reals: Reals) -> tuple[Any, Any, Any]:
        """The log cells by (batch, class, cell); each class's unmarked animals; and the weight of all that are seen."""
        (batch, _, n_strata), unmarked, seen = reals["shares"].shape, None, None
        cells = [part for term in terms for part in term.cells(reals, n_strata)]
        cells.append(anp.reshape(reals["shares"], (-1, n_strata)))
        if self.entry is not None:
            weights, firsts, unmarked = self.entry.openings(reals)
            cells.append(weights)
            seen = anp.sum(class_mean(firsts, reals), axis=1)
        return anp.reshape(log_cells(*cells), (batch, reals["shares"].shape[1], -1)), unmarked, seen

    def _log_likelihood(self, studies: Sequence[Factors], of_entry: Any, barrier: float, reals: Reals) -> Any:
        logs, unmarked, seen = self._cells(studies[0].terms, reals)
        llf = by_hand(partial(_sum_over_histories, studies), logs)
        return llf if self.entry is None else llf + self.entry.given_seen(of_entry, reals, unmarked, seen, barrier)

    def _log_chances(self, data: Captures, terms: Sequence[Factored], matrix: Any, reals: Reals) -> Array:
        cells, _, seen = self._cells(terms, reals)
        logs = mixed_log_products(matrix, cells[..., : matrix.shape[1]])[0].T
        return logs if seen is None else logs - np.log(seen)[:, data.distinct.stratum]


def _sum_over_histories(studies: Sequence[Factors], logs: Array) -> tuple[Array, Callable[[Array], list[Array]]]:
    """The gradient in a class's log cell is the number of its animals that are expected to have used the cell."""
    llf, gradient, run = np.empty(len(logs), logs.dtype), np.zeros_like(logs), len(logs) // len(studies)
    for start, study in zip(range(0, len(logs), run), studies, strict=True):
        span, n_cells = slice(start, start + run), study.matrix.shape[1]
        mixed, shares = mixed_log_products(study.matrix, logs[span, :, :n_cells])
        llf[span] = study.data.distinct.animals @ mixed
        gradient[span, :, :n_cells] = (study.totals @ shares.reshape(len(shares), -1)).reshape(n_cells, -1, run).T
    return llf, lambda weights: [gradient]
