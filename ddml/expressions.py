"""The small language of formula terms and row queries.

Python's parser builds the tree and this module interprets it, so no text is ever executed.
"""

import ast
import operator
import re
from collections.abc import Callable, Collection
from typing import Any

import numpy as np
import pandas as pd

from ddml.arrays import Array
from ddml.errors import DataWarning, ModelError, choices, listing, warn

NAME = r"`[^`]+`|[^\W\d][\w.]*"
STRING = r"'[^']*'|\"[^\"]*\""
_NUMBER = r"(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?"
_TOKEN = re.compile(rf"{STRING}|{_NUMBER}|%in%|(?P<name>{NAME})(?P<call>\s*\()?|&&?|\|\|?|!=|[!~^#]")
_LONGEST = 5000

# R's and pandas' spellings. Turning & and | into words also gives them the precedence users expect.
_SPELLINGS = {
    **{"^": "**", "%in%": " in ", "!": " not ", "~": " not ", "#": "?"},
    **dict.fromkeys(["&", "&&"], " and "),
    **dict.fromkeys(["|", "||"], " or "),
}
_WORDS = {"TRUE": "True", "FALSE": "False"} | {w: w for w in ("and", "or", "not", "in", "True", "False")}
_FUNCTIONS: dict[str, Callable[[Any], Any]] = {
    "I": np.positive,
    "abs": np.abs,
    "cos": np.cos,
    "exp": np.exp,
    "log": np.log,
    "log10": np.log10,
    "log2": np.log2,
    "sin": np.sin,
    "sqrt": np.sqrt,
}
_ARITHMETIC: dict[type, Callable[..., Any]] = {
    ast.Add: np.add,
    ast.Sub: np.subtract,
    ast.Mult: np.multiply,
    ast.Div: np.divide,
    ast.Pow: np.power,
    ast.Mod: np.mod,
    ast.USub: np.negative,
    ast.UAdd: np.positive,
}
_COMPARISONS: dict[type, Callable[[Any, Any], Any]] = {
    ast.Eq: operator.eq,
    ast.NotEq: operator.ne,
    ast.Lt: operator.lt,
    ast.LtE: operator.le,
    ast.Gt: operator.gt,
    ast.GtE: operator.ge,
}
_ALLOWED = (
    *(ast.Name, ast.Constant, ast.Load, ast.BinOp, ast.UnaryOp, ast.BoolOp, ast.Compare, ast.Call),
    *(ast.List, ast.Tuple, ast.And, ast.Or, ast.Not, ast.In, ast.NotIn),
    *_ARITHMETIC,
    *_COMPARISONS,
)

Lookup = Callable[[str], Any]


