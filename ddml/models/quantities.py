"""Modelled and derived quantities, with the labels, range and interval scale of each."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from ddml.arrays import Array
from ddml.data.histories import Histories
from ddml.design.design import Design, Reals
from ddml.design.links import LINKS
from ddml.design.new_rows import new_rows
from ddml.design.parameter import GAMMA, LAM, PHI, F, P, Parameter
from ddml.inference.solution import Quantity
from ddml.inference.status import Range

if TYPE_CHECKING:
    from ddml.models.base import FormulaModel

_RATES = {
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
    extent = _extent(block.parameter, block.spec.variables.data)
    return Quantity(
        block.labels(),
        lambda points: design.rows(name, points)[:, block.order],
        extent,
        block.link,
        layout=block.layout,
    )


def predicted(
    design: Design, name: str, frame: pd.DataFrame, sources: Sequence[str], function: Callable[[Reals], Array]
) -> Quantity:
    """A rate on new rows, as a function of these parameters on them."""
    parts = {source: new_rows(design.blocks[source], frame) for source in sources}
    block = design.blocks[sources[0]]
    rate = block.parameter if name == sources[0] or name not in _RATES else _RATES[name]
    return Quantity(
        pd.DataFrame(index=range(len(frame))),
        lambda points: function({own: part.values(points[:, design.slices[own]]) for own, part in parts.items()}),
        _extent(rate, block.spec.variables.data),
        block.link if rate is block.parameter else LINKS[rate.links[0]],
        undetermined=~np.all([part.estimable for part in parts.values()], axis=0),
    )


def derived_rate(model: FormulaModel, name: str, function: Callable[[Reals], Array]) -> Quantity:
    """A series with a row for each time and stratum."""
    rate, data = _RATES[name], model.histories
    labels = rate_labels(model, rate)
    return Quantity(
        labels,
        lambda points: function(model._design.reals(points)),
        _extent(rate, data),
        LINKS[rate.links[0]],
    )


def derived_count(model: FormulaModel, function: Callable[[Reals], Array], *, present: bool) -> Quantity:
    """A number of animals in each group: those present at each occasion, or those that enter after it."""
    data = model.histories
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


def rate_labels(model: FormulaModel, rate: Parameter) -> pd.DataFrame:
    data = model.histories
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


def _extent(parameter: Parameter, data: Histories) -> Range:
    span = float(data._intervals.mean())
    return Range(
        parameter.is_chance,
        power=span if parameter.per_time == "compounds" else 1.0,
        unit=1 / span if parameter.per_time == "adds" else 1.0,
    )
