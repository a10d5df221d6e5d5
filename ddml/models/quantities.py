"""Modelled and derived quantities, with the labels, range and interval scale of each."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from ddml.arrays import Array
from ddml.data.factors import distinct_rows
from ddml.data.histories import Histories
from ddml.design.design import Design, Reals
from ddml.design.links import LINKS
from ddml.design.new_rows import new_rows
from ddml.design.parameter import GAMMA, LAM, PHI, F, P, Parameter
from ddml.inference.complex_step import jacobian
from ddml.inference.solution import Quantity, Solution
from ddml.inference.status import Range

if TYPE_CHECKING:
    from ddml.models.base import FormulaModel

RATES = {
    "phi": PHI,
    "p": P,
    "lam": LAM,
    "lam_realized": LAM,
    "gamma": GAMMA,
    "f": F,
    "index": Parameter("index", "occasion", is_chance=False, links=("log",)),
}


def modelled(design: Design, name: str) -> Quantity:
    block = design.blocks[name]
    extent = rate_range(block.parameter, block.spec.variables.data._intervals)
    return Quantity(
        block.labels(),
        lambda points: design.rows(name, points)[:, block.order],
        extent,
        block.link,
        layout=block.layout,
    )


def in_units(quantity: Quantity, unit: float) -> Quantity:
    """The same quantity, whose status is judged against this typical size."""
    return replace(quantity, extent=replace(quantity.extent, unit=unit))


def predicted(
    design: Design, name: str, frame: pd.DataFrame, sources: Sequence[str], function: Callable[[Reals], Array]
) -> Quantity:
    """A rate on new rows, as a function of these parameters on them."""
    parts = {source: new_rows(design.blocks[source], frame) for source in sources}
    block = design.blocks[sources[0]]
    rate = block.parameter if name == sources[0] or name not in RATES else RATES[name]
    return Quantity(
        pd.DataFrame(index=range(len(frame))),
        lambda points: function({own: part.values(points[:, design.slices[own]]) for own, part in parts.items()}),
        rate_range(rate, block.spec.variables.data._intervals),
        block.link if rate is block.parameter else LINKS[rate.links[0]],
        estimated=parts[sources[0]].estimated if len(sources) == 1 else False,
        undetermined=~np.all([part.estimable for part in parts.values()], axis=0),
    )


def derived_rate(model: FormulaModel, name: str | Parameter, function: Callable[[Reals], Array]) -> Quantity:
    """A series with a row for each time and stratum."""
    rate, data = RATES[name] if isinstance(name, str) else name, model._histories
    labels = rate_labels(model, rate)
    return Quantity(
        labels,
        lambda points: function(model._design.reals(points)),
        rate_range(rate, data._intervals),
        LINKS[rate.links[0]],
    )


def derived_count(model: FormulaModel, function: Callable[[Reals], Array], *, present: bool) -> Quantity:
    """A number of animals in each group: those present at each occasion, or those that enter after it."""
    data = model._histories
    group, examples = data._partition(data.groups)
    caught = data._tally(group, len(examples)).caught
    times = data._times if present else data._times[:-1]
    return Quantity(
        at_times(class_labels(data, data.groups), times),
        lambda points: function(model._design.reals(points)),
        Range(unit=np.tile(caught.mean(axis=0), len(times))),
        LINKS["log"],
        # This is expected abundance, which may lie below the number caught.
        floor=np.zeros(caught.size) if present else None,
    )


def true_covariate(model: FormulaModel, name: str) -> Quantity:
    """The true values of a covariate that is an estimate."""
    design, own = model._design, model._design.measured[name]
    return Quantity(
        pd.DataFrame({"time": model._histories._times[own.occasions]}),
        lambda points: (own.given.values + design.corrections(name, points))[:, own.occasions],
        Range(unit=float(np.nanstd(own.given.values)), is_signed=True),
        LINKS["identity"],
    )


def with_sizes(
    design: Design,
    quantity: Quantity,
    function: Callable[[Reals, Array], Array],
    sizes: Callable[[Reals], Array],
    errors: Array,
    solution: Solution,
) -> Quantity:
    """A function of the real values and of sizes, which have these errors of their own beyond the likelihood's."""

    def values(points: Array) -> Array:
        reals = design.reals(points)
        return function(reals, sizes(reals))

    def moved(noise: Array) -> Array:
        reals = design.reals(solution.maximum.point[None])
        return function(reals, sizes(reals) + errors * noise.reshape(-1, *errors.shape))

    outside = np.nan_to_num(jacobian(moved, np.zeros(errors.size), errors.size)) if errors.any() else None
    return replace(quantity, function=values, outside_errors=outside)


def remainders(design: Design, name: str) -> Quantity:
    """For each distinct set of moves, the chance that is left over."""
    block, own = design.blocks[name], modelled(design, name)
    sets = block.sets()
    sets = sets[:, distinct_rows(sets, sets.shape[1])[1]]
    sets = sets[:, (sets >= 0).any(axis=0)]
    *_, last = block.spec.variables.variants.levels
    labels = own.labels.drop(columns=last, errors="ignore").iloc[sets.max(axis=0)].reset_index(drop=True)
    return Quantity(
        labels, lambda points: 1 - (own.function(points)[:, sets] * (sets >= 0)).sum(axis=1), own.extent, LINKS["logit"]
    )


def rate_labels(model: FormulaModel, rate: Parameter) -> pd.DataFrame:
    data = model._histories
    return at_times(class_labels(data, model._columns), data._times[rate.occasions(data.n_occasions)])


def class_labels(data: Histories, columns: Sequence[str]) -> pd.DataFrame:
    """The classes of animals by these columns, in the order of their strata."""
    examples = data._partition(columns)[1]
    return pd.DataFrame(
        {name: np.asarray(data._column(name)[examples]) for name in columns}, index=range(len(examples))
    )


def at_times(classes: pd.DataFrame, times: Array) -> pd.DataFrame:
    """Every class, at each time in turn."""
    labels = classes.iloc[np.tile(np.arange(len(classes)), len(times))].rename(columns={"time": "time_"})
    return labels.reset_index(drop=True).assign(time=np.repeat(times, len(classes)))


def rate_range(parameter: Parameter, intervals: Array) -> Range:
    span = float(intervals.mean())
    return Range(
        parameter.is_chance,
        power=span if parameter.per_time == "compounds" else 1.0,
        unit=1 / span if parameter.per_time == "adds" else 1.0,
        is_signed=parameter.is_signed,
    )
