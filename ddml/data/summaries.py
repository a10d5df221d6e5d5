"""The sizes and tables that sum up capture histories."""

import numpy as np
import pandas as pd

from ddml.arrays import Array
from ddml.data.tallies import Tally, next_captures, tally


class Summaries:
    """The part of `Histories` that only counts."""

    _symbols: Array
    _caught: Array
    _freq: Array
    _times: Array
    _intervals: Array

    @property
    def n_animals(self) -> int:
        """The number of different animals caught.

        Examples
        --------
        >>> import ddml
        >>> ddml.Histories.from_matrix([[1, 0, 1], [0, 1, 1]]).n_animals
        2
        """
        return int(np.abs(self._freq).sum())

    @property
    def n_occasions(self) -> int:
        """The length of a history, with each secondary occasion of a robust design counted.

        Examples
        --------
        >>> import ddml
        >>> ddml.Histories.from_matrix([[1, 0, 1], [0, 1, 1]]).n_occasions
        3
        """
        return len(self._times)

    @property
    def times(self) -> Array:
        """The time of each occasion.

        Examples
        --------
        >>> import ddml
        >>> ddml.Histories.from_matrix([[1, 0, 1]], intervals=[1, 3], begin_time=2001).times.tolist()
        [2001, 2002, 2005]
        """
        return self._times.copy()

    @property
    def intervals(self) -> Array:
        """The time from each occasion to the next."""
        return self._intervals.copy()

    def counts(self) -> pd.DataFrame:
        """Jolly's (1965) counts, a row an occasion, with all groups pooled.

        ``n`` were caught, ``m`` of them marked and ``u`` unmarked; ``d`` were lost and ``R`` released,
        and ``r`` of these were caught again; ``z`` were missed, but caught both earlier and later.

        Returns
        -------
        DataFrame
            Indexed by time.

        Examples
        --------
        >>> import ddml
        >>> data = ddml.Histories.from_matrix([[1, 0, 1], [1, 1, 0], [0, 1, 1]], begin_time=2001)
        >>> data.counts()
              n  m  u  R  r  z  d
        time
        2001  2  0  2  2  2  0  0
        2002  2  1  1  2  1  1  0
        2003  2  2  0  2  0  0  0
        """
        columns = self._tally(np.zeros(len(self._freq), dtype=int), 1).columns()
        index = pd.Index(self._times, name="time")
        return pd.DataFrame({name: counts[:, 0] for name, counts in columns.items()}, index=index)

    def marray(self) -> pd.DataFrame:
        """The m-array, with all groups pooled.

        Each row is a time of release, and counts those animals by the time of their next capture. The
        last column, ``never``, holds the rest, so a row sums to the number released.

        Returns
        -------
        DataFrame
            Indexed by the time of release.

        Examples
        --------
        >>> import ddml
        >>> data = ddml.Histories.from_matrix([[1, 0, 1], [1, 1, 0], [0, 1, 1]], begin_time=2001)
        >>> data.marray()
                  2002  2003  never
        released
        2001         1     1      0
        2002         0     1      1
        """
        table = pd.DataFrame(
            next_captures(self._caught, self._freq)[:-1, 1:],
            index=pd.Index(self._times[:-1], name="released"),
            columns=self._times[1:],
        )
        table["never"] = self.counts()["R"].to_numpy()[:-1] - table.sum(axis=1)
        return table

    def _states(self) -> dict[str, int]:
        """The number of captures in each state."""
        counts = np.bincount(self._symbols[self._caught], np.abs(self._freq)[np.nonzero(self._caught)[0]])
        return {chr(code): int(counts[code]) for code in np.flatnonzero(counts)}

    def _tally(self, stratum: Array, n_strata: int) -> Tally:
        return tally(self._caught, self._freq, stratum, n_strata)
