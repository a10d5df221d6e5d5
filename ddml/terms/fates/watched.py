"""Animals and nests whose fate is known for as long as they are watched."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import xlogy

from ddml.arrays import Array
from ddml.core.layout import Layout, Slot
from ddml.core.problem import Description, Doubt, Fitted, Problem, Starts
from ddml.data.ages import age_column
from ddml.data.live_dead import Pairs
from ddml.data.nests import Checks
from ddml.data.views import FateTables
from ddml.design.block import Block
from ddml.design.design import Reals
from ddml.design.specification import Specification
from ddml.design.strata import Strata
from ddml.errors import ReliabilityWarning
from ddml.likelihoods.exposure import Exposure, exposure, exposure_likelihood, span_survival
from ddml.likelihoods.terms import Evaluation
from ddml.terms.fates.data import Fates, LiveDeadFates, NestFates
from ddml.terms.fates.description import FateTerm, S, of_fates

_AGES, _NEVER_MISSING = ("age", "Age"), ("time", "Time", "cohort", "Cohort", "age", "Age")


class Watched(FateTerm):
    def counts(self, data: Fates) -> Exposure:
        return exposure(*data.exposure(), data.stratum, data.freq)

    def kernel(self, counts: Exposure, reals: Reals) -> Evaluation:
        return exposure_likelihood(counts, reals["survival"])

    def means(self, counts: Exposure, reals: Reals) -> list[Array]:
        return [counts.survived.of(reals["survival"]), span_survival(counts, reals["survival"])]

    def saturated(self, data: Fates) -> float:
        """Each group has its own survival in each interval. For nests, as in MARK, each nest has."""
        if isinstance(data, NestFates):
            return 0.0
        group = data.layout.histories.partition(data.layout.histories.groups)[0][data.source]
        lived, died = (
            pd.DataFrame(events * data.freq[:, None]).groupby([group, data.stratum]).sum().to_numpy()
            for events in data.exposure()
        )
        return float((xlogy(lived, lived) + xlogy(died, died) - xlogy(lived + died, lived + died)).sum())


def watched_slots(tables: FateTables) -> dict[str, Slot]:
    return {"S": Slot(S, by_cohort=True, block=partial(_block, tables))}


def watched(family: str, tables: FateTables, formula: str, **parts: Any) -> Description[Any]:
    slots, intervals = watched_slots(tables), tables.scaffold.intervals
    return of_fates(family, slots, Watched(), intervals, _mayfield, formulas={"S": formula}, **parts)


def _block(tables: FateTables, spec: Specification, strata: Strata, layout: Layout) -> Block:
    """A covariate may be missing where nothing was watched, and no nest grows older than the oldest that was."""
    of_nests = isinstance(tables.fates, Checks)
    names = [name for name in spec.formula.names if name not in _NEVER_MISSING or (of_nests and name in _AGES)]
    if not spec.needs.time or not names:
        return Block(spec, strata)
    data = (NestFates if of_nests else LiveDeadFates).observed(tables, layout)
    row, time = np.nonzero(np.logical_or(*data.exposure()))
    used = strata.live(len(layout.intervals))
    is_watched, (position, stratum) = np.zeros_like(used), np.nonzero(used)
    is_watched[time, data.stratum[row]] = True
    for name in names:
        column = spec.variables.column(name, strata.cells(position, stratum))
        is_beyond = column > column[is_watched[position, stratum]].max() if name in _AGES else pd.isna(column)
        used[position[is_beyond], stratum[is_beyond]] = False
    return Block(spec, strata, used=used | is_watched)


def _mayfield(problem: Problem[Fates], caution: int | None, earlier: Starts) -> Starts:
    """Mayfield's (1975) estimate, with each death in the middle of its span."""
    counts, intervals = problem.terms[0][1][0], problem.layout.intervals
    at_stake = intervals[counts.spans.time] @ np.repeat(counts.deaths, counts.lengths)
    exposed = intervals[counts.survived.time] @ counts.survived.animals + at_stake / 2
    return {"S": np.exp(-(counts.deaths.sum() + 0.5) / (exposed + intervals.mean()))}


