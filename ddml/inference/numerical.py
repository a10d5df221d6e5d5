"""Derivatives by numdifftools, for functions that do not take complex numbers.

Each result answers a complex step as an analytic function would, so the rest of ddml need not tell them apart.
"""

from collections.abc import Callable

import numpy as np

from ddml.arrays import Array
from ddml.inference.quasi_newton import differenced_hessian

# Coordinates are of order 1, so one step serves them all.
_FIRST_STEP, _SECOND_STEP = 1e-3, 3e-4


def with_jacobian(function: Callable[[Array], Array]) -> Callable[[Array], Array]:
    """A function of a batch of points, from one that takes only real ones."""

    def extended(points: Array) -> Array:
        if not np.iscomplexobj(points):
            return function(points)
        centre = points[0].real
        return function(centre[None]) + 1j * points.imag @ _jacobian(lambda point: function(point[None])[0], centre).T

    return extended


def with_gradient(function: Callable[[Array], float]) -> Callable[[Array], tuple[Array, Array]]:
    """The values and gradients of a batch of points, from a function that gives one value."""
    from numdifftools import Hessian

    def extended(points: Array) -> tuple[Array, Array]:
        centres = points[:1].real if np.iscomplexobj(points) else points
        values = np.array([function(centre) for centre in centres])
        gradients = np.concatenate([_jacobian(function, centre) for centre in centres])
        if np.iscomplexobj(points):
            gradients = gradients + 1j * points.imag @ np.atleast_2d(Hessian(function, step=_SECOND_STEP)(centres[0]))
        return values, gradients

    return extended


def with_hessian(function: Callable[[Array], tuple[Array, Array]]) -> Callable[[Array], tuple[Array, Array]]:
    """The same, from a function that gives one value and its gradient, each as a batch of one."""

    def at(point: Array) -> tuple[float, Array]:
        values, gradients = function(point)
        return float(values[0]), gradients[0]

    def extended(points: Array) -> tuple[Array, Array]:
        centres = points[:1].real if np.iscomplexobj(points) else points
        values, gradients = map(np.array, zip(*map(at, centres), strict=True))
        if np.iscomplexobj(points):
            gradients = gradients + 1j * points.imag @ differenced_hessian(at, centres[0])
        return values, gradients

    return extended


def _jacobian(function: Callable[[Array], Array | float], point: Array) -> Array:
    from numdifftools import Jacobian

    if not len(point):
        return np.empty((np.size(function(point)), 0))
    # Older versions of numdifftools fail on an array of one value.
    differences = Jacobian(lambda moved: np.squeeze(function(moved)), step=_FIRST_STEP, order=4)
    return differences(point).reshape(-1, len(point))
