"""Exact derivatives of analytic functions, by the complex step (Squire and Trapp 1998)."""

from collections.abc import Callable

import numpy as np

from ddml.arrays import Array

_STEP = 1e-40
# Larger batches leave the processor's cache, and are no faster.
_CELLS_AT_ONCE = 60_000


def jacobian(function: Callable[[Array], Array], point: Array, cost: int) -> Array:
    """The derivatives by (output, input) of a function that maps a batch of points to a batch of arrays.

    `cost` is the size of the arrays that the function needs for one point.
    """
    with np.errstate(all="ignore"):
        if not len(point):
            return np.empty((function(point[None]).size, 0))
        points = point + 1j * _STEP * np.eye(len(point))
        size = max(1, _CELLS_AT_ONCE // cost)
        parts = [function(points[start : start + size]).imag for start in range(0, len(point), size)]
        return np.concatenate(parts).reshape(len(point), -1).T / _STEP
