"""Modelled and derived quantities, with the labels, range and interval scale of each."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ddml.arrays import Array
from ddml.core.problem import Fitted, Problem
from ddml.design.design import Design, Reals
from ddml.design.links import LINKS
from ddml.design.new_rows import new_rows
from ddml.design.parameter import GAMMA, LAM, PHI, F, P, Parameter
from ddml.inference.complex_step import jacobian
from ddml.inference.solution import Quantity
from ddml.inference.status import Range

INDEX = Parameter("index", "occasion", is_chance=False, links=("log",))
RATES = {rate.name: rate for rate in (PHI, P, LAM, GAMMA, F, INDEX)} | {"lam_realized": LAM}


def modelled(design: Design, name: str) -> Quantity:
    block = design.blocks[name]
    return Quantity(
        block.labels(),
        lambda points: design.rows(name, points)[:, block.order],
        rate_range(block.parameter, block.spec.variables.data.intervals),
        block.link,
        layout=block.layout,
    )


def predicted(
    design: Design, name: str, frame: pd.DataFrame, sources: Sequence[str], function: Callable[[Reals], Array]
) -> Quantity:
    """A rate on new rows, as a function of these parameters on them."""
    parts = {source: new_rows(design.blocks[source], frame) for source in sources}
    block = design.blocks[sources[0]]
    rate = block.parameter if name == sources[0] or name not in RATES else RATES[name]
    is_own_link = rate is block.parameter and block.spec.link != "mlogit"
    return Quantity(
        pd.DataFrame(index=range(len(frame))),
        lambda points: function({key: part.values(design.coordinates_of(key, points)) for key, part in parts.items()}),
        rate_range(rate, block.spec.variables.data.intervals),
        block.link if is_own_link else LINKS.get(rate.links[0], LINKS["logit"]),
        estimated=parts[sources[0]].estimated if len(sources) == 1 else False,
        undetermined=~np.all([part.estimable for part in parts.values()], axis=0),
    )


def yearly_rate(problem: Problem[Any], rate: Parameter, function: Callable[[Array], Array]) -> Quantity:
    """A function of coordinates, with a row for each time and stratum."""
    layout = problem.layout
    labels = layout.labels(layout.times[rate.occasions(len(layout.times))])
    return Quantity(labels, function, rate_range(rate, layout.intervals), LINKS[rate.links[0]])


def yearly_parameter(fit: Fitted[Any], name: str) -> Quantity:
    """A parameter at every time, since density makes it differ where its formula's rows are alike."""
    problem, block = fit.problem, fit.problem.design.blocks.get(name)
    if block is not None and block.index.shape[1] != problem.layout.n_strata:
        return modelled(problem.design, name)
    rate = RATES[name] if block is None else block.parameter
    return yearly_rate(problem, rate, lambda points: problem.rates.reals(points)[name])


def yearly_count(problem: Problem[Any], function: Callable[[Array], Array], *, present: bool) -> Quantity:
    """A number of animals in each group: those present at each occasion, or those that enter after it."""
    layout = problem.layout
    caught, times = layout.tally.caught @ layout.membership(), layout.times if present else layout.times[:-1]
    return Quantity(
        layout.labels(times, layout.histories.groups),
        function,
        Range(unit=np.tile(caught.mean(axis=0), len(times))),
        LINKS["log"],
        # This is expected abundance, which may lie below the number caught.
        floor=np.zeros(caught.size) if present else None,
    )


def with_sizes(
    fit: Fitted[Any],
    quantity: Quantity,
    function: Callable[[Reals, Array], Array],
    sizes: Callable[[Reals], Array],
    errors: Array,
) -> Quantity:
    """A function of the real values and of sizes, which have these errors beyond those of the likelihood."""

    def values(points: Array) -> Array:
        reals = fit.problem.values(points)
        return function(reals, sizes(reals))

    def moved(noise: Array) -> Array:
        reals = fit.problem.values(fit.point[None])
        return function(reals, sizes(reals) + errors * noise.reshape(-1, *errors.shape))

    outside = np.nan_to_num(jacobian(moved, np.zeros(errors.size), errors.size)) if errors.any() else None
    return replace(quantity, function=values, outside_errors=outside)


def rate_range(parameter: Parameter, intervals: Array) -> Range:
    span = float(intervals.mean())
    return Range(
        parameter.is_chance,
        power=span if parameter.per_time == "compounds" else 1.0,
        unit=1 / span if parameter.per_time == "adds" else 1.0,
        is_signed=parameter.is_signed,
    )
