"""A column as its distinct texts, so that the work on a million cells is done once for each."""

import datetime
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ddml.arrays import Array

MISSING = frozenset({"", "na", "n/a", "n.a.", "nan", "null", "#n/a", "<na>", ".", "-", "--", "?"})
TRUE, FALSE = frozenset({"1", "true", "yes", "y", "t", "x"}), frozenset({"0", "false", "no", "n", "f"})


class Cells(NamedTuple):
    codes: Array
    texts: list[str]

    @classmethod
    def of(cls, column: Any) -> "Cells":
        """Texts are in the order of their first rows, without outer spaces. A missing value is empty."""
        codes, values = pd.factorize(column)
        given = values.tolist()
        try:
            texts = list(map(str.strip, given))
        except TypeError:
            texts = list(map(as_text, given))
        if texts == given and codes.min(initial=0) == 0:
            return cls(codes.astype(np.int32), texts)
        merged, distinct = pd.factorize(np.array([*texts, ""], dtype=object))
        return cls(merged[codes], distinct.tolist()).rows(slice(None))

    def rows(self, chosen: Array | slice) -> "Cells":
        codes, used = pd.factorize(self.codes[chosen])
        return Cells(codes.astype(np.int32), np.fromiter(self.texts, object, len(self.texts))[used].tolist())

    @property
    def filled(self) -> Array:
        return self.codes != (self.texts.index("") if "" in self.texts else -1)

    def first_row(self, chosen: Callable[[str], Any]) -> int | None:
        code = next((code for code, text in enumerate(self.texts) if chosen(text)), None)
        return None if code is None else int(np.argmax(self.codes == code))

    def text(self, row: int) -> str:
        return self.texts[self.codes[row]]

    def spread(self, values: Any, dtype: Any = None) -> Array:
        """A value for each text, as one for each row."""
        return np.array(values, dtype=dtype)[self.codes]


def as_text(value: Any) -> str:
    if value is None or value is pd.NA or value != value:
        return ""
    if isinstance(value, datetime.date):
        return value.isoformat()[:10]
    return str(value).removesuffix(".0") if isinstance(value, float) else str(value).strip()
