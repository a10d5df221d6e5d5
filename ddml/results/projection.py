"""The asymptotic growth of a projection matrix, to set beside growth that is estimated directly."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ddml.arrays import Array
from ddml.errors import DataError
from ddml.escaping import printable_lines
from ddml.inference.estimates import normal_quantile
from ddml.results.summary import number


@dataclass(frozen=True, repr=False)
class Projection:
    """The long-run behaviour of a projection matrix.

    Attributes
    ----------
    growth, growth_se : float
        The dominant eigenvalue, and its error by the delta method. Errors are NaN if the entries had none.
    growth_interval : tuple of float
        It is made on the log scale.
    elasticities, elasticities_se, sensitivities : DataFrame
        The derivatives of growth in each entry, on the log scale and plain. The elasticities sum to 1.
    stable_stages : Series
    """

    growth: float
    growth_se: float
    growth_interval: tuple[float, float]
    elasticities: pd.DataFrame
    elasticities_se: pd.DataFrame
    sensitivities: pd.DataFrame
    stable_stages: pd.Series

    def __repr__(self) -> str:
        heading = f"Asymptotic growth {number(self.growth)} (se {number(self.growth_se)}), with the elasticities"
        return printable_lines(f"{heading}\n{self.elasticities.round(4)}")


def asymptotic_growth(matrix: Any, *, se: Any = None, cov: Any = None, alpha: float = 0.05) -> Projection:
    """The asymptotic growth and elasticities of a projection matrix (Nichols and Hines 2002, equation 26).

    A matrix built from apparent survival and local births counts emigrants but no immigrants, so its growth is often
    below that of `Pradel`.

    Parameters
    ----------
    matrix : square array or DataFrame
        Each column holds what one animal of that stage adds to each stage.
    se : array, optional
        The standard error of each entry, if they are independent.
    cov : array, optional
        Or else the covariance of all entries, taken row by row.
    alpha : float

    Returns
    -------
    Projection
        It holds ``growth`` with its error and interval, ``elasticities``, ``sensitivities`` and ``stable_stages``.

    Examples
    --------
    >>> import ddml
    >>> round(ddml.asymptotic_growth([[0.3, 0.6], [0.5, 0.5]], se=[[0.05, 0.1], [0.03, 0.03]]).growth, 4)
    0.9568
    """
    entries = _numbers(matrix, "matrix")
    if entries.ndim != 2 or entries.shape[0] != entries.shape[1] or not entries.size or (entries < 0).any():
        raise DataError(f"The matrix has the shape {entries.shape}. It must be square, with no negative entry.")
    size, covariance = len(entries), _covariance(entries, se, cov)
    values, vectors = np.linalg.eig(entries)
    top = np.argmax(values.real)
    growth, right = float(values[top].real), np.abs(vectors[:, top].real) / np.abs(vectors[:, top].real).sum()
    if growth < 1e-12 or np.sum(np.abs(values - growth) < 1e-6 * growth) > 1:
        raise DataError(
            "The matrix has no single dominant eigenvalue above 0. Check that its stages form one life cycle."
        )
    left = np.linalg.svd(entries.T - growth * np.eye(size))[2][-1]
    sensitivities = np.outer(left, right) / (left @ right)
    elasticities = entries * sensitivities / growth

    # The second derivatives of an eigenvalue follow from the group inverse of (growth I - matrix).
    inverse = np.linalg.inv(growth * np.eye(size) - entries + sensitivities.T) - sensitivities.T
    second = np.einsum("il,jk->ijkl", sensitivities, inverse) + np.einsum("kj,li->ijkl", sensitivities, inverse)
    flat, slopes = entries.ravel(), sensitivities.ravel()
    jacobian = (np.diag(slopes) + flat[:, None] * second.reshape(size**2, -1) - np.outer(elasticities, slopes)) / growth
    errors = np.sqrt(np.maximum(np.einsum("ij,jk,ik->i", jacobian, covariance, jacobian), 0.0)).reshape(size, size)
    growth_se = float(np.sqrt(np.maximum(slopes @ covariance @ slopes, 0.0)))
    factor = float(np.exp(normal_quantile(alpha) * growth_se / growth))
    axes = (matrix.index, matrix.columns) if isinstance(matrix, pd.DataFrame) else (None, None)
    frames = [pd.DataFrame(matrix, *axes) for matrix in (elasticities, errors, sensitivities)]
    return Projection(
        growth,
        growth_se,
        (growth / factor, growth * factor),
        frames[0],
        frames[1],
        frames[2],
        pd.Series(right, axes[0]),
    )


def _covariance(entries: Array, se: Any, cov: Any) -> Array:
    if se is not None and cov is not None:
        raise DataError("Give se or cov, and not both.")
    if se is not None:
        if (errors := _numbers(se, "se")).shape != entries.shape or (errors < 0).any():
            raise DataError(f"se must have the shape of the matrix, {entries.shape}, with 0 for each exact entry.")
        return np.diag(errors.ravel() ** 2)
    if cov is None:
        return np.full((entries.size, entries.size), np.nan)
    matrix = _numbers(cov, "cov")
    tolerance = 1e-8 * np.abs(matrix).max(initial=0.0)
    if (
        matrix.shape != (entries.size,) * 2
        or np.abs(matrix - matrix.T).max() > tolerance
        or np.linalg.eigvalsh(matrix)[0] < -tolerance
    ):
        raise DataError(f"cov must be a covariance matrix of the {entries.size} entries, taken row by row.")
    return matrix


def _numbers(values: Any, name: str) -> Array:
    try:
        numbers = np.array(values, dtype=float)
    except (TypeError, ValueError):
        raise DataError(f"{name} must be an array of numbers.") from None
    if not np.isfinite(numbers).all():
        raise DataError(f"{name} has a missing or infinite entry. Give 0 where there is no transition.")
    return numbers
