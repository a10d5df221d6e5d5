"""The likelihood of the capture histories from a closed population, and draws from it.

If `p` has the variable `c`, its strata are those of first captures and then those of recaptures. Hidden classes are in
the batch axis, and their sum comes before anything is said of the animals never caught.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.special import gammaln

from ddml.arrays import Array
from ddml.core.parts import Term
from ddml.core.problem import Problem
from ddml.data.tallies import first_and_last
from ddml.design.design import Design, Reals
from ddml.likelihoods.by_history import TINY
from ddml.likelihoods.closed_captures import Trials, ever_caught, first_captures, given_caught, never_caught
from ddml.likelihoods.terms import Evaluation
from ddml.likelihoods.traced import log_sum_exp
from ddml.terms.captures.data import Captures, signs
from ddml.terms.captures.draws import draw_categories
from ddml.terms.captures.recaptures import saturated_histories
from ddml.terms.hidden.classes import class_mean


class ClosedCaptures(Captures):
    @cached_property
    def nobs(self) -> int:
        return int(np.abs(self.freq).sum()) * len(self.layout.times)

    @cached_property
    def total(self) -> Array:
        """The animals caught, by (1, stratum)."""
        return self.tally.first.sum(axis=0, keepdims=True)

    @cached_property
    def trials(self) -> tuple[Trials, Trials]:
        """Those of unmarked animals, and those of marked ones."""
        tally = self.tally
        marked, change = np.cumsum(tally.first, axis=0), tally.first - tally.lost
        at_large = np.cumsum(change, axis=0) - change
        return Trials(tally.first, self.total - marked), Trials(tally.recaptured, at_large - tally.recaptured)

    @cached_property
    def factors(self) -> sparse.csr_array:
        """For each distinct history, its cells among (miss or capture, time, unmarked or marked, stratum)."""
        histories, (n_times, n_strata) = self.distinct, self.tally.caught.shape
        first, last = first_and_last(histories.caught)
        row, time = np.nonzero(np.arange(n_times) <= np.where(histories.lost, last, n_times)[:, None])
        cell = (histories.caught[row, time], time, time > first[row], histories.stratum[row])
        columns = np.ravel_multi_index(cell, (2, n_times, 2, n_strata))
        return sparse.csr_array((np.ones(len(row)), (row, columns)), (len(first), 4 * n_times * n_strata))

    @cached_property
    def factors_by_cell(self) -> sparse.csr_array:
        return self.factors.T.tocsr()


Statistics = tuple[ClosedCaptures, dict[str, Trials], int]


@dataclass(frozen=True)
class ClosedHistories(Term[ClosedCaptures, Statistics]):
    """With `f0` the likelihood is the full one, and without it Huggins'."""

    has_f0: bool
    n_classes: int = 1

    def statistics(self, data: ClosedCaptures, design: Design) -> Statistics:
        """The data, the trials in the cells of each parameter, and the number of strata."""
        (first, again), n_strata = data.trials, data.layout.n_strata
        if "c" in design.blocks["p"].spec.variables.variants.levels:
            again_in_p = int("c" not in design.blocks)
            p = Trials(*(np.hstack([one, again_in_p * other]) for one, other in _pairs(first, again)))
        else:
            p = first if "c" in design.blocks else Trials(*(one + other for one, other in _pairs(first, again)))
        return data, {"p": p} | ({"c": Trials(again.caught[1:], again.missed[1:])} if "c" in design.blocks else {}), n_strata

    def evaluate(self, statistics: Statistics, reals: Reals, barrier: float) -> Evaluation:
        data, trials, n_strata = statistics
        if "shares" in reals:
            llf, gradient = _of_classes(data, reals)
        else:
            parts = {name: of_one.likelihood(reals[name]) for name, of_one in trials.items()}
            llf, gradient = sum(part[0] for part in parts.values()), {name: part[1] for name, part in parts.items()}
        of_classes, never, d_p = ever_caught(reals["p"][:, :, :n_strata])
        seen = class_mean(of_classes, reals)
        if self.has_f0:
            f0 = reals["f0"][:: self.n_classes]
            rest, d_seen, d_f0 = never_caught(data.total, f0, seen, class_mean(never, reals))
            gradient["f0"] = np.repeat(d_f0 / self.n_classes, self.n_classes, axis=0)
        else:
            rest, d_seen = given_caught(data.total, seen)
        if "shares" in reals:
            # The shares sum to 1, so either end serves, and the smaller has the digits.
            ends = np.where(seen.real[:, None] < 0.5, *(x.reshape(len(seen), -1, 1, n_strata) for x in (of_classes, -never)))
            gradient["shares"] = gradient["shares"] + d_seen * ends[:, :, 0]
            d_seen = (d_seen * reals["shares"]).reshape(of_classes.shape)
        gradient["p"] = np.array(gradient["p"], np.result_type(gradient["p"], d_seen))
        gradient["p"][:, :, :n_strata] += d_seen * d_p
        return llf + rest, gradient

    def expectation(self, statistics: Statistics, reals: Reals, as_released: bool) -> list[Array]:
        data, _, n_strata = statistics
        p, c = chances(reals, n_strata)
        firsts = class_mean(first_captures(p), reals)
        seen, again = firsts.sum(axis=1, keepdims=True), data.trials[1]
        # With the real catches, an f0 that groups share would fix N by accident in models that say nothing of it.
        totals = [seen * (data.total.mean() + reals["f0"][:: self.n_classes])] if self.has_f0 else []
        if "shares" in reals:
            return [self.log_chances(data, reals), *totals]
        return [firsts / seen, c * ((again.caught + again.missed)[1:] > 0) if as_released else c, *totals]

    def log_chances(self, data: ClosedCaptures, reals: Reals) -> Array:
        seen = class_mean(ever_caught(chances(reals, data.layout.n_strata)[0])[0], reals)
        return log_sum_exp(_log_weights(data, reals)[0], 1) - np.log(seen)[:, 0, data.distinct.stratum]

    def saturated(self, data: ClosedCaptures) -> float:
        return saturated_histories(data) + self.has_f0 * float(gammaln(data.total + 1).sum())

    def constants(self, data: ClosedCaptures) -> str:
        return str(sorted(data.total[0].tolist())) if self.has_f0 else ""

    def cost(self, statistics: Statistics) -> int:
        data = statistics[0]
        return 0 if self.n_classes == 1 else self.n_classes * max(data.tally.caught.size, len(data.distinct.row))


