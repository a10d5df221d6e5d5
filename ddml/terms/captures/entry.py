"""What the open-population models add to the recaptures: the occasion at which each animal is first caught."""

from abc import abstractmethod
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ddml.arrays import Array
from ddml.core.parts import Statistics, Term
from ddml.core.problem import Problem
from ddml.design.design import Reals
from ddml.terms.captures.data import Captures, signs
from ddml.terms.captures.draws import draw_categories
from ddml.terms.captures.recaptures import followed


class Openings(NamedTuple):
    """Relative numbers by (batch, time, stratum). They may be traced."""

    weights: Any  # of each way in which a history can begin; several ways stand one after another in time
    firsts: Any  # of all first captures
    unmarked: Any


class Entry(Term[Captures, Statistics]):
    """A term of first captures, in the two halves that a mixture needs: before its sum over classes, and after."""

    @abstractmethod
    def unmarked(self, reals: Reals) -> Any:
        """The relative number of unmarked animals present at each time. It may be traced."""

    @abstractmethod
    def given_seen(self, statistics: Statistics, reals: Reals, unmarked: Any, seen: Any, barrier: float) -> Any:
        """The rest of the term, from the relative number that are ever `seen`, by (batch, stratum)."""

    def openings(self, reals: Reals) -> Openings:
        firsts = (unmarked := self.unmarked(reals)) * reals["capture"]
        return Openings(firsts, firsts, unmarked)

    def opening(self, data: Captures) -> Array:
        """Where each row of the data stands in the weights."""
        return data.caught.argmax(axis=1)

    def expected_totals(self, statistics: Statistics, reals: Reals) -> list[Array]:
        """Any expected statistics beyond the chances of histories."""
        return []

    def log_chances(self, data: Captures, reals: Reals) -> Array:
        (weights, firsts, _), histories = self.openings(reals), data.distinct
        shares = weights / firsts.sum(axis=1, keepdims=True)
        return np.log(shares[:, self.opening(data)[histories.row], histories.stratum])


def draw_from_entries(
    problem: Problem[Captures],
    point: Array,
    rng: np.random.Generator,
    *,
    entry: Entry[Any],
    totals: Callable[[Problem[Captures], Reals, np.random.Generator], Array] | None = None,
    lost_if_unmarked: Callable[[Reals, Array], Array] | None = None,
) -> Captures:
    """Histories from the first capture on. Without `totals`, the number caught stays, since it is taken as given.

    With `lost_if_unmarked`, marked animals are all released, and it gives the chance that the others are not.
    """
    data, values, n_strata = problem.data, problem.values(point[None]), problem.layout.n_strata
    if totals is None:
        source = data.rows[data.animals()[0]]
    else:
        source = np.repeat(problem.layout.strata.example, totals(problem, values, rng))
    stratum, firsts = problem.layout.strata.code[source], entry.unmarked(values) * values["capture"]
    firsts = firsts * values["shares"][0, :, None] if "shares" in values else firsts
    kind, first = np.divmod(draw_categories(firsts.reshape(-1, n_strata), stratum, rng), firsts.shape[1])
    at_first = later = data.loss_chances(values)
    if lost_if_unmarked is not None:
        at_first, later = lost_if_unmarked(values, later), 0 * later
    lost = rng.random(len(first)) < at_first[first, stratum]
    caught, lost = followed(data, values, first, kind, stratum, lost, later, rng)
    return data.drawn(caught, signs(lost), source, is_individual=totals is None)
