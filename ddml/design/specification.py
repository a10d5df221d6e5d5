"""What a user asks of each parameter: its formula, its link and its fixed values."""

from collections.abc import Callable, Iterable, Mapping
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from ddml.arrays import Array
from ddml.data.factors import Column
from ddml.data.views import Encounters
from ddml.design.formula import LINEAR, Formula
from ddml.design.limits import MOST_LEVELS, check_random_levels
from ddml.design.measured import Measurements
from ddml.design.operands import Operand
from ddml.design.strata import Cells
from ddml.design.variables import FIX, Variables
from ddml.errors import ModelError, choices, listing
from ddml.expressions import Expression


def by_parameter(option: Any, title: str, names: Iterable[str]) -> Mapping[str, Any]:
    """An option that is a dict with parameters as its keys."""
    if option is None:
        return {}
    known = list(names)
    if not isinstance(option, Mapping):
        raise ModelError(f"{title} must be a dict by parameter, such as {{{known[0]!r}: ...}}.")
    for name in option:
        if name not in known:
            raise ModelError(f"{title}: this model has no parameter {name!r}. {choices(name, known)}")
    return option


def per_animal(data: Encounters) -> list[str]:
    """The names by which a random effect may mean each animal."""
    labels = (
        [name for name in data.covariates if data.frame[name].dtype.kind != "f"]
        if len(data.freq) == data.n_animals
        else []
    )
    unique = [name for name in labels if data.frame[name].is_unique]
    return [*unique, *(name for name in ("individual", "animal", "id") if name not in data.covariates)]


