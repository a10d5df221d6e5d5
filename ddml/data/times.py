"""The times of occasions."""

from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from ddml.arrays import Array
from ddml.errors import DataError


def tidy_times(times: Array) -> Array:
    """Round off the noise of addition, so that equal times are equal and whole ones are integers."""
    rounded = np.round(times, 10) + 0.0
    return rounded.astype(np.int64) if np.all(rounded == np.floor(rounded)) else rounded


def checked_intervals(intervals: Any, n_occasions: int) -> Array:
    if intervals is None:
        return np.ones(n_occasions - 1)
    try:
        if pd.api.types.infer_dtype(list(intervals)) in ("timedelta", "timedelta64"):
            intervals = pd.to_timedelta(list(intervals)) / pd.Timedelta(days=1)
        lengths = np.array(intervals, dtype=float)
    except (TypeError, ValueError):
        raise DataError(f"intervals must be a list of numbers, not {intervals!r}.") from None
    if lengths.shape != (n_occasions - 1,):
        raise DataError(
            f"{n_occasions} occasions need a list of {n_occasions - 1} intervals, but intervals has "
            f"{lengths.size}. Give the time from each occasion to the next."
        )
    bad = np.flatnonzero(~np.isfinite(lengths) | (lengths < 0))
    if bad.size:
        raise DataError(
            f"intervals: number {bad[0] + 1} is {lengths[bad[0]]:g}. Give a finite time that is not negative."
        )
    return lengths


def occasion_times(intervals: Array, begin_time: Any) -> Array:
    if not isinstance(begin_time, Real) or not np.isfinite(float(begin_time)):
        raise DataError(f"begin_time must be a number, such as 1981, not {begin_time!r}.")
    return tidy_times(float(begin_time) + np.append(0.0, np.cumsum(intervals)))
