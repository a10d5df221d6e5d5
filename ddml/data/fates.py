"""What live-dead histories and nests have in common."""

from collections.abc import Sequence
from typing import ClassVar, NamedTuple, Self

import pandas as pd

from ddml.arrays import Array
from ddml.data.ages import InitialAge
from ddml.data.display import column_lines
from ddml.data.headers import Occasions
from ddml.data.histories import Histories
from ddml.data.selection import chosen_rows
from ddml.data.sheet import Reading
from ddml.escaping import printable


class Options(NamedTuple):
    """What the user says of the rows and times, as `read` describes it."""

    groups: Sequence[str] | None = None
    covariates: Sequence[str] = ()
    id: str | None = None
    unit: str | None = None
    intervals: Sequence[float] | None = None
    begin_time: float | None = None
    initial_age: InitialAge = None


class FateData:
    """Animals or nests that are followed through a run of intervals.

    Designs are laid out on `_scaffold`. It has the rows of these data, a capture wherever one is found or caught alive,
    and one more occasion at the end of the last interval.
    """

    _OWN: ClassVar[tuple[str, ...]]  # the columns that are no covariates
    _scaffold: Histories

    @property
    def n_animals(self) -> int:
        """The number of different animals, or of nests."""
        return self._scaffold.n_animals

    @property
    def n_occasions(self) -> int:
        """The number of intervals, each of which starts with an occasion."""
        return self._scaffold.n_occasions - 1

    @property
    def times(self) -> Array:
        """The time at which each interval starts."""
        return self._scaffold.times[:-1]

    @property
    def intervals(self) -> Array:
        """The length of each interval, the last included."""
        return self._scaffold.intervals

    @property
    def groups(self) -> list[str]:
        """The names of the columns whose combinations are the groups."""
        return self._scaffold.groups

    def to_frame(self) -> pd.DataFrame:
        """A copy of the data, in the form that the constructor takes.

        Returns
        -------
        DataFrame
        """
        return self._frame.copy()

    def subset(self, query: str) -> Self:
        """The rows for which a query on the columns holds, over the same intervals.

        Parameters
        ----------
        query : str
            A comparison of columns, such as ``"sex == 'Male'"``.

        Returns
        -------
        data of the same kind
        """
        return self._with_frame(self._frame[chosen_rows(self._frame, query, f"subset({query!r})", "row")])

    def __repr__(self) -> str:
        columns = column_lines(self._scaffold, [name for name in self._frame if name not in self._OWN])
        return "\n".join(map(printable, [*self._headlines(), *columns, *self._scaffold._notes]))

    @property
    def _frame(self) -> pd.DataFrame:
        raise NotImplementedError

    def _headlines(self) -> list[str]:
        raise NotImplementedError

    def _load(self, found: Reading, options: Options) -> None:
        raise NotImplementedError

    @classmethod
    def _from_reading(cls, found: Reading, options: Options) -> Self:
        data = cls.__new__(cls)
        data._load(found, options)
        return data

    @classmethod
    def _restored(
        cls, frame: pd.DataFrame, groups: Sequence[str], intervals: Sequence[float], begin_time: float
    ) -> Self:
        occasions = Occasions([], list(intervals), begin_time)
        return cls._from_reading(Reading(frame, "Row {}".format, "", occasions), Options(groups))

    def _with_frame(self, frame: pd.DataFrame) -> Self:
        return self._restored(frame, self.groups, self.intervals.tolist(), self.times[0])

    def _equals(self, other: "FateData") -> bool:
        return self._scaffold._equals(other._scaffold)
