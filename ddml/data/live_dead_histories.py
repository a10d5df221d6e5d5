"""Histories of live captures and of deaths."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from ddml.data.ages import InitialAge
from ddml.data.checks import checked_frequencies, checked_symbols
from ddml.data.fates import FateData, Options
from ddml.data.files import FilePath, write_atomically
from ddml.data.frames import as_pandas
from ddml.data.headers import Occasions
from ddml.data.histories import Histories
from ddml.data.live_dead import DEAD, RESIGHTED, Pairs, refusals
from ddml.data.reading.recovery_arrays import recovery_rows
from ddml.data.sheet import KNOWN_FATE, RECOVERY, Reading, Sheet
from ddml.data.totals import without_totals
from ddml.data.writing import inp_text
from ddml.errors import DataError, label, listing

_MODEL_OF = {KNOWN_FATE: "KnownFate", RECOVERY: "Recovery"}


class LiveDeadHistories(FateData):
    """MARK's live-dead histories, for `KnownFate`, `Recovery`, `LiveDead` and `BarkerResight`.

    Each occasion has two symbols. The first is 1 if the animal was caught, or for known fates, if it was watched
    through the interval that follows. The second is 1 if it was found dead in that interval, and 2 if it was resighted.

    Parameters
    ----------
    frame : DataFrame
        With the column ``ch``, and ``freq`` and covariates as for `Histories`.
    intervals : sequence of float, optional
        The length of the interval after each occasion, the last included; 1 by default.
    begin_time, groups, initial_age : optional
        As in `Histories`.

    Examples
    --------
    >>> import ddml, pandas as pd
    >>> frame = pd.DataFrame({"ch": ["1010", "1001", "0011"], "freq": [4, 3, 1]})
    >>> ddml.LiveDeadHistories(frame, begin_time=2001).counts()
          new  alive  dead
    time
    2001    7      7     0
    2002    1      5     4
    """

    _OWN = ("ch", "freq")

    def __init__(
        self,
        frame: pd.DataFrame,
        intervals: Sequence[float] | None = None,
        begin_time: float = 1,
        *,
        groups: Sequence[str] | None = None,
        initial_age: InitialAge = None,
    ) -> None:
        if not isinstance(frame := as_pandas(frame), pd.DataFrame) or "ch" not in frame or frame.empty:
            raise DataError(
                "LiveDeadHistories needs a frame with a column 'ch' and at least one row. For a file or another "
                "layout, use ddml.read with format='live-dead'."
            )
        sheet = without_totals(Sheet.of(frame), ["ch"])
        sheet.require_sound(["ch", "freq"])
        found = Reading(sheet.frame, sheet.place, "", notes=sheet.notes, ungrouped=sheet.repeated_names)
        self._load(found, Options(groups, intervals=intervals, begin_time=begin_time, initial_age=initial_age))

    @classmethod
    def from_recoveries(
        cls,
        recoveries: Any,
        released: Sequence[int],
        *,
        intervals: Sequence[float] | None = None,
        begin_time: float = 1,
    ) -> LiveDeadHistories:
        """The histories behind a recovery array.

        Parameters
        ----------
        recoveries : array, or list of lists
            A row for each occasion of release, which counts its animals by the interval in which they were found dead.
            A row may leave out the intervals before its release.
        released : sequence of int
            The number released at each occasion.
        intervals, begin_time : optional
            As in `LiveDeadHistories`.

        Returns
        -------
        LiveDeadHistories

        Examples
        --------
        >>> import ddml
        >>> ddml.LiveDeadHistories.from_recoveries([[9, 4, 2], [12, 5]], [100, 120]).recovery_array()
              released  1   2  3
        time
        1          100  9   4  2
        2          120  0  12  5
        """
        rows = recoveries.to_numpy() if isinstance(recoveries := as_pandas(recoveries), pd.DataFrame) else recoveries
        return cls(recovery_rows(rows, released, "Row {} of the recoveries".format), intervals, begin_time)

    def counts(self) -> pd.DataFrame:
        """A row for each occasion, with all groups pooled.

        ``alive`` were caught or watched, and ``new`` of them for the first time. ``dead`` were found dead in the
        interval that follows, and where there are any, ``resighted`` were seen alive in it.

        Returns
        -------
        DataFrame
            Indexed by time.
        """
        pairs, animals = self._fates, np.abs(self._scaffold._freq)
        new = np.bincount(pairs.first, animals, self.n_occasions).astype(np.int64)
        columns = {"new": new, "alive": animals @ pairs.alive, "dead": animals @ (pairs.after == DEAD)}
        if (resighted := animals @ (pairs.after == RESIGHTED)).any():
            columns["resighted"] = resighted
        return pd.DataFrame(columns, index=pd.Index(self.times, name="time"))

    def recovery_array(self) -> pd.DataFrame:
        """The animals first released at each time, and how many of them were found dead in each interval.

        Returns
        -------
        DataFrame
            Indexed by the time of release, with all groups pooled.
        """
        pairs, freq = self._fates, self._scaffold._freq
        released = np.where((freq < 0) & (pairs.first == pairs.last), 0, np.abs(freq))
        dead = pd.DataFrame((pairs.after == DEAD) * released[:, None], columns=self.times)
        dead.insert(0, "released", released)
        return dead.groupby(self.times[pairs.first]).sum().rename_axis("time")

    def to_inp(self, path: FilePath) -> dict[str, Any]:
        """Write a .inp file for MARK, and return the options with which `read` gives these data back.

        Parameters
        ----------
        path : str or path

        Returns
        -------
        dict
        """
        text, options = inp_text(self._scaffold)
        write_atomically(path, f"/* format='live-dead' */\n{text}")
        return options | {"format": "live-dead"}

    @property
    def _frame(self) -> pd.DataFrame:
        return self._scaffold._frame

    def _load(self, found: Reading, options: Options) -> None:
        frame = found.frame if "freq" in found.frame else found.frame.assign(freq=1)
        symbols, freq = checked_symbols(frame["ch"], found.place), checked_frequencies(frame, found.place)
        self._refusals, self._asked = refusals(symbols, freq, found.place), _MODEL_OF.get(found.format or "")
        if self._asked in self._refusals:
            raise DataError(f"{self._refusals[self._asked]} For another model, pass format='live-dead'.")
        if options.unit is not None and options.intervals is not None:
            raise DataError("intervals already set the unit of time. Leave unit out.")
        occasions, n_occasions = found.occasions.in_unit(options.unit), symbols.shape[1] // 2
        bare = found._replace(occasions=Occasions([]), may_be_live_dead=False)
        scaffold = Histories._from_reading(bare, *options._replace(unit=None, intervals=None))
        self._fates, ends = Pairs.of(scaffold._symbols), ((0, 0), (0, 1))
        scaffold._symbols = np.pad(scaffold._symbols[:, ::2], ends, constant_values=ord("0"))
        scaffold._caught, self._scaffold = np.pad(self._fates.alive, ends), scaffold
        intervals = occasions.intervals if options.intervals is None else options.intervals
        if intervals is not None and np.shape(intervals) != (n_occasions,):
            raise DataError(
                f"These live-dead histories have {n_occasions} occasions, so intervals needs {n_occasions} numbers. "
                "The last is the time for which deaths were recorded after the last occasion."
            )
        scaffold._set_times(intervals, occasions.begin_time if options.begin_time is None else options.begin_time)
        scaffold._notes += (f"Times are in {occasions.unit}",) * (options.intervals is None and bool(occasions.unit))
        if not scaffold._intervals.all():
            raise DataError("intervals holds a 0, but live-dead histories need time after each occasion. Correct it.")

    def _models(self) -> list[str]:
        """In the order in which to suggest them."""
        is_watched = self._asked == "KnownFate" or self.n_occasions == 1
        return ["KnownFate"] * is_watched + ["Recovery", "KnownFate", "LiveDead", "BarkerResight"]

    def _headlines(self) -> list[str]:
        totals, freq, gaps = self.counts().sum(), self._scaffold._freq, self.intervals
        resighted = f", {totals['resighted']} resightings" if "resighted" in totals else ""
        return [
            f"Live-dead histories of {self.n_animals} animals: {totals['alive']} live encounters{resighted}, "
            f"{totals['dead']} found dead, {-freq[freq < 0].sum()} lost on capture",
            f"{self.n_occasions} interval(s) from {label(self.times[0])} to {label(self._scaffold._times[-1])}, "
            + (f"each {gaps[0]:g} long" if np.all(gaps == gaps[0]) else f"of the lengths {listing(gaps)}"),
        ]
