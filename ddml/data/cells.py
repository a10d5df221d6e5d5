"""A column as its distinct texts, so that the work on a million cells is done once for each."""

import datetime
from collections.abc import Callable, Iterable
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
        if isinstance(column, pd.Series) and isinstance(column.dtype, pd.CategoricalDtype) and not column.hasnans:
            codes, used = pd.factorize(column.cat.codes.to_numpy())
            given = column.cat.categories.take(used).tolist()
        else:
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

    def used(self) -> "Cells":
        """Without the texts of rows that were left out."""
        return self if np.bincount(self.codes, minlength=len(self.texts)).all() else self.rows(slice(None))

    def among(self, texts: Iterable[str]) -> Array:
        chosen = set(texts)
        return self.spread([text in chosen for text in self.texts], bool)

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
        is_text = dtype is object and isinstance(values, list)
        return (np.fromiter(values, object, len(values)) if is_text else np.array(values, dtype=dtype))[self.codes]


def history_series(texts: Array, index: pd.Index | None = None) -> pd.Series:
    """As objects, since pandas' text type would be unpacked again at once for the checks."""
    return pd.Series(texts, index, dtype=object)


def joined_texts(column: pd.Series) -> str:
    """A column's texts, one a line, for a quick search. A Categorical gives each of its categories once."""
    if column.dtype.kind in "biufmM":
        return ""
    values = (column.cat.categories if isinstance(column.dtype, pd.CategoricalDtype) else column).tolist()
    try:
        return "\n".join(values)
    except TypeError:
        return "\n".join(value for value in values if isinstance(value, str))


def blank_cells(column: pd.Series) -> Array:
    if isinstance(column.dtype, pd.CategoricalDtype):
        # A missing value has the code -1, and so takes the last place.
        return np.append(column.cat.categories.to_numpy(dtype=object) == "", True)[column.cat.codes.to_numpy()]
    if column.dtype.kind in "biufmM":
        return column.isna().to_numpy()
    return column.isna().to_numpy() | column.astype(object).isin([""]).to_numpy()


def as_text(value: Any) -> str:
    if value is None or value is pd.NA or value != value:
        return ""
    if isinstance(value, datetime.date):
        return value.isoformat()[:10]
    return str(value).removesuffix(".0") if isinstance(value, float) else str(value).strip()
