"""From formula text to a design matrix.

Each variable or call is cut out of the text and computed by `Expression`. Formulaic, which would run
any Python it was given, sees only stand-in names.
"""

import math
import re
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd
from formulaic.errors import FormulaicError

from ddml.arrays import Array
from ddml.data.factors import Column, as_factor, distinct_rows
from ddml.design.predictor import Matrices
from ddml.design.terms import Term, expand_terms, model_matrix
from ddml.errors import DesignWarning, ModelError, label, warn
from ddml.expressions import NAME, STRING, Expression

_TOKEN = re.compile(
    rf"\s*(?:(?P<name>{NAME})(?P<call>\s*\()?|(?P<power>(?:\^|\*\*)\s*[1-4])(?![\w.])"
    rf"|(?P<random>\(\s*1\s*\|\s*(?P<levels>(?:{NAME})(?:\s*:\s*(?:{NAME}))*)\s*\))"
    r"|(?P<plain>[01](?![\w.])|\*(?!\*)|[-+:/()])|(?P<stray>[\d.]+|\S))"
)
_BRACKET = re.compile(rf"{STRING}|`[^`]*`|[()]")
_STAND_IN = re.compile(r"v(\d+)(?:\[(T\.)?(\d+)\])?")
_WRAPPERS = {"factor": "factor", "as.factor": "factor", "C": "factor", "offset": "offset"}
_FACTORS_BY_NAME = ("time", "age", "cohort")
_MOST_ATOMS, _MOST_PRODUCTS, _MOST_COLUMNS, _MOST_LEVELS = 200, 10, 5000, 500
LINEAR, SQUARED, LAGGED = "density", "I(density^2)", "lag(density)"


@dataclass(frozen=True)
class Atom:
    """One variable or call of a formula. Its role is 'factor', 'offset' or 'plain'."""

    text: str
    role: str
    expression: Expression

    def evaluate(self, lookup: Callable[[str], Column], n_rows: int) -> Column:
        if self.expression.is_name:
            values = lookup(self.expression.names[0])
        else:
            values = self.expression.evaluate(lookup, n_rows)
        if self.role == "factor" or self.text in _FACTORS_BY_NAME or values.dtype.kind not in "biuf":
            return as_factor(values)
        return values.astype(float)