class Specification:
    """One parameter's checked options."""

    def __init__(
        self, variables: Variables, formula: str, link: str | None, fixed: Any, has_density: bool = False
    ) -> None:
        self.variables, self.parameter = variables, variables.parameter
        name, links = self.parameter.name, self.parameter.links
        self.formula = Formula(formula, name, has_density, per_animal(variables.data) if "|" in str(formula) else ())
        self.formula.is_relative = self.parameter.is_relative
        self.link = links[0] if link is None else link
        if self.link not in links:
            raise ModelError(f"links: {name} cannot take the link {link!r}. {choices(link, links)}")
        variables.needs(self.formula.names, self.formula.place)
        self.formula.logical_names = [name for name in self.formula.names if variables.is_logical(name)]
        self._check_identifiers()
        self.measured = {
            f"me({operand.expression.names[0]})": self._measurements(operand, operand.error)
            for operand in self.formula.operands
            if operand.error
        }
        self._rules: list[tuple[str, Expression, float]] = []
        if not isinstance(fixed, Mapping):
            fixed = {} if fixed is None else {"True": fixed}
        for query, value in fixed.items():
            place = f"fixed[{name!r}]" + (f"[{query!r}]" if query != "True" else "")
            if not isinstance(value, Real) or np.isnan(float(value)):
                raise ModelError(f"{place} is {value!r}. Give a query and a number, as in {{'time == 3': 1.0}}.")
            self._check_range(np.array(float(value)), place)
            self._rules.append((place, Expression(query, place, ModelError), float(value)))
            variables.needs(self._rules[-1][1].names, place)
        self.queried = [name for _, query, _ in self._rules for name in query.names]
        moves = variables.variants.levels if self.parameter.is_move else ()
        self.names = list(dict.fromkeys([*self.formula.names, *self.queried, *moves]))
        variables.warn_of_hidden_columns(self.names, [LINEAR] * bool(self.formula.slope_terms), self.formula.place)
        # Those that tell groups apart only through a time covariate.
        behind = dict.fromkeys(column for name in self.names for column in variables.groups_of(name))
        self.covariate_groups = [name for name in behind if variables.data.frame[name].nunique() > 1]
        self.needs = variables.needs([*self.names, FIX] if variables.has_fix_column else self.names, self.formula.place)

    @property
    def title(self) -> str:
        """Such as 'p(~time, sin, fixed)'."""
        parts = [self.formula.text]
        if self.link != self.parameter.links[0]:
            parts.append(self.link)
        if self._rules or self.variables.has_fix_column:
            parts.append("fixed")
        return f"{self.parameter.name}({', '.join(parts)})"

    def complete_column(self, name: str, cells: Cells) -> Column:
        """A variable of the formula, which may have no gap."""
        column = self.variables.column(name, cells)
        missing = np.flatnonzero(pd.isna(column))
        if missing.size:
            gap = self.variables.describe_gap(name, cells, missing[0])
            raise ModelError(f"{self.formula.place}: {name} is missing {gap}")
        return column

    def fixed_values(self, cells: Cells) -> Array:
        """The value of each cell, or NaN where it is to be estimated."""
        values = np.full(len(cells), np.nan)
        if self.variables.has_fix_column:
            place = f"design[{self.parameter.name!r}][{FIX!r}]"
            try:
                values = np.array(self.variables.column(FIX, cells), dtype=float)
            except (TypeError, ValueError):
                raise ModelError(f"{place} must hold numbers, and NaN in the rows to estimate.") from None
            self._check_range(values, place)
        for place, query, value in self._rules:
            chosen = query.select(lambda name: self.variables.column(name, cells), len(cells))
            if not chosen.any():
                raise ModelError(f"{place} selects no row. See the model's design_data for the values it can take.")
            if np.any(np.abs(values[chosen] - value) > 0):
                raise ModelError(f"{place} selects rows that are already fixed at another value. Narrow it.")
            values[chosen] = value
        return values

    def apply_rules(self, lookup: Callable[[str], Column], n_rows: int, given: Array | None) -> Array:
        """The fixed values of rows outside the model, where a query may select none."""
        values = np.full(n_rows, np.nan) if given is None else given.copy()
        for _, query, value in self._rules:
            values[query.evaluate(lookup, n_rows)] = value
        return values

    def _check_identifiers(self) -> None:
        """Before each level is given a stratum. Other factors are checked as they are coded."""
        data = self.variables.data
        for operand in self.formula.operands:
            names = operand.expression.names
            if not names or not set(names) <= set(data.covariates):
                continue
            if operand.expression.is_name:
                column = data.frame[names[0]]
                if operand.role == "factor" or (operand.role == "plain" and column.dtype.kind not in "biuf"):
                    operand.check_levels(column.nunique())
            elif operand.role == "factor":
                complete = data.frame[names].dropna()
                operand.check_levels(len(pd.unique(operand.expression.evaluate(complete.__getitem__, len(complete)))))
        for term, crossed in self.formula.random_terms.items():
            sizes = [data.frame[name].nunique() for name in crossed if name in data.covariates]
            # A few levels may have no row to estimate, so the exact limit is applied later.
            if max(sizes, default=0) > MOST_LEVELS:
                check_random_levels(term, max(sizes), self.formula.place)

    def _measurements(self, operand: Operand, error: Expression) -> Measurements:
        place, times = f"{self.formula.place}: {operand.text}", self.variables.data.times
        columns = {
            name: self.variables.time_covariate(name, place) for name in (*operand.expression.names, *error.names)
        }
        values, errors = columns[operand.expression.names[0]], error.evaluate(columns.__getitem__, len(times))
        if (bad := ~np.isnan(values) & ~(np.isfinite(values + errors) & (errors >= 0))).any():
            raise ModelError(
                f"{place} has no valid error at time {listing(times[bad])}. Give one, or 0 if it is exact."
            )
        return Measurements(operand.text, values, errors)

    def _check_range(self, values: Array, place: str) -> None:
        negative = (values < 0) & (not self.parameter.is_signed)
        if np.any(np.isinf(values) | negative | (self.parameter.is_chance & (values > 1))):
            allowed = "from 0 to 1" if self.parameter.is_chance else "that is finite and not negative"
            raise ModelError(f"{place} is out of range. Give a value {allowed}, not one on the link scale.")