def check_ages(fit: Fitted[NestFates]) -> Iterator[Doubt]:
    names, columns = fit.problem.design.blocks["S"].spec.names, fit.problem.layout.histories.covariates
    if set(names) & set(_AGES) and not age_column(columns):
        yield (
            ReliabilityWarning,
            "The data give no nest ages, so age counts the days since a nest was found. For its true age, read the "
            "data with initial_age= the column of each nest's age when it was found.",
        )


def draw_known_fates(problem: Problem[LiveDeadFates], point: Array, rng: np.random.Generator) -> LiveDeadFates:
    """Each animal is watched as it was. One that died is watched on, and censored as often as the living were."""
    data, pairs = problem.data, problem.data.fates
    row, times = np.repeat(np.arange(len(data.freq)), data.freq), np.arange(pairs.alive.shape[1])
    lived, died = data.exposure()
    leaving = data.freq @ (lived & (times == pairs.last[:, None])) / np.maximum(data.freq @ lived, 1)
    is_past = np.logical_or.accumulate(died, axis=1)[row]
    has_left = np.logical_or.accumulate(is_past & (rng.random(is_past.shape) < leaving), axis=1)
    planned = pairs.alive[row]
    planned[:, 1:] |= (is_past & ~has_left)[:, :-1]
    planned &= _has_rates(problem, row)
    deaths = _deaths(problem, point, row, planned, rng)
    before = np.cumsum(deaths, axis=1) - deaths == 0
    return data.drawn(Pairs(planned & before, (deaths & before).astype(np.uint8)), np.ones_like(row), row)


def draw_nests(problem: Problem[NestFates], point: Array, rng: np.random.Generator) -> NestFates:
    """Each nest is found as it was, and one that failed would have ended at an age such as the others did.

    The data show the time between two checks only where a nest failed, which is likelier in a long one.
    """
    data, (found, present, checked, failed) = problem.data, problem.data.fates
    row, days = np.repeat(np.arange(len(data.freq)), data.freq), np.arange(len(problem.layout.times))
    column = age_column(problem.layout.histories.covariates)
    first_age = (
        data.tables.frame[column].to_numpy(dtype=float)[data.source].round().astype(int) if column else 0 * found
    )
    ages = np.clip(first_age[:, None] + days - found[:, None], 0, None)
    reached, last_age = (found[:, None] < days) & (days <= present[:, None]), first_age + present - found
    ended = np.bincount(last_age, data.freq * (~failed & (present > found)), ages.max() + 1)
    at_age = np.bincount(ages[reached], np.repeat(data.freq, reached.sum(axis=1)), len(ended))
    ending = np.where(np.arange(len(ended)) < last_age.max(), ended / np.maximum(at_age, 1), 1.0)
    stops = (rng.random((len(row), len(days))) < ending[ages[row]]) | ~np.pad(
        _has_rates(problem, row), ((0, 0), (0, 1))
    )
    end = np.where(failed[row], (stops & (days >= checked[row, None])).argmax(axis=1), present[row])
    deaths = _deaths(problem, point, row, (found[row, None] <= days[:-1]) & (days[:-1] < end[:, None]), rng)
    fails, day = np.asarray(deaths.any(axis=1)), deaths.argmax(axis=1)
    gaps = np.repeat(checked - present, data.freq * failed) if failed.any() else np.ones(1, dtype=int)
    before, after = found[row], found[row]
    while (is_due := fails & (after <= day)).any():
        before = np.where(is_due, after, before)
        after = after + is_due * rng.choice(gaps, len(row), p=1 / gaps / np.sum(1 / gaps))
    checks = Checks(found[row], np.where(fails, before, end), np.where(fails, np.minimum(after, end), end), fails)
    return data.drawn(checks, np.ones_like(row), row)


def _has_rates(problem: Problem[Any], row: Array) -> Array:
    block = problem.design.blocks["S"]
    return (block.index < block.n_rows).T[problem.data.stratum[row]]


def _deaths(problem: Problem[Any], point: Array, row: Array, planned: Array, rng: np.random.Generator) -> Array:
    survival = problem.values(point[None])["survival"][0].T[problem.data.stratum[row]]
    return planned & (rng.random(planned.shape) >= survival)
