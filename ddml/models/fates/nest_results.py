"""The results of the model of nests."""

from __future__ import annotations

from functools import partial
from numbers import Integral, Real
from typing import Any

import numpy as np
import pandas as pd

from ddml.arrays import Seed
from ddml.core.fit import Fit
from ddml.design.block import Block
from ddml.design.new_rows import checked_rows
from ddml.errors import ModelError, label
from ddml.inference.estimates import COLUMNS
from ddml.inference.parallel import Jobs
from ddml.inference.solution import Quantity
from ddml.results.intervals.methods import Intervals
from ddml.results.plotting import prediction_grid
from ddml.results.results import Results, fit_of
from ddml.terms.fates.products import survival_over

_OF_THE_CLOCK = ("time", "Time", "age", "Age", "cohort", "Cohort")


class NestResults(Results):
    """A fitted `NestSurvival`. ``estimates("S")`` gives daily survival, and `success` that over a nesting period."""

    def success(
        self,
        days: int,
        *,
        start: float | None = None,
        age: float = 0,
        rows: Any = None,
        alpha: float = 0.05,
        method: str = "wald",
        n_boot: int = 499,
        seed: Seed = None,
        n_jobs: Jobs = 1,
    ) -> pd.DataFrame:
        """The chance that a nest survives a nesting period, which is the product of its daily survival.

        Parameters
        ----------
        days : int
            The length of the period.
        start : int, optional
            The day on which it starts. If survival changes with the season, the default gives a row for each day from
            which the period fits into the season. That day is in the column ``time``.
        age : float
            The nest's age on that day, for formulas with ``Age``.
        rows : DataFrame or dict, optional
            The nests to predict for. By default there is one of each class in the formula, with numeric covariates at
            their means.
        alpha, method, n_boot, seed, n_jobs
            As in `estimates`.

        Returns
        -------
        DataFrame
            The covariates, and then ``estimate``, ``se``, ``lower``, ``upper`` and ``status``.
        """
        fit, intervals = fit_of(self), Intervals(method, alpha, n_boot, seed, n_jobs).checked()
        block, times = fit.problem.design.blocks["S"], fit.problem.layout.times
        if not isinstance(days, Real) or not 1 <= days <= 1000 or days % 1:
            raise ModelError(f"days is {days!r}. Give the length of the nesting period, as a whole number of days.")
        if not isinstance(age, Real) or not 0 <= age < np.inf:
            raise ModelError(f"age is {age!r}. Give the nest's age in days at the start of the period.")
        nests = _typical_nests(block) if rows is None else checked_rows(rows).reset_index(drop=True)
        if clash := [name for name in _OF_THE_CLOCK[:4] if name in nests]:
            raise ModelError(f"rows: {clash[0]} changes through the period. Leave it out, and use start and age.")
        is_seasonal = _is_seasonal(block)
        starts = _starts(times, int(days), start) if is_seasonal else times[:1]
        nests = pd.DataFrame({"time": starts}).merge(nests, how="cross")[[*nests, "time"]]
        quantity_of = partial(_success, nests.assign(Age=age), int(days))
        table = intervals.table(fit, "success", quantity_of, fit.estimates_of(quantity_of(fit)))
        shown = nests if is_seasonal else nests.drop(columns="time")
        return shown.rename(columns={name: f"{name}_" for name in COLUMNS}).join(table)


def _success(nests: pd.DataFrame, days: int, fit: Fit[Any]) -> Quantity:
    return survival_over(fit.problem, nests, np.arange(days), np.ones(days))


def _is_seasonal(block: Block) -> bool:
    variables = block.spec.variables
    return any(name in ("time", "cohort", "Cohort") or variables.follows_time(name) for name in block.spec.names)


def _typical_nests(block: Block) -> pd.DataFrame:
    grid, variables = prediction_grid(block, "time"), block.spec.variables
    grid = grid[[name for name in grid if name not in _OF_THE_CLOCK and not variables.follows_time(name)]]
    return (
        grid.drop_duplicates().sort_values(list(grid), ignore_index=True) if grid.shape[1] else pd.DataFrame(index=[0])
    )


def _starts(times: Any, days: int, start: float | None) -> Any:
    possible = times[: max(len(times) - days, 0)]
    if not possible.size or (start is not None and not (isinstance(start, Integral | float) and start in possible)):
        cure = f"Give a start from {label(times[0])} to {label(possible[-1])}" if possible.size else "Give fewer days"
        raise ModelError(
            f"Survival changes with the season, which runs from day {label(times[0])} to day {label(times[-1])}, so "
            f"the {days} days must lie within that. {cure}."
        )
    return possible if start is None else possible[possible == start]
