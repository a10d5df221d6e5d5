"""The spatial kernel times a row for each animal. These products take most of the time of a spatial fit.

Each has a key, which pairs it with the product that carries the gradient back through it. No array that goes in or
comes out may be changed afterwards.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from ddml.arrays import Array
from ddml.likelihoods.landscape import Kernel, by_group

# Added to values of at most about 1, it keeps their products above the numbers that processors handle slowly.
_LEAST_SINGLE = 1e-18


class Key(NamedTuple):
    year: int
    to_cells: bool  # whether the forward product sums over the sites for each cell, or the other way


class Single(NamedTuple):
    """An array in single precision, with its scale apart, since that precision has a narrow range."""

    values: Array
    scale: float

    @classmethod
    def of(cls, values: Array) -> "Single":
        scale = float(np.linalg.norm(values))
        single = np.multiply(values, 1 / (scale or 1.0), out=np.empty(values.shape, np.float32))
        single += _LEAST_SINGLE
        return cls(single, scale)

    def times(self, other: "Single", *, transposed: bool = False) -> "Single":
        matrix = other.values.T if transposed else other.values
        if not self.scale:
            return Single(np.zeros((len(self.values), matrix.shape[1]), np.float32), 0.0)
        return Single(self.values @ matrix, self.scale * other.scale)

    def inner(self, other: "Single") -> float:
        return float(np.vdot(self.values, other.values)) * self.scale * other.scale

    def in_double(self) -> Array:
        return np.multiply(self.values, self.scale, dtype=float)


class Products:
    """Exact ones."""

    def __init__(self, kernel: Kernel) -> None:
        self.kernel = kernel

    def forward(self, key: Key, values: Array) -> Array:
        return np.ascontiguousarray(values @ (self.kernel.weights.T if key.to_cells else self.kernel.weights))

    def backward(self, key: Key, gradient: Array) -> Array:
        return np.ascontiguousarray(gradient @ (self.kernel.weights if key.to_cells else self.kernel.weights.T))

    def slope(self, by_cell: Array, by_site: Array) -> float:
        """The derivative in kappa of the sum over the rows of ``by_cell @ weights @ by_site``."""
        return -float(np.vdot(by_cell @ self.kernel.decay, by_site))


class SearchProducts(Products):
    """Those of a search with a dense kernel. They are kept, for the columns of a Hessian at the same point.

    The way back is in single precision, which is twice as fast. So the value is exact, and the gradient good to 1e-7.
    """

    def __init__(self, kernel: Kernel) -> None:
        super().__init__(kernel)
        self.forwards: dict[Key, tuple[Array, Array]] = {}
        self.backwards: dict[Key, tuple[Array, Array]] = {}

    @cached_property
    def single_weights(self) -> Single:
        return Single.of(self.kernel.weights)

    def forward(self, key: Key, values: Array) -> Array:
        self.forwards[key] = values, super().forward(key, values)
        return self.forwards[key][1]

    def backward(self, key: Key, gradient: Array) -> Array:
        product = Single.of(gradient).times(self.single_weights, transposed=not key.to_cells).in_double()
        self.backwards[key] = gradient, product
        return product

    def slope(self, by_cell: Array, by_site: Array) -> float:
        return -float(np.vdot(Single.of(by_cell).times(self._single_decay).in_double(), by_site))

    @cached_property
    def _single_decay(self) -> Single:
        return Single.of(self.kernel.decay)


class ColumnProducts(Products):
    """Those of a Hessian's column, which is a short step from the `centre` and has the same kernel.

    Forward, only the change is multiplied, so single precision costs 1e-7 of the change and not of the value.
    Backward, nothing is multiplied and the centre's product is given again. That leaves out the change in the gradient
    times the kernel. But all that an entry of the Hessian needs of it is its inner product with another column's change
    in the values, and that column has already multiplied its change by the kernel: see `left_out`.
    """

    def __init__(self, centre: SearchProducts) -> None:
        super().__init__(centre.kernel)
        self._centre = centre
        self.product_changes: dict[Key, Single] = {}
        self._gradient_changes: dict[Key, Single] = {}

    def forward(self, key: Key, values: Array) -> Array:
        before, product = self._centre.forwards[key]
        change = Single.of(values - before).times(self._centre.single_weights, transposed=key.to_cells)
        self.product_changes[key], moved = change, change.in_double()
        return np.add(moved, product, out=moved)

    def backward(self, key: Key, gradient: Array) -> Array:
        before, product = self._centre.backwards[key]
        self._gradient_changes[key] = Single.of(gradient - before)
        return product

    def left_out(self, product_changes: dict[Key, Single]) -> float:
        """What this column's change in the gradient lacks along the step that made these changes, times that step."""
        return sum(change.inner(product_changes[key]) for key, change in self._gradient_changes.items())


class GroupProducts(NamedTuple):
    """Those of each group, which has its own kernel. Arrays are by (row, group, ...), and vectors by (group, ...)."""

    parts: list[Products]

    def forward(self, key: Key, values: Array) -> Array:
        return by_group([part.forward(key, values[:, group]) for group, part in enumerate(self.parts)])

    def backward(self, key: Key, gradient: Array) -> Array:
        return by_group([part.backward(key, gradient[:, group]) for group, part in enumerate(self.parts)])

    def slopes(self, by_cell: Array, by_site: Array) -> Array:
        return np.array([part.slope(by_cell[:, group], by_site[:, group]) for group, part in enumerate(self.parts)])

    def to_cells(self, vectors: Array) -> Array:
        return np.array([part.kernel.weights @ vector for part, vector in zip(self.parts, vectors, strict=True)])

    def to_sites(self, vectors: Array) -> Array:
        return np.array([vector @ part.kernel.weights for part, vector in zip(self.parts, vectors, strict=True)])

    def vector_slopes(self, by_cell: Array, by_site: Array) -> Array:
        return np.array([-by_cell[group] @ part.kernel.decay @ by_site[group] for group, part in enumerate(self.parts)])
