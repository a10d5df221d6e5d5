"""Survival over many intervals: a whole study, or a nesting period."""

from typing import Any

import numpy as np
import pandas as pd

from ddml.arrays import Array
from ddml.core.layout import at_times
from ddml.core.problem import Fitted, Problem
from ddml.design.layout import Layout
from ddml.design.links import LINKS
from ddml.design.new_rows import new_rows
from ddml.inference.solution import Quantity
from ddml.inference.status import Range

_CHANCE = Range(is_chance=True)


def study_survival(fit: Fitted[Any], name: str) -> Quantity:
    """S_cumulative is to the end of each interval, and S_total to that of the last. A cohort starts at its own."""
    problem, layout, block = fit.problem, fit.problem.layout, fit.problem.design.blocks["S"]
    n_times, entry = len(layout.intervals), layout.strata.entry
    live = layout.strata.live(n_times)
    labels = pd.DataFrame(
        {key: np.asarray(layout.histories.column(key))[layout.strata.example] for key in layout.columns}
    )
    labels = labels.reindex(range(layout.n_strata))
    if entry.any():
        labels["cohort"] = layout.times[entry]
    shown = live if name == "S_cumulative" else live & (np.arange(n_times) == n_times - 1)[:, None]
    labels = at_times(labels, layout.times[1:])[shown.ravel()] if name == "S_cumulative" else labels
    # Only a cohort that starts with the study can be averaged with models that have no cohorts.
    rows = np.where(shown & (entry == 0), np.cumsum(shown).reshape(shown.shape) - 1, -1)[shown.any(axis=1), None]

    def values(points: Array) -> Array:
        return np.cumprod(np.where(live, problem.values(points)["survival"], 1.0), axis=1)[:, shown]

    return Quantity(
        labels.reset_index(drop=True),
        values,
        _CHANCE,
        LINKS["logit"],
        undetermined=np.logical_or.accumulate(live & (block.index == block.n_rows), axis=0)[shown],
        layout=lambda: Layout(rows, layout.strata.code),
    )


def predicted_total(problem: Problem[Any], name: str, rows: pd.DataFrame) -> Quantity:
    times = problem.layout.times
    return survival_over(problem, rows.assign(time=times[0]), times[:-1] - times[0], problem.layout.intervals)


def survival_over(problem: Problem[Any], rows: pd.DataFrame, offsets: Array, intervals: Array) -> Quantity:
    """From the `time` and any `Age` of each row, through intervals that start so long after it."""
    design, first = problem.design, problem.layout.times[0]
    steps, since = rows.loc[rows.index.repeat(len(offsets))], np.tile(offsets, len(rows))
    start = steps["time"].to_numpy()
    ages = since + next((steps[name].to_numpy() for name in ("Age", "age", "initial_age") if name in rows), 0)
    clock = {"time": start + since, "Time": start + since - first, "age": ages, "Age": ages}
    part = new_rows(design.blocks["S"], steps.assign(**{"cohort": start, "Cohort": start - first} | clock))

    def values(points: Array) -> Array:
        rates = part.values(points[:, design.slices["S"]]).reshape(len(points), len(rows), -1)
        return np.prod(rates if np.all(intervals == 1) else rates**intervals, axis=2)

    undetermined = np.logical_not(part.estimable.reshape(len(rows), -1).all(axis=1))
    return Quantity(pd.DataFrame(index=range(len(rows))), values, _CHANCE, LINKS["logit"], undetermined=undetermined)
