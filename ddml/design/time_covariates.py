"""Covariates with one value an occasion, for all animals or for each group."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ddml.arrays import Array
from ddml.data.factors import Column, as_column, distinct_rows
from ddml.data.views import Encounters
from ddml.design.logicals import is_logical
from ddml.errors import DataWarning, ModelError, label, listing, warn


@dataclass(frozen=True)
class TimeCovariate:
    """`by` names the columns of the data whose levels have values of their own."""

    values: Column  # by group and within that by occasion, with a last group that has none if `by` is given
    n_occasions: int
    is_logical: bool
    by: tuple[str, ...] = ()
    groups: tuple[tuple[str, ...], ...] = ()

    def at(self, occasion: Array, levels: Sequence[Column]) -> Column:
        """`levels` holds a column for each of `by`. The value is missing for a group that was not given."""
        if not self.by:
            return self.values[occasion]
        codes, names = _groups_of(levels)
        known = {group: code for code, group in enumerate(self.groups)}
        group = np.array([known.get(name, len(known)) for name in names], dtype=int)[codes]
        return self.values[group * self.n_occasions + occasion]


def align_time_covariates(covariates: Any, times: Array) -> dict[str, Column]:
    """Each covariate with a value for every occasion, missing where none was given.

    Frames and Series are matched by their index. A list may leave out the last occasion, at which no
    interval starts.
    """
    return {name: covariate.values for name, covariate in _shared(_by_time(covariates), times).items()}


def time_covariates_of(covariates: Any, data: Encounters) -> dict[str, TimeCovariate]:
    """As `align_time_covariates`, but a frame may have a row for each time and group of these data."""
    table, by = _with_groups(covariates, data)
    if not by:
        return _shared(table, data.times)
    codes, groups = _groups_of([as_column(table[name]) for name in by])
    rows = [table[codes == code] for code in range(len(groups))]
    for group, of_group in zip(groups, rows, strict=True):
        if of_group.index.has_duplicates:
            raise ModelError(
                f"time_covariates has the time {label(of_group.index[of_group.index.duplicated()][0])} twice for "
                f"{group_name(by, group)}. Keep one row for each time and group."
            )
    found, wanted = {}, np.round(data.times.astype(float), 8)
    for name in table.columns.drop(by):
        # The checks of the times are those of a shared covariate.
        _aligned(str(name), table[name][~table.index.duplicated()], data.times)
        parts = [part[name].set_axis(np.round(part.index.to_numpy(dtype=float), 8)) for part in (*rows, table[:0])]
        values = pd.concat([_with_room_for_gaps(part).reindex(wanted) for part in parts])
        found[str(name)] = TimeCovariate(as_column(values), len(wanted), is_logical(table[name]), (*by,), (*groups,))
    return found


def warn_of_one_group(covariates: Any, data: Encounters) -> None:
    table, by = _with_groups(covariates, data)
    for name in data.groups if isinstance(table, pd.DataFrame) and not by else ():
        if name in table and set(map(label, table[name])) & set(map(label, data.frame[name].unique())):
            warn(
                f"time_covariates has a column {name!r}, but one row for each time, so all groups share its values. "
                f"Give a row for each time and {name}, or drop that column.",
                DataWarning,
            )


def groups_behind(names: Iterable[str], covariates: Any, data: Encounters) -> list[str]:
    """The columns of the data that these variables are, or by which they differ as time covariates."""
    by = {name: covariate.by for name, covariate in time_covariates_of(covariates, data).items()}
    return list(dict.fromkeys(column for name in names for column in by.get(name, [name]) if column in data.covariates))


def time_covariates_table(covariates: Any, data: Encounters) -> pd.DataFrame:
    """One frame that gives the same covariates again, in whatever form they came."""
    table, by = _with_groups(covariates, data)
    if by:
        return table.rename_axis("time")
    columns = {
        name: pd.array(covariate.values, dtype="boolean")
        if covariate.is_logical and covariate.values.dtype.kind == "f"
        else covariate.values
        for name, covariate in _shared(table, data.times).items()
    }
    return pd.DataFrame(columns, index=pd.Index(data.times, name="time"))


def group_levels(covariate: TimeCovariate, rows: pd.DataFrame, data: Encounters) -> list[Column] | None:
    """The group of each row, or None if the rows do not say. They need not if the data have only one."""
    only = {name: levels[0] for name in covariate.by if len(levels := data.frame[name].unique()) == 1}
    rows = rows.assign(**only)
    return [as_column(rows[name]) for name in covariate.by] if set(covariate.by) <= set(rows) else None


def group_name(by: Sequence[str], levels: Iterable[object]) -> str:
    return " and ".join(f"{name} {label(level)}" for name, level in zip(by, levels, strict=True))


def _by_time(covariates: Any) -> Any:
    """A frame gets its times as its index, and any other levels of that as columns."""
    if covariates is None:
        return {}
    if isinstance(covariates, pd.Series) and covariates.name is not None:
        covariates = covariates.to_frame()
    if isinstance(covariates, Mapping):
        return covariates
    if not isinstance(covariates, pd.DataFrame):
        raise ModelError(
            "time_covariates must be a frame indexed by time, or a dict of lists such as {'flood': [0, 1, 0]}."
        )
    if covariates.columns.has_duplicates:
        raise ModelError("time_covariates has two columns of the same name. Rename one.")
    index = covariates.index
    if index.nlevels > 1 or ("time" in covariates and covariates["time"].duplicated().any()):
        levels = {name: index.get_level_values(name) for name in index.names if isinstance(name, str)}
        covariates = covariates.assign(**{name: levels[name] for name in levels if name not in covariates})
        covariates = covariates.reset_index(drop=True)
        if "time" not in covariates and "year" not in covariates:
            raise ModelError("time_covariates has an index of several levels, but none called 'time'. Name them.")
    if "time" in covariates:
        return covariates.set_index("time")
    if "year" in covariates and covariates.index.equals(pd.RangeIndex(len(covariates))):
        return covariates.set_index("year", drop=False)
    return covariates


def _with_groups(covariates: Any, data: Encounters) -> tuple[Any, list[str]]:
    """The covariates by time, and the columns that name each row's group."""
    table = _by_time(covariates)
    if not isinstance(table, pd.DataFrame):
        return table, []
    by = [name for name in data.groups if name in table]
    # Rows that were filtered or stacked keep their row numbers, which are no times.
    is_numbered = bool(by) and "year" in table and table.index.name is None
    if is_numbered and table["year"].duplicated().any() and not table.duplicated(["year", *by]).any():
        table = table.set_index("year", drop=False)
    if not table.index.has_duplicates:
        # What is left of such a frame, when it and the data are cut down to one group.
        is_alone = all(len({*map(label, table[name]), *map(label, data.frame[name].unique())}) == 1 for name in by)
        return table, by * is_alone
    for name in data.covariates:
        if name in table and name not in by and (not by or table.set_index(by, append=True).index.has_duplicates):
            by.append(name)
    for name in by:
        if table[name].hasnans:
            raise ModelError(f"time_covariates has a row without a {name}. Fill it in, or remove the row.")
    return table, by


