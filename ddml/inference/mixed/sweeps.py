"""Derivatives of a gradient, for a stack of points at once."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal, TypeAlias

import numpy as np

from ddml.arrays import Array

# From the study of each of some runs of points, and those points run by run, to the values and gradients. Only the
# first point of a run need get a value.
StackFunction: TypeAlias = Callable[[Array, Array], tuple[Array, Array]]
# Forward differences are good to about seven digits, and central ones to ten at twice the cost. A function that is no
# good for either may still answer a complex step.
Differences: TypeAlias = Literal["forward", "central", "complex"]

_FORWARD_STEP, _CENTRAL_STEP, _COMPLEX_STEP = 2.0**-25, 2.0**-17, 1e-40
_BENDING_STEPS, _SLOPE_STEP = {"forward": 1e-3, "central": 1e-2, "complex": 1e-2}, 1e-4
# Smaller batches pay more for each call to numpy, and larger ones leave the processor's cache.
_CELLS_AT_ONCE, _FEWEST_POINTS = 80_000, 16


@dataclass(frozen=True)
class Sweeps:
    """`cost` is the size of the function's arrays for one point. Directions are by (row, coordinate, direction)."""

    function: StackFunction
    cost: int
    differences: Differences
    bending_step: float | None = None

    def at(self, studies: Array, points: Array) -> tuple[Array, Array]:
        values, gradients = self._around(studies, points, np.zeros((1, points.shape[1], 1)))
        return values, gradients[..., 0]

    def slopes(self, studies: Array, points: Array, directions: Array) -> tuple[Array, Array, Array]:
        """The values and gradients, and the derivative of each gradient along the same directions in every row."""
        centre = np.zeros((len(directions), 1))
        if self.differences == "complex":
            values, gradients = self._around(studies, points, 1j * _COMPLEX_STEP * directions[None])
            return values, gradients[..., 0].real, gradients.imag / _COMPLEX_STEP
        if self.differences == "forward":
            values, gradients = self._around(studies, points, np.hstack([centre, _FORWARD_STEP * directions])[None])
            changes = gradients[..., 1:] - gradients[..., :1]
            changes /= _FORWARD_STEP
            return values, gradients[..., 0].copy(), changes
        steps = _CENTRAL_STEP * np.hstack([centre, directions, -directions])
        values, gradients = self._around(studies, points, steps[None])
        ahead, behind = np.split(gradients[..., 1:], 2, axis=2)
        return values, gradients[..., 0], (ahead - behind) / (2 * _CENTRAL_STEP)

    def bending(self, studies: Array, points: Array, gradients: Array, directions: Array) -> Array:
        """Half the sum of the gradient's second derivatives along the directions."""
        if not (count := directions.shape[2]):
            return np.zeros(points.shape)
        step = self.bending_step or _BENDING_STEPS[self.differences]
        if self.differences == "forward":
            # The first derivatives add up to one along the sum of the directions, so two more points take them off.
            total = _SLOPE_STEP / step * directions.sum(axis=2, keepdims=True)
            steps, reach = [directions, total, -total], step / _SLOPE_STEP / 2
            weights = np.append(np.ones(count), [-reach, reach])
        else:
            steps, weights = [directions, -directions], np.full(2 * count, 0.5)
        offsets = np.concatenate(steps, axis=2)
        offsets *= step
        return (self._around(studies, points, offsets)[1] @ weights - count * gradients) / step**2

    def _around(self, studies: Array, points: Array, offsets: Array) -> tuple[Array, Array]:
        """The value at each point's first offset, and the gradients at all, by (row, coordinate, offset)."""
        (n_rows, size), count = points.shape, offsets.shape[2]
        at_once = max(_CELLS_AT_ONCE // self.cost, _FEWEST_POINTS)
        rows_at_once = 1 if self.differences == "complex" else max(at_once // count, 1)
        offsets_at_once = -(-count // max(count // at_once, 1))
        values, gradients = np.empty(n_rows), np.empty((n_rows, size, count), offsets.dtype)
        for start in range(0, n_rows, rows_at_once):
            rows = slice(start, start + rows_at_once)
            for first in range(0, count, offsets_at_once):
                span = slice(first, first + offsets_at_once)
                steps = (offsets[rows] if len(offsets) > 1 else offsets)[..., span]
                # With the batch last in memory, every operation on a coordinate or a cell is one long run.
                batch = np.add(points[rows].T[..., None], steps.swapaxes(0, 1), order="C")
                found, slopes = self.function(studies[rows], batch.reshape(size, -1).T)
                gradients[rows, :, span] = slopes.T.reshape(batch.shape).swapaxes(0, 1)
                if not first:
                    values[rows] = found[:: batch.shape[2]]
        return values, gradients
