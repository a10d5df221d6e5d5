"""The data of an integrated population model."""

from __future__ import annotations

from collections.abc import Sequence
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from ddml.arrays import Array
from ddml.data.ages import age_column
from ddml.data.by_time import TIME_NAMES, checked_counts, find_column, require_once, row_times
from ddml.data.far_times import warn_of_far_times
from ddml.data.histories import Histories
from ddml.data.marrays import checked_marray, marray_of, on_years, whole_years
from ddml.data.reading.files import Table, as_frame
from ddml.data.tallies import first_and_last, next_captures
from ddml.errors import DataError, DataWarning, choices, label, listing, warn

_YEARLY = ("count", "broods", "fledglings")
_LIKE_BREEDING = ("nests", "clutches", "litters", "young", "chicks", "offspring", "fledged", "nestlings")
_MOST_YEARS = 2000


class PopulationData:
    """Yearly counts, breeding records and recaptures of one population. Years are matched by their labels.

    Parameters
    ----------
    juveniles, adults : DataFrame or path
        The m-arrays of animals released in their year of birth, and later, as `read_marray` gives them. An animal
        marked as young joins the adults at its first recapture.
    annual : DataFrame or path
        The columns ``year`` and ``count``, and optionally ``broods`` (those followed) and their ``fledglings``. A year
        or a value may be missing. Other columns can be passed to a model as its ``time_covariates``.

    Examples
    --------
    >>> import ddml
    >>> ddml.simulate_population(seed=1).data.window(3, 8).years.tolist()
    [3, 4, 5, 6, 7, 8]
    """

    def __init__(self, *, juveniles: Table, adults: Table, annual: Table) -> None:
        self._juveniles = checked_marray(as_frame(juveniles, TIME_NAMES, None), "juveniles")
        self._adults = checked_marray(as_frame(adults, TIME_NAMES, None), "adults")
        yearly = _checked_annual(as_frame(annual, TIME_NAMES, (*TIME_NAMES, *_YEARLY)))
        counted, ends = (
            yearly["count"].dropna().index,
            [marray.index[-1] + 1 for marray in (self._juveniles, self._adults)],
        )
        if ends[0] != ends[1]:
            raise DataError(
                f"Recaptures end in {ends[0]} for juveniles and in {ends[1]} for adults. Give both the same last year."
            )
        first = min(self._juveniles.index[0], self._adults.index[0])
        if not counted.isin(range(first, ends[0] + 1)).any():
            raise DataError(
                f"The counts are of {listing(counted, 3) or 'no year'}, but the recaptures run from {first} to "
                f"{ends[0]}. Label both by the same years."
            )
        start, end = min(first, yearly.index[0]), max(ends[0], yearly.index[-1])
        if end - start > _MOST_YEARS:
            raise DataError(f"The years run from {start} to {end}. Look for a misprint in one.")
        self._marked = np.arange(first, ends[0] + 1)
        self._juveniles, self._adults = (on_years(marray, self._marked) for marray in (self._juveniles, self._adults))
        self._annual = yearly.reindex(pd.Index(np.arange(start, end + 1), name="year"))

    @classmethod
    def from_histories(
        cls, data: Histories, annual: pd.DataFrame, *, age: str | None = None, juvenile: Any = 0
    ) -> PopulationData:
        """The same from yearly capture histories, whose times must be the years.

        Parameters
        ----------
        data : Histories
        annual : DataFrame
        age : str, optional
            The column that holds the age at marking; by default, the data's ``initial_age``.
        juvenile : value or list of values
            Its value for those marked in their year of birth, such as ``"nestling"``.

        Returns
        -------
        PopulationData
        """
        if (
            not isinstance(data, Histories)
            or np.any(data._intervals != 1)
            or list(data._states()) != ["1"]
            or data._dots(after_first=True) is not None
        ):
            raise DataError(
                "from_histories needs ddml.Histories of 0 and 1, with one occasion a year and none left out."
            )
        age = age_column(data._covariates) if age is None else age
        if age not in data._covariates:
            raise DataError(f"age must name the column that holds the age at marking. {choices(age, data._covariates)}")
        ages = data._frame[age]
        values = [juvenile] if isinstance(juvenile, str) or not isinstance(juvenile, Sequence) else juvenile
        is_young = ages.astype(object).map(label).isin([label(value) for value in values]).to_numpy()
        if ages.hasnans or not is_young.any():
            raise DataError(
                f"{age} holds {listing(ages.unique())}. It needs a value for every animal, and juvenile= must name "
                f"that of the young, which is now {juvenile!r}."
            )
        years, (first, last) = whole_years(data._times, "The histories"), first_and_last(data._caught)
        as_adult = data._caught & ~(is_young[:, None] & (np.arange(len(years)) == first[:, None]))
        released = data._caught & ~((data._freq < 0)[:, None] & (np.arange(len(years)) == last[:, None]))
        of_all, of_adults = next_captures(data._caught, data._freq), next_captures(as_adult, data._freq)
        marrays = []
        for cells, of_age in ((of_all - of_adults, ~as_adult), (of_adults, as_adult)):
            marrays.append(
                marray_of(cells[:-1, 1:], (np.abs(data._freq) @ (released & of_age) - cells.sum(axis=1))[:-1], years)
            )
        return cls(juveniles=marrays[0], adults=marrays[1], annual=annual)

    @property
    def years(self) -> Array:
        """Every year from the first to the last."""
        return self._annual.index.to_numpy(copy=True)

    @property
    def juveniles(self) -> pd.DataFrame:
        """A copy of the m-array of those released as young."""
        return self._juveniles.copy()

    @property
    def adults(self) -> pd.DataFrame:
        """A copy of the m-array of those released as adults."""
        return self._adults.copy()

    @property
    def annual(self) -> pd.DataFrame:
        """A row for every year, with NaN where a value is missing."""
        return self._annual.reset_index()

    def window(self, first: int, last: int) -> PopulationData:
        """The years from `first` to `last`. Animals that were next caught later count as never seen again.

        Parameters
        ----------
        first, last : int
            Both years are kept.

        Returns
        -------
        PopulationData

        Examples
        --------
        >>> import ddml
        >>> ddml.simulate_population(n_years=12, seed=1).data.window(3, 7).years.tolist()
        [3, 4, 5, 6, 7]
        """
        years = self.years
        if not all(isinstance(year, Real) and year in years for year in (first, last)) or first >= last:
            raise DataError(f"window({first!r}, {last!r}): give two rising years, from {years[0]} to {years[-1]}.")
        marked = self._marked[(self._marked >= first) & (self._marked <= last)]
        if len(marked) < 2:
            raise DataError(
                f"window({first}, {last}) holds no recapture: they run from {self._marked[0]} to {self._marked[-1]}."
            )
        juveniles, adults = (on_years(marray, marked) for marray in (self._juveniles, self._adults))
        return PopulationData(
            juveniles=juveniles, adults=adults, annual=self._annual.loc[int(first) : int(last)].reset_index()
        )

    def __repr__(self) -> str:
        annual, years = self._annual, self.years
        releases = [int(marray.to_numpy().sum()) for marray in (self._juveniles, self._adults)]
        return (
            f"{len(years)} years from {years[0]} to {years[-1]}\n"
            f"Counts in {annual['count'].count()} years, from {annual['count'].min():g} to {annual['count'].max():g}\n"
            f"{annual['fledglings'].sum():.0f} fledglings from {annual['broods'].sum():.0f} broods\n"
            f"{releases[0]} releases of juveniles and {releases[1]} of adults, from {self._marked[0]} to "
            f"{self._marked[-2]}"
        )

    def _parts(self) -> dict[str, pd.DataFrame]:
        return {"juveniles": self._juveniles, "adults": self._adults, "annual": self.annual}

    def _equals(self, other: PopulationData) -> bool:
        return all(part.equals(other._parts()[name]) for name, part in self._parts().items())


