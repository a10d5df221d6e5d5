"""The pieces that every kernel is made of."""

from collections.abc import Callable
from typing import TypeAlias

import numpy as np

from ddml.arrays import Array
from ddml.data.tallies import Tally

# The log-likelihood of each batch member, and its gradient by parameter name.
Evaluation: TypeAlias = tuple[Array, dict[str, Array]]

_ROUNDING = 1e-12
_MANY_CELLS, _SHORT_ROW = 16_000, 200


def log_term(count: Array, chance: Array, barrier: float) -> tuple[Array, Array]:
    """The sum of count * log(chance), and its gradient.

    A negative chance gives minus infinity even where nothing was counted. `barrier` stands in for each
    count of 0, which lets an optimiser feel that constraint before it hits it.
    """
    if count.ndim == 4:
        return _by_study(count, chance)
    # The members of a complex-step batch share their real part.
    real = chance.real[:1] if chance.dtype.kind == "c" else chance
    weight = np.where(count > 0, count, barrier * (real > 0)) if barrier else count
    if real.min() > 0:
        return _total(weight, np.log(real)), weight / chance
    llf = (weight * np.log(np.where(weight > 0, real, 1.0))).sum(axis=(1, 2))
    llf[real.min(axis=(1, 2)) < (0.0 if barrier else -_ROUNDING)] = -np.inf
    return llf, weight / np.where(weight > 0, chance, 1.0)


def _by_study(count: Array, chance: Array) -> tuple[Array, Array]:
    """Counts by (study, 1, time, stratum), for a batch with a run of members for each study.

    The members of a run lie close together and serve only for derivatives, so all get the value of the first.
    """
    runs = chance.reshape(len(count), -1, *chance.shape[1:])
    first = runs[:, :1]
    if first.min() > 0:
        llf, gradient = (count * np.log(first)).sum(axis=(1, 2, 3)), count / runs
    else:
        llf = (count * np.log(np.where(count > 0, first, 1.0))).sum(axis=(1, 2, 3))
        llf[first.min(axis=(1, 2, 3)) < -_ROUNDING] = -np.inf
        gradient = count / (runs + (count <= 0) * (1 - first))
    return llf.repeat(runs.shape[1]), gradient.reshape(chance.shape)


def _total(weight: Array, logs: Array) -> Array:
    if weight.shape == logs.shape[1:]:
        return logs.reshape(len(logs), -1) @ weight.ravel()
    return (weight * logs).sum(axis=(1, 2))


def in_parts(kernel: Callable[..., Evaluation], tally: Tally, *parameters: Array, barrier: float) -> Evaluation:
    """A kernel's result, from one run of strata at a time if there are very many."""
    if tally.caught.size < _MANY_CELLS or tally.caught.ndim > 2:
        return kernel(tally, *parameters, barrier)
    total, gradient = np.zeros(1), {}
    for span, part in tally.parts:
        llf, slopes = kernel(part, *(values[..., span] for values in parameters), barrier)
        total = total + llf
        for name, values in slopes.items():
            if name not in gradient:
                gradient[name] = np.empty((*values.shape[:-1], tally.caught.shape[1]), values.dtype)
            gradient[name][..., span] = values
    return total, gradient


def run_forward(first: Array | float, factor: Array, addend: Array) -> Array:
    """The series x[0] = first, x[t + 1] = factor[t] x[t] + addend[t]."""
    batch, steps, strata = factor.shape
    # With time first, each step writes one contiguous row in place.
    dtype = np.result_type(first, factor, addend)
    if factor.strides[0] < factor.strides[2]:
        series = np.empty((steps + 1, strata, batch), dtype).swapaxes(1, 2)
    else:
        series = np.empty((steps + 1, batch, strata), dtype)
    series[0], series[1:] = first, addend.swapaxes(0, 1)
    if batch * strata > _SHORT_ROW:
        for now, following, multiplier in zip(series, series[1:], factor.swapaxes(0, 1), strict=False):
            following += multiplier * now
        return series.swapaxes(0, 1)
    # With short rows the calls cost more than the arithmetic, so each round doubles the span that is summed.
    carried, span = np.ascontiguousarray(factor.swapaxes(0, 1)), 1
    while span <= steps:
        series[span:] += carried * series[:-span]
        carried, span = carried[span:] * carried[:-span], 2 * span
    return series.swapaxes(0, 1)


def run_backward(last: Array | float, factor: Array, addend: Array) -> Array:
    """The series x[-1] = last, x[t] = factor[t] x[t + 1] + addend[t]."""
    return run_forward(last, factor[:, ::-1], addend[:, ::-1])[:, ::-1]


def over_intervals(rate: Array, intervals: Array) -> tuple[Array, Array | float]:
    """A rate per unit of time, compounded over each interval, and its derivative."""
    if (intervals == 1).all():
        return rate, 1.0
    # An even power would hide a negative rate.
    whole = np.where(rate.real < 0, np.nan, rate) ** intervals[:, None]
    return whole, intervals[:, None] * whole / np.where(rate == 0, 1.0, rate)
