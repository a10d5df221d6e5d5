"""The variables and calls of a formula, and how each becomes a column."""

import re
from collections.abc import Callable, Collection
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ddml.data.factors import Column, as_factor, with_levels
from ddml.design.curves import CURVES, CurveCall
from ddml.design.limits import check_levels
from ddml.errors import DesignWarning, ModelError, label, warn
from ddml.expressions import STRING, Expression

_WRAPPERS = {"factor": "factor", "as.factor": "factor", "C": "factor", "offset": "offset", "me": "measured"}
_FACTORS_BY_NAME = ("time", "age", "cohort")
# Fixed values often leave these with one level.
_CONDITIONS = ("mixture", "occasion", "state", "to_state", "from_state")
_SEPARATOR = re.compile(rf"{STRING}|`[^`]*`|[][(),]")


@dataclass(frozen=True)
class Operand:
    """What the operators of a formula join. Its role is 'factor', 'offset', 'curve', 'measured' or 'plain'."""

    text: str
    role: str
    expression: Expression
    place: str
    curve: CurveCall | None = None
    error: Expression | None = None

    @classmethod
    def parse(cls, name: str, text: str, place: str) -> "Operand":
        """`text` is a name alone, or a whole call that starts with it."""
        if text == name:
            return cls(text.strip("`"), "plain", Expression(text, place, ModelError), place)
        role = "curve" if name in CURVES else _WRAPPERS.get(name, "plain")
        inner, curve = text if role == "plain" else text[text.index("(") + 1 : -1], None
        if role == "factor" and re.search(r",\s*(contr|Treatment|Sum|Helmert|Diff|Poly|levels|ref)", inner):
            raise ModelError(
                f"{place}: {name} takes one variable. To choose the first level, store it as a pandas Categorical."
            )
        if role == "measured":
            inner, error = _first_argument(inner)
            if not error.strip() or not (estimate := Expression(inner, place, ModelError)).is_name:
                raise ModelError(
                    f"{place}: write {text} with a time covariate and its standard error, as in me(x, x_se)."
                )
            return cls(text, role, estimate, place, error=Expression(error, place, ModelError))
        if role == "curve":
            inner, arguments = _first_argument(inner)
            try:
                curve = CurveCall.parse(name, arguments)
            except ValueError as error:
                raise ModelError(f"{place}: cannot read {text}; {error}") from None
        return cls(text, role, Expression(inner, place, ModelError), place, curve)

    def evaluate(self, lookup: Callable[[str], Column], n_rows: int) -> Column:
        """Its values, before any curve is made of them."""
        if self.expression.is_name:
            values = lookup(self.expression.names[0])
        else:
            values = self.expression.evaluate(lookup, n_rows)
        if self.role == "factor" or self.text in _FACTORS_BY_NAME or values.dtype.kind not in "biuf":
            return as_factor(values)
        return values.astype(float)

    def is_logical(self, lookup: Callable[[str], Column], logical_names: Collection[str]) -> bool:
        return self.role == "plain" and self.expression.is_logical(
            lambda name: name in logical_names or lookup(name).dtype == bool
        )

    def check_levels(self, n_levels: int) -> None:
        """Times and ages are bounded by the study, and so are no identifiers."""
        if self.text not in _FACTORS_BY_NAME:
            check_levels(self.text, n_levels, self.place)

    def coding(self, values: Column) -> Any:
        """What must be kept to code other values in the same way: a factor's levels, or a curve."""
        self._check(values)
        if isinstance(values, pd.Categorical):
            self.check_levels(len(values.categories))
            if len(values.categories) == 1 and self.text not in (*_FACTORS_BY_NAME, *_CONDITIONS):
                level = label(values.categories[0])
                warn(f"{self.place}: {self.text} has no effect, since its only level is {level}.", DesignWarning)
            return values.categories
        try:
            return self.curve and self.curve.on(values)
        except ValueError as error:
            raise ModelError(f"{self.place}: cannot use {self.text}; {error}") from None

    def coded(self, values: Column, coding: Any) -> Column:
        self._check(values)
        if isinstance(values, pd.Categorical):
            return values if values.categories is coding else with_levels(values, coding, self.text)
        return values if coding is None else coding(values)

    def _check(self, values: Column) -> None:
        is_factor = isinstance(values, pd.Categorical)
        if is_factor and self.role in ("offset", "curve"):
            raise ModelError(f"{self.place}: {self.text} needs numbers, not a factor.")
        if values.isna().any() if is_factor else not np.isfinite(values).all():
            raise ModelError(
                f"{self.place}: {self.text} is not finite in every row. Look for a log of 0 or a division by 0."
            )


def _first_argument(text: str) -> tuple[str, str]:
    depth = 0
    for mark in _SEPARATOR.finditer(text):
        depth += (mark[0] in "([") - (mark[0] in ")]")
        if mark[0] == "," and not depth:
            return text[: mark.start()], text[mark.end() :]
    return text, ""