class Formula:
    """The checked formula of one parameter. With `has_density`, that name is the model's own."""

    def __init__(self, text: str, parameter: str, has_density: bool = False) -> None:
        self.place = f"{parameter}={text!r}"
        if not isinstance(text, str):
            raise self._fault(
                f"a formula is text, such as '~1' or '~time'. To set a value, use fixed={{{parameter!r}: ...}}."
            )
        left, _, right = text.rpartition("~")
        if left.strip() not in ("", parameter):
            raise self._fault("a formula has one '~', with nothing on its left, as in '~time'.")
        if not right.strip():
            raise self._fault("the formula is empty. Write '~1' for a constant.")
        self.text = "~" + right.strip()
        self.atoms: list[Atom] = []
        self._has_density = has_density
        self._random: list[tuple[str, ...]] = []
        self.slope_terms: dict[str, list[Term]] = {}
        self._terms = self._parse(self._with_stand_ins(right.rstrip()))
        named = [*(atom.expression.names for atom in self.atoms), *self._random]
        self.names = list(dict.fromkeys(name for names in named for name in names))
        if has_density and LINEAR in self.names:
            raise self._fault(f"density may stand only as {LINEAR}, {SQUARED} or {LAGGED}, alone or times other terms.")

    def evaluate(self, lookup: Callable[[str], Column], n_rows: int) -> Matrices:
        columns = [self._checked(atom, atom.evaluate(lookup, n_rows)) for atom in self.atoms]
        offset = np.zeros(n_rows)
        for atom, column in zip(self.atoms, columns, strict=True):
            if atom.role == "offset":
                offset = offset + column
        slopes = {}
        for density, terms in self.slope_terms.items():
            matrix, names = self._matrix(terms, columns, n_rows)
            slopes[density] = matrix, [density if name == "Intercept" else f"{density}:{name}" for name in names]
        levels = {":".join(names): self._levels(names, lookup, n_rows) for names in self._random}
        return Matrices(*self._matrix(self._terms, columns, n_rows), offset, slopes, levels)

    def _levels(self, names: tuple[str, ...], lookup: Callable[[str], Column], n_rows: int) -> Array:
        levels, first = distinct_rows(map(lookup, names), n_rows, sort=True)
        if not 2 <= len(first) <= _MOST_LEVELS:
            raise self._fault(f"(1|{':'.join(names)}) has {len(first)} level(s). It needs from 2 to {_MOST_LEVELS}.")
        return levels

    def _fault(self, message: str) -> ModelError:
        return ModelError(f"{self.place}: {message}")

    def _with_stand_ins(self, text: str) -> str:
        pieces, position = [], 0
        while token := _TOKEN.match(text, position):
            position = self._closing_bracket(text, token.end()) if token["call"] else token.end()
            if token["name"]:
                pieces.append(self._stand_in(token["name"], text[token.start("name") : position]))
            elif token["random"]:
                names = tuple(name.strip("`") for name in re.findall(NAME, token["levels"]))
                if names not in self._random:
                    self._random.append(names)
                pieces.append(f"r{self._random.index(names)}")
            elif token["stray"] == "|":
                raise self._fault("random effects are intercepts, written as (1|time) or (1|site:time).")
            elif token["stray"]:
                raise self._fault(
                    f"cannot use {token['stray']!r} here. Join terms with +, -, *, : and /, and put "
                    "arithmetic and comparisons inside I(), as in I(Time^2) or I(age > 0)."
                )
            else:
                pieces.append(token["plain"] or token["power"])
            if token["power"] and pieces[-2:-1] != [")"]:
                raise self._fault("outside I(), a power crosses terms. For a square, write I(x^2).")
        if len(self.atoms) > _MOST_ATOMS or pieces.count("*") > _MOST_PRODUCTS:
            raise self._fault("it has too many terms to estimate. Simplify it.")
        return " ".join(pieces)

    def _closing_bracket(self, text: str, start: int) -> int:
        depth = 1
        for bracket in _BRACKET.finditer(text, start):
            depth += {"(": 1, ")": -1}.get(bracket[0], 0)
            if not depth:
                return bracket.end()
        raise self._fault("a bracket is never closed. Add ')'.")

    def _stand_in(self, name: str, text: str) -> str:
        if self._has_density and (density := re.sub(r"\s", "", text).replace("**", "^")) in (LINEAR, SQUARED, LAGGED):
            return f"d{(LINEAR, SQUARED, LAGGED).index(density)}"
        shown = text.strip("`") if text == name else text
        known = [atom.text for atom in self.atoms]
        if shown in known:
            return f"v{known.index(shown)}"
        role = "plain" if text == name else _WRAPPERS.get(name, "plain")
        inner = text if role == "plain" else text[text.index("(") + 1 : -1]
        if role == "factor" and re.search(r",\s*(contr|Treatment|Sum|Helmert|Diff|Poly|levels|ref)", inner):
            raise self._fault(
                f"{name} takes one variable. To choose the first level, store it as a pandas Categorical."
            )
        self.atoms.append(Atom(shown, role, Expression(inner, self.place, ModelError)))
        return f"v{len(known)}"

    def _parse(self, text: str) -> list[Term]:
        """The terms, each as its stand-ins, that make the fixed effects."""
        try:
            terms = list(expand_terms(text))
        except (FormulaicError, RecursionError, TypeError):
            raise self._fault("cannot read it. Check its brackets, and put one operator between terms.") from None
        if any(len(term) > 1 and {"0", "1"} & set(term) for term in terms):
            raise self._fault("0 and 1 only remove and add the intercept. Put arithmetic inside I().")
        alone = {f"v{index}": atom.text for index, atom in enumerate(self.atoms) if atom.role == "offset"}
        alone |= {f"r{index}": f"(1|{':'.join(names)})" for index, names in enumerate(self._random)}
        for stand_in, shown in alone.items():
            if [term for term in terms if stand_in in term] != [(stand_in,)]:
                raise self._fault(f"add {shown} with +, as a term of its own.")
            terms.remove((stand_in,))
        for term in [term for term in terms if any(factor[0] == "d" for factor in term)]:
            density, *more = (factor for factor in term if factor[0] == "d")
            if more:
                raise self._fault(f"density terms cannot multiply each other. For a square, write {SQUARED}.")
            others = tuple(factor for factor in term if factor != density) or ("1",)
            self.slope_terms.setdefault((LINEAR, SQUARED, LAGGED)[int(density[1])], []).append(others)
            terms.remove(term)
        return terms

    def _checked(self, atom: Atom, column: Column) -> Column:
        if isinstance(column, pd.Categorical):
            if atom.role == "offset":
                raise self._fault(f"{atom.text} needs numbers, not a factor.")
            if len(column.categories) == 1 and atom.text not in _FACTORS_BY_NAME:
                level = label(column.categories[0])
                warn(
                    f"{self.place}: {atom.text} has no effect, since its only level is {level}.",
                    DesignWarning,
                )
            if not column.isna().any():
                return column
        elif np.isfinite(column).all():
            return column
        raise self._fault(f"{atom.text} is not finite in every row. Look for a log of 0 or a division by 0.")

    def _matrix(self, terms: list[Term], columns: list[Column], n_rows: int) -> tuple[Array, list[str]]:
        variables = {f"v{index}": column for index, column in enumerate(columns)}
        for term in terms:
            if math.prod(len(getattr(variables.get(factor), "categories", "1")) for factor in term) > _MOST_COLUMNS:
                raise self._fault(
                    f"it has more than {_MOST_COLUMNS} coefficients. Check that no factor in it is an "
                    "identifier, or a number stored as text."
                )
        matrix, names = model_matrix(terms, variables, n_rows)

        def restore(stand_in: re.Match[str]) -> str:
            index, contrast, level = int(stand_in[1]), stand_in[2] or "", stand_in[3]
            suffix = "" if level is None else f"[{contrast}{label(columns[index].categories[int(level)])}]"
            return self.atoms[index].text + suffix

        return matrix, [_STAND_IN.sub(restore, name) for name in names]
