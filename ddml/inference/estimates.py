"""Estimates of one quantity, with their errors, intervals and statuses."""

from collections.abc import Mapping
from dataclasses import dataclass
from numbers import Real

import numpy as np
import pandas as pd
from scipy.special import ndtri

from ddml.arrays import Array
from ddml.design.links import Link
from ddml.errors import ModelError, label
from ddml.inference.matrices import Matrix, column_stack, dense, row_norms

OK, FIXED, BOUNDARY, CONFOUNDED, OUT_OF_RANGE = "ok", "fixed", "boundary", "confounded", "out_of_range"
COLUMNS = ("estimate", "se", "lower", "upper", "status")


@dataclass(frozen=True)
class Estimates:
    """`cov_root` is a square root of the covariance: each row's dependence on independent errors of variance 1.

    The quantities of one fit share those errors, so a product of rows is a covariance. `has_se` is
    False where that product would mislead. A count that cannot be below a known number gives it as `floor`.
    `customary_se` replaces the errors in tables, where a published formula is no such product.
    """

    labels: pd.DataFrame
    values: Array
    cov_root: Matrix
    status: Array
    has_se: Array
    link: Link
    floor: Array | None = None
    customary_se: Array | None = None

    @property
    def se(self) -> Array:
        se = row_norms(self.cov_root) if self.customary_se is None else self.customary_se
        return np.where(self.has_se, se, np.nan)

    def table(self, alpha: float) -> pd.DataFrame:
        values = np.where(self.status == CONFOUNDED, np.nan, self.values)
        se = self.se
        informative = (se > 0) | (self.status == FIXED)
        lower, upper = self._interval(values, np.where(informative, se, np.nan), normal_quantile(alpha))
        labels = {f"{name}_" if name in COLUMNS else name: column.array for name, column in self.labels.items()}
        numbers = dict(zip(COLUMNS, (values, se, lower, upper, self.status.astype(str)), strict=True))
        return pd.DataFrame(labels | numbers, index=self.labels.index)

    def take(self, rows: Array) -> "Estimates":
        floor, customary_se = (None if column is None else column[rows] for column in (self.floor, self.customary_se))
        parts = self.values[rows], self.cov_root[rows], self.status[rows], self.has_se[rows]
        return Estimates(self.labels.iloc[rows].reset_index(drop=True), *parts, self.link, floor, customary_se)

    def row_names(self, name: str) -> list[str]:
        """Such as 'phi[sex=F, time=3]'."""
        names = []
        for row in self.labels.to_dict("records") or [{}] * len(self.values):
            parts = [f"{column}={label(value)}" for column, value in row.items() if not pd.isna(value)]
            names.append(f"{name}[{', '.join(parts)}]" if parts else name)
        return names

    def rows_with(self, status: str, name: str) -> list[str]:
        chosen = self.status == status
        return np.array(self.row_names(name), dtype=object)[chosen].tolist() if chosen.any() else []

    def _interval(self, values: Array, se: Array, z: float) -> tuple[Array, Array]:
        with np.errstate(all="ignore"):
            if self.floor is None:
                lower, upper = self.link.interval(values, z * se)
            else:
                floor = np.where(values > self.floor, self.floor, 0.0)
                excess = values - floor
                factor = np.exp(z * np.sqrt(np.log1p((se / excess) ** 2)))
                lower, upper = floor + excess / factor, floor + excess * factor
        # At or beyond its limits a link has no scale, so the interval is symmetric.
        linked = (values > self.link.lowest + 1e-9 * se) & (values < self.link.highest - 1e-9 * se) & (se > 0)
        return np.where(linked, lower, values - z * se), np.where(linked, upper, values + z * se)


def normal_quantile(alpha: float) -> float:
    if not isinstance(alpha, Real) or not 0 < alpha < 1:
        raise ModelError(f"alpha is {alpha!r}. Give a number between 0 and 1: 0.05 makes a 95% interval.")
    return float(ndtri(1 - alpha / 2))


def joint_covariance(estimates: Mapping[str, Estimates]) -> pd.DataFrame:
    """The covariance of the rows of several quantities, with NaN for those that have no standard error."""
    width = max(part.cov_root.shape[1] for part in estimates.values())
    roots = [part.cov_root for part in estimates.values()]
    cov_root = column_stack(
        [column_stack([root, np.zeros((root.shape[0], width - root.shape[1]))]).T for root in roots]
    ).T
    has_se = np.concatenate([part.has_se for part in estimates.values()])
    names = [row for name, part in estimates.items() for row in part.row_names(name)]
    covariance = np.where(np.outer(has_se, has_se), dense(cov_root @ cov_root.T), np.nan)
    return pd.DataFrame(covariance, index=names, columns=names)
