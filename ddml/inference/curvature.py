"""What a likelihood can and cannot determine."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import linalg, sparse

from ddml.arrays import Array
from ddml.inference.blocks import Blocks, Bordered
from ddml.inference.matrices import Matrix, column_stack, dense, row_norms, sparse_at

# Coordinates are scaled so that 1 is a large change; this curvature means a standard error of 100.
_FLAT = 1e-4
# A group does not follow the shared coordinates along a direction that is as flat as this.
_RIGID = 1e-7


class Modes(NamedTuple):
    """How the inner coordinates of Laplace's approximation err: around their mode, and as the outer ones move it."""

    outer: Array
    around: Matrix  # a square root of their covariance, by (coordinate, error)
    through: Matrix  # the shift in those errors, by (error, outer coordinate)


@dataclass(frozen=True)
class Curvature:
    """A Hessian, split into the directions that the data determine and those that they leave flat.

    With `modes`, it is that of the outer coordinates. Contrasts are by (row, coordinate), and cover all of them.
    """

    root: Matrix  # root @ root.T is the covariance within the determined directions
    flat: Array
    modes: Modes | None = None

    @classmethod
    def of(cls, hessian: Array, n_null: int, blocks: Blocks | None = None) -> Curvature:
        """At least `n_null` directions are known to be flat."""
        if not np.isfinite(hessian).all():
            return cls(np.empty((len(hessian), 0)), np.eye(len(hessian)))
        curvatures, axes = principal_axes(hessian, blocks)
        flat = curvatures < max(_FLAT, 1e-14 * curvatures.max(initial=0.0))
        flat[:n_null] = True
        root = axes[:, ~flat] * curvatures[~flat] ** -0.5
        return cls(root.tocsr() if sparse.issparse(root) else root, dense(axes[:, flat]))

    def errors(self, contrasts: Matrix) -> Matrix:
        """Each contrast's dependence on independent errors of variance 1."""
        if self.modes is None:
            return contrasts @ self.root
        return column_stack([self._in_outer(contrasts) @ self.root, contrasts @ self.modes.around])

    def drift(self, contrasts: Matrix) -> Array:
        """Each contrast's change along each flat direction."""
        if not self.flat.size:
            return np.empty((contrasts.shape[0], 0))
        return self._in_outer(contrasts) @ self.flat

    def determines(self, contrasts: Matrix) -> Array:
        """Whether each contrast avoids the flat directions."""
        return row_norms(self.drift(contrasts)) <= 1e-3 * row_norms(contrasts)

    def _in_outer(self, contrasts: Matrix) -> Matrix:
        if self.modes is None:
            return contrasts
        return dense(contrasts[:, self.modes.outer] + contrasts @ self.modes.around @ self.modes.through)


def principal_axes(hessian: Array, blocks: Blocks | None) -> tuple[Array, Matrix]:
    """The downward curvatures in rising order, and a direction of length 1 for each."""
    if blocks is None or not blocks.is_large:
        curvatures, axes = np.linalg.eigh(-hessian)
        return curvatures, axes
    return bordered_axes(blocks.hessians((hessian @ blocks.directions)[None]), blocks)


def bordered_axes(hessian: Bordered, blocks: Blocks) -> tuple[Array, Matrix]:
    """The eigenvectors of each block, and then those of the border with every group following it to its best.

    A step along one of them leaves the slopes along the others as they were, just as with true eigenvectors.
    """
    width, n_shared, corner = blocks.width, len(blocks.shared), -hessian.corner[0]
    curvatures: Array = np.full(blocks.local.shape, np.inf)
    axes, follows = np.zeros((*blocks.local.shape, width)), np.zeros((*blocks.local.shape, n_shared))
    for group, members in enumerate(blocks.local):
        size = np.count_nonzero(members < blocks.size)
        values, vectors = np.linalg.eigh(-hessian.blocks[0, group, :size, :size])
        curvatures[group, :size], axes[group, :size, :size] = values, vectors
        pull = vectors.T @ hessian.edge[0, group, :size]
        moves = pull / np.where(np.abs(values) > _RIGID, values, np.inf)[:, None]
        follows[group, :size], corner = vectors @ moves, corner - pull.T @ moves
    columns = np.arange(curvatures.size).reshape(curvatures.shape)[:, None]
    matrix = sparse_at(axes, blocks.local[..., None], columns, (blocks.size, curvatures.size))
    if n_shared:
        lifted = blocks.join(follows[None], np.eye(n_shared)[None])[0]
        values, vectors = linalg.eigh((corner + corner.T) / 2, lifted.T @ lifted)
        curvatures, matrix = np.append(curvatures, values), column_stack([matrix, lifted @ vectors])
    order = np.argsort(curvatures, axis=None)[: blocks.size]
    return curvatures.ravel()[order], matrix.tocsc()[:, order]
