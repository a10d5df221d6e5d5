"""Checks on the arrays of a regression whose variables have sampling errors."""

from typing import Any

import numpy as np
import pandas as pd

from ddml.arrays import Array
from ddml.errors import DataError, choices


def checked_variables(endog: Any, exog: Any) -> tuple[pd.Series, pd.DataFrame]:
    """The response and the covariates, with names as statsmodels gives them."""
    response, columns = _numbers(endog, "endog"), _numbers(exog, "exog")
    response = response[:, 0] if response.shape[1:] == (1,) else response
    columns = columns[:, None] if columns.ndim == 1 else columns
    if response.ndim != 1 or columns.ndim != 2 or len(response) != len(columns) or not columns.size:
        raise DataError(
            f"endog has the shape {response.shape} and exog {columns.shape}. Give one response and one row of "
            "covariates for each time."
        )
    labelled = [values for values in (endog, exog) if isinstance(values, pd.Series | pd.DataFrame)]
    index = labelled[0].index if labelled else pd.RangeIndex(len(response))
    _require_aligned(exog, index, "exog")
    if isinstance(exog, pd.DataFrame):
        names = [str(name) for name in exog]
    else:
        constant = np.all(columns == 1, axis=0)
        names = ["const" if flat else f"x{count}" for flat, count in zip(constant, np.cumsum(~constant), strict=True)]
    name = getattr(endog, "name", None)
    return pd.Series(response, index, name="y" if name is None else str(name)), pd.DataFrame(columns, index, names)


def checked_rows(values: Any, exog: pd.DataFrame, name: str) -> Array:
    """A number for each row and column of exog, or a matrix for each row.

    A frame is matched by its columns' names. A vector belongs to the only column that varies.
    """
    if isinstance(values, pd.DataFrame) and not isinstance(values.columns, pd.RangeIndex):
        values = values.rename(columns=str)
        for column in values:
            if column not in exog:
                raise DataError(f"{name}: exog has no column {column!r}. {choices(column, exog)}")
        values = values.reindex(columns=exog.columns, fill_value=0.0)
    numbers, (n, k) = _numbers(values, name), exog.shape
    varying = np.ptp(exog.to_numpy(), axis=0) > 0
    if numbers.shape == (n,) and varying.sum() == 1:
        numbers = np.outer(numbers, varying)
    if numbers.shape != (n, k) and (name, numbers.shape) != ("exog_var", (n, k, k)):
        raise DataError(f"{name} has the shape {numbers.shape}. Give {(n, k)} as for exog, with 0 for exact columns.")
    _require_aligned(values, exog.index, name)
    if numbers[:, ~varying].any():
        raise DataError(f"{name} is not 0 for the constant column of exog. Check the order of its columns.")
    return numbers


def checked_exog_var(values: Any, exog: pd.DataFrame) -> Array:
    numbers = checked_rows(values, exog, "exog_var")
    matrices = numbers if numbers.ndim == 3 else numbers[:, :, None] * np.eye(exog.shape[1])
    for row, matrix in enumerate(matrices):
        _require_covariance(matrix, f"exog_var, row {exog.index[row]},")
    return matrices


def checked_endog_cov(values: Any, n: int) -> Array:
    numbers = _numbers(values, "endog_cov")
    matrix = np.diag(numbers) if numbers.ndim == 1 else numbers
    if matrix.shape != (n, n):
        raise DataError(f"endog_cov has the shape {numbers.shape}. Give {n} variances, or their {n} x {n} matrix.")
    _require_covariance(matrix, "endog_cov")
    return matrix


def _numbers(values: Any, name: str) -> Array:
    try:
        numbers = np.array(values, dtype=float, ndmin=1)
    except (TypeError, ValueError):
        raise DataError(f"{name} must be an array of numbers.") from None
    if (bad := np.argwhere(~np.isfinite(numbers))).size:
        row = values.index[bad[0, 0]] if isinstance(values, pd.Series | pd.DataFrame) else bad[0, 0]
        raise DataError(f"{name} is missing or infinite in row {row}. Leave that time out of every array.")
    return numbers


def _require_aligned(values: Any, index: pd.Index, name: str) -> None:
    if isinstance(values, pd.Series | pd.DataFrame) and not values.index.equals(index):
        raise DataError(f"The rows of {name} are not labelled as those of endog. Align them, or pass arrays.")


def _require_covariance(matrix: Array, place: str) -> None:
    tolerance = 1e-8 * np.abs(matrix).max()
    if np.abs(matrix - matrix.T).max() > tolerance or np.linalg.eigvalsh(matrix)[0] < -tolerance:
        raise DataError(f"{place} is not symmetric or gives a negative variance. Give variances and covariances.")
