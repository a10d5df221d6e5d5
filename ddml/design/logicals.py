"""Logical columns and comparisons, which are factors with the levels False and True, as in R."""

import numpy as np
import pandas as pd

from ddml.arrays import Array
from ddml.data.factors import with_levels
from ddml.design.basis import orthogonal_basis


class IndicatorFormula(str):
    """A formula in which logicals are the numbers 0 and 1, as they are in the fits that ddml 0.1 saved."""


def is_logical(values: pd.Series) -> bool:
    kinds = values.cat.categories if isinstance(values.dtype, pd.CategoricalDtype) else values
    return pd.api.types.infer_dtype(kinds, skipna=True) == "boolean"


def logical_factor(indicator: Array, name: str) -> pd.Categorical:
    return pd.Categorical.from_codes(with_levels(indicator, pd.Index([0.0, 1.0]), name).codes, [False, True])


def widens(with_factors: Array, with_indicators: Array) -> bool:
    """Whether factors give a larger model than columns of 0 and 1, which they always hold."""
    if np.array_equal(with_factors, with_indicators):
        return False
    return len(orthogonal_basis(with_factors).kept) > len(orthogonal_basis(with_indicators).kept)
