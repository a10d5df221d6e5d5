"""The POPAN form (Schwarz and Arnason 1996): entries as shares of all the animals that are ever present."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import autograd.numpy as anp
import numpy as np
from scipy.special import gammaln

from ddml.arrays import Array
from ddml.core import quantities
from ddml.core.layout import Layout
from ddml.core.problem import Fitted, Problem, Starts
from ddml.data.tallies import Tally
from ddml.design.block import Block
from ddml.design.design import Design, Reals
from ddml.design.links import LINKS
from ddml.design.specification import Specification
from ddml.design.strata import Strata
from ddml.errors import ModelError
from ddml.inference.complex_step import jacobian
from ddml.inference.sensitivities import GroupedRows
from ddml.inference.solution import Quantity
from ddml.inference.status import Range
from ddml.likelihoods.popan import popan_likelihood, unmarked_shares
from ddml.likelihoods.terms import Evaluation, run_forward
from ddml.likelihoods.traced import log1p, log_orderings
from ddml.terms.captures.data import Captures
from ddml.terms.captures.entry import Entry
from ddml.terms.captures.recaptures import history_scores
from ddml.terms.captures.starts import rough_rates
from ddml.terms.hidden.classes import class_mean
from ddml.terms.open.growth import rates_from

_NEARLY_ALL = 0.99


class Catch(NamedTuple):
    tally: Tally
    total: Array  # by group
    shortfall: Array  # where the superpopulation is fixed, what a smaller catch than the real one adds to f0

    @classmethod
    def of(cls, data: Captures, design: Design, *, resighting: bool = False) -> "Catch":
        total, is_fixed = _animals(data.tally, resighting), ~np.isnan(design.blocks["N"].fixed_cells()[0])
        return cls(data.tally, total, (_animals(data.layout.tally, resighting) - total) * is_fixed)

    def f0(self, reals: Reals) -> Any:
        """The number never caught, by (batch, 1, group)."""
        return class_mean(reals["N"], reals) + self.shortfall


class Superpopulation(Entry[Catch]):
    """The occasion of each first capture, and the number never caught."""

    def statistics(self, data: Captures, design: Design) -> Catch:
        return Catch.of(data, design)

    def evaluate(self, statistics: Catch, reals: Reals, barrier: float) -> Evaluation:
        rates = reals["survival"], reals["capture"], reals["pent"], statistics.f0(reals)
        llf, slopes = popan_likelihood(statistics.tally, *rates, barrier)
        return llf, {"survival": slopes["phi"], "capture": slopes["p"], "pent": slopes["pent"], "N": slopes["f0"]}

    def expectation(self, statistics: Catch, reals: Reals, as_released: bool) -> list[Array]:
        return [_firsts(reals) * (statistics.total + statistics.f0(reals))]

    def expected_totals(self, statistics: Catch, reals: Reals) -> list[Array]:
        return [self.expectation(statistics, reals, False)[0].sum(axis=1)]

    def unmarked(self, reals: Reals) -> Any:
        return unmarked_shares(reals["survival"], reals["capture"], reals["pent"])

    def given_seen(self, statistics: Catch, reals: Reals, unmarked: Any, seen: Any, barrier: float) -> Any:
        f0 = statistics.f0(reals)[:, 0]
        unseen = f0 * log1p(-(1 - 1e-15) * seen) + log_orderings(f0, statistics.total)
        return anp.sum(unseen, axis=1) - gammaln(statistics.tally.first + 1).sum()

    def saturated(self, data: Captures) -> float:
        return float(gammaln(data.tally.first.sum(axis=0) + 1).sum() - gammaln(data.tally.first + 1).sum())

    def constants(self, data: Captures) -> str:
        return str(sorted(data.tally.first.T.tolist()))


def unseen_block(spec: Specification, strata: Strata, layout: Layout, *, resighting: bool = False) -> Block:
    """A fixed value is the whole superpopulation, and the parameter is what the catch leaves of it."""
    caught = _animals(layout.tally, resighting)

    def unseen(fixed: Array) -> Array:
        if (short := fixed[0] < caught).any():
            raise ModelError(
                f"fixed['N'] is {fixed[0, short][0]:g} in a group of which {caught[short][0]} animals were "
                "caught. Give the whole superpopulation, the caught animals included."
            )
        return fixed - caught

    return Block(spec, strata, unseen)


def starts(problem: Problem[Captures], caution: int | None, earlier: Starts) -> Starts:
    rough, blocks, n_intervals = (
        rough_rates(problem.data, caution),
        problem.design.blocks,
        len(problem.layout.intervals),
    )
    entries, caught = max(rough.lam, 1.0) - rough.phi, problem.data.tally.first.sum(axis=0)
    p = np.full((n_intervals + 1, 1), rough.p)
    # With every rate free, the first and last p lie on ridges that rise slowly to 1, where f0 is least.
    if all(len(blocks[name].names) == blocks[name].index.size for name in ("phi", "p", "pent")):
        p[[0, -1]] = _NEARLY_ALL
    unseen = caught * (1 - rough.p) * (1 - rough.phi + 1 / n_intervals) / rough.p
    return {"p": p, "pent": entries / (1 + entries * n_intervals), "N": unseen}


def ever_present(problem: Problem[Captures], values: Reals) -> Array:
    """By (batch, 1, group)."""
    catch = _catch(problem)
    return catch.total + catch.f0(values)


def drawn_totals(problem: Problem[Captures], values: Reals, rng: np.random.Generator) -> Array:
    """The superpopulation is rounded."""
    seen = _firsts(values)[0].sum(axis=0).clip(0, 1)
    return rng.binomial(np.rint(ever_present(problem, values)[0, 0]).astype(np.int64), seen)


def scores(problem: Problem[Captures], point: Array) -> tuple[Array, Array]:
    """The superpopulation is the sample, so the animals never caught are one more kind in each group."""
    catch = Catch.of(problem.data, problem.design)

    def log_odds(points: Array) -> Array:
        values = problem.values(points)
        seen = _firsts(values).sum(axis=1)
        # Catching one more animal of a given superpopulation adds this; the log stands for a digamma.
        return np.log(seen / (1 - seen) * (catch.f0(values)[:, 0] + 0.5))

    (slopes, counts), stratum = history_scores(problem, point), problem.data.distinct.stratum
    slopes = slopes + jacobian(log_odds, point, problem.design.n_cells)[stratum]
    f0 = catch.f0(problem.values(point[None]))[0, 0]
    means = (np.equal.outer(np.arange(len(f0)), stratum) * counts) @ slopes / (catch.total + f0)[:, None]
    return np.nan_to_num(np.vstack([slopes - means[stratum], -means])), np.append(counts, f0)


def quantity(fit: Fitted[Captures], name: str) -> Quantity:
    problem, caught = fit.problem, _catch(fit.problem).total
    if name == "pent":
        return replace(quantities.modelled(problem.design, name), null=_null(fit))
    if name == "f0":
        return replace(
            quantities.modelled(problem.design, "N"), null=_null(fit), realised=partial(_never_caught, problem)
        )
    if name == "N_super":
        return Quantity(
            problem.layout.labels(None, problem.layout.histories.groups),
            lambda points: ever_present(problem, problem.values(points)),
            Range(lower=caught),
            LINKS["log"],
            floor=caught,
            null=_null(fit),
            realised=(lambda point, rng: _simulated_size(problem, point)) if _has_resightings(problem) else None,
        )
    if name in quantities.RATES:
        return quantities.yearly_rate(problem, quantities.RATES[name], lambda points: _derived(problem, name, points))
    return quantities.yearly_count(problem, lambda points: _derived(problem, name, points), present=name == "N")


def note_shared_f0(fit: Fitted[Captures]) -> Iterator[str]:
    if fit.problem.design.blocks["N"].n_rows != fit.problem.layout.n_strata:
        yield "Groups share f0, the number never caught. To give each its own, name the groups in N."


def note_expected_numbers(fit: Fitted[Captures]) -> Iterator[str]:
    if "time" in (spec := fit.problem.design.blocks["pent"].spec).formula.names:
        yield (
            "The errors of N and B include the chance in which animals enter and survive, as in MARK. For the numbers "
            "that were really there, their intervals are a little wider than need be."
        )
    else:
        yield (
            f"N and B are the numbers that {spec.title} expects. The real ones vary about them by chance, which their "
            "intervals leave out. For the real ones, use pent='~time'."
        )


def _has_resightings(problem: Problem[Captures]) -> bool:
    return "resighting" in problem.description.options


def _animals(tally: Tally, resighting: bool) -> Array:
    """The different animals that were caught. Unmarked ones that were only counted cannot be told apart."""
    return (tally.first - tally.lost * resighting).sum(axis=0)


def _catch(problem: Problem[Captures]) -> Catch:
    return Catch.of(problem.data, problem.design, resighting=_has_resightings(problem))


def _removed(problem: Problem[Captures]) -> Array:
    return problem.data.tally.lost * (not _has_resightings(problem))


def _simulated_size(problem: Problem[Captures], point: Array) -> Array:
    """The superpopulation of every study that is simulated from the real one."""
    values = problem.values(point[None])
    return np.rint(_animals(problem.layout.tally, _has_resightings(problem)) + class_mean(values["N"], values)[0, 0])


def _never_caught(problem: Problem[Captures], point: Array, rng: np.random.Generator) -> Array:
    rows = problem.design.blocks["N"].layout().rows.ravel()
    return np.bincount(rows, _simulated_size(problem, point) - _catch(problem).total) / np.bincount(rows)


def _firsts(values: Reals) -> Array:
    return class_mean(Superpopulation().unmarked(values) * values["capture"], values)


def _null(fit: Fitted[Captures]) -> Array | None:
    """The directions that would be unidentified if every group had caught as many animals.

    A shared f0 makes superpopulations differ exactly as the catches do. That fixes their size by
    accident, in models that say nothing of it.
    """
    problem, caught = fit.problem, _catch(fit.problem).total
    if len(caught) == 1:
        return None

    def expected(points: Array) -> Array:
        values = problem.values(points)
        values["N"] = values["N"] + caught.mean() - caught
        return problem.expectation(values, len(points))

    generic = fit.solution.generic
    return GroupedRows.of(expected, problem.blocks, fit.solution.cost, generic).null_space(generic)


def _flows(problem: Problem[Captures], values: Reals) -> tuple[Array, Array, Array]:
    """Abundance, entries, and survival over each whole interval."""
    phi, pent, total, lost = values["survival"], values["pent"], ever_present(problem, values), _removed(problem)
    if "shares" not in values:
        entries = total * pent
        return run_forward(total[:, 0] - entries.sum(axis=1), phi, entries - lost[:-1] * phi), entries, phi
    phi, p, pent = (rate.reshape(len(total), -1, *rate.shape[1:]) for rate in (phi, values["capture"], pent))
    entries = (total * values["shares"])[:, :, None] * pent
    sizes = [total * values["shares"] - entries.sum(axis=2)]
    for t in range(pent.shape[2]):
        # The losses fall on the classes as the captures do.
        caught = sizes[t] * p[:, :, t] + 1e-200
        sizes.append(
            (sizes[t] - lost[t] * caught / caught.sum(axis=1, keepdims=True)) * phi[:, :, t] + entries[:, :, t]
        )
    size, entries = np.stack(sizes, axis=2).sum(axis=1), entries.sum(axis=1)
    return size, entries, (size[:, 1:] - entries) / (size[:, :-1] - lost[:-1])


def _derived(problem: Problem[Captures], name: str, points: Array) -> Array:
    (size, entries, phi), power = _flows(problem, problem.values(points)), 1 / problem.layout.intervals[:, None]
    if name in ("N", "B"):
        return size if name == "N" else entries
    if name == "B_gross":
        deaths = 1 - phi
        return entries * np.where(np.abs(deaths.real) < 1e-4, 1 + deaths / 2 + deaths**2 / 3, -np.log(phi) / deaths)
    return rates_from(phi**power, (size[:, 1:] / (size[:, :-1] - _removed(problem)[:-1])) ** power)[name]
