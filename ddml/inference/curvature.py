"""What a likelihood can and cannot determine."""

from dataclasses import dataclass

import numpy as np

from ddml.arrays import Array

# Coordinates are scaled so that 1 is a large change; this curvature means a standard error of 100.
_FLAT = 1e-4


@dataclass(frozen=True)
class Curvature:
    """A Hessian, split into the directions that the data determine and those that they leave flat."""

    root: Array  # root @ root.T is the covariance within the determined directions
    flat: Array

    @classmethod
    def of(cls, hessian: Array, n_null: int) -> "Curvature":
        """At least `n_null` directions are known to be flat."""
        if not np.isfinite(hessian).all():
            return cls(np.empty((len(hessian), 0)), np.eye(len(hessian)))
        curvatures, axes = np.linalg.eigh(-hessian)
        flat = curvatures < max(_FLAT, 1e-14 * curvatures.max(initial=0.0))
        flat[:n_null] = True
        return cls(axes[:, ~flat] / np.sqrt(curvatures[~flat]), axes[:, flat])

    def determines(self, contrasts: Array) -> Array:
        """Whether each row, as a linear function of the coordinates, avoids the flat directions."""
        return np.linalg.norm(contrasts @ self.flat, axis=1) <= 1e-3 * np.linalg.norm(contrasts, axis=1)


def null_space(sensitivities: Array, precision: float = 1e-9) -> Array:
    """The directions in which no observable quantity changes, given their Jacobian at a generic point."""
    sizes = np.linalg.norm(sensitivities, axis=1)
    moving = sizes > 1e-3 * precision
    rows = sensitivities[moving] / sizes[moving, None]
    if not rows.size:
        return np.eye(sensitivities.shape[1])
    _, singular, axes = np.linalg.svd(np.linalg.qr(rows, mode="r"))
    return axes[np.count_nonzero(singular > precision * singular[0]) :].T
