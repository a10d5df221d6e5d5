"""From formula text to a design matrix.

Each variable or call is cut out of the text and computed by `Expression`. Formulaic, which would run
any Python it was given, sees only stand-in names.
"""

import math
import re
from collections.abc import Callable, Collection, Iterable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from formulaic.errors import FormulaicError

from ddml.arrays import Array
from ddml.data.factors import Column, distinct_rows, with_levels
from ddml.design.atoms import Atom
from ddml.design.predictor import Columns, Matrices
from ddml.design.terms import Term, expand_terms, model_matrix, width
from ddml.errors import ModelError, label
from ddml.expressions import NAME, STRING

_TOKEN = re.compile(
    rf"\s*(?:(?P<name>{NAME})(?P<call>\s*\()?|(?P<power>(?:\^|\*\*)\s*[1-4])(?![\w.])"
    rf"|(?P<random>\(\s*1\s*\|\s*(?P<levels>(?:{NAME})(?:\s*:\s*(?:{NAME}))*)\s*\))"
    r"|(?P<plain>[01](?![\w.])|\*(?!\*)|[-+:/()])|(?P<stray>[\d.]+|\S))"
)
_BRACKET = re.compile(rf"{STRING}|`[^`]*`|[()]")
_STAND_IN = re.compile(r"v(\d+)(?:\[(T\.)?(\d+)\])?")
_MOST_ATOMS, _MOST_PRODUCTS, _MOST_COLUMNS, _MOST_LEVELS = 200, 10, 5000, 500
LINEAR, SQUARED, LAGGED = "density", "I(density^2)", "lag(density)"


class Coding(NamedTuple):
    """How the fitted rows were coded: each atom's levels or curve, and each random effect's levels."""

    atoms: list[Any]
    levels: dict[str, pd.Index]
    means: list[Array]  # those of the columns, if they are centred


