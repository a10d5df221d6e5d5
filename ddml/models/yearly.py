"""A rate at every time and in every class, even where its formula repeats a value."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from ddml.arrays import Array
from ddml.design.links import LINKS
from ddml.design.parameter import Parameter
from ddml.errors import ModelError
from ddml.inference.complex_step import jacobian
from ddml.inference.estimates import FIXED, Estimates
from ddml.inference.solution import Quantity
from ddml.models.growth import OfSeries
from ddml.models.quantities import rate_labels, rate_range

if TYPE_CHECKING:
    from ddml.models.base import FormulaModel


def yearly_estimates(model: FormulaModel, name: str, quantity: Quantity, own: Estimates) -> Estimates:
    if quantity.layout is None:
        return own
    labels, rows = rate_labels(model, model._design.blocks[name].parameter), quantity.layout().rows.ravel()
    if len(rows) != len(labels):
        raise ModelError(
            f"{name} differs between animals of one group and time, so it is no yearly series. Simplify it."
        )
    # At a dot, the chance of capture is 0.
    return replace(
        own,
        labels=labels,
        values=np.where(rows < 0, 0.0, own.values[rows]),
        loadings=own.loadings[rows] * (rows >= 0)[:, None],
        status=np.where(rows < 0, FIXED, own.status[rows]),
        has_se=own.has_se[rows] | (rows < 0),
    )


def of_series(
    model: FormulaModel,
    point: Array,
    series: Sequence[Quantity],
    function: OfSeries,
    labels: pd.DataFrame,
    rate: Parameter,
) -> Quantity:
    intervals = model._histories._intervals
    layouts = [slice(None) if own.layout is None else own.layout().rows.ravel() for own in series]
    n_outside = max(0 if own.outside_errors is None else own.outside_errors.shape[1] for own in series)

    def values(points: Array, noise: Array | None = None) -> Array:
        parts = []
        for own, rows in zip(series, layouts, strict=True):
            part = own.function(points).reshape(len(points), -1)
            part = part if noise is None or own.outside_errors is None else part + noise @ own.outside_errors.T
            parts.append(part[:, rows].reshape(len(part), len(intervals), -1))
        return function(*parts)

    outside = (
        np.nan_to_num(jacobian(partial(values, point[None]), np.zeros(n_outside), n_outside)) if n_outside else None
    )
    return Quantity(labels, values, rate_range(rate, intervals), LINKS[rate.links[0]], outside_errors=outside)
