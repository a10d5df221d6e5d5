"""The age of each animal at its first capture."""

from collections.abc import Mapping, Sequence
from numbers import Real
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from ddml.errors import DataError, choices, label, listing

INITIAL_AGE = "initial_age"
# The second is the spelling of the R package marked.
_SPELLINGS = (INITIAL_AGE, "initial.age")

InitialAge: TypeAlias = str | Mapping[Any, float] | None


def age_column(columns: Sequence[str]) -> str | None:
    return next((name for name in _SPELLINGS if name in columns), None)


def with_initial_age(frame: pd.DataFrame, groups: Sequence[str], option: InitialAge) -> pd.DataFrame:
    """The frame with a checked column of ages, if it has one or the option makes one."""
    name = age_column(list(frame))
    if option is not None:
        if name and option != name:
            raise DataError(f"The data already have a column {name!r}. Leave initial_age out, or rename the column.")
        name = name or INITIAL_AGE
        frame = frame.assign(**{name: _ages(frame, groups, option)})
    if name:
        ages = pd.to_numeric(frame[name].astype(object), errors="coerce").to_numpy(dtype=float)
        if (bad := np.flatnonzero(~(np.isfinite(ages) & (ages >= 0)))).size:
            raise DataError(
                f"The initial age of an animal with the history {frame['ch'].iloc[bad[0]]} is "
                f"{frame[name].tolist()[bad[0]]!r}. Give a number that is not negative, in the unit of the intervals."
            )
    return frame


def _ages(frame: pd.DataFrame, groups: Sequence[str], option: Any) -> Any:
    if isinstance(option, str):
        if option not in frame:
            raise DataError(f"initial_age: the data have no column {option!r}. {choices(option, frame.columns[2:])}")
        return frame[option]
    if not isinstance(option, Mapping) or not all(isinstance(age, Real) for age in option.values()):
        raise DataError("initial_age is a column's name, or an age for each group, as in {'chick': 0, 'adult': 1}.")
    ages = {label(level): age for level, age in option.items()}
    levels = {name: frame[name].astype(object).map(label) for name in groups}
    matching = [name for name, values in levels.items() if set(values) <= set(ages)]
    if len(matching) != 1:
        known = "; ".join(f"{name}: {listing(values.unique())}" for name, values in levels.items()) or "none"
        raise DataError(
            f"initial_age must give an age for each level of one grouping column, but it names {listing(ages)}. "
            f"The groups are {known}."
        )
    return levels[matching[0]].map(ages)
