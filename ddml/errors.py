"""Errors and warnings, and the phrasing they share."""

import difflib
import inspect
import os
import warnings
from collections.abc import Iterable

from ddml.escaping import printable


class _PrintableError(ValueError):
    """A message quotes labels, headers and file names, which may hold a terminal's control codes."""

    def __init__(self, *args: object) -> None:
        super().__init__(*(printable(part) if isinstance(part, str) else part for part in args))


class DataError(_PrintableError):
    """The data cannot be read or used as given.

    Examples
    --------
    >>> import ddml, pandas as pd
    >>> try:
    ...     ddml.Histories(pd.DataFrame({"ch": ["101", "10"]}))
    ... except ddml.DataError as error:
    ...     print(error)
    Row 1: the history '10' has 2 occasions, but others have 3. ...
    """


class ModelError(_PrintableError):
    """A formula, an option or an analysis cannot be applied to these data.

    Examples
    --------
    >>> import ddml
    >>> try:
    ...     ddml.CJS(ddml.load_sample(), phi="~sexx")
    ... except ddml.ModelError as error:
    ...     print("Did you mean 'sex'?" in str(error))
    True
    """


class DdmlWarning(UserWarning):
    """The base of every ddml warning.

    Examples
    --------
    >>> import ddml, pandas as pd, warnings
    >>> with warnings.catch_warnings(action="ignore", category=ddml.DdmlWarning):
    ...     ddml.Histories(pd.DataFrame({"ch": ["101", "000"]})).n_animals
    1
    """


class DataWarning(DdmlWarning):
    """Part of the data was left out, or may not mean what it seems to.

    Examples
    --------
    >>> import ddml, warnings
    >>> with warnings.catch_warnings(record=True, action="always") as given:
    ...     data = ddml.Histories.from_matrix([[1, 0, 1], [0, 0, 0]])
    >>> [warning.category.__name__ for warning in given]
    ['DataWarning']
    """


class DesignWarning(DdmlWarning):
    """Columns of a design matrix were dropped because others determine them.

    Examples
    --------
    >>> import ddml, warnings
    >>> with warnings.catch_warnings(record=True, action="always") as given:
    ...     model = ddml.CJS(ddml.load_sample(), phi="~Time + time")
    >>> [warning.category.__name__ for warning in given]
    ['DesignWarning']
    """


class ConvergenceWarning(DdmlWarning):
    """A fit stopped before it reached a maximum.

    Examples
    --------
    >>> import ddml, warnings
    >>> with warnings.catch_warnings(record=True, action="always") as given:
    ...     fit = ddml.CJS(ddml.load_sample(), phi="~time").fit(maxiter=1)
    >>> [warning.category.__name__ for warning in given]
    ['ConvergenceWarning']
    """


class RangeWarning(DdmlWarning):
    """An estimate lies outside its natural range, as negative recruitment does.

    Examples
    --------
    >>> import ddml, pandas as pd, warnings
    >>> frame = pd.DataFrame({"ch": ["111", "110", "101", "100", "011"], "freq": [9, 6, 7, 5, 1]})
    >>> with warnings.catch_warnings(record=True, action="always") as given:
    ...     fit = ddml.Pradel(ddml.Histories(frame)).fit()
    >>> [warning.category.__name__ for warning in given]
    ['RangeWarning']
    """


class ReliabilityWarning(DdmlWarning):
    """A result was computed, but the data or the method do not support it well.

    Examples
    --------
    >>> import ddml, pandas as pd, warnings
    >>> frame = ddml.load_sample().to_frame()
    >>> short = frame.assign(ch=frame["ch"].str[:6]).query("ch != '000000'")
    >>> with warnings.catch_warnings(record=True, action="always") as given:
    ...     fit = ddml.DensityPradel(ddml.Histories(short[["ch"]])).fit()
    >>> [warning.category.__name__ for warning in given]
    ['ReliabilityWarning']
    """


_PACKAGE = os.path.dirname(__file__) + os.sep


def warn(message: str, category: type[DdmlWarning]) -> None:
    """Warn at the user's own line, however deep in ddml the cause lies."""
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, level = frame.f_back, level + 1
    warnings.warn(printable(message), category, stacklevel=level)


def label(value: object) -> str:
    """A level or a time as a person would write it: 3, not 3.0."""
    return f"{value:.12g}" if isinstance(value, float) else str(value)


def listing(items: Iterable[object], most: int = 8) -> str:
    """The first few items, and a count of the rest."""
    texts = [printable(label(item)) for item in items]
    rest = f" and {len(texts) - most} more" if len(texts) > most else ""
    return ", ".join(texts[:most]) + rest


def choices(name: object, known: Iterable[str]) -> str:
    """The sentence that follows an unknown name."""
    names = list(known)
    if not names:
        return "There are none to choose from."
    same_letters = [other for other in names if other.lower() == str(name).lower()]
    close = same_letters or difflib.get_close_matches(str(name), names, n=1)
    guess = f"Did you mean {close[0]!r}? " if close else ""
    return f"{guess}Choose from: {listing(names, 30)}."
