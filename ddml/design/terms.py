"""The algebra of terms and their contrasts, from formulaic."""

from collections.abc import Mapping, Sequence
from functools import lru_cache
from typing import Any, TypeAlias

import formulaic
import numpy as np
import pandas as pd

from ddml.arrays import Array
from ddml.data.factors import Column

# The names that a term multiplies; ("1",) is the intercept.
Term: TypeAlias = tuple[str, ...]


def expand_terms(text: str) -> list[Term]:
    return [tuple(factor.expr for factor in term.factors) for term in _parsed(text)]


def model_matrix(terms: Sequence[Term], variables: Mapping[str, Column], n_rows: int) -> tuple[Array, list[str]]:
    """The matrix with treatment contrasts, and its columns' names, in which levels appear by position."""
    if not terms:
        return np.empty((n_rows, 0)), []
    if terms[0] == ("1",) and all(len(term) == 1 for term in terms):
        return _main_effects({name: variables[name] for (name,) in terms[1:]}, n_rows)
    frame = pd.DataFrame({name: _by_position(column) for name, column in variables.items()}, index=range(n_rows))
    formula = _parsed(" + ".join(["0", *(":".join(term) for term in terms)]))
    matrix = formulaic.model_matrix(formula, frame, context={}, output="numpy", na_action="ignore")
    names = list(matrix.model_spec.column_names)
    return np.asarray(matrix, dtype=float).reshape(n_rows, len(names)), names


def _main_effects(variables: Mapping[str, Column], n_rows: int) -> tuple[Array, list[str]]:
    """The commonest case, for which a call to formulaic would take as long as a small fit."""
    parts, names = [np.ones(n_rows)], ["Intercept"]
    for name, column in variables.items():
        if isinstance(column, pd.Categorical):
            levels = np.arange(1, len(column.categories))
            parts.append(np.equal.outer(column.codes, levels))
            names += [f"{name}[T.{level}]" for level in levels]
        else:
            parts.append(column)
            names.append(name)
    return np.column_stack(parts), names


def _by_position(column: Column) -> Column:
    if isinstance(column, pd.Categorical):
        return pd.Categorical.from_codes(column.codes, np.arange(len(column.categories)))
    return column


@lru_cache(maxsize=256)
def _parsed(text: str) -> Any:
    return formulaic.Formula(text)
