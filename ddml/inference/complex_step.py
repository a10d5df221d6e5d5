"""Exact derivatives of analytic functions, by the complex step (Squire and Trapp 1998).

Each function here maps a batch of points to a batch of results. `cost` is the size of the arrays that it
needs for one point.
"""

from collections.abc import Callable

import numpy as np

from ddml.arrays import Array

_STEP = 1e-40
# Larger batches leave the processor's cache, and are no faster.
_CELLS_AT_ONCE = 60_000


def in_batches(function: Callable[[Array], Array], points: Array, cost: int) -> Array:
    size = max(1, _CELLS_AT_ONCE // cost)
    if len(points) <= size:
        return function(points) if len(points) else points
    return np.concatenate([function(points[start : start + size]) for start in range(0, len(points), size)])


def jacobian(function: Callable[[Array], Array], point: Array, cost: int) -> Array:
    """The derivatives by (output, input)."""
    return along(function, point, np.eye(len(point)), cost)


def along(function: Callable[[Array], Array], point: Array, directions: Array, cost: int) -> Array:
    """The derivatives by (output, direction), along each row of `directions`."""
    with np.errstate(all="ignore"):
        if not len(directions):
            return np.empty((function(point[None]).size, 0))
        parts = in_batches(lambda steps: function(point + 1j * _STEP * steps).imag, directions, cost)
        return parts.reshape(len(directions), -1).T / _STEP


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
