"""Coordinates in groups that meet only through shared ones, such as the random years of each of many sites.

One step can then move a coordinate of every group at once, so the number of evaluations that a Hessian takes does not
grow with the groups.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ddml.arrays import Array
from ddml.inference.matrices import Matrix, sparse_at
from ddml.inference.stacks import transposed

SHARED = -1
# From this many coordinates on, sparse matrices are faster than plain ones.
_MANY_COORDINATES = 300


@dataclass(frozen=True, eq=False)
class Blocks:
    """`local` lists coordinates by (group, place), with `size` where a group has too few.

    Arrays of values are by (row, coordinate, ...). Those of coordinates that are not listed count as 0.
    """

    size: int
    local: Array
    shared: Array

    @classmethod
    def of(cls, groups: Array, chosen: Array | None = None) -> Blocks:
        """From the group of each coordinate, or SHARED. With `chosen`, only those coordinates are listed."""
        chosen = np.arange(len(groups)) if chosen is None else chosen
        members = chosen[groups[chosen] != SHARED]
        members = members[np.argsort(groups[members], kind="stable")]
        places = np.arange(len(members)) - np.searchsorted(groups[members], groups[members])
        local = np.full((groups.max(initial=SHARED) + 1, places.max(initial=-1) + 1), len(groups))
        local[groups[members], places] = members
        return cls(len(groups), local, chosen[groups[chosen] == SHARED])

    def followed_by(self, other: Blocks) -> Blocks:
        return Blocks(self.size, np.hstack([self.local, other.local]), np.append(self.shared, other.shared))

    @property
    def width(self) -> int:
        return self.local.shape[1]

    @property
    def is_large(self) -> bool:
        return self.width > 0 and self.size >= _MANY_COORDINATES

    @property
    def n_directions(self) -> int:
        return self.width + len(self.shared)

    @cached_property
    def directions(self) -> Array:
        """By (coordinate, direction): each place in all groups at once, and then each shared coordinate."""
        directions = np.zeros((self.size + 1, self.n_directions))
        directions[self.local, np.arange(self.width)] = 1.0
        directions[self.shared, self.width + np.arange(len(self.shared))] = 1.0
        return directions[:-1]

    def split(self, values: Array) -> tuple[Array, Array]:
        """By (row, group, place, ...), and by (row, shared coordinate, ...)."""
        local = np.take(values, self.local, axis=1, mode="clip")
        if self._gaps.any():
            local[:, self._gaps] = 0.0
        return local, np.take(values, self.shared, axis=1)

    def join(self, local: Array, shared: Array) -> Array:
        values = np.zeros((len(shared), self.size + 1, *shared.shape[2:]))
        values[:, self.local], values[:, self.shared] = local, shared
        return values[:, :-1]

    def hessians(self, products: Array) -> Bordered:
        """From the changes of a gradient, by (row, coordinate, direction)."""
        local, shared = self.split(products)
        return Bordered(local[..., : self.width], local[..., self.width :], shared[..., self.width :])

    def dense(self, matrix: Bordered) -> Array:
        """By (row, coordinate, coordinate)."""
        whole, local, shared = np.zeros((len(matrix.corner), self.size + 1, self.size + 1)), self.local, self.shared
        if self.width:
            whole[:, local[..., None], local[:, None]] = matrix.blocks
            whole[:, local[..., None], shared] = whole[:, shared, local[..., None]] = matrix.edge
        whole[:, shared[:, None], shared] = matrix.corner
        return whole[:, :-1, :-1]

    def matrix(self, matrix: Bordered) -> Matrix:
        """That of the first row, which is sparse in a large model."""
        if not self.is_large:
            return self.dense(matrix)[0]
        rows, shape = self.local[..., None], (self.size, self.size)
        edge = sparse_at(matrix.edge[0], rows, self.shared, shape)
        within = sparse_at(matrix.blocks[0], rows, self.local[:, None], shape)
        return within + edge + edge.T + sparse_at(matrix.corner[0], self.shared[:, None], self.shared, shape)

    def times(self, matrix: Bordered, vectors: Array) -> Array:
        local, shared = self.split(vectors[..., None])
        product = matrix.corner @ shared
        if self.width:
            edge = by_place(matrix.edge)
            product += transposed(edge) @ by_place(local)
            local = matrix.blocks @ local + (edge @ shared).reshape(local.shape)
        return self.join(local, product)[..., 0]

    @cached_property
    def _gaps(self) -> Array:
        return self.local == self.size


class Bordered(NamedTuple):
    """Symmetric matrices with a block on the diagonal for each group, and a border of the shared coordinates."""

    blocks: Array  # by (row, group, place, place)
    edge: Array  # by (row, group, place, shared)
    corner: Array  # by (row, shared, shared)

    def leading(self, part: Blocks) -> Bordered:
        """The part of the coordinates that come first, in each group and among the shared ones."""
        width, n_shared = part.width, len(part.shared)
        return Bordered(
            self.blocks[..., :width, :width], self.edge[..., :width, :n_shared], self.corner[:, :n_shared, :n_shared]
        )


def by_place(local: Array) -> Array:
    """With the places of all groups on one axis."""
    return local.reshape(len(local), local.shape[1] * local.shape[2], local.shape[3])