def _checked_annual(annual: Any) -> pd.DataFrame:
    if not isinstance(annual, pd.DataFrame) or annual.empty:
        raise DataError("annual must be a frame with the columns year and count, and perhaps broods and fledglings.")
    years = whole_years(row_times(annual, "annual"), "annual")
    require_once(years, years, "annual")
    warn_of_far_times(years, "years", lambda row: f"annual, row {annual.index[row]}: the year {years[row]}")
    found = {name: find_column(annual, [name, f"{name}s", name.removesuffix("s")]) for name in _YEARLY}
    if found["count"] is None or (found["broods"] is None) != (found["fledglings"] is None):
        raise DataError(
            f"annual has the columns {listing(annual)}. It needs count, and both or neither of broods and fledglings."
        )
    if found["broods"] is None and (alike := find_column(annual, _LIKE_BREEDING)) is not None:
        warn(f"annual's column {alike!r} is not used. Call breeding records broods and fledglings.", DataWarning)
    yearly = pd.DataFrame(np.nan, pd.Index(years, name="year"), _YEARLY)
    for name, column in found.items():
        if column is not None:
            yearly[name] = checked_counts(annual[column], years, f"annual[{column!r}]", whole=name != "count")
    broods, young = yearly["broods"], yearly["fledglings"]
    if (bad := ((broods > 0) & young.isna()) | ((young > 0) & ~(broods > 0))).any():
        raise DataError(
            f"annual has only one of broods and fledglings in {listing(years[bad])}. Give both, or leave both out."
        )
    return yearly.sort_index()
