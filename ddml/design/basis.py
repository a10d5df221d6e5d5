"""A well-scaled basis for the columns of a design matrix."""

from dataclasses import dataclass

import numpy as np

from ddml.arrays import Array

_DEPENDENT, _FEW = 1e-10, 12


@dataclass(frozen=True)
class Basis:
    """Orthogonal columns with the span of a design matrix, each with a greatest size of 1.

    Optimisers work on coordinates in this basis, so the scale of a covariate never matters.
    """

    columns: Array
    kept: list[int]  # the columns of the matrix that others to their left do not determine
    to_coefficients: Array
    dropped: Array  # the other columns

    def coordinates(self, target: Array) -> Array:
        """The least-squares fit to a value for each row."""
        return target @ self.columns / (self.columns**2).sum(axis=0)

    def extended(self, matrix: Array) -> tuple[Array, Array]:
        """The basis on other rows, and whether each keeps the dependence for which columns were dropped."""
        columns, dropped = matrix[:, self.kept] @ self.to_coefficients, np.delete(matrix, self.kept, axis=1)
        error = np.abs(columns @ self.coordinates(self.dropped.T).T - dropped)
        return columns, np.all(error <= 1e-7 * np.abs(self.dropped).max(axis=0, initial=1e-7), axis=1)

    def leverage(self) -> Array:
        """1 for each row that can move without moving any other."""
        return (self.columns**2 / (self.columns**2).sum(axis=0)).sum(axis=1)


def orthogonal_basis(matrix: Array) -> Basis:
    n_rows, width = matrix.shape
    if n_rows == width > _FEW and (inverse := _clear_inverse(matrix)) is not None:
        return Basis(np.eye(n_rows), list(range(width)), inverse, matrix[:, :0])
    rows = np.empty((min(n_rows, width), n_rows))
    kept: list[int] = []
    for index, column in enumerate(matrix.T):
        found = rows[: len(kept)]
        residual = column - (found @ column) @ found
        residual -= (found @ residual) @ found  # a second pass removes the rounding of the first
        length = np.linalg.norm(residual)
        if length > _DEPENDENT * np.linalg.norm(column):
            rows[len(kept)] = residual / length
            kept.append(index)
    dropped = np.delete(matrix, kept, axis=1)
    if len(kept) == n_rows:
        # A coordinate for each row keeps a boundary in one row from touching the others.
        return Basis(np.eye(n_rows), kept, np.linalg.inv(matrix[:, kept]), dropped)
    unit = rows[: len(kept)].T
    sizes = np.abs(unit).max(axis=0, initial=0.0)
    return Basis(unit / sizes, kept, np.linalg.inv(np.triu(unit.T @ matrix[:, kept])) / sizes, dropped)


def _clear_inverse(matrix: Array) -> Array | None:
    """The inverse, if the matrix is far from singular. A coefficient for each row needs nothing more."""
    try:
        inverse = np.linalg.inv(matrix)
    except np.linalg.LinAlgError:
        return None
    return inverse if np.linalg.norm(matrix, 1) * np.linalg.norm(inverse, 1) < 1e8 else None
