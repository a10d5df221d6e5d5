"""Capture histories."""

from __future__ import annotations

import copy
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from ddml.arrays import Array
from ddml.data import checks
from ddml.data.ages import InitialAge, with_initial_age
from ddml.data.capture_times import Period
from ddml.data.display import described
from ddml.data.factors import Column, as_column, as_factor, distinct_rows
from ddml.data.files import FilePath, write_atomically
from ddml.data.headers import Occasions
from ddml.data.matrix import as_table, frame_from_matrix, history_texts
from ddml.data.periods import collapsed
from ddml.data.records import Records, frame_from_records
from ddml.data.summaries import Summaries
from ddml.data.times import checked_intervals, occasion_times
from ddml.data.unmarked import with_unmarked_rows
from ddml.data.writing import inp_text
from ddml.errors import DataError, DataWarning, choices, listing, warn
from ddml.expressions import Expression


class Histories(Summaries):
    """The capture histories of a study, with the times of its occasions.

    Parameters
    ----------
    frame : DataFrame
        The column ``ch`` holds histories as text. ``freq``, if present, counts the animals in each row,
        and is negative for those that were not released at their last capture. Other columns are
        covariates.
    intervals : sequence of float, optional
        The time from each occasion to the next; 1 by default. Rates are per unit of this time.
    begin_time : float
        The time of the first occasion.
    groups : sequence of str, optional
        The columns whose combinations are the groups. By default, every column of text, categories or
        truth values that is not an identifier. An empty list pools all animals.
    initial_age : str or dict, optional
        The age at first capture, to which the design variable ``age`` adds: a column's name, or an age for each
        level of a group, as in ``{"chick": 0, "adult": 1}``. A column called ``initial_age`` is used unasked.

    Examples
    --------
    >>> import ddml, pandas as pd
    >>> frame = pd.DataFrame({"ch": ["110", "011", "101"], "freq": [4, 3, -1]})
    >>> ddml.Histories(frame, begin_time=2001).counts()
          n  m  u  R  r  z  d
    time
    2001  5  0  5  5  5  0  0
    2002  7  4  3  7  3  1  0
    2003  4  4  0  3  0  0  1
    """

    def __init__(
        self,
        frame: pd.DataFrame,
        intervals: Sequence[float] | None = None,
        begin_time: float = 1,
        *,
        groups: Sequence[str] | None = None,
        initial_age: InitialAge = None,
    ) -> None:
        if not isinstance(frame, pd.DataFrame):
            raise DataError(
                f"Histories needs a pandas DataFrame with a column 'ch', not a {type(frame).__name__}. "
                "Use ddml.read for a file, and Histories.from_matrix for an array."
            )
        self._load(frame, checks.row_place(frame), groups, initial_age)
        self._set_times(intervals, begin_time)

    @classmethod
    def from_matrix(
        cls,
        matrix: Any,
        *,
        intervals: Sequence[float] | None = None,
        begin_time: float | None = None,
        covariates: Sequence[str] = (),
        groups: Sequence[str] | None = None,
        occasions: Sequence[Any] | None = None,
        blank: str | None = None,
        dayfirst: bool | None = None,
    ) -> Histories:
        """Histories from an array or frame of 0 and 1, with one row an animal and one column an occasion.

        In a frame, ``freq``, ``id`` and the columns named in `covariates` or `groups` are not occasions.
        If headers are years (``y2002``), dates or one numbered series (``t1``, ``t2``), those columns alone
        are the occasions. Years and dates give the intervals, the latter in days, and years the first time.
        `occasions` names the columns outright. Among marks alone, a blank means not caught; beside zeros, `blank` must
        say ``"0"`` or ``"."``.

        Examples
        --------
        >>> import ddml
        >>> ddml.Histories.from_matrix([[1, 0, 1], [0, 1, 1]]).to_frame()["ch"].tolist()
        ['101', '011']
        """
        table, others = as_table(matrix), [*as_names(covariates), *as_names(groups)]
        place = checks.row_place(table)
        frame, found = frame_from_matrix(table, place, others, occasions, blank, dayfirst)
        return cls._built(frame, place, groups, found, intervals, begin_time)

    @classmethod
    def from_records(
        cls,
        frame: pd.DataFrame,
        *,
        id: str,
        time: str,
        period: Period = None,
        secondary: str | None = None,
        state: str | None = None,
        lost: str | None = None,
        caught: str | None = None,
        occasions: Sequence[float] | None = None,
        dayfirst: bool | None = None,
        covariates: Sequence[str] = (),
        groups: Sequence[str] | None = None,
    ) -> Histories:
        """Histories from a frame with one row a capture. Of each other column, an animal keeps its first value.

        Parameters
        ----------
        id, time : str
            The columns of the animal, and of a number or a date.
        period : str, tuple or dict, optional
            What joins dates into an occasion: ``"year"``, ``"month"`` or ``"day"``, the default; a yearly season, as in
            ``("04-15", "08-31")``; or each season's time with its first and last date.
        secondary : str, optional
            For a robust design, the column of numbers or dates that orders the occasions within a period.
        state, lost, caught : str, optional
            Columns that give the state, mark a loss on capture, and mark the rows that are captures at all.
        occasions : list of float, optional
            Every time that was sampled. By default, those without a capture are taken as not sampled.
        dayfirst : bool, optional
            Needed only if the dates leave the order of day and month open, and it matters.
        covariates, groups : list of str, optional
            Columns that have no other role, and those that form the groups.

        Examples
        --------
        >>> import ddml, pandas as pd
        >>> rows = pd.DataFrame({"ring": ["A", "B", "A"], "year": [2001, 2002, 2004]})
        >>> ddml.Histories.from_records(rows, id="ring", time="year").to_frame()["ch"].tolist()
        ['101', '010']
        """
        table, roles = as_table(frame), Records(id, time, period, secondary, state, lost, caught, occasions, dayfirst)
        others = [*as_names(covariates), *as_names(groups)]
        animals, found, notes = frame_from_records(table, checks.row_place(table), roles, others)
        data = cls._built(animals, checks.row_place(animals), groups, found)
        data._groups = tuple(name for name in data._groups if name not in (id, *as_names(covariates)))
        data._notes += tuple(notes)
        return data

    @property
    def groups(self) -> list[str]:
        """The names of the columns whose combinations are the groups."""
        return list(self._groups)

    def to_frame(self) -> pd.DataFrame:
        """A copy of the data: ``ch``, ``freq`` (negative: not released) and the covariates.

        Examples
        --------
        >>> import ddml
        >>> ddml.Histories.from_matrix([[1, 0, 1], [0, 1, 1]]).to_frame()
            ch  freq
        0  101     1
        1  011     1
        """
        return self._frame.copy()

    def subset(self, query: str) -> Histories:
        """The animals for which a query on the columns holds, such as ``"sex == 'Male'"``.

        Examples
        --------
        >>> import ddml
        >>> ddml.load_sample().subset("sex == 'Male'").to_frame()["sex"].unique().tolist()
        ['Male']
        """
        expression = Expression(query, f"subset({query!r})" if isinstance(query, str) else "subset", DataError)
        for name in expression.names:
            if name not in self._frame:
                raise DataError(f"subset({query!r}): no column {name!r}. {choices(name, self._frame)}")
        chosen = expression.select(self._column, len(self._freq))
        if not chosen.any():
            values = "; ".join(f"{name}: {listing(self._frame[name].unique())}" for name in expression.names)
            raise DataError(f"subset({query!r}) selects no animal. The columns hold {values}.")
        return self._with_frame(self._frame[chosen])

    def collapse_states(self) -> Histories:
        """The same histories with 1 for a capture in any state."""
        return self._with_frame(self._frame.assign(ch=history_texts(self._caught, self._dots())))

    def collapse_periods(self) -> Histories:
        """One occasion for each primary period of a robust design, with the state of the first capture in it.

        Examples
        --------
        >>> import ddml, pandas as pd
        >>> data = ddml.Histories(pd.DataFrame({"ch": ["0100", "1101"]}), intervals=[0, 1, 0])
        >>> data.collapse_periods().to_frame()["ch"].tolist()
        ['10', '11']
        """
        if not self._intervals.any():
            raise DataError("Every interval is 0, so the study has one primary period. Give the time between periods.")
        texts = history_texts(*collapsed(self._symbols, self._caught, self._intervals))
        data = self._with_frame(self._frame.assign(ch=texts))
        data._set_times(self._intervals[self._intervals > 0].tolist(), self._times[0])
        return data

    def with_unmarked(self, counts: Any) -> Histories:
        """These histories and the unmarked animals that were counted, for ``Pradel(resighting=True)``.

        Each such animal is a history with one sighting and no release, and has 1 in a new column, ``unmarked``.

        Parameters
        ----------
        counts : list, Series or DataFrame
            A count for each occasion. A Series is indexed by time. Data with groups need a frame with the columns
            ``time``, ``count`` and those of the groups.

        Examples
        --------
        >>> import ddml
        >>> ddml.Histories.from_matrix([[1, 0, 1], [0, 1, 1]]).with_unmarked([5, 7, 4]).counts()["d"].tolist()
        [5, 7, 4]
        """
        return self._with_frame(with_unmarked_rows(counts, self._frame, self._groups, self._times))

    def to_inp(self, path: FilePath) -> dict[str, Any]:
        """Write a .inp file for MARK, and return the options with which `read` gives these data back.

        A comment at its top says the same. Columns of text that are no groups stand in comments.

        Examples
        --------
        >>> import ddml, pathlib, tempfile
        >>> path = pathlib.Path(tempfile.mkdtemp()) / "sample.inp"
        >>> ddml.read(path, **ddml.load_sample().to_inp(path)).groups
        ['sex']
        """
        text, options = inp_text(self)
        write_atomically(path, text)
        return options

    def __repr__(self) -> str:
        return described(self)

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
        self._groups = checks.checked_groups(kept[others], groups)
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
    ) -> Histories:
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
    def _scaffold(cls, times: Array, classes: pd.DataFrame | None = None) -> Histories:
        """Times and groups on which to lay out a design, for data that are no capture histories."""
        frame = pd.DataFrame(index=[0]) if classes is None or classes.empty else classes
        return cls(frame.assign(ch="1" * len(times), freq=1), np.diff(times).tolist(), times[0], groups=list(frame))

    def _with_frame(self, frame: pd.DataFrame) -> Histories:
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

    def _equals(self, other: Histories) -> bool:
        same_times = np.array_equal(self._intervals, other._intervals) and self._times[0] == other._times[0]
        return same_times and self._groups == other._groups and self._frame.equals(other._frame)

    def _column(self, name: str) -> Column:
        return as_column(self._frame[name])

    def _partition(self, names: Sequence[str]) -> tuple[Array, Array]:
        """Each row's class by these columns, in level order, and the first row of each class."""
        return distinct_rows(map(self._column, names), len(self._freq), sort=True)


def as_names(names: str | Sequence[str] | None) -> list[str]:
    """One name, several or none, as a list."""
    return [names] if isinstance(names, str) else list(() if names is None else names)
