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
        return (
            data,
            {"p": p} | ({"c": Trials(again.caught[1:], again.missed[1:])} if "c" in design.blocks else {}),
            n_strata,
        )

    def evaluate(self, statistics: Statistics, reals: Reals, barrier: float) -> Evaluation:
        data, trials, n_strata = statistics
        seen, never, d_p = ever_caught(reals["p"][:, :, :n_strata])
        if (shares := reals.get("shares")) is None:
            parts = {name: of_one.likelihood(reals[name], barrier) for name, of_one in trials.items()}
            llf, gradient = sum(part[0] for part in parts.values()), {name: part[1] for name, part in parts.items()}
        else:
            llf, gradient = _of_classes(data, reals, barrier)
            ends = seen.reshape(shares.shape), never.reshape(shares.shape)
            seen, never = ((shares * end).sum(axis=1, keepdims=True) for end in ends)
        if self.has_f0:
            n_classes = len(d_p) // len(seen)
            rest, d_seen, d_f0 = never_caught(data.total, reals["f0"][::n_classes], seen, never, barrier)
            gradient["f0"] = (d_f0 / n_classes).repeat(n_classes, axis=0)
        else:
            rest, d_seen = given_caught(data.total, seen)
        if shares is not None:
            # The shares sum to 1, so either end serves, and the smaller has the digits.
            gradient["shares"] = gradient["shares"] + d_seen * np.where(seen.real < 0.5, ends[0], -ends[1])
            d_seen = (d_seen * shares).reshape(-1, 1, n_strata)
        if gradient["p"].shape[2] == n_strata:
            gradient["p"] = gradient["p"] + d_seen * d_p
        else:
            gradient["p"][:, :, :n_strata] += d_seen * d_p
        return llf + rest, gradient

    def expectation(self, statistics: Statistics, reals: Reals, as_released: bool) -> list[Array]:
        data, _, n_strata = statistics
        p, c = chances(reals, n_strata)
        firsts = class_mean(first_captures(p), reals)
        seen, again = firsts.sum(axis=1, keepdims=True), data.trials[1]
        # With the real catches, an f0 that groups share would fix N by accident in models that say nothing of it.
        totals = [seen * (data.total.mean() + class_mean(reals["f0"], reals))] if self.has_f0 else []
        if "shares" in reals:
            return [self.log_chances(data, reals), *totals]
        if as_released:
            groups = data.layout.membership()
            c = c * ((again.caught + again.missed)[1:] @ groups @ groups.T > 0)
        return [firsts / seen, c, *totals]

    def log_chances(self, data: ClosedCaptures, reals: Reals) -> Array:
        n_strata = data.layout.n_strata
        seen = class_mean(ever_caught(chances(reals, n_strata)[0])[0], reals)
        shares = reals.get("shares", np.ones(seen.shape))
        logs = _mixed(data, np.log(_cells(reals, n_strata)), np.log(shares + TINY))[0]
        return logs - np.log(seen)[:, 0, data.distinct.stratum]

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


def _cells(reals: Reals, n_strata: int) -> Array:
    """The chances that `factors` counts, by (batch x class, miss or capture, time, unmarked or marked, stratum)."""
    p, c = chances(reals, n_strata)
    cells = np.zeros((len(p), 2, p.shape[1], 2, n_strata), np.result_type(p, c))
    cells[:, 1, :, 0], cells[:, 1, 1:, 1] = p, c
    cells[:, 0] = 1 - cells[:, 1]
    return cells + TINY


def _mixed(data: ClosedCaptures, log_cells: Array, log_shares: Array) -> tuple[Array, Array]:
    """The log chance of each history, and given it, the chance of each class, by (batch, class, history)."""
    logs = (data.factors @ log_cells.reshape(len(log_cells), -1).T).T
    logs = logs.reshape(*log_shares.shape[:2], -1) + log_shares[:, :, data.distinct.stratum]
    top = logs.real.max(axis=1, keepdims=True)
    totals = (weights := np.exp(logs - top)).sum(axis=1, keepdims=True)
    return (_log(totals) + top)[:, 0], weights / totals


def _log(values: Array) -> Array:
    """Under a complex step the first derivative is all that counts, and it is far cheaper than a complex log."""
    logs = np.log(values.real)
    return logs + 1j * (values.imag / values.real) if np.iscomplexobj(values) else logs


def _of_classes(data: ClosedCaptures, reals: Reals, barrier: float) -> Evaluation:
    """The gradient is that of one class, with each animal counted by the chance that it belongs there."""
    animals, n_strata, shares = data.distinct.animals, data.layout.n_strata, reals["shares"] + TINY
    log_cells, log_shares = _log(cells := _cells(reals, n_strata)), _log(shares)
    logs, weights = _mixed(data, log_cells, log_shares)
    counts = (data.factors_by_cell @ (weights * animals).reshape(len(cells), -1).T).T.reshape(cells.shape)
    llf, members = logs.real @ animals, counts[:, 0, 0, 0] + counts[:, 1, 0, 0]
    members = members.reshape(shares.shape)
    if barrier:
        # Any class may lack animals in any cell, so each that is not fixed at a limit gets the count.
        of_cells, of_shares = (barrier / shares.shape[1] * (part.real > 2 * TINY) for part in (cells, shares))
        counts, members = counts + of_cells, members + of_shares
        llf = llf + (of_cells * log_cells.real).reshape(len(llf), -1).sum(axis=1)
        llf = llf + (of_shares * log_shares.real).sum(axis=(1, 2))
    ratios = counts / cells
    slopes = ratios[:, 1] - ratios[:, 0]
    gradient = {"p": np.zeros(reals["p"].shape, slopes.dtype), "shares": members / shares}
    gradient["p"][:, :, :n_strata] = slopes[:, :, 0]
    if "c" in reals:
        gradient["c"] = slopes[:, 1:, 1]
    else:
        gradient["p"][:, 1:, -n_strata:] += slopes[:, 1:, 1]
    # A history that no class can give has only the tiny chance that keeps the logs finite.
    return np.where(logs.real.min(axis=1) > np.log(TINY) + 10, llf, -np.inf), gradient
