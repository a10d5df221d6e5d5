"""Yearly numbers that go with a study, matched to its occasions by their times."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from ddml.arrays import Array
from ddml.data.frames import as_pandas
from ddml.errors import DataError, label, listing

TIME_NAMES = ("time", "year", "occasion")


def find_column(frame: pd.DataFrame, names: Sequence[str]) -> Any:
    """The first of these that the frame has, in any letter case, or None."""
    known = {str(column).strip().lower(): column for column in frame}
    return next((known[name.lower()] for name in names if name.lower() in known), None)


def row_times(frame: Any, place: str) -> Array:
    """The time of each row: a column that says so, or else an index that is not just row numbers."""
    if isinstance(frame, pd.DataFrame) and frame.columns.has_duplicates:
        raise DataError(f"{place} has two columns of the same name. Rename one.")
    name = find_column(frame, TIME_NAMES) if isinstance(frame, pd.DataFrame) else None
    index = frame.index
    if name is None and isinstance(index, pd.RangeIndex) and index.start == 0 and index.name is None:
        cure = "Add a column 'time'" if isinstance(frame, pd.DataFrame) else "Index it by time, or pass a list"
        raise DataError(f"{place} has row numbers, but no times. {cure}.")
    given = pd.Series(index.to_flat_index() if name is None else frame[name])
    times = pd.to_numeric(given.astype(object), errors="coerce").to_numpy(dtype=float, na_value=np.nan)
    if not np.isfinite(times).all():
        raise DataError(f"{place} has the time {given[~np.isfinite(times)].tolist()[0]!r}. Give each time as a number.")
    return times


def occasions_at(given: Array, times: Array, place: str) -> Array:
    """The occasion of each given time."""
    occasions = pd.Index(np.round(times.astype(float), 8)).get_indexer(np.round(given, 8))
    if (occasions < 0).any():
        raise DataError(
            f"{place} has the time(s) {listing(np.unique(given[occasions < 0]))}, but the occasions are at "
            f"{listing(times, 4)}, ending at {label(times[-1])}. Set begin_time and intervals in the data, or leave "
            "those times out."
        )
    return occasions


def require_once(keys: Array, given: Array, place: str) -> None:
    if (again := pd.Index(keys).duplicated()).any():
        raise DataError(f"{place} has the time(s) {listing(np.unique(given[again]))} twice. Keep one row for each.")


def checked_counts(values: Any, given: Array, place: str, *, whole: bool, least: float = 0.0) -> Array:
    """Numbers that are not negative, with NaN for those that are missing."""
    column = pd.Series(values).astype(object)
    numbers = pd.to_numeric(column, errors="coerce").to_numpy(dtype=float, na_value=np.nan)
    valid = (numbers >= least) & (np.abs(numbers) < 1e15) & ((numbers == np.round(numbers)) | (not whole))
    if (bad := column.notna().to_numpy() & ~valid).any():
        kind = ("a whole number" if whole else "a number") + (" that is not negative" if least == 0 else "")
        raise DataError(
            f"{place} is {listing(column[bad])} at time {listing(given[bad])}. Give {kind}, or NaN if it is missing."
        )
    return numbers


def counts_by_occasion(counts: Any, times: Array, place: str, *, whole: bool) -> Array:
    """A count for each occasion from a list, or from a Series, dict or frame by time. Missing ones are NaN."""
    if isinstance(counts := as_pandas(counts), pd.DataFrame):
        if (name := find_column(counts, ["count"])) is None:
            raise DataError(f"{place} is a frame without a column 'count'. Pass one column, indexed by time.")
        counts = pd.Series(counts[name].to_numpy(), row_times(counts, place))
    if isinstance(counts, Mapping):
        counts = pd.Series(counts)
    if not isinstance(counts, pd.Series):
        if isinstance(counts, str) or np.asarray(counts, dtype=object).shape != times.shape:
            raise DataError(
                f"{place} has {np.asarray(counts, dtype=object).size} value(s), but there are {len(times)} occasions, "
                f"from {label(times[0])} to {label(times[-1])}. Give one for each, or a Series indexed by time."
            )
        return checked_counts(counts, times, place, whole=whole)
    given, numbers = row_times(counts, place), np.full(len(times), np.nan)
    occasions = occasions_at(given, times, place)
    require_once(occasions, given, place)
    numbers[occasions] = checked_counts(counts, given, place, whole=whole)
    return numbers
