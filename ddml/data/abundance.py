"""A frame of yearly counts or estimates of abundance."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ddml.arrays import Array
from ddml.data.by_time import TIME_NAMES, checked_counts, find_column, occasions_at, require_once, row_times
from ddml.data.histories import Histories
from ddml.errors import DataError, label, listing

_PLACE = "abundance"
_ESTIMATES, _ERRORS = ("estimate", "N", "abundance"), ("se", "std_err", "stderr")


class Abundance(NamedTuple):
    """The rows of a frame that hold a value. A *series* is a class of animals by `columns`."""

    frame: pd.DataFrame
    column: Any
    error_column: Any
    rows: Array
    occasion: Array
    series: Array
    columns: list[str]
    values: Array
    covariance: Array | None  # None for counts


def abundance_scaffold(frame: Any) -> Histories:
    """The occasions and groups of abundance data that stand alone."""
    times = np.unique(row_times(_checked_frame(frame), _PLACE))
    if len(times) < 2:
        raise DataError("abundance has fewer than two times, so there is no growth to estimate.")
    known = [find_column(frame, [name]) for name in (*TIME_NAMES, *_ESTIMATES, *_ERRORS, "count", "status")]
    groups = [name for name in frame if name not in known and frame[name].dtype.kind not in "iuf"]
    # Where no time is repeated, text is only a remark.
    return Histories._scaffold(times, frame[groups].drop_duplicates() if len(times) < len(frame) else None)


def checked_abundance(frame: Any, covariance: Any, data: Histories) -> Abundance:
    given = row_times(_checked_frame(frame), _PLACE)
    occasion, columns = occasions_at(given, data._times, _PLACE), [name for name in data.groups if name in frame]
    series = _series(frame, columns, data)
    require_once(series * data.n_occasions + occasion, given, _PLACE)
    counts, estimates, errors = (find_column(frame, names) for names in (["count"], _ESTIMATES, _ERRORS))
    has_errors = errors is not None or covariance is not None
    column = (counts if estimates is None else estimates) if has_errors else counts
    if column is None or (counts is not None and estimates is not None):
        raise DataError(
            f"abundance has the columns {listing(frame)}. It needs either 'count', or 'estimate' with 'se' or "
            "abundance_cov."
        )
    values = checked_counts(frame[column], given, f"abundance[{column!r}]", whole=not has_errors)
    rows = np.flatnonzero(~np.isnan(values))
    if not np.any(values > 0):
        raise DataError(f"abundance[{column!r}] has no value above 0. Give at least two years.")
    if covariance is not None:
        covariance = _checked_covariance(covariance, rows, len(frame))
    elif errors is not None:
        se = checked_counts(frame[errors], given, f"abundance[{errors!r}]", whole=False)[rows]
        if not np.all(se > 0):
            raise DataError(
                f"abundance[{errors!r}] is missing or 0 at time {listing(given[rows][~(se > 0)])}. Give it."
            )
        covariance = np.diag(se**2)
    return Abundance(frame, column, errors, rows, occasion[rows], series[rows], columns, values[rows], covariance)


def _checked_frame(frame: Any) -> pd.DataFrame:
    if not isinstance(frame, pd.DataFrame) or frame.empty:
        raise DataError(
            "abundance must be a frame with the columns 'time' and 'count', or 'time', 'estimate' and 'se'."
        )
    return frame


def _series(frame: pd.DataFrame, columns: Sequence[str], data: Histories) -> Array:
    def keys(rows: pd.DataFrame) -> list[str]:
        return [", ".join(label(row[name]) for name in columns) for row in rows.to_dict("records")]

    known = keys(data._frame.iloc[data._partition(columns)[1]])
    series = pd.Index(known).get_indexer(keys(frame))
    if (series < 0).any():
        raise DataError(
            f"abundance has the {listing(columns)} {keys(frame)[series.argmin()]!r}, but the histories have only "
            f"{listing(known)}. Correct it."
        )
    return series


def _checked_covariance(covariance: Any, rows: Array, n_rows: int) -> Array:
    try:
        matrix = np.array(covariance, dtype=float)
    except (TypeError, ValueError):
        matrix = np.empty(0)
    if matrix.shape == (n_rows, n_rows):
        matrix = matrix[np.ix_(rows, rows)]
    if matrix.shape != (len(rows), len(rows)) or not np.isfinite(matrix).all():
        raise DataError(
            f"abundance_cov must be a {n_rows} x {n_rows} matrix of numbers, in the order of abundance's rows."
        )
    scale = np.sqrt(np.abs(np.diag(matrix))) + 1e-300
    correlation = matrix / scale / scale[:, None]
    if np.abs(correlation - correlation.T).max() > 1e-4 or np.linalg.eigvalsh(correlation)[0] < 1e-9:
        raise DataError(
            "abundance_cov is not symmetric and positive definite. Give estimates that are free in each year."
        )
    return matrix
