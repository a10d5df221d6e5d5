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


def model_matrix(
    terms: Sequence[Term], variables: Mapping[str, Column], n_rows: int
) -> tuple[Array, list[str], list[Term]]:
    """The matrix with treatment contrasts, and each column's name and term. Levels are named by position."""
    if not terms:
        return np.empty((n_rows, 0)), [], []
    if terms[0] == ("1",) and all(len(term) == 1 for term in terms):
        return _main_effects({name: variables[name] for (name,) in terms[1:]}, n_rows)
    curves = {name: dict(enumerate(column.T)) for name, column in variables.items() if column.ndim == 2}
    plain = {name: _by_position(column) for name, column in variables.items() if name not in curves}
    formula = _parsed(" + ".join(["0", *(":".join(term) for term in terms)]))
    frame = pd.DataFrame(plain | {"row": np.arange(n_rows)})
    matrix = formulaic.model_matrix(formula, frame, context=curves, output="numpy", na_action="ignore")
    names, spans = list(matrix.model_spec.column_names), matrix.model_spec.term_indices
    owners = [tuple(factor.expr for factor in term.factors) for term, span in spans.items() for _ in span]
    return np.asarray(matrix, dtype=float).reshape(n_rows, len(names)), names, owners


def width(column: Column) -> int:
    """The most columns that a variable can take."""
    return len(column.categories) if isinstance(column, pd.Categorical) else column[0].size


def _main_effects(variables: Mapping[str, Column], n_rows: int) -> tuple[Array, list[str], list[Term]]:
    """The commonest case, for which a call to formulaic would take as long as a small fit."""
    parts, names = [np.ones(n_rows)], ["Intercept"]
    owners: list[Term] = [("1",)]
    for name, column in variables.items():
        if isinstance(column, pd.Categorical):
            levels = np.arange(1, len(column.categories))
            parts.append(np.equal.outer(column.codes, levels))
            names += [f"{name}[T.{level}]" for level in levels]
        else:
            parts.append(column)
            names += [name] if column.ndim == 1 else [f"{name}[{index}]" for index in range(width(column))]
        owners += [(name,)] * (len(names) - len(owners))
    return np.column_stack(parts), names, owners


def _by_position(column: Column) -> Column:
    if isinstance(column, pd.Categorical):
        return pd.Categorical.from_codes(column.codes, np.arange(len(column.categories)))
    return column


@lru_cache(maxsize=256)
def _parsed(text: str) -> Any:
    return formulaic.Formula(text)