def chances(reals: Reals, n_strata: int) -> tuple[Array, Array]:
    """Those of a first capture, and from the second occasion on, of a recapture."""
    return reals["p"][:, :, :n_strata], reals["c"] if "c" in reals else reals["p"][:, 1:, -n_strata:]


def draw_closed(problem: Problem[ClosedCaptures], point: Array, rng: np.random.Generator) -> ClosedCaptures:
    """The full form keeps the population, rounded. Huggins' keeps the animals caught, since it takes them as given."""
    data, layout, values = problem.data, problem.layout, problem.values(point[None])
    p, c = chances(values, layout.n_strata)
    firsts = first_captures(p) * (values["shares"][0, :, None] if "shares" in values else 1.0)
    if "f0" in values:
        sizes = np.rint(np.minimum(data.total[0] + values["f0"][0, 0], 1e18)).astype(np.int64)
        source = np.repeat(layout.strata.example, rng.binomial(sizes, firsts.sum(axis=(0, 1)).clip(0, 1)))
    else:
        source = np.repeat(data.rows, np.abs(data.freq))
    stratum, groups = layout.strata.code[source], layout.membership()
    kind, first = np.divmod(draw_categories(firsts.reshape(-1, layout.n_strata), stratum, rng), p.shape[1])
    loss = (data.tally.lost @ groups / np.maximum(data.tally.caught @ groups, 1)) @ groups.T
    caught, lost = np.zeros((len(source), p.shape[1]), dtype=bool), np.zeros(len(source), dtype=bool)
    for t in range(p.shape[1]):
        draws = rng.random((2, len(source)))
        caught[:, t] = (first == t) | ((first < t) & ~lost & (draws[0] < c[kind, t - 1, stratum]))
        lost |= caught[:, t] & (draws[1] < loss[t, stratum])
    drawn = data.drawn(caught, signs(lost), source, is_individual="f0" not in values)
    assert isinstance(drawn, ClosedCaptures)
    return drawn


def _pairs(first: Trials, again: Trials) -> list[tuple[Array, Array]]:
    return [(first.caught, again.caught), (first.missed, again.missed)]


def _log_weights(data: ClosedCaptures, reals: Reals) -> tuple[Array, Array]:
    """The log of each class's share times its chance of each history, by (batch, class, history); and the factors."""
    p, c = chances(reals, data.layout.n_strata)
    both = np.stack([p, np.concatenate([p[:, :1], c], axis=1)], axis=2)
    cells, shares = np.stack([1 - both, both], axis=1) + TINY, reals.get("shares", np.ones((len(p), 1, p.shape[2])))
    logs = (data.factors @ np.log(cells).reshape(len(p), -1).T).T.reshape(*shares.shape[:2], -1)
    return logs + np.log(shares + TINY)[:, :, data.distinct.stratum], cells


def _of_classes(data: ClosedCaptures, reals: Reals) -> Evaluation:
    """The gradient is that of one class, with each animal counted by the chance that it belongs there."""
    (logs, cells), animals, n_strata = _log_weights(data, reals), data.distinct.animals, data.layout.n_strata
    top = logs.real.max(axis=1, keepdims=True)
    totals = (weights := np.exp(logs - top)).sum(axis=1, keepdims=True)
    members = (weights * (animals / totals)).reshape(len(cells), -1)
    counts = (data.factors_by_cell @ members.T).T.reshape(cells.shape)
    slopes = counts[:, 1] / cells[:, 1] - counts[:, 0] / cells[:, 0]
    gradient = {"p": np.zeros(reals["p"].shape, slopes.dtype)}
    gradient["p"][:, :, :n_strata] = slopes[:, :, 0]
    if "c" in reals:
        gradient["c"] = slopes[:, 1:, 1]
    else:
        gradient["p"][:, 1:, -n_strata:] += slopes[:, 1:, 1]
    gradient["shares"] = counts[:, :, 0, 0].sum(axis=1).reshape(reals["shares"].shape) / (reals["shares"] + TINY)
    llf = (np.log(totals.real) + top)[:, 0] @ animals
    # A history that no class can give has only the tiny chance that keeps the logs finite.
    return np.where(top.min(axis=(1, 2)) > np.log(TINY), llf, -np.inf), gradient
