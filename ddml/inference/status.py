"""Whether an estimate is sound, at a limit, or not determined at all."""

from dataclasses import dataclass

import numpy as np

from ddml.arrays import Array
from ddml.inference.curvature import Curvature
from ddml.inference.estimates import BOUNDARY, CONFOUNDED, FIXED, OK, OUT_OF_RANGE
from ddml.inference.matrices import Matrix, row_norms


@dataclass(frozen=True)
class Range:
    """Where a quantity belongs. It is judged as (value - lower) ** power / unit, which is of order 1."""

    is_chance: bool = False
    power: float = 1.0
    unit: Array | float = 1.0
    lower: Array | float = 0.0
    is_signed: bool = False


def classify(
    values: Array, gradients: Matrix, se: Array, extent: Range, curvature: Curvature, generic: Matrix, null: Array
) -> Array:
    """The status of each value.

    `generic` holds the gradients at a generic point, where the model's own lack of rank is `null`. That
    tells confounding from a boundary, although both make the Hessian flat at the maximum.
    """
    with np.errstate(all="ignore"):
        excess = values - extent.lower
        scaled = np.sign(excess) * np.abs(excess) ** extent.power / extent.unit
        slope = np.nan_to_num(extent.power * np.abs(excess) ** (extent.power - 1) / extent.unit, posinf=0.0)
        gap = np.minimum(np.abs(scaled), np.abs(1 - scaled)) if extent.is_chance else np.abs(scaled)
        drift = row_norms(curvature.drift(gradients)) * slope
        se = se * slope

        # On a logit or log scale the gap itself drifts freely; a sine or a constraint stops it dead.
        stopped = (gap < 1e-5) & (se < 2e-3) & ((se > 3 * gap) | (gap < 1e-12))
        at_limit = (gap < 1e-3) & (drift < 1e-2) & ((drift > 0.2 * gap) & (se < 1e-2) | stopped)
        adrift = ~(drift <= 1e-3 * np.maximum(np.abs(scaled), 0.1)) | ~np.isfinite(values)
        outside = (scaled < -1e-9) | (extent.is_chance & (scaled > 1 + 1e-9))
        size = row_norms(generic)
        constant = size <= 1e-11 * np.abs(values)
        confounded = row_norms(generic @ null) > 1e-6 * size
    bounded = not extent.is_signed
    return np.select(
        [constant & np.isfinite(values), confounded, at_limit & bounded, adrift, outside & bounded],
        [FIXED, CONFOUNDED, BOUNDARY, CONFOUNDED, OUT_OF_RANGE],
        OK,
    ).astype(object)
