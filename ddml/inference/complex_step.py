"""Exact derivatives of analytic functions, by the complex step (Squire and Trapp 1998).

Each function here maps a batch of points to a batch of results. `cost` is the size of the arrays that it
needs for one point.
"""

from collections.abc import Callable

import numpy as np

from ddml.arrays import Array

_STEP, _REAL_STEP = 1e-40, 2.0**-25
# Larger batches leave the processor's cache, and are no faster.
_CELLS_AT_ONCE = 60_000


def in_batches(function: Callable[[Array], Array], points: Array, cost: int) -> Array:
    size = max(1, _CELLS_AT_ONCE // cost)
    if len(points) <= size:
        return function(points) if len(points) else points
    return np.concatenate([function(points[start : start + size]) for start in range(0, len(points), size)])


def jacobian(function: Callable[[Array], Array], point: Array, cost: int) -> Array:
    """The derivatives by (output, input)."""
    with np.errstate(all="ignore"):
        if not len(point):
            return np.empty((function(point[None]).size, 0))
        parts = in_batches(lambda points: function(points).imag, point + 1j * _STEP * np.eye(len(point)), cost)
        return parts.reshape(len(point), -1).T / _STEP


def derivatives(
    function: Callable[[Array], tuple[Array, Array]], point: Array, cost: int
) -> tuple[float, Array, Array]:
    """The value, gradient and Hessian, from one pass through a function that gives the first two."""
    first: list[tuple[float, Array]] = []

    def slopes(points: Array) -> Array:
        values, gradients = function(points)
        first.append((float(values[0]), gradients[0].real))
        return gradients.imag

    hessian = in_batches(slopes, point + 1j * _STEP * np.eye(len(point)), cost) / _STEP
    return *first[0], hessian


def differences(
    function: Callable[[Array], tuple[Array, Array]], point: Array, cost: int
) -> tuple[float, Array, Array]:
    """As `derivatives`, with the Hessian from real steps."""
    points = point + _REAL_STEP * np.eye(len(point) + 1, len(point))
    rows = in_batches(lambda batch: np.column_stack(function(batch)), points, cost)
    hessian = (rows[:-1, 1:] - rows[-1, 1:]) / _REAL_STEP
    return float(rows[-1, 0]), rows[-1, 1:], (hessian + hessian.T) / 2