def _groups_of(levels: Sequence[Column]) -> tuple[Array, list[tuple[str, ...]]]:
    """Each row's group, and each group's levels as they are written, so that 1 and 1.0 are one."""
    codes, first = distinct_rows(levels, len(levels[0]))
    return codes, [tuple(label(column[row]) for column in levels) for row in first]


def _with_room_for_gaps(values: pd.Series) -> pd.Series:
    return values.astype("boolean") if is_logical(values) else values


def _shared(covariates: Any, times: Array) -> dict[str, TimeCovariate]:
    aligned = {str(name): _aligned(str(name), values, times) for name, values in covariates.items()}
    return {name: TimeCovariate(as_column(values), len(times), is_logical(values)) for name, values in aligned.items()}


def _aligned(name: str, values: Any, times: Array) -> pd.Series:
    place = f"time_covariates[{name!r}]"
    span = f"{label(times[0])} to {label(times[-1])}"
    if isinstance(values, Mapping):
        values = pd.Series(values)
    if not isinstance(values, pd.Series):
        if np.ndim(values) != 1 or len(values) not in (len(times), len(times) - 1):
            raise ModelError(
                f"{place} has {np.size(values)} value(s). Give a list with one for each of the {len(times)} "
                f"occasions, {span}."
            )
        return pd.Series(values).reindex(range(len(times)))
    index = values.index
    if index.dtype.kind not in "iuf" or index.has_duplicates:
        raise ModelError(
            f"{place} must be indexed by time, with each time once and as a number ({span}). In a model of capture "
            "histories it may differ by group: give a frame with a column 'time' and the data's grouping columns."
        )
    index = pd.Index(np.round(index.to_numpy(dtype=float), 8))
    # Row numbers 0, 1, 2 overlap the times 1, 2, 3, and would shift every value by one occasion.
    numbered = isinstance(values.index, pd.RangeIndex) and values.index.start == 0 and values.index.name is None
    wanted = np.round(times.astype(float), 8)
    if (numbered and times[0] != 0) or not index.isin(wanted).any():
        raise ModelError(
            f"{place} is indexed by {listing(values.index, 3)}, but the occasions' times are {span}. Index "
            "it by those times, set begin_time in the data, or pass a dict of lists."
        )
    return values.set_axis(index).reindex(wanted)
