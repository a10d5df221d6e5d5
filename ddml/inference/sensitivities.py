"""Jacobians of functions whose every row depends on one group's coordinates at most, and on the shared ones."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ddml.arrays import Array
from ddml.inference.blocks import Blocks
from ddml.inference.complex_step import along, jacobian
from ddml.inference.matrices import Matrix, sparse_at, unit_vectors


@dataclass(frozen=True)
class GroupedRows:
    """`group` is that of each of the function's rows. It is None if they mix groups, or the model is small."""

    function: Callable[[Array], Array]
    blocks: Blocks
    cost: int
    group: Array | None

    @classmethod
    def of(cls, function: Callable[[Array], Array], blocks: Blocks, cost: int, generic: Array) -> GroupedRows:
        """For each binary digit of the groups' numbers, those with a 1 are moved, and then those with a 0."""
        if not blocks.is_large:
            return cls(function, blocks, cost, None)
        n_groups = len(blocks.local)
        places = np.arange(n_groups.bit_length())
        digits = np.arange(n_groups) >> places[:, None] & 1
        steps = np.vstack([digits, 1 - digits])[..., None] * np.random.default_rng(0).uniform(1, 2, blocks.local.shape)
        slopes = np.abs(along(function, generic, blocks.join(steps, np.zeros((len(steps), len(blocks.shared)))), cost))
        ones, zeros = np.split(slopes > 1e-11 * slopes.max(axis=1, keepdims=True), 2, axis=1)
        return cls(function, blocks, cost, None if np.any(ones & zeros) else ones @ 2**places)

    def jacobian(self, point: Array) -> Matrix:
        if self.group is None:
            return jacobian(self.function, point, self.cost)
        blocks, rows = self.blocks, np.arange(len(self.group))[:, None]
        columns = np.hstack([blocks.local[self.group], np.tile(blocks.shared, (len(rows), 1))])
        return sparse_at(self._slopes(point), rows, columns, (len(rows), blocks.size))

    def null_space(self, point: Array, precision: float = 1e-9) -> Array:
        """The directions among the listed coordinates in which no row changes, by (coordinate, direction)."""
        blocks, slopes = self.blocks, self._slopes(point) if self.group is not None else None
        if slopes is None:
            listed = np.sort(np.append(blocks.local[blocks.local < blocks.size], blocks.shared))
            embedding = unit_vectors(listed, blocks.size)
            rows = _unit_rows(along(self.function, point, embedding, self.cost), precision)
            # The triangle has the same null space, and far fewer rows.
            return (
                embedding.T
                @ _split_space(np.asarray(np.linalg.qr(rows, mode="r")) if rows.size else rows, precision)[2]
            )
        null, follows, residuals = [], np.zeros((blocks.size, len(blocks.shared))), []
        for group, members in enumerate(blocks.local):
            rows, is_member = _unit_rows(slopes[self.group == group], precision), members < blocks.size
            local, shared = rows[:, : blocks.width][:, is_member], rows[:, blocks.width :]
            reach, inverse, lost = _split_space(local, precision)
            null.append(np.zeros((blocks.size, lost.shape[1])))
            null[-1][members[is_member]] = lost
            # The group makes up for as much of a change in the shared coordinates as it can.
            follows[members[is_member]] = -inverse @ (reach.T @ shared)
            residuals.append(shared - reach @ (reach.T @ shared))
        follows[blocks.shared] = np.eye(len(blocks.shared))
        null.append(follows @ _split_space(np.vstack(residuals), 10 * precision)[2])
        return np.linalg.qr(np.hstack(null))[0]

    def _slopes(self, point: Array) -> Array:
        return along(self.function, point, self.blocks.directions.T, self.cost)


def _unit_rows(slopes: Array, precision: float) -> Array:
    """Those that move at all, each with length 1."""
    sizes = np.linalg.norm(slopes, axis=1)
    moving = sizes > 1e-3 * precision
    return slopes[moving] / sizes[moving, None]


def _split_space(rows: Array, precision: float) -> tuple[Array, Array, Array]:
    """A basis of the columns' span, the map from it back to coordinates, and the null space."""
    if not rows.size:
        return np.empty((len(rows), 0)), np.empty((rows.shape[1], 0)), np.eye(rows.shape[1])
    left, singular, axes = np.linalg.svd(rows, full_matrices=len(rows) < rows.shape[1])
    rank = np.count_nonzero(singular > precision * max(singular[0], 1.0))
    return left[:, :rank], axes[:rank].T / singular[:rank], axes[rank:].T
