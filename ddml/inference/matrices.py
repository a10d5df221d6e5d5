"""Matrices that are plain arrays in a small model, and sparse in one with many groups."""

from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np
from scipy import sparse

from ddml.arrays import Array

# An array or a scipy.sparse.csr_array.
Matrix: TypeAlias = Any


def dense(matrix: Matrix) -> Array:
    return matrix.toarray() if sparse.issparse(matrix) else matrix


def unit_vectors(indices: Array, size: int) -> Array:
    """These rows of the identity matrix, without forming it whole."""
    return np.equal.outer(indices, np.arange(size)) * 1.0


def row_norms(matrix: Matrix) -> Array:
    if sparse.issparse(matrix):
        return np.sqrt(matrix.multiply(matrix).sum(axis=1))
    return np.linalg.norm(matrix, axis=1)


def only_rows(matrix: Matrix, kept: Array) -> Matrix:
    """With zeros in every other row, even one of NaN."""
    if not sparse.issparse(matrix):
        return np.where(kept[:, None], matrix, 0.0)
    matrix = sparse.csr_array(matrix, copy=True)
    matrix.data[~kept.repeat(np.diff(matrix.indptr))] = 0.0
    return matrix


def column_stack(matrices: Sequence[Matrix]) -> Matrix:
    if any(map(sparse.issparse, matrices)):
        return sparse.hstack(list(map(sparse.csr_array, matrices)), format="csr")
    return np.column_stack(matrices)


def sparse_at(values: Array, rows: Array, columns: Array, shape: tuple[int, int]) -> Matrix:
    """The three arrays broadcast. Places beyond the shape are left out."""
    values, rows, columns = (part.ravel() for part in np.broadcast_arrays(values, rows, columns))
    kept = (rows < shape[0]) & (columns < shape[1]) & (values != 0)
    return sparse.csr_array((values[kept], (rows[kept], columns[kept])), shape)
