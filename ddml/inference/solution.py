"""A maximum with its curvature, and the delta method on it."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from ddml.arrays import Array
from ddml.design.links import Link
from ddml.inference.complex_step import jacobian
from ddml.inference.curvature import Curvature
from ddml.inference.estimates import BOUNDARY, CONFOUNDED, FIXED, OK, Estimates
from ddml.inference.maximum import Maximum
from ddml.inference.status import Range, classify


@dataclass(frozen=True)
class Quantity:
    """Anything that can be reported: an analytic function from a batch of coordinates to rows of values.

    `pinned` marks rows that a wall holds in place. `outside_errors` are loadings on errors that the
    likelihood does not describe, because it conditions on them.
    """

    labels: pd.DataFrame
    function: Callable[[Array], Array]
    extent: Range
    link: Link
    floor: Array | None = None
    pinned: Array | bool = False
    outside_errors: Array | None = None


@dataclass(frozen=True)
class Solution:
    maximum: Maximum
    curvature: Curvature
    generic: Array  # a point at which nothing is special
    null: Array  # the directions that the model itself cannot identify there
    n_params: int
    cost: int

    def estimates(self, quantity: Quantity) -> Estimates:
        point = self.maximum.point
        with np.errstate(all="ignore"):
            values = quantity.function(point[None]).ravel()
            gradients = jacobian(quantity.function, point, self.cost)
            loadings = gradients @ self.curvature.root
        generic = jacobian(quantity.function, self.generic, self.cost)
        status = classify(values, gradients, quantity.extent, self.curvature, generic, self.null)
        status[(status == OK) & quantity.pinned] = BOUNDARY
        loadings[status == FIXED] = 0.0
        if quantity.outside_errors is not None:
            loadings = np.column_stack([loadings, quantity.outside_errors])
            status[(status == FIXED) & quantity.outside_errors.any(axis=1)] = OK
        has_se = (status != BOUNDARY) & (status != CONFOUNDED)
        loadings[~has_se] = 0.0
        return Estimates(quantity.labels, values, loadings, status, has_se, quantity.link, quantity.floor)