class Expression:
    """Columns, constants, arithmetic, comparisons and a fixed list of functions.

    Faults are raised as `error`, in a message that begins with `place`.
    """

    def __init__(self, text: str, place: str, error: type[ValueError]) -> None:
        self._place, self._error = place, error
        self.names: list[str] = []
        self._unmatched: list[str] = []
        if not isinstance(text, str):
            raise self._fault('a query is text, such as "time == 3".')
        if len(text) > _LONGEST:
            raise self._fault(f"it has more than {_LONGEST} characters. Shorten it.")
        try:
            self._tree = ast.parse(_TOKEN.sub(self._translate, text).strip(), mode="eval").body
        except (SyntaxError, RecursionError, MemoryError):
            raise self._fault(
                f"cannot read {text!r}. Check its brackets and operators; equality is written ==."
            ) from None
        if not all(_is_allowed(node) for node in ast.walk(self._tree)):
            raise self._fault(
                f"{text!r} is not allowed. Use only columns, numbers, quoted text, arithmetic, comparisons "
                f"and these functions of one argument: {', '.join(_FUNCTIONS)}."
            )

    @property
    def is_name(self) -> bool:
        return isinstance(self._tree, ast.Name)

    def is_logical(self, names_logical: Callable[[str], bool]) -> bool:
        """Whether it is true or false in each row. As in R, I() leaves it so, and arithmetic makes it a number."""
        node = self._tree
        while isinstance(node, ast.Call) and getattr(node.func, "id", None) == "I":
            node = node.args[0]
        match node:
            case ast.Name():
                return names_logical(self.names[0])
            case ast.Compare() | ast.BoolOp() | ast.UnaryOp(op=ast.Not()):
                return True
        return False

    def evaluate(self, lookup: Lookup, n_rows: int) -> Array:
        try:
            with np.errstate(all="ignore"):
                return np.broadcast_to(self._value(self._tree, lookup), (n_rows,))
        except (RecursionError, OverflowError):
            raise self._fault("it is too long, or holds too large a number. Simplify it.") from None

    def select(self, lookup: Lookup, n_rows: int) -> Array:
        """The rows for which a query holds."""
        self._unmatched.clear()
        chosen = self._truth(self.evaluate(lookup, n_rows))
        if self._unmatched and chosen.any():
            warn(f"{self._place}: no row has the value {listing(self._unmatched)}. Check its spelling.", DataWarning)
        return chosen

    def admits(self, known: Collection[str], lookup: Lookup, n_rows: int) -> Array:
        """The rows that meet those conditions, among all that `and` joins, which ask only about the `known` columns."""
        parts, holds = [self._tree], np.ones(n_rows, dtype=bool)
        for part in parts:
            if isinstance(part, ast.BoolOp) and isinstance(part.op, ast.And):
                parts += part.values
                continue
            stand_ins = [node.id for node in ast.walk(part) if isinstance(node, ast.Name) and node.id[0] == "_"]
            if all(self.names[int(stand_in[1:])] in known for stand_in in stand_ins):
                with np.errstate(all="ignore"):
                    holds &= self._truth(self._value(part, lookup))
        return holds

    def _fault(self, message: str) -> ValueError:
        return self._error(f"{self._place}: {message}")

    def _translate(self, token: re.Match[str]) -> str:
        name, call = token["name"], token["call"] or ""
        if name is None:
            return _SPELLINGS.get(token[0], token[0])
        if name in _WORDS:
            return _WORDS[name] + call
        if call:
            function = name.removeprefix("np.")
            if function not in (*_FUNCTIONS, "c"):
                raise self._fault(f"there is no function {name!r}. {choices(name, _FUNCTIONS)}")
            return function + call
        # A stand-in lets a column be called `class` or `wing.length`.
        name = name.strip("`")
        if name not in self.names:
            self.names.append(name)
        return f" _{self.names.index(name)} "

    def _value(self, node: ast.expr, lookup: Lookup) -> Array:
        match node:
            case ast.Constant(value=str() as text):
                return np.array(text, dtype=object)
            case ast.Constant(value=bool() as flag):
                return np.array(flag)
            case ast.Constant(value=int() | float() as number):
                return np.array(float(number))
            case ast.Name(id=stand_in):
                column = np.asarray(lookup(self.names[int(stand_in[1:])]))
                # A gap in other rows makes a logical column one of objects.
                is_logical = column.dtype == object and pd.api.types.infer_dtype(column, skipna=False) == "boolean"
                return column.astype(bool) if is_logical else column
            case ast.UnaryOp(op=ast.Not(), operand=operand):
                return ~self._truth(self._value(operand, lookup))
            case ast.UnaryOp(op=sign, operand=operand):
                return _ARITHMETIC[type(sign)](self._number(operand, lookup))
            case ast.BinOp(left=left, op=op, right=right):
                return _ARITHMETIC[type(op)](self._number(left, lookup), self._number(right, lookup))
            case ast.BoolOp(op=joint, values=parts):
                truths = np.broadcast_arrays(*(self._truth(self._value(part, lookup)) for part in parts))
                return np.all(truths, axis=0) if isinstance(joint, ast.And) else np.any(truths, axis=0)
            case ast.Compare(left=left, ops=ops, comparators=others):
                holds = np.array(True)
                for first, relation, second in zip([left, *others], ops, others, strict=False):
                    holds = holds & self._compare(first, relation, second, lookup)
                return holds
            case ast.Call(func=ast.Name(id=function), args=[argument]) if function != "c":
                return _FUNCTIONS[function](self._number(argument, lookup))
        raise self._fault('a list may only follow `in`, as in "time in [2, 3]".')

    def _compare(self, left: ast.expr, relation: ast.cmpop, right: ast.expr, lookup: Lookup) -> Array:
        if isinstance(relation, ast.In | ast.NotIn):
            found = np.array(False)
            for member in _members(right):
                matches = self._compare(left, ast.Eq(), member, lookup)
                if not matches.any() and isinstance(member, ast.Constant):
                    self._unmatched.append(repr(member.value))
                found = found | matches
            return found if isinstance(relation, ast.In) else ~found
        first, second = self._value(left, lookup), self._value(right, lookup)
        if _is_text(first) != _is_text(second):
            first, second = _digits_as_numbers(first), _digits_as_numbers(second)
        if _is_text(first) != _is_text(second):
            raise self._fault("it compares text with a number. Put levels in quotes, and numbers without.")
        if _is_text(first) and not isinstance(relation, ast.Eq | ast.NotEq):
            raise self._fault("text has no order here. Compare it with ==, != or `in`.")
        return np.asarray(_COMPARISONS[type(relation)](first, second), dtype=bool)

    def _number(self, node: ast.expr, lookup: Lookup) -> Array:
        value = self._value(node, lookup)
        if _is_text(value):
            raise self._fault("it does arithmetic on text. Use a numeric column, or compare with ==.")
        return value.astype(float)

    def _truth(self, value: Array) -> Array:
        if value.dtype != bool:
            raise self._fault('it must be true or false for each row. Write a comparison, such as "x == 1".')
        return value


def chosen_rows(table: pd.DataFrame, subset: str | None) -> Array:
    """The positions of the rows of a table of estimates that a user's query selects."""
    if subset is None:
        return np.arange(len(table))
    query = Expression(subset, f"subset={subset!r}", ModelError)
    for name in query.names:
        if name not in table:
            raise ModelError(f"subset={subset!r}: the rows do not differ by {name!r}. {choices(name, table)}")
    chosen = np.flatnonzero(query.select(table.__getitem__, len(table)))
    if not chosen.size:
        known = "; ".join(f"{name}: {listing(table[name].unique())}" for name in query.names)
        raise ModelError(f"subset={subset!r} selects no row. The values are {known}.")
    return chosen


def _is_text(value: Array) -> bool:
    return value.dtype.kind not in "biuf"


def _digits_as_numbers(value: Array) -> Array:
    """States are text, but those that are digits may be written without quotes."""
    are_digits = value.ndim and all(isinstance(text, str) and re.fullmatch("[1-9]", text) for text in set(value.flat))
    return value.astype(float) if are_digits else value


def _members(node: ast.expr) -> list[ast.expr]:
    match node:
        case ast.List(elts=members) | ast.Tuple(elts=members) | ast.Call(ast.Name("c"), members):
            return members
    return [node]


def _is_allowed(node: ast.AST) -> bool:
    match node:
        case ast.Call(func=function, args=arguments):
            name = getattr(function, "id", None)
            return name == "c" or (name in _FUNCTIONS and len(arguments) == 1)
        case ast.Constant(value=value):
            return isinstance(value, str | int | float)
    return isinstance(node, _ALLOWED)