class Formula:
    """The checked formula of one parameter. With `has_density`, that name is the model's own."""

    is_relative = False  # whether its columns are centred, and the intercept left out

    def __init__(self, text: str, parameter: str, has_density: bool = False, per_animal: Collection[str] = ()) -> None:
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
        # A random effect of each animal is no column of a design, but an integral in the likelihood.
        self.individual_term = next((names[0] for names in self._random if ":".join(names) in per_animal), None)
        self._random = [names for names in self._random if ":".join(names) not in per_animal]
        named = [*(atom.expression.names for atom in self.atoms), *self._random]
        self.names = list(dict.fromkeys(name for names in named for name in names))
        if has_density and LINEAR in self.names:
            raise self._fault(f"density may stand only as {LINEAR}, {SQUARED} or {LAGGED}, alone or times other terms.")

    @property
    def random_terms(self) -> dict[str, tuple[str, ...]]:
        """The variables of each random effect."""
        return {":".join(names): names for names in self._random}

    @property
    def term_names(self) -> list[str]:
        """Every term but the intercept, as the user wrote its parts."""
        fixed = [self._term_name(term) for term in self._terms if term != ("1",)]
        slopes = [self._term_name(term, density) for density, terms in self.slope_terms.items() for term in terms]
        offsets = [atom.text for atom in self.atoms if atom.role == "offset"]
        return [
            *fixed,
            *slopes,
            *offsets,
            *(f"(1|{term})" for term in [*self.random_terms, self.individual_term] if term),
        ]

    def evaluate(self, lookup: Callable[[str], Column], n_rows: int) -> tuple[Matrices, Coding]:
        values = [atom.evaluate(lookup, n_rows) for atom in self.atoms]
        coding = Coding([atom.coding(own) for atom, own in zip(self.atoms, values, strict=True)], {}, [])
        levels = {}
        for term, names in self.random_terms.items():
            columns = [lookup(name) for name in names]
            levels[term], first = distinct_rows(columns, n_rows, sort=True)
            if not 2 <= len(first) <= _MOST_LEVELS:
                raise self._fault(f"(1|{term}) has {len(first)} level(s). It needs from 2 to {_MOST_LEVELS}.")
            coding.levels[term] = pd.Index(_joined([column[first] for column in columns]))
        return self._matrices(values, coding, levels, n_rows), coding

    def evaluate_new(self, lookup: Callable[[str], Column], n_rows: int, coding: Coding, random: list[str]) -> Matrices:
        """Other rows, coded as the fitted ones were, with only these random effects."""
        levels = {}
        for term in random:
            texts = _joined([lookup(name) for name in self.random_terms[term]])
            levels[term] = with_levels(texts, coding.levels[term], term).codes
        return self._matrices([atom.evaluate(lookup, n_rows) for atom in self.atoms], coding, levels, n_rows)

    def _matrices(self, values: list[Column], coding: Coding, levels: dict[str, Array], n_rows: int) -> Matrices:
        columns = [atom.coded(*own) for atom, *own in zip(self.atoms, values, coding.atoms, strict=True)]
        offsets = (column for atom, column in zip(self.atoms, columns, strict=True) if atom.role == "offset")
        slopes = {
            density: self._columns(terms, columns, n_rows, density) for density, terms in self.slope_terms.items()
        }
        fixed = self._columns(self._terms, columns, n_rows)
        if self.is_relative:
            if not coding.means:
                coding.means.append(fixed.matrix.mean(axis=0))
            kept = slice(fixed.names[:1] == ["Intercept"], None)
            fixed = Columns((fixed.matrix - coding.means[0])[:, kept], fixed.names[kept], fixed.terms[kept])
        return Matrices(fixed, sum(offsets, np.zeros(n_rows)), slopes, levels)

    def _term_name(self, term: Term, density: str = "") -> str:
        parts = [self.atoms[int(factor[1:])].text for factor in term if factor != "1"]
        return ":".join([density, *parts] if density else parts) or "Intercept"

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
        self.atoms.append(Atom.parse(name, text, self.place))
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
        for index, atom in enumerate(self.atoms):
            if atom.error and [term for term in terms if f"v{index}" in term] != [(f"v{index}",)]:
                raise self._fault(f"add {atom.text} with +, as a term of its own.")
        for term in [term for term in terms if any(factor[0] == "d" for factor in term)]:
            density, *more = (factor for factor in term if factor[0] == "d")
            if more:
                raise self._fault(f"density terms cannot multiply each other. For a square, write {SQUARED}.")
            others = tuple(factor for factor in term if factor != density) or ("1",)
            self.slope_terms.setdefault((LINEAR, SQUARED, LAGGED)[int(density[1])], []).append(others)
            terms.remove(term)
        return terms

    def _columns(self, terms: list[Term], columns: list[Column], n_rows: int, density: str = "") -> Columns:
        variables = {f"v{index}": column for index, column in enumerate(columns)}
        widths = [[width(variables[factor]) for factor in term if factor != "1"] for term in terms]
        # The widest term gives the columns of a full crossing, and the contrasts of all give those of a sum.
        n_contrasts = sum(math.prod(max(own - 1, 1) for own in term) for term in widths)
        if max([n_contrasts, *map(math.prod, widths)]) > _MOST_COLUMNS:
            raise self._fault(
                f"it has more than {_MOST_COLUMNS} coefficients. Check that no factor in it is an identifier, or a "
                "number stored as text."
            )
        matrix, names, owners = model_matrix(terms, variables, n_rows)

        def restore(stand_in: re.Match[str]) -> str:
            atom, contrast, level = self.atoms[int(stand_in[1])], stand_in[2] or "", stand_in[3]
            if level is None:
                return atom.text
            shown = int(level) + 1 if atom.curve else label(columns[int(stand_in[1])].categories[int(level)])
            return f"{atom.text}[{contrast}{shown}]"

        names = [_STAND_IN.sub(restore, name) for name in names]
        if density:
            names = [density if name == "Intercept" else f"{density}:{name}" for name in names]
        return Columns(matrix, names, [self._term_name(term, density) for term in owners])


def crossed(names: Iterable[str]) -> str:
    """The terms that give each combination of these variables a value of its own."""
    return " * ".join(name if name.isidentifier() else f"`{name}`" for name in names) or "1"


def _joined(columns: list[Column]) -> Array:
    return np.array([":".join(map(label, row)) for row in zip(*columns, strict=True)], dtype=object)
