"""The design columns that name each row of estimates."""

import numpy as np
import pandas as pd

from ddml.arrays import Array
from ddml.data.factors import Column, distinct_rows
from ddml.design.specification import Specification
from ddml.design.strata import Cells

_COMPANIONS = {"Age": "age", "Cohort": "cohort"}


def row_labels(spec: Specification, cells: Cells, row_of_cell: Array) -> pd.DataFrame:
    """The variables behind each row. A variable is blank in a row that spans several of its values."""
    first = np.unique(row_of_cell, return_index=True)[1]

    def by_row(column: Column) -> pd.Series:
        codes = distinct_rows([column], len(cells))[0]
        mixed = np.bincount(row_of_cell, codes != codes[first][row_of_cell]) > 0
        values = pd.Series(np.asarray(column[first]))
        return values.mask(mixed) if mixed.any() else values

    def lookup(name: str) -> Column:
        return spec.variables.column(name, cells)

    labels = {name: by_row(lookup(name)) for name in spec.names}
    if any(column.hasnans for column in labels.values()):
        for operand in spec.formula.operands:
            if not operand.expression.is_name:
                labels[operand.text] = by_row(operand.evaluate(lookup, len(cells)))
    companions = [_COMPANIONS[name] for name in spec.names if name in _COMPANIONS and spec.needs.cohort]
    if spec.needs.time and spec.parameter.timing != "none":
        companions.append("time")
    for name in companions:
        if name not in labels and name not in spec.variables.data.covariates:
            column = by_row(lookup(name))
            if not column.hasnans:
                labels[name] = column
    groups = {name: by_row(lookup(name)) for name in spec.covariate_groups}
    labels = {name: column for name, column in groups.items() if name not in labels and not column.hasnans} | labels
    return pd.DataFrame(labels, index=range(len(first)))
