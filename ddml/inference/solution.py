"""A maximum with its curvature, and the delta method on it."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from ddml.arrays import Array
from ddml.design.layout import Layout
from ddml.design.links import Link
from ddml.inference.blocks import Blocks
from ddml.inference.curvature import Curvature
from ddml.inference.estimates import BOUNDARY, CONFOUNDED, FIXED, OK, Estimates
from ddml.inference.matrices import Matrix, column_stack, only_rows, row_norms
from ddml.inference.maximum import Maximum
from ddml.inference.sensitivities import GroupedRows
from ddml.inference.status import Range, classify


@dataclass(frozen=True)
class Quantity:
    """Anything that can be reported: an analytic function from a batch of coordinates to rows of values.

    `pinned` marks rows that a constraint holds in place. `outside_errors` is a root of the covariance that the
    likelihood does not describe, because it conditions on them. `null` replaces the directions that count as
    unidentified, `undetermined` rows are confounded whatever the data, and `estimated` rows are never fixed.
    """

    labels: pd.DataFrame
    function: Callable[[Array], Array]
    extent: Range
    link: Link
    floor: Array | None = None
    pinned: Array | bool = False
    outside_errors: Array | None = None
    null: Array | None = None
    undetermined: Array | bool = False
    estimated: Array | bool = False
    layout: Callable[[], Layout] | None = None  # without one, every class has a row at each time
    # If it counts real animals: its true values in this study, drawn given the point that made the study.
    realised: Callable[[Array, np.random.Generator], Array] | None = None


class Neighbour(NamedTuple):
    """Another point, and how far its log-likelihood is below the maximum."""

    point: Array
    drop: float


@dataclass(frozen=True)
class Solution:
    maximum: Maximum
    curvature: Curvature
    generic: Array  # a point at which nothing is special
    null: Array  # the directions that the model itself cannot identify there
    n_params: int
    cost: int
    blocks: Blocks
    c_hat: float = 1.0
    sandwich: Array | None = None  # a factor on the right of curvature.root
    # Gives other errors than the delta method's, from a quantity, its values, their gradients and those errors.
    spread: Callable[[Quantity, Array, Matrix, Matrix], Matrix] | None = None

    def errors(self, contrasts: Matrix) -> Matrix:
        """A square root of the covariance that is reported for these contrasts of the coordinates."""
        return self._widened(self.curvature.errors(contrasts))

    def estimates(self, quantity: Quantity, neighbour: Neighbour | None = None) -> Estimates:
        """A row that differs at `neighbour` by more than its error allows is held by a boundary."""
        point, rows = self.maximum.point, GroupedRows.of(quantity.function, self.blocks, self.cost, self.generic)
        with np.errstate(all="ignore"):
            values = quantity.function(point[None]).ravel()
            gradients = rows.jacobian(point)
            cov_root = self.curvature.errors(gradients)
            se = row_norms(cov_root)
            cov_root = cov_root if self.spread is None else self.spread(quantity, values, gradients, cov_root)
        null = self.null if quantity.null is None else quantity.null
        status = classify(values, gradients, se, quantity.extent, self.curvature, rows.jacobian(self.generic), null)
        status[(status == OK) & quantity.pinned | (status == FIXED) & quantity.estimated] = BOUNDARY
        status[np.broadcast_to(quantity.undetermined, len(status))] = CONFOUNDED
        cov_root = only_rows(cov_root, status != FIXED)
        if quantity.outside_errors is not None:
            cov_root = column_stack([cov_root, quantity.outside_errors])
            status[(status == FIXED) & quantity.outside_errors.any(axis=1)] = OK
        if neighbour is not None:
            with np.errstate(all="ignore"):
                reach = 2 * np.sqrt(max(1.0, 2 * neighbour.drop)) * row_norms(cov_root)
                # On the link scale, since that is where the interval is made.
                lower, upper = quantity.link.interval(values, reach)
                moved = quantity.function(neighbour.point[None]).ravel()
                beyond = (np.abs(moved - values) > reach) & ~((lower <= moved) & (moved <= upper))
            status[(status == OK) & beyond] = BOUNDARY
        has_se = (status != BOUNDARY) & (status != CONFOUNDED)
        cov_root = only_rows(cov_root, has_se)
        return Estimates(
            quantity.labels, values, self._widened(cov_root), status, has_se, quantity.link, quantity.floor
        )

    def _widened(self, cov_root: Matrix) -> Matrix:
        if self.sandwich is None:
            return cov_root * np.sqrt(self.c_hat)
        size = len(self.sandwich)
        return column_stack([cov_root[:, :size] @ self.sandwich, cov_root[:, size:]])
