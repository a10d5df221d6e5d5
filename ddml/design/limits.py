"""How large a formula may be. Each limit is checked before the work that it would make endless."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

from ddml.errors import ModelError

MOST_OPERANDS, MOST_TERMS, MOST_COLUMNS, MOST_LEVELS, MOST_RANDOM_LEVELS = 200, 1000, 5000, 1000, 20_000
MOST_CROSSED_LEVELS = 3000


@dataclass
class _Bracket:
    """The terms so far inside one pair of brackets, at each rank of operator from + down to a single operand."""

    added: int = 0
    crossed: int = 0
    is_nested: bool = False
    joined: int = 1
    last: int = 0

    @property
    def product(self) -> int:
        right = self.joined * self.last
        return self.crossed + right + (0 if self.is_nested else self.crossed * right)

    @property
    def total(self) -> int:
        return self.added + self.product


def check_terms(tokens: Iterable[str], place: str) -> None:
    """Count the terms without making them. One that is repeated or taken away counts too, as it is the same work."""
    brackets = [_Bracket()]
    for token in tokens:
        inner = brackets[-1]
        if token == "(":
            brackets.append(_Bracket())
        elif token == ")" and len(brackets) > 1:
            brackets[-2].last = inner.total
            brackets.pop()
        elif token in ("+", "-") and inner.last:
            brackets[-1] = _Bracket(inner.total)
        elif token in ("*", "/"):
            brackets[-1] = _Bracket(inner.added, inner.product, is_nested=token == "/")
        elif token == ":":
            inner.joined, inner.last = inner.joined * inner.last, 0
        elif token.startswith(("^", "**")):
            inner.last = sum(math.comb(inner.last, order + 1) for order in range(int(token[-1])))
        elif token not in ("+", "-"):
            inner.last = 1
        if brackets[-1].total > MOST_TERMS:
            raise ModelError(
                f"{place}: it expands to too many terms; the limit is {MOST_TERMS}. Write only the interactions that "
                "you need, as in a + b + a:b."
            )


def check_levels(name: str, n_levels: int, place: str) -> None:
    if n_levels > MOST_LEVELS:
        raise ModelError(
            f"{place}: {name} has {n_levels} levels, and the limit is {MOST_LEVELS}. If it is an identifier, leave it "
            "out; if it is a measurement, store it as numbers."
        )


def check_random_levels(term: str, n_levels: int, place: str) -> None:
    if not 2 <= n_levels <= MOST_RANDOM_LEVELS:
        raise ModelError(f"{place}: (1|{term}) has {n_levels} level(s). It needs from 2 to {MOST_RANDOM_LEVELS}.")


def check_crossed_levels(n_levels: int) -> None:
    """Those of one group, and those that groups share, make a dense Hessian."""
    if n_levels > MOST_CROSSED_LEVELS:
        raise ModelError(
            f"The random effects have {n_levels} levels that cross one another, and the limit is "
            f"{MOST_CROSSED_LEVELS}. There may be more within one column's levels, as in (1|site:time)."
        )


def check_columns(widths: Sequence[Sequence[int]], place: str) -> None:
    """`widths` holds, for each term, the most columns that each of its operands can take."""
    # The widest term gives the columns of a full crossing, and the contrasts of all give those of a sum.
    n_contrasts = sum(math.prod(max(width - 1, 1) for width in term) for term in widths)
    if max([n_contrasts, *map(math.prod, widths)]) > MOST_COLUMNS:
        raise ModelError(
            f"{place}: it has more than {MOST_COLUMNS} coefficients. Check that no factor in it is an identifier, or a "
            "number stored as text."
        )
