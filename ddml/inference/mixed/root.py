"""The square root of the inverse of a bordered matrix, by Cholesky's method in each block and in the border."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from ddml.arrays import Array
from ddml.inference.blocks import Blocks, Bordered, by_place
from ddml.inference.matrices import Matrix, column_stack, dense, sparse_at
from ddml.inference.stacks import transposed

_LEAST_CURVATURE = 0.3
# Up to this width, one pass through all the matrices is faster than a call for each.
_NARROW = 6


class Root(NamedTuple):
    """A triangular matrix whose product with its own transpose is the inverse. Its parts are those of `Bordered`."""

    blocks: Array
    edge: Array
    corner: Array

    @classmethod
    def of(cls, hessian: Bordered, precision: tuple[Array, Array]) -> tuple[Root, Array]:
        """That of a diagonal `precision` less the Hessian, and whether that is positive definite in each row.

        Where it is not, the root is that of a matrix which is, and so still gives a step uphill.
        """
        information = _less(precision[1], hessian.corner)
        if not hessian.blocks.size:
            corner, is_definite = _inverse_roots(information)
            return cls(hessian.blocks.copy(), hessian.edge.copy(), corner), is_definite
        blocks, are_definite = _inverse_roots(_less(precision[0], hessian.blocks))
        whitened = transposed(blocks) @ hessian.edge
        flat = by_place(whitened)
        corner, is_definite = _inverse_roots(information - transposed(flat) @ flat)
        edge = (by_place(blocks @ whitened) @ corner).reshape(whitened.shape)
        return cls(blocks, edge, corner), is_definite & are_definite.all(axis=1)

    def solve(self, order: Blocks, vectors: Array) -> Array:
        """The inverse times a vector in each row."""
        return self.times(order, *self.whitened(*order.split(vectors[..., None])))[..., 0]

    def whitened(self, local: Array, shared: Array) -> tuple[Array, Array]:
        """Its transpose times some columns."""
        shared = transposed(self.corner) @ shared
        if not self.blocks.size:
            return local, shared
        return transposed(self.blocks) @ local, shared + transposed(by_place(self.edge)) @ by_place(local)

    def times(self, order: Blocks, local: Array, shared: Array) -> Array:
        if self.blocks.size:
            local = self.blocks @ local + (by_place(self.edge) @ shared).reshape(local.shape)
        return order.join(local, self.corner @ shared)

    def directions(self, order: Blocks) -> Array:
        """Its columns by (row, coordinate, direction). Those of the same place in each group are added together."""
        if not self.blocks.size:
            return order.join(self.edge, self.corner)
        shared = np.concatenate([np.zeros((*self.corner.shape[:2], order.width)), self.corner], axis=2)
        return order.join(np.concatenate([self.blocks, self.edge], axis=3), shared)

    def matrix(self, order: Blocks) -> Matrix:
        """That of the first row, by (coordinate, column). It is sparse in a large model."""
        shared = order.join(self.edge[:1], self.corner[:1])[0]
        if not order.width:
            return shared
        is_member = order.local < order.size
        columns = np.where(is_member, np.cumsum(is_member).reshape(is_member.shape) - 1, is_member.size)
        local = sparse_at(self.blocks[0], order.local[..., None], columns[:, None], (order.size, is_member.sum()))
        return column_stack([local if order.is_large else dense(local), shared])

    @property
    def log_determinant(self) -> Array:
        of_blocks, of_corner = (np.log(np.diagonal(part, axis1=-2, axis2=-1)) for part in (self.blocks, self.corner))
        return of_blocks.sum(axis=(1, 2)) + of_corner.sum(axis=1)

    @property
    def greatest_variance(self) -> Array:
        local, edge, shared = (np.einsum("...j,...j->...", part, part) for part in self)
        return np.maximum((local + edge).max(axis=(1, 2), initial=0.0), shared.max(axis=1, initial=0.0))


def _less(diagonal: Array, matrices: Array) -> Array:
    difference = np.negative(matrices, order="C")
    np.einsum("...ii->...i", difference)[...] += diagonal
    return difference


def _inverse_roots(matrices: Array) -> tuple[Array, Array]:
    """Upper triangular, and whether each matrix is positive definite."""
    is_definite: Array = np.ones(matrices.shape[:-2], dtype=bool)
    if (width := matrices.shape[-1]) <= _NARROW:
        roots = _narrow_roots(matrices)
        is_definite = np.isfinite(roots.sum(axis=(-2, -1)))
    else:
        roots = matrices.copy()
        # LAPACK takes the transpose, and so works in place.
        for number, root in enumerate(roots.reshape(-1, width, width)):
            if lapack.dpotrf(root.T, lower=1, overwrite_a=1)[1]:
                is_definite.flat[number] = False
            else:
                lapack.dtrtri(root.T, lower=1, overwrite_c=1)
    if not is_definite.all():
        curvatures, axes = np.linalg.eigh(np.nan_to_num(matrices[~is_definite], posinf=0.0, neginf=0.0))
        roots[~is_definite] = axes / np.sqrt(np.maximum(np.abs(curvatures), _LEAST_CURVATURE))[:, None]
    return roots, is_definite


def _narrow_roots(matrices: Array) -> Array:
    """A column at a time, by the same steps as Gram and Schmidt's."""
    roots = np.zeros(matrices.shape)
    for column in range(matrices.shape[-1]):
        earlier = roots[..., :column, :column]
        overlap = np.einsum("...ij,...i->...j", earlier, matrices[..., :column, column])
        length = np.sqrt(matrices[..., column, column] - (overlap**2).sum(axis=-1))
        roots[..., column, column] = 1 / length
        roots[..., :column, column] = -np.einsum("...ij,...j->...i", earlier, overlap) / length[..., None]
    return roots
