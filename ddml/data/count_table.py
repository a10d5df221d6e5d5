"""A published table of Jolly's counts, with a row an occasion."""

from typing import Any

import numpy as np
import pandas as pd

from ddml.arrays import Array
from ddml.data.frames import as_pandas
from ddml.data.times import tidy_times
from ddml.errors import DataError, DataWarning, label, listing, warn

# Tables leave blank the counts that are 0 by definition.
_MAY_BE_BLANK = {"n": [], "m": [0], "R": [-1], "r": [-1], "z": [0, -1]}


def checked_counts(frame: Any) -> tuple[dict[str, Array], Array]:
    """The counts n, m, R, r and z, and the times of the occasions."""
    frame = as_pandas(frame)
    if not isinstance(frame, pd.DataFrame) or frame.columns.has_duplicates:
        raise DataError("from_counts needs a DataFrame with one column each of n, m, R, r and z.")
    if absent := [letter for letter in _MAY_BE_BLANK if letter not in frame]:
        raise DataError(
            f"The table has no column {listing(absent)}. It needs n (caught), m (marked), R (released), "
            "r (caught again) and z (missed, but caught earlier and later)."
        )
    if len(frame) < 2:
        raise DataError("The table needs a row for each occasion, and has fewer than two.")
    times = _times(frame)
    counts = {letter: _whole_numbers(frame[letter], blanks, times) for letter, blanks in _MAY_BE_BLANK.items()}
    for part, whole in ("mn", "Rn", "rR"):
        if (over := np.flatnonzero(counts[part] > counts[whole])).size:
            raise DataError(
                f"At time {label(times[over[0]])}, {part} is {counts[part][over[0]]} but {whole} is only "
                f"{counts[whole][over[0]]}. Check the columns' names and that row."
            )
    m, r, z = (counts[letter] for letter in "mrz")
    if m[0] or z[0] or r[-1] or z[-1]:
        raise DataError("m and z must be 0 in the first row, and r and z in the last. Give the whole study.")
    if (broken := np.flatnonzero(z[1:] + m[1:] != z[:-1] + r[:-1])).size:
        warn(
            f"The counts disagree at time {listing(times[broken + 1])}: z + m should equal z + r of the "
            "occasion before. They are used as given; check them for a misprint.",
            DataWarning,
        )
    return counts, times


def _times(frame: pd.DataFrame) -> Array:
    named = frame.reset_index() if frame.index.name in ("time", "occasion") and frame.index.name not in frame else frame
    name = next((name for name in ("time", "occasion") if name in named), None)
    if name is None:
        return np.arange(1, len(frame) + 1)
    times = pd.to_numeric(named[name], errors="coerce").to_numpy(dtype=float, na_value=np.nan)
    if named[name].dtype.kind == "M" or not (np.isfinite(times).all() and np.all(np.diff(times) > 0)):
        raise DataError(f"Column {name!r} must hold numbers that rise from row to row. Sort or correct it.")
    return tidy_times(times)


def _whole_numbers(column: pd.Series, may_be_blank: list[int], times: Array) -> Array:
    numbers = pd.to_numeric(column, errors="coerce").to_numpy(dtype=float, na_value=np.nan, copy=True)
    for row in may_be_blank:
        if pd.isna(column.iloc[row]):
            numbers[row] = 0.0
    if (bad := np.flatnonzero(~((numbers >= 0) & (numbers < 1e15)) | (numbers != np.round(numbers)))).size:
        raise DataError(
            f"At time {label(times[bad[0]])}, {column.name} is {column.tolist()[bad[0]]!r}. Give a count of animals."
        )
    return numbers.astype(np.int64)
