"""From formula text to a design matrix.

Each variable or call is cut out of the text and computed by `Expression`. Formulaic, which would run
any Python it was given, sees only stand-in names.
"""

import re
from collections.abc import Callable, Collection, Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from formulaic.errors import FormulaicError

from ddml.arrays import Array
from ddml.data.factors import Column, distinct_rows, with_levels
from ddml.design.density_terms import DensityCall, DensityTerm, Scale, Square, first_redundant
from ddml.design.limits import MOST_OPERANDS, check_columns, check_random_levels, check_terms
from ddml.design.logicals import IndicatorFormula, logical_factor, widens
from ddml.design.operands import Operand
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
LINEAR, SQUARED, LAGGED = "density", "I(density^2)", "lag(density)"
# The last change in density. It carries one year's growth into the next, and is no slope of regulation.
CHANGE = "diff(density)"
# These need nothing of a model but its density.
PLAIN_TERMS = {
    LINEAR: DensityTerm(),
    SQUARED: DensityTerm(shape=Square()),
    LAGGED: DensityTerm(lag=1),
    CHANGE: DensityTerm(is_change=True),
}


class Coding(NamedTuple):
    """How the fitted rows were coded: each operand's levels or curve, and each random effect's levels."""

    operands: list[Any]
    levels: dict[str, pd.Index]
    means: list[Array]  # those of the columns, if they are centred
    logical_factors: dict[str, list[int]]  # by density term, or "" for none: the logical operands coded as factors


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
        if isinstance(text, IndicatorFormula):
            self.text = IndicatorFormula(self.text)
        self.logical_names: Collection[str] = ()  # those that gaps elsewhere in their column have turned to numbers
        self.operands: list[Operand] = []
        self._has_density = has_density
        self._random: list[tuple[str, ...]] = []
        self.slope_terms: dict[str, list[Term]] = {}
        self._densities: list[str] = []  # the text of each stand-in for a function of density
        self._calls: dict[str, DensityCall] = {}  # those of them that are not plain
        self._terms = self._parse(self._with_stand_ins(right.rstrip()))
        self.density_terms = {name: PLAIN_TERMS[name] for name in self.slope_terms if name in PLAIN_TERMS}
        # A random effect of each animal is no column of a design, but an integral in the likelihood.
        self.individual_term = next((names[0] for names in self._random if ":".join(names) in per_animal), None)
        self._random = [names for names in self._random if ":".join(names) not in per_animal]
        named = [*(operand.expression.names for operand in self.operands), *self._random]
        self.names = list(dict.fromkeys(name for names in named for name in names))
        if has_density and LINEAR in self.names:
            raise self._fault(
                f"density may stand only as {', '.join(PLAIN_TERMS)}, alone or times other terms. IPM also takes "
                "lag(density, 2), above(density, 0), below(density, 0) and ns(density, 3), and form='log' for its log."
            )

    @property
    def random_terms(self) -> dict[str, tuple[str, ...]]:
        """The variables of each random effect."""
        return {":".join(names): names for names in self._random}

    @property
    def term_names(self) -> list[str]:
        """Every term but the intercept, as the user wrote its parts."""
        fixed = [self._term_name(term) for term in self._terms if term != ("1",)]
        slopes = [self._term_name(term, density) for density, terms in self.slope_terms.items() for term in terms]
        offsets = [operand.text for operand in self.operands if operand.role == "offset"]
        return [
            *fixed,
            *dict.fromkeys(slopes),
            *offsets,
            *(f"(1|{term})" for term in [*self.random_terms, self.individual_term] if term),
        ]

    def place_density_terms(self, scale: Scale, seen: Array) -> None:
        """Settle the lags, thresholds and knots, from the density seen in each year. Until then they are refused."""
        for text, call in self._calls.items():
            try:
                terms = call.terms(scale, seen)
            except ValueError as error:
                raise self._fault(f"cannot use {text}; {error}") from None
            self.density_terms |= {name: term for name, term in terms.items() if name in self.slope_terms}
        alone = {name: term for name, term in self.density_terms.items() if ("1",) in self.slope_terms[name]}
        if self._calls and (name := first_redundant(alone, seen)):
            raise self._fault(f"the other density terms already determine {name}. Leave one out.")

    def evaluate(self, lookup: Callable[[str], Column], n_rows: int) -> tuple[Matrices, Coding]:
        if unplaced := [name for name in self.slope_terms if name not in self.density_terms]:
            raise self._fault(
                f"only IPM takes {_whole(unplaced[0])}. This model has no longer lags, thresholds or splines of "
                f"density. For a curve, write {LINEAR} + {SQUARED}."
            )
        values = [operand.evaluate(lookup, n_rows) for operand in self.operands]
        coding = Coding(list(map(Operand.coding, self.operands, values)), {}, [], {})
        levels = {}
        for term, names in self.random_terms.items():
            columns = [lookup(name) for name in names]
            levels[term], first = distinct_rows(columns, n_rows, sort=True)
            check_random_levels(term, len(first), self.place)
            coding.levels[term] = pd.Index(_joined([column[first] for column in columns]))
        logicals = [
            index
            for index, operand in enumerate(self.operands)
            if not isinstance(self.text, IndicatorFormula)
            and not isinstance(values[index], pd.Categorical)
            and operand.is_logical(lookup, self.logical_names)
        ]
        return self._matrices(values, coding, levels, n_rows, logicals), coding

    def evaluate_new(self, lookup: Callable[[str], Column], n_rows: int, coding: Coding, random: list[str]) -> Matrices:
        """Other rows, coded as the fitted ones were, with only these random effects."""
        levels = {}
        for term in random:
            texts = _joined([lookup(name) for name in self.random_terms[term]])
            levels[term] = with_levels(texts, coding.levels[term], term).codes
        return self._matrices([operand.evaluate(lookup, n_rows) for operand in self.operands], coding, levels, n_rows)

    def _matrices(
        self, values: list[Column], coding: Coding, levels: dict[str, Array], n_rows: int, logicals: Sequence[int] = ()
    ) -> Matrices:
        """`logicals` are given for the fitted rows, which settle how they are coded."""
        columns = list(map(Operand.coded, self.operands, values, coding.operands))
        offsets = (column for operand, column in zip(self.operands, columns, strict=True) if operand.role == "offset")

        def built(terms: list[Term], density: str) -> Columns:
            found = self._columns(terms, columns, n_rows, density, coding.logical_factors.get(density, ()))
            # Where the model is the same, columns of 0 and 1 give its coefficients the plainer names.
            if logicals and widens(
                (wider := self._columns(terms, columns, n_rows, density, logicals)).matrix, found.matrix
            ):
                coding.logical_factors[density] = list(logicals)
                return wider
            return found

        slopes = {density: built(terms, density) for density, terms in self.slope_terms.items()}
        fixed = built(self._terms, "")
        if self.is_relative:
            if not coding.means:
                coding.means.append(fixed.matrix.mean(axis=0))
            kept = slice(fixed.names[:1] == ["Intercept"], None)
            fixed = Columns((fixed.matrix - coding.means[0])[:, kept], fixed.names[kept], fixed.terms[kept])
        return Matrices(fixed, sum(offsets, np.zeros(n_rows)), slopes, levels)

    def _term_name(self, term: Term, density: str = "") -> str:
        parts = [self.operands[int(factor[1:])].text for factor in term if factor != "1"]
        return ":".join([_whole(density), *parts] if density else parts) or "Intercept"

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
            if len(self.operands) + len(self._random) > MOST_OPERANDS:
                raise self._fault(f"it has too many terms; the limit is {MOST_OPERANDS} variables. Simplify it.")
            if token["power"] and pieces[-2:-1] != [")"]:
                raise self._fault("outside I(), a power crosses terms. For a square, write I(x^2).")
        check_terms(pieces, self.place)
        return " ".join(pieces)

    def _closing_bracket(self, text: str, start: int) -> int:
        depth = 1
        for bracket in _BRACKET.finditer(text, start):
            depth += {"(": 1, ")": -1}.get(bracket[0], 0)
            if not depth:
                return bracket.end()
        raise self._fault("a bracket is never closed. Add ')'.")

    def _stand_in(self, name: str, text: str) -> str:
        if self._has_density and (density := self._density_text(text)):
            self._densities += [density] * (density not in self._densities)
            return f"d{self._densities.index(density)}"
        shown = text.strip("`") if text == name else text
        known = [operand.text for operand in self.operands]
        if shown in known:
            return f"v{known.index(shown)}"
        self.operands.append(Operand.parse(name, text, self.place))
        return f"v{len(known)}"

    def _density_text(self, text: str) -> str | None:
        """The usual spelling of a function of density, or None if the text is none."""
        if (bare := re.sub(r"\s", "", text).replace("**", "^")) in PLAIN_TERMS:
            return bare
        try:
            call = DensityCall.parse(bare)
        except ValueError as error:
            raise self._fault(f"cannot read {text}; {error}") from None
        if call and call.text not in PLAIN_TERMS:
            self._calls[call.text] = call
        return call.text if call else None

    def _parse(self, text: str) -> list[Term]:
        """The terms, each as its stand-ins, that make the fixed effects."""
        try:
            terms = list(expand_terms(text))
        except (FormulaicError, RecursionError, TypeError):
            raise self._fault("cannot read it. Check its brackets, and put one operator between terms.") from None
        if any(len(term) > 1 and {"0", "1"} & set(term) for term in terms):
            raise self._fault("0 and 1 only remove and add the intercept. Put arithmetic inside I().")
        alone = {f"v{index}": operand.text for index, operand in enumerate(self.operands) if operand.role == "offset"}
        alone |= {f"r{index}": f"(1|{':'.join(names)})" for index, names in enumerate(self._random)}
        for stand_in, shown in alone.items():
            if [term for term in terms if stand_in in term] != [(stand_in,)]:
                raise self._fault(f"add {shown} with +, as a term of its own.")
            terms.remove((stand_in,))
        for index, operand in enumerate(self.operands):
            if operand.error and [term for term in terms if f"v{index}" in term] != [(f"v{index}",)]:
                raise self._fault(f"add {operand.text} with +, as a term of its own.")
        for term in [term for term in terms if any(factor[0] == "d" for factor in term)]:
            density, *more = (factor for factor in term if factor[0] == "d")
            if more:
                raise self._fault(f"density terms cannot multiply each other. For a square, write {SQUARED}.")
            others = tuple(factor for factor in term if factor != density) or ("1",)
            call = self._calls.get(shown := self._densities[int(density[1:])])
            for name in call.names if call else [shown]:
                self.slope_terms.setdefault(name, []).append(others)
            terms.remove(term)
        return terms

    def _columns(
        self, terms: list[Term], columns: list[Column], n_rows: int, density: str, logical_factors: Collection[int]
    ) -> Columns:
        columns = [
            logical_factor(column, self.operands[index].text) if index in logical_factors else column
            for index, column in enumerate(columns)
        ]
        variables = {f"v{index}": column for index, column in enumerate(columns)}
        check_columns([[width(variables[factor]) for factor in term if factor != "1"] for term in terms], self.place)
        matrix, names, owners = model_matrix(terms, variables, n_rows)

        def restore(stand_in: re.Match[str]) -> str:
            operand, contrast, level = self.operands[int(stand_in[1])], stand_in[2] or "", stand_in[3]
            if level is None:
                return operand.text
            shown = int(level) + 1 if operand.curve else label(columns[int(stand_in[1])].categories[int(level)])
            return f"{operand.text}[{contrast}{shown}]"

        names = [_STAND_IN.sub(restore, name) for name in names]
        if density:
            names = [density if name == "Intercept" else f"{density}:{name}" for name in names]
        return Columns(matrix, names, [self._term_name(term, density) for term in owners])


def crossed(names: Iterable[str]) -> str:
    """The terms that give each combination of these variables a value of its own."""
    return " * ".join(name if name.isidentifier() else f"`{name}`" for name in names) or "1"


def _whole(density: str) -> str:
    """The call that a column of a spline belongs to."""
    return re.sub(r"\[\d+\]$", "", density)


def _joined(columns: list[Column]) -> Array:
    return np.array([":".join(map(label, row)) for row in zip(*columns, strict=True)], dtype=object)
