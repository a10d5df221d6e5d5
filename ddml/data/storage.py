"""What capture histories hold, and the checks on the way in."""

import copy
from collections.abc import Sequence
from typing import Self

import numpy as np
import pandas as pd

from ddml.arrays import Array
from ddml.data import checks
from ddml.data.ages import InitialAge, with_initial_age
from ddml.data.factors import Column, as_column, as_factor, distinct_rows
from ddml.data.headers import Occasions
from ddml.data.live_dead import warn_of_live_dead
from ddml.data.sheet import Reading
from ddml.data.summaries import Summaries
from ddml.data.times import checked_intervals, occasion_times
from ddml.errors import DataError, DataWarning, listing, warn


class Storage(Summaries):
    """The part of `Histories` that holds the arrays, which the models read."""

    @property
    def _covariates(self) -> list[str]:
        return list(self._frame.columns[2:])

    def _load(
        self, frame: pd.DataFrame, place: checks.Place, groups: Sequence[str] | None, initial_age: InitialAge = None
    ) -> None:
        frame = frame.rename(columns=str)
        if frame.columns.has_duplicates:
            raise DataError(f"Two columns are called {frame.columns[frame.columns.duplicated()][0]!r}. Rename one.")
        if "ch" not in frame:
            raise DataError(
                f"The data have no column 'ch' of capture histories, only {listing(frame)}. Rename that "
                "column, or use Histories.from_matrix if each occasion has a column of its own."
            )
        if frame.empty:
            raise DataError("The data have no rows. Give at least one capture history.")
        symbols = checks.checked_symbols(frame["ch"], place)
        freq = checks.checked_frequencies(frame, place)
        caught = (symbols != ord("0")) & (symbols != ord("."))
        seen = caught.any(axis=1)
        keep = seen & (freq != 0)
        if not keep.any():
            raise DataError("No animal was caught: every row has freq 0 or a history without a capture.")
        self._notes: tuple[str, ...] = ()
        if (unseen := np.flatnonzero(~seen & (freq != 0))).size:
            self._notes = (f"Left out {np.abs(freq[unseen]).sum()} animal(s) whose history has no capture",)
            warn(f"{self._notes[0]}: {listing([*map(place, unseen[:3].tolist()), *unseen[3:]], 3)}.", DataWarning)
        others = [name for name in frame if name not in ("ch", "freq")]
        kept = frame.assign(freq=freq).loc[keep, ["ch", "freq", *others]].reset_index(drop=True).infer_objects()
        checks.warn_of_mixed_columns(kept[others])
        self._groups = checks.checked_groups(kept[others], groups, symbols.shape[1])
        kept = with_initial_age(kept, self._groups, initial_age)
        for name in self._groups:
            if kept[name].dtype.kind in "iuf":
                kept[name] = as_factor(kept[name])
        self._frame, self._symbols, self._caught, self._freq = kept, symbols[keep], caught[keep], freq[keep]

    def _set_times(self, intervals: Sequence[float] | None, begin_time: float) -> None:
        self._intervals = checked_intervals(intervals, self._symbols.shape[1])
        self._times = occasion_times(self._intervals, begin_time)

    @classmethod
    def _built(
        cls,
        frame: pd.DataFrame,
        place: checks.Place,
        groups: Sequence[str] | None,
        occasions: Occasions,
        intervals: Sequence[float] | None = None,
        begin_time: float | None = None,
        initial_age: InitialAge = None,
    ) -> Self:
        """The times are those given, or else those that the table stated."""
        data = cls.__new__(cls)
        data._load(frame, place, groups, initial_age)
        if intervals is None and occasions.has_gaps:
            warn(
                f"The columns {listing(occasions.names)} skip some numbers, but are taken as 1 apart. Pass intervals.",
                DataWarning,
            )
        data._notes += (f"Times are in {occasions.unit}",) * (intervals is None and bool(occasions.unit))
        data._set_times(
            occasions.intervals if intervals is None else intervals,
            occasions.begin_time if begin_time is None else begin_time,
        )
        return data

    @classmethod
    def _restored(
        cls, frame: pd.DataFrame, groups: Sequence[str], intervals: Sequence[float], begin_time: float
    ) -> Self:
        """Saved data must come back as they were fitted, so no row is doubted."""
        return cls._built(frame, "Row {}".format, groups, Occasions([]), intervals, begin_time)

    @classmethod
    def _from_reading(
        cls,
        found: Reading,
        groups: Sequence[str] | None,
        covariates: Sequence[str],
        id: str | None,
        unit: str | None,
        intervals: Sequence[float] | None = None,
        begin_time: float | None = None,
        initial_age: InitialAge = None,
    ) -> Self:
        if unit is not None and intervals is not None:
            raise DataError("intervals already set the unit of time. Leave unit out.")
        if found.site is not None:
            others = [groups] if isinstance(groups, str) else list(groups or ())
            groups = others if found.site in others else [found.site, *others]
            covariates = [name for name in covariates if name != found.site]
        data = cls._built(
            found.frame, found.place, groups, found.occasions.in_unit(unit), intervals, begin_time, initial_age
        )
        left_out = (id, *covariates, *(found.ungrouped if groups is None else ()))
        data._groups = tuple(name for name in data._groups if name not in left_out)
        data._notes = (*found.notes, *data._notes)
        named = (id, *(() if groups is None else data._groups))
        checks.warn_of_numbers_as_text(data._frame[[name for name in data._covariates if name not in named]])
        if found.may_be_live_dead and intervals is None:
            warn_of_live_dead(data._symbols, data._freq)
        return data

    def _with_frame(self, frame: pd.DataFrame) -> Self:
        """Other animals on the same occasions and in the same groups."""
        data = copy.copy(self)
        data._load(frame, "Row {}".format, self._groups)
        return data

    def _dots(self, *, after_first: bool = False) -> Array | None:
        """The occasions on which each row was not sought, or None if there are none."""
        dots = self._symbols == ord(".")
        if after_first and dots.any():
            dots &= np.logical_or.accumulate(self._caught, axis=1)
        return dots if dots.any() else None

    def _equals(self, other: "Storage") -> bool:
        same_times = np.array_equal(self._intervals, other._intervals) and self._times[0] == other._times[0]
        return same_times and self._groups == other._groups and self._frame.equals(other._frame)

    def _column(self, name: str) -> Column:
        return as_column(self._frame[name])

    def _partition(self, names: Sequence[str]) -> tuple[Array, Array]:
        """Each row's class by these columns, in level order, and the first row of each class."""
        return distinct_rows(map(self._column, names), len(self._freq), sort=True)
